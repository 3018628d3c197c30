"""Draws the answer of a DC optimal power flow: the buses coloured by their prices, and congested branches in red."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D

from ....numerics.arrays import Floats
from ....orchestrator.results.run_data import RunData
from .. import hours
from ..formatting import value_text
from .canvas import GREY, INK, LABEL_BOX, LIGHT_GREY, RED, make_literal, set_heading, show_notice
from .graph_layout import spread

# There is room for the numbers of this many buses, and for the prices of fewer still.
_MOST_NUMBERED = 40
_MOST_PRICED = 14
# From this many buses on, only one congested branch is named.
_CROWDED = 500
# The discs share this area, in square points, but each stays between the two limits.
_TOTAL_AREA = 5000
_LEAST_AREA, _MOST_AREA = 7, 260
# In a large grid the colours span these quantiles, since a few buses behind a full branch may have outlying prices.
_PRICE_QUANTILES = [0.02, 0.98]
# The colours span at least this share of the prices' size, so that prices that are all but equal look equal.
_LEAST_PRICE_SPAN = 1e-3
# This stands in for the prices' size if they are all zero.
_TINY_PRICE = 1e-9


class _BranchStyle(NamedTuple):
    """How one kind of branch is drawn."""

    colour: str
    linestyle: Literal["-", ":"]
    width: float
    least_scale: float  # Lines get thinner in a large grid, but keep at least this share of their width.


_BRANCH_STYLES = {
    "branch": _BranchStyle(LIGHT_GREY, "-", width=1.0, least_scale=0.0),
    "out of service": _BranchStyle(GREY, ":", width=1.2, least_scale=0.5),
    "congested": _BranchStyle(RED, "-", width=3.0, least_scale=1.0),
}


@dataclass
class _Layout:
    """The position of each bus, and the two buses at the ends of each branch, all by name."""

    positions: dict[str, Floats]
    ends: dict[str, list[str]]

    @property
    def bus_count(self) -> int:
        return len(self.positions)

    @property
    def is_small(self) -> bool:
        """Whether there is room to number every bus."""
        return self.bus_count <= _MOST_NUMBERED

    @property
    def disc_area(self) -> float:
        return float(np.clip(_TOTAL_AREA / self.bus_count, _LEAST_AREA, _MOST_AREA))

    def segment(self, branch: str) -> list[Floats]:
        """Return the positions of the two ends of a branch."""
        return [self.positions[bus] for bus in self.ends[branch]]


def _lay_out(buses: Collection[str], branches: Collection[str]) -> _Layout:
    # A branch's name, such as "flow4-7", holds the numbers of its two buses.
    ends = {branch: [f"bus{number}" for number in re.findall(r"\d+", branch)[:2]] for branch in branches}
    graph = nx.Graph(list(ends.values()))
    graph.add_nodes_from(buses)
    return _Layout(spread(graph), ends)


def _branch_kind(branch: str, congested: Collection[str], absent: Collection[str]) -> str:
    """Return the branch's key in `_BRANCH_STYLES`."""
    if branch in congested:
        return "congested"
    if branch in absent:
        return "out of service"
    return "branch"


def _draw_branches(ax: Axes, layout: _Layout, congested: Collection[str], absent: Collection[str]) -> list[Line2D]:
    """Draw the branches, and return a handle for the legend for each kind of branch that occurs."""
    scale = float(np.clip(12 / layout.bus_count**0.5, 0.4, 1.2))
    handles = []
    for kind, style in _BRANCH_STYLES.items():
        branches = [branch for branch in layout.ends if _branch_kind(branch, congested, absent) == kind]
        if not branches:
            continue
        lines = LineCollection(
            [layout.segment(branch) for branch in branches],
            colors=style.colour,
            linestyles=style.linestyle,
            linewidths=style.width * max(scale, style.least_scale),
        )
        # In a large grid the buses would hide a congested branch, so it goes over them.
        over_the_buses = kind == "congested" and not layout.is_small
        ax.add_collection(lines).set_zorder(3 if over_the_buses else 1)
        handles.append(Line2D([], [], color=style.colour, linestyle=style.linestyle, linewidth=style.width, label=kind))
    return handles


def _draw_buses(ax: Axes, layout: _Layout, prices: Mapping[str, float]) -> None:
    """Draw the buses as discs in the colours of their prices, with a colour bar."""
    values = np.array(list(prices.values()))
    low, high = np.quantile(values, [0, 1] if layout.is_small else _PRICE_QUANTILES)
    least_span = _LEAST_PRICE_SPAN * max(abs(low), abs(high), _TINY_PRICE)
    margin = max(0.0, least_span - (high - low))
    x, y = np.array([layout.positions[bus] for bus in prices]).T
    discs = ax.scatter(
        x,
        y,
        layout.disc_area,
        values,
        cmap="viridis",
        norm=Normalize(low - margin, high + margin),
        edgecolors=INK,
        linewidths=0.5 if layout.is_small else 0.0,
        zorder=2,
    )
    extend = "neither" if layout.is_small else "both"
    ax.figure.colorbar(discs, ax=ax, shrink=0.7, aspect=28, pad=0.02, label="price per MWh", extend=extend)


def _add_label(ax: Axes, text: str, position: Floats, points_below: float, colour: str) -> None:
    """Write a text some points below a position, or centred on the position if `points_below` is zero."""
    x, y = position
    label = ax.annotate(
        text,
        (x, y),
        (0, -points_below),
        color=colour,
        fontsize="x-small",
        bbox=LABEL_BOX,
        textcoords="offset points",
        ha="center",
        va="top" if points_below else "center",
        zorder=4,
    )
    make_literal(label, max_length=40)


def _label_buses(ax: Axes, layout: _Layout, prices: Mapping[str, float]) -> None:
    for bus, price in prices.items():
        text = bus.removeprefix("bus")
        if len(prices) <= _MOST_PRICED:
            text += f": {value_text(price, 4)}"
        _add_label(ax, text, layout.positions[bus], 3 + layout.disc_area**0.5 / 2, INK)


def _label_congested_branches(ax: Axes, layout: _Layout, congested: Collection[str]) -> None:
    """Name the first few congested branches. The larger the grid is, the fewer names there is room for."""
    if layout.is_small:
        most_labels = 8
    elif layout.bus_count < _CROWDED:
        most_labels = 3
    else:
        most_labels = 1
    # A parallel branch, such as "flow4-7_2", lies on top of the first branch, whose label serves both.
    branches = [branch for branch in congested if "_" not in branch or branch.partition("_")[0] not in congested]
    for branch in branches[:most_labels]:
        middle = np.mean(layout.segment(branch), axis=0)
        _add_label(ax, branch, middle, 0 if layout.is_small else 6, RED)


def draw_grid(ax: Axes, result: RunData) -> None:
    answer = result.summary["problem"] or {}
    if not answer.get("prices"):
        show_notice(ax, "Only a dc-opf problem has a grid with prices.")
        return
    if hours.has_hours(answer):
        period = hours.dearest_hour(answer)
        set_heading(ax, f"Hour {period + 1}, which has the highest price")
        answer = hours.in_one_hour(answer, period)
    prices = answer["prices"]
    congested = answer["congested"]
    layout = _lay_out(prices, answer["flows"])

    handles = _draw_branches(ax, layout, congested, set(result.summary["absent"]))
    if result.summary["status"] != "converged":
        set_heading(ax, "The run has not converged: these are its last values")
    _draw_buses(ax, layout, prices)
    if layout.is_small:
        _label_buses(ax, layout, prices)
    _label_congested_branches(ax, layout, congested)
    ax.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0.0), ncols=3, frameon=False, fontsize="small")
    ax.margins(0.1 if layout.is_small else 0.03)
    ax.set_axis_off()
