"""Normal vectors on a grid: densities as a product, and condensed pairs."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import measures as ms
from measures.applications.mixture.compression import coarse_samples
from measures.applications.mixture.likelihood.product import ProductDensities
from measures.applications.mixture.likelihood.sample import Sample


def sample_of(y, cov):
    family = ms.MultivariateNormal(cov)
    return Sample(family, family.pack(y), np.ones(len(y)))


@pytest.mark.parametrize("d", [2, 3, 4])
def test_the_product_is_the_matrix_of_densities(d):
    rng = np.random.default_rng(d)
    y, sd = rng.normal(size=(700, d)), rng.uniform(0.5, 2, (700, d))
    points = ms.grid(*[(-2, 2)] * d, mesh=0.5 if d > 2 else 0.2)
    points = rng.permutation(points[np.linalg.norm(points, axis=1) < 2.2])
    product = ProductDensities.of(sample_of(y, sd[:, None] ** 2 * np.eye(d)), points)
    logs, slope = -np.sum(((y - points[:, None]) / sd) ** 2, axis=2) / 2, rng.random(700)
    assert product.adjoint(slope) == pytest.approx(np.exp(logs) @ slope, rel=1e-11)
    assert product.peaks()[0] == pytest.approx(logs.max(axis=0))


def test_correlated_errors_are_no_product():
    y, points = np.random.default_rng(0).normal(size=(9, 2)), ms.grid((0, 1), (0, 1), mesh=0.1)
    assert ProductDensities.of(sample_of(y, [[1, 0.1], [0.1, 1]]), points) is None


@pytest.mark.parametrize("correlation, outlier", [(0, 0), (0.6, 0), (0, 14), (0, 300)])
def test_a_large_sample_of_pairs_meets_the_optimality_condition(correlation, outlier):
    rng, cov = np.random.default_rng(0), [[1, correlation], [correlation, 1]]
    y = rng.choice([-2.0, 2], (25_000, 2)) + rng.multivariate_normal([0, 0], cov, 25_000)
    y[0, 0] += outlier
    assert len(coarse_samples(sample_of(y, cov))[0][0].data) < len(y) / 3
    points = ms.grid((-4, 4), (-4, 4), mesh=0.5)
    fit = ms.npmle(y, ms.MultivariateNormal(cov), points, tol=1e-6)
    logs = multivariate_normal(cov=cov).logpdf(y - points[:, None])
    L = np.exp(logs - logs.max(axis=0))
    assert fit.certified and (L / (fit.measure.weights @ L)).mean(axis=1).max() < 1 + 2e-6
