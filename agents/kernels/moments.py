"""The ledger's running integrals.

Every integrand is bilinear in the unknown optimum, so an agent integrates moments about a recent state, with the
states' own Runge-Kutta weights. `ledger.py` moves them to the optimum afterwards.
"""

from __future__ import annotations

from ..arrays import Indices
from ..tables import Moments
from .jit import kernel


@kernel
def book(signal: Moments, lead: Moments, weight: float) -> None:
    for k in range(signal.size):
        term = weight * (signal.value[k] - signal.centre[k])
        signal.first[k] += term
        signal.cross[k] += term * (lead.value[k] - lead.centre[k])


@kernel
def book_pair(signal: Moments, lead: Moments, weight: float) -> None:
    """Book a lead against itself and a signal against it, in one pass."""
    for k in range(signal.size):
        away = lead.value[k] - lead.centre[k]
        own, term = weight * away, weight * (signal.value[k] - signal.centre[k])
        lead.first[k] += own
        lead.cross[k] += own * away
        signal.first[k] += term
        signal.cross[k] += term * away


@kernel
def book_indexed(signal: Moments, lead: Moments, index: Indices, weight: float) -> None:
    for k in range(signal.size):
        term = weight * (signal.value[k] - signal.centre[k])
        signal.first[k] += term
        signal.cross[k] += term * (lead.value[index[k]] - lead.centre[index[k]])


@kernel
def recentre_one(signal: Moments, k: int, lead: Moments, j: int, elapsed: float) -> None:
    shift, lead_shift = signal.value[k] - signal.centre[k], lead.value[j] - lead.centre[j]
    signal.cross[k] += shift * (lead_shift * elapsed - lead.first[j]) - lead_shift * signal.first[k]
    signal.first[k] -= shift * elapsed
    signal.centre[k] = signal.value[k]


@kernel
def recentre(signal: Moments, lead: Moments, elapsed: float) -> None:
    """Move the centre to the present value. A lead goes after the signals that it leads."""
    for k in range(signal.size):
        recentre_one(signal, k, lead, k, elapsed)
