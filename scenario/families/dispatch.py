"""Lossless economic dispatch: the cheapest outputs that meet the demand, found with no central agent.

The generators and the flows between buses are the nodes, and each bus's power balance is an equality edge, so agents
talk only along the grid. The flows have no limits and no cost, so each island has a single price.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..document.scenario import Scenario
from ..document.schema import ProblemTable
from ..notes import Kind, Note
from .family import Family, Solution, Wishes
from .grid import OnePeriod, grid_family
from .power_system import PowerSystem, islands_of

# The least curvature that the preset `auto` takes for a generator, and the curvature that it takes for a flow. Their
# unit is the typical price divided by the typical size of a generator.
_GENERATOR_CURVATURE = 3.0
_FLOW_CURVATURE = 2.0


def _typical_price(system: PowerSystem) -> float:
    """Return the median size of the blocks' marginal costs at the start, leaving out zeros, or 1 if all are zero."""
    slopes = [abs(block.slope(block.start(system.total_demand))) for block in system.blocks]
    nonzero = [slope for slope in slopes if slope]
    return float(np.median(nonzero)) if nonzero else 1.0


def _typical_size(system: PowerSystem) -> float:
    """Return the mean range of the blocks that have limits, in MW, but no more than the demand that they must meet."""
    sizes = [block.high - block.low for block in system.blocks if math.isfinite(block.high - block.low)]
    mean_size = float(np.mean(sizes)) if sizes else math.inf
    net_demand = sum(abs(demand - system.fixed.get(bus, 0.0)) for bus, demand in system.demand.items())
    return min(mean_size, net_demand or 1.0)


def _flows(system: PowerSystem, buses: set[int]) -> dict[str, tuple[int, int]]:
    """Return the name and the ends of a flow for each pair of these buses that one or more branches join."""
    flows = {}
    for ends in system.branches.values():
        source, sink = sorted(ends)
        if source in buses:
            flows[f"flow{source}-{sink}"] = (source, sink)
    return flows


def _nodes(system: PowerSystem, flows: Iterable[str], flat_curvature: float) -> dict[str, dict[str, Any]]:
    """Return the keys of the generators' and the flows' nodes. Each has a curvature, since many costs have none."""
    price = _typical_price(system)
    size = _typical_size(system)
    nodes = system.generators()
    for block in system.blocks:
        nodes[block.name]["curvature"] = max(_GENERATOR_CURVATURE * price / size, 2 * block.cost[2])
    for name in flows:
        nodes[name] = {"cost": "0", "curvature": flat_curvature}
    return nodes


class Dispatch:
    """The agents of a dispatch: `nodes` and `couplings` have the keys of each, by its name."""

    def __init__(self, system: PowerSystem, notes: list[Note]) -> None:
        self._system = system
        # An island on which no output can vary has nothing to dispatch.
        self.islands = [
            island for island, blocks in zip(system.islands, system.blocks_by_island(), strict=True) if blocks
        ]
        lossless = "line limits and losses are not modelled: this is a lossless dispatch with one price"
        notes.append(Note(Kind.MODELLING, lossless))
        if len(self.islands) > 1:
            notes.append(
                Note(Kind.MODELLING, f"the grid has {len(self.islands)} islands; `price` is the largest one's")
            )

        self.buses = [bus for island in self.islands for bus in island]
        self.flows = _flows(system, set(self.buses))
        self.flat_curvature = _FLOW_CURVATURE * _typical_price(system) / _typical_size(system)
        self.nodes = _nodes(system, self.flows, self.flat_curvature)
        self.couplings = system.balances(self.buses, self.flows)
        self.groups = system.groups(self.buses, self.flows)

    def without(self, away: frozenset[str]) -> dict[str, Any]:
        return self._system.without(set(self.buses), away)

    def answer(self, solution: Solution) -> dict[str, Any]:
        """Return the prices, the cost and each generator's output at the end. The summary has these under `problem`."""
        output = solution.by_node(self.nodes)
        multipliers = solution.by_row(self.buses)
        islands = self.islands
        if len(output) < len(self.nodes) or len(multipliers) < len(self.buses):
            # Agents have left, which may have cut an island in two.
            islands = islands_of(list(multipliers), [ends for name, ends in self.flows.items() if name in output])
        prices = [-float(np.mean([multipliers[bus] for bus in island])) for island in islands]
        return {
            "price": prices[0] if prices else None,
            "cost": solution.objective,
            "dispatch": self._system.dispatch(output, solution.away),
            "island_prices": prices,
        }


def build(scenario: Scenario, table: ProblemTable, notes: list[Note], _wishes: Wishes) -> Family:
    """Return the dispatch of the case that `table.case` names."""
    system = PowerSystem(scenario, table, notes)
    dispatch = Dispatch(system, notes)
    first_bus = {name: source for name, (source, _) in dispatch.flows.items()}
    one = OnePeriod(dispatch.nodes, dispatch.couplings, dispatch.answer, dispatch.groups, first_bus)
    return replace(grid_family(scenario, table, system, one, notes), without=dispatch.without)
