"""The data of the examples. The paper describes its samples but does not list them, so the first
two are seeded draws from its descriptions."""

from typing import TYPE_CHECKING

import numpy as np

from .solver.support.checks import Array, as_count, as_positive

if TYPE_CHECKING:
    from pandas import DataFrame


def two_normals(size: int = 30, sigma: float = 0.1, seed: int = 0) -> Array:
    """Draw section 7.2's sample: a third is normal about 0.4, and the rest about 0.6."""
    size, sigma = as_count("size", size), as_positive("sigma", sigma)
    means = np.where(np.arange(size) < size / 3, 0.4, 0.6)
    return means + sigma * np.random.default_rng(seed).standard_normal(size)


def five_clusters(seed: int = 0) -> tuple[Array, Array]:
    """Draw section 7.3's 69 points in five normal clusters, and return the centres too."""
    centres = np.array([[0.2, 0.22], [0.22, 0.75], [0.52, 0.5], [0.8, 0.8], [0.78, 0.22]])
    noise = 0.055 * np.random.default_rng(seed).standard_normal((69, 2))
    return np.clip(np.repeat(centres, [14, 12, 16, 13, 14], axis=0) + noise, 0, 1), centres


def airports() -> "DataFrame":
    """Return the airports of the contiguous United States, with planar coordinates x and y in km.

    The list is the Federal Aviation Administration's, as packaged in vega-datasets. The projection
    is Albers's, with standard parallels 29.5 and 45.5; it distorts distances by about 1% at most.
    """
    from pyproj import Proj
    from vega_datasets import local_data

    table = local_data.airports().query("24 < latitude < 50 and -125 < longitude < -66")
    albers = Proj("+proj=aea +lat_1=29.5 +lat_2=45.5 +lon_0=-96 +lat_0=23 +R=6371000 +units=km")
    x, y = albers(table.longitude, table.latitude)
    return table.assign(x=x, y=y).reset_index(drop=True)


def insurance_claims() -> tuple[np.ndarray, np.ndarray]:
    """Return numbers of claims in a year, and how many of 9,461 policy holders made each.

    From Efron and Hastie, Computer Age Statistical Inference (2016), Table 6.1.
    """
    return np.arange(8), np.array([7840, 1317, 239, 42, 14, 4, 4, 1])
