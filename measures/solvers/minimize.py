"""Problem (2.1): minimise a functional over non-negative measures, under constraints."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..checks import as_positive
from ..constraints import Constraints, Row, normal_form, read_cap, read_mass, read_rows
from ..functional import Functional, Objective
from ..measure import Measure
from ..result import Result
from .driver import Run
from .newton import newton
from .nonlinear import Nonlinear, with_nonlinear
from .optimality import Iterate
from .renorm import renorm
from .start import first_point, read_start
from .steepest import steepest

MAX_ITER = {"newton": 500, "steepest": 20_000, "renorm": 20_000}


def minimize(
    f: Functional,
    mass: float | None = 1.0,
    constraints: Any = (),
    upper: ArrayLike | None = None,
    method: str = "newton",
    tol: float = 1e-8,
    start: ArrayLike | Measure | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    *,
    convex_constraints: bool = False,
) -> Result:
    """Find the measure on `f.points` that minimises f, with a gap that proves it.

    mass
        The total mass, or None to leave it free.
    constraints
        One or several of SciPy's LinearConstraint and NonlinearConstraint, on the weights.
    upper
        A cap on the weight of each point: one number, or one per point.
    method
        "newton", or the paper's "steepest" (linear equalities only) or "renorm" (linear only).
    tol
        Stop when gap <= tol * integral of |gradient|.
    start
        Weights, or a Measure on any points. It is scaled to the mass and made feasible.
    max_iter, max_time
        Limits, checked after each iteration. Reaching one gives a ConvergenceWarning.
    callback
        Gets the Result so far after each iteration. It returns True to stop the run.
    progress
        Whether to show a progress bar. By default, long runs in a terminal do.
    convex_constraints
        Your word that each nonlinear constraint is a convex function bounded above, or a concave
        one bounded below. With that, and a `jac` for each, the result can be certified.

    >>> from scipy.optimize import LinearConstraint
    >>> from measures import DOptimality, grid
    >>> x = grid((-1, 1), mesh=0.01)
    >>> budget = LinearConstraint(x**2, ub=0.4)
    >>> minimize(DOptimality(np.vander(x, 3), x), constraints=budget).measure.support().weights
    array([0.2, 0.6, 0.2])
    """
    objective = Objective(f)
    if method not in list(MAX_ITER):
        raise ValueError(f"method must be 'newton', 'steepest' or 'renorm', not {method!r}")
    mass, tol, size = read_mass(mass), as_positive("tol", tol), objective.size
    cap, weights = read_cap(upper, size), read_start(objective, start)
    rows, nonlinear, order = read_constraints(constraints, size)
    if nonlinear and method != "newton":
        raise ValueError(f"method={method!r} takes no nonlinear constraints; use method='newton'")
    run = Run(
        objective,
        lambda state: state.gap <= tol * state.scale,
        MAX_ITER[method] if max_iter is None else max_iter,
        max_time,
        callback,
        progress,
        all(convex_constraints and part.exact for part in nonlinear),
        order,
        tol,
        warm=weights is not None,
    )
    linear = normal_form(size, mass, rows, cap)

    def linearised(tangents: list[Row]) -> Constraints:
        return normal_form(size, mass, rows + tangents, cap) if tangents else linear

    def iterates() -> Iterator[Iterate]:
        if nonlinear:
            yield from with_nonlinear(objective, nonlinear, linearised, weights, tol)
        elif method == "newton":
            yield from newton(objective, linear, first_point(objective, linear, weights), tol)
        else:
            yield from (steepest if method == "steepest" else renorm)(objective, linear, weights)

    return run.follow(iterates())


def listed(constraints: Any) -> list[Any]:
    """None, one constraint or several, as a list."""
    if isinstance(constraints, Iterable) and not isinstance(constraints, dict | str):
        return list(constraints)
    return [] if constraints is None else [constraints]


def constraints_on(given: Any, points: Any) -> list[Any]:
    """A front door's constraints, which may be a function of the points, as a new list."""
    return listed(given(points.copy()) if callable(given) else given)


def read_constraints(given: Any, size: int) -> tuple[list[Row], list[Nonlinear], np.ndarray]:
    """Linear rows, nonlinear parts, and where each given row stands when the linear come first."""
    rows: list[Row] = []
    nonlinear: list[Nonlinear] = []
    is_nonlinear = [False]  # the mass
    for position, constraint in enumerate(listed(given)):
        name = f"constraints[{position}]"
        if hasattr(constraint, "A") and hasattr(constraint, "lb"):
            new = read_rows(name, constraint.A, constraint.lb, constraint.ub, size)
            rows += new
            is_nonlinear += [False] * len(new)
        elif hasattr(constraint, "fun") and hasattr(constraint, "lb"):
            nonlinear.append(Nonlinear(name, constraint, size))
            is_nonlinear += [True] * len(nonlinear[-1].names)
        else:
            raise TypeError(
                f"{name} is a {type(constraint).__name__}; give a LinearConstraint or a "
                "NonlinearConstraint from scipy.optimize"
            )
    return rows, nonlinear, np.argsort(np.argsort(is_nonlinear, kind="stable"))
