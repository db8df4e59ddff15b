"""The entry point for signed and complex measures: lift the problem, solve it, and bring the answer
down.

Real weights on points need one solve, on two copies of the points. On a Box the phase is one more
coordinate, along which atoms move. Complex weights on points need an exchange of phases: solve with
a few phases at each point, add better ones, and repeat.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..continuum.atoms import Atoms
from ..continuum.enclosures.tape import Enclosed
from ..continuum.enclosures.tracing import followed
from ..continuum.feasibility import miss_of
from ..continuum.move_atoms import REWEIGHING
from ..continuum.proof import Continuum, deepened, traced_gradient, traced_rows
from ..continuum.refinement import refine
from ..continuum.region import Box
from ..continuum.search_grid import QUARTERS, Space, best_phases
from ..solver.constraints.reading import Rules
from ..solver.constraints.rows import Constraint, Constraints, InfeasibleError, Row
from ..solver.core.budget import Budget
from ..solver.core.composite import Composite
from ..solver.core.functional import Objective
from ..solver.core.loop import solve
from ..solver.core.measure import Measure, trusted_measure
from ..solver.core.options import Options, Problem, weights_on
from ..solver.core.result import Result
from ..solver.core.verdict import Evidence, TerminationReason
from ..solver.steps.mass_bound import solve_and_bound_mass
from ..solver.support.checks import (
    TOLERANCE,
    Array,
    EntryError,
    Index,
    as_finite,
    frozen,
    is_complex,
)
from ..solver.support.limits import check_time, latest, require_memory
from ..solver.support.positions import as_rows, distinct, lowest, squeezed
from .lifting import Lifted, Lifting, phase_factors
from .penalty import penalised
from .reduction import Reduction

MOST_EXCHANGES = 100
FAN = np.array([-1, -1 / 4, -1 / 16, 0, 1 / 16, 1 / 4, 1])  # of the way to an atom's best phase
BYTES, BYTES_PER_ROW = 280, 30  # that a solve takes for each lifted point, as measured
REMEMBERED = 3  # rounds whose phases stay among the points
UNSETTLED = TerminationReason("the phases did not settle; raise tol")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SignedResult(Result):
    """A Result whose weights are signed or complex. `gradient` is that of f, without the penalty.

    certificate, bound
        The constraints' term less the gradient, and the penalty less the multiplier of the mass. At
        the optimum the certificate is nowhere larger than the bound, and at each atom below its cap
        it is the bound times the sign of the weight.
    """

    certificate: Array
    bound: Any


def lifted(problem: "Signed", start: Any) -> Reduction:
    f, options = problem.f, problem.asked
    if problem.phases > 1 and not getattr(f, "takes_signs", True):
        raise ValueError(
            f"this {type(f).__name__} needs a non-negative measure, as a logarithm, a determinant "
            "or a Poisson process does; leave signed out"
        )
    options = options.but(mass=None, rules=Rules(), upper=None, start=problem.lifted_start(start))
    return Reduction(partial(problem.solve, options), problem.guess, problem.lowered)


@dataclass(frozen=True, eq=False)
class Signed:
    """A problem as the user `asked` it. A lifted point is a row: a location of the Box or the
    number of a point, and then a phase in turns. There are 4 `phases` for complex weights, 2 for
    real ones, and 1 for non-negative ones that only need other `units`: the weight of a unit of
    mass."""

    f: Any
    asked: Options
    penalty: Any
    phases: int
    units: Array | None

    @property
    def are_complex(self) -> bool:
        return self.phases == 4

    @property
    def is_on_a_box(self) -> bool:
        return isinstance(self.f.points, Box)

    @cached_property
    def _on_points(self) -> tuple[Objective, list[Constraint]]:
        return self._discretised(self.f)

    def _discretised(self, f: Any) -> tuple[Objective, list[Constraint]]:
        parts = self.asked.rules.as_given((objective := Objective(f)).points)
        return objective.under(parts, None), parts

    @cached_property
    def _cap(self) -> Array | None:
        return None if self.is_on_a_box else self.asked.cap_on(self._on_points[0].size)

    @cached_property
    def _space(self) -> Space:
        return Space.with_phases(self.f.points, self.are_complex)

    def guess(self) -> Measure:
        """Return the zero measure, on the first lifted points."""
        if self.is_on_a_box:
            points = self._space.points
        else:
            size, turns = self._on_points[0].size, QUARTERS[:: 4 // self.phases]
            points = np.c_[np.tile(np.arange(size), len(turns)), np.repeat(turns, size)]
        return trusted_measure(points, np.zeros(len(points)))

    def lifted_start(self, start: Any) -> Measure | None:
        if start is None:
            return None
        if not isinstance(start, Measure):
            if self.is_on_a_box:
                raise TypeError("on a continuous space, start must be a Measure")
            start = as_finite("start", start, 1, or_complex=True)
        if not self.is_on_a_box:
            weights = weights_on(self._on_points[0].points, start)
            start = Measure(np.arange(self._on_points[0].size), weights)  # type: ignore[arg-type]
        if is_complex(start.weights) and not self.are_complex:
            raise ValueError('start is complex; that needs signed="complex"')
        atoms = start.support()
        locations = np.c_[atoms.points, np.angle(atoms.weights) / (2 * np.pi) % 1]
        masses = np.abs(atoms.weights) / self._units_at(locations)
        return Measure(locations, masses) if atoms.mass else None

    def solve(self, options: Options, budget: Budget) -> Evidence:
        if self.is_on_a_box:
            discretise, most = partial(self._discretise, options), self._most_mass
            is_plain = most == np.inf and not self.asked.rules.given
            continuum = Continuum(
                self._space, discretise, self._enclosed, is_plain, mass_bound=most
            )
            return refine(continuum, options, budget)
        first = self._discretise(options, self.guess().points)
        if self.are_complex:
            return solve_and_bound_mass(first, options, budget, self._exchanged)
        return solve_and_bound_mass(first, options, budget)

    def _exchanged(self, _: Problem, options: Options, budget: Budget) -> Evidence:
        return latest(self._exchange(options, budget))

    # ---- Up

    def _at(self, points: Array) -> tuple[Objective, list[Constraint], Lifting]:
        """Return f and the user's constraints on the locations of these lifted points."""
        if self.is_on_a_box:
            locations, base = distinct(points[:, :-1])
            try:
                f, parts = self._discretised(self.f.on(squeezed(locations)))
            except EntryError as error:  # name a row of the lifted points
                name, location, fault = error.args
                rows = np.flatnonzero(np.isin(base, location[:1]))[:1]
                raise EntryError(name, (*rows, *location[1:]), fault) from None
        else:
            (f, parts), base = self._on_points, points[:, 0].astype(np.intp)
        factors = phase_factors(points[:, -1], self.are_complex) * self._units_at(points)
        return f, parts, Lifting(base, factors, f.size)

    def _units_at(self, points: Array) -> Array:
        return np.ones(len(points)) if self.units is None else self.units[points[:, 0].astype(int)]

    def _discretise(self, options: Options, points: Array, capped: Any = ()) -> Problem:
        """Return the lifted problem. Its first row bounds the mass, if anything does. The masses at
        each of the `capped` locations share a cap, and those rows come last."""
        f, parts, lifting = self._at(points)
        size = len(points) * (BYTES + BYTES_PER_ROW * (2 * len(parts) + len(capped)))
        require_memory(f"lifting {f.size:,} points to their phases", size)
        check_time()
        rows, units = lifting.constraints(parts), self._units_at(points)
        if self._most_mass < np.inf:
            rows.insert(0, Row("the total variation", units, -np.inf, self._most_mass))
        if (cap := self._cap) is not None:
            for j in capped:
                rows.append(Row(f"upper[{j}]", units * (lifting.base == j), -np.inf, cap[j]))
            options = options if self.are_complex else options.but(upper=cap[lifting.base] / units)
        prices = penalty = self._penalty_on(f.points)
        if np.ndim(prices):  # a function must stay one: see Penalised
            penalty = (lambda _: prices[lifting.base]) if self.is_on_a_box else prices[lifting.base]
        return options.problem_of(penalised(Lifted(f, lifting, points), penalty), rows)

    def _penalty_on(self, points: Any) -> Any:
        return self.penalty(points) if callable(self.penalty) else self.penalty

    @property
    def _most_mass(self) -> float:
        """Return the bound on the total variation. Complex weights get their caps only as those
        bind, so their sum counts too."""
        caps = self._cap if self._cap is not None and self.are_complex else np.inf
        return min(self.asked.mass or np.inf, float(np.sum(caps)))

    def _enclosed(self, atoms: Atoms, multipliers: Array) -> Enclosed:
        """Enclose the lifted gradient less the constraints' terms, at its lowest phase."""
        with_a_node = np.vstack([atoms.x, self._space.points[:1]])  # there may be no atom
        f, _, lifting = self._at(with_a_node)
        measure = Measure(f.points, lifting.signed(np.r_[atoms.weights, 0.0]))
        of_mass, of_rows = self._split(multipliers)

        def least(point: Any) -> Any:
            x = squeezed(point[:, :-1])
            total = traced_gradient(self.f, measure, x)
            if self.asked.rules.given and of_rows.any():
                total = total - traced_rows(x, self.asked.rules, of_rows, measure, self.are_complex)
            penalty = (
                followed(self.penalty, x).sum() if callable(self.penalty) else self.penalty or 0
            )
            return penalty - of_mass - np.abs(total if self.are_complex else np.real(total))

        return self._space.trace(least)

    def _exchange(self, options: Options, budget: Budget) -> Iterator[Evidence]:
        """Yield the evidence of each round. Its gap holds over all phases. In its gradient, the
        first quarter turn of each point stands in for the best phase."""
        size, quarters = self._on_points[0].size, self.guess().points
        options, capped = options.but(tolerance=options.tolerance.times(0.5)), np.empty(0, np.intp)
        fans = [options.start.points] if isinstance(options.start, Measure) else []
        for rounds_left in reversed(range(MOST_EXCHANGES)):
            new = distinct(np.vstack([quarters[:1], *fans[-REMEMBERED:]]))[0]
            points = np.vstack([quarters, new[~np.isin(new[:, 1], QUARTERS)]])
            problem = self._discretise(options, points, capped)
            try:
                solved = solve(problem, options, budget)
            except InfeasibleError as error:
                if not rounds_left:
                    raise error._as_not_found() from None
                if (better := self._missing_less(problem, options)) is None:
                    raise
                fans.append(better)
                continue
            turns, least = self._over_phases(points, solved.gradient - solved.level)
            weights = self._at(points)[2].signed(solved.measure.weights)
            over = np.flatnonzero(np.abs(weights) > self._tolerant_caps())
            evidence = replace(
                deepened(solved, least.min()),
                gradient=np.r_[solved.level[:size] + least, solved.gradient[size:]],
                allowed=2 * solved.allowed,
                broken=solved.broken + ("upper",) * bool(len(over)),
                termination=solved.termination if solved.termination.is_final else UNSETTLED,
            )
            yield evidence
            if evidence.suffices or budget.limit_reached or solved.termination.is_final:
                return
            atoms = solved.measure.support()
            fans.append(np.vstack([atoms.points, _fans(weights, turns, least)]))
            options = options.but(start=atoms if atoms.mass else None)
            capped = np.union1d(capped, over)

    def _over_phases(self, points: Array, values: Array) -> tuple[Array, Array]:
        """Return each point's best phase, and the least of a reduced cost there. As a function of
        the phase t that is a + b cos(2 pi (t - c)), so its values at the quarter turns fix it. The
        lifted points must begin with those, as `guess` lists them."""
        size = self._on_points[0].size
        assert (points[: 4 * size : size, 1] == QUARTERS).all()
        return best_phases(values[: 4 * size].reshape(4, size))

    def _missing_less(self, problem: Problem, options: Options) -> Array | None:
        """Return lifted points on which the constraints can be missed by less, or None if no phases
        can meet them. A few phases overstate the size of a weight, and so may break its bounds."""
        if self._most_mass == np.inf:
            return None
        (miss, sizes), points = miss_of(problem.constraints), problem.f.points
        features = np.column_stack([row.coefficients for row in problem.constraints.rows]) / sizes
        quiet = options.for_a_helper(tolerance=REWEIGHING)
        nearest = solve(
            quiet.problem_of(Composite(points, features, miss), []), quiet, Budget(quiet)
        )
        masses, (turns, least) = (
            nearest.measure.weights,
            self._over_phases(points, nearest.gradient),
        )
        if nearest.value - nearest.gradient @ masses + self._most_mass * min(least.min(), 0) > 0:
            return None  # by convexity, that is a lower bound on the miss of any measure
        return np.vstack(
            [points[masses > 0], _fans(self._at(points)[2].signed(masses), turns, least)]
        )

    def _tolerant_caps(self) -> Any:
        return np.inf if self._cap is None else self._cap * (1 + 2 * TOLERANCE)

    # ---- Down

    def _split(self, multipliers: Array) -> tuple[float, Array]:
        """Return the multiplier of the total variation, and those that follow it."""
        is_bounded = self._most_mass < np.inf and len(multipliers) > 1
        return (multipliers[1], multipliers[2:]) if is_bounded else (0.0, multipliers[1:])

    def lowered(self, result: Result) -> Result:
        """Return the user's Result. Masses at one location are added up, which can only lower the
        penalty, so the gap stays a bound."""
        f, parts, lifting = self._at(as_rows(result.measure.points))
        weights = lifting.signed(result.measure.weights).copy()
        if self._cap is not None and self.are_complex and result.converged:
            over = np.abs(weights) > self._cap
            weights[over] *= self._cap[over] / np.abs(weights[over])
        of_mass, u = self._split(result.multipliers)
        value, gradient = np.nan, np.full(f.size, np.nan)
        terms: Any = 0.0
        if not np.isnan(result.value):
            value, gradient = f.value(weights), f.gradient(weights)
            for factor in (1 + 0j, 1j) if self.are_complex else (1.0,):
                same = Lifting(np.arange(f.size), np.full(f.size, factor), f.size)
                turned = Constraints(f.size, None, same.constraints(parts))
                rows = turned.gradients(weights * np.conj(factor))[1:]
                terms = terms + factor * ((u := u[: len(rows)]) @ rows)
        penalty = 0.0 if self.penalty is None else self._penalty_on(f.points)
        certificate, bound = terms - gradient, penalty - of_mass
        signs = np.sign(np.where(weights != 0, weights, certificate))
        changed = {
            "measure": trusted_measure(f.points, weights),
            "value": value + float(np.sum(penalty * np.abs(weights))),
            "gradient": frozen(gradient.copy()),
            "level": frozen(terms - bound * signs),
            "multipliers": np.r_[of_mass, u],
        }
        if self.phases == 1:
            return replace(result, **changed)
        return SignedResult(**result._fields() | changed, certificate=certificate, bound=bound)


def _fans(weights: Array, turns: Array, least: Array) -> Array:
    """Return new lifted points: the best phase of the locations that want mass most, and at each
    atom a fan of phases around its own, as wide as the distance to its best one."""
    atoms: Index = np.flatnonzero(weights)
    wanting = lowest(least, 2 * len(atoms) + 16)
    wanting = wanting[least[wanting] < 0]
    own = np.angle(weights[atoms]) / (2 * np.pi)
    fans = own[:, None] + ((turns[atoms] - own + 0.5) % 1 - 0.5)[:, None] * FAN
    locations = np.r_[wanting, np.repeat(atoms, len(FAN))]
    return np.c_[locations, np.r_[turns[wanting], fans.ravel()] % 1]
