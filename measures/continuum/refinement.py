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
from ..solver.steps.rounds import exchange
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
REMEMBERED = 4  # searches whose minima stay among the points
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
        return latest(widening(stage, lambda window: Refinement(window, False).rounds()))
    return latest(Refinement(stage, is_settled).rounds())


class Search(NamedTuple):
    """The local minima of the reduced cost, first those beneath the atoms; the reduced cost at
    each; the evidence with those depths counted in its gap; and the minima to add to the points."""

    atoms: Atoms
    minima: Array
    depths: Array
    evidence: Evidence
    wanting: Array


class Refinement:
    """The rounds, and what each hands on to the next.

    The atoms of `start` are *settled* if they were moved to their best locations, and no new one
    has come since. Only then is a small gap worth proving: two might stand where one would do.
    """

    def __init__(self, stage: Stage, is_settled: bool) -> None:
        self.stage, self.is_settled, self.tidyings = stage, is_settled, 0
        self.start = stage.options.start if isinstance(stage.options.start, Measure) else None
        self.unproved = ONLY_SEARCHED if stage.options.prove is False else NO_TIME
        self.mass_bound: float | None = None  # of a free mass: one round finds it for all

    def rounds(self) -> Iterator[Evidence]:
        if self.start is not None and not self.is_settled:
            self._settle(self.stage.atoms(Evidence.unknown(self.start)))
        none_yet = self.stage.space.points[:0]
        return exchange(self._round, none_yet, self.stage.budget, MOST_ROUNDS, REMEMBERED)

    def _round(self, found: list[Array], added: list[Array]) -> Iterator[Evidence]:
        solved, unfinished = self._solve(found)
        yield unfinished
        if solved.termination.is_final:
            return

        search = self._search(solved)
        yield search.evidence.with_assumptions(self.unproved)
        self.is_settled &= _has_no_new_atom(solved, self.start)
        self.is_settled |= len(search.atoms.x) == 0
        self.tidyings += search.evidence.suffices and not self.is_settled
        if not (search.evidence.suffices and (self.is_settled or self.tidyings > MOST_TIDYINGS)):
            self._move(search)
            added.append(search.wanting)
            return

        options = self.stage.options
        if self.stage.space.ends is not None:
            search = self._search(beyond_the_window(self.stage, search.atoms))
            yield search.evidence.with_assumptions(self.unproved)
        if options.prove is False or not search.evidence.suffices:
            return
        if options.mass is None and set(solved.assumptions) <= {FREE_MASS}:
            search = self._with_mass_bounded(search)
        proof = Proof(self.stage.continuum, options, search.atoms, search.evidence)
        evidence, x, radii = proof.outcome()
        if x is None or radii is None:
            yield evidence
            return
        yield evidence.with_assumptions(self.unproved)
        self.stage = replace(self.stage, space=self.stage.space.finer_around(x, radii))
        self.start = solved.measure
        added += [search.wanting, x]

    def _settle(self, atoms: Atoms) -> None:
        """Put the atoms of a warm start in their best locations. It may need no more than that."""
        stage, self.is_settled = self.stage, True
        if (met := meeting_the_equalities(stage, atoms)) is not None:
            self.stage, self.start = met
        elif are_many(stage, atoms):
            self.stage = replace(stage, has_many_atoms=True)
        elif best := moved(stage, atoms, stage.groups(atoms, atoms.x, TOGETHER)):
            self.start = best.evidence.measure
        else:
            self.is_settled = False

    def _solve(self, found: list[Array]) -> tuple[Evidence, Evidence]:
        """Return the evidence on the points, and that as an unfinished answer."""
        stage, budget = replace(self.stage, found=tuple(found)), self.stage.budget
        if is_first := len(found) == 1:
            self.stage, solved = first_solve(stage, self.start, refine)
        else:
            self.stage, solved = stage.solve_everywhere(self.start)
        unfinished = replace(solved.with_assumptions(self.unproved), is_complete=False)
        if stage.has_many_atoms and not is_first:  # one move of them all counts as an iteration
            budget.spend(solved.value, solved.gap, partial(result_of, unfinished, budget, False))
        return solved, unfinished

    def _search(self, solved: Evidence) -> Search:
        """Look between the points for locations that want mass. In many dimensions, a search that
        finds none is repeated from many more starts."""
        if self.stage.options.mass is None:  # then the gradient may be zero at every atom
            self.stage = replace(self.stage, least_size=typical_size(solved.gradient))
        stage, atoms = self.stage, self.stage.atoms(solved)
        may_miss = atoms.has_derivatives and len(stage.space.axes) >= Space.MANY_DIMENSIONS
        for is_thorough in (False, True):
            minima, depths = minima_of(stage, atoms, is_thorough)
            searched = _over_the_space(stage, atoms, depths)
            if not (searched.suffices and may_miss):
                break
        wanting = minima[:0] if stage.has_many_atoms else minima[depths < 0]
        return Search(atoms, minima, depths, searched, wanting)

    def _move(self, search: Search) -> None:
        """Make the next round's start: the atoms, merged and moved to their best locations."""
        stage, (atoms, minima, depths, searched, _) = self.stage, search
        if stage.has_many_atoms or are_many(stage, atoms):
            self.start = many_moved(stage, atoms, minima, depths, not stage.has_many_atoms)
            self.stage = replace(stage, has_many_atoms=True)
        else:
            guide = (Binding.at(atoms), atoms.evidence.multipliers) if len(atoms.x) else None
            self.stage, self.start = replace(stage, guide=guide), atoms.evidence.measure
            if not self.is_settled:
                beneath, is_wary = minima[: len(atoms.x)], self.tidyings > MOST_MERGERS
                self.start = few_moved(self.stage, atoms, beneath, searched, is_wary)
        self.is_settled = True

    def _with_mass_bounded(self, search: Search) -> Search:
        """Return the search with a bound on the free mass in its gap, if that still suffices."""
        atoms, searched = search.atoms, search.evidence
        f = self.stage.problem(self.stage.space.points[:1]).f
        near = replace(atoms.evidence, allowed=searched.allowed, assumptions=(FREE_MASS,))
        if self.mass_bound is None:
            self.mass_bound = _mass_bound(self.stage, near, f)
        bounded = wider if (wider := with_mass_bound(near, self.mass_bound, f)).suffices else near
        searched = replace(searched, assumptions=bounded.assumptions, allowed=bounded.allowed)
        return search._replace(atoms=replace(atoms, evidence=bounded), evidence=searched)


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

        at_that_mass = continuum._replace(space=stage.space, discretise=discretise)
        return refine(at_that_mass, options, Budget(options))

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
