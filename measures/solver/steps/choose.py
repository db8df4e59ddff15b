"""Choosing the step that suits each iterate. The usual one is Newton's, on a working set.

- When the points are very many and the functional can restrict itself, a step is a whole descent
  on a restricted master problem of promising points (sifting). That leaves only a handful of passes
  over all of them.
- When the atoms are very many, a Hessian costs too much, and the steps are those of L-BFGS.
- When every point must keep some mass, there is no small set to work on. The step is then
  multiplicative, for as long as that makes progress.
- A linear functional under many constraints is a linear program, and starts at its solution.

A functional of much data may offer a coarse version of itself, whose optimum is then the start.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from ..constraints.linear_program import MANY_ROWS
from ..constraints.polytope import Polytope
from ..constraints.rows import InfeasibleError
from ..constraints.scaling import polytope_of
from ..constraints.start import NoStartError, first_point
from ..core.functional import Objective
from ..core.gap import Iterate, assess
from ..core.newton import PATIENCE, newton_iterates, scaled_reduced_cost
from ..core.options import Problem
from ..support.checks import Array, Index
from ..support.differences import nudged, typical_weight
from ..support.features import scattered
from ..support.highs import ProgramError
from ..support.positions import evenly, lowest
from . import lbfgs_step
from .faces import on_face
from .lbfgs_step import LbfgsStep

LEAST_SIFTED = 2000  # points; or four times as many, unless a pass is known to be costly
MASTER_SHARE = 16  # a restricted master has about one point in so many
MASTER_ITERATIONS = 50
FIRST_GAP = 0.01  # a restricted master chosen far from the minimum is worth no closer solve
STEP_WORK = 2  # a step on a restricted master costs about so many passes over it
SPREAD = 7  # of the next lowest points, one in so many joins a restricted master
DRIFT = 1e4  # of a free mass from the guess at it
SAMPLE = 2000  # points, from which to tell which are the lowest


def rescaling_descent(problem: Problem, start: Array | None, tol: float) -> Iterator[Iterate]:
    """Yield the iterates under linear constraints. Those are scaled by a guess at a free mass, so
    they are scaled anew whenever the mass has moved far from it."""
    is_scaled = problem.constraints.rows or problem.constraints.cap is not None
    iterates = on_face(partial(descent, tol=tol), problem.f, problem.feasible, start)
    for count, state in enumerate(iterates):
        yield state
        mass = float(state.weights.sum())
        if is_scaled and count and mass and not 1 / DRIFT < mass / state.polytope.unit < DRIFT:
            anew = replace(problem, constraints=replace(problem.constraints, likely_mass=mass))
            with suppress(InfeasibleError, ProgramError):
                yield from islice(rescaling_descent(anew, state.weights, tol), 1, None)
                return


def descent(f: Objective, polytope: Polytope, start: Array | None, tol: float) -> Iterator[Iterate]:
    """Yield the iterates under linear constraints that have an interior."""
    guess = None
    if tol >= 1:  # any finite start will do
        guess, start = start, None
    elif start is None and (coarse := f.coarse_version()) is not None:
        with suppress(NoStartError):
            iterates = descent(Objective(coarse.functional), polytope, None, coarse.gap)
            guess = coarse.adopt(_solved(iterates, coarse.gap, MASTER_ITERATIONS).weights)
    first = assess(*first_point(f, polytope, start, guess=guess), polytope)
    return descend_from(f, first, tol)


def best_vertex(problem: Problem) -> Iterator[Iterate]:
    """Yield the minimum of a linear functional under many rows, if the simplex method finds it.
    That needs no point inside the constraints, which would take longer to find. Under none, the
    cheapest points are filled."""
    f, constraints = problem.f, problem.constraints
    if f.is_linear and not constraints.rows and constraints.mass:
        polytope, cost = problem.feasible.polytope, f.gradient(np.zeros(f.size))
        weights = polytope.filled(cost)
        yield assess(weights, f.value(weights), cost, polytope)
    if not f.is_linear or len(constraints.rows) < MANY_ROWS:
        return
    polytope = replace(polytope_of(constraints), penalty=f.penalty)
    cost = f.gradient(np.zeros(f.size))
    with suppress(ProgramError):
        program = polytope.program(lowest(cost, 8 * len(polytope.rows)))
        if program.feasible:
            weights, u = program.minimise(cost)
            yield assess(weights, f.value(weights), cost, polytope, u)


def descend_from(f: Objective, state: Iterate, tol: float) -> Iterator[Iterate]:
    """Yield the iterates from `state` on, until they stall."""
    least_sifted = LEAST_SIFTED * (1 if (f.pass_work or 0) > 1e8 else 4)
    sifts = f.can_restrict and f.size > least_sifted
    lbfgs, is_multiplicative = LbfgsStep(f, tol), None

    def other_step(state: Iterate, also: Index, idle: int) -> Iterate | None:
        nonlocal is_multiplicative
        if is_multiplicative is None:
            is_multiplicative = keeps_mass_everywhere(f, state.weights)
        if idle >= PATIENCE // 2 and f.size <= lbfgs_step.MOST_FOR_NEWTON:
            is_multiplicative = False
        if is_multiplicative:
            from .multiplicative import multiplicative_step

            return multiplicative_step(f, state)
        if stepped := lbfgs(state, is_stalling=idle >= 2):
            return stepped
        return _sifting_step(f, state, also, tol) if sifts else None

    return newton_iterates(f, state, other_step)


def _solved(iterates: Iterator[Iterate], tol: float, most: int) -> Iterate:
    """Return the first iterate after the start that meets `tol`, or else the last of `most`."""
    for count, last in enumerate(islice(iterates, most)):
        if count and last.gap <= tol * last.scale:
            break
    return last


def _sifting_step(f: Objective, state: Iterate, also: Index, tol: float) -> Iterate | None:
    """Solve the problem on a restricted master, with no more work than about one pass over all the
    points. Return None if that leaves no room for two steps."""
    index = _restricted_master(state, also)
    if (steps := min(f.size // (STEP_WORK * len(index)), MASTER_ITERATIONS)) < 2:
        return None
    part = state.weights[index], state.value, state.gradient[index], state.polytope.restrict(index)
    inner = descend_from(f.restrict(index), assess(*part, state.multipliers), tol)
    goal = FIRST_GAP if state.gap > state.scale else tol / 2
    last = _solved(inner, goal, steps + 1)
    weights = scattered(index, last.weights, f.size)
    value, gradient = f.value_and_gradient(weights)
    if not np.isfinite(gradient).all():
        return state
    return assess(weights, value, gradient, state.polytope, last.multipliers)


def _restricted_master(state: Iterate, also: Index) -> Index:
    """Return the atoms, the points `also`, and about one in MASTER_SHARE of the others.

    Half of those have the lowest gradient. They may all lie in one valley, so the other half are
    spread among the next lowest.
    """
    cap, scaling, is_atom = state.polytope.cap, state.polytope.scaling, state.weights > 0
    cost = state.reduced if scaling is None else scaled_reduced_cost(state, state.multipliers[0])
    cost = cost if cap is None else np.where((cap == 0) | is_atom, np.inf, cost)
    sample = evenly(len(cost), SAMPLE)
    ladder = np.sort(np.where(is_atom[sample], np.inf, cost[sample]))
    step = len(ladder) // (2 * MASTER_SHARE)
    is_chosen = is_atom | (cost <= ladder[step])
    is_chosen[np.flatnonzero(cost < ladder[(SPREAD + 1) * step])[::SPREAD]] = is_chosen[also] = True
    return np.flatnonzero(is_chosen)


def keeps_mass_everywhere(f: Objective, weights: Array) -> bool:
    """Tell whether the gradient at the emptiest point keeps falling as its weight shrinks."""
    point, typical = int(weights.argmin()), typical_weight(weights)
    if f.is_pure and weights[point] == 0:  # its gradient is finite there, and no guard made it so
        return False
    large, small, tiny = (
        f.gradient(nudged(weights, point, share * typical - weights[point]))[point]
        for share in (1e-5, 1e-7, 1e-9)
    )
    if not np.isfinite([large, small, tiny]).all():
        return False
    # A smooth gradient would fall a hundred times less the second time.
    return bool(small - tiny > 0.1 * (large - small) > 1e-9 * abs(large))
