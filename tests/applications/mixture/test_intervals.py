"""Intervals and signs hold by default, and what the data cannot say is shown as unknown."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from twins import own_prior

import measures as ms
from benchmarks.intervals import FAMILIES, PRIORS, extremes, simulated


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("family", FAMILIES)
def test_intervals_cover_and_are_not_much_wider_than_an_oracles(family, prior):
    covered, width = np.mean([simulated(family, prior, 300, seed) for seed in range(6)], axis=0)
    assert covered >= 0.85 and (width <= 1.6 or family == "scales")  # whose prior has one peak


rng = np.random.default_rng(0)
truth = rng.normal(size=600)
y = rng.normal(truth)


@pytest.mark.parametrize(
    ("options", "origin", "unit"),
    [
        ({}, 1e6, 1e-3),
        ({"points": np.linspace(5, -5, 101)}, 0, 1),
        ({"points": ms.Box((-6, 6)), "mean": 0}, 0, 1),
        ({"points": ms.Box((-6, 6)), "family": lambda y, x: -((y - x) ** 2) / 2}, 0, 1),
    ],
)
def test_a_normal_prior_gives_nearly_the_normal_posterior(options, origin, unit):
    fit = ms.npmle(origin + unit * y, **{"family": ms.Normal(unit)} | options)
    ends = (fit.posterior_quantile([0.05, 0.95]) - origin) / unit
    exact = np.transpose(stats.norm.interval(0.9, y / 2, 0.5**0.5))
    assert np.median(np.abs(ends - exact)) < 0.15
    assert np.median(fit.posterior_sd()) / unit == pytest.approx(0.5**0.5, rel=0.12)


def test_observations_with_an_atom_each_keep_their_own_errors():
    far = 300 * truth[:200]
    low, high = (
        ms.npmle(far + y[:200] - truth[:200], ms.Normal(1)).posterior_quantile([0.05, 0.95]).T
    )
    assert np.mean((low <= far) & (far <= high)) > 0.85


def test_the_means_and_the_likelihood_stay_those_of_the_maximum():
    fit = ms.npmle(y, ms.Normal(1))
    table, atoms = fit.summary(), fit.measure.support()
    joint = stats.norm.pdf(y[:, None], atoms.points) * atoms.weights
    assert_allclose(table.posterior_mean, joint @ atoms.points / joint.sum(axis=1), atol=1e-12)
    assert table.log_density.sum() == pytest.approx(fit.log_likelihood)
    assert_allclose(table.upper, fit.posterior_quantile(0.975))


@pytest.mark.parametrize("family", [ms.Normal(1), ms.ScaleMixture(1)])
def test_pure_noise_has_hardly_any_discovery(family):
    for seed in range(6):
        table = ms.npmle(np.random.default_rng(seed).normal(size=500), family).summary()
        assert (table[["false_sign_rate", "false_discovery_rate"]] < 0.05).mean().max() < 0.01


def test_a_scale_mixtures_rates_are_those_of_the_penalised_fit():
    none, ten = (ms.npmle(2 * y, ms.ScaleMixture(2), null_weight=k) for k in (1, 10))
    plain = ms.npmle(2 * y, ms.ScaleMixture(2))
    assert_allclose(plain.false_sign_rate(), ten.false_sign_rate(), atol=1e-5)
    zero = none.null_share * stats.norm.pdf(2 * y, 0, 2) / none.density()
    assert_allclose(none.false_discovery_rate(), zero, atol=1e-9)


@pytest.mark.parametrize("family", [*FAMILIES, "normal vectors", "own"])
@pytest.mark.slow
def test_a_few_large_effects_do_not_confirm_themselves(family):
    seeds = range(30 if family in ("Poisson", "binomial") else 10)  # those fits are quick
    found = [extremes(family, "five of 6 to 12", seed) for seed in seeds]
    assert np.mean(found) >= 0.87


def test_a_lone_outlier_keeps_its_own_error():
    for unit in (1e-6, 1, 1e6):
        row = ms.npmle(unit * np.r_[y[:100], 50], ms.Normal(unit)).summary().iloc[-1] / unit
        assert [row.lower, row.upper] == pytest.approx(stats.norm.interval(0.95, 50), abs=0.3)


@pytest.mark.parametrize("options", [{}, {"null_weight": 10}])
@pytest.mark.parametrize("shape", ["normal", "half-uniform", None])
def test_weak_effects_in_thirty_rows_are_covered_and_no_row_contradicts_itself(shape, options):
    covered = []
    for rng in map(np.random.default_rng, range(8)):
        effects, family = (
            rng.normal(0, 0.5, 30),
            ms.ScaleMixture(1, shape) if shape else ms.Normal(),
        )
        t = ms.npmle(rng.normal(effects), family, **options).summary()
        covered.append(np.mean((t.lower <= effects) & (effects <= t.upper)))
        assert t.posterior_mean.between(t.lower, t.upper).all() and (t.lower < t.upper).all()
        assert (t.lower * t.upper <= 0)[t.false_discovery_rate > 0.5].all()
    assert np.mean(covered) >= 0.93


def test_a_level_is_not_taken_for_an_observation():
    fit = ms.npmle(y[:20], ms.ScaleMixture(1))
    with pytest.raises(TypeError, match=r"level=0\.8"):
        fit.summary(0.8)
    with pytest.raises((ValueError, MemoryError), match="draws"):
        fit.posterior_sample(10**12)


@pytest.mark.filterwarnings("ignore:.*bare atoms")
@pytest.mark.parametrize("points", [None, np.arange(10.0, 200, 10)])
def test_what_follows_the_last_visit_is_unknown(points):
    rows = [[t, t] for t in (10, 30, 50, 70)] + [[100, np.inf]] * 16
    fit = ms.npmle(rows, ms.Censored(), points)
    band, table = fit.bootstrap(20), fit.summary()
    assert band[np.isfinite(band.x)].estimate.max() == pytest.approx(0.2)
    assert table.posterior_mean[:4].tolist() == [10, 30, 50, 70]
    assert table.posterior_mean[4:].isna().all() and table.posterior_sd[4:].isna().all()
    assert set(table.lower[4:]) == {100} and set(table.upper[4:]) == {np.inf}
    assert fit.tail_probability(100)[-1] == 1 and np.isnan(fit.tail_probability(150)[-1])


def test_censored_ends_meet_nodes_that_differ_by_rounding():
    ends = np.round(np.arange(11) / 10, 1)
    fit = ms.npmle(np.c_[ends[:-1], ends[1:]], ms.Censored(), ms.grid((0, 1), mesh=0.1))
    assert fit.log_likelihood == pytest.approx(10 * np.log(0.1))


def share_covered(fit, truth):
    ends = fit.posterior_quantile([0.05, 0.95])
    return np.mean((ends[..., 0] <= truth) & (truth <= ends[..., 1]))


@pytest.mark.parametrize("is_own", [False, True])
def test_vectors_get_intervals_that_cover_and_correlated_draws(is_own):
    rng, prior = np.random.default_rng(1), np.array([[2, 1.2], [1.2, 1]])
    x = rng.multivariate_normal([3, -1], prior, 500)
    y, own = rng.normal(x), lambda y, x: -np.sum((y - x) ** 2, axis=-1) / 2
    given = (
        (own, ms.grid((-3, 9), (-5, 3), mesh=0.25))
        if is_own
        else [ms.MultivariateNormal(np.eye(2))]
    )
    fit, posterior = ms.npmle(y, *given), np.linalg.inv(np.linalg.inv(prior) + np.eye(2))
    assert share_covered(fit, x) >= 0.85
    assert np.all(fit.posterior_sd().mean(axis=0) <= 1.6 * np.sqrt(posterior.diagonal()))
    draws = fit.posterior_sample(4000, y[:1])[0]
    assert_allclose(draws.std(axis=1), fit.posterior_sd(y[:1])[0], rtol=0.05)
    assert np.corrcoef(draws)[0, 1] > 0.2


def test_a_blurred_vectors_posterior_is_bayes_rule_on_a_fine_grid():
    rng = np.random.default_rng(3)
    roots, y = np.eye(2) + 0.3 * rng.normal(size=(80, 2, 2)), 2 * rng.normal(size=(80, 2))
    fit = ms.npmle(y, ms.MultivariateNormal(cov := roots @ roots.mT), prove=False)
    smooth, x = fit._prior_for_intervals, ms.grid((-12, 12), (-12, 12), mesh=0.04)
    roots, kinds = smooth.blur
    normals = [(a, roots[k] @ roots[k].T) for a, k in zip(smooth.points, kinds, strict=True)]
    densities = [stats.multivariate_normal(a, blur + cov[0]).pdf(y[0]) for a, blur in normals]
    weights = own_prior(smooth, np.array(densities))
    prior = weights @ [stats.multivariate_normal(*normal).pdf(x) for normal in normals]
    chances = prior * stats.multivariate_normal(y[0], cov[0]).pdf(x)
    chances /= chances.sum()
    assert_allclose(fit.posterior_sd()[0] ** 2, chances @ x**2 - (chances @ x) ** 2, rtol=1e-6)
    assert_allclose(fit.tail_probability(0.5)[0], chances @ (x > 0.5), atol=1e-3)
    assert_allclose(chances @ (x <= fit.posterior_quantile(0.3)[0]), 0.3, atol=0.02)


def test_noise_in_vectors_has_no_discovery_and_exact_coordinates_no_spread():
    rng, cov = np.random.default_rng(2), np.tile(np.eye(2), (200, 1, 1))
    y = rng.normal(size=(200, 2))
    assert ms.npmle(y, ms.MultivariateNormal(cov)).false_discovery_rate().min() > 0.05
    cov[0, 0, 0] = 0
    row = ms.npmle(2 * y, ms.MultivariateNormal(cov), prove=False).summary().iloc[0]
    assert row.lower_1 == pytest.approx(2 * y[0, 0]) == row.upper_1 and row.posterior_sd_2 > 0.3


@pytest.mark.parametrize(("visits", "exact"), [(1, 0), (3, 0), (3, 30), (100, 0)])
@pytest.mark.slow
def test_intervals_for_censored_times_cover(visits, exact):
    shares = []
    for rng in map(np.random.default_rng, range(3)):
        times = 5 * rng.weibull(1.5, 300)
        ends = np.c_[0 * times, np.sort(rng.uniform(0, 15, (300, visits))), times + np.inf]
        after = np.sum(ends < times[:, None], axis=1)
        y = np.c_[ends[range(300), after - 1], ends[range(300), after]]
        y[:exact] = times[:exact, None]
        table = ms.npmle(y, ms.Censored()).summary(level=0.9)
        shares.append(np.mean((table.lower <= times) & (times <= table.upper)))
    assert 0.85 <= np.mean(shares) <= 0.96


def test_labels_have_no_intervals():
    fit = ms.npmle([[3, 1], [1, 3]], ms.Likelihoods())
    with pytest.raises(ValueError, match="only labels"):
        fit.posterior_sd()


def test_max_time_is_for_the_whole_bootstrap(monkeypatch):
    from measures.applications.mixture.posterior import bootstrap

    fit, refitted, ticks = ms.npmle(y[:50], ms.Normal(1), max_time=1000), bootstrap._refitted, []
    monkeypatch.setattr(bootstrap, "_refitted", lambda *a: ticks.append(0) or refitted(*a))
    monkeypatch.setattr(bootstrap, "perf_counter", lambda: 0.0)
    monkeypatch.setattr("measures.solver.support.limits.perf_counter", lambda: 300.0 * len(ticks))
    with pytest.warns(ms.ConvergenceWarning, match="from [34] of the 200"):
        fit.bootstrap()
