"""Reads the [[event]] tables into *epochs*, which are the stretches of time between events.

An epoch has its absent agents, and its *settings*: all the keys that events have set so far, with their latest values.
Epochs with equal settings share one *variant* of the problem, so that it need be built only once.
"""

from __future__ import annotations

import copy
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ..document.keys import split_key
from ..document.schema import Document, EventTable, dotted
from ..errors import ScenarioError, suggest
from ..families.family import Family
from ..names import Names
from .departures import Agents

MAX_EVENTS = 100_000
# Times that differ by no more than this share are the same, as 0.1 + 0.2 and 0.3 are. Messages show 12 digits.
_ROUNDING = 1e-11
# The plant of a family depends on the groups that are away. So they are listed among the settings, under this name,
# which is no key of a scenario.
AWAY = "(away)"

_GAINS = ("primal", "inequality", "equality")
# For each table: how many parts of a dotted key name the table, as the two of node.NAME do, and which of the table's
# keys an event may set.
_CHANGEABLE = {
    "nodes": (1, ("params", *_GAINS)),
    "algorithm": (1, ("params", *_GAINS)),
    "plant": (1, ("params",)),
    "node": (2, ("params", *_GAINS)),
    "edge": (2, ("params", "links", *_GAINS)),
    "coupling": (2, ("params", "terms", "links", *_GAINS)),
    "problem": (1, ("load", "capacity")),
}
# Of all the other tables, an event may set only [links].
_CHANGEABLE_AT_THE_TOP = (0, ("links",))


@dataclass(frozen=True)
class Epoch:
    """The time from one event to the next."""

    start: float
    event: int  # the number of the event that began it, counted from 1, or 0 if no event did
    variant: int  # the index of its settings, in `EventsSoFar.variants`
    # The agents that have left, without the edges that are absent only because of them. A plant's physical edges are
    # here too, with numbers that follow those of the agents.
    left: frozenset[int]
    away: frozenset[str]  # the family's groups that have left

    @property
    def setting(self) -> tuple[int, frozenset[int]]:
        """Return a value that is equal for epochs which have the same problem."""
        return self.variant, self.left


@contextmanager
def about_event(number: int, at: float) -> Iterator[None]:
    """Put an event's number and time before the key of any error raised inside. The number 0 means no event."""
    try:
        yield
    except ScenarioError as error:
        if number and not (error.key or "").startswith("event "):
            event = f"event {number} (t = {at:.12g})"
            error.key = f"{event}: {error.key}" if error.key else event
        raise


def _flattened(key: list[str], value: Any) -> Iterator[tuple[list[str], Any]]:
    """Yield the parts of the whole key, and the value, for each single setting in a value that may be a nested table.

    TOML makes nested tables of a dotted key that is not in quotes. A param's value may be a table too, and stays whole.
    """
    is_a_param = key[-2:-1] == ["params"] or key == ["problem", "load"]
    if is_a_param or not isinstance(value, dict):
        yield key, value
    else:
        for name, each in value.items():
            yield from _flattened([*key, name], each)


def single_settings(settings: Mapping[str, Any]) -> Iterator[tuple[list[str], Any]]:
    """Yield the parts of each key in the `set` of an event, with the key's new value."""
    for key, value in settings.items():
        yield from _flattened(split_key(key), value)


def _listed(names: list[str | int] | str | int) -> list[str]:
    """Return the value of `leave` or `join` as a list of names."""
    return list(map(str, names if isinstance(names, list) else [names]))


def named_in_events(tables: Document) -> frozenset[str]:
    """Return the names that leave in some event, and the names of the nodes that have a key set.

    Only a problem family needs to know these, so the result is empty for any other scenario. A run that a program
    drives cannot know what will be set, so only the names that leave count in it, and in the scenario that it saves.
    """
    if not tables.problem:
        return frozenset()
    names: set[str] = set()
    for number, event in enumerate(tables.event, 1):
        with about_event(number, event.at):
            keys = [key for key, _ in single_settings(event.set)]
        names.update(_listed(event.leave))
        if not tables.run.driven:
            names.update(key[1] for key in keys if key[0] == "node" and len(key) > 1)
    return frozenset(names)


class _EventReader:
    """The settings and the absences that hold after the events that have been read so far."""

    def __init__(
        self, tables: Document, agents: Agents, nodes: Names, family: Family | None, rule_params: Mapping[str, Any]
    ) -> None:
        self._tables = tables
        self._agents = agents
        self._nodes = nodes
        self._family = family
        self._rule_params = rule_params
        self._groups = family.groups if family else {}
        self._settings: dict[str, Any] = {}
        self._gone: set[str | int] = set()  # the groups and the agents that events have named and not brought back
        self._update_absences()

    def copy(self) -> _EventReader:
        """Return a reader that can go on from here without changing this one."""
        other = copy.copy(self)
        other._settings = dict(self._settings)
        other._gone = set(self._gone)
        return other

    def _update_absences(self) -> None:
        departure = self._agents.after(self._gone)
        self.left = departure.agents
        self.away = departure.groups

    def _known_params(self, table: str, name: str) -> list[str] | None:
        """Return the params that an event may set in a table such as [table.name], or None if a file holds them."""
        tables = self._tables
        if table == "algorithm":
            return list(self._rule_params)
        holders: list[Any]
        if table == "plant":
            holders = [tables.plant]
        elif table == "nodes":
            holders = [tables.nodes]
        elif table == "node":
            node = self._nodes.find(name, "node", None)
            holders = [tables.nodes, *(each for own, each in tables.node.items() if self._nodes.get(own) == node)]
        elif self._family and name in self._family.settable:
            return self._family.settable[name]
        elif name in tables.coupling:
            holders = [tables.coupling[name], tables.edge.get(name)]
        else:
            known = [*tables.coupling, *(self._family.settable if self._family else ())]
            raise ScenarioError(f"There is no coupling called {name!r}. {suggest(name, known)}")
        given = [holder.params or {} for holder in holders if holder]
        if any(isinstance(params, str) for params in given):
            return None
        return [param for params in given for param in params]

    def _check_param(self, key: list[str], depth: int) -> None:
        """Raise an error unless a key names one whole param that exists. Its first `depth` parts name the table."""
        known = self._known_params(key[0], key[depth - 1])
        if len(key) != depth + 2:
            raise ScenarioError("There is no such param to change. Set one param, as a whole.", key=dotted(*key))
        if known is not None and key[-1] not in known:
            raise ScenarioError(f"There is no such param to change. {suggest(key[-1], known)}", key=dotted(*key))

    def _set(self, key: list[str], value: Any) -> None:
        """Record a key's new value, or raise an error if an event may not set that key."""
        depth, allowed = _CHANGEABLE.get(key[0], _CHANGEABLE_AT_THE_TOP)
        if len(key) <= depth or key[depth] not in allowed:
            problem = (
                "An event cannot set this. During a run, only params, gains and the settings of links can be set, "
                "with keys such as nodes.params.NAME, node.NAME.params.NAME, coupling.NAME.params.NAME or links.delay."
            )
            raise ScenarioError(problem, key=dotted(*key))
        if key[depth] == "params":
            self._check_param(key, depth)
        # A coupling's keys may be written under [coupling] or under [edge], and the latest must count.
        if key[0] == "coupling" and key[depth] != "terms":
            key = ["edge", *key[1:]]
        self._settings[dotted(*key)] = value

    def _resolved(self, names: list[str | int] | str | int, key: str) -> dict[str | int, str]:
        """Map each group or agent in a `leave` or a `join` to the name that the user wrote for it.

        In the result, a group goes by its own name, and an agent by its number.
        """
        aliases = self._family.aliases if self._family else {}
        resolved: dict[str | int, str] = {}
        for written in _listed(names):
            name = aliases.get(written, written)
            resolved[name if name in self._groups else self._agents.number(name, key)] = written
        return resolved

    def read(self, event: EventTable) -> None:
        """Apply the next event, or raise an error if it cannot follow the earlier events."""
        # In a run that a program drives, an empty event makes a step end at the time when an input is set.
        if not (event.set or self._tables.run.driven) and event.leave == [] and event.join == []:
            raise ScenarioError("It does nothing. Give it `set`, `leave` or `join`.")
        for key, value in single_settings(event.set):
            self._set(key, value)
        present_before = self._agents.with_physical_edges(self.left)
        gone_before = set(self._gone)
        for leaving, name in self._resolved(event.leave, "leave").items():
            if leaving in gone_before:
                raise ScenarioError(f"{name!r} has left already. Remove it.", key="leave")
            self._gone.add(leaving)
        for joining, name in self._resolved(event.join, "join").items():
            members = list(self._agents.going_with([joining]).agents)
            if joining not in gone_before and joining not in self.away and present_before[members].all():
                raise ScenarioError(
                    f"{name!r} is present, so it cannot join. An agent that is absent at first leaves at 0.", key="join"
                )
            self._gone.discard(joining)
        self._update_absences()
        self._agents.check_a_node_remains(self._agents.present(self.left))

    def settings(self) -> dict[str, Any]:
        """Return the keys that events have set, together with those that follow from the absence of any groups."""
        from_absences = self._family.without(self.away) if self._family and self.away else {}
        if self._family and self._family.plant and self.away:
            from_absences[AWAY] = sorted(self.away)
        return self._settings | from_absences


def _without_rounding(at: float, previous: float, horizon: float | None) -> float:
    """Return an event's time, moved to the horizon or to the previous event if only rounding puts it beyond them."""
    if horizon is not None and horizon < at <= horizon * (1 + _ROUNDING):
        return float(horizon)
    return previous if previous * (1 - _ROUNDING) <= at < previous else at


def _as_text(settings: dict[str, Any]) -> str:
    """Return text that is equal for equal settings. An array or a function counts as equal only to itself."""
    return json.dumps(settings, sort_keys=True, default=id)


class EventsSoFar:
    """The epochs that some events make. This never changes: `after` gives the epochs that further events make.

    Attributes:
        epochs: The epochs in order of time. Events at the same time begin a single epoch.
        count: How many events have been read.
        variants: The settings of each variant. Variant 0 has none. All that `after` returns share this list.
    """

    def __init__(
        self, tables: Document, agents: Agents, nodes: Names, family: Family | None, rule_params: Mapping[str, Any]
    ) -> None:
        """Begin with no events. `rule_params` are the params of the scenario's rule, if it has one."""
        self._reader = _EventReader(tables, agents, nodes, family, rule_params)
        # A program may have ended its run before all the scenario's events had come.
        self._horizon = None if tables.run.driven else tables.run.horizon
        self.epochs = [Epoch(0.0, 0, 0, self._reader.left, self._reader.away)]
        self.count = 0
        self.variants: list[dict[str, Any]] = [{}]
        self._variant_of_text = {_as_text({}): 0}

    def after(self, events: Sequence[EventTable]) -> EventsSoFar:
        """Return the epochs that there are once these events have followed, or raise an error about one of them."""
        if (count := self.count + len(events)) > MAX_EVENTS:
            raise ScenarioError(f"There are {count:,} events, and the limit is {MAX_EVENTS:,}.", key="event")
        later = copy.copy(self)
        later._reader = self._reader.copy()
        later.epochs = list(self.epochs)
        for event in events:
            later._read(event)
        return later

    def _read(self, event: EventTable) -> None:
        reader = self._reader
        horizon = self._horizon
        self.count += 1
        previous = self.epochs[-1].start
        at = _without_rounding(float(event.at), previous, horizon)
        with about_event(self.count, at):
            if at < previous:
                raise ScenarioError(
                    f"It is out of order: event {self.count - 1} is at t = {previous:.12g}. Sort the events."
                )
            if horizon is not None and at > horizon:
                raise ScenarioError(f"It is past the horizon, t = {horizon:.12g}. Remove it, or raise the horizon.")
            reader.read(event)
        if at == previous:
            self.epochs.pop()  # The previous epoch would last no time.
        self.epochs.append(Epoch(at, self.count, self.variant_of(reader.settings()), reader.left, reader.away))

    def variant_of(self, settings: dict[str, Any]) -> int:
        """Return the number of the variant that has these settings, and add that variant if it is new."""
        text = _as_text(settings)
        if text not in self._variant_of_text:
            self._variant_of_text[text] = len(self.variants)
            self.variants.append(settings)
        return self._variant_of_text[text]
