"""Normal densities on a list of pairs, where each observation feels only a few of the points.

On a line, precise observations have no density at all beyond their neighbours, and the pairs are
the whole likelihood. In more dimensions every atom has some share. But while the atoms move a
little, the share of the far ones hardly changes. Holding it still gives a surrogate that costs a
small part of the true likelihood, and has almost its shape.
"""

from dataclasses import dataclass

import numpy as np

from ....solver.support.checks import Array, Index
from ....solver.support.compiling import kernel, vector_kernel
from ....solver.support.exponential import floored_exp
from ....solver.support.features import Sparse
from ....solver.support.threads import sum_blocks
from ..gaussian import at_some_locations
from .sample import Sample

MOST_KEPT, SPARSE = 2**24, 0.1  # densities on a line, and their share of all the pairs
LEAST_SHARE = 3e-4  # of an observation's density, from an atom of at least the mean weight
MOST_PAIRS = 2**26
TASK = 2**17  # pairs for one thread at a time


@dataclass(frozen=True)
class Pairs:
    """Observation i feels the points `near[starts[i] : starts[i + 1]]`."""

    sample: Sample
    starts: Index
    near: Index

    def sums(self, x: Array, weights: Array, rest: Array) -> tuple[float, Array]:
        """Return minus the log-likelihood but for a constant, and a row per point: the gradient,
        its slopes and, on a line, its curvature. Each density has its `rest` added."""
        (data, shift), counts = self.sample.whitened, self.sample.counts

        def work(rows: slice) -> Array:
            own = data[rows], shift[rows], self.starts[rows.start :], self.near
            return _sums(*own, x, weights, counts[rows], rest[rows])

        sums = sum_blocks(work, len(data), TASK * len(data) // max(len(self.near), 1))
        return float(sums[-1, 0]), sums[:-1]

    def band(self, x: Array, weights: Array, curvature: Array) -> Array | None:
        """Return the Gram matrix of the weight and the location of each point, in LAPACK's lower
        band form, or None if that is too wide. The points must be in their order on a line."""
        width = 2 * max(int(np.diff(self.starts).max()), 1)
        if 2 * width**2 * len(x) > 100 * MOST_KEPT:
            return None
        band = np.zeros((width, 2 * len(x)), order="F")
        return _gram(*self.sample.whitened, self.starts, self.near, x, weights, curvature, band)


def within_reach(sample: Sample, points: Array) -> Pairs | None:
    """Return the pairs that have any density, if those are few. The sample must be on a line."""
    if not sample.is_local or len(points) < 1 / SPARSE**2:
        return None
    order = np.argsort(points, kind="stable").astype(np.int32)
    first, last = (np.searchsorted(points[order], end) for end in sample.ends)
    starts = np.append(0, np.cumsum(last - first))
    if starts[-1] > min(SPARSE * len(first) * len(points), MOST_KEPT):
        return None
    ranks = np.repeat((first - starts[:-1]).astype(np.int32), last - first)
    ranks += np.arange(len(ranks), dtype=np.int32)
    return Pairs(sample, starts.astype(np.int32), order[ranks])


def strongest(
    sample: Sample, points: Array, weights: Array, columns: Array | None
) -> tuple[Pairs, Array] | None:
    """Return the pairs that matter most, and the rest of each observation's density; or None if
    they are too many. `columns` may have all the densities."""
    found, count = [], 0
    for rows in sample.blocks(len(points)):
        L = sample.densities(rows, points) if columns is None else columns[:, rows].copy()
        found.append(_strong(L, weights, np.maximum(weights, weights.mean()), LEAST_SHARE))
        if (count := count + len(found[-1][1])) > MOST_PAIRS:
            return None
    sizes, near, rest = map(np.concatenate, zip(*found, strict=True))
    return Pairs(sample, np.append(0, np.cumsum(sizes)).astype(np.int32), near), rest


class PairDensities(Sparse):
    """The densities of some pairs, as the features of a likelihood."""

    def __init__(self, pairs: Pairs, x: Array) -> None:
        from scipy.sparse import csc_array

        self.pairs, shape = pairs, (len(x), len(pairs.starts) - 1)
        logs = _logs(*pairs.sample.whitened, pairs.starts, pairs.near, x)
        super().__init__(csc_array((floored_exp(logs), pairs.near, pairs.starts), shape))


@kernel
def _strong(
    L: Array, weights: Array, at_least_mean: Array, share: float
) -> tuple[Index, Index, Array]:
    """Return how many neighbours each observation has, which they are, and the rest of its
    density."""
    floors = share * (weights @ L)
    sizes, rest = np.zeros(L.shape[1], np.intp), np.zeros(L.shape[1])
    for j in range(len(L)):
        for i in range(L.shape[1]):
            is_strong = L[j, i] * at_least_mean[j] > floors[i]
            sizes[i] += is_strong
            rest[i] += 0.0 if is_strong else L[j, i] * weights[j]
    ends = np.cumsum(sizes) - sizes
    atoms = np.empty(sizes.sum(), np.int32)
    for j in range(len(L)):
        for i in range(L.shape[1]):
            if L[j, i] * at_least_mean[j] > floors[i]:
                atoms[ends[i]] = j
                ends[i] += 1
    return sizes, atoms, rest


@kernel
def _room(starts: Index, count: int, d: int) -> Array:
    """Return the working space of `at_some_locations`, for any of the first `count`
    observations."""
    most = 0
    for i in range(count):
        most = max(most, starts[i + 1] - starts[i])
    return np.empty((2 * d + 1, most))


@kernel
def _logs(data: Array, shift: Array, starts: Index, near: Index, x: Array) -> Array:
    logs, work = np.empty(len(near)), _room(starts, len(data), x.shape[1])
    for i in range(len(data)):
        at_some_locations(data[i], shift[i], x, near[starts[i] : starts[i + 1]], work)
        for k in range(starts[i + 1] - starts[i]):
            logs[starts[i] + k] = work[0, k]
    return logs


@vector_kernel
def _sums(
    data: Array,
    shift: Array,
    starts: Index,
    near: Index,
    x: Array,
    weights: Array,
    counts: Array,
    rest: Array,
) -> Array:
    """Return the rows that `Pairs.sums` does, and a last one that begins with the value."""
    count, d = x.shape
    sums, work = np.zeros((count + 1, d + 1 + (d == 1))), _room(starts, len(data), d)
    for i in range(len(data)):
        own = near[starts[i] : starts[i + 1]]
        at_some_locations(data[i], shift[i], x, own, work)
        densities, fitted = floored_exp(work[0, : len(own)]), rest[i]
        for k in range(len(own)):
            fitted += weights[np.uintp(own[k])] * densities[k]
        sums[count, 0] -= counts[i] * np.log(fitted)
        ratio = counts[i] / fitted
        for k in range(len(own)):
            j, term = np.uintp(own[k]), ratio * densities[k]
            sums[j, 0] -= term
            for a in range(1, d + 1):
                sums[j, np.uintp(a)] -= term * work[np.uintp(a), k]
            if d == 1:
                sums[j, 2] -= term * (work[1, k] ** 2 - data[i, 1] ** 2)
    return sums


@kernel
def _gram(
    data: Array,
    shift: Array,
    starts: Index,
    near: Index,
    x: Array,
    weights: Array,
    curvature: Array,
    band: Array,
) -> Array:
    row, work = np.empty(len(band)), _room(starts, len(data), 1)
    for i in range(len(data)):
        own = near[starts[i] : starts[i + 1]]
        at_some_locations(data[i], shift[i], x, own, work)
        densities = floored_exp(work[0, : len(own)])
        for k in range(len(own)):
            row[2 * k], row[2 * k + 1] = densities[k], densities[k] * work[1, k] * weights[own[k]]
        for a in range(2 * len(own)):
            for b in range(a, 2 * len(own)):
                band[b - a, 2 * own[0] + a] += curvature[i] * row[a] * row[b]
    return band
