"""Writing a CSV file that a spreadsheet will show and never run."""

from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...solver.support.files import write_atomically
from .cells import needs_apostrophe
from .numbers import looks_numeric

if TYPE_CHECKING:
    from pandas import DataFrame


def write_table(frame: "DataFrame", path: Path) -> None:
    safe = frame.rename(columns=_inert)
    for position, kind in enumerate(safe.dtypes):
        column = safe.iloc[:, position]
        if kind.kind not in "biuf" or column.isin([-inf]).any():
            safe.isetitem(position, [_inert(cell) for cell in column])
    write_atomically(path, safe.to_csv(index=False, lineterminator="\n"))


def _inert(cell: Any) -> Any:
    """Give text that begins as a formula does the apostrophe that marks it as text. A spreadsheet
    reads a finite number as one, whatever its sign."""
    if not isinstance(cell, str):
        return "'-inf" if isinstance(cell, float) and cell == -inf else cell
    text = cell.replace("\r\n", "\n").replace("\r", "\n")  # a bare return would go unquoted
    is_risky = needs_apostrophe(text) and ("i" in text.lower() or not looks_numeric(text))
    return f"'{text}" if is_risky else text
