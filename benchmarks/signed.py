"""Signed and complex measures, beside a semidefinite program and two solvers of the lasso."""

import warnings
from functools import partial
from importlib.util import find_spec

import numpy as np

import measures as ms

from .harness import MISSING, duration, figure, in_turn, once, table, timed

CUTOFF, SPIKES, PENALTY, TOL = 50, 10, 2.0, 1e-6


def waves(x: np.ndarray, cutoff: int = CUTOFF) -> np.ndarray:
    return np.exp(-2j * np.pi * x[:, None] * np.arange(-cutoff, cutoff + 1))


def spikes(rng: np.random.Generator, count: int = SPIKES) -> np.ndarray:
    return (np.arange(count) + rng.uniform(0.2, 0.8, count)) / count


def semidefinite(data: np.ndarray, accuracy: float) -> tuple[float, float]:
    """The time and the value of the dual, in which a trigonometric polynomial is at most 1 in size
    if and only if a matrix is positive semi-definite (Candès and Fernandez-Granda, 2014)."""
    import cvxpy as cp

    n = len(data)
    M = cp.Variable((n + 1, n + 1), hermitian=True)
    p, sums = PENALTY * M[:n, n], [cp.sum(cp.diag(M[:n, :n], k)) for k in range(n - 1)]
    limits = [M >> 0, M[n, n] == 1, M[0, n - 1] == 0, cp.hstack(sums) == np.eye(n - 1)[0]]
    program = cp.Problem(cp.Maximize(cp.real(data.conj() @ p) - cp.sum_squares(p) / 4), limits)
    return once(lambda: program.solve("SCS", eps=accuracy))


def off_the_grid() -> str:
    rng = np.random.default_rng(0)
    noise = 0.05 * rng.normal(size=(2 * CUTOFF + 1, 2)) @ [1, 1j]
    data = np.exp(2j * np.pi * rng.random(SPIKES)) @ waves(spikes(rng)) + noise
    f = ms.Composite(ms.Box((0, 1)), waves, ms.losses.Squares(data))
    ours, found = timed(lambda: ms.minimize(f, None, signed="complex", penalty=PENALTY))
    rows = [[f"measures, {found.status}", duration(ours), f"{found.value:.6f}", ""]]
    for accuracy in (1e-5, 1e-8) if find_spec("cvxpy") else ():
        theirs, value = semidefinite(data, accuracy)
        name = f"CVXPY with SCS, to {accuracy:.0e}"
        rows.append([name, duration(theirs), f"{value:.6f}", figure(theirs / ours)])
    return table(["10 complex spikes, 101 coefficients", "time", "value", "times as long"], rows)


def recovery() -> str:
    rows, unit = [], ms.Box((0, 1))
    for count in (SPIKES, 2 * SPIKES):
        rng, features = np.random.default_rng(0), partial(waves, cutoff=5 * count)
        data = np.exp(2j * np.pi * rng.random(count)) @ features(spikes(rng, count))
        solve = partial(ms.minimize, signed="complex")
        exact = partial(solve, ms.Composite(unit), None, ms.Moment(features, data, data), penalty=1)
        near = partial(solve, ms.Composite(unit, features, ms.losses.Squares(data)), penalty=0.01)
        result, (with_penalty, exactly) = exact(), in_turn(near, exact, repeats=5)
        atoms = len(result.measure.support().weights)
        times = duration(with_penalty), duration(exactly), figure(exactly / with_penalty)
        rows.append([f"{count} from {len(data)}", result.status, atoms, *times])
    return table(["Spikes", "status", "atoms", "with a penalty", "exactly", "ratio"], rows)


def lasso() -> str:
    """Each peer gets the loosest of its tolerances at which its gap is within `TOL`."""
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 5000)
    A = np.exp(-(((x[:, None] - np.linspace(0, 1, 200)) / 0.015) ** 2) / 2)
    data = rng.choice([-1, 1], SPIKES) @ A[(5000 * spikes(rng)).astype(int)]
    data += 0.05 * rng.normal(size=len(data))
    penalty = 0.1 * np.abs(A @ data).max()

    def gap(weights: np.ndarray) -> float:
        residual = data - weights @ A
        p = 2 * residual * min(penalty / np.abs(2 * A @ residual).max(), 1)
        return 1 - (p @ data - p @ p / 4) / (residual @ residual + penalty * np.abs(weights).sum())

    def solve() -> ms.Result:
        f = ms.Composite(x, A, ms.losses.Squares(data))
        return ms.minimize(f, None, signed=True, penalty=penalty, tol=TOL)

    ours, found = timed(solve)
    rows = [["measures", duration(ours), f"{gap(found.measure.weights):.0e}", ""]]
    for name in ("skglm", "celer"):
        if not find_spec(name):
            rows.append([name, MISSING, "", ""])
            continue
        for tol in 10.0 ** -np.arange(4, 11):
            peer = __import__(name).Lasso(penalty / (2 * len(data)), tol=tol, fit_intercept=False)
            with warnings.catch_warnings(action="ignore"):  # of their inner loops; the gap decides
                theirs, _ = timed(lambda peer=peer: peer.fit(A.T, data), 1)
            if gap(peer.coef_) <= TOL or theirs > 5:
                break
        rows.append([name, duration(theirs), f"{gap(peer.coef_):.0e}", figure(theirs / ours)])
    return table(["A lasso on 5,000 nodes, 200 samples", "time", "gap", "times as long"], rows)


def run() -> dict[str, str]:
    return {"lasso": lasso(), "semidefinite": off_the_grid(), "recovery": recovery()}
