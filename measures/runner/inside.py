"""The program that a notebook's kernel runs: IPython's, with a little book-keeping around it.

It is started by its path, and imports nothing of the library, which the notebook may not need.
"""

import ctypes
import hashlib
import importlib
import json
import os
import random
import signal
import site
import sys
import sysconfig
from pathlib import Path
from typing import Any

SET_DEATH_SIGNAL = 1  # Linux's PR_SET_PDEATHSIG


def end_with_parent() -> None:
    """Linux can end a kernel with its parent even while it is deep in compiled code, and a
    watchdog then ends whatever the notebook started. Elsewhere the kernel's own watch has to do."""
    if sys.platform != "linux":
        return
    prctl, kernel = ctypes.CDLL(None).prctl, os.getpid()
    prctl(SET_DEATH_SIGNAL, signal.SIGKILL)
    if os.getpgrp() == kernel and os.fork() == 0:
        os.closerange(0, 1024)
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM, signal.SIGINT])
        prctl(SET_DEATH_SIGNAL, signal.SIGTERM)
        while os.getppid() == kernel:
            signal.sigwait([signal.SIGTERM])
        os.killpg(kernel, signal.SIGKILL)


class Keeper:
    """Notes the user's own modules that a run imports, and clears up between runs."""

    def __init__(self, shell: Any, report: Path) -> None:
        self.shell, self.report = shell, report
        self.path, self.environment = list(sys.path), dict(os.environ)
        installed = [*site.getsitepackages(), site.getusersitepackages()]
        places = [sysconfig.get_path("stdlib"), Path(__file__).parents[1], *installed]
        self.libraries = tuple(os.path.join(os.path.realpath(str(place)), "") for place in places)
        self.seen, self.own = set(sys.modules), dict[str, tuple[str, str]]()
        shell.events.register("post_run_cell", self.note_imports)

    def note_imports(self, _: Any) -> None:
        for name in sys.modules.keys() - self.seen:
            self.seen.add(name)
            file = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
            path = os.path.realpath(file) if isinstance(file, str) else ""
            if os.path.isfile(path) and not path.startswith(self.libraries):
                self.own[name] = path, hashlib.sha256(Path(path).read_bytes()).hexdigest()
                self.report.write_text(json.dumps(dict(self.own.values())))

    def begin(self, folder: str, modules: str) -> None:
        """Forget the last run, if there was one. `modules` is a folder to import from, or empty."""
        for name in self.own:
            sys.modules.pop(name, None)
        self.seen, self.own = self.seen - self.own.keys(), {}
        self.report.write_text("{}")
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(self.environment)
        sys.path[:] = [modules, *self.path] if modules else self.path
        importlib.invalidate_caches()
        random.seed()
        if "numpy.random" in sys.modules:
            sys.modules["numpy.random"].seed()
        if "matplotlib.pyplot" in sys.modules:
            sys.modules["matplotlib.pyplot"].close("all")
        self.shell.user_ns.clear()
        self.shell.user_ns["__name__"] = "__main__"
        self.shell.user_ns["__builtins__"] = sys.modules["builtins"]
        self.shell.init_user_ns()
        self.shell.execution_count = 1


def main(connection: str, report: str, modules: str, *options: str) -> None:
    end_with_parent()
    sys.dont_write_bytecode = True  # an edit within the second would not outdate it
    from ipykernel.kernelapp import IPKernelApp

    app: Any = IPKernelApp.instance()
    app.initialize(["-f", connection, "--log-level=50", "--HistoryManager.enabled=False", *options])
    app.shell.keeper = Keeper(app.shell, Path(report))
    sys.path[:0] = [modules] if modules else []
    app.start()


if __name__ == "__main__":
    main(*sys.argv[1:])
