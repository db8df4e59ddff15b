"""The family of a user who has computed the densities already."""

from typing import Any

import numpy as np

from ....solver.support.checks import Array, as_floats, as_labels, as_truth, refuse
from ....solver.support.positions import distinct
from ..exact_values import zeroed
from ..likelihood.of_matrix import MixtureLikelihood
from .family import Family


class Likelihoods(Family):
    """Each row of y has an observation's density at each of the `points`, or with `log` its
    logarithm.

    >>> from measures import Likelihoods, npmle
    >>> npmle([[3, 1], [1, 3]], Likelihoods(), points=[0, 10]).posterior_mean().round(6)
    array([2.5, 7.5])
    """

    _form, _labels_columns, _takes_a_box = "matrix", True, False

    def __init__(self, log: bool = False) -> None:
        self.log = as_truth("log", log)

    def pack(self, y: Any) -> Array:
        rows = np.atleast_2d(as_floats("y", y, 1, 2)).copy()
        is_bad = ~((rows < np.inf) & (rows >= (-np.inf if self.log else 0)))
        refuse("y", rows, is_bad, "a density must be finite, and not negative unless log=True")
        if hasattr(self, "_points") and rows.shape[1] != len(self._points):
            raise ValueError(
                f"y has shape {rows.shape}; give a column per point ({len(self._points)})"
            )
        return rows

    def log_density(self, data: Array, x: Array) -> Array:
        count, names = len(self._points), (self._points, zeroed(self._points), x)
        kinds = distinct(np.vstack([p.reshape(len(p), -1) for p in names]))[1]
        first = np.unique(kinds, return_index=True)[1]
        columns = data[:, first[kinds[2 * count :]] % count].T
        with np.errstate(divide="ignore"):
            return np.ascontiguousarray(columns if self.log else np.log(columns))

    def _read_points(self, points: Array | None, data: Array) -> Array:
        self._points = as_labels(points, count := data.shape[1], "column of y")
        if len(distinct(self._points.reshape(count, -1))[0]) < count:
            raise ValueError("two columns of y have the same point; give each its own")
        return self._points

    def _likelihood(self, data: Array, counts: Array, points: Array) -> MixtureLikelihood:
        return MixtureLikelihood(data, points, counts, self.log)

    def _follow(self, fitted: Any, points: Array) -> None:
        self._points = points
