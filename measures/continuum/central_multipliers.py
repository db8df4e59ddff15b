"""Multipliers for a measure with far fewer atoms than constraints.

Many multipliers then fit the atoms. A linear program picks some whose reduced cost touches zero at
as many nodes as it can, and so dips below zero between them, round after round. Here the reduced
cost is held level and flat at the atoms, and pushed away from zero everywhere else. This is only a
guess, which the solve then examines like any other.
"""

import numpy as np

from ..solver.constraints.rows import typical_size
from ..solver.support.backtracking import backtrack
from ..solver.support.checks import Array
from ..solver.support.differences import slopes_by_position
from .atoms import Atoms, Binding
from .search_grid import FINE, Space

TEMPERATURES = 1.0, 0.3, 0.1, 0.03, 0.01  # as shares of the reduced cost's usual size
STEPS = 4  # of Newton's method, at each temperature
JUMP = 1e-3  # of a term's usual size: a smaller change in its slope over a spacing is no jump
DEPENDENT = 1e-5  # conditions that differ by less than this are one


@np.errstate(all="ignore")
def central_multipliers(atoms: Atoms, space: Space, binding: Binding, nodes: Array) -> Array | None:
    """Return multipliers whose reduced cost is level at the atoms and high at the nodes, or None if
    some term is not finite."""

    def terms(probes: Array) -> Array:
        """Return a row per probe: the binding constraints' coefficients, and then the gradient."""
        problem, weights, at = atoms.with_probes(probes)
        rows = problem.constraints.gradients(weights)[binding.rows]
        return np.vstack([rows, problem.f.gradient(weights)]).T[at[len(atoms.x) :]]

    x, spacing = atoms.x, space.spacing(atoms.x)
    is_inside, is_free = (space.low < x) & (x < space.high), np.tile(~space.has_levels, (len(x), 1))
    slopes, longer = (
        (slopes_by_position(terms, x, step * spacing, space.low, space.high) * spacing[:, None]).mT
        for step in (FINE, 2 * FINE)
    )
    at_atoms, others = terms(x), terms(nodes)
    if not np.isfinite(at_atoms.sum() + slopes.sum() + others.sum()):
        return None
    # At a jump there is no slope to be flat, and a longer step shows that.
    jump = JUMP * np.abs(others).mean(axis=0)
    is_free &= (np.abs(slopes - longer) <= np.abs(longer) / 4 + jump).all(axis=2)
    # On a face the reduced cost need not be flat, unless the other face is the same location, as
    # for angles.
    masks = [is_free] + [is_inside & is_free] * (not is_inside.all())
    shares = atoms.weights[:, None] ** 0.5  # of two atoms that are nearly one, the heavier counts
    held, slopes = shares * at_atoms, shares[..., None] * slopes
    guesses = [_guess(np.vstack([held, slopes[mask]]), others) for mask in masks]

    def lowest(u: Array) -> float:
        reduced_cost, at_them = others @ np.r_[-u, 1], np.abs(at_atoms @ np.r_[-u, 1])
        return min(reduced_cost.min(), -at_them.max(), -1e-10 * typical_size(reduced_cost))

    multipliers = np.zeros(len(binding.rows))
    multipliers[binding.rows] = max(guesses, key=lowest)
    return multipliers


def _guess(held: Array, others: Array) -> Array:
    """Find multipliers whose reduced cost is zero in the rows `held`, and high in the `others`."""
    sizes = np.abs(others[:, :-1]).mean(axis=0)
    sizes[sizes == 0] = 1.0
    u = np.linalg.lstsq(held[:, :-1] / sizes, held[:, -1], rcond=DEPENDENT)[0]
    _, singular, directions = np.linalg.svd(held[:, :-1] / sizes)
    free = directions[np.count_nonzero(singular > DEPENDENT * singular[0]) :].T
    rows = others[:, :-1] / sizes
    return (u + free @ _soft_maximin(others[:, -1] - rows @ u, rows @ free)) / sizes


def _soft_maximin(reduced_cost: Array, rows: Array) -> Array:
    """Find y for which reduced_cost - rows @ y is nowhere near zero, by a soft minimum."""
    if rows.shape[1] == 0:
        return np.zeros(0)
    y, size = np.zeros(rows.shape[1]), typical_size(reduced_cost) or 1.0
    for temperature in np.repeat(TEMPERATURES, STEPS) * size:
        now = reduced_cost - rows @ y
        if now.min() >= -1e-12 * size and temperature < size:
            break
        y += _soft_minimum_step(now, rows, temperature)
    return y


def _soft_minimum_step(reduced_cost: Array, rows: Array, temperature: float) -> Array:
    """Return Newton's step in y for the sum of exp((rows @ y - reduced_cost) / temperature)."""
    roots = np.exp((reduced_cost.min() - reduced_cost) / temperature / 2)
    step = np.linalg.lstsq(rows * roots[:, None], -temperature * roots, rcond=1e-10)[0]

    def attempt(length: float) -> float | None:
        terms = np.exp((reduced_cost.min() - reduced_cost + length * (rows @ step)) / temperature)
        return length if terms.sum() < roots @ roots else None

    return (backtrack(attempt, length=4.0) or 0.0) * step
