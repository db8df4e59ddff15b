"""Starts for minus the logarithm of non-negative integrals, as in the likelihood of a mixture.

Each feature is then the density of an observation. The first measure has a few atoms that cover
the observations, weighed by EM. If those are very many, like ones are first taken together.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .checks import Array, Index, is_complex
from .compiling import kernel
from .features import CACHED, Dense, Features
from .limits import check_time
from .positions import support_of
from .threads import blocks_of

MOST_FIRST_ATOMS = 200
FAIRLY_LIKELY, HOPELESS = 0.3, 1e-8  # as shares of an observation's greatest density
UNEXPLAINED = 0.1  # of an observation's own share: a lower density leaves it unexplained
EM_SETTLED = 1e-10  # the share by which a weight may still change
TINY = 1e-300  # keeps a logarithm finite
LEAST_GROUPED = 10_000  # observations
LEANING = 2.0  # from one atom's mass to the next


class Densities:
    """`matrix` has a row per point. Each observation's largest entry is at `best`, and is its
    entry of `peaks`."""

    def __init__(self, matrix: Array, counts: Array, best: Index, peaks: Any) -> None:
        self.matrix, self.counts, self.best, self.peaks = matrix, counts, best, peaks

    @classmethod
    def of(cls, matrix: Array, counts: Array) -> "Densities | None":
        """Return None unless the matrix is real and non-negative, with no column of zeros."""
        best, is_valid = np.empty(matrix.shape[1], np.intp), not is_complex(matrix)
        for block in blocks_of(len(best) * is_valid, max(CACHED // len(matrix), 256)):
            best[block] = matrix[:, block].argmax(0)
            is_valid = is_valid and matrix[:, block].min() >= 0
        if not is_valid or not (peaks := matrix[best, np.arange(len(best))]).all():
            return None
        return cls(matrix, np.full(len(best), counts), best, peaks)

    def start(self) -> Array:
        weights, atoms = self._cover.copy(), np.flatnonzero(self._cover)
        weights[atoms] = em_steps(Dense(self.matrix[atoms]), self.counts, weights[atoms], 2)
        return weights

    def grouped(self) -> tuple[Dense, Array] | None:
        """Return densities and counts in which one observation stands for all that are like it.

        Those peak at the same point, and have nearly the same densities under two mixtures that
        lean to opposite ends of the points.
        """
        if len(self.counts) < LEAST_GROUPED:
            return None
        atoms = np.flatnonzero(self._cover)
        leaning = LEANING ** np.minimum(np.arange(len(atoms)), MOST_FIRST_ATOMS)
        a, b = (np.log(self._relative(atoms, w) + TINY) for w in (leaning, 1 / leaning))
        kinds = representatives(self.best, a, b, self.counts)
        return kinds and (Dense(self.matrix.take(kinds[0], axis=1)), kinds[1])

    def with_unexplained(self, weights: Array) -> Array:
        densities = self._relative(atoms := support_of(weights), weights[atoms])
        return with_unexplained(weights, self.counts, densities, self.best.__getitem__)

    @cached_property
    def _cover(self) -> Array:
        size = len(self.matrix)
        return covering_start(self.best, self.counts, lambda j: self.matrix[j] / self.peaks, size)

    def _relative(self, atoms: Index, masses: Array) -> Array:
        return Dense(self.matrix).forward(atoms, masses) / self.peaks


def em_steps(densities: Features, counts: Array, weights: Array, most: int) -> Array:
    """Return the weights after at most so many steps of the EM algorithm. A step multiplies each by
    minus the gradient over the number of observations, which at the optimum is 1 on the support."""
    support = support_of(weights)
    for _ in range(most):
        with np.errstate(all="ignore"):
            fitted = densities.forward(support, weights[support])
            ratios = np.where(counts > 0, counts / fitted, 0.0)
            if not np.isfinite(ratios.sum()):
                break
        factors = densities.adjoint(ratios) / counts.sum()
        weights = weights * factors
        if np.abs(factors[weights > 0] - 1).max() < EM_SETTLED:
            break
    return weights


def covering_start(best: Index, counts: Array, column: Callable[[int], Array], size: int) -> Array:
    """Return ones at a few points, such that every observation is fairly likely under one of them.

    `best` is each observation's likeliest point, and column(point) the densities relative to that.
    """
    weights, cover = np.zeros(size), 1.0 * (counts == 0)
    point = int(np.bincount(best, counts).argmax())
    for count in range(MOST_FIRST_ATOMS):
        weights[point] = 1.0
        np.maximum(cover, column(point), out=cover)
        worst = cover.argmin()
        if cover[worst] > FAIRLY_LIKELY:
            return weights
        if count * len(counts) > 2**20:
            check_time()
        point = best[worst]
    weights[best[cover < HOPELESS]] = 1.0
    return weights


def with_unexplained(
    weights: Array, counts: Array, densities: Array, best: Callable[[Index], Index]
) -> Array:
    """Return a fit to some of the observations, with mass for the others that it would not explain.
    At the optimum, each has at least its own share of its greatest density. best(rows) says
    where."""
    shares = counts * (weights.sum() / counts.sum())
    unexplained = np.flatnonzero(densities < UNEXPLAINED * shares)
    if len(unexplained) == 0:
        return weights
    return weights + np.bincount(best(unexplained), shares[unexplained], len(weights))


# ---- Rows that are nearly alike, found by hashing

UNITS = 0.002 * 2.0 ** np.arange(8)  # the finest is taken that leaves few kinds
ROWS_PER_KIND = 10  # at least, on average


def representatives(
    labels: Index, one: Array, other: Array, counts: Array
) -> tuple[Index, Array] | None:
    """Return the first row of each kind and the kind's total count, or None if there are too many.
    A kind has one label, and its two numbers agree to a unit."""
    for unit in UNITS:
        rows, totals = _kinds(labels, one, other, counts, 1 / unit, len(counts) // ROWS_PER_KIND)
        if len(rows):
            return rows, totals
    return None


@kernel
def _kinds(
    labels: Index, one: Array, other: Array, counts: Array, scale: float, most: int
) -> tuple[Index, Array]:
    """Group the rows by a hash table with linear probing. Return nothing if there are over
    `most`."""
    bits, kinds = int(np.log2(most + 1)) + 3, 0
    keys = np.zeros(1 << bits, np.int64)
    rows = np.empty(1 << bits, np.intp)
    totals = np.zeros(1 << bits)
    for i in range(len(counts)):
        if counts[i] == 0:
            continue
        key = (labels[i] << 42) + (int(one[i] * scale) << 21) + int(other[i] * scale)
        slot = (key * 0x4F1BBCDCBFA53E0B >> (64 - bits)) & (len(keys) - 1)
        while totals[slot] and keys[slot] != key:
            slot = (slot + 1) & (len(keys) - 1)
        if totals[slot] == 0:
            keys[slot], rows[slot], kinds = key, i, kinds + 1
            if kinds > most:
                return rows[:0], totals[:0]
        totals[slot] += counts[i]
    taken = np.flatnonzero(totals)
    taken = taken[np.argsort(rows[taken])]
    return rows[taken], totals[taken]
