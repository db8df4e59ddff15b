"""Feasible sets with no interior, and those that are empty.

A budget that equals the mass times the least cost leaves only the cheapest points. Multipliers are
then unbounded, and whether any measure is feasible turns on the last bit. So we first find the face
of the polytope on which all feasible measures lie, and solve there.

The evidence is a *wall*: multipliers y that combine the rows into one. With price = -y @ rows,
every feasible measure has

    sum of price * weight, where price > 0
        + sum of |price| * (cap - weight), where price < 0
        + sum of |y| * (the distance of each row's total from its bound)  =  room,

a number that the bounds alone decide. If it is zero, so is every term. If it is negative beyond the
tolerance, no measure is feasible. HiGHS only suggests y; the conclusion is checked here.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..support.checks import Array, Index, Mask
from ..support.highs import ProgramError
from ..support.positions import support_of
from .polytope import Polytope, shortfall_at
from .rows import Constraints, InfeasibleError
from .scaling import NEGLIGIBLE, NOTICEABLE, ROUNDING, Draft, finished, polytope_of, with_cut

NO_ROOM = 100.0  # a room of fewer rounding errors than this is meant to be none
MOST_CUTS = 2  # one for each thin wedge
FAINT = 1e-11  # a share of HiGHS's multipliers, or of their sum, that is only its own rounding


class Wall(NamedTuple):
    multipliers: Array
    prices: Array
    room: float
    rounding: float  # of the room
    leeway: float  # how far below zero the room may be, within the tolerance


@dataclass(frozen=True)
class Face:
    """The part of `whole` where the points outside `free` hold `fixed`, and `tight` rows bind."""

    whole: Polytope
    wall: Wall
    free: Index
    fixed: Array
    tight: Mask
    part: "Reduced | None"  # on the free points, if there are any

    def may_hold_mass(self) -> Mask:
        may, inner = self.fixed > 0, None if self.part is None else self.part.face
        may[self.free] = True if inner is None else inner.may_hold_mass()
        return may

    def multipliers(self, gradient: Array, on_part: Array) -> Array:
        """Return the part's multipliers, plus enough of the wall's to explain why nothing else can
        move."""
        y, prices = self.wall.multipliers, self.wall.prices
        u = on_part if self.part is None else on_part @ self.part.polytope.recipe
        held = (prices != 0) & (self.whole.caps() > 0)
        held[self.free] = False
        shortfall = shortfall_at(self.whole.rows[:, held], gradient[held], u)
        needed = np.r_[shortfall / prices[held], -u[self.tight] / y[self.tight]]
        return u + needed[np.isfinite(needed)].max(initial=0.0) * y


class Reduced(NamedTuple):
    polytope: Polytope
    face: Face | None  # None if the polytope has an interior


def reduced(constraints: Constraints) -> Reduced:
    """Return the linear constraints, ready for a solver. If they conflict, the error names them."""
    try:
        return _reduced(polytope_of(constraints))
    except InfeasibleError:
        raise InfeasibleError(_explanation(constraints)) from None


def _reduced(polytope: Polytope, cuts: int = MOST_CUTS) -> Reduced:
    for multipliers in _suggested_walls(polytope):
        wall = _wall(polytope, multipliers)
        if wall.room < -wall.leeway:
            raise InfeasibleError
        if (face := _against(polytope, wall)) is not None:
            return Reduced(polytope, face)
        if cuts and np.count_nonzero(wall.multipliers[1:]) > 1:
            return _reduced(with_cut(polytope, wall.multipliers), cuts - 1)
    return Reduced(polytope, None)


def _suggested_walls(polytope: Polytope) -> Iterator[Array]:
    """Yield multipliers to try: for caps of zero, for caps against the mass, and from HiGHS."""
    single = np.eye(len(polytope.rows))
    if polytope.cap is not None:
        yield 0 * single[0]
        yield single[0]
    if len(single) > 1 and (wall := polytope.interior.wall) is not None:
        yield np.where(np.abs(wall) > FAINT * np.abs(wall).max(), wall, 0.0)


def _wall(polytope: Polytope, multipliers: Array) -> Wall:
    y, _ = polytope.bounds_for(multipliers)
    prices = -y[1:] @ polytope.rows[1:]
    if polytope.fixed_mass and y[1:].any():
        y[0] = polytope.marginal_cost(prices, polytope.unit)
    prices -= y[0]
    prices[np.abs(prices) <= FAINT * (np.abs(y) @ np.abs(polytope.rows))] = 0.0
    filled = np.flatnonzero(prices < 0)
    terms = np.r_[-prices[filled] * polytope.caps(filled), -y * polytope.bounds_for(y)[1]]
    rounding = np.abs(y) @ polytope.rounding + ROUNDING * np.abs(terms).sum()
    return Wall(y, prices, terms.sum(), rounding, np.abs(y) @ polytope.leeway + rounding)


def _against(polytope: Polytope, wall: Wall) -> Face | None:
    """Return the face that a wall with no room leaves, unless that is the whole polytope."""
    negligible = NEGLIGIBLE * np.abs(wall.multipliers[1:]) @ polytope.leeway[1:]
    if not wall.room <= negligible + NO_ROOM * wall.rounding < np.inf:
        return None
    # A price below this cannot be told from zero, so its point stays free.
    least = max(wall.room / NOTICEABLE, NEGLIGIBLE * wall.leeway) / polytope.unit
    cap, prices = polytope.caps(), wall.prices * polytope.reaches()
    empty, full = (prices > least) | (cap == 0), prices < -least
    tight = (np.abs(wall.multipliers) > least) & (polytope.low < polytope.high)
    tight &= wall.room <= NO_ROOM * wall.rounding  # a wedge, however thin, is no equality
    if not (empty.any() or full.any() or tight.any()):
        return None
    free, fixed = np.flatnonzero(~(empty | full)), np.where(full, cap, 0.0)
    part = _part(polytope, wall, free, fixed, tight)
    return Face(polytope, wall, free, fixed, tight, None if part is None else _reduced(part))


def _part(whole: Polytope, wall: Wall, free: Index, fixed: Array, tight: Mask) -> Polytope | None:
    """Return the polytope that is left for the free points. If room is lacking, its bounds give way
    within their tolerance."""
    y, atoms = wall.multipliers, support_of(fixed)
    lacking = max(-wall.room, 0) / (wall.leeway or 1.0)
    used = whole.rows[:, atoms] @ fixed[atoms] + lacking * np.sign(y) * whole.leeway
    low = np.where(tight & (y < 0), whole.high, whole.low) - used
    high = np.where(tight & (y > 0), whole.low, whole.high) - used
    leeway = whole.leeway + _given_up(whole, wall, free, tight)
    if len(free) == 0 or high[0] <= whole.rounding[0]:
        if (low > leeway).any() or (high < -leeway).any():
            raise InfeasibleError
        return None
    cap = None if np.isinf(whole.caps(free)).all() else whole.caps(free)
    draft = Draft(whole.rows[:, free], low, high, cap, whole.rounding.copy(), leeway)
    return finished(draft, whole.unit, may_widen=False)


def _given_up(whole: Polytope, wall: Wall, free: Index, tight: Mask) -> Array:
    """Return how far each total could still have moved, had the wall's little room been used."""
    held = (wall.prices != 0) & (whole.caps() > 0)
    held[free] = False
    rates = np.abs(whole.rows[:, held] / wall.prices[held]).max(axis=1, initial=0.0)
    rates[tight] += 1 / np.abs(wall.multipliers[tight])
    return rates * (max(wall.room, 0) + wall.rounding)


def _explanation(constraints: Constraints) -> str:
    """Name constraints that conflict, and that no longer do if any one of them is dropped."""

    def conflict(some: Constraints) -> bool:
        try:
            _reduced(polytope_of(some))
        except InfeasibleError:
            return True
        except ProgramError:  # not proved, so the constraint stays on the list
            return False
        return False

    culprits = replace(constraints, parts=[*constraints.rows])
    for row in reversed(constraints.rows):
        others = replace(culprits, parts=[part for part in culprits.parts if part is not row])
        culprits = others if conflict(others) else culprits
    for others in (replace(culprits, cap=None), replace(culprits, mass=None)):
        if conflict(others):
            culprits = others
            break
    names = [str(row) for row in culprits.rows]
    if culprits.mass is not None:
        names.insert(0, f"mass = {culprits.mass:.6g}")
    if culprits.cap is not None:
        names.append(f"upper (which totals {culprits.cap.sum():.6g})")
    if len(names) == 1:
        return f"infeasible: no non-negative measure on these points meets {names[0]}"
    return f"infeasible: {', '.join(names[:-1])} and {names[-1]} conflict; relax one of them"
