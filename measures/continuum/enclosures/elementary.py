"""Functions of one number, with what it takes to bound them on an interval.

We rely on NumPy and SciPy to compute each to its stated accuracy, which the tests check.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.special import expit

from ...solver.support.checks import EPSILON, Array
from ...solver.support.compiling import kernel
from .taylor import EXACT, LARGEST, SMALLEST, UNDERFLOW

Function = Callable[[Any], Any]

ACCURACY = 8 * EPSILON  # of NumPy's functions, relative
TAILS = 3e-13  # the same for SciPy's, which lose digits to exp(-x**2) in their tails
ANY, POSITIVE, UNIT = (-np.inf, np.inf), (0.0, np.inf), (-1.0, 1.0)


class Smooth(NamedTuple):
    """A function and its derivatives. It is NaN outside its domain.

    On an interval, the function and the size of its third derivative are extreme at the ends or at
    `turns`, which may repeat with a `period`. Near a zero the error may be as large as `floor`.
    """

    value: Function
    slope: Function
    bend: Function
    third: Function
    turns: Sequence[float] = ()
    domain: tuple[float, float] = ANY
    image: tuple[float, float] = ANY
    period: float | None = None
    accuracy: float = ACCURACY
    floor: float = UNDERFLOW

    def around(self, centre: Array, low: Array, high: Array) -> Array:
        """Return the six arrays that `taylor.compositions` takes."""
        places = [low, high]
        for turn in self.turns:
            shift = self.period * np.ceil((low - turn) / self.period) if self.period else 0.0
            places.append(np.minimum(np.maximum(turn + shift, low), high))
        x, rows = np.array(places), np.empty((6, *centre.shape))
        values = self.value(x)
        rows[0], rows[1], rows[2] = self.value(centre), self.slope(centre), self.bend(centre)
        rows[3] = np.abs(self.third(x)).max(axis=0)
        errors = self.accuracy * np.minimum(np.abs(values), LARGEST)
        errors += self.floor * ((x != 0) & (x != 1))  # the zeros at 0 and 1 are exact
        if self.period:  # far from zero, a turn is not quite where we looked
            errors += np.where((np.abs(x) > 1e3) & (low < high), (4 * EPSILON * x) ** 2, 0.0)
            errors[:, ~(high - low < self.period)] = np.inf
        rows[4] = np.fmax((values - errors).min(axis=0), self.image[0])
        rows[5] = np.fmin((values + errors).max(axis=0), self.image[1])
        return rows


@kernel
def _power(x: float, p: float) -> float:
    return x * x if p == 2 else 1 / x if p == -1 else x if p == 1 else 1.0 if p == 0 else x**p


@kernel
def powers_around(exponents: Array, centre: Array, low: Array, high: Array) -> Array:
    """Return the six arrays that `taylor.compositions` takes, for x ** exponent. That turns at
    zero, or has a pole there."""
    out = np.zeros((6, *centre.shape))
    for i, j in np.ndindex(centre.shape):
        p, x, start, end = exponents[i, j], centre[i, j], low[i, j], high[i, j]
        value = out[0, i, j] = _power(x, p)
        is_normal = UNDERFLOW < abs(value) < np.inf and p != 2  # then p - 1 need not be rounded
        if p != 0:
            out[1, i, j] = p * (value / x if is_normal else _power(x, p - 1))
        if p != 0 and p != 1:
            out[2, i, j] = p * (p - 1) * (value / x / x if is_normal else _power(x, p - 2))
        if p != 0 and p != 1 and p != 2:
            extreme = max(-start, end) if p > 3 else max(start, -end, 0.0)
            out[3, i, j] = abs(p * (p - 1) * (p - 2) * _power(extreme, p - 3))
        least, most, holds_zero = np.inf, -np.inf, start <= 0 <= end
        for place in (start, end, -0.0 if holds_zero else start, 0.0 if holds_zero else end):
            value = _power(place, p)
            is_whole = place == np.floor(place) and p == np.floor(p) and p >= 0
            is_exact = place == 0 or place == 1 or (is_whole and abs(value) < EXACT)
            error = 0.0 if is_exact else ACCURACY * min(abs(value), LARGEST) + 4 * SMALLEST
            least, most = min(least, value - error), max(most, value + error)
        is_positive = p % 2 != 1 or start > 0 or (start == 0 and p > 0)
        out[4, i, j], out[5, i, j] = max(least, 0.0) if is_positive else least, most
    return out


def _bell(x: Any) -> Any:
    return 2 / np.sqrt(np.pi) * np.exp(-(x**2))


def _logistic(x: Any) -> Any:
    return expit(x) * expit(-x)


def _logistic_bend(x: Any) -> Any:
    return -_logistic(x) * np.tanh(x / 2)


def _logistic_third(x: Any) -> Any:
    return _logistic(x) * (1 - 6 * _logistic(x))


def _hazard(x: Any) -> Any:
    return np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))


def _below_one(x: Any) -> Any:
    """Compute 1 - x**2 without cancellation."""
    return (1 - x) * (1 + x)


def _both(turn: float) -> tuple[float, ...]:
    return -turn, 0.0, turn


_LOGISTIC_TURN = np.log(5 + np.sqrt(24))
_LOWEST_GAMMA = 1.4616321449683623

# Each entry has the function, its slope and its bend; then its third derivative, up to the sign.
# fmt: off
SMOOTH: dict[Any, Smooth] = {smooth.value: smooth for smooth in [
    Smooth(np.exp, np.exp, np.exp, np.exp, image=POSITIVE),
    Smooth(np.expm1, np.exp, np.exp, np.exp, image=(-1.0, np.inf)),
    Smooth(np.log, np.reciprocal, lambda x: -1 / x**2, lambda x: 2 / x**3, domain=POSITIVE),
    Smooth(np.log1p, lambda x: 1 / (1 + x), lambda x: -1 / (1 + x) ** 2,
           lambda x: 2 / (1 + x) ** 3, domain=(-1.0, np.inf)),
    Smooth(np.cbrt, lambda x: np.cbrt(x) ** -2 / 3, lambda x: -2 / 9 * np.cbrt(x) ** -5,
           lambda x: 10 / 27 * np.cbrt(x) ** -8, [0.0], accuracy=2 * ACCURACY),
    Smooth(np.sin, np.cos, lambda x: -np.sin(x),
           np.ones_like, [-np.pi / 2, np.pi / 2], image=UNIT, period=2 * np.pi),
    Smooth(np.cos, lambda x: -np.sin(x), lambda x: -np.cos(x),
           np.ones_like, [0.0, np.pi], image=UNIT, period=2 * np.pi),
    Smooth(np.sinh, np.cosh, np.sinh, np.cosh),
    Smooth(np.cosh, np.sinh, np.cosh, np.sinh, [0.0], image=(1.0, np.inf)),
    Smooth(np.tanh, lambda x: 4 * _logistic(2 * x), lambda x: 8 * _logistic_bend(2 * x),
           lambda x: 16 * _logistic_third(2 * x), _both(_LOGISTIC_TURN / 2), image=UNIT),
    Smooth(np.arcsin, lambda x: _below_one(x) ** -0.5, lambda x: x * _below_one(x) ** -1.5,
           lambda x: (1 + 2 * x**2) * _below_one(x) ** -2.5, domain=UNIT),
    Smooth(np.arccos, lambda x: -_below_one(x) ** -0.5, lambda x: -x * _below_one(x) ** -1.5,
           lambda x: (1 + 2 * x**2) * _below_one(x) ** -2.5, domain=UNIT),
    Smooth(np.arctan, lambda x: 1 / (1 + x**2), lambda x: -2 * x / (1 + x**2) / (1 + x**2),
           lambda x: (6 - 8 / (1 + x**2)) / (1 + x**2) ** 2, _both(1.0)),
    Smooth(np.arcsinh, lambda x: (1 + x**2) ** -0.5, lambda x: -x / (1 + x**2) / np.hypot(1, x),
           lambda x: (2 - 3 / (1 + x**2)) * (1 + x**2) ** -1.5, _both(np.sqrt(1.5))),
    Smooth(np.arccosh, lambda x: (-_below_one(x)) ** -0.5,
           lambda x: x / _below_one(x) * (-_below_one(x)) ** -0.5,
           lambda x: (2 - 3 / _below_one(x)) * np.abs(_below_one(x)) ** -1.5, domain=(1.0, np.inf)),
    Smooth(np.arctanh, lambda x: 1 / _below_one(x), lambda x: 2 * x / _below_one(x) ** 2,
           lambda x: (2 + 6 * x**2) / _below_one(x) ** 3, domain=UNIT),
    Smooth(expit, _logistic, _logistic_bend,
           _logistic_third, _both(_LOGISTIC_TURN), image=(0.0, 1.0)),
    Smooth(special.log_expit, lambda x: expit(-x), lambda x: -_logistic(x),
           _logistic_bend, _both(np.log(2 + np.sqrt(3))), image=(-np.inf, 0.0)),
    Smooth(special.erf, _bell, lambda x: -2 * x * _bell(x),
           lambda x: (4 * x**2 - 2) * _bell(x), _both(np.sqrt(1.5)), image=UNIT),
    Smooth(special.erfc, lambda x: -_bell(x), lambda x: 2 * x * _bell(x),
           lambda x: (4 * x**2 - 2) * _bell(x), _both(np.sqrt(1.5)), image=(0.0, 2.0),
           accuracy=TAILS),
    Smooth(special.log_ndtr, _hazard, lambda x: (-_hazard(x) * (x + _hazard(x))).clip(-1, 0),
           lambda x: np.full_like(x, 0.3),  # its largest value is 0.2957, near x = 1
           image=(-np.inf, 0.0), accuracy=TAILS),
    Smooth(special.entr, lambda x: -1 - np.log(x), lambda x: -1 / x,
           lambda x: 1 / x**2, [1 / np.e], POSITIVE),
    Smooth(special.gammaln, special.psi, lambda x: special.zeta(2, x),
           lambda x: 2 * special.zeta(3, x), [_LOWEST_GAMMA], POSITIVE,
           accuracy=4 * ACCURACY, floor=4 * ACCURACY),
]}
# fmt: on
