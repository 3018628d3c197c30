"""The program of a worker that `spawn.py` starts. Its one argument is its settings, as JSON.

Its standard input is a pipe from the orchestrator. Python callables come through that pipe, and in no other way. When
the pipe closes the orchestrator has gone, so the worker exits too, unless the run is under --survive.
"""

from __future__ import annotations

import contextlib
import json
import os
import pickle
import queue
import sys
import threading
import traceback
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from ...numerics.functions.callables import Function
from ...transport.carriers.sockets import Sockets
from ...transport.carriers.zeromq import ZeroMQCarrier
from ..streams import make_forgiving, take_input
from ..worker.protocol import Failure, Request, Survive
from ..worker.worker import Worker
from .zmq_client import ZmqClient

# The longest wait for the orchestrator to send the callables of a request, or to end this process after an interrupt.
_PATIENCE_SECONDS = 60.0
# After an error, the thread that reads the pipe gets this long to find that the orchestrator has gone.
_GRACE_SECONDS = 1.0
# Each payload on the pipe follows its length, which takes this many bytes. `spawn.py` writes the same.
_LENGTH_BYTES = 8

_surviving = threading.Event()  # set once the worker must outlive the orchestrator
_binding = threading.Lock()  # held while the worker's socket is being made


def _clean_up_and_exit(leftovers: list[str]) -> None:
    """Remove the sockets and the folder that the orchestrator has left behind, and end this process."""
    _binding.acquire()  # Otherwise a socket could appear after it has been removed.
    for path in leftovers:
        with contextlib.suppress(OSError):
            if os.path.isdir(path):
                os.rmdir(path)
            else:
                os.unlink(path)
    os._exit(0)


def _read_pipe(pipe: BinaryIO, payloads: queue.SimpleQueue[bytes], leftovers: list[str]) -> None:
    """Queue each payload from the pipe. When the pipe closes, end this process unless it is to survive."""
    while len(header := pipe.read(_LENGTH_BYTES)) == _LENGTH_BYTES:
        payloads.put(pipe.read(int.from_bytes(header, "little")))
    if not _surviving.is_set():
        _clean_up_and_exit(leftovers)


def _on_request(request: Request) -> None:
    if isinstance(request, Survive):
        _surviving.set()


def _serve(settings: dict[str, Any], payloads: queue.SimpleQueue[bytes]) -> None:
    """Answer the orchestrator's requests until the run ends."""
    callables: list[Function] = []

    def callable_at(index: int) -> Function:
        # Each request numbers its callables from 0, and they all come in one payload.
        if index == 0:
            try:
                callables[:] = pickle.loads(payloads.get(timeout=_PATIENCE_SECONDS))
            except Exception as error:
                raise ValueError(f"its Python functions cannot be loaded: {error!r}") from None
        return callables[index]

    sockets = Sockets(None, settings["timeout"])
    client = ZmqClient(sockets, settings["orchestrator"], server_key=None, watched=False, callables=callable_at)
    with _binding:
        worker = Worker(ZeroMQCarrier(sockets, settings["bind"]), client, folder=Path(settings["results"]))
    try:
        hello = replace(worker.hello(), name=str(settings["worker"]))
        client.serve(worker, hello, _on_request)
        if client.orphaned:
            if worker.results and worker.results.ended:
                folder = settings["results"]
                worker.results.write(Path(folder))
                print(f"The orchestrator has gone. A worker's own results are in {folder}", file=sys.stderr, flush=True)
            _clean_up_and_exit(settings["leftovers"])
    except KeyboardInterrupt:
        client.note(Failure("was interrupted", interrupted=True))
        threading.Event().wait(_PATIENCE_SECONDS)  # The orchestrator ends this process once it has heard.


def main() -> None:
    make_forgiving()
    settings = json.loads(sys.argv[1])
    payloads: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    pipe = take_input()
    reader = threading.Thread(target=_read_pipe, args=(pipe, payloads, settings["leftovers"]), daemon=True)
    reader.start()
    try:
        _serve(settings, payloads)
    except Exception:
        # The error may only mean that the orchestrator has gone, and the sockets' folder with it. The reader then ends
        # this process before a traceback is printed.
        reader.join(_GRACE_SECONDS)
        traceback.print_exc()
        os._exit(1)
    sys.stdout.flush()
    os._exit(0)


if __name__ == "__main__":
    main()
