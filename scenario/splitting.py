"""Divides a scenario into what everybody may see, and the cost and the constraints of each node.

The params of the nodes are worked out first, since a list or a file under [nodes] holds every node's data together.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..numerics.arrays import Ints
from ..numerics.sparse import Sparse
from .building.nodes import key_of
from .building.problem import Problem
from .building.statement import Statement, build_statement
from .document.schema import Document, Table, dotted
from .errors import ScenarioError
from .events.reading import single_settings
from .expressions.reading import Definition, Measurement, Signal
from .expressions.syntax import names_in, parse
from .params.lookup import Params
from .params.sparse_form import sparse_form
from .truths import are_truths

_PRIVATE_KEYS = ("cost", "constraints", "params")
# These tables may have texts that read the params of the nodes.
_TABLES_THAT_READ_PARAMS = ("nodes", "node", "coupling", "algorithm", "plant", "run")
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
# These names have a value at every node without being params.
_BUILT_IN = ("i", "dim")


@dataclass(frozen=True)
class Split:
    """The result of splitting a scenario: the part that every party may see, and each node's private part."""

    shared: dict[str, Any]  # the document of a scenario in which every node is private
    private: dict[str, dict[str, Any]]  # for each node by its name, its table in a private file
    exposed: list[str]  # the params that a private table has, and that the shared scenario needs too


def _as_document(value: Any) -> Any:
    """Return checked tables as the dicts that they could have been read from."""
    if isinstance(value, Table):
        return {name: _as_document(getattr(value, name)) for name in type(value).model_fields if name in value.given()}
    if isinstance(value, dict):
        return {name: _as_document(each) for name, each in value.items()}
    return value


def _written_out(problem: Problem) -> dict[str, Any]:
    """Return the scenario's document, with the agents of any family in the place of its [problem]."""
    document = problem.scenario.document
    family = problem.family
    if not family:
        return document
    if family.plant:
        raise ScenarioError("A problem with a plant cannot be split, since its costs read the plant.", key="problem")
    if problem.tables.event:
        remedy = "Remove the events, as with --set event=[]."
        raise ScenarioError(
            f"A family's events need its case, which the shared scenario will not have. {remedy}", key="event"
        )
    tables = {name: _as_document(getattr(problem.tables, name)) for name in ("network", "nodes", "node", "coupling")}
    tables["placement"] = problem.tables.placement
    tables["algorithm"] = document.get("algorithm", {})
    if not problem.tables.algorithm.is_rule:
        tables["algorithm"] = tables["algorithm"] | {"preset": problem.preset}
    # A family works the `curvature` out from the costs.
    for name, table in tables["node"].items():
        if "curvature" not in document.get("node", {}).get(name, {}):
            table.pop("curvature", None)
    return {name: table for name, table in (document | tables).items() if name != "problem" and table}


def _check_events(problem: Problem) -> None:
    for number, event in enumerate(problem.tables.event, 1):
        for key, _ in single_settings(event.set):
            if key[0] in ("nodes", "node") and "params" in key[1:3]:
                remedy = "An event cannot set what only a private file has. Remove it, or set a coupling's param."
                raise ScenarioError(remedy, key=f"event {number}: {dotted(*key)}")


def _texts_in(value: Any) -> Iterator[str]:
    """Yield every string within a table or a list, however deeply it is nested."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list):
        for each in value.values() if isinstance(value, Mapping) else value:
            if not isinstance(each, float):
                yield from _texts_in(each)


def _names_read_by(document: Mapping[str, Any]) -> set[str]:
    """Return all the names that a scenario without costs might look up among the params of its nodes."""
    tables = {name: document.get(name) for name in _TABLES_THAT_READ_PARAMS}
    # Only one expression for all of a coupling's nodes can read their params, and only if the coupling lacks the name.
    names = set()
    for coupling in (tables.pop("coupling") or {}).values():
        if isinstance(coupling["terms"], str):
            names |= set(_NAME.findall(coupling["terms"])) - set(coupling.get("params", ()))
    return names | {name for text in _texts_in(tables) for name in _NAME.findall(text)}


def _with_index(text: str, node: int) -> str:
    """Return an expression with a node's index in the place of `i`, which a private file would count differently."""
    return _NAME.sub(lambda name: str(node) if name[0] == "i" else name[0], text)


def _values_needed(names: Iterable[str], params: Params) -> dict[str, Any]:
    """Return the params among these names, and those that their definitions read in turn."""
    found: dict[str, Any] = {}
    waiting = sorted(names)
    while waiting:
        name = waiting.pop(0)
        if name in found or name in _BUILT_IN or name not in params:
            continue
        found[name] = params.sparse(name) or params[name]
        if isinstance(found[name], Definition):
            waiting += sorted(names_in(parse(found[name].text)))
    return found


def _as_written(name: str, value: Any, node: int, place: int) -> Any:
    """Return a param as one node's own table has it. The node is at this `place` in its group."""
    if isinstance(value, Signal | Measurement):
        why = "varies in time" if isinstance(value, Signal) else "reads the plant"
        raise ScenarioError(f"{name} {why}, which a private node cannot. Use a constant, or move it to a coupling.")
    if isinstance(value, Definition):
        return _with_index(value.text, node)
    if isinstance(value, Sparse):
        return sparse_form((value.height, value.width), value.row, value.column, value.value)
    own = np.asarray(value)[place if len(value) > 1 else 0, ...]
    return own.astype(bool) if are_truths(value) and own.ndim else own


class _Splitter:
    """Works out the tables of a scenario's nodes, one group of nodes after another."""

    def __init__(self, stated: Statement, shared_names: set[str]) -> None:
        self._groups = stated.groups
        self._shared_names = shared_names
        self.private: dict[int, dict[str, Any]] = {}
        self.shared_params: dict[int, dict[str, Any]] = {}

    def _texts_of(self, node: int) -> tuple[str, list[str]]:
        if node in self._groups.private:
            raise ScenarioError(
                "This node is private already, so its cost is not here.", key=self._key(node, "private")
            )
        cost, constraints = self._groups.cost_and_constraints(node)
        if not all(isinstance(each, str | float) for each in (cost, *constraints)):
            problem = "A Python function cannot be written to a file. Use an expression."
            raise ScenarioError(problem, key=self._key(node, "cost"))
        return str(cost), constraints

    def _key(self, node: int, name: str) -> str:
        return key_of(self._groups.own, node, name)

    def add_group(self, members: Ints, params: Params) -> None:
        cost, constraints = self._texts_of(int(members[0]))
        names = {name for text in (cost, *constraints) for name in names_in(parse(text))}
        private_values = _values_needed(names, params)
        shared_values = _values_needed(self._shared_names, params)
        for place, node in enumerate(members.tolist()):
            try:
                own, shared = (
                    {name: _as_written(name, value, node, place) for name, value in values.items()}
                    for values in (private_values, shared_values)
                )
            except ScenarioError as error:
                raise ScenarioError(error.problem, key=self._key(node, "cost")) from None
            table = {"constraints": [_with_index(each, node) for each in constraints], "params": own}
            self.private[node] = {"cost": _with_index(cost, node)} | {key: each for key, each in table.items() if each}
            self.shared_params[node] = shared


def _without_private_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key not in (*_PRIVATE_KEYS, "private")}


def split(problem: Problem) -> Split:
    """Return the parts of a problem's scenario, or raise an error if its nodes cannot all be private."""
    with problem.scenario.blamed():
        document = _written_out(problem)
        _check_events(problem)
        names = problem.nodes
        own_tables = {
            names[names.find(name, "node", None)]: _without_private_keys(table)
            for name, table in document.get("node", {}).items()
        }
        shared = document | {"nodes": _without_private_keys(document.get("nodes", {})), "node": own_tables}
        stated = build_statement(problem.scenario, problem.basis)
        splitter = _Splitter(stated, _names_read_by(shared))
        for _ in stated.groups.for_each_group(splitter.add_group):
            pass

    exposed = set()
    for node, params in splitter.shared_params.items():
        if params:
            own_tables.setdefault(names[node], {})["params"] = params
            exposed |= params.keys() & splitter.private[node].get("params", {}).keys()
    shared["nodes"]["private"] = True
    shared["node"] = {name: own_tables[name] for name in names if own_tables.get(name)} or None
    shared = {name: shared[name] for name in Document.model_fields if name in shared}
    private = {names[node]: table for node, table in sorted(splitter.private.items())}
    return Split(shared, private, sorted(exposed))
