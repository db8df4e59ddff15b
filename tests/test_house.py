"""Imports point one way, and one function gives the verdict."""

import ast
import re
from graphlib import TopologicalSorter

import pytest
from conftest import ROOT

FIELDS = {"design", "mixture", "clustering", "coverage"}
FLOORS = [  # each may import from itself and from those before it
    {"support"},
    {"constraints"},
    {"core"},
    {"enclosures", "losses"},
    {"steps"},
    {"box"},
    {"modelling", "procedures"},
    {"solve"},
    {"engine"},
    {*FIELDS, "datasets"},
    {"plots", "tables"},
    {"__init__"},
    {"runner", "__main__"},
]
VOCABULARY = {
    "measure",
    "functional",
    "functionals",
    "composite",
    "losses",
    "result",
    "region",
    "levels",
}
SOURCES = {
    path.relative_to(ROOT / "measures").with_suffix("").parts: path.read_text(encoding="utf-8")
    for path in (ROOT / "measures").rglob("*.py")
}


def imports(module):
    """Those inside functions and those for type checking too."""
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
            for alias in node.names:
                yield next(
                    m for m in ((*base, alias.name), base, (*base, "__init__")) if m in SOURCES
                )
        elif isinstance(node, ast.Import | ast.ImportFrom):
            assert "measures" not in ast.unparse(node), "write it as a relative import"


def floor(module):
    return next(k for k, names in enumerate(FLOORS) if module[0] in names)


@pytest.mark.parametrize("module", sorted(SOURCES), ids=".".join)
def test_imports_point_one_way(module):
    assert [other for other in imports(module) if floor(other) > floor(module)] == []


def test_a_field_reaches_the_solvers_only_through_the_engine_and_knows_no_other_field():
    for module in (module for module in SOURCES if module[0] in FIELDS):
        for other in imports(module):
            assert other[0] not in {"steps", "solve", *FIELDS - {module[0]}}, module
            assert other[0] not in ("core", "box") or other[1] in VOCABULARY, module


def test_there_is_no_import_circle():
    order = TopologicalSorter({module: set(imports(module)) for module in SOURCES}).static_order()
    assert len(list(order)) == len(SOURCES)


def test_only_the_verdict_names_a_status():
    naming = {m for m, source in SOURCES.items() if re.search(r"Status\.[A-Z]+\b|fied=", source)}
    assert naming == {("core", "result"), ("core", "verdict")}


def test_pictures_use_only_public_members():
    for module, source in SOURCES.items():
        assert module[0] != "plots" or not re.search(r"\w\._[a-z]", source), module
