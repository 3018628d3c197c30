"""The ledger's running integrals.

Every integrand is bilinear in the unknown optimum, so an agent integrates moments about a recent state, with the
states' own Runge-Kutta weights. `ledger.py` moves them to the optimum afterwards.
"""

from __future__ import annotations

import numpy as np

from .jit import elementwise, kernel
from .structs import Heard, Moments
from .vectors import add_to, load, repeated, transposed


@kernel
def book(signal: Moments, lead: Moments, low: int, high: int, weight: float) -> None:
    for k in range(low, high):
        term = weight * (signal.value[k] - signal.centre[k])
        signal.first[k] += term
        signal.cross[k] += term * (lead.value[k] - lead.centre[k])


@kernel
def book_pair(signal: Moments, lead: Moments, low: int, high: int, weight: float) -> None:
    """Book a lead against itself and a signal against it, in one pass."""
    for k in range(low, high):
        away = lead.value[k] - lead.centre[k]
        own, term = weight * away, weight * (signal.value[k] - signal.centre[k])
        lead.first[k] += own
        lead.cross[k] += own * away
        signal.first[k] += term
        signal.cross[k] += term * away


@elementwise
def book_entry(heard: Heard, entry: int, weight: float, away: float) -> None:
    moments, price = heard.moments, heard.prices.source[heard.prices.index[entry]]
    moments[2 * entry], moments[2 * entry + 1] = (
        moments[2 * entry] + price * weight,
        moments[2 * entry + 1] + price * away,
    )


@elementwise
def book_band(heard: Heard, theta: Moments, low: int, high: int, weight: float) -> None:
    """Columns that each hear just after the one before: four columns and two entries of each at a time."""
    prices, moments, weights = heard.prices, heard.moments, repeated(weight)
    first, count = int(np.int64(prices.start[low])), int(np.int64(prices.start[low + 1] - prices.start[low]))
    whole = (high - low) // 4 * 4
    for entry in range(first, first + count - 1, 2):
        one, other = int(np.int64(prices.index[entry])), int(np.int64(prices.index[entry + 1]))
        for k in range(0, whole, 4):
            p, q = load(prices.source, one + k), load(prices.source, other + k)
            aways, at = weights * (load(theta.value, low + k) - load(theta.centre, low + k)), 2 * (entry + k * count)
            terms = transposed((p * weights, p * aways, q * weights, q * aways))
            add_to(moments, at, terms[0])
            add_to(moments, at + 2 * count, terms[1])
            add_to(moments, at + 4 * count, terms[2])
            add_to(moments, at + 6 * count, terms[3])
    for k in range(whole * (count % 2 == 0), high - low):
        away = weight * (theta.value[low + k] - theta.centre[low + k])
        for entry in range(count - 1 if k < whole else 0, count):
            book_entry(heard, first + k * count + entry, weight, away)


@kernel
def book_heard(heard: Heard, theta: Moments, tile: int, low: int, high: int, weight: float) -> None:
    if heard.prices.banded:
        while low < high:
            end = min(high, int(np.int64(heard.prices.band_end[low])))
            book_band(heard, theta, low, end, weight)
            low = end
        return
    for column in range(low, high):
        heard.away[column - low] = weight * (theta.value[column] - theta.centre[column])
    for entry in range(heard.tile[tile], heard.tile[tile + 1]):
        book_entry(heard, entry, weight, heard.away[int(heard.column[entry]) - low])


@kernel
def recentre_heard(heard: Heard, theta: Moments) -> None:
    for k in range(heard.size):
        shift = theta.value[heard.column[k]] - theta.centre[heard.column[k]]
        heard.moments[2 * k + 1] -= shift * heard.moments[2 * k]


@kernel
def recentre(signal: Moments, lead: Moments, elapsed: float) -> None:
    """Move the centre to the present value. A lead goes after the signals that it leads."""
    for k in range(signal.size):
        shift, lead_shift = signal.value[k] - signal.centre[k], lead.value[k] - lead.centre[k]
        signal.cross[k] += shift * (lead_shift * elapsed - lead.first[k]) - lead_shift * signal.first[k]
        signal.first[k] -= shift * elapsed
        signal.centre[k] = signal.value[k]
