"""Optimal design measures, against closed forms and CVXPY."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from checked import ms
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from scipy.optimize import LinearConstraint

x = ms.grid((-1, 1), mesh=0.01)
QUADRATIC = "a * b + I(a**2) + I(b**2)"


def parabola(x):
    return [1, x, x**2]


def emax(dose, theta):
    return theta[0] + theta[1] * dose / (theta[2] + dose)


@pytest.mark.parametrize("points", [x, ms.Box((-1, 1))], ids=["grid", "box"])
@pytest.mark.parametrize(
    ("criterion", "options", "value", "masses"),
    [
        ("D", {}, 1.909543, [1, 1, 1]),
        ("A", {}, 8, [1, 2, 1]),
        ("E", {}, -0.2, [1, 3, 1]),
        ("c", {"c": [1, 2, 4]}, 49, [1, 3, 3]),
        ("c", {"c": [0, 1, 0]}, 1, [1, 0, 1]),
        ("Ds", {"subset": [1]}, 0, [1, 0, 1]),
        ("Ds", {"subset": 2}, np.log(4), [1, 2, 1]),
        ("D", {"at_most": {"A": 8.2}}, 1.959018, [0.289043, 0.421913, 0.289043]),
        ("D", {"constraints": lambda x: LinearConstraint(x**2, ub=0.4)}, 2.343407, [1, 3, 1]),
    ],
)
def test_known_designs_for_a_parabola(points, criterion, options, value, masses):
    design = ms.optimal_design(parabola, points, criterion, **options)
    atoms, masses = design.measure.support(), np.array(masses) / sum(masses)
    assert design.certified
    assert design.value == pytest.approx(value, abs=1e-6) and design.efficiency_bound > 1 - 1e-7
    assert_allclose(atoms.points, np.array([-1, 0, 1])[masses > 0], atol=1e-6)
    assert_allclose(atoms.weights, masses[masses > 0], atol=2e-6)


def test_the_i_criterion_averages_over_the_points_or_the_box():
    on_grid = ms.optimal_design(parabola, x, "I")
    assert on_grid.value == pytest.approx(2.142673, abs=1e-6)
    assert_allclose(on_grid.measure.support().weights, [0.2512, 0.4977, 0.2512], atol=1e-4)
    assert ms.optimal_design(parabola, ms.Box((-1, 1)), "I").value == pytest.approx(32 / 15)


def criterion_for_cvxpy(name, F, M, c, subset):
    if name in "AIc":
        K = {"A": np.eye(len(c)), "I": np.linalg.cholesky(F.T @ F / len(F)), "c": c[:, None]}[name]
        return cp.matrix_frac(K, M), []
    if name == "Ds":
        C, K = cp.Variable((len(subset),) * 2, symmetric=True), np.eye(len(c))[:, subset]
        return -cp.log_det(C), [M - K @ C @ K.T >> 0]
    return (-cp.log_det(M) if name == "D" else -cp.lambda_min(M)), []


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("name", ["D", "A", "I", "c", "Ds", "E"])
def test_every_criterion_under_every_constraint_agrees_with_cvxpy(name, seed):
    rng = np.random.default_rng(seed)
    F = rng.normal(size=(30, 4)) if seed % 2 else np.vander(np.linspace(-1, 1, 30), 4) * 2
    c, subset, cost, w = rng.normal(size=4), [0, 2], rng.uniform(1, 3, 30), cp.Variable(30)
    made = rng.normal(size=(2, 4)) * (seed == 5)
    M = F.T @ cp.diag(w) @ F + made.T @ made / 10
    objective, theirs = criterion_for_cvxpy(name, F, (M + M.T) / 2, c, subset)
    margin, limit = np.arange(30) < 10, 0.9 * np.trace(np.linalg.inv(F.T @ F / 30))
    options, extra = [
        ({}, []),
        ({}, []),
        ({"constraints": LinearConstraint(margin, 0.2, 0.2)}, [margin @ w == 0.2]),
        ({"upper": 0.1}, [w <= 0.1]),
        ({"mass": None, "constraints": LinearConstraint(cost, ub=5)}, [cost @ w <= 5]),
        ({"existing": made, "n_runs": 10}, []),
        ({"at_most": {"A": limit}}, [cp.matrix_frac(np.eye(4), (M + M.T) / 2) <= limit]),
        ({"at_most": {"E": -0.9}, "upper": 0.2}, [cp.lambda_min(M + M.T) >= 1.8, w <= 0.2]),
    ][seed]
    theirs += [*extra, w >= 0] + [cp.sum(w) == 1] * ("mass" not in options)
    optimum = cp.Problem(cp.Minimize(objective), theirs).solve("CLARABEL")
    options |= {"c": {"c": c}, "Ds": {"subset": subset}}.get(name, {})
    design = ms.optimal_design(F, criterion=name, **options)
    assert design.certified and design.value == pytest.approx(optimum, rel=2e-6, abs=2e-6)
    rough = ms.optimal_design(F, criterion=name, tol=0.05, **options)
    assert rough.value - rough.gap <= design.value + 1e-8


@pytest.mark.parametrize("name", ["D", "A", "c", "Ds", "E"])
def test_the_derivatives_of_the_smoothed_criteria(name):
    rng = np.random.default_rng(0)
    F, weights, step = rng.normal(size=(12, 4)), rng.uniform(0.05, 0.12, 12), 1e-6 * np.eye(12)
    extra = {"c": {"c": [1, 0, 2, 0]}, "Ds": {"subset": [1, 3]}}.get(name, {})
    problem = ms.optimal_design(F, criterion=name, **extra)._solver.aim
    f = problem.criterion(name, 1).parts[0].smoothed(weights).recentred(np.sqrt(weights) / 3)
    bends = [(f.gradient(weights + s) - f.gradient(weights - s)) / 2e-6 for s in step]
    assert ms.check_gradient(f, weights) < 1e-6
    assert_allclose(f.hessian(weights, np.arange(12)), bends, rtol=1e-5, atol=1e-6)


root = optimize.brentq(lambda z: z * np.tanh(z / 2) - 1, 1, 2, xtol=1e-14)
legendre = (1 + np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])) / 2


@pytest.mark.parametrize(
    ("model", "box", "options", "atoms"),
    [
        (lambda x: np.vander(x, 5), ms.Box((0, 1)), {}, legendre),
        (lambda x: np.vander(x, 5), ms.Box((1000, 2000)), {}, 1000 + 1000 * legendre),
        ("x", ms.Box(x=(-5, 5)), {"family": "logistic", "theta": [0, 1]}, [-root, root]),
        ("x", ms.Box(x=(-900, 999)), {"family": "logistic", "theta": [0, 1]}, [-root, root]),
        ("x", ms.Box(x=(0, 9)), {"family": "poisson", "theta": [1, -0.7]}, [0, 2 / 0.7]),
        (emax, ms.Box((0, 150)), {"theta": [0, 1, 25]}, [0, 18.75, 150]),
        (emax, ms.Box((0, 1000)), {"theta": [0, 1, 0.1]}, [0, 100 / 1000.2, 1000]),
        (lambda s, t: t[0] * s / (abs(t[1]) + s), ms.Box((0, 4)), {"theta": [2, 1]}, [2 / 3, 4]),
        (
            lambda x: [1, x[:, 0], x[:, 1]],
            ms.Box((0, 5), (0, 5)),
            {"family": "poisson", "theta": [0, -1, -3]},
            [[0, 0], [0, 2 / 3], [2, 0]],
        ),
    ],
)
def test_closed_forms_on_a_continuum(model, box, options, atoms):
    design = ms.optimal_design(model, box, **options)
    assert design.certified
    assert_allclose(design.measure.support().points, atoms, rtol=1e-9, atol=1e-6)
    assert_allclose(design.measure.support().weights, 1 / len(atoms), atol=1e-7)


def test_a_constrained_design_on_a_continuum_beats_a_fine_grid():
    def solve(points):
        barycentre = lambda x: LinearConstraint(x, 0.7, 0.7)  # noqa: E731
        return ms.optimal_design(lambda x: np.vander(x, 5), points, constraints=barycentre)

    free, fine = solve(ms.Box((0, 1))), solve(ms.grid((0, 1), mesh=1e-4))
    assert len(free.table()) == 5 and free.measure.mean() == pytest.approx(0.7)
    assert fine.value - 1e-6 < free.value <= fine.value


@pytest.mark.parametrize("offset", [2e-4, 1e-5, 1e-7])
def test_prediction_between_fine_nodes_needs_very_light_atoms(offset):
    z, c = np.linspace(-1, 1, 4001), np.vander([0.3 + offset], 5)[0]
    design = ms.optimal_design(np.vander(z, 5), z, "c", c=c)
    assert design.certified and design.value == pytest.approx(1, abs=1e-5)


def test_prediction_at_one_point_needs_one_atom():
    design = ms.optimal_design(parabola, ms.Box((-1, 1)), "c", c=[1, 0.305, 0.305**2])
    assert design.value == pytest.approx(1) and design.table().x.tolist() == pytest.approx([0.305])


@pytest.mark.parametrize("family", ["logistic", "probit", "poisson"])
def test_a_bayesian_design_averages_the_log_determinant(family):
    z, prior = np.linspace(-3, 3, 25), np.random.default_rng(0).normal([0, 1], 0.5, (5, 2))
    X, w = np.c_[z**0, z], cp.Variable(25, nonneg=True)
    eta, p = prior @ X.T, stats.norm.cdf(prior @ X.T)
    precisions = {
        "logistic": special.expit(eta) * special.expit(-eta),
        "probit": stats.norm.pdf(eta) ** 2 / (p * stats.norm.sf(eta)),
        "poisson": np.exp(eta),
    }[family]
    loss = sum(-cp.log_det((X.T * v) @ cp.diag(w) @ X) for v in precisions) / 5
    optimum = cp.Problem(cp.Minimize(loss), [cp.sum(w) == 1]).solve("CLARABEL")
    for model, points in [(X, None), ("z", {"z": z}), (lambda z, t: t[0] + t[1] * z, z)]:
        design = ms.optimal_design(model, points, family=family, prior=prior)
        assert design.certified and design.value == pytest.approx(optimum, abs=1e-6)


def test_a_formula_keeps_units_labels_and_spare_columns():
    runs = ms.factorial(temp=(100, 200), metal=["Pt", "Ni", "Fe"], levels=5).assign(note=None)
    runs = runs[~((runs.temp > 150) & (runs.metal == "Fe"))]
    design = ms.optimal_design("y ~ temp * metal", runs)
    assert design.table().drop(columns="note").round(6).values.tolist() == [
        [temp, metal, round(1 / 6, 6)]
        for temp, metal in [
            (100, "Pt"),
            (100, "Ni"),
            (100, "Fe"),
            (150, "Fe"),
            (200, "Pt"),
            (200, "Ni"),
        ]
    ]
    assert design.efficiency(design.table()) == pytest.approx(1)
    assert design.efficiency(np.ones(len(runs))) == pytest.approx(design.efficiency(runs))
    assert design.efficiency(runs[runs.metal != "Fe"]) == 0
    slope = ms.optimal_design("temp + metal", runs, "c", c={"temp": 1})
    assert slope.value == pytest.approx(1 / 50**2)


def test_efficiency_follows_the_criterion():
    three = np.isin(np.arange(201), [0, 100, 200])
    assert ms.optimal_design(parabola, x, "A").efficiency(three) == pytest.approx(8 / 9)
    assert ms.optimal_design(parabola, x, "Ds", subset=[1]).efficiency(three) == pytest.approx(
        2 / 3
    )
    least = (5 - 17**0.5) / 6
    box = ms.optimal_design(parabola, ms.Box((-1, 1)), "E")
    assert box.efficiency(ms.Measure([-1, 0, 1], [1, 1, 1])) == pytest.approx(least / 0.2)


@pytest.mark.parametrize("levels", [8, 11])
def test_a_optimal_quadratics_on_many_levels(levels):
    runs = ms.factorial(dict.fromkeys("abc", (-1, 1)), levels=levels)
    design = ms.optimal_design("(a + b + c)**2 + I(a**2) + I(b**2) + I(c**2)", runs, "A")
    assert design.certified and design.exact(20).efficiency_bound > 0.85


def test_components_that_add_up_crossed_with_a_label():
    runs = ms.simplex_lattice(["a", "b", "c"], 4, total=100).merge(
        pd.Series(["x", "y"], name="k"), "cross"
    )
    assert len(runs) == 30 and (runs.a + runs.b + runs.c == 100).all()
    design = ms.optimal_design("0 + (a + b + c):k", runs)
    assert design.certified and (design.table()[["a", "b", "c"]].max(axis=1) == 100).all()
    with pytest.raises(ValueError, match="the terms Intercept, a, b, c are aliased"):
        ms.optimal_design("a + b + c + k", runs)


@pytest.mark.parametrize("model", ["a + I(a**4)", lambda runs: [1, runs.a, runs.a**4]])
def test_integer_columns_do_not_overflow(model):
    design = ms.optimal_design(model, pd.DataFrame({"a": [100_000, 200_000, 400_000]}))
    determinant = np.linalg.det([[1, 1, 1], [1, 2, 16], [1, 4, 256]]) * 1e25
    assert design.value == pytest.approx(-np.log(determinant**2 / 27))


def test_earlier_runs_may_be_in_another_block():
    made = pd.DataFrame({"a": [-1, 1, -1, 1], "day": "mon"})
    runs = ms.factorial(a=(-1, 1)).assign(day="tue")
    design = ms.optimal_design("a + I(a**2) + day", runs, existing=made, n_runs=4)
    assert design.exact(4).counts.tolist() == [1, 2, 1]


def test_names_and_labels_from_data_are_never_evaluated():
    runs = pd.DataFrame({"1/0": [0, 1, 0, 1], "exit()": ["1/0", "1/0", "{1/0}", "{1/0}"]})
    assert ms.optimal_design(".", runs).certified
    assert ms.optimal_design("`1/0` + `exit()`", runs).exact(4).counts.tolist() == [1, 1, 1, 1]


square = ms.factorial(a=(-1, 1), b=(-1, 1))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((lambda x: np.vander(x, 11), np.linspace(1000, 2000, 99)), {}, "centre and scale"),
        (("a + bb", square), {}, "no column 'bb'; did you mean 'b'"),
        (("a + center(bb)", square), {}, "bb"),
        (("a + b", square.replace(0, np.nan)), {}, "column 'a' has a missing value in row 3"),
        (("a + k", square.assign(k=["u", "v", None] * 3)), {}, "'k' has a missing value in row 2"),
        (("a + k", square.assign(k="Pt")), {}, "factor 'k' has only one level"),
        (("a + b", square[square.b == 1]), {}, "factor 'b' has only one level"),
        (("a +* b", square), {}, "formula 'a \\+\\* b' cannot be used"),
        (("log(a)", square), {}, r"log\(a\) is not finite at"),
        (
            ("a", square),
            {"at_most": {"E": -2}},
            r"no measure was found.*at_most\['E'\] .* together",
        ),
        (("a + C", square), {}, "no column 'C'"),
        (("a", square, "G"), {}, "no criterion 'G'"),
        (("a", square, "c"), {}, "needs c="),
        (("a", square), {"c": [0, 1]}, "belongs to criterion='c'"),
        (("a", square, "Ds"), {"subset": ["b"]}, "names no parameter 'b'"),
        (("a", square), {"family": "logistic"}, "give theta or prior"),
        (("a", square), {"family": "poisson", "theta": [1]}, "2 parameters: Intercept, a"),
        ((emax, x), {}, "give theta or prior"),
        ((emax, x + 2), {"theta": [1, 0, 1]}, r"theta\[2\] are aliased"),
        (("a", square), {"existing": square}, "existing and n_runs go together"),
        ((parabola, ms.Box((0, 1))), {"upper": 0.1}, "finite set of points"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        ms.optimal_design(*arguments, **options)


@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"max_time": 0}, {"callback": lambda r: True}])
@pytest.mark.parametrize(("points", "criterion"), [(ms.Box((0, 1)), "D"), (x, "E")])
def test_limits_reach_across_rounds(points, criterion, limit):
    with pytest.warns(ms.ConvergenceWarning, match=next(iter(limit))) as caught:
        design = ms.optimal_design(lambda x: np.vander(x, 5), points, criterion, **limit)
    assert len(caught) == 1 and not design.converged and design.efficiency_bound < 1


@pytest.mark.parametrize("model", ["a", "k", QUADRATIC, "a + k", "a + b + k"])
def test_designs_draw_in_the_users_names(model):
    design = ms.optimal_design(model, ms.factorial(a=(0, 1), b=(0, 1), k=["$x^$", "y"]))
    for picture in (design.plot(), design.exact(8).plot()):
        panels = np.ravel(picture)
        panels[0].figure.canvas.draw()
        assert model[0] in {panel.get_xlabel() for panel in panels}
