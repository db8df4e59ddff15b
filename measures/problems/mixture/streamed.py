"""The mixture likelihood computed from the sample, with no stored matrix unless it is small."""

import numpy as np

from ...basics.checks import Array, Index
from ...composite import Composite
from ...features import Features
from ...losses import Log
from .banded import BandedDensities
from .likelihood import covering_start
from .sample import Add, Near, Sample
from .stored import TINY_FACTOR, StoredDensities
from .vector_normal import MultivariateNormal
from .vectors import derivatives

MOST_KEPT = 2**22  # with no more densities than this, all are kept
ROUGH_ROWS, LEAST_ROUGH_ROWS = 8, 200  # a rough sample has one row in so many, if it keeps enough
ROWS_PER_POINT, LEAST_HESSIAN_ROWS = 100, 50_000  # in a rough Hessian
STRAY = 0.1  # of an observation's own share: a lower density leaves it unexplained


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

        return self.sample.sum(add, self.points[index], (len(index),) * 2, whole=True)

    def kept(self) -> Features:
        """In memory, if that takes little."""
        sample, points = self.sample, self.points
        if (banded := BandedDensities.of(sample, points)) is not None:
            return banded
        if len(sample.data) * len(points) > MOST_KEPT:
            return self
        columns = np.zeros((len(points), len(sample.counts)))

        def add(_: Array, rows: slice, near: Near, L: Array) -> None:
            columns[near, rows] = L

        sample.sum(add, points, ())
        return StoredDensities(columns)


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
        elif isinstance(self._features, BandedDensities):
            self._by_position = self._banded_derivatives

    def start(self) -> Array:
        sample = self.sample
        if isinstance(self._features, StoredDensities):
            columns, tops = self._features.columns, self._features.columns.max(axis=0)
            if tops.all():  # the densities need not be found again
                best = columns.argmax(axis=0)
                weights = covering_start(
                    best, sample.counts, lambda j: columns[j] / tops, len(columns)
                )
                ratio = sample.counts / self._integrals(weights)
                return (
                    weights * self._features.gather(ratio) if np.isfinite(ratio).all() else weights
                )
        peaks, best = sample.peaks(self.points)
        if isinstance(self._features, BandedDensities):  # each atom serves few observations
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
        """A fit to some of the observations, with mass for the others that it would not explain. At
        the optimum, each has at least its own share of its greatest density."""
        shares = self.sample.counts * (weights.sum() / self.sample.counts.sum())
        strays = np.flatnonzero(self._integrals(weights) < STRAY * shares)
        if len(strays) == 0:
            return weights
        best = self.sample.part(strays).peaks(self.points)[1]
        return weights + np.bincount(best, shares[strays], len(weights))

    def _rough_hessian(self, weights: Array, index: Index) -> Array:
        """From some of the rows. One with a low density weighs more, and is drawn more often."""
        counts, densities = self.sample.counts, self._integrals(weights)
        wanted = max(ROWS_PER_POINT * len(index), LEAST_HESSIAN_ROWS)
        if (
            len(counts) < 3 * wanted
            or not isinstance(self._features, StreamedDensities)
            or self.sample.is_local
            or not densities.all()
        ):
            return self.hessian(weights, index)
        ratios = counts / densities
        chances = np.minimum(wanted * (ratios / ratios.sum() + 0.25 / len(counts)), 1)
        rows = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))
        curvature = ratios[rows] / densities[rows] / chances[rows]
        return StreamedDensities(self.sample.part(rows), self.points).gram(curvature, index)

    def _banded_derivatives(self, weights: Array, with_curvature: bool) -> tuple[Array, ...]:
        assert isinstance(self._features, BandedDensities)
        return self._features.derivatives(self.sample.counts / self._integrals(weights))

    def _band(self, weights: Array) -> Array | None:
        if not isinstance(self._features, BandedDensities):
            return None
        return self._features.band(self.sample.counts / self._integrals(weights) ** 2, weights)

    def _vector_derivatives(self, weights: Array, with_curvature: bool) -> tuple[Array, ...]:
        """The gradient at each point, with its first two derivatives by position."""

        def over_blocks(add: Add, shape: tuple[int, ...]) -> Array:
            if not isinstance(self._features, StoredDensities):
                return self.sample.sum(add, self.points, shape, whole=True)
            add(total := np.zeros(shape), slice(None), slice(None), self._features.columns)
            return total

        ratios = self.sample.counts / self._integrals(weights)
        x = self.points.reshape(len(self.points), -1)
        return derivatives(self.sample, ratios, x, over_blocks, with_curvature)
