"""The end of a run. `conclude` turns the samples and the way that the stepping ended into the result:

1. It decides the status, and words the reason (`sentences.py`).
2. It chooses the optimum that each epoch is measured against (`references.py`), and closes the books about it.
3. It works out the summary's numbers (`numbers.py`), and adds how the run went.
4. It writes the summary and the samples to the run's folder, if there is one.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._version import __version__
from ...analysis import kkt
from ...numerics.arrays import Ints
from ...scenario.algorithms.rule import plain_params
from ...scenario.building.link_settings import DEFAULT_BITS
from ...scenario.events.reading import Epoch
from ...scenario.notes import Kind, Note, noted
from ..control.epoch_loop import EpochLoop
from ..engine.faults import Fault
from ..log import Log
from ..planning.epochs import Epochs
from ..planning.partition import WorkerInfo
from ..planning.plan import Plan
from ..results import generated_files, hdf5
from ..results.balance import imbalance_notes
from ..results.checkpoint import discard_bookmark
from ..results.closed_epoch import ClosedEpoch
from ..results.datasets import Datasets
from ..results.folder import FORMAT, SAMPLES, SUMMARY, RunFolder, write_json
from ..results.history import History
from ..results.progress import Progress
from ..results.recording import Recorder, Recording
from ..results.run_data import RunData
from ..results.samples import Samples
from ..verdict.concavity import concave_around, concave_on_the_way
from ..verdict.convergence import Convergence
from ..verdict.diagnosis import Diagnosis
from ..verdict.ending import Ending
from ..verdict.stopping import STOPPING_TESTS
from .link_blame import links_may_destabilise
from .numbers import FIELDS, numbers_of
from .plant_sentences import GROWING_COST, cost_still_grows
from .references import References, after_event
from .sentences import End, explain, explain_blind, fault_time
from .trial import faster_way

_REAL_DELAYS = (
    "In a free-running run the messages also have their real delays: run it in lock-step, or at a lower `speed`, to "
    "see whether those are the cause."
)


@dataclass
class Outcome:
    """How the run went, apart from its numbers."""

    workers: list[WorkerInfo] = field(default_factory=list)
    owner: Ints | None = None  # the worker of each agent, unless one worker hosted them all
    # The wall seconds that went on each of these.
    setup: float = 0.0
    simulate: float = 0.0
    checkpoints: float = 0.0
    traffic: list[int] = field(default_factory=lambda: [0] * 4)  # packets, lost packets, frames and bytes
    resumed_from: int | None = None  # the checkpoint's step
    restarts: int = 0  # how often workers were replaced
    free_running: dict[str, Any] | None = None  # what the links between workers saw, in a run by the wall clock
    speed: float | None = None  # of a run that is to be recorded
    survive: bool = False
    blind: bool = False
    side_by_side: int = 1  # how many runs shared its steps, and so its times
    recorder: Recorder = field(default_factory=Recorder)
    convergence: Convergence | None = None  # the latest test, which the summary need not repeat

    def take(self, loop: EpochLoop, recorder: Recorder) -> None:
        """Note how the stepping went, whether or not it reached its end."""
        self.convergence = loop.driver.state.convergence
        self.recorder = recorder
        self.simulate += loop.seconds
        self.traffic = loop.driver.clock.traffic
        self.free_running = loop.driver.clock.measured


def _fault_entry(plan: Plan, fault: Fault) -> dict[str, Any]:
    """Return the summary's `fault`."""
    agent = plan.problem.name(fault.agent) if fault.agent >= 0 else None
    entry: dict[str, Any] = {"agent": agent, "time": fault_time(plan, fault)}
    if plan.problem.in_rounds:
        entry["round"] = fault.tick
    return entry


def _never_stirred(plan: Plan, progress: Progress) -> bool:
    """Whether the residuals have been within the tolerance ever since the first test after the last event."""
    event_step = plan.schedule.event_step
    first_test = replace(STOPPING_TESTS, first=event_step).after(event_step)
    return (progress.calm_since or 0) <= first_test


def note_concavity(epochs: list[tuple[Plan, Samples]], ending: Ending, end: Convergence) -> None:
    """Add a warning if a function is seen not to be convex, along the run's path or around its end."""
    last_plan, _ = epochs[-1]
    if noted(last_plan.notes, Kind.NOT_CONVEX) or last_plan.problem.goal.kind in ("given", "none"):
        return
    found = None
    for plan, samples in epochs:
        if found := concave_on_the_way(plan, samples, end.calm):
            break
    if not found and not ending.fault and ending.why not in ("interrupted", "unfinished", "failure"):
        found = concave_around(last_plan, end)
    if found:
        last_plan.notes.append(found)


def _close_earlier_epochs(
    epochs: Epochs, sampled: list[tuple[Plan, Samples]], last_number: int, references: References
) -> tuple[list[ClosedEpoch], list[tuple[Plan, Samples]]]:
    """Close the books of the `sampled` epochs that come before the epoch `last_number`, in which the run ended.

    Epochs that only revisions of the gains divide have one optimum, and so are closed together. Return the closed
    epochs, and those that are left because they share the optimum of the last.
    """
    closed: list[ClosedEpoch] = []
    still_open: list[tuple[Plan, Samples]] = []
    for number, (plan, samples) in enumerate(sampled):
        still_open.append((plan, samples))
        shares_the_next_optimum = plan.schedule.revising and not plan.problem.varies and number + 1 < len(sampled)
        if number < last_number and not shares_the_next_optimum:
            reference = references.of_an_earlier(plan, epochs.epoch(number), samples)
            closed += (ClosedEpoch(*each, reference) for each in still_open)
            still_open = []
    return closed, still_open


def _close(
    history: History, ending: Ending, progress: Progress, known: Convergence | None
) -> tuple[str, str, Datasets, kkt.Residuals]:
    """Return the status, the reason, the datasets and the last KKT residuals of a run that has samples.

    `known` is the run's latest test for convergence, which is not repeated if it was of the last sample.
    """
    epochs = history.epochs
    plans = [epochs.plan(number) for number in range(history.begun)]
    sampled = [(plan, history.of(number, plan.layout.size)) for number, plan in enumerate(plans)]
    plan, samples = sampled[-1]
    elapsed, values = samples.last()
    final = plan.record(values)
    if known and known.time == elapsed and known.record.layout is plan.layout:
        convergence = known
    else:
        convergence = Convergence(plan, samples, elapsed, final)
    note_concavity(sampled, ending, convergence)

    references = References()
    closed, still_open = _close_earlier_epochs(epochs, sampled, progress.epoch, references)
    if history.begun <= progress.epoch:
        # The run went wrong at an event, before the first sample after it.
        plan = epochs.plan(progress.epoch)
        status, reason = explain(plan, ending, Samples(plan.layout.size), progress, None)
    else:
        epoch = epochs.epoch(len(sampled) - 1)
        end = convergence, Diagnosis(plan, elapsed, final)
        status, reason = verdict(plan, epoch, ending, samples, progress, end)
        reference = references.of_the_last(plan, epoch, samples, status, end)
        closed += (ClosedEpoch(*each, reference) for each in still_open)
    return status, reason, Datasets(epochs.whole, closed), convergence.residuals


def verdict(
    plan: Plan, epoch: Epoch, ending: Ending, samples: Samples, progress: Progress, end: End
) -> tuple[str, str]:
    """Return the status and the reason of a run, from its last epoch. Further advice is added to the plan's notes."""
    convergence, _ = end
    status, reason = explain(plan, ending, samples, progress, end)
    if faster := faster_way(plan, ending, progress.step, convergence):
        if status == "converged":
            plan.notes.append(Note(Kind.SPEED, f"this run took {progress.step:,} steps; {faster}"))
        else:
            reason += f" There is a faster way: {faster}."
    if ending.why == "calm" and epoch.event and links_may_destabilise(plan) and _never_stirred(plan, progress):
        warning = (
            f"θ was still at rest {after_event(epoch)}, so the run does not show that it is stable on these links; "
            "disturb it in the same event, or give a long horizon"
        )
        plan.notes.append(Note(Kind.MODELLING, warning))
    return status, reason


def _plant_entry(plan: Plan) -> list[str] | None:
    """Return the names of the plant's states and of its recorded values, or None if there is no plant."""
    stated = plan.problem.stated_plant
    if not stated:
        return None
    asked = [name for name in plan.run.record or () if stated.agents.output(name) is not None]
    return list(dict.fromkeys([*stated.recorded_by_default, *asked]))


def summary_of(
    epochs: Epochs,
    said: dict[str, Any],
    numbers: dict[str, Any],
    progress: Progress,
    outcome: Outcome,
    run: str,
    fault: Fault | None,
) -> dict[str, Any]:
    """Return the whole summary of the run whose id is `run`.

    `said` has the summary's first entries: the status, the reason, the time and the steps. `numbers` has those that
    come from the samples.
    """
    plan = epochs.plan(progress.epoch)
    model = epochs.whole.model
    params = epochs.whole.algorithm.params
    agents_by_worker = [model.agents] if outcome.owner is None else np.bincount(outcome.owner).tolist()
    lengths = [length for each in epochs.schedules for length in each.lengths(said["steps"])]
    if not lengths:
        lengths = [plan.schedule.step]
    # Where the links carry packets, the first step has been divided into a number of steps that is a power of two.
    halvings_of_a_beat = plan.schedule.beats.steps.bit_length() - 1
    return {
        **said,
        "step": lengths[-1],
        "shortest_step": min(lengths),
        "longest_step": max(lengths),
        "resumed_from": outcome.resumed_from,
        **numbers,
        "metrics": numbers["metrics"] and numbers["metrics"] | {"noise_floor": progress.noise_floor},
        "workers": [
            {"host": each.host, "pid": each.pid, "agents": count}
            for each, count in zip(outcome.workers, agents_by_worker, strict=True)
        ],
        "traffic": dict(zip(("packets", "lost", "frames", "bytes"), outcome.traffic, strict=True)),
        "timing": {
            "setup": outcome.setup,
            "simulate": outcome.simulate,
            "checkpoints": outcome.checkpoints,
            "side_by_side": outcome.side_by_side,
        },
        "fault": _fault_entry(plan, fault) if fault and said["status"] != "finished" else None,
        "free_running": outcome.free_running,
        "blind": outcome.blind,
        "restarts": outcome.restarts,
        "halvings": progress.halvings + halvings_of_a_beat,
        "retries": progress.retries,
        "revisions": len(epochs.revisions),
        "warnings": list(map(str, plan.notes)),
        "scenario": {
            "name": plan.problem.scenario.name,
            "nodes": model.nodes,
            "edges": len(model.edge_dim),
            "preset": plan.problem.preset,
            "params": None if params is None else plain_params(params),
            "method": plan.method,
            "accuracy": plan.run.accuracy,
            "bits": plan.problem.tables.links.bits or DEFAULT_BITS,
            "events": epochs.changes,
            "varies": False,  # `conclude` sets this, and a run that varies is never part of a batch.
            "tolerance": plan.run.tolerance,
            "plant": _plant_entry(epochs.whole),
            "optimum_needs_plant": not plan.problem.can_be_solved_alone,
        },
        "run": run,
        "versions": {"saddlenet": __version__, "format": FORMAT},
    }


def _with_a_remark(reason: str, remark: str) -> str:
    """Add a sentence to the first line of a reason, above any traceback."""
    first, *rest = reason.split("\n", 1)
    return "\n".join([f"{first} {remark}", *rest])


def conclude(
    history: History, ending: Ending, progress: Progress, outcome: Outcome, folder: RunFolder | None, log: Log
) -> RunData:
    """Return the result of a run whose stepping has ended, having logged it and stored it in any `folder`."""
    began = time.perf_counter()
    epochs = history.epochs
    whole = epochs.whole
    plan = epochs.plan(progress.epoch)
    notes_logged = len(whole.notes)
    datasets = None
    end_time = 0.0
    steps = 0
    numbers: dict[str, Any] = dict.fromkeys(FIELDS)
    with np.errstate(all="ignore"):
        if history.begun:
            status, reason, datasets, residuals = _close(history, ending, progress, outcome.convergence)
            (numbers,) = numbers_of(datasets, epochs.planned, residuals)
            last = datasets.last
            if status in ("converged", "finished"):
                plan.notes += imbalance_notes(numbers["ledger"], last.plan, last.final, datasets.epochs)
            if status == "converged" and cost_still_grows(datasets, numbers["metrics"].get("plant_cost")):
                plan.notes.append(Note(Kind.MODELLING, GROWING_COST))
            end_time = last.end
            steps = last.steps[0]
        elif outcome.blind:
            steps = ending.fault.tick // plan.stages if ending.fault else progress.step
            end_time = plan.schedule.time(steps)
            status, reason = explain_blind(plan, ending, progress)
        else:
            status, reason = explain(plan, ending, history.samples, progress, None)

    # A run that its horizon has only cut short has no event to blame.
    troubled = status == "diverged" or (status == "finished" and numbers["reference"] == "provisional")
    if troubled and (epoch := epochs.epoch(progress.epoch)).event:
        reason = _with_a_remark(reason, f"This is {after_event(epoch)}.")
    if status == "diverged" and outcome.speed and len(outcome.workers) > 1:
        reason = _with_a_remark(reason, _REAL_DELAYS)
    for note in plan.notes[notes_logged:]:
        log("warning", note)

    said = {"status": status, "reason": reason, "time": end_time, "steps": steps}
    summary = summary_of(epochs, said, numbers, progress, outcome, log.run, ending.fault)
    if ending.fault:
        log.step = ending.fault.tick // plan.stages
    plans = [each.plan for each in datasets.epochs] if datasets else [whole]
    summary["scenario"]["varies"] = any(each.problem.varies for each in plans)
    summary["timing"]["finish"] = time.perf_counter() - began

    recording = _recording(whole, outcome, steps) if datasets else None
    result = _store(whole, summary, datasets, recording, folder, log) if folder else RunData(summary, datasets)
    # Storing the result may have failed, and so have changed the summary's status.
    level = "info" if summary["status"] in ("converged", "finished") else "warning"
    log(level, summary["reason"], status=summary["status"])
    return result


def _recording(plan: Plan, outcome: Outcome, steps: int) -> Recording | None:
    """Return the recording of a run that took so many steps, or None if the run is not one that is recorded."""
    if not outcome.speed or outcome.owner is None:
        return None
    recorder = outcome.recorder
    return Recording(
        speed=outcome.speed,
        step=plan.schedule.step,
        period=plan.period,
        steps=steps,
        workers=[each.name for each in outcome.workers],
        owner=outcome.owner,
        reached=[recorder.reached.get(worker, 0) for worker in range(len(outcome.workers))],
        used=recorder.joined(),
        latencies=recorder.latencies,
        survive=outcome.survive,
    )


def _chosen_settings(plan: Plan, summary: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that the run chose for itself, by their keys, for the stored copy of its scenario."""
    step = plan.schedule.step
    links = plan.problem.links
    period_was_chosen = plan.period != step and plan.run.packet_period is None and links and any(links.unperiodic)
    step_never_changed = summary["shortest_step"] == summary["longest_step"] == step
    chosen: dict[str, Any] = {
        **plan.algorithm.choices(plan.problem.scenario),
        "run.packet_period": plan.period if period_was_chosen else None,
        "run.step": step if plan.automatic and step_never_changed else None,
    }
    return {key: value for key, value in chosen.items() if value}


def _store(
    plan: Plan,
    summary: dict[str, Any],
    datasets: Datasets | None,
    recording: Recording | None,
    folder: RunFolder,
    log: Log,
) -> RunData:
    """Write a result to its folder, and return it. If the writing fails, the summary is changed to say so."""
    chosen = _chosen_settings(plan, summary)
    try:
        generated_files.discard(folder.path)
        if datasets:
            hdf5.write(folder.path / SAMPLES, datasets)
        if recording:
            recording.write(folder.path)
        folder.describe(plan.problem.scenario, log.run, chosen)
        write_json(folder.path / SUMMARY, summary)
        discard_bookmark(folder.checkpoints)
    except OSError as error:
        # A run that has failed already keeps its own reason.
        if summary["status"] != "failed":
            cause = error.strerror or error
            summary["status"] = "failed"
            summary["reason"] = f"The result cannot be written to {folder.path}: {cause}. Make room, then resume."
        return RunData(summary, datasets, folder.path)
    reader = RunData.load(folder.path).reader if datasets else None
    return RunData(summary, reader, folder.path)
