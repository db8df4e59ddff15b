"""Optimal measures on a continuous space, where atoms move off the grid. Each round:

1. Solve on the search points and on the places found so far.
2. Slide every atom, and every valley of the gradient, down to a local minimum. Stop if none is
   deeper than the tolerance allows.
3. Merge the atoms that slid together, and improve their positions by Newton's method.

The gap covers the deepest minimum that was found. That is a search, not a proof.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..basics.checks import Array, as_coordinates
from ..basics.positions import lowest
from ..measure import Measure, barycentres, chains
from ..result import InfeasibleError
from .budget import Budget
from .loop import SAME_VALUE, latest, solve
from .moving import Atoms, Pose, PositionModel
from .options import Options, Problem, Tolerance
from .space import Space
from .start import NoStartError
from .verdict import Evidence, Obstacle

MOST_ROUNDS = 40
ROUNDS_REMEMBERED = 4  # the minima of this many rounds stay among the points
MOST_VALLEYS = 200
MOST_UNKNOWNS = 1500  # weights and coordinates in a Newton step; beyond that, atoms stay put
MOST_MOVES = 100
TOGETHER = 0.02  # atoms this share of the spacing apart are one
LEAST_RADIUS = 1e-9  # of a move, in spacings
LEAST_KEPT = 1e-3  # of its weight, by an atom that moves: the next solve decides if it stays
REWEIGHING = Tolerance(1e-10)  # positions are compared by value, which needs the best weights
ROUGH_WEIGHTS = 1e-7  # but this relative gap will do, if rounding allows no better
NO_GAIN, SMALL_GAIN = 1e-14, 1e-9  # of the scale

BY_SEARCH = "on a continuous space the gap rests on a search"
UNSETTLED = Obstacle("the atoms did not settle; raise tol, or give points")


def require_continuous(options: Options) -> None:
    if not options.rules.suit_any_points:
        raise TypeError(
            "on a continuous space, constraints must be Moments, or a function of the points such "
            "as lambda x: LinearConstraint(x, 0.7, 0.7); or give a finite set of points"
        )
    if options.upper is not None:
        raise ValueError("upper caps the weight of each point, so it needs a finite set of points")
    if not isinstance(options.start, Measure | None):
        raise TypeError("on a continuous space, start must be a Measure")


def refine(pose: Pose, space: Space, options: Options, budget: Budget) -> Evidence:
    """`pose` gives the problem on any points, which in one dimension it gets as a vector."""
    return latest(Refinement(pose, space, options, budget).rounds())


@dataclass
class Refinement:
    pose: Pose
    space: Space
    options: Options
    budget: Budget

    def rounds(self) -> Iterator[Evidence]:
        start, positions_settled = self._first_measure()
        nodes = self.space.points, self.space.fixed.reshape(-1, len(self.space.axes))
        found: deque[Array] = deque(maxlen=ROUNDS_REMEMBERED)
        for _ in range(MOST_ROUNDS):
            iterations = self.budget.iterations
            solved = self._solve([*nodes, *found], start, self.options.tolerance.times(0.5))
            positions_settled &= self.budget.iterations == iterations
            solved = replace(solved, doubts=(BY_SEARCH,), obstacle=UNSETTLED)
            yield replace(solved, is_complete=False)

            atoms = self._atoms(solved)
            minima, depths = self._search(atoms)
            searched = self._over_the_space(solved, depths)
            yield searched
            if (searched.suffices and positions_settled) or self.budget.limit_reached:
                return

            moved = None if positions_settled else self._moved(atoms.x, atoms.weights, minima)
            is_better = moved is not None and moved.value <= solved.value + searched.allowed / 10
            start, positions_settled = (moved if moved and is_better else solved).measure, True
            found.append(minima[depths < 0])

    def _first_measure(self) -> tuple[Measure | None, bool]:
        """A warm start may need no more than its atoms moved."""
        start = self.options.start
        if not isinstance(start, Measure):
            return None, False
        x, weights = self._places(start)
        moved = self._moved(x, weights, x)
        return (start, False) if moved is None else (moved.measure, True)

    def _solve(self, parts: list[Array], start: Measure | None, tolerance: Tolerance) -> Evidence:
        """On the atoms of `start` and the points of `parts`."""
        x, weights = (self.space.points[:0], np.empty(0)) if start is None else self._places(start)
        points, back = np.unique(np.vstack([x, *parts]), axis=0, return_inverse=True)
        warm = np.bincount(back[: len(x)], weights, len(points)) if len(x) else None
        options = self.options.but(start=warm, tolerance=tolerance)
        return solve(self._problem(points), options, self.budget)

    def _problem(self, points: Array) -> Problem:
        return self.pose(points[:, 0] if points.shape[1] == 1 else points)

    def _places(self, measure: Measure) -> tuple[Array, Array]:
        atoms, space = measure.support(), self.space
        x = as_coordinates("start", atoms.points, space.points)
        return x.clip(space.low, space.high), atoms.weights

    def _atoms(self, evidence: Evidence) -> Atoms:
        return Atoms(self._problem, evidence, *self._places(evidence.measure))

    def _search(self, atoms: Atoms) -> tuple[Array, Array]:
        """The local minima of the excess that the atoms, and then the valleys, slide down to."""
        space, solved = self.space, atoms.evidence
        points = solved.measure.points.reshape(len(solved.level), -1)
        _, back = np.unique(np.vstack([space.points, points]), axis=0, return_inverse=True)
        excess = (solved.gradient - solved.level)[back[: len(space.points)]]
        valleys = np.flatnonzero(excess <= excess[space.neighbours].min(axis=1))
        starts = space.points[valleys[lowest(excess[valleys], MOST_VALLEYS)]]
        return space.descend(atoms.excess, np.vstack([atoms.x, starts]), atoms.gradient_size)

    def _over_the_space(self, solved: Evidence, depths: Array) -> Evidence:
        """The solve had half of the tolerance. The search gets the other half."""
        gap = solved.gap - solved.measure.mass * np.fmin.reduce(depths, initial=0.0)
        return replace(solved, gap=float(gap), allowed=2 * solved.allowed)

    def _moved(self, x: Array, weights: Array, minima: Array) -> Evidence | None:
        """The atoms, merged where their `minima` coincide, in their best places."""
        if x.size + len(x) > MOST_UNKNOWNS:
            return None
        now = self._reweighed(x, weights, minima[: len(x)])
        radius, model, previous_gain = 1.0, None, 0.0
        for _ in range(MOST_MOVES):
            if now is None or self.budget.limit_reached or radius < LEAST_RADIUS:
                break
            model = model or PositionModel(self._atoms(now), self.space)
            trial, gain, length = self._try_step(model, radius)
            is_last = _is_last_gain(gain, previous_gain, now.scale)
            if trial is not None and trial.value <= now.value + _value_noise(now):
                radius = (
                    max(radius, 2 * length) if now.value - trial.value > gain / 4 else length / 2
                )
                now, model, previous_gain = trial, None, gain
            else:
                radius, previous_gain = length / 4, 0.0
            if is_last:
                break
        return now

    def _try_step(
        self, model: PositionModel, radius: float
    ) -> tuple[Evidence | None, float, float]:
        """Where the step leads, the gain that it promised, and its length in spacings."""
        x, weights = model.atoms.x, model.atoms.weights
        shifts, moves, gain = model.step(radius)
        places = self.space.snapped(x + moves)
        trial = self._reweighed(places, np.maximum(weights + shifts, LEAST_KEPT * weights), places)
        return trial, gain, float(np.abs(moves / self.space.spacing(x)).max())

    def _reweighed(self, x: Array, weights: Array, places: Array) -> Evidence | None:
        """Merge the atoms whose `places` coincide, and find the best weights for them."""
        apart = np.column_stack([self.space.ranks(places), self.space.is_fixed(x)])
        merged = Measure(*barycentres(x, weights, chains(apart, TOGETHER)))
        try:
            solved = self._solve([], merged, REWEIGHING)
        except (InfeasibleError, NoStartError):
            return None
        allowed = max(solved.allowed, ROUGH_WEIGHTS * solved.scale)
        return solved if replace(solved, allowed=allowed).suffices else None


def _value_noise(evidence: Evidence) -> float:
    return SAME_VALUE * (abs(evidence.value) + 10 * evidence.scale)


def _is_last_gain(gain: float, previous: float, scale: float) -> bool:
    """Either it is rounding, or it is small and so far below the one before that convergence is
    quadratic, and the next would be rounding. A gain of NaN is the last too."""
    return not gain > NO_GAIN * scale or gain <= min(previous / 1000, SMALL_GAIN * scale)
