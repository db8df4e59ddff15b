"""Nodes and weights for the mean of a function over a box, or over a part of one."""

import math
from typing import Any

import numpy as np

from ...engine import Cuts, Space
from ...solver.support.checks import Array
from ...solver.support.positions import product_grid

FLAT = 1e-8  # of the box: a region this thin in some direction has one dimension less
SEGMENTS, PER_SEGMENT, BISECTIONS = 16, 4, 48  # along a ray


def quadrature(space: Space, size: int) -> tuple[Array, Array]:
    """Return about `size` nodes, and weights whose mean is 1. A region that is flat, as a simplex
    is, has its own length, area or volume."""
    low, sizes, cuts = space.low, space.high - space.low, space.cuts
    if is_enumerated(space, size) or (space.lattice.axes and not (cuts and cuts.is_equality.any())):
        nodes, weights = _with_levels(space, size)
        is_inside = space.contains(nodes)
        return nodes[is_inside], weights[is_inside] / weights[is_inside].mean()
    if cuts is None:
        shares, weights = _cube(len(low), size if len(low) > 1 else int(size**0.5))
    else:
        known = (space.points - low) / sizes
        origin = known.mean(axis=0)
        _, spreads, directions = np.linalg.svd(known - origin, full_matrices=False)
        basis = directions[spreads > FLAT * np.sqrt(len(known))]
        rule = _polytope if cuts.are_linear else _rays
        offsets, weights = (
            rule(cuts, origin, basis, size) if len(basis) else (0 * known, np.ones(len(known)))
        )
        shares = (origin + offsets).clip(0, 1)
    return low + shares * sizes, weights / weights.mean()


def sample_of(space: Space, size: int) -> Array:
    """Return points of equal weight, spread evenly."""
    nodes, weights = quadrature(space, 8 * size)
    return nodes[np.random.default_rng(0).choice(len(nodes), size, p=weights / weights.sum())]


def is_enumerated(space: Space, size: int) -> bool:
    """Tell whether the space is so few points that the rule has them all."""
    return bool(space.has_levels.all()) and math.prod(map(len, space.axes)) <= size


def _with_levels(space: Space, size: int) -> tuple[Array, Array]:
    """Return a rule on the whole box, in which each level has an equal share of its axis."""
    levels, d = space.lattice.axes, len(space.axes)
    room = size / math.prod(map(len, levels.values()))
    order = int(room ** (1 / max(d - len(levels), 2)))
    if order >= 3 or is_enumerated(space, size):
        even = {i: ((np.arange(len(v)) + 0.5) / len(v), np.ones(len(v))) for i, v in levels.items()}
        shares, weights = _product([even.get(i) or _gauss(order) for i in range(d)])
    else:
        shares, weights = _sobol(d, size)
    nodes = space.low + shares * (space.high - space.low)
    for axis, values in levels.items():
        nodes[:, axis] = values[(shares[:, axis] * len(values)).astype(int)]
    return nodes, weights


def _cube(d: int, size: int) -> tuple[Array, Array]:
    """Return Gauss's product rule on the unit cube, or in many dimensions Sobol's points."""
    if d == 0:
        return np.empty((1, 0)), np.ones(1)
    order = int(size ** (1 / d))
    return _sobol(d, size) if order < 3 else _product([_gauss(order)] * d)


def _sobol(d: int, size: int) -> tuple[Array, Array]:
    from scipy.stats import qmc

    shares = qmc.Sobol(d, seed=0).random_base2(int(np.log2(size)))
    return shares, np.ones(len(shares))


def _gauss(order: int, power: int = 0) -> tuple[Array, Array]:
    """Return Gauss's rule for the integral of f(t) t**power from 0 to 1."""
    from scipy.special import roots_sh_jacobi

    return roots_sh_jacobi(order, power + 1, power + 1)


def _product(rules: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    nodes, weights = map(product_grid, zip(*rules, strict=True))
    return nodes, weights.prod(axis=1)


def _polytope(cuts: Cuts, origin: Array, basis: Array, size: int) -> tuple[Array, Array]:
    """Return nodes and weights on a polytope. It is cut into simplices that meet at the origin,
    and each is a cube with faces collapsed."""
    from scipy.spatial import ConvexHull, HalfspaceIntersection

    k, d = basis.shape
    centre = cuts.low + origin[None] * (cuts.high - cuts.low)
    normals = np.vstack([cuts.normals(centre)[0], np.eye(d), -np.eye(d)])
    rooms = np.r_[-cuts.excesses(centre)[0], 1 - origin, origin]
    along = normals @ basis.T
    is_wall = np.linalg.norm(along, axis=1) > FLAT * np.linalg.norm(normals, axis=1)
    walls = along[is_wall] / rooms[is_wall, None]
    if k == 1:
        facets = 1 / np.array([[[walls.min()]], [[walls.max()]]])
    else:
        halfspaces = np.c_[walls, -np.ones(len(walls))]
        corners = HalfspaceIntersection(halfspaces, np.zeros(k)).intersections
        facets = corners[ConvexHull(corners, qhull_options="QJ").simplices]
    order = max(int((size / len(facets)) ** (1 / max(k, 2))), 3)
    t, weights = _product([_gauss(order, power) for power in reversed(range(k))])
    mixtures = -np.diff(np.cumprod(t, axis=1), append=0)
    volumes = np.abs(np.linalg.det(facets))
    return (mixtures @ facets @ basis).reshape(-1, d), np.outer(volumes, weights).ravel()


def _rays(cuts: Cuts, origin: Array, basis: Array, size: int) -> tuple[Array, Array]:
    """Return a rule along rays through the faces of a cube around the origin, wherever they are
    inside."""
    k, d = basis.shape
    face, shares = _cube(k - 1, max(size // (2 * k * SEGMENTS * PER_SEGMENT), 2))
    through = [np.insert(2 * face - 1, axis, sign, axis=1) for axis in range(k) for sign in (-1, 1)]
    rays = np.vstack(through) @ basis
    with np.errstate(all="ignore"):
        lengths = np.nanmin(np.where(rays == 0, np.inf, ((rays > 0) - origin) / rays), axis=1)

    def is_inside(distances: Array, directions: Array) -> Any:
        offsets = (origin + distances[:, None] * directions).clip(0, 1)
        x = cuts.low + offsets * (cuts.high - cuts.low)
        return (cuts.excesses(x)[:, ~cuts.is_equality] <= 0).all(axis=1)

    rays, shares = np.repeat(rays, SEGMENTS, axis=0), np.repeat(np.tile(shares, 2 * k), SEGMENTS)
    marks = np.outer(lengths, np.linspace(0, 1, SEGMENTS + 1))
    start, end = marks[:, :-1].flatten(), marks[:, 1:].flatten()
    starts_in, ends_in = is_inside(start, rays), is_inside(end, rays)
    crossing = np.flatnonzero(starts_in != ends_in)
    before, after = start[crossing], end[crossing]
    for _ in range(BISECTIONS if len(crossing) else 0):
        middle = (before + after) / 2
        is_same = is_inside(middle, rays[crossing]) == starts_in[crossing]
        before, after = np.where(is_same, middle, before), np.where(is_same, after, middle)
    start[crossing] = np.where(starts_in[crossing], start[crossing], after)
    end[crossing] = np.where(ends_in[crossing], end[crossing], before)

    kept, (t, weights) = starts_in | ends_in, _gauss(PER_SEGMENT)
    distances = start[kept, None] + np.outer((end - start)[kept], t)
    weights = np.outer((shares * (end - start))[kept], weights) * distances ** (k - 1)
    return (distances[..., None] * rays[kept, None]).reshape(-1, d), weights.ravel()
