"""Draws a vector over periods, such as the hours of a day, as bars against its limits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ....orchestrator.results.run_data import RunData
from .. import series
from ..hours import has_hours
from ..limits import Schedule, schedules_of_couplings, schedules_of_nodes
from .canvas import RED, LegendEntries, add_legend, label_axes, set_heading, show_notice
from .hours_figures import draw_generation

PERIOD = "period (component of θ)"
# A limit that is more than this many times the largest value would flatten the bars, and lies outside the figure.
_FAR_LIMIT = 20
_PANELS_IN_A_ROW = 3


def draw_one(ax: Axes, schedule: Schedule, y_label: str, x_label: str = PERIOD) -> LegendEntries:
    """Draw one schedule, and return the entries for a legend."""
    values = np.where(np.abs(schedule.values) < series.LARGEST_DRAWN, schedule.values, np.nan)
    entries: LegendEntries = [(ax.bar(schedule.components, values, 0.8, color="#6fa8d6")[0], "schedule")]
    reach = _FAR_LIMIT * (np.abs(np.nan_to_num(values)).max() or np.inf)
    lines = []
    for limit in (schedule.low, schedule.high):
        # The bars stand on zero, so a limit of zero throughout needs no line.
        if (near := np.abs(limit) < reach).any() and limit[near].any():
            left = schedule.components[near] - 0.5
            lines.append(ax.hlines(limit[near], left, left + 1, color=RED, linewidth=1.5))
    if lines:
        entries.append((lines[0], "required" if (schedule.low == schedule.high).all() else "limit"))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.margins(x=0.01)
    label_axes(ax, x_label, y_label)
    return entries


def draw_total(ax: Axes, schedule: Schedule) -> None:
    """Draw the sum that a coupling limits."""
    add_legend(ax, draw_one(ax, schedule, "sum over the nodes"))
    set_heading(ax, f"The coupling {schedule.name}")


def draw_nodes(figure: Figure, schedules: Sequence[Schedule], y_label: str = "θ", x_label: str = "period") -> None:
    """Draw a small panel for each of some nodes."""
    columns = min(len(schedules), _PANELS_IN_A_ROW)
    rows = -(-len(schedules) // columns)
    for place, schedule in enumerate(schedules):
        ax = figure.add_subplot(rows, columns, place + 1)
        draw_one(ax, schedule, "" if place % columns else y_label, x_label)
        set_heading(ax, f"The node {schedule.name}")


def draw_schedule(ax: Axes, result: RunData) -> None:
    """Draw a grid's generation by hour, or else the first coupling's schedule, or else that of the largest node."""
    if has_hours(result.summary["problem"]):
        draw_generation(ax, result.summary["problem"])
    elif of_couplings := schedules_of_couplings(result):
        draw_total(ax, of_couplings[0])
    elif of_nodes := schedules_of_nodes(result):
        add_legend(ax, draw_one(ax, of_nodes[0], "θ"))
        set_heading(ax, f"The node {of_nodes[0].name}")
    else:
        show_notice(ax, "No constraint limits the components of a vector one by one.")
