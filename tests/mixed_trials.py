"""Runs random mixed scenarios and judges them: `python tests/mixed_trials.py [COUNT [FIRST]]`, or `make soak`.

Each must end in the answer that cvxpy gives, in an honest "finished", or in a refusal before the run. Its ledger must
balance. `python tests/mixed_trials.py show SEED` prints one scenario as a file that `saddlenet run` takes.
"""

import sys
import time
import traceback
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np
import tomli_w
from mixed_scenarios import mixed_scenario

import saddlenet
from saddlenet.numerics.tableaux import TABLEAUX
from saddlenet.studies.run import check

# In the units in which the problem was drawn. cvxpy's own θ is only good to the square root of its tolerance.
NEAR = 2e-3
# One trial in this many is run again on two worker processes, which takes a second or two.
PLACED = 25


def check_optimal(mixed, theta, best):
    """`theta` has each present node's values, in the scenario's units. `best` is cvxpy's optimum and its cost."""
    problem, (optimum, least) = mixed.final_problem(), best
    for name in mixed.present:
        mixed.variables[name].value = np.array(theta[name]) / mixed.units[name]
        if mixed.unique:
            error = np.abs(mixed.variables[name].value - optimum[name]).max()
            assert error < NEAR, f"{name} is {error:.3g} from the optimum"
    assert abs(problem.objective.value - least) < NEAR * max(1.0, abs(least)), "the cost is not the least"
    assert all(np.max(each.violation()) < NEAR for each in problem.constraints), "a constraint is broken"


def solved(mixed):
    problem = mixed.final_problem()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        least = problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return {name: mixed.variables[name].value for name in mixed.present}, least


def check_ledger(summary):
    ledger = summary["ledger"]
    books = max(abs(ledger[name]) for name in ("cost", "initial_storage", "network_supply", "disturbance"))
    allowed = TABLEAUX[summary["scenario"]["method"]].imbalance
    assert ledger["worst_residual"] <= 2 * allowed * books, (
        f"the ledger is out by {ledger['worst_residual'] / books:.2g}"
    )


def check_divergence(mixed, summary):
    """Only links can make these problems diverge, or a change of the graph that a rule's params were chosen for."""
    scenario = mixed.scenario
    disturbed_rule = summary["ledger"] is None and ("event" in scenario or "active" in scenario["network"])
    assert ("links" in scenario and "waves" not in scenario["links"]) or disturbed_rule, summary["reason"]
    assert "link" in summary["reason"] or disturbed_rule, summary["reason"]


def check_certificate(mixed, summary):
    """`certify` must refuse a scenario or answer. If its answer covers the links, the run cannot diverge."""
    try:
        found = saddlenet.certify(mixed.scenario)
    except saddlenet.ScenarioError:
        return
    delay = mixed.scenario.get("links", {}).get("delay", 0.0)
    if found["rate"] or (found["delay"] and delay <= found["delay"]):
        assert summary["status"] != "diverged", found["verdict"]


def trial(seed):
    """Run the scenario of this seed, and return how it ended. Raise if anything about that is wrong."""
    mixed = mixed_scenario(seed)
    try:
        result = saddlenet.run(mixed.scenario, log_level="error")
    except saddlenet.ScenarioError:
        # The same refusal must come without a run.
        try:
            check(mixed.scenario)
        except saddlenet.ScenarioError:
            return "refused"
        raise
    summary = result.summary
    assert summary["status"] in ("converged", "finished", "diverged"), summary["reason"]
    said = " ".join([summary["reason"], *summary["warnings"]])
    assert not any(claim in said for claim in ("infeasible", "unbounded", "not convex")), said
    check_certificate(mixed, summary)
    if summary["status"] == "diverged":
        check_divergence(mixed, summary)
        return "diverged"
    last_event = max((event["at"] for event in mixed.scenario.get("event", [])), default=0.0)
    if summary["status"] == "converged":
        check_optimal(mixed, summary["theta"], solved(mixed))
    elif summary["reference"] == "central" and summary["time"] > last_event:
        optimum = dict(zip(mixed.variables, result.optimum, strict=True))
        theta = {name: optimum[name][: mixed.variables[name].size] for name in mixed.present}
        check_optimal(mixed, theta, solved(mixed))
    if summary["ledger"]:
        check_ledger(summary)
    if seed % PLACED == 0:
        placed = saddlenet.run(mixed.scenario, workers=2, log_level="error").summary
        assert (placed["status"], placed["digest"]) == (summary["status"], summary["digest"])
    return summary["status"]


def main(count=2000, first=0, trial=trial):
    endings = Counter()
    for seed in range(first, first + count):
        began = time.process_time()
        try:
            endings[trial(seed)] += 1
        except Exception as error:
            endings["WRONG"] += 1
            place = traceback.extract_tb(error.__traceback__)[-1]
            print(f"seed {seed}: {type(error).__name__} in {place.name}: {str(error)[:400]}", flush=True)
        if (seconds := time.process_time() - began) > 10:
            print(f"seed {seed} took {seconds:.0f} s", flush=True)
    print(", ".join(f"{number} {ending}" for ending, number in endings.most_common()))
    return 1 if endings["WRONG"] else 0


if __name__ == "__main__":
    if sys.argv[1:2] == ["show"]:
        print(tomli_w.dumps(mixed_scenario(int(sys.argv[2])).scenario))
    else:
        sys.exit(main(*map(int, sys.argv[1:])))
