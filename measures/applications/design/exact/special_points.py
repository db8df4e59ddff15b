"""Points that an exact design may want, whatever the optimal measure says: the corners of an
orthogonal array, the centre, and a close packing.
"""

import math
from itertools import product
from typing import Any

import numpy as np

from ....solver.support.checks import Array, Index
from ....solver.support.labels import are_labels, nearest_level
from ....solver.support.positions import as_rows, distinct, product_grid
from ..experiment import Experiment
from ..sheets import coded

MOST_SCREENING_RUNS = 200
MOST_BITS = 62
MOST_PACKED = 5000


def corners_in_box(experiment: Experiment, n_runs: int, rng: np.random.Generator) -> Array:
    space, used = experiment.space, experiment.factors
    is_used = np.array([name in used for name in experiment.names] or [True] * len(space.axes))
    is_high = screening_runs(is_used.sum(), n_runs, rng) if n_runs <= MOST_SCREENING_RUNS else None
    if is_high is None or len(space.axes) < 3:
        return space.points[:0]
    x = np.tile(space.low, (len(is_high), 1))
    x[:, is_used] = np.where(is_high, space.high[is_used], space.low[is_used])
    return x[space.contains(x)]


def corners_in_list(experiment: Experiment, n_runs: int, rng: np.random.Generator) -> Index:
    """Return the runs of an orthogonal array that are among the candidates. A matrix's own columns
    serve as its factors."""
    x = experiment.F[0][:, 0] if experiment.model.is_matrix else experiment.points
    x = as_rows(x)
    if not 3 <= x.shape[1] <= min(MOST_BITS, n_runs) or n_runs > MOST_SCREENING_RUNS:
        return np.empty(0, np.intp)
    keys, is_corner, count = np.zeros(len(x), np.int64), np.ones(len(x), bool), 0
    for column in x.T:
        if (low := column.min()) < (high := column.max()):
            is_corner &= (column == low) | (column == high)
            keys, count = 2 * keys + (column == high), count + 1
    if (is_high := screening_runs(count, n_runs, rng)) is None:
        return np.empty(0, np.intp)
    wanted = is_high @ 2 ** np.arange(count)[::-1]
    present = np.flatnonzero(is_corner & np.isin(keys, wanted))
    positions = dict(zip(keys[present], present, strict=True))
    return np.array([positions[key] for key in wanted if key in positions], np.intp)


def packed_in_box(experiment: Experiment, spacing: dict[Any, float]) -> Array:
    """Return a grid with just that spacing, if it is so small that the runs may need its nodes."""
    space, names = experiment.space, experiment.sheet(experiment.points[:1]).columns
    sides = zip(names, space.high - space.low, strict=True)
    steps = [spacing.get(name, size) for name, size in sides]
    counts = np.floor((space.high - space.low) / steps + 1e-9) + 1
    if not spacing or counts.prod() > MOST_PACKED:
        return space.points[:0]
    ranks = product_grid(map(np.arange, counts))
    return space.inside(space.low + ranks * np.array(steps))


def centres_in_box(experiment: Experiment, count: int) -> Array:
    """Return the places of the centre runs. A factor with labels, or with two levels, has no
    middle: the runs take its levels in turn."""
    assert experiment.box
    space, levels = experiment.space, experiment.box.levels
    middle = (space.low + space.high) / 2 if space.cuts is None else space.points.mean(axis=0)
    choices = [[value] for value in middle]
    for name, own in levels.items():
        axis = experiment.names.index(name)
        nodes = space.axes[axis]
        has_middle = not are_labels(own) and len(own) > 2
        choices[axis] = list(nodes[nearest_level(nodes, middle[[axis]])] if has_middle else nodes)
    if count and min(map(len, choices)) > 1:
        raise ValueError("centre points need a factor with a middle: an interval, or three levels")
    turns = [x for x, _ in zip(product(*choices), range(count), strict=False)]
    return space.inside(np.resize(turns, (count, len(middle))))


def centres_in_list(experiment: Experiment, count: int) -> Index:
    """Return the candidates nearest to the middle of the numeric factors, in turn."""
    if count == 0:
        return np.empty(0, np.intp)
    table = experiment.sheet(experiment.points)
    columns = [coded(table[name]) for name in experiment.names or table.columns]
    x = [values for values, labels in columns if labels is None and len(np.unique(values)) > 2]
    if not x:
        raise ValueError(
            "centre points need candidates at the centre; give some factor a middle level, or use "
            "a Box"
        )
    distances = sum(((v - (v.min() + v.max()) / 2) / np.ptp(v)) ** 2 for v in x)
    near = np.flatnonzero(np.isclose(distances, np.min(distances), 0, 1e-12))
    places = distinct(np.column_stack(x)[near])[1]
    return np.resize(near[places == 0], count)


# ---- Hadamard matrices
#
# Less its column of ones, such a matrix is a perfect design for main effects at two levels. A
# search seldom finds one beyond 16 runs, so it is given one to start from.

DOUBLING = np.array([[1.0, 1], [1, -1]])


def hadamard(order: int) -> Array | None:
    """Return a Hadamard matrix whose first column is all ones, or None. Paley's two constructions
    from a prime, with Sylvester's doubling, give every multiple of 4 up to 48."""
    if order == 2:
        return DOUBLING
    if order < 2 or order % 4:
        return None
    if _is_prime(order - 1):
        H = np.eye(order) + _conference(order - 1)
    elif _is_prime(order // 2 - 1) and order % 8 == 4:
        H = np.kron(_conference(order // 2 - 1), DOUBLING)
        H += np.kron(np.eye(order // 2), [[1, -1], [-1, -1]])
    elif (half := hadamard(order // 2)) is not None:
        H = np.kron(DOUBLING, half)
    else:
        return None
    return H * H[:, :1]


def screening_runs(factors: int, n_runs: int, rng: np.random.Generator) -> np.ndarray | None:
    """Tell whether each factor is high in each run, from a matrix of about that order. There may be
    fewer rows than runs."""
    for order in (4 * ((n_runs + 1) // 4), 4 * (n_runs // 4 + 1)):
        if factors < order and (H := hadamard(order)) is not None:
            return H[:n_runs, 1 + rng.permutation(order - 1)[:factors]] > 0
    return None


def _conference(prime: int) -> Array:
    """Return Paley's conference matrix, which says whether each difference is a square modulo the
    prime."""
    signs = -np.ones(prime)
    signs[np.arange(prime) ** 2 % prime], signs[0] = 1, 0
    core = signs[np.subtract.outer(range(prime), range(prime))]
    return np.block([[0, np.ones(prime)], [np.full((prime, 1), signs[-1]), core]])


def _is_prime(number: int) -> bool:
    return number > 2 and all(number % k for k in range(2, math.isqrt(number) + 1))
