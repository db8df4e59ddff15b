"""Equalities in a Box, the blocks of earlier runs, and limits on time and memory."""

import itertools

import formulaic
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint
from scipy.spatial.distance import pdist

import measures as ms
from measures.applications.design.models.formula import Formula
from measures.solver.support import limits


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (500, 1e-3), (0, 1e6)])
def test_whole_runs_meet_a_mean_with_the_greatest_spread(origin, unit):
    mean = origin + 0.3 * unit
    box = ms.Box(a=(origin, origin + unit))
    plan = ms.optimal_design("a", box, constraints=ms.Moment(lambda t: t.a, mean, mean)).exact(7)
    assert (np.sort(plan.table().a) - origin) / unit == pytest.approx(
        [0] * 4 + [0.1, 1, 1], abs=1e-5
    )
    assert plan.table().a.mean() == pytest.approx(mean, abs=1e-8 * (unit + origin))


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"centre_points": 2},
        {"blocks": 4, "hard_to_change": "a"},
        {"spacing": 0.1},
        {"replicates": False},
    ],
)
@pytest.mark.slow
def test_equalities_hold_beside_cuts_levels_and_layouts(layout):
    box = ms.Box(a=(0, 1), b=(0, 2), kind=["x", "y"]).where(LinearConstraint([1, 1, 0], ub=2.5))
    held = [
        ms.Moment(lambda t: t.a**2, 0.317, 0.317),
        ms.Moment(lambda t: t.b, ub=0.9),
        ms.Moment(lambda t: t.kind == "x", 0.5, 0.5),
    ]
    design = ms.optimal_design("a * b + kind", box, constraints=held, prove=False)
    plan = design.exact(12, **layout)
    runs = plan.table()
    assert (runs.a**2).mean() == pytest.approx(0.317, abs=1e-8) and runs.b.mean() <= 0.9 + 1e-8
    assert (runs.kind == "x").sum() == 6 and (runs.a + runs.b).max() <= 2.5 + 1e-8
    assert design.efficiency(runs) > 0.75
    closest = pdist(runs[["a", "b"]].assign(kind=9.0 * (runs.kind == "x")), "chebyshev").min()
    assert closest >= layout.get("spacing", 1e-4 * ("replicates" in layout)) - 1e-8
    assert "blocks" not in layout or (runs.groupby("block").a.nunique() == 1).all()


@pytest.mark.parametrize("has_column", [True, False])
def test_earlier_whole_plots_count_as_plots(has_column):
    runs = ms.factorial(oven=[-1, 1], time=[-1, 1], sugar=[-1, 1])
    plots = np.arange(8) // 2 if has_column else np.arange(8) // 4
    earlier = runs.assign(block=plots) if has_column else runs
    design = ms.optimal_design("oven + time + sugar", runs, existing=earlier, n_runs=8)
    plan = design.exact(8, blocks=2, hard_to_change="oven", variance_ratio=2)
    X = np.c_[np.ones(16), pd.concat([runs, plan.table()[runs.columns]])]
    block = np.r_[plots, 10 + plan.table().block]
    V = np.eye(16) + 2 * (block[:, None] == block)
    assert plan.value == pytest.approx(-np.linalg.slogdet(X.T @ np.linalg.solve(V, X) / 8)[1])
    assert plan.plot()[0, 0].get_title("left").count("\n") == 1


@pytest.mark.parametrize("text", ["(a + b + c)**2", "(c + a:b + a + d)^3 - b", "(a + b)**9"])
def test_powers_give_formulaics_own_terms(text):
    table = ms.factorial(**dict.fromkeys("abcd", (0, 1)))
    assert list(Formula(text).parsed(table)) == list(formulaic.Formula(text))


@pytest.mark.parametrize("joined", ["({})**9", "{}"])
def test_a_model_too_large_for_memory_is_refused_before_it_is_built(joined, monkeypatch):
    monkeypatch.setattr(limits, "_limits", lambda: [(2**28, "this memory")])
    runs = pd.DataFrame(np.random.default_rng(0).random((20_000, 40))).add_prefix("x")
    with pytest.raises(ValueError, match=r"a model matrix of 20,000 x \d{3} or more"):
        ms.optimal_design(joined.format((" * " if joined == "{}" else " + ").join(runs)), runs)


def test_max_time_covers_the_building_of_a_model(monkeypatch):
    ticks, runs = itertools.count(), ms.factorial(**dict.fromkeys("abcdefgh", (0, 1)), levels=2)
    now = limits.perf_counter()
    monkeypatch.setattr(limits, "perf_counter", lambda: now + 10 * next(ticks))
    with pytest.warns(ms.ConvergenceWarning):
        design = ms.optimal_design(f"({' + '.join(runs)})**8", runs, max_time=600)
    assert np.isnan(design.value) and next(ticks) < 100  # it has 256 terms


@pytest.mark.parametrize("is_box", [False, True])
def test_max_time_ends_an_exact_search_with_its_best_so_far(is_box):
    factors = dict.fromkeys("abcd", (0, 1))
    design = ms.optimal_design(
        "(a + b + c + d)**2", ms.Box(**factors) if is_box else ms.factorial(**factors)
    )
    with pytest.warns(ms.ConvergenceWarning, match="best design so far"):
        plan = design.exact(14, restarts=10**7, blocks=2, max_time=0.01)
    assert plan.counts.sum() == 14 and plan.efficiency_bound > 0.3
