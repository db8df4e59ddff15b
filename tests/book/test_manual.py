import doctest
import inspect
import re
import shutil

import pytest
from conftest import ROOT

import measures as ms

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def mismatches(example):
    """Run it. Every call of print must have its output in a comment, unless it shows a table."""
    found = []

    def compare(*values):
        line = example.splitlines()[inspect.currentframe().f_back.f_lineno - 1]
        printed, stated = " ".join(map(str, values)), line.partition("  # ")[2]
        if printed != stated and (stated or "\n" not in printed):
            found.append((printed, stated))

    exec(example, {"print": compare})
    return found


def test_a_wrong_or_missing_result_is_noticed():
    assert mismatches("print(1 + 1)  # 2\nprint(1)  # 2\nprint(3)") == [("1", "2"), ("3", "")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, monkeypatch, tmp_path):
    shutil.copytree(ROOT / "papermill_runs/data", tmp_path / "papermill_runs/data")
    monkeypatch.chdir(tmp_path)  # some write files
    text = page.read_text(encoding="utf-8")
    for example in re.findall(r"```python\n(.*?)```", text, re.S):
        assert mismatches(example) == []  # each must run when it is pasted alone
    for target in re.findall(r"\](?:\(|: )([\w./]+\.\w+)", text):
        assert (page.parent / target).is_file(), target


def test_every_public_name_is_in_the_manual():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [name for name in ms.__all__ if not re.search(rf"[`.]{name}\b", manual)] == []


@pytest.mark.parametrize("name", ms.__all__)
def test_an_example_of_the_reference_runs_when_it_is_pasted(name):
    examples = doctest.DocTestParser().get_examples(inspect.getdoc(getattr(ms, name)))
    exec("".join(example.source for example in examples), {})
