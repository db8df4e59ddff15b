"""Values from closed forms, from CVXPY and from an independent Newton solver."""

import numpy as np
import pytest
from checked import ms
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

from measures import datasets

x = ms.grid((0, 1), mesh=0.01)
quartic = ms.DOptimality(np.vander(x, 5, increasing=True), x)
z = ms.grid((-1, 1), mesh=0.01)
Z = np.vander(z, 3, increasing=True)


def test_figure_1a():
    result = ms.minimize(quartic, tol=1e-11)
    atoms = result.measure.support()
    assert result.certified and result.value == pytest.approx(23.9186036422, abs=1e-9)
    assert_allclose(atoms.points, [0, 0.17, 0.18, 0.5, 0.82, 0.83, 1])
    masses = [0.199998, 0.196147, 0.003860, 0.199991, 0.003860, 0.196147, 0.199998]
    assert_allclose(atoms.weights, masses, atol=1e-6)


@pytest.mark.parametrize("rule", ["armijo", "count"])
def test_figure_1a_by_steepest_descent(rule):
    result = ms.go_steep(quartic, step_rule=rule)
    assert result.certified and result.value == pytest.approx(23.9186036422, abs=1e-7)
    assert np.all(np.diff(result.history["value"]) < 0)


def test_figure_1c():
    result = ms.minimize(quartic, constraints=LinearConstraint(x, 0.7, 0.7), tol=1e-11)
    atoms = result.measure.support()
    assert result.certified and result.value == pytest.approx(24.6163312818, abs=1e-9)
    assert_allclose(atoms.points, [0, 0.19, 0.54, 0.85, 0.86, 1])
    masses = [0.096658, 0.112420, 0.160673, 0.180802, 0.080368, 0.369078]
    assert_allclose(atoms.weights, masses, atol=1e-6)
    assert_allclose(result.multipliers, [-10.345658, 7.636655], atol=1e-6)


@pytest.mark.parametrize("rule", ["armijo", "count"])
def test_figure_1c_by_the_renormalised_method(rule):
    result = ms.go_renorm(quartic, [x, x**0], [0.7, 1], step_rule=rule, tol=0.05, supp_tol=0.05)
    assert result.converged and result.value - result.gap <= 24.6163312818 <= result.value
    assert result.gap <= 0.05 and result.measure.mean() == pytest.approx(0.7)
    assert_allclose(result.multipliers, [7.636655, -10.345658], atol=0.2)


@pytest.mark.parametrize("method", ["steepest", "renorm"])
def test_minimize_runs_the_papers_methods_under_equalities(method):
    result = ms.minimize(quartic, 1, LinearConstraint(x, 0.7, 0.7), method=method, tol=1e-2)
    assert result.certified and result.value - result.gap <= 24.6163312818 <= result.value


@pytest.mark.parametrize(
    ("mesh", "radius", "value", "uniform"),
    [
        (0.05, 0.2, 0.3511959920, 0.3971481595),
        (0.05, stats.expon(scale=0.2), 0.2450126036, 0.2726050129),
        (0.02, 0.2, 0.3169987421, None),
    ],
)
def test_figure_4(mesh, radius, value, uniform):
    f = ms.UncoveredVolume(ms.grid((0, 1), (0, 1), mesh=mesh), radius)
    assert ms.minimize(f, 10, tol=1e-10).value == pytest.approx(value, abs=2e-10)
    if uniform:
        assert f.value(np.full(441, 10 / 441)) == pytest.approx(uniform, abs=1e-10)
        assert ms.go_steep(f, 10).value == pytest.approx(value, abs=1e-5)


@pytest.mark.parametrize("solve", [ms.minimize, ms.go_steep])
def test_p_mean_of_one_observation(solve):
    result = solve(ms.PMeans([[0.5, 0.25]], ms.grid((0, 1), (0, 1), mesh=0.25), cap=2), mass=3)
    assert result.value == pytest.approx(4 * np.exp(-3))
    assert result.measure.support().points.tolist() == [[0.5, 0.25]]


@pytest.mark.parametrize(("mass", "value"), [(1, 51.11873566), (5, 5.26004659), (31, 0.25988307)])
def test_p_means_of_the_redwoods(public_data, mass, value):
    f = ms.PMeans(public_data("redwood"), ms.grid((0, 1), (-1, 0), mesh=0.02), cap=2**0.5)
    assert ms.minimize(f, mass, tol=1e-10).value == pytest.approx(value, abs=1e-8)


def trace_of_inverse(w):
    return np.trace(np.linalg.inv((Z.T * w) @ Z))


@pytest.mark.parametrize(
    ("constraint", "value", "outer"),
    [
        ((), 1.909543, 1 / 3),
        (LinearConstraint(z**2, ub=0.4), 2.343407, 0.2),
        (LinearConstraint(z**2, ub=0.9), 1.909543, 1 / 3),
        (NonlinearConstraint(trace_of_inverse, -np.inf, 8.2), 1.959018, 0.289),
    ],
)
def test_quadratic_designs(constraint, value, outer):
    result = ms.minimize(ms.DOptimality(Z, z), constraints=constraint, tol=1e-7)
    assert result.converged and result.value == pytest.approx(value, abs=1e-5)
    assert_allclose(result.measure.weights[::100], [outer, 1 - 2 * outer, outer], atol=5e-4)
    assert all((u < 0) if outer < 0.3 else (u == 0) for u in result.multipliers[1:])


def test_capped_design():
    result = ms.minimize(ms.DOptimality(Z, z), upper=0.02)
    assert result.certified and result.value == pytest.approx(2.349245, abs=1e-5)
    assert result.measure.weights.max() == 0.02 and 50 <= len(result.measure.table()) <= 55


def test_design_in_two_factors():
    a, b = ms.grid((-1, 1), (-1, 1), mesh=1).T
    result = ms.minimize(ms.DOptimality(np.column_stack([a**0, a, b, a * b, a**2, b**2])))
    assert result.value == pytest.approx(4.471777, abs=1e-5)
    assert_allclose(result.measure.weights[[0, 1, 4]], [0.1458, 0.0802, 0.0962], atol=1e-4)


def test_insurance_claims_on_a_grid():
    claims, holders = datasets.insurance_claims()
    rates = ms.grid((0, 7), mesh=0.0005)
    L = stats.poisson.pmf(claims[:, None], rates)
    result = ms.minimize(ms.MixtureLikelihood(L, rates, holders), tol=1e-10)
    joint = L[:4] * result.measure.weights
    assert result.certified and result.value == pytest.approx(5340.70346, abs=2e-5)
    assert_allclose(joint @ rates / joint.sum(axis=1), [0.168, 0.363, 0.530, 1.257], atol=1e-3)
