"""Optimal measures on a continuous space, where atoms move off the grid. Each round:

1. Solve on the search points and on the locations found so far.
2. Slide every atom, and every valley of the gradient, down to a local minimum.
3. If one is deeper than the tolerance allows, merge the atoms that slid together, improve their
   positions by Newton's method, and begin again.
4. Otherwise, try to prove that no other location is. That ends the work, unless it finds one.

With very many atoms, step 1 would cost too much, and only evaluates the gradient. In step 3 each
new valley then gets an atom, and all the weights and locations change at once.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..solver.constraints.rows import typical_size
from ..solver.core.budget import Budget
from ..solver.core.functional import Objective
from ..solver.core.measure import Measure
from ..solver.core.options import Options, Problem
from ..solver.core.verdict import FREE_MASS, NO_TIME, ONLY_SEARCHED, Evidence, result_of
from ..solver.steps.mass_bound import bound_by_value, least_mass_bound, with_mass, with_mass_bound
from ..solver.support.checks import Array
from ..solver.support.limits import latest
from ..solver.support.positions import as_rows, distinct
from .atoms import Atoms, Binding
from .feasibility import first_solve, meeting_the_equalities
from .infinite_ends import beyond_the_window, widening
from .local_search import descend, starts
from .mass_bound import bound_by_constraints
from .move_atoms import TOGETHER, are_many, few_moved, many_moved, moved
from .proof import Continuum, Proof, deepened
from .rounding import excused_gap
from .search_grid import Space
from .stage import Stage

MOST_ROUNDS = 40
MOST_TIDYINGS = 5  # rounds that only merge atoms, once the gap is small enough
MOST_MERGERS = 2  # atoms that come apart again after so many were not one
CLOSE = 1e-3  # of the tolerance: a search need come no closer to a minimum


def refine(
    continuum: Continuum, options: Options, budget: Budget, is_settled: bool = False
) -> Evidence:
    """Return the evidence for the best measure on a continuum. `is_settled` says that the atoms of
    the start should already be in their best locations."""
    stage = Stage(continuum, options, budget, continuum.space)
    if continuum.space.ends is not None:
        return latest(widening(stage, partial(_rounds, is_settled=False)))
    return latest(_rounds(stage, is_settled))


class Search(NamedTuple):
    """The local minima of the reduced cost, first those beneath the atoms; the reduced cost at
    each; and the evidence with those depths counted in its gap."""

    atoms: Atoms
    minima: Array
    depths: Array
    evidence: Evidence


def _rounds(stage: Stage, is_settled: bool) -> Iterator[Evidence]:
    """Yield, as the work goes on, what the answer would be if time ran out.

    The atoms are *settled* if they were moved to their best locations, and no new one has come
    since. Only then is a small gap worth proving: otherwise two may stand where one would do.
    """
    options, mass_bound, tidyings = stage.options, None, 0
    unproved = ONLY_SEARCHED if options.prove is False else NO_TIME
    stage, start, is_settled = _warm_start(stage, is_settled)
    for count in range(MOST_ROUNDS):
        stage, solved, unfinished = _solve(stage, start, unproved, is_first=count == 0)
        yield unfinished
        if solved.termination.is_final:
            return

        stage, search = _search(stage, solved)
        yield search.evidence.with_assumptions(unproved)
        if stage.budget.limit_reached:
            return

        is_settled = len(search.atoms.x) == 0 or (is_settled and _has_no_new_atom(solved, start))
        tidyings += search.evidence.suffices and not is_settled
        if not (search.evidence.suffices and (is_settled or tidyings > MOST_TIDYINGS)):
            stage, start = _move(stage, search, is_settled, is_wary=tidyings > MOST_MERGERS)
            is_settled = True
            continue

        if stage.space.ends is not None:
            stage, search = _search(stage, beyond_the_window(stage, search.atoms))
            yield search.evidence.with_assumptions(unproved)
        if options.prove is False or not search.evidence.suffices:
            return
        if options.mass is None and set(solved.assumptions) <= {FREE_MASS}:
            search, mass_bound = _with_mass_bounded(stage, search, mass_bound)
        evidence, x, radii = Proof(
            stage.continuum, options, search.atoms, search.evidence
        ).outcome()
        if x is None or radii is None:
            yield evidence
            return
        yield evidence.with_assumptions(unproved)
        stage = replace(stage, space=stage.space.finer_around(x, radii)).with_found(x)
        start = solved.measure


def _solve(
    stage: Stage, start: Measure | None, unproved: str, is_first: bool
) -> tuple[Stage, Evidence, Evidence]:
    """Return the stage, the evidence on the points, and that as an unfinished answer."""
    stage, solved = first_solve(stage, start, refine) if is_first else stage.solve_everywhere(start)
    unfinished, budget = replace(solved.with_assumptions(unproved), is_complete=False), stage.budget
    if stage.has_many_atoms and not is_first:  # one move of all the atoms counts as an iteration
        budget.spend(solved.value, solved.gap, partial(result_of, unfinished, budget, False))
    return stage, solved, unfinished


def _with_mass_bounded(stage: Stage, search: Search, known: float | None) -> tuple[Search, float]:
    """Return the search with a bound on the free mass in its gap, if the gap then still suffices;
    and that bound, which one round finds for all."""
    f = stage.problem(stage.space.points[:1]).f
    near = replace(search.atoms.evidence, allowed=search.evidence.allowed, assumptions=(FREE_MASS,))
    bound = _mass_bound(stage, near, f) if known is None else known
    bounded = wider if (wider := with_mass_bound(near, bound, f)).suffices else near
    searched = replace(search.evidence, assumptions=bounded.assumptions, allowed=bounded.allowed)
    return search._replace(atoms=replace(search.atoms, evidence=bounded), evidence=searched), bound


def _warm_start(stage: Stage, is_settled: bool) -> tuple[Stage, Measure | None, bool]:
    """Return the stage, the start, and whether its atoms are now in their best locations. A warm
    start may need no more than that."""
    start = stage.options.start if isinstance(stage.options.start, Measure) else None
    if start is None or is_settled:
        return stage, start, is_settled
    atoms = stage.atoms(Evidence.unknown(start))
    if (met := meeting_the_equalities(stage, atoms)) is not None:
        return *met, True
    if are_many(stage, atoms):
        return replace(stage, has_many_atoms=True), start, True
    best = moved(stage, atoms, stage.groups(atoms, atoms.x, TOGETHER))
    return (stage, start, False) if best is None else (stage, best.evidence.measure, True)


def _move(stage: Stage, search: Search, is_settled: bool, is_wary: bool) -> tuple[Stage, Measure]:
    """Return the next round's stage and start: the atoms, merged and moved to their best
    locations."""
    atoms, minima, depths, searched = search
    if stage.has_many_atoms or are_many(stage, atoms):
        start = many_moved(stage, atoms, minima, depths, is_first=not stage.has_many_atoms)
        return replace(stage, has_many_atoms=True), start
    guide = (Binding.at(atoms), atoms.evidence.multipliers) if len(atoms.x) else None
    stage = replace(stage, guide=guide)
    if is_settled:
        return stage, atoms.evidence.measure
    return stage, few_moved(stage, atoms, minima[: len(atoms.x)], searched, is_wary)


def _search(stage: Stage, solved: Evidence) -> tuple[Stage, Search]:
    """Look between the points for locations that want mass. In many dimensions, a search that finds
    none is repeated from many more starts."""
    if stage.options.mass is None:  # then the gradient may be zero at every atom
        stage = replace(stage, least_size=typical_size(solved.gradient))
    atoms = stage.atoms(solved)
    for is_thorough in (False, True):
        minima, depths = minima_of(stage, atoms, is_thorough)
        searched = _over_the_space(stage, atoms, depths)
        if not (
            searched.suffices and atoms.has_derivatives and minima.shape[1] >= Space.MANY_DIMENSIONS
        ):
            break
    found = minima[:0] if stage.has_many_atoms else minima[depths < 0]
    return stage.with_found(found), Search(atoms, minima, depths, searched)


def minima_of(stage: Stage, atoms: Atoms, is_thorough: bool) -> tuple[Array, Array]:
    """Return the local minima of the reduced cost that the atoms, and then other starts, slide down
    to; and the reduced cost there."""
    space, solved = stage.space, atoms.evidence
    if stage.nodes is None:
        _, back = distinct(np.vstack([space.points, as_rows(solved.measure.points)]))
        at_points = (solved.gradient - solved.level)[back[: len(space.points)]]
    else:
        at_points = atoms.reduced_cost(space.points)
    x = np.vstack([atoms.x, starts(space, atoms, at_points, is_thorough)])
    # Only the last search must reach its minima, and many atoms on nodes have far to go.
    rough = solved.gap if stage.has_many_atoms else solved.scale * are_many(stage, atoms)
    return descend(space, atoms, x, CLOSE * max(solved.allowed, rough) / solved.mass_bound)


def _over_the_space(stage: Stage, atoms: Atoms, depths: Array) -> Evidence:
    """Return the atoms' evidence, with these depths counted in its gap, and the whole tolerance."""
    solved = atoms.evidence
    allowed = 2 * solved.allowed + excused_gap(atoms, stage.space, stage.options.tolerance)
    searched = replace(deepened(solved, np.fmin.reduce(depths, initial=0.0)), allowed=allowed)
    if searched.suffices and len(atoms.x) and not stage.continuum.is_plain:
        return replace(searched, broken=atoms.broken(stage.space))
    return searched


def _mass_bound(stage: Stage, solved: Evidence, f: Objective) -> float:
    """Return a proved bound on a free mass, which may be infinite."""
    continuum, options = stage.continuum, stage.options

    def heavier(options: Options) -> Evidence:
        def discretise(points: Array) -> Problem:
            return with_mass(continuum.discretise(points), options.mass or 1.0)

        return refine(
            continuum._replace(space=stage.space, discretise=discretise), options, Budget(options)
        )

    return least_mass_bound(
        solved,
        f,
        lambda: continuum.mass_bound,
        lambda: bound_by_constraints(continuum, options, as_rows(solved.measure.points)),
        lambda: bound_by_value(solved, options, heavier),
    )


def _has_no_new_atom(solved: Evidence, start: Measure | None) -> bool:
    measure = solved.measure
    if start is None:
        return False
    old, new = (m.points[m.weights > 0].reshape(-1, m.points[0].size) for m in (start, measure))
    return len(new) == 0 or len(distinct(np.vstack([old, new]))[0]) <= len(old)
