"""A kernel is compiled once for all the processes that need it, and a long wait is explained."""

import os
import subprocess
import sys

import pytest

from measures.solver.support import compiling

MODULE = """
from measures.solver.support.compiling import kernel

@kernel
def twice(x):
    return 2 * x

print(twice(21), sum(twice.stats.cache_misses.values()))
"""


@pytest.mark.slow
def test_of_three_processes_only_one_compiles(tmp_path):
    (tmp_path / "script.py").write_text(MODULE)
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    command = [sys.executable, tmp_path / "script.py"]
    runs = [subprocess.Popen(command, env=settings, stdout=subprocess.PIPE) for _ in range(3)]
    printed = sorted(run.communicate()[0].decode().strip() for run in runs)
    assert printed == ["42 0", "42 0", "42 1"]


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_wait_is_explained_once_and_only_in_a_terminal(is_terminal, monkeypatch, capsys):
    monkeypatch.setattr(compiling, "QUIET_SECONDS", 0.0)
    monkeypatch.setattr(compiling._Wait, "is_explained", False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    for power in (2, 3):
        made = {}
        exec(f"def raised(x): return x ** {power}", made)  # with no file, it cannot be cached
        assert compiling.kernel(made["raised"])(2.0) == 2**power
    assert capsys.readouterr().err.count(compiling.NOTICE) == is_terminal


@pytest.mark.slow
def test_a_changed_kernel_or_constant_reaches_its_callers(tmp_path):
    head = "from measures.solver.support.compiling import kernel\n"
    for name, callee in [("middle", "bottom"), ("top", "middle")]:
        code = f"from {callee} import {callee}\n@kernel\ndef {name}():\n    return {callee}()\n"
        (tmp_path / f"{name}.py").write_text(head + code)
    command = [sys.executable, "-B", "-c", "import top; print(top.top())"]
    for base, added in [(10, 1), (10, 2), (20, 2)]:
        (tmp_path / "constant.py").write_text(f"BASE = {base}\n")
        code = f"from constant import BASE\n@kernel\ndef bottom():\n    return BASE + {added}\n"
        if base == 10:
            (tmp_path / "bottom.py").write_text(head + code)
        assert int(subprocess.check_output(command, cwd=tmp_path)) == base + added
