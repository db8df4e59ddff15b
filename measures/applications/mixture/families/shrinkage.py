"""Adaptive shrinkage (Stephens, 2017): a prior with one peak, at zero.

Every such prior is a mixture of uniform distributions with one end at zero. So the atoms are not
effects but scales, and each effect's posterior is smooth.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....engine import Unsupported
from ....solver.support.checks import Array, as_finite
from .components import Components, ErrorModel, Truncated
from .family import beside, read_known
from .standard import Normal, read_sd

SHAPES = ("normal", "uniform", "half-uniform")
EXACT = 1e-9  # of an exact observation: as its standard error, this changes no digit of a density


class ScaleMixture(Normal):
    """y is an effect plus noise of size `sd`, and the effect has the scale x. Summaries are of it.

    shape
        The effect is "normal" with deviation x, "uniform" on [-x, x], or "half-uniform" between 0
        and an x of either sign, which allows a skewed prior.
    df
        Makes the noise t, with this many degrees of freedom. It needs one of the uniform shapes.

    For ashr's means and share of nulls, fit it with `null_weight=10`.
    """

    _form, _has_signs, _is_scale = "scales", True, True
    df: Any

    def __init__(
        self, sd: ArrayLike = 1.0, shape: str = "normal", df: ArrayLike | None = None
    ) -> None:
        if shape not in SHAPES:
            raise ValueError(f"shape must be one of {', '.join(SHAPES)}, not {shape!r}")
        self.shape, self.df = shape, None
        self.domain = -np.inf if shape == "half-uniform" else 0.0, np.inf
        if df is None or (np.ndim(df) == 0 and df == np.inf):
            self._keep(sd=read_sd(sd))
        elif shape == "normal":
            raise ValueError("t noise needs shape='uniform' or shape='half-uniform'")
        else:
            cure = "it must be positive and finite"
            degrees = read_known("df", df, lambda v: ~((v > 0) & (v < np.inf)), cure)
            self._keep(sd=read_sd(sd), df=degrees)

    def pack(self, y: Any) -> Array:
        known: dict[str, Any] = {"sd": self.sd} | ({"df": self.df} if np.ndim(self.df) else {})
        data = beside(as_finite("y", y, 0, 1), **known)
        data[:, 1] = np.where(data[:, 1] > 0, data[:, 1], EXACT * np.abs(data[:, 0]))
        return data

    def log_density(self, data: Array, x: Array) -> Array:
        if self.shape != "normal":
            if not isinstance(x, np.ndarray):
                raise Unsupported("its components are uniform; give points for a certified fit")
            return self._noise(data).log_mean(*self._intervals(x)) - self._near_peak(data)
        y, sd = data.T
        ratios = 1 + (x[:, None] / sd) ** 2
        best = np.maximum((y / sd) ** 2, 1)
        return -0.5 * ((y / sd) ** 2 * (1 / ratios - 1 / best) + np.log(ratios / best))

    def constant(self, data: Array) -> Array:
        if self.shape != "normal":
            return np.where(self.informative(data), self._near_peak(data) - np.log(data[:, 1]), 0)
        z = data[:, 0] / data[:, 1]
        return super().constant(data) - 0.5 * np.minimum(z**2, 1) - np.log(np.maximum(np.abs(z), 1))

    def locate(self, data: Array) -> tuple[Array, Array]:
        y, sd = data[:, 0], data[:, 1]
        if self.shape == "normal":
            total = np.maximum(np.abs(y), sd)
            return total * np.sqrt(1 - (sd / total) ** 2), total / 2
        beyond = np.minimum(np.abs(y) / 2, sd * np.sqrt(2 * np.log1p(np.abs(y) / sd)))
        return (np.sign(y) if self.shape == "half-uniform" else 1) * (np.abs(y) + beyond), sd

    def components(self, data: Array, x: Array) -> tuple[Array, Array]:
        if self.shape != "normal":
            means, variances = self._posteriors(data, x).moments()
            return means, np.sqrt(variances)
        ratios = (x[:, None] / data[:, 1]) ** 2
        return data[:, 0] * ratios / (1 + ratios), x[:, None] / np.sqrt(1 + ratios)

    def _posteriors(self, data: Array, x: Array) -> Components:
        if self.shape == "normal":
            return super()._posteriors(data, x)
        noise, (low, high) = self._noise(data), self._intervals(x)
        return Truncated(low, high, noise, noise.log_mean(low, high))

    def _follow(self, fitted: Any, points: Array) -> None:
        if self.shape != fitted.shape:
            raise ValueError(f"family must have the fitted shape, {fitted.shape!r}")

    def _crossings(self, data: Array) -> tuple[Array, Array, Array, Array] | None:
        """Return the furthest locations at which atoms may lie, as `Family._crossings` asks. Once
        an interval reaches twice as far as y, widening it only lowers the mean density."""
        if self.shape == "normal":
            return None
        y = data[:, 0] if self.shape == "half-uniform" else np.abs(data[:, 0])
        ends = np.clip([min(2 * y.min(), 0), max(2 * y.max(), data[:, 1].min())], *self.domain)
        return ends, np.full(2, np.ptp(ends)), ends[:1], ends[1:]

    def _peak_form(self, data: Array) -> tuple[Array | float, ...] | None:
        if self.shape != "normal":
            return None
        peaks = ScaleMixture.locate(self, data)[0] ** 2
        return -0.5, 0.0, 0.0, data[:, 0] ** 2 / 2, data[:, 1] ** 2, peaks, 2

    def _exact(self, data: Array) -> Array:
        return np.where(data[:, 1] == EXACT * np.abs(data[:, 0]), data[:, 0], np.nan)

    def _with_blanks(self, y: Array) -> Array:
        if self.df is not None and self.df.ndim:
            y, self.df = np.where(np.isnan(self.df), np.nan, y), np.nan_to_num(self.df, nan=1.0)
        return super()._with_blanks(y)

    def _noise(self, data: Array) -> ErrorModel:
        df = (
            None if self.df is None else data[:, 2] if self.df.ndim else np.full(len(data), self.df)
        )
        return ErrorModel(data[:, 0].copy(), data[:, 1].copy(), df)

    def _intervals(self, x: Array) -> tuple[Array, Array]:
        x = x[:, None]
        return (-x, x) if self.shape == "uniform" else (np.minimum(x, 0), np.maximum(x, 0))

    def _near_peak(self, data: Array) -> Array:
        return -np.log(2.5 + np.abs(data[:, 0]) / data[:, 1])
