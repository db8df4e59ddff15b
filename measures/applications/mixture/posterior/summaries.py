"""Bayes' rule with a discrete prior. Given y, the quantity of interest is a finite mixture, with a
component for each atom.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ....engine import Measure
from ....solver.support.checks import EPSILON, Array, label_of, warn
from ....solver.support.positions import evenly
from ..exact_values import ON_GRID
from ..families.components import Components, Normals, Points
from ..families.family import Family, can_locate
from ..families.vector_normal import BlurredNormal
from ..observations import Observations, is_missing
from .kernel_prior import KernelPrior

BLOCK = 2**16
MOST_STEPS = 200  # towards a quantile
CLOSE = 1e-13  # in probability


class Posterior:
    """`chances` has an axis of atoms, then one of observations. `nearest` is the log density under
    the atom that suits each observation best."""

    def __init__(
        self, log_marginal: Array, nearest: Array, chances: Array, parts: Components
    ) -> None:
        self.log_marginal, self.nearest, self.parts = log_marginal, nearest, parts
        self.chances = chances.reshape(chances.shape + (1,) * (parts[0].ndim - 2))

    @cached_property
    def _moments(self) -> tuple[Array, Any]:
        return self.parts.moments()

    def mean(self) -> Array:
        return self._mixed(self._moments[0])

    def sd(self) -> Array:
        means, variances = self._moments
        return np.sqrt(self._mixed((means - self.mean()) ** 2 + variances))

    def beyond(self, threshold: Any, sign: int) -> Array:
        """Return the probability strictly above (sign 1) or below (sign -1) the threshold."""
        return np.minimum(self._mixed(self.parts.beyond(threshold, sign)), 1)

    def false_discovery_rate(self) -> Array:
        return np.minimum(self._mixed(self.parts.at(0.0)), 1)

    def false_sign_rate(self) -> Array:
        return np.minimum(self.false_discovery_rate() + np.minimum(*self._signs), 1)

    @cached_property
    def _signs(self) -> tuple[Array, Array]:
        return self.beyond(0.0, -1), self.beyond(0.0, 1)

    def quantile(self, level: Any) -> Array:
        """Return the least value with at least this probability at or below it."""
        if isinstance(self.parts, Normals) and self.parts.means.ndim > 2:
            coordinates = (self._of_coordinate(j) for j in range(self.parts.means.shape[2]))
            return np.column_stack([alone.quantile(level) for alone in coordinates])
        if not isinstance(self.parts, Points):
            return self._smooth_quantile(np.broadcast_to(level, self.chances.shape[1:]))
        order = np.argsort(self.parts.means, axis=0)
        chances = np.take_along_axis(self.chances, order, axis=0)
        ordered = np.take_along_axis(self.parts.means, order, axis=0)
        ranks = np.argmax(np.cumsum(chances, axis=0) >= level - 1e-14, axis=0)
        return np.take_along_axis(ordered, ranks[None], axis=0)[0] + 0 * chances[0]

    def draw(self, rng: np.random.Generator) -> Array:
        levels, parts = rng.random(self.chances.shape[1:]), self.parts
        if self.chances.ndim == 2 and not isinstance(parts, Points):
            return self.quantile(levels)
        atoms = np.argmax(np.cumsum(self.chances, axis=0) >= levels - 1e-14, axis=0)[None]
        drawn = np.take_along_axis(parts[0], atoms, axis=0)[0] + 0 * self.chances[0]
        if isinstance(parts, Normals):
            sds, noise = np.take_along_axis(parts.sds, atoms, 0)[0], rng.normal(size=drawn.shape)
            if parts.roots is None:
                raise ValueError("with an sd, draws need the quantity to be a single number")
            roots = np.take_along_axis(parts.roots, atoms[..., None], 0)[0]
            drawn += np.einsum("nij,nj->ni", roots, noise) * (sds > 0)
        return drawn

    def _of_coordinate(self, j: int) -> "Posterior":
        assert isinstance(self.parts, Normals)
        parts = Normals(self.parts.means[..., j], self.parts.sds[..., j])
        return Posterior(self.log_marginal, self.nearest, self.chances[..., 0], parts)

    def _smooth_quantile(self, levels: Array) -> Array:
        """Find quantiles by Newton's method, within a bracket that is halved if it strays."""
        from scipy.special import ndtri

        assert not isinstance(self.parts, Points)
        negative, positive = self._signs
        starts, ends = self.parts.ends()
        low = np.where(levels <= negative, np.minimum(starts.min(axis=0), 0), 0.0)
        high = np.where(levels > 1 - positive, np.maximum(ends.max(axis=0), 0), 0.0)
        x = (self.mean() + ndtri(levels) * self.sd()).clip(low, high)
        going = np.flatnonzero((low < high) & np.isfinite(x))
        for count in range(MOST_STEPS):
            if len(going) == 0:
                break
            parts, chances, here = self.parts.of(going), self.chances[:, going], x[going]
            excess = 1 - np.sum(chances * parts.beyond(here, 1), axis=0) - levels[going]
            low[going] = start = np.where(excess < 0, here, low[going])
            high[going] = end = np.where(excess < 0, high[going], here)
            step = here - excess / np.sum(chances * parts.density(here), axis=0)
            is_inside = (start < step) & (step < end) & (count < MOST_STEPS / 4)
            is_done = (np.abs(excess) < CLOSE) | (end - start <= 4 * EPSILON * np.abs(here))
            x[going] = np.where(is_done, here, np.where(is_inside, step, (start + end) / 2))
            going = going[~is_done]
        return x

    def _mixed(self, values: Any) -> Array:
        return np.sum(self.chances * values, axis=0)


@np.errstate(all="ignore")
def summarise(
    prior: Measure | KernelPrior, family: Any, data: Array, summary: Callable[[Posterior], Array]
) -> Array:
    """Return the summary for each row of data, a block at a time. It is NaN for one that cannot
    occur."""
    if isinstance(prior, KernelPrior) and prior.blur is not None:
        family = BlurredNormal(family, *prior.blur)
    atoms, exact = prior.support() if isinstance(prior, Measure) else prior, family._exact(data)
    is_exact = np.isfinite(exact).reshape(len(data), -1).all(axis=1)
    size, order, parts = max(BLOCK // atoms.points.size, 1), [], []
    for are_exact in (False, True):
        rows = np.flatnonzero(is_exact == are_exact)
        for first in range(0, len(rows), size):
            order.append(some := rows[first : first + size])
            parts.append(summary(_posterior(atoms, family, data[some], exact[some], are_exact)))
    found = np.concatenate(parts)
    return found[np.argsort(np.concatenate(order))] if is_exact.any() else found


def _posterior(
    atoms: Measure | KernelPrior, family: Family, data: Array, exact: Array, is_exact: bool
) -> Posterior:
    x, gives_x = atoms.points, family._gives_x_exactly(data)
    is_usual = ~(gives_x | is_missing(data))
    logs, constants = np.zeros((len(x), len(data))), np.zeros(len(data))
    if is_usual.all():
        logs, constants = family.log_density(data, x), family.constant(data)
    elif is_usual.any():
        logs[:, is_usual] = family.log_density(data[is_usual], x)
        constants[is_usual] = family.constant(data[is_usual])
    if gives_x.any():
        logs[:, gives_x] = np.log(np.abs(x[:, None] - exact[gives_x]) <= ON_GRID * np.abs(x).max())
    nearest = logs.max(axis=0)
    if isinstance(atoms, KernelPrior):
        logs = logs + np.log(atoms.weights_for(np.exp(logs - nearest)))
    else:
        logs = logs + np.log(atoms.weights / atoms.mass)[:, None]
    peaks = logs.max(axis=0)
    chances = np.exp(logs - peaks)
    totals = chances.sum(axis=0)
    marginal = np.where(peaks > -np.inf, peaks + np.log(totals) + constants, peaks)
    if is_exact:  # it is its own posterior, whatever the prior
        chances = np.ones((1, len(data)))
        return Posterior(marginal, np.zeros(len(data)), chances, Points(exact[None]))
    parts = family._posteriors(data, x)
    if np.isfinite(exact).any():  # in some coordinates
        means = np.where(np.isfinite(exact), exact, parts[0])
        if isinstance(parts, Normals):
            parts = Normals(means, parts.sds * np.isnan(exact), parts.roots)
        else:
            parts = Points(means)
    return Posterior(marginal, nearest, chances / totals, parts)


def running_means(rates: Array, counts: Array) -> Array:
    """Return, for each rate, the mean of those that are no larger: the error rate among the rows
    that one would report with it. Discovery rates give q-values, and sign rates s-values."""
    if rates.ndim > 1:
        return np.column_stack([running_means(column, counts) for column in rates.T])
    kinds, back = np.unique(rates, return_inverse=True)
    totals = np.bincount(back, counts)
    with np.errstate(invalid="ignore"):
        means = np.cumsum(kinds * totals) / np.cumsum(totals)
    return np.where(np.cumsum(totals) > 0, means, kinds)[back]


# ---- Warnings of a posterior that is surer than the data can make it

SAFE_CALL = "npmle(y, ScaleMixture(sd), null_weight=10)"
FAR = -12.5  # a log density this far below its peak is five standard errors out
MOST_PROBES = 500  # at which the peak of a user's own density is sought


def warn_of_outliers(prior: Measure, observed: Observations) -> None:
    """Warn of observations that the fit has not seen, and that none of its atoms explains."""
    family, data, labels = observed.family, observed.data, observed.labels
    nearest = summarise(prior, family, data, lambda p: p.nearest)
    if len(rows := np.flatnonzero(nearest == -np.inf)):
        warn(
            f"y[{rows[0]}]{label_of(labels, rows[0])} cannot occur under the fitted "
            f"distribution, so its posterior is NaN; there are {len(rows)} such observations"
        )
    if not can_locate(family):
        probes = prior.points[evenly(len(prior.points), MOST_PROBES)]
        peaks = summarise(Measure(probes, np.ones(len(probes))), family, data, lambda p: p.nearest)
        nearest = nearest - np.where(np.isfinite(peaks), peaks, 0)
    if len(rows := np.flatnonzero((nearest < FAR) & (nearest > -np.inf))):
        cure = f", or use {SAFE_CALL}" * (family._form == "normal")
        warn(
            f"y[{rows[0]}]{label_of(labels, rows[0])} is far from every atom, and is drawn to the "
            f"nearest; there are {len(rows)} such observations. Fit again with them{cure}"
        )
