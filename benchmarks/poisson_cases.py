"""Problems with closed forms, written as the costs of realisations."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import poisson

import measures as ms

MASS = 10


class Case(NamedTuple):
    exact: Any
    cost: Callable[[np.ndarray], float]
    add_one: Callable[[np.ndarray], np.ndarray]
    rent: Any = None  # an exact term beside the simulated one
    is_by_cost: bool = False  # whether its bounds are measured without `add_one`

    def simulated(self, seed: int = 0, with_add_one: bool = True) -> Any:
        add_one = self.add_one if with_add_one else None
        f = ms.PoissonFunctional(self.exact.points, self.cost, add_one, seed=seed)
        return f if self.rent is None else f + ms.Composite(f.points, linear=self.rent)


def unserved(demand: np.ndarray, rent: Any = None) -> Case:
    """The demand at the sites that get no point."""

    def is_empty(z: np.ndarray) -> np.ndarray:
        return np.bincount(z.astype(int), minlength=len(demand)) == 0

    exact = ms.Composite(np.arange(len(demand)), loss=ms.losses.Exp(demand), linear=rent)
    return Case(exact, lambda z: demand @ is_empty(z), lambda z: -demand * is_empty(z), rent)


def rare_among_many() -> Case:
    """One large demand, which is seldom unserved; four small ones; and 75 that get no mass."""
    return unserved(np.r_[100, np.ones(4), np.full(75, 0.02)])._replace(is_by_cost=True)


def crowded(loss: float, most: int) -> Case:
    """A demand of 1 at each of five sites, and a loss if the first gets more than `most` points."""
    sites, plain = np.arange(5), unserved(np.ones(5))
    exact = SimpleNamespace(
        points=sites,
        value=lambda w: plain.exact.value(w) + loss * poisson.sf(most, w[0]),
        gradient=lambda w: plain.exact.gradient(w) + loss * poisson.pmf(most, w[0]) * (sites == 0),
    )
    return Case(
        exact,
        lambda z: plain.cost(z) + loss * (np.sum(z == 0) > most),
        lambda z: plain.add_one(z) + loss * (np.sum(z == 0) == most) * (sites == 0),
    )


def p_means(nodes: int = 11) -> Case:
    """60 observations in three clusters, and so many sites along each side of the unit square."""
    rng, sites = np.random.default_rng(1), ms.grid((0, 1), (0, 1), mesh=1 / (nodes - 1))
    data = np.repeat([[0.25, 0.3], [0.7, 0.25], [0.55, 0.75]], 20, axis=0)
    data += 0.08 * rng.normal(size=data.shape)
    exact, squares = ms.PMeans(data, sites), cdist(sites, data, "sqeuclidean")

    def nearest(z: np.ndarray) -> np.ndarray:
        return cdist(z, data, "sqeuclidean").min(axis=0, initial=exact.cap**2)

    return Case(
        exact, lambda z: nearest(z).sum(), lambda z: np.minimum(squares - nearest(z), 0).sum(axis=1)
    )


def coverage() -> Case:
    """The share of a 21 x 21 grid that discs of radius 0.2 leave bare."""
    sites, radius = ms.grid((0, 1), (0, 1), mesh=0.05), 0.2
    reaches = 1.0 * (cdist(sites, sites) <= radius * (1 + 1e-9))

    def is_bare(z: np.ndarray) -> np.ndarray:
        return (cdist(z, sites) > radius * (1 + 1e-9)).all(axis=0)

    return Case(
        ms.UncoveredVolume(sites, radius),
        lambda z: is_bare(z).mean(),
        lambda z: -reaches @ is_bare(z) / len(sites),
    )
