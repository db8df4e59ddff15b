"""What a result says of itself is true, on input that is badly scaled or barely feasible."""

import os
import subprocess
import sys
from dataclasses import replace

import harsh_problems
import numpy as np
import pytest
from checked import ms
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.special import softmax, xlogy
from test_minimize import Plain, linear, with_entropy
from truth import assert_true

import measures
from measures.solver.constraints.rows import Constraints, Row
from measures.solver.constraints.scaling import polytope_of
from measures.solver.core.gap import assess

x = ms.grid((0, 1), mesh=0.01)
z = ms.grid((-1, 1), mesh=0.01)
quartic = ms.DOptimality(np.vander(x, 5), x)
parabola = ms.DOptimality(np.vander(z, 3), z)
may_stop = pytest.mark.filterwarnings("ignore::measures.ConvergenceWarning")


def squares(points, A, b):
    return Plain(points, lambda w: np.sum((A @ w - b) ** 2), lambda w: 2 * (A @ w - b) @ A)


@pytest.mark.parametrize("first", range(0, int(os.environ.get("HARSH_PROBLEMS", 400)), 200))
@pytest.mark.slow
def test_harsh_problems_are_never_wrong_and_nearly_always_solved(first):
    statuses = [harsh_problems.outcome(seed) for seed in range(first, first + 200)]
    assert statuses.count("certified") >= 198


@pytest.mark.parametrize(
    "spoil",
    [
        lambda r: replace(r, value=r.value - 1e-6),
        lambda r: replace(r, gap=1e-3),
        lambda r: replace(r, multipliers=r.multipliers * 1.001),
        lambda r: replace(r, measure=ms.minimize(quartic).measure),
        lambda r: replace(ms.minimize(quartic), multipliers=np.zeros(2)),
        lambda r: replace(ms.minimize(quartic, 1, LinearConstraint(x, 0.7, 0.7), tol=0.1), gap=0),
    ],
)
def test_the_shared_assertion_catches_a_false_claim(spoil):
    held = LinearConstraint(x, 0.7, 0.7)
    with pytest.raises(AssertionError):
        assert_true(spoil(ms.minimize(quartic, 1, held)), quartic.twin(), 1, held)


# ---- Status and atol


def test_each_status():
    unsure = Plain(x, quartic.value, quartic.gradient, convex=False)
    assert ms.minimize(quartic).status is ms.Status.CERTIFIED == "certified"
    assert ms.minimize(unsure).status == "converged"
    with pytest.warns(ms.ConvergenceWarning) as caught:
        assert ms.minimize(quartic, max_iter=1).status == "stopped"
        assert ms.minimize(quartic, tol=1e-20, atol=0).status == "stalled"
    assert [warning.filename for warning in caught] == [sys.modules["checked"].__file__] * 2


def test_atol_is_an_absolute_tolerance():
    A = np.exp(-((np.linspace(0, 1, 60)[:, None] - x) ** 2) / 0.002)
    f = squares(x, A, A[:, [20, 50, 93]] @ [0.2, 0.5, 0.3])
    rough, exact = ms.minimize(f, atol=1e-2, tol=0), ms.minimize(f)
    assert rough.certified and 1e-12 < rough.gap <= 1e-2 and rough.iterations < exact.iterations
    assert exact.certified and exact.gap < 1e-12 and exact.value < 1e-24
    assert ms.npmle([0, 1, 5], ms.Normal(1), atol=1e-3).converged


def test_a_negative_gap_is_a_failed_proof():
    """The weights gain by breaking the row, which the multiplier prices at 1e12."""
    polytope = polytope_of(Constraints(2, 1.0, [Row("row", np.array([0.0, 1]), 0.5, 0.5)]))
    gradient, u = np.array([0, 1e12]), polytope.own(np.array([0, 1e12]))
    assert assess(np.array([0.6, 0.4]), 4e11, gradient, polytope, u).gap == pytest.approx(1e11)


@pytest.mark.parametrize("seed", range(40))
def test_exact_fits_converge_in_any_units(seed):
    rng = np.random.default_rng(seed)
    blur = np.exp(-((np.linspace(0, 1, 60)[:, None] - x) ** 2) / 0.002)
    A = [blur, rng.normal(size=(30, 101)), np.eye(101), np.vander(x, 4).T][seed % 4]
    truth = np.bincount(rng.integers(101, size=4), rng.random(4), 101) * 10 ** rng.uniform(-4, 4)
    A = A * 10 ** rng.uniform(-6, 6)
    b = A @ truth * (1 + rng.choice([0, 1e-9]) * rng.normal(size=len(A)))
    f = ms.Composite(x, A.T, ms.losses.Squares(b)) if rng.random() < 0.5 else squares(x, A, b)
    result = ms.minimize(f, truth.sum() if seed % 3 else None)
    assert result.converged and result.value < 1e-14 * (b @ b)


# ---- Badly scaled input


@may_stop
@pytest.mark.parametrize("centre", [0.5, 0.37])
@pytest.mark.parametrize("size", [1, 1e3, 1e5, 1e8, 1e10, 1e12, 1e20])
def test_a_large_term_does_not_hide_a_small_one(size, centre):
    A, b = np.array([size * x, (x - centre) ** 2]), np.array([size * centre, 0])
    for f in (squares(x, A, b), ms.Composite(x, A.T, ms.losses.Squares(b))):
        result = measures.minimize(f, max_iter=100)
        assert result.value < 1e-10 if result.converged else size > 1


@pytest.mark.parametrize("mass", [1, None])
@pytest.mark.parametrize("huge", [1e6, 1e12, 1e18, 1e30, 1e90, 1e300])
@pytest.mark.parametrize("budget", [0.4, 5])
def test_a_prohibitive_cost_forbids_a_point(huge, budget, mass):
    is_open = np.abs(z) <= 0.4
    cost = np.where(is_open, 0.1 + (z / 0.4) ** 2, huge)
    result = ms.minimize(parabola, mass, LinearConstraint(cost, ub=budget))
    alone = ms.DOptimality(np.vander(z[is_open], 3))
    expected = ms.minimize(alone, mass, LinearConstraint(cost[is_open], ub=budget))
    assert result.certified and result.value == pytest.approx(expected.value, abs=1e-7 + 1e4 / huge)
    assert (result.gradient - result.level).min() > -1e-6


@pytest.mark.parametrize("huge", [1e9, 1e20, 1e200])
def test_a_prohibitive_cost_in_the_functional(huge):
    cost = np.where(x < 0.6, (x - 0.2) ** 2, huge)
    result = ms.minimize(ms.Composite(x, linear=cost), 1, ms.Moment(lambda x: x, lb=0.405))
    assert result.certified and result.value == pytest.approx((0.2**2 + 0.21**2) / 2)


@pytest.mark.parametrize("huge", [1e5, 1e20, 1e100])
def test_a_prohibitive_cost_in_whole_runs(huge):
    rng, points = np.random.default_rng(0), np.linspace(-1, 1, 15)
    costs = np.array([rng.integers(100, 1000, 15), rng.integers(10, 100, 15)], float)
    costs[0, 3] = huge
    spent = costs[:, [0, 1, 8, 11, 13, 14]].mean(axis=1)
    both = LinearConstraint(costs, spent, spent)
    design = ms.optimal_design(np.vander(points, 3), points, constraints=both)
    assert_allclose(costs @ design.exact(6).counts / 6, spent, rtol=1e-12)


@pytest.mark.parametrize("power", [1, 3, 5, 12, 30])
@pytest.mark.parametrize("method", ["newton", "renorm"])
def test_a_row_that_spans_many_orders_of_magnitude(power, method):
    """By Jensen's inequality all the mass goes to 1."""
    points = np.geomspace(1e-2, 1e8, 301)
    moment = LinearConstraint(points**power, ub=1)
    result = ms.minimize(linear(-np.log(points)), 1, moment, method=method, atol=1e-9)
    assert result.certified and abs(result.value) < 1e-8


@pytest.mark.parametrize("offset", [0, 2000, 1.7e9])
def test_a_mean_of_dates(offset):
    result = ms.minimize(quartic, 1, LinearConstraint(offset + x, offset + 0.7, offset + 0.7))
    assert result.certified and result.measure.mean() == pytest.approx(
        0.7, abs=1e-8 + offset / 4e14
    )
    with pytest.raises(ms.InfeasibleError):
        ms.minimize(quartic, 1, LinearConstraint(offset + x, lb=offset + 1.01))


@pytest.mark.parametrize("limit", [10, 1e6, 1e12])
def test_a_generous_limit_on_the_mass_certifies(limit):
    f = ms.Composite(x, None, ms.losses.Squares(np.sin(9 * x)))
    result = ms.minimize(f, None, LinearConstraint(x**0, ub=100 * limit))
    assert result.certified
    assert_allclose(result.measure.weights, np.sin(9 * x).clip(0), atol=1e-7)


@pytest.mark.parametrize("guess", [0, 1e-30])
@pytest.mark.parametrize("unit", [1e-15, 1e-8, 1, 1e8, 1e15])
@pytest.mark.parametrize("real", [np.positive, np.real], ids=["complex", "real"])
def test_a_guess_of_zero_in_any_units(real, unit, guess):
    """At a rate of 0 the derivatives are 1 and -t: a straight line."""
    times = np.linspace(0, unit, 101)
    design = ms.optimal_design(lambda t, p: p[0] * np.exp(-real(p[1]) * t), times, theta=[1, guess])
    assert design.measure.support().points.tolist() == [0, unit]
    assert design.value == pytest.approx(-np.log(unit**2 / 4), abs=1e-6)


# ---- Feasible sets with no interior


@pytest.mark.parametrize("least", [0.1, 0.2, 0.7, 13.3])
@pytest.mark.parametrize("mass", [3, 6, 7, 0.3])
@pytest.mark.parametrize("error", [0, -1e-16, 2e-16, -1e-13, 1e-13, -1e-11])
def test_a_budget_of_the_mass_times_the_least_cost(least, mass, error):
    sites = np.linspace(0, 1, 31)
    cost, is_cheap = least + np.maximum(sites - 0.65, 0), sites < 0.65
    spread, budget = ms.Moment(np.square, ub=0.1 * mass), round(least * mass, 9) * (1 + error / 2)
    result = ms.optimal_coverage(sites, mass, 0.1, cost=cost, budget=budget, constraints=spread)
    expected = ms.optimal_coverage(sites[is_cheap], mass, 0.1, sites, constraints=spread)
    assert result.certified and result.value == pytest.approx(expected.value, abs=2e-8)
    assert np.abs(result.multipliers).max() < 1e3


@pytest.mark.parametrize("size", [7, 20, 49, 1000])
@pytest.mark.parametrize("tilt", [0, 1e-13, 1e-7, 1])
def test_caps_that_sum_to_the_mass(size, tilt):
    points = np.linspace(0, 1, size)
    row, cap = 1 + tilt * points, 0.3 / size
    held = LinearConstraint(row, row.sum() * cap, row.sum() * cap)
    result = ms.minimize(ms.DOptimality(np.vander(points, 3)), 0.3, held, upper=cap)
    assert result.certified and (result.measure.weights == cap).all()


@pytest.mark.parametrize("tilt", [1e-3, 1e-5, 1e-7, 1e-8])
@pytest.mark.parametrize("kinds", ["==", "<>", "=>"])
def test_nearly_parallel_rows_keep_their_difference(kinds, tilt):
    """Together they say that the second moment is at least 0.63, and the mean about 0.7."""
    rows, totals = [x, x + tilt * x**2], [0.7, 0.7 + tilt * 0.63]
    low = [-np.inf if kind == "<" else total for kind, total in zip(kinds, totals, strict=True)]
    high = [np.inf if kind == ">" else total for kind, total in zip(kinds, totals, strict=True)]
    result = ms.minimize(quartic, 1, LinearConstraint(rows, low, high))
    plain = ms.minimize(quartic, 1, LinearConstraint([x, x**2], [0.7, 0.63], [0.7, 0.63]))
    assert result.certified and result.value == pytest.approx(plain.value, abs=1e-5)


def test_a_face_that_only_two_rows_together_show():
    rows = LinearConstraint([np.sin(7 * x) + (x > 0.5), -np.sin(7 * x)], ub=[0.2, -0.2])
    result = ms.minimize(with_entropy(linear(x), 1), 1, rows)
    assert result.certified and result.measure.weights[x > 0.5].max() < 1e-200


def test_a_rounded_zero_counts_as_zero():
    points = np.arange(11) * 0.1  # the fourth is 0.30000000000000004
    for row in ((points - 0.3) ** 2, np.abs(points - 0.3)):
        result = ms.minimize(linear(points), 1, LinearConstraint(row, ub=0))
        assert result.certified and result.measure.weights[3] == 1
    assert ms.minimize(linear(points), 1, LinearConstraint(points, 0.1 + 0.2, 0.3)).certified


@pytest.mark.parametrize("short", [1e-8, 1e-3])
def test_infeasibility_beyond_the_tolerance_is_an_error(short):
    for options in [
        {"constraints": LinearConstraint(0.2 + x, ub=0.2 * (1 - short))},
        {"constraints": LinearConstraint([x, 3 * x], [0.5, 1.5 + 3 * short], [0.5, 9])},
        {"constraints": LinearConstraint([x, x], [0.5, 0], [1, 0.5 - short]), "mass": None},
        {"upper": (1 - short) / 101},
        {"upper": 0},
    ]:
        with pytest.raises(ms.InfeasibleError):
            ms.minimize(quartic, **options)


# ---- The protocol


class Concave:
    points = ms.grid((-1, 1.5), mesh=0.1)

    def value(self, weights):
        return -((weights @ self.points) ** 2)

    def gradient(self, weights):
        return -2 * (weights @ self.points) * self.points


@pytest.mark.parametrize("claim", [lambda: False, "no", [False], 2])
def test_convex_must_be_a_truth_value(claim):
    f = Concave()
    f.convex = claim
    with pytest.raises(TypeError, match="convex must be True or False"):
        ms.minimize(f)
    with pytest.raises(TypeError, match="convex_constraints must be True or False"):
        ms.minimize(quartic, convex_constraints=claim)


def test_a_subclass_with_another_value_is_not_taken_for_convex():
    class Tilted(measures.DOptimality):
        def value(self, weights):
            return super().value(weights) + 9 * (weights @ z) ** 2

        def gradient(self, weights):
            return super().gradient(weights) + 18 * (weights @ z) * z

    class Renamed(measures.DOptimality):
        name = "the same"

    class Declared(Tilted):
        convex = True

    class Bowl:
        points = z

        def value(self, weights):
            return (weights @ z - 2) ** 2

        def gradient(self, weights):
            return 2 * (weights @ z - 2) * z

    class Promise:
        convex = True

    class Kept(Promise, Bowl):
        pass

    class Stated(Promise, Bowl):
        def __init__(self):
            self.convex = True

    class Changed(Stated):
        def value(self, weights):
            return 1 + super().value(weights)

    by_hand = Tilted(np.vander(z, 3))
    by_hand.convex = True
    assert [measures.minimize(f).certified for f in (Stated(), Changed(), by_hand)] == [1, 0, 1]
    F, patched = np.vander(z, 3), measures.DOptimality(np.vander(z, 3))
    patched.value, patched.gradient = Tilted(F).value, Tilted(F).gradient
    functionals = [Tilted(F), patched, Renamed(F), Declared(F), Kept()]
    assert [measures.minimize(f).certified for f in functionals] == [0, 0, 1, 1, 1]


@pytest.mark.parametrize("guard", [0, 1e-300])
def test_offering_a_start_does_not_change_the_method(guard):
    points = np.linspace(0, 1, 2000)
    f = Plain(
        points, lambda w: xlogy(w, w).sum() + w @ points, lambda w: np.log(w + guard) + 1 + points
    )
    f.start = lambda: (np.arange(2000) % 500 == 0) / 4
    result = ms.minimize(f, max_iter=5)
    assert_allclose(result.measure.weights, softmax(-points), rtol=1e-6)


@pytest.mark.parametrize("edge", [0.3, 0.05, 1e-4])
@pytest.mark.parametrize("how", ["given", "offered", "steepest"])
def test_a_valid_start_in_a_small_domain(edge, how):
    """The value is NaN where the mean exceeds the edge, and the gradient infinite at the start."""
    f = Plain(
        x,
        lambda w: xlogy(w, w).sum() - np.sqrt(edge - w @ x),
        lambda w: np.log(w) + 1 + x / (2 * np.sqrt(edge - w @ x)),
    )
    start = 1.0 * (x < edge)
    if how == "offered":
        f.start, start = (lambda: 1.0 * (x < edge)), None
    if how == "steepest":
        with pytest.warns(ms.ConvergenceWarning):
            assert np.isfinite(ms.go_steep(f, start=start, max_iter=2).value)
    else:
        assert ms.minimize(f, start=start).certified


@may_stop
@pytest.mark.parametrize("after", [3, 4, 6, 10, 25])
@pytest.mark.parametrize("spoilt", [np.nan, np.inf, -np.inf])
def test_a_gradient_that_goes_bad_ends_the_run(after, spoilt):
    calls, good = [], with_entropy(quartic, 0.1)

    def gradient(weights):
        calls.append(None)
        return good.gradient(weights) if len(calls) < after else np.full(101, spoilt)

    result = measures.minimize(Plain(x, good.value, gradient), 1, LinearConstraint(x, ub=0.4))
    assert not result.converged and len(calls) < 20_000


def test_a_result_shares_no_array_with_its_caller():
    F, caps, cost = np.vander(z, 3), np.full(201, 0.2), z**2
    limit, c, made = LinearConstraint(cost, ub=0.6), np.array([1.0, 1, 1]), F[:3].copy()
    sd, y, data = np.ones(4), np.array([0.0, 1, 5, 6]), np.array([0.0, 1, 5])
    family = ms.Normal(sd)
    design = ms.optimal_design(
        F, z, "c", c=c, upper=caps, constraints=limit, existing=made, n_runs=9
    )
    fit = ms.npmle(y, family, x * 6, upper=caps[:101])
    clusters = ms.p_means(data, 1, x * 5, upper=caps[:101])

    def answers():
        path = clusters.path([2])[0].measure.weights
        return [design.exact(10).counts, fit.bootstrap(3).lower, fit.posterior_mean(), path]

    before = answers()
    for array in (F, caps, limit.A, c, made, sd, family.sd, y, data):
        array[...] = 7
    for old, new in zip(before, answers(), strict=True):
        assert np.array_equal(old, new)


def test_keep_feasible_is_warned_about():
    linear_row = LinearConstraint(x, ub=0.4, keep_feasible=True)
    curved = NonlinearConstraint(lambda w: w @ w, 0, 0.1, lambda w: 2 * w, keep_feasible=True)
    for constraint in (linear_row, curved):
        with pytest.warns(UserWarning, match="keep_feasible=True, which is ignored"):
            assert ms.minimize(quartic, 1, constraint).converged


@pytest.mark.slow
def test_no_warnings_filter_is_left_behind():
    """Libraries that we import may add filters for their own warnings, so they are loaded first."""
    code = """
import warnings, numpy as np, scipy.special, scipy.stats, pandas, formulaic, sklearn.cluster, numba
from concurrent.futures import ThreadPoolExecutor
before = list(warnings.filters)
import measures as ms
def solve(k):
    ms.optimal_design(lambda t, p: np.exp(-p[0] * t), np.arange(9.0), theta=[1])
    ms.optimal_coverage([0, 1, 5], None, 1, cost=1, target=0.5)
    ms.npmle([0, 1, 5], ms.Normal(1), mean=2, null_mass=0.1)
    ms.optimal_design("a", ms.factorial(a=(0, 1))).exact(4)
    ms.p_means([0, 1, 5], 3).centres(2) if k == 0 else None
solve(0)
assert warnings.filters == before
list(ThreadPoolExecutor(4).map(solve, range(1, 25)))
assert warnings.filters == before, [f for f in warnings.filters if f not in before]
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_at_least_stands_only_beside_a_true_bound():
    for space in (z, ms.Box((-1, 1))):
        proved = ms.optimal_design(lambda x: [1, x], space)
        assert "at least 100.00%" in repr(proved) and "at least 100.00%" in repr(proved.exact(2))
    searched = ms.optimal_design(lambda x: [1, x], ms.Box((-1, 1)), prove=False)
    assert "at least" not in repr(searched) + repr(searched.exact(2))


# ---- Discrete radii


RADII = [
    stats.logser(0.5),
    stats.poisson(1.5, loc=0.1),
    stats.geom(0.4, loc=-0.7),
    stats.zipf(6.0),
    stats.yulesimon(8),
    stats.hypergeom(9, 4, 3),
    stats.rv_discrete(values=([0.5, 1, 2.25], [0.2, 0.3, 0.5])),
]
if hasattr(stats, "Binomial"):
    RADII += [stats.Binomial(n=3, p=0.4), stats.make_distribution(stats.poisson)(mu=1.5)]


@pytest.mark.parametrize("radius", RADII)
@pytest.mark.parametrize("sites", [np.arange(60) * 0.1, ms.grid((0, 4), (0, 4), mesh=1)])
def test_a_discrete_radius_is_evaluated_on_its_support(radius, sites):
    least = radius.support()[0]
    sizes = getattr(radius, "xk", least + np.arange(400))
    unshifted = radius.dist(*radius.args) if getattr(radius, "kwds", None) else radius
    chances = unshifted.pmf(sizes if unshifted is radius else np.rint(sizes - radius.kwds["loc"]))
    distances = np.linalg.norm((sites - sites[0]).reshape(len(sites), -1), axis=1)
    result = measures.optimal_coverage(sites, 1, radius, upper=np.arange(len(sites)) == 0)
    expected = (distances[:, None] <= sizes + 1e-9) @ chances
    assert_allclose(-np.log1p(-result.chance_covered), expected, atol=1e-10)
    assert set(result.simulate(1).radii.round(9)) <= set(np.round(sizes, 9))


@pytest.mark.parametrize("solve", [measures.minimize, measures.go_steep])
def test_a_wrong_gradient_of_a_convex_functional_earns_no_certificate(solve):
    class TooFlat:
        points, convex, centre = np.arange(4), True, np.array([0.1, 0.2, 0.3, 0.4])

        def value(self, w):
            return 1 + np.sum((w - self.centre) ** 2)

        def gradient(self, w):
            return 1 + (w - self.centre) / 2  # a quarter of the truth, with the same zero

    result = solve(TooFlat())
    assert result.status == "converged" and "gradient is wrong" in result.message
