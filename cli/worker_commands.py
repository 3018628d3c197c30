"""The commands for workers that are started by hand and join a run: split, worker and keygen."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from . import display
from .common import Force, Json, ScenarioPath, Settings, emit, read_scenario, with_run_options


@with_run_options("wait", "timeout")
def worker(
    connect: Annotated[str, typer.Option(metavar="tcp://HOST:PORT", help="Where the orchestrator listens.")],
    name: Annotated[
        str | None, typer.Option(metavar="NAME", help="This worker's name in [placement]. By default, its key's.")
    ] = None,
    key: Annotated[Path | None, typer.Option(metavar="FILE", help="This worker's secret key.")] = None,
    server_key: Annotated[Path | None, typer.Option(metavar="FILE", help="The orchestrator's public key.")] = None,
    private: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The costs and constraints of this worker's private nodes.")
    ] = None,
    bind: Annotated[
        str | None, typer.Option(metavar="HOST[:PORT]", help="Where to listen for neighbours. By default, a free port.")
    ] = None,
    advertise: Annotated[
        str | None,
        typer.Option(metavar="HOST[:PORT]", help="The address at which neighbours find that, if it differs."),
    ] = None,
    scenario: Annotated[
        str | None, typer.Option(metavar="FILE", help="Take part only in a run of this scenario.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="For its own results, under --survive or --blind. By default a new one in runs/."
        ),
    ] = None,
    blind: Annotated[bool, typer.Option("--blind", help="Take part only in a run with --blind.")] = False,
    force: Force = False,
    settings: Settings = None,
    as_json: Json = False,
    *,
    options: dict[str, Any],
) -> None:
    """Join a run from another machine.

    \b
    Example:
      saddlenet worker --connect tcp://hub:5555 --key alice.key_secret --server-key hub.key
    """
    from ..orchestrator.backends.join import JoinOptions, join

    expected_scenario = read_scenario(scenario, settings) if scenario else None
    join_options = JoinOptions(
        connect=connect,
        bind=bind,
        advertise=advertise,
        name=name,
        out=out,
        blind=blind,
        force=force,
        key=key,
        server_key=server_key,
        private=private,
        scenario=expected_scenario,
        **options,
    )
    results_folder = join(join_options)
    document = {"status": "finished"}
    if results_folder:
        document["folder"] = str(results_folder)
    emit(as_json, document, show=lambda: None)


@with_run_options()
def keygen(
    name: Annotated[
        str, typer.Argument(metavar="NAME", help="A worker's name in [placement], or any name for the orchestrator.")
    ],
    folder: Annotated[Path, typer.Option("--out", metavar="DIR", help="Where to write the pair.")] = Path("keys"),
    as_json: Json = False,
) -> None:
    """Make a key pair for a worker or an orchestrator.

    \b
    Example:
      saddlenet keygen alice --out keys
    """
    from ..orchestrator.backends.listen import key_files
    from ..transport.carriers import keys

    with key_files():
        public, secret = keys.generate(name, folder)
    message = f"Public key, to hand out: {public}\nSecret key, to keep on this machine: {secret}"
    emit(as_json, {"public": str(public), "secret": str(secret)}, lambda: print(message))


@with_run_options()
def split(
    scenario: ScenarioPath,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the files.")],
    settings: Settings = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Divide a scenario into a shared one without the costs, and a private file for each worker.

    \b
    Example:
      saddlenet split opf --set problem.areas=case --out owners
    """
    from ..studies import split as study

    written = study.split(read_scenario(scenario, settings), out, force)

    def show() -> None:
        private = [(f"for the worker {worker} alone", path) for worker, path in written["private"].items()]
        display.print_pairs([("for the hub", written["shared"]), *private, ("how to start them", written["commands"])])
        for warning in written["warnings"]:
            print(f"Warning: {warning}")

    emit(as_json, written, show)


COMMANDS = (split, worker, keygen)
