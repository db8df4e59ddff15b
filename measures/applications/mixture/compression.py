"""A far smaller weighted sample with almost the same likelihood, for normal observations.

An observation's term in the likelihood is a smooth function of its y and sd. So within a small cell
of those, the observations can give way to a few Gauss nodes with the same moments.
"""

from dataclasses import replace

import numpy as np

from ...solver.support.checks import Array, Index
from ...solver.support.compiling import vector_kernel
from ...solver.support.positions import distinct, product_grid
from .likelihood.sample import DEPTH, Sample

LARGE = 20_000  # a sample with more distinct rows is first fitted in condensed form
WIDTH, STEP = 0.5, 0.15  # of a cell: in y, as a share of sd, and in log sd
FINE, COARSE = (6, 5), (3, 3)  # nodes along y and along sd. The fine rule gives about ten digits
MOST_LEFT = 40_000  # observations that the fine rule may leave as they are
FEW_SDS = 100  # so few different ones are not mixed in a cell


def condensed(
    data: Array,
    counts: Array,
    rules: tuple[tuple[int, int], ...] = (FINE, COARSE),
    cell: Index | None = None,
) -> tuple[Array, Array, bool]:
    """Return the rows in order of y, their weights, and whether the fine rule was enough. A cell
    whose observations are too few or too uneven for positive weights keeps them."""
    cell = _cells(*data.T) if cell is None else cell
    low, high = np.full((cell.max() + 1, 2), np.inf), np.full((cell.max() + 1, 2), -np.inf)
    moments = _moments(data, counts, cell, low, high)
    sizes, parts = np.bincount(cell), []
    is_left = np.ones(len(sizes), bool)
    for orders in rules:
        nodes = [np.polynomial.legendre.leggauss(order)[0] for order in orders]
        by_y, by_sd = (np.linalg.inv(np.vander(t, increasing=True)) for t in nodes)
        weights = (by_y.T @ moments[:, : orders[0], : orders[1]] @ by_sd).reshape(len(sizes), -1)
        rounding = 1e-13 * moments[:, :1, 0]
        fits = is_left & (weights > -rounding).all(axis=1) & (sizes > (weights > rounding).sum(1))
        shares = (product_grid(nodes) + 1) / 2
        kept = (weights > rounding) & fits[:, None]
        parts.append(((low[:, None] + shares * (high - low)[:, None])[kept], weights[kept]))
        is_left &= ~fits
        if sizes[is_left].sum() <= min(MOST_LEFT, len(data) / 20):
            break
    is_fine = orders == FINE
    parts.append((data[is_left[cell]], counts[is_left[cell]]))
    rows, weights = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(rows[:, 0])
    return rows[order], weights[order], is_fine


def coarse_samples(sample: Sample) -> tuple[list[Sample], bool]:
    """Return condensed samples to fit before this one, the smallest first; and whether the last
    should leave nothing to do. This serves on a grid and off it."""
    is_shifted = sample.shift is not None and sample.shift.min(initial=0) < -DEPTH
    if len(sample.data) <= LARGE or is_shifted:
        return [], False
    versions, is_fine = _in_a_plane(sample) if sample.has_normal_vectors else [], False
    if sample.family._can_be_condensed(sample.data):
        data, counts, is_fine = condensed(sample.data, sample.counts)
        versions = [condensed(data, counts, (COARSE,))[:2]] if is_fine else []
        versions.append((data, counts))
    kept = [(data, counts) for data, counts in versions if len(counts) < len(sample.data) / 2]
    samples = [replace(sample, data=data, counts=counts, shift=None) for data, counts in kept]
    return samples, is_fine and len(kept) == 2


def _in_a_plane(sample: Sample) -> list[tuple[Array, Array]]:
    """Return rows and counts by the coarse rule, if the sample is of pairs with one covariance
    matrix. A cell is then a rectangle of y."""
    y, whiten = sample.unpacked()
    if y.shape[1] != 2 or (whiten != whiten[0]).any():
        return []
    cell = distinct(np.floor(y * np.linalg.norm(whiten[0], axis=0) / WIDTH))[1]
    rows, counts, _ = condensed(y.copy(), sample.counts, (COARSE,), cell)
    return [(np.c_[rows, np.tile(whiten[0].ravel(), (len(rows), 1))], counts)]


def _cells(y: Array, sd: Array) -> Index:
    levels = np.floor(np.log(sd) / STEP)
    locations = np.floor(y / (WIDTH * np.exp(STEP * levels)))
    if len(np.unique(sd[:: len(sd) // 2000 + 1])) <= FEW_SDS:
        levels = np.unique(sd, return_inverse=True)[1]
    locations, levels = locations - locations.min(), levels - levels.min()
    keys = locations * (levels.max() + 1) + levels
    if keys.max() < 10 * len(y):
        return (np.cumsum(np.bincount(keys.astype(np.intp)) > 0) - 1)[keys.astype(np.intp)]
    return np.unique(levels + 1j * locations, return_inverse=True)[1]


@vector_kernel
def _moments(data: Array, counts: Array, cell: Index, low: Array, high: Array) -> Array:
    """Return each cell's moments in its own coordinates, from -1 at `low` to 1 at `high`. Those
    ends are filled in."""
    for i in range(len(data)):
        for a in range(2):
            low[cell[i], a] = min(low[cell[i], a], data[i, a])
            high[cell[i], a] = max(high[cell[i], a], data[i, a])
    moments, t = np.zeros((len(low), FINE[0], FINE[1])), np.empty(2)
    for i in range(len(data)):
        c = cell[i]
        for a in range(2):
            width = high[c, a] - low[c, a]
            t[a] = 2 * (data[i, a] - low[c, a]) / width - 1 if width else 0.0
        term = counts[i]
        for a in range(FINE[0]):
            power = term
            for b in range(FINE[1]):
                moments[c, a, b] += power
                power *= t[1]
            term *= t[0]
    return moments
