"""The kernels of P-means: each observation's step function, its tails, and their minima."""

import numpy as np

from ...solver.support.checks import Array, Index
from ...solver.support.compiling import kernel, vector_kernel

CROWDED = 32  # atoms in one bucket
BUCKETS = 4  # for each atom
GONE = 1e-280  # a smaller chance counts as none: subnormal numbers are slow


@vector_kernel
def squared_distances(data: Array, axes: Array, most: float) -> Array:
    """Return the squared distance, or else `most`, from each row of data to each column of axes."""
    out, last = np.empty((len(data), axes.shape[1])), len(axes) - 1
    for i in range(len(data)):
        row = out[i]
        for a in range(len(axes)):
            axis, own, limit = axes[a], data[i, a], most if a == last else np.inf
            for j in range(len(row)):
                row[j] = min((row[j] if a else 0.0) + (axis[j] - own) ** 2, limit)
    return out


@kernel
def sweep(steps: Array, survival: Array, top: float, counts: Array, tails: Array) -> float:
    """Integrate each observation's step function, out through the atoms and back.

    `steps` has the costs of the atoms, and `survival` is exp(-their weights). Each cost in `tails`
    is replaced by the tail there. Returns the sum of the whole integrals.
    """
    size, value = steps.shape[1], 0.0
    edges, beyond = np.empty(size + 1), np.empty(size + 1)  # beyond: the tail at each edge
    empty = np.empty(size + 1)  # the chance of no centre among the nearest j atoms
    starts = np.empty(BUCKETS * size + 3, np.uint32)
    buckets = np.empty(max(size, tails.shape[1]), np.uint32)
    edges[size], beyond[size] = top, 0.0
    for i in range(len(steps)):
        scale = _bucket_scale(steps[i], len(starts) - 3)
        _bucket(steps[i], scale, len(starts) - 3, buckets)
        _sort(steps[i], survival, buckets, starts, edges, empty[1:])
        chance = empty[0] = counts[i]
        for j in range(size):
            chance = empty[j + 1] = chance * empty[j + 1]
            if chance < GONE:
                empty[j + 1 :] = 0.0
                break
        tail = 0.0
        for j in range(size, 0, -1):
            k = np.uintp(j - 1)
            tail += empty[np.uintp(j)] * (edges[np.uintp(j)] - edges[k])
            beyond[k] = tail
        value += tail + empty[0] * edges[0]
        _bucket(tails[i], scale, len(starts) - 3, buckets)
        _look_up(tails[i], buckets, starts, edges, beyond, empty)
    return value


@kernel
def _bucket_scale(costs: Array, count: int) -> tuple[int, float]:
    """Return where the first bucket begins, and the buckets per unit, in the bits of a cost. Those
    grow as its logarithm, so one far atom does not crowd all the others into one bucket."""
    bits, least, most = costs.view(np.int64), np.iinfo(np.int64).max, 0
    for j in range(len(bits)):
        least, most = min(least, bits[j] if bits[j] else least), max(most, bits[j])
    least = min(least, most)
    return least, count / (most - least + 1.0)


@kernel
def _bucket(costs: Array, scale: tuple[int, float], count: int, buckets: Index) -> None:
    bits = costs.view(np.int64)
    for j in range(len(bits)):
        buckets[j] = np.int32(min(max((bits[j] - scale[0]) * scale[1], 0.0), float(count)))


@kernel
def _sort(
    costs: Array, values: Array, buckets: Index, starts: Index, edges: Array, carried: Array
) -> None:
    """Put the costs in order into `edges`, their values into `carried`, and where each bucket
    starts into `starts`. A counting sort leaves only a little for Shell's sort to do."""
    for b in range(len(starts)):
        starts[b] = 0
    for j in range(len(costs)):
        starts[buckets[j]] += 1
    total, fullest = np.uint32(0), np.uint32(0)
    for b in range(len(starts)):
        total, fullest = np.uint32(total + starts[b]), max(fullest, starts[b])
        starts[b] = total
    for j in range(len(costs)):
        place = starts[buckets[j]] = np.uint32(starts[buckets[j]] - 1)
        edges[place], carried[place] = costs[j], values[j]
    gap = int(fullest) // CROWDED + 1
    while gap:
        for j in range(gap, len(costs)):
            k, step = np.uintp(j), np.uintp(gap)
            cost, own = edges[k], carried[k]
            while k >= step and edges[k - step] > cost:
                edges[k], carried[k] = edges[k - step], carried[k - step]
                k -= step
            edges[k], carried[k] = cost, own
        gap = (gap + 2) // 4 if gap > 1 else 0


@kernel
def _look_up(
    costs: Array, buckets: Index, starts: Index, edges: Array, beyond: Array, empty: Array
) -> None:
    """Replace each cost by the tail there. Its step is found from its bucket, and few of those hold
    over two edges. Unsigned positions spare a check on each."""
    for x in range(len(costs)):
        k, cost = np.uintp(starts[buckets[x]]), costs[x]
        k += np.uintp(edges[k] < cost)
        k += np.uintp(edges[k] < cost)
        while edges[k] < cost:
            k += np.uintp(1)
        costs[x] = beyond[k] + empty[k] * (edges[k] - cost)


@vector_kernel
def sum_of_minima(tails: Array) -> Array:
    """Return the lower triangle of the sum over rows of min(row[a], row[b])."""
    rows, count = tails.shape
    total, zeros = np.zeros((count, count)), np.zeros(count)
    for first in range(0, count, 16):  # 16 rows of the total stay in the cache
        for i in range(0, rows, 4):
            p, q = tails[i], tails[i + 1] if i + 1 < rows else zeros
            r, s = tails[i + 2] if i + 2 < rows else zeros, tails[i + 3] if i + 3 < rows else zeros
            for a in range(first, min(first + 16, count)):
                out, pa, qa, ra, sa = total[a], p[a], q[a], r[a], s[a]
                for b in range(a + 1):
                    out[b] += min(pa, p[b]) + min(qa, q[b]) + min(ra, r[b]) + min(sa, s[b])
    return total


@kernel
def add_block(total: Array, near: Index, lower: Array) -> None:
    """Add a lower triangle to the rows and columns `near` of the total."""
    for a in range(len(near)):
        row = total[near[a]]
        for b in range(a):
            row[np.uintp(near[b])] += lower[a, b]


@kernel
def completed(lower: Array, diagonal: Array, constant: float) -> Array:
    """Make a strictly lower triangle into a symmetric matrix in place, and add the constant."""
    for a in range(len(lower)):
        lower[a, a] = diagonal[a] + constant
        for b in range(a):
            lower[a, b] = lower[b, a] = lower[a, b] + constant
    return lower
