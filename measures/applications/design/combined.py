"""One criterion from those of the nominal values: their mean, or the worst.

Each nominal value's criterion sees rows of regressors. A point with several responses has several
rows, which all carry its weight.
"""

from copy import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ...solver.support.checks import Array, Index
from .criteria import LEAST_SMOOTHING, Criterion, Piece, Tangent, on_simplex

FIRST_WIDTH = 0.1  # the range of losses over which the worst is smoothed


class Average:
    """The sum of `shares` times each nominal value's criterion. Often there is just one nominal
    value."""

    convex = is_known_convex = is_pure = True

    def __init__(self, parts: list[Criterion], points: Array, shares: Array) -> None:
        self.parts, self.points, self.shares = parts, points, shares
        self.depths = [len(part.points) // len(points) for part in parts]

    @property
    def degree(self) -> float:
        """Return the rise in a determinant's value for each unit of the logarithm of an
        inefficiency."""
        return float(self.shares @ [part.degree for part in self.parts])

    def value(self, weights: ArrayLike) -> float:
        return float(self.shares @ self._each("value", weights))

    def gradient(self, weights: ArrayLike) -> Array:
        if len(self.parts) == 1 and self.shares[0] == 1:
            return self._gradient(0, weights)
        shares = self._shares_at(weights)
        active = np.flatnonzero(shares).tolist()
        return np.asarray(sum(shares[g] * self._gradient(g, weights) for g in active))

    def hessian(self, weights: ArrayLike, index: Index) -> Array:
        shares, total = self._shares_at(weights), None
        for g in np.flatnonzero(shares).tolist():
            term = self.parts[g].hessian(self._on_rows(g, weights), self._rows_at(g, index))
            if self.depths[g] > 1:
                term = term.reshape(len(index), self.depths[g], len(index), -1).sum(axis=(1, 3))
            term *= shares[g]
            total = term if total is None else np.add(total, term, out=total)
        assert total is not None
        return total

    def start(self) -> Array:
        weights = np.zeros(len(self.points))
        for g, part in enumerate(self.parts):  # only a nominal value that needs points adds some
            if not weights.any() or part._root(self._on_rows(g, weights)) is None:
                weights += part.start().reshape(len(weights), -1).sum(axis=1)
        return weights

    def tangent(self, weights: Array) -> Tangent:
        values, bounds, factors = np.transpose(self._each("tangent", weights))
        return Tangent(float(self.shares @ values), float(self.shares @ bounds), float(factors[0]))

    def true_value(self, weights: Array) -> float:
        return float(self.shares @ self.true_values(weights))

    def true_values(self, weights: Array) -> Array:
        return np.array(self._each("true_value", weights))

    def effects(self, weights: Array) -> list[Array]:
        """Return a matrix G for each nominal value. The gradient is minus the sum of all the |F[x]
        G|^2."""
        roots = np.sqrt(self._shares_at(weights))
        return [root * G for root, G in zip(roots, self._each("effects", weights), strict=True)]

    def pieces(self, weights: Array, share: float) -> list[tuple[int, Piece]]:
        """Return the terms of the criterion as exchanges take them, each with its nominal value."""
        emphasis = self._emphasis(weights)
        return [
            (g, piece._replace(K=piece.K * emphasis[g] ** 0.5, sign=piece.sign * emphasis[g]))
            for g, part in enumerate(self.parts)
            for piece in part.pieces(self._on_rows(g, weights), share)
        ]

    def smoothed(self, weights: Array) -> Self:
        return self._with(self._each("smoothed", weights), self.points)

    def recentred(self, weights: Array) -> Self:
        return self._with(self._each("recentred", weights), self.points)

    def restrict(self, index: Index) -> Self:
        parts = [part.restrict(self._rows_at(g, index)) for g, part in enumerate(self.parts)]
        return self._with(parts, self.points[index])

    def on(self, F: list[Array], points: Array) -> Self:
        """Return the same criterion on other points, with these regressors for each nominal
        value."""
        flat = [rows.reshape(-1, rows.shape[-1]) for rows in F]
        parts = [p._on(rows, rows[:, 0]) for p, rows in zip(self.parts, flat, strict=True)]
        return self._with(parts, points)

    def _shares_at(self, weights: ArrayLike) -> Array:
        """Return the derivative of the whole by each nominal value's criterion."""
        return self.shares

    def _emphasis(self, weights: Array) -> Array:
        return self.shares

    def _with(self, parts: list[Criterion], points: Array) -> Self:
        other = copy(self)
        other.parts, other.points = parts, points
        return other

    def _each(self, method: str, weights: ArrayLike) -> list[Any]:
        return [getattr(p, method)(self._on_rows(g, weights)) for g, p in enumerate(self.parts)]

    def _gradient(self, g: int, weights: ArrayLike) -> Array:
        gradient, depth = self.parts[g].gradient(self._on_rows(g, weights)), self.depths[g]
        return gradient if depth == 1 else gradient.reshape(-1, depth).sum(axis=1)

    def _on_rows(self, g: int, weights: Any) -> Any:
        return weights if self.depths[g] == 1 else np.repeat(weights, self.depths[g])

    def _rows_at(self, g: int, index: Index) -> Index:
        return (self.depths[g] * np.asarray(index)[:, None] + np.arange(self.depths[g])).ravel()


class Worst(Average):
    """The largest over the nominal values of the loss, shares * (criterion - offsets).

    That is a maximum over mixtures of the nominal values, and is smoothed as criteria.py explains.
    """

    convex = is_known_convex = is_pure = True
    restrict = Average.restrict  # which still holds for this value

    def __init__(self, mean: Average, optima: Array, logarithmic: bool) -> None:
        """Take the criteria of the nominal values, and `optima`, the best value that each allows.
        For a determinant, a loss is minus the logarithm of the efficiency; for a variance, it is
        one over the efficiency."""
        degrees = np.array([part.degree for part in mean.parts])
        super().__init__(mean.parts, mean.points, 1 / (degrees if logarithmic else optima))
        self.offsets, self.centre, self.width = optima * logarithmic, mean.shares, FIRST_WIDTH

    @property
    def degree(self) -> float:
        return 1.0

    def value(self, weights: ArrayLike) -> float:
        losses = self._losses(self._each("value", weights))
        if not np.isfinite(losses).all():
            return np.inf
        mixture = on_simplex(self.centre + losses / self.width)
        return float(mixture @ losses - self.width / 2 * np.sum((mixture - self.centre) ** 2))

    def hessian(self, weights: ArrayLike, index: Index) -> Array:
        active = np.flatnonzero(self._shares_at(weights)).tolist()
        slopes = np.array([self.shares[g] * self._gradient(g, weights)[index] for g in active])
        slopes -= slopes.mean(axis=0)
        return super().hessian(weights, index) + slopes.T @ slopes / self.width

    def tangent(self, weights: Array) -> Tangent:
        bounds = [each.bound for each in self._each("tangent", weights)]
        bound = float(self._mixture(weights) @ self._losses(bounds))
        return Tangent(self.true_value(weights), bound)

    def true_value(self, weights: Array) -> float:
        return float(self._losses(self.true_values(weights)).max())

    def recentred(self, weights: Array) -> Self:
        moved = super().recentred(weights)
        moved.centre = self._mixture(weights)
        moved.width = max(self.width / 5, 1e3 * LEAST_SMOOTHING)
        return moved

    def _losses(self, values: ArrayLike) -> Array:
        return self.shares * (np.asarray(values) - self.offsets)

    def _mixture(self, weights: ArrayLike) -> Array:
        losses = self._losses(self._each("value", weights))
        is_finite = np.isfinite(losses)
        levels = self.centre + losses / self.width if is_finite.all() else 2.0 * ~is_finite
        return on_simplex(levels)

    def _shares_at(self, weights: ArrayLike) -> Array:
        return self.shares * self._mixture(weights)

    def _emphasis(self, weights: Array) -> Array:
        """Return the nominal values' weights in a smooth guide for exchanges: mostly the worst
        mixture, and a little of every nominal value."""
        return self.shares * (self._mixture(weights) + 0.1 / len(self.parts))
