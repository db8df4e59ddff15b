"""The coordinates of a box that take only some levels.

>>> Lattice({1: np.array([0.0, 1, 5])}).rounded(np.array([[0.3, 0.3], [0.7, 4.0]]))
array([[0.3, 0. ],
       [0.7, 5. ]])
"""

from collections.abc import Set
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..solver.support.checks import Array, Mask, as_finite
from ..solver.support.labels import are_labels, as_label, nearest_level


def are_levels(given: Any) -> bool:
    """Tell whether these are a factor's levels. A pair of numbers is an interval, and a longer
    tuple of them is a mistake, which is left to fail as one."""
    if isinstance(given, Set):
        return True
    if isinstance(given, str) or not np.iterable(given):
        return False
    return are_labels(list(given)) or (len(list(given)) > 2 and not isinstance(given, tuple))


def read_levels(name: str, given: Any) -> tuple[Any, ...]:
    """Return the levels, checked. Labels keep their order, and numbers are sorted."""
    levels = sorted(given, key=str) if isinstance(given, Set) else list(given)
    if are_labels(levels) and not any(isinstance(level, Real) for level in levels):
        levels = [as_label(level) for level in levels]
    elif are_labels(levels):
        raise ValueError(f"factor {name!r} has both numbers and labels; write them all as text")
    else:
        levels = sorted(as_finite(name, levels, 1).tolist())
    if len(set(levels)) < max(len(levels), 2):
        raise ValueError(f"factor {name!r} needs two or more levels, each listed once")
    return tuple(levels)


class Lattice(NamedTuple):
    """The sorted levels of each such axis. The other axes are continuous."""

    axes: dict[int, Array]

    def mask(self, d: int) -> Mask:
        return np.isin(np.arange(d), list(self.axes))

    def rounded(self, x: Array) -> Array:
        x = x.copy() if self.axes else x
        for axis, levels in self.axes.items():
            x[:, axis] = levels[nearest_level(levels, x[:, axis])]
        return x

    def steps_from(self, x: Array) -> Array:
        """Return the points one level up and down each axis, with axes (point, step,
        coordinate)."""
        steps = np.repeat(x[:, None], 2 * len(self.axes), axis=1)
        for k, (axis, levels) in enumerate(self.axes.items()):
            ranks = nearest_level(levels, x[:, axis])[:, None] + [-1, 1]
            steps[:, 2 * k : 2 * k + 2, axis] = levels[ranks.clip(0, len(levels) - 1)]
        return steps

    def narrow(self, low: Array, high: Array) -> None:
        """Draw the ends of cells in to the levels that they hold."""
        for axis, levels in self.axes.items():
            low[:, axis] = levels[np.searchsorted(levels, low[:, axis])]
            high[:, axis] = levels[np.searchsorted(levels, high[:, axis], "right") - 1]
