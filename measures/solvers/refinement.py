"""Optimal measures on a continuous space, where atoms move off the grid. Each round:

1. Solve on the search points and on the places found so far.
2. Slide every atom, and every valley of the gradient, down to a local minimum.
3. If none is deeper than the tolerance allows, try to prove that no other place is. That ends the
   work, unless it finds such a place.
4. Merge the atoms that slid together, and improve their positions by Newton's method.

Very many atoms *glide* instead: new valleys get atoms, all move at once, and step 1 only looks.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..basics.checks import Array, Index, as_coordinates
from ..basics.positions import distinct
from ..constraints import typical_size
from ..measure import Measure, barycentres, chains
from ..result import InfeasibleError
from .budget import Budget
from .gliding import MET, glided
from .loop import SAME_VALUE, latest, solve
from .meeting import least_miss
from .moving import Atoms, Binding, PositionModel
from .options import Options, Problem, Tolerance
from .proof import NO_TIME, ONLY_SEARCHED, Continuum, Proof, as_posed, deepened, doubting
from .search import MANY_DIMENSIONS, descend, starts
from .space import STEP
from .start import NoStartError
from .verdict import Evidence, Obstacle, no_evidence

MOST_ROUNDS = 40
ROUNDS_REMEMBERED = 4  # the minima of this many rounds stay among the points
MOST_UNKNOWNS = 1500  # weights and coordinates in a Newton step
MANY_UNKNOWNS = 600  # beyond this, gliding is quicker, if the functional knows its own slopes
MOST_TIDYINGS = 5  # rounds that only merge atoms, once the gap is small enough
MOST_MOVES = 100
TOGETHER = 0.02  # atoms this share of the spacing apart are one
NEIGHBOURS = 1.5  # and atoms this many spacings apart may be
DUST = 1e-13  # of the mass
LEAST_RADIUS = 1e-9  # of a move, in spacings
LEAST_KEPT = 1e-3  # of its weight, by an atom that moves: the next solve decides if it stays
REWEIGHING = Tolerance(1e-10)  # positions are compared by value, which needs the best weights
ANY_GAP = Tolerance(1e100)  # gliding atoms are only examined on the search points
ROUGH_WEIGHTS = 1e-7  # but this relative gap will do, if rounding allows no better
CLOSE = 1e-3  # of the tolerance: a search need come no closer to a minimum
VANISHING = 1e-4  # a gradient this much smaller at the atoms than elsewhere may be rounding
NO_GAIN, SMALL_GAIN = 1e-14, 1e-9  # of the scale

UNSETTLED = Obstacle("the atoms did not settle; raise tol, or give points")


def is_continuous(options: Options) -> bool:
    """Whether they make sense on any points."""
    is_measure = isinstance(options.start, Measure | None)
    return options.rules.suit_any_points and options.upper is None and is_measure


def require_continuous(options: Options) -> None:
    if not options.rules.suit_any_points:
        raise TypeError(
            "on a continuous space, constraints must be Moments, or a function of the points such "
            "as lambda x: LinearConstraint(x, 0.7, 0.7); or give a finite set of points"
        )
    if options.upper is not None:
        raise ValueError("upper caps the weight of each point, so it needs a finite set of points")
    if not isinstance(options.start, Measure | None):
        raise TypeError("on a continuous space, start must be a Measure")


def refine(
    continuum: Continuum, options: Options, budget: Budget, is_settled: bool = False
) -> Evidence:
    """`is_settled` says that the atoms of the start should already be in their best places."""
    return latest(Refinement(continuum, options, budget).rounds(is_settled))


class Refinement:
    def __init__(self, continuum: Continuum, options: Options, budget: Budget) -> None:
        self.continuum, self.space = continuum, continuum.space
        self.options, self.budget = options, budget
        self.is_plain = self.has_derivatives = False  # known once a problem has been posed
        self.is_gliding = False
        self.least_size = 0.0  # of the gradient
        self.found: deque[Array] = deque(maxlen=ROUNDS_REMEMBERED)
        self.guide: tuple[Binding, Array] | None = None  # with the multipliers, from the last solve

    def rounds(self, is_settled: bool) -> Iterator[Evidence]:
        """What would be the answer if time ran out now."""
        start, is_settled = self._first_measure(is_settled)
        tidyings = 0
        unproved = ONLY_SEARCHED if self.options.prove is False else NO_TIME
        for _ in range(MOST_ROUNDS):
            solved = self._solve_everywhere(start) if self.found else self._first_solve(start)
            is_settled &= _has_no_new_atom(solved.measure, start)
            yield replace(doubting(solved, unproved), is_complete=False)

            if self.options.mass is None:  # then the gradient may be zero at every atom
                self.least_size = typical_size(solved.gradient)
            atoms = self._atoms(solved)
            is_settled |= len(atoms.x) == 0
            minima, depths = self._search(atoms)
            searched = self._over_the_space(atoms, depths)
            if searched.suffices and atoms.has_derivatives and atoms.x.shape[1] >= MANY_DIMENSIONS:
                minima, depths = self._search(atoms, is_thorough=True)
                searched = self._over_the_space(atoms, depths)
            yield doubting(searched, unproved)
            if self.budget.limit_reached:
                return
            self.found.append(minima[(depths < 0) & ~np.bool_(self.is_gliding)])

            tidyings += searched.suffices and not is_settled
            if searched.suffices and (is_settled or tidyings > MOST_TIDYINGS):
                if self.options.prove is False:
                    return
                proof = Proof(self.continuum, self.options, atoms, searched).outcome()
                if proof.places is None or proof.radii is None:
                    yield proof.evidence
                    return
                yield doubting(proof.evidence, unproved)
                self.space = self.space.finer_around(proof.places, proof.radii)
                start = solved.measure
                continue

            if self.is_gliding or self._should_glide(atoms):
                start, is_settled = self._glided(atoms, minima, depths), True
                continue
            self.guide = (Binding.at(atoms), solved.multipliers) if len(atoms.x) else None
            best = solved if is_settled else self._improved(atoms, minima[: len(atoms.x)], searched)
            start, is_settled = best.measure, True

    # ---- Solving on finitely many points

    def _first_measure(self, is_settled: bool) -> tuple[Measure | None, bool]:
        """A warm start may need no more than its atoms moved."""
        start = self.options.start
        if not isinstance(start, Measure):
            return None, False
        if is_settled:
            return start, True
        self._problem(self._places(start)[0])  # to learn what kind of problem it is
        atoms = self._atoms(no_evidence(start, None))
        if self._should_glide(atoms):
            self.is_gliding = True
            return start, True
        moved = self._moved(atoms, self._groups(atoms, atoms.x, TOGETHER))
        return (start, False) if moved is None else (moved.measure, True)

    def _first_solve(self, start: Measure | None) -> Evidence:
        try:
            return self._solve_everywhere(start)
        except InfeasibleError as error:
            if (problem := least_miss(self.continuum, self.options)) is None:
                raise
            quiet = self.options.but(start=None, max_iter=None, callback=None, progress=False)
            quiet = quiet.but(tolerance=REWEIGHING)
            nearest = refine(problem, quiet, Budget(quiet))
            x, _ = self._places(nearest.measure)
            if len(x) == 0:
                raise
            self.space = self.space.finer_around(np.vstack([x, self._beside(x)]), np.inf)
            try:
                return self._solve_everywhere(start)
            except InfeasibleError:
                if nearest.suffices and not nearest.doubts and nearest.value > nearest.gap:
                    raise error from None
                raise InfeasibleError(f"{error} (as far as a search of the space shows)") from None

    def _beside(self, x: Array) -> Array:
        beside = self.space.stencils(x, STEP * self.space.spacing(x))
        return self.space.inside(beside.reshape(-1, x.shape[1]))

    def _solve_everywhere(self, start: Measure | None) -> Evidence:
        """With half of the tolerance. The rest of the space gets the other half."""
        space = self.space
        parts = [space.points, space.fixed.reshape(-1, len(space.axes)), *self.found]
        if start is not None and self._are_too_few(atoms := self._atoms(no_evidence(start, None))):
            # Many multipliers fit the atoms. Only the right ones fit the points beside them too.
            parts.append(self._beside(atoms.x))
        half = self.options.tolerance.times(0.5)
        solved = self._solve(parts, start, ANY_GAP if self.is_gliding else half)
        if self.is_gliding:  # the level is where the atoms are, not at the lowest point
            level = solved.gradient @ solved.measure.weights / solved.measure.mass
            allowed = max(half.relative * solved.scale, half.absolute or 0.0)
            solved = replace(
                solved,
                allowed=allowed,
                multipliers=np.array([level]),
                level=np.full(len(solved.level), level),
            )
        return replace(solved, obstacle=UNSETTLED)

    def _solve(self, parts: list[Array], start: Measure | None, tolerance: Tolerance) -> Evidence:
        """On the atoms of `start` and the points of `parts`."""
        x, weights = (self.space.points[:0], np.empty(0)) if start is None else self._places(start)
        points, back = distinct(np.vstack([x, *parts]))
        warm = np.bincount(back[: len(x)], weights, len(points)) if len(x) else None
        options = self.options.but(start=warm, tolerance=tolerance)
        return solve(self._problem(points), options, self.budget)

    def _problem(self, points: Array) -> Problem:
        problem = self.continuum.pose(as_posed(points))
        self.is_plain = not problem.constraints.parts
        self.has_derivatives = self.is_plain and problem.f.by_position is not None
        return problem

    def _places(self, measure: Measure) -> tuple[Array, Array]:
        atoms = measure.support()
        if atoms.mass == 0:
            return self.space.points[:0], atoms.weights
        x = as_coordinates("start", atoms.points, self.space.points)
        return self.space.inside(x), atoms.weights

    def _atoms(self, evidence: Evidence) -> Atoms:
        x, weights = self._places(evidence.measure)
        size = np.fmax(evidence.scale / (weights.sum() or 1.0), self.least_size)
        return Atoms(self._problem, evidence, x, weights, float(size) or 1.0, self.has_derivatives)

    def _are_too_few(self, atoms: Atoms) -> bool:
        return self.guide is not None and len(atoms.x) > 0 and self.guide[0].outnumber(atoms)

    # ---- Searching

    def _search(self, atoms: Atoms, is_thorough: bool = False) -> tuple[Array, Array]:
        """The local minima of the excess that the atoms, and then other starts, slide down to."""
        space, solved = self.space, atoms.evidence
        points = solved.measure.points.reshape(len(solved.level), -1)
        _, back = distinct(np.vstack([space.points, points]))
        at_points = (solved.gradient - solved.level)[back[: len(space.points)]]
        x = np.vstack([atoms.x, starts(space, atoms, at_points, is_thorough)])
        # Only the last search must reach its minima, and atoms that will glide have far to go.
        rough = solved.gap if self.is_gliding else solved.scale * self._should_glide(atoms)
        return descend(space, atoms, x, CLOSE * max(solved.allowed, rough) / solved.room)

    def _over_the_space(self, atoms: Atoms, depths: Array) -> Evidence:
        solved = atoms.evidence
        allowed, elsewhere = 2 * solved.allowed, typical_size(solved.gradient) * solved.room
        is_vanishing = solved.scale <= VANISHING * elsewhere and len(atoms.x) > 0
        if is_vanishing and self.options.tolerance.absolute is None:
            allowed += solved.room * atoms.rounding(self.space)
        return replace(deepened(solved, np.fmin.reduce(depths, initial=0.0)), allowed=allowed)

    # ---- Moving many atoms

    def _should_glide(self, atoms: Atoms) -> bool:
        count, d = atoms.x.shape
        is_costly = count * (d + 1) > MANY_UNKNOWNS
        is_needed = count * (d + 1) > MOST_UNKNOWNS and d <= 2
        is_possible = self.is_plain and self.space.cuts is None and self.options.mass is not None
        return is_possible and (is_needed or (is_costly and self.has_derivatives))

    def _glided(self, atoms: Atoms, minima: Array, depths: Array) -> Measure:
        """Each new valley gets an atom. All come as close to rest as the depths make useful."""
        count, size = len(atoms.x), atoms.gradient_size
        goal = max(self.options.tolerance.relative * size / 8, -np.nanmin(depths) / 100)
        taken = atoms.x if self.is_gliding else minima[:count]  # atoms on nodes are not yet at rest
        if not self.is_gliding:
            atoms = self._merged(atoms, self._groups(atoms, taken, MET))
        places = np.vstack([taken, minima[depths < -goal]])
        _, first = np.unique(chains(self.space.ranks(places), MET), return_index=True)
        new = places[first[first >= count]]
        weights = np.r_[atoms.weights, np.zeros(len(new))]
        atoms, self.is_gliding = replace(atoms, x=np.vstack([atoms.x, new]), weights=weights), True
        atoms = glided(atoms, self.space, goal, self.budget)
        return Measure(atoms.x, atoms.weights)

    # ---- Moving few atoms

    def _merged(self, atoms: Atoms, groups: Index) -> Atoms:
        x, weights = barycentres(atoms.x, atoms.weights, groups)
        return replace(atoms, x=self.space.inside(x), weights=weights)

    def _improved(self, atoms: Atoms, minima: Array, searched: Evidence) -> Evidence:
        """Atoms whose `minima` coincide are one. So, most often, are those on neighbouring nodes,
        which Newton's method would be slow to bring together."""
        sure = self._groups(atoms, minima, TOGETHER)
        likely = self._groups(atoms, barycentres(atoms.x, atoms.weights, sure)[0][sure], NEIGHBOURS)
        for groups in [likely, sure] if likely.max() < sure.max() else [sure]:
            moved = self._moved(atoms, groups)
            if moved is not None and moved.value <= searched.value + searched.allowed / 10:
                return moved
        return atoms.evidence

    def _groups(self, atoms: Atoms, places: Array, spacings: float) -> Index:
        is_fixed = self.space.is_fixed(atoms.x)
        apart = np.column_stack([self.space.ranks(places) / spacings, 2 * is_fixed])
        return chains(apart, 1.0)

    def _moved(self, atoms: Atoms, groups: Index) -> Evidence | None:
        """One atom for each group, in its best place."""
        if (groups.max() + 1) * (atoms.x.shape[1] + 1) > MOST_UNKNOWNS:
            return None
        now = self._reweighed(atoms, groups)
        radius, model, previous_gain = 1.0, None, 0.0
        for _ in range(MOST_MOVES):
            if now is None or self.budget.limit_reached or radius < LEAST_RADIUS:
                break
            model = model or self._model(now)
            trial, gain, length = self._try_step(model, radius)
            is_last = _is_last_gain(gain, previous_gain, now.scale)
            if trial is not None and trial.value <= now.value + _value_noise(now):
                radius = (
                    max(radius, 2 * length) if now.value - trial.value > gain / 4 else length / 2
                )
                now, model, previous_gain = trial, None, gain
            else:
                radius, previous_gain = length / 4, 0.0
            if is_last:
                break
        return now and self._tidied(now)

    def _tidied(self, now: Evidence) -> Evidence:
        """Without dust, and on a face in place of just beside it, if that is no worse."""
        atoms, low, high = self._atoms(now), self.space.low, self.space.high
        near, kept = TOGETHER * self.space.spacing(atoms.x), atoms.weights > DUST * now.measure.mass
        x = np.where(atoms.x - low < near, low, np.where(high - atoms.x < near, high, atoms.x))
        if kept.all() and np.array_equal(x, atoms.x):
            return now
        tidy = self._reweighed(
            replace(atoms, x=x[kept], weights=atoms.weights[kept]), np.arange(kept.sum())
        )
        return tidy if tidy and tidy.value <= now.value + _value_noise(now) + now.gap else now

    def _model(self, evidence: Evidence) -> PositionModel:
        atoms = self._atoms(evidence)
        if self.guide is not None and self._are_too_few(atoms):
            atoms = replace(atoms, evidence=replace(evidence, multipliers=self.guide[1]))
        return PositionModel(atoms, self.space)

    def _try_step(
        self, model: PositionModel, radius: float
    ) -> tuple[Evidence | None, float, float]:
        """Where the step leads, the gain that it promised, and its length in spacings."""
        x, weights = model.atoms.x, model.atoms.weights
        shifts, moves, gain = model.step(radius)
        places = self.space.snapped(x + moves)
        weights = np.maximum(weights + shifts, LEAST_KEPT * weights)
        moved = replace(model.atoms, x=places, weights=weights)
        trial = self._reweighed(moved, self._groups(moved, places, TOGETHER))
        return trial, gain, float(np.abs(moves / self.space.spacing(x)).max())

    def _reweighed(self, atoms: Atoms, groups: Index) -> Evidence | None:
        """Merge each group of atoms, and find the best weights for them."""
        merged = self._merged(atoms, groups)
        if self.guide is not None and self._are_too_few(merged):
            merged = self.guide[0].restored(merged, self.space)
        try:
            solved = self._solve([], Measure(merged.x, merged.weights), REWEIGHING)
        except (InfeasibleError, NoStartError):
            return None
        allowed = max(solved.allowed, ROUGH_WEIGHTS * solved.scale)
        is_useful = replace(solved, allowed=allowed).suffices and solved.measure.mass > 0
        return solved if is_useful else None


def _has_no_new_atom(measure: Measure, start: Measure | None) -> bool:
    if start is None:
        return False
    old, new = (m.points[m.weights > 0].reshape(-1, m.points[0].size) for m in (start, measure))
    return len(new) == 0 or len(distinct(np.vstack([old, new]))[0]) <= len(old)


def _value_noise(evidence: Evidence) -> float:
    return SAME_VALUE * (abs(evidence.value) + 10 * evidence.scale)


def _is_last_gain(gain: float, previous: float, scale: float) -> bool:
    """Either it is rounding, or it is small and so far below the one before that convergence is
    quadratic, and the next would be rounding. A gain of NaN is the last too."""
    return not gain > NO_GAIN * scale or gain <= min(previous / 1000, SMALL_GAIN * scale)
