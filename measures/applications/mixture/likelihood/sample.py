"""The observations of a mixture, and their densities at any points, a block at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ....solver.support.checks import Array, Index
from ....solver.support.exponential import floored_exp
from ....solver.support.features import Streamed
from ....solver.support.threads import blocks_of, sum_blocks
from ..families.family import Family

BLOCK = 2**17  # densities at a time: they stay in the cache
TASK = 2**20  # densities for one thread at a time
TILE = 512  # points in a block, if the points can be taken apart
LEAST_ROWS = 256  # in a block, so that its loops are long enough for vector instructions
# Without constraints, each observation's fitted density is at least 1 / n of its peak. So one below
# exp(-DEPTH) of that peak is lost in the rounding of every sum, for any n that fits in memory.
DEPTH = 60.0

Add = Callable[[Array, slice, slice, Array], Any]  # to a total: from rows, points, their densities


@dataclass(frozen=True)
class Sample:
    """Distinct observations and their counts. Each row's densities are divided by exp(shift).

    If it `is_local`, the rows are normal and in order, and points far from them may be skipped.
    """

    family: Family
    data: Array
    counts: Array
    shift: Array | None = None
    is_local: bool = False

    @property
    def is_normal(self) -> bool:
        """Tell whether the densities are the Gaussian's."""
        return self.family._form in ("normal", "normal vectors")

    @property
    def has_normal_vectors(self) -> bool:
        return self.family._form == "normal vectors"

    @cached_property
    def offset(self) -> float:
        shift = 0.0 if self.shift is None else self.shift
        return -float(self.counts @ (self.family.constant(self.data) + shift))

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        """Return the ends of the interval in which each row of a local sample has any density."""
        y, sd = self.data.T
        reach = sd * np.sqrt(2 * (DEPTH - (0.0 if self.shift is None else self.shift)))
        return y - reach, y + reach

    @cached_property
    def normal_parts(self) -> tuple[Array, Array]:
        """Return normal observations and their precision matrices, with the row as the last
        axis."""
        y, whiten = self.unpacked()
        return y.T.copy(), np.einsum("nki,nkj->ijn", whiten, whiten, order="C")

    def unpacked(self, rows: slice = slice(None)) -> tuple[Array, Array]:
        """Return normal observations as vectors, and their whitening matrices."""
        data, d = self.whitened[0][rows], self.family.dimension(self.data) or 1
        return data[:, :d], data[:, d:].reshape(-1, d, d)

    @cached_property
    def whitened(self) -> tuple[Array, Array]:
        """Return normal observations, each followed by its whitening matrix, which for one number
        is 1 / sd; and their shifts."""
        data = self.family._whitened(self.data)
        return data, np.zeros(len(data)) if self.shift is None else self.shift

    def blocks(self, width: int) -> Iterator[slice]:
        """Yield blocks of rows that suit so many points."""
        return blocks_of(len(self.data), max(LEAST_ROWS, BLOCK // width))

    def peaks(self, points: Array) -> tuple[Array, Index]:
        """Return each observation's largest log density on these points, and where it is."""
        if self.is_local:
            best = _nearest(points, self.data[:, 0])
            return -(((points[best] - self.data[:, 0]) / self.data[:, 1]) ** 2) / 2, best
        peaks, best = np.empty(len(self.data)), np.empty(len(self.data), np.intp)

        def fill(rows: slice) -> None:
            logs = self.family.log_density(self.data[rows], points)
            peaks[rows], best[rows] = logs.max(axis=0), logs.argmax(axis=0)

        sum_blocks(fill, len(peaks), max(LEAST_ROWS, BLOCK // len(points)))
        return peaks, best

    def densities(self, rows: slice, points: Array) -> Array:
        logs = self.family.log_density(self.data[rows], points)
        if self.shift is not None and self.shift[rows].any():
            logs -= self.shift[rows]
        return floored_exp(logs)

    def streamed(self, points: Array) -> Streamed:
        return Streamed(self.sum, points, len(self.data))

    def sum(self, add: Add, points: Array, shape: tuple[int, ...], whole: bool = False) -> Array:
        """Return a total of that shape, to which `add` has added each block. With `whole`, a block
        has all the points."""
        may_skip = self.is_local and not whole and bool(np.all(points[:-1] <= points[1:]))

        def task(rows: slice) -> Array:
            total, first, last = np.zeros(shape), 0, len(points)
            if may_skip:
                reach = self.ends[0][rows].min(), self.ends[1][rows].max()
                first, last = np.searchsorted(points, reach).tolist()
            size = max(LEAST_ROWS, BLOCK // max(last - first, 1))
            for block in blocks_of(rows.stop, size, rows.start):
                for tile in blocks_of(last, len(points) if whole else TILE, first):
                    add(total, block, tile, self.densities(block, points[tile]))
            return total

        size = max(min(TASK // len(points), 2**16), 2 * LEAST_ROWS)
        return sum_blocks(task, len(self.data), size)

    def with_counts(self, counts: Array) -> "Sample":
        return replace(self.part(counts > 0), counts=counts[counts > 0])

    def part(self, rows: Any) -> "Sample":
        shift = None if self.shift is None else self.shift[rows]
        return replace(self, data=self.data[rows], counts=self.counts[rows], shift=shift)


def _nearest(points: Array, y: Array) -> Index:
    order = np.argsort(points)
    return order[np.searchsorted((points[order[1:]] + points[order[:-1]]) / 2, y)]
