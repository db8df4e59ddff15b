"""A notebook does the same however it is run, and what it records comes back whole."""

import json
import ntpath
import os
import shutil
from pathlib import Path

import jupytext
import numpy as np
import pandas as pd
import papermill
import pytest
from numpy._core import _multiarray_umath

from measures.runner import load
from measures.runner.catalogue import read_notebook
from measures.runner.cli import main
from measures.runner.notebook.execute import Conditions, execute
from measures.runner.record import decoded, encoded, recorded
from measures.runner.sweep import store
from measures.solver.support import threads

AWKWARD = """# %% tags=["parameters"]
a = 1

# %%
import pandas as pd
from IPython.display import clear_output
import measures as ms
from measures.runner import record
# copy the setting first
b = a
record(b=b, last=0)
clear_output()
record(late=True)

# %% tags=["skip-execution"]
b = 1000

# %%
# %%capture
record(captured=b)

# %%
record(ms.npmle([0, a, 5], ms.Normal(1)), terms=pd.DataFrame({"term": ["x"], "power": [a / 4]}))
# %pwd
if a == 3:
    get_ipython().run_line_magic("nosuchmagic", "")
record(drawn=2**53 + a)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def by_a_sweep(*flags):
    Path("spec.yaml").write_text("notebook: own.py\ngrid: {a: [1, 3]}\n")
    assert main(["sweep", "spec.yaml", "out", "--workers", "1", *flags]) == 1
    assert str(2**53 + 1) in Path("out/results.csv").read_text()


def by_papermill():
    notebook = read_notebook(Path("own.py"))
    notebook.metadata.kernelspec = {"name": "python3", "language": "python", "display_name": "P"}
    jupytext.write(notebook, "own.ipynb")
    os.mkdir("out")
    papermill.execute_notebook("own.ipynb", "out/1.ipynb", {"a": 1}, progress_bar=False)
    with pytest.raises(papermill.PapermillExecutionError):
        papermill.execute_notebook("own.ipynb", "out/3.ipynb", {"a": 3}, progress_bar=False)
    assert load("out/1.ipynb").b.tolist() == [1]


@pytest.mark.parametrize("way", ["fresh", "reused", "papermill"])
@pytest.mark.slow
def test_a_notebook_does_the_same_however_it_is_run(way, capsys):
    Path("own.py").write_text(AWKWARD)
    by_papermill() if way == "papermill" else by_a_sweep(*["--reuse-kernels"] * (way == "reused"))
    table = load("out")
    assert table.status.tolist() == ["ok", "failed"]
    assert way == "papermill" or "UsageError" in table.error[1]
    assert table.a.tolist() == table.b.tolist() == table.captured.tolist() == [1, 3]
    assert table.late.all() and table.certified.all() and "certified" in table.message[0]
    assert table.drawn[0] == 2**53 + 1 and table.drawn.isna()[1]
    pd.testing.assert_frame_equal(table.terms[0], pd.DataFrame({"term": ["x"], "power": [0.25]}))
    assert "recorded before" not in capsys.readouterr().out


def test_tables_keep_their_names_and_types():
    frame = pd.DataFrame(
        {
            "label": pd.Categorical(["b", "a"], ["b", "a"], ordered=True),
            "count": pd.array([2**62 + 1, None], "Int64"),
            "when": pd.to_datetime(["2020-01-01", "2021-06-30"], utc=True),
            "share": [1 / 3, np.inf],
        },
        index=pd.MultiIndex.from_tuples([("x", 1), ("y", 2)], names=["term", "order"]),
    )

    def returned(value):
        return decoded(json.loads(json.dumps(encoded("value", value))))

    for table in (frame, pd.DataFrame(np.eye(2)), frame.iloc[:0, 1:].reset_index(drop=True)):
        pd.testing.assert_frame_equal(returned(table), table)
    for series in (frame.share, pd.Series([1.5, 2]), pd.Series([3], ["a"], name=7)):
        pd.testing.assert_series_equal(returned(series), series)
    with pytest.raises(TypeError, match="value cannot be recorded as a table"):
        returned(pd.DataFrame({"mixed": [1, "a"]}))


def test_only_what_must_be_a_magic_is_uncommented():
    comments = ["# copy it", "# rm the outliers", "# ls", "# why?", "# ! mind this", "# cd or not"]
    magics = ["%time x = \\", "    1", "!echo a", "files = !ls"]
    Path("own.py").write_text("\n".join(["# %%", *comments, *(f"# {m}" for m in magics), "y = 2"]))
    lines = read_notebook(Path("own.py")).cells[0].source.split("\n")
    assert lines == [*comments, *magics, "y = 2"]


def test_a_reused_kernel_keeps_libraries_and_reloads_your_modules(folder):
    """As a cluster's module system sets it, a compiled library is on PYTHONPATH, beside a module
    that is edited within the second. Only a library's bytecode is cached."""
    for name in ("installed/plain-1.dist-info", "mine"):
        (folder / name).mkdir(parents=True)
    (folder / "installed/plain.py").write_text("import random\nmark = random.random()")
    for part in Path(_multiarray_umath.__file__).parents[2].glob("numpy*"):
        if not part.name.endswith("-info"):
            shutil.copytree(
                part, folder / "mine" / part.name, ignore=shutil.ignore_patterns("tests")
            )
    path = os.pathsep.join(str(folder / name) for name in ("installed", "mine"))
    environment = {"PYTHONPATH": path, "PYTHONDONTWRITEBYTECODE": None}
    conditions = Conditions(environment=environment, sweep=str(folder))
    code = "import helper, plain, numpy.fft\nfrom measures.runner import record\n"
    notebook = jupytext.reads(f"# %%\n{code}record(k=helper.k, mark=plain.mark)", "py:percent")
    (folder / "run").mkdir()
    found = []
    for k in (1, 2):
        (folder / "mine/helper.py").write_text(f"k = {k}")
        run = execute(notebook, {}, folder / "run", conditions)
        assert run.status == "ok", run.error
        found.append(dict(recorded(run.notebook)))
    assert [row["k"] for row in found] == [1, 2] and found[0]["mark"] == found[1]["mark"]
    assert any(folder.glob("installed/__pycache__/plain*")) and not any(folder.glob("mine/__pyc*"))


def test_a_module_on_another_drive_keeps_its_whole_path(monkeypatch):
    monkeypatch.setattr(store.os.path, "relpath", ntpath.relpath)
    assert store._relative(r"D:\code\helper.py", r"C:\study") == r"D:\code\helper.py"
    assert store._relative(r"C:\code\helper.py", r"C:\study") == r"..\code\helper.py"


def test_the_thread_limit_holds_where_no_blas_can_be_seen(monkeypatch):
    unseen = threads.ThreadpoolController().select(user_api="none")
    monkeypatch.setattr(threads, "_blas", lambda: unseen)
    monkeypatch.setattr(threads.numba.config, "NUMBA_NUM_THREADS", 8)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    with threads.serial_blas() as allowed:
        assert allowed == 3
