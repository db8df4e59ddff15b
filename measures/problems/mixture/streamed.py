"""The mixture likelihood computed from the sample, with no stored matrix unless it is small."""

import numpy as np

from ...basics.checks import Array, Index
from ...basics.threads import kernel
from ...composite import Composite
from ...features import Features, Sparse
from ...losses import Log
from .families import MultivariateNormal
from .likelihood import covering_start, rough_rows, with_strays
from .sample import Add, Near, Sample, floored_exp
from .stored import TINY_FACTOR, StoredDensities
from .vectors import derivatives

MOST_KEPT = 2**22  # with no more densities than this, all are kept
MOST_KEPT_SPARSE, SPARSE = 2**24, 0.1  # likewise if at most this share of them is not zero
GRAM_ROWS = 128  # in a block, for a product of matrices to run at full speed
ROUGH_ROWS, LEAST_ROUGH_ROWS = 8, 200  # a rough sample has one row in so many, if it keeps enough


class StreamedDensities(Features):
    def __init__(self, sample: Sample, points: Array) -> None:
        self.sample, self.points, self.work = sample, points, 6 * len(sample.data) * len(points)

    def spread(self, support: Index, masses: Array) -> Array:
        density = np.zeros(len(self.sample.counts))

        def add(_: Array, rows: slice, near: Near, L: Array) -> None:
            density[rows] += masses[near] @ L

        if len(support):
            self.sample.sum(add, self.points[support], ())
        return density

    def gather(self, slope: Array) -> Array:
        def add(total: Array, rows: slice, near: Near, L: Array) -> None:
            total[near] += L @ slope[rows]

        return self.sample.sum(add, self.points, (len(self.points),))

    def gram(self, curvature: Array, index: Index) -> Array:
        def add(total: Array, rows: slice, near: Near, L: Array) -> None:
            L *= np.sqrt(curvature[rows])
            np.maximum(L, TINY_FACTOR, out=L)
            total[(near, near) if isinstance(near, slice) else np.ix_(near, near)] += L @ L.T

        return self.sample.sum(add, self.points[index], (len(index),) * 2, GRAM_ROWS)

    def kept(self) -> Features:
        """In memory, if that takes little."""
        sample, points = self.sample, self.points
        pairs = len(sample.data) * len(points)
        if sample.is_local and len(points) > 1 / SPARSE**2:
            order = np.argsort(points)
            first, last = (np.searchsorted(points[order], end) for end in sample.ends)
            if (last - first).sum() <= min(SPARSE * pairs, MOST_KEPT_SPARSE):
                return _banded(sample, points, order, first, last)
        if pairs > MOST_KEPT:
            return self
        columns = np.zeros((len(points), len(sample.counts)))

        def add(_: Array, rows: slice, near: Near, L: Array) -> None:
            columns[near, rows] = L

        sample.sum(add, points, ())
        return StoredDensities(columns)


def _banded(sample: Sample, points: Array, order: Index, first: Index, last: Index) -> Sparse:
    from scipy.sparse import csc_array

    starts = np.r_[0, np.cumsum(last - first)].astype(np.int32)
    shift = np.zeros(len(first)) if sample.shift is None else sample.shift
    logs, where = _band(sample.data, shift, points, order, first, starts)
    return Sparse(csc_array((floored_exp(logs), where, starts), (len(points), len(first))))


@kernel
def _band(
    data: Array, shift: Array, points: Array, order: Index, first: Index, starts: Index
) -> tuple[Array, Index]:
    logs, where = np.empty(starts[-1]), np.empty(starts[-1], np.int32)
    for i in range(len(data)):
        for k in range(starts[i], starts[i + 1]):
            where[k] = order[first[i] + k - starts[i]]
            logs[k] = -0.5 * ((data[i, 0] - points[where[k]]) / data[i, 1]) ** 2 - shift[i]
    return logs, where


@kernel
def _band_sums(
    data: Array, ratios: Array, points: Array, densities: Array, where: Index, starts: Index
) -> Array:
    sums = np.zeros((len(points), 3))
    for i in range(len(data)):
        precision = data[i, 1] ** -2
        for k in range(starts[i], starts[i + 1]):
            term, pull = ratios[i] * densities[k], (data[i, 0] - points[where[k]]) * precision
            sums[where[k], 0] -= term
            sums[where[k], 1] -= term * pull
            sums[where[k], 2] -= term * (pull * pull - precision)
    return sums


class SampleLikelihood(Composite):
    """Minus the log-likelihood of a Sample, with all its constants."""

    _built_in = True

    def __init__(self, sample: Sample, points: Array) -> None:
        super().__init__(points, StreamedDensities(sample, points).kept(), Log(sample.counts))
        self.sample, self._constant = sample, sample.offset
        if not isinstance(self._features, StreamedDensities):
            self.restrict = None  # type: ignore[assignment, method-assign]
        if type(sample.family) is MultivariateNormal:
            self._by_position = self._vector_derivatives
        elif isinstance(self._features, Sparse):
            self._by_position = self._banded_derivatives

    def start(self) -> Array:
        sample = self.sample
        peaks, best = sample.peaks(self.points)
        if isinstance(self._features, Sparse):  # each atom serves few observations
            return np.bincount(best, sample.counts, len(self.points)).astype(float)

        def column(point: int) -> Array:
            return np.exp(sample.family.log_density(sample.data, self.points[[point]])[0] - peaks)

        weights = covering_start(best, sample.counts, column, len(self.points))
        atoms, ratio = np.flatnonzero(weights), sample.counts / self._integrals(weights)
        if np.isfinite(ratio).all():  # a step of EM
            weights[atoms] = StreamedDensities(sample, self.points[atoms]).gather(ratio)
        return weights

    def restrict(self, index: Index) -> "SampleLikelihood":
        return SampleLikelihood(self.sample, self.points[index])

    def _rough(self) -> "SampleLikelihood | None":
        is_large = len(self.sample.data) >= ROUGH_ROWS * LEAST_ROUGH_ROWS
        if not (is_large and isinstance(self._features, StreamedDensities)):
            return None
        return SampleLikelihood(self.sample.part(slice(None, None, ROUGH_ROWS)), self.points)

    def _adopted(self, weights: Array) -> Array:
        def best(rows: Index) -> Index:
            return self.sample.part(rows).peaks(self.points)[1]

        return with_strays(weights, self._integrals(weights), self.sample.counts, best)

    def _rough_hessian(self, weights: Array, index: Index) -> Array:
        counts, densities = self.sample.counts, self._integrals(weights)
        if not isinstance(self._features, StreamedDensities) or not (
            chosen := rough_rows(counts, densities, len(index))
        ):
            return self.hessian(weights, index)
        rows, curvature = chosen
        return StreamedDensities(self.sample.part(rows), self.points).gram(curvature, index)

    def _banded_derivatives(self, weights: Array, _: bool) -> tuple[Array, ...]:
        assert isinstance(self._features, Sparse)
        L, ratios = self._features.matrix, self.sample.counts / self._integrals(weights)
        sums = _band_sums(self.sample.data, ratios, self.points, L.data, L.indices, L.indptr)
        return sums[:, 0], sums[:, 1:2], sums[:, 2:, None]

    def _vector_derivatives(self, weights: Array, with_curvature: bool) -> tuple[Array, ...]:
        """The gradient at each point, with its first two derivatives by position."""

        def over_blocks(add: Add, shape: tuple[int, ...]) -> Array:
            if not isinstance(self._features, StoredDensities):
                return self.sample.sum(add, self.points, shape, GRAM_ROWS)
            add(total := np.zeros(shape), slice(None), slice(None), self._features.columns)
            return total

        ratios = self.sample.counts / self._integrals(weights)
        x = self.points.reshape(len(self.points), -1)
        return derivatives(self.sample, ratios, x, over_blocks, with_curvature)
