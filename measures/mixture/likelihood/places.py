"""What a likelihood with normal errors knows of how it changes with the places of its atoms.

Differences would need about d^2 evaluations for what these sums give in one.
"""

from collections.abc import Callable

import numpy as np

from ...core.functionals import MinusLogLikelihood
from ...support.checks import Array
from ...support.features import Dense
from ...support.positions import as_posed, as_rows
from .. import gaussian
from .pairs import PairDensities, strongest, within_reach
from .sample import Sample


class NormalPlaces:
    """The derivatives that `box.atoms.Places` asks for, of the likelihood f at these weights."""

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
        if pairs := self.pairs if probes is None else within_reach(sample, as_posed(x)):
            _, sums = pairs.sums(x.copy(), np.zeros(len(x)), self.fitted)
            return sums[:, 0], sums[:, 1:2], sums[:, 2:, None]

        def add(total: Array, rows: slice, _: slice, L: Array) -> None:
            own = ratios[rows], *self._observed(rows), x.copy()
            total += gaussian.weighted_sums(L, *own, with_curvature)

        if probes is None and self.columns is not None:
            add(sums := np.zeros((len(x), 1 + d + d * d)), slice(None), slice(None), self.columns)
        else:
            sums = sample.sum(add, as_posed(x), (len(x), 1 + d + d * d), whole=True)
        return -sums[:, 0], -sums[:, 1 : 1 + d], sums[:, 1 + d :].reshape(-1, d, d)

    def gram(self) -> Array:
        (count, d), factors = self.x.shape, np.sqrt(self.sample.counts) / self.fitted

        def add(total: Array, rows: slice, _: slice, L: Array) -> None:
            changes = gaussian.changes(
                L, factors[rows], *self._observed(rows), self.x, self.weights
            )
            total += changes @ changes.T

        return self.sample.sum(add, as_posed(self.x), (count * (d + 1),) * 2, whole=True)

    def band(self) -> Array | None:
        curvature = self.sample.counts / self.fitted**2
        return None if self.pairs is None else self.pairs.band(self.x, self.weights, curvature)

    def nearby(self) -> Callable[[Array, Array], tuple[float, Array, Array]] | None:
        if self.pairs is not None:  # it has only neighbours already
            return None
        if (found := strongest(self.sample, as_posed(self.x), self.weights, self.columns)) is None:
            return None

        def surrogate(x: Array, weights: Array) -> tuple[float, Array, Array]:
            value, sums = found[0].sums(x, weights, found[1])
            return value, sums[:, 0], sums[:, 1 : 1 + x.shape[1]]

        return surrogate

    def _observed(self, rows: slice) -> tuple[Array, Array]:
        y, precisions = self.sample.normal_parts
        return np.ascontiguousarray(y[:, rows]), np.ascontiguousarray(precisions[..., rows])
