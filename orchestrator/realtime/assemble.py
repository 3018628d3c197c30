"""Puts together the driver of each epoch of a run that follows the wall clock, or a recording of one."""

from __future__ import annotations

from ..control.clock import Clock
from ..control.driver import Driver, Judge
from ..control.observers import Bookmarker, Checkpoints, Observer, ProgressReporter
from ..control.scatter_gather import Groups, ScatterGather
from ..control.step_controller import StepController
from ..results.history import History
from ..results.recording import Recorder, Recording
from ..verdict.epoch_state import EpochState
from ..verdict.stopping import StoppingTest, StopWhenCalmForAWhile
from .free_running import WallClock
from .replaying import RecordedClock

# Without a horizon, the residuals must stay within the tolerance for this many wall seconds.
_CALM_SECONDS = 0.5


class RealTimeDrivers:
    """The maker of such a run's drivers. It is called for each epoch, once that has been loaded on the workers.

    The step stays as it is in all these runs, since workers that do not wait for each other cannot go back.
    """

    def __init__(
        self, history: History, recorder: Recorder, replayed: Recording | None, bookmarks: Checkpoints | None
    ) -> None:
        self._bookmarks = bookmarks
        self._history = history
        self._recorder = recorder
        self._replayed = replayed

    def __call__(self, groups: Groups, group: ScatterGather, state: EpochState) -> Driver:
        options = groups.backend.options
        clock: Clock
        stopping = StoppingTest(state)
        if options.survive:
            # Imported late, since a run in one process needs no ZeroMQ.
            from .surviving import SurvivingClock

            clock = SurvivingClock(group, state, self._recorder, self._history)
        elif self._replayed:
            clock = RecordedClock(group, state, self._recorder, self._replayed)
        else:
            clock = WallClock(group, state, self._recorder)
            stopping = StopWhenCalmForAWhile(state, _CALM_SECONDS * (options.speed or 1.0))
        observers: list[Observer] = []
        if self._bookmarks:
            observers.append(Bookmarker(self._bookmarks, groups.epochs, state, clock))
        if options.progress:
            observers.append(ProgressReporter(options.progress, state))
        return Driver(state, clock, Judge(StepController(), stopping), observers)
