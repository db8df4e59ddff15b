"""Executing one notebook with papermill, in its own kernel, leaving no trace of this machine."""

import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event, Thread
from time import perf_counter
from typing import Any, NamedTuple

import nbformat
from jupyter_client import AsyncKernelManager

from .catalogue import derived_from
from .kernel import Environment, cause_of_death, imported, kill, manager_class

ATTEMPTS = 3  # at starting a kernel
KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}


class Execution(NamedTuple):
    notebook: Any  # as far as it got
    status: str  # ok, skipped, failed or timeout
    error: str
    seconds: float
    raised: tuple[str, str] = "", ""  # the class of a cell's exception, and its message
    imports: dict[str, str] | None = None  # see kernel.imported


@dataclass(frozen=True)
class Conditions:
    timeout: float | None = None
    environment: Environment = field(default_factory=dict)
    is_cancelled: Callable[[], bool] = bool  # never
    scratch: str | None = None  # where temporary folders go


class UnstartedError(Exception):
    """The kernel did not start, so another attempt does no harm."""


def execute(
    notebook: Any,
    parameters: dict[str, Any],
    folder: Path,
    conditions: Conditions | None = None,
    modules: Path | None = None,
    attempt: Callable[..., Execution] | None = None,
) -> Execution:
    """Run a copy of the notebook in `folder`, able to import from `modules`. A failure is
    returned, not raised."""
    notebook, place = (
        _with_parameters(notebook, parameters),
        str(modules.resolve()) if modules else "",
    )
    for _ in range(ATTEMPTS):
        try:
            return (attempt or _attempt)(notebook, folder, conditions or Conditions(), place)
        except UnstartedError as failure:
            error = f"the kernel did not start: {failure}"
    return Execution(tidied(notebook), "failed", error, 0.0)


def _with_parameters(notebook: Any, parameters: dict[str, Any]) -> Any:
    """They are injected here, because execute_notebook would also put them into its paths."""
    from papermill.parameterize import parameterize_notebook

    notebook = deepcopy(notebook)
    notebook.metadata.update(kernelspec=KERNEL, papermill={})
    if not parameters:
        return notebook
    for cell in notebook.cells:
        cell.metadata.setdefault("tags", [])
    derived = derived_from(notebook, parameters)
    notebook = parameterize_notebook(notebook, parameters)
    for cell in notebook.cells:
        if derived and "injected-parameters" in cell.metadata.tags:
            cell.source += "\n".join(["\n# Computed anew from those", *derived])
    return notebook


def _attempt(notebook: Any, folder: Path, conditions: Conditions, modules: str) -> Execution:
    import papermill
    from nbclient.exceptions import CellTimeoutError, DeadKernelError

    began, limit, trouble = perf_counter(), conditions.timeout, None
    kernels: list[Any] = []
    cell_starts: list[float] = []
    processes: list[Any] = []  # a manager forgets its own when it shuts down

    def time_left(cell: Any) -> float | None:
        """The clock starts with the first cell: starting a kernel is not the notebook's doing."""
        cell_starts.append(perf_counter())
        processes.append(kernels[-1].provisioner.process)
        return None if limit is None else max(limit - (cell_starts[-1] - cell_starts[0]), 0.001)

    with tempfile.TemporaryDirectory(prefix="measures-", dir=conditions.scratch) as scratch:
        saved = Path(scratch, "notebook.ipynb")
        nbformat.write(notebook, saved)
        manager = manager_class(
            AsyncKernelManager, scratch, conditions.environment, modules, kernels
        )
        with _ending(kernels, conditions.is_cancelled):
            try:
                papermill.execute_notebook(
                    str(saved),
                    str(saved),
                    progress_bar=False,
                    kernel_manager_class=manager,
                    resources={"metadata": {"path": str(folder)}},
                    timeout_func=time_left,
                )
            except papermill.PapermillExecutionError:
                pass  # the notebook shows it
            except CellTimeoutError:
                trouble = "timeout", f"still running after {limit:g} seconds"
            except DeadKernelError:
                trouble = "failed", cause_of_death(processes[-1].returncode)
            except RuntimeError as failure:
                if not cell_starts:
                    raise UnstartedError(failure) from None
                trouble = "failed", f"the kernel could not be reached: {failure}"
        notebook, imports = nbformat.read(saved, as_version=4), imported(scratch, folder)
    return concluded(notebook, trouble, perf_counter() - began, imports)


@contextmanager
def _ending(kernels: list[Any], is_cancelled: Callable[[], bool]) -> Iterator[None]:
    """Kill the kernels if the run is cancelled, and in any case at the end."""
    over = Event()

    def watch() -> None:
        while not over.wait(0.2):
            if is_cancelled():
                kill(kernels)

    Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        over.set()
        kill(kernels)


def concluded(
    notebook: Any, trouble: tuple[str, str] | None, seconds: float, imports: dict[str, str]
) -> Execution:
    """`trouble` is the status and the error, if they do not show in the notebook itself."""
    (status, error), raised = trouble or ("ok", ""), ("", "")
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for number, cell in enumerate(cells, start=1):
        may_raise = "raises-exception" in cell.metadata.get("tags", [])
        for output in cell.outputs:
            if output.output_type == "error" and status == "ok" and not may_raise:
                raised = output.ename, output.evalue
                status, error = _of_exception(output, number)
    return Execution(tidied(notebook), status, error, seconds, raised, imports)


def _of_exception(output: Any, cell: int) -> tuple[str, str]:
    if output.ename == "SystemExit" and output.evalue in ("", "0", "None"):
        return "skipped", ""
    if output.evalue:
        return "failed", f"{output.ename}: {output.evalue}"
    # A bare assert has no message, so we quote the line that the traceback points to.
    traceback = re.sub(r"\x1b\[[\d;]*m", "", "\n".join(output.traceback))
    lines = re.findall(r"^-+> +\d+ +(.*)", traceback, re.M)
    return "failed", f"{output.ename} in code cell {cell}" + "".join(f": {s}" for s in lines[-1:])


def tidied(notebook: Any) -> Any:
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
