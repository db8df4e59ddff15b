"""Values, gradients and Hessians: against finite differences, and kernels against plain NumPy."""

import numpy as np
import pytest
import twins
from numpy.testing import assert_allclose
from random_problems import FUNCTIONALS
from scipy import integrate, stats
from scipy.spatial.distance import cdist

import measures as ms
from measures.applications.clustering import functional as p_means


def assert_matches(f, weights, index, expected):
    value, gradient, hessian = expected
    assert f.value(weights) == pytest.approx(value, rel=1e-11)
    assert_allclose(f.gradient(weights), gradient, rtol=1e-9, atol=1e-13)
    assert_allclose(f.hessian(weights, index), hessian, rtol=1e-9, atol=1e-13)


def sparse_weights(rng, size):
    return rng.random(size) * (rng.random(size) < 0.6) * 6 / size


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("make", FUNCTIONALS)
def test_derivatives_match_finite_differences(make, seed):
    rng = np.random.default_rng(seed)
    f, _ = make(rng, 20)
    weights = rng.uniform(0.02, 0.2, len(f.points))
    index = rng.permutation(len(weights))[:7]
    steps = 1e-6 * np.eye(len(weights))
    slopes = [(f.value(weights + step) - f.value(weights - step)) / 2e-6 for step in steps]
    bends = np.array([(f.gradient(weights + s) - f.gradient(weights - s)) / 2e-6 for s in steps])
    assert_allclose(f.gradient(weights), slopes, rtol=1e-6, atol=1e-7)
    assert_allclose(f.hessian(weights, index), bends[np.ix_(index, index)], rtol=1e-5, atol=1e-6)
    assert ms.check_gradient(f, weights) < 1e-6


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("size", [30, 200_000])
def test_design_kernel(size, order):
    rng = np.random.default_rng(0)
    F = np.array(rng.normal(size=(size, 4)) * [1, 10, 100, 0.1], order=order)
    weights, index = sparse_weights(rng, size), np.array([7, 2, 11])
    assert_matches(ms.DOptimality(F), weights, index, twins.design(F, weights, index))


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(("rows", "order"), [(1, "C"), (70, "F"), (100_003, "C")])
def test_mixture_kernels(rows, order, log):
    rng = np.random.default_rng(0)
    L, counts = np.array(rng.random((rows, 23)) ** 4, order=order), rng.integers(1, 4, rows)
    weights, index = sparse_weights(rng, 23), np.array([7, 2, 11, 0, 22])
    f = ms.MixtureLikelihood(np.log(L) if log else L, counts=counts, log=log)
    assert_matches(f, weights, index, twins.mixture(L, counts, weights, index))


@pytest.mark.parametrize("in_blocks", [True, False])
@pytest.mark.parametrize(
    ("dimension", "beta", "cap", "norm"), [(1, 2, 2, 2), (2, 1, 0.4, 1), (5, 0.5, 0.8, np.inf)]
)
def test_p_means_sweeps(monkeypatch, in_blocks, dimension, beta, cap, norm):
    if in_blocks:
        monkeypatch.setattr(p_means, "BLOCK", 200)
    rng = np.random.default_rng(dimension)
    data, points = (rng.integers(0, 6, (n, dimension)) / 5 for n in (25, 40))  # many ties
    weights, index = sparse_weights(rng, 40), np.array([30, 2, 11, 5])
    costs = np.minimum(cdist(data, points, "minkowski", p=norm), cap) ** beta
    value, tails = twins.p_means(costs, cap**beta, weights)
    expected = value, -tails.sum(axis=0), twins.sum_of_minima(tails[:, index])
    assert_matches(ms.PMeans(data, points, beta, cap, norm), weights, index, expected)


def test_p_means_is_the_integral_of_the_paper():
    points, weights = np.array([0.0, 0.3, 1.0]), np.array([0.5, 1.0, 2.0])
    f = ms.PMeans([0.2], points, beta=3, norm=lambda v: 2 * np.abs(v).sum(axis=-1))
    costs = (2 * np.abs(points - 0.2)) ** 3
    area, _ = integrate.quad(lambda t: np.exp(-weights @ (costs <= t)), 0, 1.6**3, points=costs)
    assert f.cap == pytest.approx(1.6) and f.value(weights) == pytest.approx(area)


@pytest.mark.parametrize("radius", [0, 0.1, 0.2, 0.33, 5])
@pytest.mark.parametrize("box", [[(0, 3)], [(0, 1), (2, 2.7)], [(0, 0.5), (0, 0.3), (-1, 0)]])
def test_coverage_stencil(box, radius):
    rng, points = np.random.default_rng(0), ms.grid(*box, mesh=0.1)
    demand, weights = rng.random(len(points)), sparse_weights(rng, len(points))
    index = rng.permutation(len(points))[:12]
    expected = twins.coverage(twins.balls(points, radius), demand, weights, index)
    assert_matches(ms.UncoveredVolume(points, radius, demand=demand), weights, index, expected)


@pytest.mark.parametrize("scattered", [False, True])
@pytest.mark.parametrize("radius", [stats.expon(scale=0.2), stats.uniform(0.1, 0.25)])
def test_random_radii(radius, scattered):
    rng = np.random.default_rng(0)
    points = rng.random((50, 2)) if scattered else ms.grid((0, 1), (0, 0.5), mesh=0.1)
    targets = rng.random((31, 2)) if scattered else points
    demand, weights = rng.random(len(targets)), sparse_weights(rng, len(points))
    expected = twins.coverage(radius.sf(cdist(targets, points)), demand, weights, [4, 1, 40])
    f = ms.UncoveredVolume(points, radius, targets, demand)
    assert_matches(f, weights, np.array([4, 1, 40]), expected)


@pytest.mark.parametrize("shuffled", [False, True])
def test_balls_are_closed(shuffled):
    points = ms.grid((0, 1), (0, 1), mesh=0.05)
    points = np.random.default_rng(0).permutation(points) if shuffled else points
    f = ms.UncoveredVolume(points, 0.2, demand=np.ones(441))
    assert -f.gradient(np.zeros(441)).sum() == 18_357
