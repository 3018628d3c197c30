"""A multi-process simulator for augmented primal-dual distributed optimisation."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from .agents.callables import Function
    from .scenario.document import Scenario
    from .scenario.errors import ScenarioError
    from .studies.comparison import compare
    from .studies.delay_margin import margin
    from .studies.loading import load
    from .studies.result import Result
    from .studies.runs import resume, run
    from .studies.sweeping import sweep
    from .studies.tuning import tune
    from .studies.verification import verify

__all__ = [
    "Function",
    "Result",
    "Scenario",
    "ScenarioError",
    "__version__",
    "compare",
    "load",
    "margin",
    "resume",
    "run",
    "sweep",
    "tune",
    "verify",
]

# Imported on first use, so that `saddlenet --help` and each worker start quickly.
_HOMES = {
    "Function": "agents.callables",
    "Result": "studies.result",
    "Scenario": "scenario.document",
    "ScenarioError": "scenario.errors",
    "compare": "studies.comparison",
    "load": "studies.loading",
    "margin": "studies.delay_margin",
    "resume": "studies.runs",
    "run": "studies.runs",
    "sweep": "studies.sweeping",
    "tune": "studies.tuning",
    "verify": "studies.verification",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
