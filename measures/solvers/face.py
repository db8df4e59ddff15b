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

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..basics.checks import Array, Index, Mask
from ..basics.positions import support_of
from ..constraints import TRACE, Constraints
from ..functional import Objective
from ..result import InfeasibleError
from .gap import Iterate, assess, complete_multipliers, shortfall_at
from .linear_program import ProgramError
from .normal_form import (
    NEGLIGIBLE,
    NOTICEABLE,
    ROUNDING,
    Draft,
    finished,
    polytope_of,
    with_cut,
)
from .polytope import Polytope
from .start import no_start

NO_ROOM = 100.0  # a room of fewer rounding errors than this is meant to be none
MOST_CUTS = 2  # one for each thin wedge
FAINT = 1e-11  # a share of HiGHS's multipliers, or of their sum, that is only its own rounding

Method = Callable[[Objective, Polytope, Array | None, float], Iterator[Iterate]]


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
        """Those of the part, plus enough of the wall's to explain why nothing else can move."""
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
    """The linear constraints, ready for a solver. If they conflict, the error names them."""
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
    """Caps of zero, then caps against the mass, then whatever HiGHS finds."""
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
    """The face that a wall with no room leaves, unless that is the whole polytope."""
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
    """What is left for the free points. Bounds give way, within tolerance, if room is lacking."""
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
    """How far each total could still have moved, had the wall's little room been used."""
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


def on_face(
    method: Method,
    f: Objective,
    feasible: Reduced,
    start: Array | None,
    tol: float,
) -> Iterator[Iterate]:
    """Run the method on the face, and see each of its iterates as one of the whole polytope."""
    polytope, face = feasible
    if face is None:
        yield from method(f, polytope, start, tol)
        return
    if face.part is None:
        value, gradient = f.value(face.fixed), f.gradient(face.fixed)
        if not np.isfinite(value):
            raise no_start(f, face.fixed)
        u = face.multipliers(gradient, np.zeros(len(polytope.rows)))
        yield assess(face.fixed, value, gradient, polytope, u)
        return
    held = HeldFixed(f, face.free, face.fixed, polytope)
    start = start[face.free] if start is not None and start[face.free].any() else None
    for state in on_face(method, Objective(held), face.part, start, tol):
        weights, gradient = held.with_gradient(state.weights)
        u = face.multipliers(gradient, complete_multipliers(state))
        yield assess(weights, state.value, gradient, polytope, u)


class HeldFixed:
    """A functional of the weights at `free`, with all the others held at `fixed`."""

    _built_in = True  # if f is

    def __init__(self, f: Objective, free: Index, fixed: Array, polytope: Polytope) -> None:
        self.f, self.free, self.fixed, self.polytope = f, free, fixed, polytope
        self.points, self.convex, self._built_in = f.points[free], f.convex, f.built_in
        self._pass_work, self._is_stiff = f.pass_work, f.is_stiff
        self.hessian = self._hessian if f.has_hessian else None
        self.restrict = self._restrict if f.can_restrict else None

    def value(self, weights: Array) -> float:
        return self.f.value(self._whole(weights))

    def gradient(self, weights: Array) -> Array:
        return self.f.gradient(self._whole(weights))[self.free]

    def start(self) -> Array | None:
        guess = self.f.start()
        return guess[self.free] if guess is not None and guess[self.free].any() else None

    def max_step(self, weights: Array, target: Array) -> float:
        return self.f.max_step(self._whole(weights), self._whole(target))

    def with_gradient(self, weights: Array) -> tuple[Array, Array]:
        """On all the points. Where the gradient is infinite at zero, a trace of mass is left."""
        whole = self._whole(weights)
        singular = np.flatnonzero(~np.isfinite(self.f.gradient(whole)) & (whole == 0))
        if len(singular):
            whole = whole.copy()
            whole[singular] = np.minimum(TRACE * whole.sum(), self.polytope.caps(singular))
        return whole, self.f.gradient(whole)

    def _hessian(self, weights: Array, index: Index) -> Array:
        return self.f.hessian(self._whole(weights), self.free[index])

    def _restrict(self, index: Index) -> "HeldFixed":
        kept = np.union1d(self.free[index], support_of(self.fixed))
        free = np.searchsorted(kept, self.free[index])
        return HeldFixed(self.f.restrict(kept), free, self.fixed[kept], self.polytope)

    def _whole(self, weights: Array) -> Array:
        whole = self.fixed.copy()
        whole[self.free] = weights
        return whole
