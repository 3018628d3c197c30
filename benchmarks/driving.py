"""Benchmarks of a run that a program drives, and of a run that is being watched."""

from __future__ import annotations

import json
import math
import subprocess
import tempfile
import threading
import time
import urllib.request
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from ..studies.live import start
from ..studies.run import run
from .common import COMMAND, Document, Row, medians, ring, row

# A page asks its server for news this often.
_SECONDS_BETWEEN_QUESTIONS = 1.0


def _seconds_per_cycle(first_value: object, cycles: int) -> float:
    """Return the mean time of setting one param of a ring of 20, advancing by ten steps, and reading θ."""
    scenario = ring(20, steps=10)
    del scenario["run"]["sample"]
    scenario["nodes"]["params"]["c"] = first_value
    with start(scenario, log_level="error") as live:
        live.advance(0.1)
        began = time.perf_counter()
        for cycle in range(cycles):
            live.set({"node.3.params.c": math.sin(cycle)})
            live.advance(0.1)
            _ = live.theta
        return (time.perf_counter() - began) / cycles


def cycles() -> Iterator[Row]:
    """Time a program's cycle, with the param as an input and as an ordinary param."""
    as_input, as_event = medians(
        5, partial(_seconds_per_cycle, {"input": 0.0}, 2000), partial(_seconds_per_cycle, 0.0, 200)
    )
    yield row("A cycle of `set` and `advance` on a ring of 20, with an input", 1e3 * as_input, " ms")
    yield row("The same with an ordinary param", 1e3 * as_event, " ms")


def _ask_as_a_page_does(folder: Path, ended: threading.Event) -> None:
    """Start `saddlenet watch` on a folder, and ask it for news until the run has ended."""
    with subprocess.Popen([*COMMAND, "watch", str(folder), "--json"], stdout=subprocess.PIPE, text=True) as server:
        assert server.stdout
        url = json.loads("".join(server.stdout.readline() for _ in range(3)))["url"]
        # The request must go straight to loopback, whatever proxy is set.
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        while not ended.wait(_SECONDS_BETWEEN_QUESTIONS):
            opener.open(f"{url}content").read()
        server.terminate()


def _stepping_seconds(scenario: Document, watched: bool) -> float:
    """Return the time that a run's steps and checkpoints take, while it is watched or not."""
    with tempfile.TemporaryDirectory() as parent:
        folder = Path(parent) / "run"
        ended = threading.Event()
        page = threading.Thread(target=_ask_as_a_page_does, args=(folder, ended))
        if watched:
            page.start()
        timing = run(scenario, out=folder, log_level="error").summary["timing"]
        ended.set()
        if watched:
            page.join()
    return float(timing["simulate"] + timing["checkpoints"])


def watching() -> Iterator[Row]:
    """Time runs of some ten seconds, with and without `saddlenet watch`."""
    for nodes, steps in ((1000, 400_000), (50_000, 6000)):
        scenario = ring(nodes, steps)
        del scenario["run"]["sample"]
        alone, watched = medians(3, *(partial(_stepping_seconds, scenario, each) for each in (False, True)))
        detail = f"{watched:.3g} against {alone:.3g} s"
        yield row(
            f"A run of {2 * nodes:,} agents that is watched, against one that is not", watched / alone, "×", detail
        )
