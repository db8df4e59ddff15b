"""`from checked import ms` is the library, with every solver's result put to `assert_true`.

Each built-in functional and each entry point gets a twin here, in plain NumPy and SciPy, made from
the same arguments. A test's own functional is its own twin.
"""

import functools
import inspect
import itertools
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import twins
from design_twins import design_criterion, quadrature
from scipy import sparse, special, stats
from scipy.optimize import LinearConstraint, NonlinearConstraint, milp
from scipy.spatial.distance import cdist
from truth import assert_feasible, assert_true, constraint_rows

import measures


@dataclass
class Twin:
    both: object  # the value and the gradient
    convex: bool = True
    accuracy: float = 1e-9

    def value(self, weights):
        return self.both(weights)[0]

    def gradient(self, weights):
        return self.both(weights)[1]


def rows_of(points):
    return np.asarray(points, float).reshape(len(points), -1)


# ---- Functionals


def design_twin(F, points=None, K=None, logarithmic=True, known=None):
    """In an orthonormal basis, so that raw monomials keep their digits."""
    F = np.asarray(F, float)
    known = F[:0] if known is None else known
    Q, R = np.linalg.qr(np.vstack([F, known]))
    rows, made = Q[: len(F)], Q[len(F) :]
    shift = -2 * np.log(np.abs(R.diagonal())).sum() if K is None else 0
    K = np.eye(len(R)) if K is None else np.linalg.solve(R.T, K)

    def both(weights):
        solved = np.linalg.solve((rows.T * weights) @ rows + made.T @ made, K)
        C, effects = K.T @ solved, rows @ solved
        if not logarithmic:
            return np.trace(C), -np.sum(effects**2, axis=1)
        return shift + np.linalg.slogdet(C)[1], -np.sum(effects @ np.linalg.inv(C) * effects, 1)

    return Twin(both)


def mixture_twin(L, points=None, counts=None, log=False):
    with np.errstate(divide="ignore"):
        logs = np.asarray(L, float) if log else np.log(L)
    counts = np.ones(len(logs)) if counts is None else np.asarray(counts, float)
    logs, counts = logs[counts > 0], counts[counts > 0]

    def both(weights):
        marginal = special.logsumexp(logs[:, weights > 0], 1, weights[weights > 0])
        return -counts @ marginal, -counts @ np.exp(logs - marginal[:, None])

    return Twin(both)


def p_means_twin(data, points, beta=2, cap=None, norm=2, weights=None):
    data, points = rows_of(data), rows_of(points)
    lengths = norm(data[:, None] - points) if callable(norm) else cdist(data, points, "m", p=norm)
    cap = lengths.max() if cap is None else cap
    costs = np.minimum(lengths, cap) ** beta
    costs = costs if weights is None else np.repeat(costs, np.asarray(weights, int), axis=0)

    def both(masses):
        value, tails = twins.p_means(costs, cap**beta, masses)
        return value, -tails.sum(axis=0)

    return Twin(both)


def coverage_twin(points, radius, demand_points=None, demand=None, reach=None):
    sites = rows_of(points)
    targets = sites if demand_points is None else rows_of(demand_points)
    demand = np.full(len(targets), 1 / len(targets)) if demand is None else np.asarray(demand)
    distances = cdist(targets, sites)
    if hasattr(radius, "pmf") and radius.pmf(radius.median()) > 0:
        sizes = getattr(radius, "xk", radius.support()[0] + np.arange(200))
        K = (distances[..., None] <= sizes * (1 + 1e-9)) @ radius.pmf(sizes)
    elif hasattr(radius, "support"):
        K = (getattr(radius, "sf", None) or radius.ccdf)(distances)
    elif callable(radius):
        offsets = (targets[:, None] - sites).reshape(-1, sites.shape[1])
        K = radius(offsets if sites.shape[1] > 1 else offsets[:, 0]).reshape(distances.shape)
        K = K * (distances <= (reach or np.inf))
    else:
        K = 1.0 * (distances <= radius * (1 + 1e-9))
    return Twin(lambda weights: twins.coverage(K, demand, weights, [])[:2])


def composite_twin(space, features=None, loss=None, linear=None):
    x = np.asarray(space, float)
    if hasattr(features, "rmatmat"):
        features = features.rmatmat(np.eye(len(x))).T
    A = features(x) if callable(features) else features
    A = sparse.eye_array(len(x)) if A is None else rows_of(A.toarray() if sparse.issparse(A) else A)
    cost = np.zeros(len(x)) + (0 if linear is None else linear(x) if callable(linear) else linear)
    outer = {
        type(None): lambda z: (0, 0 * z),
        measures.losses.Squares: lambda z: (np.sum((z - loss.target) ** 2), 2 * (z - loss.target)),
        measures.losses.Exp: lambda z: (np.sum(loss.demand / np.e**z), -loss.demand / np.e**z),
        measures.losses.Entropy: lambda z: (-special.entr(z).sum(), np.log(z + 1e-300) + 1),
        measures.losses.Log: lambda z: (
            -special.xlogy(loss.counts, z).sum(),
            -loss.counts / (z + 1e-300),
        ),
    }.get(type(loss), lambda z: (loss.value(z), loss.gradient(z)))

    def both(weights):
        value, slope = outer(weights @ A)
        return value + cost @ weights, A @ slope + cost

    return Twin(both, getattr(loss, "convex", loss is None))


def with_twin(kind, make_twin):
    def make(*arguments, **options):
        f = kind(*arguments, **options)
        f.twin = functools.cache(lambda: make_twin(*arguments, **options))
        return f

    return make


# ---- Solvers


def checking(solver):
    """Turns check(result, **the solver's arguments) into the solver that calls it."""

    def decorate(check):
        def solve(*arguments, **options):
            result = solver(*arguments, **options)
            given = inspect.signature(solver).bind(*arguments, **options)
            given.apply_defaults()
            check(result, **given.arguments.pop("options", {}), **given.arguments)
            return result

        return solve

    return decorate


def twin_of(f):
    return f.twin() if hasattr(f, "twin") else f


def elsewhere(box, x, atoms, count=300):
    """Random points of a box, or around all of x; and some at every distance from the atoms."""
    rng, span = np.random.default_rng(0), np.ptp(x, axis=0)
    low, high = (x.min(axis=0) - span, x.max(axis=0) + span) if box is None else (box.low, box.high)
    shape = (count, *x.shape[1:])
    offsets = span * rng.normal(size=shape) * 10 ** rng.uniform(-7, -1, shape)
    beside = rng.choice(atoms if len(atoms) else x, count) + offsets
    points = np.r_[rng.uniform(low, high, shape), beside].clip(low, high)
    for cut in getattr(box, "_cuts", ()):
        values = cut.values(rows_of(points))
        points = points[((cut.low <= values) & (values <= cut.high)).all(axis=1)]
    return points


def listed(constraints, points):
    given = constraints(points) if callable(constraints) else constraints
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


@checking(measures.minimize)
def minimize(result, f, **options):
    if not isinstance(f.points, measures.Box):
        return assert_true(result, twin_of(f), **options)
    if result.certified:  # then the gap must hold on other points too
        x, weights = result.measure.points, result.measure.weights
        x = np.r_[x, elsewhere(f.points, x, x[weights > 0])]
        wider = measures.Measure(x, np.r_[weights, np.zeros(len(x) - len(weights))])
        result = replace(result, measure=wider, level=np.zeros(len(x)))
    return assert_true(result, composite_twin(result.measure.points, *f._functions), **options)


@checking(measures.go_steep)
def go_steep(result, f, mass, tol, **others):
    assert_true(result, twin_of(f), mass, tol=0, atol=tol * mass)


@checking(measures.go_renorm)
def go_renorm(result, f, h, a, tol, **others):
    result = replace(result, multipliers=np.r_[0, result.multipliers])
    sides, atol = LinearConstraint(h, a, a), tol * result.measure.mass
    assert_true(result, twin_of(f), None, sides, tol=0, atol=atol)


@checking(measures.p_means)
def p_means(result, data, points, beta, cap, norm, weights, **options):
    if weights is not None:  # a row of no weight does not even set the cap
        is_counted = np.asarray(weights) > 0
        data, weights = np.asarray(data)[is_counted], np.asarray(weights)[is_counted]
    if isinstance(points, measures.Box):
        assert not result.certified
        corners = np.array(list(itertools.product(*zip(points.low, points.high, strict=True))))
        cap = cap or cdist(rows_of(data), corners, "m", p=norm).max()
    twin = p_means_twin(data, result.measure.points, beta, cap, norm, weights)
    assert_true(result, twin, **options)


@checking(measures.optimal_coverage)
def optimal_coverage(result, points, mass, cost, budget, target, constraints=(), **options):
    if isinstance(points, measures.Box):  # test_grids.py checks these against the true areas
        assert not result.certified
        return
    names = ("radius", "demand_points", "demand", "reach")
    twin = coverage_twin(points, *(options.pop(name) for name in names))
    weights, sides = result.measure.weights, listed(constraints, result.measure.points)
    prices = np.broadcast_to(1.0 if cost is None else cost, len(weights))
    if budget is not None:
        sides.append(LinearConstraint(prices, ub=budget))
    if target is not None and (sides or cost is not None):
        sides.append(LinearConstraint(prices, ub=prices @ weights))
    elif target is not None:
        mass = weights.sum()
    assert_true(result, twin, mass, sides, **options)
    if target is not None and result.converged:
        assert twin.value(weights) <= (1 - target) * twin.value(0 * weights) * (1 + 1e-12)


def log_densities(y, family, x):
    y = np.array(y, float, ndmin=1)
    if isinstance(family, measures.MultivariateNormal):
        covariances = np.broadcast_to(family.cov, (len(y), *family.cov.shape[-2:]))
        pairs = zip(y, covariances, strict=True)
        return np.array([np.atleast_1d(stats.multivariate_normal(*p).logpdf(x)) for p in pairs])
    if callable(family):
        return family(y[:, None], x[None])
    x = x[:, None]
    if isinstance(family, measures.Poisson):
        return stats.poisson.logpmf(y, x * family.exposure).T
    if isinstance(family, measures.Binomial):
        return stats.binom.logpmf(y, family.trials, x).T
    is_scale = isinstance(family, measures.ScaleMixture)
    logs = stats.norm.logpdf(y, *((0, np.hypot(x, family.sd)) if is_scale else (x, family.sd)))
    return np.where(np.isinf(family.sd), 0, logs).T


@checking(measures.npmle)
def npmle(result, y, family, points, counts, mean, null_mass, constraints=(), **options):
    x = result.measure.points
    if np.isnan(result.value):
        return assert_true(result, None)
    sides = listed(constraints, x)
    sides += [] if mean is None else [LinearConstraint(x.T, mean, mean)]
    sides += [] if null_mass is None else [LinearConstraint(np.abs(x) < 1e-15, lb=null_mass)]
    twin = mixture_twin(log_densities(y, family, x), counts=counts, log=True)
    if isinstance(family, measures.Poisson):  # SciPy subtracts terms of the size of the counts
        twin.accuracy += 1e-14 * np.max(y)
    assert_true(result, twin, 1.0, sides, **options)
    if result.certified and (points is None or isinstance(points, measures.Box)) and not sides:
        weights, counts = (
            result.measure.weights,
            np.ones(len(np.atleast_1d(y))) if counts is None else counts,
        )
        wider = np.r_[x, elsewhere(points, x, result.measure.support().points)]
        wider = wider.clip(*family.domain) if hasattr(family, "domain") else wider
        twin = mixture_twin(log_densities(y, family, wider), counts=counts, log=True)
        gradient = twin.gradient(np.r_[weights, np.zeros(len(wider) - len(x))])
        rounding = (1e-9 + 1e-14 * np.max(y) * isinstance(family, measures.Poisson)) * np.sum(
            counts
        )
        assert gradient.min() >= -np.sum(counts) - result.gap - rounding


@checking(measures.optimal_design)
def optimal_design(result, model, points, criterion, constraints=(), at_most=None, **options):
    """A certified design on a Box is also tried at points that the solver never saw."""
    if np.isnan(result.value):
        return assert_true(result, None)
    x, weights = result.measure.points, result.measure.weights
    is_box = isinstance(points, measures.Box)
    if is_box and result.certified:
        x = np.r_[x, elsewhere(points, x, x[weights > 0])]
        weights = np.r_[weights, np.zeros(len(x) - len(weights))]

    def presented(x):
        if is_box and points.names:
            return pd.DataFrame(rows_of(x), columns=points.names)
        return pd.DataFrame(points) if hasattr(points, "keys") else x

    table, names = presented(x), {criterion, *(at_most or ())}
    sides = [
        LinearConstraint(np.transpose(c.h(table)), c.lb, c.ub)
        if isinstance(c, measures.Moment)
        else c
        for c in listed(constraints, table)
    ]
    mass, caps = options.get("mass", 1.0), options.get("upper")
    caps = np.broadcast_to(np.inf if caps is None else caps, len(weights))
    if result.converged:
        assert_feasible(weights, mass, *constraint_rows(sides, x, weights), caps)
    region = table, np.full(len(x), 1 / len(x))
    if is_box and "I" in names:
        if points._cuts:  # test_regions.py checks these means against their closed forms
            return None
        nodes, shares = quadrature(points)
        region = presented(nodes if nodes.shape[1] > 1 else nodes[:, 0]), shares
    each = {name: Twin(design_criterion(name, model, table, region, options)) for name in names}
    if callable(model):  # a loose tol is for a function with few digits, such as an ODE solver
        each[criterion].accuracy = max(1e-9, options.get("tol", 0) / 100)
    for name, limit in (at_most or {}).items():
        sides.append(NonlinearConstraint(each[name].value, -np.inf, limit, each[name].gradient))
    if names.isdisjoint(("c", "Ds", "E")):
        wider = replace(result, measure=measures.Measure(x, weights), level=np.zeros(len(x)))
        return assert_true(wider, each[criterion], constraints=sides, **options)
    return assert_no_better_design(result, each[criterion], weights, mass, sides, caps)


def assert_no_better_design(result, twin, weights, mass, sides, caps):
    """Where a criterion is not smooth, its gradient is one of many and proves nothing. So rivals
    are sought directly, downhill from a nearby design that has mass everywhere."""
    value, accuracy = twin.value(weights), 1e-7 * abs(result.value) + 1e-9
    assert abs(value - result.value) <= accuracy, f"value {result.value}, recomputed {value}"
    limits = [side for side in sides if isinstance(side, NonlinearConstraint)]
    assert not result.converged or all(s.fun(weights) <= s.ub + 1e-7 * abs(s.ub) for s in limits)
    if not result.certified:
        return
    held = [side for side in sides if isinstance(side, LinearConstraint)]
    held += [LinearConstraint(np.ones(len(weights)), mass, mass)] * (mass is not None)
    for spread in (1e-2, 1e-4, 1e-6):
        gradient = twin.gradient(weights + spread * weights.mean())
        vertex = milp(gradient / np.abs(gradient).max(), constraints=held, bounds=(0, caps)).x
        for share in 10.0 ** -np.arange(8):
            rival = (1 - share) * weights + share * vertex.clip(0)
            if all(limit.fun(rival) <= limit.ub for limit in limits):
                assert twin.value(rival) >= result.value - result.gap - accuracy


ms = SimpleNamespace(**{name: getattr(measures, name) for name in measures.__all__})
vars(ms).update(
    DOptimality=with_twin(measures.DOptimality, design_twin),
    MixtureLikelihood=with_twin(measures.MixtureLikelihood, mixture_twin),
    PMeans=with_twin(measures.PMeans, p_means_twin),
    UncoveredVolume=with_twin(measures.UncoveredVolume, coverage_twin),
    Composite=with_twin(measures.Composite, composite_twin),
    minimize=minimize,
    go_steep=go_steep,
    go_renorm=go_renorm,
    p_means=p_means,
    optimal_coverage=optimal_coverage,
    npmle=npmle,
    optimal_design=optimal_design,
)
