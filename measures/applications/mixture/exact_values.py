"""Observations that give x exactly. Each adds -log of the mass at its own point.

The penalty `null_weight` is the same thing: so many imaginary observations of exactly zero.
"""

from typing import Any, NamedTuple

import numpy as np

from ...engine import Box, MinusLogLikelihood
from ...solver.support.checks import Array
from ...solver.support.features import SideBySide
from ...solver.support.positions import distinct

ON_GRID = 1e-15  # of the largest point: a grid's zero may be 1e-17


def zeroed(nodes: Array) -> Array:
    """Return the nodes, with zero for each coordinate that only rounding keeps from it."""
    return np.where(np.abs(nodes) <= ON_GRID * np.abs(nodes).max(), 0.0, nodes)


def is_zero(x: Array, is_off_grid: bool = False) -> Any:
    """Mark the points that are zero, on a grid to within rounding. The proof encloses this
    function, so it keeps to plain comparisons."""
    return (np.abs(x if is_off_grid else zeroed(x)) <= 0).reshape(len(x), -1).all(axis=1)


class ExactValues(NamedTuple):
    """`locations` has a row for each, and they all differ."""

    locations: Array
    counts: Array

    @classmethod
    def of(cls, locations: Array, counts: Array) -> "ExactValues":
        if not counts.any():
            return cls(locations[:0], counts[:0])
        kinds, back = distinct(locations[counts > 0])
        return cls(kinds, np.bincount(back, counts[counts > 0]).astype(float))

    def placed(self, grid: Array | None, box: Box | None, what: str) -> "ExactValues":
        """Return the exact values on the user's grid or in their box. `what` names them, if they
        miss."""
        placed = self if grid is None else self._on_grid(grid)
        is_lost = np.isnan(placed.locations).any(axis=1)
        if box is not None and len(self.locations):
            is_lost |= ((self.locations < box.low) | (self.locations > box.high)).any(axis=1)
        if is_lost.any():
            location = self.locations[is_lost.argmax()].squeeze()
            raise ValueError(
                f"{what} needs x = {location} to be among the points; give points that hold it"
            )
        return ExactValues.of(*placed)

    def _on_grid(self, grid: Array) -> "ExactValues":
        """Return the exact values on the nodes that only rounding keeps them from, or at NaN if
        there is none."""
        nodes = grid.reshape(len(grid), -1)
        locations = np.full((len(self.locations), nodes.shape[1]), np.nan)
        for location, given in zip(locations, self.locations, strict=True):
            distances = np.abs(nodes - given).max(axis=1)
            if distances.min() <= ON_GRID * np.abs(nodes).max():
                location[:] = nodes[distances.argmin()]
        return ExactValues(locations, self.counts)


def exact_likelihood(exact_values: ExactValues, points: Array) -> MinusLogLikelihood:
    """Return the likelihood of the exact values alone. The density of each is 1 at its own
    point."""
    from scipy.sparse import csr_array

    count = len(exact_values.counts)
    kinds = distinct(np.vstack([exact_values.locations, points.reshape(len(points), -1)]))[1]
    observation_at = np.full(kinds.max() + 1, -1)
    observation_at[kinds[:count]] = np.arange(count)
    at = np.flatnonzero(observation_at[kinds[count:]] >= 0)
    entries = at, observation_at[kinds[count + at]]
    features = csr_array((np.ones(len(at)), entries), (len(points), count))
    return MinusLogLikelihood(points, features, exact_values.counts)


class WithExactValues(MinusLogLikelihood):
    """The likelihood `f`, with one more column of densities for each exact value."""

    def __init__(self, f: Any, exact_values: ExactValues) -> None:
        self._others, self._exact = f, exact_likelihood(exact_values, f.points)
        densities = SideBySide(f._features, self._exact._features, len(f._counts))
        super().__init__(f.points, densities, np.r_[f._counts, exact_values.counts])
        self._constant = f._constant

    def start(self) -> Array:
        weights, shares = self._others.start(), self._exact._counts / self._others._counts.sum()
        return weights / weights.sum() + self._exact._features.adjoint(shares + 0.1 / len(shares))
