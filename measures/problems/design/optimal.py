"""`optimal_design`: from a model and its candidates to a measure, and on to a run sheet."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...basics.checks import Index, as_count, as_finite, frozen
from ...basics.drawing import pictures
from ...result import Result, fields_of
from ...solve import read_options
from ...solvers.budget import Budget
from ...solvers.loop import run
from .exact import best_counts
from .experiment import Experiment
from .models import Model
from .solve import Solver

if TYPE_CHECKING:
    from pandas import DataFrame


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
    n_runs: int | None = None,
    at_most: Mapping[str, float] | None = None,
    **options: Any,
) -> "Design":
    """The share of the runs to make at each point. `.exact(n_runs)` turns it into whole runs.

    model, points
        A matrix with a row per point; a function of the points; or a formula, which is Python code,
        over a DataFrame. A Box in place of points lets the atoms lie anywhere in it.
    criterion
        "D", "A", "I", "E", "c" (with `c`) or "Ds" (with `subset`).
    family, theta, prior
        "logistic", "probit" or "poisson" makes a generalised linear model. A function
        model(points, theta) is a nonlinear mean. Both need a guess, `theta`, or a sample of them.
    existing, n_runs
        Runs already made, given as the points are, and the number that will be added to them.
    at_most
        Limits on other criteria, such as {"A": 8.2}.
    options
        Passed on to `minimize`. On a Box, constraints are Moments or a function of the points.

    >>> from measures import factorial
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
    budget = Budget(read_options(**options))
    experiment = Experiment(Model(model, family, theta, prior), points, existing, c, subset)
    return _design(Solver(experiment, criterion, limits, n_runs, budget.options), budget)


def _read_limits(at_most: Any) -> dict[str, float]:
    if not isinstance(at_most, Mapping | None):
        raise TypeError('at_most must map criteria to limits, as in {"A": 8.2}')
    limits = {k: float(as_finite(f"at_most[{k!r}]", b, 0)) for k, b in (at_most or {}).items()}
    if limits.get("E", -1) >= 0:
        raise ValueError("the value of 'E' is minus the least eigenvalue, so its limit is negative")
    return limits


def _design(solver: Solver, budget: Budget) -> "Design":
    result = run(lambda: solver.optimum(budget), budget, lambda: solver.experiment.points)
    return Design(**fields_of(result), criterion=solver.name, _solver=solver)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(Result):
    """A Result that knows its model. A design of efficiency 1/2 needs twice the optimum's runs."""

    criterion: str
    _solver: Solver

    @property
    def terms(self) -> list[str] | None:
        """The parameters' names, in the order of c, subset and theta, if the model has any."""
        return self._solver.experiment.model.terms

    @property
    def efficiency_bound(self) -> float:
        """The least that this design's efficiency can be, if the gap is a true bound."""
        return min(self._ratio(self.value - self.gap, self.value), 1.0)

    def efficiency(self, weights: Any) -> float:
        """Rate another design against this one: weights, counts, a Measure or a table of runs."""
        points, experiment = self.measure.points, self._solver.experiment
        F, masses = experiment.read_design(weights, points, self.measure.mass)
        f = self._solver.on(points)[0]
        return self._ratio(self.value, (f if F is None else f.on(F, masses)).true_value(masses))

    def table(self) -> "DataFrame":
        """The points that get runs, in the user's units and labels, with their weights."""
        atoms = np.flatnonzero(self.measure.weights)
        table = self._solver.experiment.sheet(self.measure.points).iloc[atoms].copy()
        table.insert(table.shape[1], _unused("weight", table), self.measure.weights[atoms])
        return table

    def exact(
        self,
        n_runs: int,
        replicates: bool = True,
        seed: int | None = 0,
        restarts: int | None = None,
    ) -> "ExactDesign":
        """Exactly `n_runs` runs that estimate every parameter and keep the constraints.

        `seed` drives the search and the order of the runs. More `restarts` may find a better
        design.
        """
        n_runs, solver = as_count("n_runs", n_runs), self._solver
        restarts = None if restarts is None else as_count("restarts", restarts)
        solver.experiment.require_runs(n_runs)
        if np.isnan(self.value):
            raise ValueError("time ran out before there was a design to round; raise max_time")
        if solver.n_runs not in (None, n_runs):  # earlier runs weigh differently beside this many
            anew = Solver(solver.experiment, solver.name, solver.limits, n_runs, solver.options)
            again = _design(anew, Budget(solver.options))
            return again.exact(n_runs, replicates, seed, restarts)
        rng, points = np.random.default_rng(seed), self.measure.points
        counts = best_counts(self, solver, n_runs, bool(replicates), restarts, rng)
        value = solver.on(points)[0].true_value(counts.astype(float) * self.measure.mass / n_runs)
        order = rng.permutation(np.repeat(np.arange(len(counts)), counts))
        bound = min(self._ratio(self.value - self.gap, value), 1.0)
        return ExactDesign(frozen(counts), value, bound, self, order)

    def plot(self, ax: Any = None) -> Any:
        """The design above its variance function, as a map, or by pairs of factors."""
        return self._draw(self.measure.weights, ax)

    def _draw(self, weights: np.ndarray, ax: Any) -> Any:
        experiment = self._solver.experiment
        table = experiment.sheet(self.measure.points)
        factors = table[experiment.names or table.columns]
        return pictures("design").plot_design(factors, weights, -self.gradient, -self.level, ax)

    def _in_words(self, bound: float) -> str:
        percent = f"{np.floor(1e4 * bound + 1e-3) / 100:.2f}%"  # down, but not for rounding error
        return f"at least {percent}" if self._solver.gap_is_bound else f"about {percent}, unproved"

    def _ratio(self, best: float, value: float) -> float:
        if not np.isfinite(value):
            return 0.0
        if self.criterion in ("D", "Ds"):
            return float(np.exp((best - value) / self._solver.criteria[0].parts[0].degree))
        return value / best if self.criterion == "E" else max(best, 0.0) / value

    def _summary(self) -> dict[str, str]:
        efficiency = f"{self.criterion}, {self._in_words(self.efficiency_bound)}"
        return super()._summary() | {"efficiency": efficiency}


@dataclass(frozen=True, eq=False, repr=False)
class ExactDesign:
    """`counts` has the number of runs at each point, and `value` the criterion for their shares.

    No design of this size under the same constraints is better by more than `efficiency_bound`.
    """

    counts: Index
    value: float
    efficiency_bound: float
    _design: Design
    _order: Index

    def table(self) -> "DataFrame":
        """The run sheet: a row per run, in the random order in which to make them."""
        design = self._design
        sheet = design._solver.experiment.sheet(design.measure.points).iloc[self._order].copy()
        sheet.index = range(1, len(sheet) + 1)
        return sheet.rename_axis(_unused("run", sheet))

    def plot(self, ax: Any = None) -> Any:
        """The runs, beside the variance function of the optimal measure."""
        return self._design._draw(self.counts, ax)

    def __repr__(self) -> str:
        return (
            f"{self.counts.sum()} runs at {np.count_nonzero(self.counts)} points; "
            f"{self._design.criterion}-efficiency {self._design._in_words(self.efficiency_bound)}"
        )


def _unused(name: str, table: "DataFrame") -> str:
    return _unused(f"{name}_", table) if name in table.columns else name
