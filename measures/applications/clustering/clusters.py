"""`p_means`: the P-mean of a data set, a path of them, and centres to start k-means from."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...engine import Box, Call, Evidence, InfeasibleError, Measure, Options, Result
from ...solver.support.checks import Array, as_count, as_finite, as_points, as_positive
from ...solver.support.labels import by_columns, by_index, with_aligned_options
from ...solver.support.limits import latest
from ...solver.support.posed import ProofWriter
from ...solver.support.positions import as_rows, first_of_each, lowest, squeezed
from .candidates import around, box_grid, candidates, in_box, inside
from .functional import PMeans, read_counts

SETTLED = {1: 1e-4, 2: 1e-3}  # of the value, by dimension
MOST_HALVINGS = 20
MOST_ATOMS = 1500  # a finer grid would take minutes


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
    """Find the intensity of Poisson centres, `mass` of them on average, that lies closest to the
    data.

    `points` are the candidates; by default they are chosen from the data. A Box gets a grid, which
    is refined until the value settles. `weights` say how much each observation counts. `options`
    are passed on to `minimize`.

    >>> from measures import p_means
    >>> p_means([0, 0.1, 0.2, 5, 5.1, 5.2], mass=12).centres(2).round(1)
    array([[0.1],
           [5.1]])
    """
    if isinstance(points, Box):
        data = by_columns("data", data, "the Box", points)
    options = with_aligned_options(options, points)
    points = by_columns("points", points, "data", data)
    weights = by_index("weights", weights, "data", data)
    observed = as_points("data", data)
    counts = read_counts(weights, len(observed))
    if box := points if isinstance(points, Box) else None:
        box._require_intervals()
        box._require_bounded("P-means")
    if box is not None:
        points = squeezed(inside(box, box_grid(box.low, box.high)))
    grid = None if points is None else as_points("points", points)
    data, distance = observed[counts > 0], (beta, cap, norm)
    asked = Call.read(mass=mass, **options).options
    return _clusters(Setting(data, counts[counts > 0], grid, distance, box, asked.mass), asked)


@dataclass(frozen=True, eq=False)
class Setting:
    """The data, and where the centres may lie."""

    data: Array
    counts: Array
    points: Array | None
    distance: tuple[Any, Any, Any]  # beta, cap and norm
    box: Box | None  # if the points are its grid
    mass: float | None  # for which the default points are chosen

    @property
    def rows(self) -> Array:
        return as_rows(self.data)

    @cached_property
    def functional(self) -> PMeans:
        """Return the functional. It may take long to make, so it waits for the call's clock."""
        given = self.points
        points = candidates(self.data, self.mass, self.counts) if given is None else given
        return PMeans(self.data, points, *self.distance, weights=self.counts)


def _clusters(setting: Setting, options: Options) -> "Clusters":
    call = Call(options)

    def work() -> Evidence:
        if setting.box is not None and options.is_continuous:
            solves = _finer_solves(setting, options, call)
            return latest(call.until_settled(solves, SETTLED[len(setting.box.low)]))
        evidence = call.solve(options.problem_of(setting.functional), options)
        return evidence if setting.box is None else evidence.with_assumptions(Call.ON_A_GRID)

    result = call.run(work, lambda: setting.data if setting.points is None else setting.points)
    result = replace(result, _writer=ProofWriter("the checker does not know P-means"))
    return Clusters(**result._fields(), _setting=setting, _options=options)


def _finer_solves(setting: Setting, options: Options, call: Call) -> Iterator[Evidence]:
    """Yield a solve on each grid. Only the places that have mass, or come nearest to wanting some,
    get a finer grid."""
    box, (beta, _, norm) = setting.box, setting.distance
    assert box is not None
    cap = setting.functional.cap  # the default must not change with the points
    first, mesh = in_box(box, setting.data, setting.counts)

    def one_round(parts: list[Array], added: list[Array]) -> Iterator[Evidence]:
        nonlocal mesh, options
        points = np.vstack(parts)
        # Two ways to one node must not make two points.
        points = points[first_of_each(np.rint((points - box.low) / mesh * 2**10))]
        f = PMeans(setting.data, squeezed(points), beta, cap, norm, weights=setting.counts)
        try:
            evidence = call.solve(options.problem_of(f), options)
        except InfeasibleError as error:
            raise error._as_not_found() from None
        yield evidence
        if len(atoms := np.flatnonzero(evidence.measure.weights)) <= MOST_ATOMS:
            wanted = np.union1d(atoms, lowest(evidence.gradient - evidence.level, 2 * len(atoms)))
            mesh, options = mesh / 2, options.but(start=evidence.measure)
            added.append(np.vstack([points[wanted], around(box, points[wanted], mesh)]))

    return call.exchange(one_round, first, MOST_HALVINGS)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Clusters(Result):
    """A Result that knows its data."""

    _setting: Setting
    _options: Options

    def centres(self, k: int, seed: int | None = 0, method: str = "reduce") -> Array:
        """Return `k` different centres, with shape (k, d), for KMeans(k, init=centres).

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
        """Return the P-mean for each mass, in the same space, each solve starting from the one
        before."""
        path, last = Path(), self
        for mass in as_finite("masses", list(masses), 1):
            options = self._options.but(mass=as_positive("mass", mass), start=last.measure)
            last = _clusters(self._setting, options)
            path.append(last)
        return path

    def plot(self, ax: Any = None, bandwidth: float | None = None) -> Any:
        """Draw the data, the atoms, and their contours after Gaussian smoothing by `bandwidth`."""
        from .plots import plot_clusters

        return plot_clusters(self.measure, self._setting.rows, bandwidth, ax)


class Path(list[Clusters]):
    """P-means for several masses."""

    def plot(self, ax: Any = None, bandwidth: float | None = None) -> Any:
        """Draw a panel per mass, three to a row."""
        measures = [result.measure for result in self]
        from .plots import plot_path

        return plot_path(measures, self[0]._setting.rows, bandwidth, ax)


# ---- From a P-mean to k centres

METHODS = ("reduce", "systematic", "sample")
RESTARTS = 30


def choose_centres(
    measure: Measure, data: Array, counts: Array, k: int, method: str, rng: np.random.Generator
) -> Array:
    atoms = measure.support()
    places, masses = as_rows(atoms.points), atoms.weights
    if method == "reduce":
        chosen = _reduced(places, data, counts, k, rng)
    elif method == "systematic":
        order = _tour(places, masses)
        ladder = np.cumsum(masses[order]) / masses.sum()
        chosen = places[order[np.searchsorted(ladder[:-1], (np.arange(k) + rng.random()) / k)]]
    else:
        chosen = places[rng.choice(len(places), min(k, len(places)), False, masses / masses.sum())]
    return _completed(np.unique(chosen, axis=0), data, counts, k, rng)


def _reduced(places: Array, data: Array, counts: Array, k: int, rng: np.random.Generator) -> Array:
    """Return k centres that sum up the atoms. Each atom takes over its nearest observations. Those
    few points are cheap to cluster."""
    from scipy.spatial import KDTree
    from sklearn.cluster import KMeans

    cells = np.unique(KDTree(places).query(data[counts > 0])[1], return_inverse=True)[1]
    data, counts, origin = data[counts > 0], counts[counts > 0], places[0]
    totals = np.bincount(cells, counts)
    means = np.column_stack([np.bincount(cells, counts * c) / totals for c in (data - origin).T])
    if len(means) > k:
        search = KMeans(k, n_init=RESTARTS, random_state=rng.integers(2**31))
        means = search.fit(means, sample_weight=totals).cluster_centers_
    return origin + means


def _tour(places: Array, masses: Array) -> np.ndarray:
    """Return an order in which neighbours stay together: the leaves of Ward's tree."""
    from scipy.cluster.hierarchy import leaves_list, linkage

    return leaves_list(linkage(places, "ward")) if len(masses) > 2 else np.arange(len(masses))


def _completed(
    chosen: Array, data: Array, counts: Array, k: int, rng: np.random.Generator
) -> Array:
    """Return k centres. If the measure gave fewer, add observations as k-means++ would."""
    from scipy.spatial import KDTree

    while len(chosen) < k:
        costs = counts * KDTree(chosen).query(data)[0] ** 2
        if not costs.any():
            raise ValueError(f"k is {k}, but the data have at most {len(chosen)} different points")
        chosen = np.vstack([chosen, rng.choice(data, p=costs / costs.sum())])
    return chosen
