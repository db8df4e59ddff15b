"""The measures that meet linear constraints, in the form that the solvers work with.

    low <= rows @ weights <= high,   0 <= weights <= cap

Row 0 is all ones: the total mass, with infinite bounds when it is free. The other rows are
combinations of the user's, in which units and near repetitions no longer show: see scaling.py.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..support.checks import EPSILON, TOLERANCE, Array, Index
from ..support.highs import ProgramError
from ..support.positions import evenly, lowest, support_of, where_mass_is
from .linear_program import LinearProgram

ALL = slice(None)
FILLED = 1e-13  # caps that fall this share short of the mass may do so by rounding alone
LOOSE = 1e4  # times the unit: a limit on the mass that is worth trying to improve
DEEP = 1e-3  # a point this far inside shows that there is an interior; no need to go further


class Interior(NamedTuple):
    """What one linear program finds out about a polytope."""

    points: Index  # a few that can carry a feasible measure
    weights: Array  # a feasible measure, as far from every bound as was found
    exposing: Array | None  # multipliers of the rows that leave little or no slack, if any do


class ImpliedBounds(NamedTuple):
    """Points that have a cap only because one side of a row limits their mass."""

    row: int
    sign: int  # 1 for its upper bound
    points: Index


@dataclass(frozen=True)
class Polytope:
    rows: Array
    low: Array
    high: Array
    cap: Array | None
    unit: float  # the mass, or a guess at its order of magnitude
    scaling: Array | None  # the share of a usual weight that each point can hold; None if all can
    postsolve: Array  # rows = postsolve @ the rows that this polytope was made from
    rounding: Array  # the error in each total that rounding the user's numbers may have caused
    tolerance: Array  # how far each total may pass its bounds, by the user's tolerance
    implied_bounds: list[ImpliedBounds]
    penalty: float = 0.0  # a price on the mass, which cancels the rest of an optimal gradient

    @property
    def size(self) -> int:
        return self.rows.shape[1]

    @cached_property
    def fixed_mass(self) -> bool:
        return bool(self.low[0] == self.high[0])

    @property
    def only_mass(self) -> bool:
        return len(self.rows) == 1 and self.cap is None and self.fixed_mass

    def caps(self, index: Index | slice = ALL) -> Array:
        return self._caps_and_scalings[0][index]

    def scalings(self, index: Index | slice = ALL) -> Array:
        return self._caps_and_scalings[1][index]

    @cached_property
    def _caps_and_scalings(self) -> tuple[Array, Array]:
        caps, scalings = np.broadcast_to([[np.inf], [1.0]], (2, self.size))
        return (
            caps if self.cap is None else self.cap,
            scalings if self.scaling is None else self.scaling,
        )

    def restrict(self, index: Index) -> "Polytope":
        cap, scaling = (None if part is None else part[index] for part in (self.cap, self.scaling))
        return replace(self, rows=self.rows[:, index], cap=cap, scaling=scaling, implied_bounds=[])

    def totals(self, weights: Array) -> tuple[Array, Array]:
        """Return rows @ weights, and the distance from a bound within which each counts as on
        it."""
        support = where_mass_is(weights)
        rows, masses = self.rows[:, support], weights[support]
        return rows @ masses, TOLERANCE * (np.abs(rows) @ masses) + self.rounding

    def contains(self, weights: Array) -> bool:
        totals, margin = self.totals(weights)
        capped = self.cap is None or (weights <= self.cap).all()
        return bool(capped and (np.abs(totals - totals.clip(self.low, self.high)) <= margin).all())

    def bounds_for(self, multipliers: Array) -> tuple[Array, Array]:
        """Return the multipliers, less any that lean on an infinite bound; and the bounds they lean
        on."""
        bounds = np.where(multipliers > 0, self.low, self.high)
        is_used = np.isfinite(bounds) & (multipliers != 0)
        return np.where(is_used, multipliers, 0.0), np.where(is_used, bounds, 0.0)

    def own(self, given: Array) -> Array:
        """Return the multipliers of these rows, from those `given` for the rows they were made
        from."""
        live = 1 + np.flatnonzero((np.isfinite(self.low) | np.isfinite(self.high))[1:])
        u = np.zeros(len(given))
        # A row that was dropped as a combination of others hands its multiplier on to them.
        dropped = np.setdiff1d(np.flatnonzero((given * self.postsolve.diagonal())[1:]) + 1, live)
        rows = np.r_[live, dropped]
        u[live] = np.linalg.solve(self.postsolve[np.ix_(rows, rows)].T, given[rows])[: len(live)]
        return u

    def complete_multipliers(self, multipliers: Array, weights: Array, gradient: Array) -> Array:
        """Return multipliers that prove the gap under the user's caps alone. A row may leave some
        points almost no mass, and the polytope then caps them. The gap may lean on
        those caps, so each such row is priced high enough to take their place."""
        u = multipliers.copy()
        for j, sign, points in self.implied_bounds:
            floor = (sign * self.rows[j]).min() if self.fixed_mass else 0.0
            points = points[(weights[points] < self.caps(points)) | (weights[points] == 0)]
            prices = sign * self.rows[j, points] - floor
            shortfall = shortfall_at(self.rows[:, points], gradient[points], u)
            is_priced = (prices > 0) & np.isfinite(shortfall)
            extra = (shortfall[is_priced] / prices[is_priced]).max(initial=0.0)
            extra *= 1 + 8 * EPSILON
            u[j] -= sign * extra
            u[0] += floor * extra
        return u

    def cheapest(self, cost: Array, mass: float) -> Index:
        """Return the points that hold this mass if the cheapest are filled first, in that order."""
        if self.cap is None:
            return np.array([cost.argmin()])
        count = 256
        while True:
            order = lowest(cost, count)
            order = order[self.cap[order] > 0]
            order = order[np.argsort(cost[order])]
            last = int(np.searchsorted(np.cumsum(self.cap[order]), mass * (1 - FILLED)))
            if last < len(order) or count >= len(cost):
                return order[: last + 1]
            count *= 8

    def filled(self, cost: Array) -> Array:
        """Return the weights of those points, for a fixed mass."""
        weights, order = np.zeros(self.size), self.cheapest(cost, self.unit)
        weights[order] = self.caps(order)
        weights[order[-1]] = min(self.unit - weights[order[:-1]].sum(), weights[order[-1]])
        return weights

    def marginal_cost(self, cost: Array, mass: float) -> float:
        """Return the cost where the last of that mass goes."""
        return float(cost[self.cheapest(cost, mass)[-1:]].sum())

    def program(self, seed: Index, mass: float = 0.0, most: float = np.inf) -> LinearProgram:
        """Return the linear program over feasible measures: of about this `mass`, and at `most`
        that."""
        high, unit = np.r_[min(self.high[0], most), self.high[1:]], mass or self.unit
        return LinearProgram(self.rows, self.low, high, self.cap, unit, seed, self.scaling)

    @cached_property
    def mass_limit(self) -> float:
        """Return a mass that no feasible measure exceeds, which may be infinite."""
        if self.fixed_mass:
            return float(self.high[0])
        limit = np.inf if self.cap is None else float(self.cap.sum())
        for row, low, high in zip(self.rows[1:], self.low[1:], self.high[1:], strict=True):
            limit = min(limit, _mass_allowed(row, high), _mass_allowed(-row, -low))
        if limit <= LOOSE * self.unit or len(self.rows) == 1:
            return limit
        try:  # a combination of the rows may still be positive at every point that has no cap
            heaviest = self.program(self._varied_points()).minimise(-np.ones(self.size))
            multipliers, bounds = self.bounds_for(heaviest[1])
        except ProgramError:
            return limit
        prices, caps = -multipliers @ self.rows, self.caps()
        cheap = prices < 0.5
        # A negative limit says that hardly any measure is feasible, and then any limit is true.
        combined = 2 * (caps[cheap] @ (0.5 - prices[cheap]) - multipliers @ bounds)
        return min(limit, abs(float(combined)))

    @cached_property
    def interior(self) -> Interior:
        """Return a feasible measure far from every bound, or the exposing vector that prevents one.

        Take a centre c strictly inside the caps and the bounds, though it misses the rows. If some
        v meets the rows with t c added to it, then (v + t c) / (1 + t) is strictly inside.
        """
        centre = np.full(self.size, self.unit / self.size)
        if self.cap is not None:
            centre = np.minimum(centre * self.scalings(), self.cap / 2)
        program = self.program(self._varied_points())
        points = program.columns
        if not program.feasible:
            return Interior(points, program.point, program.conflict)
        try:
            depth, weights, exposing = program.push(self.rows @ centre - self._middle(), DEEP)
        except ProgramError:
            return Interior(points, program.point, None)
        share = max(depth, 0) / (1 + depth)
        weights *= 1 - share
        weights += share * centre
        return Interior(points, weights, exposing if depth < DEEP else None)

    def nearest(self, target: Array) -> Array:
        """Return a feasible measure that keeps as much of `target` as it can, on few other
        points."""
        if self.contains(target):
            return target
        if self.only_mass:
            return target * (self.unit / target.sum())
        # Each point gets three columns: a small and a large share of its target, which earn a
        # large and a small reward, and any more mass. So atoms shrink before they vanish.
        points = np.union1d(support_of(target), self.interior.points)
        cap, thrice = self.caps(points), self.restrict(np.tile(points, 3))
        kept = np.minimum(target[points], cap)
        thrice = replace(thrice, cap=np.r_[0.1 * kept, 0.9 * kept, cap - kept])
        rewards = np.repeat([-100.0, -1.0, 0.01], len(points))
        try:
            parts, _ = thrice.program(np.arange(thrice.size)).minimise(rewards)
        except ProgramError:
            return self.interior.weights
        weights = np.zeros(self.size)
        weights[points] = snapped_to_caps(parts.reshape(3, -1).sum(axis=0), cap)
        return weights

    def _varied_points(self) -> Index:
        sides = self.rows[1:]
        return np.r_[evenly(self.size, 32), sides.argmin(axis=1), sides.argmax(axis=1)]

    def _middle(self) -> Array:
        """Return a total for each row that is strictly between its bounds, if they differ."""
        margin = np.minimum((self.high - self.low) / 2, self.unit)
        return np.zeros(len(margin)).clip(self.low + margin, self.high - margin)


def snapped_to_caps(weights: Array, cap: Array) -> Array:
    """Return the weights, with those that only rounding keeps from their caps put on them. Solvers
    test for that."""
    return np.where(weights >= cap * (1 - 1e-14), cap, weights)


def _mass_allowed(row: Array, high: float) -> float:
    return max(high, 0) / least if high < np.inf and (least := row.min()) > 0 else np.inf


def shortfall_at(rows: Array, gradient: Array, multipliers: Array) -> Array:
    """Return how far the gradient may lie below its level, whose huge terms may cancel."""
    return multipliers @ rows - gradient + 8 * EPSILON * (np.abs(multipliers) @ np.abs(rows))
