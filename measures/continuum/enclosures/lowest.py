"""The least value that a Taylor model allows: on its whole cell, or on the part within cuts."""

import numpy as np

from ...solver.support.checks import EPSILON, Array, Mask
from ...solver.support.compiling import kernel
from .taylor import CENTRE, ERROR, HIGH, LOW, SLOPES, least_of_parabola, pairs, settled

SWEEPS = 12  # of coordinate descent, towards the lowest point of a quadratic
DUAL_STEPS = 60  # towards the best prices of the cuts


def lowest_points(models: Array, d: int) -> tuple[Array, Array, Array]:
    """Return a low point t of each model, a bound on the least value from below, and one at t
    from above. The model's own interval is looser, since it takes each coordinate alone."""
    rows, columns = pairs(d)
    bends = np.empty((len(models), d, d))
    bends[:, rows, columns] = models[:, SLOPES + d :] * np.where(rows == columns, 1, 0.5)
    bends[:, columns, rows] = bends[:, rows, columns]
    slopes = np.ascontiguousarray(models[:, SLOPES : SLOPES + d])
    t, fall = _descend(slopes, bends)
    pull = np.einsum("nab,nb->na", bends, t)
    at_t = models[:, CENTRE] + np.sum((slopes + pull) * t, axis=1)
    if d > 1:
        fall = np.maximum(fall, _fall_if_convex(t, slopes + 2 * pull, bends))
    change = np.abs(models[:, SLOPES:]).sum(axis=1)
    error = models[:, ERROR] + EPSILON * (2 * np.abs(models[:, CENTRE]) + 64 * d * d * change)
    return t, np.fmax(at_t + fall - error, models[:, LOW]), np.fmin(at_t + error, models[:, HIGH])


@kernel
def _descend(slopes: Array, bends: Array) -> tuple[Array, Array]:
    """Find a low point of the quadratic, and say how much further it may fall, given 2 |s[a] s[b]|
    <= s[a]² + s[b]²."""
    count, d = slopes.shape
    points, falls = np.zeros((count, d)), np.zeros(count)
    for i in range(count):
        t, slope, bend = points[i], slopes[i].copy(), bends[i]
        for step in range(SWEEPS * d if d > 1 else 1):
            a = step % d
            at_zero = slope[a] - 2 * bend[a, a] * t[a]
            best = -1.0 if at_zero > 0 else 1.0
            if abs(at_zero) < 2 * bend[a, a]:
                best = -at_zero / (2 * bend[a, a])
            for b in range(d):
                slope[b] += 2 * bend[a, b] * (best - t[a])
            t[a] = best
        for a in range(d):
            own = bend[a, a]
            for b in range(d):
                own -= abs(bend[a, b]) * (a != b)
            falls[i] += least_of_parabola(slope[a], own, -1 - t[a], 1 - t[a])
    return points, falls


def _fall_if_convex(t: Array, slope: Array, bends: Array) -> Array:
    """Bound how far the quadratic may fall from t. A convex quadratic stays above its tangent, and
    any other pays for its least eigenvalue. A slope that presses t against a face is worth a bend
    of half its size."""
    is_pressed = (np.abs(t) == 1) & (slope * t < 0)
    bends = bends + np.abs(slope * is_pressed)[:, :, None] / 2 * np.eye(t.shape[1])
    least = np.minimum(np.linalg.eigvalsh(bends)[:, :1], 0)
    free = slope * ~is_pressed
    return np.sum(least * (1 + np.abs(t)) ** 2 - np.abs(free) - free * t, axis=1)


def priced(models: Array, sides: Array, is_equality: Mask, d: int) -> tuple[Array, Array]:
    """Return a low point of each model and a lower bound, on the part of its cell where each of the
    functions `sides` is at most zero.

    There, adding a positive multiple of a side only lowers the function. Any multiples give a true
    bound. The best for the linear parts solve a small linear program, by primal and dual steps.
    """
    linear = slice(SLOPES, SLOPES + d)
    size, lengths = (np.linalg.norm(m[..., linear], axis=-1) + 1e-300 for m in (models, sides))
    slope, normals = models[:, linear] / size[:, None], sides[..., linear] / lengths[..., None]
    offsets = np.where(lengths > 1e-300, sides[..., CENTRE] / lengths, 0.0)
    t, prices, step = np.zeros(slope.shape), np.zeros(offsets.shape), 0.9 / np.sqrt(len(sides))
    for _ in range(DUAL_STEPS):
        ahead = (t - step * (slope + np.einsum("mn,mnd->nd", prices, normals))).clip(-1, 1)
        prices += step * (offsets + np.einsum("mnd,nd->mn", normals, 2 * ahead - t))
        t, prices = ahead, np.where(is_equality, prices, np.maximum(prices, 0))
    prices = (prices * size / lengths)[..., None]
    terms = np.concatenate([models[None], np.where(prices != 0, prices * sides, 0.0)])
    total = terms.sum(axis=0)
    rounding = len(terms) * EPSILON * np.abs(terms[..., CENTRE:]).sum((0, 2))
    total[:, LOW], total[:, HIGH] = -np.inf, np.inf
    total[:, ERROR] = np.abs(terms[..., ERROR]).sum(axis=0) + rounding
    return t, lowest_points(settled(total, d), d)[1]
