"""The gap: how far a measure is from satisfying Theorem 2.1, in the functional's own units.

A convex f lies above its tangent, so with g the gradient at mu, every feasible nu has

    f(nu) >= f(mu) - (integral of g d mu - integral of g d nu).

The gap is the largest value of that bracket, a linear program. By duality any multipliers bound it
from above, and that bound is what we report: an inexact solve can only make it more cautious.
"""

from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..constraints import Constraints
from ..functional import Objective, support_of
from ..linear_program import lowest


class Iterate(NamedTuple):
    """A measure on the way to the minimum. Multipliers are those of the normal form."""

    weights: Array
    value: float
    gradient: Array
    constraints: Constraints
    multipliers: Array
    gap: float
    scale: float  # the integral of |gradient|, which a relative tolerance multiplies
    reduced: Array  # the gradient less the multipliers' term, but for that of the mass


def assess(
    weights: Array, value: float, gradient: Array, constraints: Constraints, multipliers: Array
) -> Iterate:
    """Bound the gap with the given multipliers, choosing that of the mass as well as possible."""
    support = support_of(weights)
    masses = weights[support]
    u = np.where(np.isinf(np.where(multipliers > 0, constraints.low, constraints.high)), 0.0, 1.0)
    u *= multipliers
    reduced, gap = gradient, 0.0
    if u[1:].any():
        reduced = -u[1:] @ constraints.rows[1:]
        reduced += gradient
        used = 1 + np.flatnonzero(u[1:])
        bounds = np.where(u > 0, constraints.low, constraints.high)[used]
        gap = float(u[used] @ (constraints.rows[np.ix_(used, support)] @ masses - bounds))

    room = room_for_mass(constraints, weights)
    level = _marginal_cost(reduced, constraints.cap, room)
    if not constraints.fixed_mass:
        level = min(level, 0.0)
    gap += masses @ (reduced[support] - level) + level * (masses.sum() - room)
    if constraints.cap is not None:
        cheap = np.flatnonzero((reduced < level) & (constraints.cap > 0))
        gap += constraints.cap[cheap] @ (level - reduced[cheap])
    u[0] = level if constraints.fixed_mass else 0.0
    scale = float(masses @ np.abs(gradient[support]))
    return Iterate(weights, value, gradient, constraints, u, max(float(gap), 0.0), scale, reduced)


def room_for_mass(constraints: Constraints, weights: Array) -> float:
    """The most mass that a competitor may have.

    Where nothing bounds the mass, competitors get twice the present one. The gap is then no bound
    on the value, but it is still a residual of Theorem 2.1: zero exactly when that holds.
    """
    if constraints.mass_limit < np.inf:
        return constraints.mass_limit
    return 2 * float(weights.sum()) or constraints.unit


def _marginal_cost(cost: Array, cap: Array | None, mass: float) -> float:
    """Fill the cheapest points to their caps: the cost where the last of the mass goes."""
    if cap is None:
        return float(cost.min())
    count = 256
    while True:
        order = lowest(cost, count)
        order = order[np.argsort(cost[order])]
        last = int(np.searchsorted(np.cumsum(cap[order]), mass * (1 - 1e-14)))
        if last < len(order) or count >= len(cost):
            return float(cost[order[min(last, len(order) - 1)]])
        count *= 8


def tighten(state: Iterate) -> tuple[Iterate, Array | None]:
    """Solve the linear program, for the exact gap and the best competitor (if it took a solve)."""
    constraints, weights = state.constraints, state.weights
    if len(constraints.rows) == 1:
        return state, None
    support = support_of(weights)
    seed = np.r_[support if len(support) < 5000 else support[:0], lowest(state.reduced, 64)]
    program = constraints.program(seed, room_for_mass(constraints, weights))
    if not program.feasible:  # possible when nonlinear constraints are linearised
        return state, None
    vertex, duals = program.minimise(state.gradient, state.scale / (weights.sum() or 1.0))
    exact = assess(weights, state.value, state.gradient, constraints, duals)
    return (exact if exact.gap < state.gap else state), vertex


def binding_multipliers(state: Iterate) -> Array:
    """The multipliers, with exact zeros where a constraint is slack.

    Near the optimum either a row's slack or its multiplier is almost zero. We see which.
    """
    constraints, u = state.constraints, state.multipliers
    totals, leeway = constraints.totals(state.weights)
    slack = np.where(u > 0, totals - constraints.low, constraints.high - totals)
    slack[u == 0] = 0
    mass = state.weights.sum() or constraints.unit
    size = max(state.scale, mass * np.abs(state.gradient).mean())
    idle = (slack > leeway) & (np.abs(u) * mass**2 <= slack * size)
    return np.where(idle & (constraints.low < constraints.high), 0.0, u)


def gradient_vanishes(f: Objective, state: Iterate, tol: float = 0.0) -> bool:
    """Whether the gradient is zero on the support, and the gap too, within `tol` or rounding.

    A relative test means nothing when the integral of |gradient| is itself noise, as in an exact
    fit. So we compare with the gradient's sensitivity: how much it moves when the weights do.
    """
    weights = state.weights
    shrunk = weights * (1 - 1e-6 * np.random.default_rng(0).uniform(0.1, 1, len(weights)))
    change = np.abs(f.gradient(shrunk) - state.gradient)
    sensitivity = 1e6 * float(weights @ np.where(weights > 0, change, 0))
    room = room_for_mass(state.constraints, weights) / (weights.sum() or 1.0)
    if tol:
        small = max(state.scale, state.gap) <= min(0.01 * tol, 1e-8) * sensitivity
    else:
        small = state.scale <= 1e-3 * sensitivity and state.gap <= 1e-12 * sensitivity * max(
            room, 1
        )
    return bool(np.isfinite(sensitivity) and small)
