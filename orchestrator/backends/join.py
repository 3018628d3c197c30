"""A worker that is started by hand, with `saddlenet worker`, and joins an orchestrator that listens (`listen.py`).

The worker checks its options, opens a socket for its neighbours, and connects to the orchestrator. It then answers
requests until the run ends. Meanwhile a second thread watches the connection, and ends the process if that is lost.
"""

from __future__ import annotations

import os
import re
import socket
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import zmq

from ...scenario.document.scenario import Scenario
from ...scenario.errors import ScenarioError
from ...transport.carriers import keys
from ...transport.carriers.sockets import KeyPair, Sockets, Watch, is_local, split_address
from ...transport.carriers.zeromq import ZeroMQCarrier
from ..engine.compiler import engine_address
from ..errors import RunFailure
from ..log import Log
from ..results.folder import SUMMARY, fingerprint, holds_result
from ..worker.own_results import OwnResults
from ..worker.private_costs import PrivateNodes
from ..worker.protocol import Advance, AdvanceBlindly, Load, Request, RunFree, Survive
from ..worker.worker import Worker
from .listen import key_files, tcp_address
from .zmq_client import ZmqClient

# A closed connection counts as a failure only after this time, in which the orchestrator's last message can be read.
_GRACE_SECONDS = 1.0
# The longest wait for an event on the connection, between two checks of whether the watch is over.
_WATCH_POLL_SECONDS = 0.1
# After this many failed handshakes, the two sides are taken to disagree about their keys.
_HANDSHAKE_TRIES = 20
# A socket that is bound to one of these listens on every interface of its host.
_EVERY_INTERFACE = ("0.0.0.0", "[::]")


@dataclass(frozen=True, kw_only=True)
class JoinOptions:
    """The options of `saddlenet worker`."""

    connect: str  # the orchestrator's address
    name: str | None = None  # in [placement]; by default, the name of the key file
    key: Path | None = None  # the file with this worker's secret key
    server_key: Path | None = None  # the file with the orchestrator's public key
    bind: str | None = None  # where to listen for neighbours
    advertise: str | None = None  # where the neighbours find that address, if it differs
    private: Path | None = None  # the file that defines this worker's private nodes
    scenario: Scenario | None = None  # if given, the orchestrator must be running this scenario
    out: Path | None = None  # the folder for this worker's own results, under --survive or --blind
    blind: bool = False  # whether to take part only in a blind run
    force: bool = False  # whether to replace an earlier result in that folder
    wait: float = 120.0  # the seconds to wait for the orchestrator to answer at first
    timeout: float = 8.0  # the seconds of silence after which a connection is dropped
    log_level: str = "info"


def _check_out_folder(options: JoinOptions) -> None:
    """Raise `ScenarioError` if this worker's own results could not go to the folder that was named for them."""
    if not options.out:
        return
    if holds_result(options.out) or options.out.is_file():
        raise ScenarioError("This is not a folder for one worker. Name another.", file=options.out, key="out")
    if (options.out / SUMMARY).exists() and not options.force:
        problem = "It holds an earlier result. Name another folder, or add --force to replace it."
        raise ScenarioError(problem, file=options.out, key="out")


def _worker_name(options: JoinOptions) -> str:
    name = options.name
    if not name and options.key:
        name = options.key.name.removesuffix(keys.SECRET)
    if not name:
        raise ScenarioError("The worker needs its name in [placement]. Give --name.", key="name")
    return name


def _read_keys(options: JoinOptions, orchestrator: str) -> tuple[KeyPair | None, bytes | None]:
    """Return this worker's keys and the orchestrator's public key. Both may be None if every address is on loopback."""
    if options.key and options.server_key:
        with key_files():
            return keys.read_pair(options.key), keys.read_public(options.server_key)
    all_local = all(is_local(each) for each in (orchestrator, options.bind, options.advertise) if each)
    if options.key or options.server_key or not all_local:
        remedy = "Give both --key, this worker's secret key, and --server-key, the orchestrator's public one."
        raise ScenarioError(f"Beyond loopback every connection is encrypted and authenticated. {remedy}", key="key")
    return None, None


def _own_host(orchestrator: str) -> str:
    """Return the IP address of this host on its route to the orchestrator."""
    host, port = split_address(orchestrator)
    is_ipv6 = "[" in host
    try:
        # Connecting a UDP socket makes the system choose a route, but sends nothing.
        with socket.socket(socket.AF_INET6 if is_ipv6 else socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.connect((host.strip("[]"), int(port)))
            own_host = str(probe.getsockname()[0])
    except (OSError, ValueError) as error:
        raise RunFailure(f"The orchestrator's host {host} cannot be reached: {error}. Check --connect.") from None
    return f"[{own_host}]" if is_ipv6 else own_host


def _bind_address(options: JoinOptions, orchestrator: str) -> str:
    """Return the address at which to listen for neighbours."""
    _, advertised_port = split_address(options.advertise or "")
    default_port = advertised_port or "*"
    advertised_to_other_hosts = options.advertise and not is_local(options.advertise)
    default_host = "0.0.0.0" if advertised_to_other_hosts else _own_host(orchestrator)
    if not options.bind:
        return tcp_address(f"{default_host}:{default_port}", "bind")
    _, port = split_address(options.bind)
    return tcp_address(options.bind if port else f"{options.bind}:{default_port}", "bind")


def _advertised_address(options: JoinOptions, orchestrator: str, bind: str) -> str | None:
    """Return where the neighbours should look for this worker, or None if that is the address `bind` itself."""
    if options.advertise:
        return options.advertise
    host, _ = split_address(bind)
    return _own_host(orchestrator) if host in _EVERY_INTERFACE else None


def _watch_orchestrator(
    watch: Watch, options: JoinOptions, done: threading.Event, give_up: Callable[[str], None]
) -> None:
    """Call `give_up(reason)` if the connection to the orchestrator fails to open, or drops, before `done` is set.

    This runs on a thread of its own, since the worker may be deep in a computation when the orchestrator goes.
    """
    deadline = time.monotonic() + options.wait
    subject = f"The orchestrator at {options.connect}"
    while not done.is_set():
        watch.update(_WATCH_POLL_SECONDS)
        if watch.dropped:
            if not done.wait(_GRACE_SECONDS):
                give_up(f"{subject} has gone, or was cut off for {options.timeout:g} s.")
        elif watch.opened:
            continue
        elif watch.refused:
            give_up(f"{subject} does not list this worker's key. Copy its public key to the --allow folder there.")
        elif watch.failed_handshakes >= _HANDSHAKE_TRIES:
            give_up(f"{subject} ends every handshake. Check --server-key, and that both sides use keys.")
        elif time.monotonic() > deadline:
            give_up(
                f"{subject} did not answer within {options.wait:g} s. Check the address and the keys, or raise --wait."
            )


class _Joiner:
    """One worker's part in one run. Making an instance checks the options, and reads the files that they name."""

    def __init__(self, options: JoinOptions) -> None:
        _check_out_folder(options)
        self._options = options
        self._orchestrator = tcp_address(options.connect, "connect")
        self._name = _worker_name(options)
        self._keys, self._server_key = _read_keys(options, self._orchestrator)
        self._private = PrivateNodes(Scenario(options.private)) if options.private else None
        self._fingerprint = fingerprint(options.scenario) if options.scenario else None
        self._bind = _bind_address(options, self._orchestrator)
        self._advertise = _advertised_address(options, self._orchestrator, self._bind)
        engine_address()  # The engine is compiled before joining, so that the run does not wait for that.
        self._log = Log("-", options.log_level, self._name)
        self._stop_watching = threading.Event()

    def run(self) -> Path | None:
        """Serve the run. Return the folder with this worker's own results, if it has kept any."""
        sockets = Sockets(self._keys, self._options.timeout)
        try:
            carrier, client = self._connect(sockets)
            worker, failure = self._serve(carrier, client)
        finally:
            sockets.close()
        folder = None
        if worker.results and worker.results.ended:
            folder = self._write_results(worker.results, client.orphaned)
        if self._private and self._private.error:
            raise self._private.error
        if failure:
            raise RunFailure(failure)
        self._log("info", "the run has ended")
        return folder

    def _connect(self, sockets: Sockets) -> tuple[ZeroMQCarrier, ZmqClient]:
        """Listen for neighbours, and begin to connect to the orchestrator."""
        try:
            carrier = ZeroMQCarrier(sockets, self._bind, self._advertise)
            client = ZmqClient(sockets, self._orchestrator, self._server_key, watched=True)
        except zmq.ZMQError as error:
            problem = f"Worker {self._name} cannot use {self._bind} and {self._orchestrator}: {error}."
            raise RunFailure(f"{problem} Check --bind and --connect.") from None
        self._log("info", f"joining {self._orchestrator}", address=carrier.endpoint().address)
        return carrier, client

    def _serve(self, carrier: ZeroMQCarrier, client: ZmqClient) -> tuple[Worker, str | None]:
        """Answer requests while a thread watches the orchestrator. Return the worker, and any reason for failure."""
        arguments = (client.watch, self._options, self._stop_watching, self._give_up)
        watcher = threading.Thread(target=_watch_orchestrator, args=arguments, daemon=True)
        watcher.start()
        try:
            worker = Worker(carrier, client, self._private, only_blind=self._options.blind)
            private_names = tuple(self._private.names) if self._private else ()
            hello = replace(worker.hello(), name=self._name, private=private_names, scenario=self._fingerprint)
            return worker, client.serve(worker, hello, self._on_request)
        finally:
            self._stop_watching.set()
            watcher.join()

    def _give_up(self, reason: str) -> None:
        """End the process at once, whatever its other threads are doing."""
        print(f"Error: worker {self._name} stops at step {self._log.step}. {reason}", file=sys.stderr, flush=True)
        os._exit(RunFailure.status)

    def _on_request(self, request: Request) -> None:
        """Log a request, and note the name of the run or the step that it gives."""
        if isinstance(request, Load):
            self._log.run = re.sub(r"\W", "_", request.run)  # The name may become part of a path.
        elif isinstance(request, Advance | AdvanceBlindly | RunFree):
            self._log.step = request.to
        elif isinstance(request, Survive):
            self._stop_watching.set()  # From here on, the worker carries on without the orchestrator.
        self._log("info" if isinstance(request, Load) else "debug", f"request: {type(request).__name__.lower()}")

    def _write_results(self, results: OwnResults, orphaned: bool) -> Path:
        """Write this worker's own results, and return their folder. `orphaned` says that the orchestrator was lost."""
        safe_name = re.sub(r"[^A-Za-z0-9_-]", "_", self._name)
        folder = self._options.out or Path("runs") / f"{self._log.run}-{safe_name}"
        try:
            results.write(folder)
        except OSError as error:
            raise RunFailure(f"This worker's results cannot be written to {folder}: {error.strerror}.") from None
        if results.status == "diverged":
            self._log("warning", "the run has diverged, so its results are of no use")
        if orphaned:
            self._log("warning", f"the orchestrator was lost, and this worker's own results are in {folder}")
        else:
            self._log("info", f"this worker's own results are in {folder}")
        return folder


def join(options: JoinOptions) -> Path | None:
    """Serve one run as a worker. If the orchestrator goes, this ends the process with status 4.

    In a run under --survive the worker carries on instead. There, and in a blind run, the folder with the worker's own
    results is returned.
    """
    return _Joiner(options).run()
