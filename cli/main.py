"""The `saddlenet` command."""

from __future__ import annotations

import io
import os
import sys
import traceback
from typing import Annotated

import typer

from .._version import __version__
from . import joining, running, studying, viewing
from .common import BAD_INPUT, FAILED, INTERRUPTED

_EPILOG = """\b
To begin:
  saddlenet example paper > paper.toml
  saddlenet run paper.toml --workers 3

Exit status: 0 done, 1 a claim failed, 2 bad input, 3 diverged, 4 a worker or the transport failed, 130 interrupted."""

app = typer.Typer(
    add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False, no_args_is_help=True, epilog=_EPILOG
)
for _command in (
    running.run,
    running.check,
    running.example,
    running.schema,
    running.resume,
    *studying.COMMANDS,
    *viewing.COMMANDS,
    joining.worker,
    joining.keygen,
):
    app.command(short_help=str(_command.__doc__).partition("\n")[0])(_command)


def _version(asked: bool) -> None:
    if asked:
        print(f"saddlenet {__version__}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
def _saddlenet(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
    debug: Annotated[bool, typer.Option("--debug", help="Show a traceback with an error.")] = False,
) -> None:
    """Simulate distributed optimisation on real processes, with a ledger of what each agent's transient costs."""


def _explain(error: BaseException) -> tuple[str, int]:
    from ..orchestrator.errors import RunFailure
    from ..scenario.errors import ScenarioError

    if isinstance(error, ScenarioError):
        return str(error), BAD_INPUT
    if isinstance(error, RunFailure):
        return str(error), error.status
    if isinstance(error, OSError):
        return f"{error.filename or 'output'}: {error.strerror}.", BAD_INPUT if error.filename else FAILED
    if isinstance(error, MemoryError):
        return "There is not enough memory. Use a smaller network, or a longer `sample`.", FAILED
    return f"{type(error).__name__}: {error}. This is a fault in saddlenet; --debug shows where.", FAILED


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # The matrices here are small, and idle BLAS threads would spin on the workers' cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app(prog_name="saddlenet")
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except Exception as error:
        if "--debug" in sys.argv:
            traceback.print_exc()
        message, status = _explain(error)
        print(f"Error: {message}", file=sys.stderr)
        sys.exit(status)
