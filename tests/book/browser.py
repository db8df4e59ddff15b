"""The built site in a real browser. It needs Chromium, so it runs under `make test-browser`."""

import re
import shutil

import nbformat
import pytest
from conftest import ROOT
from playwright.sync_api import expect, sync_playwright

from measures.runner.binding import bind

WINDOWS = {"phone": (360, 720), "tablet": (1000, 800), "desktop": (1280, 800)}
TOO_WIDE = """selector => [...document.querySelectorAll(selector)]
    .filter(e => e.scrollWidth > e.clientWidth + 1).map(e => e.innerText || e.innerHTML)"""
CUT_OFF = """[...document.querySelectorAll("span.math mjx-math")]
    .filter(e => !e.closest("table") && e.getBoundingClientRect().right > innerWidth)
    .map(e => e.closest("p").innerText.slice(0, 60))"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    out = tmp_path_factory.mktemp("site")
    assert bind(sorted(ROOT.glob("notebooks/*.ipynb")), out)
    return out


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def visit(site, browser):
    def visit(address, window, scheme="light"):
        size = dict(zip(("width", "height"), WINDOWS[window], strict=True))
        page = browser.new_page(viewport=size, color_scheme=scheme)
        page.on("pageerror", lambda error: errors.append((address, error)))
        page.goto(f"{site.as_uri()}/{address}")
        page.evaluate("() => window.MathJax?.startup?.promise")
        return page

    errors = []
    yield visit
    assert errors == []


@pytest.mark.parametrize("window", ["phone", "desktop"])
def test_every_page_fits_and_shows_its_formulas_and_figures(site, visit, window):
    for path in sorted([*site.glob("*.html"), *site.glob("[mr]*/*.html")]):
        with visit(path.relative_to(site), window) as page:
            page.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")
            assert page.evaluate(TOO_WIDE, "html") == [], path.name
            assert page.evaluate(TOO_WIDE, "div.math") == [], path.name
            assert page.evaluate(CUT_OFF) == [], path.name
            assert page.locator("mjx-merror").count() == 0, path.name
            assert page.locator("mjx-container").count() >= page.locator(".math").count()
            assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")


@pytest.mark.parametrize("window", ["phone", "tablet"])
def test_the_contents_button_opens_and_leads_to_a_section(visit, window):
    page = visit("02_steepest_direction.html", window)
    page.locator("button.secondary-toggle:visible").last.click()
    page.locator("dialog[open]").get_by_role("link", name="Corollary 4.2").click(timeout=3000)
    assert page.url.endswith("#corollary-4-2")
    page.locator("summary", has_text="Solution").first.click(timeout=3000)
    assert page.locator("details.fold[open]").count() == 1


def test_a_dark_system_gets_the_dark_theme(visit):
    themes = [visit("index.html", "desktop", scheme) for scheme in ("dark", "light")]
    assert [page.locator("html").get_attribute("data-theme") for page in themes] == [
        "dark",
        "light",
    ]


def test_a_citation_marks_its_entry(visit):
    page = visit("01_measures.html", "desktop")
    page.locator("article a[href*='bibliography.html#']").first.click()
    entry = page.locator(".citation:target")
    assert "Steepest descent" in entry.inner_text()
    assert entry.evaluate("e => getComputedStyle(e).outlineStyle") == "solid"


def test_an_example_can_be_copied(visit):
    page = visit("manual/library.html", "desktop")
    assert page.locator("button.copybtn").count() == page.locator("div.highlight").count() > 0


@pytest.mark.parametrize("window", ["phone", "desktop"])
def test_each_link_of_the_index_shows_its_statement(visit, window):
    links = visit("results.html", window).locator("article li a")
    entries = links.evaluate_all("all => all.map(a => [a.getAttribute('href'), a.innerText])")
    assert len(entries) > 30
    for address, name in entries:
        with visit(address, window) as page:
            page.wait_for_timeout(300)
            expect(target := page.locator(":target")).to_be_in_viewport()
            assert re.sub(r"^Equation ", "", name) in target.text_content()


@pytest.mark.parametrize(
    "query, chapter", [("4.2", "02_"), ("(2.6)", "01_"), ("Theorem 2.1", "01_")]
)
def test_the_papers_numbers_can_be_searched(visit, query, chapter):
    first = visit(f"search.html?q={query}", "desktop").locator("ul.search a").first
    assert first.get_attribute("href", timeout=5000).startswith(chapter)


def test_a_notebook_can_be_had_from_a_site_on_disk(visit):
    page = visit("03_algorithms.html", "desktop")
    with page.expect_download() as download:
        page.get_by_role("link", name="this chapter as a notebook").click()
    text = "".join(cell.source for cell in nbformat.read(download.value.path(), 4).cells)
    assert download.value.suggested_filename == "03_algorithms.ipynb"
    assert "def go_steep" in text and not re.search(r"\]\([\w./]+\.(ipynb|md|bib)", text)


@pytest.mark.parametrize(
    "chapter", ["02_steepest_direction", "04_design", "06_p_means", "16_signed_measures"]
)
def test_a_slider_follows_the_keyboard_and_the_pointer(visit, chapter):
    player = visit(f"{chapter}.html", "phone").locator(".animation")
    slider, image = player.locator("input[type=range]"), player.locator("img")
    expect(image).to_have_attribute("src", re.compile("^data:"))
    frames = [image.get_attribute("src")]
    for move in (lambda: slider.press("ArrowRight"), slider.click):
        move()
        frames.append(image.get_attribute("src"))
    assert len(set(frames)) == 3


def test_a_tap_enlarges_a_figure(visit):
    image = visit("01_measures.html", "phone").locator("figure img").first
    image.click()
    assert image.bounding_box()["width"] > 600


def test_a_laptop_shows_the_contents_and_the_present_page(visit):
    page = visit("manual/limits.html", "desktop")
    expect(page.locator(".bd-sidebar-secondary nav a").first).to_be_in_viewport()
    expect(page.locator("div.bd-sidebar-primary a.current")).to_be_in_viewport()


def test_the_reference_links_what_is_returned(visit):
    page = visit("reference/measures.html", "desktop")
    for name, returned in [("minimize", "Result"), ("npmle", "Mixture")]:
        fields = page.locator(f"[id='measures.{name}'] + dd .field-list")
        assert fields.get_by_role("link", name=returned).count() == 1
