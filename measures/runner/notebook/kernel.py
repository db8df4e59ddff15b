"""A notebook's kernel: starting it on this interpreter, keeping it between runs, and ending it."""

import json
import os
import shutil
import signal
import sys
import tempfile
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from threading import Lock, Timer
from typing import Any

from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec
from jupyter_core.utils import run_sync

Environment = dict[str, str | None]  # None takes a variable away

IDLE_SECONDS = 5.0  # then a kept kernel ends: on a cluster, nobody says when a sweep was killed
START_SECONDS = 60.0

_lock = Lock()
_kept: dict[str, dict["Kernel", Timer]] = defaultdict(dict)  # by sweep


class Kernel(AsyncKernelManager):
    """Runs the Python that we run on, whatever kernels the user has registered."""

    def __init__(self, environment: Environment, scratch: str | None) -> None:
        super().__init__()
        self.environment = environment
        self.folder = tempfile.mkdtemp(prefix="measures-", dir=scratch)
        self.connection_file = os.path.join(self.folder, "kernel.json")
        if has_sockets(sockets := os.path.join(self.folder, "kernel")):
            self.transport, self.ip = "ipc", sockets
        self.process: Any = None
        self.channels: Any = None

    @property
    def kernel_spec(self) -> KernelSpec:
        unset = [f"-u{name}" for name, value in self.environment.items() if value is None]
        python = ["env", *unset] * (bool(unset) and os.name == "posix") + [sys.executable, "-P"]
        program = Path(__file__).with_name("kernel_main.py")
        report = Path(self.folder, "imports.json")
        argv = [*python, str(program), "{connection_file}", str(report)]
        given = {name: value for name, value in self.environment.items() if value is not None}
        inline = {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
        return KernelSpec(argv=argv, env=inline | given, language="python")

    async def _prepare(self, folder: Path, modules: str) -> None:
        if self.process is None:
            await self.start_kernel(cwd=self.folder)
            self.process = self.provisioner.process  # type: ignore[union-attr]
            self.channels = self.client()
            self.channels.start_channels(stdin=False, hb=False, control=False)
            self.channels.allow_stdin = False
            await self.channels.wait_for_ready(START_SECONDS)
        code = f"get_ipython().keeper.begin({str(folder.resolve())!r}, {modules!r})"
        reply = await self.channels.execute(code, silent=True, reply=True, timeout=START_SECONDS)
        if reply["content"]["status"] != "ok":
            raise RuntimeError("the run before it left the kernel unusable")

    def prepare(self, folder: Path, modules: str) -> None:
        """Start if need be, and make ready for a run in `folder` that imports from `modules`."""
        run_sync(self._prepare)(folder, modules)

    def imported(self, folder: Path) -> dict[str, str]:
        """Return a hash of each of the user's modules that the run took from outside `folder`."""
        try:
            modules = json.loads(Path(self.folder, "imports.json").read_text())
        except (OSError, ValueError):
            return {}
        home = folder.resolve()
        return {p: digest for p, digest in modules.items() if not Path(p).is_relative_to(home)}

    def cause_of_death(self) -> str:
        code = self.process.returncode
        if code is None or (os.name == "posix" and code == -signal.SIGKILL):
            return "the kernel died; it may have run out of memory"
        if code < 0:
            name = signal.Signals(-code).name
            return f"the kernel died of {name}, which is a crash in compiled code"
        return f"the kernel died: its process exited with status {code}, as by os._exit or exit()"

    def kill(self) -> None:
        """Kill the process and all that it started. Any thread may call this."""
        process = self.process
        if process is not None and process.poll() is None:
            with suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()

    def end(self) -> None:
        self.kill()
        if self.process is not None:
            self.process.wait()
        if self.channels is not None:
            self.channels.stop_channels()
        self._close_control_socket()
        shutil.rmtree(self.folder, ignore_errors=True)


def keep(kernel: Kernel, sweep: str) -> None:
    """Hold a kernel for the sweep's next run. Starting one takes far longer than a short run."""

    def retire() -> None:
        with _lock:
            is_idle = _kept[sweep].pop(kernel, None)
        if is_idle:
            kernel.end()

    with _lock:
        _kept[sweep][kernel] = timer = Timer(IDLE_SECONDS, retire)
        timer.daemon = True
        timer.start()


def kept_for(sweep: str) -> Kernel | None:
    with _lock:
        if not _kept[sweep]:
            return None
        kernel, timer = _kept[sweep].popitem()
    timer.cancel()
    return kernel


def has_sockets(path: str) -> bool:
    """Tell whether a Unix socket can have this path. Kernels that start together race for TCP
    ports. Sockets in a private folder cannot clash."""
    return os.name == "posix" and len(os.fsencode(path)) < 100
