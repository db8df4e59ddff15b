"""Exact designs beside pyoptex, and the A and I criteria beside CVXPY."""

import json
import os
import subprocess
import sys
from functools import partial
from importlib.util import find_spec
from itertools import combinations, combinations_with_replacement
from pathlib import Path

import numpy as np

import measures as ms

from .bench_cases import gaussian_design
from .harness import MISSING, duration, figure, once, relative_gap, table, timed

EXACT = [  # factors, levels, runs, and pyoptex's name for the model
    (3, 5, 14, "quad"),
    (4, 3, 20, "quad"),
    (5, 3, 26, "quad"),
    (5, 5, 30, "quad"),
    (6, 3, 36, "quad"),
    (7, 2, 32, "tfi"),
    (7, 3, 44, "quad"),
    (8, 3, 54, "quad"),
]


def pyoptex(*case: object) -> list[tuple[float, list[list[float]]]] | None:
    python = os.environ.get("PYOPTEX_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import pyoptex"], capture_output=True).returncode:
        return None
    command = [python, "-I", Path(__file__).with_name("pyoptex_run.py"), *map(str, case)]
    return json.loads(subprocess.check_output(command, stderr=subprocess.DEVNULL))


def exact(count: int, levels: int, n_runs: int, kind: str) -> list[str]:
    pairs = list(
        (combinations_with_replacement if kind == "quad" else combinations)(range(count), 2)
    )
    formula = " + ".join([f"x{i}" for i in range(count)] + [f"I(x{i} * x{j})" for i, j in pairs])

    def log_det(runs: object) -> float:
        x = np.array(runs, float)
        X = np.column_stack([np.ones(n_runs), x, *(x[:, i] * x[:, j] for i, j in pairs)])
        return np.linalg.slogdet(X.T @ X)[1]

    def plan(seed: int) -> object:
        candidates = ms.factorial({f"x{i}": (-1, 1) for i in range(count)}, levels=levels)
        return ms.optimal_design(formula, candidates).exact(n_runs, seed=seed).table()

    def summary(answers: list[tuple[float, object]]) -> list[str]:
        values = [log_det(runs) for _, runs in answers]
        return [
            duration(np.median([t for t, _ in answers])),
            f"{min(values):.3f} to {max(values):.3f}",
        ]

    plan(0)
    name = f"{count} x {levels}, {'quadratic' if kind == 'quad' else 'interactions'}, {n_runs} runs"
    ours, theirs = [once(partial(plan, s)) for s in range(5)], pyoptex(count, levels, n_runs, kind)
    return [name, *summary(ours), *(summary(theirs) if theirs else [MISSING, ""])]


def approximate(criterion: str) -> list[str]:
    F = gaussian_design(2000, 10)
    K = np.eye(10) if criterion == "A" else np.linalg.cholesky(F.T @ F / len(F))

    def gap(weights: np.ndarray) -> str:
        def gradient(w: np.ndarray) -> np.ndarray:
            return -np.sum((F @ np.linalg.solve((F.T * w) @ F, K)) ** 2, axis=1)

        return f"{relative_gap(weights, gradient):.0e}"

    ours, design = timed(lambda: ms.optimal_design(F, criterion=criterion, tol=1e-6))
    row = [criterion, duration(ours), gap(design.measure.weights)]
    if not find_spec("cvxpy"):
        return [*row, MISSING, "", ""]
    import cvxpy as cp

    def solve() -> np.ndarray:
        w, outer = cp.Variable(len(F), nonneg=True), np.einsum("ia,ib->abi", F, F).reshape(100, -1)
        M = cp.reshape(outer @ w, (10, 10), order="C")
        cp.Problem(cp.Minimize(cp.matrix_frac(K, M)), [cp.sum(w) == 1]).solve("CLARABEL")
        return w.value

    peer, weights = timed(solve, 2)
    return [*row, duration(peer), gap(weights), f"**{figure(peer / ours)}**"]


def run() -> dict[str, str]:
    return {
        "exact": table(
            ["Factors x levels", "measures", "its log det", "pyoptex", "its log det"],
            [exact(*case) for case in EXACT],
        ),
        "criteria": table(
            ["Criterion", "measures", "its gap", "CVXPY", "its gap", "times faster"],
            [approximate("A"), approximate("I")],
        ),
    }
