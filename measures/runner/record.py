"""How a notebook hands numbers to a sweep: as the metadata of one of its outputs."""

from typing import Any

import numpy as np

from ..result import Result

KEY = "measures.record"


def record(result: Result | None = None, **values: Any) -> None:
    """In a notebook, keep numbers or text for this run's row of results.csv.

    A Result gives the columns value, gap and converged.
    """
    from IPython.display import display

    if result is not None:
        values = {"value": result.value, "gap": result.gap, "converged": result.converged} | values
    plain = {}
    for name, value in values.items():
        value = np.asarray(value).item() if np.ndim(value) == 0 else value
        if not isinstance(value, int | float | str | None):
            raise TypeError(f"record takes single numbers or text, but {name} is {value!r}")
        # A notebook is JSON, which has no NaN or infinity.
        plain[name] = str(value) if isinstance(value, float) and not np.isfinite(value) else value
    pairs = list(map(list, plain.items()))  # a notebook sorts the keys of a mapping
    display({"text/plain": f"recorded {', '.join(plain)}"}, raw=True, metadata={KEY: pairs})


def recorded(notebook: Any) -> dict[str, Any]:
    """All that an executed notebook recorded. Of two values with one name, the later counts."""
    values: dict[str, Any] = {}
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            values |= dict(output.get("metadata", {}).get(KEY, []))
    return values
