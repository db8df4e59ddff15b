"""The time, iterations and callback of the user's whole call.

An entry point may solve many times. Every solve borrows the one budget, so the user sees one clock,
one count and one history.
"""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from ..support.checks import frozen
from .options import Options
from .result import Result

HISTORY = np.dtype([("value", float), ("gap", float), ("seconds", float)])
GRACE_SECONDS = 0.5  # an iteration under way at max_time gets this long to finish


class Budget:
    def __init__(self, options: Options) -> None:
        self.options, self._began = options, perf_counter()
        self._seconds = np.inf if options.max_time is None else options.max_time
        self.deadline = self._began + self._seconds + GRACE_SECONDS
        self._history, self._records = np.empty(64, HISTORY), 0
        self._was_told_to_stop = False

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
        """Return a sentence on the limit that ends the call, or None while there is none."""
        options = self.options
        if self._was_told_to_stop:
            return "the callback stopped the run"
        if options.max_iter is not None and self.iterations >= options.max_iter:
            return f"reached max_iter = {options.max_iter} iterations; raise it or tol"
        if self.seconds >= self._seconds:
            return f"reached max_time = {self._seconds:g} seconds; raise it or tol"
        return None

    def begin(self, value: float, gap: float) -> None:
        """Record where the call's first solve starts. The starts of later ones are not recorded."""
        if self._records == 0:
            self._record(value, gap)

    def spend(self, value: float, gap: float, so_far: Callable[[], Result]) -> None:
        """Count one iteration, and show it to the callback. `so_far` makes the Result for that."""
        self._record(value, gap)
        if self.options.callback is not None:
            try:
                answer = self.options.callback(so_far())
            except StopIteration:
                answer = True
            self._was_told_to_stop = answer is True or answer is np.True_

    def progress(self) -> tuple[int, str]:
        """Return the count and the words for a progress bar."""
        last = [f"value {value:.8g}, gap {gap:.1e}" for value, gap, _ in self.history[-1:]]
        return self.iterations, "".join(last)

    def _record(self, value: float, gap: float) -> None:
        if self._records == len(self._history):
            self._history = np.concatenate([self._history, self._history])
        self._history[self._records] = value, gap, self.seconds
        self._records += 1
