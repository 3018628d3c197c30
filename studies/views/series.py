"""Reads a result's datasets over time, and reduces them to what a figure can show.

A dataset may be too large for memory, so it is read in blocks: runs of consecutive samples that take a few megabytes.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Container, Iterator
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ...numerics.arrays import Floats
from ...orchestrator.results.closed_epoch import BOOKS as BOOKS
from ...orchestrator.results.datasets import Datasets
from ...orchestrator.results.run_data import RunData
from ...orchestrator.results.states import PREFIX
from ..yardsticks import optimum_is_known

# A diverged run may hold values near the largest float, which would overflow as an axis is scaled.
LARGEST_DRAWN = 1e200

_NUMBERS_IN_A_BLOCK = 1 << 18
# A long curve is cut into this many stretches of time, each about a pixel wide.
_STRETCHES = 600
# The nodes' optima count as one if they differ by no more than this share of the largest.
_SAME_OPTIMUM = 1e-4


def _read_stored(result: RunData, name: str, samples: slice) -> Floats:
    """Read some samples of a dataset from the file of a stored result."""
    read = cast("Callable[[str, slice], Floats]", result.reader)
    return read(name, samples)


def blocks(result: RunData, name: str) -> Iterator[Floats]:
    """Yield a dataset in blocks of consecutive samples.

    Datasets of the same shape, such as the ledger's `BOOKS`, are cut at the same samples, so their blocks line up.
    """
    if name == "sends":
        result.check_has_sends()
    if isinstance(result.reader, Datasets):
        for chunk in result.reader.chunks():
            with np.errstate(all="ignore"):
                values = chunk[name]()
            yield values
    elif result.reader:
        numbers_in_a_sample = max(1, _read_stored(result, name, slice(1)).size)
        samples_in_a_block = max(1, _NUMBERS_IN_A_BLOCK // numbers_in_a_sample)
        for start in range(0, len(result.t), samples_in_a_block):
            yield _read_stored(result, name, slice(start, start + samples_in_a_block))


def reduced(result: RunData, name: str, reduce: Callable[[Floats], NDArray[Any]]) -> Floats:
    """Apply `reduce` to each block of a dataset, and return the results joined along the axis of the samples."""
    with np.errstate(all="ignore"):
        return np.concatenate([reduce(block) for block in blocks(result, name)])


def state_names(result: RunData, taken: Container[str]) -> dict[str, str]:
    """Return the recorded states by the names of their figures or tables.

    A state whose name is `taken` by a built-in figure or table is offered as state.NAME.
    """
    return {PREFIX + name if name in taken else name: name for name in result.states}


def total(result: RunData, name: str) -> Floats:
    """Return a dataset of the ledger, such as "cost", summed over the agents at each sample."""
    return reduced(result, name, lambda block: block.sum(axis=1))


def ledger_curves(result: RunData) -> dict[str, Floats]:
    """Return the two sides of the balance J + V = V(0) + supply + P + D, and then its main terms, by their names.

    Each is summed over the agents.
    """
    cost, storage, supply, perturbation = (total(result, name) for name in BOOKS)
    right_name = "V(0) + supply"
    if perturbation.any():
        right_name += " + P"
    if result.has_events:
        right_name += " + D"
    with np.errstate(all="ignore"):
        disturbance = total(result, "disturbance") if result.has_events else 0.0
        curves = {"J + V": cost + storage, right_name: storage[0] + supply + perturbation + disturbance}
    curves |= {"transient cost J": cost, "storage V": storage}
    if result.dataset("link_supply").any():
        curves["network supply"] = supply
    if perturbation.any():
        curves["perturbation P"] = perturbation
    return curves


def first_sample(result: RunData, name: str) -> Floats:
    return np.asarray(next(blocks(result, name))[0])


def last_sample(result: RunData, name: str) -> Floats:
    if isinstance(result.reader, Datasets):
        # The last row of each block is copied, since a view would keep the whole block in memory.
        last_rows = [block[-1:].copy() for block in blocks(result, name)]
        last_row = last_rows[-1]
    else:
        last_row = _read_stored(result, name, slice(len(result.t) - 1, None))
    return np.asarray(last_row[0])


def optimum(result: RunData) -> Floats | None:
    """Return θ* as nodes × components, or None if the run has no samples or its optimum is not known.

    A run whose reference is provisional stores an `optimum` too, but that is only the point where the run stopped.
    """
    if len(result.t) and optimum_is_known(result.summary):
        return result.optimum
    return None


def distance(result: RunData, reference: RunData) -> Floats:
    """Return max |θ − θ*| at each sample of a run.

    θ* comes from the run `reference`, which may be `result` itself. An optimum that moves always comes from `result`.
    """
    fixed_optimum = reference.optimum
    thetas = blocks(result, "theta")
    pairs = (
        zip(thetas, blocks(result, "optima"), strict=True)
        if result.changes
        else ((theta, fixed_optimum) for theta in thetas)
    )
    with np.errstate(all="ignore"):
        return np.concatenate([np.fmax.reduce(np.abs(theta - star), axis=(1, 2)) for theta, star in pairs])


def nodes_share(optimum: Floats) -> bool:
    """Whether there are several nodes, and θ* is the same at all of them."""
    if len(optimum) <= 1:
        return False
    differences = np.ptp(optimum, axis=0)
    return bool((differences <= _SAME_OPTIMUM * np.abs(optimum).max()).all())


def event_times(result: RunData) -> list[float]:
    """Return the start of each epoch after the first that an event began."""
    epochs = result.summary.get("epochs") or ()
    return [epoch["start"] for epoch in epochs[1:] if epoch["event"]]


def thinned(t: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return the times and values of a curve, cut down to at most about 1,200 points.

    Each stretch of time keeps its lowest and its highest point, since taking every n-th sample can hide an
    oscillation. Values that are too large to draw become NaN.
    """
    values = np.where(np.abs(values) < LARGEST_DRAWN, values, np.nan)
    if len(t) <= 2 * _STRETCHES:
        return t, values
    without_nan = np.nan_to_num(values)
    boundaries = np.linspace(0, len(t), _STRETCHES + 1).astype(int).tolist()
    kept = {0, len(t) - 1}
    for start, end in itertools.pairwise(boundaries):
        stretch = without_nan[start:end]
        kept.add(start + int(stretch.argmin()))
        kept.add(start + int(stretch.argmax()))
    in_order = sorted(kept)
    return t[in_order], values[in_order]


def envelope(t: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """Thin the band between two curves: return each stretch's first time, its least `low` and its greatest `high`."""
    starts = np.unique(np.linspace(0, len(t) - 1, _STRETCHES // 2).astype(int))
    least = np.fmin.reduceat(low, starts).clip(-LARGEST_DRAWN, LARGEST_DRAWN)
    greatest = np.fmax.reduceat(high, starts).clip(-LARGEST_DRAWN, LARGEST_DRAWN)
    return t[starts], least, greatest
