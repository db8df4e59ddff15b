"""Every picture. A function draws on the `ax` it is given, or on new axes, and returns them."""

from ..solver.plots.measure import plot_convergence, plot_measure, plot_result
from ..solver.plots.style import name_axes, use_style
from .paper import figure_1, figure_2, figure_3, figure_4

__all__ = [
    "figure_1",
    "figure_2",
    "figure_3",
    "figure_4",
    "name_axes",
    "plot_convergence",
    "plot_measure",
    "plot_result",
    "use_style",
]
