"""The stored notebooks. `make test` also executes them all under nbval."""

import re
import shutil
import subprocess
import sys

import jupytext
import nbformat
import pytest
import yaml
from conftest import ROOT
from jupytext import TextFileContentsManager
from jupytext.config import load_jupytext_configuration_file

from measures.runner.catalogue import parameters_of, read_notebook
from tools.write_environment import environment

FOLDERS = [ROOT / "notebooks", ROOT / "papermill_runs"]
PAIRS = sorted(
    {path.with_suffix("") for d in FOLDERS for path in [*d.glob("*.py"), *d.glob("*.ipynb")]}
)
PAIRING = load_jupytext_configuration_file(str(ROOT / "pyproject.toml"))
STORED = sorted(path for d in FOLDERS for path in d.rglob("*.ipynb") if "/." not in str(path)[1:])


def inputs(notebook):
    return [(c.cell_type, c.source, c.metadata.get("tags", [])) for c in notebook.cells]


@pytest.mark.parametrize("stem", PAIRS, ids=lambda stem: stem.name)
def test_each_script_matches_its_notebook(stem):
    script, notebook = (jupytext.read(stem.with_suffix(suffix)) for suffix in (".py", ".ipynb"))
    assert inputs(script) == inputs(notebook), "run `make notebooks`"
    as_script = jupytext.writes(
        notebook, {"extension": ".py", "format_name": "percent"}, config=PAIRING
    )
    assert as_script == stem.with_suffix(".py").read_text(encoding="utf-8")
    assert parameters_of(read_notebook(stem.with_suffix(".py")))


def test_saving_in_jupyter_rewrites_the_script_as_it_was(tmp_path):
    (tmp_path / "notebooks").mkdir()
    for name in ("pyproject.toml", "notebooks/03_algorithms.py", "notebooks/03_algorithms.ipynb"):
        shutil.copy(ROOT / name, tmp_path / name)
    script, files = tmp_path / "notebooks/03_algorithms.py", TextFileContentsManager()
    files.root_dir, before = str(tmp_path), script.read_text(encoding="utf-8")
    opened = files.get("notebooks/03_algorithms.ipynb")
    opened["content"].cells[1].source += "!"
    files.save(opened, "notebooks/03_algorithms.ipynb")
    assert script.read_text(encoding="utf-8") == before.replace("descent\n", "descent!\n", 1)


@pytest.mark.parametrize("path", STORED, ids=lambda path: str(path.relative_to(ROOT)))
def test_stored_notebooks_are_executed_clean_and_unmasked(path):
    for cell in nbformat.read(path, 4).cells:
        if cell.cell_type == "code":
            assert cell.execution_count
            assert "nbval" not in (cell.source + str(cell.metadata)).lower()
            assert not [o for o in cell.outputs if "ename" in o or o.get("name") == "stderr"]
    text = re.sub(r'"image/png": "[^"]*"', "", path.read_text(encoding="utf-8"))
    assert not re.search(r"/(tmp|home|root|work|Users)/|site-packages", text)


@pytest.mark.slow
def test_nbval_fails_when_a_printed_result_changes(tmp_path):
    stored = (ROOT / "papermill_runs/coverage_radius_mass.ipynb").read_text(encoding="utf-8")
    assert "0.351196" in stored
    (tmp_path / "right.ipynb").write_text(stored)
    (tmp_path / "wrong.ipynb").write_text(stored.replace("0.351196", "0.351197"))
    command = [sys.executable, "-m", "pytest", "--nbval", "--nbval-current-env", "-q"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 1 and "1 failed" in run.stdout and "FAILED wrong" in run.stdout


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has only ports")
@pytest.mark.slow
def test_kernels_that_nbval_starts_side_by_side_use_no_ports(tmp_path):
    check = "assert get_ipython().kernel.parent.transport == 'ipc'"
    for name in "ab":
        notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(check)])
        nbformat.write(notebook, tmp_path / f"{name}.ipynb")
    options = ["-p", "tools.nbval_kernels", "-n2", "--nbval", "--nbval-current-env", tmp_path]
    run = subprocess.run([sys.executable, "-m", "pytest", *options], cwd=ROOT, capture_output=True)
    assert run.returncode == 0 and b"2 passed" in run.stdout


def test_the_conda_environment_follows_from_pyproject():
    text = (ROOT / "environment.yml").read_text()
    assert text == environment(), "run python tools/write_environment.py"
    assert "distributed>=2024.12.1" in yaml.safe_load(text)["dependencies"]


@pytest.mark.slow
def test_nbval_collects_the_notebooks_and_does_not_run_their_scripts(tmp_path):
    (tmp_path / "pyproject.toml").write_text((ROOT / "pyproject.toml").read_text())
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell("1")])
    for name in ("notebooks", "papermill_runs"):
        (tmp_path / name).mkdir()
        (tmp_path / name / f"{name}_script.py").write_text("raise RuntimeError")
        nbformat.write(notebook, tmp_path / name / "chapter.ipynb")
    command = [sys.executable, "-m", "pytest", "--nbval", "notebooks", "papermill_runs", "--co"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0 and "2 tests collected" in run.stdout
