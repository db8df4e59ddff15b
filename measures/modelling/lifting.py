"""A signed or complex measure, as a non-negative one on the space times a set of phases.

A weight r exp(2 pi i t) at x is a mass r at the point (x, t). For real weights t is 0 or 1/2, which
makes two copies of the space. The total variation is then at most the mass, and equal to it unless
a location has mass at two phases, which a penalty or a bound on the mass never allows at the
optimum.

If G is the gradient of f, that of the lifted functional at (x, t) is the real part of
G(x) exp(-2 pi i t). Its least value over the phases is -|G(x)|.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..solver.constraints.reading import real_parts
from ..solver.constraints.rows import Constraint, Nonlinear, Row
from ..solver.core.functional import Objective
from ..solver.support.checks import TRACE, Array, Index, is_complex
from ..solver.support.declarations import least_value
from ..solver.support.limits import check_time
from ..solver.support.positions import support_of, totals_by
from ..solver.support.recent import Recent


def phase_factors(turns: Array, are_complex: bool) -> Any:
    """Return exp(2 pi i t), or for real weights its real part."""
    quarters = (4 * turns).astype(np.intp)
    factors = np.array([1, 1j, -1, -1j])[quarters % 4]  # these have no rounded zeros
    between = np.flatnonzero(quarters != 4 * turns)
    factors[between] = np.exp(2j * np.pi * turns[between])
    return factors if are_complex else factors.real


def _signed(base: Index, factors: Array, size: int, masses: Array) -> Array:
    atoms = support_of(masses)
    return totals_by(base[atoms], masses[atoms] * factors[atoms], size)


@dataclass(frozen=True, eq=False)
class Lifting:
    """Lifted point k stands for the `factors[k]` at the location `base[k]`, of `size` in all."""

    base: Index
    factors: Array
    size: int

    @cached_property
    def signed(self) -> Callable[[Array], Array]:
        """Return the signed weights for which some masses stand. The last two are remembered."""
        return Recent(partial(_signed, self.base, self.factors, self.size), count=2)

    def constraints(self, parts: list[Constraint]) -> list[Constraint]:
        """Return the constraints on the masses, from those on the signed weights."""
        return real_parts([self._lifted(part) for part in parts])

    def _lifted(self, part: Constraint) -> Constraint:
        if isinstance(part, Row):
            row = replace(part, coefficients=part.coefficients[self.base] * self.factors)
            # The two signs of one coefficient are no terms that cancel in the user's total.
            is_signed = not is_complex(row.coefficients) and (np.abs(self.factors) == 1).all()
            return replace(row, elsewhere=part.cancelling + TRACE) if is_signed else row
        if part.hessian:  # a functional, whose gradient has a meaning for complex weights too
            return replace(
                part,
                function=lambda masses: part.function(self.signed(masses)),
                derivative=lambda masses: self.gradient(part.derivative, masses),
                hessian=partial(self.hessian, part.hessian),
            )
        if is_complex(self.factors):
            raise TypeError(
                f"{part.name} is nonlinear; for complex weights, write it as f <= bound"
            )
        return self._lifted_function(part)

    def gradient(self, of_weights: Any, masses: Array) -> Array:
        gradient = of_weights(self.signed(masses))[self.base]
        return np.ascontiguousarray((self.factors.conj() * gradient).real)

    def hessian(self, of_weights: Any, masses: Array, index: Index) -> Array:
        used, back = np.unique(self.base[index], return_inverse=True)
        hessian, factors = of_weights(self.signed(masses), used), self.factors[index]
        turned = factors.conj()[:, None] * hessian[back][:, back] * factors
        return np.ascontiguousarray(turned.real)

    def _lifted_function(self, part: Nonlinear) -> Nonlinear:
        def derivative(masses: Array) -> Array:
            return part.jacobian(self.signed(masses), self.base) * self.factors

        return replace(
            part,
            function=lambda masses: part.function(self.signed(masses)),
            derivative=part.derivative and derivative,
        )


class Lifted:
    """The functional f of the signed weights, as one of the masses at the lifted `points`."""

    is_pure = True

    def __init__(self, f: Objective, lifting: Lifting, points: Array) -> None:
        self.f, self.lifting, self.points = f, lifting, points
        self.is_known_convex = f.is_known_convex
        self.takes_signs = getattr(f.f, "takes_signs", True)
        self.least, self.pass_work, self.is_stiff = least_value(f.f), f.pass_work, f.is_stiff
        self.is_linear, self._signed = f.is_linear, lifting.signed
        # By complex weights, only the built-in functionals are known to have a Hermitian Hessian.
        has_hessian = f.has_hessian and (f.is_known_convex or not is_complex(lifting.factors))
        self.hessian = partial(lifting.hessian, f.hessian) if has_hessian else None

    def convex_along(self, _: list[Array]) -> bool | None:
        return self.f.convexity  # which knows the equalities already

    def value(self, masses: Array) -> float:
        return self.f.value(self._signed(masses))

    def gradient(self, masses: Array) -> Array:
        check_time()
        return self.lifting.gradient(self.f.gradient, masses)

    def max_step(self, masses: Array, target: Array) -> float:
        return self.f.max_step(self._signed(masses), self._signed(target))
