"""The optimal measure for a design problem: solve, move the criteria's centres, and repeat."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...checks import Array, as_finite, frozen
from ...result import InfeasibleError, Result
from ...solvers.minimize import constraints_on
from ...solvers.refinement import Refinement, of_points
from ...solvers.rounds import Rounds
from .criteria import Average, Largest
from .problem import Problem

MOST_ROUNDS = 60
SPARE_ROUNDS = 2  # the value settles before the weights do, and these clear the last traces of bias


class Solver:
    """The first criterion is minimised, and each of the others is held below its limit."""

    def __init__(
        self,
        problem: Problem,
        name: str,
        at_most: Mapping[str, float],
        n_runs: int | None,
        rounds: Rounds,
    ) -> None:
        self.problem, self.name, self.n_runs, self.rounds = problem, name, n_runs, rounds
        self.limits = {
            key: float(as_finite(f"at_most[{key!r}]", b, 0)) for key, b in at_most.items()
        }
        if self.limits.get("E", -1) >= 0:
            raise ValueError(
                "the value of 'E' is minus the least eigenvalue, so its limit is negative"
            )
        self.criteria = [
            problem.criterion(key, rounds.mass / (n_runs or 1)) for key in (name, *self.limits)
        ]
        self.rough = not {name, *self.limits}.isdisjoint(("c", "Ds", "E"))
        if self.rough:
            size = len(problem.points)
            even = np.full(size, rounds.mass / size)
            self.criteria = [Average([p.smoothed(even) for p in f.parts]) for f in self.criteria]
        self._given = (
            of_points(rounds.constraints)
            if problem.box
            else constraints_on(rounds.constraints, problem.present(problem.points))
        )
        if self.limits and not any(hasattr(c, "fun") for c in self.given(problem.points)):
            rounds.options["convex_constraints"] = True

    def run(self) -> Result:
        try:
            return self._run()
        except InfeasibleError as error:  # name the limits as the user did
            text = str(error)
            for j, key in enumerate(self.limits, start=len(self.given(self.problem.points))):
                text = re.sub(rf"constraints\[{j}\]( \(.*?\))?", f"at_most[{key!r}]", text)
            raise InfeasibleError(text) from None

    def _run(self) -> Result:
        rounds, start, tol = self.rounds, self.rounds.start, self.rounds.tol
        if not self.rough:
            return self._smooth_optimum(start, tol)
        best, least, converged_rounds = None, np.inf, 0
        for _ in range(MOST_ROUNDS):
            smooth = self._smooth_optimum(start, tol / 4)
            weights, criteria = smooth.measure.weights, self.on(smooth.measure.points)
            result, holds = self._in_true_terms(smooth, criteria)
            share = result.gap / float(weights @ np.abs(result.gradient)) if holds else np.inf
            if smooth.converged and share <= tol:
                best, converged_rounds = result, converged_rounds + 1
            elif converged_rounds:  # a spare round did no good
                break
            elif best is None or share <= least:
                best, least = result, share
            if rounds.reason or converged_rounds > SPARE_ROUNDS:
                break
            self.criteria = [Average([p.recentred(weights) for p in f.parts]) for f in criteria]
            start = smooth.measure
        assert best is not None
        if converged_rounds:
            return best
        return rounds.unfinished(best, "the criterion is not smooth here; raise tol")

    def given(self, points: Array) -> list[Any]:
        """The user's constraints on these points."""
        return constraints_on(self._given, self.problem.present(points))

    def on(self, points: Array) -> list[Average]:
        """The criteria on other points of a box."""
        if not self.problem.box:
            return self.criteria
        F = self.problem.model(self.problem.present(points))
        return [f.on(F, points) for f in self.criteria]

    def _smooth_optimum(self, start: Any, tol: float) -> Result:
        def pose(points: Array) -> tuple[Average, list[Any]]:
            f, *others = self.on(points)
            bounds = [
                _bound(g, limit) for g, limit in zip(others, self.limits.values(), strict=True)
            ]
            return f, self.given(points) + bounds

        if self.problem.box:
            return Refinement(pose, self.problem.space, self.rounds).run(start, tol)
        f, constraints = pose(self.problem.points)
        return self.rounds.solve(f, constraints=constraints, start=start, tol=tol)

    def _in_true_terms(self, smooth: Result, criteria: list[Average]) -> tuple[Result, bool]:
        """The result for the criteria without smoothing, and whether their limits hold."""
        weights, u = smooth.measure.weights, smooth.multipliers.copy()
        value, bound, factor = criteria[0].exact(weights)
        gap, holds = smooth.gap, True
        for j, (f, limit) in enumerate(zip(criteria[1:], self.limits.values(), strict=True)):
            row, other = len(u) - len(self.limits) + j, f.exact(weights)
            # The solver's linearisation and the true lower bound differ by a constant.
            offset = (
                f.value(weights) - _smooth_limit(f, limit) - (other.bound - limit) / other.factor
            )
            gap += max(-u[row] * offset, 0)
            u[row] /= other.factor
            size = other.factor * weights @ np.abs(f.gradient(weights))
            holds &= bool(other.value <= limit + 2e-9 * size)
        result = replace(
            smooth,
            value=value,
            gap=factor * gap + max(value - bound, 0),
            gradient=frozen(factor * smooth.gradient),
            level=frozen(factor * smooth.level),
            multipliers=factor * u,
        )
        return result, holds


def _smooth_limit(f: Average, limit: float) -> float:
    return -1 / limit if isinstance(f.parts[0], Largest) else limit


def _bound(f: Average, limit: float) -> Any:
    from scipy.optimize import NonlinearConstraint

    return NonlinearConstraint(f.value, -np.inf, _smooth_limit(f, limit), jac=f.gradient)
