"""Measures of a transient that mean the same for every algorithm. J is not one: each algorithm minimises its own."""

from __future__ import annotations

from typing import Any

from ..scenario.errors import ScenarioError, suggest

YARDSTICKS = ("settling_time", "overshoot", "squared_error", "sigma1")


def check_yardstick(name: str) -> str:
    if name.lower() in ("j", "cost"):
        problem = "J is each algorithm's own functional, and falls as its gains grow, so it cannot rank them."
        raise ScenarioError(f"{problem} Use one of: {', '.join(YARDSTICKS)}.", key="yardstick")
    if name not in YARDSTICKS:
        raise ScenarioError(f"{name!r} is not a yardstick. {suggest(name, YARDSTICKS)}", key="yardstick")
    return name


def measure(summary: dict[str, Any], yardstick: str) -> float | None:
    """None for a run that has no such value: it diverged, never settled, or has no optimum to measure from."""
    if not summary.get("ledger") or summary["ledger"]["reference"] == "provisional":
        return None
    value: float | None = (
        summary["ledger"]["terms"]["sigma1"] if yardstick == "sigma1" else summary["metrics"][yardstick]
    )
    return value
