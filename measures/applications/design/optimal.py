"""`optimal_design`: from a model and its candidates to a measure, and on to a run sheet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from ...engine import Call, Evidence, Result
from ...solver.support.checks import (
    Array,
    ConvergenceWarning,
    Index,
    as_count,
    as_finite,
    as_positive,
    as_truth,
    frozen,
    warn,
)
from ...solver.support.labels import COUNTS, with_aligned_options
from .blocks import Layout
from .exact.runs import best_runs
from .exact.settings import warn_of_held_factors
from .exact.tasks import Tasks
from .experiment import Experiment
from .models.model import Nominals
from .posed import posed_design
from .sheets import unused, with_counts
from .solve import BoxSolver, Solver
from .target import Aim

if TYPE_CHECKING:
    from pandas import DataFrame

NO_DESIGN = "time ran out before there was a design to round; raise max_time"


def optimal_design(
    model: Any,
    points: Any = None,
    criterion: str = "D",
    *,
    c: Any = None,
    subset: Any = None,
    family: str | None = None,
    theta: Any = None,
    prior: Any = None,
    existing: Any = None,
    existing_counts: Any = None,
    n_runs: int | None = None,
    at_most: Mapping[str, float] | None = None,
    coded: bool = False,
    prior_weights: Any = None,
    worst_case: bool = False,
    covariance: Any = None,
    information: bool = False,
    **options: Any,
) -> "Design":
    """Find the share of the runs to make at each point. `.exact(n_runs)` turns it into whole runs.

    model, points
        A matrix with a row per point; a function of the points; or a formula, which is Python code,
        over a DataFrame. A Box in place of points lets the atoms lie anywhere in it. A dict of
        formulas is several responses, and a list of models is several that may be true.
    criterion
        "D", "A", "I", "E", "c" (with `c`) or "Ds" (with `subset`).
    family, theta, prior
        "logistic", "probit" or "poisson" makes a generalised linear model. A function model(points,
        theta) is a nonlinear mean. Both need a nominal value, `theta`, or a sample of them. With a
        list of models, `prior` has an entry for each.
    prior_weights, worst_case
        The weight of each nominal value or model in the mean; or else the worst efficiency among
        them.
    covariance, information
        That of the responses' errors; or that the model gives each point's information matrix.
    coded
        The criterion sees each range as -1 to 1, and categories as effects that sum to zero.
    existing, existing_counts, n_runs
        Runs already made, given as the points are; a column, or numbers, that say how often each
        row was run; and the number that will be added to them.
    at_most
        Limits on other criteria, such as {"A": 8.2}.
    options
        Passed on to `minimize`. On a Box, constraints are Moments or a function of the points.

    >>> from measures import factorial, optimal_design
    >>> design = optimal_design("dose + I(dose**2)", factorial(dose=(10, 50), levels=9), "A")
    >>> design.table().dose.tolist()
    [10.0, 30.0, 50.0]
    """
    limits = _read_limits(at_most)
    for name, given, owner in (("c", c, "c"), ("subset", subset, "Ds")):
        if given is not None and owner not in (criterion, *limits):
            raise ValueError(
                f"{name}= belongs to criterion={owner!r}, but the criterion is {criterion!r}"
            )
    if (existing is None) != (n_runs is None):
        raise ValueError(
            "existing and n_runs go together: the runs already made, and how many will be added. "
            "For a design of n runs with none made yet, call .exact(n) on the result"
        )
    if n_runs is not None and as_count("n_runs", n_runs) == 0:
        raise ValueError("n_runs must be at least 1")
    call = Call.read(**with_aligned_options(options, model if points is None else points))
    noise = {"covariance": covariance, "information": as_truth("information", information)}
    nominals = Nominals(model, theta, prior, prior_weights, family=family, **noise)
    if as_truth("worst_case", worst_case) and (len(nominals) < 2 or prior_weights is not None):
        raise ValueError(
            "worst_case needs several nominal values in prior, and takes no prior_weights"
        )
    existing = with_counts(existing, existing_counts, "existing_counts")
    experiment, asked = Experiment(nominals, points, existing), call.options
    aim = Aim(experiment, c, subset, as_truth("coded", coded))
    if experiment.box:
        asked.require_continuous()
        return _design(BoxSolver(aim, criterion, limits, n_runs, asked, worst_case, []), call)
    on_list = asked.rules.on(experiment.present(experiment.points))
    return _design(Solver(aim, criterion, limits, n_runs, asked, worst_case, on_list), call)


def _read_limits(at_most: Any) -> dict[str, float]:
    if not isinstance(at_most, Mapping | None):
        raise TypeError('at_most must map criteria to limits, as in {"A": 8.2}')
    limits = {k: float(as_finite(f"at_most[{k!r}]", b, 0)) for k, b in (at_most or {}).items()}
    if limits.get("E", -1) >= 0:
        raise ValueError("the value of 'E' is minus the least eigenvalue, so its limit is negative")
    return limits


def _design(solver: Solver, call: Call) -> "Design":
    is_bound = False

    def work() -> Evidence:
        nonlocal solver, is_bound
        solver, evidence = solver.optimum(call)
        is_bound = not evidence.assumptions
        return evidence

    result = call.run(work, lambda: solver.experiment.points)
    return Design(**result._fields(), criterion=solver.name, _solver=solver, _is_bound=is_bound)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(Result):
    """A Result that knows its model. A design of efficiency 1/2 needs twice the optimum's runs."""

    criterion: str
    _solver: Solver
    _is_bound: bool  # whether value - gap is proved to be a lower bound

    @property
    def terms(self) -> list[str] | None:
        """Return the parameters' names, in the order of c, subset and theta, if the model has
        any."""
        return self._solver.experiment.model.terms

    @property
    def efficiency_bound(self) -> float:
        """Return the least that this design's efficiency can be, if the gap is a true bound."""
        return min(self._ratio(self.value - self.gap, self.value), 1.0)

    def efficiency(self, weights: Any, counts: Any = None) -> float:
        """Rate another design against this one: weights, counts, a Measure or a table of runs.

        With a table, `counts` says how much each row counts: a column's name, or numbers. Blocks
        are ignored.
        """
        points, experiment = self.measure.points, self._solver.experiment
        weights = with_counts(weights, counts, "counts")
        F, masses = experiment.read_design(weights, points, self.measure.mass)
        f = self._solver.on(points)[0]
        return self._ratio(self.value, (f if F is None else f.on(F, masses)).true_value(masses))

    def efficiencies(self) -> Array:
        """Return the efficiency for each nominal value or model, against the best design for it
        alone."""
        solver, optima = self._solver, self._local_optima
        for nominal in [k for k, best in enumerate(optima) if not best.suffices][:1]:
            warn(
                f"the best design for nominal value {nominal} was not found, so an efficiency "
                "may be too low",
                ConvergenceWarning,
            )
        f = solver.on(self.measure.points)[0]
        found = zip(optima, f.true_values(self.measure.weights), f.parts, strict=True)
        return np.array([self._ratio(b.value - b.gap, v, part.degree) for b, v, part in found])

    @cached_property
    def _local_optima(self) -> tuple[Evidence, ...]:
        return self._solver.local_optima(None)

    def save_proof(self, path: str | Path) -> None:
        """Write a proof of bounds on the criterion, as `Result.save_proof` does."""
        Call.save_proof(self, partial(posed_design, self._solver, self.measure), path)

    def table(self) -> "DataFrame":
        """Return the points that get runs, in the user's units and labels, with their weights."""
        atoms = np.flatnonzero(self.measure.weights)
        table = self._solver.experiment.sheet(self.measure.points).iloc[atoms].copy()
        column = table.attrs[COUNTS] = unused("weight", table)
        table.insert(table.shape[1], column, self.measure.weights[atoms])
        return table

    def exact(
        self,
        n_runs: int,
        replicates: bool = True,
        seed: int | None = 0,
        restarts: int | None = None,
        *,
        blocks: Sequence[int] | int | None = None,
        hard_to_change: Sequence[str] | str | None = None,
        variance_ratio: float | None = None,
        centre_points: int = 0,
        spacing: Mapping[str, float] | float | None = None,
        resolution: Mapping[str, float] | float | None = None,
        max_time: float | None = None,
    ) -> "ExactDesign":
        """Find exactly `n_runs` runs that estimate every parameter and keep the constraints.

        seed, restarts
            The seed drives the search and the order of the runs. More restarts may do better.
        blocks, variance_ratio
            The blocks' sizes, or their number. Their effects are fixed, or else random with this
            variance, as a multiple of the noise's.
        hard_to_change
            Factors that stay the same within each block: a split plot. The ratio is 1 by default.
        centre_points
            This many of the runs are at the centre.
        spacing
            Any two runs differ by this much in some factor: one number, or one for some by name.
        resolution
            The step of the continuous settings in a Box, likewise. By default it is a power of ten
            that costs under 0.1% of the efficiency. Zero leaves them unrounded.
        max_time
            The search then ends with the best design so far. By default it is the design's own.
        """
        n_runs, solver = as_count("n_runs", n_runs), self._solver
        restarts = None if restarts is None else as_count("restarts", restarts)
        experiment, design = solver.experiment, self
        if np.isnan(self.value):
            raise ValueError(NO_DESIGN)
        experiment.require_runs(n_runs)
        options = solver.options
        if max_time is not None:
            options = options.but(max_time=as_positive("max_time", max_time))
        end = perf_counter() + (np.inf if options.max_time is None else options.max_time)
        factors = experiment.names or list(experiment.sheet(self.measure.points[:1]).columns)
        shape = blocks, hard_to_change, variance_ratio, centre_points, spacing
        layout, rng = Layout(factors, n_runs, *shape), np.random.default_rng(seed)
        aim = solver.aim.in_blocks(layout)
        if solver.n_runs not in (None, n_runs) or aim is not solver.aim:
            # The earlier runs weigh differently beside this many, or within their blocks.
            design = _design(solver.anew(aim=aim, n_runs=n_runs, options=options), Call(options))
            if np.isnan(design.value):
                raise ValueError(NO_DESIGN)
        tasks = Tasks(design, design._solver, layout, bool(replicates), end)
        points, at, value = best_runs(design, tasks, restarts, resolution, rng)
        if tasks.is_late:
            warn(
                f"reached max_time = {options.max_time:g} seconds; this is the best design so far",
                ConvergenceWarning,
            )
        bound = design._ratio(design.value - design.gap + design._lost_to(layout), value)
        counts, (order, numbers) = frozen(np.bincount(at, minlength=len(points))), layout.order(rng)
        warn_of_held_factors(tasks, points, at)
        block = numbers if layout.has_blocks else None
        return ExactDesign(counts, value, min(bound, 1.0), design, at[order], frozen(points), block)

    def _lost_to(self, layout: Layout) -> float:
        """Return what random blocks must add to the D-criterion of any design. A term that is
        constant within blocks of k runs keeps only 1 / (1 + ratio * k) of its information."""
        experiment = self._solver.experiment
        is_known = len(experiment.model) == 1 and experiment.model.formulas
        if self.criterion != "D" or not is_known or experiment.existing is not None:
            return 0.0
        if not 0 < layout.ratio < np.inf:
            return 0.0
        count = experiment.model.formulas[0].terms_within(set(layout.hard))
        return count * float(np.log1p(layout.ratio * min(layout.sizes)))

    def plot(self, ax: Any = None) -> Any:
        """Draw the design above its variance function, as a map, or by pairs of factors."""
        return self._draw(self.measure.points, self.measure.weights, ax)

    def _draw(self, points: Array, weights: np.ndarray, ax: Any) -> Any:
        """Draw these weights. The points are the measure's, and may go on beyond those."""
        solver, gradient, level = self._solver, self.gradient, self.level
        if added := len(points) - len(level):
            f, masses = solver.on(points)[0], np.pad(self.measure.weights, (0, added))
            gradient, level = f.gradient(masses), np.pad(level, (0, added), "edge")
        table = solver.experiment.sheet(points)
        factors = table[solver.experiment.names or table.columns]
        from .plots import plot_design

        return plot_design(factors, weights, -gradient, -level, ax)

    def _in_words(self, bound: float) -> str:
        percent = f"{np.floor(1e4 * bound + 1e-3) / 100:.2f}%"  # down, but not for rounding error
        return f"at least {percent}" if self._is_bound else f"about {percent}, unproved"

    def _ratio(self, best: float, value: float, degree: float | None = None) -> float:
        if not np.isfinite(value):
            return 0.0
        if self.criterion in ("D", "Ds"):
            return float(np.exp((best - value) / (degree or self._solver.criteria[0].degree)))
        return value / best if self.criterion == "E" else max(best, 0.0) / value

    def _summary(self) -> dict[str, str]:
        efficiency = f"{self.criterion}, {self._in_words(self.efficiency_bound)}"
        return super()._summary() | {"efficiency": efficiency}


@dataclass(frozen=True, eq=False, repr=False)
class ExactDesign:
    """`counts` has the number of runs at each of the `points`, and `value` the criterion for their
    shares. The points are the optimal measure's, followed in a Box by any that the search added.

    No design of this size under the same constraints is better by more than `efficiency_bound`.
    """

    counts: Index
    value: float
    efficiency_bound: float
    _design: Design
    _order: Index
    points: Array
    _block: Index | None

    def table(self) -> "DataFrame":
        """Return the run sheet: a row per run, in the random order in which to make them."""
        sheet = self._design._solver.experiment.sheet(self.points).iloc[self._order].copy()
        if self._block is not None:
            sheet.insert(0, unused("block", sheet), self._block)
        sheet.index = range(1, len(sheet) + 1)
        return sheet.rename_axis(unused("run", sheet))

    def plot(self, ax: Any = None) -> Any:
        """Draw the runs with their blocks, any earlier runs, and the variance function."""
        experiment = self._design._solver.experiment
        ax, table = self._design._draw(self.points, self.counts, ax), experiment.sheet(self.points)
        factors, earlier = table[experiment.names or table.columns], experiment.earlier_runs()
        if self._block is not None or earlier is not None:
            from .plots import mark_runs

            mark_runs(ax, factors, table.iloc[self._order], self._block, earlier)
        return ax

    def __repr__(self) -> str:
        return (
            f"{self.counts.sum()} runs at {np.count_nonzero(self.counts)} points; "
            f"{self._design.criterion}-efficiency {self._design._in_words(self.efficiency_bound)}"
        )
