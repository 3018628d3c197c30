"""Chooses the scales of the preset `auto`, under which no rate is much above 1, whatever the units of the data.

A *scale* is the unit in which a gain is given. `scenario/building/gains.py` multiplies the preset's numbers by the
scales to get the gains. `docs/how-it-works/gains.md` describes the method for users, with the same symbols.

A is the Jacobian of all the constraints at the start, with each entry replaced by its magnitude. It has a column i for
each component of θ, and a row j for each constraint. A row with only one entry is a *bound*, and a set of columns that
rows join is a *part*. The bounds are left out of the sums below.

1. Each column gets a typical *move* c_i, and each row a typical *price* r_j, such that every r_j A_ji c_i is near 1.
2. All the prices of a part are multiplied by one factor, the *primal weight*. It comes from the part's costs, and from
   how far its constraints are from holding.
3. A column's *weight* is the curvature of its cost plus its *inertia*, Σ_j A_ji r_j / c_i. The unit of its gain b is
   1 / weight.
4. Several rows may pull on one column, and together they must not make it move too fast. So row j is allotted the share
   σ_ji of column i, and the unit of the row's gains is the largest d_j that its shares allow:

       σ_ji = A_ji r_j / Σ_k A_ki r_k        1 / d_j = Σ_i A_ji² b_i / σ_ji

   A bound has σ_ji = 1, and takes nothing from the shares of the other rows.

For example, let two nodes with the cost 2θ² agree on θ, so that A = [1 1]. Step 1 leaves all moves and prices at 1.
Step 2 multiplies the price by 6, which is 1.5 times the curvature of 4. Each weight is then 4 + 6 = 10, so b = 1/10.
The one row has the whole of both columns, so 1/d = 1/10 + 1/10 and d = 5.

`equilibrate` takes these steps. The preset `adaptive` repeats steps 3 and 4 during the run (`analysis/revision.py`).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import Floats, Ints, Mask, add_by, components, largest_by
from ...numerics.elementary import arrays as elementary
from ..problem.cones import Cones
from ..problem.expansion import Entries, among, summed
from ..problem.model import Model
from ..problem.shapes import Shapes, gaps_at_the_start, jacobian_of

# The pole of the auxiliary state of a column whose cost is flat.
SLOWEST_POLE = 0.05
# The primal weight is the first factor times the ratio of slopes to gaps, plus the second times the mean curvature.
_OF_SLOPES = 0.5
_OF_CURVATURE = 1.5
# A column with a bound is expected to move by at least this share of the typical distance to a bound.
_OF_ROOM = 0.1
# Each method of balancing A takes at most so many rounds, and stops sooner once it is within this of its goal.
_GEOMETRIC_ROUNDS = 20
_RUIZ_ROUNDS = 10
_NEAR_ENOUGH = 0.01
# A cost may be flat in effect if its Newton step is this many times as long as θ, or as 1 if θ is smaller.
_FAR = 1e3
# The slope is then tried at the first share of that step. The cost still counts as curved if the slope has changed by
# less than the second share of itself.
_TRIED_SHARE = 1e-3
_MOST_CHANGE_OF_SLOPE = 1e-2
# When a column's move is worked out from its inertia, that is taken to be at least this share of its weight.
_LEAST_INERTIA = 0.01
# A *bank* is all the compensators of one kind. The bank "primal" is for θ, and these are for the multipliers of the
# edges' equalities, the edges' inequalities and the nodes' constraints. The rows of A are in this order.
_DUALS = ("equality", "coupling", "local")

# For each bank, this marks the compensators of the agents that are present.
Present = Mapping[str, Mask]
# The moves of the columns, and the prices of the rows.
Units = tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class Scales:
    """The units in which the gains are given, with the moves and the prices that they came from."""

    # The unit of b and d, for each compensator of these four banks.
    primal: Floats
    equality: Floats
    coupling: Floats
    local: Floats
    pole: Floats  # the unit of the poles, by column
    move: Floats  # by column
    price: Floats  # by row of A

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scales) and all(map(np.array_equal, vars(self).values(), vars(other).values()))

    @property
    def duals(self) -> Floats:
        """Return the units of all the multipliers' gains, by row of A."""
        return np.concatenate([getattr(self, bank) for bank in _DUALS])

    @staticmethod
    def _masks(present: Present) -> dict[str, Mask]:
        """Mark, in each field, the numbers of the agents that are present."""
        rows = np.concatenate([present[bank] for bank in _DUALS])
        return {**present, "pole": present["primal"], "move": present["primal"], "price": rows}

    def take(self, present: Present) -> Scales:
        """Return the scales of the agents that are present."""
        return Scales(**{name: getattr(self, name)[kept] for name, kept in self._masks(present).items()})

    def put(self, present: Present, own: Scales) -> Scales:
        """Return a copy in which the agents that are present have the scales `own`."""
        whole = {name: each.copy() for name, each in vars(self).items()}
        for name, kept in self._masks(present).items():
            whole[name][kept] = getattr(own, name)
        return Scales(**whole)


@dataclass(frozen=True)
class Leeway:
    """What the user's settings have fixed of each column's gains, and what they leave to the scales.

    A column's whole b is the sum of the b of all its states. A gain that the user gave does not follow the scales, so
    the whole b is `fixed` plus `share` times the column's unit. Neither of the two includes the `tempo`.
    """

    weight: Floats  # the weight that the user gave with the key `curvature`, or NaN
    fixed: Floats  # the part of the whole b that does not depend on the unit
    share: Floats  # the rest of the whole b, as a multiple of the unit
    tempo: float  # the factor by which all the gains have been slowed because of delay
    waves: Floats  # the weight that wave links put on the column, which no revision changes

    def take(self, kept: Mask) -> Leeway:
        """Return the leeway of the columns that `kept` marks."""
        return Leeway(self.weight[kept], self.fixed[kept], self.share[kept], self.tempo, self.waves[kept])

    def total_b(self, unit: Floats) -> Floats:
        """Return each column's whole b, if it has this unit."""
        return self.fixed + self.share * unit


def or_one(values: Floats) -> Floats:
    """Return the values with 1 in the place of each that is not positive, so that they can serve as divisors."""
    return np.where(values > 0, values, 1.0)


class Jacobian:
    """The magnitudes of the entries of A, with its bounds and its parts.

    `entries` has the row, the column and the magnitude of each entry. `bound` marks the rows that have only one.
    `column_part` and `row_part` give the number of each column's and each row's part.
    """

    def __init__(self, model: Model, shapes: Shapes) -> None:
        self.model = model
        self.columns = len(model.column_node)
        self.rows = len(model.target) + len(model.coupling_dim) + len(model.constraint_node)
        entries = jacobian_of(model, shapes)
        # A coupling that reads several rows of M may reach one column through more than one of them.
        may_repeat = len(model.row_coupling) > len(model.coupling_dim)
        self.entries = summed(entries, self.columns) if may_repeat else among(entries, entries[2] > 0)
        row, column, _ = self.entries
        self.bound = np.bincount(row, minlength=self.rows) == 1
        # Joining every column of a row to any one of them joins them all.
        some_column = np.zeros(self.rows, np.int64)
        some_column[row] = column
        self.column_part = components(column, some_column[row], self.columns)
        self.row_part = self.column_part[some_column]

    def join_cones(self, cones: Cones) -> None:
        """Count the rows of each second-order cone as one constraint, which is no bound and lies within one part."""
        row, column, _ = self.entries
        some_column = np.zeros(self.rows, np.int64)
        some_column[cones.axis[row]] = column
        self.bound = self.bound & ~cones.round
        self.column_part = components(column, some_column[cones.axis[row]], self.columns)
        self.row_part = self.column_part[some_column[cones.axis]]

    def entries_of(self, rows: Mask) -> Entries:
        """Return the entries in the rows that are marked."""
        return among(self.entries, rows[self.entries[0]])

    def by_part(self, values: Floats, of_rows: bool = False) -> Floats:
        """Return each part's total of the values, of which there is one for each column, or with `of_rows` each row.

        The result is as long as there are columns, and is zero beyond the last part.
        """
        return add_by(self.row_part if of_rows else self.column_part, values, self.columns)

    def forces(self, price: Floats) -> Floats:
        """Return Σ_j A_ji r_j for each column i, which is the force that its rows put on it at the prices r."""
        row, column, size = self.entries
        return add_by(column, size * price[row], self.columns)

    def pull(self, price: Floats, claim: Floats) -> Floats:
        """Return the force on each column when each row's price is multiplied by its `claim`, as defined in `scales`.

        A column on which that leaves no force, such as one with only bounds, gets the force of its rows' whole prices.
        """
        claimed = self.forces(price * claim)
        return np.where(claimed > 0, claimed, self.forces(price))

    def scales(
        self,
        weight: Floats,
        curvature: Floats,
        units: Units,
        claim: Floats,
        leeway: Leeway,
        pole: float,
    ) -> Scales:
        """Return the scales for columns of this `weight` and `curvature`, by step 4 at the top of this file.

        A row's `claim` is the share of its price that counts in Σ_k A_ki r_k when the shares of the *other* rows are
        worked out. It is 0 for a bound and usually 1 for any other row, but a revision lowers it for an inequality that
        has not been active. In the row's own share, its whole price counts. `pole` is the slowest pole that a column
        may get.
        """
        row, column, size = self.entries
        move, price = units
        b = leeway.total_b(1 / weight)
        # For each entry, this is the divisor of its share σ: the force that all the rows claim on its column, plus the
        # unclaimed rest of its own row's force.
        force = self.forces(price * claim)[column] + size * (price * (1 - claim))[row]
        # These are 1/d for a row that shares its columns' b with other rows, and for a bound, which takes all of it.
        if_shared = add_by(row, size * b[column] * (force / price[row]), self.rows)
        if_alone = add_by(row, size * b[column] * size, self.rows)
        duals = 1 / or_one(np.where(self.bound, if_alone, if_shared))
        equality, coupling, local = np.split(duals, np.cumsum([len(self.model.target), len(self.model.coupling_dim)]))
        # A flat cost damps nothing, and then a slow pole is what damps the network's slow swings.
        poles = np.clip((curvature / weight) ** 2, pole, 1.0)
        return Scales(1 / weight, equality, coupling, local, poles, move, price)


def _geometric_units(entries: Entries, rows: int, columns: int) -> Units:
    """Return moves and prices with which the geometric mean of r A c is about 1, in every row and every column.

    In logarithms, each round sets the mean of every row to zero, and then the mean of every column.
    """
    row, column, size = entries
    log_size = elementary.log(size)
    log_move = np.zeros(columns)
    log_price = np.zeros(rows)
    ones = np.ones(len(size))
    count_in_row = or_one(add_by(row, ones, rows))
    count_in_column = or_one(add_by(column, ones, columns))
    for _ in range(_GEOMETRIC_ROUNDS):
        earlier = log_move
        log_price = -add_by(row, log_size + log_move[column], rows) / count_in_row
        log_move = -add_by(column, log_size + log_price[row], columns) / count_in_column
        if np.abs(log_move - earlier).max() < _NEAR_ENOUGH:
            break
    return elementary.exp(log_move), elementary.exp(log_price)


def _balanced_units(entries: Entries, rows: int, columns: int) -> Units:
    """Return moves and prices that bring every r A c near 1.

    Geometric means come first, since they do not depend on the units of the data. Ruiz's method follows, which divides
    each row and each column by the square root of its largest entry.
    """
    row, column, size = entries
    move, price = _geometric_units(entries, rows, columns)
    for _ in range(_RUIZ_ROUNDS):
        scaled = size * price[row] * move[column]
        if np.abs(scaled - 1).max(initial=0.0) < _NEAR_ENOUGH:
            break
        price = price / np.sqrt(or_one(largest_by(row, scaled, rows)))
        move = move / np.sqrt(or_one(largest_by(column, scaled, columns)))
    return move, price


def _bends_all_the_way(model: Model, shapes: Shapes) -> Mask:
    """Mark the columns whose cost is curved, and keeps that curvature until its slope is zero.

    A quadratic does. A softplus far from the origin does not: its curvature is tiny but positive, so its Newton step is
    huge, and a small share of that step already changes the slope greatly. Such a cost is treated as flat.
    """
    cost = shapes.cost
    newton_step = -cost.slope / np.where(cost.stiffness > 0, cost.stiffness, np.inf)
    suspect = np.abs(newton_step) > _FAR * np.maximum(1.0, np.abs(model.start))
    if suspect.any():
        # If the curvature lasts, a small share of the step changes the slope by only that share.
        costs = model.probes()[0]
        _, slope_there = costs(model.start + _TRIED_SHARE * newton_step)
        as_expected = np.abs(slope_there - cost.slope) < _MOST_CHANGE_OF_SLOPE * np.abs(cost.slope)
        suspect &= ~as_expected
    return np.asarray((cost.stiffness > 0) & ~suspect)


def _lower_quartile(values: Floats, part: Ints, parts: int) -> Floats:
    """Return the lower quartile of each part's values, or zero for a part that has none."""
    by_part_and_size = values[np.lexsort((values, part))]
    count = np.bincount(part, minlength=parts)
    first = count.cumsum() - count
    quartile_at = np.where(count > 0, first + count // 4, -1)
    # A part without values has the place -1, which picks the zero that is appended here.
    return np.asarray(np.append(by_part_and_size, 0.0)[quartile_at])


def _squared_gaps(model: Model, shapes: Shapes, jacobian: Jacobian, inertia: Floats, reach: Floats) -> Floats:
    """Estimate for each part the square of how far its columns must move, in the balanced units.

    The estimate comes from the *gaps*, which are the values of the constraints at the start. `inertia` and `reach` are
    as in `_primal_weight`.
    """
    gap = gaps_at_the_start(model, shapes)
    part = jacobian.column_part
    # A bound has no reach, and so is left out here.
    squares = jacobian.by_part(gap**2 / np.where(reach > 0, reach, np.inf), of_rows=True)

    # A column must go all the way to a bound that it breaks, or that is an equality.
    row, column, size = jacobian.entries_of(jacobian.bound)
    distance = np.abs(gap[row]) / size * np.sqrt(inertia[column])
    must_be_reached = (gap[row] > 0) | (row < len(model.target))
    squares += add_by(part[column], distance**2 * must_be_reached, len(part))

    # The distances to all the bounds also set a least value. A very loose bound says nothing of how far a column will
    # move, so the lower quartile of the distances is taken as typical.
    apart = distance > 0
    part_of_bound = part[column[apart]]
    typical = _OF_ROOM * _lower_quartile(distance[apart], part_of_bound, len(part))
    squares = np.maximum(squares, np.bincount(part_of_bound, minlength=len(part)) * typical**2)

    # Without any gap, each column is expected to move by its own size, or by 1 if that is more.
    return np.where(squares > 0, squares, jacobian.by_part(inertia * np.maximum(1.0, model.start**2)))


def _primal_weight(model: Model, shapes: Shapes, jacobian: Jacobian, inertia: Floats, reach: Floats) -> Floats:
    """Return for each part the factor by which step 2 multiplies its prices.

    The factor has two terms. Flat costs contribute the size of their slopes, which the prices must balance, over the
    size of the gaps, which the moves must close. Curved costs contribute their mean curvature.

    `inertia` is Σ_j A_ji r_j / c_i for each column, and `reach` is Σ_i A_ji c_i / r_j for each row. Dividing by them
    puts squared slopes and curvatures, and squared gaps, into the balanced units of step 1.
    """
    squared_gaps = _squared_gaps(model, shapes, jacobian, inertia, reach)
    is_flat = ~_bends_all_the_way(model, shapes)
    squared_slopes = jacobian.by_part(shapes.cost.slope**2 / inertia * is_flat)
    columns_in_part = or_one(jacobian.by_part(np.ones(jacobian.columns)))
    mean_curvature = jacobian.by_part(shapes.cost.stiffness / inertia) / columns_in_part
    return or_one(_OF_SLOPES * np.sqrt(squared_slopes / or_one(squared_gaps)) + _OF_CURVATURE * mean_curvature)


def equilibrate(model: Model, shapes: Shapes, leeway: Leeway) -> Scales:
    """Return the scales of a problem, by the four steps at the top of this file.

    `shapes` has the values, slopes and curvatures of the problem's functions at the start. The curvature that is used
    is their `stiffness`, which allows for the entries of the Hessian off its diagonal.
    """
    jacobian = Jacobian(model, shapes)
    curvature = shapes.cost.stiffness

    # 1. Balance A without its bounds.
    without_bounds = jacobian.entries_of(~jacobian.bound)
    row, column, size = without_bounds
    move, price = _balanced_units(without_bounds, jacobian.rows, jacobian.columns)
    inertia = or_one(add_by(column, size * price[row], jacobian.columns) / move)
    reach = add_by(row, size * move[column], jacobian.rows) / price

    # 2. Scale the prices of each part, and with them the inertia.
    primal_weight = _primal_weight(model, shapes, jacobian, inertia, reach)
    price = price * primal_weight[jacobian.row_part]
    inertia = inertia * primal_weight[jacobian.column_part]

    # 3. Weigh the columns. A column that no row joins to another needs no more weight than its curvature, unless it
    # is flat. A weight that the user gave stands.
    is_joined = np.bincount(column, minlength=jacobian.columns) > 0
    weight = np.where(is_joined, curvature + inertia, np.maximum(curvature, inertia / _OF_CURVATURE))
    weight = np.where(np.isfinite(leeway.weight), leeway.weight, weight)

    # 4. Share out each column's b. Step 1 gave the bounds no price, so each gets the one at which its force is the
    # column's inertia times its move. A bound claims nothing, since at most one of a column's bounds is active.
    bound_row, bound_column, bound_size = jacobian.entries_of(jacobian.bound)
    price[bound_row] = (inertia * move)[bound_column] / bound_size
    claim = np.where(jacobian.bound, 0.0, 1.0)
    # A revision takes the weight to be curvature + pull / move. The moves are worked out again so that, as far as
    # possible, this also gives the weights that step 3 has treated specially. They do not affect the present gains.
    move = or_one(jacobian.pull(price, claim)) / np.maximum(weight - curvature, _LEAST_INERTIA * weight)
    return jacobian.scales(weight, curvature, (move, price), claim, leeway, SLOWEST_POLE)
