"""Signals during start-up, closed streams and readers that leave."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import COMMAND, alive, start, wait_for

import saddlenet

LONG = ["paper", "--set", "run.horizon=1e7", "--set", "run.sample=1e3"]


def children(process):
    tasks = Path(f"/proc/{process.pid}/task").glob("*/children")
    return [int(pid) for path in tasks for pid in path.read_text().split()]


@pytest.mark.parametrize(
    "arguments", [["run", *LONG, "--workers", 2], ["sweep", *LONG, "--seeds", 2, "--jobs", 2]], ids=["run", "sweep"]
)
def test_sigterm_while_other_processes_start(arguments):
    process = start(*arguments)
    started = wait_for(lambda: len(found := children(process)) == 2 and found)
    process.terminate()
    errors = process.communicate(timeout=60)[1]
    assert (process.returncode, "Traceback" in errors) == (130, False)
    assert not any(map(alive, started))


@pytest.mark.parametrize(
    "arguments",
    [
        ["run", *LONG, "--workers", 2],
        ["run", *LONG, "--workers", 2, "--speed", 100],
        ["sweep", *LONG, "--seeds", 2, "--jobs", 2],
    ],
    ids=["run", "free", "sweep"],
)
def test_signal_that_lands_on_another_thread(arguments):
    """The system may give it to any thread, and then the main one is not woken."""
    script = """
import signal, sys, threading
from saddlenet.cli.main import main
threading.Thread(target=lambda: (input(), signal.raise_signal(signal.SIGTERM)), daemon=True).start()
main()"""
    process = start(*arguments, program=[sys.executable, "-P", "-c", script], stdin=subprocess.PIPE)
    started = wait_for(lambda: len(found := children(process)) == 2 and found)
    wait_for(lambda: all("llvmlite" in Path(f"/proc/{pid}/maps").read_text() for pid in started))
    errors = process.communicate("\n", timeout=60)[1]
    assert (process.returncode, "Traceback" in errors) == (130, False)
    assert not any(map(alive, started))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize(
    ("module", "arguments"),
    [("typer", ["--help"]), ("numpy", ["run", *LONG]), ("pydantic", ["verify", "paper"]), ("zmq", ["keygen", "a"])],
)
def test_signal_during_an_import(module, arguments, number):
    script = f"""
import signal, sys
from saddlenet.cli.main import main
sys.addaudithook(lambda event, about: event == "import" and about[0] == {module!r} and signal.raise_signal({number}))
main()"""
    done = subprocess.run([sys.executable, "-P", "-c", script, *arguments], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (130, "")


def without(stream, how, *arguments):
    """The status, and what came on the other stream."""
    reader, writer = os.pipe()
    os.close(reader)
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, stream: writer}
    close = (lambda: os.close(1 if stream == "stdout" else 2)) if how == "closed" else None
    done = subprocess.run([*COMMAND, *arguments], **streams, preexec_fn=close, text=True, timeout=120)
    os.close(writer)
    return done.returncode, done.stderr if stream == "stdout" else done.stdout


@pytest.mark.parametrize("how", ["closed", "left"])
def test_run_is_saved_without_a_stream(how):
    assert without("stdout", how, "run", "paper", "--out", "a") == (141, "")
    status, output = without("stderr", how, "run", "paper", "--out", "b", "--verbose", "--workers", "2")
    assert (status, output.startswith("Converged")) == (0, True)
    assert saddlenet.load("a").summary["digest"] == saddlenet.load("b").summary["digest"]


@pytest.mark.parametrize(
    ("arguments", "status"),
    [("--help", 141), ("schema", 141), ("verify paper", 141), ("run paper --set run.step=2 --json", 3)],
)
def test_reader_that_has_left_gives_no_other_status(arguments, status):
    found, errors = without("stdout", "left", *arguments.split())
    assert (found, "Error" in errors) == (status, False)


def test_bad_input_keeps_its_status_without_standard_error():
    assert without("stderr", "left", "run", "missing.toml") == (2, "")


def test_full_disk_under_standard_output_is_a_failure():
    with open("/dev/full", "w") as full:
        done = subprocess.run([*COMMAND, "--version"], stdout=full, stderr=subprocess.PIPE, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (4, "Error: output: No space left on device.\n")


def test_python_run_outlasts_a_closed_log(monkeypatch):
    with open(os.devnull, "w") as stream:
        monkeypatch.setattr(sys, "stderr", stream)
    assert saddlenet.run("paper", log_level="info").summary["status"] == "converged"
