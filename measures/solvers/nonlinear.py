"""Nonlinear constraints low <= c(weights) <= high, by the method of multipliers.

They are folded into the functional, which Newton's method then minimises under the linear
constraints alone. With s = c - u / penalty, the augmented Lagrangian is

    f + sum of penalty * (s - clip(s, low, high))^2 / 2.

After each solve u becomes penalty * (clip(s) - s), which tends to the multiplier of Theorem 2.1.
The gap is always that of f itself, under the constraints linearised at the current measure.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from ..checks import Array, Index, as_floats
from ..constraints import Constraints, Row, read_bounds
from ..functional import Objective, difference_hessian, partial_derivative, typical_weight
from ..result import InfeasibleError
from .newton import newton
from .optimality import Iterate, assess
from .start import first_point

FIRST_PENALTY = 10.0  # relative to the sizes of the functional and of each constraint
LAST_PENALTY = 1e9
MOST_ROUNDS = 40


class Nonlinear:
    """One of SciPy's NonlinearConstraint objects, checked, with derivatives filled in."""

    def __init__(self, name: str, constraint: Any, size: int) -> None:
        self.name, self.constraint, self.size = name, constraint, size
        self.exact = callable(constraint.jac)
        count = len(self.values(np.full(size, 1 / size)))
        self.names, self.low, self.high = read_bounds(name, constraint.lb, constraint.ub, count)

    def values(self, weights: Array) -> Array:
        with np.errstate(all="ignore"):
            try:
                values = self.constraint.fun(weights.copy())
            except np.linalg.LinAlgError:  # as when a trial step makes a design singular
                values = np.full(len(getattr(self, "names", [0])), np.nan)
        return np.array(as_floats(f"{self.name}.fun(weights)", values, 0, 1), ndmin=1)

    def jacobian(self, weights: Array, index: Index) -> Array:
        if not self.exact:
            centre, typical = self.values(weights), typical_weight(weights)
            steps = 1e-5 * np.maximum(weights[index], typical)
            with np.errstate(all="ignore"):
                columns = [
                    partial_derivative(self.values, weights, point, step, centre)
                    for point, step in zip(index, steps, strict=True)
                ]
            return np.array(columns).T
        with np.errstate(all="ignore"):
            given = self.constraint.jac(weights.copy())
        jacobian = np.atleast_2d(as_floats(f"{self.name}.jac(weights)", given, 1, 2))
        if jacobian.shape != (len(self.names), self.size):
            raise ValueError(
                f"{self.name}.jac(weights) has shape {jacobian.shape}; give a row per constraint "
                f"and a column per point: {(len(self.names), self.size)}"
            )
        return jacobian[:, index]


class Lagrangian:
    """The augmented Lagrangian: a functional like any other."""

    def __init__(self, f: Objective, parts: list[Nonlinear]) -> None:
        self.f, self.parts, self.points = f, parts, f.points
        self.names = [name for part in parts for name in part.names]
        self.low = np.concatenate([part.low for part in parts])
        self.high = np.concatenate([part.high for part in parts])
        self.u, self.penalty = np.zeros(len(self.names)), np.ones(len(self.names))
        self._last: tuple[Array, Array, Array] | None = None
        for method in ("start", "max_step"):
            if f.offers(method):
                setattr(self, method, getattr(f.f, method))

    def values(self, weights: Array) -> Array:
        return np.concatenate([part.values(weights) for part in self.parts])

    def jacobian(self, weights: Array, index: Index) -> Array:
        return np.vstack([part.jacobian(weights, index) for part in self.parts])

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        """The gradient of f and the whole Jacobian, remembered because the gap needs them again."""
        if self._last is None or not np.array_equal(weights, self._last[0]):
            everywhere = np.arange(len(weights))
            self._last = weights, self.f.gradient(weights), self.jacobian(weights, everywhere)
        return self._last[1:]

    def multipliers(self, weights: Array) -> Array:
        shifted = self.values(weights) - self.u / self.penalty
        return self.penalty * (shifted.clip(self.low, self.high) - shifted)

    def value(self, weights: Array) -> float:
        u = self.multipliers(weights)
        value = self.f.value(weights) + float((u - self.u) @ ((u + self.u) / self.penalty)) / 2
        return value

    def gradient(self, weights: Array) -> Array:
        gradient, jacobian = self.derivatives(weights)
        return gradient - self.multipliers(weights) @ jacobian

    def hessian(self, weights: Array, index: Index) -> Array:
        u, jacobian = self.multipliers(weights), self.derivatives(weights)[1][:, index]
        active = (u != 0) | (self.low == self.high)
        hessian = self.f.hessian(weights, index) + (jacobian.T * self.penalty * active) @ jacobian
        if u.any():
            precision = 1e-5 if all(part.exact for part in self.parts) else 1e-4
            hessian -= difference_hessian(
                lambda w: u @ self.jacobian(w, index), weights, index, precision
            )
        return hessian


def with_nonlinear(
    f: Objective,
    parts: list[Nonlinear],
    build: Callable[[list[Row]], Constraints],
    start: Array | None,
    tol: float,
) -> Iterator[Iterate]:
    """The iterates. `build` gives the normal form of the linear constraints and further rows."""
    linear, lagrangian = build([]), Lagrangian(f, parts)
    augmented = Objective(lagrangian)
    weights, _, _ = first_point(augmented, linear, start)
    strength, f_size, previous, u = FIRST_PENALTY, 0.0, np.inf, None
    settled = False
    for outer in range(MOST_ROUNDS):
        gradient, jacobian = lagrangian.derivatives(weights)
        mass = weights.sum() or linear.unit
        slopes = np.abs(gradient)
        f_size = max(float(weights @ slopes), 0.1 * f_size) or mass * slopes.max()
        sizes = np.maximum(np.abs(jacobian) @ weights, _violation(lagrangian, weights))
        sizes = np.where(sizes > 0, sizes, mass * np.abs(jacobian).max(axis=1))
        sizes[sizes == 0] = 1.0
        lagrangian.penalty = strength * (f_size or 1.0) / sizes**2

        first = weights, augmented.value(weights), augmented.gradient(weights)
        goal = 0.0 if settled else max(tol / 10, min(1e-3, 0.01 * previous))
        for count, inner in enumerate(islice(newton(augmented, linear, first, tol, u), 60)):
            if count or not outer:
                yield _linearised(lagrangian, inner, build)
            if count and inner.gap <= goal * max(inner.scale, f_size):
                break
        weights, u = inner.weights, inner.multipliers

        updated = lagrangian.multipliers(weights)
        error = float(np.max(np.abs(updated - lagrangian.u) / lagrangian.penalty / sizes))
        lagrangian.u = updated
        broken = _violation(lagrangian, weights) > 1e-6 * sizes
        if error > 0.02 * previous and error > 1e-12:
            if strength >= LAST_PENALTY and broken.any() and error > 0.9 * previous:
                raise InfeasibleError(_explain(lagrangian, inner, broken))
            strength = min(10 * strength, LAST_PENALTY)
        elif max(error, previous) < 1e-14:
            if settled:
                return
            settled = True  # the multipliers are final; now meet the tolerance in f's own terms
        previous = error


def _violation(lagrangian: Lagrangian, weights: Array) -> Array:
    values = lagrangian.values(weights)
    return np.abs(values - values.clip(lagrangian.low, lagrangian.high))


def _linearised(
    lagrangian: Lagrangian, inner: Iterate, build: Callable[[list[Row]], Constraints]
) -> Iterate:
    """An iterate of the augmented problem, seen as one of the original."""
    weights = inner.weights
    gradient, jacobian = lagrangian.derivatives(weights)
    offset = jacobian @ weights - lagrangian.values(weights)
    bounds = lagrangian.low + offset, lagrangian.high + offset
    rows = [Row(*row) for row in zip(lagrangian.names, jacobian, *bounds, strict=True)]
    constraints = build(rows)
    u = lagrangian.multipliers(weights) * constraints.scale[-len(rows) :]
    value = lagrangian.f.value(weights)
    return assess(weights, value, gradient, constraints, np.r_[inner.multipliers, u])


def _explain(lagrangian: Lagrangian, inner: Iterate, broken: np.ndarray) -> str:
    values, linear = lagrangian.values(inner.weights), inner.constraints
    missed = [f"{lagrangian.names[j]} (nearest {values[j]:.6g})" for j in np.flatnonzero(broken)]
    pull = np.abs(inner.multipliers) * inner.weights.sum() > 1e-6 * inner.scale
    others = [linear.names[j] for j in np.flatnonzero(pull)] + ["upper"] * (linear.cap is not None)
    return (
        f"infeasible: no measure was found that meets {', '.join(missed)}"
        + (f" together with {', '.join(others)}" if others else "")
        + "; relax one of them. If a nonlinear constraint is not convex, another start may succeed"
    )
