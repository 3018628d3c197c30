"""How fast anything can change in a scenario, in any of its epochs. The step is chosen from these."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from ...agents.problem.shapes import fastest_change
from ...analysis.timing.pulses import MOST_STEPS, NO_PULSES, Pulses, find_pulses
from ...numerics.arrays import NO_FLOATS, Floats
from ...numerics.tableaux import TABLEAUX
from ...scenario.building.problem import Problem
from ...scenario.events.timeline import Timeline
from ...scenario.notes import Kind, Note
from ...transport.links.model import Links
from ..engine import flow_rate
from .first_schedule import CAP_STEPS
from .first_step import choose_step, longest_step
from .signals import reads_the_clock, signals_by_source

# The step is chosen as if the functions of time had this many times their highest frequency.
_FREQUENCY_MARGIN = 3.0
# A step this many times what a pulse asks for is about as long as the pulse itself.
_TOO_LONG_FOR_A_PULSE = 8.0


def _fastest_rate(problem: Problem) -> float:
    """Return the rate of the fastest motion of a problem's algorithm, and of the loop through any plant."""
    algorithm = problem.algorithm
    rate = algorithm.fastest_rate(partial(flow_rate.fastest_rate, plant=problem.plant))
    if problem.plant is None or problem.in_rounds:
        return rate
    exchanges = algorithm.exchanges(Links(), None)
    return max(rate, flow_rate.rate_of_a_closed_loop(algorithm.agents, problem.plant, exchanges))


class TimeScales:
    """The time scales of one scenario, over all its epochs. Each is worked out when it is first asked for."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._run = timeline.whole.scenario.tables.run

    def _variants(self) -> Iterator[Problem]:
        """Yield the problem under each of the settings that its events give it."""
        return map(self._timeline.variant, self._timeline.variants())

    @cached_property
    def has_packets(self) -> bool:
        """Whether any link carries packets, in any epoch."""
        return any(each.links.packets.any() for each in self._variants() if each.links)

    @cached_property
    def fastest_rate(self) -> float:
        """The rate of the fastest motion of the states. It is zero where it is not known."""
        return max(map(_fastest_rate, self._variants()))

    @cached_property
    def frequency(self) -> float:
        """The highest frequency of the costs and constraints that depend on the time."""
        if not (horizon := self._run.horizon):
            return 0.0  # Only a run that a program drives can vary without a horizon, and its step is chosen apart.
        return max(fastest_change(each.model, horizon) if each.varies else 0.0 for each in self._variants())

    @cached_property
    def longest_step(self) -> float:
        """The longest step that time itself allows, however slowly the states move."""
        return min(longest_step(each, _FREQUENCY_MARGIN * self.frequency) for each in self._variants())

    @cached_property
    def pulses(self) -> Pulses:
        """The brief changes in the functions of time, for which `longest_step` is too long."""
        clocked = [each for each in self._variants() if reads_the_clock(each)]
        signals = []
        for problem in clocked:
            for of_one_source in signals_by_source(problem).values():
                signals += of_one_source
        if not signals:
            return NO_PULSES
        run = self._run
        method = "round" if self._timeline.whole.in_rounds else run.method
        # A method of lower order needs steps that are shorter by this factor.
        caution = TABLEAUX[method].reach / TABLEAUX["rk4"].reach
        with np.errstate(all="ignore"):
            return find_pulses(signals, self._last_time(), max(self.longest_step, run.step or 0.0), caution)

    def _last_time(self) -> float:
        """Return the horizon, or else a time that a run whose functions read the clock is not going to pass."""
        if self._run.horizon:
            return self._run.horizon
        cap = max(self._run.max_steps or 0, CAP_STEPS)
        return self._timeline.epochs[-1].start + cap * min(self.longest_step, 1.0)

    def _link_durations(self) -> tuple[Floats, Floats]:
        """Return the times that the step should divide: those of packets, and then those with the lines' delays."""
        links = [each.links for each in self._variants() if each.links]
        if not links:
            return NO_FLOATS, NO_FLOATS
        of_packets = np.unique(np.concatenate([each.durations(False) for each in links]))
        with_lines = np.unique(np.concatenate([each.durations(True) for each in links]))
        return of_packets, with_lines

    def first_step(self, suits_pulses: bool, cycle: float | None = None) -> float:
        """Choose the step with which a run begins. With `suits_pulses`, it is short enough for every pulse too.

        `cycle` is the time by which a program is going to advance the run, which the step should divide.
        """
        longest = self.longest_step
        if suits_pulses and self.pulses:
            shortest = (self._run.horizon or float(self.pulses.end.max())) / MOST_STEPS
            longest = min(longest, max(float(self.pulses.rough_step.min()), shortest))
        return choose_step(self._timeline.whole, self.fastest_rate, longest, self._link_durations(), cycle)

    def notes_on_pulses(self, step: float) -> list[Note]:
        """Return a warning if this step would pass over a pulse."""
        pulses = self.pulses
        if not pulses or step <= _TOO_LONG_FOR_A_PULSE * pulses.rough_step.min():
            return []
        briefest = int(pulses.rough_step.argmin())
        return [
            Note(
                Kind.ACCURACY,
                f"a function of t changes too briefly near t = {max(pulses.begin[briefest], 0.0):.4g} for the step "
                f"{step:g} to follow it; a step of {pulses.rough_step[briefest]:.2g} would",
            )
        ]
