"""The loop that go.steep and go.renorm share, and the paper's two rules for its step size."""

from collections.abc import Callable, Iterator

import numpy as np

from ...support.checks import Array
from ...support.limits import check_time
from ..functional import Objective
from ..gap import Iterate

ALPHA = 0.5  # Armijo: the share of the decrease promised by the gradient that a step must deliver
BETA = 0.5  # the factor by which a step shrinks
SMALLEST = 1e-17  # below this share of the largest size, a step is lost in rounding
MOST_REPEATS = 1000  # steps along one gradient

Move = Callable[[float, Array], Array]  # (step size, weights) -> new weights
Survey = Callable[[Array, float, Array], tuple[Iterate, Move]]


def descend(
    f: Objective, first: tuple[Array, float, Array], survey: Survey, step_rule: str, largest: float
) -> Iterator[Iterate]:
    """Yield the iterates of either procedure, from the `first` weights, value and gradient.

    `survey` turns those three into an iterate and a move. The step rule is "armijo", or "count",
    which multiplies the size by the number of steps that helped. No size exceeds `largest`.
    """
    weights, value, gradient = first  # Step 0
    size = largest / 10
    while np.isfinite(gradient).all():
        state, move = survey(weights, value, gradient)  # Step 1: the caller tests for the optimum
        yield state
        if step_rule == "armijo":
            size = armijo(f, state, move, size, largest)
        steps = 0
        while steps < MOST_REPEATS:
            check_time()
            trial = move(size, weights)  # Step 2
            trial_value = f.value(trial)
            if trial_value < value:  # Step 3: carry on along the same gradient while that helps
                weights, value, steps = trial, trial_value, steps + 1
            elif steps > 0:
                break
            elif (size := BETA * size) < SMALLEST * largest:
                return
        if step_rule == "count":
            size = min(steps * size, largest)
        gradient = f.gradient(weights)


def armijo(f: Objective, state: Iterate, move: Move, size: float, largest: float) -> float:
    """Return the size BETA^m * size that passes Armijo's test, while the next larger fails."""

    def passes(size: float) -> bool:
        trial = move(size, state.weights)
        promised = float(state.gradient @ (trial - state.weights))
        return f.value(trial) - state.value <= ALPHA * promised

    if passes(size):
        while size < largest and passes(larger := min(size / BETA, largest)):
            size = larger
        return size
    while not passes(size := BETA * size) and size > SMALLEST * largest:
        pass
    return size
