"""Writes the files with which several owners run one scenario, each knowing only the costs of its own nodes."""

from __future__ import annotations

import io
import os
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ..orchestrator.planning.partition import placed
from ..orchestrator.results.atomic import drafted, make_folder
from ..orchestrator.worker.private_costs import PrivateNodes
from ..scenario import splitting
from ..scenario.building.outline import Outline
from ..scenario.building.problem import Problem, build
from ..scenario.document.scenario import Scenario
from ..scenario.errors import ScenarioError
from ..scenario.names import some

SHARED = "shared.toml"
COMMANDS = "commands.txt"
_HUB = "hub"
_PORT = 5555
# A worker's name becomes the name of its private file and of its keys.
_SAFE_NAME = re.compile(r"\w[\w.-]{0,60}", re.ASCII)
# A param with more numbers than this is written to a file of its own, and not into the private file.
_MOST_INLINE_NUMBERS = 20_000
# Only its owner may read a private file.
_OWNER_ONLY = 0o600


def _check_names(owners: list[str]) -> None:
    """Raise an error unless each worker's name can be that of a file, on any file system."""
    taken = {"shared", _HUB}
    for name in owners:
        if not _SAFE_NAME.fullmatch(name) or name.casefold() in taken:
            problem = f"The worker {name!r} needs a name that can be that of its files"
            remedy = (
                "Use letters, digits, _ and -, and a name that differs from the others, from 'shared' and from 'hub'."
            )
            raise ScenarioError(f"{problem}. {remedy}", key="placement")
        taken.add(name.casefold())


def _with_arrays_stored(value: Any, owner: str, files: dict[str, bytes]) -> Any:
    """Return a value with lists in the place of its arrays. A large array is added to `files`, and named there."""
    if isinstance(value, dict):
        return {name: _with_arrays_stored(each, owner, files) for name, each in value.items()}
    if not isinstance(value, np.ndarray):
        return value
    if value.size <= _MOST_INLINE_NUMBERS:
        return value.tolist()
    buffer = io.BytesIO()
    np.save(buffer, value, allow_pickle=False)
    path = f"{owner}.data/{len(files) + 1}.npy"
    files[path] = buffer.getvalue()
    return path


def _private_files(owner: str, tables: Mapping[str, Any]) -> dict[str, bytes]:
    """Return the content of an owner's private file and of any data that it names, by their paths."""
    files: dict[str, bytes] = {}
    document = {"node": _with_arrays_stored(dict(tables), owner, files)}
    heading = f"# The costs and the constraints of the worker {owner}. Keep this file on that worker's machine.\n"
    return {f"{owner}.toml": (heading + tomli_w.dumps(document)).encode()} | files


def _outlines_of(problem: Problem, tables: Mapping[str, Any]) -> dict[str, Outline]:
    """Return the outlines that the workers will give of these tables, or raise the error that one would meet."""
    starts = {name: problem.start_of(problem.nodes.find(name, "node", None)) for name in tables}
    nodes = PrivateNodes(Scenario({"node": tables}))
    outlines = nodes.outline(starts)
    if nodes.error:
        raise nodes.error
    return outlines


def _commands(owners: Mapping[str, bool], is_blind: bool) -> str:
    """Return the text that says how to start the run. `owners` says of each worker whether it has a private file."""
    address = f"tcp://HUB:{_PORT}"
    blind = ["--blind"] if is_blind else []
    hub = ["saddlenet", "run", SHARED, "--out", "run", "--listen", address, "--key", f"keys/{_HUB}.key_secret"]
    lines = [
        "# 1. Each party makes its keys on its own machine. The hub gets every worker's public key, keys/NAME.key, and",
        f"#    every worker gets keys/{_HUB}.key. A file that ends in .key_secret never leaves its machine.",
        *(shlex.join(["saddlenet", "keygen", name]) for name in (_HUB, *owners)),
        "",
        f"# 2. On the hub, which needs {SHARED} and any folder inputs/. Write its address in the place of HUB.",
        shlex.join([*hub, "--allow", "keys", *blind]),
        "",
        "# 3. On each owner's machine, which needs only its own private file, and any folder NAME.data/.",
    ]
    for name, has_a_file in owners.items():
        keys = ["--key", f"keys/{name}.key_secret", "--server-key", f"keys/{_HUB}.key"]
        private = ["--private", f"{name}.toml"] if has_a_file else []
        results = ["--out", f"results-{name}"] if is_blind else []
        lines.append(shlex.join(["saddlenet", "worker", "--connect", address, *keys, *private, *blind, *results]))
    if not is_blind:
        lines += [
            "",
            "# In this run the hub sees every gradient, and can work the costs out from them. To prevent that, add",
            "# --blind to the hub's command and to the workers'. The hub then also needs --set run.horizon=TIME and",
            "# --set run.step=STEP.",
        ]
    return "\n".join(lines) + "\n"


def _write(folder: Path, files: Mapping[str, bytes], private: set[str], force: bool) -> None:
    if not force and (present := [name for name in files if os.path.lexists(folder / name)]):
        problem = f"It holds {some(present)} already. Name another folder, or add --force to replace what is there."
        raise ScenarioError(problem, file=folder, key="out")
    try:
        for name, content in files.items():
            make_folder((folder / name).parent)
            with drafted(folder / name) as draft:
                draft.touch()
                if name in private:
                    draft.chmod(_OWNER_ONLY)
                draft.write_bytes(content)
    except OSError as error:
        raise ScenarioError(
            f"It cannot be written: {error.strerror}. Name another folder.", file=folder, key="out"
        ) from None


def split(scenario: Scenario, folder: Path, force: bool = False) -> dict[str, Any]:
    """Write the shared scenario, a private file for each worker, and the commands that start them.

    Return the paths of what was written, and any warnings. Nothing is written after an error.
    """
    problem = build(scenario)
    with scenario.blamed():
        if not problem.tables.placement:
            remedy = 'Add a table such as [placement] alice = ["v1"], or `areas` for a grid.'
            raise ScenarioError(f"The scenario does not say who owns which node. {remedy}", key="placement")
        workers = list(problem.tables.placement)
        _check_names(workers)
        parts = splitting.split(problem)
        tables: dict[str, dict[str, Any]] = {worker: {} for worker in workers}
        for (name, table), worker in zip(parts.private.items(), placed(problem).tolist(), strict=False):
            tables[workers[worker]][name] = table
        shared = Scenario(parts.shared)
        shared.folder = scenario.folder
        # Whatever would stop the run is found now, while one party still has all the data.
        build(shared, _outlines_of(problem, parts.private))
        document, files = shared.bundle()

    private_files: dict[str, bytes] = {}
    for worker, own in tables.items():
        private_files |= _private_files(worker, own) if own else {}
    run = problem.tables.run
    is_blind = bool(run.horizon and (run.step or problem.in_rounds) and not (problem.tables.event or problem.plant))
    commands = _commands({worker: bool(own) for worker, own in tables.items()}, is_blind)
    heading = "# The scenario that every party may see. Each node's cost and constraints are in its owner's file.\n"
    files |= {SHARED: (heading + tomli_w.dumps(document)).encode(), COMMANDS: commands.encode()}
    _write(folder, files | private_files, set(private_files), force)
    warnings = [f"the param {name} stays in {SHARED} too, since more than the costs reads it" for name in parts.exposed]
    return {
        "shared": str(folder / SHARED),
        "private": {worker: str(folder / f"{worker}.toml") for worker, own in tables.items() if own},
        "commands": str(folder / COMMANDS),
        "warnings": warnings,
    }
