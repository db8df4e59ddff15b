"""Run suites, each in a process with one thread, and rewrite their parts of docs/performance.md."""

import platform
import re
import subprocess
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import psutil

from measures.solver.support.files import write_atomically

from .harness import ROOT, with_threads

SUITES = [
    "peers",
    "designs",
    "mixtures",
    "intervals",
    "proof",
    "inference",
    "cliffs",
    "clusters",
    "poisson",
    "signed",
    "scale",
    "start_up",
    "limits",
    "sweeps",
    "paper",
    "quadratic",
]
PAGE = ROOT / "docs/performance.md"


def processor() -> str:
    """The line that stands under every table."""
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    named = re.search(r"model name\s*: (.*)", text)
    bits = 512 if "avx512f" in text else 256 if "avx2" in text else 128
    name = f"{named[1]}, {bits}-bit vectors" if named else platform.machine()
    return f"*{name}, {psutil.cpu_count()} cores.*\n"


def software() -> str:
    versions = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "SciPy", "Numba"))
    return f"The runs use {platform.system()}, Python {platform.python_version()}, {versions}.\n"


def publish(suite: str) -> None:
    measured = import_module(f"benchmarks.{suite}").run()
    sections = {name: f"{text}\n{processor()}" for name, text in measured.items()}
    page = PAGE.read_text(encoding="utf-8")
    for name, text in (sections | {"software": software()}).items():
        print(text)
        before, opening, rest = page.partition(f"<!-- {name} -->\n")
        if not opening:
            sys.exit(f"{PAGE.name} has no place for {name}")
        page = f"{before}{opening}{text}\n{rest[rest.index('<!-- end -->') :]}"
    write_atomically(PAGE, page)


if sys.argv[1:2] == ["--here"]:
    publish(sys.argv[2])
else:
    for suite in sys.argv[1:] or SUITES:
        if suite not in SUITES:
            sys.exit(f"there is no suite {suite!r}; choose from {', '.join(SUITES)}")
        print(f"Running {suite} ...", flush=True)
        command = [sys.executable, "-m", "benchmarks", "--here", suite]
        subprocess.run(command, env=with_threads(1), check=True)
