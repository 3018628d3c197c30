"""Draws the network: nodes as discs and edge agents as squares, coloured by cost, and links coloured by their supply.

A rule has no ledger, so its nodes are coloured by their final distance from the optimum instead. Of a large network,
only the neighbourhood of the agent with the largest value is drawn.

Agents are numbered with the nodes first and then the edges. A link is a pair of such numbers: a node and an edge.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize

from ....numerics.arrays import Floats, Ints
from ....orchestrator.results.run_data import RunData
from .. import series
from ..formatting import value_text
from .canvas import GREY, INK, LABEL_BOX, LIGHT_GREY, RED, make_literal, set_heading
from .network_layout import links_of, neighbourhood, positions_of

# More agents or links than these would be a blot, and slow to lay out.
MOST_AGENTS = 480
_MOST_LINKS = 2000
# A neighbourhood has at most this many agents.
_NEIGHBOURHOOD_SIZE = 100
# It reaches at most this many links from its centre, since a longer chain would not fit across the page.
_NEIGHBOURHOOD_HOPS = 24
# There is room for the names of this many agents, and for the costs of fewer still.
_MOST_NAMED = 30
_MOST_WITH_COST = 12
# The discs share this area, in square points, but each stays between the two limits.
_TOTAL_AREA = 5000
_LEAST_AREA, _MOST_AREA = 16, 260

_COST_COLOURS = LinearSegmentedColormap.from_list("cost", ["#eef4fa", "#6fa8d6", "#0b3c6f"])
_SUPPLY_COLOURS = LinearSegmentedColormap.from_list("supply", ["#12876f", "#c9ced4", RED])


@dataclass
class _Drawing:
    """The agents and links that are drawn, and the position of each of those agents."""

    agents: Ints
    links: Ints
    node_count: int  # This counts the whole network's nodes, so it is also the number of the first edge agent.
    positions: dict[int, Floats]

    @property
    def names_all(self) -> bool:
        """Whether there is room to name every agent."""
        return len(self.agents) <= _MOST_NAMED

    @property
    def disc_area(self) -> float:
        return float(np.clip(_TOTAL_AREA / len(self.agents), _LEAST_AREA, _MOST_AREA))


def _final_errors(result: RunData) -> Floats:
    """Return each agent's last distance from θ*, or from the nodes' mean if θ* is not known. An edge has zero."""
    theta = series.last_sample(result, "theta")
    target = series.optimum(result)
    if target is None:
        target = theta.mean(axis=0)
    node_errors = np.abs(theta - target).max(axis=1)
    return np.append(node_errors, np.zeros(result.summary["scenario"]["edges"]))


def _drawable(values: Floats) -> Floats:
    """Return the values with zero in place of NaN, and limited to a size that a colour scale can handle."""
    return np.nan_to_num(values).clip(-series.LARGEST_DRAWN, series.LARGEST_DRAWN)


def _draw_links(ax: Axes, drawing: _Drawing, edge_supply: Floats) -> None:
    """Draw each link in the colour of the supply of its edge's links, or all in grey if no link supplied anything."""
    segments = [[drawing.positions[node], drawing.positions[edge]] for node, edge in drawing.links.tolist()]
    lines = LineCollection(segments, linewidths=1.2 if drawing.names_all else 0.7, zorder=1)
    ax.add_collection(lines)
    supply = edge_supply[drawing.links[:, 1] - drawing.node_count]
    if not supply.any():
        lines.set_color(LIGHT_GREY)
        return
    # The scale is symmetric so that zero is always grey, but the colour bar shows only the part that occurs.
    largest = float(np.abs(supply).max())
    width = 2.6 if drawing.names_all else 1.6
    lines.set(array=supply, cmap=_SUPPLY_COLOURS, norm=Normalize(-largest, largest), linewidth=width)
    bar = ax.figure.colorbar(lines, ax=ax, shrink=0.7, aspect=28, pad=0.02, label="supply of an edge's links")
    bar.ax.set_ylim(min(0.0, supply.min()), max(0.0, supply.max()))


def _draw_agents(ax: Axes, drawing: _Drawing, values: Floats, title: str) -> None:
    """Draw the edges as squares and the nodes as discs, coloured by `values`, with a colour bar called `title`."""
    scale = Normalize(0, float(values[drawing.agents].max()) or 1)
    edges = drawing.agents[drawing.agents >= drawing.node_count]
    nodes = drawing.agents[drawing.agents < drawing.node_count]
    for agents, marker, area in ((edges, "s", 0.4 * drawing.disc_area), (nodes, "o", drawing.disc_area)):
        x, y = np.array([drawing.positions[agent] for agent in agents.tolist()]).reshape(-1, 2).T
        markers = ax.scatter(
            x, y, area, values[agents], marker=marker, cmap=_COST_COLOURS, norm=scale, edgecolors=GREY, linewidths=0.6
        )
    ax.figure.colorbar(markers, ax=ax, shrink=0.7, aspect=28, pad=0.02, label=title)


def _colour_bar_title(has_ledger: bool, knows_optimum: bool) -> str:
    if has_ledger:
        prefix = "" if knows_optimum else "provisional "
        return f"{prefix}cost J of a node ● or an edge ■"
    target = "optimum" if knows_optimum else "mean"
    return f"distance of a node ● from the {target}"


def _label_agent(ax: Axes, drawing: _Drawing, agent: int, name: str, cost: float | None) -> None:
    """Write an agent's name below its marker, and below that its cost if one is given."""
    is_node = agent < drawing.node_count
    x, y = drawing.positions[agent]
    half_height = drawing.disc_area**0.5 * (0.5 if is_node else 0.32)
    label = ax.annotate(
        name,
        (x, y),
        (0, -3 - half_height),
        textcoords="offset points",
        ha="center",
        va="top",
        color=INK if is_node else GREY,
        fontsize="small" if is_node else "x-small",
        bbox=LABEL_BOX,
    )
    make_literal(label, max_length=18)
    if cost is not None:
        label.set_text(f"{label.get_text()}\nJ = {value_text(cost, 3)}")


def draw_network(ax: Axes, result: RunData) -> None:
    node_count = result.summary["scenario"]["nodes"]
    has_ledger = result.summary["ledger"] is not None
    values = _drawable(result.dataset("terms").sum(axis=1) if has_ledger else _final_errors(result))
    links = links_of(result)
    agents = np.arange(len(values))
    if len(agents) > MOST_AGENTS or len(links) > _MOST_LINKS:
        agents = neighbourhood(links, values, _NEIGHBOURHOOD_SIZE, _NEIGHBOURHOOD_HOPS)
        links = links[np.isin(links, agents).all(axis=1)][:_MOST_LINKS]
        centre = "costliest" if has_ledger else "furthest off"
        set_heading(ax, f"The {len(agents)} agents nearest the {centre}, of {len(values):,}")
    drawing = _Drawing(agents, links, node_count, positions_of(agents, links, node_count, result.dataset("position")))

    _draw_links(ax, drawing, _drawable(result.dataset("link_supply")))
    _draw_agents(ax, drawing, values, _colour_bar_title(has_ledger, series.optimum(result) is not None))

    names = [*result.nodes, *result.edges]
    labelled = agents.tolist() if drawing.names_all else [int(values.argmax())]
    shows_costs = has_ledger and len(labelled) <= _MOST_WITH_COST
    for agent in labelled:
        _label_agent(ax, drawing, agent, names[agent], float(values[agent]) if shows_costs else None)
    ax.margins(0.12 if drawing.names_all else 0.05)
    ax.set_axis_off()
