"""What a result may say of itself. No other code decides that.

`examine` gathers the evidence at one measure. An entry point that knows more amends it: the rest of
a continuum adds to the gap, or to the assumptions. `status_of` then gives the verdict.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..constraints.rows import typical_size
from ..support.checks import Array, frozen
from ..support.positions import support_of
from .budget import Budget
from .gap import Iterate, Noise, mass_bound_at, reassess, tighten
from .measure import Measure, trusted_measure
from .options import Problem
from .result import Result, Status


class TerminationReason(NamedTuple):
    """What to report if the evidence falls short, and no limit of the user's is to blame."""

    explanation: str
    is_limit: bool = False
    is_final: bool = False  # the problem has no minimum, so more work cannot help


VANISHING = 1e-4  # of the gradient's usual size
SWAMPED = 1e-3  # of the scale: a smaller stake is worth a word
FREE_MASS = "nothing bounds the mass"
ONLY_SEARCHED = "the space was only searched, as prove=False asks"
NO_TIME = "the proof did not finish within the limits of the call"
NO_PROGRESS = TerminationReason(
    "stalled, because no step lowers the value in floating point; accept that gap with atol, or "
    "bring the functional's terms to like sizes"
)


@dataclass(frozen=True)
class Evidence:
    """All that is known of one measure. The first six fields become those of a Result."""

    measure: Measure
    value: float
    gradient: Array
    level: Array
    multipliers: Array
    gap: float
    allowed: float  # the gap that the tolerance allows at this measure
    scale: float  # the integral of |gradient|
    stake: float = np.inf  # how much the value varies near this measure: see `steps/stake.py`
    mass_bound: float = np.nan  # the most mass that the gap allows another measure
    cap: Array | float = np.inf
    broken: tuple[str, ...] = ()  # the constraints that do not hold
    assumptions: tuple[str, ...] = ()  # the reasons why value - gap may not be a lower bound
    remarks: tuple[str, ...] = ()  # what a certificate leaves out
    discretisation_error: float | None = None
    noise: Noise | None = None  # if the value and the gradient were simulated
    is_complete: bool = True  # False while an entry point has more to do, whatever the gap
    termination: TerminationReason = NO_PROGRESS

    @classmethod
    def unknown(cls, guess: Measure | Array, mass: float | None = None) -> "Evidence":
        """Return what is known of a measure, or of points, before the functional is evaluated."""
        if not isinstance(guess, Measure):
            guess = Measure(guess, np.full(len(guess), (mass or 1.0) / len(guess)))
        unknown = np.full(len(guess.weights), np.nan)
        return cls(guess, np.nan, unknown, unknown, unknown[:1], np.inf, 0.0, np.nan)

    def with_assumptions(self, *more: str) -> "Evidence":
        return replace(self, assumptions=(*self.assumptions, *more)) if more else self

    def failing_as(self, explanation: str) -> "Evidence":
        """Return the evidence, with this reason to give if it falls short."""
        return replace(self, termination=TerminationReason(explanation))

    def as_unbounded(self, explanation: str) -> "Evidence":
        return replace(self, gap=np.inf, termination=TerminationReason(explanation, is_final=True))

    def with_proof_due(self) -> "Evidence":
        """Return the evidence of a search, as it stands if time runs out before the proof."""
        due = tuple(NO_TIME if a == ONLY_SEARCHED else a for a in self.assumptions)
        return replace(self, assumptions=due)

    @property
    def least_reduced_cost(self) -> float:
        """Return how far the gradient lies below its level at worst, among the points that can take
        more mass. The gap allows for that already. With a fixed mass it is zero."""
        reduced_cost = self.gradient - self.level
        has_room = self.measure.weights < self.cap
        return float(np.fmin.reduce(reduced_cost, initial=0.0, where=has_room))

    @property
    def is_vanishing(self) -> bool:
        """Tell whether the gradient is so much smaller at the atoms that it may be rounding
        there."""
        return self.scale <= VANISHING * typical_size(self.gradient) * self.mass_bound

    @property
    def suffices(self) -> bool:
        """Tell whether the constraints hold and the gap meets the tolerance."""
        is_finite = np.isfinite(self.value) and self.gap < np.inf
        return bool(self.is_complete and not self.broken and is_finite and self.gap <= self.allowed)


def status_of(evidence: Evidence, limit: str | None) -> tuple[Status, str]:
    """Return the verdict and its explanation. `limit` is the one that was reached, if any was."""
    if evidence.suffices and not evidence.assumptions:
        return Status.CERTIFIED, "; ".join(("converged and certified", *evidence.remarks))
    if evidence.suffices:
        reasons = f"converged, but not certified: {' and '.join(evidence.assumptions)}"
        return Status.CONVERGED, "; ".join((reasons, *evidence.remarks))
    if evidence.broken:
        shortfall = f"the constraints do not hold: {', '.join(evidence.broken)}"
    else:
        shortfall = "no measure yet" if np.isnan(evidence.value) else f"gap {evidence.gap:.2g}"
        if not {ONLY_SEARCHED, NO_TIME}.isdisjoint(evidence.assumptions):
            shortfall += ", which was only searched, and is no bound"
        if 0 < evidence.stake < SWAMPED * evidence.scale:
            sizes = evidence.stake, evidence.scale
            shortfall += "; about {:.1g} is at stake, in terms of size {:.1g}".format(*sizes)
    status = Status.STOPPED if limit or evidence.termination.is_limit else Status.STALLED
    termination = evidence.termination
    reason = limit if limit and not termination.is_final else termination.explanation
    if status is Status.STALLED and (evidence.broken or evidence.gap == np.inf):
        reason = reason.partition(";")[0]  # no tolerance would help
    return status, f"not converged ({shortfall}): {reason}"


def result_of(evidence: Evidence, budget: Budget, is_final: bool = True) -> Result:
    """Return the user's Result. One in progress says what it would if the run stopped there."""
    status, message = status_of(evidence, budget.limit_reached if is_final else "in progress")
    history, noise = budget.history, evidence.noise
    if is_final:
        budget.begin(evidence.value, evidence.gap)
        history = budget.history.copy()
        if evidence.suffices:
            history["value"][-1], history["gap"][-1] = evidence.value, evidence.gap
    return Result(
        measure=evidence.measure,
        value=evidence.value,
        gradient=frozen(evidence.gradient.view()),
        multipliers=evidence.multipliers.copy(),
        level=frozen(evidence.level.view()),
        gap=evidence.gap,
        discretisation_error=evidence.discretisation_error,
        standard_error=None if noise is None else noise.standard_error,
        band=None if noise is None else frozen(noise.band.view()),
        status=status,
        message=message,
        iterations=budget.iterations,
        history=frozen(history),
    )


def examine(problem: Problem, state: Iterate, allowed: float) -> Evidence:
    """Check each constraint as the user gave it, and find the gap again from the multipliers."""
    constraints, polytope, weights = problem.constraints, state.polytope, state.weights
    state = _with_price_of_mass(_without_idle_multipliers(state, allowed), allowed)
    if polytope.implied_bounds:  # caps that the rows imply, but that the user did not give
        given = replace(polytope, cap=constraints.cap, implied_bounds=[])
        u = polytope.complete_multipliers(state.multipliers, weights, state.gradient)
        state = reassess(state._replace(polytope=given), u)
    u, draws = state.multipliers, state.noise.draws if state.noise else 0
    mass_bound = mass_bound_at(polytope, weights)
    assumptions = {
        f"the gap is a 95% confidence bound from {draws:,} draws": draws > 0,
        "the functional is not declared convex": problem.f.convexity is None and not draws,
        "the kernel fails the test of convexity": problem.f.convexity is False,
        "a nonlinear constraint is not declared convex, or has no jac": not all(
            part.convex for part in constraints.nonlinear
        ),
        FREE_MASS: mass_bound < polytope.mass_limit,
    }
    return Evidence(
        measure=trusted_measure(problem.f.points, weights.view()),
        value=state.value,
        gradient=state.gradient,
        level=u @ polytope.rows if len(u) > 1 else np.broadcast_to(u[0], polytope.size),
        multipliers=(u @ polytope.postsolve)[constraints.users_order()] + 0.0,  # no negative zeros
        gap=state.gap,
        allowed=allowed,
        scale=state.scale,
        mass_bound=mass_bound,
        cap=state.polytope.caps(),
        noise=state.noise,
        broken=tuple(constraints.broken(weights)),
        assumptions=tuple(assumption for assumption, applies in assumptions.items() if applies),
    )


def _with_price_of_mass(state: Iterate, allowed: float) -> Iterate:
    """Return the iterate with a multiplier for the row that limits a free mass. The gap knows that
    limit, and so may be small without the multiplier. The user needs it all the same."""
    polytope = state.polytope
    if polytope.fixed_mass or len(polytope.rows) == 1 or not state.gap <= allowed:
        return state
    mass_bound = mass_bound_at(polytope, state.weights)
    if -polytope.marginal_cost(state.reduced, mass_bound) * mass_bound <= allowed:
        return state
    priced, _ = tighten(state._replace(gap=np.inf), is_mass_limited=False)
    return priced if priced.gap <= allowed else state


def _without_idle_multipliers(state: Iterate, allowed: float) -> Iterate:
    """Return the iterate with zero multipliers on its slack rows, if the gap allows that."""
    polytope, u = state.polytope, state.multipliers
    if len(u) == 1:
        return state
    totals, margin = polytope.totals(state.weights)
    is_slack = np.abs(totals - polytope.bounds_for(u)[1]) > margin
    state = reassess(state, u)
    for j in support_of(u * is_slack * (polytope.low < polytope.high)):
        without = reassess(state, np.where(np.arange(len(u)) == j, 0.0, state.multipliers))
        state = without if without.gap <= max(state.gap, allowed) else state
    return state
