"""Branch and bound: a lower bound on a function over a whole box, or locations where it is too low.

Enclose the function on each cell. Drop the cells on which it clears a floor, and halve the rest.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from ..solver.support.checks import EPSILON, Array, Mask
from ..solver.support.limits import check_time
from ..solver.support.positions import evenly
from .enclosures.lowest import lowest_points, priced
from .enclosures.tape import Cells, Enclosed
from .enclosures.taylor import EVERYWHERE, HIGH, LOW, NOWHERE, SMALLEST, UNDEFINED, UNDERFLOW
from .region import TOUCHING, Cuts
from .search_grid import Space

CALL = 3000  # the work of calling one operation, in numbers computed
CELLS_FOR_FREE = 200  # however costly each is, as it is with a million observations
MOST_NUMBERS = 2**21  # held at once
MOST_COORDINATES = 2**24  # of the cells that wait
MOST_FOUND = 100
SAMPLE = 4  # of the cells that each pass clears
MOST_SUSPECTS, MOST_LOOKS = 128, 24  # cells and passes, in the search for a NaN


class Function(NamedTuple):
    """A function of the points. `at` computes it at some, and gives NaN where it is not finite."""

    enclosed: Enclosed
    at: Callable[[Array], Array]


class Finding(NamedTuple):
    """Either a `bound` that holds everywhere, or `locations` well below the floor, each in a cell
    with the given `radii`. There is neither if the effort was spent, or if there seems to be a
    `pole`.

    With a bound come a `sample` of points in the final cells, and the `suspects` among those cells,
    in which the function may be NaN.
    """

    bound: float = -np.inf
    locations: Array | None = None
    radii: Array | None = None
    sample: Array | None = None
    suspects: Cells | None = None
    pole: Array | None = None


def branch_and_bound(
    function: Function,
    space: Space,
    floor: float,
    too_low: float,
    effort: float,
    expected: float = 0,
) -> Finding:
    """Prove that the function is at least `floor`, or find locations where it is below `too_low`.
    That lies above `floor`, so a cell that is small enough is either cleared or found. If the
    `effort` cannot pay for the `expected` cells, it is not spent."""
    low, high, cuts = space.low[None], space.high[None], space.cuts
    if space.has_phase:  # the function is the least over the phases already, so one stands for all
        low, high = np.c_[low[:, :-1], 0.0], np.c_[high[:, :-1], 0.0]
    sides = None if cuts is None else space.trace(lambda point: cuts.excesses_at(point[0]))
    bound, least_batch, most_batch, is_first = np.inf, 1, 1, True
    sample, suspects = [], []
    while len(low):
        check_time()
        low, high = _at_least(least_batch, low, high, space)
        cells = Cells(low[:most_batch], high[:most_batch])
        t, below, above, undefined = _bounds(function.enclosed, cells, cuts, sides)
        above[cells.radii[:, space.has_levels].any(axis=1)] = np.inf  # it may be between levels
        # Between neighbouring floats, rounding alone may decide a comparison. The function itself
        # says how. But a pole may lie there too, unless the doubt is only the sign of a zero.
        if (is_last := ~(below >= floor) & _are_last(cells.low, cells.high, space)).any():
            is_zero = (np.maximum(-cells.low, cells.high) < UNDERFLOW).any(axis=1)
            if (is_pole := is_last & (below == -np.inf) & ~is_zero).any():
                return Finding(pole=cells.low[is_pole.argmax()])
            t[is_last], below[is_last] = _lowest_corners(function, space, cells, is_last)
            above[is_last] = below[is_last]
        if (above < too_low).any():
            found = np.argsort(above)[: min(np.sum(above < too_low), MOST_FOUND)]
            locations, radii = _places(Cells(cells.low[found], cells.high[found]), t[found], cuts)
            if len(locations):
                return Finding(locations=locations, radii=radii)
        is_clear = below >= floor
        if (is_last & ~is_clear).any():
            return Finding(pole=next(iter(cells.low[is_last & np.isnan(below)]), None))
        bound = min(bound, below[is_clear].min(initial=np.inf))
        sample.append(_some(cells.centres[is_clear & (undefined == NOWHERE)], SAMPLE))
        suspects.append(np.stack([cells.low, cells.high], 1)[is_clear & (undefined != NOWHERE)])
        new_low, new_high = _halves(cells.low[~is_clear], cells.high[~is_clear], space)
        low = np.vstack([low[len(cells) :], new_low])
        high = np.vstack([high[len(cells) :], new_high])

        # Few cells cost as much as a small batch, so split further; many must fit in memory.
        work_per_cell, overhead = max(cells.work / len(cells), 1), CALL * cells.calls
        held = max(cells.widest, 8 * low[:1].size * len(cells), 1)
        most_batch = max(int(MOST_NUMBERS * len(cells) / held), 2)
        least_batch = min(int(2 * overhead / work_per_cell), most_batch)
        effort += CELLS_FOR_FREE * cells.work * is_first - cells.work - overhead
        due, is_first = max(len(low), expected * is_first), False
        if len(low) and (due * work_per_cell > effort or low.size > MOST_COORDINATES):
            return Finding()
    corners = np.concatenate(suspects)
    return Finding(bound, sample=np.vstack(sample), suspects=Cells(corners[:, 0], corners[:, 1]))


def left_out(function: Function, space: Space, suspects: Cells) -> tuple[Array, bool] | None:
    """Return a location among these cells where the function is NaN, and whether that is certain;
    or None if there is no such location."""
    low, high, unexamined = suspects.low, suspects.high, None
    for _ in range(MOST_LOOKS):
        if len(low) == 0:
            return None if unexamined is None else (unexamined, False)
        if len(low) > MOST_SUSPECTS:
            kept = evenly(len(low), MOST_SUSPECTS // 8)
            low, high, unexamined = low[kept], high[kept], low[0]
        low, high = _at_least(MOST_SUSPECTS, low, high, space)
        cells = Cells(low, high)
        undefined = function.enclosed(cells).reshape(len(cells), -1)[:, UNDEFINED]
        if (is_last := _are_last(low, high, space) & (undefined != NOWHERE)).any():
            values = _lowest_corners(function, space, cells, is_last)[1]
            undefined[is_last] = EVERYWHERE * np.isnan(values)
        if (undefined == EVERYWHERE).any():
            return cells.centres[undefined.argmax()], True
        low, high = _halves(low[undefined != NOWHERE], high[undefined != NOWHERE], space)
    return (low[0], False) if len(low) else None if unexamined is None else (unexamined, False)


def _some(points: Array, count: int) -> Array:
    return points[:: len(points) // count + 1]


def _lowest_corners(
    function: Function, space: Space, cells: Cells, chosen: Mask
) -> tuple[Array, Array]:
    """Return the corner t of each chosen cell at which the function is least, and that value."""
    corners = np.array(list(product([-1.0, 1.0], repeat=cells.d)))
    points = np.where(corners > 0, cells.high[chosen, None], cells.low[chosen, None])
    values = np.full(points.shape[:2], np.inf)
    if (is_inside := space.contains(points.reshape(-1, cells.d)).reshape(values.shape)).any():
        values[is_inside] = function.at(points[is_inside])
    return corners[values.argmin(axis=1)], values.min(axis=1)


def _places(cells: Cells, t: Array, cuts: Cuts | None) -> tuple[Array, Array]:
    """Return the point t of each cell in the box's coordinates, and the cells' radii. A cell that
    two cuts cross may have no point in the region, and is left out."""
    locations = (cells.centres + t * cells.radii).clip(cells.low, cells.high)
    locations = np.where(t == -1, cells.low, np.where(t == 1, cells.high, locations))
    if cuts is None:
        return locations, cells.radii
    locations = cuts.pull_inside(locations)
    is_in_its_cell = (locations == locations.clip(cells.low, cells.high)).all(axis=1)
    kept = cuts.contain(locations) & is_in_its_cell
    return locations[kept], cells.radii[kept]


def _can_be_cut(low: Array, high: Array, space: Space) -> Mask:
    return np.where(space.has_levels, low, np.nextafter(low, high)) < high


def _are_last(low: Array, high: Array, space: Space) -> Mask:
    """Tell whether each cell has no float within it."""
    return np.count_nonzero(_can_be_cut(low, high, space), axis=1) == 0


def _at_least(count: int, low: Array, high: Array, space: Space) -> tuple[Array, Array]:
    """Return the corners of the cells, halved until there are nearly `count` of them."""
    for _ in range((count // len(low)).bit_length() - 1):
        low, high = _halves(low, high, space)
    return low, high


def _halves(low: Array, high: Array, space: Space) -> tuple[Array, Array]:
    """Cut each cell across its widest side, if it can be cut.

    Near zero the floats are too many, so there it is the exponent that is halved.
    """
    shares = ((high - low) / (space.high - space.low) + SMALLEST) * _can_be_cut(low, high, space)
    rows, axes = np.arange(len(low)), shares.argmax(axis=1)
    start, end, share = low[rows, axes], high[rows, axes], shares[rows, axes]
    middle = start + (end - start) / 2
    if (is_tiny := share < EPSILON).any():
        roots = np.sqrt(np.maximum(np.abs([start, end]), SMALLEST))
        by_exponent = np.sign(np.sign(start) + np.sign(end)) * roots[0] * roots[1]
        by_exponent = np.maximum(by_exponent, np.nextafter(start, end))
        middle = np.where(is_tiny, np.minimum(by_exponent, np.nextafter(end, start)), middle)
    middle = np.where(share > 0, middle, end)
    after = np.where(space.has_levels[axes], np.nextafter(middle, end), middle)
    low, high = np.repeat(low, 2, axis=0), np.repeat(high, 2, axis=0)
    high[2 * rows, axes], low[2 * rows + 1, axes] = middle, after
    if not share.all():
        low, high = (np.delete(ends, 2 * rows[share == 0] + 1, axis=0) for ends in (low, high))
    space.lattice.narrow(low, high)
    return low, high


def _bounds(
    function: Enclosed, cells: Cells, cuts: Cuts | None, sides: Enclosed | None
) -> tuple[Array, ...]:
    """Return a low point of each cell, a bound on the function from below, one at that point
    from above, and where in the cell the function is NaN."""
    models = function(cells).reshape(len(cells), -1)
    (t, below, above), undefined = lowest_points(models, cells.d), models[:, UNDEFINED]
    above[undefined != NOWHERE], below[undefined == EVERYWHERE] = np.inf, np.inf
    cells.work, cells.calls = cells.work + 10 * models.size, cells.calls + 4
    if cuts is None or sides is None:
        return t, below, above, undefined
    excesses, is_equality = sides(cells), cuts.is_equality[:, None]
    # Levels such as 0.1, 0.2 and 0.7 add up to 1, whatever their rounding says.
    sizes = np.abs(cuts.normals(cells.centres)).sum(axis=2).T if cuts.lattice.axes else 0
    margin = TOUCHING * sizes
    is_beyond = (excesses[..., LOW] > margin) | (excesses[..., UNDEFINED] == EVERYWHERE)
    is_outside = (is_beyond | (is_equality & (excesses[..., HIGH] < -margin))).any(axis=0)
    is_crossed = (is_equality | (excesses[..., HIGH] > 0)) & ~is_outside
    edge = is_crossed.any(axis=0)
    crossed = np.where(is_crossed[..., None], excesses, 0.0)[:, edge]
    t[edge], within = priced(models[edge], crossed, is_equality, cells.d)
    below[edge] = np.fmax(below[edge], within)
    above[edge] = np.where(np.isfinite(above[edge]), models[edge, HIGH], np.inf)
    below[is_outside] = above[is_outside] = np.inf
    cells.work += 600 * crossed[..., : cells.d].size
    return t, below, above, undefined * ~is_outside
