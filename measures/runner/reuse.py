"""Kernels that serve one run after another. Starting one takes far longer than a short run."""

import queue
import shutil
import tempfile
from collections import defaultdict
from copy import deepcopy
from pathlib import Path
from threading import Lock, Timer
from time import perf_counter
from typing import Any

import nbformat
from jupyter_client import KernelManager

from .execute import Conditions, Execution, UnstartedError, concluded
from .kernel import cause_of_death, imported, kill, manager_class

IDLE_SECONDS = 5.0  # then a kernel ends: on a cluster, nobody says when a sweep has been killed
START_SECONDS = 60.0
OUTPUTS = ("stream", "display_data", "execute_result", "error")

_lock = Lock()
_idle: dict[str, list["Kernel"]] = defaultdict(list)  # by sweep


class LostKernelError(Exception):
    """Its arguments are the run's status and error."""


def attempt(
    sweep: str, notebook: Any, folder: Path, conditions: Conditions, modules: str
) -> Execution:
    with _lock:
        kernel = _idle[sweep].pop() if _idle[sweep] else None
    if kernel is not None:
        kernel.timer.cancel()
    began, notebook, trouble = perf_counter(), deepcopy(notebook), None
    kernel = kernel or Kernel(conditions)
    try:
        kernel.run(notebook, folder, conditions, modules)
    except LostKernelError as loss:
        trouble = loss.args[0], loss.args[1]
    execution = concluded(
        notebook, trouble, perf_counter() - began, imported(kernel.scratch, folder)
    )
    if execution.status in ("ok", "skipped"):  # after a failure, anything may be amiss in it
        kernel.timer = Timer(IDLE_SECONDS, _retire, [sweep, kernel])
        kernel.timer.daemon = True
        with _lock:
            _idle[sweep].append(kernel)
        kernel.timer.start()
    else:
        kernel.end()
    return execution


def _retire(sweep: str, kernel: "Kernel") -> None:
    with _lock:
        if kernel not in _idle[sweep]:
            return
        _idle[sweep].remove(kernel)
    kernel.end()


class Kernel:
    timer: Timer

    def __init__(self, conditions: Conditions) -> None:
        self.scratch = tempfile.mkdtemp(prefix="measures-", dir=conditions.scratch)
        self.manager = manager_class(KernelManager, self.scratch, conditions.environment, "", [])()
        self.manager.start_kernel(cwd=self.scratch)
        self.process, self.client = self.manager.provisioner.process, self.manager.client()
        self.client.start_channels(stdin=False, hb=False, control=False)
        try:
            self.client.wait_for_ready(START_SECONDS)
        except RuntimeError as failure:
            self.end()
            raise UnstartedError(failure) from None

    def run(self, notebook: Any, folder: Path, conditions: Conditions, modules: str) -> None:
        """Fill in the outputs, as far as the first error."""
        end = perf_counter() + (conditions.timeout or float("inf"))
        clear_up = f"get_ipython().keeper.begin({str(folder)!r}, {modules!r})"
        if any(o.output_type == "error" for o in self._outputs(clear_up, end, conditions, False)):
            self.end()
            raise UnstartedError("the run before it left the kernel unusable")
        cells = [c for c in notebook.cells if c.cell_type == "code" and c.source.strip()]
        for count, cell in enumerate(cells, start=1):
            cell.execution_count = count
            self._outputs(cell.source, end, conditions, True, cell.outputs)
            has_error = any(output.output_type == "error" for output in cell.outputs)
            if has_error and "raises-exception" not in cell.metadata.get("tags", []):
                return

    def end(self) -> None:
        self.client.stop_channels()
        kill([self.manager])
        self.process.wait()
        shutil.rmtree(self.scratch, ignore_errors=True)

    def _outputs(
        self, code: str, end: float, conditions: Conditions, counts: bool, outputs: Any = None
    ) -> list[Any]:
        outputs = [] if outputs is None else outputs
        request = self.client.execute(
            code, store_history=counts, allow_stdin=False, stop_on_error=False
        )
        while True:
            message = self._next(self.client.get_iopub_msg, request, end, conditions)
            if message["msg_type"] in OUTPUTS:
                outputs.append(nbformat.v4.output_from_msg(message))
            elif message["msg_type"] == "clear_output":
                outputs.clear()
            elif message["content"].get("execution_state") == "idle":
                self._next(self.client.get_shell_msg, request, end, conditions)
                return outputs

    def _next(self, receive: Any, request: str, end: float, conditions: Conditions) -> Any:
        while True:
            if perf_counter() > end:
                raise LostKernelError(
                    "timeout", f"still running after {conditions.timeout:g} seconds"
                )
            if conditions.is_cancelled():
                raise LostKernelError("failed", "the run was cancelled")
            try:
                message = receive(timeout=0.1)
            except queue.Empty:
                if self.process.poll() is not None:
                    raise LostKernelError(
                        "failed", cause_of_death(self.process.returncode)
                    ) from None
                continue
            if message["parent_header"].get("msg_id") == request:
                return message
