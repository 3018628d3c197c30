"""A model whose variables are all one vector. A component of that vector is called a *column*.

The user's variables have some of the columns. The others are *helpers*, which stand for the values of atoms.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import NO_FLOATS, NO_INTS, Floats, Ints, add_by, owners, spans, starts

# This is the `origin` of a constraint whose dual nobody asks for.
NO_ORIGIN = -1


@dataclass(frozen=True)
class Affine:
    """Affine functions of the columns, called *rows*. Row k has `lengths[k]` entries, and the entries go by row."""

    lengths: Ints
    column: Ints
    value: Floats
    constant: Floats

    @classmethod
    def of_columns(cls, columns: Ints) -> Affine:
        """Return a row for each of these columns, which is that column itself."""
        count = len(columns)
        return cls(np.ones(count, np.int64), columns, np.ones(count), np.zeros(count))

    @classmethod
    def stacked(cls, parts: Sequence[Affine]) -> Affine:
        return cls(
            np.concatenate([NO_INTS, *(part.lengths for part in parts)]),
            np.concatenate([NO_INTS, *(part.column for part in parts)]),
            np.concatenate([NO_FLOATS, *(part.value for part in parts)]),
            np.concatenate([NO_FLOATS, *(part.constant for part in parts)]),
        )

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def row(self) -> Ints:
        """The row of each entry."""
        return owners(self.lengths)

    @cached_property
    def first_entry(self) -> Ints:
        return starts(self.lengths)

    def rows(self, which: Ints) -> Affine:
        entries = spans(self.first_entry[which], self.lengths[which])
        return Affine(self.lengths[which], self.column[entries], self.value[entries], self.constant[which])

    def scaled(self, factor: Floats | float) -> Affine:
        """Return the rows times one factor, or times a factor for each."""
        factors = np.broadcast_to(factor, len(self))
        return replace(self, value=self.value * factors[self.row], constant=self.constant * factors)

    def only_entries(self, kept: np.ndarray) -> Affine:
        lengths = np.bincount(self.row[kept], minlength=len(self))
        return Affine(lengths, self.column[kept], self.value[kept], self.constant)

    def minus_columns(self, columns: Ints) -> Affine:
        """Return each row less one column, which that row does not have yet."""
        ends = self.first_entry[1:]
        column = np.insert(self.column, ends, columns)
        return Affine(self.lengths + 1, column, np.insert(self.value, ends, -1.0), self.constant)

    def at(self, point: Floats) -> Floats:
        return add_by(self.row, self.value * point[self.column], len(self)) + self.constant


def interleaved(parts: Sequence[Affine]) -> Affine:
    """Return the first row of each part, then the second row of each, and so on."""
    order = np.arange(len(parts) * len(parts[0])).reshape(len(parts), -1).T.ravel()
    return Affine.stacked(parts).rows(order)


def grouped(keys: Ints) -> Iterator[Ints]:
    """Yield the places that have the same key, for each key in ascending order."""
    if len(keys):
        order = np.argsort(keys, kind="stable")
        yield from np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


class Function(NamedTuple):
    """A convex function of a few numbers, and how an expression writes it."""

    arity: int  # how many numbers it takes
    # In these texts, {0}, {1} and so on stand for the arguments, and {all} for all of them with commas between.
    elementwise: str = ""  # for many terms at once, where each argument is a vector; "" if there is no such way
    of_a_vector: str = ""  # for one term, whose numbers are the vector {0}; "" if there is no such way
    positive: tuple[int, ...] = ()  # the arguments that must be positive at the start


@dataclass(frozen=True)
class Terms:
    """Terms that all apply one function. The rows of `arguments` are those of the first term, then the second's."""

    function: Function
    arguments: Affine

    def __len__(self) -> int:
        return len(self.arguments) // self.function.arity

    def rows_of(self, which: Ints) -> Ints:
        """Return the rows of `arguments` that belong to these terms."""
        arity = self.function.arity
        return (arity * which[:, None] + np.arange(arity)).ravel()

    def only(self, which: Ints) -> Terms:
        return Terms(self.function, self.arguments.rows(self.rows_of(which)))

    def argument(self, place: int) -> Affine:
        """Return one argument of every term."""
        return self.arguments.rows(np.arange(place, len(self.arguments), self.function.arity))


class Cost(NamedTuple):
    """A weighted sum of terms, which is part of the objective."""

    terms: Terms
    weights: Floats


class Bounds(NamedTuple):
    """The constraints that each term is at most its row of `limit`."""

    terms: Terms
    limit: Affine
    origin: Ints  # as in `Linear`
    dual_factor: Floats  # the dual of the constraint that each stands for, as a multiple of its own multiplier

    def only(self, which: Ints) -> Bounds:
        return Bounds(self.terms.only(which), self.limit.rows(which), self.origin[which], self.dual_factor[which])

    @classmethod
    def without_origin(cls, terms: Terms, limit: Affine) -> Bounds:
        return cls(terms, limit, np.full(len(limit), NO_ORIGIN), np.ones(len(limit)))


class Linear(NamedTuple):
    """The constraints that each row is zero, or that each is at most zero."""

    rows: Affine
    origin: Ints  # the place of each row's dual in the vector of all the user's duals, or `NO_ORIGIN`

    def only(self, which: Ints) -> Linear:
        return Linear(self.rows.rows(which), self.origin[which])


@dataclass(frozen=True)
class FlatModel:
    """Minimise `objective` plus the `costs`, subject to the other fields."""

    width: int  # the number of columns
    objective: Affine  # a single row
    costs: list[Cost]
    equalities: Linear
    inequalities: Linear
    bounds: list[Bounds]
    # For each of the user's duals, the number of its constraint in `problem.constraints`.
    constraint_of_dual: Ints

    def all_rows(self) -> Iterator[tuple[Affine, int]]:
        """Yield the rows of the costs and the constraints, each with the number of them that make up one term."""
        for cost in self.costs:
            yield cost.terms.arguments, cost.terms.function.arity
        yield self.equalities.rows, 1
        yield self.inequalities.rows, 1
        for bounds in self.bounds:
            yield with_limits(bounds), bounds.terms.function.arity + 1


def with_limits(bounds: Bounds) -> Affine:
    """Return the rows of the first term's arguments and then its limit, then those of the second term, and so on."""
    terms = bounds.terms
    return interleaved([*map(terms.argument, range(terms.function.arity)), bounds.limit])
