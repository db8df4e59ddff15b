"""Searches over whole runs: round, exchange, then shake and exchange again."""

from collections.abc import Callable
from itertools import product

import numpy as np

from ...basics.checks import Array, Index
from ...basics.positions import lowest
from ...result import InfeasibleError
from ...solvers.linear_program import checked, new_highs, run_interruptibly
from .exchange import Blocks, Limits, descend, loss

SAME_LOSS = 1e-9  # losses are logarithms, so this is relative
WHOLE = 1e-6  # a number of runs this near a whole one is whole
RARE = 1e-9  # the relative chance of a run at a point that the optimal measure leaves empty
PATIENCE = 12  # shakes without progress, before the search starts afresh
MOST_KEPT = 50
INTEGER_SECONDS = 30.0


def holds(limits: Limits, counts: Index) -> bool:
    totals = limits.rows @ counts
    return bool(np.all((limits.low <= totals) & (totals <= limits.high)))


def search(
    blocks: Blocks,
    limits: Limits,
    n_runs: int,
    restarts: int,
    rng: np.random.Generator,
    target: Array,
    is_optimum: bool,
) -> list[Index]:
    """The different feasible and estimable designs that were met, the best first.

    It starts from roundings of `target`. If that is the optimal measure, nothing can beat it.
    """
    found: dict[bytes, tuple[float, Index]] = {}
    current, level, idle = None, np.inf, 0
    for attempt in range(restarts + 1):
        barred = np.zeros(len(target), bool)
        if current is None or idle >= PATIENCE:
            counts, level, idle = _rounded(target, limits.most, n_runs, rng, attempt > 0), np.inf, 0
        else:  # move a few runs at random, and forbid the way straight back
            counts = shaken(current, np.ones(len(target)), limits.most, rng)
            barred = counts < current
        descend(blocks, limits, counts, barred, rng)
        value = loss(blocks, counts) if holds(limits, counts) else np.inf
        idle = 0 if value < level - SAME_LOSS else idle + 1
        if value < np.inf:
            found[np.flatnonzero(counts).tobytes() + counts[counts > 0].tobytes()] = value, counts
            if value <= level + SAME_LOSS:
                current, level = counts, value
            if is_optimum and np.abs(counts - target).max() < WHOLE:
                break
    return [counts for _, counts in sorted(found.values(), key=lambda pair: pair[0])[:MOST_KEPT]]


def _rounded(
    target: Array, most: Index, n_runs: int, rng: np.random.Generator, randomly: bool
) -> Index:
    """Round down, then up where most is left over: surely, or with that probability."""
    counts = np.minimum((target + WHOLE).astype(np.intp), most)
    left = np.maximum(target - counts, 0) + RARE
    return _filled(counts, left if randomly else left**30, most, n_runs, rng)


def shaken(counts: Index, chances: np.ndarray, most: Index, rng: np.random.Generator) -> Index:
    n_runs = int(counts.sum())
    moved = min(n_runs, int(rng.integers(2, 3 + min(n_runs // 4, 8))))
    return _filled(
        counts - rng.multivariate_hypergeometric(counts, moved), chances, most, n_runs, rng
    )


def _filled(
    counts: Index, chances: Array, most: Index, n_runs: int, rng: np.random.Generator
) -> Index:
    while (lacking := n_runs - counts.sum()) > 0:
        room = np.flatnonzero(counts < most)
        counts[room[lowest(rng.exponential(size=len(room)) / chances[room], lacking)]] += 1
    return counts


def integer_point(limits: Limits, n_runs: int, target: Array, names: str) -> Index:
    """Counts that meet the limits and stay near the target, by integer programming."""
    from highspy import HighsModelStatus, SolutionStatus

    size = len(target)
    highs = new_highs(
        time_limit=INTEGER_SECONDS, mip_max_improving_sols=1, mip_feasibility_tolerance=1e-9
    )
    # A point's first unknown takes up to its share, and is rewarded. Its second takes the rest.
    near, every = np.minimum(np.ceil(target), limits.most), np.arange(2 * size, dtype=np.int32)
    checked(highs.addVars(2 * size, np.zeros(2 * size), np.r_[near, limits.most - near]))
    checked(highs.changeColsCost(size, every[:size], -np.ones(size)))
    checked(highs.changeColsIntegrality(2 * size, every, np.ones(2 * size, np.uint8)))
    for row, low, high in [(np.ones(size), n_runs, n_runs), *zip(*limits[:3], strict=True)]:
        checked(highs.addRow(low, high, 2 * size, every, np.tile(row, 2)))
    checked(run_interruptibly(highs))
    if highs.getInfo().primal_solution_status != SolutionStatus.kSolutionStatusFeasible:
        is_proved = highs.getModelStatus() == HighsModelStatus.kInfeasible
        raise InfeasibleError(
            f"the constraints {'cannot all hold' if is_proved else 'could not be met'} with "
            f"{n_runs} runs: {names}. Try another number of runs, or give a range in place of an "
            "equality"
        )
    return np.rint(highs.getSolution().col_value).astype(np.intp).reshape(2, -1).sum(axis=0)


def polished(
    counts: Index,
    rank: Callable[[Index], tuple[float, float]],
    blocks: Blocks,
    limits: Limits,
    shortlist: Index,
) -> Index:
    """Exchange by plain trial, towards the points of the shortlist."""
    (miss, value), improved = rank(counts), True
    while improved:
        improved = False
        for i, j in product(np.flatnonzero(counts), shortlist):
            if i == j or counts[i] == 0 or counts[j] >= limits.most[j]:
                continue
            trial = counts.copy()
            trial[[i, j]] += -1, 1
            if holds(limits, trial):
                new = rank(trial)
                is_better = new < (miss, value - SAME_LOSS / 10 * abs(value))
                if is_better and loss(blocks, trial) < np.inf:
                    counts, (miss, value), improved = trial, new, True
    return counts
