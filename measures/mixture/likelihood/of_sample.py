"""The mixture likelihood computed from the sample, with no stored matrix unless it is small."""

import numpy as np

from ...core.functional import Coarse
from ...core.functionals import MinusLogLikelihood
from ...engine import Places
from ...support.checks import Array, Index
from ...support.features import Dense, Features, weighted_products
from ...support.positions import as_rows
from .pairs import PairDensities, within_reach
from .places import NormalPlaces
from .sample import Sample
from .start import covering_start, em_steps, with_strays

MOST_KEPT = 2**22  # with no more densities than this, all are kept
COARSE_ROWS, LEAST_COARSE = 8, 200  # a coarse sample has one row in so many, if that keeps enough
COARSE_GAP = 3e-2  # its optimum is not worth finding more closely


class StreamedDensities(Features):
    def __init__(self, sample: Sample, points: Array) -> None:
        self.sample, self.points, self.work = sample, points, 6 * len(sample.data) * len(points)

    def spread(self, support: Index, masses: Array) -> Array:
        density = np.zeros(len(self.sample.counts))

        def add(_: Array, rows: slice, near: slice, L: Array) -> None:
            density[rows] += masses[near] @ L

        if len(support):
            self.sample.sum(add, self.points[support], ())
        return density

    def gather(self, slope: Array) -> Array:
        def add(total: Array, rows: slice, near: slice, L: Array) -> None:
            total[near] += L @ slope[rows]

        return self.sample.sum(add, self.points, (len(self.points),))

    def gram(self, curvature: Array, index: Index) -> Array:
        def add(total: Array, rows: slice, _: slice, L: Array) -> None:
            total += weighted_products(L, curvature[rows])

        return self.sample.sum(add, self.points[index], (len(index),) * 2, whole=True)

    def kept(self) -> Features:
        """Return the same densities held in memory, if that takes little."""
        sample, points = self.sample, self.points
        if pairs := within_reach(sample, points):
            return PairDensities(pairs, as_rows(points).copy())
        if len(sample.data) * len(points) > MOST_KEPT:
            return self
        columns = np.zeros((len(points), len(sample.counts)))

        def add(_: Array, rows: slice, near: slice, L: Array) -> None:
            columns[near, rows] = L

        sample.sum(add, points, ())
        return Dense(columns)


class SampleLikelihood(MinusLogLikelihood):
    """Minus the log-likelihood of a Sample, with all its constants."""

    def __init__(self, sample: Sample, points: Array) -> None:
        super().__init__(points, StreamedDensities(sample, points).kept(), sample.counts)
        self.sample, self._constant = sample, sample.offset
        if not isinstance(self._features, StreamedDensities):
            self.restrict = None  # type: ignore[assignment, method-assign]

    def place_derivatives(self, weights: Array) -> Places:
        """Return the derivatives by the places of the atoms. The sample must be normal."""
        return NormalPlaces(self.sample, self, weights)

    def start(self) -> Array:
        sample, kept, size = self.sample, self._features, len(self.points)
        if isinstance(kept, Dense) and (tops := kept.matrix.max(axis=0)).all():
            best, columns = kept.matrix.argmax(axis=0), kept.matrix
            weights = covering_start(best, sample.counts, lambda j: columns[j] / tops, size)
            return em_steps(kept, sample.counts, weights, 1)
        peaks, best = sample.peaks(self.points)
        if isinstance(kept, PairDensities):  # each atom serves few observations
            return np.bincount(best, sample.counts, size).astype(float)

        def column(point: int) -> Array:
            return np.exp(sample.family.log_density(sample.data, self.points[[point]])[0] - peaks)

        weights = covering_start(best, sample.counts, column, size)
        atoms = np.flatnonzero(weights)
        densities = StreamedDensities(sample, self.points[atoms])
        weights[atoms] = em_steps(densities, sample.counts, weights[atoms], 1)
        return weights

    def restrict(self, index: Index) -> "SampleLikelihood":
        return SampleLikelihood(self.sample, self.points[index])

    def coarse_version(self) -> Coarse | None:
        """Return the likelihood of every eighth row, if the densities are too many to keep."""
        is_large = len(self.sample.data) >= COARSE_ROWS * LEAST_COARSE
        if not (is_large and isinstance(self._features, StreamedDensities)):
            return None
        part = self.sample.part(slice(None, None, COARSE_ROWS))
        return Coarse(SampleLikelihood(part, self.points), COARSE_GAP, self.with_strays)

    def with_strays(self, weights: Array) -> Array:
        """Return the weights, with mass added for the observations that they do not explain."""

        def best(rows: Index) -> Index:
            return self.sample.part(rows).peaks(self.points)[1]

        return with_strays(weights, self.sample.counts, self._integrals(weights), best)
