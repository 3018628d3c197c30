"""The clock of a run that survives the loss of workers. It collects what reaches it, and lets lost workers come back.

The workers follow the wall clock, and need nothing from here in order to step. Any message may be lost, so each worker
numbers its reports. The clock takes them only in turn, and regularly sends each worker *news*: how many of its reports
have come, whether to send the later ones again, and the addresses of the workers that have come back.

Each worker's reports are kept apart until the end. Only then is it known who was away when, so only then are they
joined into samples, with an epoch for each loss and return.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...numerics.arrays import NO_FLOATS, Floats, Mask
from ..backends.zmq_server import ZmqServer
from ..control.clock import Clock, Window
from ..control.outlines import outline_request
from ..control.scatter_gather import ScatterGather
from ..errors import RunFailure
from ..log import WORKER_LOST
from ..planning.parts import parts_of
from ..planning.plan import Plan
from ..results.checkpoint import REPORTED, discard_reported
from ..results.folder import RunFolder
from ..results.history import History
from ..results.recording import Recorder
from ..results.samples import Samples, SpooledSamples
from ..shifts import shifts_of
from ..ties import Ties, ties_of
from ..verdict.ending import Ending
from ..verdict.epoch_state import EpochState
from ..worker.protocol import (
    Cancel,
    Failure,
    FromWorker,
    Hello,
    News,
    Numbered,
    RanFree,
    Return,
    RunFree,
    SetPeers,
    Survive,
    ToWorker,
)
from .absences import Reported, rewrite, spans_of
from .cuts import Sighting, absences_of, settle_cuts
from .lost_workers import loss_notes
from .pacing import PaceWatch, order_to_run_free
from .returns import Arrival

# The workers are sent news this often.
_NEWS_SECONDS = 0.25
# A worker whose next report is overdue by this long is asked to send its reports again, and no more often than this.
_ASK_AGAIN_SECONDS = 4 * _NEWS_SECONDS
# The clock waits this long at a time for messages.
_LISTENING_SECONDS = 0.1
# A report is due within the wall time of this many steps.
_STEPS_TO_REPORT = 2
# Besides the timeout, a worker that is back has time to connect for this many steps, and as many rounds of news.
_ROUNDS_TO_CONNECT = 4


@dataclass
class _Contact:
    """What is known of one worker."""

    reported: Reported
    heard: float  # the wall time at which a report last came in its turn
    received: int = 0  # how many reports have come since the worker last came back
    step: int = 0  # the latest that it has reported
    returns: int = 0  # how often it has come back
    lost: str = ""  # why it is out of touch, if it is
    reply: RanFree | None = None  # its last message, once it has stopped
    apart: tuple[int, ...] = ()  # the neighbours that it has given up
    asked: float = 0.0  # the wall time at which it was last asked to send its reports again
    arrival: Arrival | None = None  # its latest return
    predecessors: tuple[tuple[int, str], ...] = ()  # its earlier processes, each with the last step that it reached

    @property
    def arriving(self) -> bool:
        """Whether the worker has been started again, and has not yet joined."""
        return self.arrival is not None and self.arrival.joined_at is None


class SurvivingClock(Clock):
    def __init__(self, group: ScatterGather, state: EpochState, recorder: Recorder, history: History) -> None:
        super().__init__(group, state)
        assert isinstance(group.backend, ZmqServer) and group.owner is not None
        self._backend = group.backend
        self._owner = group.owner
        self._recorder = recorder
        self._history = history
        self._watch = PaceWatch(group, recorder)
        self._run: RunFree | None = None  # the order, once it has been given
        self._contacts: list[_Contact] = []
        self._sightings: list[Sighting] = []
        self._ending: Ending | None = None  # if the workers are being stopped before the horizon
        self._began = time.perf_counter()
        self._last_check = 0.0  # the wall time of the latest check on the workers

    @cached_property
    def _ties(self) -> list[Ties]:
        """For each worker, how its agents depend on those of the other workers."""
        plan = self._state.plan
        directed = plan.problem.tables.network.directed
        shifts = shifts_of(plan.timeline, self._owner)
        return ties_of(plan.network, plan.timeline.agents.presence, self._owner, directed, shifts)

    def _order(self, worker: int, run: RunFree, back: Return | None = None) -> Survive:
        """Return the order that sets one worker going. `back` says where a worker that has come back is to begin."""
        first = self.group.own(worker, self._state.samples.first())
        return Survive(run, self._ties[worker], self._options.timeout, first, self.group.keeping(worker), back)

    def _take_back_worker(self, worker: int, run: RunFree) -> None:
        """Load a worker that has been started again, and have it go on from the step that the others have reached."""
        backend = self._backend
        plan = self._state.plan
        contact = self._contacts[worker]
        info = backend.workers[worker]
        hello = backend.hellos[worker]
        predecessors = (*contact.predecessors, (contact.step, str(info)))
        info.host = hello.host
        info.pid = hello.pid
        backend.log_as_ready(worker)
        step = min(max(each.step for each in self._contacts), run.to - 1)
        back = Return(contact.returns + 1, step, contact.reported.last())
        self._contacts[worker] = _Contact(
            contact.reported,
            heard=time.monotonic(),
            step=step,
            returns=back.number,
            apart=contact.apart,
            arrival=Arrival(self._seconds_to_connect(run)),
            predecessors=predecessors,
        )

        addresses = tuple(backend.hellos[each].card for each in range(len(backend.workers)))
        requests: list[ToWorker] = [SetPeers(addresses)]
        if hello.private:
            requests.append(outline_request(plan.problem, self._owner, worker, plan.problem.basis.conventions))
        _, part = parts_of(plan, self._owner, len(backend.workers), lock_step=False)[worker]
        requests.append(self.group.load_of(worker, part))
        requests.append(self._order(worker, run, back))
        for request in requests:
            backend.tell(worker, request)

    def _seconds_to_connect(self, run: RunFree) -> float:
        """Return the wall time that a worker which is back has to connect with its neighbours.

        It is long enough for a neighbour that has died without a sign to be given up meanwhile.
        """
        return self._options.timeout + _ROUNDS_TO_CONNECT * (run.length / run.speed + _NEWS_SECONDS)

    def _follow_arrival(self, worker: int, arrival: Arrival, report: Numbered) -> None:
        """Show a report to the arrival of a worker that has not yet joined, and log any change that it brings."""
        contacts = self._contacts
        workers = self._backend.workers
        neighbours = self._ties[worker].neighbours(worker)
        expected = {peer for peer in neighbours if not (contacts[peer].lost or contacts[peer].arriving)}
        news = arrival.take(contacts[worker].step, expected, set(report.apart))
        if news == "joined":
            text = f"has come back, at t = {self._state.schedule.time(contacts[worker].step):.6g}"
            if arrival.unreached:
                text += f", but {arrival.not_connected(workers)}"
        elif news == "unreachable":
            text = f"was started again, but {arrival.not_connected(workers)}; its agents stay away until it is"
        else:
            return
        self._log("warning", f"{workers[worker]} {text}", worker=workers[worker].name)

    def _why_away(self, contact: _Contact) -> str:
        """Return why a worker's agents are away at the end, if the worker is the cause."""
        if contact.arrival and contact.arriving and not contact.lost:
            return f"was started again, but {contact.arrival.not_connected(self._backend.workers)}"
        return contact.lost

    def _process_at(self, worker: int, step: int) -> str:
        """Describe the process that a worker had at a step. It is another after each restart."""
        for last, description in self._contacts[worker].predecessors:
            if step <= last:
                return description
        return str(self._backend.workers[worker])

    def _tell_news(self, worker: int, again: bool = False) -> bool:
        """Send a worker its news, and return whether it is connected. `again` asks for the reports that are missing."""
        returned = [peer for peer, contact in enumerate(self._contacts) if contact.returns]
        addresses = tuple((peer, self._backend.hellos[peer].card) for peer in returned)
        return self._backend.tell(worker, News(self._contacts[worker].received, again, addresses))

    def _take_report(self, worker: int, report: Numbered, run: RunFree) -> None:
        contact = self._contacts[worker]
        running = report.running
        if report.number != contact.received:
            return  # Either it has come before, or an earlier report is missing and both will be sent again.
        if contact.lost:
            self._log("warning", f"{self._backend.workers[worker]} is in touch again")
            self._backend.log_as_ready(worker)
        contact.received += 1
        contact.heard = time.monotonic()
        contact.lost = ""
        self._tell_news(worker)
        if not report.disturbed:
            self._recorder.take(worker, running.step, running.used)
        if fault := self.group.take_in(worker, running.stepped):
            self._ending = self._ending or Ending("fault", fault)
            return
        # These are the neighbours that the worker has given up, or taken back, since its last report.
        for peer in set(report.apart) ^ set(contact.apart):
            self._sightings.append(Sighting(contact.step, worker, peer, peer in report.apart))
        ran = report.ran
        if contact.arrival:
            if contact.arriving:
                self._follow_arrival(worker, contact.arrival, report)
            ran = ran & contact.arrival.counted(running.marks, run.every)[:, None]
        contact.reported.add(running.marks, running.stepped.samples, ran)
        contact.step = running.step
        contact.apart = report.apart
        self._watch.see_lag(worker, running.lag, running.step)
        self._log.step = max(self._log.step, running.step)

    def _take_message(self, worker: int, message: FromWorker, run: RunFree) -> None:
        if isinstance(message, Numbered):
            self._take_report(worker, message, run)
        elif isinstance(message, RanFree):
            self._contacts[worker].reply = message
            self._watch.see_reply(worker, message)
        elif isinstance(message, Hello):
            self._take_back_worker(worker, run)
        elif isinstance(message, Failure):
            self._lose(worker, message.what)

    def _lose(self, worker: int, why: str) -> None:
        """Count a worker as lost, unless it is already. `why` is a phrase that follows the worker's name."""
        contact = self._contacts[worker]
        info = self._backend.workers[worker]
        if not contact.lost:
            contact.lost = why.rstrip(",")
            when = self._state.schedule.time(contact.step)
            self._log("warning", f"{info} {contact.lost} after t = {when:.6g}; the others go on", worker=info.name)
            self._log("info", WORKER_LOST, worker=info.name)

    def _check_on_the_workers(self, run: RunFree) -> None:
        """Send every worker its news, and give up those that have gone or have been silent for too long."""
        now = time.monotonic()
        seconds_to_report = _STEPS_TO_REPORT * run.length / run.speed
        for worker, contact in enumerate(self._contacts):
            overdue = now - contact.heard - seconds_to_report
            ask_again = min(overdue, now - contact.asked) > _ASK_AGAIN_SECONDS
            if ask_again:
                contact.asked = now
            connected = self._tell_news(worker, ask_again)
            if self._ending:
                self._backend.tell(worker, Cancel())
            if contact.reply or contact.lost:
                continue
            patience = self._options.timeout
            if not contact.received:
                patience += self._options.wait  # The worker may still be starting.
            if not connected:
                self._lose(worker, self._backend.gone(worker))
            elif overdue > patience:
                self._lose(worker, f"has been silent for {self._options.timeout:g} s")

    def _is_over(self, run: RunFree) -> bool:
        """Whether nothing more is to be heard from any worker. If all were lost before the end, this sets a failure."""
        contacts = self._contacts
        if not all(each.reply or each.lost for each in contacts):
            return False
        if self._ending or any(each.step == run.to for each in contacts):
            return True
        # While all are out of touch, it may be the orchestrator that is cut off, and they may yet come back.
        patience = self._options.wait if self._options.listen else self._options.timeout
        if time.monotonic() - max(each.heard for each in contacts) <= patience + self._options.timeout:
            return False
        last = max(range(len(contacts)), key=lambda worker: contacts[worker].step)
        why = f"{self._backend.workers[last]} {contacts[last].lost} at step {contacts[last].step}"
        self._ending = Ending("failure", message=f"No worker is left. The last, {why}.")
        return True

    def _place_for_reports(self, worker: int, first: Floats) -> Reported:
        """Return a place for a worker's reports. It is on disk if the run has a folder."""
        if self._options.out is None:
            return Reported(Samples(len(first)), first)
        path = RunFolder(self._options.out).checkpoints / REPORTED.format(worker)
        return Reported(SpooledSamples(len(first), path), first)

    def _set_going(self) -> RunFree:
        """Set the workers going unless that has been done, and return the order that they are following."""
        if self._run is None:
            self._began = time.perf_counter()
            self._run = order_to_run_free(self.group, self._state)
            orders = [self._order(worker, self._run) for worker in range(len(self._backend.workers))]
            self._contacts = [
                _Contact(self._place_for_reports(worker, order.first), heard=time.monotonic())
                for worker, order in enumerate(orders)
            ]
            for worker, order in enumerate(orders):
                self._backend.tell(worker, order)
            self._backend.open_to_returns = True
        return self._run

    def _listen(self, run: RunFree) -> None:
        """Take the messages that arrive within a short while, and check on the workers if that is due."""
        for worker, message in self._backend.receive(_LISTENING_SECONDS):
            try:
                self._take_message(worker, message, run)
            except RunFailure as error:
                self._ending = self._ending or Ending("failure", message=str(error))
        if time.monotonic() - self._last_check > _NEWS_SECONDS:
            self._last_check = time.monotonic()
            self._check_on_the_workers(run)

    def advance(self, until: int, estimate: bool) -> Window:
        """Listen for a short while. The window has no samples, and the run is as far on as its furthest worker."""
        run = self._set_going()
        self._listen(run)
        self._state.progress.step = self._log.step
        self._state.values = None
        if self._is_over(run) or self._ending:
            return Window([], NO_FLOATS, self._ending or Ending("horizon"))
        return Window([], NO_FLOATS)

    def finish(self, ending: Ending) -> Ending:
        run = self._set_going()
        if ending.why != "horizon":
            self._ending = ending
        while not self._is_over(run):
            self._listen(run)
        self.seconds = time.perf_counter() - self._began
        failure = self._ending.message if self._ending else ""
        self._backend.close(failure or None)
        self.measured = self._watch.measured()
        return self._join_samples(run, [each.reported for each in self._contacts])

    def close(self) -> None:
        if self._options.out is not None:
            discard_reported(RunFolder(self._options.out).checkpoints)

    def catch_up(self) -> None:
        """Join the samples that all remaining workers have reached. `finish` replaces them with the true history.

        Until then, the agents of a lost worker keep the values that they had last.
        """
        state = self._state
        remaining = [each.step for each in self._contacts if not each.lost]
        if not (self._run and remaining):
            return
        every = self._run.every
        for step in range(state.samples.count * every, min(remaining) + 1, every):
            own_records = [each.reported.at_or_before(step) for each in self._contacts]
            state.samples.append(state.schedule.elapsed_at([step]), self.group.merge(own_records)[None])

    def _whole_records(self, reported: list[Reported], steps: Sequence[int]) -> Floats:
        return self.group.merge([np.array(list(map(each.at, steps))) for each in reported])

    def _sampled_steps(self, run: RunFree) -> list[int]:
        """Return the steps of the run's samples, after step 0.

        A run that was stopped early ends at the last step that all its remaining workers reached. Any other run ends
        where its furthest worker did.
        """
        remaining = [each.step for each in self._contacts if not each.lost]
        furthest = max(each.step for each in self._contacts)
        last = min(remaining) if self._ending and remaining else furthest
        marks = list(range(run.every, min(last + 1, run.to), run.every))
        if last == run.to:
            marks.append(run.to)
        return marks

    def _join_samples(self, run: RunFree, reported: list[Reported]) -> Ending:
        """Write the run's history from what the workers have reported, and return how the run ended."""
        plan = self._state.plan
        marks = self._sampled_steps(run)
        steps_to_connect = int(self._seconds_to_connect(run) * run.speed / run.length)
        cuts = settle_cuts(marks, reported, self._sightings, steps_to_connect)
        spans, why_stuck = spans_of(plan, marks, reported, self._owner)
        last_step = spans[-1].steps[-1]
        causes = [self._why_away(each) for each in self._contacts]
        absences = absences_of(marks, reported)
        plan.notes += loss_notes(self._process_at, self._state.schedule, absences, cuts, causes, last_step)
        try:
            rewrite(self._history, spans, partial(self._whole_records, reported))
        except RunFailure:
            self._history.clear()
            raise
        self._state.progress.step = last_step
        self._state.progress.epoch = len(spans) - 1
        if self._ending:
            return _in_the_last_epoch(self._ending, plan, spans[-1].present)
        return Ending("failure", message=why_stuck) if why_stuck else Ending("horizon")


def _in_the_last_epoch(ending: Ending, whole: Plan, present: Mask) -> Ending:
    """Return the ending with the agent of any fault numbered among the agents that are `present` in the last epoch."""
    fault = ending.fault
    if not fault or fault.agent < 0:
        return ending
    if not present[fault.agent]:
        return Ending("failure", message=f"{whole.problem.describe(fault.agent)} went wrong as it joined again.")
    return Ending("fault", replace(fault, agent=int(present[: fault.agent].sum())))
