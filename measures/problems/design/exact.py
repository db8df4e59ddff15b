"""From the optimal measure to whole runs: round it, exchange, then shake and exchange again."""

from collections.abc import Callable

import numpy as np

from ...checks import Array, Index, as_count
from ...constraints import Constraints, normal_form, read_cap
from ...linear_program import evenly, lowest
from ...result import InfeasibleError, Result
from ...solvers.minimize import read_constraints
from .criteria import Average
from .exchange import Blocks, Limits, descend, loss
from .solve import Solver

WORK = 4e9  # roughly the arithmetic that a search may use, unless restarts are given
MOST_CANDIDATES = 20_000  # with more, and no constraints, the search keeps to a shortlist
TRIALS = 3000  # roughly the moves tried one by one, where exchanges have no formula
INTEGER_SECONDS = 30.0


def best_counts(
    optimum: Result,
    solver: Solver,
    n_runs: int,
    replicates: bool,
    restarts: int | None,
    rng: np.random.Generator,
) -> Index:
    weights, points, size = optimum.measure.weights, optimum.measure.points, len(optimum.level)
    share, (f, *others) = weights.sum() / n_runs, solver.on(points)
    rows, nonlinear, _ = read_constraints(solver.given(points), size)
    cap = read_cap(solver.rounds.options.get("upper"), size)
    most = (
        np.full(size, n_runs)
        if cap is None
        else np.minimum(cap / share + 1e-9, n_runs).astype(np.intp)
    )
    if not replicates:
        most = np.minimum(most, ~solver.problem.repeats(points))
    if most.sum() < n_runs:
        causes = ["upper"] * (cap is not None) + ["replicates=False"] * (not replicates)
        raise InfeasibleError(
            f"with {' and '.join(causes)} at most {most.sum()} of the {n_runs} runs can be placed"
        )

    excess, index = np.where(most > 0, optimum.gradient - optimum.level, np.inf), np.arange(size)
    if size > 2 * (MOST_CANDIDATES + n_runs) and not rows:
        parts = (
            np.flatnonzero(weights),
            lowest(excess, MOST_CANDIDATES // 2 + n_runs),
            evenly(size, MOST_CANDIDATES // 2),
        )
        index = np.unique(np.concatenate(parts))
    constraints = normal_form(size, weights.sum(), rows).restrict(index)
    limits = _limits(constraints, share, n_runs, most[index])
    blocks = _blocks(f.restrict(index), weights[index], share)

    def spread(counts: Index) -> Array:
        full = np.zeros(size)
        full[index] = share * counts
        return full

    def true_rank(counts: Index) -> tuple[float, float]:
        """For what exchanges cannot see: by how much nonlinear limits are missed, and the value."""
        w = spread(counts)
        values = [part.values(w) for part in nonlinear] + [[g.true_value(w) for g in others]]
        low = np.concatenate([*(part.low for part in nonlinear), np.full(len(others), -np.inf)])
        high = np.concatenate([*(part.high for part in nonlinear), list(solver.limits.values())])
        reached = np.concatenate(values)
        if not np.isfinite(reached).all():
            return np.inf, np.inf
        misses = np.abs(reached - reached.clip(low, high)) / (np.abs(reached) + 1e-300)
        return float(misses[misses > 1e-9].sum()), f.true_value(w)

    if restarts is None:
        restarts = int(np.clip(WORK / (blocks.columns.size * min(n_runs, 500) * 10), 8, 200))
    found = _search(blocks, limits, weights[index] / share, as_count("restarts", restarts), rng)
    if not found:
        found = _search(
            blocks,
            limits,
            _integer_point(limits, weights[index] / share, constraints),
            restarts,
            rng,
        )
    if not found:
        raise InfeasibleError(
            f"no design of {n_runs} runs was found that meets the constraints and estimates every "
            "parameter; try more runs"
        )
    if nonlinear or others or solver.name == "E":
        shortlist = lowest(excess[index], max(60, int(np.count_nonzero(weights))))
        found.sort(key=true_rank)
        for attempt in range(int(np.clip(TRIALS / (len(shortlist) * n_runs), 2, 24))):
            start = found[0] if attempt > 2 else found[min(attempt, len(found) - 1)]
            if attempt > 2:
                start = _shaken(
                    start, np.isin(np.arange(len(start)), shortlist) + 1e-9, limits.most, rng
                )
            if _holds(limits, start) and loss(blocks, start) < np.inf:
                found = sorted(
                    [_polished(start, true_rank, blocks, limits, shortlist), *found], key=true_rank
                )
        if true_rank(found[0])[0] > 0:
            raise InfeasibleError(
                f"no design of {n_runs} runs was found that meets the nonlinear constraints; try "
                "another number of runs, or relax them"
            )
    counts = np.zeros(size, np.intp)
    counts[index] = found[0]
    return counts


def _limits(constraints: Constraints, share: float, n_runs: int, most: Index) -> Limits:
    rows, leeway = np.ascontiguousarray(constraints.rows[1:]), (1e-9 + constraints.noise) * n_runs
    return Limits(
        rows, constraints.low[1:] / share - leeway, constraints.high[1:] / share + leeway, most
    )


def _blocks(f: Average, weights: Array, share: float) -> Blocks:
    blocks = [block for part in f.parts for block in part.blocks(weights, share)]
    return Blocks(
        *(np.ascontiguousarray(np.array(field, float)) for field in zip(*blocks, strict=True))
    )


def _holds(limits: Limits, counts: Index) -> bool:
    totals = limits.rows @ counts
    return bool(np.all((limits.low <= totals) & (totals <= limits.high)))


def _search(
    blocks: Blocks, limits: Limits, target: np.ndarray, restarts: int, rng: np.random.Generator
) -> list[Index]:
    """The different feasible and estimable designs that were met, the best first."""
    n_runs, size = round(target.sum()), len(target)
    found: dict[bytes, tuple[float, Index]] = {}
    current, level, idle = None, np.inf, 0
    for attempt in range(restarts + 1):
        barred = np.zeros(size, bool)
        if current is None or idle >= 12:
            counts, level, idle = _rounded(target, limits.most, n_runs, rng, attempt > 0), np.inf, 0
        else:  # move a few runs at random, and forbid the way straight back
            counts = _shaken(current, np.ones(size), limits.most, rng)
            barred = counts < current
        descend(blocks, limits, counts, barred, rng)
        value = loss(blocks, counts) if _holds(limits, counts) else np.inf
        idle = 0 if value < level - 1e-9 else idle + 1
        if value < np.inf:
            found[np.flatnonzero(counts).tobytes() + counts[counts > 0].tobytes()] = value, counts
            if value <= level + 1e-9:
                current, level = counts, value
            if np.abs(counts - target).max() < 1e-6 and target.dtype.kind == "f":
                break  # the optimal measure itself
    return [counts for _, counts in sorted(found.values(), key=lambda pair: pair[0])[:50]]


def _rounded(
    target: Array, most: Index, n_runs: int, rng: np.random.Generator, randomly: bool
) -> Index:
    """Round down, then up where most is left over: surely, or with that probability."""
    counts = np.minimum((target + 1e-6).astype(np.intp), most)
    left = np.maximum(target - counts, 0) + 1e-9
    return _filled(counts, left if randomly else left**30 + 1e-280, most, n_runs, rng)


def _shaken(counts: Index, chances: np.ndarray, most: Index, rng: np.random.Generator) -> Index:
    n_runs = int(counts.sum())
    moved = min(n_runs, int(rng.integers(2, 3 + min(n_runs // 4, 8))))
    return _filled(
        counts - rng.multivariate_hypergeometric(counts, moved), chances, most, n_runs, rng
    )


def _filled(
    counts: Index, chances: Array, most: Index, n_runs: int, rng: np.random.Generator
) -> Index:
    while (lacking := n_runs - counts.sum()) > 0:
        room = np.flatnonzero(counts < most)
        counts[room[lowest(rng.exponential(size=len(room)) / chances[room], lacking)]] += 1
    return counts


def _integer_point(limits: Limits, target: Array, constraints: Constraints) -> Index:
    """Counts that meet the limits and stay near the target, by integer programming."""
    import highspy

    n_runs, size, highs = round(target.sum()), len(target), highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("time_limit", INTEGER_SECONDS)
    highs.setOptionValue("mip_max_improving_sols", 1)
    highs.setOptionValue("mip_feasibility_tolerance", 1e-9)
    # A point's first unknown takes up to its share, and is rewarded. Its second takes the rest.
    near, every = np.minimum(np.ceil(target), limits.most), np.arange(2 * size, dtype=np.int32)
    highs.addVars(2 * size, np.zeros(2 * size), np.r_[near, limits.most - near])
    highs.changeColsCost(size, every[:size], -np.ones(size))
    highs.changeColsIntegrality(2 * size, every, np.ones(2 * size, np.uint8))
    for row, low, high in [(np.ones(size), n_runs, n_runs), *zip(*limits[:3], strict=True)]:
        highs.addRow(low, high, 2 * size, every, np.tile(row, 2))
    highs.run()
    if highs.getInfo().primal_solution_status != 2:  # 2: feasible
        proved = "Infeasible" in highs.getModelStatus().name
        raise InfeasibleError(
            f"the constraints {'cannot all hold' if proved else 'could not be met'} with {n_runs} "
            f"runs: {', '.join(constraints.names[1:])}. Try another number of runs, or give a "
            "range in place of an equality"
        )
    return np.rint(highs.getSolution().col_value).astype(np.intp).reshape(2, -1).sum(axis=0)


def _polished(
    counts: Index,
    rank: Callable[[Index], tuple[float, float]],
    blocks: Blocks,
    limits: Limits,
    shortlist: Index,
) -> Index:
    """Exchange by plain trial, towards the points of the shortlist."""
    best, improved = rank(counts), True
    while improved:
        improved = False
        for i in np.flatnonzero(counts):
            for j in shortlist:
                if counts[i] and counts[j] < limits.most[j] and i != j:
                    trial = counts.copy()
                    trial[[i, j]] += -1, 1
                    if (
                        _holds(limits, trial)
                        and (new := rank(trial)) < (best[0], best[1] - 1e-10 * abs(best[1]))
                        and loss(blocks, trial) < np.inf
                    ):
                        counts, best, improved = trial, new, True
    return counts
