"""From rows in any units to a Polytope. The steps change how it is written, not what it holds.

1. Find the mass, if a row states it.
2. Measure each row from its bound, so that a common offset, as in dates, costs no digits.
3. Cap the points that a row lets hold only a tiny share of the mass, as a prohibitive cost does.
4. Replace a row that nearly repeats some equalities by what it adds to them.
5. Scale each row to order 1.

The one exception is rounding. Where it could decide the answer, a row is relaxed or dropped, within
the tolerance. A lower bound for the relaxed problem holds for the user's too.

The order matters. A row's size means nothing until its offset is gone, so step 2 comes before all
that compare sizes. A prohibitive cost would make any two rows look alike, so step 3 comes before
step 4. A row that step 4 rewrites is a new row, and goes through steps 2 and 3 again.

Five scales appear:

unit        the mass, or a guess at it, in which totals are measured
scaling     for each point, the share of a usual weight that its cap lets it hold
size        for each row, the largest total that it can have: its largest entry times the unit
rounding    for each row, the error in its total from the last bits of the user's numbers
tolerance   for each row, how far its total may pass a bound; far above the rounding
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..support.checks import EPSILON, TOLERANCE, Array, Mask
from .polytope import ImpliedBounds, Polytope
from .rows import Constraints, Row, typical_size

ROUNDING = 4 * EPSILON  # of a bound that the user computed, as a share of its terms
TINY_SHARE = 1e-3  # of the mass
NOTHING = 1e-100  # of the mass: the square of a smaller share would underflow
NEARLY_DEPENDENT = 1e-3  # the share of a row that is left when equalities are taken out of it
NEGLIGIBLE = 0.1  # of its tolerance: a row that can vary by less than this constrains nothing
NOTICEABLE = 1e-10  # rounding above this share of a row could move the minimum by a tolerance
WIDEST_RANGE = 1e6  # of a scaled row's entries, which keeps well within HiGHS's own guard


@dataclass
class Draft:
    """A Polytope in the making. The steps rewrite its arrays in place."""

    rows: Array
    low: Array
    high: Array
    cap: Array | None
    rounding: Array
    tolerance: Array

    def __post_init__(self) -> None:
        self.postsolve = np.eye(len(self.rows))
        self.sides = range(1, len(self.rows))
        self.implied_bounds: list[ImpliedBounds] = []

    @property
    def mass(self) -> float | None:
        return float(self.low[0]) if self.low[0] == self.high[0] else None

    @property
    def capping(self) -> set[int]:
        return {bounds.row for bounds in self.implied_bounds}

    def range_of(self, j: int) -> tuple[float, float]:
        return self.rows[j].min(), self.rows[j].max()

    def largest(self, j: int, scaling: Array | None) -> float:
        """Return the size of row j's largest entry, where that of a tightly capped point counts for
        less."""
        least, most = self.range_of(j)
        return float(max(most, -least) if scaling is None else np.abs(self.rows[j] * scaling).max())

    def subtract(self, j: int, other: int, times: float) -> None:
        """Take a multiple of an equality from row j."""
        self.rows[j] -= times * self.rows[other] if other else times
        self.postsolve[j] -= times * self.postsolve[other]
        self.low[j] -= times * self.low[other]
        self.high[j] -= times * self.low[other]


def polytope_of(constraints: Constraints) -> Polytope:
    """Return the scaled polytope of the linear constraints. In its postsolve map, the user's row j
    is row j + 1."""
    sides, size, mass = constraints.rows, constraints.size, constraints.mass
    ones = np.broadcast_to(1.0, (1, size))
    draft = Draft(
        rows=np.vstack([ones, *(row.coefficients for row in sides)]) if sides else ones,
        low=np.array([mass or -np.inf, *(row.low for row in sides)]),
        high=np.array([mass or np.inf, *(row.high for row in sides)]),
        cap=constraints.cap,
        rounding=np.zeros(len(sides) + 1),
        tolerance=np.zeros(len(sides) + 1),
    )
    _find_mass(draft)
    unit = draft.mass or constraints.likely_mass or _likely_mass(sides, constraints.cap)
    draft.rounding[0], draft.tolerance[0] = ROUNDING * unit, TOLERANCE * unit
    for j, row in enumerate(sides, start=1):
        terms = abs(_nearest_bound(row.low, row.high)) + row.cancelling * unit
        draft.rounding[j] = ROUNDING * terms
        draft.tolerance[j] = row.tolerance(terms, unit, mass is not None)
    return finished(draft, unit, may_widen=True)


def with_cut(polytope: Polytope, multipliers: Array) -> Polytope:
    """Return the polytope with a further row that the others imply: their combination by these
    multipliers.

    Two inequalities that nearly oppose each other leave a thin wedge. Its edge is a constraint in
    its own right, which solvers would otherwise see only through the last digits of the two.
    """
    y, bounds = polytope.bounds_for(multipliers)
    rounding = np.abs(y) @ polytope.rounding
    draft = Draft(
        rows=np.vstack([polytope.rows, y @ polytope.rows]),
        low=np.r_[polytope.low, y @ bounds - rounding],
        high=np.r_[polytope.high, np.inf],
        cap=polytope.cap,
        rounding=np.r_[polytope.rounding, 0.0],
        tolerance=np.r_[polytope.tolerance, np.abs(y) @ polytope.tolerance],
    )
    draft.postsolve = np.vstack([polytope.postsolve, y @ polytope.postsolve])
    draft.implied_bounds += polytope.implied_bounds
    return finished(draft, polytope.unit, may_widen=False)


def finished(draft: Draft, unit: float, may_widen: bool) -> Polytope:
    """Take the draft through the five steps, and return the Polytope."""
    _find_mass(draft)
    unit = draft.mass or unit
    _centre_and_bound(draft, draft.sides, unit)
    _centre_and_bound(draft, _rewritten(draft, unit, may_widen), unit)
    scaling = _scaling(draft.cap, unit)
    for j in draft.sides:
        _scale(draft, j, scaling, unit)
    return Polytope(
        rows=draft.rows,
        low=draft.low,
        high=draft.high,
        cap=draft.cap,
        unit=unit,
        scaling=scaling,
        postsolve=draft.postsolve,
        rounding=draft.rounding,
        tolerance=draft.tolerance,
        implied_bounds=draft.implied_bounds,
    )


def _centre_and_bound(draft: Draft, rows: Iterable[int], unit: float) -> None:
    """Take these rows through steps 2 and 3."""
    for j in rows:
        _centre(draft, j)
        _imply_bounds(draft, j, unit)


def _rewritten(draft: Draft, unit: float, may_widen: bool) -> Iterator[int]:
    """Take step 4, and drop or widen each row of which only rounding is left. Yield the rows that
    have changed."""
    scaling = _scaling(draft.cap, unit)
    separated = _separate(draft, scaling, unit) if draft.sides else set()
    for j in draft.sides:
        size = draft.largest(j, scaling) * unit
        if draft.mass and size <= NEGLIGIBLE * draft.tolerance[j] and j not in draft.capping:
            _drop(draft, j, 0.0)
        elif (may_widen and _widen(draft, j, size)) or j in separated:
            yield j


def _find_mass(draft: Draft) -> None:
    """Fix the mass if some equality has the same coefficient at every point."""
    for j in draft.sides:
        row, total = draft.rows[j], draft.low[j]
        is_equality = total == draft.high[j] and total * row[0] > 0
        if draft.mass is None and is_equality and (row == row[0]).all():
            draft.low[0] = draft.high[0] = total / row[0]
            draft.postsolve[0] = draft.postsolve[j] / row[0]


def _likely_mass(sides: list[Row], cap: Array | None) -> float:
    """Guess a free mass, from what the most demanding row needs or what a budget allows. A need may
    be only a rounded zero, and a budget far too generous, so take whichever is nearest to 1."""
    needed, budgets = 0.0, [] if cap is None else [float(cap.sum())]
    for row in sides:
        (least, most), bound = row.extremes, abs(_nearest_bound(row.low, row.high))
        if bound == 0 or least == most == 0:
            continue
        sizes = np.abs(row.coefficients)
        plausible = sizes[(TOLERANCE * sizes < bound) & (TOLERANCE * bound < sizes)]
        sizes = plausible if len(plausible) else sizes
        if (least > 0 and row.high < np.inf) or (most < 0 and row.low > -np.inf):
            budgets.append(bound / typical_size(sizes))
        if not row.low <= 0 <= row.high:
            needed = max(needed, bound / sizes.max())
    guesses = [mass for mass in (needed, *budgets) if 0 < mass < np.inf and mass >= needed]
    return float(min(guesses, key=lambda mass: abs(np.log(mass)), default=1.0))


def _nearest_bound(low: float, high: float) -> float:
    return min((bound for bound in (low, high) if np.isfinite(bound)), key=abs, default=0.0)


def _centre(draft: Draft, j: int) -> None:
    """Drop the bounds that cannot bind, and measure from the rest."""
    (least, most), mass = draft.range_of(j), draft.mass
    if mass is None:
        return
    if draft.low[j] < draft.high[j]:
        draft.low[j] = -np.inf if draft.low[j] <= least * mass else draft.low[j]
        draft.high[j] = np.inf if draft.high[j] >= most * mass else draft.high[j]
    origin = np.clip(_nearest_bound(draft.low[j], draft.high[j]) / mass, least, most)
    draft.subtract(j, 0, origin)


def _imply_bounds(draft: Draft, j: int, unit: float) -> None:
    """Cap the points that row j leaves almost no mass. The caps are twice what the
    row allows, so they never bind. They tell the solvers how small these weights are, and the gap
    that no feasible measure has more."""
    least, most = draft.range_of(j)
    sides = (1, draft.high[j], least, most), (-1, -draft.low[j], -most, -least)
    for sign, bound, bottom, top in sides:
        if draft.mass is None and bottom < 0:
            continue
        bottom = 0.0 if draft.mass is None else bottom
        slack = bound - bottom * unit
        is_face = slack <= min(NEGLIGIBLE * draft.tolerance[j], NOTICEABLE * (top - bottom) * unit)
        if not is_face and 0 < slack < TINY_SHARE * (top - bottom) * unit:
            price = sign * draft.rows[j] - bottom
            points = np.flatnonzero(slack < TINY_SHARE * price * unit)
            cap = np.full(len(price), np.inf) if draft.cap is None else draft.cap.copy()
            implied = 2 * (slack + draft.rounding[j]) / price[points]
            points, implied = points[implied < cap[points]], implied[implied < cap[points]]
            cap[points] = np.where(implied < NOTHING * unit, 0.0, implied)
            draft.cap = cap
            draft.implied_bounds.append(ImpliedBounds(j, sign, points))


def _scaling(cap: Array | None, unit: float) -> Array | None:
    """Return the share of a usual weight that each point can hold, or None if all can hold it."""
    usual = 0.0 if cap is None else min(unit, cap.max())
    return None if cap is None or cap.min() >= usual else np.minimum(cap / usual, 1.0)


def _separate(draft: Draft, scaling: Array | None, unit: float) -> set[int]:
    """Take the equalities out of each row that nearly depends on them, and return those rows."""
    weighted = draft.rows if scaling is None else draft.rows * scaling
    if _are_independent(weighted, np.isfinite(draft.low) | np.isfinite(draft.high)):
        return set()
    weighted, is_equality = weighted.copy(), draft.low == draft.high
    pivots, rewritten = [0] if is_equality[0] else [], set()
    order = sorted(draft.sides, key=lambda j: not is_equality[j])
    for j, new in zip(order, _new_parts(weighted[pivots + order])[len(pivots) :], strict=True):
        if new > max(NEARLY_DEPENDENT * np.abs(weighted[j]).max(), draft.tolerance[j] / unit):
            pivots += [j] * bool(is_equality[j])
            continue
        times = _multiples(weighted[pivots], weighted[j])
        rest = weighted[j] - times @ weighted[pivots]
        rounding = np.abs(times) @ draft.rounding[pivots]
        before = np.abs(weighted[j]).max()
        is_dependent = np.abs(rest).max() <= NEARLY_DEPENDENT * before
        if is_dependent and rounding <= NEGLIGIBLE * draft.tolerance[j]:
            for pivot, multiple in zip(pivots, times, strict=True):
                draft.subtract(j, pivot, multiple)
            weighted[j] = rest
            draft.rounding[j] += rounding
            rewritten.add(j)
        # With a free mass nothing bounds the total, so the row is compared with what it was.
        least = draft.tolerance[j] / unit if draft.mass else TOLERANCE * before
        if np.abs(weighted[j]).max() <= NEGLIGIBLE * least:
            lost = np.abs(weighted[j]).max() * unit / (1 if draft.mass else TINY_SHARE)
            _drop(draft, j, float(np.abs(times) @ draft.tolerance[pivots] + lost))
        elif is_equality[j]:
            pivots.append(j)
    return rewritten


def _are_independent(rows: Array, counted: Mask) -> bool:
    with np.errstate(all="ignore"):
        gram = (rows @ rows.T)[np.ix_(counted, counted)]
        lengths = np.sqrt(gram.diagonal())
        cosines = gram / lengths / lengths[:, None]
    is_finite = np.isfinite(cosines).all()
    return bool(is_finite and (np.linalg.eigvalsh(cosines) > NEARLY_DEPENDENT**2).all())


def _new_parts(rows: Array) -> Array:
    """Return the root mean square of what each row adds to those before it, or less."""
    with np.errstate(all="ignore"):
        gram = rows @ rows.T
        lengths = np.sqrt(gram.diagonal())
        cosines = gram / lengths / lengths[:, None]
        factor, failed = lapack.dpotrf(cosines + 1e-12 * np.eye(len(rows)))
        parts = np.nan_to_num(factor.diagonal() * lengths, posinf=0) / np.sqrt(rows.shape[1])
    return parts * (not failed)


def _multiples(pivots: Array, row: Array) -> Array:
    """Return the combination of the pivots that is nearest to the row. They are far from
    dependent, so the normal equations will do, once their rounding has been corrected."""
    sizes = np.maximum(pivots.max(axis=1), -pivots.min(axis=1))
    pivots, times = pivots / sizes[:, None], np.zeros(len(pivots))
    inverse = np.linalg.pinv(pivots @ pivots.T, 1e-15, hermitian=True)
    for _ in range(3):
        times += inverse @ (pivots @ (row - times @ pivots))
    return times / sizes


def _drop(draft: Draft, j: int, borrowed: float) -> None:
    """Drop a row whose total is zero whatever the measure. Its bounds stay only if they rule that
    out."""
    draft.rows[j] = 0.0
    draft.tolerance[j] += borrowed
    if draft.low[j] <= draft.tolerance[j] and draft.high[j] >= -draft.tolerance[j]:
        draft.low[j], draft.high[j] = -np.inf, np.inf


def _widen(draft: Draft, j: int, size: float) -> bool:
    """Move the bounds out by their rounding error, if that is large beside what is left of the
    row, and return whether they moved. The error then needs no place in the gap."""
    if not 0 < NOTICEABLE * size < draft.rounding[j]:
        return False
    draft.low[j] -= draft.rounding[j]
    draft.high[j] += draft.rounding[j]
    draft.rounding[j] = ROUNDING * min(size, draft.rounding[j])
    return True


def _scale(draft: Draft, j: int, scaling: Array | None, unit: float) -> None:
    """Divide row j, and all that is in its units, by the usual size of its entries."""
    row = draft.rows[j] if scaling is None else draft.rows[j] * scaling
    bound = abs(_nearest_bound(draft.low[j], draft.high[j])) / unit
    largest = draft.largest(j, scaling)
    size = max(typical_size(row), largest / WIDEST_RANGE, min(bound, largest)) or bound or 1.0
    size = 2.0 ** round(np.log2(size))  # dividing by a power of two is exact
    bounds = draft.low, draft.high, draft.rounding, draft.tolerance
    for array in (draft.rows, draft.postsolve, *bounds):
        array[j] /= size
