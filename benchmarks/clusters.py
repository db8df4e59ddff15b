"""Starts for k-means: from the P-mean, at random, and by k-means++."""

import numpy as np
from sklearn import datasets
from sklearn.cluster import KMeans
from sklearn.preprocessing import scale

import measures as ms
from measures.datasets import airports, five_clusters

from .harness import duration, once, table

SEEDS = 30


def data_sets() -> dict[str, tuple[np.ndarray, int]]:
    return {
        "Fig. 3": (five_clusters()[0], 5),
        "iris": (datasets.load_iris().data, 6),
        "wine, scaled": (scale(datasets.load_wine().data), 6),
        "breast cancer, scaled": (scale(datasets.load_breast_cancer().data), 8),
        "digits": (datasets.load_digits().data, 10),
        "airports": (airports()[["x", "y"]].to_numpy(), 20),
        "25 blobs": (datasets.make_blobs(2000, 3, centers=25, random_state=0)[0], 25),
    }


def row(name: str, data: np.ndarray, k: int) -> list[str]:
    def inertia(seed: int, init: object, n_init: int = 1) -> float:
        return KMeans(k, init=init, n_init=n_init, random_state=seed).fit(data).inertia_

    paper, (time, heavy) = ms.p_means(data, k), once(lambda: ms.p_means(data, 4 * k))
    starts = [
        lambda s: inertia(s, "random"),
        lambda s: inertia(s, "k-means++"),
        lambda s: inertia(s, "k-means++", 10),
        lambda s: inertia(s, paper.centres(k, s, "sample")),
        lambda s: inertia(s, paper.centres(k, s, "systematic")),
        lambda s: inertia(s, paper.centres(k, s)),
        lambda s: inertia(s, heavy.centres(k, s)),
    ]
    values = np.array([[start(seed) for seed in range(SEEDS)] for start in starts])
    excess = [f"{abs(share):.1%}" for share in values.mean(axis=1) / values.min() - 1]
    ten, _ = once(lambda: inertia(0, "k-means++", 10))
    return [
        f"{name}, {len(data):,} x {data.shape[1]}",
        str(k),
        *excess,
        duration(time),
        duration(ten),
    ]


def run() -> dict[str, str]:
    header = ["Data", "k", "random", "k-means++", "best of 10 k-means++", "sample", "systematic"]
    header += ["reduce", "reduce, mass 4k", "time of that P-mean", "time of best of 10"]
    return {"clusters": table(header, [row(name, *case) for name, case in data_sets().items()])}
