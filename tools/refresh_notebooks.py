"""Rewrite each .ipynb from its .py, with fresh outputs. Give paths to refresh only those."""

import shutil
import sys
from pathlib import Path

import nbformat

from measures.runner.book import side_by_side
from measures.runner.catalogue import home_of, read_notebook, shipped
from measures.solver.support.files import write_atomically

scripts = [*shipped("notebooks").values(), *shipped("papermill_runs").values()]
scripts = [Path(argument) for argument in sys.argv[1:]] or scripts
failed = False
for folder in sorted({script.parent for script in scripts}):
    inside = {script.stem: script for script in scripts if script.parent == folder}
    for name, run in side_by_side(inside, folder):
        print(f"{name}: {run.error or run.status} ({run.seconds:.0f} s)")
        # JupyterLab refuses a notebook that is newer than its script, if even a blank line differs.
        for cell, source in zip(run.notebook.cells, read_notebook(inside[name]).cells, strict=True):
            cell.metadata.update(source.metadata)
        write_atomically(folder / f"{name}.ipynb", nbformat.writes(run.notebook) + "\n")
        failed |= run.status != "ok"
for figure in home_of("notebooks").glob("figures/fig?.png"):
    shutil.copy(figure, home_of("docs"))
sys.exit(failed)
