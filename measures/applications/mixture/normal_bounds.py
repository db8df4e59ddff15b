"""Weighted sums of normal densities, enclosed on cells by their known derivatives.

`logs` has the logarithm of each density's weight. What is enclosed is minus the sum. Each
term's rounding is bounded by the sizes in its exponent and by the number of terms, and joins the
error. Distances are measured from a cell's corner, since its centre may not be a float.
"""

from functools import partial
from typing import Any

import numpy as np

from ...engine import taylor
from ...solver.support.checks import EPSILON, Array, Index
from ...solver.support.compiling import kernel, vector_kernel
from ...solver.support.exponential import floored_exp
from ...solver.support.threads import sum_blocks

PAIRS = 2**18  # of an observation and a cell, in one block
LEAST_BLOCK = 2048  # observations
ORDER = 20  # of the series on a line
CRAMER = 1.0865  # |He_k(z)| exp(-z²/4) <= CRAMER sqrt(k!), by Cramér's inequality
NEGLIGIBLE = -40.0  # a term whose logarithm is lower is only bounded, by exp of this


class NormalSum:
    """One pass over the observations gives a series of high order on a panel about as wide as a
    standard error. The many small cells within that panel then need no pass at all."""

    def __init__(self, y: Array, sd: Array, logs: Array, exact: float) -> None:
        order = np.argsort(y)
        self.y, self.sd, self.logs, self.exact = y[order], sd[order], logs[order], exact
        reach = self.sd * np.sqrt(2 * np.maximum(self.logs - NEGLIGIBLE, 0))
        # No observation up to this one reaches further right, and none from it on further left.
        self.right = np.maximum.accumulate(self.y + reach)
        self.left = np.minimum.accumulate((self.y - reach)[::-1])[::-1]
        self.panels = np.array([[-np.inf, -np.inf, *np.zeros(ORDER + 3)]])  # ends, then _series

    def __call__(self, cells: Any) -> Array:
        low, high = cells.low[:, 0], cells.high[:, 0]
        panels = self.panels[np.searchsorted(self.panels[:, 0], low, "right") - 1]
        if (is_new := high > panels[:, 1]).any():
            first = np.searchsorted(self.right, low[is_new])
            last = np.maximum(np.searchsorted(self.left, high[is_new], "right"), first)
            panels[is_new] = new = self._expanded(low[is_new], high[is_new], first, last)
            cells.work += 5 * np.sum(last - first + 40)
            kept = np.r_[self.panels, new[(new[:, -2] <= self.exact) & (new[:, 0] < new[:, 1])]]
            self.panels = kept[kept[:, 0].argsort()]
        cells.work, cells.calls = cells.work + ORDER**2 * len(cells) / 4, cells.calls + 2
        value, slope, bend, error = _within(panels, low, high).T
        models = taylor.quadratics(-value, -slope[:, None], -2 * bend[:, None, None], error)
        models[:, taylor.LOW], models[:, taylor.HIGH] = -panels[:, -1], 0.0
        rounding = panels[:, -3] + EPSILON * len(self.y) / LEAST_BLOCK * panels[:, -1]
        return taylor.widened(taylor.settled(models, 1), rounding)

    def _expanded(self, low: Array, high: Array, first: Index, last: Index) -> Array:
        def part(rows: slice) -> Array:
            windows = np.c_[first, last].clip(rows.start, rows.stop) - rows.start
            return _series(self.y[rows], self.sd[rows], self.logs[rows], low, high, windows)

        size = max(LEAST_BLOCK, PAIRS * len(self.y) // (np.sum(last - first) + 1))
        return np.c_[low, high, sum_blocks(part, len(self.y), size)]


@partial(kernel, fastmath=False, forceinline=True)
def _offset(y: float, low: float, radius: float) -> float:
    """Subtract a cell's centre. This is a kernel of its own, so that it is not reordered."""
    return (y - low) - radius


@vector_kernel
def _series(y: Array, sd: Array, logs: Array, low: Array, high: Array, windows: Index) -> Array:
    """Return each panel's Taylor coefficients in its own coordinate, and bounds on their rounding,
    on the rest, and on the whole sum. The coefficients follow Hermite's recurrence."""
    out = np.zeros((len(low), ORDER + 3))
    terms, before, rates, squares = np.empty((4, len(y)))
    rest = CRAMER / np.sqrt(np.prod(np.arange(1.0, ORDER + 1)))
    for j in range(len(low)):
        radius, count = (high[j] - low[j]) / 2, 0
        error = most = 2 * len(y) * np.exp(NEGLIGIBLE)
        rounding, steps = 0.0, windows[j, 1] - windows[j, 0] + 8 * ORDER
        for i in range(windows[j, 0], windows[j, 1]):
            z, reach = _offset(y[i], low[j], radius) / sd[i], radius / sd[i]
            nearest = max(abs(z) - reach, 0.0) ** 2
            if logs[i] - nearest / 2 < NEGLIGIBLE:
                continue
            top = np.exp(logs[i] - nearest / 2)
            most += top
            remainder = rest * reach**ORDER * np.exp(logs[i] - nearest / 4)
            share = EPSILON * (steps + abs(logs[i]) + 4 * (abs(z) + reach) * (1 + np.sqrt(nearest)))
            # The sizes of a term's coefficients add up to at most exp(reach**2) times its top.
            rounding += share * top * ((1 + reach * reach) ** 4 if remainder < top else 1.0)
            if remainder < top:
                terms[count], before[count] = np.exp(logs[i] - z * z / 2), 0.0
                rates[count], squares[count] = z * reach, reach * reach
                count, error = count + 1, error + remainder
            else:
                error += top
        for k in range(ORDER):
            total, share = 0.0, 1 / (k + 1)
            for i in range(count):
                total += terms[i]
                following = (rates[i] * terms[i] - squares[i] * before[i]) * share
                before[i], terms[i] = terms[i], following
            out[j, k] = total
        out[j, ORDER], out[j, ORDER + 1], out[j, ORDER + 2] = rounding, error, most
    return out


@kernel
def _within(panels: Array, low: Array, high: Array) -> Array:
    """Return the series about each cell's centre: its first three terms, and a bound on the
    rest."""
    out = np.empty((len(low), 4))
    for j in range(len(low)):
        series, width = panels[j, 2 : 2 + ORDER].copy(), panels[j, 1] - panels[j, 0]
        share = (high[j] - low[j]) / width if width else 0.0
        centre = 2 * (low[j] - panels[j, 0]) / width + share - 1 if width else 0.0
        out[j, 3], power = panels[j, -2], 1.0
        for k in range(ORDER):
            for i in range(ORDER - 2, k - 1, -1):
                series[i] += centre * series[i + 1]
            if k < 3:
                out[j, k] = series[k] * power
            else:
                out[j, 3] += abs(series[k]) * power
            power *= share
    return out


def vector_normal_sum(y: Array, precisions: Array, logs: Array, cells: Any) -> Array:
    """Enclose the sum on each cell. The last axis of `y` and of `precisions` is for the
    observations."""
    low, radii, d = cells.low, cells.radii, cells.d

    def part(rows: slice) -> Array:
        own = y[:, rows].copy(), precisions[..., rows].copy(), logs[rows]
        return _derivatives(*own, low, radii, len(logs))

    sums = sum_blocks(part, len(logs), 4 * PAIRS // len(cells) + 128)
    cells.work, cells.calls = cells.work + d * d * len(logs) * len(cells) / 2, cells.calls + 1
    slopes, hessian = sums[:, 1 : 1 + d], sums[:, 1 + d : -3].reshape(-1, d, d)
    value, rounding, error, most = sums[:, [0, -3, -2, -1]].T
    models = taylor.quadratics(-value, -slopes, -hessian, error)
    models[:, taylor.LOW], models[:, taylor.HIGH] = -most, 0.0
    return taylor.widened(taylor.settled(models, d), rounding)


@vector_kernel
def _derivatives(
    y: Array, precisions: Array, logs: Array, low: Array, radii: Array, terms_in_all: int
) -> Array:
    """Return, in each cell's coordinates, the sum, its slopes, its Hessian, and bounds on the
    rounding, the rest and the whole sum. Distances are in units of each observation's own error."""
    (count, d), n = low.shape, len(logs)
    out, work = np.zeros((count, 4 + d + d * d)), np.empty((7, n))
    pulls, offsets = np.empty((d, n)), np.empty((d, n))
    squares, reaches, closer, sizes = work[0], work[1], work[2], work[3]
    nearest, terms, tops = work[4], work[5], work[6]
    for j in range(count):
        sums, radius = out[j], radii[j]
        work[:4], pulls[:] = 0.0, 0.0
        for a in range(d):
            offset, own, start, side = offsets[a], y[a], low[j, a], radius[a]
            for i in range(n):
                offset[i] = _offset(own[i], start, side)
        for a in range(d):
            pull, own, side, diagonal = pulls[a], offsets[a], radius[a], precisions[a, a]
            for b in range(d):
                entries, other, area = precisions[a, b], offsets[b], side * radius[b]
                for i in range(n):
                    pull[i] += entries[i] * other[i]
                    reaches[i] += abs(entries[i]) * area
            for i in range(n):
                squares[i] += pull[i] * own[i]
                closer[i] += 2 * abs(pull[i]) * side
                sizes[i] += diagonal[i] * (abs(own[i]) + side) ** 2
        for i in range(n):
            apart = max(np.sqrt(abs(squares[i])) - np.sqrt(reaches[i]), 0.0)
            nearest[i] = max(apart * apart, squares[i] - closer[i])
            terms[i], tops[i] = logs[i] - squares[i] / 2, logs[i] - nearest[i] / 2
        floored_exp(work[5:])
        value, error, most, rounding = 0.0, 0.0, 0.0, terms_in_all * taylor.UNDERFLOW
        for i in range(n):
            # At a distance z, a third derivative is at most max(2, z³ - 3z) exp(-z²/2). So it is
            # below max(2, z³ - z) exp(-z²/2) for any nearer z too.
            third = max(2.0, (nearest[i] - 1) * np.sqrt(nearest[i]))
            share = third * reaches[i] * np.sqrt(reaches[i]) / 6
            terms[i] = terms[i] if share < 1 else 0.0  # else the whole term counts as error
            value, most = value + terms[i], most + tops[i]
            error += tops[i] * (share if share < 1 else 1.0)
            steps = 4 * terms_in_all + 8 * (abs(logs[i]) + d * (d + 4) * (1 + sizes[i]))
            rounding += EPSILON * steps * tops[i]
        sums[0], sums[-3], sums[-2], sums[-1] = value, rounding, error, most
        for a in range(d):
            pull, total = pulls[a], 0.0
            for i in range(n):
                total += terms[i] * pull[i]
            sums[1 + a] = total * radius[a]
            for b in range(a, d):
                other, entries, total = pulls[b], precisions[a, b], 0.0
                for i in range(n):
                    total += terms[i] * (pull[i] * other[i] - entries[i])
                sums[1 + d + a * d + b] = total * radius[a] * radius[b]
    return out
