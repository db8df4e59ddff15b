"""An enclosure never excludes a value that NumPy computes, and it is tight on small cells."""

import math

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
import random_expressions as expressions
from random_expressions import misses, points_in, tape_of
from scipy import special, stats

import measures as ms
from measures.applications.design.models.means import Mean
from measures.applications.design.models.model import Model, traced_regressors
from measures.applications.design.models.traced import Factors
from measures.applications.mixture.bounds import minus_sum
from measures.applications.mixture.likelihood.sample import Sample
from measures.continuum.enclosures import taylor
from measures.continuum.enclosures.elementary import SMOOTH
from measures.continuum.enclosures.tape import Cells, Unsupported
from measures.continuum.enclosures.tracing import trace


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def random_cells(rng, d, count=24):
    return expressions.random_cells(rng, np.ones(d), count)


def assert_encloses(function, cells, rng, models=None, accuracy=0.0):
    """An `accuracy` is for a function that is computed in another way than its enclosure."""
    models = tape_of(function, cells)(cells)[0] if models is None else models
    assert models.shape[:-2] == np.shape(function(cells.low[:1]))[1:]
    for x in points_in(cells, rng):
        values = np.moveaxis(np.longdouble(function(x)), 0, -1)
        margin = np.nan_to_num(accuracy * (1 + np.abs(values)), posinf=0).astype(float)
        assert not misses(taylor.widened(models.copy(), margin), cells, x, values).any()


@pytest.mark.parametrize("batch", range(6))
def test_random_expressions(batch):
    outcomes = [expressions.examine(seed) for seed in range(100 * batch, 100 * (batch + 1))]
    assert outcomes.count("holds") > 85


def test_the_random_expressions_would_notice_a_missing_rounding(monkeypatch):
    def unrounded(*arguments, exact=taylor.combinations):
        models = exact(*arguments)
        models[..., taylor.ERROR] *= models[..., taylor.ERROR] > 1e-14
        return models

    monkeypatch.setattr(taylor, "combinations", unrounded)
    with pytest.raises(AssertionError):
        for seed in range(100):
            expressions.examine(seed)


def test_a_huge_term_does_not_hide_a_small_one():
    cells = Cells(np.array([[0.25]]), np.array([[0.5]]))
    low, high = tape_of(lambda x: (x + 1e16) - 1e16, cells)(cells)[0, 0, 0, :2]
    assert low <= 0 and high >= 0.5


@pytest.mark.parametrize("function", SMOOTH, ids=lambda function: function.__name__)
def test_the_table_of_derivatives_agrees_with_differences(function):
    smooth = SMOOTH[function]
    start = 0 if function is np.cbrt else max(smooth.domain[0], -6)  # its slope has a pole at 0
    x = np.linspace(start + 0.05, min(smooth.domain[1], 6) - 0.05, 2001)
    chain = smooth[:3]
    found = [(f(x + 1e-6) - f(x - 1e-6)) / 2e-6 for f in chain]
    np.testing.assert_allclose([f(x) for f in chain[1:]], found[:2], rtol=1e-6, atol=1e-7)
    for start, end in np.sort(np.random.default_rng(0).integers(len(x), size=(200, 2))):
        *_, third, least, most = smooth.around(x[[start]], x[[start]], x[[end]])[:, 0]
        assert np.abs(found[2][start : end + 1]).max() <= third * (1 + 1e-6) + 1e-7
        values = function(x[start : end + 1])
        assert least - 1e-15 <= values.min() <= values.max() <= most + 1e-15
        assert most - least <= np.ptp(values) + 1e-4


@pytest.mark.parametrize("function", [*SMOOTH, np.tan, np.sqrt, np.abs, np.reciprocal])
def test_the_error_falls_as_the_cube_of_the_width(function):
    centre = np.full((2, 2), 1.3 if function is np.arccosh else 0.6)
    radii = np.array([[1e-2], [1e-3]])
    cells = Cells(centre - radii, centre + radii)
    tape = tape_of(lambda x: x[:, 0] * function(x[:, 0] * x[:, 1]), cells)
    wide, narrow = tape(cells)[0, :, taylor.ERROR]
    assert 800 < wide / narrow < 1300


def filled(x):
    out = np.zeros_like(x)
    out[:, 0] = x[:, 1] ** 2
    out[:, 1] += np.sin(x[:, 0])
    out *= 2
    return out


def accumulated(x):
    total = np.zeros_like(x[:, 0])
    for column in x.T:
        total += np.cos(column)
    return total


def changed_behind_a_view(x):
    y = x * 1.0
    view = y.T
    y += 1
    return view.T


def with_a_branch(x):
    if (np.abs(x) > 1e6).any():
        raise ValueError("out of range")
    return np.array([max(a, b) if a > 0 else -b for a, b in x])


MATRIX = np.array([[1.0, -2, 0], [0.5, 3, -1]])
IDIOMS = [
    lambda x: np.c_[np.ones(len(x)), x, x[:, 0] * x[:, 1]],
    lambda x: np.array([x[:, 0], np.exp(x[:, 1])]).T,
    lambda x: np.exp(np.array([x[:, 0], np.ones_like(x[:, 0])])).T @ MATRIX,
    lambda x: np.column_stack([np.ones_like(x[:, 0]), *(x.T**2)]),
    lambda x: np.vstack([x[:, 0], x[:, 1] > 0]).T,
    lambda x: np.hstack([x, np.full_like(x, 2)])[:, [3, 0, 1]],
    lambda x: np.vander(x[:, 0], 5),
    lambda x: x[:, :1] ** np.arange(4),
    lambda x: np.polyval([1, -2, 0.5], x),
    lambda x: np.polynomial.polynomial.polyval(x[:, 0], [1, -2, 0.5]),
    lambda x: np.exp(-((x[:, None, :] - MATRIX.T) ** 2).sum(axis=-1)),
    lambda x: (MATRIX.T @ x.T).T + x.dot(MATRIX),
    lambda x: (x[:, None, :] @ x[:, :, None])[:, 0, 0],
    lambda x: np.einsum("ni,ji,nj->n", x, MATRIX[:, :2], x),
    lambda x: np.outer(x[:, 0], [1, 2]) + np.subtract.outer(x[:, 1], np.arange(2)),
    lambda x: (x[:, :, None] * x[:, None]).reshape(len(x), -1)[..., ::-1],
    lambda x: x.prod(axis=1) + x.mean(1) + x.max(axis=1) + np.min(x, -1),
    lambda x: np.linalg.norm(x, axis=1, keepdims=True).clip(0.5, 1),
    lambda x: (np.abs(x) < 1).all(axis=1).astype(float) + (x > 0).sum(axis=1),
    lambda x: np.where(np.log(x) < 5, 1.0, -1.0),
    lambda x: (0 * np.sqrt(x) < 1) + 2.0 * (np.sign(np.sqrt(x)) > -1),
    lambda x: np.heaviside(x, 0.5) + np.log(np.hypot(np.exp(40 * x), 1)),
    lambda x: np.where(x > 0, np.sqrt(x), x < np.inf),
    lambda x: np.logaddexp(0, x) + special.xlogy(MATRIX[:, 2] ** 2, x**2),
    lambda x: np.tile(x, 2) - np.repeat(x, 2, axis=1),
    lambda x: np.asarray(x) ** 2,
    filled,
    accumulated,
    changed_behind_a_view,
    with_a_branch,
    lambda x: np.array([x[:, 0], x[:, 1] > 0], dtype=float).T + np.asarray(x, float),
    lambda x: np.max([x[:, 0], 1 - x[:, 1], x[:, 1] ** 2], axis=0) + np.clip(x[:, 0], max=0),
    lambda x: np.sum([x[:, 0] > 0, x[:, 1] > 0], axis=0) + np.c_[x[:, 0] > 0, x[:, 1] > 0].sum(1),
    lambda x: np.linalg.norm(np.c_[x[:, 0] - 0.3, x[:, 1]], axis=1),
    lambda x: special.eval_legendre(np.arange(6), x[:, :1]) + special.chebyt(3)(x[:, 1:]),
    lambda x: np.polynomial.Legendre([1, 2, 3], domain=(0, 4))(x) + special.gammaln(x),
]


@pytest.mark.parametrize("function", IDIOMS)
def test_everyday_numpy(function):
    rng = np.random.default_rng(0)
    assert_encloses(function, random_cells(rng, 2, 200), rng)
    x = np.array([[0.3, 0.8]])
    tiny = Cells(x - 1e-9, x + 1e-9)
    tape = tape_of(function, tiny)
    np.testing.assert_allclose(tape.replay(x.T)[..., 0], function(x), atol=1e-13)
    for end in (taylor.LOW, taylor.HIGH):
        np.testing.assert_allclose(tape(tiny)[..., 0, end], function(x), atol=1e-7)


def into_a_plain_array(x):
    total = np.zeros(len(x))
    total += x[:, 0]
    return total


def column_by_column(x):
    out = np.zeros(x.shape)
    out[:, 0] = x[:, 1]
    return out


def behind_asarray(x, asarray=np.asarray):
    alias = asarray(x)
    x += 1
    return alias


def swallowing_the_refusal(x):
    try:
        return np.rint(x)
    except TypeError:
        return x


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (np.rint, "calls rint"),
        (np.sort, "calls sort"),
        (special.gamma, "calls gamma"),
        (stats.norm.pdf, "calls scipy.stats's pdf"),
        (lambda x: x[x > 0], "size of its answer"),
        (lambda x: math.exp(x[0, 0]), "plain numbers"),
        (lambda x: x.astype(int), "rounds the points"),
        (lambda x: x.astype(np.float32), "float32"),
        (lambda x: np.exp(x > 0), "float16"),
        (lambda x: ~(1 * (x > 0)), "calls invert"),
        (lambda x: np.sum(x, axis=1, initial=1), "calls sum in an unusual way"),
        (lambda x: np.divide(1, x, out=np.zeros_like(x), where=x != 0), "calls divide"),
        (lambda x: np.sum([1 * (x > 0), 2 * (x > 0)], axis=0), "lists integers"),
        (lambda x: np.max([np.sqrt(x), x], axis=0), "may be NaN"),
        (lambda x: np.max([np.sin(k * x) for k in range(30)], axis=0), "too often"),
        (lambda x: special.erf(np.c_[x, x]), "np.stack"),
        (lambda x: x.cumsum(), "asks the points for .cumsum"),
        (into_a_plain_array, "writes into a plain array"),
        (column_by_column, "filling np.zeros"),
        (behind_asarray, "given to np.asarray"),
        (swallowing_the_refusal, "calls rint"),
    ],
)
def test_a_refusal_names_the_call_and_a_way_to_write_it(function, reason):
    with pytest.raises(Unsupported, match=reason) as caught:
        tape_of(function, Cells(-np.ones((1, 2)), np.ones((1, 2))))
    assert "Error" not in str(caught.value) and "; " in str(caught.value)


@pytest.mark.parametrize(
    "mean",
    [
        lambda x, b: b[0] + b[1] * x[:, 0] / (b[2] + x[:, 0] ** 2),
        lambda x, b: b[0] * np.exp(-b[1] * x[:, 0]) * np.sin(x[:, 1] + b[2]),
        lambda x, b: (x[:, 0] ** 2) ** b[2] / ((x[:, 0] ** 2) ** b[2] + b[1] ** b[2]),
        lambda x, b: np.tanh(np.column_stack([x, x[:, 0] ** 2]) @ b),
        lambda x, b: np.sum(b[:2] * np.sqrt(b[2] + x**2), axis=1),
        lambda x, b: np.where(x[:, 0] > 0, b[0] ** 2, special.log_ndtr(b[1] * x[:, 1] / 9 - b[2])),
    ],
)
def test_derivatives_by_a_parameter_agree_with_a_complex_step(mean):
    def exact(x):
        steps = [[mean(x, guess + 1e-30j * unit) for unit in np.eye(3)] for guess in guesses]
        return np.moveaxis(np.imag(steps) * 1e30, -1, 0)[:, :, None]

    rng, guesses = np.random.default_rng(0), np.array([[0.7, 1.2, 2.1], [-1, 0.3, 1.5]])
    cells, x = random_cells(rng, 2, 100), rng.normal(size=(50, 2))
    _, slopes = Mean(mean)(x, guesses)
    np.testing.assert_allclose(slopes, exact(x).swapaxes(0, 1), 1e-13, 1e-15)
    box = cells.low.min(axis=0), cells.high.max(axis=0)
    tape = trace(lambda point: Mean(mean).traced(point, lambda p: p, guesses)[1], *box)
    assert_encloses(exact, cells, rng, tape(cells), 1e-13)


def test_a_mean_that_its_tape_does_not_match_gets_differences():
    x, guess = np.linspace(0, 1, 9), np.array([[2.0]])
    _, slopes = Mean(lambda x, b: b[0] ** 2 * (x - x.mean()))(x, guess)
    np.testing.assert_allclose(slopes.ravel(), 4 * (x - 0.5), atol=1e-9)


def random_family(name, rng, n):
    sd, counts = 10 ** rng.uniform(-1.5, 0.5, n), rng.poisson(10 ** rng.uniform(-1, 2, n))
    if name.startswith("vectors"):
        d = int(name[-1])
        roots = rng.normal(size=(n, d, d))
        return ms.MultivariateNormal(roots @ roots.mT + 0.01 * np.eye(d)), rng.normal(size=(n, d))
    return {
        "normal": (ms.Normal(sd), rng.normal(size=n)),
        "scale": (ms.ScaleMixture(sd), rng.normal(size=n)),
        "poisson": (ms.Poisson(20 * sd), counts),
        "binomial": (ms.Binomial(counts + 1), rng.binomial(counts + 1, rng.random(n))),
    }[name]


@pytest.mark.parametrize(
    "name", ["normal", "scale", "poisson", "binomial", "vectors 1", "vectors 2", "vectors 3"]
)
def test_the_sums_of_each_built_in_family(name):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        n = rng.choice([1, 1, 3, 20])
        family, y = random_family(name, rng, n)
        data, logs = family.pack(y), rng.normal(size=n)
        enclosed = minus_sum(Sample(family, data, np.ones(n)), logs, None, None)

        def true(x, family=family, data=data, logs=logs):
            densities = family.log_density(data, x[:, 0] if x.shape[1] == 1 else x)
            return -np.exp(densities + logs).sum(1)

        wide = random_cells(rng, family.dimension(data), 60)
        wide = Cells(wide.low.clip(*family.domain), wide.high.clip(*family.domain))
        part = Cells(wide.centres, wide.centres + wide.radii / 3)  # these may reuse a series
        for cells in (wide, part):
            assert_encloses(true, cells, rng, enclosed(cells))


def exact_density(family, row, x):
    """Over its largest possible value, as the families give it."""
    y, known = map(mp.mpf, row[:2])
    if isinstance(family, ms.Poisson):
        return (x * known / y) ** y * mp.exp(y - x * known)
    if isinstance(family, ms.Binomial):
        return (x * known / y) ** y * ((1 - x) * known / (known - y)) ** (known - y)
    if isinstance(family, ms.ScaleMixture):
        v, best = x * x + known * known, max(y * y, known * known)
        return mp.sqrt(best / v) * mp.exp(y * y / 2 * (1 / best - 1 / v))
    return mp.exp(-(((y - x) / known) ** 2) / 2)


@pytest.mark.parametrize("size", [1e-12, 1, 1e6, 1e12])
def test_the_sums_hold_their_exact_values_in_any_units(size):
    rng = np.random.default_rng(0)
    count, z = max(size, 100.0), rng.normal(size=5)
    counts = np.round(count + np.sqrt(count) * z)
    for family, y, centre, width in [
        (ms.Normal(size), size * (1e9 + z), size * 1e9, size),
        (ms.MultivariateNormal([[size**2]]), size * (1e9 + z[:, None]), size * 1e9, size),
        (ms.ScaleMixture(size), 30 * size * z, 30 * size, 3 * size),
        (ms.Poisson(0.3), counts, count / 0.3, np.sqrt(count)),
        (ms.Binomial(3 * count), counts, 1 / 3, 0.1 / np.sqrt(count)),
    ]:
        data, logs = family.pack(y), rng.normal(size=5)
        cells = random_cells(rng, 1, 30)
        cells = Cells(centre + width * cells.low / 3, centre + width * cells.high / 3)
        models = minus_sum(Sample(family, data, np.ones(5)), logs, None, None)(cells)
        rows = np.c_[y, np.full(5, size)] if y.ndim == 2 else data
        for x in points_in(cells, rng)[2:5]:
            with mp.workdps(50):
                terms = [[exact_density(family, r, mp.mpf(t)) for r in rows] for t in x[:, 0]]
                sums = [mp.nstr(-mp.fdot(row, map(mp.exp, logs)), 25) for row in terms]
            assert not misses(models, cells, x, np.array(sums, np.longdouble)).any(), family


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("a * b + I(a**2) + np.sin(b)", None),
        ("0 + a:b + {a / (1 + b**2)} + 2:b", None),
        ("poly(a, 4):poly(b, 2) + poly(a * b, 2, raw=True)", None),
        ("center(a) * scale(b) + standardize(a**2)", "poisson"),
        ("bs(a, df=6) + bs(b, knots=[0.5], degree=1)", "logistic"),
        ("bs(a, df=5, include_intercept=True):b + b", None),
        ("0 + cr(a, df=4) + cc(b, df=3):a", "probit"),
        ("exp(a) + log(b + 3) + np.abs(a) + np.maximum(b, 0) + I(a > 0.5)", None),
    ],
)
def test_the_regressors_of_a_formula(formula, family):
    rng, table = np.random.default_rng(0), pd.DataFrame(ms.grid((-2, 2), (-2, 2), mesh=0.1))
    table.columns = names = ["a", "b"]
    count = Model(formula, None, None, None)(table).shape[-1]
    model = Model(formula, family, family and rng.normal(size=count), None)
    model(table)
    cells = random_cells(rng, 2, 100)
    cells = Cells(cells.low.clip(-2, 2), cells.high.clip(-2, 2))
    box = np.full(2, -2.0), np.full(2, 2.0)
    tape = trace(lambda x: traced_regressors(model, x, lambda p: Factors(p, names, {}))[0][0], *box)
    assert_encloses(
        lambda x: model(pd.DataFrame(x.clip(-2, 2), columns=names))[0, :, 0],
        cells,
        rng,
        tape(cells),
        1e-11,
    )


@pytest.mark.parametrize("seed", [45778, 49303, 68260, 74194, 88010])
def test_what_has_another_meaning_for_truth_values_is_refused(seed):
    """NumPy's (x > 0) ** 2 has 8 bits, so its tanh has only half precision. And on arrays of
    objects, np.logical_and gives a number."""
    assert expressions.examine(seed) == "refused"
