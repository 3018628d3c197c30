"""Turns the checked tree of an expression into its graph.

The reader walks the tree, looks up names, applies indices and calls the built-in functions of `functions.py`. Constants
are worked out as they are met, and that work is counted against the limit in `workings.py`.
"""

from __future__ import annotations

import ast
import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from ...agents.problem.varying import measurement_signal
from ...numerics.arrays import Floats
from ..errors import ScenarioError
from ..names import some
from ..truths import are_truths, truths
from . import arranging, convex_formulas, functions, graph
from .curvature import NotShownConvex
from .draws import Draws
from .graph import Mistake, Term, Value, described, elementwise, number, places, shape_of, size_of, taken, total
from .indexing import Uneven as Uneven
from .indexing import chosen, is_mask, whole_number
from .syntax import ALONG_AN_AXIS, OPERATORS, RELATIONS, brief, name_of, parse
from .workings import ELEMENTARY, TooMuchWork, Workings, estimate, workings_of

# The name of every function with a kink holds one of these words.
_KINK_WORDS = ("abs", "max", "min", "norm", "pos", "neg", "tv", "largest", "smallest")
_CONSTANTS = {"pi": math.pi, "inf": math.inf}
_TRUTHS = {"True": 1.0, "true": 1.0, "False": 0.0, "false": 0.0}
# A typed number from this size on is infinite. Python's integers can be too large for a double.
_INFINITE_FROM = 1e308
# An operation that takes more multiplications than this, about 10 ms, is heavy. Before the first heavy operation is
# done, the work of the whole expression is counted.
_HEAVY_WORK = 40_000_000
_MOST_NAMES_LISTED = 12
_DEFAULT_HUBER_WIDTH = 1


@dataclass(frozen=True)
class Definition:
    """A param that is itself an expression in the variable or the time. It is read where it is used."""

    text: str


@dataclass(frozen=True)
class Signal:
    """A param that follows the time or a series. The first axis of each array is the agent, or has length 1.

    Only an input can be a vector or a matrix, and then each of its numbers follows a signal of its own.
    """

    number: Floats  # which signal is followed: 0 is the time, and the others are series
    first: Floats  # the value at t = 0
    positive: bool  # whether the param is never negative


@dataclass(frozen=True)
class Measurement:
    """A state or a value of the nodes' plant. To a cost or a constraint, it is a constant at each moment."""

    output: int  # its number among the plant's outputs
    first: Floats  # its value at t = 0, with the agent as the first axis
    why_unreadable: str = ""  # if it cannot be measured: the end of a sentence that begins with its name


# A name's value is a `Definition`, a `Signal`, a `Measurement`, a number, or an array whose first axis is the agent.
Names = Mapping[str, Any]


def _may_hold_kink(text: str) -> bool:
    return any(word in text for word in _KINK_WORDS)


class Reader:
    """The state of reading one expression, for many agents at once.

    `variable` is "x" or "w", with `dim` components; or "t" for a function of time; or None for a constant. Random
    numbers come from `draws`, and are refused if it is None. Call `value` inside `explained`.
    """

    def __init__(self, text: str, names: Names, variable: str | None, dim: int, draws: Draws | None = None) -> None:
        self.text = text
        self._names = names
        self._variable = variable
        self._dim = dim
        self._draws = draws
        # The value of each definition that has been read. It is None during the reading, which reveals a circle.
        self._definitions: dict[str, Value | None] = {}
        # Whether a kink may have been written. Only then is the curvature of a quadratic form worth finding.
        self._kinked = _may_hold_kink(text)
        self._workings = workings_of(names)
        self._work_before = self._workings.work
        self._has_counted_ahead = False
        self._is_only_counting = False

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Put the expression's text into the errors raised inside, and silence NumPy's floating-point warnings."""
        try:
            with np.errstate(all="ignore"):
                yield
        except Mistake as mistake:
            raise ScenarioError(f"In {brief(self.text)}, {mistake.problem}") from None
        except NotShownConvex as reason:
            raise ScenarioError(f"{brief(self.text)} cannot be shown convex: {reason.problem}") from None
        except RecursionError:
            raise ScenarioError(f"{brief(self.text)} is nested too deeply. Give it as a Python function.") from None

    def value(self, node: ast.expr) -> Value:
        """Return the value of a node of the tree, as a term or a constant."""
        # The tree of a long sum leans to the left, and recursion down that side would exhaust the stack.
        operations = []
        while isinstance(node, ast.BinOp):
            operations.append(node)
            node = node.left
        result = self._sparse_product(operations[-1]) if operations else None
        if result is None:
            result = self._operand(node)
        else:
            operations.pop()
        for operation in reversed(operations):
            result = self._binary(OPERATORS[type(operation.op)], result, self.value(operation.right))
        return result

    def _sparse_product(self, node: ast.BinOp) -> Value | None:
        """Return the value of `A@u` if A is a sparse param and u is a vector that varies, and otherwise None."""
        is_product = isinstance(node.op, ast.MatMult) and self._variable in ("x", "w")
        find_sparse = getattr(self._names, "sparse", None)
        if not (is_product and find_sparse and isinstance(node.left, ast.Name)):
            return None
        if (matrix := find_sparse(name_of(node.left))) is None:
            return None
        vector = self.value(node.right)
        if isinstance(vector, Term) and vector.shape == (matrix.width,):
            return graph.sparse_times(matrix, vector)
        return self._binary("matmul", self._operand(node.left), vector)

    def _warn(self, remark: str) -> None:
        self._workings.warn(self.text, remark)

    def warn_of_column(self, *values: Value) -> None:
        """Warn if values that meet elementwise are a vector and a column of the same length."""
        shapes = set(map(shape_of, values))
        for shape in shapes:
            if len(shape) == 1 and shape[0] > 1 and (*shape, 1) in shapes:
                self._warn(
                    f"a column of shape {(*shape, 1)} meets a vector of shape {shape}, which makes a matrix of shape "
                    f"{shape * 2} as in NumPy; if the column b is meant as a vector, write b[:, 0]"
                )

    def _counted(self, operation: str, values: Sequence[Value], work_out: Callable[[], Value]) -> Value:
        """Return the result of `work_out`. If all the values are constants, count its work towards the limit first."""
        constants = [each for each in values if not isinstance(each, Term)]
        if len(constants) < len(values):
            return work_out()
        work, shape = estimate(operation, constants)
        if work > _HEAVY_WORK and not self._has_counted_ahead:
            self._count_work_ahead()
        self._workings.spend(work, self.text)
        if work > _HEAVY_WORK and self._is_only_counting:
            return np.broadcast_to(1.0, shape)
        return work_out()

    def _count_work_ahead(self) -> None:
        """Raise an error at once if the whole expression will take too much work.

        A copy of this reader reads the expression, with an array of ones in the place of each heavy result.
        """
        self._has_counted_ahead = True
        counter = copy.copy(self)
        counter._is_only_counting = True
        counter._definitions = {}
        counter._draws = copy.copy(self._draws)
        counter._workings = Workings(work=self._work_before)
        try:
            counter.value(parse(self.text, in_rule=self._variable == "t"))
        except TooMuchWork:
            raise
        except (ScenarioError, Uneven, NotShownConvex):
            pass  # The arrays of ones may be the cause. If they are not, the real reading finds the same fault.

    def _binary(self, operation: str, left: Value, right: Value) -> Value:
        """Return the result of one of the `OPERATORS` on two values."""
        if operation == "matmul":
            return self._counted(operation, (left, right), lambda: graph.matmul(left, right, self._kinked))
        self.warn_of_column(left, right)
        if operation in ("and", "or"):
            return functions.logical(operation, left, right)
        if operation == "mod":
            self._refuse_jump("%", left, right)
        if operation == "pow" and isinstance(left, Term) and left.cone and np.array_equal(right, [2]):  # type: ignore[arg-type]
            # The square of a Euclidean norm is a smooth sum of squares, which needs no private variable.
            return total(elementwise("pow", left.cone, right))
        result = self._counted(operation, (left, right), lambda: elementwise(operation, left, right))
        if are_truths(left, right) and _stays_a_mask(operation, result):
            return truths(result)
        return result

    def _refuse_jump(self, what: str, *values: Value) -> None:
        """Raise an error if the discontinuous operation `what` is applied to the variable of the problem."""
        if self._variable != "t" and any(map(graph.involves_variable, values)):
            raise Mistake(f"{what} makes a jump, and so is not convex. It is only for constants and for `t`.")

    def _operand(self, node: ast.expr) -> Value:
        """Return the value of any node of the tree other than a binary operation."""
        match node:
            case ast.Constant(value=int() | float() as value):
                return number(value if abs(value) < _INFINITE_FROM else math.inf)
            case ast.Name():
                return self._look_up(name_of(node))
            case ast.UnaryOp(op=ast.Invert()):
                return functions.logical("not", self.value(node.operand))
            case ast.UnaryOp():
                inner = self.value(node.operand)
                return elementwise("neg", inner) if isinstance(node.op, ast.USub) else inner
            case ast.Attribute():  # The only attribute is .T.
                inner = self.value(node.value)
                return taken(inner, places(inner).T) if len(shape_of(inner)) > 1 else inner
            case ast.Subscript():
                return self._indexed(node)
            case ast.List():
                items = [self.value(each) for each in node.elts]
                listed = functions.stack(items)
                return truths(listed) if are_truths(*items) else listed
            case ast.Compare():
                sides = [self.value(each) for each in (node.left, *node.comparators)]
                return self._chain_of_comparisons(node.ops, sides)
            case ast.Call(func=ast.Name() as function, keywords=[axis]) if name_of(function) in ALONG_AN_AXIS:
                first, *others = map(self.value, node.args)
                return arranging.along(
                    self.value(axis.value), first, lambda line: self._checked_call(name_of(function), [line, *others])
                )
            case ast.Call(func=ast.Name() as function):
                written = [*node.args, *(keyword.value for keyword in node.keywords)]
                return self._checked_call(name_of(function), [self.value(each) for each in written])
        raise Mistake("a colon stands outside an index.")

    def _chain_of_comparisons(self, operators: list[ast.cmpop], sides: list[Value]) -> Value:
        """Return 1 for each element at which all the comparisons of a chain such as 0 < c <= 1 hold, and else 0."""
        self._refuse_jump("a comparison", *sides)
        self.warn_of_column(*sides)
        relations = [RELATIONS[type(operator)] for operator in operators]
        all_hold = functions.fold("mul", map(functions.compare, relations, sides, sides[1:]))
        return all_hold if isinstance(all_hold, Term) else truths(all_hold)

    def _checked_call(self, name: str, arguments: list[Value]) -> Value:
        """Return the result of a function, after looking for likely slips in the call and counting its work."""
        # A function takes a mask as plain numbers, so that the result is not a mask.
        arguments = [each if isinstance(each, Term) else np.asarray(each) for each in arguments]
        if name in ("max", "min", "huber", "logsumexp"):
            self.warn_of_column(*arguments)
        if name in ("max", "min", "logsumexp") and (axis := _seeming_axis(arguments)):
            verb = "combines" if name == "logsumexp" else "compares"
            remark = f"{name}(M, {axis}) {verb} each element with {axis}"
            self._warn(f"{remark}, and does not go along an axis as in NumPy or cvxpy")
        _refuse_largest_of_nothing(name, arguments)
        if name in ("max", "min", "logsumexp") and not all(map(size_of, arguments)):
            # Element by element there is nothing to compare, and a sum gives that nothing its shape.
            return reduce(partial(elementwise, "add"), arguments)
        if name in ELEMENTARY:
            return self._counted(name, arguments, lambda: self._called(name, arguments))
        return self._called(name, arguments)

    def _look_up(self, name: str) -> Value:
        """Return the value of a name: the variable, the time, a param or a built-in constant."""
        if name == self._variable:
            return graph.variable(0, () if name == "t" else (self._dim,))
        if name not in self._names:
            return self._built_in_name(name)
        param = self._names[name]
        if isinstance(param, Signal):
            return self._signal_term(name, param)
        if isinstance(param, Measurement):
            return self._measured(name, param)
        if not isinstance(param, Definition):
            return np.atleast_1d(param)
        if name not in self._definitions:
            self._kinked = self._kinked or _may_hold_kink(param.text)
            self._definitions[name] = None
            self._definitions[name] = self.value(parse(param.text))
        if (defined := self._definitions[name]) is None:
            raise Mistake(f"{name} is defined through itself. Give it a value.")
        return defined

    def _built_in_name(self, name: str) -> Value:
        """Return the value of a name that is not a param, or raise an error that says which names there are."""
        if name == "t":
            return self._signal_term(name, Signal(number=number(0), first=number(0), positive=True))
        if name in _CONSTANTS:
            return number(_CONSTANTS[name])
        if name in _TRUTHS:
            return truths([_TRUTHS[name]])
        known = [*self._names, "pi"]
        if self._variable:
            known.insert(0, self._variable)
        # A name that is spelt alike, as c1 is for c2, may be another quantity. So only another case is offered.
        in_other_case = [each for each in known if each.casefold() == name.casefold()]
        if in_other_case:
            remedy = f"Did you mean '{in_other_case[0]}'?"
        else:
            remedy = f"The names here are: {some(known, _MOST_NAMES_LISTED)}."
        raise Mistake(f"{brief(name)} is not defined. {remedy} New ones go in `params`.")

    def _signal_term(self, name: str, signal: Signal) -> Term:
        if self._variable not in ("x", "w"):
            raise Mistake(f"{name} varies in time, as only a cost, a constraint or a plant may. Use a constant here.")
        return _signals_as_one_term(signal)

    def _measured(self, name: str, measurement: Measurement) -> Value:
        """Return a measurement as a signal for each of its components."""
        if self._variable != "x":
            raise Mistake(f"{name} belongs to the plant, which only a node's cost, constraints and rule can read.")
        if measurement.why_unreadable:
            raise Mistake(f"{name} {measurement.why_unreadable}")
        shape = measurement.first.shape[1:]
        numbers = [measurement_signal(measurement.output, component) for component in range(math.prod(shape))]
        signal = Signal(np.array(numbers, np.float64).reshape(1, *shape), measurement.first, positive=False)
        return _signals_as_one_term(signal)

    def _part_of_index(self, node: ast.expr) -> Value | slice:
        """Return one of the parts of an index that commas separate."""
        if isinstance(node, ast.Slice):
            return slice(self._end_of_slice(node.lower), self._end_of_slice(node.upper), self._end_of_slice(node.step))
        index = self.value(node)
        if _adds_comparisons(node) and shape_of(index) and not is_mask(index):
            self._warn("a sum of comparisons that overlap is taken as positions; to join masks, write |")
        return index

    def _end_of_slice(self, node: ast.expr | None) -> int | None:
        return None if node is None else whole_number(self.value(node), "the end of a slice")

    def _indexed(self, node: ast.Subscript) -> Value:
        """Return the elements that a subscript takes, or raise `Uneven` if the agents' indices differ."""
        source = self.value(node.value)
        written = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        parts = [self._part_of_index(each) for each in written]
        masked = any(map(is_mask, parts))
        try:
            which = chosen(places(source), parts, self._warn)
        except Uneven:
            # All the nodes of a rule share one piece of code, which has one shape for each value.
            if masked and self._variable == "t":
                raise Mistake("a mask differs between the nodes. Multiply by it instead, as in (c > 0)*x.") from None
            raise
        # Only a mask may select nothing, and a value has at most two axes.
        if which is None or which.ndim > 2 or not (which.size or masked):
            name = name_of(node.value) if isinstance(node.value, ast.Name) else "what it indexes"
            remedy = "Count from 0, or raise `dim`." if name == self._variable else "Count from 0."
            raise Mistake(f"an index finds nothing, since {name} is {described(shape_of(source))}. {remedy}")
        result = taken(source, which) if which.size else np.zeros((1, *which.shape))
        return truths(result) if are_truths(source) else result

    def _called(self, name: str, arguments: list[Value]) -> Value:
        """Return the result of the built-in function of this name."""
        if name in ("rand", "randn", "ones", "zeros", "eye", "arange"):
            shape = tuple(whole_number(each, f"a size in {name}") for each in arguments)
            return functions.new_array(name, shape, self._draws)
        first = arguments[0]
        if name in ("abs", "max", "min", "norm", "norm1", "norm_inf"):
            return self._kink(name, arguments)
        if name in ("sum", "mean"):
            return functions.sum_or_mean(name, *arguments)
        if name in arranging.FUNCTIONS:
            return arranging.FUNCTIONS[name](*arguments)
        if name in convex_formulas.NAMES:
            return convex_formulas.applied(name, arguments)
        if name == "sum_largest":
            return functions.sum_largest(first, arguments[1], may_add_variables=self._variable != "t")
        if name == "diff" and len(arguments) == 2:
            return functions.repeated_diff(first, arguments[1])
        if name in ("cumsum", "diff"):
            return functions.cumsum_or_diff(name, first)
        if name in ("square", "sum_squares"):
            squares = self._binary("pow", first, number(2))
            return squares if name == "square" else total(squares)
        if name == "dot":
            has_number = any(shape_of(each) == () for each in arguments)
            return self._binary("mul" if has_number else "matmul", *arguments)
        if name == "quad_form":
            vector, matrix = arguments
            return total(self._called("dot", [vector, self._called("dot", [matrix, vector])]))
        if name == "logsumexp":
            return functions.log_sum_exp(arguments)
        if name == "log10":
            return functions.log10(first)
        if name == "huber" and len(arguments) == 1:
            return elementwise("huber", first, number(_DEFAULT_HUBER_WIDTH))
        if name == "floor":
            self._refuse_jump("floor", first)
        return elementwise("log" if name == "ln" else name, *arguments)

    def _kink(self, name: str, arguments: list[Value]) -> Value:
        """Return abs, max, min or a norm. Only a kink in the variable of the problem needs a private variable."""
        if name == "norm" and len(arguments) == 2:
            vector, order = arguments
            name = functions.norm_of_order(vector, order)
            if not name:
                return convex_formulas.applied("norm", arguments)
            arguments = [vector]
            _refuse_largest_of_nothing(name, arguments)
        if self._variable == "t" or not any(map(graph.involves_variable, arguments)):
            return functions.kink_as_written(name, arguments)
        return functions.kink_as_variable(name, arguments)


def _signals_as_one_term(signal: Signal) -> Term:
    """Return the term that has the shape of a signal, and in which each number follows its own."""
    numbers = signal.number.reshape(len(signal.number), -1).T
    firsts = signal.first.reshape(len(signal.first), -1).T
    elements: list[Value] = [graph.signal(*each, signal.positive) for each in zip(numbers, firsts, strict=True)]
    whole = graph.reshaped(functions.stack(elements) if len(elements) > 1 else elements[0], signal.first.shape[1:])
    assert isinstance(whole, Term)
    return whole


def _stays_a_mask(operation: str, result: Value) -> bool:
    """Whether an operation on two masks gave a mask. As in NumPy a product does, and so does a sum with no overlap."""
    return operation == "mul" or (operation == "add" and bool(np.all(np.asarray(result) <= 1)))


def _adds_comparisons(node: ast.expr) -> bool:
    """Whether the node is a sum of comparisons, such as (c < 1) + (c > 4)."""
    if not isinstance(node, ast.BinOp) or not isinstance(node.op, ast.Add):
        return False
    return all(isinstance(each, ast.Compare) or _adds_comparisons(each) for each in (node.left, node.right))


def _refuse_largest_of_nothing(name: str, arguments: list[Value]) -> None:
    if len(arguments) == 1 and not size_of(arguments[0]) and name in ("norm_inf", "max", "min", "logsumexp"):
        raise Mistake(f"a mask selects nothing, so there is no {name}. Give each agent an element.")


def _seeming_axis(arguments: list[Value]) -> int | None:
    """Return the 1 or -1 of a call like max(M, 1), which the user may have meant as an axis, or else None.

    A 0 in that place is not reported, since max(M, 0) is most likely a hinge.
    """
    if len(arguments) != 2 or len(shape_of(arguments[0])) != 2 or isinstance(arguments[1], Term):
        return None
    return next((axis for axis in (1, -1) if np.array_equal(arguments[1], [axis])), None)
