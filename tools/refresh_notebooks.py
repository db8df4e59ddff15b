"""Rewrite each .ipynb from its .py, with fresh outputs. Give paths to refresh only those."""

import sys
from pathlib import Path

import nbformat

from measures.basics.files import write_atomically
from measures.runner.catalogue import read_notebook, shipped
from measures.runner.execute import execute

scripts = [*shipped("notebooks").values(), *shipped("papermill_runs").values()]
for script in [Path(argument) for argument in sys.argv[1:]] or scripts:
    run = execute(read_notebook(script), {}, script.parent)
    print(f"{script.name}: {run.error or run.status} ({run.seconds:.0f} s)")
    write_atomically(script.with_suffix(".ipynb"), nbformat.writes(run.notebook) + "\n")
    if run.status != "ok":
        sys.exit(1)
