"""The private variables that stand for kinks, and the constraints that bound them. Users see neither.

A *kink* is a term that is not smooth. It is replaced by a variable that is held above it: |u| becomes t, with the
constraints u - t ≤ 0 and -u - t ≤ 0. The variable is an extra column of a node, after the user's own. The variable of a
kink in a coupling is split into *shares*, which several of that edge's nodes hold.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...numerics.arrays import Floats, Ints, Mask, distinct, largest_by, renumber, spans
from .cones import CONE_AXIS
from .expansion import Expansion, Point
from .model import Model

# Kinks within kinks are put right one level at a time, and an expression has no more levels than this.
_DEEPEST = 100
# A private variable is at the value of its kink once it is within this share of the size of its constraints' terms.
_TIGHT = 1e-13


@dataclass(frozen=True)
class Epigraphs:
    """Which of a problem's columns and constraints stand for kinks."""

    own_dim: Ints  # for each node, how many of its columns are the user's own
    # For each constraint of a bank: the private column that it bounds, or -1 if it is the user's own.
    local: Ints
    coupling: Ints
    # Whether a node holds private variables for a coupling that is absent, or that another worker hosts.
    held_for_others: bool = False
    # For each node, whether the model has only stand-ins for its functions. It is empty if that is true of no node.
    stood_in_for: Mask = field(default_factory=lambda: np.zeros(0, bool))

    @cached_property
    def present(self) -> bool:
        """Whether there is any private variable, or any constraint that bounds one."""
        return self.held_for_others or bool((self.local >= 0).any() or (self.coupling >= 0).any())

    def restrict(self, model: Model, hosted: Mask) -> Epigraphs:
        """Return what a worker needs to tell its agents' own variables and constraints from the private ones.

        The columns keep the numbers that they have in `model`, which is the whole network.
        """
        nodes = hosted[: model.nodes]
        return Epigraphs(
            self.own_dim[nodes],
            self.local[hosted[model.holder("local")]],
            self.coupling[hosted[model.holder("coupling")]],
            bool((model.node_dim > self.own_dim)[nodes].any()),
            self.stood_in_for[nodes] if len(self.stood_in_for) else self.stood_in_for,
        )

    def only(self, model: Model, present: Mask) -> Epigraphs:
        """Return the epigraphs of the network that the `present` agents of `model` make by themselves."""
        kept = self.restrict(model, present)
        # Appending -1 keeps the -1 of the user's own constraints.
        new_column = np.append(renumber(present[model.column_node]), -1)
        bounded = kept.coupling
        some_holder_has_left = (new_column[bounded[bounded >= 0]] < 0).any()
        if some_holder_has_left:
            bounded = self._shares_left(model, present)[bounded]
        return replace(kept, local=new_column[kept.local], coupling=new_column[bounded])

    def _shares_left(self, model: Model, present: Mask) -> Ints:
        """Map each column of a coupling's kink to a present node's share of the same variable, and -1 to -1."""
        columns = len(model.column_node)
        # List the shares, which are the private columns that an edge reads, by edge and then by column.
        reads_private = self.private_columns(model)[model.entry_column]
        edge_and_column = model.row_edge[model.entry_row] * columns + model.entry_column
        edge, column = np.divmod(distinct(edge_and_column[reads_private]), columns)

        # Every node has its shares of an edge's variables in the same order, so a share's rank tells its variable.
        edge_and_node = edge * model.nodes + model.column_node[column]
        rank_at_node = np.arange(len(column)) - edge_and_node.searchsorted(edge_and_node)
        variable = edge.searchsorted(edge) + rank_at_node

        is_present = present[model.column_node[column]]
        present_share = np.full(len(variable), -1)
        present_share[variable[is_present]] = column[is_present]
        mapped = np.full(columns + 1, -1)
        mapped[column] = present_share[variable]
        return mapped

    def own_columns(self, model: Model) -> Ints | slice:
        """Return an index that picks the user's own columns out of θ."""
        return spans(model.node_start[:-1], self.own_dim) if self.present else slice(None)

    def private_columns(self, model: Model) -> Mask:
        """Mark the columns of θ that stand for kinks."""
        private = np.ones(len(model.column_node), bool)
        private[self.own_columns(model)] = False
        return private

    def bounded(self, expansion: Expansion) -> Ints:
        """Return, for each constraint of an expansion, the private column that it bounds, or -1."""
        return np.concatenate([np.full(expansion.equalities, -1), self.coupling, self.local])

    def tight(self, expansion: Expansion, theta: Floats) -> Point:
        """Return the problem at θ, with each private variable moved to the value of its kink.

        There the functions have the values of those that the user wrote. A stand-in cannot tell the value of a kink,
        so the variables of its node stay where they are.
        """
        bounded = self.bounded(expansion)
        cones = expansion.cones
        # A cone bounds its variable once, through its axis.
        is_bound = (bounded >= 0) & ~cones.side
        if len(self.stood_in_for):
            is_bound[len(bounded) - len(self.local) :] &= ~self.stood_in_for[expansion.model.constraint_node]
        column = bounded[is_bound]
        point = expansion.at(theta)
        for _ in range(_DEEPEST):
            # The value of a bound is how far its variable must rise to meet it, and the largest of those counts.
            shortfall = np.where(cones.kind == CONE_AXIS, point.value + cones.radius(point.value), point.value)
            rise = np.full(len(theta), np.nan)
            np.fmax.at(rise, column, np.where(np.isfinite(shortfall), shortfall, 0.0)[is_bound])
            size = largest_by(column, point.reach(np.abs(point.theta))[is_bound], len(theta))
            if not (np.abs(rise) > _TIGHT * size).any():
                break
            point = expansion.at(point.theta + np.nan_to_num(rise))
        return point
