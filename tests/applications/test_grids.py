"""P-means and coverage on a Box: never certified, and the reported error covers the true one."""

import numpy as np
import pytest
from checked import ms
from scipy import stats
from scipy.optimize import NonlinearConstraint
from scipy.spatial.distance import cdist

unit, square = ms.Box((0, 1)), ms.Box((0, 1), (0, 1))
data = np.random.default_rng(0).normal(size=(40, 2)) * 0.05 + np.repeat(
    [[0.3, 0.3], [0.7, 0.6]], 20, 0
)


def test_a_large_mass_gathers_on_the_observations():
    few = np.array([[0.1234, 0.4321], [0.7719, 0.2083], [0.5057, 0.9131]])
    on_box = ms.p_means(few, 40, square, cap=1)
    assert on_box.status == "converged" and "grid" in on_box.message
    assert on_box.value <= ms.p_means(few, 40, few, cap=1).value * (1 + 1e-8)


@pytest.mark.parametrize("box", [unit, ms.Box((-1e4, 1e4))])
@pytest.mark.parametrize("beta", [1, 2])
def test_p_means_on_a_line_is_within_its_error_of_a_far_finer_grid(box, beta):
    x = data[:, 0]
    found = ms.p_means(x, 8, box, beta, cap=1)
    best = ms.p_means(x, 8, np.r_[x, ms.grid((0, 1), mesh=5e-4)], beta, cap=1)
    assert found.value - found.gap - best.value <= found.discretisation_error <= 1e-4 * found.value
    assert best.discretisation_error is None and "discretisation error" in repr(found)


@pytest.mark.slow
def test_p_means_in_the_plane_and_along_a_path():
    found = ms.p_means(data, 6, square)
    fine = ms.p_means(data, 6, ms.grid((0, 1), (0, 1), mesh=0.005))
    assert found.value - fine.value <= found.discretisation_error <= 1e-3 * found.value
    (other,) = found.path([12])
    assert other.value == pytest.approx(ms.p_means(data, 12, square).value, rel=1e-3)
    assert not other.certified and found.centres(2).shape == (2, 2)


def test_a_cap_on_each_point_keeps_the_first_grid():
    capped = ms.p_means(data, 6, square, upper=0.05)
    assert capped.converged and capped.measure.weights.max() == 0.05


def test_p_means_keep_to_a_cut_box():
    box = square.where(NonlinearConstraint(lambda x: x[0] ** 2 + x[1] ** 2, 0, 0.5))
    assert (ms.p_means(data, 6, box, cap=1).measure.points ** 2).sum(axis=1).max() <= 0.5 + 1e-12


@pytest.mark.parametrize(("length", "pieces"), [(1, 5), (1e-3, 3), (70, 4)])
def test_intervals_that_tile_a_line_cover_it_evenly(length, pieces):
    """By Jensen's inequality nothing does better."""
    best = ms.optimal_coverage(ms.Box((0, length)), 7, length / (2 * pieces))
    assert abs(best.value - np.exp(-7 / pieces)) <= best.discretisation_error < 5e-3 * best.value


@pytest.mark.parametrize("radius", [0.25, stats.expon(scale=0.15)], ids=["fixed", "random"])
def test_the_value_is_the_uncovered_area(radius):
    best = ms.optimal_coverage(square, 6, radius)
    atoms, z = best.measure.support(), stats.qmc.Sobol(2, seed=0).random(2**16)
    distances = cdist(z, atoms.points)
    chances = radius.sf(distances) if hasattr(radius, "sf") else distances <= radius
    area = np.exp(-(chances @ atoms.weights)).mean()
    assert best.status == "converged" and best.covered_fraction == pytest.approx(1 - best.value)
    assert abs(best.value - area) <= best.discretisation_error < 0.01 * area
    assert len(best.demand_points) == len(best.chance_covered) == len(best.simulate(0).covered)


@pytest.mark.slow
def test_a_density_of_demand_a_cost_and_a_target():
    def cost(x):
        return 1 + x

    best = ms.optimal_coverage(unit, None, 0.15, demand=lambda x: 6 * x, cost=cost, target=0.8)
    assert best.covered_fraction == pytest.approx(0.8) and best.value == pytest.approx(0.6)
    x = ms.grid((0, 1), mesh=0.002)
    z = x[1:] - 0.001
    grid = ms.optimal_coverage(x, None, 0.15, z, z, cost=cost(x), target=0.8)
    spent = [cost(r.measure.points) @ r.measure.weights for r in (best, grid)]
    assert spent[0] == pytest.approx(spent[1], rel=5e-3)


def test_one_site_between_the_coarse_nodes_reaches_both_demand_points():
    best = ms.optimal_coverage(unit, 2, 0.1, [0.303, 0.5])
    assert best.value == pytest.approx(np.exp(-2))


def test_a_disc_is_covered_from_its_centre():
    disc = ms.Box((-1, 1), (-1, 1)).where(
        NonlinearConstraint(lambda x: x[0] ** 2 + x[1] ** 2, 0, 1)
    )
    assert ms.optimal_coverage(disc, 2, 1.0).value == pytest.approx(np.exp(-2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"demand": [1, 2]}, "demand is a function"),
        ({"demand": np.negative}, "demand"),
        ({"cost": [1, 2], "budget": 1}, "cost is a function"),
        ({"upper": 1}, "finite set of points"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ms.optimal_coverage(unit, 2, 0.1, **options)
