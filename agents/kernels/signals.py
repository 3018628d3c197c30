"""The kernels that form signals: sparse sums in a fixed order, calls to the users' functions, and time series.

`Sums` in `structs.py` says what a sparse sum and a band are. Its indices are stored as unsigned 32-bit numbers. In
`int(np.int64(index))`, the inner call widens an index for Numba, and the outer call is for the type checker.
"""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Floats
from ...numerics.functions.batches import Calls
from ..network import ROUNDING_OF_A_JUMP
from .jit import call, elementwise, kernel
from .structs import Sums, Varying


@elementwise
def store_four(result: Floats, at: int, four: tuple[float, float, float, float]) -> None:
    """Store four numbers side by side. All are worked out before any is stored, so they become one vector operation."""
    result[at], result[at + 1], result[at + 2], result[at + 3] = four


@elementwise
def term(sums: Sums, k: int) -> float:
    """Return term k of a sparse sum, where the terms of all its rows are counted end to end."""
    product: float = sums.weight[k] * sums.source[sums.index[k]]
    return product


@elementwise
def scale_into(sums: Sums, first: int, last: int, result: Floats, shift: int) -> None:
    """Set `result[shift + row]` for the rows `first:last` of a sum in which every row has one term."""
    end_of_fours = last - ((last - first) & 3)
    for k in range(first, end_of_fours, 4):
        store_four(result, shift + k, (term(sums, k), term(sums, k + 1), term(sums, k + 2), term(sums, k + 3)))
    for k in range(end_of_fours, last):
        result[shift + k] = term(sums, k)


@elementwise
def pair(sums: Sums, row: int) -> float:
    """Return the total of one row, of a sum in which every row has two terms."""
    return term(sums, 2 * row) + term(sums, 2 * row + 1)


@elementwise
def add_band(sums: Sums, row: int, count: int, result: Floats, at: int) -> None:
    """Put the totals of `count` rows of a band, from `row` on, in `result[at:]`.

    The rows of a band have the same weights, and each reads just after the row before it. So only the terms of the
    first row are looked up, and each of them becomes a loop over contiguous numbers.
    """
    source = sums.source
    weight = sums.weight
    first = int(np.int64(sums.start[row]))
    last = int(np.int64(sums.start[row + 1]))
    if last - first < 2:
        # The rows have one term or none.
        only_weight = 0.0
        only_at = 0
        if first < last:
            only_weight = weight[first]
            only_at = int(np.int64(sums.index[first]))
        for k in range(count):
            result[at + k] = only_weight * source[only_at + k] if first < last else 0.0
        return
    first_weight = weight[first]
    second_weight = weight[first + 1]
    first_at = int(np.int64(sums.index[first]))
    second_at = int(np.int64(sums.index[first + 1]))
    for k in range(count):
        result[at + k] = first_weight * source[first_at + k] + second_weight * source[second_at + k]
    for further in range(first + 2, last):
        further_weight = weight[further]
        further_at = int(np.int64(sums.index[further]))
        for k in range(count):
            result[at + k] += further_weight * source[further_at + k]


@kernel
def add_into(sums: Sums, first: int, last: int, result: Floats, shift: int) -> None:
    """Set `result[shift + row]` to the total of each of the rows `first:last`."""
    if first == last:
        return
    if sums.banded:
        while first < last:
            end = min(last, int(np.int64(sums.band_end[first])))
            add_band(sums, first, end - first, result, shift + first)
            first = end
    # On any graph, a message has one term and a consensus edge has two. Such rows need no inner loop.
    elif sums.width == 1:
        scale_into(sums, first, last, result, shift)
    elif sums.width == 2:
        end_of_fours = last - ((last - first) & 3)
        for k in range(first, end_of_fours, 4):
            store_four(result, shift + k, (pair(sums, k), pair(sums, k + 1), pair(sums, k + 2), pair(sums, k + 3)))
        for k in range(end_of_fours, last):
            result[shift + k] = pair(sums, k)
    else:
        # All the terms go through one flat loop. With a loop for each row, rows of different lengths would each cost a
        # mispredicted branch, and stall the loads behind it.
        for row in range(first, last):
            result[shift + row] = 0.0
        for k in range(sums.start[first], sums.start[last]):
            result[shift + sums.row[k]] += term(sums, k)


@kernel
def add_up(sums: Sums, first: int, last: int) -> None:
    """Put the totals of the rows `first:last` in the sum's own `result`."""
    add_into(sums, first, last, sums.result, 0)


@kernel
def evaluate(calls: Calls, first_run: int, last_run: int) -> None:
    """Evaluate the functions of some runs. A run is the functions of one batch that lie in one tile."""
    for run in range(first_run, last_run):
        call(calls.code[run], calls.arguments[run], calls.first[run], calls.last[run])


@kernel
def evaluate_all(calls: Calls) -> None:
    evaluate(calls, 0, calls.runs)


@kernel
def evaluate_tile(calls: Calls, tile: int) -> None:
    evaluate(calls, calls.tile[tile], calls.tile[tile + 1])


@kernel
def evaluate_one(calls: Calls, function: int) -> None:
    """Evaluate the function with this number by itself. Its set must have been bound with `singly`."""
    run = calls.run_of[function]
    member = calls.member_of[function]
    call(calls.code[run], calls.arguments[run], member, member + 1)


@kernel
def set_time(varying: Varying, time: float, ends_a_step: bool) -> None:
    """Give the params that vary in time, and the targets of the equalities, their values at this time.

    If a series jumps at this time, a stage that `ends_a_step` gets the value from before the jump. So a jump that falls
    between two steps costs no accuracy.
    """
    slack = ROUNDING_OF_A_JUMP * abs(time)
    reached = time - slack if ends_a_step else time + slack
    times = varying.times
    values = varying.values
    varying.now[0] = time
    for series in range(varying.series):
        first = varying.start[series]
        last = varying.start[series + 1] - 1
        # Bisect for the two points of the series between which the time lies.
        low, high = first - 1, last + 1
        while high - low > 1:
            middle = (low + high) // 2
            if times[middle] <= reached:
                low = middle
            else:
                high = middle
        # Beyond the ends of the series, both become its first point or its last.
        low = max(low, first)
        high = min(high, last)
        share = (time - times[low]) / (times[high] - times[low]) if low < high else 0.0
        share = min(max(share, 0.0), 1.0)
        varying.now[1 + series] = values[low] + (values[high] - values[low]) * share
    for k in range(varying.cells):
        varying.pool[varying.cell[k]] = varying.now[varying.signal[k]]
    evaluate_all(varying.targets)
