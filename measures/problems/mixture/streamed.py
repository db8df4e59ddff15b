"""The mixture likelihood computed from the sample, block by block, with no stored matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...basics.checks import Array, Index
from ...basics.threads import sum_blocks, vector_kernel
from ...composite import Composite
from ...features import Features
from ...losses import Log
from .families import Family
from .likelihood import covering_start
from .stored import TINY_FACTOR, StoredDensities

BLOCK = 2**16  # densities at a time: they stay in the cache
LEAST_ROWS = 32  # in a block, so that its loops are long enough for vector instructions
SERIES = 1 / np.cumprod([1.0, *range(1, 14)])  # the coefficients of exp
MOST_KEPT = 2**22  # with no more densities than this, all are kept


@dataclass(frozen=True)
class Sample:
    """Distinct observations and their counts. Each row's densities are divided by exp(shift)."""

    family: Family
    data: Array
    counts: Array
    shift: Array | None = None

    @cached_property
    def offset(self) -> float:
        shift = 0.0 if self.shift is None else self.shift
        return -float(self.counts @ (self.family.constant(self.data) + shift))

    def peaks(self, points: Array) -> tuple[Array, Index]:
        """Each observation's largest log density on these points, and where it is."""
        peaks, best = np.empty(len(self.data)), np.empty(len(self.data), np.intp)

        def fill(rows: slice) -> None:
            logs = self.family.log_density(self.data[rows], points)
            peaks[rows], best[rows] = logs.max(axis=0), logs.argmax(axis=0)

        sum_blocks(fill, len(peaks), max(LEAST_ROWS, BLOCK // len(points)))
        return peaks, best

    def densities(self, rows: slice, points: Array) -> Array:
        logs = self.family.log_density(self.data[rows], points)
        if self.shift is not None:
            logs -= self.shift[rows]
        return floored_exp(logs)

    def sum(self, work: Callable[[slice, Array], Any], points: Array) -> Any:
        """Add up work(rows, the densities of those rows at these points) over blocks of rows."""
        size = max(LEAST_ROWS, BLOCK // len(points), min(len(points), 4 * LEAST_ROWS))
        return sum_blocks(lambda b: work(b, self.densities(b, points)), len(self.data), size)

    def with_counts(self, counts: Array) -> "Sample":
        seen = counts > 0
        shift = None if self.shift is None else self.shift[seen]
        return replace(self, data=self.data[seen], counts=counts[seen], shift=shift)


class StreamedDensities(Features):
    def __init__(self, sample: Sample, points: Array) -> None:
        self.sample, self.points = sample, points

    def spread(self, support: Index, masses: Array) -> Array:
        density = np.zeros(len(self.sample.counts))
        if len(support):
            self.sample.sum(lambda b, L: np.copyto(density[b], masses @ L), self.points[support])
        return density

    def gather(self, slope: Array) -> Array:
        return self.sample.sum(lambda rows, L: L @ slope[rows], self.points)

    def gram(self, curvature: Array, index: Index) -> Array:
        def part(rows: slice, L: Array) -> Array:
            L *= np.sqrt(curvature[rows])
            np.maximum(L, TINY_FACTOR, out=L)
            return L @ L.T

        return self.sample.sum(part, self.points[index])

    def stored(self) -> StoredDensities:
        columns = np.empty((len(self.points), len(self.sample.counts)))
        self.sample.sum(lambda rows, L: np.copyto(columns[:, rows], L), self.points)
        return StoredDensities(columns)


class SampleLikelihood(Composite):
    """Minus the log-likelihood of a Sample, with all its constants."""

    _built_in = True

    def __init__(self, sample: Sample, points: Array) -> None:
        streamed = StreamedDensities(sample, points)
        is_kept = len(sample.data) * len(points) <= MOST_KEPT
        super().__init__(points, streamed.stored() if is_kept else streamed, Log(sample.counts))
        self.sample, self._constant = sample, sample.offset

    def start(self) -> Array:
        sample = self.sample
        peaks, best = sample.peaks(self.points)

        def column(point: int) -> Array:
            return np.exp(sample.family.log_density(sample.data, self.points[[point]])[0] - peaks)

        weights = covering_start(best, sample.counts, column, len(self.points))
        atoms, ratio = np.flatnonzero(weights), sample.counts / self._integrals(weights)
        if np.isfinite(ratio).all():  # a step of EM
            weights[atoms] = StreamedDensities(sample, self.points[atoms]).gather(ratio)
        return weights


@vector_kernel
def floored_exp(logs: Array) -> Array:
    """exp, in place, with 0 below 1e-300. Unlike the library's, this loop can use vector units.

    exp(t) = 2^k exp(r) with |r| < 0.35, where thirteen terms of the series reach full precision.
    """
    flat = logs.reshape(-1)
    powers = np.empty(256, np.int64)
    for first in range(0, len(flat), 256):
        piece, scales = flat[first : first + 256], powers.view(np.float64)
        for i in range(len(piece)):
            t = min(max(piece[i], -700.0), 700.0)
            k = np.floor(t * 1.4426950408889634 + 0.5)
            powers[i] = (np.int64(k) + 1023) << 52 if t > -690.0 else 0
            piece[i] = t - k * 0.6931471805599453
        for i in range(len(piece)):
            total = 0.0
            for n in range(13, -1, -1):
                total = total * piece[i] + SERIES[n]
            piece[i] = total * scales[i]
    return logs
