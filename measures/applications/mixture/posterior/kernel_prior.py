"""A mixture of kernels as a prior, under which no row is its own evidence.

Kernel k explains m_k of the n rows, and row i belongs to it with the chance r_ik. The other rows
give it only m_k - r_ik. For an outlier that is nothing, and the kernel would confirm the very
observation that placed it. With a few other rows its location is still uncertain. So the chance

    h_i = sum_k r_ik * min(r_ik / (m_k - r_ik), 1)

is taken from those kernels and given to a diffuse one, which is as wide as the data and explains
one row of its own. An outlier then keeps its own error. In the bulk h_i is about 1 / n.
"""

from typing import Any, NamedTuple

import numpy as np

from ....solver.support.checks import Array, Index


class KernelPrior(NamedTuple):
    """`kernels` has a sparse row of weights on the `points` for each kernel, and `counts` has each
    m_k. The diffuse kernel is the last. For normal vectors each point stands for a normal
    distribution, and `blur` has the arguments of a `BlurredNormal`."""

    points: Array
    kernels: Any
    counts: Array
    blur: tuple[list[Array], Index] | None = None

    def weights_for(self, densities: Array) -> Array:
        """Return each row's own prior, as a column, from its densities at the points."""
        counts, likelihoods = self.counts[:, None], self.kernels @ densities
        weights = counts / (self.counts @ likelihoods)
        chances = weights * likelihoods
        own = chances / np.maximum(counts - chances, chances) * (likelihoods[-1] > 0)
        weights *= 1 - own
        weights[-1] += np.nan_to_num(np.sum(own * chances, axis=0) / likelihoods[-1])
        return self.kernels.T @ weights
