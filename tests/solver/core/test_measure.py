import os
import pickle
import shutil
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from conftest import ROOT
from numpy.testing import assert_allclose

import measures as ms


def test_grid_includes_both_ends_with_the_last_coordinate_fastest():
    assert ms.grid((0, 0.3), mesh=0.1).shape == (4,) and ms.grid((0, 0.3), mesh=0.1)[-1] == 0.3
    assert ms.grid((0, 1), (0, 2), mesh=1)[:4].tolist() == [[0, 0], [0, 1], [0, 2], [1, 0]]


def test_a_measure_is_immutable_even_after_pickling():
    weights = np.array([1.0, 2.0])
    measure = ms.Measure([0, 1], weights)
    weights[0] = 9
    for mu in (measure, pickle.loads(pickle.dumps(measure))):
        assert mu.mass == 3
        with pytest.raises(ValueError, match="read-only"):
            mu.weights[0] = 5
        with pytest.raises(AttributeError):
            mu.weights = weights


def test_merging_keeps_the_mass_and_the_mean():
    rng = np.random.default_rng(0)
    measure = ms.Measure(rng.random((60, 2)), rng.random(60))
    merged = measure.merged(0.1)
    assert 1 < len(merged.weights) < 60 and merged.mass == pytest.approx(measure.mass)
    assert_allclose(merged.mean(), measure.mean())


def test_samples_follow_the_weights_and_the_seed():
    measure = ms.Measure([0, 1, 2], [1, 0, 3])
    drawn = measure.sample(10_000, seed=1)
    assert set(drawn) == {0, 2} and np.mean(drawn == 2) == pytest.approx(0.75, abs=0.02)
    assert np.array_equal(drawn, measure.sample(10_000, seed=1))
    assert measure.table().to_dict("list") == {"x": [0, 2], "weight": [1, 3]}


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_result_draws_and_describes_itself(dimension):
    points = ms.grid(*[(0, 1)] * dimension, mesh=0.25)
    result = ms.minimize(ms.UncoveredVolume(points, 0.3), 2)
    _, given = plt.subplots(2)
    assert list(result.plot(given)) == list(given)
    assert all(ax.has_data() and ax.get_ylabel() for ax in result.plot())
    assert f"{result.value:.10g}" in repr(result) and "certified" in result._repr_html_()


def test_importing_loads_no_heavy_library():
    code = "import sys; from measures import *; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "numba" in loaded
    assert not loaded & {"matplotlib", "pandas", "papermill", "nbformat", "dask", "sklearn"}


def test_the_runner_loads_no_solver():
    code = "import sys, measures.runner.cli; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "measures.runner" in loaded and not loaded & {"numba", "measures.solve"}


def test_it_works_with_nowhere_to_cache(tmp_path):
    """A file where a folder is wanted stops the superuser too, which permissions would not."""
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(ROOT / "measures", tmp_path / "measures", ignore=ignored)
    for source in package.rglob("__init__.py"):
        source.with_name("__pycache__").touch()
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], f"{os.devnull}/x")
    code = "import measures as ms; print(ms.__file__, ms.take_step(1, [1, 0], [1, 0]))"
    options = {"cwd": tmp_path, "env": os.environ | nowhere, "text": True}
    printed = subprocess.check_output([sys.executable, "-c", code], **options)
    assert printed == f"{package / '__init__.py'} [0.5 0.5]\n"


def test_the_front_doors_results_can_be_pickled():
    results = [
        ms.optimal_design("a + k", ms.factorial(a=(0, 1), k=["u", "v"])),
        ms.npmle([0, 1, 5], ms.Normal(1), mean=2),
        ms.p_means([0, 1, 5], 3),
        ms.optimal_coverage([0, 1, 5], 3, 1),
    ]
    design, fit, clusters, coverage = pickle.loads(pickle.dumps(results))
    assert design.exact(4).table().equals(results[0].exact(4).table())
    assert np.array_equal(fit.posterior_mean(), results[1].posterior_mean())
    assert np.array_equal(clusters.centres(2), results[2].centres(2))
    assert coverage.covered_fraction == results[3].covered_fraction
