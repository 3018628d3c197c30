"""Private nodes: a worker reads their costs and constraints from its own file, and those never leave it.

The orchestrator plans with stand-ins, which it makes from the nodes' outlines (`scenario/building/outline.py`). Every
size in an outline is rounded up to a power of two.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ...agents.component import Component
from ...agents.problem.varying import varies
from ...numerics.arrays import Floats, starts
from ...scenario.building.conventions import Conventions
from ...scenario.building.outline import Outline
from ...scenario.building.problem import Problem, build
from ...scenario.combinations import Feature, refusal
from ...scenario.document.scenario import Scenario
from ...scenario.document.schema import dotted
from ...scenario.errors import ScenarioError

_PRIVATE_KEYS = {"cost", "constraints", "params"}
# A size up to this counts as zero.
_NEGLIGIBLE = 1e-300
# A size that is no more than this share above a power of two is not rounded up to the next.
_ROUNDING_SLACK = 1e-6 * math.log(2)


def _rough(values: Floats) -> Floats:
    """Return each value with its size rounded up to a power of two. A negligible value becomes zero."""
    _, exponent = np.frexp(np.abs(values) * (1 - _ROUNDING_SLACK))
    return np.where(np.abs(values) > _NEGLIGIBLE, np.copysign(np.ldexp(1.0, exponent), values), 0.0)


def _outlines_of(problem: Problem) -> list[Outline]:
    """Return the outline of each node of a problem."""
    model = problem.model
    cost = problem.shapes.cost
    local = problem.shapes.local
    # The slope of a flat cost is a price, which an owner least wants to tell. The gains need only the typical one, so
    # all the worker's flat costs are given one slope.
    is_sloping = (cost.curvature == 0) & (cost.slope != 0)
    typical_slope = math.sqrt(math.fsum(cost.slope[is_sloping] ** 2) / max(is_sloping.sum(), 1))
    slope = _rough(typical_slope * is_sloping)
    curvature = _rough(cost.curvature)
    value = _rough(local.value)
    steepness = _rough(np.copysign(local.steepness, local.slope))
    bounded = problem.epigraphs.local
    first_constraint = starts(np.bincount(model.constraint_node, minlength=model.nodes))
    first_entry = starts(model.constraint_dim)
    outlines = []
    for node, first_column in enumerate(model.node_start[:-1].tolist()):
        columns = slice(first_column, model.node_start[node + 1])
        constraints = slice(first_constraint[node], first_constraint[node + 1])
        entries = slice(first_entry[constraints.start], first_entry[constraints.stop])
        outline = Outline(
            curvature=curvature[columns],
            slope=slope[columns],
            kinks=_rough(model.start[columns][problem.epigraphs.own_dim[node] :]),
            kind=model.at_nodes.cones.kind[constraints],
            bounded=np.where(bounded[constraints] < 0, -1, bounded[constraints] - first_column),
            value=value[constraints],
            length=model.constraint_dim[constraints],
            column=model.slope_column[entries] - first_column,
            steepness=steepness[entries],
        )
        outlines.append(outline)
    return outlines


class PrivateNodes:
    """The nodes of a worker's own file. Each has a [node.NAME] table with `cost`, `constraints` and `params`."""

    def __init__(self, scenario: Scenario) -> None:
        """`scenario` is the private file. Raise if it holds anything but such tables."""
        self._scenario = scenario
        self.names = list(scenario.tables.node)
        self.error: ScenarioError | None = None  # why `outline` has failed, if it has
        with scenario.blamed():
            if foreign := scenario.document.keys() - {"node", "version"}:
                raise ScenarioError("A private file holds only [node.NAME] tables. Remove this.", key=min(foreign))
            if not self.names:
                raise ScenarioError("There are no nodes here. Add a [node.NAME] table with a `cost`.")
            for name, table in scenario.tables.node.items():
                if foreign := table.given().keys() - _PRIVATE_KEYS:
                    raise ScenarioError(
                        "This is not private. Move it to the shared scenario.", key=dotted("node", name, min(foreign))
                    )

    def _build(self, points: Mapping[str, Floats], dense: bool) -> Problem:
        """Build a problem of the private nodes alone, each starting at its point. Raise if they cannot be private."""
        document = self._scenario.document
        tables = {
            name: document["node"][name] | {"dim": len(points[name]), "start": points[name]} for name in self.names
        }
        scenario = self._scenario.set({"network.nodes": self.names, "node": tables, "run.horizon": 1.0})
        problem = build(scenario, conventions=Conventions(dense_constraints=dense))
        if varies(problem.model):
            raise refusal(Feature.PRIVATE, Feature.VARIES)
        return problem

    def outline(self, points: Mapping[str, Floats], dense: bool = False) -> dict[str, Outline]:
        """Return the outline of each private node, given the θ at which each starts.

        With `dense`, every constraint reads the whole of θ. If the private file is at fault, return no outlines and
        keep the reason in `error`.
        """
        try:
            problem = self._build(points, dense)
        except ScenarioError as error:
            self.error = error  # The message quotes the private text, so it is not sent to the orchestrator.
            return {}
        self._model = problem.model
        return dict(zip(self.names, _outlines_of(problem), strict=True))

    def put_in(self, agents: Component, places: Mapping[str, int]) -> Component:
        """Return the agents with the real functions of these nodes in the place of their stand-ins.

        `places` gives the number of each private node that is present. `outline` must have been called first.
        """
        present = np.array([name in places for name in self.names])
        nodes = np.array([places[name] for name in self.names if name in places], np.int64)
        return agents.with_functions_of(self._model.only(present), nodes)
