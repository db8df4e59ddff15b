"""`measures run`: execute one notebook, and write it out as a page."""

from pathlib import Path
from typing import Any

import nbformat
from nbconvert import HTMLExporter

from ..files import write_atomically
from .catalogue import find_notebook, read_notebook, require_parameters
from .execute import execute


def run(name: str, out: Path, parameters: dict[str, Any]) -> bool:
    """Returns whether the notebook ran to its end."""
    path = find_notebook(name)
    notebook, target = read_notebook(path), out / f"{path.stem}.ipynb"
    require_parameters(notebook, parameters)
    if target.resolve() == path.with_suffix(".ipynb").resolve():
        raise ValueError(f"the run would overwrite {target}; give another folder")
    out.mkdir(parents=True, exist_ok=True)
    execution = execute(notebook, parameters, out)
    write_atomically(target, nbformat.writes(execution.notebook))
    write_atomically(out / "report.html", HTMLExporter().from_notebook_node(execution.notebook)[0])
    print(execution.error or f"Read {out / 'report.html'}")
    return execution.status == "ok"
