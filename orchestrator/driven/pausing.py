"""Pauses a run at the time that a program has asked for.

A step ends by forming the first signals of the next, and those depend on what the program is going to set. So the run
itself pauses one step short. The program is shown a trial of that last step, which is then undone, and which is taken
for good once the program has had its say. That makes the run the same, to the bit, as one that knew from the start all
that would be set.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..interrupts import Interrupts
from ..planning.schedule import STEP_SLACK, Schedule
from ..verdict.ending import Ending
from ..verdict.epoch_state import EpochState
from ..verdict.stopping import StoppingTest


@dataclass
class Pause:
    """The time up to which a program has asked the run to go. A signal among the `interrupts` brings it forward."""

    time: float
    interrupts: Interrupts

    def last_step(self, schedule: Schedule) -> tuple[int, float] | None:
        """Return the count and the length of the step that ends at this time, or None if that is in a later epoch."""
        if schedule.horizon is not None and self.time > schedule.horizon + STEP_SLACK * schedule.step:
            return None
        step, length = schedule.steps_to(min(self.time, schedule.horizon or self.time))
        return (step, length) if step <= schedule.end else None


class StopBeforeThePause(StoppingTest):
    """The test that pauses a run one step before the time of a `Pause`. It lets a run that has converged go on."""

    def __init__(self, state: EpochState, pause: Pause) -> None:
        super().__init__(state)
        self._pause = pause

    def next_look(self, step: int) -> int:
        schedule = self._state.schedule
        last = self._pause.last_step(schedule)
        return last[0] - 1 if last else schedule.end

    def verdict(self) -> Ending | None:
        state = self._state
        step = state.progress.step
        if ending := super().verdict():
            return ending
        if self._pause.interrupts.asked():
            self._pause.time = min(self._pause.time, state.schedule.time(step + 1))
        last = self._pause.last_step(state.schedule)
        return Ending("paused") if last and step == last[0] - 1 else None
