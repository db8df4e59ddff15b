"""Adaptive shrinkage, against quadrature, ashr's figures and simulation; and the warnings."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from twins import own_prior

import measures as ms

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SHAPES = [
    ("normal", None),
    ("uniform", None),
    ("half-uniform", None),
    ("uniform", 2),
    ("half-uniform", 4.5),
]


def effects_of(kind, rng, n):
    slab = rng.standard_t(2, n) if kind == "heavy" else rng.normal(0, 3, n)
    return slab * (rng.random(n) < {"none": 0, "sparse": 0.2, "heavy": 1}[kind])


def sample(seed, n=300, kind="sparse"):
    rng = np.random.default_rng(seed)
    effects, sd = effects_of(kind, rng, n), rng.uniform(0.5, 2, n)
    return effects + sd * rng.normal(size=n), sd, effects


@pytest.mark.parametrize(("shape", "df"), SHAPES)
def test_every_summary_against_quadrature(shape, df):
    y, sd, _ = sample(0)
    fit = ms.npmle(y, ms.ScaleMixture(sd, shape, df), null_weight=10)
    assert fit.converged and fit.certified == (shape == "normal")
    atoms, noise = fit.measure.support(), stats.norm() if df is None else stats.t(df)
    slabs = [(x, w) for x, w in zip(atoms.points, atoms.weights, strict=True) if x]
    new, errors = np.array([-4.0, 0.1, 2.5, 3]), np.array([1, 0.3, 2, 400])
    table = fit.summary(new, ms.ScaleMixture(errors, shape, df), level=0.9)

    def integral(row, power, end=np.inf, slabs=slabs):
        total = 0.0
        for x, w in slabs:
            ends = {"normal": (-12 * x, 12 * x), "uniform": (-x, x)}.get(shape) or sorted((0, x))
            t = np.linspace(ends[0], max(min(ends[1], end), ends[0]), 20_001)
            prior = stats.norm.pdf(t, 0, x) if shape == "normal" else 1 / np.ptp(ends)
            total += w * integrate.simpson(
                t**power * prior * noise.pdf((new[row] - t) / errors[row]), x=t
            )
        return total

    means = []
    for row, found in table.iterrows():
        null = fit.null_share * noise.pdf(new[row] / errors[row])
        whole = null + integral(row, 0)
        mean, below = integral(row, 1) / whole, integral(row, 0, 0) / whole
        assert found.log_density == pytest.approx(np.log(whole / errors[row]), abs=1e-8)
        assert found.posterior_mean == pytest.approx(mean, abs=1e-7)
        assert found.false_discovery_rate == pytest.approx(null / whole, abs=1e-8)
        assert found.false_sign_rate == pytest.approx(
            min(below + null / whole, 1 - below), abs=1e-8
        )
        x = fit._prior_for_intervals.points
        densities = np.array([integral(row, 0, slabs=[(scale, 1)]) for scale in x])
        own = list(zip(x, own_prior(fit._prior_for_intervals, densities), strict=True))
        whole, first, second = (integral(row, power, slabs=own) for power in range(3))
        means.append(first / whole)
        assert found.posterior_sd**2 == pytest.approx(second / whole - means[-1] ** 2, rel=1e-6)
        for level, end in [(0.05, found.lower), (0.95, found.upper)]:
            assert integral(row, 0, end, own) / whole == pytest.approx(level, abs=1e-7)
    draws = fit.posterior_sample(1, np.full(4000, 2.5), ms.ScaleMixture(2, shape, df))
    assert draws.mean() == pytest.approx(means[2], abs=table.posterior_sd[2] / 15)


@pytest.mark.parametrize(("shape", "df"), SHAPES)
def test_no_grid_of_scales_beats_the_free_fit(shape, df):
    y, sd, _ = sample(1, 150, "heavy")
    family, scales = ms.ScaleMixture(sd, shape, df), np.r_[0, np.geomspace(0.01, 200, 800)]
    scales = np.r_[-scales[1:], scales] if shape == "half-uniform" else scales
    free, listed = (ms.npmle(y, family, points, null_weight=4) for points in (None, scales))
    assert listed.certified and listed.value - 0.02 < free.value <= listed.value + 1e-6
    assert free.log_likelihood == pytest.approx(free.log_density().sum())
    assert free.value == pytest.approx(-free.log_likelihood - 3 * np.log(free.null_share))


@pytest.mark.parametrize(
    ("shape", "figures", "count"),
    [
        ("normal", [-5766.30813, 0.091645, 1.230238, 0.069549, 0.030515], 207),
        ("uniform", [-5746.75732, 0.202058, 1.260534, 0.080619, 0.059390], 159),
    ],
)
def test_ashr_on_the_brca_data(public_data, shape, figures, count):
    scales, z = np.r_[0, 0.25 * 2 ** (np.arange(11) / 2)], public_data("brca_z").iloc[:, 0]
    fit = ms.npmle(z, ms.ScaleMixture(1, shape), scales, null_weight=10)
    table = fit.summary()
    first = table[["posterior_mean", "false_sign_rate", "false_discovery_rate"]].iloc[0]
    assert_allclose([fit.log_likelihood, fit.null_share, *first], figures, rtol=1e-7, atol=5e-6)
    assert (table.false_sign_rate < 0.05).sum() == count


@pytest.mark.parametrize("kind", ["none", "sparse", "heavy"])
@pytest.mark.slow
def test_the_recommended_call_keeps_its_promises(kind):
    covered, called, wrong = [], 0, 0
    for seed in range(10):
        y, sd, effects = sample(seed, 1000, kind)
        table = ms.npmle(y, ms.ScaleMixture(sd), null_weight=10).summary()
        covered.append(np.mean((table.lower <= effects) & (effects <= table.upper)))
        sure = table.s_value < 0.05
        called += sure.sum()
        wrong += np.sum(np.sign(table.posterior_mean[sure]) != np.sign(effects[sure]))
    assert np.mean(covered) > 0.93
    assert called == 0 if kind == "none" else called > 400 and wrong / called < 0.06


def test_q_values_are_running_means_with_counts_and_ties():
    y, counts = np.array([4.0, -0.2, 2.5, 4.0, 1.0]), [1, 30, 2, 1, 5]
    table = ms.npmle(y, ms.ScaleMixture(1), counts=counts, null_weight=2).summary()
    rates = np.repeat(table.false_discovery_rate, counts)
    assert_allclose(table.q_value, [rates[rates <= r].mean() for r in table.false_discovery_rate])


def test_warnings():
    y = np.random.default_rng(0).normal(size=500)
    bare = ms.npmle(y, ms.Normal(1))
    bare.posterior_mean(), bare.posterior_mean([0.5]), bare.log_density()
    labelled = ms.npmle([[3, 1], [1, 3]], ms.Likelihoods())
    for call in (labelled.false_sign_rate, labelled.summary, lambda: labelled.tail_probability(0)):
        with pytest.raises(ValueError, match="only labels"):
            call()
    with pytest.warns(UserWarning, match=r"y\[0\] \(labelled 'g'\) is far from every atom"):
        bare.posterior_mean(pd.Series({"g": 1.5}), ms.Normal(0.01))
    with pytest.warns(UserWarning, match="no scale is zero"):
        ms.npmle(y, ms.ScaleMixture(1), [0.1, 1]).false_discovery_rate()


@pytest.mark.parametrize("unit", [1e-9, 1e7])
def test_units_change_nothing(unit):
    y, sd, _ = sample(2)
    plain, scaled = (
        ms.npmle(u * y, ms.ScaleMixture(u * sd, "uniform"), null_weight=10).summary()
        for u in (1, unit)
    )
    assert_allclose(scaled.upper / unit, plain.upper, atol=1e-4)
    assert_allclose(scaled.q_value, plain.q_value, atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ms.ScaleMixture(1, df=3), "t noise needs"),
        (lambda: ms.ScaleMixture(1, "flat"), "shape must be"),
        (lambda: ms.ScaleMixture(1, "uniform", pd.Series({"a": 3, "b": 0})), "labelled 'b'"),
        (lambda: ms.npmle([1, 2], ms.ScaleMixture(), null_weight=0.5), "at least 1"),
        (lambda: ms.npmle([1, 2], ms.ScaleMixture(), [1, 2], null_weight=2), "x = 0.0 to be among"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
