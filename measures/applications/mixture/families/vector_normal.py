"""Normal vectors, each with its own covariance matrix."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....solver.support.checks import (
    Array,
    EntryError,
    Index,
    Mask,
    as_floats,
    refuse,
    require_length,
)
from ....solver.support.positions import lowest
from ..gaussian import log_densities
from .components import Normals
from .family import LOG_ROOT_TWO_PI, Family

MOST_PAIRS, MOST_CROSSINGS = 50_000, 400  # of error ellipses: those tried, and those that get nodes
EXACT = 1e-6  # of the least other standard error in a coordinate: it stands for one of zero


class MultivariateNormal(Family):
    """y is a normal vector with mean x. `cov` is one covariance matrix, or one per observation.

    A coordinate with an infinite variance says nothing, and one with a variance of zero is exact.
    """

    _form = "normal vectors"
    cov: Array

    def __init__(self, cov: ArrayLike) -> None:
        self._keep(cov=(as_floats("cov", cov, 2, 3).copy(), None))
        self._size = size = self.cov.shape[-1]
        if self.cov.shape[-2] != size:
            raise ValueError(f"cov has shape {self.cov.shape}; give (d, d) or (n, d, d)")
        variances = self.cov.reshape(-1, size, size).diagonal(axis1=1, axis2=2)
        least = np.where(variances > 0, variances, np.inf).min(axis=0)
        fallback = least.min() if least.min() < np.inf else 1.0
        self._exact_precision = 1 / (EXACT * np.sqrt(np.where(least < np.inf, least, fallback)))
        has_gap = np.isnan(self.cov).any(axis=(-2, -1), keepdims=True)
        self._whitening(np.where(has_gap, np.eye(size), self.cov))

    def pack(self, y: Any) -> Array:
        rows = np.atleast_2d(as_floats("y", y, 1, 2))
        if rows.shape[1] != self._size:
            raise ValueError(
                f"y has shape {rows.shape}; give a row of {self._size} per observation"
            )
        if self.varies:
            require_length("cov", self.cov, len(rows), "observation")
        refuse("cov", self.cov, np.isnan(self.cov), "fill it, or give keep_missing=True")
        whiten = np.broadcast_to(self._whitening(self.cov), (len(rows), self._size, self._size))
        is_seen = np.abs(whiten).sum(axis=1) > 0
        refuse("y", rows, is_seen & ~np.isfinite(rows), "every value must be finite")
        # Any value serves where nothing is seen. A typical one leaves the box as it is.
        columns = zip(rows.T, is_seen.T, strict=True)
        typical = [np.median(column[seen]) if seen.any() else 0.0 for column, seen in columns]
        return np.c_[np.where(is_seen, rows, typical), whiten.reshape(len(rows), -1)]

    def log_density(self, data: Array, x: Array) -> Array:
        return log_densities(*self.unpack(data), x)

    def constant(self, data: Array) -> Array:
        diagonals = self.unpack(data)[1].diagonal(axis1=1, axis2=2)
        is_usual = (diagonals > 0) & (diagonals != self._exact_precision)
        logs = np.log(np.where(is_usual, diagonals, 1)) - LOG_ROOT_TWO_PI
        return np.sum(logs * is_usual, axis=1)

    def informative(self, data: Array) -> np.ndarray:
        return np.abs(data[:, self._size :]).sum(axis=1) > 0

    def locate(self, data: Array) -> tuple[Array, Array]:
        y, whiten = self.unpack(data)
        lengths = np.linalg.norm(whiten, axis=1)
        if not lengths.any(axis=0).all():
            raise ValueError(
                f"no observation says anything of coordinate {lengths.any(axis=0).argmin()}"
            )
        with np.errstate(divide="ignore"):
            return y, 1 / lengths

    def _crossings(self, data: Array) -> tuple[Array, Array, Array, Array] | None:
        """Return where atoms may lie beyond the observations, as `Family._crossings` asks. Long
        error ellipses may cross far from their centres. At the optimum, one observation gives at
        most n to minus the gradient at its own peak. So where each of the m densities is below 1
        / (m + 1) of its peak, their sum is below n, and no atom lies."""
        y, whiten = self.unpack(data)
        if (whiten == whiten[0]).all() or not np.tril(whiten, -1).any():
            return None
        limit, is_whole = 2 * np.log(len(y) + 1), whiten.diagonal(0, 1, 2).min(axis=1) > 0
        y, whiten = y[is_whole], whiten[is_whole]
        if len(y) == 0:
            return None
        reach = np.sqrt(limit) * np.linalg.norm(np.linalg.inv(whiten), axis=2)
        rng = np.random.default_rng(0)
        is_few = len(y) ** 2 <= MOST_PAIRS
        pairs = np.array(
            np.triu_indices(len(y)) if is_few else rng.integers(len(y), size=(2, MOST_PAIRS))
        )
        precisions = (whiten.swapaxes(1, 2) @ whiten)[pairs]
        both, apart = precisions.sum(axis=0), (y[pairs[1]] - y[pairs[0]])[..., None]
        shifts = np.linalg.solve(both, precisions[1] @ apart)
        misfits = np.sum(apart * (precisions[0] @ shifts), axis=(1, 2))
        locations = y[pairs[0]] + shifts[..., 0]
        # Those that are plausible and far from both observations come first.
        nearer = np.minimum(np.abs(shifts), np.abs(apart - shifts))[..., 0]
        far = nearer**2 * both.diagonal(0, 1, 2)
        count = min(len(y), MOST_CROSSINGS) + 100
        kept = lowest(np.where(misfits <= limit, -far.max(axis=1), np.inf), count)
        widths = 1 / np.sqrt(both.diagonal(0, 1, 2))
        return locations[kept], widths[kept], (y - reach).min(axis=0), (y + reach).max(axis=0)

    def dimension(self, data: Array) -> int:
        return self._size

    def unpack(self, data: Array) -> tuple[Array, Array]:
        return data[:, : self._size], data[:, self._size :].reshape(-1, self._size, self._size)

    def _whitened(self, data: Array) -> Array:
        return data

    def _may_reach_anywhere(self, data: Array) -> bool:
        """A slanted ellipse that is infinitely long meets others in no box that we know of."""
        whiten = self.unpack(data)[1]
        return bool(np.tril(whiten, -1).any() and not whiten.diagonal(0, 1, 2).all())

    def _exact(self, data: Array) -> Array:
        y, whiten = self.unpack(data)
        values = np.where(whiten.diagonal(axis1=1, axis2=2) == self._exact_precision, y, np.nan)
        return values if self._size > 1 else values[:, 0]

    def _with_blanks(self, y: Array) -> Array:
        y = np.atleast_2d(y)
        if y.shape[1] != self._size:
            return y
        cov = np.array(np.broadcast_to(self.cov, (len(y), self._size, self._size)))
        is_gap = np.isnan(y) | np.isnan(cov.diagonal(axis1=1, axis2=2))
        if is_gap.any():
            cov[is_gap[:, None] | is_gap[:, :, None]] = 0.0
            cov[is_gap[:, None] & np.eye(self._size, dtype=bool)] = np.inf
            self._keep(cov=(cov, None))
        return np.where(is_gap, 0.0, y)

    def _whitening(self, cov: Array) -> Array:
        """Return the inverse of each Cholesky factor. A coordinate that says nothing has zeros."""
        stack, eye = cov.reshape(-1, self._size, self._size), np.eye(self._size, dtype=bool)
        variances = stack.diagonal(axis1=1, axis2=2)
        is_blank, is_exact = variances == np.inf, variances == 0
        is_bad = (is_exact[:, None] & (stack != 0)).any(axis=(1, 2))
        apart: Mask = is_blank | is_exact
        stack = np.where(apart[:, None] | apart[:, :, None], eye, stack)
        is_bad |= ~np.isfinite(stack).all(axis=(1, 2))
        stack[is_bad] = eye
        scales = np.sqrt(np.abs(stack.diagonal(axis1=1, axis2=2)))
        correlations = stack / scales[:, :, None] / scales[:, None]
        is_bad |= np.abs(correlations - correlations.swapaxes(1, 2)).max(axis=(1, 2)) > 1e-8
        is_bad |= np.linalg.eigvalsh(correlations)[:, 0] < 1e-12
        if is_bad.any():
            place = (int(is_bad.argmax()),) * (cov.ndim == 3)
            raise EntryError("cov", place, "must be symmetric and positive definite")
        factors = np.where(is_exact, self._exact_precision, ~is_blank)
        return np.tril(np.linalg.inv(np.linalg.cholesky(stack))) * factors[:, :, None]


# ---- Smooth priors in closed form, since no grid of nodes would do in many dimensions
#
# If x is normal about an atom with covariance B, then y is normal about it with its own covariance
# plus B, and x given y is normal too.


@dataclass
class BlurredNormal(MultivariateNormal):
    """The family of y given the centre of a kernel. It reads the rows that `sharp` packed. Centre
    k has B = R R', where R is `roots[kinds[k]]`, so each method must be given all the centres."""

    sharp: MultivariateNormal
    roots: list[Array]
    kinds: Index

    def __post_init__(self) -> None:
        self._size, self._exact_precision = self.sharp._size, self.sharp._exact_precision

    def log_density(self, data: Array, x: Array) -> Array:
        logs = np.empty((len(x), len(data)))
        for centres, _, whiten, shrinkage in self._by_kind(data):
            logs[centres] = log_densities(self.unpack(data)[0], whiten, x[centres]) + shrinkage
        return logs

    def _posteriors(self, data: Array, x: Array) -> Normals:
        (y, sharp), d = self.unpack(data), self._size
        means, roots = np.empty((len(x), len(y), d)), np.empty((len(x), len(y), d, d))
        for centres, root, whiten, _ in self._by_kind(data):
            gains, here = root @ root.T @ whiten.mT @ whiten, x[centres, None]
            means[centres] = here + np.einsum("nij,knj->kni", gains, y - here)
            precisions = np.eye(d) + (sharp @ root).mT @ (sharp @ root)
            roots[centres] = root @ np.linalg.inv(np.linalg.cholesky(precisions)).mT
        return Normals(means, np.linalg.norm(roots, axis=3), roots)

    def _by_kind(self, data: Array) -> Iterator[tuple[Mask, Array, Any, Array]]:
        """Yield the centres of each kind, their R, the matrices that whiten y about them, and the
        logarithm of the factor by which the blur lowers each density's peak."""
        sharp = self.unpack(data)[1]
        for kind in np.unique(self.kinds):
            blur = sharp @ self.roots[kind]
            factor = np.linalg.cholesky(np.eye(self._size) + blur @ blur.mT)
            shrinkage = -np.log(factor.diagonal(0, 1, 2)).sum(axis=1)
            yield self.kinds == kind, self.roots[kind], np.linalg.solve(factor, sharp), shrinkage
