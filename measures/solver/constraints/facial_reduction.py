"""Feasible sets with no interior, and those that are empty.

A budget that equals the mass times the least cost leaves only the cheapest points. Multipliers are
then unbounded, and whether any measure is feasible turns on the last bit. So we first find the face
of the polytope on which all feasible measures lie, and solve there.

The evidence is an *exposing vector*: multipliers y that combine the rows into one. With price = -y
@ rows, every feasible measure has

    sum of price * weight, where price > 0
        + sum of |price| * (cap - weight), where price < 0
        + sum of |y| * (the distance of each row's total from its bound)  =  slack,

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

NO_SLACK = 100.0  # a slack of fewer rounding errors than this is meant to be none
MOST_CUTS = 2  # one for each thin wedge
FAINT = 1e-11  # a share of HiGHS's multipliers, or of their sum, that is only its own rounding


class ExposingVector(NamedTuple):
    multipliers: Array
    prices: Array
    slack: float
    rounding: float  # of the slack
    tolerance: float  # how far below zero the slack may be, within the tolerance


@dataclass(frozen=True)
class Face:
    """The part of `whole` where the points outside `free` hold `fixed`, and `tight` rows bind."""

    whole: Polytope
    exposing: ExposingVector
    free: Index
    fixed: Array
    tight: Mask
    part: "Presolved | None"  # on the free points, if there are any

    def may_hold_mass(self) -> Mask:
        may, inner = self.fixed > 0, None if self.part is None else self.part.face
        may[self.free] = True if inner is None else inner.may_hold_mass()
        return may

    def multipliers(self, gradient: Array, on_part: Array) -> Array:
        """Return the part's multipliers, plus enough of the exposing vector's to explain why
        nothing else can move."""
        y, prices = self.exposing.multipliers, self.exposing.prices
        u = on_part if self.part is None else on_part @ self.part.polytope.postsolve
        held = (prices != 0) & (self.whole.caps() > 0)
        held[self.free] = False
        shortfall = shortfall_at(self.whole.rows[:, held], gradient[held], u)
        needed = np.r_[shortfall / prices[held], -u[self.tight] / y[self.tight]]
        return u + needed[np.isfinite(needed)].max(initial=0.0) * y


class Presolved(NamedTuple):
    polytope: Polytope
    face: Face | None  # None if the polytope has an interior


def presolved(constraints: Constraints) -> Presolved:
    """Return the linear constraints, ready for a solver. If they conflict, the error names them."""
    try:
        return _presolved(polytope_of(constraints))
    except InfeasibleError:
        raise InfeasibleError(_explanation(constraints)) from None


def _presolved(polytope: Polytope, cuts: int = MOST_CUTS) -> Presolved:
    for multipliers in _suggested_multipliers(polytope):
        exposing = _exposing_vector(polytope, multipliers)
        if exposing.slack < -exposing.tolerance:
            raise InfeasibleError
        if (face := _against(polytope, exposing)) is not None:
            return Presolved(polytope, face)
        if cuts and np.count_nonzero(exposing.multipliers[1:]) > 1:
            return _presolved(with_cut(polytope, exposing.multipliers), cuts - 1)
    return Presolved(polytope, None)


def _suggested_multipliers(polytope: Polytope) -> Iterator[Array]:
    """Yield multipliers to try: for caps of zero, for caps against the mass, and from HiGHS."""
    single = np.eye(len(polytope.rows))
    if polytope.cap is not None:
        yield 0 * single[0]
        yield single[0]
    if len(single) > 1 and (exposing := polytope.interior.exposing) is not None:
        yield np.where(np.abs(exposing) > FAINT * np.abs(exposing).max(), exposing, 0.0)


def _exposing_vector(polytope: Polytope, multipliers: Array) -> ExposingVector:
    y, _ = polytope.bounds_for(multipliers)
    prices = -y[1:] @ polytope.rows[1:]
    if polytope.fixed_mass and y[1:].any():
        y[0] = polytope.marginal_cost(prices, polytope.unit)
    prices -= y[0]
    prices[np.abs(prices) <= FAINT * (np.abs(y) @ np.abs(polytope.rows))] = 0.0
    filled = np.flatnonzero(prices < 0)
    terms = np.r_[-prices[filled] * polytope.caps(filled), -y * polytope.bounds_for(y)[1]]
    rounding = np.abs(y) @ polytope.rounding + ROUNDING * np.abs(terms).sum()
    tolerance = np.abs(y) @ polytope.tolerance + rounding
    return ExposingVector(y, prices, terms.sum(), rounding, tolerance)


def _against(polytope: Polytope, exposing: ExposingVector) -> Face | None:
    """Return the face that an exposing vector with no slack leaves, unless that is the whole
    polytope."""
    negligible = NEGLIGIBLE * np.abs(exposing.multipliers[1:]) @ polytope.tolerance[1:]
    if not exposing.slack <= negligible + NO_SLACK * exposing.rounding < np.inf:
        return None
    # A price below this cannot be told from zero, so its point stays free.
    least = max(exposing.slack / NOTICEABLE, NEGLIGIBLE * exposing.tolerance) / polytope.unit
    cap, prices = polytope.caps(), exposing.prices * polytope.scalings()
    empty, full = (prices > least) | (cap == 0), prices < -least
    tight = (np.abs(exposing.multipliers) > least) & (polytope.low < polytope.high)
    tight &= exposing.slack <= NO_SLACK * exposing.rounding  # a wedge, however thin, is no equality
    if not (empty.any() or full.any() or tight.any()):
        return None
    free, fixed = np.flatnonzero(~(empty | full)), np.where(full, cap, 0.0)
    part = _part(polytope, exposing, free, fixed, tight)
    return Face(polytope, exposing, free, fixed, tight, None if part is None else _presolved(part))


def _part(
    whole: Polytope, exposing: ExposingVector, free: Index, fixed: Array, tight: Mask
) -> Polytope | None:
    """Return the polytope that is left for the free points. If slack is lacking, its bounds give
    way within their tolerance."""
    y, atoms = exposing.multipliers, support_of(fixed)
    lacking = max(-exposing.slack, 0) / (exposing.tolerance or 1.0)
    used = whole.rows[:, atoms] @ fixed[atoms] + lacking * np.sign(y) * whole.tolerance
    low = np.where(tight & (y < 0), whole.high, whole.low) - used
    high = np.where(tight & (y > 0), whole.low, whole.high) - used
    tolerance = whole.tolerance + _given_up(whole, exposing, free, tight)
    if len(free) == 0 or high[0] <= whole.rounding[0]:
        if (low > tolerance).any() or (high < -tolerance).any():
            raise InfeasibleError
        return None
    cap = None if np.isinf(whole.caps(free)).all() else whole.caps(free)
    draft = Draft(whole.rows[:, free], low, high, cap, whole.rounding.copy(), tolerance)
    return finished(draft, whole.unit, may_widen=False)


def _given_up(whole: Polytope, exposing: ExposingVector, free: Index, tight: Mask) -> Array:
    """Return how far each total could still have moved, had the exposing vector's little slack been
    used."""
    held = (exposing.prices != 0) & (whole.caps() > 0)
    held[free] = False
    rates = np.abs(whole.rows[:, held] / exposing.prices[held]).max(axis=1, initial=0.0)
    rates[tight] += 1 / np.abs(exposing.multipliers[tight])
    return rates * (max(exposing.slack, 0) + exposing.rounding)


def _explanation(constraints: Constraints) -> str:
    """Name constraints that conflict, and that no longer do if any one of them is dropped."""

    def conflict(some: Constraints) -> bool:
        try:
            _presolved(polytope_of(some))
        except InfeasibleError:
            return True
        except ProgramError:  # not proved, so the constraint stays on the list
            pass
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
