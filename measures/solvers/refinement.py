"""Optimal measures on a continuous space, where atoms move off the grid. Each round:

1. Solve on the search points and on the places found so far.
2. Slide every atom, and every valley of the gradient, down to a local minimum. Stop if none is
   deeper than the tolerance allows.
3. Merge the atoms that slid together, and improve their positions by Newton's method.

The gap covers the deepest minimum that was found. That is a search, not a proof.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..checks import Array, as_coordinates
from ..constraints import read_matrix
from ..functional import Functional, Objective, difference_hessian
from ..linear_program import lowest
from ..measure import Measure, barycentres, chains
from ..result import InfeasibleError, Result
from .minimize import listed
from .nonlinear import Nonlinear
from .quadratic import solve_qp
from .rounds import Rounds
from .space import Space
from .start import NoStartError

MOST_ROUNDS = 40
MOST_VALLEYS = 200
MOST_UNKNOWNS = 1500  # weights and coordinates in a Newton step; beyond that, atoms stay put
TOGETHER = 0.02  # atoms this share of the spacing apart are one


@dataclass
class Refinement:
    """`pose` gives the functional and the list of constraints on any points."""

    pose: Callable[[Array], tuple[Functional, list[Any]]]
    space: Space
    rounds: Rounds

    def run(self, start: Measure | None, tol: float) -> Result:
        if self.rounds.options.get("upper") is not None:
            raise ValueError(
                "upper caps the weight of each point, so it needs a finite set of points"
            )
        if not isinstance(start, Measure | None):
            raise TypeError("on a continuous space, start must be a Measure")
        space, found, tidy = self.space, [self.space.fixed.reshape(-1, len(self.space.axes))], False
        if start is not None:  # a warm start may need no more than a polish
            x, weights = self._atoms(start)
            polished = self._polished(x, weights, x)
            start, tidy = (start, False) if polished is None else (polished.measure, True)
        result = self._solve([space.points, *found], start, tol)
        tidy &= result.iterations == 0
        for count in range(1, MOST_ROUNDS + 1):
            x, weights = self._atoms(result.measure)
            starts = np.vstack([x, self._valleys(result)])
            minima, depths = space.descend(partial(self._excess, result), starts, _size(result))
            searched = result.gap - weights.sum() * min(np.nanmin(depths), 0)
            done = result.converged and searched <= tol * _size(result) * weights.sum()
            if (done and tidy) or self.rounds.reason or count == MOST_ROUNDS:
                break
            best = None if tidy else self._polished(x, weights, minima[: len(x)])
            if (
                best is None
                or best.value > result.value + 0.1 * tol * _size(result) * weights.sum()
            ):
                best = result
            found = [found[0], *found[1:][-3:], minima[depths < 0]]
            result = self._solve([space.points, *found], best.measure, tol)
            tidy = result.iterations == 0
        result = replace(result, gap=float(searched), certified=False)
        if not done:
            return self.rounds.unfinished(
                result, "the atoms did not settle; raise tol, or give points"
            )
        message = "converged, but not certified: on a continuous space the gap rests on a search"
        return replace(result, message=message)

    def _solve(self, parts: list[Array], start: Measure | None, tol: float) -> Result:
        if start is not None:
            x, weights = self._atoms(start)
            parts = [x, *parts]
        points, back = np.unique(np.vstack(parts), axis=0, return_inverse=True)
        warm = None if start is None else np.bincount(back[: len(x)], weights, len(points))
        f, constraints = self._pose(points)
        return self.rounds.solve(f, constraints=constraints, start=warm, tol=tol / 2)

    def _pose(self, points: Array) -> tuple[Functional, list[Any]]:
        return self.pose(points[:, 0] if points.shape[1] == 1 else points)

    def _atoms(self, measure: Measure) -> tuple[Array, Array]:
        atoms, space = measure.support(), self.space
        x = as_coordinates("start", atoms.points, space.points)
        return x.clip(space.low, space.high), atoms.weights

    def _valleys(self, result: Result) -> Array:
        """The search points where the gradient, less its level, is no higher than next door."""
        space, points = self.space, result.measure.points.reshape(len(result.level), -1)
        _, back = np.unique(np.vstack([space.points, points]), axis=0, return_inverse=True)
        excess = (result.gradient - result.level)[back[: len(space.points)]]
        valleys = np.flatnonzero(excess <= excess[space.neighbours].min(axis=1))
        return space.points[valleys[lowest(excess[valleys], MOST_VALLEYS)]]

    def _beside(self, result: Result, probes: Array) -> tuple[Objective, list[Any], Array]:
        """The problem on the atoms followed by weightless probes, and the weights there."""
        x, weights = self._atoms(result.measure)
        f, constraints = self._pose(np.vstack([x, probes]))
        return Objective(f), constraints, np.r_[weights, np.zeros(len(probes))]

    def _excess(self, result: Result, probes: Array) -> Array:
        """The gradient above its level, anywhere."""
        f, constraints, weights = self._beside(result, probes)
        excess = f.gradient(weights) - result.multipliers @ _rows(constraints, weights)
        return excess[-len(probes) :]

    def _polished(self, x: Array, weights: Array, minima: Array) -> Result | None:
        """The atoms, merged where their `minima` coincide, in their best places."""
        now = self._reweighed(x, weights, minima) if x.size + len(x) <= MOST_UNKNOWNS else None
        radius, model, previous = 1.0, None, 0.0
        for _ in range(100):
            if now is None or self.rounds.reason or radius < 1e-9:
                break
            x, weights = self._atoms(now.measure)
            model = model or self._model(now)
            shifts, moves, gain = model(radius)
            moved = self.space.snapped(x + moves)
            trial = self._reweighed(moved, np.maximum(weights + shifts, 1e-3 * weights), moved)
            scale = _size(now) * weights.sum()
            length = np.abs(moves / self.space.spacing(x)).max()
            if (
                trial is not None
                and trial.value <= now.value + 1e-14 * abs(now.value) + 1e-13 * scale
            ):
                good = now.value - trial.value > 0.25 * gain
                now, model, radius = trial, None, max(radius, 2 * length) if good else length / 2
            else:
                radius = length / 4
            # A sharp fall in the gain shows quadratic convergence: the next step would be nothing.
            if not gain > np.clip(1e-3 * previous, 1e-14 * scale, 1e-9 * scale):
                break
            previous = gain * (model is None)
        return now

    def _reweighed(self, x: Array, weights: Array, places: Array) -> Result | None:
        """Merge the atoms whose `places` coincide, and find the best weights for them."""
        space = self.space
        apart = np.column_stack([space.ranks(places), space.is_fixed(x)])
        merged, masses = barycentres(x, weights, chains(apart, TOGETHER))
        try:
            result = self._solve([], Measure(merged, masses), 1e-10)
        except (InfeasibleError, NoStartError):
            return None
        close = result.gap <= 1e-7 * _size(result) * result.measure.mass
        return (
            result if result.converged or (close and "do not hold" not in result.message) else None
        )

    def _model(self, result: Result) -> Callable[[float], tuple[Array, Array, float]]:
        """Newton's step in the weights and positions together, as a function of the trust radius.

        Moving an atom is adding a dipole, so the functional's own Hessian on the two ends of each
        dipole gives all the cross terms.
        """
        space, (x, weights), u = self.space, self._atoms(result.measure), result.multipliers
        (k, d), size = x.shape, _size(result)
        local = space.expand(partial(self._excess, result), x, size)
        ends = space.stencils(x, local.steps / 2)[:, 1 : 1 + 2 * d].reshape(-1, d)
        f, constraints, padded = self._beside(result, ends)
        moving = space.movable(x, local.slope).ravel()
        moments = moving * (weights[:, None] / local.steps).ravel()

        def by_unknown(matrix: Array) -> Array:
            return np.hstack([matrix[:, :k], (matrix[:, k::2] - matrix[:, k + 1 :: 2]) * moments])

        everything = np.arange(len(padded))
        hessian = f.hessian(padded, everything)
        if any(hasattr(constraint, "fun") for constraint in constraints):
            hessian -= difference_hessian(lambda w: u @ _rows(constraints, w), padded, everything)
        H = by_unknown(by_unknown(hessian).T)
        # These ends are half as far apart as those behind `local`: Richardson's extrapolation.
        rows = _rows(constraints, padded)
        excess = (f.gradient(padded) - u @ rows)[k:].reshape(k, d, 2)
        finer = (excess[..., 0] - excess[..., 1]) / local.steps
        inside = (space.stencils(x, local.steps)[:, 0] == x).all(axis=1, keepdims=True)
        slope = np.where(inside, (4 * finer - local.slope) / 3, local.slope) * moving.reshape(k, d)
        for j, free in enumerate(moving.reshape(k, d)):
            own = slice(k + j * d, k + (j + 1) * d)
            H[own, own] += weights[j] * local.bend[j] * np.outer(free, free)
            H[j, own] += slope[j]
            H[own, j] += slope[j]
        g = np.r_[local.value, (weights[:, None] * slope).ravel()]
        A = by_unknown(rows)[u != 0]
        spacing = space.spacing(x).ravel() * moving
        natural = np.r_[weights, np.where(moving, spacing, 1)]
        units = 1 / np.sqrt(np.abs(H.diagonal()) + 1e-12 * size * weights.sum() / natural**2)
        down, up = (x - space.low).ravel(), (space.high - x).ravel()

        def step(radius: float) -> tuple[Array, Array, float]:
            if not (np.isfinite(H).all() and np.isfinite(g).all()):
                return 0 * weights, 0 * x, 0.0
            low = -np.r_[weights, np.minimum(radius * spacing, down)] / units
            high = np.r_[np.full(k, np.inf), np.minimum(radius * spacing, up)] / units
            scaled, zeros = H * units * units[:, None], np.zeros(len(A))
            z = units * solve_qp(scaled, g * units, A * units, zeros, low, high, "indefinite")[0]
            return z[:k], z[k:].reshape(k, d), float(-g @ z - min(z @ H @ z, -g @ z) / 2)

        return step


def of_points(constraints: Any) -> Any:
    """Constraints on a continuous space must be a function, since the points keep changing."""
    if callable(constraints):
        return constraints
    if listed(constraints):
        raise TypeError(
            "on a continuous space, constraints must be a function of the points, such as "
            "lambda x: LinearConstraint(x, 0.7, 0.7); or give a finite set of points"
        )
    return []


def _size(result: Result) -> float:
    """The typical size of the gradient."""
    weights = result.measure.weights
    return float(weights @ np.abs(result.gradient) / weights.sum()) or 1.0


def _rows(constraints: list[Any], weights: Array) -> Array:
    """The gradients of the mass and of each constraint."""
    size = len(weights)
    rows: list[Array] = [np.ones(size)]
    for constraint in constraints:
        if hasattr(constraint, "fun"):
            rows.append(
                Nonlinear("constraints", constraint, size).jacobian(weights, np.arange(size))
            )
        else:
            rows.append(read_matrix("constraints", constraint.A, size))
    return np.vstack(rows)
