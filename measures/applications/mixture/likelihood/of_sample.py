"""The mixture likelihood computed from the sample, with no stored matrix unless it is small."""

from collections.abc import Callable

import numpy as np

from ....engine import Coarse, MinusLogLikelihood
from ....solver.support.checks import Array, Index
from ....solver.support.densities import covering_start, em_steps, with_unexplained
from ....solver.support.features import Dense, Features, Streamed
from ....solver.support.positions import as_rows, squeezed
from .. import gaussian
from ..compression import coarse_samples
from .pairs import PairDensities, strongest, within_reach
from .product import ProductDensities
from .sample import Sample

MOST_KEPT = 2**22  # with no more densities than this, all are kept
COARSE_ROWS, LEAST_COARSE = 8, 200  # a coarse sample has one row in so many, if that keeps enough
COARSE_GAP = 3e-2  # its optimum is not worth finding more closely
CONDENSED_GAP = 1e-5  # nor that of a condensed one


def _densities(sample: Sample, points: Array) -> Features:
    """Return the densities, held in memory if that takes little."""
    if pairs := within_reach(sample, points):
        return PairDensities(pairs, as_rows(points).copy())
    if len(sample.data) * len(points) > MOST_KEPT:
        return ProductDensities.of(sample, points) or sample.streamed(points)
    columns = np.zeros((len(points), len(sample.counts)))

    def add(_: Array, rows: slice, near: slice, L: Array) -> None:
        columns[near, rows] = L

    sample.sum(add, points, ())
    return Dense(columns)


def peaks_on(sample: Sample, points: Array) -> tuple[Array, Index]:
    """Return each observation's largest log density on these points, and where it is."""
    product = ProductDensities.of(sample, points)
    return product.peaks() if product else sample.peaks(points)


class SampleLikelihood(MinusLogLikelihood):
    """Minus the log-likelihood of a Sample, with all its constants."""

    def __init__(self, sample: Sample, points: Array) -> None:
        super().__init__(points, _densities(sample, points), sample.counts)
        self.sample, self._constant = sample, sample.offset
        if type(self._features) is not Streamed:
            self.restrict = None  # type: ignore[assignment, method-assign]

    def location_derivatives(self, weights: Array) -> "NormalDerivatives":
        """Return the derivatives by the locations of the atoms. The sample must be normal."""
        return NormalDerivatives(self.sample, self, weights)

    def start(self) -> Array:
        sample, kept, size = self.sample, self._features, len(self.points)
        if (weights := super().start()) is not None:
            return weights
        peaks, best = peaks_on(sample, self.points)
        if isinstance(kept, PairDensities):  # each atom serves few observations
            return np.bincount(best, sample.counts, size).astype(float)

        def column(point: int) -> Array:
            return np.exp(sample.family.log_density(sample.data, self.points[[point]])[0] - peaks)

        weights = covering_start(best, sample.counts, column, size)
        atoms = np.flatnonzero(weights)
        densities = sample.streamed(self.points[atoms])
        weights[atoms] = em_steps(densities, sample.counts, weights[atoms], 1)
        return weights

    def restrict(self, index: Index) -> "SampleLikelihood":
        return SampleLikelihood(self.sample, self.points[index])

    def coarse_version(self) -> Coarse | None:
        """Return the likelihood of a condensed sample, or of every eighth row, if the densities are
        too many to keep."""
        is_large = len(self.sample.data) >= COARSE_ROWS * LEAST_COARSE
        if not (is_large and isinstance(self._features, Streamed)):
            return None
        if smaller := coarse_samples(self.sample)[0]:
            return Coarse(SampleLikelihood(smaller[0], self.points), CONDENSED_GAP)
        part = self.sample.part(slice(None, None, COARSE_ROWS))
        return Coarse(SampleLikelihood(part, self.points), COARSE_GAP, self.with_unexplained)

    def with_unexplained(self, weights: Array) -> Array:
        """Return the weights, with mass added for the observations that they do not explain."""

        def best(rows: Index) -> Index:
            return self.sample.part(rows).peaks(self.points)[1]

        return with_unexplained(weights, self.sample.counts, self._integrals(weights), best)


# ---- How a normal likelihood changes with the locations of its atoms
#
# Differences would need about d^2 evaluations for what these sums give in one.


class NormalDerivatives:
    """The derivatives that `continuum.atoms.LocationDerivatives` asks for, of the likelihood f at
    these weights."""

    def __init__(self, sample: Sample, f: MinusLogLikelihood, weights: Array) -> None:
        self.sample, self.x, self.weights = sample, as_rows(f.points).copy(), weights
        kept, self.fitted = f._features, f._integrals(weights)
        self.columns = kept.matrix if isinstance(kept, Dense) else None
        self.pairs = kept.pairs if isinstance(kept, PairDensities) else None

    def derivatives(self, probes: Array | None, with_curvature: bool) -> tuple[Array, ...]:
        """Return the gradient, its slopes and its curvatures. Without the curvature, the last is
        the metric of the EM algorithm."""
        sample, x = self.sample, self.x if probes is None else probes
        ratios, d = sample.counts / self.fitted, x.shape[1]
        if pairs := self.pairs if probes is None else within_reach(sample, squeezed(x)):
            _, sums = pairs.sums(x.copy(), np.zeros(len(x)), self.fitted)
            return sums[:, 0], sums[:, 1:2], sums[:, 2:, None]

        def add(total: Array, rows: slice, _: slice, L: Array) -> None:
            own = ratios[rows], *self._observed(rows), x.copy()
            total += gaussian.weighted_sums(L, *own, with_curvature)

        if probes is None and self.columns is not None:
            add(sums := np.zeros((len(x), 1 + d + d * d)), slice(None), slice(None), self.columns)
        else:
            sums = sample.sum(add, squeezed(x), (len(x), 1 + d + d * d), whole=True)
        return -sums[:, 0], -sums[:, 1 : 1 + d], sums[:, 1 + d :].reshape(-1, d, d)

    def gram(self) -> Array:
        (count, d), factors = self.x.shape, np.sqrt(self.sample.counts) / self.fitted

        def add(total: Array, rows: slice, _: slice, L: Array) -> None:
            observed = self._observed(rows)
            changes = gaussian.changes(L, factors[rows], *observed, self.x, self.weights)
            total += changes @ changes.T

        return self.sample.sum(add, squeezed(self.x), (count * (d + 1),) * 2, whole=True)

    def band(self) -> Array | None:
        curvature = self.sample.counts / self.fitted**2
        return None if self.pairs is None else self.pairs.band(self.x, self.weights, curvature)

    def nearby(self) -> Callable[[Array, Array], tuple[float, Array, Array]] | None:
        if self.pairs is not None:  # it has only neighbours already
            return None
        if (found := strongest(self.sample, squeezed(self.x), self.weights, self.columns)) is None:
            return None

        def surrogate(x: Array, weights: Array) -> tuple[float, Array, Array]:
            value, sums = found[0].sums(x, weights, found[1])
            return value, sums[:, 0], sums[:, 1 : 1 + x.shape[1]]

        return surrogate

    def _observed(self, rows: slice) -> tuple[Array, Array]:
        y, precisions = self.sample.normal_parts
        return np.ascontiguousarray(y[:, rows]), np.ascontiguousarray(precisions[..., rows])
