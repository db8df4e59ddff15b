"""Tables of runs, as users give them and get them."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ...solver.support.checks import Array, Index, as_weights, suggestion, warn
from ...solver.support.labels import COUNTS, by_index

MASS_NAMES = ("weight", "weights", "count", "counts")


def as_table(given: Any) -> Any:
    """Return a private DataFrame, or None if `given` is not a table."""
    if not (hasattr(given, "columns") or isinstance(given, Mapping)):
        return None
    from pandas import DataFrame

    table = DataFrame(given).infer_objects().copy()
    table.attrs = dict(getattr(given, "attrs", {}))
    if table.empty or not table.columns.is_unique:
        raise ValueError("a table needs at least one row, and columns with different names")
    return table


def coded(column: Any) -> tuple[Array, list[Any] | None]:
    """Return a column as numbers and, if it holds labels, the label that each number stands for."""
    from pandas import factorize

    if column.dtype.kind in "iuf" and not column.isna().any():
        return column.to_numpy(float), None
    codes, labels = factorize(column)
    return codes.astype(float), list(labels)


def unused(name: str, table: Any) -> str:
    return unused(f"{name}_", table) if name in table.columns else name


def added_columns(table: Any, own: Collection[Any], names: Collection[str]) -> list[Any]:
    """Return the columns that `unused` could have made of these names, in any case, but for
    `own`."""
    return [c for c in table.columns if c not in own and str(c).rstrip("_").casefold() in names]


def with_counts(runs: Any, counts: Any, name: str) -> Any:
    """Return the runs, marked with what each row counts: a column's name, numbers, or False."""
    if counts is None:
        return runs
    if (table := as_table(runs)) is None:
        raise TypeError(f"{name} goes with a table of runs; otherwise repeat the rows")
    if isinstance(counts, str) and counts not in table.columns:
        raise ValueError(f"{name} names no column {counts!r}; {suggestion(counts, table.columns)}")
    if not (counts is False or isinstance(counts, str)):
        numbers, counts = by_index(name, counts, "the runs", table), unused("count", table)
        table[counts] = as_weights(name, numbers, len(table), "run")
    table.attrs[COUNTS] = counts
    return table


def without_counts(table: Any, own: Collection[Any], name: str) -> tuple[Any, Array | None]:
    """Return the table less its marked column of counts, and that column if there is one.

    A column is never taken for counts by its name, since a response may be a weight or a count too.
    """
    from pandas import to_numeric

    column = table.attrs.get(COUNTS)
    if column is False:
        return table, None
    for other in added_columns(table, [*own, column], MASS_NAMES)[:1]:
        argument = "existing_counts" if name == "existing" else "counts"
        warn(
            f"column {other!r} of {name} is not taken as a number of runs; if it is one give "
            f"{argument}={other!r}, and otherwise {argument}=False"
        )
    if column not in table.columns:
        return table, None
    masses = to_numeric(table[column], errors="coerce").to_numpy(float, na_value=np.nan)
    if (is_bad := ~(np.isfinite(masses) & (masses >= 0))).any():
        raise ValueError(
            f"column {column!r} of {name} has {table[column].iloc[is_bad.argmax()]} in row "
            f"{table.index[is_bad.argmax()]}; it must be a number, and not negative"
        )
    return table.drop(columns=[column]), masses


def block_column(table: Any, factors: Collection[Any]) -> Any:
    """Return the name of the column of blocks, or None. Ours is `block_` beside a user's block."""
    return max(added_columns(table, factors, ["block"]), key=len, default=None)


def earlier_blocks(table: Any, factors: Collection[Any], hard: list[Any]) -> Index | None:
    """Return each earlier run's block, or None if nothing tells of any.

    Without a column of blocks, the runs at one setting of the hard-to-change factors are taken for
    one whole plot. That is the least that they can be worth.
    """
    column = block_column(table, factors)
    keys = ([] if column is None else [column]) + [name for name in hard if name in table.columns]
    return table.groupby(keys, sort=False, dropna=False).ngroup().to_numpy() if keys else None


def find_rows(runs: Any, candidates: Any) -> Index:
    """Return the position of each run among the candidates, or -1."""
    rows = candidates.itertuples(index=False, name=None)
    positions = {row: position for position, row in enumerate(rows)}
    wanted = runs[candidates.columns].itertuples(index=False, name=None)
    return np.array([positions.get(row, -1) for row in wanted])
