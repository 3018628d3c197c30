"""Checkpoints: all that a run needs to go on, in a form that is the same for any transport and placement.

A checkpoint is an `.npz` file, whose checksums reveal whether it was only partly written. It is written under another
name and moved into place. The checkpoint before it is kept, so there is always one to fall back on.

A run that follows the wall clock cannot be resumed, and writes a *bookmark* instead. That is a checkpoint without what
the links hold, and serves only for reading the run's samples so far.

The file has a header in JSON, and arrays. Both call the rollback point "anchor".
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ...agents.paper.equilibration import Scales
from ...agents.problem.model import Motion
from ...analysis.revision import Revision
from ...numerics.arrays import Floats, Ints, spans, starts
from ...scenario.building.conventions import Conventions
from ...scenario.building.outline import Outline
from ...scenario.errors import ScenarioError
from ...transport.links.model import Beats
from ..errors import RunFailure
from ..legacy import checkpoints as legacy
from ..log import Log
from ..planning.epochs import Epochs
from ..planning.plan import Plan
from ..planning.schedule import Grid, Piece, Schedule
from .atomic import check_format, discard_drafts, drafted
from .checksums import checksums_of
from .progress import Progress, Stretch
from .samples import DamagedSamples, SpooledSamples

FORMAT = 3
_LATEST = "latest.npz"
_PREVIOUS = "previous.npz"
_BOOKMARK = "bookmark.npz"
REPORTED = "worker-{}.bin"  # the samples that each worker has reported, while a run with --survive goes on
RECORDS = "records.bin"  # the samples so far

T = TypeVar("T")


@dataclass(frozen=True)
class RollbackPoint:
    """The state at which the present stretch of steps began, to which the run goes back if the stretch is rejected.

    Its `progress.samples` counts from the start of the epoch.
    """

    progress: Progress
    record: Floats
    links: Floats


@dataclass(frozen=True)
class Course:
    """The choices that a run has made for itself, which it must keep to when it is resumed."""

    step: float  # the length of the first step
    period: float  # of the packet links that give no period of their own
    grid: Grid  # the steps at which samples are taken
    conventions: Conventions  # those of the format in which the run began
    params: dict[str, float]  # those chosen for a bundled rule
    scales: Scales | None  # of the first gains
    revisions: tuple[Revision, ...]  # of the gains
    schedules: tuple[Schedule, ...]  # one for each epoch so far
    outlines: Mapping[str, Outline]  # of the private nodes

    @classmethod
    def of(cls, epochs: Epochs) -> Course:
        plan = epochs.whole
        basis = plan.problem.basis
        return cls(
            step=plan.schedule.step,
            period=plan.period,
            grid=plan.grid,
            conventions=basis.conventions,
            params=dict(basis.chosen or {}),
            scales=basis.scales,
            revisions=tuple(epochs.revisions),
            schedules=tuple(epochs.schedules),
            outlines=basis.outlines,
        )


@dataclass(frozen=True)
class Checkpoint:
    """The whole state of a run at one step."""

    progress: Progress
    course: Course
    record: Floats  # of the whole network
    links: Floats  # the numbers that the links hold, channel after channel
    link_sizes: Ints  # how many of those numbers each channel has
    rollback: RollbackPoint | None = None
    format: int = FORMAT  # of the file that it was read from
    is_bookmark: bool = False
    owner: Ints | None = None  # in the bookmark of a run with --survive: the worker of each agent

    def fitted_to(self, plan: Plan) -> Checkpoint:
        """Return the checkpoint with the contents of its links laid out as the links of `plan` need them.

        The layouts can differ because a later horizon can meet a longer `varying` delay, which needs deeper queues.
        """
        sizes = plan.links.state_sizes(plan.stages)

        def fitted(held: Floats) -> Floats:
            held, old_sizes = legacy.links_brought_up_to_date(
                self.format, held, self.link_sizes, plan.links, plan.stages
            )
            if sizes.shape != old_sizes.shape or (sizes < old_sizes).any():
                problem = "The links differ from those of the checkpoint."
                raise ScenarioError(f"{problem} Keep the horizon, or start a new run.")
            state = np.zeros(sizes.sum())
            state[spans(starts(sizes.ravel())[:-1], old_sizes.ravel())] = held
            return state

        rollback = replace(self.rollback, links=fitted(self.rollback.links)) if self.rollback else None
        return replace(self, links=fitted(self.links), link_sizes=sizes, rollback=rollback, format=FORMAT)


def _fields_as_arrays(prefix: str, holder: Any) -> dict[str, Any]:
    """Return the fields of an object under the names "prefix.field", or nothing if the object is None."""
    if not holder:
        return {}
    return {f"{prefix}.{name}": value for name, value in vars(holder).items()}


def _from_arrays(kind: type[T], prefix: str, arrays: Mapping[str, Any]) -> T:
    """Make an object of the class `kind` from the arrays that `_fields_as_arrays` gave."""
    values = {}
    for name, array in arrays.items():
        if name.startswith(f"{prefix}."):
            values[name.removeprefix(f"{prefix}.")] = array if array.ndim else array.item()
    return kind(**values)


def _header_of(checkpoint: Checkpoint) -> dict[str, Any]:
    course = checkpoint.course
    schedules = [vars(each) | {"samples": vars(each.samples), "beats": vars(each.beats)} for each in course.schedules]
    return asdict(checkpoint.progress) | {
        "format": FORMAT,
        "step_length": course.step,
        "period": course.period,
        "grid": (course.grid.base, course.grid.per_octave),
        **legacy.header_for(course.conventions),
        "params": course.params,
        "schedules": schedules,
        "outlines": {name: outline.as_lists() for name, outline in course.outlines.items()},
        "anchor": asdict(checkpoint.rollback.progress) if checkpoint.rollback else None,
    }


def _arrays_of(checkpoint: Checkpoint) -> dict[str, Any]:
    arrays: dict[str, Any] = {
        "record": checkpoint.record,
        "links": checkpoint.links,
        "link_sizes": checkpoint.link_sizes,
    }
    arrays |= _fields_as_arrays("scales", checkpoint.course.scales)
    if checkpoint.owner is not None:
        arrays["owner"] = checkpoint.owner
    if checkpoint.rollback:
        arrays["anchor.record"] = checkpoint.rollback.record
        arrays["anchor.links"] = checkpoint.rollback.links
    for number, revision in enumerate(checkpoint.course.revisions):
        arrays |= _fields_as_arrays(f"scales{number}", revision.scales)
        arrays |= _fields_as_arrays(f"motion{number}", revision.motion)
    return arrays


def write(checkpoint: Checkpoint, folder: Path) -> None:
    """Store a checkpoint as the folder's latest, and keep the one that it replaces."""
    header = _header_of(checkpoint)
    arrays = _arrays_of(checkpoint)
    path, backup = (folder / _BOOKMARK, None) if checkpoint.is_bookmark else (folder / _LATEST, folder / _PREVIOUS)
    with drafted(path, backup=backup) as draft, draft.open("wb") as file:
        np.savez(file, header=np.array(json.dumps(header)), **arrays)


def _read_progress(header: Mapping[str, Any]) -> Progress:
    known = {each.name: header[each.name] for each in fields(Progress) if each.name in header}
    return Progress(stretch=Stretch(**known.pop("stretch", {})), **known)


def _read_schedule(stored: Mapping[str, Any]) -> Schedule:
    return replace(
        Schedule(**stored),
        samples=Grid(**stored["samples"]),
        earlier=tuple(Piece(*piece) for piece in stored["earlier"]),
        beats=Beats(**stored.get("beats", {})),
    )


def _read_course(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> Course:
    schedules = tuple(map(_read_schedule, header["schedules"]))
    revision_count = schedules[-1].revisions if schedules else 0
    revisions = tuple(
        Revision(_from_arrays(Scales, f"scales{number}", arrays), _from_arrays(Motion, f"motion{number}", arrays))
        for number in range(revision_count)
    )
    return Course(
        step=header["step_length"],
        period=header["period"],
        grid=Grid(*header["grid"]),
        conventions=legacy.conventions_in(header),
        params=header["params"],
        scales=_from_arrays(Scales, "scales", arrays) if "scales.primal" in arrays else None,
        revisions=revisions,
        schedules=schedules,
        outlines={name: Outline.from_lists(each) for name, each in header.get("outlines", {}).items()},
    )


def _read_rollback_point(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> RollbackPoint | None:
    if not header["anchor"]:
        return None
    return RollbackPoint(_read_progress(header["anchor"]), arrays["anchor.record"], arrays["anchor.links"])


def _damage_to_samples(checkpoint: Checkpoint, folder: Path) -> str:
    """Return what is wrong with the samples that lead up to a checkpoint, or "" if they are sound."""
    try:
        samples = SpooledSamples(len(checkpoint.record), folder / RECORDS)
        if not legacy.has_checksums(checkpoint.format):
            samples.add_missing_checksums()
        samples.verify(checkpoint.progress.samples)
    except DamagedSamples as damage:
        return damage.finding
    except OSError as error:
        raise RunFailure(f"The samples in {folder} cannot be checked: {error.strerror}.") from None
    return ""


def stored(folder: Path, log: Log, or_bookmark: bool = False) -> Iterator[Checkpoint]:
    """Yield the checkpoints that are whole and whose samples are sound, newest first, and then perhaps the bookmark."""
    for path in (folder / _LATEST, folder / _PREVIOUS, folder / _BOOKMARK):
        is_bookmark = path.name == _BOOKMARK
        if not path.exists() or (is_bookmark and not or_bookmark):
            continue
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(str(arrays["header"]))
            record, links, sizes = (arrays[name] for name in ("record", "links", "link_sizes"))
        except Exception as error:  # Damage shows as almost any exception of the zip and npy readers.
            log("warning", f"the checkpoint {path} is damaged and is passed over", reason=repr(error))
            continue
        check_format(header["format"], FORMAT, path)
        header = legacy.completed(header)
        rollback = _read_rollback_point(header, arrays)
        progress = _read_progress(header)
        found = Checkpoint(progress, _read_course(header, arrays), record, links, sizes, rollback, header["format"])
        found = replace(found, is_bookmark=is_bookmark, owner=arrays.get("owner"))
        if damage := _damage_to_samples(found, folder):
            log("warning", f"the checkpoint {path} is passed over, because its samples are damaged: {damage}")
        else:
            yield found


def discard_samples(path: Path) -> None:
    """Remove a file of samples, and its checksums."""
    checksums_of(path).unlink(missing_ok=True)
    path.unlink(missing_ok=True)


def discard_reported(folder: Path) -> None:
    """Remove the files of the samples that each worker has reported."""
    for path in folder.glob(REPORTED.format("*")):
        discard_samples(path)


def discard_bookmark(folder: Path) -> None:
    (folder / _BOOKMARK).unlink(missing_ok=True)
    discard_drafts(folder / _BOOKMARK)


def tidy(folder: Path) -> None:
    """Remove the temporary files that a killed run may have left among its checkpoints."""
    discard_reported(folder)
    discard_bookmark(folder)
    discard_drafts(folder / _LATEST)


def discard(folder: Path) -> None:
    """Remove both checkpoints."""
    for name in (_PREVIOUS, _LATEST):
        (folder / name).unlink(missing_ok=True)
