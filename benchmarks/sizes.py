"""Times whole commands and runs, as a user meets them: start-up, large networks, many events and real problems."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from ..studies.run import run
from .common import COMMAND, Document, Row, medians, require, ring, row, stepping_seconds, wall_seconds

# This script runs the command in its arguments, and then prints that command's peak memory in kilobytes.
_PEAK_MEMORY_SCRIPT = (
    "import os, sys; print(os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)[2].ru_maxrss)"
)

# These are the tables of a MATPOWER case, and the columns of them that are used here.
_CASE_TABLES = ("bus", "gen", "branch", "gencost")
_FROM_BUS = 0
_TO_BUS = 1
_BRANCH_LIMIT = 5
_BRANCH_FLOW = 13
_FIRST_COST_COEFFICIENT = 4
# This many columns at the start of each table hold bus numbers.
_BUS_NUMBER_COLUMNS = {"bus": 1, "gen": 1, "branch": 2}

# Each copy of a grid has its bus numbers shifted by this much more, which is above any bus number of the original.
_BUS_NUMBER_SHIFT = 10_000
# The ties between copies are modelled on these rows of the table of branches, and have this limit in MW.
_TIE_BRANCHES = [50, 150, 250]
_TIE_LIMIT = 300


def _stderr_of_command(*arguments: str, **subprocess_options: Any) -> str:
    """Run `saddlenet` with the arguments, and return what it wrote to standard error."""
    done = subprocess.run([*COMMAND, *arguments], check=True, capture_output=True, text=True, **subprocess_options)
    return str(done.stderr)


def start_up() -> Iterator[Row]:
    """Time `--help`, and the paper's example both with an empty cache of compiled code and with a full cache."""
    with tempfile.TemporaryDirectory() as folder:
        show_help = partial(_stderr_of_command, "--help")
        run_paper = partial(_stderr_of_command, "run", "paper", cwd=folder)
        with_empty_cache = os.environ | {"SADDLENET_CACHE": folder}
        cold_stderr = []
        cold_seconds = wall_seconds(lambda: cold_stderr.append(run_paper(env=with_empty_cache)))
        help_seconds, warm_seconds = medians(5, partial(wall_seconds, show_help), partial(wall_seconds, run_paper))
    yield row("`saddlenet --help`", help_seconds, " s")
    yield row("`saddlenet run paper`", warm_seconds, " s")
    if "Compiling" not in cold_stderr[0]:
        # The row claims that the user is told about the wait, so it gets no figure if that is untrue.
        cold_seconds = np.inf
    yield row("The same, the first time ever", cold_seconds, " s", "it says that it compiles")


class _Usage(NamedTuple):
    """The time and the memory that one run took."""

    setup_seconds: float
    stepping_seconds_per_agent: float
    peak_gigabytes: float


def _measure_command(scenario: Document) -> _Usage:
    """Run a scenario from the command line, where it also writes its folder, and return what the run took."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "s.toml").write_text(tomli_w.dumps(scenario))
        # A child's peak memory begins at its parent's, so a small process goes between this one and the run.
        command = [sys.executable, "-c", _PEAK_MEMORY_SCRIPT, *COMMAND, "run", "s.toml", "--json"]
        output = subprocess.check_output(command, cwd=folder)
    summary_json, _, kilobytes = output.strip().rpartition(b"\n")
    summary = json.loads(summary_json)
    timing = summary["timing"]
    return _Usage(timing["setup"], timing["simulate"] / summary["workers"][0]["agents"], int(kilobytes) * 1024 / 1e9)


def large_networks() -> Iterator[Row]:
    """Measure the set-up, the steps and the peak memory of networks of up to a million nodes."""
    for generator in ("ring", "scale-free"):
        nanoseconds = []
        gigabytes = []
        for size, steps in ((10_000, 1_000), (100_000, 100), (1_000_000, 20)):
            scenario = ring(size, steps, step=1e-4, network={"generator": generator, "size": size})
            usage = _Usage(*np.median([_measure_command(scenario) for _ in range(3)], axis=0))
            nanoseconds.append(f"{1e9 * usage.stepping_seconds_per_agent / steps:.0f}")
            gigabytes.append(f"{usage.peak_gigabytes:.2f}")
        # The last usage is that of the largest network.
        yield row(f"1,000,000 nodes, {generator}: time to the first step", usage.setup_seconds, " s")
        yield row(f"1,000,000 nodes, {generator}: peak memory", usage.peak_gigabytes, " GB")
        figure = f"{', '.join(nanoseconds)} ns per agent-step; {', '.join(gigabytes)} GB"
        yield Row(f"10,000, 100,000 and 1,000,000 nodes, {generator}", figure)


def dense_quadratics() -> Iterator[Row]:
    """Time the set-up of a ring whose costs are large dense quadratics.

    Each run is a fresh process, so that nothing is compiled or imported beforehand but the engine.
    """
    size = 50
    dim = 200
    generator = np.random.default_rng(0)
    roots = generator.normal(size=(size, dim, dim))
    linear = generator.normal(size=(size, dim))
    positive_definite = roots @ roots.swapaxes(1, 2) / dim + np.eye(dim)
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "data.npz")
        np.savez(data, Q=positive_definite, c=linear)
        nodes = {"dim": dim, "cost": "quad_form(x, Q)/2 + c@x", "params": str(data)}
        scenario = ring(size, steps=10, step=1e-3, nodes=nodes)
        (seconds,) = medians(5, lambda: _measure_command(scenario).setup_seconds)
    yield row("A dense 200 × 200 quadratic at each of 50 nodes, to the first step", seconds, " s")


def _write_case(case: dict[str, Any], path: Path) -> None:
    """Write one of PYPOWER's cases as a MATPOWER file."""
    lines = ["mpc.baseMVA = 100;"]
    for table in _CASE_TABLES:
        rows = [" ".join(map(repr, numbers)) for numbers in case[table].tolist()]
        lines.append(f"mpc.{table} = [{'; '.join(rows)}];")
    path.write_text("\n".join(lines))


def _time_to_converge(scenario: Document) -> tuple[float, dict[str, Any]]:
    """Return the median seconds of three whole runs, and the first run's summary. Each run must converge."""
    summaries = []

    def solve() -> None:
        summary = run(scenario, log_level="error").summary
        require(summary["status"] == "converged", summary["reason"])
        summaries.append(summary)

    (seconds,) = medians(3, partial(wall_seconds, solve))
    return seconds, summaries[0]


def _real_problems(folder: Path) -> Iterator[tuple[str, Document]]:
    """Yield the names and scenarios of problems on public data. Each must be run before the next is asked for.

    The data are written into `folder`, where a later problem's file may replace an earlier one's.
    """
    import topohub
    from pypower import api
    from sklearn.datasets import load_diabetes

    case_file = folder / "case.m"
    for buses, case in (("118", api.case118()), ("300", api.case300())):
        _write_case(case, case_file)
        yield f"Dispatch of the {buses}-bus grid", {"problem": {"kind": "dispatch", "case": case_file}}

    backbone = topohub.get("sndlib/germany50")
    network_file = folder / "net.json"
    network_file.write_text(json.dumps(backbone))
    flows = [[source, sink] for source, sinks in backbone["graph"]["demands"].items() for sink in sinks]
    congestion = {"kind": "congestion", "capacity": 100.0, "flows": flows[:500]}
    yield "Congestion with 500 flows", {"network": {"file": network_file}, "problem": congestion}

    features, target = load_diabetes(return_X_y=True, scaled=False)
    data_file = folder / "t.csv"
    header = ",".join([*"abcdefghij", "target"])
    np.savetxt(data_file, np.column_stack([features, target]), delimiter=",", header=header, comments="")
    regression = {"kind": "regression", "data": data_file}
    yield "The diabetes fit on a ring of 10", {"network": {"generator": "ring", "size": 10}, "problem": regression}


def families() -> Iterator[Row]:
    """Time a dispatch, a congestion and a regression problem on public data, until they converge."""
    with tempfile.TemporaryDirectory() as folder:
        for name, scenario in _real_problems(Path(folder)):
            seconds, summary = _time_to_converge(scenario)
            yield row(name, seconds, " s", f"{summary['steps']:,} steps")


def _switching_events(size: int, count: int) -> list[Document]:
    """Return events, one for each unit of time, at which a ring's even and odd edges take turns to be away."""
    halves = [[f"{node}->{(node + 1) % size}" for node in range(first, size, 2)] for first in (0, 1)]
    events = []
    for time in range(count):
        # At the first event no edge has left yet, so none comes back.
        coming_back = halves[1 - time % 2] if time > 0 else []
        events.append({"at": time, "leave": halves[time % 2], "join": coming_back})
    return events


def many_events() -> Iterator[Row]:
    """Time runs with 2,000 events: some that return to an earlier problem, and some that never do."""
    size = 20
    count = 2000
    steps_between_events = 20
    events_by_name = {
        "a graph that switches between two forms": _switching_events(size, count),
        "a param that never repeats": [{"at": time, "set": {"node.3.params.c": np.sin(time)}} for time in range(count)],
    }
    for name, events in events_by_name.items():
        scenario = ring(size, steps_between_events * count, step=0.05, event=events)
        # This times the whole call, with its set-up.
        (seconds,) = medians(3, partial(wall_seconds, partial(stepping_seconds, scenario)))
        yield row(f"2,000 events on a ring of 20: {name}", seconds, " s")


def _tiled(case: dict[str, Any], copies: int) -> dict[str, Any]:
    """Return a case made of copies of a grid with unlike costs, each tied to the copy before it by three branches."""
    pieces: dict[str, list[Any]] = {table: [] for table in _CASE_TABLES}
    for number in range(copies):
        copy = {table: case[table].copy() for table in _CASE_TABLES}
        copy["gencost"][:, _FIRST_COST_COEFFICIENT:] *= 1 + number / 10
        for table, columns in _BUS_NUMBER_COLUMNS.items():
            copy[table][:, :columns] += _BUS_NUMBER_SHIFT * number
        for table in _CASE_TABLES:
            pieces[table].append(copy[table])
        if number > 0:
            # Each tie goes from a bus to the same bus of the copy before.
            ties = copy["branch"][_TIE_BRANCHES]
            ties[:, _TO_BUS] = ties[:, _FROM_BUS] - _BUS_NUMBER_SHIFT
            ties[:, _BRANCH_LIMIT] = _TIE_LIMIT
            pieces["branch"].append(ties)
    return {table: np.vstack(arrays) for table, arrays in pieces.items()}


def _congested_case() -> dict[str, Any]:
    """Return PYPOWER's grid of 300 buses, with limits on its branches of which some bind."""
    from pypower import api

    case: dict[str, Any] = api.case300()
    solution = api.rundcopf(case, api.ppoption(VERBOSE=0, OUT_ALL=0))
    flows = np.abs(solution["branch"][:, _BRANCH_FLOW])
    # Every third branch, if it carries over 250 MW, is limited to just below its flow. The others get ample room.
    is_tight = (np.arange(len(flows)) % 3 == 0) & (flows > 250)
    case["branch"][:, _BRANCH_LIMIT] = np.where(is_tight, 0.97 * flows, 1.5 * flows + 20)
    return case


def power_flow() -> Iterator[Row]:
    """Time DC optimal power flows of 300 and 1,500 buses. `SADDLENET_CASES` may name a folder of further cases."""
    case = _congested_case()
    with tempfile.TemporaryDirectory() as folder:
        paths = []
        for copies in (1, 5):
            path = Path(folder, f"{300 * copies} buses.m")
            _write_case(_tiled(case, copies), path)
            paths.append(path)
        paths += sorted(Path(os.environ.get("SADDLENET_CASES", folder)).glob("*case*.m"))
        for path in paths:
            seconds, summary = _time_to_converge({"problem": {"kind": "dc-opf", "case": path}})
            detail = f"{summary['steps']:,} steps, {len(summary['problem']['congested'])} congested"
            yield row(f"DC optimal power flow: {path.stem}", seconds, " s", detail)


def days_ahead() -> Iterator[Row]:
    """Time 24 hours with ramps and three stores, on PGLib's cases of 73 and 118 buses in `SADDLENET_CASES`."""
    load = 0.8 + 0.2 * np.sin(2 * np.pi * np.arange(24) / 24 - 2)
    for size, buses in ((73, (103, 210, 318)), (118, (10, 59, 100))):
        for path in Path(os.environ.get("SADDLENET_CASES", ".")).glob(f"pglib_opf_case{size}_*.m"):
            stores = [{"bus": bus, "mw": 100, "mwh": 400} for bus in buses]
            table = {"kind": "dc-opf", "case": path, "periods": 24, "load": load, "ramp": 0.1, "storage": stores}
            seconds, summary = _time_to_converge({"problem": table})
            yield row(f"A day ahead: {path.stem}", seconds, " s", f"{summary['steps']:,} steps")
