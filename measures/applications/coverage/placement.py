"""`optimal_coverage`: the random placement of grains that covers the most, or costs the least."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...engine import (
    Box,
    Call,
    Composite,
    Evidence,
    InfeasibleError,
    Nonlinear,
    Options,
    Result,
    Row,
)
from ...solver.support.checks import (
    TOLERANCE,
    Array,
    Index,
    Mask,
    as_positive,
    as_values,
)
from ...solver.support.labels import by_columns, by_index, with_aligned_options
from ...solver.support.limits import latest
from ...solver.support.posed import LossTerm, Posed, ProofWriter
from .functional import Region, RegionLeft, read_region
from .lattice import Lattices

MOST_ROUNDS = 50
SETTLED = {1: 1e-3, 2: 5e-3, 3: 2e-2}  # of the value, by dimension
OVERSHOOT = 1e-14  # each step goes this share further at least, so that the target is truly met
SATURATED = 1e6  # this many grains on a site cover all that it reaches
SHORT_OF_TARGET = "the target was not reached; it may be at the limit of what is possible"


class Placement(NamedTuple):
    """One random drop. A site is listed once per grain. `radii` is None for a general grain."""

    sites: Index
    centres: Array
    radii: Array | None
    covered: np.ndarray  # for each demand point
    covered_fraction: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Coverage(Result):
    """A Result that knows its demand. `unreachable` lists the points that no site reaches."""

    unreachable: Index
    _region: Region
    _chances: Array | None  # unknown if time ran out before the reach was made

    @property
    def covered_fraction(self) -> float:
        """Return the expected share of all the demand, the unreachable included, that is
        covered."""
        return float(np.average(self.chance_covered, weights=self._region.demand))

    @property
    def chance_covered(self) -> Array:
        """Return the chance that each demand point is covered."""
        if self._chances is None:
            return np.full(len(self._region.demand), np.nan)
        return self._chances.copy()

    @property
    def demand_points(self) -> Array:
        """Return the demand points, a row each. On a Box they are the nodes of the quadrature."""
        return self._region.targets.copy()

    def simulate(self, seed: int | np.random.Generator | None = None) -> Placement:
        """Drop a Poisson number of grains at each site."""
        region, rng, points = self._region, np.random.default_rng(seed), self.measure.points
        sites = np.repeat(np.arange(len(points)), rng.poisson(self.measure.weights))
        radii, covered = region.grain.radii(len(sites), rng), np.zeros(len(region.targets), bool)
        for number, site in enumerate(sites):
            radius = None if radii is None else radii[number]
            covered |= region.grain.covers(region.targets - points[site], radius, rng)
        fraction = float(np.average(covered, weights=region.demand))
        return Placement(sites, points[sites], radii, covered, fraction)

    def plot(self, ax: Any = None, seed: int | None = 0) -> Any:
        """Draw maps of the intensity, of the chance of being covered and of one drop: three
        axes."""
        targets, drop = self._region.targets, self.simulate(seed)
        from .plots import plot_coverage

        return plot_coverage(self, targets, drop, ax)

    def _summary(self) -> dict[str, str]:
        return super()._summary() | {"covered": f"{self.covered_fraction:.4%} of the demand"}


# ---- Finding it


def optimal_coverage(
    points: ArrayLike | Box,
    mass: float | None,
    radius: Any,
    demand_points: ArrayLike | None = None,
    demand: Any = None,
    *,
    reach: float | None = None,
    cost: Any = None,
    budget: float | None = None,
    target: float | None = None,
    **options: Any,
) -> Coverage:
    """Find the mean number of grains to drop at each of the `points`, `mass` of them in all.

    On a Box, grains may fall anywhere, and by default the whole box is to be covered. `cost` and
    `demand`, which is then a density, are functions of the points.

    radius, reach, demand_points, demand
        As for UncoveredVolume. Coordinates are planar: project longitudes and latitudes first.
    cost, budget
        The cost of a grain at each site, and the most to spend on average. `mass` may be None.
    target
        With mass=None: find the least mass, or cost, that covers this share of the demand.
    options
        Passed on to `minimize`; `upper` caps the mass at each site.

    >>> from measures import optimal_coverage
    >>> best = optimal_coverage([0, 1, 2], None, radius=1, target=0.95)
    >>> best.measure.weights.round(3)  # log 20 at the site that reaches everything
    array([0.   , 2.996, 0.   ])
    """
    call = Call.read(mass=mass, **with_aligned_options(options, points))
    cost = by_index("cost", cost, "points", points)
    demand_points = by_columns("demand_points", demand_points, "points", points)
    given = radius, demand_points, demand, reach
    if isinstance(points, Box):
        points._require_intervals()
        points._require_bounded("coverage")
    lattices = Lattices(points, *given) if isinstance(points, Box) else None
    regions = lattices.regions() if lattices else [read_region(points, *given)]
    if (cost is None) != (budget is None) and (target is None or cost is None):
        raise ValueError("cost and budget go together; cost may also go with target")
    if target is not None and mass is not None:
        raise ValueError("with a target the mass is what is sought, so give mass=None")
    if lattices:
        call.options.require_continuous()
        if not (cost is None or callable(cost) or np.ndim(cost) == 0):
            raise TypeError("on a Box, cost is a function of the points, or one number")
    planners = [Planner(region, call.options, cost, budget, target) for region in regions]

    def work() -> Evidence:
        if lattices:
            return latest(_on_lattices(lattices, planners, call))
        return planners[0].plan(call, call.options.start)

    result = call.run(work, lambda: regions[0].points)
    planner = next(p for p in planners if len(p.region.points) == len(result.measure.points))
    region = planner.region
    is_known = not np.isnan(result.value)  # or else time ran out before the functional was made
    unreachable = np.flatnonzero(is_known and ~planner.reached & (region.demand > 0))
    if len(unreachable):
        share = region.demand[unreachable].sum() / region.demand.sum()
        note = (
            f"; no site can reach {len(unreachable)} of the demand points, "
            f"{100 * share:.3g}% of the demand"
        )
        result = replace(result, message=result.message + note)
    chances = planner.f._chance_covered(result.measure.weights) if is_known else None
    result = replace(result, _writer=_writer(planner, lattices is not None))
    return Coverage(**result._fields(), unreachable=unreachable, _region=region, _chances=chances)


def _writer(planner: "Planner", is_on_a_box: bool) -> ProofWriter:
    if is_on_a_box or planner.target is not None:
        which = "on a Box, where it is a quadrature" if is_on_a_box else "with a target"
        return ProofWriter(f"the checker does not know coverage {which}")
    region, rows, options = planner.region, planner.parts, planner.options.for_a_helper()

    def pose() -> Posed:
        return Posed([LossTerm("a exp(-z)", region.chances(), region.demand)], options, rows)

    return ProofWriter(lambda result, path: Call.save_proof(result, pose, path))


def _on_lattices(lattices: Lattices, planners: list["Planner"], call: Call) -> Iterator[Evidence]:
    """Yield the evidence on ever finer lattices. The error has two parts: that of the sites, and
    that of the quadrature."""
    spent: list[float] = []

    def solves() -> Iterator[Evidence]:
        start = call.options.start
        for planner in planners:
            try:
                evidence = planner.plan(call, start)
            except InfeasibleError:  # closer sites may yet do
                if planner is planners[-1]:
                    raise
                continue
            start = evidence.measure
            prices = 1 if planner.prices is None else planner.prices
            spent.append(float(np.sum(start.weights * prices)))
            yield evidence

    def gain(old: Evidence, new: Evidence) -> float:
        """Return what the finer lattice gained. With a target, the gain is in what is spent, and
        its multiplier turns that into value."""
        saved = 0.0 if planners[0].target is None else spent[-2] - spent[-1]
        return old.value - new.value - saved * new.multipliers[-1]

    for evidence in call.until_settled(solves(), SETTLED[lattices.d], gain):
        yield evidence
    region = next(p.region for p in planners if len(p.region.points) == len(evidence.level))
    if region.nodes is not None and evidence.discretisation_error is not None:
        change = RegionLeft(lattices.finer(region)).value(evidence.measure.weights) - evidence.value
        error = evidence.discretisation_error + 2 * abs(change)
        yield replace(evidence, discretisation_error=error)


class Planner:
    """The most coverage within the limits, or with a `target` the least that reaches it."""

    def __init__(
        self, region: Region, options: Options, cost: Any, budget: Any, target: Any
    ) -> None:
        self.region, self.options, size = region, options, len(region.points)
        self.prices = None if cost is None else as_values("cost", cost, region.points, "positive")
        self.target = None if target is None else as_positive("target", target)
        self.parts: list[Row | Nonlinear] = options.rules.on(region.points)
        if self.prices is not None and budget is not None:
            self.parts.append(Row("budget", self.prices, -np.inf, as_positive("budget", budget)))
        self.cap = options.cap_on(size)
        if options.mass is None and self.target is None and not self.parts and self.cap is None:
            raise ValueError(
                "more mass always covers more; give a mass, a budget, a target or caps"
            )

    @cached_property
    def f(self) -> RegionLeft:
        """Return the functional. It may take long to make, so it waits for the call's clock."""
        return RegionLeft(self.region)

    @cached_property
    def reached(self) -> Mask:
        """Return which demand points some open site can reach."""
        is_open = np.ones(len(self.f.points), bool) if self.cap is None else self.cap > 0
        return self.f._reached(is_open)

    def plan(self, call: Call, start: Any) -> Evidence:
        options = self.options.but(start=start)
        if self.target is None:
            return call.solve(options.problem_of(self.f, self.parts), options)
        return latest(self._towards(self.target, options, call))

    def _towards(self, target: float, options: Options, call: Call) -> Iterator[Evidence]:
        """Yield the evidence at each step of Newton's method on the allowance. The log of what is
        left to cover is convex in it, and the multiplier gives its slope, so the steps approach the
        least allowance from below."""
        total, lost = self.region.demand.sum(), self.region.demand[~self.reached].sum()
        goal = (1 - target) * total
        options = options.but(tolerance=options.tolerance.times(0.25))
        self._require_possible(target, lost)
        prices = np.ones(len(self.f.points)) if self.prices is None else self.prices
        steepest = np.min(self.f.gradient(0 * prices) / prices)
        allowance = _newton_step(total - lost, goal - lost, steepest)
        forced = self._least_spending(prices, call) if self.parts else 0.0
        for _ in range(MOST_ROUNDS):
            allowance = max(allowance, forced)
            found = self._best_within(allowance, prices, options, call)
            judged = _as_least_cost(found, goal, allowance == forced)
            is_done = judged.suffices or not found.suffices
            yield judged if found.suffices else found
            if is_done or call.limit_reached:
                return
            if not found.multipliers[-1] < 0:
                raise InfeasibleError(
                    f"infeasible: target is {target:g}, but the constraints allow at most "
                    f"{1 - found.value / total:.6g}"
                )
            allowance += _newton_step(found.value - lost, goal - lost, found.multipliers[-1])
            allowance *= 1 + max(options.tolerance.relative / 2, OVERSHOOT)
            options = options.but(start=found.measure)

    def _require_possible(self, target: float, lost: float) -> None:
        left = lost if self.cap is None else self.f.value(np.minimum(self.cap, SATURATED))
        if target >= (most := 1 - left / self.region.demand.sum()):
            limits = "these sites" if self.cap is None else "these sites and caps"
            raise InfeasibleError(
                f"infeasible: target is {target:g}, but {limits} cover less than {most:.6g} of "
                "the demand, whatever the mass"
            )

    def _least_spending(self, prices: Array, call: Call) -> float:
        spending, options = Composite(self.f.points, linear=prices), self.options.but(start=None)
        return call.solve(options.problem_of(spending, self.parts), options).value * (1 + TOLERANCE)

    def _best_within(
        self, allowance: float, prices: Array, options: Options, call: Call
    ) -> Evidence:
        """Return the best placement within an allowance, whose multiplier comes last."""
        if self.prices is None and not self.parts:
            return call.solve(options.but(mass=allowance).problem_of(self.f, []), options)
        limit = Row("the allowance", prices, -np.inf, allowance)
        return call.solve(options.problem_of(self.f, [*self.parts, limit]), options)


def _as_least_cost(found: Evidence, goal: float, is_forced: bool) -> Evidence:
    """Judge the best placement within an allowance as the cheapest that meets the goal.

    By the tangent, a placement that meets it saves at most (gap + goal - value) over the multiplier
    of the allowance. So what is covered beyond the goal joins the gap, unless the other
    constraints force so much to be spent.
    """
    surplus = (goal - found.value) * (not is_forced)
    return replace(
        found,
        gap=found.gap + max(surplus, 0),
        allowed=4 * found.allowed + 4 * OVERSHOOT * (found.scale + goal),
        is_complete=found.value <= goal,
    ).failing_as(SHORT_OF_TARGET)


def _newton_step(left: float, goal: float, slope: float) -> float:
    """Return the allowance to add, if the log of what is `left` goes on falling at its present
    rate."""
    return float(np.log(left / goal) * left / -slope)
