"""Turning the value that a scenario gives a param into an array.

The value may be typed, come from Python, or name a file. It is one agent's, or shared by all, or given node by node.
`lookup.py` handles the params that are expressions, and `series.py` those that change in time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ...numerics.arrays import Floats, Ints
from ..document.scenario import Scenario
from ..errors import ScenarioError
from ..expressions.lowering import constant
from ..expressions.reading import Uneven
from ..expressions.workings import Workings
from ..limits import check_array
from ..names import Names
from ..notes import Note
from ..readers.arrays.reading import read_array, read_array_or_table
from ..readers.tables.latencies import read_latencies
from ..readers.tables.table import Table, read_table
from ..readers.tables.time_matrix import TimeMatrix, read_time_matrix
from ..truths import are_truths, truths
from .forms import file_in, has_only_shared, is_input, is_labelled, is_shared
from .one_file import labelled_values, values_by_node
from .sparse_form import is_sparse, read_sparse

T = TypeVar("T")
_SHARE_ADVICE = "For one value that they all share, write { shared = ... }."
# An agent's value is at most a matrix.
_MOST_AXES = 2


@dataclass(frozen=True)
class ByNode:
    """A param's value at each node, where the values may differ in shape, or be None for a node that has none."""

    values: list[Floats | None]
    nodes: Names

    @cached_property
    def _shape_numbers(self) -> Ints:
        """Return a number for each node, which is the same for nodes whose values have the same shape."""
        shapes: dict[object, int] = {}
        return np.array([shapes.setdefault(getattr(each, "shape", None), len(shapes)) for each in self.values])

    def of(self, members: Ints) -> Floats:
        """Return the values of these nodes as one array, whose first axis is the node.

        Raise `Uneven` if their shapes differ, so that the caller can divide the nodes into groups that are alike.
        """
        shape_numbers = self._shape_numbers[members]
        if (shape_numbers != shape_numbers[0]).any():
            raise Uneven(shape_numbers[:, None])
        if self.values[members[0]] is None:
            raise ScenarioError(f"There is no value for the node {self.nodes[int(members[0])]!r}. Give each node one.")
        values = [self.values[each] for each in members.tolist()]
        return truths(values) if are_truths(*values) else np.array(values)


def _read_series_table(path: Path, notes: list[Note]) -> Table:
    """Return the table of a series, keeping an unnamed first column, since that may hold the dates."""
    return read_table(path, notes, uses_index=True)


def _checked(array: Floats, most_axes: int) -> Floats:
    """Return the array, or raise an error if it is too large, has too many axes, is empty, or holds NaN."""
    check_array(array.size)
    if array.ndim > most_axes:
        raise ScenarioError(f"Its shape is {array.shape}, but an agent's value is a number, a vector or a matrix.")
    if not array.size:
        raise ScenarioError(f"Its shape is {array.shape}, so it holds no numbers. Give it some.")
    if np.isnan(array).any():
        position = np.argwhere(np.isnan(np.atleast_1d(array)))[0].tolist()
        raise ScenarioError(f"The element {position} is not a number (NaN). Fill it in, or leave its row out.")
    return array


def _rectangular(value: Any) -> Floats | None:
    """Return a value as an array of doubles, or None if it is ragged or holds anything but numbers and booleans."""
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    is_list_of_masks = isinstance(value, list) and value and are_truths(*value)
    if array.dtype == np.bool_ or are_truths(value) or is_list_of_masks:
        return truths(array)
    return array.astype(np.float64, copy=False) if array.dtype.kind in "iuf" else None


@dataclass(frozen=True)
class DataReader:
    """The reader of one scenario's values and files. It reads each file only once."""

    scenario: Scenario
    notes: list[Note]
    # This caches what has been read. It is passed on, so that the problems between a run's events need not read again.
    files: dict[tuple[Any, ...], Any] = field(default_factory=dict)

    @cached_property
    def workings(self) -> Workings:
        """Return the record of the work and the warnings of this scenario's constant expressions."""
        return Workings(self.notes)

    def _read_once(self, read: Callable[..., T], path: str, *arguments: Any) -> T:
        """Return `read(file, *arguments, notes)` for the file that the scenario calls `path`, cached."""
        key = (read, path, *arguments)
        if key not in self.files:
            self.files[key] = read(self.scenario.path(path), *arguments, self.notes)
        found: T = self.files[key]
        return found

    def table(self, name: str) -> Table:
        """Return the table of a series, from the file of this name."""
        return self._read_once(_read_series_table, name)

    def trace(self, name: str) -> Floats:
        """Return the latencies of a link's packets, from the file of this name."""
        return self._read_once(read_latencies, name)

    def time_matrix(self, name: str) -> TimeMatrix:
        """Return the times between hosts, from a file of this name, which may be text or a binary array."""
        if Path(name).suffix.lower() in (".npy", ".npz", ".mat"):
            return TimeMatrix(np.asarray(self.whole({"file": name})), None)
        return self._read_once(read_time_matrix, name)

    def whole(self, value: Any) -> Floats:
        """Return one agent's value, or a value that all agents share, as a number, a vector or a matrix."""
        if has_only_shared(value):
            value = value["shared"]
        if file := file_in(value):
            value = self._read_once(read_array, *file)
        if isinstance(value, str):
            return constant(value, {})[0, ...]
        if is_sparse(value):
            matrix = read_sparse(value, self.whole)
            check_array(matrix.height * matrix.width)
            return matrix.dense()
        if is_input(value):
            raise ScenarioError(
                "Only a whole param can be an input. Write { input = [...] } with all its values, "
                "or { input = { shared = [...] } } for a vector that every node has."
            )
        if isinstance(value, dict):
            raise ScenarioError("A table here is { file = ..., name = ... }. One by node belongs under [nodes].")
        if (array := _rectangular(value)) is None:
            raise ScenarioError("This is not a number, a vector or a matrix. Give numbers, in rows of one length.")
        return _checked(array, _MOST_AXES)

    def for_nodes(self, value: Any, nodes: Names) -> Floats | ByNode:
        """Return a param's values for all the nodes.

        An array's first axis is the node, or has length 1 if the nodes share the value. Values that were given by name,
        or that differ in shape, are returned as a `ByNode`.
        """
        # Nodes may be called `shared` or `file` too, so a table that names every node is always one by name.
        if not _names_every_node(value, nodes):
            if is_shared(value):
                return self.whole(value)[None]
            if file := file_in(value):
                value = self._in_node_order(*file, nodes)
        if is_labelled(value):
            value = labelled_values(value["values"], value["labels"], nodes, self.notes)
        if isinstance(value, dict):
            return self._by_name(value, nodes)
        array = None if isinstance(value, bool) else _rectangular(value)
        is_single_value = not isinstance(value, list) and (array is None or not array.ndim)
        if is_single_value:
            return self.whole(value)[None]
        if len(value) != len(nodes):
            problem = f"There are {len(value)} values for {len(nodes)} nodes."
            if array is not None and array.ndim > 1:
                problem += f" Its shape is {array.shape}, and the first axis is the node."
            raise ScenarioError(f"{problem} Give one per node. {_SHARE_ADVICE}")
        if array is not None:
            return _checked(array, 1 + _MOST_AXES)
        return ByNode([self._for_one_node(each, nodes[node]) for node, each in enumerate(value)], nodes)

    def _in_node_order(self, path: str, name: str | None, nodes: Names) -> Floats | list[Floats]:
        """Return a file's values. Those of a table are matched with the nodes by any names that it has."""
        contents = self._read_once(read_array_or_table, path, name)
        if not isinstance(contents, Table):
            return contents
        # The key can leave out the nodes, since they are the same in all the problems between a run's events.
        key = (values_by_node, path, name)
        if key not in self.files:
            self.files[key] = values_by_node(contents, name, nodes)
        values: Floats = self.files[key]
        return values

    def _for_one_node(self, value: Any, node: str) -> Floats:
        """Return one node's value, and name the node in any error."""
        try:
            return self.whole(value)
        except ScenarioError as error:
            error.problem = f"For the node {node!r}: {error.problem}"
            raise

    def _by_name(self, table: dict[str, Any], nodes: Names) -> Floats | ByNode:
        """Return the values in a table whose keys are the names of nodes."""
        # The rows of a pandas object that has no index of its own are numbered, and go in order.
        if any(nodes.get(name) is None for name in table) and list(table) == list(map(str, range(len(nodes)))):
            return self.for_nodes(list(table.values()), nodes)
        values: list[Floats | None] = [None] * len(nodes)
        for name, value in table.items():
            node = nodes.find(name, "node", None)
            if values[node] is not None:
                raise ScenarioError(f"Two of the names mean the node {nodes[node]!r}. Keep one.")
            values[node] = self._for_one_node(value, name)
        return ByNode(values, nodes)


def _names_every_node(value: Any, nodes: Names) -> bool:
    """Whether a value is a table with as many keys as there are nodes, each of which names a node."""
    return isinstance(value, dict) and len(value) == len(nodes) and all(nodes.get(name) is not None for name in value)
