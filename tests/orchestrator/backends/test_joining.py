"""Workers started by hand, on loopback: keys, private costs, refusals and running free."""

import contextlib
import json
import os
import platform
import signal
import socket
import stat
import struct
import threading
import tomllib
from pathlib import Path

import msgpack
import pytest
import tomli_w
import zmq
from support import PAPER_OPTIMUM, command, command_json, free_port, logged, ring, start, wait_for

import saddlenet
from saddlenet.orchestrator.worker.protocol import Failure
from saddlenet.transport.carriers import keys
from saddlenet.transport.carriers.wire import MAX_FRAME_BYTES, pack_message

PUBLIC = """
[network]
edges = [["v1", "v2"], ["v1", "v3"], ["v2", "v3"]]
[nodes]
private = true
start = "2 + i - 3*(i - i % 2)/2"
[placement]
alice = ["v1"]
bob = ["v2", "v3"]
[run]
step = 0.1
"""
SECRET = 0.500012345678
PRIVATE = {
    "alice": f'[node.v1]\ncost = "(x - hidden_name)^2"\nparams.hidden_name = {SECRET}\nconstraints = "x <= 77.125"',
    "bob": '[node.v2]\ncost = "exp(-0.5*x)"\n[node.v3]\ncost = "-log(x)"\n',
}


class Job:
    def __init__(self):
        Path("public.toml").write_text(PUBLIC)
        for name, text in PRIVATE.items():
            Path(f"{name}.toml").write_text(text)
        for name in ("hub", "alice", "bob", "eve"):
            keys.generate(name, Path("keys"))
        self.port, self.started = free_port(), []
        self.address = f"tcp://127.0.0.1:{self.port}"

    def start(self, *arguments):
        self.started.append(start(*arguments))
        return self.started[-1]

    def hub(self, *arguments, secure=True):
        return self.start(
            *(arguments or ("run", "public.toml", "--out", "run")),
            "--listen",
            self.address,
            "--json",
            *["--key", "keys/hub.key_secret"] * secure,
        )

    def worker(self, name, *more, secure=True):
        identity = ["--key", f"keys/{name}.key_secret", "--server-key", "keys/hub.key"] if secure else ["--name", name]
        return self.start(
            "worker",
            "--connect",
            self.address,
            *identity,
            *(["--private", f"{name}.toml"] if name in PRIVATE else []),
            *more,
        )


@pytest.fixture
def job():
    job = Job()
    yield job
    for process in job.started:
        process.kill()
        process.communicate()


def finish(process, status=0):
    output, errors = process.communicate(timeout=120)
    assert process.returncode == status, errors
    assert "Traceback" not in errors
    return json.loads(output) if output else errors


def in_the_open(**settings):
    nodes = {name: table for text in PRIVATE.values() for name, table in tomllib.loads(text)["node"].items()}
    return saddlenet.run(tomllib.loads(PUBLIC), set={"nodes.private": None, "node": nodes} | settings).summary


class Tap:
    """A relay on loopback that keeps everything that passes."""

    def __init__(self, target):
        self._server, self._target, self.seen = socket.create_server(("127.0.0.1", 0)), target, []
        self.port = self._server.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        while True:
            near = self._server.accept()[0]
            with contextlib.suppress(OSError):
                far = socket.create_connection(("127.0.0.1", self._target))
                for ends in ((near, far), (far, near)):
                    self.seen.append(bytearray())
                    threading.Thread(target=self._pass, args=(*ends, self.seen[-1]), daemon=True).start()
                continue
            near.close()

    @staticmethod
    def _pass(source, sink, seen):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with source, contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                seen += data
                sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)


def test_private_costs_converge_and_no_frame_or_file_holds_them(job, tmp_path):
    """Without CURVE, so that the taps see everything in the clear."""
    hub, ports = job.hub(secure=False), {name: free_port() for name in PRIVATE}
    taps = {name: Tap(port) for name, port in (ports | {"hub": job.port}).items()}
    job.address = f"tcp://127.0.0.1:{taps['hub'].port}"
    wait_for(lambda: (tmp_path / "run/log.jsonl").exists())
    workers = [
        job.worker(name, "--bind", f"127.0.0.1:{port}", "--advertise", f"127.0.0.1:{taps[name].port}", secure=False)
        for name, port in ports.items()
    ]
    summary = finish(hub)
    assert (summary["status"], summary["ledger"]["reference"]) == ("converged", "own")
    assert summary["theta"]["v3"] == pytest.approx([PAPER_OPTIMUM], abs=1e-4)
    assert summary["ledger"]["cost"] == pytest.approx(summary["ledger"]["initial_storage"], rel=1e-3)
    assert summary["digest"] == in_the_open()["digest"]
    for worker in workers:
        finish(worker)

    assert all(sum(map(len, tap.seen)) > 10_000 for tap in taps.values())
    streams = [bytes(seen) for tap in taps.values() for seen in tap.seen]
    assert any(b"alice" in stream for stream in streams)
    stored = [path.read_bytes() for path in (tmp_path / "run").rglob("*") if path.is_file()]
    numbers = [
        struct.pack(order, sign * value) for order in ("<d", ">d") for sign in (1, -1) for value in (SECRET, 77.125)
    ]
    for secret in (b"hidden_name", b"exp(", b"log(x", b"\xa3exp", str(SECRET).encode(), *numbers):
        assert not any(secret in data for data in streams + stored)


def intrude(context, kind, address, name, server, messages):
    with context.socket(kind) as intruder:
        pair, intruder.linger = keys.read_pair(Path(f"keys/{name}.key_secret")), 1500
        intruder.curve_publickey, intruder.curve_secretkey = pair.public, pair.secret
        intruder.curve_serverkey = keys.read_public(Path(f"keys/{server}.key"))
        intruder.connect(address)
        for message in messages:
            with contextlib.suppress(zmq.Again):
                intruder.send(message, zmq.NOBLOCK)


def test_unlisted_key_and_bad_frames_leave_a_running_job_unchanged(job):
    workers = [job.worker(name) for name in PRIVATE]
    hub = job.hub("run", "public.toml", "--out", "run", "--set", "run.horizon=1e9", "--set", "run.sample=1e4")
    wait_for(lambda: logged("run", "stepping"))
    alice = next(entry["address"] for entry in logged("run", "worker joined") if entry["worker"] == "alice")
    stop, junk = (
        pack_message(Failure("lied")),
        [b"", b"\xc1", b"\x96\x01\x01\x00\x00\x00\xc4\x00", os.urandom(99)],
    )
    with zmq.Context() as context:
        for name in ("eve", "bob"):
            intrude(context, zmq.DEALER, job.address, name, "hub", [stop, *junk, bytes(3 << 20)])
            intrude(context, zmq.PUSH, alice, name, "alice", [*junk, bytes(MAX_FRAME_BYTES + 1)])
    assert "does not list this worker's key" in finish(job.worker("eve"), 4)
    assert "joined already" in finish(job.worker("bob"), 4)
    assert len(logged("run", "message dropped")) == len(junk)
    hub.send_signal(signal.SIGINT)
    summary = finish(hub, 130)
    assert summary["digest"] == in_the_open(**{"run.horizon": summary["time"]})["digest"]
    for worker in workers:
        finish(worker)


def test_killed_worker_or_orchestrator_ends_the_rest_and_resume_reads_the_private_files_again(job):
    settings = ("--set", "run.horizon=1e6", "--set", "run.sample=10", "--checkpoint-every", 0.01)
    hub, alice, bob = job.hub("run", "public.toml", "--out", "run", *settings), job.worker("alice"), job.worker("bob")
    wait_for(lambda: logged("run", "checkpoint"))
    bob.kill()
    assert finish(hub, 4)["reason"].startswith("Worker bob ")
    assert "orker bob " in finish(alice, 4)
    Path("run/summary.json").unlink()  # A killed orchestrator leaves none.
    so_far = saddlenet.load("run")
    assert (so_far.summary["status"], so_far.theta[0, :, 0].tolist()) == ("unfinished", [2, 3, 1])

    hub, *workers = job.hub("resume", "run"), job.worker("alice"), job.worker("bob")
    wait_for(lambda: len(logged("run", "stepping")) == 2)
    hub.kill()
    for worker in workers:
        assert "has gone" in finish(worker, 4)

    horizon = round(logged("run", "checkpoint")[-1]["step"] * 0.1 + 3, 1)
    hub, *workers = job.hub("resume", "run", "--horizon", horizon), job.worker("alice"), job.worker("bob")
    assert finish(hub)["digest"] == in_the_open(**{"run.horizon": horizon})["digest"]


def test_handshake_refuses_another_scenario_version_or_key(job):
    hub = job.hub("run", "public.toml", "--out", "run", "--wait", 100)
    refused = {
        "another scenario": job.worker("alice", "--scenario", "public.toml", "--set", "run.step=0.2"),
        "should define v1": job.worker("alice", "--private", "bob.toml"),
        "not the one in bob.key": job.worker("alice", "--name", "bob"),
    }
    for words, worker in refused.items():
        assert words in finish(worker, 4)
    with zmq.Context() as context, context.socket(zmq.DEALER) as old:
        pair, old.linger, old.rcvtimeo = keys.read_pair(Path("keys/bob.key_secret")), 0, 30_000
        old.curve_publickey, old.curve_secretkey, old.curve_serverkey = (
            pair.public,
            pair.secret,
            keys.read_public(Path("keys/hub.key")),
        )
        old.connect(job.address)
        old.send(
            msgpack.packb(
                {"kind": "hello", "name": "bob", "edition": "0.0.1", "host": "h", "pid": 1, "card": {}, "private": []}
            )
        )
        assert "version 0.0.1" in msgpack.unpackb(old.recv())["failure"]
    assert hub.poll() is None


ROUNDING_UP = """
import ctypes, ctypes.util, sys
if any(word == "worker" or word.endswith("spawn_main") for word in sys.orig_argv):
    ctypes.CDLL(ctypes.util.find_library("m")).fesetround(0x800)
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="The constant is that of x86.")
def test_a_host_with_other_arithmetic_is_named(job, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(ROUNDING_UP)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    hub = job.hub()
    assert f"{socket.gethostname()} does its arithmetic differently" in " ".join(finish(job.worker("alice"), 4).split())
    assert hub.poll() is None
    reason = command_json("run", "paper", "--workers", 2, status=4)["reason"]
    assert reason.startswith("Worker 0") and "arithmetic" in reason


@pytest.mark.parametrize("rule", ["tracking-admm", "allocation", "dual-ascent"])
def test_a_coupled_rule_takes_private_costs_and_constraints(job, rule):
    public = tomllib.loads(PUBLIC)
    public["network"]["consensus"] = False
    public["coupling"] = {"total": {"terms": 1, "constraint": "w == 6"}}
    public["algorithm"] = {"preset": rule}
    Path("public.toml").write_text(tomli_w.dumps(public))
    Path("alice.toml").write_text(PRIVATE["alice"].replace("77.125", "0.25"))
    processes = [job.hub(), job.worker("alice"), job.worker("bob")]
    summary, *_ = map(finish, processes)
    assert summary["status"] == "converged", summary["reason"]

    nodes = tomllib.loads(Path("alice.toml").read_text() + "\n" + PRIVATE["bob"])["node"]
    in_public = saddlenet.Scenario(public, {"nodes.private": None, "node": nodes, "placement": None})
    optimum = saddlenet.run(in_public, set={"algorithm.preset": "auto", "run.step": None}).summary["theta"]
    assert optimum["v1"] == pytest.approx([0.25], abs=1e-5)
    for name, theta in optimum.items():
        assert summary["theta"][name] == pytest.approx(theta, abs=1e-3)


def test_mistake_in_a_private_file_is_shown_only_to_its_owner(job, tmp_path):
    (tmp_path / "alice.toml").write_text('[node.v1]\ncost = "(x - hidden_name)^2"\n')
    hub, alice, _ = job.hub(), job.worker("alice"), job.worker("bob")
    reason = finish(hub, 4)["reason"]
    assert "alice" in reason and "hidden_name" not in reason
    assert "hidden_name" in finish(alice, 2)


def test_private_node_may_have_an_equality_or_a_kink_but_cannot_vary(job, tmp_path):
    (tmp_path / "alice.toml").write_text('[node.v1]\ncost = "x^2"\nconstraints = ["x <= 5", "2*x == 3"]\n')
    hub, *_ = job.hub(), job.worker("alice"), job.worker("bob")
    assert finish(hub)["theta"]["v3"] == pytest.approx([1.5], abs=1e-4)

    (tmp_path / "alice.toml").write_text('[node.v1]\ncost = "5*abs(x - 2)"\n')
    hub, *_ = job.hub("run", "public.toml", "--no-save"), job.worker("alice"), job.worker("bob")
    assert finish(hub)["theta"]["v3"] == pytest.approx([2.0], abs=1e-4)

    (tmp_path / "alice.toml").write_text('[node.v1]\ncost = "(x - t)^2"\n')
    hub, alice, _ = job.hub("run", "public.toml", "--no-save"), job.worker("alice"), job.worker("bob")
    assert "alice" in finish(hub, 4)["reason"]
    assert "cannot vary in time" in finish(alice, 2)


def test_a_rule_travels_to_workers_that_keep_their_costs(job, tmp_path):
    (tmp_path / "alice.toml").write_text(PRIVATE["alice"].partition("constraints")[0])
    (tmp_path / "public.toml").write_text(PUBLIC + '[algorithm]\npreset = "admm"\nparams.rho = 0.5\n')
    hub, workers = job.hub(), [job.worker(name) for name in PRIVATE]
    summary = finish(hub)
    for worker in workers:
        finish(worker)
    expected = in_the_open(algorithm={"preset": "admm", "params": {"rho": 0.5}}, **{"node.v1.constraints": None})
    assert (summary["status"], summary["digest"]) == ("converged", expected["digest"])


def test_a_replay_needs_the_private_files(job, tmp_path):
    hub = job.hub("run", "public.toml", "--out", "run", "--speed", 10, "--set", "run.horizon=3")
    workers, summary = [job.worker(name) for name in PRIVATE], finish(hub)
    for worker in workers:
        finish(worker)
    with pytest.raises(saddlenet.ScenarioError, match="--private"):
        saddlenet.replay("run")
    assert saddlenet.replay("run", private=[f"{name}.toml" for name in PRIVATE]).summary["digest"] == summary["digest"]


def test_nobody_waits_for_ever(job):
    assert "alice, bob" in finish(job.hub("run", "public.toml", "--no-save", "--wait", 0.3), 4)["reason"]
    assert "did not answer" in finish(job.worker("alice", "--wait", 0.3), 4)


def test_beyond_loopback_keys_are_required(job):
    with pytest.raises(saddlenet.ScenarioError, match="keygen"):
        saddlenet.run("public.toml", listen=f"tcp://0.0.0.0:{job.port}")
    assert "--server-key" in finish(job.worker("alice", "--bind", "0.0.0.0", secure=False), 2)
    with pytest.raises(saddlenet.ScenarioError, match="--listen"):
        saddlenet.run("public.toml")


def test_keygen_keeps_the_secret_private_and_never_overwrites():
    secret = Path(command_json("keygen", "carol")["secret"])
    before = secret.read_text()
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    assert command("keygen", "carol").returncode == 2
    assert secret.read_text() == before


def test_running_free_reaches_the_optimum_and_reports_its_links():
    scenario = ring(4, algorithm={"preset": "auxiliary", "equality": {"d": 0.3}}, run={"step": 0.02, "tolerance": 1e-3})
    summary = saddlenet.run(scenario, workers=2, speed=8.0).summary
    assert summary["status"] == "converged"
    assert summary["theta"]["0"] == pytest.approx([11 / 7], abs=5e-3)
    assert summary["ledger"]["worst_residual"] < 1e-4 * summary["ledger"]["cost"]
    free = summary["free_running"]
    assert len(free["links"]) == 4
    assert all(0 < link["latency"] <= link["staleness"] for link in free["links"])
    assert (
        saddlenet.run(scenario | tomllib.loads(free["toml"]), set={"run.horizon": 1.0}).summary["traffic"]["packets"]
        > 0
    )


def test_running_free_carries_on_past_a_slow_neighbour_and_says_so():
    def slow(x):
        threading.Event().wait(0.005)
        return x**2

    settings = {
        "node.v2.cost": saddlenet.Function(slow, lambda x: 2 * x),
        "run.horizon": 0.5,
        "placement": {"quick": ["v1", "v3"], "slow": ["v2"]},
    }
    summary = saddlenet.run("paper", set=settings, speed=5.0).summary
    lag = summary["free_running"]["lag"]
    assert (summary["status"], summary["time"]) == ("finished", 0.5)
    assert lag["slow"] > lag["quick"]
    assert any("worker slow " in warning and "cannot keep up" in warning for warning in summary["warnings"])
