"""`measures sweep`, on real clusters on the loopback address, and with real signals."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress

import jupytext
import pandas as pd
import psutil
import pytest
import yaml
from conftest import ROOT

from measures.runner import load
from measures.runner.catalogue import find_notebook, read_notebook
from measures.runner.cli import main
from measures.runner.notebook import execute, kernel
from measures.runner.sweep import store
from measures.runner.sweep.command import Plan
from measures.runner.sweep.results import read_run
from measures.runner.sweep.spec import read_spec

NOTEBOOK = """# %% tags=["parameters"]
n = 1
data = None
label = ""
log = None  # a folder of the test's, to watch and steer the runs

# %%
import os, pathlib, time
from measures.runner import record

if log:
    pathlib.Path(log, f"{n}-{os.getpid()}").touch()
    while pathlib.Path(log, f"hold{n}").exists():
        time.sleep(0.05)
if n == "crash":
    os._exit(1)
pathlib.Path("made.txt").write_text(str(n))
record(value=1 / n, text=data and open(data).read(), echo=label)
record(threads=os.environ["OMP_NUM_THREADS"])
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.py").write_text(NOTEBOOK)
    (tmp_path / "log").mkdir()
    return tmp_path


def write_spec(grid, **rest):
    fixed = {"log": os.path.abspath("log")} | rest.pop("fixed", {})
    with open("spec.yaml", "w") as file:
        yaml.safe_dump({"notebook": "job.py", "grid": grid, "fixed": fixed, **rest}, file)


def results():
    return pd.read_csv("out/results.csv")


def kernels(n):
    return [int(name.split("-")[1]) for name in os.listdir("log") if name.startswith(f"{n}-")]


def is_alive(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@contextmanager
def started(module, *arguments, **options):
    def as_in_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    command = [sys.executable, "-m", module, *arguments]
    process = subprocess.Popen(
        command, start_new_session=True, preexec_fn=as_in_a_terminal, **options
    )
    try:
        yield process
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.mark.slow
def test_failures_and_timeouts_are_recorded_while_the_rest_go_on(folder):
    label = '../"; import os; os._exit(1) # {n} \\ \n<b>$\\x$'
    write_spec({"n": [0, "crash", 3, 4]}, fixed={"label": label}, timeout=15)
    (folder / "log/hold3").touch()
    assert main(["sweep", "spec.yaml", "out"]) == 1
    table = results()
    assert table.status.tolist() == ["failed", "failed", "timeout", "ok"]
    assert "ZeroDivisionError" in table.error[0] and "kernel died" in table.error[1]
    assert table.value[3] == 0.25 and table.echo[3] == label
    assert table.threads[3] * min(4, len(os.sched_getaffinity(0))) <= os.cpu_count()
    assert all((folder / "out" / name).is_file() for name in table.notebook)
    assert (folder / "out" / table.notebook[3]).with_suffix("").joinpath(
        "made.txt"
    ).read_text() == "4"
    page = (folder / "out/index.html").read_text(encoding="utf-8")
    assert "data:image/png" in page and "\n<b>" not in page and "&lt;b&gt;" in page
    assert not any(is_alive(pid) for n in (0, 3, 4) for pid in kernels(n))


@pytest.mark.slow
def test_only_what_a_change_affects_is_stale(folder, monkeypatch):
    for name in "ab":
        (folder / name).write_text(name)
    write_spec({"data": ["a", "b"]})
    assert main(["sweep", "spec.yaml", "out"]) == main(["sweep", "spec.yaml", "out"]) == 0
    assert len(kernels(1)) == 2 and results().text.tolist() == ["a", "b"]
    (folder / "b").write_text("new")
    write_spec({"data": ["b", "a", None]})
    assert main(["sweep", "spec.yaml", "out"]) == 0
    assert len(kernels(1)) == 4 and results().text.tolist()[:2] == ["new", "a"]

    def stale():
        return len(Plan(read_spec(folder / "spec.yaml"), folder / "out", "stale").to_do)

    assert stale() == 0
    with monkeypatch.context() as patch:
        patch.setitem(store.library_version(), "numpy", "99")
        assert stale() == 3
    (folder / "out" / results().notebook[0]).write_text('{"cells": [')
    assert stale() == 1
    (folder / "job.py").write_text(NOTEBOOK + "pass\n")
    assert stale() == 3


@pytest.mark.parametrize("how", ["ctrl-c", "kill"])
@pytest.mark.slow
def test_a_stopped_sweep_leaves_no_process_and_resumes(folder, how):
    write_spec({"n": [1, 2, 3]})
    (folder / "log/hold2").touch()
    with started("measures", "sweep", "spec.yaml", "out", "--workers", "2") as sweep:
        wait_for(lambda: len(list(folder.glob("out/*.ipynb"))) == 2 and kernels(2))
        family = [psutil.Process(sweep.pid), *psutil.Process(sweep.pid).children(recursive=True)]
        listening = [
            c.laddr
            for p in family
            if p.is_running()
            for c in p.net_connections()
            if c.status == "LISTEN"
        ]
        assert {address.ip for address in listening} == {"127.0.0.1"}
        assert 8787 not in {address.port for address in listening}
        assert main(["sweep", "spec.yaml", "out"]) == 2  # the folder is in use
        scratch = (folder / "out/.scratch").read_text()
        os.killpg(sweep.pid, signal.SIGINT) if how == "ctrl-c" else sweep.kill()
        assert sweep.wait(120) == (130 if how == "ctrl-c" else -9)
        wait_for(lambda: not any(is_alive(process.pid) for process in family))
    (folder / "log/hold2").unlink()
    assert main(["sweep", "spec.yaml", "out"]) == 0
    assert [len(kernels(n)) for n in (1, 2, 3)] == [1, 2, 1] and (results().status == "ok").all()
    assert not os.path.exists(scratch)


@pytest.mark.slow
def test_a_stale_result_stays_until_it_is_replaced(folder):
    write_spec({"n": [1, 2]})
    assert main(["sweep", "spec.yaml", "out", "--reuse-kernels"]) == 0
    (folder / "job.py").write_text(NOTEBOOK.replace("1 / n", "3 / n"))
    (folder / "log/hold2").touch()
    with started("measures", "sweep", "spec.yaml", "out", "--reuse-kernels") as sweep:
        wait_for(lambda: len(kernels(2)) == 2 and load("out").value[0] == 3)
        os.killpg(sweep.pid, signal.SIGINT)
        assert sweep.wait(120) == 130
    wait_for(lambda: not any(map(is_alive, kernels(2))))
    for table in (results(), load("out")):
        assert table.status.tolist() == ["ok", "stale"] and table.value.tolist() == [3, 0.5]


@pytest.mark.parametrize("flags", [[], ["--reuse-kernels"]])
@pytest.mark.slow
def test_a_real_cluster_with_no_shared_folder_survives_a_killed_worker(folder, flags):
    (folder / "far").mkdir()
    (folder / "far/input.txt").write_text("travelled")
    write_spec({"n": [1, 2, 4]}, fixed={"data": str(folder / "far/input.txt")})
    (folder / "log/hold2").touch()
    private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:
        card = folder / "scheduler.json"
        stack.enter_context(
            started("dask", "scheduler", "--port", "0", "--scheduler-file", card, *private)
        )
        wait_for(lambda: card.exists() and card.read_text().endswith("}"))
        address, workers = json.loads(card.read_text())["address"], {}
        for name in ("one", "two"):
            (folder / name).mkdir()
            options = ["--nthreads", "1", "--no-nanny", "--local-directory", ".", *private]
            worker = stack.enter_context(
                started("dask", "worker", address, *options, cwd=folder / name)
            )
            workers[worker.pid] = worker
        command = ["measures", "sweep", "spec.yaml", "out", "--scheduler", address, *flags]

        sweep = stack.enter_context(started(*command))
        wait_for(lambda: kernels(2))
        sweep.send_signal(signal.SIGINT)  # the cluster lives on, but the sweep's kernel must not
        first = kernels(2)[0]
        assert sweep.wait(120) == 130
        wait_for(lambda: not is_alive(first))

        sweep = stack.enter_context(started(*command))
        wait_for(lambda: len(kernels(2)) == 2)
        (folder / "far/input.txt").unlink()  # only the copy that was sent is left
        [second] = set(kernels(2)) - {first}
        workers[psutil.Process(second).ppid()].kill()
        wait_for(lambda: not is_alive(second))
        (folder / "log/hold2").unlink()
        assert sweep.wait(120) == 0
    assert results().value.tolist() == [1, 0.5, 0.25] and set(results().text) == {"travelled"}
    assert len(kernels(2)) == 3


@pytest.mark.slow
def test_a_sweep_whose_workers_were_stopped_ends_and_can_be_resumed(folder):
    write_spec({"n": [1, 2]})
    (folder / "log/hold2").touch()
    command = ["sweep", "spec.yaml", "out", "--workers", "1"]
    with started("measures", *command, stderr=subprocess.PIPE, text=True) as sweep:
        wait_for(lambda: kernels(2))
        psutil.Process(kernels(2)[0]).parent().send_signal(signal.SIGINT)
        assert "every worker was stopped" in sweep.communicate(timeout=120)[1]
    (folder / "log/hold2").unlink()
    assert main(command) == 0
    assert results().value.tolist() == [1, 0.5] and len(kernels(1)) == 1


@pytest.mark.slow
def test_a_kernel_that_loses_its_port_is_started_again(folder, monkeypatch):
    managers = []
    with socket.create_server(("127.0.0.1", 0)) as rival:

        class UnluckyOnce(kernel.Kernel):
            def __init__(self, *arguments):
                super().__init__(*arguments)
                if not managers:
                    self.cache_ports, self.shell_port = False, rival.getsockname()[1]
                managers.append(self)

        monkeypatch.setattr(kernel, "has_sockets", lambda path: False)
        monkeypatch.setattr(execute, "Kernel", UnluckyOnce)
        run = execute.execute(jupytext.reads("# %%\nprint(6 * 7)", "py:percent"), {}, folder)
    assert (
        run.status == "ok"
        and run.notebook.cells[0].outputs[0].text == "42\n"
        and len(managers) == 2
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("grid: {lable: [1]}", "did you mean 'label'"),
        ("grids: {n: [1]}", "did you mean 'grid'"),
        ("grid: {n: 3}", "must be a list"),
        ("grid: {n: {geomspace: [0, 1, 3]}}", "geomspace for n takes"),
        ("grid: {n: [1]}\nreplicates: 2", "seed"),
        ("cases: [{n: 1}]\ngrid: {n: [2]}", "in both"),
        ("grid: {n: [1], n: [2]}", "'n' is given twice"),
        ("grid: {n: [1]}\nfixed: {n: 2}", "in both"),
        ("grid: {n: [!!python/object/apply:os.mkdir [made]]}", "could not determine a constructor"),
        ("grid: {n: &a [*a]}", "holds more than"),
        ("grid: {n: [1]}\nfiles: [../secret]", "not a file or folder in or below"),
        ("grid: {n: [1]}\ntimeout: soon", "timeout must be a number"),
        (
            f"grid: {{n: &a {list(range(47))}, data: *a, label: *a}}",
            "103,823 combinations; the limit",
        ),
    ],
)
def test_a_bad_spec_is_refused_before_anything_runs(folder, capsys, text, message):
    (folder / "spec.yaml").write_text(f"notebook: job.py\n{text}\n")
    assert main(["sweep", "spec.yaml", "out"]) == 2
    assert message in capsys.readouterr().err
    assert sorted(os.listdir()) == ["job.py", "log", "spec.yaml"]


def test_a_spec_holds_plain_values_and_names_its_files(folder):
    (folder / "lib").mkdir()
    (folder / "lib/helper.py").touch()
    (folder / "spec.yaml").write_text("notebook: job.py\ngrid: {n: [1e-6, no, 010]}\nfiles: [lib]")
    spec = read_spec(folder / "spec.yaml")
    assert spec.grid == {"n": [1e-6, "no", "010"]} and list(spec.files) == ["lib/helper.py"]


@pytest.mark.parametrize("path", sorted(ROOT.glob("papermill_runs/*.yaml")), ids=lambda p: p.stem)
def test_committed_results_belong_to_their_spec_and_script(path):
    out, spec = path.parent / "results" / path.stem, read_spec(path)
    table, jobs = pd.read_csv(out / "results.csv"), store.jobs_of(spec)
    assert table.notebook.tolist() == [f"{job.name}.ipynb" for job in jobs]
    assert len(list(out.glob("*.ipynb"))) == len(jobs)
    script = [cell.source for cell in read_notebook(find_notebook(path.stem)).cells]
    for row in table.to_dict("records"):
        cells = jupytext.read(out / row["notebook"]).cells
        assert [
            c.source for c in cells if "injected-parameters" not in c.metadata.get("tags", [])
        ] == script
    loaded = load(out).drop(columns=["measure", "error"])
    pd.testing.assert_frame_equal(loaded, table.drop(columns="error"), rtol=1e-12)


@pytest.mark.parametrize("number", [1, 2])
def test_a_stored_sweep_of_each_format_still_opens(folder, number):
    shutil.copytree(ROOT / f"tests/format_{number}", folder / "out")
    before = load("out")
    assert (before.status == "ok").all() and before.value[0] == pytest.approx(0.3511959920)
    assert main(["sweep", "out/spec.yaml", "out", "--keep-stale"]) == 0
    for table in (results(), load("out")):
        assert table.value.tolist() == pytest.approx(before.value.tolist(), rel=1e-12)
        assert table.seconds.tolist() == before.seconds.tolist()
    if number == 2:
        assert before.measure[0].mass == pytest.approx(before.mass[0])
    path = folder / "out" / before.notebook[0]
    path.write_text(path.read_text().replace(f'"format": {number}', '"format": 99'))
    with pytest.raises(ValueError, match="a later release"):
        read_run(path)
