"""A measure's atoms on a continuous space, and the gradient and the constraints around them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..solver.core.measure import Measure
from ..solver.core.options import Problem
from ..solver.core.verdict import Evidence
from ..solver.support.checks import EPSILON, TOLERANCE, Array, Index, Mask
from ..solver.support.declarations import declared
from ..solver.support.differences import Expansion, slopes_by_position
from ..solver.support.limits import check_time
from ..solver.support.positions import distinct
from .search_grid import FINE, STEP, Space

MOST_RESTORATIONS = 12
RESOLUTION = 1e-12  # of a location, as a share of the spacing of the nodes

Discretisation = Callable[[Array], Problem]  # the problem on any points of the space


class LocationDerivatives(Protocol):
    """What a functional may know of how its gradient varies with the locations of its k atoms."""

    def derivatives(self, probes: Array | None, with_curvature: bool) -> tuple[Array, ...]:
        """Return the gradient, its slopes and its curvatures, at the probes or else at the atoms.

        Without the curvature, the last is a positive stand-in for it.
        """

    def gram(self) -> Array:
        """Return the Hessian by the k weights and then the k * d coordinates, less what each atom
        feels from the gradient's own slope and curvature."""

    def band(self) -> Array | None:
        """Return the same on a line, if it is a band. Each atom's weight and location come in
        turn."""

    def nearby(self) -> Callable[[Array, Array], tuple[float, Array, Array]] | None:
        """Return a cheap surrogate for small moves. It takes places and weights, and gives the
        value, the gradient at each atom, and its slopes there."""


@dataclass(frozen=True)
class Atoms:
    """A solved measure's atoms, at `x` with shape (k, d), and the gradient around them."""

    discretise: Discretisation
    evidence: Evidence
    x: Array
    weights: Array
    gradient_size: float
    has_derivatives: bool = False  # by position, with no constraint but the mass

    def with_probes(self, probes: Array) -> tuple[Problem, Array, Index]:
        """Return the problem on the atoms and on weightless probes, the weights there, and where
        the atoms and then the probes are among its points. On a line those are sorted and distinct,
        as a solver of differential equations needs."""
        check_time()
        points = np.vstack([self.x, probes])
        at = np.arange(len(points))
        if points.shape[1] == 1:
            points, at = distinct(points)
        weights = np.bincount(at[: len(self.x)], self.weights, len(points)).astype(float)
        return self.discretise(points), weights, at

    def measure(self, space: Space) -> Measure:
        """Return the atoms, and one weightless node, since there may be no atom."""
        problem, weights, _ = self.with_probes(space.points[:1])
        return Measure(problem.f.points, weights)

    @cached_property
    def discretised(self) -> tuple[Problem, Array, Index]:
        """Return what `with_probes` does, for the atoms alone."""
        return self.with_probes(self.x[:0])

    @cached_property
    def locations(self) -> LocationDerivatives | None:
        """Return the functional's own derivatives by the locations, or None if it has none. Their
        arrays are in the order of `discretised`."""
        if not self.has_derivatives or len(self.x) == 0:
            return None
        problem, weights, _ = self.discretised
        return declared(problem.f.f, "location_derivatives")(weights)

    @cached_property
    def value(self) -> float:
        problem, weights, _ = self.discretised
        return problem.f.value(weights)

    @cached_property
    @np.errstate(all="ignore")
    def known_slopes(self) -> tuple[Array, ...]:
        """Return at each atom: the gradient, its slopes, and a stand-in for its curvature."""
        assert self.locations is not None
        return tuple(part[self.discretised[2]] for part in self.locations.derivatives(None, False))

    def reduced_cost(self, probes: Array) -> Array:
        """Return the gradient above its level, anywhere."""
        problem, weights, at = self.with_probes(probes)
        level = self.evidence.multipliers @ problem.constraints.gradients(weights)
        return (problem.f.gradient(weights) - level)[at[len(self.x) :]]

    def expand(self, space: Space, probes: Array) -> Expansion:
        """Return the reduced cost to second order: by the functional's own derivatives, or by
        differences."""
        if self.locations is None:
            return space.expand(self.reduced_cost, probes, self.gradient_size)
        check_time()
        with np.errstate(all="ignore"):
            value, slope, bend = self.locations.derivatives(probes, True)
        level, steps = self.evidence.multipliers[0], STEP * space.spacing(probes)
        return Expansion(value - level, slope, bend, steps)

    @np.errstate(all="ignore")
    def slopes(self, space: Space, spacing: Array) -> tuple[float, Array, Array]:
        """Return the value, the gradient at each atom, and its slopes there."""
        k, d = self.x.shape
        if self.locations is not None:
            return self.value, self.known_slopes[0], self.known_slopes[1]
        found: dict[str, Any] = {}

        def gradient_at(probes: Array) -> Array:
            problem, weights, at = self.with_probes(probes)
            found["value"], gradient = problem.f.value_and_gradient(weights)
            found["gradient"] = gradient[at[:k]]
            return gradient[at[k:]]

        slopes = slopes_by_position(gradient_at, self.x, FINE * spacing, space.low, space.high)
        return found["value"], found["gradient"], slopes.reshape(k, d)

    def rows(self, probes: Array) -> Array:
        """Return the constraints' gradients, anywhere: a row per probe."""
        problem, weights, at = self.with_probes(probes)
        return problem.constraints.gradients(weights).T[at[len(self.x) :]]

    def resolution(self, space: Space) -> Array:
        """Return how closely each atom can be placed. It points into the box."""
        least = np.maximum(64 * EPSILON * np.abs(self.x), RESOLUTION * space.spacing(self.x))
        return np.where(self.x - space.low < space.high - self.x, least, -least)

    def broken(self, space: Space) -> tuple[str, ...]:
        """Return the linear constraints that do not hold where the mass is.

        On finitely many points, a coefficient that is tiny beside the rest may be a rounded zero.
        In a wide box the rest are huge, so here only the coefficients beside the atoms count.
        """
        (k, d), steps = self.x.shape, self.resolution(space)[:, None] * np.eye(self.x.shape[1])
        probes = space.inside((self.x[:, None] + np.array([-steps, steps])).reshape(-1, d))
        problem, _, at = self.with_probes(probes)
        names = []
        for row in problem.constraints.rows:
            here, beside = row.coefficients[at[:k]], row.coefficients[at[k:]].reshape(2, k, d)
            changes = np.abs(beside - here[:, None])
            # At a face only one side is left. Elsewhere the smaller change is no jump.
            is_face = probes.reshape(2, k, d, d)[0].diagonal(axis1=1, axis2=2) == self.x
            changes = np.where(is_face, changes[1], changes.min(axis=0)).sum(axis=1)
            tolerance = self.weights @ (2 * TOLERANCE * np.abs(here) + changes)
            if not row.low - tolerance <= self.weights @ here <= row.high + tolerance:
                names.append(row.name)
        return tuple(names)


class Step(NamedTuple):
    """Where a step in the weights and locations leads. Its `length` is in the units of the trust
    region's radius. `gain` is the fall in the value that it promises, if it promises any."""

    atoms: Atoms
    length: float
    gain: float = 0.0


class Binding(NamedTuple):
    """The constraints that bind at the optimum on the search points, with the mass first."""

    rows: Mask
    bounds: Array

    @classmethod
    def at(cls, atoms: Atoms) -> "Binding":
        problem, weights, _ = atoms.discretised
        (low, high), totals = problem.constraints.bounds(), problem.constraints.totals(weights)
        rows = (low == high) | (atoms.evidence.multipliers != 0)
        return cls(rows, np.where(totals - low < high - totals, low, high)[rows])

    def outnumber(self, atoms: Atoms) -> bool:
        """Tell whether the weights alone cannot meet all these constraints. Two atoms can have any
        mean and variance, but only in the right locations; and then many multipliers fit those
        atoms."""
        if not self.rows[1:].any():
            return False
        rows = atoms.rows(atoms.x)[:, self.rows]
        sizes = np.maximum(np.abs(rows).max(axis=0), 1e-300)
        is_finite = np.isfinite(rows).all()
        return not is_finite or np.linalg.matrix_rank(rows / sizes, 1e-10) < len(sizes)

    def restored(self, atoms: Atoms, space: Space) -> Atoms:
        """Return nearby atoms that meet them, by Gauss-Newton steps in the weights and
        locations."""
        for _ in range(MOST_RESTORATIONS):
            x, weights, spacing = atoms.x, atoms.weights, space.spacing(atoms.x)
            problem, spread, at = atoms.discretised
            misses = self.bounds - problem.constraints.totals(spread)[self.rows]
            by_weight = problem.constraints.gradients(spread)[np.ix_(self.rows, at)] * weights
            if not (np.abs(misses) > 4 * EPSILON * np.abs(by_weight).sum(axis=1)).any():
                break
            slopes = slopes_by_position(atoms.rows, x, STEP * spacing, space.low, space.high)
            is_free = (x > space.low) & (x < space.high) & ~space.is_fixed(x)[:, None]
            units = (space.high - space.low) * is_free
            by_location = slopes[:, self.rows].swapaxes(0, 1) * (weights[:, None] * units)
            jacobian = np.hstack([by_weight, by_location.reshape(len(misses), -1)])
            if not np.isfinite(jacobian.sum() + misses.sum()):
                break
            sizes = np.maximum(np.abs(jacobian).max(axis=1), 1e-300)
            step = np.linalg.lstsq(jacobian / sizes[:, None], misses / sizes, rcond=1e-12)[0]
            locations = space.inside(x + units * step[len(x) :].reshape(x.shape))
            factors = 1 + step[: len(x)].clip(-0.9, 9)
            atoms = replace(atoms, x=locations, weights=weights * factors)
        return atoms
