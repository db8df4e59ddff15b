"""HiGHS, made to report its errors, and to heed Ctrl-C and the deadline."""

from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event
from typing import Any

from .limits import check_time


class ProgramError(ValueError):
    """HiGHS refused a program, or could not solve it."""


def new_highs(**options: Any) -> Any:
    import highspy

    highs = highspy.Highs()
    for name, value in {"output_flag": False, **options}.items():
        checked(highs.setOptionValue(name, value))
    return highs


def run_interruptibly(highs: Any) -> Any:
    """Run HiGHS on another thread, while this one watches for Ctrl-C and the deadline. A single
    pivot can take seconds. If HiGHS is abandoned, it ends at its next pivot."""
    abandoned, pool = Event(), ThreadPoolExecutor(1)
    for question in (highs.cbSimplexInterrupt, highs.cbMipInterrupt):
        question.clear()
        question.subscribe(lambda event: event.interrupt(abandoned.is_set()))
    try:
        running = pool.submit(highs.run)
        while not wait([running], timeout=0.05).done:
            check_time()
        return running.result()
    finally:
        abandoned.set()
        pool.shutdown(wait=False)


def checked(status: Any) -> None:
    """Raise an error if HiGHS reports one. Its warnings, of tiny entries or of a limit, pass."""
    if status == type(status).kError:
        raise ProgramError(
            "the constraints are too badly scaled for HiGHS; centre and scale their rows"
        )
