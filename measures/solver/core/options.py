"""What the user asked for, once it has been read and checked."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..constraints.facial_reduction import Presolved, presolved
from ..constraints.reading import Rules
from ..constraints.rows import Constraint, Constraints
from ..support.checks import Array, as_coordinates, as_weights, require_length
from ..support.positions import as_rows, totals_by
from .functional import Functional, Objective
from .gap import Iterate
from .measure import Measure
from .result import Result


@dataclass(frozen=True)
class Tolerance:
    """The gap may be `relative` times a size, or `absolute`, whichever is more. An `absolute` of
    None stands for the gap's rounding error."""

    relative: float
    absolute: float | None = None

    def allows(self, size: float) -> float:
        """Return the gap that suffices beside this size."""
        return max(self.relative * size, self.absolute or 0.0)

    def times(self, share: float) -> "Tolerance":
        return Tolerance(share * self.relative, self.absolute and share * self.absolute)


@dataclass(frozen=True)
class Problem:
    """A functional and its constraints, on finitely many points."""

    f: Objective
    constraints: Constraints

    @cached_property
    def feasible(self) -> Presolved:
        """Return the linear constraints as a polytope, with its face if it has no interior."""
        polytope, face = presolved(self.constraints)
        if self.f.penalty:
            polytope = replace(polytope, penalty=self.f.penalty)
        return Presolved(polytope, face)


# From a problem, a start and a tolerance, a method yields its iterates, the start first. It returns
# when it can do no more. It never decides that it has succeeded: the loop does that.
Method = Callable[[Problem, Array | None, float], Iterator[Iterate]]


@dataclass(frozen=True)
class Options:
    """The arguments of `minimize`, checked. They share no array with the user.

    `stopping_rule` makes the `loop.StoppingRule` of each solve, from the problem and these options.
    `most_iterations` bounds each solve, if `max_iter` is not there to bound them all.
    """

    method: Method
    stopping_rule: Callable[[Problem, "Options"], Any]
    tolerance: Tolerance
    most_iterations: int
    mass: float | None = 1.0
    rules: Rules = field(default_factory=Rules)  # the constraints, for any points
    upper: Array | None = None
    start: Array | Measure | None = None
    multipliers: Array | None = None  # a guess at those of the start, for linear constraints
    stake: float = 0.0  # that of the whole space, if these points are only a part of it
    max_iter: int | None = None
    max_time: float | None = None
    callback: Callable[[Result], Any] | None = None
    progress: bool | None = None
    prove: bool | None = None

    def problem_of(self, f: Functional, parts: list[Constraint] | None = None) -> Problem:
        """Return the problem of f under the user's constraints, or else under the given `parts`."""
        objective = Objective(f)
        parts = self.rules.on(objective.points) if parts is None else parts
        cap = self.cap_on(objective.size)
        objective = objective.under(parts, self.mass)
        return Problem(objective, Constraints(objective.size, self.mass, parts, cap))

    def cap_on(self, size: int) -> Array | None:
        """Return the cap on each of so many points, or None if there is none."""
        if self.upper is not None and self.upper.ndim:
            require_length("upper", self.upper, size)
        is_absent = self.upper is None or np.isinf(self.upper).all()
        return None if is_absent else np.full(size, self.upper)

    @property
    def is_continuous(self) -> bool:
        """Tell whether the options make sense on any points."""
        is_measure = isinstance(self.start, Measure | None)
        return self.rules.suit_any_points and self.upper is None and is_measure

    def require_continuous(self) -> None:
        if not self.rules.suit_any_points:
            raise TypeError(
                "on a continuous space, constraints must be Moments, or a function of the points "
                "such as lambda x: LinearConstraint(x, 0.7, 0.7); or give a finite set of points"
            )
        if self.upper is not None:
            raise ValueError(
                "upper caps the weight of each point, so it needs a finite set of points"
            )
        if not isinstance(self.start, Measure | None):
            raise TypeError("on a continuous space, start must be a Measure")

    def for_a_helper(self, **changes: Any) -> "Options":
        """Return options for a solve that serves another: it is silent, and counts on its own."""
        return self.but(start=None, max_iter=None, callback=None, progress=False).but(**changes)

    def with_tol(self, tol: float) -> "Options":
        return self.but(tolerance=Tolerance(tol))

    def but(self, **changes: Any) -> "Options":
        return replace(self, **changes)


def read_start(start: Any) -> Array | Measure | None:
    """Return the user's start, checked: weights, a Measure, or None."""
    if start is None:
        return None
    start = start if isinstance(start, Measure) else as_weights("start", start)
    if isinstance(start, Measure) and start.is_signed:
        raise ValueError("start is a signed measure; that needs minimize(..., signed=True)")
    if not (start.weights if isinstance(start, Measure) else start).any():
        raise ValueError("start has no mass; give some positive weight, or leave start out")
    return start


def weights_on(points: Array, start: Array | Measure | None) -> Array | None:
    """Return a start as weights. A Measure's atoms go to the nearest of the points."""
    if start is None:
        return None
    if not isinstance(start, Measure):
        require_length("start", start, len(points))
        return start.copy()
    if np.array_equal(start.points, points):
        return start.weights.copy()
    from scipy.spatial import KDTree

    atoms = start.support()
    places = as_coordinates("start", atoms.points, points)
    _, nearest = KDTree(as_rows(points)).query(places)
    return totals_by(nearest, atoms.weights, len(points))
