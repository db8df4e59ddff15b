"""Steps in the weights and locations of very many atoms, where a dense Hessian would cost too much.

On a line each atom feels only its neighbours, so the Hessian is a band, and the step is Newton's.
In more dimensions it is a batch of L-BFGS steps. The mass is fixed, and nothing else is
constrained. The atoms are *at rest* when none is further than `goal` from its level, nor could
fall by that much.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from scipy.linalg import cho_solve_banded

from ..solver.steps.lbfgs import Domain, Point, lbfgs
from ..solver.support.checks import Array
from ..solver.support.compiling import kernel
from ..solver.support.positions import as_rows
from .atoms import Atoms, Step
from .search_grid import Space

LEAST_DAMPING = 0.5  # times the distance from rest
LEAST_PIVOT = 1e-10  # of the diagonal
LEAST_BANDED, LEAST_SURROGATE = 1e-5, 0.1  # below these radii, each has failed
BATCH = 75  # L-BFGS steps, after which the metric follows the weights, and atoms merge or leave
LEAST_SHARE = 0.03  # of the mean weight: in the metric, no atom counts as lighter

Slopes = Callable[[Array, Array], tuple[float, Array, Array]]  # see LocationDerivatives.nearby


def in_order(atoms: Atoms) -> Atoms:
    """Return the atoms sorted by their first coordinate, as a functional on a line holds them."""
    order = np.argsort(atoms.x[:, 0])
    return replace(atoms, x=atoms.x[order], weights=atoms.weights[order])


class SparseModel:
    """The functional around many distinct atoms, which are `in_order`. A shorter radius means more
    damping, or fewer steps."""

    def __init__(self, atoms: Atoms, space: Space, goal: float) -> None:
        self.atoms, self.space, self.goal = atoms, space, goal
        self.band = None if atoms.locations is None else atoms.locations.band()

    @np.errstate(all="ignore")  # a trial that is not finite is refused
    def step(self, radius: float) -> Step | None:
        """Return the step within that radius, or None if the atoms are at rest."""
        length = min(radius, 1.0)
        if self.band is not None and radius >= LEAST_BANDED:
            there = self._banded_step(self.band.copy(order="F"), LEAST_DAMPING / length)
        else:
            there = self._lbfgs_steps(length)
        return None if there is None else Step(there, length)

    def _banded_step(self, band: Array, damping: float) -> Atoms | None:
        """Return the atoms after a damped Newton step. Each is damped by its own distance from
        rest, so that one hard cluster does not hold up thousands of easy ones."""
        from scipy.ndimage import maximum_filter1d

        atoms, space, size = self.atoms, self.space, self.atoms.gradient_size
        assert atoms.locations is not None
        x, weights = atoms.x[:, 0], atoms.weights
        gradient, slopes, curvature = (p.ravel() for p in atoms.locations.derivatives(None, True))
        reduced_cost = gradient - gradient @ weights / weights.sum()
        widths, is_empty = 3 * space.spacing(atoms.x)[:, 0], (weights == 0) & (reduced_cost > 0)
        is_pressed = ((x <= space.low) & (slopes > 0)) | ((x >= space.high) & (slopes < 0))
        is_held = is_pressed | (weights == 0)
        reduced_cost, slopes = reduced_cost * ~is_empty, slopes * ~is_held
        if max(np.abs(reduced_cost).max(), 10 * np.max((slopes * widths) ** 2) / size) <= self.goal:
            return None

        unrest = np.maximum(np.abs(reduced_cost), np.abs(slopes) * widths)
        residuals = damping * maximum_filter1d(unrest, 5)
        at_least_mean, stiff = np.maximum(weights, weights.mean()), size / LEAST_PIVOT
        band[0, ::2] += (residuals + is_empty * stiff) / at_least_mean
        band[0, 1::2] += (residuals * weights + is_held * stiff * at_least_mean) / widths**2
        band[0, 1::2] += weights * curvature
        band[1, ::2] += slopes
        shifts, moves = np.nan_to_num(_solved(band, np.c_[reduced_cost, weights * slopes].ravel()))
        moved = np.maximum(weights + shifts, 0) * ~is_empty
        there = space.inside(as_rows(x + moves.clip(-widths / 2, widths / 2) * ~is_held))
        return replace(atoms, x=there, weights=moved * (weights.sum() / moved.sum()))

    def _lbfgs_steps(self, share: float) -> Atoms | None:
        """Return the atoms that keep some weight after this share of a batch. The steps use the
        functional's cheap surrogate, if it has one that leads anywhere."""
        atoms, space = self.atoms, self.space
        k, spacing = len(atoms.x), space.spacing(atoms.x)
        value, gradient, slopes = atoms.slopes(space, spacing)
        level = np.array([gradient @ atoms.weights / atoms.weights.sum()])
        z, domain = np.r_[atoms.weights, atoms.x.ravel()], _domain(atoms, space, spacing)
        first = last = Point(z, value, _joined(atoms.weights, gradient, slopes), level)
        if not (np.isfinite(value) and self.goal < _residual(first, domain, k) < np.inf):
            return None

        functions: list[Slopes] = [
            lambda x, w: replace(atoms, x=x, weights=w).slopes(space, spacing)
        ]
        if share >= LEAST_SURROGATE and atoms.locations and (surrogate := atoms.locations.nearby()):
            functions.insert(0, _corrected(surrogate, atoms, value, gradient, slopes))
        for function in functions:
            points = lbfgs(partial(_evaluated, function, k), domain, first)
            for last in islice(points, int(BATCH * max(share, LEAST_SURROGATE))):
                if _residual(last, domain, k) <= self.goal / 2:
                    break
            if last is not first:
                x, weights = last.z[k:].reshape(k, -1), last.z[:k]
                return replace(atoms, x=x[weights > 0], weights=weights[weights > 0])
        return None


def _corrected(
    surrogate: Slopes, atoms: Atoms, value: float, gradient: Array, slopes: Array
) -> Slopes:
    """Return the surrogate, with a plane added at each atom for what it leaves out of the gradient.
    The two then agree to first order at the start, and so have the same points of rest."""
    own = surrogate(atoms.x, atoms.weights)
    heights, tilts = gradient - own[1], slopes - own[2]
    constant = value - own[0] - atoms.weights @ heights

    def corrected(x: Array, weights: Array) -> tuple[float, Array, Array]:
        value, gradient, slopes = surrogate(x, weights)
        planes = heights + np.einsum("ja,ja->j", tilts, x - atoms.x)
        return value + constant + weights @ planes, gradient + planes, slopes + tilts

    return corrected


def _evaluated(function: Slopes, k: int, z: Array) -> tuple[float, Array]:
    value, gradient, slopes = function(z[k:].reshape(k, -1), z[:k])
    return value, _joined(z[:k], gradient, slopes)


def _joined(weights: Array, gradient: Array, slopes: Array) -> Array:
    """Return the derivatives by the weights, and then by the coordinates."""
    return np.concatenate([gradient, (weights[:, None] * slopes).ravel()])


def _domain(atoms: Atoms, space: Space, spacing: Array) -> Domain:
    """Return the bounds and the metric for L-BFGS. The metric is that of atoms far apart, each in a
    valley as wide as the functional says, or else a few spacings."""
    widths = 3 * spacing
    if atoms.locations is not None and atoms.x.shape[1] > 1:
        gradient, _, bends = atoms.known_slopes
        widths = np.sqrt(np.abs(gradient[:, None]) / (bends.diagonal(0, 1, 2) + 1e-300))
    x, mass = atoms.x, np.array([atoms.weights.sum()])
    weights = np.maximum(atoms.weights, LEAST_SHARE * atoms.weights.mean())
    by_location = widths**2 / weights[:, None] * ~space.is_fixed(x)[:, None]
    return Domain(
        least=np.r_[0 * weights, np.tile(space.low, len(x))],
        most=np.r_[weights + np.inf, np.tile(space.high, len(x))],
        rows=np.r_[np.ones(len(x)), np.zeros(x.size)][None],
        low=mass,
        high=mass,
        metric=np.r_[weights, by_location.ravel()],
    )


def _residual(point: Point, domain: Domain, k: int) -> float:
    """Return how far the least settled of the k atoms is from rest."""
    z, slope = point.z, point.gradient - point.multipliers @ domain.rows
    size = np.abs(point.gradient[:k]).mean() or 1.0
    is_free = ((z > domain.least) | (slope < 0)) & ((z < domain.most) | (slope > 0))
    falls = (slope**2 * domain.metric * is_free)[k:].reshape(k, -1).sum(axis=1) / domain.metric[:k]
    return float(max(np.abs(slope * is_free)[:k].max(), 10 * falls.max() / size))


def _solved(band: Array, slope: Array) -> Array:
    """Return Newton's changes of weight, which add up to zero, and those of location. The band is
    overwritten by its factor."""
    _factor(band)
    sides = np.c_[slope, np.tile([1.0, 0.0], len(slope) // 2)]
    downhill, massive = cho_solve_banded((band, True), -sides, check_finite=False).T
    return (downhill - massive * downhill[::2].sum() / massive[::2].sum()).reshape(-1, 2).T


@kernel
def _factor(band: Array) -> None:
    """Factor a matrix in LAPACK's lower band form in place, by Cholesky's method. A negative pivot
    changes its sign, so that the step leads downhill."""
    width, count = band.shape
    floors = LEAST_PIVOT * np.abs(band[0]) + 1e-300
    for j in range(count):
        band[0, j] = np.sqrt(max(abs(band[0, j]), floors[j]))
        reach = min(width, count - j)
        for a in range(1, reach):
            band[a, j] /= band[0, j]
        for a in range(1, reach):
            for b in range(a, reach if band[a, j] else a):
                band[b - a, j + a] -= band[a, j] * band[b, j]
