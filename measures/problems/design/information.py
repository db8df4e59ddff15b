"""D-optimal design (section 3.1): where to observe, to estimate a regression most precisely.

With a row F[x] of regressors for each point, the information matrix of a design mu is
M = integral of F[x]' F[x] mu(dx), and

    f(mu) = -log det M,    d_f(x, mu) = -F[x] inv(M) F[x]',

which is minus the variance of the prediction at x.

>>> f = DOptimality([[1, -1], [1, 0], [1, 1]])  # a straight line
>>> f.gradient([0.5, 0, 0.5])
array([-2., -1., -2.])
"""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack, qr

from ...basics.checks import Array, Index, as_finite, as_floats, as_labels
from ...basics.memory import require_memory
from ...basics.positions import evenly
from ...basics.threads import blocks_of, serial_blas, sum_blocks, vector_kernel
from ...functional import atoms_of

BLOCK = 2**19  # entries of F per task
SINGULAR = 1e-14  # a pivot of M below this share of its trace is rounding
SPANS_WELL = 1e-3  # the least ratio of pivots at which a sample of the points gives the start
WORST_CONDITION = 1e10  # beyond this, rounding in F itself decides the design


class Regressors:
    """Rows of regressors in a well-conditioned basis, and the information that weights give.

    `known` holds further rows that count with weight 1, whatever the design: runs already made.
    """

    convex = True

    def __init__(
        self,
        F: ArrayLike,
        points: ArrayLike | None = None,
        known: Array | None = None,
        terms: Sequence[str] | None = None,
    ) -> None:
        F = as_floats("F", F, 2)
        self.points = as_labels(points, len(F), "row of F")
        require_memory(f"a copy of F, with shape {F.shape},", F.nbytes)
        # Raw units and raw monomials are ill-conditioned. A change of basis cures that, and only
        # adds a constant to log det M.
        with serial_blas():
            basis, self._offset = _orthonormaliser(F if known is None else np.r_[F, known], terms)
        self._basis, self._rows = basis, _product(F, basis)
        self._known = (F[:0] if known is None else known) @ basis

    def start(self) -> Array:
        """As many points as parameters, chosen greedily to span the largest volume."""
        size, parameters = self._rows.shape
        for index in (evenly(size, 50 * parameters), np.arange(size)):
            triangle, pivots = qr(self._rows[index].T, mode="r", pivoting=True, check_finite=False)
            if np.abs(triangle.diagonal()).min() > SPANS_WELL * abs(triangle[0, 0]):
                break
        weights = np.zeros(size)
        weights[index[pivots[:parameters]]] = 1
        return weights / weights.sum()

    def restrict(self, index: Index) -> Self:
        part = copy(self)
        part.points, part._rows = self.points[index], self._rows[index]
        return part

    def _on(self, F: Array, points: Array) -> Self:
        """The same functional on other points, whose regressors need not be independent."""
        moved = copy(self)
        moved.points, moved._rows = points, _product(F, self._basis)
        return moved

    def _root(self, weights: ArrayLike, ridge: float = 0.0) -> Array | None:
        """The upper Cholesky factor of M + ridge I, or None if that is singular."""
        support, masses = atoms_of(weights, len(self.points))

        def information(block: slice) -> Array:
            rows = self._rows[support[block]]
            return (rows.T * masses[block]) @ rows

        M = sum_blocks(information, len(support), BLOCK // self._rows.shape[1])
        if len(self._known) or ridge:
            M += self._known.T @ self._known + ridge * np.eye(len(M))
        elif len(support) < len(M):
            return None
        root, failed = lapack.dpotrf(M)
        return None if failed or root.diagonal().min() ** 2 < SINGULAR * M.trace() else root

    def _minus_variances(self, matrix: Array | None) -> Array:
        """-|row @ matrix|^2 for every row: the form that each criterion's gradient takes. A
        singular design has no such matrix."""
        if matrix is None:
            return np.full(len(self.points), -np.inf)
        matrix, gradient = np.ascontiguousarray(matrix), np.empty(len(self.points))
        sum_blocks(
            lambda block: minus_squared_norms(self._rows[block], matrix, gradient[block]),
            len(gradient),
            BLOCK // len(matrix),
        )
        return gradient


class DOptimality(Regressors):
    """-log det M. `F` has a row per point and a column per parameter; `points` label the rows."""

    _built_in = True

    def __init__(self, F: ArrayLike, points: ArrayLike | None = None) -> None:
        super().__init__(F, points)

    def value(self, weights: ArrayLike) -> float:
        root = self._root(weights)
        return np.inf if root is None else self._offset - 2 * float(np.log(root.diagonal()).sum())

    def gradient(self, weights: ArrayLike) -> Array:
        return self._minus_variances(self._gradient_matrix(weights))

    def _gradient_matrix(self, weights: ArrayLike) -> Array | None:
        root = self._root(weights)
        return None if root is None else inverse(root)

    def hessian(self, weights: ArrayLike, index: Index) -> Array:
        root = self._root(weights)
        if root is None:
            return np.full((len(index), len(index)), np.inf)
        white = self._rows[index] @ inverse(root)
        covariance = white @ white.T
        return np.square(covariance, out=covariance)


@vector_kernel
def minus_squared_norms(rows: Array, whiten: Array, out: Array) -> None:
    """out = -|rows @ whiten|^2 for each row, in pieces that stay in the cache."""
    for first in range(0, len(rows), 256):
        white = rows[first : first + 256] @ whiten
        for i in range(len(white)):
            total = 0.0
            for j in range(white.shape[1]):
                total += white[i, j] ** 2
            out[first + i] = -total


def inverse(triangle: Array) -> Array:
    return np.ascontiguousarray(lapack.dtrtri(triangle)[0])


def _product(F: Array, basis: Array) -> Array:
    rows = np.empty(F.shape)

    def transform(block: slice) -> None:
        np.matmul(F[block], basis, out=rows[block])

    sum_blocks(transform, len(F), BLOCK // F.shape[1])
    return rows


def _orthonormaliser(F: Array, terms: Sequence[str] | None) -> tuple[Array, float]:
    """A matrix B such that F @ B has roughly orthonormal columns, and 2 log |det B|."""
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
    return inverse(triangle) / lengths[:, None], float(offset)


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
