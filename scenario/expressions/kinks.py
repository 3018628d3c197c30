"""Convex terms with kinks: abs, max, min and the norms.

Each becomes a private variable of the agent, bounded by smooth constraints. For example, max(a, b) becomes t, with
a - t <= 0 and b - t <= 0. `curvature.py` makes sure that the problem gains nothing by a larger t.
"""

from __future__ import annotations

from collections.abc import Sequence

from .curvature import AFFINE, Known, NotShownConvex
from .graph import Shape, Term, Value, broadcast, common_shape, elementwise, known_of, number, size_of, total


def _upper_bound(name: str, pieces: Sequence[Value], shape: Shape, positive: bool) -> Term:
    """Return a private variable of this shape that is at least each of the pieces.

    The bounds hold elementwise, so a variable that is a number is at least every element of each piece. `name` is the
    kink's name for messages, and `positive` says that the kink is never negative.
    """
    private = Term("private", (), shape, AFFINE)
    bounds = (elementwise("sub", each, private) for each in pieces)
    private.bounds = tuple(each for each in bounds if isinstance(each, Term))
    private.known = Known(convex=True, positive=positive, kink=name, side=1)
    return private


def maximum(pieces: Sequence[Value], name: str = "max") -> Term:
    """Return the elementwise maximum of several pieces, or the largest element of a single piece."""
    if not all(known_of(each).convex for each in pieces):
        needs = "concave" if name == "min" else "convex"
        raise NotShownConvex(f"the arguments of {name} must be {needs}, and one cannot be shown to be.")
    shape: Shape = ()
    if len(pieces) > 1:
        shape = common_shape(*pieces)
        pieces = [each if size_of(each) == 1 else broadcast(each, shape) for each in pieces]
    return _upper_bound(name, pieces, shape, positive=any(known_of(each).positive for each in pieces))


def minimum(pieces: Sequence[Value]) -> Value:
    """Return the minimum of the pieces, as minus the maximum of their negatives."""
    return elementwise("neg", maximum([elementwise("neg", each) for each in pieces], "min"))


def sum_of_the_largest(value: Term, count: int) -> Value:
    """Return the sum of the `count` largest elements of u, as the least of count × t + Σ max(u - t, 0) over all t.

    No constraint bounds t. So until a run has found the best t, this sum is larger than the one that it stands for.
    """
    threshold = Term("private", (), (), AFFINE)
    excess = maximum([elementwise("sub", value, threshold), number(0)], "sum_largest")
    return elementwise("add", elementwise("mul", number(count), threshold), total(excess))


def _pieces_of_magnitude(name: str, value: Term) -> list[Value]:
    """Return the convex pieces whose maximum is |value|: the value and its negative, or one if the sign is known."""
    known = value.known
    opposite = elementwise("neg", value)
    if known.convex and known.positive:
        return [value]
    if known.concave and known.negative:
        return [opposite]
    if not known.affine:
        raise NotShownConvex(f"the argument of {name} must be affine, or convex and never negative.")
    return [value, opposite]


def magnitude(value: Term, name: str = "abs") -> Term:
    """Return the private variable that stands for the absolute value of each element."""
    private = _upper_bound(name, _pieces_of_magnitude(name, value), value.shape, positive=True)
    private.magnitude_of = value if value.known.affine else None
    return private


def largest_magnitude(value: Term) -> Term:
    return _upper_bound("norm_inf", _pieces_of_magnitude("norm_inf", value), (), positive=True)


def euclidean_norm(value: Term) -> Term:
    """Return the private variable t that stands for the Euclidean norm of a value u.

    No finite set of smooth constraints has the tip of the cone |u| <= t. So t has no `bounds`, and the multipliers of
    this constraint are kept in the cone itself.
    """
    if value.size == 1:
        return magnitude(value, "norm")
    inner = value if value.known.affine else magnitude(value, "norm")
    return Term("private", (), (), Known(convex=True, positive=True, kink="norm", side=1), cone=inner)
