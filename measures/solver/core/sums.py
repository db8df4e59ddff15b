"""Sums and multiples of functionals, and bounds on them.

Values, gradients and Hessians all add.

>>> from measures import Composite
>>> f = Composite([0, 1], linear=[1, 2]) + 3 * Composite([0, 1], linear=[0, 1])
>>> f.gradient([0.5, 0.5])
array([1., 5.])
"""

from functools import cached_property
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..constraints.reading import Rules
from ..constraints.rows import Constraint, Nonlinear
from ..support.checks import Array, Index, as_finite, as_floats, as_points, as_truth
from ..support.declarations import declared, least_value
from ..support.positions import as_rows
from .functional import Objective
from .measure import ContinuousSpace, Measure

Term = tuple[float, Any]  # a factor, and a functional


class Summable:
    """Gives a functional `f + g`, `f - g`, `-f`, `c * f` and `f / c`, and `f <= bound`."""

    __array_ufunc__ = None  # so that NumPy's numbers leave `c * f` to us

    @property
    def takes_signs(self) -> bool:
        """Tell whether the functional has a meaning for signed measures."""
        return False

    def __add__(self, other: Any) -> Any:
        if isinstance(other, int) and other == 0:  # as Python's sum begins
            return self
        if not all(hasattr(other, member) for member in ("points", "value", "gradient")):
            return NotImplemented
        _require_same_space(self, other)
        return Sum([*_terms(self), *_terms(other)])

    def __mul__(self, factor: Any) -> Any:
        if not isinstance(factor, Real):
            return NotImplemented
        times = float(as_finite("the factor of a functional", factor, 0))
        return Sum([(times * c, term) for c, term in _terms(self)])

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -Sum(_terms(other)) if hasattr(other, "gradient") else NotImplemented

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, divisor: Any) -> Any:
        return self * (1 / float(divisor)) if isinstance(divisor, Real) else NotImplemented

    def __le__(self, bound: Any) -> "Bounded":
        return Bounded(self, bound, 1.0)

    def __ge__(self, bound: Any) -> "Bounded":
        return Bounded(self, bound, -1.0)


class Bounded:
    """The constraint sign * f <= sign * bound. It is convex if sign * f is."""

    def __init__(self, f: Any, bound: Any, sign: float) -> None:
        if not isinstance(bound, Real) or not sign * float(bound) > -np.inf:
            raise TypeError(
                f"a bound must be a number, not {bound!r}; for f <= g, write f - g <= 0"
            )
        self.f, self.bound, self.sign = f, float(bound), sign
        self.suits_any_points = isinstance(f.points, ContinuousSpace)
        self._tested = tested(f, Rules(), None) if self.suits_any_points else f

    def __bool__(self) -> bool:
        raise TypeError("f <= bound is a constraint, and no truth; for two bounds, list them both")

    def parts_on(self, name: str, points: Any) -> list[Constraint]:
        f = self._tested.on(points) if self.suits_any_points else self._tested
        _require_same_space(f, SimpleNamespace(points=points), f"{name} and f", "f")
        convex = (self.sign * f).convex
        low, high = np.sort([[self.bound], [-self.sign * np.inf]], axis=0)
        c = Objective(f)
        return [
            Nonlinear(
                name, [name], c.value, c.gradient, low, high, convex, c.is_known_convex, c.hessian
            )
        ]


class Sum(Summable):
    """The sum of each factor times its functional. It offers what all its terms offer."""

    is_pure = True

    def __init__(self, terms: list[Term]) -> None:
        space = terms[0][1].points
        self.points = space if isinstance(space, ContinuousSpace) else as_points("f.points", space)
        self.terms = [(c, f) for c, f in terms if c] or terms[:1]
        for member in ("hessian", "restrict", "on", "random_gradients"):
            if not all(callable(declared(f, member)) for _, f in self.terms):
                setattr(self, member, None)
        simulated = [f for _, f in self.terms if declared(f, "is_simulated")]
        self.is_simulated = bool(simulated)
        self.draws_by_point = any(declared(f, "draws_by_point") for f in simulated)
        self.seed = getattr(simulated[0], "seed", 0) if simulated else None

    @cached_property
    def _parts(self) -> list[tuple[float, Objective]]:
        if isinstance(self.points, ContinuousSpace):
            raise TypeError("a Box has no weights; give value a Measure, or give f to minimize")
        return [(c, Objective(f)) for c, f in self.terms]

    @property
    def convex(self) -> bool:
        return bool(self.convex_along([]))

    def convex_along(self, rows: list[Array]) -> bool | None:
        """A term that is not convex says nothing of the sum, but no claim would mend it."""
        verdicts = [_convexity(c, f, rows) for c, f in self.terms]
        return False if False in verdicts else None if None in verdicts else True

    def tested(self, rules: Rules, mass: float | None) -> "Sum":
        return self._like([(c, tested(f, rules, mass)) for c, f in self.terms])

    @property
    def is_known_convex(self) -> bool:
        return all(f.is_known_convex for _, f in self._parts)

    @property
    def takes_signs(self) -> bool:
        return all(getattr(f, "takes_signs", True) for _, f in self.terms)

    @property
    def least(self) -> float:
        return sum(c * least_value(f) if c > 0 else -np.inf for c, f in self.terms)

    @property
    def pass_work(self) -> float | None:
        works = [declared(f, "pass_work") for _, f in self.terms]
        return None if None in works else sum(works)

    @property
    def is_linear(self) -> bool:
        return all(declared(f, "is_linear") is True for _, f in self.terms)

    @property
    def temperature(self) -> float | None:
        each = [(c, declared(f, "temperature")) for c, f in self.terms]
        return None if any(t is None for _, t in each) else sum(c * t for c, t in each)

    @property
    def is_stiff(self) -> bool:
        return any(declared(f, "is_stiff") for _, f in self.terms)

    def value(self, weights: ArrayLike | Measure) -> float:
        if isinstance(self.points, ContinuousSpace) and isinstance(weights, Measure):
            return sum(c * f.value(weights) for c, f in self.terms)
        numbers = _private(weights)
        return sum(c * f.value(numbers) for c, f in self._parts)

    def gradient(self, weights: ArrayLike) -> Array:
        numbers = _private(weights)
        with np.errstate(invalid="ignore"):
            return np.asarray(sum(c * f.gradient_anew(numbers) for c, f in self._parts))

    def hessian(self, weights: ArrayLike, index: Index) -> Array:
        numbers = _private(weights)
        return np.asarray(sum(c * f.hessian(numbers, index) for c, f in self._parts))

    def start(self) -> Array | None:
        """Return the sum of the terms' own starts, so that each finds the atoms that it needs."""
        starts = [s / s.sum() for _, f in self._parts if (s := f.start()) is not None and s.any()]
        return np.sum(starts, axis=0) if starts else None

    def max_step(self, weights: Array, target: Array) -> float:
        return min(f.max_step(weights, target) for _, f in self._parts)

    def random_gradients(self, rng: np.random.Generator) -> list[Array]:
        return [term for _, f in self.terms for term in f.random_gradients(rng)]

    def restrict(self, index: Index) -> "Sum":
        return self._like([(c, f.restrict(index).f) for c, f in self._parts])

    def on(self, points: Array) -> "Sum":
        return self._like([(c, f.on(points)) for c, f in self.terms])

    def gradient_terms(self, measure: Measure) -> list[tuple[Any, Array]]:
        return [(h, c * row) for c, f in self.terms for h, row in f.gradient_terms(measure)]

    def _like(self, terms: list[Term]) -> "Sum":
        return Sum(terms)

    def draw(self, weights: Array, rng: np.random.Generator, index: Index) -> tuple[float, Array]:
        value, gradient = 0.0, np.zeros(len(index))
        for c, f in self._parts:
            if f.draw:
                cost, slopes = f.draw(weights, rng, index)
            else:
                cost, slopes = f.value(weights), f.gradient_anew(weights)[index]
            value, gradient = value + c * cost, gradient + c * slopes
        return value, gradient


def _terms(f: Any) -> list[Term]:
    return f.terms if type(f) is Sum else [(1.0, f)]


def _private(weights: Any) -> Array:
    """Return a copy, which the terms may remember."""
    return as_floats("weights", weights, 1, or_complex=True).copy()


def _convexity(factor: float, f: Any, rows: list[Array]) -> bool | None:
    """Tell whether the factor times f is convex. A linear functional may have either sign."""
    if factor < 0:
        return declared(f, "is_linear") is True or None
    along = declared(f, "convex_along")
    return along(rows) if along else as_truth("f.convex", declared(f, "convex")) or None


def tested(f: Any, rules: Rules, mass: float | None) -> Any:
    """Return a functional on a Box, once any claim that can be tested there has been."""
    return f.tested(rules, mass) if declared(f, "tested") else f


def _space_of(f: Any) -> Any:
    is_continuous = isinstance(f.points, ContinuousSpace)
    return f.points if is_continuous else as_rows(as_points("points", f.points))


def _require_same_space(f: Any, g: Any, both: str = "the terms of a sum", other: str = "") -> None:
    a, b = _space_of(f), _space_of(g)
    if isinstance(a, ContinuousSpace) or isinstance(b, ContinuousSpace):
        if isinstance(a, ContinuousSpace) and a.is_same_as(b):
            return
        shown = ["finitely many points" if isinstance(s, np.ndarray) else repr(s) for s in (a, b)]
    elif a.shape != b.shape:
        shown = [f"{len(s)} points of dimension {s.shape[1]}" for s in (a, b)]
    elif (differs := (np.abs(a - b) > 1e-15 * np.abs(a).max(axis=0)).any(axis=1)).any():
        k = differs.argmax()
        shown = [f"points whose entry {k} is {s[k].squeeze()}" for s in (a, b)]
    else:
        return
    raise ValueError(
        f"{both} need the same space, but {type(f).__name__} is on {shown[0]} and "
        f"{other or type(g).__name__} is on {shown[1]}"
    )
