"""The time to write a proof, and to check it."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import measures as ms

from .bench_cases import noisy_means
from .harness import duration, figure, once, table
from .proof import quadratic


def run() -> dict[str, str]:
    chance = ms.Composite(ms.Box((-10, 10)), linear=lambda x: -1.0 * (x >= 2))
    known = [ms.Moment(np.positive, 0, 0), ms.Moment(np.square, 1, 1)]
    (y, sd), rows = noisy_means(1000), []
    results = {
        "Cantelli's bound": ms.minimize(chance, constraints=known),
        "Full quadratic in 3 factors, D": quadratic("abc")(),
        "Normal mixture of 1,000": ms.npmle(y, ms.Normal(sd)),
    }
    with TemporaryDirectory() as folder:
        path = Path(folder, "proof.json")
        results["Cantelli's bound"].save_proof(path)  # which loads the writer
        for name, result in results.items():
            writing, _ = once(partial(result.save_proof, path))
            checking, (lower, upper, _) = once(partial(ms.verify, path))
            size, width = f"{path.stat().st_size / 1000:.1f} kB", (upper - lower) / result.gap
            rows.append([name, size, duration(writing), duration(checking), figure(width)])
    return {"verify": table(["Problem", "file", "to write", "to check", "width"], rows)}
