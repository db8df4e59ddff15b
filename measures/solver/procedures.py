"""The procedures of `core/paper/`, as methods of `minimize`."""

from collections.abc import Iterator
from functools import partial

from .core.gap import Iterate
from .core.options import Problem
from .core.paper.renorm import renorm
from .core.paper.steepest import steepest
from .steps.faces import InteriorMethod, on_face
from .support.checks import Array


def by_steepest(
    problem: Problem, start: Array | None, tol: float, step_rule: str = "armijo"
) -> Iterator[Iterate]:
    """Yield the iterates of steepest descent, as a method of `minimize`."""
    constraints = problem.constraints
    if constraints.nonlinear:
        raise ValueError("method='steepest' takes no nonlinear constraints; use method='newton'")
    are_equalities = all(row.low == row.high for row in constraints.rows)
    if constraints.mass is None or constraints.cap is not None or not are_equalities:
        raise ValueError(
            "method='steepest' needs a fixed mass and takes only linear equalities; "
            "use method='newton'"
        )
    return _iterates(partial(steepest, step_rule=step_rule), problem, start)


def by_renorm(
    problem: Problem, start: Array | None, tol: float, step_rule: str = "armijo"
) -> Iterator[Iterate]:
    """Yield the iterates of the renormalised method, as a method of `minimize`."""
    if problem.constraints.nonlinear:
        raise ValueError("method='renorm' takes no nonlinear constraints; use method='newton'")
    return _iterates(partial(renorm, step_rule=step_rule), problem, start)


def _iterates(method: InteriorMethod, problem: Problem, start: Array | None) -> Iterator[Iterate]:
    if problem.f.draw:
        raise ValueError(
            "the paper's procedures need exact gradients; give a simulated functional to minimize, "
            "with its default method"
        )
    return on_face(method, problem.f, problem.feasible, start)
