"""Sphinx's settings. measures/runner/binding.py puts the chapters and the manual beside them."""

import re
from dataclasses import dataclass
from typing import Any

import sphinxcontrib.bibtex.plugin
from sphinxcontrib.bibtex.style.referencing import BracketStyle
from sphinxcontrib.bibtex.style.referencing.author_year import AuthorYearReferenceStyle

import measures

project = html_title = "Optimisation over measures"
author = "the developers of measures"
extensions = [
    "myst_nb",
    "sphinx-mathjax-offline",
    "sphinx.ext.autodoc",
    "sphinx_copybutton",
    "sphinxcontrib.bibtex",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_render_markdown_format = "myst"
nb_code_prompt_show = "Show the code"
nb_code_prompt_hide = "Hide the code"

default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_default_options = {"undoc-members": True}
autodoc_typehints, autodoc_typehints_description_target = "description", "documented_params"

html_theme = "sphinx_book_theme"
html_theme_options = {"use_download_button": False, "navbar_persistent": []}
html_static_path, html_css_files, html_js_files = ["style"], ["book.css"], ["book.js"]
html_context = {"default_mode": "auto"}
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True
copybutton_selector = "div:not(.output) > div.highlight pre"
html_copy_source = html_show_copyright = html_use_index = False
html_show_search_summary = False  # a browser does not let a page on disk fetch another


CLASSES = "|".join(name for name in measures.__all__ if name[0].isupper())


def link_classes(*event: Any) -> None:
    """Link the public classes that a docstring's prose names. Examples are left as they are."""
    lines, is_example = event[-1], False
    for k, line in enumerate(lines):
        if not (is_example := bool(line) and (is_example or line.lstrip().startswith(">>>"))):
            lines[k] = re.sub(rf"(?<= )({CLASSES})(?=[ ,.;]|$)", r":class:`~measures.\1`", line)


def omit_constructor(app: Any, kind: str, name: str, *_: Any) -> tuple[str, None] | None:
    """Only the solver makes a Result."""
    return ("", None) if name == "measures.Result" else None


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", omit_constructor)
    app.connect("autodoc-process-docstring", link_classes)


@dataclass
class YearInParentheses(AuthorYearReferenceStyle):
    def __post_init__(self) -> None:
        self.bracket_textual = BracketStyle(left="(", right=")")
        super().__post_init__()


sphinxcontrib.bibtex.plugin.register_plugin(
    "sphinxcontrib.bibtex.style.referencing", "year_in_parentheses", YearInParentheses
)
bibtex_bibfiles = ["references.bib"]
bibtex_default_style = "plain"
bibtex_reference_style = "year_in_parentheses"
