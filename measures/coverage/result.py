"""A random placement, what it covers on average, and single drops from it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..core.result import Result
from ..support.checks import Array, Index
from ..support.on_demand import on_demand
from .functional import Region


class Placement(NamedTuple):
    """One random drop. A site is listed once per grain. `radii` is None for a general grain."""

    sites: Index
    centres: Array
    radii: Array | None
    covered: np.ndarray  # for each demand point
    covered_fraction: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Coverage(Result):
    """A Result that knows its demand. `unreachable` lists the points that no site reaches."""

    unreachable: Index
    _region: Region
    _chances: Array | None  # unknown if time ran out before the reach was made

    @property
    def covered_fraction(self) -> float:
        """Return the expected share of all the demand, the unreachable included, that is
        covered."""
        return float(np.average(self.chance_covered, weights=self._region.demand))

    @property
    def chance_covered(self) -> Array:
        """Return the chance that each demand point is covered."""
        if self._chances is None:
            return np.full(len(self._region.demand), np.nan)
        return self._chances.copy()

    @property
    def demand_points(self) -> Array:
        """Return the demand points, a row each. On a Box they are the nodes of the quadrature."""
        return self._region.targets.copy()

    def simulate(self, seed: int | np.random.Generator | None = None) -> Placement:
        """Drop a Poisson number of grains at each site."""
        region, rng, points = self._region, np.random.default_rng(seed), self.measure.points
        sites = np.repeat(np.arange(len(points)), rng.poisson(self.measure.weights))
        radii, covered = region.grain.radii(len(sites), rng), np.zeros(len(region.targets), bool)
        for number, site in enumerate(sites):
            covered |= region.grain.covers(
                region.targets - points[site], None if radii is None else radii[number], rng
            )
        return Placement(
            sites, points[sites], radii, covered, float(np.average(covered, weights=region.demand))
        )

    def plot(self, ax: Any = None, seed: int | None = 0) -> Any:
        """Draw maps of the intensity, of the chance of being covered and of one drop: three
        axes."""
        targets, drop = self._region.targets, self.simulate(seed)
        return on_demand("plots.coverage").plot_coverage(self, targets, drop, ax)

    def _summary(self) -> dict[str, str]:
        return super()._summary() | {"covered": f"{self.covered_fraction:.4%} of the demand"}
