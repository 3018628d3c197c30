"""A worker that is started again has joined only once it is connected with its neighbours, however often that is."""

import contextlib
import json
import signal
import socket
import threading
import time
from pathlib import Path

import pytest
from support import free_port, start, wait_for

import saddlenet
from saddlenet.transport.carriers import keys

# With carol the optimum is 4, and without her it is 1.5.
SCENARIO = """
[network]
edges = [["v1", "v2"], ["v1", "v3"], ["v2", "v3"]]
[nodes]
cost = "(x - c)^2"
params.c = [1, 2, 9]
[placement]
alice = ["v1"]
bob = ["v2"]
carol = ["v3"]
[run]
step = 0.05
sample = 0.5
horizon = 5000
"""
# The workers need about 15 simulated seconds to settle, and alice reports this much in twice that time.
BYTES_TO_SETTLE = 15_000


class SlowLine:
    """A relay on loopback that holds up all that passes, as the line between two sites does."""

    def __init__(self, target):
        self.server = socket.create_server(("127.0.0.1", 0))
        self._target = target
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self.server.accept()
                far = socket.create_connection(("127.0.0.1", self._target))
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._pass_on, args=ends, daemon=True).start()

    @staticmethod
    def _pass_on(source, sink):
        with source, contextlib.suppress(OSError):
            with contextlib.suppress(OSError):
                while data := source.recv(1 << 16):
                    time.sleep(0.03)
                    sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)


class Sites:
    """A hub and three workers with keys. Carol's port is fixed, and her line to the hub is slow.

    So after a restart her neighbours reach her before the hub has told her their keys, and she refuses them at first.
    """

    def __init__(self):
        Path("s.toml").write_text(SCENARIO)
        for name in ("hub", "alice", "bob", "carol"):
            keys.generate(name, Path("keys"))
        port = free_port()
        options = "--out run --key keys/hub.key_secret --allow keys --speed 10 --survive --timeout 3"
        self.hub = start("run", "s.toml", "--listen", f"tcp://127.0.0.1:{port}", *options.split())
        wait_for(lambda: self.times_logged("listening on"))
        self.line = SlowLine(port)
        self._carols_port = free_port()
        for name in ("alice", "bob"):
            self._worker(name, port)
        self.start_carol()
        wait_for(lambda: self._reported_bytes() > 2000, 120)

    @staticmethod
    def _worker(name, port, *more):
        identity = f"--key keys/{name}.key_secret --server-key keys/hub.key --out {name} --force"
        return start("worker", "--connect", f"tcp://127.0.0.1:{port}", *identity.split(), *more)

    def start_carol(self, *more):
        port = self.line.server.getsockname()[1]
        self.carol = self._worker("carol", port, "--bind", f"127.0.0.1:{self._carols_port}", *more)

    def kill_carol(self):
        losses = self.times_logged("the others go on")
        self.carol.kill()
        self.carol.wait()
        wait_for(lambda: self.times_logged("the others go on") > losses)

    @staticmethod
    def times_logged(words):
        log = Path("run/log.jsonl")
        return log.read_text().count(words) if log.exists() else 0

    @staticmethod
    def _reported_bytes():
        path = Path("run/checkpoint/worker-0.bin")
        return path.stat().st_size if path.exists() else 0

    def settle_and_stop(self):
        """Let the workers settle, and then interrupt the run and return its result."""
        enough = self._reported_bytes() + BYTES_TO_SETTLE
        wait_for(lambda: self._reported_bytes() > enough)
        self.hub.send_signal(signal.SIGINT)
        assert "Traceback" not in self.hub.communicate(timeout=60)[1]
        return saddlenet.load("run")


@pytest.fixture
def sites():
    sites = Sites()
    with sites.line.server:
        yield sites


def test_a_worker_with_a_fixed_port_is_connected_after_every_restart(sites):
    first_pid = sites.carol.pid
    for restarts in (1, 2, 3):
        sites.kill_carol()
        sites.start_carol()
        wait_for(lambda restarts=restarts: sites.times_logged("has come back") == restarts, 120)
    result = sites.settle_and_stop()
    assert result.summary["absent"] == []
    assert result.theta[-1, :, 0] == pytest.approx(4, abs=0.01)
    assert not sites.times_logged("has not been connected")
    losses = [each for each in result.summary["warnings"] if "was lost" in each]
    assert len(losses) <= 3
    assert f"pid {first_pid} " in losses[0]


def test_a_worker_that_its_neighbours_cannot_reach_has_not_joined(sites):
    sites.kill_carol()
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        sites.start_carol("--advertise", f"127.0.0.1:{deaf.getsockname()[1]}")
        wait_for(lambda: sites.times_logged("its agents stay away"), 120)
        result = sites.settle_and_stop()
    assert not sites.times_logged("has come back")
    assert "v3" in result.summary["absent"]
    assert result.theta[-1, :2, 0] == pytest.approx(1.5, abs=0.01)
    (warning,) = (each for each in result.summary["warnings"] if "carol" in each and "was lost" in each)
    assert "has not been connected with workers alice" in warning
    assert "joined again" not in json.dumps(result.summary["warnings"])
