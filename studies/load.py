"""Reads whatever a folder holds: a run, a comparison or a sweep."""

from __future__ import annotations

import os
from pathlib import Path

from ..orchestrator.results.folder import MANIFEST, SUMMARY
from ..orchestrator.unfinished import NothingSoFar, result_so_far
from ..scenario.errors import ScenarioError
from .compare import Comparison
from .folder import read_study
from .result import Result
from .sweeps.sweep import Sweep
from .views.files import write_page


def load(folder: str | os.PathLike[str]) -> Result | Comparison | Sweep:
    """Read the result that `run`, `compare` or `sweep` left in a folder.

    A run's samples are read only when they are first used. A comparison or a sweep that was interrupted can be loaded
    too, and then has the runs that ended.

    A run that is still going, or was killed, has the status "unfinished" and the samples up to its latest checkpoint.
    Load it again to see how it has gone on.

    Args:
        folder: The folder that was given as `out`, or that the command line wrote.

    Returns:
        A `Result`, a `Comparison` or a `Sweep`, like the one that the function which wrote the folder returned.

    Raises:
        ScenarioError: If the folder does not exist, holds no result, is in a newer format, or holds an unfinished
            run that has no checkpoint yet.

    Example:
        >>> import tempfile
        >>> import saddlenet
        >>> with tempfile.TemporaryDirectory() as parent:
        ...     result = saddlenet.run("paper", set={"run.step": 0.05}, out=f"{parent}/run")
        ...     saddlenet.load(f"{parent}/run").nodes
        ['v1', 'v2', 'v3']
    """
    path = Path(folder)
    if study := read_study(path):
        return Comparison.load(path, study) if study["kind"] == "compare" else Sweep.load(path, study)
    if not (path / MANIFEST).exists():
        found = "It holds no result" if path.is_dir() else "There is no such folder"
        raise ScenarioError(f"{found}. Name a folder that `saddlenet run`, `compare` or `sweep` wrote.", file=path)
    if not (path / SUMMARY).exists():
        return Result.of(result_so_far(path))
    return Result.load(path)


def write_report(folder: Path, force: bool, interactive: bool = False) -> Path:
    """Write the report of a folder, and return its path. A run whose samples cannot be read yet gets one of its log."""
    try:
        return load(folder).report(force=force, interactive=interactive)
    except NothingSoFar:
        if interactive:
            raise
        from .views.log_report import page_of_the_log

        return write_page(page_of_the_log(folder).html(), interactive, None, folder, force)
