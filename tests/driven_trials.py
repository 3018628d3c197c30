"""Drives random mixed scenarios from a program: `python tests/driven_trials.py [COUNT [FIRST]]`, or `make soak`.

The program sets inputs, params and links at random times. The scenario that it saves must repeat the run to the bit.
"""

import contextlib
import copy
import sys

import numpy as np
from mixed_scenarios import LINKS, mixed_scenario
from mixed_trials import check_ledger, main

import saddlenet
from saddlenet.studies.run import check

# One trial in this many is driven on two worker processes.
PLACED = 20
# With a shorter step than this, a link's delay takes so many steps that the trial is slow.
SHORTEST_STEP = 1e-3


def with_inputs(scenario, rng):
    """Make an input of the param c of most nodes, unless an event sets it."""
    scenario = copy.deepcopy(scenario)
    if rng.random() < 0.9:
        scenario["run"]["reference"] = "own"  # Finding the optimum at every sample would take most of the time.
    set_by_events = {key for event in scenario.get("event", []) for key in event.get("set", {})}
    for name, table in scenario["node"].items():
        if f"node.{name}.params.c" not in set_by_events and rng.random() < 0.7:
            table["params"]["c"] = {"input": table["params"]["c"]}
    return scenario


def drive(live, scenario, step, rng):
    """Set and advance at random, by some tens of steps at a time. Return the θ that the program sees at the end."""
    cycle = step * int(rng.choice([1, 3, 20]))
    for _ in range(rng.integers(2, 12)):
        for name, table in scenario["node"].items():
            if rng.random() < 0.3:
                live.set({f"node.{name}.params.c": rng.normal(size=table["dim"])})
        if rng.random() < 0.1 and "links" not in scenario:
            # Not every algorithm takes every kind of link, and the run must go on unharmed.
            with contextlib.suppress(saddlenet.ScenarioError):
                live.set({"links": LINKS[rng.integers(len(LINKS))]})
        live.advance(cycle if rng.random() < 0.8 else cycle * round(rng.uniform(0.05, 2), 2))
    return live.theta


def trial(seed):
    rng = np.random.default_rng(seed)
    scenario = with_inputs(mixed_scenario(seed).scenario, rng)
    try:
        step = check(scenario)["step"]
        if step < SHORTEST_STEP:
            return "too stiff"
        live = saddlenet.start(scenario, workers=None if seed % PLACED else 2, log_level="error")
    except saddlenet.ScenarioError:
        return "refused"
    try:
        with live:
            seen = drive(live, scenario, step, rng)
    except saddlenet.RunEnded:
        assert live.result.summary["status"] == "diverged", live.result
        return "diverged"
    if not live.time:
        return "never moved"
    driven = live.result
    if driven.summary["ledger"]:
        check_ledger(driven.summary)
    again = saddlenet.run(live.scenario, log_level="error")
    assert (again.summary["digest"], again.summary["time"]) == (driven.summary["digest"], live.time)
    np.testing.assert_array_equal(again.prices[-1], driven.prices[-1])
    ends_at_an_event = any(0 <= live.time - event["at"] < 1 for event in scenario.get("event", []))
    if not ends_at_an_event:
        np.testing.assert_array_equal(np.where(np.isnan(seen), driven.theta[-1], seen), driven.theta[-1])
    return "repeated"


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:]), trial=trial))
