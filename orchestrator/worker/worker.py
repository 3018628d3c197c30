"""A worker: hosts any set of agents and answers the orchestrator's requests. It is the same on every transport."""

from __future__ import annotations

import dataclasses
import os
import socket
import time
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from ..._version import __version__
from ...agents.record import Record
from ...numerics.arrays import NO_FLOATS, Floats
from ...transport.carriers.base import Carrier, Endpoint
from ...transport.carriers.wire import PROTOCOL
from ..engine.estimating import advance_and_estimate
from ..engine.select import simulator_for
from ..engine.simulator import Simulator
from ..engine.sources import source_digest
from .changed_functions import first_changed
from .channel import ControlChannel, LastingChannel
from .free_running import FreeRunning
from .lockstep import LockStep, PeerLost
from .numerics import numerical_fingerprint
from .protocol import (
    Advance,
    AdvanceBlindly,
    AskOutlines,
    Begin,
    BeginBlindly,
    BlindRequest,
    Done,
    EndBlindly,
    Failure,
    Feed,
    Health,
    Hello,
    Load,
    Outlines,
    RanFree,
    Recheck,
    Rechecked,
    Reload,
    Reply,
    Request,
    Restore,
    Restored,
    Retime,
    RunFree,
    Save,
    Saved,
    SetPeers,
    Stepped,
    Survive,
    Waiting,
)

if TYPE_CHECKING:
    from .blind import Blind
    from .own_results import OwnResults
    from .private_costs import PrivateNodes


def edition() -> str:
    """Return the versions of the package, the protocol and the engine. All processes of a run must have the same."""
    return f"{__version__} (protocol {PROTOCOL}, engine {source_digest()})"


class Cancelled(Exception):
    """The orchestrator no longer wants the answer."""


class Worker:
    """Answers the orchestrator's requests, one at a time. A backend brings the requests and takes the replies."""

    simulator: Simulator  # that of the part which was loaded last

    def __init__(
        self,
        carrier: Carrier | None = None,
        channel: ControlChannel | None = None,
        private: PrivateNodes | None = None,
        folder: Path | None = None,
        only_blind: bool = False,
    ) -> None:
        """`carrier` reaches the other workers, and `channel` reaches the orchestrator while a request is under way.

        A worker that runs alone in the orchestrator's process needs neither. At the end of a blind run, the worker
        writes its results into any `folder`. With `only_blind`, it takes part in no other kind of run.
        """
        self._folder = folder
        self._only_blind = only_blind
        self._blind: Blind | None = None
        self._carrier = carrier
        self._channel = channel
        self._private = private
        self._exchange: LockStep | None = None
        self.results: OwnResults | None = None  # what the worker keeps for itself, in a run that survives or is blind
        self._kept: dict[int, tuple[Load, Simulator]] = {}  # the parts that are kept for later epochs, by slot

    def hello(self) -> Hello:
        """Return the message with which the worker introduces itself."""
        endpoint = Endpoint()
        numerics = ""
        if self._carrier:
            endpoint = self._carrier.endpoint()
            numerics = numerical_fingerprint()
        return Hello(edition(), socket.gethostname(), os.getpid(), endpoint, numerics=numerics)

    def handle(self, request: Request) -> Reply | Failure:
        """Carry out a request and return its reply, or a `Failure` that tells of any exception."""
        if self._only_blind and not isinstance(request, BlindRequest):
            return Failure("takes part only in a run with --blind, so add that to this command. It refused to go on")
        try:
            return self.answer(request)
        except Cancelled:
            return Failure("was cancelled")
        except PeerLost as lost:
            return Failure(str(lost), lost.peer)
        except Exception as error:
            return Failure(f"raised {type(error).__name__}: {error}", traceback=traceback.format_exc())

    def answer(self, request: Request) -> Reply:
        """Carry out a request and return its reply. Unlike `handle`, this lets exceptions through."""
        match request:
            case SetPeers():
                assert self._carrier
                self._carrier.set_peers(request.endpoints)
                return Done()
            case AskOutlines():
                return Outlines(self._private.outline(request.starts, request.dense) if self._private else {})
            case Load():
                return self._load(request)
            case Reload():
                return self._reload(request)
            case Retime():
                self.simulator.retime(request.stepping)
                return Done()
            case Feed():
                self._loaded.part.model.series.move(request.points, request.times, request.values)
                return Done()
            case Begin():
                self.simulator.begin(request.opening)
                first_sample = self.simulator.complete_record()[None].copy()
                return self._stepped(first_sample, 0.0)
            case Recheck():
                records = Record(self.simulator.record.layout, request.records)
                return Rechecked(first_changed(self._loaded.part.model, records, self._private_nodes))
            case Restore():
                self.simulator.restore(request.step, request.record, request.links)
                return Restored(self.simulator.channels.traffic())
            case Advance():
                return self.advance(request)
            case RunFree():
                assert self._channel and isinstance(self._exchange, FreeRunning)
                return self._exchange.run_free(request, self, self._channel.note, self._channel.cancelled)
            case Survive():
                return self._survive(request)
            case BeginBlindly():
                return self._begin_blindly(request)
            case AdvanceBlindly():
                assert self._blind
                return self._blind.advance(request)
            case EndBlindly():
                assert self.results
                self.results.end(request.diverged)
                if self._folder:
                    self.results.write(self._folder)
                return Done()
            case Save():
                return Saved(self.simulator.complete_record(), self.simulator.saved_links())

    def _report_waiting(self, peer: int, tick: int) -> None:
        """Tell the orchestrator that a neighbour's frame is late. Raise `Cancelled` if it has given up waiting."""
        assert self._channel
        self._channel.note(Waiting(peer, tick // self.simulator.stages))
        if self._channel.cancelled():
            raise Cancelled

    def _take_up(self, load: Load, tag: int) -> None:
        """Make a load the present one, with a new exchange whose frames carry `tag` if the run has other workers."""
        workers = load.part.stepping.workers
        self._exchange = None
        if self._carrier and workers > 1:
            kind = FreeRunning if load.free else LockStep
            self._exchange = kind(self._carrier, tag, load.worker, workers, self._report_waiting)
        self._loaded = load
        self._private_nodes = list(load.private.values())

    def _load(self, request: Load) -> Done:
        if self._private:
            model = self._private.put_in(request.part.model, request.private)
            request = dataclasses.replace(request, part=dataclasses.replace(request.part, model=model))
        self._take_up(request, request.tag)
        self.simulator = simulator_for(request.part, self._exchange)
        if request.slot >= 0:
            self._kept[request.slot] = (request, self.simulator)
            self.simulator.save_as_loaded()
        return Done()

    def _reload(self, request: Reload) -> Done:
        loaded, self.simulator = self._kept[request.slot]
        self._take_up(loaded, request.tag)
        self.simulator.start_again(request.stepping, self._exchange)
        return Done()

    def _begin_blindly(self, request: BeginBlindly) -> Health:
        from .blind import Blind

        self._only_blind = True
        self._blind = Blind(self, self._loaded, request)
        self.results = self._blind.results
        return self._blind.begin()

    def _survive(self, request: Survive) -> RanFree:
        # These are imported late, since a run in one process needs no ZeroMQ.
        from ...transport.carriers.zeromq import ZeroMQCarrier
        from .surviving import Surviving

        assert isinstance(self._carrier, ZeroMQCarrier)
        exchange = Surviving(self._carrier, cast(LastingChannel, self._channel), self._loaded, request, self)
        self._exchange = exchange
        self.results = exchange.results
        return exchange.run_to_the_end()

    def advance(self, request: Advance) -> Stepped:
        """Take the steps that a request asks for, and return their samples."""
        began = time.perf_counter()
        simulator = self.simulator
        marks = np.array(request.marks, np.int64)
        samples = np.empty((len(marks), simulator.record.layout.size))
        # The copies that the compiled loop makes lack some signals. The orchestrator may judge the last record or go
        # back to it, so that sample is taken here instead.
        ends_with_a_mark = len(marks) > 0 and marks[-1] == request.to
        marks_for_the_loop = marks[:-1] if ends_with_a_mark else marks
        arguments = (request.to, request.length, request.limit, marks_for_the_loop, samples)
        last_step = NO_FLOATS
        if request.estimate:
            last_step = advance_and_estimate(simulator, *arguments)
        elif request.to > simulator.step and not simulator.halted:
            simulator.advance(*arguments)
        seconds = time.perf_counter() - began
        if ends_with_a_mark:
            samples[-1] = simulator.complete_record()
        return self._stepped(samples, seconds, last_step)

    def _stepped(self, samples: Floats, seconds: float, last_step: Floats = NO_FLOATS) -> Stepped:
        """Return the reply that holds these samples, together with any fault and the traffic so far."""
        fault = self.simulator.inspect()
        packets_and_lost = self.simulator.channels.traffic()
        frames_and_bytes = (self._exchange.frames, self._exchange.bytes) if self._exchange else (0, 0)
        return Stepped(samples, seconds, fault, (*packets_and_lost, *frames_and_bytes), last_step)
