"""Builds a `Problem` from a scenario: the model, the algorithm, the agents' names and the links' settings.

A build has two stages. `statement.py` first works out what is to be solved, which is most of the work. The statement is
then given its links and its algorithm. The runs of a sweep can often share the first stage.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...agents.paper.equilibration import Scales
from ...agents.plant.model import Plant
from ...agents.problem.epigraphs import Epigraphs
from ...agents.problem.model import Model
from ...agents.problem.shapes import Shapes
from ...agents.problem.varying import measurements_in, varies
from ...agents.states import StateElements, StateTable
from ...numerics.arrays import Floats, Ints, Mask
from .. import combinations
from ..algorithms.base import Algorithm
from ..combinations import Feature, Use, refusal
from ..document.scenario import Scenario
from ..document.schema import Document
from ..errors import ScenarioError, suggest
from ..events.departures import Agents, agent_names
from ..events.reading import named_in_events
from ..events.spare_stand_ins import Spare
from ..families.family import Family
from ..limits import MAX_ENTRIES
from ..names import Names
from ..notes import Kind, Note
from ..params.data import DataReader
from ..params.inputs import OpenInput
from ..plant.measuring import as_measured_by
from ..plant.stated import StatedPlant
from ..readers.graphs.topology import Topology
from ..rules.following import check_tables, follow_rule
from .compensation import compensate
from .conventions import USUAL, Conventions
from .edges import EdgeData
from .features import features_of_tables
from .gains import SCALED
from .goal import Goal, read_goal
from .link_settings import LinkSettings, link_settings
from .outline import Outline
from .statement import APART_FROM_THE_STATEMENT, Basis, Statement, build_statement, sources_of

# This goes before the name of an algorithm's state, if the plant has a state or a value of the same name.
_SHARED_NAME = "algorithm."


@dataclass(frozen=True)
class Problem:
    """All that a run is planned from.

    After an event, the algorithm, its model, `epigraphs`, `private`, `shapes` and `goal` cover only the agents that
    are `present`. The names, the edges and the links always cover the whole network.
    """

    scenario: Scenario
    preset: str  # the name of a preset or of a bundled rule, or "rule" for the user's own
    algorithm: Algorithm
    nodes: Names
    edges: EdgeData
    epigraphs: Epigraphs  # the private variables of the kinks
    private: list[int]  # the nodes whose functions only their worker knows
    topology: Topology
    links: LinkSettings | None  # None if every link is ideal
    shapes: Shapes  # the functions' values, slopes and curvatures at the start
    costs_are_shown_convex: bool  # by their text, so that a run need not look for a place where they are not
    family: Family | None
    notes: list[Note]
    tables: Document  # the scenario's tables, with a family's agents written out
    basis: Basis
    goal: Goal
    present: Ints | None = None  # if `model` has only some of the agents: their numbers
    spares: Mapping[str, Spare] = field(default_factory=dict)  # the agents that were added to survive losses
    stated_plant: StatedPlant | None = None  # of the whole network
    plant: Plant | None = None  # of the nodes that are present
    plant_edges: Mask | None = None  # after an event: marks the physical edges that are present
    inputs: Mapping[str, OpenInput] = field(default_factory=dict)  # those that a program can set, by their keys

    @cached_property
    def measures(self) -> bool:
        """Whether a cost or a constraint reads the plant. The optimum then depends on where the plant comes to rest."""
        return self.plant is not None and len(measurements_in(self.model)[0]) > 0

    @property
    def can_be_solved_alone(self) -> bool:
        """Whether the optimum can be found without the plant. A family's plant rests at its first measurements."""
        return not self.measures or bool(self.family and self.family.plant)

    @property
    def is_proved(self) -> bool:
        """Whether theory says that the run is stable on ideal links. It says nothing of a loop through a plant."""
        return self.algorithm.is_proved and not self.measures

    def states(self) -> dict[str, list[StateElements]]:
        """Return all that can be recorded, by name. If the plant has taken a name, the algorithm's gets a prefix."""
        of_the_algorithm = self.algorithm.agents.states(self.epigraphs)
        if not self.plant:
            return of_the_algorithm
        of_the_plant = self.plant.states(self.whole_agent_count)
        renamed = {
            _SHARED_NAME + name if name in of_the_plant else name: each for name, each in of_the_algorithm.items()
        }
        return renamed | of_the_plant

    @property
    def whole_agent_count(self) -> int:
        return len(self.nodes) + len(self.edges.dim)

    @cached_property
    def varies(self) -> bool:
        """Whether a cost or a constraint depends on the time."""
        return varies(self.model)

    @property
    def model(self) -> Model:
        return self.algorithm.model

    @property
    def scaled(self) -> bool:
        """Whether the gains are scaled to the problem's data, as under `auto`."""
        return self.preset in SCALED

    @property
    def in_rounds(self) -> bool:
        return self.algorithm.in_rounds

    @cached_property
    def agents(self) -> Names:
        """Return the names of all the agents of the whole network: the nodes, and then the edges."""
        return agent_names(self.nodes, self.edges)

    @cached_property
    def whole_agents(self) -> Agents:
        """Return the rules for which agents leave together. Only a problem that has all its agents can give them."""
        laplacian = self.tables.network.interconnection == "laplacian"
        return Agents(
            self.model, self.epigraphs, self.nodes, self.edges, self.family, self.spares, laplacian, self.stated_plant
        )

    def check_use_with(self, others: Mapping[Feature, Use]) -> None:
        """Raise a `ScenarioError` if the problem cannot be used with these features of a run or a study."""
        used = features_of_tables(self.scenario.tables)
        if self.private:
            used[Feature.PRIVATE] = Use("private", repr(self.name(self.private[0])))
        if self.tables.run.step is None and not self.in_rounds:
            used[Feature.NO_STEP] = Use("run.step")
        if self.varies:
            used[Feature.VARIES] = Use()
        if self.model.calls_python:
            used[Feature.PYTHON] = Use()
        used |= dict.fromkeys(self.algorithm.features, Use())
        with self.scenario.blamed():
            combinations.check(used, others)

    def start_of(self, node: int) -> Floats:
        """Return the θ at which a node starts, without the variables of any kinks."""
        first = self.model.node_start[node]
        return self.model.start[first : first + self.epigraphs.own_dim[node]]

    def name(self, agent: int) -> str:
        """Return the name of the agent that has this number in `model`."""
        in_whole_network = agent if self.present is None else int(self.present[agent])
        return str(self.agents[in_whole_network])

    def describe(self, agent: int) -> str:
        """Return words for an agent of `model` in a message, such as "node 'v1'"."""
        kind = "node" if agent < self.model.nodes else "edge"
        return f"{kind} {self.name(agent)!r}"


def build(
    scenario: Scenario,
    outlines: Mapping[str, Outline] | None = None,
    conventions: Conventions = USUAL,
    chosen: Mapping[str, float] | None = None,
    scales: Scales | None = None,
) -> Problem:
    """Return the problem that a scenario describes.

    `outlines` are what workers have told of their private nodes. `chosen` and `scales` are the params of a bundled rule
    and the scales of `auto`, if a run that is being resumed has chosen them already.
    """
    with scenario.blamed(), np.errstate(all="ignore"):
        basis = Basis(outlines or {}, conventions, chosen, scales, named=named_in_events(scenario.tables))
        return _build(scenario, basis)


def build_with_spares(problem: Problem, holders: Mapping[str, tuple[int, ...]], hosts: Mapping[str, int]) -> Problem:
    """Build the problem again, with spare holders for its kinked couplings and with stand-ins for these `hosts`."""
    # Any edge may be lost, so the family must supply what it would if an event named them all.
    named = frozenset(problem.edges.names if hosts else ())
    basis = Basis(problem.basis.outlines, named=named, spare_holders=holders, hosts=hosts)
    with problem.scenario.blamed(), np.errstate(all="ignore"):
        return _build(problem.scenario, basis)


def build_with_outlines(problem: Problem, outlines: Mapping[str, Outline]) -> Problem:
    """Build the problem again, with the same agents, once workers have told of their private nodes."""
    old = problem.basis
    basis = Basis(outlines, named=old.named, spare_holders=old.spare_holders, hosts=old.hosts)
    with problem.scenario.blamed(), np.errstate(all="ignore"):
        return _build(problem.scenario, basis)


def build_variant(scenario: Scenario, like: Problem, away: frozenset[str]) -> Problem:
    """Build a scenario that an event has changed, with all that was chosen for `like`, the problem before events.

    `away` are the groups that have left, if the plant of a family depends on that.
    """
    with np.errstate(all="ignore"):
        return _build(scenario, replace(like.basis, away=away, before_events=like.scenario))


class Builder:
    """Builds one scenario after another, and shares the statement between successive scenarios that can share it."""

    def __init__(self) -> None:
        self._stated: Statement | None = None
        self._latest: Problem | None = None

    def __call__(self, scenario: Scenario) -> Problem:
        basis = Basis({}, named=named_in_events(scenario.tables))
        with scenario.blamed(), np.errstate(all="ignore"):
            notes = list(scenario.notes)
            check_tables(scenario.tables, notes)
            if not (self._stated and self._stated.serves(scenario)):
                self._stated = build_statement(scenario, basis)
                self._latest = None
            self._latest = _with_links_and_algorithm(scenario, self._stated, basis, notes, self._latest)
        return self._latest


def _build(scenario: Scenario, basis: Basis) -> Problem:
    notes = list(scenario.notes)
    check_tables(scenario.tables, notes)
    return _with_links_and_algorithm(scenario, build_statement(scenario, basis), basis, notes)


def _check_recorded_names(problem: Problem, names: Sequence[str]) -> None:
    """Raise an error if `run.record` lists a name that nothing assigns, or whose table is too large."""
    algorithm = problem.algorithm
    states = problem.states()
    known = [*algorithm.recordable_names(problem.epigraphs), *states]
    if problem.stated_plant:
        known += [name for name in problem.stated_plant.compiled.lines if name.isidentifier()]
    for name in names:
        if name not in states:
            whose = "algorithm and the plant have" if problem.plant else "algorithm has"
            fault = f"The {whose} no state called {name!r}, and no such name is assigned."
            raise ScenarioError(f"{fault} {suggest(name, dict.fromkeys(known))}", key="run.record")
        size = StateTable(states[name], algorithm.model.nodes, algorithm.model.agents).size
        if size > MAX_ENTRIES:
            fault = f"With its padding, {name} has {size:,} numbers in each sample, and the limit is {MAX_ENTRIES:,}."
            raise ScenarioError(f"{fault} Record a sum of it instead.", key="run.record")


def _check_that_the_whole_can_be_solved(tables: Document, stated: Statement) -> None:
    if stated.groups.private:
        raise refusal(Feature.PRIVATE, Feature.WHOLE, "run.optimum")
    if varies(stated.model):
        raise refusal(Feature.VARIES, Feature.WHOLE, "run.optimum")
    if tables.run.reference == "own":
        raise refusal(Feature.OWN_REFERENCE, Feature.WHOLE, "run.optimum")


def _with_links_and_algorithm(
    scenario: Scenario, stated: Statement, basis: Basis, notes: list[Note], like: Problem | None = None
) -> Problem:
    """Complete a statement with a scenario's links and algorithm. `like` is an earlier problem of that statement."""
    tables = scenario.tables
    if stated.tables is not stated.scenario.tables:
        # The statement has rewritten its tables, as for a family. It may come from another scenario of a sweep, so
        # the tables that are no part of a statement are taken from this scenario.
        tables = stated.tables.model_copy(update={name: getattr(tables, name) for name in APART_FROM_THE_STATEMENT})
    notes += stated.notes
    family = stated.family
    reader = DataReader(scenario, notes, stated.sources.reader.files)
    unplaced = stated.topology.unplaced or (family.unplaced if family else [])
    links = link_settings(tables, stated.edges, stated.names, unplaced, reader)
    if basis.shapes is None:
        # This is the first build, so it records what the problems after events must keep.
        lag = links.lag() if links else 0.0
        basis = replace(basis, shapes=stated.shapes, lag=lag, spare_holders=stated.spare_holders)
    sources = sources_of(scenario, reader, stated.sources.series)
    algorithm: Algorithm
    preset: str
    if tables.algorithm.is_rule:
        if links and links.waves.any():
            raise refusal(Feature.RULE, Feature.WAVES, "links.waves")
        if links and tables.network.active is not None and links.has_any("period", "trigger", "rate"):
            raise refusal(Feature.SPARING_LINKS, Feature.SWITCHING, "network.active")
        preset = tables.algorithm.preset or "rule"
        algorithm = follow_rule(tables, stated, sources, basis.chosen, notes)
        basis = replace(basis, chosen=algorithm.chosen)
    else:
        default_preset = family.preset if family else "feedforward"
        preset = tables.algorithm.preset or default_preset
        earlier = like.algorithm if like else None
        algorithm, links, basis = compensate(preset, tables, stated, links, basis, notes, earlier)
    goal = read_goal(tables.run.optimum, stated.names, stated.epigraphs.own_dim, sources)
    if goal.kind == "whole":
        _check_that_the_whole_can_be_solved(tables, stated)
    problem = Problem(
        scenario=scenario,
        preset=preset,
        algorithm=algorithm,
        nodes=stated.names,
        edges=stated.edges,
        epigraphs=stated.epigraphs,
        private=sorted(stated.groups.private),
        topology=stated.topology,
        links=links,
        shapes=stated.shapes,
        costs_are_shown_convex=stated.groups.costs_are_shown_convex,
        family=family,
        notes=notes,
        tables=tables,
        basis=basis,
        goal=goal,
        spares=stated.spares,
        inputs=stated.sources.series.open_inputs,
        stated_plant=stated.plant,
        plant=as_measured_by(algorithm, stated.plant) if stated.plant else None,
    )
    if tables.run.record:
        _check_recorded_names(problem, tables.run.record)
    if goal.kind == "whole" and not problem.can_be_solved_alone:
        raise refusal(Feature.MEASUREMENT, Feature.WHOLE, "run.optimum")
    if tables.plant and tables.plant.step and not problem.in_rounds:
        notes.append(
            Note(Kind.IGNORED, "plant.step is only for a rule in rounds; beside a flow, the plant takes run.step")
        )
    return problem
