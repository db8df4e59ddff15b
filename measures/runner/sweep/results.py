"""Reading a sweep's folder, in any format that a release has written.

Each run is one notebook, which carries its outcome in its metadata. In format 2, sweep.json lists
the runs, and gives the hash of each notebook that was stale when the sweep began. So the table
follows from the folder at any moment, even after a kill. In format 1, results.csv was the list.
"""

import csv
import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..record import decoded, is_object, recorded

if TYPE_CHECKING:
    from pandas import DataFrame, Series

FORMAT = 2
OWN_COLUMNS = ("status", "value", "gap", "seconds", "error", "notebook")
FINISHED = ("ok", "skipped")


class Stored(NamedTuple):
    outcome: dict[str, Any]
    values: dict[str, Any]  # what was recorded, still encoded
    stamp: str  # a hash of the file


class Entry(NamedTuple):
    """A run, as sweep.json lists it."""

    name: str
    parameters: dict[str, Any]
    stale: str | None  # the stamp of a notebook that is due to be replaced


def load(out: str | PathLike[str]) -> "DataFrame":
    """Return a sweep's results: a row per run, with its parameters, its status and all that it
    recorded.

    Arrays, tables and Measures are in the cells. The measure of a recorded Result is in `measure`.
    `out` may also be a notebook that papermill executed, or a folder of them.
    """
    path = Path(out).expanduser()
    entries = [] if path.is_file() else _entries(path)
    runs = {entry.name: read_run(path / f"{entry.name}.ipynb") for entry in entries}
    if not entries:
        files = [path] if path.is_file() else sorted(path.glob("*.ipynb"))
        runs = {file.stem: run for file in files if (run := _read_papermill(file))}
        entries = [Entry(k, run.outcome["parameters"], None) for k, run in runs.items() if run]
    if not entries:
        raise ValueError(
            f"there is no sweep in {path}; give the folder that one wrote to, or a notebook that "
            "papermill executed"
        )
    return table_of(entries, runs)


def ending_of(notebook: Any) -> tuple[str, str, tuple[str, str]]:
    """Return the status that the outputs show, the error, and its exception's class and message."""
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    for number, cell in enumerate(cells, start=1):
        errors = [output for output in cell["outputs"] if output["output_type"] == "error"]
        if not errors or "raises-exception" in cell["metadata"].get("tags", []):
            continue
        raised = kind, message = errors[0]["ename"], errors[0]["evalue"]
        if kind == "SystemExit" and message in ("", "0", "None"):
            return "skipped", "", raised
        if message:
            return "failed", f"{kind}: {message}", raised
        # A bare assert has no message, so we quote the line that the traceback points to.
        traceback = re.sub(r"\x1b\[[\d;]*m", "", "\n".join(errors[0]["traceback"]))
        line = "".join(f": {s}" for s in re.findall(r"^-+> +\d+ +(.*)", traceback, re.M)[-1:])
        return "failed", f"{kind} in code cell {number}{line}", raised
    return "ok", "", ("", "")


def _read_papermill(path: Path) -> Stored | None:
    """Return None unless papermill executed this notebook."""
    try:
        notebook = json.loads(path.read_bytes())
        run = notebook["metadata"]["papermill"]
        status, error, _ = ending_of(notebook)
        states = {cell["metadata"].get("papermill", {}).get("status") for cell in notebook["cells"]}
        if status == "ok" and states - {"completed", None}:
            status, error = "failed", "papermill did not reach the end of the notebook"
        outcome = {"parameters": run["parameters"], "seconds": run["duration"]}
    except (ValueError, KeyError, TypeError):
        return None
    return Stored(outcome | {"status": status, "error": error}, dict(recorded(notebook)), "")


def read_run(path: Path) -> Stored | None:
    """Return a stored run, or None if there is none or it is damaged."""
    try:
        content = path.read_bytes()
        notebook = json.loads(content)
        outcome = notebook["metadata"]["measures"]
        stored_format = int(outcome["format"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    require_known(stored_format, path)
    values = dict(recorded(notebook))
    if stored_format == 1:  # it held these numbers as text
        values |= {k: {"float": v} for k, v in values.items() if v in ("nan", "inf", "-inf")}
    return Stored(outcome, values, hashlib.sha256(content).hexdigest())


def require_known(stored_format: int, path: Path) -> None:
    if stored_format > FORMAT:
        raise ValueError(f"{path} was written by a later release; upgrade, or give another folder")


def table_of(
    entries: list[Entry], runs: Mapping[str, Stored | None], as_text: bool = False
) -> "DataFrame":
    """Return a row for each run. `as_text` is for a file of text: lists become JSON, and other
    objects are left out."""
    from pandas import DataFrame

    settings = [dict(_columns(entry.parameters)) for entry in entries]
    names = list(dict.fromkeys(name for setting in settings for name in setting))
    rows = []
    for entry, setting in zip(entries, settings, strict=True):
        run = runs.get(entry.name)
        row = {
            k: json.dumps(v) if as_text and isinstance(v, list) else v for k, v in setting.items()
        }
        row["status"] = _status(entry, run)
        for name, value in run.values.items() if run else ():
            is_taken = name in names or (name in OWN_COLUMNS and name not in ("value", "gap"))
            if not (as_text and is_object(value)):
                row[f"recorded_{name}" if is_taken else name] = decoded(value)
        if run:
            row |= {key: run.outcome[key] for key in ("seconds", "error")}
            row["notebook"] = f"{entry.name}.ipynb"
        rows.append(row)
    others = [key for row in rows for key in row if key not in OWN_COLUMNS]
    order = dict.fromkeys([*names, *OWN_COLUMNS[:4], *others, *OWN_COLUMNS[4:]])
    table = DataFrame({name: _column([row.get(name) for row in rows]) for name in order})
    return table.astype({k: float for k in ("value", "gap", "seconds") if table[k].isna().all()})


def _column(cells: list[Any]) -> "Series":
    """Return the cells in their common type. Whole numbers stay whole beside a missing one."""
    from pandas import Series

    objects = np.empty(len(cells), object)
    for position, cell in enumerate(cells):  # one by one, or pandas would unpack a table
        objects[position] = cell
    column = Series(objects, dtype=object)
    present = [cell for cell in cells if cell is not None]
    if 0 < len(present) < len(cells) and all(type(cell) is int for cell in present):
        return column.astype("Int64") if max(map(abs, present)) < 2**63 else column
    return column.infer_objects()


def _status(entry: Entry, run: Stored | None) -> str:
    if run is None:
        return "pending"
    is_stale = run.stamp == entry.stale and run.outcome["status"] in FINISHED
    return "stale" if is_stale else run.outcome["status"]


def _columns(parameters: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each parameter's column and value. A mapping becomes a column for each of its keys,
    such as noise.sd."""
    for name, value in parameters.items():
        if isinstance(value, dict):
            yield from _columns(value, f"{prefix}{name}.")
        else:
            yield column_of(prefix + name), value


def column_of(parameter: str) -> str:
    return f"parameter_{parameter}" if parameter in OWN_COLUMNS else parameter


def _entries(folder: Path) -> list[Entry]:
    if (listing := folder / "sweep.json").is_file():
        sweep = json.loads(listing.read_bytes())
        require_known(sweep["format"], listing)
        return [Entry(*entry) for entry in sweep["runs"]]
    names = [path.name for path in sorted(folder.glob("run-*.ipynb"))]
    if (table := folder / "results.csv").is_file():
        with table.open(encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file))
        listed = [row["notebook"] for row in rows if row.get("notebook") in names]
        # An interrupted sweep blanked its table, though the notebooks were still there.
        names = listed if len(listed) == len(rows) else list(dict.fromkeys([*listed, *names]))
    runs = {name.removesuffix(".ipynb"): read_run(folder / name) for name in names}
    return [Entry(k, json.loads(run.outcome["parameters"]), None) for k, run in runs.items() if run]
