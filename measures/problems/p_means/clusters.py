"""`p_means`: the P-mean of a data set, a path of them, and centres to start k-means from."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...checks import Array, as_count, as_finite, as_points
from ...measure import Box
from ...result import Result, fields_of
from ...solvers.minimize import constraints_on
from ...solvers.rounds import Rounds
from .candidates import box_grid, candidates
from .centres import METHODS, choose_centres
from .functional import PMeans


def p_means(
    data: ArrayLike,
    mass: float,
    points: ArrayLike | Box | None = None,
    beta: float = 2,
    cap: float | None = None,
    norm: Any = 2,
    *,
    weights: ArrayLike | None = None,
    **options: Any,
) -> "Clusters":
    """The intensity of Poisson centres, `mass` of them on average, that lies closest to the data.

    `points` are the candidates; by default they are chosen from the data, and a Box gets a grid.
    `weights` say how much each observation counts. `options` are passed on to `minimize`.

    >>> p_means([0, 0.1, 0.2, 5, 5.1, 5.2], mass=12).centres(2).round(1)
    array([[0.1],
           [5.1]])
    """
    observed = as_points("data", data)
    if isinstance(points, Box):
        points = box_grid(points.low, points.high)
    elif points is None:
        points = candidates(observed, mass, weights)
    return _solve(PMeans(observed, points, beta, cap, norm, weights=weights), mass, options)


def _solve(f: PMeans, mass: float, options: dict[str, Any]) -> "Clusters":
    rounds = Rounds(mass=mass, **options)
    constraints = constraints_on(rounds.constraints, f.points)
    result = rounds.finish(
        rounds.solve(f, constraints=constraints, start=rounds.start), stacklevel=4
    )
    return Clusters(**fields_of(result), _f=f, _options=options)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Clusters(Result):
    """A Result that knows its data."""

    _f: PMeans
    _options: dict[str, Any]

    def centres(self, k: int, seed: int | None = 0, method: str = "reduce") -> Array:
        """`k` different centres, with shape (k, d), for KMeans(k, init=centres).

        "reduce" condenses the atoms to k points, "systematic" draws them evenly along the measure,
        and "sample" draws them independently, as the paper does.
        """
        if method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
        if as_count("k", k) == 0:
            raise ValueError("k must be at least 1")
        rng = np.random.default_rng(seed)
        return choose_centres(self.measure, self._f._data, self._f._counts, int(k), method, rng)

    def path(self, masses: Iterable[float]) -> "Path":
        """The P-mean for each mass, on the same points, each solve starting from the one before."""
        path, last = Path(), self
        for mass in as_finite("masses", list(masses), 1):
            last = _solve(self._f, mass, self._options | {"start": last.measure})
            path.append(last)
        return path

    def plot(self, ax: Any = None, bandwidth: float | None = None) -> Any:
        """The data, the atoms, and their contours after Gaussian smoothing by `bandwidth`."""
        from ...plots.clusters import plot_clusters

        return plot_clusters(self.measure, self._f._data, bandwidth, ax)


class Path(list[Clusters]):
    """P-means for several masses."""

    def plot(self, ax: Any = None, bandwidth: float | None = None) -> Any:
        """A panel per mass, three to a row."""
        from ...plots.clusters import plot_path

        return plot_path([result.measure for result in self], self[0]._f._data, bandwidth, ax)
