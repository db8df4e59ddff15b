"""Coverage on a Box: a fine lattice integrates the demand, and coarser ones hold the sites."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...basics.checks import Array, Index, as_finite, as_weights
from ...measure import closed
from ...region import Box, cuts_of
from ...solvers.proof import as_posed
from .functional import Region, read_region
from .grain import Grain

# By dimension. A ball's sums are cheap and its edge is sharp, so it gets the finer quadrature.
CELLS_FOR_BALLS, CELLS_FOR_OTHERS = {1: 2**15, 2: 2**18, 3: 2**18}, {1: 2**11, 2: 2**14, 3: 2**15}
FIRST_SITES = {1: 2**6, 2: 2**8, 3: 2**6}
MOST_SITES = 5000
MOST_SITES_FOR_POINTS = 70_000  # finitely many demand points need few atoms


@dataclass
class Lattices:
    """With `demand_points`, only the sites need a lattice."""

    box: Box
    radius: Any
    demand_points: Any
    demand: Any
    reach: Any

    def __post_init__(self) -> None:
        self.d, self.cuts = len(self.box.low), cuts_of(self.box)
        if self.d > 3 or (self.cuts and self.cuts.is_equality.any()):
            raise ValueError("coverage takes a solid Box of up to three dimensions; or give points")
        if self.demand_points is None and not (self.demand is None or callable(self.demand)):
            raise TypeError("on a Box, demand is a function of the points; or give demand_points")
        self.grain = Grain(self.radius, self.reach, closed(0.0, self.box.low, self.box.high))
        is_sharp = self.grain.is_ball and not self.grain.is_random
        cells = (CELLS_FOR_BALLS if is_sharp else CELLS_FOR_OTHERS)[self.d]
        sides = self.box.high - self.box.low
        mesh = max((sides.prod() / FIRST_SITES[self.d]) ** (1 / self.d), sides.max() / 256)
        self.first_cells = np.maximum(np.rint(sides / mesh), 1).astype(int)
        self.stride = 2 ** max(int(np.log2(cells / self.first_cells.prod()) / self.d + 0.25), 2)

    def regions(self) -> list[Region]:
        """With sites ever closer together."""
        splits = [2**k for k in range(self.stride.bit_length())]
        most = MOST_SITES if self.demand_points is None else MOST_SITES_FOR_POINTS
        kept = [s for s in splits if np.prod(self.first_cells * s + 1) <= most or s <= 4]
        return [self._region(self.stride, split, self._quadrature) for split in kept]

    def finer(self, region: Region) -> Region:
        """The same sites, with the demand integrated twice as finely."""
        assert region.nodes is not None
        ranks = np.unravel_index(region.nodes, self.first_cells * self.stride + 1)
        shape = self.first_cells * 2 * self.stride + 1
        nodes = np.ravel_multi_index(tuple(2 * rank for rank in ranks), shape)
        return Region(region.points, *self._trapezoids(2 * self.stride), self.grain, nodes)

    @cached_property
    def _quadrature(self) -> tuple[Array, Array] | None:
        return self._trapezoids(self.stride) if self.demand_points is None else None

    def _region(self, stride: int, split: int, quadrature: tuple[Array, Array] | None) -> Region:
        if quadrature is None:
            sites = self._lattice(split)
            sites = as_posed(sites[self._inside(sites)])
            return read_region(sites, self.radius, self.demand_points, self.demand, self.reach)
        ranks = np.indices(self.first_cells * split + 1).reshape(self.d, -1) * (stride // split)
        nodes: Any = np.ravel_multi_index(tuple(ranks), self.first_cells * stride + 1)
        nodes = nodes[self._inside(quadrature[0][nodes])]
        return Region(as_posed(quadrature[0][nodes]), *quadrature, self.grain, nodes)

    def _trapezoids(self, split: int) -> tuple[Array, Array]:
        """The nodes, and the demand that each stands for. A uniform demand totals 1."""
        nodes, cells = self._lattice(split), self.first_cells * split
        is_end = (nodes == self.box.low) | (nodes == self.box.high)
        volumes = np.zeros(len(nodes))
        inside = self._inside(nodes)
        volumes[inside] = np.prod(
            (self.box.high - self.box.low) / cells / (1 + is_end[inside]), axis=1
        )
        if self.demand is None:
            return nodes, volumes / volumes.sum()
        density = as_finite("demand(points)", self.demand(as_posed(nodes[inside])), 0, 1)
        density = density if density.ndim else np.full(len(inside), density)
        volumes[inside] *= as_weights("demand(points)", density, len(inside))
        if not volumes.any():
            raise ValueError("demand is zero everywhere; give some point a positive demand")
        return nodes, volumes

    def _lattice(self, split: int) -> Array:
        ends = zip(self.box.low, self.box.high, self.first_cells * split + 1, strict=True)
        axes = [np.linspace(*end) for end in ends]
        return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, self.d)

    def _inside(self, nodes: Array) -> Index:
        if self.cuts is None:
            return np.arange(len(nodes))
        inside = np.flatnonzero((self.cuts.excesses(nodes) <= 0).all(axis=1))
        if len(inside) == 0:
            raise ValueError(
                f"{self.box} holds no node of its lattice; use a smaller Box, or points"
            )
        return inside
