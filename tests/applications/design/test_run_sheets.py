"""A sheet that a person can follow: in random order, with round settings and their own names."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import measures as ms

SURFACE = "(a + b)**2 + I(a**2) + I(b**2)"
BLEND = ms.Box(a=(0.1, 0.7), b=(0, 0.55), c=(0.05, 1)).where(LinearConstraint([1, 1, 1], 1, 1))
DISC = ms.Box(a=(-1, 1), b=(-1, 1)).where(
    NonlinearConstraint(lambda p: p[0] ** 2 + p[1] ** 2, 0, 1)
)


def log_det(formula, sheet):
    from formulaic import model_matrix

    X = np.asarray(model_matrix(formula, sheet))
    return np.linalg.slogdet(X.T @ X / len(X))[1] / X.shape[1]


def test_whole_plots_come_in_every_order():
    design = ms.optimal_design("oven * minutes", ms.factorial(oven=[160, 220], minutes=[20, 40]))
    layout = {"blocks": 4, "hard_to_change": "oven", "restarts": 2}
    sheets = [design.exact(8, seed=seed, **layout).table() for seed in range(60)]
    orders = pd.Series([tuple(sheet.oven[::2]) for sheet in sheets]).value_counts()
    assert len(orders) == 6 and orders.max() <= 20
    assert all(sheet.block.tolist() == [1, 1, 2, 2, 3, 3, 4, 4] for sheet in sheets)
    assert design.exact(8, blocks=[5, 3]).table().block.tolist() == [1] * 5 + [2] * 3


@pytest.mark.parametrize(
    ("formula", "box", "n", "holds"),
    [
        (SURFACE, ms.Box(a=(5, 9), b=(120, 200)), 7, lambda s: s.b % 1 == 0),
        (SURFACE, ms.Box(a=(5e-9, 9e-9), b=(5.25, 8.75)), 7, lambda s: s.b.min() == 5.25),
        (SURFACE, DISC, 8, lambda s: s.a**2 + s.b**2 <= 1),
        ("0 + (a + b + c)**3", BLEND, 10, lambda s: abs(s.sum(axis=1) - 1) < 1e-12),
    ],
)
@pytest.mark.slow
def test_round_settings_cost_little_and_keep_the_cuts(formula, box, n, holds):
    design = ms.optimal_design(formula, box)
    plan, sharp = design.exact(n), design.exact(n, resolution=0)
    sheet = plan.table()
    assert np.all(holds(sheet)) and sheet.map(lambda v: float(f"{v:.4g}") == v).all(axis=None)
    assert log_det(formula, sheet) > log_det(formula, sharp.table()) - 1e-3
    assert plan.value / len(design.terms) == pytest.approx(-log_det(formula, sheet))


@pytest.mark.parametrize("power", [1, 2])
def test_round_settings_keep_a_moment(power):
    moment = ms.Moment(lambda runs: runs.x**power, *{1: (3.2, 3.2), 2: (0, 13)}[power])
    x = ms.optimal_design("x + I(x**2)", ms.Box(x=(0, 10)), constraints=moment).exact(7).table().x
    assert (x.round(3) == x).all() and moment.lb - 1e-9 < np.mean(x**power) < moment.ub + 1e-9


def test_a_resolution_of_ones_own():
    design = ms.optimal_design(lambda x, t: t[0] * x / (t[1] + x), ms.Box((0, 99)), theta=[1, 0.4])
    assert set(design.exact(4, resolution=5).table().x) == {5, 95}  # the nearest, 0, says nothing
    apart = design.exact(4, resolution={"x": 0.25}, replicates=False).table().x
    assert apart.is_unique and (apart % 0.25 == 0).all()
    with pytest.raises(ms.InfeasibleError, match="finer resolution"):
        design.exact(4, resolution=60)
    with pytest.raises(ValueError, match="no factor 'y'"):
        design.exact(4, resolution={"y": 1})
    with pytest.raises(ValueError, match="for a Box"):
        ms.optimal_design("a", ms.factorial(a=(0, 1))).exact(2, resolution=1)


@pytest.mark.parametrize("space", [ms.Box, ms.factorial])
def test_an_omitted_factor_is_named_and_held(space):
    design = ms.optimal_design("a + b", space(a=(0, 1), p=(1, 3), b=(0, 1), k=["u", "v"]))
    with pytest.warns(UserWarning, match="omits (p, so it is held at 2|k)") as said:
        plan = design.exact(4)
    assert len(said) == 2 and plan.efficiency_bound == pytest.approx(1)
    assert set(plan.table().p) == {2} and plan.table().k.nunique() == 1


def test_an_omitted_component_of_a_blend_still_completes_it():
    sheet = ms.optimal_design("a + b", BLEND).exact(4).table()
    assert sheet.sum(axis=1).tolist() == pytest.approx([1] * 4)


@pytest.mark.parametrize("space", [ms.Box, ms.factorial])
def test_dates_are_levels(space):
    days = list(pd.date_range("2027-01-04", periods=3))
    sheet = ms.optimal_design("day + dose", space(day=days, dose=(0, 1))).exact(6).table()
    assert pd.to_datetime(sheet.day).value_counts().to_dict() == dict.fromkeys(days, 2)
    assert len(ms.rate_design("day + dose", sheet).table()) == 4


@pytest.mark.parametrize("column", ["c_\u00b5M", "c_\u03bcM"])
@pytest.mark.parametrize("formula", ["{0} + I({0}**2)", "`{0}` + I(`{0}`**2)"])
def test_a_micro_sign(column, formula):
    design = ms.optimal_design(formula.format("c_\u00b5M"), ms.Box(**{column: (1, 9)}))
    assert design.certified and sorted(design.exact(3).table()[column]) == [1, 5, 9]


@pytest.mark.parametrize("levels", [(0, 1), [f"catalyst number {k}" for k in range(9)]])
def test_no_labels_overlap_in_a_plan_of_one_factor(levels):
    is_label = isinstance(levels, list)
    design = ms.optimal_design("x" if is_label else "x + I(x**2)", ms.Box(x=levels))
    top, bottom = design.exact(18, is_label, blocks=2 if is_label else 6).plot()
    top.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in top.texts]
    assert len(boxes) > 3 and all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert {tick.get_rotation() for tick in bottom.get_xticklabels()} == {45 * is_label}
    assert max(len(tick.get_text()) for tick in bottom.get_yticklabels()) < 7
    plt.close("all")
