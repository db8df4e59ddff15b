"""Whole runs, against enumeration."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from checked import ms
from scipy.optimize import LinearConstraint

QUADRATIC = "a * b + I(a**2) + I(b**2)"
square = ms.factorial(a=(-1, 1), b=(-1, 1))


def regressors(runs):
    a, b = runs.a.to_numpy(), runs.b.to_numpy()
    return np.c_[a**0, a, b, a * b, a**2, b**2]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("n_runs", "determinant"), [(6, 256), (9, 5184), (12, 30_320)])
def test_enumerated_optima(n_runs, determinant, seed):
    exact = ms.optimal_design(QUADRATIC, square).exact(n_runs, seed=seed)
    X = regressors(exact.table())
    assert len(X) == n_runs and np.linalg.det(X.T @ X) == pytest.approx(determinant)
    expected = (determinant / n_runs**6 / np.exp(-4.471777)) ** (1 / 6)
    assert exact.efficiency_bound == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "case", ["free", "distinct", "budget", "equality", "cap", "added", "bound"]
)
@pytest.mark.parametrize("name", ["D", "A", "I", "c", "Ds", "E"])
def test_every_criterion_matches_enumeration(name, case):
    rng = np.random.default_rng(len(case))
    F, cost, c = rng.normal(size=(9, 3)), np.arange(9.0) % 4, np.array([1, -2, 0.5])
    made = rng.normal(size=(2, 3)) * (case == "added")
    every = np.array(
        [np.bincount(r, minlength=9) for r in combinations_with_replacement(range(9), 5)]
    )
    M = (np.einsum("ki,ia,ib->kab", every, F, F) + made.T @ made) / 5
    estimable = np.linalg.matrix_rank(M) == 3
    every, C = every[estimable], np.linalg.inv(M[estimable])
    values = {
        "D": np.linalg.slogdet(C)[1],
        "A": np.trace(C, axis1=1, axis2=2),
        "I": np.einsum("ia,kab,ib->k", F, C, F) / 9,
        "c": C @ c @ c,
        "Ds": np.linalg.slogdet(C[:, :2, :2])[1],
        "E": -1 / np.linalg.eigvalsh(C)[:, -1],
    }
    limit = 1.2 * values["A"].min()
    options, allowed = {
        "distinct": ({}, every.max(axis=1) == 1),
        "budget": ({"constraints": LinearConstraint(cost, ub=0.8)}, every @ cost <= 4),
        "equality": ({"constraints": LinearConstraint(cost, 2.2, 2.2)}, every @ cost == 11),
        "cap": ({"upper": 0.3}, every.max(axis=1) == 1),
        "added": ({"existing": made, "n_runs": 8}, ...),
        "bound": ({"at_most": {"A": limit}}, values["A"] <= limit),
    }.get(case, ({}, ...))
    options |= {"c": {"c": c}, "Ds": {"subset": [0, 1]}}.get(name, {})
    exact = ms.optimal_design(F, criterion=name, **options).exact(5, replicates=case != "distinct")
    assert exact.counts.tolist() in every[allowed].tolist()
    assert (
        exact.value == pytest.approx(values[name][allowed].min())
        and 0 < exact.efficiency_bound <= 1
    )


def test_distinct_runs_in_raw_units():
    runs = ms.factorial(a=[1, 2, 3, 4, 5], b=[20, 200, 2200])
    sheet = ms.optimal_design(QUADRATIC, runs).exact(12, replicates=False).table()
    assert (
        len(sheet.drop_duplicates()) == 12
        and np.linalg.matrix_rank(regressors(sheet / [5, 2200])) == 6
    )


def test_new_runs_complete_the_old():
    corners = square[(square.a != 0) & (square.b != 0)]
    design = ms.optimal_design(QUADRATIC, square, existing=corners, n_runs=5)
    assert design.exact(5).counts.tolist() == [0, 1, 0, 1, 1, 1, 0, 1, 0]
    assert design.exact(2).counts.sum() == 2
    with pytest.raises(ValueError, match="at least 2 are needed"):
        design.exact(1)
    with pytest.raises(ms.InfeasibleError, match="at most 5 of the 6 runs"):
        design.exact(6, replicates=False)


def test_the_run_sheet_is_shuffled_by_the_seed():
    design = ms.optimal_design("a * k", ms.factorial(a=(10, 20), k=["u", "v"]))
    first, again, other = (design.exact(16, seed=seed).table() for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)
    assert first.index.tolist() == list(range(1, 17)) and (first.value_counts() == 4).all()


def test_sizes_that_cannot_work_are_refused():
    with pytest.raises(ValueError, match="5 runs cannot estimate 6 parameters; at least 6"):
        ms.optimal_design(QUADRATIC, square).exact(5)
    halves = ms.optimal_design(
        QUADRATIC, square, constraints=LinearConstraint(square.a > 0, 0.5, 0.5)
    )
    assert (halves.exact(10).table().a > 0).sum() == 5
    with pytest.raises(ms.InfeasibleError, match="cannot all hold with 9 runs"):
        halves.exact(9)
    with pytest.raises(ms.InfeasibleError, match="with upper at most 0 of the 6"):
        ms.optimal_design(QUADRATIC, square, upper=0.12).exact(6)


def test_fixed_margins_hold_in_whole_runs():
    runs = ms.factorial(a=(-1, 1), b=(-1, 1), day=["mon", "tue", "wed"], levels=5)
    margins = [runs.day == day for day in ("mon", "tue", "wed")] + [runs.a == a for a in (-1, 0, 1)]
    shares = np.array([4, 6, 8, 5, 5, 5]) / 18
    sides = LinearConstraint(margins, shares, shares)
    exact = ms.optimal_design(f"{QUADRATIC} + day", runs, constraints=sides).exact(18)
    assert (np.array(margins) @ exact.counts).tolist() == [4, 6, 8, 5, 5, 5]
    assert exact.efficiency_bound > 0.9


def test_many_runs_and_many_candidates():
    F = np.random.default_rng(0).normal(size=(60_000, 4))
    exact = ms.optimal_design(F).exact(5000, restarts=2)
    assert exact.counts.sum() == 5000 and exact.efficiency_bound > 0.9999
