"""Constraints for every y, by the exchange method of semi-infinite programming.

Finitely many y give a relaxed problem, whose lower bound is one for the true problem too. The
constraint's slack at its answer is a function of y. Where that is negative, new y are added. Its
least value is itself a linear problem over measures, whose certificate proves that none is broken.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..continuum.enclosures.tracer import has_tracer
from ..continuum.enclosures.tracing import followed
from ..continuum.refinement import minima_of, refine
from ..continuum.region import Box
from ..continuum.search_grid import Space
from ..continuum.stage import Stage
from ..solver.arguments import read_options
from ..solver.constraints.reading import Moment, Rules, read_one
from ..solver.constraints.rows import Row, count_of, typical_size
from ..solver.core.budget import Budget
from ..solver.core.composite import Composite
from ..solver.core.measure import Measure, trusted_measure
from ..solver.core.options import Options
from ..solver.core.result import Result
from ..solver.core.verdict import Evidence, result_of
from ..solver.steps.rounds import exchange
from ..solver.support.checks import TOLERANCE, Array, as_floats, as_points, is_complex
from ..solver.support.limits import latest
from ..solver.support.positions import as_rows, distinct, evenly, squeezed
from .on_a_box import continuum_of
from .reduction import Reduction

MOST_ROUNDS, REMEMBERED = 40, 3
FIRST, MOST = 17, 120  # y for each axis: at the start, and at any time
FAN = np.array([-4, -1, 1, 4]) / 8  # of the way from a new y to the nearest old one
FEW = 8  # more new y than this get no fans
UNSETTLED = "some y still break a constraint, as when it binds on a whole interval; raise tol"

Ys = dict[int, Array]  # the y of each constraint with a `for_all`, by its place in the list


class ForAll:
    """reduce(options, start) gives the problem under ordinary constraints, for the present `ys`."""

    def __init__(self, reduce: Callable[..., Reduction], options: Options, start: Any) -> None:
        self.reduce, self.asked, self.given = reduce, options, options.rules.given
        spaces = dict(enumerate(getattr(item, "for_all", None) for item in self.given))
        self.first = {k: _first_of(space) for k, space in spaces.items() if space is not None}
        self.boxes = [k for k, space in spaces.items() if isinstance(space, Box)]
        self._relax(self.first, start)

    def result(self) -> Result:
        def work(budget: Budget) -> Evidence:
            one_round = partial(self._round, budget)
            return latest(exchange(one_round, self.first, budget, MOST_ROUNDS, REMEMBERED))

        return Reduction(work, self.relaxed.guess, self._restore).result(self.asked)

    def _relax(self, ys: Ys, start: Any) -> None:
        given, makers = list(self.given), list(self.asked.rules.makers)
        for k, y in ys.items():
            bounds = (_bound_at(bound, squeezed(y)) for bound in (given[k].lb, given[k].ub))
            given[k] = Moment(partial(_paired, given[k].h, y=squeezed(y)), *bounds)
            makers[k] = read_one(f"constraints[{k}]", given[k])
        self.ys, self.options = ys, self.asked.but(rules=Rules(tuple(makers), tuple(given)))
        self.relaxed = self.reduce(self.options, start)

    def _restore(self, result: Result) -> Result:
        """Return the Result with a Measure on y in place of each such constraint's multipliers."""
        result = self.relaxed.restore(result)
        self.multipliers, entries = result.multipliers, list(result.multipliers[:1])
        for k, u in enumerate(self._by_constraint(result) if len(result.multipliers) > 1 else ()):
            entries += [trusted_measure(squeezed(self.ys[k]), u)] if k in self.ys else list(u)
        return replace(result, multipliers=np.fromiter(entries, object))

    def _by_constraint(self, result: Result) -> list[Array]:
        def count(part: Any) -> int:
            if not isinstance(part, Row):
                return count_of(part)
            return 1 + any(map(is_complex, (part.coefficients, part.low, result.measure.weights)))

        each = (make(result.measure.points) for make in self.options.rules.makers)
        return np.split(result.multipliers[1:], np.cumsum([sum(map(count, p)) for p in each])[:-1])

    def _round(self, budget: Budget, parts: list[Ys], added: list[Ys]) -> Iterator[Evidence]:
        """Solve under the y of these parts. Add those that are broken, and those that bind."""
        if len(parts) > 1:
            ys = {k: distinct(np.vstack([part[k] for part in parts]))[0] for k in self.boxes}
            if any(len(y) > MOST * y.shape[1] for y in ys.values()):
                return
            self._relax(self.first | ys, None)
        evidence = self.relaxed.work(budget)
        yield replace(evidence, is_complete=evidence.is_complete and not self.boxes)
        result = self.relaxed.restore(result_of(evidence, budget, is_final=False))
        if not np.isfinite(result.value) or budget.limit_reached:
            return
        found = {k: self._broken(k, result.measure) for k in self.boxes}
        if not (names := tuple(f"constraints[{k}]" for k, (y, _) in found.items() if len(y))):
            yield evidence.with_assumptions(*(a for _, more in found.values() for a in more))
            return
        yield replace(evidence, broken=evidence.broken + names).failing_as(UNSETTLED)
        u = self._by_constraint(result)
        added.append({k: np.vstack([y, self.ys[k][u[k] != 0]]) for k, (y, _) in found.items()})

    def _broken(self, k: int, measure: Measure) -> tuple[Array, list[str]]:
        """Return y at which a constraint is broken, and the reasons why there may be others. It may
        be missed by a few times what one row may, and by `tol` / 10 of its usual size."""
        moment, atoms = self.given[k], np.union1d(0, np.flatnonzero(measure.weights))
        x, w, is_fixed = measure.points[atoms], measure.weights[atoms], bool(self.asked.mass)
        rows: list[Any] = self.options.rules.makers[k](measure.points)
        terms = np.array([np.abs(row.coefficients[atoms] * w).sum() for row in rows])
        each = zip(rows, terms, strict=True)
        shares = (row.tolerance(t, measure.mass, is_fixed) / t for row, t in each if t)
        share = min([TOLERANCE, *shares])
        least = share * typical_size(terms) * max(self.asked.tolerance.relative / TOLERANCE / 10, 1)

        def slack(sign: int, bound: Any, y: Any) -> Any:
            h = _paired(moment.h, x, y)
            margin = 3 * share * (np.abs(w) @ np.abs(h))
            return sign * (_bound_at(bound, y) - w @ h) + margin + least

        new, assumptions = [self.ys[k][:0]], []
        for sign, bound in ((-1, moment.lb), (1, moment.ub)):
            if callable(bound) or sign * bound < np.inf:
                function = partial(slack, sign, bound)
                y, reason = _negative(function, moment.for_all, least, self.asked.prove)
                new.append(_with_fans(y, self.ys[k], Space.of(moment.for_all)))
                assumptions += [f"constraints[{k}] is unproved for some y: {reason}"] * bool(reason)
        return np.vstack(new), assumptions


def _negative(function: Any, box: Box, least: float, prove: bool | None) -> tuple[Array, str]:
    """Return the negative local minima of a function; or else why it is not proved to be above
    -least."""
    options = read_options(tol=0.25, atol=least / 2 or None, prove=prove, progress=False)
    continuum, budget = continuum_of(Composite(box, linear=function), options), Budget(options)
    lowest = refine(continuum, options, budget)
    if lowest.value >= 0:
        is_loose = bool(lowest.value + least < lowest.gap)
        reason = " and ".join(lowest.assumptions) or "no bound was close enough" * is_loose
        return continuum.space.points[:0], reason
    stage = Stage(continuum, options, budget, continuum.space, continuum.space.points)
    y = minima_of(stage, stage.atoms(replace(lowest, allowed=least)), False)[0]
    y = distinct(np.vstack([y, as_rows(lowest.measure.support().points)]))[0]
    return y[function(squeezed(y)) < 0], ""


def _first_of(space: Any) -> Array:
    if not isinstance(space, Box):
        return as_rows(as_points("for_all", space))
    space._require_intervals()
    nodes = Space.of(space).points
    return nodes[evenly(len(nodes), FIRST * nodes.shape[1])]


def _with_fans(y: Array, old: Array, space: Space) -> Array:
    """Return each y, and some on both sides of it. The worst y alone would only halve the interval
    in which the constraint touches."""
    if not 0 < len(y) <= FEW:
        return y
    offsets = old - y[:, None]
    nearest = offsets[range(len(y)), np.abs(offsets / (space.high - space.low)).sum(2).argmin(1)]
    return np.vstack([y, space.inside((y + FAN[:, None, None] * nearest).reshape(-1, y.shape[1]))])


def _bound_at(bound: Any, y: Any) -> Any:
    if callable(bound):
        return followed(bound, y) if has_tracer(y) else bound(y.copy())
    return as_floats("with for_all, a bound that is no function of y", bound, 0)


def _paired(h: Any, x: Any, y: Any) -> Any:
    """Return h with a row for each x, and a column for each y."""
    if has_tracer([x, y]):
        return followed(h, x[:, None], y[None]) + np.zeros((len(x), len(y)))
    with np.errstate(all="ignore"):
        values = as_floats("h(x, y)", h(x[:, None].copy(), y[None].copy()), 0, 1, 2, 3)
    if values.ndim != 2 or values.shape[0] not in (1, len(x)) or values.shape[1] not in (1, len(y)):
        raise ValueError(
            f"h(x, y) has shape {values.shape}; give one number for each pair of x and y. In "
            "several dimensions, sum over the last axis"
        )
    return np.broadcast_to(values, (len(x), len(y)))
