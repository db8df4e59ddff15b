"""P-means (section 3.3): k-means with the centres replaced by a Poisson process of intensity mu.

An observation y pays t = distance^beta to its nearest centre, at most cap^beta. It pays more than t
when the ball B(t) of points that cost at most t is empty, so, as in (3.2),

    f(mu) = sum over y of the integral from 0 to cap^beta of exp(-mu(B(t))) dt.

Call the same integral from the cost of x onwards the tail of y at x. The gradient at x is minus the
sum of the tails there, and the Hessian at (x, x') is the sum of the smaller of the two. The
integrand has one step per atom, so a sweep through the atoms' sorted costs gives all this exactly.

>>> f = PMeans(data=[0.0], points=[0.0, 1.0], cap=2)
>>> bool(np.isclose(f.value([3, 0]), 4 * np.exp(-3)))
True
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...basics.checks import (
    Array,
    Index,
    as_coordinates,
    as_floats,
    as_points,
    as_positive,
    as_weights,
    refuse,
)
from ...basics.clock import check_time
from ...basics.threads import kernel, sum_blocks, vector_kernel
from ...functional import atoms_of

BLOCK = 2**19  # observation-point pairs per task


class PMeans:
    """The expected sum of distance^beta from each observation to the nearest Poisson point.

    `cap` is the paper's u: what stands in for the distance when no point is nearer. By default it
    is the largest distance from an observation to a point. `norm` is the p of a p-norm, from 1 to
    inf, or a function that gives the lengths of an array of vectors along its last axis. `weights`
    says how much each observation counts.
    """

    convex = True
    _built_in = True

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
        self._sites = self.points.reshape(len(self.points), -1)
        self._data = as_coordinates("data", data, self.points)
        self._counts = read_counts(weights, len(self._data))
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

    @property
    def cap(self) -> float:
        return self._cap

    def value(self, weights: ArrayLike) -> float:
        return float(self._sweep(weights, self._sites[:0], lambda value, _: value))

    def gradient(self, weights: ArrayLike) -> Array:
        return -self._sweep(weights, self._sites, lambda _, tails: tails.sum(axis=0))

    def hessian(self, weights: ArrayLike, index: Index) -> Array:
        lower = self._sweep(weights, self._sites[index], lambda _, tails: sum_of_minima(tails))
        return lower + np.tril(lower, -1).T

    def start(self) -> Array:
        """Mass on the points nearest to a sample of the observations."""
        rows = np.random.default_rng(0).permutation(len(self._data))[:64]
        nearest = [self._distances(slice(row, row + 1), self._sites).argmin() for row in rows]
        return np.bincount(nearest, minlength=len(self.points)) / len(rows)

    def _sweep(self, weights: ArrayLike, sites: Array, reduce: Callable[..., Any]) -> Any:
        """Sum reduce(value, tails at `sites`) over blocks of observations."""
        support, masses = atoms_of(weights, len(self.points))
        atoms, survival = self._sites[support], np.exp(-masses)

        def work(rows: slice) -> Any:
            steps, tails = self._costs(rows, atoms), self._costs(rows, sites)
            order = steps.argsort(axis=1)
            return reduce(
                sweep(steps, order, survival, self._top, self._counts[rows], tails), tails
            )

        return self._sum(work, len(atoms) + len(sites))

    def _sum(self, work: Callable[[slice], Any], width: int | None = None) -> Any:
        width = len(self._sites) if width is None else max(width, 1)
        depth = self._sites.shape[1] if callable(self._norm) else 1
        return sum_blocks(work, len(self._data), BLOCK // (width * depth))

    def _costs(self, rows: slice, sites: Array) -> Array:
        from scipy.spatial.distance import cdist

        if self._norm == 2:  # no need to take roots
            costs, power = cdist(self._data[rows], sites, "sqeuclidean"), self._beta / 2
        else:
            costs, power = self._distances(rows, sites), self._beta
        if power != 1:
            costs **= power
        return np.minimum(costs, self._top, out=costs)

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


@kernel
def sweep(
    steps: Array, order: Index, survival: Array, top: float, counts: Array, tails: Array
) -> float:
    """Integrate each observation's step function, out through the atoms and back.

    `steps` has the costs of the atoms, `order` sorts them, and `survival` is exp(-their weights).
    Each cost in `tails` is replaced by the tail there. Returns the sum of the whole integrals.
    """
    size, buckets = steps.shape[1], 2 * steps.shape[1] + 1
    edges, beyond = np.full(size + 1, top), np.zeros(size + 1)  # beyond: the tail at each edge
    empty = np.empty(size + 1)  # the chance of no centre among the nearest j atoms
    first = np.empty(buckets + 2, np.intp)
    value = 0.0
    for i in range(len(steps)):
        empty[0] = counts[i]
        for j in range(size):
            edges[j], chance = steps[i, order[i, j]], empty[j] * survival[order[i, j]]
            empty[j + 1] = chance if chance > 1e-280 else 0.0  # subnormal numbers are slow
        for j in range(size - 1, -1, -1):
            beyond[j] = beyond[j + 1] + empty[j + 1] * (edges[j + 1] - edges[j])
        value += beyond[0] + empty[0] * edges[0]
        if tails.shape[1] == 0:
            continue
        # To find the step that a cost lies on, look up its bucket, then bisect within that.
        scale = buckets / max(edges[max(size - 1, 0)], 1e-300)
        first[:] = 0
        for j in range(size):
            first[int(min(edges[j] * scale, buckets)) + 1] += 1
        for bucket in range(buckets + 1):
            first[bucket + 1] += first[bucket]
        for x in range(tails.shape[1]):
            cost = tails[i, x]
            bucket = int(min(cost * scale, buckets))
            j, last = first[bucket], first[bucket + 1]
            while last - j > 2:
                middle = (j + last) // 2
                j, last = (middle + 1, last) if edges[middle] < cost else (j, middle)
            j += edges[j] < cost
            j += edges[j] < cost
            tails[i, x] = beyond[j] + empty[j] * (edges[j] - cost)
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
