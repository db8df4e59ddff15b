"""Reading a sweep's folder, in any format that a release has written.

Each run is one notebook, which carries its outcome in its metadata. In format 2, sweep.json lists
the runs, and gives the hash of each notebook that was stale when the sweep began. So the table
follows from the folder at any moment, even after a kill. In format 1, results.csv was the list.
"""

import csv
import hashlib
import json
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from .record import decoded, is_object, recorded

if TYPE_CHECKING:
    from pandas import DataFrame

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
    """A sweep's results: a row per run, with its parameters, its status and all that it recorded.

    Arrays and Measures are in the cells. The measure of a recorded Result is in `measure`.
    """
    folder = Path(out).expanduser()
    entries = _entries(folder)
    return table_of(entries, {e.name: read_run(folder / f"{e.name}.ipynb") for e in entries})


def read_run(path: Path) -> Stored | None:
    """None if there is no such run, or it is damaged."""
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
    """`as_text` is for a file of text: lists become JSON, and arrays and Measures are left out."""
    from pandas import DataFrame, Series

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
    columns = {name: Series([row.get(name) for row in rows], dtype=object) for name in order}
    table = DataFrame(columns).infer_objects()
    return table.astype({k: float for k in ("value", "gap", "seconds") if table[k].isna().all()})


def _status(entry: Entry, run: Stored | None) -> str:
    if run is None:
        return "pending"
    is_stale = run.stamp == entry.stale and run.outcome["status"] in FINISHED
    return "stale" if is_stale else run.outcome["status"]


def _columns(parameters: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """A mapping becomes a column for each of its keys, such as noise.sd."""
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
    if not any(runs.values()):
        raise ValueError(f"there is no sweep in {folder}; give the folder that one wrote to")
    return [Entry(k, json.loads(run.outcome["parameters"]), None) for k, run in runs.items() if run]
