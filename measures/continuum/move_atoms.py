"""Putting atoms in their best locations: merge, step in the weights and locations, and repeat.

The steps are kept within a trust region. Only the linear solve behind them varies. For a few atoms
it is dense, and their weights are then solved for anew: see `dense_step`. For very many it is
banded, or that of L-BFGS: see `sparse_steps`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..solver.constraints.rows import InfeasibleError
from ..solver.constraints.start import NoStartError
from ..solver.core.measure import Measure
from ..solver.core.options import Tolerance
from ..solver.core.verdict import Evidence
from ..solver.support.backtracking import value_noise
from ..solver.support.checks import Array, Index, Mask
from ..solver.support.highs import ProgramError
from .atoms import Atoms
from .dense_step import DenseModel
from .search_grid import Space
from .sparse_steps import SparseModel, in_order
from .stage import Stage

MOST_UNKNOWNS = 1500  # weights and coordinates in a dense step
MOST_MOVES, PATIENCE = 100, 8
TOGETHER = 0.02  # atoms this share of the spacing apart are one
MET = 0.1  # and so are these, for sparse steps, which would bring them together slowly
NEIGHBOURS = 1.5  # atoms this many spacings apart may be one
ZERO_THRESHOLD = 1e-8  # of the mass
DEEP, SEED = 10.0, 0.03  # a valley this many gradients deep gets this share of the mean weight
LEAST_RADIUS = 1e-9
REWEIGHING = Tolerance(1e-10)  # locations are compared by value, which needs the best weights
ROUGH_WEIGHTS = 1e-7  # but this relative gap will do, if rounding allows no better
NO_GAIN, SMALL_GAIN = 1e-14, 1e-9  # of the scale


class Steps(NamedTuple):
    """What differs between dense steps and sparse ones."""

    model: Callable[[Atoms], DenseModel | SparseModel]
    readied: Callable[[Atoms], Atoms | None]  # for the next model
    value: Callable[[Atoms], float]
    together: float  # atoms this share of the spacing apart are merged
    is_last_gain: Callable[[float, float, float], bool] = lambda *_: False
    patience: int = MOST_MOVES  # steps in a row whose gains are far below the tolerance


def moved(stage: Stage, atoms: Atoms, groups: Index) -> Atoms | None:
    """Make one atom of each group, and return all where dense steps bring them to rest, or None if
    that fails."""
    if (groups.max() + 1) * (atoms.x.shape[1] + 1) > MOST_UNKNOWNS:
        return None
    model, readied = partial(_dense_model, stage), partial(_reweighed, stage)
    steps = Steps(model, readied, lambda now: now.evidence.value, TOGETHER, _is_last_gain, PATIENCE)
    found = _at_rest(stage, stage.merged(atoms, groups), steps)
    return found and _tidied(stage, found)


def _at_rest(stage: Stage, atoms: Atoms, steps: Steps) -> Atoms | None:
    """Take the steps of a trust-region method. The radius doubles if a step gains a quarter of what
    its model predicts, halves if it gains less, and falls to a quarter if the value rises."""
    now, radius, previous_gain, model = steps.readied(atoms), 1.0, 0.0, None
    idle, negligible = 0, stage.options.tolerance.relative / 1000
    for _ in range(MOST_MOVES):
        if now is None or stage.budget.limit_reached or radius < LEAST_RADIUS:
            break
        model = model or steps.model(now)
        if (step := model.step(radius)) is None:
            break
        trial, value, scale = steps.readied(step.atoms), steps.value(now), now.evidence.scale
        is_last = steps.is_last_gain(step.gain, previous_gain, scale)
        highest = value + value_noise(value, scale)
        idle = 0 if trial is None or steps.value(trial) < value - negligible * scale else idle + 1
        if trial is not None and steps.value(trial) <= highest:
            is_as_predicted = steps.value(trial) <= highest - step.gain / 4
            radius = max(radius, 2 * step.length) if is_as_predicted else step.length / 2
            groups = stage.groups(trial, trial.x, steps.together)
            have_met = groups.max() + 1 < len(groups)
            now = (steps.readied(stage.merged(trial, groups)) if have_met else None) or trial
            model, previous_gain = None, step.gain
        else:
            radius, previous_gain = step.length / 4, 0.0
        if is_last or idle >= steps.patience:
            break
    return now


def _dense_model(stage: Stage, atoms: Atoms) -> DenseModel:
    if stage.guide is not None and stage.are_too_few(atoms):
        atoms = replace(atoms, evidence=replace(atoms.evidence, multipliers=stage.guide[1]))
    return DenseModel(atoms, stage.space)


def _reweighed(stage: Stage, atoms: Atoms) -> Atoms | None:
    """Return the atoms with the best weights for their locations, or None if none are feasible."""
    if stage.guide is not None and stage.are_too_few(atoms):
        atoms = stage.guide[0].restored(atoms, stage.space)
    try:
        solved = stage.solve_on_atoms(Measure(atoms.x, atoms.weights), REWEIGHING)
    except (InfeasibleError, NoStartError, ProgramError):
        return None
    allowed = max(solved.allowed, ROUGH_WEIGHTS * solved.scale)
    is_useful = replace(solved, allowed=allowed).suffices and solved.measure.mass > 0
    return stage.atoms(solved) if is_useful else None


def _is_last_gain(gain: float, previous: float, scale: float) -> bool:
    """Tell whether to stop after this gain: it is rounding or NaN, or else so far below the one
    before that convergence is quadratic, and the next would be rounding."""
    return not gain > NO_GAIN * scale or gain <= min(previous / 1000, SMALL_GAIN * scale)


def _tidied(stage: Stage, atoms: Atoms) -> Atoms:
    """Drop atoms of negligible weight, and put those beside a face on it, if that is no worse."""
    solved, low, high = atoms.evidence, stage.space.low, stage.space.high
    near = TOGETHER * stage.space.spacing(atoms.x)
    kept = atoms.weights > ZERO_THRESHOLD * solved.measure.mass
    x = np.where(atoms.x - low < near, low, np.where(high - atoms.x < near, high, atoms.x))
    if kept.all() and np.array_equal(x, atoms.x):
        return atoms
    tidy = _reweighed(stage, replace(atoms, x=x[kept], weights=atoms.weights[kept]))
    highest = solved.value + value_noise(solved.value, solved.scale) + solved.gap + solved.allowed
    return tidy if tidy and tidy.evidence.value <= highest else atoms


# ---- Which atoms set out, after a search has found the minima of the gradient


def are_many(stage: Stage, atoms: Atoms) -> bool:
    """Tell whether sparse steps can move these atoms, and would beat dense ones."""
    count, d = atoms.x.shape
    is_costly = count * (d + 1) > Space.MANY_UNKNOWNS
    is_needed = count * (d + 1) > MOST_UNKNOWNS and d <= 2
    is_whole_box = not (stage.space.cuts or stage.space.lattice.axes or len(stage.space.fixed))
    is_possible = stage.continuum.is_plain and is_whole_box and stage.options.mass is not None
    return is_possible and (is_needed or (is_costly and atoms.has_derivatives))


def many_moved(stage: Stage, atoms: Atoms, minima: Array, depths: Array, is_first: bool) -> Measure:
    """Give each new valley an atom, and return the measure once all are as close to rest as the
    depths make useful."""
    count, size = len(atoms.x), atoms.gradient_size
    goal = max(stage.options.tolerance.relative * size / 8, min(-np.nanmin(depths), size) / 100)
    x = np.vstack([atoms.x, minima[depths < -goal]])
    # A valley may be 1e24 deep, and then no step of the others' size could give it its first mass.
    seeds = SEED * atoms.weights.mean() * (depths[depths < -goal] < -DEEP * size)
    weights = np.append(atoms.weights, seeds)
    atoms = replace(atoms, x=x, weights=weights * (atoms.weights.sum() / weights.sum()))
    # Atoms on nodes are not yet at rest, so they are grouped by the minima beneath them.
    groups = stage.groups(atoms, np.vstack([minima[:count], x[count:]]) if is_first else x, MET)
    model = partial(SparseModel, space=stage.space, goal=goal)
    steps = Steps(model, in_order, lambda now: now.value, MET)
    atoms = _at_rest(stage, stage.merged(atoms, groups), steps) or atoms
    return Measure(atoms.x, atoms.weights).support()


def few_moved(
    stage: Stage, atoms: Atoms, minima: Array, searched: Evidence, is_wary: bool
) -> Measure:
    """Return the measure with its atoms in their best locations. Atoms whose `minima` coincide are
    merged. So are those on neighbouring nodes, which Newton's method would be slow to bring
    together, unless we are `is_wary` of that."""
    sure = stage.groups(atoms, minima, TOGETHER)
    likely = stage.groups(atoms, stage.merged(atoms, sure).x[sure], NEIGHBOURS)
    is_plain = stage.continuum.is_plain
    is_rough = np.zeros(len(minima), bool) if is_plain else _are_rough(stage, atoms, minima)
    trials = [likely, sure] if likely.max() < sure.max() and not is_wary else [sure]
    if not is_plain and sure.max() + 1 < len(sure):  # in a level valley, all slide to one end
        trials.append(np.arange(len(sure)))
    for groups in trials:
        if is_rough.any():
            better = _moved_around(stage, atoms, groups, minima, is_rough)
        else:
            better = moved(stage, atoms, groups)
        if better and better.evidence.value <= searched.value + searched.allowed / 10:
            return better.evidence.measure
    return atoms.evidence.measure


def _are_rough(stage: Stage, atoms: Atoms, x: Array) -> Mask:
    """Tell whether the reduced cost has a jump or a kink at each location, where derivatives would
    mislead.

    A step eight times as long gives a second difference 64 times as large, but only 8 at a kink.
    """
    (k, d), space = x.shape, stage.space
    steps = 1e-6 * space.spacing(x)[:, None] * np.eye(d) * ~space.has_levels
    probes = x[:, None] + np.array([0, -1, 1, -8, 8])[:, None, None, None] * steps
    is_inside = ((space.low <= probes) & (probes <= space.high)).all(axis=(0, 3))
    values = atoms.reduced_cost(probes.reshape(-1, d).clip(space.low, space.high)).reshape(5, k, d)
    with np.errstate(all="ignore"):
        short, long = (values[1::2] + values[2::2] - 2 * values[0]) / atoms.gradient_size
        is_kink = (short > 1e-11) & (6 * short < long) & (long < 12 * short)
        return (is_inside & (is_kink | ((short > 1e-6) & (long < 2 * short)))).any(axis=1)


def _moved_around(
    stage: Stage, atoms: Atoms, groups: Index, minima: Array, is_rough: Mask
) -> Atoms | None:
    """Move the groups as `moved` does, but hold those that slide to a jump or a kink."""
    merged, space = stage.merged(atoms, groups), stage.space
    merged.x[groups[is_rough]] = minima[is_rough]
    held = merged.x[np.unique(groups[is_rough])]
    space = replace(space, fixed=np.vstack([space.fixed.reshape(-1, held.shape[1]), held]))
    return moved(replace(stage, space=space), merged, np.arange(len(merged.x)))
