"""Works out the result so far of a run that is still going, or was killed.

Such a run's folder has no summary yet. It has the scenario, a checkpoint, and the samples that lead up to that
checkpoint. So the run is planned again as if it were to be resumed, and is then concluded at once, without a step. The
folder is only read, and its lock is left to the run.

The folder holds neither private costs nor Python functions, so stand-ins take their place. Every sample has the values
and the slopes that the true functions gave, and the result is worked out from those.
"""

from __future__ import annotations

from pathlib import Path

from ..numerics.functions.batches import python_functions
from ..scenario.building.problem import build
from ..scenario.document.stand_ins import with_stand_ins
from ..scenario.errors import ScenarioError
from .errors import RunFailure
from .log import Log
from .planning.epochs import Epochs
from .planning.partition import WorkerInfo
from .results.checkpoint import Checkpoint
from .results.folder import RunFolder
from .results.history import History
from .results.run_data import RunData
from .results.samples import Samples, SpooledSamples
from .resuming import epochs_up_to, newest_usable
from .summary.conclusion import Outcome, conclude
from .verdict.ending import Ending

# A run may go back and take its latest steps again, which rewrites its last samples. So the samples are copied into
# memory, unless they take more bytes than this.
_MOST_COPIED = 1 << 30
# A run that a program drives replaces its scenario at each checkpoint. It is read again up to this many times.
_TRIES = 4


class NothingSoFar(ScenarioError):
    """The error for a run that has not ended, and whose samples cannot be read until it has."""

    def __init__(self, cause: str, path: Path) -> None:
        advice = "Wait for it to end. If it was killed, `saddlenet resume` finishes it."
        super().__init__(f"This run has not ended, and {cause}. {advice}", file=path)


def _samples_up_to(checkpoint: Checkpoint, folder: RunFolder) -> Samples:
    stored = SpooledSamples(len(checkpoint.record), folder.records)
    stored.count = checkpoint.progress.samples
    if stored.count * checkpoint.record.nbytes > _MOST_COPIED:
        return stored
    copied = Samples(stored.size)
    for times, records in stored.chunks():
        copied.append(times, records)
    return copied


def _read_once(folder: RunFolder, log: Log) -> tuple[Epochs, Checkpoint, Samples]:
    """Return a run's epochs, its latest checkpoint and the samples up to that, or raise `NothingSoFar`."""
    try:
        # The checkpoint is read first. A program that drives the run adds to the scenario before each checkpoint.
        checkpoint = newest_usable(folder, log, or_bookmark=True)
        if checkpoint is None:
            raise NothingSoFar("it has no checkpoint. The first is taken after a few seconds", folder.path)
        samples = _samples_up_to(checkpoint, folder)
    except RunFailure as error:
        raise NothingSoFar(f"its samples cannot be read just now ({str(error).rstrip('.')})", folder.path) from None
    course = checkpoint.course
    try:
        scenario = with_stand_ins(folder.scenario())
        problem = build(scenario, course.outlines, course.conventions, course.params or None, course.scales)
        if problem.model.calls_python:
            problem.notes.clear()  # They would be about the stand-ins.
        if scenario.tables.algorithm.is_rule and python_functions(problem.model.constraints):
            raise ScenarioError("Under a rule, the samples do not hold the values of constraints in Python.")
        return epochs_up_to(checkpoint, scenario, problem, course.outlines, folder.path), checkpoint, samples
    except ScenarioError as error:
        raise NothingSoFar(f"its stored scenario cannot be used ({str(error).rstrip('.')})", folder.path) from None


def _read(folder: RunFolder, log: Log) -> tuple[Epochs, Checkpoint, Samples]:
    """Do as `_read_once` does, but try again if the run has changed its scenario during the reading."""
    for _ in range(_TRIES - 1):
        manifest = folder.manifest()
        try:
            return _read_once(folder, log)
        except NothingSoFar:
            if folder.manifest() == manifest:
                raise
    return _read_once(folder, log)


def result_so_far(path: Path) -> RunData:
    """Return the result of a run up to its latest checkpoint, or raise `NothingSoFar`."""
    folder = RunFolder(path)
    log = Log(folder.manifest()["run"], "error")
    epochs, checkpoint, samples = _read(folder, log)
    history = History(epochs, samples, samples.count)
    outcome = Outcome(workers=[WorkerInfo("", "")])
    result = conclude(history, Ending("unfinished"), checkpoint.progress, outcome, None, log)
    # Only the run itself knows these, and it stores them when it ends.
    unknown: dict[str, object] = {"workers": [], "traffic": None, "timing": None, "restarts": None}
    return RunData(result.summary | unknown, result.reader, path)
