"""The Frank-Wolfe gap: how far a measure is from satisfying Theorem 2.1, in the functional's own
units.

A convex f lies above its tangent, so with g the gradient at mu, every feasible nu has

    f(nu) >= f(mu) - (integral of g d mu - integral of g d nu).

The gap is the largest value of that bracket, a linear program. By duality any multipliers bound it
from above, and that bound is what we report: an inexact solve can only make it more cautious.

With u the multipliers of the rows, call g - u @ rows the *reduced* gradient. Its *level* is where
the last of the mass would go, if the lowest points were filled first. The bound has three parts:

    u @ (rows @ mu - the rows' bounds)                    rows that have a price but do not bind
    + integral of (reduced - level) d mu                  mass that lies above the level
    + sum of cap * (level - reduced), where that is > 0   points below it that are not full
"""

from typing import NamedTuple

import numpy as np

from ..constraints.polytope import Polytope
from ..support.checks import EPSILON, Array, Index
from ..support.highs import ProgramError
from ..support.positions import lowest, support_of, where_mass_is

MOST_SEEDS = 5000  # with more atoms than this, the linear program is faster without them
FAR = 256  # times the nearby bound on the mass


class Noise(NamedTuple):
    """What is known of the errors in a value and a gradient that were simulated."""

    draws: int
    standard_error: float  # of the value
    band: Array  # how far the true gradient may lie below the estimate, both less their means
    integral: float  # of the gradient, from all the draws. A single point may have had fewer
    scale: float  # the mean integral of a draw's |gradient|
    variation: float  # that of its deviation from the mean, in which exact terms have no part


class Iterate(NamedTuple):
    """A measure on the way to the minimum. Multipliers are those of the polytope's rows."""

    weights: Array
    value: float
    gradient: Array
    polytope: Polytope
    multipliers: Array
    reduced: Array  # the gradient less the multipliers' term, but for that of the mass
    gap: float  # with its rounding error added
    rounding: float  # that error
    scale: float  # the integral of |gradient|, which a relative tolerance multiplies
    noise: Noise | None = None

    @property
    def reduced_cost(self) -> Array:
        """Return the gradient above its level."""
        return self.reduced - self.multipliers[0]


def assess(
    weights: Array,
    value: float,
    gradient: Array,
    polytope: Polytope,
    multipliers: Array | None = None,
    noise: Noise | None = None,
) -> Iterate:
    """Return the iterate, with its gap bounded by these multipliers and the best one for the mass.

    The bound is negative only at a measure that gains by breaking a constraint. That is a failed
    proof, so it counts by its size.
    """
    if noise is not None:
        lowest_case = assess(weights, value, gradient - noise.band, polytope, multipliers)
        return _with_noise(lowest_case, gradient, noise)
    support = where_mass_is(weights)
    masses, u = weights[support], np.zeros(len(polytope.rows))
    # A penalty on the mass cancels the rest of an optimal gradient, so each counts by its size.
    scale = float(masses @ (np.abs(gradient[support] - polytope.penalty) + polytope.penalty))
    if not np.isfinite(scale):
        return Iterate(weights, value, gradient, polytope, u, gradient, np.inf, 0.0, scale)
    reduced, of_rows, rounding = gradient, 0.0, EPSILON * scale
    if multipliers is not None and multipliers[1:].any():
        u, reduced, of_rows, error = _with_rows(polytope, multipliers, gradient, support, masses)
        rounding += error
    mass = mass_bound_at(polytope, weights)
    level, of_mass = _with_mass(polytope, reduced, mass, support, masses)
    rounding += EPSILON * abs(level) * mass
    u[0], gap = level if polytope.fixed_mass else 0.0, of_rows + of_mass
    gap = float(abs(gap) + rounding) if np.isfinite(gap + value) else np.inf
    return Iterate(weights, value, gradient, polytope, u, reduced, gap, float(rounding), scale)


def _with_mass(
    polytope: Polytope, reduced: Array, mass: float, support: Index, masses: Array
) -> tuple[float, float]:
    """Return the level, and the bound's last two parts. With a fixed mass and no caps, the level is
    the least value, and the first line of the sum is the whole Frank-Wolfe gap."""
    level = polytope.marginal_cost(reduced, mass)
    level = level if polytope.fixed_mass else min(level, 0.0)  # free mass goes only where it gains
    gap = masses @ (reduced[support] - level)
    gap += level * (masses.sum() - mass)  # another measure may be heavier
    if (cap := polytope.cap) is not None:
        cheap = np.flatnonzero((reduced < level) & (cap > 0))
        gap += cap[cheap] @ (level - reduced[cheap])
    return level, float(gap)


def _with_rows(
    polytope: Polytope, multipliers: Array, gradient: Array, support: Index, masses: Array
) -> tuple[Array, Array, float, float]:
    """Return the multipliers, the reduced gradient, the bound's first part, and its rounding."""
    (u, bounds), rows = polytope.bounds_for(multipliers), polytope.rows[1:, support]
    reduced = -u[1:] @ polytope.rows[1:]
    reduced += gradient
    errors = EPSILON * (np.abs(rows) @ masses) + polytope.rounding[1:]
    return u, reduced, float(u[1:] @ (rows @ masses - bounds[1:])), float(np.abs(u[1:]) @ errors)


def _with_noise(lowest_case: Iterate, gradient: Array, noise: Noise) -> Iterate:
    """Return the iterate of a simulated gradient, from that of the lower edge of its band.

    Any other measure gets that edge, and the measure itself the estimate of its integral. So the
    gap is a bound whenever the band holds. The level is put back where the atoms balance.
    """
    state = lowest_case._replace(gradient=gradient, scale=noise.scale, noise=noise)
    if state.gap == np.inf:
        return state
    weights, u = state.weights, state.multipliers.copy()
    bias = float(weights @ gradient) - noise.integral
    if (free := np.minimum(weights, state.polytope.caps() - weights)).any():
        u[0] = np.average(state.reduced + noise.band, weights=free) - bias / weights.sum()
    gap = max(state.gap + float(weights @ noise.band) - bias, state.rounding)
    return state._replace(gap=gap, multipliers=u)


def reassess(state: Iterate, multipliers: Array) -> Iterate:
    """Return the same iterate, with its gap bounded by other multipliers."""
    weights, value, gradient, polytope = state[:4]
    return assess(weights, value, gradient, polytope, multipliers, state.noise)


def mass_bound_at(polytope: Polytope, weights: Array) -> float:
    """Return the most mass that another measure may have.

    Where nothing bounds the mass, other measures get twice the present one. The gap is then no
    bound on the value, but it is still a residual of Theorem 2.1: zero exactly when that holds. A
    limit that is far off counts as none, since the gap would be that limit times a rounding error.
    """
    nearby, limit = 2 * float(weights.sum()) or polytope.unit, polytope.mass_limit
    return limit if limit <= FAR * nearby else nearby


def tighten(state: Iterate, is_mass_limited: bool = True) -> tuple[Iterate, Array | None]:
    """Return the iterate with its least gap, and the linear oracle's vertex if a linear program
    found one.

    Unless it `is_mass_limited`, the program lacks the bound on a free mass. The rows that set that
    bound must then be priced themselves.
    """
    polytope, weights = state.polytope, state.weights
    costs = state.gradient if state.noise is None else state.gradient - state.noise.band
    if len(polytope.rows) == 1 or not np.isfinite(costs).all():
        return state, None
    support, mass = support_of(weights), weights.sum() or polytope.unit
    seed = np.r_[support if len(support) < MOST_SEEDS else support[:0], lowest(state.reduced, 64)]
    try:
        most = mass_bound_at(polytope, weights) if is_mass_limited else np.inf
        program = polytope.program(seed, mass, most)
        vertex, multipliers = program.minimise(costs, state.scale / mass)
    except ProgramError:  # the multipliers at hand give a bound too
        return state, None
    exact = reassess(state, multipliers)
    return (exact if exact.gap < state.gap else state), vertex
