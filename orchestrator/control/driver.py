"""The one loop that takes an epoch from its start to its end.

It grants the workers a *window* of steps, keeps the samples that come back, and decides whether to go on. All that
differs from one kind of run to another is handed to it:

    the clock            how the steps get taken: in lock-step, by the wall clock, or as a recording says
    the step controller  whether the step stays as it is, or is chosen as the run goes on
    the stopping test    when the run has gone far enough
    the observers        what else is done between windows, such as writing a checkpoint

These parts share one `EpochState`. The step controller and the stopping test together make the `Judge`. Where a sweep
joins many runs in one model, each run has a `Judge`, and `batch/stepping.py` takes the place of this loop.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ..part import Opening
from ..results.checkpoint import Checkpoint
from ..verdict.blow_up import blow_up_limit
from ..verdict.ending import Ending
from ..verdict.epoch_state import EpochState
from ..verdict.stopping import StoppingTest
from .clock import Clock
from .observers import Observer
from .step_controller import StepController


class Judge:
    """The part of a driver that decides, between two windows, whether the steps so far stand and the epoch is over."""

    def __init__(self, steps: StepController, stopping: StoppingTest) -> None:
        self.steps = steps
        self.stopping = stopping

    def next_look(self, step: int) -> int:
        """Return the first step after `step` at which something is decided."""
        return self.steps.next_look(self.stopping.next_look(step))

    def decide(self) -> Ending | None:
        """Return why the epoch ends here, or None if it goes on. It may go on from an earlier step."""
        if not self.steps.accepts_the_steps():
            return self.steps.ending
        ending = self.stopping.verdict()
        if ending and not self.steps.accepts_the_end():
            return None
        self.steps.choose_the_next()
        return ending or self.steps.ending


class Driver:
    """The loop of one epoch. Call `start` or `restore`, and then `run`."""

    def __init__(self, state: EpochState, clock: Clock, judge: Judge, observers: Sequence[Observer]) -> None:
        self.state = state
        self.clock = clock
        self._judge = judge
        self._observers = observers

    def start(self, opening: Opening | None = None) -> Ending | None:
        """Take the epoch's first sample, and return any fault in it. `opening` is what the epoch before it left."""
        state = self.state
        progress = state.progress
        window = self.clock.start(opening)
        state.values = window.records[0]
        limit = blow_up_limit(state.plan, state.record(), after_an_event=opening is not None)
        progress.limit = max(progress.limit, float(limit))
        if state.plan.problem.links and not state.schedule.revised:
            progress.first_residual = state.judge().residual
        if window.ending:
            return window.ending
        self._judge.steps.start()
        return None

    def restore(self, checkpoint: Checkpoint) -> None:
        """Go on from a checkpoint, in the place of a start."""
        checkpoint = checkpoint.fitted_to(self.state.plan)
        self.clock.restore(checkpoint.record, checkpoint.links)
        self._judge.steps.restore(checkpoint)

    def run(self, interrupted: Callable[[], bool]) -> Ending:
        """Step until the epoch ends, and return why it did. `interrupted` says whether the user has asked to stop.

        After the ending "paused", this may be called again.
        """
        try:
            ending = self._step_to_the_end(interrupted)
            if ending.why == "paused":
                return ending
            for observer in self._observers:
                observer.at_the_end(ending)
            return self.clock.finish(ending)
        finally:
            self.clock.close()

    def _step_to_the_end(self, interrupted: Callable[[], bool]) -> Ending:
        judge = self._judge
        while not (ending := judge.decide()):
            if interrupted():
                return Ending("interrupted")
            for observer in self._observers:
                observer.before_a_window()
            until = judge.next_look(self.state.progress.step)
            window = self.clock.advance(until, judge.steps.wants_an_estimate(until))
            judge.stopping.see(window.marks, window.records)
            if window.ending and not judge.steps.recovers_from(window.ending):
                return window.ending
            for observer in self._observers:
                observer.after_a_window()
        return ending
