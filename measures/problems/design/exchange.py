"""Fedorov's exchange: move one run to the candidate where it helps most, until no move helps.

With A = inv(M) and d(i, j) = F[i] A F[j]', moving a run from i to j multiplies det M by

    ratio = (1 + d(j, j)) (1 - d(i, i)) + d(i, j)^2.

With B = A K K' A and a(i, j) = F[i] B F[j]', it lowers trace(K' A K) by

    ((1 - d(i, i)) a(j, j) + 2 d(i, j) a(i, j) - (1 + d(j, j)) a(i, i)) / ratio.

A criterion is a sum of such blocks: one per guess of the parameters, and for Ds one more, with the
opposite sign, for the nuisance parameters.
"""

from typing import NamedTuple

import numpy as np

from ...basics.checks import Array, Index
from ...basics.threads import vector_kernel

WORK_PER_CALL = 3e8  # compiled code cannot be interrupted, so it returns after about this much


class Blocks(NamedTuple):
    """A criterion. Without K, it is -sum of signs * log det M; with K, the sum of the traces."""

    columns: Array  # (block, parameter, candidate): F transposed
    known: Array  # (block, parameter, parameter): the information that is there without any run
    K: Array  # (block, parameter, combination), with no combinations for a determinant
    signs: Array


class Limits(NamedTuple):
    """low <= rows @ counts <= high, and counts <= most."""

    rows: Array
    low: Array
    high: Array
    most: Index


@vector_kernel
def exchange(
    blocks: Blocks,
    limits: Limits,
    counts: Index,
    A: Array,
    B: Array,
    d: Array,
    a: Array,
    order: Index,
    barred: np.ndarray,
) -> int:
    """Give each point of `order` in turn its best move, if that helps. Returns the number made.

    Less violation of the limits comes first, then the criterion. No run moves to a `barred` point.
    """
    columns, signs, size = blocks.columns, blocks.signs, len(counts)
    is_trace, totals = blocks.K.shape[2] > 0, limits.rows @ counts.astype(np.float64)
    gains, misses, moves = np.empty(size), np.zeros(size), 0
    for i in order:
        gains[:], least_gain = 0.0, 1e-9
        for b in range(len(columns)):
            f, own, db, ab = columns[b, :, i].copy(), d[b, i], d[b], a[b]
            cross = (A[b] @ f) @ columns[b]
            mixed = (B[b] @ f) @ columns[b] if is_trace else cross
            if is_trace:
                least_gain = 1e-9 * ab[i]
                for j in range(size):
                    ratio = (1 + db[j]) * (1 - own) + cross[j] ** 2
                    fall = (1 - own) * ab[j] + 2 * cross[j] * mixed[j] - (1 + db[j]) * ab[i]
                    gains[j] += fall / ratio if ratio > 1e-8 else -1e300
            elif len(columns) == 1:  # no need for logarithms
                for j in range(size):
                    gains[j] = (1 + db[j]) * (1 - own) + cross[j] ** 2 - 1
            else:
                for j in range(size):
                    ratio = (1 + db[j]) * (1 - own) + cross[j] ** 2
                    gains[j] += signs[b] * np.log(ratio) if ratio > 1e-8 else -1e300
        misses[:] = 0.0
        for r in range(len(totals)):
            row, rest = limits.rows[r], totals[r] - limits.rows[r, i]
            for j in range(size):
                misses[j] += max(limits.low[r] - rest - row[j], rest + row[j] - limits.high[r], 0.0)
        best, miss, gain = i, misses[i], least_gain
        worst = -1 + 1e-8 if len(columns) == 1 and not is_trace else -1e299  # a singular design
        for j in range(size):
            repairs = misses[j] < miss - 1e-10 and gains[j] > worst
            better = repairs or (gains[j] > gain and misses[j] <= miss)
            if better and counts[j] < limits.most[j] and not barred[j]:
                best, miss, gain = j, misses[j], gains[j]
        if best != i:
            for point, sign in ((best, 1), (i, -1)):
                counts[point] += sign
                totals += sign * limits.rows[:, point]
                for b in range(len(columns)):
                    _update(columns[b], point, sign, A[b], B[b], d[b], a[b], is_trace)
            moves += 1
    return moves


@vector_kernel
def _update(
    columns: Array, point: int, sign: int, A: Array, B: Array, d: Array, a: Array, is_trace: bool
) -> None:
    """Add or remove a run, by the formula of Sherman and Morrison."""
    f = columns[:, point].copy()
    u = A @ f
    rate, cross = sign / (1 + sign * (f @ u)), u @ columns
    if is_trace:
        v = B @ f
        v -= 0.5 * rate * (f @ v) * u
        a -= 2 * rate * cross * (v @ columns)
        B -= rate * (np.outer(u, v) + np.outer(v, u))
    d -= rate * cross**2
    A -= rate * np.outer(u, u)


def information(blocks: Blocks, counts: Index) -> Array:
    used = np.flatnonzero(counts)
    columns = blocks.columns[:, :, used]
    return blocks.known + (columns * counts[used]) @ columns.swapaxes(1, 2)


def is_singular(M: Array) -> bool:
    values = np.linalg.eigvalsh(M)
    return bool(np.any(values[:, 0] <= 1e-11 * values[:, -1]))


def loss(blocks: Blocks, counts: Index) -> float:
    """The criterion, on a logarithmic scale. Infinite unless every parameter is estimable."""
    M = information(blocks, counts)
    if is_singular(M):
        return np.inf
    if blocks.K.size:
        return float(np.log(np.sum(blocks.K * np.linalg.solve(M, blocks.K))))
    return -float(blocks.signs @ np.linalg.slogdet(M)[1])


def descend(
    blocks: Blocks, limits: Limits, counts: Index, barred: np.ndarray, rng: np.random.Generator
) -> None:
    """Exchange until nothing helps. The points in `barred` are closed for the first sweep."""
    chunk, regular = max(1, int(WORK_PER_CALL / blocks.columns.size)), False
    for sweep in range(100 + 2 * int(counts.sum())):
        if not regular or sweep % 8 == 0:  # updates gather rounding errors
            M, guide = information(blocks, counts), blocks
            regular = not is_singular(M)
            if not regular:  # first reach full rank, which the determinant rewards whatever K is
                M += 1e-5 * (M.diagonal(axis1=1, axis2=2).mean() + 1e-4) * np.eye(M.shape[1])
                guide = blocks._replace(K=blocks.K[:, :, :0].copy(), signs=np.abs(blocks.signs))
            A = np.linalg.inv(M).astype(float)
            AK = A @ guide.K
            B = AK @ AK.swapaxes(1, 2)
            d = np.einsum("bpj,bpj->bj", A @ blocks.columns, blocks.columns)
            a = np.sum((AK.swapaxes(1, 2) @ blocks.columns) ** 2, axis=1)
        order, moves = rng.permutation(np.flatnonzero(counts)), 0
        for first in range(0, len(order), chunk):
            moves += exchange(
                guide, limits, counts, A, B, d, a, order[first : first + chunk], barred
            )
        if not moves and not barred.any():
            return
        barred = np.zeros_like(barred)
