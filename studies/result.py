"""The result that users hold."""

from __future__ import annotations

from ..orchestrator.result import RunResult


class Result(RunResult):
    """A run's summary and samples."""
