"""What was released keeps working: programs written against it, and the folders that it wrote.

`stored/resumed.json` has what the release that wrote each folder gave when it went on to a later horizon.
"""

import json
import shutil
import signal
from pathlib import Path

import pytest
from owners import free_address
from support import ROOT, command, logged, start, wait_for
from surface import surface

import saddlenet

STORED = ROOT / "tests/stored"
RESUMED = json.loads((STORED / "resumed.json").read_text())
FOLDERS = sorted(path.name for path in STORED.iterdir() if path.is_dir())


def test_no_released_name_argument_flag_key_or_field_has_gone():
    released = set((ROOT / "tests/released.txt").read_text(encoding="utf-8").splitlines())
    assert sorted(released - surface()) == []


@pytest.mark.parametrize(
    ("status", "arguments"),
    [
        (0, "run paper --set run.horizon=0.1"),
        (1, "verify paper --set run.method=euler --set run.step=0.1"),
        (2, "run paper --set run.horizon=-1"),
        (3, "run paper --set run.step=2"),
        (4, "run paper --transport ray --address 127.0.0.1:1"),
    ],
)
def test_exit_status(status, arguments):
    assert command(*arguments.split()).returncode == status


@pytest.mark.posix
def test_exit_status_of_an_interrupted_run():
    run = start("run", "paper", "--set", "run.horizon=1e7", "--set", "run.sample=1e3", "--out", "run")
    wait_for(lambda: logged("run", "stepping"))
    run.send_signal(signal.SIGINT)
    run.communicate(timeout=60)
    assert run.returncode == 130


@pytest.mark.parametrize("name", FOLDERS)
def test_stored_folder_opens_and_reports(name):
    shutil.copytree(STORED / name, name)
    found = saddlenet.load(name)
    assert "<svg" in found.report().read_text(encoding="utf-8")
    assert all(len(path.read_text(encoding="utf-8").splitlines()) > 1 for path in found.export())
    for result in [found] if isinstance(found, saddlenet.Result) else getattr(found, "results", {}).values():
        assert result.theta[-1].ravel().tolist() == [each for own in result.summary["theta"].values() for each in own]
        assert result.plot().has_data()


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("name", RESUMED)
def test_stored_run_goes_on_as_its_release_would_have(name, workers):
    shutil.copytree(STORED / name, "run")
    old, expected = saddlenet.load("run"), RESUMED[name]
    resumed = saddlenet.resume("run", horizon=expected["horizon"], workers=workers)
    assert (resumed.summary["resumed_from"], resumed.summary["steps"]) == (old.summary["steps"], expected["steps"])
    assert resumed.theta[0].tolist() == old.theta[0].tolist()
    # Another machine's exp and log may differ in the last bit, and the optimum comes from a solver.
    assert resumed.theta[-1].ravel() == pytest.approx(expected["theta"], rel=1e-9, abs=1e-12)
    for key in expected.keys() & {"cost", "initial_storage"}:  # A rule has no ledger.
        assert resumed.summary["ledger"][key] == pytest.approx(expected[key], rel=1e-5)


def test_stored_sweep_goes_on_with_the_points_that_it_lacks():
    shutil.copytree(STORED / "format-1-sweep", "sweep")
    old, vary, settings = saddlenet.load("sweep"), {"links.delay": [0.0, 0.1, 0.2]}, {"run.horizon": 30.0}
    whole = saddlenet.sweep("paper", vary, set=settings, out="sweep", jobs=1)
    assert (len(old.runs), len(whole.runs)) == (2, 3)
    assert whole.runs[:2] == old.runs
    assert Path("sweep/sweep.csv").read_text().count("\n") == 4


def test_stored_joined_sweep_gives_the_same_digests_for_the_points_that_it_lost():
    shutil.copytree(STORED / "study-1-joined-sweep", "sweep")
    old, points = saddlenet.load("sweep"), Path("sweep/points.jsonl")
    points.write_text("".join(points.read_text().splitlines(keepends=True)[:2]))
    vary, settings = {"algorithm.equality.d": [0.5, 1.0, 1.5, 2.0]}, {"run.horizon": 30.0, "run.step": 0.05}
    whole = saddlenet.sweep("paper", vary, set=settings, out="sweep", jobs=1)
    assert whole.runs[:2] == old.runs[:2]
    assert [run["summary"]["digest"] for run in whole.runs] == [run["summary"]["digest"] for run in old.runs]


def test_stored_run_with_private_nodes_goes_on_with_the_outlines_that_it_had():
    shutil.copytree(STORED / "checkpoint-2-private", "run")
    address = free_address()
    start("worker", "--connect", address, "--name", "w", "--private", "run/private.toml")
    summary = saddlenet.resume("run", horizon=4.0, listen=address, wait=30).summary
    assert (summary["resumed_from"], summary["objective"]) == (40, pytest.approx(13.701990689316162, rel=1e-9))


def test_stored_recording_replays():
    assert (
        saddlenet.replay(STORED / "recording-1").summary["digest"]
        == saddlenet.load(STORED / "recording-1").summary["digest"]
    )


def test_every_stored_run_is_resumed():
    assert {path.parent.relative_to(STORED).as_posix() for path in STORED.rglob("run.json")} == {
        *RESUMED,
        "checkpoint-2-private",
        "recording-1",
    }
