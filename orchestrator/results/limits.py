"""Reads the plain limits of a problem at the end of a run, so that a report can show the answer against them.

A *plain* limit is an affine constraint that the user wrote. There are two datasets:

    bounds   nodes × components × 2: the least and the greatest value that a node's own constraints allow a component
    limits   a row for each plain constraint of a coupling, with the columns `LIMIT_COLUMNS`

In a row of `limits`, `total` is the sum that the constraint limits. If all its terms are one component of their nodes'
θ, such as one hour of a day, `component` is that one, and otherwise it is -1. An infinite limit is no limit.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...agents.problem.expansion import Entries, Expansion, among, summed
from ...numerics.arrays import Floats, Ints, Mask, add_by
from ...numerics.functions.batches import Batch
from .closed_epoch import ClosedEpoch, padded

LIMIT_COLUMNS = ("edge", "component", "total", "low", "high")


def _affine(batches: Sequence[Batch], count: int) -> Mask:
    """Mark those of a set of `count` functions that are affine."""
    is_affine = np.zeros(count, bool)
    for batch in batches:
        is_affine[batch.members] = batch.affine
    return is_affine


class FinalLimits:
    """The plain limits of the agents that are present in a run's last epoch, as they are at its end."""

    def __init__(self, last: ClosedEpoch) -> None:
        self._last = last
        self._problem = last.plan.problem
        self._model = last.plan.at(last.elapsed, last.final).model
        self._theta = last.final["theta"]

    @cached_property
    def _expansion(self) -> Expansion:
        return Expansion(self._model)

    @cached_property
    def _linear_forms(self) -> tuple[Entries, Floats, Floats]:
        """The plain constraints as a · θ ≤ b or a · θ = b: the entries of all the a, and each a · θ and b."""
        model = self._model
        expansion = self._expansion
        # The model has only stand-ins for the constraints of a private node.
        is_known = ~np.isin(model.constraint_node, self._problem.private)
        is_plain = np.concatenate(
            [
                np.arange(len(model.target)) >= model.consensus_rows,
                _affine(model.couplings, len(model.coupling_dim)),
                _affine(model.constraints, len(model.constraint_dim)) & is_known,
            ]
        )
        point = expansion.at(self._theta)
        row, column, value = point.jacobian
        is_plain[row[self._problem.epigraphs.private_columns(model)[column] & (value != 0)]] = False
        is_plain &= ~expansion.cones.round
        row, column, value = summed(among(point.jacobian, is_plain[row]), len(self._theta))
        total = add_by(row, value * self._theta[column], len(is_plain))
        return (row, column, value), total, total - point.value

    def bounds(self, nodes: Ints, whole_dim: Ints) -> Floats:
        """Return the dataset `bounds`. The `nodes` are present, and `whole_dim` has every node's components."""
        model = self._model
        if not model.constraints:
            return np.zeros((0, 0, 2))
        entries, _, limit = self._linear_forms
        row, _, _ = entries
        is_alone = np.bincount(row)[row] == 1
        row, column, value = among(entries, is_alone & (row >= self._expansion.first_local))
        is_equality = self._expansion.cones.equality[row]
        low = np.full(len(self._theta), -np.inf)
        high = np.full(len(self._theta), np.inf)
        for bound, tighten, applies in ((low, np.fmax, value < 0), (high, np.fmin, value > 0)):
            chosen = applies | is_equality
            tighten.at(bound, column[chosen], (limit[row] / value)[chosen])
        shown = self._last.shown
        own = padded(shown.theta(np.stack([low, high])), shown.dim)
        whole = np.full((len(whole_dim), whole_dim.max(), 2), np.nan)
        whole[nodes, : own.shape[-1]] = np.moveaxis(own, 0, -1) + 0.0
        return whole

    def limits(self, edges: Ints) -> Floats:
        """Return the dataset `limits`. The `edges` are present."""
        model = self._model
        if len(model.row_edge) == model.consensus_rows:
            return np.zeros((0, len(LIMIT_COLUMNS)))
        entries, total, limit = self._linear_forms
        row, column, value = among(entries, entries[0] < self._expansion.first_local)
        rows, first_entry = np.unique(row, return_index=True)
        component = column - model.node_start[model.column_node[column]]
        is_mixed = np.isin(rows, row[component != component[first_entry][rows.searchsorted(row)]])
        # A constraint such as w >= 2 is held as -w <= -2, and is turned back.
        is_turned = ~np.isin(rows, row[value > 0])
        is_equality = self._expansion.cones.equality[rows]
        sign = np.where(is_turned, -1.0, 1.0)
        low = np.where(is_turned | is_equality, sign * limit[rows], -np.inf)
        high = np.where(~is_turned | is_equality, sign * limit[rows], np.inf)
        edge = np.append(model.holder("equality"), model.holder("coupling"))[rows] - model.nodes
        columns = (edges[edge], np.where(is_mixed, -1, component[first_entry]), sign * total[rows], low, high)
        return np.asarray(np.column_stack(columns) + 0.0, np.float64)
