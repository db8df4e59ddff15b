"""P-means of many observations, and coverage by many small grains."""

import numpy as np
import pytest
import twins
from checked import ms
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import convolve2d
from scipy.spatial.distance import cdist

import measures


@pytest.mark.slow
def test_coverage_by_small_sensors():
    x = ms.grid((0, 1), (0, 1), mesh=0.01)
    best = measures.optimal_coverage(x, 600, 0.03)
    offsets = np.arange(-3, 4)
    disc, weights = offsets[:, None] ** 2 + offsets**2 <= 9, best.measure.weights.reshape(101, 101)

    def spread(values):
        return convolve2d(values, disc, "same")

    gain = spread(np.exp(-spread(weights)))
    assert best.certified and np.count_nonzero(weights) > 6000
    assert 600 * gain.max() <= (1 + 1.01e-8) * np.vdot(gain, weights)


def test_p_means_of_many_observations_start_from_their_groups():
    rng = np.random.default_rng(0)
    data, counts = np.round(rng.normal(size=(3000, 2)), 1), rng.integers(0, 3, 3000)
    f = ms.PMeans(data, ms.grid((-2, 2), (-2, 2), mesh=0.25), weights=counts)
    result, groups = ms.minimize(f, 5), f.coarse_version().functional
    assert result.certified
    assert groups.value(result.measure.weights) == pytest.approx(result.value, rel=0.02)


@pytest.mark.parametrize("norm", [1, 2, 3, np.inf])
def test_the_default_cap_is_the_largest_distance(norm):
    data, points = np.random.default_rng(0).normal(size=(2, 900, 3))
    assert ms.PMeans(data, points, norm=norm).cap == cdist(data, points, "m", p=norm).max()


def test_costs_that_differ_in_their_last_bits_are_put_in_order():
    points, weights = 1 + np.random.default_rng(0).permutation(40) * 2.0**-52, np.full(40, 0.1)
    f, (value, tails) = ms.PMeans([0], points, 1, 2), twins.p_means(points[None], 2.0, weights)
    assert f.value(weights) == pytest.approx(value, rel=1e-14)
    assert_allclose(f.gradient(weights), -tails[0], rtol=1e-14)


@pytest.mark.parametrize("radius", [0.03, stats.uniform(0.01, 0.03)], ids=["fixed", "random"])
@pytest.mark.parametrize("options", [{}, {"upper": 0.3}], ids=["free", "capped"])
def test_scattered_sensors_with_uneven_demand(radius, options):
    rng = np.random.default_rng(0)
    x, demand = 1e3 + rng.random((4000, 2)), rng.uniform(0, 1, 4000)
    best = measures.optimal_coverage(x, 600, radius, demand=demand, tol=1e-6, **options)
    distances, weights = cdist(x, x), best.measure.weights
    K = 1.0 * (distances <= radius) if np.isscalar(radius) else radius.sf(distances)
    gain = K @ (demand * np.exp(-K @ weights))
    most = 0.3 * np.sort(gain)[-2000:].sum() if options else 600 * gain.max()
    assert best.certified and most <= (1 + 1.01e-6) * (gain @ weights)
