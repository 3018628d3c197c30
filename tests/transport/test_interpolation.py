"""Delays that are not whole steps, and steps that are cut short under delay."""

import numpy as np
import pytest
from rules import five
from support import assert_same, ring

import saddlenet
from saddlenet.transport.links.model import Links


def last(scenario, step, horizon, **settings):
    settings = {key.replace("_", "."): value for key, value in settings.items()}
    result = saddlenet.run(scenario, set={"run": {"step": step, "horizon": horizon, "reference": "own"}} | settings)
    assert result.summary["warnings"] == []
    return result.theta[-1]


@pytest.mark.parametrize("delay", [0.003, 0.031, 0.137])
@pytest.mark.parametrize("horizon", [1.0, 5.0])
def test_a_delay_between_steps_matches_a_fine_step_that_divides_it(delay, horizon):
    coarse, fine = (last("paper", step, horizon, links_delay=delay) for step in (0.02, 0.0005))
    assert coarse == pytest.approx(fine, abs=3e-5)


@pytest.mark.parametrize(
    ("scenario", "error"),
    [
        (five("pi"), 1e-5),
        (five({"primal": {"d": 0.3}, "equality": {"d": 0.2}}), 3e-3),
        (five("feedforward", links={"waves": True}), 1e-4),
    ],
    ids=["flow", "implicit", "waves"],
)
@pytest.mark.parametrize("delay", [0.007, 0.053])
def test_so_it_does_under_other_dynamics_and_on_any_placement(scenario, error, delay):
    coarse, fine = (last(scenario, step, 2.0, links_delay=delay) for step in (0.02, 0.001))
    assert coarse == pytest.approx(fine, abs=error)
    settings = {"run": {"step": 0.02, "horizon": 0.305}, "links.delay": delay}
    assert_same(saddlenet.run(scenario, set=settings, workers=3), saddlenet.run(scenario, set=settings))


@pytest.mark.parametrize("delay", [0.1, 0.02])
def test_a_short_last_step_keeps_the_order(delay):
    def error(step):
        coarse, fine = (last("paper", each, 1.0 + step / 2, links_delay=delay) for each in (step, step / 40))
        return np.abs(coarse - fine).max()

    assert 11 < error(0.02) / error(0.01) < 22


@pytest.mark.parametrize(("method", "error"), [("euler", 3e-2), ("heun", 1e-3)])
@pytest.mark.parametrize("delay", [0.1, 0.033, 0.004])
@pytest.mark.parametrize("step", [0.005, None])
def test_other_methods_cut_and_change_their_steps_under_delay(method, error, delay, step):
    scenario = ring(4, event=[{"at": 0.507, "set": {"nodes.params.c": "i % 5"}}], links={"delay": delay})
    result = saddlenet.run(scenario, set={"run": {"step": step, "horizon": 6.0013, "method": method}})
    assert result.theta[-1] == pytest.approx(last(scenario, 0.001, 6.0013), abs=error)
    assert result.t[-1] == 6.0013


@pytest.mark.parametrize("delay", [0.1, 0.033])
def test_so_does_the_short_step_before_an_event(delay):
    events = [{"at": at, "set": {"nodes.params.c": "i % 7"}} for at in (0.507, 0.811)]
    cut = last(ring(4, event=events), 0.02, 1.5, links_delay=delay)
    assert cut == pytest.approx(last(ring(4), 0.001, 1.5, links_delay=delay), abs=1e-5)


def test_no_wave_is_amplified_at_any_frequency():
    fraction = np.tile(np.linspace(0.001, 1.999, 400), (2, 1))
    weights = Links(fraction=fraction, impedance=np.ones(400)).tap_weights()[:, 0]
    turns = np.exp(-1j * np.linspace(0, np.pi, 200)[:, None] * np.arange(1, 4))
    assert np.abs(1 + (turns - 1) @ weights).max() <= 1 + 1e-12
    assert np.arange(1, 4) @ weights == pytest.approx(fraction[0])


@pytest.mark.parametrize("delay", [0.011, 0.17, 7.777])
def test_waves_converge_at_any_delay(delay):
    settings = {"links": {"delay": delay, "waves": True}, "run": {"step": 0.05}}
    assert saddlenet.run("paper", set=settings).summary["status"] == "converged"


def test_tiny_delays_do_not_shorten_the_step(tmp_path):
    (tmp_path / "metro.csv").write_text("source,target,length\na,b,20.3\nb,c,31.71\nc,d,43.137\nd,a,37.9\n")
    scenario = {"network": {"file": "metro.csv"}, "nodes": {"cost": "(x - i)^2"}}
    ideal, delayed = (saddlenet.run(scenario | {"links": links}).summary for links in ({}, {"delay": "distance"}))
    assert (delayed["status"], delayed["warnings"]) == ("converged", [])
    assert delayed["steps"] <= 2 * ideal["steps"]
    assert all(supply != 0 for supply in delayed["ledger"]["links"].values())
