"""Adaptive shrinkage beside ashr, and censored data beside lifelines."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import measures as ms

from .harness import MISSING, duration, figure, table, timed

HERE = Path(__file__).parent
PATIENCE = 60  # seconds, for lifelines


def ash(y: np.ndarray, sd: np.ndarray) -> tuple[float, float, pd.DataFrame] | None:
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame({"y": y, "sd": sd}).to_csv(f"{folder}/given.csv")
        command = [os.environ.get("ASHR_RSCRIPT", "Rscript"), HERE / "ash.R", folder]
        try:
            seconds, log_likelihood = subprocess.check_output(
                command, stderr=subprocess.DEVNULL
            ).split()
        except (OSError, subprocess.CalledProcessError):
            return None
        return float(seconds), float(log_likelihood), pd.read_csv(f"{folder}/found.csv")


def shrinkage(n: int = 100_000) -> str:
    rng = np.random.default_rng(0)
    sd = rng.uniform(0.5, 2, n)
    y = rng.normal(0, 3, n) * (rng.random(n) < 0.2) + sd * rng.normal(size=n)
    largest = 2 * np.sqrt(np.max(y**2 - sd**2))  # ash's own rule for its scales
    steps = np.ceil(2 * np.log2(10 * largest / sd.min()))
    scales = np.r_[0, largest * 2 ** (np.arange(-steps, 1) / 2)]
    peer, rows = ash(y, sd), []
    for name, shape, points, level in [
        ("uniform, on ash's scales", "uniform", scales, None),
        ("the same, with intervals", "uniform", scales, 0.95),
        ("normal, any scale, with intervals", "normal", None, 0.95),
    ]:

        def both(shape: str = shape, points: object = points, level: object = level) -> tuple:
            fit = ms.npmle(y, ms.ScaleMixture(sd, shape), points, null_weight=10)
            return fit, fit.summary(level=level)

        seconds, (fit, found) = timed(both)
        row = [name, duration(seconds), f"{fit.log_likelihood:,.3f}"]
        apart = peer and np.abs(found.false_sign_rate - peer[2].lfsr).max()
        rows.append(
            row + ([f"{apart:.0e}", f"**{figure(peer[0] / seconds)}**"] if peer else ["", ""])
        )
    rows.append(
        ["`ash`", duration(peer[0]), f"{peer[1]:,.3f}", "", ""]
        if peer
        else ["`ash`", MISSING, "", "", ""]
    )
    return table(["Fit", "time", "log-likelihood", "sign rates differ by", "times faster"], rows)


def intervals(kind: str, n: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    life, first, gap = rng.weibull(1.5, n), rng.exponential(1, n), rng.exponential(0.5, n)
    if kind == "right-censored":
        return np.c_[np.minimum(life, first), np.where(life <= first, life, np.inf)]
    visits = np.c_[np.zeros(n), first, first + gap, np.full(n, np.inf)]
    passed = np.sum(life[:, None] > visits[:, 1:], axis=1)
    y = np.c_[visits[range(n), passed], visits[range(n), passed + 1]]
    return np.where((kind == "a third exact") & (rng.random((n, 1)) < 1 / 3), life[:, None], y)


def censored(kind: str, n: int) -> list[str]:
    y = intervals(kind, n)
    seconds, fit = timed(lambda: ms.npmle(y, ms.Censored()))
    row = [f"{n:,}, {kind}", f"{len(fit.survival()):,}", duration(seconds), fit.status]
    python = os.environ.get("LIFELINES_PYTHON", sys.executable)
    if kind != "right-censored" and n > 1000:
        return [*row, "not run", ""]
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/y.npy", y)
        command = [python, "-I", HERE / "lifelines_run.py", f"{folder}/y.npy"]
        try:
            done = subprocess.run(command, capture_output=True, timeout=PATIENCE)
        except subprocess.TimeoutExpired:
            return [*row, f"over {PATIENCE} s", ""]
    if done.returncode:
        return [*row, MISSING, ""]
    peer, times, curve = json.loads(done.stdout)
    apart = np.abs(fit.survival(times) - curve)[np.isfinite(times)].max()
    return [*row, duration(peer), f"{apart:.0e}"]


def run() -> dict[str, str]:
    cases = [("right-censored", 100_000), ("two visits", 200), ("two visits", 1000)]
    cases += [("two visits", 100_000), ("a third exact", 100_000)]
    header = ["Intervals", "atoms", "measures", "status", "lifelines", "curves differ by"]
    return {"ash": shrinkage(), "censored": table(header, [censored(*case) for case in cases])}
