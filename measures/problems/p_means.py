"""P-means (section 3.3): k-means with the centres replaced by a Poisson process of intensity mu.

An observation y pays t = distance^beta to its nearest centre, at most cap^beta. It pays more than t
when the ball B(t) of points that cost at most t is empty, so, as in (3.2),

    f(mu) = sum over y of the integral from 0 to cap^beta of exp(-mu(B(t))) dt.

Call the same integral from the cost of x onwards the tail of y at x. The gradient at x is minus the
sum of the tails there, and the Hessian at (x, x') is the sum of the smaller of the two. The
integrand is a step function, so one sweep through the sorted costs gives all of this exactly.

>>> f = PMeans(data=[0.0], points=[0.0, 1.0], cap=2)
>>> bool(np.isclose(f.value([3, 0]), 4 * np.exp(-3)))
True
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array, Index, as_coordinates, as_floats, as_points, as_positive, refuse
from ..functional import atoms_of
from ..threads import kernel, sum_blocks, vector_kernel

BLOCK = 2**19  # observation-point pairs per task
MOST_STORED = 2**21  # with more pairs than this, costs are sorted afresh and never kept


class PMeans:
    """The expected sum of distance^beta from each observation to the nearest Poisson point.

    `cap` is the paper's u: what stands in for the distance when no point is nearer. By default it
    is the largest distance from an observation to a point. `norm` is the p of a p-norm, from 1 to
    inf, or a function that gives the lengths of an array of vectors along its last axis.
    """

    convex = True
    _threaded = True

    def __init__(
        self,
        data: ArrayLike,
        points: ArrayLike,
        beta: float = 2,
        cap: float | None = None,
        norm: float | Callable[[Array], Array] = 2,
    ) -> None:
        self.points = as_points("points", points)
        self._sites = self.points.reshape(len(self.points), -1)
        self._data = as_coordinates("data", data, self.points)
        self._beta = as_positive("beta", beta)
        if not (callable(norm) or norm == np.inf or as_positive("norm", norm) >= 1):
            raise ValueError(f"norm must be at least 1, inf or a function, not {norm}")
        self._norm = norm
        if cap is None:
            farthest = self._sum(lambda rows: [self._distances(rows, self._sites).max()])
            self._cap = float(max(farthest))
        else:
            self._cap = as_positive("cap", cap)
        with np.errstate(over="ignore", under="ignore"):
            self._top = float(np.float64(self._cap) ** self._beta)
        if self._cap > 0 and not 0 < self._top < np.inf:
            raise ValueError(f"cap ** beta is {self._top}; rescale the data, or lower beta")
        self._stored = None
        if len(self._data) * len(self._sites) <= MOST_STORED:
            self._stored = self._sorted_costs(slice(None), np.arange(len(self._sites)))

    @property
    def cap(self) -> float:
        return self._cap

    def value(self, weights: ArrayLike) -> float:
        return float(self._sweep(weights, np.empty(0, np.intp), lambda value, _: value))

    def gradient(self, weights: ArrayLike) -> Array:
        return -self._sweep(weights, np.arange(len(self.points)), lambda _, tails: tails.sum(0))

    def hessian(self, weights: ArrayLike, index: Index) -> Array:
        wanted, back = np.unique(np.arange(len(self.points))[index], return_inverse=True)
        lower = self._sweep(weights, wanted, lambda _, tails: sum_of_minima(tails))
        return (np.tril(lower) + np.tril(lower, -1).T)[np.ix_(back, back)]

    def start(self) -> Array:
        """Mass on the points nearest to a sample of the observations."""
        rows = np.random.default_rng(0).permutation(len(self._data))[:64]
        nearest = [self._distances(slice(row, row + 1), self._sites).argmin() for row in rows]
        return np.bincount(nearest, minlength=len(self.points)) / len(rows)

    def _sweep(self, weights: ArrayLike, wanted: Index, reduce: Callable[..., Any]) -> Any:
        """Sum reduce(value, tails at `wanted`) over blocks of observations."""
        support, masses = atoms_of(weights, len(self.points))
        columns = np.arange(len(self.points)) if self._stored else np.union1d(support, wanted)
        mass, slot = np.zeros(len(columns)), np.full(len(columns), -1)
        mass[np.searchsorted(columns, support)] = masses
        slot[np.searchsorted(columns, wanted)] = np.arange(len(wanted))
        survival = np.exp(-mass)

        def work(rows: slice) -> Any:
            if self._stored:
                costs, order = (part[rows] for part in self._stored)
            else:
                costs, order = self._sorted_costs(rows, columns)
            tails = np.empty((len(costs), len(wanted)))
            return reduce(sweep(costs, order, survival, self._top, slot, tails), tails)

        return self._sum(work, len(columns))

    def _sum(self, work: Callable[[slice], Any], width: int | None = None) -> Any:
        width = len(self._sites) if width is None else max(width, 1)
        depth = self._sites.shape[1] if callable(self._norm) else 1
        return sum_blocks(work, len(self._data), BLOCK // (width * depth))

    def _sorted_costs(self, rows: slice, columns: Index) -> tuple[Array, np.ndarray]:
        costs = np.minimum(self._distances(rows, self._sites[columns]), self._cap) ** self._beta
        order = costs.argsort(axis=1)
        return np.take_along_axis(costs, order, axis=1), order.astype(np.int32)

    def _distances(self, rows: slice, sites: Array) -> Array:
        from scipy.spatial.distance import cdist

        data = self._data[rows]
        if len(sites) == 0 or not callable(self._norm):
            return cdist(data, sites, "minkowski", p=2 if callable(self._norm) else self._norm)
        lengths = as_floats("norm(vectors)", self._norm(data[:, None] - sites), 0, 1, 2, 3)
        if lengths.shape != (len(data), len(sites)):
            raise ValueError("norm(vectors) must give one length per vector, along the last axis")
        refuse("norm(vectors)", lengths, ~(lengths >= 0), "a length must not be negative or NaN")
        return lengths


@kernel
def sweep(
    costs: Array, order: np.ndarray, survival: Array, top: float, slot: Index, tails: Array
) -> float:
    """Integrate each observation's step function, out through its sorted costs and back.

    `survival` is exp(-weight) at each point. The tail at point x goes to column slot[x] of `tails`,
    unless that is negative. Returns the sum of the whole integrals.
    """
    count = costs.shape[1]
    empty = np.empty(count)  # the chance of no centre among the nearest j + 1 points
    value = 0.0
    for i in range(len(costs)):
        chance = 1.0
        for j in range(count):
            chance *= survival[order[i, j]]
            empty[j] = chance = chance if chance > 1e-280 else 0.0  # subnormal numbers are slow
        tail, edge = 0.0, top
        for j in range(count - 1, -1, -1):
            tail += empty[j] * (edge - costs[i, j])
            edge = costs[i, j]
            if slot[order[i, j]] >= 0:
                tails[i, slot[order[i, j]]] = tail
        value += tail + edge
    return value


@vector_kernel
def sum_of_minima(tails: Array) -> Array:
    """The lower triangle of the sum over rows of min(row[a], row[b])."""
    rows, count = tails.shape
    padded = np.zeros((rows + -rows % 4, count))
    padded[:rows] = tails
    total = np.zeros((count, count))
    for first in range(0, count, 16):  # 16 rows of the total stay in the cache
        for i in range(0, len(padded), 4):
            p, q, r, s = padded[i], padded[i + 1], padded[i + 2], padded[i + 3]
            for a in range(first, min(first + 16, count)):
                out, pa, qa, ra, sa = total[a], p[a], q[a], r[a], s[a]
                for b in range(a + 1):
                    out[b] += min(pa, p[b]) + min(qa, q[b]) + min(ra, r[b]) + min(sa, s[b])
    return total
