"""Congestion control: α-fair rates for flows that share the links of a network.

    maximise  Σ weight × rate^(1 - α) / (1 - α),  with the rates through each link at most its capacity

For α = 1 the utility is weight × log(rate). Each flow takes its shortest path. The flows are the nodes, and each
undirected link of the network is an inequality edge that couples the flows through it.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ...numerics.arrays import Floats, Mask, add_by, owners
from ...numerics.elementary import arrays as elementary
from ..building.network import node_names, topology_of
from ..document.scenario import Scenario
from ..document.schema import ProblemTable
from ..errors import ScenarioError
from ..limits import check_agents
from ..names import Names, some
from ..notes import Kind, Note
from ..readers.graphs.topology import Topology
from .family import Backbone, Family, Solution, Wishes, with_agents

# A flow's first rate goes as weight^(1/α). A smaller α than this counts as this, so that the power stays moderate.
_LEAST_ALPHA_FOR_START = 0.5
# A cost's curvature is α × marginal utility / rate. It must be positive, so a smaller α than this counts as this.
_LEAST_ALPHA_FOR_CURVATURE = 0.1
# A link's capacity is divided by at least this, so that a link with no flows causes no division by zero.
_LEAST_TOTAL_CLAIM = 1e-300
# A smaller marginal utility than this is too near the end of a double's range to work with.
_LEAST_MARGINAL_UTILITY = 1e-100

# The links of a flow's path, from its source to its sink.
_Route = list[int]


@dataclass(frozen=True)
class _Flow:
    source: int
    sink: int
    demand: float | None


def _listed_flow(entry: list[Any], names: Names) -> _Flow:
    """Return the flow that the user has written as [source, sink] or [source, sink, demand]."""
    source_name, sink_name = entry[:2]
    demand = entry[2] if len(entry) > 2 else None
    source = names.find(source_name, "node", "problem.flows")
    sink = names.find(sink_name, "node", "problem.flows")
    if source == sink or isinstance(demand, str) or (demand is not None and demand <= 0):
        needs = "two different ends, and any demand must be a positive number"
        raise ScenarioError(f"The flow from {source_name} to {sink_name} needs {needs}.", key="problem.flows")
    return _Flow(source, sink, None if demand is None else float(demand))


def _flows(table: ProblemTable, topology: Topology, names: Names) -> list[_Flow]:
    """Return the flows that the scenario lists, or else a flow for each demand in the network's file."""
    if table.flows is None:
        flows = [_Flow(source, sink, demand) for source, sink, demand in topology.demands if source != sink]
    else:
        flows = [_listed_flow(entry, names) for entry in table.flows]
    if not flows:
        raise ScenarioError(
            'There are no flows, and the network has no demands. Add flows = [["A", "B"], ...].', key="problem.flows"
        )
    if table.weights == "demand" and any(flow.demand is None for flow in flows):
        raise ScenarioError("Weights by demand need each flow as [source, sink, demand].", key="problem.flows")
    check_agents(len(flows), "problem.flows")
    return flows


def _graph(topology: Topology) -> Any:
    """Return the network as a networkx graph, in which each edge has its number as `link`, and its `length`."""
    import networkx

    graph = networkx.empty_graph(len(topology.names))
    links = zip(topology.source.tolist(), topology.sink.tolist(), topology.length.tolist(), strict=True)
    for link, (source, sink, length) in enumerate(links):
        if graph.has_edge(source, sink):
            raise ScenarioError(
                f"The link {topology.names[source]}--{topology.names[sink]} is listed both ways. Keep one.",
                key="network.edges",
            )
        graph.add_edge(source, sink, link=link, length=length)
    return graph


def _routes(flows: list[_Flow], topology: Topology, notes: list[Note]) -> list[_Route]:
    """Return each flow's shortest path: by length if every link has a length, and otherwise by the number of hops."""
    import networkx

    has_length = np.isfinite(topology.length)
    if has_length.any() and not has_length.all():
        remark = f"{np.count_nonzero(~has_length)} links have no length, so paths are the shortest by hops"
        notes.append(Note(Kind.MODELLING, remark))
    measure = "length" if has_length.all() else None
    graph = _graph(topology)
    routes = []
    for flow in flows:
        try:
            path = networkx.shortest_path(graph, flow.source, flow.sink, weight=measure)
        except networkx.NetworkXNoPath:
            ends = f"{topology.names[flow.source]} and {topology.names[flow.sink]}"
            problem = f"No path joins {ends}: the graph is disconnected."
            remedy = 'Remove the flow, or set component = "largest".'
            raise ScenarioError(f"{problem} {remedy}", key="problem.flows") from None
        routes.append([graph.edges[hop]["link"] for hop in pairwise(path)])
    return routes


def _capacities(table: ProblemTable, topology: Topology, links: list[str], used: Mask, notes: list[Note]) -> Floats:
    """Return each link's capacity. A link that no flow has `used` need not have one, and is then given 1."""
    if table.capacity is not None:
        if np.isfinite(topology.capacity).any():
            notes.append(Note(Kind.IGNORED, "`capacity` takes the place of the capacities in the file"))
        return np.full(len(links), table.capacity)
    if lacking := [links[link] for link in np.flatnonzero(used & np.isnan(topology.capacity))]:
        raise ScenarioError(
            f"The network gives no capacity for {some(lacking, 4)}. Add one for all links.", key="problem.capacity"
        )
    return np.where(np.isnan(topology.capacity), 1.0, topology.capacity)


def _numbered_apart(names: list[str]) -> list[str]:
    """Return the names with #2, #3 and so on after the second and later uses of each."""
    seen = Counter[str]()
    result = []
    for name in names:
        seen[name] += 1
        result.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return result


def _first_rates(routes: list[_Route], capacity: Floats, weight: Floats, alpha: float) -> Floats:
    """Return the rate at which each flow starts: its weighted share of the tightest link on its path."""
    # On a single link, the α-fair rates are in proportion to these claims.
    claim = elementary.power(weight / weight.max(), 1 / max(alpha, _LEAST_ALPHA_FOR_START))
    link_of_hop = np.concatenate(routes)
    flow_of_hop = owners(np.array([len(route) for route in routes]))
    total_claim = add_by(link_of_hop, claim[flow_of_hop], len(capacity))
    rate_per_claim = capacity / np.maximum(total_claim, _LEAST_TOTAL_CLAIM)
    return np.asarray(claim * np.array([rate_per_claim[route].min() for route in routes]))


def _marginal_utilities(weight: Floats, rates: Floats, alpha: float) -> Floats:
    """Return the slope of each flow's utility at its rate, or raise an error if a slope is too large or too small."""
    marginal = weight * elementary.power(rates, -alpha)
    if not (np.isfinite(marginal) & (marginal > _LEAST_MARGINAL_UTILITY)).all():
        raise ScenarioError(
            "The utilities leave the range of a double. Lower it, or give capacities in larger units.",
            key="problem.alpha",
        )
    return marginal


def _cost_keys(alpha: float) -> dict[str, Any]:
    """Return a flow's cost, which is minus its utility, with any constraint that the cost needs."""
    if alpha == 0:
        return {"cost": "-weight*x", "constraints": ["x >= 0"]}
    if alpha == 1:
        return {"cost": "-weight*log(x)"}
    # The power is written with a logarithm, so that a rate below zero is outside the domain for every α.
    return {"cost": "-weight/(1 - alpha)*exp((1 - alpha)*log(x))"}


def _flow_node(alpha: float, weight: float, rate: float, marginal: float) -> dict[str, Any]:
    """Return the keys of a flow's node. Its first rate, and its marginal utility there, set its scale too."""
    return _cost_keys(alpha) | {
        "params": {"weight": weight, "alpha": alpha},
        "start": rate,
        "curvature": max(alpha, _LEAST_ALPHA_FOR_CURVATURE) * marginal / rate,
    }


def _flows_through_links(flow_names: list[str], routes: list[_Route], length: Floats) -> list[dict[str, float]]:
    """Return for each link the flows through it, each with the distance from the flow's source to the link's agent."""
    through: list[dict[str, float]] = [{} for _ in length]
    for name, route in zip(flow_names, routes, strict=True):
        # A link's agent sits halfway along the link.
        distances = length[route].cumsum() - length[route] / 2
        for link, distance in zip(route, distances, strict=True):
            through[link][name] = distance
    return through


def build(scenario: Scenario, table: ProblemTable, notes: list[Note], _wishes: Wishes) -> Family:
    """Return the congestion problem on the scenario's network."""
    topology = topology_of(scenario, scenario.tables.network, notes, connected=False)
    names = node_names(topology)
    flows = _flows(table, topology, names)
    routes = _routes(flows, topology, notes)
    flow_names = _numbered_apart([f"{names[flow.source]}->{names[flow.sink]}" for flow in flows])
    link_ends = list(zip(topology.source.tolist(), topology.sink.tolist(), strict=True))
    links = _numbered_apart([f"{names[source]}--{names[sink]}" for source, sink in link_ends])
    used = np.bincount(np.concatenate(routes), minlength=len(links)) > 0
    capacity = _capacities(table, topology, links, used, notes)

    weight = np.array([flow.demand if table.weights == "demand" else 1.0 for flow in flows], np.float64)
    rates = _first_rates(routes, capacity, weight, table.alpha)
    marginal = _marginal_utilities(weight, rates, table.alpha)
    nodes = {
        name: _flow_node(table.alpha, float(weight[flow]), float(rates[flow]), float(marginal[flow]))
        for flow, name in enumerate(flow_names)
    }

    couplings = {}
    lengths = {}
    groups = {}
    through = _flows_through_links(flow_names, routes, topology.length)
    for link, distance_of_flow, limit in zip(links, through, capacity.tolist(), strict=True):
        terms = dict.fromkeys(distance_of_flow, 1.0)
        couplings[link] = {"terms": terms, "constraint": "w <= capacity", "params": {"capacity": limit}}
        lengths[link] = list(distance_of_flow.values())
        # A link that leaves takes the flows through it along.
        groups[link] = [link, *terms]

    def answer(solution: Solution) -> dict[str, Any]:
        # A flow that has left has the rate 0.
        return {"rates": dict.fromkeys(flow_names, 0.0) | solution.by_node(flow_names), "utility": -solution.objective}

    return Family(
        with_agents(scenario, nodes, couplings),
        answer,
        least_price=float(marginal.min()),
        lengths=lengths,
        unplaced=topology.unplaced,
        groups=groups,
        backbone=Backbone(list(names), topology.position, dict(zip(links, link_ends, strict=True))),
    )
