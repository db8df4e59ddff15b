"""Executing one notebook with papermill, on this interpreter, leaving no trace of this machine."""

import os
import sys
import tempfile
from copy import deepcopy
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import nbformat
import papermill
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec
from nbclient.exceptions import CellTimeoutError, DeadKernelError
from papermill.parameterize import parameterize_notebook

KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}


class Execution(NamedTuple):
    notebook: Any  # as far as it got
    status: str  # ok, failed or timeout
    error: str
    seconds: float


def execute(
    notebook: Any,
    parameters: dict[str, Any],
    folder: Path,
    timeout: float | None = None,
    environment: dict[str, str] | None = None,
) -> Execution:
    """Run a copy of the notebook in `folder`. A failure is returned, not raised."""
    notebook = deepcopy(notebook)
    notebook.metadata.update(kernelspec=KERNEL, papermill={})
    if parameters:
        for cell in notebook.cells:
            cell.metadata.setdefault("tags", [])
        notebook = parameterize_notebook(notebook, parameters)
    began, status, error = perf_counter(), "ok", ""

    def time_left(cell: Any) -> float | None:
        return None if timeout is None else max(timeout - (perf_counter() - began), 0.001)

    with tempfile.TemporaryDirectory(prefix="measures-") as scratch:
        saved = Path(scratch, "notebook.ipynb")
        nbformat.write(notebook, saved)
        try:
            papermill.execute_notebook(
                saved,
                saved,
                progress_bar=False,
                kernel_manager_class=_manager(scratch, environment or {}),
                resources={"metadata": {"path": str(folder)}},
                timeout_func=time_left,
                shutdown_kernel="immediate" if timeout else "graceful",
            )
        except papermill.PapermillExecutionError as failure:
            status, error = "failed", f"{failure.ename}: {failure.evalue}"
        except CellTimeoutError:
            status, error = "timeout", f"still running after {timeout:g} seconds"
        except DeadKernelError:
            status, error = "failed", "the kernel died; it may have run out of memory"
        notebook = nbformat.read(saved, as_version=4)
    return Execution(_tidied(notebook), status, error, perf_counter() - began)


def _manager(scratch: str, environment: dict[str, str]) -> type[AsyncKernelManager]:
    class Manager(AsyncKernelManager):
        """Starts the Python that we run on, whatever kernels the user has registered."""

        def __init__(self, **options: Any) -> None:
            super().__init__(**options)
            sockets = os.path.join(scratch, "kernel")
            # Kernels that start together race for TCP ports. Sockets in a private folder cannot
            # clash, but need a POSIX system and a short path.
            if os.name == "posix" and len(os.fsencode(sockets)) < 100:
                self.transport, self.ip = "ipc", sockets

        @property
        def kernel_spec(self) -> KernelSpec:
            launch = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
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
