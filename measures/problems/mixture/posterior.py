"""Bayes' rule with a discrete prior. Given y, the quantity of interest is a finite mixture of
points or, for a scale mixture, of normals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...basics.checks import Array, warn
from ...measure import Measure
from .families import Family

BLOCK = 2**18


class Posterior(NamedTuple):
    """Arrays have an axis of atoms, then one of observations, then perhaps one of coordinates."""

    log_marginal: Array
    chances: Array
    means: Array
    sds: Array | None

    def mean(self) -> Array:
        return np.sum(self.chances * self.means, axis=0)

    def sd(self) -> Array:
        within = 0.0 if self.sds is None else self.sds**2
        return np.sqrt(np.sum(self.chances * ((self.means - self.mean()) ** 2 + within), axis=0))

    def beyond(self, threshold: float | Array, sign: int, strictly: bool) -> Array:
        """The probability above (sign 1) or below (sign -1) the threshold."""
        from scipy.special import ndtr

        lead = sign * (self.means - threshold)
        shares = 1.0 * (lead > 0 if strictly else lead >= 0)
        if self.sds is not None:
            shares = np.where(
                self.sds > 0, ndtr(lead / np.where(self.sds > 0, self.sds, 1)), shares
            )
        return np.minimum(np.sum(self.chances * shares, axis=0), 1)

    def quantile(self, level: float) -> Array:
        """The least value with at least this probability at or below it."""
        if self.sds is None:
            order = np.argsort(self.means, axis=0)
            chances = np.take_along_axis(self.chances, order, axis=0)
            ordered = np.take_along_axis(self.means, order, axis=0)
            ranks = np.argmax(np.cumsum(chances, axis=0) >= level - 1e-14, axis=0)
            return np.take_along_axis(ordered, ranks[None], axis=0)[0] + 0 * chances[0]
        low, high = (
            (self.means - 40 * self.sds).min(axis=0),
            (self.means + 40 * self.sds).max(axis=0),
        )
        for _ in range(64):
            middle = (low + high) / 2
            reached = self.beyond(middle, -1, False) >= level
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        at_zero = (self.beyond(0, -1, True) < level) & (level <= self.beyond(0, -1, False))
        return np.where(at_zero, 0, high)


def summarise(
    prior: Measure,
    family: Family,
    data: Array,
    summary: Callable[[Posterior], Array],
    warns: bool = True,
) -> Array:
    """The summary for each row of data, a block at a time."""
    atoms, parts, impossible = prior.support(), [], []
    size = max(BLOCK // atoms.points.size, 1)
    for first in range(0, len(data), size):
        rows = data[first : first + size]
        logs = family.log_density(rows, atoms.points) + np.log(atoms.weights / atoms.mass)[:, None]
        peaks = logs.max(axis=0)
        impossible += list(first + np.flatnonzero(peaks == -np.inf))
        with np.errstate(invalid="ignore"):
            chances = np.exp(logs - peaks)
            totals = chances.sum(axis=0)
            marginal = np.where(
                peaks > -np.inf, peaks + np.log(totals) + family.constant(rows), peaks
            )
            chances = (chances / totals).reshape(chances.shape + (1,) * (atoms.points.ndim - 1))
            parts.append(
                summary(Posterior(marginal, chances, *family.components(rows, atoms.points)))
            )
    if impossible and warns:
        warn(
            f"y[{impossible[0]}] cannot occur under the fitted distribution, so its posterior is "
            f"NaN; there are {len(impossible)} such observations"
        )
    return np.concatenate(parts)
