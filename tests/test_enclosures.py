"""An enclosure never excludes a value that NumPy computes, and it is tight on small cells."""

import operator

import numpy as np
import pandas as pd
import pytest
from scipy import special

import measures as ms
from measures.enclosures import taylor
from measures.enclosures.dual import Dual, slope_of
from measures.enclosures.elementary import SMOOTH
from measures.enclosures.enclosure import Cells
from measures.enclosures.stand_in import Unsupported, gathered
from measures.problems.design.enclosed import Factors, regressors
from measures.problems.design.models import Model
from measures.problems.mixture.enclosed import minus_sum
from measures.problems.mixture.sample import Sample

UNARY = [
    *SMOOTH,
    *(np.sqrt, np.square, np.reciprocal, np.abs, np.tan, np.arccos, np.sign, np.cbrt, np.log10),
    *(special.ndtr, special.logit, operator.neg),
    *(lambda x, p=p: x**p for p in (-3, -2, -0.5, 0, 1, 1.5, 3, 3.5, 4, 7)),
    lambda x: np.exp(400 * x),
    lambda x: 2.0**x,
]
UNARY.remove(special.entr)  # SciPy makes it -inf below zero, where we take it to be undefined
BINARY = [
    *(operator.add, operator.sub, operator.mul, operator.truediv, np.minimum, np.maximum),
    *(np.power, np.hypot),
    lambda a, b: np.where(a < b, a, 2.0),
    lambda a, b: np.where((a >= 0.3) | ~(b > -0.2), b, a),
    lambda a, b: 1.0 * ((a > 0) + (b > 0)) + (a != b),
    lambda a, b: np.stack([a, b], axis=-1) @ np.array([0.7, -1.3]),
]


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def random_expression(rng, d, depth):
    if depth == 0:
        axis, slope, offset = rng.integers(d), *rng.choice([-2, -1, 0.5, 1, rng.normal()], 2)
        offset *= rng.integers(2)
        return lambda x: slope * x[:, axis] + offset
    first, second = (random_expression(rng, d, k) for k in (depth - 1, rng.integers(depth)))
    if rng.random() < 0.55:
        outer = UNARY[rng.integers(len(UNARY))]
        return lambda x: outer(first(x))
    join = BINARY[rng.integers(len(BINARY))]
    return lambda x: join(first(x), second(x))


def random_cells(rng, d, count=24):
    """Of all widths. Some have a corner at a round number, where poles and kinks lie."""
    low = rng.normal(size=(count, d))
    low[::3] = np.round(low[::3] * 2) / 2
    widths = 10 ** rng.uniform(-5, 0.7, (count, 1)) * rng.uniform(0.3, 1, (count, d))
    return Cells(low - widths * (rng.random((count, d)) < 0.3), low + widths)


def evaluate(models, t):
    d = t.shape[1]
    rows, columns = np.triu_indices(d)
    terms = np.column_stack([np.ones(len(t)), t, t[:, rows] * t[:, columns]])
    return np.sum(models[..., taylor.CENTRE :] * terms, axis=-1)


def assert_encloses(function, cells, rng, enclosed=None):
    """Up to rounding, which is measured by moving the point a little."""
    enclosure = cells.lifted((enclosed or function)(cells.point()))
    assert enclosure.shape == np.shape(function(cells.low[:1]))
    models = enclosure.settled()[0]
    flat = models.reshape(-1, models.shape[-1])
    below = taylor.lowest_points(flat, cells.d)[1].reshape(models.shape[:-1])
    for _ in range(12):
        t = rng.uniform(-1.3, 1.3, cells.low.shape).clip(-1, 1)
        x = (cells.centres + t * cells.radii).clip(cells.low, cells.high)
        true, up, down = (
            np.moveaxis(np.asarray(function(x + k * 1e-13 * (1 + np.abs(x))), float), 0, -1)
            for k in (0, 1, -1)
        )
        rounding = np.abs(up - true) + np.abs(down - true) + 1e-11 * (1 + np.abs(true))
        rounding += 1e-14 * np.abs(models[..., taylor.CENTRE :]).sum(axis=-1)
        assert not (true < below - rounding).any()
        assert not (true > models[..., taylor.HIGH] + rounding).any()
        assert not (abs(true - evaluate(models, t)) > models[..., taylor.ERROR] + rounding).any()


@pytest.mark.parametrize("batch", range(10))
def test_random_expressions(batch):
    for seed in range(150 * batch, 150 * (batch + 1)):
        rng = np.random.default_rng(seed)
        d = rng.integers(1, 4)
        assert_encloses(random_expression(rng, d, rng.integers(1, 5)), random_cells(rng, d), rng)


@pytest.mark.parametrize("function", SMOOTH, ids=lambda function: function.__name__)
def test_the_table_of_derivatives_agrees_with_differences(function):
    smooth = SMOOTH[function]
    x = np.linspace(max(smooth.domain[0], -6) + 0.05, min(smooth.domain[1], 6) - 0.05, 2001)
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
    x = Cells(centre - radii, centre + radii).point()[0]
    wide, narrow = (x[0] * function(x[0] * x[1])).settled()[:, taylor.ERROR]
    assert 800 < wide / narrow < 1300


def filled(x):
    out = np.zeros_like(x)
    out[:, 0] = x[:, 1] ** 2
    out[:, 1] += np.sin(x[:, 0])
    out *= 2
    return out


def accumulated(x):
    total = np.zeros(len(x))
    for column in x.T:
        total += np.cos(column)
    return total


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
]


@pytest.mark.parametrize("function", IDIOMS)
def test_everyday_numpy(function):
    rng = np.random.default_rng(0)
    assert_encloses(function, random_cells(rng, 2, 200), rng)
    x = np.array([[0.3, 0.8]])
    tiny = Cells(x - 1e-9, x + 1e-9)
    for bound in tiny.lifted(function(tiny.point())).bounds():
        np.testing.assert_allclose(bound[..., 0], function(x), atol=1e-7)


def changed_behind_a_view(x):
    y = x * 1.0
    view = y.T
    y += 1
    return view


@pytest.mark.parametrize(
    "function",
    [np.floor, np.sort, special.gamma, lambda x: x[x > 0], lambda x: x if x[0, 0] > 0 else -x,
     lambda x: float(x[0, 0]), lambda x: x.astype(int), changed_behind_a_view],
)  # fmt: skip
def test_what_cannot_be_followed_is_refused(function):
    with pytest.raises(Unsupported):
        function(Cells(-np.ones((1, 2)), np.ones((1, 2))).point())


@pytest.mark.parametrize(
    "mean",
    [
        lambda x, b: b[0] + b[1] * x[:, 0] / (b[2] + x[:, 0] ** 2),
        lambda x, b: b[0] * np.exp(-b[1] * x[:, 0]) * np.sin(x[:, 1] + b[2]),
        lambda x, b: (x[:, 0] ** 2) ** b[2] / ((x[:, 0] ** 2) ** b[2] + b[1] ** b[2]),
        lambda x, b: np.tanh(np.column_stack([x, x[:, 0] ** 2]) @ b),
        lambda x, b: np.sum(b[:2] * np.sqrt(b[2] + x**2), axis=1),
    ],
)
def test_derivatives_by_a_parameter_agree_with_a_complex_step(mean):
    rng, guess = np.random.default_rng(0), np.array([0.7, 1.2, 2.1])
    for unit in np.eye(3):
        assert_encloses(
            lambda x, unit=unit: mean(x, guess + 1e-30j * unit).imag * 1e30,
            random_cells(rng, 2, 100),
            rng,
            lambda x, unit=unit: slope_of(gathered(mean(x, Dual(guess, unit)))),
        )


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
        enclosed = minus_sum(Sample(family, data, np.ones(n)), logs)

        def true(x, family=family, data=data, logs=logs):
            x = x.clip(*family.domain)
            return -np.exp(family.log_density(data, x[:, 0] if x.shape[1] == 1 else x) + logs).sum(
                1
            )

        wide = random_cells(rng, family.dimension(data), 60)
        wide = Cells(wide.low.clip(*family.domain), wide.high.clip(*family.domain))
        part = Cells(wide.centres, wide.centres + wide.radii / 3)  # these may reuse a series
        for cells in (wide, part):
            assert_encloses(true, cells, rng, lambda x, f=enclosed: f(x.cells)[None])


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
    assert_encloses(
        lambda x: model(pd.DataFrame(x.clip(-2, 2), columns=names))[0, :, 0],
        cells,
        rng,
        lambda x: regressors(model, lambda: Factors(x, names, {}))[0],
    )
