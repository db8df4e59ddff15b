"""A bound on a free mass in a Box, from the constraints: see `solver/steps/mass_bound.py`."""

from contextlib import suppress
from functools import partial

import numpy as np

from ..solver.core.budget import Budget
from ..solver.core.composite import Composite
from ..solver.core.loop import solve
from ..solver.core.options import Options
from ..solver.steps.mass_bound import ROUGH
from ..solver.support.checks import Array
from ..solver.support.highs import ProgramError
from ..solver.support.positions import distinct, squeezed
from .branch_and_bound import Function, branch_and_bound
from .enclosures.tape import Unsupported
from .proof import EFFORT, Continuum, finite_or_nan, holds_in_tails, require_agreement

MOST_BUDGETS = 8  # each is found on more points than the one before


def bound_by_constraints(continuum: Continuum, options: Options, points: Array) -> float:
    """Return a mass that the constraints allow no measure on the box to exceed, or inf. The search
    for such a bound begins on these points."""
    quiet, effort = options.for_a_helper(tolerance=ROUGH), np.inf if options.prove else EFFORT
    with suppress(Unsupported, ProgramError), np.errstate(all="ignore"):
        for _ in range(MOST_BUDGETS):
            rows = continuum.discretise(squeezed(points)).constraints.rows
            problem = quiet.problem_of(Composite(points, linear=-1.0), [*rows])
            if problem.feasible.polytope.mass_limit == np.inf:
                break
            prices = -solve(problem, quiet, Budget(quiet)).multipliers[1:]
            ends = zip(prices, rows, strict=True)
            budget = sum(price * (r.high if price > 0 else r.low) for price, r in ends if price)
            at = partial(finite_or_nan, partial(_costs, continuum, prices))
            cost = Function(continuum.combination(options.rules, prices), at)
            require_agreement(cost, points[:: len(points) // 16 + 1], 1e-6)
            finding = branch_and_bound(cost, continuum.space, 0.5, 0.75, effort)
            if finding.locations is None:
                is_proved = finding.bound >= 0.5 and holds_in_tails(
                    [cost.enclosed], continuum.space, 0.5
                )
                return 2 * budget if is_proved else np.inf
            points = distinct(np.vstack([points, finding.locations]))[0]
    return np.inf


def _costs(continuum: Continuum, prices: Array, x: Array) -> Array:
    points, back = distinct(x)
    rows = continuum.discretise(squeezed(points)).constraints.rows
    return (prices @ np.array([row.coefficients for row in rows]))[back]
