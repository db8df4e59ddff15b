"""Steepest descent (sections 4 and 5).

Among the signed measures eta of total variation at most epsilon that keep mu + eta feasible, the
steepest has the least integral of the gradient. With only the mass fixed, Corollary 4.2 names it:
take epsilon / 2 from where the gradient is highest, and put it where the gradient is lowest.

>>> take_step(0.6, [0.25, 0.25, 0.25, 0.25], gradient=[3, 0, 1, 2])
array([0.  , 0.55, 0.25, 0.2 ])
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from ...constraints.linear_program import LinearProgram
from ...constraints.polytope import Polytope
from ...constraints.reading import read_matrix
from ...constraints.start import first_point
from ...support.checks import Array, as_finite, as_positive, as_weights, require_length
from ...support.compiling import kernel
from ...support.positions import support_of
from ..functional import Objective
from ..gap import Iterate, assess, tighten
from .step_size import Move, descend

DEPENDENT = 1e-13  # rows of unit length that differ by less than this count as one
FLAT = 1e-15  # a smaller share of the gradient is rounding, and gives no direction


def is_optim(weights: ArrayLike, gradient: ArrayLike, tol: float, supp_tol: float) -> bool:
    """Test (2.6): that every atom heavier than `supp_tol` is within `tol` of the least gradient.

    It fails if no atom is that heavy, since then nothing has been tested.
    """
    weights, gradient = read_state(weights, gradient)
    tol, supp_tol = read_tolerances(tol, supp_tol)
    support = weights > supp_tol
    return bool(support.any() and gradient[support].max() - gradient.min() < tol)


def take_step(epsilon: float, weights: ArrayLike, gradient: ArrayLike) -> Array:
    """Return the weights after the steepest step of total variation `epsilon` (Corollary 4.2).

    Points with equal gradients are treated alike: they lose the same fraction of their mass, or
    gain equal amounts. If less than epsilon / 2 lies off the minimisers, only that much moves.
    """
    epsilon = as_positive("epsilon", epsilon, or_zero=True)
    weights, gradient = read_state(weights, gradient)
    return move_mass(epsilon / 2, weights, gradient, np.argsort(-gradient))


@kernel
def move_mass(amount: float, weights: Array, gradient: Array, descending: np.ndarray) -> Array:
    """Empty the levels of the gradient from the top, onto the lowest, until `amount` has moved."""
    moved = weights.copy()
    least = gradient[descending[-1]]
    taken, first = 0.0, 0
    while taken < amount and gradient[descending[first]] > least:
        last, level_mass = first, 0.0
        while gradient[descending[last]] == gradient[descending[first]]:
            level_mass += weights[descending[last]]
            last += 1
        if level_mass > 0:
            fraction = min((amount - taken) / level_mass, 1.0)
            for i in range(first, last):
                moved[descending[i]] *= 1 - fraction
            taken = min(taken + level_mass, amount)
        first = last
    ties = 1
    while ties < len(descending) and gradient[descending[-1 - ties]] == least:
        ties += 1
    for point in descending[len(descending) - ties :]:
        moved[point] += taken / ties
    return moved


def steepest_direction(
    weights: ArrayLike, gradient: ArrayLike, epsilon: float, h: ArrayLike | None = None
) -> Array:
    """Return the steepest signed measure eta of Theorem 4.1, by linear programming.

    It minimises gradient @ eta subject to h @ eta = 0, weights + eta >= 0 and
    sum(abs(eta)) <= epsilon.
    `h` has a row per constraint, and defaults to the total mass.

    >>> from measures import steepest_direction
    >>> steepest_direction([0, 1, 0], [0, 1, 0], 0.4, h=[[1, 1, 1], [-1, 0, 1]])
    array([ 0.1, -0.2,  0.1])
    """
    weights, gradient = read_state(weights, gradient)
    epsilon = as_positive("epsilon", epsilon, or_zero=True)
    size = len(weights)
    rows = np.ones((1, size)) if h is None else read_matrix("h", h, size)
    if epsilon == 0:
        return np.zeros(size)
    # An orthonormal basis of the rows, and the gradient less its part along them, pose the same
    # problem without the user's units.
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    _, singular, basis = np.linalg.svd(rows / np.where(lengths, lengths, 1), full_matrices=False)
    basis = basis[singular > DEPENDENT * singular[0]]
    cost = gradient - (basis @ gradient) @ basis
    if np.abs(cost).max() <= FLAT * np.abs(gradient).max():
        return np.zeros(size)

    # The unknowns are the mass added at any point, then the mass taken from each atom.
    atoms = support_of(weights)
    balance = np.sqrt(size) * np.hstack([basis, -basis[:, atoms]])
    zeros = np.zeros(len(basis))
    program = LinearProgram(
        rows=np.vstack([np.ones(size + len(atoms)), balance]),
        low=np.r_[0.0, zeros],
        high=np.r_[epsilon, zeros],
        cap=np.r_[np.full(size, np.inf), weights[atoms]],
        unit=min(epsilon, 2 * weights.sum()) or epsilon,
        seed=np.arange(size + len(atoms)),
    )
    parts, _ = program.minimise(np.r_[cost, -cost[atoms]])
    direction = parts[:size]
    direction[atoms] -= parts[size:]
    return direction


def steepest(
    f: Objective, polytope: Polytope, start: Array | None, step_rule: str = "armijo"
) -> Iterator[Iterate]:
    """Yield the iterates of go.steep, for a fixed mass and any linear equalities. The step is that
    of Corollary 4.2 if only the mass is fixed, and otherwise that of Theorem 4.1."""

    def survey(weights: Array, value: float, gradient: Array) -> tuple[Iterate, Move]:
        state = assess(weights, value, gradient, polytope)
        if polytope.only_mass:
            descending = np.argsort(-gradient)
            return state, lambda size, w: move_mass(size / 2, w, gradient, descending)
        h = polytope.rows
        return tighten(state)[0], lambda size, w: w + steepest_direction(w, gradient, size, h)

    first = first_point(f, polytope, start, sparse=False)
    yield from descend(f, first, survey, step_rule, largest=2 * polytope.unit)


def read_state(weights: ArrayLike, gradient: ArrayLike) -> tuple[Array, Array]:
    checked, slopes = as_weights("weights", weights), as_finite("gradient", gradient, 1).copy()
    require_length("gradient", slopes, len(checked), "weight")
    return checked, slopes


def read_tolerances(tol: float, supp_tol: float) -> tuple[float, float]:
    return as_positive("tol", tol), as_positive("supp_tol", supp_tol, or_zero=True)
