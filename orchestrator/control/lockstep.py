"""The clock of a lock-step run, in which every worker waits for all the others at the end of each window.

How long a window is depends on the wall clock, and that never touches the numbers: samples and decisions come at step
counts that the schedule fixes.
"""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import NO_FLOATS, Floats
from ...numerics.tableaux import TABLEAUX
from ...scenario.errors import ScenarioError
from ...transport.links.resampling import Past
from ..planning.plan import Plan
from ..verdict.ending import Ending
from ..verdict.epoch_state import EpochState
from .clock import Clock, Window
from .scatter_gather import Groups, ScatterGather

# A window should take about this long, so that a Ctrl-C is soon heeded, and bring back no more samples than this.
_WINDOW_SECONDS = 0.3
_WINDOW_BYTES = 16 << 20
# The number of steps in a window grows by at most this factor at a time.
_MOST_WINDOW_GROWTH = 4
# A window that was measured to take less than this counts as having taken this long.
_LEAST_SECONDS = 1e-6
# The first window is planned from these guesses.
_FIRST_WINDOW_SECONDS = 0.1
_SECONDS_PER_AGENT_STEP = 3e-8
_SECONDS_PER_EXCHANGE = 1e-3


@dataclass
class Pace:
    """How many steps a window should have, as the wall clock has shown. It outlasts an epoch."""

    steps: int = 0

    def learn(self, steps: int, seconds: float) -> None:
        """Take note of how long a window of so many steps took."""
        fitting = int(_WINDOW_SECONDS * steps / max(seconds, _LEAST_SECONDS))
        self.steps = max(1, min(fitting, _MOST_WINDOW_GROWTH * max(self.steps, steps)))


def first_window(group: ScatterGather) -> int:
    """Return the number of steps for the first window. It is 1 where the time of a step cannot be guessed."""
    model = group.plan.model
    several_workers = len(group.backend.workers) > 1
    if model.calls_python or (several_workers and group.plan.network.implicit):
        return 1
    seconds = _SECONDS_PER_AGENT_STEP * (model.agents + len(model.entry_value))
    if several_workers:
        seconds += _SECONDS_PER_EXCHANGE / max(group.lookahead, 1)
    return max(1, int(_FIRST_WINDOW_SECONDS / seconds))


def next_window(group: ScatterGather, plan: Plan, pace: Pace, step: int, until: int) -> tuple[int, list[int]]:
    """Return the step at which a window that begins at `step` ends, and the steps of the samples within that window.

    The window ends at `until` at the latest.
    """
    # Workers exchange their delayed messages every so many steps, and a window should not cut that short.
    stride = max(group.lookahead, 1)
    strides = (pace.steps + stride - 1) // stride
    last = min(until, step + strides * stride)
    most_marks = max(1, _WINDOW_BYTES // (8 * plan.layout.size))
    marks = plan.schedule.samples.within(step, last, most_marks)
    return (marks[-1] if len(marks) == most_marks else last), marks


class LockStepClock(Clock):
    def __init__(self, groups: Groups, group: ScatterGather, state: EpochState, pace: Pace) -> None:
        """`group` has the epoch loaded, and `groups` can load it again."""
        super().__init__(group, state)
        self._groups = groups
        self._pace = pace
        pace.steps = pace.steps or first_window(group)

    def _plan_window(self, until: int, estimate: bool) -> tuple[int, list[int]]:
        """Return the step at which the next window ends, and the steps at which to copy the record."""
        state = self._state
        schedule = state.schedule
        step = state.progress.step
        latest = until
        if schedule.ends_short and step < schedule.steps - 1:
            # A last step that is shorter than the others has a window of its own.
            latest = min(until, schedule.steps - 1)
        last, marks = next_window(self.group, state.plan, self._pace, step, latest)
        if estimate and last == until - 1:
            # An estimate may need two steps, and must not depend on where a window ends.
            marks += schedule.samples.within(last, until, 1)
            last = until
        if last == until and until not in marks[-1:]:
            # The judge needs the record at `until`, even if no sample is due there.
            marks.append(until)
        return last, marks

    def _prepare_short_step(self, length: float) -> None:
        """Make the delay lines deliver what is due at the stages of a step that is shorter than the others."""
        plan = self._state.plan
        if plan.links.remembered(plan.stages).any():
            record, self.before_short_step = self.group.save()
            past = Past(plan.links, self.before_short_step, TABLEAUX[plan.method].offsets)
            links = past.for_a_short_step(length / plan.schedule.step)
            self.group.restore(self._state.progress.step, record.copy(), links)

    def look_ahead(self, length: float) -> Floats | None:
        """Return the record after one more step of this length, or None if that step has a fault.

        The workers are then put back, as if the step had never been taken.
        """
        state = self._state
        step = state.progress.step
        if state.values is None:
            state.values = self.group.save()[0].copy()
        record = state.values
        links = self.saved_links()
        if length != state.schedule.step:
            self._prepare_short_step(length)
        report = self.group.advance(step + 1, [step + 1], length, state.progress.limit)
        self.group.restore(step, record, links)
        return None if report.fault else report.samples[0]

    def advance(self, until: int, estimate: bool) -> Window:
        began = time.perf_counter()
        state = self._state
        schedule = state.schedule
        progress = state.progress
        last, marks = self._plan_window(until, estimate)
        steps = last - progress.step
        length = schedule.step
        self.before_short_step = None
        if last == schedule.steps and schedule.ends_short:
            length = schedule.last_length
            self._prepare_short_step(length)
        report = self.group.advance(last, marks, length, progress.limit, estimate and last == until)
        self.seconds += report.seconds
        self._pace.learn(steps, report.seconds)
        progress.step = last
        self._log.step = last
        state.last_step = report.last_step
        self._log("debug", "window", steps=steps, seconds=time.perf_counter() - began)
        return self._keep(marks, report.samples, report.fault)

    def finish(self, ending: Ending) -> Ending:
        state = self._state
        if not ending.fault and not state.schedule.sampled(state.progress.step):
            # The epoch ends between two samples, and its last record must be a sample too.
            values = state.values
            if values is None:
                values = self.group.save()[0].copy()
            state.samples.append(np.array([state.elapsed]), values[None])
        return ending

    # What a step controller needs: see `StepChanger`.

    def saved_links(self) -> Floats:
        if not len(self._state.plan.links.lanes):
            return NO_FLOATS
        _, links = self.group.save()
        return links

    def change_step(self, step: int, wanted: float, record: Floats, links: Floats, going_back: bool) -> bool:
        earlier = self._state.plan
        try:
            plan = self._groups.epochs.change_step(step, wanted)
        except ScenarioError:
            return False
        lines_differ = plan.schedule.step != earlier.schedule.step or plan.links.cut_off != earlier.links.cut_off
        if len(earlier.links.lanes) and lines_differ:
            # The links bring their counts of packets with them, but the workers count frames and bytes from zero.
            self._earlier_traffic[2:] = self.traffic[2:]
            self.group = self._groups.load()
            past = Past(earlier.links, links, TABLEAUX[plan.method].offsets)
            resampled = past.for_steps_of(plan.schedule.step / earlier.schedule.step, plan.links)
            self.group.restore(step, record, resampled)
        else:
            self.group.retime(plan)
            if going_back:
                self.group.restore(step, record, links)
        self._state.plan = self.group.plan
        self._log.step = step
        self._log("debug", "step length", length=plan.schedule.step)
        return True
