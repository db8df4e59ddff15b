"""How a mixing distribution varies from sample to sample."""

from contextlib import suppress
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np

from ....engine import Call, Measure
from ....solver.support.checks import Array, ConvergenceWarning, as_count, as_positive, warn
from ....solver.support.limits import OutOfTime, check_time, deadline
from ..estimator import Estimator, likelihood_of
from ..exact_values import ExactValues

if TYPE_CHECKING:
    from pandas import DataFrame

REFIT_TOLERANCE = 1e-6  # far below the variation between resamples


def band(
    fit: Measure,
    estimator: Estimator,
    samples: int,
    level: float,
    seed: int | None,
    max_time: float | None,
) -> "DataFrame":
    from pandas import DataFrame

    x, rng = fit.points, np.random.default_rng(seed)
    if x.ndim > 1:
        raise ValueError("a band needs x to have one dimension")
    if not (as_count("samples", samples) >= 2 and as_positive("level", level) < 1):
        raise ValueError("give at least 2 samples, and a level between 0 and 1")
    if estimator.is_off_grid:  # refits keep to a grid, four times as fine as the search's
        x = np.unique(np.linspace(x[:-1], x[1:], 5))
    order = np.argsort(x)
    refits = _refits(fit, estimator, x, rng, int(samples), max_time)
    curves = [np.cumsum(weights[order]) for weights in refits]
    lower, upper = np.quantile(curves, [(1 - level) / 2, (1 + level) / 2], axis=0).clip(0, 1)
    estimate = np.cumsum(np.r_[0, fit.weights[np.argsort(fit.points)]])
    estimate = estimate[np.searchsorted(np.sort(fit.points), x[order], "right")]
    x = x[order]
    # Those who survive the last visit of censored data may fail at any later time.
    is_unknown = x > estimator.sample.family._last_visit(estimator.sample.data)
    if estimator.has_own_points:
        x[is_unknown] = np.inf
    else:
        estimate[is_unknown], upper[is_unknown] = np.nan, 1.0
        lower[is_unknown] = lower[~is_unknown].max(initial=0.0)
    return DataFrame({"x": x, "estimate": estimate, "lower": lower, "upper": upper})


def _refits(
    fit: Measure,
    estimator: Estimator,
    x: Array,
    rng: np.random.Generator,
    samples: int,
    max_time: float | None,
) -> list[Array]:
    """Return the weights for each resample that there is time to finish."""
    seconds = estimator.options.max_time if max_time is None else as_positive("max_time", max_time)
    end, found = perf_counter() + (np.inf if seconds is None else seconds), list[Array]()
    with suppress(OutOfTime), deadline(end):
        while len(found) < samples:
            check_time()
            found.append(_refitted(fit, estimator, x, rng))
    if len(found) < 2:
        raise ValueError(f"max_time = {seconds:g} seconds is too short for two refits; raise it")
    if len(found) < samples:
        warn(
            f"reached max_time = {seconds:g} seconds; the band is from {len(found)} of the "
            f"{samples} resamples",
            ConvergenceWarning,
        )
    return found


def _refitted(fit: Measure, estimator: Estimator, x: Array, rng: np.random.Generator) -> Array:
    """Return the weights on x for one resample."""
    sample, exact_values = estimator.sample, estimator.observed_exactly
    counts = np.r_[sample.counts, exact_values.counts]
    drawn = rng.multinomial(int(counts.sum()), counts / counts.sum()).astype(float)
    usual, exact = np.split(drawn, [len(sample.counts)])
    resampled = estimator.with_null(ExactValues.of(exact_values.locations, exact))
    f = likelihood_of(sample.with_counts(usual), resampled, x)
    options = estimator.options.but(start=fit, max_time=None).with_tol(REFIT_TOLERANCE)
    evidence = Call(options).solve(options.problem_of(f))
    if not evidence.suffices:
        check_time()
        warn("a refit did not converge, so the band may be too narrow", ConvergenceWarning)
    return evidence.measure.weights
