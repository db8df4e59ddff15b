"""`measures reproduce`: execute the paper's notebooks, and bind them into a book with Sphinx."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat

from ..basics.files import write_atomically
from .catalogue import read_notebook, shipped
from .execute import execute

CONFIGURATION = """
project = html_title = "Optimisation over measures"
author = "the developers of measures"
extensions = ["myst_nb", "sphinx-mathjax-offline"]
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"
nb_render_markdown_format = "myst"
html_theme = "sphinx_book_theme"
html_theme_options = {"use_download_button": False, "navbar_persistent": []}
html_static_path, html_css_files = ["style"], ["book.css"]
html_context = {"default_mode": "light"}
html_copy_source = html_show_copyright = False
"""

# Room for lines of 100 characters, and wrapping where there is less.
STYLE = """
.bd-sidebar-secondary { display: none }
.bd-main .bd-content .bd-article-container { max-width: 58rem }
div.highlight pre { font-size: 0.8rem; white-space: pre-wrap }
"""

FRONT_PAGE = """# Optimisation over measures

Where should we observe, which mixture explains a sample, where do points cluster, and where should
sensors fall? Each question asks for the best *measure*, and one method answers them all.

This book follows I. Molchanov and S. Zuyev, "Steepest descent algorithms in a space of measures",
*Statistics and Computing* 12 (2002). Every number and picture in it was computed when it was built.
The chapters are also in `notebooks/`, ready to run, and the paper's figures are in `figures/`.

```{toctree}
:maxdepth: 1
:numbered: 1

"""


def reproduce(out: Path) -> bool:
    """Returns whether every notebook ran, and the book was built."""
    chapters = shipped("notebooks")
    if (out / "notebooks").resolve() in {path.parent for path in chapters.values()}:
        raise ValueError(f"{out} holds the notebooks' sources; give another folder, such as out")
    out.mkdir(parents=True, exist_ok=True)
    failed = False
    for number, (name, path) in enumerate(chapters.items(), start=1):
        print(f"[{number}/{len(chapters)}] {name} ...", end=" ", flush=True)
        run = execute(read_notebook(path), {}, out)
        write_atomically(out / "notebooks" / f"{name}.ipynb", nbformat.writes(run.notebook))
        print(f"{run.seconds:.0f} s" if run.status == "ok" else f"FAILED: {run.error}")
        failed |= run.status != "ok"
    print("binding the book ...", flush=True)
    if not bind([out / "notebooks" / f"{name}.ipynb" for name in chapters], out) or failed:
        return False
    print(f"\nRead {out / 'index.html'}")
    print(f"The figures are in {out / 'figures'}, the notebooks in {out / 'notebooks'}")
    return True


def bind(notebooks: list[Path], out: Path) -> bool:
    """Write linked pages that need no network. A broken link, like any warning, is a failure."""
    with tempfile.TemporaryDirectory(prefix="measures-") as scratch:
        source, pages = Path(scratch, "source"), Path(scratch, "pages")
        contents = "".join(f"{path.stem}\n" for path in notebooks)
        write_atomically(source / "conf.py", CONFIGURATION)
        write_atomically(source / "style/book.css", STYLE)
        write_atomically(source / "index.md", f"{FRONT_PAGE}{contents}```\n")
        for path in notebooks:
            shutil.copy(path, source)
        options = ["--quiet", "--fail-on-warning", "--doctree-dir", f"{scratch}/trees"]
        sphinx = subprocess.run([sys.executable, "-m", "sphinx", *options, source, pages])
        if pages.exists():
            shutil.copytree(pages, out, dirs_exist_ok=True)
    return sphinx.returncode == 0
