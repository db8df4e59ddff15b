"""Branch and bound: a lower bound on a function over a whole box, or places where it is too low.

Enclose the function on each cell. Drop the cells on which it clears a floor, and halve the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..basics.checks import Array, Mask
from ..basics.clock import check_time
from ..enclosures import taylor
from ..enclosures.enclosure import Cells, Enclosure
from ..levels import Lattice
from ..region import TOUCHING, Cuts
from .space import Space

Enclosed = Callable[[Cells], Enclosure]  # a function of the points, with one value

CALL = 4000  # the work of calling one operation, in numbers computed
CELLS_FOR_FREE = 200  # however costly each is, as it is with a million observations
MOST_NUMBERS = 2**20  # in one array
MOST_COORDINATES = 2**24  # of the cells that wait
MOST_FOUND = 100
DUAL_STEPS = 60


class Finding(NamedTuple):
    """Either a `bound` that holds everywhere; or `places` well below the floor, each in a cell with
    the given `radii`; or neither, if the effort was spent."""

    bound: float = -np.inf
    places: Array | None = None
    radii: Array | None = None


def branch_and_bound(
    function: Enclosed, space: Space, floor: float, too_low: float, effort: float
) -> Finding:
    """`too_low` lies above `floor`, so a cell that is small enough is either cleared or found."""
    low, high, sizes, d = space.low[None], space.high[None], space.high - space.low, len(space.axes)
    cuts, lattice = space.cuts, space.lattice
    bound, least_batch, most_batch, is_first = np.inf, 1, 1, True
    while len(low):
        check_time()
        while 2 * len(low) <= least_batch and (high > low).any():
            low, high = _halves(low, high, sizes, lattice)
        cells = Cells(low[:most_batch], high[:most_batch])
        t, below, above = _bounds(function, cells, cuts)
        above[cells.radii[:, space.has_levels].any(axis=1)] = np.inf  # it may be between levels
        if (above < too_low).any():
            found = np.argsort(above)[: min(np.sum(above < too_low), MOST_FOUND)]
            places, radii = _places(Cells(cells.low[found], cells.high[found]), t[found], cuts)
            if len(places):
                return Finding(places=places, radii=radii)
        is_clear = below >= floor
        bound = min(bound, below[is_clear].min(initial=np.inf))
        if (~is_clear & (cells.high == cells.low).all(axis=1)).any():
            return Finding()
        new_low, new_high = _halves(cells.low[~is_clear], cells.high[~is_clear], sizes, lattice)
        low, high = np.r_[low[len(cells) :], new_low], np.r_[high[len(cells) :], new_high]

        # Few cells cost as much as a small batch, so split further; many must fit in memory.
        work_per_cell, overhead = max(cells.work / len(cells), 1), CALL * cells.calls
        most_batch = max(int(MOST_NUMBERS * len(cells) / max(cells.widest, 1)), 2)
        least_batch = min(int(2 * overhead / work_per_cell), most_batch)
        effort += CELLS_FOR_FREE * cells.work * is_first - cells.work - overhead
        is_first = False
        if len(low) and (len(low) * work_per_cell > effort or len(low) * d > MOST_COORDINATES):
            return Finding()
    return Finding(bound)


def _places(cells: Cells, t: Array, cuts: Cuts | None) -> tuple[Array, Array]:
    """And the radii of their cells. A cell that two cuts cross may have no point in the region."""
    places = (cells.centres + t * cells.radii).clip(cells.low, cells.high)
    if cuts is None:
        return places, cells.radii
    places = cuts.pull_inside(places)
    kept = cuts.contain(places) & (places == places.clip(cells.low, cells.high)).all(axis=1)
    return places[kept], cells.radii[kept]


def _halves(low: Array, high: Array, sizes: Array, lattice: Lattice) -> tuple[Array, Array]:
    """Across each cell's widest side. The halves share no floating-point number, so that halving
    ends in single points, on one side or the other of any jump."""
    rows, axes = np.arange(len(low)), ((high - low) / sizes).argmax(axis=1)
    start, end = low[rows, axes], high[rows, axes]
    middle = np.minimum(start + (end - start) / 2, np.nextafter(end, start))
    low, high = np.repeat(low, 2, axis=0), np.repeat(high, 2, axis=0)
    high[2 * rows, axes], low[2 * rows + 1, axes] = middle, np.nextafter(middle, end)
    lattice.narrow(low, high)
    return low, high


def _bounds(function: Enclosed, cells: Cells, cuts: Cuts | None) -> tuple[Array, Array, Array]:
    """A low point of each cell, a bound on the function from below, and one there from above."""
    models = function(cells).settled().reshape(len(cells), -1)
    t, below, above = taylor.lowest_points(models, cells.d)
    above[models[:, taylor.UNDEFINED] != 0] = np.inf
    cells.work += 10 * models.size
    if cuts is None:
        return t, below, above
    sides = cells.lifted(cuts.excesses_at(cells.point()[0])).settled()
    is_equality = cuts.is_equality[:, None]
    # Levels such as 0.1, 0.2 and 0.7 add up to 1, whatever their rounding says.
    margin = (
        TOUCHING * np.abs(cuts.normals(cells.centres)).sum(axis=2).T if cuts.lattice.axes else 0
    )
    is_outside = sides[..., taylor.LOW] > margin
    is_outside |= is_equality & (sides[..., taylor.HIGH] < -margin)
    is_crossed = (is_equality | (sides[..., taylor.HIGH] > 0)) & ~is_outside.any(axis=0)
    edge = is_crossed.any(axis=0)
    crossed = np.where(is_crossed[..., None], sides, 0.0)[:, edge]
    t[edge], priced = _priced(models[edge], crossed, is_equality, cells.d)
    below[edge] = np.maximum(below[edge], priced)
    above[edge] = np.where(np.isfinite(above[edge]), models[edge, taylor.HIGH], np.inf)
    below[is_outside.any(axis=0)] = above[is_outside.any(axis=0)] = np.inf
    cells.work += 10 * DUAL_STEPS * crossed[..., : cells.d].size
    return t, below, above


def _priced(models: Array, sides: Array, is_equality: Mask, d: int) -> tuple[Array, Array]:
    """Inside the region, adding any positive multiple of a cut only lowers the function. The best
    multiples for the linear parts solve a small linear program, here by primal and dual steps."""
    linear = slice(taylor.SLOPES, taylor.SLOPES + d)
    size, lengths = (np.linalg.norm(m[..., linear], axis=-1) + 1e-300 for m in (models, sides))
    slope, normals = models[:, linear] / size[:, None], sides[..., linear] / lengths[..., None]
    offsets = np.where(lengths > 1e-300, sides[..., taylor.CENTRE] / lengths, 0.0)
    t, prices, step = np.zeros(slope.shape), np.zeros(offsets.shape), 0.9 / np.sqrt(len(sides))
    for _ in range(DUAL_STEPS):
        ahead = (t - step * (slope + np.einsum("mn,mnd->nd", prices, normals))).clip(-1, 1)
        prices += step * (offsets + np.einsum("mnd,nd->mn", normals, 2 * ahead - t))
        t, prices = ahead, np.where(is_equality, prices, np.maximum(prices, 0))
    rows = sides.reshape(prices.size, 1, sides.shape[-1]).copy()
    terms = taylor.scaled(rows, (prices * size / lengths).ravel()).reshape(sides.shape)
    total = models + np.where(prices[..., None] != 0, terms, 0.0).sum(axis=0)
    taylor.settle(total, d)
    return t, taylor.lowest_points(total, d)[1]
