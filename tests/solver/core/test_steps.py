"""The paper's procedures, against linear programs and enumeration."""

from itertools import combinations

import numpy as np
import pytest
import twins
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import measures as ms
from measures.solver.core.functional import Objective

weight = st.just(0.0) | st.floats(1e-3, 2)
slope = st.integers(-2, 2).map(float) | st.integers(-5000, 5000).map(lambda k: k / 1000)
states = st.lists(st.tuples(weight, slope), min_size=1, max_size=12).map(lambda s: np.array(s).T)
sizes = st.just(0.0) | st.floats(1e-3, 12)


def least_slope(weights, gradient, epsilon, h):
    n = len(weights)
    bounds = [(0, None)] * n + [(0, w) for w in weights]
    cost, balance = np.r_[gradient, -gradient], np.hstack([h, -h])
    return linprog(cost, np.ones((1, 2 * n)), [epsilon], balance, np.zeros(len(h)), bounds).fun


@given(states, sizes)
def test_a_step_is_feasible_and_steepest(state, epsilon):
    weights, gradient = state
    moved = ms.take_step(epsilon, weights, gradient)
    assert moved.min() >= 0 and moved.sum() == pytest.approx(weights.sum(), abs=1e-12)
    assert np.abs(moved - weights).sum() <= epsilon + 1e-12
    best = least_slope(weights, gradient, epsilon, np.ones((1, len(weights))))
    assert gradient @ (moved - weights) == pytest.approx(best, abs=1e-8)
    assert gradient @ ms.steepest_direction(weights, gradient, epsilon) == pytest.approx(
        best, abs=1e-8
    )
    assert_allclose(moved, twins.take_step(epsilon, weights, gradient), atol=1e-12)


@given(states, sizes, st.randoms(use_true_random=False))
def test_a_step_treats_ties_alike(state, epsilon, random):
    order = random.sample(range(state.shape[1]), state.shape[1])
    moved = ms.take_step(epsilon, *state)
    assert_allclose(ms.take_step(epsilon, *state[:, order]), moved[order], atol=1e-12)


@pytest.mark.parametrize("seed", range(30))
def test_theorem_4_1(seed):
    rng, k, with_mass = np.random.default_rng(seed), 1 + seed % 3, seed % 2
    weights, gradient, h = rng.random(15), rng.normal(size=15), rng.normal(size=(k, 15))
    if with_mass:
        h[0] = 1
    step = ms.steepest_direction(weights, gradient, 1.5, h * 10.0 ** rng.integers(-6, 6, (k, 1)))
    assert_allclose(h @ step, 0, atol=1e-8)
    assert (weights + step).min() >= 0 and np.sum(step > 1e-12) <= k + (not with_mass)
    assert gradient @ step == pytest.approx(least_slope(weights, gradient, 1.5, h), abs=1e-8)


@pytest.mark.parametrize("seed", range(20))
def test_a_renormalised_step_finds_the_best_tuple(seed):
    rng, k = np.random.default_rng(seed), 1 + seed % 3
    h = np.vstack([np.ones(9), rng.integers(-2, 3, (k - 1, 9))])  # many singular tuples
    weights, gradient = rng.random(9), rng.normal(size=9)
    a, best = h @ weights, np.inf
    for chosen in map(list, combinations(range(9), k)):
        if np.linalg.matrix_rank(h[:, chosen]) == k:
            masses = np.linalg.solve(h[:, chosen], a)
            best = min(best, gradient[chosen] @ masses) if masses.min() > -1e-12 else best
    moved = ms.take_step_renorm(0.3, weights, gradient, h, a)
    assert_allclose(h @ moved, a, atol=1e-9)
    assert gradient @ (moved - 0.7 * weights) == pytest.approx(0.3 * best)


def test_is_optim():
    assert ms.is_optim([0.5, 0.5, 0], [1, 1.01, 7], tol=0.02, supp_tol=0)
    assert not ms.is_optim([0.5, 0.5, 0], [1, 1.01, 7], tol=0.005, supp_tol=0)
    assert not ms.is_optim([0.5, 0.5, 0], [1, 1, 0], tol=0.5, supp_tol=0)
    assert ms.is_optim([1, 1e-6], [1, 7], tol=0.5, supp_tol=1e-5)
    assert not ms.is_optim([1, 1e-6], [1, 7], tol=0.5, supp_tol=1e-7)


def test_is_optim_renorm_needs_no_regression():
    x = np.array([-1.0, 0, 1, 2])
    fewer_atoms_than_rows = [0, 1, 0, 0]
    assert ms.is_optim_renorm(fewer_atoms_than_rows, 3 * x + x**2, [x**0, x], 1e-9, 1e-9)
    assert not ms.is_optim_renorm(fewer_atoms_than_rows, 3 * x - x**2, [x**0, x], 1e-9, 1e-9)
    no_constant = [[1, 2, 3]]
    assert ms.is_optim_renorm([1, 1, 0], [-1, -2, -2], no_constant, 1e-9, 1e-9)
    assert not ms.is_optim_renorm([1, 1, 0], [-1, -2, -4], no_constant, 1e-9, 1e-9)


@pytest.mark.parametrize("outside", [np.inf, np.nan])
def test_a_gradient_is_not_asked_for_outside_the_domain(outside):
    """L-BFGS tries such measures, and a user's gradient may raise an error there."""

    class Barrier:
        points = np.arange(2.0)

        def value(self, w):
            return -np.log(w).sum() if w.all() else outside

        def gradient(self, w):
            return np.array([-1 / weight for weight in w.tolist()])

    value, gradient = Objective(Barrier()).value_and_gradient(np.array([1.0, 0.0]))
    assert not np.isfinite(value) and np.isnan(gradient).all()
    assert Objective(Barrier()).value_and_gradient(np.array([0.5, 0.25]))[1].tolist() == [-2, -4]
