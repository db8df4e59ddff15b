"""Moving very many atoms: steps in their weights and positions together, with no dense Hessian."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from ..basics.checks import Array, Mask
from ..constraints import TRACE
from ..measure import Measure, barycentres, chains
from .banded import banded_step
from .budget import Budget
from .loop import SAME_VALUE
from .moving import Atoms
from .quasi_newton import Domain, Point, quasi_newton
from .settling import MOST_UNKNOWNS
from .space import Space
from .stage import Stage

MANY_UNKNOWNS = 600  # beyond this, gliding is quicker, if the functional knows its own slopes
MOST_STEPS, MOST_NEWTON_STEPS = 1500, 60
RENEWAL = 75  # steps after which the metric follows the weights, and atoms merge or leave
LEAST_SHARE = 0.03  # of the mean weight: in the metric, no atom counts as lighter
MET = 0.1  # atoms this many spacings apart are one: gliding would bring them together slowly

Slopes = Callable[[Array, Array], tuple[float, Array, Array]]  # as Places.nearby gives


def should_glide(stage: Stage, atoms: Atoms) -> bool:
    count, d = atoms.x.shape
    is_costly = count * (d + 1) > MANY_UNKNOWNS
    is_needed = count * (d + 1) > MOST_UNKNOWNS and d <= 2
    is_whole_box = not (stage.space.cuts or stage.space.lattice.axes or len(stage.space.fixed))
    is_possible = stage.is_plain and is_whole_box and stage.options.mass is not None
    return is_possible and (is_needed or (is_costly and stage.has_derivatives))


def glided(stage: Stage, atoms: Atoms, minima: Array, depths: Array, is_first: bool) -> Measure:
    """Each new valley gets an atom. All come as close to rest as the depths make useful."""
    count, size = len(atoms.x), atoms.gradient_size
    goal = max(stage.options.tolerance.relative * size / 8, -np.nanmin(depths) / 100)
    taken = minima[:count] if is_first else atoms.x  # atoms on nodes are not yet at rest
    if is_first:
        atoms = stage.merged(atoms, stage.groups(atoms, taken, MET))
    places = np.vstack([taken, minima[depths < -goal]])
    _, first = np.unique(chains(stage.space.ranks(places), MET), return_index=True)
    new = places[first[first >= count]]
    weights = np.r_[atoms.weights, np.zeros(len(new))]
    atoms = replace(atoms, x=np.vstack([atoms.x, new]), weights=weights)
    atoms = _at_rest(atoms, stage.space, goal, stage.budget)
    return Measure(atoms.x, atoms.weights)


@np.errstate(all="ignore")  # a trial that is not finite is refused
def _at_rest(atoms: Atoms, space: Space, goal: float, budget: Budget) -> Atoms:
    """With a fixed mass and no other constraint. It ends when no atom is further than `goal` from
    its level, nor could fall by that much."""
    is_banded = atoms.x.shape[1] == 1 and len(space.fixed) == 0
    for _ in range(MOST_NEWTON_STEPS * is_banded):
        atoms = _tidy(atoms, space, atoms.weights >= 0)
        if (moved := banded_step(atoms, space, goal)) is atoms or budget.limit_reached:
            return _tidy(atoms, space, atoms.weights > 0)
        if moved is None:
            break
        atoms = moved
    for _ in range(MOST_STEPS // RENEWAL):
        moved, is_at_rest = _quasi_newton_steps(atoms, space, goal)
        atoms = _tidy(moved, space, moved.weights > 0)
        if (is_at_rest and len(atoms.x) == np.count_nonzero(moved.weights)) or budget.limit_reached:
            break
    return atoms


def _tidy(atoms: Atoms, space: Space, kept: Mask) -> Atoms:
    """Those that have met are one, and they are in order of their first coordinate."""
    x, weights = atoms.x[kept], atoms.weights[kept]
    groups = chains(space.ranks(x), MET)
    x = barycentres(x, weights + TRACE, groups)[0]
    order = np.argsort(x[:, 0])
    return replace(atoms, x=x[order], weights=np.bincount(groups, weights)[order].astype(float))


def _quasi_newton_steps(atoms: Atoms, space: Space, goal: float) -> tuple[Atoms, bool]:
    """On a cheap likeness of the functional, if it has one and the true value agrees to fall."""
    k, spacing = len(atoms.x), space.spacing(atoms.x)
    value, gradient, slopes = atoms.slopes(space, spacing)
    if not np.isfinite(value + gradient.sum() + slopes.sum()):
        return atoms, True
    level = np.array([gradient @ atoms.weights / atoms.weights.sum()])
    z, by_unknown = np.r_[atoms.weights, atoms.x.ravel()], _joined(atoms.weights, gradient, slopes)
    first, domain = Point(z, value, by_unknown, level), _domain(atoms, space, spacing)
    if _unrest(first, domain, k) <= goal:
        return atoms, True

    def path(function: Slopes) -> list[Atoms]:
        found = []
        for point in islice(quasi_newton(partial(_evaluated, function, k), domain, first), RENEWAL):
            found.append(replace(atoms, x=point.z[k:].reshape(k, -1), weights=point.z[:k]))
            if _unrest(point, domain, k) <= goal / 2:
                break
        return found

    if atoms.places and (likeness := atoms.places.nearby()):
        steps = path(_corrected(likeness, atoms, value, gradient, slopes))
        while steps:  # the likeness may have led too far
            if steps[-1].value() <= value + SAME_VALUE * abs(value):
                return steps[-1], False
            steps = steps[: len(steps) // 3]
    steps = path(lambda x, w: replace(atoms, x=x, weights=w).slopes(space, spacing))
    return steps[-1] if steps else atoms, len(steps) < RENEWAL


def _corrected(
    likeness: Slopes, atoms: Atoms, value: float, gradient: Array, slopes: Array
) -> Slopes:
    """Each atom also feels what the likeness leaves out of the gradient, as a plane. Then the two
    agree to first order at the start, and so have the same points of rest."""
    own = likeness(atoms.x, atoms.weights)
    heights, tilts = gradient - own[1], slopes - own[2]
    constant = value - own[0] - atoms.weights @ heights

    def corrected(x: Array, weights: Array) -> tuple[float, Array, Array]:
        value, gradient, slopes = likeness(x, weights)
        planes = heights + np.einsum("ja,ja->j", tilts, x - atoms.x)
        return value + constant + weights @ planes, gradient + planes, slopes + tilts

    return corrected


def _evaluated(function: Slopes, k: int, z: Array) -> tuple[float, Array]:
    value, gradient, slopes = function(z[k:].reshape(k, -1), z[:k])
    return value, _joined(z[:k], gradient, slopes)


def _joined(weights: Array, gradient: Array, slopes: Array) -> Array:
    """The derivatives by the weights, and then by the coordinates."""
    return np.concatenate([gradient, (weights[:, None] * slopes).ravel()])


def _domain(atoms: Atoms, space: Space, spacing: Array) -> Domain:
    """The metric is that of atoms far apart, each in a valley as wide as the functional says, or
    else a few spacings."""
    widths = 3 * spacing
    if atoms.places is not None and atoms.x.shape[1] > 1:
        gradient, _, bends = atoms.known_slopes
        widths = np.sqrt(np.abs(gradient[:, None]) / (bends.diagonal(0, 1, 2) + 1e-300))
    x, mass = atoms.x, np.array([atoms.weights.sum()])
    weights = np.maximum(atoms.weights, LEAST_SHARE * atoms.weights.mean())
    by_place = widths**2 / weights[:, None] * ~space.is_fixed(x)[:, None]
    return Domain(
        least=np.r_[0 * weights, np.tile(space.low, len(x))],
        most=np.r_[weights + np.inf, np.tile(space.high, len(x))],
        rows=np.r_[np.ones(len(x)), np.zeros(x.size)][None],
        low=mass,
        high=mass,
        metric=np.r_[weights, by_place.ravel()],
    )


def _unrest(point: Point, domain: Domain, k: int) -> float:
    z, slope = point.z, point.gradient - point.multipliers @ domain.rows
    size = np.abs(point.gradient[:k]).mean() or 1.0
    is_free = ((z > domain.least) | (slope < 0)) & ((z < domain.most) | (slope > 0))
    falls = (slope**2 * domain.metric * is_free)[k:].reshape(k, -1).sum(axis=1) / domain.metric[:k]
    return float(max(np.abs(slope * is_free)[:k].max(), 10 * falls.max() / size))
