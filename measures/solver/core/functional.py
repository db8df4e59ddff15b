"""What a solver asks of a functional f.

The gradient at a measure mu is the function d_f(x, mu) for which, as in (2.3),

    f(mu + eta) = f(mu) + integral of d_f(x, mu) eta(dx) + o(|eta|).

On finitely many points it is the vector of partial derivatives by the weights.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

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
    require_length,
)
from ..support.declarations import declared, is_pure
from ..support.differences import difference_hessian
from ..support.limits import check_time
from ..support.recent import Recent


class Functional(Protocol):
    """Any object with these three members. No base class is needed.

    A functional may also offer what it knows better than a solver, such as that it is `convex`, or
    a `hessian(weights, index)`. The manual lists these optional members. A subclass that overrides
    the value or the gradient is another functional, and inherits only `start` and `max_step`.
    """

    @property
    def points(self) -> Any: ...

    @abstractmethod
    def value(self, weights: Array) -> float: ...

    @abstractmethod
    def gradient(self, weights: Array) -> Array: ...


class Coarse(NamedTuple):
    """A like functional that is several times cheaper, such as that of groups of the data."""

    functional: Functional
    gap: float  # the relative gap to which it is worth solving
    adopt: Callable[[Array], Array] = np.asarray  # turns its optimum into a start for the true one


class Objective:
    """A functional as the solvers see it: its answers checked, and its optional members read.

    docs/library.md says what each of those means. `declared` drops any that no longer holds.
    """

    def __init__(self, f: Functional) -> None:
        for member in ("points", "value", "gradient"):
            if not hasattr(f, member):
                raise TypeError(
                    f"f has no `{member}`; a functional needs points, value(weights) and "
                    "gradient(weights)"
                )
        self.f, self.is_pure = f, is_pure(f)
        self.points: Array = f.points if self.is_pure else as_points("f.points", f.points)
        self.size = len(self.points)
        self.gradient_anew = partial(_checked_gradient, f, self.is_pure, self.size)
        self.gradient = Recent(self.gradient_anew)

        # What a certificate rests on
        self._equalities: list[Array] = []
        self._convex_along = declared(f, "convex_along")
        self._claim = not self._convex_along and as_truth("f.convex", declared(f, "convex"))
        self.is_known_convex = bool(declared(f, "is_known_convex"))  # or else it is tested
        self.is_linear = declared(f, "is_linear") is True
        self.penalty: float = declared(f, "mass_penalty") or 0.0
        self.takes_signs = bool(getattr(f, "takes_signs", False))  # then it is smooth at zero
        self.draw: Any = declared(f, "draw") if declared(f, "is_simulated") else None

        # What only guides the steps
        self.has_hessian = callable(declared(f, "hessian"))
        self.can_restrict = callable(declared(f, "restrict"))
        self.pass_work: float | None = declared(f, "pass_work")
        self.is_stiff = bool(declared(f, "is_stiff"))
        self.temperature: float = declared(f, "temperature") or 0.0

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
        value = _ask(self.f.value, self.is_pure, weights)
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
        given = declared(self.f, "coarse_version") and self._ask("coarse_version")
        return Coarse(*given) if given else None

    def max_step(self, weights: Array, target: Array) -> float:
        if not callable(getattr(self.f, "max_step", None)):
            return 1.0
        return min(1.0, float(self._ask("max_step", weights, target)))

    def restrict(self, index: Index) -> "Objective":
        return Objective(self._ask("restrict", index))

    def _ask(self, method: str, *arrays: np.ndarray) -> Any:
        return _ask(getattr(self.f, method), self.is_pure, *arrays)


def _positive_across(hessian: Array, rows: Array) -> Array:
    """Return a Hessian that agrees with this one on the steps that keep the rows' totals, and is
    positive on the others, which are never taken."""
    across = orthonormal(rows)[0]
    along = hessian - across.T @ (across @ hessian)
    along -= (along @ across.T) @ across
    return along + along.diagonal().real.sum() * (across.T @ across)


def _ask(method: Callable[..., Any], is_pure: bool, *arrays: np.ndarray) -> Any:
    """Call a functional's method. Unless it is pure, it gets copies of the arrays.

    Solvers probe the edge of the domain, so NumPy's warnings are silenced.
    """
    if not is_pure:
        check_time()
        arrays = tuple(array.copy() for array in arrays)
    with np.errstate(all="ignore"):
        return method(*arrays)


def _checked_gradient(f: Functional, is_pure: bool, size: int, weights: Array) -> Array:
    given = _ask(f.gradient, is_pure, weights)
    gradient = as_floats("f.gradient(weights)", given, 1, or_complex=is_complex(weights))
    require_length("f.gradient(weights)", gradient, size)
    return gradient if is_pure else gradient.copy()
