"""From the runs that a search found to settings that a person can dial."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ....engine import Constraints, InfeasibleError
from ....solver.support.checks import TOLERANCE, Array, Index, Mask, as_positive, warn
from ....solver.support.positions import as_rows, distinct
from ..blocks import known_factors
from .tasks import Tasks

MOST_LOSS = 9e-4  # of efficiency, from rounding
LEAST_STEPS = 20  # along a side
TYPED = 6  # significant digits, at most, in a number that a person typed
FINER = 10  # times that a step may be divided by ten


def read_resolution(given: Any, tasks: Tasks) -> Array:
    """Return the user's step for each coordinate, and NaN where there is none."""
    experiment = tasks.experiment
    if not experiment.box:
        if given is not None:
            raise ValueError("resolution is for a Box; runs from a list keep their own settings")
        return np.zeros(0)
    names = list(experiment.sheet(experiment.points[:1]).columns)
    continuous = [name for name in names if name not in experiment.box.levels]
    if not isinstance(given, Mapping):
        given = {} if given is None else dict.fromkeys(continuous, given)
    known_factors("resolution", list(given), continuous)
    steps = {name: as_positive("resolution", step, or_zero=True) for name, step in given.items()}
    return np.array([steps.get(name, np.nan if name in continuous else 0.0) for name in names])


def rounded_settings(tasks: Tasks, x: Array, resolution: Array) -> Array:
    """Return the runs on the user's steps, and elsewhere on the coarsest powers of ten that keep
    every constraint and nearly all of the efficiency. If none does, those are left as they are."""
    best = Rounding(tasks, x, np.nan_to_num(resolution), resolution > 0).runs(improve=True)
    if best is None:
        raise InfeasibleError(
            "no design on these steps was found that meets the constraints and estimates every "
            "parameter; give a finer resolution"
        )
    start, is_ours, space = best, np.isnan(resolution), tasks.experiment.space
    coarsest = np.floor(np.log10((space.high - space.low) / LEAST_STEPS) + TOLERANCE)
    criterion = tasks.criteria[0]

    def on_steps(powers: Array) -> Array | None:
        found = Rounding(tasks, start, 10.0**powers * is_ours, ~is_ours).runs(improve=False)
        if found is None or np.array_equal(found, start):
            return found
        before, after = (tasks.values(tasks.rows_at(runs))[0] for runs in (start, found))
        unit = criterion.degree if tasks.solver.name in ("D", "Ds") else abs(before)
        return found if after - before <= MOST_LOSS * unit else None

    # The components of a blend need one step, so that they can still add up.
    is_blend = space.cuts is not None and space.cuts.is_equality.any()
    for finer in range(FINER):
        powers = np.full_like(coarsest, coarsest.min() - finer) if is_blend else coarsest - finer
        if (found := on_steps(powers)) is not None:
            break
    else:
        return best
    for axis in np.flatnonzero(is_ours & (not is_blend)):  # a sensitive factor sets only its own
        while powers[axis] < coarsest[axis] and not tasks.is_late:
            powers[axis] += 1
            if (coarser := on_steps(powers)) is None:
                powers[axis] -= 1
                break
            found = coarser
    return found


class Rounding:
    """Settings on the multiples of a step for each axis. A step of zero leaves them alone. Unless
    an axis `is_strict`, the ends that the user typed and the centre count as round too."""

    def __init__(self, tasks: Tasks, x: Array, steps: Array, is_strict: Mask) -> None:
        self.tasks, self.x, self.steps, space = tasks, x, steps, tasks.experiment.space
        self.unit, ends = np.where(steps > 0, steps, 1.0), np.array([space.low, space.high])
        first, last = ends / self.unit
        inner = self.unit * [np.ceil(first - TOLERANCE), np.floor(last + TOLERANCE)]
        is_typed = ~is_strict & (_to_digits(ends, TYPED) == ends)
        self.limits = np.where(is_typed, ends, _to_digits(inner, 15)).clip(*ends)
        self.nearest, centres = self._rounded(x), x[tasks.layout.centres]
        typed = _to_digits(centres, TYPED + 1)
        is_typed = ~is_strict & (np.abs(typed - centres) <= TOLERANCE * steps)
        self.nearest[tasks.layout.centres] = np.where(is_typed, typed, self._rounded(centres))

    def runs(self, improve: bool) -> Array | None:
        """Return the nearest settings, moved a step at a time while that mends a constraint or,
        with `improve`, the criterion. Return None if the runs are still not allowed."""
        if np.array_equal(x := self.nearest, self.x):
            return x
        (misses, value), before = self._rank(x, improve), None
        while x is not before and (misses.any() or improve):
            before = x
            for runs, axis, step in self._moves(x):
                if misses[runs].any() or (improve and not self.tasks.is_late):
                    trial = x.copy()
                    trial[runs, axis] = self._rounded(x[runs] + step)[:, axis]
                    its_misses, its_value = self._rank(trial, improve)
                    if (its_misses.sum(), its_value) < (misses.sum(), value):
                        x, misses, value = trial, its_misses, its_value
        return None if misses.any() or value == np.inf else x

    def _rounded(self, x: Array) -> Array:
        near = _to_digits(self.unit * np.floor(x / self.unit + 0.5), 15).clip(*self.limits)
        for end in self.limits:
            near = np.where(np.abs(x - end) < np.abs(x - near), end, near)
        return np.where(self.steps > 0, near, x) + 0.0

    def _moves(self, x: Array) -> Iterator[tuple[Index, int, float]]:
        """Yield runs, an axis and a step: first those that stay nearest to the unrounded design. A
        whole plot has one setting of a factor that is hard to change."""
        layout, names = self.tasks.layout, self.tasks.experiment.names
        moved = np.array([self._rounded(x + sign * self.steps) for sign in (1, -1)])
        moves = np.argwhere((moved != x) & np.isin(range(len(x)), self.tasks.free)[:, None])
        distances = (np.abs(moved - self.x) / self.unit)[tuple(moves.T)]
        for side, run, axis in moves[np.argsort(distances, kind="stable")]:
            is_hard = bool(names) and names[axis] in layout.hard
            runs = np.flatnonzero(layout.block == layout.block[run]) if is_hard else np.array([run])
            if runs[0] == run:
                yield runs, axis, moved[side, run, axis] - x[run, axis]

    def _rank(self, x: Array, with_value: bool) -> tuple[Array, float]:
        tasks, limits = self.tasks, list(self.tasks.solver.limits.values())
        misses = tasks.misses(x)
        if not (with_value or limits or not tasks.replicates):
            return misses, 0.0
        value, *others = tasks.values(F := tasks.rows_at(x))
        misses[tasks.free] += tasks.most_runs(F)[tasks.free] == 0
        misses += np.sum(np.maximum(np.subtract(others, limits), 0))
        return misses, value if with_value else 0.0


def _to_digits(values: Array, digits: int) -> Array:
    return np.char.mod(f"%.{digits}g", values).astype(float)


# ---- Factors that the model omits. The search has no reason to prefer any of their settings


def held_in_box(tasks: Tasks, x: Array) -> Array:
    """Return the runs with each such factor at its centre or, if the constraints forbid that, at
    one of its ends."""
    experiment, space = tasks.experiment, tasks.experiment.space
    for axis, name in enumerate(experiment.names):
        if name in experiment.factors:
            continue
        low, high, levels = space.low[axis], space.high[axis], space.axes[axis]
        choices = levels if space.has_levels[axis] else [low, (low + high) / 2, high]
        for setting in _from_the_middle(choices):
            trial = np.where(np.arange(x.shape[1]) == axis, setting, x)
            if not tasks.misses(trial).any():
                x = trial
                break
    return x


def held_in_list(tasks: Tasks, at: Index) -> Index:
    """Return candidates that are the same to the model, and agree in each such column if the list
    and the constraints allow."""
    from pandas import factorize

    experiment, solver, size = tasks.experiment, tasks.solver, len(tasks.experiment.points)
    if experiment.table is None or not experiment.model.are_formulas:
        return at
    kinds, rows = distinct(as_rows(experiment.points))[1], np.arange(size)
    cap = solver.options.cap_on(size)
    most = np.minimum(np.inf if tasks.replicates else tasks.share, np.inf if cap is None else cap)
    held = Constraints(size, tasks.share * len(at), solver.on_list)
    for name in [name for name in experiment.table if name not in experiment.names]:
        codes = factorize(experiment.table[name].astype(str))[0]
        for code in _from_the_middle(np.unique(codes[rows[kinds[rows] == kinds[at[0]]]])):
            alike, first = rows[codes[rows] == code], np.full(size, -1)
            first[kinds[alike[::-1]]] = alike[::-1]
            if (moved := first[kinds[at]]).min() < 0:
                continue
            weights = np.bincount(moved, minlength=size).astype(float) * tasks.share
            if np.all(weights <= most * (1 + TOLERANCE)) and not held.broken(weights):
                rows, at = alike, moved
                break
    return at


def _from_the_middle(values: Any) -> Array:
    offsets = np.abs(np.arange(len(values)) - (len(values) - 1) / 2)
    return np.asarray(values)[np.argsort(offsets, kind="stable")]


def warn_of_held_factors(tasks: Tasks, points: Array, at: Index) -> None:
    experiment = tasks.experiment
    if experiment.model.are_formulas:
        omitted = experiment.sheet(points).drop(columns=experiment.factors).astype(str)
        for name, settings in omitted.items():
            if settings.iloc[at].nunique() == 1 and (experiment.box or settings.nunique() > 1):
                warn(f"the model omits {name}, so it is held at {settings.iloc[at[0]]}")
