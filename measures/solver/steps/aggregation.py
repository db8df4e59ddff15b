"""An aggregate of two tangents, for a minimum that lies between neighbouring floats.

At every float the gradient of a column of dates is noise, far above a lasso's penalty. The Newton
step d that would remove it is too short to take. But any mean of a convex f's tangents lies below
f. Give the tangent at mu + d / t the share t, and that at mu the rest. Their slope is the gradient
after the step d, and it bounds the minimum like any other. Bundle methods do the same.
"""

from dataclasses import replace

import numpy as np

from ..constraints.quadratic_program import solve_qp
from ..core.functional import Objective
from ..core.gap import Iterate, assess
from ..core.newton import free_variables
from ..core.verdict import Evidence
from ..support.features import scattered
from .safeguards import SafeguardedRule

LARGEST_SHARE = 1e-10  # so that the slope is still the gradient, as far as the tolerance can tell
MOST_ATOMS = 2000


class AggregatingRule(SafeguardedRule):
    """On finitely many points, a run that falls short gets a last try with the aggregate."""

    def last_evidence(self, state: Iterate) -> Evidence:
        f, evidence = self.problem.f, super().last_evidence(state)
        is_possible = f.convex and f.takes_signs and f.has_hessian and not evidence.broken
        if evidence.suffices or not is_possible or not (found := _aggregate(f, state)):
            return evidence
        better = super().last_evidence(found[0])
        better = replace(better, gap=better.gap + found[1])
        return better if better.gap < evidence.gap else evidence


@np.errstate(all="ignore")
def _aggregate(f: Objective, state: Iterate) -> tuple[Iterate, float] | None:
    """Return the iterate with the aggregate's slope, and how far that lies below the value."""
    weights, polytope, atoms = state.weights, state.polytope, free_variables(state)[0]
    if not 0 < len(atoms) <= MOST_ATOMS:
        return None
    (totals, margin), hessian = polytope.totals(weights), f.hessian(weights, atoms)
    is_held = (totals <= polytope.low + margin) | (totals >= polytope.high - margin)
    u, units = state.multipliers * is_held, hessian.diagonal() ** -0.5
    rows, unbounded = polytope.rows[:, atoms], np.full(len(atoms), np.inf)
    H, g = hessian * units * units[:, None], (state.gradient[atoms] - u @ rows) * units
    d, change = solve_qp(H, g, rows[is_held] * units, 0 * u[is_held], -unbounded, unbounded)
    if not 0 < (share := np.abs(d).max() / (weights[atoms] / units).max()) < LARGEST_SHARE:
        return None
    step = scattered(atoms, d * units / share, f.size)
    value, gradient = f.value_and_gradient(weights + step)
    u[is_held] += change
    slope = state.gradient + share * (gradient - state.gradient)
    below = share * abs(state.value - value + gradient @ step)
    return assess(weights, state.value, slope, polytope, u), float(below)
