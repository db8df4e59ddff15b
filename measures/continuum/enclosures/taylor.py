"""Second-order Taylor models: what is known of one function on one cell.

In the cell's own coordinates t, which run from -1 to 1, a model says that

    |function(t) - centre - slopes @ t - sum over a <= b of bends[a, b] t[a] t[b]| <= error,

and that low <= function(t) <= high. The error falls as the cube of the cell's width, so few cells
are needed around a minimum. The plain interval takes over at poles, kinks and jumps, and on wide
cells. If the function is NaN in a part of the cell, the model holds for its other values.

A model is a row of numbers. Every operation here widens its result by its own rounding, so a model
holds both the exact value and the one that NumPy computes. The intervals are widened so that a sign
is never lost, and arithmetic on small integers stays exact.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from ...solver.support.checks import EPSILON, Array, Index
from ...solver.support.compiling import kernel

LOW, HIGH, ERROR, UNDEFINED, CENTRE, SLOPES = range(6)  # the bends follow the slopes, row by row
NOWHERE, PERHAPS, EVERYWHERE = 0.0, 1.0, 2.0  # the values of UNDEFINED: where the function is NaN
LARGEST = float(np.finfo(float).max)  # all that an overflow proves is that a number is larger
SMALLEST = 5e-324  # the most that one underflow can lose
UNDERFLOW = 1e-300  # more than all the underflows of one operation can lose
EXACT = 2.0**53  # integers below this size are not rounded

inlined = partial(kernel, forceinline=True)  # a call would cost more than its arithmetic


def length(d: int) -> int:
    """Return the number of entries in a model of d coordinates."""
    return SLOPES + d + d * (d + 1) // 2


@cache
def pairs(d: int) -> tuple[Index, ...]:
    """Return the two coordinates that each bend belongs to."""
    return np.triu_indices(d)


def quadratics(value: Array, slopes: Array, hessian: Array, error: Array) -> Array:
    """Make models from derivatives in the cells' coordinates. They are not yet settled."""
    d = slopes.shape[-1]
    models, (rows, columns) = np.zeros((*value.shape, length(d))), pairs(d)
    models[..., LOW], models[..., HIGH], models[..., ERROR] = -np.inf, np.inf, error
    models[..., CENTRE], models[..., SLOPES : SLOPES + d] = value, slopes
    models[..., SLOPES + d :] = hessian[..., rows, columns] * np.where(rows == columns, 0.5, 1)
    return models


def widened(models: Array, amount: Array | float) -> Array:
    """Allow for a further error, in place. It must be a few times the rounding of the bounds."""
    models[..., LOW] -= amount
    models[..., HIGH] += amount
    models[..., ERROR] += amount
    return models


@inlined
def least_of_parabola(slope: float, bend: float, start: float, end: float) -> float:
    """Return the least value of slope * t + bend * t**2, for t from start to end."""
    if bend > 0 and 2 * bend * start < -slope < 2 * bend * end:
        return -slope * (slope / bend) / 4
    return min(start * (slope + bend * start), end * (slope + bend * end))


@inlined
def _sizes(model: Array, d: int) -> tuple[float, float, float]:
    """Bound the size of the linear part, of the quadratic part, and of the whole function."""
    linear = quadratic = 0.0
    for k in range(SLOPES, SLOPES + d):
        linear += abs(model[k])
    for k in range(SLOPES + d, len(model)):
        quadratic += abs(model[k])
    return linear, quadratic, abs(model[CENTRE]) + linear + quadratic + model[ERROR]


@inlined
def _settle(model: Array, d: int) -> None:
    """Let the quadratic narrow the interval. Where the interval says more, let it stand in."""
    model[ERROR] *= 1 + len(model) * EPSILON
    slack = model[ERROR] + (len(model) - CENTRE) * EPSILON * _sizes(model, d)[2]
    low, high, k = -np.inf, np.inf, SLOPES + d
    if slack < LARGEST * EPSILON:
        low, high = model[CENTRE] - slack, model[CENTRE] + slack
        for a in range(d):
            low += least_of_parabola(model[SLOPES + a], model[k], -1.0, 1.0)
            high -= least_of_parabola(-model[SLOPES + a], -model[k], -1.0, 1.0)
            for cross in range(k + 1, k + d - a):
                low, high = low - abs(model[cross]), high + abs(model[cross])
            k += d - a
    low = min(model[LOW] if model[LOW] > low else low, LARGEST)
    high = max(model[HIGH] if model[HIGH] < high else high, -LARGEST)
    model[LOW], model[HIGH], middle = low, high, low / 2 + high / 2
    half = max(high - middle, middle - low) * (1 + 2 * EPSILON)
    if not half < np.inf:
        model[CENTRE:], model[ERROR] = 0.0, np.inf
    elif not (slack < LARGEST * EPSILON and model[ERROR] <= half):
        model[SLOPES:], model[CENTRE], model[ERROR] = 0.0, middle, half


@kernel
def settled(models: Array, d: int) -> Array:
    """Settle a model for each cell, in place. The operations take and give settled models."""
    for j in range(len(models)):
        _settle(models[j], d)
    return models


@inlined
def _product_below(a: float, b: float) -> float:
    """Bound a * b from below. An infinite end stands for large numbers, so zero times it is 0."""
    if a == 0 or b == 0:
        return 0.0
    product = min(a * b, LARGEST)
    if abs(a) == 1 or (a == np.floor(a) and b == np.floor(b) and abs(product) < EXACT):
        return product
    below = product - 2 * EPSILON * abs(product) - SMALLEST
    return max(below, 0.0) if (a > 0) == (b > 0) else below


@inlined
def _sum_below(terms: Array) -> float:
    """Bound a sum from below, in whatever order its terms are added."""
    total, rounding, additions, are_whole = 0.0, 0.0, -1, True
    for term in terms:
        total, rounding = min(total + term, LARGEST), rounding + EPSILON * abs(term)
        additions, are_whole = additions + (term != 0), are_whole and term == np.floor(term)
    if additions < 1 or (are_whole and rounding < EPSILON * EXACT):
        return total
    return total - (EPSILON * abs(total) if additions == 1 else additions * rounding)


@kernel
def combinations(models: Array, inputs: Index, numbers: Array, d: int) -> Array:
    """Return, for each row i, numbers[i, -1] + sum over k of numbers[i, k] * models[inputs[i, k]].

    Here and below, an array of models has an axis for the functions and one for the cells.
    """
    count, width = inputs.shape[1], models.shape[2]
    out = np.zeros((len(inputs), models.shape[1], width))
    lows, negated_highs = np.empty(count + 1), np.empty(count + 1)
    for i in range(len(inputs)):
        offset = numbers[i, count]
        lows[count], negated_highs[count] = min(offset, LARGEST), min(-offset, LARGEST)
        for j in range(models.shape[1]):
            total, size = out[i, j], abs(offset)
            total[CENTRE], total[UNDEFINED] = offset, EVERYWHERE * np.isnan(offset)
            may_fall, may_rise = offset == -np.inf, offset == np.inf
            for k in range(count):
                factor, term = numbers[i, k], models[inputs[i, k], j]
                start, end = (term[LOW], term[HIGH]) if factor > 0 else (term[HIGH], term[LOW])
                lows[k] = _product_below(factor, start)
                negated_highs[k] = _product_below(-factor, end)
                falls, rises = lows[k] == -np.inf, negated_highs[k] == -np.inf
                is_vague = (falls and may_rise) or (rises and may_fall)  # as inf - inf is
                is_vague |= factor == 0 and max(-term[LOW], term[HIGH]) == np.inf
                may_fall, may_rise = may_fall or falls, may_rise or rises
                total[UNDEFINED] = max(total[UNDEFINED], term[UNDEFINED], PERHAPS * is_vague)
                if factor != 0:
                    total[ERROR] += abs(factor) * term[ERROR]
                    size += abs(factor) * term[ERROR]
                    for m in range(CENTRE, width):
                        total[m] += factor * term[m]
                        size += abs(factor * term[m])
            total[LOW], total[HIGH] = _sum_below(lows), -_sum_below(negated_highs)
            total[ERROR] += (count + 2) * EPSILON * size + UNDERFLOW
            _settle(total, d)
    return out


@kernel
def products(first: Array, second: Array, d: int) -> Array:
    """Multiply models. The terms of the third and fourth degree join the error."""
    out = np.empty(first.shape)
    for i, j in np.ndindex(first.shape[:2]):
        f, g, fg = first[i, j], second[i, j], out[i, j]
        fg[LOW], fg[HIGH], fg[UNDEFINED] = np.inf, -np.inf, max(f[UNDEFINED], g[UNDEFINED])
        for a in (f[LOW], f[HIGH]):
            for b in (g[LOW], g[HIGH]):
                fg[LOW] = min(fg[LOW], _product_below(a, b))
                fg[HIGH] = max(fg[HIGH], -_product_below(-a, b))
        f_most, g_most = max(-f[LOW], f[HIGH]), max(-g[LOW], g[HIGH])
        if (f_most == np.inf and g[LOW] <= 0 <= g[HIGH]) or (
            g_most == np.inf and f[LOW] <= 0 <= f[HIGH]
        ):
            fg[UNDEFINED] = max(fg[UNDEFINED], PERHAPS)
        (f1, f2, f_size), (g1, g2, g_size) = _sizes(f, d), _sizes(g, d)
        fg[ERROR] = f1 * g2 + f2 * (g1 + g2) + f[ERROR] * g_most
        fg[ERROR] += g[ERROR] * (abs(f[CENTRE]) + f1 + f2)
        fg[ERROR] += 4 * EPSILON * (f_size * g_size) + UNDERFLOW
        fg[CENTRE] = f[CENTRE] * g[CENTRE]
        for k in range(SLOPES, len(f)):
            fg[k] = f[CENTRE] * g[k] + g[CENTRE] * f[k]
        k = SLOPES + d
        for a in range(SLOPES, SLOPES + d):
            for b in range(a, SLOPES + d):
                fg[k] += f[a] * g[a] if a == b else f[a] * g[b] + f[b] * g[a]
                k += 1
        _settle(fg, d)
    return out


@kernel
def compositions(inner: Array, outer: Array, accuracy: float, d: int) -> Array:
    """Apply functions of one number to models.

    `outer` has six arrays. Three hold the function's value and first two derivatives at the model's
    centre, to the given relative accuracy. Three hold bounds over the model's interval: on the size
    of the third derivative, and on the function from below and from above.
    """
    out = np.empty(inner.shape)
    for i, j in np.ndindex(inner.shape[:2]):
        u, fu = inner[i, j], out[i, j]
        value, slope, half_bend = outer[0, i, j], outer[1, i, j], outer[2, i, j] / 2
        fu[LOW], fu[HIGH], fu[UNDEFINED] = outer[4, i, j], outer[5, i, j], u[UNDEFINED]
        reach = max(u[HIGH] - u[CENTRE], u[CENTRE] - u[LOW])
        linear, quadratic, _ = _sizes(u, d)
        rest = quadratic + u[ERROR]  # (u - centre)**2 is the linear part squared, but for this
        fu[ERROR] = abs(slope) * u[ERROR] + abs(half_bend) * rest * (linear + reach)
        fu[ERROR] += 1.001 * outer[3, i, j] * reach * reach * reach / 6
        change = abs(slope) * (linear + rest) + abs(half_bend) * linear * linear
        fu[ERROR] += 2 * accuracy * (max(-fu[LOW], fu[HIGH]) + change)
        fu[ERROR] += UNDERFLOW * (1 + reach + linear + rest) ** 3
        if not u[LOW] <= u[CENTRE] <= u[HIGH]:  # the bound on the third derivative does not reach
            fu[ERROR] = np.inf
        fu[CENTRE] = value
        for k in range(SLOPES, len(u)):
            fu[k] = slope * u[k]
        k = SLOPES + d
        for a in range(SLOPES, SLOPES + d):
            for b in range(a, SLOPES + d):
                fu[k] += half_bend * u[a] * u[b] * (1 if a == b else 2)
                k += 1
        _settle(fu, d)
    return out


@kernel
def choices(truth: Array, first: Array, second: Array, d: int) -> Array:
    """Take `first` where `truth` is 1, and `second` where it is 0. In a cell that may have both,
    the value is within half their difference of their mean."""
    out = np.empty(first.shape)
    for i, j in np.ndindex(first.shape[:2]):
        f, g, either = first[i, j], second[i, j], out[i, j]
        if truth[i, j, LOW] == truth[i, j, HIGH]:
            either[:] = f if truth[i, j, LOW] else g
        elif f[UNDEFINED] == EVERYWHERE or g[UNDEFINED] == EVERYWHERE:
            either[:] = f if g[UNDEFINED] == EVERYWHERE else g
            either[UNDEFINED] = max(either[UNDEFINED], PERHAPS)
        else:
            either[LOW], either[HIGH] = min(f[LOW], g[LOW]), max(f[HIGH], g[HIGH])
            either[UNDEFINED] = max(f[UNDEFINED], g[UNDEFINED])
            either[ERROR] = max(f[ERROR], g[ERROR]) + UNDERFLOW
            for k in range(CENTRE, len(f)):
                either[k] = f[k] / 2 + g[k] / 2
                either[ERROR] += abs(f[k] / 2 - g[k] / 2) + EPSILON * abs(either[k])
            _settle(either, d)
    return out


def composed(
    d: int, inner: Array, around: Callable[..., Array], domain: tuple[Any, Any], accuracy: float
) -> Array:
    """Apply a function of one number, which is NaN outside its domain.

    around(centre, low, high) gives what `compositions` needs to know of it.
    """
    low, high, (start, end) = inner[..., LOW], inner[..., HIGH], domain
    if (is_crossed := (low < start) | (high > end)).any():
        mark_undefined(inner, PERHAPS * is_crossed + PERHAPS * ((high < start) | (low > end)))
        low[...], high[...] = low.clip(start, end), high.clip(start, end)
    outer = around(inner[..., CENTRE].clip(low, high), low + 0.0, high + 0.0)
    return compositions(inner, outer, accuracy, d)


def mark_undefined(models: Array, undefined: Any) -> None:
    models[..., UNDEFINED] = np.maximum(models[..., UNDEFINED], undefined)


def total(*functions: Callable[[Any], Array]) -> Callable[[Any], Array]:
    """Enclose the sum of several functions with one value each."""
    inputs, numbers = np.arange(len(functions))[None], np.append(np.ones(len(functions)), 0)[None]

    def enclosed(cells: Any) -> Array:
        terms = np.array([function(cells).reshape(len(cells), -1) for function in functions])
        return combinations(terms, inputs, numbers, cells.d)[0] if inputs.any() else terms[0]

    return enclosed
