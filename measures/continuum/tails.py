"""A lower bound beyond the bounded part of a half-line or the line.

There the leading powers of x decide, and terms cancel to more digits than a float has. So we ask
the checker of proofs, which knows both.
"""

from typing import Any

import numpy as np
from flint import ctx

from ..solver.support.limits import check_time
from ..verify import BITS, Checker
from .enclosures.nodes import file_nodes
from .enclosures.tape import Unsupported
from .search_grid import Space

HASTE = 200  # times less work than a file may take: a few seconds


def are_above(tapes: list[Any], space: Space, floor: float) -> bool:
    """Try to prove that the sum of the tapes is at least `floor` beyond the space's one axis."""
    assert space.ends is not None
    tails = [[None, float(space.low[0])], [float(space.high[0]), None]]
    tails = [tail for tail, end in zip(tails, space.ends, strict=True) if np.isinf(end[0])]
    try:
        nodes, outputs = file_nodes(tapes, 1)
        columns, ones = [*range(len(outputs))], [[1.0] * len(outputs)]
        term = {"loss": "a z", "factor": 1.0, "columns": [columns], "data": ones, "known": []}
        problem = {"weights": "non-negative", "mass": [1.0, 1.0], "constant": 0.0, "terms": [term]}
        problem |= {"penalty": None, "constraints": [], "cuts": [], "table": [], "outputs": outputs}
        problem["axes"] = [{"name": "", "intervals": tails}]
        problem["tape"] = [[name, used, list(numbers)] for name, used, numbers in nodes]
        witness = {"slopes": [ones], "multipliers": [], "floor": float(floor)}
        witness |= {"atoms": [], "weights": [], "basis": []}
        with ctx.workprec(BITS):
            proof = {"format": "measures proof 1", "problem": problem, "witness": witness}
            TimedChecker(proof).lower()
    except (ValueError, Unsupported):
        return False
    return True


class TimedChecker(Checker):
    def spend(self, work: int) -> None:
        check_time()
        super().spend(work * HASTE)
