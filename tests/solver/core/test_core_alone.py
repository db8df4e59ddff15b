"""The core, with nothing of the library but its support and the constraints, computes Figs. 1-4."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from conftest import ROOT
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import LinearConstraint

import measures as ms
from measures import datasets
from measures.solver.core.functionals import ExpectedCost

PROGRAM = """
import pickle, sys, types
import numpy as np

sys.modules["measures"] = types.ModuleType("measures")  # its own __init__ would import everything
sys.modules["measures"].__path__ = [sys.argv[1]]

from measures.solver.constraints.reading import Moment, read_rules
from measures.solver.constraints.start import first_point
from measures.solver.core.budget import Budget
from measures.solver.core.functionals import *
from measures.solver.core.gap import assess
from measures.solver.core.loop import StoppingRule, run_once
from measures.solver.core.measure import grid
from measures.solver.core.newton import newton_iterates
from measures.solver.core.options import Options, Tolerance
from measures.solver.core.paper.renorm import renorm
from measures.solver.core.paper.steepest import steepest


def newton(f, polytope, start):
    return newton_iterates(f, assess(*first_point(f, polytope, start), polytope, np.zeros(1)))


def by(procedure, f, tol, mass=1, constraints=()):
    def method(problem, start, _):
        return procedure(problem.f, problem.feasible.polytope, start)

    options = Options(method, StoppingRule, Tolerance(tol), 20_000, mass, read_rules(constraints))
    return run_once(options.problem_of(f), Budget(options))


MASSES = 1, 5, 25, 100
y, data = pickle.load(sys.stdin.buffer)
x, square, field = grid((0, 1), mesh=0.01), *(grid((0, 1), (0, 1), mesh=m) for m in (0.025, 0.05))
design = LogDeterminant(x, np.polynomial.legendre.legvander(2 * x - 1, 4))
densities = np.exp(-((y - x[:, None]) ** 2) / 0.02) / np.sqrt(0.02 * np.pi)
apart, even = np.linalg.norm(field[:, None] - field, axis=2), np.full(len(field), 1 / len(field))
results = {
    "1a": by(steepest, design, 2e-6),
    "1c": by(renorm, design, 2e-3, constraints=Moment(lambda x: x, 0.7, 0.7)),
    "2": by(steepest, MinusLogLikelihood(x, densities, np.ones(len(y))), 1e-5),
    **{f"3 {a}": by(newton, ExpectedCost(square, data, 2, 2**0.5), 1e-8, a) for a in MASSES},
    "4a": by(steepest, UncoveredDemand(field, apart <= 0.2 + 1e-9, even), 1e-4, 10),
    "4b": by(steepest, UncoveredDemand(field, np.exp(-apart / 0.2), even), 1e-4, 10),
}
folders = {name.split(".")[2] for name in sys.modules if name.startswith("measures.solver.")}
assert folders == {"core", "support", "constraints"}, folders
pickle.dump({k: (r.converged, r.value, r.gap) for k, r in results.items()}, sys.stdout.buffer)
"""


@pytest.mark.slow
def test_the_core_alone_computes_the_papers_figures():
    y, (data, _) = datasets.two_normals(), datasets.five_clusters()
    command = [sys.executable, "-c", PROGRAM, ROOT / "measures"]
    run = subprocess.run(command, input=pickle.dumps((y, data)), capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
    x, field = ms.grid((0, 1), mesh=0.01), ms.grid((0, 1), (0, 1), mesh=0.05)
    design = ms.DOptimality(np.polynomial.legendre.legvander(2 * x - 1, 4), x)
    clusters = ms.PMeans(data, ms.grid((0, 1), (0, 1), mesh=0.025), cap=2**0.5)
    best = {
        "1a": ms.minimize(design),
        "1c": ms.minimize(design, constraints=LinearConstraint(x, 0.7, 0.7)),
        "2": ms.npmle(y, ms.Normal(0.1), x),
        **{f"3 {mass}": ms.minimize(clusters, mass) for mass in (1, 5, 25, 100)},
        "4a": ms.optimal_coverage(field, 10, 0.2),
        "4b": ms.optimal_coverage(field, 10, stats.expon(scale=0.2)),
    }
    found = pickle.loads(run.stdout)
    assert found.keys() == best.keys()
    for name, (converged, value, gap) in found.items():
        assert converged and -best[name].gap - 1e-8 <= value - best[name].value <= gap + 1e-8, name


@pytest.mark.parametrize("beta", [1, 2, 3.5])
def test_plain_p_means_is_the_fast_one(beta):
    rng = np.random.default_rng(0)
    points, data = rng.integers(5, size=(30, 2)) / 4, rng.integers(5, size=(12, 2)) / 4
    plain, fast = ExpectedCost(points, data, beta, 0.8), ms.PMeans(data, points, beta, 0.8)
    weights, index = rng.random(30) * (rng.random(30) < 0.4), np.arange(0, 30, 4)
    assert plain.value(weights) == pytest.approx(fast.value(weights), rel=1e-13)
    assert_allclose(plain.gradient(weights), fast.gradient(weights), atol=1e-13)
    assert_allclose(plain.hessian(weights, index), fast.hessian(weights, index), atol=1e-13)
