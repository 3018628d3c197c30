"""Scatters one plan and the whole network's state over the workers, and gathers the state again.

Each worker holds only its own *part* of the plan, and a record of its own agents. The rest of the orchestrator deals
only in records of the whole network, and `ScatterGather` translates between the two. `Groups` makes a `ScatterGather`
for each epoch.
"""

from __future__ import annotations

import secrets
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...numerics.arrays import Floats, Ints, Mask
from ...scenario.errors import ScenarioError
from ...transport.links.model import Beats
from ..backends.base import Backend
from ..engine.faults import Fault
from ..part import Opening, Part
from ..planning.epochs import Epochs
from ..planning.parts import on_schedule, parts_of
from ..planning.plan import Plan
from ..worker.protocol import (
    Advance,
    Begin,
    Done,
    Feed,
    Keeping,
    Load,
    Recheck,
    Rechecked,
    Reload,
    Restore,
    Restored,
    Retime,
    Save,
    Saved,
    Stepped,
)

# The workers keep parts for later epochs while those have at most this many numbers in all. Each epoch's parts count
# as the numbers in their records and links, and the overhead besides.
_KEPT_NUMBERS = 5_000_000
_OVERHEAD_NUMBERS = 10_000
# The slot of parts that the workers need not keep.
_NOT_KEPT = -1
# A run of fewer steps than this leaves its agents in the scenario's order.
_STEPS_WORTH_RENUMBERING = 20
# A random tag of this many bits keeps out the frames of any other run or epoch.
_TAG_BITS = 62


@dataclass(frozen=True)
class Report:
    """The replies of all the workers to a request for steps, put together."""

    samples: Floats  # whole records, one for each step that was marked
    fault: Fault | None  # the earliest
    seconds: float  # that the slowest worker took
    last_step: Floats | None = None  # if asked for: the motion of each state, and the estimate of its error


def _renumbered(parts: list[tuple[Mask | None, Part]], place: Ints) -> list[tuple[Mask | None, Part]]:
    """Return the workers' parts with their agents in the order of `place`.

    Even a worker that hosts every agent then has a mask, since its record differs from the whole network's.
    """
    renumbered: list[tuple[Mask | None, Part]] = []
    for hosted, part in parts:
        if hosted is None:
            hosted = np.ones(len(place), bool)
        renumbered.append((hosted, part.renumbered(place[hosted])))
    return renumbered


class ScatterGather:
    """The workers, with one epoch's plan loaded on them, as if they were one simulator of the whole network."""

    def __init__(
        self, backend: Backend, plan: Plan, owner: Ints | None, slot: int = _NOT_KEPT, place: Ints | None = None
    ) -> None:
        """Cut the plan into parts, and load each worker with its own.

        `owner` gives the worker of each agent of the whole network, or is None if one worker hosts them all. With a
        `slot`, the workers keep their parts under that number for `reload`. With `place`, each worker holds its agents
        in the order of those numbers.
        """
        self.backend = backend
        self.plan = plan
        self.owner = owner
        # Each worker's packets, lost packets, frames and bytes.
        self.traffic = np.zeros((len(backend.workers), 4), np.int64)
        present = plan.problem.present
        if present is not None:
            owner = None if owner is None else owner[present]
            place = None if place is None else place[present]
        parts = parts_of(plan, owner, len(backend.workers), lock_step=backend.options.speed is None)
        if place is not None:
            parts = _renumbered(parts, place)
        _, first_part = parts[0]
        self._stepping = first_part.stepping
        self.lookahead = self._stepping.lookahead
        self._slot = slot
        # For each worker, the agents that it hosts, or None if its record is the whole network's as it stands.
        self._hosted = [hosted for hosted, _ in parts]
        self._tag = secrets.randbits(_TAG_BITS)
        backend.ask((self.load_of(worker, part) for worker, (_, part) in enumerate(parts)), Done)
        # For each worker, how its record fits into the whole network's, as `Layout.pieces` gives that.
        self._pieces = [[] if hosted is None else list(plan.layout.pieces(hosted, place)) for hosted in self._hosted]

    def load_of(self, worker: int, part: Part) -> Load:
        """Return the request that loads a worker with its part."""
        free_running = self.backend.options.speed is not None
        private = self._private_nodes(self._hosted[worker])
        return Load(self.backend.log.run, self._tag, worker, part, private, free_running, self._slot)

    def reload(self, plan: Plan) -> None:
        """Have the workers take up the parts that they kept, for another epoch with the same agents and settings."""
        self.plan = plan
        self.traffic[:] = 0
        request = Reload(self._slot, secrets.randbits(_TAG_BITS), on_schedule(self._stepping, plan.schedule))
        self.backend.ask([request] * len(self._hosted), Done)

    def retime(self, plan: Plan) -> None:
        """Give the workers the schedule of another plan, which has the same epoch and the same links."""
        self.plan = plan
        self.backend.ask([Retime(on_schedule(self._stepping, plan.schedule))] * len(self._hosted), Done)

    def feed(self, points: Ints, times: Floats, values: Floats) -> None:
        """Move some points of the series, in the plan and on the workers."""
        self.plan.model.series.move(points, times, values)
        self.backend.ask([Feed(points, times, values)] * len(self._hosted), Done)

    def _private_nodes(self, hosted: Mask | None) -> dict[str, int]:
        """Return the names of one worker's private nodes, with the worker's own number for each."""
        problem = self.plan.problem
        if hosted is None:
            return {problem.name(node): node for node in problem.private}
        return {problem.name(node): int(hosted[:node].sum()) for node in problem.private if hosted[node]}

    def keeping(self, worker: int) -> Keeping:
        """Return what a worker needs in order to keep results of its own."""
        problem = self.plan.problem
        schedule = self.plan.schedule
        hosted = self._hosted[worker]
        if hosted is None:
            hosted = np.ones(problem.model.agents, bool)
        return Keeping(
            workers=tuple(each.name for each in self.backend.workers),
            names=tuple(map(problem.name, np.flatnonzero(hosted).tolist())),
            epigraphs=problem.epigraphs.restrict(problem.model, hosted),
            steps=schedule.steps,
            length=schedule.step,
            last_length=schedule.last_length,
        )

    def agent(self, worker: int, own: int) -> int:
        """Return the plan's number for the agent that a worker numbers `own`. A negative number stands for no agent."""
        hosted = self._hosted[worker]
        if hosted is None or own < 0:
            return own
        return int(np.flatnonzero(hosted)[own])

    def merge(self, parts: list[Floats], size: int = 0) -> Floats:
        """Put the workers' own records, or stacks of records, together into those of the whole network.

        With a `size`, only the sections within the first `size` numbers of the whole record are given and returned.
        """
        if self._hosted[0] is None:
            return parts[0]
        whole = np.zeros((*parts[0].shape[:-1], size or self.plan.layout.size))
        if not whole.size:
            return whole
        for pieces, part in zip(self._pieces, parts, strict=True):
            for section, elements, place in pieces:
                if section.stop <= whole.shape[-1]:
                    whole[..., section][..., elements] = part[..., place]
        return whole

    def own(self, worker: int, whole: Floats) -> Floats:
        """Return a worker's share of a record of the whole network, or of a stack of such records."""
        if self._hosted[0] is None:
            return whole
        pieces = self._pieces[worker]
        size = max((place.stop for _, _, place in pieces), default=0)
        own = np.zeros((*whole.shape[:-1], size))
        for section, elements, place in pieces:
            own[..., place] = whole[..., section][..., elements]
        return own

    def _link_cells(self, hosted: Mask | None) -> Mask | slice:
        """Select, among all the numbers that the links hold, those of the channels that a worker receives."""
        if hosted is None:
            return slice(None)
        links = self.plan.links
        received = links.received(self.plan.network, hosted).ravel()
        return received.repeat(links.state_sizes(self.plan.stages).ravel())

    def take_in(self, worker: int, reply: Stepped) -> Fault | None:
        """Note the traffic in a worker's reply, and return any fault in it, with the plan's number for the agent."""
        self.traffic[worker] = reply.traffic
        return self.fault_in_the_plan(worker, reply.fault) if reply.fault else None

    def fault_in_the_plan(self, worker: int, fault: Fault) -> Fault:
        """Return a worker's fault with the plan's number for the agent, in the place of the worker's own number."""
        return replace(fault, agent=self.agent(worker, fault.agent))

    def _step(self, requests: Iterable[Begin | Advance]) -> Report:
        replies = self.backend.ask(requests, Stepped)
        faults = []
        for worker, reply in enumerate(replies):
            if fault := self.take_in(worker, reply):
                faults.append(fault)
        samples = self.merge([reply.samples for reply in replies])
        last_step = None
        if len(replies[0].last_step):
            last_step = self.merge([reply.last_step for reply in replies], self.plan.layout.states)
        return Report(samples, min(faults, default=None), max(reply.seconds for reply in replies), last_step)

    def _own_opening(self, worker: int, whole: Opening | None) -> Opening | None:
        if whole is None:
            return None
        cells = self._link_cells(self._hosted[worker])
        return Opening(self.own(worker, whole.record), whole.links[cells], whole.known[cells], whole.starting)

    def begin(self, opening: Opening | None = None) -> Report:
        """Have the workers form the epoch's first record, from what the epoch before left if there was one."""
        return self._step(Begin(self._own_opening(worker, opening)) for worker in range(len(self._hosted)))

    def advance(self, last: int, marks: list[int], length: float, limit: float, estimate: bool = False) -> Report:
        """Have the workers take steps of this `length` up to the step `last`, and copy their records at the `marks`.

        A state past `limit` has blown up. `estimate` asks for an estimate of the last step's error.
        """
        return self._step([Advance(last, tuple(marks), length, limit, estimate)] * len(self._hosted))

    def save(self) -> tuple[Floats, Floats]:
        """Return the present record, and what the links hold. Both are the same for any placement."""
        replies = self.backend.ask([Save()] * len(self._hosted), Saved)
        links = np.zeros(self.plan.links.state_sizes(self.plan.stages).sum())
        for hosted, reply in zip(self._hosted, replies, strict=True):
            links[self._link_cells(hosted)] = reply.links
        return self.merge([reply.record for reply in replies]), links

    def recheck(self, records: Floats) -> None:
        """Raise if the workers' functions do not give the values that these earlier records hold."""
        requests = (Recheck(self.own(worker, records)) for worker in range(len(self._hosted)))
        replies = enumerate(self.backend.ask(requests, Rechecked))
        changed = [self.agent(worker, reply.changed) for worker, reply in replies if reply.changed is not None]
        if changed:
            agent = self.plan.problem.describe(min(changed))
            raise ScenarioError(
                f"The functions of {agent} are not those that the run began with. Restore them, or start a new run."
            )

    def restore(self, step: int, record: Floats, links: Floats) -> None:
        """Put the workers at a step, with a record and the links' contents such as `save` gives."""
        requests = (
            Restore(step, self.own(worker, record), links[self._link_cells(hosted)])
            for worker, hosted in enumerate(self._hosted)
        )
        for worker, reply in enumerate(self.backend.ask(requests, Restored)):
            self.traffic[worker, :2] = reply.packets


def _has_the_first_links(plan: Plan) -> bool:
    """Whether the plan's links are still laid out as for the run's first step, or no link is modelled."""
    if not len(plan.links.lanes):
        return True
    return plan.schedule.step == plan.first_step and plan.links.beats == Beats() and not plan.links.cut_off


class Groups:
    """The loader of each epoch's parts on the workers. Parts that a later epoch will need again are kept there."""

    def __init__(self, backend: Backend, epochs: Epochs, owner: Ints | None) -> None:
        self.backend = backend
        self.epochs = epochs
        self._owner = owner
        # Both of these go by an epoch's `setting`, which is equal for epochs with the same agents and settings.
        self._uses = Counter(each.setting for each in epochs.planned)
        self._kept: dict[object, ScatterGather] = {}

    @cached_property
    def _place(self) -> Ints | None:
        """A faster order in which the workers can hold the agents, or None if they keep the scenario's order."""
        plan = self.epochs.whole
        # Only workers that do nothing but step may hold their agents in another order.
        if self.backend.options.speed or plan.problem.private or plan.model.calls_python or plan.plant:
            return None
        if plan.schedule.steps < _STEPS_WORTH_RENUMBERING or plan.network.implicit or plan.problem.varies:
            return None
        return plan.network.better_places()

    def load(self) -> ScatterGather:
        """Load the latest epoch on the workers."""
        plan = self.epochs.plan(-1)
        setting = self.epochs.epoch(-1).setting
        # Parts are kept only with the first gains and the first links.
        reusable = not plan.schedule.revised and _has_the_first_links(plan)
        if reusable and setting in self._kept:
            self._kept[setting].reload(plan)
            return self._kept[setting]
        size = plan.layout.size + int(plan.links.state_sizes(plan.stages).sum())
        there_is_room = (len(self._kept) + 1) * (size + _OVERHEAD_NUMBERS) <= _KEPT_NUMBERS
        keep = reusable and self._uses[setting] > 1 and there_is_room
        slot = len(self._kept) if keep else _NOT_KEPT
        group = ScatterGather(self.backend, plan, self._owner, slot, self._place)
        if keep:
            self._kept[setting] = group
        return group
