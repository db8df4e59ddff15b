"""Newton's step for many atoms on a line, where each feels only its neighbours.

The unknowns are each atom's weight and place in turn, so the Hessian is a band. Each atom is damped
by its own distance from rest: one hard cluster then does not hold up thousands of easy ones.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_solve_banded
from scipy.ndimage import maximum_filter1d

from ..basics.checks import Array
from ..basics.threads import kernel
from .loop import SAME_VALUE
from .moving import Atoms
from .space import Space

DAMPINGS = 0.5 * 6.0 ** np.arange(7)  # tried in turn
LEAST_PIVOT = 1e-10  # of the diagonal


def banded_step(atoms: Atoms, space: Space, goal: float) -> Atoms | None:
    """For sorted atoms of a fixed mass. The same atoms if they are at rest to within `goal`; None
    if the functional has no band to offer, or no step helps."""
    places, weights, size = atoms.places, atoms.posed[1], atoms.gradient_size
    if places is None or len(atoms.x) > len(weights) or (band := places.band()) is None:
        return None
    gradient, slopes, curvature = (part.ravel() for part in places.derivatives(None, True))
    excess, widths = gradient - gradient @ weights / weights.sum(), 3 * space.spacing(atoms.x)[:, 0]
    is_empty, x = (weights == 0) & (excess > 0), atoms.x[:, 0]
    is_held = (
        ((x <= space.low) & (slopes > 0)) | ((x >= space.high) & (slopes < 0)) | (weights == 0)
    )
    excess, slopes = excess * ~is_empty, slopes * ~is_held
    if max(np.abs(excess).max(), 10 * np.max((slopes * widths) ** 2) / size) <= goal:
        return atoms

    unrest = maximum_filter1d(np.maximum(np.abs(excess), np.abs(slopes) * widths), 5)
    heft = np.maximum(weights, weights.mean())
    band[0, ::2] += is_empty * size / heft / LEAST_PIVOT
    band[0, 1::2] += weights * curvature + is_held * size * heft / widths**2 / LEAST_PIVOT
    band[1, ::2] += slopes
    highest = atoms.value()
    highest += SAME_VALUE * (abs(highest) + 10 * size * weights.sum())
    for damping in DAMPINGS:
        diagonal = damping * np.c_[unrest / heft, unrest * weights / widths**2].ravel()
        shifts, moves = _step(band, diagonal, np.c_[excess, weights * slopes].ravel())
        moved = np.maximum(weights + shifts, 0) * ~is_empty
        if not np.isfinite([shifts, moves]).all():
            continue
        there = space.inside((x + moves.clip(-widths / 2, widths / 2) * ~is_held)[:, None])
        trial = replace(atoms, x=there, weights=moved * (weights.sum() / moved.sum()))
        if trial.value() <= highest:
            return trial
    return None


@np.errstate(all="ignore")
def _step(band: Array, diagonal: Array, slope: Array) -> Array:
    """The changes of weight, which add up to zero, and those of place."""
    factor = band.copy(order="F")
    factor[0] += diagonal
    _factor(factor)
    sides = np.c_[slope, np.tile([1.0, 0.0], len(slope) // 2)]
    downhill, massive = cho_solve_banded((factor, True), -sides, check_finite=False).T
    return (downhill - massive * downhill[::2].sum() / massive[::2].sum()).reshape(-1, 2).T


@kernel
def _factor(band: Array) -> None:
    """Cholesky's method in place, for LAPACK's lower band form. A negative pivot changes its sign,
    so that the step leads downhill."""
    width, count = band.shape
    floors = LEAST_PIVOT * np.abs(band[0]) + 1e-300
    for j in range(count):
        band[0, j] = np.sqrt(max(abs(band[0, j]), floors[j]))
        reach = min(width, count - j)
        for a in range(1, reach):
            band[a, j] /= band[0, j]
        for a in range(1, reach):
            for b in range(a, reach if band[a, j] else a):
                band[b - a, j + a] -= band[a, j] * band[b, j]
