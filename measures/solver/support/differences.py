"""Finite differences: by weights, by a model's parameters, and by position."""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from .checks import EPSILON, Array, Index
from .limits import check_time

STEP = 1e-5  # relative. Near the cube root of EPSILON, where rounding and truncation balance
FORWARD_STEP = 1e-6  # relative. Shorter, as its error is of first order; long enough for noise
LONGEST_STEP = 1e-2
VISIBLE = 1e6  # a difference this many times its noise has enough digits

# ---- By the weights. No step leaves the cone of non-negative measures.


def typical_weight(weights: Array) -> float:
    return float(weights.sum() / max(np.count_nonzero(weights), 1)) or 1.0


def nudged(weights: Array, point: int, step: float) -> Array:
    moved = weights.copy()
    moved[point] += step
    return moved


def partial_derivative(
    function: Callable[[Array], Any], weights: Array, point: int, step: float, centre: Any
) -> Any:
    """Return the derivative by one weight, to second order: by a central difference if there is
    room, and else by a one-sided one. `centre` is function(weights)."""
    check_time()
    ahead = function(nudged(weights, point, step))
    if weights[point] > step:
        return (ahead - function(nudged(weights, point, -step))) / (2 * step)
    further = function(nudged(weights, point, 2 * step))
    return (4 * (ahead - centre) - (further - centre)) / (2 * step)


def difference_jacobian(function: Callable[[Array], Array], weights: Array, index: Index) -> Array:
    """Return a row for each value of the function, and a column for each point of `index`."""
    centre = function(weights)
    steps = STEP * np.maximum(weights, typical_weight(weights))
    return np.array([partial_derivative(function, weights, i, steps[i], centre) for i in index]).T


def disturbed(weights: Array, rng: np.random.Generator) -> Array:
    """Return the weights with other last bits. What that changes in a function is its noise."""
    return weights * (1 + 8 * EPSILON * rng.uniform(-1, 1, len(weights)))


@np.errstate(all="ignore")  # its callers deal with what is not finite
def difference_hessian(gradient: Callable[[Array], Array], weights: Array, index: Index) -> Array:
    """Return forward differences of `gradient`, which gives the derivatives at `index` alone."""
    centre, typical = gradient(weights), typical_weight(weights)
    share, noise = _forward_step(gradient, weights, centre)
    least_change = VISIBLE * (noise + EPSILON * np.abs(centre))
    rows, steps = np.empty((len(index), len(index))), np.empty(len(index))
    for i, point in enumerate(index):
        check_time()
        # A step in proportion to the weight suits w log w. If that is lost in rounding, the
        # functional is smooth there and takes a larger one. The last resort steps back from a cap.
        for size in (weights[point], max(weights[point], typical), -weights[point]):
            step = (weights[point] + share * size) - weights[point]
            if step != 0:
                change = gradient(nudged(weights, point, step)) - centre
                rows[i], steps[i] = change / step, abs(step)
                is_visible = size >= 0.1 * typical or abs(change[i]) > least_change[i]
                if is_visible and np.isfinite(change).all():
                    break
    # Of the two estimates of an entry, the one from the longer step has less noise.
    rows *= steps[:, None] / (steps[:, None] + steps)
    return rows + rows.T


def _forward_step(
    function: Callable[[Array], Array], weights: Array, centre: Array
) -> tuple[float, Array]:
    """Return the relative step at which the function's noise and its bending do equal harm; and
    that noise. A quadratic gets a long step, which an exact fit needs."""
    rng = np.random.default_rng(0)
    shrink = LONGEST_STEP * rng.random(len(weights))
    noise = np.nan_to_num(np.abs(function(disturbed(weights, rng)) - centre), posinf=0)
    once, twice = (function(weights * (1 - k * shrink)) - centre for k in (1, 2))
    balance = (noise + EPSILON * np.abs(centre)).sum() / np.abs(twice - 2 * once).sum()
    share = LONGEST_STEP * np.sqrt(min(balance, 1.0)) if balance > 0 else FORWARD_STEP
    return max(share, FORWARD_STEP), noise


@np.errstate(all="ignore")
def separable_curvature(
    gradient: Callable[[Array], Array], weights: Array, caps: Array
) -> Array | None:
    """Return the Hessian's diagonal, if two random changes of all the weights show that little else
    matters."""
    rng, centre = np.random.default_rng(0), gradient(weights)
    size = np.minimum(typical_weight(weights), np.where(caps > 0, caps, np.inf)) * LONGEST_STEP
    size = np.where(weights + size > caps, -np.minimum(size, weights), size)
    steps = size * np.where(rng.random(len(weights)) < 0.5, [[1.0], [0.1]], [[0.1], [1.0]])
    first, second = ((gradient(weights + step) - centre) / step for step in steps)
    agree = (first > 0) & (np.abs(first - second) < first / 2)
    if agree.mean() < 0.9:
        return None
    return np.where(agree, first, np.median(first[agree]))


def rate_in_logs(
    function: Callable[[Array], Array], weights: Array, direction: Array, centre: Array
) -> Array:
    """Return how fast the function changes as the logarithms of the weights move along
    `direction`."""
    step = FORWARD_STEP / (np.abs(direction).max() or 1.0)
    rate = (function(weights * np.exp(step * direction)) - centre) / step
    return rate if np.isfinite(rate).all() else np.zeros(len(rate))  # the step left the domain


# ---- By a parameter, whose units are unknown.

LADDER = 0.25 ** np.arange(4, 14)  # steps to try, as shares of the parameter's scale
STEADY = 1e-10  # estimates that agree this well are as good as any
USABLE = 1e-3  # and this well will do, if both longer and shorter steps are worse
OTHER_SCALES = [10.0 ** (sign * power) for power in range(4, 41, 4) for sign in (-1, 1)]


def central_difference(function: Callable[[float], Array], step: float) -> Array:
    """Return the derivative at zero, to fourth order."""
    near, far = function(step / 2) - function(-step / 2), function(step) - function(-step)
    return (8 * near - far) / (6 * step)


def steady_step(function: Callable[[float], Array], scale: float) -> float:
    """Return a step for `central_difference` that a change of length hardly affects.

    `scale` is the size of the parameter, which says nothing of its units if it is zero or nearly
    so. Then smaller and larger scales are tried in turn.
    """
    scales = ([scale] if scale > 0 else []) + [1.0, *OTHER_SCALES]
    best = np.inf, scales[0] * LADDER[0]
    for steps in np.outer(scales, LADDER):
        errors = _relative_errors(function, steps)
        longest = np.argmax(errors <= max(errors.min(), STEADY))
        if errors[longest] < best[0]:
            best = errors[longest], steps[longest]
        is_bracketed = 0 < errors.argmin() < len(errors) - 1 and errors.min() <= USABLE
        if is_bracketed or best[0] <= STEADY:
            break
    return float(best[1])


def _relative_errors(function: Callable[[float], Array], steps: Array) -> Array:
    """Return, for each step but the last, its estimate's distance from the next, and its
    rounding."""
    estimates = np.array([central_difference(function, step) for step in steps])
    changes = np.abs(np.diff(estimates, axis=0)).max(axis=1)
    rounding = EPSILON * np.abs(function(0.0)).max() / steps[:-1]
    errors = (changes + rounding) / np.abs(estimates[:-1]).max(axis=1)
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)


# ---- By position, inside a box.


class Expansion(NamedTuple):
    """A function near each of k places in d dimensions."""

    value: Array  # (k,)
    slope: Array  # (k, d)
    curvature: Array  # (k, d, d)
    steps: Array  # (k, d): those of the differences


def stencils(x: Array, steps: Array, low: Array, high: Array) -> Array:
    """Return points for differences, with shape (k, p, d): a centre inside the box, then both ways
    along each axis, and along each diagonal."""
    centres = x.clip(low + steps, high - steps)
    return (centres[:, None] + _offsets(x.shape[1]) * steps[:, None]).clip(low, high)


def slopes_by_position(
    function: Callable[[Array], Array], x: Array, steps: Array, low: Array, high: Array
) -> Array:
    """Return the slopes of a function with m values per place, with shape (k, m, d). They are
    one-sided on a face of the box."""
    d = x.shape[1]
    ends = (x[:, None] + _offsets(d)[1 : 1 + 2 * d] * steps[:, None]).clip(low, high)
    values = function(ends.reshape(-1, d)).reshape(len(x), d, 2, -1)
    spans = (ends[:, ::2] - ends[:, 1::2]).sum(axis=2)
    with np.errstate(all="ignore"):
        return (values[:, :, 0] - values[:, :, 1]).swapaxes(1, 2) / spans[:, None]


def expansion(
    function: Callable[[Array], Array], x: Array, steps: Array, low: Array, high: Array
) -> Expansion:
    """Expand a function of many places to second order, from one call of it."""
    d = x.shape[1]
    # Powers of two are added exactly, even to large coordinates.
    steps = 2.0 ** np.round(np.log2(np.maximum(steps, 4 * np.spacing(np.abs(x)))))
    nodes = stencils(x, steps, low, high)
    values = function(np.concatenate([x[:, None], nodes], axis=1).reshape(-1, d))
    values = values.reshape(len(x), -1)
    ahead, behind = values[:, 2::2] - values[:, 1:2], values[:, 3::2] - values[:, 1:2]
    second = ahead + behind
    curvature = second[:, :d, None] * np.eye(d)
    for pair, (a, b) in enumerate(combinations(range(d), 2), start=d):
        mixed = (second[:, pair] - second[:, a] - second[:, b]) / 2
        curvature[:, a, b] = curvature[:, b, a] = mixed
    curvature /= steps[:, :, None] * steps[:, None]
    slope_at_centre = (ahead - behind)[:, :d] / (2 * steps)
    slope = slope_at_centre + np.einsum("kab,kb->ka", curvature, x - nodes[:, 0])
    return Expansion(values[:, 0], slope, curvature, steps)


@cache
def _offsets(dimension: int) -> Array:
    axes = list(np.eye(dimension))
    directions = axes + [a + b for a, b in combinations(axes, 2)]
    return np.array([0 * axes[0], *(sign * v for v in directions for sign in (1, -1))])
