"""Downhill from one design, until no move helps. Single runs move first, since that is cheap.

Then whole plots change their setting, and runs of different blocks change places.
"""

from typing import NamedTuple

import numpy as np

from ....solver.support.checks import Array, Index, Mask
from .exchange import (
    LEAST_RATIO,
    Guide,
    Limits,
    exchange,
    information,
    is_apart,
    is_singular,
    losses,
    misses,
    rows_of,
    state_of,
)

WORK_PER_CALL = 3e8  # compiled code cannot be interrupted, so it returns after about this much
SWEEPS_PER_INVERSE = 8  # updates gather rounding errors
RIDGE = 1e-5  # of the mean information, for a design that is still singular
TRIAL_RIDGE = 1e-11  # and for one that a trial might make so
WORTHWHILE = 1e-7  # the least relative gain of a move of several runs
MOST_OPTIONS = 200  # for one such move
MOST_SWAPPED = 300  # runs whose pairs are compared at once


class Task(NamedTuple):
    """A search on one list of candidates. The `free` runs may move. `rest` tells a candidate's
    factors that are easy to change, and is None unless some are hard."""

    guide: Guide
    limits: Limits
    block: Index
    free: Index
    rest: Index | None

    def movers(self, runs: Index) -> Index:
        """Return one free run for each point in each block: its replicates would make the same
        move."""
        alike = (self.block * len(self.limits.most) + runs)[self.free]
        return self.free[np.unique(alike, return_index=True)[1]]


def descend(task: Task, runs: Index, barred: Mask, rng: np.random.Generator) -> None:
    """Improve the runs in place, by exchanges, until none helps. The points in `barred` are closed
    for the first sweep."""
    is_regular = is_fresh = False
    chunk = max(1, int(WORK_PER_CALL / task.guide.columns.size))
    for sweep in range(100 + 2 * len(runs)):
        if not (is_regular and is_fresh) or sweep % SWEEPS_PER_INVERSE == 0:
            guide, is_regular = _regular(task.guide, runs)
            state, is_fresh = state_of(guide, information(guide, runs)), True
        order = rng.permutation(task.movers(runs))
        if guide.columns.shape[1] == 1:
            pieces = (order[first : first + chunk] for first in range(0, len(order), chunk))
            moves = sum(exchange(guide, task.limits, runs, state, p, barred) for p in pieces)
        else:  # with several responses a move is of higher rank, and has no short formula
            moves = sum(_move_one(task._replace(guide=guide), runs, run, rng) for run in order)
        if not moves and not barred.any():
            if task.block[-1] == 0 or not _regroup(task._replace(guide=guide), runs, rng):
                return
            is_fresh = False
        barred = np.zeros_like(barred)


def _regular(guide: Guide, runs: Index) -> tuple[Guide, bool]:
    """Return the guide to follow. A singular design must first reach full rank, which a determinant
    rewards whatever K is."""
    M = information(guide, runs)
    if not is_singular(M):
        return guide, True
    ridge = RIDGE * (M.diagonal(axis1=1, axis2=2).mean() + 1e-4) * np.eye(M.shape[1])
    known, K = guide.known + ridge, guide.K[:, :, :0].copy()
    return guide._replace(known=known, K=K, signs=np.abs(guide.signs)), False


def _regroup(task: Task, runs: Index, rng: np.random.Generator) -> int:
    moves = 0
    for block in rng.permutation(task.block[-1] + 1) if task.rest is not None else []:
        members = np.flatnonzero(task.block == block)
        moves += _move_best(task, runs, members, other_settings(task, runs[members], rng))
    while moves < len(runs) and _swap_best(task, runs, rng):
        moves += 1
    return moves


def other_settings(task: Task, points: Index, rng: np.random.Generator) -> Index:
    """Return a row for each setting of the hard factors at which all these points have a twin."""
    assert task.rest is not None
    setting, rest = task.limits.setting, task.rest
    settings = rng.permutation(setting[rest == rest[points[0]]])[:MOST_OPTIONS]
    near = np.flatnonzero(np.bincount(rest[points], minlength=len(rest))[rest])
    keys = rest[near] * len(rest) + setting[near]
    wanted = rest[points] * len(rest) + settings[:, None]
    order = np.argsort(keys)
    found = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
    return near[found[(keys[found] == wanted).all(axis=1)]]


def _move_one(task: Task, runs: Index, run: int, rng: np.random.Generator) -> bool:
    """Move one run to a candidate that others use, to one beside it in the list, or to one of a
    random sample."""
    size = len(task.limits.most)
    beside = (runs[run] + np.array([-2, -1, 1, 2])) % size
    options = np.unique(np.r_[runs, beside, rng.permutation(size)[:MOST_OPTIONS]])
    return _move_best(task, runs, np.array([run]), options[:, None])


def _move_best(task: Task, runs: Index, members: Index, options: Index) -> bool:
    """Move the runs `members` to the points in the best row of `options`, if that helps."""
    guide, limits = task.guide, task.limits
    options = np.vstack([runs[members], options])
    M, rows = information(guide, runs), rows_of(guide, options, members)
    own = rows.swapaxes(-1, -2) @ rows
    ridge = TRIAL_RIDGE * M.diagonal(axis1=1, axis2=2).mean() * np.eye(M.shape[1])
    trials = M - own[0] + own + ridge
    volumes = np.linalg.slogdet(trials)[1]
    values = losses(guide, trials) if guide.K.size else -volumes @ guide.signs
    values[(volumes < volumes[0] + np.log(LEAST_RATIO)).any(axis=1)] = np.inf
    shares = limits.rows.T[options].sum(axis=1)
    missed = misses(limits, limits.rows[:, runs].sum(axis=1) - shares[0] + shares).round(10)
    for best in np.lexsort([values, np.where(values < np.inf, missed, np.inf)]):
        if not (missed[best], values[best]) < (missed[0], values[0] - WORTHWHILE):
            break
        trial = runs.copy()
        trial[members] = options[best]
        if is_allowed(limits, trial, members):
            runs[:] = trial
            return True
    return False


def is_allowed(limits: Limits, runs: Index, moved: Index) -> bool:
    """Tell whether the caps and the spacing allow the moved runs to be where they are."""
    is_capped = (np.sum(runs[moved, None] == runs, axis=1) > limits.most[runs[moved]]).any()
    return not is_capped and all(is_apart(limits.places, runs, run, runs[run]) for run in moved)


def _swap_best(task: Task, runs: Index, rng: np.random.Generator) -> bool:
    """Make the best swap of two runs between blocks. A swap adds u v' + v u' to M, where u is the
    difference of the two runs' regressors and v that of their blocks'. So det M is multiplied by (1
    + uAv)^2 - uAu vAv."""
    few = rng.permutation(task.free)[:MOST_SWAPPED]
    if not task.guide.effects.size:
        return False
    guide, _ = _regular(task.guide, runs)  # by rounding, any move may have made the design singular
    rows, A = rows_of(guide, runs[few], few), np.linalg.inv(information(guide, runs)).astype(float)
    uu, uv, vv = _pair_forms(rows, A, guide.columns.shape[2])
    ratios = (1 + uv) ** 2 - uu * vv
    setting = task.limits.setting[runs[few]]
    is_open = (ratios > LEAST_RATIO).all(axis=0) & (setting[:, None] == setting)
    ratios = np.where(is_open, ratios, 1.0)
    if guide.K.size:
        AK = A @ guide.K
        uBu, uBv, vBv = _pair_forms(rows, AK @ AK.swapaxes(1, 2), guide.columns.shape[2])
        falls = (2 * (1 + uv) * uBv - vv * uBu - uu * vBv) / ratios
        gains = is_open * falls.sum(axis=0) / np.sum(guide.K * AK)
    else:
        gains = np.tensordot(guide.signs, np.log(ratios), 1)
    if gains.max() <= WORTHWHILE:
        return False
    pair = few[list(np.unravel_index(gains.argmax(), gains.shape))]
    runs[pair] = runs[pair[::-1]]
    return True


def _pair_forms(rows: Array, A: Array, p: int) -> list[Array]:
    """Return uAu, uAv and vAv, for each piece and each pair of runs."""

    def between(first: slice, second: slice) -> Array:
        C = rows[..., first] @ A[:, first, second] @ rows[..., second].swapaxes(1, 2)
        own = C.diagonal(axis1=1, axis2=2)
        return own[:, None] + own[..., None] - C - C.swapaxes(1, 2)

    regressors, effects = slice(p), slice(p, None)
    uv = -between(regressors, effects)
    return [between(regressors, regressors), uv, between(effects, effects)]
