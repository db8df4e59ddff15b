"""From rows in any units to a Polytope. The steps change how it is written, not what it holds.

1. Find the mass, if a row states it.
2. Measure each row from its bound, so that a common offset, as in dates, costs no digits.
3. Cap the points that a row lets hold only a sliver of the mass, as a prohibitive cost does.
4. Replace a row that nearly repeats some equalities by what it adds to them.
5. Scale each row to order 1.

The one exception is rounding. Where it could decide the answer, a row is relaxed or dropped, within
the tolerance. A lower bound for the relaxed problem holds for the user's too.

The order matters. A row's size means nothing until its offset is gone, so step 2 comes before all
that compare sizes. A prohibitive cost would make any two rows look alike, so step 3 comes before
step 4. A row that step 4 rewrites is a new row, and goes through steps 2 and 3 again.

Five scales appear:

unit       the mass, or a guess at it, in which totals are measured
reach      for each point, the share of a usual weight that its cap lets it hold
size       for each row, the largest total that it can have: its largest entry times the unit
rounding   for each row, the error in its total from the last bits of the user's numbers
leeway     for each row, how far the tolerance lets its total pass a bound; far above the rounding
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..support.checks import EPSILON, TOLERANCE, Array, Mask
from .polytope import Polytope, Slivers
from .rows import Constraints, Row, typical_size

ROUNDING = 4 * EPSILON  # of a bound that the user computed, as a share of its terms
SLIVER = 1e-3  # of the mass
NOTHING = 1e-100  # of the mass: the square of a smaller sliver would underflow
NEARLY_DEPENDENT = 1e-3  # the share of a row that is left when equalities are taken out of it
NEGLIGIBLE = 0.1  # of its leeway: a row that can vary by less than this constrains nothing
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
    leeway: Array

    def __post_init__(self) -> None:
        self.recipe = np.eye(len(self.rows))
        self.sides = range(1, len(self.rows))
        self.slivers: list[Slivers] = []

    @property
    def mass(self) -> float | None:
        return float(self.low[0]) if self.low[0] == self.high[0] else None

    @property
    def capping(self) -> set[int]:
        return {slivers.row for slivers in self.slivers}

    def range_of(self, j: int) -> tuple[float, float]:
        return self.rows[j].min(), self.rows[j].max()

    def largest(self, j: int, reach: Array | None) -> float:
        """Return the size of row j's largest entry, where that of a sliver counts for less."""
        least, most = self.range_of(j)
        return float(max(most, -least) if reach is None else np.abs(self.rows[j] * reach).max())

    def subtract(self, j: int, other: int, times: float) -> None:
        """Take a multiple of an equality from row j."""
        self.rows[j] -= times * self.rows[other] if other else times
        self.recipe[j] -= times * self.recipe[other]
        self.low[j] -= times * self.low[other]
        self.high[j] -= times * self.low[other]


def polytope_of(constraints: Constraints) -> Polytope:
    """Return the scaled polytope of the linear constraints. In its recipe, the user's row j is row
    j + 1."""
    sides, size, mass = constraints.rows, constraints.size, constraints.mass
    ones = np.broadcast_to(1.0, (1, size))
    draft = Draft(
        rows=np.vstack([ones, *(row.coefficients for row in sides)]) if sides else ones,
        low=np.array([mass or -np.inf, *(row.low for row in sides)]),
        high=np.array([mass or np.inf, *(row.high for row in sides)]),
        cap=constraints.cap,
        rounding=np.zeros(len(sides) + 1),
        leeway=np.zeros(len(sides) + 1),
    )
    _find_mass(draft)
    unit = draft.mass or constraints.likely_mass or _likely_mass(sides, constraints.cap)
    draft.rounding[0], draft.leeway[0] = ROUNDING * unit, TOLERANCE * unit
    for j, row in enumerate(sides, start=1):
        terms = abs(_nearest_bound(row.low, row.high)) + row.cancelling * unit
        draft.rounding[j] = ROUNDING * terms
        draft.leeway[j] = row.leeway(terms, unit, mass is not None)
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
        leeway=np.r_[polytope.leeway, np.abs(y) @ polytope.leeway],
    )
    draft.recipe = np.vstack([polytope.recipe, y @ polytope.recipe])
    draft.slivers += polytope.slivers
    return finished(draft, polytope.unit, may_widen=False)


def finished(draft: Draft, unit: float, may_widen: bool) -> Polytope:
    """Take the draft through the five steps, and return the Polytope."""
    _find_mass(draft)
    unit = draft.mass or unit
    for j in draft.sides:
        _centre(draft, j)
        _cap_slivers(draft, j, unit)
    reach = _reach(draft.cap, unit)
    rewritten = _separate(draft, reach, unit) if draft.sides else set()
    for j in draft.sides:
        size = draft.largest(j, reach) * unit
        if draft.mass and size <= NEGLIGIBLE * draft.leeway[j] and j not in draft.capping:
            _drop(draft, j, 0.0)
        elif (may_widen and _widen(draft, j, size)) or j in rewritten:
            _centre(draft, j)
            _cap_slivers(draft, j, unit)
    reach = _reach(draft.cap, unit)
    for j in draft.sides:
        _scale(draft, j, reach, unit)
    return Polytope(
        rows=draft.rows,
        low=draft.low,
        high=draft.high,
        cap=draft.cap,
        unit=unit,
        reach=reach,
        recipe=draft.recipe,
        rounding=draft.rounding,
        leeway=draft.leeway,
        slivers=draft.slivers,
    )


def _find_mass(draft: Draft) -> None:
    """Fix the mass if some equality has the same coefficient at every point."""
    for j in draft.sides:
        row, total = draft.rows[j], draft.low[j]
        is_equality = total == draft.high[j] and total * row[0] > 0
        if draft.mass is None and is_equality and (row == row[0]).all():
            draft.low[0] = draft.high[0] = total / row[0]
            draft.recipe[0] = draft.recipe[j] / row[0]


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


def _cap_slivers(draft: Draft, j: int, unit: float) -> None:
    """Cap the points that row j leaves room for only a sliver of mass. The caps are twice what the
    row allows, so they never bind. They tell the solvers how small these weights are, and the gap
    that no competitor has more."""
    least, most = draft.range_of(j)
    sides = (1, draft.high[j], least, most), (-1, -draft.low[j], -most, -least)
    for sign, bound, bottom, top in sides:
        if draft.mass is None and bottom < 0:
            continue
        bottom = 0.0 if draft.mass is None else bottom
        room = bound - bottom * unit
        is_face = room <= min(NEGLIGIBLE * draft.leeway[j], NOTICEABLE * (top - bottom) * unit)
        if not is_face and 0 < room < SLIVER * (top - bottom) * unit:
            price = sign * draft.rows[j] - bottom
            points = np.flatnonzero(room < SLIVER * price * unit)
            cap = np.full(len(price), np.inf) if draft.cap is None else draft.cap.copy()
            implied = 2 * (room + draft.rounding[j]) / price[points]
            points, implied = points[implied < cap[points]], implied[implied < cap[points]]
            cap[points] = np.where(implied < NOTHING * unit, 0.0, implied)
            draft.cap = cap
            draft.slivers.append(Slivers(j, sign, points))


def _reach(cap: Array | None, unit: float) -> Array | None:
    """Return the share of a usual weight that each point can hold, or None if all can hold it."""
    usual = 0.0 if cap is None else min(unit, cap.max())
    return None if cap is None or cap.min() >= usual else np.minimum(cap / usual, 1.0)


def _separate(draft: Draft, reach: Array | None, unit: float) -> set[int]:
    """Take the equalities out of each row that nearly depends on them, and return those rows."""
    weighted = draft.rows if reach is None else draft.rows * reach
    if _are_independent(weighted, np.isfinite(draft.low) | np.isfinite(draft.high)):
        return set()
    weighted, is_equality = weighted.copy(), draft.low == draft.high
    pivots, rewritten = [0] if is_equality[0] else [], set()
    order = sorted(draft.sides, key=lambda j: not is_equality[j])
    for j, new in zip(order, _new_parts(weighted[pivots + order])[len(pivots) :], strict=True):
        if new > max(NEARLY_DEPENDENT * np.abs(weighted[j]).max(), draft.leeway[j] / unit):
            pivots += [j] * bool(is_equality[j])
            continue
        times = _multiples(weighted[pivots], weighted[j])
        rest = weighted[j] - times @ weighted[pivots]
        rounding = np.abs(times) @ draft.rounding[pivots]
        before = np.abs(weighted[j]).max()
        is_dependent = np.abs(rest).max() <= NEARLY_DEPENDENT * before
        if is_dependent and rounding <= NEGLIGIBLE * draft.leeway[j]:
            for pivot, multiple in zip(pivots, times, strict=True):
                draft.subtract(j, pivot, multiple)
            weighted[j] = rest
            draft.rounding[j] += rounding
            rewritten.add(j)
        # With a free mass nothing bounds the total, so the row is compared with what it was.
        least = draft.leeway[j] / unit if draft.mass else TOLERANCE * before
        if np.abs(weighted[j]).max() <= NEGLIGIBLE * least:
            lost = np.abs(weighted[j]).max() * unit / (1 if draft.mass else SLIVER)
            _drop(draft, j, float(np.abs(times) @ draft.leeway[pivots] + lost))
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
        factor, failed = lapack.dpotrf(
            gram / lengths / lengths[:, None] + 1e-12 * np.eye(len(rows))
        )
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
    draft.leeway[j] += borrowed
    if draft.low[j] <= draft.leeway[j] and draft.high[j] >= -draft.leeway[j]:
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


def _scale(draft: Draft, j: int, reach: Array | None, unit: float) -> None:
    """Divide row j, and all that is in its units, by the usual size of its entries."""
    row = draft.rows[j] if reach is None else draft.rows[j] * reach
    bound = abs(_nearest_bound(draft.low[j], draft.high[j])) / unit
    largest = draft.largest(j, reach)
    size = max(typical_size(row), largest / WIDEST_RANGE, min(bound, largest)) or bound or 1.0
    size = 2.0 ** round(np.log2(size))  # dividing by a power of two is exact
    for array in (draft.rows, draft.recipe, draft.low, draft.high, draft.rounding, draft.leeway):
        array[j] /= size
