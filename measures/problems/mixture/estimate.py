"""`npmle`: the mixing distribution of greatest likelihood."""

from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...basics.checks import (
    Array,
    EntryError,
    Index,
    as_finite,
    as_points,
    as_positive,
    refuse,
    require_length,
)
from ...basics.positions import distinct, evenly
from ...constraints import TRACE, Moment
from ...measure import Measure, barycentres
from ...region import Box, require_intervals
from ...result import fields_of
from ...solve import read_options
from ...solvers.budget import Budget
from ...solvers.loop import run, solve
from ...solvers.options import Options, Problem
from ...solvers.proof import Continuum, doubting
from ...solvers.refinement import refine, require_continuous
from ...solvers.space import Space
from ...solvers.verdict import Evidence
from .condensing import COARSE, condensed
from .enclosed import enclosed_gradient
from .families import Custom, Family, Normal, ScaleMixture, as_family, as_whole
from .fit import Fitted, Mixture
from .sample import Sample, sorting
from .streamed import SampleLikelihood
from .support import search_space

LARGE = 20_000  # a sample with more distinct rows is first fitted in condensed form
MANY_NODES = 2000  # so many call for hundreds of atoms
LEAST_LOCAL = 200  # with fewer observations, skipping far points saves nothing
FEW_POINTS, CLOSE_ENOUGH = 300, -10.0  # a log density this high at one of so few needs no shift
NEAR_ROUNDING = 1e-12  # a tolerance
GRID_ZERO = 1e-15  # of the largest point: a grid's zero may be 1e-17
MAY_LIE_OUTSIDE = "a constraint binds, so mass far from the observations might help; give a Box"


def npmle(
    y: ArrayLike,
    family: Any,
    points: ArrayLike | Box | None = None,
    counts: ArrayLike | None = None,
    *,
    mean: float | None = None,
    null_mass: float | None = None,
    **options: Any,
) -> Mixture:
    """Estimate the distribution of the hidden x behind the observations y, assuming no shape.

    family
        Normal, ScaleMixture, MultivariateNormal, Poisson, Binomial, or your own log_density(y, x).
    points
        Where x may lie: points, or a Box. By default anywhere, off any grid.
    counts
        How often each row of y was observed.
    mean, null_mass
        A known mean of x, and a least mass at x = 0.
    options
        Passed on to `minimize`. Off a grid, constraints are Moments or a function of the points.

    >>> from measures import Normal
    >>> npmle([1.7, 2.3, 19.8, 20.2], Normal(sd=1)).posterior_mean().round(6)
    array([ 2.,  2., 20., 20.])
    """
    if options.get("mass", 1) != 1:
        raise ValueError("a mixing distribution has mass 1; for another, use MixtureLikelihood")
    budget, family = Budget(read_options(**options)), as_family(family)
    family = family if isinstance(family, Custom) else deepcopy(family)
    data = family.pack(y)
    frequencies = np.ones(len(data)) if counts is None else _read_counts(counts, len(data))
    estimator = Estimator(family, data, frequencies, points, budget.options)
    estimator.hold(mean, null_mass)
    result = run(partial(estimator.estimate, budget), budget, estimator.guess)
    fitted = Fitted(
        data, frequencies, estimator.sample, estimator.for_refits(), estimator.is_off_grid
    )
    return Mixture(**fields_of(result), family=family, _fitted=fitted)


class Estimator:
    """The sample, where x may lie, and what is known of its distribution."""

    def __init__(
        self, family: Family, data: Array, frequencies: Array, points: Any, options: Options
    ) -> None:
        self.sample, self.rows = _informative(family, data, frequencies)
        self.options, self.box, self.grid = options, None, None
        self.first_fit: Measure | None = None  # to the condensed sample
        self.is_off_grid = points is None or isinstance(points, Box)
        if isinstance(points, Box):
            require_intervals(points)
            self.box = points
            _require_inside(self.sample, np.array([points.low, points.high]))
        elif points is not None:
            self.grid = _squeezed(as_points("points", points))
            _require_inside(self.sample, self.grid)
        if self.is_off_grid:
            require_continuous(options)
        self.landmarks: list[float] = []  # values of x that the space must hold
        self.has_null_mass = False
        self.pins_zero = bool(options.rules.makers)  # a constraint may single zero out

    def hold(self, mean: Any, null_mass: Any) -> None:
        """Add those two constraints, after the user's own."""
        rules = self.options.rules
        if mean is not None:
            mean = float(as_finite("mean", mean, 0))
            rules = rules.adding("mean", Moment(np.positive, mean, mean))
            self.landmarks.append(mean)
        if null_mass is not None:
            if as_positive("null_mass", null_mass, or_zero=True) > 1:
                raise ValueError(f"null_mass is a share, so it is at most 1; got {null_mass}")
            is_zero = partial(_is_zero, 0.0 if self.is_off_grid else GRID_ZERO)
            rules = rules.adding("null_mass", Moment(is_zero, lb=null_mass))
            self.has_null_mass = True
        if null_mass:
            self.landmarks.append(0.0)
            self.pins_zero = True
        self.options = self.options.but(rules=rules)
        if not rules.makers and self.options.upper is None:
            self._take_shortcuts()

    def _take_shortcuts(self) -> None:
        """With no constraint, every observation keeps a fair density, so far points can be skipped.
        And no multiplier cancels the gradient, so its rounding error need not be measured."""
        tolerance = self.options.tolerance
        if tolerance.absolute is None and tolerance.relative > NEAR_ROUNDING:
            self.options = self.options.but(tolerance=replace(tolerance, absolute=0.0))
        if type(self.sample.family) is Normal and len(self.rows) > LEAST_LOCAL:
            order = sorting(self.sample.data)
            self.sample = replace(self.sample.part(order), is_local=True)
            self.rows = self.rows[order]

    def estimate(self, budget: Budget) -> Evidence:
        if self.grid is not None:
            self._shift_to_peaks(self.grid)
            return solve(self._pose(self.sample, self.grid), self.options, budget)
        smaller, is_exact = self._condensed()
        if smaller:  # its nodes will do, if they reach as far
            estimates = self.sample.family.locate(self.sample.data)[0]
            self.landmarks += [estimates.min(), estimates.max()]
        space = search_space(
            smaller[-1] if smaller else self.sample, self.box, self.landmarks, self.pins_zero
        )
        options = self.options
        if self.box is not None:
            self._shift_to_peaks(_squeezed(space.points))
        elif options.start is None and self.sample.is_local and len(space.points) > MANY_NODES:
            options, smaller, is_exact = options.but(start=self._groups()), [], False
        for small in smaller:
            search = options.but(prove=False, tolerance=options.tolerance.times(0.25))
            self.first_fit = refine(self._continuum(small, space), search, budget).measure
            options = options.but(start=self.first_fit)
        evidence = refine(self._continuum(self.sample, space), options, budget, is_exact)
        # Mass at zero is in the default space. Any other constraint may be met from afar.
        prices = evidence.multipliers[1 : len(evidence.multipliers) - self.has_null_mass]
        is_open = self.box is None and not np.array_equal([space.low, space.high], self._domain())
        return doubting(evidence, MAY_LIE_OUTSIDE) if is_open and prices.any() else evidence

    def guess(self) -> Array | Measure:
        """What is known without any work: a first fit, or some points of the space."""
        if self.first_fit is not None:
            return self.first_fit
        if self.grid is not None:
            return self.grid
        if self.box is not None:
            return _squeezed(np.array([self.box.low, self.box.high]))
        estimates, _ = self.sample.family.locate(self.sample.data)
        return _squeezed(estimates[:: len(estimates) // 100 + 1])

    def for_refits(self) -> Options:
        """The constraints, without the limits and the callback of this call."""
        given = self.options
        return read_options().but(rules=given.rules, upper=given.upper)

    def _groups(self) -> Measure:
        """Precise observations need about one atom for every two standard errors that they fill."""
        order = np.argsort(self.sample.data[:, 0])
        (y, sd), counts = self.sample.data[order].T, self.sample.counts[order]
        spans = np.diff(y) / np.minimum(sd[1:], sd[:-1])
        labels = np.unique(np.cumsum(np.r_[0, spans]) // 2, return_inverse=True)[1]
        centres = barycentres(y[:, None], counts * (sd.min() / sd) ** 2 + TRACE, labels)[0][
            labels, 0
        ]
        places, back = np.unique(
            np.where(abs(y - centres) > 2 * sd, y, centres), return_inverse=True
        )
        return Measure(places, np.bincount(back, counts / counts.sum()))

    def _domain(self) -> Array:
        return np.array(self.sample.family.domain)[:, None]

    def _continuum(self, sample: Sample, space: Space) -> Continuum:
        return Continuum(space, partial(self._pose, sample), partial(enclosed_gradient, sample))

    def _pose(self, sample: Sample, points: Array) -> Problem:
        return self.options.pose(SampleLikelihood(sample, points))

    def _shift_to_peaks(self, points: Array) -> None:
        """The points may be far from an observation, whose densities would then underflow."""
        sample, peaks = self.sample, np.zeros(len(self.rows))
        far = np.arange(len(peaks))
        if len(points) > 4 * FEW_POINTS and not (
            sample.is_local or isinstance(sample.family, Custom)
        ):
            far = np.flatnonzero(
                sample.peaks(points[evenly(len(points), FEW_POINTS)])[0] < CLOSE_ENOUGH
            )
        if len(far):
            peaks[far] = sample.part(far).peaks(points)[0]
        for row in np.sort(self.rows[peaks == -np.inf])[:1]:
            raise EntryError("y", (int(row),), "has density zero at every point; widen the points")
        self.sample = replace(sample, shift=peaks)

    def _condensed(self) -> tuple[list[Sample], bool]:
        """Smaller samples to fit first, and whether the last should leave nothing to do."""
        sample, is_cold = self.sample, self.box is None and self.options.start is None
        if not (
            is_cold and len(sample.data) > LARGE and type(sample.family) in (Normal, ScaleMixture)
        ):
            return [], False
        data, counts, is_fine = condensed(sample.data, sample.counts)
        versions = [condensed(data, counts, (COARSE,))[:2]] if is_fine else []
        versions.append((data, counts))
        kept = [(data, counts) for data, counts in versions if len(counts) < len(sample.data) / 2]
        return [replace(sample, data=d, counts=c) for d, c in kept], is_fine and len(kept) == 2


def _read_counts(counts: Any, length: int) -> Array:
    frequencies = np.array(as_whole("counts", counts), ndmin=1)
    require_length("counts", frequencies, length, "observation")
    return frequencies


def _informative(family: Family, data: Array, frequencies: Array) -> tuple[Sample, Index]:
    """The observations that say something, equal ones together; and a row of y for each."""
    rows = np.flatnonzero((frequencies > 0) & family.informative(data))
    if len(rows) == 0:
        raise ValueError(
            "no observation says anything: each has count 0, no trials or an infinite sd"
        )
    if not family.discrete:
        return Sample(family, data[rows], frequencies[rows]), rows
    kinds, back = distinct(data[rows])
    totals = np.bincount(back, frequencies[rows]).astype(float)
    return Sample(family, kinds, totals), rows[np.unique(back, return_index=True)[1]]


def _is_zero(share: float, x: Array) -> np.ndarray:
    return (np.abs(x) <= share * np.abs(x).max()).reshape(len(x), -1).all(axis=1)


def _squeezed(points: Array) -> Array:
    return points.reshape(-1) if points[0].size == 1 else points


def _require_inside(sample: Sample, points: Array) -> None:
    (low, high), dimension = sample.family.domain, sample.family.dimension(sample.data)
    if dimension not in (None, points[0].size):
        raise ValueError(
            f"points has dimension {points[0].size}, but this family's x has {dimension}"
        )
    refuse(
        "points", points, (points < low) | (points > high), f"x lies between {low:g} and {high:g}"
    )
