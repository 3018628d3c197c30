"""Params that follow a time series.

Each series of a problem is given a number. A param holds only the numbers of its series, as a `Signal`, and during a
run the engine sets the value of each numbered series before every stage. The numbers begin at 1, since signal 0 is the
time itself. An input that changes has a series for each of its numbers (see `inputs.py`).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...agents.network import Series
from ...numerics.arrays import NO_FLOATS, NO_INTS, Floats, starts
from ..errors import ScenarioError
from ..expressions.reading import Signal
from ..names import Names
from .data import DataReader
from .forms import OPEN, has_only_shared, is_input, is_series
from .inputs import OpenInput, first_values, goes_by_node, open_series, recorded_series
from .series_files import SeriesFiles

MAX_POINTS = 10_000_000


def _has_dates(points: Any) -> bool:
    """Whether this is a list of points whose first time is text."""
    first = points[0] if isinstance(points, list) and points else None
    return isinstance(first, list) and bool(first) and isinstance(first[0], str)


class SeriesTable:
    """All the series of one problem, collected as its params are read."""

    def __init__(self, reader: DataReader) -> None:
        self._reader = reader
        self._files = SeriesFiles(reader)
        # The series were added in these groups, each under the number of its first series.
        self._groups: dict[int, Series] = {}
        self._series_count = 0
        self._point_count = 0
        # A series in a file is added only once, however many params or nodes use it. So is an input that a problem
        # family has given to many agents.
        self._number_by_keys: dict[str, int] = {}
        self._number_of_input: dict[tuple[object, bytes], int] = {}
        self.open_inputs: dict[str, OpenInput] = {}  # by their dotted keys

    @property
    def series(self) -> Series:
        """Return all the series so far, laid end to end for the model."""
        groups = self._groups.values()
        lengths = np.concatenate([NO_INTS, *(np.diff(group.start) for group in groups)])
        times = np.concatenate([NO_FLOATS, *(group.times for group in groups)])
        values = np.concatenate([NO_FLOATS, *(group.values for group in groups)])
        return Series(starts(lengths), times, values)

    def signal(self, value: Any, nodes: Names | None) -> Signal:
        """Add the series in a param's value, and return the signal that refers to them.

        With `nodes`, each node may have its own series: from a list, a table by name, a list of columns, or a file that
        names the nodes.
        """
        if is_input(value):
            return self._signal_of_an_input(value, nodes)
        numbers = [self._number(entry) for entry in self._entries(value, nodes)]
        never_negative = all(self._groups[number].values.min() >= 0 for number in numbers)
        # These have the same bits as the engine's values.
        at_start = [self._groups[number].signals(0.0)[1] for number in numbers]
        return Signal(np.array(numbers, np.float64), np.array(at_start), never_negative)

    def _signal_of_an_input(self, value: dict[str, Any], nodes: Names | None) -> Signal:
        """Add the series of an input if they are new, and return the signal that refers to them."""
        first = first_values(value, nodes, self._reader)
        identity = value.get(OPEN) or id(value["history"]), first.tobytes()
        if identity not in self._number_of_input:
            if OPEN in value:
                first_series = self._add_group(open_series(first))
                self.open_inputs[value[OPEN]] = OpenInput(first, first_series, goes_by_node(value))
            else:
                first_series = self._add_group(recorded_series(first, value["history"], self._reader))
            self._number_of_input[identity] = first_series
        numbers = self._number_of_input[identity] + np.arange(first.size, dtype=np.float64).reshape(first.shape)
        # Nobody knows the sign of the values that a program is going to set.
        return Signal(numbers, first, positive=False)

    def _entries(self, value: Any, nodes: Names | None) -> Any:
        """Return a list of one series for all the agents, or else of a series or a number for each node in order."""
        if is_series(value) and isinstance(value.get("column"), list):
            value = [value | {"column": column} for column in value["column"]]
        elif nodes is not None and is_series(value) and isinstance(value["series"], str):
            value = self._files.for_each_node(value, nodes) or value

        if is_series(value):
            return [value]
        if has_only_shared(value):
            return [value["shared"]]
        if nodes is None:
            raise ScenarioError(f"There are {len(value)} values. Give one series.")
        if len(value) != len(nodes):
            remedy = f"Give one series for all, or one value for each of the {len(nodes)} nodes."
            raise ScenarioError(f"There are {len(value)} values. {remedy}")
        if isinstance(value, dict):
            return [value[name] for name in sorted(value, key=lambda name: nodes.find(name, "node", None))]
        return value

    def _number(self, value: Any) -> int:
        """Return the number of a series, adding it if it is new. A constant becomes a series of one point."""
        if not is_series(value):
            constant = self._reader.whole(value)
            if constant.ndim:
                raise ScenarioError("Beside a series, the other nodes' values must be numbers or series too.")
            return self._add(np.zeros(1), constant[None])
        if _has_dates(value["series"]):
            return self._add(*self._files.points(value))
        if not isinstance(value["series"], str):
            if unused_keys := value.keys() - {"series", "column"}:
                raise ScenarioError(f"`{min(unused_keys)}` is for a series that has dates, or is in a file. Remove it.")
            return self._add(*self._typed_points(value["series"]))
        keys = repr(sorted(value.items()))
        if keys not in self._number_by_keys:
            self._number_by_keys[keys] = self._add(*self._files.points(value))
        return self._number_by_keys[keys]

    def _typed_points(self, rows: Any) -> tuple[Floats, Floats]:
        """Return the times and the values in a list of [t, value]."""
        points = self._reader.whole(rows)
        if points.shape[1:] != (2,) or not np.isfinite(points).all() or (np.diff(points[:, 0]) < 0).any():
            raise ScenarioError("A series is the path of a table, or a list of [t, value] in order of time.")
        return points[:, 0], points[:, 1]

    def _add(self, times: Floats, values: Floats) -> int:
        """Add a series, and return its number."""
        return self._add_group(Series(np.array([0, len(times)]), times, values))

    def _add_group(self, group: Series) -> int:
        """Add several series, and return the number of the first."""
        self._point_count += len(group.times)
        if not len(group.times) or self._point_count > MAX_POINTS:
            raise ScenarioError(f"A series needs a point, and all together may have {MAX_POINTS:,}.")
        first_number = self._series_count + 1
        self._groups[first_number] = group
        self._series_count += len(group.start) - 1
        return first_number
