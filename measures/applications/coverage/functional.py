"""The coverage of `core/functionals.py`, from sites, a grain and a demand.

>>> f = UncoveredVolume([0.0, 1.0], radius=0.5)  # each site covers only itself
>>> bool(np.isclose(f.value([1, 0]), (np.exp(-1) + 1) / 2))
True
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...engine import UncoveredDemand
from ...solver.support.checks import Array, Index, Mask, as_coordinates, as_points, as_weights
from ...solver.support.labels import by_columns, by_index
from ...solver.support.posed import table_of
from ...solver.support.positions import as_rows, closed
from .grain import Grain
from .reach import Convolution, SomeSites, make_reach

FFT_NOISE = 1e-13  # of the largest entry: what a convolution leaves in place of zeros


@dataclass(frozen=True)
class Region:
    """Where grains may fall, what they are, and what is to be covered. If the targets are a
    lattice that holds the points, `nodes` says where."""

    points: Array
    targets: Array
    demand: Array
    grain: Grain
    nodes: Index | None = None

    def chances(self) -> Any:
        """Return a table of the chance that a grain at each point covers each target."""
        sites = as_rows(self.points)
        return table_of(lambda k: self.grain.chance(self.targets - sites[k]), len(sites))


def read_region(points: Any, radius: Any, demand_points: Any, demand: Any, reach: Any) -> Region:
    owner = ("points", points) if demand_points is None else ("demand_points", demand_points)
    demand = by_index("demand", demand, *owner)
    demand_points = by_columns("demand_points", demand_points, "points", points)
    points = as_points("points", points)
    sites = targets = as_rows(points)
    if demand_points is not None:
        targets = as_coordinates("demand_points", demand_points, points)
    if demand is None:
        demand = np.full(len(targets), 1 / len(targets))
    demand = as_weights("demand", demand, len(targets), "demand point")
    if not demand.any():
        raise ValueError("demand is zero everywhere; give some point a positive demand")
    return Region(points, targets, demand, Grain(radius, reach, closed(0.0, sites, targets)))


class RegionLeft(UncoveredDemand):
    """The demand of a region that is left uncovered."""

    def __init__(self, region: Region) -> None:
        sites = as_rows(region.points)
        centres = sites if region.nodes is None else region.targets
        reach = make_reach(centres, region.targets, region.grain)
        self._is_noisy = isinstance(reach, Convolution)
        if region.grain.is_ball and np.array_equal(sites, region.targets):
            self.neighbourhood_sums = reach.adjoint
        reach = reach if region.nodes is None else SomeSites(reach, region.nodes)
        super().__init__(region.points, reach, region.demand)
        self._region = region

    def _given_table(self) -> Any:
        return self._region.chances()

    def _reached(self, is_open: Mask) -> Mask:
        """Mark the demand points that an open site can cover."""
        exposure = self._integrals(1.0 * is_open)
        return exposure > FFT_NOISE * exposure.max() * self._is_noisy


class UncoveredVolume(RegionLeft):
    """The expected demand that no grain covers.

    `radius` is a number or a frozen SciPy distribution; balls are closed. For any other grain it
    is a function of offsets (demand point less site, a row each) that gives the chances of covering
    them, and `reach` may bound it. `demand` weighs the `demand_points`, which default to `points`.
    By default all weigh the same and total 1.
    """

    def __init__(
        self,
        points: ArrayLike,
        radius: Any,
        demand_points: ArrayLike | None = None,
        demand: ArrayLike | None = None,
        *,
        reach: float | None = None,
    ) -> None:
        super().__init__(read_region(points, radius, demand_points, demand, reach))
