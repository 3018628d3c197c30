"""Tests the paper's claims on a user's own scenario.

This file decides which claims apply, and makes the further runs that they need. `claims.py` and `lemmas.py` have the
tests themselves. A claim whose premises fail is *not applicable*, which is no failure.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from ..agents.paper.model import PaperModel
from ..analysis.convexity import convergence_is_proved
from ..orchestrator.errors import RunFailure
from ..orchestrator.interrupts import watched
from ..orchestrator.results.datasets import Datasets
from ..scenario import combinations
from ..scenario.building.features import features_of_tables
from ..scenario.combinations import Feature, Use, refusal
from ..scenario.document.scenario import Scenario, Source
from . import claims, lemmas
from .claims import CLAIMS, Check, Summary, failed, reached_a_limit, skipped
from .run import refuse_blind
from .run import run as run_scenario

# The claims are about the limit, so a run must come nearer to it than they are tested to. This caps its tolerance.
_LOOSEST_TOLERANCE = 1e-6
# In a trial perturbation, the square of each role's amplitude is this share of V(0), divided by the role's weight.
_PERTURBED_SHARE = 0.03
# A perturbed run has reached its limit only if the storage that is left is at most this share of its cost.
_STORAGE_LEFT = 1e-6

_NOT_IDEAL = "the links are not ideal"
_NO_OPTIMUM = "there is no optimum to measure from"
_NO_LIMIT = "the run has no limit"


class _Run(NamedTuple):
    """A run that has been made, with all its samples."""

    datasets: Datasets
    summary: Summary


def _run(scenario: Scenario, options: dict[str, Any]) -> _Run:
    """Run a scenario, or raise a `RunFailure` if the run leaves nothing to test."""
    result = run_scenario(scenario, **options)
    if result.summary["status"] == "failed" or not isinstance(result.reader, Datasets):
        raise RunFailure(result.summary["reason"])
    return _Run(result.reader, result.summary)


def _to_the_limit(scenario: Scenario, options: dict[str, Any], made: _Run | None = None) -> _Run:
    """Return a run of the scenario that its horizon has not cut short. `made` is a run that has been made already.

    The claims are about the limit, so a run that ends at its horizon before then is made again without the horizon.
    """
    run = made or _run(scenario, options)
    is_cut_short = run.summary["status"] == "finished" and not reached_a_limit(run.summary)
    if not is_cut_short or scenario.tables.run.horizon is None or run.summary["scenario"]["varies"]:
        return run
    return _run(scenario.set({"run.horizon": None, "run.sample": None}), options)


def _trial_perturbation(model: PaperModel, initial_storage: float) -> dict[str, str]:
    """Return a [perturbation] table with v = A exp(-t) for each role that has a control to perturb.

    Each A is chosen so that the perturbation's cost P is a small but plain share of V(0).
    """
    # P is the integral of a weight times v², where each auxiliary state adds 1/(4ab) and each feed-forward 1/(4d).
    banks = {"primal": [model.primal], "equality": [model.equality], "inequality": [model.local, model.coupling]}
    weights: dict[str, float] = {}
    for role, own_banks in banks.items():
        weights[role] = sum(float((1 / (4 * gains.aux_a * gains.aux_b)).sum()) for gains in own_banks)
    feedforward = model.equality.d[model.equality.d > 0]
    weights["feedforward"] = float((1 / (4 * feedforward)).sum())
    table = {}
    for role, weight in weights.items():
        if weight:
            amplitude = math.sqrt(_PERTURBED_SHARE * (initial_storage or 1.0) / weight)
            table[role] = f"{amplitude:.3g}*exp(-t)"
    return table


def _check_perturbation(scenario: Scenario, optimal: _Run, perturbed: _Run | None, options: dict[str, Any]) -> Check:
    """Test the claim about a perturbation, against the `optimal` run, which has none.

    `perturbed` is the scenario's own run if that has a perturbation. Otherwise a run with a trial perturbation is made.
    """
    agents = claims.compensators(optimal.datasets.plan)
    trial = _trial_perturbation(agents, optimal.summary["ledger"]["initial_storage"])
    if not trial:
        return skipped(
            "perturbation", "this algorithm has no control to perturb: no auxiliary state or edge feed-forward"
        )
    if optimal.datasets.has_events:
        return skipped("perturbation", "a perturbation changes the disturbance of events too")
    if not reached_a_limit(optimal.summary):
        return skipped("perturbation", _NO_LIMIT)
    if perturbed is None:
        perturbed = _to_the_limit(scenario.set({"perturbation": trial}), options)
    books = perturbed.summary["ledger"]
    if not reached_a_limit(perturbed.summary) or books["final_storage"] > _STORAGE_LEFT * books["cost"]:
        return skipped("perturbation", "the perturbed run does not reach a limit")
    return claims.perturbation(optimal.datasets.last, optimal.summary, perturbed.datasets.last, perturbed.summary)


def _should_have_converged(run: _Run) -> bool:
    """Whether it counts against the paper that a run of its dynamics has not converged.

    Where convergence is not proved, a run may circle for ever, but it may not come to rest away from the optimum.
    """
    if run.summary["reference"] != "central":
        return False
    is_at_rest = max(run.summary["kkt"].values()) <= run.datasets.plan.run.tolerance
    last = run.datasets.last
    return is_at_rest or convergence_is_proved(claims.compensators(last.plan), last.reference.theta)


def _on_ideal_links(run: _Run) -> bool:
    return not any(len(epoch.plan.links.lanes) for epoch in run.datasets.epochs)


def _skipped_but_for_kkt(why: str) -> list[Check]:
    """Return the outcome "not applicable" for every claim but the first, which is that of convergence."""
    return [skipped(name, why) for name in CLAIMS if name != "kkt"]


def _checks_of_a_moving_optimum(run: _Run) -> list[Check]:
    """Return the checks of a problem that varies in time. Only the ledger's balance can be tested there."""
    has_ledger = (run.summary["ledger"] or {}).get("reference") == "moving"
    checks = {name: skipped(name, "the optimum moves") for name in CLAIMS}
    if has_ledger:
        checks["ledger"] = claims.ledger(run.datasets, run.summary)
    return list(checks.values())


def _checks_of_a_rule(scenario: Scenario, first: _Run, options: dict[str, Any]) -> list[Check]:
    """Return the checks of an algorithm without a ledger. Only its convergence can be tested."""
    ideal = _on_ideal_links(first)
    datasets, summary = _to_the_limit(scenario, options, first) if ideal else first
    if reached_a_limit(summary):
        check = claims.kkt(datasets.last, summary)
    elif not ideal:
        check = skipped("kkt", f"{_NOT_IDEAL}, and the run has not converged")
    elif summary["fault"] or summary["reference"] == "central":
        check = failed("kkt", summary["reason"])
    else:
        check = skipped("kkt", _NO_OPTIMUM)
    return [check, *_skipped_but_for_kkt("a rule has no ledger")]


def _check_convergence(run: _Run, ideal: bool) -> Check:
    """Test that a run of the paper's dynamics has converged to the optimum, if the paper says that it must."""
    if reached_a_limit(run.summary):
        return claims.kkt(run.datasets.last, run.summary)
    if not ideal:
        return skipped("kkt", f"{_NOT_IDEAL}, and the run has not converged")
    if run.summary["fault"] or _should_have_converged(run):
        return failed("kkt", run.summary["reason"])
    return skipped(
        "kkt",
        "there is no optimum, or the costs are not strictly convex and some "
        "node has neither an auxiliary state nor feed-forward",
    )


def _checks_of_the_papers_dynamics(scenario: Scenario, first: _Run, options: dict[str, Any]) -> list[Check]:
    """Return the checks of all the claims, in their order. `first` is the run of the scenario as it stands."""
    ideal = _on_ideal_links(first)
    is_perturbed = bool(scenario.tables.perturbation.given())
    # The ledger and the lemmas hold for any run, and are tested on `own`. The other claims need ideal links and no
    # perturbation, and are tested on `optimal`.
    if not ideal:
        own = optimal = first
    elif is_perturbed:
        own = first
        optimal = _to_the_limit(scenario.set({"perturbation": None}), options)
    else:
        own = optimal = _to_the_limit(scenario, options, first)

    checks = [_check_convergence(own if reached_a_limit(own.summary) else optimal, ideal)]
    if any(run.summary["ledger"]["reference"] == "provisional" for run in (own, optimal)):
        return checks + _skipped_but_for_kkt(_NO_OPTIMUM)
    checks.append(claims.ledger(*own))
    if ideal:
        checks.append(claims.cost(*optimal) if reached_a_limit(optimal.summary) else skipped("cost", _NO_LIMIT))
        checks.append(claims.worst_epoch(claims.storage, *optimal))
    else:
        checks += [skipped("cost", _NOT_IDEAL), skipped("storage", _NOT_IDEAL)]
    checks.append(claims.worst_epoch(lemmas.lemma1, *own))
    checks.append(claims.worst_epoch(lemmas.lemma2, *own))
    if ideal:
        checks.append(_check_perturbation(scenario, optimal, own if is_perturbed else None, options))
    else:
        checks.append(skipped("perturbation", _NOT_IDEAL))
    return checks


def _checks(scenario: Scenario, first: _Run, options: dict[str, Any]) -> list[Check]:
    """Return the outcome of each claim. `first` is the run of the scenario as it stands."""
    if first.summary["scenario"]["varies"]:
        return _checks_of_a_moving_optimum(first)
    if not first.datasets.has_ledger:
        return _checks_of_a_rule(scenario, first, options)
    return _checks_of_the_papers_dynamics(scenario, first, options)


@watched()
def verify(scenario: Source, *, set: Mapping[str, Any] | None = None, **options: Any) -> dict[str, Any]:
    """Test the paper's claims on a scenario.

    The scenario is run, and then run again as far as the claims need: without its horizon, and with and without a
    perturbation. A claim whose premises fail, as some do on links with delay, is not applicable, and is no failure. For
    a rule, only the convergence to the optimum is tested.

    Args:
        scenario: The path of a TOML file, the name of a bundled example, a dict of the same shape as the file, or a
            `Scenario`.
        set: Dotted keys of the scenario, each with a value to use in the place of the scenario's own. None removes a
            key.
        **options: The options of `saddlenet run`, which `run` lists, apart from `out`. They apply to every run.

    Returns:
        A dict. `holds` is true if no claim that applies fails, and `run` is the summary of the scenario's own run.
        `checks` has a dict for each claim, with its `name`, the `claim` in words, its `status` ("holds", "fails" or
        "not applicable"), `holds` (True, False or None), a `detail`, and the `error` and `tolerance` if it has them.

    Raises:
        ScenarioError: If the scenario or an option is not valid, or if `out` is given.
        RuntimeError: If a run fails, as when a worker is lost or a Python function raises an exception.

    Example:
        >>> import saddlenet
        >>> found = saddlenet.verify("paper", set={"run.step": 0.05})
        >>> [check["name"] for check in found["checks"]]
        ['kkt', 'ledger', 'cost', 'storage', 'lemma1', 'lemma2', 'perturbation']
    """
    refuse_blind(options)
    if options.get("out") is not None:
        raise refusal(Feature.VERIFY, Feature.OUT, "out")
    given = Scenario(scenario, set).set({"run.reference": None, "run.max_steps": None})
    with given.blamed():
        combinations.check(features_of_tables(given.tables), {Feature.VERIFY: Use()})
    given = given.set({"run.tolerance": min(given.tables.run.tolerance, _LOOSEST_TOLERANCE)})
    first = _run(given, options)
    # By default only the scenario's own run logs its warnings.
    quiet_options = {"log_level": "error"} | options
    with np.errstate(all="ignore"):
        checks = _checks(given, first, quiet_options)
    return {
        "holds": all(check.holds is not False for check in checks),
        "checks": [asdict(check) | {"status": check.status} for check in checks],
        "run": first.summary,
    }
