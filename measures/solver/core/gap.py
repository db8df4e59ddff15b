"""The gap: how far a measure is from satisfying Theorem 2.1, in the functional's own units.

A convex f lies above its tangent, so with g the gradient at mu, every feasible nu has

    f(nu) >= f(mu) - (integral of g d mu - integral of g d nu).

The gap is the largest value of that bracket, a linear program. By duality any multipliers bound it
from above, and that bound is what we report: an inexact solve can only make it more cautious.

With u the multipliers of the rows, call g - u @ rows the *reduced* gradient. Its *level* is where
the last of the mass would go, if the lowest points were filled first. The bound has three parts:

    u @ (rows @ mu - the rows' bounds)                    rows that have a price but do not bind
    + integral of (reduced - level) d mu                  mass that lies above the level
    + sum of cap * (level - reduced), where that is > 0   room that is left below it
"""

from typing import NamedTuple

import numpy as np

from ..constraints.polytope import Polytope
from ..support.checks import EPSILON, Array
from ..support.highs import ProgramError
from ..support.positions import lowest, support_of

MOST_SEEDS = 5000  # with more atoms than this, the linear program is faster without them
FAR = 256  # times the room that is nearby


class Noise(NamedTuple):
    """What is known of the errors in a value and a gradient that were simulated."""

    draws: int
    standard_error: float  # of the value
    band: Array  # how far the true gradient may lie below the estimate, both less their means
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
    def excess(self) -> Array:
        """Return the gradient above its level."""
        return self.reduced - self.multipliers[0]


def assess(
    weights: Array,
    value: float,
    gradient: Array,
    polytope: Polytope,
    multipliers: Array,
    noise: Noise | None = None,
) -> Iterate:
    """Return the iterate, with its gap bounded by these multipliers and the best one for the mass.

    The bound is negative only at a measure that gains by breaking a constraint. That is a failed
    proof, so it counts by its size.
    """
    if noise is not None:
        lowest_case = assess(weights, value, gradient - noise.band, polytope, multipliers)
        return _with_noise(lowest_case, gradient, noise)
    support = support_of(weights)
    masses, reduced, cap = weights[support], gradient, polytope.cap
    # A penalty on the mass cancels the rest of an optimal gradient, so each counts by its size.
    sizes = np.abs(gradient[support] - polytope.penalty) + polytope.penalty
    scale = float(masses @ sizes)
    u, gap, rounding = np.zeros(len(multipliers)), 0.0, EPSILON * scale
    if not np.isfinite(scale):
        return Iterate(weights, value, gradient, polytope, u, reduced, np.inf, 0.0, scale)
    if multipliers[1:].any():
        u, bounds = polytope.bounds_for(multipliers)
        reduced = -u[1:] @ polytope.rows[1:]
        reduced += gradient
        rows = polytope.rows[1:, support]
        gap += float(u[1:] @ (rows @ masses - bounds[1:]))
        errors = EPSILON * (np.abs(rows) @ masses) + polytope.rounding[1:]
        rounding += float(np.abs(u[1:]) @ errors)

    room = room_for_mass(polytope, weights)
    level = polytope.marginal_cost(reduced, room)
    if not polytope.fixed_mass:  # then a competitor adds mass only where that gains
        level = min(level, 0.0)
    gap += masses @ (reduced[support] - level) + level * (masses.sum() - room)
    if cap is not None:
        cheap = np.flatnonzero((reduced < level) & (cap > 0))
        gap += cap[cheap] @ (level - reduced[cheap])
    rounding += EPSILON * abs(level) * room
    u[0] = level if polytope.fixed_mass else 0.0
    gap = float(abs(gap) + rounding) if np.isfinite(gap + value) else np.inf
    return Iterate(weights, value, gradient, polytope, u, reduced, gap, float(rounding), scale)


def _with_noise(lowest_case: Iterate, gradient: Array, noise: Noise) -> Iterate:
    """Return the iterate of a simulated gradient, from that of the lower edge of its band.

    A competitor gets that edge, and the measure itself the estimate. So the gap is a bound whenever
    the band holds. The level is put back where the atoms balance.
    """
    state = lowest_case._replace(gradient=gradient, scale=noise.scale, noise=noise)
    if state.gap == np.inf:
        return state
    weights, u = state.weights, state.multipliers.copy()
    if (loose := np.minimum(weights, state.polytope.caps() - weights)).any():
        u[0] = np.average(state.reduced + noise.band, weights=loose)
    return state._replace(gap=state.gap + float(weights @ noise.band), multipliers=u)


def reassess(state: Iterate, multipliers: Array) -> Iterate:
    """Return the same iterate, with its gap bounded by other multipliers."""
    weights, value, gradient, polytope = state[:4]
    return assess(weights, value, gradient, polytope, multipliers, state.noise)


def room_for_mass(polytope: Polytope, weights: Array) -> float:
    """Return the most mass that a competitor may have.

    Where nothing bounds the mass, competitors get twice the present one. The gap is then no bound
    on the value, but it is still a residual of Theorem 2.1: zero exactly when that holds. A limit
    that is far off counts as none, since the gap would be that limit times a rounding error.
    """
    nearby, limit = 2 * float(weights.sum()) or polytope.unit, polytope.mass_limit
    return limit if limit <= FAR * nearby else nearby


def tighten(state: Iterate, is_mass_limited: bool = True) -> tuple[Iterate, Array | None]:
    """Return the iterate with its least gap, and the best competitor if a linear program found one.

    Unless it `is_mass_limited`, the program lacks the room for a free mass. The rows that set that
    room must then be priced themselves.
    """
    polytope, weights = state.polytope, state.weights
    costs = state.gradient if state.noise is None else state.gradient - state.noise.band
    if len(polytope.rows) == 1 or not np.isfinite(costs).all():
        return state, None
    support, mass = support_of(weights), weights.sum() or polytope.unit
    seed = np.r_[support if len(support) < MOST_SEEDS else support[:0], lowest(state.reduced, 64)]
    try:
        most = room_for_mass(polytope, weights) if is_mass_limited else np.inf
        program = polytope.program(seed, mass, most)
        vertex, multipliers = program.minimise(costs, state.scale / mass)
    except ProgramError:  # the multipliers at hand give a bound too
        return state, None
    exact = reassess(state, multipliers)
    return (exact if exact.gap < state.gap else state), vertex
