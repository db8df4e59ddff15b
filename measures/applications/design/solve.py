"""The optimal measure for an experiment. For D, A and I that is one solve.

The other criteria are smoothed, and `_recentring` repeats the solve until the smoothing leaves no
bias. On a box, `_search_then_prove` puts off the proof until then. `_attempts` begins all this
again in the rare case that the regressors' basis was badly chosen.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...engine import (
    Atoms,
    Call,
    Continuum,
    Evidence,
    Measure,
    Nonlinear,
    Options,
    Row,
    Space,
    Tracer,
)
from ...solver.support.checks import TOLERANCE, Array
from ...solver.support.limits import OutOfTime, latest
from ...solver.support.positions import squeezed
from .combined import Average, Worst
from .criteria import Largest
from .exact.special_points import corners_in_box
from .experiment import Experiment
from .models.model import traced_regressors
from .models.traced import Factors
from .target import Aim

MOST_ROUNDS = 60
MOST_BASES, FAR_LARGER = 5, 1e3
SPARE_ROUNDS = 2  # the value settles before the weights do, and these clear the last traces of bias
SMOOTH_SHARE = 0.25  # of the tolerance, for each smoothed problem; the rest is for the smoothing
EXACT_QUADRATURE = 1e-11  # two rules that differ by less do so by rounding
NOT_SMOOTH = "the criterion is not smooth here; raise tol"


class Solved(NamedTuple):
    """Some evidence, and the solver with the criteria that it is about."""

    solver: "Solver"
    evidence: Evidence


@dataclass(frozen=True, eq=False)
class Solver:
    """The criterion `name` is minimised, and each of the others is held below its limit, on a list
    of candidates.

    A round that changes the criteria makes a new solver.
    """

    aim: Aim
    name: str
    limits: dict[str, float]
    n_runs: int | None
    options: Options
    is_worst_case: bool
    on_list: list[Row | Nonlinear]  # the user's constraints on the candidates
    local: tuple[Evidence, ...] = ()  # for the worst case: the optimum of each nominal value alone
    recentred: list[Average] | None = None

    @property
    def experiment(self) -> Experiment:
        return self.aim.experiment

    @property
    def is_smoothed(self) -> bool:
        return self.is_worst_case or not {self.name, *self.limits}.isdisjoint(("c", "Ds", "E"))

    @cached_property
    def criteria(self) -> list[Average]:
        """Return the criterion to minimise, followed by those that have limits."""
        if self.recentred is not None:
            return self.recentred
        experiment, mass = self.experiment, self.options.mass or 1.0
        names, share = (self.name, *self.limits), mass / (self.n_runs or 1)
        criteria = [self.aim.criterion(name, share) for name in names]
        if self.local:
            optima = np.array([best.value - best.gap for best in self.local])
            criteria[0] = Worst(criteria[0], optima, self.name in ("D", "Ds"))
        if not self.is_smoothed:
            return criteria
        even = np.full(len(experiment.points), mass / len(experiment.points))
        return [f.smoothed(even) for f in criteria]

    def anew(self, **changes: Any) -> "Solver":
        """Return a solver with these changes, and with nothing that this one has found."""
        return replace(self, local=(), recentred=None, **changes)

    def optimum(self, call: Call) -> Solved:
        first = replace(self, local=self.local_optima(call)) if self.is_worst_case else self
        solver, evidence = latest(_attempts(first, call))
        if not all(best.suffices and not best.assumptions for best in solver.local):
            evidence = evidence.with_assumptions(
                "the best design for some nominal value was not proved"
            )
        return Solved(solver, solver._with_own_assumptions(evidence))

    def local_optima(self, call: Call | None) -> tuple[Evidence, ...]:
        """Return the best that each nominal value would allow, under the same constraints.

        After the user's call there is no `call` to share, and each solve gets one of its own.
        """
        if self.local and all(best.suffices for best in self.local):
            return self.local
        options = self.options if call else self.options.for_a_helper()
        solvers = (
            self.anew(aim=self.aim.only(nominal), limits={}, options=options, is_worst_case=False)
            for nominal in range(len(self.experiment.model))
        )
        return tuple(solver.optimum(call or Call(options)).evidence for solver in solvers)

    def given(self, points: Array) -> list[Row | Nonlinear]:
        """Return the user's constraints on these points, which on a list are the candidates."""
        return self.on_list

    def on(self, points: Array) -> list[Average]:
        """Return the criteria on these points, which on a list are the candidates."""
        return self.criteria

    def _smooth_optimum(self, options: Options, call: Call) -> Evidence:
        return call.solve(self._discretise(self.experiment.points), options)

    def _with_own_assumptions(self, evidence: Evidence) -> Evidence:
        return evidence

    def _discretise(self, points: Array) -> Any:
        f, *others = self.on(points)
        limits = map(_at_most, self.limits, others, self.limits.values())
        return self.options.problem_of(f, [*self.given(points), *limits])

    def _in_true_terms(self, smooth: Evidence, criteria: list[Average]) -> Evidence:
        """Return the evidence for the criteria without smoothing.

        With g the smooth gradient at mu, `tangent` gives f(nu) >= bound + factor * g @ (nu - mu)
        for the true f. The smooth gap bounds g @ (mu - nu) over the feasible nu. So, with no
        limits,

            the true gap = factor * the smooth gap + value - bound.

        A limit has such a tangent too. The solver's linearisation of it differs from that by a
        constant, which adds the limit's multiplier times that constant to the smooth gap.
        """
        weights, u = smooth.measure.weights, smooth.multipliers.copy()
        gap, broken, first_limit = smooth.gap, set(smooth.broken), len(u) - len(self.limits)
        for j, (name, limit) in enumerate(self.limits.items()):
            f, row = criteria[j + 1], first_limit + j
            other = f.tangent(weights)
            smooth_excess = f.value(weights) - _smooth_limit(f, limit)
            gap += max(-u[row] * (smooth_excess - (other.bound - limit) / other.factor), 0)
            u[row] /= other.factor
            terms = other.factor * weights @ np.abs(f.gradient(weights))
            if not other.value <= limit + TOLERANCE * terms:
                broken.add(f"at_most[{name!r}]")
        value, bound, factor = criteria[0].tangent(weights)
        return replace(
            smooth,
            value=value,
            gradient=factor * smooth.gradient,
            level=factor * smooth.level,
            multipliers=factor * u,
            gap=factor * gap + max(value - bound, 0),
            allowed=factor * smooth.allowed / SMOOTH_SHARE,
            scale=factor * smooth.scale,
            stake=factor * smooth.stake,
            broken=tuple(sorted(broken)),
        ).failing_as(NOT_SMOOTH)


class BoxSolver(Solver):
    """The same in a box, where the criteria and the constraints are made anew for any points."""

    def given(self, points: Array) -> list[Row | Nonlinear]:
        return self.options.rules.on(self.experiment.present(points))

    def on(self, points: Array) -> list[Average]:
        F = self.experiment.model(self.experiment.present(points))
        return [f.on(F, points) for f in self.criteria]

    def _smooth_optimum(self, options: Options, call: Call) -> Evidence:
        space, gradient = self.experiment.space, self._enclosed_gradient
        is_plain = not (options.rules.given or self.limits)
        continuum = Continuum(space, self._discretise, gradient, is_plain, present=self._stand_in)
        if options.start is None and (array := self._orthogonal_array()) is not None:
            return call.refine(continuum, options.but(start=array), is_settled=True)
        return call.refine(continuum, options)

    def _with_own_assumptions(self, evidence: Evidence) -> Evidence:
        """Return the evidence, with an assumption if the I-criterion's quadrature is not exact
        enough."""
        if evidence.assumptions or "I" not in (self.name, *self.limits):
            return evidence
        error = 1.0
        with suppress(OutOfTime):
            error = self.aim.quadrature_error()
        if error <= max(self.options.tolerance.relative, EXACT_QUADRATURE):
            return evidence
        return evidence.with_assumptions(
            f"the mean over the region may be out by a share of {error:.0e}"
        )

    def _orthogonal_array(self) -> Measure | None:
        """Return an orthogonal array as a start, if it estimates the model. For main effects it is
        optimal, and has far fewer atoms than a solver would find."""
        d, mass = len(self.experiment.space.axes), self.options.mass or 1.0
        if d < Space.MANY_DIMENSIONS:
            return None
        x = corners_in_box(self.experiment, 4 * (d // 4 + 1), np.random.default_rng(0))
        weights = np.full(len(x), mass / max(len(x), 1))
        return Measure(x, weights) if len(x) and self.on(x)[0].value(weights) < np.inf else None

    def _stand_in(self, point: Tracer) -> Any:
        names, box = self.experiment.names, self.experiment.box
        return Factors(point, names, box.levels) if names and box else squeezed(point)

    def _enclosed_gradient(self, atoms: Atoms, multipliers: Array) -> Callable[[Any], Array]:
        """Enclose -|F[x] G|^2 for each nominal value, where G has columns for the criterion and for
        each limit."""
        criteria = self.on(squeezed(atoms.x))
        prices = np.r_[1.0, -multipliers[len(multipliers) - len(self.limits) :]]
        effects = zip(*(f.effects(atoms.weights) for f in criteria), strict=True)
        matrices = [np.hstack(list(map(np.multiply, np.sqrt(prices), each))) for each in effects]

        def gradient(point: Tracer) -> Any:
            models = self.experiment.model.models
            rows = [r for model in models for r in traced_regressors(model, point, self._stand_in)]
            terms = np.concatenate([(r @ G).ravel() for r, G in zip(rows, matrices, strict=True)])
            return -np.sum(terms * terms)

        return self.experiment.space.trace(gradient)


def _attempts(solver: Solver, call: Call) -> Iterator[Solved]:
    """Yield each attempt at the optimum. The regressors' basis is chosen on the first points. In a
    box that is far too wide, those may miss all that matters, and then it must be chosen again."""
    for _ in range(MOST_BASES):
        if solver.is_smoothed:
            solved = latest(_search_then_prove(solver, call))
        else:
            solved = Solved(solver, solver._smooth_optimum(solver.options, call))
        yield solved
        evidence, experiment = solved.evidence, solver.experiment
        is_missed = evidence.gradient < -FAR_LARGER * evidence.scale / evidence.measure.mass
        if evidence.suffices or call.limit_reached or not (experiment.box and is_missed.any()):
            return
        wider = experiment.including(evidence.measure.points[is_missed])
        solver = replace(solver, aim=solver.aim.on(wider))


def _search_then_prove(solver: Solver, call: Call) -> Iterator[Solved]:
    """Yield the rounds for smoothed criteria. On a box, the proof waits until a search has found
    their centres."""
    options = solver.options.but(tolerance=solver.options.tolerance.times(SMOOTH_SHARE))
    is_proof_due = solver.experiment.box is not None and options.prove is not False
    for last, evidence in _recentring(solver, options.but(prove=False), SPARE_ROUNDS, call):
        yield Solved(last, evidence.with_proof_due() if is_proof_due else evidence)
    if is_proof_due and evidence.suffices and not call.limit_reached:
        yield from _recentring(last, options.but(start=evidence.measure), 0, call)


def _recentring(solver: Solver, options: Options, spare: int, call: Call) -> Iterator[Solved]:
    """Solve, move the criteria's centres to the answer, and repeat. Yield each round that is the
    best so far, and go on for `spare` rounds after the first success."""
    least_shortfall, successes = np.inf, 0
    for _ in range(MOST_ROUNDS):
        smooth = solver._smooth_optimum(options, call)
        criteria = solver.on(smooth.measure.points)
        true = solver._in_true_terms(smooth, criteria)
        if successes and not true.suffices:  # a spare round did no good
            return
        shortfall = np.inf if true.broken else np.nan_to_num(true.gap / true.scale, nan=np.inf)
        if true.suffices or shortfall <= least_shortfall:
            least_shortfall, successes = shortfall, successes + true.suffices
            yield Solved(solver, true)
        if call.limit_reached or successes > spare:
            return
        solver = replace(solver, recentred=[f.recentred(smooth.measure.weights) for f in criteria])
        options = options.but(start=smooth.measure)


def _smooth_limit(f: Average, limit: float) -> float:
    return -1 / limit if isinstance(f.parts[0], Largest) else limit


def _at_most(criterion: str, f: Average, limit: float) -> Nonlinear:
    name, high = f"at_most[{criterion!r}]", np.array([_smooth_limit(f, limit)])
    low = np.array([-np.inf])
    return Nonlinear(
        name, [name], f.value, f.gradient, low, high, convex=True, is_known_convex=True
    )
