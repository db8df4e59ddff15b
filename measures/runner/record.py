"""How a notebook hands results to a sweep: as the metadata of one of its outputs.

That is JSON. Whatever JSON lacks becomes a mapping whose key says what it is. An array is
NumPy's .npy format, compressed and in base 64, and a table is Parquet. So reading one back
never runs a pickle.
"""

import base64
import io
import zlib
from functools import cache
from typing import Any

import numpy as np

from ..solver.core.measure import Measure
from ..solver.core.result import Result
from ..solver.support.checks import warn

KEY = "measures.record"
OF_A_RESULT = ("value", "gap", "converged", "certified", "message", "measure")
IF_KNOWN = ("discretisation_error", "standard_error")


def record(result: Result | None = None, **values: Any) -> None:
    """In a notebook, keep numbers, text, arrays, tables or Measures for this run.

    A Result gives value, gap, converged, certified, message and measure, and its discretisation
    error or standard error if it has one. Numbers and text become columns of results.csv, and
    `load` brings back everything.
    """
    from IPython import get_ipython

    if result is not None:
        errors = [name for name in IF_KNOWN if getattr(result, name) is not None]
        names = (*OF_A_RESULT, *errors)
        values = {name: getattr(result, name) for name in names} | values
    records = {name: encoded(name, value) for name, value in values.items()}
    if (shell := get_ipython()) is None:
        return _display(records)
    earlier = shell.user_ns.setdefault("_recorded_names", set())
    if repeated := [name for name in values if name in earlier]:
        warn(repetition(repeated))
    earlier.update(values)
    _Recorder.of(shell).show(records)


def _display(records: dict[str, Any]) -> None:
    from IPython.display import display

    pairs = [list(pair) for pair in records.items()]  # a list keeps its order in any notebook
    display({"text/plain": f"recorded {', '.join(records)}"}, raw=True, metadata={KEY: pairs})


class _Recorder:
    """At the end of a cell, shows again the records that `clear_output` or `%%capture` took."""

    @staticmethod
    @cache
    def of(shell: Any) -> "_Recorder":
        return _Recorder(shell)

    def __init__(self, shell: Any) -> None:
        self.shell, self.shown, self.owed = shell, dict[str, Any](), dict[str, Any]()
        shell.events.register("post_run_cell", self._settle)

    def show(self, records: dict[str, Any]) -> None:
        publisher = self.shell.display_pub
        if not hasattr(publisher, "register_hook"):  # the output is being captured
            self.owed |= records
            return
        publisher.unregister_hook(self._notice)
        publisher.register_hook(self._notice)
        _display(records)
        self.shown |= records
        self.owed = {name: value for name, value in self.owed.items() if name not in records}

    def _notice(self, message: dict[str, Any]) -> dict[str, Any]:
        if message["msg_type"] == "clear_output":
            self.owed |= self.shown
        return message

    def _settle(self, _: Any) -> None:
        if self.owed:
            self.show(self.owed)
        self.shown = {}


def repetition(names: list[str]) -> str:
    return (
        f"{', '.join(names)} was recorded before, and only the last counts; to keep several "
        "values, record them as one array"
    )


def recorded(notebook: Any) -> list[list[Any]]:
    """Return each name and encoded value that an executed notebook recorded, in order."""
    outputs = (output for cell in notebook["cells"] for output in cell.get("outputs", []))
    return [pair for output in outputs for pair in output.get("metadata", {}).get(KEY, [])]


def encoded(name: str, value: Any) -> Any:
    if hasattr(value, "iloc"):
        return _encoded_table(name, value)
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
            f"record takes numbers, text, arrays, tables and Measures, but {name} is a "
            f"{type(value).__name__} that is none of those"
        )
    if array.ndim or array.dtype.kind not in "biufU":
        return {"array": _packed(array)}
    single = float(array) if array.dtype.kind == "f" else array.item()
    lacks_json = isinstance(single, float) and not np.isfinite(single)
    return {"float": str(single)} if lacks_json else single


def is_object(value: Any) -> bool:
    """Tell whether an encoded value is an array, a table or a Measure, and so no cell of a file."""
    return isinstance(value, dict) and "float" not in value


def decoded(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "measure" in value:
        return Measure(*map(_unpacked, value["measure"]))
    if "table" in value:
        from pandas import read_parquet

        table = read_parquet(io.BytesIO(base64.urlsafe_b64decode(value["table"])))
        if "series" not in value:
            return table
        return table.iloc[:, 0].rename(table.columns[0] if value["series"] == "named" else None)
    return _unpacked(value["array"]) if "array" in value else float(value["float"])


def _encoded_table(name: str, value: Any) -> dict[str, str]:
    from pyarrow import ArrowException

    kind = {"series": "unnamed" if value.name is None else "named"} if value.ndim == 1 else {}
    try:
        content = (value.to_frame() if kind else value).to_parquet()
    except (ArrowException, ValueError, TypeError) as error:
        raise TypeError(
            f"{name} cannot be recorded as a table ({error.args[0]}); give each column its own "
            "name and one type, or record its to_numpy()"
        ) from None
    return {"table": base64.urlsafe_b64encode(content).decode()} | kind


def _packed(array: np.ndarray) -> str:
    file = io.BytesIO()
    np.save(file, array, allow_pickle=False)
    return base64.urlsafe_b64encode(zlib.compress(file.getvalue())).decode()


def _unpacked(text: str) -> np.ndarray:
    return np.load(io.BytesIO(zlib.decompress(base64.urlsafe_b64decode(text))), allow_pickle=False)
