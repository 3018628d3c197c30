"""A run's log. Each line carries the run, the worker and the step, except for a plain warning on the terminal."""

from __future__ import annotations

import contextlib
import json
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from .options import LOG_LEVELS

# Whoever watches a run's folder learns the state of each worker from these events.
RESUMING = "resuming"
WORKER_READY = "worker ready"
WORKER_LOST = "worker lost"

_INFO_RANK = LOG_LEVELS.index("info")
_subject: ContextVar[str] = ContextVar("subject", default="")


@contextlib.contextmanager
def warnings_about(subject: str) -> Iterator[None]:
    """Put a name in front of each plain warning, so that the user can tell apart the several runs of one command."""
    token = _subject.set(subject)
    try:
        yield
    finally:
        _subject.reset(token)


def _plain_line(level: str, event: str, fields: dict[str, Any]) -> str:
    """Return a line for a user who has asked for no more than warnings. Their text names whoever is concerned."""
    details = [f"{name}: {value}" for name, value in fields.items() if name not in ("run", "worker", "step", "status")]
    about = f" about {_subject.get()!r}" if _subject.get() else ""
    return f"{level.capitalize()}{about}: {event}" + (f" ({', '.join(details)})" if details else "")


class Log:
    """The log of one process in a run. Call it with a level, a message and any further fields.

    Lines of the chosen `level` and above go to standard error. Once `file` is set, the same lines go there as JSON,
    and so do all lines of the level "info" and above.
    """

    def __init__(self, run: str, level: str, worker: str = "orchestrator") -> None:
        self.run = run
        self.step = 0
        self.file: Path | None = None
        self._worker = worker
        self._least_rank = LOG_LEVELS.index(level)

    def __call__(self, level: str, event: str, **fields: Any) -> None:
        rank = LOG_LEVELS.index(level)
        fields = {"run": self.run, "worker": self._worker, "step": self.step} | fields
        if rank >= self._least_rank and sys.stderr:
            with contextlib.suppress(OSError, ValueError):  # A closed stream must not end the run.
                if self._least_rank > _INFO_RANK:
                    print(_plain_line(level, event, fields), file=sys.stderr, flush=True)
                else:
                    self._write(sys.stderr, level, event, fields)
        if self.file and rank >= min(self._least_rank, _INFO_RANK):
            # A full disk is reported where it matters: by the samples and the checkpoints.
            with contextlib.suppress(OSError), self.file.open("a", encoding="utf-8") as stream:
                self._write(stream, level, event, fields)

    @staticmethod
    def _write(stream: Any, level: str, event: str, fields: dict[str, Any]) -> None:
        import structlog

        processors: list[Any] = [structlog.processors.add_log_level]
        if stream is sys.stderr:
            processors.append(structlog.dev.ConsoleRenderer(colors=False, sort_keys=False, pad_level=False))
        else:
            processors += [structlog.processors.TimeStamper("iso"), structlog.processors.JSONRenderer(json.dumps)]
        # A logger of our own leaves the user's structlog settings alone.
        logger = structlog.wrap_logger(
            structlog.WriteLogger(stream), processors, structlog.make_filtering_bound_logger(0)
        )
        getattr(logger, level)(event, **fields)
