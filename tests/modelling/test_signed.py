"""Signed and complex measures, against CVXPY on grids and against closed forms on boxes."""

import warnings

import cvxpy as cp
import harsh_signed
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import measures as ms
from measures.runner.record import decoded, encoded

UNIT, X = ms.Box((0, 1)), ms.grid((0, 1), mesh=0.025)
PLACES, HEIGHTS = np.array([0.1, 0.4321, 0.7]), np.array([1, -0.6 + 0.5j, 0.8j])


def waves(x):
    return np.exp(-2j * np.pi * x[:, None] * np.arange(-10, 11))


def numbers(rng, shape, is_complex):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


@pytest.mark.parametrize("seed", range(96))
def test_random_problems_agree_with_cvxpy(seed):
    """Every other problem is complex, and every third is in units that are far from 1."""
    rng, is_complex = np.random.default_rng(seed), seed % 2 == 1
    has_complex_features = rng.random() < 0.5
    A, b = (numbers(rng, shape, has_complex_features) for shape in [(len(X), 8), 8])
    linear = 0.05 * numbers(rng, len(X), is_complex) * (rng.random() < 0.3)
    mass = rng.uniform(0.5, 2) if rng.random() < 0.4 else None
    penalty = rng.uniform(0.3, 3) * (mass is None or rng.random() < 0.5)
    upper = 0.15 if rng.random() < 0.3 else None
    h = numbers(rng, len(X), has_complex_features)
    total, is_held = 0.1 * numbers(rng, (), is_complex or has_complex_features), rng.random() < 0.5

    w = cp.Variable(len(X), complex=is_complex)
    cost = linear @ w
    loss = cp.sum_squares(A.T @ w - b) + (cp.real(cost) if is_complex else cost)
    limits = [cp.norm1(w) <= mass] if mass else []
    limits += ([cp.abs(w) <= upper] if upper else []) + [h @ w == total] * int(is_held)
    best = cp.Problem(cp.Minimize(loss + penalty * cp.norm1(w)), limits).solve("CLARABEL")

    size, unit = 10.0 ** rng.uniform(-4, 4, 2) if seed % 3 == 0 else (1, 1)  # of weights and of f
    f = ms.Composite(X, A * unit / size, ms.losses.Squares(b * unit), linear * unit**2 / size)
    found = ms.minimize(
        f,
        mass and mass * size,
        [ms.Moment(lambda x: h, total * size, total * size)] * int(is_held),
        upper and upper * size,
        signed="complex" if is_complex else True,
        penalty=penalty * unit**2 / size,
    )
    weights = found.measure.weights / size
    value = np.sum(np.abs(weights @ A - b) ** 2) + (linear @ weights).real
    assert found.certified and np.iscomplexobj(weights) == is_complex
    assert np.isclose(found.value / unit**2, value + penalty * np.abs(weights).sum())
    assert np.isclose(found.value / unit**2, best, rtol=1e-6, atol=1e-7)
    assert np.abs(weights).sum() <= (mass or np.inf) * (1 + 1e-8)
    assert np.abs(weights).max() <= (upper or np.inf) * (1 + 1e-12)
    assert not is_held or np.isclose(h @ weights, total, atol=1e-8)
    if upper is None and found.bound > 1e-6 * unit**2 / size:
        ratios, atoms = found.certificate / found.bound, np.abs(weights) > 1e-6
        assert np.abs(ratios).max() < 1 + 1e-6
        assert np.allclose(ratios[atoms], np.sign(weights[atoms]), atol=5e-3)
        assert np.allclose((found.gradient - found.level)[atoms] / found.bound, 0, atol=5e-3)


@pytest.mark.parametrize("signed", [True, "complex"])
@pytest.mark.parametrize("limits", [{"mass": None, "penalty": 1e-7}, {"mass": "the true one"}])
def test_separated_spikes_are_recovered_with_no_extra_atom(signed, limits):
    heights = HEIGHTS if signed == "complex" else np.array([1, -0.6, 0.8])
    f = ms.Composite(UNIT, waves, ms.losses.Squares(heights @ waves(PLACES)))
    limits = limits if "penalty" in limits else {"mass": np.abs(heights).sum()}
    found = ms.minimize(f, signed=signed, **limits)
    atoms = found.measure.support()
    assert found.certified and len(atoms.points) == 3
    assert np.abs(atoms.points - PLACES).max() < 1e-7 > np.abs(atoms.weights - heights).max()


@pytest.mark.parametrize("seed", range(12))
def test_no_place_in_a_box_beats_the_certificate(seed):
    """One feature is a spike far narrower than the search's nodes, which only the proof finds."""
    rng, is_complex = np.random.default_rng(seed), seed % 2 == 1
    secret, width, turn = rng.uniform(0.1, 0.9), 10 ** rng.uniform(-7, -4), numbers(rng, (), True)

    def features(x):
        return np.column_stack(
            [waves(x)[:, 8:13], 3 * turn * np.exp(-(((x - secret) / width) ** 2))]
        )

    data, held = numbers(rng, 6, True) + 2, ms.Moment(np.square, 0.1, 0.1)
    f, options = ms.Composite(UNIT, features, ms.losses.Squares(data)), {"penalty": 0.5}
    options |= {
        "signed": "complex" if is_complex else True,
        "constraints": [held] * (seed % 3 == 0),
    }
    found = ms.minimize(f, None, **options)
    nodes = np.r_[np.linspace(0, 1, 301), secret + width * np.linspace(-3, 3, 61)]
    nodes = np.r_[nodes, found.measure.support().points]
    on_nodes = ms.minimize(ms.Composite(nodes, features, ms.losses.Squares(data)), None, **options)
    assert found.certified and found.value - found.gap <= on_nodes.value + 1e-12
    assert np.isclose(found.value, f.value(found.measure) + 0.5 * found.measure.mass)
    assert np.isclose(found.value, on_nodes.value, rtol=1e-7)


def test_the_best_approximation_of_the_sixth_power():
    f = ms.Composite(ms.Box((-1, 1)), linear=lambda x: -(x**6))
    best = ms.minimize(f, signed=True, constraints=ms.Moment(lambda x: np.vander(x, 6), 0, 0))
    assert best.certified and np.isclose(best.value, -1 / 32)
    assert np.allclose(best.multipliers, [-1 / 32, 0, -3 / 2, 0, 9 / 16, 0, -1 / 32], atol=1e-7)
    assert np.allclose(best.measure.support().points, -np.cos(np.arange(7) * np.pi / 6))


@pytest.mark.slow
def test_a_part_of_a_plane():
    disc = ms.Box((-1, 1), (-1, 1)).where(
        NonlinearConstraint(lambda p: p[0] ** 2 + p[1] ** 2, 0, 1)
    )
    half = disc.where(LinearConstraint([1, 1], ub=0))
    f = ms.Composite(half, linear=lambda x: (1 + 1j) * (x[:, 0] + 2 * x[:, 1]))
    for signed, size in ((True, 1), ("complex", 2**0.5)):
        found = ms.minimize(f, 2, signed=signed)
        assert found.certified and np.isclose(found.value, -2 * size * 5**0.5)
        assert len(found.plot()) == 2


@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("is_complex", [False, True])
def test_any_form_of_features(form, is_complex):
    rng = np.random.default_rng(0)
    A, loss = numbers(rng, (len(X), 6), is_complex), ms.losses.Squares(numbers(rng, 6, True))
    options = {"mass": None, "signed": "complex", "penalty": 1}
    dense, other = (ms.minimize(ms.Composite(X, B, loss), **options) for B in (A, form(A)))
    assert other.certified and np.isclose(dense.value, other.value)


def test_a_penalty_and_complex_features_for_a_non_negative_measure():
    data = np.abs(HEIGHTS) @ waves(PLACES)
    held = ms.Moment(lambda x: waves(x)[:, 11], 0.3j, 0.3j)
    on_grid, on_box = (
        ms.minimize(ms.Composite(space, waves, ms.losses.Squares(data)), None, held, penalty=2)
        for space in (X, UNIT)
    )
    w = cp.Variable(len(X), nonneg=True)
    cost = cp.sum_squares(waves(X).T @ w - data) + 2 * cp.sum(w)
    best = cp.Problem(cp.Minimize(cost), [waves(X)[:, 11] @ w == 0.3j]).solve("CLARABEL")
    assert on_grid.certified and np.isclose(on_grid.value, best) and len(on_grid.multipliers) == 3
    assert on_box.certified and on_box.value < best


class Distance:
    points, convex = pd.Series([0.0, 1, 2], index=[7, 5, 9]), True

    def __init__(self, target):
        self.target = np.array(target)

    def value(self, weights):
        return np.sum(np.abs(weights - self.target) ** 2) / 2

    def gradient(self, weights):
        return weights - self.target


@pytest.mark.parametrize(
    ("signed", "target"), [(True, [3, -2, 0.5]), ("complex", [3j, 2 - 2j, 0.5])]
)
def test_a_users_functional_is_thresholded_softly(signed, target):
    seen = []
    options = {"signed": signed, "penalty": 1, "callback": seen.append, "start": [1, -1, 1]}
    found = ms.minimize(Distance(target), None, **options)
    expected = np.sign(target) * np.maximum(np.abs(target) - 1, 0)
    assert found.certified and np.allclose(found.measure.weights, expected, atol=1e-3)
    assert seen and all(len(so_far.measure.points) == 3 for so_far in seen)
    assert np.array_equal(found.measure.table().weight, found.measure.weights[:2])
    assert np.array_equal(decoded(encoded("m", found.measure)).weights, found.measure.weights)


def test_a_large_penalty_gives_the_zero_measure_and_a_nonlinear_constraint_holds():
    for space in (X, UNIT):
        f = ms.Composite(space, waves, ms.losses.Squares(HEIGHTS @ waves(PLACES)))
        for signed in (True, "complex"):
            found = ms.minimize(f, None, signed=signed, penalty=1000)
            assert found.certified and found.measure.mass == 0 and len(found.plot()) == 2
    ball = NonlinearConstraint(lambda w: w @ w, -np.inf, 1, jac=lambda w: 2 * w)
    found = ms.minimize(Distance([3, -4, 0]), 9, ball, signed=True, convex_constraints=True)
    assert found.certified and np.allclose(found.measure.weights, [0.6, -0.8, 0], atol=1e-6)


@pytest.mark.parametrize("space", [X, UNIT])
def test_no_time_and_no_minimum_are_reported(space):
    f = ms.Composite(space, linear=lambda x: x - 2)
    for options in ({"max_time": 0}, {"mass": None, "penalty": 1}):
        with warnings.catch_warnings(action="ignore", category=ms.ConvergenceWarning):
            assert not ms.minimize(f, signed=True, **options).converged


def test_a_signed_measure():
    mu = ms.Measure([0, 0.1, 1], [3, -1, 2j])
    assert mu.mass == 6 and len(mu.support(1.5).points) == 2
    assert np.allclose(mu.merged(0.2).points, [0.025, 1]) and list(mu.merged(0.2).weights) == [
        2,
        2j,
    ]


SQUARES = ms.Composite(X, waves, ms.losses.Squares(1))
SIGNED = ms.Measure([0, 1], [2, -1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ms.minimize(ms.Composite(X, np.exp, ms.losses.Log()), signed=True),
            "non-negative",
        ),
        (
            lambda: ms.minimize(ms.DOptimality(np.vander(X, 2), X) + SQUARES, signed=True),
            "Sum needs",
        ),
        (lambda: ms.minimize(ms.UncoveredVolume(X, 0.1), signed=True), "non-negative"),
        (lambda: ms.minimize(ms.Composite(X, waves, ms.losses.Exp())), "needs real integrals"),
        (lambda: ms.minimize(SQUARES, signed=True, method="steepest"), "paper's procedures"),
        (lambda: ms.go_steep(SQUARES, start=SIGNED), "start is a signed measure"),
        (lambda: ms.minimize(SQUARES, signed="real"), 'True, False or "complex"'),
        (lambda: ms.minimize(SQUARES, penalty=-1), "penalty must be non-negative"),
        (lambda: ms.minimize(SQUARES, 1, ms.Moment(waves, ub=1)), "lb == ub"),
        (lambda: ms.minimize(SQUARES, 1, ms.Moment(np.square, ub=1), signed="complex"), "lb == ub"),
        (lambda: ms.minimize(SQUARES, signed=True, start=1j * X), "start is complex"),
        (lambda: ms.minimize(ms.Composite(UNIT, linear=np.log), signed=True), r"inf at \(0\)"),
        (lambda: SIGNED.sample(3), "cannot be sampled"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("first", [0, 40])
@pytest.mark.slow
def test_harsh_problems_are_never_wrong_and_nearly_always_solved(first):
    statuses = [harsh_signed.outcome(seed) for seed in range(first, first + 40)]
    assert statuses.count("certified") >= 38


@pytest.mark.parametrize("space", [X, UNIT])
def test_a_phase_between_the_first_ones_is_not_called_infeasible(space):
    """A total of 1 + i needs a total variation of 2 from the quarter turns, and 1.414 in truth."""
    f = ms.Composite(space, linear=lambda x: 0 * x)
    held = ms.Moment(np.ones_like, 1 + 1j, 1 + 1j)
    assert ms.minimize(f, 1.4143, held, signed="complex").certified
    with pytest.raises(ms.InfeasibleError):
        ms.minimize(f, 1.414, held, signed="complex")


def test_nor_is_it_under_caps():
    f, held = ms.Composite([0, 1, 2], linear=[1, 2, 3]), ms.Moment(np.ones_like, 2 + 1j, 2 + 1j)
    assert ms.minimize(f, None, held, upper=0.746, signed="complex").certified
    with pytest.raises(ms.InfeasibleError):
        ms.minimize(f, None, held, upper=0.745, signed="complex")
