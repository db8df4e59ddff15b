"""What a sweep recorded, against the parameters that it varied."""

from typing import Any

import numpy as np
from matplotlib.ticker import NullFormatter

from .style import BLUE, COLOURS, axes, literal

MOST_PANELS, MOST_LINES = 4, 14


def results_to_plot(table: Any) -> list[str]:
    """The recorded numbers, or failing those the time."""
    results = table.loc[table.status == "ok", "status":].dropna(axis=1, how="all").infer_objects()
    numeric = [name for name in results.select_dtypes("number") if name not in ("gap", "seconds")]
    return numeric[:MOST_PANELS] or ["seconds"]


def plot_sweep(table: Any, varied: list[str], ax: Any = None) -> Any:
    """A panel per result, along the longest parameter, with a line per setting of the rest."""
    columns, table = results_to_plot(table), table[table.status == "ok"]
    ax = axes(ax, len(columns), 1, sharex=True)
    along = max(varied, key=lambda name: (table[name].nunique(), table[name].dtype.kind in "iuf"))
    others = [name for name in varied if name != along and table[name].nunique(dropna=False) > 1]
    is_number = table[along].dtype.kind in "iuf" and np.isfinite(table[along]).all()
    x = table[along] if is_number else table[along].map(lambda value: literal(value)[:20])
    lines = list(table.groupby(others, sort=False, dropna=False)) if others else [((), table)]
    for panel, column in zip(np.ravel(ax), columns, strict=True):
        if len(lines) > MOST_LINES:
            panel.plot(x, table[column].astype(float), ".", color=BLUE)
        for k, (setting, rows) in enumerate(lines if len(lines) <= MOST_LINES else []):
            label = literal(
                ", ".join(f"{n} = {v}" for n, v in zip(others, setting, strict=True))[:60]
            )
            rows = rows.sort_values(along) if is_number else rows
            style = ("o" if k < 7 else "s") + "-" * int(is_number)
            panel.plot(
                x[rows.index], rows[column].astype(float), style, color=COLOURS[k % 7], label=label
            )
        panel.set(ylabel=literal(column), yscale=_scale(table[column].astype(float)))
    panel.set(xlabel=literal(along))
    if is_number and _scale(x) == "log":
        panel.set(xscale="log")
        panel.xaxis.set_minor_formatter(NullFormatter())
    if 1 < len(lines) <= MOST_LINES:
        panel.figure.legend(
            *panel.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
        )
    return ax


def _scale(values: Any) -> str:
    return "log" if values.min() > 0 and values.max() > 50 * values.min() else "linear"
