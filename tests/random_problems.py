"""Seeded random problems, each posed twice: for `minimize`, and independently for CVXPY."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from checked import ms
from scipy import stats
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.spatial.distance import cdist


def design(rng, n):
    x = np.sort(rng.uniform(-1, 1, n))
    m = rng.integers(2, 6)
    F = np.vander(x, m) if rng.random() < 0.5 else rng.normal(size=(n, m))
    return ms.DOptimality(F, x), lambda w: -cp.log_det(F.T @ cp.diag(w) @ F)


def mixture(rng, n):
    y = rng.standard_t(4, rng.integers(3, 40)) + rng.choice([-2, 2])
    x = np.linspace(y.min(), y.max(), n)
    L = stats.t.pdf(y[:, None] - x, df=rng.choice([3, 30]))
    counts = rng.integers(1, 4, len(y)) / len(y)
    return ms.MixtureLikelihood(L, x, counts), lambda w: -counts @ cp.log(L @ w)


def p_means(rng, n):
    d = rng.integers(1, 4)
    data, x = rng.random((rng.integers(1, 8), d)), rng.random((n, d))
    beta, cap, norm = rng.choice([0.5, 1, 2]), rng.uniform(0.5, 2), rng.choice([1, 2, np.inf])
    costs = np.minimum(cdist(data, x, "minkowski", p=norm), cap) ** beta

    def expression(w):
        total = 0
        for row in costs:
            edges = np.r_[np.sort(row), cap**beta]
            total += edges[0] + np.diff(edges) @ cp.exp(-(1.0 * (row <= edges[:-1, None]) @ w))
        return total

    return ms.PMeans(data, x, beta, cap, norm), expression


def coverage(rng, n):
    x = ms.grid((0, 1), (0, 1), mesh=1 / int(n**0.5)) if rng.random() < 0.5 else rng.random((n, 2))
    z = x if rng.random() < 0.5 else rng.random((30, 2))
    demand, r, distance = rng.random(len(z)), rng.uniform(0.15, 0.5), cdist(z, x)
    radius, K = [
        (r, 1.0 * (distance <= r)),
        (stats.expon(scale=r), np.exp(-distance / r)),
        (stats.uniform(0, 2 * r), np.maximum(1 - distance / (2 * r), 0)),
    ][rng.integers(3)]
    return ms.UncoveredVolume(x, radius, z, demand), lambda w: demand @ cp.exp(-K @ w)


FUNCTIONALS = [design, mixture, p_means, coverage]
KINDS = ["equality", "inequality", "range", "repeated", "cap", "free", "nonlinear", "excluded"]


@dataclass
class Problem:
    f: object
    options: dict
    program: cp.Problem
    weights: cp.Variable

    def reference(self):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # CVXPY warns when it stops short of 1e-10
            try:
                self.program.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
            except cp.SolverError:
                self.program.solve("SCS", eps=1e-9)
        return self.program.value


def random_problem(seed):
    """Constraints of random kinds, all met by one hidden measure, so the problem is feasible."""
    rng = np.random.default_rng(seed)
    f, expression = FUNCTIONALS[seed % 4](rng, rng.integers(12, 50))
    n, mass = len(f.points), rng.uniform(0.5, 5)
    kinds = {kind for kind in KINDS if rng.random() < 0.3}
    allowed = (np.arange(n) % 4 > 0) | ("excluded" not in kinds)
    hidden = rng.dirichlet(np.ones(n)) * allowed
    hidden *= mass / hidden.sum()
    w = cp.Variable(n, nonneg=True)
    ours, theirs = [], []

    def linear(A, low, high):
        ours.append(LinearConstraint(A, low, high))
        if np.array_equal(low, high):
            theirs.append(A @ w == low)
        else:
            theirs.extend([A @ w <= high] + [A @ w >= low] * bool(np.isfinite(low).all()))

    if "nonlinear" in kinds:
        centre = rng.dirichlet(np.ones(n)) * mass
        bound = 1.2 * np.sum((hidden - centre) ** 2)
        distance = lambda v: np.sum((v - centre) ** 2)  # noqa: E731
        ours.append(NonlinearConstraint(distance, -np.inf, bound, jac=lambda v: 2 * (v - centre)))
        theirs.append(cp.sum_squares(w - centre) <= bound)
    for kind, below, above in [
        ("equality", 0, 0),
        ("inequality", np.inf, 0.02),
        ("range", 0.1, 0.1),
    ]:
        if kind in kinds:
            A = rng.normal(size=(rng.integers(1, 4), n))
            linear(A, A @ hidden - below, A @ hidden + above)
            if "repeated" in kinds:
                scale = 10.0 ** rng.integers(-6, 7)
                ours.append(LinearConstraint(scale * A, scale * ours[-1].lb, scale * ours[-1].ub))
    if "excluded" in kinds:
        linear(1.0 * ~allowed, -np.inf, 0.0)
    options = {"mass": mass, "constraints": ours, "convex_constraints": True}
    if "cap" in kinds:
        options["upper"] = hidden * rng.uniform(1, 3, n) if rng.random() < 0.5 else hidden.max()
        theirs.append(w <= options["upper"])
    if "free" in kinds:
        options["mass"], price = None, rng.uniform(0.5, 2, n)
        linear(price, -np.inf, price @ hidden)
    else:
        theirs.append(cp.sum(w) == mass)
    return Problem(f, options, cp.Problem(cp.Minimize(expression(w)), theirs), w)
