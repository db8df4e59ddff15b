"""`minimize` on every problem of section 2, against CVXPY and closed forms."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from checked import ms
from numpy.testing import assert_allclose
from random_problems import FUNCTIONALS, random_problem
from scipy import optimize, special
from scipy.optimize import LinearConstraint, NonlinearConstraint
from threadpoolctl import threadpool_limits

x = ms.grid((0, 1), mesh=0.01)
quartic = ms.DOptimality(np.vander(x, 5), x)
square = ms.grid((0, 1), (0, 1), mesh=0.1)


class Plain:
    """A user's functional: a value and a gradient, and no more."""

    def __init__(self, points, value, gradient, convex=True):
        self.points, self.value, self.gradient, self.convex = points, value, gradient, convex


def with_entropy(f, strength):
    return Plain(
        f.points,
        lambda w: f.value(w) + strength * special.xlogy(w, w).sum(),
        lambda w: f.gradient(w) + strength * (np.log(w) + 1),
    )


def linear(cost):
    return Plain(np.arange(len(cost)), lambda w: cost @ w, lambda w: cost)


# 1146 once stalled, with a slack nonlinear constraint.
@pytest.mark.parametrize("seed", [*range(int(os.environ.get("RANDOM_PROBLEMS", 200))), 1146])
def test_random_problems_agree_with_cvxpy(seed):
    problem = random_problem(seed)
    f, optimum = problem.f, problem.reference()
    slack = 1e-7 * (1 + abs(optimum))  # CVXPY's own accuracy
    result = ms.minimize(
        Plain(f.points, f.twin().value, f.twin().gradient) if seed % 3 == 0 else f,
        **problem.options,
    )
    assert result.certified and result.value == pytest.approx(optimum, abs=slack)
    problem.weights.value = result.measure.weights
    assert max(np.max(c.violation()) for c in problem.program.constraints) < 1e-7
    rough = ms.minimize(f, tol=0.05, **problem.options)  # a bound must hold away from the end too
    assert rough.value - rough.gap <= optimum + slack


@pytest.mark.parametrize("seed", range(20))
def test_multipliers_are_prices_with_the_signs_of_theorem_2_1(seed):
    rng = np.random.default_rng(seed)
    f, _ = FUNCTIONALS[seed % 4](rng, 30)
    A = rng.normal(size=(3, len(f.points))) * [[1], [1e3], [1e-3]]
    middle = A.mean(axis=1)

    def solve(mass=1.0, shift=(0, 0, 0)):
        b = middle + shift
        sides = LinearConstraint(A, [b[0], -np.inf, b[2]], [b[0], b[1], np.inf])
        return ms.minimize(f, mass, sides, tol=1e-11)

    result = solve()
    u, totals = result.multipliers, A @ result.measure.weights
    assert u[2] <= 0 <= u[3]
    assert all(u[1 + j] == 0 for j in range(3) if not np.isclose(totals[j], middle[j], 1e-7, 0))
    assert_allclose(result.level, u[0] + u[1:] @ A, atol=1e-9)
    assert (result.gradient - result.level).min() > -1e-7
    steps = 1e-5 * np.diag([1, 1e3, 1e-3])
    rates = [(solve(shift=s).value - solve(shift=-s).value) / 2e-5 for s in steps]
    assert_allclose(rates, u[1:] * [1, 1e3, 1e-3], rtol=1e-3, atol=1e-5)
    assert (solve(1 + 1e-5).value - solve(1 - 1e-5).value) / 2e-5 == pytest.approx(u[0], rel=1e-3)


@pytest.mark.parametrize("scale", [1e-8, 1e-3, 1e8])
def test_units_change_nothing(scale):
    best = ms.minimize(quartic, 1, LinearConstraint(x, 0.7, 0.7), tol=1e-10)
    scaled = Plain(x, lambda w: scale * quartic.value(w), lambda w: scale * quartic.gradient(w))
    centred, stretched = (LinearConstraint(h, 0.7 * scale, 0.7 * scale) for h in (x, scale * x))
    cases = [
        (ms.minimize(scaled, 1, LinearConstraint(x, 0.7, 0.7), tol=1e-10), 1, [scale, scale]),
        (ms.minimize(quartic, scale, centred, tol=1e-10), scale, [1 / scale, 1 / scale]),
        (ms.minimize(quartic, 1, stretched, tol=1e-10), 1, [1, 1 / scale]),
    ]
    for result, mass, units in cases:
        assert result.certified
        assert_allclose(result.measure.weights / mass, best.measure.weights, atol=1e-6)
        assert_allclose(result.multipliers / units, best.multipliers, rtol=1e-6)
    free = ms.minimize(quartic, None, LinearConstraint(x**0, ub=scale))
    assert free.certified and free.value == pytest.approx(23.9186036422 - 5 * np.log(scale))


@pytest.mark.parametrize("seed", range(8))
def test_reordering_or_repeating_points_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    matrix, data = rng.random((40, 5)), rng.random((9, 5))
    make = [
        ms.DOptimality,
        lambda rows: ms.MixtureLikelihood(rows.T),
        lambda rows: ms.PMeans(data, rows, cap=2),
        lambda rows: ms.UncoveredVolume(rows, 0.8, data),
    ][seed % 4]
    index = rng.permutation(np.r_[np.arange(40), rng.integers(40, size=60)])
    plain, shuffled = (
        ms.minimize(make(rows), 2, LinearConstraint(rows[:, 0], 1, 1), tol=1e-10)
        for rows in (matrix, matrix[index])
    )
    assert shuffled.certified and shuffled.value == pytest.approx(plain.value, abs=1e-8)


def test_dependent_constraints_at_any_scale():
    rows = [1e12 * x, 1e-12 * x, x + 1e6, x**0, 2 * x - 1]
    totals = [0.7e12, 0.7e-12, 0.7 + 1e6, 1, 0.4]
    result = ms.minimize(quartic, 1, LinearConstraint(rows, totals, totals))
    assert result.certified and result.value == pytest.approx(24.6163312818, abs=1e-7)


def test_a_feasible_set_with_no_interior():
    edge = square[:, 0] == 1
    result = ms.minimize(ms.UncoveredVolume(square, 0.3), 4, LinearConstraint(square[:, 0], 4, 4))
    on_edge = ms.minimize(ms.UncoveredVolume(square[edge], 0.3, square), 4)
    assert result.certified and result.value == pytest.approx(on_edge.value)
    assert not result.measure.weights[~edge].any()
    assert_allclose(ms.minimize(quartic, upper=1 / 101).measure.weights, 1 / 101)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {
                "constraints": [
                    LinearConstraint(x**p, *b)
                    for p, b in [(1, (0.7, 0.7)), (3, (0, 1)), (2, (0, 0.3))]
                ]
            },
            r"mass = 1, constraints\[0\] \(= 0.7\) and constraints\[2\] \(between 0 and 0.3\) conf",
        ),
        ({"upper": 0.001}, r"mass = 1 and upper \(which totals 0.101\) conflict"),
        ({"mass": None, "constraints": LinearConstraint(x, ub=-1)}, r"meets constraints\[0\]"),
        (
            {"constraints": NonlinearConstraint(lambda w: w @ w, 0, 0.001, jac=lambda w: 2 * w)},
            r"meets constraints\[0\] \(nearest 0.0099",
        ),
    ],
)
def test_infeasible_constraints_are_named(options, message):
    with pytest.raises(ms.InfeasibleError, match=message):
        ms.minimize(quartic, **options)


def test_a_nonlinear_equality_is_met_but_not_certified():
    variance = NonlinearConstraint(lambda w: w @ x**2 - (w @ x) ** 2, 0.05, 0.05)
    result = ms.minimize(quartic, constraints=variance)
    mean = result.measure.mean()  # with that held too, the constraint is linear
    moments = LinearConstraint([x, x**2], [mean, mean**2 + 0.05], [mean, mean**2 + 0.05])
    assert result.converged and not result.certified
    assert result.value == pytest.approx(ms.minimize(quartic, 1, moments).value, abs=1e-6)


@pytest.mark.parametrize("strength", [1, 0.002])
@pytest.mark.parametrize("size", [50, 20_000])
def test_entropy_gives_the_gibbs_measure(size, strength):
    energy = np.linspace(-3, 3, size) ** 2
    result = ms.minimize(with_entropy(linear(energy), strength))
    assert result.certified and result.iterations < 10
    assert_allclose(result.measure.weights, special.softmax(-energy / strength), 1e-6, 1e-14)


@pytest.mark.parametrize("seed", range(40))
def test_entropy_under_constraints_agrees_with_cvxpy(seed):
    import cvxpy as cp

    problem, strength = random_problem(seed), 10.0 ** -(seed // 4 % 3)
    result = ms.minimize(with_entropy(problem.f, strength), **problem.options)
    objective = problem.program.objective.expr - strength * cp.sum(cp.entr(problem.weights))
    problem.program = cp.Problem(cp.Minimize(objective), problem.program.constraints)
    assert result.certified and result.value == pytest.approx(problem.reference(), abs=1e-6)


@pytest.mark.parametrize("mass", [1, None])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_least_squares_even_when_the_gradient_vanishes(noise, mass):
    A = np.exp(-((np.linspace(0, 1, 60)[:, None] - x) ** 2) / 0.002)
    b = A[:, [20, 50, 93]] @ [0.2, 0.5, 0.3] + noise * np.random.default_rng(0).normal(size=60)
    f = Plain(x, lambda w: np.sum((A @ w - b) ** 2), lambda w: 2 * (A @ w - b) @ A)
    result = ms.minimize(f, mass)
    assert result.certified and result.iterations < 30
    if mass is None or not noise:
        assert result.value == pytest.approx(optimize.nnls(A, b)[1] ** 2, abs=1e-13)


@pytest.mark.parametrize("seed", range(6))
def test_a_non_convex_functional_satisfies_theorem_2_1_and_is_not_certified(seed):
    Q = np.random.default_rng(seed).normal(size=(101, 101))
    f = Plain(x, lambda w: w @ Q @ w, lambda w: (Q + Q.T) @ w, convex=False)
    result = ms.minimize(f, constraints=LinearConstraint(x, 0.3, 0.3))
    excess = f.gradient(result.measure.weights) - result.multipliers @ [x**0, x]
    assert result.converged and not result.certified and "not declared convex" in result.message
    assert excess.min() > -1e-7 and result.measure.weights @ excess < 1e-7


def test_a_free_mass_may_vanish_or_have_no_minimum():
    assert ms.minimize(linear(1 + x), mass=None).measure.mass == 0
    with pytest.warns(ms.ConvergenceWarning, match="unbounded"):
        assert not ms.minimize(linear(x - 0.5), mass=None).converged


def test_warm_starts_and_callbacks(capsys):
    seen = []
    cold = ms.minimize(quartic, callback=seen.append, progress=True)
    assert [r.iterations for r in seen] == list(range(1, cold.iterations + 1))
    assert "minimising" in capsys.readouterr().err
    assert ms.minimize(quartic, start=cold.measure).iterations == 0
    fine = ms.grid((0, 1), mesh=0.001)
    f = ms.DOptimality(np.vander(fine, 5), fine)
    assert ms.minimize(f, start=cold.measure).value == pytest.approx(ms.minimize(f).value)


def test_many_points_are_solved_in_pools_to_the_same_gap():
    F = np.random.default_rng(0).normal(size=(60_000, 4))
    results = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            results.append(ms.minimize(ms.DOptimality(F), 1, LinearConstraint(F[:, 0], 1, 1), 0.05))
    weights, (u_mass, u_mean) = results[0].measure.weights, results[0].multipliers
    excess = -np.sum(F @ np.linalg.inv((F.T * weights) @ F) * F, axis=1) - u_mass - u_mean * F[:, 0]
    assert excess[weights < 0.05].min() > -1e-6 and excess[weights > 0].max() < 1e-6
    assert np.array_equal(weights, results[1].measure.weights)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send SIGINT to a process")
@pytest.mark.slow
def test_ctrl_c_ends_a_long_run():
    code = (
        "import numpy as np, measures as ms; rng = np.random.default_rng(0)\n"
        "f = ms.PMeans(rng.random((50_000, 2)), rng.random((20_000, 2)), cap=2)\n"
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "f.value(f.start()); print(flush=True); ms.minimize(f, 50)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=-1, stderr=-1, text=True) as run:
        run.stdout.readline()
        time.sleep(0.5)
        run.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in run.stderr.read()


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_nonlinear_constraint_on_a_face_with_the_mass_as_a_row(scale):
    ball = NonlinearConstraint(
        lambda w: scale * w @ w, -np.inf, scale * 0.05, lambda w: 2 * scale * w
    )
    rows = LinearConstraint([3 * x**0, 0.2 + (x > 0.8)], [3, 0], [3, 0.2])
    result = ms.minimize(quartic, None, [ball, rows], convex_constraints=True)
    alone = ms.DOptimality(np.vander(x[x <= 0.8], 5))
    assert result.certified and result.value == pytest.approx(ms.minimize(alone, 1, ball).value)


def test_pools_on_a_face():
    """The first 50 points must be full, and those far out empty."""
    F = np.random.default_rng(0).normal(size=(30_000, 3))
    is_first, is_far = np.arange(30_000) < 50, np.abs(F[:, 0]) > 3
    rows = LinearConstraint([is_first, is_far & ~is_first], [0.5, 0], [1, 0])
    result = ms.minimize(ms.DOptimality(F), 1, rows, upper=0.01)
    assert result.certified and (result.measure.weights[:50] == 0.01).all()


def test_ctrl_c_that_numba_wraps_is_still_ctrl_c():
    def value(weights):
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    with pytest.raises(KeyboardInterrupt):
        ms.minimize(Plain(np.arange(2.0), value, lambda weights: weights))
