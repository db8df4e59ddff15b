"""A design and its variance function, in the user's units and labels."""

from itertools import combinations
from textwrap import fill
from typing import Any

import numpy as np

from ...solver.plots.measure import discs, stems
from ...solver.plots.style import BLUE, GREY, ORANGE, axes, legend_above, literal
from ...solver.support.checks import Array
from ...solver.support.labels import as_label
from .sheets import coded

LEVEL = 1e-6  # a variance function whose range is a smaller share of it is constant
MOST_BLOCKS = 16  # that are numbered in a picture
MOST_LETTERS = 45  # that fit side by side under an axis
LETTER = 0.011  # of a block's number, as a share of the axis
LABEL = {"boxstyle": "round,pad=0.1", "facecolor": "white", "linewidth": 0, "alpha": 0.7}


def plot_design(
    factors: Any, weights: np.ndarray, variance: Array, level: Array, ax: Any = None
) -> Any:
    """Draw a design. One factor takes two axes, and two take one. The pairs of k fill (k - 1) x (k
    - 1)."""
    x, atoms = np.array([coded(factors[name])[0] for name in factors]).T, np.flatnonzero(weights)
    names = list(factors)
    if np.ptp(variance) <= LEVEL * np.abs(variance).max():  # or its rounding would be drawn
        variance = level = np.full(len(variance), np.median(variance))
    if len(names) == 1:
        top, bottom = ax = axes(ax, 2, 1, (7, 4.6), sharex=True)
        stems(top, x[atoms, 0], weights[atoms])
        top.set(ylabel="weight" if weights.dtype.kind == "f" else "runs", ylim=(0, None))
        order, line = np.argsort(x[:, 0]), "-" if coded(factors[names[0]])[1] is None else "s"
        bottom.plot(x[order, 0], variance[order], line, color=BLUE, label="variance function")
        bottom.plot(x[order, 0], level[order], "--", color=GREY, linewidth=1, label="its bound")
        bottom.plot(x[atoms, 0], variance[atoms], "o", color=ORANGE, markersize=4)
        bottom.set(ylabel="variance")
        legend_above(bottom)
        _label(bottom.xaxis, factors[names[0]])
    elif len(names) == 2:
        ax = axes(ax, size=(6, 4.4))
        _map(ax, x, variance, has_labels=any(coded(factors[name])[1] for name in names))
        discs(ax, x[atoms], weights[atoms], ORANGE)
        _frame(ax, x, factors[names[0]], factors[names[1]])
    else:
        side = len(names) - 1
        size = min(2.6 * side, 13), min(2.3 * side, 12)
        ax = axes(ax, side, side, size, sharex="col", sharey="row")
        for i, j in combinations(range(len(names)), 2):
            places, back = np.unique(x[atoms][:, [i, j]], axis=0, return_inverse=True)
            discs(ax[j - 1, i], places, np.bincount(back, weights[atoms]).astype(float), largest=90)
            _frame(ax[j - 1, i], x[:, [i, j]], factors[names[i]], factors[names[j]])
            ax[j - 1, i].label_outer()
        for panel in ax[np.triu_indices(side, 1)]:
            panel.set_axis_off()
    return ax


def mark_runs(ax: Any, factors: Any, runs: Any, blocks: Any, earlier: Any) -> None:
    """Add to a design's picture: beside each place, the blocks that are run there, and a cross for
    each earlier run. `blocks` and `earlier` may be None."""
    names = list(factors)
    if len(names) <= 2:
        panels = [(np.ravel(ax)[0], names)]
    else:
        pairs = combinations(range(len(names)), 2)
        panels = [(ax[j - 1, i], [names[i], names[j]]) for i, j in pairs]
    notes = []
    for panel, pair in panels if blocks is not None and blocks.max() <= MOST_BLOCKS else []:
        places, back = np.unique(_placed(runs, factors, pair), axis=0, return_inverse=True)
        numbers = (np.unique(blocks[back == k]) for k in range(len(places)))
        texts = [fill(" ".join(map(str, own)), 7) for own in numbers]
        lifts = np.zeros(len(places)) if len(pair) == 2 else _lifts(panel, places[:, 0], texts)
        lifts += 8 if len(names) == 2 else 5
        for place, text, lift in zip(places, texts, lifts, strict=True):
            offset = {"xytext": (0, lift), "textcoords": "offset points"}
            panel.annotate(text, place, **offset, ha="center", fontsize=7, bbox=LABEL)
        low, high = panel.get_ylim()
        panel.set_ylim(low, max(high, places[:, 1].max() + 0.2 * (high - low)))
        notes = ["numbers are the blocks that are run there"]
    for panel, pair in panels if earlier is not None else []:
        x = _placed(earlier, factors, pair)
        panel.plot(*x.T, "kx", markersize=5, zorder=5, clip_on=False)
        for axis, ends in zip("xy"[: len(pair)], x.T, strict=False):
            low, high = getattr(panel, f"get_{axis}lim")()
            margin = 0.04 * (high - low)
            limits = np.nanmin([low, *ends - margin]), np.nanmax([high, *ends + margin])
            getattr(panel, f"set_{axis}lim")(limits)
    notes += ["crosses are earlier runs"] * (earlier is not None)
    panels[0][0].set_title(";\n".join(notes), loc="left", fontsize=9)


def _lifts(panel: Any, x: Array, texts: list[str]) -> Array:
    """Return how many points to raise each label, so that it clears those to its left."""
    lines, rows = [text.split("\n") for text in texts], np.zeros(len(x))
    width = LETTER * max(len(line) + 1 for own in lines for line in own) * np.ptp(panel.get_xlim())
    for k in range(len(x)):
        rows[k] = min(set(range(k + 1)) - set(rows[:k][x[k] - x[:k] < width]))
    return rows * (2 + 9 * max(map(len, lines)))


def _placed(runs: Any, factors: Any, names: list[Any]) -> Array:
    """Return where the runs are in the picture of one or two factors. A new label has no place."""
    x = np.zeros((len(runs), 2))
    for k, name in enumerate(names):
        labels = coded(factors[name])[1]
        codes = {label: code for code, label in enumerate(labels or [])}
        x[:, k] = runs[name] if labels is None else [codes.get(v, np.nan) for v in runs[name]]
    return x


def plot_fraction_of_space(variances: Array, label: str | None, ax: Any = None) -> Any:
    """Draw the variances in order. A low curve predicts well, and a flat one equally well
    everywhere."""
    ax = axes(ax)
    ax.plot(np.linspace(0, 1, len(variances)), np.sort(variances), label=label and literal(label))
    ax.set(xlabel="fraction of the region", ylabel="relative prediction variance")
    ax.set(xlim=(0, 1), ylim=(0, 1.05 * ax.dataLim.ymax))
    if label:
        ax.legend(loc="upper left")
    return ax


def _map(ax: Any, x: Array, variance: Array, has_labels: bool) -> None:
    """Draw cells for a grid, so that forbidden runs stay blank; dots for anything else."""
    (across, column), (up, row) = (np.unique(axis, return_inverse=True) for axis in x.T)
    if len(across) * len(up) <= 20 * len(x) and not has_labels:
        cells = np.full((len(up), len(across)), np.nan)
        cells[row, column] = variance
        if np.isnan(cells).all(axis=1).any() or len(x) > 5000:  # a box: atoms add ragged lines
            full = np.mean(~np.isnan(cells), axis=1) > 0.2, np.mean(~np.isnan(cells), axis=0) > 0.2
            cells, up, across = cells[np.ix_(*full)], up[full[0]], across[full[1]]
        image = ax.pcolormesh(across, up, cells, cmap="Blues", shading="nearest", rasterized=True)
    else:
        size = np.clip(40_000 / len(x), 4, 300)
        image = ax.scatter(*x.T, c=variance, s=size, marker="s", cmap="Blues")
    ax.figure.colorbar(image, ax=ax, label="variance function")


def _frame(ax: Any, x: Array, across: Any, up: Any) -> None:
    margin = 0.08 * np.where(np.ptp(x, axis=0), np.ptp(x, axis=0), 1)
    low, high = x.min(axis=0) - margin, x.max(axis=0) + margin
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    _label(ax.xaxis, across)
    _label(ax.yaxis, up)


def _label(axis: Any, column: Any) -> None:
    axis.set_label_text(literal(column.name))
    if (labels := coded(column)[1]) is not None:
        axis.set_ticks(range(len(labels)), texts := [literal(as_label(label)) for label in labels])
        if axis.axis_name == "x" and len(texts) * max(map(len, texts)) > MOST_LETTERS:
            for text in axis.get_ticklabels():
                text.set(rotation=45 if len(texts) < 20 else 90, ha="right", rotation_mode="anchor")
