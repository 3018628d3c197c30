"""One stage of an explicit Runge-Kutta method in which each stage builds on the one before."""

from __future__ import annotations

from ..tables import States
from .compensator import at_least
from .jit import kernel

# A state that decays below this becomes zero, since subnormal numbers are many times slower.
NEGLIGIBLE = 1e-140


@kernel
def advance_states(states: States, first: bool, last: bool, weight: float, ahead: float, limit: float) -> int:
    """Move on to the next stage, or finish the step. Gives the number of states past `limit` or not a number."""
    now, base, rate, increment = states.now, states.base, states.rate, states.increment
    wild = 0
    if last:
        for k in range(states.size):
            value = base[k] + (weight * rate[k] if first else increment[k] + weight * rate[k])
            now[k] = base[k] = 0.0 if abs(value) < NEGLIGIBLE else value
            wild += not abs(value) <= limit
    else:
        for k in range(states.size):
            increment[k] = weight * rate[k] if first else increment[k] + weight * rate[k]
            now[k] = value = base[k] + ahead * rate[k]
            wild += not abs(value) <= limit
    # The rates keep these at or above zero, up to rounding.
    for k in range(states.projected_from, states.size):
        now[k], base[k] = at_least(now[k], 0.0), at_least(base[k], 0.0)
    return wild
