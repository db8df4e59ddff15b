"""Newton's method for a functional that keeps mass everywhere, as an entropy term does.

Its gradient falls without bound as a weight vanishes, so there is no small working set, and the
weights may span hundreds of orders of magnitude. We therefore move their logarithms,

    weights  <-  weights * exp(direction + u @ rows),

with u chosen to restore the constraints. Each iteration steps once against the gradient, which
finds the constraints that bind, and once along Newton's direction with those held. Conjugate
gradients give that direction from differences of the gradient, so no Hessian is ever stored.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..constraints.start import spread_out
from ..core.functional import Objective
from ..core.gap import Iterate, assess, reassess
from ..support.backtracking import backtrack, value_noise
from ..support.checks import TRACE, Array
from ..support.differences import rate_in_logs, typical_weight
from ..support.limits import check_time
from .gibbs import LONGEST, entropic_projection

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
        moved = logs + change(length).clip(-LONGEST, LONGEST)
        weights, _ = entropic_projection(state.polytope, moved)
        if weights is None or not -np.inf < (value := f.value(weights)) <= highest:
            return None
        if not np.isfinite(gradient := f.gradient(weights)).all():
            return None
        return assess(weights, value, gradient, state.polytope, state.multipliers)

    return backtrack(attempt) or state
