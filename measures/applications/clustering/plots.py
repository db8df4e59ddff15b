"""P-means over their data. On a grid a P-mean has atoms, so contours need smoothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...engine import Measure
from ...solver.plots.measure import discs, stems
from ...solver.plots.style import COLOURS, ORANGE, RED, axes
from ...solver.support.checks import Array, as_positive
from ...solver.support.positions import as_rows, evenly

MOST_SHOWN = 5000
PRINCIPAL = ["first principal component", "second principal component"]


def plot_clusters(
    measure: Measure, data: Array, bandwidth: float | None = None, ax: Any = None
) -> Any:
    """Draw rings for the data, discs for the atoms, and contours of the atoms smoothed by a
    Gaussian.

    The bandwidth is 3% of the picture by default. Beyond two dimensions, the picture is of the
    data's first two principal components.
    """
    ax, atoms = axes(ax, size=(5.5, 4.6)), measure.support()
    data, places = data[evenly(len(data), MOST_SHOWN)], as_rows(atoms.points)
    if data.shape[1] == 1:
        stems(ax, places[:, 0], atoms.weights, ORANGE)
        ax.plot(data[:, 0], np.zeros(len(data)), "k+", markersize=4, markeredgewidth=0.5)
        ax.set(xlabel="x", ylabel="mass")
        return ax
    frame, labels = measure.points, ["x1", "x2"]
    if data.shape[1] > 2:
        (data, places, frame), labels = _on_principal_plane(data, places, frame), PRINCIPAL
    low = np.minimum(frame.min(axis=0), data.min(axis=0))
    high = np.maximum(frame.max(axis=0), data.max(axis=0))
    size = np.max(high - low) or 1.0
    width = 0.03 * size if bandwidth is None else as_positive("bandwidth", bandwidth)
    x, y = np.linspace(low - 0.04 * size, high + 0.04 * size, 151).T
    across = np.exp(-0.5 * ((x[:, None] - places[:, 0]) / width) ** 2)
    up = np.exp(-0.5 * ((y[:, None] - places[:, 1]) / width) ** 2)
    density = (up * atoms.weights) @ across.T
    heights = density.max() * np.linspace(0.1, 1, 6)
    ax.contourf(x, y, density, heights, cmap="Blues", vmin=-heights[1], vmax=2.2 * heights[-1])
    is_few = len(data) < 500  # then a ring is wide enough to show a disc inside it
    rings = {"color": "black", "fillstyle": "none", "markeredgewidth": 0.5}
    ax.plot(*data.T, "o", markersize=7.5 if is_few else 1.5, alpha=0.6, **rings)
    discs(ax, places, atoms.weights, RED, largest=36)
    ax.set(xlabel=labels[0], ylabel=labels[1], aspect=_aspect(np.array([x, y]).T))
    return ax


def plot_partition(data: Array, labels: np.ndarray, centres: Array, ax: Any = None) -> Any:
    """Draw each row in the colour of its cluster, from 1 up, and each centre as its number. Rows
    with one coordinate make a histogram."""
    ax, numbers, names = axes(ax, size=(5.5, 4.6)), range(1, len(centres) + 1), ["x1", "x2"]
    colours = [COLOURS[(number - 1) % len(COLOURS)] for number in numbers]
    if data.shape[1] == 1:
        groups = [data[labels == number, 0] for number in numbers]
        bins = int(np.clip(3 * len(data) ** 0.5, 10, 80))
        top = ax.hist(groups, bins, stacked=True, color=colours)[0].max()
        centres, names = np.c_[centres, np.full(len(centres), 1.08 * top)], ["x", "rows"]
        ax.vlines(centres[:, 0], 0, centres[:, 1], colours, "dotted", linewidth=1)
        ax.locator_params("y", integer=True)
    else:
        shown = evenly(len(data), MOST_SHOWN)
        data, labels = data[shown], labels[shown]
        if data.shape[1] > 2:
            (data, centres), names = _on_principal_plane(data, centres), PRINCIPAL
        for number, colour in zip(numbers, colours, strict=True):
            marker = "o^sD"[(number - 1) // len(COLOURS) % 4]
            ax.plot(*data[labels == number].T, marker, color=colour, markersize=3)
        ax.set(aspect=_aspect(data))
    ring = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "alpha": 0.85}
    for number, centre in zip(numbers, centres, strict=True):
        ax.text(*centre, str(number), ha="center", va="center", fontsize=8, bbox=ring)
    ax.set(xlabel=names[0], ylabel=names[1])
    return ax


def _aspect(points: Array) -> str:
    """Keep distances true, unless that would leave only a sliver of a picture."""
    spans = np.ptp(points, axis=0)
    return "equal" if spans.max() <= 5 * spans.min() else "auto"


def _on_principal_plane(data: Array, *others: Array) -> list[Array]:
    middle = data.mean(axis=0)
    plane = np.linalg.eigh((data - middle).T @ (data - middle))[1][:, :-3:-1]
    return [(x - middle) @ plane for x in (data, *others)]


def plot_path(
    measures: Sequence[Measure],
    data: Array,
    bandwidth: float | None,
    ax: Any = None,
    columns: int = 3,
) -> Any:
    columns = min(columns, len(measures))
    rows, side = -(-len(measures) // columns), 4.4 if columns < 3 else 2.9
    ax = axes(ax, rows, columns, (side * columns, side * rows))
    for panel, measure in zip(np.ravel(ax), measures, strict=False):
        plot_clusters(measure, data, bandwidth, panel).set_title(
            f"total mass {measure.mass:.6g}", loc="left"
        )
    for spare in np.ravel(ax)[len(measures) :]:
        spare.set_axis_off()
    return ax
