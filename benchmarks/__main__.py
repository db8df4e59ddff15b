"""Run suites, each in a process with one thread, and rewrite their tables in the manual."""

import platform
import re
import subprocess
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import psutil

from measures.solver.support.files import write_atomically

from .harness import ROOT, table, with_threads

SUITES = [
    "peers",
    "designs",
    "mixtures",
    "intervals",
    "proof",
    "verify",
    "inference",
    "cliffs",
    "clusters",
    "poisson",
    "signed",
    "structure",
    "scale",
    "start_up",
    "limits",
    "sweeps",
    "paper",
    "quadratic",
]
PAGES = [*sorted(ROOT.glob("docs/*.md")), ROOT / "benchmarks/README.md"]


def processor() -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    named = re.search(r"model name\s*: (.*)", text)
    bits = 512 if "avx512f" in text else 256 if "avx2" in text else 128
    name = f"{named[1]}, {bits}-bit vectors" if named else platform.machine()
    return f"{name}, {psutil.cpu_count()} cores"


def software() -> str:
    versions = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "SciPy", "Numba"))
    return f"The runs use {platform.system()}, Python {platform.python_version()}, {versions}.\n"


def machines(suite: str) -> str:
    """The table of processors, with this suite moved to this one."""
    page = (ROOT / "docs/performance.md").read_text(encoding="utf-8")
    listed = re.findall(r"(?m)^\| (.* cores) \| (.*) \|$", page)
    owner = {name: machine for machine, names in listed for name in names.split(", ")}
    owner[suite] = processor()
    rows = [[m, ", ".join(sorted(n for n in owner if owner[n] == m))] for m in {*owner.values()}]
    return table(["Processor", "Suites"], sorted(rows))


def publish(suite: str) -> None:
    measured = import_module(f"benchmarks.{suite}").run()
    for name, text in (measured | {"software": software(), "machines": machines(suite)}).items():
        print(text)
        opening = f"<!-- {name} -->\n"
        pages = [page for page in PAGES if opening in page.read_text(encoding="utf-8")]
        if not pages:
            sys.exit(f"no page has a place for {name}")
        before, _, rest = pages[0].read_text(encoding="utf-8").partition(opening)
        rest = rest[rest.index("<!-- end -->") :]
        write_atomically(pages[0], f"{before}{opening}{text.rstrip()}\n{rest}")


if sys.argv[1:2] == ["--here"]:
    publish(sys.argv[2])
else:
    for suite in sys.argv[1:] or SUITES:
        if suite not in SUITES:
            sys.exit(f"there is no suite {suite!r}; choose from {', '.join(SUITES)}")
        print(f"Running {suite} ...", flush=True)
        command = [sys.executable, "-m", "benchmarks", "--here", suite]
        subprocess.run(command, env=with_threads(1), check=True)
