"""The commands that show a stored result: report, watch, plot and export."""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from .common import Folder, Json, emit, with_run_options

Replace = Annotated[bool, typer.Option("--force", help="Replace a file even if you wrote or edited it.")]
_LOWEST_PRIORITY = 19
_INTERACTIVE_HELP = (
    "Write DIR/report-interactive.html instead, with zoom, names on hover and a slider for the time. "
    "This needs saddlenet's extra `interactive`."
)
_FIGURE_HELP = (
    "Of a run: theta (the default), multipliers, prices, error, residuals, ledger, network, grid, backbone, "
    "schedule, costs, traffic, sends, or the name of a recorded state. "
    "Of a comparison: theta, residuals, the name of a plant's state, or the error against time, exchanges, numbers, "
    "gradients, all four (work) or bits. Of a sweep: a yardstick, or after --curves the error against time (curves) "
    "or against work (such as curves.bits). "
    "A frequency problem has frequency (its default) and power, or in a sweep nadir and rocof. May be repeated."
)
_TABLE_HELP = (
    "theta, multipliers, prices, totals, ledger, agents, optimum, epochs, trace, problem, sends, or the name of a "
    "recorded state. A comparison also has compare, and with several seeds it has seeds and curves. A sweep has sweep, "
    "and curves if it kept them. May be repeated."
)


def _emit_paths(paths: list[Path], as_json: bool) -> None:
    emit(as_json, {"files": list(map(str, paths))}, lambda: print(*paths, sep="\n"))


@with_run_options()
def report(
    folder: Folder,
    interactive: Annotated[bool, typer.Option("--interactive", help=_INTERACTIVE_HELP)] = False,
    force: Replace = False,
    as_json: Json = False,
) -> None:
    """Write DIR/report.html, a page about a run, a comparison or a sweep.

    \b
    Example:
      saddlenet report runs/paper
    """
    from ..studies.load import write_report

    path = write_report(folder, force, interactive)
    emit(as_json, {"report": str(path)}, lambda: print(path))


@with_run_options()
def watch(
    folder: Folder,
    port: Annotated[
        int | None, typer.Option(metavar="N", min=0, max=65535, help="The port to listen on. Any free one by default.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Serve a page that follows a run, a sweep or a comparison as it goes.

    The page is served only to this machine, until you press Ctrl-C. The folder is only read. This needs saddlenet's
    extra `interactive`.

    \b
    Example:
      saddlenet watch runs/paper
    """
    from ..studies.watching.server import WatchServer

    with WatchServer(folder, port or 0) as server:
        if hasattr(os, "nice"):
            os.nice(_LOWEST_PRIORITY)  # If the cores are all busy, the run comes first.
        emit(as_json, {"url": server.url}, lambda: print(f"Open {server.url} in a browser. Press Ctrl-C to stop."))
        sys.stdout.flush()
        server.serve_forever()


@with_run_options()
def plot(
    folder: Folder,
    figure: Annotated[list[str] | None, typer.Option(metavar="NAME", help=_FIGURE_HELP)] = None,
    form: Annotated[
        str | None,
        typer.Option("--format", metavar="pdf|svg|png", help="The form of DIR/NAME.FORMAT. pdf by default."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A .pdf, .svg or .png file for one figure.")] = None,
    force: Replace = False,
    as_json: Json = False,
) -> None:
    """Draw figures of a run, a comparison or a sweep, as files.

    \b
    Example:
      saddlenet plot runs/paper --figure theta --figure ledger --format svg
    """
    from ..studies.load import load
    from ..studies.sweeps.sweep import Sweep
    from ..studies.views.files import check_replaceable

    if out:
        several_figures = len(figure or ()) > 1
        other_format = form and out.suffix.lower() != f".{form}"
        if several_figures or other_format:
            raise typer.BadParameter("it takes one figure, in the format that its name ends with", param_hint="--out")
    stored: Any = load(folder)
    if figure:
        kinds = figure
    elif isinstance(stored, Sweep):
        kinds = [stored.yardstick]
    else:
        kinds = [stored.main_figure]
    paths = {kind: out or folder / f"{kind}.{form or 'pdf'}" for kind in kinds}
    # All paths are checked before anything is written.
    for path in paths.values():
        check_replaceable(path, force)
    for kind, path in paths.items():
        stored.plot(kind, out=path)
    _emit_paths(list(paths.values()), as_json)


@with_run_options()
def export(
    folder: Folder,
    table: Annotated[list[str] | None, typer.Option(metavar="NAME", help=_TABLE_HELP)] = None,
    force: Replace = False,
    as_json: Json = False,
) -> None:
    """Write the results in DIR as CSV files, with one row for each observation.

    \b
    Example:
      saddlenet export runs/paper --table theta --table agents
    """
    from ..studies.load import load

    paths = load(folder).export(only=table, force=force)
    _emit_paths(paths, as_json)


COMMANDS = (report, watch, plot, export)
