"""What a solver returns, and how it says that it could not."""

from dataclasses import dataclass, fields
from enum import StrEnum
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from ..support.checks import Array
from ..support.posed import ProofWriter
from .measure import Measure

NO_WRITER = ProofWriter("the run has not ended")


class Status(StrEnum):
    """What a result may claim.

    certified
        The constraints hold, the gap meets the tolerance, and value - gap is a proved lower bound.
    converged
        The constraints hold and the gap meets the tolerance, but the gap is no proof.
    stopped
        A limit or the callback ended the run first.
    stalled
        The run could not go on.
    """

    CERTIFIED = "certified"
    CONVERGED = "converged"
    STOPPED = "stopped"
    STALLED = "stalled"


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
    discretisation_error
        Where a grid stood in for a Box: an estimate of what that changes in the value. Else None.
    standard_error, band
        Where the functional was simulated: the standard error of the value, and the half-width of
        a 95% band around the gradient, at all the points at once. Else None.
    status, message
        A Status, and a sentence that explains it.
    converged, certified
        Whether the status is at least that good.
    history
        A record for the start and for each iteration, with fields value, gap and seconds.
    """

    measure: Measure
    value: float
    gradient: Array
    multipliers: Array
    level: Array
    gap: float
    message: str
    iterations: int
    history: np.ndarray
    discretisation_error: float | None = None
    standard_error: float | None = None
    band: Array | None = None
    status: Status
    _writer: ProofWriter = NO_WRITER

    @property
    def converged(self) -> bool:
        return self.status in (Status.CERTIFIED, Status.CONVERGED)

    @property
    def certified(self) -> bool:
        return self.status is Status.CERTIFIED

    def save_proof(self, path: str | Path) -> None:
        """Write the problem and a witness to one JSON file, from which `verify` proves bounds on
        the minimum. If there is no proof to write, a ValueError says why."""
        self._writer(self, path)

    def plot(self, ax: Any = None) -> Any:
        """Draw the measure above its gradient on a pair of axes, and return those."""
        from ..plots.measure import plot_result

        return plot_result(self, ax)

    def _fields(self) -> dict[str, Any]:
        """Return the fields by name, from which an application builds its own richer result."""
        return {field.name: getattr(self, field.name) for field in fields(Result)}

    def _summary(self) -> dict[str, str]:
        error = self.discretisation_error
        beside = "" if error is None else f"; discretisation error about {error:.2g}"
        noise = "" if self.standard_error is None else f"; standard error {self.standard_error:.2g}"
        return {
            "status": self.message,
            "value": f"{self.value:.10g}{noise}",
            "gap": f"{self.gap:.2g}{beside}",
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
