"""The plan of each epoch of a run. An epoch is a run of its own, of the agents that are present, with its own ledger.

The events divide a run into *planned* epochs, which are known beforehand. A revision of the gains divides one of those
further. So the epochs that a run really has are known only as it goes on, and each is described by its `Schedule`.

A *variant* is the problem under one of the sets of settings that the events give it, with every agent present.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ...analysis.revision import Revision
from ...numerics.arrays import LINE, LONG, Mask
from ...scenario.document.schema import EventTable
from ...scenario.errors import ScenarioError
from ...scenario.events.reading import Epoch, about_event
from ...scenario.limits import GIB, MAX_STEPS
from ...scenario.notes import Kind, Note
from .first_schedule import BYTES_PER_NUMBER, count_steps, default_cap, room_for_samples
from .plan import Plan
from .schedule import STEP_SLACK, Grid, Schedule

# Plans are kept for reuse while their records have no more numbers than this in all. Each plan counts as some numbers
# more than its record has, and the count of plans stays between two bounds.
_KEPT_NUMBERS = 5_000_000
_NUMBERS_BESIDES_THE_RECORD = 500
_FEWEST_KEPT_PLANS = 4
_MOST_KEPT_PLANS = 10_000
# The variants add their warnings to the run's until it has this many.
_MOST_NOTES = 200

# The next revision of the gains comes when the steps since the last event have grown by this factor.
_GROWTH = 1.4
# But it waits for at least this many steps, and for news to have had time to pass between neighbours this many times.
_FEWEST_STEPS_TO_A_REVISION = 64
_FEWEST_HOPS_TO_A_REVISION = 4

# Without a horizon, the time up to the last event gets as many samples as this many doublings of the time would.
_OCTAVES_BEFORE_THE_LAST_EVENT = 8


class Epochs:
    """The epochs that a run has had so far, from which the plan of any of them can be made."""

    def __init__(self, whole: Plan, lock_step: bool = True, survive: bool = False, blind: bool = False) -> None:
        """`whole` is the plan of the whole network and the whole run. Only a run in `lock_step` may change its step.

        Agents of a run that may `survive` can leave at any time, and nobody is there to revise their gains. Nor
        can a `blind` orchestrator revise them.
        """
        self.whole = whole
        self._timeline = whole.timeline
        self.step_may_change = lock_step and whole.automatic
        self._step_is_free = lock_step and whole.step_is_free
        self._revises = whole.algorithm.adaptive is not None and not (survive or blind)
        self.is_driven = bool(whole.run.driven) and whole.run.horizon is None  # whether a program says when it ends
        # This says whether there may be more than one epoch.
        self.several = self._timeline.changes or self._revises or survive or self.is_driven
        self.planned = whole.timeline.epochs
        self.changes = len(self._timeline.events)  # how many events there are, or losses and returns
        self.width = whole.layout.size  # the size of a stored sample, which has room for the record of any epoch
        self.schedules = [self._with_room_in_the_lines(whole.schedule, 0)]  # one for each epoch so far
        self.revisions: list[Revision] = []
        if not self.several:
            return

        affordable_plans = _KEPT_NUMBERS // (whole.layout.size + _NUMBERS_BESIDES_THE_RECORD)
        kept_plans = max(_FEWEST_KEPT_PLANS, min(_MOST_KEPT_PLANS, affordable_plans))
        self._variant_plan = lru_cache(kept_plans)(self._make_variant_plan)
        self._shared_plan = lru_cache(kept_plans)(self._make_shared_plan)
        self._first_epoch_of = {epoch.variant: epoch for epoch in self._timeline.variants()}
        if self._timeline.changes or survive or self.is_driven:
            for epoch in self._timeline.variants():
                self._widen_for(epoch)
        with whole.problem.scenario.blamed():
            if whole.problem.in_rounds:
                self.planned = self._planned_in_whole_rounds()
            self._check_steps_to_the_last_event()
            self._check_room_for_samples()
        self.restart()

    # Setting up.

    def _widen_for(self, epoch: Epoch) -> None:
        """Plan an epoch's variant, and raise `width` to what its record needs, whichever agents are present."""
        self._first_epoch_of.setdefault(epoch.variant, epoch)
        layout = self._variant_plan(epoch.variant).layout
        # Fewer agents never make a section longer, but they may widen the gap that aligns each long section.
        long_sections = sum(place.stop - place.start >= LONG for place in layout.sections.values())
        self.width = max(self.width, layout.size + LINE * long_sections)

    def _planned_in_whole_rounds(self) -> list[Epoch]:
        """Return the planned epochs with each start put off to the end of a round, and warn if any has moved.

        Of the epochs that then begin together, only the last is kept.
        """
        step = self.whole.schedule.step
        horizon = self.whole.schedule.horizon or math.inf
        by_round = {}
        for epoch in self.planned:
            rounds = math.ceil(epoch.start / step - STEP_SLACK)
            start = min(rounds * step, horizon)
            by_round[rounds] = epoch if start == epoch.start else replace(epoch, start=start)
        # Different rounds give the same start if they lie past the horizon.
        by_start = {epoch.start: epoch for epoch in by_round.values()}

        moved = [epoch for epoch in self.planned if abs(math.remainder(epoch.start, step)) > STEP_SLACK * step]
        if moved:
            warning = f"event {moved[0].event} falls within a round, and so takes effect when that ends"
            if len(moved) > 1:
                warning += f"; so do {len(moved) - 1:,} more"
            if Note(Kind.ROUNDED, warning) not in self.whole.notes:
                self.whole.notes.append(Note(Kind.ROUNDED, warning))
        return list(by_start.values())

    def _check_steps_to_the_last_event(self) -> None:
        """Raise if it takes more steps to reach the last event than any run may have."""
        last = self.planned[-1]
        with about_event(last.event, last.start):
            count_steps(self.whole.run.model_copy(update={"horizon": last.start}), self.whole.schedule.step, 1)

    def _check_room_for_samples(self) -> None:
        """Raise if there is no room for the two samples that each event takes."""
        room = room_for_samples(self.whole.on_disk)
        events = len(self.planned) - 1
        size = 2 * BYTES_PER_NUMBER * self.width * events
        if size > room:
            problem = (
                f"Each event takes two samples, which makes {size / GIB:,.1f} GiB, and the limit is {room // GIB} GiB."
            )
            raise ScenarioError(f"{problem} Use fewer events, or a smaller network.", key="event")

    # Completing a schedule.

    def _with_room_in_the_lines(self, schedule: Schedule, step: int) -> Schedule:
        """Return the schedule with delay lines only as long as the run needs by a step, if they can grow later.

        Only a run that may change its step freely can lengthen its delay lines as it goes.
        """
        may_have_links = self.whole.problem.links is not None or self._timeline.changes
        return schedule.with_room_in_the_lines(step) if self._step_is_free and may_have_links else schedule

    def _with_end(self, schedule: Schedule) -> Schedule:
        """Return the schedule ending at the next event, or else at the run's horizon or its cap on the steps."""
        run = self.whole.run
        following = schedule.events + 1
        events_ahead = following < len(self.planned)
        end = self.planned[following].start if events_ahead else self.whole.schedule.horizon
        cap = run.max_steps if run.horizon is None else None
        if self.is_driven:
            cap = cap or MAX_STEPS
        elif end is None and cap is None:
            # The default cap counts from the last event.
            cap = max(schedule.event_step + default_cap(schedule.step, self.whole.model.agents), schedule.since)
        return replace(schedule, events_ahead=events_ahead).ending_at(end, cap)

    def _with_next_revision(self, schedule: Schedule) -> Schedule:
        """Return the schedule with the step at which the gains are next revised, if this run revises them."""
        if not self._revises:
            return schedule
        since_the_event = schedule.first - schedule.event_step
        # The links of a variant's plan count in first steps, so their wait is converted to the present step.
        hop = self._variant_plan(self.planned[schedule.events].variant).links.longest_wait()
        for_the_links = _FEWEST_HOPS_TO_A_REVISION * hop * self.whole.schedule.step / schedule.step
        steps = max(_FEWEST_STEPS_TO_A_REVISION, for_the_links, (_GROWTH - 1) * since_the_event)
        return replace(schedule, revision_step=schedule.first + int(steps))

    # Going back.

    def restart(self) -> None:
        """Go back to t = 0, and forget every later epoch and every revision."""
        first = self.whole.schedule
        per_octave = first.samples.per_octave
        if per_octave and len(self.planned) > 1 and not self.is_driven:
            # Without a horizon, samples thin out only after the last event. Until then they are evenly spaced.
            steps_to_the_last_event = self.planned[-1].start / first.step
            every = max(1, math.ceil(steps_to_the_last_event / (_OCTAVES_BEFORE_THE_LAST_EVENT * per_octave)))
            first = replace(first, samples=Grid(every), spacing=every * first.step)
        self.resume([self._with_next_revision(self._with_room_in_the_lines(first, 0))], [])

    def restart_with(self, planned: Sequence[Epoch]) -> None:
        """Go back to t = 0 with these epochs, now that it is known which agents were lost and when."""
        self.planned = list(planned)
        self._first_epoch_of = {epoch.variant: epoch for epoch in reversed(planned)} | self._first_epoch_of
        self._timeline.changes = any(epoch.left for epoch in planned)
        self.changes = len(planned) - 1
        if not self.changes and planned[0] != self._undisturbed():
            self.changes = 1  # Some agents were lost before the first sample, and never came back.
        self.restart()

    def _undisturbed(self) -> Epoch:
        """Return the one epoch of a run in which nobody is lost."""
        return self._timeline.epoch_after_losing(np.zeros(self.whole.model.agents, bool), 0.0)

    def restart_undisturbed(self) -> None:
        """Go back to t = 0 with nobody lost. The spare stand-ins are then absent, since nothing needs them."""
        self.restart_with([self._undisturbed()])

    def resume(self, schedules: Sequence[Schedule], revisions: Sequence[Revision]) -> None:
        """Take over the epochs and the revisions that a run has had. The last epoch gets the present run's end."""
        self.schedules = [*schedules[:-1], self._with_end(schedules[-1])]
        self.revisions = list(revisions)
        if self.several:
            self._shared_plan.cache_clear()  # Those plans have the gains of the revisions that are replaced.

    # Going on.

    def change_step(self, step: int, wanted: float) -> Plan:
        """Give the latest epoch steps of at most the `wanted` length from the given `step` on, and return its plan.

        If the links have no room for steps of that length, raise and change nothing.
        """
        latest = self.schedules[-1]
        schedule = latest.with_length(step, wanted) if self._step_is_free else latest.subdivided(step, wanted)
        schedule = self._with_end(self._with_room_in_the_lines(schedule, step))
        plan = self._plan_for(schedule)
        self.schedules[-1] = schedule
        return plan

    def insert_event(self, event: EventTable) -> None:
        """Add an event that lies ahead, and end the latest epoch there. One that is not valid changes nothing."""
        self._timeline.insert(event, try_out=self._widen_for)
        self.changes += 1
        self.planned = self._timeline.epochs
        if self.whole.problem.in_rounds:
            self.planned = self._planned_in_whole_rounds()
        self.schedules[-1] = self._with_end(self.schedules[-1])

    def _begin(self, schedule: Schedule, wanted: float) -> None:
        """Add an epoch. Its step is chosen anew if it differs from the `wanted` length, or would miss the samples."""
        event_is_between_samples = (
            self._step_is_free and not schedule.revised and not schedule.on_the_grid(schedule.start)
        )
        # The present length may have served only to reach a sample.
        length_has_expired = 0 < schedule.until <= schedule.first
        if wanted != schedule.step or event_is_between_samples or length_has_expired:
            schedule = schedule.with_length(schedule.first, wanted)
        self.schedules.append(self._with_end(self._with_room_in_the_lines(schedule, schedule.first)))

    def begin_after_event(self) -> None:
        """Add the epoch that follows the next event.

        An event stirs up any motion again. So the epoch has the first gains, and a step no longer than the first step.
        """
        schedule = self.schedules[-1].following()
        schedule = replace(schedule, events=schedule.events + 1, event_step=schedule.first)
        if self.is_driven:
            # What the program has set may have made a new variant of one of the scenario's own events.
            self._widen_for(self.planned[schedule.events])
        grid = self.whole.schedule.samples
        was_the_last_event = schedule.events + 1 == len(self.planned) and not self.whole.run.driven
        if grid.per_octave and was_the_last_event:
            # From here on the samples thin out, as they do from t = 0 in a run with no events and no horizon.
            schedule = replace(schedule, samples=replace(grid, first=schedule.first), spacing=0.0, until=0)
        self._begin(self._with_next_revision(schedule), min(schedule.step, self.whole.schedule.step))

    def begin_after_revision(self, revision: Revision, last: bool) -> None:
        """Add the epoch that has the gains of a revision. If that is the `last`, none follows until the next event."""
        self.revisions.append(revision)
        schedule = replace(self.schedules[-1].following(), revisions=len(self.revisions))
        if not last:
            schedule = self._with_next_revision(schedule)
        self._begin(schedule, schedule.step)

    # The plans. An epoch's `number` counts all the epochs so far, and -1 is the latest.

    def epoch(self, number: int) -> Epoch:
        """Return the planned epoch that an epoch is, or is a part of."""
        return self.planned[self.schedules[number].events]

    def present(self, number: int) -> Mask:
        """Mark the agents of the whole network that are present in an epoch."""
        left = self.epoch(number).left
        return self._timeline.agents.present(left) if left else np.ones(self.whole.model.agents, bool)

    def plant_edges(self, number: int) -> Mask:
        """Mark the physical edges that are present in an epoch."""
        left = self.epoch(number).left
        if not self.whole.plant:
            return np.zeros(0, bool)
        return self._timeline.agents.with_physical_edges(left)[self.whole.model.agents :]

    def variant(self) -> Plan:
        """Return the plan that has the settings of the latest epoch, and every agent."""
        return self._variant_plan(self.epoch(-1).variant)

    def plan(self, number: int) -> Plan:
        """Return the plan of an epoch, which has its own agents, gains and schedule."""
        return self._plan_for(self.schedules[number])

    def _plan_for(self, schedule: Schedule) -> Plan:
        if not self.several:
            is_unchanged = schedule is self.whole.schedule or schedule == self.whole.schedule
            return self.whole if is_unchanged else self.whole.with_schedule(schedule)
        variant, left = self.planned[schedule.events].setting
        # An epoch that begins with an event has the first gains again.
        revision_number = schedule.revisions if schedule.revised else 0
        plan = self._shared_plan(variant, left, revision_number).with_schedule(schedule)
        plan.notes = self.whole.notes
        plan.timeline = self._timeline
        if schedule.revised and (adaptive := plan.algorithm.adaptive):
            return plan.with_algorithm(adaptive.after_motion(self.revisions[schedule.revisions - 1].motion))
        return plan

    def _make_shared_plan(self, variant: int, left: frozenset[int], revision_number: int) -> Plan:
        """Return the plan of a variant without the agents that have `left`, which epochs with other schedules share.

        It has the gains of a revision, whose number counts from 1. The number 0 stands for the first gains.
        """
        plan = self._variant_plan(variant)
        if revision_number and (adaptive := plan.algorithm.adaptive):
            plan = plan.with_algorithm(adaptive.with_scales(self.revisions[revision_number - 1].scales))
        return plan.only(self._timeline.agents.present(left), left) if left else plan

    def _make_variant_plan(self, variant: int) -> Plan:
        """Plan a variant with the whole run's first step, and add its warnings to the run's."""
        whole = self.whole
        epoch = self._first_epoch_of[variant]
        if variant == 0:
            return whole
        with whole.problem.scenario.blamed(), about_event(epoch.event, epoch.start):
            plan = Plan(self._timeline.variant(epoch), whole.on_disk, whole.schedule.step, whole.grid, whole.period)
            if plan.schedule.step != whole.schedule.step:
                raise ScenarioError(
                    "It changes how long a round that waits must last. Give a `step` that is long enough for all."
                )
        known_notes = whole.notes[:_MOST_NOTES]
        new_notes = [note for note in dict.fromkeys(plan.notes) if note not in known_notes]
        whole.notes += new_notes[: _MOST_NOTES - len(known_notes)]
        return plan
