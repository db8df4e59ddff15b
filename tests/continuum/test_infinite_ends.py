"""Half-lines and the line, against the classical bounds."""

import re

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import measures as ms

HALF, LINE = ms.Box((0, np.inf)), ms.Box((-np.inf, np.inf))


def least(box, cost, *moments, **options):
    known = [ms.Moment(lambda x, k=k: x**k, m, m) for k, m in enumerate(moments, 1)]
    return ms.minimize(ms.Composite(box, linear=cost), constraints=known, **options)


def assert_proved(result, minimum, folder, size=None):
    size = size or abs(minimum)
    assert result.certified, result.message
    assert result.value - result.gap - 1e-12 * size <= minimum <= result.value + 1e-8 * size
    result.save_proof(folder / "proof.json")
    lower, upper, statement = ms.verify(folder / "proof.json")
    assert minimum - 1e-6 * size < lower <= minimum + 1e-12 * size and re.search(
        r"x0? in .*inf", statement
    )
    assert minimum - 1e-12 * size <= upper < np.inf


@pytest.mark.parametrize("seed", range(12))
def test_scarf_and_lo_in_any_units(seed, tmp_path):
    rng = np.random.default_rng(seed)
    m = 10 ** rng.uniform(-6, 8)
    s, q = m * rng.uniform(0.05, 2), m * rng.uniform(0.1, 3)
    is_small = q < (m**2 + s**2) / (2 * m)
    price = m - q * m**2 / (m**2 + s**2) if is_small else (np.hypot(s, q - m) - (q - m)) / 2
    result = least(HALF, lambda x: -np.maximum(x - q, 0), m, m**2 + s**2)
    assert_proved(result, -price, tmp_path, m)
    assert "attained" not in result.message


@pytest.mark.parametrize("seed", range(8))
def test_cantelli_in_any_units(seed, tmp_path):
    rng = np.random.default_rng(seed)
    s, k, side = 10 ** rng.uniform(-7, 7), 10 ** rng.uniform(-1, 3), (-1) ** seed
    result = least(LINE, lambda x: -1.0 * (side * x >= k * s), 0, s**2)
    assert_proved(result, -1 / (1 + k**2), tmp_path, 1)


@pytest.mark.parametrize(
    ("box", "cost", "moments", "minimum"),
    [
        (ms.Box((-np.inf, 5)), lambda x: -1.0 * (x <= 1), [4], -0.25),
        (LINE, lambda x: x**4, [0, 1, 1], 2),
        (LINE, np.abs, [1], 1),
        (HALF, lambda x: np.maximum(x - 2, 0), [3, 30], 1),
        (LINE, lambda x: (x - 1e8) ** 2 + 1, [], 1),
        (
            LINE,
            lambda x: x * x / (1 + x * x) - 3 * np.exp(-((x - 54321) ** 2)),
            [],
            -2 - 54321.0**-2,
        ),
        (HALF.where(LinearConstraint([1], lb=3)), np.square, [], 9),
    ],
    ids=["Markov", "Pearson", "Jensen", "level tail", "far", "narrow and far", "cut"],
)
def test_other_bounds(box, cost, moments, minimum, tmp_path):
    assert_proved(least(box, cost, *moments), minimum, tmp_path)


@pytest.mark.parametrize(
    ("box", "cost", "moments", "infimum"),
    [
        (HALF, lambda x: 1.0 * (x >= 2), [3], 0),
        (HALF, lambda x: -np.maximum(x - 2, 0), [3], -3),
        (HALF, lambda x: np.exp(-x), [1, 2], np.exp(-1)),
        (LINE, lambda x: -1.0 * (x >= 2), [0], -1),
        (HALF, lambda x: 1 / (1 + x), [], 0),
    ],
)
def test_a_minimum_that_is_not_attained_is_approached_and_named(
    box, cost, moments, infimum, tmp_path
):
    assert_proved(result := least(box, cost, *moments), infimum, tmp_path, 1)
    assert "not attained" in result.message and result.value < infimum + 1e-7


@pytest.mark.parametrize(
    ("box", "cost", "moments"),
    [
        (LINE, lambda x: -(x**3), [0, 1]),
        (HALF, lambda x: -(x**3), [1e6, 2e12]),
        (LINE, lambda x: x**2 - 1e-12 * x**3, [0]),
        (ms.Box((1, np.inf)), lambda x: -np.log(x), []),
        (ms.Box((1, np.inf)), lambda x: -x * np.log(x), [2]),
        (ms.Box((0, 1), (0, np.inf)), lambda x: -x[:, 0] * x[:, 1] ** 2, [[0.5, 1]]),
    ],
)
@pytest.mark.parametrize("options", [{}, {"prove": False, "tol": 1e-3}])
def test_a_problem_that_is_unbounded_through_its_tail_never_converges(box, cost, moments, options):
    with pytest.warns(ms.ConvergenceWarning, match="unbounded"):
        assert not least(box, cost, *moments, **options).converged


def test_what_is_only_searched_says_so():
    plane = least(ms.Box((-np.inf, np.inf), (0, np.inf)), lambda x: (x**2).sum(axis=1), [1, 2])
    assert plane.status == "converged" and "several dimensions" in plane.message
    steep = least(HALF, np.exp, 1)
    assert steep.status == "converged" and "infinite end" in steep.message
    assert [plane.value, steep.value] == pytest.approx([5, np.e])


def test_a_free_mass_signs_and_designs(tmp_path):
    budget = ms.Moment(lambda x: 1 + x * x, ub=2)
    assert_proved(ms.minimize(ms.Composite(HALF, linear=np.negative), None, budget), -1, tmp_path)
    bell = ms.Composite(LINE, lambda x: np.exp(-((x - 7) ** 2)), ms.losses.Squares(-2))
    assert_proved(ms.minimize(bell, signed=True, penalty=1), 1.75, tmp_path)
    decay = ms.optimal_design(lambda x, b: b[0] * np.exp(-b[1] * x), HALF, theta=[1, 2])
    assert_proved(decay, 2 + np.log(16), tmp_path)
    logistic = ms.optimal_design("x", ms.Box(x=(-np.inf, np.inf)), family="logistic", theta=[0, 1])
    assert logistic.certified and logistic.table().x.tolist() == pytest.approx(
        [-1.5434, 1.5434], 1e-4
    )
    assert sorted(logistic.exact(2).table().x) == pytest.approx([-1.54, 1.54], 0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ms.Box((np.inf, np.inf)), "low < high"),
        (lambda: ms.Box((0, np.nan)), "low < high"),
        (lambda: ms.grid((0, np.inf), mesh=1), "finite"),
        (lambda: ms.p_means([1, 2], 1, HALF), "finite ends"),
        (lambda: ms.optimal_coverage(HALF, 1, 1), "finite ends"),
        (lambda: ms.npmle([1, 2], ms.Normal(1), HALF), "finite ends"),
        (lambda: ms.optimal_design(lambda x: np.exp(-x), HALF, "I"), "finite ends"),
        (lambda: least(HALF, np.square, -1), "no measure was found"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
