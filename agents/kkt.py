"""How far a record is from optimal.

The residuals use Mθ and Mᵀp themselves, not what the agents last heard, so a stale or lost message cannot make a run
look converged. Each is taken component by component over max(1, the largest term in it), and the worst is reported.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import Floats, add_by, largest_by
from .model import Model
from .record import Record


class Units(NamedTuple):
    """What stands for the 1 in max(1, ...). A problem whose prices or amounts are tiny by nature lowers it."""

    price: float = 1.0
    amount: float = 1.0


class Residuals(NamedTuple):
    stationarity: Floats
    feasibility: Floats
    complementarity: Floats

    @property
    def worst(self) -> Floats:
        return np.maximum(np.maximum(self.stationarity, self.feasibility), self.complementarity)


def _worst(values: Floats) -> Floats:
    result: Floats = np.abs(values).max(axis=-1, initial=0.0)
    return result


def _inequalities(model: Model, record: Record, omega: Floats) -> list[tuple[Floats, Floats, Floats]]:
    """Value, multiplier and the size of the linear part, for the nodes' constraints and for the edges'."""
    result = []
    if len(model.constraint_node):
        terms = record["local_slope"] * record["theta"][..., model.slope_column]
        size = largest_by(model.slope_constraint, terms, len(model.constraint_node))
        result.append((record["local_value"], record["local_output"], size))
    if count := len(model.coupling_dim):
        omega, slope = omega[..., len(model.target) :], record["coupling_slope"]
        value = record["coupling_value"] + add_by(model.row_coupling, slope * (omega - record["omega"]), count)
        result.append((value, record["coupling_output"], largest_by(model.row_coupling, slope * omega, count)))
    return result


def violation(model: Model, record: Record) -> Floats:
    """The largest amount by which any constraint, consensus included, is broken."""
    omega = model.omega(record["theta"])
    result = _worst(omega[..., : len(model.target)] - model.target)
    for value, _, _ in _inequalities(model, record, omega):
        result = np.maximum(result, value.max(axis=-1))
    return result


def residuals(model: Model, record: Record, units: Units) -> Residuals:
    theta, equalities = record["theta"], len(model.target)
    columns, rows = len(model.column_node), len(model.row_edge)

    terms = model.entry_value * record.prices()[..., model.entry_row]
    force = record["gradient"] + add_by(model.entry_column, terms, columns)
    size = np.maximum(np.abs(record["gradient"]), largest_by(model.entry_column, terms, columns))
    if model.traits.constrained:
        force, size = force + record["eta"], np.maximum(size, np.abs(record["eta"]))
    stationarity = _worst(force / np.maximum(size, units.price))

    terms = model.entry_value * theta[..., model.entry_column]
    omega = add_by(model.entry_row, terms, rows)
    size = np.maximum(largest_by(model.entry_row, terms, rows)[..., :equalities], np.abs(model.target))
    feasibility = _worst((omega[..., :equalities] - model.target) / np.maximum(size, units.amount))

    complementarity = np.zeros_like(feasibility)
    for value, multiplier, size in _inequalities(model, record, omega):
        size = np.maximum(size, np.abs(value))
        feasibility = np.maximum(feasibility, _worst(np.maximum(value, 0.0) / np.maximum(size, units.amount)))
        slack = multiplier * value / np.maximum(multiplier * size, units.price * units.amount)
        complementarity = np.maximum(complementarity, _worst(slack))
    return Residuals(stationarity, feasibility, complementarity)
