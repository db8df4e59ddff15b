"""Checks on input, made once at the entry point. Each error names the argument, the place and the
cure."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from pathlib import Path
from threading import RLock
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .limits import require_memory

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]
EPSILON = float(np.finfo(float).eps)
LIBRARY = f"{Path(__file__).parents[2]}{os.sep}"
TOLERANCE = 1e-9  # a constraint holds if it is out by less than this share of its terms
TRACE = 1e-250  # this share of the mass counts as none, though its logarithm is finite
ROW_NUMBERS = "Unnamed: 0"  # what pandas calls the row numbers that it or R wrote to a file
_filters_lock = RLock()


class EntryError(ValueError):
    """One entry of an argument is at fault. A caller who knows where it came from can say so."""

    def __init__(self, argument: str, place: tuple[int, ...], fault: str) -> None:
        super().__init__(argument, place, fault)
        self.argument, self.place, self.fault = argument, place, fault
        self.label = ""

    def __str__(self) -> str:
        where = f"[{', '.join(map(str, self.place))}]" if self.place else ""
        return f"{self.argument}{where}{self.label} {self.fault}"


@contextmanager
def naming_rows(labels: Any, rows: Index | None = None) -> Iterator[None]:
    """Add its label to an error in some row. If only some `rows` are checked, those are they."""
    try:
        yield
    except EntryError as error:
        if error.place and rows is not None:
            error.place = (int(rows[error.place[0]]), *error.place[1:])
        if error.place:
            error.label = label_of(labels, error.place[0])
        raise


def label_of(labels: Any, row: int) -> str:
    """Return words to follow a row's position, if its pandas label says more than that does."""
    if labels is None or row >= len(labels):
        return ""
    label = labels[row : row + 1].tolist()[0]
    return "" if isinstance(label, int) and label == row else f" (labelled {label!r})"


def as_floats(name: str, value: Any, *ndims: int, or_complex: bool = False) -> Array:
    """Return a non-empty float array with one of the allowed numbers of axes. Copies only to
    convert."""
    if type(value) is np.ndarray and value.dtype == float and value.size and value.ndim in ndims:
        return value
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them or remove them")
    if ROW_NUMBERS in getattr(value, "columns", ()):
        raise ValueError(
            f"column {ROW_NUMBERS!r} of {name} holds row numbers; drop it, or read the file with "
            "index_col=0"
        )
    if hasattr(value, "toarray"):
        require_memory(f"{name} as a dense array", 8 * np.prod(value.shape, dtype=float))
        value = value.toarray()
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind not in ("biufcO" if or_complex else "biufO"):
            raise TypeError(f"got {'None' if value is None else array.dtype.name}")
        if array.dtype.kind == "O":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if array.dtype != (kind := complex if array.dtype.kind == "c" else float):
        require_memory(f"{name} in double precision", 8.0 * array.size)
        array = array.astype(kind)
    if array.ndim not in ndims:
        allowed = " or ".join(map(str, ndims))
        raise ValueError(f"{name} has shape {array.shape}; give an array with ndim {allowed}")
    if array.size == 0:
        raise ValueError(f"{name} is empty (shape {array.shape}); give at least one value")
    return array


def is_complex(numbers: Any) -> bool:
    """Tell whether an array, or anything else with a dtype, or a number, is of a complex type."""
    return isinstance(numbers, complex) or getattr(getattr(numbers, "dtype", 0), "kind", 0) == "c"


def refuse(name: str, array: Array, bad: Mask, cure: str) -> None:
    """Raise an error that names the first entry marked `bad`, if there is one."""
    if bad.any():
        place = tuple(map(int, np.unravel_index(bad.argmax(), bad.shape)))
        entry = "NaN" if np.isnan(array[place]) else f"{array[place]:g}"
        raise EntryError(name, place, f"is {entry}; {cure}")


def as_finite(name: str, value: Any, *ndims: int, or_complex: bool = False) -> Array:
    array = as_floats(name, value, *ndims, or_complex=or_complex)
    require_memory(f"a copy of {name}, with shape {array.shape},", array.nbytes)
    refuse(name, array, ~np.isfinite(array), "every value must be finite")
    return array


def require_length(name: str, array: Any, length: int, per: str = "point") -> None:
    if len(array) != length:
        raise ValueError(f"{name} has length {len(array)}; give one entry per {per} ({length})")


def as_values(
    name: str, given: Any, points: Array, kind: Literal["complex", "non-negative", "positive"]
) -> Array:
    """Return a finite value for each point, from a number, a vector or a function of the points."""
    if callable(given):
        with np.errstate(all="ignore"):
            name, given = f"{name}(points)", given(points.copy())
    values = as_finite(name, given, 0, 1, or_complex=kind == "complex")
    if kind == "positive":
        refuse(name, values, values <= 0, "it must be positive")
    elif kind == "non-negative":
        refuse(name, values, values < 0, "it must not be negative")
    if values.ndim:
        require_length(name, values, len(points))
    return np.full(len(points), values)


def as_weights(name: str, value: Any, length: int | None = None, per: str = "point") -> Array:
    """Return a private copy of a finite, non-negative vector."""
    weights = as_finite(name, value, 1).copy()
    if length is not None:
        require_length(name, weights, length, per)
    refuse(name, weights, weights < 0, "it must not be negative")
    return weights


def as_points(name: str, value: Any) -> Array:
    """Return a private, read-only copy of points, of shape (n,) or (n, d)."""
    return frozen(as_finite(name, value, 1, 2).copy())


def as_labels(points: Any, count: int, per: str) -> Array:
    """Return the points that the rows or columns of a matrix stand for: by default 0, 1, 2, ..."""
    if points is None:
        return frozen(np.arange(count, dtype=float))
    labels = as_points("points", points)
    require_length("points", labels, count, per)
    return labels


def as_coordinates(name: str, value: Any, points: Array) -> Array:
    """Return locations in the same space as `points`, with shape (n, d)."""
    located = as_points(name, value)
    located = located.reshape(len(located), -1)
    if located.shape[1] != points[0].size:
        raise ValueError(
            f"{name} has dimension {located.shape[1]} but points has dimension "
            f"{points[0].size}; give both a row per location and a column per coordinate"
        )
    return located


def as_positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not (0 < number < np.inf or (or_zero and number == 0)):
        kind = "non-negative" if or_zero else "positive"
        raise ValueError(f"{name} must be {kind} and finite, not {value}")
    return number


def as_count(name: str, value: Any) -> int:
    number = as_positive(name, value, or_zero=True)
    if not (isinstance(value, Integral) or number.is_integer()):
        raise ValueError(f"{name} must be a whole number, not {value}")
    return int(number)


def as_truth(name: str, value: Any) -> bool:
    """Return a truth value, and refuse all else: a method, or the text "no", would pass as true."""
    if value is None or (np.ndim(value) == 0 and value in (True, False)):
        return bool(value)
    raise TypeError(f"{name} must be True or False, not {value!r}")


def suggestion(wrong: Any, known: Iterable[Any]) -> str:
    """Return the end of a message about a wrong name: the nearest right one, and the choice."""
    names = {str(name).casefold(): str(name) for name in known}
    nearest = difflib.get_close_matches(str(wrong).casefold(), names, n=1, cutoff=0.5)
    listed = ", ".join(list(names.values())[:30]) + ", ..." * (len(names) > 30)
    return (
        f"did you mean {names[nearest[0]]!r}? Choose from {listed}"
        if nearest
        else f"choose from {listed}"
    )


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Give a warning that points to the user's line, however deep in the library it arises."""
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(LIBRARY):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


@contextmanager
def raising(category: type[Warning]) -> Iterator[None]:
    """Make a warning an error. The filters are global, and two threads that each saved and restored
    them could leave this one behind, so they take turns."""
    with _filters_lock, warnings.catch_warnings():
        warnings.simplefilter("error", category)
        yield


def read_interval(name: str, interval: Any, may_be_infinite: bool = False) -> tuple[float, float]:
    ends = (as_floats if may_be_infinite else as_finite)(name, interval, 0, 1)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(f"{name} is {interval}; give (low, high), low < high")
    return float(ends[0]), float(ends[1])


class ConvergenceWarning(UserWarning):
    """A solver stopped before it met its tolerance. The result holds its best measure."""
