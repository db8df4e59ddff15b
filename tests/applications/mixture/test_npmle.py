"""`npmle`, against published answers, SciPy's densities and Lindsay's condition."""

import numpy as np
import pandas as pd
import pytest
from checked import ms
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.optimize import LinearConstraint
from scipy.special import logsumexp, softmax
from twins import own_prior

import measures
from measures import datasets
from measures.applications.mixture.likelihood import of_sample
from measures.solver.support.exponential import floored_exp

pytestmark = pytest.mark.filterwarnings("ignore:these .* bare atoms")  # see test_shrinkage.py
rng = np.random.default_rng(0)
sd = rng.uniform(0.5, 2, 400)
z = rng.choice([0, 0, 3, -2], 400) + sd * rng.normal(size=400)
sizes = rng.integers(1, 30, 400)
roots = rng.normal(size=(120, 2, 2)) / 2 + np.eye(2)
covariances = roots @ roots.swapaxes(1, 2) + 0.2 * np.eye(2)
vectors = rng.choice([-2, 2], (120, 1)) + rng.normal(size=(120, 2))
claims = rng.poisson(sizes * rng.gamma(2, 0.5, 400))
wins = rng.binomial(sizes, rng.beta(2, 3, 400))
line = np.linspace(-8, 9, 3001)

CASES = {  # y, the family, points for npmle, SciPy's log density, and where to test the optimum
    "normal": (z, ms.Normal(sd), None, lambda x: stats.norm.logpdf(z, x, sd), line),
    "on a grid": (z, ms.Normal(sd), line[::50], lambda x: stats.norm.logpdf(z, x, sd), line[::50]),
    "in a box": (
        z,
        ms.Normal(sd),
        ms.Box((-1, 1.3)),
        lambda x: stats.norm.logpdf(z, x, sd),
        np.linspace(-1, 1.3, 500),
    ),
    "scale": (
        z,
        ms.ScaleMixture(sd),
        None,
        lambda x: stats.norm.logpdf(z, 0, np.hypot(x, sd)),
        line + 8,
    ),
    "poisson": (
        claims,
        ms.Poisson(sizes),
        None,
        lambda x: stats.poisson.logpmf(claims, x * sizes),
        line + 8,
    ),
    "binomial": (
        wins,
        ms.Binomial(sizes),
        None,
        lambda x: stats.binom.logpmf(wins, sizes, x),
        np.linspace(0, 1, 999),
    ),
    "own": (
        z,
        lambda y, x: stats.t.logpdf(y - x, 5),
        ms.Box((-8, 9)),
        lambda x: stats.t.logpdf(z - x, 5),
        line,
    ),
    "vectors": (
        vectors,
        ms.MultivariateNormal(covariances),
        None,
        lambda x: (
            -0.5 * np.einsum("na,nab,nb->n", vectors - x, np.linalg.inv(covariances), vectors - x)
            - 0.5 * np.linalg.slogdet(2 * np.pi * covariances)[1]
        ),
        ms.grid((-5, 5), (-5, 5), mesh=0.125),
    ),
}


def assert_optimal(fit, log_density, probes):
    atoms = fit.measure.support()
    logs = np.array([log_density(x) for x in atoms.points])
    marginal = logsumexp(logs, axis=0, b=atoms.weights[:, None])
    assert fit.converged and fit.log_likelihood == pytest.approx(marginal.sum(), rel=1e-9)
    assert max(np.exp(log_density(x) - marginal).mean() for x in probes) < 1 + 2e-8
    return np.exp(logs - marginal) * atoms.weights[:, None], marginal


@pytest.mark.parametrize("name", CASES)
def test_each_family_reaches_the_maximum_and_applies_bayes_rule(name):
    y, family, points, log_density, probes = CASES[name]
    fit = ms.npmle(y, family, points)
    chances, marginal = assert_optimal(fit, log_density, probes)
    atoms = fit.measure.support().points

    def bayes(prior):
        densities = softmax(np.array([log_density(t) for t in prior.points]).T, axis=1)
        joint = np.array([own_prior(prior, row) * row for row in densities]).T
        return prior.points, joint / joint.sum(axis=0)

    assert fit.certified == (name != "own")
    assert_allclose(fit.density(), np.exp(marginal))
    if name != "on a grid":
        assert len(fit.measure.merged(1e-3).weights) == len(atoms)
    if name != "scale":
        mean = chances.T @ atoms
        assert_allclose(fit.posterior_mean(), mean, atol=1e-10)
    if name not in ("scale", "vectors"):  # their priors for intervals are no finite sums
        atoms, chances = bayes(fit._prior_for_intervals)
        mean = chances.T @ atoms
        assert_allclose(fit.posterior_sd() ** 2, chances.T @ atoms**2 - mean**2, atol=1e-9)
        assert_allclose(fit.tail_probability(0.4), chances.T @ (atoms > 0.4), atol=1e-12)
        first = np.quantile(atoms, [0.1, 0.9], 0, weights=chances[:, 0], method="inverted_cdf")
        assert_allclose(fit.posterior_quantile([0.1, 0.9])[0], first.T)
        atoms, chances = bayes(fit._prior_for_rates)
        signs = np.minimum(chances.T @ (atoms >= 0), chances.T @ (atoms <= 0))
        assert_allclose(fit.false_sign_rate(), signs, atol=1e-12)
    assert all(ax.has_data() for ax in fit.plot().flat)


def test_a_scale_mixtures_posterior_is_that_of_the_effect():
    fit = ms.npmle(z, ms.ScaleMixture(sd), null_mass=0.3)
    (zero, *weights), scales = fit.measure.support().weights, fit.measure.support().points[1:]
    new = {"y": [2.5], "family": ms.ScaleMixture(1.2)}

    def integral(power, low=-30, high=30):
        def joint(t):
            return t**power * stats.norm.pdf(2.5, t, 1.2) * (stats.norm.pdf(t, 0, scales) @ weights)

        return integrate.quad(joint, low, high, epsabs=1e-13)[0]

    at_zero = zero * stats.norm.pdf(2.5, 0, 1.2)
    total = at_zero + integral(0)
    mean = integral(1) / total
    assert zero >= 0.3 - 1e-9 and fit.density(**new) == pytest.approx(total)
    assert fit.posterior_mean(**new) == pytest.approx(mean)
    assert fit.false_sign_rate(**new) == pytest.approx((at_zero + integral(0, high=0)) / total)
    assert fit.posterior_quantile(0.5, y=[0.1], family=ms.ScaleMixture(1)) == 0  # null_mass stays

    prior = fit._prior_for_intervals
    weights = own_prior(prior, stats.norm.pdf(2.5, 0, np.hypot(prior.points, 1.2)))
    (*weights, zero), scales = weights, prior.points[:-1]
    total = zero * stats.norm.pdf(2.5, 0, 1.2) + integral(0)
    variance = integral(2) / total - (integral(1) / total) ** 2
    assert fit.posterior_sd(**new) ** 2 == pytest.approx(variance)
    assert integral(0, low=fit.posterior_quantile(0.5, **new)[0]) / total == pytest.approx(0.5)


def test_thai_illness(public_data):
    table = public_data("thai_illness")
    fit = ms.npmle(table.spells, ms.Poisson(), counts=table.children)
    assert fit.log_likelihood == pytest.approx(-1553.81018, abs=1e-5)
    assert_allclose(fit.measure.support().points, [0.1434, 2.8173, 8.1642, 16.156], rtol=1e-4)
    assert_allclose(fit.measure.support().weights, [0.1969, 0.4800, 0.2693, 0.0538], atol=1e-4)


def test_tacks(public_data):
    table = public_data("tacks")
    fit = ms.npmle(table.up, ms.Binomial(table.flicks))
    assert fit.log_likelihood == pytest.approx(-640.27568, abs=1e-5)
    assert_allclose(fit.measure.support().points, [0.4388, 0.6016, 0.8145], atol=1e-4)
    assert_allclose(fit.measure.support().weights, [0.1914, 0.4397, 0.3689], atol=1e-4)


def test_gene_scores_and_life_insurance(public_data):
    scores, life = public_data("brca_z").z, public_data("norberg_life")
    assert_optimal(
        ms.npmle(scores, ms.Normal(1)), lambda x: stats.norm.logpdf(scores, x), line[::5]
    )
    fit = ms.npmle(life.deaths, ms.Poisson(life.exposure / 344))
    assert_optimal(
        fit, lambda x: stats.poisson.logpmf(life.deaths, x * life.exposure / 344), line + 8
    )


def test_insurance_claims_as_a_table_or_one_by_one():
    made, holders = datasets.insurance_claims()
    fit = ms.npmle(list(made), ms.Poisson(), counts=pd.Series(holders, index=made + 7))
    each = ms.npmle(np.repeat(made, holders)[::-1], ms.Poisson())
    assert fit.log_likelihood == pytest.approx(-5340.70346, abs=1e-5)
    assert_allclose(fit.posterior_mean()[:4], [0.168, 0.363, 0.530, 1.257], atol=1e-3)
    assert_allclose(each.posterior_mean()[::-1], np.repeat(fit.posterior_mean(), holders))


@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e-9), (-5e8, 1e7)])
def test_units_change_nothing(shift, scale):
    plain, moved = ms.npmle(z, ms.Normal(sd)), ms.npmle(shift + scale * z, ms.Normal(scale * sd))
    assert_allclose(
        (moved.measure.support().points - shift) / scale, plain.measure.support().points, atol=1e-4
    )
    assert_allclose(moved.posterior_sd() / scale, plain.posterior_sd(), atol=1e-4)


def test_a_far_outlier_leaves_the_rest_alone():
    plain = ms.npmle(z, ms.Normal(sd)).measure.support()
    spoiled = ms.npmle(np.r_[z, 1e9], ms.Normal(np.r_[sd, 1])).measure.support()
    assert_allclose(spoiled.points, [*plain.points, 1e9], atol=1e-5, rtol=0)
    far = ms.npmle([0, 500], ms.Normal(1), points=[-1, 0, 1])
    assert far.certified and far.measure.weights[2] >= 0.5


@pytest.mark.parametrize(
    ("y", "family", "atoms"),
    [
        ([3.3], ms.Normal(2), [3.3]),
        (7, ms.Poisson(2), [3.5]),
        ([3.3] * 5, ms.Normal(1), [3.3]),
        ([0] * 5, ms.Poisson(), [0]),
        ([4] * 3, ms.Binomial(4), [1]),
        ([0.1], ms.ScaleMixture(1), [0]),
        ([[1, 2]] * 2, ms.MultivariateNormal(np.eye(2)), [[1, 2]]),
        ([0.3, 0.1, 0.2], ms.Normal(1e-7), [0.1, 0.2, 0.3]),
        ([10**12, 3], ms.Poisson(), [3, 1e12]),
    ],
)
def test_degenerate_samples(y, family, atoms):
    fit = ms.npmle(y, family)
    assert fit.converged
    assert_allclose(fit.measure.support().points, atoms, rtol=1e-7, atol=1e-7)
    assert all(ax.has_data() for ax in fit.plot().flat)


def test_wildly_unequal_errors():
    errors = 10 ** np.linspace(-4, 3, 60)
    fit = ms.npmle(z[:60], ms.Normal(errors))
    assert_optimal(fit, lambda x: stats.norm.logpdf(z[:60], x, errors), np.r_[line, z[:60]])


@pytest.mark.parametrize("family", [ms.Normal, ms.ScaleMixture])
def test_an_infinite_error_leaves_the_prior(family):
    plain, padded = ms.npmle(z, family(sd)), ms.npmle(np.r_[99, z], family(np.r_[np.inf, sd]))
    prior_mean = plain.measure.mean() * (family is ms.Normal)
    assert padded.log_likelihood == plain.log_likelihood
    assert_allclose(padded.posterior_mean(), np.r_[prior_mean, plain.posterior_mean()], atol=1e-12)


def test_repeated_points_and_an_impossible_row_with_no_count():
    fit = ms.npmle([0, 4], ms.Poisson(), points=[1, 0, 0, 1], counts=[9, 0])
    with pytest.warns(UserWarning, match=r"y\[1\] cannot occur"):
        assert_allclose(fit.posterior_mean(), [0, np.nan])
    assert fit.density().tolist() == [1, 0]


def test_side_constraints_agree_with_a_fine_grid():
    fit = ms.npmle(z, ms.Normal(sd), mean=0.1, null_mass=0.6)
    x = ms.grid((-6, 7), mesh=0.002)
    sides = [LinearConstraint(x, 0.1, 0.1), LinearConstraint(abs(x) < 1e-9, lb=0.6)]
    grid = ms.minimize(ms.MixtureLikelihood(stats.norm.pdf(z[:, None], x, sd[:, None])), 1, sides)
    own = ms.npmle(
        z, ms.Normal(sd), constraints=lambda x: LinearConstraint([x, x == 0], [0.1, 0.6], [0.1, 1])
    )
    assert (
        fit.measure.mean() == pytest.approx(0.1)
        and fit.measure.weights[fit.measure.points == 0] >= 0.6 - 1e-9
    )
    assert grid.value - 1e-3 < fit.value <= grid.value + 1e-6 and own.value == pytest.approx(
        fit.value
    )
    assert_allclose(fit.multipliers, grid.multipliers, rtol=1e-2)


@pytest.mark.slow
def test_a_large_sample_is_condensed_and_streamed_to_the_same_optimum(monkeypatch):
    monkeypatch.setattr(of_sample, "MOST_KEPT", 0)
    rng = np.random.default_rng(1)
    errors = rng.uniform(0.5, 2, 25_000)
    y = rng.standard_t(4, 25_000) + errors * rng.normal(size=25_000)
    fit = ms.npmle(y, ms.Normal(errors))
    assert_optimal(
        fit, lambda x: stats.norm.logpdf(y, x, errors), np.linspace(y.min(), y.max(), 400)
    )


@pytest.mark.parametrize("reach", [2, 30])
def test_a_condensed_start_on_a_grid_ends_at_the_optimum_of_the_whole_matrix(reach):
    rng, x = np.random.default_rng(1), np.linspace(-reach, reach, 200)
    errors = rng.uniform(0.5, 2, 25_000)
    y = rng.normal(size=25_000) + errors * rng.normal(size=25_000)
    fit, L = ms.npmle(y, ms.Normal(errors), x), stats.norm.pdf(y, x[:, None], errors)
    assert fit.certified and np.max(L @ (1 / (fit.measure.weights @ L))) < 25_000 * (1 + 2e-6)


def test_the_compiled_exponential():
    t = np.r_[np.linspace(-689, 50, 100_001), -np.inf, -800]
    assert_allclose(floored_exp(t[None].copy())[0], np.exp(t), rtol=1e-13)


@pytest.mark.slow
def test_the_band_matches_the_binomial_when_groups_are_far_apart():
    y = np.r_[np.zeros(300), np.full(700, 50)] + np.random.default_rng(0).normal(size=1000)
    band = ms.npmle(y, ms.Normal(1)).bootstrap(400, level=0.9)
    middle = band[band.x > 25].iloc[0]
    assert middle.estimate == pytest.approx(0.3) and band.upper.iloc[-1] == pytest.approx(1)
    assert_allclose(
        [middle.lower, middle.upper],
        stats.binom.interval(0.9, 1000, 0.3) * np.array(1e-3),
        atol=0.005,
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ms.npmle([1, np.nan, np.nan], ms.Normal(1)), r"y\[1\] is NaN"),
        (lambda: ms.npmle(pd.Series([1, None], dtype="Int64"), ms.Poisson()), r"y\[1\] is NaN"),
        (lambda: ms.npmle([1, 2, -1], ms.Poisson()), r"y\[2\] is -1"),
        (lambda: ms.npmle([1, 2.5, -1], ms.Poisson()), r"y\[1\] is 2.5"),
        (lambda: ms.npmle([1, 2], ms.Poisson(), counts=[1, 0.5]), r"counts\[1\] is 0.5"),
        (lambda: ms.npmle([1, 2], ms.Poisson(), counts=[1]), "counts has length 1"),
        (lambda: ms.npmle([1, 6], ms.Binomial(5)), r"y\[1\] is 6; successes cannot exceed"),
        (lambda: ms.Normal([1, -1]), r"sd\[1\] is -1"),
        (lambda: ms.Poisson([1, -2]), r"exposure\[1\] is -2"),
        (lambda: ms.MultivariateNormal([np.eye(2), np.ones((2, 2))]), r"cov\[1\] must be"),
        (lambda: ms.npmle([1, 2], ms.Normal([1, 1, 1])), "sd has length 3"),
        (lambda: ms.npmle([], ms.Normal(1)), "y is empty"),
        (lambda: ms.npmle([1], ms.Normal(np.inf)), "no observation says anything"),
        (lambda: ms.npmle([0, 3], ms.Poisson(), [0]), r"y\[1\] has density zero"),
        (lambda: ms.npmle([0, 3], ms.Poisson(), [-1, 1]), r"points\[0\] is -1"),
        (lambda: ms.npmle([0, 3], lambda y, x: -abs(y - x)), "give points or a Box"),
        (lambda: ms.npmle([0, 3], lambda y, x: np.log(y - x), [1]), "is nan at y = 0"),
        (lambda: ms.npmle(z, ms.Normal(sd)).posterior_mean([1]), "give the new observations' own"),
        (lambda: ms.npmle([1, 2], ms.Binomial(3), mean=2), "infeasible"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_light_atom_beside_a_heavy_one_does_not_leave_it_in_pieces():
    rng = np.random.default_rng([7, 30])
    for y in rng.normal(rng.choice([0.4, 0.6], (25, 30), p=[1 / 3, 2 / 3]), 0.03):
        assert np.diff(ms.npmle(y, ms.Normal(0.03)).measure.support().points).min() > 1e-4


def test_a_family_with_its_own_density_inherits_no_range():
    class Background(measures.Poisson):
        def log_density(self, data, x):
            return super().log_density(data, x + 50)

    counts, patched = [55, 60, 70, 80], measures.Poisson()
    patched.log_density = Background().log_density
    usual = measures.npmle(counts, measures.Poisson())
    for family in (Background(), patched):
        with pytest.raises(ValueError, match="say where x lies"):
            measures.npmle(counts, family)
        fit = measures.npmle(counts, family, measures.Box((0, 40)))
        assert fit.certified and fit.value == pytest.approx(usual.value)
        assert_allclose(fit.posterior_mean([66]), usual.posterior_mean([66]) - 50, atol=1e-4)


def test_a_matrix_of_likelihoods_with_its_own_density_is_asked_for_it():
    class Tempered(measures.Likelihoods):
        def log_density(self, data, x):
            return 2 * np.log(data[:, x.astype(int)].T)

    L = np.array([[3.0, 1], [1, 2]])
    fit = measures.npmle(L, Tempered(), [0, 1])
    assert fit.value == pytest.approx(measures.npmle(L**2, measures.Likelihoods()).value)


@pytest.mark.parametrize("kind", [measures.Normal, measures.Poisson, measures.ScaleMixture])
def test_an_empty_subclass_of_a_family_is_certified(kind):
    fit = measures.npmle([0, 1, 1, 7, 9], type("Mine", (kind,), {})(1))
    assert fit.certified and fit.value == measures.npmle([0, 1, 1, 7, 9], kind(1)).value
