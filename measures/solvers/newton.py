"""A working-set Newton method. Optimal measures have few atoms, so each iteration is small:

1. Compute the gradient on all the points, and the gap.
2. Join the points that most want mass to the atoms.
3. On that working set, minimise the quadratic model under the constraints, and search along the
   step. Weights that reach zero leave.

When the points are very many and the functional can restrict itself, step 3 is instead a whole
solve on a pool of promising points. That leaves only a handful of passes over all of them. When
every point must keep some mass, there is no small set to work on: see multiplicative.py.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..checks import Array, Index
from ..constraints import Constraints
from ..functional import Objective
from ..measure import grid_axes
from ..threads import serial_blas
from .multiplicative import keeps_mass_everywhere, multiplicative_step
from .optimality import Iterate, assess, tighten
from .quadratic import Trust, solve_qp
from .working_set import MOST_POINTS, loose_atoms, mass_price, pool, working_set

POOL = 2000  # promising points in a pool; problems under four times this size use none
PATIENCE = 8  # iterations without progress before a run counts as stalled
DAMPING = 1e-3  # times gap / mass^2, added to the Hessian's diagonal: it fades with the gap
RUNAWAY = 1e100  # a free mass that grows beyond this is not coming back
SUFFICIENT = 1e-4  # the share of the promised decrease that a step must deliver
KEPT = 0.01  # the share of its mass that a point keeps, if its gradient is infinite at zero


def newton(
    f: Objective,
    constraints: Constraints,
    first: tuple[Array, float, Array],
    tol: float,
    multipliers: Array | None = None,
    may_pool: bool = True,
) -> Iterator[Iterate]:
    """The iterates from a feasible start, until they stall. The caller tests for convergence."""
    pooled = may_pool and f.offers("restrict") and f.size > 4 * POOL
    axes = None if pooled or f.points.ndim == 1 else grid_axes(f.points)
    shape = (f.size,) if axes is None else tuple(map(len, axes))
    guarded = np.zeros(f.size, bool)
    u = np.zeros(len(constraints.rows)) if multipliers is None else multipliers
    state = assess(*first, constraints, u)
    spread = not (f.built_in or f.offers("start")) and keeps_mass_everywhere(f, state.weights)
    least_value, least_gap, idle = np.inf, np.inf, 0
    while idle < PATIENCE and (constraints.fixed_mass or state.weights.max() < RUNAWAY):
        fell = state.value < least_value - 1e-13 * (abs(state.value) + state.scale)
        idle = 0 if fell or state.gap < 0.95 * least_gap else idle + 1
        least_value, least_gap = min(least_value, state.value), min(least_gap, state.gap)
        vertex = None
        if idle:  # the multipliers may be what is holding us up, so find the best ones
            state, vertex = tighten(state)
        yield state
        if spread and (idle < PATIENCE // 2 or f.size > MOST_POINTS):
            state = multiplicative_step(f, state)
            continue
        spread = False
        index = pool(state, POOL) if pooled else working_set(state, shape)
        if vertex is not None:
            index = np.union1d(index, np.flatnonzero(_differs(vertex, state)))
        state = _solve_on(f, state, index, tol) if pooled else _step(f, state, index, guarded)


def _differs(vertex: Array, state: Iterate) -> np.ndarray:
    """Where the best competitor differs: a working set with these points has a way down."""
    return np.abs(vertex - state.weights) > 1e-12 * state.weights


def _solve_on(f: Objective, state: Iterate, index: Index, tol: float) -> Iterate:
    """Solve the problem on the points `index`, as closely as the present gap makes worthwhile."""
    part = Objective(f.ask("restrict", index))
    first = state.weights[index], state.value, state.gradient[index]
    inner = newton(part, state.constraints.restrict(index), first, tol, state.multipliers, False)
    ratio = state.gap / state.scale if state.scale else 1.0
    goal = max(tol / 2, min(0.01, 0.01 * ratio**2))
    for count, last in enumerate(islice(inner, 50)):
        if count and last.gap <= goal * last.scale:
            break
    weights = np.zeros(f.size)
    weights[index] = last.weights
    gradient = f.gradient(weights)
    if not np.isfinite(gradient).all():
        return state
    return assess(weights, last.value, gradient, state.constraints, last.multipliers)


def _step(f: Objective, state: Iterate, index: Index, guarded: np.ndarray) -> Iterate:
    """One Newton step on the working set. `guarded` learns which points must not be emptied."""
    weights, constraints = state.weights, state.constraints
    if len(index) == 0:
        return state
    hessian = f.hessian(weights, index)
    # Below this, a change in the value is rounding, and the gap alone measures progress.
    curvature = np.nan_to_num(np.abs(hessian.diagonal()), posinf=0) @ weights[index] ** 2
    noise = 1e-14 * (abs(state.value) + curvature) + 1e-12 * state.scale
    totals, _ = constraints.totals(weights)
    violation = np.abs(totals - totals.clip(constraints.low, constraints.high))

    target, length = None, 1.0
    while length > 1e-10:
        if target is None:
            with serial_blas():
                target, u = _model_minimum(state, index, hessian, guarded[index], f)
            slope = float(state.gradient[index] @ (target[index] - weights[index]))
            if f.offers("max_step"):
                length = min(1.0, float(f.ask("max_step", weights, target)))
        trial = target if length == 1 else weights + length * (target - weights)
        value = f.value(trial)
        allowed = SUFFICIENT * length * min(slope, 0) + noise + 2 * np.abs(u) @ violation
        if np.isnan(value) or -np.inf < value <= state.value + allowed:
            gradient = f.gradient(trial)
            if np.isfinite(value) and np.isfinite(gradient).all():
                return assess(trial, value, gradient, constraints, u)
            # Like w log w, the functional is singular at a bound: approach it, but never touch.
            singular = ~np.isfinite(gradient) & ~guarded & (trial != weights)
            if length == 1 and singular.any():
                guarded |= singular
                target = None
                continue
        length /= 2
    return assess(weights, state.value, state.gradient, constraints, u)


def _model_minimum(
    state: Iterate, index: Index, hessian: Array, guarded: np.ndarray, f: Objective
) -> tuple[Array, Array]:
    """The feasible weights that minimise the quadratic model, and their multipliers.

    The unknowns are the changes in the weights at `index`, in units that give the Hessian a unit
    diagonal, followed by a slack variable for each inequality.
    """
    constraints, masses, count = state.constraints, state.weights[index], len(index)
    mass = state.weights.sum() or constraints.unit
    cap = np.full(count, np.inf) if constraints.cap is None else constraints.cap[index]
    least, most = np.where(guarded, KEPT * masses, 0.0), cap.copy()
    most[guarded] = KEPT * masses[guarded] + (1 - KEPT) * cap[guarded]

    damping = DAMPING * (max(state.gap, 1e-16 * state.scale) or 1.0) / mass**2
    diagonal = np.abs(hessian.diagonal())
    if not np.isfinite(hessian).all():  # trust the gradient alone where curvature overflows
        wild = ~np.isfinite(diagonal)
        diagonal = np.where(wild, 1e6 * damping / DAMPING, diagonal)
        hessian = np.nan_to_num(hessian, posinf=0, neginf=0) * np.outer(~wild, ~wild)
        hessian[wild, wild] = diagonal[wild]
    if not f.convex:  # a zero diagonal says nothing of the size of an indefinite matrix
        diagonal = np.maximum(diagonal, 1e-3 * (np.abs(hessian) @ masses) / mass)
    units = 1 / np.sqrt(np.maximum(diagonal, 1e-6 * state.scale / mass**2) + damping)

    u = state.multipliers.copy()
    u[0] = mass_price(state, loose_atoms(state)[0])
    live = np.isfinite(constraints.low) | np.isfinite(constraints.high)
    low, high = constraints.low[live], constraints.high[live]
    totals, leeway = (part[live] for part in constraints.totals(state.weights))
    aim = np.where(totals <= low + leeway, low, np.where(totals >= high - leeway, high, totals))
    residual = np.where(np.abs(aim - totals) > 1e-6 * leeway, aim - totals, 0.0)
    A = constraints.rows[np.ix_(live, index)] * units
    slack = np.flatnonzero(low < high)
    slack_units = np.linalg.norm(A[slack], axis=1)
    slack_units[slack_units == 0] = units.max()
    A = np.hstack([A, -np.eye(len(A))[:, slack] * slack_units])

    H = np.zeros((A.shape[1], A.shape[1]))
    np.multiply(hessian, units, out=H[:count, :count])
    H[:count, :count] *= units[:, None]
    H[range(count), range(count)] += damping * units**2
    all_units = np.concatenate([units, slack_units])
    g = np.concatenate([state.reduced[index] - u[0], u[live][slack]]) * all_units
    down = np.concatenate([least - masses, (low - aim)[slack]]) / all_units
    up = np.concatenate([most - masses, (high - aim)[slack]]) / all_units
    trust: Trust = "indefinite" if not f.convex else "convex" if f.exact_hessian else "noisy"
    d, change = solve_qp(H, g, A, residual, down, up, trust, constraints.noise)

    u[live] += change
    moved = masses + d[:count] * units
    dust = np.where(masses > 0, 1e-13 * masses, 1e-14 * mass)
    moved = np.where((d[:count] <= down[:count]) | (moved < least + dust), least, moved)
    moved = np.where((d[:count] >= up[:count]) | (moved > most * (1 - 1e-14)), most, moved)
    target = state.weights.copy()
    target[index] = moved
    return target, u
