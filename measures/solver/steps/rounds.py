"""The exchange method: solve on finitely many points, add those that the answer calls for, repeat.

    the points of a round = the first ones + the last few parts that were added

Older points are dropped, which keeps each problem small. What is added varies: the minima of the
gradient on a Box, better phases, the y at which a constraint is broken, or a finer grid.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..core.budget import Budget
from ..core.verdict import Evidence

T = TypeVar("T")  # some points
ON_A_GRID = "the Box was replaced by a grid, and the gap holds on that grid alone"


def exchange(
    one_round: Callable[[list[T], list[T]], Iterator[Evidence]],
    first: T,
    budget: Budget,
    most_rounds: int,
    remembered: int,
) -> Iterator[Evidence]:
    """Yield the evidence of each round, until one adds nothing or a limit is reached.

    one_round(parts, added) solves on the `parts` of the points, and appends new ones to `added`.
    As it goes, it yields the answer so far. A limit takes effect once that answer is complete.
    """
    recent = deque[T](maxlen=remembered)
    for _ in range(most_rounds):
        added: list[T] = []
        for evidence in one_round([first, *recent], added):
            yield evidence
            if evidence.is_complete and budget.limit_reached:
                return
        if not added:
            return
        recent.extend(added)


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
