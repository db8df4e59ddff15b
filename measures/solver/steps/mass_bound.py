"""A bound on a free mass: the most that the gap must allow a better measure.

There are three ways to one. A bound that is far off magnifies rounding, so a nearer one is sought.

- A penalty may bound it. If the rest of the functional is at least l, a measure with more mass than
  (value - l) / penalty is worse than ours.
- The constraints may. The linear program for the greatest mass then has multipliers that
  combine the constraints into a budget, whose cost is positive everywhere.
- The functional may. Suppose that every feasible measure of some larger mass is worse than ours. A
  better measure of still more mass would, by convexity, give one of that mass that is no worse. So
  there is none. This covers a positive penalty on the mass, and positive features under a loss that
  grows, and it asks nothing of the functional but one more solve.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..constraints.rows import InfeasibleError
from ..constraints.start import NoStartError
from ..core.budget import Budget
from ..core.functional import Objective
from ..core.gap import FAR
from ..core.loop import solve
from ..core.options import Options, Problem, Tolerance
from ..core.verdict import FREE_MASS, Evidence
from ..support.backtracking import value_noise
from ..support.declarations import least_value
from ..support.highs import ProgramError
from ..support.limits import OutOfTime
from .aggregation import AggregatingRule

HEAVIER = 2, 16, 256  # the masses that are tried, as multiples of the answer's
ROUGH = Tolerance(1e-4)

Solver = Callable[[Problem, Options, Budget], Evidence]


def with_mass(problem: Problem, mass: float) -> Problem:
    return replace(problem, constraints=replace(problem.constraints, mass=mass))


def with_mass_bound(evidence: Evidence, mass_bound: float, f: Objective) -> Evidence:
    """Return the evidence, once it is proved that no better measure has more mass than
    `mass_bound`.

    A penalty and the gradient that it cancels are equal only to rounding. So where the answer is
    the zero measure, or nearly, the gap may be the rounding of the penalty on all that mass.
    """
    if mass_bound == np.inf:
        return evidence
    more = max(mass_bound - evidence.mass_bound, 0.0)
    price = min(f.penalty * mass_bound, abs(evidence.value))
    return replace(
        evidence,
        mass_bound=evidence.mass_bound + more,
        gap=evidence.gap - more * evidence.least_reduced_cost,
        allowed=max(evidence.allowed, value_noise(0.0, price)),
        assumptions=tuple(
            assumption for assumption in evidence.assumptions if assumption != FREE_MASS
        ),
    )


def least_mass_bound(evidence: Evidence, f: Objective, *ways: Callable[[], float]) -> float:
    """Return the least of the penalty's bound on the mass and of these, which are sought in turn
    until one is near."""
    spare = evidence.value + value_noise(evidence.value) - least_value(f.f)
    mass_bound = spare / f.penalty if f.penalty and spare >= 0 else np.inf
    for way in ways:
        if mass_bound <= FAR * evidence.mass_bound:
            break
        mass_bound = min(mass_bound, way())
    return mass_bound


def bound_by_value(
    evidence: Evidence, options: Options, solver: Callable[[Options], Evidence]
) -> float:
    """Return a mass beyond which every measure is worse, or inf if none is proved. `solver` solves
    the same problem at the mass that its options give."""
    for times in HEAVIER:
        mass = times * (evidence.measure.mass or evidence.mass_bound)
        try:
            heavy = solver(options.for_a_helper(mass=mass, tolerance=ROUGH))
            if heavy.suffices and 10 * evidence.allowed < heavy.value - evidence.value < heavy.gap:
                closer = Tolerance(0.0, (heavy.value - evidence.value) / 2)
                heavy = solver(options.for_a_helper(mass=mass, tolerance=closer))
        except (InfeasibleError, NoStartError, ProgramError):
            break
        is_proved = heavy.suffices and not heavy.assumptions
        if not is_proved or heavy.value < evidence.value - evidence.allowed:
            break
        if heavy.value - heavy.gap > evidence.value + value_noise(evidence.value):
            return mass
    return np.inf


def solve_and_bound_mass(
    problem: Problem, options: Options, budget: Budget, solver: Solver = solve
) -> Evidence:
    """Solve on finitely many points, and bound the mass if only that keeps a certificate away.

    A larger bound makes a larger gap, which may then need a closer solve. So does a problem that
    may be unbounded: a slope below the tolerance can still lead far down.
    """
    f, options = problem.f, options.but(stopping_rule=AggregatingRule)

    def heavier(options: Options) -> Evidence:
        return solver(with_mass(problem, options.mass or 1.0), options, Budget(options))

    evidence = solver(problem, options, budget)
    if not (evidence.suffices and evidence.assumptions == (FREE_MASS,)):
        return evidence
    with suppress(OutOfTime):
        # If no point wants mass at the zero measure, then no bound can open a gap.
        is_empty = not (evidence.gap or evidence.measure.mass)
        limit = 0.0 if is_empty else problem.feasible.polytope.mass_limit
        by_value = partial(bound_by_value, evidence, options, heavier)
        mass_bound = least_mass_bound(evidence, f, lambda: limit, by_value)
        proved = with_mass_bound(evidence, mass_bound, f)
        is_bounded = mass_bound < np.inf or least_value(f.f) > -np.inf
        is_close = proved.gap <= evidence.allowed and is_bounded
        if not is_close and evidence.measure.mass and not budget.limit_reached:
            closer = Tolerance(0.0, evidence.allowed * evidence.mass_bound / mass_bound / 2 or None)
            again = options.but(start=evidence.measure.support(), tolerance=closer)
            closest = solver(problem, again, budget)
            if not closest.broken and closest.value < evidence.value - 2 * evidence.allowed:
                if not is_bounded and closest.gap > evidence.allowed:  # it has run away
                    return replace(closest, allowed=0.0)
                again = options.but(start=closest.measure.support())
                return solve_and_bound_mass(problem, again, budget, solver)
            proved = replace(with_mass_bound(closest, mass_bound, f), allowed=proved.allowed)
        return proved if proved.suffices else evidence
    return evidence
