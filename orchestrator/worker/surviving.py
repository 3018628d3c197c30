"""A free-running worker that goes on whoever is lost, the orchestrator included.

`FreeRunning` sends each neighbouring worker one *frame* of values in each step, and reports to the orchestrator every
few steps. `Surviving` adds these things, of which `run_to_the_end` is the entry:

- **Losing a neighbour.** A neighbour is *silent* once its connection has closed, or nothing has come from it for the
  `timeout`. Its next frame ends the silence. This worker has *lost* a neighbour while that is silent, or says that it
  does not hear this worker. Each frame says whether its sender hears the receiver, and whom else the sender has lost,
  so both ends of a link soon agree.
- **Going on without it.** Nobody coordinates a loss. The worker's `Ties` say which of its own agents and links go when
  other workers are lost, and the worker replaces its simulator with one for what is left. It does the same when a
  neighbour comes back.
- **Coming back.** A worker that was started again, or was *frozen* for longer than the timeout, is behind the others.
  It skips to the step that its neighbours have reached, and its agents count as away for the steps between.
- **Losing the orchestrator.** Each report is kept until it has been acknowledged, so that it can be sent again. The
  worker also keeps the results of its own agents, in case the orchestrator never comes back.

A *watched* worker shares no link with this one, but one of the two must notice the loss of the other. The two swap
frames that have only a header. A *stand-in* is an agent that is present only while another agent is away.
"""

from __future__ import annotations

import math
import struct
import time
from collections import deque

import numpy as np

from ...agents.record import Record
from ...numerics.arrays import NO_FLOATS, Mask
from ...transport.carriers.base import Endpoint
from ...transport.carriers.wire import Frame
from ...transport.carriers.zeromq import ZeroMQCarrier
from ..engine.select import simulator_for
from ..engine.simulator import Simulator
from ..options import MAX_WORKERS
from ..part import Opening
from .channel import LastingChannel
from .free_running import FreeRunning, Host, Neighbour
from .own_results import OwnResults
from .protocol import Load, Numbered, RanFree, Return, Running, Survive

# After the clocks, a frame's header has a number that is 1 if the sender does not hear the receiver. Then it has a bit
# for each worker, which is set if the sender has lost that worker.
_CONTACT = struct.Struct(f"<q{MAX_WORKERS // 8}s")
# The wall seconds that are allowed for the last frames of a closed connection to be read.
_DRAINING_SECONDS = 0.25
# The wall seconds by which two workers' clocks may differ.
_CLOCK_SLACK = 0.25
# No more reports than this are sent beyond those that the orchestrator has acknowledged.
_MOST_IN_FLIGHT = 100
# At the end, a worker looks this often, in wall seconds, for the acknowledgement of its last reports.
_POLL_SECONDS = 0.01


class Reports:
    """A worker's reports, each of which is kept until the orchestrator has acknowledged it."""

    def __init__(self, channel: LastingChannel) -> None:
        self._channel = channel
        self.unacknowledged: deque[Numbered] = deque()
        self.count = 0  # of all the reports that have been added
        self._next_to_send = 0  # the number of a report

    def add(self, report: Numbered) -> None:
        self.unacknowledged.append(report)
        self.count += 1

    def send(self, received: int = 0, again: bool = False) -> None:
        """Drop the reports that the orchestrator has acknowledged, and send those that are next.

        The reports are numbered from 0, and the orchestrator has the first `received` of them. With `again`, the
        reports that have been sent but not acknowledged are sent once more.
        """
        while self.unacknowledged and self.unacknowledged[0].number < received:
            self.unacknowledged.popleft()
        oldest = self.count - len(self.unacknowledged)  # the number of the first report that is still kept
        self._next_to_send = oldest if again else max(self._next_to_send, oldest)
        while self._next_to_send < min(self.count, oldest + _MOST_IN_FLIGHT):
            self._channel.note(self.unacknowledged[self._next_to_send - oldest])
            self._next_to_send += 1


class Surviving(FreeRunning):
    """The `Exchange` of a free-running worker that goes on without the workers that are lost.

    Between two reports it works out who has lost whom. If that has changed, it replaces the worker's simulator with
    one for the agents and links that are left. A table `apart` says who has lost whom: `apart[a, b]` is true if worker
    a has lost worker b.
    """

    _header_size = FreeRunning._header_size + _CONTACT.size

    def __init__(self, carrier: ZeroMQCarrier, channel: LastingChannel, load: Load, request: Survive, host: Host):
        workers = load.part.stepping.workers
        super().__init__(carrier, load.tag, load.worker, workers, lambda _peer, _tick: None)
        self._part = load.part  # as it was before any loss
        self._carrier = carrier
        self._channel = channel
        self._request = request
        self._host = host
        self._reports = Reports(channel)
        self._moved: dict[int, Endpoint] = {}  # the endpoints of the workers that have come back
        self._pace = request.run.length / request.run.speed  # the wall seconds that a step lasts
        self._stages = host.simulator.stages
        self._returns = request.back.number if request.back else 0  # how often this worker has come back

        # For each worker: whether we do not hear it, whether it does not hear us, and the step of its latest frame.
        self._silent = np.zeros(workers, bool)
        self._does_not_hear_us = np.zeros(workers, bool)
        self._step_of_peer = np.zeros(workers, np.int64)
        # Both tables say who has lost whom. In the first, each neighbour's row is what its latest frame said. The
        # second is the table for which the present simulator was made.
        self._apart_as_told = np.zeros((workers, workers), bool)
        self._apart = np.zeros((workers, workers), bool)

        self._gone = request.ties.gone(self._apart[self.me])  # marks the agents that are absent
        self._stand_ins = request.ties.stand_ins  # marks the agents that are stand-ins
        # Marks each agent, and lastly the worker itself, if it has been there ever since the last sample.
        self._there_since_sample = np.ones(self._part.model.agents + 1, bool)
        self._disturbed = request.back is not None  # whether the worker has ever lost another, or been lost
        self._has_lost_time = request.back is not None  # whether it has ever been started again, or frozen
        self._was_just_frozen = False  # whether that has happened since the last report

        now = time.perf_counter()
        self._started_at = now
        self._swapped_at = now  # when frames were last swapped
        self._checked_at = now  # when `_find_losses` last ran
        self.results = OwnResults(load, request.keeping, host.simulator.record.layout, request.ties.stand_ins)

    # Frames.

    def _use_memory_of(self, simulator: Simulator) -> dict[int, Neighbour]:
        """Send from a simulator's memory and receive into it from now on. Return the neighbours.

        These include the workers that are only watched, whose frames have nothing but the header.
        """
        # The base class expects every neighbour to share a link, so the watched workers are taken out for the call.
        known = self._neighbours or {}
        watched = {peer: known.pop(peer, Neighbour()) for peer in self._request.ties.watched}
        neighbours = super()._use_memory_of(simulator)
        neighbours.update(watched)
        return neighbours

    def _header(self, peer: int, neighbour: Neighbour) -> bytes:
        """Return the start of a frame to a neighbour, which is the clocks and then the fields of `_CONTACT`."""
        if self._silent[peer]:
            neighbour.their_clock = math.nan  # No latency is to be measured from a frame before the silence.
        contact = _CONTACT.pack(int(self._silent[peer]), np.packbits(self._apart[self.me]).tobytes())
        return super()._header(peer, neighbour) + contact

    def _read_header(self, frame: Frame, neighbour: Neighbour, values: bytes) -> None:
        """Note what a frame says of its sender: whether it hears us, whom it has lost, and its step."""
        super()._read_header(frame, neighbour, values)
        does_not_hear_us, lost_bits = _CONTACT.unpack_from(values, FreeRunning._header_size)
        self._does_not_hear_us[frame.sender] = does_not_hear_us
        self._apart_as_told[frame.sender] = np.unpackbits(np.frombuffer(lost_bits, np.uint8), count=self._workers)
        self._step_of_peer[frame.sender] = frame.tick

    def _swap_frames(self, neighbours: dict[int, Neighbour], step: int) -> None:
        """Swap one step's frames with the neighbours, and notice if this worker has been frozen since the last swap."""
        super()._swap_frames(neighbours, step)
        now = time.perf_counter()
        if now - self._swapped_at > self._request.timeout + 2 * self._pace:
            # This worker was frozen, so the others have given it up. Its clock is set back so that it does not race
            # through the steps that it missed. `_step_to_go_on_at` skips them if the neighbours are ahead.
            self._has_lost_time = True
            self._was_just_frozen = True
            self._set_clock(step)
        self._swapped_at = now

    # Losing neighbours, and taking them back.

    def _seems_silent(self, peer: int, neighbour: Neighbour, now: float) -> bool:
        """Whether a neighbour has been quiet for longer than the timeout, or briefly with its connection closed."""
        last_heard = neighbour.arrived if neighbour.frames else self._started_at
        # A neighbour sends only once in a step, so two steps of quiet are not held against it.
        quiet = now - last_heard - 2 * self._pace
        return quiet > self._request.timeout or (quiet > _DRAINING_SECONDS and self._carrier.down(peer))

    def _find_losses(self, neighbours: dict[int, Neighbour]) -> Mask:
        """Judge which neighbours are silent, try to reach those again, and return who has lost whom now."""
        now = time.perf_counter()
        for peer, neighbour in neighbours.items():
            if self._silent[peer] or self._does_not_hear_us[peer]:
                self._carrier.keep_trying(peer)
            seems_silent = self._seems_silent(peer, neighbour, now)
            has_a_new_frame = neighbour.frames and neighbour.arrived > self._checked_at
            if self._silent[peer] and not has_a_new_frame:
                continue  # Only a new frame ends a silence.
            # A neighbour that has reached the horizon has nothing more to say.
            has_finished = self._step_of_peer[peer] >= self._request.run.to - 1
            silent = seems_silent and not has_finished
            if silent and not self._silent[peer]:
                self._carrier.redial(peer)
            self._silent[peer] = silent
        self._checked_at = now

        # The neighbours' word is taken for losses between other workers. This worker judges its own row and column.
        apart = self._apart_as_told.copy()
        cut_off = self._silent | self._does_not_hear_us
        apart[self.me] = cut_off
        apart[:, self.me] = cut_off
        return apart

    def _step_to_go_on_at(self, step: int, apart: Mask) -> int:
        """Return the step that the neighbours have reached if this worker must skip to it, or else its own `step`.

        The worker's agents are away for the steps that it skips. So only a worker that has been frozen or started again
        ever skips. It compares its clock only with the neighbours with which it is *connecting*, which are those that
        are lost in the new table `apart` or in the present one. Once two workers run together, neither skips for the
        other.
        """
        if not self._has_lost_time:
            return step
        # After a freeze, the worker is connecting with every neighbour.
        connecting = apart[self.me] | self._apart[self.me] | self._was_just_frozen
        ahead = min(int(self._step_of_peer[connecting].max(initial=0)), self._request.run.to - 1)
        # Skip only if this worker's own clock says that the neighbour's step is still well in the future.
        if ahead > step and self._due(ahead) > time.perf_counter() + _CLOCK_SLACK:
            return ahead
        return step

    def _between_reports(self, neighbours: dict[int, Neighbour]) -> None:
        """Change the simulator if a worker has been lost or has come back, or if this worker must skip steps."""
        step = self._host.simulator.step
        apart = self._find_losses(neighbours)
        next_step = self._step_to_go_on_at(step, apart)
        self._was_just_frozen = False
        if step >= self._request.run.to or self._host.simulator.fault:
            return
        if next_step != step or (apart != self._apart).any():
            self._replace_simulator(apart, next_step)
            self._disturbed = True

    def _replace_simulator(self, apart: Mask, step: int) -> None:
        """Go on at the given step, in a new simulator of the agents and links that the losses `apart` leave."""
        old = self._host.simulator
        ties = self._request.ties
        # The worker's own results are kept in spells, with one for each simulator. The old spell ends here.
        self.results.close(old.step, old.complete_record())
        part = ties.what_is_left(self._part, self.me, apart)
        gone = ties.gone(apart[self.me])

        # Reset the states of what has just left or joined, as an event would. After skipped steps, everything counts as
        # having just joined. This changes the old record in place, and the new simulator then takes it over.
        skipped = step != old.step
        left_or_joined = (gone != self._gone) & ~self._stand_ins
        fresh = left_or_joined | skipped
        model_before = ties.what_is_left(self._part, self.me, self._apart).model
        first_record = Record(old.record.layout, self._request.first)
        part.model.start_afresh(old.record, first_record, model_before, fresh, skipped)

        simulator = simulator_for(part, self)
        self._host.simulator = simulator
        simulator.take_over(old, step)
        self._use_memory_of(simulator)
        self._there_since_sample &= ~np.append(fresh, skipped)
        self._apart = apart
        self._gone = gone
        self.results.open(step, simulator.record.values, apart[self.me], gone)
        if skipped:
            self._set_clock(step)

    # The run as a whole.

    def _come_back(self, back: Return) -> None:
        """Take up the agents from their last sample, with every neighbour counted as lost until it is heard.

        This is for a worker that has been started again while the others ran on.
        """
        host = self._host
        ties = self._request.ties
        # `begin` below must swap no frames and wait for nobody. Having a dict of neighbours ends lock-step, and no
        # frames are swapped up to the step `_paced_step`, which is set properly when the run goes on.
        self._neighbours = {}
        self._paced_step = self._request.run.to
        self._silent[[*host.simulator.channels.routes, *ties.watched]] = True
        self._apart[self.me] = self._silent
        self._apart[:, self.me] = self._silent
        host.simulator = simulator_for(ties.what_is_left(self._part, self.me, self._apart), self)
        host.simulator.begin(Opening(back.record, NO_FLOATS, np.zeros(0, bool), starting=False))
        self._there_since_sample[:] = False

    def _begin(self) -> None:
        """Connect to the watched workers, and set up the simulator for the first step or for a return."""
        self._carrier.connect(self._request.ties.watched)
        step = self._host.simulator.step
        if back := self._request.back:
            self._come_back(back)
            step = back.step
        self._replace_simulator(self._apart, step)
        self._carrier.watch_all()

    def _report(self, running: Running) -> None:
        """Keep the samples of some steps, and send them to the orchestrator with word of who was there for them."""
        # A stand-in counts as there while it waits, since the orchestrator may see the need for it a moment sooner.
        there = np.append(~self._gone | self._stand_ins, True)
        # `ran` has a row for each sample. It marks each agent, and lastly the worker itself, if that has been there
        # ever since the sample before. The simulator changes only between reports, so all rows start out alike.
        ran = np.tile(there, (len(running.marks), 1))
        if len(ran):
            # Only the first of these samples reaches back to before these steps.
            ran[0] = there & self._there_since_sample
            self._there_since_sample = there
        lost = tuple(np.flatnonzero(self._apart[self.me]).tolist())
        self.results.sample(running.marks, running.stepped.samples)
        self._reports.add(Numbered(self._reports.count, running, ran, lost, self._disturbed))
        self._reports.send()

    def _hear_orchestrator(self) -> bool:
        """Act on any news from the orchestrator, and return whether it has asked for the run to end.

        The news says which reports have arrived, and gives the new addresses of workers that have come back.
        """
        cancelled = self._channel.cancelled()
        while self._channel.news:
            news = self._channel.news.popleft()
            self._reports.send(news.received, news.again)
            for peer, endpoint in news.moved:
                if peer != self.me and self._moved.get(peer) != endpoint:
                    self._carrier.redial(peer, endpoint)
                    self._moved[peer] = endpoint
        return cancelled

    def run_to_the_end(self) -> RanFree:
        """Run free to the end, then wait for the last reports to be acknowledged while the orchestrator is in touch."""
        self._begin()
        reply = self.run_free(self._request.run, self._host, self._report, self._hear_orchestrator)
        simulator = self._host.simulator
        self.results.close(simulator.step, simulator.complete_record())
        self.results.end(diverged=simulator.fault is not None)
        while self._reports.unacknowledged and self._channel.in_touch(self._request.timeout):
            time.sleep(_POLL_SECONDS)
            self._hear_orchestrator()
        watched = self._request.ties.watched
        return RanFree(tuple(latency for latency in reply.latencies if latency.peer not in watched))
