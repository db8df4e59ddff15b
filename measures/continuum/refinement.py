"""Optimal measures on a continuous space, where atoms move off the grid. Each round:

1. Solve on the search points and on the places found so far.
2. Slide every atom, and every valley of the gradient, down to a local minimum.
3. If one is deeper than the tolerance allows, merge the atoms that slid together, improve their
   positions by Newton's method, and begin again.
4. Otherwise, try to prove that no other place is. That ends the work, unless it finds such a place.

With very many atoms, step 1 would cost too much, and only evaluates the gradient. In step 3 each
new valley then gets an atom, and all the weights and places change at once.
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
from ..solver.steps.mass_bound import least_room, room_by_value, with_mass, with_room
from ..solver.steps.rounding import MOST_EXCUSED
from ..solver.support.checks import Array
from ..solver.support.limits import latest
from ..solver.support.positions import as_rows, distinct
from .atoms import Atoms, Binding
from .feasibility import first_solve
from .local_search import descend, starts
from .mass_bound import room_by_constraints
from .move_atoms import TOGETHER, are_many, few_moved, many_moved, moved
from .proof import Continuum, Proof, deepened
from .search_grid import Space
from .stage import Stage

MOST_ROUNDS = 40
MOST_TIDYINGS = 5  # rounds that only merge atoms, once the gap is small enough
CLOSE = 1e-3  # of the tolerance: a search need come no closer to a minimum


def refine(
    continuum: Continuum, options: Options, budget: Budget, is_settled: bool = False
) -> Evidence:
    """Return the evidence for the best measure on a continuum. `is_settled` says that the atoms of
    the start should already be in their best places."""
    return latest(_rounds(Stage(continuum, options, budget, continuum.space), is_settled))


class Search(NamedTuple):
    """The local minima of the excess, first those beneath the atoms; the excess at each; and the
    evidence with those depths counted in its gap."""

    atoms: Atoms
    minima: Array
    depths: Array
    evidence: Evidence


def _rounds(stage: Stage, is_settled: bool) -> Iterator[Evidence]:
    """Yield, as the work goes on, what the answer would be if time ran out.

    The atoms are *settled* if they were moved to their best places, and no new one has come since.
    Only then is a small gap worth proving: otherwise two may stand where one would do.
    """
    options, budget, room, tidyings = stage.options, stage.budget, None, 0
    unproved = ONLY_SEARCHED if options.prove is False else NO_TIME
    start = options.start if isinstance(options.start, Measure) else None
    if start is not None and not is_settled:
        stage, start, is_settled = _warm_start(stage, start)
    for count in range(MOST_ROUNDS):
        # 1. Solve.
        stage, solved = (
            stage.solve_everywhere(start) if count else first_solve(stage, start, refine)
        )
        unfinished = replace(solved.with_assumptions(unproved), is_complete=False)
        if count and stage.has_many_atoms:  # one move of all the atoms counts as an iteration
            budget.spend(solved.value, solved.gap, partial(result_of, unfinished, budget, False))
        yield unfinished
        if solved.obstacle.is_final:
            return

        # 2. Search.
        if options.mass is None:  # then the gradient may be zero at every atom
            stage = replace(stage, least_size=typical_size(solved.gradient))
        atoms, minima, depths, searched = search = _search(stage, stage.atoms(solved))
        stage = stage.with_found(minima[:0] if stage.has_many_atoms else minima[depths < 0])
        yield searched.with_assumptions(unproved)
        if budget.limit_reached:
            return

        # 3. Move. Atoms that keep coming apart after a merger were not one.
        is_settled = len(atoms.x) == 0 or (is_settled and _has_no_new_atom(solved.measure, start))
        tidyings += searched.suffices and not is_settled
        if not (searched.suffices and (is_settled or tidyings > MOST_TIDYINGS)):
            stage, start = _move(stage, search, is_settled, is_wary=tidyings > 2)
            is_settled = True
            continue

        # 4. Prove.
        if options.prove is False:
            return
        if options.mass is None and set(solved.doubts) <= {FREE_MASS}:
            f = stage.problem(stage.space.points[:1]).f
            near = replace(solved, allowed=searched.allowed, doubts=(FREE_MASS,))
            room = _room(stage, near, f) if room is None else room
            bounded = wider if (wider := with_room(near, room, f)).suffices else near
            atoms = replace(atoms, evidence=bounded)
            searched = replace(searched, doubts=bounded.doubts, allowed=bounded.allowed)
        evidence, places, radii = Proof(stage.continuum, options, atoms, searched).outcome()
        if places is None or radii is None:
            yield evidence
            return
        yield evidence.with_assumptions(unproved)
        stage = replace(stage, space=stage.space.finer_around(places, radii)).with_found(places)
        start = solved.measure


def _warm_start(stage: Stage, start: Measure) -> tuple[Stage, Measure, bool]:
    """Return the stage, the start, and whether its atoms are now in their best places. A warm start
    may need no more than that."""
    atoms = stage.atoms(Evidence.unknown(start))
    if are_many(stage, atoms):
        return replace(stage, has_many_atoms=True), start, True
    best = moved(stage, atoms, stage.groups(atoms, atoms.x, TOGETHER))
    return (stage, start, False) if best is None else (stage, best.evidence.measure, True)


def _move(stage: Stage, search: Search, is_settled: bool, is_wary: bool) -> tuple[Stage, Measure]:
    """Return the next round's stage and start: the atoms, merged and moved to their best places."""
    atoms, minima, depths, searched = search
    if stage.has_many_atoms or are_many(stage, atoms):
        start = many_moved(stage, atoms, minima, depths, is_first=not stage.has_many_atoms)
        return replace(stage, has_many_atoms=True), start
    guide = (Binding.at(atoms), atoms.evidence.multipliers) if len(atoms.x) else None
    stage = replace(stage, guide=guide)
    if is_settled:
        return stage, atoms.evidence.measure
    return stage, few_moved(stage, atoms, minima[: len(atoms.x)], searched, is_wary)


def _search(stage: Stage, atoms: Atoms) -> Search:
    """Look between the points for places that want mass. In many dimensions, a search that finds
    none is repeated from many more starts."""
    for is_thorough in (False, True):
        minima, depths = _minima(stage, atoms, is_thorough)
        searched = _over_the_space(stage, atoms, depths)
        if not (
            searched.suffices and atoms.has_derivatives and minima.shape[1] >= Space.MANY_DIMENSIONS
        ):
            break
    return Search(atoms, minima, depths, searched)


def _minima(stage: Stage, atoms: Atoms, is_thorough: bool) -> tuple[Array, Array]:
    """Return the local minima of the excess that the atoms, and then other starts, slide down to;
    and the excess there."""
    space, solved = stage.space, atoms.evidence
    if stage.nodes is None:
        _, back = distinct(np.vstack([space.points, as_rows(solved.measure.points)]))
        at_points = (solved.gradient - solved.level)[back[: len(space.points)]]
    else:
        at_points = atoms.excess(space.points)
    x = np.vstack([atoms.x, starts(space, atoms, at_points, is_thorough)])
    # Only the last search must reach its minima, and many atoms on nodes have far to go.
    rough = solved.gap if stage.has_many_atoms else solved.scale * are_many(stage, atoms)
    return descend(space, atoms, x, CLOSE * max(solved.allowed, rough) / solved.room)


def _over_the_space(stage: Stage, atoms: Atoms, depths: Array) -> Evidence:
    """Return the atoms' evidence, with these depths counted in its gap, and the whole tolerance."""
    solved = atoms.evidence
    allowed = 2 * solved.allowed
    if solved.is_vanishing and len(atoms.x) and stage.options.tolerance.absolute is None:
        allowed += min(solved.room * atoms.rounding(stage.space), MOST_EXCUSED * solved.stake)
    searched = replace(deepened(solved, np.fmin.reduce(depths, initial=0.0)), allowed=allowed)
    if searched.suffices and len(atoms.x) and not stage.continuum.is_plain:
        return replace(searched, broken=atoms.broken(stage.space))
    return searched


def _room(stage: Stage, solved: Evidence, f: Objective) -> float:
    """Return a proved bound on a free mass, which may be infinite."""
    continuum, options = stage.continuum, stage.options

    def heavier(options: Options) -> Evidence:
        def pose(points: Array) -> Problem:
            return with_mass(continuum.pose(points), options.mass or 1.0)

        return refine(continuum._replace(space=stage.space, pose=pose), options, Budget(options))

    return least_room(
        solved,
        f,
        lambda: continuum.room,
        lambda: room_by_constraints(continuum, options, as_rows(solved.measure.points)),
        lambda: room_by_value(solved, options, heavier),
    )


def _has_no_new_atom(measure: Measure, start: Measure | None) -> bool:
    if start is None:
        return False
    old, new = (m.points[m.weights > 0].reshape(-1, m.points[0].size) for m in (start, measure))
    return len(new) == 0 or len(distinct(np.vstack([old, new]))[0]) <= len(old)
