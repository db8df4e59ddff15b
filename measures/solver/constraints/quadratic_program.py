"""The quadratic program inside each Newton step, by a primal active-set method.

    minimise  g @ d + d @ H @ d / 2   subject to   A @ d = residual,   low <= d <= high

We start at d = 0, which lies in the box. A round frees every variable that is inside the box or
wants to enter it, factors their block of H, and walks towards its minimum, fixing variables at the
bounds that they meet. The model only falls on the way, so a solve cut short still gives a descent
step, and a weight that reaches zero is exactly zero.
"""

from typing import Literal

import numpy as np
from scipy.linalg import blas, lapack

from ..support.checks import Array, Index
from ..support.compiling import vector_kernel
from ..support.threads import blocks_of

# What is known of H: positive semi-definite, that but for the errors of differencing, or nothing.
Trust = Literal["convex", "noisy", "indefinite"]

RIDGE = 1e-13  # added to the unit diagonal of H: neighbouring points make it nearly singular
GIVE = 1e-13  # the rows give way by this much per unit multiplier, which settles degenerate cases
DEPENDENT = 1e-12  # rows of unit length that differ by less than this count as one
FLAT = 1e-14  # a smaller share of the largest slope is rounding, and frees no variable
SLOW = 1e-3  # a round that gains a smaller share of the total is the last
UNWOUND = 1e-3
LEAST_CURVATURE = 1e-10  # what is left where negative curvature is turned positive
MOST_ROUNDS = 40
# Compiled code cannot be interrupted, so each call of it is kept to a fraction of a second.
WORK_PER_WALK = 5e8
LARGEST_AT_ONCE = 2000  # rows of a matrix that is factored in one call
COPIED_AT_ONCE = 256  # rows
LARGEST_SPECTRUM = 1200  # rows of a matrix whose eigenvalues are found


def solve_qp(
    H: Array, g: Array, A: Array, residual: Array, low: Array, high: Array, trust: Trust = "convex"
) -> tuple[Array, Array]:
    """Return the step and the multipliers of the rows. H, which is overwritten, has a diagonal near
    1."""
    if not np.isfinite(A.sum() + g.sum() + H.trace()):  # the model has overflowed: stay put
        return np.zeros(len(g)), np.zeros(len(A))
    A, to_rows = orthonormal(A)
    residual = residual @ to_rows
    # Adding |A d - residual|^2 / 2 changes nothing on the feasible set, but lends H curvature.
    H = blas.dgemm(1.0, A, A, 1.0, H.T, trans_a=True, overwrite_c=True).T if len(A) else H
    H.flat[:: len(H) + 1] += RIDGE
    if trust != "convex" and len(H) <= LARGEST_SPECTRUM and lapack.dpotrf(H)[1] != 0:
        H = _convexified(H, A, stiffen=((low == 0) | (high == 0)) & (trust == "indefinite"))
    d, multipliers = _active_set(H, g - residual @ A, A, residual, low, high)
    return d, to_rows @ multipliers


def orthonormal(A: Array) -> tuple[Array, Array]:
    """Return rows B without the repeated and dependent ones, and the matrix T for which B = T'
    A."""
    lengths = np.sqrt(np.einsum("ij,ij->i", A, A))
    lengths[lengths == 0] = 1.0
    left, singular, rows = np.linalg.svd(A / lengths[:, None], full_matrices=False)
    rank = np.count_nonzero(singular > DEPENDENT)
    return rows[:rank], left[:, :rank] / singular[:rank] / lengths[:, None]


def _convexified(H: Array, A: Array, stiffen: np.ndarray) -> Array:
    """Turn negative curvature along the constraints into positive, so that steps lead downhill."""
    along = np.eye(len(H)) - A.T @ A
    # Stiffening variables at a bound leaves the step alone if they stay there, as they do at last.
    values, vectors = np.linalg.eigh(along @ (H + np.diag(1.0 * stiffen)) @ along + A.T @ A)
    return (vectors * np.maximum(np.abs(values), LEAST_CURVATURE)) @ vectors.T


def _active_set(
    H: Array, g: Array, A: Array, residual: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    d, multipliers = np.zeros(len(g)), np.zeros(len(A))
    slope, model, ridge, flat = g.copy(), 0.0, RIDGE, FLAT * np.abs(g).max()
    at_minimum, gain = False, np.inf
    for _ in range(MOST_ROUNDS + len(g) // 8):
        inside = (low < d) & (d < high)
        entering = ~inside & np.where(d <= low, slope < -flat, slope > flat) & (low < high)
        if at_minimum and (not entering.any() or gain < -SLOW * model):
            break
        # Variables near a bound go last, where removing them from the factor costs least.
        free = (inside | entering).nonzero()[0]
        free = free[np.maximum(low - d, d - high)[free].argsort(kind="stable")]
        factor = cholesky(H, free)
        if factor is None:
            ridge *= 100
            H.flat[:: len(H) + 1] += ridge
            slope += ridge * d
            continue
        right = np.concatenate([A, slope[None]]).take(free, axis=1).T
        Y = blas.dtrsm(1.0, factor, right, lower=True).T if len(free) else right.T.copy()
        change, at_minimum = _walk(factor.T, Y, residual - A @ d, free, d, low, high)
        del factor  # so that two are never held at once
        multipliers += change
        # Huge multipliers, from a round that could not meet the rows, make them give way too far
        # as they return to earth. That takes one more round to undo.
        at_minimum &= not np.abs(multipliers).sum() < UNWOUND * np.abs(change).sum()
        curved = H @ d
        slope = g + curved - multipliers @ A
        previous, model = model, float((g + curved / 2) @ d - multipliers @ (A @ d - residual))
        gain = abs(previous - model)
    return d, multipliers


def cholesky(H: Array, free: Index) -> Array | None:
    """Return the lower factor of a block of H, in Fortran order, or None if it is not positive."""
    L = np.empty((len(free), len(free)), order="F")
    for block in blocks_of(len(free), COPIED_AT_ONCE):  # which also checks the time
        H.take(free[block], axis=0).take(free, axis=1, out=L.T[block], mode="clip")
    if len(L) <= LARGEST_AT_ONCE:
        L, failed = lapack.dpotrf(L, lower=True, overwrite_a=True, clean=False)
        return None if failed else L
    for block in blocks_of(len(L), LARGEST_AT_ONCE // 4):
        done, below = slice(block.start), slice(block.stop, None)
        L[block.start :, block] -= L[block.start :, done] @ L[block, done].T
        L[block, block], failed = lapack.dpotrf(L[block, block], lower=True)
        if failed:
            return None
        if block.stop < len(L):
            L[below, block] = blas.dtrsm(1.0, L[block, block], L[below, block], 1, 1, 1)
    return L


@vector_kernel
def _walk(
    R: Array, Y: Array, residual: Array, free: np.ndarray, d: Array, low: Array, high: Array
) -> tuple[Array, bool]:
    """Move d towards the minimum over `free`, fixing variables at the bounds that they meet.

    R is the upper Cholesky factor of their block of H. Y holds the rows of A and then the slope,
    each times inv(R). Returns the change in the multipliers, and whether the minimum was reached.
    """
    k, count, work = len(Y) - 1, len(free), 0.0
    p, Rp = np.empty(count), np.empty(count)
    while True:
        change = _multipliers(Y, count, residual)
        for i in range(count):
            p[i] = -Y[k, i]
            for j in range(k):
                p[i] += change[j] * Y[j, i]
            Rp[i] = p[i]
        for i in range(count - 1, -1, -1):
            p[i] = (p[i] - _dot(R[i, i + 1 : count], p[i + 1 : count])) / R[i, i]

        length, blocker = 1.0, -1
        for i in range(count):
            room = (low[free[i]] if p[i] < 0 else high[free[i]]) - d[free[i]]
            if p[i] != 0 and room / p[i] < length:
                length, blocker = room / p[i], i
        for i in range(count):
            v = free[i]
            d[v] = min(max(d[v] + length * p[i], low[v]), high[v])
            Y[k, i] += length * Rp[i]
        if blocker < 0:
            return change, True
        for j in range(k):
            residual[j] -= length * _dot(Y[j, :count], Rp)
        d[free[blocker]] = low[free[blocker]] if p[blocker] < 0 else high[free[blocker]]
        if work > WORK_PER_WALK and length > 0:
            return change, False
        work += count**2
        for i in range(count - 1, -1, -1):
            v = free[i]
            if (p[i] < 0 and d[v] <= low[v]) or (p[i] > 0 and d[v] >= high[v]):
                _remove(R, Y, free, i, count)
                count -= 1


@vector_kernel
def _multipliers(Y: Array, count: int, residual: Array) -> Array:
    """Solve (B B' + GIVE) u = residual + B z by Cholesky, where Y is B above z."""
    k = len(Y) - 1
    L, u = np.empty((k, k)), np.empty(k)
    for i in range(k):
        for j in range(i + 1):
            entry = _dot(Y[i, :count], Y[j, :count]) - _dot(L[i, :j], L[j, :j])
            L[i, j] = entry / L[j, j] if j < i else np.sqrt(max(entry, 0.0) + GIVE)
        u[i] = (residual[i] + _dot(Y[i, :count], Y[k, :count]) - _dot(L[i, :i], u[:i])) / L[i, i]
    for i in range(k - 1, -1, -1):
        u[i] /= L[i, i]
        for j in range(i):
            u[j] -= L[i, j] * u[i]
    return u


@vector_kernel
def _remove(R: Array, Y: Array, free: np.ndarray, column: int, count: int) -> None:
    """Delete a column of R, and make it triangular again by rotations, which Y follows."""
    for i in range(count):
        row = R[i, max(column, i - 1) : count]
        for j in range(len(row) - 1):
            row[j] = row[j + 1]
    for i in range(column, count - 1):
        free[i] = free[i + 1]
        upper, lower = R[i, i : count - 1], R[i + 1, i : count - 1]
        length = np.hypot(upper[0], lower[0])
        cos, sin = upper[0] / length, lower[0] / length
        for j in range(len(upper)):
            upper[j], lower[j] = cos * upper[j] + sin * lower[j], cos * lower[j] - sin * upper[j]
        for j in range(len(Y)):
            a, b = Y[j, i], Y[j, i + 1]
            Y[j, i], Y[j, i + 1] = cos * a + sin * b, cos * b - sin * a


@vector_kernel
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total
