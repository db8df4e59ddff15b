"""The method of multipliers, where the linear constraints leave only a face."""

import cvxpy as cp
import numpy as np
import pytest
from checked import ms
from scipy.optimize import LinearConstraint, NonlinearConstraint


@pytest.mark.parametrize("seed", range(24))
def test_a_nonlinear_constraint_on_a_face(seed):
    rng = np.random.default_rng(seed)
    n, unit = rng.integers(12, 60), 10.0 ** rng.integers(-4, 5)
    x = np.linspace(-1, 1, n)
    most, is_dear, F = rng.uniform(2.5 / n, 0.3), rng.random(n) < 0.25, np.vander(x, 3)
    spread = NonlinearConstraint(
        lambda w: unit * (w @ w), -np.inf, unit * most, jac=lambda w: 2 * unit * w
    )
    budget = LinearConstraint(1.0 + is_dear, ub=1)  # which leaves only the cheap points
    result = ms.minimize(
        ms.DOptimality(F, x), constraints=[spread, budget], convex_constraints=True
    )

    w, cheap = cp.Variable(np.sum(~is_dear), nonneg=True), F[~is_dear]
    volume = cp.Maximize(cp.log_det(cheap.T @ cp.diag(w) @ cheap))
    best = cp.Problem(volume, [cp.sum(w) == 1, cp.sum_squares(w) <= most]).solve(cp.CLARABEL)
    assert result.certified and result.value == pytest.approx(-best, abs=1e-6)
