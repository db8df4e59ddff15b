"""The likelihood of a mixture (section 3.2), as a functional of the mixing distribution.

With L[i, x] the density of observation i under parameter x, the mixture's density there is
p[i] = integral of L[i, x] mu(dx). We minimise minus the log-likelihood:

    f(mu) = -sum of counts[i] log p[i],    d_f(x, mu) = -sum of counts[i] L[i, x] / p[i].

>>> f = MixtureLikelihood([[1, 0], [0, 1]], counts=[3, 1])
>>> f.gradient([0.75, 0.25])  # level, so these weights are optimal
array([-4., -4.])
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ...checks import Array, Index, as_floats, as_labels, as_weights, refuse, require_memory
from ...functional import atoms_of
from ...threads import kernel, sum_blocks, vector_kernel

BLOCK = 2**20  # entries of L per task
PIECE = 256  # rows that are skipped or used together
FAINT = 1e-18  # a term below this share of its observation's density is lost in rounding
LEAST_KEPT = 0.1  # a step may not cut an observation's density below this share
TINY = 1e-300  # smaller entries count as zero: subnormal numbers are very slow


class MixtureLikelihood:
    """Minus the log-likelihood. `L` has a row per observation and a column per point.

    `counts` says how often each row was observed. With `log=True`, `L` holds log densities, which
    is the cure when densities underflow.
    """

    convex = True
    _built_in = True
    _recent: tuple[tuple[bytes, Array], ...] = ()  # a solver asks several things of one measure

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

        # Each row is scaled by its largest entry, and each point's column is made contiguous. Rows
        # that peak at the same point are put together, so that a point far from a whole piece of
        # rows can skip it: `tops` has each column's largest entry in each piece.
        self._columns = columns = np.empty((size, rows))
        self._tops = tops = np.empty((size, -(-rows // PIECE)))
        peaks, best, order = np.empty(rows), np.empty(rows, np.intp), np.empty(rows, np.intp)

        def fill(block: slice) -> int:
            invalid = find_peaks(L[block], bool(log), peaks[block], best[block])
            keys = best[block].astype(np.min_scalar_type(size))  # small integers sort fastest
            order[block] = block.start + keys.argsort(kind="stable")
            scale_rows(L, bool(log), order[block], peaks, block.start, columns, tops)
            return invalid

        invalid = sum_blocks(fill, rows, PIECE * max(8, BLOCK // (size * PIECE)))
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
        self._offset = -float(self._counts[seen] @ (peaks[seen] if log else np.log(peaks[seen])))
        self._counts, self._best = self._counts[order], best[order]
        columns[:, self._counts == 0] = 1.0

    def value(self, weights: ArrayLike) -> float:
        density = self._density(weights)
        if density.min() <= 0:
            return np.inf
        return self._offset - float(np.sum(self._counts * np.log(density)))

    def gradient(self, weights: ArrayLike) -> Array:
        density, gradient = self._density(weights), np.full(len(self.points), -np.inf)
        if density.min() > TINY:
            ratio, faint = -self._counts / density, self._faint(weights, density)
            sum_blocks(
                lambda j: column_sums(self._columns[j], self._tops[j], faint, ratio, gradient[j]),
                len(gradient),
                4 * max(2, BLOCK // (4 * len(ratio))),
            )
        return gradient

    def hessian(self, weights: ArrayLike, index: Index) -> Array:
        density, index = self._density(weights), np.arange(len(self.points))[index]
        factor = np.sqrt(self._counts) / density
        used = np.ascontiguousarray((self._tops[index] > self._faint(weights, density)).T)
        return sum_blocks(
            lambda pieces: weighted_gram(self._columns, index, factor, used[pieces], pieces.start),
            len(used),
            max(2, BLOCK // (2 * PIECE * len(index))),
        )

    def start(self) -> Array:
        weights = covering_start(
            self._best, self._counts, self._columns.__getitem__, len(self.points)
        )
        # Two steps of the EM algorithm give the atoms sensible masses.
        atoms = np.flatnonzero(weights)
        for _ in range(2):
            ratio = self._counts / self._density(weights)
            weights[atoms] *= [self._columns[atom] @ ratio for atom in atoms]
        return weights / weights.sum()

    def max_step(self, weights: ArrayLike, target: ArrayLike) -> float:
        return safe_step(self._density(weights), self._density(target))

    def _faint(self, weights: ArrayLike, density: Array) -> Array:
        """For each piece of rows, the size below which an entry cannot matter."""
        least = np.minimum.reduceat(density, np.arange(0, len(density), PIECE))
        return FAINT * least / np.sum(weights)

    def _density(self, weights: ArrayLike) -> Array:
        support, masses = atoms_of(weights, len(self.points))
        key = support.tobytes() + masses.tobytes()
        for known, density in self._recent:
            if known == key:
                return density
        density = np.zeros(len(self._counts))
        sum_blocks(
            lambda block: mix(self._columns, support, masses, block.start, density[block]),
            len(density),
            max(2048, BLOCK // max(len(support), 1)),
        )
        self._recent = ((key, density), *self._recent[:1])
        return density


def covering_start(best: Index, counts: Array, column: Callable[[int], Array], size: int) -> Array:
    """Ones at a few points, such that every observation is fairly likely under one of them.

    `best` is each observation's likeliest point, and column(point) the densities relative to that.
    """
    weights, cover = np.zeros(size), np.zeros(len(counts))
    point = int(np.bincount(best, counts).argmax())
    for _ in range(200):
        weights[point] = 1.0
        np.maximum(cover, column(point), out=cover)
        worst = cover.argmin()
        if cover[worst] > 0.3:
            return weights
        point = best[worst]
    weights[best[cover < 1e-8]] = 1.0
    return weights


def safe_step(density: Array, target: Array) -> float:
    """The quadratic model cannot see that log p falls to -inf, so heavy tails need a brake."""
    kept = float((target / density).min())
    return 1.0 if kept >= LEAST_KEPT else (1 - LEAST_KEPT) / (1 - kept)


@kernel
def find_peaks(L: Array, log: bool, peaks: Array, best: Index) -> int:
    """Each row's largest entry, and its column. Returns the number of bad entries."""
    least, invalid = -np.inf if log else 0.0, 0
    for i in range(len(L)):
        peak, where = least, 0
        for j in range(L.shape[1]):
            invalid += not least <= L[i, j] < np.inf
            if L[i, j] > peak:
                peak, where = L[i, j], j
        peaks[i], best[i] = peak, where
    return invalid


@kernel
def scale_rows(
    L: Array, log: bool, rows: Index, peaks: Array, first: int, columns: Array, tops: Array
) -> None:
    """Write the transpose of L[rows] from position `first` on, with each row's peak made 1."""
    for begin in range(0, len(rows), PIECE):
        piece = rows[begin : begin + PIECE]
        scales = peaks[piece]
        for j in range(L.shape[1]):
            out, top = columns[j, first + begin :], 0.0
            for i in range(len(piece)):
                if log:
                    below = L[piece[i], j] - scales[i]
                    entry = np.exp(below) if below > np.log(TINY) else 0.0
                else:
                    entry = L[piece[i], j] / scales[i]
                out[i] = entry = entry if entry > TINY else 0.0
                top = max(top, entry)
            tops[j, (first + begin) // PIECE] = top


@vector_kernel
def column_sums(columns: Array, tops: Array, faint: Array, ratio: Array, out: Array) -> None:
    """out = columns @ ratio, without the faint pieces. Reading four columns at once is faster."""
    last = len(columns) - 1
    for a in range(0, len(columns), 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        sum_a = sum_b = sum_c = sum_d = 0.0
        for piece in range(len(faint)):
            if tops[a : d + 1, piece].max() > faint[piece]:
                begin = piece * PIECE
                p, q = columns[a, begin:], columns[b, begin:]
                r, s = columns[c, begin:], columns[d, begin:]
                factors = ratio[begin : begin + PIECE]
                for i in range(len(factors)):
                    sum_a += p[i] * factors[i]
                    sum_b += q[i] * factors[i]
                    sum_c += r[i] * factors[i]
                    sum_d += s[i] * factors[i]
        out[a], out[b], out[c], out[d] = sum_a, sum_b, sum_c, sum_d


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
def weighted_gram(
    columns: Array, index: Index, factor: Array, used: np.ndarray, first: int
) -> Array:
    """B @ B.T for B = columns[index] * factor, over the used parts of pieces from `first` on."""
    gram, space = np.zeros((len(index), len(index))), np.empty(len(index) * PIECE)
    for piece in range(len(used)):
        begin, live = (first + piece) * PIECE, np.flatnonzero(used[piece])
        scale = factor[begin : begin + PIECE]
        B = space[: len(live) * len(scale)].reshape(len(live), len(scale))
        for a in range(len(live)):
            column, out = columns[index[live[a]], begin:], B[a]
            for i in range(len(scale)):
                entry = column[i] * scale[i]
                out[i] = entry if entry > 1e-140 else 0.0  # products would be subnormal
        part = B @ B.T
        for a in range(len(live)):
            for b in range(len(live)):
                gram[live[a], live[b]] += part[a, b]
    return gram
