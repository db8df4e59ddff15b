"""Second-order Taylor models: what is known of one function on one cell.

In the cell's own coordinates t, which run from -1 to 1, a model says that

    |function(t) - centre - slopes @ t - sum over a <= b of bends[a, b] t[a] t[b]| <= error,

and that low <= function(t) <= high. The error falls as the cube of the cell's width, so few cells
are needed around a minimum. The plain interval takes over at poles, kinks and jumps, and on wide
cells. A bound of NaN means that there is none.

A model is a row of numbers, so that the models of a sum are the sum of the rows. UNDEFINED is not
zero if the function may be NaN somewhere in the cell; the bounds then hold for its other values.
"""

import numpy as np

from ..basics.checks import EPSILON, Array
from ..basics.threads import kernel

LOW, HIGH, ERROR, UNDEFINED, CENTRE, SLOPES = range(6)  # the bends follow the slopes, row by row
LARGEST = float(np.finfo(float).max)  # all that an overflow proves is that a number is larger
SWEEPS = 12  # of coordinate descent, towards the lowest point of a quadratic


def length(d: int) -> int:
    """Of a model in d dimensions."""
    return SLOPES + d + d * (d + 1) // 2


def constants(values: Array, d: int) -> Array:
    models = np.zeros((*values.shape, length(d)))
    models[..., LOW] = models[..., HIGH] = models[..., CENTRE] = values
    return models


def quadratics(value: Array, slopes: Array, hessian: Array, error: Array) -> Array:
    """Models from derivatives in the cells' coordinates."""
    d = slopes.shape[-1]
    models = constants(value, d)
    rows, columns = np.triu_indices(d)
    models[..., LOW], models[..., HIGH], models[..., ERROR] = -np.inf, np.inf, error
    models[..., SLOPES : SLOPES + d] = slopes
    models[..., SLOPES + d :] = hessian[..., rows, columns] * np.where(rows == columns, 0.5, 1)
    return models


@kernel
def _least(slope: float, bend: float, start: float, end: float) -> float:
    """Of slope * t + bend * t**2 for t from start to end."""
    if bend > 0 and 2 * bend * start < -slope < 2 * bend * end:
        return -slope * slope / (4 * bend)
    return min(start * (slope + bend * start), end * (slope + bend * end))


@kernel
def _sizes(model: Array, d: int) -> tuple[float, float]:
    """How large the linear part can be, and the quadratic part."""
    linear = quadratic = 0.0
    for k in range(SLOPES, SLOPES + d):
        linear += abs(model[k])
    for k in range(SLOPES + d, len(model)):
        quadratic += abs(model[k])
    return linear, quadratic


@kernel
def settle(models: Array, d: int) -> None:
    """Let the quadratic narrow the interval; and where the interval says more, let it stand in."""
    for i in range(len(models)):
        model = models[i]
        linear, quadratic = _sizes(model, d)
        slack = model[ERROR] + 4 * EPSILON * (abs(model[CENTRE]) + linear + quadratic)
        low, high, k = -np.inf, np.inf, SLOPES + d
        if slack < np.inf:
            low, high = model[CENTRE] - slack, model[CENTRE] + slack
            for a in range(d):
                low += _least(model[SLOPES + a], model[k], -1.0, 1.0)
                high -= _least(-model[SLOPES + a], -model[k], -1.0, 1.0)
                for cross in range(k + 1, k + d - a):
                    low, high = low - abs(model[cross]), high + abs(model[cross])
                k += d - a
        low = model[LOW] if model[LOW] > low else low
        high = model[HIGH] if model[HIGH] < high else high
        # Rounding may have crossed the two.
        model[LOW], model[HIGH] = min(low, high, LARGEST), max(low, high, -LARGEST)
        half = model[HIGH] / 2 - model[LOW] / 2
        if not half < np.inf:  # an infinity may lead to NaN, as in inf - inf
            model[CENTRE:] = 0.0
            model[ERROR], model[UNDEFINED] = np.inf, 1.0
        elif not (slack < np.inf and model[ERROR] <= half):
            model[SLOPES:] = 0.0
            model[CENTRE], model[ERROR] = model[LOW] + half, half


@kernel
def _times(a: float, b: float) -> float:
    """An infinite bound stands for large numbers, and zero times any of those is zero."""
    return 0.0 if a == 0 or b == 0 else a * b


@kernel
def products(first: Array, second: Array, d: int) -> Array:
    """Of settled models. The terms of third and fourth degree join the error."""
    out = np.empty_like(first)
    for i in range(len(first)):
        f, g, fg = first[i], second[i], out[i]
        corners = (
            _times(f[LOW], g[LOW]),
            _times(f[LOW], g[HIGH]),
            _times(f[HIGH], g[LOW]),
            _times(f[HIGH], g[HIGH]),
        )
        fg[LOW], fg[HIGH] = min(corners), max(corners)
        (f1, f2), (g1, g2) = _sizes(f, d), _sizes(g, d)
        fg[ERROR] = f1 * g2 + f2 * (g1 + g2) + f[ERROR] * max(-g[LOW], g[HIGH])
        fg[ERROR] += g[ERROR] * (abs(f[CENTRE]) + f1 + f2)
        fg[UNDEFINED] = f[UNDEFINED] != 0 or g[UNDEFINED] != 0
        fg[CENTRE] = f[CENTRE] * g[CENTRE]
        for k in range(SLOPES, len(f)):
            fg[k] = f[CENTRE] * g[k] + g[CENTRE] * f[k]
        k = SLOPES + d
        for a in range(SLOPES, SLOPES + d):
            for b in range(a, SLOPES + d):
                fg[k] += f[a] * g[a] if a == b else f[a] * g[b] + f[b] * g[a]
                k += 1
    return out


@kernel
def scaled(models: Array, factors: Array) -> Array:
    """`models` has a row of models for each factor."""
    out = np.empty(models.shape)
    for i in range(len(factors)):
        for j in range(models.shape[1]):
            for k in range(models.shape[2]):
                out[i, j, k] = factors[i] * models[i, j, k]
            if factors[i] < 0:
                out[i, j, LOW], out[i, j, HIGH] = out[i, j, HIGH], out[i, j, LOW]
            out[i, j, ERROR], out[i, j, UNDEFINED] = abs(out[i, j, ERROR]), models[i, j, UNDEFINED]
    return out


@kernel
def compositions(inner: Array, outer: Array, d: int) -> Array:
    """Of settled models and functions of one number. A column of `outer` has the function's value
    and first two derivatives at the model's centre; then, over the model's interval, a bound on
    its third derivative, and its least and greatest values."""
    out = np.empty_like(inner)
    for i in range(len(inner)):
        u, fu = inner[i], out[i]
        value, slope, half_bend = outer[0, i], outer[1, i], outer[2, i] / 2
        reach = max(u[HIGH] - u[CENTRE], u[CENTRE] - u[LOW])
        linear, quadratic = _sizes(u, d)
        rest = quadratic + u[ERROR]  # (u - centre)**2 is the linear part squared, but for this
        fu[ERROR] = abs(slope) * u[ERROR] + abs(half_bend) * rest * (linear + reach)
        fu[ERROR] += outer[3, i] * reach**3 / 6
        if not u[LOW] <= u[CENTRE] <= u[HIGH]:  # the bound on the third derivative does not reach
            fu[ERROR] = np.inf
        fu[LOW], fu[HIGH], fu[UNDEFINED], fu[CENTRE] = outer[4, i], outer[5, i], u[UNDEFINED], value
        for k in range(SLOPES, len(u)):
            fu[k] = slope * u[k]
        k = SLOPES + d
        for a in range(SLOPES, SLOPES + d):
            for b in range(a, SLOPES + d):
                fu[k] += half_bend * u[a] * u[b] * (1 if a == b else 2)
                k += 1
    return out


def lowest_points(models: Array, d: int) -> tuple[Array, Array, Array]:
    """For settled models: a low point t of each, and bounds on the least value from below and,
    at t, from above. This is tighter than `settle`, which takes each coordinate alone."""
    rows, columns = np.triu_indices(d)
    bends = np.empty((len(models), d, d))
    bends[:, rows, columns] = models[:, SLOPES + d :] * np.where(rows == columns, 1, 0.5)
    bends[:, columns, rows] = bends[:, rows, columns]
    slopes = np.ascontiguousarray(models[:, SLOPES : SLOPES + d])
    t, fall = _descend(slopes, bends)
    pull = np.einsum("nab,nb->na", bends, t)
    at_t = models[:, CENTRE] + np.sum((slopes + pull) * t, axis=1)
    if d > 1:
        fall = np.maximum(fall, _fall_if_convex(t, slopes + 2 * pull, bends))
    below = np.fmax(at_t + fall - models[:, ERROR], models[:, LOW])
    return t, below, np.fmin(at_t + models[:, ERROR], models[:, HIGH])


@kernel
def _descend(slopes: Array, bends: Array) -> tuple[Array, Array]:
    """Also how much further the quadratic may fall, given that 2 |s[a] s[b]| <= s[a]² + s[b]²."""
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
            falls[i] += _least(slope[a], own, -1 - t[a], 1 - t[a])
    return points, falls


def _fall_if_convex(t: Array, slope: Array, bends: Array) -> Array:
    """A convex quadratic stays above its tangent; one that is not pays for its least eigenvalue.
    A slope that presses t against a face is worth a bend of half its size."""
    is_pressed = (np.abs(t) == 1) & (slope * t < 0)
    bends = bends + np.abs(slope * is_pressed)[:, :, None] / 2 * np.eye(t.shape[1])
    least = np.minimum(np.linalg.eigvalsh(bends)[:, :1], 0)
    free = slope * ~is_pressed
    return np.sum(least * (1 + np.abs(t)) ** 2 - np.abs(free) - free * t, axis=1)
