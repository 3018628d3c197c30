"""Builds the edge agents of a scenario: their names, their constraints, their starts and the matrix M.

The edges are numbered in this order: the graph's consensus edges, the couplings that hold equalities, and the couplings
that hold inequalities. `couplings.py` reads each coupling, and `interconnection.py` lays out the links and M.

With `consensus = false` the graph's edges are still agents, which pass on a rule's messages, but they have no rows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...agents.problem.cones import Cones
from ...agents.problem.model import Constraints
from ...numerics.arrays import NO_INTS, Floats, Ints, Mask, owners, starts
from ...numerics.functions.batches import Batch
from ..document.schema import CouplingTable, Document, EdgeTable, dotted
from ..errors import ScenarioError
from ..events.spare_holders import with_spare_holders
from ..expressions.batching import Piece, batches
from ..expressions.draws import Draws
from ..expressions.lowering import about
from ..names import Names
from ..params.lookup import ALONE, Sources, own_params
from ..readers.graphs.topology import Topology
from .couplings import Coupling, read_coupling
from .interconnection import columns_of, incidence_edges, interconnect, laplacian_edges
from .nodes import Groups, NodeData, start_values


@dataclass(frozen=True)
class EdgeData:
    """All the edge agents, as flat arrays. A field means the same as the field of that name in `Model`."""

    names: Names
    dim: Ints  # the number of rows of each edge
    equalities: int
    consensus_rows: int
    target: Floats
    targets: tuple[Batch, ...]
    couplings: tuple[Batch, ...]
    at_edges: Constraints
    bounded: Ints  # for each inequality, the private column that it bounds, or -1
    equality_start: Floats  # the first price of each row of the equality edges
    coupling_start: Floats  # the first multiplier of each inequality
    # `interconnection.py` explains links, lanes and entries, and gives their order.
    link_node: Ints
    link_edge: Ints
    link_length: Floats  # km of fibre between the two agents, NaN if unknown
    lane_link: Ints
    lane_row: Ints
    entry_lane: Ints
    entry_column: Ints
    entry_value: Floats
    own: dict[int, tuple[str, EdgeTable]]  # for each edge that has a table of its own: the table's key, and the table


def build_edges(
    tables: Document,
    topology: Topology,
    nodes: Names,
    groups: Groups,
    sources: Sources,
    lengths: dict[str, list[float]],
    spare_holders: Mapping[str, Sequence[int]],
) -> tuple[NodeData, EdgeData]:
    """Return the nodes and the edges. The nodes are laid out here, since a coupling may add to their variables.

    `lengths` and `spare_holders` go by the names of couplings. They give the km of fibre to each of a coupling's nodes,
    and the further nodes that are to hold the variables of its kinks (see `events/spare_holders.py`).
    """
    if tables.network.interconnection == "laplacian":
        consensus = laplacian_edges(topology, nodes)
    else:
        consensus = incidence_edges(topology, nodes)
    if tables.network.consensus:
        _check_neighbours_can_agree(topology, nodes, groups.own_dim)
    couplings = _read_couplings(tables, nodes, groups, sources, spare_holders)
    node_data = groups.laid_out()
    node_start = starts(node_data.dim)
    names = _edge_names(consensus.names, couplings, nodes)

    first_coupling = len(consensus.names)
    consensus_dim = np.zeros(first_coupling, np.int64)
    if tables.network.consensus:
        consensus_dim[consensus.link_edge] = groups.own_dim[consensus.link_node]
    consensus_rows = int(consensus_dim.sum())
    layout = interconnect(consensus, consensus_dim, couplings, node_start)
    dim = np.concatenate([consensus_dim, np.array([each.matrix.height for each in couplings], np.int64)])

    inequalities = [each for each in couplings if each.target is None]
    equalities = len(dim) - len(inequalities)
    functions, at_edges, bounded = _joined_inequalities(inequalities, node_start)
    own = _own_tables(tables, names, couplings, first_coupling)
    equality_start, coupling_start = _first_prices(own, dim[:equalities], at_edges.holder, bounded < 0, sources)
    coupling_targets = [each.target for each in couplings if each.target is not None]
    coupling_lengths = [lengths.get(each.name, [np.nan] * len(each.nodes)) for each in couplings]
    return node_data, EdgeData(
        names=names,
        dim=dim,
        equalities=equalities,
        consensus_rows=consensus_rows,
        target=np.concatenate([np.zeros(consensus_rows), *coupling_targets]),
        targets=_varying_targets(couplings, first_rows=starts(dim)[first_coupling:-1]),
        couplings=functions,
        at_edges=at_edges,
        bounded=bounded,
        equality_start=equality_start,
        coupling_start=coupling_start,
        link_node=layout.link_node,
        link_edge=layout.link_edge,
        link_length=np.concatenate([consensus.length, *coupling_lengths]),
        lane_link=layout.lane_link,
        lane_row=layout.lane_row,
        entry_lane=layout.entry_lane,
        entry_column=layout.entry_column,
        entry_value=layout.entry_value,
        own=own,
    )


def _check_neighbours_can_agree(topology: Topology, nodes: Names, node_dim: Ints) -> None:
    """Raise an error if an edge of the graph joins two nodes whose θ differ in size."""
    mismatched = np.flatnonzero(node_dim[topology.source] != node_dim[topology.sink])
    if mismatched.size:
        ends = (int(topology.source[mismatched[0]]), int(topology.sink[mismatched[0]]))
        sizes = " and ".join(f"{nodes[end]!r} (dim {node_dim[end]})" for end in ends)
        raise ScenarioError(
            f"{sizes} cannot agree. Give them one `dim`, join them by a [coupling.NAME], or add consensus = false.",
            key="network",
        )


def _coupling_tables(tables: Document) -> dict[str, CouplingTable]:
    """Return each coupling's table, with any params of its [edge.NAME] table overriding the coupling's own."""
    couplings = dict(tables.coupling)
    for name, table in tables.edge.items():
        if table.params and name in couplings:
            params = (couplings[name].params or {}) | table.params
            couplings[name] = couplings[name].model_copy(update={"params": params})
    return couplings


def _read_couplings(
    tables: Document, nodes: Names, groups: Groups, sources: Sources, spare_holders: Mapping[str, Sequence[int]]
) -> list[Coupling]:
    """Return the scenario's couplings, with the equalities before the inequalities."""
    couplings = [read_coupling(name, table, nodes, groups, sources) for name, table in _coupling_tables(tables).items()]
    couplings = [with_spare_holders(each, spare_holders.get(each.name, ()), groups) for each in couplings]
    return sorted(couplings, key=lambda each: each.target is None)


def _edge_names(consensus: Names, couplings: list[Coupling], nodes: Names) -> Names:
    """Return the names of all the edges, or raise an error if a coupling has the name of another agent."""
    for coupling in couplings:
        name = coupling.name
        # Searching the consensus edges makes all their names, so that is done only for a name of their form.
        has_consensus_form = name.startswith("L:") or "->" in name
        if nodes.holds(name) or (has_consensus_form and consensus.holds(name)):
            raise ScenarioError("Another agent has this name. Choose a new one.", key=dotted("coupling", name))
    first_coupling = len(consensus)

    def name_of(edge: int) -> str:
        return consensus.of(edge) if edge < first_coupling else couplings[edge - first_coupling].name

    return Names(first_coupling + len(couplings), name_of)


def _own_tables(
    tables: Document, names: Names, couplings: list[Coupling], first_coupling: int
) -> dict[int, tuple[str, EdgeTable]]:
    """Return the key and the table of each edge that has one. An [edge.NAME] overrides a coupling's own table."""
    own: dict[int, tuple[str, EdgeTable]] = {
        edge: (dotted("coupling", each.name), each.table) for edge, each in enumerate(couplings, first_coupling)
    }
    for name, table in tables.edge.items():
        key = dotted("edge", name)
        edge = names.find(name, "edge", key)
        if edge < first_coupling and table.params:
            raise ScenarioError("A consensus edge has no params. Give it gains or links.", key=f"{key}.params")
        if edge in own:
            _, coupling_table = own[edge]
            overrides = table.given()
            overrides.pop("params", None)  # `_coupling_tables` has merged the params already.
            own[edge] = (key, EdgeTable.model_construct(**(coupling_table.given() | overrides)))
        else:
            own[edge] = (key, table)
    return own


def _varying_targets(couplings: list[Coupling], first_rows: Ints) -> tuple[Batch, ...]:
    """Return the functions that give r where it varies in time, numbered by their rows of M."""
    pieces: list[Piece] = []
    for coupling, first_row in zip(couplings, first_rows.tolist(), strict=True):
        pieces += [(first_row + places, width, function) for places, width, function in coupling.targets]
    return batches(pieces)


def _joined_inequalities(couplings: list[Coupling], node_start: Ints) -> tuple[tuple[Batch, ...], Constraints, Ints]:
    """Number the inequalities of these couplings in one sequence.

    Return their functions, their holders and kinds, and the private column of M that each one bounds, or -1.
    """
    counts = np.array([len(each.kinds) for each in couplings], np.int64)
    pieces: list[Piece] = []
    bounded = [NO_INTS]
    for coupling, first in zip(couplings, starts(counts)[:-1].tolist(), strict=True):
        pieces += [(first + places, width, function) for places, width, function in coupling.functions]
        # The -1 at the end is what an index of -1 finds, so "no column" stays -1.
        columns = np.append(columns_of(coupling, node_start), -1)
        bounded.append(columns[coupling.bounded])
    kinds = np.array([kind for each in couplings for kind in each.kinds], np.int64)
    dims = np.concatenate([NO_INTS, *(each.dims for each in couplings)])
    return batches(pieces), Constraints(owners(counts), dims, Cones(kinds)), np.concatenate(bounded)


def _first_prices(
    own: dict[int, tuple[str, EdgeTable]], equality_dim: Ints, holder: Ints, is_users_own: Mask, sources: Sources
) -> tuple[Floats, Floats]:
    """Return the starts of the equalities' prices and of the inequalities' multipliers, from the edges' `own` tables.

    For each inequality, `holder` has its edge, counted from the first inequality edge, and `is_users_own` says whether
    the user wrote it. An inequality that bounds a kink's variable always starts at zero. This also raises an error if
    a table has gains for the wrong kind of edge.
    """
    first_row = starts(equality_dim)
    equalities = len(equality_dim)
    prices = np.zeros(first_row[-1])
    multipliers = np.zeros(len(holder))
    for edge, (key, table) in own.items():
        other_role = "inequality" if edge < equalities else "equality"
        if getattr(table, other_role) is not None:
            problem = f"This edge is not an {other_role}. Use the other role's key."
            raise ScenarioError(problem, key=f"{key}.{other_role}")
        if table.start is None:
            continue
        # A random param's numbers depend on its key. The params may be those of a [coupling.NAME] that an [edge.NAME]
        # adds to, and must draw the same numbers here as they did there.
        params_key = key.replace("edge", "coupling", 1) if key.startswith("edge") else key
        params = own_params(table.params, params_key, sources, {})
        draws = Draws(sources.seed, f"{key}.start", ALONE)
        with about(f"{key}.start"):
            if edge < equalities:
                rows = slice(first_row[edge], first_row[edge + 1])
                prices[rows] = start_values(table.start, params, equality_dim[edge], draws)[0]
            else:
                held = np.arange(*holder.searchsorted([edge - equalities, edge - equalities + 1]))
                written = held[is_users_own[held]]
                multipliers[written] = start_values(table.start, params, len(written), draws)[0]
                if multipliers[held].min() < 0:
                    raise ScenarioError("An inequality's multiplier cannot be negative. Start it at 0 or more.")
    return prices, multipliers
