"""What several test modules share."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import saddlenet

ROOT = Path(__file__).parent.parent
CASES = Path(__file__).parent / "cases"
COMMAND = [sys.executable, "-P", "-m", "saddlenet"]
PAPER_OPTIMUM = 1.0991807754953
STARTED = []  # by the present test


def case(name):
    return CASES / f"{name}.toml"


def command(*arguments, timeout=120, **keywords):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **keywords)


def command_json(*arguments, status=0, **keywords):
    done = command(*arguments, "--json", **keywords)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return json.loads(done.stdout)


def start(*arguments, prefix=(), program=COMMAND, **keywords):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    STARTED.append(subprocess.Popen([*prefix, *program, *map(str, arguments)], **pipes, **keywords))
    return STARTED[-1]


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)
    return found


def logged(folder, event):
    """The lines of a run's log with this event."""
    path = Path(folder) / "log.jsonl"
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [entry for entry in map(json.loads, lines) if entry["event"] == event]


def alive(pid):
    try:
        os.kill(pid, 0)
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (ProcessLookupError, FileNotFoundError):
        return False


def ring(size, **tables):
    """Scalar quadratics, whose optimum is the q-weighted mean of c."""
    nodes = {"cost": "0.5*q*(x - c)^2", "params": {"q": "1 + i % 3", "c": "i % 7"}}
    return {"network": {"generator": "ring", "size": size}, "nodes": nodes} | tables


ODD_NAMES = ["<script>alert(1)</script>", "$x^{$", "_hidden", "=1+1", "東京", "a\x1b\nb"]


def odd_ring():
    """Its names would do harm if they were read as markup, math text or formulas."""
    edges = [[name, ODD_NAMES[k - 1]] for k, name in enumerate(ODD_NAMES)]
    return {"network": {"nodes": ODD_NAMES, "edges": edges}, "nodes": {"cost": "(x - c)^2", "params": {"c": "i"}}}


LINKS = [
    {"delay": 0.03},
    {"delay": 0.02, "loss": 0.2, "burst": 2, "jitter": 0.02, "period": 0.01},
    {"delay": 0.0137},
    {"delay": 0.7, "waves": True},
    {"quantum": 0.01, "outages": [[0.5, 0.6]], "varying": "0.02*(1 + sin(3*t))"},
]


def assert_same(one, other):
    for key in ("status", "reason", "step", "steps", "digest", "ledger", "metrics", "theta", "prices", "warnings"):
        assert one.summary[key] == other.summary[key]
    for key in ("packets", "lost"):
        assert one.summary["traffic"][key] == other.summary["traffic"][key]
    for name in ("t", "theta", "prices", "cost"):
        np.testing.assert_array_equal(one.dataset(name), other.dataset(name))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def assert_resumes_after_a_kill(scenario, horizon):
    killed_and_resumed("run", scenario, "--set", f"run.horizon={horizon}", "--set", f"run.sample={horizon / 10}")


def killed_and_resumed(*arguments):
    """Kill a run on two workers after its first checkpoint, and check that it resumes to the undisturbed digest.

    Return the summaries of the resumed run and of the undisturbed run.
    """
    run = start(*arguments, "--workers", 2, "--checkpoint-every", 0.01, "--out", "run")
    wait_for(lambda: logged("run", "checkpoint"))
    run.send_signal(signal.SIGKILL)
    run.communicate(timeout=60)
    resumed, whole = command_json("resume", "run"), command_json(*arguments, "--no-save")
    assert 0 < resumed["resumed_from"] < whole["steps"]
    assert resumed["digest"] == whole["digest"]
    return resumed, whole


def interrupted_after(time, scenario, **options):
    """A folder `run` that has stopped at a checkpoint soon after that time."""

    def progress(now, _horizon):
        if now > time:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        saddlenet.run(scenario, out="run", force=True, progress=progress, checkpoint_every=1e-9, **options)


def pair(cost, **nodes):
    return {"network": {"edges": [["a", "b"]]}, "nodes": {"cost": cost, **nodes}}
