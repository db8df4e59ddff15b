"""Limited-memory BFGS under bounds and a few linear rows: the step for many unknowns.

It stores no Hessian. The last few steps, and what they did to the gradient, stand in for one. Each
step moves only the unknowns that are off their bounds or want to leave them, and is projected back
onto the constraints, so that thousands of weights can reach zero at once.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..support.backtracking import SUFFICIENT, backtrack, value_noise
from ..support.checks import EPSILON, Array, Index, Mask
from ..support.compiling import vector_kernel
from ..support.limits import check_time

MEMORY = 5  # more steps than this hardly help
SHORTER = 0.3  # each try of a search, as a share of the one before
MOST_CORRECTIONS = 60  # of the multipliers, in one projection


class Domain(NamedTuple):
    """least <= z <= most, and low <= rows @ z <= high. `metric` is in proportion to the inverse of
    each unknown's own curvature, as far as that is known."""

    least: Array
    most: Array
    rows: Array
    low: Array
    high: Array
    metric: Array


class Point(NamedTuple):
    z: Array
    value: float
    gradient: Array
    multipliers: Array


def lbfgs(
    evaluate: Callable[[Array], tuple[float, Array]],
    domain: Domain,
    point: Point,
    preconditioner: Callable[..., tuple[Array, float]] | None = None,
) -> Iterator[Point]:
    """Yield the iterates from a feasible point, for as long as some step leads downhill."""
    steps, changes = np.zeros((2, MEMORY, len(point.z)), np.float32)  # of length one
    pairs, length = np.zeros((MEMORY, 2)), 0.0  # their product, if it is positive, and their ratio
    is_held = _is_on_bound(domain, point.z)
    for turn in range(np.iinfo(np.intp).max):
        check_time()
        u, mobility, slope = _reduced(domain, point, is_held)
        point = point._replace(multipliers=u)
        length = length or _first_length(point.z, mobility, slope)
        oldest_first = np.arange(turn, turn + MEMORY) % MEMORY
        order = oldest_first[pairs[oldest_first, 0] > 0]
        history = mobility, steps, changes, pairs, order
        direction, shares = _backwards(slope, *history)
        if preconditioner and len(order):  # so a fresh start is plain steepest descent
            direction, length = preconditioner(direction, mobility, changes[order[-1]], length)
        direction = _forwards(direction, shares, length, *history)
        found = _search(evaluate, domain, point, direction, mobility, slope, is_held)
        if found is None and not pairs.any():
            return
        if found is None:
            pairs[:] = length = 0.0
            continue
        slot = turn % MEMORY
        kept = steps[slot], changes[slot], pairs[slot]
        length = _remember(point, found, mobility, domain.rows, is_held, *kept) or 2 * length
        point = found
        yield point


def _is_on_bound(domain: Domain, z: Array) -> Mask:
    totals, margin = domain.rows @ z, 1e-9 * (np.abs(domain.rows) @ np.abs(z))
    is_equality = domain.low == domain.high
    return is_equality | (totals <= domain.low + margin) | (totals >= domain.high - margin)


def _reduced(domain: Domain, point: Point, is_held: Mask) -> tuple[Array, Array, Array]:
    """Return multipliers that balance the free unknowns; the metric of those, and zero for the
    others; and the slope that is left. A row that would rather leave its bound is let go."""
    z, gradient, u = point.z, point.gradient, point.multipliers * is_held
    while True:
        u, mobility, slope = _balanced(
            z, gradient, u, is_held, domain.rows, domain.least, domain.most, domain.metric
        )
        if (domain.low == domain.high)[is_held].all():
            return u, mobility, slope
        totals = domain.rows @ z
        is_at_low = totals - domain.low < domain.high - totals
        is_wrong = is_held & (domain.low < domain.high) & ((u > 0) != is_at_low)
        if not is_wrong.any():
            return u, mobility, slope
        is_held[is_wrong.argmax()], u[is_wrong.argmax()] = False, 0.0


def _first_length(z: Array, mobility: Array, slope: Array) -> float:
    """Return a length of step that changes the unknowns by a small share of their size."""
    return 0.1 * (np.abs(z).sum() or 1.0) / (np.abs(mobility * slope).sum() or 1.0)


def _search(
    evaluate: Callable[[Array], tuple[float, Array]],
    domain: Domain,
    point: Point,
    direction: Array,
    mobility: Array,
    slope: Array,
    is_held: Mask,
) -> Point | None:
    """Backtrack along the projected path until Armijo's test holds, and return that point or None.
    `is_held` gains the rows that the step runs into."""

    def attempt(length: float) -> Point | None:
        held, step = is_held.copy(), direction if length == 1 else length * direction
        z = _projected(point.z, step, mobility, held, *domain[:5])
        is_new = z is not point.z and np.isfinite(z.sum())
        value, gradient = evaluate(z) if is_new else (np.inf, point.gradient)
        promised, change, terms = _slopes(point.z, z, slope, point.gradient, gradient)
        fall = value - point.value
        if abs(fall) <= value_noise(value, terms) < np.inf:  # then the slopes say more
            fall = promised + change / 2
        if not (np.isfinite(value + terms) and fall <= SUFFICIENT * promised < 0):
            return None
        is_held[:] = held
        return Point(z, value, gradient, point.multipliers)

    return backtrack(attempt, shrink=SHORTER, shortest=EPSILON)


@vector_kernel
def _slopes(old: Array, new: Array, slope: Array, before: Array, after: Array) -> tuple[float, ...]:
    """Return the slope at the start of a step, its change along it, and the size of the value's
    terms."""
    promised = change = terms = 0.0
    for i in range(len(old)):
        promised += slope[i] * (new[i] - old[i])
        change += (after[i] - before[i]) * (new[i] - old[i])
        terms += after[i] * new[i]
    return promised, change, abs(terms)


@vector_kernel
def _solved(matrix: Array, right: Array) -> Array:
    """Solve a small linear system. An unknown whose row is idle, or repeats others, gets zero."""
    matrix, x, floors = matrix.copy(), right.copy(), 1e-13 * np.diag(matrix)
    for a in range(len(x)):
        if not matrix[a, a] > floors[a]:
            matrix[a], x[a] = 0.0, 0.0
            continue
        x[a] /= matrix[a, a]
        matrix[a] /= matrix[a, a]
        for b in range(len(x)):
            if b != a:
                x[b] -= matrix[b, a] * x[a]
                matrix[b] -= matrix[b, a] * matrix[a]
    return x


@vector_kernel
def _weighted(a: Array, b: Array, weights: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i] * weights[i]
    return total


@vector_kernel
def _add(target: Array, factor: float, other: Array) -> None:
    for i in range(len(target)):
        target[i] += factor * other[i]


@vector_kernel
def _gram(rows: Array, is_held: Mask, weights: Array) -> Array:
    gram = np.zeros((len(rows), len(rows)))
    for a in range(len(rows)):
        for b in range(a + 1):
            if is_held[a] and is_held[b]:
                gram[a, b] = gram[b, a] = _weighted(rows[a], rows[b], weights)
    return gram


@vector_kernel
def _level(values: Array, rows: Array, is_held: Mask, weights: Array) -> Array:
    """Take from the values their best fit by the held rows, and return its coefficients."""
    right = np.array([_weighted(rows[a], values, weights) for a in range(len(rows))])
    u = _solved(_gram(rows, is_held, weights), right)
    for a in range(len(rows)):
        if u[a]:
            _add(values, -u[a], rows[a])
    return u


@vector_kernel
def _balanced(
    z: Array,
    gradient: Array,
    u: Array,
    is_held: Mask,
    rows: Array,
    least: Array,
    most: Array,
    metric: Array,
) -> tuple[Array, Array, Array]:
    slope, mobility = gradient.copy(), np.empty(len(z))
    for a in range(len(rows)):
        _add(slope, -u[a], rows[a])
    for i in range(len(z)):
        is_free = ((z[i] > least[i]) | (slope[i] < 0)) & ((z[i] < most[i]) | (slope[i] > 0))
        mobility[i] = metric[i] if is_free else 0.0
    return u + _level(slope, rows, is_held, mobility), mobility, slope


@vector_kernel
def _backwards(
    slope: Array, mobility: Array, steps: Array, changes: Array, pairs: Array, order: Index
) -> tuple[Array, Array]:
    """Return the direction and the shares after the first of Nocedal's two loops, which runs
    from the newest step to the oldest."""
    direction, shares = -slope, np.zeros(MEMORY)
    _keep_free(direction, mobility)
    factor, last = 0.0, changes[0]
    for k in order[::-1]:
        shares[k] = _add_then_dot(direction, factor, last, steps[k]) / pairs[k, 0]
        factor, last = -shares[k], changes[k]
    for i in range(len(direction)):
        direction[i] = direction[i] + factor * last[i] if mobility[i] > 0 else 0.0
    return direction, shares


@vector_kernel
def _forwards(
    direction: Array,
    shares: Array,
    length: float,
    mobility: Array,
    steps: Array,
    changes: Array,
    pairs: Array,
    order: Index,
) -> Array:
    for i in range(len(direction)):
        direction[i] *= length * mobility[i]
    factor, last = 0.0, steps[0]
    for k in order:
        product = _add_then_dot(direction, factor, last, changes[k])
        factor, last = shares[k] * pairs[k, 1] - product / pairs[k, 0], steps[k]
    for i in range(len(direction)):
        direction[i] = direction[i] + factor * last[i] if mobility[i] > 0 else 0.0
    return direction


@vector_kernel
def _remember(
    old: Point,
    new: Point,
    mobility: Array,
    rows: Array,
    is_held: Mask,
    step: Array,
    change: Array,
    pair: Array,
) -> float:
    """Store a step and its change of slope. Scaled to length one, they need only single precision,
    which keeps them in the cache. Returns the length that they suggest for a step, or zero."""
    exact = new.gradient - old.gradient
    _level(exact, rows, is_held, mobility)
    _keep_free(exact, mobility)
    product = moved = changed = size = 0.0
    for i in range(len(step)):
        move = new.z[i] - old.z[i]
        product, moved = product + move * exact[i], moved + move * move
        changed, size = changed + exact[i] ** 2, size + exact[i] ** 2 * mobility[i]
    if not (product > 0 and moved > 0 and size > 0):
        pair[:] = 0.0
        return 0.0
    per_step, per_change = 1 / np.sqrt(moved), 1 / np.sqrt(changed)
    for i in range(len(step)):
        step[i], change[i] = (new.z[i] - old.z[i]) * per_step, exact[i] * per_change
    pair[0], pair[1] = product * per_step * per_change, per_change / per_step
    return product / size


@vector_kernel
def _add_then_dot(target: Array, factor: float, added: Array, other: Array) -> float:
    """Add factor * added to the target and return its product with `other`, in one pass."""
    total = 0.0
    for i in range(len(target)):
        target[i] += factor * added[i]
        total += target[i] * other[i]
    return total


@vector_kernel
def _keep_free(values: Array, mobility: Array) -> None:
    for i in range(len(values)):
        values[i] = values[i] if mobility[i] > 0 else 0.0


@vector_kernel
def _projected(
    start: Array,
    direction: Array,
    mobility: Array,
    is_held: Mask,
    least: Array,
    most: Array,
    rows: Array,
    low: Array,
    high: Array,
) -> Array:
    """Return the feasible point nearest to start + direction, by Newton's method on the rows'
    multipliers; or `start`, if that fails. A row that is crossed is held from then on."""
    aim, z, inside = start + direction, np.empty(len(start)), np.empty(len(start))
    misses, correction, worst = np.zeros(len(rows)), np.zeros(len(rows)), np.inf
    targets = np.empty(len(rows))
    for a in range(len(rows)):
        now = float(rows[a] @ start)
        targets[a] = low[a] if now - low[a] < high[a] - now else high[a]
    for _ in range(MOST_CORRECTIONS):
        for i in range(len(z)):
            z[i] = min(max(aim[i], least[i]), most[i])
            inside[i] = mobility[i] if z[i] == aim[i] else 0.0
        is_met = True
        for a in range(len(rows)):
            total = size = 0.0
            for i in range(len(z)):
                total, size = total + rows[a, i] * z[i], size + abs(rows[a, i] * z[i])
            if not is_held[a] and not low[a] <= total <= high[a]:
                is_held[a], targets[a], worst = True, min(max(total, low[a]), high[a]), np.inf
            misses[a] = targets[a] - total if is_held[a] else 0.0
            is_met &= abs(misses[a]) <= 64 * EPSILON * size
        if is_met:
            return z
        if misses @ misses < worst:
            worst = float(misses @ misses)
            correction = _solved(_gram(rows, is_held, inside), misses)
            share = 1.0
        else:  # it went too far
            correction /= 2
            share = -1.0
        for a in range(len(rows)):
            for i in range(len(z)):
                aim[i] += share * correction[a] * rows[a, i] * mobility[i]
    return start
