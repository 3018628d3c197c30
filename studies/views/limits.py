"""Reads the limits that a run has stored, and says how fully the answer uses them.

`orchestrator/results/limits.py` describes the two datasets.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import Floats
from ...orchestrator.results.limits import LIMIT_COLUMNS
from ...orchestrator.results.run_data import RunData
from . import series

# A vector is shown as a schedule if at least this many of its components have a limit.
_FEWEST_PERIODS = 3


@dataclass(frozen=True)
class Schedule:
    """Values over some components, such as the hours of a day, with their limits. An infinite limit is none."""

    name: str  # of the node or the coupling
    components: Floats
    values: Floats
    low: Floats
    high: Floats


def _limits(result: RunData) -> Floats:
    has_limits = len(result.t) and result.has("limits")
    return result.dataset("limits") if has_limits else np.zeros((0, len(LIMIT_COLUMNS)))


def _bounds(result: RunData) -> Floats:
    return result.dataset("bounds") if len(result.t) and result.has("bounds") else np.zeros((0, 0, 2))


def bounds_by_node(result: RunData) -> dict[str, tuple[float, float]]:
    """Return the least and the greatest value of the first component of each node that is present."""
    by_node = zip(result.nodes, _bounds(result)[:, :1].reshape(-1, 2).tolist(), strict=False)
    return {name: (low, high) for name, (low, high) in by_node if not math.isnan(low)}


def limit_towards(value: float, bounds: tuple[float, float]) -> float | None:
    """Return the size of the bound in the direction of a value, or None if there is no such bound."""
    low, high = bounds
    size = high if value >= 0 else -low
    return size if 0 < size < math.inf else None


def load_and_capacity(result: RunData) -> dict[str, tuple[float, float]]:
    """Return the total and the upper limit of each coupling that has one, such as a link of a congestion problem."""
    edges = result.edges
    return {edges[int(edge)]: (total, high) for edge, _, total, _, high in _limits(result).tolist() if high < math.inf}


def schedules_of_couplings(result: RunData) -> list[Schedule]:
    """Return a schedule for each coupling that limits several components one by one."""
    rows = _limits(result)
    rows = rows[rows[:, 1] >= 0]
    edges, counts = np.unique(rows[:, 0], return_counts=True)
    names = result.edges
    schedules = []
    for edge in edges[counts >= _FEWEST_PERIODS].tolist():
        _, component, total, low, high = rows[rows[:, 0] == edge].T
        # A component with both a lower and an upper limit has two rows.
        components, first_row, place = np.unique(component, return_index=True, return_inverse=True)
        lows = np.full(len(components), -np.inf)
        highs = np.full(len(components), np.inf)
        np.fmax.at(lows, place, low)
        np.fmin.at(highs, place, high)
        if len(components) >= _FEWEST_PERIODS:
            schedules.append(Schedule(names[int(edge)], components, total[first_row], lows, highs))
    return schedules


def schedules_of_nodes(result: RunData) -> list[Schedule]:
    """Return the last θ of each node that has bounds on several of its components, the largest θ first."""
    bounds = _bounds(result)
    bounded = np.flatnonzero(np.isfinite(bounds).any(axis=2).sum(axis=1) >= _FEWEST_PERIODS)
    if not len(bounded):
        return []
    theta = series.last_sample(result, "theta")
    names = result.nodes
    schedules = []
    for node in bounded[np.argsort(-np.nansum(np.abs(theta[bounded]), axis=1), kind="stable")].tolist():
        own = np.flatnonzero(~np.isnan(bounds[node, :, 0]))
        schedules.append(Schedule(names[node], own.astype(np.float64), theta[node, own], *bounds[node, own].T))
    return schedules
