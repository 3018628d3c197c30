"""Lets a kinked coupling outlive the node that holds the private variables of its kinks.

An edge has no variables, so those of its kinks are held by its first node. Where that node may leave, further nodes of
the coupling become *spare holders*. Each holder has a share of every such variable, and the edge hears the sum of the
shares. A holder that leaves then only drops out of a sum, like any other term, and the others make up for it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...numerics.arrays import Mask
from ..building.couplings import Coupling
from ..building.nodes import Groups
from ..document.schema import dotted
from ..limits import check_entries


def with_spare_holders(coupling: Coupling, holders: Sequence[int], groups: Groups) -> Coupling:
    """Return the coupling with a share of its kinks' variables at each of these nodes."""
    if not holders:
        return coupling
    # The columns past the end of a node's own θ are its private variables.
    own_dim = groups.own_dim[coupling.nodes][coupling.member]
    private = np.flatnonzero(coupling.component >= own_dim)
    columns = coupling.matrix.width
    check_entries(len(coupling.matrix.value) * (1 + len(holders)), dotted("coupling", coupling.name))
    place = {node: member for member, node in enumerate(coupling.nodes)}
    # Each holder's columns are copies of those.
    copy_of = np.append(np.arange(columns), np.tile(private, len(holders)))
    member = np.append(coupling.member, np.repeat([place[node] for node in holders], len(private)))
    component = np.concatenate([coupling.component, *(groups.add_columns(node, len(private)) for node in holders)])
    # The columns of one node must stay together, in the order of the nodes.
    order = member.argsort(kind="stable")
    # This gives the new place of each column. The -1 at the end is what an index of -1 finds, so "no column" stays -1.
    moved_to = np.append(order.argsort(), -1)
    return replace(
        coupling,
        matrix=coupling.matrix.transposed().rows(copy_of[order]).transposed(),
        member=member[order],
        component=component[order],
        bounded=moved_to[coupling.bounded],
    )


def fewest_holders(candidates: Sequence[int], situations: Sequence[Mask]) -> tuple[int, ...]:
    """Choose few of the candidates, so that one of them is present whenever any candidate is.

    Each of the `situations` marks the candidates that are present at some time when the first holder is not. The choice
    is greedy: it takes the candidate that covers the most situations, until all are covered.
    """
    present = np.array(situations)
    uncovered = present.any(axis=1)
    chosen = []
    while uncovered.any():
        best = int(present[uncovered].sum(axis=0).argmax())
        chosen.append(candidates[best])
        uncovered &= ~present[:, best]
    return tuple(chosen)
