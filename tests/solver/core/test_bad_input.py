"""Errors name their cause, stopping early is never silent, and callers' arrays are left alone."""

import numpy as np
import pytest
from checked import ms
from scipy import stats
from scipy.optimize import LinearConstraint

x = ms.grid((0, 1), mesh=0.05)
F = np.vander(x, 3)
f = ms.DOptimality(F, x)


def spoiled(array, value):
    array = np.array(array, float)
    array[(1,) * array.ndim] = value
    return array


ERRORS = [
    (lambda: ms.grid((0, 1), mesh=0.3), "does not divide"),
    (lambda: ms.grid((1, 0), mesh=0.5), "low < high"),
    (lambda: ms.grid((0, 1), mesh=0), "mesh must be positive"),
    (lambda: ms.grid(*[(0, 1)] * 3, mesh=1e-4), r"1e\+12 nodes needs .* GB; the limit is"),
    (lambda: ms.Measure([0, 1], [1, np.inf]), r"weights\[1\] is inf"),
    (lambda: ms.Measure([0, np.nan], [1, 1]), r"points\[1\] is NaN"),
    (lambda: ms.Measure([0, 1], [1]), "weights has length 1"),
    (lambda: ms.Measure([0, 1], [0, 0]).mean(), "no mass"),
    (lambda: ms.DOptimality(spoiled(F, np.nan)), r"F\[1, 1\] is NaN"),
    (lambda: ms.DOptimality(spoiled(F, np.inf)), r"F\[1, 1\] is inf"),
    (lambda: ms.DOptimality(np.c_[F, 2 * x]), r"columns \[1, 3\] of F are linearly dependent"),
    (lambda: ms.DOptimality(F[:2]), "dependent"),
    (lambda: ms.DOptimality(F, x[1:]), "points has length 20"),
    (lambda: ms.MixtureLikelihood(spoiled(F, -1)), r"L\[1, 1\] is -1"),
    (lambda: ms.MixtureLikelihood(spoiled(F, np.nan), log=True), r"L\[1, 1\] is NaN"),
    (lambda: ms.MixtureLikelihood(spoiled(F, np.inf)), r"L\[1, 1\] is inf"),
    (lambda: ms.MixtureLikelihood([[1, 1], [0, 0]]), "row 1 of L has density zero"),
    (lambda: ms.MixtureLikelihood(F, counts=spoiled(x, -2)), r"counts\[1\] is -2"),
    (lambda: ms.PMeans(F, x), "data has dimension 3"),
    (lambda: ms.PMeans(spoiled(x, np.nan), x), r"data\[1\] is NaN"),
    (lambda: ms.PMeans(x, x, beta=0), "beta must be positive"),
    (lambda: ms.PMeans(x, x, norm=0.5), "norm must be at least 1"),
    (lambda: ms.UncoveredVolume(x, -1), "radius must be non-negative"),
    (lambda: ms.UncoveredVolume(x, stats.norm()), "support starts at -inf"),
    (lambda: ms.UncoveredVolume(x, 1, demand=x[1:]), "demand has length 20"),
    (lambda: f.value(-x), "must not be negative"),
    (lambda: ms.minimize(f, mass=0), "mass must be positive"),
    (lambda: ms.minimize(f, mass=np.nan), "mass must be positive"),
    (lambda: ms.minimize(f, tol=-1), "tol must be positive"),
    (lambda: ms.minimize(f, method="bfgs"), "method must be"),
    (lambda: ms.minimize(f, start=spoiled(x, -1)), r"start\[1\] is -1"),
    (lambda: ms.minimize(f, upper=np.nan), "upper is NaN"),
    (lambda: ms.minimize(f, constraints=LinearConstraint(x[1:], 0, 1)), "a column per point"),
    (lambda: ms.minimize(f, constraints=LinearConstraint(x, 0, 0)), "f.value.* is inf"),
    (lambda: ms.go_steep(f, mass=-1), "mass must be positive"),
    (lambda: ms.go_steep(f, step_rule="wolfe"), "step_rule must be"),
    (lambda: ms.go_renorm(f, [x**0, x], [1]), "a has length 1"),
    (lambda: ms.go_renorm(f, [x**0, x], [1, 2]), "infeasible"),
    (lambda: ms.go_renorm(f, [x], [0.5]), "do not bound the total mass"),
    (lambda: ms.take_step(0.1, [1, 1], [0, np.nan]), r"gradient\[1\] is NaN"),
    (lambda: ms.take_step(0.1, [1, 1], [0]), "gradient has length 1"),
    (lambda: ms.take_step_renorm(2, [1, 1], [0, 1], [[1, 1]], [2]), "gamma must be at most 1"),
]


@pytest.mark.parametrize(("call", "message"), ERRORS, ids=[message for _, message in ERRORS])
def test_value_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ms.minimize(np.sum), "f has no `points`"),
        (lambda: ms.minimize(f, constraints={"type": "eq"}), "give a LinearConstraint"),
        (lambda: ms.minimize(f, mass="1"), "mass must be a number"),
        (lambda: ms.DOptimality(F + 1j), "real numbers"),
        (lambda: ms.UncoveredVolume(x, stats.expon), "frozen"),
    ],
)
def test_type_errors(call, message):
    with pytest.raises(TypeError, match=message):
        call()


@pytest.mark.parametrize(
    ("solve", "reason"),
    [
        (lambda f: ms.go_steep(f, max_iter=3), "max_iter"),
        (lambda f: ms.go_steep(f, tol=1e-15), "stalled"),
        (lambda f: ms.go_renorm(f, [x**0, x], [1, 0.7], max_iter=3), "max_iter"),
        (lambda f: ms.minimize(f, max_iter=1), "max_iter"),
        (lambda f: ms.minimize(f, max_time=0), "max_time"),
        (lambda f: ms.minimize(f, callback=lambda result: True), "callback"),
    ],
)
def test_an_unfinished_run_warns_and_returns_its_best_measure(solve, reason):
    quartic = ms.DOptimality(np.vander(x, 5), x)
    with pytest.warns(ms.ConvergenceWarning, match=reason):
        result = solve(quartic)
    assert not result.converged and not result.certified
    assert result.value == pytest.approx(result.history["value"].min(), rel=1e-13)
    assert result.value == quartic.value(result.measure.weights)


def test_callers_arrays_are_neither_changed_nor_kept():
    arrays = [F.copy(), x.copy(), np.ones(21), np.array([x**0, x]), np.full(21, 0.3)]
    regressors, points, start, h, cap = arrays
    before = [array.copy() for array in arrays]
    functionals = [
        ms.DOptimality(regressors, points),
        ms.MixtureLikelihood(regressors.T, points),
        ms.PMeans(points, points),
        ms.UncoveredVolume(points, 0.2, demand=cap),
    ]
    for g in functionals:
        ms.minimize(g, 1, LinearConstraint(h[1], 0.6, 0.6), cap, start=start)
        ms.go_steep(g, start=start, tol=0.1)
        ms.go_renorm(g, h, [1, 0.6], start=start, tol=0.5, supp_tol=0.5)
        ms.take_step(0.5, start, points)
    values = [g.value(before[2]) for g in functionals]
    for array, copy in zip(arrays, before, strict=True):
        assert np.array_equal(array, copy)
        array += 1
    assert values == [g.value(before[2]) for g in functionals]
