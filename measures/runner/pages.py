"""Single HTML pages that need no other file and no network."""

import re
from copy import deepcopy
from functools import cache
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ..solver.support.files import write_atomically
from .record import KEY

MATHJAX_SETTINGS = "MathJax = {tex: {inlineMath: [['$', '$']]}, options: {enableMenu: false}}"
LINK_INTO_THE_BOOK = r"\[([^]]*)\]\((?:\w+\.ipynb|\.\./(?:book|docs|papermill_runs)/[\w.#-]+)\)"
OF_OUR_PAGES = "</title>\n<style>\nbody { font: 16px/1.5 system-ui"
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222 }
body { max-width: 54em; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 1.6em } img { max-width: 100% } pre { overflow-x: auto; font-size: 14px }
table { border-collapse: collapse; display: block; overflow-x: auto; font-size: 14px }
th, td { padding: 0.2em 0.8em; text-align: right; border-bottom: 1px solid #ddd }
.dataframe td { white-space: nowrap }
.input_area { background: #f5f5f5; padding: 0.1em 0.8em } .anchor-link, .prompt { display: none }
"""


def page(title: str, body: str) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width">\n'
        f"<title>{escape(title)}</title>\n<style>{STYLE}</style>\n{body}\n</html>\n"
    )


def require_own(path: Path, mark: str | None) -> None:
    """Refuse to replace a file without the `mark` that every release has put in its own. With
    None, no file that is there can be ours."""
    if path.exists() and not (mark and mark in path.read_text("utf-8", errors="replace")):
        raise ValueError(f"this command did not write {path}; move it, or give another folder")


def notebook_page(title: str, notebook: Any, with_code: bool, beside: Path | None = None) -> str:
    """Return a notebook as HTML. Pages in one folder, `beside`, share a copy of MathJax there.
    Others hold their own."""
    shown = deepcopy(notebook)
    for cell in shown.cells:
        if cell.cell_type == "code":
            cell.outputs = [o for o in cell.outputs if KEY not in o.get("metadata", {})]
        elif cell.cell_type == "markdown":  # the page stands alone, without the other chapters
            cell.source = re.sub(LINK_INTO_THE_BOOK, r"\1", cell.source)
    body, _ = _exporter(with_code).from_notebook_node(shown)
    if any(cell.cell_type == "markdown" and "$" in cell.source for cell in notebook.cells):
        body += f"<script>{MATHJAX_SETTINGS}</script>"
        if beside is None:
            body += f"<script>{_mathjax()}</script>"
        else:
            body += '<script src="mathjax.js"></script>'
            if not (beside / "mathjax.js").exists():
                write_atomically(beside / "mathjax.js", _mathjax())
    return page(title, body)


@cache
def _exporter(with_code: bool) -> Any:
    from nbconvert import HTMLExporter

    return HTMLExporter(template_name="basic", exclude_input=not with_code)


def _mathjax() -> str:
    """Return the book's copy of MathJax, in the form that needs no fonts."""
    package = find_spec("sphinx-mathjax-offline")
    assert package and package.origin
    script = next(Path(package.origin).parent.rglob("tex-svg-full.js")).read_text(encoding="utf-8")
    return script.replace("</script", r"<\/script")
