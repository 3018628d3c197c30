"""What can be shown of an expression's curvature and sign, by the rules of disciplined convex programming.

A kink, such as |u|, is replaced by a private variable t with the constraints u <= t and -u <= t. The replacement is
exact only if the problem gains nothing by making t larger than |u|. So every operation between a kink and the top of
the expression must obey the rules here, and `NotShownConvex` is raised for one that does not. Smooth terms beside the
kink need not obey them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Floats
from ..errors import ScenarioError

# How a function curves, and which way it goes. The signs are chosen so that a function keeps its curvature for a convex
# argument if direction == curvature, and for a concave argument if they are opposite.
_CONVEX = 1
_NEITHER = 0
_CONCAVE = -1
_RISING = 1
_EVEN = 0
_FALLING = -1
_BOTH_WAYS = 2  # It falls and then rises, and the turn is not at zero.
# An eigenvalue below this share of the largest is what rounding leaves of zero.
_NEGLIGIBLE_EIGENVALUE = 1e-12


class NotShownConvex(ScenarioError):
    """An expression with a kink breaks the rules. The message continues "... cannot be shown convex: "."""


@dataclass(frozen=True)
class Known:
    """What has been shown of every element of a value. False means that a property has not been shown."""

    convex: bool = False
    concave: bool = False
    positive: bool = False  # at least zero
    negative: bool = False  # at most zero
    kink: str = ""  # the name of a kink that the value holds, for messages; "" if it holds none
    # 1 if slack in the variables of its kinks can only make the value too large, -1 if too small, and 0 without kinks.
    side: int = 0

    @classmethod
    def of(cls, constant: Floats) -> Known:
        return cls(
            convex=True, concave=True, positive=bool((constant >= 0).all()), negative=bool((constant <= 0).all())
        )

    @property
    def affine(self) -> bool:
        return self.convex and self.concave

    def negated(self) -> Known:
        return Known(
            convex=self.concave,
            concave=self.convex,
            positive=self.negative,
            negative=self.positive,
            kink=self.kink,
            side=-self.side,
        )


AFFINE = Known(convex=True, concave=True)


class _Form(NamedTuple):
    """What the rules need to know of a function."""

    curvature: int
    direction: int  # an even function rises for a positive argument, and falls for a negative one
    positive: bool  # whether the function is never negative
    second_direction: int | None = None  # that in a second argument, if it differs


_UNKNOWN_FORM = _Form(_NEITHER, _EVEN, positive=False)
_FORMS = {
    "exp": _Form(_CONVEX, _RISING, positive=True),
    "softplus": _Form(_CONVEX, _RISING, positive=True),
    "logaddexp": _Form(_CONVEX, _RISING, positive=False),
    "logsumexp": _Form(_CONVEX, _RISING, positive=False),
    "cosh": _Form(_CONVEX, _EVEN, positive=True),
    "huber": _Form(_CONVEX, _EVEN, positive=True),
    "abs": _Form(_CONVEX, _EVEN, positive=True),
    "log": _Form(_CONCAVE, _RISING, positive=False),
    "log1p": _Form(_CONCAVE, _RISING, positive=False),
    "sqrt": _Form(_CONCAVE, _RISING, positive=True),
    "entr": _Form(_CONCAVE, _BOTH_WAYS, positive=False),
    "rel_entr": _Form(_CONVEX, _BOTH_WAYS, positive=False, second_direction=_FALLING),
    "kl_div": _Form(_CONVEX, _BOTH_WAYS, positive=True),
    "inv_pos": _Form(_CONVEX, _FALLING, positive=True),
    "xexp": _Form(_CONVEX, _RISING, positive=False),
    "quad_over_lin": _Form(_CONVEX, _EVEN, positive=True, second_direction=_FALLING),
    "geo_mean": _Form(_CONCAVE, _RISING, positive=True),
    "harmonic_mean": _Form(_CONCAVE, _RISING, positive=True),
    "norm": _Form(_CONVEX, _EVEN, positive=True),
}


def _first_kink(inputs: Sequence[Known]) -> str:
    return next((each.kink for each in inputs if each.kink), "")


def _nothing_known(inputs: Sequence[Known], why: str) -> Known:
    """Return that nothing is known of a result, or raise if an input holds a kink. `why` follows the kink's name."""
    if kink := _first_kink(inputs):
        raise NotShownConvex(f"{kink} {why}.")
    return Known()


def added(a: Known, b: Known) -> Known:
    """Return what is known of the sum of two values."""
    if a.side * b.side < 0:
        raise NotShownConvex(f"it adds a convex term with a kink and a concave one ({a.kink} and {b.kink}).")
    return Known(
        convex=a.convex and b.convex,
        concave=a.concave and b.concave,
        positive=a.positive and b.positive,
        negative=a.negative and b.negative,
        kink=a.kink or b.kink,
        side=a.side or b.side,
    )


def scaled(value: Known, factor: Floats) -> Known:
    """Return what is known of a value times a constant. Only the signs of the constant matter."""
    if (factor >= 0).all():
        return value
    if (factor <= 0).all():
        return value.negated()
    if value.affine:
        return AFFINE
    return _nothing_known([value], "is multiplied by numbers of both signs")


def scaled_by_function_of_time(value: Known, factor: Known) -> Known:
    """Return what is known of a value times a factor that varies only with the time."""
    highest_sign = 0.0 if factor.negative else 1.0
    lowest_sign = 0.0 if factor.positive else -1.0
    return scaled(value, np.array([highest_sign, lowest_sign]))


def product(a: Known, b: Known) -> Known:
    """Return what is known of the product or the quotient of two values that both vary, which is nothing."""
    return _nothing_known([a, b], "is multiplied or divided by something that varies")


def _needed_of_argument(form: _Form, place: int, argument: Known) -> str:
    """Return whether an argument must be "convex", "concave" or "affine" for the function to keep its curvature."""
    direction = form.second_direction if place and form.second_direction else form.direction
    if direction == _EVEN and argument.positive != argument.negative:
        direction = _RISING if argument.positive else _FALLING
    if direction in (_EVEN, _BOTH_WAYS):
        return "affine"
    return "convex" if direction == form.curvature else "concave"


def _composed(name: str, form: _Form, inputs: Sequence[Known]) -> Known:
    """Return what is known of a function of this form, applied to the inputs. `name` is for messages."""
    if form.curvature == _NEITHER:
        return _nothing_known(inputs, f"is inside {name}, which is neither convex nor concave")
    is_convex = form.curvature == _CONVEX
    for place, argument in enumerate(inputs):
        needed = _needed_of_argument(form, place, argument)
        shown = {"convex": argument.convex, "concave": argument.concave, "affine": argument.affine}
        if not shown[needed]:
            curvature = "convex" if is_convex else "concave"
            why = f"is inside {name}, which is {curvature} only of an argument that is {needed}"
            return replace(_nothing_known(inputs, why), positive=form.positive)
    kink = _first_kink(inputs)
    side = form.curvature if kink else 0
    return Known(convex=is_convex, concave=not is_convex, positive=form.positive, kink=kink, side=side)


def applied(name: str, inputs: Sequence[Known]) -> Known:
    """Return what is known of the function of this name, applied to the inputs."""
    if name == "xexp" and not inputs[0].positive:
        return _nothing_known(inputs, "is inside xexp, which is not convex for every negative argument")
    return _composed(name, _FORMS.get(name, _UNKNOWN_FORM), inputs)


def without_rule(name: str, inputs: Sequence[Known]) -> Known:
    """Return that nothing is known of an operation that the rules do not cover, or raise if an input holds a kink."""
    return _composed(name, _UNKNOWN_FORM, inputs)


def power(base: Known, exponent: Floats) -> Known:
    """Return what is known of a value raised to a constant power."""
    name = f"a power of {exponent.flat[0]:g}"
    if (exponent == 1).all():
        return base
    return _composed(name, _form_of_power(base, exponent), [base])


def _form_of_power(base: Known, exponent: Floats) -> _Form:
    """Return the form of u^exponent, over the values of u that this base can take."""
    if ((exponent > 0) & (exponent % 2 == 0)).all():
        return _Form(_CONVEX, _EVEN, positive=True)
    # A power that is not whole is defined only for a base that is not negative.
    is_fractional = (exponent % 1 != 0).all()
    divides_by_kink = bool(base.kink) and (exponent < 0).all()
    if not (base.positive or is_fractional or divides_by_kink):
        return _UNKNOWN_FORM
    if (exponent > 1).all():
        return _Form(_CONVEX, _RISING, positive=True)
    if (exponent < 0).all():
        return _Form(_CONVEX, _FALLING, positive=True)
    if ((exponent > 0) & (exponent < 1)).all():
        return _Form(_CONCAVE, _RISING, positive=True)
    return _UNKNOWN_FORM


def quadratic(matrix: Floats, argument: Known) -> Known:
    """Return what is known of the quadratic form u·(matrix u). The first axis of `matrix` is the agent."""
    if not argument.affine:
        return product(argument, argument)
    eigenvalues = np.linalg.eigvalsh(matrix + matrix.swapaxes(-1, -2))
    rounding = _NEGLIGIBLE_EIGENVALUE * np.abs(eigenvalues).max(axis=-1)
    never_negative = bool((eigenvalues[:, 0] >= -rounding).all())
    never_positive = bool((eigenvalues[:, -1] <= rounding).all())
    return Known(convex=never_negative, concave=never_positive, positive=never_negative, negative=never_positive)
