"""Where the centres may lie, when the user has not said."""

from typing import Any

import numpy as np

from ...engine import Box, Cuts
from ...solver.support.checks import Array, as_positive
from ...solver.support.positions import as_rows, evenly, product_grid
from ...solver.support.threads import blocks_of

NODES = {1: 401, 2: 2601}  # in a grid, by dimension
MOST_SEEDS, MOST_NEIGHBOURS, MOST_OBSERVATIONS = 500, 5000, 1000


def candidates(data: Array, mass: float | None, counts: Array) -> Array:
    """Return a grid in one or two dimensions. Beyond that, some observations and their local
    means."""
    rows, counts = as_rows(data)[counts > 0], counts[counts > 0]
    if rows.shape[1] > 2:
        return _local_means(rows, counts, as_positive("mass", mass))
    nodes = box_grid(rows.min(axis=0), rows.max(axis=0))
    # An outlier stretches the grid, so the bulk of the data gets one of its own.
    low, high = np.quantile(rows, [0.1, 0.9], axis=0)
    ends = np.array([2 * low - high, 2 * high - low])
    low, high = ends.clip(rows.min(axis=0), rows.max(axis=0))
    if 0 < np.max(high - low) < np.ptp(rows, axis=0).max() / 3:
        outside = rows[((rows < low) | (rows > high)).any(axis=1)]
        parts = box_grid(low, high), outside[:: len(outside) // MOST_SEEDS + 1]
        nodes = np.unique(np.vstack([nodes[::7], *parts]), axis=0)
    return nodes.reshape(-1, *data.shape[1:])


def in_box(box: Box, data: Array, counts: Array) -> tuple[Array, Array]:
    """Return the first points of a Box, and the distances along each axis between the closest of
    them. A large mass gathers on the observations themselves, so those are among the points."""
    rows = as_rows(data)[counts > 0].clip(box.low, box.high)
    whole, near = box_grid(box.low, box.high), candidates(rows, None, counts[counts > 0])
    bulk = np.ptp(np.quantile(rows, [0.1, 0.9], axis=0), axis=0)
    spans = np.minimum(np.ptp(rows, axis=0), 3 * bulk)
    span = spans.max() or np.ptp(rows, axis=0).max() or (box.high - box.low).max()
    mesh = np.minimum(span, box.high - box.low) / NODES[len(box.low)] ** (1 / len(box.low))
    parts = [whole[::7], near, rows[evenly(len(rows), MOST_OBSERVATIONS)]]
    return inside(box, np.vstack(parts)), mesh


def around(box: Box, x: Array, mesh: Array) -> Array:
    """Return those places, and their neighbours on a grid with that mesh."""
    steps = product_grid([[-1, 0, 1]] * len(mesh))
    return inside(box, (x[:, None] + steps * mesh).reshape(-1, len(mesh)))


def inside(box: Box, x: Array) -> Array:
    x = x.clip(box.low, box.high)
    if (cuts := Cuts.of(box)) is not None:
        x = cuts.pull_inside(x)
        x = x[cuts.contain(x)]
    return x


def box_grid(low: Array, high: Array) -> Array:
    """Return a grid with cells that are about square. A side of length zero gets one node."""
    if len(low) > 2:
        raise ValueError("a Box gets a grid only in one or two dimensions; leave points out")
    sides = (high - low) / (np.max(high - low) or 1.0)
    live = sides[sides > 0]
    square = (live.prod() / NODES[len(live)]) ** (1 / len(live)) if len(live) else 1
    mesh = max(square, 1 / NODES[1])
    return product_grid(map(np.linspace, low, high, np.ceil(sides / mesh).astype(int) + 1))


def _local_means(rows: Array, counts: Array, mass: float) -> Array:
    """Return means of neighbouring observations. In many dimensions a good centre is far from each
    observation, but near a local mean."""
    from scipy.spatial.distance import cdist

    order = np.argsort(np.random.default_rng(0).exponential(size=len(rows)) / counts)
    pool, shares = rows[order[:MOST_NEIGHBOURS]], counts[order[:MOST_NEIGHBOURS]]
    seeds = np.unique(pool[:MOST_SEEDS], axis=0)
    # Rare, remote observations cost the most when no centre is near, so some are added.
    blocks = blocks_of(len(rows), 2000)
    nearest = np.concatenate([cdist(rows[block], seeds).min(axis=1) for block in blocks])
    remote = rows[np.argsort(-nearest)[: MOST_SEEDS // 5]]
    ranks, middle = cdist(seeds, pool).argsort(axis=1), np.average(rows, axis=0, weights=counts)
    found: list[Any] = [seeds, remote, [middle]]
    for size in np.clip(len(pool) / mass * np.array([0.5, 2]), 2, len(pool)).astype(int):
        members = np.zeros(ranks.shape)
        np.put_along_axis(members, ranks[:, :size], shares[ranks[:, :size]], axis=1)
        found.append(middle + members @ (pool - middle) / members.sum(axis=1, keepdims=True))
    return np.unique(np.vstack(found), axis=0)
