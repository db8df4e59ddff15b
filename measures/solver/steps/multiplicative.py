"""Newton's method for a functional that keeps mass everywhere, as an entropy term does.

Its gradient falls without bound as a weight vanishes, so there is no small working set, and the
weights may span hundreds of orders of magnitude. We therefore move their logarithms,

    weights  <-  weights * exp(direction + u @ rows),

with u chosen to restore the constraints. Each iteration steps once against the gradient, which
finds the constraints that bind, and once along Newton's direction with those held. Conjugate
gradients give that direction from differences of the gradient, so no Hessian is ever stored.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..constraints.polytope import Polytope
from ..constraints.quadratic_program import solve_qp
from ..constraints.start import spread_out
from ..core.functional import Objective
from ..core.gap import Iterate, assess, reassess
from ..support.backtracking import backtrack, value_noise
from ..support.checks import EPSILON, TRACE, Array
from ..support.differences import rate_in_logs, typical_weight
from ..support.limits import check_time

NEGLIGIBLE = 1e-14  # a smaller share of a typical weight cannot affect the value
LIGHT = 1e-10  # in inner products, lighter points count as this share: the gap looks at them too
SMALL = 1e-4  # a weight below this share may grow exponentially
MOST_SHRINK = 0.9  # the share by which a weight may fall along a straight line
DEPENDENT = 1e-11  # rows that differ by less than this count as one
MOST_PRODUCTS = 300


class TangentSpace(NamedTuple):
    """The directions that keep the binding constraints, on the points that are free to move."""

    multipliers: Array
    reduced_cost: Array  # the gradient above its level, at the free points
    metric: Array  # the weights of the inner product
    project: Callable[[Array], Array]


def multiplicative_step(f: Objective, state: Iterate) -> Iterate:
    state = _with_mass_everywhere(f, state)
    slope = _scaled_slope(f, state, _tangent(state))
    state = _search(f, state, lambda length: -length * slope)
    direction = _newton_direction(f, state, _tangent(state))
    state = _search(f, state, lambda length: _in_logs(length * direction, state.weights))
    return reassess(state, _tangent(state).multipliers)


def _with_mass_everywhere(f: Objective, state: Iterate) -> Iterate:
    if state.weights.all():
        return state
    for weights, value in spread_out(f, state.polytope, state.weights):
        if np.isfinite(value) and np.isfinite(gradient := f.gradient(weights)).all():
            return assess(weights, value, gradient, state.polytope, state.multipliers)
    return state


def _tangent(state: Iterate) -> TangentSpace:
    weights, polytope = state.weights, state.polytope
    totals, margin = polytope.totals(weights)
    binding = (totals <= polytope.low + margin) | (totals >= polytope.high - margin)
    rows, typical = polytope.rows[binding], typical_weight(weights)
    free = weights < polytope.caps()
    root = np.sqrt(weights * free)
    lengths = np.linalg.norm(rows * root, axis=1, keepdims=True)
    lengths[lengths == 0] = 1.0
    fit = np.linalg.pinv((rows * root / lengths).T, DEPENDENT) * root / lengths
    multipliers = np.zeros(len(binding))
    multipliers[binding] = fit @ state.gradient
    reduced_cost = state.gradient - multipliers[binding] @ rows
    free &= (weights > NEGLIGIBLE * typical * polytope.scalings()) | (reduced_cost < 0)
    metric = np.maximum(weights, LIGHT * typical * polytope.scalings())
    return TangentSpace(
        multipliers, reduced_cost * free, metric, lambda v: (v - (fit @ v) @ rows) * free
    )


def _scaled_slope(f: Objective, state: Iterate, tangent: TangentSpace) -> Array:
    """Return the gradient, less what the equalities explain, over the curvature along it."""
    polytope = state.polytope
    slope = state.gradient - (tangent.multipliers * (polytope.low == polytope.high)) @ polytope.rows
    probe = tangent.reduced_cost if tangent.reduced_cost.any() else slope
    rate = rate_in_logs(f.gradient, state.weights, probe, state.gradient)
    curvature = abs((tangent.metric * probe) @ rate)
    return slope * ((tangent.metric * probe) @ probe / curvature if 0 < curvature < np.inf else 1.0)


def _newton_direction(f: Objective, state: Iterate, tangent: TangentSpace) -> Array:
    direction, residual = np.zeros(f.size), -tangent.reduced_cost
    search, size = residual, tangent.metric @ residual**2
    goal = size * np.clip(state.gap / (state.scale or 1.0), 1e-8, 1e-2)  # closer near the optimum
    for _ in range(MOST_PRODUCTS):
        if size <= goal:
            break
        check_time()
        bent = tangent.project(rate_in_logs(f.gradient, state.weights, search, state.gradient))
        curvature = (tangent.metric * search) @ bent
        if curvature <= 0:
            break
        direction += size / curvature * search
        residual = residual - size / curvature * bent
        size, previous = tangent.metric @ residual**2, size
        search = residual + size / previous * search
    return direction


def _in_logs(change: Array, weights: Array) -> Array:
    """Return relative changes as changes of logarithms. Newton's model holds along a straight line,
    so we follow that, except to keep a weight positive or to let one that is still tiny catch
    up."""
    straight = np.log1p(np.maximum(change, -MOST_SHRINK)) + np.minimum(change + MOST_SHRINK, 0)
    typical = typical_weight(weights)
    headroom = np.log(SMALL * typical / np.maximum(weights, TRACE * typical))
    return np.where(change > 0, np.maximum(straight, np.minimum(change, headroom)), straight)


def _search(f: Objective, state: Iterate, change: Callable[[float], Array]) -> Iterate:
    """Halve the length until change(length) in the logarithms does not raise the value."""
    logs = np.log(np.maximum(state.weights, TRACE * state.weights.sum()))
    highest = state.value + value_noise(state.value, state.scale)

    def attempt(length: float) -> Iterate | None:
        weights = entropic_projection(state.polytope, logs + change(length).clip(-LONGEST, LONGEST))
        if weights is None or not -np.inf < (value := f.value(weights)) <= highest:
            return None
        if not np.isfinite(gradient := f.gradient(weights)).all():
            return None
        return assess(weights, value, gradient, state.polytope, state.multipliers)

    return backtrack(attempt) or state


# ---- The feasible measure nearest to a positive one, in relative entropy
#
# It is the given one times exp(u @ rows), cut off at the caps. The u minimise a smooth convex dual,
# which has an unknown for each finite bound; that of an inequality must not be negative.

LONGEST = 30.0  # the largest change in a logarithm, in one step
LARGEST_LOG = 600.0  # beyond this, sums of exponentials overflow
SETTLED = 10 * EPSILON  # of a total's terms, or of the dual's value
CAPPED_CURVATURE = 1e-6  # a capped point has none, but keeps this share so that steps stay finite
RIDGE = 1e-10  # for rows that are dependent on the points that have any weight
MOST_STEPS = 60


def entropic_projection(polytope: Polytope, logs: Array) -> Array | None:
    """Return the feasible measure nearest to exp(logs) in relative entropy, or None if none was
    found."""
    if not np.isfinite(logs).all():
        return None
    dual = Dual(polytope, logs)
    u = np.zeros(len(dual.rows))
    if polytope.fixed_mass:
        u[0] = np.log(polytope.unit) - np.logaddexp.reduce(np.minimum(logs, dual.top))
    value, weights = dual(u)
    for count in range(MOST_STEPS):
        if (step := dual.newton_step(u, weights)) is None:
            break
        if count:
            check_time()
        highest = value + SETTLED * (abs(value) + weights.sum())
        found = backtrack(partial(dual.no_higher, highest, u, step), shortest=EPSILON / 256)
        if found is None:
            return None
        u, value, weights = found
    weights = np.minimum(np.maximum(weights, TRACE * weights.sum()), dual.cap)
    return weights if polytope.contains(weights) else None


class Dual:
    """The dual of the projection, as a function of the multipliers u."""

    def __init__(self, polytope: Polytope, logs: Array) -> None:
        low, high = polytope.low, polytope.high
        lower, upper = np.isfinite(low), np.isfinite(high) & (low < high)
        self.rows = np.vstack([polytope.rows[lower], -polytope.rows[upper]])
        self.bounds = np.r_[low[lower], -high[upper]]
        self.least = np.r_[np.where(low == high, -np.inf, 0)[lower], np.zeros(upper.sum())]
        self.logs, self.cap, self.top = logs, polytope.caps(), np.log(polytope.caps())

    def __call__(self, u: Array) -> tuple[float, Array]:
        """Return the dual's value, and the weights whose totals are its slope."""
        logs = self.logs + u @ self.rows
        beyond = np.maximum(logs - self.top, 0)
        weights = np.where(logs >= self.top, self.cap, np.exp(np.minimum(logs, LARGEST_LOG)))
        return float(weights @ (1 + beyond) - u @ self.bounds), weights

    def no_higher(
        self, highest: float, u: Array, step: Array, length: float
    ) -> tuple[Array, float, Array] | None:
        """Return the multipliers, the value and the weights after a step, or None if the value is
        above `highest`."""
        value, weights = self(moved := u + length * step)
        return (np.maximum(moved, self.least), value, weights) if value <= highest else None

    def newton_step(self, u: Array, weights: Array) -> Array | None:
        """Return Newton's step in the multipliers, or None at the minimum."""
        rows = self.rows
        slope, terms = rows @ weights - self.bounds, np.abs(rows) @ weights
        if (np.abs(np.where(u > self.least, slope, slope.clip(max=0))) <= SETTLED * terms).all():
            return None
        hessian = (rows * weights * np.where(weights < self.cap, 1, CAPPED_CURVATURE)) @ rows.T
        if not np.isfinite(hessian).all():
            return None
        units = 1 / np.sqrt(np.maximum(hessian.diagonal(), TRACE))
        scaled = hessian * units * units[:, None] + RIDGE * np.eye(len(u))
        box = (self.least - u) / units, np.full(len(u), np.inf)
        step = units * solve_qp(scaled, slope * units, scaled[:0], u[:0], *box)[0]
        largest = np.abs(step @ rows)[weights > TRACE * weights.sum()].max(initial=0)
        return step * min(1, LONGEST / largest) if 1e3 * SETTLED < largest < np.inf else None
