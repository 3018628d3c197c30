"""Runs a scenario, resumes a run, or checks a scenario without running it."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import Any

from ..orchestrator.interrupts import watched
from ..orchestrator.options import Options
from ..orchestrator.planning.epochs import Epochs
from ..orchestrator.planning.link_steps import period_note
from ..orchestrator.planning.partition import assign_workers, placed
from ..orchestrator.planning.plan import Plan
from ..orchestrator.results.folder import RunFolder
from ..orchestrator.run import carry_out
from ..scenario.algorithms.rule import plain_params
from ..scenario.building.link_settings import PER_PACKET
from ..scenario.building.problem import Builder, build
from ..scenario.combinations import Feature, refusal
from ..scenario.document.scenario import Scenario, Source
from ..scenario.errors import ScenarioError, suggest
from ..scenario.notes import Kind, Note
from .result import Result

# `check` warns of a given step that is longer than this many of the fastest time constants.
_LONGEST_SAFE_STEP = 4


def options_from(given: Mapping[str, Any]) -> Options:
    """Return the options that a user gave as keywords, or raise an error if one is not known or not valid."""
    known = Options.__dataclass_fields__
    if unknown := given.keys() - known.keys():
        name = min(unknown)
        raise ScenarioError(f"This option is not known. {suggest(name, known)}", key=name)
    return Options(**given)


def refuse_blind(options: Mapping[str, Any]) -> None:
    """Raise an error if the options of a study ask for blind runs."""
    if options.get("blind"):
        raise refusal(Feature.STUDY, Feature.BLIND, "blind")


def run(scenario: Source, *, set: Mapping[str, Any] | None = None, **options: Any) -> Result:
    """Run a scenario, and return its result.

    By default the run takes place in this process, and nothing is written. A run that diverges or fails raises nothing:
    its summary has the `status` and the `reason`, and it logs a warning. Of the options, only `speed` and `survive`
    can change the result.

    Args:
        scenario: The path of a TOML file, the name of a bundled example, a dict of the same shape as the file, or a
            `Scenario`.
        set: Dotted keys of the scenario, each with a value to use in the place of the scenario's own. None removes a
            key.
        **options: The options of `saddlenet run`, with `_` for `-`, and two that only Python has:

            - `transport`: "local", "zmq", "ray" or "ray-zmq". The default is "local", or "zmq" with several workers,
              `listen` or `speed`.
            - `workers`: The number of workers, or "each" for one to each agent.
            - `out`: A folder for the result and its checkpoints.
            - `force`: Whether to replace an earlier result in `out`.
            - `restarts`: How many times the run may go on from a checkpoint after it loses a worker. The default is 0.
            - `checkpoint_every`: The least wall time between checkpoints, in seconds. The default is 2.
            - `timeout`: The seconds of silence after which a worker is given up. The default is 8.
            - `stall`: The seconds that a live worker may keep the others waiting. The default is 300.
            - `wait`: The seconds to wait for workers to start or to join. The default is 120.
            - `address`: The address of a Ray cluster.
            - `listen`: The address at which to listen for workers that are started by hand.
            - `key`: With `listen`, the file of the orchestrator's secret key.
            - `allow`: With `listen`, the folder of the public keys of the workers that may join.
            - `speed`: Simulated seconds per wall second, at which the workers run free and not in lock-step.
            - `survive`: With `speed`, whether to go on when workers are lost.
            - `blind`: Whether each worker keeps its own results, and sends the orchestrator none.
            - `log_level`: "debug", "info", "warning" (the default) or "error".
            - `progress`: A function that is called with the simulated time and the horizon, which may be None.

    Returns:
        A `Result`, with the run's summary and samples.

    Raises:
        ScenarioError: If the scenario, a file that it names, or an option is not valid, or if `out` is in use or holds
            an earlier result.
        KeyboardInterrupt: After Ctrl-C. A run with a folder takes a checkpoint first, so that it can be resumed.

    Example:
        >>> import saddlenet
        >>> result = saddlenet.run("paper", set={"run.step": 0.05})
        >>> result.theta[-1].shape
        (3, 1)
    """
    return Result.of(carry_out(Scenario(scenario, set), options_from(options)))


def resume(
    folder: str | os.PathLike[str],
    scenario: Source | None = None,
    *,
    horizon: float | None = None,
    set: Mapping[str, Any] | None = None,
    **options: Any,
) -> Result:
    """Go on with a run from its last checkpoint, perhaps to a later horizon.

    The run may go on with any transport and any number of workers, and gives the result of a run that was never
    stopped. That result is written to the same folder. Without a checkpoint, the run starts again from the beginning.

    Args:
        folder: The folder that the run was given as `out`.
        scenario: The run's scenario. It is needed only if the run had Python functions, which are never stored.
        horizon: The time to go on to, in the place of the run's own horizon.
        set: Dotted keys of the scenario, each with a new value. Only `run.horizon`, `run.tolerance`, `run.max_steps`,
            `run.reference` and the placement may change.
        **options: The options of `saddlenet run`, which `run` lists, apart from `out` and `speed`.

    Returns:
        The `Result` of the whole run, from its very start.

    Raises:
        ScenarioError: If the folder holds no run or is in use, if the scenario differs from the stored one in anything
            that may not change, if Python functions are missing, or if an option is not valid.
        KeyboardInterrupt: After Ctrl-C, once a checkpoint has been taken.

    Example:
        >>> import tempfile
        >>> import saddlenet
        >>> with tempfile.TemporaryDirectory() as parent:
        ...     first = saddlenet.run("paper", set={"run.step": 0.05}, out=f"{parent}/run")
        ...     longer = saddlenet.resume(f"{parent}/run", horizon=60.0)
        >>> round(longer.summary["time"])
        60
    """
    stored = RunFolder(folder)
    settings = dict(set or {})
    if horizon is not None:
        settings["run.horizon"] = horizon
    source = stored.scenario() if scenario is None else scenario
    given = stored.scenario(Scenario(source, settings))
    if options.get("speed"):
        raise refusal(Feature.RESUME, Feature.SPEED, "speed")
    if options.get("blind") or stored.is_blind:
        raise refusal(Feature.RESUME, Feature.BLIND)
    return Result.of(carry_out(given, options_from(options | {"out": folder}), resuming=True))


@watched()
def check(scenario: Source, **options: Any) -> dict[str, Any]:
    """Plan a run without making it, and return an outline of what would run, with any warnings.

    This raises the errors that `run` would raise before its first step, as far as they can be known without workers.
    """
    run_options = options_from(options)
    plan = Plan(build(Scenario(scenario)), on_disk=True)
    problem = plan.problem
    model = plan.model
    schedule = plan.schedule
    epochs = Epochs(plan)
    # These two are called only for the errors that they raise.
    if not problem.private:
        assign_workers(plan, run_options)
    if problem.tables.placement:
        placed(problem)
    if not plan.automatic and schedule.step * plan.time_scales.fastest_rate > _LONGEST_SAFE_STEP:
        warning = f"the step {schedule.step:g} may be too long to be stable; leave it out to have one chosen"
        plan.notes.append(Note(Kind.ACCURACY, warning))

    outline: dict[str, Any] = {
        "nodes": model.nodes,
        "edges": len(model.edge_dim),
        "variables": int(problem.epigraphs.own_dim.sum()),
        "local_constraints": int((problem.epigraphs.local < 0).sum()),
        "distinct_formulas": len(model.costs) + len(model.constraints) + len(model.couplings),
        "links": "ideal" if problem.links is None else "modelled",
        "preset": problem.preset,
    }
    if plan.algorithm.params is not None:
        outline["params"] = plain_params(plan.algorithm.params)
    outline |= {"method": plan.method, "step": schedule.step, "horizon": schedule.horizon}
    outline["steps" if schedule.horizon else "max_steps"] = schedule.steps
    if plan.timeline.changes:
        outline["epochs"] = len(epochs.planned)
    outline["warnings"] = list(map(str, plan.notes))
    return outline


def with_packet_period(scenario: Scenario, variants: Iterable[Scenario] = ()) -> Scenario:
    """Return the scenario with one period between packets for all its `variants`, if their links need one.

    A link that loses or alters packets and has no `period` sends at every step. Runs with different steps would then
    meet different links, and could not be compared. The period that they all get is the longest of their steps.
    """
    variants = list(variants) or [scenario]
    # Planning every variant is slow, so the documents are searched first.
    if scenario.tables.run.packet_period or not any(_has_per_packet_key(each.document) for each in variants):
        return scenario
    builder = Builder()
    plans = [Plan(builder(each), on_disk=True) for each in variants]
    if not any(plan.problem.links and any(plan.problem.links.unperiodic) for plan in plans):
        return scenario
    if all(plan.problem.in_rounds for plan in plans):
        return scenario  # Each sends once a round.
    period = max(plan.schedule.step for plan in plans)
    with_period = scenario.set({"run.packet_period": period})
    with_period.notes = [*scenario.notes, period_note(period)]
    return with_period


def _has_per_packet_key(table: Any) -> bool:
    """Whether a table, or any table within it, has a key whose effect depends on how often packets are sent."""
    if not isinstance(table, dict):
        return False
    return any(key in PER_PACKET or _has_per_packet_key(value) for key, value in table.items())
