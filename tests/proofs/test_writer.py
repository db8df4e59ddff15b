"""Proofs of problems whose minimum is known, and refusals of those that have none to write."""

import copy
import gc
import pickle
import subprocess
import sys
import weakref

import numpy as np
import pytest
import second_opinion
from scipy import sparse, special, stats
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import measures as ms
from measures.losses import Entropy, Exp, Log, Squares

LINE, UNIT, X = ms.Box((-1, 1)), ms.Box((0, 1)), ms.grid((-1, 1), mesh=0.25)
SIMPLEX = ms.Box(a=(0, 1), b=(0, 1), c=(0, 1)).where(LinearConstraint([1, 1, 1], 1, 1))
DISC = ms.Box(a=(-1, 1), b=(-1, 1)).where(
    NonlinearConstraint(lambda p: p[0] ** 2 + p[1] ** 2, 0, 1)
)
SQUARE, THREE, Y = "x + I(x**2)", [0, 1, 2], np.array([3.0, -1.0, 0.2])


def equal(h, total):
    return ms.Moment(h, total, total)


def cantelli(unit=1.0, edge=lambda x: x >= 2):
    f = ms.Composite(ms.Box((-10 * unit, 10 * unit)), linear=lambda x: -1.0 * edge(x / unit))
    return ms.minimize(f, constraints=[equal(lambda x: x, 0), equal(np.square, unit**2)])


def delsarte():
    def h(x, k=np.arange(1, 7)):  # noqa: B008
        return special.eval_gegenbauer(k, 3, x[:, None]) / special.eval_gegenbauer(k, 3, 1)

    return ms.minimize(ms.Composite(ms.Box((-1, 0.5)), linear=-1), None, ms.Moment(h, lb=-1))


def waves(x):
    return np.exp(-2j * np.pi * x[:, None] * np.arange(-2, 3))


def fit(target, features=None, **options):
    return ms.minimize(ms.Composite(THREE, features, Squares(target)), **options)


def spike(space):
    f = ms.Composite(space, waves, Squares(1j * waves(np.array([0.25]))[0]))
    return ms.minimize(f, signed="complex", penalty=1)


def design(*args, **options):
    return ms.optimal_design(SQUARE, ms.Box(x=(-1, 1)), *args, **options)


class Same(ms.Composite):
    pass


KNOWN = {
    "Cantelli": (cantelli, -0.2),
    "Cantelli, in other units": (lambda: cantelli(3e-7), -0.2),
    "a jump between floats": (lambda: cantelli(edge=lambda x: (x > 0) & (x**2 >= 3)), -0.25),
    "Delsarte": (delsarte, -239),
    "a jump at an end": (
        lambda: ms.minimize(ms.Composite(UNIT, linear=lambda x: x - 9.0 * (x < 0))),
        0,
    ),
    "a kink on a disc": (
        lambda: ms.minimize(ms.Composite(DISC, linear=lambda x: abs(x[:, 0] - 0.6) - x[:, 1])),
        -0.8,
    ),
    "caps": (lambda: ms.minimize(ms.Composite(THREE, linear=[1, 2, 4]), upper=0.375), 2.125),
    "slack caps": (lambda: fit(Y, upper=1e16), 5.04),
    "a sum of subclasses": (
        lambda: ms.minimize(2 * Same(THREE, loss=Entropy()) + -3 * Same(THREE, linear=1)),
        -2 * np.log(3) - 3,
    ),
    "counts of zero": (lambda: ms.minimize(ms.Composite(THREE, loss=Log([1, 0, 1]))), np.log(4)),
    "a free mass": (lambda: fit(Y, sparse.eye_array(3), mass=None), 1),
    "an exact fit": (lambda: fit(Y, aslinearoperator(np.eye(3)), mass=None, signed=True), 0),
    "a penalty": (lambda: ms.minimize(ms.Composite(THREE, loss=Exp(np.e)), None, penalty=1), 6),
    "a lasso": (lambda: fit(Y, signed=True, penalty=1), 3.54),
    "a lasso under a slack bound": (lambda: fit(Y, mass=1e16, signed=True, penalty=1), 3.54),
    "the top of a lasso's path": (lambda: fit(Y, signed=True, penalty=6), 10.04),
    "a bound on the total variation": (lambda: fit(Y, mass=2, signed=True), 2.04),
    "complex caps": (lambda: fit([3 + 4j, 0, 0.5j], mass=9, signed="complex", upper=1), 16),
    "a complex equality": (
        lambda: fit(0, signed="complex", mass=9, constraints=equal(lambda x: x**0, 3j)),
        3,
    ),
    "complex data, real weights": (lambda: fit([1 + 2j, 0, 0]), 4),
    "a complex spike": (lambda: spike(UNIT), 0.95),
    "a complex spike on points": (lambda: spike(ms.grid((0, 0.75), mesh=0.25)), 0.95),
    "DOptimality": (
        lambda: ms.minimize(ms.DOptimality(np.vander(100 * X + 500, 3))),
        np.log(27 / 4e12),
    ),
    "go_steep": (lambda: ms.go_steep(ms.DOptimality(np.vander(X, 3)), tol=1e-6), np.log(27 / 4)),
    "go_renorm": (lambda: ms.go_renorm(ms.Composite(X, linear=X**2), [X**0, X], [1, 0.5]), 0.25),
    "D": (design, np.log(27 / 4)),
    "A": (lambda: design("A"), 8),
    "I": (lambda: design("I"), 32 / 15),
    "a singular c": (lambda: design("c", c=[1, 0.5, 0.25]), 1),
    "earlier runs": (
        lambda: ms.optimal_design("x", ms.Box(x=(-1, 1)), existing={"x": [1]}, n_runs=1),
        -np.log(4),
    ),
    "coded": (
        lambda: ms.optimal_design(SQUARE, ms.factorial(x=(5, 25), levels=5), "A", coded=True),
        8,
    ),
    "levels": (
        lambda: ms.optimal_design("x + kind", ms.Box(x=(-1, 1), kind=["p", "q"])),
        np.log(4),
    ),
    "a simplex": (lambda: ms.optimal_design("0 + a + b + c", SIMPLEX), np.log(27)),
    "a disc": (lambda: ms.optimal_design("a + b", DISC), np.log(4)),
    "a prior": (
        lambda: ms.optimal_design(lambda x, b: np.exp(-b[0] * x), UNIT, prior=[[1], [3]]),
        2 + np.log(4),
    ),
    "normal": (lambda: ms.npmle([1, 2], ms.Normal(3)), -2 * stats.norm.logpdf(0.5, 0, 3)),
    "a known mean": (lambda: ms.npmle([1], ms.Normal(1), UNIT, mean=0.5), -stats.norm.logpdf(0.5)),
    "a grid": (
        lambda: ms.npmle([-40, 90], ms.Normal(1), [0, 60]),
        np.log(4) - stats.norm.logpdf([40, 30]).sum(),
    ),
    "an exact value": (lambda: ms.npmle([1, 1], ms.Normal([0, 2])), -stats.norm.logpdf(0, 0, 2)),
    "scales": (lambda: ms.npmle([5], ms.ScaleMixture(3)), -stats.norm.logpdf(5, 0, 5)),
    "Poisson": (
        lambda: ms.npmle([0, 9000], ms.Poisson(3)),
        np.log(4) - stats.poisson.logpmf(9000, 9000),
    ),
    "binomial": (
        lambda: ms.npmle([0, 300, 600], ms.Binomial(600)),
        np.log(27) - stats.binom.logpmf(300, 600, 0.5),
    ),
    "vectors": (
        lambda: ms.npmle([[0, 0], [1, 1]], ms.MultivariateNormal([[4, 1], [1, 4]])),
        2 * np.log(2 * np.pi * 15**0.5) + 0.1,
    ),
    "a family of one's own": (lambda: ms.npmle([0.5], lambda y, x: -np.cosh(y - x), UNIT), 1),
    "censored": (lambda: ms.npmle([[0, 1], [2, 3]], ms.Censored()), np.log(4)),
    "MixtureLikelihood": (
        lambda: ms.minimize(ms.MixtureLikelihood([[3, 0], [0, 5]])),
        np.log(4 / 15),
    ),
    "log densities": (lambda: ms.minimize(ms.MixtureLikelihood([[-900, -901]], log=True)), 900),
    "coverage": (lambda: ms.optimal_coverage(THREE, None, 1, cost=2, budget=4), np.exp(-2)),
    "UncoveredVolume": (
        lambda: ms.minimize(ms.UncoveredVolume([0, 1], stats.expon())),
        np.exp(-(1 + 1 / np.e) / 2),
    ),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof.json"


@pytest.mark.parametrize("name", KNOWN)
def test_the_interval_is_narrow_and_holds_the_known_minimum(name, path):
    solve, minimum = KNOWN[name]
    solve().save_proof(path)
    lower, upper, _ = ms.verify(path)
    rounding = 1e-11 * (1 + abs(minimum))  # of the closed form, and of the problem's own floats
    assert lower - rounding <= minimum <= upper + rounding
    assert upper - lower < 2e-6 * (1 + abs(minimum))


FUNCTIONS = [np.expm1, np.log1p, np.sinh, np.cosh, np.tanh, np.arccos, np.arcsinh, np.arctanh]
FUNCTIONS += [np.arcsin, np.arctan, np.tan, np.sqrt, special.erf, special.ndtr, special.log_ndtr]
FUNCTIONS += [special.entr, special.gammaln, special.logit, special.log_expit, np.sign]
FUNCTIONS += [lambda x: np.arccosh(1 + x), lambda x: 3**x, lambda x: x**x, lambda x: 1 / x / 7]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_each_function_means_in_the_file_what_it_does_in_numpy(function, path):
    def cost(x):
        return function(x) + 30 * (x - 0.5) ** 2

    ms.minimize(ms.Composite(ms.Box((0.1, 0.9)), linear=cost)).save_proof(path)
    least, (lower, upper, _) = cost(np.linspace(0.1, 0.9, 400_001)).min(), ms.verify(path)
    assert least - 1e-6 < lower <= least + 1e-13 and abs(upper - least) < 1e-6


def test_the_statement_reads_as_the_problem_was_written(path):
    f = ms.Composite(ms.Box(dose=(0, 9)), linear=lambda x: np.exp(x / 3) - 2 * x)
    ms.minimize(f, constraints=ms.Moment(lambda x: x**3, ub=8)).save_proof(path)
    lines = [line.strip() for line in ms.verify(path).statement.splitlines()]
    assert {"h0 = exp(x/3) - (2*x)", "h1 = x^3", "subject to z1 in [-inf, 8.0]"} <= set(lines)
    assert "x in [0.0, 9.0], named 'dose'" in lines and lines[-1].startswith("Proved: -2.05")


def test_equalities_whose_last_bits_conflict_leave_no_upper_bound(path):
    twice = [equal(lambda x: x, 0.1), equal(lambda x: 3 * x, 0.3)]
    ms.minimize(ms.Composite(X, linear=X**2), constraints=twice).save_proof(path)
    lower, upper, statement = ms.verify(path)
    assert lower == pytest.approx(0.025) and upper == np.inf and "No measure" in statement


class Doubled(ms.Composite):
    convex = True

    def value(self, weights):
        return 2 * super().value(weights)

    def gradient(self, weights):
        return 2 * super().gradient(weights)


class Quartic:
    convex, value, gradient = True, lambda _, z: np.sum(z**4), lambda _, z: 4 * z**3


SMALL = NonlinearConstraint(lambda w: w @ w, 0, 0.9, jac=lambda w: 2 * w)
REFUSED = {
    "Energy": lambda: ms.minimize(ms.Energy(X, lambda a, b: np.exp(-abs(a - b)))),
    "PMeans": lambda: ms.minimize(ms.PMeans(Y, X)),
    "P-means": lambda: ms.p_means(Y, 2, X),
    "Doubled": lambda: ms.minimize(Doubled(THREE, loss=Squares(Y))),
    "Quartic": lambda: ms.minimize(ms.Composite(THREE, loss=Quartic())),
    "not convex": lambda: ms.minimize(-1 * ms.Composite(THREE, loss=Squares(Y))),
    "nonlinear constraint": lambda: fit(Y, constraints=SMALL, convex_constraints=True),
    "'E'": lambda: design("E"),
    "'Ds'": lambda: design("Ds", subset=[2]),
    "at_most": lambda: design(at_most={"A": 8.2}),
    "with a target": lambda: ms.optimal_coverage(THREE, None, 1, target=0.9),
    "cbrt": lambda: ms.minimize(ms.Composite(ms.Box((1, 2)), linear=np.cbrt)),
    "needs a certified result": lambda: design(prove=False),
    "strictly feasible": lambda: fit([1, 2], [[1, 1], [2, 2], [3, 3]], mass=None, signed=True),
    "pickled": lambda: pickle.loads(pickle.dumps(cantelli())),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_anything_else_is_refused_by_name(reason, path):
    with pytest.raises(ValueError, match=f"no proof to write.*{reason}"):
        REFUSED[reason]().save_proof(path)
    assert not path.exists()


def test_a_run_that_stopped_has_no_proof(path):
    with pytest.warns(ms.ConvergenceWarning):
        early = ms.minimize(ms.DOptimality(np.vander(X, 5)), max_iter=0)
    with pytest.raises(ValueError, match="max_iter"):
        early.save_proof(path)


def test_a_problem_that_has_changed_is_noticed(path):
    F, shift = np.vander(X, 3), [0.0]
    results = [
        ms.minimize(ms.DOptimality(F)),
        ms.minimize(ms.Composite(LINE, linear=lambda x: x + shift[0])),
    ]
    F *= 2
    shift[0] = 1.0
    for result in results:
        with pytest.raises(ValueError, match="changed"):
            result.save_proof(path)


def test_a_copy_and_a_pickled_design_keep_their_proofs(path):
    for result in (
        copy.deepcopy(cantelli()),
        pickle.loads(pickle.dumps(ms.optimal_design(np.eye(2)))),
    ):
        result.save_proof(path)
        assert ms.verify(path).upper == pytest.approx(result.value)


def test_a_result_does_not_keep_a_large_functional_alive(path):
    f = ms.Composite(np.arange(1e4), np.ones((10**4, 700)), Squares(2))
    result, alive = ms.minimize(f), weakref.ref(f)
    del f
    gc.collect()
    assert alive() is None
    with pytest.raises(ValueError, match="3,000,000 numbers"):
        result.save_proof(path)


@pytest.mark.slow
@pytest.mark.parametrize("generator", second_opinion.GENERATORS)
def test_a_second_opinion_on_certified_results(generator, path):
    outcomes = [second_opinion.opinion(generator, seed, path)[0] for seed in range(14)]
    assert "verified" in outcomes and not {"failed", "verified, but wide"} & set(outcomes)


def test_verify_is_the_function_though_its_module_was_loaded_first():
    code = "import measures as ms, measures.proofs.writer; assert callable(ms.verify)"
    subprocess.run([sys.executable, "-c", code], check=True)
