"""Numbers that carry their derivative by one parameter.

A nonlinear model's regressors are the derivatives of its mean. To enclose those, the mean is run on
parameters and points of this kind, whose two parts may be enclosures.

>>> np.exp(3 * Dual(np.array(0.0), np.array(1.0))).slope
np.float64(3.0)
"""

from functools import reduce
from typing import Any

import numpy as np
from scipy.special import entr

from .elementary import SMOOTH
from .stand_in import StandIn, Unsupported, gathered, leader_of


class Dual(StandIn):
    __array_priority__ = StandIn.__array_priority__ + 1

    def __init__(self, value: Any, slope: Any) -> None:
        self.value, self.slope, self.shape = value, slope, value.shape

    def apply(self, function: Any, *args: Any, **kwargs: Any) -> Any:
        if function is np.zeros:
            return Dual(*(np.zeros_like(self.value, shape=args[0]) for _ in range(2)))
        values = [value_of(arg) for arg in args]
        if function in _STEPS:
            return function(*values)
        if function is np.sum:
            return Dual(np.sum(*values, **kwargs), np.sum(self.slope, *args[1:], **kwargs))
        if function not in SMOOTH and function not in _SLOPES:
            raise Unsupported(f"it calls {function.__name__}")
        value = function(*values)
        if function in SMOOTH:
            return Dual(value, SMOOTH[function].slope(self.value) * self.slope)
        slope = _SLOPES[function](*args)
        if function is np.add or slope.shape != value.shape:  # a whole array of its own
            slope = slope + np.zeros(value.shape)
        return Dual(value, slope)

    def rearranged(self, parts: list[Any], chosen: Any, is_view: bool) -> "Dual":
        both = [value_of(part) for part in parts], [slope_of(part) for part in parts]
        return Dual(*(_rearranged(own, chosen, is_view) for own in both))

    def __getitem__(self, key: Any) -> Any:
        value, slope = self.value[key], self.slope[key]
        is_constant = isinstance(slope, float) and slope == 0  # one of the other parameters
        return value if is_constant else Dual(value, slope)

    def __setitem__(self, key: Any, values: Any) -> None:
        values = gathered(values)
        self.value[key], self.slope[key] = value_of(values), slope_of(values)

    def __bool__(self) -> bool:
        return bool(self.value)


def value_of(x: Any) -> Any:
    return x.value if isinstance(x, Dual) else x


def slope_of(x: Any) -> Any:
    return x.slope if isinstance(x, Dual) else np.zeros(x.shape)


def _rearranged(parts: list[Any], chosen: Any, is_view: bool) -> Any:
    if (leader := leader_of(parts)) is not None:
        return leader.rearranged(parts, chosen, is_view)
    elements = np.array(np.concatenate(parts, axis=None)[chosen])
    elements.flags.writeable = not is_view
    return elements


def _sum_rule(*terms: Any) -> Any:
    return reduce(np.add, (term.slope for term in terms if isinstance(term, Dual)))


def _product_rule(times: Any, a: Any, b: Any) -> Any:
    if not isinstance(a, Dual):
        return times(a, b.slope)
    first = times(a.slope, value_of(b))
    return first + times(a.value, b.slope) if isinstance(b, Dual) else first


def _power_rule(base: Any, exponent: Any) -> Any:
    x, p, slope = value_of(base), value_of(exponent), 0.0
    if isinstance(base, Dual):
        slope = p * x ** (p - (p != 0)) * base.slope
    if isinstance(exponent, Dual):  # x**p log x, in a form that is finite at x = 0
        by_exponent = -entr(x**p) / p if np.all(p != 0) else x**p * np.log(x)
        slope = slope + by_exponent * exponent.slope
    return slope


_STEPS = {np.less, np.less_equal, np.logical_and, np.logical_not}
_SLOPES: dict[Any, Any] = {
    np.add: _sum_rule,
    np.multiply: lambda a, b: _product_rule(np.multiply, a, b),
    np.matmul: lambda a, b: _product_rule(np.matmul, a, b),
    np.power: _power_rule,
    np.where: lambda condition, a, b: np.where(value_of(condition), slope_of(a), slope_of(b)),
    np.maximum: lambda a, b: np.where(a >= b, slope_of(a), slope_of(b)),
    np.absolute: lambda x: np.sign(x.value) * x.slope,
}
