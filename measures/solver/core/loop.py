"""The one loop. A method proposes measures; the loop charges them to the budget and examines them.

`solve` runs it once, and returns evidence. `run` surrounds all the solves of one call, and turns
the last evidence into the user's Result.
"""

from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..support.backtracking import value_noise
from ..support.checks import ConvergenceWarning, warn
from ..support.limits import OutOfTime, deadline, raise_hidden_interrupt
from ..support.progress import progress_bar
from ..support.threads import serial_blas
from .budget import Budget
from .gap import Iterate, assess, reassess, tighten
from .options import Options, Problem, weights_on
from .result import Result
from .verdict import NO_PROGRESS, Evidence, TerminationReason, examine, result_of

HEAVY = 1e3  # a free mass that ends this many times its first guess may be running away
UNBOUNDED = (
    "the problem seems to be unbounded, or to have no minimum: the value fell to {:.3g} as the "
    "mass grew to {:.2g}. Give a mass, or a budget"
)


class StoppingRule:
    """Says how small the gap of one solve must be, and what is still only assumed when it is.

    This one believes the functional. The entry points use `steps.safeguards.SafeguardedRule`, which
    measures what is at stake, allows for rounding error, and tests a claim to be convex.
    """

    stake = np.inf  # at the last iterate for which it was measured

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options

    def allows(self, state: Iterate, is_last: bool = False) -> float:
        """Return the gap that suffices at an iterate. The last is the best of a run that ended."""
        return self.options.tolerance.allows(state.scale)

    def last_evidence(self, state: Iterate) -> Evidence:
        """Return the evidence at the best iterate of a run that fell short."""
        return examine(self.problem, state, self.allows(state, is_last=True))

    def assumptions(self, evidence: Evidence) -> list[str]:
        """Return the reasons why a gap that suffices should earn no certificate."""
        return []


def solve(problem: Problem, options: Options, budget: Budget) -> Evidence:
    """Return the evidence at the first measure for which it suffices, or else at the best one."""
    rule: StoppingRule = options.stopping_rule(problem, options)
    best, evidence, termination = None, None, NO_PROGRESS
    # A user's functional may count on a threaded BLAS.
    with serial_blas() if problem.f.is_pure else nullcontext():
        with suppress(OutOfTime):
            for count, state in enumerate(_charged(problem, options, budget)):
                best = state if best is None or _is_better(state, best) else best
                evidence = _success(problem, state, rule.allows(state))
                if evidence or budget.limit_reached:
                    break
                if options.max_iter is None and count >= options.most_iterations:
                    termination = TerminationReason(
                        f"ended after {count} iterations; give max_iter", True
                    )
                    break
        if best is None:
            raise OutOfTime
        evidence = evidence or _best_effort(problem, best, rule, termination)
        evidence = replace(evidence, stake=rule.stake)
        assumptions = rule.assumptions(evidence) if evidence.suffices else []
        return evidence.with_assumptions(*assumptions)


def run(work: Callable[[], Evidence], budget: Budget, guess: Callable[[], Any]) -> Result:
    """Do the work of one call under its deadline, and return the verdict, with at most one warning.

    If time runs out before any measure is evaluated, the answer is `guess`: a Measure, or points
    to spread the mass over.
    """
    try:
        with progress_bar(budget.options.progress, budget.progress), deadline(budget.deadline):
            evidence = work()
    except OutOfTime:
        evidence = Evidence.unknown(guess(), budget.options.mass)
    except SystemError as error:
        raise_hidden_interrupt(error)
        raise
    result = result_of(evidence, budget)
    if not result.converged:
        warn(result.message, ConvergenceWarning)
    return result


def run_once(problem: Problem, budget: Budget) -> Result:
    """Return the Result of a call that needs only one solve."""
    return run(partial(solve, problem, budget.options, budget), budget, lambda: problem.f.points)


def _charged(problem: Problem, options: Options, budget: Budget) -> Iterator[Iterate]:
    """Yield the method's iterates, and count each against the budget."""
    start = weights_on(problem.f.points, options.start)
    iterates = options.method(problem, start, options.tolerance.relative)
    first = next(iterates)
    if options.multipliers is not None and len(options.multipliers) == len(first.multipliers):
        with suppress(np.linalg.LinAlgError):
            first = reassess(first, first.polytope.own(options.multipliers))
    # A start may be optimal already, which its best multipliers show.
    is_settled = first.gap <= options.tolerance.allows(first.scale)
    if options.start is not None and (options.multipliers is None or not is_settled):
        first, _ = tighten(first)
    budget.begin(first.value, first.gap)
    yield first
    for state in iterates:
        budget.spend(state.value, state.gap, partial(_so_far, problem, state, budget))
        yield state


def _success(problem: Problem, state: Iterate, allowed: float) -> Evidence | None:
    """Return the evidence at this iterate if it suffices, and otherwise None."""
    if not state.gap <= allowed:
        return None
    evidence = examine(problem, _evaluated_anew(problem, state), allowed)
    return evidence if evidence.suffices else None


def _evaluated_anew(problem: Problem, state: Iterate) -> Iterate:
    """Return the iterate as the functional itself gives it: a step may have seen only a part.
    A simulated one comes from fresh draws already."""
    if state.noise is not None:
        return state
    value, gradient = problem.f.value_and_gradient(state.weights, highest=np.inf)
    return assess(state.weights, value, gradient, state.polytope, state.multipliers)


def _best_effort(
    problem: Problem, state: Iterate, rule: StoppingRule, termination: TerminationReason
) -> Evidence:
    """Return the evidence for a run that fell short. With the best multipliers, its best measure
    may yet suffice."""
    with suppress(OutOfTime):
        state, _ = tighten(state)
        state = _evaluated_anew(problem, state)
        evidence = rule.last_evidence(state)
        if not evidence.suffices and _falls_without_end(problem, state):
            reason = UNBOUNDED.format(state.value, state.weights.sum())
            termination = TerminationReason(reason, termination.is_limit, is_final=True)
        elif termination is NO_PROGRESS and not problem.f.is_pure:
            termination = TerminationReason(
                f"{termination.explanation}, or test it with check_gradient"
            )
        return replace(evidence, termination=termination)
    return replace(examine(problem, state, 0.0), termination=termination)


def _falls_without_end(problem: Problem, state: Iterate) -> bool:
    """Tell whether the mass has run away, along a ray on which no constraint binds and the value
    goes on falling."""
    weights, polytope = state.weights, problem.feasible.polytope
    if polytope.mass_limit < np.inf or weights.sum() <= HEAVY * polytope.unit:
        return False
    further = 2 * weights
    return not problem.constraints.broken(further) and problem.f.value(further) <= state.value


def _so_far(problem: Problem, state: Iterate, budget: Budget) -> Result:
    """Return the Result that a callback sees."""
    unfinished = replace(examine(problem, state, 0.0), is_complete=False)
    return result_of(unfinished, budget, is_final=False)


def _is_better(new: Iterate, old: Iterate) -> bool:
    """Tell whether to prefer the new iterate: by feasibility, then by value, then by gap. Among
    simulated ones the last is best, since the lowest value would be the luckiest."""
    if new.noise is not None:
        return True
    if not old.polytope.only_mass:
        if not old.polytope.contains(old.weights):
            return True
        if not new.polytope.contains(new.weights):
            return False
    if abs(old.value - new.value) > value_noise(old.value):
        return new.value < old.value
    return new.gap <= old.gap
