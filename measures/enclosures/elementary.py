"""Functions of one number, with what it takes to bound them on an interval."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.special import expit

from ..basics.checks import Array
from ..basics.threads import kernel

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
            shift = self.period * np.ceil((low - turn) / self.period) if self.period else 0.0
            places.append(np.minimum(np.maximum(turn + shift, low), high))
        stacked, rows = np.array(places), np.empty((6, *centre.shape))
        values, third = self.value(stacked), np.abs(self.third(stacked))
        rows[0], rows[1], rows[2] = self.value(centre), self.slope(centre), self.bend(centre)
        rows[3], rows[4], rows[5] = third.max(axis=0), values.min(axis=0), values.max(axis=0)
        if self.period:  # a whole period, or an infinite end
            is_long = ~(high - low < self.period)
            rows[4, is_long], rows[5, is_long] = -1, 1
        return rows.reshape(6, -1)


def power_around(exponent: Array, centre: Array, low: Array, high: Array) -> Array:
    """The same for x ** exponent."""
    exponents = np.broadcast_to(exponent, centre.shape)
    return _powers(*(part.flatten() for part in (exponents, centre, low, high)))


@kernel
def _power(x: float, p: float) -> float:
    if p == 2:
        return x * x
    return x ** int(p) if p == np.floor(p) and 0 <= p < 64 else 1 / x if p == -1 else x**p


@kernel
def _powers(exponents: Array, centre: Array, low: Array, high: Array) -> Array:
    """A power turns at zero, or has a pole there, which may differ from side to side."""
    out = np.zeros((6, len(centre)))
    for i in range(len(centre)):
        p, x, start, end = exponents[i], centre[i], low[i], high[i]
        out[0, i] = _power(x, p)
        if p != 0:
            out[1, i] = p * _power(x, p - 1)
        if p != 0 and p != 1:
            out[2, i] = p * (p - 1) * _power(x, p - 2)
        if p != 0 and p != 1 and p != 2:
            extreme = max(-start, end) if p > 3 else max(start, -end, 0.0)
            out[3, i] = abs(p * (p - 1) * (p - 2) * _power(extreme, p - 3))
        ends = _power(start, p), _power(end, p)
        from_below = _power(-0.0, p) if start < 0 <= end else ends[0]
        from_above = _power(0.0, p) if start <= 0 < end else ends[1]
        out[4, i], out[5, i] = (
            min(*ends, from_below, from_above),
            max(*ends, from_below, from_above),
        )
        if np.isnan(p):
            out[:, i] = np.nan
    return out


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
