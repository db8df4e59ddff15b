"""The D-criterion of `core/functionals.py`, for any units and for millions of points.

>>> f = DOptimality([[1, -1], [1, 0], [1, 1]])  # a straight line
>>> f.gradient([0.5, 0, 0.5])
array([-2., -1., -2.])
"""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from ...engine import LogDeterminant
from ...solver.support.checks import Array, Index, as_finite, as_floats, as_labels
from ...solver.support.features import triangular_inverse
from ...solver.support.limits import require_memory
from ...solver.support.posed import MOST_ENTRIES
from ...solver.support.threads import blocks_of, serial_blas, sum_blocks

BLOCK = 2**17  # entries of F per task
WORST_CONDITION = 1e10  # beyond this, rounding in F itself decides the design


class Regressors(LogDeterminant):
    """The D-criterion, with the regressors in a well-conditioned basis and taken in blocks.

    `known` holds further rows that count with weight 1, whatever the design: runs already made.
    """

    def __init__(
        self,
        F: ArrayLike,
        points: ArrayLike | None = None,
        known: Array | None = None,
        terms: Sequence[str] | None = None,
    ) -> None:
        F = as_floats("F", F, 2)
        labels = as_labels(points, len(F), "row of F")
        require_memory(f"a copy of F, with shape {F.shape},", F.nbytes)
        # Raw units and raw monomials are ill-conditioned. A change of basis cures that, and only
        # adds a constant to log det M.
        with serial_blas():
            basis, self._offset = _orthonormaliser(F if known is None else np.r_[F, known], terms)
        super().__init__(labels, _product(F, basis))
        self._basis = basis
        self._known = (F[:0] if known is None else known) @ basis

    def _on(self, F: Array, points: Array) -> Self:
        """Return the same functional on other points, whose regressors need not be independent."""
        moved = copy(self)
        moved.points, moved._rows = points, _product(F, self._basis)
        return moved

    def _information(self, support: Index, masses: Array) -> Array:
        of_atoms, size = super()._information, BLOCK // self._rows.shape[1]
        M = sum_blocks(lambda block: of_atoms(support[block], masses[block]), len(support), size)
        return M + self._known.T @ self._known if len(self._known) else M

    def _count_of_rows(self, support: Index) -> int:
        return len(support) + len(self._known)

    def _variances(self, matrix: Array) -> Array:
        variances = np.empty(len(self.points))

        def fill(block: slice) -> None:
            white = matrix.T @ self._rows[block].T
            np.einsum("ij,ij->j", white, white, out=variances[block])

        sum_blocks(fill, len(variances), BLOCK // len(matrix))
        return variances


class DOptimality(Regressors):
    """-log det M. `F` has a row per point and a column per parameter; `points` label the rows."""

    def __init__(self, F: ArrayLike, points: ArrayLike | None = None) -> None:
        super().__init__(F := as_floats("F", F, 2), points)
        self._given = F if F.size <= 2 * MOST_ENTRIES else None

    def _table_and_tangent(self, weights: Array) -> tuple[Array | None, Array]:
        """Return the user's regressors, and the gradient's matrix G for those."""
        return self._given, self._basis @ np.asarray(self._gradient_matrix(weights))


def _product(F: Array, basis: Array) -> Array:
    """Return F @ basis with each column contiguous, which halves the time of a pass."""
    columns = np.empty(F.shape[::-1])

    def transform(block: slice) -> None:
        np.matmul(basis.T, F[block].T, out=columns[:, block])

    sum_blocks(transform, len(F), BLOCK // F.shape[1])
    return columns.T


def _orthonormaliser(F: Array, terms: Sequence[str] | None) -> tuple[Array, float]:
    """Return a matrix B such that F @ B has roughly orthonormal columns, and 2 log |det B|."""
    size, parameters = F.shape
    if size < parameters:
        raise ValueError(
            f"there are {size} points but {parameters} parameters, so the regressors are linearly "
            "dependent; give a row per point, and at least as many points as parameters"
        )
    step = max(BLOCK // parameters, parameters)
    with np.errstate(all="ignore"):
        gram = sum_blocks(lambda block: _gram(F[block]), size, step)
        lengths = np.sqrt(gram.diagonal())
        triangle, failed = lapack.dpotrf(gram / lengths / lengths[:, None])
    in_range = lengths.min() > 1e-100 and lengths.max() < 1e100
    if failed or not in_range or not np.linalg.cond(triangle) < 1e5:
        # The Gram matrix squares the condition number. QR, block by block, does not.
        as_finite("F", F, 2)
        lengths = np.maximum(F.max(axis=0), -F.min(axis=0))
        lengths[lengths == 0] = 1.0
        triangle = np.empty((0, parameters))
        for block in blocks_of(size, step):
            triangle = np.linalg.qr(np.vstack([triangle, F[block] / lengths]), "r")
        _require_independent(triangle, terms)
    offset = -2 * (np.log(np.abs(triangle.diagonal())).sum() + np.log(lengths).sum())
    return triangular_inverse(triangle) / lengths[:, None], float(offset)


def _gram(rows: Array) -> Array:
    with np.errstate(all="ignore"):  # NaN and overflow are diagnosed by the caller
        return rows.T @ rows


def _require_independent(triangle: Array, terms: Sequence[str] | None) -> None:
    lengths = np.linalg.norm(triangle, axis=0)
    _, singular, directions = np.linalg.svd(triangle / np.where(lengths > 0, lengths, 1))
    null = directions[singular * WORST_CONDITION <= singular[0]]
    if len(null):
        involved = np.flatnonzero(np.abs(null).max(axis=0) > 1e-6).tolist()
        culprits = (
            f"columns {involved} of F are"
            if terms is None
            else f"the terms {', '.join(terms[j] for j in involved)} are aliased:"
        )
        raise ValueError(
            f"{culprits} linearly dependent on these points, or too nearly so for double "
            f"precision. Drop {len(null)} of them or add levels; for a polynomial, centre and "
            "scale the variable first"
        )
