"""Labels, gaps, exact and empty observations; and families of one's own."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from twins import own_prior

import measures as ms

pytestmark = pytest.mark.filterwarnings("ignore:these .* bare atoms")
rng = np.random.default_rng(0)
table = pd.DataFrame(
    {"s": rng.uniform(0.5, 2, 40), "n": rng.integers(1, 4, 40)}, [f"g{i}" for i in range(40)]
)
table["b"] = rng.choice([0, 4], 40) + table.s * rng.normal(size=40)


def test_series_are_matched_by_their_index():
    plain = ms.npmle(table.b.to_numpy(), ms.Normal(table.s.to_numpy()), counts=table.n.to_numpy())
    y, family = table.b.sort_values(), ms.Normal(table.s[::-1])
    fit = ms.npmle(y, family, counts=table.n.sample(frac=1, random_state=0))
    summary = fit.summary()
    assert summary.index.equals(y.index) and isinstance(fit.posterior_mean(), np.ndarray)
    assert_allclose(summary.posterior_mean[table.index], plain.posterior_mean(), atol=1e-6)
    assert_allclose(fit.posterior_mean(y[:3], family), fit.posterior_mean()[:3])
    assert_allclose(family.sd, table.s[::-1])
    with pytest.raises(ValueError, match="sd has no entry labelled 'g0'"):
        ms.npmle(table.b, ms.Normal(table.s.reset_index(drop=True)))
    with pytest.raises(ValueError, match="label 'g1' twice"):
        ms.npmle(table.b, ms.Normal(table.s.rename({"g0": "g1"})))
    with pytest.raises(ValueError, match=r"y\[7\] \(labelled 'g7'\) is NaN"):
        ms.npmle(table.b.where(table.index != "g7"), ms.Normal(table.s))


@pytest.mark.parametrize(
    "make",
    [
        ms.Normal,
        ms.ScaleMixture,
        lambda s: ms.ScaleMixture(s, "uniform", s),
        ms.Poisson,
        ms.Binomial,
    ],
)
def test_a_row_with_a_gap_gets_the_prior(make):
    y, known = pd.Series([0, 1, None, 9, 7, 2], dtype="Int64"), pd.Series([9, 9, 9, 9, 9, np.nan])
    known = known if make in (ms.Poisson, ms.Binomial) else known / 9
    with pytest.raises(ValueError, match=r"y\[2\] is NaN"):
        ms.npmle(y, make(known))
    fit, kept = ms.npmle(y, make(known), keep_missing=True), [0, 1, 3, 4]
    whole = ms.npmle(y[kept], make(known[kept]))
    assert fit.log_likelihood == pytest.approx(whole.log_likelihood)
    assert_allclose(fit.posterior_mean()[kept], whole.posterior_mean(), atol=1e-6)
    x, w = fit.measure.points, fit.measure.weights
    assert_allclose(
        fit.posterior_mean()[[2, 5]], 0 if hasattr(fit.family, "shape") else w @ x, atol=1e-12
    )
    x = fit._prior_for_intervals.points
    w = own_prior(fit._prior_for_intervals, np.ones(len(x)))
    spread = {"normal": (w @ x**2) ** 0.5, "uniform": (w @ x**2 / 3) ** 0.5}.get(
        getattr(fit.family, "shape", 0)
    )
    assert_allclose(fit.posterior_sd()[[2, 5]], spread or np.cov(x, aweights=w, ddof=0) ** 0.5)


def test_no_exposure_says_nothing():
    fit = ms.npmle([3, 0, 9], ms.Poisson([1, 0, 1]))
    assert fit.value == pytest.approx(ms.npmle([3, 9], ms.Poisson()).value)
    assert fit.posterior_mean()[1] == pytest.approx(fit.measure.mean())
    with pytest.raises(ValueError, match=r"y\[1\] is 2; with no exposure"):
        ms.npmle([3, 2], ms.Poisson([1, 0]))


def test_exact_observations_pin_their_atoms():
    y, sd = np.r_[table.b, 0.3, 0.3, 0.31, 17], np.r_[table.s, 0, 0, 0, 0]
    fit, x = ms.npmle(y, ms.Normal(sd)), np.union1d(np.linspace(-5, 9, 5000), y[-3:])
    L = np.vstack([stats.norm.pdf(y[:40, None], x, sd[:40, None]), y[40:, None] == x])
    listed = ms.minimize(ms.MixtureLikelihood(L, x)).value
    assert fit.certified and listed - 1e-4 < fit.value <= listed + 1e-6
    assert (
        fit.posterior_mean()[40:].tolist() == y[40:].tolist() and not fit.posterior_sd()[40:].any()
    )
    assert fit.log_density().sum() == pytest.approx(fit.log_likelihood)
    assert fit.bootstrap(5).estimate.iloc[-1] == pytest.approx(1) and fit.plot().shape == (2, 2)
    assert_allclose(ms.npmle([2, 5, 2], ms.Normal(0)).measure.table(), [[2, 2 / 3], [5, 1 / 3]])


@pytest.mark.parametrize("shape", ["normal", "uniform", "half-uniform"])
def test_an_exact_effect_is_its_own_posterior(shape):
    y, sd = np.r_[table.b, 2, 0], np.r_[table.s, 0, 0]
    fit = ms.npmle(y, ms.ScaleMixture(sd, shape), null_weight=2)
    found = fit.summary()[["posterior_mean", "lower", "upper", "false_sign_rate"]][40:]
    assert fit.converged and found.to_numpy().tolist() == [[2, 2, 2, 0], [0, 0, 0, 1]]
    nearly = ms.npmle(y[:-1], ms.ScaleMixture(np.r_[table.s, 1e-5], shape), null_weight=3)
    assert fit.value == pytest.approx(nearly.value, abs=1e-3)


@pytest.mark.slow
def test_one_coordinate_may_be_unseen_or_exact():
    rng = np.random.default_rng(1)
    y = pd.DataFrame(rng.choice([0, 5], (30, 1)) + rng.normal(size=(30, 2)), columns=["u", "v"])
    cov = np.tile(np.eye(2), (30, 1, 1))
    cov[:5, 1, 1] = np.inf
    fit = ms.npmle(y, ms.MultivariateNormal(cov))
    atoms = fit.measure.support()
    densities = stats.norm.pdf(y.to_numpy()[:, None], atoms.points)
    densities[:5, :, 1] = 1
    assert fit.certified
    assert fit.log_likelihood == pytest.approx(np.log(densities.prod(axis=2) @ atoms.weights).sum())
    gaps = y.assign(v=y.v.where(y.index >= 5))
    again = ms.npmle(gaps, ms.MultivariateNormal(np.eye(2)), keep_missing=True).summary()
    assert_allclose(
        again[["posterior_mean_u", "posterior_mean_v"]], fit.posterior_mean(), atol=1e-5
    )

    cov[7, 0, 0] = 0
    fit = ms.npmle(y, ms.MultivariateNormal(cov))
    atoms = fit.measure.support()
    densities = stats.norm.pdf(y.to_numpy()[:, None], atoms.points)
    densities[:5, :, 1], densities[7, :, 0] = 1, np.abs(atoms.points[:, 0] - y.u[7]) < 1e-7
    assert fit.converged and fit.posterior_mean()[7, 0] == pytest.approx(y.u[7], abs=1e-12)
    assert fit.log_likelihood == pytest.approx(np.log(densities.prod(axis=2) @ atoms.weights).sum())


def test_a_family_says_what_its_posterior_is_of(monkeypatch):
    monkeypatch.setattr("measures.applications.mixture.posterior.fit.smoothest", lambda _, fit: fit)

    def log_density(y, x):
        return -np.log(2 * np.pi * (1 + x**2)) / 2 - y**2 / (1 + x**2) / 2

    own = ms.Family(
        log_density, lambda y, x: y * x**2 / (1 + x**2), lambda y, x: x / (1 + x**2) ** 0.5
    )
    fits = [
        ms.npmle(table.b, f, ms.Box((0, 20)), null_weight=10) for f in (own, ms.ScaleMixture(1))
    ]
    assert fits[0].certified
    assert_allclose(fits[0].summary(), fits[1].summary(), atol=1e-5)
    with pytest.raises(ValueError, match=r"quantity\(y, x\) has shape"):
        ms.npmle(table.b, ms.Family(log_density, lambda y, x: np.ones(3)), [1, 2]).posterior_mean()


@pytest.mark.parametrize("log", [False, True])
def test_summaries_from_a_matrix(log):
    x = rng.permutation(np.arange(-3, 8.0))
    L = pd.DataFrame(stats.norm.logpdf(table.b.to_numpy()[:, None], x), table.index)
    L = L if log else np.exp(L)
    ours = ms.npmle(L, ms.Likelihoods(log), x, table.n, null_weight=3)
    built_in = ms.npmle(table.b, ms.Normal(1), x, table.n, null_weight=3)
    pd.testing.assert_frame_equal(ours.summary(), built_in.summary(), atol=1e-6)
    assert_allclose(ours.posterior_mean(L[:2]), ours.posterior_mean()[:2])


def test_a_fit_does_not_keep_its_callback():
    fit = ms.npmle(table.b, ms.Normal(table.s), callback=lambda result: False)
    assert_allclose(pickle.loads(pickle.dumps(fit)).posterior_mean(), fit.posterior_mean())
