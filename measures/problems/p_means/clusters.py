"""`p_means`: the P-mean of a data set, a path of them, and centres to start k-means from."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...basics.checks import Array, as_count, as_finite, as_points, as_positive
from ...basics.drawing import pictures
from ...region import Box
from ...result import Result, fields_of
from ...solve import read_options
from ...solvers.budget import Budget
from ...solvers.loop import run, solve
from ...solvers.options import Options
from ...solvers.verdict import Evidence
from .candidates import box_grid, candidates
from .centres import METHODS, choose_centres
from .functional import PMeans, read_counts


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
    grid = None if points is None else as_points("points", points)
    setting = Setting(observed, read_counts(weights, len(observed)), grid, (beta, cap, norm))
    return _clusters(setting, read_options(mass=mass, **options))


@dataclass
class Setting:
    """The data, and the functional once a call has had the time to make it."""

    data: Array
    counts: Array
    points: Array | None
    distance: tuple[Any, Any, Any]  # beta, cap and norm
    f: PMeans | None = None

    @property
    def rows(self) -> Array:
        return self.data.reshape(len(self.data), -1)

    def functional(self, mass: float | None) -> PMeans:
        if self.points is None:
            self.points = candidates(self.data, mass, self.counts)
        if self.f is None:
            self.f = PMeans(self.data, self.points, *self.distance, weights=self.counts)
        return self.f


def _clusters(setting: Setting, options: Options) -> "Clusters":
    budget = Budget(options)

    def work() -> Evidence:
        return solve(options.pose(setting.functional(options.mass)), options, budget)

    result = run(work, budget, lambda: setting.data if setting.points is None else setting.points)
    return Clusters(**fields_of(result), _setting=setting, _options=options)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Clusters(Result):
    """A Result that knows its data."""

    _setting: Setting
    _options: Options

    def centres(self, k: int, seed: int | None = 0, method: str = "reduce") -> Array:
        """`k` different centres, with shape (k, d), for KMeans(k, init=centres).

        "reduce" condenses the atoms to k points, "systematic" draws them evenly along the measure,
        and "sample" draws them independently, as the paper does.
        """
        if method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
        if as_count("k", k) == 0:
            raise ValueError("k must be at least 1")
        rng, setting = np.random.default_rng(seed), self._setting
        return choose_centres(self.measure, setting.rows, setting.counts, int(k), method, rng)

    def path(self, masses: Iterable[float]) -> "Path":
        """The P-mean for each mass, on the same points, each solve starting from the one before."""
        path, last = Path(), self
        for mass in as_finite("masses", list(masses), 1):
            options = self._options.but(mass=as_positive("mass", mass), start=last.measure)
            last = _clusters(self._setting, options)
            path.append(last)
        return path

    def plot(self, ax: Any = None, bandwidth: float | None = None) -> Any:
        """The data, the atoms, and their contours after Gaussian smoothing by `bandwidth`."""
        return pictures("clusters").plot_clusters(self.measure, self._setting.rows, bandwidth, ax)


class Path(list[Clusters]):
    """P-means for several masses."""

    def plot(self, ax: Any = None, bandwidth: float | None = None) -> Any:
        """A panel per mass, three to a row."""
        measures = [result.measure for result in self]
        return pictures("clusters").plot_path(measures, self[0]._setting.rows, bandwidth, ax)
