"""Executing one notebook with papermill, on this interpreter, leaving no trace of this machine."""

import os
import signal
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from threading import Event, Thread
from time import perf_counter
from typing import Any, NamedTuple

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec

ATTEMPTS = 3  # at starting a kernel
# Linux can end a kernel with its parent even while it is deep in compiled code. Elsewhere the
# kernel's own watch on its parent has to do.
LAUNCH = """import ctypes, runpy, signal, sys
if sys.platform == "linux":
    ctypes.CDLL(None).prctl(1, signal.SIGKILL)
runpy.run_module("ipykernel_launcher", run_name="__main__", alter_sys=True)"""
KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}


class Execution(NamedTuple):
    notebook: Any  # as far as it got
    status: str  # ok, failed or timeout
    error: str
    seconds: float
    raised: tuple[str, str] = "", ""  # the class of a cell's exception, and its message


def execute(
    notebook: Any,
    parameters: dict[str, Any],
    folder: Path,
    timeout: float | None = None,
    environment: dict[str, str] | None = None,
    is_cancelled: Callable[[], bool] | None = None,
) -> Execution:
    """Run a copy of the notebook in `folder`. A failure is returned, not raised."""
    from papermill.parameterize import parameterize_notebook

    notebook = deepcopy(notebook)
    notebook.metadata.update(kernelspec=KERNEL, papermill={})
    if parameters:  # injected here, because execute_notebook would also put them into its paths
        for cell in notebook.cells:
            cell.metadata.setdefault("tags", [])
        notebook = parameterize_notebook(notebook, parameters)
    for _ in range(ATTEMPTS):
        execution = _attempt(notebook, folder, timeout, environment or {}, is_cancelled)
        if execution.status != "unstarted":
            return execution
    return execution._replace(status="failed")


def _attempt(
    notebook: Any,
    folder: Path,
    timeout: float | None,
    environment: dict[str, str],
    is_cancelled: Callable[[], bool] | None,
) -> Execution:
    import papermill
    from nbclient.exceptions import CellTimeoutError, DeadKernelError

    began, status, error, raised = perf_counter(), "ok", "", ("", "")
    kernels: list[Any] = []
    over, first_cell = Event(), []

    def time_left(cell: Any) -> float | None:
        """The clock starts with the first cell: starting a kernel is not the notebook's doing."""
        first_cell.append(perf_counter())
        return None if timeout is None else max(timeout - (first_cell[-1] - first_cell[0]), 0.001)

    def watch() -> None:
        while is_cancelled and not over.wait(0.2):
            if is_cancelled():
                _kill(kernels)

    with tempfile.TemporaryDirectory(prefix="measures-") as scratch:
        saved = Path(scratch, "notebook.ipynb")
        nbformat.write(notebook, saved)
        Thread(target=watch, daemon=True).start()
        try:
            papermill.execute_notebook(
                str(saved),
                str(saved),
                progress_bar=False,
                kernel_manager_class=_manager(scratch, environment, kernels),
                resources={"metadata": {"path": str(folder)}},
                timeout_func=time_left,
            )
        except papermill.PapermillExecutionError as failure:
            raised = failure.ename, failure.evalue
            status, error = "failed", ": ".join(raised)
        except CellTimeoutError:
            status, error = "timeout", f"still running after {timeout:g} seconds"
        except DeadKernelError:
            status, error = "failed", "the kernel died; it may have run out of memory"
        except RuntimeError as failure:
            status, error = (
                "failed" if first_cell else "unstarted",
                f"the kernel did not start: {failure}",
            )
        finally:
            over.set()
            _kill(kernels)
        notebook = nbformat.read(saved, as_version=4)
    if status == "ok" and any(c.metadata.papermill.status == "pending" for c in notebook.cells):
        status, error = "failed", "the notebook stopped before its end"
    return Execution(_tidied(notebook), status, error, perf_counter() - began, raised)


def _kill(kernels: list[Any]) -> None:
    for manager in kernels:
        process = getattr(manager.provisioner, "process", None)
        if process is not None and process.poll() is None:
            with suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()


def _has_sockets(path: str) -> bool:
    """Kernels that start together race for TCP ports. Sockets in a private folder cannot clash."""
    return os.name == "posix" and len(os.fsencode(path)) < 100


def _manager(
    scratch: str, environment: dict[str, str], made: list[Any]
) -> type[AsyncKernelManager]:
    class Manager(AsyncKernelManager):
        """Starts the Python that we run on, whatever kernels the user has registered."""

        def __init__(self, **options: Any) -> None:
            super().__init__(**options)
            made.append(self)
            self.connection_file = os.path.join(scratch, "kernel.json")
            if _has_sockets(sockets := os.path.join(scratch, "kernel")):
                self.transport, self.ip = "ipc", sockets

        @property
        def kernel_spec(self) -> KernelSpec:
            launch = [
                sys.executable,
                "-P",
                "-c",
                LAUNCH,
                "-f",
                "{connection_file}",
                "--log-level=50",
            ]
            inline = {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
            return KernelSpec(argv=launch, env=inline | environment, language="python")

    return Manager


def _tidied(notebook: Any) -> Any:
    """Without paths, clock times or random cell ids, so that equal runs give equal files."""
    notebook.metadata.pop("papermill", None)
    notebook.metadata.language_info = {"name": "python", "pygments_lexer": "ipython3"}
    for position, cell in enumerate(notebook.cells):
        cell.id = f"cell-{position}"
        for key in ("papermill", "execution", "lines_to_next_cell"):
            cell.metadata.pop(key, None)
        if not cell.metadata.get("tags"):
            cell.metadata.pop("tags", None)
        outputs: list[Any] = []
        for output in cell.get("outputs", []):  # printed text arrives in arbitrary pieces
            if outputs and output.get("name", 0) == outputs[-1].get("name", 1):
                outputs[-1].text += output.text
            else:
                outputs.append(output)
        if outputs:
            cell.outputs = outputs
    return notebook
