"""The paper's four functionals (section 3), in their plain form.

They take clean arrays, and suit problems of the paper's size. The public classes extend them with
checks on input, and with faster ways to compute the same sums.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from ..support.checks import Array, Index
from ..support.features import triangular_inverse
from ..support.positions import as_rows, atoms_of, evenly
from .composite import Composite
from .losses import Exp, Log
from .sums import Summable

SINGULAR = 1e-14  # a pivot of M below this share of its trace is rounding
SPANS_WELL = 1e-3  # the least ratio of pivots at which a sample of the points gives the start


class LogDeterminant(Summable):
    """D-optimal design (section 3.1): where to observe, to estimate a regression most precisely.

    With a row F[x] of regressors for each point, the information matrix of a design mu is
    M = integral of F[x]' F[x] mu(dx), and

        f(mu) = -log det M,    d_f(x, mu) = -F[x] inv(M) F[x]',

    which is minus the variance of the prediction at x.

    `rows` has each point's regressors.

    >>> x = np.array([-1.0, 0, 1])
    >>> LogDeterminant(x, np.vander(x, 2)).gradient([0.5, 0, 0.5])  # a straight line
    array([-2., -1., -2.])
    """

    convex = is_known_convex = is_pure = True
    _offset = 0.0  # what a change of basis adds to the value

    def __init__(self, points: Array, rows: Array) -> None:
        self.points, self._rows = points, rows

    def value(self, weights: ArrayLike) -> float:
        root = self._root(weights)
        return np.inf if root is None else self._offset - 2 * float(np.log(root.diagonal()).sum())

    def gradient(self, weights: ArrayLike) -> Array:
        matrix = self._gradient_matrix(weights)
        return np.full(len(self.points), -np.inf) if matrix is None else -self._variances(matrix)

    def hessian(self, weights: ArrayLike, index: Index) -> Array:
        """Return the squared covariances of the predictions at the points `index`."""
        matrix = self._gradient_matrix(weights)
        if matrix is None:
            return np.full((len(index), len(index)), np.inf)
        white = self._rows[index] @ matrix
        covariance = white @ white.T
        return np.square(covariance, out=covariance)

    def start(self) -> Array:
        """Return equal weights on as many points as parameters, chosen to span the most volume."""
        size, parameters = self._rows.shape
        for index in (evenly(size, 50 * parameters), np.arange(size)):
            triangle, pivots, *_ = lapack.dgeqp3(self._rows[index].T)  # QR; it counts from 1
            if np.abs(triangle.diagonal()).min() > SPANS_WELL * abs(triangle[0, 0]):
                break
        weights = np.zeros(size)
        weights[index[pivots[:parameters] - 1]] = 1
        return weights / weights.sum()

    def restrict(self, index: Index) -> Self:
        part = copy(self)
        part.points, part._rows = self.points[index], self._rows.T.take(index, axis=1).T
        return part

    def _information(self, support: Index, masses: Array) -> Array:
        rows = self._rows[support]
        return (rows.T * masses) @ rows

    def _root(self, weights: ArrayLike, ridge: float = 0.0) -> Array | None:
        """Return the upper Cholesky factor of M + ridge I, or None if that is singular."""
        support, masses = atoms_of(weights, len(self.points))
        M = self._information(support, masses)
        if ridge:
            M += ridge * np.eye(len(M))
        elif self._count_of_rows(support) < len(M):
            return None
        root, failed = lapack.dpotrf(M)
        return None if failed or root.diagonal().min() ** 2 < SINGULAR * M.trace() else root

    def _count_of_rows(self, support: Index) -> int:
        return len(support)

    def _gradient_matrix(self, weights: ArrayLike) -> Array | None:
        """Return G such that the gradient at x is -|F[x] G|^2, or None if M is singular."""
        root = self._root(weights)
        return None if root is None else triangular_inverse(root)

    def _variances(self, matrix: Array) -> Array:
        return np.square(self._rows @ matrix).sum(axis=1)


class MinusLogLikelihood(Composite):
    """The likelihood of a mixture (section 3.2), as a functional of the mixing distribution.

    With L[i, x] the density of observation i under parameter x, the mixture's density there is p[i]
    = integral of L[i, x] mu(dx). We minimise minus the log-likelihood:

        f(mu) = -sum of counts[i] log p[i],    d_f(x, mu) = -sum of counts[i] L[i, x] / p[i].

    That is a Composite: the densities are its features, and the logarithm is its loss.

    `densities` has a row per point and a column per observation, and `counts` says how often each
    observation was made.

    >>> f = MinusLogLikelihood([0, 1], [[1, 0], [0, 1]], counts=[3, 1])
    >>> f.gradient([0.75, 0.25])  # level, so these weights are optimal
    array([-4., -4.])
    """

    def __init__(self, points: ArrayLike, densities: Any, counts: Array) -> None:
        super().__init__(points, densities, Log(counts))
        self._counts = counts


Reduction = Callable[[float, Array], Any]  # of a sum of integrals, and of tails by observation


class ExpectedCost(Summable):
    """P-means (section 3.3): k-means with the centres replaced by a Poisson process of intensity
    mu.

    An observation y pays t = distance^beta to its nearest centre, at most cap^beta. It pays more
    than t when the ball B(t) of points that cost at most t is empty, so, as in (3.2),

        f(mu) = sum over y of the integral from 0 to cap^beta of exp(-mu(B(t))) dt.

    Call the same integral from the cost of x onwards the *tail* of y at x. The gradient at x is
    minus the sum of the tails there, and the Hessian at (x, x') is the sum of the smaller of the
    two. The integrand has one step per atom, so a sweep through the atoms' sorted costs gives all
    this exactly.

    `data` has a row per observation.

    >>> f = ExpectedCost(np.array([0.0, 1.0]), data=np.array([[0.0]]), beta=2, cap=2)
    >>> bool(np.isclose(f.value([3, 0]), 4 * np.exp(-3)))
    True
    """

    convex = is_known_convex = is_pure = True
    is_stiff = True  # neighbouring atoms are nearly interchangeable, which only a Hessian sees

    def __init__(self, points: Array, data: Array, beta: float, cap: float) -> None:
        self.points, self._sites, self._data = points, as_rows(points), data
        self._beta, self._top = beta, float(np.float64(cap) ** beta)

    def value(self, weights: ArrayLike) -> float:
        return float(self._sweep(weights, self._sites[:0], lambda value, _: value))

    def gradient(self, weights: ArrayLike) -> Array:
        return -self._sweep(weights, self._sites, lambda _, tails: tails.sum(axis=0))

    def hessian(self, weights: ArrayLike, index: Index) -> Array:
        def minima(_: float, tails: Array) -> Any:
            return sum(np.minimum.outer(row, row) for row in tails)

        return self._sweep(weights, self._sites[index], minima)

    def restrict(self, index: Index) -> Self:
        part = copy(self)
        part.points, part._sites = self.points[index], self._sites[index]
        return part

    def _sweep(self, weights: ArrayLike, sites: Array, reduce: Reduction) -> Any:
        """Return reduce(the sum of the integrals, each observation's tails at the `sites`)."""
        support, masses = atoms_of(weights, len(self.points))
        steps, tails = (self._costs(slice(None), x) for x in (self._sites[support], sites))
        value = 0.0
        for own, costs in zip(steps, tails, strict=True):
            order = own.argsort()
            edges = np.r_[0, own[order], self._top]
            areas = np.diff(edges) * np.exp(-np.r_[0, masses[order].cumsum()])
            beyond = np.r_[areas[::-1].cumsum()[::-1], 0]  # the tail at each edge
            costs[:] = np.interp(costs, edges, beyond)
            value += beyond[0]
        return reduce(value, tails)

    def _costs(self, rows: slice, sites: Array) -> Array:
        """Return what each of these observations would pay for a centre at each site."""
        from scipy.spatial.distance import cdist

        costs = cdist(self._data[rows], sites, "sqeuclidean")
        if self._beta != 2:
            costs **= self._beta / 2
        return np.minimum(costs, self._top, out=costs)


class UncoveredDemand(Composite):
    """Coverage (section 3.4): where to drop discs at random, so that they leave the least
    uncovered.

    Grains fall as a Poisson process of intensity mu. With K[z, x] the chance that a grain at x
    covers z, the number that cover z is Poisson with mean (K mu)[z], so

        f(mu) = sum of demand[z] exp(-(K mu)[z]),
        d_f(x, mu) = -sum of K[z, x] times the same terms.

    That is a Composite: the chances are its features, and the exponential is its loss.

    `chances` has a row per site, and a column per demand point.

    >>> f = UncoveredDemand([0, 1], np.eye(2), demand=np.ones(2))  # each site covers only itself
    >>> bool(np.isclose(f.value([1, 0]), np.exp(-1) + 1))
    True
    """

    def __init__(self, points: ArrayLike, chances: Any, demand: Array) -> None:
        super().__init__(points, chances, Exp(demand))

    @property
    def takes_signs(self) -> bool:
        return False

    def _chance_covered(self, weights: Array) -> Array:
        """Return the chance that some grain covers each demand point."""
        return -np.expm1(-self._integrals(weights).clip(0))
