"""The mean of a nonlinear model, and its derivatives by the parameters.

They come from a tape, which is exact, if the tape gives the mean's own values. Otherwise they come
from differences.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ....engine import Tracer, Unsupported, followed, trace, with_slopes
from ....solver.support.checks import Array
from ....solver.support.differences import central_difference, steady_step
from ....solver.support.limits import check_time
from ....solver.support.threads import blocks_of
from .traced import Factors

AGREEMENT = 1e-9  # between the tape and the function, as a share of the largest mean
BLOCK = 2**19  # numbers in one replay of the tape


class Mean:
    """function(points, theta) gives a mean for each point, or a row of them."""

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        self.function = function
        self._tapes: dict[Any, Any] = {}  # for each layout of the points
        self._steps: dict[tuple[bytes, int], float] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Leave the tapes out of a copy, which makes its own."""
        return vars(self) | {"_tapes": {}}

    def __call__(self, points: Any, nominals: Array) -> tuple[Array, Array]:
        """Return the means, with the axes (nominal value, point, response), and their
        derivatives."""
        means = np.array([self._values(points, theta) for theta in nominals])
        replayed, slopes = self._replayed(points, nominals)
        if replayed is not None and replayed.shape == means.shape:
            size = np.abs(means).max(axis=1, keepdims=True)
            if np.all(np.abs(replayed - means) <= AGREEMENT * size):
                return means, slopes
        return means, np.array([self._differences(points, theta) for theta in nominals])

    def traced(self, point: Tracer, present: Any, nominals: Array) -> tuple[Any, Any]:
        """Return the means and their derivatives at one point that is being traced, with no axis
        for the points."""
        box = point._recording.box
        tape = self._trace(present, np.r_[box.low, box.high], nominals)
        inputs = np.concatenate([np.repeat(point.T, len(nominals), axis=1), nominals.T])
        means, slopes = with_slopes(tape, inputs, nominals.shape[1])
        return means.T, np.moveaxis(slopes, -1, 0)

    def _trace(self, present: Callable[[Tracer], Any], x: Array, nominals: Array) -> Any:
        """Record the mean on a tape. The inputs are a point within the range of x, and then the
        parameters."""

        def mean(both: Tracer) -> Any:
            point, theta = both[:, : x.shape[1]], both[0, x.shape[1] :]
            return followed(self.function, present(point), theta).ravel()

        low, high = (np.r_[end(x, axis=0), end(nominals, axis=0)] for end in (np.min, np.max))
        return trace(mean, low, high)

    def _replayed(self, points: Any, nominals: Array) -> tuple[Any, Any]:
        x, layout, present = _coordinates(points)
        if layout not in self._tapes:
            self._tapes[layout] = None
            with suppress(Unsupported):
                self._tapes[layout] = self._trace(present, x, nominals)
        if (tape := self._tapes[layout]) is None:
            return None, None
        count, shape = nominals.shape[1], (len(nominals), len(x), tape.outputs.size)
        means, slopes = np.empty((shape[0] * shape[1], shape[2])), np.empty((*shape, count))
        for block in blocks_of(len(means), BLOCK // (tape.size * (count + 1))):
            nominal, point = np.divmod(np.arange(block.start, block.stop), len(x))
            values, rates = with_slopes(tape, np.vstack([x[point].T, nominals[nominal].T]), count)
            means[block], slopes[nominal, point] = values.T, np.moveaxis(rates, -1, 0)
        return means.reshape(shape), slopes

    def _values(self, points: Any, theta: Array) -> Array:
        check_time()
        mean = np.asarray(self.function(points.copy(), theta.copy()), float)
        if mean.shape[:1] != (len(points),) or mean.ndim > 2:
            raise ValueError(
                f"model(points, theta) has shape {mean.shape}; give one mean per point, or a row "
                "of them for several responses"
            )
        return mean.reshape(len(points), -1)

    def _differences(self, points: Any, theta: Array) -> Array:
        """Differentiate the mean by the parameters, with differences. Each step is chosen once, so
        that the rows are smooth functions of the points."""
        columns = []
        for j, unit in enumerate(np.eye(len(theta))):

            def mean(change: float, unit: Array = unit) -> Array:
                return self._values(points, theta + change * unit).ravel()

            if (key := (theta.tobytes(), j)) not in self._steps:
                self._steps[key] = steady_step(mean, abs(theta[j]))
            columns.append(central_difference(mean, self._steps[key]))
        return np.stack(columns, -1).reshape(len(points), -1, len(theta))


def _coordinates(points: Any) -> tuple[Array, Any, Callable[[Tracer], Any]]:
    """Return the points as numbers, a key to their layout, and the way from a tracer to that
    layout.

    A label's number is its position among the sorted labels of its column.
    """
    if not hasattr(points, "columns"):
        shape = points.shape[1:]
        return points.reshape(len(points), -1), shape, lambda point: point.reshape(1, *shape)
    columns, levels = [], {}
    for name, column in points.items():
        if column.dtype.kind not in "biuf":
            labels, column = np.unique(column.to_numpy().astype(str), return_inverse=True)
            levels[name] = tuple(labels.tolist())
        columns.append(np.asarray(column, float))
    names = list(points.columns)
    layout = tuple(names), tuple(levels.items())
    return np.column_stack(columns), layout, partial(Factors, names=names, levels=levels)
