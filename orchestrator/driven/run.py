"""Carries out a run that a program drives.

The run is an ordinary one, of a scenario that is written as it goes. What the program sets becomes either the history
of an input or an event, and the time that it has reached becomes the horizon. That is the *saved scenario*.

1. `open` starts the workers, and forms the record at t = 0.
2. The first `advance` chooses the step, now that the length of the program's cycle is known, and begins again with all
   that has been set so far. The step then stays fixed, since the run can never go back past what the program has seen.
3. Each `advance` steps on to the next pause (see `pausing.py`).
4. `close` plans the saved scenario, and finishes the run as if it were resuming that scenario from the last pause.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from decimal import Decimal
from functools import partial
from typing import Any

from ...agents.record import Record
from ...scenario import combinations
from ...scenario.building.problem import Problem, build
from ...scenario.combinations import Feature, Use
from ...scenario.document.python_values import plain
from ...scenario.document.scenario import Scenario
from ...scenario.document.schema import EventTable, dotted
from ...scenario.errors import ScenarioError
from ...scenario.events.reading import single_settings
from ...scenario.notes import Kind, Note
from ..backends.base import Backend
from ..control.assemble import LockStepDrivers
from ..control.driver import Driver
from ..control.epoch_loop import EpochLoop, MakeDriver
from ..control.lockstep import LockStepClock
from ..control.observers import checkpoint_of
from ..control.scatter_gather import Groups, ScatterGather
from ..errors import RunFailure
from ..interrupts import SIGNALS, Interrupts, watched
from ..options import Options
from ..planning.epochs import Epochs
from ..planning.plan import Plan
from ..planning.schedule import SAMPLE_SLACK, STEP_SLACK
from ..results.checkpoint import Checkpoint, Course
from ..results.history import History
from ..results.recording import Recorder
from ..results.run_data import RunData
from ..results.samples import widened
from ..resuming import plan_on_course
from ..run import Run
from ..verdict.blow_up import BLOW_UP
from ..verdict.ending import Ending
from ..verdict.epoch_state import EpochState
from .inputs import Inputs, with_inputs_opened
from .pausing import Pause, StopBeforeThePause

# If the scenario has no horizon, the step is chosen as for a run of this many of the program's cycles.
_USUAL_CYCLES = 1000
_WITHOUT_AN_END = {"run.driven": True, "run.horizon": None, "run.max_steps": None}


class DrivenRun(Run):
    """A run that a program drives. Call `open`, then `set` and `advance` in any order, and at last `close`.

    Attributes:
        record: The record that the program is shown.
        result: The result, once the run has ended. It ends by itself if it diverges or fails.
    """

    record: Record
    _backend: Backend
    _loop: EpochLoop

    def __init__(self, scenario: Scenario, options: Options) -> None:
        combinations.check({Feature.START: Use()}, options.features())
        self._given = scenario
        self._opened = with_inputs_opened(scenario).set(_WITHOUT_AN_END)
        super().__init__(scenario, options, False, Interrupts(), None, build(self._opened))
        with scenario.blamed():
            self._inputs = Inputs(self._plan.problem)
        self._pause = Pause(0.0, self._interrupts)
        # The program's durations are added as the decimals that they are written as, so that no rounding builds up.
        self._asked_for = Decimal(0)
        self._is_closing = False
        self._notes_logged = 0
        self.result: RunData | None = None

    @property
    def time(self) -> float:
        return self._pause.time

    @property
    def whole_plan(self) -> Plan:
        return self._plan

    @property
    def plan(self) -> Plan:
        """The plan of the epoch that `record` belongs to."""
        return self._shown_plan

    @property
    def _state(self) -> EpochState:
        return self._loop.driver.state

    def _build(self, scenario: Scenario) -> Problem:
        return build(scenario, self._outlines)

    # The beginning.

    def open(self) -> None:
        """Start the workers, and form the record at t = 0."""
        self._backend = self._make_backend()
        with self._ending_on_failure():
            replacing = self._enter_folder()
            self._backend.open()
            self._finish_set_up(self._backend, replacing)
            self._notes_logged = len(self._plan.notes)
            self._start_from_the_beginning()

    def _start_from_the_beginning(self) -> None:
        self._loop = self._load_workers(self._backend, Recorder())
        if fault := self._begin(self._loop):
            self._end(fault)
        else:
            self._show(self._state.record())

    def _show(self, record: Record) -> None:
        self.record = record
        self._shown_plan = self._state.plan

    def _plan_again(self, cycle: float) -> None:
        """Plan the run with all that has been set at t = 0, and with a step that suits the program's `cycle`."""
        scenario = self._opened.set(self._inputs.begin_with_the_wanted() | self._events())
        if self._plan.automatic:
            horizon = self._given.tables.run.horizon or _USUAL_CYCLES * cycle
            time_scales = Plan(self._build(scenario.set({"run.horizon": horizon}))).time_scales
            scenario = scenario.set({"run.step": time_scales.first_step(suits_pulses=True, cycle=cycle)})
        earlier_notes = self._plan.notes
        self._epochs = self._plan_epochs(self._build(scenario))
        self._opened = scenario
        self._notes_logged = 0
        self._log_notes(known=earlier_notes)
        self._open_samples()

    def _driver_maker(self, history: History, recorder: Recorder) -> MakeDriver:
        if self._is_closing:
            return super()._driver_maker(history, recorder)
        checkpoints = self._checkpoint_observer if self._folder else None
        make_driver = LockStepDrivers(checkpoints, partial(StopBeforeThePause, pause=self._pause))

        def with_the_inputs(groups: Groups, group: ScatterGather, state: EpochState) -> Driver:
            self._inputs.load(group)
            return make_driver(groups, group, state)

        return with_the_inputs

    # What the program asks for.

    def set(self, settings: Mapping[str, Any]) -> None:
        """Give some keys new values from the present time on. If one is not valid, raise an error and set none."""
        of_inputs = []
        of_an_event = {}
        for key, value in single_settings(settings):
            changes = self._inputs.changes_for(key, value)
            if changes is None:
                of_an_event[dotted(*key)] = plain(value, tuple(key))
            else:
                of_inputs += changes
        if of_an_event:
            with self._ending_on_failure(expected=ScenarioError):
                self._insert_event(of_an_event)
        self._inputs.want(of_inputs)

    def _insert_event(self, settings: dict[str, Any]) -> None:
        self._epochs.insert_event(EventTable.model_construct(at=self.time, set=settings))
        if self.time:
            self._state.plan = self._epochs.plan(-1)
            self._loop.driver.clock.group.retime(self._state.plan)
        self._log_notes()

    def advance(self, duration: float) -> None:
        """Put all that has been set in force, and step on for this long."""
        with self._ending_on_failure(expected=ScenarioError) as interrupts:
            if not self.time:
                self._plan_again(duration)
                self._start_from_the_beginning()
            asked_for = self._asked_for + Decimal(repr(duration))
            if not self.result and (time := self._time_to_reach(float(asked_for))) > self.time:
                self._put_inputs_in_force()
                self._step_to(time, interrupts)
            self._asked_for = Decimal(repr(self.time)) if interrupts.asked() else asked_for

    def _time_to_reach(self, asked_for: float) -> float:
        """Return the time at which to pause. That is the time `asked_for`, unless it would cut a round short."""
        step = self._state.schedule.step
        if self._plan.problem.in_rounds:
            rounds = int(asked_for / step + STEP_SLACK)
            if abs(asked_for / step - rounds) > STEP_SLACK:
                self._warn(f"a round lasts {step:g}, so `advance` stops at the end of the last whole round")
            return rounds * step
        if asked_for - self.time < SAMPLE_SLACK * step:
            raise ScenarioError(f"This is too short a time beside the step of {step:g}.", key="duration")
        return asked_for

    def _put_inputs_in_force(self) -> None:
        places = self._inputs.pending()
        if not len(places):
            return
        schedule = self._state.schedule
        time = schedule.time(self._progress.step + 1)
        if abs(time - self.time) > STEP_SLACK * schedule.step:
            self._warn(
                f"an input that is set between two steps costs as much as an event; advance by multiples of the step, "
                f"which is {schedule.step:g}"
            )
            self._insert_event({})
            time = self.time
        largest = self._inputs.put_in_force(places, time, self._loop.driver.clock.group)
        self._progress.limit = max(self._progress.limit, BLOW_UP * largest)

    def _step_to(self, time: float, interrupts: Interrupts) -> None:
        """Step on to a new pause, and show the program the record there. The run ends if anything goes wrong."""
        self._pause.time = time
        self._pause.interrupts = interrupts
        interrupts.patient = True
        ending = self._loop.run(interrupted=lambda: False)
        if ending.why != "paused":
            self._end(ending)
            return
        clock = self._loop.driver.clock
        last_step = self._pause.last_step(self._state.schedule)
        assert isinstance(clock, LockStepClock) and last_step
        values = clock.look_ahead(length=last_step[1])
        if values is None:
            self._finish()  # That meets the fault again, and explains it.
        else:
            self._show(self._state.plan.record(values))
            self._log_notes()

    def _warn(self, text: str) -> None:
        note = Note(Kind.ROUNDED, text)
        if note not in self._plan.notes:
            self._plan.notes.append(note)
            self._log_notes()

    def _log_notes(self, known: list[Note] | None = None) -> None:
        """Log the warnings that the plan has gained, apart from any that are `known`."""
        for note in self._plan.notes[self._notes_logged :]:
            if note not in (known or ()):
                self._log("warning", note)
        self._notes_logged = len(self._plan.notes)

    # The saved scenario.

    def _events(self) -> dict[str, Any]:
        """Return the setting that gives a scenario all the events so far, both its own and the program's."""
        events = self._plan.timeline.events
        return {"event": [{"at": event.at} | event.given() for event in events] or None}

    def saved_scenario(self) -> Scenario:
        """Return the scenario that repeats the run so far. Before the run has moved, that is the scenario as given."""
        if not self.time:
            return self._given
        if not self._epochs.is_driven:
            return self._plan.problem.scenario  # The run has ended, and has gone over to that scenario.
        return self._opened.set(self._inputs.histories() | self._events() | {"run.horizon": self.time})

    def _keep_checkpoint(self, checkpoint: Checkpoint) -> None:
        assert self._folder
        try:
            if not self._is_closing:
                self._folder.extend(self.saved_scenario(), self._log.run)
        except OSError as error:
            self._log("warning", f"the scenario so far cannot be stored ({error.strerror}), so nor is a checkpoint")
        else:
            super()._keep_checkpoint(checkpoint)

    # The end.

    @contextlib.contextmanager
    def _ending_on_failure(self, expected: type[Exception] | tuple[()] = ()) -> Iterator[Interrupts]:
        """End the run if a worker fails within a block. After any other exception but those `expected`, abandon it.

        Ctrl-C and SIGTERM are taken over only within the block, and never while the program's own code runs.
        """
        with watched(SIGNALS) as interrupts:
            self._interrupts = interrupts
            try:
                try:
                    yield interrupts
                except RunFailure as error:
                    self._end(Ending("failure", message=str(error)))
            except expected:
                raise
            except BaseException as error:
                self._abandon(error)
                raise
            # A signal that has let the run stop in good order is passed on only now.
            interrupts.patient = False

    def _abandon(self, error: BaseException) -> None:
        """Let the workers go after an exception that may have struck in the middle of a step."""
        self._is_closing = True
        self._backend.close(str(error) if isinstance(error, ScenarioError) else "The orchestrator stopped.")
        if self._folder:
            self._folder.release()

    @property
    def is_open(self) -> bool:
        return not self._is_closing

    def close(self) -> None:
        """End the run at the time that it has reached, and work out its result."""
        if self.is_open:
            with self._ending_on_failure():
                self._finish()

    def _finish(self) -> None:
        """Take the step that was left open at the last pause, and end the run."""
        if not self.time:
            self._end(Ending("horizon"))
            return
        assert self._samples
        checkpoint = checkpoint_of(self._epochs, self._state, self._loop.driver.clock, rollback=None)
        progress = replace(checkpoint.progress, samples=self._samples.count)
        self._plan_the_saved_scenario()
        self._checkpoint = replace(checkpoint, progress=progress, record=widened(checkpoint.record, self._samples.size))
        ending = self._run_epochs(self._backend)
        self._outcome.resumed_from = None
        self._end(ending)

    def _plan_the_saved_scenario(self) -> None:
        """Go over to the plan of the saved scenario, since only that plan has the whole past of the inputs."""
        assert self._samples
        self._is_closing = True
        self._outcome.take(self._loop, Recorder())
        self._outcome.convergence = None
        if not self.time:
            return
        scenario = self.saved_scenario()
        course = Course.of(self._epochs)
        notes = self._plan.notes
        self._epochs = Epochs(plan_on_course(self._build(scenario), course, on_disk=self._folder is not None))
        self._epochs.width = self._samples.size
        self._epochs.resume(course.schedules, course.revisions)
        self._plan.notes[:] = dict.fromkeys([*notes, *self._plan.notes])
        self._history = History(self._epochs, self._samples, self._samples.count)
        if self._folder:
            with contextlib.suppress(OSError):  # A full disk is reported when the result is stored.
                self._folder.extend(scenario, self._log.run)

    def _end(self, ending: Ending) -> None:
        """Let the workers go, and work out and store the result."""
        self._backend.close(ending.message if ending.why == "failure" else None)
        if self.is_open and self._history:
            self._plan_the_saved_scenario()
        self._is_closing = True
        # An earlier result in the folder stays as it is, unless the workers have come up.
        self.result = self._conclude(ending, replacing=self._log.file is None)
        if self._folder:
            self._folder.release()
