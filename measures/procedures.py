"""The entry points to the procedures of `solver/core/paper/`, with the paper's arguments and
tolerances."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .solve import with_writer
from .solver.constraints.reading import Rules
from .solver.core.budget import Budget
from .solver.core.functional import Functional, Objective
from .solver.core.gap import Iterate
from .solver.core.loop import run_once
from .solver.core.measure import Measure
from .solver.core.options import Options, Problem, Tolerance, read_start
from .solver.core.paper.renorm import equalities, meets_test
from .solver.core.paper.steepest import is_optim, read_tolerances
from .solver.core.result import Result
from .solver.core.verdict import Evidence
from .solver.procedures import by_renorm, by_steepest
from .solver.steps.safeguards import SafeguardedRule
from .solver.steps.stake import at_stake
from .solver.support.checks import as_count, as_positive

LOOSEST = 1e-2  # the largest relative gap that is certified
Test = Callable[[Iterate], bool]


def go_steep(
    f: Functional,
    mass: float = 1.0,
    start: ArrayLike | Measure | None = None,
    step_rule: str = "armijo",
    tol: float = 1e-5,
    supp_tol: float = 1e-9,
    max_iter: int = 20_000,
) -> Result:
    """Minimise f over measures of a given mass by steepest descent: the paper's go.steep.

    It starts from the uniform measure, or from `start` scaled to the mass. `step_rule` is "armijo"
    or "count". It stops when `is_optim` holds and gap <= tol * mass; the second test keeps a large
    `supp_tol` from hiding misplaced mass. Both tolerances are absolute, as in the paper.
    """
    tol, supp_tol = read_tolerances(tol, supp_tol)

    def test(state: Iterate) -> bool:
        return is_optim(state.weights, state.gradient, tol, supp_tol)

    options = _options(by_steepest, test, tol, start, step_rule, max_iter)
    options = options.but(mass=as_positive("mass", mass))
    return with_writer(run_once(options.problem_of(f), Budget(options)), f, options)


def go_renorm(
    f: Functional,
    h: ArrayLike,
    a: ArrayLike,
    start: ArrayLike | Measure | None = None,
    step_rule: str = "armijo",
    tol: float = 1e-2,
    supp_tol: float = 1e-2,
    max_iter: int = 20_000,
) -> Result:
    """Minimise f subject to h @ weights = a: the paper's go.renorm.

    `h` has a row per constraint, the total mass included, and the result has a multiplier per row.
    A feasible start is found automatically, or made from `start`. It stops when the test of
    `is_optim_renorm` holds and gap <= tol * mass. The tolerances are absolute, and loose because
    the method is slow.
    """
    objective = Objective(f)
    tol, supp_tol = read_tolerances(tol, supp_tol)
    test = partial(meets_test, tol=tol, supp_tol=supp_tol)
    options = _options(by_renorm, test, tol, start, step_rule, max_iter)
    constraints = equalities(h, a, objective.size)
    result = run_once(Problem(objective, constraints), Budget(options))
    rules = Rules((lambda _: constraints.parts,))
    result = with_writer(result, f, options.but(mass=None, rules=rules))
    return replace(result, multipliers=result.multipliers[1:])  # the mass is among the rows of h


class PaperRule(SafeguardedRule):
    """The paper's own test must hold, and the gap be at most `tol` times the mass."""

    def __init__(self, test: Test, tol: float, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self.test, self.tol = test, tol

    def allows(self, state: Iterate, is_last: bool = False) -> float:
        allowed = max(super().allows(state, is_last), self.tol * float(state.weights.sum()))
        if not (state.gap <= allowed and self.test(state)):
            return -np.inf
        self.stake = at_stake(self.problem, state).whole
        return allowed

    def assumptions(self, evidence: Evidence) -> list[str]:
        """Also refuse to certify a gap that is large beside the gradient: in small units, any meets
        `tol`."""
        share = min(self.tol, LOOSEST)
        is_large = evidence.gap > min(share * evidence.scale, LOOSEST * evidence.stake)
        reason = "tol is absolute, and the gap is large beside the gradient's size; lower tol"
        return super().assumptions(evidence) + [reason] * bool(is_large)


def _options(
    method: Any, test: Test, tol: float, start: Any, step_rule: str, max_iter: int
) -> Options:
    if step_rule not in ("armijo", "count"):
        raise ValueError(f"step_rule must be 'armijo' or 'count', not {step_rule!r}")
    max_iter = as_count("max_iter", max_iter)
    return Options(
        method=partial(method, step_rule=step_rule),
        stopping_rule=partial(PaperRule, test, tol),
        tolerance=Tolerance(0.0, 0.0),
        most_iterations=max_iter,
        start=read_start(start),
        max_iter=max_iter,
    )
