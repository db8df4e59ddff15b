"""A pytest plugin that starts nbval's kernels.

Each gets its own sockets, in a private folder. Jupyter would pick free TCP ports, let go of them,
and start a kernel that binds them a second later. If another test worker takes one in between, that
kernel dies before its first cell.

The stored runs of one sweep differ only in their parameters, and take less time than a kernel's
imports. So they share a kernel, which is emptied between them. Any other notebook gets a fresh one.
"""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nbval.kernel
import nbval.plugin
import pytest
from jupyter_client import KernelManager
from nbval.kernel import RunningKernel

from measures.runner.notebook.kernel import has_sockets


def manager(parent: str, **options: object) -> KernelManager:
    sockets = os.path.join(parent, os.urandom(4).hex())
    private = {"transport": "ipc", "ip": sockets} if has_sockets(sockets) else {}
    return KernelManager(**options, **private)


class SharedKernel(RunningKernel):
    def stop(self) -> None:
        """Forget the notebook that has ended, but keep what it imported."""
        request = self.execute_cell_input("%reset -f")
        self.await_reply(request, timeout=60)
        self.await_idle(request, timeout=60)


def kernel_for(shared: dict[str, SharedKernel], name: str, cwd: str, **options: Any) -> Any:
    if not Path(cwd, "sweep.json").exists():
        return RunningKernel(name, cwd, **options)
    if cwd not in shared or not shared[cwd].is_alive():
        end(shared)
        shared[cwd] = SharedKernel(name, cwd, **options)
    return shared[cwd]


def end(shared: dict[str, SharedKernel]) -> None:
    while shared:
        RunningKernel.stop(shared.popitem()[1])


@pytest.hookimpl(wrapper=True)
def pytest_runtestloop() -> Iterator[None]:
    shared: dict[str, SharedKernel] = {}
    with TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(nbval.kernel, "KernelManager", partial(manager, folder))
        patch.setattr(nbval.plugin, "RunningKernel", partial(kernel_for, shared))
        try:
            return (yield)
        finally:
            end(shared)
