"""Ever finer grids, for the functionals on a Box whose gradients have too many kinks to enclose."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..core.budget import Budget
from ..core.verdict import Evidence

ON_A_GRID = "the Box was replaced by a grid, and the gap holds on that grid alone"


def until_settled(
    solves: Iterator[Evidence],
    settled: float,
    budget: Budget,
    gain: Callable[[Evidence, Evidence], float] = lambda old, new: old.value - new.value,
) -> Iterator[Evidence]:
    """Yield the evidence of each solve, on a grid twice as fine as the one before. Stop when two in
    a row gain less than the share `settled` of the value, since one may gain nothing by chance.

    Where the gains at least halve each time, the last bounds all that are still to come. That is
    the estimate of the discretisation error, unless half of the gain before it is more.
    """
    gains, previous = [np.inf], None
    for evidence in solves:
        if previous is not None:
            gains.append(abs(gain(previous, evidence)))
        error = gains[-1] if len(gains) < 3 else max(gains[-1], gains[-2] / 2)
        is_settled = len(gains) > 2 and error <= settled * abs(evidence.value)
        previous = evidence
        found = replace(evidence.with_assumptions(ON_A_GRID), discretisation_error=error)
        yield found if is_settled else replace(found, is_complete=False)
        if is_settled or not evidence.suffices or budget.limit_reached:
            return
    yield found.with_assumptions("the value had not settled on the finest grid")
