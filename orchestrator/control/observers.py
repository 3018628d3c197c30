"""The *observers* of a driver. They do something between windows, and never change the course of the run."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

from ...numerics.arrays import NO_FLOATS, NO_INTS
from ..planning.epochs import Epochs
from ..results.checkpoint import Checkpoint, Course, RollbackPoint
from ..verdict.ending import Ending
from ..verdict.epoch_state import EpochState
from .clock import Clock
from .step_controller import StepController

# Checkpoints are spaced so that they take no more than this share of the time.
_CHECKPOINT_SHARE = 0.03


class Observer:
    """An observer that does nothing. A subclass overrides the methods that it needs."""

    def before_a_window(self) -> None:
        """Act when all has been decided about the steps so far, and more are to follow."""

    def after_a_window(self) -> None:
        """Act when the workers have taken some steps, which are still to be judged."""

    def at_the_end(self, ending: Ending) -> None:
        """Act when no more steps follow in this epoch."""


class ProgressReporter(Observer):
    """An observer that tells the user's function the time reached. That time never goes back, even if the run does."""

    def __init__(self, report: Callable[[float, float | None], None], state: EpochState) -> None:
        self._report = report
        self._state = state
        self._shown = 0.0

    def after_a_window(self) -> None:
        state = self._state
        self._shown = max(self._shown, state.schedule.time(state.progress.step))
        self._report(self._shown, state.plan.run.horizon)


class Checkpoints:
    """The keeper of one run's checkpoints, which stores them and knows when the next is due."""

    def __init__(self, store: Callable[[Checkpoint], None], interval: float) -> None:
        """`interval` is the least time between two checkpoints, in wall seconds."""
        self._store = store
        self._interval = interval
        self._due: float | None = None
        self.seconds = 0.0  # the wall time that the checkpoints have taken

    def is_due(self) -> bool:
        if self._due is None:
            self._due = time.monotonic() + self._interval
        return time.monotonic() >= self._due

    def take(self, make: Callable[[], Checkpoint]) -> None:
        """Make a checkpoint with the function `make`, store it, and set the time at which the next is due."""
        began = time.monotonic()
        self._store(make())
        took = time.monotonic() - began
        self.seconds += took
        self._due = time.monotonic() + max(self._interval, took / _CHECKPOINT_SHARE)


class Checkpointer(Observer):
    """An observer that takes a checkpoint from time to time, and one from which a run that has ended can be resumed."""

    def __init__(
        self, checkpoints: Checkpoints, epochs: Epochs, state: EpochState, clock: Clock, steps: StepController
    ) -> None:
        self._checkpoints = checkpoints
        self._epochs = epochs
        self._state = state
        self._clock = clock
        self._steps = steps

    def before_a_window(self) -> None:
        schedule = self._state.schedule
        step = self._state.progress.step
        # A run that is given a later horizon must go on from a whole step.
        before_a_short_end = schedule.ends_short and step == schedule.steps - 1 and not schedule.closing
        if (self._checkpoints.is_due() and step) or before_a_short_end:
            self._checkpoints.take(self._checkpoint)

    def at_the_end(self, ending: Ending) -> None:
        schedule = self._state.schedule
        can_go_on = self._state.progress.step < schedule.end or not (schedule.ends_short or schedule.closing)
        if can_go_on and not ending.fault:
            self._checkpoints.take(self._checkpoint)

    def _checkpoint(self) -> Checkpoint:
        return checkpoint_of(self._epochs, self._state, self._clock, self._steps.rollback)


class Bookmarker(Observer):
    """An observer that lets others read the samples so far of a run that follows the wall clock."""

    def __init__(self, checkpoints: Checkpoints, epochs: Epochs, state: EpochState, clock: Clock) -> None:
        self._checkpoints = checkpoints
        self._epochs = epochs
        self._state = state
        self._clock = clock

    def after_a_window(self) -> None:
        if self._checkpoints.is_due():
            self._checkpoints.take(self._bookmark)

    def _bookmark(self) -> Checkpoint:
        self._clock.catch_up()
        group = self._clock.group
        _, record = self._state.samples.last()
        owner = group.owner if group.backend.options.survive else None
        course = Course.of(self._epochs)
        return Checkpoint(self._state.progress, course, record, NO_FLOATS, NO_INTS, is_bookmark=True, owner=owner)


def checkpoint_of(epochs: Epochs, state: EpochState, clock: Clock, rollback: RollbackPoint | None) -> Checkpoint:
    """Return the checkpoint of a run at its present step. `rollback` is that of its step controller."""
    plan = state.plan
    record, links = clock.group.save()
    # The links' own contents have their counts of packets.
    _, _, frames, sent_bytes = clock.traffic
    progress = replace(state.progress, frames=frames, bytes=sent_bytes)
    if rollback and rollback.progress.step == progress.step:
        rollback = None  # The checkpoint itself serves as the rollback point.
    sizes = plan.links.state_sizes(plan.stages)
    return Checkpoint(progress, Course.of(epochs), record, links, sizes, rollback)
