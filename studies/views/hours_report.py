"""The part of a report that gives the plan of a dispatch or a power flow over several hours."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...orchestrator.results.run_data import RunData
from . import hours
from .figures import hours_figures
from .figures.canvas import WIDE
from .formatting import printable, value_text
from .hours import Answer
from .page import PageTable, Section

# The table by hour shows a whole week.
_MOST_HOURS = 168
_MOST_GENERATORS = 12


def facts(answer: Answer) -> dict[str, str]:
    """Return the figures for the report's header, with their units."""
    found = {"cost of generation": f"{value_text(answer['cost'])} in {answer['periods']:,} h"}
    names, prices = hours.prices_by_hour(answer)
    if prices.size and np.isfinite(prices).all():
        for label, place in (("lowest price", prices.argmin()), ("highest price", prices.argmax())):
            bus, period = divmod(int(place), answer["periods"])
            where = f" at {printable(names[bus], 20)}" if len(names) > 1 else ""
            found[label] = f"{value_text(prices.flat[place].item(), 4)} per MWh{where} in hour {period + 1}"
    if "congested" in answer:
        found["branches that are ever congested"] = f"{len(answer['congested']):,}"
    return found


def _table_of_generators(answer: Answer) -> PageTable:
    names, outputs = hours.by_hour(answer, "dispatch")
    largest_change = np.abs(np.diff(outputs)).max(axis=1, initial=0.0)
    columns = np.column_stack([outputs.sum(axis=1), outputs.min(axis=1), outputs.max(axis=1), largest_change])
    rows = [(names[unit], *columns[unit].round(2).tolist()) for unit in np.argsort(-np.abs(columns[:, 0]))]
    header = ("generator", "energy (MWh)", "least (MW)", "most (MW)", "largest change in an hour (MW)")
    return PageTable(header, rows, "Generators, the most energy first", len(rows), _MOST_GENERATORS)


def _table_of_congestion(answer: Answer) -> PageTable:
    names, prices = hours.by_hour(answer, "congested")
    prices = np.nan_to_num(prices)
    rows: list[tuple[Any, ...]] = [
        (name, int((row > 0).sum()), row.max().item(), int(row.argmax()) + 1)
        for name, row in zip(names, prices, strict=True)
    ]
    rows.sort(key=lambda row: -row[2])
    header = ("branch", "hours at its limit", "highest shadow price per MWh", "in hour")
    return PageTable(header, rows, "Congested branches, the dearest first", most_rows=len(rows))


def fill(section: Section, result: RunData, with_figures: bool) -> None:
    """Add the figures and the tables of the plan to a section."""
    answer = result.summary["problem"]

    def add_figure(name: str, draw: Callable[[Axes, Answer], None]) -> None:
        if with_figures:
            section.add_figure(name, WIDE, lambda figure: draw(figure.add_subplot(), answer))

    add_figure("generation by hour", hours_figures.draw_generation)
    add_figure("prices by hour", hours_figures.draw_prices)
    if answer["energy"]:
        add_figure("stores by hour", hours_figures.draw_stores)
    header, rows = hours.table_by_hour(answer)
    section.tables = [PageTable(header, rows, "Hour by hour", len(rows), _MOST_HOURS), _table_of_generators(answer)]
    if answer.get("congested"):
        section.tables.append(_table_of_congestion(answer))
