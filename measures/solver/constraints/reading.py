"""Constraints as the user gives them: Moments, SciPy's objects, or a function of the points.

They are read here, once. Further in, a constraint is a Row or a Nonlinear.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..support.checks import (
    TOLERANCE,
    Array,
    as_finite,
    as_floats,
    is_complex,
    refuse,
    require_length,
    warn,
)
from .rows import Constraint, InfeasibleError, Nonlinear, Row, evaluate


class Moment:
    """lb <= integral of h d mu <= ub, for a function h of the points. It suits any space.

    h gives one value per point, or for several constraints a row per point. A complex integral
    needs lb == ub, and counts as two constraints: its real part, and then its imaginary part.

    With `for_all`, a Box or points, there is a constraint for each y in it. h(x, y) then broadcasts
    as an Energy's kernel does, and a bound is a number or a function of y.

    >>> import numpy as np
    >>> from measures import Composite, Moment, grid, minimize
    >>> f = Composite(grid((0, 1), mesh=0.1), linear=np.square)
    >>> minimize(f, constraints=Moment(lambda x: x, lb=0.25)).measure.support().points
    array([0.2, 0.3])
    """

    def __init__(
        self, h: Callable[..., ArrayLike], lb: Any = -np.inf, ub: Any = np.inf, for_all: Any = None
    ) -> None:
        if not callable(h):
            raise TypeError(
                "h must be a function of the points; for an array, use SciPy's LinearConstraint"
            )
        self.h, self.lb, self.ub, self.for_all = h, lb, ub, for_all

    def __repr__(self) -> str:
        return f"Moment({getattr(self.h, '__name__', 'h')}, lb={self.lb!r}, ub={self.ub!r})"


@dataclass(frozen=True)
class Rules:
    """Constraints before the points are known. Each maker takes the points, and gives some. It
    was read from the item of `given` in the same place."""

    makers: tuple[Callable[[Any], list[Constraint]], ...] = ()
    given: tuple[Any, ...] = ()

    @property
    def suit_any_points(self) -> bool:
        others = (item for item in self.given if not (isinstance(item, Moment) or callable(item)))
        return all(getattr(item, "suits_any_points", False) for item in others)

    def on(self, points: Any) -> list[Constraint]:
        return real_parts(self.as_given(points))

    def as_given(self, points: Any) -> list[Constraint]:
        """Return the constraints on these points, with any complex row still in one piece."""
        return [part for make in self.makers for part in make(points)]

    def adding(self, name: str, moment: Moment) -> "Rules":
        return Rules((*self.makers, read_one(name, moment)), (*self.given, moment))


def real_parts(parts: list[Constraint]) -> list[Constraint]:
    """Return the constraints, with each complex row replaced by its two parts."""
    found: list[Constraint] = []
    for part in parts:
        if not (isinstance(part, Row) and (is_complex(part.coefficients) or is_complex(part.low))):
            found.append(part)
            continue
        _require_equal(part.name, part.low, part.high)
        for which, take in (("real", np.real), ("imaginary", np.imag)):
            row, total = np.array(take(part.coefficients)), float(take(part.low))
            found.append(Row(f"{part.name}, {which} part", row, total, total))
    return found


def _require_equal(name: str, low: Any, high: Any) -> None:
    if np.any(low != high):
        raise ValueError(f"{name} is a complex integral, which has no order; give it lb == ub")


def listed(given: Any) -> list[Any]:
    if isinstance(given, Iterable) and not isinstance(given, dict | str):
        return list(given)
    return [] if given is None else [given]


def read_rules(given: Any, are_convex: bool = False) -> Rules:
    """Read None, one constraint, several, or a function of the points that gives any of those."""
    if callable(given):
        return Rules((partial(_from_function, given, are_convex),), (given,))
    items = listed(given)
    makers = [read_one(f"constraints[{i}]", item, are_convex) for i, item in enumerate(items)]
    return Rules(tuple(makers), tuple(items))


def read_one(name: str, given: Any, is_convex: bool = False) -> Callable[[Any], list[Constraint]]:
    """Return a function from points to one constraint's rows. It copies the user's arrays."""
    if hasattr(given, "parts_on"):  # f <= bound
        return partial(given.parts_on, name)
    if isinstance(given, Moment) and given.for_all is not None:
        return partial(_refuse_for_all, name)
    if isinstance(given, Moment):
        return partial(_moment_rows, name, given.h, *read_ends(name, given))
    if not (hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun"))):
        raise TypeError(
            f"{name} is a {type(given).__name__}; give a LinearConstraint or a "
            "NonlinearConstraint from scipy.optimize, a Moment, or f <= bound"
        )
    if np.any(getattr(given, "keep_feasible", False)):
        warn(
            f"{name} has keep_feasible=True, which is ignored: the functional may be evaluated "
            "where the constraint does not hold, and should return inf outside its domain"
        )
    ends = read_ends(name, given)
    if hasattr(given, "A"):
        return partial(read_rows, name, as_finite(name, given.A, 1, 2).copy(), *ends)
    derivative = given.jac if callable(given.jac) else None
    is_convex = is_convex and derivative is not None
    return partial(_nonlinear, name, given.fun, derivative, is_convex, *ends)


def read_matrix(name: str, matrix: Any, size: int) -> Array:
    return _a_column_per_point(name, as_finite(name, matrix, 1, 2), size)


def read_cap(upper: Any) -> Array | None:
    if upper is None:
        return None
    cap = as_floats("upper", upper, 0, 1).copy()
    refuse("upper", cap, ~(cap >= 0), "a cap must not be negative or NaN; use inf for none")
    return cap


def _from_function(function: Callable[[Any], Any], convex: bool, points: Any) -> list[Constraint]:
    return read_rules(function(points.copy()), convex).as_given(points)


def _refuse_for_all(name: str, _: Any) -> list[Constraint]:
    raise TypeError(f"{name} has for_all, which only minimize takes, in its list of constraints")


def _moment_rows(
    name: str, h: Callable[[Any], Any], low: Array, high: Array, points: Any
) -> list[Constraint]:
    with np.errstate(all="ignore"):
        values = as_finite(f"{name}.h(points)", h(points.copy()), 0, 1, 2, or_complex=True)
    if values.ndim == 0:
        values = np.full(len(points), values)
    require_length(f"{name}.h(points)", values, len(points))
    return read_rows(name, values.T.copy(), low, high, points)


def read_rows(name: str, matrix: Array, low: Array, high: Array, points: Any) -> list[Constraint]:
    rows = _a_column_per_point(name, matrix, len(points))
    names, low, high = read_bounds(name, low, high, len(rows))
    return list(map(Row, names, rows, low, high))


def _nonlinear(
    name: str, function: Any, derivative: Any, convex: bool, low: Array, high: Array, points: Any
) -> list[Constraint]:
    uniform = np.full(len(points), 1 / len(points))
    count = len(evaluate(name, function, uniform, max(low.size, high.size)))
    names, low, high = read_bounds(name, low, high, count)
    return [Nonlinear(name, names, function, derivative, low, high, convex)]


def _a_column_per_point(name: str, matrix: Array, size: int) -> Array:
    rows = np.atleast_2d(matrix)
    if rows.shape[1] != size:
        raise ValueError(
            f"{name} has shape {rows.shape}; give a row per constraint and a column per point "
            f"({size})"
        )
    return rows


def read_ends(name: str, constraint: Any) -> list[Array]:
    ends = []
    for label, given in ((f"{name}.lb", constraint.lb), (f"{name}.ub", constraint.ub)):
        ends.append(as_floats(label, given, 0, 1, or_complex=isinstance(constraint, Moment)).copy())
        refuse(label, ends[-1], np.isnan(ends[-1]), "give a number, or an infinity for no bound")
    return ends


def read_bounds(name: str, low: Array, high: Array, count: int) -> tuple[list[str], Array, Array]:
    """Return a name and two bounds for each of the `count` rows of one constraint."""
    for label, bound in ((f"{name}.lb", low), (f"{name}.ub", high)):
        if bound.size > 1:
            require_length(label, bound, count, "row")
    low, high = np.full(count, low), np.full(count, high)
    names = [name] if count == 1 else [f"{name} row {i}" for i in range(count)]
    if is_complex(low) or is_complex(high):
        _require_equal(name, low, high)
        return names, low + 0j, high + 0j  # type: ignore[return-value]
    for row, least, most in zip(names, low, high, strict=True):
        if least == np.inf or most == -np.inf or least - most > TOLERANCE * abs(most):
            raise InfeasibleError(f"infeasible: {row} asks for at least {least}, at most {most}")
    return names, np.minimum(low, high), high  # 0.1 + 0.2 and 0.3 are the ends of an equality
