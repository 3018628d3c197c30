"""Keeps the values of a run's inputs: those in force, those that the program wants next, and all the changes so far.

The numbers of all the inputs lie end to end in flat arrays, and a *place* is an index into those.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...numerics.arrays import NO_FLOATS, NO_INTS, Floats, Ints, starts
from ...scenario.building.problem import Problem
from ...scenario.document.python_values import plain
from ...scenario.document.scenario import Scenario
from ...scenario.document.schema import dotted
from ...scenario.errors import ScenarioError
from ...scenario.events.reading import single_settings
from ...scenario.expressions.lowering import about
from ...scenario.params.forms import OPEN, has_only_shared, is_changing_input, is_input
from ...scenario.params.inputs import POINTS_OF_A_JUMP
from ...scenario.params.series import MAX_POINTS
from ..control.scatter_gather import ScatterGather

# The params of a coupling may be written under either of these tables.
_OTHER_TABLE = {"edge": "coupling", "coupling": "edge"}


def _params_in(document: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield the dotted key and the value of each param that can vary in time."""
    holders: dict[tuple[str, ...], Any] = {(name,): document.get(name, {}) for name in ("nodes", "plant")}
    for name in ("node", "edge", "coupling"):
        holders |= {(name, agent): table for agent, table in document.get(name, {}).items()}
    for key, table in holders.items():
        if isinstance(params := table.get("params"), dict):
            yield from ((dotted(*key, "params", name), value) for name, value in params.items())
    yield "problem.load", document.get("problem", {}).get("load")


def with_inputs_opened(scenario: Scenario) -> Scenario:
    """Return the scenario with its inputs marked as open to a program. Those that have a history keep to that."""
    unset = {key: value for key, value in _params_in(scenario.document) if is_input(value)}
    return scenario.set({key: value | {OPEN: key} for key, value in unset.items() if not is_changing_input(value)})


def _numbers(value: Any, shape: tuple[int, ...]) -> Floats:
    """Return what a program has given as a flat array for an input of this shape. One number stands for them all."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise ScenarioError(f"An input takes numbers, and this is {value!r:.60}. Give a number or an array.")
    if array.size != 1 and array.shape != shape and array.squeeze().shape != shape:
        wanted = f"has the shape {shape}" if shape else "is one number"
        raise ScenarioError(f"This input {wanted}, and the value has the shape {array.shape}.")
    if not np.isfinite(array).all():
        raise ScenarioError("The value is not finite. To keep the last value, do not set this input.")
    return array.astype(np.float64).ravel()


class Inputs:
    """The open inputs of one run."""

    def __init__(self, problem: Problem) -> None:
        """`problem` is that of the scenario which `with_inputs_opened` gave."""
        self._inputs = problem.inputs
        self._nodes = problem.nodes
        self._tables = problem.scenario.tables
        sizes = np.array([each.first.size for each in self._inputs.values()], np.int64)
        self._first_place = dict(zip(self._inputs, starts(sizes).tolist(), strict=False))
        self._first = np.concatenate([NO_FLOATS, *(each.first.ravel() for each in self._inputs.values())])
        self._wanted = self._first.copy()
        # For each number: the time of its latest jump, and its values before and after that.
        self._jump_times = np.zeros((len(self._first), POINTS_OF_A_JUMP))
        self._jump_values = np.column_stack([self._first, self._first])
        self._changes: list[Floats] = []  # blocks of rows [t, place, value]
        self._room_for_changes = (MAX_POINTS - len(problem.model.series.times)) // POINTS_OF_A_JUMP
        self._points = NO_INTS  # the two points of each number, among the series of the epoch that is loaded
        self._places_by_key: dict[tuple[str, ...], Ints | None] = {}
        params = _params_in(problem.scenario.document)
        self._with_a_history = {key for key, value in params if is_input(value) and OPEN not in value}
        self._check_events()

    def _check_events(self) -> None:
        """Raise an error if one of the scenario's own events would put another value in the place of an input."""
        for number, event in enumerate(self._tables.event, 1):
            for key, _ in single_settings(event.set):
                if self._places_of_input(key) is not None:
                    problem = "This param is an input, which only the program may set. Remove it from the event."
                    raise ScenarioError(problem, key=f"event {number}: {dotted(*key)}")

    # What the program sets.

    def _all_places_of(self, key: str) -> Ints:
        """Return the places of an input's numbers, in the shape that the program gives them."""
        found = self._inputs[key]
        places: Ints = self._first_place[key] + np.arange(found.first.size).reshape(found.first.shape)
        return places if found.by_node else places[0, ...]

    def _places_of_input(self, key: list[str]) -> Ints | None:
        """Return the places that a key stands for, or None if it names no input."""
        for table in (key[0], _OTHER_TABLE.get(key[0], key[0])):
            if (own_key := dotted(table, *key[1:])) in self._inputs:
                return self._all_places_of(own_key)
        if len(key) != 4 or (key[0], key[2]) != ("node", "params"):
            return None
        # One node's share of an input under [nodes] can be set too, unless the node has its own param of that name.
        _, name, _, param = key
        shared_key = dotted("nodes", "params", param)
        if shared_key not in self._inputs:
            return None
        node = self._nodes.find(name, "node", dotted(*key))
        own_tables = (table for own, table in self._tables.node.items() if self._nodes.get(own) == node)
        if any(param in (table.params or ()) for table in own_tables):
            return None
        return self._all_places_of(shared_key)[node, ...]

    def changes_for(self, key: list[str], value: Any) -> list[tuple[Ints, Floats]] | None:
        """Return the places that a setting changes with their new values, or None if its key names no input."""
        if tuple(key) not in self._places_by_key:
            if dotted(*key) in self._with_a_history:
                raise ScenarioError("This input follows its `history`. Remove that to set it.", key=dotted(*key))
            self._places_by_key[tuple(key)] = self._places_of_input(key)
        places = self._places_by_key[tuple(key)]
        if places is None:
            return None
        with about(dotted(*key)):
            if not isinstance(value, float | np.ndarray):
                value = plain(value, tuple(key))
            if not (isinstance(value, dict) and key[0] in ("nodes", "plant")):
                return [(places.ravel(), _numbers(value, places.shape))]
            if has_only_shared(value):
                return [(own.ravel(), _numbers(value["shared"], own.shape)) for own in places[:, ...]]
            by_node = ((places[self._nodes.find(name, "node", None), ...], each) for name, each in value.items())
            return [(own.ravel(), _numbers(each, own.shape)) for own, each in by_node]

    def want(self, changes: list[tuple[Ints, Floats]]) -> None:
        """Note values that are to hold from the time at which the run next advances."""
        for places, values in changes:
            self._wanted[places] = values

    def pending(self) -> Ints:
        """Return the places whose wanted value is not in force. Raise an error if there is no room to store those."""
        places = np.flatnonzero(self._wanted != self._jump_values[:, 1])
        if len(places) > self._room_for_changes:
            limit = MAX_POINTS // POINTS_OF_A_JUMP
            raise ScenarioError(f"The inputs' numbers may change {limit:,} times in all. End the run, and start anew.")
        return places

    def begin_with_the_wanted(self) -> dict[str, Any]:
        """Make the wanted values those of t = 0, and return the settings that give them to the scenario."""
        self._first = self._wanted.copy()
        self._jump_values[:] = self._first[:, None]
        return {key: {"input": self._first[self._all_places_of(key)], OPEN: key} for key in self._inputs}

    # What the workers are told.

    def load(self, group: ScatterGather) -> None:
        """Give the present values to the workers, which have just been loaded with an epoch."""
        if not self._inputs:
            return
        problem = group.plan.problem
        # Each variant of the problem numbers its series for itself.
        first_points = np.concatenate([problem.inputs[key].points_in(problem.model.series) for key in self._inputs])
        self._points = first_points[:, None] + np.arange(POINTS_OF_A_JUMP)
        self._feed(np.arange(len(self._first)), group)

    def _feed(self, places: Ints, group: ScatterGather) -> None:
        group.feed(self._points[places].ravel(), self._jump_times[places].ravel(), self._jump_values[places].ravel())

    def put_in_force(self, places: Ints, time: float, group: ScatterGather) -> float:
        """Have some numbers jump to their wanted values at this time. Return the size of the largest new value."""
        values = self._wanted[places]
        self._jump_times[places] = time
        self._jump_values[places, 0] = self._jump_values[places, 1]
        self._jump_values[places, 1] = values
        self._changes.append(np.column_stack([np.full(len(places), time), places, values]))
        self._room_for_changes -= len(places)
        self._feed(places, group)
        return float(np.abs(values).max())

    # What is stored.

    def histories(self) -> dict[str, Any]:
        """Return the settings that close the inputs, by giving each the history of all its changes so far."""
        changes = np.concatenate([np.zeros((0, 3)), *self._changes])
        self._changes = [changes]
        first_places = np.array(list(self._first_place.values()))
        owner = first_places.searchsorted(changes[:, 1], "right") - 1
        by_owner = changes[np.argsort(owner, kind="stable")]
        ends = np.bincount(owner, minlength=len(first_places)).cumsum()
        settings = {}
        for key, rows in zip(self._inputs, np.split(by_owner, ends), strict=False):
            rows[:, 1] -= self._first_place[key]
            settings[key] = {"input": self._first[self._all_places_of(key)], "history": rows}
        return settings
