"""The chances that a grain at each site covers each target: the features of a coverage.

On a regular grid they depend on the offset alone and are never stored: a ball is a stencil of row
segments, and any other grain is a convolution. Scattered points get a matrix, sparse for a bounded
grain.
"""

import math

import numpy as np

from ...solver.support.checks import Array, Index
from ...solver.support.compiling import kernel, vector_kernel
from ...solver.support.features import Dense, Features, PureFeatures, Sparse, scattered
from ...solver.support.limits import require_memory
from ...solver.support.positions import closed, evenly, grid_axes, product_grid
from ...solver.support.threads import blocks_of, sum_blocks
from .grain import Grain

BLOCK = 2**21  # pairs per task
BYTES_PER_PAIR = 32  # of a sparse matrix, while it is being put together
SAMPLE = 500  # sites whose neighbours are counted, to estimate the size of that matrix


def make_reach(sites: Array, targets: Array, grain: Grain) -> Features:
    axes = grid_axes(sites) if np.array_equal(sites, targets) else None
    if axes is None:
        return (_all_pairs if grain.reach == np.inf else _near_pairs)(sites, targets, grain)
    # Symmetric to the last bit, and with an exact zero.
    offsets = [np.arange(1 - len(a), len(a)) * (np.ptp(a) / max(len(a) - 1, 1)) for a in axes]
    require_memory(f"the grain on {len(sites):,} nodes", 64.0 * len(sites) * 2 ** len(axes))
    pairs = product_grid(offsets)
    chances = [grain.chance(pairs[block]) for block in blocks_of(len(pairs), BLOCK // 2)]
    table = np.concatenate(chances).reshape([len(axis) for axis in offsets])
    is_ball = grain.is_ball and len(axes) <= 3 and np.isin(table, (0, 1)).all()
    return Stencil(table) if is_ball else Convolution(table)


class Stencil(PureFeatures):
    """A ball on a grid of up to three dimensions, summed row by row from running totals."""

    def __init__(self, table: Array) -> None:
        table = table.reshape((1,) * (3 - table.ndim) + table.shape)
        self.shape = tuple((length + 1) // 2 for length in table.shape)
        self.size = math.prod(self.shape)
        # half[i, j] is the half-length of the ball's row at that offset, or -1 if it has none.
        half = (np.count_nonzero(table, axis=2) - 1) // 2
        self.half = np.ascontiguousarray(half[np.ix_(half.max(1) >= 0, half.max(0) >= 0)])
        self.work = self.size * (self.half.size + 10)
        # With margins as wide as the ball, each of its rows is two fixed offsets in a flat array.
        margins = np.array([*(np.array(self.half.shape) // 2), self.half.max()])
        self._padded = tuple(self.shape + 2 * margins + [0, 0, 1])
        self._margins, (_, rows, length) = tuple(margins), self._padded
        i, j = np.nonzero(self.half >= 0)
        middles = ((i - margins[0]) * rows + j - margins[1]) * length
        self._offsets = np.c_[middles - self.half[i, j], middles + self.half[i, j] + 1]

    def forward(self, support: Index, masses: Array) -> Array:
        return self.adjoint(scattered(support, masses, self.size))  # a ball is symmetric

    def adjoint(self, slope: Array) -> Array:
        totals, sums = self._totals(slope), np.empty(self.shape)
        rows, cost = self.shape[0] * self.shape[1], self.half.size * self.shape[2]
        sum_blocks(
            lambda b: ball_sums(totals, self._margins, self._offsets, b.start, b.stop, sums),
            rows,
            4 * BLOCK // cost,
        )
        return sums.ravel()

    def gram(self, curvature: Array, index: Index) -> Array:
        inside = tuple(map(slice, self._margins, np.subtract(self._padded, self._margins)))
        totals, gram = self._totals(curvature)[inside].copy(), np.zeros((len(index), len(index)))
        nodes = np.column_stack(np.unravel_index(index, self.shape))
        sum_blocks(
            lambda block: lens_sums(totals, self.half, nodes, block.start, block.stop, gram),
            len(index),
            4 * BLOCK // (len(index) * self.half.size),
        )
        return gram

    def _totals(self, values: Array) -> Array:
        return running_totals(values.reshape(self.shape), self._margins, self._padded)


@kernel
def running_totals(values: Array, margins: tuple[int, ...], shape: tuple[int, int, int]) -> Array:
    """Return the total of all that comes before each place in its row, with margins all round."""
    totals, last = np.zeros(shape), values.shape[1] - 1
    for i in range(values.shape[0]):
        plane = totals[i + margins[0], margins[1] :]
        for j in range(0, values.shape[1], 2):  # two at once, since each sum waits for the last
            one, other = values[i, j], values[i, min(j + 1, last)]
            first, second = plane[j, margins[2] + 1 :], plane[min(j + 1, last), margins[2] + 1 :]
            a = b = 0.0
            for k in range(len(one)):
                a, b = a + one[k], b + other[k]
                first[k], second[k] = a, b
            first[len(one) :], second[len(one) :] = a, b
    return totals


@kernel
def ball_sums(
    totals: Array, margins: tuple[int, ...], offsets: Index, first: int, last: int, sums: Array
) -> None:
    """Fill in the sum over the ball around each node, in the grid's rows from `first` to `last`."""
    flat, (_, rows, length), width = totals.ravel(), sums.shape, totals.shape[2]
    for row in range(first, last):
        i, j = row // rows, row % rows
        start = ((i + margins[0]) * totals.shape[1] + j + margins[1]) * width + margins[2]
        out = sums[i, j]
        out[:] = 0.0
        for segment in range(len(offsets)):
            before, after = flat[start + offsets[segment, 0] :], flat[start + offsets[segment, 1] :]
            for k in range(length):
                out[k] += after[k] - before[k]


@vector_kernel
def lens_sums(
    totals: Array, half: np.ndarray, nodes: np.ndarray, first: int, last: int, gram: Array
) -> None:
    """Fill in the sum over the intersection of the balls around nodes a and b, for b <= a in a
    block."""
    planes, rows, length = totals.shape[0], totals.shape[1], totals.shape[2] - 1
    ri, rj = half.shape[0] // 2, half.shape[1] // 2
    for a in range(first, last):
        ai, aj, ak = nodes[a, 0], nodes[a, 1], nodes[a, 2]
        for b in range(a + 1):
            bi, bj, bk = nodes[b, 0], nodes[b, 1], nodes[b, 2]
            if abs(ak - bk) > 2 * half[ri, rj]:
                continue
            total = 0.0
            for i in range(max(max(ai, bi) - ri, 0), min(min(ai, bi) + ri + 1, planes)):
                for j in range(max(max(aj, bj) - rj, 0), min(min(aj, bj) + rj + 1, rows)):
                    ha, hb = half[i - ai + ri, j - aj + rj], half[i - bi + ri, j - bj + rj]
                    begin, end = max(ak - ha, bk - hb, 0), min(ak + ha + 1, bk + hb + 1, length)
                    if begin < end:
                        total += totals[i, j, end] - totals[i, j, begin]
            gram[a, b] = gram[b, a] = total


class Convolution(PureFeatures):
    """Any grain on a grid, by FFT. `table` holds the chance at every possible offset."""

    def __init__(self, table: Array) -> None:
        from scipy import fft

        self.table = table
        self.shape = tuple((length + 1) // 2 for length in table.shape)
        self.padded = [fft.next_fast_len(length, real=True) for length in table.shape]
        self.spectrum, self.work = fft.rfftn(table, self.padded), 50 * table.size

    def forward(self, support: Index, masses: Array) -> Array:
        return self._convolved(scattered(support, masses, math.prod(self.shape)))

    def _convolved(self, weights: Array) -> Array:
        from scipy import fft

        product = fft.rfftn(weights.reshape(self.shape), self.padded) * self.spectrum
        valid = tuple(slice(length - 1, 2 * length - 1) for length in self.shape)
        return fft.irfftn(product, self.padded)[valid].ravel()

    def adjoint(self, slope: Array) -> Array:
        return self._convolved(slope[::-1])[::-1].copy()  # reversing a grid negates its offsets

    def gram(self, curvature: Array, index: Index) -> Array:
        places = np.ravel_multi_index(tuple(np.indices(self.shape)), self.table.shape).ravel()
        origins, root = self.table.size // 2 - places[index], np.sqrt(curvature)

        def part(block: slice) -> Array:
            columns = self.table.take(origins[:, None] + places[block]) * root[block]
            return columns @ columns.T

        return sum_blocks(part, len(curvature), BLOCK // len(index))


class SomeSites(PureFeatures):
    """The reach from these `nodes` of a `whole`, in their order."""

    def __init__(self, whole: Features, nodes: Index) -> None:
        self.whole, self.nodes, self.work = whole, nodes, whole.work

    def forward(self, support: Index, masses: Array) -> Array:
        return self.whole.forward(self.nodes[support], masses)

    def adjoint(self, slope: Array) -> Array:
        return self.whole.adjoint(slope)[self.nodes]

    def gram(self, curvature: Array, index: Index) -> Array:
        return self.whole.gram(curvature, self.nodes[index])


def _all_pairs(sites: Array, targets: Array, grain: Grain) -> Dense:
    require_memory(_describe(sites, targets), 8.0 * len(sites) * len(targets))
    matrix = np.empty((len(sites), len(targets)))

    def fill(block: slice) -> None:
        offsets = (targets - sites[block, None]).reshape(-1, sites.shape[1])
        matrix[block] = grain.chance(offsets).reshape(-1, len(targets))

    sum_blocks(fill, len(sites), BLOCK // (4 * targets.size))
    return Dense(matrix)


def _near_pairs(sites: Array, targets: Array, grain: Grain) -> Features:
    """Return the chances as a sparse matrix. A spatial index finds the pairs within the largest
    radius. Sites that are close together are stored together, so that their targets stay in the
    cache."""
    from scipy.sparse import csr_array, vstack
    from scipy.spatial import KDTree

    farthest, tree = closed(grain.reach, sites, targets), KDTree(targets, balanced_tree=False)
    sample = sites[evenly(len(sites), SAMPLE)]
    neighbours = KDTree(sample).count_neighbors(tree, farthest) / len(sample)
    require_memory(_describe(sites, targets), BYTES_PER_PAIR * neighbours * len(sites))

    order = KDTree(sites, balanced_tree=False).indices

    def rows(block: slice) -> list[csr_array]:
        near = sites[order[block]]
        pairs = KDTree(near).sparse_distance_matrix(tree, farthest, output_type="ndarray")
        chances = grain.chance(targets[pairs["j"]] - near[pairs["i"]])
        return [
            csr_array(
                (chances, (pairs["i"].astype(np.int32), pairs["j"].astype(np.int32))),
                (len(near), len(targets)),
            )
        ]

    parts = sum_blocks(rows, len(sites), int(BLOCK / 4 / (neighbours + 8)))
    return SomeSites(Sparse(vstack(parts, format="csr")), np.argsort(order))


def _describe(sites: Array, targets: Array) -> str:
    return f"the reach of {len(sites):,} sites over {len(targets):,} demand points"
