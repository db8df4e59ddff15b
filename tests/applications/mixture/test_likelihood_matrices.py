"""Likelihood matrices of the kinds that have broken other mixture solvers."""

import numpy as np
import pytest
from checked import ms
from scipy.special import logsumexp

import measures

y = np.r_[np.random.default_rng(0).normal(size=600), 45]
grid = np.linspace(-4, 46, 400)
log_L = -0.5 * (y[:, None] - grid) ** 2


def assert_optimal(result, log_L):
    """Lindsay's condition, recomputed in logs."""
    log_density = logsumexp(log_L, b=result.measure.weights, axis=1)
    assert result.certified and result.value == pytest.approx(-log_density.sum(), rel=1e-10)
    assert np.exp(log_L - log_density[:, None]).mean(axis=0).max() < 1 + 1e-7


def test_a_column_of_zeros_gets_no_mass():
    result = ms.minimize(ms.MixtureLikelihood([[0, 1, 0], [0, 1, 0], [0, 0, 1]]))
    assert result.certified and result.measure.weights == pytest.approx([0, 2 / 3, 1 / 3])


def test_one_column_gets_all_the_mass():
    result = ms.minimize(ms.MixtureLikelihood([[0.5], [0.25]]))
    assert result.certified and result.measure.weights == [1] and result.value == np.log(8)


@pytest.mark.parametrize("start", [*np.eye(400)[[0, 32, 399]], np.ones(400)])
@pytest.mark.parametrize("log", [False, True])
def test_any_start_reaches_the_optimum(start, log):
    f = ms.MixtureLikelihood(log_L if log else np.exp(log_L), log=log)
    assert_optimal(ms.minimize(f, start=start), log_L)


def test_nearly_equal_columns():
    scales = np.geomspace(1, 100, 500)
    by_scale = -0.5 * (y[:, None] / scales) ** 2 - np.log(scales)
    fine = -0.5 * (y[:50, None] - np.linspace(-3, 3, 20_000)) ** 2
    for matrix in (by_scale, fine):
        assert_optimal(ms.minimize(ms.MixtureLikelihood(matrix, log=True)), matrix)


def test_densities_that_underflow():
    assert_optimal(ms.minimize(ms.MixtureLikelihood(1e6 * log_L, log=True)), 1e6 * log_L)


def test_rows_without_information_or_without_count_change_nothing():
    padded = np.vstack([np.zeros(400), np.full(400, -np.inf), log_L])
    f = ms.MixtureLikelihood(padded, counts=np.r_[5, 0, np.ones(len(y))], log=True)
    assert_optimal(ms.minimize(f), log_L)


def test_skipping_faint_pieces_loses_nothing():
    sample = np.random.default_rng(0).standard_t(2, 5000).clip(-30, 30)
    L = np.exp(-0.5 * (sample[:, None] - np.linspace(-30, 30, 61)) ** 2)
    weights = np.exp(-np.abs(np.linspace(-30, 30, 61)))
    f, scaled = ms.MixtureLikelihood(L), L / (L @ weights)[:, None]
    assert f.gradient(weights) == pytest.approx(-scaled.sum(axis=0), rel=1e-12, abs=1e-12)
    sizes = np.linalg.norm(scaled, axis=0)
    error = (f.hessian(weights, np.arange(61)) - scaled.T @ scaled) / np.outer(sizes + 1, sizes + 1)
    assert np.abs(error).max() < 1e-13


def test_a_point_that_only_rounding_keeps_from_zero_is_the_null():
    y, typed = np.random.default_rng(0).normal(size=200), np.arange(-0.9, 1, 0.3)
    assert 0 < abs(typed[3]) < 1e-15
    L = np.exp(-((y[:, None] - typed) ** 2) / 2)
    fit, exact = (
        measures.npmle(L, ms.Likelihoods(), x, null_weight=10) for x in (typed, typed.round(9))
    )
    assert fit.null_share == pytest.approx(exact.null_share) and fit.null_share > 0.5
    np.testing.assert_allclose(fit.posterior_mean(), exact.posterior_mean(), atol=1e-7)


@pytest.mark.parametrize("family", [ms.Likelihoods(), ms.Censored()])
def test_observations_with_points_of_their_own_refuse_a_box(family):
    with pytest.raises(TypeError, match="give no Box"):
        ms.npmle([[1, 2], [2, 3]], family, ms.Box((0, 4)))
