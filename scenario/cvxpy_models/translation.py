"""Makes the scenario of a CVXPY problem, and gives the end of a run back to that problem."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import cvxpy
import numpy as np
from cvxpy.reductions.solution import Solution

from ...numerics.arrays import Floats, Ints
from ..document.scenario import Scenario
from ..errors import ScenarioError
from . import refusals
from .copies import with_copies
from .flat import NO_ORIGIN, Affine
from .flattening import flatten
from .inlining import inlined
from .owners import Nodes, unused_name
from .writing import Multipliers, Writer

_HOW_TO_GIVE_AGENTS = 'Give a dict from names to lists of variables, such as {"north": [x, y], "south": [z]}.'


def _members(problem: Any, agents: Any) -> list[tuple[str, Any]]:
    """Return each variable or part of a variable that `agents` lists, after the name of its agent."""
    if not isinstance(agents, Mapping):
        raise ScenarioError(f"This is a {type(agents).__name__}. {_HOW_TO_GIVE_AGENTS}", key="agents")
    known = {variable.id for variable in problem.variables()}
    members = []
    for name, listed in agents.items():
        key = f"agents[{name!r}]"
        if isinstance(listed, cvxpy.Expression) or not isinstance(listed, Iterable):
            listed = [listed]
        if not (listed := list(listed)):
            raise ScenarioError("This agent has no variables. List some, or remove it.", key=key)
        for member in listed:
            if not (isinstance(member, cvxpy.Expression) and member.is_affine() and len(member.variables()) == 1):
                raise ScenarioError(
                    f"{member!r:.60} is not a variable, or a slice of one. {_HOW_TO_GIVE_AGENTS}", key=key
                )
            (variable,) = member.variables()
            if variable.id not in known:
                raise ScenarioError(f"The variable {variable.name()} is not in the problem. Remove it.", key=key)
            members.append((str(name), member))
    return members


def _columns_of_agents(
    members: Sequence[tuple[str, Any]], variables: Sequence[Any], rows: Sequence[Affine], width: int
) -> dict[str, Ints]:
    """Return the columns of each agent, in order. `rows` has the rows of each member, and then of each variable.

    What `members` leave of a variable makes an agent of its own, with the variable's name.
    """
    owner = np.full(width, -1)
    names: dict[str, int] = {}
    columns: list[list[Ints]] = []
    unlisted = [(None, variable) for variable in variables]
    for (listed_under, member), member_rows in zip([*members, *unlisted], rows, strict=True):
        # A symmetric matrix has each column twice.
        _, first_places = np.unique(member_rows.column, return_index=True)
        own = member_rows.column[np.sort(first_places)]
        name = listed_under or unused_name(member.name(), names)
        others = owner[own][(owner[own] >= 0) & (owner[own] != names.get(name))]
        if listed_under and len(others):
            problem = f"{member.variables()[0].name()} is listed for both {list(names)[others[0]]!r} and {name!r}."
            remedy = "List it once. Any other agent that needs it gets a copy, or is joined to it by a coupling."
            raise ScenarioError(f"{problem} {remedy}", key="agents")
        if len(own := own[owner[own] < 0]):
            if name not in names:
                names[name] = len(columns)
                columns.append([])
            owner[own] = names[name]
            columns[names[name]].append(own)
    return {name: np.concatenate(parts) for name, parts in zip(names, columns, strict=True)}


class Translation:
    """A CVXPY problem as a `scenario`. The arguments are those of `saddlenet.from_cvxpy`."""

    def __init__(self, problem: Any, agents: Any) -> None:
        refusals.check(problem)
        self._problem = problem
        self._variables = problem.variables()
        members = _members(problem, {} if agents is None else agents)
        agent_of = {member.variables()[0].id: name for name, member in members}
        wanted = [*(member for _, member in members), *self._variables]
        self._flattened = flatten(problem, wanted, lambda variable: agent_of.get(variable, str(variable)))
        model = self._flattened.model
        self._rows_of_variables = self._flattened.probed[len(members) :]

        columns = _columns_of_agents(members, self._variables, self._flattened.probed, model.width)
        is_helper = np.ones(model.width, bool)
        is_helper[np.concatenate(list(columns.values()))] = False
        model = inlined(model, is_helper)
        self._nodes = Nodes(model, columns)
        self._writer = Writer(with_copies(model, self._nodes), self._nodes)
        self.scenario = Scenario(self._writer.document())

    def _duals(self, multipliers: Mapping[str, Floats], prices: Mapping[str, Floats]) -> Floats:
        """Return all the user's duals. That of a constraint which holds whatever the variables are is zero."""
        duals = np.zeros(len(self._flattened.model.constraint_of_dual))
        found: list[tuple[Multipliers, Mapping[str, Floats]]] = [(each, multipliers) for each in self._writer.at_nodes]
        found += [(each, prices) for each in self._writer.at_edges]
        for (agent, first, origin, factor), by_agent in found:
            values = np.full(len(origin), np.nan)
            shown = by_agent[agent][first : first + len(origin)]
            values[: len(shown)] = shown
            duals[origin[origin != NO_ORIGIN]] = (factor * values)[origin != NO_ORIGIN]
        return duals

    def give_back(
        self,
        status: str,
        objective: float | None,
        theta: Mapping[str, Floats],
        multipliers: Mapping[str, Floats],
        prices: Mapping[str, Floats],
    ) -> None:
        """Set the problem's status and value, its variables' values and its constraints' duals.

        The arguments after `status` are the last values of a run, by the agents' names. They may be padded with NaN.
        """
        nodes = self._nodes
        table = np.array([theta[name] for name in nodes.names])
        point = table[nodes.node, nodes.component]
        values = {}
        for variable, rows in zip(self._variables, self._rows_of_variables, strict=True):
            # A run may end a rounding error on the wrong side of a sign.
            values[variable.id] = variable.project(rows.at(point).reshape(variable.shape, order="F"))
        with np.errstate(all="ignore"):
            self._problem.unpack(Solution(status, None, values, {}, {}))
        if objective is not None and not np.isfinite(self._problem.value):
            # The same rounding can leave the domain of an atom such as sqrt, where CVXPY finds no value.
            self._problem._value = _sign_of(self._problem) * objective

        duals = self._duals(multipliers, prices)
        for dual_variable, places, sign in self._flattened.duals:
            value = sign * duals[places].reshape(dual_variable.shape, order="F")
            dual_variable.save_value(None if np.isnan(value).any() else value)


def _sign_of(problem: Any) -> float:
    return 1.0 if isinstance(problem.objective, cvxpy.Minimize) else -1.0


def give_back_nothing(problem: Any, status: str) -> None:
    """Set the status of a problem that has no answer, and clear any values that an earlier solve has left."""
    value = {cvxpy.INFEASIBLE: _sign_of(problem) * np.inf, cvxpy.UNBOUNDED: -_sign_of(problem) * np.inf}.get(status)
    problem.unpack(Solution(cvxpy.INFEASIBLE, value, {}, {}, {}))
    # `unpack` would not take the status of an error.
    problem._status = status
