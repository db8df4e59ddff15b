"""The families of one number: normal observations, counts and successes."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....solver.support.checks import Array, Mask, as_finite, refuse
from ..gaussian import log_densities
from .family import LOG_ROOT_TWO_PI, Family, as_whole, beside, is_not_whole, read_known


class Normal(Family):
    """y is normal with mean x. `sd` is one standard error, or one per observation.

    An infinite standard error marks an observation that says nothing, and zero an exact one.
    """

    _dimension, _form = 1, "normal"
    sd: Array

    def __init__(self, sd: ArrayLike = 1.0) -> None:
        self._keep(sd=read_sd(sd))

    def pack(self, y: Any) -> Array:
        return beside(as_finite("y", y, 0, 1), sd=self.sd)

    def log_density(self, data: Array, x: Array) -> Array:
        return log_densities(data[:, :1], 1 / data[:, 1:, None], x)

    def constant(self, data: Array) -> Array:
        return np.where(self.informative(data), -np.log(data[:, 1]) - LOG_ROOT_TWO_PI, 0)

    def locate(self, data: Array) -> tuple[Array, Array]:
        return data[:, 0], data[:, 1]

    def informative(self, data: Array) -> np.ndarray:
        return np.isfinite(data[:, 1])

    def _whitened(self, data: Array) -> Array:
        return data ** [1, -1]

    def _can_be_condensed(self, data: Array) -> bool:
        return data.shape[1] == 2

    def _exact(self, data: Array) -> Array:
        return np.where(data[:, 1] == 0, data[:, 0], np.nan)

    def _gives_x_exactly(self, data: Array) -> Mask:
        return data[:, 1] == 0

    def _with_blanks(self, y: Array) -> Array:
        if y.ndim == 1 and (is_gap := np.isnan(y) | np.isnan(self.sd)).any():
            self.sd, y = np.where(is_gap, np.inf, self.sd), np.where(is_gap, 0.0, y)
        return y


class Poisson(Family):
    """y is a count with mean x * exposure. `exposure` is one number, or one per observation."""

    domain, discrete = (0.0, np.inf), True
    _dimension, _form = 1, "Poisson"
    exposure: Array

    def __init__(self, exposure: ArrayLike = 1) -> None:
        cure = "it must be finite, and not negative"
        known = read_known("exposure", exposure, lambda v: (v < 0) | (v == np.inf), cure)
        self._keep(exposure=known)

    def pack(self, y: Any) -> Array:
        data = beside(as_whole("y", y), exposure=self.exposure)
        refuse("y", data[:, 0], ~self.possible(data), "with no exposure the count must be 0")
        return data

    def informative(self, data: Array) -> np.ndarray:
        return data[:, 1] > 0

    def possible(self, data: Array) -> np.ndarray:
        return (data[:, 0] == 0) | (data[:, 1] > 0)

    def log_density(self, data: Array, x: Array) -> Array:
        return _log_ratio(data[:, 0], x[:, None] * data[:, 1])

    def constant(self, data: Array) -> Array:
        return _log_peak(data[:, 0])

    def locate(self, data: Array) -> tuple[Array, Array]:
        y, exposure = data.T
        return y / exposure, np.sqrt(np.maximum(y, 0.25)) / exposure

    def _stabilised(self, x: Array) -> Array:
        return np.sqrt(x)

    def _peak_form(self, data: Array) -> tuple[Array | float, ...]:
        return data[:, 0], 0.0, data[:, 1], 0.0, 0.0, Poisson.locate(self, data)[0], 1


class Binomial(Family):
    """y counts the successes in `trials`, each with probability x."""

    domain, discrete = (0.0, 1.0), True
    _dimension, _form = 1, "binomial"
    trials: Array

    def __init__(self, trials: ArrayLike) -> None:
        cure = "a count must be a whole number, and not negative"
        self._keep(trials=read_known("trials", trials, is_not_whole, cure))

    def pack(self, y: Any) -> Array:
        data = beside(as_whole("y", y), trials=self.trials)
        refuse("y", data[:, 0], ~self.possible(data), "successes cannot exceed trials")
        return data

    def log_density(self, data: Array, x: Array) -> Array:
        y, trials = data.T
        successes = _log_ratio(y, x[:, None] * trials)
        return successes + _log_ratio(trials - y, (1 - x[:, None]) * trials)

    def constant(self, data: Array) -> Array:
        y, trials = data.T
        return _log_peak(y) + _log_peak(trials - y) - _log_peak(trials)

    def locate(self, data: Array) -> tuple[Array, Array]:
        y, trials = data.T
        return y / trials, np.sqrt(np.maximum(y * (trials - y) / trials, 0.25)) / trials

    def informative(self, data: Array) -> np.ndarray:
        return data[:, 1] > 0

    def possible(self, data: Array) -> np.ndarray:
        return data[:, 0] <= data[:, 1]

    def _stabilised(self, x: Array) -> Array:
        return np.arcsin(np.sqrt(x))

    def _peak_form(self, data: Array) -> tuple[Array | float, ...]:
        y, trials = data.T
        return y, trials - y, 0.0, 0.0, 0.0, y / trials, 1


def read_sd(sd: ArrayLike) -> tuple[Array, Any]:
    return read_known("sd", sd, lambda values: values < 0, "a standard error must not be negative")


def _log_ratio(y: Array, means: Array) -> Array:
    """Return the log of the Poisson probability of y at these means, over that at the mean y."""
    excess, unit = means - y, np.maximum(y, 1)
    with np.errstate(all="ignore"):
        logs = np.where(means < unit / 2, np.log(means / unit), np.log1p(excess / unit))
        logs[..., y == 0] = 0.0
        logs *= y
        logs -= excess
        return logs


def _log_peak(y: Array) -> Array:
    """Return the log of the Poisson probability of y at the mean y. Stirling's series keeps
    digits."""
    from scipy.special import gammaln, xlogy

    large = np.maximum(y, 1)
    series = -LOG_ROOT_TWO_PI - 0.5 * np.log(large) - 1 / (12 * large)
    return np.where(y > 1e4, series, xlogy(y, y) - y - gammaln(y + 1))
