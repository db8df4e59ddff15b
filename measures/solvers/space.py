"""A continuous space as a solver sees it: points to search, and a way downhill from any place."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from ..basics.checks import Array, Index, Mask
from ..basics.differences import Expansion, expansion, stencils
from ..basics.threads import blocks_of
from ..measure import Box

MOST_NODES = 20_000
STEP = 2.0**-9  # of a difference, as a share of the local spacing
# A step's coarseness is the root of its second difference, as a share of the function's size.
TOO_COARSE, FINE = 3e-3, 3e-4
ON_NODE = 1e-7  # of the spacing: nearer than this, only rounding keeps a place off a node
FLAT = 1e-12  # of the function's size: a smaller curvature or gain is rounding
MOST_STEPS = 40
MOST_PROBES = 20_000  # places in one call of a function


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
        tree, blocks = KDTree(ranks), blocks_of(len(ranks), MOST_PROBES // count)
        return np.vstack([tree.query(ranks[block], range(1, count + 1))[1] for block in blocks])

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
        return np.where(np.abs(x - nodes) < ON_NODE * self.spacing(x), nodes, x)

    def is_fixed(self, x: Array) -> Mask:
        return (x[:, None] == self.fixed).all(axis=2).any(axis=1)

    def movable(self, x: Array, slope: Array) -> Mask:
        """The coordinates that are neither fixed, nor pressed against a face of the box."""
        pressed = ((x <= self.low) & (slope > 0)) | ((x >= self.high) & (slope < 0))
        return ~(pressed | self.is_fixed(x)[:, None])

    def stencils(self, x: Array, steps: Array) -> Array:
        return stencils(x, steps, self.low, self.high)

    def expand(self, function: Callable[[Array], Array], x: Array, size: float) -> Expansion:
        """Differentiate a function whose values are of order `size`."""
        blocks = blocks_of(len(x), MOST_PROBES // (x.shape[1] + 1) ** 2)
        parts = [self._expand(function, x[block], size) for block in blocks]
        return Expansion(*map(np.concatenate, zip(*parts, strict=True)))

    def _expand(self, function: Callable[[Array], Array], x: Array, size: float) -> Expansion:
        local = expansion(function, x, STEP * self.spacing(x), self.low, self.high)
        second = np.abs(local.curvature.diagonal(axis1=1, axis2=2)) * local.steps**2
        coarseness = np.sqrt(second / np.maximum(size, np.abs(local.value[:, None])))
        if not (coarseness > TOO_COARSE).any():  # the function is no sharper than the nodes suggest
            return local
        shorter = local.steps / np.maximum(np.nan_to_num(coarseness / FINE, posinf=1), 1)
        return expansion(function, x, shorter, self.low, self.high)

    def descend(
        self, function: Callable[[Array], Array], x: Array, size: float
    ) -> tuple[Array, Array]:
        """A local minimum from each start, and its value, by Newton's method in a trust region."""
        x, unit, radius = x.copy(), self.spacing(x), np.ones(len(x))
        here = self.expand(function, x, size)
        for _ in range(MOST_STEPS):
            moves, lengths, gains = _newton_moves(
                here, unit * self.movable(x, here.slope), radius, size
            )
            going = np.flatnonzero(gains > FLAT / 10 * size)
            if len(going) == 0:
                break
            trial = (x + moves)[going].clip(self.low, self.high)
            there = self.expand(function, trial, size)
            better = there.value < here.value[going]
            radius[going] = lengths[going] * np.where(better, 2, 0.25)
            for old, new in zip((x, *here), (trial, *there), strict=True):
                old[going[better]] = new[better]
        return x, here.value


def _newton_moves(local: Expansion, unit: Array, radius: Array, size: float) -> tuple[Array, ...]:
    """Downhill along each direction of the curvature, by at most `radius` units: the moves, their
    lengths in those units, and the falls that they promise."""
    curved = local.curvature * unit[:, :, None] * unit[:, None]
    bends, directions = np.linalg.eigh(np.nan_to_num(curved, posinf=0, neginf=0))
    slope = np.nan_to_num(local.slope * unit, posinf=0, neginf=0)
    along = np.einsum("kab,ka->kb", directions, slope)
    steps = (-along / np.maximum(np.abs(bends), FLAT * size)).clip(
        -radius[:, None], radius[:, None]
    )
    moves = unit * np.einsum("kab,kb->ka", directions, steps)
    return moves, np.abs(steps).max(axis=1), -np.sum(along * steps, axis=1)
