"""How `adaptive` revises its scales at the end of an epoch.

The gains come from a typical *move* for each column and a typical *price* for each constraint, which are together
called the *units* (see `agents/paper/equilibration.py`). A revision takes the units part of the way to the changes
that the epoch has shown. So what still moves gets more of the gain, and what has come to rest gives way.

1. All the prices of a connected *part* of the problem change together, toward equal shares of the storage for θ and
   for the multipliers.
2. Within a part, each unit changes by how its own change compares with the others'.
3. Each column's weight, which is 1/b, is worked out again from the new units and the curvature that the run has met.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..agents.paper.equilibration import SLOWEST_POLE, Jacobian, Leeway, Scales, Units, or_one
from ..agents.problem.cones import EQUAL, Cones
from ..agents.problem.model import Model, Motion
from ..agents.problem.shapes import Shape, Shapes
from ..agents.record import Record
from ..numerics.arrays import Floats, Ints, Mask, add_by, owners
from ..numerics.elementary import arrays as elementary
from ..numerics.functions.probe import Probe
from .distance import duals_in
from .kkt import lengths

# A unit is multiplied by this power of the ratio of its change to the others'. The ratio counts up to `_MOST_APART`.
_OWN_SHARE = 0.3
_MOST_APART = 33.0
# In one revision, all the prices of a part change together by at most this factor.
_MOST_CHANGE = 10.0
# In one revision, a weight falls by at most this factor.
_MOST_FALL = 30.0
# An epoch says something about the units only if it has lasted so many time constants.
_LEAST_TIME = 8.0
# The columns make room for this share of the price of an inequality that has not been active.
_IDLE_CLAIM = 0.02
# A pole damps the swings that are faster than itself, and those that are left grow slower as the run goes on. So the
# slowest pole is at most this number over the time since the last event.
_POLE_TIMES_AGE = 64.0
# Curvature is measured on the scale of a column's value, but of at least this share of the column's length.
_LEAST_SHARE_OF_LENGTH = 1e-3
# A column has moved in an epoch if its variance is above this share of its square.
_LEAST_VARIANCE = 1e-20


@dataclass(frozen=True)
class Revision:
    """What a revision of the gains hands on to the next epoch."""

    scales: Scales
    motion: Motion  # since the last event


def _shapes_at(model: Model, record: Record, time: float) -> Shapes:
    """Return the values, slopes and curvatures of the problem's functions at a record.

    The values and slopes are the workers' own, since some functions may be private.
    """
    theta = record["theta"]
    length = lengths(model, record, time)
    length = or_one(np.where(theta != 0, np.maximum(np.abs(theta), _LEAST_SHARE_OF_LENGTH * length), length))
    omega = model.omega(theta)[len(model.target) :]
    cost, local, coupling = model.probes()
    read = model.slope_column

    def shape(probe: Probe, point: Floats, scale: Floats, values: Floats, slopes: Floats) -> Shape:
        return Shape.of(owners(probe.dims), values, slopes, probe.hessian(point, scale))

    return Shapes(
        shape(cost, theta, length, record["objective"], record["gradient"]),
        shape(local, theta[read], length[read], record["local_value"], record["local_slope"]),
        shape(coupling, omega, or_one(np.abs(omega)), record["coupling_value"], record["coupling_slope"]),
    )


def _relative_factors(change: Floats, unit: Floats, gain: Floats, part: Ints, counted: Mask) -> Floats:
    """Return a factor for each unit, from how its `change` in the epoch compares with the others' in its `part`.

    The product of the factors in a part is 1. A unit that is not `counted` gets the factor 1.
    """
    parts = int(part.max(initial=0)) + 1
    weight = counted / gain
    # This is the root mean square of a part's changes over that of its units, both in the metric of the storage.
    usual_ratio = np.sqrt(add_by(part, weight * change**2, parts) / or_one(add_by(part, weight * unit**2, parts)))
    ratio = np.clip(change / unit / or_one(usual_ratio)[part], 1 / _MOST_APART, _MOST_APART)
    logarithm = counted * _OWN_SHARE * elementary.log(ratio)
    mean = add_by(part, logarithm, parts) / or_one(add_by(part, counted.astype(np.float64), parts))
    return elementary.exp(logarithm - counted * mean[part])


def _revised_units(
    jacobian: Jacobian, theta_change: Floats, dual_change: Floats, active: Mask, scales: Scales
) -> Units:
    """Return the new typical moves and prices, given how far θ and the duals have moved in the epoch."""
    # The storage is least where the nodes and the prices have equal shares of it.
    primal_storage = jacobian.by_part(theta_change**2 / scales.primal)
    dual_storage = jacobian.by_part(dual_change**2 / scales.duals, of_rows=True)
    if_theta_rests = np.where(dual_storage > 0, np.inf, 1.0)
    balance = np.where(primal_storage > 0, np.sqrt(np.sqrt(dual_storage / or_one(primal_storage))), if_theta_rests)
    price = scales.price * np.clip(balance, 1 / _MOST_CHANGE, _MOST_CHANGE)[jacobian.row_part]

    price *= _relative_factors(dual_change, scales.price, scales.duals, jacobian.row_part, active & ~jacobian.bound)
    every_column = theta_change >= 0
    move = scales.move * _relative_factors(theta_change, scales.move, scales.primal, jacobian.column_part, every_column)
    return move, price


def _curvature_met(model: Model, record: Record, time: float, scales: Scales) -> Floats:
    """Estimate the curvature of each column's cost along the epoch's path, which may have crossed a bend on its way.

    The estimate is the covariance of the gradient with θ over the variance of θ, from the ledger's moments.
    """
    mean_offset = record["theta.first"] / time
    # Both of these are integrals over the epoch, and so have a factor of its `time`.
    covariance = np.maximum(record["gradient.cross"] - record["gradient.first"] * mean_offset, 0.0)
    variance = np.maximum(record["theta.cross"] - record["theta.first"] * mean_offset, 0.0)
    # One component's gradient also moves with the other components, so the rate of the whole node bounds the estimate.
    node_variance = add_by(model.column_node, variance / scales.primal, model.nodes)
    node_rate = add_by(model.column_node, covariance, model.nodes) / or_one(node_variance)
    estimate = np.minimum(covariance / or_one(variance), node_rate[model.column_node] / scales.primal)
    has_moved = variance > _LEAST_VARIANCE * time * record["theta"] ** 2
    return np.where(has_moved, estimate, 0.0)


def _curvature(model: Model, record: Record, time: float, scales: Scales, shapes: Shapes) -> Floats:
    """Return the curvature that each column's gain must allow for: that of its cost, and of its node's constraints."""
    of_costs = np.maximum(shapes.cost.stiffness, _curvature_met(model, record, time, scales))
    of_constraints = record["local_output"][model.slope_constraint] * shapes.local.stiffness
    return np.asarray(of_costs + add_by(model.slope_column, np.abs(of_constraints), len(of_costs)))


def revised(model: Model, opening: Record, record: Record, time: float, scales: Scales, leeway: Leeway) -> Scales:
    """Return the scales for the next epoch. The last went from the record `opening` to `record`, in this `time`."""
    shapes = _shapes_at(model, record, time)
    jacobian = Jacobian(model, shapes)
    duals = duals_in(model, record)
    theta_change = np.abs(record["theta"] - opening["theta"])
    dual_change = np.abs(duals - duals_in(model, opening))
    is_equality = np.arange(len(duals)) < len(model.target)
    active = (duals != 0) | (dual_change > 0) | is_equality
    # All the rows of a cone get the least of their gains. If each had a unit of its own, a row whose multiplier had
    # come to rest would bring the others to a halt.
    cones = Cones(
        np.concatenate([np.full(len(model.target), EQUAL), *(model.cones(bank).kind for bank in ("coupling", "local"))])
    )
    if cones.round.any():
        jacobian.join_cones(cones)
        dual_change = cones.largest(dual_change)
        active = cones.largest(1.0 * active) > 0
        scales = replace(scales, price=cones.largest(scales.price))

    old_weight = 1 / scales.primal
    if time * leeway.tempo >= _LEAST_TIME:
        move, price = _revised_units(jacobian, theta_change, dual_change, active, scales)
        least_weight = old_weight / _MOST_FALL
    else:
        # A bend has kept the step so short that little has happened. All that is known is that some gain is too high.
        move = scales.move
        price = scales.price
        least_weight = old_weight
    least_weight = np.maximum(least_weight, np.minimum(leeway.waves, old_weight))

    claim = np.where(active, 1.0, _IDLE_CLAIM)
    claim[jacobian.bound] = 0.0
    curvature = _curvature(model, record, time, scales, shapes)
    # A weight that is infinite becomes NaN here, which `fmax` passes over.
    weight = np.nan_to_num(curvature + jacobian.pull(price, claim) / move, posinf=np.nan)
    weight = np.fmax(weight, least_weight)

    time_since_the_event = time + (model.earlier.time if model.earlier else 0.0)
    slowest_pole = min(SLOWEST_POLE, _POLE_TIMES_AGE / (leeway.tempo * time_since_the_event))
    return jacobian.scales(weight, curvature, (move, price), claim, leeway, slowest_pole)
