"""Atoms on a Box that are, in exact arithmetic, where the solver's rounding took them to be."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..continuum.region import Cuts, lattice_of
from ..solver.support.checks import Array
from ..solver.support.positions import evenly
from ..verify import COMPARISONS, Checker, Taylor

STEPS = 2.0 ** np.array([-50, -46, -40])  # as shares of a coordinate's size
TRIALS = 12  # at each of those


def sizes_of(atoms: Array) -> Array:
    """Return the usual size of each coordinate."""
    sizes = np.abs(atoms).max(axis=0, initial=0)
    return np.where(sizes > 0, sizes, 1.0)


def around(box: Any, atoms: Array) -> Array:
    """Return points of the space among the atoms. In a wide box, the solver may have none there."""
    few, rng = atoms[evenly(len(atoms), 20)].repeat(12, axis=0), np.random.default_rng(0)
    reach = np.minimum(sizes_of(atoms), box.high - box.low) * 10 ** rng.uniform(-2, 0, few.shape)
    x = lattice_of(box).rounded((few + reach * rng.normal(size=few.shape)).clip(box.low, box.high))
    return x if (cuts := Cuts.of(box)) is None or not len(x) else x[cuts.contain(x)]


def placed(checker: Checker, box: Any, x: Array, sizes: Array, jump: float) -> Array:
    """Return x, or a location beside it: one that is within the cuts, and is not on the wrong side
    of a `jump` in the reduced cost."""
    has_jumps = any(name in COMPARISONS for name, _, _ in checker.tape)
    best, least = x, np.inf
    for trial in _beside(box, x, sizes):
        if (values := checker.values_at(trial.tolist())) is not None:
            if not has_jumps:
                return trial
            if (cost := float(checker.reduced_cost(Taylor(1), values)[0])) < least - jump:
                best, least = trial, cost
    return best


def _beside(box: Any, x: Array, sizes: Array) -> Iterator[Array]:
    """Yield x, and then nearby points with few digits. Those can meet x1 + x2 + x3 = 1 exactly."""
    yield x
    cuts, is_free = Cuts.of(box), ~lattice_of(box).mask(len(x))
    rng, is_inner = np.random.default_rng(0), is_free & (box.low < x) & (x < box.high)
    is_flat = cuts is not None and cuts.is_equality.any()
    for share in STEPS.repeat(TRIALS):
        step = share * 2 ** np.ceil(np.log2(sizes.max() if is_flat else sizes))
        trial = (np.rint(x / step) + rng.integers(-3, 4, len(x))) * step
        trial = np.where(is_inner | (is_free & (rng.random() < 0.5)), trial, x)
        trial = trial.clip(np.minimum(box.low, x), np.maximum(box.high, x))
        if cuts is not None and is_flat:
            rows = cuts.normals(x[None])[0, cuts.is_equality] / (cuts.high - cuts.low)
            moved = rng.permutation(np.flatnonzero(is_inner))[: len(rows)]
            misses = cuts.excesses(trial[None])[0, cuts.is_equality]
            trial[moved] -= np.linalg.lstsq(rows[:, moved], misses)[0]
        yield trial
