"""The closed list of operations that a tape may hold, each on numbers and on Taylor models.

A truth value is the number 0 or 1. The one operation that is not here, the linear combination, also
takes constants, and belongs to the tape itself.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...solver.support.checks import Array, Mask
from . import taylor
from .elementary import ACCURACY, SMOOTH, Smooth, powers_around
from .taylor import (
    CENTRE,
    ERROR,
    EVERYWHERE,
    HIGH,
    LOW,
    NOWHERE,
    PERHAPS,
    UNDEFINED,
    composed,
    mark_undefined,
)


class Primitive(NamedTuple):
    """`value` takes arrays of numbers. `enclosure` takes the number of coordinates, and then arrays
    of models, which it may overwrite. `work` is its cost beside that of a sum."""

    value: Callable[..., Any]
    enclosure: Callable[..., Array]
    work: int = 3


def _forget(models: Array, where: Mask, least: float = -np.inf) -> Array:
    """Let the function have any value in those cells."""
    models[where, CENTRE:] = 0.0
    models[where, :UNDEFINED] = least, np.inf, np.inf
    return models


def _smooth(function: Smooth, d: int, x: Array) -> Array:
    if function.period:  # the sine of an infinity is NaN
        mark_undefined(x, PERHAPS * np.isinf(x[..., [LOW, HIGH]]).any(axis=-1))
    models = composed(d, x, function.around, function.domain, function.accuracy)
    return taylor.widened(models, function.floor) if function.floor > taylor.UNDERFLOW else models


def _power(d: int, base: Array, exponent: Array) -> Array:
    p, is_negative = exponent[..., LOW].copy(), base[..., LOW] < 0
    if (p == exponent[..., HIGH]).all() and not exponent[..., UNDEFINED].any():
        start = np.where(p % 1 == 0, -np.inf, 0.0)
        is_vague = (base[..., LOW] == -np.inf) & (start == 0)  # a root of -inf may be inf, or 0
        base[p == 0, UNDEFINED] = NOWHERE  # even NaN ** 0 is 1
        models = composed(d, base, partial(powers_around, p), (start, np.inf), ACCURACY)
        models[is_vague, UNDEFINED] = PERHAPS
        return _forget(models, is_vague, least=0.0)
    # A negative base has a power at whole exponents only, and 1 ** NaN is 1.
    may_be_nan = is_negative | (base[..., UNDEFINED] + exponent[..., UNDEFINED] > 0)
    is_vague = may_be_nan | ((base[..., LOW] == 0) & (p < 0))  # (-0.0) ** -1 is -inf
    logarithm = _smooth(SMOOTH[np.log], d, base)
    models = _smooth(SMOOTH[np.exp], d, taylor.products(exponent, logarithm, d))
    models[..., UNDEFINED] = PERHAPS * may_be_nan
    return _forget(models, is_vague)


def _square(d: int, x: Array) -> Array:
    models, nearest = taylor.products(x, x, d), np.maximum(x[..., LOW], -x[..., HIGH])
    models[..., LOW] = np.where(nearest > 0, models[..., LOW], np.maximum(models[..., LOW], 0))
    models[..., UNDEFINED] = x[..., UNDEFINED]
    return models


def _truth(x: Array, holds: Mask, fails: Mask, of_nan: bool) -> Array:
    """Enclose a statement about x, which certainly holds or fails in some of the cells."""
    never, always = x[..., UNDEFINED] == NOWHERE, x[..., UNDEFINED] == EVERYWHERE
    holds = (holds | always) if of_nan else holds & never
    fails = fails & never if of_nan else (fails | always)
    models = np.zeros(x.shape)
    models[..., LOW], models[..., HIGH] = holds, ~fails
    models[..., ERROR] = (models[..., HIGH] - holds) / 2
    models[..., CENTRE] = holds + models[..., ERROR]
    return models


def _is_negative(_: int, x: Array) -> Array:
    return _truth(x, x[..., HIGH] < 0, x[..., LOW] >= 0, of_nan=False)


def _is_not_positive(_: int, x: Array) -> Array:
    return _truth(x, x[..., HIGH] <= 0, x[..., LOW] > 0, of_nan=False)


def _is_not_zero(_: int, x: Array) -> Array:
    low, high = x[..., LOW], x[..., HIGH]
    return _truth(x, (low > 0) | (high < 0), (low == 0) & (high == 0), of_nan=True)


def _maximum(d: int, a: Array, b: Array, difference: Array) -> Array:
    models = taylor.choices(_is_not_positive(d, difference), b, a, d)
    models[..., LOW] = np.maximum(models[..., LOW], np.maximum(a[..., LOW], b[..., LOW]))
    models[..., UNDEFINED] = np.maximum(a[..., UNDEFINED], b[..., UNDEFINED])
    return models


def _absolute(d: int, x: Array, negated: Array) -> Array:
    models = _maximum(d, x, negated, x)
    models[..., LOW] = np.maximum(models[..., LOW], 0)
    return models


def _integer(_: int, x: Array) -> Array:
    """Forget the value of an integer so large that it may have wrapped around."""
    return _forget(x, np.maximum(-x[..., LOW], x[..., HIGH]) > 2.0**62)


PRODUCT = Primitive(np.multiply, lambda d, a, b: taylor.products(a, b, d))
SQUARE = Primitive(np.square, _square)
POWER = Primitive(np.power, _power, 6)
NEGATIVE = Primitive(lambda x: x < 0, _is_negative, 1)
NOT_POSITIVE = Primitive(lambda x: x <= 0, _is_not_positive, 1)
NOT_ZERO = Primitive(lambda x: x != 0, _is_not_zero, 1)
CHOICE = Primitive(np.where, lambda d, truth, a, b: taylor.choices(truth, a, b, d))
MAXIMUM = Primitive(lambda a, b, _: np.maximum(a, b), _maximum)  # it is also given a - b
ABSOLUTE = Primitive(lambda x, _: np.abs(x), _absolute)  # it is also given -x
INTEGER = Primitive(np.positive, _integer, 1)
ELEMENTARY = {f: Primitive(f, partial(_smooth, smooth), 6) for f, smooth in SMOOTH.items()}
