"""Removes each helper that only names one term of the objective or of an inequality.

The model says f(u) <= v for such a helper v, and uses v in one other place. So f(u) can be written in that place.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...numerics.arrays import Ints, Mask
from .flat import Bounds, Cost, FlatModel, Linear

# A term with more arguments than this stays a constraint, which need not fit into one node.
_LARGEST_ARITY_IN_A_COST = 1_000
# Each term that cannot be written elementwise lengthens the text of a cost. More than this many stay constraints.
_MOST_SEPARATE_TERMS = 500
_NO_COLUMN = -1


def _helper_that_limits(bounds: Bounds, is_helper: Mask) -> Ints:
    """Return for each term the helper that is its whole limit, or -1 if its limit is anything else."""
    limit = bounds.limit
    found = np.full(len(limit), _NO_COLUMN)
    is_bare = (limit.lengths[limit.row] == 1) & (limit.constant[limit.row] == 0) & (limit.value == 1)
    is_bare &= is_helper[limit.column]
    found[limit.row[is_bare]] = limit.column[is_bare]
    return found


def _uses(model: FlatModel) -> Ints:
    """Return in how many rows each column occurs, apart from the objective. A last item, of 0, is for the index -1."""
    return np.bincount(np.concatenate([rows.column for rows, _ in model.all_rows()]), minlength=model.width + 1)


def _suits_a_cost(bounds: Bounds) -> bool:
    function = bounds.terms.function
    fits_a_text = bool(function.elementwise) or len(bounds.terms) <= _MOST_SEPARATE_TERMS
    return fits_a_text and function.arity <= _LARGEST_ARITY_IN_A_COST


def _with_costs(model: FlatModel, is_helper: Mask) -> FlatModel:
    """Move the terms whose helpers occur only in the objective into the objective."""
    uses = _uses(model)
    slope = np.zeros(model.width + 1)
    slope[model.objective.column] = model.objective.value
    is_gone = np.zeros(model.width, bool)
    costs = []
    remaining = []
    for bounds in model.bounds:
        helper = _helper_that_limits(bounds, is_helper)
        moves = (uses[helper] == 1) & (slope[helper] >= 0) & _suits_a_cost(bounds)
        is_gone[helper[moves]] = True
        weighty = np.flatnonzero(moves & (slope[helper] > 0))
        costs.append(Cost(bounds.terms.only(weighty), slope[helper[weighty]]))
        remaining.append(bounds.only(np.flatnonzero(~moves)))
    objective = model.objective.only_entries(~is_gone[model.objective.column])
    return replace(model, objective=objective, costs=costs, bounds=remaining)


def _with_inequalities(model: FlatModel, is_helper: Mask) -> FlatModel:
    """Rewrite f(u) <= v and a v + r <= 0 as f(u) <= -r / a, where v is the only such helper in that inequality."""
    uses = _uses(model)
    uses[model.objective.column] += 1
    helpers = [_helper_that_limits(bounds, is_helper) for bounds in model.bounds]
    is_a_limit = np.zeros(model.width + 1, bool)
    for helper in helpers:
        is_a_limit[helper] = True

    rows = model.inequalities.rows
    limits_in_row = np.bincount(rows.row[is_a_limit[rows.column]], minlength=len(rows))
    is_chosen = is_a_limit[rows.column] & (limits_in_row[rows.row] == 1) & (uses[rows.column] == 2) & (rows.value > 0)
    entry_of = np.full(model.width + 1, -1)
    entry_of[rows.column[is_chosen]] = np.flatnonzero(is_chosen)
    rest_of_rows = rows.only_entries(~is_chosen)

    all_bounds = []
    for bounds, helper in zip(model.bounds, helpers, strict=True):
        moves = np.flatnonzero(entry_of[helper] >= 0)
        entries = entry_of[helper[moves]]
        row = rows.row[entries]
        per_weight = 1 / rows.value[entries]
        limit = rest_of_rows.rows(row).scaled(-per_weight)
        all_bounds.append(Bounds(bounds.terms.only(moves), limit, model.inequalities.origin[row], per_weight))
        all_bounds.append(bounds.only(np.flatnonzero(entry_of[helper] < 0)))
    inequalities: Linear = model.inequalities.only(np.delete(np.arange(len(rows)), rows.row[is_chosen]))
    return replace(model, inequalities=inequalities, bounds=all_bounds)


def inlined(model: FlatModel, is_helper: Mask) -> FlatModel:
    """Return the same model without those helpers. Their columns keep their numbers, but no row has them."""
    model = _with_inequalities(_with_costs(model, is_helper), is_helper)
    costs = [cost for cost in model.costs if len(cost.weights)]
    return replace(model, costs=costs, bounds=[bounds for bounds in model.bounds if len(bounds.limit)])
