"""A problem on a continuum, solved on finitely many of its points at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..solver.constraints.rows import typical_size
from ..solver.constraints.scaling import polytope_of
from ..solver.core.budget import Budget
from ..solver.core.gap import Iterate, assess
from ..solver.core.loop import solve
from ..solver.core.measure import Measure
from ..solver.core.options import Options, Problem, Tolerance
from ..solver.core.verdict import Evidence, TerminationReason
from ..solver.support.checks import TRACE, Array, EntryError, Index, as_coordinates
from ..solver.support.positions import chains, distinct, squeezed, totals_by
from .atoms import Atoms, Binding
from .central_multipliers import central_multipliers
from .proof import Continuum
from .search_grid import STEP, Space

ANY_GAP = Tolerance(1.0, np.inf)  # with this, a solve only evaluates its start
UNSETTLED = TerminationReason("the atoms did not settle; raise tol, or give points")


@dataclass(frozen=True)
class Stage:
    """A problem, and what the rounds of its refinement have learnt so far. A round that learns more
    makes a new stage."""

    continuum: Continuum
    options: Options
    budget: Budget
    space: Space  # the continuum's, with finer nodes wherever those were needed
    nodes: Array | None = None  # on which to solve, if not on all the search points
    found: tuple[Array, ...] = ()  # the locations that wanted mass, in the last few searches
    sizes: tuple[float, ...] = ()  # of the constraints' rows, on the nodes
    stake: float = 0.0  # in the first solve on the nodes
    least_size: float = 0.0  # of the gradient
    first_size: float = 0.0  # of an unbounded box: what `tol` multiplied in its first window
    guide: tuple[Binding, Array] | None = None  # with the multipliers, from the last solve
    is_determined: bool = False  # the equalities alone place the atoms of the start
    has_many_atoms: bool = False  # so many that they are moved by sparse steps

    def solve_everywhere(self, start: Measure | None) -> "SolvedStage":
        """Solve on the search points and on the locations found so far, to half of the tolerance.
        The rest of the space gets the other half."""
        space, guess, half = self.space, None, self.options.tolerance.times(0.5)
        nodes = space.points if self.nodes is None else self.nodes
        parts = [nodes, space.fixed.reshape(-1, len(space.axes)), *self.found]
        if start is not None and self.are_too_few(atoms := self.atoms(Evidence.unknown(start))):
            # Many multipliers fit the atoms. Only the right ones fit the points beside them too.
            parts.append(self.beside(atoms.x))
            if self.guide is not None:
                guess = central_multipliers(atoms, space, self.guide[0], np.vstack(parts))
        problem, warm = self._discretised(parts, start)
        tolerance = ANY_GAP if self.has_many_atoms else half
        guess = None if problem.constraints.nonlinear else guess
        solve = partial(self._solved, problem, start=warm, tolerance=tolerance, multipliers=guess)
        if not (self.is_determined and (solved := solve(method=_only_the_start)).suffices):
            solved = solve()
        if self.has_many_atoms:
            solved = _level_at_the_atoms(solved, half)
        stake = self.stake or (solved.stake if solved.stake < np.inf else 0.0)
        if self.nodes is not None:  # they fill only a part of the space
            reduced_cost = self.atoms(solved).reduced_cost(self.continuum.space.points)
            stake = max(stake, typical_size(reduced_cost) * solved.measure.mass)
        sizes = tuple(row.cancelling for row in problem.constraints.rows)
        return SolvedStage(
            replace(self, sizes=sizes, stake=stake),
            solved if solved.termination.is_final else replace(solved, termination=UNSETTLED),
        )

    def solve_on_atoms(self, start: Measure, tolerance: Tolerance) -> Evidence:
        """Return the evidence for the best weights at the locations of these atoms."""
        problem, warm = self._discretised([], start)
        if self.sizes:  # a row may vanish at every atom, as it does at the nodes of Gauss's rule
            problem = replace(problem, constraints=problem.constraints.sized_as(self.sizes))
        return self._solved(problem, start=warm, tolerance=tolerance, multipliers=None)

    def _solved(self, problem: Problem, **changes: Any) -> Evidence:
        return solve(problem, self.options.but(stake=self.stake, **changes), self.budget)

    def _discretised(self, parts: list[Array], start: Measure | None) -> tuple[Problem, Any]:
        """Return the problem on the atoms of `start` and the points of `parts`, and the start as
        weights there."""
        none = self.space.points[:0], np.empty(0)
        x, weights = none if start is None else self.locations(start)
        points, back = distinct(np.vstack([x, *parts]))
        warm = np.bincount(back[: len(x)], weights, len(points)) if len(x) else None
        return self.problem(points), warm

    def problem(self, points: Array) -> Problem:
        """Return the problem on these points. An error in the user's functions names its
        location."""
        try:
            return self.continuum.discretise(squeezed(points))
        except EntryError as error:
            name, index, fault = error.args
            if not (name.endswith("(points)") and index):
                raise
            # The user knows the location, and not our number for it.
            value, _, cure = fault.partition(";")
            own = points[index[0], : -1 if self.space.has_phase else None]
            location = ", ".join(f"{x:.10g}" for x in own)
            pole = ". The problem may be unbounded there" if "inf" in value else ""
            raise ValueError(f"{name} {value} at ({location});{cure}{pole}") from None

    def locations(self, measure: Measure) -> tuple[Array, Array]:
        """Return where the atoms of a measure are within the space, and their weights."""
        atoms = measure.support()
        if atoms.mass == 0:
            return self.space.points[:0], atoms.weights
        x = as_coordinates("start", atoms.points, self.space.points)
        return self.space.inside(x), atoms.weights

    def atoms(self, evidence: Evidence) -> Atoms:
        x, weights = self.locations(evidence.measure)
        size = np.fmax(evidence.scale / (weights.sum() or 1.0), self.least_size)
        has_derivatives = self.continuum.has_derivatives
        return Atoms(self.problem, evidence, x, weights, float(size) or 1.0, has_derivatives)

    def are_too_few(self, atoms: Atoms) -> bool:
        """Tell whether the constraints that bind are more than these atoms' weights can meet."""
        return self.guide is not None and len(atoms.x) > 0 and self.guide[0].outnumber(atoms)

    def beside(self, x: Array) -> Array:
        """Return points all round each location, a short step away."""
        beside = self.space.stencils(x, STEP * self.space.spacing(x))
        return self.space.inside(beside.reshape(-1, x.shape[1]))

    def groups(self, atoms: Atoms, locations: Array, spacings: float) -> Index:
        """Return a label for each atom, shared by those whose `locations` are so many spacings
        apart. An atom that may not move is a group of its own."""
        is_fixed = self.space.is_fixed(atoms.x)
        units = np.where(self.space.has_levels, 0.5, spacings)  # different levels are never one
        own = 2 * np.cumsum(is_fixed) * is_fixed
        apart = np.column_stack([self.space.ranks(locations) / units, own])
        return chains(apart, 1.0)

    def merged(self, atoms: Atoms, groups: Index) -> Atoms:
        """Return one atom for each group, at its barycentre. A group may have no weight."""
        x = self.space.barycentres(atoms.x, atoms.weights + TRACE * (atoms.weights == 0), groups)
        return replace(atoms, x=x, weights=totals_by(groups, atoms.weights, len(x)))


class SolvedStage(NamedTuple):
    """The evidence of a solve on finitely many points, and the stage after it."""

    stage: Stage
    evidence: Evidence


def _only_the_start(problem: Problem, start: Any, _: float) -> Iterator[Iterate]:
    """Serve as a method that takes no step, and so needs no point inside the constraints."""
    polytope = replace(polytope_of(problem.constraints), penalty=problem.f.penalty)
    vars(polytope)["mass_limit"] = polytope.high[0]  # a nearer one would take a linear program
    yield assess(start, *problem.f.value_and_gradient(start), polytope)


def _level_at_the_atoms(evaluated: Evidence, tolerance: Tolerance) -> Evidence:
    """Return the evidence of a measure that was only evaluated, with the level where its atoms are,
    and not at the lowest point."""
    level = evaluated.gradient @ evaluated.measure.weights / evaluated.measure.mass
    return replace(
        evaluated,
        allowed=tolerance.allows(min(evaluated.scale, evaluated.stake)),
        multipliers=np.array([level]),
        level=np.full(len(evaluated.level), level),
    )
