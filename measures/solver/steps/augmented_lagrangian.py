"""Nonlinear constraints low <= c(weights) <= high, by the method of multipliers.

They are folded into the functional, which is then minimised under the linear constraints alone.
With s = c - u / penalty, the augmented Lagrangian is

    f + sum of penalty * (s - clip(s, low, high))^2 / 2.

After each solve u becomes penalty * (clip(s) - s), which tends to the multiplier of Theorem 2.1.
The gap is always that of f itself, under the constraints linearised at the current measure.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from ..constraints.polytope import Polytope
from ..constraints.rows import InfeasibleError, Nonlinear, by_part, curvature_of
from ..constraints.scaling import polytope_of
from ..constraints.start import first_point
from ..core.functional import Objective
from ..core.gap import Iterate, assess
from ..core.options import Problem
from ..support.checks import Array, Index, Mask
from ..support.recent import Recent
from .choose import descend_from
from .faces import innermost_face, on_face
from .stake import at_stake

FIRST_PENALTY, LAST_PENALTY = 10.0, 1e9  # relative to the sizes of f and of each constraint
FAST = 0.02  # unless a round cuts the error to this share, the penalty grows tenfold
STUCK = 0.9  # at the last penalty, a larger share means that the error will not go away
CLEARLY_BROKEN = 1e-6  # of a constraint's size: far beyond the tolerance
EXACT = 1e-14  # an error that is rounding
LOOSEST = 1e-3  # the relative gap at which a first round ends
INFLATED = 100.0  # times the stake: a gradient that is larger than this is mostly a constant
MOST_ROUNDS, ROUND_ITERATIONS = 40, 60


class Stacked:
    """All the nonlinear constraints, as one function of the weights with a bound on each side."""

    def __init__(self, parts: list[Nonlinear], size: int) -> None:
        self.parts, self.names = parts, [name for part in parts for name in part.names]
        self.low = np.concatenate([part.low for part in parts])
        self.high = np.concatenate([part.high for part in parts])
        self.whole_jacobian = Recent(partial(self.jacobian, index=np.arange(size)))

    def values(self, weights: Array) -> Array:
        return np.concatenate([part.values(weights) for part in self.parts])

    def violations(self, weights: Array) -> Array:
        values = self.values(weights)
        return np.abs(values - values.clip(self.low, self.high))

    def jacobian(self, weights: Array, index: Index) -> Array:
        return np.vstack([part.jacobian(weights, index) for part in self.parts])

    def sizes(self, weights: Array, mass: float) -> Array:
        """Return each constraint's size: that of its terms or its violation, or else of its
        slope."""
        slopes = np.abs(self.whole_jacobian(weights))
        sizes = np.maximum(slopes @ weights, self.violations(weights))
        sizes = np.where(sizes > 0, sizes, mass * slopes.max(axis=1))
        return np.where(sizes > 0, sizes, 1.0)


class Lagrangian:
    """The augmented Lagrangian of one round: a functional like any other."""

    is_pure = True

    def __init__(self, f: Objective, c: Stacked, u: Array, penalty: Array) -> None:
        self.f, self.c, self.u, self.penalty = f, c, u, penalty
        self.points, self.start, self.max_step = f.points, f.start, f.max_step

    def multipliers(self, weights: Array) -> Array:
        """Return what u would become, if the round ended at these weights."""
        shifted = self.c.values(weights) - self.u / self.penalty
        return self.penalty * (shifted.clip(self.c.low, self.c.high) - shifted)

    def value(self, weights: Array) -> float:
        u = self.multipliers(weights)
        return self.f.value(weights) + float((u - self.u) @ ((u + self.u) / self.penalty)) / 2

    def gradient(self, weights: Array) -> Array:
        return self.f.gradient(weights) - self.multipliers(weights) @ self.c.whole_jacobian(weights)

    def hessian(self, weights: Array, index: Index) -> Array:
        u, jacobian = self.multipliers(weights), self.c.whole_jacobian(weights)[:, index]
        active = (u != 0) | (self.c.low == self.c.high)
        hessian = self.f.hessian(weights, index) + (jacobian.T * self.penalty * active) @ jacobian
        return hessian - curvature_of(self.c.parts, weights, u, index)


def with_nonlinear(problem: Problem, start: Array | None, tol: float) -> Iterator[Iterate]:
    """Yield the iterates of each round in turn. A round's `error` is how far it moves the
    multipliers, in units of the constraints' sizes."""
    f, c = problem.f, Stacked(problem.constraints.nonlinear, problem.f.size)
    u, strength, f_size, error, exact_rounds = np.zeros(len(c.names)), FIRST_PENALTY, 0.0, np.inf, 0
    lagrangian = Lagrangian(f, c, u, penalty=np.ones(len(u)))
    state = next(on_face(_start, Objective(lagrangian), problem.feasible, start))
    yield (original := _of_original(problem, lagrangian, state))
    for _ in range(MOST_ROUNDS if innermost_face(problem.feasible)[2] else 0):
        weights, slopes = state.weights, np.abs(f.gradient(state.weights))
        mass, atoms = weights.sum() or state.polytope.unit, weights > 0
        f_size = max(float(weights[atoms] @ slopes[atoms]), f_size / 10) or mass * slopes.max()
        f_size = min(f_size, INFLATED * at_stake(problem, original).whole or np.inf)
        sizes = c.sizes(weights, mass)
        lagrangian = Lagrangian(f, c, u, penalty=strength * (f_size or 1.0) / sizes**2)

        # Once the multipliers are final, a round goes on until f's own tolerance is met.
        goal = 0.0 if exact_rounds > 1 else max(tol / 10, min(LOOSEST, error / 100))
        method = partial(_round, tol=tol, goal=goal, f_size=f_size, last=state)
        for state in on_face(method, Objective(lagrangian), problem.feasible, weights):
            yield (original := _of_original(problem, lagrangian, state))

        u, previous = lagrangian.multipliers(state.weights), error
        error = float(np.max(np.abs(u - lagrangian.u) / lagrangian.penalty / sizes))
        if error > max(FAST * previous, 100 * EXACT):
            broken = c.violations(state.weights) > CLEARLY_BROKEN * sizes
            if strength >= LAST_PENALTY and broken.any() and error > STUCK * previous:
                raise InfeasibleError(_explanation(problem, c, state.weights, broken))
            strength = min(10 * strength, LAST_PENALTY)
        exact_rounds = exact_rounds + 1 if error < EXACT else 0
        if exact_rounds > 2:
            return


def _start(f: Objective, polytope: Polytope, start: Array | None) -> Iterator[Iterate]:
    yield assess(*first_point(f, polytope, start), polytope)


def _round(
    f: Objective,
    polytope: Polytope,
    start: Array | None,
    tol: float,
    goal: float,
    f_size: float,
    last: Iterate,
) -> Iterator[Iterate]:
    """Yield the iterates after the start, until the relative gap is `goal`. The linear constraints
    keep their multipliers from the `last` round, unless the round is on a face."""
    weights = np.zeros(f.size) if start is None else start
    u = last.multipliers if last.polytope is polytope else None
    first = assess(weights, f.value(weights), f.gradient(weights), polytope, u)
    for state in islice(descend_from(f, first, tol), 1, ROUND_ITERATIONS):
        yield state
        if state.gap <= goal * np.clip(state.scale, f_size, INFLATED * f_size):
            return


def _explanation(problem: Problem, c: Stacked, weights: Array, is_broken: Mask) -> str:
    values, constraints = c.values(weights), problem.constraints
    missed = [f"{c.names[j]} (nearest {values[j]:.6g})" for j in np.flatnonzero(is_broken)]
    others = [f"mass = {constraints.mass:.6g}"] if constraints.mass else []
    others += [*map(str, constraints.rows)] + ["upper"] * (constraints.cap is not None)
    return (
        f"no measure was found that meets {', '.join(missed)}"
        + (f" together with {', '.join(others)}" if others else "")
        + "; relax one of them. If a nonlinear constraint is not convex, another start may succeed"
    )


def _of_original(problem: Problem, lagrangian: Lagrangian, inner: Iterate) -> Iterate:
    """Return an iterate of the augmented problem, seen as one of f under the constraints'
    tangents."""
    f, weights, rows = problem.f, inner.weights, problem.constraints.rows
    for part, jacobian in by_part(lagrangian.c.parts, lagrangian.c.whole_jacobian(weights)):
        rows += part.tangents(weights, jacobian)
    polytope = polytope_of(replace(problem.constraints, parts=[*rows]))
    u = np.r_[inner.multipliers @ inner.polytope.postsolve, lagrangian.multipliers(weights)]
    return assess(weights, f.value(weights), f.gradient(weights), polytope, polytope.own(u))
