"""Stand-ins for the Python functions of a stored scenario, which is enough for reading a run's samples."""

from __future__ import annotations

from typing import Any

from ...numerics.arrays import Floats
from ...numerics.functions.callables import Function
from .scenario import NOT_STORED, Scenario

_TABLES_OF_FUNCTIONS = ("nodes", "node", "coupling")


def _value(x: Floats) -> float:
    return float(x @ x - 1)


def _gradient(x: Floats) -> Floats:
    return 2 * x


# It gives a run's record the layout that the true function gave it. Its values mean nothing.
STAND_IN = Function(_value, _gradient)


def _replaced(value: Any) -> Any:
    """Return a copy of a part of a document, with the stand-in wherever the run had a Python function."""
    if isinstance(value, dict):
        return {key: each if key == "params" else _replaced(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_replaced, value))
    return STAND_IN if value == NOT_STORED else value


def with_stand_ins(stored: Scenario) -> Scenario:
    """Return a stored scenario in a form that can be built. No optimum is ever worked out from a stand-in."""
    tables = {name: stored.document.get(name) for name in _TABLES_OF_FUNCTIONS}
    replaced = {name: _replaced(table) for name, table in tables.items()}
    if replaced == tables:
        return stored
    return stored.set(replaced | {"run.reference": "own", "run.optimum": None})
