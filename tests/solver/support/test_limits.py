"""Time and memory. The clock here is one that only the user's functions advance."""

import gc
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from test_minimize import Plain
from truth import assert_true

import measures as ms
from measures.solver.core import budget
from measures.solver.support import limits, threads

rng = np.random.default_rng(0)
x, cloud = ms.grid((0, 1), mesh=0.005), rng.random((3000, 2))
quartic = ms.DOptimality(np.vander(x, 5), x)


class Clock:
    def __init__(self):
        self.now = 0.0

    def slow(self, function, seconds=0.05):
        def call(*arguments):
            self.now += seconds
            return function(*arguments)

        return call


@pytest.fixture
def time(monkeypatch):
    fake = Clock()
    for module in (limits, budget):
        monkeypatch.setattr(module, "perf_counter", lambda: fake.now)
    return fake


def bell(y, x):
    return -(((y - x) / 0.02) ** 2)


CALLS = {
    "differences": lambda slow, **limit: ms.minimize(
        Plain(x, quartic.value, slow(quartic.gradient)), **limit
    ),
    "no jac": lambda slow, **limit: ms.minimize(
        quartic, 1, NonlinearConstraint(slow(lambda w: w @ w), 0, 0.1), **limit
    ),
    "steepest": lambda slow, **limit: ms.minimize(
        Plain(x, slow(quartic.value), quartic.gradient), method="steepest", **limit
    ),
    "design in a box": lambda slow, **limit: ms.optimal_design(
        slow(lambda x: np.vander(x, 9), 0.2), ms.Box((0, 1)), "E", **limit
    ),
    "prior": lambda slow, **limit: ms.optimal_design(
        lambda t, p: slow(np.exp)(-p[0] * t), x, prior=np.arange(1, 99), **limit
    ),
    "mixture on a grid": lambda slow, **limit: ms.npmle(
        cloud[:, 0], slow(bell), ms.grid((0, 1), mesh=2e-5), **limit
    ),
    "mixture in a box": lambda slow, **limit: ms.npmle(
        cloud[:, 0], slow(bell, 0.1), ms.Box((0, 1)), **limit
    ),
    "p-means": lambda slow, **limit: ms.p_means(
        cloud, 9, norm=slow(lambda v: np.abs(v).sum(axis=-1)), **limit
    ),
    "coverage": lambda slow, **limit: ms.optimal_coverage(
        cloud, 9, slow(lambda v: np.exp(-9 * np.abs(v[:, 0]))), **limit
    ),
}


@pytest.mark.parametrize("limit", [0, 0.7, 2.5])
@pytest.mark.parametrize("name", CALLS)
def test_max_time_covers_set_up_and_every_front_door(name, limit, time):
    if name == "coverage" and limit:  # only its set-up calls the user's function
        limit /= 5
    with pytest.warns(ms.ConvergenceWarning, match=f"max_time = {limit:g} seconds") as caught:
        result = CALLS[name](time.slow, max_time=limit)
    assert result.status == "stopped" and len(caught) == 1 and limit <= time.now < limit + 1
    assert result.measure.mass > 0 and "max_time" in repr(result)
    assert len(result.history) == result.iterations + 1
    if np.isnan(result.value):
        assert_true(result, None)


def test_the_best_measure_outlives_the_deadline(time):
    ball = NonlinearConstraint(time.slow(lambda w: w @ w, 0.001), 0, 0.02)
    with pytest.warns(ms.ConvergenceWarning, match="max_time"):
        result = ms.minimize(quartic, 1, ball, max_time=2)
    assert time.now < 3 and result.value == quartic.value(result.measure.weights)


def test_the_deadline_ends_with_the_call(time):
    with pytest.warns(ms.ConvergenceWarning):
        CALLS["differences"](time.slow, max_time=0)
    assert ms.check_gradient(Plain(x, time.slow(quartic.value), quartic.gradient), 1 + x) < 1e-6


def test_one_count_of_iterations_runs_through_all_rounds():
    seen = []
    with pytest.warns(ms.ConvergenceWarning, match="max_iter = 7 "):
        design = ms.optimal_design(
            lambda x: np.vander(x, 6), ms.Box((0, 1)), "E", max_iter=7, callback=seen.append
        )
    assert [r.iterations for r in seen] == list(range(1, 8)) and design.iterations == 7
    assert not any(r.converged for r in seen)


@pytest.mark.parametrize(
    ("own", "file"),
    [("0::/a/b", "a/memory.max"), ("4:memory:/a\n3:cpu:/", "memory/memory.limit_in_bytes")],
)
def test_a_containers_limit_counts(own, file, tmp_path, monkeypatch):
    (tmp_path / "a/b").mkdir(parents=True)
    (tmp_path / "memory").mkdir()
    for name, text in {"own": own, "a/b/memory.max": "max", file: "1000000000"}.items():
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(limits, "GROUPS", tmp_path)
    monkeypatch.setattr(limits, "OWN_GROUPS", tmp_path / "own")
    with pytest.raises(ValueError, match=r"needs 0.8 GB; the limit is 0.5 GB, half of this contai"):
        ms.grid((0, 1), mesh=1e-8)


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v is Linux's")
@pytest.mark.slow
def test_the_processs_limit_counts():
    code = """
import resource, numpy as np, pandas as pd, psutil, measures as ms
from scipy import stats
x, sites = np.linspace(0, 1, 10**6), np.random.default_rng(0).random((10**6, 2))
table = pd.DataFrame({"a": x, "k": (np.arange(10**6) % 1250).astype(str)})
limit = psutil.Process().memory_info().vms + 3 * 10**9
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
for call in [
    lambda: ms.optimal_coverage(sites, 9, 0.01),
    lambda: ms.optimal_coverage(sites, 9, stats.expon()),
    lambda: ms.optimal_design(lambda x: np.vander(x, 2500), x),
    lambda: ms.optimal_design("a * k", table),
    lambda: ms.optimal_design("a * C(k)", table.astype({"k": int})),
    lambda: ms.optimal_design(np.broadcast_to(x[:, None], (10**6, 2500))),
    lambda: ms.optimal_design(lambda x, p: p[0] * x, x, prior=np.ones(2500)),
    lambda: ms.MixtureLikelihood(np.broadcast_to(np.float32(1), (10**6, 2500))),
    lambda: ms.DOptimality(np.broadcast_to(x[:, None], (10**6, 2500))),
    lambda: ms.Composite(x, np.broadcast_to(1.0, (10**6, 2500)), ms.losses.Log()),
]:
    try:
        call()
    except ValueError as error:
        print(error)
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    errors = run.stdout.splitlines()
    assert len(errors) == 10, run.stderr
    assert all("GB; the limit is 1." in error and "ulimit" in error for error in errors)
    assert all("20.0 GB" in error for error in errors[2:])


def test_the_deadline_reaches_the_worker_threads(time):
    work = time.slow(lambda block: limits.check_time(), 1)
    with pytest.raises(limits.OutOfTime), limits.deadline(0.5), ThreadPoolExecutor(2) as pool:
        next(threads._in_order(pool, work, iter([slice(0, 1)]), 2))


@pytest.mark.parametrize("options", [{}, {"signed": "complex"}, {"method": "steepest"}])
def test_the_test_of_a_kernel_keeps_to_max_time(options, time, monkeypatch):
    f = ms.Energy(np.linspace(0, 1, 2500), lambda a, b: np.exp(-np.abs(a - b)))
    monkeypatch.setattr(threads, "check_time", time.slow(limits.check_time, 0.2))
    with pytest.warns(ms.ConvergenceWarning, match="max_time"):
        result = ms.minimize(f, max_time=0.1, **options)
    assert np.isnan(result.value) and time.now < 1


def test_complex_weights_too_many_for_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "_limits", lambda: [(2e8, "this test's memory")])
    f = ms.Composite(np.arange(200_000), loss=ms.losses.Squares(1j))
    with pytest.raises(ValueError, match=r"200,000 points to their phases needs 0\.2 GB"):
        ms.minimize(f, signed="complex")


@pytest.mark.parametrize("options", [{}, {"mass": None}, {"signed": True, "penalty": 1.0}])
def test_a_solve_frees_its_matrix_without_a_garbage_collection(options):
    A = np.random.default_rng(0).normal(size=(200, 20))
    f = ms.Composite(np.arange(200), A, ms.losses.Squares(np.ones(20)))
    alive = weakref.ref(f)
    gc.disable()
    try:
        assert ms.minimize(f, **options).converged
        del f
        assert alive() is None
    finally:
        gc.enable()
