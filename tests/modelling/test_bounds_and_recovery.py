"""Functionals as constraints, penalties for each point, and many equalities on a Box."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.special import eval_genlaguerre

import measures as ms
from measures.losses import Entropy, Squares

UNIT, X = ms.Box((0, 1)), ms.grid((0, 1), mesh=0.1)
KINDS = [False, True, "complex"]


def waves(x, k=range(16)):
    return np.exp(-2j * np.pi * x[:, None] * np.array(k))


def equal(h, total):
    return ms.Moment(h, total, total)


@pytest.mark.parametrize("signed", KINDS)
@pytest.mark.parametrize("space", [UNIT, X], ids=["Box", "points"])
def test_the_least_total_variation_in_a_ball_of_noise(space, signed):
    weight = {False: 1, True: -1, "complex": 0.6 + 0.8j}[signed]
    misfit = ms.Composite(space, waves, Squares(weight * waves(np.array([0.3]))[0]))
    result = ms.minimize(ms.Composite(space), None, misfit <= 0.16, signed=signed, penalty=1)
    atoms = result.measure.support()
    assert result.certified and result.value == pytest.approx(0.9)
    assert [*atoms.points, *atoms.weights] == pytest.approx(
        [0.3, 0.9 * weight], abs=1e-4
    )  # the root of tol
    assert result.multipliers[1] == pytest.approx(-1 / 3.2, 1e-5)  # of 1 - sqrt(bound) / 4
    if signed:
        assert np.abs(result.certificate).max() == pytest.approx(1)


@pytest.mark.parametrize("seed", range(18))
def test_random_bounds_and_penalties_match_cvxpy(seed):
    rng, signed, n = np.random.default_rng(seed), KINDS[seed % 3], 12
    is_complex, unit = signed == "complex", 10 ** rng.uniform(-4, 4)
    A, B = rng.normal(size=(2, n, 5)) + (1j * rng.normal(size=(2, n, 5)) if is_complex else 0)
    hidden, target, prices = rng.random(n), rng.normal(size=5), rng.uniform(0.1, 2, n)
    bound, w = rng.uniform(0.05, 2), cp.Variable(n, complex=is_complex, nonneg=not signed)
    objective = cp.sum_squares(w @ A - target) + prices @ cp.abs(w)
    program = cp.Problem(cp.Minimize(objective), [cp.norm(w @ B - hidden @ B) <= bound**0.5])
    f, g = (
        ms.Composite(range(n), *args) for args in [(A, Squares(target)), (B, Squares(hidden @ B))]
    )
    limit = g / unit <= bound / unit if seed % 2 else -g >= -bound
    result = ms.minimize(f, None, limit, signed=signed, penalty=prices)
    assert result.certified and result.value == pytest.approx(program.solve("CLARABEL"), 1e-6)


def test_a_bound_on_entropy_gives_an_exponential_law():
    law = np.exp(-3 * X) / np.exp(-3 * X).sum()
    spread = ms.Composite(X, loss=Entropy()) <= law @ np.log(law)
    result = ms.minimize(
        ms.Composite(X, linear=X), constraints=[spread, ms.Moment(np.square, ub=1)]
    )
    assert result.certified and result.measure.weights == pytest.approx(law, abs=1e-6)


def test_a_bound_that_is_not_convex_earns_no_certificate():
    result = ms.minimize(ms.Composite(X, linear=X), 1, ms.Composite(X, loss=Squares(0)) >= 0.5)
    assert result.status == "converged" and "not declared convex" in result.message


def test_differences_negatives_quotients_and_zero():
    f, g, w = ms.Composite(X, loss=Squares(1)), ms.Composite(X, linear=X), X / 7
    a, b = f.value(w), g.value(w)
    made = [f - g, -g, f / 4, g - f, f - (g - f), ms.Composite(X)]
    assert [h.value(w) for h in made] == pytest.approx([a - b, -b, a / 4, b - a, 2 * a - b, 0])
    assert [h.convex for h in made] == [True, True, True, False, True, True]


@pytest.mark.parametrize("signed", KINDS)
def test_a_penalty_that_is_a_function_on_a_box(signed, tmp_path):
    f = ms.Composite(UNIT, lambda x: x, Squares(3))  # per unit of x it costs least at x = 1/2
    result = ms.minimize(f, None, signed=signed, penalty=lambda x: 0.25 + x**2)
    assert result.certified and result.value == pytest.approx(2.75)
    result.save_proof(tmp_path / "proof.json")
    assert ms.verify(tmp_path / "proof.json")[:2] == pytest.approx([2.75, 2.75])


def test_a_penalty_may_be_zero_at_a_point():
    f = ms.Composite(range(3), loss=Squares([3, -1, 0.2]))
    result = ms.minimize(f, signed=True, penalty=pd.Series([1, 0, 2]))
    assert result.converged and result.measure.weights == pytest.approx([2.5, -1, 0])
    assert result.bound.tolist() == [1, 0, 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f <= f, "write f - g <= 0"),
        (lambda f: f <= np.nan, "must be a number"),
        (lambda f: 0 <= f <= 1, "list them both"),
        (lambda f: ms.minimize(f, 1, ms.Composite(X[1:]) <= 1), "same space"),
        (lambda f: ms.minimize(ms.Composite(UNIT), 1, f <= 1), "continuous space"),
        (lambda f: ms.minimize(f, 1, f <= -1), "no measure was found"),
        (lambda f: ms.minimize(f, penalty=[1, 2]), "length 2"),
        (lambda f: ms.minimize(f, penalty=-X), "not be negative"),
        (lambda f: ms.minimize(ms.Composite(UNIT), penalty=X), "function of the points"),
        (lambda f: ms.minimize(ms.Composite(UNIT), penalty=lambda x: x - 0.5), "not be negative"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(ms.Composite(X, loss=Squares(0)))


# ---- Many equalities


@pytest.mark.parametrize("signed", KINDS)
@pytest.mark.parametrize(("count", "cutoff"), [(20, 100), (10, 50), (3, 8)])
def test_spikes_that_are_well_apart_are_recovered_exactly(count, cutoff, signed):
    rng, k = np.random.default_rng(count), range(-cutoff, cutoff + 1)
    places, phases = (
        (np.arange(count) + rng.uniform(0.3, 0.7, count)) / count,
        np.exp(7j * rng.random(count)),
    )
    heights = {False: 1, True: np.sign(phases.real), "complex": phases}[signed] * 10 ** rng.uniform(
        2, 4, count
    )
    data = equal(lambda x: waves(x, k), heights @ waves(places, k))
    result = ms.minimize(ms.Composite(UNIT), None, data, signed=signed, penalty=1)
    assert result.certified and result.measure.support().points == pytest.approx(places, abs=1e-9)
    assert result.measure.support().weights == pytest.approx(heights, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("d", "edge"), [(2, 0.5), (3, 1), (3, 2)])
def test_marshall_and_olkin(d, edge):
    i, j = np.triu_indices(d)
    known = [equal(lambda x: x, np.zeros(d)), equal(lambda x: x[:, i] * x[:, j], np.eye(d)[i, j])]
    f = ms.Composite(ms.Box(*[(-10, 10)] * d), linear=lambda x: -1.0 * np.all(x >= edge, axis=1))
    result = ms.minimize(f, constraints=known)
    assert result.certified and result.value == pytest.approx(-1 / (1 + d * edge**2), abs=1e-8)


@pytest.mark.slow
def test_cohn_and_elkies_in_eight_dimensions():
    """A negative x is a frequency, and any other is a radius less the root of 2."""
    degrees = np.arange(16)
    parity = (-1.0) ** degrees

    def eigenfunctions(r):
        t = np.pi * r[:, None] ** 2
        return np.exp(-t) * eval_genlaguerre(degrees, 3, 2 * t) / eval_genlaguerre(degrees, 3, 0)

    def h(x):
        return np.where(x[:, None] < 0, -parity * eigenfunctions(x), eigenfunctions(x + 2**0.5))

    f = ms.Composite(ms.Box((-4, 4 - 2**0.5)), linear=lambda x: -h(x)[:, 0])
    result = ms.minimize(
        f, None, equal(lambda x: h(x)[:, 1:] - parity[1:] * h(x)[:, :1], parity[1:] - 1)
    )
    assert result.certified and (1 - result.value) / 16 == pytest.approx(0.0627401, abs=1e-7)


# ---- More of NumPy


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.interp(x, [-1, 0.3, 0.7, 2], [1, -2, 2, 0.5]),
        lambda x: np.interp(x, [0, 1], [0, 1], left=1, right=-3),
        lambda x: np.sinc(x),
        lambda x: -np.sinc(3 * x - 1),
        lambda x: -np.floor(2 * x),
        lambda x: np.ceil(x) - x // 0.7,
        lambda x: x % 0.1,
        lambda x: np.mod(x * x, 2),
    ],
)
def test_more_of_numpy_is_proved(function, tmp_path):
    def cost(x):
        return function(x) + 0.3 * (x - 0.31) ** 2

    result = ms.minimize(ms.Composite(ms.Box((-3, 3)), linear=cost))
    lowest = cost(np.linspace(-3, 3, 3_000_001)).min()
    assert result.certified and result.value - result.gap <= lowest < result.value + 1e-5
    result.save_proof(tmp_path / "proof.json")
    assert lowest - 1e-5 < ms.verify(tmp_path / "proof.json").lower <= lowest
