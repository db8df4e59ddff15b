"""The likelihood of `core/functionals.py`, from a matrix of densities that may be huge.

>>> f = MixtureLikelihood([[1, 0], [0, 1]], counts=[3, 1])
>>> f.gradient([0.75, 0.25])  # level, so these weights are optimal
array([-4., -4.])
"""

import numpy as np
from numpy.typing import ArrayLike

from ....engine import MinusLogLikelihood
from ....solver.support.checks import Array, Index, as_floats, as_labels, as_weights, refuse
from ....solver.support.compiling import kernel
from ....solver.support.densities import Densities
from ....solver.support.exponential import floored_exp
from ....solver.support.features import CACHED, Dense
from ....solver.support.limits import require_memory
from ....solver.support.posed import MOST_ENTRIES
from ....solver.support.threads import sum_blocks

TINY = 1e-300  # a smaller share of a peak counts as zero: subnormal numbers are very slow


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
        columns, peaks, best = _by_point(L, bool(log))
        seen = counts > 0
        _require_valid(L, bool(log), peaks, seen)
        super().__init__(labels, Dense(columns), counts)
        self._densities = Densities(columns, counts, best, 1.0)
        self._constant = -float(counts[seen] @ (peaks[seen] if log else np.log(peaks[seen])))
        self._given = None if log or L.size > MOST_ENTRIES else L

    def _given_table(self) -> Array | None:
        return None if self._given is None else self._given.T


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
