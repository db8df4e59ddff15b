"""Newton's method on a working set: the atoms, and the points that most want mass.

Optimal measures mostly have few atoms, so the Hessian on such a set is small. A step minimises the
functional's quadratic model there, under the constraints, and searches along the way to that
minimum. Weights that reach zero leave the set.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ..constraints.polytope import snapped_to_caps
from ..constraints.quadratic_program import Trust, solve_qp
from ..support.backtracking import SUFFICIENT, backtrack, value_noise
from ..support.checks import EPSILON, Array, Index, Mask
from ..support.limits import require_memory
from ..support.positions import grid_axes, lowest, support_of
from ..support.threads import serial_blas
from .functional import Objective
from .gap import Iterate, assess, mass_bound_at, reassess, tighten

LEAST_NEW, MOST_NEW = 16, 500  # points that may join at once: as many as there are atoms

DAMPING = 1e-3  # times gap / mass^2, added to the Hessian's diagonal: it fades with the gap
LEAST_DAMPING = 1e-250  # so that the square of a unit does not overflow
LEAST_CURVATURE = 1e-6  # times scale / mass^2: flatter directions get no larger units
WIDEST = 1e4  # ratio of one point's term to its row's total, in the units of a step
KEPT = 0.01  # the share of its mass that a point keeps, if its gradient is infinite at zero
ZERO_THRESHOLD = 1e-13  # a weight that falls to this share of what it was is meant to be zero
PATIENCE = 8  # iterations without progress before a run counts as stalled
RUNAWAY = 1e100  # a free mass that grows beyond this is not coming back
VALUE_FALL, GAP_FALL = 1e-13, 0.05  # either share counts as progress

# A cheaper step may take the place of Newton's. It gets the iterate, points that should take part,
# and the count of iterations without progress. It returns None to leave the step to Newton.
OtherStep = Callable[[Iterate, Index, int], Iterate | None]


def newton_iterates(
    f: Objective, state: Iterate, other: OtherStep | None = None
) -> Iterator[Iterate]:
    """Yield the iterates from `state` on, until they stall. The caller tests for convergence."""
    newton, progress = NewtonStep(f), Progress()
    while progress.idle < PATIENCE and _is_bounded(state):
        vertex, own = None, state
        if not progress.note(state):  # the multipliers may be what is holding us up
            state, vertex = tighten(state)
        yield state
        if vertex is not None and not state.multipliers[1:].any() and progress.idle % 4 == 0:
            state = own  # the linear program may have lost a row that the step could resolve
        also = _differences(state, vertex)
        stepped = other(state, also, progress.idle) if other else None
        # Binding inequalities that are nearly dependent are told apart better as equalities.
        state = stepped or newton(state, also, hold=progress.idle % 2 == 1)


class Progress:
    """Counts the iterations since the value or the gap last fell."""

    def __init__(self) -> None:
        self.idle, self._value, self._gap = 0, np.inf, np.inf

    def note(self, state: Iterate) -> bool:
        """Take note of an iterate, and return whether it made progress."""
        value_fell = state.value < self._value - VALUE_FALL * (abs(state.value) + state.scale)
        gap_fell = state.gap < (1 - GAP_FALL) * self._gap
        self.idle = 0 if value_fell or gap_fell else self.idle + 1
        self._value, self._gap = min(self._value, state.value), min(self._gap, state.gap)
        return self.idle == 0


def _is_bounded(state: Iterate) -> bool:
    """Tell whether the mass is fixed, or has not yet run away."""
    return state.polytope.fixed_mass or state.weights.max() < RUNAWAY


def _differences(state: Iterate, vertex: Array | None) -> Index:
    """Return the points where the linear oracle's vertex differs. With those, there is a way
    down."""
    if vertex is None:
        return np.empty(0, np.intp)
    return np.flatnonzero(~np.isclose(vertex, state.weights, rtol=1e-12, atol=0))


class NewtonStep:
    """One step. It remembers where the functional is singular at a bound, as w log w is at 0."""

    def __init__(self, f: Objective) -> None:
        self.f, self.singular = f, np.zeros(f.size, bool)

    def __call__(self, state: Iterate, also: Index, hold: bool) -> Iterate:
        """Return the next iterate. The points `also` join the working set, and with `hold` the
        inequalities that bind keep doing so."""
        index = working_set(state, self._grid_shape)
        index = np.union1d(index, also) if len(also) else index
        if len(index) == 0:
            return state
        hessian = self.f.hessian(state.weights, index)
        diagonal = np.abs(hessian.diagonal())
        curvature = np.where(diagonal < np.inf, diagonal, 0.0) @ state.weights[index] ** 2
        noise = value_noise(abs(state.value) + float(curvature), state.scale)
        while True:
            with serial_blas():
                singular = self.singular[index]
                target, u = _model_minimum(self.f, state, index, hessian, singular, hold)
            try:
                return _search(self.f, state, target, u, noise, self.singular)
            except NewSingularity as found:  # the model must be solved again, clear of those bounds
                self.singular |= found.args[0]

    @cached_property
    def _grid_shape(self) -> tuple[int, ...]:
        """Return the shape in which neighbouring points are neighbouring entries."""
        axes = None if self.f.points.ndim == 1 else grid_axes(self.f.points)
        return (self.f.size,) if axes is None else tuple(map(len, axes))


class NewSingularity(Exception):
    """A step took some weights to bounds where the gradient is infinite. The argument marks
    them."""


def _search(
    f: Objective, state: Iterate, target: Array, u: Array, noise: float, singular: Mask
) -> Iterate:
    """Backtrack from the target until Armijo's test holds, and return the iterate there.

    The value may rise by its `noise`, and by what it costs to repair a constraint that rounding has
    broken. Below those, it is the gap that measures progress.
    """
    weights, polytope = state.weights, state.polytope
    slope = min(float(state.gradient @ (target - weights)), 0.0)
    totals, _ = polytope.totals(weights)
    repair = 2 * np.abs(u) @ np.abs(totals - totals.clip(polytope.low, polytope.high))

    def attempt(length: float) -> Iterate | None:
        trial = target if length == 1 else weights + length * (target - weights)
        highest = state.value + SUFFICIENT * length * slope + noise + repair
        value, gradient = f.value_and_gradient(trial, highest)
        if value == -np.inf or value > highest:
            return None
        if np.isfinite(value) and np.isfinite(gradient).all():
            return assess(trial, value, gradient, polytope, u)
        at_bound = (trial == 0) | (trial == polytope.caps())
        if (learnt := ~np.isfinite(gradient) & at_bound & (trial != weights) & ~singular).any():
            raise NewSingularity(learnt)
        return None

    return backtrack(attempt, f.max_step(weights, target)) or reassess(state, u)


def _model_minimum(
    f: Objective, state: Iterate, index: Index, hessian: Array, singular: Mask, hold: bool
) -> tuple[Array, Array]:
    """Return the feasible weights that minimise the quadratic model, and their multipliers.

    Let s be the changes in the weights at `index`, t those in the inequalities' totals, and u the
    present multipliers. With the mass alone there is no t, and the one row says that sum(s) = 0.

        minimise     (gradient - u @ rows) @ s + u @ t + s @ (hessian + damping) @ s / 2
        subject to   rows @ s - t = residual,   and the bounds on the weights and on the totals

    `solve_qp` sees d = (s, t) / units, in which the Hessian has a unit diagonal. Since u is taken
    out of the gradient, its multipliers are the changes in u.
    """
    polytope, masses, count = state.polytope, state.weights[index], len(index)
    least, most = _weight_bounds(masses, polytope.caps(index), singular)
    hessian, damping, units = _damped(f, state, index, hessian)
    u = state.multipliers.copy()
    u[0] = mass_price(state, free_variables(state)[0])

    # The rows that have a bound. Each inequality that is not held gets a slack variable.
    live = np.isfinite(polytope.low) | np.isfinite(polytope.high)
    low, high = polytope.low[live], polytope.high[live]
    aim, residual = (part[live] for part in _aims(state))
    is_binding = (u[live] != 0) & (aim == polytope.bounds_for(u)[1][live])
    slack = np.flatnonzero((low < high) & ~(hold & is_binding))
    A = polytope.rows[:, index][live]
    if not polytope.fixed_mass:
        totals = np.abs(A) @ masses + polytope.rounding[live] / EPSILON
        units *= _resolvable(np.abs(A) * masses.sum() * polytope.scalings(index), totals)
    A, slack_units = _with_slacks(A * units, slack)
    all_units = np.concatenate([units, slack_units])

    # In those units the model is g @ d + d @ H @ d / 2, for A @ d = residual and down <= d <= up.
    H = np.zeros((len(all_units), len(all_units)))
    np.multiply(hessian, units, out=H[:count, :count])
    H[:count, :count] *= units[:, None]
    np.einsum("ii->i", H)[:count] += damping * units**2
    g = np.concatenate([state.reduced[index] - u[0], u[live][slack]]) * all_units
    down = np.concatenate([least - masses, (low - aim)[slack]]) / all_units
    up = np.concatenate([most - masses, (high - aim)[slack]]) / all_units
    trust: Trust = "indefinite" if not f.convex else "convex" if f.has_hessian else "noisy"
    d, change = solve_qp(H, g, A, residual, down, up, trust)

    u[live] += change
    is_idle = (down[count:] < d[count:]) & (d[count:] < up[count:])
    u[np.flatnonzero(live)[slack[is_idle]]] = 0.0  # rounding would keep a vanishing gap open

    # Back to weights. One that reached a bound is put exactly on it.
    d, target = d[:count], state.weights.copy()
    moved = masses + d * units
    threshold = np.where(masses > 0, ZERO_THRESHOLD * masses, EPSILON * np.abs(d).max() * units)
    moved = np.where((d <= down[:count]) | (moved < least + threshold), least, moved)
    target[index] = np.where(d >= up[:count], most, snapped_to_caps(moved, most))
    return target, u


def _weight_bounds(masses: Array, cap: Array, singular: Mask) -> tuple[Array, Array]:
    """Return the least and the most of each weight. A singular one never touches its bounds."""
    return KEPT * masses * singular, np.where(singular, KEPT * masses + (1 - KEPT) * cap, cap)


def _damped(f: Objective, state: Iterate, index: Index, hessian: Array) -> tuple[Array, ...]:
    """Return a finite Hessian, what to add to its diagonal, and the unit of each weight.

    The damping keeps steps short where the Hessian is flat. It is stronger at a point whose cap
    lets it hold only a small share of a usual weight, which is its *scaling*.
    """
    mass = state.weights.sum() or state.polytope.unit
    per_mass = 1 / (mass * state.polytope.scalings(index)) ** 2
    # A generous limit on a free mass inflates the gap, but says nothing of the next step.
    nearby_gap = state.gap * min(2 * mass / mass_bound_at(state.polytope, state.weights), 1)
    damping = np.maximum(DAMPING * (nearby_gap or 1.0) * per_mass, LEAST_DAMPING)
    diagonal = np.abs(hessian.diagonal())
    usual = 0.0 if state.polytope.fixed_mass or not f.has_hessian else np.median(diagonal)
    if 0 < usual < np.inf:  # one point's noise may be all of the gap, and must not stop the others
        damping = np.minimum(damping, DAMPING * usual)
    if not np.isfinite(hessian).all():  # where curvature overflows, take short gradient steps
        wild = ~np.isfinite(diagonal)
        diagonal = np.where(wild, damping / (DAMPING * LEAST_CURVATURE), diagonal)
        hessian = np.nan_to_num(hessian, posinf=0, neginf=0) * np.outer(~wild, ~wild)
        hessian[wild, wild] = diagonal[wild]
    if not f.convex:  # a zero diagonal says nothing of the size of an indefinite matrix
        diagonal = np.maximum(diagonal, DAMPING * (np.abs(hessian) @ state.weights[index]) / mass)
    diagonal = np.maximum(diagonal, LEAST_CURVATURE * state.scale * per_mass)
    return hessian, damping, 1 / np.sqrt(diagonal + damping)


def _aims(state: Iterate) -> tuple[Array, Array]:
    """Return each row's total, moved onto its bound if it is there or beyond; and that move."""
    polytope = state.polytope
    totals, margin = polytope.totals(state.weights)
    nearest = np.where(totals - polytope.low < polytope.high - totals, polytope.low, polytope.high)
    is_inside = (polytope.low + margin < totals) & (totals < polytope.high - margin)
    aim = np.where(is_inside, totals, nearest)
    return aim, np.where(np.abs(aim - totals) > polytope.rounding / 4, aim - totals, 0.0)


def _resolvable(terms: Array, totals: Array) -> Array:
    """Return a factor on the unit of each weight, so that its terms cannot drown a row's total."""
    return WIDEST / (terms[totals > 0] / totals[totals > 0, None]).max(axis=0, initial=WIDEST)


def _with_slacks(A: Array, slack: Index) -> tuple[Array, Array]:
    """Return the rows with a slack column for each inequality, and those columns' units."""
    units = np.linalg.norm(A[slack], axis=1)
    units[units == 0] = 1.0
    return np.hstack([A, -np.eye(len(A))[:, slack] * units]), units


def free_variables(state: Iterate) -> tuple[Index, Index]:
    """Return the atoms that can move both ways, and those held at their caps."""
    support, cap = support_of(state.weights), state.polytope.cap
    if cap is None:
        return support, support[:0]
    full = state.weights[support] >= cap[support]
    return support[~full], support[full]


def mass_price(state: Iterate, free: Index) -> float:
    """Estimate the mass's multiplier: the level at which the free variables would balance."""
    if not state.polytope.fixed_mass or len(free) == 0:
        return float(state.multipliers[0])
    masses = state.weights[free]
    if state.polytope.cap is not None:
        masses = np.minimum(masses, state.polytope.cap[free] - masses)
    return float(masses @ state.reduced[free] / masses.sum())


def working_set(state: Iterate, shape: tuple[int, ...]) -> Index:
    """Return the free variables, the empty points that want mass, and full ones that want less. A
    point wants mass if the gradient there is below its level."""
    free, full = free_variables(state)
    require_memory(f"the Hessian of {len(free):,} atoms", 32.0 * len(free) ** 2)
    reduced_cost = scaled_reduced_cost(state, mass_price(state, free))
    count = min(max(LEAST_NEW, len(free) + len(full)), MOST_NEW)
    leaving = full[lowest(-reduced_cost[full], count)]
    leaving = leaving[reduced_cost[leaving] >= 0]

    reduced_cost[full] = np.inf
    wanting = (reduced_cost <= 0) & (state.weights == 0)
    # The lowest few points are neighbours, and one of them would do. So valleys come first.
    valleys = np.flatnonzero(wanting & _local_minima(reduced_cost, shape))
    entering = valleys[lowest(reduced_cost[valleys], count)]
    wanting[entering] = False
    others = np.flatnonzero(wanting)
    spare = max((count - len(entering)) // 2, len(leaving))
    others = others[lowest(reduced_cost[others], spare)]
    return np.sort(np.concatenate([free, leaving, entering, others]))


def scaled_reduced_cost(state: Iterate, level: float) -> Array:
    """Return the gradient above a level, times the scaling of each point."""
    reduced_cost, scaling = state.reduced - level, state.polytope.scaling
    return reduced_cost if scaling is None else reduced_cost * scaling


def _local_minima(values: Array, shape: tuple[int, ...]) -> np.ndarray:
    """Mark the values that no neighbour on a grid of that shape undercuts."""
    cube = values.reshape(shape)
    is_least = np.ones(shape, bool)
    for axis in range(len(shape)):
        line, flags = cube.swapaxes(0, axis), is_least.swapaxes(0, axis)
        flags[1:] &= line[1:] < line[:-1]
        flags[:-1] &= line[:-1] <= line[1:]
    return is_least.ravel()
