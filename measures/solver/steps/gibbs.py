"""The feasible measure nearest to a positive one, in relative entropy.

It is the given one times exp(u @ rows), cut off at the caps. The u minimise a smooth convex dual,
which has an unknown for each finite bound; that of an inequality must not be negative. So Newton's
method solves for a few numbers, however many the points are.

For f = c * sum(w log w) + cost @ w, the projection of exp(-1 - cost / c) is the minimiser itself:
the Gibbs measure at the temperature c. Its multipliers are c * u.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..constraints.polytope import Polytope
from ..constraints.quadratic_program import solve_qp
from ..constraints.scaling import polytope_of
from ..core.gap import Iterate, assess
from ..core.options import Problem
from ..support.backtracking import backtrack
from ..support.checks import EPSILON, TRACE, Array
from ..support.features import CACHED, weighted_products
from ..support.limits import check_time
from ..support.threads import blocks_of

LONGEST = 30.0  # the largest change in a logarithm, in one step
LARGEST_LOG = 600.0  # beyond this, sums of exponentials overflow
SETTLED = 10 * EPSILON  # of a total's terms, or of the dual's value
LAST = 1e-8  # a change in the logarithms whose square, which is the next change, is rounding
CAPPED_CURVATURE = 1e-6  # a capped point has none, but keeps this share so that steps stay finite
RIDGE = 1e-10  # for rows that are dependent on the points that have any weight
MOST_STEPS = 60


def gibbs_measure(problem: Problem) -> Iterator[Iterate]:
    """Yield the minimum of a functional with a temperature, if its dual has one. That needs no
    feasible start, and so no linear program."""
    f, c = problem.f, problem.f.temperature
    polytope = replace(polytope_of(problem.constraints), penalty=f.penalty)
    weights, u = entropic_projection(polytope, -f.gradient(np.ones(f.size)) / c)
    if weights is not None:
        yield assess(weights, *f.value_and_gradient(weights), polytope, c * u)


def entropic_projection(polytope: Polytope, logs: Array) -> tuple[Array | None, Array]:
    """Return the feasible measure nearest to exp(logs) in relative entropy, or None if none was
    found; and the multiplier of each row."""
    dual = Dual(polytope, logs)
    u = np.zeros(len(dual.rows))
    if not np.isfinite(logs).all():
        return None, u
    if polytope.fixed_mass:
        capped = np.minimum(logs, dual.top)
        u[0] = np.log(polytope.unit / np.exp(capped - capped.max()).sum()) - capped.max()
    value, weights = dual(u)
    for count in range(MOST_STEPS):
        step, change = dual.newton_step(u, weights)
        if not 1e3 * SETTLED < change < np.inf:
            break
        if count:
            check_time()
        highest = value + SETTLED * (abs(value) + weights.sum() + np.abs(u) @ np.abs(dual.bounds))
        attempt = partial(dual.no_higher, highest, u, step * min(1, LONGEST / change))
        if (found := backtrack(attempt, shortest=EPSILON / 256)) is None:
            return None, u
        u, value, weights = found
        if change < LAST:
            break
    weights = np.minimum(np.maximum(weights, TRACE * weights.sum()), polytope.caps())
    return weights if polytope.contains(weights) else None, u @ dual.signs


class Dual:
    """The dual of the projection, as a function of the multipliers u."""

    def __init__(self, polytope: Polytope, logs: Array) -> None:
        low, high, eye = polytope.low, polytope.high, np.eye(len(polytope.rows))
        lower, upper = np.isfinite(low), np.isfinite(high) & (low < high)
        self.signs = np.vstack([eye[lower], -eye[upper]])
        self.rows = polytope.rows if (low == high).all() else self.signs @ polytope.rows
        self.bounds = np.r_[low[lower], -high[upper]]
        self.least = np.r_[np.where(low == high, -np.inf, 0)[lower], np.zeros(upper.sum())]
        self.logs, self.cap = logs, polytope.cap
        self.top = np.log(np.array(np.inf) if self.cap is None else self.cap)

    def __call__(self, u: Array) -> tuple[float, Array]:
        """Return the dual's value, and the weights whose totals are its slope."""
        logs = self.logs + u @ self.rows
        weights, beyond = np.exp(np.minimum(logs, LARGEST_LOG)), 0.0
        if self.cap is not None:
            weights = np.where(logs >= self.top, self.cap, weights)
            beyond = float(weights @ np.maximum(logs - self.top, 0))
        return float(weights.sum() + beyond - u @ self.bounds), weights

    def no_higher(
        self, highest: float, u: Array, step: Array, length: float
    ) -> tuple[Array, float, Array] | None:
        """Return the multipliers, the value and the weights after a step, or None if the value is
        above `highest`."""
        value, weights = self(moved := u + length * step)
        return (np.maximum(moved, self.least), value, weights) if value <= highest else None

    def newton_step(self, u: Array, weights: Array) -> tuple[Array, float]:
        """Return Newton's step in the multipliers, and the most that it changes a logarithm."""
        rows, curvature = self.rows, weights
        if self.cap is not None:
            curvature = weights * np.where(weights < self.cap, 1, CAPPED_CURVATURE)
        if len(u) == 0:
            return u, 0.0
        blocks = blocks_of(len(weights), CACHED // len(u))
        hessian = np.sum([weighted_products(rows[:, b], curvature[b]) for b in blocks], axis=0)
        if not np.isfinite(hessian).all():
            return u, np.inf
        units = 1 / np.sqrt(np.maximum(hessian.diagonal(), TRACE))
        scaled = hessian * units * units[:, None] + RIDGE * np.eye(len(u))
        slope, box = rows @ weights - self.bounds, ((self.least - u) / units, u + np.inf)
        step = units * solve_qp(scaled, slope * units, scaled[:0], u[:0], *box)[0]
        return step, np.abs(step @ rows).max(initial=0, where=weights > TRACE * weights.sum())
