"""Refuses a CVXPY problem that saddlenet cannot run, and names the part of it that is the reason."""

from __future__ import annotations

from typing import Any

import cvxpy
import numpy as np
from cvxpy.atoms import PSD_ATOMS
from scipy import sparse

from ..errors import ScenarioError

_WHAT_IS_COVERED = "saddlenet takes linear, quadratic, second-order-cone and exponential-cone models."
# The constraints that can be run. The names of the others are their own best description.
_COVERED_CONSTRAINTS = ("Equality", "Inequality", "Zero", "NonNeg", "NonPos", "SOC", "ExpCone")
# The attributes of a variable that cannot be run, each with its name in a message.
_REFUSED_ATTRIBUTES = {
    "integer": "an integer variable",
    "boolean": "a boolean variable, which makes this an integer model",
    "PSD": "PSD, which makes this a semidefinite model",
    "NSD": "NSD, which makes this a semidefinite model",
    "complex": "complex",
    "imag": "complex",
    "hermitian": "complex",
}
_LONGEST_QUOTE = 70


class PlainlyInfeasible(ScenarioError):
    """The problem can be seen to be infeasible without a run."""


def refusal(problem: str) -> ScenarioError:
    return ScenarioError(f"{problem} {_WHAT_IS_COVERED}")


def described(number: int, constraint: Any) -> str:
    """Return the words for one of a problem's constraints."""
    text = " ".join(str(constraint).split())
    if len(text) > _LONGEST_QUOTE:
        text = text[:_LONGEST_QUOTE] + "..."
    return f"constraints[{number}] ({text})"


def _check_leaves(problem: Any) -> None:
    for variable in problem.variables():
        for attribute, words in _REFUSED_ATTRIBUTES.items():
            if variable.attributes.get(attribute):
                raise refusal(f"The variable {variable.name()} is {words}.")
    for parameter in problem.parameters():
        if parameter.value is None:
            raise ScenarioError(f"The parameter {parameter.name()} has no value. Set its `value` first.")
    if any(leaf.is_complex() for leaf in (*problem.parameters(), *problem.constants())):
        raise refusal("The model has complex numbers.")
    for leaf in (*problem.parameters(), *problem.constants()):
        if np.isnan(leaf.value.tocoo().data if sparse.issparse(leaf.value) else leaf.value).any():
            raise ScenarioError(f"The model's data of shape {leaf.shape} holds NaN. Give it a number.")


def _check_constraints(problem: Any) -> None:
    for number, constraint in enumerate(problem.constraints):
        kind = type(constraint).__name__
        if kind == "PSD":
            raise refusal(f"The constraint {described(number, constraint)} is semidefinite (PSD).")
        if kind == "FiniteSet":
            raise refusal(f"The constraint {described(number, constraint)} is a FiniteSet, as in an integer model.")
        if kind not in _COVERED_CONSTRAINTS:
            raise refusal(f"The constraint {described(number, constraint)} is a {kind}.")
        if not constraint.is_dcp():
            raise ScenarioError(f"The constraint {described(number, constraint)} is not convex by the rules of DCP.")


def check(problem: Any) -> None:
    """Raise a `ScenarioError` unless the problem is one that can be turned into a scenario."""
    if not isinstance(problem, cvxpy.Problem):
        raise ScenarioError(f"This needs a cvxpy.Problem, and was given a {type(problem).__name__}.")
    if not any(variable.size for variable in problem.variables()):
        raise ScenarioError("The problem has no variables, so there is nothing to solve.")
    _check_leaves(problem)
    _check_constraints(problem)
    if not problem.objective.is_dcp():
        wanted = "convex" if isinstance(problem.objective, cvxpy.Minimize) else "concave"
        raise ScenarioError(f"The objective is not {wanted} by the rules of DCP.")
    for atom in problem.atoms():
        if atom in PSD_ATOMS:
            raise refusal(f"The atom {atom.__name__} makes this a semidefinite model.")
