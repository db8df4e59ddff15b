"""The mixture likelihood computed from the sample, block by block, with no stored matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...checks import Array, Index
from ...functional import atoms_of
from ...threads import sum_blocks, vector_kernel
from .families import Family
from .likelihood import TINY, covering_start, safe_step

BLOCK = 2**16  # densities at a time: they stay in the cache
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

        sum_blocks(fill, len(peaks), max(64, BLOCK // len(points)))
        return peaks, best

    def densities(self, rows: slice, points: Array) -> Array:
        logs = self.family.log_density(self.data[rows], points)
        if self.shift is not None:
            logs -= self.shift[rows]
        return floored_exp(logs)

    def with_counts(self, counts: Array) -> "Sample":
        seen = counts > 0
        shift = None if self.shift is None else self.shift[seen]
        return replace(self, data=self.data[seen], counts=counts[seen], shift=shift)


class StreamedLikelihood:
    """Minus the log-likelihood of a Sample, with all its constants."""

    convex = True
    _built_in = True

    def __init__(self, sample: Sample, points: Array) -> None:
        self.sample, self.points = sample, points
        self._recent: dict[bytes, Array] = {}
        self._last: tuple[Array | None, Array] = None, np.empty(0)
        self._rows = max(128, BLOCK // len(points))
        self._kept: dict[int, Array] | None = (
            {} if len(sample.data) * len(points) <= MOST_KEPT else None
        )

    def value(self, weights: Array) -> float:
        density = self._density(weights)
        if density.min() <= TINY:
            return np.inf
        return self.sample.offset - float(np.sum(self.sample.counts * np.log(density)))

    def gradient(self, weights: Array) -> Array:
        density = self._density(weights)
        if density.min() <= TINY:
            return np.full(len(self.points), -np.inf)
        if self._last[0] is not density:
            ratio = -self.sample.counts / density
            self._last = density, self._sum(lambda rows, L: L @ ratio[rows], slice(None))
        return self._last[1].copy()

    def hessian(self, weights: Array, index: Index) -> Array:
        factor = np.sqrt(self.sample.counts) / self._density(weights)

        def part(rows: slice, L: Array) -> Array:
            B = L * factor[rows]
            np.maximum(B, 1e-140, out=B)  # products of smaller entries would be subnormal
            return B @ B.T

        return self._sum(part, index)

    def start(self) -> Array:
        peaks, best = self.sample.peaks(self.points)

        def column(point: int) -> Array:
            logs = self.sample.family.log_density(self.sample.data, self.points[[point]])[0]
            return np.exp(logs - peaks)

        weights = covering_start(best, self.sample.counts, column, len(self.points))
        atoms, ratio = np.flatnonzero(weights), self.sample.counts / self._density(weights)
        weights[atoms] = self._sum(lambda rows, L: L @ ratio[rows], atoms)  # a step of EM
        return weights

    def max_step(self, weights: Array, target: Array) -> float:
        return safe_step(self._density(weights), self._density(target))

    def _density(self, weights: Array) -> Array:
        support, masses = atoms_of(weights, len(self.points))
        key = support.tobytes() + masses.tobytes()
        if key not in self._recent:
            density = np.zeros(len(self.sample.counts))
            if len(support):
                self._sum(lambda rows, L: np.copyto(density[rows], masses @ L), support)
            self._recent = dict(list(self._recent.items())[-1:]) | {key: density}
        return self._recent[key]

    def _sum(self, work: Callable[[slice, Array], Any], index: Any) -> Any:
        """Add up work(rows, the densities of those rows at the points `index`)."""
        kept, points, count = self._kept, self.points[index], len(self.sample.counts)
        if kept is None:
            size = max(128, BLOCK // len(points))
            return sum_blocks(
                lambda rows: work(rows, self.sample.densities(rows, points)), count, size
            )
        whole = np.array_equal(np.arange(len(self.points))[index], np.arange(len(self.points)))

        def from_store(rows: slice) -> Any:
            if rows.start not in kept:
                kept[rows.start] = self.sample.densities(rows, self.points)
            return work(rows, kept[rows.start][slice(None) if whole else index])

        return sum_blocks(from_store, count, self._rows)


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
