"""The paper's four figures, and the other public pictures. Each draws on the `ax` that it is given,
or on new axes, and returns them."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from string import ascii_lowercase
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from .applications.clustering.plots import plot_partition, plot_path
from .solver.core.measure import Measure
from .solver.core.result import Result
from .solver.plots.measure import plot_convergence, plot_gradient, plot_measure, plot_result
from .solver.plots.style import axes, name_axes, use_style
from .solver.support.checks import Array
from .solver.support.positions import grid_axes

__all__ = [
    "figure_1",
    "figure_2",
    "figure_3",
    "figure_4",
    "film",
    "name_axes",
    "plot_convergence",
    "plot_measure",
    "plot_partition",
    "plot_result",
    "use_style",
]

LEAST_DRAWN = 1e-2  # the `supp_tol` of the renormalised method: lighter leftovers are not drawn


def figure_1(free: Result, constrained: Result, ax: Any = None) -> Any:
    """Draw two designs and their gradients, on 2 x 2 axes: the second has its barycentre fixed."""
    ax = axes(ax, 2, 2, (8.5, 5.4))
    for (left, right), result in zip(ax, (free, constrained), strict=True):
        weights = result.measure.weights
        plot_measure(Measure(result.measure.points, weights * (weights > LEAST_DRAWN)), left)
        plot_gradient(result, right, LEAST_DRAWN)
    barycentre = f"optimal design with barycentre {constrained.measure.mean():.3g}"
    return _lettered(ax, ["optimal design", "its gradient", barycentre, "its gradient"])


def figure_2(result: Result, sample: Array, ax: Any = None) -> Any:
    """Draw a mixing distribution below its sample, and its gradient, on a pair of axes."""
    left, right = ax = axes(ax, 1, 2, (8.5, 3.2))
    plot_measure(result.measure, left)
    top = np.full(len(sample), 1.15 * result.measure.weights.max())
    left.plot(sample, top, ".", color="black", markersize=4)
    plot_gradient(result, right)
    plot_gradient(result, inset := right.inset_axes((0.37, 0.55, 0.5, 0.42)))
    atoms, level = result.measure.support().points, result.level.mean()
    inset.set(xlim=(atoms.min() - 0.06, atoms.max() + 0.06), xlabel="", ylabel="")
    inset.set(ylim=level + abs(level) * np.array([-0.003, 0.03]))
    inset.tick_params(labelsize=7)
    return _lettered(ax, ["mixing distribution, and the sample as dots", "its gradient"])


def figure_3(
    results: Sequence[Result], data: Array, bandwidth: float = 0.03, ax: Any = None
) -> Any:
    """Draw P-means of planar data, two to a row. Contours are smoothed by a Gaussian of
    `bandwidth`."""
    ax = plot_path([result.measure for result in results], data, bandwidth, ax, columns=2)
    return _lettered(ax, [f"total mass {result.measure.mass:.6g}" for result in results])


def figure_4(fixed: Result, random: Result, ax: Any = None) -> Any:
    """Draw perspective plots of two measures on a planar grid, on one scale, on a pair of
    three-dimensional axes."""
    ax = axes(ax, 1, 2, (9, 4.2), subplot_kw={"projection": "3d"})
    top = max(result.measure.weights.max() for result in (fixed, random))
    for panel, result in zip(ax, (fixed, random), strict=True):
        nodes = grid_axes(result.measure.points)
        if nodes is None or len(nodes) != 2:
            raise ValueError("a perspective plot needs a measure on a grid in the plane")
        x, y = np.meshgrid(*nodes, indexing="ij")
        heights = result.measure.weights.reshape(x.shape)
        lines = {"edgecolor": "black", "linewidth": 0.25, "rstride": 1, "cstride": 1}
        panel.plot_surface(x, y, heights, cmap="YlGnBu", vmin=0, vmax=top / 4, **lines)
        panel.set_zlim(0, top)
        panel.set(xlabel="x1", ylabel="x2", xticks=x[[0, -1], 0], yticks=y[0, [0, -1]])
        panel.set_zlabel("mass", rotation=90)
        panel.locator_params("z", nbins=3)
        panel.zaxis.set_rotate_label(False)
        panel.view_init(elev=38, azim=-62)
        panel.set_box_aspect((1, 1, 0.6), zoom=0.84)
    return _lettered(ax, ["fixed radius", "exponential radius"])


def film(figure: Any, show: Callable[[Any], Any], frames: Iterable[Any]) -> Any:
    """Return an animated PNG for a notebook to display, and close the figure. `show(frame)` redraws
    it for each frame. In the book's site, a film gets a slider."""
    import matplotlib.pyplot as plt
    from IPython.display import Image
    from matplotlib.animation import FuncAnimation

    show((frames := list(frames))[0])
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # so that the axes stand still
    with TemporaryDirectory() as folder:
        path = Path(folder, "film.png")
        FuncAnimation(figure, show, frames).save(path, "pillow", fps=2, dpi=90)
        plt.close(figure)
        return Image(path.read_bytes())


def _lettered(ax: Any, titles: list[str]) -> Any:
    for panel, letter, title in zip(np.ravel(ax), ascii_lowercase, titles, strict=False):
        panel.set_title(f"({letter}) {title}", loc="left")
    return ax
