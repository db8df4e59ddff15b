"""Linear programs with few rows and a column per point.

    minimise cost @ v   subject to   low <= rows @ v <= high,   0 <= v <= cap

A solution uses few columns, so HiGHS sees only those that have looked useful so far. Its dual
solution prices the others (column generation). The model is kept from one cost to the next.

Nothing here is trusted as a proof. Callers check what follows from the dual solution themselves.
"""

from typing import Any

import numpy as np

from ..support.checks import Array, Index
from ..support.highs import ProgramError, checked, new_highs, run_interruptibly
from ..support.limits import check_time
from ..support.positions import evenly, lowest

TOLERANCE = 1e-10  # the least that HiGHS accepts
DUAL, PRIMAL = 1, 4  # HiGHS's numbers for its two simplex methods
ATTEMPTS = [(t, method) for t in (TOLERANCE, 1e-8, 1e-6) for method in (DUAL, PRIMAL)]
COST_SIZE = 100.0  # costs that matter are scaled to this size, so that they are resolved to 1e-12
COST_RANGE = 1e7  # a cost this many times larger only says "not here", and is cut down to that
QUICK = 3000  # a program with fewer columns ends before anyone would want to interrupt it
MANY_ROWS = 16
PIVOTS_PER_COLUMN = 50  # a simplex method that needs more is going round in circles


class UnboundedError(ProgramError):
    """The cost has no lower bound."""


class LinearProgram:
    """Finds the least violation of the rows when it is made; then `minimise` takes any costs.

    The total of v should be of order `unit`. `scaling` is the share of that which each column can
    hold, and the entries of rows * scaling should be of order 1. `seed` names columns to begin
    with. If `feasible` is False, `conflict` has multipliers that combine the rows into a
    contradiction.
    """

    def __init__(
        self,
        rows: Array,
        low: Array,
        high: Array,
        cap: Array | None,
        unit: float,
        seed: Index,
        scaling: Array | None = None,
    ) -> None:
        # Row 0 is the mass. If that is fixed, the others may be measured from their usual entry,
        # which gives a sparse row back the zeros that centring took.
        self._offsets = _usual_entries(rows) * (low[0] == high[0])
        if self._offsets.any():
            rows, shift = rows - self._offsets[:, None], self._offsets * low[0]
            low, high = low - shift, high - shift
        self.rows, self.cap, self.unit, self.scaling = rows, cap, unit, scaling
        self.columns = np.empty(0, np.intp)
        self._highs = highs = new_highs(presolve="off", small_matrix_value=1e-12)
        k, none = len(rows), np.empty(0, np.int32)
        checked(highs.addRows(k, low / unit, high / unit, 0, none, none, np.empty(0)))
        # Two artificial columns per row take up its violation, at a cost of 1.
        self._add(np.hstack([np.eye(k), -np.eye(k)]), np.ones(2 * k), np.full(2 * k, np.inf))
        self._places = np.empty(0, np.int32)  # of `columns` among those of HiGHS
        self._admit(np.unique(seed), None)
        solution, duals = self._generate(None, enough=TOLERANCE)
        self.conflict = self._of_given_rows(duals)
        violation, artificial = np.maximum(solution[: 2 * k], 0), np.arange(2 * k, dtype=np.int32)
        self.feasible = bool(violation.sum() <= 10 * TOLERANCE)
        self.point = self._weights(solution)
        checked(highs.changeColsBounds(2 * k, artificial, np.zeros(2 * k), violation))
        checked(highs.changeColsCost(2 * k, artificial, np.zeros(2 * k)))

    def minimise(self, cost: Array, size: float = 0.0) -> tuple[Array, Array]:
        """Return an optimal vertex and the rows' multipliers. `size` is that of the costs that
        matter."""
        cost = cost if self.scaling is None else cost * self.scaling
        size = max(size or np.abs(cost).max(), -cost.min() / COST_RANGE) or 1.0
        cost = np.minimum(cost * (COST_SIZE / size), COST_SIZE * COST_RANGE)
        checked(self._highs.changeColsCost(len(self.columns), self._places, cost[self.columns]))
        solution, duals = self._generate(cost)
        return self._weights(solution), self._of_given_rows(duals) * (size / COST_SIZE)

    def push(self, direction: Array, enough: float) -> tuple[float, Array, Array]:
        """Return the largest t <= 1 for which rows @ v + t * direction meets the bounds, or any
        beyond `enough`; that v; and the multipliers. This spends the program."""
        place, direction = self._highs.getNumCol(), direction - self._offsets * direction[0]
        self._add(direction[:, None] / self.unit, np.array([-COST_SIZE]), np.ones(1))
        solution, duals = self._generate(None, enough=-COST_SIZE * enough)
        return float(solution[place]), self._weights(solution), self._of_given_rows(duals)

    def _of_given_rows(self, duals: Array) -> Array:
        return np.r_[duals[0] - duals @ self._offsets, duals[1:]]

    def _generate(self, cost: Array | None, enough: float = -np.inf) -> tuple[Array, Array]:
        """Admit the columns that would lower the cost, until there are none or it is `enough`."""
        while True:
            solution, duals = self._run(may_be_unbounded=cost is not None)
            if len(self.columns) == self.rows.shape[1] or self._highs.getObjectiveValue() <= enough:
                return solution, duals
            reduced = -duals @ self.rows
            if self.scaling is not None:
                reduced *= self.scaling
            if cost is not None:
                reduced += cost
            reduced[self.columns] = 0
            if reduced.min() >= -TOLERANCE:
                return solution, duals
            check_time()
            best = lowest(reduced, max(32, 2 * len(self.rows), int(np.count_nonzero(solution))))
            self._admit(best[reduced[best] < -TOLERANCE], cost)

    def _run(self, may_be_unbounded: bool) -> tuple[Array, Array]:
        from highspy import HighsModelStatus as Outcome

        highs = self._highs
        for tolerance, method in ATTEMPTS:
            checked(highs.setOptionValue("simplex_strategy", method))
            checked(highs.setOptionValue("dual_feasibility_tolerance", tolerance))
            checked(highs.setOptionValue("primal_feasibility_tolerance", tolerance))
            outcome = self._attempt()
            if outcome == Outcome.kOptimal:
                solution = highs.getSolution()
                return np.array(solution.col_value), np.array(solution.row_dual)
            if outcome == Outcome.kUnbounded and may_be_unbounded:
                raise UnboundedError("the linear program is unbounded")
            checked(highs.clearSolver())  # start afresh, by the other method or asking for less
        raise ProgramError(
            f"the constraints are too badly conditioned to solve (HiGHS reports {outcome.name}); "
            "remove nearly dependent rows, or centre and scale them"
        )

    def _attempt(self) -> Any:
        from highspy import HighsModelStatus, HighsStatus

        highs, columns = self._highs, self._highs.getNumCol()
        checked(highs.setOptionValue("simplex_iteration_limit", PIVOTS_PER_COLUMN * columns))
        status = run_interruptibly(highs) if columns > QUICK else highs.run()
        has_failed = status == HighsStatus.kError
        return HighsModelStatus.kSolveError if has_failed else highs.getModelStatus()

    def _weights(self, solution: Array) -> Array:
        weights, index = np.zeros(self.rows.shape[1]), self.columns
        masses = solution[self._places] * (self.unit * self._scaling_of(index))
        weights[index] = masses.clip(0, np.inf if self.cap is None else self.cap[index])
        return weights

    def _scaling_of(self, index: Index) -> Array:
        return np.ones(len(index)) if self.scaling is None else self.scaling[index]

    def _admit(self, index: Index, cost: Array | None) -> None:
        scaling, first = self._scaling_of(index), self._highs.getNumCol()
        most = np.full(len(index), np.inf) if self.cap is None else self.cap[index]
        most = np.divide(most, self.unit * scaling, out=np.zeros(len(index)), where=scaling > 0)
        self._add(self.rows[:, index] * scaling, 0 * scaling if cost is None else cost[index], most)
        self.columns = np.concatenate([self.columns, index])
        self._places = np.append(self._places, first + np.arange(len(index), dtype=np.int32))

    def _add(self, block: Array, cost: Array, most: Array) -> None:
        columns, places = np.nonzero(block.T)
        starts = np.searchsorted(columns, np.arange(len(cost))).astype(np.int32)
        matrix = len(places), starts, places.astype(np.int32), block[places, columns]
        checked(self._highs.addCols(len(cost), cost, np.zeros(len(cost)), most, *matrix))


def _usual_entries(rows: Array) -> Array:
    """Return the entry that each of many rows mostly has, or zero if it has none."""
    if len(rows) <= MANY_ROWS or np.ptp(rows[0]):
        return np.zeros(len(rows))
    sample = np.sort(rows[:, evenly(rows.shape[1], 31)], axis=1)
    usual = sample[:, sample.shape[1] // 2]
    return np.r_[0.0, (usual * ((sample == usual[:, None]).mean(axis=1) > 0.5))[1:]]
