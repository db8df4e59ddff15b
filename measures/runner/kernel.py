"""Starting a kernel on this interpreter, and ending it with all that it started."""

import json
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from jupyter_client.kernelspec import KernelSpec

Environment = dict[str, str | None]  # None takes a variable away


def manager_class(
    base: Any, scratch: str, environment: Environment, modules: str, made: list[Any]
) -> Any:
    """`modules` is a folder to import from, or empty. Each manager adds itself to `made`."""

    class Manager(base):
        """Starts the Python that we run on, whatever kernels the user has registered."""

        def __init__(self, **options: Any) -> None:
            super().__init__(**options)
            made.append(self)
            self.connection_file = os.path.join(scratch, "kernel.json")
            if has_sockets(sockets := os.path.join(scratch, "kernel")):
                self.transport, self.ip = "ipc", sockets

        @property
        def kernel_spec(self) -> KernelSpec:
            unset = [f"-u{name}" for name, value in environment.items() if value is None]
            python = ["env", *unset] * (bool(unset) and os.name == "posix") + [sys.executable, "-P"]
            program, report = Path(__file__).with_name("inside.py"), Path(scratch, "imports.json")
            argv = [*python, str(program), "{connection_file}", str(report), modules]
            given = {name: value for name, value in environment.items() if value is not None}
            inline = {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
            return KernelSpec(argv=argv, env=inline | given, language="python")

    return Manager


def has_sockets(path: str) -> bool:
    """Kernels that start together race for TCP ports. Sockets in a private folder cannot clash."""
    return os.name == "posix" and len(os.fsencode(path)) < 100


def kill(managers: list[Any]) -> None:
    for manager in managers:
        process = getattr(manager.provisioner, "process", None)
        if process is not None and process.poll() is None:
            with suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()


def cause_of_death(code: int | None) -> str:
    if code is None or (os.name == "posix" and code == -signal.SIGKILL):
        return "the kernel died; it may have run out of memory"
    if code < 0:
        return f"the kernel died of {signal.Signals(-code).name}, which is a crash in compiled code"
    return f"the kernel died: its process exited with status {code}, as by os._exit or exit()"


def imported(scratch: str, folder: Path) -> dict[str, str]:
    """A hash of each module of the user's that the run imported from outside its folder."""
    try:
        modules = json.loads(Path(scratch, "imports.json").read_text())
    except (OSError, ValueError):
        return {}
    return {
        p: digest for p, digest in modules.items() if not Path(p).is_relative_to(folder.resolve())
    }
