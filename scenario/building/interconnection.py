"""Lays out the links and the matrix M: first for the graph's consensus edges, and then for each coupling.

A *link* joins one node to one edge agent. A *lane* is the share of a link that carries one row of M. An *entry* is one
coefficient of M, and belongs to a lane. Links are ordered by edge, lanes by row and then by link, and entries by lane.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Floats, Ints, add_by, owners, spans, starts
from ..limits import check_entries
from ..names import Names
from ..readers.graphs.topology import Topology
from .couplings import Coupling


class ConsensusEdges(NamedTuple):
    """The edge agents that make a graph's nodes agree. The arrays go by link."""

    names: Names
    link_node: Ints
    link_edge: Ints
    coefficient: Floats  # the factor on the node's θ, in the sum that the edge hears
    length: Floats  # km of fibre, or NaN if that is not known


class Interconnection(NamedTuple):
    """The links, lanes and entries of some edges. `lane_link` is the link of each lane, and so on."""

    link_node: Ints
    link_edge: Ints
    lane_link: Ints
    lane_row: Ints
    entry_lane: Ints
    entry_column: Ints
    entry_value: Floats


def incidence_edges(topology: Topology, nodes: Names) -> ConsensusEdges:
    """Return an agent for each edge of the graph. It sits halfway along, and hears the sink's θ minus the source's."""
    source = topology.source
    sink = topology.sink
    count = len(source)
    return ConsensusEdges(
        names=Names(count, lambda edge: f"{nodes.of(source.item(edge))}->{nodes.of(sink.item(edge))}"),
        link_node=np.stack([source, sink], axis=1).ravel(),
        link_edge=np.arange(count).repeat(2),
        coefficient=np.tile([-1.0, 1.0], count),
        length=(topology.length / 2).repeat(2),
    )


def laplacian_edges(topology: Topology, nodes: Names) -> ConsensusEdges:
    """Return an agent for each row of the graph's Laplacian, apart from the rows of nodes without neighbours.

    The agent sits at its row's node, the *centre*. It has a link to the centre, and a link to each of its neighbours.
    """
    size = len(nodes)
    # A link is coded as centre * size + node. An edge that is listed both ways joins its ends only once.
    both_ways = np.concatenate([topology.source * size + topology.sink, topology.sink * size + topology.source])
    to_neighbours, first_listed = np.unique(both_ways, return_index=True)
    centre, neighbour = np.divmod(to_neighbours, size)
    weight = np.tile(topology.weight, 2)[first_listed]
    length = np.tile(topology.length, 2)[first_listed]

    degree = np.bincount(centre, minlength=size)
    centres = np.flatnonzero(degree)
    to_centres = centres * size + centres
    order = np.concatenate([to_neighbours, to_centres]).argsort()
    return ConsensusEdges(
        names=Names(len(centres), lambda edge: f"L:{nodes[int(centres[edge])]}"),
        link_node=np.concatenate([neighbour, centres])[order],
        link_edge=owners(degree[centres] + 1),
        coefficient=np.concatenate([-weight, add_by(centre, weight, size)[centres]])[order],
        length=np.concatenate([length, np.zeros(len(centres))])[order],
    )


def columns_of(coupling: Coupling, node_start: Ints) -> Ints:
    """Return the column of M for each column of a coupling's own matrix. `node_start` has each node's first column."""
    return np.asarray(node_start[coupling.nodes][coupling.member] + coupling.component)


def interconnect(
    consensus: ConsensusEdges, consensus_dim: Ints, couplings: list[Coupling], node_start: Ints
) -> Interconnection:
    """Return the links, lanes and entries of the whole network.

    `consensus_dim` has the number of rows of each consensus edge, and `node_start` has each node's first column.
    """
    of_consensus = _of_consensus(consensus, consensus_dim, node_start)
    if not couplings:
        return of_consensus
    parts = [of_consensus]
    first_link = len(of_consensus.link_node)
    first_lane = len(of_consensus.lane_row)
    first_row = int(consensus_dim.sum())
    for edge, coupling in enumerate(couplings, len(consensus.names)):
        height, _, row, column, value = coupling.matrix
        # There is a lane wherever a row has an entry for a node. It is coded as row * members + member.
        members = max(len(coupling.nodes), 1)
        lanes, entry_lane = np.unique(row * members + coupling.member[column], return_inverse=True)
        parts.append(
            Interconnection(
                link_node=np.array(coupling.nodes, np.int64),
                link_edge=np.full(len(coupling.nodes), edge),
                lane_link=first_link + lanes % members,
                lane_row=first_row + lanes // members,
                entry_lane=first_lane + entry_lane,
                entry_column=columns_of(coupling, node_start)[column],
                entry_value=value,
            )
        )
        first_link += len(coupling.nodes)
        first_lane += len(lanes)
        first_row += height
    return Interconnection._make(np.concatenate(arrays) for arrays in zip(*parts, strict=True))


def _of_consensus(edges: ConsensusEdges, dim: Ints, node_start: Ints) -> Interconnection:
    """Return the layout of the consensus edges. Each row has a lane on every link of its edge, with one entry."""
    link_count = np.bincount(edges.link_edge, minlength=len(dim))
    check_entries(int(link_count @ dim), "network")
    row_edge = owners(dim)
    lane_link = spans(starts(link_count)[row_edge], link_count[row_edge])
    lane_row = owners(link_count[row_edge])
    # Row k of an edge makes component k of the nodes agree.
    component = spans(np.zeros_like(dim), dim)[lane_row]
    return Interconnection(
        link_node=edges.link_node,
        link_edge=edges.link_edge,
        lane_link=lane_link,
        lane_row=lane_row,
        entry_lane=np.arange(len(lane_row)),
        entry_column=node_start[edges.link_node[lane_link]] + component,
        entry_value=edges.coefficient[lane_link],
    )
