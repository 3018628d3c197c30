"""The folder of a run that is still going, or was killed, can be loaded, drawn, reported and exported."""

import signal
from pathlib import Path

import numpy as np
import pytest
from mixed_scenarios import mixed_scenario
from support import command_json, interrupted_after, logged, pair, start, wait_for

import saddlenet
from saddlenet.orchestrator import unfinished
from saddlenet.studies.views.figures.run_figures import SIZES

ENDLESS = {"run.step": 1e-4, "run.horizon": 1e5, "run.sample": 0.5, "links.delay": 0.05}


def files():
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in Path("run").rglob("*") if path.is_file()}


def test_a_run_is_read_while_it_goes_on_and_after_it_is_killed():
    settings = [word for key, value in ENDLESS.items() for word in ("--set", f"{key}={value}")]
    process = start("run", "paper", *settings, "--out", "run", "--checkpoint-every", 0.05)
    try:
        wait_for(lambda: logged("run", "checkpoint"))
        first = saddlenet.load("run")
        wait_for(lambda: len(saddlenet.load("run").t) > len(first.t))
        assert process.poll() is None
    finally:
        process.send_signal(signal.SIGKILL)
        process.communicate(timeout=30)

    before = files()
    last = saddlenet.load("run")
    assert first.summary["status"] == last.summary["status"] == "unfinished"
    whole = saddlenet.run("paper", set=ENDLESS | {"run.horizon": last.t[-1]})
    np.testing.assert_array_equal(last.theta, whole.theta)
    np.testing.assert_array_equal(first.theta, whole.theta[: len(first.t)])
    assert files() == before

    assert Path(command_json("plot", "run")["files"][0]).exists()
    assert (
        "The run has not ended. This page goes up to t = " in Path(command_json("report", "run")["report"]).read_text()
    )
    assert len(Path(command_json("export", "run", "--table", "theta")["files"][0]).read_text().splitlines()) > len(
        last.t
    )


@pytest.mark.parametrize(("example", "time"), [("trip", 130), ("opf", 30), ("frequency", 5), ("dgd", 40)])
def test_a_killed_run_has_the_first_samples_of_the_whole_run_and_every_view(example, time):
    interrupted_after(time, example)
    so_far = saddlenet.load("run")
    written = [so_far.report(), *so_far.export()]
    for kind in SIZES:
        written.append(Path(f"run/{kind}.svg"))
        so_far.plot(kind, out=written[-1])
    assert all(path.stat().st_size for path in written)

    whole = saddlenet.resume("run")
    common = len(so_far.t)
    assert 3 < common < len(whole.t)
    np.testing.assert_array_equal(so_far.theta, whole.theta[:common])
    assert not any(path.exists() for path in written)


def test_samples_too_large_to_copy_are_read_in_place(monkeypatch):
    interrupted_after(10, "triggered")
    copied = saddlenet.load("run").theta
    monkeypatch.setattr(unfinished, "_MOST_COPIED", 0)
    np.testing.assert_array_equal(saddlenet.load("run").theta, copied)


def test_a_run_that_cannot_be_read_yet_says_why():
    interrupted_after(10, "triggered")
    Path("run/checkpoint/records.bin").write_bytes(b"")
    with pytest.raises(saddlenet.ScenarioError, match="has not ended, and it has no checkpoint"):
        saddlenet.load("run")


def assert_begins(whole, so_far):
    assert 3 < len(so_far.t) < len(whole.t)
    for name in ("theta", "objective"):
        np.testing.assert_array_equal(so_far.dataset(name), whole.dataset(name)[: len(so_far.t)])
    np.testing.assert_allclose(so_far.kkt, whole.kkt[: len(so_far.t)], rtol=0.1, atol=1e-9)


@pytest.mark.parametrize("preset", ["feedforward", "adaptive", "extra", "admm"])
def test_a_run_with_python_functions_is_read_from_what_they_gave(preset):
    scenario = pair(lambda x: float(3 * (x[0] - 5) ** 2), start="i") | {"algorithm": {"preset": preset}}
    scenario["node"] = {"b": {"cost": "(x + 1)^2"}}
    if preset == "feedforward":
        scenario["nodes"]["constraints"] = [lambda x: float(x[0] ** 2 - 4), "x >= -9"]
    scenario["run"] = {"horizon": 60.0, "step": 1.0 if preset in ("extra", "admm") else 0.02}
    with pytest.raises(KeyboardInterrupt):
        saddlenet.run(scenario, out="run", progress=lambda now, _: now > 4 and signal.raise_signal(signal.SIGINT))
    Path("run/summary.json").unlink()
    so_far = saddlenet.load("run")
    assert so_far.summary["warnings"] == []
    assert not np.isfinite(so_far.dataset("bounds")[..., 1]).any()
    so_far.report("so-far.html")
    assert_begins(saddlenet.resume("run", scenario), so_far)


def test_a_free_running_run_is_read_after_it_is_killed():
    settings = ("--set", "run.horizon=1000", "--set", "run.step=0.01", "--set", "run.sample=0.05")
    process = start("run", "paper", *settings, "--workers", 2, "--speed", 2, "--out", "run", "--checkpoint-every", 0.1)
    wait_for(lambda: logged("run", "bookmark") and saddlenet.load("run").summary["time"] > 1)
    process.kill()
    process.communicate(timeout=30)
    so_far = saddlenet.load("run")
    np.testing.assert_allclose(so_far.t, 0.05 * np.arange(len(so_far.t)))
    assert so_far.kkt[-1].max() < so_far.kkt[0].max()
    assert saddlenet.resume("run", horizon=1.0, log_level="error").summary["resumed_from"] == 0
    assert not Path("run/checkpoint/bookmark.npz").exists()


def test_killed_runs_of_random_mixtures_have_the_first_samples_of_the_whole_run():
    compared = 0
    for seed in range(12):
        windows = iter(range(3 + seed))

        def stop_soon(_time, _horizon, windows=windows):
            if next(windows, None) is None:
                raise KeyboardInterrupt

        try:
            saddlenet.run(mixed_scenario(seed).scenario, out=f"run{seed}", progress=stop_soon, checkpoint_every=1e-9)
        except saddlenet.ScenarioError:
            continue  # Some mixtures are refused.
        except KeyboardInterrupt:
            so_far = saddlenet.load(f"run{seed}").theta
            np.testing.assert_array_equal(so_far, saddlenet.resume(f"run{seed}").theta[: len(so_far)])
            compared += 1
    assert compared >= 4
