"""Works out the problem that a scenario states: its agents and their functions, without any algorithm or links."""

from __future__ import annotations

import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...agents.network import Series
from ...agents.paper.equilibration import Scales
from ...agents.problem.domains import with_powers_extended
from ...agents.problem.epigraphs import Epigraphs
from ...agents.problem.expansion import Expansion
from ...agents.problem.model import Model
from ...agents.problem.shapes import Shapes
from ...agents.problem.varying import varies
from ...numerics.arrays import NO_FLOATS, Floats
from ...numerics.functions.batches import is_rare, quick_code
from ..combinations import Feature, refusal
from ..document.scenario import Scenario
from ..document.schema import Document, NodeTable, dotted
from ..errors import ScenarioError
from ..events.departures import Agents
from ..events.reading import EventsSoFar
from ..events.spare_stand_ins import Spare, with_spare_stand_ins
from ..expressions.draws import Seed
from ..families.family import Family, Wishes, expand
from ..names import Names
from ..notes import Note
from ..params.data import DataReader
from ..params.lookup import Sources
from ..params.series import SeriesTable
from ..plant.stated import StatedPlant, state_the_plant
from ..readers.graphs.topology import Topology
from .conventions import USUAL, Conventions
from .edges import EdgeData, build_edges
from .generators import RANDOM
from .network import node_names, topology_of, without_opposite_edges
from .nodes import Groups, NodeData, dims_of, key_of
from .outline import Outline
from .preflight import survey, with_noise_marked

# Scenarios that differ only in these tables can usually share a statement. `Statement.serves` has the exceptions.
APART_FROM_THE_STATEMENT = ("algorithm", "links", "run")

# If compiling the formulas takes long, its progress is printed: first after so many seconds, and then at an interval.
_SECONDS_BEFORE_PROGRESS = 1.0
_SECONDS_BETWEEN_PROGRESS = 2.0


@dataclass(frozen=True)
class Basis:
    """What a problem is built with besides its scenario, and what its first build has chosen.

    The problem after an event is built with the same basis, and so has the same gains.
    """

    outlines: Mapping[str, Outline]  # what workers have told of their private nodes
    conventions: Conventions = USUAL
    chosen: Mapping[str, float] | None = None  # the params that a bundled rule has chosen for itself
    scales: Scales | None = None  # the scales that `auto` or `adaptive` has chosen
    named: frozenset[str] = frozenset()  # the agents that events mention
    files: dict[tuple[Any, ...], Any] = field(default_factory=dict)  # the contents of the files that have been read
    shapes: Shapes | None = None  # from the first build, and None until that is done
    lag: float = 0.0  # the lag of the links in the first build
    spare_holders: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # by the name of a kinked coupling
    # Each agent's worker. This is given only if a family's stand-ins must outlast the loss of any worker.
    hosts: Mapping[str, int] = field(default_factory=dict)
    # These two are as in `Wishes`.
    away: frozenset[str] = frozenset()
    before_events: Scenario | None = None


@dataclass(frozen=True)
class Statement:
    """What is to be solved. Making it is most of the work of a build."""

    scenario: Scenario
    family: Family | None
    tables: Document  # the scenario's tables, with a family's agents written out
    topology: Topology
    names: Names  # of the nodes
    sources: Sources
    groups: Groups
    nodes: NodeData
    edges: EdgeData
    epigraphs: Epigraphs
    model: Model
    shapes: Shapes
    notes: list[Note]
    spare_holders: Mapping[str, tuple[int, ...]]
    spares: Mapping[str, Spare]
    plant: StatedPlant | None

    @cached_property
    def weight_of_edge(self) -> Floats:
        """Return the weights by which the consensus edges' gains are multiplied, or an empty array if there are none.

        A Laplacian has the graph's weights in its matrix, and not in its gains.
        """
        weight = self.topology.weight
        network = self.tables.network
        if network.consensus and network.interconnection == "incidence" and (weight != 1).any():
            return weight
        return NO_FLOATS

    def serves(self, other: Scenario) -> bool:
        """Whether another scenario states the same problem. If they name files, they must be from the same folder."""
        ours = self.scenario.tables
        theirs = other.tables
        networks = (ours.network, ours.plant and ours.plant.network)
        graph_uses_the_seed = any(each and each.generator in RANDOM and each.seed is None for each in networks)
        uses_the_seed = self.sources.seed.used or graph_uses_the_seed
        return (
            self.scenario.same_apart_from(other, APART_FROM_THE_STATEMENT)
            and ours.algorithm.is_rule == theirs.algorithm.is_rule
            and ours.algorithm.has_edge_block == theirs.algorithm.has_edge_block
            and (ours.run.horizon, ours.run.driven) == (theirs.run.horizon, theirs.run.driven)
            and (ours.links.delay == "distance") == (theirs.links.delay == "distance")
            and (ours.run.record == theirs.run.record or not self.plant)
            and (ours.run.seed == theirs.run.seed or not uses_the_seed)
        )


def sources_of(scenario: Scenario, reader: DataReader, series: SeriesTable) -> Sources:
    """Return the sources of a scenario's params, with the seed of [nodes], or else the seed of [run]."""
    seed = scenario.tables.nodes.seed
    if seed is None:
        seed = scenario.tables.run.seed
    return Sources(reader, Seed(seed), series)


def _compile_with_progress(model: Model) -> None:
    """Compile the formulas that get unoptimised code because there are so many, and print the progress if slow."""
    function_sets = (model.costs, model.constraints, model.couplings)
    rare = [batch for batches in function_sets for batch in batches if is_rare(batch, batches)]
    next_report = time.monotonic() + _SECONDS_BEFORE_PROGRESS
    for done, _ in enumerate(quick_code(rare)):
        if time.monotonic() > next_report and sys.stderr:
            print(f"Compiling formulas: {done:,} of {len(rare):,}.", file=sys.stderr, flush=True)
            next_report = time.monotonic() + _SECONDS_BETWEEN_PROGRESS


def _tables_and_graph(scenario: Scenario, family: Family | None, notes: list[Note]) -> tuple[Document, Topology]:
    """Return the tables from which the agents are to be built, and their graph."""
    tables = family.tables if family else scenario.tables
    must_be_connected = tables.network.consensus and not tables.coupling
    topology = topology_of(scenario, tables.network, notes, must_be_connected)
    only_relays = tables.algorithm.is_rule and not tables.algorithm.has_edge_block
    if only_relays and not tables.network.directed:
        topology = without_opposite_edges(topology, notes)
    if only_relays or not tables.network.consensus:
        # A rule's messages pass through one agent for each edge of the graph, whatever the scenario asks for.
        network = tables.network.model_copy(update={"interconnection": "incidence"})
        tables = tables.model_copy(update={"network": network})
    return tables, topology


def _nodes_and_started_plant(
    tables: Document, names: Names, sources: Sources, basis: Basis, plant: StatedPlant | None
) -> tuple[Groups, StatedPlant | None]:
    """Read the nodes, and find the first values of any plant.

    Those values may depend on the nodes' first θ, and the nodes' functions hold the first measurements. So where both
    are the case, the nodes are read twice.
    """
    read_nodes = partial(Groups, tables, names, sources, basis.outlines, basis.conventions)
    if plant is None:
        return read_nodes(), None
    theta = read_nodes(plant).start if plant.depends_on_theta_at_first else np.zeros(dims_of(tables, names).sum())
    plant = plant.started(theta, dims_of(tables, names), sources.series.series)
    if basis.shapes is None:  # After an event, the start is used only by a node that joins for the first time.
        plant.check_first_states()
    return read_nodes(plant), plant


def build_statement(scenario: Scenario, basis: Basis) -> Statement:
    """Build the agents of a scenario, compile their functions, and try those functions at the start."""
    notes: list[Note] = []
    family = expand(
        scenario, notes, Wishes(basis.named, basis.conventions.basis_by_lapack, basis.away, basis.before_events)
    )
    spares: dict[str, Spare] = {}
    if family and family.stand_ins and basis.hosts:
        family, spares = with_spare_stand_ins(family, basis.hosts)
    tables, topology = _tables_and_graph(scenario, family, notes)

    names = node_names(topology)
    reader = DataReader(scenario, notes, basis.files)
    sources = sources_of(scenario, reader, SeriesTable(reader))
    plant = None
    if tables.plant:
        plant_nodes = (topology, names, dims_of(tables, names))
        plant = state_the_plant(scenario, tables, family.plant if family else None, plant_nodes, sources, notes)
    groups, plant = _nodes_and_started_plant(tables, names, sources, basis, plant)
    lengths = family.lengths if family else {}
    nodes, edges = build_edges(tables, topology, names, groups, sources, lengths, basis.spare_holders)
    stood_in_for = np.isin(np.arange(len(names) if groups.private else 0), list(groups.private))
    epigraphs = Epigraphs(groups.own_dim, nodes.bounded, edges.bounded, stood_in_for=stood_in_for)
    model = with_noise_marked(_model_of(nodes, edges, sources.series.series))
    if family and family.first_multipliers:
        model = _with_first_multipliers(model, names, family.first_multipliers)

    # If an event takes away the node that holds a coupling's private variables, other nodes must hold them too. That
    # can be found out only from the model, so the build then begins again.
    if tables.event and (edges.bounded >= 0).any() and not basis.spare_holders:
        agents = Agents(
            model, epigraphs, names, edges, family, spares, tables.network.interconnection == "laplacian", plant
        )
        absences = _absences(tables, agents, names, family)
        if holders := agents.spare_holders(absences, groups.private):
            return build_statement(scenario, replace(basis, spare_holders=holders))

    model = with_powers_extended(model)
    _compile_with_progress(model)
    if varies(model) and tables.run.horizon is None and not tables.run.driven:
        raise refusal(Feature.VARIES, Feature.NO_HORIZON, "run.horizon")
    if epigraphs.present:
        # Each private variable starts at the value of its kink.
        start = epigraphs.tight(Expansion(model), nodes.start).theta
        model = replace(model, starts=model.starts | {"primal": start})
    try:
        shapes = survey_model(model, groups.own, edges, names, notes)
    except ScenarioError:
        if basis.shapes is None:
            raise
        shapes = basis.shapes  # After an event, the start need not be in the domain.
    return Statement(
        scenario=scenario,
        family=family,
        tables=tables,
        topology=topology,
        names=names,
        sources=sources,
        groups=groups,
        nodes=nodes,
        edges=edges,
        epigraphs=epigraphs,
        model=model,
        shapes=shapes,
        notes=notes,
        spare_holders=basis.spare_holders,
        spares=spares,
        plant=plant,
    )


def _absences(tables: Document, agents: Agents, names: Names, family: Family | None) -> set[frozenset[int]]:
    """Return each set of agents that has left at some time in the run, as far as the couplings need to know."""
    if tables.algorithm.is_rule:
        return set()  # A rule takes no coupling that has a kink.
    # Only a rule has params under [algorithm] that an event could set.
    events = EventsSoFar(tables, agents, names, family, rule_params={}).after(tables.event)
    return {epoch.left for epoch in events.epochs}


def _model_of(nodes: NodeData, edges: EdgeData, series: Series) -> Model:
    return Model(
        node_dim=nodes.dim,
        edge_dim=edges.dim,
        equalities=edges.equalities,
        consensus_rows=edges.consensus_rows,
        costs=nodes.costs,
        constraints=nodes.constraints,
        at_nodes=nodes.at_nodes,
        slope_column=nodes.slope_column,
        couplings=edges.couplings,
        at_edges=edges.at_edges,
        target=edges.target,
        targets=edges.targets,
        series=series,
        starts={
            "primal": nodes.start,
            "equality": edges.equality_start,
            "local": np.zeros(len(nodes.bounded)),
            "coupling": edges.coupling_start,
        },
        lane_row=edges.lane_row,
        lane_node=edges.link_node[edges.lane_link],
        entry_lane=edges.entry_lane,
        entry_column=edges.entry_column,
        entry_value=edges.entry_value,
        constrained=len(nodes.bounded) > 0,
        moving_target=bool(edges.targets),
    )


def _with_first_multipliers(model: Model, names: Names, by_node: Mapping[str, list[float]]) -> Model:
    """Return the model in which the first constraints of some nodes start with these multipliers."""
    first = model.starts["local"].copy()
    for name, multipliers in by_node.items():
        constraint = int(model.constraint_node.searchsorted(names.find(name, "node", None)))
        first[constraint : constraint + len(multipliers)] = multipliers
    return replace(model, starts=model.starts | {"local": first})


def survey_model(
    model: Model, own: Mapping[int, tuple[str, NodeTable]], edges: EdgeData, names: Names, notes: list[Note]
) -> Shapes:
    """Try all of a model's functions at its start, as `preflight.survey` does, and return their shapes.

    The nodes' `own` tables, the `edges` and the nodes' `names` serve only to name a function in a message.
    """

    def describe_cost(node: int) -> tuple[str, str]:
        return f"The cost of node {names[node]!r}", key_of(own, node, "cost")

    def describe_constraint(constraint: int) -> tuple[str, str]:
        node = int(model.constraint_node[constraint])
        return f"A constraint of node {names[node]!r}", key_of(own, node, "constraints")

    def describe_coupling(inequality: int) -> tuple[str, str]:
        name = edges.names[edges.equalities + int(edges.at_edges.holder[inequality])]
        return f"The constraint of edge {name!r}", dotted("coupling", name, "constraint")

    start = model.start
    omega = model.omega(start)[len(model.target) :] if model.couplings else NO_FLOATS
    is_unconstrained = np.bincount(model.constraint_node, minlength=model.nodes) == 0
    free = is_unconstrained[model.column_node]
    return Shapes(
        cost=survey(model.costs, model.node_dim, start, describe_cost, notes, free),
        local=survey(model.constraints, model.constraint_dim, start[model.slope_column], describe_constraint, notes),
        coupling=survey(model.couplings, model.coupling_dim, omega, describe_coupling, notes),
    )
