"""Picks up a stored run at a checkpoint, so that it can go on.

1. `pick_up` finds the newest checkpoint that can be used, and plans the run again with the choices that it had made.
2. Once the workers are loaded, `recheck_functions` makes sure that users' functions still give what they gave then.
3. Only after that may anything in the folder change. `update_description` stores the scenario as it is now.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..scenario.building.outline import Outline
from ..scenario.building.problem import Problem, build
from ..scenario.document.scenario import Scenario
from ..scenario.errors import ScenarioError
from .control.scatter_gather import ScatterGather
from .interrupts import Interrupts
from .log import Log
from .planning.epochs import Epochs
from .planning.plan import Plan
from .planning.spares import as_recorded
from .results import checkpoint as checkpoints
from .results.checkpoint import Checkpoint, Course
from .results.folder import SCENARIO, RunFolder
from .results.history import History
from .results.samples import SpooledSamples

# A resumed run tries its functions at no more than this many earlier samples, which take no more than this many bytes.
_RECHECKED_SAMPLES = 1000
_RECHECKED_BYTES = 32 << 20
# A checkpoint that lies past the horizon by no more than this share of a step counts as being at the horizon.
_STEP_SLACK = 1e-6


def epochs_up_to(
    checkpoint: Checkpoint, scenario: Scenario, problem: Problem, outlines: Mapping[str, Outline], folder: Path
) -> Epochs:
    """Plan a run again, with the choices and the epochs that it had at a checkpoint.

    `problem` is the scenario as it was built for a new run, and `outlines` are those of its private nodes.
    """
    course = checkpoint.course
    if not _makes_the_same_choices(problem, course):
        problem = build(scenario, outlines, course.conventions, course.params, course.scales)
    survives = checkpoint.owner is not None
    if checkpoint.owner is not None:
        problem = as_recorded(problem, checkpoint.owner)
    plan = plan_on_course(problem, course, on_disk=True)
    epochs = Epochs(plan, lock_step=not checkpoint.is_bookmark, survive=survives)
    if problem.tables.run.driven:
        # The samples also have room for what the program set last, or for events that it never came to.
        epochs.width = max(epochs.width, len(checkpoint.record))
    _check_agents(epochs, checkpoint, folder)
    resume_epochs(epochs, checkpoint)
    if not checkpoint.is_bookmark:
        _check_end(epochs, checkpoint)
    return epochs


def plan_on_course(problem: Problem, course: Course, on_disk: bool) -> Plan:
    """Plan a problem with the first step, the samples and the period of packets that an earlier run has had."""
    return Plan(problem, on_disk, step=course.step, samples=course.grid, period=course.period)


def newest_usable(folder: RunFolder, log: Log, or_bookmark: bool = False) -> Checkpoint | None:
    """Return the newest checkpoint whose samples are all in the folder, or None if there is none."""
    for checkpoint in checkpoints.stored(folder.checkpoints, log, or_bookmark):
        stored_samples = SpooledSamples(len(checkpoint.record), folder.records).count
        if stored_samples >= checkpoint.progress.samples:
            return checkpoint
    return None


def _makes_the_same_choices(problem: Problem, course: Course) -> bool:
    """Whether a problem was built with the conventions, the rule's params and the scales that the stored run had."""
    basis = problem.basis
    return (
        course.conventions == basis.conventions
        and course.params == (basis.chosen or {})
        and course.scales == basis.scales
    )


def _check_agents(epochs: Epochs, checkpoint: Checkpoint, path: Path) -> None:
    """Raise if the checkpoint's record does not have the size that the agents need."""
    if len(checkpoint.record) != epochs.width:
        raise ScenarioError("The agents are not those of the checkpoint. Restore the private files.", file=path)


def resume_epochs(epochs: Epochs, checkpoint: Checkpoint) -> None:
    """Give the epochs the schedules and the revisions of the gains that the run had at a checkpoint."""
    course = checkpoint.course
    # A checkpoint of format 1 holds no schedules.
    epochs.resume(course.schedules or epochs.schedules, course.revisions)


def _check_end(epochs: Epochs, checkpoint: Checkpoint) -> None:
    """Raise if the run is now set to end before the point that the checkpoint has reached."""
    schedule = epochs.schedules[-1]
    horizon = epochs.whole.run.horizon or math.inf
    step = checkpoint.progress.step
    reached = schedule.origin + step * schedule.step
    last_whole_step = schedule.steps - 1 if schedule.ends_short else schedule.steps
    if last_whole_step < step or horizon < reached - _STEP_SLACK * schedule.step:
        raise ScenarioError(
            f"The run has already reached t = {reached:g}. Give a later end.",
            key="run.horizon" if horizon < math.inf else "run.max_steps",
        )


def recheck_functions(group: ScatterGather, epochs: Epochs, checkpoint: Checkpoint, folder: RunFolder) -> None:
    """Raise if a Python function or a private function no longer gives what the run recorded.

    The workers try the functions at the checkpoint, and at samples that are spread over the checkpoint's epoch.
    """
    problem = epochs.whole.problem
    if not (problem.model.calls_python or problem.private):
        return
    most_samples = max(1, min(_RECHECKED_SAMPLES, _RECHECKED_BYTES // checkpoint.record.nbytes))
    record_size = group.plan.layout.size
    stored = SpooledSamples(len(checkpoint.record), folder.records)
    stored.count = checkpoint.progress.samples
    of_the_epoch = History(epochs, stored, stored.count).of(checkpoint.progress.epoch, record_size)
    group.recheck(np.array([*of_the_epoch.spread(most_samples), checkpoint.record[:record_size]]))


def update_description(folder: RunFolder, scenario: Scenario, interrupts: Interrupts, log: Log) -> None:
    """Store the scenario as it is now, so that a later horizon still holds if the run is killed and resumed again."""
    # A full disk is not reported here, since the samples and the checkpoints will soon show it.
    with contextlib.suppress(OSError), interrupts.deferred():
        if folder.scenario_is_edited():
            log("warning", f"{folder.path / SCENARIO} has been edited, so it is not brought up to date")
        folder.describe(scenario, log.run, {})
