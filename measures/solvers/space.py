"""A continuous space as a solver sees it: points to search, and finite differences around any."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ..checks import Array, Index
from ..measure import Box

MOST_NODES = 20_000
STEP = 2.0**-9  # of a difference, as a share of the local spacing


class Local(NamedTuple):
    """A function near each of k locations in d dimensions."""

    value: Array  # (k,)
    slope: Array  # (k, d)
    bend: Array  # (k, d, d)
    steps: Array  # (k, d): those of the differences


@dataclass(frozen=True)
class Space:
    """`axes` has the nodes along each coordinate, which set the box and the local length scale.

    `points`, with shape (n, d), are searched. Atoms at `fixed` points never move.
    """

    axes: list[Array]
    points: Array
    fixed: Array = field(default_factory=lambda: np.empty((0, 1)))

    @classmethod
    def of(cls, box: Box) -> "Space":
        """A grid that crowds towards the faces, as optimal designs do; in many dimensions, part."""
        d = len(box.low)
        levels = int(np.clip(MOST_NODES ** (1 / d), 3, 401) - 1) // 2 * 2 + 1
        shares = (1 + np.sin(np.linspace(-np.pi / 2, np.pi / 2, levels))) / 2
        axes = [
            low * (1 - shares) + high * shares for low, high in zip(box.low, box.high, strict=True)
        ]
        if levels**d <= MOST_NODES:
            return cls(axes, np.array(list(product(*axes))))
        rng = np.random.default_rng(0)
        return cls(axes, np.column_stack([rng.choice(axis, MOST_NODES) for axis in axes]))

    @cached_property
    def low(self) -> Array:
        return np.array([axis[0] for axis in self.axes])

    @cached_property
    def high(self) -> Array:
        return np.array([axis[-1] for axis in self.axes])

    @cached_property
    def neighbours(self) -> Index:
        from scipy.spatial import KDTree

        ranks, count = self.ranks(self.points), min(2 * len(self.axes) + 1, len(self.points))
        return KDTree(ranks).query(ranks, range(1, count + 1))[1]

    def ranks(self, x: Array) -> Array:
        """Coordinates in which the nodes are 1 apart."""
        along = zip(x.T, self.axes, strict=True)
        return np.column_stack([np.interp(c, axis, np.arange(len(axis))) for c, axis in along])

    def spacing(self, x: Array) -> Array:
        """The distance between nodes near x. Neither one wide nor one narrow interval sets it."""
        columns = []
        for column, axis in zip(x.T, self.axes, strict=True):
            spans = (axis[2:] - axis[:-2]) / 2 if len(axis) > 2 else np.diff(axis)
            padded = np.pad(spans, 2, "edge")
            local = np.minimum(padded[:-2], padded[2:])[: len(axis)]
            columns.append(local[np.rint(np.interp(column, axis, range(len(axis)))).astype(int)])
        return np.column_stack(columns)

    def snapped(self, x: Array) -> Array:
        """Inside the box, and on a node where only rounding says otherwise: 0, not 1e-13."""
        x, ranks = x.clip(self.low, self.high), np.rint(self.ranks(x)).astype(int)
        nodes = np.column_stack([axis[rank] for axis, rank in zip(self.axes, ranks.T, strict=True)])
        return np.where(np.abs(x - nodes) < 1e-7 * self.spacing(x), nodes, x)

    def is_fixed(self, x: Array) -> np.ndarray:
        return (x[:, None] == self.fixed).all(axis=2).any(axis=1)

    def movable(self, x: Array, slope: Array) -> np.ndarray:
        """The coordinates that are neither fixed, nor pressed against a face of the box."""
        pressed = ((x <= self.low) & (slope > 0)) | ((x >= self.high) & (slope < 0))
        return ~(pressed | self.is_fixed(x)[:, None])

    def stencils(self, x: Array, steps: Array) -> Array:
        """Shape (k, p, d): a centre inside the box, then +- each axis, then +- each diagonal."""
        centres = x.clip(self.low + steps, self.high - steps)
        return (centres[:, None] + self._offsets * steps[:, None]).clip(self.low, self.high)

    def expand(self, function: Callable[[Array], Array], x: Array, size: float) -> Local:
        """Differentiate a function whose values are of order `size`."""
        d, steps = x.shape[1], STEP * self.spacing(x)
        for _ in range(2):
            # Powers of two are added exactly, even to large coordinates.
            steps = 2.0 ** np.round(np.log2(np.maximum(steps, 4 * np.spacing(np.abs(x)))))
            nodes = self.stencils(x, steps)
            values = function(np.concatenate([x[:, None], nodes], axis=1).reshape(-1, d))
            values = values.reshape(len(x), -1)
            ahead, behind = values[:, 2::2] - values[:, 1:2], values[:, 3::2] - values[:, 1:2]
            second = ahead + behind
            bend = second[:, :d, None] * np.eye(d)
            for pair, (a, b) in enumerate(combinations(range(d), 2), start=d):
                bend[:, a, b] = bend[:, b, a] = (second[:, pair] - second[:, a] - second[:, b]) / 2
            bend /= steps[:, :, None] * steps[:, None]
            slope = (ahead - behind)[:, :d] / (2 * steps) + np.einsum(
                "kab,kb->ka", bend, x - nodes[:, 0]
            )
            local = Local(values[:, 0], slope, bend, steps)
            coarseness = np.sqrt(np.abs(second[:, :d]) / np.maximum(size, np.abs(values[:, :1])))
            if not coarseness.max() > 3e-3:  # the function is no sharper than the nodes suggest
                break
            steps = steps / np.maximum(np.nan_to_num(coarseness / 3e-4, posinf=1), 1)
        return local

    def descend(
        self, function: Callable[[Array], Array], x: Array, size: float
    ) -> tuple[Array, Array]:
        """A local minimum from each start, and its value, by Newton's method in a trust region."""
        x, unit, radius = x.copy(), self.spacing(x), np.ones(len(x))
        value, slope, bend, _ = self.expand(function, x, size)
        for _ in range(40):
            scale = unit * self.movable(x, slope)
            curved = np.nan_to_num(bend * scale[:, :, None] * scale[:, None], posinf=0, neginf=0)
            sizes, directions = np.linalg.eigh(curved)
            along = np.einsum(
                "kab,ka->kb", directions, np.nan_to_num(slope * scale, posinf=0, neginf=0)
            )
            moves = -along / np.maximum(np.abs(sizes), 1e-12 * size)
            moves = moves.clip(-radius[:, None], radius[:, None])
            going = np.flatnonzero(-np.sum(along * moves, axis=1) > 1e-13 * size)
            if len(going) == 0:
                break
            trial = (x + scale * np.einsum("kab,kb->ka", directions, moves))[going]
            trial = trial.clip(self.low, self.high)
            new = self.expand(function, trial, size)
            better = new.value < value[going]
            radius[going] = np.abs(moves[going]).max(axis=1) * np.where(better, 2, 0.25)
            for old, update in zip((x, value, slope, bend), (trial, *new), strict=False):
                old[going[better]] = update[better]
        return x, value

    @cached_property
    def _offsets(self) -> Array:
        units = list(np.eye(len(self.axes)))
        directions = units + [a + b for a, b in combinations(units, 2)]
        return np.array([0 * units[0], *(sign * v for v in directions for sign in (1, -1))])
