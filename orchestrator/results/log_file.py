"""Reads the log in a run's folder, which tells what the run and each of its workers did last."""

from __future__ import annotations

import contextlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..log import RESUMING, WORKER_LOST, WORKER_READY
from .folder import LOG

_FIELDS = {"timestamp", "step", "level", "event", "worker"}


@dataclass
class LoggedWorker:
    """What the log says of a worker."""

    name: str
    host: str
    pid: int
    hosting: str  # the names of its first few agents
    starts: int  # how many processes it has had
    lost_at: int | None = None  # the step at which it was lost, unless it has come back since


def read_log(folder: Path) -> list[dict[str, Any]]:
    """Return the entries of a run's log that can be read. A crash can tear a line, and there may be no log at all."""
    entries = []
    with contextlib.suppress(OSError), (folder / LOG).open("rb") as file:
        for line in file:
            with contextlib.suppress(ValueError):
                entry = json.loads(line)
                if isinstance(entry, dict) and entry.keys() >= _FIELDS:
                    entries.append(entry)
    return entries


def workers_in(entries: list[dict[str, Any]]) -> list[LoggedWorker]:
    """Return the workers that the entries of a log name. A run that was resumed has those of its latest part."""
    workers: dict[str, LoggedWorker] = {}
    for entry in entries:
        name = str(entry["worker"])
        if entry["event"] == RESUMING:
            workers = {}
        elif entry["event"] == WORKER_READY:
            before = workers.get(name)
            starts = before.starts + (before.pid != entry.get("pid")) if before else 1
            workers[name] = LoggedWorker(
                name, entry.get("host", ""), entry.get("pid", 0), entry.get("hosting", ""), starts
            )
        elif entry["event"] == WORKER_LOST and name in workers:
            workers[name].lost_at = entry["step"]
    return list(workers.values())
