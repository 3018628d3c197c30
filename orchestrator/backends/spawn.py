"""Workers that the orchestrator starts on this machine, each as a process that runs `spawn_main.py`.

They talk over ipc sockets in a private folder, or over TCP on loopback where the system has no such sockets. Each is a
fresh interpreter, not a fork or a second import of the user's script, so that script needs no `__main__` guard.
"""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import signal
import subprocess
import tempfile
import threading
import time

import zmq

from ...numerics.functions.callables import Function
from ..engine.compiler import engine_address
from ..errors import RunFailure
from ..interrupts import watched
from ..processes import apart_from_the_terminal, python_command, python_environment
from ..streams import child_output
from ..worker.protocol import FromWorker, Hello
from .zmq_server import ZmqServer

# The path of an ipc socket holds only about 100 bytes. If the temporary folder's is longer than this, /tmp is used.
_LONGEST_FOLDER = 70
# Python callables go down a worker's standard input after their length, which takes this many bytes. `spawn_main.py`
# reads the same.
_LENGTH_BYTES = 8
# A pipe is written this many bytes at a time, so that a slow reader can be told from a frozen one.
_PIPE_BYTES = 1 << 16

_STARTING_POLL_SECONDS = 0.05
# Workers start side by side, so once one is up, the next gets only this many times `options.timeout`.
_TIMEOUTS_FOR_THE_NEXT = 3
# A process whose connection has dropped gets this long to exit, before it is reported as frozen.
_DYING_SECONDS = 0.5
# After a run that went well, the order to stop gets this long to leave, and then the workers get this long to exit.
_LINGER_SECONDS = 0.2
_EXIT_SECONDS = 0.5
# The longest wait for a killed process to disappear.
_REAPING_SECONDS = 5


def _launch(settings: str, environment: dict[str, str]) -> subprocess.Popen[bytes]:
    """Start the process of one worker, with its settings as JSON.

    What a user's function prints there must stay out of --json, and Ctrl-C must reach only the orchestrator.
    """
    return subprocess.Popen(
        [*python_command("orchestrator.backends.spawn_main"), settings],
        stdin=subprocess.PIPE,
        stdout=child_output(),
        stderr=child_output(),
        env=environment,
        **apart_from_the_terminal(),
    )


def _write_to_pipe(descriptor: int, data: memoryview, timeout: float) -> bool:
    """Write data to a pipe, and return whether all of it went. Give up once nothing has gone for `timeout` seconds.

    The writing is done on a thread, since a pipe to a frozen worker blocks, and not every system can turn that off.
    """
    written = 0

    def write() -> None:
        nonlocal written
        with contextlib.suppress(OSError):
            while written < len(data):
                written += os.write(descriptor, data[written : written + _PIPE_BYTES])

    writer = threading.Thread(target=write, daemon=True)
    writer.start()
    written_before = -1
    while writer.is_alive() and written > written_before:
        written_before = written
        writer.join(timeout)
    return written >= len(data)


class SpawnBackend(ZmqServer):
    """Workers that are child processes of the orchestrator."""

    _folder: str | None = None  # of the ipc sockets
    _processes: tuple[subprocess.Popen[bytes], ...] = ()

    def _address(self, name: str) -> str:
        return f"ipc://{self._folder}/{name}" if self._folder else "tcp://127.0.0.1:*"

    def _settings(self, worker: int) -> str:
        """Return the argument of `spawn_main.py` for a worker."""
        # If the worker outlives the orchestrator, it removes these leftovers and keeps its own results in `results`.
        leftovers = []
        if self._folder:
            leftovers = [f"{self._folder}/{worker}", f"{self._folder}/control", f"{self._folder}/"]
        settings = {
            "worker": worker,
            "orchestrator": self.address,
            "bind": self._address(str(worker)),
            "timeout": self.options.timeout,
            "leftovers": leftovers,
            "results": str(self.own_folder(worker)),
        }
        return json.dumps(settings)

    def start(self) -> list[Hello]:
        engine_address()  # The engine is compiled once here, instead of in every worker.
        if zmq.has("ipc") and os.name == "posix":
            short_enough = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_FOLDER
            self._folder = tempfile.mkdtemp(prefix="saddlenet-", dir=None if short_enough else "/tmp")
        self.listen(self._address("control"), None)
        environment = python_environment()
        for worker, info in enumerate(self.workers):
            settings = self._settings(worker)
            try:
                # A signal must not come between starting a process and recording it, or the process would be left.
                with watched() as interrupts, interrupts.deferred():
                    process = _launch(settings, environment)
                    self._processes += (process,)
            except OSError as error:
                raise RunFailure(f"{info} could not be started: {error.strerror}. Use fewer workers.") from None
            info.host = "this machine"
            info.pid = process.pid
        return self._wait_for_hellos()

    def _wait_for_hellos(self) -> list[Hello]:
        started = 0
        last_progress = time.monotonic()
        patience = self.options.wait
        while len(self.hellos) < len(self.workers):
            self.poll(_STARTING_POLL_SECONDS)
            if len(self.hellos) > started:
                started = len(self.hellos)
                last_progress = time.monotonic()
                patience = min(self.options.wait, _TIMEOUTS_FOR_THE_NEXT * self.options.timeout)
            elif time.monotonic() - last_progress > patience:
                late = min(set(range(len(self.workers))) - self.hellos.keys())
                raise self.lost(late, f"did not start within {patience:g} s")
        return [self.hellos[worker] for worker in range(len(self.workers))]

    def on_hello(self, route: bytes, key: str, hello: Hello) -> None:
        # These workers give their numbers as their names.
        if hello.name.isdecimal() and (worker := int(hello.name)) < len(self.workers):
            self.routes.setdefault(worker, route)
            self.hellos.setdefault(worker, hello)

    def gone(self, worker: int) -> str:
        try:
            status = self._processes[worker].wait(_DYING_SECONDS)
        except subprocess.TimeoutExpired:
            return f"is frozen: it was silent for {self.options.timeout:g} s"
        if status < 0:
            return f"was killed by signal {-status} ({signal.strsignal(-status)})"
        return f"exited with status {status}"

    def poll(self, seconds: float) -> list[tuple[int, FromWorker]]:
        for worker, process in enumerate(self._processes):
            if process.poll() is not None:
                raise self.lost(worker, self.gone(worker))
        return super().poll(seconds)

    def send_callables(self, worker: int, callables: list[Function]) -> None:
        """Send Python callables, pickled, down a worker's standard input."""
        from ..pickling import pickled

        payload = pickled(callables, self.workers[worker])
        pipe = self._processes[worker].stdin
        assert pipe
        data = memoryview(len(payload).to_bytes(_LENGTH_BYTES, "little") + payload)
        if not _write_to_pipe(pipe.fileno(), data, self.options.timeout):
            raise self.lost(worker, self.gone(worker))

    def close(self, failure: str | None = None) -> None:
        self._remove_sockets()  # This comes first, since this process may be killed while it waits below.
        self.stop_workers(failure, 0.0 if failure else _LINGER_SECONDS)
        deadline = time.monotonic() + (0.0 if failure else _EXIT_SECONDS)
        for process in self._processes:
            try:
                process.wait(max(0.0, deadline - time.monotonic()))
            except subprocess.TimeoutExpired:
                process.kill()
        for process in self._processes:
            with contextlib.suppress(subprocess.TimeoutExpired, OSError):
                process.communicate(timeout=_REAPING_SECONDS)
        self._processes = ()
        self._remove_sockets()

    def _remove_sockets(self) -> None:
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)
