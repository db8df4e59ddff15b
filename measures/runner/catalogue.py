"""Notebooks as inputs: finding one by name, reading it, and knowing its parameters."""

import ast
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from ..basics.checks import suggestion

PACKAGE = Path(__file__).resolve().parents[1]
TEMPLATES = ("fit_mixture", "plan_design", "find_clusters", "place_coverage")


class Parameter(NamedTuple):
    default: str  # as written in the notebook
    help: str  # the comment beside it


def shipped(folder: str) -> dict[str, Path]:
    """The project's notebooks by name. A wheel has them inside the package, a clone beside it."""
    home = PACKAGE / folder if (PACKAGE / folder).is_dir() else PACKAGE.parent / folder
    return {path.stem: path for path in sorted(home.glob("*.py"))}


def find_notebook(name: str, base: Path = Path()) -> Path:
    """A path from `base`, or else one of the project's notebooks."""
    known = shipped("notebooks") | shipped("papermill_runs")
    path = base / Path(name).expanduser()
    if path.is_file():
        return path
    if name in known:
        return known[name]
    raise ValueError(f"there is no notebook {name!r}; {suggestion(name, known)}")


def read_notebook(path: Path) -> Any:
    """A Jupyter notebook, or a jupytext script, without its outputs."""
    import jupytext
    import nbformat

    try:
        notebook = jupytext.read(path)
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


def parameters_of(notebook: Any) -> dict[str, Parameter]:
    """The assignments in the cell tagged `parameters`."""
    from IPython.core.inputtransformer2 import TransformerManager

    cells = [cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", [])]
    source = TransformerManager().transform_cell(cells[0].source) if cells else ""
    try:
        statements = ast.parse(source).body
    except SyntaxError as error:
        raise ValueError(f"the notebook's parameters cell is not Python: {error}") from None
    found = {}
    for statement in statements:
        if isinstance(statement, ast.Assign | ast.AnnAssign) and statement.value is not None:
            line = source.splitlines()[statement.end_lineno - 1].encode()  # type: ignore[operator]
            comment = line[statement.end_col_offset :].decode().partition("#")[2].strip()
            for node in ast.walk(statement):
                if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                    found[node.id] = Parameter(ast.unparse(statement.value), comment)
    return found


def require_parameters(notebook: Any, names: Iterable[Any]) -> None:
    known = parameters_of(notebook)
    for name in names:
        if not known:
            raise ValueError(
                f"{name!r} cannot be set: no cell of the notebook is tagged parameters"
            )
        if name not in known:
            raise ValueError(f"the notebook has no parameter {name!r}; {suggestion(name, known)}")
