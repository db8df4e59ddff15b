"""`optimal_coverage`: the random placement of grains that covers the most, or costs the least."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...checks import Array, Index, as_finite, as_positive, refuse, require_length
from ...constraints import read_cap
from ...result import InfeasibleError, Result, fields_of
from ...solvers.minimize import constraints_on
from ...solvers.rounds import Rounds
from .functional import UncoveredVolume


def optimal_coverage(
    points: ArrayLike,
    mass: float | None,
    radius: Any,
    demand_points: ArrayLike | None = None,
    demand: ArrayLike | None = None,
    *,
    reach: float | None = None,
    cost: ArrayLike | None = None,
    budget: float | None = None,
    target: float | None = None,
    **options: Any,
) -> "Coverage":
    """The mean number of grains to drop at each of the `points`, `mass` of them in all.

    radius, reach, demand_points, demand
        As for UncoveredVolume. Coordinates are planar: project longitudes and latitudes first.
    cost, budget
        The cost of a grain at each site, and the most to spend on average. `mass` may be None.
    target
        With mass=None: find the least mass, or cost, that covers this share of the demand.
    options
        Passed on to `minimize`; `upper` caps the mass at each site.

    >>> best = optimal_coverage([0, 1, 2], None, radius=1, target=0.95)
    >>> best.measure.weights.round(3)  # log 20 at the site that reaches everything
    array([0.   , 2.996, 0.   ])
    """
    from scipy.optimize import LinearConstraint

    f, rounds = (
        UncoveredVolume(points, radius, demand_points, demand, reach=reach),
        Rounds(**options),
    )
    size = len(f.points)
    sides = constraints_on(rounds.constraints, f.points)
    prices = None if cost is None else as_finite("cost", cost, 0, 1)
    if prices is not None:
        refuse("cost", prices, prices <= 0, "it must be positive")
        require_length("cost", prices if prices.ndim else range(size), size)
        prices = np.broadcast_to(prices, size)
    if (prices is None) != (budget is None) and (target is None or prices is None):
        raise ValueError("cost and budget go together; cost may also go with target")
    if budget is not None:
        sides.append(LinearConstraint(prices, ub=as_positive("budget", budget)))
    cap = read_cap(rounds.options.get("upper"), size)
    reached = f._reached(np.ones(size) if cap is None else 1.0 * (cap > 0))
    if target is not None:
        if mass is not None:
            raise ValueError("with a target the mass is what is sought, so give mass=None")
        result = _least(f, as_positive("target", target), prices, sides, cap, reached, rounds)
    elif mass is None and not sides and cap is None:
        raise ValueError("more mass always covers more; give a mass, a budget, a target or caps")
    else:
        result = rounds.solve(f, mass=mass, constraints=sides, start=rounds.start)
    unreachable = np.flatnonzero(~reached & (f._demand > 0))
    if len(unreachable):
        share = f._demand[unreachable].sum() / f._demand.sum()
        note = (
            f"; no site can reach {len(unreachable)} of the demand points, "
            f"{100 * share:.3g}% of the demand"
        )
        result = replace(result, message=result.message + note)
    return Coverage(**fields_of(rounds.finish(result)), unreachable=unreachable, _f=f)


def _least(
    f: UncoveredVolume,
    target: float,
    prices: Array | None,
    sides: list[Any],
    cap: Array | None,
    reached: np.ndarray,
    rounds: Rounds,
) -> Result:
    """Newton's method on the allowance. The log of what is left to cover is convex in it, and the
    multiplier gives its slope, so the steps approach the least allowance from below."""
    from scipy.optimize import LinearConstraint

    total, size = f._demand.sum(), len(f.points)
    floor, goal = f._demand[~reached].sum(), (1 - target) * total
    most = 1 - (floor if cap is None else f.value(np.minimum(cap, 1e6))) / total
    if target >= most:
        raise InfeasibleError(
            f"infeasible: target is {target:g}, but these sites{' and caps' * (cap is not None)} "
            f"cover less than {most:.6g} of the demand, whatever the mass"
        )
    price = np.ones(size) if prices is None else prices
    allowance = (
        np.log((total - floor) / (goal - floor))
        * (total - floor)
        / np.max(-f.gradient(np.zeros(size)) / price)
    )
    if sides:  # they may call for more than that
        cheapest = rounds.solve(_Price(f.points, price), mass=None, constraints=sides)
        allowance = max(allowance, cheapest.value * (1 + 1e-9))
    start = rounds.start
    for _ in range(50):
        if prices is None and not sides:
            result = rounds.solve(f, mass=allowance, start=start)
        else:
            result = rounds.solve(
                f,
                mass=None,
                constraints=[*sides, LinearConstraint(price, ub=allowance)],
                start=start,
            )
        if result.value <= goal or not result.converged:
            return result
        slope, left = result.multipliers[-1], result.value - floor
        if not slope < 0:
            raise InfeasibleError(
                f"infeasible: target is {target:g}, but the constraints allow at most "
                f"{1 - result.value / total:.6g}"
            )
        # The last factor carries the step just past the goal, so that the target is truly met.
        allowance = (allowance + np.log(left / (goal - floor)) * left / -slope) * (
            1 + 2 * rounds.tol
        )
        start = result.measure
    return rounds.unfinished(
        result, "the target was not reached; it may be at the limit of what is possible"
    )


@dataclass
class _Price:
    points: Array
    prices: Array
    convex = True

    def value(self, weights: Array) -> float:
        return float(self.prices @ weights)

    def gradient(self, weights: Array) -> Array:
        return self.prices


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
    _f: UncoveredVolume

    @property
    def covered_fraction(self) -> float:
        """The expected share of all the demand, the unreachable included, that is covered."""
        return float(np.average(self.chance_covered, weights=self._f._demand))

    @property
    def chance_covered(self) -> Array:
        """For each demand point."""
        return -np.expm1(-self._f._reach.spread(self.measure.weights.copy()).clip(0))

    def simulate(self, seed: int | np.random.Generator | None = None) -> Placement:
        """Drop a Poisson number of grains at each site."""
        f, rng, points = self._f, np.random.default_rng(seed), self.measure.points
        sites = np.repeat(np.arange(len(points)), rng.poisson(self.measure.weights))
        radii, covered = f._grain.radii(len(sites), rng), np.zeros(len(f._targets), bool)
        for number, site in enumerate(sites):
            covered |= f._grain.covers(
                f._targets - points[site], None if radii is None else radii[number], rng
            )
        return Placement(
            sites, points[sites], radii, covered, float(np.average(covered, weights=f._demand))
        )

    def plot(self, ax: Any = None, seed: int | None = 0) -> Any:
        """Maps of the intensity, of the chance of being covered and of one drop: three axes."""
        from ...plots.coverage import plot_coverage

        return plot_coverage(self, self._f._targets, self.simulate(seed), ax)

    def _summary(self) -> dict[str, str]:
        return super()._summary() | {"covered": f"{self.covered_fraction:.4%} of the demand"}
