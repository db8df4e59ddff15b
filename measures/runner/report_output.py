"""How a report template speaks. Whatever a file held is shown as text, and never as markup."""

import math
import warnings
from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..solver.core.result import Result
from .tables.writing import write_table

if TYPE_CHECKING:
    from pandas import DataFrame

SPOKEN = "measures.spoken"  # marks the outputs that the command line repeats
MOST_ROWS = 40


def say(text: str) -> None:
    _tell(text, f"<p>{escape(text)}</p>")


def say_warnings() -> None:
    """From now on show each warning as a sentence, without the path of the file that gave it."""
    warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}.")


def show(frame: "DataFrame") -> None:
    """Show a table, or its first rows."""
    style: dict[str, Any] = {"index": False, "float_format": lambda number: f"{number + 0:.12g}"}
    head = frame.head(MOST_ROWS)
    _tell(head.to_string(**style), head.to_html(border=0, **style))
    if len(frame) > MOST_ROWS:
        say(f"Those are the first {MOST_ROWS} of {len(frame):,} rows.")


def save(frame: "DataFrame", added: Mapping[str, Any] | None = None) -> None:
    """Write result.csv: the frame, then the added columns under names that it does not use."""
    frame = frame.copy()
    for name, values in (added or {}).items():
        while name in frame.columns:
            name += "_"
        frame[name] = values
    write_table(frame, Path("result.csv"))


def at_most(result: Result, unit: float = 1.0) -> str:
    """Return the gap, in that unit, as a round upper bound, the same on every machine."""
    scale = float(result.measure.weights @ abs(result.gradient))
    return f"{10.0 ** math.ceil(math.log10(max(result.gap, 1.01e-8 * scale, 1e-300) / unit)):.0e}"


def names_in(given: Any) -> list[str]:
    """Return a list of column names, from a list or from text with commas."""
    names = [] if given is None else given if isinstance(given, list) else str(given).split(",")
    return [str(name).strip() for name in names]


def _tell(plain: str, html: str) -> None:
    from IPython.display import display

    display({"text/plain": plain, "text/html": html}, raw=True, metadata={SPOKEN: True})
