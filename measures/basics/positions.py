"""Picking positions out of long arrays, quickly."""

import numpy as np

from .checks import Array, Index


def support_of(weights: Array) -> Index:
    return (weights != 0).nonzero()[0]  # much faster than nonzero on floats


def lowest(values: Array, count: int) -> Index:
    """Where the `count` lowest values are, in no order."""
    if count >= len(values):
        return np.arange(len(values))
    if len(values) > 64 * max(count, 256):  # a sample gives a threshold that rules most out
        sample = values[::17]
        rank = count // 8 + 8
        near = np.flatnonzero(values <= np.partition(sample, rank)[rank])
        if len(near) >= count:
            return near[np.argpartition(values[near], count - 1)[:count]]
    return np.argpartition(values, count)[:count]


def evenly(size: int, count: int) -> Index:
    """`count` positions spread over range(size), out of step with the rows of any grid."""
    if count >= size:
        return np.arange(size)
    jitter = np.random.default_rng(0).random(count)
    return np.unique(((np.arange(count) + jitter) * (size / count)).astype(np.intp))


def distinct(rows: Array) -> tuple[Array, Index]:
    """The different rows, and which of them each row is. Much faster than unique along an axis."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order] + 0.0  # no negative zeros
    is_new = np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)]
    back = np.empty(len(rows), np.intp)
    back[order] = np.cumsum(is_new) - 1
    return ordered[is_new], back
