"""The bounded window of a space with infinite ends, and points beyond it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..solver.support.checks import Array, Mask
from ..solver.support.positions import distinct, evenly
from .region import anchors_of
from .search_grid import Space


def _sides(space: Space) -> Iterator[tuple[Any, float, float]]:
    """Yield the axis of each infinite end, its anchor, and the window's reach from that."""
    assert space.ends is not None
    anchors = anchors_of(*space.ends)
    for ends, window in zip(space.ends, (space.low, space.high), strict=True):
        yield from ((i, anchors[i], window[i] - anchors[i]) for i in np.flatnonzero(np.isinf(ends)))


def _at_levels(x: Array, axis: int, levels: Array) -> Array:
    """Return each point with each of the levels on that axis."""
    copies = np.repeat(x, len(levels), axis=0)
    copies[:, axis] = np.tile(levels, len(x))
    return copies


def scaled(space: Space, factor: float) -> Space:
    """Return the window that reaches so many times as far."""
    axes, points = list(space.axes), space.points
    count = 1 if factor < 1 else 60 if len(axes) == 1 + space.has_phase else 3
    for i, anchor, reach in _sides(space):
        new, side = anchor + reach * np.geomspace(1, factor, count + 1)[1:], np.sign(reach)
        face = points[side * points[:, i] == np.max(side * points[:, i])]
        points = np.vstack([points, _at_levels(face[evenly(len(face), 2000)], i, new)])
        points, nodes = points[side * (points[:, i] - new[-1]) <= 0], np.union1d(axes[i], new)
        axes[i] = nodes[side * (nodes - new[-1]) <= 0]
    low, high = np.array([axis[[0, -1]] for axis in axes]).T
    space = replace(space, axes=axes, cuts=space.cuts and replace(space.cuts, low=low, high=high))
    return replace(space, points=distinct(points[space.contains(points)])[0])


def far_points(space: Space, times: Array, *also: Array) -> Array:
    """Return some points of the window, moved so many times further out: along each unbounded axis,
    and along all of those at once."""
    few = np.vstack([space.points[evenly(len(space.points), 100)], *(x[:10] for x in also)])
    far, rays = [], np.repeat(few[None], len(times), axis=0)
    for i, anchor, reach in _sides(space):
        far.append(_at_levels(few, i, anchor + reach * times))
        rays[..., i] = anchor + np.outer(times, few[:, i] - anchor)
    if len(space.axes) > 1 + space.has_phase:
        far.append(rays.reshape(-1, few.shape[1]))
    points = distinct(np.vstack(far))[0]
    return points[space.contains(points)]


def are_far(space: Space, x: Array) -> Mask:
    """Tell which points are in the outer part of the window."""
    return np.any([(x[:, i] - anchor) / reach > 0.25 for i, anchor, reach in _sides(space)], axis=0)
