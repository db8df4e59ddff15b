"""`measures run`: execute one notebook or report template, and write it out as a page."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import nbformat

from ..solver.constraints.rows import InfeasibleError
from ..solver.constraints.start import NoStartError
from ..solver.support.checks import EntryError
from ..solver.support.files import write_atomically
from ..solver.support.highs import ProgramError
from .catalogue import (
    TEMPLATES,
    find_notebook,
    is_ours,
    parameters_of,
    read_notebook,
    require_parameters,
)
from .notebook.execute import execute
from .notebook.run_files import execute_apart, with_files
from .pages import OF_OUR_PAGES, notebook_page, require_own
from .report_output import SPOKEN
from .tables.cells import require_readable

MISTAKES = {
    kind.__name__
    for kind in (ValueError, TypeError, EntryError, InfeasibleError, NoStartError, ProgramError)
}


def run(name: str, out: Path, parameters: dict[str, Any]) -> bool:
    """Run a notebook, and return whether it reached its end. A mistake in a template's input is
    raised."""
    path = find_notebook(name)
    notebook = read_notebook(path)
    require_parameters(notebook, parameters)
    is_template = is_ours(path) and path.stem in TEMPLATES
    if is_template:
        if parameters.get("data") is None:
            raise ValueError(
                f"give your file with data=FILE; see `measures run {path.stem} --help`"
            )
        parameters = parameters | {"data": str(parameters["data"])}
        require_readable(Path(parameters["data"]).expanduser())
    sent, sources = with_files(parameters, Path())
    inputs = [path, path.with_suffix(".ipynb"), *sources.values()]  # a script may have a pair
    protect(inputs, out, [f"{path.stem}.ipynb", "report.html", *["result.csv"] * is_template])
    require_own(out / "report.html", OF_OUR_PAGES)
    if is_template and not any((out / f).exists() for f in ("report.html", f"{path.stem}.ipynb")):
        require_own(out / "result.csv", None)
    out.mkdir(parents=True, exist_ok=True)

    if is_ours(path):  # in a folder of its own, so that a failure spoils no earlier result
        files = {file: source.read_bytes() for file, source in sources.items()}
        execution, made = execute_apart(notebook, sent, files)
    else:
        execution, made = execute(notebook, parameters, Path.cwd(), modules=path.parent), {}
    kind, reason = execution.raised
    if is_template and kind in MISTAKES:
        raise ValueError(reason)
    made[f"{path.stem}.ipynb"] = nbformat.writes(execution.notebook).encode()
    made["report.html"] = notebook_page(path.stem, execution.notebook, not is_template).encode()
    protect(inputs, out, list(made))
    for file, content in made.items():
        write_atomically(out / file, content)

    for cell in execution.notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stdout" or SPOKEN in output.get("metadata", {}):
                print(printable(output.get("text") or output.data["text/plain"]).rstrip("\n"))
    if execution.error:
        print(f"The run failed: {printable(execution.error)}")
    print(f"\nWrote {', '.join(str(out / file) for file in made)}")
    return execution.status in ("ok", "skipped")


def describe(name: str) -> str:
    """Return a notebook's opening words and its parameters."""
    notebook = read_notebook(find_notebook(name))
    opening = next((cell.source for cell in notebook.cells if cell.cell_type == "markdown"), "")
    settings = {f"{key}={p.default}": p.help for key, p in parameters_of(notebook).items()}
    width = min(max(map(len, settings), default=0), 28)
    lines = [f"  {setting:<{width}}  {text}".rstrip() for setting, text in settings.items()]
    usage = f"usage: measures run {name} OUT name=value ..."
    return "\n\n".join(
        [usage, opening.lstrip("# "), "\n".join(["Parameters, with their defaults:", *lines])]
    )


def printable(text: str) -> str:
    """Return the text without the control characters by which a file could command a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def protect(inputs: Collection[Path], out: Path, names: list[str]) -> None:
    for target in (out / name for name in names):
        if target.exists() and any(target.samefile(path) for path in inputs if path.exists()):
            raise ValueError(f"the run would overwrite its input {target}; give another folder")
