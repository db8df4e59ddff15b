"""Sums of normal densities of vectors, differentiated by position.

A density's slope is itself times P (y - x), for the precision matrix P. So the slopes at all points
come from one product of the densities with each observation's P y and P. Differences would need
about d² evaluations.
"""

from collections.abc import Callable

import numpy as np

from ...basics.checks import Array
from ...basics.threads import vector_kernel
from .sample import Add, Near, Sample

MOST_CURVED = 6  # in more dimensions, the rest of the curvature is small and costly


def derivatives(
    sample: Sample,
    ratios: Array,
    x: Array,
    over_blocks: Callable[[Add, tuple[int, ...]], Array],
    with_curvature: bool,
) -> tuple[Array, ...]:
    """Minus the sum of ratios times densities, its slopes, and its curvatures. Without
    those, only their part that the precisions give, which is the metric of the EM algorithm."""
    (count, d), origin = x.shape, sample.data[0, : x.shape[1]]
    x, entries = x - origin, np.arange(1 + d, 1 + d + d * d).reshape(d, d)
    # P is symmetric, so half of its products are spared.
    different, back = np.unique(
        np.r_[: 1 + d, np.minimum(entries, entries.T).ravel()], return_inverse=True
    )

    def add(total: Array, rows: slice, _: Near, L: Array) -> None:
        terms = _terms(sample.data[rows], origin)
        total[:, : terms.shape[1]] += (L @ (terms[:, different] * ratios[rows, None]))[:, back]
        if with_curvature and d <= MOST_CURVED:
            _add_spreads(L, ratios[rows], terms.T.copy(), x, total[:, terms.shape[1] :])

    sums = over_blocks(add, (count, 1 + d + 2 * d * d))
    value, pulls, precisions, spreads = np.split(sums, np.cumsum([1, d, d * d]), axis=1)
    precisions, spreads = precisions.reshape(-1, d, d), spreads.reshape(-1, d, d)
    return -value[:, 0], (precisions @ x[..., None])[..., 0] - pulls, precisions - spreads


@vector_kernel
def _terms(data: Array, origin: Array) -> Array:
    """For each observation: 1, P y and P."""
    d = len(origin)
    terms = np.zeros((len(data), 1 + d + d * d))
    for i in range(len(data)):
        terms[i, 0] = 1.0
        for a in range(d):
            for b in range(d):
                entry = 0.0
                for c in range(max(a, b), d):
                    entry += data[i, d + c * d + a] * data[i, d + c * d + b]
                terms[i, 1 + d + a * d + b] = entry
                terms[i, 1 + a] += entry * (data[i, b] - origin[b])
    return terms


@vector_kernel
def _add_spreads(L: Array, ratios: Array, terms: Array, x: Array, out: Array) -> None:
    """`terms` has a column per observation."""
    d, count = x.shape[1], len(ratios)
    pulls = np.empty((d, count))
    for j in range(len(x)):
        densities = L[j]
        for a in range(d):
            pull = pulls[a]
            own = terms[1 + a]
            for i in range(count):
                pull[i] = own[i]
            for b in range(d):
                entries, place = terms[1 + d + a * d + b], x[j, b]
                for i in range(count):
                    pull[i] -= entries[i] * place
            for b in range(a + 1):
                total, other = 0.0, pulls[b]
                for i in range(count):
                    total += densities[i] * ratios[i] * pull[i] * other[i]
                out[j, a * d + b] += total
                out[j, b * d + a] += total * (a != b)
