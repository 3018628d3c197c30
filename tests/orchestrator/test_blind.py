"""A blind run: the workers have the numbers of an ordinary run, and the orchestrator has none."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from mixed_scenarios import mixed_scenario
from owners import run_together, split
from support import command, logged

import saddlenet
from saddlenet.orchestrator.backends import zmq_server
from saddlenet.orchestrator.control.lockstep import Pace
from saddlenet.orchestrator.worker.protocol import Done, Health, Outlines, Waiting
from saddlenet.studies.run import check

ENDS = {"run.step": 0.02, "run.horizon": 6.0}
GRID = saddlenet.Scenario("opf", {"problem.areas": {"north": [10, 20, 30], "south": [40, 50, 60]}})


def own_summaries(folder="run"):
    return [json.loads(path.read_text()) for path in sorted(Path(folder).glob("workers/*/summary.json"))]


def assert_workers_have(seen, folder="run"):
    """The workers' own results together are those of a run that was not blind."""
    summaries = own_summaries(folder)
    assert {each["status"] for each in summaries} == {"finished"}
    assert {name: theta for each in summaries for name, theta in each["theta"].items()} == seen.summary["theta"]
    for path in Path(folder).glob("workers/*/samples.npz"):
        with np.load(path) as kept:
            nodes = [seen.nodes.index(name) for name in kept["node_names"]]
            np.testing.assert_allclose(kept["t"], seen.t, rtol=1e-12)
            if nodes:
                np.testing.assert_array_equal(kept["theta"], seen.theta[:, nodes, : kept["theta"].shape[2]])


@pytest.mark.parametrize(
    ("example", "settings", "workers"),
    [
        ("paper", ENDS | {"run.horizon": 6.005}, None),
        ("paper", ENDS | {"links.delay": 0.1, "links.loss": 0.1}, 3),
        ("lasso", ENDS, 2),
        ("dgd", {"run.horizon": 50.0}, 2),
    ],
)
def test_the_workers_keep_the_results_of_an_ordinary_run(example, settings, workers):
    blind = saddlenet.run(example, set=settings, workers=workers, blind=True, out="run")
    seen = saddlenet.run(example, set=settings)
    assert_workers_have(seen)
    summary = blind.summary
    assert (summary["status"], summary["time"], summary["steps"]) == (
        "finished",
        *map(seen.summary.get, ("time", "steps")),
    )
    assert summary["blind"] and summary["theta"] is summary["ledger"] is summary["objective"] is None
    assert not Path("run/samples.h5").exists()
    if example != "lasso":
        assert sum(each["objective"] for each in own_summaries()) == pytest.approx(seen.summary["objective"])
    for books in (books for each in own_summaries() for books in (each["ledger"] or {}).values()):
        assert abs(books["residual"]) < 1e-3 * seen.summary["ledger"]["cost"]


def test_random_mixtures_run_blind_or_are_refused():
    compared = 0
    for seed in range(40):
        scenario = saddlenet.Scenario(mixed_scenario(seed).scenario, {"event": None, "run.max_steps": None})
        try:
            step = check(scenario)["step"]
            scenario = scenario.set({"run.step": step, "run.horizon": 50 * step, "run.sample": None})
            if scenario.tables.algorithm.preset == "adaptive":
                scenario = scenario.set({"algorithm.preset": "auto"})
            blind = saddlenet.run(scenario, blind=True, out=f"run{seed}", log_level="error")
        except saddlenet.ScenarioError:
            continue
        seen = saddlenet.run(scenario, log_level="error")
        if seen.summary["status"] != "diverged":
            assert blind.summary["status"] == "finished", seed
            assert_workers_have(seen, f"run{seed}")
            compared += 1
    assert compared >= 20


def received_after_the_handshake(scenario, folder, monkeypatch):
    """The bytes of all that reaches the hub once each worker has told its outlines, and the workers' own results."""
    received = []
    unpack = zmq_server.unpack_message

    def recording(data, *arguments):
        message = unpack(data, *arguments)
        received.append((type(message), bytes(data)))
        return message

    with monkeypatch.context() as patch:
        patch.setattr(zmq_server, "unpack_message", recording)
        patch.setattr(Pace, "learn", lambda *_: None)  # The number of windows then does not follow the wall clock.
        _, kept = run_together(split(scenario, folder), "--blind", blind=True)
    last_outline = max(place for place, (kind, _) in enumerate(received) if kind is Outlines)
    # A notice that a neighbour is late depends only on how busy this machine is.
    return [(kind, data) for kind, data in received[last_outline + 1 :] if kind is not Waiting], kept


def test_after_the_handshake_nothing_that_the_hub_receives_depends_on_the_costs(monkeypatch):
    scenario = GRID.set({"run.step": 0.5, "run.horizon": 1000.0, "links.trigger": 1e-9, "links.period": 0.5})
    other = scenario.set({"node.gen1.params.c1": 47.0, "node.gen3.params.c2": 0.9})
    one, kept = received_after_the_handshake(scenario, "one", monkeypatch)
    another, other_kept = received_after_the_handshake(other, "another", monkeypatch)
    assert one == another and len(one) > 20
    assert {kind for kind, _ in one} == {Done, Health}
    assert abs(kept["north"]["theta"]["gen1"][0] - other_kept["north"]["theta"]["gen1"][0]) > 10


def test_the_owners_together_have_the_cost_of_the_whole_and_see_that_it_has_settled():
    _, kept = run_together(split(GRID), blind=True, set={"run.step": 0.5, "run.horizon": 2000.0})
    whole = saddlenet.run(GRID).summary["problem"]
    assert sum(each["objective"] for each in kept.values()) == pytest.approx(whole["cost"], rel=1e-6)
    assert -kept["south"]["prices"]["bus40"][0] == pytest.approx(whole["prices"]["bus40"], rel=1e-4)
    assert max(each["theta_change"] for each in kept.values()) < 1e-3


def test_a_worker_that_insists_on_a_blind_run_gives_no_numbers_to_another():
    result, kept = run_together(split(GRID), "--blind", status=4)
    assert result.summary["status"] == "failed" and "only in a run with --blind" in result.summary["reason"]
    assert result.summary["theta"] is None and not kept


def test_a_run_that_diverges_names_the_agent():
    summary = saddlenet.run(
        "ring", set={"run.step": 3.0, "run.horizon": 3000.0}, workers=2, blind=True, out="run"
    ).summary
    assert summary["status"] == "diverged" and repr(summary["fault"]["agent"]) in summary["reason"]
    assert {each["status"] for each in own_summaries()} == {"diverged"} and "leave it out" not in summary["reason"]


@pytest.mark.posix
def test_a_lost_worker_is_named():
    def kill_one(_time, _horizon):
        os.kill(logged("run", "worker ready")[1]["pid"], signal.SIGKILL)

    settings = {"run.step": 0.01, "run.horizon": 1e5}
    summary = saddlenet.run("ring", set=settings, workers=2, blind=True, out="run", progress=kill_one).summary
    assert summary["status"] == "failed" and summary["reason"].startswith("Worker 1 ")


def test_the_commands_take_a_blind_folder_and_resume_never_makes_it_an_ordinary_run():
    printed = command("run", "paper", "--blind", "--set", "run.step=0.1", "--set", "run.horizon=1", "--out", "run")
    assert "Each worker has its own results" in printed.stdout
    assert "The run was blind" in saddlenet.load("run").report().read_text()
    Path("run/summary.json").unlink()
    with pytest.raises(saddlenet.ScenarioError, match="A blind run has no checkpoints"):
        saddlenet.resume("run")
    saddlenet.run("paper", out="run", force=True, set={"run.horizon": 1.0})
    assert saddlenet.resume("run", horizon=2.0).summary["time"] == 2


def test_delayed_links_need_a_whole_number_of_steps():
    with pytest.raises(saddlenet.ScenarioError, match="Use a horizon such as 6.02"):
        saddlenet.run("paper", set=ENDS | {"run.horizon": 6.005, "links.delay": 0.1}, blind=True)
