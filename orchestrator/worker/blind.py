"""A worker's side of a blind run, in which it keeps its samples and tells the orchestrator only whether it is well."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...numerics.arrays import Mask
from .own_results import OwnResults
from .protocol import Advance, AdvanceBlindly, BeginBlindly, Health, Load

if TYPE_CHECKING:
    from ..engine.simulator import Simulator
    from .free_running import Host


class Blind:
    """Steps a worker's agents in lock-step, and keeps what they give in `results`."""

    def __init__(self, host: Host, load: Load, request: BeginBlindly) -> None:
        self._host = host
        self._limit = request.limit
        self.results = OwnResults(load, request.keeping, self._simulator.record.layout)
        self._nobody_is_lost: Mask = np.zeros(len(request.keeping.workers), bool)
        self._nobody_is_gone: Mask = np.zeros(len(request.keeping.names), bool)

    @property
    def _simulator(self) -> Simulator:
        return self._host.simulator

    def _health(self) -> Health:
        """Bring the results up to the present step, in case the run goes no further, and return any fault."""
        fault = self._simulator.inspect()
        self.results.close(self._simulator.step, self._simulator.complete_record())
        self.results.end(diverged=fault is not None)
        return Health(fault)

    def begin(self) -> Health:
        self._simulator.begin(None)
        self.results.open(0, self._simulator.complete_record(), self._nobody_is_lost, self._nobody_is_gone)
        return self._health()

    def advance(self, request: AdvanceBlindly) -> Health:
        stepped = self._host.advance(Advance(request.to, request.marks, request.length, self._limit))
        # After a fault, the later samples have not been taken.
        taken = [
            mark for mark in request.marks if not stepped.fault or mark < stepped.fault.tick // self._simulator.stages
        ]
        self.results.sample(taken, stepped.samples[: len(taken)])
        return self._health()
