"""A continuous space as a solver sees it: points to search, and how a location may move."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..solver.support.checks import Array, Index, Mask
from ..solver.support.differences import Expansion, expansion, stencils
from ..solver.support.positions import barycentres, distinct, first_of_each, product_grid
from ..solver.support.threads import blocks_of
from .enclosures.tape import Tape
from .enclosures.tracer import Tracer
from .enclosures.tracing import trace
from .levels import Lattice
from .region import TOUCHING, Box, Cuts, anchors_of, lattice_of, window_of, with_one_more_axis

STEP = 2.0**-9  # of a difference, as a share of the local spacing
# A step's coarseness is the root of its second difference, as a share of the function's size.
TOO_COARSE, FINE = 3e-3, 3e-4
ON_NODE = 1e-7  # of the spacing: nearer than this, only rounding keeps a location off a node
SQUARABLE = 1e-100  # nodes beside zero are no closer than the floats here, or a step's square is 0
FLAT = 1e-12  # of the function's size: a smaller curvature or gain is rounding
MOST_PROBES = 20_000  # locations in one call of a function
QUARTERS = np.arange(4) / 4  # phases, in turns
SEAM = -0.1319  # a phase is kept within a turn above this, where none is likely to lie


def best_phases(at_quarters: Array) -> tuple[Array, Array]:
    """Return the phase at which a + b cos(2 pi (phase - c)) is least, and its value there, from its
    values at the QUARTERS, which are along the first axis."""
    across, up = (at_quarters[2:] - at_quarters[:2]) / 2
    return np.arctan2(up, across) / (2 * np.pi) % 1, at_quarters.mean(axis=0) - np.hypot(across, up)


class Freedom(NamedTuple):
    """How each of k locations may move downhill: along its `movable` coordinates, and across none
    of its `normals`. The `curvature` of the function includes the bend of those cuts."""

    movable: Mask  # (k, d)
    normals: Array  # (k, cuts, d), with zeros for a cut that does not hold the location
    curvature: Array  # (k, d, d)


def crowded_levels(low: Array, high: Array, count: int) -> list[Array]:
    """Return nodes on each axis that crowd towards its ends, as optimal designs' points do."""
    shares = (1 + np.sin(np.linspace(-np.pi / 2, np.pi / 2, count))) / 2
    return [start * (1 - shares) + end * shares for start, end in zip(low, high, strict=True)]


def _first_levels(box: Box, count: int) -> list[Array]:
    """Return nodes on each axis. Towards an infinite end they grow geometrically, over six decades
    on a line and three where there is less room."""
    (low, high), anchors = window_of(box), anchors_of(box.low, box.high)
    axes, growth = crowded_levels(low, high, count), 1e6 if count > 200 else 1e3
    for i in np.flatnonzero(np.isinf(box.high - box.low)):
        sides = -1.0 * np.isinf(box.low[i]), 1.0 * np.isinf(box.high[i])
        shares = np.sinh(np.linspace(*sides, count) * np.arcsinh(growth)) / growth
        axes[i] = anchors[i] + shares * max(high[i] - anchors[i], anchors[i] - low[i])
    return axes


def _infinite_ends(box: Box) -> tuple[Array, Array] | None:
    return (box.low, box.high) if np.isinf(box.high - box.low).any() else None


@dataclass(frozen=True)
class Space:
    """`axes` has the nodes along each coordinate, which set the box and the local length scale.

    `points`, with shape (n, d), are searched. Atoms at `fixed` points never move, and no atom
    slides along an axis of the `lattice`. If it `has_phase`, the last coordinate is the phase of a
    signed weight, in turns: see modelling/lifting.py.
    """

    MOST_NODES = 20_000
    MANY_DIMENSIONS = 5  # from here on a grid has few levels, and a node's neighbours say little
    MANY_UNKNOWNS = 600  # weights and coordinates: beyond this, sparse steps may be quicker

    axes: list[Array]
    points: Array
    fixed: Array = field(default_factory=lambda: np.empty((0, 1)))
    cuts: Cuts | None = None
    lattice: Lattice = field(default_factory=lambda: Lattice({}))
    has_phase: bool = False
    ends: tuple[Array, Array] | None = None  # of an unbounded box, of which the axes span a part

    @classmethod
    def of(cls, box: Box) -> "Space":
        """Return the box with a grid. In many dimensions that is a sample of its nodes, of which
        half are corners."""
        d, lattice = len(box.low), lattice_of(box)
        room = Space.MOST_NODES / math.prod(map(len, lattice.axes.values()))
        count = int(np.clip(room ** (1 / max(d - len(lattice.axes), 1)), 3, 401) - 1) // 2 * 2 + 1
        axes = [lattice.axes.get(i, a) for i, a in enumerate(_first_levels(box, count))]
        counts = list(map(len, axes))
        if math.prod(counts) <= Space.MOST_NODES:
            ranks = product_grid(map(np.arange, counts)).T
        else:
            tops = np.array(counts)[:, None] - 1
            ranks = np.random.default_rng(0).integers(tops + 1, size=(d, Space.MOST_NODES))
            corners = np.random.default_rng(1).integers(2, size=(d, Space.MOST_NODES // 2))
            ranks[:, ::2] = tops * corners
        nodes = np.column_stack([axis[rank] for axis, rank in zip(axes, ranks, strict=True)])
        return cls(axes, nodes, lattice=lattice, ends=_infinite_ends(box)).cut_as(box)

    @classmethod
    def with_phases(cls, box: Box, is_circle: bool) -> "Space":
        """Return the box times a circle, or times two signs. The axis of a circle reaches beyond
        one turn, so that no atom is stopped by its end."""
        axis = np.arange(-3, 7) / 4 if is_circle else QUARTERS[::2]
        whole = with_one_more_axis(box, (axis[0], axis[-1]) if is_circle else set(axis))
        base, turns = cls.of(box), QUARTERS if is_circle else axis
        points = np.c_[np.repeat(base.points, len(turns), axis=0), np.tile(turns, len(base.points))]
        fixed, lattice = points[:0], lattice_of(whole)
        axes, ends = [*base.axes, axis], _infinite_ends(whole)
        return cls(axes, points, fixed, Cuts.of(whole), lattice, has_phase=True, ends=ends)

    def cut_as(self, box: Box) -> "Space":
        """Return the space with the box's cuts. Points outside are pulled in, which puts some on
        every edge and corner."""
        if (cuts := Cuts.of(box)) is None:
            return self
        pulled = cuts.pull_inside(self.points)
        points = pulled[cuts.contain(pulled)]
        if len(points) == 0:
            raise ValueError(f"no point of {box} was found to meet its constraints")
        shares = (points - self.low) / (self.high - self.low)
        points = points[first_of_each(np.rint(shares / TOUCHING))]
        fixed = self.fixed[self._meet(cuts, self.fixed)]
        return replace(self, points=points, fixed=fixed, cuts=cuts)

    def finer_around(self, x: Array, radii: Array | float) -> "Space":
        """Return the space with nodes as close as those radii near x, where something narrow is."""
        steps = np.where((radii < self.spacing(x) / 4) & ~self.has_levels, radii, np.nan)
        # On lattices of powers of two, so that locations close together ask for the same nodes.
        steps = 2.0 ** np.ceil(np.log2(np.maximum(steps, 64 * np.spacing(np.abs(x) + SQUARABLE))))
        ranks = np.rint(x / steps) + np.arange(-3, 4)[:, None, None]
        nodes = (ranks * steps).reshape(-1, x.shape[1])
        axes = [
            np.union1d(axis, new[(new > axis[0]) & (new < axis[-1])])
            for axis, new in zip(self.axes, nodes.T, strict=True)
        ]
        return replace(self, axes=axes, points=distinct(np.vstack([self.points, x]))[0])

    def zoomed(self, centre: Array, reach: Array) -> "tuple[Space, Array]":
        """Return the space with a whole grid added on a small part of the box, and that grid."""
        low, high = np.maximum(centre - reach, self.low), np.minimum(centre + reach, self.high)
        part = Space.of(Box(*zip(low, high, strict=True)))
        axes = [
            self.lattice.axes.get(i, np.union1d(old[(old < new[0]) | (old > new[-1])], new))
            for i, (old, new) in enumerate(zip(self.axes, part.axes, strict=True))
        ]
        nodes = distinct(self.inside(part.points))[0]
        return replace(self, axes=axes, points=distinct(np.vstack([self.points, nodes]))[0]), nodes

    @cached_property
    def low(self) -> Array:
        return np.array([axis[0] for axis in self.axes])

    @cached_property
    def high(self) -> Array:
        return np.array([axis[-1] for axis in self.axes])

    @cached_property
    def has_levels(self) -> Mask:
        return self.lattice.mask(len(self.axes))

    @cached_property
    def neighbours(self) -> Index:
        from scipy.spatial import KDTree

        ranks, count = self.ranks(self.points), min(2 * len(self.axes) + 1, len(self.points))
        tree, blocks = KDTree(ranks), blocks_of(len(ranks), MOST_PROBES // count)
        return np.vstack([tree.query(ranks[block], range(1, count + 1))[1] for block in blocks])

    def trace(self, function: Callable[[Tracer], Any]) -> Tape:
        """Record a function of one point, which has the shape (1, d)."""
        return trace(function, *(self.ends or (self.low, self.high)))

    def ranks(self, x: Array) -> Array:
        """Return coordinates in which the nodes are 1 apart."""
        along = zip(x.T, self.axes, strict=True)
        return np.column_stack([np.interp(c, axis, np.arange(len(axis))) for c, axis in along])

    def spacing(self, x: Array) -> Array:
        """Return the distance between nodes near x. Neither one wide nor one narrow interval sets
        it."""
        ranks = np.rint(self.ranks(x)).astype(int).T
        return np.column_stack([at[rank] for at, rank in zip(self._spacings, ranks, strict=True)])

    @cached_property
    def _spacings(self) -> list[Array]:
        spacings = []
        for axis in self.axes:
            spans = (axis[2:] - axis[:-2]) / 2 if len(axis) > 2 else np.diff(axis)
            padded = np.pad(spans, 2, "edge")
            spacings.append(np.minimum(padded[:-2], padded[2:])[: len(axis)])
        return spacings

    def contains(self, x: Array) -> Mask:
        return self._meet(self.cuts, x)

    @staticmethod
    def _meet(cuts: Cuts | None, x: Array) -> Mask:
        return np.ones(len(x), bool) if cuts is None or len(x) == 0 else cuts.contain(x)

    def inside(self, x: Array) -> Array:
        """Return each location, or a point of the space near it."""
        if self.has_phase:
            x = np.c_[x[:, :-1], x[:, -1] - np.floor(x[:, -1] - SEAM)]
        if self.cuts is None or len(x) == 0:
            return self.lattice.rounded(x.clip(self.low, self.high))
        pulled = self.cuts.pull_inside(x)
        for lost in np.flatnonzero(~self.cuts.contain(pulled)):
            offsets = (self.points - x[lost]) / (self.high - self.low)
            pulled[lost] = self.points[np.sum(offsets**2, axis=1).argmin()]
        return pulled

    def at_best_phase(self, function: Callable[[Array], Array], x: Array) -> Array:
        """Return each location with the phase at which the function is least, if there are
        phases."""
        if not self.has_phase:
            return x
        turned = np.vstack([np.c_[x[:, :-1], np.full(len(x), turn)] for turn in QUARTERS])
        turns = best_phases(function(turned).reshape(4, -1))[0]
        return np.c_[x[:, :-1], np.round(2 * turns) % 2 / 2 if self.has_levels[-1] else turns]

    def barycentres(self, x: Array, weights: Array, groups: Index) -> Array:
        """Return the centre of each group. Phases meet the short way round."""
        if self.has_phase:
            firsts = x[np.unique(groups, return_index=True)[1], -1][groups]
            x = np.c_[x[:, :-1], x[:, -1] - np.round(x[:, -1] - firsts)]
        return self.inside(barycentres(x, weights, groups)[0])

    def snapped(self, x: Array) -> Array:
        """Return the locations inside the space, and on a node if only rounding keeps them off
        it."""
        x, ranks = x.clip(self.low, self.high), np.rint(self.ranks(x)).astype(int)
        nodes = np.column_stack([axis[rank] for axis, rank in zip(self.axes, ranks.T, strict=True)])
        return self.inside(np.where(np.abs(x - nodes) < ON_NODE * self.spacing(x), nodes, x))

    def along(self, x: Array, axis: int, levels: Array) -> Array:
        """Return locations that differ from x in one coordinate, with axes (point, move,
        coordinate). Under an equality a second coordinate makes up the difference, each in turn. A
        move that would leave the space is pulled back in, or else stays at x."""
        moved = np.repeat(x[:, None], levels.shape[-1], axis=1)
        moved[..., axis] = levels
        if self.has_levels[axis]:
            moved = self.lattice.rounded(moved.reshape(-1, x.shape[1])).reshape(moved.shape)
        if self.cuts is None:
            return moved
        slopes = self.cuts.normals(x[:1])[0, self.cuts.is_equality] / (self.high - self.low)
        for row in slopes[slopes[:, axis] != 0][:1]:
            partners = np.setdiff1d(np.flatnonzero(row), axis)
            traded = [self._traded(x, moved, axis, other, row) for other in partners]
            moved = np.hstack(traded or [moved])
        flat, home = moved.reshape(-1, x.shape[1]), np.repeat(x, moved.shape[1], axis=0)
        outside = np.flatnonzero(~self.cuts.contain(flat))
        if len(outside):
            pulled = self.cuts.pull_inside(flat[outside])
            flat[outside] = np.where(self.cuts.contain(pulled)[:, None], pulled, home[outside])
        return flat.reshape(moved.shape)

    def _traded(self, x: Array, moved: Array, axis: int, other: int, row: Array) -> Array:
        """Return the moves along `axis`, as far as `other` has room to keep row @ point as it
        is."""
        traded, rate, start = moved.copy(), -row[axis] / row[other], x[:, None]
        wanted = start[..., other] + rate * (moved - start)[..., axis]
        traded[..., other] = wanted.clip(self.low[other], self.high[other])
        traded[..., axis] += (traded[..., other] - wanted) / rate
        flat = traded.reshape(-1, x.shape[1]).clip(self.low, self.high)
        return self.lattice.rounded(flat).reshape(moved.shape)

    def is_fixed(self, x: Array) -> Mask:
        return (x[:, None] == self.fixed).all(axis=2).any(axis=1)

    def freedom(self, x: Array, local: Expansion) -> Freedom:
        pressed = ((x <= self.low) & (local.slope > 0)) | ((x >= self.high) & (local.slope < 0))
        normals, curvature = np.zeros((len(x), 0, x.shape[1])), local.curvature
        if (cuts := self.cuts) is not None:
            sizes, normals = self.high - self.low, cuts.normals(x)
            forces, touches = np.zeros(normals.shape[:2]), cuts.touch(x, normals)
            normals = normals * ~self.has_levels
            for i in np.flatnonzero(touches.any(axis=1)):
                slope = np.nan_to_num(local.slope[i] * sizes, posinf=0, neginf=0)
                faces = 1.0 * (x[i] >= self.high) - (x[i] <= self.low)
                touched = normals[i] * touches[i, :, None]
                forces[i], pressed[i] = _reactions(slope, touched, cuts.is_equality, faces)
            normals = normals / sizes * ((forces > 0) | cuts.is_equality)[..., None]
            if not cuts.are_linear:

                def reaction(probes: Array) -> Array:
                    excesses = cuts.excesses(probes).reshape(len(x), -1, len(forces.T))
                    return excesses @ forces[..., None]

                bend = expansion(reaction, x, local.steps, self.low, self.high).curvature
                curvature = curvature + np.nan_to_num(bend)
        return Freedom(~(pressed | self.has_levels | self.is_fixed(x)[:, None]), normals, curvature)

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


def _reactions(slope: Array, normals: Array, is_equality: Mask, faces: Array) -> tuple[Array, Mask]:
    """Return the forces with which cuts push back against a slope, and which faces of the box
    do."""
    from scipy.optimize import nnls

    pushes = np.vstack([normals, -normals[is_equality], np.diag(faces)])
    lengths = np.linalg.norm(pushes, axis=1)
    lengths[lengths == 0] = 1.0
    forces = nnls(pushes.T / lengths, -slope, maxiter=100 * len(pushes))[0] / lengths
    return forces[: len(normals)], forces[-len(faces) :] > 0
