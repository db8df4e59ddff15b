"""The shared look. The colours are Okabe and Ito's, which colour-blind readers can tell apart."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from cycler import cycler
from matplotlib.font_manager import fontManager

BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, GREY = "#CC79A7", "#56B4E9", "#555555"
COLOURS = [BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY]
MISSING_GLYPH = "Glyph .* missing from"
# For Chinese and Japanese labels, on Linux, Windows and macOS
FONTS = ["Noto Sans CJK JP", "Microsoft YaHei", "Arial Unicode MS"]


def use_style() -> None:
    """Make the notebooks' look Matplotlib's default. Nothing else here changes its settings.

    A letter that no installed font has is drawn as a box, with no warning."""
    warnings.filterwarnings("ignore", MISSING_GLYPH)
    installed = {font.name for font in fontManager.ttflist}
    plt.rcParams.update(
        {
            "axes.prop_cycle": cycler(color=COLOURS),
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.titlesize": 10,
            "figure.constrained_layout.use": True,
            "figure.dpi": 90,
            "figure.figsize": (7, 3.4),
            "font.family": ["sans-serif", *(name for name in FONTS if name in installed)],
            "font.size": 10,
            "legend.fontsize": 9,
            "legend.frameon": False,
            "savefig.dpi": 150,
        }
    )


def axes(ax: Any, rows: int = 1, columns: int = 1, size: Any = None, **options: Any) -> Any:
    """Return the caller's axes, if there are as many as the picture needs; otherwise new ones."""
    if ax is None:
        return plt.subplots(rows, columns, figsize=size, layout="constrained", **options)[1]
    if np.size(ax) != rows * columns:
        raise ValueError(f"ax holds {np.size(ax)} axes; this picture needs {rows * columns}")
    return np.reshape(ax, (rows, columns)).squeeze()[()]


def legend_above(ax: Any) -> None:
    """Put a legend in one row above the axes, where it cannot hide anything."""
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, borderaxespad=0.1)


def literal(text: Any) -> str:
    """Return a user's label in a form that Matplotlib does not read as mathematics."""
    return " ".join(str(text).split())[:60].replace("$", r"\$")


def name_axes(ax: Any, names: Sequence[str] | Mapping[str, str]) -> None:
    """Put the user's names for the coordinates in place of x, x1 and x2, or of a mapping's keys."""
    if isinstance(names, Mapping):
        given = dict(names)
    else:
        given = dict(zip(("x1", "x2"), names, strict=False)) | {"x": names[0]}
    for panel in np.ravel(ax):
        for axis in (panel.xaxis, panel.yaxis):
            if axis.get_label_text() in given:
                axis.set_label_text(literal(given[axis.get_label_text()]))
