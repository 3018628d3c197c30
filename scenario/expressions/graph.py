"""Expressions as graphs, with NumPy's shapes, for many agents at once.

A value is a `Term` if it involves the variable or the time. Any other value is a constant, and is worked out at once. A
constant is an array whose first axis is the agent, of length 1 if all the agents share it. A value's shape leaves that
axis out. On the tape, a term with one element is a number, and any other term is a flat vector.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from ...numerics.arrays import Floats, Ints, add_by
from ...numerics.functions.tape import LARGEST_POWER, NUMPY
from ...numerics.matrices import product
from ...numerics.sparse import Sparse
from ..errors import ScenarioError
from ..limits import check_array
from . import curvature
from .curvature import AFFINE, Known

Shape = tuple[int, ...]


class Mistake(ScenarioError):
    """A fault in an expression. The message continues "In the expression, "."""


@dataclass(eq=False)
class Term:
    """One node of the graph: an operation on inputs, or a variable, which has no inputs."""

    # An operation of the tape; or "reshape"; or "signal"; or "private", for a variable that stands for a kink.
    operation: str
    inputs: tuple[Value, ...]
    shape: Shape
    known: Known
    number: int = 0  # the exponent of a "power", or the column at which "x" or "xs" begins
    serial: int = field(default_factory=itertools.count().__next__)  # the order in which terms were made
    # A private variable is held by `bounds`, which are at most zero, or else is at least the Euclidean norm of `cone`.
    bounds: tuple[Term, ...] = ()
    cone: Term | None = None
    magnitude_of: Term | None = None  # u, if this private variable stands for |u| and u is affine
    of_time_alone: bool = field(init=False)

    def __post_init__(self) -> None:
        terms = [each for each in self.inputs if isinstance(each, Term)]
        self.of_time_alone = self.operation == "signal" or (bool(terms) and all(term.of_time_alone for term in terms))
        if self.of_time_alone:
            # At any one time the term is a constant, and so is affine.
            self.known = Known(convex=True, concave=True, positive=self.known.positive, negative=self.known.negative)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


Value = Term | Floats


def number(value: float) -> Floats:
    """Return a constant number that all the agents share."""
    return np.array([value], np.float64)


def shape_of(value: Value) -> Shape:
    return value.shape if isinstance(value, Term) else value.shape[1:]


def size_of(value: Value) -> int:
    return math.prod(shape_of(value))


def known_of(value: Value) -> Known:
    return value.known if isinstance(value, Term) else Known.of(value)


def described(shape: Shape) -> str:
    """Return the words for a value of this shape, such as "a vector of shape (3,)"."""
    if not shape:
        return "a number"
    return f"a vector of shape {shape}" if len(shape) == 1 else f"a matrix of shape {shape}"


def involves_variable(value: Value) -> bool:
    return isinstance(value, Term) and not value.of_time_alone


def signal(signal_number: Floats, first_value: Floats, positive: bool) -> Term:
    """Return the term for the time or a series, given the signal that each agent follows and its value at t = 0."""
    return Term("signal", (signal_number, first_value), (), Known(convex=True, concave=True, positive=positive))


def variable(first: int, shape: Shape) -> Term:
    """Return the term for the components of the variable that begin at the column `first`."""
    return Term("x" if math.prod(shape) == 1 else "xs", (), shape, AFFINE, first)


def reshaped(value: Value, shape: Shape) -> Value:
    if isinstance(value, Term):
        return value if value.shape == shape else Term("reshape", (value,), shape, value.known)
    return value.reshape(len(value), *shape)


def _flat(constant: Floats) -> Floats:
    return constant.reshape(len(constant), -1)


def _linear_map(operation: str, source: Term, data: Floats, shape: Shape, known: Known) -> Term:
    """Return a "gather", "scatter" or "matvec" of the source. `data` holds the places or the matrix."""
    check_array(math.prod(shape))
    # The tape's maps go from vectors to vectors. So a number is wrapped as a vector, and a sum unwraps the result.
    if source.size <= 1:
        source = Term("wrap", (source,), (1,), source.known)
    result = Term(operation, (source, _flat(data)), shape, known)
    return result if result.size > 1 else Term("sum", (result,), shape, known)


def places(value: Value) -> Ints:
    """Return the place of each element in the flattened value, as an array of the value's shape."""
    return np.arange(size_of(value)).reshape(shape_of(value))


def taken(value: Value, which: Ints) -> Value:
    """Return the elements at these places of the flattened value, in the shape of `which`."""
    if not isinstance(value, Term):
        return _flat(value)[:, which]
    flat = which.ravel()
    is_consecutive = (np.diff(flat) == 1).all()
    if is_consecutive and len(flat) == value.size:
        return reshaped(value, which.shape)
    if is_consecutive and value.operation == "xs":
        return variable(value.number + int(flat[0]), which.shape)
    return _linear_map("gather", value, flat[None].astype(np.float64), which.shape, value.known)


def taken_by_agent(vector: Term, which: Ints) -> Term:
    """Return the elements of a vector at other places for each agent. `which` has a row of places for each."""
    return _linear_map("gather", vector, which.astype(np.float64), which.shape[1:], vector.known)


def summed(value: Value, into: Ints, shape: Shape) -> Value:
    """Return a value of this shape, made by adding each element of `value` to the place that `into` gives for it."""
    if not isinstance(value, Term):
        return reshaped(add_by(into.ravel(), _flat(value), math.prod(shape)), shape)
    if math.prod(shape) > 1:
        return _linear_map("scatter", value, into.reshape(1, -1).astype(np.float64), shape, value.known)
    return Term("sum", (value,), shape, value.known) if value.size > 1 else reshaped(value, shape)


def total(value: Value) -> Value:
    """Return the sum of all the elements."""
    if isinstance(value, Term):
        return summed(value, np.zeros(value.size, np.int64), ())
    sums: Floats = _flat(value).sum(axis=1)
    return sums


def common_shape(*values: Value) -> Shape:
    """Return the shape to which the values broadcast, or raise an error if there is none or it is too large."""
    try:
        shape = np.broadcast_shapes(*map(shape_of, values))
    except ValueError:
        first, *others = dict.fromkeys(described(shape_of(each)) for each in values if size_of(each) > 1)
        raise Mistake(f"{first} does not fit {' and '.join(others)}. Elementwise, the last axes must agree.") from None
    agents = max((len(each) for each in values if not isinstance(each, Term)), default=1)
    check_array(math.prod(shape) * agents)
    return shape


def broadcast(value: Value, shape: Shape) -> Value:
    return value if shape_of(value) == shape else taken(value, np.broadcast_to(places(value), shape))


def _known_of_result(operation: str, a: Value, b: Value | None = None) -> Known:
    """Return what is known of an elementwise operation on one or two values, of which at least one is a term."""
    left = known_of(a)
    if b is None:
        return left.negated() if operation == "neg" else curvature.applied(operation, [left])
    right = known_of(b)
    match operation:
        case "add":
            return curvature.added(left, right)
        case "sub":
            return curvature.added(left, right.negated())
        case "mul" if isinstance(a, Term) and a.of_time_alone:
            return curvature.scaled_by_function_of_time(right, left)
        case "mul" if isinstance(b, Term) and b.of_time_alone:
            return curvature.scaled_by_function_of_time(left, right)
        case "mul" | "div" if not isinstance(b, Term):
            return curvature.scaled(left, b)
        case "mul" if not isinstance(a, Term):
            return curvature.scaled(right, a)
        case "div" if not isinstance(a, Term):
            return curvature.scaled(curvature.power(right, number(-1)), a)
        case "mul" if same(a, b):
            return curvature.power(left, number(2))
        case "mul" | "div":
            return curvature.product(left, right)
        case "pow" if not isinstance(b, Term):
            return curvature.power(left, b)
        case "pow" if not isinstance(a, Term):
            # a^u is exp(u log a), and log a has the sign of a - 1.
            return curvature.applied("exp", [curvature.scaled(right, np.sign(a - 1))])
        case "huber" if not isinstance(b, Term):
            return curvature.applied("huber", [left])
        case "logaddexp":
            return curvature.applied(operation, [left, right])
    return curvature.without_rule(operation, [left, right])


def same(a: Value, b: Value) -> bool:
    """Whether two values are sure to have the same elements, whatever their shapes if they are terms."""
    if a is b:
        return True
    if not isinstance(a, Term) and not isinstance(b, Term):
        return np.array_equal(a, b)
    if not isinstance(a, Term) or not isinstance(b, Term):
        return False
    if "reshape" in (a.operation, b.operation):
        return same(_before_reshape(a), _before_reshape(b))
    # Two private variables have no inputs to tell them apart, but are different variables.
    alike = (a.operation, a.number, a.size) == (b.operation, b.number, b.size) and a.operation != "private"
    return alike and all(map(same, a.inputs, b.inputs))


def _before_reshape(term: Term) -> Value:
    return term.inputs[0] if term.operation == "reshape" else term


def _constant_power(base: Term, exponent: Floats, shape: Shape) -> Term:
    """Return a term raised to a constant power. The result has this shape."""
    if base.magnitude_of and (exponent > 1).all():
        # |u|^p has no kink for p > 1, so it needs no private variable.
        known = curvature.applied("abs", [base.magnitude_of.known])
        base = Term("abs", (base.magnitude_of,), base.shape, known)
    elif base.known.side > 0 and base.known.positive and (exponent > 1).all():
        # A private variable may dip below zero during a run, where the power would be undefined or not convex.
        base = Term("abs", (base,), base.shape, base.known)
    first = float(exponent.flat[0])
    known = curvature.power(base.known, exponent)
    is_one_small_integer = first.is_integer() and 0 < abs(first) <= LARGEST_POWER and (exponent == first).all()
    if is_one_small_integer and base.shape == shape:
        return Term("power", (base,), shape, known, int(first))
    return _elementwise_term("pow", (base, exponent), shape, known)


def _elementwise_term(operation: str, values: tuple[Value, ...], shape: Shape, known: Known) -> Term:
    """Return the term for an operation, with each input broadcast to the shape unless it is a single number."""
    inputs = tuple(each if size_of(each) == 1 else broadcast(each, shape) for each in values)
    return Term(operation, inputs, shape, known)


def _with_leading_axes(value: Value, axes: int) -> Value:
    """Return the value with axes of length 1 put in front of its shape, until the shape has this many axes."""
    shape = shape_of(value)
    return reshaped(value, (1,) * (axes - len(shape)) + shape)


def elementwise(operation: str, *values: Value) -> Value:
    """Apply an elementwise operation of the tape to one or two values, which are broadcast as in NumPy."""
    shape = common_shape(*values)
    if 0 in shape:
        # A mask selected nothing, so the variable is not involved.
        return np.zeros((1, *shape))
    if not any(isinstance(each, Term) for each in values):
        # With equally many axes, the agents' axes line up.
        lined_up = (_with_leading_axes(each, len(shape)) for each in values)
        return np.asarray(NUMPY[operation](*lined_up))
    first, last = values[0], values[-1]
    if isinstance(first, Term) and not isinstance(last, Term):
        if operation == "pow":
            return _constant_power(first, last, shape)
        if operation == "sub":
            # Written as u + (-c), u - c has the same tape as u + c.
            operation = "add"
            values = (first, -last)
    return _elementwise_term(operation, values, shape, _known_of_result(operation, *values))


def _matrix_times(matrix: Floats, vector: Term) -> Term:
    known = curvature.scaled(vector.known, matrix)
    return _linear_map("matvec", vector, matrix, matrix.shape[1:2], known)


def sparse_times(matrix: Sparse, vector: Term) -> Value:
    """Return the product of a sparse matrix and a vector, in a time that is in proportion to the matrix's entries."""
    if not len(matrix.value):
        return np.zeros((1, matrix.height))
    products = elementwise("mul", taken(vector, matrix.column), matrix.value[None])
    return summed(products, matrix.row, (matrix.height,))


def _dot(a: Value, b: Value, needs_curvature: bool) -> Value:
    """Return the inner product of two vectors, of which at least one is a term."""
    if size_of(a) == 1:
        return total(elementwise("mul", a, b))
    # A quadratic form, (M u)·u or u·(M u), takes its curvature from M.
    for image, source in ((a, b), (b, a)):
        if isinstance(image, Term) and image.operation == "matvec" and same(image.inputs[0], source):
            matrix = np.reshape(image.inputs[1], (-1, image.size, image.size))  # type: ignore[arg-type]
            known = curvature.quadratic(matrix, known_of(source)) if needs_curvature else Known()
            return Term("dot", (a, b), (), known)
    return Term("dot", (a, b), (), _known_of_result("mul", a, b))


def matmul(a: Value, b: Value, needs_curvature: bool = True) -> Value:
    """Return a @ b.

    Without `needs_curvature`, nothing is known of a quadratic form, which saves the work of finding its eigenvalues.
    """
    left, right = shape_of(a), shape_of(b)
    if not left or not right or left[-1] != right[0]:
        remedy = "Use * with a number." if not left or not right else "The inner sizes must agree; is a .T missing?"
        raise Mistake(f"@ cannot multiply {described(left)} by {described(right)}. {remedy}")
    shape = left[:-1] + right[1:]
    if 0 in left + right:
        return np.zeros((1, *shape))
    if not isinstance(a, Term) and not isinstance(b, Term):
        check_array(math.prod(shape) * max(len(a), len(b)))
        rows = a.reshape(len(a), -1, left[-1])
        columns = b.reshape(len(b), right[0], -1)
        return reshaped(product(rows, columns), shape)
    if not shape:
        return _dot(a, b, needs_curvature)
    if isinstance(b, Term) and not isinstance(a, Term) and len(right) == 1:
        return _matrix_times(a, b)
    if isinstance(a, Term) and not isinstance(b, Term) and len(left) == 1:
        return _matrix_times(b.swapaxes(1, 2), a)
    return _sum_of_products(a, b, shape)


def _sum_of_products(a: Value, b: Value, shape: Shape) -> Value:
    """Return a @ b by forming every product a[i, k] b[k, j], and adding each to the element [i, j] of the result."""
    inner_size = shape_of(b)[0]
    # The axes of these three arrays of places are i, k and j.
    in_a = places(a).reshape(-1, inner_size, 1)
    in_b = places(b).reshape(1, inner_size, -1)
    check_array(in_a.size * in_b.shape[2])
    in_result = np.arange(math.prod(shape)).reshape(len(in_a), 1, -1)
    from_a, from_b, into = np.broadcast_arrays(in_a, in_b, in_result)
    return summed(elementwise("mul", taken(a, from_a), taken(b, from_b)), into, shape)


def reduced(operation: str, value: Term) -> Term:
    """Return the number that a reduction of the tape, such as "logsumexp", makes of a vector."""
    return Term(operation, (value,), (), curvature.applied(operation, [value.known]))


def ordered(root: Term) -> list[Term]:
    """Return the root and all the terms that it is made of, oldest first, so that each follows its inputs."""
    found = {root}
    waiting = [root]
    while waiting:
        inputs = {each for each in waiting.pop().inputs if isinstance(each, Term)} - found
        found |= inputs
        waiting += inputs
    return sorted(found, key=lambda term: term.serial)
