"""One set of threads for everything.

NumPy and SciPy each bring a BLAS whose idle threads spin, and Numba would bring a third pool. So
large passes are cut into blocks for plain Python threads, while BLAS is held to one thread. Blocks
also bound the memory in use, and let Ctrl-C and the deadline through. Their results come back in
order, so an answer does not depend on the number of threads.
"""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from threading import Lock
from typing import Any, TypeVar

import numba
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

from .limits import check_time

T = TypeVar("T")


_lock = Lock()
_holds: list[tuple[int, Any]] = []


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[int]:
    """Hold BLAS to one thread, and yield the number of threads that the user allows."""
    with _lock:
        if _holds:
            _holds.append(_holds[0])
        else:
            allowed = [library.num_threads for library in _blas().lib_controllers]
            # threadpoolctl cannot see Apple's Accelerate, so the usual limit is read here too.
            asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
            allowed += [int(asked)] if not allowed and asked.isdecimal() and int(asked) else []
            cores = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
            _holds.append((min([cores, *allowed]), _blas().limit(limits=1)))
        threads, limiter = _holds[0]
    try:
        yield threads
    finally:
        with _lock:
            _holds.pop()
            if not _holds:
                limiter.restore_original_limits()


def sum_blocks(work: Callable[[slice], Any], count: int, size: int) -> Any:
    """Add up work(block) over blocks of `size` that cover range(count). None counts as nothing."""
    if count <= max(size, 1):
        return work(slice(0, count))
    total = None
    with map_blocks(work, count, size) as parts:
        for part in parts:
            if total is None:
                total = part
            elif part is not None:
                total += part
    return total


@contextmanager
def map_blocks(work: Callable[[slice], T], count: int, size: int) -> Iterator[Iterator[T]]:
    """Give work(block) for each block of `size` in turn, while the threads work on the next few."""
    with serial_blas() as threads:
        if threads == 1 or count <= size:
            yield map(work, blocks_of(count, size))
            return
        with ThreadPoolExecutor(threads) as pool:
            yield _in_order(pool, work, blocks_of(count, size), threads + 1)


def blocks_of(stop: int, size: int, start: int = 0) -> Iterator[slice]:
    """Yield blocks of `size` that cover range(start, stop), for work that stays on this thread."""
    size = max(size, 1)
    for first in range(start, stop, size):
        if first > start:
            check_time()
        yield slice(first, min(first + size, stop))


def _in_order(
    pool: ThreadPoolExecutor, work: Callable[[slice], T], blocks: Iterator[slice], most: int
) -> Iterator[T]:
    """Yield work(block) as a pool's map does, but with at `most` so many waiting to be taken.

    Each block runs in the caller's context, which holds the deadline.
    """
    pending: deque[Future[T]] = deque()
    for block in blocks:
        pending.append(pool.submit(copy_context().run, work, block))
        if len(pending) > most:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
