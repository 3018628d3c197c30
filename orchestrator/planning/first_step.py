"""Chooses the automatic step with which a run begins.

1. The step may be no longer than time itself allows (`longest_step`), nor than the method's *reach* divided by the
   fastest rate of the states.
2. It is then shortened so that it divides the times that should fall on whole steps. The packets' delays and periods
   come first. The sample, the horizon, the events and the corners of series follow, each if it costs little.
3. The delays of lines can be interpolated, so the step divides those only if that costs little too.
4. If a round number, such as 0.02, meets all that, it is preferred.

Times are compared as exact fractions. A *unit* is a time that divides all the durations taken in so far, and the unit 0
stands for none yet.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import partial

import numpy as np

from ...numerics.arrays import Floats
from ...numerics.functions.batches import Batch
from ...numerics.functions.tape import Formula
from ...numerics.tableaux import TABLEAUX
from ...scenario.building.problem import Problem
from ...scenario.errors import ScenarioError

# These two multiply the method's reach. Scaled gains make all rates alike, so their bound is met everywhere at once and
# is seldom reached. Under data that varies, the motion never dies away, so the ledger's error goes on adding up.
_SCALED_REACH = 4.0
_VARYING_REACH = 0.5
# A run that a program drives cannot shorten its step later, and each new input stirs up its fastest motion again.
_DRIVEN_REACH = 0.5
# No step is chosen if the fastest rate is as high as this.
_HIGHEST_RATE = 1e200
# A rate up to this counts as no motion, and then allows the step that follows.
_LEAST_RATE = 1e-6
_STEP_WITHOUT_MOTION = 1e5

# A run has at least this many steps up to its horizon.
_FEWEST_STEPS = 50
# It has at least this many if a formula can jump, since nothing says when an expression in `t` will do that.
_STEPS_FOR_JUMPS = 20_000
_JUMPING_OPERATIONS = ("less", "at_most", "floor", "mod")
# An algorithm or a plant that is given the time is stepped as if it had at least this rate.
RATE_OF_THE_CLOCK = 10
# The step follows the closest points of a series, unless that would take more steps than this.
_MOST_STEPS_FOR_A_SERIES = 1e6

# The factors by which a step may become shorter than it need be, in order to divide the packets' times, the delays of
# lines, and each of the run's own times.
_FIT_OF_PACKETS = 100
_FIT_OF_LINES = 2.5
_FIT_OF_RUN_TIMES = 8
# Of the events, and of the corners of the series, only this many are fitted.
_FITTED_EVENTS = 50
# If no step divides all the links' durations, a typical duration gets this many steps.
_STEPS_IN_A_TYPICAL_DURATION = 4
# A time with no more digits than this was probably typed, and not worked out from a distance.
_TYPED_DIGITS = 3
# A time is rounded to this many digits before it becomes a fraction.
_EXACT_DIGITS = 12
# A round step is one of these times a power of ten. Each of them divides a power of ten.
_ROUND_NUMBERS = (1, 1.25, 2, 2.5, 4, 5, 8)
# Comparisons allow for a relative rounding error of this size.
_SLACK = 1e-9
_EXACT_SLACK = Fraction(1, 10**9)
# A round number may exceed the value that is rounded down to it by this share.
_ROUND_NUMBER_SLACK = 1e-8


def _usual_reach(problem: Problem) -> float:
    """Return the reach that the problem would have if it did not vary in time."""
    method = TABLEAUX[problem.scenario.tables.run.method]
    return method.reach * (_SCALED_REACH if problem.scaled and not problem.plant else 1.0)


def reach_of(problem: Problem) -> float:
    """Return the most that the first step, times the fastest rate, may be."""
    return _usual_reach(problem) * (_VARYING_REACH if problem.varies else 1.0)


def _can_jump(batch: Batch) -> bool:
    """Whether a batch is a formula with an operation that is not continuous."""
    return isinstance(batch.form, Formula) and any(step[0] in _JUMPING_OPERATIONS for step in batch.form.tape)


def longest_step(problem: Problem, frequency: float) -> float:
    """Return the longest step that time itself allows, however slowly the states move.

    `frequency` is that of the functions of `t`, or 0 if there are none.
    """
    run = problem.scenario.tables.run
    model = problem.model
    reach = _usual_reach(problem)
    longest = min(run.sample or math.inf, (run.horizon or math.inf) / _FEWEST_STEPS)
    if frequency:
        longest = min(longest, reach / frequency)
    if problem.algorithm.is_given_the_time or (problem.plant and problem.plant.is_given_the_time):
        longest = min(longest, reach / RATE_OF_THE_CLOCK)
    if problem.varies and run.horizon:
        batches = (*model.costs, *model.constraints, *model.couplings, *model.targets)
        if any(_can_jump(batch) for batch in batches):
            longest = min(longest, run.horizon / _STEPS_FOR_JUMPS)
    # The series lie end to end, so a gap that is not positive is no gap within a series.
    gaps = np.diff(model.series.times)
    closest_points = float(gaps[gaps > 0].min(initial=math.inf))
    shortest_for_a_series = (run.horizon or 0.0) / _MOST_STEPS_FOR_A_SERIES
    return min(longest, max(closest_points, shortest_for_a_series))


def choose_step(
    problem: Problem, rate: float, longest: float, durations: tuple[Floats, Floats], cycle: float | None = None
) -> float:
    """Return a step of at most `longest` that is accurate at the fastest `rate`, and divides the times that it should.

    `durations` has the times of the packet links, and then the same together with the delays of the lines. `cycle` is
    the time by which a program is going to advance the run, again and again.
    """
    if not rate < _HIGHEST_RATE:
        raise ScenarioError(
            "The functions are too steep at the start to choose a step. Set `start` nearer the optimum."
        )
    reach = reach_of(problem) * (_DRIVEN_REACH if cycle else 1.0)
    longest = min(longest, reach / rate if rate > _LEAST_RATE else _STEP_WITHOUT_MOTION)
    run = problem.scenario.tables.run
    run_times = _run_times(problem)
    if cycle:
        longest = min(longest, cycle)
        run_times.insert(0, cycle)
    step_dividing = partial(_step_dividing, problem, longest, run_times)
    of_packets, with_lines = durations
    step = step_dividing(of_packets)

    # The run's own period joins the durations if some link uses it, unless that step divides it already.
    period = run.packet_period
    if period and problem.links and any(problem.links.unperiodic):
        divides_the_period = abs(math.remainder(period, step)) <= _SLACK * period
        if not divides_the_period:
            of_packets = np.union1d(of_packets, period)
            with_lines = np.union1d(with_lines, period)
            step = step_dividing(of_packets)

    if len(with_lines) > len(of_packets):
        step_for_lines = step_dividing(with_lines)
        costs_little = step_for_lines >= step / _FIT_OF_LINES
        if costs_little and _divides_all(step_for_lines, np.append(with_lines, [run.sample or 0.0, cycle or 0.0])):
            return step_for_lines
    return step


def _divides_all(step: float, durations: Floats) -> bool:
    counts = durations / step
    return bool(np.allclose(counts, np.rint(counts), rtol=_SLACK, atol=0))


def _step_dividing(problem: Problem, longest: float, run_times: list[float], durations: Floats) -> float:
    """Return a step of at most `longest` that divides the links' durations, or else those that matter most.

    It also divides each of the `run_times`, if that costs little.
    """
    unit = _unit_of_all(durations.tolist(), longest)
    if unit is None:
        # Nothing reasonable divides them all, so resolve a typical one and let the rest be rounded.
        unit = _unit_of_the_written(problem, longest, durations.tolist())
        for_a_typical_one = float(np.median(durations)) / _STEPS_IN_A_TYPICAL_DURATION
        longest = min(longest, max(for_a_typical_one, longest / _FIT_OF_PACKETS))
    for seconds in run_times:
        finer = _common_unit(unit, seconds)
        if finer >= min(longest, unit or math.inf) / _FIT_OF_RUN_TIMES:
            unit = finer
    round_step = _round_down(longest)
    if unit == 0 or unit % Fraction(repr(round_step)) == 0:
        return round_step
    steps_in_the_unit = math.ceil(unit / Fraction(longest) - _EXACT_SLACK)
    return float(unit / steps_in_the_unit)


def _run_times(problem: Problem) -> list[float]:
    """Return the sample, the horizon, and the times of the first events and of the first corners of the series."""
    run = problem.scenario.tables.run
    events = [event.at for event in problem.tables.event[:_FITTED_EVENTS]]
    corners = [time for time in problem.model.series.times[:_FITTED_EVENTS].tolist() if time > 0]
    return [seconds for seconds in (run.sample, run.horizon, *events, *corners) if seconds]


def _common_unit(unit: Fraction, seconds: float) -> Fraction:
    """Return the longest time that divides both a unit and another time."""
    other = Fraction(f"{seconds:.{_EXACT_DIGITS}g}")
    numerator = math.gcd(unit.numerator * other.denominator, other.numerator * unit.denominator)
    return Fraction(numerator, unit.denominator * other.denominator)


def _unit_of_all(durations: list[float], longest: float) -> Fraction | None:
    """Return the longest time that divides all the durations, or None if a step that short would cost too much."""
    # A duration that is itself shorter than the fit allows may still be resolved, down to the square of that factor.
    shortest = min([longest / _FIT_OF_PACKETS, *durations]) * (1 - _SLACK)
    shortest = max(shortest, longest / _FIT_OF_PACKETS**2)
    unit = Fraction(0)
    for seconds in durations:
        unit = _common_unit(unit, seconds)
        if unit < shortest:
            return None
    return unit


def _unit_of_the_written(problem: Problem, longest: float, durations: list[float]) -> Fraction:
    """Return a time that divides as many as it can of the durations that the user wrote, or 0 if it divides none.

    The periods come first, since a rounded period changes how much is sent and lost in the whole run.
    """
    links = problem.links
    periods = {table["period"] for _, table in links.tables if "period" in table} if links else set()
    periods.add(problem.scenario.tables.run.packet_period)
    fitted_periods: list[float] = []
    unit = Fraction(0)
    for seconds in sorted(periods.intersection(durations)):
        if common := _unit_of_all([*fitted_periods, seconds], longest):
            fitted_periods.append(seconds)
            unit = common
    shortest = min(longest / _FIT_OF_PACKETS, unit or math.inf) * (1 - _SLACK)
    for seconds in reversed(durations):
        looks_typed = float(f"{seconds:.{_TYPED_DIGITS}g}") == seconds
        if looks_typed and _common_unit(unit, seconds) >= shortest:
            unit = _common_unit(unit, seconds)
    return unit


def _round_down(value: float) -> float:
    """Return the largest round number that is no greater than a value."""
    power = math.floor(math.log10(value) + _SLACK)
    leading = max(number for number in _ROUND_NUMBERS if number * 10.0**power <= value * (1 + _ROUND_NUMBER_SLACK))
    # Reading the number from text gives the nearest double to it, which a product need not.
    return float(f"{leading}e{power}")
