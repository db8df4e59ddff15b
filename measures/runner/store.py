"""A sweep's folder. Each run is one notebook, which carries its own outcome in its metadata.

A notebook is written last and atomically, so a run is either wholly there or missing. Its name
comes from a hash of the parameters, so no value can steer a path. Its key hashes all that the
result depends on, so a stale run is known for one.
"""

import hashlib
import json
import shutil
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import nbformat

from .. import __version__
from ..basics.files import write_atomically
from .catalogue import PACKAGE
from .execute import Execution
from .parcel import Sources, is_inside, with_files
from .record import recorded
from .spec import Spec

FORMAT = 1
LIBRARIES = ("numpy", "scipy", "numba", "pandas", "scikit-learn", "highspy", "formulaic")


class Job(NamedTuple):
    name: str
    key: str
    parameters: dict[str, Any]  # as in the spec
    sent: dict[str, Any]  # with paths as the run sees them
    sources: Sources


@cache
def library_version() -> dict[str, str]:
    """Ours includes a hash of the source, which changes in a clone while the number does not."""
    files = [
        p
        for p in sorted(PACKAGE.rglob("*.py"))
        if p.parent.name not in ("notebooks", "papermill_runs")
    ]
    source = _digest([path.read_text(encoding="utf-8") for path in files])[:12]
    return {"measures": f"{__version__}+{source}"} | {name: version(name) for name in LIBRARIES}


def jobs_of(spec: Spec) -> list[Job]:
    @cache
    def fingerprint(path: Path) -> str:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    cells = [(c.cell_type, c.source, c.metadata.get("tags", [])) for c in spec.notebook.cells]
    common, jobs = _digest([cells, library_version()]), []
    for parameters in spec.combinations():
        sent, sources = with_files(parameters, spec.folder)
        sources = spec.files | sources
        key = _digest([common, parameters, {name: fingerprint(p) for name, p in sources.items()}])
        jobs.append(Job(f"run-{_digest(parameters)[:12]}", key, parameters, sent, sources))
    return jobs


def save(out: Path, job: Job, execution: Execution, made: dict[str, bytes]) -> dict[str, Any]:
    """Store a run and the files that it made. Returns what `load` would."""
    path = out / f"{job.name}.ipynb"
    if (out / job.name).is_dir():  # the files of an earlier, different run
        path.unlink(missing_ok=True)
        shutil.rmtree(out / job.name)
    for name in filter(is_inside, made):
        write_atomically(out / job.name / name, made[name])
    outcome = {
        "format": FORMAT,
        "key": job.key,
        "parameters": json.dumps(job.parameters),  # as text, since a notebook may not hold infinity
        "status": execution.status,
        "error": execution.error,
        "seconds": round(execution.seconds, 2),
        "versions": library_version(),
        "recorded": list(map(list, recorded(execution.notebook).items())),  # pairs keep their order
    }
    notebook = nbformat.from_dict(execution.notebook)
    notebook.metadata["measures"] = outcome
    write_atomically(path, nbformat.writes(notebook) + "\n")
    return outcome


def load(path: Path) -> dict[str, Any] | None:
    """A stored run's outcome, or None if there is none or it is damaged."""
    try:
        outcome = json.loads(path.read_bytes())["metadata"]["measures"]
        stored_format = int(outcome["format"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    if stored_format > FORMAT:
        raise ValueError(f"{path} was written by a later release; upgrade, or give another folder")
    return outcome


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
