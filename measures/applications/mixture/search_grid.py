"""Where a mixing distribution may put mass, when the user has not said.

An atom of the estimate lies within about one standard error of some observation. So each
observation asks for a few nodes around its own estimate, at its own resolution, and an outlier adds
an island of nodes without stretching the rest. The nodes lie on lattices whose spacings are powers
of two, so that observations close together ask for the same ones.

On a line, every likelihood falls beyond the outermost estimates, so no atom lies there. The same
holds for vectors, unless their errors are correlated in different ways; see vector_normal.py.
"""

from collections.abc import Sequence

import numpy as np

from ...engine import Box, Space
from ...solver.support.checks import Array, Index
from ...solver.support.positions import as_rows, distinct, evenly, squeezed
from ...solver.support.threads import blocks_of
from .families.family import Family, can_locate
from .likelihood.sample import Sample

MOST_NODES, MOST_CUSTOM_NODES = 2_000_000, 50_000
FOLLOWED = 128, 1024, 8192  # observations whose peaks are sought, in each round


def search_space(
    sample: Sample, box: Box | None, include: Sequence[float], exact_values: Array
) -> Space:
    """Return the space in which to look for atoms. By default, a box that holds every atom that the
    likelihood could want, and the values to `include`. `exact_values` has a row for each location
    at which an atom must be able to stay."""
    family, data = sample.family, sample.data
    if box is not None and not can_locate(family):
        nodes, axes = _custom_nodes(family, data, box)
    else:
        ends = [box.low, box.high] if box else [np.array([end]) for end in family.domain]
        nodes = _nodes(*family.locate(data), ends, box is not None, include)
        if (crossings := family._crossings(data)) is not None:
            far = _nodes(*crossings[:2], ends if box else crossings[2:], True, ())
            nodes = distinct(np.vstack([nodes, far]))[0]
        if len(nodes) > MOST_NODES:
            raise ValueError(
                f"the observations are so precise that they call for {len(nodes):,} nodes; the "
                f"limit is {MOST_NODES:,}. Give points"
            )
        axes = [np.unique(column) for column in nodes.T]
    low, high = np.array([axis[[0, -1]] for axis in axes]).T
    exact_values = np.broadcast_to(exact_values, (len(exact_values), len(axes)))
    fixed = exact_values[((low <= exact_values) & (exact_values <= high)).all(axis=1)]
    space = Space(axes, distinct(np.vstack([nodes, fixed]))[0], fixed)
    return space if box is None else space.cut_as(box)


def nodes_around(family: Family, data: Array, ends: tuple[float, float]) -> Array:
    """Return nodes on a line, out to where each observation's likelihood has all but vanished. A
    small count has a long tail."""
    estimates, widths = family.locate(data)
    steps = np.arange(-6, 17, 2) if family.discrete else np.arange(-4, 5, 2)
    # The lattices are laid in the data's own units, so that other units give the same nodes.
    origin, unit = estimates.min(), 0.9 * widths.min()
    estimates, widths = (estimates - origin) / unit, widths / unit
    beside = estimates + steps[:, None] * np.minimum(widths, np.ptp(estimates) + widths.min())
    limits = [np.array([(end - origin) / unit]) for end in ends]
    nodes = _nodes(beside.ravel(), np.tile(widths, len(steps)), limits, False, ())[:, 0]
    return (origin + unit * nodes).clip(*ends)


def _custom_nodes(family: Family, data: Array, box: Box) -> tuple[Array, list[Array]]:
    """Return a grid, and an island around each peak that it does not resolve. The islands of the
    first few observations often serve the others too."""
    grid = Space.of(Box(*zip(box.low, box.high, strict=True)))
    nodes, axes, left = distinct(grid.points)[0], grid.axes, data
    for count in FOLLOWED:
        narrow, starts = unresolved(family, left, nodes)
        if len(narrow) == 0 or len(nodes) > MOST_CUSTOM_NODES:
            break
        some = evenly(len(narrow), count)
        located = peaks(family, left[narrow[some]], starts[some], grid)
        islands = _nodes(*located, [box.low, box.high], True, ())
        axes = [np.union1d(axis, column) for axis, column in zip(axes, islands.T, strict=True)]
        nodes = distinct(np.vstack([nodes, islands, located[0]]))[0]
        left = np.delete(left[narrow], some, axis=0)
    if len(axes) == 1:
        followed = data[evenly(len(data), FOLLOWED[-1])]
        nodes = np.vstack([nodes, edges(family, followed, nodes)])
    return nodes, axes


def _nodes(
    estimates: Array, widths: Array, ends: Sequence[Array], fills: bool, include: Sequence[float]
) -> Array:
    """Return nodes around the estimates, between those `ends`, and if it `fills` them, out to
    them."""
    estimates, widths = (a.reshape(len(a), -1) for a in (estimates, widths))
    d = estimates.shape[1]
    low, high = (np.broadcast_to(end, d) for end in ends)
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
    reach = {1: 4, 2: 1, 3: 1}.get(d, 0)  # in many dimensions the search moves the nodes anyway
    offsets = np.vstack([k * np.eye(d) for k in range(-reach, reach + 1)])
    nodes = (cells[:, None, :d] + offsets * cells[:, None, d:]).reshape(-1, d)
    nodes = np.vstack([nodes, np.outer(include, np.ones(d))]).clip(low, high)
    if not fills:
        margin = steps.min(axis=0) / 2  # so that the box has some width on every axis
        corners = np.array([estimates.min(axis=0) - margin, estimates.max(axis=0) + margin])
        held = np.vstack([nodes, corners.clip(low, high)])
        low, high = held.min(axis=0), held.max(axis=0)
    # Constraints can push mass into the gaps between islands, and to the ends.
    coarse = 2.0 ** np.floor(np.log2((high - low) / 16))
    between = (np.rint(np.linspace(low, high, 33) / coarse) * coarse).clip(low, high)
    return distinct(np.vstack([nodes, between, low, high]))[0]


# ---- The peaks of a user's own family, found from its values alone
#
# The function takes every observation with every point, so a few observations are followed at a
# time.

TOGETHER = 48  # observations in one call
RESOLVED = 1.0  # a peak needs several nodes whose log densities are within this of its own
GENTLE = 0.25  # a step is short enough when the log density falls by no more than this
MOST_STEPS, BISECTIONS = 200, 64


def unresolved(family: Family, data: Array, nodes: Array) -> tuple[Index, Array]:
    """Return the observations whose peaks lie between the nodes, and the best node for each."""
    count = min(nodes.shape[1] + 2, len(nodes))
    is_narrow, best = np.empty(len(data), bool), np.empty(len(data), np.intp)
    for rows in blocks_of(len(data), 2**18 // len(nodes)):
        logs = family.log_density(data[rows], squeezed(nodes))
        others = np.partition(logs, -count, axis=0)[-count]
        is_narrow[rows], best[rows] = ~(others > logs.max(axis=0) - RESOLVED), logs.argmax(axis=0)
    return np.flatnonzero(is_narrow), nodes[best[is_narrow]]


def peaks(family: Family, data: Array, starts: Array, space: Space) -> tuple[Array, Array]:
    """Return a peak of each observation's likelihood and its width, by a compass search. It may
    also start from the observation itself, in case the density is zero at every node."""
    d, own = starts.shape[1], as_rows(data)
    guesses = [own] if own.shape[1] == d else []
    if d == 1 < own.shape[1]:
        guesses = [*own.T[:, :, None], own[:, :2].mean(axis=1, keepdims=True)]
    tried = np.stack([starts, *guesses], axis=1).clip(space.low, space.high)
    logs = _each_own(family, data, tried)
    x, values = tried[range(len(data)), logs.argmax(axis=1)], logs.max(axis=1)
    steps, going = space.spacing(x), np.flatnonzero(values > -np.inf)
    for _ in range(MOST_STEPS):
        if len(going) == 0:
            break
        offsets = np.r_[np.eye(d), -np.eye(d)] * steps[going, None]
        probes = (x[going, None] + offsets).clip(space.low, space.high)
        logs = _each_own(family, data[going], probes)
        falls = np.where(logs > -np.inf, values[going, None] - logs, np.nan).reshape(-1, 2, d)
        is_steep = ~(np.fmax.reduce(falls, axis=1) <= GENTLE)  # or zero on both sides
        is_steep &= steps[going] > 4096 * np.spacing(np.abs(x[going]))
        moves = logs.max(axis=1) > values[going]
        x[going[moves]] = probes[moves, logs.argmax(axis=1)[moves]]
        values[going[moves]] = logs.max(axis=1)[moves]
        steps[going] /= 1 + (is_steep & ~moves[:, None])
        going = going[moves | is_steep.any(axis=1)]
    return x, 2 * steps


def edges(family: Family, data: Array, nodes: Array) -> Array:
    """Return the last locations on a line, on either side, where a density is not yet zero.
    Intervals that barely meet do so between such locations."""
    found, ends = [nodes[:0]], nodes[[0, -1]]
    for end, at_end in zip(ends, family.log_density(data, ends[:, 0]), strict=True):
        bounded = data[at_end == -np.inf]
        found += [_edge(family, bounded[b], nodes, end) for b in blocks_of(len(bounded), TOGETHER)]
    return np.vstack(found)


def _edge(family: Family, data: Array, nodes: Array, outside: Array) -> Array:
    inside = nodes[family.log_density(data, nodes[:, 0]).argmax(axis=0)]
    for _ in range(BISECTIONS):
        middle = (inside + outside) / 2
        is_inside = _each_own(family, data, middle[:, None]) > -np.inf
        inside, outside = np.where(is_inside, middle, inside), np.where(is_inside, outside, middle)
    return inside


def _each_own(family: Family, data: Array, locations: Array) -> Array:
    """Return each observation's log density at its own locations, which have shape (n, k, d)."""
    logs = np.empty(locations.shape[:2])
    for rows in blocks_of(len(data), TOGETHER):
        points, back = distinct(locations[rows].reshape(-1, locations.shape[2]))
        table = family.log_density(data[rows], squeezed(points))
        logs[rows] = table[back.reshape(-1, locations.shape[1]), np.arange(table.shape[1])[:, None]]
    return logs
