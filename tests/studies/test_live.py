"""A program drives a run with `saddlenet.start`, and the scenario that is saved repeats it."""

import os
import signal
import sys
import time

import numpy as np
import pytest
from driven_trials import trial
from scipy.linalg import expm
from support import ROOT, logged, ring, start, wait_for

import saddlenet
from saddlenet import RunEnded, ScenarioError
from saddlenet.orchestrator.driven import inputs

P = "node.a.params.p"


def pair(**tables):
    """Under the standard dynamics, (θ_a, θ_b, μ)' = FLOW @ (θ_a, θ_b, μ) + (p_a, p_b, 0), up to the sign of μ."""
    nodes = {"cost": "0.5*(x - p)^2", "params": {"p": {"input": 0.0}}}
    return {"network": {"edges": [["a", "b"]]}, "nodes": nodes, "algorithm": {"preset": "standard"}} | tables


FLOW = np.array([[-1.0, 0, -1], [0, -1, 1], [1, -1, 0]])


def exact(state, inputs, duration):
    with_inputs = np.zeros((4, 4))
    with_inputs[:3] = np.column_stack([FLOW, [*inputs, 0]])
    return (expm(duration * with_inputs) @ [*state, 1])[:3]


def assert_repeats(live, **options):
    again = saddlenet.run(live.scenario, log_level="error", **options)
    assert (again.summary["digest"], again.summary["time"]) == (live.result.summary["digest"], live.time)


def test_two_thousand_inputs_match_the_closed_form_and_the_folder_repeats_them():
    state = np.zeros(3)
    with saddlenet.start(pair(), set={"run.step": 0.01}, out="run", checkpoint_every=0.2) as live:
        for value in np.random.default_rng(0).normal(size=2000):
            live.set({P: value})
            live.advance(0.1)
            state = exact(state, [value, 0], 0.1)
            np.testing.assert_allclose(live.theta[:, 0], state[:2], atol=1e-9)
        assert abs(live.prices[0, 0]) == pytest.approx(abs(state[2]), abs=1e-9)
    summary = live.result.summary
    assert (summary["time"], summary["scenario"]["events"], summary["warnings"]) == (200.0, 0, [])
    assert abs(summary["ledger"]["residual"]) < 1e-6
    np.testing.assert_array_equal(live.result.theta[-1], live.theta)
    assert saddlenet.run("run/scenario.toml").summary["digest"] == summary["digest"]
    assert saddlenet.load("run").summary == summary
    assert len(os.listdir("run/inputs")) == 1


def test_inputs_between_steps_take_effect_at_their_own_times():
    rng = np.random.default_rng(1)
    state = np.zeros(3)
    with saddlenet.start(pair(), set={"run.step": 0.01}) as live:
        for values, duration in zip(rng.normal(size=(30, 2)), rng.uniform(0.001, 0.2, 30), strict=True):
            live.set({"nodes.params.p": values})
            live.advance(duration)
            state = exact(state, values, duration)
            np.testing.assert_allclose(live.theta[:, 0], state[:2], atol=1e-9)
    assert ["between two steps" in each for each in live.result.summary["warnings"]] == [True]
    assert_repeats(live)


def test_the_chosen_step_divides_the_first_duration():
    with saddlenet.start(pair()) as live:
        for k in range(20):
            live.set({P: k})
            live.advance(0.37)
    summary = live.result.summary
    assert (summary["time"], summary["scenario"]["events"], summary["warnings"]) == (7.4, 0, [])
    assert_repeats(live)


def test_a_run_that_is_only_advanced_is_the_plain_run():
    settings = {"run.step": 0.05, "links.delay": 0.12, "run.sample": 0.5}
    with saddlenet.start("paper", set=settings) as live:
        for duration in (0.33, 7.0, 0.01, 52.66):
            live.advance(duration)
    plain = saddlenet.run("paper", set=settings | {"run.horizon": 60.0})
    assert live.result.summary["status"] == "converged"
    np.testing.assert_array_equal(live.result.theta, plain.theta)


def drive_a_ring(**options):
    scenario = ring(6, links={"delay": 0.04, "loss": 0.1, "period": 0.02})
    scenario["nodes"]["params"]["c"] = {"input": 0.0}
    with saddlenet.start(scenario, log_level="error", **options) as live:
        for k in range(12):
            live.set({f"node.{k % 6}.params.c": k} | ({"nodes.params.q": k} if k % 5 == 4 else {}))
            live.advance(0.1)
    return live


@pytest.mark.parametrize("options", [{"workers": 3}, {"workers": 2, "transport": "ray-zmq"}], ids=["zmq", "ray"])
def test_workers_give_the_bits_of_one_process(options):
    alone = drive_a_ring()
    placed = drive_a_ring(**options)
    assert placed.result.summary["digest"] == alone.result.summary["digest"]
    np.testing.assert_array_equal(placed.theta, alone.theta)
    assert_repeats(placed, workers=2)


def test_workers_wait_for_a_program_that_is_slower_than_their_timeout():
    with saddlenet.start(pair(), workers=2, timeout=0.5) as live:
        live.advance(0.1)
        time.sleep(1.5)
        live.advance(0.1)
    assert live.result.summary["time"] == 0.2


@pytest.mark.parametrize("first", [0, 12, 24])
def test_random_mixtures_repeat(first):
    assert [trial(seed) for seed in range(first, first + 6)].count("repeated") >= 3


def test_an_input_may_be_a_vector_or_a_matrix_and_is_set_in_several_forms():
    params = {"c": {"input": {"shared": [0.0, 0.0]}}, "A": {"input": {"shared": np.eye(2)}}}
    scenario = {"network": {"nodes": ["a", "b"], "consensus": False}, "algorithm": {"preset": "standard"}}
    scenario["nodes"] = {"dim": 2, "cost": "sum_squares(A@x - c)", "params": params}
    forms = [
        ({"nodes.params.c": [[1, 2], [3, 4]]}, [[1, 2], [3, 4]]),
        ({"nodes": {"params": {"c": {"b": np.array([5, 6])}}}}, [[1, 2], [5, 6]]),
        ({"nodes.params.c": {"shared": [2, 4]}, "node.a.params.A": np.diag([2, 1])}, [[1, 4], [2, 4]]),
        ({"node.b.params.c": 7}, [[1, 4], [7, 7]]),
    ]
    with saddlenet.start(scenario, set={"run.step": 0.02}, log_level="error") as live:
        for settings, optimum in forms:
            live.set(settings)
            live.advance(12.0)
            np.testing.assert_allclose(live.theta, optimum, atol=1e-8)
    assert live.result.summary["status"] == "converged"
    assert_repeats(live)


def test_a_grid_follows_its_load_and_a_new_limit():
    branch = next(iter(saddlenet.run("opf").summary["problem"]["congested"]))
    changes = {"problem.load": 0.95, f"node.{branch}.params.limit": 105.0}
    settings = {"problem.load": {"input": 1.0}, "run.reference": "own"}
    with saddlenet.start("opf", set=settings) as live:
        live.advance(10.0)
        live.set(changes)
        while live.advance(100.0) or live.residual > 1e-7:
            assert live.time < 1e5
    fixed = saddlenet.run("opf", set=changes)
    assert live.result.summary["problem"]["cost"] == pytest.approx(fixed.summary["problem"]["cost"], rel=1e-6)
    assert_repeats(live)


def test_a_plant_reads_an_input_and_shows_its_states():
    plant = {"start": "y = 0", "flow": "y' = u - y", "params": {"u": {"input": 0.0}}}
    with saddlenet.start(pair(plant=plant), set={"run.step": 0.01}) as live:
        live.advance(1.0)
        live.set({"plant.params.u": {"b": 2.0}})
        live.advance(1.0)
        np.testing.assert_allclose(live.states["y"][:, 0], [0, 2 - 2 / np.e], atol=1e-9)
    assert_repeats(live)


def test_the_demand_of_a_frequency_problem_may_be_an_input():
    ordinary = saddlenet.Scenario("frequency", {"run.horizon": 3.0, "event": None, "run.step": 0.005})
    with saddlenet.start(ordinary, set={"problem.load": {"input": 1.0}}) as live:
        live.advance(1.0)
        live.set({"problem.load": 1.05})
        live.advance(2.0)
    with_an_event = saddlenet.run(ordinary, set={"event": [{"at": 1.0, "set": {"problem.load": 1.05}}]})
    np.testing.assert_allclose(live.states["frequency"], with_an_event.states["frequency"][-1], atol=1e-8)
    assert_repeats(live)


def test_a_rule_in_rounds_stops_at_whole_rounds():
    rule = {"rule": {"round": "x = x - grad(x)/2"}}
    with saddlenet.start(pair(algorithm=rule), log_level="error") as live:
        live.advance(0.5)
        live.set({P: 8.0})
        live.advance(2.0)
        assert (live.time, live.theta[0, 0]) == (2.0, 6.0)
        live.set({P: 0.0})
        live.advance(0.5)
        assert (live.time, live.theta[0, 0]) == (3.0, 3.0)
    assert_repeats(live)


def test_the_scenarios_own_events_come_at_their_times_or_never():
    events = [{"at": 1.0, "leave": [2]}, {"at": 3.0, "set": {"nodes.params.q": 2}}, {"at": 9.0, "join": [2]}]
    with saddlenet.start(ring(4, event=events), out="run") as live:
        live.advance(2.0)
        assert np.isnan(live.theta[:, 0]).tolist() == [False, False, True, False]
        live.set({"nodes.params.c": 5.0, "links": {"delay": 0.05, "trigger": 0.01}})
        live.advance(2.0)
        live.set({"nodes.params.c": 6.0})
    assert [each["start"] for each in live.result.summary["epochs"]] == [0, 1, 2, 3]
    assert saddlenet.run("run/scenario.toml").summary["digest"] == live.result.summary["digest"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({P: np.nan}, "not finite"),
        ({P: "3"}, "takes numbers"),
        ({P: [1, 2]}, "is one number"),
        ({"nodes.params.p": [1, 2, 3]}, r"has the shape \(2,\)"),
        ({"node.c.params.p": 1}, "no node called 'c'"),
        ({"node.a.params.q": 1}, "no such param"),
        ({"nodes.cost": "x^2"}, "An event cannot set this"),
        ({"links.delay": -1}, "links.delay"),
    ],
)
def test_a_bad_setting_sets_nothing_and_the_run_goes_on(settings, words):
    with saddlenet.start(pair()) as live:
        live.advance(0.1)
        with pytest.raises(ScenarioError, match=words):
            live.set({"node.b.params.p": 1.0} | settings)
        live.advance(0.1)
    assert not live.theta.any()
    assert_repeats(live)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"event": [{"at": 1.0, "set": {P: 1}}]}, "only the program may set"),
        ({"nodes.params.p": [{"input": 0}, 1]}, "Only a whole param"),
        ({"nodes.params.p": {"input": {"shared": [0.0] * 2001}}}, "limit is 2,000"),
        ({"nodes.params.p": {"input": 0, "history": [[1, 1, 1]]}}, "from 0 to 0"),
        ({"nodes.params.p": {"input": 0, "history": [[2, 0, 1], [1, 0, 1]]}}, "in order"),
        ({"nodes.params.p": {"input": 0, "history": [[1, 1]]}}, r"a row \[t, place, value\]"),
    ],
)
def test_bad_inputs_are_refused_at_the_start(settings, words):
    with pytest.raises(ScenarioError, match=words):
        saddlenet.start(pair(), set=settings)


def test_changes_past_the_limit_are_refused_and_the_run_is_kept(monkeypatch):
    monkeypatch.setattr(inputs, "MAX_POINTS", 10)
    with pytest.raises(ScenarioError, match="may change 5 times"), saddlenet.start(pair()) as live:
        for k in range(1, 10):
            live.set({P: k})
            live.advance(0.1)
    assert live.result.summary["time"] == 0.4


def test_an_input_that_nobody_sets_is_a_constant():
    constant = saddlenet.run(pair(), set={"nodes.params.p": [1.0, 3.0]})
    as_input = saddlenet.run(pair(), set={"nodes.params.p": {"input": [1.0, 3.0]}})
    assert as_input.summary["digest"] == constant.summary["digest"]


def test_an_input_far_larger_than_the_start_is_no_blow_up():
    with saddlenet.start(pair()) as live:
        live.advance(1.0)
        live.set({"nodes.params.p": 1e12})
        live.advance(60.0)
    np.testing.assert_allclose(live.theta, 1e12)
    assert_repeats(live)


def test_an_exception_in_the_block_ends_the_run_in_good_order():
    with pytest.raises(ZeroDivisionError), saddlenet.start(pair(), out="run", workers=2) as live:
        live.advance(0.5)
        with pytest.raises(RuntimeError, match="has not ended"):
            _ = live.result
        _ = 1 / 0
    assert saddlenet.load("run").summary["time"] == 0.5
    with pytest.raises(RunEnded, match="has ended"):
        live.advance(0.5)


def test_a_run_that_is_closed_at_once_has_its_first_sample():
    with saddlenet.start("paper", out="run") as live:
        first = live.theta
    np.testing.assert_array_equal(saddlenet.load("run").theta, first[None])


@pytest.mark.parametrize("duration", [0.05, 100.0])
def test_a_run_that_diverges_says_so_and_keeps_its_result(duration):
    with saddlenet.start("paper", set={"links.delay": 0.3, "run.step": 0.05}, log_level="error") as live:
        with pytest.raises(RunEnded, match="left the domain"):
            while True:
                live.advance(duration)
        assert live.result.summary["status"] == "diverged"


@pytest.mark.posix
def test_a_lost_worker_is_named():
    with saddlenet.start(pair(), workers=2, out="run", log_level="error") as live:
        live.advance(0.1)
        os.kill(logged("run", "worker ready")[1]["pid"], signal.SIGKILL)
        with pytest.raises(RunEnded, match=r"Worker 1 \(pid"):
            live.advance(0.1)
    assert saddlenet.load("run").summary["status"] == "failed"


@pytest.mark.posix
def test_ctrl_c_stops_an_advance_and_the_run_can_go_on():
    def press_once(now, _horizon, presses=[signal.SIGINT]):  # noqa: B006
        if presses:
            signal.raise_signal(presses.pop())

    with saddlenet.start(pair(), set={"run.step": 0.01, "run.sample": 100.0}, progress=press_once) as live:
        live.set({P: 1.0})
        with pytest.raises(KeyboardInterrupt):
            live.advance(1e7)
        stopped = live.time
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        live.advance(1.0)
    assert live.time == pytest.approx(stopped + 1) and stopped < 1e6
    assert_repeats(live)


PROGRAM = """
import itertools, sys, saddlenet
sys.path.append(sys.argv[1])
from test_live import P, pair
with saddlenet.start(pair(), set={"run.step": 0.01}, out="run", checkpoint_every=0.05) as live:
    for k in itertools.count():
        live.set({P: k % 7} | ({"algorithm.primal.b": 1 + k % 3} if k % 100 == 50 else {}))
        live.advance(0.1)
"""


@pytest.mark.posix
def test_the_folder_of_a_program_can_be_read_as_it_goes_and_resumed_once_it_is_killed():
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])}
    program = start(ROOT / "tests/studies", program=[sys.executable, "-P", "-c", PROGRAM], env=environment)
    wait_for(lambda: logged("run", "checkpoint"))
    wait_for(lambda: saddlenet.load("run").summary["time"] > 20)
    program.kill()
    program.communicate(timeout=30)
    resumed = saddlenet.resume("run")
    assert resumed.summary["resumed_from"] > 2000
    assert saddlenet.run("run/scenario.toml").summary["digest"] == resumed.summary["digest"]


def test_a_jump_of_a_series_between_two_steps_costs_no_accuracy():
    series = {"series": [[0.3, 0.0], [0.3, 1.0]]}
    result = saddlenet.run(pair(), set={"node.a.params.p": series, "run.step": 0.01, "run.horizon": 1.0})
    np.testing.assert_allclose(result.theta[-1, :, 0], exact(np.zeros(3), [1, 0], 0.7)[:2], atol=1e-9)
