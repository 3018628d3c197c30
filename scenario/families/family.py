"""What all the problem families have in common.

A family reads the [problem] table and the user's file, and writes out the node and coupling tables of an ordinary
scenario. It also gives a function that turns the end of a run into an answer in the family's own terms.
"""

from __future__ import annotations

import importlib
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from ...numerics.arrays import Floats, Mask
from ..document.scenario import Scenario
from ..document.schema import CouplingTable, Document, NetworkTable, NodeTable, ProblemTable
from ..errors import ScenarioError
from ..notes import Kind, Note
from ..plant.stated import FamilyPlant
from ..rules.chance import Rows
from .message_graph import message_graph
from .single_numbers import check_replaced_numbers

# Each kind is a module here with a function `build(scenario, table, notes, wishes) -> Family`, and takes these keys.
KEYS = {
    "dispatch": {"case", "load", "periods", "ramp", "storage", "areas"},
    "dc-opf": {"case", "load", "periods", "ramp", "storage", "areas", "convention"},
    "frequency": {"case", "load", "machines", "control", "nominal"},
    "congestion": {"flows", "capacity", "alpha", "weights"},
    "regression": {
        "data",
        "target",
        "features",
        "loss",
        "ridge",
        "l1",
        "standardize",
        "header",
        "categorical",
        "missing",
        "split",
    },
}
# Every family sets these keys of its nodes, so the user may not set them under [nodes].
_SUPPLIED = ("cost", "dim", "params")


class PlantCourse(Protocol):
    """What the plant of a family has done in a run. A *value* is any of its outputs that is one number at a node."""

    def at_the_end(self, name: str) -> dict[str, float]:
        """Return a value by the name of each node that is present at the end, and has a plant."""

    def at_the_samples(self, *names: str) -> Iterator[tuple[Floats, ...]]:
        """Yield some values for a few samples at a time. Each has a row for a sample, and a column for a node."""

    @property
    def lowest(self) -> float:
        """Return the least that the watched value has been at any node, at any step."""


@dataclass(frozen=True)
class Solution:
    """The values at the end of a run, from which a family reads its answer. An absent agent's values are NaN."""

    theta: Floats
    pressure: Floats  # η, the force of a node's own constraints
    prices: Floats
    objective: float
    away: frozenset[str]  # the names of the family's groups that have left
    # Given a count, this says for each present row among the first `count` whether another price would be optimal too.
    # It returns None if the run cannot tell.
    undetermined: Callable[[int], Mask | None]
    plant: PlantCourse

    def by_node(self, names: Iterable[str], values: Floats | None = None) -> dict[str, float]:
        """Return θ, or the given `values`, by name for the nodes that are present.

        `names` lists all the nodes in order, and each node must have one component.
        """
        if values is None:
            values = self.theta
        pairs = zip(names, values.tolist(), strict=True)
        return {name: each for name, each in pairs if not math.isnan(each)}

    def by_row(self, keys: Iterable[int]) -> dict[int, float]:
        """Return the prices of the first rows, one under each of the `keys`, without the rows that are absent."""
        return {key: each for key, each in zip(keys, self.prices.tolist(), strict=False) if not math.isnan(each)}


@dataclass(frozen=True)
class Blame:
    """The limits that may be named as the cause when a problem is infeasible."""

    agents: frozenset[str]  # the nodes and edges whose constraints are those limits
    # This puts the cause into words. It is given the amount by which each constraint must be broken, under the name of
    # the constraint's agent and the constraint's place among that agent's constraints.
    sentence: Callable[[Mapping[tuple[str, int], float]], str]


@dataclass(frozen=True)
class Backbone:
    """The physical network of a family in which each link is an edge agent, and the places are no agents."""

    names: list[str]  # of the places
    position: Floats  # a row (x, y) for each place, which is NaN where that is not known
    links: dict[str, tuple[int, int]]  # the two places that each link joins, by the name of the link's edge


@dataclass(frozen=True)
class Family:
    """One problem of a family, written out as an ordinary scenario, with what a run needs to know beyond the tables."""

    tables: Document
    answer: Callable[[Solution], dict[str, Any]]  # gives the summary's `problem`
    least_price: float = math.inf  # the smallest price that matters to the KKT residuals
    rows: Rows | None = None  # of a regression that a rule is to solve
    # For each coupling, the km of fibre to each of its terms.
    lengths: dict[str, list[float]] = field(default_factory=dict)
    unplaced: list[str] = field(default_factory=list)  # the nodes of the user's network that have no position
    preset: str = "auto"  # used unless the scenario chooses an algorithm
    # A group is a name that an event may use for several agents and other groups, such as a bus with its generators.
    groups: dict[str, list[str]] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)  # other names that an event may use for a group
    # For some groups, a node that is present only while the group is away.
    stand_ins: dict[str, str] = field(default_factory=dict)
    # Given the groups that are away, this returns the settings that follow from their absence, by dotted key.
    without: Callable[[frozenset[str]], dict[str, Any]] = field(default=lambda _: {})
    blame: Blame | None = None
    reminder: str = ""  # sentences for every message about infeasibility, such as what the model leaves out
    plant: FamilyPlant | None = None
    backbone: Backbone | None = None
    # The first multipliers of some nodes' constraints, in the order of those constraints. Any others start at zero.
    first_multipliers: dict[str, list[float]] = field(default_factory=dict)
    # The params of edges that are no agents in this problem, but that events may set all the same.
    settable: dict[str, list[str]] = field(default_factory=dict)
    tempo: float = 1.0  # how many times faster than usual a scaled preset is, unless the links' lag forbids that


@dataclass(frozen=True)
class Wishes:
    """What a run asks of a family, beyond the keys of the [problem] table."""

    named: frozenset[str]  # the agents that events mention
    basis_by_lapack: bool  # see `Conventions.basis_by_lapack`
    # These two are given when a family is built again after an event.
    away: frozenset[str] = frozenset()  # the groups that have left
    before_events: Scenario | None = None


def expand(scenario: Scenario, notes: list[Note], wishes: Wishes) -> Family | None:
    """Build the family that the scenario's [problem] table names, or return None if there is no such table."""
    problem = scenario.tables.problem
    if problem is None:
        return None
    _check_keys(scenario.tables, problem)
    module = importlib.import_module(f".{problem.kind.replace('-', '_')}", __package__)
    family: Family = module.build(scenario, problem, notes, wishes)
    _note_unused_params(scenario.tables, family.tables, notes)
    if problem.kind == "regression":
        return family
    network = message_graph(scenario.tables, family.tables, set(family.stand_ins.values()))
    return replace(family, tables=family.tables.model_copy(update={"network": network}))


def _note_unused_params(given: Document, written_out: Document, notes: list[Note]) -> None:
    """Add a note for each param that the user gave a node, and that none of the node's expressions mentions.

    A family writes a param into a node only where the case needs it. So a `limit` for a branch that has none in the
    case would otherwise be ignored in silence.
    """
    for name, own in given.node.items():
        node = written_out.node[name]
        expressions = [node.cost, node.constraints, node.start, written_out.nodes.start, *(node.params or {}).values()]
        mentioned = set(re.findall(r"\w+", str(expressions)))
        for param in own.params or {}:
            if param not in mentioned:
                text = f"node.{name}.params.{param} has no effect, since the node's cost and constraints do not use it"
                notes.append(Note(Kind.IGNORED, text))


def _check_keys(tables: Document, problem: ProblemTable) -> None:
    """Raise an error if the scenario sets a key that has no place in a problem of this kind."""
    kind = problem.kind
    if foreign := problem.given().keys() - KEYS[kind] - {"kind"}:
        raise ScenarioError(f"A {kind} problem does not take this key. Remove it.", key=f"problem.{min(foreign)}")
    for name in _SUPPLIED:
        if getattr(tables.nodes, name) is not None:
            raise ScenarioError(f"The {kind} problem supplies this itself. Remove it.", key=f"nodes.{name}")


def with_agents(
    scenario: Scenario,
    nodes: Mapping[str, dict[str, Any]],
    couplings: Mapping[str, dict[str, Any]],
    network: NetworkTable | None = None,
) -> Document:
    """Return the scenario's tables with a family's agents put in.

    `nodes` and `couplings` give the keys of each agent by its name. Without a `network`, only the couplings join the
    nodes. The tables that are made here are not validated.
    """
    check_replaced_numbers(scenario, "node", nodes)
    check_replaced_numbers(scenario, "edge", couplings)
    tables = scenario.tables
    node_tables = dict(tables.node)
    for name, keys in nodes.items():
        node_tables[name] = _merged_node(keys, tables.nodes, tables.node.get(name))
    if clash := couplings.keys() & tables.coupling.keys():
        raise ScenarioError(
            "The problem has an edge of this name. Set its keys under [edge.NAME].", key=f"coupling.{min(clash)}"
        )
    coupling_tables = {name: CouplingTable.model_construct(**keys) for name, keys in couplings.items()}
    coupling_tables |= tables.coupling
    network = network or NetworkTable.model_construct(nodes=list(nodes))
    return tables.model_copy(update={"network": network, "node": node_tables, "coupling": coupling_tables})


def _merged_node(family_keys: dict[str, Any], shared: NodeTable, own: NodeTable | None) -> NodeTable:
    """Return one node's table, from the family's keys and the user's tables [nodes] and [node.NAME].

    The user's keys and params replace the family's, but the user's constraints are added to the family's.
    """
    own_keys = {} if own is None else own.given()
    added = own_keys.pop("constraints", shared.constraints) or []
    if not isinstance(added, list):
        added = [added]
    constraints = [*family_keys.get("constraints", ()), *added]
    params = family_keys.get("params", {}) | own_keys.pop("params", {})
    not_shared = {key: value for key, value in family_keys.items() if getattr(shared, key) is None}
    keys: dict[str, Any] = not_shared | own_keys | {"constraints": constraints, "params": params}
    return NodeTable.model_construct(**keys)
