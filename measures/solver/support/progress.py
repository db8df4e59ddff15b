"""A progress bar. A thread keeps it alive, since one pass over large data may take many seconds."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Thread

QUIET_SECONDS = 2.0  # a run shorter than this shows no progress bar unless one is asked for
TICK_SECONDS = 0.25


@contextmanager
def progress_bar(asked: bool | None, read: Callable[[], tuple[int, str]]) -> Iterator[None]:
    """Show the count and the words that `read` gives. If nothing was `asked`, only a long run in a
    terminal shows them: logs and stored notebooks stay clean."""
    if not (getattr(sys.stderr, "isatty", bool)() if asked is None else asked):
        yield
        return
    is_over = Event()
    ticker = Thread(target=_tick, args=(bool(asked), read, is_over), daemon=True)
    ticker.start()
    try:
        yield
    finally:
        is_over.set()
        ticker.join()


def _tick(is_asked: bool, read: Callable[[], tuple[int, str]], is_over: Event) -> None:
    if not is_asked and is_over.wait(QUIET_SECONDS):
        return
    from tqdm import tqdm

    with tqdm(desc="minimising", leave=is_asked) as bar:
        is_last = False
        while not is_last:
            is_last = is_over.wait(TICK_SECONDS)
            bar.n, words = read()
            bar.set_postfix_str(words)
