"""A bound on a free mass in a Box, from the constraints: see `solver/steps/mass_bound.py`."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..solver.core.budget import Budget
from ..solver.core.composite import Composite
from ..solver.core.loop import solve
from ..solver.core.options import Options
from ..solver.core.verdict import Evidence
from ..solver.steps.mass_bound import ROUGH
from ..solver.steps.rounds import exchange
from ..solver.support.checks import Array
from ..solver.support.highs import ProgramError
from ..solver.support.positions import distinct, squeezed
from .branch_and_bound import Function, branch_and_bound
from .enclosures.tape import Unsupported
from .proof import EFFORT, Continuum, finite_or_nan, holds_in_tails, require_agreement

MOST_ROUNDS = 8


def bound_by_constraints(continuum: Continuum, options: Options, points: Array) -> float:
    """Return a mass that the constraints allow no measure on the box to exceed, or inf. The search
    for such a bound begins on these points."""
    quiet, effort = options.for_a_helper(tolerance=ROUGH), np.inf if options.prove else EFFORT
    budget, space = Budget(quiet), continuum.space

    def one_round(parts: list[Array], added: list[Array]) -> Iterator[Evidence]:
        """Find the greatest mass on these points. Its multipliers combine the rows into one cost.
        If that is at least 1/2 on the whole box, the mass is at most twice that cost's bound."""
        points = distinct(np.vstack(parts))[0]
        rows = continuum.discretise(squeezed(points)).constraints.rows
        problem = quiet.problem_of(Composite(points, linear=-1.0), [*rows])
        if problem.feasible.polytope.mass_limit == np.inf:
            return
        prices = -(heaviest := solve(problem, quiet, budget)).multipliers[1:]
        at = partial(finite_or_nan, partial(_costs, continuum, prices))
        cost = Function(continuum.combination(options.rules, prices), at)
        require_agreement(cost, points[:: len(points) // 16 + 1], 1e-6)
        finding = branch_and_bound(cost, space, 0.5, 0.75, effort)
        if finding.locations is not None:
            added.append(finding.locations)
        elif finding.bound >= 0.5 and holds_in_tails([cost.enclosed], space, 0.5):
            ends = zip(prices, rows, strict=True)
            most = sum(price * (r.high if price > 0 else r.low) for price, r in ends if price)
            yield replace(heaviest, mass_bound=2 * most)

    with suppress(Unsupported, ProgramError), np.errstate(all="ignore"):
        for proved in exchange(one_round, points, budget, MOST_ROUNDS, MOST_ROUNDS):
            return proved.mass_bound
    return np.inf


def _costs(continuum: Continuum, prices: Array, x: Array) -> Array:
    points, back = distinct(x)
    rows = continuum.discretise(squeezed(points)).constraints.rows
    return (prices @ np.array([row.coefficients for row in rows]))[back]
