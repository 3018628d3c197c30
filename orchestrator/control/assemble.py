"""Puts together the driver of each epoch of a lock-step run."""

from __future__ import annotations

from collections.abc import Callable

from ..verdict.epoch_state import EpochState
from ..verdict.stopping import StoppingTest, StopWhenSettled
from .automatic_step import AutomaticStep
from .driver import Driver, Judge
from .lockstep import LockStepClock, Pace
from .observers import Checkpointer, Checkpoints, Observer, ProgressReporter
from .scatter_gather import Groups, ScatterGather
from .step_controller import StepController


class LockStepDrivers:
    """The maker of a lock-step run's drivers. It is called for each epoch, once that has been loaded on the workers."""

    def __init__(
        self, checkpoints: Checkpoints | None = None, stopping: Callable[[EpochState], StoppingTest] = StopWhenSettled
    ) -> None:
        """`stopping` makes the stopping test of an epoch."""
        self._stopping = stopping
        self._checkpoints = checkpoints
        self._pace = Pace()

    def __call__(self, groups: Groups, group: ScatterGather, state: EpochState) -> Driver:
        epochs = groups.epochs
        clock = LockStepClock(groups, group, state, self._pace)
        steps = AutomaticStep(state, clock, epochs.whole) if epochs.whole.automatic else StepController()
        observers: list[Observer] = []
        if self._checkpoints:
            observers.append(Checkpointer(self._checkpoints, epochs, state, clock, steps))
        if report := groups.backend.options.progress:
            observers.append(ProgressReporter(report, state))
        return Driver(state, clock, Judge(steps, self._stopping(state)), observers)
