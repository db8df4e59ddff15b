"""A measure, the gradient that vouches for it, and the way there."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..support.checks import Array
from ..support.positions import coordinate_names, grid_axes
from .style import BLUE, GREY, ORANGE, RED, axes, legend_above


def plot_measure(measure: Any, ax: Any = None) -> Any:
    """Draw stems on a line, discs in the plane. In more dimensions, stems by the points'
    positions. A negative weight is a stem down or a red disc, and a complex one shows its size."""
    ax = axes(ax)
    atoms = np.flatnonzero(measure.weights)
    weights, name = measure.weights[atoms], "weight" if measure.is_signed else "mass"
    if np.iscomplexobj(weights):
        weights, name = np.abs(weights), "size of the weight"
    if measure.points[0].size == 2:
        ax.update_datalim([measure.points.min(axis=0), measure.points.max(axis=0)])
        colours = np.where(weights < 0, RED, BLUE) if measure.is_signed else BLUE
        discs(ax, measure.points[atoms], np.abs(weights), colours)
        ax.set(xlabel="x1", ylabel="x2")
    else:
        x, label = abscissa(measure.points)
        ax.plot([x.min(), x.max()], [0, 0], color=GREY, linewidth=0.8)
        stems(ax, x[atoms], weights)
        ax.set(xlabel=label, ylabel=name)
    return ax


def plot_result(result: Any, ax: Any = None) -> Any:
    """Draw the measure, and its gradient with the level of Theorem 2.1; or for a signed measure,
    its certificate between the bounds. Draws on a pair of axes."""
    points, atoms = result.measure.points, np.flatnonzero(result.measure.weights)
    if points[0].size == 2:
        first, second = ax = axes(ax, 1, 2, (8.5, 3.6), sharex=True, sharey=True)
        plot_measure(result.measure, first)
        if hasattr(result, "certificate"):
            field(second, points, *_certificate(result))
        else:
            field(second, points, result.gradient - result.level, "gradient above its level")
        second.plot(*points[atoms].T, ".", color=ORANGE, markersize=3)
        if result.band is not None:  # a map cannot show a band, so mark where it holds the level
            is_level = np.abs(result.gradient - result.level) <= result.band
            ring = {"color": "white", "fillstyle": "none", "markersize": 6}
            second.plot(*points[is_level].T, "o", **ring)
            second.set_title("rings: the 95% interval contains the level")
        second.set(xlabel="x1", ylabel="x2")
        return ax
    first, second = ax = axes(ax, 2, 1, (7, 4.6), sharex=True)
    plot_measure(result.measure, first).set(xlabel="")
    if hasattr(result, "certificate"):
        plot_certificate(result, second)
    else:
        plot_gradient(result, second)
    legend_above(second)
    return ax


def plot_gradient(result: Any, ax: Any, least: float = 0.0) -> None:
    """Draw the gradient and its level, and mark the atoms that are heavier than a `least`."""
    x, label = abscissa(result.measure.points)
    order, atoms = np.argsort(x), np.flatnonzero(result.measure.weights > least)
    ax.plot(x[order], result.gradient[order], color=BLUE, label="gradient")
    if result.band is not None:
        edges = (result.gradient - result.band)[order], (result.gradient + result.band)[order]
        ax.fill_between(x[order], *edges, color=BLUE, alpha=0.2, linewidth=0, label="95% band")
    ax.plot(x[order], result.level[order], "--", color=GREY, linewidth=1, label="level")
    ax.plot(x[atoms], result.gradient[atoms], "o", color=ORANGE, markersize=4, label="atoms")
    ax.set(xlabel=label, ylabel="gradient")


def plot_certificate(result: Any, ax: Any) -> None:
    (x, label), (heights, name) = abscissa(result.measure.points), _certificate(result)
    order, atoms = np.argsort(x), np.flatnonzero(result.measure.weights)
    ax.plot(x[order], heights[order], color=BLUE, label="certificate")
    bounds = [result.bound, -result.bound][: 1 if np.iscomplexobj(result.certificate) else 2]
    ax.hlines(bounds, x.min(), x.max(), GREY, "--", linewidth=1, label="bound")
    ax.plot(x[atoms], heights[atoms], "o", color=ORANGE, markersize=4, label="atoms")
    ax.set(xlabel=label, ylabel=name)


def _certificate(result: Any) -> tuple[Array, str]:
    if np.iscomplexobj(result.certificate):
        return np.abs(result.certificate), "size of the certificate"
    return result.certificate, "certificate"


def plot_convergence(results: Mapping[str, Any], ax: Any = None) -> Any:
    """Draw the least gap so far, against iterations and against seconds. Draws on a pair of
    axes."""
    by_count, by_time = ax = axes(ax, 1, 2, (8.5, 3.4), sharey=True)
    for name, result in results.items():
        gaps = np.minimum.accumulate(np.maximum(result.history["gap"], 1e-16))
        marker = "o" if len(gaps) < 30 else ""
        by_count.loglog(np.arange(1, len(gaps) + 1), gaps, marker=marker, label=name)
        by_time.loglog(result.history["seconds"], gaps, marker=marker)
    by_count.set(xlabel="iteration + 1", ylabel="least gap so far")
    by_time.set(xlabel="seconds")
    by_count.figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return ax


def abscissa(points: Array) -> tuple[Array, str]:
    if points[0].size == 1:
        return points.ravel(), coordinate_names(points.ravel())[0]
    return np.arange(len(points), dtype=float), "position among the points"


def stems(ax: Any, x: Array, heights: Array, color: str = BLUE, label: str | None = None) -> None:
    ax.vlines(x, 0, heights, color=color, linewidth=1.5)
    ax.plot(x, heights, "o", color=color, markersize=4 if len(x) < 60 else 1.5, label=label)


def discs(ax: Any, centres: Array, masses: Array, color: Any = BLUE, largest: float = 130) -> None:
    """Draw discs whose areas are in proportion to the masses."""
    areas = largest * masses / masses.max(initial=1e-300)
    ax.scatter(*centres.T, s=areas, color=color, alpha=0.8, linewidths=0, zorder=3)


def field(ax: Any, points: Array, values: Array, label: str, **options: Any) -> None:
    """Draw values on points of the plane: cells if they form a grid, dots otherwise."""
    nodes = grid_axes(points)
    if nodes is None:
        size = np.clip(20_000 / len(points), 2, 40)
        image = ax.scatter(*points.T, c=values, s=size, linewidths=0, **options)
    else:
        cells = values.reshape(len(nodes[0]), -1).T
        image = ax.pcolormesh(*nodes, cells, shading="nearest", rasterized=True, **options)
    ax.figure.colorbar(image, ax=ax, label=label)
