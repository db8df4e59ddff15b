"""Arrays of points: their shapes, their grids, their groups, and positions among them."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .checks import Array, Index, as_floats, is_complex, refuse, require_length

SAME = 1e-7  # of a function's size. It may have a solver inside, whose steps depend on all the rows


def support_of(weights: Array) -> Index:
    return (weights != 0).nonzero()[0]  # much faster than nonzero on floats


def where_mass_is(weights: Array) -> Any:
    """Return the support, or a slice if that is everything: indexing by it then copies nothing."""
    return slice(None) if (has_mass := weights != 0).all() else has_mass.nonzero()[0]


def lowest(values: Array, count: int) -> Index:
    """Return where the `count` lowest values are, in no order."""
    if count >= len(values):
        return np.arange(len(values))
    return np.argpartition(values, count)[:count]


def evenly(size: int, count: int) -> Index:
    """Return `count` positions spread over range(size), out of step with the rows of any grid."""
    if count >= size:
        return np.arange(size)
    jitter = np.random.default_rng(0).random(count)
    positions = ((np.arange(count) + jitter) * (size / count)).astype(np.intp)
    return positions[np.diff(positions, prepend=-1) > 0]


def is_pointwise(function: Callable[[Array], Any], rows: Array) -> bool:
    """Test on a few rows whether a function treats each on its own, as x - x.mean() does not.

    Only then may it be evaluated in parts. Its answer has the rows along its first axis.
    """
    few = rows[evenly(len(rows), 16)]
    if len(few) < 4:
        return True
    with np.errstate(all="ignore"):
        parts = [few, few[: len(few) // 2], few[len(few) // 2 :]]
        whole, *halves = (np.asarray(function(part.copy())) * 1.0 for part in parts)
        sizes = np.where(np.isfinite(whole), np.abs(whole), 0)
        return not (np.abs(np.concatenate(halves) - whole) > SAME * sizes.max(axis=0)).any()


def distinct(rows: Array) -> tuple[Array, Index]:
    """Return the different rows, and which of them each row is. np.unique is much slower."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order] + 0.0  # no negative zeros
    is_new = np.concatenate([[True], (ordered[1:] != ordered[:-1]).any(axis=1)])
    back = np.empty(len(rows), np.intp)
    back[order] = np.cumsum(is_new) - 1
    return ordered[is_new], back


def first_of_each(rows: Array) -> Index:
    """Return where each of the different rows first appears, in the order that `distinct` has."""
    return np.unique(distinct(rows)[1], return_index=True)[1]


def squeezed(point: Any) -> Any:
    """Return points of shape (n, d) as a user's function takes them: in one dimension, a vector."""
    return point[:, 0] if point.shape[1] == 1 else point


def as_rows(points: Any) -> Any:
    """Return points with the shape (n, d), which is how the library holds them."""
    return points[:, None] if points.ndim == 1 else points


def product_grid(axes: Iterable[Any]) -> Any:
    """Return every combination of the nodes on these axes, a row each. The last varies fastest."""
    columns = np.meshgrid(*axes, indexing="ij", copy=False)
    return np.stack(columns, -1).reshape(-1, len(columns))


def grid_axes(points: Array) -> list[Array] | None:
    """Return the nodes on each axis if the points are as `grid` makes them, and otherwise None."""
    coordinates = as_rows(points)
    axes: list[Array] = []
    stride = 1
    for column in coordinates.T[::-1]:
        line = column[::stride]
        wraps = np.flatnonzero(line[1:] <= line[:-1])
        axes.insert(0, line[: wraps[0] + 1] if len(wraps) else line)
        stride *= len(axes[0])
    if stride != len(points):
        return None
    cube = coordinates.reshape(*map(len, axes), -1)
    for i, axis in enumerate(axes):
        even = np.linspace(axis[0], axis[-1], len(axis))
        if np.abs(np.moveaxis(cube[..., i], i, -1) - even).max() > 1e-15 * np.abs(axis).max():
            return None
    return axes


def chains(places: Array, radius: float) -> Index:
    """Return a label for each place, shared by those that links of at most `radius` join."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    pairs = KDTree(places).query_pairs(closed(radius, places), output_type="ndarray")
    if len(pairs) == 0:
        return np.arange(len(places))
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(places),) * 2)
    return connected_components(links, directed=False)[1]


def barycentres(places: Array, weights: Array, labels: Index) -> tuple[Array, Array]:
    """Return the centre and the mass of each group. A coordinate that it shares stays exact."""
    masses = np.bincount(labels, weights).astype(float)
    origins = places[np.unique(labels, return_index=True)[1]]
    moments = (places - origins[labels]).T * (weights / masses[labels])
    return origins + np.column_stack([np.bincount(labels, row) for row in moments]), masses


def totals_by(labels: Index, weights: Array, size: int) -> Array:
    """Return the sum of the weights that have each label. They may be complex."""
    totals: Any = np.bincount(labels, weights.real, size).astype(float, copy=False)
    return totals + 1j * np.bincount(labels, weights.imag, size) if is_complex(weights) else totals


def coordinate_names(points: Array) -> list[str]:
    return ["x"] if points.ndim == 1 else [f"x{i + 1}" for i in range(points.shape[1])]


def closed(radius: float, *located: Array) -> float:
    """Return the radius, widened so that points at just that distance survive rounding."""
    return radius * (1 + 1e-9) + 1e-15 * max(float(np.abs(x).max()) for x in located)


def atoms_of(weights: ArrayLike, size: int, is_signed: bool = False) -> tuple[Index, Array]:
    """Check the weights that a built-in functional is given, and return the support and its masses.

    Weights may dip just below zero, so that central differences work at the edge of the cone.
    """
    full = as_floats("weights", weights, 1, or_complex=is_signed)
    require_length("weights", full, size)
    support = support_of(full)
    masses = full[support]
    if not np.isfinite(masses.sum()):
        refuse("weights", full, ~np.isfinite(full), "every value must be finite")
    if not is_signed and len(masses) and masses.min() < 0:
        refuse("weights", full, full < -1e-4 * np.abs(masses).sum(), "it must not be negative")
    return support, masses
