"""Inputs, which are params that a program sets while it drives a run.

To the engine, each number of an input is a series that is constant between jumps. An input has one of three forms:

    { input = 0.0 }                  Nobody sets it, so it is an ordinary constant.
    { input = 0.0, history = ... }   It was set in an earlier run. The history has a row [t, place, value] for each
                                     change, where `place` counts through the numbers of `input` from 0.
    { input = 0.0, OPEN = key }      A program is driving the run, and can set it under this key.

The series of an open input has only two points, which are its latest jump. The program's run moves them as it goes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...agents.network import Series
from ...numerics.arrays import Floats, Ints, starts
from ..errors import ScenarioError
from ..expressions.reading import Uneven
from ..names import Names
from .data import ByNode, DataReader
from .forms import OPEN

# Each number of an input is a step of its agent's formulas, so an agent's input may have at most this many.
MAX_NUMBERS_OF_AN_AGENT = 2_000
POINTS_OF_A_JUMP = 2
_HISTORY_COLUMNS = 3
_TABLES_BY_NODE = ("nodes.", "plant.")


@dataclass(frozen=True)
class OpenInput:
    """An input that the program which drives a run can set."""

    first: Floats  # its values at t = 0, with an axis in front that counts the agents
    first_series: int  # the number of the series that its first number follows; the others follow the next series
    by_node: bool  # whether it has a value for each node, and does not belong to a single agent

    def points_in(self, series: Series) -> Ints:
        """Return where in `series` the first point of each of the input's numbers lies."""
        return series.start[self.first_series - 1 :][: self.first.size]


def goes_by_node(value: dict[str, Any]) -> bool:
    """Whether an input is open, and stands in a table whose params have a value for each node."""
    return str(value.get(OPEN, "")).startswith(_TABLES_BY_NODE)


def first_values(value: dict[str, Any], nodes: Names | None, reader: DataReader) -> Floats:
    """Return an input's values at t = 0. The first axis counts the `nodes`, or has length 1 if they share one value."""
    given = reader.whole(value["input"])[None] if nodes is None else reader.for_nodes(value["input"], nodes)
    try:
        first = given.of(np.arange(len(given.nodes))) if isinstance(given, ByNode) else given
    except Uneven:
        raise ScenarioError("An input has the same shape at every node. Give each [node.NAME] its own.") from None
    if not np.isfinite(first).all():
        raise ScenarioError("An input must be finite. Use a large number in the place of infinity.")
    if first[0].size > MAX_NUMBERS_OF_AN_AGENT:
        problem = (
            f"This input has {first[0].size:,} numbers for an agent, and the limit is {MAX_NUMBERS_OF_AN_AGENT:,}."
        )
        raise ScenarioError(f"{problem} Make it an ordinary param, which a program can set too.")
    if nodes is not None and goes_by_node(value):
        # The program may give each node a value of its own later.
        first = np.broadcast_to(first, (len(nodes), *first.shape[1:]))
    return np.array(first, np.float64)


def open_series(first: Floats) -> Series:
    """Return the series of an open input's numbers, each of which jumps at t = 0 from its first value to the same."""
    values = first.ravel().repeat(POINTS_OF_A_JUMP)
    return Series(POINTS_OF_A_JUMP * np.arange(first.size + 1), np.zeros(len(values)), values)


def _checked_history(history: Any, size: int, reader: DataReader) -> Floats:
    """Return the rows of an input's history, or raise an error if they do not fit an input of `size` numbers."""
    if isinstance(history, list) and not history:
        return np.zeros((0, _HISTORY_COLUMNS))
    rows = np.atleast_2d(reader.whole(history))
    if rows.shape[1] != _HISTORY_COLUMNS or not np.isfinite(rows).all():
        raise ScenarioError("A `history` has a row [t, place, value] of finite numbers for each change of the input.")
    times, places, _ = rows.T
    if (times <= 0).any() or (np.diff(times) < 0).any():
        raise ScenarioError("The times in a `history` are positive, and in order. The value at t = 0 is `input`.")
    if ((places != np.round(places)) | (places < 0) | (places >= size)).any():
        raise ScenarioError(f"A place in this `history` is a whole number from 0 to {size - 1}, as `input` has {size}.")
    return rows


def recorded_series(first: Floats, history: Any, reader: DataReader) -> Series:
    """Return the series of the numbers of an input that has a `history`."""
    rows = _checked_history(history, first.size, reader)
    # Each number's first value is put in as one more change, at t = 0. The changes are then sorted by their number.
    times = np.concatenate([np.zeros(first.size), rows[:, 0]])
    places = np.concatenate([np.arange(first.size), rows[:, 1].astype(np.int64)])
    order = np.argsort(places, kind="stable")
    after = np.concatenate([first.ravel(), rows[:, 2]])[order]
    before = np.where(order < first.size, after, np.roll(after, 1))
    start = POINTS_OF_A_JUMP * starts(np.bincount(places))
    return Series(start, times[order].repeat(POINTS_OF_A_JUMP), np.column_stack([before, after]).ravel())
