"""Sums of normal densities, differentiated by the places of the atoms.

A density's slope is itself times the *pull* P (y - x), for the precision matrix P. Its curvature is
itself times the pull's outer square, less P. Differences would need about d² evaluations.

In the kernels, `y` and `P` have the observation as their last axis, and `L` has a row per place.
"""

import math
from collections.abc import Callable

import numpy as np

from ...basics.checks import Array
from ...basics.threads import vector_kernel
from .sample import Add, Near, Sample
from .stored import TINY_FACTOR

FEW_DIMENSIONS = 6  # in more, sums go through BLAS, and curvatures leave the faint terms out
PIECE = 256  # observations whose pulls stay in the fastest cache

OverBlocks = Callable[[Add, tuple[int, ...]], Array]  # as Sample.sum, on the places


def derivatives(
    sample: Sample, ratios: Array, x: Array, over_blocks: OverBlocks, faint: float | None
) -> tuple[Array, ...]:
    """Minus the sum of ratios times densities at the places x, its slopes, and its curvatures.

    `faint` is the size of a term that hardly bends the sum. If it is None, the curvatures are only
    the part that the precisions give, which is the metric of the EM algorithm.
    """
    d = x.shape[1]
    sums = (_directly if d <= FEW_DIMENSIONS else _by_products)(
        sample, ratios, x, over_blocks, faint
    )
    curvatures, (a, b) = np.empty((len(x), d, d)), np.tril_indices(d)
    curvatures[:, a, b] = curvatures[:, b, a] = sums[:, 1 + d :]
    return -sums[:, 0], -sums[:, 1 : 1 + d], curvatures


def joint_gram(sample: Sample, curvature: Array, x: Array, weights: Array) -> Array:
    """How each atom's weight, and then each coordinate of each, changes the densities: the Gram
    matrix of those changes."""
    count, d = x.shape

    def add(total: Array, rows: slice, near: Near, L: Array) -> None:
        y, P = (np.ascontiguousarray(part[..., rows]) for part in sample.normal_parts)
        changes = _changes(L, np.sqrt(curvature[rows]), y, P, x[near], weights[near])
        if isinstance(near, slice):
            total += changes @ changes.T
        else:
            unknowns = np.r_[near, (count + d * near[:, None] + np.arange(d)).ravel()]
            total[np.ix_(unknowns, unknowns)] += changes @ changes.T

    points = x[:, 0] if d == 1 else x
    return sample.sum(add, points, (count * (d + 1),) * 2, whole=True)


def _directly(
    sample: Sample, ratios: Array, x: Array, over_blocks: OverBlocks, faint: float | None
) -> Array:
    """The sums of the terms and of their pulls, and the lower triangle of the curvature."""

    def add(total: Array, rows: slice, near: Near, L: Array) -> None:
        y, P = (np.ascontiguousarray(part[..., rows]) for part in sample.normal_parts)
        total[near] += _sums(L, ratios[rows], y, P, x[near], faint is not None)

    return over_blocks(add, (len(x), math.comb(x.shape[1] + 2, 2)))


def _by_products(
    sample: Sample, ratios: Array, x: Array, over_blocks: OverBlocks, faint: float | None
) -> Array:
    """The same, from one product of the densities with each observation's 1, P y and P."""
    (y, P), d = sample.normal_parts, x.shape[1]
    origin, (a, b) = np.median(y[:, :9], axis=1), np.tril_indices(d)

    def add(total: Array, rows: slice, _: Near, L: Array) -> None:
        own = np.einsum("abi,bi->ai", P[..., rows], y[:, rows] - origin[:, None])
        terms = np.vstack([np.ones(L.shape[1]), own, P[a, b, rows]]) * ratios[rows]
        total[:, : len(terms)] += L @ terms.T
        if faint is not None:
            parts = y[:, rows].T.copy(), P[..., rows].T.copy()
            _add_strong_squares(L, ratios[rows], *parts, x, faint, (0,) * d, total)

    sums = over_blocks(add, (len(x), 1 + d + 2 * len(a)))
    value, own, lower, squares = np.split(sums, np.cumsum([1, d, len(a)]), axis=1)
    precisions = np.empty((len(x), d, d))
    precisions[:, a, b] = precisions[:, b, a] = lower
    pulls = own - np.einsum("jab,jb->ja", precisions, x - origin)
    return np.hstack([value, pulls, lower - squares])


@vector_kernel
def _pull(y: Array, P: Array, place: Array, first: int, count: int, pulls: Array) -> None:
    """Of `count` observations from `first` on."""
    for a in range(len(y)):
        pull = pulls[a]
        for b in range(len(y)):
            entries, own, there = P[a, b, first:], y[b, first:], place[b]
            for i in range(count):
                pull[i] = (pull[i] if b else 0.0) + entries[i] * (own[i] - there)


@vector_kernel
def _sums(L: Array, ratios: Array, y: Array, P: Array, x: Array, with_squares: bool) -> Array:
    d = len(y)
    sums = np.zeros((len(x), (d + 1) * (d + 2) // 2))
    pulls, terms = np.empty((d, PIECE)), np.empty(PIECE)
    for first in range(0, len(ratios), PIECE):
        factors = ratios[first : first + PIECE]
        for j in range(len(x)):
            _pull(y, P, x[j], first, len(factors), pulls)
            densities, value, k = L[j, first:], 0.0, 1 + d
            for i in range(len(factors)):
                terms[i] = densities[i] * factors[i] if densities[i] > TINY_FACTOR else 0.0
                value += densities[i] * factors[i]
            sums[j, 0] += value
            for a in range(d):
                for b in range(a + 1):
                    one, other, entries = pulls[a], pulls[b], P[a, b, first:]
                    slope = precision = square = 0.0
                    for i in range(len(factors)):
                        slope += terms[i] * one[i]
                        precision += terms[i] * entries[i]
                        square += terms[i] * one[i] * other[i]
                    sums[j, 1 + a] += slope * (a == b)
                    sums[j, k] += precision - square * with_squares
                    k += 1
    return sums


@vector_kernel
def _add_strong_squares(
    L: Array, ratios: Array, y: Array, P: Array, x: Array, faint: float, axes: tuple, out: Array
) -> None:
    """To the last columns of `out`. Here the observation is the first axis of `y` and `P`. The
    length of the tuple `axes` is known to the compiler, which so unrolls the short loops."""
    d = len(axes)
    pull, offset, squares = np.empty(d), np.empty(d), np.empty(d * d)
    matrices = P.reshape(len(P), -1)
    for j in range(len(x)):
        squares[:] = 0.0
        for i in range(len(ratios)):
            term = L[j, i] * ratios[i]
            if term > faint:
                for a in range(d):
                    offset[a] = y[i, a] - x[j, a]
                for a in range(d):
                    total = 0.0
                    for b in range(d):
                        total += matrices[i, a * d + b] * offset[b]
                    pull[a] = total
                for a in range(d):
                    scaled = term * pull[a]
                    for b in range(d):
                        squares[a * d + b] += scaled * pull[b]
        lower = out[j, -(d * (d + 1) // 2) :]
        for a in range(d):
            for b in range(a + 1):
                lower[a * (a + 1) // 2 + b] += squares[a * d + b]


@vector_kernel
def _changes(L: Array, factors: Array, y: Array, P: Array, x: Array, weights: Array) -> Array:
    count, d = x.shape
    changes = np.empty((count * (d + 1), len(factors)))
    for j in range(count):
        by_weight, by_place = changes[j], changes[count + j * d : count + (j + 1) * d]
        _pull(y, P, x[j], 0, len(factors), by_place)
        for i in range(len(factors)):
            by_weight[i] = L[j, i] * factors[i] if L[j, i] * factors[i] > TINY_FACTOR**0.5 else 0.0
        for a in range(d):
            for i in range(len(factors)):
                by_place[a, i] *= weights[j] * by_weight[i]
    return changes
