"""Tables of runs, as users give them and get them."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ...basics.checks import Array, Index

MASS_NAMES = ("weight", "weights", "count", "counts")


def as_table(given: Any) -> Any:
    """A private DataFrame, or None if `given` is not a table."""
    if not (hasattr(given, "columns") or isinstance(given, Mapping)):
        return None
    from pandas import DataFrame

    table = DataFrame(given).infer_objects().copy()
    if table.empty or not table.columns.is_unique:
        raise ValueError("a table needs at least one row, and columns with different names")
    return table


def coded(column: Any) -> tuple[Array, list[Any] | None]:
    """A column as numbers and, if it holds labels, the label that each number stands for."""
    from pandas import factorize

    if column.dtype.kind in "iuf" and not column.isna().any():
        return column.to_numpy(float), None
    codes, labels = factorize(column)
    return codes.astype(float), list(labels)


def unused(name: str, table: Any) -> str:
    return unused(f"{name}_", table) if name in table.columns else name


def added_columns(table: Any, own: Collection[Any], names: Collection[str]) -> list[Any]:
    """Those that `unused` could have made of these names, in any case, and that are not `own`."""
    return [c for c in table.columns if c not in own and str(c).rstrip("_").casefold() in names]


def without_masses(table: Any, own: Collection[Any], name: str) -> tuple[Any, Array | None]:
    """The table less its column of weights or counts, and that column, if it has one."""
    from pandas import to_numeric

    found = added_columns(table, own, MASS_NAMES)
    if len(found) > 1:
        raise ValueError(f"{name} has both {found[0]!r} and {found[1]!r}; keep the one that counts")
    if not found:
        return table, None
    masses = to_numeric(table[found[0]], errors="coerce").to_numpy(float, na_value=np.nan)
    if (is_bad := ~(np.isfinite(masses) & (masses >= 0))).any():
        raise ValueError(
            f"column {found[0]!r} of {name} has {table[found[0]].iloc[is_bad.argmax()]} in row "
            f"{table.index[is_bad.argmax()]}; it must be a number, and not negative"
        )
    return table.drop(columns=found), masses


def find_rows(runs: Any, candidates: Any) -> Index:
    """The position of each run among the candidates, or -1."""
    rows = candidates.itertuples(index=False, name=None)
    positions = {row: position for position, row in enumerate(rows)}
    wanted = runs[candidates.columns].itertuples(index=False, name=None)
    return np.array([positions.get(row, -1) for row in wanted])
