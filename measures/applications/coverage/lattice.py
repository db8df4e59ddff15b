"""Coverage on a Box: a fine lattice integrates the demand, and coarser ones hold the sites."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...engine import Box, Cuts
from ...solver.support.checks import Array, Index, as_coordinates, as_values, as_weights
from ...solver.support.labels import by_index
from ...solver.support.limits import require_memory
from ...solver.support.positions import closed, distinct, product_grid, squeezed
from .functional import Region, read_region
from .grain import Grain

# By dimension. A ball's sums are cheap and its edge is sharp, so it gets the finer quadrature.
CELLS_FOR_BALLS, CELLS_FOR_OTHERS = {1: 2**15, 2: 2**18, 3: 2**18}, {1: 2**11, 2: 2**14, 3: 2**15}
FIRST_SITES = {1: 2**6, 2: 2**8, 3: 2**6}
MOST_SITES = 5000
MOST_SITES_FOR_POINTS = 70_000  # finitely many demand points need few atoms
MOST_HALVINGS = 40  # of the first mesh; much further, floats would not tell the nodes apart


@dataclass
class Lattices:
    """With `demand_points`, only the sites need a lattice."""

    box: Box
    radius: Any
    demand_points: Any
    demand: Any
    reach: Any

    def __post_init__(self) -> None:
        self.d, self.cuts = len(self.box.low), Cuts.of(self.box)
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
        """Return the region for each set of sites, with the sites ever closer together."""
        if self.demand_points is not None:
            given = self.radius, self.demand_points, self.demand, self.reach
            return [read_region(squeezed(sites), *given) for sites in self._sites_for_points()]
        if self.grain.size < (least := 2 * self._mesh(self.stride)):
            raise ValueError(
                f"a grain of radius {self.grain.size:g} is too small for a demand that is spread "
                f"over this Box, which needs at least {least:.3g}; use a smaller Box, or points"
            )
        splits = [2**k for k in range(self.stride.bit_length())]
        first = min(sum(self._mesh(s) > 2 * self.grain.size for s in splits), len(splits) - 3)
        sizes = [np.prod(self.first_cells * split + 1) for split in splits]
        kept = splits[first : max(first + 3, sum(size <= MOST_SITES for size in sizes))]
        quadrature = self._trapezoids(self.stride)
        return [self._region(split, quadrature) for split in kept]

    def _mesh(self, split: int) -> float:
        return float(np.max((self.box.high - self.box.low) / (self.first_cells * split)))

    def _sites_for_points(self) -> Iterator[Array]:
        """Yield the demand points, with the nodes of ever finer lattices. Even the first is finer
        than the grain. Where that makes too many nodes, only those near the demand are kept."""
        low, high, size = self.box.low, self.box.high, self.grain.size
        targets = as_coordinates("demand_points", self.demand_points, squeezed(low[None]))
        if self.demand is not None:
            demand = by_index("demand", self.demand, "demand_points", self.demand_points)
            demand = as_weights("demand", demand, len(targets), "demand point")
            targets = targets[demand > 0] if demand.any() else targets
        own = distinct(targets.clip(low, high))[0]
        first = max(int(np.ceil(np.log2(self._mesh(1) / size))), 0) if 0 < size < np.inf else 0
        for level in range(self.stride.bit_length()):
            split = 2 ** min(first + level, MOST_HALVINGS)
            cells = self.first_cells * split
            meshes, count = (high - low) / cells, np.prod(cells + 1.0)
            steps = np.minimum(np.ceil(size / meshes), cells)
            is_local = size < np.inf and len(own) * np.prod(2 * steps + 1) < count
            count = len(own) * np.prod(2 * steps + 1) if is_local else count
            if level >= 3 and count > MOST_SITES_FOR_POINTS:
                return
            require_memory(f"a lattice of {count:,.0f} sites", 64.0 * self.d * count)
            if is_local:
                offsets = product_grid(map(np.arange, -steps, steps + 1))
                ranks = np.rint((own - low) / meshes)[:, None] + offsets
                nodes = low + meshes * ranks.reshape(-1, self.d).clip(0, cells)
            else:
                nodes = self._lattice(split)
            sites = distinct(np.vstack([own, self._lattice(1), nodes.clip(low, high)]))[0]
            yield sites[self._inside(sites)]

    def finer(self, region: Region) -> Region:
        """Return the same sites, with the demand integrated twice as finely."""
        assert region.nodes is not None
        ranks = np.unravel_index(region.nodes, self.first_cells * self.stride + 1)
        shape = self.first_cells * 2 * self.stride + 1
        nodes = np.ravel_multi_index(tuple(2 * rank for rank in ranks), shape)
        return Region(region.points, *self._trapezoids(2 * self.stride), self.grain, nodes)

    def _region(self, split: int, quadrature: tuple[Array, Array]) -> Region:
        ranks = product_grid(map(np.arange, self.first_cells * split + 1)).T
        ranks *= self.stride // split
        nodes: Any = np.ravel_multi_index(tuple(ranks), self.first_cells * self.stride + 1)
        nodes = nodes[self._inside(quadrature[0][nodes])]
        return Region(squeezed(quadrature[0][nodes]), *quadrature, self.grain, nodes)

    def _trapezoids(self, split: int) -> tuple[Array, Array]:
        """Return the nodes, and the demand that each stands for. A uniform demand totals 1."""
        nodes, cells = self._lattice(split), self.first_cells * split
        is_end = (nodes == self.box.low) | (nodes == self.box.high)
        volumes = np.zeros(len(nodes))
        inside = self._inside(nodes)
        meshes = (self.box.high - self.box.low) / cells
        volumes[inside] = np.prod(meshes / (1 + is_end[inside]), axis=1)
        if self.demand is None:
            return nodes, volumes / volumes.sum()
        volumes[inside] *= as_values("demand", self.demand, squeezed(nodes[inside]), "non-negative")
        if not volumes.any():
            raise ValueError("demand is zero everywhere; give some point a positive demand")
        return nodes, volumes

    def _lattice(self, split: int) -> Array:
        counts = self.first_cells * split + 1
        return product_grid(map(np.linspace, self.box.low, self.box.high, counts))

    def _inside(self, nodes: Array) -> Index:
        if self.cuts is None:
            return np.arange(len(nodes))
        inside = np.flatnonzero((self.cuts.excesses(nodes) <= 0).all(axis=1))
        if len(inside) == 0:
            raise ValueError(
                f"{self.box} holds no node of its lattice; use a smaller Box, or points"
            )
        return inside
