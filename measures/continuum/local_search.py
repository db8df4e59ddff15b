"""The search of a continuous space: from many starts, down to the local minima of a function."""

from collections.abc import Callable

import numpy as np

from ..solver.support.checks import Array
from ..solver.support.differences import Expansion
from ..solver.support.positions import distinct, lowest
from ..solver.support.threads import blocks_of
from .atoms import Atoms
from .search_grid import FLAT, MOST_PROBES, Space, crowded_levels

Function = Callable[[Array], Array]

MOST_STARTS = 200  # or twice as many as there are atoms
MOST_THOROUGH_STARTS = 5000
MOST_STEPS = 40
PEAKED = 1e-3  # of the gradient's size: a fall within one spacing that is no rounding
TRIED, MOST_ZOOMS = 33, 12  # locations in one call of a line search, and its calls
LEVELS, MOST_SWEEPS = 17, 6  # of a search by coordinates


def starts(space: Space, atoms: Atoms, at_points: Array, is_thorough: bool) -> Array:
    """Return low locations, in different valleys. `at_points` has the reduced cost on the space's
    points."""
    count = max(MOST_STARTS, 2 * len(atoms.x))
    if len(space.axes) >= Space.MANY_DIMENSIONS and atoms.has_derivatives:
        return space.points[lowest(at_points, MOST_THOROUGH_STARTS if is_thorough else count)]
    if len(space.axes) >= Space.MANY_DIMENSIONS or (space.cuts and space.lattice.axes):
        best = space.points[lowest(at_points, MOST_STARTS // 2)]
        rng = np.random.default_rng(0)
        anywhere = space.inside(rng.uniform(space.low, space.high, best.shape))
        return distinct(_by_coordinates(space, atoms.reduced_cost, np.vstack([best, anywhere])))[0]
    valleys = np.flatnonzero(at_points <= at_points[space.neighbours].min(axis=1))
    return space.points[valleys[lowest(at_points[valleys], count)]]


def _by_coordinates(space: Space, function: Function, x: Array) -> Array:
    """Move each coordinate in turn to its best level, which may lie beyond a hill."""
    values, going = function(x), np.arange(len(x))
    for _ in range(MOST_SWEEPS):
        before = values.copy()
        for axis, levels in enumerate(crowded_levels(space.low, space.high, LEVELS)):
            levels = space.lattice.axes.get(axis, levels)
            for block in blocks_of(len(going), MOST_PROBES // len(levels)):
                index = going[block]
                lines = space.along(x[index], axis, levels).reshape(-1, x.shape[1])
                found, count = function(lines), len(lines) // len(index)
                best = found.reshape(-1, count).argmin(axis=1) + count * np.arange(len(index))
                better = found[best] < values[index]
                x[index[better]], values[index[better]] = lines[best[better]], found[best[better]]
        going = np.flatnonzero(values < before - 1e-3 * np.abs(values))
    return x


def descend(space: Space, atoms: Atoms, x: Array, enough: float) -> tuple[Array, Array]:
    """Return a local minimum of the reduced cost from each start, and its value, by Newton's method
    in a trust region. A step that promises no more than `enough` is not taken."""
    x, unit, radius = x.copy(), space.spacing(x), np.ones(len(x))
    here, size, going = atoms.expand(space, x), atoms.gradient_size, np.arange(len(x))
    failures, may_jump = np.zeros(len(x), int), atoms.locations is None and space.cuts is None
    for _ in range(MOST_STEPS):
        local = Expansion(*(part[going] for part in here))
        moves, lengths, gains = _newton_moves(
            space, x[going], local, unit[going], radius[going], size
        )
        is_worthwhile = gains > max(FLAT / 10 * size, enough)
        going = going[is_worthwhile]
        if len(going) == 0:
            break
        moves, lengths = moves[is_worthwhile], lengths[is_worthwhile]
        # A smooth function seldom refuses two steps. At a jump, Newton's would only bisect.
        if may_jump and (is_rough := failures[going] >= 2).any():
            rough = x[going[is_rough]]
            shares = _best_shares(space, atoms.reduced_cost, rough, moves[is_rough], enough)
            moves[is_rough] *= shares[:, None]
            lengths[is_rough] *= shares
        trial = space.inside(x[going] + moves)
        there = atoms.expand(space, trial)
        better = there.value < here.value[going]
        radius[going] = lengths * np.where(better, 2, 0.25)
        failures[going] += ~better
        for old, new in zip((x, *here), (trial, *there), strict=True):
            old[going[better]] = new[better]
    return x, here.value


@np.errstate(invalid="ignore")
def _best_shares(space: Space, function: Function, x: Array, moves: Array, enough: float) -> Array:
    """Return the share of each move at which the function is least, from its values alone. Each
    call tries many shares, and the next looks between the neighbours of the best."""
    shares = np.tile(np.append(0, 0.5 ** np.arange(TRIED - 1)[::-1]), (len(x), 1))
    best, going = np.zeros(len(x)), np.arange(len(x))
    for _ in range(MOST_ZOOMS):
        probes = x[going, None] + shares[..., None] * moves[going, None]
        values = function(space.inside(probes.reshape(-1, x.shape[1]))).reshape(shares.shape)
        values[np.isnan(values)] = np.inf
        rows, at = np.arange(len(going)), values.argmin(axis=1)
        sides = rows, (at + np.array([[-1], [1]])).clip(0, TRIED - 1)
        best[going] = shares[rows, at]
        # On the low side of a jump, the rise to a neighbour shows what is left to gain.
        rises = np.where(sides[1] == at, np.inf, values[sides] - values[rows, at])
        is_open = (best[going] > 0) & (best[going] < 1) & (rises.min(axis=0) > enough)
        low, high = shares[sides][:, is_open]
        going, shares = going[is_open], np.linspace(low, high, TRIED, axis=1)
        if len(going) == 0:
            break
    return best


def _newton_moves(
    space: Space, x: Array, local: Expansion, unit: Array, radius: Array, size: float
) -> tuple[Array, ...]:
    """Return moves that lead downhill along each direction of the curvature by at most `radius`
    units, their lengths in those units, and the falls that they promise."""
    freedom = space.freedom(x, local)
    basis = (unit * freedom.movable)[:, :, None] * np.eye(x.shape[1])
    if freedom.normals.any():
        across = freedom.normals @ basis
        across /= np.maximum(np.linalg.norm(across, axis=2, keepdims=True), 1e-300)
        basis = basis - basis @ np.linalg.pinv(across, 1e-9) @ across
    curvature = np.nan_to_num(freedom.curvature, posinf=0, neginf=0)
    slope = np.nan_to_num(local.slope, posinf=0, neginf=0)
    bends, directions = np.linalg.eigh(np.nan_to_num(basis.swapaxes(1, 2) @ curvature @ basis))
    directions = basis @ directions
    along = np.einsum("kab,ka->kb", directions, slope)
    steps = -along / np.maximum(np.abs(bends), FLAT * size)
    # On a peak, as beneath an atom of an energy with a kink, there is no slope but a way down.
    is_peak = (bends < -PEAKED * size) & (np.abs(steps) < radius[:, None])
    steps[is_peak] = np.copysign(np.inf, steps[is_peak])
    steps = steps.clip(-radius[:, None], radius[:, None])
    falls = -np.sum((along + is_peak * bends * steps / 2) * steps, axis=1)
    return np.einsum("kab,kb->ka", directions, steps), np.abs(steps).max(axis=1), falls
