"""The renormalised method (section 6), for linear constraints h @ weights = a.

Each step shrinks the whole measure and adds the best feasible measure nu with at most k atoms:

    mu  <-  (1 - gamma) mu + gamma nu,    nu minimises the integral of the gradient.

The paper finds nu by trying every k-tuple of points. The best tuple is a vertex of a linear
program, so we solve that instead. This is the Frank-Wolfe method: its error falls like 1 / steps.

>>> h = [[1, 1, 1], [0, 1, 2]]  # mass 1, barycentre 1
>>> take_step_renorm(0.5, [0, 1, 0], gradient=[0, 1, 0], h=h, a=[1, 1])
array([0.25, 0.5 , 0.25])
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from ...constraints.facial_reduction import presolved
from ...constraints.linear_program import LinearProgram
from ...constraints.polytope import Polytope
from ...constraints.reading import read_matrix, read_rows
from ...constraints.rows import Constraints
from ...constraints.scaling import polytope_of
from ...constraints.start import first_point
from ...support.checks import Array, as_finite, as_positive, require_length
from ..functional import Objective
from ..gap import Iterate, assess, tighten
from .steepest import read_state, read_tolerances
from .step_size import Move, descend


def is_optim_renorm(
    weights: ArrayLike, gradient: ArrayLike, h: ArrayLike, tol: float, supp_tol: float
) -> bool:
    """Test (2.5): that less than `supp_tol` of mass sits where gradient - u @ h exceeds `tol`.

    The multipliers u are the dual solution of the linear program. Unlike the paper's regression,
    that works with fewer atoms than constraints, and when no constant lies in the span of h.
    """
    weights, gradient = read_state(weights, gradient)
    tol, supp_tol = read_tolerances(tol, supp_tol)
    rows = read_matrix("h", h, len(weights))
    polytope = polytope_of(equalities(rows, rows @ weights, len(weights)))
    state, _ = tighten(assess(weights, 0.0, gradient, polytope))
    return meets_test(state, tol, supp_tol)


def take_step_renorm(
    gamma: float, weights: ArrayLike, gradient: ArrayLike, h: ArrayLike, a: ArrayLike
) -> Array:
    """Return the weights after a step of size `gamma`, from 0 to 1, towards the best vertex."""
    gamma = as_positive("gamma", gamma, or_zero=True)
    if gamma > 1:
        raise ValueError(f"gamma must be at most 1, or weights would turn negative; got {gamma}")
    weights, gradient = read_state(weights, gradient)
    polytope, _ = presolved(equalities(h, a, len(weights)))
    vertex, _ = _vertex_program(polytope).minimise(gradient)
    return (1 - gamma) * weights + gamma * vertex


def renorm(
    f: Objective, polytope: Polytope, start: Array | None, step_rule: str = "armijo"
) -> Iterator[Iterate]:
    """Yield the iterates of go.renorm, under linear constraints that bound the mass."""
    program, cap = _vertex_program(polytope), polytope.caps()

    def survey(weights: Array, value: float, gradient: Array) -> tuple[Iterate, Move]:
        vertex, duals = program.minimise(gradient)
        state = assess(weights, value, gradient, polytope, duals)
        return state, lambda gamma, w: np.minimum((1 - gamma) * w + gamma * vertex, cap)

    first = first_point(f, polytope, start, sparse=start is None)
    yield from descend(f, first, survey, step_rule, largest=1.0)


def meets_test(state: Iterate, tol: float, supp_tol: float) -> bool:
    """Tell whether (2.5) holds at an iterate, with its own multipliers."""
    misplaced = state.weights[state.reduced_cost > tol].sum()
    lowest = (state.reduced_cost * state.polytope.scalings()).min()
    return bool(lowest >= -tol and (misplaced < supp_tol or misplaced == 0))


def equalities(h: ArrayLike, a: ArrayLike, size: int) -> Constraints:
    """Return the constraints h @ weights = a, checked."""
    rows, totals = read_matrix("h", h, size), np.atleast_1d(as_finite("a", a, 0, 1))
    require_length("a", totals, len(rows), "row of h")
    return Constraints(size, None, read_rows("h", rows, totals, totals, rows.T))


def _vertex_program(polytope: Polytope) -> LinearProgram:
    if polytope.mass_limit == np.inf:
        raise ValueError(
            "the constraints do not bound the total mass, so there is no best measure to step "
            "towards; fix the mass (a row of ones in h), or use minimize with method='newton'"
        )
    return polytope.program(polytope.interior.points)
