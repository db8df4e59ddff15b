"""Notebooks on a Dask cluster: one of our own on the loopback address, or one that is running.

A task names only functions of Python's own library, so the scheduler does not need `measures`.
"""

import json
import logging
import operator
import os
import pkgutil
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster, as_completed

from ..notebook.execute import Execution
from .spec import Spec
from .store import Job, RunOutcome, library_version
from .worker import THREAD_LIMITS, TRIM

POLL_SECONDS = 0.02


@dataclass(frozen=True)
class Workers:
    count: int | None = None  # of our own; by default one per core
    scheduler: str | None = None
    reuse_kernels: bool = False


@contextmanager
def connect(workers: Workers, runs: int, scratch: str) -> Iterator[tuple[Client, dict[str, Any]]]:
    """Yield a client, and the part of each order to a worker that depends on the cluster."""
    asked = {name: os.environ[name] for name in (*THREAD_LIMITS, TRIM) if os.environ.get(name)}
    order: dict[str, Any] = {"environment": asked, "threads": None, "scratch": None}
    with ExitStack() as stack:
        address: Any = workers.scheduler
        if address is None:
            count = min(workers.count or CPU_COUNT, runs)
            order |= {"threads": str(max(CPU_COUNT // count, 1)), "scratch": scratch}
            address = stack.enter_context(_local_cluster(count, scratch))
        try:
            client = stack.enter_context(Client(address, timeout=10, set_as_default=False))
        except (OSError, ValueError):
            raise ValueError(f"no Dask scheduler answers at {address}; check the address") from None
        yield client, order | {"sweep": uuid.uuid4().hex if workers.reuse_kernels else None}


@contextmanager
def _local_cluster(count: int, scratch: str) -> Iterator[LocalCluster]:
    settings: dict[str, Any] = {
        "distributed.scheduler.http.routes": [],
        "distributed.worker.http.routes": [],
        "distributed.nanny.pre-spawn-environ": {},  # it would stay in this process's environment
    }
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            local_directory=scratch,
            memory_limit=0,  # the memory is the kernels', which Dask cannot see
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


def outcomes(
    client: Client, order: dict[str, Any], spec: Spec, jobs: list[Job]
) -> Iterator[tuple[Job, RunOutcome]]:
    """Yield each job as it finishes. Dask sends the job of a worker that dies to another."""
    order = order | {
        "notebook": spec.notebook,
        "timeout": spec.timeout,
        "may_import": spec.may_import,
        "version": library_version()["measures"],
    }
    work = client.submit(pkgutil.resolve_name, "measures.runner.sweep.worker:work", pure=False)
    sent: dict[Any, Any] = {}
    running: dict[Any, Job] = {}
    waiting, finished = iter(jobs), as_completed(loop=client.loop)

    def top_up() -> None:
        window = max(2 * sum(client.nthreads().values()), 8)
        for job in islice(waiting, max(window - len(running), 0)):
            files = {name: _sent(client, sent, path) for name, path in job.sources.items()}
            text, key = json.dumps(order | {"parameters": job.sent}), uuid.uuid4().hex
            future = client.submit(operator.call, work, text, files, key=f"{job.name}-{key}")
            running[future] = job
            finished.add(future)

    top_up()
    while running:
        while not finished.has_ready():
            _require_a_worker(client)
            time.sleep(POLL_SECONDS)
        job, outcome = running.pop(future := next(finished)), _outcome(client, future, spec)
        future.release()
        top_up()
        yield job, outcome


def _require_a_worker(client: Client) -> None:
    """End a sweep whose own workers have all left. Dask replaces one that crashed, but not one
    that was told to stop. Somebody else's cluster may yet get more."""
    nannies = [] if client.cluster is None else list(client.cluster.workers.values())
    if nannies and all(nanny.status.name in ("closed", "failed") for nanny in nannies):
        raise ValueError(
            "every worker was stopped from outside. The finished runs are saved, and the same "
            "command will do the rest"
        )


def _sent(client: Client, sent: dict[Any, Any], path: Any) -> Any:
    """Return a file's future, so that it travels once. Scattered data would be lost with a
    worker."""
    if path not in sent:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            sent[path] = client.submit(bytes, path.read_bytes(), pure=False)
    return sent[path]


def _outcome(client: Client, future: Any, spec: Spec) -> RunOutcome:
    """Return a run's outcome. Whatever befell it counts as its failure, and the others go on."""
    try:
        execution, made, versions = future.result()
        return RunOutcome(Execution(**execution), made, versions)
    except KilledWorker:
        reason = "its worker died several times"
    except ModuleNotFoundError as error:
        reason = f"the worker lacks the package {error.name}; install measures on every worker"
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
    if client.status != "running":
        raise ValueError("the connection to the scheduler was lost; run the command again")
    return RunOutcome(Execution(spec.notebook, "failed", reason, 0.0), {}, {})
