import numpy as np
import pytest
from checked import ms
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs

from measures.datasets import five_clusters

data, centres = five_clusters()


@pytest.mark.parametrize("dimension", [1, 2, 3, 40])
def test_centres_find_separated_blobs_in_any_dimension(dimension):
    truth = 20 * np.arange(4)[:, None] + np.random.default_rng(0).normal(size=(4, dimension))
    blobs, labels = make_blobs(300, centers=truth, random_state=0)
    result = ms.p_means(blobs, 16)
    found = KMeans(4, init=result.centres(4)).fit(blobs)
    assert result.certified and len(result.measure.points) < 3000
    assert found.inertia_ == pytest.approx(
        sum(blobs[labels == k].var(0).sum() * 75 for k in range(4))
    )
    assert result.plot().has_data()


@pytest.mark.parametrize(("shift", "scale"), [(1e9, 100), (0, 1e-8)])
@pytest.mark.parametrize("columns", [[0, 1], [0, 1, 0]])
def test_units_change_nothing(shift, scale, columns):
    plain, moved = (ms.p_means(rows[:, columns], 20) for rows in (data, shift + scale * data))
    assert moved.value == pytest.approx(plain.value * scale**2, rel=1e-6)
    assert_allclose(
        np.sort((moved.centres(5) - shift) / scale, 0), np.sort(plain.centres(5), 0), atol=1e-6
    )


def test_weights_are_repetitions():
    counts, points = np.arange(69) % 3, ms.grid((0, 1), (0, 1), mesh=0.1)
    weighted = ms.p_means(data, 9, points, cap=2, weights=counts)
    repeated = ms.p_means(np.repeat(data, counts, axis=0), 9, points, cap=2)
    assert weighted.value == pytest.approx(repeated.value)
    assert_allclose(weighted.centres(5), repeated.centres(5))


def test_an_outlier_does_not_coarsen_the_grid():
    spoiled = ms.p_means(np.r_[data, [[1e4, 1e4]]], 200)
    assert cdist(centres, spoiled.centres(6)).min(axis=1).max() < 0.05


@pytest.mark.parametrize("method", ["reduce", "systematic", "sample"])
@pytest.mark.parametrize("k", [1, 5, 60])
def test_there_are_always_k_different_centres(k, method):
    result = ms.p_means(data, 0.5)
    chosen = result.centres(k, seed=3, method=method)
    assert chosen.shape == (k, 2) and len(np.unique(chosen, axis=0)) == k
    assert np.array_equal(chosen, result.centres(k, seed=3, method=method))


@pytest.mark.parametrize("rows", [[5.0], [[1, 2]] * 4, [[1, 2, 3]] * 2])
def test_identical_observations(rows):
    result = ms.p_means(rows, 2)
    assert (
        result.converged
        and result.value == 0
        and result.centres(1).tolist() == [np.ravel(rows[0]).tolist()]
    )
    assert result.plot().has_data()
    with pytest.raises(ValueError, match="at most 1 different"):
        result.centres(2)


def test_a_path_matches_cold_solves():
    first = ms.p_means(data, 5)
    path = first.path([5, 10, 11, 40])
    assert path[0].iterations == 0 and path[2].iterations < ms.p_means(data, 11).iterations
    assert_allclose([r.value for r in path[1:]], [ms.p_means(data, a).value for a in (10, 11, 40)])
    assert [ax.get_title("left") for ax in path.plot()[0]] == [
        f"total mass {a}" for a in (5, 10, 11)
    ]


def test_trees(public_data):
    seedlings, trees = public_data("redwood"), public_data("bei_trees")[::6]
    for table, k in ((seedlings, 5), (seedlings, 10), (trees, 8)):
        ours = KMeans(k, init=ms.p_means(table, 3 * k).centres(k)).fit(table).inertia_
        assert ours <= np.mean([KMeans(k, random_state=s).fit(table).inertia_ for s in range(20)])


def test_bad_input():
    with pytest.raises(ValueError, match=r"data\[1, 0\] is NaN"):
        ms.p_means([[0, 1], [np.nan, 2]], 3)
    with pytest.raises(ValueError, match=r"weights\[1\] is -1"):
        ms.p_means([0, 1], 3, weights=[1, -1])
    with pytest.raises(ValueError, match="mass must be positive"):
        ms.p_means(data, 0)


def test_the_hessian_of_many_observations_is_nearly_the_sum_of_its_parts():
    """A part of 200 observations leaves out no pair of points."""
    rng, nodes = np.random.default_rng(0), ms.grid((0, 1), (0, 1), mesh=0.1)
    data, weights, index = rng.random((1000, 2)), rng.random(len(nodes)), np.arange(len(nodes))
    parts = [ms.PMeans(part, nodes, cap=2).hessian(weights, index) for part in np.split(data, 5)]
    whole, exact = ms.PMeans(data, nodes, cap=2).hessian(weights, index), np.sum(parts, axis=0)
    assert np.abs(whole - exact).max() < 1e-2 * exact.max() and np.linalg.eigvalsh(whole)[0] > 0
