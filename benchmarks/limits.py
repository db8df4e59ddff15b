"""How soon large calls end, after their time limit and after Ctrl-C."""

import signal
import warnings
from collections.abc import Callable
from threading import Timer
from time import perf_counter

import numpy as np
from scipy.optimize import LinearConstraint

import measures as ms

from .harness import once, table

MOMENTS = (0.5, 2.0, 5.0)  # seconds into a call


def calls() -> dict[str, Callable[..., object]]:
    """Each takes far longer than that."""
    rng, names = np.random.default_rng(0), [f"x{i}" for i in range(16)]
    box, cloud = ms.Box(**dict.fromkeys(names, (-1, 1))), rng.normal(0, 8, (100_000, 2))
    sites, fine = rng.random((1_000_000, 2)), ms.grid((0, 1), (0, 1), mesh=0.01)
    F, y = rng.normal(size=(400_000, 4)), rng.standard_t(2, 1_000_000)
    vectors, means = ms.MultivariateNormal(np.eye(2)), LinearConstraint(F.T, 0.1, 0.1)
    quadratic = f"({'+'.join(names)})**2 + " + "+".join(f"I({name}**2)" for name in names)
    finer = ms.grid((0, 1), (0, 1), mesh=0.001)
    return {
        "design, a quadratic in 16 factors": lambda **o: ms.optimal_design(quadratic, box, **o),
        "design, 400,000 capped points, 4 rows": lambda **o: ms.optimal_design(
            F, constraints=means, upper=1e-5, **o
        ),
        "mixture, 100,000 vectors": lambda **o: ms.npmle(cloud, vectors, **o),
        "mixture, a million precise means": lambda **o: ms.npmle(y, ms.Normal(0.01), **o),
        "P-means, 100,000 x 10,201": lambda **o: ms.p_means(sites[:100_000], 50, fine, **o),
        "coverage, a million scattered sites": lambda **o: ms.optimal_coverage(
            sites, 1e5, 0.003, **o
        ),
        "coverage, a million atoms": lambda **o: ms.optimal_coverage(finer, 4e4, 0.004, **o),
    }


def after_limit(call: Callable[..., ms.Result], seconds: float) -> float:
    time, result = once(lambda: call(max_time=seconds, progress=False))
    assert result.status == "stopped"
    return time - seconds


def after_interrupt(call: Callable[..., object], seconds: float) -> float:
    Timer(seconds, signal.raise_signal, [signal.SIGINT]).start()
    began = perf_counter()
    try:
        call(progress=False)
    except KeyboardInterrupt:
        return perf_counter() - began - seconds
    raise AssertionError("the call ended before it was interrupted")


def run() -> dict[str, str]:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    warnings.simplefilter("ignore", ms.ConvergenceWarning)
    rows = []
    for name, call in calls().items():
        call(max_time=3, progress=False)  # loads the compiled code
        delays = [max(after(call, t) for t in MOMENTS) for after in (after_limit, after_interrupt)]
        rows.append([name, *(f"{delay:.2f} s" for delay in delays)])
    return {"limits": table(["Call", "after `max_time`", "after Ctrl-C"], rows)}
