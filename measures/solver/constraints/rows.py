"""The constraints (2.2), in the user's own units, and what it means for one to hold."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..support.checks import EPSILON, TOLERANCE, TRACE, Array, Index, as_floats
from ..support.differences import difference_hessian, difference_jacobian
from ..support.limits import OutOfTime
from ..support.positions import support_of, where_mass_is

OFFSET_TOLERANCE = 1e-12  # in place of TOLERANCE, for a part that all terms share, as dates do
LARGEST_TRACED = 1e40  # beside a larger coefficient, even a trace counts


class InfeasibleError(ValueError):
    """No measure meets the constraints."""

    def _as_not_found(self) -> "InfeasibleError":
        """Return an error that says only that the search failed. A conflict on the points that
        were tried proves nothing of a box."""
        conflict = str(self).removeprefix("infeasible: ").partition(";")[0]
        return InfeasibleError(
            f"no measure was found that meets the constraints, though one may exist: {conflict}, "
            "as far as a search of the space shows. Give a start, or a smaller Box"
        )


@dataclass(frozen=True)
class Row:
    """low <= coefficients @ weights <= high."""

    name: str
    coefficients: Array
    low: float
    high: float
    elsewhere: float = 0.0  # its `cancelling` on other points of the same space

    def __str__(self) -> str:
        if self.low == self.high:
            return f"{self.name} (= {self.low:.10g})"
        if np.isfinite([self.low, self.high]).all():
            return f"{self.name} (between {self.low:.10g} and {self.high:.10g})"
        bound = f">= {self.low:.10g}" if np.isfinite(self.low) else f"<= {self.high:.10g}"
        return f"{self.name} ({bound})"

    @cached_property
    def extremes(self) -> tuple[float, float]:
        return float(self.coefficients.min()), float(self.coefficients.max())

    @cached_property
    def cancelling(self) -> float:
        """Return the size of the terms that may cancel in the total. A coefficient that should be
        zero is only so up to their rounding. One huge cost must not set this size for all the
        others."""
        if self.elsewhere:
            return self.elsewhere
        least, most = self.extremes
        smaller_side = min(most, -least)
        if smaller_side >= 0:
            return min(smaller_side, typical_size(self.coefficients))
        # All have one sign. So a bound of zero can only be meant if the smallest is a rounded zero.
        implied = -2 * smaller_side / OFFSET_TOLERANCE
        is_meant = 0 in (self.low, self.high) and implied < typical_size(self.coefficients)
        return implied if is_meant else 0.0

    def tolerance(self, terms: float, mass: float, is_mass_fixed: bool) -> float:
        """Return how far the total may pass a bound, when its terms' sizes add up to `terms`."""
        least, most = self.extremes
        varying = min(terms, (most - least) * mass) if is_mass_fixed and least < most else terms
        traces = TRACE * min(max(most, -least), LARGEST_TRACED) * mass * len(self.coefficients)
        return TOLERANCE * varying + OFFSET_TOLERANCE * (terms + self.cancelling * mass) + traces

    def holds(self, support: Index, masses: Array, is_mass_fixed: bool) -> bool:
        terms = self.coefficients[support] * masses
        tolerance = self.tolerance(np.abs(terms).sum(), masses.sum(), is_mass_fixed)
        return bool(self.low - tolerance <= terms.sum() <= self.high + tolerance)


def typical_size(values: Array) -> float:
    """Return the median size of the values that are not zero."""
    sizes = np.abs(values[:: len(values) // 512 + 1 | 1])
    sizes = sizes[sizes > 0] if sizes.any() else np.abs(values[values != 0])
    return float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]) if len(sizes) else 0.0


@dataclass(frozen=True)
class Nonlinear:
    """low <= function(weights) <= high, with an entry of each for every name."""

    name: str
    names: list[str]
    function: Callable[[Array], Any]
    derivative: Callable[[Array], Any] | None
    low: Array
    high: Array
    convex: bool = False  # whether the measures that meet it are known to form a convex set
    is_known_convex: bool = False  # if not, that is an assumption, which is tested
    hessian: Callable[[Array, Index], Array] | None = None  # if it is one functional of ours

    def values(self, weights: Array) -> Array:
        return evaluate(self.name, self.function, weights, len(self.names))

    def jacobian(self, weights: Array, index: Index) -> Array:
        with np.errstate(all="ignore"):
            if self.derivative is None:
                return difference_jacobian(self.values, weights, index)
            given = self.derivative(weights.copy())
        jacobian = np.atleast_2d(as_floats(f"{self.name}.jac(weights)", given, 1, 2))
        if jacobian.shape != (len(self.names), len(weights)):
            raise ValueError(
                f"{self.name}.jac(weights) has shape {jacobian.shape}; give a row per constraint "
                f"and a column per point: {(len(self.names), len(weights))}"
            )
        return jacobian[:, index]

    def curvature(self, weights: Array, u: Array, index: Index) -> Array:
        """Return the Hessian of u @ values."""
        if self.hessian:
            return u[0] * self.hessian(weights, index)
        return difference_hessian(lambda w: u @ self.jacobian(w, index), weights, index)

    def broken(self, weights: Array) -> list[str]:
        """Return the names of the entries that do not hold. The tolerance is relative to the terms
        of the tangent, which is found only if it could matter."""
        values, support = self.values(weights), support_of(weights)
        misses, tolerance = np.abs(values - values.clip(self.low, self.high)), 0.0 * values
        if misses.any() and len(support):
            with suppress(OutOfTime):
                tolerance = TOLERANCE * np.abs(self.jacobian(weights, support)) @ weights[support]
        holds = np.isfinite(values) & (misses <= tolerance + 4 * EPSILON * np.abs(values))
        return [name for name, held in zip(self.names, holds, strict=True) if not held]

    def tangents(self, weights: Array, jacobian: Array) -> list[Row]:
        """Return linear constraints that agree with this one at `weights`, to first order."""
        offset = jacobian @ weights - self.values(weights)
        return list(map(Row, self.names, jacobian, self.low + offset, self.high + offset))


Constraint = Row | Nonlinear


@dataclass(frozen=True)
class Constraints:
    """All that a measure on `size` points must meet. `parts` are in the user's order."""

    size: int
    mass: float | None
    parts: list[Constraint] = field(default_factory=list)
    cap: Array | None = None
    likely_mass: float | None = None  # if the mass is free, and its order of magnitude is known

    @property
    def rows(self) -> list[Row]:
        return [part for part in self.parts if isinstance(part, Row)]

    @property
    def nonlinear(self) -> list[Nonlinear]:
        return [part for part in self.parts if isinstance(part, Nonlinear)]

    def sized_as(self, sizes: tuple[float, ...]) -> "Constraints":
        """Give the rows the sizes that they have on other points of the same space."""
        each = iter(sizes)
        parts = [replace(p, elsewhere=next(each)) if isinstance(p, Row) else p for p in self.parts]
        return replace(self, parts=parts)

    def users_order(self) -> Index:
        """Return where the mass and each of the user's constraints is among a solver's rows, which
        have the nonlinear ones last."""
        is_nonlinear = [isinstance(p, Nonlinear) for p in self.parts for _ in range(count_of(p))]
        return np.argsort(np.argsort([False, *is_nonlinear], kind="stable"))

    def bounds(self) -> tuple[Array, Array]:
        """Return the lower and the upper bounds, in the order of `gradients`."""
        mass = (-np.inf, np.inf) if self.mass is None else (self.mass, self.mass)
        low, high = zip(mass, *((part.low, part.high) for part in self.parts), strict=True)
        return np.hstack(low), np.hstack(high)

    def totals(self, weights: Array) -> Array:
        totals = [
            part.coefficients @ weights if isinstance(part, Row) else part.values(weights)
            for part in self.parts
        ]
        return np.hstack([weights.sum(), *totals])

    def gradients(self, weights: Array) -> Array:
        """Return a row for the mass, then one for each constraint."""
        everywhere = np.arange(self.size)
        rows = [
            part.coefficients if isinstance(part, Row) else part.jacobian(weights, everywhere)
            for part in self.parts
        ]
        return np.vstack([np.ones(self.size), *rows])

    def broken(self, weights: Array) -> list[str]:
        """Return the names of the constraints that do not hold."""
        support = where_mass_is(weights)
        masses, is_fixed = weights[support], self.mass is not None
        names = [row.name for row in self.rows if not row.holds(support, masses, is_fixed)]
        names += [name for part in self.nonlinear for name in part.broken(weights)]
        if self.mass is not None and not abs(masses.sum() - self.mass) <= TOLERANCE * self.mass:
            names.append("the mass")
        if self.cap is not None and (masses > self.cap[support]).any():
            names.append("upper")
        return names if (masses > 0).all() else [*names, "non-negativity"]


def by_part(parts: list[Any], rows: Array) -> Iterator[tuple[Any, Array]]:
    """Pair each constraint with its own rows, or its own multipliers."""
    return zip(parts, np.split(rows, np.cumsum([*map(count_of, parts)], dtype=int)), strict=False)


def curvature_of(parts: list[Any], weights: Array, u: Array, index: Index) -> Any:
    """Return the Hessian of u @ the parts' values."""
    curved = [(p, own) for p, own in by_part(parts, u) if isinstance(p, Nonlinear) and own.any()]
    return sum(part.curvature(weights, own, index) for part, own in curved)


def count_of(part: Constraint) -> int:
    return len(part.names) if isinstance(part, Nonlinear) else 1


def evaluate(name: str, function: Callable[[Array], Any], weights: Array, count: int) -> Array:
    try:
        with np.errstate(all="ignore"):
            values = function(weights.copy())
    except np.linalg.LinAlgError:  # as when a trial step makes a design singular
        return np.full(count, np.nan)
    return np.array(as_floats(f"{name}.fun(weights)", values, 0, 1), ndmin=1)
