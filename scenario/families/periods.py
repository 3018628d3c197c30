"""Spreads a dispatch or a power flow over several periods of an hour each, and joins those by ramps and stores.

Every node and every edge of the single period keeps its name, and gets one component for each period. A store is one
more node, whose variable has three stretches of that length: what it draws, what it gives, and the energy that it holds
at the end of each period.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ...numerics.arrays import Mask
from ..document.schema import ProblemTable, StoreTable
from ..errors import ScenarioError
from ..params.sparse_form import sparse_form
from .family import Blame, Solution
from .generator_costs import PMAX, PMIN, Unit
from .power_system import DEMAND_TOLERANCE, PowerSystem

Agents = dict[str, dict[str, Any]]
Answer = Callable[[Solution], dict[str, Any]]

# The stretches of a store's variable, under the names that they have in the answer.
_STORE_PARTS = ("charge", "discharge", "energy")
_STORE_CONSTRAINTS = [
    "0 <= charge <= mw",
    "0 <= discharge <= mw",
    "energy[0] - mwh/2 == stored[0]",
    "energy[-1] == mwh/2",
]
_STORE_CONSTRAINTS_BETWEEN_PERIODS = ["diff(energy) == stored[1:]", "0 <= energy[:-1] <= mwh"]
# These entries of an answer are about all the periods together.
_OF_ALL_PERIODS = ("cost", "unique_prices")


def check_periods_are_given(table: ProblemTable) -> None:
    for key in ("ramp", "storage"):
        if table.periods is None and getattr(table, key):
            problem = "This joins one period to the next. Add `periods`, such as periods = 24."
            raise ScenarioError(problem, key=f"problem.{key}")


class Periods:
    """The periods of one problem, with its ramps and its stores."""

    def __init__(self, system: PowerSystem, table: ProblemTable, count: int) -> None:
        self._system = system
        self._count = count
        self._ramp = table.ramp
        self.stores = {f"store{number}": store for number, store in enumerate(table.storage or (), 1)}

    def check_demand(self, load: Any) -> None:
        """Raise an error if, in some period, the demand is plainly outside what generators and stores can give."""
        if not (isinstance(load, list) and all(isinstance(factor, int | float) for factor in load)):
            return
        system = self._system
        wanted = np.array(load) * sum(system.demand.values()) - sum(system.fixed.values())
        of_stores = sum(store.mw for store in self.stores.values())
        short = wanted - sum(block.high for block in system.blocks) - of_stores
        spare = sum(block.low for block in system.blocks) - of_stores - wanted
        for gap, words in (
            (short, "exceeds what the generators and stores can give"),
            (spare, "is below the least output"),
        ):
            if (gap > DEMAND_TOLERANCE * np.abs(wanted)).any():
                period = int(gap.argmax())
                problem = f"The plan is infeasible: in period {period + 1}, the demand {words} by {gap[period]:g} MW."
                remedy = "Each number of `load` is a factor on the case's demand, such as 0.8."
                raise ScenarioError(f"{problem} {remedy}", key="problem.load")

    # The agents.

    def spread(self, nodes: Agents, couplings: Agents) -> tuple[Agents, Agents]:
        """Return the nodes and the couplings for all the periods, given those for one. New agents come last."""
        nodes = {name: keys | {"dim": self._count, "cost": f"sum({keys['cost']})"} for name, keys in nodes.items()}
        couplings = dict(couplings)
        for unit in self._system.units:
            self._limit_the_ramp(unit, nodes, couplings)
        for place, (name, store) in enumerate(self.stores.items()):
            balance = f"bus{store.bus}"
            if balance not in couplings:
                problem = f"The case has no bus {store.bus} that is in service and joined to a generator. Name another."
                raise ScenarioError(problem, key=f"problem.storage.{place}.bus")
            nodes[name] = self._node_of_a_store(store)
            keys = couplings[balance]
            couplings[balance] = keys | {
                "terms": keys["terms"] | {name: "from_a_store"},
                "params": keys["params"] | {"from_a_store": self._output_of_a_store()},
            }
        return nodes, couplings

    def _limit_the_ramp(self, unit: Unit, nodes: Agents, couplings: Agents) -> None:
        """Add a generator's ramp to its node. If it has several blocks, the ramp limits their sum, in a coupling."""
        if self._ramp is None or self._count == 1 or not unit.blocks:
            return
        gen = self._system.case.gen[unit.row]
        # A load that can be dispatched is written as a generator with no positive output, and its size is -PMIN.
        size = float(gen[PMAX] if gen[PMAX] > 0 else -gen[PMIN])
        if math.isinf(size):
            return
        params = {"ramp": self._ramp * size}
        if len(unit.blocks) > 1:
            terms = {block.name: 1.0 for block in unit.blocks}
            couplings[f"ramp-{unit.name}"] = {
                "terms": terms,
                "constraint": "-ramp <= diff(w) <= ramp",
                "params": params,
            }
        else:
            keys = nodes[unit.blocks[0].name]
            keys["constraints"] = [*keys["constraints"], "-ramp <= diff(x) <= ramp"]
            keys["params"] = keys["params"] | params

    def _node_of_a_store(self, store: StoreTable) -> dict[str, Any]:
        count = self._count
        params: dict[str, Any] = {"mw": store.mw, "mwh": store.mwh, "efficiency": store.efficiency}
        params |= {part: f"x[{place * count}:{(place + 1) * count}]" for place, part in enumerate(_STORE_PARTS)}
        params["stored"] = "efficiency*charge - discharge/efficiency"
        return {
            "dim": len(_STORE_PARTS) * count,
            "cost": "0",
            "constraints": _STORE_CONSTRAINTS + (_STORE_CONSTRAINTS_BETWEEN_PERIODS if count > 1 else []),
            "params": params,
        }

    def _output_of_a_store(self) -> dict[str, Any]:
        """Return the matrix that makes a store's discharge less its charge out of its variable."""
        count = self._count
        periods = np.arange(count)
        shape = (count, len(_STORE_PARTS) * count)
        return sparse_form(shape, np.tile(periods, 2), np.arange(2 * count), np.repeat([-1.0, 1.0], count))

    # The answer.

    def answer(self, answer_of_one: Answer, node_count: int) -> Answer:
        """Return the function that gives the answer, in which each number of `answer_of_one` has become a list.

        `node_count` is the number of nodes in a single period.
        """

        def answer(solution: Solution) -> dict[str, Any]:
            answers = [answer_of_one(each) for each in self._in_each_period(solution, node_count)]
            whole: dict[str, Any] = {"periods": self._count}
            for name, first in answers[0].items():
                whole[name] = first if name in _OF_ALL_PERIODS else _listed([each[name] for each in answers])
            return whole | self._answer_of_the_stores(solution, node_count)

        return answer

    def _in_each_period(self, solution: Solution, node_count: int) -> list[Solution]:
        count = self._count

        @cache
        def undetermined_in_any_period(rows: int) -> Mask | None:
            marks = solution.undetermined(rows * count)
            return None if marks is None else np.asarray(marks.reshape(-1, count).any(axis=1))

        return [
            replace(
                solution,
                theta=solution.theta[period::count][:node_count],
                pressure=solution.pressure[period::count][:node_count],
                prices=solution.prices[period::count],
                undetermined=undetermined_in_any_period,
            )
            for period in range(count)
        ]

    def _answer_of_the_stores(self, solution: Solution, node_count: int) -> dict[str, dict[str, list[float]]]:
        """Return each part of each store's variable. A store that has left has only zeros."""
        values = np.nan_to_num(solution.theta[node_count * self._count :]).reshape(-1, len(_STORE_PARTS), self._count)
        # A run may end a rounding error below zero.
        values = np.maximum(values, 0.0)
        return {
            part: dict(zip(self.stores, values[:, place].tolist(), strict=True))
            for place, part in enumerate(_STORE_PARTS)
        }

    def blame(self, of_one: Blame) -> Blame:
        """Return the limits that may be named as the cause of infeasibility, given those of a single period."""

        def sentence(broken: Mapping[tuple[str, int], float]) -> str:
            worst: dict[tuple[str, int], float] = {}
            for (name, place), excess in broken.items():
                limit = (name, place // self._count)
                worst[limit] = max(worst.get(limit, 0.0), excess)
            _, place = max(broken, key=broken.__getitem__)
            return f"{of_one.sentence(worst)} The worst is period {place % self._count + 1} of {self._count}."

        return Blame(of_one.agents, sentence)


def _listed(values: list[Any]) -> Any:
    """Return the values of all the periods as one list, or as a list under each name if they go by name.

    A name that a period lacks, such as that of a branch which is not congested then, gets a zero there.
    """
    if not isinstance(values[0], dict):
        return values
    names = dict.fromkeys(name for of_one in values for name in of_one)
    return {name: [of_one.get(name, 0.0) for of_one in values] for name in names}
