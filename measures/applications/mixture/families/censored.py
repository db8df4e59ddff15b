"""Turnbull's estimator, for values that are known only to lie in intervals.

Mass is best placed in an *innermost* interval: one that runs from a low end to a high end, with no
other end inside it. Any other location lies in fewer observations. Each observation holds a run of
the innermost intervals, so sums over it are differences of running sums.
"""

from typing import Any

import numpy as np

from ....engine import MinusLogLikelihood
from ....solver.support.checks import (
    EPSILON,
    Array,
    Index,
    Mask,
    as_floats,
    frozen,
    refuse,
)
from ....solver.support.densities import em_steps
from ....solver.support.features import PureFeatures, scattered
from .family import Family

MOST_EM_STEPS = 300
MANY_ATOMS = 500  # with fewer, Newton's method needs no help


class Censored(Family):
    """Each row of y is an interval (low, high] that holds x. An end may be infinite, and equal ends
    are an exact value.

    >>> import numpy as np
    >>> from measures import Censored, npmle
    >>> npmle([[1, 1], [2, np.inf], [3, 3], [4, 4]], Censored()).survival([1, 3]).round(6)
    array([0.75 , 0.375])
    """

    discrete = True  # equal rows are counted together
    _dimension, _form = 1, "intervals"
    _has_signs = _takes_a_box = False

    def __init__(self) -> None:
        pass

    def pack(self, y: Any) -> Array:
        rows = np.atleast_2d(as_floats("y", y, 1, 2)).copy()
        if rows.shape[1] != 2:
            raise ValueError(f"y has shape {rows.shape}; give a row (low, high) per observation")
        refuse("y", rows, np.isnan(rows), "write an open end as inf or -inf")
        is_empty = (rows[:, 0] > rows[:, 1]) | (rows[:, 0] == np.inf) | (rows[:, 1] == -np.inf)
        refuse(
            "y", rows[:, 0], is_empty, "the low end must be finite or -inf, and not above the high"
        )
        return rows

    def log_density(self, data: Array, x: Array) -> Array:
        is_inside = (x[:, None] >= _least_inside(data)) & (x[:, None] <= data[:, 1])
        return np.where(is_inside, 0, -np.inf)

    def informative(self, data: Array) -> np.ndarray:
        return np.isfinite(data[:, 0]) | np.isfinite(data[:, 1])

    def _read_points(self, points: Array | None, data: Array) -> Array | None:
        return None if points is None else _meeting_the_ends(points, data)

    def _own_intervals(self, data: Array) -> tuple[Array, Array]:
        return _innermost(data)

    def _likelihood(self, data: Array, counts: Array, points: Array) -> Any:
        return CensoredLikelihood(data, counts, points) if np.all(np.diff(points) > 0) else None

    def _last_visit(self, data: Array) -> float:
        """It is infinite unless some observation is open and no other lies further out."""
        last = _innermost(data)[0][-1] if len(data) else (np.inf, 0.0)
        return float(last[0]) if last[1] == np.inf else np.inf

    def _exact(self, data: Array) -> Array:
        return np.where(data[:, 0] == data[:, 1], data[:, 0], np.nan)


def _least_inside(data: Array) -> Array:
    return np.where(data[:, 0] < data[:, 1], np.nextafter(data[:, 0], np.inf), data[:, 0])


def _meeting_the_ends(nodes: Array, data: Array) -> Array:
    """Move each node to an end from which only rounding keeps it: 0.1 + 0.2 is the end 0.3."""
    ends, rounding = np.unique(np.r_[data.ravel(), np.inf]), 4 * EPSILON * np.abs(nodes).max()
    nearest = ends[np.searchsorted(ends, nodes - rounding)]
    met = np.where(nearest <= nodes + rounding, nearest, nodes)
    return frozen(met) if len(np.unique(met)) == len(np.unique(nodes)) else nodes


def _innermost(data: Array) -> tuple[Array, Array]:
    """Return the innermost intervals, as rows like y, and a point in each: its high end, or if that
    is infinite, the first number above its low end."""
    starts, highs = _least_inside(data), np.unique(data[:, 1])
    order = np.lexsort([data[:, 0], starts])
    latest = order[np.searchsorted(starts[order], highs, "right") - 1]
    is_innermost = starts[latest] > np.r_[-np.inf, highs[:-1]]
    latest, highs = latest[is_innermost], highs[is_innermost]
    return np.c_[data[latest, 0], highs], np.where(highs < np.inf, highs, starts[latest])


class Runs(PureFeatures):
    """Observation i holds the points from first[i] up to, but without, last[i]."""

    def __init__(self, first: Index, last: Index, size: int) -> None:
        self.first, self.last, self.size, self.work = first, last, size, 10 * (len(first) + size)

    def forward(self, support: Index, masses: Array) -> Array:
        weights = scattered(support, masses, self.size)
        # A small mass would lose its digits in one running sum, so the errors get another.
        totals = np.cumsum(np.r_[0.0, weights])
        errors = np.cumsum(np.r_[0.0, weights - np.diff(totals)])
        return (totals[self.last] - totals[self.first]) + (errors[self.last] - errors[self.first])

    def adjoint(self, slope: Array) -> Array:
        opening = np.bincount(self.first, slope, self.size + 1)
        closing = np.bincount(self.last, slope, self.size + 1)
        return np.cumsum(opening - closing, dtype=float)[:-1]

    def gram(self, curvature: Array, index: Index) -> Array:
        """Return the Hessian on these points. Two points share the observations that start by the
        first and end after the second."""
        ranks, count = np.argsort(np.argsort(index)), len(index) + 1
        before = np.cumsum(np.bincount(index + 1, minlength=self.size + 1))
        table = np.bincount(before[self.first] * count + before[self.last], curvature, count**2)
        shared = table.reshape(count, count).cumsum(axis=0)[:, ::-1].cumsum(axis=1)[:, -2::-1]
        return shared[np.minimum.outer(ranks, ranks), np.maximum.outer(ranks, ranks)].astype(float)


class CensoredLikelihood(MinusLogLikelihood):
    """Minus the log-likelihood of intervals, on sorted points."""

    def __init__(self, data: Array, counts: Array, points: Array) -> None:
        first = np.searchsorted(points, _least_inside(data))
        self._runs = Runs(first, np.searchsorted(points, data[:, 1], "right"), len(points))
        super().__init__(points, self._runs, counts)

    def start(self) -> Array:
        """Return the fewest points that meet every observation, weighed by the EM algorithm. If
        they are many, most observations are exact, and then that nearly solves the problem. If
        each is exact or right-censored, the answer is known."""
        runs = self._runs
        is_open = runs.last == runs.size
        if np.all(is_open | (runs.last == runs.first + 1)):
            return _product_limit(runs.first, is_open, self._counts, runs.size)
        latest_start = np.full(runs.size + 1, -1)
        np.maximum.at(latest_start, runs.last, runs.first)
        weights, chosen = np.zeros(runs.size), -1
        for point, start in enumerate(latest_start[1:].tolist()):
            if start > chosen:
                weights[chosen := point] = 1.0
        steps = MOST_EM_STEPS if weights.sum() > MANY_ATOMS else 3
        return em_steps(runs, self._counts, weights, steps)


def _product_limit(first: Index, is_open: Mask, counts: Array, size: int) -> Array:
    """Return Kaplan and Meier's estimate. An observation fails at the point `first`, or if it
    `is_open`, at that one or a later one."""
    failures = np.bincount(first, counts * ~is_open, size + 1)[:size]
    leaving = np.bincount(first - is_open + 1, counts, size + 1)[1 : size + 1]
    at_risk = np.cumsum(leaving[::-1])[::-1]
    hazards = np.r_[(failures / np.where(at_risk > 0, at_risk, 1))[:-1], 1.0]
    return hazards * np.cumprod(np.r_[1.0, 1 - hazards[:-1]])
