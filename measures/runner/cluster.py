"""Notebooks on a Dask cluster: one of our own on the loopback address, or one that is running."""

import logging
import tempfile
import uuid
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster, as_completed, get_worker
from distributed.worker import thread_state

from .execute import Execution
from .parcel import execute_apart
from .store import Job, library_version

THREAD_LIMITS = ["OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR", "RAYON"]
Outcome = tuple[Execution, dict[str, bytes]]


@contextmanager
def connect(scheduler: str | None, workers: int | None, runs: int) -> Iterator[tuple[Client, int]]:
    """A client, and the number of threads that each notebook may use."""
    with ExitStack() as stack:
        address: Any = scheduler
        threads = 1  # on a given cluster, each of Dask's threads stands for one core
        if scheduler is None:
            workers = min(workers or CPU_COUNT, runs)
            threads = max(CPU_COUNT // workers, 1)
            pages: dict[str, Any] = {
                f"distributed.{role}.http.routes": [] for role in ("scheduler", "worker")
            }
            stack.enter_context(dask.config.set(pages))
            address = stack.enter_context(
                LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    local_directory=stack.enter_context(
                        tempfile.TemporaryDirectory(prefix="measures-", ignore_cleanup_errors=True)
                    ),
                    memory_limit=0,  # the memory is the kernels', which Dask cannot see
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = stack.enter_context(Client(address, timeout=10, set_as_default=False))
        except (OSError, ValueError):
            raise ValueError(
                f"no Dask scheduler answers at {scheduler}; check the address"
            ) from None
        yield client, threads


def outcomes(
    client: Client, threads: int, notebook: Any, jobs: Iterable[Job], timeout: float | None
) -> Iterator[tuple[Job, Outcome]]:
    """Each job as it finishes. Dask sends the job of a worker that dies to another."""
    sent: dict[Any, Any] = {}
    waiting, running, finished = iter(jobs), {}, as_completed(loop=client.loop)

    def submit(job: Job) -> None:
        # A file travels once, as a task and not as scattered data, which a worker's death would
        # lose.
        for path in set(job.sources.values()) - sent.keys():
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                sent[path] = client.submit(bytes, path.read_bytes(), pure=False)
        files = {name: sent[path] for name, path in job.sources.items()}
        task = _Task(notebook, job.sent, timeout, threads, library_version()["measures"])
        future = client.submit(task, files, key=f"{job.name}-{uuid.uuid4().hex}")
        running[future] = job
        finished.add(future)

    def top_up() -> None:
        window = max(2 * sum(client.nthreads().values()), 8)
        for job in islice(waiting, max(window - len(running), 0)):
            submit(job)

    top_up()
    for future in finished:
        job = running.pop(future)
        try:
            outcome = future.result()
        except Exception as error:  # whatever befell one run, the others go on
            if client.status != "running":
                raise ValueError(
                    "the connection to the scheduler was lost; run the command again"
                ) from None
            reason = (
                "its worker died several times"
                if isinstance(error, KilledWorker)
                else f"{type(error).__name__}: {error}"
            )
            outcome = Execution(notebook, "failed", reason, 0.0), {}
        future.release()
        yield job, outcome
        top_up()


class _Task:
    """What a worker does. An object, so that Dask does not seek its keys among the values."""

    def __init__(
        self,
        notebook: Any,
        parameters: dict[str, Any],
        timeout: float | None,
        threads: int,
        version: str,
    ) -> None:
        self.notebook, self.parameters, self.timeout = notebook, parameters, timeout
        self.threads, self.version = threads, version

    def __call__(self, files: dict[str, bytes]) -> Outcome:
        if (version := library_version()["measures"]) != self.version:
            raise RuntimeError(
                f"the worker has measures {version}, but the sweep has {self.version}"
            )
        worker, key = get_worker(), thread_state.key

        def is_cancelled() -> bool:  # Dask cannot stop a running task, so we watch for its wish to
            state = getattr(worker.state.tasks.get(key), "state", "released")
            return state in ("cancelled", "released") or worker.status.name.startswith("clos")

        limits = {f"{name}_NUM_THREADS": str(self.threads) for name in THREAD_LIMITS}
        return execute_apart(
            self.notebook, self.parameters, files, self.timeout, limits, is_cancelled
        )
