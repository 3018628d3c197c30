"""Has CVXPY multiply out a problem, and makes a `FlatModel` of the matrix that it gives.

CVXPY gives the rows of every constraint as A x + s = b, with s in a cone. The coefficients of any other affine
expression, such as an atom's argument, are found by adding the constraint that it is zero. Such a constraint is called
a *probe*. Its rows are read, and it is not imposed.
"""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy
import numpy as np
from scipy import sparse

from ...numerics.arrays import NO_INTS, Floats, Ints, spans, starts
from .atoms import EXPONENTIAL, RELATIVE_ENTROPY, Rewriter, column_of
from .flat import NO_ORIGIN, Affine, Bounds, FlatModel, Function, Linear, Terms, grouped, interleaved
from .refusals import PlainlyInfeasible, described, refusal

_CONES = (cvxpy.constraints.SOC, cvxpy.constraints.ExpCone)
_ROWS_OF_AN_EXPONENTIAL_CONE = 3
# A constraint between constants may be missed by this share of them, or by this much, as after rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Flattened:
    """A problem as a flat model, with what is needed to give its answer back."""

    model: FlatModel
    probed: list[Affine]  # the rows of each expression that was asked for
    duals: list[tuple[Any, slice, float]]  # each of CVXPY's dual variables, its place among the duals, and its sign


class _Matrix:
    """What CVXPY has made of some constraints. `rows` has A x - b."""

    def __init__(self, constraints: Sequence[Any]) -> None:
        try:
            with warnings.catch_warnings(action="ignore"):
                problem = cvxpy.Problem(cvxpy.Minimize(0), constraints)
                data, _, _ = problem.get_problem_data(cvxpy.SCS, ignore_dpp=True)
        except (cvxpy.error.SolverError, cvxpy.error.DCPError, ValueError, NotImplementedError) as error:
            raise refusal(f"CVXPY cannot write this problem with cones: {str(error).strip().rstrip('.')}.") from None
        self.cones = data["dims"]
        if self.cones.psd:
            raise refusal("One of the atoms makes this a semidefinite model.")
        if self.cones.p3d or getattr(self.cones, "pnd", None):
            raise refusal("An atom with approx=False needs a power cone.")
        matrix = sparse.csr_array(data["A"])
        matrix.eliminate_zeros()
        matrix.sort_indices()
        self.width: int = matrix.shape[1]
        lengths = np.diff(matrix.indptr).astype(np.int64)
        self.rows = Affine(lengths, matrix.indices.astype(np.int64), matrix.data.astype(np.float64), -data["b"])
        ordered = data["param_prob"].constraints
        first_rows = starts(np.array([each.size for each in ordered], np.int64)).tolist()
        self._first_row = {each.id: first for each, first in zip(ordered, first_rows, strict=False)}

    def places_of(self, constraint: Any) -> Ints:
        """Return the rows of an equality or an inequality."""
        # CVXPY leaves out a constraint that has no elements.
        first = self._first_row[constraint.id] if constraint.size else 0
        return np.arange(first, first + constraint.size, dtype=np.int64)

    def rows_of(self, probe: Any) -> Affine:
        return self.rows.rows(self.places_of(probe))


def _second_order_cones(slack: Affine, sizes: Ints) -> list[Bounds]:
    """Return the cones of these sizes, each of which has its limit in its first row and then the sides of its norm."""
    first_row = starts(sizes)[:-1]
    bounds = []
    for alike in grouped(sizes):
        sides = int(sizes[alike[0]]) - 1
        arguments = slack.rows(spans(first_row[alike] + 1, np.full(len(alike), sides)))
        terms = Terms(Function(sides, of_a_vector="norm({0})"), arguments)
        bounds.append(Bounds.without_origin(terms, slack.rows(first_row[alike])))
    return bounds


def _exponential_cones(slack: Affine) -> tuple[list[Bounds], Affine]:
    """Return the cones y exp(x / y) <= z as bounds, and the rows -y, which must be at most zero, where y varies."""
    x, y, z = (slack.rows(np.arange(place, len(slack), _ROWS_OF_AN_EXPONENTIAL_CONE)) for place in range(3))
    is_plain = (y.lengths == 0) & (y.constant > 0)
    plain = np.flatnonzero(is_plain)
    per_y = 1 / y.constant[plain]
    of_exp = Bounds.without_origin(Terms(EXPONENTIAL, x.rows(plain).scaled(per_y)), z.rows(plain).scaled(per_y))
    others = np.flatnonzero(~is_plain)
    terms = Terms(RELATIVE_ENTROPY, interleaved([y.rows(others), z.rows(others)]))
    return [of_exp, Bounds.without_origin(terms, x.rows(others).scaled(-1.0))], y.rows(others).scaled(-1.0)


def _merged(bounds: Sequence[Bounds]) -> list[Bounds]:
    """Return one set of bounds for each function."""
    by_function = defaultdict(list)
    for each in bounds:
        if len(each.limit):
            by_function[each.terms.function].append(each)
    return [
        Bounds.without_origin(
            Terms(function, Affine.stacked([each.terms.arguments for each in alike])),
            Affine.stacked([each.limit for each in alike]),
        )
        for function, alike in by_function.items()
    ]


class _Flattener:
    """Collects the constraints and the probes that CVXPY is to multiply out, and then reads its matrix."""

    def __init__(self, problem: Any, agent_of: Callable[[int], str]) -> None:
        self._problem = problem
        self._rewriter = Rewriter(agent_of)
        self._imposed: list[Any] = []
        self._probes: list[Any] = []
        # Each constraint whose dual the user gets, with the number of the user's constraint that it comes from.
        self._with_duals: list[tuple[Any, int]] = []
        self._duals: list[tuple[Any, slice, float]] = []
        self._dual_count = 0

    def _probe(self, expression: Any) -> Any:
        self._probes.append(column_of(expression) == 0)
        return self._probes[-1]

    def _impose(self, constraint: Any, number: int, dual_variable: Any, sign: float) -> None:
        self._imposed.append(constraint)
        self._with_duals.append((constraint, number))
        self._duals.append((dual_variable, slice(self._dual_count, self._dual_count + constraint.size), sign))
        self._dual_count += constraint.size

    def _impose_the_users(self, number: int, constraint: Any) -> None:
        if not isinstance(constraint, _CONES):
            rewritten = constraint.copy([self._rewriter.rewritten(each) for each in constraint.args])
            self._impose(rewritten, number, constraint.dual_variables[0], 1.0)
            return
        # A run shows one multiplier for a cone, but CVXPY has one for each of its numbers. So the cone is put on copies
        # of its arguments, and the multipliers of the copies' equalities are the ones that are wanted.
        copies = [cvxpy.Variable(each.shape) for each in constraint.args]
        self._imposed.append(constraint.copy(copies))
        for argument, copy, dual_variable in zip(constraint.args, copies, constraint.dual_variables, strict=True):
            self._impose(argument == copy, number, dual_variable, -1.0)

    def flattened(self, wanted: Sequence[Any]) -> Flattened:
        distinct = {each.id: (number, each) for number, each in enumerate(self._problem.constraints)}
        for number, constraint in distinct.values():
            self._impose_the_users(number, constraint)
        objective = self._problem.objective
        to_minimise = objective.expr if isinstance(objective, cvxpy.Minimize) else -objective.expr
        of_the_objective = column_of(self._rewriter.rewritten(to_minimise, in_cost=True)) <= 0
        self._probes.append(of_the_objective)
        of_the_wanted = list(map(self._probe, wanted))
        atoms = self._rewriter.taken_out
        of_the_atoms = [(self._probe(atom.arguments.T), self._probe(atom.variable)) for atom in atoms]

        matrix = _Matrix([*self._imposed, *self._rewriter.constraints, *self._probes])
        bounds = [
            Bounds.without_origin(Terms(atom.function, matrix.rows_of(arguments)), matrix.rows_of(variable))
            for atom, (arguments, variable) in zip(atoms, of_the_atoms, strict=True)
        ]
        model = self._model(matrix, matrix.rows_of(of_the_objective), bounds)
        return Flattened(model, list(map(matrix.rows_of, of_the_wanted)), self._duals)

    def _model(self, matrix: _Matrix, objective: Affine, bounds: list[Bounds]) -> FlatModel:
        """Sort the matrix's rows by their cones, which come in the order that is used here."""
        rows = matrix.rows
        origin = np.full(len(rows), NO_ORIGIN)
        origin[np.concatenate([NO_INTS, *(matrix.places_of(each) for each, _ in self._with_duals)])] = np.arange(
            self._dual_count
        )
        numbers = np.array([number for _, number in self._with_duals], np.int64)
        constraint_of_dual = numbers.repeat([each.size for each, _ in self._with_duals])
        is_imposed = np.ones(len(rows), bool)
        for probe in self._probes:
            is_imposed[matrix.places_of(probe)] = False

        cones = matrix.cones
        cone_sizes = np.array(cones.soc, np.int64)
        ends = np.cumsum([cones.zero, cones.nonneg, cone_sizes.sum()])
        equal, at_most, second_order, exponential = np.split(np.arange(len(rows)), ends)
        of_cones, domains = _exponential_cones(rows.rows(exponential).scaled(-1.0))
        of_cones += _second_order_cones(rows.rows(second_order).scaled(-1.0), cone_sizes)
        whole = Linear(Affine.stacked([rows, domains]), np.append(origin, np.full(len(domains), NO_ORIGIN)))
        at_most = np.append(at_most[is_imposed[at_most]], len(rows) + np.arange(len(domains)))
        return FlatModel(
            width=matrix.width,
            objective=objective,
            costs=[],
            equalities=self._that_matter(whole.only(equal[is_imposed[equal]]), constraint_of_dual, np.abs),
            inequalities=self._that_matter(whole.only(at_most), constraint_of_dual, np.positive),
            bounds=_merged([*bounds, *of_cones]),
            constraint_of_dual=constraint_of_dual,
        )

    def _that_matter(self, linear: Linear, constraint_of_dual: Ints, excess: Callable[[Floats], Floats]) -> Linear:
        """Leave out the rows that hold whatever the variables are. Raise an error if a row can never hold."""
        rows = linear.rows
        is_settled = (rows.lengths == 0) | ~np.isfinite(rows.constant)
        if (never_holds := is_settled & ~(excess(rows.constant) <= _ROUNDING)).any():
            origin = linear.origin[never_holds.argmax()]
            culprit = "a constant lies outside the domain of its atom"
            if origin != NO_ORIGIN:
                number = int(constraint_of_dual[origin])
                culprit = f"no value of the variables can meet {described(number, self._problem.constraints[number])}"
            raise PlainlyInfeasible(f"The problem is infeasible: {culprit}.")
        return linear.only(np.flatnonzero(~is_settled))


def flatten(problem: Any, wanted: Sequence[Any], agent_of: Callable[[int], str]) -> Flattened:
    """Return a problem as a flat model, with the rows of the affine expressions that are `wanted`."""
    return _Flattener(problem, agent_of).flattened(wanted)
