"""Takes the atoms that saddlenet's expressions have too out of a CVXPY expression.

CVXPY would write each atom with cones and further variables. That is always possible, but the paper's dynamics converge
much sooner on a smooth function. So such an atom f(u) is replaced by a new variable v, and is noted with the constraint
f(u) <= v. CVXPY is left with the affine parts, and with the atoms that are not known here.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.wraps import nonneg_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.quad_form import decomp_quad

from ..limits import MAX_PRIVATE
from .flat import Function

# Below this ratio of its arguments, an entropy goes on along its tangent. The paper's dynamics cross a constraint
# before its multiplier pulls them back, so the function must be defined beyond zero.
_LEAST_RATIO = 1e-12
RELATIVE_ENTROPY = Function(2, f"rel_entr({{0}}, {{1}}, {_LEAST_RATIO})", positive=(0, 1))
EXPONENTIAL = Function(1, "exp({0})")
_SQUARE = Function(1, "square({0})")
_SOFTPLUS = Function(1, "softplus({0})")
_MINUS_LOG = Function(1, "-log({0})", positive=(0,))
_ABS = Function(1, "abs({0})")
# Half of the private variables that a node may have are left for the norms that CVXPY writes as cones.
_MOST_KINKS = MAX_PRIVATE // 2


class TakenOut(NamedTuple):
    """An atom that has been replaced. Each row of the matrix `arguments` belongs to one element of `variable`."""

    function: Function
    arguments: Any
    variable: Any


def column_of(expression: Any) -> Any:
    """Return an expression as a vector. Its elements go column by column, as everywhere in CVXPY."""
    return cvxpy.reshape(expression, (expression.size,), order="F")


def _broadcast(expression: Any, shape: tuple[int, ...]) -> Any:
    return expression if expression.shape == shape else cvxpy.multiply(expression, np.ones(shape))


def _kind(expression: Any) -> str:
    """Return the name of an atom's class, in a form that is the same in all versions of CVXPY."""
    return type(expression).__name__.lower().removesuffix("approx").removesuffix("atom")


def _number(value: Any) -> float:
    return float(np.asarray(getattr(value, "value", value)).item())


def _is_euclidean_norm(expression: Any) -> bool:
    return _kind(expression) == "pnorm" and expression.p == 2 and expression.axis is None


class Rewriter:
    """Rewrites the expressions of one problem. `agent_of` gives the name of a variable's agent, by the variable's id.

    Attributes:
        taken_out: The atoms that have been replaced.
        constraints: The constraints that the replacements need, for CVXPY to multiply out.
    """

    def __init__(self, agent_of: Callable[[int], str]) -> None:
        self._agent_of = agent_of
        self._kinks = Counter[str]()
        # An expression that is used twice is rewritten once. It is kept here, so that its id stays its own.
        self._done: dict[tuple[int, bool], tuple[Any, Any]] = {}
        self.taken_out: list[TakenOut] = []
        self.constraints: list[Any] = []

    def rewritten(self, expression: Any, in_cost: bool = False) -> Any:
        """Return an expression with its atoms taken out. `in_cost` says that it is only added into the objective."""
        if not isinstance(expression, Atom) or expression.is_constant():
            return expression
        key = (id(expression), in_cost)
        if key not in self._done:
            self._done[key] = (expression, self._rewritten_atom(expression, in_cost))
        return self._done[key][1]

    def _rewritten_atom(self, atom: Any, in_cost: bool) -> Any:
        if isinstance(atom, AffAtom):
            return atom.copy([self.rewritten(each, in_cost) for each in atom.args])
        if (simpler := self._in_simpler_atoms(atom, in_cost)) is not None:
            result = self.rewritten(simpler, in_cost)
        elif (replacement := self._replacement(atom, in_cost)) is not None:
            result = replacement
        else:
            return atom.copy([self.rewritten(each) for each in atom.args])
        # An atom around this one may be convex only because this one is never negative.
        return nonneg_wrap(result) if atom.is_nonneg() else result

    def _in_simpler_atoms(self, atom: Any, in_cost: bool) -> Any:
        """Return the same function written with atoms that `_replacement` knows, or None."""
        first = atom.args[0]
        match _kind(atom):
            case "power" if _number(atom.p) == 2 and _is_euclidean_norm(first) and first.args[0].is_affine():
                return cvxpy.sum_squares(first.args[0])
            case "quadform" if atom.args[1].is_constant():
                scale, positive, negative = decomp_quad(atom.args[1].value)
                parts = [
                    sign * scale * cvxpy.sum_squares(factor.T @ column_of(first))
                    for sign, factor in ((1, positive), (-1, negative))
                    if factor.size
                ]
                # The form is convex or concave, so any part of the other sign is only rounding.
                wanted = [part for part in parts if part.is_convex() == atom.is_convex()]
                return cvxpy.reshape(wanted[0], atom.shape, order="F") if wanted else np.zeros(atom.shape)
            case "quad_over_lin" if in_cost and self._is_sum_of_squares(atom):
                # The squares of a cost are kept apart, since they may belong to different agents.
                return cvxpy.sum(cvxpy.square(first)) / _number(atom.args[1])
            case "log1p":
                return cvxpy.log(1 + first)
            case "kl_div":
                return cvxpy.rel_entr(*atom.args) - first + atom.args[1]
            case "entr":
                return -cvxpy.rel_entr(first, np.ones(first.shape))
            case "norm1" if in_cost and atom.axis is None:
                return cvxpy.sum(cvxpy.abs(first))
            case "minimum" if in_cost:
                return -cvxpy.maximum(*(-each for each in atom.args))
        return None

    @staticmethod
    def _is_sum_of_squares(atom: Any) -> bool:
        return bool(atom.args[1].is_constant() and getattr(atom, "axis", None) is None and not atom.shape)

    def _replacement(self, atom: Any, in_cost: bool) -> Any:
        """Take an atom out and return what stands for it, or return None if the atom is to be left to CVXPY."""
        first = atom.args[0]
        match _kind(atom):
            case "power" if (exponent := _number(atom.p)) > 1:
                return self._power(atom, exponent)
            case "exp":
                return self._elementwise(EXPONENTIAL, atom)
            case "logistic":
                return self._elementwise(_SOFTPLUS, atom)
            case "huber" if (width := _number(atom.M)) > 0:
                return self._elementwise(Function(1, f"2*huber({{0}}, {width!r})"), atom, [first])
            case "rel_entr":
                if not first.is_constant():
                    self.constraints.append(first >= 0)
                return self._elementwise(RELATIVE_ENTROPY, atom)
            case "log" if in_cost:
                return -self._elementwise(_MINUS_LOG, atom)
            case "abs" if in_cost and self._has_room_for_kinks(atom):
                return self._elementwise(_ABS, atom)
            case "maximum" if in_cost and self._has_room_for_kinks(atom):
                return self._elementwise(Function(len(atom.args), "max({all})"), atom)
            case "quad_over_lin" if self._is_sum_of_squares(atom):
                function = Function(first.size, of_a_vector="sum_squares({0})")
                return self._take_out(function, self._lines(first, None), atom) / _number(atom.args[1])
            case "log_sum_exp" if first.ndim <= 2 and not isinstance(atom.axis, tuple):
                lines = self._lines(first, atom.axis)
                function = Function(lines.shape[1], "logsumexp({all})" if lines.shape[1] > 1 else "", "logsumexp({0})")
                return self._take_out(function, lines, atom)
        return None

    def _power(self, atom: Any, exponent: float) -> Any:
        if exponent == 2:
            return self._elementwise(_SQUARE, atom)
        base = self._affine_for(atom.args[0])
        # In CVXPY, only a power whose exponent is 2, 4, 8 and so on is defined for a negative base.
        if not np.log2(exponent).is_integer():
            self.constraints.append(base >= 0)
        text = f"({{0}})^{exponent:g}" if exponent % 2 == 0 else f"abs({{0}})^{exponent!r}"
        return self._elementwise(Function(1, text), atom, [base])

    def _has_room_for_kinks(self, atom: Any) -> bool:
        """Count an atom's kinks against every agent that might come to hold them, unless they would be too many."""
        agents = {self._agent_of(variable.id) for variable in atom.variables()}
        if any(self._kinks[agent] + atom.size > _MOST_KINKS for agent in agents):
            return False
        self._kinks.update(dict.fromkeys(agents, atom.size))
        return True

    def _affine_for(self, argument: Any) -> Any:
        """Return an affine expression that can stand for an atom's argument.

        By the rules of DCP, an atom grows with a convex argument and falls with a concave one. So such an argument can
        be replaced by a variable that is at least as large, or at least as small.
        """
        argument = self.rewritten(argument)
        if argument.is_affine():
            return argument
        stand_in = cvxpy.Variable(argument.shape)
        self.constraints.append(argument <= stand_in if argument.is_convex() else argument >= stand_in)
        return stand_in

    def _lines(self, argument: Any, axis: int | None) -> Any:
        """Return a matrix with a row for each set of elements that a reduction along this axis takes together."""
        argument = self._affine_for(argument)
        if axis is None or argument.ndim < 2:
            return cvxpy.reshape(argument, (1, argument.size), order="F")
        return argument if axis % 2 else argument.T

    def _elementwise(self, function: Function, atom: Any, arguments: list[Any] | None = None) -> Any:
        affine = map(self._affine_for, arguments or atom.args)
        columns = [column_of(_broadcast(each, atom.shape)) for each in affine]
        return self._take_out(function, cvxpy.vstack(columns).T, atom)

    def _take_out(self, function: Function, arguments: Any, atom: Any) -> Any:
        variable = cvxpy.Variable(atom.shape)
        self.taken_out.append(TakenOut(function, arguments, variable))
        return variable
