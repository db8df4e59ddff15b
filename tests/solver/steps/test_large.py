"""The steps for large problems give the answers of the plain ones."""

import io
import time

import numpy as np
import pytest
from checked import ms
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

import measures
from measures.solver.steps import lbfgs_step
from measures.solver.steps.lbfgs_step import Preconditioner
from measures.solver.support import progress


class Diagonal:
    """It offers a value and a gradient only."""

    convex = True

    def __init__(self, curvatures, centre):
        self.points, self.curvatures, self.centre = np.arange(len(centre)), curvatures, centre

    def value(self, weights):
        return self.curvatures @ (weights - self.centre) ** 2

    def gradient(self, weights):
        return 2 * self.curvatures * (weights - self.centre)


@pytest.mark.parametrize("decades", [0, 1, 6])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_diagonal_quadratic_on_many_points(decades, unit):
    rng = np.random.default_rng(0)
    f = Diagonal(10 ** rng.uniform(0, decades, 9000), unit * rng.random(9000) / 9000)
    result = ms.minimize(f, unit)
    exact = f.centre + (unit - f.centre.sum()) / f.curvatures / np.sum(1 / f.curvatures)
    assert result.certified
    assert_allclose(result.measure.weights, exact, rtol=1e-5)


@pytest.mark.parametrize("seed", range(40))
def test_quasi_newton_steps_agree_with_newtons_under_any_constraints(seed, monkeypatch):
    rng, x = np.random.default_rng(seed), ms.grid((0, 1), mesh=0.005)
    K = np.exp(-np.abs(x[:, None] - x) / 0.004)
    f = [
        ms.Composite(x, K, ms.losses.Squares(rng.normal(0.02, 0.02, len(x)))),
        ms.Composite(x, 30 * K, ms.losses.Exp(rng.uniform(0.5, 2, len(x))), linear=10 * x),
        ms.Composite(x, K, ms.losses.Log(rng.uniform(0.5, 2, len(x)))),
        Diagonal(rng.uniform(1, 9, len(x)), rng.normal(0.01, 0.01, len(x))),
    ][seed % 4]
    rows = [
        LinearConstraint(x, 0.45, 0.45),
        LinearConstraint(x**2, ub=rng.uniform(0.26, 0.4)),
        LinearConstraint(1e4 * np.cos(9 * x), -500, 500),
        LinearConstraint(1 + x, ub=1.6),
    ]
    options = {
        "mass": None if seed % 5 == 0 else 1.0,
        "constraints": [row for row in rows[:3] if rng.random() < 0.5] + rows[3:],
        "upper": 0.012 if seed % 3 == 0 else None,
        "tol": 1e-7,
    }
    dense = ms.minimize(f, **options)
    monkeypatch.setattr(lbfgs_step, "MOST_FOR_NEWTON", 5)
    lean = ms.minimize(f, **options)
    assert lean.certified and abs(lean.value - dense.value) <= lean.gap + dense.gap + 1e-12


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_start_with_mass_everywhere_is_thinned(unit):
    x, atoms = ms.grid((-1, 1), mesh=1 / 1500), []
    result = ms.minimize(
        ms.DOptimality(np.vander(x, 3), x),
        unit,
        start=np.ones(len(x)),
        callback=lambda so_far: atoms.append(np.count_nonzero(so_far.measure.weights)),
    )
    assert max(atoms) < 500
    assert_allclose(result.measure.weights[[0, 1500, 3000]], unit / 3, rtol=1e-6)


def test_a_preconditioned_direction_still_leads_downhill():
    rng, x = np.random.default_rng(0), np.arange(60)
    overlap = 1.0 * (abs(x[:, None] - x) <= 6)
    preconditioner = Preconditioner(overlap.__matmul__)
    for _ in range(20):  # the free unknowns change between the counts
        is_free = rng.random(60) < rng.uniform(0.1, 1)
        _, length = preconditioner(1.0 * is_free, 1.0 * is_free, 1.0 * is_free, 1.0)
        matrix = np.array([preconditioner._applied(e) for e in np.eye(60)])
        assert np.linalg.eigvalsh(matrix).min() > 0.099 and length > 0


def test_a_terminal_shows_progress_before_the_first_iteration_ends(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    class Waiting(Diagonal):
        def value(self, weights):
            for _ in range(6000):  # for the bar, however slow the machine
                if "minimising" in screen.getvalue():
                    return super().value(weights)
                time.sleep(0.01)
            raise AssertionError("no progress was shown")

    monkeypatch.setattr("sys.stderr", screen := Terminal())
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.05)
    assert measures.minimize(Waiting(np.ones(3), np.ones(3))).converged
