"""Constraints for every y, against closed forms and linear programs on fine grids."""

import pickle

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import i0

import measures as ms

UNIT, X = ms.Box((0, 1)), ms.grid((0, 1), mesh=0.05)
LESS_SPREAD = ms.Moment(
    lambda x, y: np.maximum(x - y, 0), ub=lambda y: (1 - y) ** 2 / 2, for_all=UNIT
)


def game(space, other, *more, **options):
    payoff = ms.Moment(lambda x, y: 1 + (x - y) ** 2, ub=1, for_all=other)
    return ms.minimize(ms.Composite(space, linear=-1), None, [*more, payoff], **options)


@pytest.mark.parametrize("space", [UNIT, X], ids=["Box", "points"])
@pytest.mark.parametrize("other", [UNIT, X], ids=["Box", "points"])
def test_the_multipliers_are_the_opponents_strategy(space, other):
    result = game(space, other, ms.Moment(lambda x: np.c_[x, x**2], ub=9))
    *plain, strategy = pickle.loads(pickle.dumps(result)).multipliers
    assert result.certified and result.value == pytest.approx(-0.8) and plain == [0, 0, 0]
    assert strategy.support(1e-6).points.tolist() == [0, 1]
    assert strategy.support(1e-6).weights == pytest.approx(
        [-0.4, -0.4], abs=0.03 if space is X else 1e-4
    )
    assert "Measure" in repr(result)


def test_the_convex_order_and_its_proof(tmp_path):
    result = ms.minimize(ms.Composite(UNIT, linear=lambda x: -1.0 * (x >= 0.6)), 1, LESS_SPREAD)
    assert result.certified and result.value == pytest.approx(-0.8, abs=1e-7)
    assert result.multipliers[1].support(1e-6).points == pytest.approx(0.2, abs=1e-3)
    result.save_proof(tmp_path / "proof.json")
    lower, upper, _ = ms.verify(tmp_path / "proof.json")
    assert -0.8 - 1e-6 < lower <= -0.8 and upper == np.inf


@pytest.mark.parametrize("seed", range(8))
def test_a_random_game_matches_a_linear_program(seed):
    rng, sign = np.random.default_rng(seed), (-1) ** seed
    a, size, y = rng.uniform(1, 7, 3), 10 ** rng.uniform(-6, 6), np.linspace(0, 1, 20_001)

    def h(x, y):
        return size * (3 + np.sin(a[0] * x + a[1] * y) + np.cos(a[2] * x * y))

    bound = {"ub" if sign > 0 else "lb": size}
    result = ms.minimize(ms.Composite(X, linear=-sign), None, ms.Moment(h, **bound, for_all=UNIT))
    A = sign * h(X, y[:, None]) / size
    reference = linprog(
        -sign * X**0,
        A,
        sign * y**0,
        options={"primal_feasibility_tolerance": 1e-10, "presolve": False},
    )
    assert result.certified and result.value == pytest.approx(reference.fun, abs=1e-7)
    assert np.max(A @ result.measure.weights - sign) < 1e-8


def test_a_y_that_no_search_would_meet_is_found_by_the_proof():
    notch = ms.Moment(
        lambda x, y: x, ub=lambda y: 1 - 0.7 * np.exp(-(((y - 0.61234) / 1e-6) ** 2)), for_all=UNIT
    )
    result = ms.minimize(ms.Composite(X, linear=-X), 1, notch)
    assert result.certified and result.value == pytest.approx(-0.3)


def test_what_is_not_proved_for_every_y_is_not_certified():
    result = ms.minimize(
        ms.Composite(X, linear=-X), 1, ms.Moment(lambda x, y: x * i0(y), ub=1, for_all=UNIT)
    )
    assert result.status == "converged" and "unproved for some y" in result.message
    assert game(X, UNIT, prove=False).status == "converged"


def test_two_bounds_and_signed_weights_give_chebyshevs_polynomial():
    within = ms.Moment(lambda k, y: y**k, -1, 1, for_all=ms.Box((-1, 1)))
    result = ms.minimize(
        ms.Composite(np.arange(5), linear=[0, 0, 0, 0, -1]), 99, within, signed=True
    )
    assert result.certified and result.measure.weights == pytest.approx([1, 0, -8, 0, 8], abs=1e-4)


def test_y_in_a_plane_or_on_a_half_line():
    square = ms.Box((0, 1), (0, 1))
    payoff = ms.Moment(lambda x, y: 1 + ((x - y) ** 2).sum(axis=-1), ub=1, for_all=square)
    plane = ms.minimize(ms.Composite(square, linear=-1), None, payoff)
    hump = ms.Moment(lambda x, y: x * y * np.exp(-y), ub=0.1, for_all=ms.Box((0, np.inf)))
    half = ms.minimize(ms.Composite(X, linear=-X), 1, hump)
    assert plane.certified and half.certified
    assert [plane.value, half.value] == pytest.approx([-2 / 3, -0.1 * np.e])


def test_limits_and_the_callback_cover_the_whole_call():
    seen = []
    with pytest.warns(ms.ConvergenceWarning, match="max_iter"):
        result = ms.minimize(
            ms.Composite(X, X, ms.losses.Squares(1)),
            1,
            LESS_SPREAD,
            max_iter=1,
            callback=seen.append,
        )
    assert result.iterations == len(seen) == 1 and isinstance(seen[0].multipliers[1], ms.Measure)


@pytest.mark.slow
def test_a_constraint_that_binds_on_a_whole_interval_is_not_passed_off_as_met():
    with pytest.warns(ms.ConvergenceWarning, match="whole interval"):
        result = ms.minimize(ms.Composite(UNIT, linear=lambda x: -x * x), 1, LESS_SPREAD)
    assert result.status == "stalled" and result.value == pytest.approx(-1 / 3, abs=1e-3)


@pytest.mark.parametrize(
    ("moment", "message"),
    [
        (ms.Moment(lambda x, y: (x * y).sum(), ub=1, for_all=UNIT), "each pair of x and y"),
        (ms.Moment(lambda x, y: x * y, ub=[1, 2], for_all=UNIT), "no function of y"),
        (ms.Moment(lambda x, y: x * y, ub=lambda y: y[:2], for_all=UNIT), "length 2"),
        (ms.Moment(lambda x, y: x * y, lb=lambda y: 2 * y, for_all=UNIT), "infeasible"),
        (ms.Moment(lambda x, y: x * y, ub=1, for_all="all"), "for_all"),
        (lambda x: ms.Moment(lambda x, y: x * y, ub=1, for_all=UNIT), "only minimize"),
    ],
)
def test_bad_input(moment, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ms.minimize(ms.Composite(X, linear=X), 1, moment)
