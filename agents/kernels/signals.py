"""Forming signals: sparse sums in a fixed order, and calls to the users' functions."""

from __future__ import annotations

from ..functions import Calls
from ..tables import Sums
from .jit import call, kernel


@kernel
def add_rows(sums: Sums, first: int, last: int) -> None:
    source, index, weight = sums.source, sums.index, sums.weight
    for row in range(first, last):
        total = 0.0
        for k in range(sums.start[row], sums.start[row + 1]):
            total += weight[k] * source[index[k]]
        sums.result[row] = total


@kernel
def add_up(sums: Sums) -> None:
    source, index, weight = sums.source, sums.index, sums.weight
    # A message has one term and a consensus edge two, on any graph: those need no inner loop.
    if sums.width == 1:
        for k in range(sums.rows):
            sums.result[k] = weight[k] * source[index[k]]
    elif sums.width == 2:
        for row in range(sums.rows):
            k = 2 * row
            sums.result[row] = weight[k] * source[index[k]] + weight[k + 1] * source[index[k + 1]]
    else:
        add_rows(sums, 0, sums.rows)


@kernel
def evaluate_all(calls: Calls) -> None:
    for batch in range(calls.batches):
        call(calls.code[batch], calls.arguments[batch], 0, calls.size[batch])


@kernel
def evaluate_one(calls: Calls, function: int) -> None:
    batch, member = calls.batch_of[function], calls.member_of[function]
    call(calls.code[batch], calls.arguments[batch], member, member + 1)
