"""Runs one epoch after another, on workers that have been started. Each epoch has a driver of its own."""

from __future__ import annotations

from collections.abc import Callable

from ...agents.record import Record
from ...numerics.arrays import Floats
from ...numerics.tableaux import TABLEAUX
from ...transport.links.resampling import Past
from ..part import Opening
from ..planning.plan import Plan
from ..results.checkpoint import Checkpoint
from ..results.history import History
from ..results.progress import Progress
from ..verdict.ending import Ending
from ..verdict.epoch_state import EpochState
from .driver import Driver
from .handover import Handover
from .revising import revise_gains
from .scatter_gather import Groups, ScatterGather

# Makes the driver of an epoch, which has been loaded on the workers.
MakeDriver = Callable[[Groups, ScatterGather, EpochState], Driver]


class EpochLoop:
    """The loop over the epochs of one run. Call `begin`, and then `run`."""

    def __init__(self, groups: Groups, history: History, progress: Progress, make_driver: MakeDriver) -> None:
        """Load the workers for the epoch that the run has reached."""
        self._groups = groups
        self._history = history
        self._epochs = history.epochs
        self._progress = progress
        self._make_driver = make_driver
        self.seconds = 0.0  # the wall time that the steps have taken
        self.driver = self._load_epoch()

    def _load_epoch(self) -> Driver:
        group = self._groups.load()
        samples = self._history.of(self._progress.epoch, group.plan.layout.size)
        return self._make_driver(self._groups, group, EpochState(group.plan, self._progress, samples))

    def begin(self, checkpoint: Checkpoint | None = None) -> Ending | None:
        """Start the run, or go on from a checkpoint. Return any fault in the first record."""
        state = self.driver.state
        self._handover = Handover.after(self._history, self._progress.epoch)
        # The samples that came after the checkpoint have been dropped since the workers were loaded.
        state.samples = self._history.of(self._progress.epoch, state.plan.layout.size)
        if checkpoint is None:
            return self.driver.start()
        self.driver.restore(checkpoint)
        return None

    def run(self, interrupted: Callable[[], bool]) -> Ending:
        """Step through the epochs until one ends or pauses the run, and return why it did."""
        while True:
            clock = self.driver.clock
            seconds_before = clock.seconds
            try:
                ending = self.driver.run(interrupted)
            finally:
                self.seconds += clock.seconds - seconds_before
            if ending.why != "event":
                return ending
            opening = self._move_to_the_next_epoch()
            if fault := self.driver.start(opening):
                return fault

    def _move_to_the_next_epoch(self) -> Opening:
        """Close the epoch that has ended, load the next one, and return the states that the next one takes over."""
        state = self.driver.state
        clock = self.driver.clock
        ended = state.plan
        revising = ended.schedule.revising
        state.values, links = clock.group.save()
        self._handover.close(self._progress.epoch, Record(ended.layout, state.values))
        if revising:
            revise_gains(self._epochs, state)
        else:
            self._epochs.begin_after_event()
        self._progress.next_epoch(clock.traffic, revising)
        self._groups.backend.log("debug", "revision" if revising else "event", number=self._epochs.epoch(-1).event)
        self._history.open()
        self.driver = self._load_epoch()
        plan = self.driver.state.plan
        ended, links = _in_the_next_epochs_steps(ended, links, clock.before_short_step, plan)
        return self._handover.opening(self._progress.epoch, plan, ended, links)


def _in_the_next_epochs_steps(
    ended: Plan, links: Floats, before_short_step: Floats | None, following: Plan
) -> tuple[Plan, Floats]:
    """Return the plan of an epoch that has `ended`, and what its links hold, in the steps of the `following` epoch.

    `before_short_step` is what the links held before the last step, if that step was shorter than the others.
    """
    schedule = ended.schedule
    ratio = following.schedule.step / schedule.step
    if not len(ended.links.lanes) or (before_short_step is None and ratio == 1):
        return ended, links
    offsets = TABLEAUX[ended.method].offsets
    if before_short_step is None:
        past = Past(ended.links, links, offsets, closed=True)
        short_step_share = 0.0
    else:
        past = Past(ended.links, before_short_step, offsets)
        short_step_share = schedule.last_length / schedule.step
    retimed = ended.with_schedule(following.schedule)
    return retimed, past.at_an_event(ratio, retimed.links, links, short_step_share)
