"""Fedorov's exchange: move one run to the candidate where it helps most.

With A = inv(M) and d(i, j) = F[i] A F[j]', moving a run from i to j multiplies det M by

    ratio = (1 + d(j, j)) (1 - d(i, i)) + d(i, j)^2.

With B = A K K' A and a(i, j) = F[i] B F[j]', it lowers trace(K' A K) by

    ((1 - d(i, i)) a(j, j) + 2 d(i, j) a(i, j) - (1 + d(j, j)) a(i, i)) / ratio.

A criterion is a sum of such pieces: one per nominal value of the parameters, and for Ds one more,
with the opposite sign, for the nuisance parameters. A run's row F is its candidate's regressors,
followed by those of its block, which stay with it when it moves. A design is the candidate of each
run.
"""

from typing import NamedTuple

import numpy as np

from ....solver.support.checks import Array, Index, Mask
from ....solver.support.compiling import vector_kernel

LEAST_GAIN = 1e-9  # relative
LEAST_RATIO = 1e-8  # a move that keeps less of the determinant makes the design singular
APART = 1 - 1e-9  # of the spacing, so that decimals such as 0.3 - 0.2 count as 0.1
SINGULAR = 1e-11  # the least eigenvalue of M, as a share of the largest


class Guide(NamedTuple):
    """A criterion. Without K, it is -sum of signs * log det M; with K, the sum of the traces."""

    columns: Array  # (piece, response, parameter, candidate)
    effects: Array  # (run, effect): the blocks' regressors, whose effects follow the parameters
    known: Array  # (piece, both, both): the information that is there without any run
    K: Array  # (piece, both, combination), with no combinations for a determinant
    signs: Array


class Limits(NamedTuple):
    """low <= rows @ counts <= high, and counts <= most. The runs of a block share their `setting`
    of the factors that are hard to change. Any two runs differ by 1 in some column of `places`."""

    rows: Array
    low: Array
    high: Array
    most: Index
    setting: Index
    places: Array


@vector_kernel
def exchange(
    guide: Guide,
    limits: Limits,
    runs: Index,
    state: tuple[Array, Array, Array, Array],
    order: Index,
    barred: Mask,
) -> int:
    """Give each run of `order` in turn its best move, if that helps, and return the number of moves
    made.

    `state` has A, B, and d(j, j) and a(j, j) without any block. Less violation of the limits comes
    first, then the criterion. No run moves to a `barred` point.
    """
    size, is_trace, (A, B, d, a) = len(barred), guide.K.shape[2] > 0, state
    counts, totals = np.zeros(size, np.intp), np.zeros(len(limits.rows))
    for point in runs:
        _count(limits.rows, point, 1, counts, totals)
    gains, misses, moves = np.empty(size), np.empty(size), 0
    for run in order:
        i, effects = runs[run], guide.effects[run]
        least_gain, singular = _gains(guide, state, i, effects, gains)
        misses[:] = 0.0
        for r in range(len(totals)):
            row, rest = limits.rows[r], totals[r] - limits.rows[r, i]
            for j in range(size):
                misses[j] += max(limits.low[r] - rest - row[j], rest + row[j] - limits.high[r], 0.0)
        best, miss, gain = i, misses[i], least_gain
        for j in range(size):
            repairs = misses[j] < miss - 1e-10 and gains[j] > singular
            if repairs or (gains[j] > gain and misses[j] <= miss):
                is_open = counts[j] < limits.most[j] and limits.setting[j] == limits.setting[i]
                if is_open and not barred[j] and is_apart(limits.places, runs, run, j):
                    best, miss, gain = j, misses[j], gains[j]
        if best != i:
            for point, sign in ((best, 1), (i, -1)):
                _count(limits.rows, point, sign, counts, totals)
                for b in range(len(A)):
                    columns = guide.columns[b, 0]
                    row = _row(columns, point, 1.0, effects)
                    _update(columns, row, sign, A[b], B[b], d[b], a[b], is_trace)
            runs[run] = best
            moves += 1
    return moves


@vector_kernel
def _count(rows: Array, point: int, sign: int, counts: Index, totals: Array) -> None:
    counts[point] += sign
    for r in range(len(totals)):
        totals[r] += sign * rows[r, point]


@vector_kernel
def _row(columns: Array, point: int, factor: float, effects: Array) -> Array:
    """Return the regressors of a point, times the factor, followed by those of a block."""
    row = np.empty(len(columns) + len(effects))
    for k in range(len(row)):
        row[k] = factor * columns[k, point] if k < len(columns) else effects[k - len(columns)]
    return row


@vector_kernel
def _gains(
    guide: Guide, state: tuple[Array, Array, Array, Array], i: int, effects: Array, gains: Array
) -> tuple[float, float]:
    """Fill in the gain from moving a run at i to each candidate. Returns the least that counts, and
    the one below which the design would be singular."""
    A, B, d, a = state
    gains[:], least_gain = 0.0, 0.0
    for b in range(len(A)):
        columns = guide.columns[b, 0]
        own, cross = _forms(columns, A[b], d[b], i, effects)
        left = 1 - own[i]
        if guide.K.shape[2] > 0:
            weighed, mixed = _forms(columns, B[b], a[b], i, effects)
            least_gain += LEAST_GAIN * weighed[i]
            for j in range(len(gains)):
                ratio = (1 + own[j]) * left + cross[j] ** 2
                fall = left * weighed[j] + 2 * cross[j] * mixed[j] - (1 + own[j]) * weighed[i]
                gains[j] += fall / ratio if ratio > LEAST_RATIO else -1e300
        elif len(A) == 1:  # no need for logarithms
            for j in range(len(gains)):
                gains[j] = (1 + own[j]) * left + cross[j] ** 2 - 1
            return LEAST_GAIN, LEAST_RATIO - 1
        else:
            least_gain = LEAST_GAIN
            for j in range(len(gains)):
                ratio = (1 + own[j]) * left + cross[j] ** 2
                gains[j] += guide.signs[b] * np.log(ratio) if ratio > LEAST_RATIO else -1e300
    return least_gain, -1e299


@vector_kernel
def _forms(columns: Array, A: Array, d: Array, i: int, effects: Array) -> tuple[Array, Array]:
    """Return d(j, j) and d(i, j) for every j, in the block that has these effects."""
    p = len(columns)
    u = np.dot(A, _row(columns, i, 1.0, effects))
    cross = np.dot(u[:p], columns)
    if len(effects) == 0:
        return d, cross
    v = np.dot(A, _row(columns, i, 0.0, effects))
    own, of_own, of_cross = np.dot(v[:p], columns), np.dot(v[p:], effects), np.dot(u[p:], effects)
    for j in range(len(d)):
        own[j], cross[j] = d[j] + 2 * own[j] + of_own, cross[j] + of_cross
    return own, cross


@vector_kernel
def is_apart(places: Array, runs: Index, run: int, point: int) -> bool:
    """Tell whether `run` could be at this point, as far as the spacing goes."""
    if places.shape[1] == 0:
        return True
    for other in range(len(runs)):
        if other != run and runs[other] >= 0:
            distance = 0.0
            for k in range(places.shape[1]):
                distance = max(distance, abs(places[point, k] - places[runs[other], k]))
            if distance < APART:
                return False
    return True


@vector_kernel
def _update(
    columns: Array, row: Array, sign: int, A: Array, B: Array, d: Array, a: Array, is_trace: bool
) -> None:
    """Add or remove a run, by the formula of Sherman and Morrison."""
    u, p = np.dot(A, row), len(columns)
    rate, cross = sign / (1 + sign * np.dot(row, u)), np.dot(u[:p], columns)
    if is_trace:
        v = np.dot(B, row)
        _subtract(v, 0.5 * rate * np.dot(row, v), u)
        mixed = np.dot(v[:p], columns)
        for j in range(len(a)):
            a[j] -= 2 * rate * cross[j] * mixed[j]
        for k in range(len(u)):
            _subtract(B[k], rate * u[k], v)
            _subtract(B[k], rate * v[k], u)
    for j in range(len(d)):
        d[j] -= rate * cross[j] ** 2
    for k in range(len(u)):
        _subtract(A[k], rate * u[k], u)


@vector_kernel
def _subtract(target: Array, factor: float, other: Array) -> None:
    for k in range(len(target)):
        target[k] -= factor * other[k]


def rows_of(guide: Guide, points: Index, members: Index | slice) -> Array:
    """Return the regressors of the runs `members` at these points, with their blocks' effects. The
    axes are (..., piece, row, column), and `points` may be a stack."""
    rows = np.moveaxis(guide.columns[..., points], (0, 1, 2), (-4, -2, -1))
    rows = rows.reshape(*rows.shape[:-3], -1, rows.shape[-1])
    if not guide.effects.size:
        return rows
    effects = guide.effects[members]
    return np.concatenate([rows, np.broadcast_to(effects, rows.shape[:-2] + effects.shape)], -1)


def information(guide: Guide, runs: Index) -> Array:
    rows = rows_of(guide, runs, slice(None))
    return guide.known + rows.swapaxes(1, 2) @ rows


def is_singular(M: Array) -> bool:
    values = np.linalg.eigvalsh(M)
    return bool(np.any(values[:, 0] <= SINGULAR * values[:, -1]))


def losses(guide: Guide, M: Array) -> Array:
    """Return the criterion on a logarithmic scale, for each of a stack of regular informations."""
    if guide.K.size:
        return np.log(np.abs(np.sum(guide.K * np.linalg.solve(M, guide.K), axis=(-3, -2, -1))))
    return -np.linalg.slogdet(M)[1] @ guide.signs


def loss(guide: Guide, runs: Index) -> float:
    """Return a design's loss, which is infinite unless every parameter is estimable."""
    M = information(guide, runs)
    return np.inf if is_singular(M) else float(losses(guide, M))


def misses(limits: Limits, totals: Array) -> Array:
    return np.abs(totals - totals.clip(limits.low, limits.high)).sum(axis=-1)


def holds(limits: Limits, runs: Index) -> bool:
    return not misses(limits, limits.rows[:, runs].sum(axis=1))


def state_of(guide: Guide, M: Array) -> tuple[Array, Array, Array, Array]:
    """Return what `exchange` needs to know of the information M."""
    columns, p = guide.columns[:, 0], guide.columns.shape[2]
    A = np.linalg.inv(M).astype(float)
    AK = A @ guide.K
    d = np.einsum("bpj,bpj->bj", A[:, :p, :p] @ columns, columns)
    return A, AK @ AK.swapaxes(1, 2), d, np.sum((AK[:, :p].swapaxes(1, 2) @ columns) ** 2, axis=1)
