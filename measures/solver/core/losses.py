"""Losses of the integrals z, for a Composite.

Each has a value, a gradient and the diagonal of its Hessian, and some a `least` value. Users find
them in `measures.losses`.

>>> import numpy as np
>>> from measures.losses import Squares
>>> Squares([1, 2]).value(np.array([1.0, 5.0]))
9.0
"""

import numpy as np
from numpy.typing import ArrayLike

from ..support.checks import Array, as_finite, frozen, refuse

LEAST_KEPT = 0.1  # a step may not cut an integral under a logarithm below this share


class Squares:
    """sum(abs(z - target)**2). `target` is one number, or one per feature, and may be complex."""

    convex = is_known_convex = is_pure = True
    least = 0.0

    def __init__(self, target: ArrayLike) -> None:
        self.target = frozen(as_finite("target", target, 0, 1, or_complex=True).copy())

    def value(self, z: Array) -> float:
        residual = self._residual(z)
        return float(np.vdot(residual, residual).real)

    def gradient(self, z: Array) -> Array:
        return 2 * self._residual(z)

    def hessian(self, z: Array) -> Array:
        return np.full(len(z), 2.0)

    def _residual(self, z: Array) -> Array:
        return z - _for_each("target", self.target, z)


class Log:
    """-sum(counts * log z): minus a log-likelihood. A count of zero leaves its integral out."""

    convex = is_known_convex = is_pure = True

    def __init__(self, counts: ArrayLike = 1) -> None:
        self.counts = _non_negative("counts", counts)
        self._all_count = bool(self.counts.all())

    def value(self, z: Array) -> float:
        z = self._counted(z)
        return -float((self.counts * np.log(z)).sum()) if z.min() > 0 else np.inf

    def gradient(self, z: Array) -> Array:
        return -self.counts / self._counted(z)

    def hessian(self, z: Array) -> Array:
        return self.counts / self._counted(z) ** 2

    def max_step(self, z: Array, target: Array) -> float:
        """Return the share of the way to `target` that leaves each integral a tenth of itself.

        A quadratic model cannot see that log z falls to -inf, so heavy tails need this brake.
        """
        kept = float((self._counted(target) / self._counted(z)).min())
        return 1.0 if kept >= LEAST_KEPT else (1 - LEAST_KEPT) / (1 - kept)

    def _counted(self, z: Array) -> Array:
        counts = _for_each("counts", self.counts, z)
        return np.asarray(z) if self._all_count else np.where(counts > 0, z, 1.0)


class Exp:
    """sum(demand * exp(-z)): the demand that a Poisson process with these means misses."""

    convex = is_known_convex = is_pure = True
    least = 0.0

    def __init__(self, demand: ArrayLike = 1) -> None:
        self.demand = _non_negative("demand", demand)

    def value(self, z: Array) -> float:
        return float(self._missed(z).sum())

    def gradient(self, z: Array) -> Array:
        missed = self._missed(z)
        return np.negative(missed, out=missed)

    def hessian(self, z: Array) -> Array:
        return self._missed(z)

    def _missed(self, z: Array) -> Array:
        missed = np.negative(z, dtype=float)  # one array serves throughout
        np.exp(missed, out=missed)
        return np.multiply(_for_each("demand", self.demand, z), missed, out=missed)


class Entropy:
    """sum(z * log z), where 0 log 0 is 0: minus the entropy."""

    convex = is_known_convex = is_pure = True

    def value(self, z: Array) -> float:
        z = np.asarray(z)
        return float(z @ np.log(np.where(z > 0, z, 1.0))) if z.min() >= 0 else np.inf

    def gradient(self, z: Array) -> Array:
        return np.log(z) + 1

    def hessian(self, z: Array) -> Array:
        return 1 / np.asarray(z)


def _non_negative(name: str, given: ArrayLike) -> Array:
    numbers = frozen(as_finite(name, given, 0, 1).copy())
    refuse(name, numbers, numbers < 0, "it must not be negative")
    return numbers


def _for_each(name: str, numbers: Array, z: Array) -> Array:
    if numbers.ndim and len(numbers) != len(z):
        raise ValueError(f"{name} has length {len(numbers)}; give one entry per feature ({len(z)})")
    return numbers
