"""Chooses which agents of a network are drawn, and where.

Agents are numbered with the nodes first and then the edges. A link is a pair of such numbers: a node and an edge.
"""

from __future__ import annotations

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ....numerics.arrays import Floats, Ints
from ....orchestrator.results.run_data import RunData
from .graph_layout import spread


def links_of(result: RunData) -> Ints:
    node_count = result.summary["scenario"]["nodes"]
    return np.column_stack([result.dataset("link_node"), node_count + result.dataset("link_edge")]).astype(np.int64)


def neighbourhood(links: Ints, values: Floats, most_agents: int, most_hops: float = np.inf) -> Ints:
    """Return the agent with the largest value and the agents fewest links away from it, sorted by number."""
    adjacency = sparse.csr_matrix((np.ones(len(links)), tuple(links.T)), shape=(len(values), len(values)))
    hops = csgraph.shortest_path(adjacency, directed=False, unweighted=True, indices=int(values.argmax()))
    # Among agents that are equally far away, those with larger values come first.
    nearest = np.lexsort((-values, hops))[:most_agents]
    fits = (hops[nearest] <= most_hops) | np.isinf(hops[nearest])
    return np.sort(nearest[fits])


def _can_use_coordinates(coordinates: Floats, graph: nx.Graph, node_count: int) -> bool:
    """Whether the scenario's own coordinates of the nodes place every vertex of the graph, and vary in both axes."""
    if len(coordinates) != node_count or not np.isfinite(coordinates).all():
        return False
    has_only_nodes = max(graph) < node_count
    return bool(has_only_nodes and np.ptp(coordinates, axis=0).all())


def positions_of(agents: Ints, links: Ints, node_count: int, coordinates: Floats) -> dict[int, Floats]:
    """Return a position for each of the agents. `coordinates` are the scenario's own for its nodes, if it has any."""
    graph = nx.Graph()
    graph.add_nodes_from(agents.tolist())
    graph.add_edges_from(links.tolist())

    # An edge agent that is the only one between two nodes sits halfway, so that the network looks as it was written.
    # While the other agents are laid out, a direct connection stands in for it.
    ends_of_halfway_edges = {}
    for edge in agents[agents >= node_count].tolist():
        ends = list(graph[edge])
        if len(ends) == 2 and not graph.has_edge(*ends):
            ends_of_halfway_edges[edge] = ends
            graph.remove_node(edge)
            graph.add_edge(*ends)

    if _can_use_coordinates(coordinates, graph, node_count):
        positions = {node: coordinates[node] for node in graph}
    else:
        positions = spread(graph)

    taken: set[tuple[float, ...]] = set()
    for edge, (one_end, other_end) in ends_of_halfway_edges.items():
        middle = (positions[one_end] + positions[other_end]) / 2
        spot = tuple(middle.round(2).tolist())
        if spot in taken:
            # Edges that cross at their middles, as in a complete graph, would hide each other there.
            positions[edge] = 0.7 * middle + 0.3 * positions[one_end]
        else:
            positions[edge] = middle
        taken.add(spot)
    return positions
