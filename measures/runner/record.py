"""How a notebook hands results to a sweep: as the metadata of one of its outputs.

That is JSON. Whatever JSON lacks becomes a mapping with one key, which says what it is. An array is
NumPy's .npy format, compressed and in base 64, so reading one back never runs a pickle.
"""

import base64
import io
import zlib
from typing import Any

import numpy as np

from ..basics.checks import warn
from ..measure import Measure
from ..result import Result

KEY = "measures.record"


def record(result: Result | None = None, **values: Any) -> None:
    """In a notebook, keep numbers, text, arrays or Measures for this run.

    A Result gives value, gap, converged and measure. Numbers and text become columns of
    results.csv, and `load` brings back everything.
    """
    from IPython import get_ipython
    from IPython.display import display

    if result is not None:
        names = ("value", "gap", "converged", "measure")
        values = {name: getattr(result, name) for name in names} | values
    pairs = [[name, encoded(name, value)] for name, value in values.items()]  # they keep an order
    shell = get_ipython()
    earlier = shell.user_ns.setdefault("_recorded_names", set()) if shell else set()
    if repeated := [name for name in values if name in earlier]:
        warn(repetition(repeated))
    earlier.update(values)
    display({"text/plain": f"recorded {', '.join(values)}"}, raw=True, metadata={KEY: pairs})


def repetition(names: list[str]) -> str:
    return (
        f"{', '.join(names)} was recorded before, and only the last counts; to keep several "
        "values, record them as one array"
    )


def recorded(notebook: Any) -> list[list[Any]]:
    """Each name and encoded value that an executed notebook recorded, in order."""
    outputs = (output for cell in notebook["cells"] for output in cell.get("outputs", []))
    return [pair for output in outputs for pair in output.get("metadata", {}).get(KEY, [])]


def encoded(name: str, value: Any) -> Any:
    if isinstance(value, Measure):
        return {"measure": [_packed(value.points), _packed(value.weights)]}
    if value is None or isinstance(value, str | int):
        return value
    try:
        array = np.asarray(value)
        array = np.array(array.tolist()) if array.dtype.kind == "O" else array  # pandas' text
    except ValueError:  # it is ragged
        array = np.array(None)
    if array.dtype.kind == "O":
        raise TypeError(
            f"record takes numbers, text, arrays and Measures, but {name} is a "
            f"{type(value).__name__} that is none of those"
        )
    if array.ndim or array.dtype.kind not in "biufU":
        return {"array": _packed(array)}
    single = float(array) if array.dtype.kind == "f" else array.item()
    return (
        {"float": str(single)} if isinstance(single, float) and not np.isfinite(single) else single
    )


def is_object(value: Any) -> bool:
    """Whether an encoded value is an array or a Measure, which no cell of a table can hold."""
    return isinstance(value, dict) and "float" not in value


def decoded(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "measure" in value:
        return Measure(*map(_unpacked, value["measure"]))
    return _unpacked(value["array"]) if "array" in value else float(value["float"])


def _packed(array: np.ndarray) -> str:
    file = io.BytesIO()
    np.save(file, array, allow_pickle=False)
    return base64.urlsafe_b64encode(zlib.compress(file.getvalue())).decode()


def _unpacked(text: str) -> np.ndarray:
    return np.load(io.BytesIO(zlib.decompress(base64.urlsafe_b64decode(text))), allow_pickle=False)
