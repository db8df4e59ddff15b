"""From the optimal measure to whole runs: which points may get them, and which design is best."""

from dataclasses import replace

import numpy as np

from ...basics.checks import Array, Index
from ...basics.positions import evenly, lowest
from ...constraints import TOLERANCE, Constraints
from ...result import InfeasibleError, Result
from ...solvers.face import reduced
from ...solvers.normal_form import polytope_of
from .exchange import Blocks, Limits, loss
from .search import holds, integer_point, polished, search, shaken
from .solve import Solver

WORK = 4e8  # roughly the arithmetic of a search's first sweeps, unless restarts are given
LEAST_RESTARTS, MOST_RESTARTS = 8, 200
MOST_CANDIDATES = 20_000  # with more, and no constraints, the search keeps to a shortlist
TRIALS = 3000  # roughly the moves tried one by one, where exchanges have no formula
TRIAL_POINTS = 60  # to which those moves may lead


def best_counts(
    optimum: Result,
    solver: Solver,
    n_runs: int,
    replicates: bool,
    restarts: int | None,
    rng: np.random.Generator,
) -> Index:
    runs = WholeRuns(optimum, solver, n_runs, replicates)
    found = runs.by_exchange(restarts, rng)
    if runs.constraints.nonlinear or solver.limits or solver.name == "E":
        found = runs.by_trial(found, rng)
    return runs.on_all_points(found[0])


class WholeRuns:
    """The search sees only the points at `index`, and counts have an entry for each of those."""

    def __init__(self, optimum: Result, solver: Solver, n_runs: int, replicates: bool) -> None:
        weights, points = optimum.measure.weights, optimum.measure.points
        self.solver, self.n_runs, self.share = solver, n_runs, weights.sum() / n_runs
        self.constraints = Constraints(len(points), float(weights.sum()), solver.given(points))
        self.criteria = solver.on(points)
        most = self._most_runs(points, replicates)
        excess = np.where(most > 0, optimum.gradient - optimum.level, np.inf)
        self.index = index = self._candidates(weights, excess, most)
        self.target, self.excess = weights[index] / self.share, excess[index]
        self.limits = self._limits(most[index])
        parts = self.criteria[0].restrict(index).parts
        blocks = [block for part in parts for block in part.blocks(weights[index], self.share)]
        fields = zip(*blocks, strict=True)
        self.blocks = Blocks(*(np.ascontiguousarray(np.array(field, float)) for field in fields))

    def by_exchange(self, restarts: int | None, rng: np.random.Generator) -> list[Index]:
        """Designs that meet the linear constraints, the best first."""
        if restarts is None:
            affordable = WORK / (self.blocks.columns.size * min(self.n_runs, 500))
            restarts = int(np.clip(affordable, LEAST_RESTARTS, MOST_RESTARTS))
        task = self.blocks, self.limits, self.n_runs, restarts, rng
        found = self._feasible(search(*task, self.target, is_optimum=True))
        if not found:
            start = integer_point(self.limits, self.n_runs, self.target, self._names())
            found = self._feasible(search(*task, start.astype(float), is_optimum=False))
        if not found:
            raise InfeasibleError(
                f"no design of {self.n_runs} runs was found that meets the constraints and "
                "estimates every parameter; try more runs"
            )
        return found

    def by_trial(self, found: list[Index], rng: np.random.Generator) -> list[Index]:
        """Improve them in what exchanges cannot see: nonlinear constraints, and the E criterion."""
        shortlist = lowest(self.excess, max(TRIAL_POINTS, int(np.count_nonzero(self.target))))
        chances = np.isin(np.arange(len(self.index)), shortlist) + TOLERANCE
        found = sorted(found, key=self._rank)
        for attempt in range(int(np.clip(TRIALS / (len(shortlist) * self.n_runs), 2, 24))):
            if attempt < 3:  # the best few, and after those variations on the best
                start = found[min(attempt, len(found) - 1)]
            else:
                start = shaken(found[0], chances, self.limits.most, rng)
            if holds(self.limits, start) and loss(self.blocks, start) < np.inf:
                better = polished(start, self._rank, self.blocks, self.limits, shortlist)
                found = sorted([*self._feasible([better]), *found], key=self._rank)
        if self._rank(found[0])[0] > 0:
            raise InfeasibleError(
                f"no design of {self.n_runs} runs was found that meets the nonlinear constraints; "
                "try another number of runs, or relax them"
            )
        return found

    def on_all_points(self, counts: Index) -> Index:
        full = np.zeros(self.constraints.size, np.intp)
        full[self.index] = counts
        return full

    def _most_runs(self, points: Array, replicates: bool) -> Index:
        """At each point. The constraints may rule out more points than the user's caps do."""
        cap = self.solver.options.cap_on(len(points))
        most = self._whole_runs(np.full(len(points), np.inf) if cap is None else cap)
        if not replicates:
            most = np.minimum(most, ~self.solver.experiment.repeats(points))
        if most.sum() < self.n_runs:
            causes = ["upper"] * (cap is not None) + ["replicates=False"] * (not replicates)
            raise InfeasibleError(
                f"with {' and '.join(causes)} at most {most.sum()} of the {self.n_runs} runs can "
                "be placed"
            )
        polytope, face = reduced(self.constraints)
        most = np.minimum(most, self._whole_runs(polytope.caps()))
        if face is not None:
            most[~face.may_hold_mass()] = 0
        if most.sum() < self.n_runs:
            raise InfeasibleError(
                f"the constraints cannot all hold with {self.n_runs} runs: {self._names()}. Try "
                "another number of runs"
            )
        return most

    def _whole_runs(self, masses: Array) -> Index:
        return np.minimum(masses / self.share + TOLERANCE, self.n_runs).astype(np.intp)

    def _candidates(self, weights: Array, excess: Array, most: Index) -> Index:
        size = len(weights)
        if self.constraints.rows:
            return np.flatnonzero(most)
        if size <= 2 * (MOST_CANDIDATES + self.n_runs):
            return np.arange(size)
        promising = lowest(excess, MOST_CANDIDATES // 2 + self.n_runs)
        return np.unique(
            np.r_[np.flatnonzero(weights), promising, evenly(size, MOST_CANDIDATES // 2)]
        )

    def _limits(self, most: Index) -> Limits:
        """Scaled on the candidates alone, where no prohibitive cost is left to hide the others."""
        rows = [replace(r, coefficients=r.coefficients[self.index]) for r in self.constraints.rows]
        polytope = polytope_of(Constraints(len(self.index), self.constraints.mass, [*rows]))
        low, high = polytope.low - polytope.leeway, polytope.high + polytope.leeway
        sides = np.ascontiguousarray(polytope.rows[1:])
        return Limits(sides, low[1:] / self.share, high[1:] / self.share, most)

    def _feasible(self, designs: list[Index]) -> list[Index]:
        """Those that meet each linear constraint as the user gave it."""
        linear = replace(self.constraints, parts=[*self.constraints.rows])
        return [d for d in designs if not linear.broken(self.share * self.on_all_points(d))]

    def _rank(self, counts: Index) -> tuple[float, float]:
        """By how much the nonlinear constraints are missed, and the criterion's true value."""
        weights, (f, *others) = self.share * self.on_all_points(counts), self.criteria
        parts, limits = self.constraints.nonlinear, list(self.solver.limits.values())
        reached = np.r_[
            *(p.values(weights) for p in parts), [g.true_value(weights) for g in others]
        ]
        if not np.isfinite(reached).all():
            return np.inf, np.inf
        low = np.r_[*(part.low for part in parts), np.full(len(others), -np.inf)]
        high = np.r_[*(part.high for part in parts), limits]
        misses = np.abs(reached - reached.clip(low, high)) / np.where(reached, np.abs(reached), 1)
        return float(misses[misses > TOLERANCE].sum()), f.true_value(weights)

    def _names(self) -> str:
        return ", ".join(map(str, self.constraints.rows))
