"""From the bytes of a file to rows of text, each with its number as the user's editor shows it."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import chardet

from .numbers import WITH_COMMA, Typed, looks_numeric

MOST_BYTES = 250_000_000
MOST_UNZIPPED = 1_000_000_000
UNICODE = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
ENCODINGS = [*UNICODE, "cp1252", "cp1251", "gb18030"]  # Excel's Western, Cyrillic and Chinese
LEAST_CONFIDENCE = 0.02  # chardet takes some Western tables for the others, with up to 0.015
NOT_WESTERN = "[\xa1-\xff]{4}"  # no Western word has so many such signs in a row
ADVICE = "save it as CSV in UTF-8, or name its encoding, as in encoding=cp1251"
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}


class FileCells(NamedTuple):
    rows: list[list[str]]  # none is empty, and none ends in an empty cell
    numbers: list[int]
    delimiter: str  # empty for a single column or a workbook
    description: str


def require_readable(path: Path) -> None:
    if not path.is_file():
        raise ValueError(f"there is no file {str(path)!r}; check the name and the folder")
    if (size := path.stat().st_size) > MOST_BYTES:
        raise ValueError(
            f"{path.name} has {size / 1e6:,.0f} MB; the limit is {MOST_BYTES / 1e6:,.0f} MB. Keep "
            "only the columns that are needed, or pass arrays to the library"
        )


def read_cells(
    path: Path, delimiter: str | None, sheet: str | None, encoding: str | None, has_header: bool
) -> FileCells:
    raw = path.read_bytes()
    if raw.startswith(b"PK\x03\x04"):
        return _read_workbook(raw, sheet)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or protected Excel file; save it as .xlsx or .csv")
    text, encoding = _decode(raw, encoding)
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's own hint
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]
    delimiter = {"tab": "\t", "\\t": "\t", "space": " ", "none": ""}.get(str(delimiter), delimiter)
    if delimiter is None:
        delimiter = _find_delimiter(text, has_header)
    elif len(delimiter) > 1:
        raise ValueError(
            f"delimiter must be a character, 'tab', 'space' or 'none', not {delimiter!r}"
        )
    reader = _reader(text, delimiter, strict=True)
    rows, numbers, number = [], [], 0
    try:
        for number, row in enumerate(reader, start=1):
            if (cells := _trimmed(row)) and not cells[0].startswith("```"):  # a Markdown fence
                rows.append(cells)
                numbers.append(number)
    except csv.Error as error:
        raise ValueError(
            f"row {number + 1} cannot be read ({error}); check its quotation marks"
        ) from None
    layout = (
        f"separated by {(DELIMITERS | {' ': 'spaces'}).get(delimiter, repr(delimiter))}"
        if delimiter
        else "in one column"
    )
    return FileCells(rows, numbers, delimiter, f"{encoding} text {layout}")


def _decode(raw: bytes, given: str | None) -> tuple[str, str]:
    """Return the text, with plain line ends, and the name of its encoding.

    chardet takes valid UTF-8 for what it is. charset-normalizer weighs how odd the text looks, and
    so garbles some tables of symbols and units.
    """
    if (found := given) is None:
        guess = chardet.detect(raw, max_bytes=len(raw) + 1, include_encodings=ENCODINGS)
        found = guess["encoding"] if guess["confidence"] >= LEAST_CONFIDENCE else "Windows-1252"
        found = found or "UTF-8"
    name = re.sub("-(SIG|LE|BE)$", "", found.upper()).replace("WINDOWS", "Windows")
    name = "UTF-8" if name == "ASCII" else name
    try:
        text = raw.decode(found).rstrip("\x1a\x00")
    except LookupError:
        raise ValueError(f"there is no encoding {found!r}; {ADVICE}") from None
    except UnicodeDecodeError:
        raise ValueError(f"this is not text in {name}; {ADVICE}") from None
    is_guess = given is None and "1252" in name
    if odd := re.search("\x00" + f"|{NOT_WESTERN}" * is_guess, text):
        line, what = text.count("\n", 0, odd.start()) + 1, odd[0].strip("\x00") or "a NUL character"
        raise ValueError(f"line {line} holds {what}, so this is not text in {name}; {ADVICE}")
    return re.sub(r"\r+\n|\r", "\n", re.sub("[\ufeff\u200b]", "", text)), name


def _reader(text: str, delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    # Spaces after a closing quote are harmless, but strictness objects.
    if strict and delimiter != " " and '" ' in text:
        text = re.sub(rf'" +(?=[{re.escape(delimiter)}\n]|$)', '"', text)
    return csv.reader(
        io.StringIO(text), delimiter=delimiter or "\x00", skipinitialspace=True, strict=strict
    )


def needs_apostrophe(text: str) -> bool:
    """Tell whether a spreadsheet could run it, or `_unmarked` would take an apostrophe of its
    own."""
    bare = text.lstrip("'")
    return bare.lstrip().startswith(("=", "+", "-", "@")) or bare.startswith(("\t", "\n"))


def _unmarked(cell: str) -> str:
    """Return the cell without the apostrophe that keeps a spreadsheet from running it."""
    return cell[1:].strip() if cell.startswith("'") and needs_apostrophe(cell) else cell


def _trimmed(row: list[str]) -> list[str]:
    cells = [cell if isinstance(cell, Typed) else _unmarked(cell.strip()) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_delimiter(text: str, has_header: bool) -> str:
    """Return the first delimiter that splits most of the later rows alike. Titles come earlier."""
    opening = text[:200_000]
    for delimiter in DELIMITERS:
        try:
            rows = [row for row in islice(_reader(opening, delimiter), 500) if _trimmed(row)]
        except csv.Error:
            continue
        widths = Counter(len(row) > 1 for row in rows[len(rows) // 3 :])
        if widths[True] > widths[False]:
            return "" if delimiter == "," and _is_one_column(opening, has_header) else delimiter
    return " " if _has_spaced_columns(opening) else ""


def _has_spaced_columns(opening: str) -> bool:
    """Tell whether spaces part columns, and not the words of a label or the thousands of a
    number."""
    try:
        rows = [cells for row in islice(_reader(opening, " "), 500) if (cells := _trimmed(row))]
    except csv.Error:
        return False
    later = rows[len(rows) // 3 :]
    width, count = Counter(map(len, later)).most_common(1)[0] if later else (0, 0)
    numbers = max((sum(map(looks_numeric, row)) for row in later), default=0)
    if width < 2 or count < 0.9 * len(later) or numbers == 0:
        return False
    first = next(
        i for i, row in enumerate(rows) if len(row) == width and any(map(looks_numeric, row))
    )
    titles = len(rows[first - 1]) if first else 0
    body = [line for line in opening.split("\n")[:500] if line.strip()][first:]
    if not all(looks_numeric(line.strip()) for line in body):
        return numbers > 1 or titles in (0, width)
    if titles in (0, width):
        raise ValueError(
            f"the row {body[0].strip()!r} is either one number or several; give delimiter=none for "
            "one column, or delimiter=space"
        )
    return False


def _is_one_column(opening: str, has_header: bool) -> bool:
    """Tell whether lines such as 2,43 are numbers with a decimal comma, and not pairs."""
    lines = [line.strip() for line in opening.split("\n")[:500] if line.strip()]
    first = next((i for i, line in enumerate(lines) if looks_numeric(line)), len(lines))
    above, body = lines[:first], lines[first:]
    paired = [line for line in body if "," in line]
    is_numeric = sum(map(looks_numeric, body)) >= 0.9 * len(body)
    if not (paired and is_numeric) or (above and "," in above[-1]):
        return False
    if has_header and not above:
        return False
    telling = any(re.match(r"-0,|.*,0\d", line) for line in paired) or len(paired) < len(body)
    if above or telling:
        return True
    if all(re.fullmatch(WITH_COMMA, line) for line in paired):
        raise ValueError(
            f"the row {paired[0]!r} is either one number or two; add a header, or give "
            "delimiter=none for one column or delimiter=, for two"
        )
    return False


def _read_workbook(raw: bytes, sheet: str | None) -> FileCells:
    with _as_workbook():
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist())
    if size > MOST_UNZIPPED:
        raise ValueError(
            f"the workbook unpacks to {size / 1e6:,.0f} MB; "
            f"the limit is {MOST_UNZIPPED / 1e6:,.0f} MB"
        )
    with _as_workbook():
        # XlsxWriter saves 0 for each formula, and asks that all be computed on opening.
        settings = zipfile.ZipFile(io.BytesIO(raw)).read("xl/workbook.xml")
        blanks = (None, 0) if re.search(rb'fullCalcOnLoad="(1|true)"', settings) else (None,)
        values, formulas = (_pages(raw, saved_values) for saved_values in (True, False))
        names = [name for name in values if name.casefold() == str(sheet).casefold()]
        if sheet is None:
            names = [name for name, page in values.items() if page.sheet_state == "visible"]
        found = {name: _read_page(values[name], formulas[name], blanks) for name in names}
    tables = [name for name, (cells, _) in found.items() if len(cells) > 1] or names[:1]
    if len(tables) != 1:
        raise ValueError(f"say which sheet to read with sheet=: {', '.join(tables or values)}")
    cells, uncomputed = found[tables[0]]
    if uncomputed:
        raise ValueError(
            f"cell {uncomputed[0]} of sheet {tables[0]} is a formula with no saved value; open the "
            "workbook in a spreadsheet, and save it again"
        )
    return FileCells(list(cells.values()), list(cells), "", f"sheet {tables[0]} of a workbook")


@contextmanager
def _as_workbook() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
            yield
    except Exception as error:  # a damaged workbook can fail in any of the parsers behind openpyxl
        raise ValueError(
            f"this is not a readable .xlsx workbook ({error}); save it again"
        ) from None


def _pages(raw: bytes, saved_values: bool) -> dict[str, Any]:
    """Return the sheets by name. openpyxl shows either a cell's formula or its saved value, so a
    workbook is opened twice."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=saved_values)
    for page in book.worksheets:
        page.reset_dimensions()  # some programs record them wrongly
    return {page.title: page for page in book.worksheets}


def _read_page(values: Any, formulas: Any, blanks: Any) -> tuple[dict[int, list[str]], list[str]]:
    """Return the rows by their numbers, and the places of the formulas that have no saved value."""
    rows, uncomputed = {}, []
    for number, (row, written) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        cells = []
        for cell, source in zip(row, written, strict=True):
            value = cell.value
            if source.data_type == "f" and value in blanks and cell.data_type != "str":
                uncomputed.append(source.coordinate)
                value = "="
            is_number = isinstance(value, int | float) and not isinstance(value, bool)
            if isinstance(value, datetime) and value.time() == time():
                value = value.date()
            cells.append(Typed(value) if is_number else "" if value is None else str(value))
        if trimmed := _trimmed(cells):
            rows[number] = trimmed
    return rows, uncomputed
