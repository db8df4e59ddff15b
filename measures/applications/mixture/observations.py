"""Observations as users give them: with labels, in another order than their errors, with gaps."""

from copy import copy
from typing import Any, NamedTuple

import numpy as np

from ...solver.support.checks import Array, as_floats, naming_rows, require_length
from ...solver.support.labels import labels_of, order_of
from ...solver.support.positions import as_rows
from .families.family import Family, as_trusted, as_whole, without_na


class Observations(NamedTuple):
    """A row of `data` and a count for each row of y. A row of NaN is missing. `labels` and `names`
    are the index and the columns of pandas' objects."""

    family: Family
    data: Array
    counts: Array
    labels: Any = None
    names: Any = None

    @property
    def is_missing(self) -> np.ndarray:
        return is_missing(self.data)


def is_missing(data: Array) -> np.ndarray:
    return np.isnan(as_rows(data)[:, 0])


def read_observations(y: Any, family: Family, counts: Any, keep_missing: bool) -> Observations:
    """Check the observations, and pair them with a copy of the family that is in their order."""
    family, own = copy(family), getattr(family, "_labels", {})
    given = [labels_of(y), *own.values(), labels_of(counts)]
    labels = next((index for index in given if index is not None), None)
    for name, index in own.items():
        setattr(family, name, _aligned(name, getattr(family, name), index, labels).copy())
    family._labels = dict.fromkeys(own, labels)
    with naming_rows(labels):
        data = _with_gaps(family, without_na(y)) if keep_missing else family.pack(without_na(y))
        if labels is not None:
            require_length("y", data, len(labels), "label")
        frequencies = np.ones(len(data))
        if counts is not None:
            numbers = np.array(as_floats("counts", without_na(counts), 0, 1), ndmin=1)
            frequencies = as_whole("counts", _aligned("counts", numbers, labels_of(counts), labels))
            require_length("counts", frequencies, len(data), "observation")
    return Observations(as_trusted(family), data, frequencies, labels, getattr(y, "columns", None))


def _aligned(name: str, values: Array, index: Any, labels: Any) -> Array:
    return values[order_of(name, index, "y", labels)]


def _with_gaps(family: Family, y: Any) -> Array:
    values = np.array(as_floats("y", y, 0, 1, 2), ndmin=1)
    for name in family._labels:
        require_length(name, getattr(family, name), len(values), "observation")
    values = family._with_blanks(values)
    parts = [values, *(getattr(family, name) for name in family._labels)]
    rows = np.flatnonzero(~np.any([np.isnan(p.reshape(len(p), -1)).any(axis=1) for p in parts], 0))
    if len(rows) == 0:
        raise ValueError("every observation has a missing value")
    whole = copy(family)
    if len(rows) < len(values):
        vars(whole).update({name: getattr(family, name)[rows] for name in family._labels})
    with naming_rows(None, rows):
        packed = whole.pack(values[rows])
    data = np.full((len(values), *packed.shape[1:]), np.nan)
    data[rows] = packed
    return data
