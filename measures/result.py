"""What a solver returns, and how it says that it could not."""

from dataclasses import dataclass, fields
from html import escape
from typing import Any

import numpy as np

from .checks import Array
from .measure import Measure


class ConvergenceWarning(UserWarning):
    """A solver stopped before it met its tolerance. The result holds its best measure."""


class InfeasibleError(ValueError):
    """No measure meets the constraints."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A measure, and the evidence for it.

    measure
        Over all the points, with exact zeros off the support.
    value, gradient
        The functional and its gradient at that measure.
    multipliers
        The u of Theorem 2.1, in the user's units: the mass first, then each constraint row. Each
        is the rate at which the minimum changes with that constraint's bound.
    level
        The function u h(x) of Theorem 2.1, which an optimal gradient touches on the support.
    gap
        The integral of the gradient under the measure, less its least value under any feasible
        measure. For a convex functional, value - gap <= minimum <= value.
    converged
        The constraints hold and the gap meets the tolerance.
    certified
        Converged, and the gap is a true bound: the problem is convex and the mass is bounded.
    history
        A record for the start and for each iteration, with fields value, gap and seconds.
    """

    measure: Measure
    value: float
    gradient: Array
    multipliers: Array
    level: Array
    gap: float
    converged: bool
    certified: bool
    message: str
    iterations: int
    history: np.ndarray

    def plot(self, ax: Any = None) -> Any:
        """The measure above its gradient. Takes a pair of axes, and returns them."""
        from .plots import plot_result

        return plot_result(self, ax)

    def _summary(self) -> dict[str, str]:
        return {
            "status": self.message,
            "value": f"{self.value:.10g}",
            "gap": f"{self.gap:.2g}",
            "measure": repr(self.measure),
            "multipliers": np.array2string(self.multipliers, precision=6, threshold=8),
            "iterations": str(self.iterations),
        }

    def __repr__(self) -> str:
        return "\n".join(f"{name:>11}: {text}" for name, text in self._summary().items())

    def _repr_html_(self) -> str:
        rows = (
            f'<tr><th>{name}</th><td style="text-align:left">{escape(text)}</td></tr>'
            for name, text in self._summary().items()
        )
        return f"<table>{''.join(rows)}</table>"


def fields_of(result: Result) -> dict[str, Any]:
    """What a front door's richer result takes over from a plain one."""
    return {field.name: getattr(result, field.name) for field in fields(Result)}
