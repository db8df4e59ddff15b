"""`Composite`, its losses and `Moment`, against closed forms, SciPy and CVXPY."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from checked import ms
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import measures
from measures.solver.support import features

x = ms.grid((0, 1), mesh=1 / 299)
centres = np.linspace(0, 1, 12)
numbers = np.random.default_rng(0).uniform(0.1, 0.4, 12)


def bumps(x):
    return np.maximum(1 - np.abs(x[:, None] - centres) / 0.3, 0) ** 2


FORMS = {
    "dense": bumps(x),
    "table": pd.DataFrame(bumps(x), index=np.arange(300)[::-1]),
    "sparse": sparse.coo_array(bumps(x)),
    "sparse matrix": sparse.csc_matrix(bumps(x)),
    "operator": aslinearoperator(bumps(x)),
    "function": bumps,
    "streamed": lambda x: bumps(x),
    "sparse function": lambda x: sparse.csr_array(bumps(x)),
}
LOSSES = {
    "squares": (ms.losses.Squares(numbers), lambda z: cp.sum_squares(z - numbers)),
    "log": (ms.losses.Log(numbers), lambda z: -numbers @ cp.log(z)),
    "exp": (ms.losses.Exp(numbers), lambda z: numbers @ cp.exp(-z)),
    "entropy": (ms.losses.Entropy(), lambda z: -cp.sum(cp.entr(z))),
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_and_loss_agrees_with_cvxpy(form, loss, monkeypatch):
    if form == "streamed":
        monkeypatch.setattr(features, "MOST_STORED", 0)
    monkeypatch.setattr(features, "BLOCK", 500)
    (ours, theirs), w = LOSSES[loss], cp.Variable(300, nonneg=True)
    f = ms.Composite(x, FORMS[form], ours, linear=lambda x: np.cos(5 * x) / 9)
    objective = theirs(bumps(x).T @ w) + np.cos(5 * x) / 9 @ w
    optimum = cp.Problem(cp.Minimize(objective), [cp.sum(w) == 2, x**2 @ w <= 0.5]).solve(
        "CLARABEL"
    )
    result = ms.minimize(f, 2, ms.Moment(np.square, ub=0.5))
    assert result.certified and result.value == pytest.approx(optimum, abs=1e-6)
    weights, index, steps = np.full(300, 0.01), np.array([7, 250, 9]), 1e-6 * np.eye(300)
    bends = [
        (f.gradient(weights + s) - f.gradient(weights - s))[index] / 2e-6 for s in steps[index]
    ]
    assert_allclose(f.hessian(weights, index), bends, rtol=1e-6, atol=1e-8)


def test_a_linear_functional_under_two_moments():
    """The third derivative is positive, so one atom lies at 0 and the other at 0.15 / 0.3."""
    points = ms.grid((0, 1), mesh=0.01)
    moments = [ms.Moment(lambda x: x, 0.3, 0.3), ms.Moment(np.square, 0.15, 0.15)]
    together = ms.Moment(lambda x: np.c_[x, x**2], [0.3, 0.15], [0.3, 0.15])
    for held in (moments, together):
        result = ms.minimize(ms.Composite(points, linear=lambda x: np.exp(3 * x)), constraints=held)
        assert result.certified and result.value == pytest.approx(0.4 + 0.6 * np.exp(1.5))
        assert result.measure.support().points.tolist() == [0, 0.5]


@pytest.mark.parametrize("noise", [0, 0.01])
def test_least_squares_agrees_with_nnls(noise):
    A = np.exp(-((x[:, None] - np.linspace(0, 1, 80)) ** 2) / 0.002)
    b = [1, 2, 3] @ A[[40, 150, 170]] + noise * np.random.default_rng(0).normal(size=80)
    result = ms.minimize(ms.Composite(x, A, ms.losses.Squares(b)), mass=None)
    assert result.converged and result.value == pytest.approx(
        optimize.nnls(A.T, b)[1] ** 2, abs=1e-15
    )


def test_the_capacity_of_an_erasure_channel_with_an_output_that_never_occurs():
    channel = np.array([[0.7, 0.3, 0, 0], [0, 0.3, 0.7, 0]])
    f = ms.Composite(range(2), channel, ms.losses.Entropy(), special.entr(channel).sum(axis=1))
    result = ms.minimize(f, start=[1, 0])
    assert result.certified and -result.value == pytest.approx(0.7 * np.log(2))


@pytest.mark.parametrize("size", [20, 20_000])
def test_without_features_the_loss_is_of_the_weights(size):
    energy = np.linspace(-3, 3, size) ** 2
    result = measures.minimize(ms.Composite(energy, None, ms.losses.Entropy(), energy))
    assert result.certified
    assert_allclose(result.measure.weights, special.softmax(-energy), rtol=1e-6)


def test_counts_of_zero_leave_their_features_out():
    f = ms.Composite(range(3), np.eye(3), ms.losses.Log([3, 0, 1]))
    assert_allclose(ms.minimize(f).measure.weights, [0.75, 0, 0.25], atol=1e-9)


class Quadratic:
    Q = np.eye(12) + 0.5

    def value(self, z):
        z -= numbers  # it may spoil what it is given
        return z @ self.Q @ z

    def gradient(self, z):
        z -= numbers
        return 2 * self.Q @ z


@pytest.mark.parametrize("members", [{}, {"convex": True}, {"hessian": lambda self, z: 2 * self.Q}])
def test_a_loss_of_your_own(members):
    root = np.linalg.cholesky(Quadratic.Q)
    plain = ms.minimize(ms.Composite(x, bumps(x) @ root, ms.losses.Squares(numbers @ root)), 0.5)
    result = measures.minimize(ms.Composite(x, bumps, type("Own", (Quadratic,), members)()), 0.5)
    assert result.converged and result.certified == ("convex" in members)
    assert result.value == pytest.approx(plain.value, abs=1e-9)


def test_a_changed_loss_does_not_inherit_convexity():
    class Upturned(ms.losses.Squares):
        def value(self, z):
            return -super().value(z)

        def gradient(self, z):
            return -super().gradient(z)

    assert ms.minimize(ms.Composite(x, bumps, Upturned(numbers))).status == "converged"


def test_a_composite_keeps_its_own_arrays_and_can_be_pickled():
    A, S, target, cost = bumps(x), sparse.csr_array(bumps(x)), numbers.copy(), x.copy()
    each = [measures.Composite(x, form, ms.losses.Squares(target), cost) for form in (A, S)]
    before = each[0].value(x)
    A[:], S.data[:], target[:], cost[:] = 0, 0, 0, 0
    for f in [*each, *pickle.loads(pickle.dumps(each))]:
        assert f.value(2 * x) != before and f.value(x) == pytest.approx(before)


def test_a_moment_works_in_every_front_door():
    mean, data = ms.Moment(lambda x: x, 0.3, 0.3), [0.1, 0.5, 0.55, 0.9]
    results = [
        ms.optimal_design(lambda x: [1, x], x, constraints=mean),
        ms.optimal_design(lambda x: [1, x], ms.Box((0, 1)), constraints=mean),
        ms.optimal_design("a", ms.Box(a=(0, 1)), constraints=ms.Moment(lambda t: t.a, 0.3, 0.3)),
        ms.optimal_design(
            "a", ms.factorial(a=(0, 1)), constraints=[ms.Moment(lambda t: t.a, ub=0.3)]
        ),
        ms.npmle(data, ms.Normal(0.1), constraints=mean),
        ms.p_means(data, 1, constraints=mean),
        ms.optimal_coverage(x, 1, 0.1, constraints=mean),
    ]
    assert all(r.converged and r.measure.mean() == pytest.approx(0.3) for r in results)
    assert results[1].exact(10).table().x.mean() == pytest.approx(0.3)
    same = ms.optimal_coverage(x, 1, 0.1, constraints=LinearConstraint(x, 0.3, 0.3))
    assert_allclose(results[-1].multipliers, same.multipliers)


squares, flat = ms.losses.Squares(0), ms.Composite(x, linear=x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ms.Composite(x, bumps, linear=x), "give a loss"),
        (lambda: ms.Composite(ms.Box((0, 1)), linear=x), "linear must be a function"),
        (lambda: ms.Composite(ms.Box((0, 1)), loss=squares), "features must be a function"),
        (lambda: ms.Composite(ms.Box((0, 1)), linear=np.exp).gradient([1]), "Box has no weights"),
        (lambda: ms.Composite(x, bumps(x).T, squares), r"shape \(12, 300\); give a row per point"),
        (lambda: ms.Composite(x, sparse.eye_array(3), squares), "give a row per point"),
        (lambda: ms.Composite(x, sparse.diags_array(x * np.nan), squares), "stored entries"),
        (lambda: ms.Composite(x, np.log, squares), r"features\(points\)\[0\] is -inf"),
        (lambda: ms.Composite(x, LinearOperator((300, 1), lambda v: v * x), squares), "rmatvec"),
        (lambda: ms.Composite(x, bumps, ms.losses.Log), "loss must be one such as"),
        (lambda: ms.Composite(x, linear=x[1:]), "linear has length 299"),
        (lambda: ms.minimize(ms.Composite(x, bumps, ms.losses.Exp([1, 2]))), "demand has length 2"),
        (lambda: ms.losses.Log([1, -1]), r"counts\[1\] is -1"),
        (lambda: ms.Moment(x), "h must be a function"),
        (lambda: ms.minimize(flat, 1, ms.Moment(np.log, ub=0)), r"h\(points\)\[0\] is -inf"),
        (lambda: ms.minimize(flat, 1, ms.Moment(lambda x: [x, x], ub=0)), "has length 2"),
        (lambda: ms.minimize(flat, 1, ms.Moment(np.exp, 3)), r"constraints\[0\] \(>= 3\)"),
        (lambda: ms.npmle([1], ms.Normal(1), max_tim=1), "did you mean 'max_time'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


class Band(measures.Features):
    """Each integral is of two neighbouring weights. It spoils its arguments, as it may."""

    def forward(self, support, masses):
        weights = np.bincount(support, masses, 40)
        masses[:] = np.nan
        return weights[1:] + weights[:-1]

    def adjoint(self, slope):
        found = np.r_[slope, 0] + np.r_[0, slope]
        slope[:] = np.nan
        return found


def test_matrix_free_features_agree_with_their_matrix():
    loss = measures.losses.Squares(np.random.default_rng(0).normal(0.05, 0.1, 39))
    matrix = (np.eye(40) + np.eye(40, k=-1))[:, :39]
    free, dense = (
        measures.minimize(measures.Composite(range(40), A, loss)) for A in (Band(), matrix)
    )
    assert free.certified and free.value == pytest.approx(dense.value, rel=1e-8)
    with pytest.raises(ValueError, match="adjoint"):
        measures.minimize(measures.Composite(range(30), Band(), loss))


@pytest.mark.slow
def test_a_mixture_as_a_composite_has_the_start_and_the_coarse_version_of_our_own():
    rng, x = np.random.default_rng(0), np.linspace(-3, 3, 20)
    L = np.exp(-((rng.normal(size=(30_000, 1)) - x) ** 2) / 2) * rng.uniform(1, 9, (30_000, 1))
    own, public = (
        measures.MixtureLikelihood(L, x),
        measures.Composite(x, L.T, measures.losses.Log()),
    )
    assert public.start() == pytest.approx(own.start()) and public.coarse_version()
    assert measures.minimize(public).value == pytest.approx(measures.minimize(own).value, abs=1e-3)
    assert measures.Composite(x, L.T - 0.1, measures.losses.Log()).start() is None


def test_a_loss_may_give_each_gradient_in_the_same_array():
    class Thrifty:
        convex, target, slope = True, np.array([0.5, 0.3, 0.2]), np.empty(3)

        def value(self, z):
            return np.sum((z - self.target) ** 2) / 2

        def gradient(self, z):
            return np.subtract(z, self.target, out=self.slope)

    f = ms.Composite([0, 1, 2], np.eye(3), Thrifty())
    for weights in np.eye(3):
        assert f.gradient(weights) == pytest.approx(weights - Thrifty.target)
    assert ms.minimize(f).measure.weights == pytest.approx(Thrifty.target, abs=1e-6)
