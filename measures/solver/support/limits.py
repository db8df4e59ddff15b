"""The limits of a call: its deadline, and the memory that there is.

Long stretches of work check the deadline between blocks. A functional's value(weights) has no
argument that could carry it, so it belongs to the thread.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from math import inf
from pathlib import Path
from time import perf_counter
from typing import TypeVar

T = TypeVar("T")

_deadline = ContextVar("deadline", default=inf)


class OutOfTime(BaseException):
    """Unwinds to the solver, which returns its best so far. As with Ctrl-C, `except Exception`
    in a user's code does not swallow it."""


@contextmanager
def deadline(moment: float) -> Iterator[None]:
    token = _deadline.set(moment)
    try:
        yield
    finally:
        _deadline.reset(token)


def check_time() -> None:
    if perf_counter() > _deadline.get():
        raise OutOfTime


def raise_hidden_interrupt(error: BaseException | None) -> None:
    """Raise the Ctrl-C that Numba has wrapped in SystemErrors, if that is what this error is."""
    while isinstance(error, SystemError):
        error = error.__cause__
    if isinstance(error, KeyboardInterrupt):
        raise error from None


# ---- Refusing work that cannot fit in memory, before any of it is done

ALWAYS_FITS = 2**26  # bytes; below this, looking up the limits would cost more than the work
GROUPS, OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def require_memory(what: str, size: float, cure: str = "Use fewer points") -> None:
    """Refuse `size` bytes if that is over half of the memory there is. The rest is for working."""
    if size > ALWAYS_FITS:
        available, owner = min(_limits())
        if size > available / 2:
            raise ValueError(
                f"{what} needs {size / 1e9:,.1f} GB; the limit is {available / 2e9:,.1f} GB, "
                f"half of {owner}. {cure}"
            )


def _limits() -> Iterator[tuple[float, str]]:
    import psutil

    yield psutil.virtual_memory().total, "this machine's memory"
    for limit in _container_limits():
        yield limit, "this container's memory"
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            limit, _ = process.rlimit(kind)
            if limit != psutil.RLIM_INFINITY:
                yield max(limit - taken, 0), "what this process's limit (ulimit) leaves"


def _container_limits() -> Iterator[int]:
    """Yield the limits of the process's control group and of each above it, in both of Linux's
    layouts."""
    lines = OWN_GROUPS.read_text().splitlines() if OWN_GROUPS.exists() else []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers == "":
            root, name = GROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = GROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # not visible from here, or "max"
                yield int((root / folder / name).read_text())


def latest(rounds: Iterator[T]) -> T:
    """Return the last thing that a solver in rounds yields before it ends or time runs out."""
    evidence = next(rounds)
    with suppress(OutOfTime):
        for evidence in rounds:  # noqa: B007
            pass
    return evidence
