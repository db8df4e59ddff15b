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

from ..checks import Array
from ..constraints import Constraints
from ..functional import Objective, nudged, typical_weight
from .optimality import Iterate, assess
from .quadratic import solve_qp

FLOOR = 1e-250  # the least weight, as a share of the mass
NEGLIGIBLE = 1e-14  # a smaller share of a typical weight cannot affect the value
LONGEST = 30.0  # the largest change in a logarithm
MOST_PRODUCTS = 300


def keeps_mass_everywhere(f: Objective, weights: Array) -> bool:
    """Whether the gradient at the emptiest point keeps falling as its weight shrinks."""
    point, typical = int(weights.argmin()), typical_weight(weights)
    large, small, tiny = (
        f.gradient(nudged(weights, point, share * typical - weights[point]))[point]
        for share in (1e-5, 1e-7, 1e-9)
    )
    return bool(small - tiny > 0.1 * (large - small) > 1e-9 * abs(large))


class Face(NamedTuple):
    """The constraints that bind, and the points that are free to move."""

    multipliers: Array
    excess: Array  # the gradient above its level, at the free points
    metric: Array  # the weights of the inner product
    project: Callable[[Array], Array]  # onto the directions that keep to the face


def multiplicative_step(f: Objective, state: Iterate) -> Iterate:
    state = _with_mass_everywhere(f, state)
    face = _face(state)
    rows, is_equality = state.constraints.rows, state.constraints.low == state.constraints.high
    slope = state.gradient - (face.multipliers * is_equality) @ rows
    slope[_shut(state.constraints)] = 0
    probe = face.excess if face.excess.any() else slope
    curvature = abs((face.metric * probe) @ _product(f, state, probe))
    rate = (face.metric * probe) @ probe / curvature if curvature > 0 else 1.0
    state = _search(f, state, lambda length: -length * rate * slope)
    direction = _newton_direction(f, state, _face(state))
    state = _search(f, state, lambda length: _in_logs(length * direction, state.weights))
    return assess(*state[:4], _face(state).multipliers)


def _with_mass_everywhere(f: Objective, state: Iterate) -> Iterate:
    cap = state.constraints.cap
    if not ((state.weights == 0) & (cap is None or cap > 0)).any():
        return state
    weights = _restored(state.constraints, np.zeros(f.size) + np.log(state.weights.sum() / f.size))
    if weights is None:
        return state
    return assess(weights, f.value(weights), f.gradient(weights), *state[3:5])


def _face(state: Iterate) -> Face:
    weights, constraints = state.weights, state.constraints
    totals, leeway = constraints.totals(weights)
    binding = (totals <= constraints.low + leeway) | (totals >= constraints.high - leeway)
    rows, typical = constraints.rows[binding], typical_weight(weights)
    free = weights < (np.inf if constraints.cap is None else constraints.cap)
    free &= ~_shut(constraints)
    fit = np.linalg.pinv((rows * np.sqrt(weights * free)).T, 1e-11) * np.sqrt(weights * free)
    multipliers = np.zeros(len(binding))
    multipliers[binding] = fit @ state.gradient
    excess = state.gradient - multipliers[binding] @ rows
    free &= (weights > NEGLIGIBLE * typical) | (excess < 0)
    # The floor in the metric makes the lightest points count: the gap looks at them too.
    metric = np.maximum(weights, 1e-10 * typical)
    return Face(multipliers, excess * free, metric, lambda v: (v - (fit @ v) @ rows) * free)


def _shut(constraints: Constraints) -> np.ndarray:
    """Points that one row keeps empty, as a barycentre on the edge does. They hold only a trace."""
    rows = constraints.rows
    above = (constraints.high <= 0) & (rows.min(axis=1) >= 0)
    below = (constraints.low >= 0) & (rows.max(axis=1) <= 0)
    return rows[above | below].any(axis=0)


def _product(f: Objective, state: Iterate, direction: Array) -> Array:
    """The rate at which the gradient changes as the logarithms move along `direction`."""
    step = 1e-6 / (np.abs(direction).max() or 1.0)
    return (f.gradient(state.weights * np.exp(step * direction)) - state.gradient) / step


def _newton_direction(f: Objective, state: Iterate, face: Face) -> Array:
    direction, residual = np.zeros(f.size), -face.excess
    search, size = residual, face.metric @ residual**2
    goal = size * min(1e-2, max(state.gap / (state.scale or 1.0), 1e-8))
    for _ in range(MOST_PRODUCTS):
        if size <= goal:
            break
        bent = face.project(_product(f, state, search))
        curvature = (face.metric * search) @ bent
        if not curvature > 0:
            break
        direction += size / curvature * search
        residual = residual - size / curvature * bent
        size, previous = face.metric @ residual**2, size
        search = residual + size / previous * search
    return direction


def _in_logs(change: Array, weights: Array) -> Array:
    """Relative changes as changes of logarithms. Newton's model holds along a straight line, so
    we follow that, except to keep a weight positive or to let one that is still tiny catch up."""
    straight = np.log1p(np.maximum(change, -0.9)) + np.minimum(change + 0.9, 0)
    headroom = np.log(1e-4 * typical_weight(weights) / np.maximum(weights, 1e-300))
    return np.maximum(
        straight, np.minimum(change.clip(0), headroom), where=change > 0, out=straight
    )


def _search(f: Objective, state: Iterate, change: Callable[[float], Array]) -> Iterate:
    """Halve the length until change(length) in the logarithms does not raise the value."""
    logs = np.log(np.maximum(state.weights, FLOOR * state.weights.sum()))
    noise = 1e-14 * abs(state.value) + 1e-12 * state.scale
    for length in 0.5 ** np.arange(30):
        weights = _restored(state.constraints, logs + change(length).clip(-LONGEST, LONGEST))
        if weights is not None and -np.inf < (value := f.value(weights)) <= state.value + noise:
            gradient = f.gradient(weights)
            if np.isfinite(gradient).all():
                return assess(weights, value, gradient, state.constraints, state.multipliers)
    return state


def _restored(constraints: Constraints, logs: Array) -> Array | None:
    """The feasible measure nearest to exp(logs) in relative entropy, by Newton's method on u.

    Each finite bound has an unknown of its own, which for an inequality has one sign.
    """
    low, high = constraints.low, constraints.high
    lower, upper = np.isfinite(low), np.isfinite(high) & (low < high)
    rows = np.vstack([constraints.rows[lower], -constraints.rows[upper]])
    bounds = np.r_[low[lower], -high[upper]]
    least = np.r_[np.where(low == high, -np.inf, 0)[lower], np.zeros(upper.sum())]
    cap = np.inf if constraints.cap is None else constraints.cap
    with np.errstate(divide="ignore"):
        top = np.log(cap)

    def dual(u: Array) -> tuple[float, Array]:
        moved = logs + u @ rows
        weights = np.where(moved >= top, cap, np.exp(np.minimum(moved, 600)))
        beyond = np.where((moved > top) & (weights > 0), moved - top, 0)
        return float(weights @ (1 + beyond) - u @ bounds), weights

    u = np.zeros(len(rows))
    if constraints.fixed_mass:
        u[0] = np.log(constraints.unit) - np.logaddexp.reduce(np.minimum(logs, top))
    value, weights = dual(u)
    for _ in range(60 if len(rows) else 0):
        slope, sizes = rows @ weights - bounds, np.abs(rows) @ weights
        if (np.abs(np.where(u > least, slope, np.minimum(slope, 0))) <= 2e-15 * sizes).all():
            break
        hessian = (rows * weights * np.where(weights < cap, 1, 1e-6)) @ rows.T
        units = 1 / np.sqrt(hessian.diagonal() + 1e-300)
        box = (least - u) / units, np.full(len(u), np.inf)
        scaled = hessian * units * units[:, None] + 1e-10 * np.eye(len(u))
        step = units * solve_qp(scaled, slope * units, scaled[:0], u[:0], *box)[0]
        reach = np.abs(step @ rows).max()
        step *= min(1, LONGEST / (reach or 1.0))
        while not (trial := dual(u + step))[0] <= value + 1e-14 * (abs(value) + weights.sum()):
            step /= 2
        u, (value, weights) = np.maximum(u + step, least), trial
        if reach < 1e-12:
            break
    weights = np.minimum(np.maximum(weights, FLOOR * weights.sum()), cap)
    return weights if constraints.hold(weights) else None
