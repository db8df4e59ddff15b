"""The proof on a continuous space.

The gap of a convex problem needs one thing that finitely many points cannot give: a lower bound,
over the whole space, on the gradient less its level. Branch and bound gives that, or else finds
places that want mass.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..basics.checks import Array
from ..basics.clock import raise_hidden_interrupt
from ..basics.positions import evenly
from ..constraints import Rules
from ..enclosures.enclosure import Cells, Enclosure
from ..enclosures.stand_in import Unsupported
from .branching import Enclosed, Finding, branch_and_bound
from .moving import Atoms, Pose
from .options import Options
from .space import Space
from .verdict import Evidence

EFFORT = 5e8  # numbers computed, unless prove=True: a few seconds
CHECKED_POINTS = 8
AGREEMENT = 1e-6  # between an enclosure and the function, as a share of the terms' sizes

ONLY_SEARCHED = "the space was only searched, as prove=False asks"
NO_TIME = "the proof did not finish within the limits of the call"
NO_EFFORT = "the proof did not finish within its usual effort (prove=True goes on)"
TOO_HARD = "the proof could not bound the gradient closely enough; raise tol"
NO_MASS_LIMIT = "no one constraint is proved to bound the mass on the whole space"


def as_posed(point: Any) -> Any:
    """In one dimension, a function gets the points as a vector."""
    return point[:, 0] if point.shape[1] == 1 else point


class Continuum(NamedTuple):
    """A problem on a continuous space.

    pose(points)
        The problem on any points of it.
    gradient(atoms, multipliers)
        Encloses the gradient at that measure, less the terms of any constraints that the problem
        adds after the user's rules.
    present(point)
        An enclosed point, as those rules take their points.
    """

    space: Space
    pose: Pose
    gradient: Callable[[Atoms, Array], Enclosed]
    present: Callable[[Enclosure], Any] = as_posed


def enclosed_rows(rules: Rules, present: Callable[[Enclosure], Any], cells: Cells) -> Any:
    integrands = rules.integrands(lambda: present(cells.point()))
    return np.concatenate([cells.lifted(part).ravel() for part in integrands])


class Outcome(NamedTuple):
    """If the proof found places, they and the radii of their cells."""

    evidence: Evidence
    places: Array | None = None
    radii: Array | None = None


def deepened(solved: Evidence, lowest: float) -> Evidence:
    """The evidence on some points, for a space on which the excess falls as far as `lowest`."""
    depth = max(solved.least_excess - lowest, 0.0)
    return replace(solved, gap=float(solved.gap + solved.room * depth))


def doubting(evidence: Evidence, doubt: str) -> Evidence:
    return replace(evidence, doubts=(*evidence.doubts, doubt))


@dataclass
class Proof:
    """`atoms.evidence` holds on finitely many points. `searched` adds what a search found."""

    continuum: Continuum
    options: Options
    atoms: Atoms
    searched: Evidence

    def outcome(self) -> Outcome:
        try:
            with np.errstate(all="ignore"):
                return self._attempt()
        except Unsupported as error:
            return self._failure(f"a function cannot be enclosed, as {error}")

    def _attempt(self) -> Outcome:
        gradient = self.continuum.gradient(self.atoms, self.atoms.evidence.multipliers)
        excess = partial(self._excess, gradient)
        _guarded(self._check, excess)
        solved = self._with_room()
        slack = (self.searched.allowed - solved.gap) / solved.room
        if not slack >= 0:  # the doubled room has used it up
            return self._failure(TOO_HARD)
        least = solved.least_excess
        finding = self._bound(excess, least - 0.999 * slack, least - slack / 2)
        if finding.places is not None:
            return self._confirmed(finding, least - slack / 4)
        if finding.bound == -np.inf:
            return self._failure(TOO_HARD if self.options.prove else NO_EFFORT)
        return Outcome(replace(deepened(solved, finding.bound), allowed=self.searched.allowed))

    def _failure(self, reason: str) -> Outcome:
        return Outcome(doubting(self.searched, reason))

    def _excess(self, gradient: Enclosed, cells: Cells) -> Enclosure:
        u = self.atoms.evidence.multipliers
        excess = cells.lifted(gradient(cells)) - u[0]
        if self.options.rules.given and u[1:].any():
            rows = self._rows(cells)
            used = np.flatnonzero(u[1 : 1 + len(rows)])
            excess = excess - rows[used] @ u[1 + used] if len(used) else excess
        return excess

    def _rows(self, cells: Cells) -> Enclosure:
        return enclosed_rows(self.options.rules, self.continuum.present, cells)

    def _bound(self, function: Enclosed, floor: float, too_low: float) -> Finding:
        space, effort = self.continuum.space, np.inf if self.options.prove else EFFORT
        return _guarded(branch_and_bound, function, space, floor, too_low, effort)

    def _check(self, excess: Enclosed) -> None:
        """The function was shown one point at a time, and may behave otherwise on many."""
        solved = self.atoms.evidence
        index = evenly(len(solved.level), CHECKED_POINTS)
        points = solved.measure.points[index].reshape(len(index), -1)
        is_free = ~self.continuum.space.is_fixed(points)  # a fixed point may have a term of its own
        index, points = index[is_free], points[is_free]
        low, high = (bound.reshape(len(index)) for bound in excess(Cells(points, points)).bounds())
        gradient, level = solved.gradient[index], solved.level[index]
        margin = AGREEMENT * (np.abs(gradient) + np.abs(level) + self.atoms.gradient_size)
        margin += self.searched.allowed / solved.room
        if ((gradient - level < low - margin) | (gradient - level > high + margin)).any():
            raise Unsupported("its value at a point depends on the other points, or on rounding")

    def _with_room(self) -> Evidence:
        """A free mass is bounded by a constraint, such as a budget, whose cost must be proved to
        stay above half of its least value on the points. That doubles the room."""
        solved = self.atoms.evidence
        if self.options.mass is not None or solved.doubts:
            return solved
        problem = self.atoms.pose(solved.measure.points.reshape(len(solved.level), -1))
        for j, row in enumerate(problem.constraints.rows):
            for sign, bound in ((1, row.high), (-1, -row.low)):
                half = (sign * row.coefficients).min() / 2

                def cost(cells: Cells, j: int = j, sign: int = sign) -> Enclosure:
                    return sign * self._rows(cells)[j]

                if half > 0 and bound < np.inf and self._bound(cost, half, half).bound >= half:
                    more = bound / half - solved.room
                    return replace(
                        solved, room=bound / half, gap=solved.gap - more * solved.least_excess
                    )
        return doubting(solved, NO_MASS_LIMIT)

    def _confirmed(self, finding: Finding, too_low: float) -> Outcome:
        """By the function itself."""
        places, radii = finding.places, finding.radii
        assert places is not None and radii is not None
        depths = self.atoms.excess(places)
        if not (is_low := depths < too_low).any():
            return self._failure(TOO_HARD)
        evidence = replace(deepened(self.atoms.evidence, depths[is_low].min()), is_complete=False)
        return Outcome(evidence, places[is_low], radii[is_low])


def _guarded(function: Callable[..., Any], *arguments: Any) -> Any:
    """A user's function has run on numbers. If it fails on an enclosure, that is not its fault."""
    try:
        return function(*arguments)
    except Exception as error:
        raise_hidden_interrupt(error)
        cause = error.__cause__ if isinstance(error.__cause__, Unsupported) else error
        if isinstance(cause, Unsupported):
            raise cause from None
        reason = str(error).partition("\n")[0][:100]
        raise Unsupported(f"it needs plain numbers ({type(error).__name__}: {reason})") from None
