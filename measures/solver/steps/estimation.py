"""The value and the gap of a simulated functional, with their errors, from fresh draws.

With a fixed mass, the gradient matters only less its mean under the measure. That is the reduced
cost, and it has far less noise. The gap of the lower edge of a confidence band for it,

    gap = mass * the largest of (band - reduced cost)       if only the mass is constrained,

is an upper confidence bound. Only the lowest points decide it. So each point's draws grow in
stages, and only while its own edge is too low for the goal, as in successive elimination.
Bonferroni's inequality makes the band hold at all the points and all the stages at once.
"""

from collections.abc import Callable

import numpy as np

from ..constraints.polytope import Polytope
from ..core.functional import Objective
from ..core.gap import Iterate, Noise, assess, tighten
from ..support.checks import Array, Mask

CONFIDENCE = 0.95
GROWTH = 1.5  # of the draws, from one stage to the next
TILTED_DRAWS = 2  # times the root of n: these see 86% of the empty regions that n draws may miss
LEAST_EVENTS = 6  # in the value's variance. The band has slack to spare, and needs only one
LEAST_CONSTANT = 500  # draws, before a gradient with no noise counts as exact
SAMPLED = 16  # points that stand for the whole mass, in the gradient's mean
AIM = 0.95  # of the goal. The rest is for the level and the scale, which later draws still move


def partial_draw(
    f: Objective, weights: Array, is_asked: Mask, known: Array, rng: np.random.Generator
) -> tuple[float, float, Array, Array]:
    """Return a draw's cost; its gradient's mean under the measure; the reduced costs; and a measure
    on the points that were evaluated, whose integrals are unbiased for those of the weights.

    Points that are not asked for keep their `known` reduced costs. The mean needs them too, so a
    few are sampled by weight, and what is known serves as their control variate.
    """
    shares, rest = weights * is_asked, weights * ~is_asked
    if count := int(np.ceil(SAMPLED * rest.sum() / weights.sum())):
        sample = rng.choice(f.size, count, p=rest / rest.sum())
        shares += np.bincount(sample, minlength=f.size) * rest.sum() / count
    index, reduced_cost = np.flatnonzero(is_asked | (shares > 0)), known.copy()
    cost, gradient = f.draw(weights, rng, index)
    centre = (shares[index] @ gradient + (weights - shares) @ known) / weights.sum()
    reduced_cost[index] = gradient - centre
    return cost, float(centre), reduced_cost, shares


class Tally:
    """Welford's running sums. A row has a draw's cost, its centre, and the reduced costs."""

    def __init__(self, f: Objective, weights: Array, rng: np.random.Generator) -> None:
        self.f, self.weights, self.rng = f, weights, rng
        self.counts, self.mean = np.zeros((2, 2 + f.size))
        self.squares, self.largest = np.zeros((2, 2 + f.size))  # of the deviations from the mean
        self.sizes = np.zeros(2)  # the summed integrals of |gradient| and of |its deviation|

    def extend(self, wanted: Array) -> None:
        """Go on until each point has the draws that are wanted for it."""
        while (is_asked := self.counts[2:] < wanted).any():
            cost, centre, reduced_cost, shares = partial_draw(
                self.f, self.weights, is_asked, self.mean[2:], self.rng
            )
            row = np.concatenate([[cost, centre], reduced_cost])
            counted = np.concatenate([[True, True], is_asked])
            change = (row - self.mean) * counted
            self.counts += counted
            self.mean += change / self.counts
            deviations = row - self.mean
            self.squares += change * deviations
            self.largest = np.maximum(self.largest, np.abs(deviations) * counted)
            self.sizes += shares @ np.abs(centre + reduced_cost), shares @ np.abs(deviations[2:])


def estimated(
    f: Objective,
    polytope: Polytope,
    weights: Array,
    rng: np.random.Generator,
    goal_at: Callable[[Iterate], float],
    least: int,
    most: int = 0,
) -> Iterate:
    """Return the iterate at these weights, from at `least` so many new draws. More are made while
    the goal for the gap is in reach of the `most`: its bound falls as one over their root."""
    stages = 1 + int(np.ceil(np.log(max(most / least, 1)) / np.log(GROWTH)))
    own, *tilted = (Tally(f, times * weights, rng) for times in (1, 0.5, 2))
    wanted = np.full(f.size, float(least))
    while True:
        own.extend(wanted)
        for tally in tilted:
            tally.extend(np.floor(TILTED_DRAWS * np.sqrt(wanted)))
        state = _with_band(own, tilted, polytope, (1 - CONFIDENCE) / (f.size * stages))
        goal = goal_at(state) if stages > 1 else np.inf
        if not goal < state.gap <= goal * np.sqrt(most / own.counts[0]):
            return state
        depths = -state.reduced_cost * weights.sum()
        of_rows = max(state.gap - depths.max(), 0.0)  # which no point's depth accounts for
        wanted[depths > AIM * goal - of_rows] *= GROWTH


def _with_band(own: Tally, tilted: list[Tally], polytope: Polytope, chance: float) -> Iterate:
    """Return the iterate, with a band that fails at each point with this chance.

    Draws that miss a rare event understate the mean and the variance at once. So no variance is
    less than the largest deviation alone would make it. To learn how large that can be, halve the
    intensity: a region that was empty with the chance p is then empty with the chance sqrt(p).
    Double it too, for the events that need many points.
    """
    from scipy.special import stdtrit

    counts, draws = own.counts, int(own.counts[0])
    largest = np.max([tally.largest for tally in (own, *tilted)], axis=0)
    least = np.r_[LEAST_EVENTS, np.ones(len(counts) - 1)] * largest**2
    errors = np.sqrt(np.maximum(own.squares, least) / (counts - 1) / counts)
    is_telling = largest[2:].any() or (draws >= LEAST_CONSTANT and own.mean[1:].any())
    sizes, which = np.unique(counts[2:], return_inverse=True)
    band = stdtrit(sizes - 1, 1 - chance)[which] * errors[2:] + (0.0 if is_telling else np.inf)
    integral = float(own.mean[1] * own.weights.sum())
    noise = Noise(draws, float(errors[0]), band, integral, *own.sizes / draws)
    value, gradient = float(own.mean[0]), own.mean[1] + own.mean[2:]
    return tighten(assess(own.weights, value, gradient, polytope, noise=noise))[0]
