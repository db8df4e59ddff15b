"""Coverage (section 3.4): where to drop discs at random, so that they leave the least uncovered.

Grains fall as a Poisson process of intensity mu. With K[z, x] the chance that a grain at x covers
z, the number that cover z is Poisson with mean (K mu)[z], so

    f(mu) = sum of demand[z] exp(-(K mu)[z]),    d_f(x, mu) = -sum of K[z, x] times the same terms.

>>> f = UncoveredVolume([0.0, 1.0], radius=0.5)  # each site covers only itself
>>> bool(np.isclose(f.value([1, 0]), (np.exp(-1) + 1) / 2))
True
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...checks import Array, Index, as_coordinates, as_points, as_weights
from ...functional import atoms_of
from ...measure import closed
from .grain import Grain
from .reach import Convolution, make_reach


class UncoveredVolume:
    """The expected demand that no grain covers.

    `radius` is a number or a frozen SciPy distribution; balls are closed. For any other grain it
    is a function of offsets (demand point less site, a row each) that gives the chances of covering
    them, and `reach` may bound it. `demand` weighs the `demand_points`, which default to `points`.
    By default all weigh the same and total 1.
    """

    convex = True
    _built_in = True

    def __init__(
        self,
        points: ArrayLike,
        radius: Any,
        demand_points: ArrayLike | None = None,
        demand: ArrayLike | None = None,
        *,
        reach: float | None = None,
    ) -> None:
        self.points = as_points("points", points)
        sites = targets = self.points.reshape(len(self.points), -1)
        if demand_points is not None:
            targets = as_coordinates("demand_points", demand_points, self.points)
        if demand is None:
            demand = np.full(len(targets), 1 / len(targets))
        self._demand = as_weights("demand", demand, len(targets), "demand point")
        if not self._demand.any():
            raise ValueError("demand is zero everywhere; give some point a positive demand")
        self._targets, self._grain = targets, Grain(radius, reach, closed(0.0, sites, targets))
        self._reach = make_reach(sites, targets, self._grain)

    def value(self, weights: ArrayLike) -> float:
        return float(self._uncovered(weights).sum())

    def gradient(self, weights: ArrayLike) -> Array:
        return -self._reach.gather(self._uncovered(weights))

    def hessian(self, weights: ArrayLike, index: Index) -> Array:
        return self._reach.gram(self._uncovered(weights), np.arange(len(self.points))[index])

    def _reached(self, open_sites: np.ndarray) -> np.ndarray:
        """The demand points that an open site can cover. An FFT leaves noise in place of zeros."""
        exposure = self._reach.spread(open_sites)
        return exposure > 1e-13 * exposure.max() * isinstance(self._reach, Convolution)

    def _uncovered(self, weights: ArrayLike) -> Array:
        atoms_of(weights, len(self.points))
        return self._demand * np.exp(-self._reach.spread(np.array(weights, float)))
