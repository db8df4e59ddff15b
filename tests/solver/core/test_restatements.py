"""A status is about the problem, and not about how it was written."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import restated
from checked import ms
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import LinearConstraint, NonlinearConstraint
from test_minimize import Plain
from truth import assert_useful

import measures

pytestmark = pytest.mark.filterwarnings("ignore::measures.ConvergenceWarning")

x = ms.grid((0, 1), mesh=0.02)
TARGET = np.array([0.3, -0.2, 0.1])


@pytest.mark.parametrize("way", range(len(restated.WAYS)), ids=[w.__name__ for w in restated.WAYS])
def test_random_restatements_are_never_wrong_and_keep_their_status(way):
    """Only a huge linear term may cost the status, since it takes the gradient's digits."""
    count = len(restated.WAYS)
    seeds = [s for s in range(way, 14 * count, count) if way > 1 or restated.pair(s)[2] < 1e8]
    assert Counter(restated.outcome(seed)[0] for seed in seeds)["kept"] >= len(seeds) - 1


def test_the_shared_assertion_catches_a_useless_gap():
    f, uniform = ms.Composite(x, linear=1e9 + x), np.full(51, 1 / 51)
    with pytest.raises(AssertionError):
        assert_useful(0.5, f.twin(), uniform, 1e9 + x, np.full(51, 1e9), 1e-8)


# ---- Constants


@pytest.mark.parametrize("barred", [0, 1, 500])
@pytest.mark.parametrize("epoch", [1.7e6, 1.7e9])
def test_the_earliest_of_ten_timestamps(epoch, barred):
    times = np.r_[epoch + np.arange(10.0), np.full(barred, 1e30)]
    unseen = Plain(times, lambda w: times @ w, lambda w: times)
    for f in (ms.Composite(times, linear=times), unseen):
        result = ms.minimize(f)
        assert result.certified and result.measure.weights[0] > 1 - 1e-6


@pytest.mark.parametrize("constant", [1e13, 1e20])
def test_a_constant_that_takes_the_digits_stalls(constant):
    f = measures.Composite(x, loss=ms.losses.Squares(np.sin(9 * x)), linear=constant)
    assert measures.minimize(f).status == "stalled"


def test_a_stalled_run_says_how_much_is_known():
    result = measures.minimize(ms.Composite(np.arange(10), linear=1.7e12 + np.arange(10)))
    assert result.status == "stalled" and result.measure.weights[0] == 1
    assert "gap 0.00075; about 2e+01 is at stake, in terms of size 2e+12" in result.message


def test_a_constant_functional_is_certified():
    mean = ms.Moment(lambda x: x, 0.3, 0.3)
    assert ms.minimize(ms.Composite(x, linear=7.0)).certified
    assert ms.minimize(ms.Composite(x, linear=x), 1, mean).certified
    assert ms.minimize(ms.MixtureLikelihood(np.ones((4, 3)))).certified


def test_a_constant_in_a_kernel_or_beside_a_design():
    K, design = np.exp(-np.abs(x - x[:, None])), measures.DOptimality(np.vander(x, 4), x)
    pairs = [
        (ms.Energy(x, K), ms.Energy(x, K + 1e6)),
        (design, design + measures.Composite(x, linear=1e8)),
    ]
    for plain, shifted in pairs:
        first, second = measures.minimize(plain), measures.minimize(shifted)
        assert second.certified and plain.value(second.measure.weights) < first.value + 1e-6


def test_a_constant_on_a_box_hides_no_valley():
    def cost(x):
        return 1e9 + np.sin(x) - 3 * np.exp(-(((x - 2.00123) / 1e-4) ** 2))

    result = measures.minimize(ms.Composite(ms.Box((0, 10)), linear=cost))
    assert result.certified and result.measure.mean() == pytest.approx(2.00123, abs=1e-5)


def test_the_papers_procedures_do_not_certify_the_start():
    result = measures.go_steep(ms.Composite(x, linear=1e9 + x), tol=10)
    assert result.status == "converged" and "lower tol" in result.message


def test_an_answer_below_the_rounding_of_its_terms_is_not_certified():
    """By Chebyshev, the best error of degree 20 for 1 / (x - 2) is (2 - sqrt 3)^20 / 3."""
    f = measures.Composite(ms.Box((-1, 1)), linear=lambda x: 1 / (2 - x))
    rows = ms.Moment(lambda x: np.polynomial.chebyshev.chebvander(x, 20), 0, 0)
    assert not measures.minimize(f, 1, rows, signed=True, max_iter=30).converged


# ---- Slack bounds, and units


@pytest.mark.parametrize("signed", [True, "complex"])
@pytest.mark.parametrize(
    ("unit", "bound"), [(1, {"mass": 1e16}), (1, {"mass": None, "upper": 1e15}), (1.6e-19, {})]
)
def test_a_signed_fit_under_a_slack_bound(unit, bound, signed):
    f = measures.Composite(range(3), loss=ms.losses.Squares(unit * TARGET))
    result = measures.minimize(f, signed=signed, **bound)
    assert result.converged and "default" not in result.message
    assert_allclose(result.measure.weights, unit * TARGET, rtol=1e-7)


def regression(unit):
    """Four ordinary columns and a trend, in any unit. Also the columns at length 1, and y."""
    rng = np.random.default_rng(3)
    X = np.c_[rng.normal(size=(80, 4)), np.linspace(-1, 1, 80)]
    y = X @ [2, -1, 1, 0.7, 1.5] + 0.1 * rng.normal(size=80)
    return measures.Composite(range(5), (X * [1, 1, 1, 1, unit]).T, ms.losses.Squares(y)), X, y


@pytest.mark.parametrize("unit", [1, 1e6, 1e12, 1e15])
def test_a_lasso_with_a_column_of_dates(unit):
    f, X, y = regression(unit)
    prices = 2 * np.array([1, -1, 1, 1, 1 / unit])  # the penalty times each weight's sign
    expected = np.linalg.solve(X.T @ X, X.T @ y - prices / 2)
    result = measures.minimize(f, signed=True, penalty=2)
    assert result.certified
    assert_allclose(result.measure.weights * [1, 1, 1, 1, unit], expected, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-20, 1e-5, 1e5, 1e20])
def test_least_squares_with_a_column_in_other_units(unit):
    f, X, y = regression(unit)
    seen, start = [], np.array([1, 1, 1, 1, 1 / unit])
    signed = measures.minimize(f, None, signed=True)
    plain = measures.minimize(f, None, start=start, callback=lambda r: seen.append(r.measure))
    assert_allclose(signed.measure.weights / start, np.linalg.lstsq(X, y)[0], rtol=1e-6)
    assert plain.certified and plain.value == pytest.approx(
        measures.minimize(regression(1)[0], None).value
    )
    assert_allclose(seen[-1].weights, plain.measure.weights, rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_rounded_zero_is_no_column_in_other_units(seed):
    A = np.sin(np.pi * np.outer(x, np.arange(1, 30)))
    squares = ms.losses.Squares(A[20] + np.random.default_rng(seed).normal(size=29))
    whole, inside = (ms.minimize(ms.Composite(x[k], A[k], squares), None) for k in np.s_[:, 1:-1])
    assert whole.converged and whole.value == pytest.approx(inside.value)


@pytest.mark.parametrize("share", [2, 1, 1 - 1e-12, 1 - 1e-7, 0.99])
def test_the_top_of_a_lassos_path(share):
    f, X, y = regression(1)
    result = measures.minimize(f, signed=True, penalty=share * 2 * np.abs(X.T @ y).max())
    expected = max(1 - share, 0) * (X[:, 0] @ y) / (X[:, 0] @ X[:, 0])
    assert result.certified and result.measure.mass == pytest.approx(expected, abs=1e-9)


def test_a_penalty_frees_the_default_mass_of_signed_weights():
    f = measures.Composite(range(3), loss=ms.losses.Squares(10 * TARGET))
    free = measures.minimize(f, signed=True, penalty=1)
    assert free.message == "converged and certified"
    assert_allclose(free.measure.weights, [2.5, -1.5, 0.5])
    assert measures.minimize(f, 1, signed=True, penalty=1).message == free.message
    for options in ({"signed": True}, {"penalty": 1}):
        assert measures.minimize(f, **options).message.endswith("the default mass of 1 binds")


def test_a_budget_far_above_the_mass_still_certifies_a_design():
    cost = np.where(x < 0.5, 1.0, 2.0)
    F = np.vander(x, 2) * np.where(np.arange(51) == 25, 0, 1)[:, None]
    cost[25] = 1e-9  # a run that tells nothing, and costs next to nothing
    assert measures.optimal_design(
        F, x, mass=None, constraints=LinearConstraint(cost, ub=1)
    ).certified


# ---- Underflow


@pytest.mark.parametrize("sides", [(), ms.Moment(lambda x: x, 30, 30), ms.Moment(abs, ub=39)])
@pytest.mark.parametrize("cost", [lambda z: np.exp(-(z**2) / 2), lambda z: np.exp(-(1.3**z))])
def test_a_linear_cost_that_underflows(cost, sides):
    result = measures.minimize(ms.Composite(np.linspace(0, 40, 1001), linear=cost), 1, sides)
    assert result.certified and result.value < 1e-190


@pytest.mark.parametrize("reach", [10, 60])
def test_a_gaussian_channel_with_outputs_that_underflow(reach):
    """Smith (1971): at amplitude 1, the best input is a fair sign."""
    y = np.arange(-4 * reach, 4 * reach + 1) / 4

    def law(x):
        return np.exp(-((y - x[:, None]) ** 2) / 2) / np.sqrt(32 * np.pi)

    result = measures.minimize(ms.Composite(ms.Box((-1, 1)), law, ms.losses.Entropy()))
    entropy = stats.entropy(law(np.array([-1, 1])).mean(axis=0))
    assert result.certified and result.value == pytest.approx(-entropy, abs=1e-8)


# ---- Unbounded problems


@pytest.mark.parametrize("top", [30, 60])
def test_squares_under_a_steep_row_are_not_called_unbounded(top):
    z = ms.grid((0, top), mesh=0.5)
    f = ms.Composite(z, loss=ms.losses.Squares(1.0 * (z == 1)))
    result = measures.minimize(f, None, ms.Moment(np.exp, 1, 1), signed=True, penalty=0.01)
    assert result.certified and result.value == pytest.approx(0.005**2 + 0.01 * 0.995)
    assert result.measure.weights @ np.exp(z) == pytest.approx(1)


@pytest.mark.parametrize("slope", [1, 1e-5, 1e-9])
@pytest.mark.parametrize("signed", [False, True])
def test_an_unbounded_problem_never_converges(slope, signed):
    rng = np.random.default_rng(5)
    root, tilt = rng.normal(size=(51, 2)), slope * rng.normal(size=51)
    squares = ms.Composite(x, root, ms.losses.Squares([1, 2]), tilt)
    for f in (squares, ms.Energy(x, root @ root.T, linear=root @ [1, 2] + tilt)):
        assert not measures.minimize(f, None, signed=signed, max_iter=60).converged


def test_no_tolerance_is_advised_where_none_would_help():
    from measures.solver.core.verdict import Evidence, status_of

    unknown = replace(Evidence.unknown(x, 1), value=0.0)
    assert "atol" in status_of(replace(unknown, gap=1.0), None)[1]
    assert "atol" not in status_of(unknown, None)[1]
    assert "atol" not in status_of(replace(unknown, gap=1.0, broken=("upper",)), None)[1]


@pytest.mark.parametrize("reach", [4, 6, 9])
def test_a_free_mass_stays_off_the_places_where_every_row_underflows(reach):
    """For exp(-x^2) mu, this is the least mean of exp(x), given a mean of 0.5 and a second
    moment of 0.5, which is on 0 and 1."""
    f = measures.Composite(ms.Box((0, reach)), linear=lambda x: np.exp(x - x**2))
    totals = [1, 0.5, 0.5]
    rows = ms.Moment(lambda x: (np.exp(-(x**2)) * x ** np.c_[:3]).T, totals, totals)
    result = measures.minimize(f, None, rows, prove=False)
    assert result.converged and result.value == pytest.approx((1 + np.e) / 2)


@pytest.mark.parametrize("constant", [0, 1e8])
def test_a_constant_under_a_nonlinear_constraint(constant):
    """The ball is so small that no weight is zero, so the answer is a step against the slope."""
    ball = NonlinearConstraint(lambda w: w @ w, 0, 1 / 51 + 1e-3, lambda w: 2 * w)
    f, slope = ms.Composite(x, linear=constant + x), x - 0.5
    result = measures.minimize(f, 1, ball, convex_constraints=True)
    assert result.certified
    assert_allclose(
        result.measure.weights, 1 / 51 - slope * (1e-3 / (slope @ slope)) ** 0.5, atol=1e-6
    )
