"""The scenarios in `cases/`, against the values of an independent implementation."""

import json
import tomllib

import numpy as np
import pytest
from support import CASES, case

import saddlenet

NAMES = sorted(path.stem for path in CASES.glob("*.toml"))


def assert_close(actual, expected, tolerance):
    if isinstance(expected, dict):
        for key in expected:
            assert_close(actual[key], expected[key], tolerance)
    else:
        assert actual == pytest.approx(expected, rel=tolerance, abs=tolerance)


@pytest.mark.parametrize("name", NAMES)
def test_case_matches_its_values(name):
    expected, text = json.loads((CASES / f"{name}.json").read_text()), case(name).read_text()
    tolerance = 1e-3 if "<=" in text else 1e-6
    result = saddlenet.run(case(name))
    summary = result.summary
    assert summary["status"] == "converged"
    for key in ("theta", "prices", "objective", "ledger"):
        assert_close(summary[key], expected[key], tolerance)
    at_two = result.theta[np.abs(result.t - 2).argmin()]
    assert_close(dict(zip(result.nodes, at_two.tolist(), strict=True)), expected["theta_at_2"], tolerance)
    assert abs(summary["metrics"]["settling_time"] - expected["settling_time"]) <= tomllib.loads(text)["run"]["sample"]
    assert summary["ledger"]["worst_residual"] < tolerance * summary["ledger"]["cost"]


@pytest.mark.parametrize("name", NAMES)
def test_case_has_one_digest_on_several_processes(name):
    short = {"run.horizon": 0.05 if name == "triangle-algebraic-loop" else 0.6, "run.reference": "own"}
    alone, apart = (saddlenet.run(case(name), set=short, workers=workers) for workers in (1, 2 + len(name) % 2))
    assert len({worker["pid"] for worker in apart.summary["workers"]}) > 1
    assert apart.summary["digest"] == alone.summary["digest"]
    assert apart.summary["ledger"] == alone.summary["ledger"]


@pytest.mark.parametrize("name", [name for name in NAMES if name != "linear-program"])
def test_run_cut_short_gets_its_ledger_from_the_central_solve(name):
    expected = json.loads((CASES / f"{name}.json").read_text())
    summary = saddlenet.run(case(name), set={"run.horizon": 5.0}).summary
    assert (summary["status"], summary["ledger"]["reference"]) == ("finished", "central")
    assert summary["ledger"]["initial_storage"] == pytest.approx(expected["ledger"]["initial_storage"], rel=1e-7)


def test_own_reference_is_provisional_and_still_balances():
    summary = saddlenet.run(case("triangle-standard"), set={"run.horizon": 5.0, "run.reference": "own"}).summary
    assert summary["ledger"]["reference"] == "provisional"
    assert summary["ledger"]["worst_residual"] < 1e-7
    assert summary["metrics"]["settling_time"] is None
