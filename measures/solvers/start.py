"""Where a run begins: a feasible measure at which the value and the gradient are finite."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..checks import Array, as_coordinates, as_weights, refuse
from ..constraints import Constraints
from ..functional import Objective, support_of
from ..linear_program import evenly
from ..measure import Measure

FEW = 32  # atoms in the first guess for a functional that offers none
MANY = 1000  # a start with more atoms than this is thinned for Newton's method


class NoStartError(ValueError):
    """The functional is infinite at every feasible measure that was tried."""


def read_start(f: Objective, start: Any) -> Array | None:
    """The caller's start as weights. A Measure's atoms go to the nearest of the points."""
    if start is None:
        return None
    if not isinstance(start, Measure):
        weights = as_weights("start", start, f.size)
    elif np.array_equal(start.points, f.points):
        weights = start.weights.copy()
    else:
        from scipy.spatial import KDTree

        atoms = as_coordinates("start", start.points, f.points)
        _, nearest = KDTree(f.points.reshape(f.size, -1)).query(atoms)
        weights = np.bincount(nearest, start.weights, f.size).astype(float)
    if not weights.any():
        raise ValueError("start has no mass; give some positive weight, or leave start out")
    return weights


def first_point(
    f: Objective, constraints: Constraints, start: Array | None, sparse: bool = True
) -> tuple[Array, float, Array]:
    """Weights, value and gradient at the first workable guess. `sparse` prefers few atoms."""
    for weights, value in _guesses(f, constraints, start, sparse):
        if np.isfinite(value):
            gradient = f.gradient(weights)
            if np.isfinite(gradient).all():
                return weights, value, gradient
    cure = (
        "no feasible measure that was tried, however widely spread, makes it finite. "
        "Check the functional, or relax the constraints"
    )
    try:
        refuse("f.value(weights)", np.array(value), ~np.isfinite(value), cure)
        refuse("f.gradient(weights)", gradient, ~np.isfinite(gradient), cure)
    except ValueError as error:
        raise NoStartError(error) from None
    raise AssertionError("one of the two was not finite")


def _guesses(
    f: Objective, constraints: Constraints, start: Array | None, sparse: bool
) -> Iterator[tuple[Array, float]]:
    def feasible(weights: Array) -> tuple[Array, float]:
        if constraints.fixed_mass and abs(weights.sum() / constraints.unit - 1) > 1e-14:
            weights = weights * (constraints.unit / weights.sum())
        weights = constraints.nearest(weights)
        return weights, f.value(weights)

    if start is not None:
        own = feasible(start)
        if np.isfinite(own[1]) and not _is_rough(f, own[0]):
            yield own
        elif sparse and _free_atoms(own[0], constraints) > MANY:
            thin = feasible(_thinned(start, MANY // 4))
            if np.isfinite(thin[1]):
                yield thin
            if f.convex:
                yield from _guesses(f, constraints, None, sparse)
        if not (sparse and f.convex):
            yield own
    for spread in _spreads(f, sparse):
        spread = spread * (constraints.unit / spread.sum())
        if start is None:
            yield feasible(spread)
            continue
        # A start can be finite and yet hopeless, as when it gives an observation density 1e-300.
        blend = feasible(0.5 * (start + spread * (start.sum() / constraints.unit)))
        yield from ((own, blend) if f.convex and own[1] <= blend[1] else (blend, own))
    yield feasible(constraints.inside(spread))


def _is_rough(f: Objective, weights: Array) -> bool:
    """Whether a start is far from optimal: a true warm start may have many atoms, and keep them."""
    gradient = f.gradient(weights)
    return not weights @ (gradient - gradient.min()) < 0.01 * (weights @ np.abs(gradient))


def _free_atoms(weights: Array, constraints: Constraints) -> int:
    below = weights < (np.inf if constraints.cap is None else constraints.cap)
    return int(np.count_nonzero(below & (weights > 0)))


def _spreads(f: Objective, sparse: bool) -> Iterator[Array]:
    """The functional's own guess, then equal weights on more and more of the points."""
    if sparse and f.offers("start"):
        yield as_weights("f.start()", f.ask("start"), f.size)
    count = FEW if sparse else f.size
    while True:
        weights = np.zeros(f.size)
        weights[evenly(f.size, count)] = 1.0
        yield weights
        if count >= f.size:
            return
        count *= 4


def _thinned(weights: Array, count: int) -> Array:
    """A systematic sample of the measure, with the same mass."""
    support = support_of(weights)
    ladder = np.cumsum(weights[support])
    picks = np.searchsorted(ladder, (np.arange(count) + 0.5) * (ladder[-1] / count))
    return np.bincount(support[picks], minlength=len(weights)) * (ladder[-1] / count)
