"""Meeting an equality with whole runs in a Box.

On any list of points, an equality on a continuous quantity holds only by chance. So the exchange
search gets a range in its place, and then the runs slide within the box until the equality holds.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ....engine import Nonlinear, Row
from ....solver.support.checks import Array
from ....solver.support.positions import as_rows, squeezed
from .exchange import APART
from .tasks import Tasks

STEP = 1e-7  # of a difference, as a share of the box's side
MOST_STEPS = 60
DIFFERENT = 1e-3  # runs this share of a side apart are not the same run
PAIRS_PER_RUN = 8
ON_A_FACE = 1e-11  # as a share of the side


def widened(tasks: Tasks, points: Array) -> tuple[list[Row | Nonlinear], bool]:
    """Return the constraints on these points, and whether any was widened. Those are the rows that
    vary smoothly and leave less room than half of what moving one run can change."""
    parts = tasks.solver.given(points)
    space = tasks.experiment.space if tasks.experiment.box else None
    if space is None or not parts or not all(isinstance(part, Row) for part in parts):
        return parts, False
    x = as_rows(points)
    inwards = (space.low + 0.382 * (space.high - space.low) - x) * ~space.has_levels
    nudged: list[Any] = tasks.solver.given(squeezed(x + STEP * inwards))
    found = []
    for row, moved in zip(parts, nudged, strict=True):
        assert isinstance(row, Row)
        room = tasks.share * np.ptp(row.coefficients) / 2
        is_smooth = np.mean(row.coefficients != moved.coefficients) > 0.1
        is_tight = is_smooth and row.high - row.low < room
        found.append(replace(row, low=row.low - room, high=row.high + room) if is_tight else row)
    return [*found], any(new is not old for new, old in zip(found, parts, strict=True))


class Sliding:
    """The unknowns are the runs' continuous coordinates, as shares of the box's sides. A whole plot
    shares one for each factor that is hard to change, and centre points have none."""

    def __init__(self, tasks: Tasks, start: Array) -> None:
        self.tasks, self.space, self.start = tasks, tasks.experiment.space, start
        n, d = start.shape
        layout, self.names = tasks.layout, list(tasks.experiment.sheet(start[:1]).columns)
        is_hard = np.array([name in layout.hard for name in self.names])
        owners = np.where(is_hard, layout.block[:, None], np.arange(n)[:, None]) * d + np.arange(d)
        self.is_free = ~self.space.has_levels & np.isin(np.arange(n), tasks.free)[:, None]
        self.firsts, self.unknown = np.unique(owners[self.is_free], True, True)[1:]
        self.sides = np.where(self.space.has_levels, 1.0, self.space.high - self.space.low)
        self.rows: list[Any] = tasks.solver.given(squeezed(start))

    def best(self) -> tuple[float, Array]:
        """Return the criterion, which is infinite if a constraint fails, and the runs' places."""
        from scipy.optimize import minimize

        first = ((self.start - self.space.low) / self.sides)[self.is_free][self.firsts]
        scale = abs(self._value(first)) or 1.0
        low, high = (np.array([getattr(row, end) for row in self.rows]) for end in ("low", "high"))
        units = np.abs(self._totals_slopes(first)).max(axis=1)
        is_moving = units > 0  # the other rows hold already, and will go on holding
        sides = [
            ("eq", low == high, 1, low),
            ("ineq", (low < high) & (low > -np.inf), 1, low),
            ("ineq", (low < high) & (high < np.inf), -1, high),
        ]
        constraints = [
            self._side(kind, np.flatnonzero(which & is_moving), sign, bound, units)
            for kind, which, sign, bound in sides
        ]
        with np.errstate(all="ignore"):
            found = minimize(
                lambda u: self._value(u) / scale,
                first,
                method="SLSQP",
                jac=lambda u: self._value_slopes(u) / scale,
                bounds=[(0, 1)] * len(first),
                constraints=constraints + self._cuts() + self._apart(first),
                options={"maxiter": MOST_STEPS, "ftol": 1e-13},
            ).x
        found = np.where(np.minimum(found, 1 - found) < ON_A_FACE, found.round(), found)
        x = self._places(found)
        return np.inf if self.tasks.misses(x).any() else self._value(found), x

    def _places(self, u: Array) -> Array:
        x, shares = self.start.copy(), np.zeros(self.start.shape)
        shares[self.is_free] = u[self.unknown]
        x[self.is_free] = (self.space.low * (1 - shares) + self.space.high * shares)[self.is_free]
        return x.clip(self.space.low, self.space.high)

    def _shifted(self, x: Array, axis: int) -> tuple[Array, Array]:
        """Return the runs, each a little further into the box along an axis, and those steps."""
        middle = (self.space.low[axis] + self.space.high[axis]) / 2
        steps, moved = np.where(x[:, axis] < middle, STEP, -STEP), x.copy()
        moved[:, axis] += steps * self.sides[axis]
        return moved, steps

    def _by_unknown(self, slopes: Array) -> Array:
        return np.bincount(self.unknown, slopes[self.is_free]).astype(float)

    def _value(self, u: Array) -> float:
        return self.tasks.values(self.tasks.rows_at(self._places(u)))[0]

    def _value_slopes(self, u: Array) -> Array:
        x, value = self._places(u), self._value(u)
        F, slopes = self.tasks.rows_at(x), np.zeros(x.shape)
        for axis in np.flatnonzero(self.is_free.any(axis=0)).tolist():
            moved, steps = self._shifted(x, axis)
            G = self.tasks.rows_at(moved)
            for run in np.flatnonzero(self.is_free[:, axis]):
                is_run = (np.arange(len(x)) == run)[:, None, None]
                mixed = [np.where(is_run, new, old) for new, old in zip(G, F, strict=True)]
                slopes[run, axis] = (self.tasks.values(mixed)[0] - value) / steps[run]
        return np.nan_to_num(self._by_unknown(slopes), posinf=0, neginf=0)

    def _terms(self, x: Array) -> Array:
        """Return what each run adds to each row's total."""
        rows: list[Any] = self.tasks.solver.given(squeezed(x))
        return self.tasks.share * np.array([row.coefficients for row in rows])

    def _totals_slopes(self, u: Array) -> Array:
        x = self._places(u)
        terms, slopes = self._terms(x), np.zeros((len(self.rows), *x.shape))
        for axis in np.flatnonzero(self.is_free.any(axis=0)).tolist():
            moved, steps = self._shifted(x, axis)
            slopes[..., axis] = (self._terms(moved) - terms) / steps
        return np.array([self._by_unknown(row) for row in slopes])

    def _side(self, kind: str, rows: Any, sign: int, bound: Array, units: Array) -> dict[str, Any]:
        """Return one side of some rows, as SLSQP takes it."""
        scales = sign / units[rows]
        return {
            "type": kind,
            "fun": lambda u: scales * (self._terms(self._places(u)).sum(axis=1) - bound)[rows],
            "jac": lambda u: scales[:, None] * self._totals_slopes(u)[rows],
        }

    def _cuts(self) -> list[dict[str, Any]]:
        if (cuts := self.space.cuts) is None:
            return []
        lengths = np.linalg.norm(cuts.normals(self.start) * self.is_free[:, None], axis=2)

        def room(u: Array, which: Any) -> Array:
            return -cuts.excesses(self._places(u))[which] / lengths[which]

        kinds = {"eq": cuts.is_equality, "ineq": ~cuts.is_equality}
        return [
            {"type": kind, "fun": room, "args": [which & (lengths > 0)]}
            for kind, which in kinds.items()
            if (which & (lengths > 0)).any()
        ]

    def _apart(self, first: Array) -> list[dict[str, Any]]:
        """Return constraints that keep the nearest pairs of runs apart, each along the axis that
        parts it most now. Runs that may not be repeated stay a little apart too."""
        layout, free = self.tasks.layout, self.tasks.free
        least = np.array([layout.spacing.get(name, np.inf) for name in self.names]) / self.sides
        if not layout.spacing:
            if self.tasks.replicates:
                return []
            least = np.full(len(self.names), DIFFERENT)
        one, other = (free[side] for side in np.triu_indices(len(free), 1))
        offsets = (self.start[one] - self.start[other]) / self.sides
        distances = np.abs(offsets) / least
        distances[(distances >= APART) & self.space.has_levels] = np.inf
        pairs = np.argsort(distances.max(axis=1))[: PAIRS_PER_RUN * len(free)]
        pairs = pairs[distances[pairs].max(axis=1) < np.inf]
        axes, unknown = distances[pairs].argmax(axis=1), np.zeros(self.start.shape, np.intp)
        unknown[self.is_free] = self.unknown
        eye, signs = np.eye(len(first)), np.sign(offsets[pairs, axes])[:, None]
        A = signs * (eye[unknown[one[pairs], axes]] - eye[unknown[other[pairs], axes]])
        room = np.minimum(least[axes] * (1 + ON_A_FACE), A @ first)
        return [{"type": "ineq", "fun": lambda u: A @ u - room, "jac": lambda _: A}] * bool(len(A))
