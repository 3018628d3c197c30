"""Writes the files that show a result: each whole or not at all, and never over a user's own file unasked."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from ...orchestrator.log import Log
from ...orchestrator.results import generated_files
from ...orchestrator.results.atomic import drafted
from ...orchestrator.results.folder import holds_result
from ...scenario.errors import ScenarioError

Place = str | os.PathLike[str]

REPORT = "report.html"
INTERACTIVE_REPORT = "report-interactive.html"


def _is_users_file(path: Path) -> bool:
    """Whether something exists at the path that saddlenet did not write, or that was edited afterwards."""
    return os.path.lexists(path) and not generated_files.is_generated(path)


def check_replaceable(path: Path, force: bool) -> None:
    """Raise a ScenarioError if writing to the path would replace a user's own file, unless `force` allows that."""
    if not force and _is_users_file(path):
        raise ScenarioError("This file may be your own. Move it, or add --force to replace it.", file=path)


def may_write(path: Path) -> bool:
    """Whether writing to the path would spare the user's own files. If not, a warning is logged.

    This is for the files that a study writes unasked as it ends, where a user's file is no reason to fail.
    """
    if not _is_users_file(path):
        return True
    log = Log("-", "warning")
    log("warning", f"{path} may be your own, so it is not brought up to date. Move it to have a new one.")
    return False


def output_folder(out: Place | None, result_folder: Path | None) -> Path:
    """Return the folder for files whose names saddlenet chooses: `out` if it is given, or else the result's folder."""
    if out is not None:
        return Path(out)
    if result_folder is None:
        raise ScenarioError("This result has no folder. Say where to write.", key="out")
    return result_folder


def write_page(html: str, interactive: bool, out: Place | None, result_folder: Path | None, force: bool) -> Path:
    """Write a report to the file `out`, or else under its usual name in the result's folder, and return the path."""
    if out is None:
        path = output_folder(None, result_folder) / (INTERACTIVE_REPORT if interactive else REPORT)
        check_replaceable(path, force)
    else:
        path = Path(out)
    with writing(path, result_folder) as draft:
        draft.write_text(html, encoding="utf-8")
    return path


@contextlib.contextmanager
def writing(path: Path, result_folder: Path | None) -> Iterator[Path]:
    """Yield the path of a draft to write, which becomes `path` once the block has ended without an error.

    A file that lies in `result_folder` is recorded as generated, so that a new result in that folder removes it.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with drafted(path) as draft:
            yield draft
        if result_folder and path.parent.resolve() == result_folder.resolve():
            generated_files.remember(path, holds_result(result_folder))
    except OSError as error:
        raise ScenarioError(f"It cannot be written: {error.strerror or error}.", file=path) from None
