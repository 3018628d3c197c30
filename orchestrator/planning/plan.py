"""A problem with its step chosen: everything about a run that does not depend on where it runs.

A `Plan` is made for the whole network and the whole run. The plan of each epoch is a copy of it with other agents,
other gains or another schedule (see `epochs.py`).
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from ...agents.component import Component
from ...agents.ledger import Ledger
from ...agents.network import ModelledLanes
from ...agents.optimum import Optimum
from ...agents.plant.model import Plant
from ...agents.problem.model import Model
from ...agents.problem.varying import Clock
from ...agents.record import Layout, Record
from ...analysis import kkt
from ...numerics.arrays import Floats, Mask
from ...numerics.tableaux import TABLEAUX
from ...scenario.algorithms.base import Algorithm
from ...scenario.building.link_settings import LinkSettings
from ...scenario.building.problem import Problem
from ...scenario.combinations import Feature, refusal
from ...scenario.document.schema import RunTable
from ...scenario.events.timeline import Timeline, only
from ...scenario.notes import Kind, Note
from ...transport.links.model import Links
from ...transport.links.side_by_side import form_of_the_links
from .first_schedule import count_steps, in_whole_rounds, make_schedule
from .link_steps import Timing, in_steps, waited_for
from .plant_steps import plant_steps_in_a_round
from .schedule import Grid, Schedule
from .time_scales import TimeScales

_LATE_PACKETS = (
    "a packet that is late by any part of a round is used a whole round later, on each link that it crosses; "
    "with wait = true, the round waits for it"
)


class Plan:
    """A problem together with its step, its links counted in steps, the layout of its record, and its schedule."""

    algorithm: Algorithm
    model: Model  # the problem
    network: Component  # the agents that solve it
    modelled: ModelledLanes  # the lanes of the links that are not ideal
    layout: Layout
    plant: Plant | None
    plant_steps: int = 1  # the steps that a plant takes in each round of a rule

    def __init__(
        self,
        problem: Problem,
        on_disk: bool = False,
        step: float | None = None,
        samples: Grid | None = None,
        period: float | None = None,
        like: Plan | None = None,
    ) -> None:
        """`on_disk` says whether the samples go to a file, which has more room than memory.

        `step`, `samples` and `period` replace the automatic choices, as for a run that is resumed. If the plan may be
        `like` an earlier one, as in a sweep, it can take over some of that one's work.
        """
        self._set_problem(problem)
        self._whole_algorithm = problem.algorithm
        self._lanes: Mask | None = None  # of the whole network's lanes, those that are present
        self.on_disk = on_disk
        self.run = problem.scenario.tables.run
        self.notes = list(problem.notes)
        self.method = "round" if problem.in_rounds else self.run.method
        self.stages = len(TABLEAUX[self.method].weights)
        self.automatic = self.run.step is None and not problem.in_rounds  # whether the run chooses its own step
        self.timeline = Timeline(problem)
        self.time_scales = TimeScales(self.timeline)
        with problem.scenario.blamed(), np.errstate(all="ignore"):
            # A step is *free* if it may later take any length. Packets move once in each first step, so with them a
            # later step must be a whole fraction of the first.
            self.step_is_free = (
                self.automatic and problem.basis.conventions.step_is_free and not self.time_scales.has_packets
            )
            if problem.in_rounds:
                self.first_step, settings = self._round_and_links()
                run = in_whole_rounds(self.run, self.first_step)
                if problem.plant:
                    self.plant_steps = plant_steps_in_a_round(problem, self.first_step, self.notes)
            else:
                self.first_step = self._first_step_of_a_flow(step)
                settings = problem.links
                run = self.run
            self._plan_links(settings, run, period)
            # Together with the form of the problem, this fixes the layout of a record unless there are triggers.
            self.form = (self.network.form(), form_of_the_links(self.links), len(self.links.varying))
            if like and self._has_the_layout_of(like):
                self.modelled = like.modelled
                self.layout = like.layout
            else:
                self._lay_out()
            self.schedule = self._first_schedule(run, samples)
        self.grid = self.schedule.samples  # The plan of an epoch keeps this grid of the whole run.

    def _set_problem(self, problem: Problem) -> None:
        self.problem = problem
        self.algorithm = problem.algorithm
        self.model = problem.model
        self.network = problem.algorithm.agents
        self.plant = problem.plant

    def _has_the_layout_of(self, other: Plan) -> bool:
        """Whether another plan's record is sure to have the layout that this plan's needs."""
        return other.problem.shapes is self.problem.shapes and other.form == self.form and not self.links.varying

    def _first_step_of_a_flow(self, given: float | None) -> float:
        """Return the `given` step, or else the user's, or else an automatic one. Warn if it would miss a pulse."""
        step = given or self.run.step or self.time_scales.first_step(suits_pulses=not self.step_is_free)
        if not self.step_is_free:
            self.notes += self.time_scales.notes_on_pulses(step)
        return step

    def _round_and_links(self) -> tuple[float, LinkSettings | None]:
        """Return how long a round lasts, and what the links do besides taking that time."""
        links = self.problem.links
        step = self.run.step or 1.0
        if not (links and self.problem.scenario.tables.algorithm.wait):
            return step, links
        if self.run.horizon is None and any("varying" in table for _, table in links.tables):
            raise refusal(Feature.WAIT_FOR_VARYING, Feature.NO_HORIZON, "run.horizon")
        steps, _ = count_steps(self.run, step, self.model.agents)
        sizes = self.algorithm.packet_sizes(self.problem.edges) / max(self.algorithm.exchanges_in_a_round, 1)
        links_without_delay, slowest_exchange = waited_for(links, step, steps, self.algorithm.slowest_exchange, sizes)
        # Keeping 15 digits removes the rounding error that adding up the delays has left.
        all_exchanges = float(f"{self.algorithm.exchanges_in_a_round * slowest_exchange:.15g}")
        return max(step, all_exchanges), links_without_delay

    def _plan_links(self, settings: LinkSettings | None, run: RunTable, period: float | None) -> None:
        """Set `period` and `links`, counted in first steps, and add any warnings about the links to the notes."""
        problem = self.problem
        step = self.first_step
        # The period of the packet links that give none.
        self.period = run.packet_period or period or step
        if problem.scenario.tables.algorithm.wait:
            self.period = step
        self.links = Links()
        if not settings:
            return
        if run.driven:
            # The program's run did not know its end, and the scenario that it saves must have the same links.
            run = run.model_copy(update={"horizon": None})
        self._timing = Timing(
            step=step,
            steps=count_steps(run, step, self.model.agents)[0],
            stages=self.stages,
            period=self.period,
            # A packet for every round needs no remark.
            period_is_chosen=run.packet_period is None and not problem.in_rounds,
            whole_delays=problem.in_rounds or problem.basis.conventions.rounded_delays,
        )
        self.links = self._links(settings, self._timing, self.notes)
        if problem.in_rounds and any(each.spread for each in self.links.models):
            self.notes.append(Note(Kind.ROUNDED, _LATE_PACKETS))
        self.notes += self.algorithm.notes_on(self.links)

    def _links(self, settings: LinkSettings, timing: Timing, notes: list[Note]) -> Links:
        """Return the links of the whole network."""
        return in_steps(settings, self.problem.edges, self._whole_algorithm, timing, self.run.seed, notes)

    def _lay_out(self) -> None:
        self.modelled = self.links.modelled(self.network)
        self.layout = self.network.layout(self.modelled)
        if self.plant:
            self.layout = self.layout.beside(self.plant.layout)

    def _first_schedule(self, run: RunTable, samples: Grid | None) -> Schedule:
        """Return the schedule with which the run begins. If a grid of `samples` is given, the schedule keeps to it."""
        step = self.first_step
        if samples and run.sample is None and not samples.per_octave:
            run = run.model_copy(update={"sample": samples.base * step})
        frequency = self.time_scales.frequency if self.problem.varies else None
        schedule = make_schedule(run, step, self.model.agents, self.layout.size, self.on_disk, frequency, self.notes)
        return replace(schedule, samples=samples) if samples else schedule

    # Copies for an epoch.

    def only(self, present: Mask, left: Collection[int] = ()) -> Plan:
        """Return the plan of the agents that are present, without any physical edges that have `left`."""
        plan = copy.copy(self)
        plan._lanes = self.network.lanes_within(present)
        plan._set_problem(only(self.problem, present, left))
        plan.links = self.links.restrict(plan._lanes)
        plan._lay_out()
        return plan

    def with_algorithm(self, algorithm: Algorithm) -> Plan:
        """Return the plan of another algorithm, whose record has the same layout."""
        plan = copy.copy(self)
        plan._set_problem(replace(self.problem, algorithm=algorithm))
        return plan

    def on_ideal_links(self) -> Plan:
        """Return the plan of the same agents and gains, without any delay, loss or waves."""
        plan = copy.copy(self)
        plan.problem = replace(self.problem, links=None)
        plan.links = Links()
        plan._lay_out()
        return plan

    def with_schedule(self, schedule: Schedule) -> Plan:
        """Return the plan with another schedule, and with its links counted in that schedule's steps."""
        plan = copy.copy(self)
        plan.schedule = schedule
        if self.problem.links and (schedule.step != self.schedule.step or self.links.cut_off):
            timing = self._timing.with_step(schedule.step, schedule.beats.steps)
            links = self._links(self.problem.links, timing, [])
            plan.links = links if self._lanes is None else links.restrict(self._lanes)
        if schedule.beats != plan.links.beats:
            plan.links = replace(plan.links, beats=schedule.beats)
        if schedule.line_steps:
            plan.links = plan.links.holding_at_most(schedule.line_steps)
        return plan

    def at(self, elapsed: float, record: Record | None = None) -> Plan:
        """Return the plan whose `model` has its functions as they are so long after the epoch's start.

        They read the measurements in a `record`, or else those of t = 0.
        """
        if not (self.problem.varies or (record and self.problem.measures)):
            return self
        plan = copy.copy(self)
        plan.model = Clock(self.model).set(self.schedule.start + elapsed, record)
        return plan

    # Reading records.

    def record(self, values: Floats) -> Record:
        """Return the record, or the stack of records, that has these values."""
        return self.algorithm.record(self.layout, values)

    def opening(self, first_sample: Callable[[], Floats]) -> Record | None:
        """Return the record with which this epoch began, or None if it is the run's first."""
        return self.record(first_sample()) if self.schedule.first else None

    @property
    def _least_price(self) -> float:
        return self.problem.family.least_price if self.problem.family else np.inf

    def residuals(self, time: Floats | float, record: Record, rough: bool = False) -> kkt.Residuals:
        """Return how far a record is from the conditions for an optimum, as `Algorithm.residuals` does."""
        with np.errstate(all="ignore"):
            return self.algorithm.residuals(record, time, self._least_price, rough)

    def duals(self, time: float, record: Record) -> Floats:
        """Return the best guess of the multipliers that go with a record, as `Algorithm.duals` does."""
        with np.errstate(all="ignore"):
            return self.algorithm.duals(record, time, self._least_price)

    def ledger(
        self, record: Record, time: Floats | float, optimum: Optimum | None = None, opening: Record | None = None
    ) -> Ledger | None:
        """Return the ledger as `Component.ledger` does, or None if the agents keep none."""
        return self.network.ledger(record, time, optimum, opening) if self.network.keeps_ledger else None

    def elements_on_links(self, present: Mask, plant_edges: Mask | None = None) -> dict[str, Mask]:
        """For each space whose elements belong to links, mark those that are there with these agents and edges."""
        links = self.links
        lanes = self.network.lanes_within(present)[links.lanes]
        triggered = np.tile(lanes, (2, 1))[links.triggered]
        elements = {"triggered": triggered} | self.network.elements_on_links(present, self.modelled)
        if self.plant and plant_edges is not None:
            elements |= self.plant.elements_on_edges(plant_edges)
        return elements
