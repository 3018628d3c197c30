"""Makes the data of the chart that plays a network through time. Each *frame* has a value for every agent drawn."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ....numerics.arrays import Floats, Ints
from ....orchestrator.results.run_data import RunData
from .. import series
from ..figures.network_layout import links_of, neighbourhood, positions_of
from .charts import Chart, name_text, numbers

# Of a larger network, only the neighbourhood of one agent is drawn.
_MOST_AGENTS = 1500
_MOST_LINKS = 8000
# The frames of one colouring have about this many values in all, but there are never more frames than the second.
_MOST_VALUES = 90_000
_MOST_FRAMES = 200
_DIGITS = 4


@dataclass(frozen=True)
class NetworkLayout:
    """The agents and the links that are drawn, and where. A page that follows a run keeps this, and so stays still."""

    agents: Ints  # in ascending order, so with the nodes first
    links: Ints  # pairs of places in `agents`
    positions: Floats

    @classmethod
    def of(cls, result: RunData) -> NetworkLayout:
        """Lay out the whole network, or else the surroundings of the agent that has run up the largest cost."""
        nodes = result.summary["scenario"]["nodes"]
        count = nodes + result.summary["scenario"]["edges"]
        agents = np.arange(count)
        links = links_of(result)
        if count > _MOST_AGENTS:
            costs = result.dataset("terms").sum(axis=1) if result.summary["ledger"] else np.zeros(count)
            agents = neighbourhood(links, np.nan_to_num(costs), _MOST_AGENTS)
        links = links[np.isin(links, agents).all(axis=1)][:_MOST_LINKS]
        positions = positions_of(agents, links, nodes, result.dataset("position"))
        return cls(agents, agents.searchsorted(links), np.array([positions[agent] for agent in agents.tolist()]))


def _colouring(name: str, values: Floats, count: int, signed: bool = False) -> dict[str, Any]:
    """Return one way to colour `count` agents. `values` has a row for each frame, and may leave out the edges."""
    values = np.pad(values, ((0, 0), (0, count - values.shape[1])), constant_values=np.nan)
    drawable = values[np.abs(values) < series.LARGEST_DRAWN]
    low, high = (float(drawable.min()), float(drawable.max())) if drawable.size else (0.0, 0.0)
    frames = [numbers(frame, _DIGITS) for frame in values]
    return {"name": name, "frames": frames, "low": low, "high": high if high > low else low + 1.0, "signed": signed}


def chart_of(result: RunData, layout: NetworkLayout) -> Chart:
    """Return the network, coloured by each agent's cost J if there is a ledger, and by each node's θ."""
    agents = layout.agents
    node_count = result.summary["scenario"]["nodes"]
    nodes = agents[agents < node_count]
    frame_count = min(_MOST_FRAMES, _MOST_VALUES // len(agents))
    rows = np.unique(np.linspace(0, len(result.t) - 1, frame_count).round().astype(int))

    colourings = []
    if result.summary["ledger"]:
        costs = series.reduced(result, "cost", lambda block: block[:, agents])[rows]
        colourings.append(_colouring("transient cost J", costs, len(agents)))
    theta = series.reduced(result, "theta", lambda block: block[:, nodes])[rows]
    optimum = series.optimum(result)
    if optimum is not None and not result.changes:
        with np.errstate(all="ignore"):
            distance = np.fmax.reduce(np.abs(theta - optimum[nodes]), axis=2)
        colourings.append(_colouring("distance from the optimum", distance, len(agents)))
    theta_name = "θ" if theta.shape[2] == 1 else "first component of θ"
    colourings.append(_colouring(theta_name, theta[:, :, 0], len(agents), signed=True))

    names = [*result.nodes, *result.edges]
    chart = {
        "kind": "network",
        "names": [name_text(names[agent]) for agent in agents.tolist()],
        "nodes": len(nodes),
        "x": numbers(layout.positions[:, 0]),
        "y": numbers(layout.positions[:, 1]),
        "links": layout.links.tolist(),
        "times": numbers(result.t[rows]),
        "colourings": colourings,
    }
    if len(agents) < len(names):
        centre = "the costliest agent" if result.summary["ledger"] else "the first node"
        chart["note"] = f"These are the {len(agents):,} agents nearest {centre}, of {len(names):,}."
    return chart
