"""Formulas and tables that could be misread without a word."""

import numpy as np
import pandas as pd
import pytest

import measures as ms

square = ms.factorial(a=(-1, 1), b=(-1, 1))
doses = pd.DataFrame({"dose": np.arange(11.0)})
x = ms.grid((-1, 1), mesh=0.1)


def emax(table, theta):
    return theta[0] + theta[1] * table.dose / (theta[2] + table.dose)


@pytest.mark.parametrize(
    "arguments",
    [
        ("a * b + I(a**2) + I(b**2)", square),
        ("weight * b + I(weight**2) + I(b**2)", square.rename(columns={"a": "weight"})),
        ("a * b + I(a**2) + I(b**2)", square.assign(weight=np.arange(9), count=3)),
        ("a * b + I(a**2) + I(b**2)", ms.Box(a=(-1, 1), b=(-1, 1))),
        (lambda x: np.vander(x, 3), ms.Box((-1, 1)), "A"),
        (lambda x: np.vander(x, 3), x, "A"),
        (np.vander(x, 3), x, "A"),
        (np.vander(x, 3), None, "A"),
        (np.vander(x, 3), pd.DataFrame({"label": list("abcdefghijklmnopqrstu")}), "A"),
    ],
)
def test_a_design_rates_its_own_table_as_optimal(arguments):
    design = ms.optimal_design(*arguments)
    assert np.ptp(design.table().iloc[:, -1]) > 0.05  # so that ignoring the weights would show
    assert design.efficiency(design.table()) == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("name", ["weight", "count", "Counts"])
def test_a_column_of_counts_repeats_its_rows(name):
    design = ms.optimal_design(emax, ms.Box(dose=(0, 150)), theta=[0, 1, 25])
    table = pd.DataFrame({"dose": [0, 18.75, 150, 7], name: [8, 1, 1, 0]}, index=list("wxyz"))
    assert design.efficiency(table, name) == pytest.approx((27 * 0.8 * 0.1 * 0.1) ** (1 / 3))
    values = [
        ms.optimal_design(emax, doses * 15, theta=[0, 1, 25], n_runs=6, **given).value
        for given in (
            {"existing": table, "existing_counts": name},
            {"existing": table[["dose"]], "existing_counts": table[name][::-1]},
            {"existing": table.loc[table.index.repeat(table[name]), ["dose"]]},
        )
    ]
    assert values[:2] == pytest.approx([values[2]] * 2)
    with pytest.warns(UserWarning, match=f"give counts='{name}'"):  # it may be a response
        assert design.efficiency(table) == design.efficiency(table[["dose"]])
    assert design.efficiency(table, counts=False) == design.efficiency(table[["dose"]])


def test_doubtful_counts():
    design = ms.optimal_design("a + b", square)
    with pytest.raises(ValueError, match="has -1 in row 2"):
        design.efficiency(square.assign(count=[1, 1, -1] * 3), "count")
    with pytest.raises(ValueError, match="no column 'times'"):
        design.efficiency(square, "times")
    with pytest.warns(UserWarning, match="add up to one run"):
        ms.optimal_design("a + b", square, existing=design.table(), n_runs=4)


@pytest.mark.parametrize("text", ["a + b + a^2", "a + b + a**2", "b + (a)^2", "b + a + b:a ^ 2"])
def test_a_lost_power_is_pointed_out(text):
    with pytest.warns(UserWarning, match=r"write I\(a\*\*2\)"):
        ms.optimal_design(text, square)


@pytest.mark.filterwarnings("error")
def test_other_carets():
    assert len(ms.optimal_design("(a + b)^2 + I(a**2)", square).terms) == 5
    for text in ("I(a^2)", "I((a + b)^2)", "b + {a^2}"):
        with pytest.raises(ValueError, match=r"as in I\(a\*\*2\)"):
            ms.optimal_design(text, square)


@pytest.mark.parametrize(
    "model",
    [
        "I(dose / dose.max())",
        "I(dose - dose.mean())",
        "I(dose - min(dose))",
        "I(dose.rank())",
        lambda t: [1, t.dose / t.dose.max()],
    ],
)
def test_regressors_that_depend_on_the_table_are_frozen_or_refused(model):
    design = ms.optimal_design(model, doses)
    assert design.efficiency({"dose": [1.0, 2, 3]}) == pytest.approx(np.std([1, 2, 3]) / 5)
    with pytest.raises(ValueError, match=r"row 1 of the design is new.*center"):
        design.efficiency({"dose": [0, 1.5, 2]})
    if isinstance(model, str):
        with pytest.raises(ValueError, match="depend on the other rows"):
            ms.optimal_design(model, ms.Box(dose=(0, 10)))
        with pytest.raises(ValueError, match="depend on the other rows"):
            ms.rate_design(model, doses)


def test_a_formula_with_its_own_memory_meets_any_table():
    design = ms.optimal_design("scale(dose)", doses)
    assert design.efficiency({"dose": [0.5, 1.5]}) == pytest.approx(0.1)


@pytest.mark.parametrize("dtype", [object, str, "string", "string[python]", "category"])
def test_text_is_categories(dtype):
    runs = pd.DataFrame({"batch": pd.Series(["1", "2", "3"] * 2, dtype=dtype)})
    runs["a"] = pd.array([0, 0, 0, 1, 1, 1], "Int64")
    design = ms.optimal_design("batch + a", runs)
    assert len(design.terms) == 4 and design.efficiency(runs) == pytest.approx(1)


@pytest.mark.parametrize(
    "text", ["I(abs(a)) + `x.1`", "abs(a) + x.1", "I(pow(a, 2)) + I(x.1**2)", "a + np.exp(`x.1`)"]
)
def test_built_in_functions_and_dotted_names(text):
    runs = ms.factorial({"a": (-1, 1), "x.1": (0, 1)})
    design = ms.optimal_design(text, runs)
    assert len(design.terms) == 3 and design.measure.points.shape == (9, 2)
    with pytest.raises(ValueError, match=r"no column '(a|x\.1)'"):
        design.efficiency(runs[["a"]])


@pytest.mark.parametrize("text", ["0 + a:b + I((a - 2*b)**3 / 4)", "a * b + {-a**2}", "`a b` * a"])
def test_the_quick_evaluation_of_a_formula_is_formulaics(text):
    import formulaic

    from measures.applications.design.models.formula import Formula

    rng, formula = np.random.default_rng(0), Formula(text)
    first, second = (pd.DataFrame(rng.normal(size=(5, 3)), columns=["b", "a b", "a"]) for _ in "12")
    formula(first)
    assert formula._tape
    np.testing.assert_allclose(formula(second), formulaic.model_matrix(text, second))


def test_coded_units_treat_factors_and_labels_alike():
    five = {"k": list("abcde")}
    assert ms.optimal_design("k", five, "A").exact(30).counts.tolist() == [10, 5, 5, 5, 5]
    for name in ("A", "E"):
        weights = ms.optimal_design("k", five, name, coded=True).measure.weights
        assert weights == pytest.approx([0.2] * 5, abs=1e-5)
    for space in (ms.factorial(t=(1200, 1300), levels=5), ms.Box(t=(1200, 1300))):
        design = ms.optimal_design("t + I(t**2)", space, "A", coded=True)
        assert design.certified and design.value == pytest.approx(8)
        np.testing.assert_allclose(design.table(), [[1200, 0.25], [1250, 0.5], [1300, 0.25]])
    with pytest.raises(ValueError, match=r"another model.*a:b"):
        ms.optimal_design("a:b", square + 5, "A", coded=True)


def test_a_target_may_call_a_root_finder():
    """The dose with half of the greatest effect is the last parameter."""
    from scipy.optimize import brentq

    def emax(x, t):
        return t[0] + t[1] * x / (t[2] + x)

    def half_dose(t):
        return brentq(lambda x: emax(x, t) - emax(0, t) - t[1] / 2, 0, 150)

    found, exact = (
        ms.optimal_design(emax, np.linspace(0, 150, 151), "c", theta=[0, 1, 25], c=c).value
        for c in (half_dose, [0, 0, 1])
    )
    assert found == pytest.approx(exact, rel=1e-6)


def test_numpys_integers_count_components():
    assert len(ms.simplex_lattice(np.int64(3), np.int32(2))) == 6


@pytest.mark.parametrize(
    "text", ["C(a) + {C} + {I}", "C({C}) + a", "{I} + I({I}**2) + center({center}) + a"]
)
@pytest.mark.parametrize("make", [ms.factorial, ms.Box])
def test_a_factor_may_share_its_name_with_a_function_that_the_formula_calls(text, make):
    values, levels = [], ([1, 2, 4], (1, 2), (0, 5))
    for names in (["C", "I", "center"], ["u", "v", "w"]):
        formula = text.format(**dict(zip(["C", "I", "center"], names, strict=True)))
        design = ms.optimal_design(
            formula, make(a=[1, 2, 3], **dict(zip(names, levels, strict=True)))
        )
        rating = ms.rate_design(formula, design.exact(12, restarts=2).table())
        values.append([design.certified, design.value, len(rating.table())])
    assert values[0] == pytest.approx(values[1]) and values[0][0]
