"""A multi-process simulator for augmented primal-dual distributed optimisation."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from .numerics.functions.callables import Function
    from .scenario.document.scenario import Scenario
    from .scenario.errors import ScenarioError
    from .studies.certificates.certify import certify
    from .studies.compare import compare
    from .studies.live import Live, RunEnded, start
    from .studies.load import load
    from .studies.margins.linearise import linearise
    from .studies.margins.margin import margin
    from .studies.replay import replay
    from .studies.result import Result
    from .studies.run import resume, run
    from .studies.solve import from_cvxpy, solve
    from .studies.sweeps.sweep import sweep
    from .studies.tune import tune
    from .studies.verify import verify

__all__ = [
    "Function",
    "Live",
    "Result",
    "RunEnded",
    "Scenario",
    "ScenarioError",
    "__version__",
    "certify",
    "compare",
    "from_cvxpy",
    "linearise",
    "load",
    "margin",
    "replay",
    "resume",
    "run",
    "solve",
    "start",
    "sweep",
    "tune",
    "verify",
]

# Imported on first use, so that `saddlenet --help` and each worker start quickly.
_HOMES = {
    "Function": "numerics.functions.callables",
    "Live": "studies.live",
    "Result": "studies.result",
    "RunEnded": "studies.live",
    "Scenario": "scenario.document.scenario",
    "ScenarioError": "scenario.errors",
    "certify": "studies.certificates.certify",
    "compare": "studies.compare",
    "from_cvxpy": "studies.solve",
    "linearise": "studies.margins.linearise",
    "load": "studies.load",
    "margin": "studies.margins.margin",
    "replay": "studies.replay",
    "resume": "studies.run",
    "run": "studies.run",
    "solve": "studies.solve",
    "start": "studies.live",
    "sweep": "studies.sweeps.sweep",
    "tune": "studies.tune",
    "verify": "studies.verify",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
