"""A start for normal observations so precise that they call for hundreds of atoms.

Newton's method would take long to find so many among the nodes. They start at the observations, and
all move from there at once.
"""

import numpy as np

from ..constraints.rows import TRACE
from ..core.measure import Measure
from ..engine import MANY_UNKNOWNS
from ..support.checks import Array
from ..support.positions import barycentres, evenly
from .families.vector_normal import MultivariateNormal
from .likelihood.of_sample import SampleLikelihood, StreamedDensities
from .likelihood.sample import Sample

MANY_NODES = 2000  # on a line
TRIED = 200  # observations whose crowds are counted first
PER_CROWD, CANDIDATES = 1.5, 6  # atoms to begin with, and observations that they are drawn from


def many_first_atoms(sample: Sample, nodes: int) -> Measure | None:
    """Return a start with many atoms, or None if a few may do."""
    if sample.is_local and nodes > MANY_NODES:
        return _on_a_line(sample)
    return _among_vectors(sample) if type(sample.family) is MultivariateNormal else None


def _on_a_line(sample: Sample) -> Measure:
    """Return about one atom for every two standard errors that the observations fill."""
    order = np.argsort(sample.data[:, 0])
    (y, sd), counts = sample.data[order].T, sample.counts[order]
    spans = np.diff(y) / np.minimum(sd[1:], sd[:-1])
    labels = np.unique(np.cumsum(np.r_[0, spans]) // 2, return_inverse=True)[1]
    precisions = counts * (sd.min() / sd) ** 2 + TRACE
    centres = barycentres(y[:, None], precisions, labels)[0][labels, 0]
    places, back = np.unique(np.where(abs(y - centres) > 2 * sd, y, centres), return_inverse=True)
    return Measure(places, np.bincount(back, counts / counts.sum()))


def _among_vectors(sample: Sample) -> Measure | None:
    """Return a start on some of the observations. An observation's *crowd* is the sum of all the
    densities there, each with a peak of 1. A crowd needs about one atom, so its members share the
    chance of being one."""
    y = sample.normal_parts[0].T
    n, d = y.shape

    def crowds(places: Array) -> Array:
        return StreamedDensities(sample, places).gather(np.ones(n))

    expected = n * np.mean(1 / crowds(y[evenly(n, TRIED)]))
    if expected * (d + 1) < 2 * MANY_UNKNOWNS:
        return None
    rows = evenly(n, int(CANDIDATES * expected))
    chances = np.minimum(PER_CROWD * n / len(rows) / crowds(y[rows]), 1)
    is_atom = np.random.default_rng(0).random(len(rows)) < chances
    weights = np.bincount(rows, is_atom * sample.counts[rows] / chances, n)
    return Measure(y, SampleLikelihood(sample, y).with_strays(weights / weights.sum())).support()
