"""Run any method: keep its history, enforce its limits, and report honestly how it ended.

A method is a generator of iterates, the start first. It returns when it can do no more.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from ..checks import as_count, as_positive, frozen
from ..functional import Objective
from ..measure import trusted_measure
from ..result import ConvergenceWarning, Result
from ..threads import serial_blas
from .optimality import Iterate, binding_multipliers, gradient_vanishes, tighten

HISTORY = np.dtype([("value", float), ("gap", float), ("seconds", float)])
QUIET_SECONDS = 3.0  # a run shorter than this shows no progress bar unless one is asked for
QUIET = ContextVar("QUIET", default=False)  # set while a run is one round of a longer one


def read_max_time(max_time: Any) -> float:
    return np.inf if max_time is None else as_positive("max_time", max_time, or_zero=True)


def read_callback(callback: Any) -> Any:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one Result, not {callback!r}")
    return callback


def asks_to_stop(callback: Callable[[Result], Any], result: Result) -> bool:
    try:
        answer = callback(result)
    except StopIteration:
        return True
    return answer is True or answer is np.True_


@dataclass
class Run:
    f: Objective
    is_done: Callable[[Iterate], bool]
    max_iter: int
    max_time: Any = None  # seconds; infinite once read, if there is no limit
    callback: Callable[[Result], Any] | None = None
    progress: bool | None = None
    convex_constraints: bool = True
    order: Any = field(default_factory=lambda: slice(None))  # which multipliers the caller sees
    tol: float = 0.0  # if given, a gradient that vanishes to this tolerance also ends the run
    warm: bool = False  # the start may be optimal already, which only its best multipliers show

    def __post_init__(self) -> None:
        self.max_iter = as_count("max_iter", self.max_iter)
        self.max_time, self.callback = read_max_time(self.max_time), read_callback(self.callback)
        self._began = perf_counter()
        self._history = np.empty(64, HISTORY)
        self._iterations = -1
        self._bar: Any = None

    def follow(self, method: Iterator[Iterate]) -> Result:
        # A user's functional may count on a threaded BLAS.
        with serial_blas() if self.f.built_in else nullcontext():
            try:
                best, reason = self._iterate(method)
            finally:
                if self._bar is not None:
                    self._bar.close()
            result = self._conclude(best, reason)
        if not result.converged and not QUIET.get():
            warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
        return result

    def _iterate(self, method: Iterator[Iterate]) -> tuple[Iterate, str]:
        best = None
        for state in method:
            if self.warm and best is None:
                state, _ = tighten(state)
            seconds = self._record(state)
            stop = self._iterations > 0 and self._callback_says_stop(state)
            done = self.is_done(state) or self._vanishes(state)
            if done and state.constraints.hold(state.weights):
                return state, ""
            if best is None or not _is_better(best, state):
                best = state
            if stop:
                return best, "the callback stopped the run"
            if self._iterations >= self.max_iter:
                return best, f"reached max_iter = {self.max_iter} iterations; raise it or tol"
            if seconds >= self.max_time:
                return best, f"reached max_time = {self.max_time:g} seconds; raise it or tol"
        assert best is not None
        return best, (
            "stalled, because no step lowers the value in floating point; "
            "raise tol, or test the functional with check_gradient"
        )

    def _vanishes(self, state: Iterate) -> bool:
        """The test costs a gradient, so it waits until the gradient has all but gone."""
        faded = max(state.gap, state.scale) < 1e-6 * self._history["gap"][0]
        return bool(self.tol and faded) and gradient_vanishes(self.f, state, self.tol)

    def _record(self, state: Iterate) -> float:
        seconds = perf_counter() - self._began
        self._iterations += 1
        if self._iterations == len(self._history):
            self._history = np.concatenate([self._history, self._history])
        self._history[self._iterations] = state.value, state.gap, seconds
        wanted = seconds > QUIET_SECONDS if self.progress is None else self.progress
        if self._bar is None and wanted:
            from tqdm import tqdm

            # disable=None keeps an unrequested bar out of logs and stored notebooks.
            hidden = False if self.progress else None
            self._bar = tqdm(desc="minimising", disable=hidden, leave=bool(self.progress))
        if self._bar is not None and not self._bar.disable:
            self._bar.set_postfix_str(f"value {state.value:.8g}, gap {state.gap:.1e}", False)
            self._bar.update(self._iterations - self._bar.n)
        return seconds

    def _callback_says_stop(self, state: Iterate) -> bool:
        return self.callback is not None and asks_to_stop(
            self.callback, self._result(state, False, False, "in progress")
        )

    def _conclude(self, best: Iterate, reason: str) -> Result:
        best, _ = tighten(best)
        self._history["gap"][self._iterations] = min(
            best.gap, self._history["gap"][self._iterations]
        )
        feasible = best.constraints.hold(best.weights)
        if not (feasible and (not reason or self.is_done(best) or gradient_vanishes(self.f, best))):
            state = f"gap {best.gap:.2g}" if feasible else "the constraints do not hold"
            if best.constraints.mass_limit == np.inf and best.weights.sum() > 1e3:
                reason += f". The mass has grown to {best.weights.sum():.2g}: is there a minimum?"
            return self._result(best, False, False, f"not converged ({state}): {reason}")
        doubts = {
            "the functional is not declared convex": not self.f.convex,
            "a nonlinear constraint is not declared convex, or has no jac": (
                not self.convex_constraints
            ),
            "nothing bounds the mass": best.constraints.mass_limit == np.inf,
        }
        doubt = " and ".join(text for text, applies in doubts.items() if applies)
        message = f"converged, but not certified: {doubt}" if doubt else "converged and certified"
        return self._result(best, True, not doubt, message)

    def _result(self, state: Iterate, converged: bool, certified: bool, message: str) -> Result:
        u, rows = binding_multipliers(state), state.constraints.rows
        level = u @ rows if len(u) > 1 else np.broadcast_to(u[0], rows.shape[1])
        history = self._history[: self._iterations + 1]
        return Result(
            measure=trusted_measure(self.f.points, state.weights.view()),
            value=state.value,
            gradient=frozen(state.gradient.view()),
            multipliers=state.constraints.in_user_units(u)[self.order],
            level=frozen(level),
            gap=state.gap,
            converged=converged,
            certified=certified,
            message=message,
            iterations=self._iterations,
            history=frozen(history),
        )


def _is_better(old: Iterate, new: Iterate) -> bool:
    """Feasible beats infeasible; then the value decides; within rounding, the gap does."""
    if not old.constraints.only_mass:
        if not old.constraints.hold(old.weights):
            return False
        if not new.constraints.hold(new.weights):
            return True
    if abs(old.value - new.value) > 1e-14 * abs(old.value):
        return old.value < new.value
    return old.gap < new.gap
