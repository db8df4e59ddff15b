"""Complex weights on points: solve with a few phases at each point, add better ones, and repeat."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..continuum.feasibility import miss_of
from ..continuum.move_atoms import REWEIGHING
from ..continuum.proof import deepened
from ..continuum.search_grid import QUARTERS, best_phases
from ..solver.constraints.rows import InfeasibleError
from ..solver.core.budget import Budget
from ..solver.core.composite import Composite
from ..solver.core.loop import solve
from ..solver.core.measure import Measure
from ..solver.core.options import Options, Problem
from ..solver.core.verdict import Evidence
from ..solver.steps.mass_bound import solve_and_bound_mass
from ..solver.steps.rounds import exchange
from ..solver.support.checks import TOLERANCE, Array, Index
from ..solver.support.limits import latest
from ..solver.support.positions import distinct, lowest
from .signed import Signed

MOST_ROUNDS = 100
FAN = np.array([-1, -1 / 4, -1 / 16, 0, 1 / 16, 1 / 4, 1])  # of the way to an atom's best phase
REMEMBERED = 3  # rounds whose phases stay among the points
UNSETTLED = "the phases did not settle; raise tol"


class PhaseExchange(Signed):
    def solve(self, options: Options, budget: Budget) -> Evidence:
        def exchanged(_: Problem, options: Options, budget: Budget) -> Evidence:
            return latest(self._exchange(options, budget))

        first = self._discretise(options, self.guess().points)
        return solve_and_bound_mass(first, options, budget, exchanged)

    def _exchange(self, options: Options, budget: Budget) -> Iterator[Evidence]:
        """Yield the evidence of each round. Its gap holds over all phases. In its gradient, the
        first quarter turn of each point stands in for the best phase."""
        size, quarters = self._on_points[0].size, self.guess().points
        options, capped = options.but(tolerance=options.tolerance.times(0.5)), np.empty(0, np.intp)
        failure = None

        def one_round(fans: list[Array], added: list[Array]) -> Iterator[Evidence]:
            nonlocal options, capped, failure
            new = distinct(np.vstack(fans))[0]
            points = np.vstack([quarters, new[~np.isin(new[:, 1], QUARTERS)]])
            problem = self._discretise(options, points, capped)
            try:
                solved, failure = solve(problem, options, budget), None
            except InfeasibleError as error:
                if (better := self._missing_less(problem, options)) is None:
                    raise
                failure = error
                added.append(better)
                return
            turns, least = self._over_phases(points, solved.gradient - solved.level)
            weights = self._at(points)[2].signed(solved.measure.weights)
            over = np.flatnonzero(np.abs(weights) > self._tolerant_caps())
            evidence = replace(
                deepened(solved, least.min()),
                gradient=np.r_[solved.level[:size] + least, solved.gradient[size:]],
                allowed=2 * solved.allowed,
                broken=solved.broken + ("upper",) * bool(len(over)),
            )
            yield evidence if solved.termination.is_final else evidence.failing_as(UNSETTLED)
            if not (evidence.suffices or solved.termination.is_final):
                atoms, capped = solved.measure.support(), np.union1d(capped, over)
                added.append(np.vstack([atoms.points, _fans(weights, turns, least)]))
                options = options.but(start=atoms if atoms.mass else None)

        first = options.start.points if isinstance(options.start, Measure) else quarters[:1]
        yield from exchange(one_round, first, budget, MOST_ROUNDS, REMEMBERED)
        if failure is not None:
            raise failure._as_not_found()

    def _over_phases(self, points: Array, values: Array) -> tuple[Array, Array]:
        """Return each point's best phase, and the least of a reduced cost there. As a function of
        the phase t that is a + b cos(2 pi (t - c)), so its values at the quarter turns fix it. The
        lifted points must begin with those, as `guess` lists them."""
        size = self._on_points[0].size
        assert (points[: 4 * size : size, 1] == QUARTERS).all()
        return best_phases(values[: 4 * size].reshape(4, size))

    def _missing_less(self, problem: Problem, options: Options) -> Array | None:
        """Return lifted points on which the constraints can be missed by less, or None if no phases
        can meet them. A few phases overstate the size of a weight, and so may break its bounds."""
        if self._most_mass == np.inf:
            return None
        (miss, sizes), points = miss_of(problem.constraints), problem.f.points
        features = np.column_stack([row.coefficients for row in problem.constraints.rows]) / sizes
        quiet = options.for_a_helper(tolerance=REWEIGHING)
        missing = quiet.problem_of(Composite(points, features, miss), [])
        nearest = solve(missing, quiet, Budget(quiet))
        masses = nearest.measure.weights
        turns, least = self._over_phases(points, nearest.gradient)
        if nearest.value - nearest.gradient @ masses + self._most_mass * min(least.min(), 0) > 0:
            return None  # by convexity, that is a lower bound on the miss of any measure
        weights = self._at(points)[2].signed(masses)
        return np.vstack([points[masses > 0], _fans(weights, turns, least)])

    def _tolerant_caps(self) -> Any:
        return np.inf if self._cap is None else self._cap * (1 + 2 * TOLERANCE)


def _fans(weights: Array, turns: Array, least: Array) -> Array:
    """Return new lifted points: the best phase of the locations that want mass most, and at each
    atom a fan of phases around its own, as wide as the distance to its best one."""
    atoms: Index = np.flatnonzero(weights)
    wanting = lowest(least, 2 * len(atoms) + 16)
    wanting = wanting[least[wanting] < 0]
    own = np.angle(weights[atoms]) / (2 * np.pi)
    fans = own[:, None] + ((turns[atoms] - own + 0.5) % 1 - 0.5)[:, None] * FAN
    locations = np.r_[wanting, np.repeat(atoms, len(FAN))]
    return np.c_[locations, np.r_[turns[wanting], fans.ravel()] % 1]
