"""`npmle`: the mixing distribution of greatest likelihood."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...engine import Box, Call, Moment, Options
from ...solver.support.checks import (
    Array,
    Index,
    as_finite,
    as_points,
    as_positive,
    as_truth,
    naming_rows,
    refuse,
)
from ...solver.support.labels import by_columns, with_aligned_options
from ...solver.support.positions import as_rows, distinct, evenly, is_pointwise, squeezed
from .estimator import Estimator
from .exact_values import ExactValues, is_zero
from .families.family import as_family
from .likelihood.sample import Sample
from .observations import Observations, read_observations
from .posterior.fit import Mixture


class _Default(int):
    """A default that can be told from the same number given by the user."""


NO_PENALTY = _Default(1)


def npmle(
    y: ArrayLike,
    family: Any,
    points: ArrayLike | Box | None = None,
    counts: ArrayLike | None = None,
    *,
    mean: float | None = None,
    null_mass: float | None = None,
    null_weight: float = NO_PENALTY,
    keep_missing: bool = False,
    **options: Any,
) -> Mixture:
    """Estimate the distribution of the hidden x behind the observations y, assuming no shape.

    family
        Normal, ScaleMixture, MultivariateNormal, Poisson, Binomial, Censored or Likelihoods; or
        your own Family, or just its log_density(y, x). pandas' Series are matched by their index.
    points
        Where x may lie: points, or a Box. By default anywhere, off any grid.
    counts
        How often each row of y was observed.
    mean, null_mass
        A known mean of x, and a least mass at x = 0.
    null_weight
        Adds (null_weight - 1) * log(mass at zero) to the log-likelihood. Rates use 10 unless you
        give a null_weight, be it 1, or a null_mass.
    keep_missing
        Rows with a NaN get the prior as their posterior, and are not refused.
    options
        Passed on to `minimize`. Off a grid, constraints are Moments or a function of the points.

    >>> from measures import Normal, npmle
    >>> npmle([1.7, 2.3, 19.8, 20.2], Normal(sd=1)).posterior_mean().round(6)
    array([ 2.,  2., 20., 20.])
    """
    if options.get("mass", 1) != 1:
        raise ValueError("a mixing distribution has mass 1; for another, use MixtureLikelihood")
    call = Call.read(**with_aligned_options(options, points))
    keep_missing = as_truth("keep_missing", keep_missing)
    observed = read_observations(y, as_family(family), counts, keep_missing)
    points = by_columns("points", points, "y", y)
    estimator = read_estimator(observed, points, call.options, mean, null_mass, null_weight)
    with naming_rows(observed.labels):
        result = call.run(partial(estimator.estimate, call), estimator.guess)
    # The result keeps the constraints for refits, and max_time for the bootstrap.
    for_refits = Call.read().options.but(
        rules=estimator.options.rules, upper=call.options.upper, max_time=call.options.max_time
    )
    known: dict[str, Any] = {
        "_observed": observed,
        "_estimator": replace(estimator, options=for_refits),
        "_keeps_missing": keep_missing,
    }
    return Mixture(**result._fields(), family=observed.family, **known)


# ---- From the arguments to an Estimator, with every check on them

LEAST_LOCAL = 200  # with fewer observations, skipping far points saves nothing
NEAR_ROUNDING = 1e-12  # a relative tolerance


def read_estimator(
    observed: Observations,
    points: Any,
    options: Options,
    mean: Any,
    null_mass: Any,
    null_weight: Any,
) -> Estimator:
    family, (sample, rows, exact_values) = observed.family, _informative(observed)
    box, grid = _read_space(sample, exact_values, points)
    has_own_points = points is None and grid is not None and not family._labels_columns
    if grid is None:
        options.require_continuous()
    if not as_positive("null_weight", null_weight) >= 1:
        raise ValueError(f"null_weight must be at least 1, which is no penalty; got {null_weight}")
    mean = None if mean is None else float(as_finite("mean", mean, 0))
    fixes_zero = bool(options.rules.makers or null_mass)
    options = options.but(rules=_with_knowledge(options.rules, mean, null_mass, grid is None))
    if not options.rules.makers and options.upper is None:
        sample, rows, options = _with_shortcuts(sample, rows, options)
    elif has_own_points:
        raise ValueError("with constraints, these observations need points: say where x may lie")
    return Estimator(
        given=sample,
        rows=rows,
        observed_exactly=exact_values.placed(grid, box, "an exact observation"),
        options=options,
        box=box,
        grid=grid,
        has_own_points=has_own_points,
        has_only_labels=family._labels_columns and points is None,
        landmarks=(() if mean is None else (mean,)) + (0.0,) * bool(null_mass),
        has_null_mass=null_mass is not None,
        fixes_zero=fixes_zero,
        null_count=float(null_weight) - 1,
        has_null_weight=null_weight is not NO_PENALTY,
    )


def _read_space(
    sample: Sample, exact_values: ExactValues, points: Any
) -> tuple[Box | None, Array | None]:
    """Return the box or else the grid on which x lies. Both are None if it may lie anywhere."""
    family, box = sample.family, points if isinstance(points, Box) else None
    if box is not None:
        box._require_intervals()
        if not (len(sample.data) and family._takes_a_box):
            raise TypeError("these observations have points of their own; give no Box")
        _require_inside(sample, np.array([box.low, box.high]))
        box._require_bounded("npmle, which without one covers all that x may be,")
        points = squeezed(np.linspace(box.low, box.high, 16))
    else:
        points = exact_values.locations if points is None and not len(sample.data) else points
        points = None if points is None else squeezed(as_rows(as_points("points", points)))
        if (points := family._read_points(points, sample.data)) is None:
            own = family._own_intervals(sample.data)
            return None, own and own[1]
        _require_inside(sample, points)
    if family._function is not None and len(sample.data):
        _require_pointwise(sample, points)
    return (box, None) if box else (None, points)


def _with_knowledge(rules: Any, mean: float | None, null_mass: Any, is_off_grid: bool) -> Any:
    """Return the user's constraints, followed by a known mean and a least mass at zero."""
    if mean is not None:
        rules = rules.adding("mean", Moment(np.positive, mean, mean))
    if null_mass is None:
        return rules
    if as_positive("null_mass", null_mass, or_zero=True) > 1:
        raise ValueError(f"null_mass is a share, so it is at most 1; got {null_mass}")
    return rules.adding("null_mass", Moment(partial(is_zero, is_off_grid=is_off_grid), null_mass))


def _with_shortcuts(sample: Sample, rows: Index, options: Options) -> tuple[Sample, Index, Options]:
    """Return the sample, its rows and the options, made faster by what holds when only the mass
    is constrained. Every observation then keeps a fair density, so far points can be skipped.
    And no multiplier cancels the gradient, so its rounding error need not be measured."""
    if options.tolerance.absolute is None and options.tolerance.relative > NEAR_ROUNDING:
        options = options.but(tolerance=replace(options.tolerance, absolute=0.0))
    if sample.family._form != "normal" or len(rows) <= LEAST_LOCAL:
        return sample, rows, options
    order = np.argsort(sample.data[:, 0])
    return replace(sample.part(order), is_local=True), rows[order], options


def _informative(observed: Observations) -> tuple[Sample, Index, ExactValues]:
    """Return the observations that say something, equal ones together; a row of y for each; and
    apart from those, the ones that give x exactly."""
    family, data, counts = observed.family, observed.data, observed.counts
    is_used = (counts > 0) & ~observed.is_missing & family.informative(data)
    if not is_used.any():
        raise ValueError(
            "no observation says anything: each has count 0, no trials or exposure, or sd inf"
        )
    gives_x = family._gives_x_exactly(data)
    exact_values = ExactValues.of(as_rows(data)[gives_x, :1], counts[gives_x])
    rows = np.flatnonzero(is_used & ~gives_x)
    if not family.discrete:
        return Sample(family, data[rows], counts[rows]), rows, exact_values
    kinds, back = distinct(data[rows])
    totals = np.bincount(back, counts[rows]).astype(float)
    return Sample(family, kinds, totals), rows[np.unique(back, return_index=True)[1]], exact_values


def _require_pointwise(sample: Sample, points: Any) -> None:
    """Refuse a family that looks at other rows or points. The densities are computed in blocks, of
    the observations and of the points."""
    y, x = sample.data[evenly(len(sample.data), 16)], points[evenly(len(points), 16)]
    function = sample.family.log_density
    if not (is_pointwise(partial(function, y), x) and is_pointwise(lambda y: function(y, x).T, y)):
        raise ValueError(
            "family(y, x) depends on the other observations or points, as y - y.mean() does; write "
            "it for each pair on its own"
        )


def _require_inside(sample: Sample, points: Array) -> None:
    (low, high), dimension = sample.family.domain, sample.family.dimension(sample.data)
    if dimension not in (None, points[0].size):
        raise ValueError(
            f"points has dimension {points[0].size}, but this family's x has {dimension}"
        )
    refuse(
        "points", points, (points < low) | (points > high), f"x lies between {low:g} and {high:g}"
    )
