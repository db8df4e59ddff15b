"""A sheet of factors: a row for each, with its low and its high value."""

from collections.abc import Collection
from copy import copy
from typing import Any

from .numbers import looks_numeric
from .reading import Table


def is_factor_sheet(table: Table) -> bool:
    return {"low", "high"} <= set(map(str.casefold, table.columns)) and bool(_names_column(table))


def _names_column(table: Table) -> str | None:
    """Return the column headed factor or name, or else the first other one with text."""
    others = [c for c in table.columns if c.casefold() not in ("low", "high", "levels")]
    headed = [c for c in others if c.casefold() in ("factor", "name")]
    return next(iter(headed or [c for c in others if not table.is_numeric(c)]), None)


def read_factors(
    table: Table, categories: Collection[str], numbers: Collection[str] = ()
) -> dict[str, Any]:
    """Return the factors as a Box takes them. Ends that are text, or of a factor among `categories`
    in any case, are its labels. A column `levels` may list labels instead, between bars, or for a
    factor among `numbers` its only values."""
    first, low, high = (table.find(name) for name in (_names_column(table), "low", "high"))
    categories, numbers = ({name.casefold() for name in names} for names in (categories, numbers))
    listed = next((column for column in table.columns if column.casefold() == "levels"), "")
    factors: dict[str, Any] = {}
    for row, name in enumerate(map(str, table.columns[first])):
        if not name or name in factors:
            raise ValueError(f"{table.place(row, first)} must name a factor, and each only once")
        ends = [str(table.columns[column][row]) for column in (low, high)]
        if listed and (text := str(table.columns[listed][row])):
            factors[name] = labels = [label.strip() for label in text.split("|")]
            if name.casefold() in numbers:
                factors[name] = set(_part(table, row, {listed: labels}).numbers(listed).tolist())
        elif all(ends) and (name.casefold() in categories or not any(map(looks_numeric, ends))):
            factors[name] = ends
        else:  # one end that is not a number is a typo, and is refused by its place
            cells = {column: cells[row : row + 1] for column, cells in table.columns.items()}
            factors[name] = tuple(_part(table, row, cells).numbers(end)[0] for end in (low, high))
    return factors


def _part(table: Table, row: int, columns: dict[str, list[str]]) -> Table:
    """Return a table of these cells, which all come from one row."""
    part = copy(table)
    part.rows, part.columns = [table.rows[row]] * max(map(len, columns.values())), columns
    return part
