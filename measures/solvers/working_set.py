"""Which points Newton's method looks at next: the atoms, and those that break Theorem 2.1 most."""

import numpy as np

from ..basics.checks import Array, Index
from ..basics.memory import require_memory
from ..basics.positions import evenly, lowest, support_of
from .gap import Iterate

LEAST_NEW, MOST_NEW = 16, 500  # points that may join at once: as many as there are atoms
SPREAD = 4  # half of a pool comes from so many times its size of the lowest points
MOST_POINTS = 8000  # in a dense Hessian, which with its factor then takes about 2 GB


def loose_atoms(state: Iterate) -> tuple[Index, Index]:
    """The atoms that can move both ways, and those held at their caps."""
    support, cap = support_of(state.weights), state.polytope.cap
    if cap is None:
        return support, support[:0]
    full = state.weights[support] >= cap[support]
    return support[~full], support[full]


def mass_price(state: Iterate, loose: Index) -> float:
    """An estimate of the mass's multiplier: the level at which the loose atoms would balance."""
    if not state.polytope.fixed_mass or len(loose) == 0:
        return float(state.multipliers[0])
    masses = state.weights[loose]
    if state.polytope.cap is not None:
        masses = np.minimum(masses, state.polytope.cap[loose] - masses)
    return float(masses @ state.reduced[loose] / masses.sum())


def working_set(state: Iterate, shape: tuple[int, ...]) -> Index:
    """The loose atoms, the empty points that most want mass, and full ones that most want less."""
    loose, full = loose_atoms(state)
    require_memory(f"the Hessian of {len(loose):,} atoms", 32.0 * len(loose) ** 2)
    excess = _excess(state, mass_price(state, loose))
    count = min(max(LEAST_NEW, len(loose) + len(full)), MOST_NEW)
    leaving = full[lowest(-excess[full], count)]
    leaving = leaving[excess[leaving] >= 0]

    excess[full] = np.inf
    wanting = (excess <= 0) & (state.weights == 0)
    # The lowest few points are neighbours, and one of them would do. So valleys come first.
    valleys = np.flatnonzero(wanting & _local_minima(excess, shape))
    entering = valleys[lowest(excess[valleys], count)]
    wanting[entering] = False
    others = np.flatnonzero(wanting)
    spare = max((count - len(entering)) // 2, len(leaving))
    return np.sort(
        np.concatenate([loose, leaving, entering, others[lowest(excess[others], spare)]])
    )


def pool(state: Iterate, size: int) -> Index:
    """The atoms and the `size` most promising other points: a smaller problem to solve in full. The
    very lowest may all lie in one valley, so half are spread out."""
    cap, reach = state.polytope.cap, state.polytope.reach
    cost = state.reduced if reach is None else _excess(state, state.multipliers[0])
    cost = np.where(
        state.weights > 0 if cap is None else (state.weights > 0) | (cap == 0), np.inf, cost
    )
    near = np.sort(lowest(cost, SPREAD * size))
    chosen = near[np.r_[lowest(cost[near], size // 2), evenly(len(near), size // 2)]]
    return np.union1d(support_of(state.weights), chosen)


def _excess(state: Iterate, level: float) -> Array:
    """The gradient above a level, counting for less where a point can hold only a sliver."""
    excess, reach = state.reduced - level, state.polytope.reach
    return excess if reach is None else excess * reach


def _local_minima(values: Array, shape: tuple[int, ...]) -> np.ndarray:
    cube = values.reshape(shape)
    is_least = np.ones(shape, bool)
    for axis in range(len(shape)):
        line, flags = cube.swapaxes(0, axis), is_least.swapaxes(0, axis)
        flags[1:] &= line[1:] < line[:-1]
        flags[:-1] &= line[:-1] <= line[1:]
    return is_least.ravel()
