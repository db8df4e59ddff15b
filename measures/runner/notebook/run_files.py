"""A run that needs no shared disk: its data travel to it, and the files it makes travel back."""

import ast
import hashlib
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..catalogue import parameters_of
from .execute import Conditions, Execution, execute

MOST_BYTES = 1_000_000_000  # in a file that travels

Sources = dict[str, Path]  # by the name that a file has in the run's own folder


def with_files(parameters: Mapping[str, Any], base: Path) -> tuple[dict[str, Any], Sources]:
    """Find the text values that name files. A path that leads out of the folder gets a new one."""
    sources: Sources = {}

    def visit(value: Any) -> Any:
        if isinstance(value, list):
            return [visit(item) for item in value]
        if isinstance(value, dict):
            return {key: visit(item) for key, item in value.items()}
        if not isinstance(value, str) or not os.path.isfile(
            path := base / os.path.expanduser(value)
        ):
            return value
        if not is_inside(value):
            value = f"inputs/{hashlib.sha256(os.fsencode(value)).hexdigest()[:8]}/{path.name}"
        if path.stat().st_size > MOST_BYTES:
            raise ValueError(
                f"{path} is too large to send to a run; the limit is {MOST_BYTES / 1e9:g} GB"
            )
        sources[Path(value).as_posix()] = path
        return value

    return visit(dict(parameters)), sources


def default_files(notebook: Any, base: Path, skip: set[str]) -> Sources:
    """Return the files that the notebook's own parameters name."""
    sources: Sources = {}
    for name, parameter in parameters_of(notebook).items():
        with suppress(ValueError, SyntaxError):
            value = None if name in skip else ast.literal_eval(parameter.default)
            sources |= with_files({name: value}, base)[1]
    return sources


def is_inside(name: str) -> bool:
    """Tell whether a relative path stays within the folder that it starts from."""
    path = Path(name)
    return not (path.anchor or ".." in path.parts or name.startswith("~"))


def modules_beside(notebook: Any, folder: Path) -> Sources:
    """Return the modules and packages in `folder` that the notebook imports, or that those do."""
    found: Sources = {}
    sources = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    while sources:
        for name in _imported_names(sources.pop()):
            is_package = (folder / name).is_dir() and name != "measures"
            files = sorted((folder / name).rglob("*.py")) if is_package else [folder / f"{name}.py"]
            for path in files:
                if path.is_file() and (key := path.relative_to(folder).as_posix()) not in found:
                    found[key] = path
                    sources.append(path.read_text(encoding="utf-8-sig", errors="replace"))
    return found


def _imported_names(source: str) -> Iterator[str]:
    from IPython.core.inputtransformer2 import TransformerManager

    with suppress(SyntaxError, ValueError):  # the run will report it
        for node in ast.walk(ast.parse(TransformerManager().transform_cell(source))):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]


def execute_apart(
    notebook: Any,
    parameters: dict[str, Any],
    files: Mapping[str, bytes],
    conditions: Conditions | None = None,
    may_import: bool = False,
) -> tuple[Execution, dict[str, bytes]]:
    """Run a notebook in a new folder that holds only `files`. Return the execution, and the
    files that it made there."""
    parent = conditions.scratch if conditions else None
    with tempfile.TemporaryDirectory(
        "", "measures-", parent, ignore_cleanup_errors=True
    ) as scratch:
        folder = Path(scratch)
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        modules = folder if may_import else None
        execution = execute(notebook, parameters, folder, conditions, modules)
        made = {name: data for name, data in _contents(folder) if files.get(name) != data}
        return execution, made


def _contents(folder: Path) -> Iterator[tuple[str, bytes]]:
    for path in sorted(folder.rglob("*")):
        if path.is_file() and not path.is_symlink() and "__pycache__" not in path.parts:
            yield path.relative_to(folder).as_posix(), path.read_bytes()
