"""Stochastic mirror descent, for a functional that can only be simulated.

Each draw gives a noisy gradient, and one multiplicative step,

    weights  <-  weights * exp(-STEP * gradient / root of the sum of the squared gradients so far),

which is then projected on the constraints. The divisor is AdaGrad's. It has the units of the
gradient, so no step size is needed. The steps jitter, and it is their average that converges.
Early terms fade from the sum if a start is given, since its gradients may be huge, and if points
are held, since those get few steps. Otherwise the longer steps would only make the tests longer.

Most points soon have next to no weight. If each point of a draw takes its own work, only one step
in `PERIOD` asks for them, and the others hold them. Dividing by that chance, or using their mean
gradient meanwhile, would let the noise of a few draws move them far.

An iteration takes half as many steps again as all before it. Its average is then judged on fresh
draws, which no step has seen or will see.
"""

from collections.abc import Iterator

import numpy as np

from ..constraints.facial_reduction import Presolved
from ..constraints.start import feasible_near
from ..core.functional import Objective
from ..core.gap import Iterate
from ..core.options import Problem
from ..support.checks import Array
from ..support.declarations import declared
from .estimation import estimated
from .faces import innermost_face
from .gibbs import entropic_projection
from .stake import at_stake

STEP = 3.0
FADING = 3  # after n steps, step k counts (k / n)^FADING in the sum of squares, times FADING + 1
LONGEST = 3.0  # the largest change in a logarithm, in one step
FIRST_DRAWS, GROWTH = 16, 1.5
LEAST_STEPS = 500  # before a full test: the gap would pass while the value is still some % high
UNIFORM = 0.01  # the share of the uniform measure in a start, since a weight of zero cannot grow
ZERO_THRESHOLD = 1e-3  # of the mean weight: a lighter point of the average is emptied
LIGHT = 0.03  # of the mean weight. All such points together hold less than that share of the mass
PERIOD = 16  # steps, in one of which the light points are asked for too
FEW_POINTS = 64  # are all asked for in every draw: that is cheap, and no rare event is missed
MOST_BLANK = 500  # draws in a row without a change, before the cost counts as constant


def stochastic_descent(problem: Problem, start: Array | None, tol: float) -> Iterator[Iterate]:
    """Yield the iterates, each with a value and a gap from draws of its own."""
    if problem.constraints.mass is None or problem.constraints.nonlinear:
        raise ValueError("a simulated functional needs a fixed mass, and linear constraints")
    f, polytope = problem.f, problem.feasible.polytope
    for_steps, for_tests = np.random.default_rng(getattr(f.f, "seed", 0)).spawn(2)
    descent = MirrorDescent(f, problem.feasible, start, for_steps)

    def goal_at(state: Iterate) -> float:
        return tol * min(state.scale, at_stake(problem, state).near)

    # A test begins at every point, so steps that skip points need longer iterations to outweigh it.
    fewest = min(f.size, LEAST_STEPS) if descent.skips_points else FIRST_DRAWS
    state = estimated(f, polytope, descent.weights, for_tests, goal_at, 2 * FIRST_DRAWS)
    while True:
        yield state
        descent.advance(max(int((GROWTH - 1) * descent.count), fewest))
        weights = descent.average * (descent.average > ZERO_THRESHOLD * descent.average.mean())
        least = max(int(descent.work / 4), 2 * FIRST_DRAWS)
        most = 4 * descent.count * (descent.count >= max(LEAST_STEPS, 3 * fewest))
        if not descent.skips_points:  # stages would only widen the band
            needed = _draws_needed(state, goal_at(state))
            least, most = max(least, int(needed * (needed <= most))), 0
        weights = feasible_near(polytope, weights)
        state = estimated(f, polytope, weights, for_tests, goal_at, least, most)


def _draws_needed(last: Iterate, goal: float) -> float:
    """Return enough draws for the gap to meet the goal. Its bound falls as one over their root."""
    assert last.noise is not None
    return 1.2 * last.noise.draws * min(last.gap / goal if goal else np.inf, 1e6) ** 2


class MirrorDescent:
    """The `weights` after `count` steps, and their `average`, in which step n counts n times.

    Only the `free` points move. The constraints may hold the others at zero or at their caps.
    """

    def __init__(
        self, f: Objective, feasible: Presolved, start: Array | None, rng: np.random.Generator
    ) -> None:
        self.f, self.rng = f, rng
        self.free, self.weights, self.polytope = innermost_face(feasible)
        self.count, self._squares, self._blank = 0, 0.0, 0
        self.skips_points = f.size > FEW_POINTS and bool(declared(f.f, "draws_by_point"))
        self._period = PERIOD if self.skips_points else 1
        self._fading = FADING if start is not None or self.skips_points else 0
        self.work = 0.0  # in draws at all the points
        if self.polytope is not None:
            first = np.ones(f.size) if start is None else start + UNIFORM * start.mean()
            self.weights[self.free] = self.polytope.interior.weights
            self._logs = np.log(first[self.free])
            self._projected = np.log(self.weights[self.free])
            self._project()
        self.average = self.weights

    def advance(self, steps: int) -> None:
        for _ in range(steps):
            self.count += 1
            if self.polytope is not None:
                self._step()
            share = 2 / (self.count + 1)
            self.average = self.average + share * (self.weights - self.average)

    def _step(self) -> None:
        weights = self.weights[self.free]
        if is_full := (self.count - 1) % self._period == 0:
            self._is_heavy = weights >= LIGHT * weights.mean()
        moves = self._is_heavy | is_full
        cost, gradient = self.f.draw(self.weights, self.rng, self.free[moves])
        self.work += len(gradient) / self.f.size
        self._blank += self._blank == self.count - 1 and not gradient.any()
        if self._blank == MOST_BLANK:
            raise ValueError(
                f"the cost never changes: in {MOST_BLANK} realisations, no added point made any "
                f"difference to it. It was {cost:g} in the last. Check the cost, or the mass"
            )
        reduced_cost = gradient - weights[moves] @ gradient / weights[moves].sum()
        kept = (1 - 1 / self.count) ** self._fading
        self._squares = kept * self._squares + (self._fading + 1) * float(reduced_cost.var())
        if self._squares:
            change = -STEP / np.sqrt(self._squares) * reduced_cost
            self._logs[moves] = self._projected[moves] + change.clip(-LONGEST, LONGEST)
            self._project()

    def _project(self) -> None:
        """Meet the constraints. A point that is held keeps its logarithm, and so does not drift
        with the multipliers. One at its cap keeps some excess, or noise could only lower it."""
        assert self.polytope is not None
        projected, u = entropic_projection(self.polytope, self._logs)
        if projected is not None:
            self.weights = self.weights.copy()
            self.weights[self.free], logs = projected, np.log(projected)
            self._projected = np.clip(self._logs + u @ self.polytope.rows, logs, logs + LONGEST)
