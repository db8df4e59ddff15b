"""From the optimal measure to whole runs: which points may get them, and which design is best."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property
from itertools import count
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from ....engine import Constraints, InfeasibleError, Result, Space, polytope_of, presolved
from ....solver.support.checks import TOLERANCE, Array, Index
from ....solver.support.positions import as_rows, distinct, evenly, lowest, squeezed
from .coordinate_exchange import Coordinates
from .equalities import Sliding, widened
from .exchange import holds, is_singular, loss, losses, rows_of
from .search import (
    EMPTY,
    RARE,
    SAME_LOSS,
    integer_point,
    laid_out,
    polished,
    rounded,
    search,
    shaken,
)
from .settings import held_in_box, held_in_list, read_resolution, rounded_settings
from .special_points import (
    centres_in_box,
    centres_in_list,
    corners_in_box,
    corners_in_list,
    packed_in_box,
)
from .tasks import Tasks

WORK = 4e8  # roughly the arithmetic of a search's first sweeps, unless restarts are given
LEAST_RESTARTS, MOST_RESTARTS = 8, 200
MOST_CANDIDATES = 20_000  # with more, and no constraints, the search keeps to a shortlist
FIRST_CANDIDATES = 500  # from which a coordinate exchange starts
WORK_BY_COORDINATES, MOST_DESIGNS = 1e7, 24  # side by side
RESTARTS_PER_DESIGN = 6
BLOCKS_COST = 5  # a descent with blocks takes about this many times as long
TRIALS = 3000  # roughly the moves tried one by one, where exchanges have no formula
SLIDES = 4  # designs whose runs are slid onto an equality, if none fails
TRIAL_POINTS = 60  # to which those moves may lead


class ExactRuns(NamedTuple):
    """`points` are the optimal measure's, and then any new ones. `at` has each run's."""

    points: Array
    at: Index
    value: float


def best_runs(
    optimum: Result, tasks: Tasks, restarts: int | None, resolution: Any, rng: np.random.Generator
) -> ExactRuns:
    steps, whole = read_resolution(resolution, tasks), WholeRuns(optimum, tasks, rng)
    if whole.is_by_coordinates:
        x = whole.by_coordinates(restarts)
    elif whole.is_widened:
        x = whole.by_sliding(restarts)
    else:
        found = whole.by_exchange(restarts)
        at = whole.index[(whole.by_trial(found) if whole.needs_trials else found)[0]]
        x = whole.points[at]
    if tasks.experiment.box:
        x = rounded_settings(tasks, held_in_box(tasks, as_rows(x)), steps)
        points, at = _joined(optimum.measure.points, x)
    else:
        points, at = whole.points, held_in_list(tasks, at)
    used, back = np.unique(at, return_inverse=True)
    F = [rows[back] for rows in whole.rows_at(points, used)]
    return ExactRuns(points, at, tasks.values(F)[0])


def _joined(points: Array, x: Array) -> tuple[Array, Index]:
    """Return the points, followed by the places x that are not among them; and where each place
    is."""
    both = np.vstack([part.reshape(len(part), points[0].size) for part in (points, x)])
    kinds = distinct(both)[1]
    firsts = np.unique(kinds, return_index=True)[1][kinds[len(points) :]]
    kept = np.union1d(np.arange(len(points)), firsts)
    return squeezed(both[kept]), np.searchsorted(kept, firsts)


class WholeRuns:
    """One search for whole runs. It chooses the candidates, and then one of four ways through them.

    The search sees only the points at `index`, and a design has each run's position in that. The
    objects on the way down to the compiled exchanges are:

    Layout        which block each run is in, and which runs are centre points
    Tasks         the criterion and the layout, which make a Task for any list of candidates
    Task          one list: its Guide, its Limits and the runs that may move
    Guide         the criterion as matrices, for which the gain of an exchange has a formula
    Limits        the linear constraints, caps and spacing, counted in runs
    Coordinates   in a large box, makes the list anew around the runs after each descent
    """

    def __init__(self, optimum: Result, tasks: Tasks, rng: np.random.Generator) -> None:
        self.tasks, self.solver, self.rng, self.share = tasks, tasks.solver, rng, tasks.share
        self.experiment = tasks.experiment
        self.layout = tasks.layout
        self.n_runs = tasks.layout.n_runs
        self.points, corners, centres = self._with_special_points(optimum.measure.points)
        added = 0, len(self.points) - len(optimum.level)
        weights = np.pad(optimum.measure.weights, added)
        reduced_cost = np.pad(optimum.gradient - optimum.level, added)
        given, self.is_widened = widened(tasks, self.points)
        self.constraints = Constraints(len(self.points), optimum.measure.mass, given)
        solver, is_smooth = self.solver, self.solver.name != "E" and not self.solver.is_worst_case
        self.needs_trials = bool(self.constraints.nonlinear or solver.limits or not is_smooth)
        self.is_by_coordinates = self._suits_coordinates()
        most = self._most_runs(centres)
        reduced_cost[most == 0] = np.inf
        candidates = self._candidates(weights, reduced_cost, most)
        self.index = index = np.union1d(candidates, np.r_[corners, centres])
        self.target, self.reduced_cost = weights[index] / self.share, reduced_cost[index]
        self.F = self.rows_at(self.points, index)
        table = self.experiment.sheet(self.points).iloc[index] if not self.layout.is_plain else None
        self.task = tasks.task(self.F, table, most[index], self._linear_limits())
        self.corners, self.pinned = np.searchsorted(index, corners), np.full(self.n_runs, EMPTY)
        self.pinned[self.layout.centres] = np.searchsorted(index, centres)

    def rows_at(self, points: Array, index: Index) -> list[Array]:
        experiment = self.experiment
        if not experiment.box:
            return [rows[index] for rows in experiment.F]
        return self.tasks.rows_at(points[index])

    def by_exchange(self, restarts: int | None) -> list[Index]:
        """Return designs that meet the linear constraints, the best first."""
        if restarts is None:
            affordable = WORK / (self.task.guide.columns.size * min(self.n_runs, 500))
            restarts = int(np.clip(affordable / self.tasks.depth**4, LEAST_RESTARTS, MOST_RESTARTS))
            restarts = max(restarts // self._cost, LEAST_RESTARTS)
        found = self._search(self._starts(self.target), restarts)
        if not found and self.constraints.rows:
            seconds, is_list = self.tasks.end - perf_counter(), not self.experiment.box
            given = self.task.limits, self.n_runs, self.target, self._names()
            counts = integer_point(*given, seconds, is_list)
            found = self._search(self._starts(counts.astype(float)), restarts)
        if not found:
            raise InfeasibleError(self._failure())
        return found

    def by_sliding(self, restarts: int | None) -> Array:
        x, slid = as_rows(self.points)[self.index], []
        for runs in self.by_exchange(restarts):
            value, places = Sliding(self.tasks, x[runs]).best()
            others = self.tasks.values(self.tasks.rows_at(places))[1:]
            if value < np.inf and np.all(np.less_equal(others, list(self.solver.limits.values()))):
                slid.append((value, places))
            if len(slid) == SLIDES or self.tasks.is_late:
                break
        if not slid:
            raise InfeasibleError(self._failure())
        return min(slid, key=lambda pair: pair[0])[1]

    def by_coordinates(self, restarts: int | None) -> Array:
        size = self.n_runs * self.points[0].size * self.task.guide.known.size
        wanted = WORK_BY_COORDINATES / size if restarts is None else restarts / RESTARTS_PER_DESIGN
        most = MOST_DESIGNS // self._cost
        number = int(np.clip(wanted, 4, most) if restarts is None else wanted + 1)
        starts, x = self._starts(self.target), as_rows(self.points)[self.index]
        designs = []
        for _ in range(number):
            designs += self._search(starts, RESTARTS_PER_DESIGN)[:1]
            if designs and loss(self.task.guide, designs[-1]) <= self._perfect:
                return x[designs[-1]]
            if designs and self.tasks.is_late:
                break
        if not designs:
            raise InfeasibleError(self._failure())
        coordinates = Coordinates(self.tasks, x[self.target > 0], self.rng)
        return coordinates.best([x[runs] for runs in designs], self._perfect)

    def by_trial(self, found: list[Index]) -> list[Index]:
        """Return the runs, improved by trial in what exchanges cannot see: nonlinear
        constraints, and a criterion that is not smooth."""
        shortlist = lowest(self.reduced_cost, max(TRIAL_POINTS, int(np.count_nonzero(self.target))))
        chances = np.where(np.isin(np.arange(len(self.index)), shortlist), 1.0, TOLERANCE)
        ranked = cache(lambda runs: self._rank(np.array(runs)))  # the trials meet designs again

        def rank(runs: Index) -> tuple[float, float]:
            return ranked(tuple(np.sort(runs)) if self.task.block[-1] == 0 else tuple(runs))

        found, task = sorted(found, key=rank), self.task
        for attempt in range(int(np.clip(TRIALS / (len(shortlist) * self.n_runs), 2, 64))):
            if self.tasks.is_late:
                break
            start: Index | None = found[min(attempt, len(found) - 1)]
            if attempt >= 3:  # after the best few, variations on the best
                start = shaken(task, found[0], chances, self.rng)
            if start is not None and holds(task.limits, start) and loss(task.guide, start) < np.inf:
                better = polished(task, start, rank, shortlist)
                found = sorted([*self._feasible([better]), *found], key=rank)
        if rank(found[0])[0] > 0:
            raise InfeasibleError(
                f"no design of {self.n_runs} runs was found that meets the nonlinear constraints; "
                "try another number of runs, or relax them"
            )
        return found

    # ---- The candidates

    def _with_special_points(self, points: Array) -> tuple[Array, Index, Index]:
        experiment, n_centres = self.experiment, len(self.layout.centres)
        n_free = self.n_runs - n_centres
        if not experiment.box:
            corners = corners_in_list(experiment, n_free, self.rng)
            return points, corners, centres_in_list(experiment, n_centres)
        array = corners_in_box(experiment, n_free, self.rng)
        packed = packed_in_box(experiment, self.layout.spacing)
        special = np.vstack([array, packed, centres_in_box(experiment, n_centres)])
        points, at = _joined(points, special)
        return points, at[: len(array)], at[len(at) - n_centres :]

    def _suits_coordinates(self) -> bool:
        box = self.experiment.box
        if not box or self.constraints.parts or self.needs_trials or self.tasks.depth > 1:
            return False
        space = self.experiment.space
        is_whole_grid = math.prod(map(len, space.axes)) <= Space.MOST_NODES and space.cuts is None
        if space.has_levels.all() and is_whole_grid:
            return len(space.points) > 2 * FIRST_CANDIDATES
        return not (is_whole_grid and self.layout.is_plain and not box.levels)

    def _most_runs(self, centres: Index) -> Index:
        """Return the most runs that each point may have. The constraints may rule out more points
        than the user's caps do."""
        size, replicates = len(self.points), self.tasks.replicates
        cap = self.solver.options.cap_on(size)
        most = self._whole_runs(np.full(size, np.inf) if cap is None else cap)
        if (np.bincount(centres, minlength=size) > most).any():
            raise InfeasibleError(f"upper leaves no room for {len(centres)} centre points")
        if not replicates:
            F = self.rows_at(self.points, np.arange(size))
            most = np.minimum(most, self.tasks.most_runs(F))
            most = np.maximum(most, np.bincount(centres, minlength=size))
        if most.sum() < self.n_runs:
            causes = ["upper"] * (cap is not None) + ["replicates=False"] * (not replicates)
            raise InfeasibleError(
                f"with {' and '.join(causes)} at most {most.sum()} of the {self.n_runs} runs can "
                "be placed"
            )
        polytope, face = presolved(self.constraints)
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

    def _candidates(self, weights: Array, reduced_cost: Array, most: Index) -> Index:
        size, wanted = len(weights), FIRST_CANDIDATES if self.is_by_coordinates else MOST_CANDIDATES
        if self.constraints.rows:
            return np.flatnonzero(most)
        if self.layout.spacing or size <= 2 * (wanted + self.n_runs):
            return np.arange(size)
        promising = lowest(reduced_cost, wanted // 2 + self.n_runs)
        return np.unique(np.r_[np.flatnonzero(weights), promising, evenly(size, wanted // 2)])

    def _linear_limits(self) -> tuple[Array, ...]:
        """Return the rows and their bounds in runs. They are scaled on the candidates alone, where
        no prohibitive cost is left to hide the others."""
        rows = [replace(r, coefficients=r.coefficients[self.index]) for r in self.constraints.rows]
        polytope = polytope_of(Constraints(len(self.index), self.constraints.mass, [*rows]))
        low, high = polytope.low - polytope.tolerance, polytope.high + polytope.tolerance
        return np.ascontiguousarray(polytope.rows[1:]), low[1:] / self.share, high[1:] / self.share

    # ---- Searching

    @property
    def _cost(self) -> int:
        return BLOCKS_COST if self.layout.has_blocks else 1

    def _starts(self, target: Array) -> Iterator[Index | None]:
        """Yield an orthogonal array, if it is any good; then roundings of the target."""
        task, rng, chances = self.task, self.rng, target + RARE
        for attempt in count():
            wishes = rounded(target, task.limits.most, len(task.free), rng, attempt > 0)
            start = laid_out(task, self.pinned, wishes, chances, rng)
            if attempt == 0 and len(self.corners):
                array = laid_out(task, self.pinned, self.corners, chances, rng)
                if array is not None and (
                    start is None or loss(task.guide, array) < loss(task.guide, start)
                ):
                    yield array
            yield start

    def _search(self, starts: Iterator[Index | None], restarts: int) -> list[Index]:
        found = search(self.task, starts, restarts, self.rng, self._perfect, self.tasks.end)
        return self._feasible([runs for _, runs in found])

    @cached_property
    def _perfect(self) -> float:
        """Return the optimal measure's loss, where the guide is the criterion: no design beats
        it."""
        guide, atoms = self.task.guide, np.flatnonzero(self.target)
        if self.needs_trials or guide.effects.size:
            return -np.inf
        rows = rows_of(guide, atoms, atoms)
        counts = np.repeat(self.target[atoms], self.tasks.depth)
        M = guide.known + rows.swapaxes(1, 2) * counts @ rows
        return -np.inf if is_singular(M) else float(losses(guide, M)) + SAME_LOSS

    def _weights(self, runs: Index) -> Array:
        return np.bincount(self.index[runs], minlength=len(self.points)).astype(float) * self.share

    def _feasible(self, designs: list[Index]) -> list[Index]:
        """Return the designs that meet each linear constraint as the user gave it."""
        linear = replace(self.constraints, parts=[*self.constraints.rows])
        return [d for d in designs if not (linear.parts and linear.broken(self._weights(d)))]

    def _rank(self, runs: Index) -> tuple[float, float]:
        """Return by how much the nonlinear constraints are missed, and the criterion's true
        value."""
        value, *others = self.tasks.values([rows[runs] for rows in self.F])
        parts, limits = self.constraints.nonlinear, list(self.solver.limits.values())
        reached = np.r_[*(part.values(self._weights(runs)) for part in parts), others]
        if not np.isfinite(reached).all():
            return np.inf, np.inf
        low = np.r_[*(part.low for part in parts), np.full(len(others), -np.inf)]
        high = np.r_[*(part.high for part in parts), limits]
        misses = np.abs(reached - reached.clip(low, high)) / np.where(reached, np.abs(reached), 1)
        return float(misses[misses > TOLERANCE].sum()), value

    def _failure(self) -> str:
        layout, cures = self.layout, ["more runs"]
        cures += [f"more blocks, so that {layout.hard[0]!r} can vary"] if layout.hard else []
        cures += ["fewer centre points"] * bool(len(layout.centres))
        cures = ["a smaller spacing"] if layout.spacing else cures
        return (
            f"no design of {self.n_runs} runs was found that meets the constraints and estimates "
            f"every parameter; try {', or '.join(cures)}"
        )

    def _names(self) -> str:
        return ", ".join(map(str, self.constraints.rows))
