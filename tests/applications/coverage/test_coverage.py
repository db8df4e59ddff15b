import cvxpy as cp
import numpy as np
import pytest
import twins
from checked import ms
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import LinearConstraint
from scipy.spatial.distance import cdist
from test_functionals import assert_matches

rng = np.random.default_rng(0)
sites, towns, people, cost = (
    rng.random((40, 2)),
    rng.random((60, 2)),
    rng.random(60),
    1 + rng.random(40),
)
K = 1.0 * (cdist(towns, sites) <= 0.3)


def plume(offsets):
    """Blown towards larger x1."""
    along = offsets if offsets.ndim == 1 else offsets[:, 0] + 0.5 * offsets[:, 1]
    return np.where(along > -0.013, np.exp(-np.abs(along)), 0) * 0.8


@pytest.mark.parametrize("reach", [None, 0.37])
@pytest.mark.parametrize(
    "points", [sites, ms.grid((0, 1), mesh=0.1), ms.grid((0, 1), (0, 0.5), (0, 0.2), mesh=0.1)]
)
def test_a_lopsided_grain(points, reach):
    offsets = (points[:, None] - points).reshape(-1, *points.shape[1:])
    near = np.linalg.norm(offsets.reshape(len(offsets), -1), axis=1) <= (reach or np.inf)
    matrix = (plume(offsets) * near).reshape(len(points), -1)
    weights, demand = np.random.default_rng(1).random((2, len(points))) / 9
    f = ms.UncoveredVolume(points, plume, demand=demand, reach=reach)
    assert_matches(
        f, weights, np.array([3, 0, 7]), twins.coverage(matrix, demand, weights, [3, 0, 7])
    )


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("radius", [0.3, stats.gamma(2, scale=0.1), stats.randint(0, 2), plume])
def test_simulated_drops_cover_as_promised(radius, dimension):
    rng = np.random.default_rng(dimension)
    result = ms.optimal_coverage(
        rng.random((20, dimension)), 2, radius, rng.random((25, dimension))
    )
    covered = np.array([result.simulate(rng).covered for _ in range(600)])
    assert result.covered_fraction == pytest.approx(1 - result.value)
    assert_allclose(covered.mean(axis=0), result.chance_covered, atol=4.5 * 0.5 / 600**0.5)
    assert all(ax.has_data() for ax in result.plot())


def test_a_budget_with_caps_agrees_with_cvxpy():
    w = cp.Variable(40, nonneg=True)
    best = cp.Problem(cp.Minimize(people @ cp.exp(-K @ w)), [cost @ w <= 9, w <= 0.4]).solve(
        "CLARABEL"
    )
    result = ms.optimal_coverage(sites, None, 0.3, towns, people, cost=cost, budget=9, upper=0.4)
    assert result.certified and result.covered_fraction == pytest.approx(1 - best / people.sum())


@pytest.mark.parametrize("case", ["mass", "cost", "caps", "forced"])
@pytest.mark.parametrize("target", [0.05, 0.9])
def test_the_least_that_reaches_a_target_agrees_with_cvxpy(target, case):
    w, price = cp.Variable(40, nonneg=True), cost if case == "cost" else np.ones(40)
    options, sides = {
        "mass": ({}, []),
        "cost": ({"cost": cost}, []),
        "caps": ({"upper": 0.7}, [w <= 0.7]),
        "forced": ({"constraints": LinearConstraint(np.arange(40) < 3, lb=2)}, [sum(w[:3]) >= 2]),
    }[case]
    enough = people @ cp.exp(-K @ w) <= (1 - target) * people.sum()
    least = cp.Problem(cp.Minimize(price @ w), [enough, *sides]).solve("CLARABEL")
    result = ms.optimal_coverage(sites, None, 0.3, towns, people, target=target, **options)
    assert result.certified and result.covered_fraction >= target
    assert price @ result.measure.weights == pytest.approx(least, rel=1e-6)


def test_demand_out_of_reach_is_reported():
    result = ms.optimal_coverage([0, 1], 50, 0.5, [0, 1, 7, 9], demand=[1, 2, 1, 0])
    assert result.unreachable.tolist() == [2] and result.covered_fraction == pytest.approx(0.75)
    assert "no site can reach 1 of the demand points, 25% of the demand" in repr(result)
    assert ms.optimal_coverage([0, 1], 5, 0.5, [7]).covered_fraction == 0
    with pytest.raises(ms.InfeasibleError, match=r"less than 0\.75 of the demand"):
        ms.optimal_coverage([0, 1], None, 0.5, [0, 1, 7], [1, 2, 1], target=0.8)
    with pytest.raises(ms.InfeasibleError, match="the constraints allow at most"):
        ms.optimal_coverage(sites, None, 0.3, cost=cost, budget=2, target=0.9)


def test_an_irregular_region_far_from_the_origin():
    square = ms.grid((0, 20), (0, 20), mesh=1)
    ring = square[np.abs(np.linalg.norm(square - 10, axis=1) - 7) < 3]
    near, far = (ms.optimal_coverage(ring + shift, 12, 3) for shift in (0, 1e9))
    assert far.certified and far.value == pytest.approx(near.value)


def test_a_bounded_grain_on_many_scattered_points_stays_sparse():
    points = np.random.default_rng(0).random((100_000, 2))  # a dense matrix would take 80 GB
    f = ms.UncoveredVolume(points, stats.uniform(0, 0.004))
    chances = np.maximum(1 - cdist(points[:3], points) / 0.004, 0)
    assert_allclose(f.gradient(np.zeros(100_000))[:3], -chances.mean(axis=1))


def test_forest(public_data):
    trees, posts = public_data("bei_trees"), ms.grid((0, 1000), (0, 500), mesh=25)
    result = ms.optimal_coverage(posts, 40, 60, trees)
    reach = 1.0 * (cdist(trees, posts) <= 60)
    _, gradient, _ = twins.coverage(reach, 1 / len(trees), result.measure.weights, [])
    assert result.measure.weights @ (gradient - gradient.min()) < 1e-8


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((sites, None, 0.3), {}, "give a mass, a budget"),
        ((sites, 3, 0.3), {"target": 0.5}, "give mass=None"),
        ((sites, 3, 0.3), {"cost": cost}, "cost and budget go together"),
        ((sites, 3, 0.3), {"cost": cost - 2, "budget": 1}, r"cost\[0\] is -"),
        ((sites, 3, 0.3), {"cost": -1, "budget": 1}, "cost is -1; it must be positive"),
        ((sites, 3, 0.3), {"cost": lambda x: [1, 2], "budget": 1}, r"cost\(points\) has length 2"),
        ((sites, 3, lambda v: 2 + v[:, 0]), {}, "a chance lies between 0 and 1"),
        ((sites, 3, lambda v: v), {}, "one chance per offset"),
        ((sites, 3, 0.3, towns, np.r_[np.nan, people[1:]]), {}, r"demand\[0\] is NaN"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        ms.optimal_coverage(*arguments, **options)


@pytest.mark.parametrize("seed", range(40))
def test_a_target_is_met_at_the_least_cost(seed):
    import cvxpy as cp

    rng = np.random.default_rng(seed)
    n, target = rng.integers(2, 25), rng.choice([0.1, 0.5, 0.9, 0.99])
    sites, radius = rng.random(n), rng.uniform(0.01, 0.3)
    demand, cost = 10 ** rng.uniform(-1, 1, (2, n))
    upper = [None, np.full(n, 6.0)][seed % 2]
    best = ms.optimal_coverage(
        sites, None, radius, None, demand, cost=cost, target=target, upper=upper
    )
    w, K = cp.Variable(n, nonneg=True), 1.0 * (np.abs(sites[:, None] - sites) <= radius)
    held = [demand / demand.sum() @ cp.exp(-K @ w) <= 1 - target] + [w <= 6] * (seed % 2)
    least = cp.Problem(cp.Minimize(cost @ w), held).solve(cp.CLARABEL)
    assert best.certified and best.covered_fraction >= target - 1e-12
    assert cost @ best.measure.weights == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("side", [10, 1000, 1e7])
def test_sites_in_a_box_resolve_a_small_grain(side):
    """Two demand points are near enough to share a grain, and the third is far away."""
    demand = np.array([[0, 0], [1.2, 1.2], [0.4 * side, 0]]) + 0.3141 * side
    best = ms.optimal_coverage(ms.Box((0, side), (0, side)), 3, 1, demand_points=demand)
    shared = (3 + np.log(2)) / 2
    assert best.value == pytest.approx((2 * np.exp(-shared) + np.exp(shared - 3)) / 3, rel=1e-6)


def test_a_grain_too_small_for_the_quadrature_is_refused():
    with pytest.raises(ValueError, match="too small for a demand that is spread"):
        ms.optimal_coverage(ms.Box((0, 1000), (0, 1000)), 1e5, 1)
