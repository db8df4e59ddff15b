"""What a solver asks of a functional f.

The gradient at a measure mu is the function d_f(x, mu) for which, as in (2.3),

    f(mu + eta) = f(mu) + integral of d_f(x, mu) eta(dx) + o(|eta|).

On finitely many points it is the vector of partial derivatives by the weights.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..constraints.quadratic_program import orthonormal
from ..constraints.rows import Constraint, Row
from ..support.checks import (
    Array,
    Index,
    as_floats,
    as_points,
    as_truth,
    as_weights,
    is_complex,
    refuse,
    require_length,
)
from ..support.declarations import declared, is_ours, is_simulated
from ..support.differences import difference_hessian
from ..support.limits import check_time
from ..support.on_demand import on_demand
from ..support.positions import support_of
from ..support.recent import Recent


class Functional(Protocol):
    """Any object with these three members. No base class is needed.

    A functional may also offer what it knows better than a solver:

    convex
        True if it is convex. Only then is a result certified.
    hessian(weights, index)
        Second derivatives by the weights at `index`. Otherwise they come from differences.
    start()
        Weights on a few points, at which the value is finite. Their total does not matter.
    max_step(weights, target)
        The largest safe fraction of the way from `weights` to `target`.
    restrict(index)
        The same functional on fewer points, if that makes it cheaper.

    `Objective` lists a few more, which only speed up large problems. A subclass that overrides the
    value or the gradient is another functional: it inherits none of these but `start` and
    `max_step`.
    """

    @property
    def points(self) -> Any: ...

    def value(self, weights: Array) -> float: ...

    def gradient(self, weights: Array) -> Array: ...


class Coarse(NamedTuple):
    """A like functional that is several times cheaper, such as that of groups of the data."""

    functional: Functional
    gap: float  # the relative gap to which it is worth solving
    adopt: Callable[[Array], Array] = np.asarray  # turns its optimum into a start for the true one


class Objective:
    """A functional as the solvers see it: its answers checked, and its optional parts filled in.

    These optional members serve what lies outside the core:

    pass_work
        The multiplications in one gradient.
    is_stiff
        True if it is so ill-conditioned that steps without a Hessian are hopeless.
    coarse_version()
        A `Coarse` to solve first, or None.
    neighbourhood_sums(values)
        Sums over each point's neighbours, from which L-BFGS makes a preconditioner.
    place_derivatives(weights)
        Derivatives by the places of the atoms, for a continuous space: see `box.atoms.Places`.
    on(points), gradient_terms(measure)
        For a continuous space: the functional on some of its points; and the gradient as pairs of a
        function and coefficients, whose products add up to it, or to its conjugate.
    random_gradients(rng)
        Arrays whose entries grow with the unit of each weight: see `modelling.lifting`.
    is_linear
        True if it is linear.
    convex_along(rows), tested(rules, mass)
        Whether it is convex along the moves that keep these rows' totals, which overrules `convex`;
        and for a continuous space, a copy for which that has been tested: see `modelling.energy`.
    is_known_convex
        False if one of ours only passes on the user's word, which must then be tested.
    least, penalty
        A number that the value never falls below; and a price on the mass that it includes.
    draw(weights, rng), seed
        One simulated value and gradient, if the functional has no exact ones.
    """

    def __init__(self, f: Functional) -> None:
        for member in ("points", "value", "gradient"):
            if not hasattr(f, member):
                raise TypeError(
                    f"f has no `{member}`; a functional needs points, value(weights) and "
                    "gradient(weights)"
                )
        self.f = f
        self.built_in = is_ours(type(f))  # then it needs no copies of arrays
        self.points: Array = f.points if self.built_in else as_points("f.points", f.points)
        self.size = len(self.points)
        self._equalities: list[Array] = []
        self._convex_along = declared(f, "convex_along")
        self._claim = not self._convex_along and as_truth("f.convex", declared(f, "convex"))
        self.penalty: float = getattr(f, "penalty", 0.0) if self.built_in else 0.0
        self.has_hessian = callable(declared(f, "hessian"))
        self.can_restrict = callable(declared(f, "restrict"))
        # Any other word on convexity is tested before a certificate rests on it.
        self.is_known_convex: bool = self.built_in and getattr(f, "is_known_convex", True)
        self.pass_work: float | None = declared(f, "pass_work")
        self.is_linear = self.built_in and bool(declared(f, "is_linear"))
        self.takes_signs = bool(getattr(f, "takes_signs", False))  # then it is smooth at zero
        self.is_stiff = bool(declared(f, "is_stiff"))
        self.neighbourhood_sums = declared(f, "neighbourhood_sums")
        self.place_derivatives = declared(f, "place_derivatives")
        self.draw: Any = declared(f, "draw") if is_simulated(f) else None
        self.seed = getattr(f, "seed", None)
        self.gradient_anew = partial(_checked_gradient, f, self.built_in, self.size)
        self.gradient = Recent(self.gradient_anew)

    def under(self, parts: list[Constraint], mass: float | None) -> "Objective":
        """Return this functional, which need only be convex where these equalities hold."""
        rows = [p.coefficients for p in parts if isinstance(p, Row) and p.low == p.high]
        self._equalities = [np.ones(self.size)] * bool(mass) + [*filter(np.isrealobj, rows)]
        return self

    @cached_property
    def convexity(self) -> bool | None:
        """Return whether f is convex, or None if that is neither claimed nor refuted."""
        return self._convex_along(self._equalities) if self._convex_along else self._claim or None

    @property
    def convex(self) -> bool:
        return bool(self.convexity)

    def value(self, weights: Array) -> float:
        value = _ask(self.f.value, self.built_in, weights)
        return value if type(value) is float else float(as_floats("f.value(weights)", value, 0))

    def value_and_gradient(
        self, weights: Array, highest: float | None = None
    ) -> tuple[float, Array]:
        """Return both. The gradient may be left as NaN if the value is above `highest`, or by
        default if the value is not finite: a user's gradient may fail there."""
        value = self.value(weights)
        is_refused = not np.isfinite(value) if highest is None else value > highest
        return value, np.full(self.size, np.nan) if is_refused else self.gradient(weights)

    def hessian(self, weights: Array, index: Index) -> Array:
        if not self.has_hessian:
            return difference_hessian(lambda w: self.gradient(w)[index], weights, index)
        given = self._ask("hessian", weights, index)
        hessian = as_floats("f.hessian(weights, index)", given, 2, or_complex=is_complex(weights))
        if hessian.shape != (len(index), len(index)):
            raise ValueError(
                f"f.hessian(weights, index) has shape {hessian.shape}; give a row and a column "
                f"for each of the {len(index)} entries of index"
            )
        if self._convex_along and self.convex and not self._convex_along([]):
            return _positive_across(hessian, np.array([row[index] for row in self._equalities]))
        return hessian

    def start(self) -> Array | None:
        if not callable(getattr(self.f, "start", None)):
            return None
        guess = self._ask("start")
        return None if guess is None else as_weights("f.start()", guess, self.size)

    def coarse_version(self) -> Coarse | None:
        return self._ask("coarse_version") if declared(self.f, "coarse_version") else None

    def max_step(self, weights: Array, target: Array) -> float:
        if not callable(getattr(self.f, "max_step", None)):
            return 1.0
        return min(1.0, float(self._ask("max_step", weights, target)))

    def restrict(self, index: Index) -> "Objective":
        return Objective(self._ask("restrict", index))

    def _ask(self, method: str, *arrays: np.ndarray) -> Any:
        return _ask(getattr(self.f, method), self.built_in, *arrays)


def _positive_across(hessian: Array, rows: Array) -> Array:
    """Return a Hessian that agrees with this one on the steps that keep the rows' totals, and is
    positive on the others, which are never taken."""
    across = orthonormal(rows)[0]
    along = hessian - across.T @ (across @ hessian)
    along -= (along @ across.T) @ across
    return along + along.diagonal().real.sum() * (across.T @ across)


def _ask(method: Callable[..., Any], is_built_in: bool, *arrays: np.ndarray) -> Any:
    """Call a functional's method. A user's own gets copies of the arrays.

    Solvers probe the edge of the domain, so NumPy's warnings are silenced.
    """
    if not is_built_in:
        check_time()
        arrays = tuple(array.copy() for array in arrays)
    with np.errstate(all="ignore"):
        return method(*arrays)


def _checked_gradient(f: Functional, is_built_in: bool, size: int, weights: Array) -> Array:
    given = _ask(f.gradient, is_built_in, weights)
    gradient = as_floats("f.gradient(weights)", given, 1, or_complex=is_complex(weights))
    require_length("f.gradient(weights)", gradient, size)
    return gradient if is_built_in else gradient.copy()


def atoms_of(weights: ArrayLike, size: int, is_signed: bool = False) -> tuple[Index, Array]:
    """Check the weights that a built-in functional is given, and return the support and its masses.

    Weights may dip just below zero, so that central differences work at the edge of the cone.
    """
    full = as_floats("weights", weights, 1, or_complex=is_signed)
    require_length("weights", full, size)
    support = support_of(full)
    masses = full[support]
    if not np.isfinite(masses.sum()):
        refuse("weights", full, ~np.isfinite(full), "every value must be finite")
    if not is_signed and len(masses) and masses.min() < 0:
        refuse("weights", full, full < -1e-4 * np.abs(masses).sum(), "it must not be negative")
    return support, masses


class Summable:
    """Gives the library's functionals `f + g` and `c * f`: see `modelling/sums.py`."""

    __array_ufunc__ = None  # so that NumPy's numbers leave `c * f` to us

    @property
    def takes_signs(self) -> bool:
        """Tell whether the functional has a meaning for signed measures."""
        return False

    def __add__(self, other: Any) -> Any:
        return on_demand("solver.core.sums").added(self, other)

    __radd__ = __add__

    def __mul__(self, factor: Any) -> Any:
        return on_demand("solver.core.sums").multiplied(self, factor)

    __rmul__ = __mul__
