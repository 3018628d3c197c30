"""Writes a flat model as the tables of a scenario.

A constraint whose columns are all at one node is that node's own. The others become couplings, with one for each set of
agents that one of the user's constraints joins. A coupling is named after that constraint, as in `constraint2`.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...numerics.arrays import Floats, Ints, scrambled
from .flat import NO_ORIGIN, Affine, Bounds, Cost, FlatModel, Linear, Terms, grouped, with_limits
from .owners import Nodes
from .texts import Texts, is_elementwise

# In a node's constraint on a vector, each element works out the whole term unless it reads only single components.
# Past this many elements that is slow, so the constraint becomes a coupling, whose matrix does the mixing.
_MOST_MIXED_ELEMENTS = 32
# The name of a coupling that holds none of the user's constraints, but ties a helper or a copy to the variables.
_NAME_OF_A_TIE = "tie"


class Multipliers(NamedTuple):
    """Some multipliers of one agent that stand for duals of the user's."""

    agent: str
    first: int  # the place of the first of them among the agent's multipliers
    origin: Ints
    factor: Floats | float


@dataclass
class _Node:
    texts: Texts
    cost: list[str] = field(default_factory=list)
    constraints: list[str] = field(default_factory=list)
    multipliers: int = 0


class Writer:
    """The scenario of one model, whose costs must each read one node.

    Attributes:
        at_nodes: Where the user's duals are among the nodes' multipliers.
        at_edges: Where they are among the edges' prices.
    """

    def __init__(self, model: FlatModel, nodes: Nodes) -> None:
        self._model = model
        self._nodes = nodes
        self._tables = [_Node(Texts("x", dim)) for dim in nodes.dims]
        self._couplings: dict[str, dict[str, Any]] = {}
        self._taken_names = set(nodes.names)
        self._couplings_named = Counter[str]()
        self.at_nodes: list[Multipliers] = []
        self.at_edges: list[Multipliers] = []
        for cost in model.costs:
            self._add_cost(cost)
        self._add_objective()
        self._add_linear(model.equalities, "==")
        self._add_linear(model.inequalities, "<=")
        for bounds in model.bounds:
            self._add_bounds(bounds)

    def document(self) -> dict[str, Any]:
        nodes = self._nodes
        used = np.flatnonzero(nodes.node >= 0)
        tables = {}
        for places in grouped(nodes.node[used]):
            columns = used[places]
            node = int(nodes.node[columns[0]])
            written = self._tables[node]
            table = {"dim": len(columns), "cost": " + ".join(written.cost).replace("+ -", "- ") or "0"}
            table |= {"constraints": written.constraints or None, "params": written.texts.params or None}
            if nodes.start[columns].any():
                table["start"] = nodes.start[columns[nodes.component[columns].argsort()]]
            tables[nodes.names[node]] = table
        return {
            "network": {"nodes": list(tables)},
            "node": tables,
            "coupling": self._couplings or None,
            "algorithm": {"preset": "adaptive"},
        }

    def _local(self, rows: Affine) -> Affine:
        """Return rows that read one node with that node's components in the place of their columns."""
        return replace(rows, column=self._nodes.component[rows.column])

    # The costs.

    def _add_cost(self, cost: Cost) -> None:
        host, _ = self._nodes.of_groups(cost.terms.arguments, cost.terms.function.arity)
        for places in grouped(host):
            table = self._tables[host[places[0]]]
            terms = cost.terms.only(places)
            texts = table.texts.of_terms(replace(terms, arguments=self._local(terms.arguments)))
            weights = cost.weights[places]
            if is_elementwise(terms):
                parts = [f"sum({table.texts.numbers('c', weights)}*{texts[0]})"]
            else:
                parts = [f"{weight!r}*{text}" for weight, text in zip(weights.tolist(), texts, strict=True)]
            table.cost += [part.replace("sum(1*", "sum(").removeprefix("1.0*") for part in parts]

    def _add_objective(self) -> None:
        """Add each node's share of the linear part of the objective. The first node also gets the constant."""
        objective = self._model.objective
        node = self._nodes.node[objective.column]
        for entries in grouped(node):
            table = self._tables[node[entries[0]]]
            share = Affine(np.array([len(entries)]), objective.column[entries], objective.value[entries], np.zeros(1))
            table.cost.append(table.texts.linear(self._local(share)))
        if objective.constant[0]:
            self._tables[0].cost.append(repr(objective.constant.item()))

    # The constraints.

    def _constrain_node(self, node: int, text: str, origin: Ints, factor: Floats | float = 1.0) -> None:
        table = self._tables[node]
        table.constraints.append(text)
        self.at_nodes.append(Multipliers(self._nodes.names[node], table.multipliers, origin, factor))
        table.multipliers += len(origin)

    def _constraint_of(self, origin: Ints) -> Ints:
        """Return the number of the user's constraint that each origin belongs to, or `NO_ORIGIN`."""
        return np.append(self._model.constraint_of_dual, NO_ORIGIN)[origin]

    def _couplings_of(self, rows: Affine, size: int, origin: Ints) -> Ints:
        """Take the rows in groups of this size. Return a key for each, which groups share if they share a coupling."""
        agent = np.array(self._nodes.agent)[self._nodes.node[rows.column]]
        width = len(self._nodes.agent)
        group, agent = np.divmod(np.unique(rows.row // size * width + agent), width)
        # A set of agents is told by the sum of their hashes. If two sets had the same sum, they would only share an
        # edge.
        fingerprint = np.zeros(len(origin), np.uint64)
        np.add.at(fingerprint, group, scrambled(agent.astype(np.uint64) + np.uint64(1)))
        pairs = np.column_stack([self._constraint_of(origin), fingerprint.astype(np.int64)])
        _, first, kind = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
        return np.asarray(first[kind.ravel()])

    def _couple(self, heard: Affine, texts: Texts, constraint: str, origin: Ints, factor: Floats | float = 1.0) -> None:
        """Add a coupling whose w is the rows `heard`, without their constants."""
        node = self._nodes.node[heard.column]
        local = self._local(heard)
        terms = {}
        for entries in grouped(node):
            member = int(node[entries[0]])
            lengths = np.bincount(heard.row[entries], minlength=len(heard))
            share = Affine(lengths, local.column[entries], local.value[entries], heard.constant)
            terms[self._nodes.names[member]] = self._coefficient(share, self._nodes.dims[member], texts)
        number = int(self._constraint_of(origin[:1])[0])
        stem = _NAME_OF_A_TIE if number == NO_ORIGIN else f"constraint{number}"
        name = stem
        while name in self._taken_names:
            self._couplings_named[stem] += 1
            name = f"{stem}.{self._couplings_named[stem] + 1}"
        self._taken_names.add(name)
        self._couplings[name] = {"terms": terms, "constraint": constraint, "params": texts.params or None}
        self.at_edges.append(Multipliers(name, 0, origin, factor))

    @staticmethod
    def _coefficient(rows: Affine, dim: int, texts: Texts) -> float | str:
        """Return a node's entry in `terms`: a number if its matrix is a multiple of the identity, or else a param."""
        is_diagonal = len(rows) == dim and (rows.lengths == 1).all() and (rows.column == rows.row).all()
        if is_diagonal and (rows.value == rows.value[0]).all():
            return float(rows.value[0])
        return texts.matrix(rows, dim)

    def _add_linear(self, linear: Linear, relation: str) -> None:
        host, is_local = self._nodes.of_groups(linear.rows)
        local = np.flatnonzero(is_local)
        # A node's bounds on single components are written apart from its other rows, which need a matrix.
        for places in grouped(2 * host[local] + (linear.rows.lengths[local] > 1)):
            node = int(host[local[places[0]]])
            rows, origin = linear.only(local[places])
            self._constrain_node(node, self._tables[node].texts.comparison(self._local(rows), relation), origin)
        spanning = linear.only(np.flatnonzero(~is_local))
        for places in grouped(self._couplings_of(spanning.rows, 1, spanning.origin)):
            rows, origin = spanning.only(places)
            texts = Texts("w", len(rows))
            self._couple(rows, texts, f"w {relation} {texts.numbers('b', -rows.constant)}", origin)

    def _add_bounds(self, bounds: Bounds) -> None:
        size = bounds.terms.function.arity + 1
        host, is_local = self._nodes.of_groups(with_limits(bounds), size)
        local = np.flatnonzero(is_local)
        for places in grouped(host[local]):
            for part in _written_together(bounds.only(local[places])):
                if len(part.limit) > _MOST_MIXED_ELEMENTS and _mixes_components(part):
                    self._couple_by_bounds(part)
                else:
                    self._bound_node(int(host[local[places[0]]]), part)
        spanning = bounds.only(np.flatnonzero(~is_local))
        for places in grouped(self._couplings_of(with_limits(spanning), size, spanning.origin)):
            for part in _written_together(spanning.only(places)):
                self._couple_by_bounds(part)

    def _bound_node(self, node: int, bounds: Bounds) -> None:
        terms = replace(bounds.terms, arguments=self._local(bounds.terms.arguments))
        text = _text_of_bounds(self._tables[node].texts, terms, self._local(bounds.limit))
        self._constrain_node(node, text, bounds.origin, bounds.dual_factor)

    def _couple_by_bounds(self, bounds: Bounds) -> None:
        """Add a coupling whose w has a component for each argument and each limit that varies."""
        terms = bounds.terms
        arity = terms.function.arity
        # Each argument has a stretch of w of its own. `by_argument` gives the terms' rows in that order.
        by_argument = np.arange(len(terms.arguments)).reshape(-1, arity).T.ravel()
        rows = Affine.stacked([terms.arguments.rows(by_argument), bounds.limit])
        varying = np.flatnonzero(rows.lengths)
        in_w = Affine(np.minimum(rows.lengths, 1), np.arange(len(varying)), np.ones(len(varying)), rows.constant)
        texts = Texts("w", len(varying))
        limit = in_w.rows(np.arange(len(by_argument), len(rows)))
        text = _text_of_bounds(texts, Terms(terms.function, in_w.rows(by_argument.argsort())), limit)
        self._couple(rows.rows(varying), texts, text, bounds.origin, bounds.dual_factor)


def _written_together(bounds: Bounds) -> list[Bounds]:
    """Return the bounds in parts that one constraint can hold: all of them, or else each by itself."""
    if is_elementwise(bounds.terms):
        return [bounds]
    return [bounds.only(np.array([place])) for place in range(len(bounds.limit))]


def _mixes_components(bounds: Bounds) -> bool:
    parts = [*map(bounds.terms.argument, range(bounds.terms.function.arity)), bounds.limit]
    return any(len(part.value) and (part.lengths != 1).any() for part in parts)


def _text_of_bounds(texts: Texts, terms: Terms, limit: Affine) -> str:
    (value,) = texts.of_terms(terms)
    return f"{value} <= {texts.affine(limit)}"
