"""`measures sweep` beside a plain papermill loop, as whole commands, on all the cores."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import jupytext

from measures.runner import load
from measures.runner.record import recorded

from .harness import ROOT, duration, table

SHORT = """# %% tags=["parameters"]
seed = 0
# %%
import time
import numpy as np
from measures.runner import record

end = time.process_time() + 0.05
while time.process_time() < end:
    pass
record(value=np.random.default_rng(seed).normal())
"""
LOOP = """
import itertools, papermill
grid = {grid}
for i, values in enumerate(itertools.product(*grid.values())):
    papermill.execute_notebook("job.ipynb", f"{{i}}.ipynb", dict(zip(grid, values)))
"""


def seconds_for(folder: str, *arguments: str) -> float:
    unlimited = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}
    began, command = perf_counter(), [sys.executable, *arguments]
    subprocess.run(command, cwd=folder, env=unlimited, check=True, capture_output=True)
    return perf_counter() - began


def compare(notebook: Any, grid: dict[str, Any], *flags: str) -> list[str]:
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "", "language": "python"}
    with tempfile.TemporaryDirectory() as folder:
        jupytext.write(notebook, Path(folder, "job.ipynb"))
        Path(folder, "spec.yaml").write_text(f"notebook: job.ipynb\ngrid: {grid}")
        ours = seconds_for(folder, "-m", "measures", "sweep", "spec.yaml", "out", *flags)
        loop = seconds_for(folder, "-c", LOOP.format(grid=grid))
        for i, value in enumerate(load(Path(folder, "out")).value):
            theirs = dict(recorded(jupytext.read(Path(folder, f"{i}.ipynb"))))["value"]
            assert abs(value - theirs) < 1e-9, "the sweep and the loop disagree"
    return [duration(ours), duration(loop), f"**{loop / ours:.2f}**"]


def run() -> dict[str, str]:
    coverage = jupytext.read(ROOT / "papermill_runs/coverage_radius_mass.py")
    sixteen = compare(coverage, {"radius": [0.1, 0.15, 0.2, 0.3], "mass": [5, 10, 20, 30]})
    short = jupytext.reads(SHORT, "py:percent")
    many = compare(short, {"seed": list(range(200))}, "--reuse-kernels")
    rows = [["16 of `coverage_radius_mass`", *sixteen], ["200 of 50 ms, `--reuse-kernels`", *many]]
    return {"sweeps": table(["runs", "`measures sweep`", "papermill loop", "times faster"], rows)}
