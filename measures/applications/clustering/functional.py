"""The P-means of `core/functionals.py`, for any norm, for weighted rows and for much data.

>>> f = PMeans(data=[0.0], points=[0.0, 1.0], cap=2)
>>> bool(np.isclose(f.value([3, 0]), 4 * np.exp(-3)))
True
"""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...engine import Coarse, ExpectedCost
from ...solver.support.checks import (
    Array,
    Index,
    as_coordinates,
    as_floats,
    as_points,
    as_positive,
    as_weights,
    refuse,
)
from ...solver.support.labels import by_columns, by_index
from ...solver.support.limits import check_time
from ...solver.support.positions import (
    as_rows,
    atoms_of,
    barycentres,
    grid_axes,
    is_pointwise,
    product_grid,
)
from ...solver.support.threads import blocks_of, map_blocks, sum_blocks
from .kernels import add_block, completed, squared_distances, sum_of_minima, sweep

BLOCK = 2**17  # observation-point pairs per task
HESSIAN_ROWS = 256  # observations per task, which ends by adding a matrix
FAR = 1e-5  # of a block's largest sum of tails: a point with less hardly feels that block
GROUP, LEAST_GROUPED = 12, 1500  # observations: at most in a group, and at least for grouping
GROUPED_GAP = 3e-2  # the optimum of the groups is not worth finding more closely


class PMeans(ExpectedCost):
    """The expected sum of distance^beta from each observation to the nearest Poisson point.

    `cap` is the paper's u: what stands in for the distance when no point is nearer. By default it
    is the largest distance from an observation to a point. `norm` is the p of a p-norm, from 1 to
    inf, or a function that gives the lengths of an array of vectors along its last axis. `weights`
    says how much each observation counts.
    """

    is_pure = True

    def __init__(
        self,
        data: ArrayLike,
        points: ArrayLike,
        beta: float = 2,
        cap: float | None = None,
        norm: float | Callable[[Array], Array] = 2,
        *,
        weights: ArrayLike | None = None,
    ) -> None:
        self.points = as_points("points", points)
        self._sites = as_rows(self.points)
        rows = as_coordinates("data", by_columns("data", data, "points", points), self.points)
        counts = read_counts(by_index("weights", weights, "data", data), len(rows))
        self._data, self._counts = rows[counts > 0], counts[counts > 0]
        if len(self._data) > HESSIAN_ROWS:  # so that the observations of a block are neighbours
            from scipy.spatial import KDTree

            order = KDTree(self._data, GROUP).indices
            self._data, self._counts = self._data[order], self._counts[order]
        self._beta = as_positive("beta", beta)
        if not (callable(norm) or norm == np.inf or as_positive("norm", norm) >= 1):
            raise ValueError(f"norm must be at least 1, inf or a function, not {norm}")
        self._norm = norm
        if callable(norm):
            self._distances(slice(2), self._sites[:2])  # its faults of shape come first
            if not is_pointwise(norm, self._data[:, None] - self._sites[0]):
                raise ValueError("norm(vectors) depends on the other vectors; measure each alone")
        if cap is None:
            axes = None if callable(norm) else grid_axes(self._sites)  # its corners are farthest
            outer = (
                product_grid(a[[0, -1]] for a in axes) if axes and len(axes) < 4 else self._sites
            )
            blocks = blocks_of(len(self._data), BLOCK // (len(outer) * self._depth))
            self._cap = float(max(self._distances(rows, outer).max() for rows in blocks))
        else:
            self._cap = as_positive("cap", cap)
        with np.errstate(over="ignore", under="ignore"):
            super().__init__(self.points, self._data, self._beta, self._cap)
        if self._cap > 0 and not 0 < self._top < np.inf:
            raise ValueError(f"cap ** beta is {self._top}; rescale the data, or lower beta")

    @property
    def cap(self) -> float:
        return self._cap

    def hessian(self, weights: ArrayLike, index: Index) -> Array:
        """Return the Hessian. With many observations it is rough: each block of them leaves out the
        pairs of points that it hardly feels. That changes only the way to the minimum, and not
        its proof."""
        sites, is_rough = self._sites[index], len(self._data) > HESSIAN_ROWS

        def minima(_: float, tails: Array) -> tuple[Any, ...]:
            shared = tails.min(axis=1, keepdims=True)  # with a large cap, this would drown the rest
            sums = np.subtract(tails, shared, out=tails).sum(axis=0)
            near = np.flatnonzero(sums >= FAR * is_rough * sums.max())
            return shared.sum(), sums, near, sum_of_minima(tails.take(near, axis=1))

        work, size = self._sweeping(weights, sites, minima)
        hessian, diagonal, constant = np.zeros((len(sites),) * 2), np.zeros(len(sites)), 0.0
        with map_blocks(work, len(self._data), max(size, HESSIAN_ROWS // self._depth)) as parts:
            for shared, sums, *block in parts:
                constant, diagonal = constant + shared, diagonal + sums
                add_block(hessian, *block)
        return completed(hessian, diagonal, constant)

    def start(self) -> Array:
        """Return mass on the points nearest to a sample of the observations."""
        rows = np.random.default_rng(0).permutation(len(self._data))[:64]
        nearest = [self._distances(slice(row, row + 1), self._sites).argmin() for row in rows]
        return np.bincount(nearest, minlength=len(self.points)) / len(rows)

    @property
    def pass_work(self) -> float:
        return 20.0 * len(self._data) * len(self._sites)

    def coarse_version(self) -> Coarse | None:
        """Return the functional of groups of neighbouring observations, each at its mean. In many
        dimensions there are no close neighbours."""
        from scipy.spatial import KDTree

        if len(self._data) < LEAST_GROUPED or self._data.shape[1] > 3:
            return None
        leaves, nodes = np.empty(len(self._data), np.intp), [KDTree(self._data, GROUP).tree]
        while nodes:
            node = nodes.pop()
            if isinstance(node, KDTree.leafnode):
                leaves[node.idx] = node.idx[0]
            else:
                nodes += [node.less, node.greater]
        labels, grouped = np.unique(leaves, return_inverse=True)[1], copy(self)
        grouped._data, grouped._counts = barycentres(self._data, self._counts, labels)
        return Coarse(grouped, GROUPED_GAP)

    def _sweep(self, weights: ArrayLike, sites: Array, reduce: Callable[..., Any]) -> Any:
        work, size = self._sweeping(weights, sites, reduce)
        return sum_blocks(work, len(self._data), size)

    def _sweeping(
        self, weights: ArrayLike, sites: Array, reduce: Callable[..., Any]
    ) -> tuple[Callable[[slice], Any], int]:
        """Return the function that gives reduce(value, tails at `sites`) for a block of
        observations, and the size of block that suits it."""
        support, masses = atoms_of(weights, len(self.points))
        atoms, survival = self._sites[support], np.exp(-masses)

        def work(rows: slice) -> Any:
            steps, tails = self._costs(rows, atoms), self._costs(rows, sites)
            return reduce(sweep(steps, survival, self._top, self._counts[rows], tails), tails)

        return work, BLOCK // (max(len(atoms) + len(sites), 1) * self._depth)

    @property
    def _depth(self) -> int:
        """Return how many numbers are held for each pair. A user's norm gets whole vectors."""
        return self._sites.shape[1] if callable(self._norm) else 1

    def _costs(self, rows: slice, sites: Array) -> Array:
        if self._norm == 2 and self._beta == 2:
            return squared_distances(self._data[rows], sites.T.copy(), self._top)
        costs = self._distances(rows, sites)
        if self._beta != 1:
            costs **= self._beta
        return np.minimum(costs, self._top) + 0.0  # a negative zero would not sort by its bits

    def _distances(self, rows: slice, sites: Array) -> Array:
        from scipy.spatial.distance import cdist

        data = self._data[rows]
        if len(sites) == 0 or not callable(self._norm):
            return cdist(data, sites, "minkowski", p=2 if callable(self._norm) else self._norm)
        check_time()
        lengths = as_floats("norm(vectors)", self._norm(data[:, None] - sites), 0, 1, 2, 3)
        if lengths.shape != (len(data), len(sites)):
            raise ValueError("norm(vectors) must give one length per vector, along the last axis")
        refuse("norm(vectors)", lengths, ~(lengths >= 0), "a length must not be negative or NaN")
        return lengths


def read_counts(weights: ArrayLike | None, size: int) -> Array:
    if weights is None:
        return np.ones(size)
    counts = as_weights("weights", weights, size, "row of data")
    if not counts.any():
        raise ValueError("weights are all zero; give some observation a positive weight")
    return counts
