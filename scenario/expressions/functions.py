"""The built-in functions, comparisons and lists of the expression language, applied to values that have been read."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable

import numpy as np

from ...numerics.arrays import Floats
from ...numerics.elementary import arrays as elementary
from ...numerics.elementary.constants import LN_10
from ..limits import check_array
from ..truths import are_truths, truths
from . import graph, kinks
from .draws import Draws
from .graph import Mistake, Shape, Term, Value, described, elementwise, number, places, shape_of, size_of, taken, total
from .indexing import whole_number

_NORM_OF_ORDER = {1: "norm1", 2: "norm", math.inf: "norm_inf"}
# The logsumexp of up to this many elements is written out as a chain of logaddexp. More elements take a loop.
_MOST_UNROLLED_ELEMENTS = 4


def fold(operation: str, values: Iterable[Value]) -> Value:
    """Combine the values from left to right with an elementwise operation, as in (a + b) + c."""
    return functools.reduce(functools.partial(elementwise, operation), values)


def _elements(value: Value) -> list[Value]:
    return [taken(value, np.array(place)) for place in range(size_of(value))]


def compare(relation: str, left: Value, right: Value) -> Value:
    """Return 1 for each element at which a relation such as "<=" holds, and 0 for the others."""
    if relation in ("==", "!="):
        equal = elementwise("mul", elementwise("at_most", left, right), elementwise("at_most", right, left))
        return equal if relation == "==" else elementwise("sub", number(1), equal)
    operation = "at_most" if relation in ("<=", ">=") else "less"
    if relation in ("<", "<="):
        return elementwise(operation, left, right)
    return elementwise(operation, right, left)


def logical(operation: str, *values: Value) -> Value:
    """Return the "and", "or" or "not" of comparisons."""
    if not are_truths(*values):
        raise Mistake(
            "&, | and ~ are only for comparisons of constants, each in brackets, as in (c > 1) & (c < 4). "
            "Comparisons that vary can be multiplied."
        )
    if operation == "not":
        return truths(elementwise("sub", number(1), *values))
    return truths(elementwise("mul" if operation == "and" else "max", *values))


def _shape_in_list(item: Value) -> Shape:
    """Return the shape of an item of a list. A term with one element counts as a number, so that [x, 1] is a vector."""
    if isinstance(item, Term) and item.size == 1:
        return ()
    return shape_of(item)


def stack(items: list[Value]) -> Value:
    """Return the value of a list: a vector if its items are numbers, and a matrix if they are vectors."""
    shapes = set(map(_shape_in_list, items))
    if len(shapes) != 1 or len(item_shape := shapes.pop()) > 1:
        raise Mistake("a list needs numbers, or vectors of one length.")
    if not any(isinstance(item, Term) for item in items):
        return np.stack(np.broadcast_arrays(*items), axis=1)  # type: ignore[arg-type]
    # A tape cannot join vectors. So each item is put in its place among zeros, and the results are added.
    shape = (len(items), *item_shape)
    padded = (graph.summed(item, places(item) + row * size_of(item), shape) for row, item in enumerate(items))
    return fold("add", padded)


def new_array(name: str, shape: Shape, draws: Draws | None) -> Floats:
    """Return the result of ones, zeros, eye, arange, rand or randn. Without `draws`, the last two are refused."""
    if min(shape, default=1) < 1:
        raise Mistake(f"a size in {name} must be 1 or more.")
    size = math.prod(shape)
    check_array(size**2 if name == "eye" else size)
    if name in ("rand", "randn"):
        if draws is None:
            raise Mistake(f"{name} is not allowed. Draw a param instead, or a `start`.")
        return draws.uniform(shape) if name == "rand" else draws.normal(shape)
    argument = shape if name in ("ones", "zeros") else shape[0]
    return np.asarray(getattr(np, name)(argument), np.float64)[None]


def norm_of_order(vector: Value, order: Value) -> str:
    """Return the name of the function of one argument that norm(vector, order) stands for, or "" if there is none."""
    if isinstance(order, Term) or order.size != 1 or not order.item() >= 1:
        raise Mistake("the order of a norm must be one number, from 1 to inf.")
    if len(shape_of(vector)) > 1:
        raise Mistake("a norm with an order is only for a vector. norm(M) takes all of a matrix's elements.")
    return _NORM_OF_ORDER.get(order.item(), "")


def sum_largest(value: Value, count: Value, may_add_variables: bool) -> Value:
    """Return the sum of the `count` largest elements."""
    how_many = whole_number(count, "the count in sum_largest")
    if how_many < 1:
        raise Mistake("the count in sum_largest must be 1 or more.")
    if how_many >= size_of(value):
        return total(value)
    if not isinstance(value, Term):
        return total(np.sort(value.reshape(len(value), -1))[:, -how_many:])
    if value.of_time_alone or not may_add_variables:
        raise Mistake("sum_largest is only for constants, and for the variable of a cost or a constraint.")
    return kinks.sum_of_the_largest(value, how_many)


def kink_as_written(name: str, arguments: list[Value]) -> Value:
    """Return abs, max, min or a norm by plain arithmetic. In a constant or a function of time, a kink does no harm."""
    first = arguments[0]
    if name == "norm":
        return elementwise("sqrt", total(elementwise("mul", first, first)))
    if name == "abs":
        return elementwise("abs", first)
    if name == "norm1":
        return total(elementwise("abs", first))
    if name == "norm_inf":
        return kink_as_written("max", [elementwise("abs", first)])
    if len(arguments) > 1:
        return fold(name, arguments)
    if isinstance(first, Term):
        return fold(name, _elements(first))
    return np.asarray(getattr(np, name)(first.reshape(len(first), -1), axis=1))


def kink_as_variable(name: str, arguments: list[Value]) -> Value:
    """Return abs, max, min or a norm in terms of a private variable that smooth constraints bound."""
    if name == "max":
        return kinks.maximum(arguments)
    if name == "min":
        return kinks.minimum(arguments)
    first = arguments[0]
    assert isinstance(first, Term)
    if name == "abs":
        return kinks.magnitude(first)
    if name == "norm1":
        return total(kinks.magnitude(first, name))
    if name == "norm":
        return graph.reshaped(kinks.euclidean_norm(first), ())
    return kinks.largest_magnitude(first)


def sum_or_mean(name: str, value: Value, axis: Value | None = None) -> Value:
    """Return the "sum" or the "mean" along an axis, or of all the elements if no axis is given."""
    sums = total(value) if axis is None else _sum_along(value, whole_number(axis, "an axis"))
    if name == "sum":
        return sums
    if not size_of(value):
        raise Mistake("a mask selects nothing, so there is no mean. Give each agent an element.")
    return elementwise("div", sums, number(size_of(value) / size_of(sums)))


def _sum_along(value: Value, axis: int) -> Value:
    shape = shape_of(value)
    if not -len(shape) <= axis < len(shape):
        raise Mistake(f"{described(shape)} has no axis {axis}.")
    result_shape = tuple(np.delete(shape, axis).tolist())
    result_places = np.arange(math.prod(result_shape)).reshape(result_shape)
    into = np.broadcast_to(np.expand_dims(result_places, axis), shape)
    return graph.summed(value, into, result_shape)


def cumsum_or_diff(name: str, vector: Value) -> Value:
    """Return a vector's running sums ("cumsum"), or the differences between its neighbouring elements ("diff")."""
    shape = shape_of(vector)
    if len(shape) != 1 or (name == "diff" and shape[0] < 2):
        raise Mistake(f"{name} needs a longer vector, not {described(shape)}.")
    if name == "diff":
        return elementwise("sub", taken(vector, places(vector)[1:]), taken(vector, places(vector)[:-1]))
    if not isinstance(vector, Term):
        return np.cumsum(vector, axis=1)
    # A tape has no running sum, so the term is multiplied by a lower triangle of ones.
    check_array(shape[0] ** 2)
    return graph.matmul(np.tri(shape[0])[None], vector)


def repeated_diff(vector: Value, order: Value) -> Value:
    times = whole_number(order, "the order of diff")
    if times < 0:
        raise Mistake("the order of diff must be 0 or more.")
    for _ in range(times):
        vector = cumsum_or_diff("diff", vector)
    return vector


def log_sum_exp(arguments: list[Value]) -> Value:
    """Return log Σ exp: elementwise across several arguments, or over the elements of a single argument."""
    if len(arguments) > 1:
        return fold("logaddexp", arguments)
    value = arguments[0]
    if not isinstance(value, Term):
        return elementary.logsumexp(value.reshape(len(value), -1))
    if value.size > _MOST_UNROLLED_ELEMENTS:
        return graph.reduced("logsumexp", value)
    return fold("logaddexp", _elements(value))


def log10(value: Value) -> Value:
    if isinstance(value, Term):
        return elementwise("div", elementwise("log", value), number(float(LN_10)))
    return elementary.log10(value)
