"""Binding the book: a site that needs no network, with the chapters, the manual and a reference.

Notebooks and pages are written to read well on their own. What only Sphinx understands is added
here: folds and captions from the cells' tags, sliders for the films, citations from links to
references.bib, links from the manual to the reference, and an index of theorems and equations.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from base64 import b64decode, b64encode
from collections.abc import Iterator
from copy import deepcopy
from html import escape
from io import BytesIO
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import nbformat
import numpy as np

from .. import __all__ as public_names
from ..solver.support.files import write_atomically
from .catalogue import home_of

FOLDS = {"imports": "Imports", "solution": "Solution", "checks": "What the tests check here"}
SOLUTION_LEAD, CAPTION_LEAD = "*Solution.* ", "*Figure.* "  # on the site, the layout says so
CITATION = r"\[([^]]*)\]\(\.\./book/references\.bib#(\w+)\)"
STATEMENT = r"\A\*\*((?:Theorem|Corollary|Lemma|Proposition).*?)\.\*\*|\\tag\{(.*?)\}"


def bind(notebooks: list[Path], out: Path) -> bool:
    """Write the pages to `out`, and the notebooks beside them. A broken link or citation, like any
    warning, is a failure."""
    with tempfile.TemporaryDirectory(prefix="measures-") as scratch:
        source, pages = Path(scratch, "source"), Path(scratch, "pages")
        _gather(notebooks, source, out)
        options = ["--quiet", "--fail-on-warning", "--doctree-dir", f"{scratch}/trees"]
        sphinx = subprocess.run([sys.executable, "-m", "sphinx", *options, source, pages])
        if pages.exists():
            shutil.copytree(pages, out, dirs_exist_ok=True)
    return sphinx.returncode == 0


def _gather(notebooks: list[Path], source: Path, out: Path) -> None:
    """Copy the chapters to the top of the site's source, and the manual to a folder of its own."""
    shutil.copytree(home_of("book"), source, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(home_of("docs"), source / "manual")
    for page in source.glob("manual/*.md"):
        text = re.sub(r"\.\./(notebooks|papermill_runs|book)/", "../", page.read_text("utf-8"))
        write_atomically(page, _linked_to_the_reference(text))
    index = (source / "results.md").read_text(encoding="utf-8")
    for path in [*notebooks, home_of("papermill_runs") / "conclusions.ipynb"]:
        notebook = nbformat.read(path, as_version=4)
        if path in notebooks:
            write_atomically(out / "notebooks" / path.name, _for_download(notebook))
            notebook.cells.insert(1, _offer(notebook, path.name, out))
        if entries := "".join(_anchored(notebook.cells)):
            index += f"\n#{notebook.cells[0].source.splitlines()[0]}\n\n{entries}"
        notebook.cells = _folded(_captioned([_for_sphinx(cell) for cell in notebook.cells]))
        write_atomically(source / path.name, nbformat.writes(notebook))
    write_atomically(source / "results.md", index)


def _linked_to_the_reference(text: str) -> str:
    """Link each public name in the prose. Blocks of code, headings and links stay as they are."""

    def linked(found: re.Match[str]) -> str:
        return f"[{found[0]}](#measures.{found[1]})" if found[1] in public_names else found[0]

    return re.sub(r"(?ms)^```.*?^```|^#[^\n]*|\[[^]\n]*\]\(|`(\w*)[^`\n]*`", linked, text)


def _anchored(cells: list[Any]) -> Iterator[str]:
    """Give each theorem and numbered equation an anchor, and yield its line of the index. Sphinx's
    search drops bare numbers, but finds entries of its own index."""
    for cell in (cell for cell in cells if cell.cell_type == "markdown"):
        paragraphs = cell.source.split("\n\n")
        for k, paragraph in enumerate(paragraphs):
            if found := re.search(STATEMENT, paragraph):
                name = found[1] or f"Equation ({found[2]})"
                label = "-".join(["the", *re.findall(r"[a-z\d]+", name.lower())])
                numbers = re.findall(r"(?<= )\(?\d\.\d\)?$", name)
                entries = [*numbers, f"{name}\n:name: {label}"]
                directives = [f"```{{index}} ! {entry}\n```" for entry in entries]
                paragraphs[k] = "\n\n".join([*directives, paragraph])
                yield f"- {{ref}}`{name} <{label}>`\n"
        cell.source = "\n\n".join(paragraphs)


def _for_download(notebook: Any) -> str:
    """Return the notebook with links that lead to the site's pages."""
    text = re.sub(r"book/references\.bib#\w+", "bibliography.html", nbformat.writes(notebook))
    text = re.sub(r"\.\./book/(\w+)\.md", r"../\1.html", text)
    return re.sub(r"\.\./docs/(\w+)\.md", r"../manual/\1.html", text)


def _offer(notebook: Any, name: str, out: Path) -> Any:
    """Return a cell with links to the chapter's notebook, and to any figures that it has saved.

    A browser shows a file on disk and does not download it, so the notebook is in the link itself.
    It has no outputs, and no links that would lead nowhere from another folder.
    """
    cells = (bare := deepcopy(notebook)).cells
    for cell in cells:
        if cell.cell_type == "code":
            cell.outputs, cell.execution_count = [], None
        else:
            cell.source = re.sub(r"\[([^][]*)\]\([\w./]+\.\w+(#[\w-]+)?\)", r"\1", cell.source)
    data = (
        f"data:application/x-ipynb+json;base64,{b64encode(nbformat.writes(bare).encode()).decode()}"
    )
    links = [f'<a href="{data}" download="{name}">this chapter as a notebook</a>']
    if any("savefig" in cell.source for cell in cells):
        figures = sorted(out.glob("figures/*"))
        links += [f'<a href="figures/{path.name}">{path.name}</a>' for path in figures]
    return nbformat.v4.new_markdown_cell(f'<p class="offer">Download {", ".join(links)}.</p>')


def _for_sphinx(cell: Any) -> Any:
    if cell.cell_type == "markdown":
        text = re.sub(CITATION, r"{cite:t}`\2`", cell.source)
        text = re.sub(r"\.\./(notebooks|papermill_runs|book)/", "", text)
        text = text.replace("\\\\", "\\cr")  # Sphinx takes the usual line break to forbid a number
        cell.source = text.replace("](../docs/", "](manual/").removeprefix(SOLUTION_LEAD)
    return cell


def _captioned(cells: list[Any]) -> list[Any]:
    """Move each caption into the figure before it. Its first sentence says what is drawn, and is
    the alternative text too."""
    for figure, cell in pairwise(cells):
        if cell.source.startswith(CAPTION_LEAD):
            caption = " ".join(cell.source.removeprefix(CAPTION_LEAD).split())
            alt = re.split(r"(?<!Fig)\. ", caption)[0].replace("$", "")
            figure.metadata["mystnb"] = {"figure": {"caption": caption}, "image": {"alt": alt}}
            for output in figure.get("outputs", []):
                if player := _player(output.get("data", {}).get("image/png", ""), alt):
                    output.data = {"text/html": player}
    return [cell for cell in cells if not cell.source.startswith(CAPTION_LEAD)]


def _player(png: str, alt: str) -> str | None:
    """Return Matplotlib's player for the frames of an animated PNG, or None for a still one."""
    if b"acTL" not in (data := b64decode(png))[:200]:
        return None
    from matplotlib.animation import ArtistAnimation
    from matplotlib.figure import Figure
    from PIL import Image, ImageSequence

    film = Image.open(BytesIO(data))
    figure = Figure((film.width / 100, film.height / 100), dpi=100)
    pictures = (np.asarray(frame.convert("RGB")) for frame in ImageSequence.Iterator(film))
    frames = [[figure.figimage(picture)] for picture in pictures]
    html = ArtistAnimation(figure, frames).to_jshtml(fps=2, default_mode="once")
    html = re.sub(r"<link[^>]*>", "", html)  # the theme has the icons already
    return html.replace("<img ", f'<img alt="{escape(alt)}" ')


def _folded(cells: list[Any]) -> list[Any]:
    """Put neighbouring cells with the same tag in one fold, which opens without any script."""

    def label(cell: Any) -> str | None:
        return next((FOLDS[tag] for tag in cell.metadata.get("tags", []) if tag in FOLDS), None)

    html = nbformat.v4.new_markdown_cell
    bound: list[Any] = []
    for summary, group in groupby(cells, label):
        if summary is None:
            bound += group
        else:
            opening = f'<details class="fold"><summary>{summary}</summary>'
            bound += [html(opening), *group, html("</details>")]
    return bound
