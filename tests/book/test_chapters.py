"""The book: its chapters under other parameters, their form, and the bound site."""

import re
from html.parser import HTMLParser
from urllib.parse import unquote, urlsplit

import nbformat
import pytest
from conftest import ROOT
from pybtex.database import parse_file

import measures as ms
from measures.runner import book
from measures.runner.binding import bind
from measures.runner.catalogue import read_notebook, shipped
from measures.runner.notebook.execute import Conditions, execute
from measures.runner.sweep.spec import RENAMED, read_spec

CHAPTERS = shipped("notebooks")
OTHER_SETTINGS = {
    "01_measures": {"chances": [0.4, 0.3, 0.2, 0.1], "hours": 2.5},
    "02_steepest_direction": {"epsilon": 1.3, "trials": 50, "seed": 3},
    "03_algorithms": {"degree": 2, "mesh": 0.05, "tol": 1e-4},
    "04_design": {"degree": 8, "mesh": 0.1, "barycentre": 0.6, "rows": 25},
    "05_mixtures": {"outlier": 1.5, "size": 20, "seed": 2},
    "06_p_means": {"masses": [2, 10, 30], "beta": 1, "mesh": 0.05, "seed": 1},
    "07_coverage": {"mass": 50, "radius": 0.3},
    "08_figures": {"seed": 5},
    "09_duality": {"size": 100, "distance": 1.5, "seed": 1},
    "10_your_own_problem": {"height": 0.12, "power": 1.1, "stock": 200, "crowding": 2, "seed": 1},
    "11_newton": {"degree": 7, "mesh": 0.02, "size": 100, "seed": 1},
    "12_off_the_grid": {"degree": 7, "tol": 1e-4, "seed": 1},
    "13_moments_channels_spikes": {"mean": 0.6, "variance": 0.2, "amplitude": 3.3},
    "14_methods": {"passes": 150, "nodes": 61, "seed": 1},
    "15_poisson": {"mass": 8, "draws": 500, "seed": 1},
    "16_signed_measures": {"cutoff": 8, "penalty": 1, "noise": 0.05, "seed": 1},
    "17_planning_an_experiment": {"runs": 15, "ed50": 60},
    "18_empirical_bayes": {"size": 200, "null_share": 0.95},
}


@pytest.mark.parametrize("name", CHAPTERS)
@pytest.mark.slow
def test_a_chapter_holds_with_other_parameters(name, tmp_path):
    one_kernel = Conditions(environment={"OMP_NUM_THREADS": "1"}, sweep="chapters")
    run = execute(read_notebook(CHAPTERS[name]), OTHER_SETTINGS[name], tmp_path, one_kernel)
    assert run.status == "ok", run.error
    outputs = [output for cell in run.notebook.cells for output in cell.get("outputs", [])]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []


@pytest.mark.parametrize("name", CHAPTERS)
def test_a_chapter_has_exercises_and_asserts_only_at_its_end(name):
    cells = read_notebook(CHAPTERS[name]).cells
    tags = [cell.metadata.get("tags", []) for cell in cells]
    asserting = [i for i, cell in enumerate(cells) if re.search(r"^ *assert ", cell.source, re.M)]
    assert asserting == [len(cells) - 2] and tags[-2] == ["checks"]
    solved = [c for c, t in zip(cells, tags, strict=True) if "solution" in t]
    assert sum(cell.cell_type == "code" for cell in solved) >= 3
    notes = cells[-3].source.partition("## Notes")[2]
    assert "references.bib#" in notes


def test_each_equation_that_is_cited_is_displayed_once():
    text = "".join(path.read_text(encoding="utf-8") for path in CHAPTERS.values())
    prose = "".join(re.findall(r"^#.*", text, re.M))
    displayed = re.findall(r"\\tag\{(\d\.\d)\}", prose)
    assert len(displayed) == len(set(displayed)) == 15
    assert set(re.findall(r"\((\d\.\d)\)", prose)) <= set(displayed)


def test_a_citation_names_its_source():
    entries = parse_file(ROOT / "book/references.bib").entries
    text = "".join(path.read_text(encoding="utf-8") for path in CHAPTERS.values())
    links = re.findall(r"\[([^]]*)\]\(\.\./book/references\.bib#(\w+)\)", text)
    assert {key for _, key in links} == set(entries)
    for label, key in links:
        assert label.startswith(entries[key].persons["author"][0].last_names[0].strip("{}"))
        assert label.endswith(f"({entries[key].fields['year']})")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.html, self.ids, self.links, self.loads = path.read_text(encoding="utf-8"), {""}, [], []
        self.descriptions = []
        self.feed(self.html)

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        self.ids.add(given.get("id"))
        self.descriptions += [given.get("alt", "")] * (tag == "img")
        if address := given.get("href") or given.get("src"):
            (self.links if tag == "a" else self.loads).append(address)


@pytest.mark.slow
def test_the_site_is_whole_and_needs_no_network(tmp_path):
    assert bind(sorted(ROOT.glob("notebooks/*.ipynb")), tmp_path)
    pages = {p: Page(p) for p in tmp_path.rglob("*.html") if p.parent.name != "_static"}
    for path, page in pages.items():
        assert not [address for address in page.loads if urlsplit(address).netloc]
        for address in map(urlsplit, page.links + page.loads):
            target = (path.parent / unquote(address.path)).resolve() if address.path else path
            assert address.scheme or target.is_file(), (path.name, address)
            assert target not in pages or address.scheme or address.fragment in pages[target].ids
    wanted = [f"{name}.html" for name in [*CHAPTERS, "conclusions", "reference"]]
    wanted += [f"manual/{page.stem}.html" for page in ROOT.glob("docs/*.md")]
    assert set(wanted) <= set(pages[tmp_path / "index.html"].links)
    references = [page for path, page in pages.items() if path.parent.name == "reference"]
    documented = {str(id_).removeprefix("module-") for page in references for id_ in page.ids}
    assert {"measures.DOptimality.hessian", "measures.PMeans.value"} <= documented
    assert any(id_.endswith("Mixture.posterior_mean") for id_ in documented)
    assert {f"measures.{name}" for name in ms.__all__} <= documented
    for name in CHAPTERS:
        html = pages[tmp_path / f"{name}.html"].html
        assert html.count("<summary>Solution") >= 3 and "$" not in re.sub(
            r"(?s)<pre>.*?</pre>", "", html
        )
        page = pages[tmp_path / f"{name}.html"]
        assert f'download="{name}.ipynb"' in html
        assert html.count("<figcaption") == len(page.descriptions) > 0
        assert all(len(words.split()) > 5 for words in page.descriptions)
        notebook = (tmp_path / f"notebooks/{name}.ipynb").read_text(encoding="utf-8")
        for target in re.findall(r"\]\(([\w./]+\.(?:ipynb|html|md|bib))", notebook):
            assert (tmp_path / "notebooks" / target).is_file(), (name, target)
        assert "begin{split}" not in html  # MathJax refuses a number inside it
    assert "<td><p>agrees</p></td>" in pages[tmp_path / "08_figures.html"].html
    assert "02_steepest_direction.html#the-corollary-4-2" in pages[tmp_path / "results.html"].links
    assert "winkler" in (tmp_path / "searchindex.js").read_text(encoding="utf-8")


def test_the_page_of_ten_minutes_has_the_verdicts_that_chapter_8_computes():
    cells = nbformat.read(ROOT / "notebooks/08_figures.ipynb", 4).cells
    shown = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
    (table,) = [data["text/markdown"] for data in shown if "text/markdown" in data]
    assert table in (ROOT / "docs/ten_minutes.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("old, new", [("12_newton", "11_newton"), ("17_duality", "09_duality")])
def test_a_stored_spec_may_name_a_chapter_as_it_was(old, new, tmp_path):
    (tmp_path / "spec.yaml").write_text(f"notebook: {old}\ngrid:\n  size: [50, 60]\n")
    title = read_spec(tmp_path / "spec.yaml").notebook.cells[0].source
    assert title.startswith(f"# {int(new[:2])}. ")
    assert set(RENAMED.values()) <= set(CHAPTERS)


def test_a_chapter_that_fails_does_not_hold_up_the_others(tmp_path):
    for name, code in {"bad": "1 / 0", "good": "print(7)"}.items():
        (tmp_path / f"{name}.py").write_text(f"# %%\n{code}\n")
    runs = dict(book.side_by_side({path.stem: path for path in tmp_path.glob("*.py")}, tmp_path))
    assert runs["good"].status == "ok" and runs["bad"].error.startswith("ZeroDivisionError")
