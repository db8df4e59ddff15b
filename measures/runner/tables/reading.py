"""A file as a table: finding its header, and turning columns into numbers or saying why not."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any
from unicodedata import normalize

import numpy as np

from ...solver.support.checks import ROW_NUMBERS, Array, EntryError, as_count, suggestion
from .cells import read_cells, require_readable
from .header import find_header, key_of
from .numbers import Typed, convert, evidence, guess_mark, is_missing, looks_numeric

if TYPE_CHECKING:
    from pandas import DataFrame

TOTALS = r"(grand |sub-?)?totals?|sum|summe|(ins)?gesamt|итого|всего|合计|总计"
TOTAL = rf"({TOTALS})( ?[(:,-].*| (all|for|of|across|over)\b.*)?"
IDENTIFIER = r"(.*[ _.])?id|no\.?|nr\.?|#|row|index"


def read_table(
    path: str | PathLike[str],
    *,
    numeric: Sequence[str] = (),
    decimal: str | None = None,
    delimiter: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    keep_total: bool = False,
    encoding: str | None = None,
) -> "DataFrame":
    """Read a CSV, TSV or xlsx file as a DataFrame, however it was saved.

    The columns named in `numeric`, in any case, must hold a number in every row. The other options
    settle what the file leaves open: the `decimal` mark, the `delimiter`, the number of the
    `header` row (0 for none), the `sheet` and the `encoding`. An ambiguous file raises an error
    that names the one to give. So does a first or last row that is labelled as a total, unless
    `keep_total` says that it is data.
    """
    wanted = [numeric] if isinstance(numeric, str) else list(numeric)
    table = Table(path, wanted, decimal, delimiter, header, sheet, keep_total, encoding)
    needed = {table.find(name): table.numbers(name) for name in wanted}
    frame = table.frame(strict=True)
    for name, numbers in needed.items():
        frame[name] = _narrowed(numbers)
    return frame


class Table:
    """A file's cells as text, so that every complaint can name a row and a column."""

    def __init__(
        self,
        path: str | PathLike[str],
        expected: Sequence[Any] = (),
        decimal: str | None = None,
        delimiter: str | None = None,
        header: int | None = None,
        sheet: str | None = None,
        keep_total: bool = False,
        encoding: str | None = None,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
        self.name, self._decimal = Path(path).name, decimal
        require_readable(file := Path(path).expanduser())
        try:
            self._cells = read_cells(file, delimiter, sheet, encoding, bool(header))
            self._split({key_of(name) for name in expected if name is not None}, header, keep_total)
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from None

    def _split(self, expected: set[str], header: int | None, keep_total: bool) -> None:
        rows, numbers = self._cells.rows, self._cells.numbers
        if header is None:
            position, first = find_header(self._cells, expected)
        elif as_count("header", header) and header not in numbers:
            raise ValueError(f"header is {header}, but that row is empty")
        else:
            position = numbers.index(header) if header else None
            first = 0 if position is None else position + 1
        titles = [] if position is None else [" ".join(cell.split()) for cell in rows[position]]
        self.is_bare, self.skipped = position is None, first if position is None else position
        body, self.rows = rows[first:], numbers[first:]
        if not body:
            raise ValueError("there are no rows of data")
        if titles and all(len(row) == len(titles) + 1 for row in body) and _count_rows(body):
            titles = ["", *titles]  # R's write.table gives its row numbers no title
        width = len(titles) or Counter(map(len, body)).most_common(1)[0][0]
        are_wider = titles and all(len(row) == width + 1 for row in body)
        if are_wider and not looks_numeric(",".join(body[0][-2:])):
            raise ValueError(
                f"each row has one cell more than the header in row {numbers[first - 1]}; "
                "name every column"
            )
        for row, number in zip(body, self.rows, strict=True):
            if len(row) > width:
                raise ValueError(
                    f"row {number} has {len(row)} cells, but the table has {width} columns; put "
                    "quotes around a cell that holds the delimiter, or remove the extra cells"
                )
        for end in [end for end in (-1, 0) if not keep_total and _is_total(body, end)]:
            raise ValueError(
                f"row {self.rows[end]} looks like a total, not data; remove it, or give "
                "keep_total=True"
            )
        self._first = self.rows[0] if position is None else numbers[position] + 1
        self.columns: dict[str, list[str]] = {}
        # R and pandas write their row numbers in a first column with no title.
        has_index = len(titles) > 1 and titles[0] in ("", ROW_NUMBERS)
        self._index = (titles[0] or "column1") if has_index else None
        for j, title in enumerate(titles or [""] * width):
            if j == 0 and has_index and _count_rows(body):
                continue
            cells = [row[j] if j < len(row) else "" for row in body]
            if title in self.columns:
                raise ValueError(f"two columns are named {title!r}; rename one")
            if title or any(cells):
                self.columns[title or f"column{j + 1}"] = cells

    @property
    def description(self) -> str:
        """Say what was read, in plain words."""
        blank = self.rows[-1] - self._first + 1 - len(self.rows)
        left = [f"{self.skipped} title line(s)"] * bool(self.skipped)
        left += [f"{blank} empty row(s)"] * bool(blank)
        return (
            f"Read {len(self.rows):,} rows from {self.name}, {self._cells.description}"
            + (", with decimal commas" if self._mark == "," else "")
            + (f", leaving out {' and '.join(left)}." if left else ".")
        )

    def find(self, name: Any) -> str:
        """Return the column of that name in any case. A bare column answers to every name."""
        matches = [column for column in self.columns if key_of(column) == key_of(name)]
        if name in self.columns:
            return name
        if len(matches) == 1 or (self.is_bare and len(self.columns) == 1):
            return (matches or list(self.columns))[0]
        raise ValueError(
            f"{self.name} has no column {str(name)!r}; {suggestion(name, self.columns)}"
        )

    def numbers(self, name: Any, whole: bool = False) -> Array:
        """Return a column that must have a number in every row."""
        column = self.find(name)
        numbers = self._convert(column, whole)
        for row in np.flatnonzero(np.isnan(numbers))[:1]:
            cell = self.columns[column][row]
            fault = "is empty" if not cell else f"is {cell[:40]!r}, which is not a number"
            fault += " in this file's notation" * looks_numeric(cell)
            raise ValueError(
                f"{self.place(row, column)} {fault}; put a number there, or remove the row"
            )
        return numbers

    def factor(self, name: Any, as_labels: bool = False) -> Any:
        """Return a column with no gaps: numbers if most of it is, so a typo cannot make it labels.

        Unless it is known to hold labels, two that differ only in case or a full stop are a typo.
        """
        column = self.find(name)
        if self.is_numeric(column) and not as_labels:
            numbers = self.numbers(column)
            for row in np.flatnonzero(np.isinf(numbers))[:1]:
                raise ValueError(f"{self.place(row, column)} is infinite; give a finite number")
            return _narrowed(numbers)
        if "" in self.columns[column]:
            place = self.place(self.columns[column].index(""), column)
            raise ValueError(f"{place} is empty; fill it, or remove the row")
        labels = [normalize("NFC", str(cell)) for cell in self.columns[column]]
        spellings: dict[str, str] = {}
        for label in [] if as_labels else dict.fromkeys(labels):
            other = spellings.setdefault(key_of(normalize("NFKC", label)).rstrip("."), label)
            if other != label:
                raise ValueError(
                    f"{self.place(labels.index(label), column)} is {label!r}, and an earlier row "
                    f"has {other!r}; spell them alike or, if they differ, give categories={column}"
                )
        return labels

    def coordinates(self, names: Sequence[str], besides: Sequence[Any]) -> list[str]:
        """Return the named columns or, if none is named, all those of numbers but `besides` and
        any that only number the rows."""
        taken = {self._index, *(self.find(name) for name in besides if name is not None)}
        found = [self.find(name) for name in names]
        numeric = [c for c in self.columns if self.is_numeric(c) and c not in taken]
        found = found or [c for c in numeric if not self._numbers_the_rows(c)] or numeric
        if not found or len(set(found)) < len(found):
            raise ValueError(f"{self.name} needs columns of numbers, each named once in columns=")
        return found

    def _numbers_the_rows(self, column: str) -> bool:
        cells = set(self.columns[column])
        if re.fullmatch(IDENTIFIER, column, re.I):
            return True
        counts = ({str(k + start) for k in range(len(self.rows))} for start in (0, 1))
        return key_of(column) not in ("x", "y", "z") and len(cells) > 3 and cells in counts

    def number_or_column(self, setting: str, given: Any, whole: bool = False) -> Any:
        """Return a setting's number, or the numbers in the column that it names."""
        if isinstance(given, str):
            return self.numbers(given, whole)
        if str(given) in self.columns:
            raise ValueError(
                f"{setting}={given} could be that number or the column of that name; write "
                f'{setting}={given}e0 for the number, or {setting}=\\"{given}\\" for the column'
            )
        return given

    def is_numeric(self, column: str) -> bool:
        """Tell whether most of the column's first cells are numbers."""
        cells = [cell for cell in self.columns[column][:1000] if not is_missing(cell)]
        return 2 * sum(map(looks_numeric, cells)) > len(cells)

    def as_typed(self) -> "DataFrame":
        """Return the table with every cell as the text that the file holds."""
        from pandas import DataFrame

        return DataFrame(self.columns, dtype=object).map(str)

    def frame(self, strict: bool = False) -> "DataFrame":
        """Return the table as a DataFrame. Columns that are all numbers or gaps become numbers. An
        ambiguous one is an error if `strict`, and otherwise stays as it was written, like codes
        such as 007."""
        from pandas import DataFrame

        found: dict[str, Any] = {}
        for column, cells in self.columns.items():
            found[column] = [str(cell) or None for cell in cells]
            if not self.is_numeric(column):
                continue
            texts = (cell for cell in cells if not isinstance(cell, Typed))
            has_codes = re.search(r"^(0\d|\d{16,}$)", "\n".join(texts), re.M)
            if not has_codes:
                try:
                    numbers = self._convert(column, False)
                except ValueError:
                    if strict:
                        raise
                    continue
                if all(is_missing(cells[row]) for row in np.flatnonzero(np.isnan(numbers))):
                    found[column] = _narrowed(numbers)
        return DataFrame(found)

    def place(self, row: Any, column: str) -> str:
        return f"{self.name}, row {self.rows[row]}, column {column!r},"

    @contextmanager
    def blaming(self, **arguments: Any) -> Iterator[None]:
        """Turn the library's y[3] into a row and a column. Each argument names its column(s)."""
        try:
            yield
        except EntryError as error:
            row, column = (*error.place, 0, 0)[:2]
            source = arguments.get(error.argument)
            source = source[column] if isinstance(source, list) else source
            if not (error.place and isinstance(source, str)):
                raise
            raise ValueError(f"{self.place(row, self.find(source))} {error.fault}") from None

    @cached_property
    def _marks(self) -> dict[str, str | None]:
        numeric = filter(self.is_numeric, self.columns)
        return {name: evidence(self.columns[name]) for name in numeric}

    @property
    def _mark(self) -> str | None:
        """Return the file's decimal mark, if its columns agree on one."""
        marks = set(self._marks.values()) - {None}
        return self._decimal or (marks.pop() if len(marks) == 1 else None)

    def _convert(self, column: str, whole: bool) -> Array:
        cells = self.columns[column]
        mark = self._decimal or self._marks.get(column) or self._mark
        mark = mark or guess_mark(cells, self._cells.delimiter, whole)
        if mark is None:
            row = next(
                i
                for i, cell in enumerate(cells)
                if looks_numeric(cell) and {*".,"} & {*cell} and not isinstance(cell, Typed)
            )
            raise ValueError(
                f"{self.place(row, column)} is {cells[row]!r}, which may have decimals or "
                "thousands; say which mark is the decimal one, with decimal=. or decimal=,"
            )
        return convert(cells, mark)


def _is_total(body: list[list[str]], end: int) -> bool:
    """Tell whether a row is labelled as a total. A label such as "total solids" or "all wards" is
    one only if the row holds the sum of a column."""
    if any(re.fullmatch(TOTAL, cell, re.I) for cell in body[end]):
        return True
    if len(body) < 3 or not re.search(rf"\b({TOTALS}|all|overall)\b", " ".join(body[end]), re.I):
        return False
    columns = (convert(cells, mark) for cells in zip(*body, strict=False) for mark in ".,")
    return any(x[end] > 0 and np.isclose(x.sum(), 2 * x[end]) for x in columns)


def _count_rows(body: list[list[str]]) -> bool:
    """Tell whether the first cells count from 0 or 1, and so say nothing."""
    firsts = [str(row[0]) for row in body]
    return any(firsts == [str(k + start) for k in range(len(body))] for start in (0, 1))


def _narrowed(numbers: Array) -> np.ndarray:
    whole = np.all(np.abs(numbers) < 2**53) and np.all(numbers == np.round(numbers))
    return numbers.astype(np.int64) if whole else numbers
