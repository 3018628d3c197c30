"""Carries out one run from start to end.

1. The problem is built and planned, and its agents are assigned to workers.
2. The run's folder is made, or taken over if the run is resumed (see `resuming.py`).
3. The workers are started, and are stepped through one epoch after another. If a worker is lost and the options allow
   a restart, new workers go on from the latest checkpoint.
4. However the stepping has ended, the results are worked out and stored.
"""

from __future__ import annotations

import copy
import secrets
import time
from dataclasses import replace
from typing import Any

from ..numerics.arrays import Ints
from ..scenario.building.conventions import USUAL
from ..scenario.building.outline import Outline
from ..scenario.building.problem import Problem, build, build_with_outlines
from ..scenario.document.scenario import Scenario
from ..scenario.errors import ScenarioError
from ..scenario.notes import Kind, Note
from .backends.base import Backend
from .backends.select import select_backend
from .backends.threads import ThreadBackend
from .control.assemble import LockStepDrivers
from .control.blind import BlindLoop, check_can_be_blind
from .control.epoch_loop import EpochLoop, MakeDriver
from .control.observers import Checkpoints
from .control.outlines import ask_outlines
from .control.scatter_gather import Groups, ScatterGather
from .errors import RunFailure
from .interrupts import SIGNALS, Interrupts, watched
from .log import RESUMING, Log
from .options import Options
from .planning.epochs import Epochs
from .planning.partition import WorkerInfo, assign_workers
from .planning.plan import Plan
from .planning.spares import with_spares
from .realtime.assemble import RealTimeDrivers
from .realtime.replaying import Replay
from .results import checkpoint as checkpoints
from .results.checkpoint import Checkpoint
from .results.folder import LOG, RunFolder
from .results.history import History
from .results.progress import Progress
from .results.recording import Recorder
from .results.run_data import RunData
from .results.samples import Samples, SpooledSamples, widened
from .resuming import epochs_up_to, newest_usable, recheck_functions, resume_epochs, update_description
from .summary.conclusion import Outcome, conclude
from .verdict.ending import Ending

# The name of a new run is this many random bytes, written in hexadecimal.
_NAME_BYTES = 4


class Interrupted(KeyboardInterrupt):
    """The Ctrl-C that is raised once a run has stopped in good order. `result` holds the run so far."""

    def __init__(self, result: RunData) -> None:
        super().__init__(result.summary["reason"])
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.result,)


def carry_out(
    scenario: Scenario,
    options: Options,
    resuming: bool = False,
    replay: Replay | None = None,
    problem: Problem | None = None,
) -> RunData:
    """Run a scenario, and return its results.

    With `resuming`, the run goes on from the checkpoint in the folder `options.out`. With a `replay`, it follows the
    recording of a free-running run. Give the scenario's `problem` if that has been built already.

    Ctrl-C or SIGTERM ends the set-up at once. From the first step on, the run stops, stores its result, and then
    raises `Interrupted`.
    """
    with watched(SIGNALS) as interrupts:
        return Run(scenario, options, resuming, interrupts, replay, problem).run()


class Run:
    """One run, with all that must outlast a restart of its workers. The arguments are those of `carry_out`."""

    def __init__(
        self,
        scenario: Scenario,
        options: Options,
        resuming: bool,
        interrupts: Interrupts,
        replay: Replay | None,
        problem: Problem | None,
    ) -> None:
        self._began = time.perf_counter()
        self._scenario = scenario
        self._options = options
        self._resuming = resuming
        self._interrupts = interrupts
        self._replay = replay
        self._folder = None if options.out is None else RunFolder(options.out)
        self._log = Log(self._run_name(), options.log_level)

        self._epochs = self._plan_epochs(problem or build(scenario))
        if (options.survive or options.blind) and self._plan.algorithm.adaptive:
            option = "--blind" if options.blind else "--survive"
            unrevised = f"under {option} the gains are not revised, so they stay those of `auto`"
            self._plan.notes.append(Note(Kind.IGNORED, unrevised))
        self._owner, self._workers = self._assign_workers()
        if options.survive:
            self._add_spares()
        if options.blind:
            check_can_be_blind(self._plan)

        self._outlines: dict[str, Outline] = {}  # those of the private nodes, once their workers have sent them
        self._checkpoint: Checkpoint | None = None  # where new workers would begin, or None for t = 0
        self._samples: Samples | None = None  # None until the workers have come up for the first time
        self._history: History | None = None
        self._must_accept_resumption = resuming
        self._checkpoint_observer = Checkpoints(self._keep_checkpoint, options.checkpoint_every)
        self._progress = Progress()
        self._outcome = Outcome()

    @property
    def _plan(self) -> Plan:
        """The plan of the whole network and the whole run."""
        return self._epochs.whole

    # Planning.

    def _run_name(self) -> str:
        """Return the name that the log and the folder carry. A resumed run keeps the name that it had."""
        if self._folder and self._resuming:
            name: str = self._folder.manifest()["run"]
            return name
        return secrets.token_hex(_NAME_BYTES)

    def _plan_epochs(self, problem: Problem) -> Epochs:
        """Plan the epochs of a problem. A replay takes its step and its packet period from the recording."""
        on_disk = self._folder is not None
        lock_step = not self._options.speed
        if not self._replay:
            return Epochs(Plan(problem, on_disk), lock_step, self._options.survive, self._options.blind)
        recording = self._replay.recording
        epochs = Epochs(Plan(problem, on_disk, recording.step, period=recording.period), lock_step, recording.survive)
        if problem.spares:
            epochs.restart_undisturbed()
        return epochs

    def _assign_workers(self) -> tuple[Ints | None, list[WorkerInfo]]:
        """Return the worker of each agent, and the workers. A replay has those of the recording."""
        if self._replay:
            recording = self._replay.recording
            return recording.owner, [WorkerInfo(name, "") for name in recording.workers]
        return assign_workers(self._plan, self._options)

    def _add_spares(self) -> None:
        """Give the problem what it needs to outlast the loss of any worker, now that its agents are placed."""
        assert self._owner is not None
        earlier = self._plan
        problem, self._owner = with_spares(earlier.problem, self._owner)
        if problem is not earlier.problem:
            self._epochs = self._plan_epochs(problem)
            self._plan.notes[:] = _without_repeats([*earlier.notes, *self._plan.notes])

    # The run as a whole.

    def run(self) -> RunData:
        """Step the run to its end, and store and return its results. Raise `Interrupted` if a signal ended it."""
        was_patient = self._interrupts.patient
        try:
            self._interrupts.check()
            replacing = self._enter_folder()
            ending = self._run_with_restarts(replacing)
            result = self._conclude(ending, replacing)
        finally:
            self._interrupts.patient = was_patient
            if self._folder:
                self._folder.release()
        if self._interrupts.asked():
            raise Interrupted(result)
        return result

    def _enter_folder(self) -> bool:
        """Take hold of the run's folder or create it, and return whether an earlier result there is to be replaced.

        That result stays until the workers are up, in case they never are.
        """
        if not self._folder:
            return False
        if self._resuming:
            self._folder.hold()
            self._log.file = self._folder.path / LOG
            self._log("info", RESUMING)
            return False
        if self._folder.occupied(self._options.force):
            return True
        self._create_folder(self._folder)
        return False

    def _create_folder(self, folder: RunFolder) -> None:
        # A folder that an interrupt left half made would later be taken for one of the user's own.
        with self._interrupts.deferred():
            folder.create(self._scenario, self._log.run)
            if self._options.blind:
                folder.mark_as_blind()
        self._log.file = folder.path / LOG

    def _run_with_restarts(self, replacing: bool) -> Ending:
        """Start the workers and step to the end. If a worker is lost, try again as often as the options allow."""
        for restarts_left in reversed(range(self._options.restarts + 1)):
            backend = self._make_backend()
            # The workers are told this as they are closed. It stands if an unforeseen exception ends the try.
            failure: str | None = "The orchestrator stopped."
            try:
                backend.open()
                if self._samples is None:
                    self._finish_set_up(backend, replacing)
                ending = self._run_blind(backend) if self._options.blind else self._run_epochs(backend)
                failure = None
                return ending
            except ScenarioError as error:
                failure = str(error)
                raise
            except RunFailure as error:
                failure = str(error)
                self._interrupts.check()
                may_restart = error.lost and restarts_left > 0 and not self._interrupts.asked()
                if not may_restart:
                    return Ending("failure", message=failure)
                self._log(
                    "warning", f"{failure} Starting new workers; {restarts_left - 1} restarts are left after this."
                )
                self._outcome.restarts += 1
            finally:
                backend.close(failure)
        raise AssertionError("the last try always returns")

    def _make_backend(self) -> Backend:
        if self._replay:
            return ThreadBackend(self._workers, self._options, self._log, self._replay.recording, self._replay.private)
        return select_backend(self._workers, self._plan.problem, self._options, self._log)

    def _conclude(self, ending: Ending, replacing: bool) -> RunData:
        """Work out the results, and store them in the folder if there is one."""
        folder = self._folder
        workers_came_up = self._samples is not None
        if (replacing or self._resuming) and not workers_came_up:
            folder = None  # The earlier result in the folder stays as it is.
        outcome = self._outcome
        outcome.workers = self._workers
        outcome.owner = self._owner
        outcome.survive = self._options.survive
        outcome.blind = self._options.blind
        outcome.speed = None if self._replay else self._options.speed
        history = self._history or History(self._epochs, Samples(self._epochs.width), 0)
        return conclude(history, ending, self._progress, outcome, folder, self._log)

    # What is done once, when the workers have first come up.

    def _finish_set_up(self, backend: Backend, replacing: bool) -> None:
        """Ask for the private nodes' outlines, replace or pick up the folder, log the warnings and open the samples."""
        first_notes = self._plan.notes
        checkpoint = newest_usable(self._folder, self._log) if self._folder and self._resuming else None
        if self._plan.problem.private:
            conventions = checkpoint.course.conventions if checkpoint else USUAL
            self._outlines = ask_outlines(backend, self._plan.problem, self._owner, conventions)
            self._epochs = self._plan_epochs(build_with_outlines(self._plan.problem, self._outlines))
        if self._folder and replacing:
            self._create_folder(self._folder)
        if self._folder and checkpoint:
            problem = self._plan.problem
            self._epochs = epochs_up_to(checkpoint, self._scenario, problem, self._outlines, self._folder.path)
            self._checkpoint = checkpoint
        elif self._resuming:
            self._log("warning", "there is no checkpoint, so the run starts again from t = 0")
        for note in first_notes:
            self._log("warning", note)
        if self._plan.notes is not first_notes:
            # The run has been planned again, and keeps the warnings of its first plan too.
            self._plan.notes[:] = _without_repeats([*self._plan.notes, *first_notes])
        self._open_samples()

    def _open_samples(self) -> None:
        size = self._epochs.width
        try:
            self._samples = SpooledSamples(size, self._folder.records) if self._folder else Samples(size)
        except OSError as error:
            raise RunFailure(f"The samples cannot be written to {error.filename}: {error.strerror}.") from None

    def _accept_resumption(self, group: ScatterGather, folder: RunFolder) -> None:
        """Bring the folder of a resumed run up to date, but only once its functions are known to be the same."""
        if self._checkpoint:
            recheck_functions(group, self._epochs, self._checkpoint, folder)
        update_description(folder, self._scenario, self._interrupts, self._log)
        self._must_accept_resumption = False

    # Stepping.

    def _run_epochs(self, backend: Backend) -> Ending:
        """Step on workers that are up, from the latest checkpoint or else from the start."""
        recorder = Recorder()
        loop = self._load_workers(backend, recorder)
        self._interrupts.check()
        # From here on, the first signal lets the run stop in good order.
        self._interrupts.patient = True
        try:
            return self._begin(loop) or loop.run(self._interrupts.asked)
        finally:
            self._outcome.take(loop, recorder)
            self._outcome.checkpoints = self._checkpoint_observer.seconds

    def _run_blind(self, backend: Backend) -> Ending:
        """Step on workers that are up, and that keep their numbers to themselves."""
        loop = BlindLoop(ScatterGather(backend, self._epochs.plan(-1), self._owner), self._progress)
        self._interrupts.check()
        self._interrupts.patient = True
        self._outcome.setup = time.perf_counter() - self._began
        self._log("info", "stepping", length=self._plan.schedule.step, workers=len(self._workers))
        try:
            return loop.run(self._interrupts.asked)
        finally:
            self._outcome.simulate = loop.seconds

    def _load_workers(self, backend: Backend, recorder: Recorder) -> EpochLoop:
        """Load the workers with the epoch of the latest checkpoint, or with the first, and return the loop to go on."""
        assert self._samples
        self._go_back_to(self._checkpoint)
        history = History(self._epochs, self._samples, self._progress.samples)
        groups = Groups(backend, self._epochs, self._owner)
        loop = EpochLoop(groups, history, self._progress, self._driver_maker(history, recorder))
        if self._folder and self._must_accept_resumption:
            self._accept_resumption(loop.driver.clock.group, self._folder)
        # The samples after the checkpoint are dropped only now that the run is known to go on from it.
        self._samples.keep(self._progress.samples)
        self._history = history
        return loop

    def _begin(self, loop: EpochLoop) -> Ending | None:
        """Put the workers at the latest checkpoint or at the start, and return any fault in the first record."""
        fault = loop.begin(self._checkpoint)
        if not self._outcome.setup:
            self._outcome.setup = time.perf_counter() - self._began
        self._log("info", "stepping", length=loop.driver.state.schedule.step, workers=len(self._workers))
        return fault

    def _go_back_to(self, checkpoint: Checkpoint | None) -> None:
        """Set the progress and the epochs to what they were at a checkpoint, or at t = 0 if there is none."""
        outcome = self._outcome
        if checkpoint:
            self._progress = copy.deepcopy(checkpoint.progress)
            outcome.resumed_from = checkpoint.progress.step
            resume_epochs(self._epochs, checkpoint)
        else:
            self._progress = Progress()
            outcome.resumed_from = 0 if self._resuming or outcome.restarts else None
            self._epochs.restart()

    def _driver_maker(self, history: History, recorder: Recorder) -> MakeDriver:
        """Return what makes each epoch's driver, for workers that run free or for workers in lock-step."""
        if self._options.speed:
            recording = self._replay.recording if self._replay else None
            bookmarks = self._checkpoint_observer if self._folder and not self._replay else None
            return RealTimeDrivers(history, recorder, recording, bookmarks)
        needs_checkpoints = self._folder or self._options.restarts
        return LockStepDrivers(self._checkpoint_observer if needs_checkpoints else None)

    def _keep_checkpoint(self, checkpoint: Checkpoint) -> None:
        """Keep a checkpoint in memory if the workers may be restarted, and on disk if the run has a folder."""
        assert self._samples
        progress = copy.deepcopy(replace(checkpoint.progress, samples=self._samples.count))
        checkpoint = replace(checkpoint, progress=progress, record=widened(checkpoint.record, self._samples.size))
        if self._options.restarts:
            self._checkpoint = replace(checkpoint, record=checkpoint.record.copy())
        if self._folder:
            try:
                self._samples.sync()
                checkpoints.write(checkpoint, self._folder.checkpoints)
                self._log("info", "bookmark" if checkpoint.is_bookmark else "checkpoint")
            except OSError as error:
                self._log("warning", f"a checkpoint cannot be written ({error.strerror}); the one before it stays")


def _without_repeats(notes: list[Note]) -> list[Note]:
    return list(dict.fromkeys(notes))
