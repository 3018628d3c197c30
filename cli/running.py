"""The commands about one run: run, resume, replay, check, example and schema."""

from __future__ import annotations

import contextlib
import shlex
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import display
from .common import (
    PLACEMENT,
    SUPERVISION,
    Folder,
    Force,
    Json,
    Out,
    ScenarioPath,
    Settings,
    emit,
    folder_for,
    parse_settings,
    read_scenario,
    with_run_options,
)
from .statuses import EXIT_STATUS_OF_RUN, INTERRUPTED

if TYPE_CHECKING:
    from ..orchestrator.results.run_data import RunData


def _resume_command(folder: Path, options: dict[str, Any]) -> str:
    """Return the shell command that resumes a run. It repeats the options that let workers join by hand."""
    words = ["saddlenet", "resume", str(folder)]
    for name in ("listen", "key", "allow"):
        if name in options:
            words += [f"--{name}", str(options[name])]
    return shlex.join(words)


def _run_and_show(start: Callable[..., RunData], as_json: bool, options: dict[str, Any], can_resume: bool) -> None:
    """Call `start(progress=...)` under a progress bar, print the run's summary, and exit with the run's status.

    If the run failed or was interrupted, and it `can_resume`, the command for that is printed too, with some of its
    `options`.
    """
    from ..orchestrator.run import Interrupted

    try:
        with display.progress("t =") as progress:
            result = start(progress=progress)
        status = EXIT_STATUS_OF_RUN.get(result.summary["status"], 0)
    except Interrupted as interruption:
        result = interruption.result
        status = INTERRUPTED
    summary = result.summary

    def show() -> None:
        display.show_summary(summary, result.folder)
        stopped_midway = summary["status"] in ("failed", "interrupted") and summary["steps"]
        if result.folder and stopped_midway and can_resume:
            print(f"To go on: {_resume_command(result.folder, options)}")

    emit(as_json, summary, show, status)


@with_run_options(*PLACEMENT, *SUPERVISION, "speed")
def run(
    scenario: ScenarioPath,
    settings: Settings = None,
    out: Out = None,
    force: Force = False,
    no_save: Annotated[bool, typer.Option("--no-save", help="Write no folder, and so no checkpoints.")] = False,
    survive: Annotated[
        bool, typer.Option("--survive", help="With --speed: go on when workers are lost, or the orchestrator is.")
    ] = False,
    blind: Annotated[
        bool, typer.Option("--blind", help="Let each worker keep its own results, and send the orchestrator none.")
    ] = False,
    as_json: Json = False,
    *,
    options: dict[str, Any],
) -> None:
    """Run a scenario.

    \b
    Example:
      saddlenet run paper --workers 3 --set links.delay=0.1 --out runs/late
    """
    from ..studies import run as study

    if no_save and out:
        raise typer.BadParameter("it cannot go with --out", param_hint="--no-save")
    loaded = read_scenario(scenario, settings)
    folder_context = contextlib.nullcontext() if no_save else folder_for(out, loaded.name)
    with folder_context as folder:
        start = partial(study.run, loaded, out=folder, force=force, survive=survive, blind=blind, **options)
        _run_and_show(start, as_json, options, can_resume=not (blind or "speed" in options))


@with_run_options(*PLACEMENT, *SUPERVISION)
def resume(
    folder: Folder,
    horizon: Annotated[float | None, typer.Option(metavar="TIME", help="Go on to this time instead.")] = None,
    settings: Settings = None,
    as_json: Json = False,
    *,
    options: dict[str, Any],
) -> None:
    """Continue a run from its last checkpoint, with any transport and number of workers.

    \b
    Example:
      saddlenet resume runs/paper --horizon 100 --workers 2
    """
    from ..studies import run as study

    start = partial(study.resume, folder, horizon=horizon, set=parse_settings(settings), **options)
    _run_and_show(start, as_json, options, can_resume=True)


@with_run_options()
def replay(
    folder: Folder,
    settings: Settings = None,
    private: Annotated[
        list[str] | None, typer.Option(metavar="FILE", help="A worker's file of private costs. May be repeated.")
    ] = None,
    out: Annotated[str | None, typer.Option(metavar="DIR", help="A folder for the result. By default, none.")] = None,
    force: Force = False,
    as_json: Json = False,
    *,
    options: dict[str, Any],
) -> None:
    """Repeat a run that was made with --speed, in one process, with the messages arriving as they did.

    \b
    Example:
      saddlenet replay runs/free --set algorithm.equality.d=0.5
    """
    from ..studies import replay as study

    start = partial(
        study.replay, folder, set=parse_settings(settings), private=private or (), out=out, force=force, **options
    )
    _run_and_show(start, as_json, options, can_resume=False)


@with_run_options("transport", "workers")
def check(scenario: ScenarioPath, settings: Settings = None, as_json: Json = False, *, options: dict[str, Any]) -> None:
    """Look for mistakes in a scenario, and say what would run, without running it.

    \b
    Example:
      saddlenet check paper --set links.period=0.013
    """
    from ..studies import run as study

    outline = study.check(read_scenario(scenario, settings), **options)

    def show() -> None:
        print("The scenario is valid.\n")
        labels = {key: key.replace("_", " ") for key in outline if key != "warnings"}
        labels |= {"edges": "edges and couplings", "distinct_formulas": "formulas to compile"}
        display.print_pairs((label, outline[key]) for key, label in labels.items())
        for warning in outline["warnings"]:
            print(f"Warning: {warning}")

    emit(as_json, outline, show)


@with_run_options()
def example(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The example to print.")] = None,
    as_json: Json = False,
) -> None:
    """List the bundled scenarios, or print one.

    \b
    Example:
      saddlenet example paper > paper.toml
    """
    from ..scenario.examples import bundled, examples

    if name is None:
        emit(as_json, examples(), lambda: display.print_pairs(examples().items()))
    else:
        content = bundled(name).read_text(encoding="utf-8")
        emit(as_json, {"name": name, "text": content}, lambda: print(content, end=""))


@with_run_options()
def schema() -> None:
    """Print the JSON Schema of scenarios, for an editor to complete and check them.

    \b
    Example:
      saddlenet schema > scenario.schema.json
    """
    from ..scenario.document.schema import json_schema

    emit(as_json=True, document=json_schema(), show=lambda: None)


COMMANDS = (run, check, example, schema, resume, replay)
