"""How a run is carried out. Nothing here changes its result, except `speed` and `survive`."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from ..scenario import combinations
from ..scenario.combinations import Feature, Use
from ..scenario.errors import ScenarioError, suggest

TRANSPORTS = ("local", "zmq", "ray", "ray-zmq")
LOG_LEVELS = ("debug", "info", "warning", "error")
MAX_WORKERS = 256
# The options that must be positive numbers, each with the value that it must stay below.
_UPPER_BOUNDS = {"timeout": 1e6, "stall": math.inf, "wait": math.inf, "speed": math.inf, "checkpoint_every": math.inf}

Path = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of one run. They are checked when the instance is made. Durations are in wall seconds."""

    transport: str | None = None  # one of `TRANSPORTS`, or None to let `carrier` choose
    workers: int | Literal["each"] | None = None  # how many workers, or "each" for one for each agent
    out: Path | None = None  # the folder for the results
    force: bool = False  # whether to replace an earlier result in that folder
    restarts: int = 0  # how often to go on with new workers after one is lost
    checkpoint_every: float = 2.0  # the least time between checkpoints
    timeout: float = 8.0  # the silence after which a frozen or cut-off worker is given up
    stall: float = 300.0  # how long a worker that is alive may keep the others waiting
    wait: float = 120.0  # how long to wait for workers to start or to join
    address: str | None = None  # the address of a Ray cluster
    listen: str | None = None  # the address at which to wait for workers that are started by hand
    key: Path | None = None  # the file of the orchestrator's secret key
    allow: Path | None = None  # the folder of the public keys of the workers that may join
    speed: float | None = None  # simulated seconds per wall second, for workers that run free of lock-step
    survive: bool = False  # whether to go on without the workers that are lost
    blind: bool = False  # whether the workers keep their numbers from the orchestrator
    log_level: str = "warning"
    progress: Callable[[float, float | None], None] | None = None  # called with the time and the horizon

    def __post_init__(self) -> None:
        self._check_choices()
        self._check_workers()
        self._check_positive_numbers()
        if self.restarts < 0:
            raise ScenarioError("It cannot be negative.", key="restarts")
        combinations.check(self.features())

    def _check_choices(self) -> None:
        for name, known in (("transport", (*TRANSPORTS, None)), ("log_level", LOG_LEVELS)):
            value = getattr(self, name)
            if value not in known:
                raise ScenarioError(f"{value!r} is not known. {suggest(str(value), filter(None, known))}", key=name)

    def _check_workers(self) -> None:
        if self.workers in (None, "each"):
            return
        is_an_integer = hasattr(self.workers, "__index__") and not isinstance(self.workers, bool)
        if not is_an_integer or int(self.workers or 0) < 1:
            raise ScenarioError(f"{self.workers!r} is not valid. Give a whole number from 1, or 'each'.", key="workers")

    def _check_positive_numbers(self) -> None:
        for name, upper_bound in _UPPER_BOUNDS.items():
            value = getattr(self, name)
            if value is None:
                continue
            if not (isinstance(value, int | float) and 0 < value < upper_bound):
                raise ScenarioError(f"{value!r} is not valid. Give a positive number.", key=name)

    def features(self) -> dict[Feature, Use]:
        """Return the features of `scenario/combinations.py` that these options use."""
        # For each feature: a value that is true if it is used, and the option that a refusal would blame.
        with_keys = {
            Feature.SPEED: (self.speed, "speed"),
            Feature.LOCK_STEP: (not self.speed, None),
            Feature.SURVIVE: (self.survive, "survive"),
            Feature.BLIND: (self.blind, "blind"),
            Feature.RAY: (self.carrier.startswith("ray"), None),
            Feature.RESTARTS: (self.restarts, "restarts"),
            Feature.LISTEN: (self.listen, "listen"),
            Feature.LAUNCHED: (not self.listen, None),
            Feature.KEYS: (self.key or self.allow, "key"),
            Feature.ADDRESS: (self.address, "address"),
            Feature.NOT_RAY: (not self.carrier.startswith("ray"), None),
            Feature.NOT_ZMQ: (self.carrier != "zmq", None),
            Feature.LOCAL: (self.transport == "local", None),
            Feature.WORKERS: (self.workers, None),
            Feature.SEVERAL_WORKERS: (self.workers not in (None, 1), "workers"),
        }
        return {feature: Use(key) for feature, (is_used, key) in with_keys.items() if is_used}

    @property
    def carrier(self) -> str:
        """The transport that the run uses. By default that is "local" unless the options need other processes."""
        if self.transport:
            return self.transport
        needs_processes = self.workers not in (None, 1) or self.listen or self.speed
        return "zmq" if needs_processes else "local"
