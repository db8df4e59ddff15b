"""Several calls of `minimize` that count as one run: one clock, one history, one warning."""

import warnings
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from ..checks import as_count, as_positive, frozen
from ..constraints import read_mass
from ..functional import Functional
from ..result import ConvergenceWarning, Result
from .driver import QUIET, asks_to_stop, read_callback, read_max_time
from .minimize import minimize


class Rounds:
    """Holds the options that a front door passes on. `reason` is set when a limit is reached."""

    def __init__(self, **options: Any) -> None:
        self.tol = as_positive("tol", options.pop("tol", 1e-8))
        self.start, self.constraints = options.pop("start", None), options.pop("constraints", ())
        self.callback = read_callback(options.pop("callback", None))
        max_iter = options.pop("max_iter", None)
        self.max_iter = None if max_iter is None else as_count("max_iter", max_iter)
        self.max_time = read_max_time(options.pop("max_time", None))
        self.mass = read_mass(options.get("mass", 1.0)) or 1.0  # or its order of magnitude
        self.options, self.reason = options, ""
        self._began, self._iterations = perf_counter(), 0
        self._history: list[np.ndarray] = []

    def solve(self, f: Functional, **changes: Any) -> Result:
        elapsed = perf_counter() - self._began
        limits: dict[str, Any] = {"tol": self.tol}
        if self.max_time < np.inf:
            limits["max_time"] = max(self.max_time - elapsed, 0)
        if self.max_iter is not None or self.reason:
            limits["max_iter"] = 0 if self.reason else (self.max_iter or 0) - self._iterations
        if self.callback is not None:
            limits["callback"] = self._relay
        if self._history and self.options.get("progress"):
            limits["progress"] = None  # one bar is asked for; later rounds get theirs only if long
        token = QUIET.set(True)
        try:
            result = minimize(f, **(self.options | limits | changes))
        finally:
            QUIET.reset(token)
        history = result.history[bool(self._history) :].copy()
        history["seconds"] += elapsed
        self._history.append(history)
        self._iterations += result.iterations
        if perf_counter() - self._began >= self.max_time:
            self.reason = f"reached max_time = {self.max_time:g} seconds; raise it or tol"
        if self.max_iter is not None and self._iterations >= self.max_iter:
            self.reason = f"reached max_iter = {self.max_iter} iterations; raise it or tol"
        return result

    def _relay(self, result: Result) -> bool:
        if asks_to_stop(self.callback, result):
            self.reason = "the callback stopped the run"
        return bool(self.reason)

    def unfinished(self, result: Result, reason: str) -> Result:
        message = f"not converged (gap {result.gap:.2g}): {self.reason or reason}"
        return replace(result, converged=False, certified=False, message=message)

    def finish(self, result: Result, stacklevel: int = 3) -> Result:
        if not result.converged:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=stacklevel)
        history = np.concatenate(self._history)
        history["value"][-1], history["gap"][-1] = result.value, result.gap
        return replace(result, iterations=self._iterations, history=frozen(history))
