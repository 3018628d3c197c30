"""Chooses where a model's variables start. That is zero, unless an atom such as `log` is not defined there."""

from __future__ import annotations

import numpy as np
from scipy import optimize, sparse

from ...numerics.arrays import Floats, Mask, add_by
from .flat import Affine, FlatModel
from .refusals import PlainlyInfeasible

_SCALING_ROUNDS = 10


def _positive_arguments(model: FlatModel) -> Affine:
    """Return the arguments that vary, and must be positive at the start."""
    parts = []
    for terms in [cost.terms for cost in model.costs] + [bounds.terms for bounds in model.bounds]:
        parts += [terms.argument(place) for place in terms.function.positive]
    rows = Affine.stacked(parts)
    return rows.rows(np.flatnonzero(rows.lengths))


def _set_single_columns(arguments: Affine, start: Floats) -> Mask:
    """Make each argument 1 that has a single column and is not positive, such as 2 x - 3.

    Return marks on the columns that need only be positive, and so may still be scaled.
    """
    rows = arguments.rows(np.flatnonzero((arguments.lengths == 1) & (arguments.constant <= 0)))
    start[rows.column] = (1 - rows.constant) / rows.value
    may_be_scaled = np.zeros(len(start), bool)
    may_be_scaled[rows.column] = (rows.constant == 0) & (rows.value > 0)
    return may_be_scaled


def _scale_to_the_totals(equalities: Affine, may_be_scaled: Mask, start: Floats) -> None:
    """Scale the start toward the equalities that give a total of such columns, as sum(p) == 1 does.

    From further away, a run would swing to the edge of the domain, where an entropy is too steep for any useful step.
    """
    is_a_share = may_be_scaled[equalities.column] & (equalities.value * equalities.constant[equalities.row] < 0)
    shares = np.bincount(equalities.row[is_a_share], minlength=len(equalities))
    totals = equalities.rows(np.flatnonzero(shares == equalities.lengths))
    totals_of_column = np.bincount(totals.column, minlength=len(start))
    scaled = totals_of_column > 0
    for _ in range(_SCALING_ROUNDS):
        factors = -totals.constant / (totals.at(start) - totals.constant)
        start[scaled] *= add_by(totals.column, factors[totals.row], len(start))[scaled] / totals_of_column[scaled]


def _move_inside(arguments: Affine, start: Floats) -> None:
    """Move the start to where all the arguments are positive.

    A linear program finds the point that is furthest from where any of them is zero, up to a distance of 1.
    """
    columns, column = np.unique(arguments.column, return_inverse=True)
    slopes = sparse.csr_array((arguments.value, (arguments.row, column)), shape=(len(arguments), len(columns)))
    steepness = np.sqrt(add_by(arguments.row, arguments.value**2, len(arguments)))
    found = optimize.linprog(
        np.append(np.zeros(len(columns)), -1.0),
        A_ub=sparse.hstack([-slopes, steepness[:, None]]),
        b_ub=arguments.constant,
        bounds=[(None, None)] * len(columns) + [(None, 1.0)],
    )
    if not found.success or found.x[-1] <= 0:
        raise PlainlyInfeasible(
            "The problem is infeasible: the arguments of its logs and entropies cannot all be positive."
        )
    start[columns] = found.x[:-1]


def start_of(model: FlatModel) -> Floats:
    """Return a value for each column at which all the model's functions are defined."""
    start = np.zeros(model.width)
    arguments = _positive_arguments(model)
    may_be_scaled = _set_single_columns(arguments, start)
    _scale_to_the_totals(model.equalities.rows, may_be_scaled, start)
    if (arguments.at(start) <= 0).any():
        _move_inside(arguments, start)
    return start
