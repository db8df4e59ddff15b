"""Storing a run, and telling whether a stored one is still good.

A notebook is written last and atomically, so a run is either wholly there or missing. Its name
comes from a hash of the parameters, so no value can steer a path. It holds its *basis*: a hash or a
version of each thing that its result depends on.
"""

import ast
import hashlib
import json
import os
import shutil
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import nbformat

from ... import __version__
from ...solver.support.files import write_atomically
from ..catalogue import PACKAGE
from ..notebook.execute import Execution
from ..notebook.run_files import Sources, is_inside, with_files
from ..pages import notebook_page
from .results import FINISHED, FORMAT, Stored
from .spec import Spec

LIBRARIES = ("numpy", "scipy", "numba", "pandas", "scikit-learn", "highspy", "formulaic")
HAVE_DOCSTRINGS = ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef


class Job(NamedTuple):
    name: str
    basis: dict[str, str]
    parameters: dict[str, Any]  # as in the spec
    sent: dict[str, Any]  # with paths as the run sees them
    sources: Sources


class RunOutcome(NamedTuple):
    execution: Execution
    made: dict[str, bytes]  # files
    versions: dict[str, str]  # on the worker


@cache
def library_version() -> dict[str, str]:
    """Return the versions that results depend on. Ours includes a hash of the source, which changes
    in a clone while the number does not."""
    files = [
        p
        for p in sorted(PACKAGE.rglob("*.py"))
        if p.parent.name not in ("notebooks", "papermill_runs")
    ]
    source = _digest(list(map(fingerprint, files)))[:12]
    return {"measures": f"{__version__}+{source}"} | {name: version(name) for name in LIBRARIES}


def jobs_of(spec: Spec) -> list[Job]:
    cells = [c for c in spec.notebook.cells if c.cell_type == "code"]
    code = _digest([(_syntax(cell.source), cell.metadata.get("tags", [])) for cell in cells])
    common, hashed, jobs = {"the notebook's code": code} | library_version(), cache(fingerprint), []
    for parameters in spec.combinations():
        sent, sources = with_files(parameters, spec.folder)
        sources = spec.files | sources
        basis = common | {f"the file {name}": hashed(path) for name, path in sources.items()}
        jobs.append(Job(f"run-{_digest(parameters)[:12]}", basis, parameters, sent, sources))
    return jobs


def reason_to_run(job: Job, run: Stored | None, folder: Path) -> str | None:
    """Say why a job must run, or return None if it is up to date. `folder` is the spec's."""
    if run is None:
        return "missing"
    if run.outcome["status"] not in FINISHED:
        return f"its status was {run.outcome['status']}"
    if "basis" not in run.outcome:
        return "stale: an earlier release of measures made it"
    basis, imports = run.outcome["basis"], run.outcome["imports"]
    changed = [key for key in job.basis | basis if job.basis.get(key) != basis.get(key)]
    changed += [f"the module {p}" for p in imports if fingerprint(folder / p) != imports[p]]
    return f"stale: {', '.join(changed)} changed" if changed else None


def save(out: Path, job: Job, outcome: RunOutcome, folder: Path) -> None:
    """Store a run, the files that it made, and its page."""
    execution, path, files = outcome.execution, out / f"{job.name}.ipynb", out / job.name
    notebook = nbformat.from_dict(execution.notebook)
    notebook.metadata["measures"] = {
        "format": FORMAT,
        "basis": job.basis,
        "imports": _visible(execution.imports or {}, folder),
        "parameters": json.dumps(job.parameters),  # as text, since a notebook may not hold infinity
        "status": execution.status,
        "error": execution.error,
        "seconds": round(execution.seconds, 2),
        "versions": outcome.versions,
    }
    content = nbformat.writes(notebook) + "\n"
    if files.is_dir():  # those of an earlier, different run
        path.unlink(missing_ok=True)
        shutil.rmtree(files)
    for name in filter(is_inside, outcome.made):
        write_atomically(files / name, outcome.made[name])
    write_page(path, notebook)
    write_atomically(path, content)


def write_page(path: Path, notebook: Any) -> None:
    page = notebook_page(path.stem, notebook, True, path.parent)
    write_atomically(path.with_suffix(".html"), page)


def fingerprint(path: Path) -> str:
    """Return a hash of the file. For a module it is of the code alone."""
    if path.suffix == ".py" and path.is_file():
        return _digest(_syntax(path.read_bytes()))
    return _of_bytes(path)


def _syntax(source: str | bytes) -> Any:
    """Return code without its comments, docstrings and layout. A cell with magics stays as it is.
    Empty fields are left out, since each version of Python has some more."""

    def plain(node: Any) -> Any:
        if isinstance(node, list):
            return [plain(item) for item in node]
        if not isinstance(node, ast.AST):
            return repr(node)
        if isinstance(node, HAVE_DOCSTRINGS) and ast.get_docstring(node, False) is not None:
            del node.body[0]
        parts = [(k, plain(v)) for k, v in ast.iter_fields(node) if v is not None and v != []]
        return type(node).__name__, parts

    try:
        return plain(ast.parse(source))
    except (SyntaxError, ValueError, RecursionError):
        return repr(source)


def _of_bytes(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except FileNotFoundError:
        return "gone"


def _visible(imports: dict[str, str], folder: Path) -> dict[str, str]:
    """Return the imports that this machine has too, by paths that hold when the study is moved."""
    home = folder.resolve()
    return {
        _relative(p, home): fingerprint(Path(p)) if _of_bytes(Path(p)) == digest else digest
        for p, digest in imports.items()
        if os.path.isfile(p)
    }


def _relative(path: str, home: Path) -> str:
    try:
        return os.path.relpath(path, home)
    except ValueError:  # on Windows, no relative path leads to another drive
        return path


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
