"""Sweep specs, and parameter values wherever they are typed. Both are YAML, read as plain data."""

import itertools
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import yaml

from ..basics.checks import as_positive, suggestion
from .catalogue import find_notebook, read_notebook, require_parameters
from .parcel import Sources, default_files, is_inside, with_files

MOST_RUNS = 100_000
KEYS = ("notebook", "grid", "fixed", "files", "timeout")


class _Loader(yaml.SafeLoader):
    """Reads scalars as YAML 1.2 does. In 1.1, 1e-6 is text, NO is false and 010 is 8."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        for key in keys:
            if keys.count(key) > 1:
                raise ValueError(f"{key!r} is given twice")
        return super().construct_mapping(node, deep)


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|None|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]*)",
    "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+|\.inf)",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"({_pattern})$"), None)


@dataclass(frozen=True)
class Spec:
    notebook: Any
    grid: dict[str, list[Any]]
    fixed: dict[str, Any]
    folder: Path  # where the spec's paths start
    files: Sources  # what every run gets, besides the files that its parameters name
    timeout: float | None

    def combinations(self) -> list[dict[str, Any]]:
        rows = itertools.product(*self.grid.values())
        return [dict(zip(self.grid, row, strict=True)) | self.fixed for row in rows]


def read_spec(path: Path) -> Spec:
    try:
        return _checked(yaml.load(path.read_bytes(), _Loader), path.parent)
    except (yaml.YAMLError, ValueError, TypeError, RecursionError) as error:
        raise ValueError(f"{path}: {' '.join(str(error).split())}") from None


def _checked(spec: Any, folder: Path) -> Spec:
    if not isinstance(spec, dict):
        raise ValueError(
            "a spec has `notebook:` and `grid:`, and may have `fixed:`, `files:` and `timeout:`"
        )
    for key in spec:
        if key not in KEYS:
            raise ValueError(f"unknown key {key!r}; {suggestion(key, KEYS)}")
    name, grid, fixed = spec.get("notebook"), spec.get("grid"), spec.get("fixed") or {}
    if not isinstance(name, str):
        raise ValueError("`notebook:` must give a notebook's name or path")
    if not isinstance(grid, dict) or not grid:
        raise ValueError("`grid:` must give a list of values for at least one parameter")
    if not isinstance(fixed, dict):
        raise ValueError("`fixed:` must give one value for each of its parameters")
    source = find_notebook(name, folder)
    notebook = read_notebook(source)
    require_parameters(notebook, [*grid, *fixed])
    for key, values in grid.items():
        if not isinstance(values, list) or not values:
            raise ValueError(f"{key} in `grid:` must be a list of values, such as [1, 2]")
        if key in fixed:
            raise ValueError(f"{key} is in both `grid:` and `fixed:`; keep one")
    count = math.prod(map(len, grid.values()))
    if count > MOST_RUNS:
        raise ValueError(f"the grid has {count:,} combinations; the limit is {MOST_RUNS:,}")
    for key, value in (grid | fixed).items():
        _require_plain(key, value)
    files = default_files(notebook, source.parent, skip={*grid, *fixed}) | _listed_files(
        spec.get("files") or [], folder
    )
    timeout = None if spec.get("timeout") is None else as_positive("timeout", spec["timeout"])
    return Spec(notebook, grid, fixed, folder, files, timeout)


def _listed_files(names: Any, folder: Path) -> Sources:
    files: Sources = {}
    for name in names if isinstance(names, list) else [names]:
        if not (isinstance(name, str) and is_inside(name) and (folder / name).exists()):
            raise ValueError(
                f"`files:` lists {name!r}, which is not a file or folder in or below the spec's"
            )
        inside = [
            name,
            *(path.relative_to(folder).as_posix() for path in (folder / name).glob("**/*")),
        ]
        files |= with_files({"files": [n for n in inside if "__pycache__" not in n]}, folder)[1]
    return files


def read_assignment(text: str) -> tuple[str, Any]:
    """name=value from the command line. What is not a number, a flag or a [list] stays text."""
    name, equals, typed = text.partition("=")
    if not equals:
        raise ValueError(f"{text!r} is not a parameter; write name=value")
    try:
        value = yaml.load(typed, _Loader)
        _require_plain(name, value)
    except (yaml.YAMLError, ValueError, RecursionError):
        return name, typed
    bracketed = typed[:1] + typed[-1:] in ("[]", "{}", '""', "''")
    single = not isinstance(value, str | list | dict) and re.fullmatch(r"[\w.+-]*", typed)
    return name, value if bracketed or single else typed


def _require_plain(name: str, value: Any) -> None:
    """Only JSON's kinds of value, and not endlessly many: YAML's aliases can nest and loop."""
    pending = [value]
    for _ in range(10 * MOST_RUNS):
        if not pending:
            return
        item = pending.pop()
        if isinstance(item, dict) and all(isinstance(key, str) for key in item):
            pending += item.values()
        elif isinstance(item, list):
            pending += item
        elif not isinstance(item, int | float | str | None):
            raise ValueError(f"{name} holds a {type(item).__name__}; give numbers, text or lists")
        if len(pending) > 10 * MOST_RUNS:
            break
    raise ValueError(f"{name} holds more than {10 * MOST_RUNS:,} values")
