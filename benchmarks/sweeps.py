"""`measures sweep` beside a plain papermill loop, as whole commands, on all the cores."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from .harness import ROOT, duration, in_turn, table

GRID = {"radius": [0.1, 0.15, 0.2, 0.3], "mass": [5, 10, 20, 30]}
NOTEBOOK = ROOT / "papermill_runs/coverage_radius_mass.ipynb"
LOOP = f"""
import itertools, papermill
for i, (radius, mass) in enumerate(itertools.product(*{list(GRID.values())})):
    papermill.execute_notebook({str(NOTEBOOK)!r}, f"{{i}}.ipynb", dict(radius=radius, mass=mass))
"""


def command(*arguments: str) -> None:
    unlimited = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "spec.yaml").write_text(f"notebook: {NOTEBOOK}\ngrid: {GRID}")
        options = {"cwd": folder, "env": unlimited, "check": True, "capture_output": True}
        subprocess.run([sys.executable, *arguments], **options)


def run() -> dict[str, str]:
    ours, loop = in_turn(
        lambda: command("-m", "measures", "sweep", "spec.yaml", "out"),
        lambda: command("-c", LOOP),
        repeats=1,
    )
    row = [duration(ours), duration(loop), f"**{loop / ours:.2f}**"]
    return {"sweeps": table(["`measures sweep`", "papermill loop", "times faster"], [row])}
