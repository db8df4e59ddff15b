"""Timing, memory, and the gap that every answer is judged by, whoever found it."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import linprog
from threadpoolctl import threadpool_info

ROOT = Path(__file__).parents[1]
MISSING = "missing"
BLAS = next(pool for pool in threadpool_info() if pool["user_api"] == "blas")  # before any peer's


def timed(work: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The least of `repeats` times, after a run that compiles and warms up; and the answer."""
    answer, least = work(), np.inf
    for _ in range(repeats):
        began = perf_counter()
        answer = work()
        least = min(least, perf_counter() - began)
    return least, answer


def in_turn(*works: Callable[[], Any], repeats: int = 15) -> list[float]:
    """The least time of each, taking turns, so that a machine's slow spells hit all alike."""
    return np.min([[once(work)[0] for work in works] for _ in range(repeats + 1)], axis=0).tolist()


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    began = perf_counter()
    answer = work()
    return perf_counter() - began, answer


def with_threads(count: int) -> dict[str, str]:
    names = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"]
    return dict(os.environ) | dict.fromkeys(names, str(count))


def apart(function: Callable[..., Any], *arguments: Any, threads: int = 1) -> tuple[Any, float]:
    """function(*arguments) in a new process, and that process's peak memory in GB (on Linux)."""
    code = (
        f"import json, re; from {function.__module__} import {function.__name__} as f\n"
        f"answer = f(*{arguments!r})\n"
        "peak = re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1]\n"
        "print(json.dumps([answer, int(peak) * 1024e-9]))"
    )
    output = subprocess.check_output([sys.executable, "-c", code], env=with_threads(threads))
    return tuple(json.loads(output.splitlines()[-1]))


def relative_gap(
    weights: np.ndarray,
    gradient_at: Callable[[np.ndarray], np.ndarray],
    mass: float = 1.0,
    equalities: tuple[np.ndarray, np.ndarray] | None = None,
) -> float:
    """gap / integral of |gradient|, with none of the library's code."""
    weights = np.maximum(weights, 0)
    weights = weights * (mass / weights.sum())
    gradient = gradient_at(weights)
    least = mass * gradient.min()
    if equalities is not None:
        # Multipliers from the program on the atoms give a bound that holds over all the points.
        (A, b), atoms = equalities, weights > 0
        assert np.allclose(A @ weights, b, atol=1e-8)
        rows = np.vstack([A[:, atoms], np.ones(atoms.sum())])
        u = linprog(gradient[atoms], A_eq=rows, b_eq=rows @ weights[atoms]).eqlin.marginals[:-1]
        least = u @ b + mass * (gradient - u @ A).min()
    return max(weights @ gradient - least, 0) / (weights @ np.abs(gradient))


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{figure(seconds / size)} {unit}"
    return f"{figure(seconds / 1e-6)} µs"


def figure(number: float) -> str:
    return f"{number:,.0f}" if number >= 99.5 else f"{number:#.3g}"


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
