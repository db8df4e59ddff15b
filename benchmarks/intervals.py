"""How often the default intervals hold the truth, and how wide they are beside an oracle's."""

from itertools import product

import numpy as np
from scipy import special

import measures as ms

from .harness import table

LEVELS = 0.05, 0.95
PRIORS = {  # of an effect, which each family turns into its own parameter
    "smooth": lambda rng, n: rng.normal(0, 1, n),
    "weak": lambda rng, n: rng.normal(0, 0.5, n),
    "skewed": lambda rng, n: rng.gamma(1.5, 1, n) - 1,
    "narrow, far from zero": lambda rng, n: rng.normal(3, 0.4, n),
    "two peaks": lambda rng, n: rng.choice([-1.5, 1.5], n) + rng.normal(0, 0.3, n),
    "mostly null": lambda rng, n: rng.normal(0, 2, n) * (rng.random(n) < 0.2),
}
SPARSE = {  # of 300 effects, in standard errors
    "five of 20 to 60": lambda rng: np.r_[np.zeros(295), rng.uniform(20, 60, 5)],
    "five of 6 to 12": lambda rng: np.r_[np.zeros(295), rng.uniform(6, 12, 5)],
    "95% zeros, the rest N(0, 16)": lambda rng: rng.normal(0, 4, 300) * (rng.random(300) < 0.05),
    "Student's t with 2 degrees": lambda rng: rng.standard_t(2, 300),
    "normal": lambda rng: rng.normal(size=300),
}
SIZES = {30: 30, 300: 6, 3000: 3}  # rows, and seeds
FAMILIES = "normal", "scales", "Poisson", "binomial"


def simulated(family: str, prior: str, n: int, seed: int) -> tuple[float, float]:
    """The share of the truths that are covered, and the mean width over that of the oracle, who
    knows the prior."""
    rng = np.random.default_rng(seed)
    effects, known = PRIORS[prior](rng, n + 2000), rng.choice([0.5, 1, 2], n)
    if family in ("normal", "scales"):
        x, noise = effects, (ms.Normal if family == "normal" else ms.ScaleMixture)(known)
        y = rng.normal(x[:n], known)
        logs = -(((y[:, None] - x[n:]) / known[:, None]) ** 2) / 2
    elif family == "Poisson":
        x, noise = 4 * np.exp(effects / 2), ms.Poisson(known)
        y = rng.poisson(x[:n] * known)
        logs = y[:, None] * np.log(x[n:]) - known[:, None] * x[n:]
    else:
        x, noise = special.expit(effects / 2 - 0.5), ms.Binomial(20 * known)
        y = rng.binomial((20 * known).astype(int), x[:n])
        logs = y[:, None] * special.logit(x[n:]) + 20 * known[:, None] * np.log1p(-x[n:])
    low, high = ms.npmle(y, noise).posterior_quantile(LEVELS).T
    order = np.argsort(x[n:])
    chances = np.cumsum(special.softmax(logs[:, order], axis=1), axis=1)
    start, end = (x[n:][order][np.argmax(chances >= q, axis=1)] for q in LEVELS)
    return np.mean((low <= x[:n]) & (x[:n] <= high)), np.mean(high - low) / np.mean(end - start)


def extremes(family: str, prior: str, seed: int) -> float:
    """The share of the five most extreme rows whose truth the 95% interval holds."""
    rng, options = np.random.default_rng(seed), {}
    x = SPARSE[prior](rng)
    y, noise = rng.normal(x), ms.ScaleMixture() if family == "scales" else ms.Normal()
    if family == "Poisson":  # on these scales a count has a standard error of 1/2
        x = (4 + abs(x) / 2) ** 2
        y, noise = rng.poisson(x), ms.Poisson()
    elif family == "binomial":
        x = np.sin(np.minimum(0.2 + abs(x) / 60, 1.5)) ** 2
        y, noise = rng.binomial(900, x), ms.Binomial(900)
    elif family == "normal vectors":
        x = np.c_[x, SPARSE[prior](rng)]
        y, noise = rng.normal(x), ms.MultivariateNormal(np.eye(2))
    elif family == "own":
        noise, options = (
            lambda y, x: -((y - x) ** 2) / 2,
            {"points": ms.Box((min(y) - 4, max(y) + 4))},
        )
    ends = ms.npmle(y, noise, prove=False, **options).posterior_quantile([0.025, 0.975])
    rows = np.argsort(np.linalg.norm(y.reshape(300, -1), axis=1))[-5:]
    return np.mean(((ends[..., 0] <= x) & (x <= ends[..., 1]))[rows])


def run() -> dict[str, str]:
    rows, families = [], [*FAMILIES, "normal vectors", "own"]
    for prior, (n, seeds) in product(PRIORS, SIZES.items()):
        cells = [np.mean([simulated(f, prior, n, k) for k in range(seeds)], 0) for f in FAMILIES]
        rows.append([prior, f"{n:,}", *(f"{held:.2f} ({width:.2f})" for held, width in cells)])
    far = [
        [prior, *(f"{np.mean([extremes(f, prior, k) for k in range(40)]):.2f}" for f in families)]
        for prior in SPARSE
    ]
    return {
        "intervals": table(["Prior", "rows", *FAMILIES], rows),
        "extreme rows": table(["Truth", *families], far),
    }
