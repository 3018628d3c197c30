"""The sentences that tell the user why a run ended, and what may help."""

from __future__ import annotations

import numpy as np

from ...agents.problem.domains import agent_outside_its_domain
from ...numerics.arrays import owners
from ...numerics.tableaux import TABLEAUX
from ...scenario.building.preflight import OVERFLOW_REMEDY
from ...scenario.notes import Kind, noted
from ..engine.faults import Fault
from ..planning.plan import Plan
from ..results.progress import Progress
from ..results.samples import Samples
from ..verdict.arrival import Arrival
from ..verdict.blow_up import (
    OR_HAVE_ONE_CHOSEN,
    advice_on_the_step,
    network_pumps,
    overflow_ahead,
    resolved_growth,
    step_is_too_long,
)
from ..verdict.convergence import Convergence
from ..verdict.diagnosis import Diagnosis
from ..verdict.ending import Ending
from ..verdict.noise import Jitter, sources_of_noise
from ..verdict.still_to_come import still_to_come_if_calm
from ..verdict.swinging import swing_of
from .advice import at_rest_elsewhere, at_the_cap, dead_links, too_stiff
from .link_blame import blame_on_links
from .plant_sentences import explain_with_a_plant, still_moving

# The test for convergence of a run's last sample, and the examination of why that sample may not be the optimum.
End = tuple[Convergence, Diagnosis]
# A step below this share of the first has shrunk to nothing.
_VANISHING_STEP = 1e-5
# A node is on the edge of a constraint if the constraint's value is below this share of what it was at first.
_ON_THE_EDGE = 1e-6
# A run whose residual is still above this share of its first may be swinging for ever, without growing.
_HARDLY_FALLEN = 0.5
_NO_MULTIPLIER = (
    "No point satisfies the constraints strictly, so no multiplier exists: the multipliers grow without end as θ "
    "creeps toward the optimum. Loosen the constraints a little, or write the point that they allow as an equality."
)


def fault_time(plan: Plan, fault: Fault) -> float:
    """Return the time of the stage at which a fault happened."""
    step, stage = divmod(fault.tick, plan.stages)
    return plan.schedule.origin + (step + TABLEAUX[plan.method].offsets[stage]) * plan.schedule.step


def _advice_on_divergence(plan: Plan, fault: Fault, samples: Samples, progress: Progress) -> str:
    """Return the likeliest cause and cure of a fault, for an algorithm that is proved to converge."""
    if dead := dead_links(plan, fault_time(plan, fault)):
        return dead
    step = plan.schedule.step
    if fault.kind != "wild" and _held_by_a_constraint(plan, samples, fault):
        return (
            "The paper's dynamics cross a constraint before its multiplier pulls them back, so a function must be "
            "defined a little beyond the constraints. Extend it there, or write a root as a power: x^1.5 for x*sqrt(x)."
        )
    if len(plan.links.lanes) and step < _VANISHING_STEP * plan.first_step and not network_pumps(plan, samples):
        return (
            f"The step had fallen to {step:.2g}, which is as short as delayed links allow, so a function is very steep "
            "there. Start nearer the optimum, or lower the gains."
        )
    if links := blame_on_links(plan, samples, fault.tick // plan.stages):
        return links
    check = "check that the problem is convex, bounded and feasible within the costs' domains"
    if plan.automatic and step < plan.first_step:
        return f"The step had fallen to {step:.2g}, so it is not to blame: {check}."
    if plan.automatic or (not step_is_too_long(plan) and resolved_growth(plan, samples, progress)):
        return f"A smaller `step` is unlikely to help: {check}."
    return advice_on_the_step(plan, step)


def _held_by_a_constraint(plan: Plan, samples: Samples, fault: Fault) -> bool:
    """Whether the node at fault was last seen on the edge of one of its constraints, with a vanishing step."""
    model = plan.model
    if not (samples.count and model.constraints and plan.schedule.step < _VANISHING_STEP * plan.first_step):
        return False
    # The constraints that only bound the variables of kinks do not count.
    own = (model.constraint_node == fault.agent) & (plan.problem.epigraphs.local < 0)
    _, last_values = samples.last()
    first = np.abs(plan.record(samples.first())["local_value"][own])
    last = np.abs(plan.record(last_values)["local_value"][own])
    return bool((last <= _ON_THE_EDGE * first).any())


def _unproved_divergence(plan: Plan, fault: Fault, who: str, when: str, samples: Samples) -> str:
    """Return the reason for an algorithm that may diverge by itself, whatever the problem and the step."""
    advice = dead_links(plan, fault_time(plan, fault))
    if not advice:
        blame = blame_on_links(plan, samples, fault.tick // plan.stages)
        advice = f"{plan.algorithm.remedy_for_divergence(plan.automatic)} {blame}".strip()
    if fault.kind == "wild":
        return f"{who} blew up {when}, in its state {fault.detail}. {advice}"
    return f"{who} left the domain of its cost {when}. {advice}\n{fault.detail}".strip()


def _furthest(plan: Plan, convergence: Convergence, diagnosis: Diagnosis) -> tuple[str, str]:
    """Return, in words, how far θ is from the optimum and the node at which it is furthest.

    The distance comes from the central solve, or else is estimated by one Newton step.
    """
    central = diagnosis.central
    own = plan.problem.epigraphs.own_columns(plan.model)
    move = central.optimum.theta - convergence.record["theta"] if central else convergence.distance.move
    away = np.zeros(len(plan.model.column_node))
    away[own] = np.abs(move[own])
    who = plan.problem.describe(int(plan.model.column_node[away.argmax()]))
    distance = f"{away.max():.3g}"
    if not central:
        distance = f"about {distance}"
    return distance, who


def _how_far_off(plan: Plan, convergence: Convergence, diagnosis: Diagnosis) -> str:
    if plan.problem.measures and not diagnosis.central:
        return f"its KKT residual at the plant's measurements is {convergence.residual:.2g}."
    distance, who = _furthest(plan, convergence, diagnosis)
    goal = "a stationary point" if noted(plan.notes, Kind.NOT_CONVEX) else "the optimum"
    return f"θ is {distance} from {goal}, at {who}."


def _explain_fault(plan: Plan, fault: Fault, samples: Samples, progress: Progress) -> tuple[str, str]:
    """Return the status and the reason of a run that ended in a fault."""
    who = plan.problem.describe(fault.agent) if fault.agent >= 0 else ""
    when = f"at t = {fault_time(plan, fault):.6g}"
    if plan.problem.in_rounds:
        when = f"in round {fault.tick}, {when}"
    if fault.kind == "raised":
        return "failed", f"A function of {who} raised {fault.detail.splitlines()[-1]} {when}.\n{fault.detail}"
    if reason := explain_with_a_plant(plan, fault, when, samples):
        return "diverged", reason
    subject = who[:1].upper() + who[1:]
    undefined = "Look for a division by zero, or the log or the root of a negative number."
    # These kinds of fault have only one explanation.
    by_kind = {
        "start": f"{subject} has a state {fault.detail} that is not finite after the rule's `start`. {undefined}",
        "undefined": f"{subject} got a state {fault.detail} that is not finite {when}. {undefined}",
        "argmin": (
            f"{subject} found no minimum for argmin {when}. Its r must not be negative, and may need to be larger."
        ),
        "infeasible": (
            f"{subject} has an infeasible problem of its own: {fault.detail} found no point that meets all its "
            f"constraints {when}. Relax one of them."
        ),
        "unbounded": (
            f"{subject} has an unbounded problem of its own: {fault.detail} found no minimum {when}. "
            "Bound its θ, or give minimise an R that is positive definite."
        ),
        "unsolved": (
            f"{subject} could not solve its own problem in {fault.detail} {when}. The problem may be unbounded or not "
            "convex, or the rule's states may have grown so large that it cannot be solved: try smaller params."
        ),
        "singular": f"{subject} has a singular matrix in solve {when}. Add a multiple of eye(n) to it.",
        "index": f"{subject} has the index {fault.detail}, {when}. An index must be whole, and counts from 0.",
        "trimmed": (
            f"{subject} hears too few neighbours {when}: trimmed(e, f) needs more than 2f. "
            "Trim fewer, or use a graph with more edges."
        ),
        "time": (
            f"An expression in t, under [perturbation] or `varying`, is not finite {when}; "
            "a smaller `step` will not help."
        ),
        "stray": (
            f"The `varying` delay of a link to {who} left the range that it had when tried, {when}. Keep it bounded."
        ),
        "unsettled": (
            f"The loop through the nodes' and the edges' feed-forward did not settle {when}. "
            "Lower the `d` of the nodes or of the edges, or give the links a `delay`, which opens that loop."
        ),
    }
    if fault.kind in by_kind:
        return "diverged", by_kind[fault.kind]
    if not plan.algorithm.is_proved:
        return "diverged", _unproved_divergence(plan, fault, subject, when, samples)
    if overflow_ahead(plan, samples, fault) and not blame_on_links(plan, samples, fault.tick // plan.stages):
        return "diverged", f"A function of {who} stops being finite {when}. {OVERFLOW_REMEDY}"
    what = "blew up" if fault.kind == "wild" else f"left the domain of its {fault.kind}"
    with np.errstate(all="ignore"):
        reason = f"{subject} {what} {when}. {_advice_on_divergence(plan, fault, samples, progress)}"
    if fault.kind != "wild" and any(each.may_overflow for each in plan.model.functions):
        reason += f" Or: {OVERFLOW_REMEDY}"
    if fault.detail:
        reason += f"\n{fault.detail}"
    return "diverged", reason


def _shortfall(plan: Plan, convergence: Convergence, diagnosis: Diagnosis) -> str:
    """Return a phrase that says which part of the test for convergence the run fails."""
    tolerance = plan.run.tolerance
    if not convergence.residual <= tolerance:
        return f"with a KKT residual of {convergence.residual:.2g}, above the tolerance {tolerance:g}"
    if plan.problem.measures and convergence.unrest:
        return f"with small KKT residuals, but {still_moving(plan, convergence.unrest)}"
    distance, who = _furthest(plan, convergence, diagnosis)
    return f"with small KKT residuals, but the cost is so flat that θ of {who} is still {distance} from the optimum"


def _noise(plan: Plan, convergence: Convergence) -> str:
    """Return the sentences for a run that the noise of its Python functions keeps from converging."""
    column = convergence.distance.noisiest
    return (
        f"The functions of {plan.problem.describe(int(plan.model.column_node[column]))} are so noisy that θ is known "
        f"only to about {convergence.distance.noise:.0e} of its size. Give them an exact gradient, as "
        "saddlenet.Function(value, gradient), in double precision; or raise `tolerance`."
    )


def _explain_noise(plan: Plan, samples: Samples, progress: Progress, end: End) -> str:
    """Return the sentences for a run that has reached its noise floor, and note that floor. Otherwise return ""."""
    convergence, diagnosis = end
    floor = Jitter(plan, samples, convergence.time, convergence.record).floor(diagnosis)
    if floor is None:
        return ""
    progress.noise_floor = floor.jitter if floor.error is None else floor.error
    size = f"θ jitters by about {floor.jitter:.2g}"
    if floor.error is not None:
        stays = f"θ stays about that far from the optimum, and jitters by {floor.jitter:.2g}"
        size = f"The noise floor is {floor.error:.2g}: {stays}"
    remedy = (
        "If the step size multiplies the noise, a smaller or a fading one lowers the floor."
        if plan.problem.in_rounds
        else "Lower gains lower the floor."
    )
    return f"{size}, because of {sources_of_noise(plan)}. {remedy}"


def _ended_too_soon(plan: Plan, within: str, coming: str) -> str:
    """Return the reason of a run that is `within` its tolerance, but that something still `coming` may disturb."""
    remedy = "Give a later `horizon`" if plan.run.horizon else "Raise `max_steps`"
    return f"{within}, but {coming}. {remedy} to see what follows."


def _explain_rest(plan: Plan, samples: Samples, step: int, end: Convergence) -> tuple[str, str]:
    """Return the status and the reason of a run whose last sample passes the test for convergence."""
    within = f"The KKT residuals are within {plan.run.tolerance:g} at t = {plan.schedule.time(step):.6g}"
    agent = agent_outside_its_domain(plan.at(end.time, end.record).model, end.record["theta"], end.length)
    if agent is not None:
        return "diverged", (
            f"By t = {plan.schedule.time(step):.6g}, {plan.problem.describe(agent)} had left the domain of one of its "
            "functions for good: the base of a fractional power is negative. Add a constraint that it is at least 0."
        )
    if end.unrest:
        return "finished", _ended_too_soon(plan, within, still_moving(plan, end.unrest))
    if coming := still_to_come_if_calm(plan, samples, step):
        return "finished", _ended_too_soon(plan, within, coming)
    if noted(plan.notes, Kind.NOT_CONVEX):
        return "finished", (
            f"{within}, so θ is a stationary point. It need not be the optimum, since a function is not convex: "
            "compare the objective from several values of `start`."
        )
    return "converged", f"{within}, and the plant is at rest." if plan.plant else f"{within}."


def _explain_limit(plan: Plan, ending: Ending, samples: Samples, progress: Progress, end: End) -> str:
    """Return the reason of a run that reached its horizon or its cap, and not the optimum."""
    convergence, diagnosis = end
    time = plan.schedule.time(progress.step)
    if ending.why == "horizon":
        limit = f"the horizon t = {time:.6g}"
    else:
        limit = f"the cap of {progress.step:,} steps (`max_steps`)"
    obstacle = diagnosis.obstacle(samples)
    if plan.problem.varies and plan.problem.can_be_solved_alone and not obstacle:
        if plan.run.reference == "own" or plan.problem.private:
            return f"Reached {limit}. The problem varies in time, and no optimum was worked out to compare θ with."
        return f"Reached {limit}. The optimum moves, and `tracking_error` says how far θ is behind it."
    cause = obstacle.sentence if obstacle else dead_links(plan, time)
    if not cause and diagnosis.lacks_multipliers:
        cause = _NO_MULTIPLIER
    if not cause and convergence.residual >= _HARDLY_FALLEN * progress.first_residual:
        cause = blame_on_links(plan, samples, progress.step, convergence.residual)
    if not cause and ending.why == "cap":
        cause = at_the_cap(plan, samples, convergence, diagnosis)
    if diagnosis.central and not plan.algorithm.is_proved:
        cause = f"{_how_far_off(plan, *end)} {cause}"
    return f"Reached {limit} {_shortfall(plan, *end)}. {cause}".strip()


def _explain_drift(plan: Plan, fault: Fault, samples: Samples, diagnosis: Diagnosis) -> tuple[str, str] | None:
    """Return the status and the reason if it is the problem's own doing that a state blew up, and otherwise None."""
    stopped = f"Stopped at t = {fault_time(plan, fault):.6g}."
    if obstacle := diagnosis.no_optimum(samples):
        return "diverged", f"{stopped} {obstacle.sentence}"
    if diagnosis.lacks_multipliers:
        return "finished", f"{stopped} {_NO_MULTIPLIER}"
    return None


def _explain_rest_elsewhere(plan: Plan, samples: Samples, step: int, end: End) -> str:
    """Return the reason of a run that has come to rest away from the optimum."""
    convergence, diagnosis = end
    time = plan.schedule.time(step)
    cause = dead_links(plan, time) or blame_on_links(plan, samples, step, convergence.residual)
    when = f"t = {time:.6g}"
    if plan.problem.in_rounds:
        when += f", after {step:,} rounds"
    how_far = _how_far_off(plan, convergence, diagnosis)
    return f"Came to rest away from the optimum by {when}: {how_far} {cause or at_rest_elsewhere(plan)}"


def _explain_arrival(plan: Plan, ending: Ending, samples: Samples, step: int, end: Convergence) -> tuple[str, str]:
    """Return the status and the reason of a run that `run.optimum` judges against a point of its own, or none."""
    when = f"t = {plan.schedule.time(step):.6g}"
    endings = {"horizon": f"Reached the horizon {when}", "cap": f"Reached the cap of {step:,} steps (`max_steps`)"}
    ended = endings.get(ending.why, f"Came to rest by {when}")
    arrival = Arrival(plan, samples, end.time, end.record)
    if arrival.target.why_unknown:
        return "finished", f"{ended}. The whole network has no known optimum, since {arrival.target.why_unknown}."
    if arrival.target.error is None:
        return "finished", f'{ended}. With optimum = "none" there is no verdict.'
    point = "the given θ*" if plan.problem.goal.kind == "given" else "the optimum of the whole network"
    if not arrival.calm:
        own_dim = plan.problem.epigraphs.own_dim
        away = np.abs(end.record["theta"][plan.problem.epigraphs.own_columns(plan.model)] - arrival.target.theta)
        who = plan.problem.describe(int(owners(own_dim)[away.argmax()]))
        return "finished", f"{ended}. θ is {away.max():.3g} from {point}, at {who}."
    within = f"θ is within {plan.run.tolerance:g} of {point} at {when}"
    coming = still_to_come_if_calm(plan, samples, step) if arrival.holds else "the samples do not yet show it at rest"
    if not coming and end.unrest:
        coming = still_moving(plan, end.unrest)
    if coming:
        return "finished", _ended_too_soon(plan, within, coming)
    return "converged", f"{within}, and at rest."


def explain_blind(plan: Plan, ending: Ending, progress: Progress) -> tuple[str, str]:
    """Return the status and the reason of a run of which the orchestrator has no samples."""
    if ending.why != "horizon":
        status, reason = explain(plan, ending, Samples(plan.layout.size), progress, None)
        return status, reason.replace(OR_HAVE_ONE_CHOSEN, "")
    return "finished", (
        f"Reached the horizon t = {plan.schedule.time(progress.step):.6g}. The run was blind, so it is not known here "
        "whether it has converged. Each worker has its own results."
    )


def explain(plan: Plan, ending: Ending, samples: Samples, progress: Progress, end: End | None) -> tuple[str, str]:
    """Return the summary's status and reason. `end` looks at the last sample, and is None if there is none."""
    if fault := ending.fault:
        # A step that grows can take a steady drift to the blow-up limit before the stopping test has examined the run.
        if fault.kind == "wild" and not fault.in_plant and end and plan.automatic:
            _, diagnosis = end
            if explained := _explain_drift(plan, fault, samples, diagnosis):
                return explained
        return _explain_fault(plan, fault, samples, progress)
    if ending.why == "failure":
        return "failed", ending.message[0].upper() + ending.message[1:]
    time = plan.schedule.time(progress.step)
    if ending.why == "unfinished":
        return "unfinished", "The run is still going, or was killed. If it was killed, `saddlenet resume` finishes it."
    if ending.why == "interrupted" or end is None:
        return "interrupted", f"Interrupted at t = {time:.6g}, step {progress.step}."

    convergence, _ = end
    stopped = f"Stopped at t = {time:.6g}."
    may_seem_still = ending.why == "resting" or convergence.calm or not plan.problem.goal.is_the_optimum
    if may_seem_still and (swing := swing_of(plan, samples, progress.step, convergence.time, convergence.record)):
        return "finished", (
            f"{stopped} θ keeps swinging between the samples, by about {swing.size:.2g} at "
            f"{plan.problem.describe(swing.node)}. Smaller params or a shorter `step` may help."
        )
    if not plan.problem.goal.is_the_optimum and ending.why != "stiff":
        return _explain_arrival(plan, ending, samples, progress.step, convergence)
    is_optimal = plan.problem.goal.is_the_optimum and convergence.holds
    if is_optimal and (ending.why == "horizon" or not plan.problem.varies):
        return _explain_rest(plan, samples, progress.step, convergence)
    if convergence.lost_in_noise:
        return "finished", f"{stopped} {_noise(plan, convergence)}"
    if ending.why in ("floor", "horizon", "cap") and (in_noise := _explain_noise(plan, samples, progress, end)):
        return "finished", f"Ended in noise at t = {time:.6g}. {in_noise}"
    if ending.why == "stiff":
        cause = f"{too_stiff(plan, convergence)} {blame_on_links(plan, samples, progress.step)}"
        return "diverged", f"{stopped} {cause}".strip()
    if ending.why == "resting":
        return "finished", _explain_rest_elsewhere(plan, samples, progress.step, end)
    if ending.why in ("horizon", "cap", "floor"):
        return "finished", _explain_limit(plan, ending, samples, progress, end)
    # What is left is an obstacle that the stopping test has found.
    status = "finished" if ending.why == "circling" else "diverged"
    return status, f"{stopped} {ending.message}"
