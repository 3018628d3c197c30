"""Why a run stopped short of the optimum, and what would help. Each function gives sentences, or nothing."""

from __future__ import annotations

import math

import numpy as np

from ...agents.distance import allowance
from ...scenario.names import some
from ...scenario.notes import Kind, noted
from ..plan import Plan
from ..results.samples import Samples
from .convergence import Convergence
from .diagnosis import Diagnosis


def dead_links(plan: Plan, time: float) -> str:
    """Those that have delivered nothing for the later half of the run."""
    links, edges = plan.problem.links, plan.problem.edges
    if links is None:
        return ""
    causes = []
    for _, table in links.tables:
        down = time
        for begin, end in sorted(table.get("outages", ()), reverse=True):
            down = begin if begin < down <= end else down
        causes.append(
            "`loss` is 1" if table.get("loss") == 1 else f"an outage lasts from t = {down:g}" if down < time / 2 else ""
        )
    if not any(causes):
        return ""
    cause = links.by_table(causes)
    if not (dead := np.flatnonzero((cause != "").any(axis=0))).size:
        return ""
    names = [edges.names[edge] for edge in np.unique(edges.link_edge[dead]).tolist()]
    return (
        f"The links of {some(names, 4)} deliver nothing, since {max(cause[:, dead[0]].tolist())}. "
        "Their receivers go on with the last message that they had."
    )


def _late_for_a_rule(plan: Plan) -> str:
    if not len(plan.links.lanes):
        return ""
    if not plan.links.delay.any() and not any(each.spread for each in plan.links.models):
        return "The links are a likely cause: a rule that tracks a sum loses it if a message is lost, held or altered."
    waiting = ", and `wait = true` under [algorithm] makes each round wait for its messages" * plan.problem.in_rounds
    return f"The links' delay is a likely cause: `saddlenet margin` finds how much this rule can take{waiting}."


def late_links(plan: Plan) -> str:
    """Nothing if the links are harmless, or there is a better suspect."""
    links = plan.problem.links
    if not (links and links.can_destabilise) or noted(plan.notes, Kind.NOT_CONVEX):
        return ""
    if plan.problem.rule:
        return _late_for_a_rule(plan)
    given = {key for _, table in links.tables for key, value in table.items() if np.count_nonzero(value)}
    if given & {"trace", "delay", "jitter", "varying", "period"} and not links.waves.all():
        return (
            "The links' delay is the likely cause: `saddlenet margin` finds how much this algorithm can take, "
            "and `waves = true` under [links] makes it stable for any constant delay."
        )
    return (
        "The links' lost, late or rounded packets are the likely cause: "
        "lower gains help, and `saddlenet tune` finds some."
    )


def too_stiff(plan: Plan, convergence: Convergence) -> str:
    record, model = convergence.record, plan.model
    who = plan.problem.describe(int(model.column_node[np.abs(model.primal.b * record["gradient"]).argmax()]))
    return (
        f"The step has had to stay near {plan.schedule.step:.2g} for too long to get anywhere, and {who} is pushed "
        f"hardest. Look for a cost that is very steep there, or a jump in a gradient. {late_links(plan)}"
    ).strip()


def at_rest_elsewhere(plan: Plan) -> str:
    if plan.schedule.events and plan.problem.present is not None:
        return "A rule that conserves a sum over the nodes loses the share of one that leaves; `admm` does not."
    balance = ", and whether it needs a balanced graph" * plan.problem.tables.network.directed
    return (
        "A rule such as DGD comes nearer with a smaller step size. "
        f"For one that should be exact, check its `start` and its params{balance}."
    )


def _time_left(plan: Plan, samples: Samples, convergence: Convergence, diagnosis: Diagnosis) -> float:
    """At the rate seen over the later half of the run. Infinite if there was no gain."""
    central, tolerance, now = diagnosis.central, plan.run.tolerance, convergence.time
    if central:
        star = central.optimum.theta
        allowed = allowance(convergence.record["theta"] - star, star, convergence.length, tolerance) + central.errors
    times, excess = [], []
    for own, values in samples.chunks():
        if len(own := own[later := own >= now / 2]):
            record = plan.record(values[later])
            columns = [plan.residuals(own[:, None], record).worst / tolerance]
            columns += [np.abs((record["theta"] - star) / allowed).max(axis=1)] if central else []
            times.append(own)
            excess.append(np.column_stack(columns))
    if sum(map(len, times)) < 2:
        return math.nan
    # The peaks of two halves, since the curves may swing. The error is the better guide, where it is known to be large.
    when, curves = np.array_split(np.concatenate(times), 2), np.array_split(np.concatenate(excess), 2)
    early, late = (each[:, -1 if curves[1][:, -1].max() > 1 else 0].max() for each in curves)
    rate = math.log(early / late) / (when[1][0] - when[0][0]) if early > late > 0 else 0.0
    return math.log(max(curves[1].max(), 2.0)) / rate if rate else math.inf


def at_the_cap(plan: Plan, samples: Samples, convergence: Convergence, diagnosis: Diagnosis) -> str:
    links, start = plan.problem.links, plan.problem.shapes.cost.curvature.max()
    for key, what in (("quantum", "Rounding to `quantum`"), ("noise", "The `noise`"), ("trigger", "The `trigger`")):
        if links and any(table.get(key) for _, table in links.tables):
            return f"{what} limits the accuracy: raise `tolerance`, or give a `horizon`."
    if not plan.problem.private:
        curvature = plan.model.probes()[0].hessian(convergence.record["theta"])[2]
        if start > 1e3 * np.abs(curvature).max(initial=0.0) > 0:
            return (
                "The costs are far steeper at the start than here, which made the step or the gains tiny: start nearer."
            )
    steps = plan.schedule.steps + _time_left(plan, samples, convergence, diagnosis) / plan.schedule.step
    if math.isnan(steps):
        return ""
    if steps > 100 * plan.schedule.steps and (late := late_links(plan)):
        return f"It gained next to nothing in its later half. {late}"
    if steps > (1e10 if plan.problem.rule else 1e12):
        return "It gained next to nothing in its later half, so a higher cap is unlikely to help."
    if plan.problem.rule and plan.problem.rule.model.rule.body.steps("clock"):
        return (
            f"At the rate seen, it needs {float(f'{steps:.2g}'):,.0f} steps in all, and far more if its steps diminish."
        )
    return f"At the rate seen, it needs about {float(f'{steps:.2g}'):,.0f} steps in all: raise the cap past that."
