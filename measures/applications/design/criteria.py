"""Design criteria. Each measures the covariance C = K' inv(M) K of some combinations K' beta.

    A, I, c:  trace C        D, Ds:  log det C        E:  the largest eigenvalue of C

and each has a gradient of the form -|F[x] G|^2 for a matrix G. For D, K is the identity.

Two things are not smooth: C where M is singular, as it often is at a c- or Ds-optimum, and the
largest eigenvalue where it is repeated. Both are maxima over a dual variable. Penalising that
variable's distance from a `centre` makes them smooth, and moving the centre to the maximiser after
each solve removes the bias (the proximal method of multipliers). Whatever the centre, `tangent`
gives the true value and a linear lower bound on the true criterion, so the final gap is a bound.
"""

from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ...solver.support.checks import Array, Index
from ...solver.support.features import triangular_inverse
from ...solver.support.positions import atoms_of
from .information import Regressors

ESTIMABLE = 1e-9  # the share of K that may lie outside the range of M, as rounding
RANK = 1e-10  # a smaller share of the largest singular value counts as zero
FIRST_SMOOTHING, LEAST_SMOOTHING = 1e-2, 1e-6


class Tangent(NamedTuple):
    """f(nu) >= bound + factor * integral of gradient d(nu - mu), for the true f and every nu."""

    value: float
    bound: float
    factor: float = 1.0


class Piece(NamedTuple):
    """A term of a criterion, as exchange.py takes it: see `Guide` there. `basis` turns the user's
    regressors into its own."""

    basis: Array
    known: Array
    K: Array
    sign: float


class Criterion(Regressors):
    """The D-criterion, with all that `optimal_design` asks of a criterion beyond a functional.

    The user's regressors times `coding` are those in whose units the criterion is meant.
    """

    def __init__(
        self, F: Array, known: Array | None, terms: Sequence[str] | None, coding: Array | None
    ) -> None:
        if coding is not None:
            F, known = F @ coding, None if known is None else known @ coding
        super().__init__(F, None, known, terms)
        self._coded_basis = self._basis
        if coding is not None:
            self._basis = coding @ self._basis

    def effects(self, weights: Array) -> Array:
        """Return the gradient's matrix G, for regressors in the user's basis."""
        matrix = self._gradient_matrix(weights)
        assert matrix is not None, "the design is singular"
        return self._basis @ matrix

    @property
    def degree(self) -> int:
        return len(self._basis)

    def smoothed(self, weights: Array) -> Self:
        return self

    def recentred(self, weights: Array) -> Self:
        return self

    def tangent(self, weights: Array) -> Tangent:
        return Tangent(*[self.value(weights)] * 2)

    def true_value(self, weights: Array) -> float:
        return self.value(weights)

    def pieces(self, weights: Array, share: float) -> list[Piece]:
        """Return the criterion's terms for runs that each weigh `share`, in a basis where a run has
        regressors of about 1."""
        support = np.flatnonzero(weights)
        squares = np.mean(self._rows[support] ** 2, axis=1)
        unit = np.average(squares, weights=weights[support]) ** -0.5
        known = unit**2 / share * self._known.T @ self._known
        return [Piece(unit * self._basis, known, self._emphasis(weights) * unit, 1.0)]

    def _emphasis(self, weights: Array) -> Array:
        return np.empty((len(self._basis), 0))


class Covariance(Criterion):
    """trace C, or with `logarithmic` log det C. `K` is in the user's basis."""

    smoothing = 0.0

    def __init__(self, *regressors: Any, K: Array, logarithmic: bool = False) -> None:
        super().__init__(*regressors)
        self._K, self._logarithmic = self._in_own_basis(K), logarithmic
        self._centre, self._ridge = np.zeros(self._K.shape), 0.0

    def _in_own_basis(self, K: Array) -> Array:
        return self._coded_basis.T @ K

    @property
    def degree(self) -> int:
        return self._K.shape[1]

    def pieces(self, weights: Array, share: float) -> list[Piece]:
        (whole,), size = super().pieces(weights, share), len(self._K)
        if not self._logarithmic or self.degree == size:
            return [whole]
        rest = np.linalg.qr(self._K, "complete")[0][:, self.degree :]
        return [whole, Piece(whole.basis @ rest, rest.T @ whole.known @ rest, rest.T @ whole.K, -1)]

    def _emphasis(self, weights: Array) -> Array:
        return self._K[:, :0] if self._logarithmic else self._K

    def smoothed(self, weights: Array) -> Self:
        """Return a version that is finite for a singular M. `weights` must have the right mass, and
        estimate everything."""
        if self._K.shape[1] == len(self._K):
            return self
        smooth = copy(self)
        smooth.smoothing = FIRST_SMOOTHING
        trace = float(np.sum(self._weighted_rows(weights) ** 2))
        smooth._ridge = FIRST_SMOOTHING * trace / len(self._K)
        return smooth

    def recentred(self, weights: Array) -> Self:
        if not self.smoothing:
            return self
        moved = copy(self)
        whiten, Z = self._factors(weights)
        # Atoms far lighter than the smoothing are slow to appear, and estimability may need them.
        least = LEAST_SMOOTHING * (1 if self.true_value(weights) < np.inf else 1e-3)
        moved._centre = whiten @ Z
        moved.smoothing = min(max(self.smoothing / 10, least), self.smoothing)
        moved._ridge *= moved.smoothing / self.smoothing
        return moved

    def value(self, weights: ArrayLike) -> float:
        try:
            return self._measure(self._factors(weights)[1])[0]
        except np.linalg.LinAlgError:
            return np.inf

    def _gradient_matrix(self, weights: ArrayLike) -> Array | None:
        try:
            whiten, Z = self._factors(weights)
            return whiten @ Z @ self._measure(Z)[1]
        except np.linalg.LinAlgError:
            return None

    def hessian(self, weights: ArrayLike, index: Index) -> Array:
        whiten, Z = self._factors(weights)
        white = self._rows[index] @ whiten
        effects = white @ Z @ self._measure(Z)[1]
        P = effects @ effects.T
        return (2 * (white @ white.T) - self._logarithmic * P) * P

    def tangent(self, weights: Array) -> Tangent:
        if not self.smoothing:
            return Tangent(*[self.value(weights)] * 2)
        whiten, Z = self._factors(weights)
        G = whiten @ Z @ self._measure(Z)[1]
        spent = np.sum((self._weighted_rows(weights) @ G) ** 2)
        if self._logarithmic:
            bound = 2 * np.linalg.slogdet(self._K.T @ G)[1] + G.shape[1] - spent
        else:
            bound = 2 * np.sum(self._K * G) - spent
        return Tangent(self.true_value(weights), float(bound))

    def true_value(self, weights: Array) -> float:
        """Return the value by a generalised inverse, with no smoothing. It is infinite if K' beta
        is not estimable."""
        _, singular, directions = np.linalg.svd(self._weighted_rows(weights), full_matrices=False)
        kept = singular > RANK * singular.max(initial=0)
        inside = directions[kept] @ self._K
        outside = self._K - directions[kept].T @ inside
        if np.any(np.linalg.norm(outside, axis=0) > ESTIMABLE * np.linalg.norm(self._K, axis=0)):
            return np.inf
        return self._unsmoothed(inside / singular[kept, None])

    def _unsmoothed(self, Z: Array) -> float:
        if not self._logarithmic:
            return float(np.sum(Z**2))
        return 2 * float(np.log(np.abs(np.asarray(np.linalg.qr(Z, "r")).diagonal())).sum())

    def _weighted_rows(self, weights: Array) -> Array:
        support, masses = atoms_of(weights, len(self.points))
        return np.r_[self._rows[support] * np.sqrt(masses)[:, None], self._known]

    def _factors(self, weights: ArrayLike) -> tuple[Array, Array]:
        """Return W with inv(M) = W W', and Z = W' K, so that C = Z' Z."""
        root = self._root(weights, self._ridge)
        if root is None:
            raise np.linalg.LinAlgError("the design is singular")
        whiten = triangular_inverse(root)
        return whiten, whiten.T @ (self._K + self._ridge * self._centre if self._ridge else self._K)

    def _measure(self, Z: Array) -> tuple[float, Array]:
        """Return the value, and a matrix T such that T T' is its derivative by C."""
        if not self._logarithmic:
            return float(np.sum(Z**2) - self._ridge * np.sum(self._centre**2)), np.eye(Z.shape[1])
        if self._ridge:
            C = Z.T @ Z - self._ridge * self._centre.T @ self._centre
            root: np.ndarray = np.linalg.cholesky(C).T
        else:
            root = np.asarray(np.linalg.qr(Z, "r"))
        return 2 * float(np.log(np.abs(root.diagonal())).sum()), triangular_inverse(root)


class MeanVariance(Covariance):
    """The mean variance of a prediction over a region. `K` has the user's regressors at each of its
    points, as a column."""

    def _in_own_basis(self, K: Array) -> Array:
        """Return a square matrix with the same mean outer product."""
        rows = K.T @ self._basis
        values, vectors = np.linalg.eigh(rows.T @ rows / len(rows))
        return vectors * np.sqrt(values.clip(0))


class Largest(Covariance):
    """The largest eigenvalue of inv(M): the maximum of trace(E C) over E >= 0 with trace 1.

    Its true value is reported as minus its reciprocal, which is minus the least eigenvalue of M.
    """

    _width = 1.0  # the range of eigenvalues over which the maximum is smoothed

    def smoothed(self, weights: Array) -> Self:
        smooth = copy(self)
        smooth.smoothing, smooth._width = 1.0, -1 / self.true_value(weights)
        return smooth

    def recentred(self, weights: Array) -> Self:
        moved = copy(self)
        T = self._measure(self._factors(weights)[1])[1]
        moved._centre, moved.smoothing = T @ T.T, max(self.smoothing / 5, 100 * LEAST_SMOOTHING)
        moved._width = -moved.smoothing / self.true_value(weights)
        return moved

    def hessian(self, weights: ArrayLike, index: Index) -> Array:
        whiten, Z = self._factors(weights)
        levels, shares, directions = self._spectrum(Z)
        effects, on = self._rows[index] @ whiten @ Z @ directions, shares > 0
        # The derivative of the projection that gives E, by the formula of Daleckii and Krein.
        hessian = super().hessian(weights, index)
        for a in np.flatnonzero(on):
            rates = np.ones(len(on))
            rates[~on] = 2 * shares[a] / (levels[a] - levels[~on])
            pairs = effects * effects[:, [a]]
            hessian += (pairs * (rates / self._width)) @ pairs.T
        total = np.sum(effects[:, on] ** 2, axis=1)
        return hessian - np.outer(total, total / (on.sum() * self._width))

    def tangent(self, weights: Array) -> Tangent:
        whiten, Z = self._factors(weights)
        ZT = Z @ self._measure(Z)[1]
        factor = 1 / float(np.sum((self._K.T @ whiten @ ZT) ** 2))
        return Tangent(self._unsmoothed(Z), -factor * float(np.sum(ZT**2)), factor)

    def _emphasis(self, weights: Array) -> Array:
        """Return the K of a smooth guide for exchanges: the trace, weighted mostly as the optimum's
        E is."""
        Z = self._factors(weights)[1]
        return self._K @ np.hstack([self._measure(Z)[1], 0.3 * np.eye(len(Z)) / len(Z) ** 0.5])

    def _unsmoothed(self, Z: Array) -> float:
        return -1 / float(np.linalg.norm(Z, 2)) ** 2

    def _spectrum(self, Z: Array) -> tuple[Array, Array, Array]:
        """Return the eigenvalues of centre + C / width, their projection on the simplex, the
        vectors."""
        levels, directions = np.linalg.eigh(self._centre + Z.T @ Z / self._width)
        levels -= levels[-1]
        return levels, on_simplex(levels), directions

    def _measure(self, Z: Array) -> tuple[float, Array]:
        _, shares, directions = self._spectrum(Z)
        T = directions * np.sqrt(shares)
        penalty = self._width / 2 * np.sum((T @ T.T - self._centre) ** 2)
        return float(np.sum((Z @ T) ** 2) - penalty), T


def on_simplex(values: Array) -> Array:
    """Return the nearest shares that add up to 1."""
    values = values - values.max()
    cut = np.max((np.cumsum(np.sort(values)[::-1]) - 1) / np.arange(1, len(values) + 1))
    return np.maximum(values - cut, 0)
