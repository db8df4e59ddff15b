"""What is at stake at a measure mu: the size beside which a gap counts as small.

The integral of |gradient| cannot serve alone. At a fixed mass a constant in the gradient inflates
it and changes nothing else, and so does a multiple of an equality's row. The *stake* is the larger
of two sizes in which such terms cancel:

    4 * mass * median of |gradient - level|          the slope of f
    8 * (f(mu + d / 2) - f(mu) - gradient @ d / 2)   its curvature, which is d'Hd for a quadratic

Here d moves all the mass to where the gradient is lowest, or takes it away if the mass is free.
A nonlinear constraint has a curvature too, for which the size of its multiplier's term stands.
No such size depends on the units, on the start, or on a bound that is slack.
"""

from typing import NamedTuple

import numpy as np

from ..constraints.rows import typical_size
from ..core.functional import Objective
from ..core.gap import Iterate
from ..core.options import Problem
from ..support.backtracking import value_noise
from ..support.positions import evenly

MEDIANS = 4.0  # in the range of a parabola over an interval
PROHIBITIVE = 100.0  # times the scale
RESOLVED = 4.0  # times its rounding error: a smaller reduced cost may be zero
CONSTANT = 1e-4  # of the scale: the stake if f is constant, as far as floating point can tell
UNDERFLOWED = 1e-200  # a smaller median is that of costs which have underflowed
FEW = 16  # points, whose Hessian shows a curvature that the values have lost


class Stake(NamedTuple):
    """A run goes on while its gap is large beside `near`, which leaves out every reduced cost above
    the scale. It is judged by the `whole`. That is also at least the largest reduced cost that is
    not prohibitive, since most points may be tied."""

    near: float
    whole: float


def at_stake(problem: Problem, state: Iterate, known: float = 0.0) -> Stake:
    """Return the stake, which is at least what is `known` from other points of the same space."""
    f, reduced_cost = problem.f, np.abs(state.reduced_cost) * state.weights.sum()
    is_resolved = (RESOLVED * state.rounding < reduced_cost) & (reduced_cost < np.inf)
    reduced_cost = reduced_cost[is_resolved]
    curved = slice(1 + len(problem.constraints.rows), None)  # the nonlinear constraints' tangents
    priced = float(np.abs(state.multipliers[curved] @ state.polytope.rows[curved]) @ state.weights)
    least = max(_curvature(f, state), priced, known, min(reduced_cost.max(initial=0), UNDERFLOWED))
    near = max(MEDIANS * typical_size(reduced_cost[reduced_cost < state.scale]), least)
    widest = reduced_cost.max(initial=least, where=reduced_cost < PROHIBITIVE * state.scale)
    whole = max(MEDIANS * typical_size(reduced_cost), float(widest))
    if not whole and f.is_linear and not state.polytope.fixed_mass:  # it varies only by the slack
        u, polytope = state.multipliers * (state.polytope.low < state.polytope.high), state.polytope
        whole = float(np.abs(u) @ np.abs(polytope.rows) @ state.weights)
    return Stake(near, whole or CONSTANT * state.scale * _may_be_constant(f, state))


@np.errstate(invalid="ignore")
def _curvature(f: Objective, state: Iterate) -> float:
    """Return the size of d'Hd, or zero if rounding hides it. A value is cheaper than a gradient,
    but may have a large constant."""
    if state.noise is not None:  # the differences of a linear cost are the same in every draw
        return 2 * state.noise.variation
    if f.is_linear:
        return 0.0
    weights, polytope = state.weights, state.polytope
    d = (polytope.filled(state.reduced) if polytope.fixed_mass else 0) - weights
    moved = np.flatnonzero(d)
    slope = state.gradient[moved] @ d[moved]
    rise = abs(f.value(weights + d / 2) - state.value - slope / 2)
    if rise <= value_noise(state.value, state.scale):
        rise = abs((f.gradient(weights + d / 2) - state.gradient)[moved] @ d[moved]) / 4
    return float(8 * rise) if value_noise(0.0, state.scale) < rise < np.inf else 0.0


def _may_be_constant(f: Objective, state: Iterate) -> bool:
    """Tell whether the Hessian, if there is one, is the same at a few points. A huge linear term
    may absorb all the rest of the value and of the gradient, but is no part of that."""
    if f.is_linear or not f.has_hessian:
        return True
    hessian = f.hessian(state.weights, evenly(f.size, FEW))
    return bool(np.ptp(hessian) <= value_noise(0.0, np.abs(hessian).max()))
