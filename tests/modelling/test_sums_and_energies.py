"""f + g, c * f and Energy, against CVXPY and closed forms."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

import measures as ms

X, WIRE = ms.grid((-1, 1), mesh=0.05), ms.Box((-1, 1))
EVEN, SOME = np.full(len(X), 1 / len(X)), np.array([3, 0, 17])


def repulsion(a, b):
    return np.exp(-np.abs(a - b))


class Spread:
    points, convex = X, True
    target = 0.0

    def value(self, weights):
        return (weights @ X - self.target) ** 2

    def gradient(self, weights):
        return 2 * (weights @ X - self.target) * X


def test_the_energy_of_the_exponential_kernel_tends_to_a_half():
    for mesh in (0.02, 0.005):
        best = ms.minimize(ms.Energy(ms.grid((-1, 1), mesh=mesh), repulsion))
        assert best.certified and 0 < best.value - 1 / 2 < mesh**2 / 40
        assert np.allclose(best.measure.weights[[0, -1]], 1 / 4, atol=mesh / 4)


def test_a_sum_agrees_with_cvxpy():
    K, F = repulsion(X[:, None], X), np.vander(X, 3)
    f = ms.Energy(X, K, linear=X) + np.float64(0.1) * ms.DOptimality(F, X) + Spread()
    f = -2 * ms.Composite(X, linear=X**2) + f * 3
    w = cp.Variable(len(X), nonneg=True)
    own = cp.quad_form(w, K) + X @ w - 0.1 * cp.log_det(F.T @ cp.diag(w) @ F) + (X @ w) ** 2
    best = cp.Problem(cp.Minimize(3 * own - 2 * X**2 @ w), [cp.sum(w) == 1]).solve("CLARABEL")
    found = ms.minimize(f)
    assert found.certified and np.isclose(found.value, best) and ms.check_gradient(f, EVEN) < 1e-6


def test_a_sum_keeps_only_what_all_its_terms_have():
    energy, design = ms.Energy(X, repulsion), ms.DOptimality(np.vander(X, 3), X)
    both = sum([energy, 2 * design])
    expected = energy.hessian(EVEN, SOME) + 2 * design.hessian(EVEN, SOME)
    assert np.allclose(both.hessian(EVEN, SOME), expected) and both.convex
    assert (Spread() + energy).hessian is None and not (design + -1 * energy).convex
    assert ms.minimize(-1 * energy).status == "converged"


def test_a_users_term_is_asked_anew_and_its_claim_is_tested():
    spread = Spread()
    f = 100 * ms.Composite(X, linear=0) + spread
    first, spread.target = ms.minimize(f), 0.5
    assert np.isclose(ms.minimize(f, start=first.measure).measure.mean(), 0.5)

    class Wrong(Spread):
        convex = True

        def value(self, weights):
            return -super().value(weights)

        def gradient(self, weights):
            return -super().gradient(weights)

    assert ms.minimize(Wrong() + ms.Composite(X, linear=X)).status == "converged"


def test_a_sum_is_proved_on_a_box():
    squares = ms.Composite(WIRE, lambda x: x, ms.losses.Squares(0.3))
    best = ms.minimize(4 * squares + ms.Composite(ms.Box((-1, 1)), linear=np.square))
    assert best.certified and np.allclose(best.measure.support().points, 0.24)


def test_convexity_is_checked():
    distance = ms.Energy(X, lambda a, b: -np.abs(a - b))
    assert not distance.convex and ms.minimize(distance).certified
    assert np.isclose(ms.minimize(distance + ms.Composite(X, linear=0), 2).value, -4)
    assert ms.minimize(distance, None, upper=0.1).status == "converged"
    assert ms.minimize(ms.Energy(X, lambda a, b: np.abs(a - b))).status == "converged"
    assert ms.Energy(X, lambda a, b: np.exp(-((a - b) ** 2))).convex  # singular, but for rounding
    hidden = np.array([[1e15, 0, 0], [0, 1, 1.01], [0, 1.01, 1]])
    assert not ms.Energy(range(3), hidden).convex
    assert "fails the test" in ms.minimize(ms.Energy(range(3), hidden)).message


def test_on_a_box_convexity_is_the_users_word():
    f = ms.Energy(WIRE, lambda a, b: np.exp(-4 * (a - b) ** 2), linear=lambda x: x / 10)
    assert "not declared convex" in ms.minimize(f).message
    f.convex = True
    best, on_grid = ms.minimize(f), ms.minimize(ms.Energy(X, f._kernel, linear=X / 10))
    assert best.certified and 0 < on_grid.value - best.value < 1e-3
    assert np.isclose(f.value(best.measure), best.value)


def test_quadrature_with_signed_weights_in_the_plane():
    rng = np.random.default_rng(0)
    x, b = rng.random((12, 2)), rng.normal(size=12)
    f = ms.Energy(x, lambda a, b: np.exp(-np.abs(a - b).sum(axis=-1)), linear=-2 * b)
    best = ms.minimize(f, 1000, signed=True)
    K = np.exp(-np.abs(x[:, None] - x).sum(axis=-1))
    assert best.certified and np.allclose(best.measure.weights, np.linalg.solve(K, b))


def test_a_table_is_matched_by_its_labels_and_only_its_symmetric_part_counts():
    x = pd.Series([0.0, 1, 2], index=list("abc"))
    K = pd.DataFrame([[3, 2, 0], [0, 2, 0], [0, 0, 1]], x.index, x.index)
    f = ms.Energy(x, K.loc[list("cab"), list("bca")])
    assert np.allclose(f.gradient([1, 0, 0]), [6, 2, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ms.Energy(X, lambda a, b: -np.log(np.abs(a - b))), "infinite energy. Smooth"),
        (lambda: ms.Energy([0, 1], [[np.inf, 1], [1, 1]]), r"kernel\[0, 0\].*Smooth"),
        (lambda: ms.minimize(ms.Energy(WIRE, lambda a, b: 1 / np.abs(a - b))), "infinite energy"),
        (lambda: ms.Energy(np.eye(3), repulsion), "sum over the last axis"),
        (lambda: ms.Energy(X, np.eye(3)), "a row and a column per point"),
        (lambda: ms.Energy(X[1:], repulsion) + Spread(), "Energy is on 40 .* Spread is on 41"),
        (lambda: ms.Energy(X + 1, repulsion) + Spread(), "entry 0 is 0.0 .* entry 0 is -1.0"),
        (lambda: ms.Energy(WIRE, repulsion) + Spread(), r"Box.* finitely many"),
        (
            lambda: (
                ms.Energy(WIRE.where(LinearConstraint([1], 0)), repulsion)
                + ms.Energy(WIRE.where(LinearConstraint([1], 0.5)), repulsion)
            ),
            "same space",
        ),
        (lambda: np.nan * ms.Energy(X, repulsion), "must be finite"),
        (lambda: ms.Energy(X, repulsion) + 1, "unsupported operand"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def vouched(space, kernel, linear=None):
    f = ms.Energy(space, kernel, linear)
    f.convex = True
    return f


@pytest.mark.parametrize("space", [ms.Box((0, 7.5)), ms.grid((0, 7.5), mesh=0.15)])
def test_no_word_makes_an_indefinite_energy_convex(space):
    f = vouched(space, lambda a, b: np.exp(-((a - b) ** 4)))
    for g in (f, 2 * f + ms.Composite(space, linear=0)):
        result = ms.minimize(g)
        assert result.status == "converged" and "fails the test" in result.message


@pytest.mark.parametrize("space", [WIRE, X])
def test_an_energy_need_be_convex_only_where_the_equalities_hold(space):
    """With the mean at zero this is m4 / 2 + 3 m2^2 / 2 - m2, which is least on +-1/2."""
    f = vouched(space, lambda a, b: (a - b) ** 4 / 4 - (a - b) ** 2 / 2)
    centred = ms.minimize(f, 1, ms.Moment(lambda x: x, 0, 0))
    assert centred.certified and centred.value == pytest.approx(-1 / 8, abs=1e-8)
    assert not ms.minimize(f, 1, ms.Moment(lambda x: x, -0.1, 0.1)).certified


def test_a_fixed_mass_makes_a_squared_distance_convex_on_a_box():
    """It is 3 m4 - 2 var, which is least on +-1 / sqrt(3)."""
    result = ms.minimize(vouched(WIRE, lambda a, b: -((a - b) ** 2), lambda x: 3 * x**4))
    assert result.certified and result.value == pytest.approx(-1 / 3, abs=1e-8)


@pytest.mark.parametrize("seed", range(20))
def test_the_test_of_a_kernel_agrees_with_its_eigenvalues(seed):
    rng = np.random.default_rng(seed)
    rows, root = rng.normal(size=(seed % 4, 9)), rng.normal(size=(9, 12))
    K = root @ root.T - 5 * rows.T @ rows - (seed % 3) * np.eye(9)
    along = np.linalg.svd(rows)[2][len(rows) :]
    is_positive = np.linalg.eigvalsh(along @ K @ along.T)[0] > 0
    assert ms.Energy(range(9), K).convex_along([*(rows * 1e9 ** rng.normal())]) == is_positive


@pytest.mark.slow
def test_a_search_looks_between_the_atoms_of_a_kernel_with_a_kink():
    result = ms.minimize(vouched(WIRE, repulsion), prove=False, tol=1e-5)
    assert result.converged and result.value - result.gap <= 1 / 2 < result.value


def test_a_triangular_kernel_has_five_atoms():
    result = ms.minimize(vouched(WIRE, lambda a, b: np.maximum(0, 1 - 2 * abs(a - b))))
    assert result.certified and result.measure.support().weights == pytest.approx([0.2] * 5)


class Negated:
    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        return getattr(self.inner, name)

    def value(self, weights):
        return -self.inner.value(weights)

    def gradient(self, weights):
        return -self.inner.gradient(weights)


def test_a_wrapper_with_its_own_value_inherits_nothing():
    class Insistent(Negated):
        def on(self, points):
            return self.inner.on(points)

    result = ms.minimize(Negated(ms.Composite(X, X, ms.losses.Squares(0.5))))
    assert result.status == "converged" and result.value == pytest.approx(-2.25)
    line = ms.Composite(WIRE, linear=lambda x: x + 2)
    with pytest.raises(TypeError, match="with its own value"):
        ms.minimize(Negated(line))
    for f in (Insistent(line), line + Insistent(line)):
        with pytest.raises(ValueError, match=r"f\.value is"):
            ms.minimize(f)


def test_an_empty_subclass_of_energy_keeps_its_certificate():
    class Mine(ms.Energy):
        pass

    result = ms.minimize(Mine(X, lambda a, b: -np.abs(a - b)))
    assert result.certified and result.value == pytest.approx(-1)
