"""What a driver needs of its *clock*, which has the workers take their steps and keeps the samples that they send."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...numerics.arrays import Floats
from ..engine.faults import Fault
from ..part import Opening
from ..verdict.ending import Ending
from ..verdict.epoch_state import EpochState
from .scatter_gather import ScatterGather


@dataclass(frozen=True)
class Window:
    """The result of one *window*: a series of steps that the workers take without a word from the orchestrator."""

    marks: list[int]  # the steps at which the workers copied their records
    records: Floats  # of the whole network, one for each mark
    ending: Ending | None = None  # if the clock cannot go on


class Clock(ABC):
    """The part of a driver that has the workers step. Each kind of run has its own subclass."""

    # What each link between workers saw, once a run that follows the wall clock has ended.
    measured: dict[str, Any] | None = None
    # What the links held before the epoch's last step, if that was shorter than the others.
    before_short_step: Floats | None = None

    def __init__(self, group: ScatterGather, state: EpochState) -> None:
        self.group = group
        self.seconds = 0.0  # the wall time that the steps have taken
        self._state = state
        self._options = group.backend.options
        self._log = group.backend.log
        progress = state.progress
        self._earlier_traffic = np.array([progress.packets, progress.lost, progress.frames, progress.bytes])

    @property
    def traffic(self) -> list[int]:
        """The packets, the lost packets, the frames and the bytes of the whole run so far."""
        counts: list[int] = (self._earlier_traffic + self.group.traffic.sum(axis=0)).tolist()
        return counts

    def start(self, opening: Opening | None) -> Window:
        """Have the workers form the epoch's first record. `opening` is what the epoch before left, if there was one."""
        report = self.group.begin(opening)
        return self._keep([self._state.schedule.first], report.samples, report.fault)

    def restore(self, record: Floats, links: Floats) -> None:
        """Put the workers at the present step, with this record and with these numbers in their links."""
        state = self._state
        state.values = record[: state.plan.layout.size]
        self._log.step = state.progress.step
        self.group.restore(state.progress.step, state.values, links)

    @abstractmethod
    def advance(self, until: int, estimate: bool) -> Window:
        """Take some steps, up to the step `until` at most. With `estimate`, the error of that step is estimated."""

    @abstractmethod
    def finish(self, ending: Ending) -> Ending:
        """Bring the workers to a halt, and see to the last sample. Return the ending, which that may have changed."""

    def catch_up(self) -> None:  # noqa: B027
        """Bring the epoch's samples up to date, if this clock does not do that after every window."""

    def close(self) -> None:  # noqa: B027
        """Free what the clock holds, however the epoch ended."""

    def _keep(self, marks: list[int], records: Floats, fault: Fault | None = None) -> Window:
        """Store the samples that are due and sound, and return the window.

        The `records` are those of the steps `marks`. If the last is of the present step, the state is given it too.
        """
        state = self._state
        schedule = state.schedule
        count = len(marks)
        # Only the last mark can be off the grid of samples.
        if marks and not schedule.sampled(marks[-1]):
            count -= 1
        if fault:
            count = _sound_samples(marks[:count], records, fault, state.plan.stages)
        if count:
            state.samples.append(schedule.elapsed_at(marks[:count]), records[:count])
        state.values = records[-1] if marks and marks[-1] == state.progress.step else None
        return Window(marks, records, Ending("fault", fault) if fault else None)


def _sound_samples(marks: list[int], records: Floats, fault: Fault, stages: int) -> int:
    """Return how many of the records at these steps were complete, and finite, before a fault."""
    # A loop that does not settle leaves its own stage unfinished.
    last_tick = fault.tick - 1 if fault.kind == "unsettled" else fault.tick
    count = sum(step * stages <= last_tick for step in marks)
    if count and not np.isfinite(records[count - 1]).all():
        count -= 1
    return count
