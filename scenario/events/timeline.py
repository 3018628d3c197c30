"""Gives the problem of each epoch of a run.

The scenario's own problem has every agent that is ever present. An epoch's problem comes from it in two steps:
`Timeline.variant` builds it again with the epoch's settings, and `only` then keeps the agents that are present.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Collection, Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...agents.plant.model import Plant
from ...agents.problem.expansion import Expansion
from ...numerics.arrays import Mask, distinct, renumber
from ..building.goal import Goal, Joined
from ..building.problem import Problem, build_variant
from ..document.scenario import Scenario
from ..document.schema import EventTable
from ..errors import ScenarioError
from ..notes import Kind, Note
from ..readers.graphs.topology import component_labels
from .departures import Agents
from .reading import AWAY, Epoch, EventsSoFar, about_event

# Variants are kept while they have no more numbers than this in all. The others are built again when they are needed.
_KEPT_NUMBERS = 20_000_000
# To estimate that, a problem counts as this many numbers, plus so many for each column, entry and slope, plus its data.
_NUMBERS_OF_ANY_PROBLEM = 3000
_NUMBERS_PER_ELEMENT = 20
# A constraint that is met with equality may come out broken by this much.
_ROUNDING = 1e-12


def _fixed_form(problem: Problem) -> dict[str, list[Any]]:
    """Return the arrays that no event may change, each list under the words that name it in a message."""
    model = problem.model
    links = problem.links
    at_nodes = model.at_nodes
    at_edges = model.at_edges
    plant_teams = problem.plant.node_teams if problem.plant else ()
    return {
        "the variables": [model.node_dim, model.edge_dim],
        "the constraints": [at_nodes.holder, at_nodes.cones.kind, at_edges.holder, at_edges.cones.kind],
        "which nodes an edge hears": [model.lane_node, model.lane_row],
        **problem.algorithm.fixed_form(),
        "the plant's states": [[(each.size, each.per_end) for team in plant_teams for each in team.rule.body.outputs]],
        "which links carry waves": [np.flatnonzero(links.waves) if links else []],
    }


def _check_same_form(before: Problem, after: Problem) -> None:
    """Raise an error if an event has changed more than the numbers of a problem."""
    for (what, old), new in zip(_fixed_form(before).items(), _fixed_form(after).values(), strict=True):
        if not all(map(np.array_equal, old, new)):
            raise ScenarioError(f"It changes {what}, and an event may change only numbers. Agents can leave and join.")


def _numbers_in(problem: Problem) -> int:
    """Estimate the memory that a problem takes, as a count of numbers."""
    model = problem.model
    data = sum(batch.params.size + batch.data.size for batch in (*model.costs, *model.constraints))
    elements = len(model.column_node) + len(model.entry_value) + len(model.slope_column)
    data += 2 * len(model.series.times)
    return _NUMBERS_OF_ANY_PROBLEM + data + _NUMBERS_PER_ELEMENT * elements


def _goal_among(problem: Problem, present: Mask) -> Goal:
    """Return what the agents that are present are judged against."""
    whole = problem.model
    if problem.goal.kind != "whole":
        return problem.goal.of_columns(present[: whole.nodes].repeat(problem.epigraphs.own_dim))
    absent_nodes = frozenset(np.flatnonzero(~present[: whole.nodes]).tolist())
    with_all_edges = present.copy()
    with_all_edges[whole.nodes :] |= problem.whole_agents.present(absent_nodes)[whole.nodes :]
    if (with_all_edges == present).all():
        return problem.goal
    known = problem.goal.joined_without
    if absent_nodes not in known:
        known[absent_nodes] = Joined(whole.only(with_all_edges), problem.epigraphs.only(whole, with_all_edges))
    return replace(problem.goal, joined=known[absent_nodes])


def _plant_among(problem: Problem, nodes: Mask, left: Collection[int]) -> tuple[Plant | None, Mask | None]:
    """Return the plant of some nodes without the physical edges that have `left`, and mark the edges that remain."""
    if not problem.plant:
        return None, None
    agents = problem.model.agents
    edges = problem.plant.edges_between(nodes)
    edges[[each - agents for each in left if each >= agents]] = False
    return problem.plant.only(nodes, edges), edges


def only(problem: Problem, present: Mask, left: Collection[int] = ()) -> Problem:
    """Return the problem of the agents that are present. Its names, edges and links stay those of the whole.

    `left` is as in `Epoch`, and says which physical edges have left.
    """
    whole = problem.model
    epigraphs = problem.epigraphs.only(whole, present)
    shapes = problem.shapes.only(whole, present)
    private = renumber(present[: whole.nodes])[problem.private]  # -1 for a private node that is absent
    plant, plant_edges = _plant_among(problem, present[: whole.nodes], left)
    return replace(
        problem,
        plant=plant,
        plant_edges=plant_edges,
        algorithm=problem.algorithm.only(present, epigraphs, shapes),
        epigraphs=epigraphs,
        private=private[private >= 0].tolist(),
        shapes=shapes,
        goal=_goal_among(problem, present),
        present=np.flatnonzero(present),
    )


def _holds_without_nodes(problem: Problem, edge: int) -> bool:
    """Whether the inequalities of a kinked coupling hold when all its terms are zero."""
    model = problem.model
    expansion = Expansion(model)
    with np.errstate(all="ignore"):
        point = problem.epigraphs.tight(expansion, np.zeros(len(model.column_node)))
        excess = expansion.cones.excess(point.value)[expansion.equalities : expansion.first_local]
    is_users_own = (model.holder("coupling") == edge) & (problem.epigraphs.coupling < 0)
    return bool((excess[is_users_own] <= _ROUNDING).all())


class Timeline:
    """The epochs of a run, and the problem of each. Making a timeline refuses any event that cannot be carried out.

    Attributes:
        whole: The scenario's own problem, before any event and with every agent.
        epochs: The epochs that the scenario's events make, in order of time.
        changes: Whether the run has events.
        events: The scenario's events, together with any that `insert` has put among them.
    """

    def __init__(self, problem: Problem) -> None:
        tables = problem.tables
        self.whole = problem
        self.epochs = [Epoch(0.0, 0, 0, frozenset(), frozenset())]
        self.events = list(tables.event)
        self.changes = bool(self.events)
        self._kept_variants = {0: problem}
        self._numbers_to_spare = _KEPT_NUMBERS
        if not self.changes:
            return
        with problem.scenario.blamed():
            self.epochs = self._past.after(self.events).epochs
        if tables.run.driven and tables.run.horizon:
            # The program ended its run before these events could take effect.
            self.epochs = [epoch for epoch in self.epochs if epoch.start < tables.run.horizon]
            self.events = self.events[: self.epochs[-1].event]
            self.changes = bool(self.events)
        if tables.network.directed:
            self._note_one_way_parts()
        if problem.epigraphs.present:
            self._check_kinked_couplings()

    @cached_property
    def _past(self) -> EventsSoFar:
        """The events up to the latest that was inserted, which need never be read again. At first there are none."""
        whole = self.whole
        return EventsSoFar(whole.tables, self.agents, whole.nodes, whole.family, whole.algorithm.params or {})

    def insert(self, event: EventTable, try_out: Callable[[Epoch], object]) -> None:
        """Put in an event that the scenario does not have. It may not come before any that was inserted earlier.

        `try_out` is called with the epoch that the event begins. If that raises an error, nothing is changed.
        """
        place = bisect_right(self.events, event.at, key=lambda each: each.at)
        with self.whole.scenario.blamed():
            past = self._past.after([*self.events[self._past.count : place], event])
            epochs = past.after(self.events[place:]).epochs
        try_out(past.epochs[-1])
        self._past = past
        self.epochs = epochs
        self.events.insert(place, event)
        self.changes = True

    @cached_property
    def _without_events(self) -> Scenario:
        return self.whole.scenario.set({"event": None})

    @property
    def agents(self) -> Agents:
        return self.whole.whole_agents

    def epoch_after_losing(self, lost: Mask, start: float) -> Epoch:
        """Return the epoch that an event would begin at this time, if the marked agents left in it."""
        departure = self.agents.after_losing(lost)
        family = self.whole.family
        settings = family.without(departure.groups) if family and departure.groups else {}
        return Epoch(start, 0, self._past.variant_of(settings), departure.agents, departure.groups)

    def _first_epochs(self, key: Callable[[Epoch], Hashable]) -> list[Epoch]:
        """Return the earliest epoch for each value of a key. The values that occur latest come first."""
        return list({key(epoch): epoch for epoch in reversed(self.epochs)}.values())

    def _check_kinked_couplings(self) -> None:
        """Raise an error if an event takes away a kinked coupling that still matters."""
        for epoch in self._first_epochs(lambda each: each.setting):
            if reason := self.why_not_held(epoch):
                with self.whole.scenario.blamed(), about_event(epoch.event, epoch.start):
                    raise ScenarioError(f"{reason} Let the coupling leave too.", key="leave")

    def why_not_held(self, epoch: Epoch) -> str:
        """Return why an epoch cannot do without a kinked coupling that it has lost, or "" if there is no such coupling.

        A kinked coupling goes with the last node that holds its private variables. That is harmless only if none of
        its nodes remains, and its constraint holds without them.
        """
        present = self.agents.present(epoch.left)
        kinked = distinct(self.agents.presence.kinks.agent)
        absent = set(kinked[~present[kinked]].tolist())
        for edge in absent - epoch.left:
            name = self.whole.agents[edge]
            if present[self.agents.members_of(edge)].any():
                return (
                    f"The coupling {name!r} has only private nodes left, which cannot hold the variables of its kink."
                )
            if not _holds_without_nodes(self.variant(epoch), edge):
                return f"The coupling {name!r} has no node left, and its constraint does not hold at w = 0."
        return ""

    def _note_one_way_parts(self) -> None:
        """Warn, once, if an event leaves a directed graph with an edge between two of its strong components.

        What a rule sends along such an edge can never come back, so the part that sends it is drained.
        """
        topology = self.whole.topology
        for epoch in self._first_epochs(lambda each: each.left):
            edge_is_present = self.agents.present(epoch.left)[self.whole.model.nodes :][: len(topology.source)]
            source = topology.source[edge_is_present]
            sink = topology.sink[edge_is_present]
            part = component_labels(replace(topology, source=source, sink=sink), directed=True)
            if (part[source] != part[sink]).any():
                cut = f"after event {epoch.event}, at t = {epoch.start:g}, the directed graph is not strongly connected"
                self.whole.notes.append(Note(Kind.MODELLING, f"{cut}, and a rule may not converge while that lasts"))
                return

    def variants(self) -> list[Epoch]:
        """Return the first epoch of each variant, in order of time."""
        return sorted(self._first_epochs(lambda each: each.variant), key=lambda each: each.start)

    def variant(self, epoch: Epoch) -> Problem:
        """Return the problem that has an epoch's settings, and still has every agent."""
        if epoch.variant in self._kept_variants:
            return self._kept_variants[epoch.variant]
        with self.whole.scenario.blamed(), about_event(epoch.event, epoch.start):
            settings = dict(self._past.variants[epoch.variant])
            away = frozenset(settings.pop(AWAY, ()))
            problem = build_variant(self._without_events.set(settings), self.whole, away)
            _check_same_form(self.whole, problem)
        self._numbers_to_spare -= _numbers_in(problem)
        if self._numbers_to_spare > 0:
            self._kept_variants[epoch.variant] = problem
        return problem
