"""`measures run`, from an empty folder."""

import re
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from scipy import stats
from scipy.spatial.distance import cdist

import measures as ms
from measures.runner import Table
from measures.runner.catalogue import TEMPLATES, parameters_of, read_notebook
from measures.runner.cli import main
from measures.runner.sweep.spec import read_assignment
from measures.runner.tables.factors import read_factors

HOSTILE = "<script>alert(1)</script>$\\frac$"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "papermill_runs/data", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def report(name, *settings):
    assert main(["run", name, "out", *settings]) == 0
    with open("out/report.html", encoding="utf-8") as file:
        page = file.read()
    assert "<script" not in page and not re.search(r'(src|href)="(?!data:|#)', page)
    assert (
        page.count("data:image/png") == 1 + (name == "plan_design")
        and "How sure it is" in page
        and "Warning" not in page
    )
    return pd.read_csv("out/result.csv"), page


@pytest.mark.slow
def test_a_mixture_from_a_continental_spreadsheet(folder, capsys):
    rows = "".join(f"{k};{n:,}\r\n".replace(",", ".") for k, n in pd.read_csv("claims.csv").values)
    (folder / "c.csv").write_bytes(
        f"Schäden 2016;\r\n\r\nCLAIMS;Holders\r\n{rows}".encode("utf-16")
    )
    result, _ = report(
        "fit_mixture", "data=c.csv", "column=claims", "counts=holders", "family=poisson"
    )
    assert "log-likelihood -5340.7035" in capsys.readouterr().out
    assert result.posterior_mean[:4].tolist() == pytest.approx(
        [0.168, 0.363, 0.530, 1.257], abs=1e-3
    )


@pytest.mark.slow
def test_a_plan_keeps_text_as_text(folder):
    pd.DataFrame({"Temp": [1, 2, 3] * 2, "k": [HOSTILE] * 3 + ["=1+1"] * 3}).to_csv(
        "c.csv", index=False
    )
    result, page = report(
        "plan_design", f"data={folder}/c.csv", "model=temp + k + temp:k", "runs=8"
    )
    assert result.groupby(["temp", "k"]).size().to_dict() == {
        (t, k): 2 for t in (1, 3) for k in (HOSTILE, "'=1+1")
    }
    assert "&lt;script&gt;" in page and str(folder) not in page


@pytest.mark.slow
def test_a_plan_from_a_sheet_of_factors_and_a_power(capsys):
    model = "model=temp + time + Pressure + catalyst"
    result, _ = report("plan_design", "data=factors.csv", model, "power=0.8")
    said = capsys.readouterr().out
    assert "numbers: temp, time, Pressure." in said and "categories: catalyst." in said
    assert len(result) == 12 and set(result.Pressure) == {1.5, 4}
    assert f"{stats.nct.sf(stats.t.isf(0.025, 7), 7, 12**0.5):.3f}" in said


def test_a_sheet_of_factors_in_another_form(folder):
    text = "High;unit;Factor;Low;levels\n2,5;bar;p;1,5;\n7;;lot;3;\n;;k;;u|v|w\n"
    (folder / "f.csv").write_text(text)
    factors = read_factors(Table("f.csv"), ["LOT"])
    assert factors == {"p": (1.5, 2.5), "lot": ["3", "7"], "k": ["u", "v", "w"]}
    (folder / "f.csv").write_text(text.replace("2,5", "2,S"))
    with pytest.raises(ValueError, match="row 2, column 'High', is '2,S'"):
        read_factors(Table("f.csv"), [])


@pytest.mark.slow
def test_numbers_may_be_categories_and_coding_is_recommended(capsys):
    pd.DataFrame({"batch": [1, 2, 3, 4, 5]}).to_csv("c.csv", index=False)
    given = "plan_design", "data=c.csv", "model=batch", "runs=30", "categories=batch", "criterion=A"
    assert sorted(report(*given)[0].batch.value_counts()) == [5, 5, 5, 5, 10]
    assert "coded=true" in capsys.readouterr().out
    assert report(*given, "coded=true", "blocks=6")[0].value_counts(["block", "batch"]).max() == 1


@pytest.mark.slow
def test_clusters():
    pd.read_csv("villages.csv").rename(columns={"x": HOSTILE}).to_csv("v.csv", index=False)
    result, _ = report("find_clusters", "data=v.csv", "k=5", "weights=people")
    truth = np.repeat(range(5), [14, 12, 16, 13, 14])
    assert len(set(zip(truth, result.cluster, strict=True))) == result.cluster.nunique() == 5


@pytest.mark.slow
def test_coverage():
    result, _ = report(
        "place_coverage", "data=villages.csv", "columns=x,y", "radius=3", "target=0.9"
    )
    reach = cdist(result[["x", "y"]], result[["x", "y"]]) <= 3
    assert np.mean(1 - np.exp(-(reach @ result.mass))) == pytest.approx(0.9, abs=1e-6)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit_mixtur out", "did you mean 'fit_mixture'"),
        ("fit_mixture out", "data=FILE"),
        ("fit_mixture data=effects.csv", "give the folder"),
        ("fit_mixture out data=none.csv", "no file 'none.csv'"),
        ("fit_mixture out data=effects.csv colum=z", "did you mean 'column'"),
        ("fit_mixture out data=effects.csv z", "write name=value"),
        ("fit_mixture out data=effects.csv", "needs sd="),
        ("fit_mixture out data=effects.csv family=poisson", "effects.csv, row 2, column 'z', is "),
        ("plan_design out data=candidates.csv model=temp+time runs=2", "at least 3"),
        ("fit_mixture . data=result.csv sd=1", "would overwrite its input"),
    ],
)
def test_a_mistake_is_one_line_and_loses_nothing(folder, capsys, command, message):
    shutil.copy("effects.csv", "result.csv")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert main(["run", *command.split()]) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1
    assert before == {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", TEMPLATES)
def test_help_explains_every_parameter(name, capsys):
    assert main(["run", name, "--help"]) == 0
    lines = capsys.readouterr().out.partition("defaults:\n")[2].splitlines()
    assert len(lines) > 8 and all(re.match(r"  \w+=\S+ +\w", line) for line in lines)


def test_your_own_notebook_runs_where_you_are_and_may_fail(folder, capsys):
    source = '# %% [markdown]\n# $x^2$\n\n# %% tags=["parameters"]\nn = 1\n\n# %%\n'
    (folder / "mine.py").write_text(source + "print(len(open('claims.csv').readlines()) / n)\n")
    assert main(["run", "mine.py", "out", "n=2"]) == 0 and "4.5" in capsys.readouterr().out
    assert "MathJax" in (folder / "out/report.html").read_text(encoding="utf-8")
    assert main(["run", "mine.py", "out", "n=0"]) == 1 and "ZeroDivision" in capsys.readouterr().out
    (folder / "mine.ipynb").write_text("its pair")
    assert main(["run", "mine.py", "."]) == 2 and (folder / "mine.ipynb").read_text() == "its pair"


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("1e-6", 1e-6),
        ("12", 12),
        ("true", True),
        ("[1, 2.5]", [1, 2.5]),
        ("'12'", "12"),
        *(
            (text, text)
            for text in [
                "no",
                "007",
                "a + b: c # d",
                "1:30",
                ",",
                ".",
                "-",
                "2024-01-02",
                "~ x",
                "!!python/name:os.system",
                "*a",
            ]
        ),
    ],
)
def test_values_on_the_command_line(typed, value):
    found = read_assignment(f"name={typed}")[1]
    assert found == value and type(found) is type(value)


@pytest.mark.slow
def test_the_wheel_carries_the_notebooks_and_templates(folder):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder)
    code = (
        "from measures.runner.catalogue import *\n"
        "print(*shipped('notebooks').values(), *map(find_notebook, TEMPLATES))\n"
        "from measures.runner.binding import _gather\n"
        "_gather([], Path('source'), Path('site'))"
    )
    found = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert found.count(str(folder)) == len(list(ROOT.glob("notebooks/*.py"))) + 4
    for name in ("conf.py", "references.bib", "manual/performance.png", "conclusions.ipynb"):
        assert (folder / "source" / name).is_file()


@pytest.mark.slow
def test_earlier_whole_plots_keep_their_blocks_and_their_counts(folder):
    """Two whole plots before and two now: the oven's variance is (1 + 1 / 4) / 4."""
    runs = ms.factorial(oven=[-1, 1], time=[-1, 1])
    runs.to_csv("runs.csv", index=False)
    runs.assign(block=runs.oven, times=2, weight=[61, 70, 58, 66]).to_csv("old.csv", index=False)
    given = "data=runs.csv model=oven+time runs=8 blocks=2 hard_to_change=oven existing=old.csv"
    _, page = report("plan_design", *given.split(), "existing_counts=times")
    assert re.search(r"<td>oven</td>\s*<td>0.559</td>", page)


def test_ctrl_c_during_an_import_gives_the_usual_status(tmp_path):
    (tmp_path / "nbformat.py").write_text('exec("raise KeyboardInterrupt")')
    command = [sys.executable, "-m", "measures", "reproduce", "out"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (130, "measures: interrupted\n")


@pytest.mark.slow
def test_a_coverage_report_lists_whole_units_and_keeps_foreign_labels(folder):
    places = pd.read_csv("villages.csv")[["x", "y", "people"]].assign(村="北京", code="038.90")
    places.rename(columns={"x": "东"}).to_csv("v.csv", index=False)
    settings = "data=v.csv", "columns=东,y", "demand=people", "radius=3", "mass=4.5"
    result, page = report("place_coverage", *settings)
    near = cdist(places[["x", "y"]], places[["x", "y"]][result.units > 0]).min(axis=1) <= 3
    assert result.units.sum() == 4 and result.units[result.mass.idxmax()] == 1
    assert f"These 4 units cover {np.average(near, weights=places.people):.2%}" in page
    assert ",北京,038.90," in (folder / "out/result.csv").read_text() and "Glyph" not in page


@pytest.mark.slow
def test_a_plan_with_listed_numbers_a_quoted_name_and_an_omitted_factor(folder, capsys):
    text = "factor,low,high,levels\ndose mg,1,2,\nspeed,,,1|2|5|10\npressure,1.5,4,\n"
    (folder / "f.csv").write_text(text)
    settings = "data=f.csv", 'model=Q("dose mg") + speed', "runs=6", "numbers=speed"
    assert main(["run", "plan_design", "out", *settings, "resolution={pressure: 0.5}"]) == 0
    sheet, said = pd.read_csv("out/result.csv"), capsys.readouterr().out
    assert set(sheet.speed) == {1, 10} and set(sheet.pressure) in ({2.5}, {3})
    assert "omits pressure" in said and "cannot be rated" not in said


@pytest.mark.parametrize(
    ("command", "file"),
    [
        (["run", "fit_mixture", "out", "data=effects.csv"], "report.html"),
        (["run", "fit_mixture", "out", "data=effects.csv"], "result.csv"),
        (["sweep", str(ROOT / "papermill_runs/step_rules.yaml"), "out"], "index.html"),
        (["sweep", str(ROOT / "papermill_runs/step_rules.yaml"), "out"], "results.csv"),
        (["reproduce", "out"], "index.html"),
    ],
)
def test_a_file_that_we_did_not_write_is_not_replaced(folder, capsys, command, file):
    (folder / "out").mkdir()
    (folder / "out" / file).write_text("mine")
    assert main(command) == 2 and f"did not write out/{file}" in capsys.readouterr().err
    assert (folder / "out" / file).read_text() == "mine"


def test_a_script_with_a_byte_order_mark_has_its_parameters(folder):
    (folder / "s.py").write_text('# %% tags=["parameters"]\nalpha = 1\n', encoding="utf-8-sig")
    assert list(parameters_of(read_notebook(folder / "s.py"))) == ["alpha"]
