"""Linear programs with few rows and a column per point.

    minimise cost @ v   subject to   low <= rows @ v <= high,   0 <= v <= cap

A solution uses few columns, so HiGHS sees only those that have looked useful so far. Its dual
solution prices the others (column generation). The model is kept from one cost to the next.
"""

import numpy as np

from .checks import Array, Index

TOLERANCE = 1e-10  # the least that HiGHS accepts
COST_SIZE = 100.0  # costs are scaled to this size, so that they are resolved to 1e-12


def lowest(values: Array, count: int) -> Index:
    """Where the `count` lowest values are, in no order."""
    if count >= len(values):
        return np.arange(len(values))
    if len(values) > 64 * max(count, 256):  # a sample gives a threshold that rules most out
        sample = values[::17]
        rank = count // 8 + 8
        near = np.flatnonzero(values <= np.partition(sample, rank)[rank])
        if len(near) >= count:
            return near[np.argpartition(values[near], count - 1)[:count]]
    return np.argpartition(values, count)[:count]


def evenly(size: int, count: int) -> Index:
    """`count` positions spread over range(size), out of step with the rows of any grid."""
    if count >= size:
        return np.arange(size)
    jitter = np.random.default_rng(0).random(count)
    return np.unique(((np.arange(count) + jitter) * (size / count)).astype(np.intp))


class LinearProgram:
    """Finds a feasible point when it is made; then `minimise` may be called with any costs.

    The entries of `rows` should be of order 1, and the total of v of order `unit`. `seed` names
    columns to begin with. If `feasible` is False, `conflict` lists rows that cannot all hold.
    """

    def __init__(
        self, rows: Array, low: Array, high: Array, cap: Array | None, unit: float, seed: Index
    ) -> None:
        import highspy

        self.rows, self.cap, self.unit = rows, cap, unit
        self.columns = np.empty(0, np.intp)
        self._highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("presolve", "off")
        highs.setOptionValue("small_matrix_value", 1e-12)
        highs.setOptionValue("large_matrix_value", np.inf)
        highs.setOptionValue("primal_feasibility_tolerance", TOLERANCE)
        highs.setOptionValue("dual_feasibility_tolerance", TOLERANCE)
        k, none = len(rows), np.empty(0, np.int32)
        highs.addRows(k, low / unit, high / unit, 0, none, none, np.empty(0))

        # Phase one: two artificial columns per row take up its violation, at a cost of 1.
        self._add(np.hstack([np.eye(k), -np.eye(k)]), np.ones(2 * k), np.full(2 * k, np.inf))
        self._admit(np.unique(seed), np.zeros(rows.shape[1]))
        solution, duals = self._generate(np.zeros(rows.shape[1]), enough=TOLERANCE)
        violation = np.maximum(solution[: 2 * k], 0)
        self.feasible = bool(violation.sum() <= 10 * TOLERANCE)
        self.conflict = np.flatnonzero(np.abs(duals) > TOLERANCE)
        artificial = np.arange(2 * k, dtype=np.int32)
        highs.changeColsBounds(2 * k, artificial, np.zeros(2 * k), violation)
        highs.changeColsCost(2 * k, artificial, np.zeros(2 * k))

    def minimise(self, cost: Array, size: float = 0.0) -> tuple[Array, Array]:
        """An optimal vertex and the rows' multipliers. `size` is that of the costs that matter.

        Raises OverflowError if the cost has no lower bound.
        """
        scale = max(size, 1e-9 * np.abs(cost).max()) if size else np.abs(cost).max()
        scale = scale / COST_SIZE or 1.0
        cost, first, count = cost / scale, 2 * len(self.rows), len(self.columns)
        known = np.arange(first, first + count, dtype=np.int32)
        self._highs.changeColsCost(count, known, cost[self.columns])
        solution, duals = self._generate(cost)
        vertex = np.zeros(len(cost))
        cap = np.inf if self.cap is None else self.cap[self.columns]
        vertex[self.columns] = np.clip(solution[first:] * self.unit, 0, cap)
        return vertex, duals * scale

    def _generate(self, cost: Array, enough: float = -np.inf) -> tuple[Array, Array]:
        while True:
            solution, duals = self._run()
            if len(self.columns) == len(cost) or self._highs.getObjectiveValue() <= enough:
                return solution, duals
            reduced = cost - duals @ self.rows
            reduced[self.columns] = 0
            if self.cap is not None:
                reduced[self.cap == 0] = 0
            if reduced.min() >= -TOLERANCE:
                return solution, duals
            best = lowest(reduced, max(32, int(np.count_nonzero(solution))))
            self._admit(best[reduced[best] < -TOLERANCE], cost)

    def _run(self) -> tuple[Array, Array]:
        highs = self._highs
        for tolerance in (TOLERANCE, TOLERANCE, 1e-8, 1e-6):
            highs.setOptionValue("dual_feasibility_tolerance", tolerance)
            highs.setOptionValue("primal_feasibility_tolerance", min(tolerance, 1e-8))
            highs.run()
            status = highs.getModelStatus().name
            if status == "kOptimal":
                solution = highs.getSolution()
                return np.array(solution.col_value), np.array(solution.row_dual)
            if "Unbounded" in status:
                raise OverflowError("the linear program is unbounded")
            # Start afresh, then ask for less. Any multipliers give a valid gap, so this is safe.
            highs.clearSolver()
        raise ValueError(
            f"the constraints are too badly conditioned to solve (HiGHS reports {status}); "
            "remove nearly dependent rows, or centre and scale them"
        )

    def _admit(self, index: Index, cost: Array) -> None:
        cap = np.full(len(index), np.inf) if self.cap is None else self.cap[index] / self.unit
        self._add(self.rows[:, index], cost[index], cap)
        self.columns = np.concatenate([self.columns, index])

    def _add(self, block: Array, cost: Array, cap: Array) -> None:
        k, count = block.shape
        starts = np.arange(count, dtype=np.int32) * k
        places = np.tile(np.arange(k, dtype=np.int32), count)
        entries = block.T.ravel()
        self._highs.addCols(count, cost, np.zeros(count), cap, k * count, starts, places, entries)
