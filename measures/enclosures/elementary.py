"""Functions of one number, with what it takes to bound them on an interval."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.special import expit

from ..basics.checks import Array

Function = Callable[[Any], Any]


class Smooth(NamedTuple):
    """A function and its derivatives. On an interval, the function and the size of its third
    derivative are extreme at the ends or at `turns`, which may repeat with a `period`."""

    value: Function
    slope: Function
    bend: Function
    third: Function
    turns: Sequence[float] = ()
    domain: tuple[float, float] = (-np.inf, np.inf)
    period: float | None = None

    def around(self, centre: Array, low: Array, high: Array) -> Array:
        """The rows that `taylor.compositions` takes."""
        places = [low, high]
        for turn in self.turns:
            if self.period:
                turn = turn + self.period * np.ceil((low - turn) / self.period)
            places.append(np.minimum(np.maximum(turn, low), high))
        stacked = np.array(places)
        values, third = self.value(stacked), np.abs(self.third(stacked)).max(axis=0)
        local = self.value(centre), self.slope(centre), self.bend(centre)
        least, most = values.min(axis=0), values.max(axis=0)
        if self.period:  # a whole period, or an infinite end
            is_short = high - low < self.period
            least, most = np.where(is_short, least, -1), np.where(is_short, most, 1)
        return np.stack([*local, third, least, most], axis=-1)


def power_around(exponent: Array, centre: Array, low: Array, high: Array) -> Array:
    """The same for x ** exponent, which turns, or has a pole, at zero."""
    from_below = np.where((low < 0) & (high >= 0), -0.0, low)
    from_above = np.where((low <= 0) & (high > 0), 0.0, high)
    places = np.array([low, high, from_below, from_above])

    def derivative(x: Array, factor: Array, order: int) -> Array:
        return np.where(factor == 0, 0.0, factor * x ** (exponent - order))

    second = exponent * (exponent - 1)
    values, third = places**exponent, np.abs(derivative(places, second * (exponent - 2), 3))
    local = centre**exponent, derivative(centre, exponent, 1), derivative(centre, second, 2)
    return np.stack([*local, third.max(axis=0), values.min(axis=0), values.max(axis=0)], axis=-1)


def _bell(x: Any) -> Any:
    return 2 / np.sqrt(np.pi) * np.exp(-(x**2))


def _logistic_density(x: Any) -> Any:
    return expit(x) * expit(-x)


def _logistic_bend(x: Any) -> Any:
    return -_logistic_density(x) * np.tanh(x / 2)


def _hazard(x: Any) -> Any:
    return np.exp(-(x**2) / 2 - special.log_ndtr(x)) / np.sqrt(2 * np.pi)


def _both(turn: float) -> tuple[float, ...]:
    return -turn, 0.0, turn


_POSITIVE, _UNIT, _QUARTERS = (0.0, np.inf), (-1.0, 1.0), np.arange(4) * np.pi / 2
_LOGISTIC_TURN = np.log(5 + np.sqrt(24))
_LARGEST_THIRD_OF_LOG_NDTR = 0.3  # it is 0.2957, near x = 1

SMOOTH: dict[Any, Smooth] = {
    smooth.value: smooth
    for smooth in [
        Smooth(np.exp, np.exp, np.exp, np.exp),
        Smooth(np.expm1, np.exp, np.exp, np.exp),
        Smooth(np.log, np.reciprocal, lambda x: -1 / x**2, lambda x: 2 / x**3, domain=_POSITIVE),
        Smooth(
            np.log1p,
            lambda x: 1 / (1 + x),
            lambda x: -1 / (1 + x) ** 2,
            lambda x: 2 / (1 + x) ** 3,
            domain=(-1.0, np.inf),
        ),
        Smooth(np.sin, np.cos, lambda x: -np.sin(x), np.cos, [*_QUARTERS], period=2 * np.pi),
        Smooth(
            np.cos,
            lambda x: -np.sin(x),
            lambda x: -np.cos(x),
            np.sin,
            [*_QUARTERS],
            period=2 * np.pi,
        ),
        Smooth(np.sinh, np.cosh, np.sinh, np.cosh),
        Smooth(np.cosh, np.sinh, np.cosh, np.sinh, [0.0]),
        Smooth(
            np.tanh,
            lambda x: 4 * _logistic_density(2 * x),
            lambda x: 8 * _logistic_bend(2 * x),
            lambda x: 16 * _logistic_density(2 * x) * (1 - 6 * _logistic_density(2 * x)),
            _both(_LOGISTIC_TURN / 2),
        ),
        Smooth(
            np.arcsin,
            lambda x: (1 - x**2) ** -0.5,
            lambda x: x * (1 - x**2) ** -1.5,
            lambda x: (1 + 2 * x**2) * (1 - x**2) ** -2.5,
            domain=_UNIT,
        ),
        Smooth(
            np.arctan,
            lambda x: 1 / (1 + x**2),
            lambda x: -2 * x / (1 + x**2) ** 2,
            lambda x: (6 * x**2 - 2) / (1 + x**2) ** 3,
            _both(1.0),
        ),
        Smooth(
            np.arcsinh,
            lambda x: (1 + x**2) ** -0.5,
            lambda x: -x * (1 + x**2) ** -1.5,
            lambda x: (2 - 3 / (1 + x**2)) * (1 + x**2) ** -1.5,
            _both(np.sqrt(1.5)),
        ),
        Smooth(
            np.arccosh,
            lambda x: (x**2 - 1) ** -0.5,
            lambda x: -x * (x**2 - 1) ** -1.5,
            lambda x: (2 + 3 / (x**2 - 1)) * (x**2 - 1) ** -1.5,
            domain=(1.0, np.inf),
        ),
        Smooth(
            np.arctanh,
            lambda x: 1 / (1 - x**2),
            lambda x: 2 * x / (1 - x**2) ** 2,
            lambda x: (2 + 6 * x**2) / (1 - x**2) ** 3,
            domain=_UNIT,
        ),
        Smooth(
            expit,
            _logistic_density,
            _logistic_bend,
            lambda x: _logistic_density(x) * (1 - 6 * _logistic_density(x)),
            _both(_LOGISTIC_TURN),
        ),
        Smooth(
            special.log_expit,
            lambda x: expit(-x),
            lambda x: -_logistic_density(x),
            _logistic_bend,
            _both(np.log(2 + np.sqrt(3))),
        ),
        Smooth(
            special.erf,
            _bell,
            lambda x: -2 * x * _bell(x),
            lambda x: (4 * x**2 - 2) * _bell(x),
            _both(np.sqrt(1.5)),
        ),
        Smooth(
            special.erfc,
            lambda x: -_bell(x),
            lambda x: 2 * x * _bell(x),
            lambda x: (4 * x**2 - 2) * _bell(x),
            _both(np.sqrt(1.5)),
        ),
        Smooth(
            special.log_ndtr,
            _hazard,
            lambda x: -_hazard(x) * (x + _hazard(x)),
            lambda x: np.full_like(x, _LARGEST_THIRD_OF_LOG_NDTR),
        ),
        Smooth(
            special.entr,
            lambda x: -1 - np.log(x),
            lambda x: -1 / x,
            lambda x: 1 / x**2,
            [1 / np.e],
            _POSITIVE,
        ),
    ]
}
