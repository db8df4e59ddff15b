"""A continuous space: a box, or the part of one that some constraints leave.

>>> from scipy.optimize import LinearConstraint
>>> triangle = Box((0, 1), (0, 1)).where(LinearConstraint([1, 1], ub=1))
>>> Cuts.of(triangle).pull_inside(np.array([[0.25, 0.5], [0.9, 0.4]])).round(12)
array([[0.25, 0.5 ],
       [0.75, 0.25]])
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..solver.constraints.reading import read_bounds, read_ends
from ..solver.core.measure import ContinuousSpace
from ..solver.support.checks import (
    EPSILON,
    Array,
    Mask,
    as_finite,
    as_floats,
    frozen,
    read_interval,
)
from ..solver.support.differences import STEP, slopes_by_position
from ..solver.support.labels import coordinates_of
from ..solver.support.limits import check_time
from .enclosures.tracing import followed
from .levels import Lattice, are_levels, read_levels

ON_CUT = 1e-12  # of the box's size: a point this near to a cut is on it
TOUCHING = 1e-9  # and one this near may be pressed against it
MOST_PULLS = 40
FIRST_REACH = 1e3  # from the finite end of an unbounded interval


class Box(ContinuousSpace):
    """A continuous space, in place of points. Name the intervals to use them in a formula.
    An end may be infinite.

    For a design, a named factor may have levels in place of an interval: labels, or numbers. Two
    numbers in a list are an interval, so give two numeric levels as a set. `levels` has them all,
    by name. In a point, a label is its position among them.

    >>> from measures import Box
    >>> Box((0, 1), (5, 6)), Box(dose=(0, 150))
    (Box((0.0, 1.0), (5.0, 6.0)), Box(dose=(0.0, 150.0)))
    >>> Box(catalyst=["Pd", "Ni"], speed={100, 200})
    Box(catalyst=['Pd', 'Ni'], speed={100.0, 200.0})
    """

    _cuts: tuple["Cut", ...] = ()

    def __init__(self, *intervals: ArrayLike, **named: Any) -> None:
        if bool(intervals) == bool(named):
            raise ValueError(
                "give a Box either intervals, Box((0, 1)), or named ones, Box(x=(0, 1))"
            )
        given = named or {f"intervals[{i}]": interval for i, interval in enumerate(intervals)}
        self.names = tuple(named)
        self.levels = {name: read_levels(name, v) for name, v in named.items() if are_levels(v)}
        given |= {name: coordinates_of(levels)[[0, -1]] for name, levels in self.levels.items()}
        ends = [read_interval(*item, may_be_infinite=True) for item in given.items()]
        self.low, self.high = frozen(np.array(ends).T)

    def _require_bounded(self, purpose: str) -> None:
        if np.isinf(self.high - self.low).any():
            raise ValueError(f"{purpose} needs a Box with finite ends, not {self}")

    def where(self, *constraints: Any) -> "Box":
        """Return the part of the box whose points meet SciPy's LinearConstraint or
        NonlinearConstraint.

        As in SciPy, each acts on one point: a vector with an entry per interval. A nonlinear one
        must be an inequality. The problem's functions must still be defined on the whole box.
        """
        part, first = copy(self), len(self._cuts)
        for k, given in enumerate(constraints, first):
            part._cuts += (Cut(f"where's constraint {k}", given, self),)
        return part

    def is_same_as(self, other: Any) -> bool:
        """Tell whether the other has the same intervals, and was cut by the very same objects."""
        if not (isinstance(other, Box) and repr(self) == repr(other)):
            return False
        return all(a.given is b.given for a, b in zip(self._cuts, other._cuts, strict=True))

    def __repr__(self) -> str:
        names = [f"{name}=" for name in self.names] or [""] * len(self.low)
        shown = [f"({low}, {high})" for low, high in zip(self.low, self.high, strict=True)]
        for name, levels in self.levels.items():
            brackets = "[{}]" if are_levels(list(levels)) else "{{{}}}"
            shown[self.names.index(name)] = brackets.format(", ".join(map(repr, levels)))
        text = f"Box({', '.join(map(str.__add__, names, shown))})"
        return f"{text}.where({', '.join(cut.kind for cut in self._cuts)})" if self._cuts else text


class Cut:
    """low <= function(point) <= high, where the function is `matrix` @ point if there is one."""

    def __init__(self, name: str, given: Any, box: Box) -> None:
        self.name, self.given, self.kind = name, given, type(given).__name__
        if not (hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun"))):
            raise TypeError(
                f"{name} is a {self.kind}; give a LinearConstraint or a NonlinearConstraint from "
                "scipy.optimize, which acts on one point"
            )
        self.function: Callable[[Any], Any] = getattr(given, "fun", None)  # type: ignore[assignment]
        is_linear = hasattr(given, "A")
        self.matrix = np.array(as_finite(name, given.A, 1, 2), ndmin=2) if is_linear else None
        if self.matrix is not None and self.matrix.shape[1] != len(box.low):
            raise ValueError(
                f"{name} has shape {self.matrix.shape}; it acts on one point, so give a column "
                f"per interval ({len(box.low)})"
            )
        trial = np.random.default_rng(0).uniform(*window_of(box), (7, len(box.low)))
        self._takes_many = False
        values = self.values(trial)
        self._takes_many = self._agrees_on_many(trial, values)
        low, high = read_ends(name, given)
        _, self.low, self.high = read_bounds(name, low, high, values.shape[1])
        if not is_linear and (self.low == self.high).any():
            raise ValueError(
                f"{name} is a nonlinear equality; describe the curve by coordinates of its own, "
                "such as an angle"
            )

    def values(self, x: Array) -> Array:
        """Return the constraint's values, with a row per point."""
        if self.matrix is not None:
            return x @ self.matrix.T
        check_time()
        with np.errstate(all="ignore"):
            if self._takes_many:
                return np.array(self.function(x.T.copy()), float, ndmin=2).T
            rows = [self.function(point) for point in x.copy()]
        return as_floats(f"{self.name}.fun(point)", rows, 1, 2).reshape(len(x), -1)

    def _agrees_on_many(self, x: Array, values: Array) -> bool:
        """Tell whether the function can take all the points at once, which is far quicker. x[0]**2
        + x[1]**2 can, and x @ x cannot."""
        self._takes_many = True
        try:
            together = self.values(x)
        except Exception:
            return False
        return together.shape == values.shape and np.allclose(together, values, 1e-13, 0)


def with_one_more_axis(box: Box, axis: Any) -> Box:
    """Return the product of the box, with its cuts, and one more interval or set of levels."""
    sides = {f"x{k}": ends for k, ends in enumerate(zip(box.low, box.high, strict=True))}
    cuts = [
        SimpleNamespace(lb=cut.low, ub=cut.high, A=np.pad(cut.matrix, [(0, 0), (0, 1)]))
        if cut.matrix is not None
        else SimpleNamespace(lb=cut.low, ub=cut.high, fun=lambda p, f=cut.function: f(p[:-1]))
        for cut in box._cuts
    ]
    return Box(**sides, last=axis).where(*cuts)


def anchors_of(low: Array, high: Array) -> Array:
    """Return the finite end of each unbounded interval, or zero if it has none."""
    return np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))


def window_of(box: Box) -> tuple[Array, Array]:
    """Return the corners of the bounded part of a box in which a search begins."""
    anchors = anchors_of(box.low, box.high)
    reach = np.maximum(FIRST_REACH, np.abs(anchors))
    low = np.where(np.isinf(box.low), anchors - reach, box.low)
    return low, np.where(np.isinf(box.high), anchors + reach, box.high)


def lattice_of(box: Box) -> Lattice:
    return Lattice({box.names.index(name): coordinates_of(v) for name, v in box.levels.items()})


@dataclass(frozen=True)
class Cuts:
    """All that cuts a box, as functions of a point that must be at most zero, or else zero."""

    parts: tuple[Cut, ...]
    low: Array
    high: Array
    lattice: Lattice

    @classmethod
    def of(cls, box: Box) -> "Cuts | None":
        return cls(box._cuts, *window_of(box), lattice_of(box)) if box._cuts else None

    @cached_property
    def _sides(self) -> tuple[np.ndarray, Array, Array, Mask]:
        """Return, for each such function, which of the parts' values it is, its sign, its bound,
        and whether it is an equality."""
        low = np.concatenate([part.low for part in self.parts])
        high = np.concatenate([part.high for part in self.parts])
        above, below = np.flatnonzero(high < np.inf), np.flatnonzero((low > -np.inf) & (low < high))
        which = np.r_[above, below]
        signs = np.r_[np.ones(len(above)), -np.ones(len(below))]
        return which, signs, np.r_[high[above], low[below]], (low == high)[which]

    @property
    def is_equality(self) -> Mask:
        return self._sides[3]

    @property
    def are_linear(self) -> bool:
        return all(part.matrix is not None for part in self.parts)

    def excesses(self, x: Array) -> Array:
        """Return the functions' values, with a row per point. A point with a NaN is outside."""
        return self._signed(np.hstack([part.values(x) for part in self.parts]))

    def excesses_at(self, point: Any) -> Any:
        """Return the functions' values at one point that is being traced."""
        values = [
            followed(part.function, point).ravel() if part.matrix is None else part.matrix @ point
            for part in self.parts
        ]
        return self._signed(np.concatenate(values))

    def normals(self, x: Array) -> Array:
        """Return the functions' slopes, by coordinates in which the box is a unit cube: (point,
        function, coordinate)."""
        sizes = self.high - self.low
        if not self.are_linear:
            steps = np.broadcast_to(STEP * sizes, x.shape)
            slopes = slopes_by_position(self.excesses, x, steps, self.low, self.high)
            return np.nan_to_num(slopes * sizes, posinf=0, neginf=0)
        which, signs, *_ = self._sides
        rows = np.vstack([part.matrix for part in self.parts if part.matrix is not None])[which]
        return np.broadcast_to(signs[:, None] * rows * sizes, (len(x), *rows.shape))

    def touch(self, x: Array, normals: Array) -> Mask:
        """Tell which cuts each point lies on."""
        return (self._misses(x, normals, self.excesses(x)) > -TOUCHING) | self.is_equality

    def contain(self, x: Array) -> Mask:
        excesses = self.excesses(x)
        is_inside = np.all((excesses <= 0) & ~self.is_equality, axis=1)
        if not is_inside.all():
            near, excesses = x[~is_inside], excesses[~is_inside]
            misses = self._misses(near, self.normals(near), excesses)
            is_inside[~is_inside] = (misses <= ON_CUT).all(axis=1)
        return is_inside

    def pull_inside(self, x: Array) -> Array:
        """Return nearby points of the region. Not every point need arrive."""
        inside = x.clip(self.low, self.high)
        is_free = (self.low < x) & (x < self.high)  # a point on a face keeps to it, if it can
        pulled = self._pulled(inside, is_free.copy())
        if len(again := np.flatnonzero(~is_free.all(axis=1))):
            again = again[~self.contain(pulled[again])]
            pulled[again] = self._pulled(inside[again], np.ones_like(x[again], bool))
        return self._onto_levels(pulled) if self.lattice.axes else pulled

    def _onto_levels(self, x: Array) -> Array:
        """Return the points rounded to their levels, and back within any cut that this crosses. The
        continuous coordinates move if they can, and otherwise the others do, a level at a time."""
        x, is_free = self.lattice.rounded(x), ~self.lattice.mask(x.shape[1])
        if is_free.any():
            x = self._pulled(x, np.tile(is_free, (len(x), 1)))
        going = np.flatnonzero(~self.contain(x))
        for _ in range(len(self.lattice.axes)):
            if len(going) == 0:
                break
            steps = self.lattice.steps_from(x[going])
            excesses = self.excesses(steps.reshape(-1, x.shape[1])).reshape(*steps.shape[:2], -1)
            misses = np.where(self.is_equality, np.abs(excesses), np.maximum(excesses, 0))
            best = np.nan_to_num(misses.sum(axis=2), nan=np.inf).argmin(1)
            x[going] = steps[range(len(going)), best]
            going = going[~self.contain(x[going])]
        return x

    def _pulled(self, x: Array, is_free: Mask) -> Array:
        """Return the points, moved by Newton's method onto the cuts that each has crossed. A
        coordinate that crosses a face of the box stays on it."""
        x, is_held = x.copy(), np.tile(self.is_equality, (len(x), 1))
        if len(x) == 0:
            return x
        going = np.flatnonzero(((self.excesses(x) > 0) | self.is_equality).any(axis=1))
        for _ in range(MOST_PULLS):
            if len(going) == 0:
                break
            here = x[going]
            normals, excesses = self.normals(here), np.nan_to_num(self.excesses(here), posinf=0)
            misses = self._misses(here, normals, np.where(is_held[going], abs(excesses), excesses))
            is_out = misses.max(axis=1) > 0
            is_held[going, misses.argmax(axis=1)] = True
            lengths = np.maximum(np.linalg.norm(normals, axis=2, keepdims=True), 1e-100)
            held = normals / lengths * is_held[going, :, None] * is_free[going, None]
            steps = np.linalg.pinv(held, 1e-9) @ (excesses[..., None] / lengths)
            moved = here - (self.high - self.low) * steps[..., 0] * is_out[:, None]
            x[going] = moved.clip(self.low, self.high)
            is_free[going] &= x[going] == moved
            going = going[(moved != here).any(axis=1)]
        return x

    def _misses(self, x: Array, normals: Array, excesses: Array) -> Array:
        """Return the distance to each cut, as a share of the box, less what rounding may account
        for. It is negative inside."""
        rounding = 4 * EPSILON * np.abs(normals) @ (np.abs(x) / (self.high - self.low))[..., None]
        beyond = np.where(self.is_equality, np.abs(excesses), excesses) - rounding[..., 0]
        return beyond / np.maximum(np.linalg.norm(normals, axis=2), 1e-100)

    def _signed(self, values: Any) -> Any:
        which, signs, bounds, _ = self._sides
        return signs * (values[..., which] - bounds)
