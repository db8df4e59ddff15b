"""Checks on input, made once at the door. Each error names the argument, the place and the cure."""

import difflib
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.intp]


def as_floats(name: str, value: Any, *ndims: int) -> Array:
    """A non-empty float array with one of the allowed numbers of axes. Copies only to convert."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them or remove them")
    if hasattr(value, "toarray"):
        require_memory(f"{name} as a dense array", 8 * np.prod(value.shape, dtype=float))
        value = value.toarray()
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind not in "biufO":
            raise TypeError(f"got {'None' if value is None else array.dtype.name}")
        array = array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if array.ndim not in ndims:
        allowed = " or ".join(map(str, ndims))
        raise ValueError(f"{name} has shape {array.shape}; give an array with ndim {allowed}")
    if array.size == 0:
        raise ValueError(f"{name} is empty (shape {array.shape}); give at least one value")
    return array


def refuse(name: str, array: Array, bad: NDArray[np.bool_], cure: str) -> None:
    """Raise an error that names the first entry marked `bad`, if there is one."""
    if bad.any():
        place = np.unravel_index(bad.argmax(), bad.shape)
        where = f"[{', '.join(map(str, place))}]" if place else ""
        entry = "NaN" if np.isnan(array[place]) else f"{array[place]:g}"
        raise ValueError(f"{name}{where} is {entry}; {cure}")


def as_finite(name: str, value: Any, *ndims: int) -> Array:
    array = as_floats(name, value, *ndims)
    refuse(name, array, ~np.isfinite(array), "every value must be finite")
    return array


def require_length(name: str, array: Any, length: int, per: str = "point") -> None:
    if len(array) != length:
        raise ValueError(f"{name} has length {len(array)}; give one entry per {per} ({length})")


def as_weights(name: str, value: Any, length: int | None = None, per: str = "point") -> Array:
    """A private copy of a finite, non-negative vector."""
    weights = as_finite(name, value, 1).copy()
    if length is not None:
        require_length(name, weights, length, per)
    refuse(name, weights, weights < 0, "it must not be negative")
    return weights


def as_points(name: str, value: Any) -> Array:
    """A private, read-only copy of points, of shape (n,) or (n, d)."""
    return frozen(as_finite(name, value, 1, 2).copy())


def as_labels(points: Any, count: int, per: str) -> Array:
    """The points that the rows or columns of a matrix stand for: by default 0, 1, 2, ..."""
    if points is None:
        return frozen(np.arange(count, dtype=float))
    labels = as_points("points", points)
    require_length("points", labels, count, per)
    return labels


def as_coordinates(name: str, value: Any, points: Array) -> Array:
    """Locations in the same space as `points`, with shape (n, d)."""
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


def suggestion(wrong: Any, known: Iterable[Any]) -> str:
    """The end of a message about a wrong name: the nearest right one, and the choice."""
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


def require_memory(what: str, size: float) -> None:
    """Refuse an allocation of `size` bytes that would take over half of the machine's memory."""
    if size > 2**28:
        import psutil

        limit = psutil.virtual_memory().total / 2
        if size > limit:
            raise ValueError(
                f"{what} needs {size / 1e9:,.1f} GB; the limit is {limit / 1e9:,.1f} GB, half of "
                "this machine's memory. Use fewer points"
            )
