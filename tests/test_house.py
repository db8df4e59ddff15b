"""Imports point one way, a solve loads only what it uses, and one function gives the verdict."""

import ast
import re
import subprocess
import sys
import tomllib
from collections import Counter
from graphlib import TopologicalSorter
from importlib.metadata import distribution, packages_distributions

import pytest
from conftest import ROOT
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from measures import engine

LAYERS = [  # each may import from itself and from those before it
    "verify",
    "solver.support",
    "solver.plots",
    "solver.constraints",
    "solver.core",
    "solver.steps",
    "solver",
    "continuum.enclosures",
    "continuum",
    "modelling",
    "proofs",
    "solve procedures engine losses datasets",
    "applications",
    "plots",
    "__init__",
    "runner __main__",
]
SOURCES = {
    path.relative_to(ROOT / "measures").with_suffix("").parts: path.read_text(encoding="utf-8")
    for path in (ROOT / "measures").rglob("*.py")
}
TREES = {module: ast.parse(source) for module, source in SOURCES.items()}
NINE = [
    "numpy",
    "scipy",
    "numba",
    "highspy",
    "threadpoolctl",
    "psutil",
    "filelock",
    "tqdm",
    "lazy-loader",
]


def imports(module):
    """Those inside functions and those for type checking too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
            for alias in node.names:
                named = (*base, alias.name)
                yield next(
                    m
                    for m in (named, (*named, "__init__"), base, (*base, "__init__"))
                    if m in SOURCES
                )
        elif isinstance(node, ast.Import | ast.ImportFrom):
            assert "measures" not in ast.unparse(node), "write it as a relative import"


def layer(module):
    ranks = {name: k for k, names in enumerate(LAYERS) for name in names.split()}
    return ranks.get(".".join(module[:2]), ranks[module[0]])


def test_imports_point_one_way():
    assert [(m, other) for m in SOURCES for other in imports(m) if layer(other) > layer(m)] == []


def test_there_is_no_import_circle_and_no_import_by_name():
    order = TopologicalSorter({module: set(imports(module)) for module in SOURCES}).static_order()
    assert len(list(order)) == len(SOURCES)
    assert [
        m for m, source in SOURCES.items() if re.search("import_module|__import__", source)
    ] == []


def test_an_application_reaches_the_solver_only_through_the_engine():
    shared = [("engine",), ("solver", "support"), ("solver", "plots")]
    for module in (module for module in SOURCES if module[0] == "applications"):
        assert {other[:2] for other in imports(module)} <= {*shared, module[:2]}, module
        for node in ast.walk(TREES[module]):
            if isinstance(node, ast.ImportFrom) and node.module == "engine":
                assert {alias.name for alias in node.names} <= set(engine.__all__)
    assert len(engine.__all__) <= 30


def test_nothing_asks_which_module_a_class_comes_from():
    asking = [
        m for m, text in SOURCES.items() if re.search(r"__module__|with\(.?.measures\.", text)
    ]
    assert asking == []


def test_no_two_classes_share_a_name():
    classes = (node for tree in TREES.values() for node in ast.walk(tree))
    names = Counter(node.name for node in classes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_only_the_verdict_names_a_status():
    naming = {m for m, source in SOURCES.items() if re.search(r"Status\.[A-Z]+\b|fied=", source)}
    assert naming == {("solver", "core", "result"), ("solver", "core", "verdict")}


def test_pictures_use_only_public_members():
    for module, source in SOURCES.items():
        assert "plots" not in module or not re.search(r"\w\._[a-z]", source), module


@pytest.mark.parametrize("folder", ["notebooks", "papermill_runs"])
def test_notebooks_import_only_documented_names(folder):
    manual = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    for path in (ROOT / folder).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("measures"):
                assert node.module in ("measures", "measures.runner", "measures.plots"), path
                assert all(re.search(rf"[`.]{a.name}\b", manual) for a in node.names), path


def test_the_benchmarks_import_names_that_exist():
    """CI does not run them, so nothing else would notice a name that has changed."""
    for path in ROOT.glob("benchmarks/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("measures"):
                exec(ast.unparse(node), {})


def with_their_requirements(names):
    found = set(map(canonicalize_name, names))
    for name in list(found):
        needs = map(Requirement, distribution(name).requires or [])
        found |= with_their_requirements(r.name for r in needs if not r.marker)
    return found


SOLVE = """
import sys
sys.modules.update(dict.fromkeys(sys.argv[1:]))  # importing these now fails
import numpy as np, measures as ms

x, mean = ms.grid((0, 1), mesh=0.01), ms.Moment(lambda x: x, 0.7, 0.7)
assert ms.minimize(ms.DOptimality(np.vander(x, 5), x), constraints=mean).certified
squares = ms.Composite(x, np.c_[x, x**2], ms.losses.Squares([1, 2]))
assert ms.minimize(squares + ms.Composite(x, linear=x), mass=None, penalty=0.1).certified
files = [m.__file__ for name, m in sys.modules.items() if name.partition(".")[0] == "measures"]
assert not [file for file in files if "continuum" in file]
print(sum(len(open(file, encoding="utf-8").readlines()) for file in files))

uneven = ms.Composite(np.arange(3), np.diag([1, 1, 1e12]), ms.losses.Squares([1, 2, 3]))
assert ms.minimize(uneven, mass=None).converged and "measures.modelling.signed" in sys.modules
assert not [name for name in sys.modules if name.startswith("measures.continuum")]

assert ms.go_steep(ms.DOptimality(np.vander(x, 3), x)).certified
assert ms.npmle([0, 1, 5], ms.Normal(1)).certified and ms.p_means([0, 1, 5], 3).certified
assert ms.optimal_coverage(x, 3, 0.2).certified and ms.optimal_design(np.vander(x, 3)).certified
"""


@pytest.mark.slow
def test_a_solve_loads_little_and_needs_only_nine_packages():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert {Requirement(entry).name for entry in listed[:9]} == set(NINE)
    allowed = with_their_requirements(NINE) | {"measure-descent"}
    others = [
        name
        for name, owners in packages_distributions().items()
        if allowed.isdisjoint(map(canonicalize_name, owners))
        and name not in sys.stdlib_module_names
    ]
    assert "pandas" in others and "matplotlib" in others
    assert int(subprocess.check_output([sys.executable, "-c", SOLVE, *others])) <= 7800
