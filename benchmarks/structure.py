"""Problems for which a field has a short method of its own, beside that method."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np

import measures as ms

from .bench_cases import dual_newton, four_corners, scenarios, separable_pass, wide_regression
from .harness import MISSING, duration, figure, in_turn, table

TOL = 1e-6
Case = tuple[Callable[[], ms.Result], Callable[[], object] | None]


def entropy(size: int, count: int) -> Case:
    H, means = scenarios(size, count)

    def solve() -> ms.Result:
        f = ms.Composite(np.arange(size), loss=ms.losses.Entropy())
        return ms.minimize(f, constraints=ms.Moment(lambda _: H, means, means), tol=TOL)

    return solve, partial(dual_newton, H, means)


def vectors(on_grid: bool, spread: float = 0.0) -> Case:
    y, axis = four_corners(100_000), np.linspace(-7, 7, 100)
    sd = np.random.default_rng(0).uniform(1 - spread, 1 + spread, y.shape)
    family = ms.MultivariateNormal(sd[:, None] ** 2 * np.eye(2) if spread else np.eye(2))
    points = ms.grid((-7, 7), (-7, 7), mesh=14 / 99) if on_grid else None
    solve = partial(ms.npmle, y, family, points, tol=TOL, prove=None if on_grid else False)
    return solve, partial(separable_pass, y, axis)


def lasso(shares: np.ndarray) -> Case:
    X, y = wide_regression(1000, 20_000)
    penalties = shares * 2 * np.abs(X.T @ y).max()

    def solve() -> ms.Result:
        f, start = ms.Composite(np.arange(X.shape[1]), X.T, ms.losses.Squares(y)), None
        for penalty in penalties:
            found = ms.minimize(f, signed=True, penalty=penalty, tol=TOL, start=start)
            start = found.measure.weights
        return found

    if not find_spec("celer"):
        return solve, None
    from celer import celer_path

    return solve, partial(celer_path, X, y, "lasso", alphas=penalties / (2 * len(y)), tol=1e-7)


CASES = {
    "Maximum entropy: 100,000 scenarios, 5 means": ("dual Newton", lambda: entropy(10**5, 5)),
    "A million scenarios": ("dual Newton", lambda: entropy(10**6, 5)),
    "30,000 scenarios, 50 means": ("dual Newton", lambda: entropy(30_000, 50)),
    "100,000 normal pairs, 100 x 100 grid": ("one separable pass", lambda: vectors(True)),
    "The same, with unequal errors": ("one separable pass", lambda: vectors(True, 0.2)),
    "Equal errors, off the grid, `prove=False`": ("one separable pass", lambda: vectors(False)),
    "Lasso, 1,000 x 20,000, 1/20 of the top penalty": ("celer", lambda: lasso(np.array([0.05]))),
    "The same, at 1/100": ("celer", lambda: lasso(np.array([0.01]))),
    "A path of 50 penalties": ("celer", lambda: lasso(np.geomspace(1, 0.01, 50))),
}


def run() -> dict[str, str]:
    rows = []
    for name, (peer, case) in CASES.items():
        solve, theirs = case()
        status, times = solve().status, in_turn(*filter(None, (solve, theirs)), repeats=1)
        ratio = figure(times[0] / times[1]) if theirs else MISSING
        rows.append([name, status, duration(times[0]), peer, ratio])
    return {"structure": table(["Problem", "status", "time", "beside", "times as long"], rows)}
