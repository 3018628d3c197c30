"""A backend starts the workers of one run, and is the orchestrator's way to reach them.

No wait here lasts for ever. A subclass raises `RunFailure` as soon as a worker dies or falls silent. A worker may also
be alive and yet stuck. It is blamed once it has gone for `options.stall` seconds without answering, and without
reporting that it is waiting for a neighbour.
"""

from __future__ import annotations

import re
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from ..errors import RunFailure
from ..log import WORKER_LOST, WORKER_READY, Log
from ..options import Options
from ..planning.partition import WorkerInfo
from ..worker.numerics import DIFFERENT, numerical_fingerprint
from ..worker.protocol import (
    REPLIES,
    Done,
    Failure,
    FromWorker,
    Hello,
    Reply,
    Request,
    Running,
    SetPeers,
    ToWorker,
    Waiting,
)
from ..worker.worker import Worker, edition

# The longest wait for messages, between two checks for a worker that is stuck.
_POLL_SECONDS = 0.25
# A worker may notice that it has lost a neighbour before the orchestrator sees why. So its complaint is held back this
# long, in case the cause shows itself.
_GRACE_SECONDS = 1.5
_GRACE_POLL_SECONDS = 0.1

R = TypeVar("R", bound=Reply)


class Backend(ABC):
    """The workers of one run, as the orchestrator sees them. A worker is given by its index in `workers`."""

    def __init__(self, workers: list[WorkerInfo], options: Options, log: Log) -> None:
        self.workers = workers
        self.options = options
        self.log = log
        self._last_heard = [0.0] * len(workers)
        self._waiting: dict[int, Waiting] = {}  # each worker's latest report that it waits for a neighbour

    @abstractmethod
    def start(self) -> list[Hello]:
        """Start the workers or wait for them to join, and return the greeting of each."""

    @abstractmethod
    def send(self, worker: int, request: ToWorker) -> None: ...

    @abstractmethod
    def poll(self, seconds: float) -> list[tuple[int, FromWorker]]:
        """Return the messages that have come, each after its worker's number. Wait at most `seconds` for the first.

        Raise `self.lost(...)` if a worker has gone.
        """

    @abstractmethod
    def close(self, failure: str | None = None) -> None:
        """End every worker. `failure` says why the run failed, if it did. This may be called at any time, and twice."""

    def open(self) -> None:
        """Start the workers, check that each would give the same bits as we do, and tell them where the others are."""
        hellos = self.start()
        for worker, (info, hello) in enumerate(zip(self.workers, hellos, strict=True)):
            info.host = hello.host
            info.pid = hello.pid
            if hello.edition != edition():
                raise RunFailure(
                    f"{info} has saddlenet {hello.edition}, but this is {edition()}. "
                    "Install the same version on every host."
                )
            if self._numerics_differ(hello):
                raise RunFailure(f"{info} {DIFFERENT}")
            self.log_as_ready(worker)
        workers_have_addresses = bool(hellos[0].card.address)
        if workers_have_addresses:
            request = SetPeers(tuple(hello.card for hello in hellos))
            self.ask([request] * len(hellos), Done)

    def log_as_ready(self, worker: int) -> None:
        info = self.workers[worker]
        self.log("info", WORKER_READY, worker=info.name, host=info.host, pid=info.pid, hosting=info.agents)

    @cached_property
    def _own_numerics(self) -> str:
        return numerical_fingerprint()

    def _numerics_differ(self, hello: Hello) -> bool:
        """Whether a worker has sent a fingerprint of its arithmetic that differs from that of this process."""
        return bool(hello.numerics) and hello.numerics != self._own_numerics

    def own_folder(self, worker: int) -> Path:
        """Return the folder in which a worker that saddlenet has launched keeps any results of its own."""
        name = self.workers[worker].name
        name_suits_a_folder = re.fullmatch(r"\w[\w-]{0,60}", name)
        run_folder = Path(self.options.out or f"runs/{self.log.run}").absolute()
        return run_folder / "workers" / (name if name_suits_a_folder else f"worker.{worker}")

    def lost(self, worker: int, what: str) -> RunFailure:
        """Return the error for a worker that a new one could replace. `what` says what happened, such as "died"."""
        step = max([self.log.step, *(report.step for report in self._waiting.values())])
        self.log("info", WORKER_LOST, worker=self.workers[worker].name)
        return RunFailure(f"{self.workers[worker]} {what} at step {step}.", lost=True)

    def ask(self, requests: Iterable[Request], kind: type[R]) -> list[R]:
        """Send one request to each worker, and return their replies of type `kind` in the same order."""
        replies = {worker: reply for worker, reply in self.stream(requests) if isinstance(reply, kind)}
        return [replies[worker] for worker in range(len(self.workers))]

    def stream(self, requests: Iterable[Request]) -> Iterator[tuple[int, FromWorker]]:
        """Send one request to each worker, then yield progress and replies as they come, until all have replied."""
        awaited_reply = {}  # the type of the reply, for each worker that has not yet sent it
        for worker, request in enumerate(requests):
            self.send(worker, request)
            awaited_reply[worker] = REPLIES[type(request)]
        last_progress = time.monotonic()
        self._last_heard = [last_progress] * len(awaited_reply)
        self._waiting = {}
        while awaited_reply:
            messages = self.poll(_POLL_SECONDS)
            now = time.monotonic()
            for worker, message in messages:
                self._last_heard[worker] = now
                if isinstance(message, Failure):
                    self._raise_failure(worker, message)
                elif isinstance(message, Waiting):
                    self._waiting[worker] = message
                elif worker in awaited_reply and not isinstance(message, Hello):
                    if isinstance(message, awaited_reply[worker]):
                        del awaited_reply[worker]
                    elif not isinstance(message, Running):
                        self._raise_failure(worker, Failure(f"sent {type(message).__name__} out of turn"))
                    last_progress = now
                    yield worker, message
            self._check_stall(awaited_reply, now, last_progress)

    def _check_stall(self, busy: Iterable[int], now: float, last_progress: float) -> None:
        """Raise `RunFailure` if a busy worker has been silent for too long, or if the workers only go on waiting."""
        stall = self.options.stall
        quietest = min(busy, key=lambda worker: self._last_heard[worker], default=None)
        if quietest is None:
            return
        if now - self._last_heard[quietest] > stall:
            failure = self.lost(quietest, f"is alive but has not answered for {stall:g} s")
            raise RunFailure(f"{failure} Look for a function that never returns, or raise --stall.")
        if quietest in self._waiting and now - last_progress > 2 * stall:
            raise self.lost(self._waiting[quietest].peer, f"kept {self.workers[quietest]} waiting for a frame")

    def _raise_failure(self, worker: int, failure: Failure) -> None:
        """Raise the exception for a failure that a worker has reported."""
        info = self.workers[worker]
        if failure.interrupted:
            raise KeyboardInterrupt
        if failure.peer is None:
            self.log("debug", "worker failed", worker=info.name, traceback=failure.traceback)
            raise RunFailure(f"{info} {failure.what} at step {self.log.step}.")
        # The worker complains of a neighbour. If that neighbour has gone, `poll` raises an error that names it.
        deadline = time.monotonic() + _GRACE_SECONDS
        while time.monotonic() < deadline:
            self.poll(_GRACE_POLL_SECONDS)
        raise self.lost(worker, f"{failure.what} {self.workers[failure.peer]}")


class InProcess(Backend):
    """A single worker in the orchestrator's own process, which answers each request as it is sent."""

    def start(self) -> list[Hello]:
        self._worker = Worker(folder=self.own_folder(0))
        self._replies: list[tuple[int, FromWorker]] = []
        return [self._worker.hello()]

    def send(self, worker: int, request: ToWorker) -> None:
        assert isinstance(request, Request)
        self._replies.append((worker, self._worker.answer(request)))

    def poll(self, seconds: float) -> list[tuple[int, FromWorker]]:
        replies = self._replies
        self._replies = []
        return replies

    def close(self, failure: str | None = None) -> None:
        self._worker = Worker()  # Replacing the worker frees the memory of its run.
