"""The default method. It looks at each iterate, and chooses the kind of step that suits it.

- Optimal measures mostly have few atoms, so the usual step is Newton's on a working set.
- When the points are very many and the functional can restrict itself, a step is a whole descent
  on a pool of promising points. That leaves only a handful of passes over all of them.
- When the atoms are very many, a Hessian costs too much, and the steps are quasi-Newton ones.
- When every point must keep some mass, there is no small set to work on. The step is then
  multiplicative, for as long as that makes progress.

A functional of much data may offer a rough version of itself, whose optimum is then the start.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from ..basics.checks import Array, Index
from ..functional import Objective
from .gap import Iterate, assess, tighten
from .many_atoms import ManyAtoms
from .multiplicative import keeps_mass_everywhere, multiplicative_step
from .newton import NewtonStep
from .polytope import Polytope
from .start import NoStartError, first_point
from .working_set import MOST_POINTS, pool

POOL = 2000  # promising points in a pool
LEAST_POOLED = 2000  # points; or four times as many, unless a pass is known to be costly
POOL_SHARE = 16  # and at most one point in so many
POOL_ITERATIONS = 50
PATIENCE = 8  # iterations without progress before a run counts as stalled
RUNAWAY = 1e100  # a free mass that grows beyond this is not coming back
VALUE_FALL, GAP_FALL = 1e-13, 0.05  # either share counts as progress


def descent(f: Objective, polytope: Polytope, start: Array | None, tol: float) -> Iterator[Iterate]:
    guess, u = None, np.zeros(len(polytope.rows))
    if tol >= 1:  # any finite start will do
        guess, start = start, None
    elif start is None and (rough := f.rough()) is not None:
        with suppress(NoStartError):
            likeness, gap = rough
            iterates = descent(likeness, polytope, None, gap)
            guess = f.adopted(_solved(iterates, gap, POOL_ITERATIONS).weights)
    first = assess(*first_point(f, polytope, start, guess=guess), polytope, u)
    return descend_from(f, first, tol)


def descend_from(
    f: Objective, state: Iterate, tol: float, may_pool: bool = True
) -> Iterator[Iterate]:
    """The iterates, until they stall. The caller tests for convergence."""
    uses_pools = (
        may_pool
        and f.can_restrict
        and f.size > LEAST_POOLED * (1 if (f.pass_work or 0) > 1e8 else 4)
    )
    newton, many_atoms, progress = NewtonStep(f), ManyAtoms(f, tol), Progress()
    is_multiplicative = None
    while progress.idle < PATIENCE and _is_bounded(state):
        competitor = None
        if not progress.is_made_by(state):  # the multipliers may be what is holding us up
            state, competitor = tighten(state)
        yield state
        if is_multiplicative is None:
            is_multiplicative = keeps_mass_everywhere(f, state.weights)
        if progress.idle >= PATIENCE // 2 and f.size <= MOST_POINTS:
            is_multiplicative = False
        if is_multiplicative:
            state = multiplicative_step(f, state)
        elif many_atoms.is_due(state, progress.idle >= 2):
            state = many_atoms(state)
        elif uses_pools:
            state = _pool_step(f, state, _differences(state, competitor), tol)
        else:
            # Binding inequalities that are nearly dependent are told apart better as equalities.
            hold = progress.idle % 2 == 1
            state = newton(state, _differences(state, competitor), hold)


class Progress:
    """Counts the iterations since the value or the gap last fell."""

    def __init__(self) -> None:
        self.idle, self._value, self._gap = 0, np.inf, np.inf

    def is_made_by(self, state: Iterate) -> bool:
        value_fell = state.value < self._value - VALUE_FALL * (abs(state.value) + state.scale)
        gap_fell = state.gap < (1 - GAP_FALL) * self._gap
        self.idle = 0 if value_fell or gap_fell else self.idle + 1
        self._value, self._gap = min(self._value, state.value), min(self._gap, state.gap)
        return self.idle == 0


def _is_bounded(state: Iterate) -> bool:
    return state.polytope.fixed_mass or state.weights.max() < RUNAWAY


def _differences(state: Iterate, competitor: Array | None) -> Index:
    """Where the best competitor differs: a working set with these points has a way down."""
    if competitor is None:
        return np.empty(0, np.intp)
    return np.flatnonzero(~np.isclose(competitor, state.weights, rtol=1e-12, atol=0))


def _solved(iterates: Iterator[Iterate], tol: float, most: int) -> Iterate:
    """After at least one step."""
    for count, last in enumerate(islice(iterates, most)):
        if count and last.gap <= tol * last.scale:
            break
    return last


def _pool_step(f: Objective, state: Iterate, also: Index, tol: float) -> Iterate:
    """Solve the problem on a pool, as closely as the present gap makes worthwhile."""
    index = np.union1d(pool(state, min(POOL, f.size // POOL_SHARE)), also)
    part = state.weights[index], state.value, state.gradient[index], state.polytope.restrict(index)
    inner = descend_from(f.restrict(index), assess(*part, state.multipliers), tol, may_pool=False)
    relative_gap = state.gap / state.scale if state.scale else 1.0
    goal = max(tol / 2, 0.01 * min(relative_gap, 1) ** 2)  # what a Newton step would reach
    last = _solved(inner, goal, POOL_ITERATIONS)
    weights = np.zeros(f.size)
    weights[index] = last.weights
    gradient = f.gradient(weights)
    if not np.isfinite(gradient).all():
        return state
    return assess(weights, last.value, gradient, state.polytope, last.multipliers)
