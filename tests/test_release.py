"""A program written against a release keeps working. Nothing in release_*/ may be edited."""

import json
import re
import shlex
import shutil

import interface
import pytest
from conftest import ROOT

import measures as ms
from measures.runner.cli import _parser, main
from measures.runner.sweep.spec import RENAMED

RELEASES = sorted(ROOT.glob("tests/release_*"))
FROZEN = {path.name: json.loads((path / "interface.json").read_text()) for path in RELEASES}
RESULTS = {p.parent.name: json.loads(p.read_text()) for p in ROOT.glob("tests/*/results.json")}
PAGES = {
    (path.name, page.partition("\n")[0]): page
    for path in RELEASES
    for page in (path / "examples.md").read_text(encoding="utf-8").split("\n## ")[1:]
}
NOT_BUILT_BY_USERS = {"ms.Result"}  # no manual has shown a call of it
NEW_DEFAULTS = {"17_duality": {"seed": "6"}, "19_your_own_problem": {"seed": "2"}}  # CHANGELOG.md


def frozen(part):
    return [(release, name) for release in FROZEN for name in FROZEN[release][part]]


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


@pytest.mark.parametrize(("release", "name"), frozen("signatures"))
def test_signatures(now, release, name):
    new = now["signatures"][name]
    assert name in NOT_BUILT_BY_USERS or breaks(FROZEN[release]["signatures"][name], new) == []


@pytest.mark.parametrize(("release", "name"), frozen("members"))
def test_members(now, release, name):
    for member, old in FROZEN[release]["members"][name].items():
        if member not in ("condensed", "convex_at_fixed_mass"):  # no manual has shown them
            assert member in now["members"][name]
            assert old is None or breaks(old, now["members"][name][member]) == [], member


@pytest.mark.parametrize("release", FROZEN)
def test_errors_flags_and_notebook_parameters(now, release):
    for name, bases in FROZEN[release]["errors"].items():
        assert set(bases) <= set(now["errors"][name])
    for name, old in FROZEN[release]["flags"].items():
        new = now["flags"][name]
        assert old.items() <= new.items() if isinstance(old, dict) else old == new
    for name, parameters in FROZEN[release]["notebooks"].items():
        expected = parameters | NEW_DEFAULTS.get(name, {})
        assert expected.items() <= now["notebooks"][RENAMED.get(name, name)].items()


@pytest.mark.parametrize(("release", "page"), [key for key in PAGES if "```python" in PAGES[key]])
def test_the_manuals_python(release, page, monkeypatch):
    """Each value is as it was, to within the gaps and the default tol. No certificate is lost."""
    monkeypatch.chdir(ROOT)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGES[release, page], re.S)), names)
    assert all(r.converged for r in names.values() if isinstance(r, ms.Result))
    stored = RESULTS.get(release, {}).get(page, {})
    for name, (status, value, gap) in stored.items():
        result = names[name]
        scale = result.measure.weights @ abs(result.gradient)
        assert result.certified or status != "certified", name
        assert abs(result.value - value) <= gap + result.gap + 1e-8 * scale, name


def scripts():
    """The commands of each page. One that an earlier release showed is not run twice."""
    seen = set()
    for (release, page), text in PAGES.items():
        lines = re.findall(r"^(?:cd|measures) .*", text, re.M)
        if new := {line for line in lines if line.startswith("measures")} - seen:
            seen |= new
            kept = [line for line in lines if line in new or line.startswith("cd")]
            yield pytest.param(kept, id=f"{release}-{page}")


@pytest.mark.parametrize("lines", list(scripts()))
@pytest.mark.slow
def test_the_manuals_commands(lines, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "papermill_runs", tmp_path / "papermill_runs")
    monkeypatch.chdir(tmp_path)
    for line in lines:
        command, *words = shlex.split(line)
        if command == "cd":
            monkeypatch.chdir(words[0])
        elif "--scheduler" in words:  # test_sweeps.py runs on a cluster of its own
            assert _parser().parse_args(words).scheduler == words[-1]
        else:
            assert main(words) == 0
