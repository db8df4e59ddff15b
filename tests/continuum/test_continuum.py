"""Problems on a Box: known answers, and verdicts that are true between the nodes too."""

import numpy as np
import pandas as pd
import pytest
from checked import ms
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.integrate import solve_ivp
from scipy.optimize import LinearConstraint, minimize_scalar

import measures

unit, square = ms.Box((0, 1)), ms.Box((0, 1), (0, 1))
samples = np.linspace(0, 1, 60)


def blur(x):
    return np.exp(-((x[:, None] - samples) ** 2) / 0.002)


def assert_atoms(result, points, weights=None, atol=1e-7):
    atoms = result.measure.support()
    assert_allclose(atoms.points, points, atol=atol, rtol=0)
    if weights is not None:
        assert_allclose(atoms.weights, weights, atol=atol, rtol=0)


# ---- Composites


@pytest.mark.parametrize(("origin", "length"), [(0, 1), (1000, 1), (0, 1e-9), (-3e6, 1e7)])
@pytest.mark.parametrize(
    ("sign", "value", "points", "weights"),
    [(1, 3.0890134422, [0, 0.5], [0.4, 0.6]), (-1, -3.8855758474, [3 / 14, 1], [49 / 55, 6 / 55])],
)
def test_bounds_on_a_mean_from_two_moments(origin, length, sign, value, points, weights):
    def t(x):
        return (x - origin) / length

    f = ms.Composite(ms.Box((origin, origin + length)), linear=lambda x: sign * np.exp(3 * t(x)))
    moments = [ms.Moment(t, 0.3, 0.3), ms.Moment(lambda x: t(x) ** 2, 0.15, 0.15)]
    result = ms.minimize(f, constraints=moments)
    assert result.certified and result.value == pytest.approx(value, abs=1e-9)
    assert_atoms(result, origin + length * np.array(points), atol=1e-7 * length)
    assert_allclose(result.measure.support().weights, weights, atol=1e-7)
    assert f.value(result.measure) == pytest.approx(result.value)


def test_five_moments_of_the_uniform_law_give_gausses_rule():
    means = 1 / np.arange(2, 7)
    moments = ms.Moment(lambda x: x[:, None] ** np.arange(1, 6), means, means)
    result = ms.minimize(ms.Composite(unit, linear=np.exp), constraints=moments)
    nodes, weights = np.polynomial.legendre.leggauss(3)
    assert result.certified
    assert_atoms(result, (nodes + 1) / 2, weights / 2)


def test_jensens_inequality_in_the_plane_gives_one_atom():
    f = ms.Composite(square, linear=lambda x: np.exp(x @ [1, 2]) + x[:, 0] ** 2)
    result = ms.minimize(f, constraints=lambda x: LinearConstraint(x.T, [0.3, 0.4], [0.3, 0.4]))
    assert result.certified
    assert_atoms(result, [[0.3, 0.4]])


def test_cantellis_inequality_needs_an_atom_on_a_jump():
    f = ms.Composite(ms.Box((-10, 10)), linear=lambda x: -1.0 * (x >= 2))
    result = ms.minimize(f, constraints=[ms.Moment(np.positive, 0, 0), ms.Moment(np.square, ub=1)])
    assert result.certified and result.value == pytest.approx(-1 / 5, abs=1e-8)
    assert_atoms(result, [-0.5, 2], [0.8, 0.2], atol=1e-6)


@pytest.mark.parametrize(
    ("amplitude", "capacity", "weights"),
    [(1, 0.33683082, [0.5, 0.5]), (2, 0.65286881, [0.4310615, 0.137877, 0.4310615])],
)
def test_the_capacity_of_a_gaussian_channel(amplitude, capacity, weights):
    y, noise = np.arange(-240, 241) * 0.05, np.log(2 * np.pi * np.e) / 2 - np.log(0.05)

    def outputs(x):
        return 0.05 * np.exp(-((x[:, None] - y) ** 2) / 2) / np.sqrt(2 * np.pi)

    box = ms.Box((-amplitude, amplitude))
    result = ms.minimize(ms.Composite(box, outputs, ms.losses.Entropy(), linear=noise))
    assert result.certified and -result.value == pytest.approx(capacity, abs=1e-8)
    assert_atoms(result, np.linspace(-amplitude, amplitude, len(weights)), weights, atol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_five_spikes_are_found_between_the_nodes(seed):
    rng = np.random.default_rng(seed)
    while np.diff(x := np.sort(rng.uniform(0.02, 0.98, 5))).min() < 0.02:
        pass
    weights = rng.uniform(0.2, 2, 5)
    f = ms.Composite(unit, blur, ms.losses.Squares(weights @ blur(x)))
    result = measures.minimize(f, weights.sum() if seed % 2 else None)
    assert result.certified
    assert_atoms(result, x, weights, atol=1e-9)


@pytest.mark.parametrize(
    "linear",
    [lambda x: (x - 0.3) ** 2, lambda x: x * x - 0.6 * x + 0.09, lambda x: abs(x - 0.3) + 1],
)
def test_a_linear_objective_gives_its_least_point(linear):
    result = measures.minimize(ms.Composite(unit, linear=linear))
    assert result.certified
    assert_atoms(result, [0.3], [1])


def test_the_best_measure_may_be_none():
    result = ms.minimize(ms.Composite(unit, blur, ms.losses.Squares(-np.ones(60))), mass=None)
    assert result.converged and result.measure.mass == 0 and result.iterations < 5


@pytest.mark.parametrize("space", [unit, ms.grid((0, 1), mesh=0.01)], ids=["box", "grid"])
def test_a_limit_on_a_free_mass_has_the_multiplier_of_a_fixed_one(space):
    f = ms.Composite(space, blur, ms.losses.Squares(blur(np.array([0.2134, 0.7])).sum(axis=0)))
    fixed = measures.minimize(f, 1.5)
    free = measures.minimize(f, None, ms.Moment(np.ones_like, ub=1.5), start=fixed.measure)
    assert free.certified and free.value == pytest.approx(fixed.value)
    assert_allclose(free.multipliers, [0, fixed.multipliers[0]], rtol=1e-6)


def test_a_cost_that_vanishes_between_the_nodes_does_not_bound_the_mass():
    f = ms.Composite(unit, lambda x: np.abs(x - 0.3217) > 1e-5, ms.losses.Log())
    budget = ms.Moment(lambda x: np.abs(x - 0.3217) > 1e-5, ub=2)
    result = ms.minimize(f, None, budget)
    assert result.converged and not result.certified and "nothing bounds the mass" in result.message


@pytest.mark.parametrize("variance", [1e-7, 0])
def test_constraints_that_only_points_between_the_nodes_meet(variance):
    moments = [ms.Moment(np.positive, 0.3, 0.3), ms.Moment(np.square, ub=0.09 + variance)]
    result = measures.minimize(ms.Composite(unit, linear=np.exp), constraints=moments)
    assert result.certified and result.value == pytest.approx(np.exp(0.3), abs=1e-8)


def test_a_narrow_window_is_found_and_an_empty_one_is_infeasible():
    f = ms.Composite(unit, linear=np.exp)
    window = ms.Moment(lambda x: np.abs(x - 0.31234) <= 1e-5, lb=0.5)
    assert ms.minimize(f, constraints=window).value == pytest.approx((1 + np.exp(0.31233)) / 2)
    with pytest.raises(ms.InfeasibleError, match="as far as a search"):
        ms.minimize(f, constraints=window, prove=False)
    with pytest.raises(ms.InfeasibleError, match=r"relax one of them$"):
        ms.minimize(
            f, constraints=[ms.Moment(np.positive, 0.3, 0.3), ms.Moment(np.square, ub=0.08)]
        )


# ---- Planted dips

SHAPES = [
    lambda t: np.exp(-(t**2)),
    lambda t: 1 / (1 + t**2) ** 2,
    lambda t: np.maximum(1 - np.abs(t), 0),
    lambda t: np.where(np.abs(t) < 1, 1.0, 0.0),
    lambda t: special.expit(9 * (t + 1)) * special.expit(9 * (1 - t)),
    lambda t: 1 - np.tanh(t) ** 2,
    lambda t: special.erf(t + 1) - special.erf(t - 1),
    lambda t: stats.norm.pdf(t),  # this one cannot be enclosed
]


def planted(seed):
    """A solve with a dip, and a value that a measure with an atom in the dip attains."""
    rng = np.random.default_rng(seed)
    low, length = rng.choice([0, -1, 7]), 10.0 ** rng.integers(-2, 3)
    place, width = rng.uniform(0.01, 0.99, 2), 10 ** rng.uniform(-7, -3)
    box, shape = ms.Box((low, low + length)), SHAPES[seed % len(SHAPES)]

    def dip(x, axis=0):
        return shape(((x - low) / length - place[axis]) / width) / shape(np.zeros(1))

    kind, at = seed // len(SHAPES) % 25, low + length * place
    if kind == 0:
        box = ms.Box((low, low + length), (low, low + length))
        f = ms.Composite(
            box, linear=lambda x: 1 + (x[:, 0] - low) / length - 3 * dip(x[:, 0]) * dip(x[:, 1], 1)
        )
        return measures.minimize(f), f.value(ms.Measure([at], [1]))
    if kind < 6:
        design = measures.optimal_design(lambda x: [1, (x - low) / length + 5 * dip(x)], box)
        return design, -2 * np.log((place[0] + 5 * dip(at[:1])[0]) / 2)
    depth = 10 ** rng.uniform(-6, 0)  # below the least value elsewhere
    hill = lambda x: 2 - np.cos(9 * (x - low) / length)  # noqa: E731
    f = ms.Composite(box, linear=lambda x: hill(x) - (hill(at[0]) - 1 + depth) * dip(x))
    return measures.minimize(f), f.value(ms.Measure(at[:1], [1]))


@pytest.mark.parametrize("batch", range(10))
@pytest.mark.slow
def test_a_planted_dip_is_found_or_nothing_is_certified(batch):
    certified = 0
    for seed in range(100 * batch, 100 * (batch + 1)):
        result, attained = planted(seed)
        if result.certified:
            assert result.value - result.gap <= attained + 1e-13, seed
        certified += result.certified
    assert certified >= 84  # all but one shape in eight can be enclosed


# ---- What is proved


def parabola(x):
    return [1, x, x**2]


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (parabola, {"prove": False}, "prove=False"),
        (lambda x: [1, x, special.gamma(x + 1)], {}, "cannot be enclosed, as it calls gamma"),
        (lambda x: parabola(special.i0(x + 1)), {"prove": True}, "calls i0"),
        (lambda x: parabola(x if len(x) > 1 else 2 * x), {}, "depends on the other points"),
        (lambda x: [1, np.abs(x - 0.3)], {"criterion": "I"}, "mean over the region"),
    ],
)
def test_the_message_says_why_there_is_no_proof(model, options, reason):
    design = measures.optimal_design(model, unit, **options)
    assert design.status == "converged" and reason in design.message


def test_a_function_that_treats_one_point_differently_is_not_trusted():
    result = measures.minimize(ms.Composite(unit, linear=lambda x: 1 + x + (len(x) == 1)))
    assert result.status == "converged" and "depends on the other points" in result.message


def test_an_interrupt_inside_a_kernel_is_not_taken_for_a_failed_proof():
    def linear(x):
        if isinstance(x, np.ndarray):
            return 1 + x
        inner = SystemError()
        inner.__cause__ = KeyboardInterrupt()
        raise SystemError from inner

    with pytest.raises(KeyboardInterrupt):
        measures.minimize(ms.Composite(unit, linear=linear))


def test_a_loss_that_is_not_declared_convex_is_not_certified():
    class Quartic:
        def value(self, z):
            return np.sum((z - 2) ** 4)

        def gradient(self, z):
            return 4 * (z - 2) ** 3

    result = ms.minimize(ms.Composite(unit, np.sin, Quartic()))
    assert result.status == "converged" and "convex" in result.message


def test_the_effort_is_bounded_unless_a_proof_is_asked_for(monkeypatch):
    monkeypatch.setattr("measures.continuum.proof.EFFORT", 1e5)
    f = ms.Composite(unit, linear=lambda x: np.sin(99 * x) ** 2 + np.cos(99 * x) ** 2 + 1e-6 * x)
    assert "usual effort" in measures.minimize(f).message
    assert ms.minimize(f, prove=True).certified


@pytest.mark.slow
def test_a_proof_ends_with_the_time():
    f = ms.Composite(
        square, linear=lambda x: (np.sin(1e3 * x) ** 2 + np.cos(1e3 * x) ** 2) @ [1, 1]
    )
    measures.minimize(f, prove=False)
    result = measures.minimize(f, prove=True, max_time=1.5)
    assert not result.certified and "proof did not finish within the limits" in result.message
    with pytest.raises(TypeError, match="prove must be True or False"):
        ms.minimize(f, prove="yes")


@pytest.mark.parametrize("degree", range(1, 11))
def test_polynomial_designs_lie_on_lobattos_nodes(degree):
    design = ms.optimal_design(lambda x: np.vander(x, degree + 1), ms.Box((-1, 1)))
    inner = np.polynomial.Legendre.basis(degree).deriv().roots()
    assert design.certified
    assert_atoms(design, np.r_[-1, inner, 1], np.full(degree + 1, 1 / (degree + 1)))


@pytest.mark.parametrize("criterion", ["D", "A", "I"])
@pytest.mark.parametrize("names", ["ab", "abc"])
def test_the_full_quadratic_is_certified(names, criterion):
    formula = f"({'+'.join(names)})**2 + " + "+".join(f"I({name}**2)" for name in names)
    design = ms.optimal_design(formula, ms.Box(**dict.fromkeys(names, (-1, 1))), criterion)
    assert design.certified and set(np.unique(design.measure.support().points)) == {-1, 0, 1}


def test_a_dose_of_zero_stays_zero_where_the_mean_is_flat():
    def hill(doses, b):
        return b[0] + b[1] * doses.dose ** b[3] / (b[2] ** b[3] + doses["dose"] ** b[3])

    design = ms.optimal_design(hill, ms.Box(dose=(0, 150)), theta=[0, 0.5, 25, 2.5])
    assert design.certified and design.table().dose.iloc[[0, -1]].tolist() == [0, 150]


@pytest.mark.slow
def test_a_box_that_is_far_too_wide():
    decay = ms.optimal_design(lambda t, b: b[0] * np.exp(-b[1] * t), ms.Box((0, 1e6)), theta=[1, 2])
    assert_atoms(decay, [0, 0.5])
    logistic = measures.optimal_design("x", ms.Box(x=(-1e4, 1e4)), family="logistic", theta=[0, 1])
    assert_atoms(logistic, [-1.5434046, 1.5434046])
    assert decay.certified and logistic.certified


# ---- The search, where nothing can be enclosed


@pytest.mark.parametrize("sd", [3e-5, 1e-9])
@pytest.mark.parametrize("law", [stats.norm, stats.cauchy, stats.logistic])
def test_precise_observations_each_get_their_atom(law, sd):
    y = np.array([0.2013, 0.5021, 0.7717])
    fit = ms.npmle(y, lambda y, x: law.logpdf(y, x + 0.1, sd), unit)
    assert fit.log_likelihood == pytest.approx(3 * (law.logpdf(0, 0, sd) - np.log(3)), abs=1e-6)
    assert_atoms(fit, y - 0.1, atol=sd / 100)


def test_precise_observations_in_the_plane():
    y = np.random.default_rng(0).random((5, 2))
    fit = ms.npmle(y, lambda y, x: stats.norm.logpdf(y, x, [1e-5, 1e-3]).sum(axis=-1), square)
    assert fit.log_likelihood == pytest.approx(-5 * np.log(5 * 2 * np.pi * 1e-8))


@pytest.mark.slow
def test_an_outlier_does_not_hide_the_bulk():
    rng = np.random.default_rng(3)
    y = np.r_[3 * rng.normal(size=300) + rng.standard_t(4, 300), 1e4]
    fit = ms.npmle(y, lambda y, x: stats.t.logpdf(y - x, 4), ms.Box((-1e4, 1e4)))
    grid = ms.npmle(y, lambda y, x: stats.t.logpdf(y - x, 4), np.r_[-12:12:0.01, 1e4])
    assert grid.log_likelihood <= fit.log_likelihood < grid.log_likelihood + 1e-2


@pytest.mark.parametrize("prove", [None, False])
@pytest.mark.parametrize("y", [[[0, 5.05], [5.0499999, 10]], [[3.21, 3.210001], [0, 9]]])
def test_intervals_that_barely_meet(y, prove):
    def inside(y, x):
        return np.where((y[..., 0] < x) & (x <= y[..., 1]), 0, -np.inf)

    fit = ms.npmle(y, inside, ms.Box((0, 10)), prove=prove)
    assert fit.log_likelihood == pytest.approx(0, abs=1e-9) and fit.certified == (prove is None)


@pytest.mark.parametrize("prove", [None, False])
@pytest.mark.parametrize(("height", "d"), [(5, 2), (-12, 2), (5, 3)])
def test_long_error_ellipses_cross_outside_the_data(height, d, prove):
    y, top = np.eye(d)[0] * [[-1], [1]], height * np.eye(d)[1]
    cov = [4 * np.outer(top - row, top - row) + 0.01 * np.eye(d) for row in y]
    fit = ms.npmle(y, ms.MultivariateNormal(cov), prove=prove)
    laws = [stats.multivariate_normal(*pair) for pair in zip(y, cov, strict=True)]
    best = minimize_scalar(lambda t: -sum(law.logpdf(t * top) for law in laws), (0.9, 1))
    assert fit.log_likelihood == pytest.approx(-best.fun) and fit.certified == (prove is None)


def test_a_binding_constraint_needs_a_box_to_be_certified():
    y = np.random.default_rng(0).normal(size=50)
    assert "give a Box" in ms.npmle(y, ms.Normal(1), mean=1).message
    assert ms.npmle(y, ms.Normal(1), ms.Box((-9, 9)), mean=1).certified
    assert ms.npmle(3 * y, ms.Normal(1), null_mass=0.5).certified


@pytest.mark.parametrize("criterion", ["D", "I"])
@pytest.mark.slow
def test_a_mean_from_a_differential_equation(criterion):
    def solved(t, k):
        def rate(_, y):
            return [-k[0] * y[0], (k[0] - k[1]) * y[0] - k[1] * y[1]]

        return solve_ivp(rate, (0, 48), [k[2], 0 * k[2]], t_eval=t, rtol=1e-9, atol=1e-12).y[1]

    def closed(t, k):
        return k[2] * (np.exp(-k[1] * t) - np.exp(-k[0] * t))

    found, exact = (
        ms.optimal_design(mean, ms.Box((0, 48)), criterion, theta=[4.298, 0.05884, 21.8], tol=1e-5)
        for mean in (solved, closed)
    )
    assert found.converged and exact.certified
    assert_allclose(found.measure.support().points, exact.measure.support().points, rtol=1e-2)


def test_twenty_factors():
    names = [f"x{i}" for i in range(20)]
    design = ms.optimal_design("+".join(names), ms.Box(**dict.fromkeys(names, (-1, 1))))
    assert design.converged and design.value == pytest.approx(0, abs=1e-6)


def test_a_search_by_coordinates_crosses_hills():
    centre = np.linspace(0.1, 0.9, 12)
    f = ms.Composite(
        ms.Box(*[(0, 1)] * 12),
        linear=lambda x: np.sum(4 * (x - centre) ** 2 - np.cos(18 * (x - centre)), axis=1),
    )
    assert_atoms(ms.minimize(f, prove=False), [centre], atol=1e-6)


def test_a_users_function_gets_a_line_sorted_and_distinct():
    def checked(x):
        assert not isinstance(x, np.ndarray) or (np.diff(np.ravel(x)) > 0).all()
        return x

    mean = ms.Moment(checked, 0.4, 0.4)
    f = ms.Composite(unit, lambda x: blur(checked(x)), ms.losses.Log(), lambda x: checked(x) ** 2)
    assert measures.minimize(f, constraints=mean).certified
    assert measures.optimal_design(
        lambda x: parabola(checked(x)), unit, "I", constraints=mean
    ).certified
    y = pd.Series([0.3, 0.31, 0.8], index=list("abc"))
    assert measures.npmle(y, lambda y, x: -(((y - checked(x)) / 1e-3) ** 2), unit).certified
