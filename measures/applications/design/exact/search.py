"""The search over whole runs: start, descend, then shake and descend again."""

from collections.abc import Callable, Iterator
from itertools import product
from time import perf_counter

import numpy as np

from ....engine import InfeasibleError
from ....solver.support.checks import Array, Index
from ....solver.support.highs import checked, new_highs, run_interruptibly
from ....solver.support.positions import lowest
from .descent import Task, descend, is_allowed, other_settings
from .exchange import APART, Limits, holds, loss

SAME_LOSS = 1e-9  # losses are logarithms, so this is relative
PATIENCE = 12  # shakes without progress, before the search starts afresh
MOST_KEPT = 50

Found = tuple[float, Index]  # a design, after its loss


def search(
    task: Task,
    starts: Iterator[Index | None],
    restarts: int,
    rng: np.random.Generator,
    perfect: float = -np.inf,
    end: float = np.inf,
) -> list[Found]:
    """Return the different feasible and estimable designs that were met, the best first. A
    `perfect` loss cannot be beaten. Once there is a design, the search stops at the time `end`."""
    found: dict[bytes, Found] = {}
    current, level, idle, size = None, np.inf, 0, len(task.limits.most)
    for _ in range(restarts + 1):
        if found and perf_counter() > end:
            break
        barred = np.zeros(size, bool)
        if current is None or idle >= PATIENCE:
            runs, level, idle = next(starts, None), np.inf, 0
        elif (runs := shaken(task, current, np.ones(size), rng)) is not None:
            barred[current[runs != current]] = True  # the way straight back
        if runs is None:
            continue
        descend(task, runs, barred, rng)
        value = loss(task.guide, runs) if holds(task.limits, runs) else np.inf
        idle = 0 if value < level - SAME_LOSS else idle + 1
        if value < np.inf:
            found[np.sort(task.block * size + runs).tobytes()] = value, runs
            if value <= level + SAME_LOSS:
                current, level = runs, value
            if value <= perfect:
                break
    return sorted(found.values(), key=lambda pair: pair[0])[:MOST_KEPT]


def polished(
    task: Task, runs: Index, rank: Callable[[Index], tuple[float, float]], shortlist: Index
) -> Index:
    """Exchange by plain trial, towards the points of the shortlist."""
    (miss, value), improved, limits = rank(runs), True, task.limits
    while improved:
        improved = False
        for run, point in product(task.movers(runs), shortlist):
            if point == runs[run] or limits.setting[point] != limits.setting[runs[run]]:
                continue
            trial = runs.copy()
            trial[run] = point
            if holds(limits, trial) and is_allowed(limits, trial, np.array([run])):
                new = rank(trial)
                is_better = new < (miss, value - SAME_LOSS / 10 * abs(value))
                if is_better and loss(task.guide, trial) < np.inf:
                    runs, (miss, value), improved = trial, new, True
    return runs


# ---- Designs to start from. While one is being made, a run with no place yet is EMPTY

EMPTY = -1
WHOLE = 1e-6  # a number of runs this near a whole one is whole
RARE = 1e-9  # the relative chance of a run at a point that the optimal measure leaves empty
INTEGER_SECONDS = 30.0


def rounded(
    target: Array, most: Index, count: int, rng: np.random.Generator, randomly: bool
) -> Index:
    """Return the points of `count` runs. Round down, then up where most is left over: surely, or
    with that probability."""
    target = target * count / target.sum()
    counts = np.minimum((target + WHOLE).astype(np.intp), most)
    left = np.maximum(target - counts, 0) + RARE
    drawn = _drawn(left if randomly else left**30, most - counts, count - counts.sum(), rng)
    return np.r_[np.repeat(np.arange(len(counts)), counts), drawn]


def laid_out(
    task: Task, pinned: Index, wishes: Index, chances: Array, rng: np.random.Generator
) -> Index | None:
    """Return a design, or None if there is no room for one. The free runs of `pinned`, which are
    EMPTY, get the points `wishes` as far as the limits allow, and others are drawn by `chances`."""
    runs, setting = pinned.copy(), task.limits.setting
    wishes = rng.permutation(wishes)[: len(task.free)]
    if task.rest is not None:  # runs with one setting go together
        turns = rng.permutation(setting.max() + 1)
        wishes = wishes[np.argsort(turns[setting[wishes]], kind="stable")]
    runs[task.free[: len(wishes)]] = wishes
    for block in range(task.block[-1] + 1) if task.rest is not None else []:
        members = np.flatnonzero(task.block == block)
        runs[members[setting[runs[members]] != setting[runs[members[len(members) // 2]]]]] = EMPTY
    is_over = np.bincount(runs + 1)[1:] > task.limits.most[: runs.max() + 1]
    if task.limits.places.size or is_over.any():
        for run in task.free:
            if runs[run] != EMPTY and not is_allowed(task.limits, runs, np.array([run])):
                runs[run] = EMPTY
    if (full := _filled(task, runs, chances, rng)) is not None:
        return full
    return _filled(task, pinned.copy(), None, rng)


def shaken(task: Task, runs: Index, chances: Array, rng: np.random.Generator) -> Index | None:
    """Return the design with a few runs moved at random, or a whole plot at another setting."""
    runs = runs.copy()
    if task.rest is not None and rng.random() < 0.5:
        members = np.flatnonzero(task.block == rng.integers(task.block[-1] + 1))
        options = other_settings(task, runs[members], rng)
        runs[members] = options[0]
        if len(options) == 1 or not is_allowed(task.limits, runs, members):
            runs[members] = EMPTY
    else:
        count = int(rng.integers(2, 3 + min(len(runs) // 4, 8)))
        runs[rng.permutation(task.free)[:count]] = EMPTY
    return _filled(task, runs, chances, rng)


def _drawn(chances: Array, room: Index, count: int, rng: np.random.Generator) -> Index:
    """Draw points for `count` runs. No point gets a second before each has one."""
    room, drawn = room.copy(), [np.empty(0, np.intp)]
    while count > 0 and len(open_ := np.flatnonzero(room > 0)):
        drawn.append(open_[lowest(rng.exponential(size=len(open_)) / chances[open_], count)])
        room[drawn[-1]] -= 1
        count -= len(drawn[-1])
    return np.concatenate(drawn)


def _filled(
    task: Task, runs: Index, chances: Array | None, rng: np.random.Generator
) -> Index | None:
    """Return the design with a point for each EMPTY run, or None. Without `chances` the runs are
    packed from one corner, which makes the most of a spacing."""
    limits, holes, placed = task.limits, np.flatnonzero(runs == EMPTY), runs[runs != EMPTY]
    room = limits.most - np.bincount(placed, minlength=len(limits.most))
    if task.rest is None and not limits.places.size and chances is not None:
        drawn = _drawn(chances, room, len(holes), rng)
        runs[holes[: len(drawn)]] = rng.permutation(drawn)
        return runs if len(drawn) == len(holes) else None

    def crowd(point: int) -> None:
        if limits.places.size:
            room[np.abs(limits.places - limits.places[point]).max(axis=1) < APART] = 0

    for point in placed:
        crowd(point)
    for run in holes:
        mates = runs[(task.block == task.block[run]) & (runs != EMPTY)]
        is_open = (room > 0) & (limits.setting == limits.setting[mates[0]] if len(mates) else True)
        if not len(points := np.flatnonzero(is_open)):
            return None
        if chances is None:
            runs[run] = points[np.lexsort([points, *limits.places[points].T])[0]]
        else:
            runs[run] = points[np.argmin(rng.exponential(size=len(points)) / chances[points])]
        room[runs[run]] -= 1
        crowd(runs[run])
    return runs


def integer_point(
    limits: Limits, n_runs: int, target: Array, names: str, seconds: float, is_every_point: bool
) -> Index:
    """Return counts that meet the limits and stay near the target, by integer programming.

    If there are none, that proves the runs infeasible only where every point was a candidate.
    """
    from highspy import HighsModelStatus, SolutionStatus

    size = len(target)
    highs = new_highs(
        time_limit=float(np.clip(seconds, 0.1, INTEGER_SECONDS)),
        mip_max_improving_sols=1,
        mip_feasibility_tolerance=1e-9,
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
        is_proved = is_every_point and highs.getModelStatus() == HighsModelStatus.kInfeasible
        raise InfeasibleError(
            f"the constraints {'cannot all hold' if is_proved else 'could not be met'} with "
            f"{n_runs} runs: {names}. Try another number of runs, or give a range in place of an "
            "equality"
        )
    return np.rint(highs.getSolution().col_value).astype(np.intp).reshape(2, -1).sum(axis=0)
