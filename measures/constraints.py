"""Linear constraints in one normal form, and the feasible measure nearest to a given one.

    low <= rows @ weights <= high,   0 <= weights <= cap

Row 0 is all ones: the total mass, with infinite bounds when it is free. The other rows are the
user's, shifted by a multiple of row 0 and scaled to order 1, so that their units do not matter.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .checks import Array, Index, as_finite, as_floats, as_positive, refuse, require_length
from .functional import support_of
from .linear_program import LinearProgram, evenly
from .result import InfeasibleError

FEASIBILITY = 1e-9  # a constraint holds if it is out by less than this share of its terms
ROUNDING = 4 * np.finfo(float).eps


class Row(NamedTuple):
    """One constraint in the user's units: low <= coefficients @ weights <= high."""

    name: str
    coefficients: Array
    low: float
    high: float


@dataclass(frozen=True)
class Constraints:
    rows: Array
    low: Array
    high: Array
    cap: Array | None
    names: list[str]
    shift: Array  # the user's row j is shift[j] + scale[j] * rows[j]
    scale: Array
    unit: float  # the mass, or a guess at its order of magnitude
    mass_limit: float  # the most mass that a feasible measure can have

    @property
    def fixed_mass(self) -> bool:
        return bool(self.low[0] == self.high[0])

    @property
    def only_mass(self) -> bool:
        return len(self.rows) == 1 and self.cap is None and self.fixed_mass

    @property
    def noise(self) -> float:
        """The relative rounding error of the rows: a large shift leaves few digits."""
        return ROUNDING * float(np.abs(self.shift / self.scale)[self.rows.any(axis=1)].max())

    def restrict(self, index: Index) -> "Constraints":
        cap = None if self.cap is None else self.cap[index]
        return replace(self, rows=self.rows[:, index], cap=cap)

    def totals(self, weights: Array) -> tuple[Array, Array]:
        """rows @ weights, and the amount by which each may pass its bound and still hold."""
        support = support_of(weights)
        rows, masses = self.rows[:, support], weights[support]
        rounding = (1e-13 + ROUNDING * np.abs(self.shift / self.scale)) * masses.sum()
        return rows @ masses, FEASIBILITY * (np.abs(rows) @ masses) + rounding

    def hold(self, weights: Array) -> bool:
        totals, leeway = self.totals(weights)
        capped = self.cap is None or (weights <= self.cap).all()
        return bool(capped and (np.abs(totals - totals.clip(self.low, self.high)) <= leeway).all())

    def in_user_units(self, multipliers: Array) -> Array:
        user = multipliers / self.scale
        user[0] -= user @ self.shift
        return user + 0.0  # no negative zeros

    def program(self, seed: Index, most_mass: float = np.inf) -> LinearProgram:
        """The linear program over the feasible measures, starting from the columns `seed`."""
        high = np.r_[min(self.high[0], most_mass), self.high[1:]]
        unit = self.unit if self.fixed_mass or most_mass == np.inf else most_mass
        return LinearProgram(self.rows, self.low, high, self.cap, unit, seed)

    @cached_property
    def feasible_points(self) -> Index:
        """A few points that can carry a feasible measure. Raises InfeasibleError if none can."""
        sides = self.rows[1:]
        seed = np.r_[evenly(self.rows.shape[1], 32), sides.argmin(axis=1), sides.argmax(axis=1)]
        program = self.program(seed)
        if not program.feasible:
            raise InfeasibleError(self._explain(program))
        return program.columns

    def nearest(self, target: Array) -> Array:
        """A feasible measure that keeps as much of `target` as it can, on few other points."""
        if self.hold(target):
            return target
        if self.only_mass:
            return target * (self.low[0] / target.sum())
        # Each point gets three columns: a small and a large share of its target, which earn a
        # large and a small reward, and any more mass. So atoms shrink before they vanish.
        points = np.union1d(support_of(target), self.feasible_points)
        cap = np.inf if self.cap is None else self.cap[points]
        kept = np.minimum(target[points], cap)
        caps = np.r_[0.1 * kept, 0.9 * kept, cap - kept]
        rows, everything = np.tile(self.rows[:, points], 3), np.arange(len(caps))
        program = LinearProgram(rows, self.low, self.high, caps, self.unit, everything)
        parts, _ = program.minimise(np.repeat([-100.0, -1.0, 0.01], len(points)))
        weights = np.zeros(len(target))
        masses = parts.reshape(3, -1).sum(axis=0)
        weights[points] = np.where(masses >= cap * (1 - 1e-14), cap, masses)
        return weights

    def inside(self, spread: Array) -> Array:
        """A feasible measure with some mass wherever `spread` has, if the constraints allow it."""
        for share in (0.5, 1e-2, 1e-4, 1e-7):
            floor = share * (spread if self.cap is None else np.minimum(spread, self.cap))
            cap, used = None if self.cap is None else self.cap - floor, self.rows @ floor
            rest = replace(self, low=self.low - used, high=self.high - used, cap=cap)
            with suppress(InfeasibleError):
                weights = floor + rest.nearest(spread - floor)
                return weights if self.cap is None else np.minimum(weights, self.cap)
        # Some points must stay empty. A trace of mass there is within the constraints' tolerance.
        weights = np.maximum(self.nearest(spread), 1e-30 * spread)
        return weights if self.cap is None else np.minimum(weights, self.cap)

    def _explain(self, program: LinearProgram) -> str:
        """Name constraints that conflict, and that no longer do if any one of them is dropped."""

        def feasible(rows: Sequence[int], cap: Array | None) -> bool:
            kept = np.isin(np.arange(len(self.rows)), [*rows, *([0] if shifted else [])])
            low, high = np.where(kept, self.low, -np.inf), np.where(kept, self.high, np.inf)
            return replace(self, low=low, high=high, cap=cap).program(program.columns).feasible

        shifted = bool(self.shift.any())  # shifted rows take the mass for granted
        culprits = [j for j in program.conflict.tolist() if j > 0 or not shifted]
        for row in culprits.copy():
            if not feasible([j for j in culprits if j != row], self.cap):
                culprits.remove(row)
        names = [self.names[j] for j in ([0] if shifted else []) + culprits]
        if self.cap is not None and feasible(culprits, None):
            names.append(f"upper (which totals {self.cap.sum():.6g})")
        if len(names) == 1:
            return f"infeasible: no non-negative measure on these points meets {names[0]}"
        return f"infeasible: {', '.join(names[:-1])} and {names[-1]} conflict; relax one of them"


def normal_form(
    size: int, mass: float | None, sides: Sequence[Row] = (), cap: Array | None = None
) -> Constraints:
    """Put checked constraints in normal form. With a free mass, find how large it can be."""
    k = len(sides) + 1
    rows = np.ones((k, size)) if sides else np.broadcast_to(1.0, (1, size))
    low, high = np.full(k, -np.inf), np.full(k, np.inf)
    shift, scale = np.zeros(k), np.ones(k)
    names = [f"mass = {mass or 0:.6g}"]
    sample = evenly(size, 512) if sides else None
    for j, side in enumerate(sides, start=1):
        bounds = [bound for bound in (side.low, side.high) if np.isfinite(bound)]
        if mass is not None and bounds:
            shift[j] = min(bounds, key=abs) / mass
        np.subtract(side.coefficients, shift[j], out=rows[j])
        # The median, because one prohibitive cost must not set the scale for all the others.
        sizes = np.abs(rows[j, sample])
        sizes = sizes[sizes > ROUNDING * abs(shift[j])]
        scale[j] = np.median(sizes) if len(sizes) else np.abs(rows[j]).max()
        if scale[j] <= ROUNDING * abs(shift[j]):  # the row only repeats the mass
            rows[j], scale[j] = 0.0, abs(shift[j]) or 1.0
        rows[j] /= scale[j]
        ends = np.array([side.low, side.high]) / (mass or 1.0) - shift[j]
        low[j], high[j] = ends * (mass or 1.0) / scale[j]
        names.append(f"{side.name} ({_describe(side.low, side.high)})")
    if mass is not None:
        low[0] = high[0] = mass
        return Constraints(rows, low, high, cap, names, shift, scale, mass, mass)

    hints = np.abs(np.r_[low, high, np.inf if cap is None else cap.sum()])
    hints = hints[np.isfinite(hints) & (hints > 0)]
    unit = float(hints.min()) if len(hints) else 1.0
    free = Constraints(rows, low, high, cap, names, shift, scale, unit, np.inf)
    if not sides:
        return replace(free, mass_limit=np.inf if cap is None else float(cap.sum()))
    try:
        heaviest, _ = free.program(free.feasible_points).minimise(-np.ones(size))
    except (OverflowError, InfeasibleError):  # the search for a start reports the second
        return free
    return replace(free, mass_limit=float(heaviest.sum()))


def _describe(low: float, high: float) -> str:
    if low == high:
        return f"= {low:.10g}"
    if np.isfinite([low, high]).all():
        return f"between {low:.10g} and {high:.10g}"
    return f">= {low:.10g}" if np.isfinite(low) else f"<= {high:.10g}"


def read_bounds(name: str, low: Any, high: Any, count: int) -> tuple[list[str], Array, Array]:
    """A name and checked bounds for each of the `count` rows of one constraint."""
    ends = []
    for label, given in ((f"{name}.lb", low), (f"{name}.ub", high)):
        bound = as_floats(label, given, 0, 1)
        refuse(label, bound, np.isnan(bound), "give a number, or an infinity for no bound")
        if bound.size > 1:
            require_length(label, bound, count, "row")
        ends.append(np.broadcast_to(bound, count))
    names = [name] if count == 1 else [f"{name} row {i}" for i in range(count)]
    for row, least, most in zip(names, *ends, strict=True):
        if least > most or least == np.inf or most == -np.inf:
            raise InfeasibleError(f"infeasible: {row} asks for at least {least}, at most {most}")
    return names, ends[0], ends[1]


def read_matrix(name: str, matrix: Any, size: int) -> Array:
    rows = np.atleast_2d(as_finite(name, matrix, 1, 2))
    if rows.shape[1] != size:
        raise ValueError(
            f"{name} has shape {rows.shape}; give a row per constraint and a column per point "
            f"({size})"
        )
    return rows


def read_rows(name: str, matrix: Any, low: Any, high: Any, size: int) -> list[Row]:
    rows = read_matrix(name, matrix, size)
    names, low, high = read_bounds(name, low, high, len(rows))
    return [Row(*parts) for parts in zip(names, rows, low, high, strict=True)]


def read_cap(upper: Any, size: int) -> Array | None:
    if upper is None:
        return None
    cap = as_floats("upper", upper, 0, 1)
    refuse("upper", cap, ~(cap >= 0), "a cap must not be negative or NaN; use inf for none")
    if cap.ndim:
        require_length("upper", cap, size)
    return None if np.isinf(cap).all() else np.broadcast_to(cap, size).copy()


def read_mass(mass: Any) -> float | None:
    return None if mass is None else as_positive("mass", mass)
