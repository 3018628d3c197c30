"""One worker's agents and links in memory, and the calls into the compiled loop."""

from __future__ import annotations

import ctypes
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..agents.arrays import NO_INTS, Floats, Ints
from ..agents.assembly import Assembly
from ..agents.functions import Bound
from ..agents.methods import METHODS
from ..agents.model import PERTURBED
from ..agents.record import STATES, Layout, Record, spaces
from ..agents.structs import NativeCall
from ..transport.channels import SLOTS_PER_LANE, Channels, carried_lanes
from ..transport.links import DOWN, UP, Links
from ..transport.wiring import Wiring
from .compiler import engine_address
from .part import Part
from .tables import STRAY, UNSETTLED, WILD, Engine, Window


class Exchange(Protocol):
    def attach(self, channels: Channels, change: Floats) -> None:
        """Work on these channels from now on."""

    def __call__(self, event: int, tick: int, detail: int) -> None: ...


@dataclass(frozen=True, order=True)
class Fault:
    """The first thing that went wrong. The least of all workers' faults is the one that one worker would have seen."""

    tick: int
    rank: int  # a cause comes before its effects
    agent: int
    kind: str
    detail: str = ""


class Simulator:
    def __init__(self, part: Part, exchange: Exchange | None = None) -> None:
        self._part, self._exchange, self._run = part, exchange, NativeCall(engine_address())
        model, links = part.model, part.links
        heard = links.heard(model)
        self._holders = spaces(model, heard, links.wave_lanes)
        layout = Layout(model.traits, {space: len(holder) for space, holder in self._holders.items()})
        self._memory = np.zeros(layout.size + SLOTS_PER_LANE * len(carried_lanes(model, links)))
        self.record = Record(layout, self._memory[: layout.size])
        slots = sum(len(batch.members) for batch in links.varying)
        self._assembly = Assembly(model, self.record, heard, links.waves, slots)
        self._method = [np.array(column) for column in METHODS[part.stepping.method][:2]]
        self.stages = len(self._method[0])

        self._time, self._change, v = np.zeros(1), np.zeros(1), self._assembly.agents.v
        shifted = [replace(batch, members=batch.members + len(PERTURBED)) for batch in links.varying]
        at = np.zeros(len(v), np.int64)
        self._functions_of_time = Bound([*model.perturbations, *shifted], self._time, at, v, None, at)
        self._callback = NativeCall(self._host)
        self._error: BaseException | None = None
        self._limit = np.inf
        self.fault: Fault | None = None
        self.step = -1
        self._engine, self.channels, _ = self._wire(links, part.stepping.loop)
        self._attach(self.channels)

    def _wire(self, links: Links, loop: bool) -> tuple[Engine, Channels, Wiring]:
        part, agents, layout = self._part, self._assembly.agents, self.record.layout
        stepping = part.stepping
        channels = Channels(
            part.model, links, part.lane_peer, self.stages, stepping.lookahead, self._memory, layout.size
        )
        wiring = Wiring(part.model, links, channels, self.record, Record(layout, agents.states.rate), part.kappa)
        engine = Engine(
            agents=agents,
            ports=wiring.ports(agents.edges.incident if links.waves else agents.edges.omega.value),
            wires=wiring.wires(),
            stages=self.stages,
            weights=self._method[0],
            offsets=self._method[1],
            step=stepping.step,
            one_hop=stepping.one_hop,
            loop=loop,
            shared=stepping.workers > 1,
            change=self._change,
            time=self._time,
            functions_of_time=self._functions_of_time.calls,
            record_size=layout.size,
            host=ctypes.cast(self._callback, ctypes.c_void_p).value or 0,
        )
        return engine, channels, wiring

    def _attach(self, channels: Channels) -> None:
        if self._exchange:
            self._exchange.attach(channels, self._change)

    def _host(self, event: int, tick: int, detail: int) -> int:
        try:
            if event < WILD:
                self._exchange(event, tick, detail)  # type: ignore[misc]
                return 0
            self.fault = self.fault or self._diagnose(event, tick, detail)
        except BaseException as error:
            self._error = error
            return 1
        # Neighbours go on to the end of the window, and need this worker's frames until then.
        return int(self._exchange is None)

    def _undefined(self, tick: int) -> Fault | None:
        """The first function that has no finite value here."""
        record, model = self.record, self._part.model
        if not np.isfinite(self._assembly.agents.v).all():
            return Fault(tick, 0, -1, "time")
        sets = (
            ("cost", "node", record["objective"][:0], record["gradient"], model.column_node),
            ("local", "local", record["local_value"], record["local_slope"], model.slope_constraint),
            ("coupling", "coupling", record["coupling_value"], record["coupling_slope"], model.row_coupling),
        )
        for rank, (name, space, value, slope, owner) in enumerate(sets, 1):
            if np.isfinite(value).all() and np.isfinite(slope).all():
                continue
            first = int(np.concatenate([np.flatnonzero(~np.isfinite(value)), owner[~np.isfinite(slope)]]).min())
            raised = self._assembly.bound[name].raised.get(first)
            kind = "raised" if raised and not raised.outside else "cost" if name == "cost" else "constraint"
            return Fault(tick, rank, int(self._holders[space][first]), kind, raised.traceback if raised else "")
        return None

    def _diagnose(self, event: int, tick: int, detail: int) -> Fault:
        model = self._part.model
        if event == UNSETTLED:
            return Fault(tick, 0, -1, "unsettled")
        if event == STRAY:
            lane = self._part.links.lanes[self.channels.packet_lanes[detail]]
            up = detail < self.channels.packets.up_count
            agent = model.nodes + model.row_edge[model.lane_row[lane]] if up else model.lane_node[lane]
            return Fault(tick, 0, int(agent), "stray")
        wild = [self._holders[space][~(np.abs(self.record[name]) <= self._limit)] for name, space in STATES.items()]
        return self._undefined(tick) or Fault(tick, 4, int(np.concatenate(wild).min()), "wild")

    def _call(self, engine: Engine, first: int, last: int, length: float, marks: Ints, samples: Floats) -> None:
        window = Window(engine, length, self._limit, len(marks), marks, samples)
        self._run(window.address, first, last)
        if self._error:
            raise self._error

    def begin(self) -> None:
        """Form the signals at t = 0. Before then, every link has carried what it would carry now with no delay."""
        links, step, nothing = self._part.links, self._part.stepping.step, np.zeros(0)
        if self._part.stepping.primed:
            ideal, channels, wiring = self._wire(links.made_ideal(), self._part.model.traits.implicit)
            self._attach(channels)
            self._call(ideal, -1, 0, step, NO_INTS, nothing)
            values, here = wiring.at_rest(links), links.received(self._part.model) & (links.impedance > 0)
            self.channels.fill(values)
            self.record["wave_edge"][:], self.record["wave_node"][:] = values[UP][here[UP]], values[DOWN][here[DOWN]]
            self._attach(self.channels)
        self._assembly.states.base[:] = self._assembly.states.now
        self._call(self._engine, -1, 0, step, NO_INTS, nothing)
        self.step = 0

    def advance(self, last: int, length: float, limit: float, marks: Ints, samples: Floats) -> None:
        """Step on to `last`, copying the record into a row of `samples` at each of the steps `marks`."""
        self._limit = limit
        self._call(self._engine, self.step, last, length, marks, samples)
        self.step = last

    def inspect(self) -> Fault | None:
        """The first fault so far. The loop would see one in the latest signals only on its next move."""
        self.fault = self.fault or self._undefined(self.step * self.stages)
        return self.fault

    def complete_record(self) -> Floats:
        """The loop works out the costs' values only for samples."""
        self._assembly.bound["objective"].evaluate()
        return self.record.values

    def restore(self, step: int, record: Floats, links: Floats) -> int | None:
        """Gives the first node whose functions no longer give what was recorded, if there is one."""
        self.record.values[:] = record
        self._assembly.states.base[:] = self._assembly.states.now
        self.channels.restore(step, links)
        self.step = step
        self._time[0] = step * self._part.stepping.step
        for bound in (self._functions_of_time, self._assembly.bound["cost"], self._assembly.bound["local"]):
            bound.evaluate()
        saved = Record(self.record.layout, record)
        for name, space in (("gradient", "primal"), ("local_value", "local")):
            if not (same := np.isclose(self.record[name], saved[name], rtol=1e-9, atol=1e-12)).all():
                return int(self._holders[space][same.argmin()])
        self.record.values[:] = record
        return None
