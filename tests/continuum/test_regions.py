"""Parts of a box: their designs, their quadrature, and what `where` refuses."""

from math import factorial

import numpy as np
import pytest
from checked import ms
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

from measures.applications.design.quadrature import quadrature
from measures.continuum.search_grid import Space

QUADRATIC = "a * b + I(a**2) + I(b**2)"
plane = ms.Box(a=(-1, 1), b=(-1, 1))
disc = NonlinearConstraint(lambda x: x[0] ** 2 + x[1] ** 2, -np.inf, 1)


def simplex(d):
    return ms.Box(**dict.fromkeys("abcdef"[:d], (0, 1))).where(LinearConstraint(np.ones(d), 1, 1))


@pytest.mark.parametrize("cut", [disc, NonlinearConstraint(np.linalg.norm, 0, 1)])
@pytest.mark.slow
def test_a_disc_has_a_sixth_at_its_centre(cut):
    design = ms.optimal_design(QUADRATIC, plane.where(cut), tol=1e-5)
    atoms = design.measure.support()
    radii = np.hypot(*atoms.points.T)
    assert design.certified and atoms.weights[radii < 1e-6].sum() == pytest.approx(1 / 6, abs=1e-5)
    assert_allclose(radii[radii > 1e-6], 1, atol=1e-12)
    assert np.hypot(*design.exact(8).table().to_numpy().T).max() <= 1 + 1e-12


def test_scheffes_quadratic_is_averaged_over_the_simplex():
    design = ms.optimal_design("0 + (a + b + c)**2", simplex(3), "I")
    table = design.table()
    assert design.certified and design.value == pytest.approx(3.24061, abs=1e-5)
    assert_allclose(table[["a", "b", "c"]].sum(axis=1), 1, atol=1e-14)
    assert_allclose(np.sort(table.weight), [0.095, *[0.1002] * 3, *[0.2016] * 3], atol=3e-4)


def test_a_cut_square_beats_a_fine_grid():
    design = ms.optimal_design(QUADRATIC, plane.where(LinearConstraint([1, 1], -0.5, 1)))
    x = ms.grid((-1, 1), (-1, 1), mesh=0.01)
    a, b = x[np.abs(x.sum(axis=1) - 0.25) < 0.75 + 1e-9].T
    grid = ms.optimal_design(QUADRATIC, {"a": a, "b": b})
    assert design.certified and grid.value - 1e-3 < design.value < grid.value
    assert len(design.table()) == 8


@pytest.mark.parametrize("seed", range(20))
def test_a_linear_cost_on_a_polytope_agrees_with_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    d = rng.integers(1, 5)
    sizes = 10.0 ** rng.integers(-3, 4, d)
    A, cost = rng.normal(size=(4, d)) / sizes, rng.normal(size=d) / sizes
    b = A @ (sizes * rng.random(d)) + rng.uniform(0.05, 0.4, 4)
    box = ms.Box(*[(0, size) for size in sizes]).where(LinearConstraint(A, ub=b))
    result = ms.minimize(ms.Composite(box, linear=lambda x: 9 + x.reshape(len(x), -1) @ cost))
    best = linprog(cost * sizes, A * sizes, b, bounds=(0, 1))
    assert result.converged and result.value == pytest.approx(9 + best.fun, abs=1e-7)
    assert result.certified and len(result.measure.support().weights) == 1


@pytest.mark.slow
def test_the_nearest_point_outside_a_hole():
    ring = plane.where(NonlinearConstraint(lambda x: x @ x, 0.25, 1))
    result = ms.minimize(ms.Composite(ring, linear=lambda x: ((x - [0.1, 0.2]) ** 2).sum(axis=1)))
    assert result.certified
    assert_allclose(result.measure.support().points, [np.array([1, 2]) / np.sqrt(20)], atol=1e-7)


@pytest.mark.parametrize("inside", [True, False])
def test_a_dip_counts_only_inside_the_region(inside):
    place = np.array([0.6, 0.8]) * (0.9999 if inside else 1.0001)
    f = ms.Composite(
        plane.where(disc),
        linear=lambda x: 3 + x[:, 0] - 2 * np.exp(-((x - place) ** 2).sum(axis=1) / 1e-10),
    )
    result = ms.minimize(f)
    assert result.certified and result.value == pytest.approx(1.59994 if inside else 2)


def test_a_mixture_keeps_to_its_region():
    y = np.random.default_rng(0).normal(size=(60, 2)) + np.array([1, 0])
    fit = ms.npmle(y, ms.MultivariateNormal(np.eye(2)), ms.Box((-1, 1), (-1, 1)).where(disc))
    assert fit.certified and np.hypot(*fit.measure.support().points.T).max() == pytest.approx(1)


def mean(box, function):
    nodes, weights = quadrature(Space.of(box), 70_000)
    return np.mean(weights * function(*nodes.T))


@pytest.mark.parametrize("d", range(2, 7))
def test_the_mean_over_a_simplex_is_dirichlets(d):
    exact = factorial(d - 1) * 2 * 2 / factorial(d + 3)
    assert mean(simplex(d), lambda a, b, *_: (a * b) ** 2) == pytest.approx(exact, rel=1e-12)


@pytest.mark.slow
def test_means_over_other_regions():
    ring = plane.where(NonlinearConstraint(lambda x: x @ x, 0.25, 1))
    ball = ms.Box(*[(-1, 1)] * 3).where(NonlinearConstraint(lambda x: (x**2).sum(axis=0), 0, 1))
    corner = ms.Box(*[(0, 1)] * 4).where(LinearConstraint(np.ones(4), ub=2))
    assert mean(plane.where(disc), lambda a, b: a**4) == pytest.approx(1 / 8, rel=1e-11)
    assert mean(ring, lambda a, b: a**2) == pytest.approx(5 / 16, rel=1e-11)
    assert mean(ball, lambda a, b, c: c**2) == pytest.approx(1 / 5, rel=1e-7)
    assert mean(corner, lambda a, *_: a) == pytest.approx(23 / 60, rel=1e-11)
    half = plane.where(disc).where(LinearConstraint([1, 0], lb=0))
    assert mean(half, lambda a, b: a) == pytest.approx(4 / (3 * np.pi), rel=1e-4)


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (lambda x: x[0] < 0, "give a LinearConstraint"),
        (LinearConstraint([1, 1, 1], ub=1), "a column per interval"),
        (LinearConstraint([1, np.nan], ub=1), "NaN"),
        (NonlinearConstraint(np.linalg.norm, 1, 1), "nonlinear equality"),
        (LinearConstraint([1, 1], lb=3), "no point of"),
    ],
)
def test_bad_input(constraint, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ms.optimal_design("a + b", plane.where(constraint))


def test_where_leaves_the_box_as_it_was():
    assert repr(plane.where(disc)) == f"{plane}.where(NonlinearConstraint)"
    free = ms.optimal_design("a + b", plane.where(LinearConstraint([1, 1])))
    assert free.value == ms.optimal_design("a + b", plane).value == pytest.approx(0, abs=1e-9)
