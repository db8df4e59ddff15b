"""Numbers as they are written: 1,234.5 or 1.234,5, and how to tell which a column means."""

import re
from collections.abc import Sequence

import numpy as np

from ..checks import Array

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "-", "."}


def _pattern(decimal: str, thousands: str) -> str:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands} '\u2019\u00a0\u202f\u2009]\d{{3}})+|\d+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+\u2212]?\d+)?"
    return rf"[-+\u2212]?(?:{digits}|(?i:inf(?:inity)?))"


WITH_POINT, WITH_COMMA = _pattern(".", ","), _pattern(",", ".")
VALID = {
    ".": re.compile(WITH_POINT, re.ASCII).fullmatch,
    ",": re.compile(WITH_COMMA, re.ASCII).fullmatch,
}
_SPACES = dict.fromkeys(map(ord, " '\u2019\u00a0\u202f\u2009")) | {0x2212: "-"}
_PLAIN = {".": _SPACES | {ord(","): None}, ",": _SPACES | {ord("."): None, ord(","): "."}}


def looks_numeric(cell: str) -> bool:
    return bool(VALID["."](cell) or VALID[","](cell))


def is_missing(cell: str) -> bool:
    return len(cell) < 5 and cell.lower() in MISSING


def evidence(cells: Sequence[str]) -> str | None:
    """The decimal mark, if some cell can be read in one way only. The first such cell decides."""
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark, valid in VALID.items() if valid(cell)]
            if len(marks) == 1:
                return marks[0]
    return None


def guess_mark(cells: Sequence[str], delimiter: str, whole: bool) -> str | None:
    """The decimal mark when every separator in the file has three digits after it, as in 1,317.

    None if that cannot be told. `whole` says that the column must hold whole numbers.
    """
    numeric = [cell for cell in cells if looks_numeric(cell)]
    marked = [cell for cell in numeric if "." in cell or "," in cell]
    if not marked:
        return "."
    seen, other = (".", ",") if "." in marked[0] else (",", ".")
    bare = [cell.lstrip("+-\u2212") for cell in numeric if "." not in cell and "," not in cell]
    if any(len(cell) > 3 for cell in bare) or (seen == "." and delimiter in (",", "")):
        return seen
    # A program that writes 239 without decimals would not write 7,840 with a last zero.
    if bare and (delimiter == "," or any(cell.endswith("0") for cell in marked)):
        return other
    if whole and not all(cell.endswith("000") for cell in marked):
        return other
    return seen if seen == "." and delimiter != ";" else None


def convert(cells: Sequence[str], mark: str) -> Array:
    """NaN for each cell that is not a number."""
    valid, plain = VALID[mark], _PLAIN[mark]
    return np.array([float(cell.translate(plain)) if valid(cell) else np.nan for cell in cells])
