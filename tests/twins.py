"""Each compiled kernel's job in a few lines of plain NumPy, for tests and benchmarks."""

import numpy as np
from scipy.spatial.distance import cdist


def take_step(epsilon, weights, gradient):
    levels, level = np.unique(gradient, return_inverse=True)
    masses = np.bincount(level, weights) * (levels > levels[0])
    above = np.cumsum(masses[::-1])[::-1] - masses
    taken = np.clip(epsilon / 2 - above, 0, masses)
    kept = 1 - taken / np.where(masses > 0, masses, 1)
    return weights * kept[level] + (level == 0) * taken.sum() / np.sum(level == 0)


def p_means(costs, top, weights):
    """The value, and each observation's tail at each point. `costs` are capped at `top`."""
    order = costs.argsort(axis=1)
    edges = np.take_along_axis(costs, order, axis=1)
    pieces = np.exp(-weights[order].cumsum(axis=1)) * np.diff(edges, append=top)
    tails = np.empty_like(costs)
    np.put_along_axis(tails, order, pieces[:, ::-1].cumsum(axis=1)[:, ::-1], axis=1)
    return edges[:, 0].sum() + pieces.sum(), tails


def sum_of_minima(tails):
    return sum(np.minimum.outer(row, row) for row in tails)


def balls(points, radius):
    places = points.reshape(len(points), -1)
    return 1.0 * (cdist(places, places) <= radius * (1 + 1e-9))


def coverage(K, demand, weights, index):
    uncovered = demand * np.exp(-K @ weights)
    return uncovered.sum(), -uncovered @ K, (K[:, index].T * uncovered) @ K[:, index]


def design(F, weights, index):
    M = (F.T * weights) @ F
    if np.linalg.matrix_rank(M) < len(M):
        return np.inf, np.full(len(F), -np.inf), None
    solved = F @ np.linalg.inv(M)
    return -np.linalg.slogdet(M)[1], -np.sum(solved * F, axis=1), (solved[index] @ F[index].T) ** 2


def squares(A, target, weights, index):
    residual = A @ weights - target
    return residual @ residual, 2 * residual @ A, 2 * A[:, index].T @ A[:, index]


def mixture(L, counts, weights, index):
    density = L @ weights
    scaled = L[:, index] / density[:, None]
    return -counts @ np.log(density), -(counts / density) @ L, (scaled.T * counts) @ scaled


def own_prior(prior, densities):
    """The weights on a KernelPrior's points for one row, which has these densities there."""
    kernels, m = prior.kernels.toarray(), prior.counts
    likelihoods = kernels @ densities
    r = m * likelihoods / (m @ likelihoods)
    moved = np.array([a if a >= b - a else a * a / (b - a) for a, b in zip(r, m, strict=True)])
    chances = r - moved + moved.sum() * (np.arange(len(r)) == len(r) - 1)
    return (chances / np.where(likelihoods > 0, likelihoods, np.inf)) @ kernels
