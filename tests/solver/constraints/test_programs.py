"""The quadratic and the linear program, against enumeration of which bounds bind."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, linprog

import measures as ms
from measures.solver.constraints import quadratic_program
from measures.solver.constraints.linear_program import LinearProgram, ProgramError, UnboundedError


def least_by_enumeration(H, g, A, b, low, high):
    """Hold each variable at either bound or leave it free, and solve for a stationary point."""
    least = np.inf
    for choice in map(np.array, product(range(3), repeat=len(g))):
        d, free = np.choose(choice, [low, high, 0 * g]), choice == 2
        if np.isfinite(d).all():
            system = np.block([[H[np.ix_(free, free)], A[:, free].T], [A[:, free], 0 * A @ A.T]])
            d[free] = np.linalg.lstsq(system, np.r_[-(g + H @ d)[free], b - A @ d])[0][: free.sum()]
            if np.allclose(A @ d, b, 0, 1e-10) and np.allclose(d, d.clip(low, high), 0, 1e-10):
                least = min(least, g @ d + d @ H @ d / 2)
    return least


@pytest.mark.parametrize("seed", range(60))
def test_the_quadratic_program(seed, monkeypatch):
    monkeypatch.setattr(
        quadratic_program, "SLOW", 0
    )  # a Newton step stops short; here we want the end
    rng, size, count = np.random.default_rng(seed), 6, seed % 4
    root = rng.normal(size=(size, size if seed % 3 else 3))  # a third are singular
    H, g, A = root @ root.T / size, rng.normal(size=size), rng.normal(size=(count, size))
    if count == 3:
        A[2] = A[0] - 2 * A[1]
    low, high = -rng.random(size) * (rng.random(size) < 0.6), rng.uniform(0.1, 2, size)
    b = A @ rng.uniform(low, high) * (seed % 2)
    d, u = quadratic_program.solve_qp(H.copy(), g, A, b, low, high)
    assert (low <= d).all() and (d <= high).all()
    assert_allclose(A @ d, b, atol=1e-9)
    assert g @ d + d @ H @ d / 2 == pytest.approx(
        least_by_enumeration(H, g, A, b, low, high), abs=1e-8
    )
    slope = g + H @ d - u @ A
    assert (slope[d > low] < 1e-7).all() and (slope[d < high] > -1e-7).all()


@pytest.mark.parametrize("seed", range(10))
def test_an_indefinite_program_leads_downhill(seed):
    rng = np.random.default_rng(seed)
    root, g, ones = rng.normal(size=(6, 6)), rng.normal(size=6), np.ones(6)
    d, _ = quadratic_program.solve_qp(
        root + root.T, g, ones[None], np.zeros(1), -ones, ones, "indefinite"
    )
    assert g @ d < 0 and abs(d.sum()) < 1e-10


def test_a_large_program_is_factored_in_blocks(monkeypatch):
    monkeypatch.setattr(quadratic_program, "LARGEST_AT_ONCE", 28)
    rng, box = np.random.default_rng(0), np.full(45, 1e3)
    H, g = np.cov(rng.normal(size=(45, 200))), rng.normal(size=45)
    d, _ = quadratic_program.solve_qp(H.copy(), g, H[:0], g[:0], -box, box)
    assert_allclose(d, -np.linalg.solve(H, g), atol=1e-9)


@pytest.mark.parametrize("seed", range(60))
def test_the_linear_program(seed):
    rng, size, unit = np.random.default_rng(seed), 5, 10.0 ** (seed % 13 - 6)
    rows = np.vstack([np.ones(size), rng.integers(-2, 3, (2, size))])
    cap = np.where(rng.random(size) < 0.5, np.inf, rng.uniform(0.1, 0.6, size))
    low = np.r_[1, rng.normal(size=2) / 2]
    high = low + np.array([0, 0, 0.3])
    program = LinearProgram(rows, unit * low, unit * high, unit * cap, unit, np.array([0]))
    with_slack = np.c_[rows, [0, 0, -1]], low, np.zeros(6), np.r_[cap, 0.3]
    for cost in rng.normal(size=(2, size)):
        least = least_by_enumeration(np.zeros((6, 6)), np.r_[cost, 0], *with_slack)
        assert program.feasible == (least < np.inf)
        if program.feasible:
            vertex, u = program.minimise(cost)
            assert cost @ vertex / unit == pytest.approx(least, abs=1e-9)
            reduced = (cost - u @ rows).round(11)
            bound = u @ np.where(u > 0, low, high) + reduced[reduced < 0] @ cap[reduced < 0]
            assert bound == pytest.approx(least, abs=1e-9)
        else:  # the conflict's multipliers ask for more than any v within the caps can give
            y = program.conflict
            gains = (y @ rows).round(11)
            assert gains[gains > 0] @ cap[gains > 0] < y @ np.where(y > 0, low, high)


def test_what_highs_refuses_or_cannot_bound_is_an_error():
    ends, both = (np.zeros(1), np.ones(1)), np.arange(2)
    with pytest.raises(ProgramError, match="too badly scaled"):
        LinearProgram(np.array([[1, 1e40]]), *ends, None, 1, both)
    with pytest.raises(UnboundedError):
        LinearProgram(np.array([[1.0, -1]]), *ends, None, 1, both).minimise(-np.ones(2))


@pytest.mark.parametrize("seed", range(20))
def test_a_linear_functional_under_many_rows_agrees_with_linprog(seed):
    """The rows have any scale, one is redundant, and often they leave no interior."""
    rng = np.random.default_rng(seed)
    count, size = rng.integers(16, 50), rng.integers(30, 300)
    A = rng.normal(size=(count, size)) * (rng.random((count, size)) < rng.choice([0.1, 1]))
    A[-1] = A[0] + A[1]
    planted = rng.random(size) * (np.arange(size) < rng.choice([3, size]))
    totals, cost = A @ planted / planted.sum(), rng.normal(size=size)
    slack = rng.random((2, count)) * (rng.random((2, count)) < 0.5) / 10
    low, high, units = totals - slack[0], totals + slack[1], 10.0 ** rng.integers(-6, 7, count)
    f = ms.Composite(np.arange(size), linear=cost)
    best = linprog(cost, np.r_[A, -A], np.r_[high, -low], np.ones((1, size)), [1])
    scaled = LinearConstraint(A * units[:, None], low * units, high * units)
    result = ms.minimize(f, constraints=scaled)
    assert result.certified and result.value == pytest.approx(best.fun, abs=1e-6)
    low[2] = high[2] = A[2].max() + 1
    with pytest.raises(ms.InfeasibleError, match="row 2"):
        ms.minimize(f, constraints=LinearConstraint(A, low, high))
