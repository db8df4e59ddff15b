"""`npmle`: the mixing distribution of greatest likelihood, and what it says of each observation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...checks import Array, as_count, as_finite, as_points, as_positive, refuse, require_length
from ...measure import Box
from ...result import Result, fields_of
from ...solvers.minimize import constraints_on, listed, minimize
from ...solvers.refinement import Refinement, of_points
from ...solvers.rounds import Rounds
from .families import Family, as_family, as_whole
from .posterior import Posterior, summarise
from .streamed import Sample, StreamedLikelihood
from .support import distinct, search_space

if TYPE_CHECKING:
    from pandas import DataFrame

LARGE = 20_000  # a sample with more distinct rows is first fitted in condensed form


def npmle(
    y: ArrayLike,
    family: Any,
    points: ArrayLike | Box | None = None,
    counts: ArrayLike | None = None,
    *,
    mean: float | None = None,
    null_mass: float | None = None,
    **options: Any,
) -> "Mixture":
    """Estimate the distribution of the hidden x behind the observations y, assuming no shape.

    family
        Normal, ScaleMixture, MultivariateNormal, Poisson, Binomial, or your own log_density(y, x).
    points
        Where x may lie. By default anywhere among the observations, off any grid.
    counts
        How often each row of y was observed.
    mean, null_mass
        A known mean of x, and a least mass at x = 0.
    options
        Passed on to `minimize`. Constraints may be a function of the points; off a grid they must.

    >>> from measures import Normal
    >>> npmle([1.7, 2.3, 19.8, 20.2], Normal(sd=1)).posterior_mean().round(6)
    array([ 2.,  2., 20., 20.])
    """
    if options.get("mass", 1) != 1:
        raise ValueError("a mixing distribution has mass 1; for another, use MixtureLikelihood")
    family, rounds = as_family(family), Rounds(**options)
    data = family.pack(y)
    frequencies = (
        np.ones(len(data)) if counts is None else np.array(as_whole("counts", counts), ndmin=1)
    )
    require_length("counts", frequencies, len(data), "observation")
    rows = np.flatnonzero((frequencies > 0) & family.informative(data))
    if len(rows) == 0:
        raise ValueError(
            "no observation says anything: each has count 0, no trials or an infinite sd"
        )
    sample = Sample(family, data[rows], frequencies[rows])
    if family.discrete:
        kinds, back = distinct(sample.data)
        sample, rows = (
            Sample(family, kinds, np.bincount(back, sample.counts).astype(float)),
            rows[np.unique(back, return_index=True)[1]],
        )

    continuous = points is None or isinstance(points, Box)
    sides = _Sides(rounds.constraints, mean, null_mass, continuous)
    if isinstance(points, Box):
        _require_inside(sample, np.array([points.low, points.high]))
    if points is None or isinstance(points, Box):
        include = [0.0] * bool(null_mass) + ([] if mean is None else [float(mean)])
        space = search_space(
            sample, points, include, bool(null_mass) or callable(rounds.constraints)
        )
        nodes = space.points[:, 0] if len(space.axes) == 1 else space.points
    else:
        nodes = as_points("points", points)
        nodes = nodes.reshape(-1) if nodes[0].size == 1 else nodes
        _require_inside(sample, nodes)
    if points is not None:  # the points may be far from an observation, whose densities underflow
        sample = replace(sample, shift=sample.peaks(nodes)[0])
        for row in rows[sample.shift == -np.inf][:1]:
            raise ValueError(f"y[{row}] has density zero at every point; widen the points")

    def fit(sample: Sample, start: Any) -> Result:
        if not continuous:
            return rounds.solve(
                StreamedLikelihood(sample, nodes), constraints=sides(nodes), start=start
            )
        refinement = Refinement(lambda x: (StreamedLikelihood(sample, x), sides(x)), space, rounds)
        return refinement.run(start, rounds.tol)

    start = rounds.start
    if start is None and points is None and len(rows) > LARGE:
        summary = family.condensed(sample.data, sample.counts)
        if summary is not None and len(summary[1]) < len(rows) / 2:
            start = fit(Sample(family, *summary), None).measure
    result = rounds.finish(fit(sample, start))
    extras: dict[str, Any] = {
        key: options[key] for key in ("upper", "convex_constraints") if key in options
    }
    return Mixture(
        **fields_of(result),
        family=family,
        _fitted=_Fitted(data, frequencies, sample, sides, extras, continuous),
    )


class _Sides:
    """All the constraints on any points: the user's, then the mean, then the mass at zero."""

    def __init__(self, given: Any, mean: Any, null_mass: Any, continuous: bool) -> None:
        self.given = of_points(given) if continuous or callable(given) else listed(given)
        self.mean = None if mean is None else as_finite("mean", mean, 0)
        self.least = (
            None if null_mass is None else as_positive("null_mass", null_mass, or_zero=True)
        )
        if self.least is not None and self.least > 1:
            raise ValueError(f"null_mass is a share, so it is at most 1; got {null_mass}")
        self.continuous = continuous

    def __call__(self, x: Array) -> list[Any]:
        from scipy.optimize import LinearConstraint

        found = constraints_on(self.given, x)
        if self.mean is not None:
            found.append(LinearConstraint(x.T, self.mean, self.mean))
        if self.least is not None:  # a grid's zero may be 1e-17
            zero = x == 0 if self.continuous else np.abs(x) <= 1e-15 * np.abs(x).max()
            found.append(LinearConstraint(zero.reshape(len(x), -1).all(axis=1), lb=self.least))
        return found


def _require_inside(sample: Sample, points: Array) -> None:
    (low, high), dimension = sample.family.domain, sample.family.dimension(sample.data)
    if dimension not in (None, points[0].size):
        raise ValueError(
            f"points has dimension {points[0].size}, but this family's x has {dimension}"
        )
    refuse(
        "points", points, (points < low) | (points > high), f"x lies between {low:g} and {high:g}"
    )


@dataclass(frozen=True)
class _Fitted:
    data: Array  # a row per row of y
    frequencies: Array
    sample: Sample
    sides: _Sides
    options: dict[str, Any]
    continuous: bool


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Mixture(Result):
    """A Result whose measure serves as a prior.

    Each summary has an entry per row of the fitted y, or of a new `y`. New observations with other
    standard errors, exposures or trials need their own `family`.
    """

    family: Family
    _fitted: _Fitted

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
        return self._each(lambda p: np.exp(p.log_marginal), y, family, warn=False)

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
        if fitted.continuous:  # refits keep to a grid, four times as fine as the search's
            x = np.unique(np.linspace(x[:-1], x[1:], 5))
        counts, sides, order = fitted.sample.counts, fitted.sides(x), np.argsort(x)
        curves = []
        for _ in range(int(samples)):
            drawn = rng.multinomial(int(counts.sum()), counts / counts.sum()).astype(float)
            f = StreamedLikelihood(fitted.sample.with_counts(drawn), x)
            refit = minimize(f, 1, sides, tol=1e-6, start=self.measure, **fitted.options)
            curves.append(np.cumsum(refit.measure.weights[order]))
        lower, upper = np.quantile(curves, [(1 - level) / 2, (1 + level) / 2], axis=0).clip(0, 1)
        atoms = self.measure.support()
        estimate = (atoms.points <= x[order, None]) @ atoms.weights
        return DataFrame({"x": x[order], "estimate": estimate, "lower": lower, "upper": upper})

    def plot(self, ax: Any = None) -> Any:
        """The data and its fitted density, the atoms, the shrinkage, the gradient: 2 x 2 axes."""
        from ...plots.mixture import plot_mixture

        return plot_mixture(self, self._fitted.data, self._fitted.frequencies, ax)

    def _each(
        self, summary: Callable[[Posterior], Array], y: Any, family: Any, warn: bool = True
    ) -> Array:
        if y is None:
            if family is not None:
                raise ValueError("family describes new observations, so give y too")
            return summarise(self.measure, self.family, self._fitted.data, summary, warn)
        if family is None and self.family.varies:
            raise ValueError(
                "the fitted family had a value per observation; give the new observations' own, "
                "as in family=Normal(sd)"
            )
        family = self.family if family is None else as_family(family)
        if type(family) is not type(self.family):
            raise TypeError(f"family must be a {type(self.family).__name__}, like the fitted one")
        return summarise(self.measure, family, family.pack(y), summary, warn)

    def _summary(self) -> dict[str, str]:
        return super()._summary() | {"log-lik.": f"{self.log_likelihood:.10g}"}
