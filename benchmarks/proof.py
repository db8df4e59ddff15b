"""What the proof on a Box adds to the time of the search."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import measures as ms

from .bench_cases import noisy_circles, noisy_means
from .harness import duration, figure, in_turn, table


def quadratic(names: str, criterion: str = "D") -> Callable[..., ms.Result]:
    formula = f"({'+'.join(names)})**2 + " + "+".join(f"I({name}**2)" for name in names)
    return partial(ms.optimal_design, formula, ms.Box(**dict.fromkeys(names, (-1, 1))), criterion)


def emax(dose: Any, theta: Any) -> Any:
    return theta[0] + theta[1] * dose / (theta[2] + dose)


def hill(dose: Any, theta: Any) -> Any:
    return theta[0] + theta[1] * dose ** theta[3] / (theta[2] ** theta[3] + dose ** theta[3])


def channel(**options: Any) -> ms.Result:
    y = np.arange(-240, 241) * 0.05

    def outputs(x: Any) -> Any:
        return 0.05 * np.exp(-((x[:, None] - y) ** 2) / 2) / np.sqrt(2 * np.pi)

    noise = np.log(2 * np.pi * np.e) / 2 - np.log(0.05)
    return ms.minimize(
        ms.Composite(ms.Box((-2, 2)), outputs, ms.losses.Entropy(), noise), **options
    )


def cases() -> list[tuple[str, int, Callable[..., ms.Result]]]:
    rng, doses, design = np.random.default_rng(0), ms.Box((0, 150)), ms.optimal_design
    bound = ms.Composite(ms.Box((0, 1)), linear=lambda x: np.exp(3 * x))
    moments = [ms.Moment(np.positive, 0.3, 0.3), ms.Moment(np.square, 0.15, 0.15)]
    exposure, (vectors, cov) = rng.uniform(1, 20, 10_000), noisy_circles(500)
    counts = rng.poisson(exposure * rng.gamma(2, size=10_000))
    (few, few_sd), (many, many_sd) = noisy_means(1000), noisy_means(100_000)
    return [
        ("A bound from two moments", 1, partial(ms.minimize, bound, constraints=moments)),
        ("A Gaussian channel, 481 outputs", 1, channel),
        ("Polynomial of degree 10", 1, partial(design, partial(np.vander, N=11), ms.Box((-1, 1)))),
        ("Emax", 1, partial(design, emax, doses, theta=[0, 1, 25])),
        ("Sigmoid Emax", 1, partial(design, hill, doses, theta=[0, 1, 25, 2.5])),
        ("Logistic", 1, partial(design, "x", ms.Box(x=(-5, 5)), family="logistic", theta=[0, 1])),
        ("Normal mixture of 1,000", 1, partial(ms.npmle, few, ms.Normal(few_sd))),
        ("Normal mixture of 100,000", 1, partial(ms.npmle, many, ms.Normal(many_sd))),
        ("Scale mixture of 1,000", 1, partial(ms.npmle, few, ms.ScaleMixture(few_sd))),
        ("Poisson mixture of 10,000", 1, partial(ms.npmle, counts, ms.Poisson(exposure))),
        ("Mixture of 500 vectors", 2, partial(ms.npmle, vectors, ms.MultivariateNormal(cov))),
        ("Full quadratic, D", 2, quadratic("ab")),
        ("Full quadratic, D", 3, quadratic("abc")),
        ("Full quadratic, I", 3, quadratic("abc", "I")),
        ("Full quadratic, D", 4, quadratic("abcd")),
    ]


def run() -> dict[str, str]:
    rows = []
    for name, d, solve in cases():
        status = solve().status
        search, both = in_turn(partial(solve, prove=False), solve, repeats=5)
        rows.append([name, d, status, duration(search), duration(both), figure(both / search)])
    return {
        "proof": table(
            ["Problem", "dimensions", "status", "search", "with the proof", "ratio"], rows
        )
    }
