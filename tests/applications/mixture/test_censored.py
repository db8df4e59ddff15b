"""Turnbull's estimator, against Kaplan and Meier's, isotonic regression and a dense matrix."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import measures as ms
from measures.applications.mixture.families.censored import Runs


@pytest.mark.parametrize(("n", "digits"), [(12, 0), (300, 1), (20_000, 9)])
def test_right_censoring_gives_kaplan_meier(n, digits):
    life, leaving = np.random.default_rng(n).exponential(3, (2, n)).round(digits)
    time, died = np.minimum(life, leaving), life <= leaving
    fit = ms.npmle(np.c_[time, np.where(died, time, np.inf)], ms.Censored())
    curve, at = stats.ecdf(stats.CensoredData.right_censored(time, ~died)).sf, np.r_[-1, time, 1e9]
    assert fit.certified
    assert_allclose(fit.survival(at), curve.evaluate(at), atol=1e-7)


@pytest.mark.parametrize("n", [10, 400, 50_000])
def test_current_status_gives_isotonic_regression(n):
    rng = np.random.default_rng(n)
    seen = np.sort(rng.uniform(0, 3, n))
    has_failed = rng.exponential(size=n) <= seen
    y = np.c_[np.where(has_failed, -np.inf, seen), np.where(has_failed, seen, np.inf)]
    fit = ms.npmle(y, ms.Censored(), tol=1e-12)  # a gap bounds the likelihood, not the curve
    assert fit.certified
    assert_allclose(1 - fit.survival(seen), optimize.isotonic_regression(has_failed).x, atol=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_no_point_of_the_line_does_better(seed):
    rng = np.random.default_rng(seed)
    y = np.sort(rng.integers(0, 12, (25, 2))) / 10
    y[rng.random(25) < 0.15, 0], y[rng.random(25) < 0.15, 1] = -np.inf, np.inf
    x, counts = np.arange(-2, 26) / 20, rng.integers(1, 4, 25)
    L = ((y[:, :1] < x) | (y[:, :1] == y[:, 1:]) & (y[:, :1] == x)) & (x <= y[:, 1:])
    fit, best = (
        ms.npmle(y, ms.Censored(), counts=counts),
        ms.minimize(ms.MixtureLikelihood(L, x, counts)),
    )
    assert fit.certified and fit.value == pytest.approx(best.value, abs=1e-6)
    assert fit.log_density() @ counts == pytest.approx(fit.log_likelihood)
    assert ms.npmle(y, ms.Censored(), x, counts).value == pytest.approx(best.value, abs=1e-6)


def test_the_running_sums_are_the_matrix():
    rng = np.random.default_rng(0)
    first, last = np.sort(rng.integers(0, 9, (2, 30)), axis=0)
    K, runs = (
        1.0 * ((first <= np.arange(9)[:, None]) & (np.arange(9)[:, None] <= last)),
        Runs(first, last + 1, 9),
    )
    w, v, index = rng.random(9), rng.random(30), np.array([7, 0, 3, 8])
    assert_allclose(runs.forward(np.arange(len(w)), w), w @ K)
    assert_allclose(runs.adjoint(v), K @ v)
    assert_allclose(runs.gram(v, index), K[index] * v @ K[index].T)


def test_the_steps_and_bad_intervals():
    y = pd.DataFrame({"low": [0, 1, 5], "high": [2, 3, np.inf]}, list("abc"))
    fit = ms.npmle(y, ms.Censored())
    assert_allclose(fit.survival(), [[1, 2, 2 / 3, 1 / 3], [5, np.inf, 1 / 3, 0]], atol=1e-8)
    assert len(fit.plot().patches) == 2 and len(fit.bootstrap(4)) == 2
    with pytest.raises(ValueError, match=r"labelled 'b'\) is 4; the low end"):
        ms.npmle(y.assign(low=[0, 4, 5]), ms.Censored())
    with pytest.raises(ValueError, match="need points"):
        ms.npmle(y, ms.Censored(), mean=3)
