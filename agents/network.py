"""The agents of a network, and the lanes between them.

Agents are numbered nodes first, then edges. A *link* joins one node to one edge agent. A *lane* is the share of a link
that carries one number in each direction.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..numerics.arrays import NO_FLOATS, Floats, Ints, Mask, owners, starts
from ..numerics.functions.batches import Batch

# The functions of a network, as sets by name.
FunctionSets = dict[str, tuple[Batch, ...]]

# A time within this share of a jump in a series is taken to be the time of that jump.
ROUNDING_OF_A_JUMP = 1e-13


@dataclass(frozen=True)
class Series:
    """The time series of a scenario. Each is piecewise linear, and constant beyond its ends.

    They lie end to end in `times` and `values`, and `start` says where each begins. Two points at one time make a
    jump, and the series has the later value at that time.
    """

    start: Ints = field(default_factory=lambda: np.zeros(1, np.int64))
    times: Floats = field(default_factory=lambda: NO_FLOATS)
    values: Floats = field(default_factory=lambda: NO_FLOATS)

    def move(self, points: Ints, times: Floats, values: Floats) -> None:
        """Give some points new times and values, in place. A simulator that has these series sees that at once."""
        self.times[points] = times
        self.values[points] = values

    def signals(self, time: float) -> Floats:
        """Return the time, followed by the value of each series then. The engine works out the same bits."""
        first = self.start[:-1]
        last = self.start[1:] - 1
        # Bisect all the series at once, for the two points of each between which the time lies.
        reached = time + ROUNDING_OF_A_JUMP * abs(time)
        before = first - 1
        after = last + 1
        while (is_open := after - before > 1).any():
            middle = (before + after) // 2
            is_passed = self.times[middle] <= reached
            before = np.where(is_open & is_passed, middle, before)
            after = np.where(is_open & ~is_passed, middle, after)
        before = np.maximum(before, first)
        after = np.minimum(after, last)
        # Beyond the ends of a series both are the same point, and an infinite span then keeps the value constant.
        span = np.where(before < after, self.times[after] - self.times[before], np.inf)
        share = np.minimum(np.maximum((time - self.times[before]) / span, 0.0), 1.0)
        return np.append(time, self.values[before] + (self.values[after] - self.values[before]) * share)


class ModelledLanes(NamedTuple):
    """The lanes whose links are not ideal. They add sections to the record."""

    lanes: Ints
    waves: Ints  # the lanes that carry wave variables
    trigger_holders: Ints  # the agent that receives each triggered channel


@dataclass(frozen=True)
class Network(ABC):
    """A whole network, or the part of it that one worker hosts."""

    node_dim: Ints  # how many components each node's θ has
    edge_dim: Ints  # how many components each edge's ω has
    costs: tuple[Batch, ...]  # a function for each node
    series: Series

    @property
    def nodes(self) -> int:
        return len(self.node_dim)

    @property
    def agents(self) -> int:
        return len(self.node_dim) + len(self.edge_dim)

    @cached_property
    def node_start(self) -> Ints:
        """Return the first column of each node, followed by the number of columns.

        The components of all the nodes' θ lie end to end, and are called *columns*.
        """
        return starts(self.node_dim)

    @cached_property
    def column_node(self) -> Ints:
        """Return the node that each column belongs to."""
        return owners(self.node_dim)

    @property
    @abstractmethod
    def constraint_node(self) -> Ints:
        """Return the node of each function in the set "constraints"."""

    @property
    @abstractmethod
    def calls_python(self) -> bool:
        """Whether any cost or constraint is a Python function."""

    @abstractmethod
    def function_sets(self) -> FunctionSets:
        """Return all the functions that may vary in time. The set "targets" gives the right-hand sides that do."""

    @abstractmethod
    def with_function_sets(self, sets: FunctionSets) -> Self:
        """Return the network with other functions in the place of those that `function_sets` gives."""

    @property
    @abstractmethod
    def lane_ends(self) -> tuple[Ints, Ints]:
        """Return the node and the edge of each lane, with -1 for an agent that is hosted elsewhere."""

    @abstractmethod
    def restrict(self, hosted: Mask) -> Self:
        """Return the part that has the hosted agents, only their own functions, and every lane that touches them."""

    @abstractmethod
    def only(self, present: Mask) -> Self:
        """Return the network that the agents which are present make by themselves."""

    def lanes_within(self, present: Mask) -> Mask:
        """Mark the lanes that have both their ends present."""
        node, edge = self.lane_ends
        return present[node] & present[self.nodes + edge]

    def lanes_of(self, hosted: Mask) -> Mask:
        """Mark the lanes that have at least one end hosted."""
        node, edge = self.lane_ends
        return hosted[node] | hosted[self.nodes + edge]
