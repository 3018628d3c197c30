"""`saddlenet split`: the parts solve the whole problem, and the shared part has none of the costs."""

import stat
import tomllib
from pathlib import Path

import numpy as np
import pytest
from owners import run_together, split
from support import command

import saddlenet
from saddlenet.studies import split as study

RING = {
    "network": {"generator": "ring", "size": 4},
    "placement": {"alice": [0, 2], "bob": [1, 3]},
    "algorithm": {"preset": "auto"},
}
KINKED = RING | {
    "nodes": {
        "dim": 3,
        "cost": "sum_squares(A@x - b)/2 + secret*norm1(u) + norm(x - i) + max(x)",
        "constraints": ["x[mask] <= 0.2", "norm(x) <= 5"],
        "params": {
            "A": "randn(4 + i, 3)",
            "b": "3*randn(4 + i)",
            "u": "x - shift",
            "shift": "i/10",
            "secret": [0.71234, 0.81234, 0.91234, 0.61234],
            "mask": {"shared": [True, False, True]},
        },
    },
    "coupling": {"both": {"terms": {"0": 1, "1": 1}, "constraint": "norm1(w) <= 0.5"}},
}
AREAS = {"north": [10, 20, 30], "south": [40, 50, 60]}


def shared_text(written):
    return Path(written["shared"]).read_text()


def test_private_kinks_reach_the_optimum_of_the_whole():
    written = split(KINKED)
    assert "1234" not in shared_text(written) and "norm(" not in shared_text(written)
    assert "0.71234" in Path("owners/alice.toml").read_text() and "0.71234" not in Path("owners/bob.toml").read_text()
    whole = saddlenet.run(KINKED)
    parts, _ = run_together(written, set={"run.max_steps": 5000})
    assert parts.summary["status"] == whole.summary["status"] == "converged"
    np.testing.assert_allclose(parts.theta[-1], whole.theta[-1], atol=3e-5)
    np.testing.assert_allclose(parts.multipliers[-1].sum(axis=0), whole.multipliers[-1].sum(axis=0), atol=1e-3)
    assert parts.summary["objective"] == pytest.approx(whole.summary["objective"], rel=1e-5)
    assert parts.summary["ledger"]["worst_residual"] < 1e-3 * parts.summary["ledger"]["cost"]


def test_with_given_gains_the_parts_have_the_bits_of_the_whole():
    smooth = {"nodes.cost": "sum(softplus(A@u - b))", "nodes.constraints": "x[mask] <= 0.2", "algorithm": None}
    scenario = saddlenet.Scenario(KINKED, smooth | {"run": {"step": 0.01, "horizon": 2.0}})
    parts, _ = run_together(split(scenario))
    assert parts.summary["digest"] == saddlenet.run(scenario).summary["digest"]


@pytest.mark.parametrize("example", ["opf", "day-ahead", "dispatch"])
def test_a_grid_is_written_out_and_its_shared_part_does_not_depend_on_the_costs(example):
    scenario = saddlenet.Scenario(example, {"problem.areas": AREAS})
    written = split(scenario)
    parts, _ = run_together(written)
    assert parts.summary["status"] == "converged"
    assert parts.summary["objective"] == pytest.approx(saddlenet.run(scenario).summary["problem"]["cost"], rel=1e-5)
    dearer = split(scenario.set({"node.gen1.params.c1": 99.0, "node.gen3.params.c2": 7.0}), "dearer")
    assert shared_text(dearer) == shared_text(written)
    assert not Path("owners/inputs").exists()


def test_the_data_of_a_regression_goes_to_its_owners(monkeypatch):
    monkeypatch.setattr(study, "_MOST_INLINE_NUMBERS", 10)
    scenario = saddlenet.Scenario("regression", {"network.size": 4, "placement": RING["placement"]})
    written = study.split(scenario, Path("owners"))
    assert {path.name for path in Path("owners").iterdir() if path.is_dir()} == {"alice.data", "bob.data"}
    parts, _ = run_together(written)
    assert parts.summary["objective"] == pytest.approx(saddlenet.run(scenario).summary["objective"], rel=1e-6)


def test_a_param_that_more_than_the_costs_reads_stays_shared_with_a_warning():
    params = {"c": [1.0, 2.0, 3.0, 4.0], "share": [1.0, 1.0, 2.0, 2.0], "hidden": 5.5}
    scenario = RING | {"nodes": {"cost": "hidden*(x - c)^2", "start": "c", "params": params}}
    written = split(scenario | {"coupling": {"total": {"terms": "share", "constraint": "w <= 6"}}})
    assert written["warnings"] == ["the param c stays in shared.toml too, since more than the costs reads it"]
    assert tomllib.loads(shared_text(written))["node"]["2"] == {"params": {"c": 3.0, "share": 2.0}}


@pytest.mark.posix
def test_private_files_are_their_owners_alone_and_are_not_overwritten():
    split(KINKED)
    assert stat.S_IMODE(Path("owners/alice.toml").stat().st_mode) == 0o600
    assert "--force" in command("split", "whole.toml", "--out", "owners").stderr
    assert command("split", "whole.toml", "--out", "owners", "--force").returncode == 0


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"placement": None}, "who owns which node"),
        ({"placement": {"../up": [0, 1], "bob": [2, 3]}}, "needs a name that can be that of its files"),
        ({"placement": {"Shared": [0, 1], "bob": [2, 3]}}, "needs a name"),
        ({"nodes.cost": "(x - t)^2", "run.horizon": 1.0}, "cannot vary in time"),
        ({"nodes.params.c": {"series": [[0, 1], [1, 2]]}, "run.horizon": 1.0}, "c varies in time"),
        ({"nodes.cost": lambda x: float(x[0] ** 2)}, "cannot be written to a file"),
        ({"event": [{"at": 1.0, "set": {"nodes.params.c": 2}}]}, "only a private file has"),
        ({"node.1.private": True}, "private already"),
        ({"nodes.cost": "abs(x - c) + x^2", "algorithm.preset": "admm"}, "form of each kink"),
    ],
)
def test_what_cannot_be_split_is_refused_and_nothing_is_written(settings, words):
    scenario = saddlenet.Scenario(RING | {"nodes": {"cost": "(x - c)^2", "params": {"c": 1.0}}}, settings)
    with pytest.raises(saddlenet.ScenarioError, match=words):
        study.split(scenario, Path("owners"))
    assert not Path("owners").exists()
