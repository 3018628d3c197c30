"""Random draws, minibatches, compression, reductions over neighbours, changing indices, and graphs that switch."""

import json

import numpy as np
import pytest
from rules import EDGES, five, own
from scipy import stats
from support import CASES, killed_and_resumed, ring

import saddlenet
from saddlenet import ScenarioError

MESSAGES = CASES / "messages"


def recorded(body, names, rounds=1, start="", scenario=None, params=None, **settings):
    """Run a rule that leaves x alone, and return each name's values by round, node and component."""
    scenario = scenario or five(own(f"{body}\nx = x", start, params), nodes={"dim": 1})
    run = {"run.horizon": rounds, "run.sample": 1, "run.record": names, "run.optimum": "none"}
    result = saddlenet.run(scenario, set=run | settings)
    assert result.summary["status"] == "finished", result.summary["reason"]
    return [result.states[name][1:] for name in names]


@pytest.mark.parametrize("name", ["compressed", "triggered", "trimmed"])
def test_case_matches_its_values_on_any_placement(name):
    expected = json.loads((MESSAGES / f"{name}.json").read_text())["theta"]
    alone, apart = (saddlenet.run(MESSAGES / f"{name}.toml", workers=workers).summary for workers in (1, 3))
    assert np.array(list(alone["theta"].values())) == pytest.approx(np.array(list(expected.values())), abs=1e-12)
    assert (alone["digest"], alone["work"]) == (apart["digest"], apart["work"])


def test_a_random_rule_has_one_digest_on_any_placement_and_another_under_another_seed():
    runs = [saddlenet.run(MESSAGES / "random.toml", workers=workers).summary for workers in (1, 2, "each")]
    assert len({(each["digest"], str(each["work"])) for each in runs}) == 1
    assert saddlenet.run(MESSAGES / "random.toml", set={"run.seed": 1}).summary["digest"] != runs[0]["digest"]


def test_each_seed_of_a_sweep_draws_what_it_would_alone():
    swept = saddlenet.sweep(MESSAGES / "random.toml", {}, seeds=12, jobs=1)
    assert swept.runs[3]["summary"]["timing"]["side_by_side"] > 1
    alone = saddlenet.run(MESSAGES / "random.toml", set={"run.seed": 3}).summary
    assert [swept.runs[3]["summary"][key] for key in ("digest", "work")] == [alone["digest"], alone["work"]]


@pytest.mark.posix
@pytest.mark.parametrize(
    ("name", "settings"),
    [("random", ["run.horizon=6000"]), ("triggered", ["run.horizon=40", "links.rate=500", "links.trigger=0.001"])],
)
def test_a_killed_run_resumes_to_the_same_digest(name, settings):
    arguments = ["run", MESSAGES / f"{name}.toml", *(f"--set={each}" for each in settings), "--set=run.sample=10"]
    resumed, whole = killed_and_resumed(*arguments)
    assert (resumed["digest"], resumed["work"]) == (whole["digest"], whole["work"])


def test_draws_have_their_distributions_and_are_independent():
    rounds = 4000
    draws = recorded("a = rand(3)\nb = rand(3)\nc = randn(3)", ["a", "b", "c"], rounds)
    (other_seed,) = recorded("a = rand(3)", ["a"], rounds, **{"run.seed": 1})
    assert draws[0].min() > 0 and draws[0].max() < 1
    assert stats.kstest(draws[0].ravel(), "uniform").pvalue > 0.01 < stats.kstest(draws[2].ravel(), "norm").pvalue
    assert [np.mean(draws[2] ** power) for power in (1, 2, 3, 4)] == pytest.approx([0, 1, 0, 3], abs=0.12)
    # Every node, component, place in the rule and seed has a column, and so has each of those one round later.
    columns = np.hstack([each.reshape(rounds, -1) for each in (*draws, other_seed)])
    for values in (columns, (columns - columns.mean(axis=0)) ** 2):
        correlation = np.corrcoef(np.hstack([values[1:], values[:-1]]).T)
        assert np.abs(correlation - np.eye(len(correlation))).max() < 4.8 / np.sqrt(rounds)


def test_a_node_draws_the_same_whoever_else_is_there():
    (whole,) = recorded("a = rand()", ["a"], 6)
    (later,) = recorded("a = rand()", ["a"], 6, event=[{"at": 3, "leave": [1]}])
    assert later[-2:, 4].tolist() == whole[-2:, 4].tolist()


def regression(loss, body, rows=23):
    random = np.random.default_rng(0)
    features = random.normal(size=(rows, 3))
    target = (features.sum(axis=1) + random.normal(size=rows) > 0) * 1.0
    np.savetxt("rows.csv", np.column_stack([features, target]), delimiter=",", header="a,b,c,y", comments="")
    problem = {"kind": "regression", "data": "rows.csv", "target": "y", "loss": loss, "ridge": 2.0}
    return {"problem": problem, "network": {"generator": "ring", "size": 3}, "algorithm": own(f"{body}\nx = x")}


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_minibatch_gradient_is_unbiased_and_has_the_variance_of_a_sample_without_replacement(loss):
    rounds = 8000
    body = "v = [0.3, -1, 0.5, 0.2]; whole = grad(v)\n"
    body += "one = grad(v, batch=1); five = grad(v, batch=5); all = grad(v, batch=7)"
    whole, one, several, nearly_all = recorded(
        "", ["whole", "one", "five", "all"], rounds, scenario=regression(loss, body)
    )
    for estimate in (one, several):
        assert (np.abs(estimate.mean(axis=0) - whole[0]) < 4.5 * estimate.std(axis=0) / np.sqrt(rounds)).all()
    rows = np.array([8, 8, 7])[:, None]
    assert several.var(axis=0) / one.var(axis=0) == pytest.approx(np.tile((rows - 5) / (rows - 1) / 5, 4), rel=0.12)
    # The last node has no more rows than the batch.
    assert nearly_all[:, 2] == pytest.approx(whole[:, 2], abs=1e-12) and nearly_all[:, 0].std(axis=0).all()


def test_a_minibatch_counts_as_its_share_of_a_gradient():
    summary = saddlenet.run(
        regression("logistic", "x -= grad(x, batch=2)/99", rows=24), set={"run.horizon": 100}
    ).summary
    assert summary["work"]["gradients"] == 100 * 3 * 2 / 8


@pytest.mark.parametrize("count", [1, 2, 4, 7, 30, 31, 40])
def test_topk_keeps_the_largest_and_the_first_of_equals(count):
    values, kept = recorded(f"v = floor(9*rand(31)) - 4\nq = topk(v, {count})", ["v", "q"], 30)
    places = np.argsort(-np.abs(values), axis=-1, kind="stable")[..., :count]
    expected = np.zeros_like(values)
    np.put_along_axis(expected, places, np.take_along_axis(values, places, -1), -1)
    assert (kept == expected).all()


def test_randk_keeps_every_set_equally_often():
    (kept,) = recorded("q = randk([1, 2, 4, 8, 16] + 0*x, 2)", ["q"], 2000)
    sums, counts = np.unique(kept.sum(axis=-1), return_counts=True)
    assert [bin(int(each)).count("1") for each in sums] == [2] * 10
    assert stats.chisquare(counts).pvalue > 0.01


@pytest.mark.parametrize(
    ("sent", "links", "numbers"),
    [
        ("topk(x, 2)", {}, 2 * 4),
        ("randk(x, 3)", {"direct": True}, 6),
        ("topk(x, 2)", {"direct": True, "period": 2}, 4 / 2),
        ("topk(x, 2) + x", {"direct": True}, 10),
    ],
)
def test_work_counts_what_is_really_sent(sent, links, numbers):
    scenario = five(own(f"x = x/2 + total(other({sent}))/9 + 1"), "sum(x^2)", nodes={"dim": 10}, links=links)
    assert saddlenet.run(scenario, set={"run.horizon": 20}).summary["work"]["numbers"] == 20 * 2 * len(EDGES) * numbers


@pytest.mark.parametrize("directed", [False, True])
def test_reductions_over_the_neighbours_agree_with_numpy(directed):
    edges = [[a, b] for a in range(7) for b in range(7) if (b - a) % 7 in (1, 2, 3)]
    body = "v = randn(2) + (i == 0)*1e300; e = other(v)\n"
    body += "high = largest(e); low = smallest(e); middle = trimmed(e, 1); x = x"
    scenario = ring(7, algorithm=own(body)) | {
        "network": {"nodes": list(range(7)), "edges": edges, "directed": directed}
    }
    values, *found = recorded("", ["v", "high", "low", "middle"], 5, scenario=scenario)
    for node in range(7):
        heard = np.sort(values[:, [(node - step) % 7 for step in range(1, 4 if directed else 7)]], axis=1)
        for ours, expected in zip(found, (heard[:, -1], heard[:, 0], heard[:, 1:-1].mean(axis=1)), strict=True):
            assert ours[:, node] == pytest.approx(expected)


def test_a_changing_index_takes_elements_rows_and_columns():
    table = np.arange(12.0).reshape(3, 4)
    body = "a = A[k % 3]\nb = A[:, k % 4]\nc = A[k % 3, -1 - k % 4]\nd = A[1, (k + i) % 4]\ne = (x + A[0])[k % 4]"
    a, b, c, d, e = recorded(body, list("abcde"), 12, params={"A": {"shared": table.tolist()}})
    k = np.arange(12)
    assert (a[:, 2] == table[k % 3]).all() and (b[:, 2] == table[:, k % 4].T).all()
    assert (c[:, 2, 0] == table[k % 3, -1 - k % 4]).all() and (d[:, 2, 0] == table[1, (k + 2) % 4]).all()
    assert (e[:, 2, 0] == k % 4).all()


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("y = x\nx = y + A[k + (i == 3)]", ["Node '3' has the index 3 on line 2 of the rule's round", "in round 2"]),
        ("x = A[k/2]", ["the index 0.5 on line 1"]),
        ("x = trimmed(other(x), 1)", ["Node '1' hears too few neighbours"]),
    ],
)
@pytest.mark.parametrize("workers", [1, 2])
def test_a_choice_that_finds_nothing_ends_the_run_and_names_the_node(body, words, workers):
    summary = saddlenet.run(five(own(body, params={"A": {"shared": [1, 2, 3]}})), workers=workers).summary
    assert summary["status"] == "diverged" and all(each in summary["reason"] for each in words), summary["reason"]


@pytest.mark.parametrize(
    ("algorithm", "words"),
    [
        (own("x' = randn(1)", block="flow"), "a flow has no rounds"),
        (own("x' = randk([1, 2]*x, 1)[0]", block="flow"), "a flow has no rounds"),
        (own("x -= grad(x, batch=3)"), "regression"),
        (own("x -= grad(x, 3)"), "batch=n"),
        (own("x = topk(x, 0.5)"), "whole number"),
        (own("x = topk(x, k)"), "whole number"),
        (own("x = sum(rand(1e9))"), "1,000,000"),
        (own("x = trimmed(other(x), -1)"), "0 or more"),
        (own("x = total(topk(other(x), 1))"), "per neighbour"),
    ],
)
def test_mistakes_are_refused_with_their_line(algorithm, words):
    with pytest.raises(ScenarioError, match=f"Line 1.*{words}"):
        saddlenet.run(five(algorithm))


def mixing_matrices(active, rounds, **settings):
    """Return the matrix of `mix` in each round, and each node's `degree`."""
    return recorded("w = mix(eye(5)[i])", ["w", "degree"], rounds, **({"network.active": active} | settings))


def test_edges_take_part_independently_and_the_weights_follow():
    rounds = 3000
    mixing, degree = mixing_matrices(0.3, rounds)
    joined = (mixing > 0) & ~np.eye(5, dtype=bool)
    assert (joined.sum(axis=2) == degree[..., 0]).all()
    metropolis = joined / (1 + np.maximum(degree, degree.swapaxes(1, 2)))
    assert mixing * joined == pytest.approx(metropolis) and mixing.sum(axis=1) == pytest.approx(1)
    by_edge = joined[:, *np.transpose(EDGES)]
    assert by_edge.mean(axis=0) == pytest.approx(0.3, abs=0.035)
    correlation = np.corrcoef(np.hstack([by_edge[1:], by_edge[:-1]]).T)
    assert np.abs(correlation - np.eye(12)).max() < 4 / np.sqrt(rounds)


def test_gossip_takes_one_edge_at_a_time_whatever_the_links_do():
    mixing, _ = mixing_matrices("gossip", 1200, links={"delay": 2})
    by_edge = mixing[:, *np.transpose(EDGES)]
    assert (np.sort(by_edge, axis=1) == [0, 0, 0, 0, 0, 0.5]).all()
    assert stats.chisquare(np.count_nonzero(by_edge, axis=0)).pvalue > 0.01


def test_a_state_per_neighbour_changes_only_when_its_edge_takes_part():
    counts, degree = recorded("z = z + weight", ["z", "degree"], 50, start="z = 0", **{"network.active": 0.5})
    assert (np.nansum(counts[-1], axis=(1, 2)) == degree.sum(axis=(0, 2))).all()


@pytest.mark.parametrize("active", [0.4, "gossip"])
@pytest.mark.parametrize(("preset", "directed"), [("gradient-tracking", False), ("svl", False), ("push-pull", True)])
def test_exact_rules_reach_the_optimum_of_the_whole_on_a_graph_that_switches(preset, directed, active):
    settings = {"network.active": active, "network.directed": directed}
    result = saddlenet.run(five(preset), set=settings | {"run.sample": 1})
    assert result.summary["status"] == "converged" and result.summary["scenario"]["events"] == 0
    assert result.theta[-1] == pytest.approx(saddlenet.run(five("extra")).theta[-1], abs=1e-4)
    messages = 1 if preset == "svl" else 2
    reached = np.nansum(result.states["outdegree" if directed else "degree"], axis=(0, 2))
    assert result.summary["work"]["numbers"] == 2 * messages * reached.sum()
    assert (result.sends[-1] == reached).all()


def test_a_run_that_ends_in_noise_gives_the_floor_of_the_closed_form():
    """x - θ* follows e = 0.9 e + noise, whose variance is that of the noise over 1 - 0.9²."""
    scenario = five(own("x = x - 0.1*grad(x) + 0.01*randn(1)"), "(x - 1000)^2/2")
    for settings in ({}, {"run.horizon": 3000}):
        summary = saddlenet.run(scenario, set=settings).summary
        assert summary["status"] == "finished" and summary["reason"].startswith("Ended in noise")
        assert summary["metrics"]["noise_floor"] == pytest.approx(0.01 / np.sqrt(1 - 0.81), rel=0.2)


@pytest.mark.parametrize("body", ["x -= grad(x)/1e4 + randn(1)/1e4", "x -= (grad(x) + randn(1))/(k + 1)"])
def test_a_run_that_is_still_gaining_is_not_said_to_be_at_its_floor(body):
    summary = saddlenet.run(five(own(body), "(x - 3)^2/2"), set={"run.horizon": 8000}).summary
    assert summary["metrics"]["noise_floor"] is None and "noise" not in summary["reason"]


def test_choco_sgd_is_its_published_iteration():
    params = {"alpha": 0.05, "gamma": 0.2, "keep": 2, "decay": 0.01}
    centres = np.random.default_rng(0).normal(size=(6, 7))
    scenario = ring(6, algorithm={"preset": "choco-sgd", "params": params}, run={"horizon": 60})
    scenario["nodes"] = {"dim": 7, "cost": "sum_squares(x - c)/2", "params": {"c": centres}}
    mixing = (np.eye(6) + np.roll(np.eye(6), 1, 0) + np.roll(np.eye(6), -1, 0)) / 3
    x, known = np.zeros((2, 6, 7))
    for k in range(60):
        x = x - 0.05 / (1 + 0.01 * k) * (x - centres)
        unknown = x - known
        known = known + unknown * (np.abs(unknown) >= np.sort(np.abs(unknown))[:, -2:-1])
        x = x + 0.2 * (mixing @ known - known)
    assert saddlenet.run(scenario).theta[-1] == pytest.approx(x, abs=1e-12)


def test_tune_leaves_alone_the_params_that_count():
    found = saddlenet.tune("choco-sgd", set={"algorithm.params.keep": 2, "run.horizon": 100}, budget=12)
    assert found["algorithm"]["params"]["keep"] == 2 and found["after"] < found["before"]
