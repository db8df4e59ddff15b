"""The command line, from an empty folder."""

import subprocess
import sys

import pandas as pd
import pytest
from conftest import ROOT

from measures.runner.cli import main


def test_a_sweep_writes_a_row_per_run(tmp_path):
    spec = tmp_path / "spec.yaml"
    spec.write_text("notebook: coverage_radius_mass\ngrid:\n  mass: [1e1, -1]\n")
    assert main(["sweep", str(spec), str(tmp_path / "out")]) == 1
    good, bad = pd.read_csv(tmp_path / "out/results.csv").itertuples()
    assert good.status == "ok" and good.value == pytest.approx(0.3511959920, abs=1e-8)
    assert bad.status == "failed" and "mass must be positive" in bad.error


def test_a_misspelt_parameter_is_refused_with_the_nearest_name(tmp_path, capsys):
    assert main(["run", "07_coverage", str(tmp_path), "raduis=0.1"]) == 2
    assert "did you mean 'radius'" in capsys.readouterr().err


def test_the_wheel_carries_the_notebooks(tmp_path):
    import zipfile

    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    code = "from measures.runner.catalogue import shipped; print(*shipped('notebooks').values())"
    found = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert found.count(str(tmp_path)) == len(list(ROOT.glob("notebooks/*.py"))) >= 8
