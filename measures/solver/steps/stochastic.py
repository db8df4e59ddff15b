"""Stochastic mirror descent, for a functional that can only be simulated.

Each draw gives a noisy gradient, and one multiplicative step,

    weights  <-  weights * exp(-STEP * gradient / root of the sum of the squared gradients so far),

which is then projected on the constraints. The divisor is AdaGrad's. It has the units of the
gradient, so no step size is needed. The steps jitter, and it is their average that converges.

An iteration takes half as many steps again as all before it. Its average is then judged on fresh
draws, which no step has seen or will see.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..constraints.facial_reduction import Presolved
from ..constraints.polytope import Polytope
from ..constraints.start import feasible_near
from ..core.functional import Objective
from ..core.gap import Iterate, Noise, assess, tighten
from ..core.options import Problem
from ..support.checks import Array
from .faces import innermost_face
from .gibbs import entropic_projection
from .stake import at_stake

STEP = 3.0
LONGEST = 3.0  # the largest change in a logarithm, in one step
FIRST_DRAWS, GROWTH = 16, 1.5
LEAST_STEPS = 500  # before a full test: the gap would pass while the value is still some % high
UNIFORM = 0.01  # the share of the uniform measure in a start, since a weight of zero cannot grow
ZERO_THRESHOLD = 1e-3  # of the mean weight: a lighter point of the average is emptied
CONFIDENCE = 0.95
TILTED_DRAWS = 2  # times the root of n: these see 86% of the empty regions that n draws may miss
LEAST_EVENTS = 6  # in the value's variance. The band has slack to spare, and needs only one
MOST_BLANK = 500  # draws in a row without a change, before the cost counts as constant


def stochastic_descent(problem: Problem, start: Array | None, tol: float) -> Iterator[Iterate]:
    """Yield the iterates, each with a value and a gap from draws of its own."""
    if problem.constraints.mass is None or problem.constraints.nonlinear:
        raise ValueError("a simulated functional needs a fixed mass, and linear constraints")
    f, polytope = problem.f, problem.feasible.polytope
    for_steps, for_tests = np.random.default_rng(getattr(f.f, "seed", 0)).spawn(2)
    descent = MirrorDescent(f, problem.feasible, start, for_steps)
    state = estimated(f, polytope, descent.weights, 2 * FIRST_DRAWS, for_tests)
    while True:
        yield state
        descent.advance(max(int((GROWTH - 1) * descent.count), FIRST_DRAWS))
        weights = descent.average * (descent.average > ZERO_THRESHOLD * descent.average.mean())
        draws = _draws_for_a_test(problem, state, descent.count, tol)
        state = estimated(f, polytope, feasible_near(polytope, weights), draws, for_tests)


def _draws_for_a_test(problem: Problem, last: Iterate, steps: int, tol: float) -> int:
    """Return enough draws for the gap to meet the tolerance, if that is in reach; and else a few.
    The bound on the gap falls as one over the root of the draws."""
    assert last.noise is not None
    goal = tol * min(last.scale, at_stake(problem, last).near)
    reduced_cost = last.gap / goal if goal else np.inf
    needed = 1.2 * last.noise.draws * min(reduced_cost, 1e6) ** 2
    is_in_reach = steps >= LEAST_STEPS and needed <= 4 * steps
    return int(max(needed * is_in_reach, steps / 4, 2 * FIRST_DRAWS))


def estimated(
    f: Objective, polytope: Polytope, weights: Array, draws: int, rng: np.random.Generator
) -> Iterate:
    """Return the iterate at these weights, from so many new draws.

    With a fixed mass, the gradient matters only less its mean under the measure, and that has far
    less noise. The band holds it at all the points at once, by Bonferroni's inequality.

    Draws that miss a rare event understate the mean and the variance at once. So no variance is
    less than the largest deviation alone would make it. To learn how large that can be, halve the
    intensity: a region that was empty with the chance p is then empty with the chance sqrt(p).
    Double it too, for the events that need many points.
    """
    from scipy.special import stdtrit

    own = _tally(f, weights, draws, rng)
    tilted = [_tally(f, times * weights, int(TILTED_DRAWS * draws**0.5), rng) for times in (0.5, 2)]
    largest = np.max([tally.largest for tally in (own, *tilted)], axis=0)
    z = stdtrit(draws - 1, 1 - (1 - CONFIDENCE) / f.size)
    least = np.r_[LEAST_EVENTS, np.ones(1 + f.size)] * largest**2
    errors = np.sqrt(np.maximum(own.squares, least) / (draws - 1) / draws)
    is_telling = largest[2:].any() or (draws >= LEAST_STEPS and own.mean[1:].any())
    band = z * errors[2:] + (0.0 if is_telling else np.inf)
    noise, u = Noise(draws, float(errors[0]), band, *own.sizes), np.zeros(len(polytope.rows))
    value, gradient = float(own.mean[0]), own.mean[1] + own.mean[2:]
    return tighten(assess(weights, value, gradient, polytope, u, noise))[0]


class Tally(NamedTuple):
    """Of some draws. Each has a cost, its gradient's mean under the measure, and the rest of it."""

    mean: Array
    squares: Array  # the sums of the squared deviations from the mean
    largest: Array  # of those deviations
    sizes: Array  # the mean integrals of |gradient| and of |its deviation|


def _tally(f: Objective, weights: Array, draws: int, rng: np.random.Generator) -> Tally:
    (mean, squares, largest), sizes = np.zeros((3, 2 + f.size)), np.zeros(2)
    for count in range(1, draws + 1):  # Welford's running sums
        cost, gradient = f.draw(weights, rng)
        centre = weights @ gradient / weights.sum()
        row = np.concatenate([[cost, centre], gradient - centre])
        change = row - mean
        mean += change / count
        squares += change * (row - mean)
        deviations = np.abs(row - mean)
        largest = np.maximum(largest, deviations)
        sizes += weights @ np.abs(gradient), weights @ deviations[2:]
    return Tally(mean, squares, largest, sizes / draws)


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
        if self.polytope is not None:
            first = np.ones(f.size) if start is None else start + UNIFORM * start.mean()
            self.weights[self.free] = self.polytope.interior.weights
            self._move_to(np.log(first[self.free]))
        self.average = self.weights

    def advance(self, steps: int) -> None:
        for _ in range(steps):
            self.count += 1
            if self.polytope is not None:
                self._step()
            share = 2 / (self.count + 1)
            self.average = self.average + share * (self.weights - self.average)

    def _step(self) -> None:
        cost, gradient = self.f.draw(self.weights, self.rng)
        self._blank += self._blank == self.count - 1 and not gradient.any()
        if self._blank == MOST_BLANK:
            raise ValueError(
                f"the cost never changes: in {MOST_BLANK} realisations, no added point made any "
                f"difference to it. It was {cost:g} in the last. Check the cost, or the mass"
            )
        weights = self.weights[self.free]
        reduced_cost = gradient[self.free] - weights @ gradient[self.free] / weights.sum()
        self._squares += float(reduced_cost.var())
        if self._squares:
            change = -STEP / np.sqrt(self._squares) * reduced_cost
            self._move_to(np.log(weights) + change.clip(-LONGEST, LONGEST))

    def _move_to(self, logs: Array) -> None:
        assert self.polytope is not None
        if (projected := entropic_projection(self.polytope, logs)[0]) is not None:
            self.weights = self.weights.copy()
            self.weights[self.free] = projected
