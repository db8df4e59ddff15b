"""Where a mixing distribution may put mass, when the user has not said.

An atom of the estimate lies within about one standard error of some observation. So each
observation asks for a few nodes around its own estimate, at its own resolution, and an outlier adds
an island of nodes without stretching the rest. The nodes lie on lattices whose spacings are powers
of two, so that observations close together ask for the same ones.
"""

from collections.abc import Sequence

import numpy as np

from ...basics.checks import Array
from ...basics.positions import distinct
from ...region import Box
from ...solvers.space import Space
from .families import Custom
from .streamed import Sample

MOST_NODES = 100_000


def search_space(
    sample: Sample, box: Box | None, include: Sequence[float], pin_zero: bool
) -> Space:
    """By default, a box just around the observations' own estimates and the values to `include`."""
    if box is not None and isinstance(sample.family, Custom):
        space = Space.of(box)
        axes, nodes = space.axes, space.points
    else:
        nodes = _nodes(sample, box, include)
        axes = [np.unique(column) for column in nodes.T]
    fixed = np.zeros((int(pin_zero and all(a[0] <= 0 <= a[-1] for a in axes)), len(axes)))
    return Space(axes, np.unique(np.vstack([nodes, fixed]), axis=0), fixed)


def _nodes(sample: Sample, box: Box | None, include: Sequence[float]) -> Array:
    estimates, widths = (a.reshape(len(a), -1) for a in sample.family.locate(sample.data))
    d = estimates.shape[1]
    low, high = (box.low, box.high) if box else (np.full(d, end) for end in sample.family.domain)
    # Wide observations would push the box out for nothing: all atoms lie among the estimates.
    span = np.ptp(estimates, axis=0) + widths.min(axis=0)
    widths = np.minimum(widths, np.minimum(span, (high - low) / 2))
    estimates = estimates.clip(low, high)
    steps = 2.0 ** np.floor(np.log2(np.maximum(widths / 2, 1024 * np.spacing(np.abs(estimates)))))
    if np.any(steps > widths):
        raise ValueError(
            "a standard error is below 1e-12 of its observation; centre the data first"
        )
    cells = distinct(np.c_[np.rint(estimates / steps) * steps, steps])[0]
    reach = 4 if d == 1 else 1
    offsets = np.vstack([k * np.eye(d) for k in range(-reach, reach + 1)])
    nodes = (cells[:, None, :d] + offsets * cells[:, None, d:]).reshape(-1, d)
    nodes = np.vstack([nodes, np.outer(include, np.ones(d))]).clip(low, high)
    if box is None:
        low, high = nodes.min(axis=0), nodes.max(axis=0)
    # Constraints can push mass into the gaps between islands, and to the ends.
    coarse = 2.0 ** np.floor(np.log2((high - low) / 16))
    between = (np.rint(np.linspace(low, high, 33) / coarse) * coarse).clip(low, high)
    nodes = distinct(np.vstack([nodes, between, low, high]))[0]
    if len(nodes) > MOST_NODES:
        raise ValueError(
            f"the observations are so precise that they call for {len(nodes):,} nodes; the limit "
            f"is {MOST_NODES:,}. Give points"
        )
    return nodes
