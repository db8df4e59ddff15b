"""Several responses, several models, weighted guesses and the worst case, against CVXPY."""

from itertools import combinations_with_replacement

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import measures as ms

x = ms.grid((0, 150), mesh=7.5)


def emax(dose, theta):
    return theta[0] + theta[1] * dose / (theta[2] + dose)


def emax_rows(ed50):
    return np.c_[x**0, x / (ed50 + x), 4 * ed50 * x / (ed50 + x) ** 2]


def best_weights(objective):
    w = cp.Variable(len(x), nonneg=True)
    problem = cp.Problem(cp.Minimize(objective(w)), [cp.sum(w) == 1])
    problem.solve("CLARABEL")
    return problem.value, w.value


def loss(rows, w):
    return -cp.log_det(rows.T @ cp.diag(w) @ rows)


@pytest.mark.parametrize("name", ["D", "A"])
def test_several_responses(name):
    F, covariance = np.random.default_rng(0).normal(size=(len(x), 2, 4)), [[1, 0.8], [0.8, 2]]
    each = F.swapaxes(1, 2) @ np.linalg.inv(covariance) @ F

    def objective(w):
        M = sum(w[i] * each[i] for i in range(len(x)))
        return -cp.log_det(M) if name == "D" else cp.tr_inv(M)

    design = ms.optimal_design(F, x, name, covariance=covariance)
    direct = ms.optimal_design(each, x, name, information=True)
    assert design.certified and design.value == pytest.approx(best_weights(objective)[0], abs=1e-5)
    assert direct.value == pytest.approx(design.value)
    M = np.array(
        [each[list(r)].sum(0) / 3 for r in combinations_with_replacement(range(len(x)), 3)]
    )
    values = 1 / np.linalg.eigvalsh(M[np.linalg.matrix_rank(M) == 4])
    best = (np.log(values) if name == "D" else values).sum(axis=1).min()
    assert design.exact(3).value == pytest.approx(best)


def test_responses_on_a_box_are_proved():
    """With nested models and parameters of their own, the covariance does not matter."""
    formulas, box = {"y": "t", "z": "t + I(t**2)"}, ms.Box(t=(-1, 1))
    design = ms.optimal_design(formulas, box, covariance=[[1, 0.9], [0.9, 4]])
    assert design.certified and design.terms[2] == "z: Intercept"
    assert_allclose(design.table(), [[-1, 3 / 8], [0, 1 / 4], [1, 3 / 8]], atol=1e-6)

    def decay(t, theta):
        return np.c_[np.exp(-theta[0] * t), theta[1] * (1 - np.exp(-theta[0] * t))]

    anywhere, listed = (
        ms.optimal_design(decay, space, theta=[0.5, 2])
        for space in (ms.Box((0, 9)), ms.grid((0, 9), mesh=0.001))
    )
    assert anywhere.certified and anywhere.value == pytest.approx(listed.value, abs=1e-6)


def test_weights_on_guesses_and_on_models():
    repeated = ms.optimal_design(emax, x, prior=[[0, 1, 5]] * 3 + [[0, 1, 80]])
    weighted = ms.optimal_design(emax, x, prior=[[0, 1, 5], [0, 1, 80]], prior_weights=[3, 1])
    assert weighted.value == pytest.approx(repeated.value)

    line = np.c_[x**0, x / 150]
    _, weights = best_weights(lambda w: 0.7 * loss(emax_rows(25), w) / 3 + 0.3 * loss(line, w) / 2)
    models = [emax, lambda dose: [1, dose]]
    design = ms.optimal_design(models, x, prior=[[0, 1, 25], None], prior_weights=[7, 3])
    assert design.certified and design.measure.weights == pytest.approx(weights, abs=1e-3)
    assert design.efficiencies()[1] == pytest.approx(
        2 * np.cov(x / 150, aweights=weights, ddof=0) ** 0.5, abs=1e-3
    )
    assert design.exact(10).efficiency_bound > 0.98


@pytest.mark.parametrize("name", ["D", "c"])
@pytest.mark.slow
def test_the_worst_efficiency(name):
    guesses = [5, 20, 150]

    def each(ed50, w):
        rows = emax_rows(ed50)
        if name == "D":
            return loss(rows, w) / 3
        return cp.matrix_frac(np.array([0, 0, 1.0]), rows.T @ cp.diag(w) @ rows)

    optima = {e: best_weights(lambda w, e=e: each(e, w))[0] for e in guesses}
    worst, _ = best_weights(
        lambda w: cp.maximum(
            *(each(e, w) - v if name == "D" else each(e, w) / v for e, v in optima.items())
        )
    )
    options = {"c": [0, 0, 1]} if name == "c" else {}
    design = ms.optimal_design(
        emax, x, name, prior=[[0, 1, e] for e in guesses], worst_case=True, **options
    )
    assert design.certified and design.value == pytest.approx(worst, abs=2e-5)
    least = np.exp(-worst) if name == "D" else 1 / worst
    assert design.efficiencies().min() == pytest.approx(least, abs=2e-5)
    assert 0.9 < design.exact(20).efficiency_bound <= 1


def test_maximin_doses_on_a_box():
    prior = [[0, 1, ed50] for ed50 in np.geomspace(2, 150, 9)]
    design = ms.optimal_design(emax, ms.Box((0, 150)), prior=prior, worst_case=True)
    assert design.certified and design.efficiencies().min() > 0.85


def test_c_may_be_a_function_of_the_parameters():
    def dose_for_half_a_unit(theta):
        return 0.5 * theta[2] / (theta[1] - 0.5)

    design = ms.optimal_design(emax, x, "c", c=dose_for_half_a_unit, theta=[0, 1, 25])
    by_hand = ms.optimal_design(emax, x, "c", c=[0, -50, 1], theta=[0, 1, 25])
    assert design.value == pytest.approx(by_hand.value, rel=1e-7)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (emax, {"theta": [0, 1, 25], "worst_case": True}, "several nominal values"),
        (emax, {"prior": [[0, 1, 25]], "prior_weights": [1, 2]}, "one entry per nominal value"),
        ([emax, emax], {"prior": [[0, 1, 25]]}, "an entry for each"),
        (emax, {"theta": [0, 1, 25], "covariance": np.eye(2)}, "each of the 1 responses"),
        (emax, {"theta": [0, 1, 25], "covariance": [[1, 2], [2, 1]]}, "positive definite"),
        (-np.ones((len(x), 2, 2)), {"information": True}, "point 0 is not"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(ValueError, match=message):
        ms.optimal_design(model, x, **options)
