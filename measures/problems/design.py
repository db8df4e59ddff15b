"""D-optimal design (section 3.1): where to observe, to estimate a regression most precisely.

With a row F[x] of regressors for each point, the information matrix of a design mu is
M = integral of F[x]' F[x] mu(dx), and

    f(mu) = -log det M,    d_f(x, mu) = -F[x] inv(M) F[x]',

which is minus the variance of the prediction at x.

>>> f = DOptimality([[1, -1], [1, 0], [1, 1]])  # a straight line
>>> f.gradient([0.5, 0, 0.5])
array([-2., -1., -2.])
"""

from copy import copy

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack, qr

from ..checks import Array, Index, as_finite, as_floats, as_labels, require_memory
from ..functional import atoms_of
from ..linear_program import evenly
from ..threads import serial_blas, sum_blocks, vector_kernel

BLOCK = 2**19  # entries of F per task
WORST_CONDITION = 1e10  # beyond this, rounding in F itself decides the design


class DOptimality:
    """-log det M. `F` has a row per point and a column per parameter; `points` label the rows."""

    convex = True
    _built_in = True

    def __init__(self, F: ArrayLike, points: ArrayLike | None = None) -> None:
        F = as_floats("F", F, 2)
        self.points = as_labels(points, len(F), "row of F")
        require_memory(f"a copy of F, with shape {F.shape},", F.nbytes)
        # Raw units and raw monomials are ill-conditioned. A change of basis cures that, and only
        # adds a constant to the value.
        rows: Array = np.empty(F.shape)
        self._rows = rows
        with serial_blas():
            basis, self._offset = _orthonormaliser(F)

            def transform(block: slice) -> None:
                np.matmul(F[block], basis, out=rows[block])

            sum_blocks(transform, len(F), BLOCK // F.shape[1])

    def value(self, weights: ArrayLike) -> float:
        root = self._root(weights)
        return np.inf if root is None else self._offset - 2 * float(np.log(root.diagonal()).sum())

    def gradient(self, weights: ArrayLike) -> Array:
        root = self._root(weights)
        if root is None:
            return np.full(len(self.points), -np.inf)
        whiten, gradient = _inverse(root), np.empty(len(self.points))
        sum_blocks(
            lambda block: minus_squared_norms(self._rows[block], whiten, gradient[block]),
            len(gradient),
            BLOCK // len(root),
        )
        return gradient

    def hessian(self, weights: ArrayLike, index: Index) -> Array:
        root = self._root(weights)
        if root is None:
            return np.full((len(index), len(index)), np.inf)
        white = self._rows[index] @ _inverse(root)
        covariance = white @ white.T
        return np.square(covariance, out=covariance)

    def start(self) -> Array:
        """As many points as parameters, chosen greedily to span the largest volume."""
        size, parameters = self._rows.shape
        for index in (evenly(size, 50 * parameters), np.arange(size)):
            triangle, pivots = qr(self._rows[index].T, mode="r", pivoting=True, check_finite=False)
            if abs(triangle[-1, parameters - 1]) > 1e-3 * abs(triangle[0, 0]):
                break
        weights = np.zeros(size)
        weights[index[pivots[:parameters]]] = 1 / parameters
        return weights

    def restrict(self, index: Index) -> "DOptimality":
        part = copy(self)
        part.points, part._rows = self.points[index], self._rows[index]
        return part

    def _root(self, weights: ArrayLike) -> Array | None:
        """The upper Cholesky factor of M, or None if M is singular."""
        support, masses = atoms_of(weights, len(self.points))

        def information(block: slice) -> Array:
            rows = self._rows[support[block]]
            return (rows.T * masses[block]) @ rows

        M = sum_blocks(information, len(support), BLOCK // self._rows.shape[1])
        root, failed = lapack.dpotrf(M)
        singular = failed or len(support) < len(M) or root.diagonal().min() ** 2 < 1e-14 * M.trace()
        return None if singular else root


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


def _inverse(triangle: Array) -> Array:
    return np.ascontiguousarray(lapack.dtrtri(triangle)[0])


def _orthonormaliser(F: Array) -> tuple[Array, float]:
    """A matrix B such that F @ B has roughly orthonormal columns, and 2 log |det B|."""
    size, parameters = F.shape
    if size < parameters:
        raise ValueError(
            f"F has {size} rows but {parameters} columns, so its regressors are linearly "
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
        for first in range(0, size, step):
            triangle = np.linalg.qr(np.vstack([triangle, F[first : first + step] / lengths]), "r")
        _require_independent(triangle)
    offset = -2 * (np.log(np.abs(triangle.diagonal())).sum() + np.log(lengths).sum())
    return _inverse(triangle) / lengths[:, None], float(offset)


def _gram(rows: Array) -> Array:
    with np.errstate(all="ignore"):  # NaN and overflow are diagnosed by the caller
        return rows.T @ rows


def _require_independent(triangle: Array) -> None:
    lengths = np.linalg.norm(triangle, axis=0)
    _, singular, directions = np.linalg.svd(triangle / np.where(lengths > 0, lengths, 1))
    if singular[-1] * WORST_CONDITION <= singular[0]:
        involved = np.flatnonzero(np.abs(directions[-1]) > 1e-6).tolist()
        raise ValueError(
            f"columns {involved} of F are linearly dependent on these points, or too nearly so "
            "for double precision. Drop one; for a polynomial, centre and scale the variable first"
        )
