"""Smooth functions that are written with simpler ones, and whose curvature the rules could not tell from that formula.

For example, `entr(u)` is -u log u. That is a product of two things that vary, of which nothing is known. So the formula
is applied to arguments that claim to be affine, and the result is then given the curvature that the function has.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from . import curvature
from .curvature import AFFINE
from .graph import Mistake, Term, Value, elementwise, known_of, number, shape_of, size_of, total


def _times_log(weight: Value, ratio_of: Value, ratio_to: Value) -> Value:
    """Return weight × log(ratio_of / ratio_to). Where a constant `ratio_of` is zero, so is `weight`, and the result."""
    if not isinstance(ratio_of, Term):
        ratio_of = np.where(ratio_of == 0, 1.0, ratio_of)
    return elementwise("mul", weight, elementwise("log", elementwise("div", ratio_of, ratio_to)))


def _rel_entr(u: Value, v: Value, least_ratio: Value | None = None) -> Value:
    """Return u log(u/v). Below a `least_ratio` of u to v, it goes on along its tangent, and so is defined for any u."""
    if least_ratio is None:
        return _times_log(u, u, v)
    if isinstance(least_ratio, Term) or not (least_ratio > 0).all():
        raise Mistake("the third argument of rel_entr must be a positive constant.")
    held = elementwise("max", u, elementwise("mul", least_ratio, v))
    return elementwise("add", _times_log(u, held, v), elementwise("sub", u, held))


def _entr(u: Value) -> Value:
    return elementwise("neg", _rel_entr(u, number(1)))


def _kl_div(u: Value, v: Value) -> Value:
    return elementwise("add", _rel_entr(u, v), elementwise("sub", v, u))


def _inv_pos(u: Value) -> Value:
    """Return 1/u by way of a logarithm, so that it is undefined for a negative u, where it would not be convex."""
    return elementwise("exp", elementwise("neg", elementwise("log", u)))


def _xexp(u: Value) -> Value:
    return elementwise("mul", u, elementwise("exp", u))


def _quad_over_lin(u: Value, v: Value) -> Value:
    if size_of(v) != 1:
        raise Mistake("the second argument of quad_over_lin must be one number.")
    squares = total(elementwise("pow", u, number(2)))
    return elementwise("mul", squares, _inv_pos(v)) if isinstance(v, Term) else elementwise("div", squares, v)


def _geo_mean(u: Value) -> Value:
    return elementwise("exp", elementwise("div", total(elementwise("log", u)), number(size_of(u))))


def _harmonic_mean(u: Value) -> Value:
    return elementwise("div", number(size_of(u)), total(_inv_pos(u)))


def _p_norm(u: Value, p: Value) -> Value:
    powers = total(elementwise("pow", elementwise("abs", u), p))
    return elementwise("pow", powers, elementwise("div", number(1), p))


_FORMULAS: dict[str, Callable[..., Value]] = {
    "entr": _entr,
    "rel_entr": _rel_entr,
    "kl_div": _kl_div,
    "inv_pos": _inv_pos,
    "xexp": _xexp,
    "quad_over_lin": _quad_over_lin,
    "geo_mean": _geo_mean,
    "harmonic_mean": _harmonic_mean,
    "norm": _p_norm,
}
NAMES = _FORMULAS.keys() - {"norm"}


def _as_if_affine(value: Value) -> Value:
    # A "reshape" to the same shape takes no step of the tape.
    return Term("reshape", (value,), shape_of(value), AFFINE) if isinstance(value, Term) else value


def applied(name: str, arguments: list[Value]) -> Value:
    """Return one of the functions in `NAMES`, or a "norm" of an order above 1, which is its second argument."""
    result = _FORMULAS[name](*map(_as_if_affine, arguments))
    if not isinstance(result, Term):
        return result
    return Term("reshape", (result,), result.shape, curvature.applied(name, list(map(known_of, arguments))))
