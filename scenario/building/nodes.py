"""Reads the nodes' costs, constraints and starts, and lays them out as flat arrays.

A network may have a million nodes, so nodes that are alike are read together, as one *group* whose params are arrays.
A node with a [node.NAME] table is a group by itself. All the other nodes begin as one group, which is split wherever
its members turn out to need different shapes.
"""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ...agents.problem.cones import Cones
from ...agents.problem.model import Constraints
from ...numerics.arrays import NO_FLOATS, Floats, Ints, owners, starts
from ...numerics.functions.batches import Batch
from ...numerics.functions.callables import Function
from ..combinations import Feature, refusal
from ..document.scenario import NOT_STORED
from ..document.schema import Document, NodeTable, dotted
from ..errors import ScenarioError
from ..expressions.batching import Piece, batches
from ..expressions.draws import Draws
from ..expressions.graph import described, number
from ..expressions.lowering import Lowered, about, constant, finite, lower
from ..expressions.program import Program
from ..expressions.reading import Uneven
from ..limits import check_entries
from ..names import Names
from ..params.lookup import Params, ParamTable, Sources, own_params
from ..params.one_file import params_in_file
from ..plant.stated import StatedPlant
from .conventions import Conventions
from .outline import Outline

T = TypeVar("T")
_EMPTY_TABLE = NodeTable()


@dataclass(frozen=True)
class NodeData:
    """All the nodes, as flat arrays. A field means the same as the field of that name in `Model`."""

    dim: Ints  # the number of each node's columns, including its private variables
    start: Floats
    curvature: Floats  # by column: NaN unless the user gave it, and empty if the user gave it nowhere
    costs: tuple[Batch, ...]
    constraints: tuple[Batch, ...]
    at_nodes: Constraints
    slope_column: Ints
    bounded: Ints  # for each constraint, the private column that it bounds, or -1


def check_was_stored(function: Any) -> None:
    """Raise an error if a cost or a constraint is the mark that a stored scenario has for a Python function."""
    if function == NOT_STORED:
        raise ScenarioError(
            "This was a Python function, and those are never stored. Pass the scenario again, from Python."
        )


def start_values(start: Any, params: Mapping[str, Any], dim: int, draws: Draws) -> Floats:
    """Return a row of `dim` numbers for each of the agents that `draws` is for.

    `start` is None, a number, an expression in the params, or a list with a number or an expression for each component.
    """
    parts = start if isinstance(start, list) else [start or 0.0]
    if isinstance(start, list) and len(parts) != dim:
        remedy = f"Give {dim}, or one number for all. A start per node is an expression in the params."
        raise ScenarioError(f"The list has {len(parts)} numbers, but there are {dim} components. {remedy}")
    # An item of a list fills one component. A start that is not a list fills them all.
    width = dim // len(parts)
    values = np.empty((len(draws.agents), len(parts), width))
    for place, part in enumerate(parts):
        value = finite(constant(part, params, draws), part) if isinstance(part, str) else np.array([part])
        if value.shape[1:] not in ((), (1,), (width,)):
            wanted = f"a number or {described(values.shape[2:])}" if width > 1 else "a number"
            raise ScenarioError(f"The value is {described(value.shape[1:])}, but {wanted} belongs here.")
        values[:, place] = value.reshape(len(value), -1)
    return values.reshape(-1, dim)


@dataclass(frozen=True)
class _Group:
    """Nodes that take the same keys, and whose params have the same shapes."""

    members: Ints
    program: Program  # holds their constraints, and counts their private variables
    cost: Lowered | Function
    start: Floats  # a row for each member
    curvature: Floats | None  # a row for each member, if the user gave it
    kinks: Floats  # for a private node, where the variables of its kinks start; otherwise empty


def _split(members: Ints, kinds: Any) -> list[Ints]:
    """Split nodes into the groups that have equal rows of `kinds`. Each group stays in ascending order."""
    _, kind = np.unique(kinds, axis=0, return_inverse=True)
    kind = kind.ravel()
    boundaries = starts(np.bincount(kind))[1:-1]
    return np.split(members[kind.argsort(kind="stable")], boundaries)


class Groups:
    """All the nodes of a scenario, read group by group.

    A coupling may still give a node more variables with `add_columns`. After that, `laid_out` gives the flat arrays.
    `outlines` are what workers have told of their private nodes, and the `conventions` say how much of its node's θ a
    constraint reads. The nodes can read the measurements of any `plant`.

    Attributes:
        own: For each node that has a table of its own, the table's key and the table.
        private: The nodes whose functions only their worker knows.
        own_dim: The number of components of each node's θ, without any private variables.
    """

    def __init__(
        self,
        tables: Document,
        names: Names,
        sources: Sources,
        outlines: Mapping[str, Outline],
        conventions: Conventions,
        plant: StatedPlant | None = None,
    ) -> None:
        self._shared = tables.nodes
        self._names = names
        self._sources = sources
        self._outlines = outlines
        self._plant = plant
        self._is_for_a_rule = tables.algorithm.is_rule
        self._dense = conventions.dense_constraints
        self._whole_terms = conventions.whole_terms
        given: Any = tables.nodes.params or {}
        if isinstance(given, str):
            given = params_in_file(sources.reader.scenario.path(given), given, names, sources.reader.notes)
        self._shared_params = ParamTable(given, "nodes.params", sources, names)
        self.own = _own_tables(tables, names)
        if plant:
            plant.check_names_are_free(given, "nodes.params")
            for key, table in self.own.values():
                plant.check_names_are_free(table.params or (), f"{key}.params")
        self.private = {node for node, (_, table) in self.own.items() if self._setting(table, "private")}
        self._groups = [group for _, group in self.for_each_group(self._read_group)]
        self.own_dim = np.zeros(len(names), np.int64)
        self._width = np.zeros(len(names), np.int64)  # the same with the private variables
        for group in self._groups:
            self.own_dim[group.members] = group.program.dim
            self._width[group.members] = group.program.width

    def _setting(self, own: NodeTable, name: str) -> Any:
        """Return the value of a key from a node's own table, or else from [nodes]."""
        return getattr(self._shared, name) if getattr(own, name) is None else getattr(own, name)

    def for_each_group(self, work: Callable[[Ints, Params], T]) -> Iterator[tuple[Ints, T]]:
        """Call `work` with the members and the params of each group, and yield the members with the result.

        The nodes with a table come first, one at a time. The others follow in as few groups as their shapes allow:
        where `work` raises `Uneven`, the group is split and each part is tried again.
        """
        without_table = np.delete(np.arange(len(self._names)), list(self.own))
        waiting = [without_table] if len(without_table) else []  # a stack
        waiting += [np.array([node]) for node in reversed(self.own)]
        while waiting:
            members = waiting.pop()
            key, table = self.own.get(int(members[0]), ("nodes", None))
            built_in: dict[str, Any] = {"i": 1.0 * members, "dim": self._setting(table or _EMPTY_TABLE, "dim") or 1.0}
            if self._plant:
                built_in |= self._plant.names_in_a_cost(members)
            params = Params(self._shared_params, members, built_in)
            try:
                if table is None:
                    params.checked()
                else:
                    if not len(without_table) and not waiting:
                        # Every node has a table, so the last node has to check the params of [nodes].
                        params.checked(replaced=table.params or ())
                    params = own_params(table.params, key, self._sources, params)
                yield members, work(members, params)
            except Uneven as uneven:
                waiting += reversed(_split(members, uneven.kinds))

    def _read_group(self, members: Ints, params: Params) -> _Group:
        """Read the cost, the constraints, the start and the curvature of nodes that are alike."""
        first = int(members[0])
        _, own = self.own.get(first, ("nodes", _EMPTY_TABLE))
        dim = self._setting(own, "dim") or 1
        check_entries(dim * len(members), "nodes.dim")
        draws = Draws(self._sources.seed, "start", members)

        def read_start() -> Floats:
            with about(key_of(self.own, first, "start")):
                return start_values(self._setting(own, "start"), params, dim, draws)

        cost: Lowered | Function
        kinks = NO_FLOATS
        if first in self.private:
            start = read_start()
            outline = self._outline_of(first, dim)
            program, cost = outline.stand_in(start[0])
            kinks = outline.kinks
        else:
            program = Program(params, "x", dim, len(members), self._dense, self._whole_terms)
            cost = self._read_functions(first, program)
            start = read_start()
        curvature = self._setting(own, "curvature")
        if curvature is not None:
            with about(key_of(self.own, first, "curvature")):
                curvature = start_values(curvature, {}, dim, draws)
        return _Group(members, program, cost, start, curvature, kinks)

    def _outline_of(self, node: int, dim: int) -> Outline:
        key, own = self.own[node]
        if own.cost is not None or own.constraints is not None:
            problem = "A private node's cost and constraints belong in its worker's own file. Move them there."
            raise ScenarioError(problem, key=key)
        outline = self._outlines.get(self._names[node]) or Outline.unknown(dim)
        if self._is_for_a_rule and len(outline.curvature) > dim:
            raise refusal(Feature.RULE, Feature.PRIVATE_KINK, key)
        return outline

    def _read_functions(self, node: int, program: Program) -> Lowered | Function:
        """Add the constraints of a group to its program, and return the group's cost. `node` is any of its members."""
        cost, constraints = self.cost_and_constraints(node)
        if not isinstance(cost, Function):
            with about(key_of(self.own, node, "cost")):
                check_was_stored(cost)
                cost = program.cost(str(cost))
        with about(key_of(self.own, node, "constraints")):
            for constraint in constraints:
                check_was_stored(constraint)
                program.constrain(constraint)
        assert isinstance(cost, Lowered | Function)
        return cost

    def cost_and_constraints(self, node: int) -> tuple[Any, list[Any]]:
        """Return the cost and the list of constraints of a node that is not private, as they are written."""
        _, own = self.own.get(node, ("nodes", _EMPTY_TABLE))
        cost = self._setting(own, "cost")
        if cost is None:
            remedy = 'Give it a `cost`, or give one to all under [nodes]; a node that does not care has cost = "0".'
            name = self._names[node]
            raise ScenarioError(f"The node {name!r} has no cost. {remedy}", key=dotted("node", name, "cost"))
        constraints = self._setting(own, "constraints")
        if constraints is None:
            return cost, []
        return cost, constraints if isinstance(constraints, list) else [constraints]

    def values_of(self, text: str, overriding: Params) -> list[Floats]:
        """Return each node's value of an expression in its params. The names in `overriding` hide the node's own."""

        def evaluate(_members: Ints, params: Params) -> Floats:
            return constant(text, ChainMap(overriding, params))  # type: ignore[arg-type]

        by_node: dict[int, Floats] = {}
        for members, values in self.for_each_group(evaluate):
            for_each_member = np.broadcast_to(values, (len(members), *values.shape[1:]))
            by_node.update(zip(members.tolist(), for_each_member, strict=True))
        return [by_node[node] for node in range(len(by_node))]

    @cached_property
    def costs_are_shown_convex(self) -> bool:
        """Whether the text of every node's cost proves that it is convex. A private node's text is not known."""
        return not self.private and all(group.program.cost_is_shown_convex for group in self._groups)

    def origin(self, node: int, name: str) -> tuple[str, str]:
        """Return a node's name, and the key in the scenario that gave the node its setting `name`."""
        return self._names[node], key_of(self.own, node, name)

    def first_with_a_kinked_cost(self) -> int | None:
        """Return the first node whose cost has a kink, or None."""
        return min((int(group.members[0]) for group in self._groups if group.program.cost_has_kinks), default=None)

    def smooth_costs(self) -> tuple[tuple[Batch, ...], int | None]:
        """Return the costs without their kinks, and the first node whose kinks are not merely added, or None.

        Such a node has no smooth part, and is given a cost of zero.
        """
        pieces: list[Piece] = []
        without_one = []
        for group in self._groups:
            program = group.program
            cost = program.smooth_cost() if program.cost_has_kinks else group.cost
            if cost is None:
                without_one.append(int(group.members[0]))
                cost = lower(number(0), len(group.members), "0")
            pieces.append((group.members, program.dim, cost))
        return batches(pieces), min(without_one, default=None)

    @property
    def start(self) -> Floats:
        """Return the first θ of all the nodes end to end, without any private variables."""
        start, _ = _starts_and_curvatures(self._groups, starts(self.own_dim))
        return start

    def add_columns(self, node: int, count: int) -> Ints:
        """Give a node `count` further private variables, and return their places among the node's columns."""
        self._width[node] += count
        return np.arange(self._width[node] - count, self._width[node])

    def laid_out(self) -> NodeData:
        """Return all the nodes as flat arrays, in which the columns and the constraints go in the nodes' order."""
        groups = self._groups
        constraint_count = np.zeros(len(self._width), np.int64)
        numbers_read = 0
        for group in groups:
            constraint_count[group.members] = len(group.program.kinds)
            numbers_read += len(group.members) * sum(block.columns.size for block in group.program.blocks)
        check_entries(int(self._width.sum()) + numbers_read, "nodes.dim")

        first_column = starts(self._width)
        first_constraint = starts(constraint_count)
        start, curvature = _starts_and_curvatures(groups, first_column)
        kind, bounded = _kinds_and_bounded_columns(groups, first_column, first_constraint)
        constraints, constraint_dim, slope_column = _constraint_functions(groups, first_column, first_constraint)
        for group in groups:
            first_kink = first_column[group.members[0]] + group.program.dim
            start[first_kink : first_kink + len(group.kinks)] = group.kinks
        return NodeData(
            dim=self._width,
            start=start,
            curvature=curvature,
            costs=batches((group.members, group.program.width, group.cost) for group in groups),
            constraints=constraints,
            at_nodes=Constraints(owners(constraint_count), constraint_dim, Cones(kind)),
            slope_column=slope_column,
            bounded=bounded,
        )


def key_of(own_tables: Mapping[int, tuple[str, NodeTable]], node: int, name: str) -> str:
    """Return the key in the scenario that gives a node its setting `name`: in its own table, or else under [nodes]."""
    own_key, table = own_tables.get(node, ("nodes", _EMPTY_TABLE))
    return f"nodes.{name}" if getattr(table, name) is None else f"{own_key}.{name}"


def dims_of(tables: Document, names: Names) -> Ints:
    """Return the number of components of each node's θ."""
    dims = np.full(len(names), tables.nodes.dim or 1)
    for node, (_, table) in _own_tables(tables, names).items():
        dims[node] = table.dim or dims[node]
    return dims


def _own_tables(tables: Document, names: Names) -> dict[int, tuple[str, NodeTable]]:
    """Return the key and the table of each node that has a table of its own."""
    own: dict[int, tuple[str, NodeTable]] = {}
    for name, table in tables.node.items():
        key = dotted("node", name)
        node = names.find(name, "node", key)
        if node in own:
            earlier_key, _ = own[node]
            raise ScenarioError(f"This is the same node as [{earlier_key}]. Join the two tables.", key=key)
        own[node] = (key, table)
    if tables.nodes.private:
        # Each private node has its own outline, so it must be a group by itself.
        for node in range(len(names)):
            own.setdefault(node, (dotted("node", names[node]), _EMPTY_TABLE))
    return own


def _starts_and_curvatures(groups: list[_Group], first_column: Ints) -> tuple[Floats, Floats]:
    """Return the fields `start` and `curvature` of `NodeData`. Private variables start at zero."""
    start = np.zeros(first_column[-1])
    any_is_given = any(group.curvature is not None for group in groups)
    curvature = np.full(len(start) if any_is_given else 0, np.nan)
    for group in groups:
        own_columns = first_column[group.members][:, None] + np.arange(group.program.dim)
        start[own_columns] = group.start
        if group.curvature is not None:
            curvature[own_columns] = group.curvature
    return start, curvature


def _kinds_and_bounded_columns(groups: list[_Group], first_column: Ints, first_constraint: Ints) -> tuple[Ints, Ints]:
    """Return the kind of each of the nodes' constraints, and the private column that it bounds, or -1."""
    kind = np.zeros(first_constraint[-1], np.int64)
    bounded = np.zeros(first_constraint[-1], np.int64)
    for group in groups:
        program = group.program
        if program.kinds:
            constraints = first_constraint[group.members][:, None] + np.arange(len(program.kinds))
            within_node = np.array(program.bounded)
            kind[constraints] = program.kinds
            bounded[constraints] = np.where(within_node < 0, -1, first_column[group.members][:, None] + within_node)
    return kind, bounded


def _constraint_functions(
    groups: list[_Group], first_column: Ints, first_constraint: Ints
) -> tuple[tuple[Batch, ...], Ints, Ints]:
    """Return the functions of the nodes' constraints, how many columns each reads, and those columns end to end."""
    dim = np.zeros(first_constraint[-1], np.int64)
    pieces: list[Piece] = []
    columns_read: list[Ints] = []  # for each piece, a row for each of its constraints
    for group in groups:
        for block in group.program.blocks:
            constraints = (first_constraint[group.members][:, None] + block.places).ravel()
            width = block.columns.shape[1]
            dim[constraints] = width
            pieces.append((constraints, width, block.function))
            columns_read.append((first_column[group.members][:, None, None] + block.columns).reshape(-1, width))
    first_slope = starts(dim)
    slope_column = np.zeros(first_slope[-1], np.int64)
    for (constraints, width, _), columns in zip(pieces, columns_read, strict=True):
        slope_column[first_slope[constraints][:, None] + np.arange(width)] = columns
    return batches(pieces), dim, slope_column
