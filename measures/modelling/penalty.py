"""The penalty on the mass: one number, one for each point, or on a Box a function of the points."""

from functools import partial
from typing import Any

import numpy as np

from ..solver.core.composite import Composite
from ..solver.core.measure import ContinuousSpace
from ..solver.core.sums import Sum, Term
from ..solver.support.checks import as_points, as_positive, as_values
from ..solver.support.declarations import least_value
from ..solver.support.labels import by_index


def read_penalty(given: Any, space: Any) -> Any:
    """Return the penalty, checked, or None if it is zero. On points it is no function."""
    if not callable(given) and np.ndim(given) == 0:
        return as_positive("penalty", given, or_zero=True) or None
    if isinstance(space, ContinuousSpace):
        if not callable(given):
            raise TypeError("on a Box, penalty must be a function of the points, or one number")
        return partial(_values, given)
    points = as_points("f.points", space)
    values = _values(by_index("penalty", given, "f.points", space), points)
    return values if values.any() else None


def _values(given: Any, points: Any) -> Any:
    if not isinstance(points, np.ndarray):  # it is being traced
        return given(points)
    return as_values("penalty", given, points, "non-negative")


class Penalised(Sum):
    """f plus the integral of the penalty.

    With a free mass the two gradients cancel at the optimum, so the tolerance is taken from their
    own sizes. And if f has a least value, the least penalty bounds the mass of any better measure.
    That of a function is known only on the points at hand, so it bounds nothing.
    """

    def __init__(self, f: Any, penalty: Any) -> None:
        super().__init__([(1.0, f), (1.0, price := Composite(f.points, linear=penalty))])
        self._penalty, self.mass_penalty = penalty, float(np.min(getattr(price, "_linear", 0)))

    @property
    def least(self) -> float:
        """Return a bound on the value without its penalty."""
        return -np.inf if callable(self._penalty) else least_value(self.terms[0][1])

    def _like(self, terms: list[Term]) -> "Penalised":
        return Penalised(terms[0][1], self._penalty)


def penalised(f: Any, penalty: Any) -> Any:
    return f if penalty is None else Penalised(f, penalty)
