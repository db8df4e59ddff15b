"""A program written against a release keeps working. Nothing in release_1/ may be edited."""

import json
import re
import shlex
import shutil
from dataclasses import asdict, replace

import interface
import pytest
from conftest import ROOT

import measures as ms
from measures.runner.cli import _parser, main

FROZEN = json.loads((ROOT / "tests/release_1/interface.json").read_text())
EXAMPLES = (ROOT / "tests/release_1/examples.md").read_text(encoding="utf-8")
PAGES = {page.partition("\n")[0]: page for page in EXAMPLES.split("\n## ")[1:]}


@pytest.fixture(scope="module")
def now():
    return json.loads(json.dumps(interface.describe()))


def breaks(old, new):
    """The ways in which a call that suited the old signature could fail with the new."""
    by_name = {name: (kind, default) for name, kind, default in new}
    in_order = [[p[0] for p in s if p[1] in ("position", "either")] for s in (old, new)]
    faults = [] if in_order[1][: len(in_order[0])] == in_order[0] else ["the order changed"]
    for name, kind, default in old:
        if kind in ("*", "**"):
            faults += [f"{kind} is gone"] * (kind not in [p[1] for p in new])
        elif by_name.get(name, [None])[0] not in (kind, "either"):
            faults.append(f"{name} is gone")
        elif default not in (None, by_name[name][1]):
            faults.append(f"{name} has another default")
    needed = {name for name, kind, default in new if default is None and "*" not in kind}
    return faults + [f"{name} is required" for name in needed - {p[0] for p in old}]


@pytest.mark.parametrize(
    "new",
    [
        lambda b, a=1: 0,
        lambda a, b=2: 0,
        lambda a, *, b=1: 0,
        lambda a, b=1, *, c: 0,
        lambda a, b=1, /: 0,
    ],
)
def test_the_comparison_notices_a_break(new):
    old = interface.signature(lambda a, b=1: 0)
    assert breaks(old, interface.signature(new))
    assert not breaks(old, interface.signature(lambda a, b=1, c=2, *, d=3: 0))


@pytest.mark.parametrize("name", FROZEN["signatures"])
def test_signatures(now, name):
    assert breaks(FROZEN["signatures"][name], now["signatures"][name]) == []


@pytest.mark.parametrize("name", FROZEN["members"])
def test_members(now, name):
    for member, old in FROZEN["members"][name].items():
        assert member in now["members"][name]
        assert old is None or breaks(old, now["members"][name][member]) == [], member


def test_errors_flags_and_notebook_parameters(now):
    for name, bases in FROZEN["errors"].items():
        assert set(bases) <= set(now["errors"][name])
    for name, old in FROZEN["flags"].items():
        new = now["flags"][name]
        assert old.items() <= new.items() if isinstance(old, dict) else old == new
    for name, parameters in FROZEN["notebooks"].items():
        assert parameters.items() <= now["notebooks"][name].items()


def test_a_result_can_be_built_from_its_released_fields():
    solved = ms.minimize(ms.DOptimality([[1.0]]))
    fields = {name: asdict(solved)[name] for name, *_ in FROZEN["signatures"]["ms.Result"]}
    assert ms.Result(**fields).certified
    assert not replace(solved, converged=False, certified=False).converged


@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in PAGES[page]])
def test_the_manuals_python(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.S)), names)
    assert all(r.converged for r in names.values() if isinstance(r, ms.Result))


@pytest.mark.parametrize("page", [page for page in PAGES if "\nmeasures " in PAGES[page]])
def test_the_manuals_commands(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "papermill_runs", tmp_path / "papermill_runs")
    monkeypatch.chdir(tmp_path)
    for line in re.findall(r"^(?:cd|measures) .*", PAGES[page], re.M):
        command, *words = shlex.split(line)
        if command == "cd":
            monkeypatch.chdir(words[0])
        elif "--scheduler" in words:  # test_sweeps.py runs on a cluster of its own
            assert _parser().parse_args(words).scheduler == words[-1]
        else:
            assert main(words) == 0
