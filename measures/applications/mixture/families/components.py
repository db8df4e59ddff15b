"""The quantity of interest, given an observation and one atom of the prior.

It is a point, or normal, or the noise's own shape cut to an interval. Arrays have an axis of atoms,
then one of observations, then perhaps one of coordinates.

The noise is normal or t. Its densities are of the standardised error, z = (effect - y) / sd. A
short interval is integrated by Gauss's rule, since the difference of two values of the distribution
function would lose its digits.
"""

from typing import Any, NamedTuple

import numpy as np

from ....solver.support.checks import Array, Index, Mask

SHORT = 0.03  # of the distance over which the density changes: three nodes then give 14 digits
NODES, WEIGHTS = 0.5 + np.array([-1, 0, 1]) * 0.15**0.5, np.array([5, 8, 5]) / 18
UNDERFLOWING = 1e-280
BESIDE = 1e-4  # the moments' formulas divide by df - 1 and df - 2, so those are approached


class ErrorModel(NamedTuple):
    """An entry per observation. Intervals come as columns, with a row per atom."""

    y: Array
    sd: Array
    df: Array | None

    def of(self, rows: Any) -> "ErrorModel":
        return ErrorModel(self.y[rows], self.sd[rows], None if self.df is None else self.df[rows])

    def log_density(self, effect: Array) -> Array:
        from scipy.special import betaln

        squares, df = ((effect - self.y) / self.sd) ** 2, self.df
        if df is None:
            return -0.5 * (squares + np.log(2 * np.pi))
        return -(df + 1) / 2 * np.log1p(squares / df) - (betaln(df / 2, 0.5) + np.log(df) / 2)

    @np.errstate(all="ignore")
    def log_mean(self, low: Array, high: Array) -> Array:
        """Return the logarithm of the mean density from `low` to `high`."""
        from scipy.special import log_ndtr, ndtr, stdtr

        width, middle = (high - low) / self.sd, -np.abs((low + high) / 2 - self.y) / self.sd
        start, end = middle - width / 2, middle + width / 2  # in the lower tail, which keeps digits
        df = self.df
        mass = ndtr(end) - ndtr(start) if df is None else stdtr(df, end) - stdtr(df, start)
        logs, is_short = np.log(mass / width), self._is_short(width, middle)
        if (is_far := ~(mass > UNDERFLOWING) & ~is_short).any():
            if df is None:
                top, bottom = log_ndtr(end[is_far]), log_ndtr(start[is_far])
            else:  # out there the tail is the density times a simple factor
                far, ends = self.of(is_far.nonzero()[1]), np.array([end[is_far], start[is_far]])
                tails = (ends**2 + far.df) / -ends / far.df
                top, bottom = far.log_density(far.y + far.sd * ends) + np.log(tails)
            logs[is_far] = top + np.log(-np.expm1(bottom - top) / width[is_far])
        if is_short.any():
            _, heights = self._nodes(low, high, is_short)
            logs[is_short] = heights[1] + np.log(WEIGHTS @ np.exp(heights - heights[1]))
        return logs

    @np.errstate(all="ignore")
    def moments(self, low: Array, high: Array, logs: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of an effect in each interval. `logs` are from
        `log_mean`."""
        if (
            self.df is not None
            and (is_pole := np.abs(np.abs(self.df - 1.5) - 0.5) < BESIDE / 2).any()
        ):
            sides = [self._replace(df=self.df + shift * is_pole) for shift in (-BESIDE, BESIDE)]
            both = np.mean([s.moments(low, high, s.log_mean(low, high)) for s in sides], axis=0)
            return both[0], both[1]
        a, b, df = (low - self.y) / self.sd, (high - self.y) / self.sd, self.df
        at_a, at_b = (np.exp(self.log_density(end) - logs) / (b - a) for end in (low, high))
        if df is None:
            first, second = at_a - at_b, 1 + a * at_a - b * at_b
        else:
            at_a, at_b = at_a * (df + a**2), at_b * (df + b**2)
            first, second = (at_a - at_b) / (df - 1), (df + a * at_a - b * at_b) / (df - 2)
        means, variances = self.y + self.sd * first, self.sd**2 * (second - first**2)
        is_short = self._is_short((high - low) / self.sd, (a + b) / 2)
        nodes, heights = self._nodes(low, high, is_short)
        shares = WEIGHTS[:, None] * np.exp(heights - logs[is_short])
        means[is_short] = np.sum(shares * nodes, axis=0)
        variances[is_short] = np.sum(shares * (nodes - means[is_short]) ** 2, axis=0)
        return means.clip(low, high), variances.clip(0, (high - low) ** 2 / 4)

    def _is_short(self, width: Array, middle: Array) -> Mask:
        steepness = np.abs(middle) + 1
        if self.df is not None:
            steepness = (self.df + 1) * steepness / (self.df + middle**2)
        return width * steepness < SHORT

    def _nodes(self, low: Array, high: Array, chosen: Mask) -> tuple[Array, Array]:
        """Return the nodes of Gauss's rule on the chosen intervals, and the log densities there."""
        rows: Index = chosen.nonzero()[1]
        start, end = (np.broadcast_to(side, chosen.shape)[chosen] for side in (low, high))
        nodes = start + NODES[:, None] * (end - start)
        return nodes, self.of(rows).log_density(nodes)


# ---- The three kinds of component


class Points(NamedTuple):
    means: Array

    def moments(self) -> tuple[Array, Any]:
        return self.means, 0.0

    def beyond(self, t: Any, sign: int) -> Array:
        """Return the chance of lying strictly above t (sign 1), or strictly below it (sign -1)."""
        return 1.0 * (sign * (self.means - t) > 0)

    def at(self, t: Any) -> Array:
        return 1.0 * (self.means == t)


class Normals(NamedTuple):
    """One with no deviation is a point. For vectors, `roots` may give each one's covariance
    as its product with its own transpose."""

    means: Array
    sds: Array
    roots: Array | None = None

    def moments(self) -> tuple[Array, Array]:
        return self.means, self.sds**2

    def beyond(self, t: Any, sign: int) -> Array:
        from scipy.special import ndtr

        lead = sign * (self.means - t)
        return np.where(self.sds > 0, ndtr(lead / self.sds), lead > 0)

    def at(self, t: Any) -> Array:
        return 1.0 * ((self.sds == 0) & (self.means == t))

    def density(self, t: Array) -> Array:
        z = (t - self.means) / self.sds
        heights = np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * self.sds)
        return np.where(self.sds > 0, heights, 0.0)

    def ends(self) -> tuple[Array, Array]:
        return self.means - 40 * self.sds, self.means + 40 * self.sds

    def of(self, rows: Index) -> "Normals":
        return Normals(self.means[:, rows], self.sds[:, rows])


class Truncated(NamedTuple):
    """The effect is uniform from `low` to `high` before it is seen through the `noise`. `logs` has
    the logarithm of the noise's mean density there."""

    low: Array
    high: Array
    noise: ErrorModel
    logs: Array

    def moments(self) -> tuple[Array, Array]:
        return self.noise.moments(self.low, self.high, self.logs)

    def beyond(self, t: Any, sign: int) -> Array:
        cut = np.clip(t, self.low, self.high)
        start, end = (cut, self.high) if sign > 0 else (self.low, cut)
        shares = (end - start) / (self.high - self.low)
        shares = shares * np.exp(self.noise.log_mean(start, end) - self.logs)
        return np.where(self.high > self.low, shares, sign * (self.low - t) > 0)

    def at(self, t: Any) -> Array:
        return 1.0 * ((self.low == t) & (self.high == t))

    def density(self, t: Array) -> Array:
        heights = np.exp(self.noise.log_density(t) - self.logs) / (self.high - self.low)
        return np.where((self.low < t) & (t < self.high), heights, 0.0)

    def ends(self) -> tuple[Array, Array]:
        return self.low, self.high

    def of(self, rows: Index) -> "Truncated":
        return Truncated(self.low, self.high, self.noise.of(rows), self.logs[:, rows])


Components = Points | Normals | Truncated
