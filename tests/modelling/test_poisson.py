"""Functionals of a Poisson process, against those that have closed forms."""

import numba
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint, NonlinearConstraint
from threadpoolctl import threadpool_limits

import measures as ms
from benchmarks.poisson_cases import MASS, coverage, p_means, unserved
from measures.solver.core.functional import Objective
from measures.solver.steps.estimation import partial_draw

SITES, CHANCES = np.arange(5.0), np.array([0.4, 0.3, 0.15, 0.1, 0.05])
KEYS = ms.UncoveredVolume(SITES, 0, demand=CHANCES)


def missed(z):
    return CHANCES @ (np.bincount(z.astype(int), minlength=5) == 0)


def keys(seed=0, unit=1.0):
    return ms.PoissonFunctional(SITES, lambda z: unit * missed(z), seed=seed)


def true_gap(exact, result):
    weights = result.measure.weights
    gradient = exact.gradient(weights)
    return weights @ gradient - weights.sum() * gradient.min()


@pytest.mark.parametrize("case", [p_means, coverage])
@pytest.mark.slow
def test_the_papers_examples_end_within_one_percent(case):
    case = case()
    found, best = ms.minimize(case.simulated(), MASS), ms.minimize(case.exact, MASS)
    value = case.exact.value(found.measure.weights)
    assert found.status == "converged" and "95%" in found.message
    assert value < 1.01 * best.value and abs(found.value - value) < 4 * found.standard_error
    assert true_gap(case.exact, found) <= found.gap and best.standard_error is None


def test_add_one_only_saves_time():
    case, weights = p_means(nodes=5), np.linspace(0, 1, 25)
    fast, slow = (case.simulated(3, given).gradient(weights, 50) for given in (True, False))
    assert np.allclose(fast, slow)


@pytest.mark.slow
def test_the_gap_and_the_standard_error_hold_as_often_as_they_should():
    results = [ms.minimize(keys(seed), 3, tol=0.4) for seed in range(60)]
    values = np.array([KEYS.value(r.measure.weights) for r in results])
    scores = (values - [r.value for r in results]) / [r.standard_error for r in results]
    assert sum(true_gap(KEYS, r) <= r.gap for r in results) >= 54
    assert np.sum(np.abs(scores) < 2) >= 53 and 0.7 < scores.std() < 1.4


@pytest.mark.slow
def test_the_weighted_draws_are_unbiased():
    case, rng = p_means(), np.random.default_rng(0)
    weights, f = ms.minimize(case.exact, 4).measure.weights, case.simulated()
    values, gradients = map(
        np.array, zip(*(f.draw(weights, rng) for _ in range(3000)), strict=True)
    )
    assert abs(values.mean() - case.exact.value(weights)) < 4 * stats.sem(values)
    errors = np.abs(gradients.mean(axis=0) - case.exact.gradient(weights))
    assert (errors < 4.5 * stats.sem(gradients) + 1e-4).all()
    assert np.allclose(keys().gradient(np.ones(5), 4000), KEYS.gradient(np.ones(5)), atol=0.012)
    assert np.isclose(keys().value(np.ones(5), 4000), np.exp(-1), atol=0.02)


@pytest.mark.slow
def test_binding_caps_cost_no_accuracy():
    case = p_means()
    found, best = (ms.minimize(f, MASS, upper=0.3) for f in (case.simulated(), case.exact))
    assert found.converged and case.exact.value(found.measure.weights) < 1.015 * best.value


@pytest.mark.slow
def test_the_huge_gradients_of_a_poor_start_do_not_slow_the_later_steps():
    x, customers = ms.grid((0, 1), mesh=0.01), np.random.default_rng(0).beta(2, 5, 40)
    exact, start = ms.PMeans(customers, x, cap=1), 8.0 * (x == 1)

    def cost(z):
        return ((z[:, None] - customers) ** 2).min(axis=0, initial=1).sum()

    for seed in (3, 5):
        found = ms.minimize(ms.PoissonFunctional(x, cost, seed=seed), 8, start=start)
        assert exact.value(found.measure.weights) < 1.025 * ms.minimize(exact, 8).value


class Counted:
    """A squared distance from a target, with noise. It counts the slopes that it is asked for."""

    is_simulated, points = True, np.linspace(0, 1, 100)
    target = np.where(np.arange(100) % 20 == 5, 1.0, -1.0)

    def __init__(self, draws_by_point):
        self.draws_by_point, self.asked = draws_by_point, 0

    def value(self, weights):
        return np.sum((weights - self.target) ** 2) / 2

    def gradient(self, weights):
        return weights - self.target

    def draw(self, weights, rng, index):
        self.asked += len(index)
        return self.value(weights), self.gradient(weights)[index] + rng.normal(size=len(index))


@pytest.mark.parametrize(
    "limits",
    [{}, {"upper": np.linspace(0.3, 0.9, 100)}, {"constraints": ms.Moment(lambda x: x, 1.2, 1.2)}],
)
@pytest.mark.slow
def test_skipping_sites_saves_most_of_the_work_and_keeps_the_bounds(limits):
    few, every = Counted(True), Counted(False)
    found, _ = (ms.minimize(f, 2.5, **limits) for f in (few, every))
    weights = found.measure.weights
    gradient = few.gradient(weights)
    lowest = ms.minimize(ms.Composite(few.points, linear=gradient), 2.5, **limits)
    assert found.converged and weights @ gradient - lowest.value <= found.gap
    assert np.all(np.abs(found.gradient - gradient) < 1.5 * found.band)
    assert few.asked < every.asked / 2


def test_a_draw_at_some_sites_calls_the_cost_only_for_those():
    case, calls, index = p_means(), [], np.array([3, 70, 71])
    f = ms.PoissonFunctional(case.exact.points, lambda z: calls.append(z) or case.cost(z))
    weights = np.full(121, 0.1)
    whole = case.simulated().draw(weights, np.random.default_rng(0))
    calls.clear()
    part = f.draw(weights, np.random.default_rng(0), index)
    assert part[0] == whole[0] and np.allclose(part[1], whole[1][index]) and len(calls) < 30
    assert (f + ms.Composite(f.points, linear=1.0)).draws_by_point
    assert not case.simulated().draws_by_point


def test_a_partial_draw_has_an_unbiased_centre():
    f, rng = Objective(Counted(True)), np.random.default_rng(0)
    weights, known = rng.random(100), rng.normal(size=100)
    centres = [partial_draw(f, weights, f.points < 0.3, known, rng)[1] for _ in range(2000)]
    true = np.average(f.gradient(weights), weights=weights)
    assert abs(np.mean(centres) - true) < 4 * stats.sem(centres) < 0.04


def test_marks_give_random_radii():
    x = ms.grid((0, 1), mesh=0.1)

    def bare(z, radii):
        return (np.abs(x - z[:, None]) > radii[:, None]).all(axis=0)

    def add_one(z, radii, new):
        return -(np.abs(x - x[:, None]) <= new[:, None]).astype(float) @ bare(z, radii) / len(x)

    exact = ms.UncoveredVolume(x, stats.expon(scale=0.15))
    for given in (None, add_one):
        f = ms.PoissonFunctional(
            x, lambda z, m: bare(z, m).mean(), given, lambda rng, n: rng.exponential(0.15, n)
        )
        found = ms.minimize(f, 4)
        assert exact.value(found.measure.weights) < 1.02 * ms.minimize(exact, 4).value


@pytest.mark.parametrize(
    "limits",
    [
        {"upper": 0.8},
        {"upper": [0, 5, 5, 5, 5]},
        {"upper": 0.6},
        {"constraints": LinearConstraint(SITES, lb=6)},
        {"constraints": ms.Moment(lambda x: x, 5, 5), "upper": 1},
        {"constraints": ms.Moment(lambda x: x > 2, ub=0), "start": [0, 0, 0, 0, 1]},
    ],
)
def test_caps_and_linear_constraints(limits):
    found, best = ms.minimize(keys(), 3, **limits), ms.minimize(KEYS, 3, **limits)
    value = KEYS.value(found.measure.weights)
    assert found.converged and -1e-9 < value - best.value <= min(found.gap, 0.02 * value) + 1e-9
    assert np.isclose(found.measure.mass, 3)


@pytest.mark.slow
def test_the_answer_depends_on_the_seed_alone():
    first = ms.minimize(keys(), 3)
    with threadpool_limits(1):
        assert np.array_equal(ms.minimize(keys(), 3).measure.weights, first.measure.weights)
    for unit in (2.0**-60, 2.0**60):
        assert np.allclose(ms.minimize(keys(unit=unit), 3).measure.weights, first.measure.weights)
    assert ms.minimize(keys(seed=1), 3).value != first.value


def test_it_is_never_certified_and_obeys_the_limits():
    f, seen = keys(), []
    f.convex = True
    assert ms.minimize(f, 3).status == "converged"
    stop = {"callback": lambda r: seen.append(r.standard_error) or len(seen) == 2}
    for limit in (stop, {"max_iter": 2}, {"max_time": 0.2}):
        with pytest.warns(ms.ConvergenceWarning):
            assert ms.minimize(f, 3, tol=1e-8, **limit).status == "stopped"
    assert len(seen) == 2 and min(seen) > 0


@pytest.mark.slow
def test_a_compiled_cost_and_a_sum_with_an_exact_term():
    f = ms.PoissonFunctional(SITES, numba.njit(lambda z: 1.0 * (z == 0).sum() ** 2))
    exact = ms.Composite(SITES, linear=[0, 2, 9, 9, 9])  # w + w^2 + 2 (1 - w) is least at 1/2
    found = ms.minimize(f + exact, tol=0.03)
    assert found.status == "converged" and abs(found.measure.weights[0] - 0.5) < 0.05


def test_a_cost_that_seldom_changes_gets_no_gap():
    with pytest.warns(ms.ConvergenceWarning):
        rare = ms.minimize(ms.PoissonFunctional([0, 1], lambda z: len(z) == 0), 12, max_iter=3)
    assert rare.gap == np.inf


def test_the_picture_has_the_band():
    _, bottom = ms.minimize(keys(), 3).plot()
    assert "95% band" in bottom.get_legend_handles_labels()[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([lambda z: z.min()], "ValueError.*no points"),
        ([lambda z: np.nan if len(z) > 2 else 0.0], r"finite, but is nan, .* z =\n\[\d\. "),
        ([lambda z: np.ones(2)], "one real number"),
        ([lambda z: None], "one real number, but gave None"),
        ([missed, lambda z: -CHANCES], "add_one gives .* changes cost by"),
        ([missed, lambda z: CHANCES[1:]], "must give 5 numbers"),
        ([lambda z, m: 0.0, None, lambda rng, n: rng.random()], "a row for each mark"),
        ([lambda z: 3.0], "never changes.* 3 in the last"),
    ],
)
def test_a_bad_cost_is_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        ms.minimize(ms.PoissonFunctional(SITES, *arguments), 3)


@pytest.mark.parametrize(
    "options",
    [
        {"mass": None},
        {"method": "steepest"},
        {"signed": True},
        {"constraints": NonlinearConstraint(lambda w: w @ w, 0, 1)},
    ],
)
def test_what_simulation_cannot_do_is_refused(options):
    with pytest.raises(ValueError, match=r"simulated|non-negative"):
        ms.minimize(keys(), **options)


def test_the_last_bits_of_the_mass_do_not_change_the_draws():
    f = ms.PoissonFunctional([0.0], len)
    assert f.value([np.nextafter(10, 0)]) == f.value([10])


@pytest.mark.filterwarnings("ignore::measures.ConvergenceWarning")
@pytest.mark.parametrize("rent", [None, np.linspace(0.010, 0.014, 5)])
@pytest.mark.slow
def test_the_gap_holds_when_a_site_is_seldom_empty(rent):
    case = unserved(np.ones(5), rent)
    results = [ms.minimize(case.simulated(seed), 24, max_iter=4) for seed in range(40)]
    assert sum(true_gap(case.exact, r) <= r.gap < np.inf for r in results) >= 37


def test_a_flat_price_changes_nothing():
    demand = np.array([10.0, 1, 1, 1, 1])
    plain, priced = (ms.minimize(unserved(demand, price).simulated(), 2) for price in (None, 100))
    assert priced.converged and priced.measure.weights[0] > 1.8
    assert np.allclose(priced.measure.weights, plain.measure.weights, atol=0.1)


def test_a_mass_too_large_to_simulate_is_refused():
    with pytest.raises(ValueError, match=r"a mass of 1e\+12 needs .* GB.* Use less mass"):
        ms.minimize(keys(), 1e12)
