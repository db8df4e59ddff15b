"""A box with infinite ends, as ever wider bounded windows.

The multipliers that are best on a window may let the reduced cost fall without end beyond it. A
small change in that of the fastest-growing row stops that, and adds the change times the row's
bound to the gap. If the gap still suffices, the answer holds on the whole box. If not, the window
grows. So a minimum that is not attained is approached by an atom at the window's end.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..solver.constraints.rows import InfeasibleError
from ..solver.core.verdict import VANISHING, Evidence
from ..solver.support.checks import EPSILON, Array
from ..solver.support.positions import as_rows, distinct
from .atoms import Atoms
from .proof import NO_BOUND, deepened, finite_or_nan
from .stage import Stage
from .windows import are_far, far_points, scaled

GROWTH, MOST_WINDOWS, MOST_HALVINGS = 1e3, 7, 16
ROOM = 8.0  # the functions must be finite this many times further out than a window's end
PROBES = 2 ** np.r_[0:12:0.25, 12:200:4]  # times the window's reach
MARGIN = 1e-13  # of the reduced cost's terms, by which it is kept positive far out
TOO_NARROW = "the value still falls as mass moves outwards, so the problem may be unbounded"
UNBOUNDED = "the problem seems to be unbounded, as a vanishing mass moves out to infinity"
NOT_ATTAINED = (
    "the minimum seems not attained, but approached as the mass {:.2g} at {} moves outwards"
)


def widening(stage: Stage, solve: Callable[[Stage], Iterator[Evidence]]) -> Iterator[Evidence]:
    """Yield the evidence on each window, until it holds for the whole box. If only the proof of the
    tails fails, that answer is `kept`, unless a wider window finds what was in the way."""
    failure, evidence, kept = None, None, None
    for _ in range(MOST_HALVINGS):
        if _has_room(stage, ROOM):
            break
        stage = _scaled(stage, 0.5)
    for count in range(MOST_WINDOWS):
        is_last = count + 1 == MOST_WINDOWS or not _has_room(stage, ROOM * GROWTH)
        try:
            for evidence in solve(stage) if is_last or not _falls_short(stage) else ():
                yield kept or evidence
        except InfeasibleError as error:
            failure = error
        if evidence is not None:
            if evidence.suffices and NO_BOUND not in evidence.assumptions:
                yield _named(stage, evidence)
                return
            is_last |= bool(stage.budget.limit_reached or evidence.termination.is_final)
            is_last |= kept is not None and count > 1
            kept = kept or (evidence if evidence.suffices else None)
            stage = replace(stage, first_size=stage.first_size or _size_of(evidence))
        if is_last:
            break
        stage = _scaled(stage, GROWTH)
    if evidence is None and failure is not None:
        raise failure if "no measure was found" in str(failure) else failure._as_not_found()


def _scaled(stage: Stage, factor: float) -> Stage:
    space = scaled(stage.space, factor)
    return replace(stage, continuum=stage.continuum._replace(space=space), space=space)


def _has_room(stage: Stage, times: float) -> bool:
    try:
        with np.errstate(all="ignore"):
            stage.problem(far_points(stage.space, np.array([times])))
    except ValueError:
        return False
    return True


def _falls_short(stage: Stage) -> bool:
    """Tell whether some row's bound is beyond its range on the window, and a wider one helps."""
    if stage.continuum.is_plain or not (mass := stage.options.mass):
        return False
    wider = np.vstack([stage.space.points, far_points(stage.space, np.array([GROWTH]))])
    here = stage.problem(distinct(stage.space.points)[0]).constraints.rows
    there = stage.problem(distinct(wider)[0]).constraints.rows
    return any(
        row.extremes[1] < min(row.low / mass, wide.extremes[1])
        or row.extremes[0] > max(row.high / mass, wide.extremes[0])
        for row, wide in zip(here, there, strict=True)
    )


def _size_of(evidence: Evidence) -> float:
    """Return what `tol` multiplies if the gradient may vanish in the limit."""
    stake = evidence.stake if evidence.stake < np.inf else 0.0
    return min(stake, max(evidence.scale, VANISHING * stake))


def _named(stage: Stage, evidence: Evidence) -> Evidence:
    """Say so if mass has followed the window's end. In the first, a row may only have left it
    there."""
    x, weights = stage.locations(evidence.measure)
    if stage.first_size or len(evidence.multipliers) == 1:
        for k in np.flatnonzero(are_far(stage.space, x))[:1]:
            place = ", ".join(f"{c:.2g}" for c in x[k, : -1 if stage.space.has_phase else None])
            remark = NOT_ATTAINED.format(weights[k], place)
            return replace(evidence, remarks=(*evidence.remarks, remark))
    return evidence


@np.errstate(all="ignore")
def beyond_the_window(stage: Stage, atoms: Atoms) -> Evidence:
    """Return the atoms' evidence, with multipliers and a gap that hold at far points too."""
    solved, far = atoms.evidence, far_points(stage.space, PROBES, atoms.x)
    if not len(far := far[np.isfinite(finite_or_nan(atoms.reduced_cost, far))]):
        return solved
    problem, weights, at = atoms.with_probes(far)
    at = at[len(atoms.x) :]
    g, H = problem.f.gradient(weights)[at], problem.constraints.gradients(weights)[:, at]
    if are_far(stage.space, atoms.x).any():
        sizes = np.abs(H).max(axis=0)
        outgrows_the_rows = np.max(-g / sizes) > 1e6 * abs(g / sizes)[sizes.argmin()] > 0
        if problem.f.is_linear and len(H) > 1 and outgrows_the_rows:
            return solved.as_unbounded(UNBOUNDED)
        allowed = stage.options.tolerance.allows(stage.first_size or _size_of(solved)) / 2
        solved = replace(solved, allowed=max(solved.allowed, allowed))
    slack = solved.allowed / solved.mass_bound / 4 - solved.least_reduced_cost
    u = _corrected(solved.multipliers, g + slack, H, *problem.constraints.bounds())
    if not np.array_equal(u, solved.multipliers):
        solved = _with_multipliers(stage, solved, u)
    return deepened(solved, np.min(g - solved.multipliers @ H)).failing_as(TOO_NARROW)


def _corrected(u: Array, g: Array, H: Array, low: Array, high: Array) -> Array:
    """Return multipliers with g >= u @ H, if changing each in turn can give that. Each goes twice
    as far as the probes ask, for the points between them. That of an odd power can only be zero."""
    u = u.copy()
    for j in 1 + np.argsort(-np.abs(H[1:]).max(axis=1)):
        lacking = MARGIN * (np.abs(g) + np.abs(u) @ np.abs(H)) - (g - u @ H)
        if len(needs := (-lacking / H[j])[(lacking > 0) & (H[j] != 0)]):
            change = 2 * needs[np.abs(needs).argmax()]
            has_one_sign = H[j].min() >= 0 or H[j].max() <= 0
            u[j] = u[j] + change if has_one_sign or abs(u[j]) > 2 * abs(change) else 0.0
            u[j] *= np.isfinite(low[j] if u[j] > 0 else high[j])
    return u


def _with_multipliers(stage: Stage, solved: Evidence, u: Array) -> Evidence:
    """Return the evidence with other multipliers, and the gap that `core/gap.py` derives."""
    w = solved.measure.weights
    constraints = stage.problem(as_rows(solved.measure.points)).constraints
    H, (low, high) = constraints.gradients(w), constraints.bounds()
    u[0] += np.min(solved.gradient - u @ H) if constraints.mass else 0.0
    reduced = solved.gradient - (level := u @ H)
    misses = np.where(u != 0, constraints.totals(w) - np.where(u > 0, low, high), 0.0)
    gap = abs(w @ reduced + u @ misses) - solved.mass_bound * min(reduced.min(), 0)
    rounding = 4 * EPSILON * w @ (np.abs(solved.gradient) + np.abs(u) @ np.abs(H))
    return replace(solved, multipliers=u, level=level, gap=float(gap + rounding))
