"""The stopping rule of every entry point, and the tests of what a user says of a functional.

A certificate rests on the assumption that a problem is convex. A few values cannot prove that, but
they refute most slips. Each measure that the solve has visited must lie above the last one's
tangent, and on a few chords the middle must lie below the ends.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..constraints.rows import Nonlinear, by_part
from ..core.gap import Iterate
from ..core.loop import StoppingRule
from ..core.options import Options, Problem
from ..core.verdict import Evidence
from ..support.backtracking import value_noise
from ..support.checks import EPSILON, Array
from ..support.limits import OutOfTime
from .rounding import UNDERFLOW, arithmetic_error, excused, is_harmless, rounding_error
from .stake import at_stake

REMEMBERED = 8  # iterates, against which a claim of convexity is tested
FADED = 1e-10  # a gap this far below its largest may be rounding error
PATIENCE = 3  # iterations after that, in which a large term's noise may vanish and show the rest


class SafeguardedRule(StoppingRule):
    """Allows a gap that rounding accounts for, and withdraws a claim that the values refute."""

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        is_claimed = problem.f.convex and not problem.f.is_known_convex
        self._visited = deque[Iterate](maxlen=REMEMBERED * is_claimed)
        self._largest_gap, self._least_value, self._seen, self._faded = 0.0, np.inf, 0, 0

    def allows(self, state: Iterate, is_last: bool = False) -> float:
        """Allow `tol` times the scale or the stake, whichever is less; or else the rounding error,
        if that too is small beside the stake."""
        f, tolerance, rounding = self.problem.f, self.options.tolerance, 0.0
        most, known = super().allows(state), self.options.stake
        if not is_last:
            self._remember(state)
        if tolerance.absolute is None and state.noise is None and state.gap < np.inf:
            # On a continuum the atoms' places are rounded too.
            rounding = max(arithmetic_error(state), value_noise(0.0, state.scale * bool(known)))
            if state.gap > max(most, rounding) and (is_last or self._is_due(state)):
                rounding = max(rounding, rounding_error(f, state, tolerance.relative))
        if not (is_last or state.gap <= max(most, rounding)) or state.gap == np.inf:
            return most

        def beside(stake: float) -> float:
            return max(min(most, tolerance.allows(stake)), excused(rounding, stake))

        near, self.stake = at_stake(self.problem, state, known)
        is_final = is_last or state.gap <= 2 * state.rounding + UNDERFLOW
        return beside(self.stake if is_final or state.gap <= beside(near) else near)

    def assumptions(self, evidence: Evidence) -> list[str]:
        try:
            return list(refutations(self.problem, evidence, self._visited))
        except OutOfTime:
            return ["time ran out before the claim of convexity was tested"]

    def _remember(self, state: Iterate) -> None:
        self._visited.append(state)
        self._largest_gap = max(self._largest_gap, state.gap)
        self._least_value = min(self._least_value, state.value)
        self._seen += 1
        self._faded += state.gap <= FADED * self._largest_gap

    def _is_due(self, state: Iterate) -> bool:
        """Tell whether to measure the rounding error, which costs gradients. That is worth it at a
        warm start whose gap it could excuse, and once the gap has faded."""
        if self._seen == 1 and self.options.start is not None:
            stake = at_stake(self.problem, state, self.options.stake).whole
            return state.gap <= excused(np.inf, stake)
        was_far_lower = 0 < 10 * self._least_value < state.value
        has_waited = self._faded > PATIENCE and not was_far_lower
        has_faded = state.gap <= FADED * self._largest_gap
        return has_faded and (has_waited or is_harmless(state, self.options.tolerance.relative))


CHORDS = 6
CLEAR = 1e-8  # of the values' sizes. A smaller breach may be rounding

NOT_CONVEX = "the functional is declared convex, but its values show that it is not"
BELOW_TANGENT = (
    "the functional lies below its tangent, so it is not convex or its gradient is wrong"
)


def refutations(problem: Problem, evidence: Evidence, visited: Sequence[Iterate]) -> Iterator[str]:
    """Yield a sentence for each claim that is shown to be false."""
    f, weights, margin = problem.f, evidence.measure.weights, CLEAR * evidence.scale + evidence.gap
    # Where the gradient vanishes, as at an exact fit, the earlier ones show the size of rounding.
    margin += EPSILON * max((s.scale for s in visited if s.scale < np.inf), default=0.0)
    if f.convex and not f.is_known_convex:
        if _has_hump(f.value, problem, weights, margin):
            yield NOT_CONVEX
        elif any(_is_below_tangent(state, evidence, margin) for state in visited):
            yield BELOW_TANGENT
    for part, prices in by_part(problem.constraints.parts, evidence.multipliers[1:]):
        is_claimed = isinstance(part, Nonlinear) and part.convex and not part.is_known_convex
        term = partial(_priced, part, prices)
        if is_claimed and prices.any() and _has_hump(term, problem, weights, margin):
            yield f"{part.name} is declared convex, but its values show that it is not"


def _priced(part: Any, prices: Array, weights: Array) -> float:
    return -float(prices @ part.values(weights))


def _is_below_tangent(state: Iterate, evidence: Evidence, margin: float) -> bool:
    change, rise = state.weights - evidence.measure.weights, state.value - evidence.value
    with np.errstate(all="ignore"):
        terms = np.abs(change) @ (np.abs(state.gradient) + np.abs(evidence.gradient))
        margin += CLEAR * (abs(state.value) + abs(evidence.value) + terms)
        return bool(max(evidence.gradient @ change - rise, rise - state.gradient @ change) > margin)


def _has_hump(f: Callable[[Array], float], problem: Problem, weights: Array, margin: float) -> bool:
    """Tell whether f lies above some chord near these weights. Only chords between feasible
    measures count. Finding such ends takes a linear program, so that is done only for a chord that
    has failed without it."""

    def is_hump(a: Array, b: Array) -> bool:
        values = np.array([f(a), f(b), f((a + b) / 2)])
        with np.errstate(all="ignore"):
            return bool(values @ [-0.5, -0.5, 1] > margin + CLEAR * np.abs(values).sum())

    polytope = problem.feasible.polytope
    return any(
        is_hump(*ends) and is_hump(*map(polytope.nearest, ends))
        for ends in _chords(
            weights, weights.sum() or polytope.unit, polytope.fixed_mass, polytope.caps()
        )
    )


def _chords(weights: Array, mass: float, is_mass_fixed: bool, caps: Array) -> Iterator[list[Array]]:
    """Yield the two ends of each chord. An end moves a share of the mass to one point. Some pairs
    of points are neighbours, where a kernel is most often at fault."""
    rng = np.random.default_rng(0)
    for k in range(CHORDS):
        first, other = rng.integers(len(weights), size=2)
        places = (first, first - 1 if k % 2 or first == other else other)
        share = (0.9, 0.5, 0.1)[k % 3]
        ends = [(1 - share) * weights, (1 - share) * weights]
        for end, place in zip(ends, places, strict=True):
            end[place] += share * mass * (1 if is_mass_fixed else 2 * rng.random())
        yield [np.minimum(end, caps) for end in ends]
