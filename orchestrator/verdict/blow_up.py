"""When a run counts as having blown up, and the evidence on whether its step, its links or its functions did that."""

from __future__ import annotations

from collections import deque

import numpy as np

from ...agents.optimum import Optimum
from ...agents.plant.dependence import unread_states
from ...agents.plant.model import Plant
from ...agents.problem.shapes import implied_size
from ...agents.record import Record
from ...numerics.arrays import Floats
from ..engine.faults import Fault
from ..planning.plan import Plan
from ..results.progress import Progress
from ..results.samples import Samples
from .concavity import function_holders

# A state this many times the largest number that the start suggests has blown up.
BLOW_UP = 1e9
# This ends the advice on a step that is too long. It does not suit a blind run, which must be given a step.
OR_HAVE_ONE_CHOSEN = "; leave it out to have one chosen"
# A constant of a plant from this size on is taken for a limit that is never reached.
_STANDS_FOR_INFINITY = 1e30
# RK4 is stable while the step times the fastest rate is below about 2.8.
_SURELY_STABLE = 2.5
# States this many times what the start suggests have grown large.
_GROWN = 1e3
# A ledger that is out by less than this share of its books shows that the step has followed the motion.
_ROUGHLY_BALANCED = 0.05
# Swings are judged on at least so many samples. They grow if each third of the run has this many times the one before.
_FEWEST_SAMPLES = 30
_SWING_GROWTH = 3
# More samples than the fewest are read only up to this count, and up to this many numbers in all.
_MOST_SAMPLES = 300
_MOST_NUMBERS = 4_000_000
# The links feed the motion if they have supplied more than this share of the initial storage.
_LARGE_SUPPLY = 0.5
# A step below this share of the first has shrunk. θ is then taken to go on by the second share of its way so far.
_SHRUNK_STEP = 1e-3
_ONWARD_SHARE = 0.01
# θ moves steadily if its last two moves differ by at most this share of the earlier move.
_STEADY = 0.5


def _size_of_a_plant(plant: Plant, first: Record | None) -> float:
    """Return the largest finite number among a plant's constants, and the states and rates of a `first` record."""
    arrays = [constant.ravel() for team in plant.node_teams for constant in team.constants]
    if first:
        arrays += [first[name] for section in plant.state_sections for name in (section, f"{section}.next")]
    sizes = np.abs(np.concatenate([np.ones(1), *arrays]))
    return float(sizes[sizes < _STANDS_FOR_INFINITY].max())


def grown_state_of_the_plant(plan: Plan, samples: Samples) -> tuple[int, str] | None:
    """Return the node and the name of the plant's largest state at the last sample, if that has grown very large."""
    plant = plan.plant
    if not (plant and samples.count):
        return None
    last = plan.record(samples.last()[1])
    unread = unread_states(plant)
    largest = _GROWN * _size_of_a_plant(plant, plan.record(samples.first()))
    found = None
    for number, section in enumerate(plant.state_sections):
        sizes = np.abs(last[section])
        if number not in unread and sizes.max(initial=0.0) > largest:
            largest = float(sizes.max())
            found = int(plan.layout.holders[section][sizes.argmax()]), plant.outputs[number].name
    return found


def blow_up_limit(plan: Plan, first: Record, after_an_event: bool = False) -> Floats:
    """Return the size past which a state has blown up, from an epoch's `first` record.

    For a stack of first records, the result has a limit for each.
    """
    largest_in_a_series = np.abs(plan.model.series.values).max(initial=0.0)
    size = np.fmax(implied_size(plan.model, plan.problem.shapes), largest_in_a_series)
    # An event may call for larger states, but those that have grown on their way to infinity set no new limit.
    if not after_an_event:
        size = np.fmax(size, np.fmax.reduce(np.abs(plan.algorithm.first_signals(first)), axis=-1, initial=1.0))
    if plan.plant:
        size = np.fmax(size, _size_of_a_plant(plan.plant, None if after_an_event else first))
    return np.asarray(BLOW_UP * size)


def limit_without_a_record(plan: Plan) -> float:
    """Return the size past which a state has blown up, for a run whose first record the orchestrator does not see."""
    model = plan.model
    known = np.concatenate(
        [[1.0, implied_size(model, plan.problem.shapes)], model.series.values, *model.starts.values()]
    )
    return BLOW_UP * float(np.abs(known).max())


def largest_limited_state(plan: Plan, values: Floats, of_the_plant: bool) -> float:
    """Return the size of the largest state in a record that is held to the limit, of the algorithm or of the plant."""
    record = plan.record(values.copy())
    if plan.plant and of_the_plant:
        unread = unread_states(plan.plant)
        sections = [name for number, name in enumerate(plan.plant.state_sections) if number not in unread]
        return max((float(np.abs(record[name]).max(initial=0.0)) for name in sections), default=0.0)
    for name in plan.plant.state_sections if plan.plant else ():
        record[name][:] = 0.0
    return float(np.abs(plan.algorithm.limited_states(record)).max())


def step_is_too_long(plan: Plan) -> bool:
    """Whether a step that the user gave may be what makes the run unstable."""
    if plan.automatic:
        return False
    return plan.run.method != "rk4" or plan.schedule.step * plan.time_scales.fastest_rate > _SURELY_STABLE


def advice_on_the_step(plan: Plan, step: float) -> str:
    """Return the sentence that suggests a shorter step for a run that blew up with a fixed step."""
    if plan.run.driven:
        # Such a run always has a fixed step, which suits its start and may be too long for what the program set later.
        return f"A smaller `step` than {step:g} may help."
    return f"A smaller `step` than {step:g} may help{OR_HAVE_ONE_CHOSEN}."


def resolved_growth(plan: Plan, samples: Samples, progress: Progress) -> bool:
    """Whether the states had already grown large while the ledger still balanced. Then the step is not to blame."""
    if samples.count < 2 or not plan.network.keeps_ledger:
        return False
    time, values = samples.last()
    if not np.abs(values[: plan.layout.states]).max() > _GROWN * progress.limit / BLOW_UP:
        return False
    first = plan.record(samples.first())
    residual, books = plan.network.ledger(plan.record(values), time, Optimum.reached(first), first).balance()
    return bool(residual < _ROUGHLY_BALANCED * books)


def _point_ahead(plan: Plan, samples: Samples) -> Floats | None:
    """Return where θ would have been two samples after its last, or None if it was not moving steadily."""
    last_three: deque[Floats] = deque(maxlen=3)
    for _, values in samples.chunks():
        last_three.extend(plan.record(values[-3:])["theta"])
    earlier_move, later_move = np.diff(last_three, axis=0)
    if plan.schedule.step < _SHRUNK_STEP * plan.first_step:
        # The step has shrunk as θ closed in on some point, so its last moves say little.
        later_move += _ONWARD_SHARE * (last_three[-1] - plan.record(samples.first())["theta"])
    elif not np.abs(later_move - earlier_move).max() <= _STEADY * np.abs(earlier_move).max():
        return None
    return np.asarray(last_three[-1] + 2 * later_move)


def overflow_ahead(plan: Plan, samples: Samples, fault: Fault) -> bool:
    """Whether the agent at fault was moving steadily toward a point at which part of one of its functions overflows."""
    model = plan.model
    if fault.kind == "wild" or samples.count < 3 or plan.problem.private or plan.problem.varies or plan.plant:
        return False
    if not (model.calls_python or any(each.may_overflow for each in model.functions)):
        return False
    ahead = _point_ahead(plan, samples)
    if ahead is None:
        return False
    # These are the arguments of the costs, of the nodes' constraints and of the edges' inequalities.
    points = (ahead, ahead[model.slope_column], model.omega(ahead)[len(model.target) :])
    return any(
        probe.overflows(function, point)
        for probe, point, holder in zip(model.probes(), points, function_holders(model), strict=True)
        for function in np.flatnonzero(holder == fault.agent).tolist()
    )


def _swings_grow(plan: Plan, samples: Samples) -> bool:
    """Whether the swings of θ have grown all through the run. Too long a step makes them grow only at its end."""
    if samples.count < _FEWEST_SAMPLES:
        return False
    wanted = max(_FEWEST_SAMPLES, min(_MOST_SAMPLES, _MOST_NUMBERS // samples.size))
    theta = plan.record(np.array(samples.spread(wanted)))["theta"]
    early, middle, late = (np.ptp(third, axis=0).max() for third in np.array_split(theta, 3))
    return bool(_SWING_GROWTH * early < middle and _SWING_GROWTH * middle < late)


def network_pumps(plan: Plan, samples: Samples) -> bool:
    """Whether the links feed the motion: either its swings grow steadily, or the ledger shows what they supplied."""
    if not (plan.problem.links and plan.problem.links.can_destabilise) or samples.count < 2:
        return False
    if _swings_grow(plan, samples):
        return True
    time, values = samples.last()
    ledger = plan.ledger(plan.record(values), time, None, plan.opening(samples.first))
    if ledger is None:
        return False
    return bool(ledger.link_supply(plan.links.lanes).sum() > _LARGE_SUPPLY * ledger.initial_storage().sum())
