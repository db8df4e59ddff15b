"""Exact designs beside pyoptex, and the A and I criteria beside CVXPY."""

import json
import os
import subprocess
import sys
from functools import partial
from importlib.util import find_spec
from itertools import combinations, combinations_with_replacement
from pathlib import Path
from typing import NamedTuple

import numpy as np

import measures as ms

from .bench_cases import gaussian_design
from .harness import MISSING, duration, figure, once, relative_gap, table, timed


class Case(NamedTuple):
    count: int  # of factors
    levels: int
    n_runs: int
    kind: str  # pyoptex's name for the model
    size: int = 0  # of a random block, whose variance is the noise's
    hard: int = 0  # factors that are hard to change


LISTED = [
    Case(3, 5, 14, "quad"),
    Case(4, 3, 20, "quad"),
    Case(5, 3, 26, "quad"),
    Case(5, 5, 30, "quad"),
    Case(6, 3, 36, "quad"),
    Case(7, 2, 32, "tfi"),
    Case(7, 3, 44, "quad"),
    Case(8, 3, 54, "quad"),
]
IN_A_BOX = [
    Case(30, 2, 36, "lin"),
    Case(30, 2, 34, "lin"),
    Case(4, 3, 24, "quad", 6),
    Case(4, 3, 32, "quad", 4, 2),
    Case(7, 2, 48, "tfi", 4, 3),
]
MODELS = {"lin": "main effects", "tfi": "interactions", "quad": "quadratic"}


def pyoptex(case: Case) -> list[tuple[float, list[list[float]]]] | None:
    python = os.environ.get("PYOPTEX_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import pyoptex"], capture_output=True).returncode:
        return None
    command = [python, "-I", Path(__file__).with_name("pyoptex_run.py"), json.dumps(case)]
    return json.loads(subprocess.check_output(command, stderr=subprocess.DEVNULL))


def exact(case: Case) -> list[str]:
    count, levels, n_runs, kind, size, hard = case
    choose = combinations_with_replacement if kind == "quad" else combinations
    pairs = [] if kind == "lin" else list(choose(range(count), 2))
    names, block = [f"x{i}" for i in range(count)], np.arange(n_runs) // (size or 1)
    formula = " + ".join(names + [f"I(x{i} * x{j})" for i, j in pairs])
    V = np.eye(n_runs) + bool(size) * (block[:, None] == block)
    layout = (
        {"blocks": n_runs // size, "variance_ratio": 1, "hard_to_change": names[:hard]}
        if size
        else {}
    )

    def log_det(runs: object) -> float:
        x = np.array(runs, float)
        assert not hard or np.array_equal(x[:, :hard], x[size * block, :hard])
        X = np.column_stack([np.ones(n_runs), x, *(x[:, i] * x[:, j] for i, j in pairs)])
        return np.linalg.slogdet(X.T @ np.linalg.solve(V, X))[1]

    def plan(seed: int) -> object:
        factors = {name: set(np.linspace(-1, 1, levels)) for name in names}
        space = (
            ms.factorial({n: sorted(v) for n, v in factors.items()})
            if case in LISTED
            else ms.Box(**factors)
        )
        return ms.optimal_design(formula, space).exact(n_runs, seed=seed, **layout).table()[names]

    def summary(answers: list[tuple[float, object]]) -> list[str]:
        seconds, values = zip(*((t, log_det(runs)) for t, runs in answers), strict=True)
        return [duration(np.median(seconds)), f"{np.median(values):.3f}"]

    plan(0)
    name = f"{count} x {levels}, {MODELS[kind]}, {n_runs} runs"
    name += f" in blocks of {size}" * bool(size) + f", {hard} factors hard to change" * bool(hard)
    ours, theirs = [once(partial(plan, seed)) for seed in range(5)], pyoptex(case)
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
            [exact(case) for case in LISTED + IN_A_BOX],
        ),
        "criteria": table(
            ["Criterion", "measures", "its gap", "CVXPY", "its gap", "times faster"],
            [approximate("A"), approximate("I")],
        ),
    }
