"""Numbers as they are written: 1,234.5 or 1.234,5, and how to tell which a column means."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Context

import numpy as np

from ...solver.support.checks import Array

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "-", "."}


class Typed(str):
    """The text of a number that a workbook holds as a number. No notation applies to it."""


def _pattern(decimal: str, thousands: str) -> str:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands} '\u2019]\d{{3}})+|\d+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return rf"[-+]?(?:{digits}|(?i:inf(?:inity)?))"


WITH_POINT, WITH_COMMA = _pattern(".", ","), _pattern(",", ".")
_PATTERNS = {".": re.compile(WITH_POINT, re.ASCII), ",": re.compile(WITH_COMMA, re.ASCII)}
_NARROW = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)} | {0x2212: ord("-")}
_ANY_SIZE = Context(traps=[])  # what overflows is infinite, as for a float
_SPACES = dict.fromkeys(map(ord, " '\u2019"))
_PLAIN = {".": _SPACES | {ord(","): None}, ",": _SPACES | {ord("."): None, ord(","): "."}}


def number(cell: str, mark: str) -> float:
    """Return the cell's value with that decimal mark, or NaN. Accountants write -2 as (2) or as
    2-."""
    if isinstance(cell, Typed):
        return float(cell)
    if not cell.isascii():  # full-width digits, and typographers' spaces and minus
        cell = re.sub("[\u00a0\u2009\u202f]", " ", cell).translate(_NARROW)
    if cell.endswith((")", "-")):
        cell = re.sub(r"^\((.+)\)$|^(.+)-$", r"-\1\2", cell)
    bare = cell.removesuffix("%").rstrip()
    if not _PATTERNS[mark].fullmatch(bare):
        return math.nan
    plain = bare.translate(_PLAIN[mark])
    # Moving the decimal point gives the very number that a workbook holds. Dividing may not.
    return float(
        _ANY_SIZE.create_decimal(plain).scaleb(-2, _ANY_SIZE) if cell.endswith("%") else plain
    )


def marks_for(cell: str) -> list[str]:
    """Return the decimal marks with which the cell is a number."""
    return [mark for mark in ".," if not math.isnan(number(cell, mark))]


def looks_numeric(cell: str) -> bool:
    return bool(marks_for(cell))


def is_missing(cell: str) -> bool:
    return len(cell) < 5 and cell.lower() in MISSING


def evidence(cells: Sequence[str]) -> str | None:
    """Return the decimal mark, if some cell can be read in one way only. The first such cell
    decides."""
    for cell in cells:
        if ("." in cell or "," in cell) and len(marks := marks_for(cell)) == 1:
            return marks[0]
    return None


def guess_mark(cells: Sequence[str], delimiter: str, whole: bool) -> str | None:
    """Return the decimal mark when every separator in the file has three digits after it, as in
    1,317.

    None if that cannot be told. `whole` says that the column must hold whole numbers.
    """
    cells = [cell for cell in cells if not isinstance(cell, Typed)]
    marked = [cell for cell in cells if ("." in cell or "," in cell) and looks_numeric(cell)]
    if not marked:
        return "."
    seen, other = (".", ",") if "." in marked[0] else (",", ".")
    bare = [
        cell.strip("()+-\u2212% ")
        for cell in cells
        if not {*".,"} & {*cell} and looks_numeric(cell)
    ]
    if any(len(cell) > 3 for cell in bare) or (seen == "." and delimiter in (",", "")):
        return seen
    # A program that writes 239 without decimals would not write 7,840 with a last zero.
    if bare and (delimiter == "," or any(cell.endswith("0") for cell in marked)):
        return other
    if whole and not all(cell.endswith("000") for cell in marked):
        return other
    return seen if seen == "." and delimiter != ";" else None


def convert(cells: Sequence[str], mark: str) -> Array:
    """Return the cells as numbers, with NaN for each that is not one."""
    if mark == "." and not re.search(r"[^-+.0-9eE]", "".join(cells)):
        with suppress(ValueError):  # the common case, quickly
            return np.array(cells, float)
    return np.array([number(cell, mark) for cell in cells])
