"""The likelihood of a mixture (section 3.2), as a functional of the mixing distribution.

With L[i, x] the density of observation i under parameter x, the mixture's density there is
p[i] = integral of L[i, x] mu(dx). We minimise minus the log-likelihood:

    f(mu) = -sum of counts[i] log p[i],    d_f(x, mu) = -sum of counts[i] L[i, x] / p[i].

>>> f = MixtureLikelihood([[1, 0], [0, 1]], counts=[3, 1])
>>> f.gradient([0.75, 0.25])  # level, so these weights are optimal
array([-4., -4.])
"""

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array, Index, as_floats, as_labels, as_weights, refuse, require_memory
from ..functional import atoms_of
from ..threads import kernel, sum_blocks, vector_kernel

BLOCK = 2**20  # entries of L per task
LEAST_KEPT = 0.1  # a step may not cut an observation's density below this share
TINY = 1e-300  # smaller entries count as zero: subnormal numbers are very slow


class MixtureLikelihood:
    """Minus the log-likelihood. `L` has a row per observation and a column per point.

    `counts` says how often each row was observed. With `log=True`, `L` holds log densities, which
    is the cure when densities underflow.
    """

    convex = True
    _threaded = True

    def __init__(
        self,
        L: ArrayLike,
        points: ArrayLike | None = None,
        counts: ArrayLike | None = None,
        log: bool = False,
    ) -> None:
        L = as_floats("L", L, 2)
        rows, size = L.shape
        self.points = as_labels(points, size, "column of L")
        self._counts = (
            np.ones(rows) if counts is None else as_weights("counts", counts, rows, "row of L")
        )
        if not self._counts.any():
            raise ValueError("counts are all zero; give at least one observation")
        require_memory(f"a copy of L, with shape {L.shape},", L.nbytes)

        # Each row is scaled by its largest entry, and each point's column is made contiguous.
        self._columns = columns = np.empty((size, rows))
        peaks, self._best = np.empty(rows), np.empty(rows, np.intp)
        invalid = sum_blocks(
            lambda block: scale_rows(
                L, bool(log), block.start, block.stop, columns, peaks, self._best
            ),
            rows,
            BLOCK // size,
        )
        if invalid:
            cure = "a log density must be finite or -inf" if log else "densities must be finite"
            refuse("L", L, np.isnan(L) | (L == np.inf), cure)  # noqa: SIM300
            refuse("L", L, L < 0, "a density must not be negative; for logs, pass log=True")
        seen = self._counts > 0
        impossible = seen & (peaks == (-np.inf if log else 0))
        if impossible.any():
            raise ValueError(
                f"row {impossible.argmax()} of L has density zero at every point, so no mixture "
                "can explain it; widen the grid or, if densities underflow, pass logs with log=True"
            )
        columns[:, ~seen] = 1.0
        self._offset = -float(
            np.sum(self._counts[seen] * (peaks[seen] if log else np.log(peaks[seen])))
        )

    def value(self, weights: ArrayLike) -> float:
        density = self._density(weights)
        if density.min() <= 0:
            return np.inf
        return self._offset - float(np.sum(self._counts * np.log(density)))

    def gradient(self, weights: ArrayLike) -> Array:
        density, gradient = self._density(weights), np.full(len(self.points), -np.inf)
        if density.min() > TINY:
            ratio = -self._counts / density

            def fill(block: slice) -> None:
                np.matmul(self._columns[block], ratio, out=gradient[block])

            sum_blocks(fill, len(gradient), max(8, BLOCK // len(ratio)))
        return gradient

    def hessian(self, weights: ArrayLike, index: Index) -> Array:
        factor = np.sqrt(self._counts) / self._density(weights)
        index = np.arange(len(self.points))[index]
        return sum_blocks(
            lambda block: weighted_gram(self._columns, index, factor, block.start, block.stop),
            len(factor),
            max(512, BLOCK // (4 * len(index))),
        )

    def start(self) -> Array:
        """A few points, such that every observation is fairly likely under one of them."""
        votes = np.bincount(self._best, self._counts, len(self.points))
        weights, cover = np.zeros(len(votes)), np.zeros(len(self._counts))
        point = votes.argmax()
        for _ in range(200):
            weights[point] = 1.0
            np.maximum(cover, self._columns[point], out=cover)
            worst = cover.argmin()
            if cover[worst] > 0.3:
                break
            point = self._best[worst]
        else:
            weights[self._best[cover < 1e-8]] = 1.0
        # Two steps of the EM algorithm give the atoms sensible masses.
        atoms = np.flatnonzero(weights)
        for _ in range(2):
            ratio = self._counts / self._density(weights)
            weights[atoms] *= [self._columns[atom] @ ratio for atom in atoms]
        return weights / weights.sum()

    def max_step(self, weights: ArrayLike, target: ArrayLike) -> float:
        """The quadratic model cannot see that log p falls to -inf, so heavy tails need a brake."""
        kept = float((self._density(target) / self._density(weights)).min())
        return 1.0 if kept >= LEAST_KEPT else (1 - LEAST_KEPT) / (1 - kept)

    def _density(self, weights: ArrayLike) -> Array:
        support, masses = atoms_of(weights, len(self.points))
        density = np.zeros(len(self._counts))
        sum_blocks(
            lambda block: mix(self._columns, support, masses, block.start, density[block]),
            len(density),
            max(2048, BLOCK // max(len(support), 1)),
        )
        return density


@kernel
def scale_rows(
    L: Array, log: bool, first: int, last: int, columns: Array, peaks: Array, best: Index
) -> int:
    """Write the transpose of L with each row's peak made 1. Returns the number of bad entries."""
    least, invalid = -np.inf if log else 0.0, 0
    for begin in range(first, last, 64):
        end = min(begin + 64, last)
        for i in range(begin, end):
            peak, where = least, 0
            for j in range(L.shape[1]):
                invalid += not least <= L[i, j] < np.inf
                if L[i, j] > peak:
                    peak, where = L[i, j], j
            peaks[i], best[i] = peak, where
        for j in range(L.shape[1]):
            for i in range(begin, end):
                if log:
                    below = L[i, j] - peaks[i]
                    columns[j, i] = np.exp(below) if below > np.log(TINY) else 0.0
                else:
                    entry = L[i, j] / peaks[i]
                    columns[j, i] = entry if entry > TINY else 0.0
    return invalid


@vector_kernel
def mix(columns: Array, support: Index, masses: Array, first: int, density: Array) -> None:
    """Add up the atoms' columns, from row `first` on."""
    for begin in range(0, len(density), 2048):
        piece = density[begin : begin + 2048]
        for atom in range(len(support)):
            column, mass = columns[support[atom], first + begin :], masses[atom]
            for i in range(len(piece)):
                piece[i] += mass * column[i]


@vector_kernel
def weighted_gram(columns: Array, index: Index, factor: Array, first: int, last: int) -> Array:
    """B @ B.T, where B = columns[index, first:last] * factor[first:last]."""
    gram = np.zeros((len(index), len(index)))
    for begin in range(first, last, 512):
        scale = factor[begin : min(begin + 512, last)]
        B = np.empty((len(index), len(scale)))
        for a in range(len(index)):
            column = columns[index[a], begin:]
            for i in range(len(scale)):
                entry = column[i] * scale[i]
                B[a, i] = entry if entry > 1e-140 else 0.0  # products would be subnormal
        gram += B @ B.T
    return gram
