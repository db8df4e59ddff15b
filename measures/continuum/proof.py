"""The proof on a continuous space.

The gap of a convex problem needs one thing that finitely many points cannot give: a lower bound,
over the whole space, on the gradient less its level. Branch and bound gives that, or else finds
locations that want mass.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from ..solver.constraints.reading import Moment, Rules, listed
from ..solver.core.measure import Measure
from ..solver.core.options import Options
from ..solver.core.verdict import Evidence
from ..solver.support.checks import Array, is_complex
from ..solver.support.positions import as_rows, evenly, squeezed
from .atoms import Atoms, Discretisation
from .branch_and_bound import Finding, Function, branch_and_bound, left_out
from .enclosures.tape import Cells, Enclosed, Unsupported
from .enclosures.taylor import HIGH, LOW, total
from .enclosures.tracer import Tracer
from .enclosures.tracing import as_array, followed
from .rounding import excused_gap
from .search_grid import Space

EFFORT = 1e9  # numbers computed, unless prove=True: a few seconds
CHECKED_POINTS = 8  # of the search points, and of the final cells
AGREEMENT = 1e-10  # between a tape and its function, as a share of the terms' sizes

# Shares of the slack. The rest of the first covers the rounding of the final gap. A point below the
# second ends the branching, which near the floor could not decide. The function itself need only
# be below the third there, since it rounds otherwise than its tape.
USED, TOO_LOW, CONFIRMED = 0.999, 0.5, 0.25

NO_EFFORT = "the proof did not finish within its usual effort (prove=True goes on)"
TOO_HARD = "the proof could not bound the gradient closely enough; raise tol"
IN_A_PLANE = "the Box has an infinite end in several dimensions, so it was only searched"
NO_BOUND = "the gradient could not be bounded towards an infinite end"
DISAGREES = "its value at a point depends on the other points; write a function of each point alone"


class Continuum(NamedTuple):
    """A problem on a continuous space.

    discretise(points)
        The problem on any points of it.
    gradient(atoms, multipliers)
        Encloses the gradient at that measure, less the terms of any constraints that the problem
        adds after the user's rules. If the space has phases, it is the least over those.
    is_plain, has_derivatives
        Whether only the mass is constrained; and whether, besides, the functional has its own
        `location_derivatives`.
    present(point)
        A traced point, as those rules take their points.
    mass_bound
        A bound on a free mass, if the problem's own constraints are known to give one.
    """

    space: Space
    discretise: Discretisation
    gradient: Callable[[Atoms, Array], Enclosed]
    is_plain: bool
    has_derivatives: bool = False
    present: Callable[[Any], Any] = squeezed
    mass_bound: float = np.inf

    def combination(self, rules: Rules, factors: Array, at: Measure | None = None) -> Enclosed:
        """Enclose a combination of the rules' gradients `at` a measure. Further factors are
        ignored."""
        if self.space.has_phase:
            raise Unsupported("its constraints are on signed weights")
        return self.space.trace(lambda x: np.real(traced_rows(self.present(x), rules, factors, at)))


class Outcome(NamedTuple):
    """The evidence after an attempt at a proof. If that found locations which want mass instead,
    they are given too, with the radii of their cells."""

    evidence: Evidence
    locations: Array | None = None
    radii: Array | None = None


def deepened(solved: Evidence, lowest: float) -> Evidence:
    """Return the evidence on some points, extended to a space on which the reduced cost falls to
    `lowest`."""
    depth = max(solved.least_reduced_cost - lowest, 0.0)
    return replace(solved, gap=float(solved.gap + solved.mass_bound * depth))


def finite_or_nan(function: Callable[[Array], Array], points: Array) -> Array:
    """Return the function's values, with NaN at the points that it refuses. A problem refuses all
    its points if one is at fault, so they are tried in halves."""
    try:
        return function(points)
    except ValueError:
        if len(points) == 1:
            return np.array([np.nan])
        return np.concatenate([finite_or_nan(function, half) for half in np.array_split(points, 2)])


def holds_in_tails(terms: list[Enclosed], space: Space, floor: float) -> bool:
    """Tell whether the terms' sum is proved to be at least `floor` towards any infinite end."""
    if space.ends is None or len(space.axes) > 1 + space.has_phase:
        return space.ends is None
    from .tails import are_above

    return are_above(terms, space, floor)


def require_agreement(function: Function, points: Array, margin: float) -> None:
    """Replay a tape at these points, with its rounding, and compare the function itself.

    That was traced on one point, and may behave otherwise on many.
    """
    if len(points):
        (low, high), values = _ends(function.enclosed, points), function.at(points)
        margins = margin + 4 * (high - low) + AGREEMENT * np.abs(values)
        if ((values < low - margins) | (values > high + margins)).any():
            raise Unsupported(DISAGREES)


@dataclass
class Proof:
    """`atoms.evidence` holds on finitely many points. `searched` adds what a search found."""

    continuum: Continuum
    options: Options
    atoms: Atoms
    searched: Evidence

    def outcome(self) -> Outcome:
        space = self.continuum.space
        if space.ends is not None and len(space.axes) > 1 + space.has_phase:
            return self._failure(IN_A_PLANE)
        try:
            with np.errstate(all="ignore"):
                return self._attempt()
        except Unsupported as error:
            return self._failure(f"a function cannot be enclosed, as {error}")

    def _attempt(self) -> Outcome:
        """Prove that the function is at least a floor. If it lies d below its `least` value on the
        points, the gap grows by d times the mass. So the tolerance leaves a `slack` for d."""
        solved, space, function = self.atoms.evidence, self.continuum.space, self._function()
        rounding = excused_gap(self.atoms, space, self.options.tolerance, function.enclosed)
        allowed = max(self.searched.allowed, rounding)
        slack, level = (allowed - solved.gap) / solved.mass_bound, solved.multipliers[0]
        least, effort = level + solved.least_reduced_cost, np.inf if self.options.prove else EFFORT
        floor, too_low = np.nextafter(least - USED * slack, least), least - TOO_LOW * slack
        # The function touches its floor at each atom, which takes two small cells on each side.
        is_inside = (space.low < self.atoms.x) & (self.atoms.x < space.high) & ~space.has_levels
        cells = float(np.sum(4.0 ** is_inside.sum(axis=1)))
        finding = branch_and_bound(function, space, floor, max(too_low, floor), effort, cells)
        if outcome := self._confirmed(finding, solved.least_reduced_cost - CONFIRMED * slack):
            return outcome
        self._check(function, finding)
        if finding.pole is not None:
            return self._beside_a_pole(function, level, finding.pole)
        if finding.suspects is None:
            is_hard = self.options.prove or finding.locations is not None
            return self._failure(TOO_HARD if is_hard else NO_EFFORT)
        if not holds_in_tails(self._terms, space, floor):
            return self._failure(NO_BOUND)
        bound = finding.bound if space.ends is None else floor
        proved = replace(deepened(solved, bound - level), allowed=allowed)
        remarks = _remarks(left_out(function, space, finding.suspects))
        return Outcome(replace(proved, remarks=remarks))

    def _failure(self, reason: str) -> Outcome:
        return Outcome(self.searched.with_assumptions(reason))

    def _beside_a_pole(self, function: Function, level: float, pole: Array) -> Outcome:
        """Return the outcome when a pole was met. If the reduced cost climbs steeply out of it,
        only the spacing of the floats keeps the value finite, and the problem is unbounded."""
        # At a pole of -1 / x or log x, the value a thousand times nearer is still of like size.
        space = self.continuum.space
        steps = np.array([[-1e-6], [1e-6], [-1e-3], [1e-3]]) * space.spacing(pole[None])
        near, far = function.at(space.inside(pole + steps)).reshape(2, 2) - level
        is_steep = ((near > far / 5) & (far > 0)).any()
        if not is_steep or (np.abs(self.atoms.x - pole) > steps[3]).any(axis=1).all():
            return self._failure(f"a function is not finite, or may have a pole, at {_shown(pole)}")
        reason = f"the problem seems to be unbounded, since a function has a pole at {_shown(pole)}"
        return Outcome(self.searched.as_unbounded(reason))

    @cached_property
    def _terms(self) -> list[Enclosed]:
        u, rules = self.atoms.evidence.multipliers, self.options.rules
        terms = [self.continuum.gradient(self.atoms, u)]
        if rules.given and u[1:].any():
            measure = self.atoms.measure(self.continuum.space)
            terms.append(self.continuum.combination(rules, -u[1:], measure))
        return terms

    def _function(self) -> Function:
        """Return the gradient less the constraints' terms. Its level is the multiplier of the
        mass."""
        level = self.atoms.evidence.multipliers[0]
        at = partial(finite_or_nan, lambda x: self.atoms.reduced_cost(self._turned(x)) + level)
        return Function(total(*self._terms), at)

    def _turned(self, x: Array) -> Array:
        return self.continuum.space.at_best_phase(self.atoms.reduced_cost, x)

    def _check(self, function: Function, finding: Finding) -> None:
        """Require the tapes to agree with the functions at every atom, and at some search points
        and final cells."""
        solved, space = self.atoms.evidence, self.continuum.space
        parts = as_rows(solved.measure.points), finding.sample, finding.locations
        few = np.vstack([p[evenly(len(p), CHECKED_POINTS)] for p in parts if p is not None])
        few = space.lattice.rounded(few)
        points = np.vstack([self.atoms.x, few[space.contains(few)]])
        points = points[~space.is_fixed(points)]  # a fixed point may have a term of its own
        size = self.atoms.gradient_size + abs(solved.multipliers[0])
        margin = AGREEMENT * size + self.searched.allowed / solved.mass_bound
        require_agreement(function, points, margin)
        if (cuts := space.cuts) is not None and not cuts.are_linear:
            sides = space.trace(lambda point: cuts.excesses_at(point[0]))
            require_agreement(Function(sides, lambda x: cuts.excesses(x).T.ravel()), points, 0.0)

    def _confirmed(self, finding: Finding, too_low: float) -> Outcome | None:
        """Return the locations that were found, if the function itself is too low at them, or
        None."""
        locations, radii = finding.locations, finding.radii
        if locations is None or radii is None:
            return None
        locations = self._turned(locations)
        if self.continuum.space.has_phase:  # which needs no finer nodes
            radii = np.c_[radii[:, :-1], np.full(len(radii), np.inf)]
        depths = self.atoms.reduced_cost(locations)
        if not (is_low := depths < too_low).any():
            return None
        evidence = replace(deepened(self.atoms.evidence, depths[is_low].min()), is_complete=False)
        return Outcome(evidence, locations[is_low], radii[is_low])


def _ends(function: Enclosed, points: Array) -> Array:
    models = function(Cells(points, points))
    return np.array([models[..., LOW].ravel(), models[..., HIGH].ravel()])


def _shown(location: Array) -> str:
    return "(" + ", ".join(f"{x:.10g}" for x in location) + ")"


def _remarks(found: tuple[Array, bool] | None) -> tuple[str, ...]:
    if found is None:
        return ()
    location, is_sure = _shown(found[0]), found[1]
    if is_sure:
        return (f"part of the box was left out, since a function is NaN at or near {location}",)
    return (f"a function may be NaN near {location}, and any such part of the box was left out",)


def traced_gradient(f: Any, measure: Measure, point: Tracer) -> Any:
    """Return the gradient of f at that measure, at a point of its Box that is being traced. If it
    is complex, its conjugate is returned."""
    terms = (
        (followed(function, point).ravel() if callable(function) else np.ravel(function)) @ row
        for function, row in f.gradient_terms(measure)
    )
    return reduce(add, terms)


def traced_rows(
    point: Any, rules: Rules, factors: Array, at: Measure | None, are_complex: bool = False
) -> Any:
    """Return a combination of the rules' rows at a traced point. Its real part, once it is
    multiplied by a weight, is that weight's term. Against complex weights every row is complex."""
    rows = traced_integrands(point, rules, are_complex, at)
    used = np.flatnonzero(factors[: len(rows)])
    return rows[used] @ factors[used]


def traced_integrands(point: Any, rules: Rules, are_complex: bool, at: Any = None) -> Any:
    each = (_integrands(point, are_complex, at, item) for item in rules.given)
    return np.concatenate([rows.ravel() for rows in each])


def _integrands(point: Any, are_complex: bool, at: Measure | None, given: Any) -> Any:
    """Return the coefficients of one constraint's rows. A complex h makes two rows, which are the
    real parts of h and of -i h."""
    if isinstance(given, Moment):
        h = followed(given.h, point).ravel()
        is_split = are_complex or is_complex(h) or any(map(np.iscomplexobj, (given.lb, given.ub)))
    elif callable(given):
        each = partial(_integrands, point, are_complex, at)
        return followed(given, point, read=lambda made: as_array([*map(each, listed(made))]))
    elif hasattr(given, "A"):
        h, is_split = as_array(given.A).ravel(), are_complex
    elif at is not None and getattr(given, "suits_any_points", False):  # f <= bound
        h, is_split = np.ravel(traced_gradient(given.f, at, point)), False
    else:
        raise Unsupported("it belongs to a nonlinear constraint; write a Moment, or f <= bound")
    return np.stack([h, -1j * h], -1) if is_split else h
