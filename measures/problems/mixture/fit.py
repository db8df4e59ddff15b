"""A fitted mixture, and what it says of each observation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...basics.checks import Array, as_count, as_finite, as_positive, refuse
from ...basics.drawing import pictures
from ...result import Result
from ...solvers.budget import Budget
from ...solvers.loop import run_once
from ...solvers.options import Options, Tolerance
from .families import Family, as_family
from .posterior import Posterior, summarise
from .sample import Sample
from .streamed import SampleLikelihood

if TYPE_CHECKING:
    from pandas import DataFrame

REFIT_TOLERANCE = Tolerance(1e-6)  # far below the variation between resamples


@dataclass(frozen=True)
class Fitted:
    data: Array  # a row per row of y
    frequencies: Array
    sample: Sample
    options: Options
    is_continuous: bool


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Mixture(Result):
    """A Result whose measure serves as a prior.

    Each summary has an entry per row of the fitted y, or of a new `y`. New observations with other
    standard errors, exposures or trials need their own `family`.
    """

    family: Family
    _fitted: Fitted

    @property
    def log_likelihood(self) -> float:
        """With all constants. Observations that say nothing add nothing."""
        return -self.value

    def posterior_mean(self, y: ArrayLike | None = None, family: Any = None) -> Array:
        return self._each(Posterior.mean, y, family)

    def posterior_sd(self, y: ArrayLike | None = None, family: Any = None) -> Array:
        return self._each(Posterior.sd, y, family)

    def posterior_quantile(
        self, q: ArrayLike, y: ArrayLike | None = None, family: Any = None
    ) -> Array:
        """For several q, the last axis runs over them."""
        levels = as_finite("q", q, 0, 1)
        refuse("q", levels, (levels <= 0) | (levels >= 1), "it must lie strictly between 0 and 1")
        found = self._each(lambda p: np.stack([p.quantile(v) for v in levels.flat], -1), y, family)
        return found if levels.ndim else found[..., 0]

    def tail_probability(
        self, threshold: float, y: ArrayLike | None = None, family: Any = None
    ) -> Array:
        """The posterior probability of exceeding the threshold."""
        limit = float(as_finite("threshold", threshold, 0))
        return self._each(lambda p: p.beyond(limit, 1, True), y, family)

    def false_sign_rate(self, y: ArrayLike | None = None, family: Any = None) -> Array:
        """The chance that the likelier sign is wrong, counting zero as wrong either way."""
        return self._each(
            lambda p: np.minimum(p.beyond(0, 1, False), p.beyond(0, -1, False)), y, family
        )

    def density(self, y: ArrayLike | None = None, family: Any = None) -> Array:
        """The marginal density, or for counts the probability."""
        return self._each(lambda p: np.exp(p.log_marginal), y, family, warns=False)

    def bootstrap(
        self, samples: int = 200, level: float = 0.95, seed: int | None = 0
    ) -> "DataFrame":
        """A pointwise band for the distribution function of x, from refits to resampled data.

        It shows how the estimate varies. It leaves out the estimate's bias, which can be large.
        """
        from pandas import DataFrame

        fitted, x, rng = self._fitted, self.measure.points, np.random.default_rng(seed)
        if x.ndim > 1:
            raise ValueError("a band needs x to have one dimension")
        if not (as_count("samples", samples) >= 2 and as_positive("level", level) < 1):
            raise ValueError("give at least 2 samples, and a level between 0 and 1")
        if fitted.is_continuous:  # refits keep to a grid, four times as fine as the search's
            x = np.unique(np.linspace(x[:-1], x[1:], 5))
        order = np.argsort(x)
        curves = [np.cumsum(self._refitted(x, rng)[order]) for _ in range(int(samples))]
        lower, upper = np.quantile(curves, [(1 - level) / 2, (1 + level) / 2], axis=0).clip(0, 1)
        atoms = self.measure.support()
        estimate = (atoms.points <= x[order, None]) @ atoms.weights
        return DataFrame({"x": x[order], "estimate": estimate, "lower": lower, "upper": upper})

    def plot(self, ax: Any = None) -> Any:
        """The data and its fitted density, the atoms, the shrinkage, the gradient: 2 x 2 axes."""
        fitted = self._fitted
        return pictures("mixture").plot_mixture(self, fitted.data, fitted.frequencies, ax)

    def _refitted(self, x: Array, rng: np.random.Generator) -> Array:
        """The weights on x for one resample."""
        sample, options = self._fitted.sample, self._fitted.options
        drawn = rng.multinomial(int(sample.counts.sum()), sample.counts / sample.counts.sum())
        options = options.but(tolerance=REFIT_TOLERANCE, start=self.measure)
        problem = options.pose(SampleLikelihood(sample.with_counts(drawn.astype(float)), x))
        return run_once(problem, Budget(options)).measure.weights

    def _each(
        self, summary: Callable[[Posterior], Array], y: Any, family: Any, warns: bool = True
    ) -> Array:
        if y is None:
            if family is not None:
                raise ValueError("family describes new observations, so give y too")
            return summarise(self.measure, self.family, self._fitted.data, summary, warns)
        if family is None and self.family.varies:
            raise ValueError(
                "the fitted family had a value per observation; give the new observations' own, "
                "as in family=Normal(sd)"
            )
        family = self.family if family is None else as_family(family)
        if type(family) is not type(self.family):
            raise TypeError(f"family must be a {type(self.family).__name__}, like the fitted one")
        return summarise(self.measure, family, family.pack(y), summary, warns)

    def _summary(self) -> dict[str, str]:
        return super()._summary() | {"log-lik.": f"{self.log_likelihood:.10g}"}
