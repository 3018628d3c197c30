"""The functions that only move the elements of their arguments, such as `hstack` and `diag`."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..limits import check_array
from . import graph
from .functions import fold
from .graph import Mistake, Value, described, elementwise, places, shape_of, size_of, taken, total
from .indexing import whole_number


def _joined(name: str, items: Sequence[Value]) -> Value:
    """Return the "hstack" or the "vstack" of some values, as NumPy has it."""
    check_array(sum(map(size_of, items)))
    # NumPy joins the places that the elements would have if the items were laid end to end.
    first_places = np.cumsum([0, *map(size_of, items)])
    try:
        source = getattr(np, name)([places(item) + first for item, first in zip(items, first_places, strict=False)])
    except ValueError:
        shapes = " and ".join(dict.fromkeys(described(shape_of(item)) for item in items))
        raise Mistake(f"{name} cannot join {shapes}.") from None
    goes_to = source.ravel().argsort()
    # A tape cannot join vectors. So each item is put in its place among zeros, and the results are added.
    padded = (
        graph.summed(item, goes_to[first : first + size_of(item)], source.shape)
        for item, first in zip(items, first_places, strict=False)
    )
    return fold("add", padded)


def hstack(*items: Value) -> Value:
    return _joined("hstack", items)


def vstack(*items: Value) -> Value:
    return _joined("vstack", items)


def reshape(value: Value, *sizes: Value) -> Value:
    """Return a value in a new shape. As in CVXPY and MATLAB, it is read and written column by column."""
    shape = tuple(whole_number(each, "a size in reshape") for each in sizes)
    try:
        return taken(value, places(value).reshape(shape, order="F"))
    except ValueError:
        raise Mistake(f"{described(shape_of(value))} cannot take the shape {shape}.") from None


def _diagonal_of(matrix: Value, name: str) -> Value:
    shape = shape_of(matrix)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise Mistake(f"{name} needs a square matrix, not {described(shape)}.")
    return taken(matrix, np.diagonal(places(matrix)))


def diag(value: Value) -> Value:
    """Return the diagonal of a matrix, or the matrix that has a vector as its diagonal."""
    if len(shape_of(value)) == 2:
        return _diagonal_of(value, "diag")
    size = size_of(value)
    check_array(size**2)
    return graph.summed(value, np.arange(size) * (size + 1), (size, size))


def trace(matrix: Value) -> Value:
    return total(_diagonal_of(matrix, "trace"))


def outer(left: Value, right: Value) -> Value:
    if max(len(shape_of(left)), len(shape_of(right))) > 1:
        raise Mistake("outer needs two vectors.")
    return elementwise("mul", graph.reshaped(left, (size_of(left), 1)), graph.reshaped(right, (1, size_of(right))))


def along(axis: Value, value: Value, function: Callable[[Value], Value]) -> Value:
    """Apply a function of a vector to each column of a matrix if the axis is 0, and to each row if it is 1."""
    shape = shape_of(value)
    number = whole_number(axis, "an axis")
    if not -len(shape) <= number < len(shape):
        raise Mistake(f"{described(shape)} has no axis {number}.")
    if len(shape) == 1:
        return function(value)
    takes_columns = number % 2 == 0
    lines = places(value).T if takes_columns else places(value)
    results = [function(taken(value, line)) for line in lines]
    if not shape_of(results[0]):
        return hstack(*results)
    rows = vstack(*results)
    return taken(rows, places(rows).T) if takes_columns else rows


FUNCTIONS: dict[str, Callable[..., Value]] = {
    each.__name__: each for each in (hstack, vstack, reshape, diag, trace, outer)
}
