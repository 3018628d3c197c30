"""What the orchestrator knows of a private node, whose cost and constraints stay with the node's worker."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ...agents.problem.cones import AT_MOST, CONE_SIDE
from ...numerics.arrays import NO_FLOATS, NO_INTS, Floats, Ints, add_by, distinct, owners, spans, starts
from ..expressions import graph
from ..expressions.graph import elementwise
from ..expressions.lowering import Lowered, lower
from ..expressions.program import Block, Program, affine_function
from ..limits import MAX_PRIVATE


@dataclass(frozen=True)
class Outline:
    """All that a worker tells of a private node: its form, and rough sizes at its start.

    The node's *columns* are the components of θ, and then the variables of its kinks.
    """

    # These two have a number for each column.
    curvature: Floats  # of the cost
    slope: Floats  # of the cost, but only in columns where it has no curvature
    kinks: Floats  # where the variable of each kink starts
    # These four have a number for each constraint.
    kind: Ints  # see `agents/problem/cones.py`
    bounded: Ints  # the column of the kink that it bounds, or -1
    value: Floats
    length: Ints  # how many columns it reads
    # These two have a number for each column that each constraint reads.
    column: Ints
    steepness: Floats  # the constraint's slope along that column

    @classmethod
    def unknown(cls, dim: int) -> Outline:
        """Return the outline that serves until the node's worker has joined."""
        return cls(np.ones(dim), np.zeros(dim), NO_FLOATS, NO_INTS, NO_INTS, NO_FLOATS, NO_INTS, NO_INTS, NO_FLOATS)

    def as_lists(self) -> dict[str, list[Any]]:
        return {each.name: getattr(self, each.name).tolist() for each in fields(self)}

    @classmethod
    def from_lists(cls, lists: dict[str, list[Any]]) -> Outline:
        kinds = {each.name: np.int64 if each.type == "Ints" else np.float64 for each in fields(cls)}
        arrays: dict[str, Any] = {name: np.array(lists[name], kind) for name, kind in kinds.items()}
        return cls(**arrays)

    def is_sound(self, dim: int) -> bool:
        """Whether the arrays fit one another, and a node whose θ has so many components."""
        width = self.curvature.size
        by_constraint = (self.kind, self.bounded, self.value, self.length)
        return bool(
            all(getattr(self, each.name).ndim == 1 for each in fields(self))
            and width == len(self.slope) == dim + len(self.kinks) <= dim + MAX_PRIVATE
            and len(set(map(len, by_constraint))) == 1
            and (self.length > 0).all()
            and self.length.sum() == len(self.column) == len(self.steepness)
            and ((self.kind >= AT_MOST) & (self.kind <= CONE_SIDE)).all()
            and ((self.bounded >= -1) & (self.bounded < width)).all()
            and ((self.column >= 0) & (self.column < width)).all()
            and np.isfinite(np.concatenate([self.curvature, self.slope, self.kinks, self.value, self.steepness])).all()
        )

    def stand_in(self, start: Floats) -> tuple[Program, Lowered]:
        """Return affine constraints and a quadratic cost that have this outline where θ is at its `start`."""
        program = Program({}, "x", len(start), 1)
        program.width = len(self.curvature)
        program.kinds = self.kind.tolist()
        program.bounded = self.bounded.tolist()
        point = np.append(start, self.kinks)
        constant = self.value - add_by(owners(self.length), self.steepness * point[self.column], len(self.length))
        first_entry = starts(self.length)
        for length in distinct(self.length).tolist():
            places = np.flatnonzero(self.length == length)
            entries = spans(first_entry[places], self.length[places]).reshape(-1, length)
            functions = affine_function(self.steepness[entries], constant[places])
            program.blocks.append(Block(places, self.column[entries], functions))

        move = elementwise("sub", graph.variable(0, (program.width,)), point[None])
        mean_slope = elementwise("add", elementwise("mul", move, self.curvature[None] / 2), self.slope[None])
        return program, lower(graph.total(elementwise("mul", mean_slope, move)), 1, "")
