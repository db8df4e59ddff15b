"""The likelihood of `core/functionals.py`, from a matrix of densities that may be huge.

>>> f = MixtureLikelihood([[1, 0], [0, 1]], counts=[3, 1])
>>> f.gradient([0.75, 0.25])  # level, so these weights are optimal
array([-4., -4.])
"""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ....solver.core.functional import Coarse
from ....solver.core.functionals import MinusLogLikelihood
from ....solver.support.checks import Array, Index, as_floats, as_labels, as_weights, refuse
from ....solver.support.compiling import kernel
from ....solver.support.exponential import floored_exp
from ....solver.support.features import CACHED, Dense
from ....solver.support.limits import require_memory
from ....solver.support.threads import sum_blocks
from .start import MOST_FIRST_ATOMS, covering_start, em_steps, with_strays

TINY = 1e-300  # a smaller share of a peak counts as zero: subnormal numbers are very slow
LEAST_GROUPED = 10_000  # rows
LEANING = 2.0  # from one atom's mass to the next
GROUPED_GAP = 1e-5  # about how well their likelihood stands for the true one


class MixtureLikelihood(MinusLogLikelihood):
    """Minus the log-likelihood. `L` has a row per observation and a column per point.

    `counts` says how often each row was observed. With `log=True`, `L` holds log densities, which
    is the cure when densities underflow.
    """

    def __init__(
        self,
        L: ArrayLike,
        points: ArrayLike | None = None,
        counts: ArrayLike | None = None,
        log: bool = False,
    ) -> None:
        L = as_floats("L", L, 2)
        rows, size = L.shape
        labels = as_labels(points, size, "column of L")
        counts = np.ones(rows) if counts is None else as_weights("counts", counts, rows, "row of L")
        if not counts.any():
            raise ValueError("counts are all zero; give at least one observation")
        require_memory(f"a copy of L, with shape {L.shape},", L.nbytes)
        self._columns, peaks, self._best = _by_point(L, bool(log))
        seen = counts > 0
        _require_valid(L, bool(log), peaks, seen)
        super().__init__(labels, Dense(self._columns), counts)
        self._constant = -float(counts[seen] @ (peaks[seen] if log else np.log(peaks[seen])))

    def start(self) -> Array:
        weights, atoms = self._cover.copy(), np.flatnonzero(self._cover)
        weights[atoms] = em_steps(Dense(self._columns[atoms]), self._counts, weights[atoms], 2)
        return weights

    @cached_property
    def _cover(self) -> Array:
        return covering_start(self._best, self._counts, self._columns.__getitem__, len(self.points))

    def coarse_version(self) -> Coarse | None:
        """Return a likelihood in which one row stands for all that are like it.

        Those peak at the same point, and have nearly the same densities under two mixtures that
        lean to opposite ends of the points.
        """
        if len(self._counts) < LEAST_GROUPED:
            return None
        atoms = np.flatnonzero(self._cover)
        leaning = LEANING ** np.minimum(np.arange(len(atoms)), MOST_FIRST_ATOMS)
        a, b = (np.log(self._features.spread(atoms, w) + TINY) for w in (leaning, 1 / leaning))
        if (kinds := representatives(self._best, a, b, self._counts)) is None:
            return None
        grouped = MixtureLikelihood(self._columns[:, kinds[0]].T, None, kinds[1])
        return Coarse(grouped, GROUPED_GAP, self._adopted)

    def _adopted(self, weights: Array) -> Array:
        return with_strays(weights, self._counts, self._integrals(weights), self._best.__getitem__)


def _by_point(L: Array, log: bool) -> tuple[Array, Array, Index]:
    """Return the densities with a row per point, and each observation's largest made 1; what that
    largest was, or NaN near a bad entry; and at which point."""
    columns, peaks, best = np.empty(L.shape[::-1]), np.empty(len(L)), np.empty(len(L), np.intp)

    def fill(rows: slice) -> None:
        part = L[rows]
        best[rows] = part.argmax(axis=1)  # the first NaN, if there is one
        tops = part[np.arange(len(part)), best[rows]]
        peaks[rows] = tops if tops.max() < np.inf and (log or part.min() >= 0) else np.nan
        _transpose(part, tops, log, columns, rows.start)

    sum_blocks(fill, len(L), max(CACHED // L.shape[1], 256))
    return columns, peaks, best


@kernel
def _transpose(part: Array, peaks: Array, log: bool, columns: Array, first: int) -> None:
    """Write the rows of `part`, over their peaks, into the columns from `first` on."""
    for j in range(part.shape[1]):
        out = columns[j, first : first + len(part)]
        for i in range(len(part)):
            out[i] = part[i, j]
        if log:
            floored_exp(np.subtract(out, peaks, out))
        else:
            for i in range(len(part)):
                out[i] = out[i] / peaks[i] if out[i] > TINY * peaks[i] else 0.0


def _require_valid(L: Array, log: bool, peaks: Array, seen: np.ndarray) -> None:
    if np.isnan(peaks).any():
        cure = "a log density must be finite or -inf" if log else "densities must be finite"
        refuse("L", L, np.isnan(L) | np.isposinf(L), cure)
        refuse("L", L, L < 0, "a density must not be negative; for logs, pass log=True")
    impossible = seen & (peaks == (-np.inf if log else 0))
    if impossible.any():
        raise ValueError(
            f"row {impossible.argmax()} of L has density zero at every point, so no mixture "
            "can explain it; widen the grid or, if densities underflow, pass logs with log=True"
        )


# ---- Rows that are nearly alike, found by hashing

UNITS = 0.002 * 2.0 ** np.arange(8)  # the finest is taken that leaves few kinds
ROWS_PER_KIND = 10  # at least, on average


def representatives(
    labels: Index, one: Array, other: Array, counts: Array
) -> tuple[Index, Array] | None:
    """Return the first row of each kind and the kind's total count, or None if there are too many.
    A kind has one label, and its two numbers agree to a unit."""
    for unit in UNITS:
        rows, totals = _kinds(labels, one, other, counts, 1 / unit, len(counts) // ROWS_PER_KIND)
        if len(rows):
            return rows, totals
    return None


@kernel
def _kinds(
    labels: Index, one: Array, other: Array, counts: Array, scale: float, most: int
) -> tuple[Index, Array]:
    """Group the rows by a hash table with linear probing. Return nothing if there are over
    `most`."""
    bits, kinds = int(np.log2(most + 1)) + 3, 0
    keys = np.zeros(1 << bits, np.int64)
    rows = np.empty(1 << bits, np.intp)
    totals = np.zeros(1 << bits)
    for i in range(len(counts)):
        if counts[i] == 0:
            continue
        key = (labels[i] << 42) + (int(one[i] * scale) << 21) + int(other[i] * scale)
        slot = (key * 0x4F1BBCDCBFA53E0B >> (64 - bits)) & (len(keys) - 1)
        while totals[slot] and keys[slot] != key:
            slot = (slot + 1) & (len(keys) - 1)
        if totals[slot] == 0:
            keys[slot], rows[slot], kinds = key, i, kinds + 1
            if kinds > most:
                return rows[:0], totals[:0]
        totals[slot] += counts[i]
    taken = np.flatnonzero(totals)
    taken = taken[np.argsort(rows[taken])]
    return rows[taken], totals[taken]
