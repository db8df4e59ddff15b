"""Moving very many atoms: quasi-Newton steps in their weights and positions together."""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from ..basics.checks import Array
from ..measure import barycentres, chains
from .budget import Budget
from .moving import Atoms
from .quasi_newton import Domain, Point, quasi_newton
from .space import Space

MOST_STEPS = 400
RENEWAL = 40  # steps after which the metric follows the weights, and atoms merge or leave
LEAST_SHARE = 0.03  # of the mean weight: in the metric, no atom counts as lighter
MET = 0.1  # atoms this many spacings apart are one: gliding would bring them together slowly


def glided(atoms: Atoms, space: Space, goal: float, budget: Budget) -> Atoms:
    """With a fixed mass and no other constraint. It ends when no atom is further than `goal` from
    its level, nor could fall by that much."""
    for _ in range(MOST_STEPS // RENEWAL):
        k, spacing = len(atoms.x), space.spacing(atoms.x)
        evaluate, z = (
            partial(_evaluated, atoms, space, spacing),
            np.r_[atoms.weights, atoms.x.ravel()],
        )
        value, gradient = evaluate(z)
        if not np.isfinite(value + gradient.sum()) or budget.limit_reached:
            break
        point = Point(z, value, gradient, np.array([gradient[:k] @ z[:k] / z[:k].sum()]))
        domain, is_done = _domain(atoms, space, spacing), True
        for count, point in enumerate(islice(quasi_newton(evaluate, domain, point), RENEWAL), 1):  # noqa: B020
            is_level = _unrest(point, domain, k) <= goal
            is_done = is_level or count < RENEWAL
            if is_level:
                break
        kept = point.z[:k] > 0
        x, weights = point.z[k:].reshape(k, -1)[kept], point.z[:k][kept]
        x, merged = barycentres(x, weights, chains(space.ranks(x), MET))
        atoms = replace(atoms, x=x, weights=merged)
        if is_done and len(merged) == len(weights):
            break
    return atoms


@np.errstate(all="ignore")
def _evaluated(atoms: Atoms, space: Space, spacing: Array, z: Array) -> tuple[float, Array]:
    k = len(atoms.x)
    value, gradient, slopes = replace(atoms, x=z[k:].reshape(k, -1), weights=z[:k]).slopes(
        space, spacing
    )
    return value, np.r_[gradient, (z[:k, None] * slopes).ravel()]


def _domain(atoms: Atoms, space: Space, spacing: Array) -> Domain:
    """The metric is that of atoms far apart, each in a valley a few spacings wide."""
    x, mass = atoms.x, np.array([atoms.weights.sum()])
    weights = np.maximum(atoms.weights, LEAST_SHARE * atoms.weights.mean())
    by_place = (3 * spacing) ** 2 / weights[:, None] * ~space.is_fixed(x)[:, None]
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
