"""Draws the answer of a congestion problem: the physical network, with each link coloured by its utilisation."""

from __future__ import annotations

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D

from ....numerics.arrays import Floats, Ints
from ....orchestrator.results.run_data import RunData
from ..limits import load_and_capacity
from .canvas import GREY, INK, LABEL_BOX, RED, make_literal, set_heading, show_notice
from .graph_layout import spread

# There is room for the names of this many places.
_MOST_NAMED = 45
_COLOURS = LinearSegmentedColormap.from_list(
    "utilisation", [(0, "#d5dde5"), (0.5, "#4f9bd0"), (0.85, "#f0b23e"), (1, RED)]
)


def has_backbone(result: RunData) -> bool:
    return bool(len(result.t) and result.has("backbone_links") and len(result.dataset("backbone_links")))


def _positions(result: RunData, ends: Ints) -> Floats:
    """Return the position of each place: the network's own if they are all known, and otherwise a layout."""
    given: Floats = result.dataset("backbone_position")
    count = len(result.dataset("backbone_names"))
    if len(given) == count and np.isfinite(given).all() and np.ptp(given, axis=0).all():
        return given
    graph = nx.Graph(ends.tolist())
    graph.add_nodes_from(range(count))
    positions = spread(graph)
    return np.array([positions[place] for place in range(count)])


def _name_places(ax: Axes, names: list[str], positions: Floats) -> None:
    for name, (x, y) in zip(names, positions.tolist(), strict=True):
        label = ax.annotate(
            name, (x, y), (0, -6), textcoords="offset points", ha="center", va="top", fontsize="x-small", bbox=LABEL_BOX
        )
        make_literal(label, max_length=18)


def draw_backbone(ax: Axes, result: RunData) -> None:
    if not has_backbone(result):
        show_notice(ax, "Only a congestion problem has a backbone.")
        return
    links = result.dataset("backbone_links")
    edges = result.edges
    link_names = [edges[edge] for edge in links[:, 0].tolist()]
    positions = _positions(result, links[:, 1:])
    segments = positions[links[:, 1:]]
    loads = load_and_capacity(result)
    # A link that carries no flow limits nothing, and so is not among the loads.
    percent = np.array([100 * loads[name][0] / loads[name][1] if name in loads else 0.0 for name in link_names])
    percent = np.nan_to_num(percent).clip(0, 100)
    is_absent = np.isin(link_names, result.summary["absent"])
    is_small = len(positions) <= _MOST_NAMED

    # The fullest links are drawn last, and widest.
    order = [link for link in np.argsort(percent, kind="stable").tolist() if not is_absent[link]]
    widths = (1.2 + 2.3 * percent[order] / 100) * (1.0 if is_small else 0.6)
    lines = LineCollection(list(segments[order]), linewidths=widths, cmap=_COLOURS, norm=Normalize(0, 100), zorder=1)
    lines.set_array(percent[order])
    ax.add_collection(lines)
    ax.figure.colorbar(lines, ax=ax, shrink=0.7, aspect=28, pad=0.02, label="utilisation of a link (% of its capacity)")
    if is_absent.any():
        ax.add_collection(LineCollection(list(segments[is_absent]), colors=GREY, linestyles=":", linewidths=1.2))
        handle = Line2D([], [], color=GREY, linestyle=":", label="has left")
        ax.legend(handles=[handle], loc="upper center", bbox_to_anchor=(0.5, 0.0), frameon=False, fontsize="small")
    x, y = positions.T
    ax.scatter(x, y, s=30 if is_small else 6, color="white", edgecolors=INK, linewidths=0.8, zorder=2)
    if is_small:
        _name_places(ax, list(result.dataset("backbone_names")), positions)
    if result.summary["status"] != "converged":
        set_heading(ax, "The run has not converged: these are its last values")
    ax.margins(0.08)
    ax.set_axis_off()
