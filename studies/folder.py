"""The folder of a *study*, which is a comparison or a sweep. Its `study.json` says which of the two it is."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ..orchestrator.results import generated_files
from ..orchestrator.results.atomic import check_format, make_folder, sync
from ..orchestrator.results.folder import MANIFEST, STUDY, read_json, write_json
from ..orchestrator.results.locks import FolderLock
from ..scenario.errors import ScenarioError

FORMAT = 1


def read_study(folder: Path) -> dict[str, Any] | None:
    """Return the contents of a folder's `study.json`, or None if the folder has no such file."""
    if not (folder / STUDY).exists():
        return None
    study = read_json(folder / STUDY)
    if study.get("kind") not in ("compare", "sweep") or not isinstance(study.get("format"), int):
        raise ScenarioError("This is not a study that saddlenet wrote. Name another folder.", file=folder / STUDY)
    check_format(study["format"], FORMAT, folder)
    return study


@contextlib.contextmanager
def _writing_to(folder: Path) -> Iterator[None]:
    """Turn a failure to write, inside the block, into an error about the option `out`."""
    try:
        yield
    except OSError as error:
        problem = f"It cannot be written: {error.strerror}. Name another folder."
        raise ScenarioError(problem, file=folder, key="out") from None


@contextlib.contextmanager
def held(folder: Path, check: Callable[[], object]) -> Iterator[None]:
    """Make the folder if need be, and keep every other run and study out of it for the length of the block.

    `check` raises if the folder may not be used. It is called before the lock is made, so that a refusal leaves no
    trace, and again under the lock, since another study may have come and gone in between.
    """
    check()
    lock = FolderLock(folder)
    try:
        with _writing_to(folder):
            make_folder(folder)
            lock.take()
        check()
        yield
    finally:
        lock.release()


def check_vacant(folder: Path, files: tuple[str, ...], force: bool) -> None:
    """Raise an error unless a new study may write `files` in this folder. Even `force` never replaces a single run."""
    if (folder / MANIFEST).exists():
        raise ScenarioError("It holds a single run. Name another folder.", file=folder, key="out")
    if force:
        return
    if read_study(folder):
        raise ScenarioError(
            "It holds an earlier result. Name another folder, or add --force (force=True) to replace it.",
            file=folder,
            key="out",
        )
    for name in (*files, STUDY):
        if os.path.lexists(folder / name):
            problem = f"Its {name} may be your own. Name another folder, or add --force to replace it."
            raise ScenarioError(problem, file=folder, key="out")


def clear(folder: Path, files: tuple[str, ...]) -> None:
    """Remove what an earlier study left in a folder that is `held`."""
    with _writing_to(folder):
        sync(folder.absolute().parent)
        generated_files.discard(folder)
        for name in files:
            (folder / name).unlink(missing_ok=True)


def write_study(folder: Path, kind: str, fields: dict[str, Any]) -> None:
    """Write a folder's `study.json`. The `kind` is "compare" or "sweep"."""
    write_json(folder / STUDY, {"format": FORMAT, "kind": kind} | fields)
