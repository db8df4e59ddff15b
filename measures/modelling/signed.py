"""The entry point for signed and complex measures: lift the problem, solve it, and bring the answer
down.

Real weights on points need one solve, on two copies of the points. `signed_on_a_box` and
`phase_exchange` extend that to a Box, and to complex weights.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..solver.constraints.reading import Rules
from ..solver.constraints.rows import Constraint, Constraints, Row
from ..solver.core.budget import Budget
from ..solver.core.functional import Objective
from ..solver.core.measure import Measure, trusted_measure
from ..solver.core.options import Options, Problem, weights_on
from ..solver.core.result import Result
from ..solver.core.verdict import Evidence
from ..solver.steps.mass_bound import solve_and_bound_mass
from ..solver.support.checks import Array, Index, as_finite, frozen, is_complex
from ..solver.support.limits import check_time, require_memory
from ..solver.support.positions import as_rows
from .lifting import Lifted, Lifting, phase_factors
from .penalty import penalised
from .reduction import Reduction

BYTES, BYTES_PER_ROW = 280, 30  # that a solve takes for each lifted point, as measured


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


@dataclass(frozen=True, eq=False)
class Signed:
    """A problem as the user `asked` it. A lifted point is a row: the number of a point, and
    then a phase in turns. There are 4 `phases` for complex weights, 2 for real ones, and 1 for
    non-negative ones that only need other `units`: the weight of a unit of mass."""

    f: Any
    asked: Options
    penalty: Any
    phases: int
    units: Array | None

    @property
    def are_complex(self) -> bool:
        return self.phases == 4

    @cached_property
    def _on_points(self) -> tuple[Objective, list[Constraint]]:
        return self._discretised(self.f)

    def _discretised(self, f: Any) -> tuple[Objective, list[Constraint]]:
        parts = self.asked.rules.as_given((objective := Objective(f)).points)
        return objective.under(parts, None), parts

    @cached_property
    def _cap(self) -> Array | None:
        return self.asked.cap_on(self._on_points[0].size)

    def reduced(self, start: Any) -> Reduction:
        if self.phases > 1 and not getattr(self.f, "takes_signs", True):
            raise ValueError(
                f"this {type(self.f).__name__} needs a non-negative measure, as a logarithm, a "
                "determinant or a Poisson process does; leave signed out"
            )
        lifted = self.lifted_start(start)
        options = self.asked.but(mass=None, rules=Rules(), upper=None, start=lifted)
        return Reduction(partial(self.solve, options), self.guess, self.lowered)

    def guess(self) -> Measure:
        """Return the zero measure, on the first lifted points."""
        size, turns = self._on_points[0].size, np.arange(self.phases) / self.phases
        points = np.c_[np.tile(np.arange(size), len(turns)), np.repeat(turns, size)]
        return trusted_measure(points, np.zeros(len(points)))

    def lifted_start(self, start: Any) -> Measure | None:
        if start is None:
            return None
        start = self._located(start)
        if is_complex(start.weights) and not self.are_complex:
            raise ValueError('start is complex; that needs signed="complex"')
        atoms = start.support()
        locations = np.c_[atoms.points, np.angle(atoms.weights) / (2 * np.pi) % 1]
        masses = np.abs(atoms.weights) / self._units_at(locations)
        return Measure(locations, masses) if atoms.mass else None

    def solve(self, options: Options, budget: Budget) -> Evidence:
        first = self._discretise(options, self.guess().points)
        return solve_and_bound_mass(first, options, budget)

    # ---- Up

    def _located(self, start: Any) -> Measure:
        """Return the start as a measure on what a lifted point has before its phase."""
        if not isinstance(start, Measure):
            start = as_finite("start", start, 1, or_complex=True)
        weights = weights_on(self._on_points[0].points, start)
        return Measure(np.arange(self._on_points[0].size), weights)  # type: ignore[arg-type]

    def _on_locations(self, points: Array) -> tuple[Objective, list[Constraint], Index]:
        """Return f and the user's constraints on the locations of these lifted points, and which
        location each has."""
        return *self._on_points, points[:, 0].astype(np.intp)

    def _at(self, points: Array) -> tuple[Objective, list[Constraint], Lifting]:
        f, parts, base = self._on_locations(points)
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
        if np.ndim(penalty := self._penalty_on(f.points)):
            penalty = self._lifted_penalty(penalty[lifting.base])
        return options.problem_of(penalised(Lifted(f, lifting, points), penalty), rows)

    def _lifted_penalty(self, prices: Array) -> Any:
        return prices

    def _penalty_on(self, points: Any) -> Any:
        return self.penalty(points) if callable(self.penalty) else self.penalty

    @property
    def _most_mass(self) -> float:
        """Return the bound on the total variation. Complex weights get their caps only as those
        bind, so their sum counts too."""
        caps = self._cap if self._cap is not None and self.are_complex else np.inf
        return min(self.asked.mass or np.inf, float(np.sum(caps)))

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
