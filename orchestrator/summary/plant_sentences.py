"""The sentences for a run whose plant has blown up, or has not come to rest."""

from __future__ import annotations

from ...agents.plant.model import COST
from ...agents.record import plant_section
from ..engine.faults import Fault
from ..planning.plan import Plan
from ..results.datasets import Datasets
from ..results.samples import Samples
from ..verdict.blow_up import advice_on_the_step, grown_state_of_the_plant, step_is_too_long
from ..verdict.plant_rest import Unrest
from .link_blame import blame_on_links

# A cost is still adding up if its last rate, kept up over the whole run, would give more than this share of its total.
_NOTICEABLE = 0.02
GROWING_COST = (
    "the plant's cost is not zero at rest, so its total depends on when the run stopped. "
    "To compare runs by it, give them all one `horizon`"
)
_UNDEFINED = "Look for a division by zero, a singular matrix in solve, or the log or the root of a negative number."


def _remedy_for_growth(plan: Plan, fault: Fault, samples: Samples) -> str:
    """Return the likeliest cause and cure of a state that has grown without end."""
    if plan.problem.in_rounds:
        step = plan.schedule.step / plan.plant_steps
        return f"The plant, or the loop through it, is unstable; or else its `step` of {step:.3g} is too long."
    if step_is_too_long(plan):
        return advice_on_the_step(plan, plan.schedule.step)
    if links := blame_on_links(plan, samples, fault.tick // plan.stages):
        return links
    return "The plant, or the loop through it, is unstable: check its signs, or try lower gains."


def explain_with_a_plant(plan: Plan, fault: Fault, when: str, samples: Samples) -> str:
    """Return the reason for a fault of the plant, or of the loop through the plant. Return "" for any other fault."""
    if fault.agent < 0 or not (fault.in_plant or (fault.kind == "wild" and plan.plant and plan.plant.measured)):
        return ""
    who = plan.problem.describe(fault.agent)
    if not fault.in_plant:
        reason = f"{who[:1].upper()}{who[1:]} blew up {when}"
        if grown := grown_state_of_the_plant(plan, samples):
            node, state = grown
            reason += f", as the plant's state {state} did at {plan.problem.describe(node)}"
        return f"{reason}. {_remedy_for_growth(plan, fault, samples)}"
    what = "`cost`" if not fault.detail.isidentifier() else fault.detail
    # Nothing has had time to grow in the very first stage.
    if fault.kind == "wild" and fault.tick > 0:
        return f"The plant of {who} blew up {when}, in its state {what}. {_remedy_for_growth(plan, fault, samples)}"
    return f"The plant of {who} got a value of {what} that is not finite {when}. {_UNDEFINED}"


def still_moving(plan: Plan, unrest: Unrest) -> str:
    """Return a clause that says what has not come to rest."""
    return f"{unrest.what} is still moving at {plan.problem.describe(unrest.node)}"


def cost_still_grows(datasets: Datasets, total: float | None) -> bool:
    """Whether a run without a horizon ended while the plant's cost was still adding to its `total`."""
    last = datasets.last
    plant = last.plan.plant
    output = plant.output(COST) if plant else None
    if output is None or not total or last.plan.run.horizon is not None:
        return False
    rate = last.final[f"{plant_section(output)}.next"].sum()
    return bool(abs(rate) * last.end > _NOTICEABLE * abs(total))
