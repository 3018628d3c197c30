"""Each pair of features in the table of refusals is refused before the run, with that row's message."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, ring

import saddlenet
from saddlenet import ScenarioError
from saddlenet.orchestrator.worker.private_costs import PrivateNodes
from saddlenet.scenario.combinations import REFUSED, manual_table
from saddlenet.scenario.combinations import Feature as F
from saddlenet.studies.split import split

RULE = {"algorithm.preset": "extra"}
SWITCHING = RULE | {"network.active": "gossip"}
RANDOM = {"algorithm.rule.round": "x = mix(x) - grad(x)/9 + randn()"}
EDGE_BLOCK = {"algorithm.preset": "dual-ascent"}
COUPLING = {"coupling.c": {"terms": {"0": 1}, "constraint": "w <= 1"}}
ON_COUPLINGS = COUPLING | {"algorithm.preset": "allocation", "network.consensus": False}
WHOLE = {"run.optimum": "whole"}
VARIES = {"nodes.cost": "(x - t)^2"}
ENDS = {"run.horizon": 1.0}
EVENTS = {"event": [{"at": 0.5, "leave": [1]}]}
STEPPED = {"run.step": 0.1, "run.horizon": 1.0}
PRIVATE = {"node.0.private": True}
PLACED = {"placement": {"one": [0], "two": [1, 2]}}
LISTEN = "tcp://127.0.0.1:1"
PLANT = {"plant": {"start": "y = 0", "flow": "y' = x - y - lap(y)"}}
MEASURED = PLANT | {"nodes.cost": "(x - i)^2 + (x - y)^2"}
FREE = {"speed": 1.0, "workers": 2}


def use(study, settings, **options):
    return partial(study, ring(3), set=settings, **options)


def run(settings, **options):
    return use(saddlenet.run, settings, **options)


def private_file(cost):
    def outline():
        nodes = PrivateNodes(saddlenet.Scenario({"node": {"a": {"cost": cost}}}))
        nodes.outline({"a": np.zeros(1)})
        raise nodes.error

    return outline


def resume_running_free():
    saddlenet.run(ring(3), out="run")
    saddlenet.resume("run", **FREE)


EXAMPLES = {
    (F.PAPER, F.DIRECTED): run({"network.directed": True}),
    (F.PAPER, F.PARAMS): run({"algorithm.params.alpha": 0.1}),
    (F.PAPER, F.WAIT): run({"algorithm.wait": True}),
    (F.RULE, F.GAINS): run(RULE | {"algorithm.primal.b": 2.0}),
    (F.WITHOUT_TERMS, F.COUPLING): run(RULE | COUPLING),
    (F.RULE, F.CURVED_COUPLING): run(EDGE_BLOCK | {"coupling.c": {"terms": {"0": 1}, "constraint": "w^2 <= 1"}}),
    (F.CONSENSUS_RULE, F.NO_CONSENSUS): run(RULE | {"network.consensus": False}),
    (F.COUPLED_RULE, F.CONSENSUS): run(COUPLING | {"algorithm.preset": "allocation"}),
    (F.MESSAGES, F.NO_EDGES): run(RULE | {"network": {"nodes": ["a", "b"], "edges": []}}),
    (F.EDGE_BLOCK, F.DIRECTED): run(EDGE_BLOCK | {"network.directed": True}),
    (F.MESSAGES, F.LAPLACIAN_EDGE_BLOCK): run(
        {
            "algorithm.rule": {"flow": "x' = -psi - lap(x)", "edge": {"flow": "p = w"}},
            "network.interconnection": "laplacian",
        }
    ),
    (F.WITHOUT_PROJECT, F.GENERAL_CONSTRAINT): run(RULE | {"nodes.constraints": "x^2 <= 4"}),
    (F.WITHOUT_MINIMISE, F.GENERAL_KINK): run(RULE | {"nodes.cost": "x^2 + max(x, 2*x - 1)"}),
    (F.SMOOTH_PART, F.INNER_KINK): run(RULE | {"nodes.cost": "exp(abs(x))"}),
    (F.RULE, F.WAVES): run(RULE | {"links": {"delay": 1.0, "waves": True}}),
    (F.FLOW, F.WAIT): run({"algorithm": {"preset": "pi", "wait": True}}),
    (F.VARIES, F.NO_HORIZON): run(VARIES),
    (F.WAIT_FOR_VARYING, F.NO_HORIZON): run(RULE | {"algorithm.wait": True, "links.varying": "1 + sin(t)"}),
    (F.FAMILY, F.PRIVATE): partial(saddlenet.run, "dispatch", set={"nodes.private": True}),
    (F.RULE, F.PRIVATE_KINK): lambda: split(
        saddlenet.Scenario(
            "paper", {"node.v1.cost": "abs(x)", "algorithm.preset": "admm", "placement.a": ["v1", "v2", "v3"]}
        ),
        Path("owners"),
    ),
    (F.BLIND, F.NO_HORIZON): run({"run.step": 0.1}, blind=True),
    (F.BLIND, F.NO_STEP): run({"run.horizon": 1.0}, blind=True),
    (F.BLIND, F.EVENTS): run(STEPPED | {"event": [{"at": 0.5, "leave": ["0"]}]}, blind=True),
    (F.BLIND, F.PLANT): partial(saddlenet.run, "frequency", set=STEPPED | {"event": None}, blind=True),
    (F.BLIND, F.SPEED): run(STEPPED, blind=True, workers=2, speed=1.0),
    (F.BLIND, F.RESTARTS): run(STEPPED, blind=True, workers=2, restarts=1),
    (F.RAY, F.BLIND): run(STEPPED, blind=True, transport="ray"),
    (F.START, F.BLIND): partial(saddlenet.start, "paper", blind=True),
    (F.RESUME, F.BLIND): lambda: saddlenet.resume(saddlenet.run("paper", set=STEPPED, blind=True, out="run").folder),
    (F.STUDY, F.BLIND): partial(saddlenet.sweep, "paper", {"links.delay": [0, 0.1]}, blind=True),
    (F.PRIVATE, F.VARIES): private_file("(x - t)^2"),
    (F.LAUNCHED, F.PRIVATE): run(PRIVATE),
    (F.LISTEN, F.NO_PLACEMENT): run({}, listen=LISTEN),
    (F.LISTEN, F.PYTHON): run(PLACED | {"nodes.cost": lambda x: float(x[0] ** 2)}, listen=LISTEN),
    (F.LOCK_STEP, F.SURVIVE): run(ENDS, workers=2, survive=True),
    (F.LOCAL, F.SEVERAL_WORKERS): run({}, transport="local", workers=2),
    (F.WORKERS, F.LISTEN): run(PLACED, listen=LISTEN, workers=2),
    (F.NOT_ZMQ, F.LISTEN): run(PLACED, listen=LISTEN, transport="local"),
    (F.LISTEN, F.RESTARTS): run(PLACED, listen=LISTEN, restarts=1),
    (F.LAUNCHED, F.KEYS): run({}, key="mine.key"),
    (F.NOT_RAY, F.ADDRESS): run({}, address="127.0.0.1:1"),
    (F.NOT_ZMQ, F.SPEED): run({}, transport="local", speed=1.0),
    (F.RESTARTS, F.SPEED): run({}, restarts=1, **FREE),
    (F.ONE_WORKER, F.SPEED): run({}, speed=1.0, workers=1),
    (F.WAIT, F.SPEED): run(RULE | {"algorithm.wait": True}, **FREE),
    (F.START, F.SPEED): use(saddlenet.start, {}, **FREE),
    (F.START, F.RESTARTS): use(saddlenet.start, {}, restarts=1),
    (F.RESUME, F.SPEED): resume_running_free,
    (F.SURVIVE, F.NO_HORIZON): run({}, survive=True, **FREE),
    (F.SURVIVE, F.EVENTS): run(ENDS | EVENTS, survive=True, **FREE),
    (F.SURVIVE, F.EDGE_BLOCK): run(ENDS | EDGE_BLOCK, survive=True, **FREE),
    (F.SURVIVE, F.RULE_ON_COUPLINGS): run(ENDS | ON_COUPLINGS, survive=True, **FREE),
    (F.SPLIT_PLANT, F.SPEED): run(PLANT, **FREE),
    (F.SURVIVE, F.PLANT): run(ENDS | PLANT, survive=True, **FREE),
    (F.MEASUREMENT, F.WHOLE): run(MEASURED | WHOLE),
    (F.VERIFY, F.PLANT): use(saddlenet.verify, PLANT),
    (F.MARGIN, F.VARYING_PLANT): use(saddlenet.margin, MEASURED | {"plant.flow": "y' = sin(t) - y"}),
    (F.NO_PLANT_COST, F.BY_PLANT_COST): use(saddlenet.tune, PLANT, yardstick="plant_cost"),
    (F.PRIVATE, F.WHOLE): run(PRIVATE | WHOLE),
    (F.VARIES, F.WHOLE): run(VARIES | ENDS | WHOLE),
    (F.OWN_REFERENCE, F.WHOLE): run(WHOLE | {"run.reference": "own"}),
    (F.TUNE, F.NO_OPTIMUM): use(saddlenet.tune, {"run.optimum": "none"}),
    (F.VERIFY, F.GOAL): use(saddlenet.verify, {"run.optimum": "none"}),
    (F.MARGIN, F.PRIVATE): use(saddlenet.margin, PRIVATE),
    (F.MARGIN, F.VARIES): use(saddlenet.margin, VARIES | ENDS),
    (F.MARGIN, F.EVENTS): use(saddlenet.margin, EVENTS),
    (F.PAPER, F.DIRECT): run({"links.direct": True}),
    (F.EDGE_BLOCK, F.DIRECT): run(EDGE_BLOCK | {"links.direct": True}),
    (F.CONTINUOUS, F.SWITCHING): run({"algorithm.preset": "pi", "network.active": 0.5}),
    (F.FIXED_GRAPH_RULE, F.SWITCHING): run({"algorithm.preset": "admm", "network.active": 0.5}),
    (F.EDGE_BLOCK, F.SWITCHING): run(EDGE_BLOCK | {"network.active": 0.5}),
    (F.SPARING_LINKS, F.SWITCHING): run(SWITCHING | {"links.trigger": 0.1}),
    (F.SWITCHING, F.SPEED): run(SWITCHING, **FREE),
    (F.SENT, F.SPEED): run({"algorithm.preset": "pi", "links": {"direct": True, "period": 0.1}}, **FREE),
    (F.MARGIN, F.RANDOM): use(saddlenet.margin, RANDOM),
    (F.MARGIN, F.SWITCHING): use(saddlenet.margin, SWITCHING),
    (F.LINEARISE, F.RANDOM): use(saddlenet.linearise, RANDOM),
    (F.LINEARISE, F.SWITCHING): use(saddlenet.linearise, SWITCHING),
    (F.CERTIFY, F.RANDOM): use(saddlenet.certify, RANDOM),
    (F.CERTIFY, F.SWITCHING): use(saddlenet.certify, SWITCHING),
    (F.CERTIFY, F.PRIVATE): use(saddlenet.certify, PRIVATE),
    (F.CERTIFY, F.VARIES): use(saddlenet.certify, VARIES | ENDS),
    (F.CERTIFY, F.EVENTS): use(saddlenet.certify, EVENTS),
    (F.CERTIFY, F.PLANT): use(saddlenet.certify, MEASURED),
    (F.CERTIFY, F.DIRECTED): use(saddlenet.certify, {"algorithm.preset": "pi", "network.directed": True}),
    (F.CERTIFY, F.COUPLING): use(saddlenet.certify, COUPLING),
    (F.CERTIFY, F.NO_CONSENSUS): use(
        saddlenet.certify, {"network.consensus": False, "algorithm.rule.round": "x = mix(x) - grad(x)/9"}
    ),
    (F.CERTIFY, F.KINK): use(saddlenet.certify, {"nodes.cost": "x^2 + abs(x - i)"}),
    (F.CERTIFY, F.CONSTRAINT): use(saddlenet.tune, RULE | {"nodes.constraints": ["x <= 1"]}, yardstick="rate"),
    (F.CERTIFY, F.PERTURBATION): use(saddlenet.certify, {"perturbation.feedforward": "exp(-t)"}),
    (F.CERTIFY, F.ADAPTIVE): use(saddlenet.certify, {"algorithm.preset": "adaptive"}),
    (F.CERTIFY, F.WAVES): use(saddlenet.tune, {"links.waves": True}, margin=1.0),
    (F.CERTIFY, F.PACKETS): use(saddlenet.certify, {"links.loss": 0.1}),
    (F.CERTIFY, F.LATE_ROUNDS): use(saddlenet.certify, RULE | {"links.delay": 1.0}),
    (F.CONTINUOUS, F.GAP): use(saddlenet.certify, {}, gap=0.5),
    (F.EDGE_BLOCK, F.GAP): use(saddlenet.certify, EDGE_BLOCK, gap=0.5),
    (F.CONTINUOUS, F.TUNE_BY_RATE): use(saddlenet.tune, {}, yardstick="rate"),
    (F.ROUNDS, F.TUNE_FOR_A_MARGIN): use(saddlenet.tune, RULE, margin=1.0),
    (F.LINEARISE, F.PRIVATE): use(saddlenet.linearise, PRIVATE),
    (F.LINEARISE, F.VARIES): use(saddlenet.linearise, VARIES | ENDS),
    (F.LINEARISE, F.VARYING_PLANT): use(saddlenet.linearise, MEASURED | {"plant.flow": "y' = sin(t) - y"}),
    (F.LINEARISE, F.WAVES): use(saddlenet.linearise, {"links.waves": True}),
    (F.TUNE, F.PRIVATE): use(saddlenet.tune, PRIVATE),
    (F.RULE, F.TUNE_BY_LEDGER): use(saddlenet.tune, RULE, yardstick="sigma1"),
    (F.VERIFY, F.OUT): use(saddlenet.verify, {}, out="run"),
}


@pytest.mark.parametrize("row", REFUSED, ids=lambda row: f"{row.feature.name}-{row.other.name}")
def test_the_pair_is_refused_with_its_reason(row):
    with pytest.raises(ScenarioError) as raised:
        EXAMPLES[row.feature, row.other]()
    for words in row.reason.split("{name}"):
        assert words in str(raised.value)
    assert "{name}" not in str(raised.value)


def test_every_feature_is_in_some_pair():
    assert {feature for pair in EXAMPLES for feature in pair} == set(F)


def test_the_manual_has_the_table():
    assert manual_table() in (ROOT / "docs/reference/combinations.md").read_text(encoding="utf-8")
