"""Makes local copies, so that each term of the cost reads only the variable of one node.

An edge can hold a constraint on several nodes, but no cost. So a term that spans nodes goes to the node that has most
of its entries, which is called its *host*. The host gets a copy either of each column that it lacks, or of each of the
term's arguments, whichever takes fewer. An equality then ties every copy to what it copies.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...numerics.arrays import Ints
from .flat import NO_ORIGIN, Affine, Cost, FlatModel, Linear, Terms, grouped
from .owners import Nodes


class _Copier:
    """Makes the copies for one model, and collects the rows of their equalities."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._copy_at: dict[tuple[int, int], int] = {}  # by the host and the column that is copied
        self.equalities: list[Affine] = []

    def _with_arguments_copied(self, terms: Terms, host: int) -> Terms:
        """Return the terms as functions of new columns."""
        arguments = terms.arguments
        varying = np.flatnonzero(arguments.lengths > 0)
        # The copies of one term must stay on one node. That is simple if all terms have equally many.
        if np.ptp(np.bincount(varying // terms.function.arity)):
            varying = np.arange(len(arguments))
        copies = self._nodes.new_columns(
            host, arguments.at(self._nodes.start)[varying], together=len(varying) // len(terms)
        )
        self.equalities.append(arguments.rows(varying).minus_columns(copies))
        is_copied = np.isin(np.arange(len(arguments)), varying)
        constant = np.where(is_copied, 0.0, arguments.constant)
        return replace(terms, arguments=Affine(is_copied.astype(np.int64), copies, np.ones(len(copies)), constant))

    def _at_one_node(self, terms: Terms, host: int) -> Terms:
        """Return terms that span nodes with copies in the place of what their host lacks."""
        arguments = terms.arguments
        is_foreign = self._nodes.node[arguments.column] != host
        foreign = arguments.column[is_foreign].tolist()
        lacking = np.array(sorted({each for each in foreign if (host, each) not in self._copy_at}), np.int64)
        if len(lacking) > min(int(np.count_nonzero(arguments.lengths)), self._nodes.room(host)):
            return self._with_arguments_copied(terms, host)
        copies = self._nodes.new_columns(host, self._nodes.start[lacking])
        self.equalities.append(Affine.of_columns(lacking).minus_columns(copies))
        self._copy_at |= {(host, old): new for old, new in zip(lacking.tolist(), copies.tolist(), strict=True)}
        column = arguments.column.copy()
        column[is_foreign] = [self._copy_at[host, each] for each in foreign]
        return replace(terms, arguments=replace(arguments, column=column))

    def localised(self, cost: Cost) -> Cost:
        """Return the same cost, in which each term reads only one node."""
        host, is_local = self._nodes.of_groups(cost.terms.arguments, cost.terms.function.arity)
        order: list[Ints] = [np.flatnonzero(is_local)]
        parts = [cost.terms.only(order[0])]
        spanning = np.flatnonzero(~is_local)
        for places in grouped(host[spanning]):
            order.append(spanning[places])
            parts.append(self._at_one_node(cost.terms.only(order[-1]), int(host[order[-1][0]])))
        terms = Terms(cost.terms.function, Affine.stacked([part.arguments for part in parts]))
        return Cost(terms, cost.weights[np.concatenate(order)])


def with_copies(model: FlatModel, nodes: Nodes) -> FlatModel:
    """Return the model with the copies that its costs need. The copies are added to `nodes`."""
    copier = _Copier(nodes)
    costs = list(map(copier.localised, model.costs))
    rows = Affine.stacked([model.equalities.rows, *copier.equalities])
    origin = np.append(model.equalities.origin, np.full(len(rows) - len(model.equalities.rows), NO_ORIGIN))
    return replace(model, width=len(nodes.node), costs=costs, equalities=Linear(rows, origin))
