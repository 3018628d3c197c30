"""Draws the plan of a grid over several hours: who generates, what power costs, and what the stores hold."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ....numerics.arrays import Floats
from ..hours import Answer, by_hour, from_stores, prices_by_hour
from ..series import LARGEST_DRAWN
from .canvas import FAINT, INK, LIGHT_GREY, RED, LegendEntries, add_legend, label_axes

_MOST_NAMED = 8
_PALETTE = colormaps["tab10"]


def _drawable(values: Floats) -> Floats:
    """Return the values with zeros in the place of any that a run which diverged has left unknown or huge."""
    return np.where(np.abs(values) < LARGEST_DRAWN, values, 0.0)


def _edges_of_hours(answer: Answer) -> Floats:
    """Return where the hours begin and end. Hour 1 is drawn from 0.5 to 1.5, so that its number is in its middle."""
    return np.arange(answer["periods"] + 1) + 0.5


def _finish(ax: Axes, entries: LegendEntries, y_label: str) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.margins(x=0)
    add_legend(ax, entries)
    label_axes(ax, "hour", y_label)


def draw_generation(ax: Axes, answer: Answer) -> None:
    """Draw the generators' outputs on top of one another, with the load that they and the stores serve together."""
    names, outputs = by_hour(answer, "dispatch")
    outputs = _drawable(outputs)
    largest_first = np.argsort(-np.abs(outputs).sum(axis=1), kind="stable")
    layers: list[tuple[str, Floats, Any]] = [
        (names[unit], outputs[unit], _PALETTE(rank)) for rank, unit in enumerate(largest_first[:_MOST_NAMED])
    ]
    if len(others := largest_first[_MOST_NAMED:]):
        layers.append((f"{len(others):,} more", outputs[others].sum(axis=0), FAINT))
    edges = _edges_of_hours(answer)
    total = np.zeros(answer["periods"])
    entries: LegendEntries = []
    for name, output, colour in layers:
        entries.append((ax.stairs(total + output, edges, baseline=total, fill=True, color=colour, alpha=0.8), name))
        total = total + output
    load = total + _drawable(from_stores(answer))
    entries.append((ax.stairs(load, edges, baseline=None, color=INK, linewidth=1.5), "load"))
    _finish(ax, entries[::-1], "output (MW)")


def draw_prices(ax: Axes, answer: Answer) -> None:
    """Draw the range of the buses' prices in each hour, and the buses that are the dearest and the cheapest overall."""
    names, prices = prices_by_hour(answer)
    prices = _drawable(prices)
    edges = _edges_of_hours(answer)
    entries: LegendEntries = []
    if len(names) > 1:
        band = ax.stairs(prices.max(axis=0), edges, baseline=prices.min(axis=0), fill=True, color=LIGHT_GREY, alpha=0.5)
        band.sticky_edges.y.clear()
        entries.append((band, "all buses"))
        means = prices.mean(axis=1)
        named = [(int(means.argmax()), RED, "dearest: "), (int(means.argmin()), INK, "cheapest: ")]
    else:
        named = [(0, INK, "")] * len(names)
    for bus, colour, label in named:
        entries.append((ax.stairs(prices[bus], edges, baseline=None, color=colour, linewidth=1.5), label + names[bus]))
    _finish(ax, entries, "price per MWh")


def draw_stores(ax: Axes, answer: Answer) -> None:
    """Draw the energy in the largest stores. Each ends as full as it began."""
    names, energy = by_hour(answer, "energy")
    energy = _drawable(energy)
    entries: LegendEntries = []
    for rank, store in enumerate(np.argsort(-energy[:, -1], kind="stable")[:_MOST_NAMED]):
        (line,) = ax.plot(_edges_of_hours(answer), np.append(energy[store, -1], energy[store]), color=_PALETTE(rank))
        entries.append((line, names[store]))
    _finish(ax, entries, "energy held (MWh)")
