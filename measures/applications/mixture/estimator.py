"""How a mixing distribution is found: on which space, from which start, and on what assumptions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...engine import Box, Call, Continuum, Evidence, InfeasibleError, Measure, Options, Space
from ...solver.support.checks import TRACE, Array, EntryError, Index
from ...solver.support.limits import latest
from ...solver.support.positions import as_rows, barycentres, evenly, squeezed
from .bounds import enclosed_gradient
from .compression import coarse_samples
from .exact_values import ExactValues, WithExactValues, exact_likelihood
from .families.family import can_locate
from .likelihood.of_sample import SampleLikelihood, peaks_on
from .likelihood.sample import Sample
from .search_grid import search_space

FEW_POINTS, CLOSE_ENOUGH = 300, -10.0  # a log density this high at one of so few needs no shift
WIDER = 4, 100, 1e4, 1e6  # the default space grows by so many spans, if nothing in it is feasible
UNBOUNDED = "errors are correlated and some coordinates unseen, so atoms may lie afar; give a Box"
MAY_LIE_OUTSIDE = "a constraint binds, so mass far from the observations might help; give a Box"


@dataclass(frozen=True, eq=False)
class Estimator:
    """The observations, where x may lie, and what is known of its distribution.

    With neither a `box` nor a `grid`, x may lie anywhere.
    """

    given: Sample
    rows: Index  # a row of the user's y for each of the sample's
    observed_exactly: ExactValues  # the observations that give x exactly
    options: Options
    box: Box | None
    grid: Array | None
    has_own_points: bool  # the grid comes from the observations, as it does for censored ones
    has_only_labels: bool  # the grid only numbers the columns of a matrix
    landmarks: tuple[float, ...]  # values of x that the space must hold
    has_null_mass: bool  # the last constraint is a least mass at zero
    fixes_zero: bool  # a constraint may single zero out, so an atom must be able to stay there
    null_count: float  # imaginary observations of exactly zero
    has_null_weight: bool  # the user chose that count

    @property
    def is_off_grid(self) -> bool:
        return self.grid is None

    @cached_property
    def exact_values(self) -> ExactValues:
        return self.with_null(self.observed_exactly)

    def with_null(self, exact_values: ExactValues) -> ExactValues:
        """Return these exact values, and the one at zero that the penalty adds."""
        if not self.null_count:
            return exact_values
        given = self.grid if self.box is None else self.box.low[None]
        d = self.given.family.dimension(self.given.data) if given is None else given[0].size
        zero = ExactValues(np.zeros((1, d or 1)), np.array([self.null_count]))
        zero = zero.placed(self.grid, self.box, "null_weight")
        locations = np.vstack([exact_values.locations.reshape(-1, d or 1), zero.locations])
        return ExactValues.of(locations, np.r_[exact_values.counts, zero.counts])

    def favouring_zero(self, null_weight: float) -> "Estimator | None":
        """Return the same estimator with a penalty, or None if its space does not hold zero."""
        other = replace(self, null_count=null_weight - 1.0)
        try:
            return other if other.exact_values.counts.any() else None
        except ValueError:
            return None

    def with_noisy_nulls(self, null_chances: Array) -> "Estimator":
        """Return the estimator without its penalty. The imaginary zeros are then seen through the
        noise: they are shared among the rows, in proportion to each one's chance of being null."""
        nulls = self.given.counts * null_chances
        counts = self.given.counts + self.null_count * nulls / (nulls.sum() or 1)
        return replace(self, given=replace(self.given, counts=counts), null_count=0.0)

    @cached_property
    def sample(self) -> Sample:
        """Return the sample, with each observation's densities scaled by their largest. The user's
        points may be far from an observation, whose densities would then underflow."""
        if self.box is not None:
            return self._shifted_to_peaks(squeezed(self._space(self.given, []).points))
        if self.grid is None or self.has_own_points or not len(self.rows):
            return self.given
        return self._shifted_to_peaks(self.grid)

    def estimate(self, call: Call) -> Evidence:
        if self.grid is not None:
            return call.solve(self._discretise(self.sample, self.grid), self.options)
        try:
            return latest(self._off_the_grid(call, []))
        except InfeasibleError:
            if self.box is not None:
                raise
        return self._further_out(call)

    def guess(self) -> Array:
        """Return some points of the space, which take no work to find."""
        if self.grid is not None:
            return self.grid
        if self.box is not None:
            return squeezed(np.array([self.box.low, self.box.high]))
        estimates, _ = self.given.family.locate(self.given.data)
        return squeezed(as_rows(estimates[:: len(estimates) // 100 + 1]))

    def _further_out(self, call: Call) -> Evidence:
        """Solve on ever wider spaces. The default space is our own choice, and some mass beyond it
        may meet a constraint."""
        family, landmarks = self.given.family, []
        estimates, widths = family.locate(self.given.data)
        ends = np.array([estimates.min(), estimates.max()])
        for times in WIDER:
            far = ends + times * (np.ptp(ends) + widths.min()) * np.array([-1, 1])
            landmarks += far.clip(*family.domain).tolist()
            try:
                return latest(self._off_the_grid(call, landmarks))
            except InfeasibleError as error:
                failure = error
        low, high = landmarks[-2:]
        raise InfeasibleError(f"for x between {low:.3g} and {high:.3g}, {failure}") from None

    def _off_the_grid(self, call: Call, landmarks: list[float]) -> Iterator[Evidence]:
        """Yield the fit to each condensed sample, in case time runs out, and then the evidence."""
        sample, options = self.sample, self.options
        is_cold = self.box is None and options.start is None
        smaller, is_exact = coarse_samples(sample) if is_cold else ([], False)
        if smaller:  # its nodes serve the whole sample, once they reach the outermost observations
            estimates = sample.family.locate(sample.data)[0]
            landmarks = [*landmarks, estimates.min(), estimates.max()]
        space = self._space(smaller[-1] if smaller else sample, landmarks)
        is_free = is_cold and not (options.rules.makers or len(self.exact_values.counts))
        if is_free and (start := many_first_atoms(sample, len(space.points))) is not None:
            options, smaller, is_exact = options.but(start=start), [], False
        for small in smaller:
            search = options.but(prove=False, tolerance=options.tolerance.times(0.25))
            fit = call.refine(self._continuum(small, space), search).measure
            yield Evidence.unknown(fit)
            options = options.but(start=fit)
        evidence = call.refine(self._continuum(sample, space), options, is_exact)
        assumptions = [] if self.box else self._assumptions_beyond(space, evidence)
        yield evidence.with_assumptions(*assumptions)

    def _space(self, sample: Sample, landmarks: list[float]) -> Space:
        exact_values = self.exact_values.locations
        landmarks = [*self.landmarks, *landmarks, *exact_values[:, 0]]
        if self.fixes_zero and exact_values.any(axis=1).all():
            exact_values = np.vstack([exact_values, np.zeros((1, exact_values.shape[1]))])
        return search_space(sample, self.box, landmarks, exact_values)

    def _assumptions_beyond(self, space: Space, evidence: Evidence) -> list[str]:
        """Return the reasons why mass outside the default space might do better."""
        family = self.given.family
        if family._may_reach_anywhere(self.given.data):
            return [UNBOUNDED]
        # Mass at zero is in the default space. Any other constraint may be met from afar.
        prices = evidence.multipliers[1 : len(evidence.multipliers) - self.has_null_mass]
        is_whole = np.array_equal([space.low, space.high], np.array(family.domain)[:, None])
        return [MAY_LIE_OUTSIDE] if prices.any() and not is_whole else []

    def _continuum(self, sample: Sample, space: Space) -> Continuum:
        discretise = partial(self._discretise, sample)
        gradient = partial(enclosed_gradient, sample, space)
        is_plain = not self.options.rules.given
        has_derivatives = is_plain and sample.is_normal and not len(self.exact_values.counts)
        return Continuum(space, discretise, gradient, is_plain, has_derivatives)

    def _discretise(self, sample: Sample, points: Array) -> Any:
        return self.options.problem_of(likelihood_of(sample, self.exact_values, points))

    def _shifted_to_peaks(self, points: Array) -> Sample:
        sample, peaks = self.given, np.zeros(len(self.rows))
        far = np.arange(len(peaks))
        if len(points) > 4 * FEW_POINTS and not sample.is_local and can_locate(sample.family):
            few = points[evenly(len(points), FEW_POINTS)]
            far = np.flatnonzero(sample.peaks(few)[0] < CLOSE_ENOUGH)
        if len(far):
            peaks[far] = peaks_on(sample.part(far), points)[0]
        for row in np.sort(self.rows[peaks == -np.inf])[:1]:
            raise EntryError("y", (int(row),), "has density zero at every point; widen the points")
        return replace(sample, shift=peaks)


def likelihood_of(sample: Sample, exact_values: ExactValues, points: Array) -> Any:
    if not len(sample.data):
        return exact_likelihood(exact_values, points)
    f = sample.family._likelihood(sample.data, sample.counts, points)
    f = f or SampleLikelihood(sample, points)
    return WithExactValues(f, exact_values) if len(exact_values.counts) else f


# ---- A start for normal observations so precise that they call for hundreds of atoms
#
# Newton's method would take long to find so many among the nodes. They start at the observations,
# and all move from there at once.

MANY_NODES = 2000  # on a line
TRIED = 200  # observations whose crowds are counted first
PER_CROWD, CANDIDATES = 1.5, 6  # atoms to begin with, and observations that they are drawn from


def many_first_atoms(sample: Sample, nodes: int) -> Measure | None:
    """Return a start with many atoms, or None if a few may do."""
    if sample.is_local and nodes > MANY_NODES:
        return _on_a_line(sample)
    return _among_vectors(sample) if sample.has_normal_vectors else None


def _on_a_line(sample: Sample) -> Measure:
    """Return about one atom for every two standard errors that the observations fill."""
    order = np.argsort(sample.data[:, 0])
    (y, sd), counts = sample.data[order].T, sample.counts[order]
    spans = np.diff(y) / np.minimum(sd[1:], sd[:-1])
    labels = np.unique(np.cumsum(np.r_[0, spans]) // 2, return_inverse=True)[1]
    precisions = counts * (sd.min() / sd) ** 2 + TRACE
    centres = barycentres(y[:, None], precisions, labels)[0][labels, 0]
    own = np.where(abs(y - centres) > 2 * sd, y, centres)
    locations, back = np.unique(own, return_inverse=True)
    return Measure(locations, np.bincount(back, counts / counts.sum()))


def _among_vectors(sample: Sample) -> Measure | None:
    """Return a start on some of the observations. An observation's *crowd* is the sum of all the
    densities there, each with a peak of 1. A crowd needs about one atom, so its members share the
    chance of being one."""
    y = sample.normal_parts[0].T
    n, d = y.shape

    def crowds(locations: Array) -> Array:
        return sample.streamed(locations).adjoint(np.ones(n))

    expected = n * np.mean(1 / crowds(y[evenly(n, TRIED)]))
    if expected * (d + 1) < 2 * Space.MANY_UNKNOWNS:
        return None
    rows = evenly(n, int(CANDIDATES * expected))
    chances = np.minimum(PER_CROWD * n / len(rows) / crowds(y[rows]), 1)
    is_atom = np.random.default_rng(0).random(len(rows)) < chances
    weights = np.bincount(rows, is_atom * sample.counts[rows] / chances, n)
    shares = SampleLikelihood(sample, y).with_unexplained(weights / weights.sum())
    return Measure(y, shares).support()
