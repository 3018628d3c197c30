"""The one building block.

    ds₁/dt = b₁ e     ds_k/dt = b_k e + u_k     u_k = -a_k s_k + v     output = Σ s_k + d e

A projected compensator keeps every state at or above zero and outputs Σ s_k + d max(0, e). Its rates are limited to
what would just empty the state within the step, so the ledger integrates the motion that really happens.
"""

from __future__ import annotations

from ..tables import Bank
from .jit import kernel
from .moments import book_pair, recentre


@kernel
def add_states(bank: Bank) -> None:
    if bank.adds:
        for k in range(bank.size):
            bank.summed[k] = bank.state[k]
        for k in range(bank.aux_size):
            bank.summed[bank.owner[k]] += bank.aux[k]


@kernel
def at_least(value: float, floor: float) -> float:
    """Unlike `max`, this lets a NaN through to be noticed."""
    return floor if value < floor else value


@kernel
def project_output(bank: Bank, first: int, last: int) -> None:
    for k in range(first, last):
        bank.output[k] = bank.summed[k] + bank.d[k] * at_least(bank.input[k], 0.0)


@kernel
def drive_auxiliary(bank: Bank, v: float, weight: float, length: float) -> None:
    for k in range(bank.aux_size):
        state, e = bank.aux[k], bank.input[bank.owner[k]]
        u = v - bank.aux_a[k] * state
        rate = bank.aux_b[k] * e + u
        bank.aux_rate[k] = at_least(rate, -bank.aux_base[k] / length) if bank.projected else rate
        bank.state_cost[k] += weight * state * state
        bank.effort[k] += weight * u * u
        bank.perturbation[k] += weight * v * v
        bank.aux_input[k] += weight * state * e


@kernel
def drive(bank: Bank, v: float, weight: float, length: float) -> None:
    """Set the rates from the input, and book this stage's share of the running cost. `length` is the step."""
    if bank.projected:
        for k in range(bank.size):
            bank.rate[k] = at_least(bank.b[k] * bank.input[k], -bank.base[k] / length)
        book_pair(bank.rate_moments, bank.state_moments, weight)
    else:
        for k in range(bank.size):
            bank.rate[k] = bank.b[k] * bank.input[k]
    if bank.aux_size:
        drive_auxiliary(bank, v, weight, length)


@kernel
def recentre_projected(bank: Bank, elapsed: float) -> None:
    # A rate is zero at the optimum, so that is where its centre stays.
    for k in range(bank.size):
        bank.rate[k] = 0.0
    recentre(bank.rate_moments, bank.state_moments, elapsed)
    recentre(bank.state_moments, bank.state_moments, elapsed)
