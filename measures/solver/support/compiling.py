"""Numba's kernels: compiled on first use, once for all the processes, and kept on disk."""

import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from threading import Timer
from time import perf_counter
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

QUIET_SECONDS = 2.0
NOTICE = "measures is compiling its kernels. That takes some seconds, and only the first time."


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile the function on first use, and keep it on disk if there is anywhere to write."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    function.__qualname__ += _stamp_of_imports(function)
    try:
        compiled = numba.njit(function, cache=True, **options)
    except RuntimeError:  # a read-only install, with no writable home either
        compiled = numba.njit(function, **options)
    if hasattr(compiled, "compile"):  # as it has, unless Numba is switched off
        in_turn = _in_turn(
            compiled, f"{Path(function.__code__.co_filename).stem}.{function.__name__}"
        )
        compiled.compile = in_turn(compiled.compile)  # type: ignore[method-assign]
    return compiled


def _stamp_of_imports(function: Callable[..., Any]) -> str:
    """Return a hash of the kernels and the numbers that the function's module has imported.

    Numba builds those into the kernel, but checks only the kernel's own file for changes. It names
    a cached kernel by `__qualname__`, so with this hash there a change reaches every caller.
    """
    parts: list[Any] = []
    for name, value in function.__globals__.items():
        callee = getattr(value, "py_func", None) if isinstance(value, Dispatcher) else None
        if callee and callee.__globals__ is not function.__globals__:
            parts += [callee.__qualname__, _source(callee.__code__.co_filename)]
        elif isinstance(value, int | float):
            parts += [name, value]
    return f"_{zlib.crc32(repr(parts).encode()):08x}"


@cache
def _source(path: str) -> int:
    return zlib.crc32(Path(path).read_bytes())


def vector_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a kernel that may reorder its sums, so that they can use vector instructions. NaN
    and infinity keep their meaning."""
    return kernel(function, fastmath={"reassoc", "contract", "nsz"})


def fused_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a kernel that may round a product and a sum as one, but reorders nothing."""
    return kernel(function, fastmath={"contract"})


class _Wait:
    """The time that this process has spent on compiling. In a terminal a long one is explained."""

    seconds, depth, is_explained = 0.0, 0, False

    @classmethod
    def explain(cls) -> None:
        if not cls.is_explained and getattr(sys.stderr, "isatty", bool)():
            cls.is_explained = True
            print(NOTICE, file=sys.stderr, flush=True)


@contextmanager
def _in_turn(compiled: Any, name: str) -> Iterator[None]:
    """Hold a lock on the kernel's place in the cache. Of several processes that need it at once,
    the first compiles it, and the others then load it."""
    from filelock import FileLock

    with global_compiler_lock, ExitStack() as stack:
        began, notice = perf_counter(), Timer(max(QUIET_SECONDS - _Wait.seconds, 0), _Wait.explain)
        notice.start()
        _Wait.depth += 1
        try:
            with suppress(OSError, NotImplementedError):  # then each compiles for itself
                if folder := compiled.stats.cache_path:
                    stack.enter_context(FileLock(Path(folder, f"{name}.lock")))
            yield
        finally:
            notice.cancel()
            _Wait.depth -= 1
            _Wait.seconds += (perf_counter() - began) * (_Wait.depth == 0)
