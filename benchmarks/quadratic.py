"""The library's active-set method beside DAQP and PIQP, on the programs of real Newton steps."""

from importlib import import_module
from importlib.util import find_spec
from unittest.mock import patch

import numpy as np

import measures as ms
from measures.solver.constraints.quadratic_program import solve_qp
from measures.solver.core import newton

from .bench_cases import gaussian_design, likelihoods
from .harness import MISSING, duration, table, timed

Program = tuple[np.ndarray, ...]  # H, g, A, residual, low, high


def programs(f: object, mass: float) -> list[Program]:
    seen = []

    def spy(*arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        seen.append(tuple(array.copy() for array in arguments[:6]))
        return solve_qp(*arguments)

    with patch.object(newton, "solve_qp", spy):
        ms.minimize(f, mass, tol=1e-6)
    return seen


def solve(solver: str, program: Program) -> np.ndarray:
    H, g, A, residual, low, high = program
    if solver == "measures":
        return solve_qp(H.copy(), g, A, residual, low, high)[0]
    A, residual = A / np.linalg.norm(A), residual / np.linalg.norm(A)
    if solver == "daqp":
        sense = np.r_[np.zeros(len(g)), np.full(len(A), 5)].astype(np.int32)  # 5: an equality
        upper, lower = np.r_[np.minimum(high, 1e30), residual], np.r_[low, residual]
        return import_module("daqp").solve(H + A.T @ A, g - residual @ A, A, upper, lower, sense)[0]
    peer = import_module("piqp").DenseSolver()
    peer.setup(np.asfortranarray(H), g, np.asfortranarray(A), residual, x_l=low, x_u=high)
    peer.solve()
    return peer.result.x


def run() -> dict[str, str]:
    cases = {
        "mixture, location 20,000 x 500": (
            ms.MixtureLikelihood(likelihoods("location", 20_000, 500)),
            1,
        ),
        "design, Gaussian 100,000 x 30": (ms.DOptimality(gaussian_design(100_000, 30)), 1),
        "coverage, 101 x 101": (ms.UncoveredVolume(ms.grid((0, 1), (0, 1), mesh=0.01), 0.2), 10),
    }
    rows = []
    for name, case in cases.items():
        steps = programs(*case)
        rows.append([name, len(steps), max(len(step[1]) for step in steps)])
        for solver in ("measures", "daqp", "piqp"):
            if find_spec(solver):
                time, _ = timed(lambda s=solver, steps=steps: [solve(s, step) for step in steps], 3)
            rows[-1].append(duration(time) if find_spec(solver) else MISSING)
    header = ["Steps of", "programs", "most unknowns", "measures", "DAQP", "PIQP"]
    return {"quadratic": table(header, rows)}
