"""The time, iterations, callback and progress bar of the user's whole call.

A front door may solve many times. Every solve borrows the one budget, so the user sees one clock,
one count and one history.
"""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from ..basics.checks import frozen
from ..result import Result
from .options import Options

HISTORY = np.dtype([("value", float), ("gap", float), ("seconds", float)])
GRACE_SECONDS = 0.5  # an iteration under way at max_time gets this long to finish
QUIET_SECONDS = 3.0  # a run shorter than this shows no progress bar unless one is asked for


class Budget:
    def __init__(self, options: Options) -> None:
        self.options, self._began = options, perf_counter()
        self._seconds = np.inf if options.max_time is None else options.max_time
        self.deadline = self._began + self._seconds + GRACE_SECONDS
        self._history, self._records = np.empty(64, HISTORY), 0
        self._was_told_to_stop = False
        self._bar: Any = None

    @property
    def iterations(self) -> int:
        return max(self._records - 1, 0)

    @property
    def history(self) -> np.ndarray:
        return frozen(self._history[: self._records])

    @property
    def seconds(self) -> float:
        return perf_counter() - self._began

    @property
    def limit_reached(self) -> str | None:
        """A sentence on the limit that ends the call, once one does."""
        options = self.options
        if self._was_told_to_stop:
            return "the callback stopped the run"
        if options.max_iter is not None and self.iterations >= options.max_iter:
            return f"reached max_iter = {options.max_iter} iterations; raise it or tol"
        if self.seconds >= self._seconds:
            return f"reached max_time = {self._seconds:g} seconds; raise it or tol"
        return None

    def begin(self, value: float, gap: float) -> None:
        """The start of a solve. Only that of the first is on record."""
        if self._records == 0:
            self._record(value, gap)

    def spend(self, value: float, gap: float, so_far: Callable[[], Result]) -> None:
        """One iteration."""
        self._record(value, gap)
        if self.options.callback is not None:
            try:
                answer = self.options.callback(so_far())
            except StopIteration:
                answer = True
            self._was_told_to_stop = answer is True or answer is np.True_

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _record(self, value: float, gap: float) -> None:
        if self._records == len(self._history):
            self._history = np.concatenate([self._history, self._history])
        self._history[self._records] = value, gap, self.seconds
        self._records += 1
        self._show(value, gap)

    def _show(self, value: float, gap: float) -> None:
        asked = self.options.progress
        if self._bar is None and (self.seconds > QUIET_SECONDS if asked is None else asked):
            from tqdm import tqdm

            # disable=None keeps an unrequested bar out of logs and stored notebooks.
            self._bar = tqdm(desc="minimising", disable=False if asked else None, leave=bool(asked))
        if self._bar is not None and not self._bar.disable:
            self._bar.set_postfix_str(f"value {value:.8g}, gap {gap:.1e}", False)
            self._bar.update(self.iterations - self._bar.n)
