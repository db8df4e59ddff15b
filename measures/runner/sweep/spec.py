"""Sweep specs, and parameter values wherever they are typed. Both are YAML, read as plain data."""

import itertools
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import yaml

from ...solver.support.checks import as_count, as_positive, suggestion
from ..catalogue import find_notebook, is_ours, read_notebook, require_parameters
from ..notebook.run_files import Sources, default_files, is_inside, modules_beside, with_files

MOST_RUNS = 100_000
# A stored spec may name a chapter as an earlier release did.
RENAMED = {
    "09_your_own_functional": "10_your_own_problem",
    "10_planning_an_experiment": "17_planning_an_experiment",
    "11_empirical_bayes": "18_empirical_bayes",
    "12_newton": "11_newton",
    "13_off_the_grid": "12_off_the_grid",
    "14_beyond_the_paper": "13_moments_channels_spikes",
    "17_duality": "09_duality",
    "18_methods": "14_methods",
    "19_your_own_problem": "10_your_own_problem",
}
KEYS = ("notebook", "cases", "grid", "replicates", "fixed", "files", "timeout")
RANGES = ("linspace", "geomspace", "range")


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
    cases: list[dict[str, Any]]  # one that is empty, if the spec has none
    grid: dict[str, list[Any]]
    geometric: list[str]  # the names in the grid whose values are
    replicates: int  # 0 if there are none
    fixed: dict[str, Any]
    folder: Path  # where the spec's paths start
    files: Sources  # what every run gets, besides the files that its parameters name
    may_import: bool  # from among its files. Our own notebooks take those only as data
    timeout: float | None

    def combinations(self) -> list[dict[str, Any]]:
        grid = self.grid | ({"seed": list(range(self.replicates))} if self.replicates else {})
        rows = [dict(zip(grid, row, strict=True)) for row in itertools.product(*grid.values())]
        return [case | row | self.fixed for case in self.cases for row in rows]


def read_spec(path: Path) -> Spec:
    try:
        return _checked(yaml.load(path.read_bytes(), _Loader), path.parent)
    except (yaml.YAMLError, ValueError, TypeError, RecursionError) as error:
        raise ValueError(f"{path}: {' '.join(str(error).split())}") from None


def _checked(spec: Any, folder: Path) -> Spec:
    if not isinstance(spec, dict):
        raise ValueError(f"a spec has `notebook:` and `grid:`; its keys are {', '.join(KEYS)}")
    for key in spec:
        if key not in KEYS:
            raise ValueError(f"unknown key {key!r}; {suggestion(key, KEYS)}")
    if not isinstance(spec.get("notebook"), str):
        raise ValueError("`notebook:` must give a notebook's name or path")
    name: str = spec["notebook"]
    source = find_notebook(name if (folder / name).is_file() else RENAMED.get(name, name), folder)
    notebook, (cases, given, replicates, fixed) = read_notebook(source), _settings(spec)
    always = [*given, *fixed, *["seed"] * bool(replicates)]
    for names in {tuple(case) for case in cases}:
        require_parameters(notebook, [*names, *always])
    grid = {name: _values(name, values) for name, values in given.items()}
    count = len(cases) * math.prod(map(len, grid.values())) * (replicates or 1)
    if count > MOST_RUNS:
        raise ValueError(f"the grid has {count:,} combinations; the limit is {MOST_RUNS:,}")
    for key, value in (grid | fixed | {"`cases:`": cases}).items():
        _require_plain(key, value)
    never_default = {*always, *set.intersection(*map(set, cases))}
    files = default_files(notebook, source.parent, skip=never_default)
    files |= {} if is_ours(source) else modules_beside(notebook, source.parent)
    return Spec(
        notebook=notebook,
        cases=cases,
        grid=grid,
        geometric=[name for name, v in given.items() if isinstance(v, dict) and "geomspace" in v],
        replicates=replicates,
        fixed=fixed,
        folder=folder,
        files=files | _listed_files(spec.get("files") or [], folder),
        may_import=not is_ours(source),
        timeout=None if spec.get("timeout") is None else as_positive("timeout", spec["timeout"]),
    )


def _settings(spec: dict[str, Any]) -> tuple[list[dict[str, Any]], dict[str, Any], int, Any]:
    """Return the cases, the grid as it was given, the replicates and what is fixed."""
    cases, grid, fixed = spec.get("cases", [{}]), spec.get("grid") or {}, spec.get("fixed") or {}
    replicates = as_count("replicates", spec.get("replicates", 0))
    if not (isinstance(cases, list) and cases and all(isinstance(case, dict) for case in cases)):
        raise ValueError("`cases:` must be a list of settings, such as `- {n: 30, sd: 0.1}`")
    if "replicates" in spec and not replicates:
        raise ValueError("`replicates:` must be at least 1")
    if not isinstance(grid, dict) or not (grid or replicates or any(cases)):
        raise ValueError(
            "`grid:` must give a list of values for at least one parameter, unless there are "
            "`cases:` or `replicates:`"
        )
    if not isinstance(fixed, dict):
        raise ValueError("`fixed:` must give one value for each of its parameters")
    places = {
        "cases": {name for case in cases for name in case},
        "grid": set(grid),
        "fixed": set(fixed),
        "replicates": {"seed"} if replicates else set(),
    }
    for one, other in itertools.combinations(places, 2):
        for name in places[one] & places[other]:
            raise ValueError(f"{name} is in both `{one}:` and `{other}:`; keep one")
    return cases, grid, replicates, fixed


def _values(name: str, given: Any) -> list[Any]:
    if isinstance(given, dict) and len(given) == 1 and (kind := next(iter(given))) in RANGES:
        given = _range(name, kind, given[kind])
    if not isinstance(given, list) or not given:
        raise ValueError(
            f"{name} in `grid:` must be a list of values, such as [1, 2], or one of "
            f"{', '.join(RANGES)} that is not empty, such as {{linspace: [0, 1, 5]}}"
        )
    return given


def _range(name: str, kind: str, numbers: Any) -> list[Any]:
    numbers = numbers if isinstance(numbers, list) else [numbers]
    try:
        if kind == "range":
            return list(range(*numbers)[: MOST_RUNS + 1])
        first, last, count = numbers
        with np.errstate(all="raise"):
            values = getattr(np, kind)(first, last, min(as_count("count", count), MOST_RUNS + 1))
        return [float(f"{value:.14g}") for value in values]  # 0.3, not 0.30000000000000004
    except (TypeError, ValueError, FloatingPointError):
        form = (
            "whole numbers, as Python's range does" if kind == "range" else "[first, last, count]"
        )
        sign = ", with ends of one sign" * (kind == "geomspace")
        raise ValueError(f"{kind} for {name} takes {form}{sign}; got {numbers}") from None


def _listed_files(names: Any, folder: Path) -> Sources:
    files: Sources = {}
    for name in names if isinstance(names, list) else [names]:
        if not (isinstance(name, str) and is_inside(name) and (folder / name).exists()):
            raise ValueError(
                f"`files:` lists {name!r}, which is not a file or folder in or below the spec's"
            )
        below = [path.relative_to(folder).as_posix() for path in (folder / name).glob("**/*")]
        inside = [name, *below]
        files |= with_files({"files": [n for n in inside if "__pycache__" not in n]}, folder)[1]
    return files


def read_assignment(text: str) -> tuple[str, Any]:
    """Read name=value from the command line. What is not a number, a flag or a [list] stays
    text."""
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
    """Require JSON's kinds of value, and not endlessly many: YAML's aliases can nest and loop."""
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
