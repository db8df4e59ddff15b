"""Notebooks as inputs: finding one by name, reading it, and knowing its parameters."""

import ast
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from ..solver.support.checks import suggestion

PACKAGE = Path(__file__).resolve().parents[1]
TEMPLATES = ("fit_mixture", "plan_design", "find_clusters", "place_coverage")
MAGIC = re.compile(r"\s*(\w+\s*=\s*)?(%|!\S)")


class Parameter(NamedTuple):
    default: str  # as written in the notebook
    help: str  # the comment beside it


def home_of(folder: str) -> Path:
    """Return where that folder is. A wheel has the project's notebooks and pages inside the
    package, a clone beside it."""
    return PACKAGE / folder if (PACKAGE / folder).is_dir() else PACKAGE.parent / folder


def shipped(folder: str) -> dict[str, Path]:
    """Return the project's notebooks by name."""
    return {path.stem: path for path in sorted(home_of(folder).glob("*.py"))}


def find_notebook(name: str, base: Path = Path()) -> Path:
    """Return the notebook at that path from `base`, or else the project's own of that name."""
    known = shipped("notebooks") | shipped("papermill_runs")
    path = base / Path(name).expanduser()
    if path.is_file():
        return path
    if name in known:
        return known[name]
    raise ValueError(f"there is no notebook {name!r}; {suggestion(name, known)}")


def is_ours(path: Path) -> bool:
    known = shipped("notebooks") | shipped("papermill_runs")
    return path.resolve().with_suffix(".py") in known.values()


def read_notebook(path: Path) -> Any:
    """Read a Jupyter notebook, or a jupytext script, without its outputs."""
    import jupytext
    import nbformat

    try:
        text, fmt = path.read_text(encoding="utf-8-sig"), {"extension": path.suffix}
        notebook = jupytext.reads(text, dict(fmt))
        if path.suffix == ".py":
            _restore_comments(notebook, jupytext.reads(text, fmt | {"comment_magics": False}))
        nbformat.validate(notebook)
    except OSError:
        raise
    except Exception as error:  # the parsers behind jupytext share no base class
        reason = str(error).strip().partition("\n")[0]
        raise ValueError(f"{path} is not a notebook (.ipynb or jupytext .py): {reason}") from None
    notebook = nbformat.v4.upgrade(notebook)
    notebook.metadata.pop("jupytext", None)  # a copy must not claim to be paired with the script
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs, cell.execution_count = [], None
    return notebook


def _restore_comments(notebook: Any, as_written: Any) -> None:
    """Put back each comment that does not begin as a magic must, with % or !. A script holds a
    magic as a comment, but jupytext also takes `# copy this` and `# why?` for commands."""
    for cell, written in zip(notebook.cells, as_written.cells, strict=True):
        lines, is_continued = [], False
        for line, comment in zip(cell.source.split("\n"), written.source.split("\n"), strict=True):
            is_magic = is_continued or bool(MAGIC.match(line))
            lines.append(line if is_magic else comment)
            is_continued = is_magic and line.endswith("\\")
        cell.source = "\n".join(lines)


def _parameters_cell(notebook: Any) -> tuple[str, list[ast.stmt]]:
    from IPython.core.inputtransformer2 import TransformerManager

    cells = [cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", [])]
    source = TransformerManager().transform_cell(cells[0].source) if cells else ""
    try:
        return source, ast.parse(source).body
    except SyntaxError as error:
        raise ValueError(f"the notebook's parameters cell is not Python: {error}") from None


def parameters_of(notebook: Any) -> dict[str, Parameter]:
    """Return the assignments in the cell tagged `parameters`."""
    source, statements = _parameters_cell(notebook)
    found = {}
    for statement in statements:
        if isinstance(statement, ast.Assign | ast.AnnAssign) and statement.value is not None:
            line = source.splitlines()[statement.end_lineno - 1].encode()  # type: ignore[operator]
            comment = line[statement.end_col_offset :].decode().partition("#")[2].strip()
            for node in ast.walk(statement):
                if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                    found[node.id] = Parameter(ast.unparse(statement.value), comment)
    return found


def require_parameters(notebook: Any, names: Collection[Any]) -> None:
    known = parameters_of(notebook)
    for name in names:
        if not known:
            raise ValueError(
                f"{name!r} cannot be set: no cell of the notebook is tagged parameters"
            )
        if name not in known:
            raise ValueError(f"the notebook has no parameter {name!r}; {suggestion(name, known)}")
    derived_from(notebook, names)


def derived_from(notebook: Any, given: Collection[str]) -> list[str]:
    """Return the statements of the parameters cell that must run again once `given` have other
    values.

    Only what plainly defines a name can safely run twice. Anything else is refused.
    """
    changed, again = set(given), []
    for statement in _parameters_cell(notebook)[1]:
        read, written = _names(statement, ast.Load), _names(statement, ast.Store)
        if isinstance(statement, ast.FunctionDef):
            written = {statement.name}
        elif isinstance(statement, ast.Assign):  # not the variables of a comprehension
            written = {name for target in statement.targets for name in _names(target, ast.Store)}
        is_plain = _is_definition(statement) and not read & written
        is_affected = read & changed or written & (changed - {*given})
        if (written and written <= set(given)) or not is_affected:
            continue
        if not is_plain or written & set(given):
            line = ast.unparse(statement).partition("\n")[0]
            raise ValueError(
                f"the parameters cell has `{line}`, which depends on a parameter that is set, and "
                "cannot be computed anew; move it to a later cell"
            )
        changed |= written
        again.append(ast.unparse(statement))
    return again


def _names(node: ast.AST, use: type) -> set[str]:
    return {n.id for n in ast.walk(node) if isinstance(n, ast.Name) and isinstance(n.ctx, use)}


def _is_definition(statement: ast.stmt) -> bool:
    if isinstance(statement, ast.Assign):
        return not any(_names(target, ast.Load) for target in statement.targets)
    return isinstance(statement, ast.AnnAssign | ast.FunctionDef)
