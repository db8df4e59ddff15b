"""Reading a report's files, when one set of settings must serve two of them."""

import re
from collections.abc import Sequence
from typing import Any

from .reading import Table

SHARED = ("decimal", "keep_total", "encoding")  # files from one person tend to agree in these


def read_tables(
    paths: Sequence[Any], expected: Sequence[Any] = (), **settings: Any
) -> tuple[Table, Table | None]:
    """Return a report's table, and its second one if that has a path. A setting is a pair, or else
    is for the first file. If it cannot be for that, or is SHARED, it is also for the second."""
    first, second = {}, {}
    for name, given in settings.items():
        is_shared = name in SHARED or (name == "sheet" and not str(paths[0]).endswith(".xlsx"))
        pair = given if isinstance(given, list) else [given, given if is_shared else None]
        if len(pair) != 2:
            raise ValueError(f"{name} has {len(pair)} entries; give one, or one for each file")
        first[name], second[name] = pair
    table = Table(paths[0], expected, **first)
    try:
        return table, None if paths[1] is None else Table(str(paths[1]), **second)
    except ValueError as error:
        names = re.findall(rf"\b({'|'.join(settings)})=", str(error))
        advice = "".join(f". For this file alone write {name}=[null,VALUE]" for name in names[:1])
        raise ValueError(f"{error}{advice}") from None
