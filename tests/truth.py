"""The assertion behind every solver test: what a result says of itself is true.

It uses none of the library's code. Feasibility is summed exactly, the value and the gradient come
from a plain twin of the functional, and the gap is found again by duality, which holds for any
multipliers, right or wrong.
"""

import math

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

EPS = np.finfo(float).eps
FAR = 512  # times the mass. Under a looser limit, the room for a rival is proved in other ways
USELESS = 1e-3  # of how much the gradient varies


def assert_true(result, twin, mass=1.0, constraints=(), upper=None, tol=1e-8, atol=None, **others):
    """`twin` has value(w), gradient(w) and convex. The options are those of the solve."""
    weights, status = result.measure.weights, result.status
    assert status in ("certified", "converged", "stopped", "stalled")
    assert result.certified == (status == "certified")
    assert result.converged == (status in ("certified", "converged"))
    assert result.gap >= 0 and weights.min() >= 0
    if np.isnan(result.value):
        assert status == "stopped" and result.gap == np.inf
        return
    with np.errstate(all="ignore"):
        value, gradient = twin.value(weights.copy()), twin.gradient(weights.copy())
        noise = _gradient_noise(twin, weights, gradient)
    atoms = weights > 0
    scale = weights[atoms] @ np.abs(gradient[atoms])
    accuracy = getattr(twin, "accuracy", 1e-12) * (abs(value) + scale) + weights @ noise
    assert abs(result.value - value) <= accuracy, f"value {result.value}, recomputed {value}"
    if not result.converged:
        return

    rows, low, high = constraint_rows(constraints, result.measure.points, weights)
    caps = np.broadcast_to(np.inf if upper is None else np.asarray(upper, float), len(weights))
    assert_feasible(weights, mass, rows, low, high, caps)
    most = _most_mass(mass, rows, low, high, caps)
    if result.certified:
        assert twin.convex, "certified, though not convex"
    room = most if most <= FAR * weights.sum() else 2 * weights.sum()
    rounding = 10 * (weights @ noise + room * noise[np.argmin(gradient - result.level)])
    gap, arithmetic = _gap(weights, gradient, result.multipliers, mass, room, rows, low, high, caps)
    slack = rounding + arithmetic + getattr(twin, "accuracy", 1e-12) * scale
    assert gap <= result.gap + slack, f"gap {result.gap}, recomputed {gap}"
    allowed = max(
        tol * scale, 50 * rounding + min(arithmetic, 1e-6 * scale) if atol is None else atol
    )
    assert result.gap <= allowed * (1 + 1e-6), f"gap {result.gap}, allowed {allowed}"
    if atol is None or result.gap > atol:
        assert_useful(result.gap, twin, weights, gradient, result.level, tol)


def assert_useful(gap, twin, weights, gradient, level, tol):
    """The gap is small beside how much the gradient varies: about its level, or as the mass moves.
    A constant in the gradient is no part of either. Only a constant functional is excused."""
    rng, mass = np.random.default_rng(2), weights.sum()
    shaken = weights * rng.uniform(0.5, 1, len(weights))
    with np.errstate(all="ignore"):
        changes = np.abs([gradient - level, twin.gradient(shaken) - gradient])
    variation = mass * changes[np.isfinite(changes)].max(initial=0)
    is_constant = variation <= 1e3 * EPS * mass * np.abs(gradient[weights > 0]).max(initial=0)
    assert is_constant or gap <= max(USELESS, 100 * tol) * variation, f"gap {gap} of {variation}"


def assert_feasible(weights, mass, rows, low, high, caps):
    """To 1e-9 of the terms, or 1e-12 of what they would be if no coefficient were near zero."""
    assert (weights <= caps).all(), "a cap is broken"
    assert mass is None or abs(math.fsum(weights) - mass) <= 1e-9 * mass, "the mass is wrong"
    for j, row in enumerate(rows):
        total, sizes = math.fsum(row * weights), np.abs(row[row != 0])
        usual = min(np.median(sizes), max(row.max(), 0), max(-row.min(), 0)) if len(sizes) else 0
        if 0 in (low[j], high[j]) and len(sizes) and sizes.min() < 1e-12 * np.median(sizes):
            usual += 1e12 * sizes.min()  # a rounded zero
        tolerance = 1.01e-9 * (np.abs(row) @ weights) + (4e-12 * usual + 1e-200) * weights.sum()
        assert low[j] - tolerance <= total <= high[j] + tolerance, (
            f"row {j}: {low[j], total, high[j]}"
        )


def constraint_rows(constraints, points, weights):
    """Every constraint as linear rows: a nonlinear one by its tangent."""
    given = constraints(points) if callable(constraints) else constraints
    given = [] if given is None else given if isinstance(given, list | tuple) else [given]
    rows, low, high = [np.empty((0, len(weights)))], [[]], [[]]
    for each in given:
        offset = 0
        if isinstance(each, LinearConstraint):
            A = each.A.toarray() if hasattr(each.A, "toarray") else np.array(each.A, float)
        elif isinstance(each, NonlinearConstraint):
            A = np.atleast_2d(each.jac(weights) if callable(each.jac) else _slopes(each, weights))
            offset = A @ weights - each.fun(weights)
        else:
            A = np.array(each.h(points), float).reshape(len(weights), -1).T
        rows.append(A)
        low.append(np.broadcast_to(np.add(each.lb, offset), len(A)))
        high.append(np.broadcast_to(np.add(each.ub, offset), len(A)))
    return np.vstack(rows), np.concatenate(low), np.concatenate(high)


def _slopes(constraint, weights):
    """By complex steps, which are exact."""
    steps = 1e-30j * np.eye(len(weights))
    return np.array([np.imag(constraint.fun(weights + step)) * 1e30 for step in steps]).T


def _gradient_noise(twin, weights, gradient):
    shrinks = 1 - 8 * EPS * np.random.default_rng(1).random((3, len(weights)))
    changes = [np.abs(twin.gradient(weights * shrink) - gradient) for shrink in shrinks]
    return np.nan_to_num(np.max(changes, axis=0) + EPS * np.abs(gradient), posinf=0)


def _most_mass(mass, rows, low, high, caps):
    if mass is not None:
        return mass
    sides = [*zip(rows, high, strict=True), *zip(-rows, -low, strict=True)]
    return min([caps.sum(), *(bound / row.min() for row, bound in sides if row.min() > 0)])


def _gap(weights, gradient, multipliers, mass, room, rows, low, high, caps):
    """By how much the dual bound lies below the tangent's value, and the rounding of that."""
    u = np.asarray(multipliers[1:], np.longdouble)
    bounds = np.where(u > 0, low, np.where(u < 0, high, 0))
    assert np.isfinite(bounds).all(), "a multiplier has the wrong sign"
    cost, atoms = gradient - u @ rows, weights > 0
    order = np.argsort(cost)
    filled = np.diff(np.minimum(np.cumsum(caps[order], dtype=np.longdouble), room), prepend=0)
    used = order[(filled > 0) & (mass is not None or cost[order] < 0)]
    best = np.zeros(len(weights), np.longdouble)
    best[order] = filled
    gap = cost[atoms] @ weights[atoms] - cost[used] @ best[used] + u @ (rows @ weights - bounds)
    terms = np.abs(rows) @ weights + np.abs(rows[:, used]) @ best[used] + np.abs(bounds)
    return float(gap), float(100 * EPS * np.abs(u) @ terms)
