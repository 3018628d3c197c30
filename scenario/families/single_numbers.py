"""A check on the params that a family takes as one number in each period, such as a bus's demand.

Given a list of any other length, the family's constraint would be imposed once for each entry, all at the same time.
That is never what a profile is meant to say.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..document.scenario import Scenario
from ..document.schema import dotted
from ..errors import ScenarioError
from ..expressions.draws import Seed
from ..expressions.graph import Shape, described
from ..expressions.program import Program
from ..params.data import DataReader
from ..params.forms import is_series
from ..params.lookup import Sources, own_params
from ..params.series import SeriesTable


def _shape_of_param(scenario: Scenario, params: Mapping[str, Any], name: str, key: str) -> Shape:
    """Return the shape that a param has at one time, in whichever form it is written."""
    value = params[name]
    if isinstance(value, int | float) or is_series(value):
        return ()
    # The param is read as a coupling would read it.
    reader = DataReader(scenario, [])
    try:
        names = own_params(params, key, Sources(reader, Seed(0), SeriesTable(reader)), {"i": np.zeros(1)})
        (relation,) = Program(names, "w", 1, 1).relations(f"w[0] <= {name}")
    except ScenarioError:
        return ()  # Building the problem reports any other mistake, with its key.
    return relation.term.shape


def check_single_number(scenario: Scenario, params: Mapping[str, Any], name: str, key: str) -> None:
    """Raise an error unless the param `name` is one number, or has one for each of the problem's periods."""
    shape = _shape_of_param(scenario, params, name, key)
    table = scenario.tables.problem
    assert table is not None
    if math.prod(shape) == 1 or shape == (table.periods,):
        return
    if table.periods:
        problem = f"It is {described(shape)}, but there are {table.periods:,} periods."
        raise ScenarioError(f"{problem} Give one number, or a list with one for each period.", key=key)
    problem = f"It has {math.prod(shape):,} values, but must be one number at a time."
    remedy = (
        "For a profile over time, write a series of [t, value], such as { series = [[0, 0.8], [500, 1.0]] }, "
        "or an expression in `t`, or set it in events."
    )
    if table.kind in ("dispatch", "dc-opf"):
        remedy += f" To plan all the hours at once, add periods = {math.prod(shape)}."
    raise ScenarioError(f"{problem} {remedy}", key=key)


def check_replaced_numbers(scenario: Scenario, table: str, supplied: Mapping[str, Mapping[str, Any]]) -> None:
    """Check that each param with which the user replaces a number of the family's is a single number too.

    `table` is "node" or "edge", and `supplied` has the keys that the family gives to each agent of that kind.
    """
    for agent, own in getattr(scenario.tables, table).items():
        numbers = supplied.get(agent, {}).get("params", {})
        for name in own.params or ():
            if isinstance(numbers.get(name), float):
                check_single_number(scenario, {**numbers, **own.params}, name, dotted(table, agent, "params", name))
