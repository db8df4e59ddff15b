"""A certificate is true in the user's terms, and a refusal says what is the matter."""

import warnings

import harsh_boxes
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from scipy.optimize import LinearConstraint, NonlinearConstraint
from test_minimize import Plain

import measures as ms

unit, grid = ms.Box((0, 1)), ms.grid((0, 1), mesh=0.01)
may_stop = pytest.mark.filterwarnings("ignore::measures.ConvergenceWarning")


def least(function, *intervals, **options):
    return ms.minimize(ms.Composite(ms.Box(*intervals or [(0, 1)]), linear=function), **options)


def moments(*values):
    return [ms.Moment(lambda x, k=k: x**k, m, m) for k, m in enumerate(values, 1)]


def assert_proved(result, minimum, tol=1e-7):
    assert result.certified, result.message
    assert result.value - result.gap - 1e-13 * abs(minimum) <= minimum
    assert result.value == pytest.approx(minimum, abs=tol) and result.gap <= tol


@pytest.mark.parametrize("first", range(0, 72, 12))
@pytest.mark.slow
def test_harsh_problems_on_boxes_are_never_wrong_and_nearly_always_proved(first):
    statuses = [harsh_boxes.outcome(seed)[1] for seed in range(first, first + 12)]
    assert statuses.count("certified") >= 11


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5])
def test_the_oracle_notices_a_false_certificate(seed):
    from dataclasses import replace

    rng = np.random.default_rng(seed)
    case = list(harsh_boxes.KINDS.values())[seed](rng)
    result = case.solve()
    x, w = harsh_boxes.atoms_of(result)
    if case.moments:
        with pytest.raises(AssertionError):
            wrong = replace(result, multipliers=result.multipliers + 1e9 * abs(result.value))
            harsh_boxes.assert_multipliers(case, wrong, rng)
        return
    x = x + 0.02 * ((case.low + case.high) / 2 - x)
    worse = replace(result, measure=ms.Measure(x, w), value=case.twin(x, w)[0])
    with pytest.raises(AssertionError, match="beats"):
        harsh_boxes.assert_no_better(case, worse, rng)


# ---- What NumPy means


def in_place(x):
    mask = np.ones_like(x, bool)
    np.logical_and(mask, np.abs(x - 0.6173) > 1e-5, out=mask)
    return 1.0 * mask


def branching(x):
    return np.array([-1.0 if 0.6173 < t < 0.61731 else t for t in x])


@pytest.mark.parametrize(
    ("function", "minimum"),
    [
        (lambda x: -1.0 * np.sum([x >= 0.6173, x <= 0.61731], axis=0), -2),
        (lambda x: -1.0 * np.c_[x >= 0.6173, x <= 0.61731].sum(axis=1), -2),
        (lambda x: -1.0 * ((x >= 0.6173) + (x <= 0.61731)), -1),
        (lambda x: x - 2.0 * (x == 0.375), -1.625),
        (lambda x: x - 2.0 * (x == 0.7), -1.3),
        (in_place, 0),
        (branching, -1),
        (lambda x: np.exp(600 * (x - 0.7)) + x - 2 * np.exp(-(((x - 0.25) / 1e-9) ** 2)), -1.75),
        (lambda x: np.max([x, 1 - 2 * x, 0.2 + 0 * x], axis=0), 1 / 3),
        (lambda x: np.asarray(x, dtype=float).clip(min=0.5) - x / 2, 0.25),
        (lambda x: np.linalg.norm(np.c_[x - 0.2, x - 0.6], axis=1), 0.08**0.5),
        (lambda x: special.eval_chebyt(7, x), -1),
        (lambda x: special.gammaln(x + 1), special.gammaln(1.4616321449683623)),
        (lambda x: x**x, np.exp(-1 / np.e)),
    ],
)
def test_a_function_is_proved_as_it_is_written(function, minimum):
    assert_proved(least(function), minimum)


def test_a_write_into_a_plain_array_ends_the_proof():
    def hidden(x):
        mask = np.ones(len(x), bool)
        mask &= np.abs(x - 0.6173) > 1e-5
        return 1.0 * mask

    result = least(hidden)
    assert result.status == "converged" and "writes into a plain array" in result.message


def test_a_refusal_names_the_users_call():
    message = least(lambda x: -stats.norm.pdf(x, 0.3, 0.1)).message
    assert "scipy.stats's pdf" in message and "Error" not in message


def test_the_message_says_where_a_function_is_nan():
    result = least(lambda x: x + 0 * np.sqrt(np.abs(x - 0.6173) - 1e-5))
    place = float(result.message.rpartition("(")[2].rstrip(")"))
    assert result.certified and "left out" in result.message and abs(place - 0.6173) <= 1e-5
    assert least(lambda x: x - np.sqrt(0.09 - x * x), (-0.3, 0.3)).message.endswith("certified")


@pytest.mark.parametrize("function", [lambda x: np.tan(3 * x), lambda x: np.log(abs(x * x - 0.2))])
def test_a_pole_between_two_floats_is_unbounded(function):
    with pytest.warns(ms.ConvergenceWarning, match="unbounded"):
        assert not least(function).converged


# ---- The verdict


@pytest.mark.parametrize("width", [10, 1e3, 1e6, 1e9])
def test_constraints_hold_where_the_mass_is(width):
    """Pearson's inequality bounds the fourth moment, and Markov's extension the tail."""
    result = least(lambda x: x**4, (-width, width), constraints=moments(0, 1, 1))
    assert_proved(result, 2)
    assert result.measure.weights @ result.measure.points**3 == pytest.approx(1, abs=1e-8)
    tail = least(lambda x: -1.0 * (x >= 3), (-width, width), constraints=moments(0, 1, 0, 3))
    assert_proved(tail, -1 / 42)
    assert len(tail.measure.support().weights) == 3


@pytest.mark.parametrize(("centre", "width"), [(0.3, 1e9), (0.3, 1e13), (1e9 + 0.3, 2.1e9)])
def test_a_wide_box_does_not_excuse_a_gap(centre, width):
    assert_proved(least(lambda x: (x - centre) ** 2 + 0.01, (-width, width)), 0.01, 1e-9)


@may_stop
@pytest.mark.parametrize("stiffness", [1e8, 1e11, 1e12, 1e13, 1e16])
def test_a_stiff_term_does_not_excuse_a_gap(stiffness):
    f = Plain(
        grid,
        lambda w: stiffness * (w @ grid - 0.5) ** 2 + w @ (grid - 0.5) ** 2,
        lambda w: 2 * stiffness * (w @ grid - 0.5) * grid + (grid - 0.5) ** 2,
    )
    result = ms.minimize(f)
    assert not result.converged or result.value < 1e-8


def test_an_absolute_tolerance_alone_earns_no_certificate():
    small = ms.Composite(grid, linear=1e-6 * (1 + grid))
    for result in (ms.go_steep(small), ms.go_renorm(small, np.ones((1, len(grid))), [1])):
        assert result.status == "converged" and "tol is absolute" in result.message
    assert_proved(ms.go_steep(small, tol=1e-13), 1e-6, 1e-12)


@pytest.mark.parametrize("upper", [None, [0.4, 9, 9]])
def test_a_budget_on_a_free_mass_has_its_multiplier(upper):
    def solve(budget):
        f = ms.Composite(np.arange(3.0), linear=[-3, -1.0, -2])
        return ms.minimize(f, None, LinearConstraint([1, 2, 1], ub=budget), upper)

    slope = (solve(1.01).value - solve(0.99).value) / 0.02
    assert_allclose(solve(1).multipliers, [0, slope], atol=1e-6)


@pytest.mark.parametrize("power", [3, 4, 5])
def test_a_gradient_that_vanishes_under_a_slack_constraint(power):
    for most in (0.3, 0.5, 0.9):
        assert_proved(least(lambda x: x**power, constraints=ms.Moment(np.positive, ub=most)), 0)


def test_our_own_box_is_widened_before_anything_is_called_infeasible():
    fit = ms.npmle([-1, 0, 1.0], ms.Normal(1), constraints=ms.Moment(np.square, lb=1e4))
    assert fit.converged and fit.measure.weights @ fit.measure.points**2 >= 1e4 * (1 - 1e-9)
    with pytest.raises(ms.InfeasibleError, match="for x between"):
        ms.npmle([-1, 0, 1.0], ms.Normal(1), constraints=ms.Moment(np.square, ub=-1))


def test_a_search_that_finds_nothing_says_only_that():
    window = ms.Moment(lambda x: stats.uniform.pdf(x, 0.6173, 1e-7), lb=1)
    with pytest.raises(ms.InfeasibleError, match="one may exist") as caught:
        least(np.exp, constraints=window)
    assert "infeasible" not in str(caught.value)


@pytest.mark.parametrize("space", [grid, unit], ids=["grid", "box"])
def test_an_unbounded_problem_is_called_so(space):
    with pytest.warns(ms.ConvergenceWarning, match="unbounded") as caught:
        ms.minimize(ms.Composite(space, linear=lambda x: x - 0.5), mass=None)
    assert "tol" not in str(caught[0].message)


def test_a_stopped_run_says_that_its_gap_was_only_searched():
    with pytest.warns(ms.ConvergenceWarning, match="only searched"):
        least(np.exp, constraints=moments(0.3), max_iter=1)


# ---- Claims


def test_a_false_claim_of_convexity_is_withdrawn():
    K = -np.log(np.abs(grid[:, None] - grid) + np.eye(len(grid)))
    result = ms.minimize(Plain(grid, lambda w: w @ K @ w, lambda w: 2 * K @ w))
    assert result.status == "converged" and "declared convex" in result.message

    class Concave:
        convex, value, gradient = (
            True,
            staticmethod(lambda z: -z @ z),
            staticmethod(lambda z: -2 * z),
        )

    assert not ms.minimize(ms.Composite(unit, np.exp, Concave())).certified
    outside = NonlinearConstraint(lambda w: (w @ grid - 0.3) ** 2, 0.04, np.inf,
                                  lambda w: 2 * (w @ grid - 0.3) * grid)  # fmt: skip
    f, start = ms.Composite(grid, np.positive, ms.losses.Squares(0.32)), 1.0 * (grid == 0)
    result = ms.minimize(f, 1, outside, start=start, convex_constraints=True)
    assert result.status == "converged" and "constraints[0] is declared" in result.message


def test_convexity_is_needed_only_where_the_constraints_hold():
    f = Plain(
        grid, lambda w: w @ grid**2 - (w @ grid) ** 2, lambda w: grid**2 - 2 * (w @ grid) * grid
    )
    assert_proved(ms.minimize(f, constraints=moments(0.305)), 0.005**2)


def test_a_mention_of_convex_is_no_claim():
    class Bowl:
        points, convex = grid, True
        value, gradient = staticmethod(lambda w: w @ w), staticmethod(lambda w: 2 * w)

    class Other(Bowl):
        def __init__(self, other):
            self.note = other.convex

        def value(self, w):
            return w @ w

    assert "not declared convex" in ms.minimize(Other(Bowl())).message


def test_a_function_that_looks_at_other_points_is_not_evaluated_in_parts(monkeypatch):
    monkeypatch.setattr("measures.solver.support.features.MOST_STORED", 100)
    x = np.linspace(0, 1, 1001)
    f = ms.Composite(x, lambda x: x - x.mean(), ms.losses.Squares(0.7))
    assert_proved(ms.minimize(f), 0.04)
    y = np.random.default_rng(0).normal(size=30)
    for call in (
        lambda: ms.npmle(y, lambda y, x: -((y - y.mean() - x) ** 2), grid),
        lambda: ms.npmle(y, lambda y, x: -((y - x / x.max()) ** 2), unit),
        lambda: ms.p_means(y, 3, grid, norm=lambda v: np.abs(v / v.std()).sum(axis=-1)),
        lambda: ms.optimal_coverage(grid, 3, lambda v: 1 - np.abs(v) / (np.abs(v).max() + 1)),
    ):
        with pytest.raises(ValueError, match="depends on the other"):
            call()


def test_each_helper_solve_has_its_own_budget_and_reports_its_failure(monkeypatch):
    def decay(x, theta):
        return theta[0] * np.exp(-theta[1] * x)

    problem, prior = (decay, 10 * grid), [[1, k] for k in np.geomspace(0.2, 3, 12)]
    full = ms.optimal_design(*problem, prior=prior)
    limited = ms.optimal_design(*problem, prior=prior, max_iter=full.iterations + 1)
    assert_allclose(limited.efficiencies(), full.efficiencies(), atol=1e-6)
    with warnings.catch_warnings(action="ignore"):
        rushed = ms.optimal_design(*problem, prior=prior, max_time=0)
    with pytest.warns(ms.ConvergenceWarning, match="was not found"):
        rushed.efficiencies()


# ---- A free mass, and atoms that are one


@pytest.mark.parametrize("space", [grid, unit], ids=["grid", "box"])
def test_a_penalty_bounds_the_mass_of_the_lasso(space):
    """Two orthonormal features with a peak each, so that each weight is soft-thresholded."""

    def tents(x):
        return np.maximum(1 - 10 * np.abs(x[:, None] - [0.25, 0.75]), 0)

    f = ms.Composite(space, tents, ms.losses.Squares([2, 1]), linear=0.2)
    assert_proved(ms.minimize(f, mass=None), 2 * 0.01 + 0.2 * (1.9 + 0.9))


@pytest.mark.parametrize("seed", range(4))
def test_non_negative_least_squares_is_proved(seed):
    rng = np.random.default_rng(seed)
    F, b = rng.random((40, 15)) - 0.2 * (seed % 2), rng.random(15) * 10.0**seed
    result = ms.minimize(ms.Composite(np.arange(40.0), F, ms.losses.Squares(b)), mass=None)
    assert_proved(result, optimize.nnls(F.T, b)[1] ** 2, 1e-9 * (b @ b))


def test_a_mass_that_costs_nothing_is_not_bounded():
    f = ms.Composite(np.array([-1, 1.0]), np.positive, ms.losses.Squares(0.5))
    assert "nothing bounds the mass" in ms.minimize(f, mass=None).message


@pytest.mark.parametrize(("dimension", "degree", "kisses"), [(8, 6, 240), (24, 10, 196_560)])
def test_delsartes_bound_on_the_kissing_number(dimension, degree, kisses):
    def sums(t):
        k, alpha = np.arange(1, degree + 1), dimension / 2 - 1
        return special.eval_gegenbauer(k, alpha, t[:, None]) / special.eval_gegenbauer(k, alpha, 1)

    result = least(-1.0, (-1, 0.5), mass=None, constraints=ms.Moment(sums, lb=-1))
    assert_proved(result, 1 - kisses, 1e-7 * kisses)


@pytest.mark.parametrize("count", [3, 5, 6])
def test_gausss_rule_has_one_atom_at_each_node(count):
    held = ms.Moment(lambda x: special.eval_legendre(np.arange(1, 2 * count), x[:, None]), 0, 0)
    result = least(lambda x: special.eval_legendre(2 * count, x), (-1, 1), constraints=held)
    atoms = result.measure.support()
    assert result.certified
    assert_allclose([atoms.points, 2 * atoms.weights], special.roots_legendre(count), atol=1e-7)


def test_few_spikes_from_many_fourier_coefficients():
    k, places, sizes = np.arange(1, 9), np.array([0.2, 0.55]), np.array([1.0, 0.7])

    def waves(x):
        return np.hstack([np.cos(2 * np.pi * k * x[:, None]), np.sin(2 * np.pi * k * x[:, None])])

    data = sizes @ waves(places)
    result = least(1.0, mass=None, constraints=ms.Moment(waves, data, data))
    assert_proved(result, 1.7)
    assert_allclose(result.measure.support().points, places, atol=1e-7)
