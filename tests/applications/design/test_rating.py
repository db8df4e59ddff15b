"""rate_design, against statsmodels, closed forms and simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.outliers_influence import variance_inflation_factor

import measures as ms

cube = ms.factorial(a=(10, 30), b=(0.1, 0.2), c=(-5, 0), levels=2)


@pytest.mark.parametrize(("n_runs", "power"), [(8, 0.57161), (12, 0.85729)])
def test_the_power_of_an_orthogonal_design(n_runs, power):
    sheet = ms.optimal_design("a + b + c", cube).exact(n_runs).table()
    table = ms.rate_design("a + b + c", sheet).table()[1:]
    assert_allclose(table, [[n_runs**-0.5, 1, n_runs - 4, power]] * 3, atol=5e-6)
    assert_allclose(ms.rate_design("a + b + c", sheet, effect=0, alpha=0.1).table().power, 0.1)


@pytest.mark.parametrize("has_blocks", [False, True])
def test_against_statsmodels(has_blocks):
    rng = np.random.default_rng(1)
    coded = pd.DataFrame({name: np.r_[-1, 1, rng.uniform(-1, 1, 22)] for name in "ab"})
    coded = coded.assign(k=rng.choice(list("uvw"), 24), block=np.arange(24) % 3, y=rng.random(24))
    sheet = coded.assign(a=2000 + 5 * coded.a, b=1e-6 * (3 + coded.b)).set_axis(range(48, 0, -2))
    rating = ms.rate_design("a * b + I(a**2) + k", sheet, blocks=None if has_blocks else False)
    fit = smf.ols("y ~ a * b + I(a**2) + C(k, Sum)" + " + C(block, Sum)" * has_blocks, coded).fit()
    names = [t.replace("k[", "C(k, Sum)[") for t in rating.terms]
    assert_allclose(rating.covariance, fit.normalized_cov_params.loc[names, names], atol=1e-9)
    vif = [
        variance_inflation_factor(fit.model.exog, fit.model.exog_names.index(n)) for n in names[1:]
    ]
    assert_allclose(rating.table().vif[1:], vif)
    assert (rating.table().df == fit.df_resid).all()
    if not has_blocks:
        variances = fit.get_prediction().var_pred_mean / fit.scale
        assert_allclose(rating.prediction_variance(sheet), variances)


def test_power_in_a_split_plot_by_simulation():
    sheet = pd.DataFrame({"block": np.repeat(range(6), 4), "w": np.repeat([-1, 1], 12)})
    sheet["s"] = np.tile([-1, 1], 12)
    table = ms.rate_design("w + s", sheet, effect={"w": 1.5, "s": 0.4}, variance_ratio=2).table()
    assert_allclose(table.df, [4, 4, 17])
    rng, trials = np.random.default_rng(0), 20_000
    y = (1.5 * sheet.w + 0.4 * sheet.s).to_numpy() + rng.normal(size=(trials, 24))
    y = (y + np.repeat(rng.normal(0, 2**0.5, (trials, 6)), 4, axis=1)).reshape(trials, 6, 4)
    means = y.mean(axis=2)
    whole = stats.ttest_ind(means[:, :3], means[:, 3:], axis=1).pvalue
    within = (y - means[..., None]).reshape(trials, 24)
    slope = within @ sheet.s.to_numpy() / 24
    t = slope / np.sqrt((np.sum(within**2, axis=1) - 24 * slope**2) / 17 / 24)
    found = [np.mean(whole < 0.05), np.mean(2 * stats.t.sf(abs(t), 17) < 0.05)]
    assert_allclose(table.power[1:], found, atol=0.012)
    assert table.std_error["s"] == pytest.approx(slope.std(), rel=0.02)
    with pytest.raises(ValueError, match=r"estimate, w: .* give a variance_ratio"):
        ms.rate_design("w + s", sheet)


def test_a_term_with_no_degrees_of_freedom_has_no_power():
    assert ms.rate_design("a * b * c", cube).table().power.isna().all()
    table = ms.rate_design("a + b", cube.assign(block=cube.a), variance_ratio=1).table()
    assert table.df.tolist() == [0, 0, 5] and table.power.isna().tolist() == [True, True, False]


def test_the_plans_blocks_count_and_not_the_candidates():
    sheet = ms.optimal_design("a + b", cube.assign(block=1)).exact(12, blocks=3).table()
    assert (ms.rate_design("a + b", sheet).table().df == 12 - 3 - 2).all()


def test_aliases_of_a_half_fraction():
    half = cube.iloc[[1, 2, 4, 7]]
    aliases = ms.rate_design("a + b + c", half).aliases("(c + b + a)**2")
    assert list(aliases) == ["c:b", "c:a", "b:a"]
    assert_allclose(aliases, np.vstack([np.zeros(3), np.eye(3)]), atol=1e-12)


def test_the_fraction_of_space():
    rating = ms.rate_design("t", {"t": [0, 10], "count": [2, 2]}, counts="count")
    (line,) = rating.plot().lines
    assert_allclose(line.get_ydata(), (1 + line.get_xdata() ** 2) / 4, atol=1e-3)
    wider = ms.rate_design("t", {"t": [0, 10]}, counts=[2, 2], region=ms.Box(t=(-5, 15)))
    assert wider.table().std_error["t"] == pytest.approx(1)
    assert wider.prediction_variance().mean() == pytest.approx((1 + 4 / 3) / 4, rel=0.03)


def test_it_says_what_it_has_coded():
    sheet = ms.factorial(dose=[1, 10, 100], t=(0, 9))
    assert "coded units" in repr(ms.rate_design("t", sheet))
    assert "dose keeps its own" in repr(ms.rate_design("log(dose) + t", sheet))
    with pytest.warns(UserWarning, match="another model"):
        ms.rate_design("dose:t", sheet)
    with pytest.raises(ValueError, match="not whole numbers"):
        ms.rate_design("t", sheet.assign(weight=1 / 9), counts="weight")


@pytest.mark.parametrize("term", ["center({})", "scale({})", "standardize({})"])
def test_centring_and_scaling_leave_the_rating_as_it_is(term):
    runs = pd.DataFrame({"d": np.array([1, 1, 1, 2, 2, 3, 3, 3]) / 1000})
    rated, plain = (ms.rate_design(text, runs).table() for text in (term.format("d"), "d"))
    assert rated.index[1] == term.format("d")
    assert rated.power.iloc[1] == pytest.approx(plain.power.iloc[1])


@pytest.mark.parametrize("name", ["C", "Treatment", "Sum", "I", "contr", "center", "float"])
def test_a_factor_may_have_any_name(name):
    def rated(name, text, levels):
        runs = ms.factorial({"A": (-1, 1), name: levels})
        return ms.rate_design(text.format(name), runs).table().std_error.to_numpy()

    cases = [("A + {}", ["x", "y", "z"]), ("A + {}", (0, 5)), ("A + np.exp({})", (0, 5))]
    for case in cases + [("A + C({})", [1, 2, 3])] * (name != "C"):
        np.testing.assert_allclose(rated(name, *case), rated("k", *case))


def test_a_name_may_be_quoted_with_q():
    runs = ms.factorial({"dose mg": (0, 8), "b": (0, 1)})
    quoted, plain = (ms.rate_design(f"{name} + b", runs) for name in ('Q("dose mg")', "`dose mg`"))
    np.testing.assert_allclose(quoted.table(), plain.table())
    box = ms.Box(**{"dose mg": (0, 8)})
    assert ms.optimal_design('Q("dose mg") + I(Q("dose mg")**2)', box).certified
