"""Normal densities and their derivatives by the mean x, for any dimension d.

An observation y has a lower triangular whitening matrix W, and the precision matrix P = W' W. Its
log density is -|W (y - x)|^2 / 2. The density's slope is itself times the *pull* P (y - x), and its
curvature is itself times the pull's outer square, less P.

Here `y`, `W` and `P` have the observation as their last axis, so that the loops use vector
instructions, and `L` has the densities with a row per location. Zeros of a matrix cost nothing.
The last kernel is for sparse pairs, and runs along the locations instead.
"""

import numpy as np

from ...solver.support.checks import Array, Index, Mask
from ...solver.support.compiling import vector_kernel
from ...solver.support.features import TINY_FACTOR
from ...solver.support.positions import as_rows


def log_densities(y: Array, W: Array, x: Array) -> Array:
    """Return a row per location. Here `y` and `W` have the observation as their first axis."""
    W = W.transpose(1, 2, 0).copy()
    return _log_densities(y.T.copy(), W, W.any(axis=2), as_rows(x).copy())


@vector_kernel
def _log_densities(y: Array, W: Array, is_used: Mask, x: Array) -> Array:
    d, n = y.shape
    logs, white = np.empty((len(x), n)), np.zeros(n)
    for j in range(len(x)):
        first, second = x[j, 0], x[j, min(d - 1, 1)]
        if d == 1:
            for i in range(n):
                logs[j, i] = -0.5 * (W[0, 0, i] * (y[0, i] - first)) ** 2
            continue
        for i in range(n):  # the first two coordinates, in one pass
            across, up = y[0, i] - first, y[1, i] - second
            squares = (W[0, 0, i] * across) ** 2 + (W[1, 0, i] * across + W[1, 1, i] * up) ** 2
            logs[j, i] = -0.5 * squares
        for a in range(2, d):
            is_mixed = False
            for b in range(a):
                if is_used[a, b]:
                    there, is_mixed = x[j, b], True
                    for i in range(n):
                        white[i] += W[a, b, i] * (y[b, i] - there)
            there = x[j, a]
            if is_mixed:
                for i in range(n):
                    logs[j, i] -= 0.5 * (white[i] + W[a, a, i] * (y[a, i] - there)) ** 2
                    white[i] = 0.0
            else:
                for i in range(n):
                    logs[j, i] -= 0.5 * (W[a, a, i] * (y[a, i] - there)) ** 2
    return logs


@vector_kernel
def _pulls(y: Array, P: Array, is_used: Mask, x: Array, j: int, pulls: Array) -> None:
    """Fill in each observation's pull on location j."""
    d, n = y.shape
    for a in range(d):
        there = x[j, a]
        for i in range(n):
            pulls[a, i] = P[a, a, i] * (y[a, i] - there)
        for b in range(d):
            if b != a and is_used[a, b]:
                there = x[j, b]
                for i in range(n):
                    pulls[a, i] += P[a, b, i] * (y[b, i] - there)


def weighted_sums(
    L: Array, ratios: Array, y: Array, P: Array, x: Array, with_squares: bool
) -> Array:
    """Return a row per location: the sum of ratios times densities, its d slopes, and minus its d x
    d curvatures. Without the squares, the last is only what the precisions give."""
    d, is_used = len(y), P.any(axis=2)
    sums = _pull_sums(L, ratios, y, P, is_used, x, with_squares)
    sums[:, 1 + d + np.flatnonzero(is_used)] += L @ (P[is_used] * ratios).T
    return sums


@vector_kernel
def _pull_sums(
    L: Array, ratios: Array, y: Array, P: Array, is_used: Mask, x: Array, with_squares: bool
) -> Array:
    d, n = y.shape
    sums, pulls, terms = np.zeros((len(x), 1 + d + d * d)), np.empty((d, n)), np.empty(n)
    for j in range(len(x)):
        _pulls(y, P, is_used, x, j, pulls)
        value = 0.0
        for i in range(n):
            terms[i] = L[j, i] * ratios[i] if L[j, i] > TINY_FACTOR else 0.0
            value += L[j, i] * ratios[i]
        sums[j, 0] = value
        for a in range(d):
            slope = 0.0
            for i in range(n):
                slope += terms[i] * pulls[a, i]
            sums[j, 1 + a] = slope
            for b in range(a + 1 if with_squares else 0):
                square = 0.0
                for i in range(n):
                    square += terms[i] * pulls[a, i] * pulls[b, i]
                sums[j, 1 + d + a * d + b] = sums[j, 1 + d + b * d + a] = -square
    return sums


def changes(L: Array, factors: Array, y: Array, P: Array, x: Array, weights: Array) -> Array:
    """Return how factors times the fitted densities change with each atom's weight, a row each, and
    then with each coordinate of each atom."""
    (count, d), is_used = x.shape, P.any(axis=2)
    rows = np.empty((count * (d + 1), len(factors)))
    by_weight, by_location = rows[:count], rows[count:].reshape(count, d, -1)
    np.multiply(L, factors, out=by_weight)
    by_weight *= by_weight > TINY_FACTOR**0.5
    for j in range(count):
        _pulls(y, P, is_used, x, j, by_location[j])
    by_location *= (weights[:, None] * by_weight)[:, None]
    return rows


@vector_kernel
def at_some_locations(row: Array, shift: float, x: Array, near: Index, work: Array) -> None:
    """Find one observation's log densities at x[near], less the shift, and its pulls there.

    `row` has y and then the rows of W. The logs go in the first row of `work`, and the pulls in the
    d rows after it. Its last d rows are spare.
    """
    d, count = x.shape[1], len(near)
    logs, pulls, white, W = work[0], work[1:], work[d + 1 :], row[d:]
    for k in range(count):
        logs[k], j = -shift, np.uintp(near[k])
        for a in range(d):
            white[a, k] = row[a] - x[j, a]
    for a in range(d - 1, -1, -1):
        entry = W[a * d + a]
        for k in range(count):
            white[a, k] *= entry
        for b in range(a):
            entry = W[a * d + b]
            if entry != 0:
                for k in range(count):
                    white[a, k] += entry * white[b, k]
    for a in range(d):
        entry = W[a * d + a]
        for k in range(count):
            logs[k] -= 0.5 * white[a, k] ** 2
            pulls[a, k] = entry * white[a, k]
        for b in range(a + 1, d):
            entry = W[b * d + a]
            if entry != 0:
                for k in range(count):
                    pulls[a, k] += entry * white[b, k]
