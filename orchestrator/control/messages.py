"""The sentences that tell the user why a run ended, and what may help."""

from __future__ import annotations

import numpy as np

from ...agents.tableaux import TABLEAUX
from ...scenario.preflight import OVERFLOW_REMEDY
from ..engine.faults import Fault
from ..plan import Plan
from ..results.progress import Progress
from ..results.samples import Samples
from .advice import at_rest_elsewhere, at_the_cap, dead_links, late_links, too_stiff
from .convergence import Convergence
from .diagnosis import Diagnosis
from .step_control import MAX_HALVINGS, network_pumps, overflow_ahead, resolved_growth
from .stopping import Ending


def fault_time(plan: Plan, fault: Fault) -> float:
    step, stage = divmod(fault.tick, plan.stages)
    return plan.schedule.origin + (step + TABLEAUX[plan.method].offsets[stage]) * plan.schedule.step


def _advice(plan: Plan, fault: Fault, samples: Samples, progress: Progress) -> str:
    if dead := dead_links(plan, fault_time(plan, fault)):
        return dead
    step, links = plan.schedule.step, late_links(plan)
    too_long = step * plan.problem.fastest_rate > 2.5 or plan.run.method != "rk4"
    if len(plan.links.lanes) and step < 1e-5 * plan.first_step and not network_pumps(plan, samples):
        return (
            f"The step had fallen to {step:.2g}, which is as short as delayed links allow, so a function is very steep "
            "there. Start nearer the optimum, or lower the gains."
        )
    if links and not (too_long and not plan.automatic):
        return f"{links} A smaller `step` is unlikely to help."
    if plan.step_may_change and plan.schedule.step < plan.first_step:
        return (
            f"The step had fallen to {plan.schedule.step:.2g}, so it is not to blame: "
            "check that the problem is convex, bounded and feasible within the costs' domains."
        )
    if plan.automatic or (not too_long and resolved_growth(plan, samples, progress)):
        tried = f", and it was halved {progress.halvings} times" if progress.halvings else ""
        return (
            f"A smaller `step` is unlikely to help{tried}: "
            "check that the problem is convex, bounded and feasible within the costs' domains"
            + (
                ", and that its variables are not of very different sizes."
                if progress.halvings >= MAX_HALVINGS
                else "."
            )
        )
    advice = f"A smaller `step` than {step:g} may help; leave it out to have one chosen."
    return f"{advice} If not: {links}" if links else advice


def _fault_of_a_rule(plan: Plan, fault: Fault, who: str, when: str, progress: Progress) -> str:
    undefined = "Look for a division by zero, or the log or the root of a negative number."
    if fault.kind == "start":
        return f"{who} has a state {fault.detail} that is not finite after the rule's `start`. {undefined}"
    if fault.kind == "undefined":
        return f"{who} got a state {fault.detail} that is not finite {when}. {undefined}"
    if fault.kind == "argmin":
        return f"{who} found no minimum for argmin {when}. Its r must not be negative, and may need to be larger."
    tried = plan.automatic and (progress.halvings or progress.retries)
    shorter = f"shorter `step`, though it had fallen to {plan.schedule.step:.2g}," if tried else "shorter `step`"
    params = "Smaller params" if plan.problem.in_rounds else f"Other params or a {shorter}"
    advice = dead_links(plan, fault_time(plan, fault)) or f"{params} may help. {late_links(plan)}".strip()
    if fault.kind == "wild":
        return f"{who} blew up {when}, in its state {fault.detail}. {advice}"
    return f"{who} left the domain of its cost {when}. {advice}\n{fault.detail}".strip()


def _how_far_off(plan: Plan, convergence: Convergence, diagnosis: Diagnosis) -> str:
    """By the central solve, or else by one Newton step."""
    central, own = diagnosis.central, plan.problem.epigraphs.own_columns(plan.model)
    away = np.zeros(len(plan.model.column_node))
    away[own] = np.abs(central.optimum.theta - convergence.record["theta"] if central else convergence.distance.move)[
        own
    ]
    who = plan.problem.describe(int(plan.model.column_node[away.argmax()]))
    return f"θ is {'' if central else 'about '}{away.max():.3g} from the optimum, at {who}."


def _explain_fault(plan: Plan, fault: Fault, samples: Samples, progress: Progress) -> tuple[str, str]:
    who = plan.problem.describe(fault.agent) if fault.agent >= 0 else ""
    when = f"at t = {fault_time(plan, fault):.6g}"
    when = f"in round {fault.tick}, {when}" if plan.problem.in_rounds else when
    if fault.kind == "raised":
        return "failed", f"A function of {who} raised {fault.detail.splitlines()[-1]} {when}.\n{fault.detail}"
    fixed = {
        "time": (
            f"An expression in t, under [perturbation] or `varying`, is not finite {when}; "
            "a smaller `step` will not help."
        ),
        "stray": (
            f"The `varying` delay of a link to {who} left the range that it had when tried, {when}. Keep it bounded."
        ),
        "unsettled": (
            f"The loop through the nodes' and the edges' feed-forward did not settle {when}. "
            "A smaller `step` will not help; lower one of the two `d`, or give any link with a `quantum` a delay."
        ),
    }
    if fault.kind in fixed:
        return "diverged", fixed[fault.kind]
    if plan.problem.rule:
        return "diverged", _fault_of_a_rule(plan, fault, f"{who[:1].upper()}{who[1:]}", when, progress)
    if overflow_ahead(plan, samples, fault) and not (late_links(plan) and network_pumps(plan, samples)):
        return "diverged", f"A function of {who} stops being finite {when}. {OVERFLOW_REMEDY}"
    what = "blew up" if fault.kind == "wild" else f"left the domain of its {fault.kind}"
    with np.errstate(all="ignore"):
        reason = f"{who[0].upper()}{who[1:]} {what} {when}. {_advice(plan, fault, samples, progress)}"
    if fault.kind != "wild" and any(each.may_overflow for each in plan.model.functions):
        reason += f" Or: {OVERFLOW_REMEDY}"
    return "diverged", f"{reason}\n{fault.detail}" if fault.detail else reason


def _shortfall(plan: Plan, convergence: Convergence) -> str:
    tolerance = plan.run.tolerance
    if not convergence.residual <= tolerance:
        return f"with a KKT residual of {convergence.residual:.2g}, above the tolerance {tolerance:g}"
    column = int(convergence.distance.excess.argmax())
    who = plan.problem.describe(int(plan.model.column_node[column]))
    return (
        f"with small KKT residuals, but the cost is so flat that θ of {who} is still "
        f"{abs(convergence.distance.move[column]):.2g} or more from the optimum"
    )


def _noise(plan: Plan, convergence: Convergence) -> str:
    column = convergence.distance.noisiest
    return (
        f"The functions of {plan.problem.describe(int(plan.model.column_node[column]))} are so noisy that θ is known "
        f"only to about {convergence.distance.noise:.0e} of its size. Give them an exact gradient, as "
        "saddlenet.Function(value, gradient), in double precision; or raise `tolerance`."
    )


def explain(
    plan: Plan, ending: Ending, samples: Samples, progress: Progress, end: tuple[Convergence, Diagnosis] | None
) -> tuple[str, str]:
    """The summary's status and reason. `end` looks at the last sample, if there is one."""
    # A step that grows takes a steady drift to the limit before the run is examined.
    if (
        ending.fault
        and ending.fault.kind == "wild"
        and end
        and plan.automatic
        and (found := end[1].no_optimum(samples))
    ):
        return "diverged", f"Stopped at t = {fault_time(plan, ending.fault):.6g}. {found.sentence}"
    if ending.fault:
        return _explain_fault(plan, ending.fault, samples, progress)
    if ending.why == "failure":
        return "failed", ending.message[0].upper() + ending.message[1:]
    time = plan.schedule.time(progress.step)
    if ending.why == "interrupted" or end is None:
        return "interrupted", f"Interrupted at t = {time:.6g}, step {progress.step}."
    convergence, diagnosis = end
    if convergence.holds:
        return "converged", f"The KKT residuals are within {plan.run.tolerance:g} at t = {time:.6g}."
    if convergence.lost_in_noise:
        return "finished", f"Stopped at t = {time:.6g}. {_noise(plan, convergence)}"
    if ending.why == "stiff":
        return "diverged", f"Stopped at t = {time:.6g}. {too_stiff(plan, convergence)}"
    if ending.why == "resting":
        cause = dead_links(plan, time) or late_links(plan) or at_rest_elsewhere(plan)
        place = f"t = {time:.6g}" + f", after {progress.step:,} rounds" * plan.problem.in_rounds
        return "finished", f"Came to rest away from the optimum by {place}: {_how_far_off(plan, *end)} {cause}"
    if ending.why not in ("horizon", "cap"):
        return "finished" if ending.why == "circling" else "diverged", f"Stopped at t = {time:.6g}. {ending.message}"
    limit = (
        f"the horizon t = {time:.6g}"
        if ending.why == "horizon"
        else f"the cap of {progress.step:,} steps (`max_steps`)"
    )
    obstacle = diagnosis.obstacle(samples)
    if plan.problem.varies and not obstacle:
        return "finished", f"Reached {limit}. The optimum moves, and `tracking_error` says how far θ is behind it."
    cause = obstacle.sentence if obstacle else dead_links(plan, time)
    if not cause and convergence.residual >= progress.first_residual:
        cause = late_links(plan)
    if not cause and ending.why == "cap":
        cause = at_the_cap(plan, samples, convergence, diagnosis)
    if plan.problem.rule and diagnosis.central:
        cause = f"{_how_far_off(plan, *end)} {cause}"
    return "finished", f"Reached {limit} {_shortfall(plan, convergence)}. {cause}".strip()
