"""The gap that rounding excuses on a continuous space, where the gradient vanishes at the atoms.

    error = the bound on the mass * the error of the reduced cost, on average over the atoms

A search evaluates the reduced cost, and a proof encloses it, so each has an error of its own.
`steps.rounding.excused` says how much of either counts, as it does on finitely many points.
"""

from dataclasses import replace

import numpy as np

from ..solver.constraints.rows import typical_size
from ..solver.core.options import Tolerance
from ..solver.steps.rounding import excused
from ..solver.support.checks import EPSILON
from .atoms import Atoms
from .enclosures.tape import Cells, Enclosed
from .enclosures.taylor import ERROR
from .search_grid import Space

LAST_BITS = 99  # floats across a cell, whose enclosure shows rounding and nothing else
WIDER = 16  # times that: cells of some size must be able to meet the floor
MOST_WIDTH = 1e-10  # of the gradient's usual size. A wider enclosure is loose, and not just rounded


def excused_gap(
    atoms: Atoms, space: Space, tolerance: Tolerance, enclosed: Enclosed | None = None
) -> float:
    """Return the gap that rounding excuses in a search or, given the enclosure, in a proof."""
    solved = atoms.evidence
    if tolerance.absolute is not None or not (len(atoms.x) and solved.is_vanishing):
        return 0.0
    if enclosed is None:
        return excused(solved.mass_bound * _noise(atoms, space), solved.stake)
    error = solved.gap + WIDER * solved.mass_bound * _width(atoms, space, enclosed)
    usual = typical_size(solved.gradient) * solved.mass_bound
    is_small = error <= max(MOST_WIDTH * usual, tolerance.relative * abs(solved.value))
    return excused(error, solved.stake) if is_small else 0.0


def _noise(atoms: Atoms, space: Space) -> float:
    """Return the noise from the last bits of the locations and of the weights, and the change
    within the resolution. A median and a minimum keep a true jump from counting."""
    k, d = atoms.x.shape
    offsets = np.r_[100 * np.arange(1, 17), -1, 1, 0][:, None, None] * atoms.resolution(space)
    values = atoms.reduced_cost(space.inside((atoms.x + offsets).reshape(-1, d))).reshape(-1, k)
    with np.errstate(all="ignore"):
        noise = np.median(np.abs(np.diff(values[:-3], 3, axis=0)), axis=0)
        errors = 4 * noise + np.abs(values[-3:-1] - values[-1]).min(axis=0)
        heavier = replace(atoms, weights=atoms.weights * (1 + 8 * EPSILON))
        errors += 8 * np.abs(heavier.reduced_cost(atoms.x) - atoms.reduced_cost(atoms.x))
    return float(np.average(np.nan_to_num(errors, posinf=0), weights=atoms.weights))


def _width(atoms: Atoms, space: Space, enclosed: Enclosed) -> float:
    """Return the width of the enclosure over the last bits of the locations. An atom may sit on a
    jump, which is no rounding, so the locations beside it are asked too."""
    x = atoms.x
    near = np.vstack([space.inside(x + k * space.spacing(x)) for k in (0, 1e-9, -1e-9)])
    far = np.minimum(near + LAST_BITS * np.spacing(np.abs(near)) * ~space.has_levels, space.high)
    models = enclosed(Cells(near, far)).reshape(3, len(x), -1)
    return float(np.average(models[..., ERROR].min(axis=0), weights=atoms.weights))
