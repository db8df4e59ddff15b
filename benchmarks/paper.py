"""Each kernel beside its NumPy twin, and each solver on the paper's examples."""

from functools import partial

import numpy as np
from scipy import stats
from scipy.optimize import LinearConstraint
from scipy.spatial.distance import cdist

import measures as ms
from measures import datasets
from measures.applications.clustering.kernels import sum_of_minima
from measures.solver.core.paper.steepest import move_mass
from tests import twins

from .bench_cases import gaussian_design, likelihoods
from .harness import duration, figure, in_turn, table, timed


def kernels() -> str:
    rng = np.random.default_rng(0)
    points, data = ms.grid((0, 1), (0, 1), mesh=0.02), datasets.five_clusters()[0]
    weights, gradient = rng.random(len(points)) / 200, rng.normal(size=len(points))
    costs, K = np.minimum(cdist(data, points), 1) ** 2, twins.balls(points, 0.2)
    clusters, discs = ms.PMeans(data, points, cap=1), ms.UncoveredVolume(points, 0.2)
    tails, index = rng.random((69, 300)), rng.permutation(len(points))[:300]
    F, L = gaussian_design(100_000, 10), likelihoods("location", 100_000, 100)
    design, mixture = ms.DOptimality(F), ms.MixtureLikelihood(L)
    sparse = weights * (np.arange(len(points)) % 10 == 1)
    few, flat = np.r_[np.ones(50), np.zeros(len(F) - 50)], np.ones(100)

    def design_twin() -> np.ndarray:
        return -np.sum(F @ np.linalg.inv(F[:50].T @ F[:50]) * F, axis=1)

    def fresh() -> np.ndarray:  # the library remembers the densities of recent weights
        return flat + rng.random(100)

    def both(f: object, weights: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return f.gradient(weights), f.hessian(weights, index)

    cases = {
        "step of Corollary 4.2, 2,601 points": (
            lambda: move_mass(0.5, weights, gradient, np.argsort(-gradient)),
            lambda: twins.take_step(1.0, weights, gradient),
        ),
        "P-means gradient, 69 x 2,601, 260 atoms": (
            lambda: clusters.gradient(sparse),
            lambda: twins.p_means(costs, 1, sparse)[1].sum(axis=0),
        ),
        "P-means Hessian from tails, 69 x 300": (
            lambda: sum_of_minima(tails),
            lambda: twins.sum_of_minima(tails),
        ),
        "coverage gradient and Hessian, 51 x 51, 300 atoms": (
            lambda: both(discs, weights, index),
            lambda: twins.coverage(K, 1 / len(K), weights, index),
        ),
        "design gradient, 100,000 x 10": (lambda: design.gradient(few), design_twin),
        "mixture gradient and Hessian, 100,000 x 100, 34 atoms": (
            lambda: both(mixture, fresh(), np.arange(0, 100, 3)),
            lambda: twins.mixture(L, np.ones(len(L)), fresh(), np.arange(0, 100, 3)),
        ),
    }
    times = {name: in_turn(*pair) for name, pair in cases.items()}
    rows = [[name, duration(a), duration(b), figure(b / a)] for name, (a, b) in times.items()]
    return table(["Job", "kernel", "NumPy", "times faster"], rows)


def solvers() -> str:
    x, field = ms.grid((0, 1), mesh=0.01), ms.grid((0, 1), (0, 1), mesh=0.05)
    y, square = np.r_[datasets.two_normals()[:-1], 0.892], ms.grid((0, 1), (0, 1), mesh=0.025)
    quartic = ms.DOptimality(np.vander(x, 5), x)
    examples = {  # the functional, the mass, and the relative gap asked of steepest descent
        "1a": (quartic, 1, 1e-6),
        "2": (ms.MixtureLikelihood(stats.norm.pdf(y[:, None], x, 0.1)), 1, 1e-6),
        "3c": (ms.PMeans(datasets.five_clusters()[0], square, cap=2**0.5), 25, 1e-3),
        "4a": (ms.UncoveredVolume(field, 0.2), 10, 1e-4),
        "4b": (ms.UncoveredVolume(field, stats.expon(scale=0.2)), 10, 1e-4),
    }
    rows = []

    def row(name: str, method: str, tol: float, slow: partial, fast: partial) -> None:
        (theirs, paper), (ours, newton) = timed(slow, 2), timed(fast)
        steps = [
            f"{duration(theirs)}, {paper.iterations:,}",
            f"{duration(ours)}, {newton.iterations}",
        ]
        rows.append([name, method, f"{tol:.0e}", *steps, figure(theirs / ours)])

    for name, (f, mass, tol) in examples.items():
        newton = partial(ms.minimize, f, mass)
        level = abs(newton().multipliers[0])
        for rule in ("armijo", "count"):
            slow = partial(ms.go_steep, f, mass, None, rule, tol * level)
            row(name, f"`go_steep`, {rule}", tol, slow, newton)
    newton = partial(ms.minimize, quartic, 1, LinearConstraint(x, 0.7, 0.7))
    row("1c", "`go_renorm`", 2e-3, partial(ms.go_renorm, quartic, [x**0, x], [1, 0.7]), newton)
    header = [
        "Fig.",
        "Method",
        "its tolerance",
        "time, iterations",
        "Newton to 1e-8",
        "times sooner",
    ]
    return table(header, rows)


def run() -> dict[str, str]:
    return {"kernels": kernels(), "solvers": solvers()}
