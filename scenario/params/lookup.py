"""The names that a node's or an edge's expressions may use, and their values.

A `ParamTable` stands for one table of params in the scenario, and reads its data. `Params` is a view of that table for
some agents, in which expressions look up names. A name's value is one of these:

- an array whose first axis is the agent, or has length 1 if the agents share the value;
- a `Signal`, if the param follows a series, or is an input that changes;
- a `Measurement`, if the name is one that the node's plant assigns;
- a `Definition`, if the param is an expression that depends on the agent's variable or on the time.
"""

from __future__ import annotations

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...numerics.arrays import Floats, Ints
from ...numerics.sparse import Sparse
from ..document.schema import dotted
from ..errors import ScenarioError
from ..expressions.draws import Draws, Seed
from ..expressions.lowering import about, constant
from ..expressions.reading import Definition, Measurement, Signal, Uneven
from ..expressions.syntax import names_in, parse
from ..names import Names
from .data import ByNode, DataReader
from .forms import file_in, has_only_shared, holds_series, is_input
from .series import SeriesTable
from .sparse_form import is_sparse, read_sparse

# This is the list of agents for a table that belongs to a single agent.
ALONE = np.zeros(1, np.int64)
# This stands in for a param's data while they are being worked out, so that a circular definition is noticed.
_UNDER_WAY = np.zeros(0)


@dataclass(frozen=True)
class Sources:
    """The sources of a scenario's numbers: its values and files, its random draws, and its series."""

    reader: DataReader
    seed: Seed
    series: SeriesTable


def _expression(value: Any) -> str | None:
    """Return the value if it is the text of an expression, and None if it is data or a file's name."""
    return value if isinstance(value, str) and not file_in(value) else None


class ParamTable:
    """One table of params, whose data are read once.

    `given` has the values as the scenario states them, under its `key`. With `nodes`, the table has a value for each of
    them. Otherwise it belongs to one agent.
    """

    def __init__(self, given: Mapping[str, Any], key: str, sources: Sources, nodes: Names | None = None) -> None:
        self.given = given
        self.key = key
        self.seed = sources.seed
        self.workings = sources.reader.workings
        # A node's expressions call their variable x, and an edge's call theirs w.
        self.variable = "x" if key.startswith(("node", "algorithm", "plant")) else "w"
        self._reader = sources.reader
        self._series = sources.series
        self._nodes = nodes
        self._data: dict[str, Floats | ByNode | Signal] = {}
        self._sparse: dict[str, Sparse] = {}
        # Only names that the user typed are checked, since a file may have columns that are not meant as params.
        self.typed_names = list(given) if isinstance(given, dict) else []
        for name in self.typed_names:
            if name in ("x", self.variable, "i", "pi") or not name.isidentifier():
                problem = "A parameter needs a name of letters, digits and _, other than x, w, i and pi. Rename it."
                raise ScenarioError(problem, key=f"{key}.{dotted(name)}")

    def data(self, name: str, agents: Ints) -> Floats | Signal:
        """Return the values for these agents, in ascending order, of a param that is not a plain expression."""
        if name not in self._data:
            self._data[name] = self._read(name)
        data = self._data[name]
        if data is _UNDER_WAY:
            raise ScenarioError(f"{name} is defined through itself. Give it a value.")
        if isinstance(data, Signal):
            return data if len(data.number) == 1 else Signal(data.number[agents], data.first[agents], data.positive)
        if isinstance(data, ByNode):
            return data.of(agents)
        # Nothing need be picked out if the value is shared, or if all the agents are asked for.
        return data if len(data) in (1, len(agents)) else data[agents]

    def sparse(self, name: str) -> Sparse | None:
        """Return a param of a single agent if it is written as a sparse matrix, and otherwise None."""
        if name not in self._sparse and self._nodes is None and is_sparse(self.given.get(name)):
            with about(f"{self.key}.{name}"):
                self._sparse[name] = read_sparse(self.given[name], self._reader.whole)
        return self._sparse.get(name)

    def _read(self, name: str) -> Floats | ByNode | Signal:
        """Return a param's data for all the table's agents."""
        value = self.given[name]
        if holds_series(value):
            return self._series.signal(value, self._nodes)
        if is_input(value):
            value = value["input"]
        elif has_only_shared(value) and (text := _expression(value["shared"])):
            self._data[name] = _UNDER_WAY
            return self._shared_expression(name, text)
        if self._nodes is None:
            return self._reader.whole(value)[None]
        return self._reader.for_nodes(value, self._nodes)

    def _shared_expression(self, name: str, text: str) -> Floats:
        """Return the value of `{ shared = text }`. Its random numbers are drawn once for all the agents."""
        everyone = ALONE if self._nodes is None else np.arange(len(self._nodes))
        names = Params(self, everyone, {"i": everyone.astype(np.float64)})
        try:
            value = constant(text, names, Draws(self.seed, f"{self.key}.{name}", ALONE))
        except Uneven:
            value = None  # The expression uses a param whose shape differs between the nodes.
        if value is None or len(value) > 1:
            raise ScenarioError("It is shared, but it uses a value that each node has its own of. Share that too.")
        return value


class Params(Mapping[str, Any]):
    """The values of a table's params for some agents, which are in ascending order.

    Each value is worked out on first use, so that one param may refer to another. Names that the table lacks are looked
    up in `outer`.
    """

    def __init__(self, table: ParamTable, agents: Ints, outer: Mapping[str, Any]) -> None:
        self._table = table
        self._agents = agents
        self._outer = outer
        self._values: dict[str, Any] = {}  # None while a value is being worked out
        self.workings = table.workings

    def checked(self, replaced: Container[str] = ()) -> Params:
        """Work out every typed param, so that a mistake is reported even if nothing uses the param, and return `self`.

        Empty lists are passed over, and so are the names in `replaced`, for which the agents have other values.
        """
        for name in self._table.typed_names:
            value = self._table.given[name]
            is_empty_list = isinstance(value, list) and not value
            if name not in replaced and not is_empty_list and not self.sparse(name):
                self[name]  # Looking a param up works it out.
        return self

    def sparse(self, name: str) -> Sparse | None:
        """Return a param that is written as a sparse matrix, or None. Looking it up by its name gives a dense one."""
        return self._table.sparse(name)

    def __contains__(self, name: object) -> bool:
        return name in self._table.given or name in self._outer

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*self._outer, *self._table.given]))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, name: str) -> Any:
        if name not in self._table.given:
            return self._outer[name]
        if name not in self._values:
            self._values[name] = None
            with about(f"{self._table.key}.{name}"):
                self._values[name] = self._work_out(name)
        if self._values[name] is None:
            # The param refers to itself. That means the outer value of the same name, as in c = "2 * c".
            if name in self._outer:
                return self._outer[name]
            raise ScenarioError(f"{name} is defined through itself. Give it a value.")
        return self._values[name]

    def _work_out(self, name: str) -> Floats | Definition | Signal:
        """Return a param's data, or the value of its expression, or a `Definition` if that value is not constant."""
        table = self._table
        text = _expression(table.given[name])
        if text is None:
            return table.data(name, self._agents)
        if self._varies(text):
            return Definition(text)
        return constant(text, self, Draws(table.seed, f"{table.key}.{name}", self._agents))

    def _varies(self, text: str) -> bool:
        """Whether an expression depends on the agent's variable or on the time, directly or through another param."""
        used = sorted(names_in(parse(text)))
        # `t` is the time unless a param has that name.
        uses_time = "t" in used and "t" not in self
        if uses_time or self._table.variable in used:
            return True
        return any(isinstance(self[name], Definition | Signal | Measurement) for name in used if name in self)


def own_params(given: Mapping[str, Any] | None, key: str, sources: Sources, outer: Mapping[str, Any]) -> Params:
    """Return the checked params of a node or an edge that has its own table, under `key` in the scenario."""
    return Params(ParamTable(given or {}, f"{key}.params", sources), ALONE, outer).checked()
