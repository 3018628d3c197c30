"""Runs a model that is written in CVXPY."""

from __future__ import annotations

import importlib.util
from collections.abc import Mapping
from typing import Any

from ..scenario.document.scenario import Scenario
from ..scenario.errors import ScenarioError
from .result import Result
from .run import run

# A run that has diverged has one of these words in its reason if it knows the cause. They are CVXPY's statuses too.
_CAUSES = ("infeasible", "unbounded")


def _require_cvxpy() -> None:
    if importlib.util.find_spec("cvxpy") is None:
        raise ScenarioError("This needs CVXPY, which is not installed. Install it with `pip install cvxpy`.")


def from_cvxpy(problem: Any, agents: Mapping[str, Any] | None = None) -> Scenario:
    """Return the scenario of a CVXPY problem, in which each agent has some of the variables.

    A constraint that spans agents becomes a coupling. A term of the objective that spans agents goes to one of them,
    which gets a local copy of what it lacks. The scenario always minimises, and its preset is `adaptive`.

    Args:
        problem: A `cvxpy.Problem` with linear, quadratic, second-order-cone or exponential-cone atoms. Its parameters
            are read at the values that they have now.
        agents: Names of agents, each with a list of its variables, or of slices of variables. A variable that is not
            listed is an agent by itself, under its own name.

    Returns:
        A `Scenario`, which every other function takes.

    Raises:
        ScenarioError: If the problem is not convex, or is of another kind, such as an integer or a semidefinite one.

    Example:
        >>> import cvxpy as cp
        >>> x, y = cp.Variable(name="x"), cp.Variable(name="y")
        >>> problem = cp.Problem(cp.Minimize(x**2 + 3 * y**2), [x + y == 4])
        >>> result = saddlenet.run(saddlenet.from_cvxpy(problem), set={"links.delay": 0.1})
        >>> result.nodes, result.edges, result.theta[-1, :, 0].round(3).tolist()
        (['x', 'y'], ['constraint0'], [3.0, 1.0])
    """
    _require_cvxpy()
    from ..scenario.cvxpy_models.translation import Translation

    return Translation(problem, agents).scenario


def solve(problem: Any, agents: Mapping[str, Any] | None = None, **options: Any) -> Result:
    """Run a CVXPY problem as a network of agents, and give the answer to the problem, as its own `solve` would.

    This sets `problem.status` and `problem.value`, each variable's `value`, and each constraint's `dual_value`. The
    status is "optimal" only if the run has converged. It is "user_limit" if the run stopped earlier, and the values are
    then the last ones. After "infeasible", "unbounded" and "solver_error", the values are None.

    Args:
        problem: A `cvxpy.Problem`, as for `from_cvxpy`.
        agents: The agents' variables, as for `from_cvxpy`.
        **options: `set` and the other options of `run`.

    Returns:
        The run's `Result`.

    Raises:
        ScenarioError: As `from_cvxpy` and `run` do. That includes a problem which is seen to be infeasible before it is
            run, whose status is set all the same.

    Example:
        >>> import cvxpy as cp
        >>> x, y = cp.Variable(), cp.Variable()
        >>> budget = x + y <= 4
        >>> problem = cp.Problem(cp.Maximize(cp.log(x) + 3 * cp.log(y)), [budget])
        >>> result = saddlenet.solve(problem)
        >>> print(problem.status, f"{x.value:.3f} {y.value:.3f} {budget.dual_value:.3f}")
        optimal 1.000 3.000 1.000
    """
    _require_cvxpy()
    from ..scenario.cvxpy_models.refusals import PlainlyInfeasible
    from ..scenario.cvxpy_models.translation import Translation, give_back_nothing

    try:
        translation = Translation(problem, agents)
    except PlainlyInfeasible:
        give_back_nothing(problem, "infeasible")
        raise
    result = run(translation.scenario, **options)
    summary = result.summary
    if summary["status"] in ("diverged", "failed"):
        causes = [cause for cause in _CAUSES if cause in summary["reason"]]
        give_back_nothing(problem, causes[0] if len(causes) == 1 else "solver_error")
        return result
    translation.give_back(
        "optimal" if summary["status"] == "converged" else "user_limit",
        summary["objective"],
        theta=dict(zip(result.nodes, result.theta[-1], strict=True)),
        multipliers=dict(zip(result.nodes, result.multipliers[-1], strict=True)),
        prices=dict(zip(result.edges, result.prices[-1], strict=True)),
    )
    return result
