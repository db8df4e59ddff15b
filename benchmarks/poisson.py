"""Functionals that are only simulated, judged by the closed forms that the solver does not see."""

import tracemalloc
import warnings
from functools import partial
from typing import Any

import numpy as np

import measures as ms
from measures.solver.constraints.facial_reduction import presolved
from measures.solver.constraints.rows import Constraints
from measures.solver.core.functional import Objective
from measures.solver.steps.stochastic import MirrorDescent

from .harness import duration, once, table
from .poisson_cases import MASS, Case, coverage, crowded, p_means, rare_among_many, unserved

SEEDS_OF_A_TIME, SEEDS_OF_A_MEDIAN, SEEDS_OF_A_SHARE = 5, 20, 200


def excess(case: Case, weights: np.ndarray, least: float) -> float:
    return case.exact.value(weights) / least - 1


def from_cost_alone(name: str, case: Case) -> list[str]:
    """The medians of some seeds: as it is, and if every draw asks for every site."""
    least, size = ms.minimize(case.exact, MASS).value, len(case.exact.points)
    cells = [name, f"{excess(case, np.full(size, MASS / size), least):.0%}"]
    for may_skip in (True, False):
        runs = []
        for seed in range(SEEDS_OF_A_TIME):
            f = case.simulated(seed, with_add_one=False)
            f.draws_by_point = may_skip
            seconds, found = once(partial(ms.minimize, f, MASS))
            assert found.converged
            runs.append([excess(case, found.measure.weights, least), seconds])
        share, seconds = np.median(runs, axis=0)
        cells += [f"{share:.2%}", duration(seconds)]
    return cells


def by_draws(name: str, case: Case) -> list[str]:
    """The median excess of the descent's average, after so many steps of one draw each."""
    least, size, shares = ms.minimize(case.exact, MASS).value, len(case.exact.points), []
    feasible = presolved(Constraints(size, MASS, []))
    for seed in range(SEEDS_OF_A_MEDIAN):
        f = Objective(case.simulated(seed))
        descent = MirrorDescent(f, feasible, None, np.random.default_rng(seed))
        for steps in (200, 1800):
            descent.advance(steps)
            shares.append(excess(case, descent.average, least))
    return [name, *(f"{share:.2%}" for share in np.median(np.reshape(shares, (-1, 2)), axis=0))]


def honesty(case: Case, mass: float, options: dict[str, Any]) -> list[str]:
    """How often a run converges, its gap is above the true one, and its value is near the truth."""
    holds = []
    for seed in range(SEEDS_OF_A_SHARE):
        with warnings.catch_warnings(action="ignore", category=ms.ConvergenceWarning):
            found = ms.minimize(case.simulated(seed, not case.is_by_cost), mass, **options)
        weights = found.measure.weights
        gradient, error = case.exact.gradient(weights), case.exact.value(weights) - found.value
        true_gap = gradient @ weights - mass * gradient.min()
        holds.append(
            [found.converged, true_gap <= found.gap, abs(error) <= 2 * found.standard_error]
        )
    shown = " ".join(f"`{name}={value}`" for name, value in options.items())
    return [shown, *(f"{share:.1%}" for share in np.mean(holds, axis=0))]


def honesties() -> str:
    even, uneven, rent = np.ones(5), np.array([100.0, 1, 1, 1, 1]), np.linspace(0.010, 0.014, 5)
    cases: dict[str, tuple[Case, float, dict[str, Any]]] = {
        "P-means": (p_means(), MASS, {"tol": 0.5}),
        "Five sites, plus a rent": (unserved(even, 10 * rent), 10, {"tol": 0.5}),
        "Each is empty 1 time in 120, plus a rent": (unserved(even, rent), 24, {"max_iter": 7}),
        "The same": (unserved(even, rent), 24, {"max_iter": 10}),
        "A rare loss of 100 among losses of 1": (unserved(uneven), 11, {"max_iter": 10}),
        "A loss of 30 for six points at one site": (crowded(30, 5), 5, {"max_iter": 10}),
        "P-means, by `cost` alone": (p_means()._replace(is_by_cost=True), MASS, {"tol": 0.5}),
        "A rare loss of 100 among 80 sites, likewise": (rare_among_many(), 11, {"tol": 1}),
    }
    header = [f"Over {SEEDS_OF_A_SHARE} seeds", "options", "converged", "gap holds", "value holds"]
    return table(header, [[name, *honesty(*case)] for name, case in cases.items()])


def many_sites(nodes: int) -> list[str]:
    case = p_means(nodes)
    f, least = case.simulated(), ms.minimize(case.exact, MASS).value
    seconds, found = once(lambda: ms.minimize(f, MASS))
    tracemalloc.start()
    with warnings.catch_warnings(action="ignore", category=ms.ConvergenceWarning):
        ms.minimize(f, MASS, max_iter=5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    share = f"{excess(case, found.measure.weights, least):.2%}"
    return [f"{nodes**2:,}", found.status, share, duration(seconds), f"{peak / 1e6:.1f} MB"]


def run() -> dict[str, str]:
    cases = {"P-means, 60 observations, 11 x 11": p_means(), "Coverage, 21 x 21": coverage()}
    return {
        "cost alone": table(
            ["Given only `cost`", "uniform", "found", "time", "found, skipping no site", "time"],
            [from_cost_alone(*case) for case in cases.items()],
        ),
        "draws": table(
            [f"Median of {SEEDS_OF_A_MEDIAN} seeds", "after 200 draws", "after 2,000"],
            [by_draws(*case) for case in cases.items()],
        )
        + "\n"
        + honesties(),
        "many sites": table(
            ["Sites, with `add_one`", "status", "found", "time", "memory allocated"],
            [many_sites(nodes) for nodes in (32, 100)],
        ),
    }
