"""A small simulation study, from its spec to its table."""

import re

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT

from measures.runner import load
from measures.runner.cli import main
from measures.runner.sweep.spec import read_spec

STUDY = """# %% tags=["parameters"]
n = 1
half = n / 2
noise = {"sd": 1.0}
scale = 1.0
seed = 0

# %%
import os, sys
import numpy as np
import helpers
import measures as ms
from measures.runner import record

assert "left_over" not in globals() and os.listdir() == ["helpers.py"]
left_over = open("made.txt", "w").close()
if n == 0:
    sys.exit(0)
assert n > 0
draws = np.random.default_rng(seed).normal(0, noise["sd"], n) * scale
record(mean=draws.mean(), draws=draws, half=half, size=helpers.twice(n), worst=-np.inf)
record(atoms=ms.Measure(draws, np.ones(n)), process=os.getpid())
record(threads=os.environ["OMP_NUM_THREADS"], trim="MALLOC_TRIM_THRESHOLD_" in os.environ)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.py").write_text(STUDY)
    (tmp_path / "helpers.py").write_text("def twice(n):\n    return 2 * n\n")
    return tmp_path


def sweep(spec, *flags):
    with open("spec.yaml", "w") as file:
        file.write(f"notebook: study.py\nfiles: [helpers.py]\n{spec}\n")
    return main(["sweep", "spec.yaml", "out", *flags])


@pytest.mark.slow
def test_cases_ranges_and_replicates_come_back_whole(folder, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    spec = """
cases: [{n: 3, noise: {sd: 0.1}}, {n: 5, noise: {sd: 2}}]
grid: {scale: {geomspace: [1, 100, 3]}}
replicates: 2"""
    assert sweep(spec, "--reuse-kernels") == 0
    table = load("out")
    assert len(table) == 12 and table.process.nunique() < 12
    assert sorted(set(table.scale)) == [1, 10, 100] and table.seed.tolist() == [0, 1] * 6
    for row in table.to_dict("records"):
        draws = np.random.default_rng(row["seed"]).normal(0, row["noise.sd"], row["n"])
        assert row["draws"] == pytest.approx(draws * row["scale"], rel=1e-15)
        assert np.array_equal(row["atoms"].points, row["draws"])
        assert (row["half"], row["size"], row["worst"]) == (row["n"] / 2, 2 * row["n"], -np.inf)
    assert set(table.threads) == {"3"} and not table.trim.any()
    written = pd.read_csv("out/results.csv")
    assert written["mean"].tolist() == pytest.approx(table["mean"].tolist(), rel=1e-14)
    page = (folder / "out/index.html").read_text(encoding="utf-8")
    links = re.findall(r'href="(run-\w+\.html)"', page)
    assert len(set(links)) == 12 and all((folder / "out" / link).is_file() for link in links)


@pytest.mark.slow
def test_reused_kernels_give_what_fresh_ones_give():
    tables = []
    for flags in ([], ["--reuse-kernels", "--force"]):
        assert sweep("grid: {n: [2, 0, -1, 3]}", *flags) == 1
        tables.append(load("out"))
    fresh, reused = (table[["status", "mean", "half", "error"]] for table in tables)
    pd.testing.assert_frame_equal(fresh, reused)
    assert fresh.status.tolist() == ["ok", "skipped", "failed", "ok"]
    assert "assert n > 0" in fresh.error[2]
    assert set(tables[0].process.dropna()).isdisjoint(tables[1].process.dropna())


@pytest.mark.slow
def test_a_dry_run_gives_reasons_and_stale_runs_can_be_kept(folder, capsys):
    def plan(spec):
        capsys.readouterr()
        assert sweep(spec, "--dry-run") == 0
        return capsys.readouterr().out

    assert "{'n': 2}: missing" in plan("grid: {n: [2]}") and not (folder / "out").exists()
    assert sweep("grid: {n: [2]}", "--reuse-kernels") == 0
    (folder / "study.py").write_text(STUDY + "\n# %% [markdown]\n# Some prose.\n")
    assert "0 to do" in plan("grid: {n: [2]}")
    (folder / "helpers.py").write_text("def twice(n):\n    return 20 * n\n")
    assert "helpers.py changed" in plan("grid: {n: [2]}")
    assert sweep("grid: {n: [2, 3]}", "--keep-stale", "--reuse-kernels") == 0
    table = load("out")
    assert table.status.tolist() == ["stale", "ok"] and table["size"].tolist() == [4, 60]


@pytest.mark.slow
def test_a_name_recorded_twice_gives_a_warning(folder, capsys):
    (folder / "study.py").write_text(STUDY + "record(mean=7)\n")
    assert sweep("grid: {n: [2]}", "--reuse-kernels") == 0
    assert "one array" in capsys.readouterr().out and load("out")["mean"][0] == 7


@pytest.mark.slow
def test_the_manuals_study_runs_as_it_is_shown(folder):
    manual = (ROOT / "docs/sweeps.md").read_text(encoding="utf-8")
    files = re.findall(r"`([\w.]+)`:\n\n```\w+\n(.*?)```", manual, re.S)
    assert sum(name.endswith(".yaml") for name, _ in files) == manual.count("```yaml") > 0
    for name, text in files:
        (folder / name).write_text(text)
    assert main(["sweep", "study.yaml", "out", "--reuse-kernels"]) == 0
    table = load("out")
    assert len(table) == len(list(read_spec(folder / "study.yaml").combinations())) == 24
    assert all(measure.mass == pytest.approx(1) for measure in table.measure)
    assert main(["run", "study.py", "one", "n=20"]) == 0


@pytest.mark.slow
def test_a_simulation_study_averages_all_that_it_recorded(folder):
    (folder / "study.py").write_text(
        '# %% tags=["parameters"]\nseed = 0\n\n# %%\nfrom measures.runner import record\n'
        "assert seed < 3\n"
        "record(covered=seed > 0, a=1, b=2, c=3, d=seed or None, e=seed or 'none', f=[1, 2])\n"
    )
    assert sweep("replicates: 4", "--reuse-kernels", "--workers", "1") == 1
    means = pd.read_csv("out/means.csv").iloc[0]
    assert (means["runs done"], means["runs failed"], means["d n"]) == (3, 1, 2)
    assert [means["covered mean"], means["covered se"]] == pytest.approx([2 / 3, 1 / 3])
    page = (folder / "out/index.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("covered mean", "seconds, d.", "text: e.", "tables: f."))


@pytest.mark.slow
def test_comments_and_docstrings_make_nothing_stale(folder, capsys):
    assert sweep("grid: {n: [2]}") == 0
    (folder / "study.py").write_text(STUDY.replace("assert n > 0", "assert n > 0  # a note"))
    for times, verdict in [(2, "1 up to date"), (3, "helpers.py")]:
        text = f'"""Help."""\n\n\ndef twice(n):  # why\n    """Double."""\n    return {times} * n\n'
        (folder / "helpers.py").write_text(text)
        capsys.readouterr()
        assert sweep("grid: {n: [2]}", "--dry-run") == 0 and verdict in capsys.readouterr().out
