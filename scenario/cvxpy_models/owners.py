"""Decides which node has each column, and which component of its variable that column is.

An agent is usually one node. An agent with more columns than a node can have gets further nodes, named `x.2`, `x.3` and
so on. A node's variable begins with the user's variables, and any helpers and copies follow them.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...numerics.arrays import NO_INTS, Floats, Ints, Mask
from ..document.schema import MAX_DIM
from .flat import Affine, FlatModel, grouped
from .start import start_of

NO_NODE = -1


def unused_name(wanted: str, taken: Mapping[str, object] | set[str]) -> str:
    """Return the name that is wanted, or else the first of `wanted.2`, `wanted.3` and so on that is not taken."""
    name = wanted
    number = 1
    while name in taken:
        number += 1
        name = f"{wanted}.{number}"
    return name


def commonest(group: Ints, node: Ints, group_count: int) -> Ints:
    """Return for each group the node that most of its entries have, or `NO_NODE` if it has no entries.

    Of nodes that tie, the one that occurs in the fewest groups is taken. So where many agents each meet a central one,
    the work stays with the many.
    """
    width = int(node.max(initial=0)) + 1
    pairs, entries = np.unique(group * width + node, return_counts=True)
    pair_group, pair_node = np.divmod(pairs, width)
    groups_of_node = np.bincount(pair_node, minlength=width)
    best_last = np.lexsort((-pair_node, -groups_of_node[pair_node], entries))
    chosen = np.full(group_count, NO_NODE)
    chosen[pair_group[best_last]] = pair_node[best_last]  # Of several assignments to one place, the last counts.
    return chosen


class Nodes:
    """The nodes of a model, and their columns.

    Attributes:
        names: The name of each node.
        agent: For each node, the number of the first node of its agent.
        dims: How many columns each node has so far.
        node: For each column, its node, or `NO_NODE` if the column is not used.
        component: For each column, its place in its node's variable.
        start: For each column, its value at t = 0.
    """

    def __init__(self, model: FlatModel, columns_of_agents: Mapping[str, Ints]) -> None:
        self.names = list(columns_of_agents)
        self.agent = list(range(len(self.names)))
        self.dims = [0] * len(self.names)
        self._taken_names = set(self.names)
        self._overflow: dict[int, int] = {}  # for a node that is full, the node that takes its further columns
        self.node = np.full(model.width, NO_NODE)
        self.component = np.zeros(model.width, np.int64)
        self.start = start_of(model)
        for node, columns in enumerate(columns_of_agents.values()):
            self._give(node, columns)
        self._give_out_the_helpers(model)

    def room(self, node: int) -> int:
        return MAX_DIM - self.dims[node]

    def _with_room(self, node: int, count: int) -> int:
        """Return the node if it has room for so many columns, and otherwise another node of the same agent."""
        while self.room(node) < count:
            if node not in self._overflow:
                self._overflow[node] = len(self.names)
                self.names.append(unused_name(self.names[self.agent[node]], self._taken_names))
                self._taken_names.add(self.names[-1])
                self.agent.append(self.agent[node])
                self.dims.append(0)
            node = self._overflow[node]
        return node

    def _give(self, node: int, columns: Ints, together: int = 1) -> None:
        """Give columns to a node, as far as they fit. Each run of `together` columns stays on one node."""
        while len(columns):
            node = self._with_room(node, together)
            fitting, columns = np.split(columns, [self.room(node) // together * together])
            self.node[fitting] = node
            self.component[fitting] = self.dims[node] + np.arange(len(fitting))
            self.dims[node] += len(fitting)

    def new_columns(self, node: int, start: Floats, together: int = 1) -> Ints:
        """Return new columns that begin at these values. They go to this node as far as they fit."""
        columns = len(self.node) + np.arange(len(start))
        self.node = np.append(self.node, np.full(len(start), NO_NODE))
        self.component = np.append(self.component, np.zeros(len(start), np.int64))
        self.start = np.append(self.start, start)
        self._give(node, columns, together)
        return columns

    def _give_out_the_helpers(self, model: FlatModel) -> None:
        """Give each helper to the node that has the most of the smallest term or row in which the helper occurs."""
        groups = [NO_INTS]
        group_count = 0
        for rows, size in model.all_rows():
            groups.append(group_count + rows.row // size)
            group_count += len(rows) // size
        group = np.concatenate(groups)
        column = np.concatenate([rows.column for rows, _ in model.all_rows()])
        largest_first = np.argsort(-np.bincount(group)[group], kind="stable")
        group = group[largest_first]
        column = column[largest_first]

        wanted = self.node.copy()
        # A helper may meet only other helpers, so the choice spreads in several passes.
        while True:
            is_known = wanted[column] != NO_NODE
            node_of_group = commonest(group[is_known], wanted[column[is_known]], group_count)
            is_decided = ~is_known & (node_of_group[group] != NO_NODE)
            if not is_decided.any():
                break
            wanted[column[is_decided]] = node_of_group[group[is_decided]]
        helpers = np.unique(np.append(column, model.objective.column))
        helpers = helpers[self.node[helpers] == NO_NODE]
        # A helper that meets no variable at all goes to the first node.
        wanted = np.maximum(wanted, 0)
        for together in grouped(wanted[helpers]):
            self._give(int(wanted[helpers[together[0]]]), helpers[together])

    def of_groups(self, rows: Affine, size: int = 1) -> tuple[Ints, Mask]:
        """Take the rows in groups of this size. Return each group's commonest node, and whether it is the only one."""
        group = rows.row // size
        node = self.node[rows.column]
        host = np.maximum(commonest(group, node, len(rows) // size), 0)
        return host, np.bincount(group[node != host[group]], minlength=len(host)) == 0
