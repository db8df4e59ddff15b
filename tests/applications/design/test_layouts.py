"""Exact designs from ranges and levels, and in blocks, against enumeration and theory."""

from itertools import combinations_with_replacement, product

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import measures as ms
from measures.applications.design.exact.descent import Task, _swap_best
from measures.applications.design.exact.exchange import Guide, Limits
from measures.applications.design.exact.special_points import hadamard


def two_level(count, levels=(-1, 1)):
    names = [f"x{i}" for i in range(count)]
    return "+".join(names), dict.fromkeys(names, levels)


@pytest.mark.parametrize("order", range(4, 49, 4))
def test_hadamard_matrices(order):
    H = hadamard(order)
    assert set(H.flat) == {-1, 1} and np.array_equal(H.T @ H, order * np.eye(order))


@pytest.mark.parametrize(
    ("count", "n_runs", "kind"),
    [(11, 12, "box"), (20, 24, "box"), (27, 28, "set"), (30, 36, "labels"), (13, 44, "table")],
)
@pytest.mark.slow
def test_main_effects_are_orthogonal(count, n_runs, kind):
    levels = {"box": (0.1, 0.7), "set": {3, 7}, "labels": ["u", "v"], "table": [2, 5]}[kind]
    model, factors = two_level(count, levels)
    space = ms.factorial(factors) if kind == "table" else ms.Box(**factors)
    plan = ms.optimal_design(model, space, prove=kind != "labels" and None).exact(n_runs)
    sheet = plan.table()
    X = np.c_[np.ones(n_runs), np.where(sheet == sheet.iloc[0], 1, -1)]
    assert np.array_equal(X.T @ X, n_runs * np.eye(count + 1))
    assert plan.efficiency_bound == pytest.approx(1) and len(plan.counts) == len(plan.points)


def test_coordinate_exchange_finds_the_largest_determinant_of_order_14():
    model, factors = two_level(13)
    X = np.c_[np.ones(14), ms.optimal_design(model, ms.Box(**factors)).exact(14).table()]
    assert abs(np.linalg.det(X)) == pytest.approx(77_635_584)  # Ehlich's and Wojtas's bound


def covariance(X, block, ratio):
    Z = np.eye(block.max() + 1)[block]
    if ratio is None:  # the effects sum to zero over the runs
        Z = (Z - Z.mean(axis=0))[:, 1:]
        return X.swapaxes(-1, -2) @ (np.eye(len(Z)) - Z @ np.linalg.pinv(Z)) @ X
    return X.swapaxes(-1, -2) @ np.linalg.inv(np.eye(len(Z)) + ratio * Z @ Z.T) @ X


def criterion(name, M):
    C = np.linalg.inv(M)
    return {
        "D": lambda: np.linalg.slogdet(C)[1],
        "A": lambda: np.trace(C, axis1=-1, axis2=-2),
        "Ds": lambda: np.linalg.slogdet(C[..., 1:, 1:])[1],
        "E": lambda: -1 / np.linalg.eigvalsh(C)[..., -1],
    }[name]()


@pytest.mark.parametrize("name", ["D", "A", "Ds", "E"])
@pytest.mark.parametrize("case", ["fixed", "random", "split", "distinct", "budget"])
def test_blocks_match_enumeration(name, case):
    runs = ms.factorial(a=[-1, 0.3, 1], b=[-1, 1.5])
    F, sizes = np.c_[np.ones(6), runs.a, runs.b, runs.a * runs.b], [2, 2, 2]
    sizes = [2, 4] if case in ("fixed", "distinct") else sizes
    block, ratio = np.repeat(range(len(sizes)), sizes), {"fixed": None}.get(case, 2.5)
    each = [combinations_with_replacement(range(6), size) for size in sizes]
    every = np.array([sum(parts, ()) for parts in product(*each)])
    cost = np.arange(6.0)
    allowed = {
        "split": (F[every[:, ::2], 1] == F[every[:, 1::2], 1]).all(axis=1),
        "distinct": np.diff(np.sort(every)).all(axis=1),
        "budget": cost[every].mean(axis=1) <= 2,
    }.get(case, ...)
    M = covariance(F[every[allowed]], block, ratio) / 6
    best = criterion(name, M[np.linalg.matrix_rank(M) == 4]).min()

    options = {"subset": [1, 2, 3]} if name == "Ds" else {}
    options |= {"constraints": LinearConstraint(cost, ub=2)} if case == "budget" else {}
    layout = {"hard_to_change": "a" if case == "split" else None, "variance_ratio": ratio}
    design = ms.optimal_design("a * b", runs, name, **options)
    plan = design.exact(6, case != "distinct", blocks=sizes, **layout)
    sheet = plan.table()
    X = np.c_[np.ones(6), sheet.a, sheet.b, sheet.a * sheet.b]
    assert sheet.block.tolist() == (block + 1).tolist()
    assert plan.value == pytest.approx(criterion(name, covariance(X, block, ratio) / 6))
    assert plan.value == pytest.approx(best, rel=0.03 if name == "E" else 1e-9)
    assert design._ratio(best, plan.value) >= plan.efficiency_bound - 1e-9


def test_a_factorial_is_blocked_on_its_highest_interaction():
    design = ms.optimal_design("(a + b + c)**2", ms.Box(a=(0, 5), b=(1, 2), c=["u", "v"]))
    first, second = (design.exact(8, blocks=2, seed=seed) for seed in (1, 2))
    sheet = first.table()
    signs = np.where(sheet[["a", "b", "c"]] == [0, 1, "u"], 1, -1).prod(axis=1)
    assert abs(signs @ (2 * sheet.block - 3)) == 8 and first.efficiency_bound == pytest.approx(1)
    assert not sheet.equals(second.table())


def test_a_swap_between_blocks_may_meet_a_singular_design():
    """Two blocks, each with one setting only: the slope is confounded with the blocks."""
    columns, effects = np.array([[[[1.0, 1], [-1, 1]]]]), np.array([[-1.0], [-1], [1], [1]])
    guide = Guide(columns, effects, np.zeros((1, 3, 3)), np.zeros((1, 3, 0)), np.ones(1))
    limits = Limits(np.zeros((0, 2)), np.zeros(0), np.zeros(0), [4, 4], np.zeros(2, int), None)
    task, runs = (
        Task(guide, limits, np.array([0, 0, 1, 1]), np.arange(4), None),
        np.array([0, 0, 1, 1]),
    )
    assert _swap_best(task, runs, np.random.default_rng(0))
    assert sorted(runs[:2]) == sorted(runs[2:]) == [0, 1]


def test_a_split_plot_in_a_box_reaches_its_bound():
    box = ms.Box(oven=(150, 250), flour=["x", "y"], b=(0, 1), c=(0, 1))
    design = ms.optimal_design("(oven + flour + b + c)**2", box)
    plan = design.exact(16, blocks=4, hard_to_change=["oven", "flour"], variance_ratio=3)
    assert (plan.table().groupby("block")[["oven", "flour"]].nunique() == 1).all(axis=None)
    assert plan.efficiency_bound == pytest.approx(1)
    with pytest.raises(ms.InfeasibleError, match="more blocks, so that 'oven' can vary"):
        design.exact(16, blocks=2, hard_to_change=["oven", "flour"])


@pytest.mark.parametrize("name", ["D", "I"])
@pytest.mark.parametrize("cut", [False, True])
def test_a_box_with_levels_is_its_list(name, cut):
    factors = {"a": [1, 2, 4, 8], "b": [0.1, 0.2, 0.3, 0.7], "k": ["p", "q", "r"]}
    box, table = ms.Box(**factors), ms.factorial(factors)
    if cut:
        box, table = box.where(LinearConstraint([1, 10, 0], ub=11)), table.query("a + 10*b <= 11")
    model = "a * b + I(a**2) + k * b"
    ours, listed = (ms.optimal_design(model, space, name) for space in (box, table))
    assert ours.certified and ours.value == pytest.approx(listed.value, abs=1e-6)
    assert len(ours.table().merge(table.astype({"a": float}))) == len(ours.table())


def test_an_atom_moves_within_each_category():
    def mean(t, theta):
        return theta[0] + theta[1] * t.dose / (np.where(t.drug == "x", *theta[2:]) + t.dose)

    box = ms.Box(dose=(0, 150), drug=["x", "y"])
    design = ms.optimal_design(mean, box, theta=[0, 1, 10, 40])
    fine = ms.factorial(dose=(0, 150), drug=["x", "y"], levels=15_001)
    listed = ms.optimal_design(mean, fine, theta=[0, 1, 10, 40]).value
    assert design.certified and listed - 1e-6 < design.value <= listed + 1e-7


def test_the_proof_finds_a_blend_that_the_sample_missed():
    percent = np.arange(101) / 100
    box = ms.Box(a=percent, b=percent, c=percent).where(LinearConstraint([1, 1, 1], 1, 1))

    def model(t):
        return [t.a, t.b, t.c + 9 * np.exp(-((t.a - 0.37) ** 2 + (t.b - 0.21) ** 2) / 1e-5)]

    design = ms.optimal_design(model, box)
    assert design.certified and design.value == pytest.approx(-np.log(9.42**2 / 27))


@pytest.mark.slow
def test_six_bounded_components_at_one_percent():
    ends = {"a": (5, 40), "b": (10, 45), "c": (0, 30), "d": (5, 25), "e": (2, 20), "f": (1, 35)}
    box = ms.Box(**{name: np.arange(low, high + 1) / 100 for name, (low, high) in ends.items()})
    blends = box.where(LinearConstraint(np.ones(6), 1, 1))
    design = ms.optimal_design("0 + (a + b + c + d + e + f)**2", blends, prove=False, tol=1e-4)
    plan = design.exact(30, restarts=12)
    for sheet in (100 * plan.table(), 100 * design.table()[list(ends)]):
        assert np.allclose(sheet, sheet.round()) and np.allclose(sheet.sum(axis=1), 100)
        assert all(sheet[name].round().between(*ends[name]).all() for name in ends)
    assert design.converged and plan.efficiency_bound > 0.93


@pytest.mark.parametrize("space", ["box", "table"])
def test_centre_points(space):
    factors = {"a": (10, 20), "b": (0, 1), "k": ["u", "v"]}
    design = ms.optimal_design(
        "a + b + k", ms.Box(**factors) if space == "box" else ms.factorial(factors)
    )
    sheet = design.exact(12, replicates=False, centre_points=4, blocks=2).table()
    centres = sheet.query("a == 15 and b == 0.5")
    assert sorted(centres.block) == [1, 1, 2, 2] and sorted(centres.k) == list("uuvv")
    assert not sheet.drop(centres.index).duplicated(["a", "b", "k"]).any()


@pytest.mark.parametrize("space", [ms.Box(t=(0, 1)), {"t": np.arange(101) / 100}])
def test_spacing(space):
    design = ms.optimal_design("t", space)
    assert sorted(design.exact(6, spacing=0.1).table().t) == pytest.approx(
        [0, 0.1, 0.2, 0.8, 0.9, 1]
    )
    packed = design.exact(11, spacing={"t": 0.1}).table().t
    assert sorted(packed) == pytest.approx(np.arange(11) / 10)
    with pytest.raises(ms.InfeasibleError, match="smaller spacing"):
        design.exact(12, spacing=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": [4, 3]}, "7 runs in all"),
        ({"blocks": [8, 0]}, "block 2 has no runs"),
        ({"blocks": [4, 2.5]}, "size of block 2"),
        ({"blocks": 7}, "6 more for the blocks"),
        ({"hard_to_change": "a"}, "need blocks"),
        ({"blocks": 2, "hard_to_change": "A"}, "did you mean 'a'"),
        ({"blocks": 2, "variance_ratio": -1}, "variance_ratio"),
        ({"spacing": {"c": 1}}, "no factor 'c'"),
        ({"centre_points": 2}, "middle level"),
    ],
)
def test_a_bad_layout_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ms.optimal_design("a + b", ms.factorial(a=[0, 1], b=[0, 1])).exact(8, **options)


def test_levels_are_only_for_designs():
    assert ms.Box(x=[0, 1]).levels == {}
    for call in (
        lambda box: ms.Composite(box, linear=np.exp),
        lambda box: ms.p_means([0.5], 1, box),
    ):
        with pytest.raises(TypeError, match="levels for 'x'"):
            call(ms.Box(x=[0, 1, 2]))
    with pytest.raises(ValueError, match="factor 'k' needs two or more"):
        ms.Box(k=["u", "u"])
