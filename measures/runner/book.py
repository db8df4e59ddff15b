"""`measures reproduce`: execute the book's chapters side by side, and bind them."""

import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from itertools import groupby, pairwise
from pathlib import Path
from threading import Event
from typing import Any

import nbformat
from dask.system import CPU_COUNT
from tqdm import tqdm

from .. import __all__ as public_names
from ..solver.support.files import write_atomically
from .catalogue import home_of, read_notebook, shipped
from .notebook.execute import Conditions, Execution, execute
from .pages import require_own
from .sweep.worker import THREAD_LIMITS


def reproduce(out: Path) -> bool:
    """Execute the chapters and build the book. Return whether all of that worked."""
    chapters = shipped("notebooks")
    if (out / "notebooks").resolve() in {path.parent for path in chapters.values()}:
        raise ValueError(f"{out} holds the notebooks' sources; give another folder, such as out")
    require_own(out / "index.html", "Optimisation over measures</title>")
    out.mkdir(parents=True, exist_ok=True)
    failed = False
    with tqdm(total=len(chapters), unit="chapter", disable=None, leave=False) as bar:
        for count, (name, run) in enumerate(side_by_side(chapters, out), start=1):
            write_atomically(out / "notebooks" / f"{name}.ipynb", nbformat.writes(run.notebook))
            outcome = f"{run.seconds:.0f} s" if run.status == "ok" else f"FAILED: {run.error}"
            with bar.external_write_mode():
                print(f"[{count}/{len(chapters)}] {name}: {outcome}", flush=True)
            bar.update()
            failed |= run.status != "ok"
    print("binding the book ...", flush=True)
    if not bind([out / "notebooks" / f"{name}.ipynb" for name in chapters], out) or failed:
        return False
    print(f"\nRead {out / 'index.html'}")
    print(f"The figures are in {out / 'figures'}, the notebooks in {out / 'notebooks'}")
    return True


def side_by_side(scripts: Mapping[str, Path], folder: Path) -> Iterator[tuple[str, Execution]]:
    """Yield each notebook as it finishes. They run in `folder`, one to a core."""
    abandoned = Event()
    conditions = Conditions(None, dict.fromkeys(THREAD_LIMITS, "1"), abandoned.is_set)
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        try:
            names = {
                pool.submit(execute, read_notebook(path), {}, folder, conditions): name
                for name, path in scripts.items()
            }
            for future in as_completed(names):
                yield names[future], future.result()
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)


# ---- Binding: a site that needs no network, with the chapters, the manual and a reference
#
# Notebooks and pages are written to read well on their own. What only Sphinx understands is added
# here: folds and captions from the cells' tags, citations from links to references.bib, links from
# the manual to the reference, and an index of the theorems and equations.

FOLDS = {"imports": "Imports", "solution": "Solution", "checks": "What the tests check here"}
SOLUTION_LEAD, CAPTION_LEAD = "*Solution.* ", "*Figure.* "  # on the site, the layout says so
CITATION = r"\[([^]]*)\]\(\.\./book/references\.bib#(\w+)\)"
LANDMARK = r"^##+ (.*)|^\*\*((?:Theorem|Corollary|Lemma|Proposition).*?)\.\*\*|\\tag\{(.*?)\}"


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
        index += "".join(_landmarks(notebook.cells, path.name))
        if path in notebooks:
            write_atomically(out / "notebooks" / path.name, _for_download(notebook))
            notebook.cells.insert(1, _offer(notebook.cells, path.name, out))
        notebook.cells = _folded(_captioned([_for_sphinx(cell) for cell in notebook.cells]))
        write_atomically(source / path.name, nbformat.writes(notebook))
    write_atomically(source / "results.md", index)


def _linked_to_the_reference(text: str) -> str:
    """Link each public name in the prose. Blocks of code, headings and links stay as they are."""

    def linked(found: re.Match[str]) -> str:
        return f"[{found[0]}](#measures.{found[1]})" if found[1] in public_names else found[0]

    return re.sub(r"(?ms)^```.*?^```|^#[^\n]*|\[[^]\n]*\]\(|`(\w*)[^`\n]*`", linked, text)


def _landmarks(cells: list[Any], name: str) -> Iterator[str]:
    """Yield a line of the index for each theorem and numbered equation, linked to its section."""
    from myst_parser.mdit_to_docutils.base import default_slugify

    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    title, section = prose.partition("\n")[0], ""
    for heading, statement, number in re.findall(LANDMARK, prose, re.MULTILINE):
        if heading:
            section = f"#{default_slugify(heading)}"
            continue
        yield f"\n#{title}\n\n" * bool(title)
        yield f"- [{statement or f'Equation ({number})'}]({name}{section})\n"
        title = ""


def _for_download(notebook: Any) -> str:
    """Return the notebook with links that lead to the site's pages."""
    text = re.sub(r"book/references\.bib#\w+", "bibliography.html", nbformat.writes(notebook))
    text = re.sub(r"\.\./book/(\w+)\.md", r"../\1.html", text)
    return re.sub(r"\.\./docs/(\w+)\.md", r"../manual/\1.html", text)


def _offer(cells: list[Any], name: str, out: Path) -> Any:
    """Return a cell with links to the chapter's notebook, and to any figures that it has saved."""
    links = [f'<a href="notebooks/{name}" download>this chapter as a notebook</a>']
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
    return [cell for cell in cells if not cell.source.startswith(CAPTION_LEAD)]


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
