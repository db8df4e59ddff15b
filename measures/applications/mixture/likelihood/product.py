"""Normal densities on a grid, where the errors in its two halves of coordinates are independent.

The density of observation i at the node (a, b) is then a product A[a, i] * B[b, i], so

    gradient[a, b] = sum over i of A[a, i] * slope[i] * B[b, i].

That is one matrix product, and takes p + q exponentials for each observation in place of p * q.
"""

import numpy as np

from ....solver.support.checks import Array, Index
from ....solver.support.exponential import floored_exp
from ....solver.support.features import TINY_FACTOR, Streamed
from ....solver.support.positions import distinct
from ....solver.support.threads import blocks_of, sum_blocks
from ..gaussian import log_densities
from .sample import Sample

ROWS = 512  # in a block, whose two factors stay in the cache
GAIN = 2  # the nodes must outnumber the exponentials so many times
MOST_IDLE = 8  # nodes of the whole grid for each point: a term of the product costs that much less
DEEPEST = -100.0  # a shift that magnifies TINY_FACTOR to no more than 1e-96


class ProductDensities(Streamed):
    """The densities at `points`, which are some nodes of the product of two sets of `levels`."""

    def __init__(self, sample: Sample, points: Array) -> None:
        super().__init__(sample.sum, points, len(sample.data))
        self.sample, middle = sample, points.shape[1] // 2
        self.halves = slice(middle), slice(middle, None)
        self.levels, self.nodes = zip(*(distinct(points[:, h]) for h in self.halves), strict=True)
        self.shape = len(self.levels[0]), len(self.levels[1])
        self.work = (6 * sum(self.shape) + np.prod(self.shape) / 2) * self.width

    @classmethod
    def of(cls, sample: Sample, points: Array) -> "ProductDensities | None":
        """Return the densities in this form, if they have it and it saves time."""
        if not sample.has_normal_vectors or points.ndim < 2:
            return None
        p, q = (product := cls(sample, points)).shape
        if GAIN * (p + q) > len(points) or p * q > MOST_IDLE * len(points):
            return None
        is_mixed = sample.unpacked()[1][:, product.halves[1], product.halves[0]].any()
        is_remote = sample.shift is not None and sample.shift.min() < DEEPEST
        return None if is_mixed or is_remote else product

    def adjoint(self, slope: Array) -> Array:
        scaled = slope if self.sample.shift is None else slope * np.exp(-self.sample.shift)

        def work(rows: slice) -> Array:
            A, B = (floored_exp(logs) for logs in self._logs(rows))
            A += TINY_FACTOR
            B += TINY_FACTOR
            B *= scaled[rows]
            return A @ B.T

        def task(rows: slice) -> Array:
            return np.sum([work(b) for b in blocks_of(rows.stop, ROWS, rows.start)], axis=0)

        return sum_blocks(task, self.width, 16 * ROWS)[self.nodes]

    def peaks(self) -> tuple[Array, Index]:
        """Return what `Sample.peaks` does. Each factor has its own best level."""
        points = np.full(self.shape, -1)
        points[self.nodes] = np.arange(len(self.points))
        peaks, best = np.empty(self.width), np.empty(self.width, np.intp)
        for rows in blocks_of(self.width, ROWS):
            A, B = self._logs(rows)
            peaks[rows], best[rows] = A.max(0) + B.max(0), points[A.argmax(0), B.argmax(0)]
        if (is_absent := best < 0).any():
            peaks[is_absent], best[is_absent] = self.sample.part(is_absent).peaks(self.points)
        return peaks, best

    def _logs(self, rows: slice) -> list[Array]:
        y, W = self.sample.unpacked(rows)
        each = zip(self.halves, self.levels, strict=True)
        return [log_densities(y[:, half], W[:, half, half], levels) for half, levels in each]
