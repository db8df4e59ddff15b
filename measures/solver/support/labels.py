"""pandas' objects are matched by their labels. Anything else is matched by position."""

import re
from collections.abc import Sequence
from datetime import date
from typing import Any

import numpy as np

from .checks import Array, Index


def labels_of(given: Any) -> Any:
    return given.index if hasattr(given, "iloc") else None


def order_of(name: str, index: Any, owner: str, labels: Any) -> Index | slice:
    """Return the positions in `index` of the owner's labels. Either may be None, for no labels."""
    if index is None or labels is None or index.equals(labels):
        return slice(None)
    if not index.is_unique:
        label = index[index.duplicated()][0]
        raise ValueError(
            f"{name} is in another order than {owner}, and has the label {label!r} twice"
        )
    positions = index.get_indexer(labels)
    if positions.min() < 0:
        raise ValueError(
            f"{name} has no entry labelled {labels.tolist()[positions.argmin()]!r}; to match it "
            f"to {owner} by position, give .to_numpy()"
        )
    return np.asarray(positions)


def by_index(name: str, given: Any, owner: str, other: Any) -> Any:
    """Put the rows of `given` in the order of those of `other`."""
    if labels_of(given) is None:
        return given
    return given.iloc[order_of(name, given.index, owner, labels_of(other))]


COUNTS = "measures.counts"  # in a table's attrs, names the column that says how much a row counts


def by_columns(name: str, given: Any, owner: str, other: Any) -> Any:
    """Put the columns of a table in the order of another's, or of the factors of a Box.

    Tables that share no name, such as (x, y) and (east, north), can only be matched by position.
    """
    names: Sequence[Any] = list(getattr(other, "columns", getattr(other, "names", ())))
    if not hasattr(given, "columns") or set(names).isdisjoint(given.columns):
        return given
    if set(names) != set(given.columns):
        raise ValueError(
            f"{name} has the columns {list(given.columns)}, and {owner} has {names}; give both the "
            "same, or match them by position with .to_numpy()"
        )
    return given[names]


def with_aligned_options(options: dict[str, Any], points: Any) -> dict[str, Any]:
    """Put the options that have an entry for each point in the order of the points."""
    own = {name: options[name] for name in ("upper", "start") if name in options}
    return options | {name: by_index(name, v, "points", points) for name, v in own.items()}


# ---- The levels of a factor


def are_labels(levels: Any) -> bool:
    return any(isinstance(level, str | date | np.datetime64) for level in levels)


def as_label(level: Any) -> str:
    """Return the level as text. A date has no time of day, unless that is not midnight."""
    return level if type(level) is str else re.sub(r"[ T]00:00:00(\.0+)?$", "", str(level))


def coordinates_of(levels: tuple[Any, ...]) -> Array:
    return np.arange(len(levels), dtype=float) if are_labels(levels) else np.array(levels)


def nearest_level(levels: Array, x: Array) -> Index:
    return np.searchsorted((levels[:-1] + levels[1:]) / 2, x)
