"""The built site in a real browser. It needs Chromium, so it runs under `make test-browser`."""

import shutil

import pytest
from conftest import ROOT
from playwright.sync_api import sync_playwright

from measures.runner.book import bind

WINDOWS = {"phone": (390, 720), "tablet": (1000, 800), "desktop": (1280, 800)}
TOO_WIDE = """selector => [...document.querySelectorAll(selector)]
    .filter(e => e.scrollWidth > e.clientWidth + 1).map(e => e.innerText || e.innerHTML)"""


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
