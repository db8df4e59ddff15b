"""Which points Newton's method looks at next: the atoms, and those that break Theorem 2.1 most."""

import numpy as np

from ..checks import Array, Index
from ..functional import support_of
from ..linear_program import lowest
from .optimality import Iterate

LEAST_NEW = 16
MOST_NEW = 500
MOST_POINTS = 8000  # the dense Hessian and its factor then take about 2 GB


def loose_atoms(state: Iterate) -> tuple[Index, Index]:
    """The atoms that can move both ways, and those held at their caps."""
    support, cap = support_of(state.weights), state.constraints.cap
    if cap is None:
        return support, support[:0]
    full = state.weights[support] >= cap[support]
    return support[~full], support[full]


def mass_price(state: Iterate, loose: Index) -> float:
    """An estimate of the mass's multiplier: the level at which the loose atoms would balance."""
    if not state.constraints.fixed_mass or len(loose) == 0:
        return float(state.multipliers[0])
    masses = state.weights[loose]
    if state.constraints.cap is not None:
        masses = np.minimum(masses, state.constraints.cap[loose] - masses)
    return float(masses @ state.reduced[loose] / masses.sum())


def working_set(state: Iterate, shape: tuple[int, ...]) -> Index:
    """The loose atoms, the empty points that most want mass, and full ones that most want less."""
    loose, full = loose_atoms(state)
    if len(loose) > MOST_POINTS:
        raise ValueError(
            f"the working set has {len(loose):,} points, and its dense Hessian would need "
            f"{8e-9 * len(loose) ** 2:.1f} GB; the limit is {MOST_POINTS:,} points. "
            "Use fewer points or a larger tol"
        )
    excess = state.reduced - mass_price(state, loose)
    budget = min(max(LEAST_NEW, len(loose) + len(full)), MOST_NEW)
    leaving = full[lowest(-excess[full], budget)]
    leaving = leaving[excess[leaving] >= 0]

    excess[full] = np.inf
    if state.constraints.cap is not None:
        excess[state.constraints.cap == 0] = np.inf
    wanting = (excess <= 0) & (state.weights == 0)
    # The lowest few points are neighbours, and one of them would do. So valleys come first.
    valleys = np.flatnonzero(wanting & _local_minima(excess, shape))
    entering = valleys[lowest(excess[valleys], budget)]
    wanting[entering] = False
    others = np.flatnonzero(wanting)
    spare = max((budget - len(entering)) // 2, len(leaving))
    return np.sort(
        np.concatenate([loose, leaving, entering, others[lowest(excess[others], spare)]])
    )


def pool(state: Iterate, size: int) -> Index:
    """The atoms and the `size` most promising other points: a smaller problem to solve in full."""
    cost, cap = state.reduced, state.constraints.cap
    if cap is not None:
        cost = np.where(cap > state.weights, cost, np.inf)
    return np.union1d(support_of(state.weights), lowest(cost, size))


def _local_minima(values: Array, shape: tuple[int, ...]) -> np.ndarray:
    cube = values.reshape(shape)
    is_least = np.ones(shape, bool)
    for axis in range(len(shape)):
        line, flags = cube.swapaxes(0, axis), is_least.swapaxes(0, axis)
        flags[1:] &= line[1:] < line[:-1]
        flags[:-1] &= line[:-1] <= line[1:]
    return is_least.ravel()
