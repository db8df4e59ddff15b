"""What a Dask worker does for one run. Only plain data passes either way."""

import json
import os
from typing import Any

import nbformat
from distributed import get_worker
from distributed.worker import thread_state

from ..notebook.execute import Conditions
from ..notebook.run_files import execute_apart
from .store import library_version

THREAD_LIMITS = [
    f"{n}_NUM_THREADS" for n in ("OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR", "RAYON")
] + ["VECLIB_MAXIMUM_THREADS"]  # the last is for Apple's Accelerate
TRIM = "MALLOC_TRIM_THRESHOLD_"  # Dask sets it for its workers, and it slows NumPy badly


def work(order: str, files: dict[str, bytes]) -> tuple[dict[str, Any], dict[str, bytes], Any]:
    """Do one run, and return a RunOutcome's parts. `order` is the JSON that cluster.py makes."""
    task, versions = json.loads(order), library_version()
    if versions["measures"] != task["version"]:
        raise RuntimeError(
            f"the worker has measures {versions['measures']}, but the sweep has {task['version']}"
        )
    worker, key = get_worker(), thread_state.key

    def is_cancelled() -> bool:  # Dask cannot stop a running task, so we watch for its wish to
        state = getattr(worker.state.tasks.get(key), "state", "released")
        return state in ("cancelled", "released") or worker.status.name.startswith("clos")

    environment = task["environment"]
    threads = environment.get("OMP_NUM_THREADS") or task["threads"]
    threads = threads or os.environ.get("OMP_NUM_THREADS") or "1"
    limits = dict.fromkeys(THREAD_LIMITS, threads.partition(",")[0])
    environment = limits | {TRIM: None} | environment
    execution, made = execute_apart(
        nbformat.from_dict(task["notebook"]),
        task["parameters"],
        files,
        Conditions(task["timeout"], environment, is_cancelled, task["scratch"], task["sweep"]),
        task["may_import"],
    )
    return json.loads(json.dumps(execution._asdict())), made, versions
