"""Writes affine rows and terms as the text of an expression, and collects the params that the text names."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...numerics.arrays import Floats, Ints
from ...numerics.sparse import Sparse
from ..params.sparse_form import is_worth_keeping_sparse, sparse_form
from .flat import Affine, Terms


class Texts:
    """The expressions of one node or one coupling, whose variable is called `variable` and has `dim` components.

    All the rows that are given here count their columns by the components of that variable.
    """

    def __init__(self, variable: str, dim: int) -> None:
        self._variable = variable
        self._dim = dim
        self.params: dict[str, Any] = {}

    def _param(self, letter: str, value: Any) -> str:
        name = f"{letter}{len(self.params) + 1}"
        self.params[name] = value
        return name

    def numbers(self, letter: str, values: Floats) -> str:
        """Return the text for a vector that meets another elementwise. If it has one value, that is written out."""
        if (values == values[0]).all():
            return repr(values[0].item() + 0.0).removesuffix(".0")
        return self._param(letter, values)

    def matrix(self, rows: Affine, width: int) -> str:
        """Return the name of a new param that is the matrix of some rows."""
        shape = (len(rows), width)
        if is_worth_keeping_sparse(shape, len(rows.value)):
            return self._param("A", sparse_form(shape, rows.row, rows.column, rows.value))
        return self._param("A", Sparse(*shape, rows.row, rows.column, rows.value).dense())

    def _components(self, which: Ints) -> str:
        first = int(which[0])
        if not (np.diff(which) == 1).all():
            return f"{self._variable}[{self._param('k', which)}]"
        if len(which) == self._dim:
            return self._variable
        return f"{self._variable}[{first}:{first + len(which)}]"

    def linear(self, rows: Affine) -> str:
        """Return the text of some rows without their constants. At least one row must have an entry."""
        if not (rows.lengths == 1).all():
            return f"{self.matrix(rows, self._dim)}@{self._variable}"
        factor = f"{self.numbers('a', rows.value)}*"
        return {"1*": "", "-1*": "-"}.get(factor, factor) + self._components(rows.column)

    def affine(self, rows: Affine) -> str:
        if not len(rows.value):
            return self.numbers("b", rows.constant)
        linear = self.linear(rows)
        if not rows.constant.any():
            return linear
        return f"{linear} + {self.numbers('b', rows.constant)}".replace("+ -", "- ")

    def comparison(self, rows: Affine, relation: str) -> str:
        """Return the constraint that some rows stand in this relation, such as "<=", to zero."""
        return f"{self.linear(rows)} {relation} {self.numbers('b', -rows.constant)}"

    def of_terms(self, terms: Terms) -> list[str]:
        """Return one text that gives all the terms as a vector if `is_elementwise`, or else a text for each term."""
        function = terms.function
        if not is_elementwise(terms):
            each_term = (terms.only(np.array([place])) for place in range(len(terms)))
            return [function.of_a_vector.format(self._vector(term.arguments)) for term in each_term]
        arguments = [self.affine(terms.argument(place)) for place in range(function.arity)]
        if not len(terms.arguments.value):
            # No term varies, and one argument must show how many there are.
            arguments[0] = self._vector(terms.argument(0))
        return [function.elementwise.format(*arguments, all=", ".join(arguments))]

    def _vector(self, rows: Affine) -> str:
        """Return the text of some rows that is a vector even if they are all the same constant."""
        return self.affine(rows) if len(rows.value) else self._param("b", rows.constant)


def is_elementwise(terms: Terms) -> bool:
    """Whether these terms are written all at once. Where there is a choice, the shorter text is taken."""
    function = terms.function
    return bool(function.elementwise) and (not function.of_a_vector or len(terms) > function.arity)
