"""The first measure of every mixture: a few atoms that cover the observations, weighed by EM."""

from collections.abc import Callable

import numpy as np

from ....solver.support.checks import Array, Index
from ....solver.support.features import Features
from ....solver.support.limits import check_time
from ....solver.support.positions import support_of

MOST_FIRST_ATOMS = 200
FAIRLY_LIKELY, HOPELESS = 0.3, 1e-8  # as shares of an observation's greatest density
STRAY = 0.1  # of an observation's own share: a lower density leaves it unexplained
EM_SETTLED = 1e-10  # the share by which a weight may still change


def em_steps(densities: Features, counts: Array, weights: Array, most: int) -> Array:
    """Return the weights after at most so many steps of the EM algorithm. A step multiplies each by
    minus the gradient over the number of observations, which at the optimum is 1 on the support."""
    support = support_of(weights)
    for _ in range(most):
        with np.errstate(all="ignore"):
            ratios = np.where(counts > 0, counts / densities.spread(support, weights[support]), 0.0)
            if not np.isfinite(ratios.sum()):
                break
        factors = densities.gather(ratios) / counts.sum()
        weights = weights * factors
        if np.abs(factors[weights > 0] - 1).max() < EM_SETTLED:
            break
    return weights


def covering_start(best: Index, counts: Array, column: Callable[[int], Array], size: int) -> Array:
    """Return ones at a few points, such that every observation is fairly likely under one of them.

    `best` is each observation's likeliest point, and column(point) the densities relative to that.
    """
    weights, cover = np.zeros(size), 1.0 * (counts == 0)
    point = int(np.bincount(best, counts).argmax())
    for count in range(MOST_FIRST_ATOMS):
        weights[point] = 1.0
        np.maximum(cover, column(point), out=cover)
        worst = cover.argmin()
        if cover[worst] > FAIRLY_LIKELY:
            return weights
        if count * len(counts) > 2**20:
            check_time()
        point = best[worst]
    weights[best[cover < HOPELESS]] = 1.0
    return weights


def with_strays(
    weights: Array, counts: Array, densities: Array, best: Callable[[Index], Index]
) -> Array:
    """Return a fit to some of the observations, with mass for the others that it would not explain.
    At the optimum, each has at least its own share of its greatest density. best(rows) says
    where."""
    shares = counts * (weights.sum() / counts.sum())
    strays = np.flatnonzero(densities < STRAY * shares)
    if len(strays) == 0:
        return weights
    return weights + np.bincount(best(strays), shares[strays], len(weights))
