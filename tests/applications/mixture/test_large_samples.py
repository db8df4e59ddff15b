"""The fast paths for large samples and many atoms give the answers of the plain ones."""

import numpy as np
import pytest
from checked import ms
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import measures
from measures.applications.mixture.compression import condensed
from measures.applications.mixture.likelihood import pairs
from measures.applications.mixture.likelihood.of_sample import SampleLikelihood
from measures.applications.mixture.likelihood.sample import Sample
from measures.continuum.dense_step import _add_own_terms
from measures.continuum.search_grid import Space
from measures.solver.support.densities import representatives


def test_a_likelihood_that_is_not_stored_is_solved_on_pools():
    rng, x = np.random.default_rng(0), np.linspace(0, 9, 8500)
    y = rng.gamma(5, rng.choice([0.2, 1], 600))

    def log_density(y, x):
        return -np.abs(y - x) / 2 - (y - x) ** 2

    fit = measures.npmle(y, log_density, x)
    L = np.exp(log_density(y[:, None], x))
    assert fit.certified and np.mean(L / (L @ fit.measure.weights)[:, None], 0).max() < 1 + 1e-8


@pytest.mark.slow
def test_many_atoms_move_by_differences_if_the_family_has_no_derivatives():
    """The same normal densities, as a user's own function, with too many atoms for a dense step."""
    rng = np.random.default_rng(0)
    y = np.repeat(np.arange(800.0), 2) + rng.normal(0, 0.02, 1600)
    own = measures.npmle(
        y, lambda y, x: -(((y - x) / 0.1) ** 2) / 2, ms.Box((-1, 800)), tol=1e-5, prove=False
    )
    assert own.converged
    assert_allclose(own.measure.support().points, y.reshape(-1, 2).mean(axis=1), atol=1e-3)


@pytest.mark.parametrize(("n", "sd", "count"), [(3000, 0.002, 2000), (70_000, 0.2, 300)])
def test_skipping_far_points_changes_nothing(n, sd, count):
    rng = np.random.default_rng(0)
    data = np.c_[rng.uniform(-3, 3, n), sd * rng.uniform(0.5, 2, n)]
    data, x = data[data[:, 0].argsort()], np.linspace(-3, 3, count)
    x = rng.permutation(x) if count > 1000 else x  # a list of pairs takes any order
    plain, local = (
        SampleLikelihood(Sample(ms.Normal(), data, np.ones(n), None, flag), x)
        for flag in (False, True)
    )
    weights, index = rng.uniform(0.5, 1, count), np.argsort(x)[40:60]
    assert local.value(weights) == pytest.approx(plain.value(weights), rel=1e-13)
    assert_allclose(local.gradient(weights), plain.gradient(weights), rtol=1e-12)
    hessian = plain.hessian(weights, index)
    assert_allclose(local.hessian(weights, index), hessian, atol=1e-13 * hessian.max())


@pytest.mark.parametrize("sds", ["spread", "equal", "two"])
def test_a_condensed_sample_has_the_same_likelihood(sds):
    rng, n = np.random.default_rng(0), 400_000
    sd = {"spread": rng.uniform(0.8, 1.3, n), "equal": np.ones(n), "two": rng.choice([1, 1.01], n)}[
        sds
    ]
    data, counts = np.c_[1e3 + 2 * rng.normal(size=n), sd], rng.integers(1, 3, n).astype(float)
    rows, weights, is_fine = condensed(data, counts)

    def log_likelihood(rows, weights):
        logs = stats.norm.logpdf(rows[:, :1], 1e3 + np.array([-2, 0.3, 2.5]), rows[:, 1:])
        return weights @ logsumexp(logs, axis=1)

    assert is_fine and len(rows) < n / 15 and weights.min() > 0
    assert log_likelihood(rows, weights) == pytest.approx(log_likelihood(data, counts), rel=1e-9)


@pytest.mark.parametrize("d", [1, 2, 3, 7])
@pytest.mark.parametrize("spread", [1, 1e6])
def test_normal_densities_of_vectors_and_their_slopes(d, spread):
    rng = np.random.default_rng(d)
    roots, y = rng.normal(size=(30, d, d)), 1e3 + spread * rng.normal(size=(30, d))
    cov, x = roots @ roots.mT + np.eye(d), y + rng.normal(size=y.shape)
    family = ms.MultivariateNormal(cov)
    data = family.pack(y)
    logs = np.array(
        [stats.multivariate_normal(*pair).logpdf(x) for pair in zip(y, cov, strict=True)]
    )
    assert_allclose(family.log_density(data, x) + family.constant(data), logs.T, rtol=1e-10)

    f, weights = SampleLikelihood(Sample(family, data, np.ones(30)), x), np.full(30, 1 / 30)
    terms = np.exp(logs) / (np.exp(logs) @ weights)[:, None]
    pulls = np.linalg.solve(cov[:, None], (y[:, None] - x)[..., None])[..., 0]
    bends = np.linalg.inv(cov)[:, None] - pulls[..., None] * pulls[:, :, None]
    for probes in (None, x):
        _, slopes, curvatures = f.location_derivatives(weights).derivatives(probes, True)
        assert_allclose(
            slopes, -np.einsum("ij,ija->ja", terms, pulls), atol=1e-12 * spread + 1e-9, rtol=1e-6
        )
        assert (abs(curvatures - np.einsum("ij,ijab->jab", terms, bends)) <= 1e-6).all()


def normal_atoms(d, n=400, count=12, is_local=False):
    """A likelihood on some atoms, their weights, and the same value from SciPy as a function."""
    rng = np.random.default_rng(d)
    y, counts = rng.uniform(-4, 4, (n, d)), rng.integers(1, 4, n).astype(float)
    roots = np.eye(d) + 0.2 * rng.normal(size=(n, d, d))
    cov, x = roots @ roots.mT, y[:count] + 0.1
    family = ms.MultivariateNormal(cov) if d > 1 else ms.Normal(np.sqrt(cov[:, 0, 0]))
    data = family.pack(y if d > 1 else y[:, 0])
    sample = Sample(family, data, counts, rng.uniform(-3, 0, n), is_local)

    def value(z):
        offsets = y[:, None] - z[count:].reshape(count, d)
        squares = np.einsum("ija,iab,ijb->ij", offsets, np.linalg.inv(cov), offsets)
        return -counts @ np.log(np.exp(-squares / 2) @ z[:count])

    weights = rng.dirichlet(np.full(count, 9))
    return SampleLikelihood(sample, x if d > 1 else x[:, 0]), weights, x, value


@pytest.mark.parametrize(("d", "is_local"), [(1, False), (1, True), (2, False), (3, False)])
def test_the_hessian_by_weights_and_places(d, is_local):
    f, weights, x, value = normal_atoms(d, is_local=is_local)
    places, z = f.location_derivatives(weights), np.r_[weights, x.ravel()]
    hessian, (_, slopes, curvatures) = places.gram(), places.derivatives(None, True)
    _add_own_terms(hessian, weights, slopes, curvatures, np.ones(x.shape, bool))
    for step in 1e-4 * np.random.default_rng(0).normal(size=(5, len(z))) * np.minimum(abs(z), 1):
        second = value(z + step) - 2 * value(z) + value(z - step)
        assert step @ hessian @ step == pytest.approx(second, rel=1e-4)


@pytest.mark.parametrize("d", [1, 2, 8])
def test_with_every_atom_a_neighbour_the_surrogate_is_the_likelihood(d, monkeypatch):
    monkeypatch.setattr(pairs, "LEAST_SHARE", 0.0)
    monkeypatch.setattr(pairs, "TASK", 500)
    f, weights, x, value = normal_atoms(d)
    surrogate, rng = f.location_derivatives(weights).nearby(), np.random.default_rng(0)
    there, other = x + 0.2 * rng.normal(size=x.shape), weights[::-1].copy()
    z, (moved, gradient, slopes) = np.r_[other, there.ravel()], surrogate(there, other)
    assert moved - surrogate(x, weights)[0] == pytest.approx(
        value(z) - value(np.r_[weights, x.ravel()])
    )
    step = 1e-6 * rng.normal(size=len(z))
    slope = np.r_[gradient, (other[:, None] * slopes).ravel()] @ step
    assert slope == pytest.approx((value(z + step) - value(z - step)) / 2, rel=1e-5)


@pytest.mark.parametrize(("name", "setting"), [("LEAST_SHARE", 0.6), ("MOST_PAIRS", 0)])
@pytest.mark.slow
def test_a_poor_surrogate_or_none_gives_the_same_fit(name, setting, monkeypatch):
    y, family = 2 * np.random.default_rng(0).normal(size=(250, 5)), ms.MultivariateNormal(np.eye(5))
    usual = measures.npmle(y, family, tol=1e-5, prove=False)
    monkeypatch.setattr(pairs, name, setting)
    other = measures.npmle(y, family, tol=1e-5, prove=False)
    assert 6 * len(usual.measure.support().weights) > Space.MANY_UNKNOWNS
    assert other.converged and abs(other.value - usual.value) <= 250 * 1e-5


@pytest.mark.parametrize("kind", ["ordered", "shuffled", "logs", "unrelated", "strays"])
@pytest.mark.parametrize("capped", [False, True])
def test_a_long_matrix_starts_from_its_kinds_of_rows(kind, capped):
    rng, x = np.random.default_rng(0), np.linspace(-12, 12, 40)
    y, counts = rng.standard_t(5, 12_000).clip(-30, 30), rng.integers(0, 3, 12_000)
    L = stats.norm.pdf(y[:, None], rng.permutation(x) if kind == "shuffled" else x)
    if kind == "unrelated":
        L = rng.random(L.shape) ** 8
    if kind == "strays":  # rows that look alike at the first atoms, and differ elsewhere
        L[::50] *= rng.random(L[::50].shape) < 0.3
        L[::50, 20] = 1e-3
    f = ms.MixtureLikelihood(np.log(L) if kind == "logs" else L, x, counts, log=kind == "logs")
    assert (f.coarse_version() is None) == (kind == "unrelated")
    result = measures.minimize(f, upper=0.2 if capped else None)
    weights = result.measure.weights
    gains = (counts / (L @ weights)) @ L
    best = np.sort(gains)[-5:].mean() if capped else gains.max()
    assert result.certified and best <= counts.sum() * (1 + 1.01e-8)


def test_kinds_of_rows_are_those_of_a_plain_grouping():
    rng = np.random.default_rng(0)
    labels, numbers = rng.integers(5, size=9000), rng.integers(-5, 5, (2, 9000)) + 0.0011
    counts = rng.integers(0, 3, 9000).astype(float)
    rows, totals = representatives(labels, *numbers, counts)
    used = np.flatnonzero(counts)
    _, first, back = np.unique(np.c_[labels, numbers.T][used], True, True, axis=0)
    assert np.array_equal(rows, np.sort(used[first]))
    assert np.array_equal(totals, np.bincount(back.ravel(), counts[used])[np.argsort(first)])


@pytest.mark.parametrize(("origin", "unit", "decimals"), [(0, 1, 12), (5e4, 30, 12), (0, 1e-7, 3)])
@pytest.mark.parametrize("unequal", [False, True])
def test_precise_observations_with_a_thousand_atoms(origin, unit, decimals, unequal):
    rng = np.random.default_rng(1)
    y = origin + unit * rng.normal(size=2000).round(decimals)
    sd = unit * 1e-3 * (rng.uniform(0.5, 3, 2000) if unequal else 1)
    fit = measures.npmle(y, ms.Normal(sd))
    atoms = fit.measure.support()
    marginal = stats.norm.pdf(atoms.points[:, None], y, sd).T @ atoms.weights
    probes = y + sd * rng.normal(size=2000)
    gradient = stats.norm.pdf(probes[:, None], y, sd) @ (1 / marginal)
    assert fit.certified and fit.log_likelihood == pytest.approx(np.log(marginal).sum())
    assert gradient.max() <= 2000 + fit.gap + 1e-9 and np.diff(atoms.points).min() > unit * 1e-5


@pytest.mark.parametrize(("decades", "seed", "n"), [(2, 2, 700), (4, 4, 700), (4, 3, 3000)])
@pytest.mark.slow
def test_precise_observations_among_vague_ones(decades, seed, n):
    """In the last case, a step takes the only atom from an observation."""
    rng = np.random.default_rng(seed)
    y, sd = rng.normal(size=n), 1e-4 * 10 ** rng.uniform(0, decades, n)
    assert ms.npmle(y, ms.Normal(sd), tol=1e-6).certified


@pytest.mark.slow
def test_vectors_on_a_large_grid_with_a_stray():
    rng = np.random.default_rng(0)
    y = np.r_[rng.normal(size=(1700, 2)) * [2, 1], [[9.5, -9.5]], [[40, 0]]]
    grid = ms.grid((-10, 10), (-10, 10), mesh=0.25)
    assert ms.npmle(y, ms.MultivariateNormal(np.eye(2)), grid).certified


def test_vectors_in_six_dimensions_with_no_points():
    y = 1.6 * np.random.default_rng(0).normal(size=(300, 6))
    fit = measures.npmle(y, ms.MultivariateNormal(np.eye(6)), tol=1e-5, prove=False)
    atoms, x = fit.measure.support(), y.copy()
    marginal = np.exp(-cdist(y, atoms.points, "sqeuclidean") / 2) @ atoms.weights
    for _ in range(200):  # the mean shift climbs from each observation
        terms = np.exp(-cdist(x, y, "sqeuclidean") / 2) / marginal
        x = terms @ y / terms.sum(axis=1, keepdims=True)
    assert fit.converged and terms.sum(axis=1).max() <= 300 * (1 + 1e-5)


@pytest.mark.parametrize("copies", [1, 9])
def test_precise_vectors_in_the_plane(copies):
    rng = np.random.default_rng(0)
    y = rng.random((550, 2)).repeat(copies, axis=0) + 1e-3 * rng.normal(size=(550 * copies, 2))
    fit = measures.npmle(y, ms.MultivariateNormal(2e-3**2 * np.eye(2)), tol=1e-6, prove=False)
    atoms, x = fit.measure.support(), y[::copies]

    def densities(x):
        return np.exp(-np.minimum(cdist(x, y, "sqeuclidean") / 2e-3**2, 200) / 2)

    marginal = atoms.weights @ densities(atoms.points)
    for _ in range(10):
        terms = densities(x) / marginal
        x = terms @ y / terms.sum(axis=1, keepdims=True)
    assert fit.converged and terms.sum(axis=1).max() <= len(y) * (1 + 1e-6)
    assert 500 < len(atoms.weights) < 600


@pytest.mark.parametrize("d", [2, 4, 8])
def test_the_default_space_holds_each_observation(d):
    y = 30.37 * np.eye(2, d)
    fit = ms.npmle(y, ms.MultivariateNormal(np.eye(d)))
    assert fit.log_likelihood == pytest.approx(-2 * np.log(2) - d * np.log(2 * np.pi))
