"""Finding a table's header among title lines."""

import re
from collections import Counter
from typing import Any

from .cells import FileCells
from .numbers import is_missing, looks_numeric

FIRST_ROWS, MOST_TITLES = 200, 50  # rows that are looked at, and those that may name the columns


def find_header(cells: FileCells, expected: set[str]) -> tuple[int | None, int]:
    """Return the position of the header among the rows, if there is one, and of the first row of
    data. The later rows show how wide the table is, and which of its columns hold numbers.

    With a slash for the end of a line:

    Trial 7 / dose,y / 1,2.5      a title is narrower than the table, so row 1 is the header
    dose,y / mg,kg / 1,2.5        row 0 is the header, so that the units are refused as numbers
    1,2.5 / 2,3.5                 the first full row has numbers, so there is no header
    site,soil / A,clay            with labels only, the first full row is the header
    """
    rows = cells.rows[:FIRST_ROWS]
    if not rows:
        raise ValueError("the file is empty")
    for i, row in enumerate(rows[:MOST_TITLES]):
        if expected and expected <= set(map(key_of, row)):  # it has every name that was asked for
            return i, i + 1
    width, numeric, full = _shape(rows)
    if not numeric:
        return _above_labels(full, cells.numbers[:FIRST_ROWS])
    return _above_numbers(cells, numeric, full) or _first_with_numbers(rows, width)


def _shape(rows: list[list[str]]) -> tuple[int, list[int], list[int]]:
    """Return the width of the later half of the rows, the columns in which they mostly hold
    numbers, and the rows that are wide and filled enough to be no title."""
    later = rows[len(rows) // 2 :]
    width = Counter(map(len, later)).most_common(1)[0][0]
    filled = Counter(j for row in later for j, cell in enumerate(row) if cell)
    counted = Counter(j for row in later for j, cell in enumerate(row) if looks_numeric(cell))

    def is_full(row: list[str]) -> bool:
        is_beside_an_index = width == len(row) == 2 and not row[0]
        is_filled = 2 * sum(map(bool, row)) > min(len(filled), 2)
        return len(row) >= width and (is_filled or is_beside_an_index)

    numeric = [j for j in range(width) if 2 * counted[j] > filled[j]]
    return width, numeric, [i for i, row in enumerate(rows) if is_full(row)]


def _above_labels(full: list[int], lines: list[int]) -> tuple[int, int]:
    """Take the first full row, unless empty lines set it apart as a title."""
    i = full[0] if full else 0
    i += bool(full) and i + 2 < len(lines) and lines[i + 1] > lines[i] + 1 == lines[i + 2] - 2
    return i, i + 1


def _above_numbers(
    cells: FileCells, numeric: list[int], full: list[int]
) -> tuple[int | None, int] | None:
    """Take a row of words above the numbers, if there is one."""
    rows, texts = cells.rows, []
    for i in full:
        own = [rows[i][j] for j in numeric]
        if all(map(looks_numeric, own)):
            break
        texts += [i] * (not any(map(looks_numeric, own)) and not all(map(is_missing, own)))
    # A spoilt first value, or a row of units, must end in an error and not pass for the header.
    while len(texts) > 1 and cells.numbers[texts[-2]] + 1 == cells.numbers[texts[-1]]:
        if any(" " in cell for cell in rows[texts[-2]]) and not _is_spoilt(rows[texts[-1]]):
            break  # the earlier row is a title
        texts.pop()
    if not texts:
        return None
    return (None, texts[-1]) if _is_spoilt(rows[texts[-1]]) else (texts[-1], texts[-1] + 1)


def _first_with_numbers(rows: list[list[str]], width: int) -> tuple[int | None, int]:
    """Begin at the first row with a number, which is never a title. A shorter row above it, as
    "a,b" above "1,2,3", is a header that lacks a name."""
    first = next(
        i for i, r in enumerate(rows) if any(map(looks_numeric, r)) or all(map(is_missing, r))
    )
    return (first - 1 if first and 1 < len(rows[first - 1]) < width else None), first


def _is_spoilt(row: list[str]) -> bool:
    """Tell whether each cell is more like a failed number than a name: #DIV/0!, <5, about 0.4."""
    return all(re.search(r"^(#[A-Z]|[<>~?])|^[a-z.]* ?-?\d+[.,]\d+\D{0,4}$", cell) for cell in row)


def key_of(name: Any) -> str:
    return " ".join(str(name).split()).casefold()
