"""Measures on finitely many points, and the grids that they live on."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..support.checks import (
    Array,
    as_count,
    as_finite,
    as_points,
    as_positive,
    frozen,
    is_complex,
    read_interval,
    require_length,
)
from ..support.labels import COUNTS
from ..support.limits import require_memory
from ..support.positions import (
    barycentres,
    chains,
    coordinate_names,
    product_grid,
    squeezed,
    totals_by,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


class ContinuousSpace:
    """A space with infinitely many points, such as a Box. The core can tell one from a list of
    points, but solves only on lists."""

    levels: dict[str, Any]  # of the coordinates that are not intervals, by name

    def is_same_as(self, other: Any) -> bool:
        return self is other

    def _require_intervals(self) -> None:
        for name in self.levels:
            raise TypeError(
                f"the Box has levels for {name!r}, which only a design can have; give an interval, "
                "or list the points"
            )


def grid(*intervals: ArrayLike, mesh: float) -> Array:
    """Return nodes `mesh` apart, with both ends: shape (n,) for one interval, (n, d) for d.

    >>> from measures import grid
    >>> grid((0, 1), mesh=0.25)
    array([0.  , 0.25, 0.5 , 0.75, 1.  ])
    >>> grid((0, 1), (5, 6), mesh=1).tolist()
    [[0.0, 5.0], [0.0, 6.0], [1.0, 5.0], [1.0, 6.0]]
    """
    mesh = as_positive("mesh", mesh)
    if not intervals:
        raise ValueError("grid needs at least one interval, as in grid((0, 1), mesh=0.1)")
    axes = []
    for position, interval in enumerate(intervals):
        low, high = read_interval(f"intervals[{position}]", interval)
        steps = (high - low) / mesh
        count = max(round(min(steps, 1e100)), 1)
        if steps < 1e100 and abs(steps - count) > 1e-9 * count + 1e-15 * max(-low, high) / mesh:
            raise ValueError(
                f"mesh {mesh:g} does not divide the interval ({low:g}, {high:g}); "
                f"the nearest mesh that does is {(high - low) / count!r}"
            )
        axes.append((low, high, count + 1))
    size = math.prod(float(count) for *_, count in axes)
    require_memory(f"a grid of {size:.3g} nodes", 8 * size * len(axes))
    return squeezed(product_grid(np.linspace(*axis) for axis in axes))


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Measure:
    """A weight at each point, which may be signed or complex. Immutable.

    >>> from measures import Measure
    >>> mu = Measure([0, 1, 2], [0.5, 0, 1.5])
    >>> mu.mass, float(mu.mean()), mu.support().points
    (2.0, 1.5, array([0., 2.]))
    """

    points: Array
    weights: Array

    def __init__(self, points: ArrayLike, weights: ArrayLike) -> None:
        located = as_points("points", points)
        numbers = as_finite("weights", weights, 1, or_complex=True).copy()
        require_length("weights", numbers, len(located))
        self.__setstate__((located, numbers))

    def __getstate__(self) -> tuple[Array, Array]:
        return self.points, self.weights

    def __setstate__(self, state: tuple[Array, Array]) -> None:
        object.__setattr__(self, "points", frozen(state[0]))
        object.__setattr__(self, "weights", frozen(state[1]))

    @property
    def mass(self) -> float:
        """Return the total variation: the sum of the weights' sizes."""
        return float(np.abs(self.weights).sum())

    @property
    def is_signed(self) -> bool:
        """Tell whether the weights are complex, or some is negative."""
        return is_complex(self.weights) or bool((self.weights < 0).any())

    def support(self, tol: float = 0.0) -> "Measure":
        """Return the same measure on the points that weigh more than `tol`."""
        kept = np.abs(self.weights) > as_positive("tol", tol, or_zero=True)
        return trusted_measure(self.points[kept], self.weights[kept])

    def merged(self, radius: float) -> "Measure":
        """Replace each chain of atoms at most `radius` apart by one atom at its barycentre.

        >>> Measure([0.0, 0.1, 1.0], [1, 3, 2]).merged(0.1).points
        array([0.075, 1.   ])
        """
        radius = as_positive("radius", radius, or_zero=True)
        atoms = self.support()
        count = len(atoms.weights)
        if count == 0:
            return atoms
        places = atoms.points.reshape(count, -1)
        labels = chains(places, radius)
        centres, _ = barycentres(places, np.abs(atoms.weights), labels)
        weights = totals_by(labels, atoms.weights, len(centres))
        return Measure(centres.reshape(-1, *self.points.shape[1:]), weights)

    def mean(self) -> Any:
        """Return the barycentre: a number in one dimension, an array in more."""
        return self._probabilities() @ self.points

    def sample(self, k: int, seed: int | np.random.Generator | None = None) -> Array:
        """Draw `k` independent points, each in proportion to the weights."""
        rng = np.random.default_rng(seed)
        return rng.choice(self.points, as_count("k", k), p=self._probabilities())

    def table(self) -> "DataFrame":
        """Return a table with a row per atom, indexed by its position among the points."""
        from pandas import DataFrame

        names = coordinate_names(self.points)
        atoms = np.flatnonzero(self.weights)
        table = DataFrame(self.points[atoms], index=atoms, columns=names)
        table["weight"] = self.weights[atoms]
        table.attrs[COUNTS] = "weight"
        return table

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw stems on a line, or in the plane discs whose areas are the masses."""
        from ..plots.measure import plot_measure

        return plot_measure(self, ax)

    def _probabilities(self) -> Array:
        if self.is_signed:
            raise ValueError(
                "a signed measure has no mean and cannot be sampled; for the sizes of its weights, "
                "use Measure(mu.points, abs(mu.weights))"
            )
        if self.mass == 0:
            raise ValueError("the measure has no mass, so it has no mean and cannot be sampled")
        return self.weights / self.mass

    def __repr__(self) -> str:
        atoms = np.count_nonzero(self.weights)
        size = "total variation" if self.is_signed else "mass"
        return f"Measure({size} {self.mass:.6g} on {atoms} of {len(self.weights)} points)"


def trusted_measure(points: Array, weights: Array) -> Measure:
    """Return a Measure that takes over arrays known to be valid, without checks or copies."""
    measure = Measure.__new__(Measure)
    measure.__setstate__((points, weights))
    return measure
