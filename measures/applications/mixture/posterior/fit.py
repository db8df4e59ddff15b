"""A fitted mixture, and what it says of each observation."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ....engine import Call, Measure, Result
from ....solver.support.checks import Array, as_count, as_finite, as_floats, refuse, warn
from ....solver.support.limits import require_memory
from ....solver.support.positions import as_rows
from ..estimator import Estimator
from ..exact_values import zeroed
from ..families.family import Family, as_family
from ..observations import Observations, read_observations
from ..posed import posed_mixture
from .bootstrap import band
from .kernel_prior import KernelPrior
from .smoothing import smoothest
from .summaries import Posterior, running_means, summarise, warn_of_outliers

if TYPE_CHECKING:
    from pandas import DataFrame

NULL_WEIGHT = 10  # Stephens's penalty, with which the share of null effects errs high


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Mixture(Result):
    """A Result whose measure serves as a prior.

    Each summary has an entry per row of the fitted y, or of a new `y`. New observations with other
    standard errors, exposures or trials need their own `family`.

    Means and densities are those of the fitted measure. Deviations, intervals and draws come from
    the smoothest prior that fits almost as well, and rates from one that also favours zero.
    """

    family: Family
    _observed: Observations
    _estimator: Estimator
    _keeps_missing: bool

    @property
    def log_likelihood(self) -> float:
        """Return it with all constants and no penalty. Observations that say nothing add
        nothing."""
        penalty = self._estimator.null_count
        return -self.value - (penalty and penalty * float(np.log(self.null_share)))

    def save_proof(self, path: str | Path) -> None:
        """Write a proof of bounds on minus the log-likelihood, as `Result.save_proof` does."""
        Call.save_proof(self, partial(posed_mixture, self._estimator, self.measure), path)

    @property
    def null_share(self) -> float:
        """Return the mass at x = 0. The data cannot tell that from mass close by, so it takes a
        `null_weight` to give this a meaning: it is then about the most that they allow."""
        return float(self._prior.weights[~as_rows(self._prior.points).any(1)].sum())

    def posterior_mean(self, y: ArrayLike | None = None, family: Any = None) -> Array:
        return self._each(self._known(Posterior.mean), self._read_anew(y, family), self._prior)

    def posterior_sd(self, y: ArrayLike | None = None, family: Any = None) -> Array:
        observed = self._read_anew(y, family)
        return self._each(self._known(Posterior.sd), observed, self._prior_for_intervals)

    def posterior_quantile(
        self, q: ArrayLike, y: ArrayLike | None = None, family: Any = None
    ) -> Array:
        """Return each posterior's quantile. For several q, the last axis runs over them."""
        levels = as_finite("q", q, 0, 1)
        refuse("q", levels, (levels <= 0) | (levels >= 1), "it must lie strictly between 0 and 1")
        observed = self._read_anew(y, family)
        found = self._quantiles(levels.ravel(), observed)
        return found if levels.ndim else found[..., 0]

    def posterior_sample(
        self, size: int, y: ArrayLike | None = None, family: Any = None, seed: Any = 0
    ) -> Array:
        """Return independent draws. The last axis runs over them."""
        if (count := as_count("size", size)) == 0:
            raise ValueError("size must be at least 1")
        observed, rng = self._read_anew(y, family), np.random.default_rng(seed)
        numbers = count * len(observed.data) * self.measure.points[0].size
        require_memory(f"{count:,} draws for {len(observed.data):,} observations", 24.0 * numbers)
        prior = self._prior_for_intervals
        draws = self._each(
            lambda p: np.stack([p.draw(rng) for _ in range(count)], -1), observed, prior
        )
        return np.where(draws > self._last_visit, np.inf, draws)

    def tail_probability(
        self, threshold: float, y: ArrayLike | None = None, family: Any = None
    ) -> Array:
        """Return the posterior probability of exceeding the threshold."""
        limit = float(as_finite("threshold", threshold, 0))
        tail = partial(Posterior.beyond, threshold=limit, sign=1)
        summary = self._known(tail) if limit > self._last_visit else tail
        return self._each(summary, self._read_anew(y, family), self._prior_for_intervals)

    def false_sign_rate(self, y: ArrayLike | None = None, family: Any = None) -> Array:
        """Return the chance that the likelier sign is wrong, counting zero as wrong either way."""
        observed = self._read_anew(y, family)
        return self._each(Posterior.false_sign_rate, observed, self._prior_for_rates)

    def false_discovery_rate(self, y: ArrayLike | None = None, family: Any = None) -> Array:
        """Return the posterior chance of exactly zero."""
        observed = self._read_anew(y, family)
        return self._each(Posterior.false_discovery_rate, observed, self._prior_for_rates)

    def density(self, y: ArrayLike | None = None, family: Any = None) -> Array:
        """Return the marginal density, or for counts the probability."""
        return np.exp(self.log_density(y, family))

    def log_density(self, y: ArrayLike | None = None, family: Any = None) -> Array:
        observed = self._read(y, family)
        return summarise(self._prior, observed.family, observed.data, lambda p: p.log_marginal)

    def summary(
        self, y: ArrayLike | None = None, family: Any = None, level: float | None = 0.95
    ) -> "DataFrame":
        """Return every summary, under the index of y. `lower` and `upper` hold this share of the
        posterior, the mean, and zero if that is likelier than not; None leaves them out. A
        `q_value` is the mean false discovery rate of the rows that are at least as sure, and an
        `s_value` is the same for signs."""
        from pandas import DataFrame

        if isinstance(y, float) and 0 < y < 1 and family is None:
            raise TypeError(f"write summary(level={y}), or for one new observation summary([{y}])")
        if level is not None and not 0 < as_finite("level", level, 0) < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level}")
        observed = self._read_anew(y, family)
        found = self._each(self._known(Posterior.mean), observed, self._prior)
        spread = self._each(self._known(Posterior.sd), observed, self._prior_for_intervals)
        columns = {"posterior_mean": found, "posterior_sd": spread}
        if level is not None:
            ends = self._quantiles(np.array([1 - level, 1 + level]) / 2, observed)
            columns |= {"lower": np.minimum(ends[..., 0], self._last_visit), "upper": ends[..., 1]}
        if self.family._has_signs:
            rates = Posterior.false_sign_rate, Posterior.false_discovery_rate
            prior = self._prior_for_rates
            both = self._each(lambda p: np.stack([f(p) for f in rates], -1), observed, prior)
            columns |= {f.__name__: both[..., k] for k, f in enumerate(rates)}
            columns["s_value"] = running_means(both[..., 0], observed.counts)
            columns["q_value"] = running_means(both[..., 1], observed.counts)
        if level is not None:  # the columns have different priors, but must not contradict
            zero = np.where(columns.get("false_discovery_rate", 0) > 0.5, 0.0, found)
            columns["lower"] = np.fmin(columns["lower"], np.fmin(found, zero))
            columns["upper"] = np.fmax(columns["upper"], np.fmax(found, zero))
        marginal = self._each(lambda p: p.log_marginal, observed, self._prior)
        if found.ndim > 1:
            are_named = np.size(observed.names) == found.shape[1] > 1
            names = observed.names if are_named else range(1, 1 + found.shape[1])
            columns = {f"{k}_{n}": v[:, j] for k, v in columns.items() for j, n in enumerate(names)}
        marginal[np.isnan(marginal)] = -np.inf
        return DataFrame(columns | {"log_density": marginal}, observed.labels)

    def survival(self, times: ArrayLike | None = None) -> Any:
        """Return the chance that x exceeds each time or, with no times, a table of the steps.

        With censored data the mass of a step may lie anywhere from its `low` to its `high`. We
        count it at the high end.
        """
        from pandas import DataFrame

        x, weights = self.measure.points, self.measure.weights
        if x.ndim > 1 or self.family._is_scale:
            raise ValueError("a survival curve needs x to be one number, and not a scale")
        own = self._intervals if self._estimator.has_own_points else None
        ends = own[0] if own else np.c_[x, x]
        atoms = np.flatnonzero(weights)[np.argsort(x[weights > 0])]
        left = np.cumsum(np.r_[0, weights[atoms][::-1]])[::-1].clip(0, 1)
        if times is None:
            steps = {"low": ends[atoms, 0], "high": ends[atoms, 1], "weight": weights[atoms]}
            return DataFrame(steps | {"survival": left[1:]})
        when = as_floats("times", times, 0, 1)
        refuse("times", when, np.isnan(when), "give a number")
        return left[np.searchsorted(ends[atoms, 1], when, "right")]

    def bootstrap(
        self,
        samples: int = 200,
        level: float = 0.95,
        seed: int | None = 0,
        max_time: float | None = None,
    ) -> "DataFrame":
        """Return a pointwise band for the distribution function of x, from refits to resampled
        data.

        It shows how the estimate varies. It leaves out the estimate's bias, which can be large.
        `max_time`, by default that of the fit, is for all the refits together.
        """
        return band(self.measure, self._estimator, samples, level, seed, max_time)

    def plot(self, ax: Any = None) -> Any:
        """Draw the data with the fitted density, the atoms, the shrinkage and the gradient, on 2 x
        2 axes. For censored data, draw the survival curve on one. A matrix is drawn as any Result
        is."""
        from ..plots import plot_mixture, plot_survival

        if self._intervals:
            return plot_survival(self.survival(), ax)
        if self.family._labels_columns:
            return Result.plot(self, ax)
        is_shown = ~self._observed.is_missing & ~self.family._gives_x_exactly(self._observed.data)
        return plot_mixture(self, self._observed.data, self._observed.counts * is_shown, ax)

    @cached_property
    def _intervals(self) -> tuple[Array, Array] | None:
        return self.family._own_intervals(self._estimator.given.data)

    @cached_property
    def _prior(self) -> Measure:
        """Return the fitted measure. A node that only rounding keeps from zero is zero, and has no
        sign."""
        x = zeroed(self.measure.points)
        if self._estimator.is_off_grid or np.array_equal(x, self.measure.points):
            return self.measure
        if self.family._labels_columns and len(np.unique(x, axis=0)) < len(x):
            return self.measure  # each column of the matrix needs its own point
        return type(self.measure)(x, self.measure.weights)

    @cached_property
    def _prior_for_intervals(self) -> Measure | KernelPrior:
        """Return the prior for deviations and intervals. The penalty's point at zero would give
        weak effects intervals of no width, so its imaginary observations are made noisy."""
        estimator, given = self._estimator, self._estimator.given
        if not (estimator.null_count and self.family._has_signs and len(given.data)):
            return smoothest(estimator, self._prior)
        nulls = summarise(self._prior, given.family, given.data, _chance_of_zero)
        other = estimator.with_noisy_nulls(nulls)
        return smoothest(other, _refitted(other))

    @cached_property
    def _prior_for_rates(self) -> Measure | KernelPrior:
        """Return the prior for rates. Without a penalty, mass just beside zero would stand in for
        zero, and make every null effect a discovery. A mixture of scales is smooth already."""
        estimator, fit, is_scale = self._estimator, self._prior, self.family._is_scale
        is_settled = estimator.has_null_weight or estimator.has_null_mass
        if not (is_settled or estimator.has_only_labels or self._intervals):
            if other := estimator.favouring_zero(NULL_WEIGHT):
                estimator, fit = other, _refitted(other)
            elif is_scale:
                warn("no scale is zero, so null effects are taken for tiny ones; add that point")
        if is_scale:
            return fit
        return smoothest(estimator, fit) if estimator.null_count else self._prior_for_intervals

    @cached_property
    def _last_visit(self) -> float:
        return self.family._last_visit(self._estimator.given.data)

    def _known(self, summary: Callable[[Posterior], Array]) -> Callable[[Posterior], Array]:
        """Return the summary, but NaN where it depends on how long the survivors last."""
        if self._last_visit == np.inf:
            return summary
        return lambda p: np.where(p.beyond(self._last_visit, 1) > 0, np.nan, summary(p))

    def _quantiles(self, levels: Array, observed: Observations) -> Array:
        """Return the quantiles. One that lies beyond the last visit is infinite."""
        prior = self._prior_for_intervals
        found = self._each(lambda p: np.stack([p.quantile(q) for q in levels], -1), observed, prior)
        return np.where(found > self._last_visit, np.inf, found)

    def _read(self, y: Any, family: Any) -> Observations:
        if y is None:
            if family is not None:
                raise ValueError("family describes new observations, so give y too")
            return self._observed
        if family is None and self.family.varies:
            raise ValueError(
                "the fitted family had a value per observation; give the new observations' own, "
                "as in family=Normal(sd)"
            )
        fitted = as_family(self.family)
        family = copy(fitted if family is None else as_family(family))
        if type(family) is not type(fitted):
            raise TypeError(f"family must be a {type(fitted).__name__}, like the fitted one")
        family._follow(fitted, self.measure.points)
        return read_observations(y, family, None, self._keeps_missing)

    def _read_anew(self, y: Any, family: Any) -> Observations:
        """Read the observations, and warn of new ones that the fit does not explain."""
        observed = self._read(y, family)
        if observed is not self._observed or not observed.counts.all():
            warn_of_outliers(self._prior, observed)
        return observed

    @staticmethod
    def _each(
        summary: Callable[[Posterior], Array], observed: Observations, prior: Measure | KernelPrior
    ) -> Array:
        return summarise(prior, observed.family, observed.data, summary)

    def _summary(self) -> dict[str, str]:
        return super()._summary() | {"log-lik.": f"{self.log_likelihood:.10g}"}


def _refitted(estimator: Estimator) -> Measure:
    options = estimator.options.for_a_helper(prove=False, max_time=None)
    estimator, call = replace(estimator, options=options), Call(options)
    fit = call.run(partial(estimator.estimate, call), estimator.guess).measure
    return fit if estimator.is_off_grid else Measure(zeroed(fit.points), fit.weights)


def _chance_of_zero(posterior: Posterior) -> Array:
    return as_rows(posterior.false_discovery_rate()).min(axis=1)
