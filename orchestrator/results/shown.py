"""Reads a record as users see it: in the problem as they wrote it.

The problem that is solved gives each kink, such as that of abs(x), a variable of its own and constraints that bound
that variable (see `agents/problem/epigraphs.py`). Users are shown neither.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...agents.component import Output
from ...agents.problem.expansion import Expansion, Point
from ...agents.problem.model import Model
from ...agents.problem.varying import Clock
from ...agents.record import Record
from ...analysis import kkt
from ...numerics.arrays import Floats
from ..planning.plan import Plan


def _empty_output(holders: int) -> Output:
    """Return an output in which each of so many agents has no numbers."""
    return Output(np.zeros(holders, np.int64), lambda record: record["objective"][..., :0])


class Shown:
    """A reader of the records of one plan, which leaves out the variables and the constraints of the kinks."""

    def __init__(self, plan: Plan) -> None:
        model = plan.model
        epigraphs = plan.problem.epigraphs
        self._model = model
        self._epigraphs = epigraphs
        self._measures = plan.problem.measures
        self._columns = epigraphs.own_columns(model)
        # Results have the same datasets under every algorithm, so the outputs that an algorithm lacks are empty.
        empty = {"multipliers": _empty_output(model.nodes), "prices": _empty_output(len(model.edge_dim))}
        outputs = empty | plan.network.outputs(epigraphs)
        self.outputs = {name: outputs[name] for name in ("theta", "multipliers", "prices")}
        self.dim = epigraphs.own_dim  # how many of the user's own components each node has

    def theta(self, theta: Floats) -> Floats:
        """Return the user's own columns of an array whose last axis has all the columns of the problem."""
        return theta[..., self._columns]

    @cached_property
    def _clock(self) -> Clock[Model]:
        return Clock(self._model)

    @cached_property
    def _expansion(self) -> Expansion:
        return Expansion(self._clock.network)

    def _as_written(self, record: Record, times: Floats, measure: Callable[[Point, Floats], float]) -> Floats:
        """Return `measure(point, theta)` for each of a stack of records.

        `theta` is as the record has it. `point` has each kink's variable moved to the value of its kink, so that the
        functions there are as the user wrote them.
        """
        found = []
        for row, (time, theta) in enumerate(zip(times.tolist(), record["theta"], strict=True)):
            self._clock.set(time, Record(record.layout, record.values[row]) if self._measures else None)
            found.append(measure(self._epigraphs.tight(self._expansion, theta), theta))
        return np.array(found)

    def objective(self, record: Record, times: Floats) -> Floats:
        """Return the sum of the costs as the user wrote them, for each of a stack of records."""
        recorded: Floats = record["objective"].sum(axis=-1)
        if not self._epigraphs.present:
            return recorded
        costs = self._expansion.probes[0]

        # The recorded sum is corrected and not worked out afresh, since the model may have stand-ins for some costs.
        def correction(point: Point, theta: Floats) -> float:
            return float(point.objective - costs(theta)[0].sum())

        return recorded + self._as_written(record, times, correction)

    def violation(self, record: Record, times: Floats) -> Floats:
        """Return, for each of a stack of records, the most by which a constraint of the user's is broken.

        Consensus counts as a constraint.
        """
        if not self._epigraphs.present:
            return kkt.violation(self._model, record)
        expansion = self._expansion
        constraint_node = self._model.constraint_node
        at_a_kinked_node = np.isin(constraint_node, constraint_node[self._epigraphs.local >= 0])
        if len(self._epigraphs.stood_in_for):
            at_a_kinked_node &= ~self._epigraphs.stood_in_for[constraint_node]

        # The recorded values serve at the nodes without kinks, and at those whose constraints are private.
        recorded_excess = self._model.at_nodes.cones.excess(record["local_value"])
        worst_recorded = recorded_excess[..., ~at_a_kinked_node].max(axis=-1, initial=0.0)

        # The user's other constraints are evaluated again. An expansion has the edges' constraints before the nodes'.
        is_the_users = self._epigraphs.bounded(expansion) < 0
        evaluated = np.append(np.ones(expansion.first_local, bool), at_a_kinked_node) & is_the_users

        def worst_at(point: Point, _theta: Floats) -> float:
            return float(expansion.cones.excess(point.value)[evaluated].max(initial=0.0))

        return np.asarray(np.maximum(self._as_written(record, times, worst_at), worst_recorded))
