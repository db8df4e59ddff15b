"""What a sweep recorded, against the parameters that it varied."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.ticker import NullFormatter

from ...solver.plots.style import BLUE, COLOURS, axes, literal

MOST_PANELS, MOST_LINES = 4, 14
SHOWN = ("ok", "stale")  # the statuses of runs that have results
OF_THE_SOLVER = ("gap", "seconds", "converged", "certified")
WIDE = 50  # positive values that span this ratio get a logarithmic axis


def recorded_numbers(table: Any) -> list[str]:
    """Name the results that are numbers or truth values in every run that has them."""
    results = table.loc[table.status.isin(SHOWN), "status":].dropna(axis=1, how="all")
    return [name for name in results if results[name].dropna().map(_is_number).all()]


def results_to_plot(table: Any) -> list[str]:
    """Name the first of those that tell of the answer and not of the solver, or else the time."""
    names = [name for name in recorded_numbers(table) if name not in OF_THE_SOLVER]
    return names[:MOST_PANELS] or ["seconds"]


def _is_number(cell: Any) -> bool:
    return isinstance(cell, Real | np.bool_)


def plot_sweep(table: Any, varied: list[str], geometric: Sequence[str] = (), ax: Any = None) -> Any:
    """Draw a panel per result, along the longest parameter, with a line per setting of the rest.
    Runs with one setting, such as replicates, show as their mean and its standard error."""
    columns, table = results_to_plot(table), table[table.status.isin(SHOWN)]
    ax = axes(ax, len(columns), 1, sharex=True)
    along = max(varied, key=lambda name: (table[name].nunique(), table[name].dtype.kind in "iuf"))
    others = [name for name in varied if name != along and table[name].nunique(dropna=False) > 1]
    is_number = table[along].dtype.kind in "iuf" and bool(np.isfinite(table[along]).all())
    x = table[along] if is_number else table[along].map(lambda value: literal(value)[:20])
    lines = list(table.groupby(others, sort=False, dropna=False)) if others else [((), table)]
    for panel, column in zip(np.ravel(ax), columns, strict=True):
        y = table[column].astype(float).replace([np.inf, -np.inf], np.nan)
        if len(lines) > MOST_LINES:
            panel.plot(x, y, ".", color=BLUE)
        for k, (setting, rows) in enumerate(lines if len(lines) <= MOST_LINES else []):
            label = ", ".join(f"{n} = {v}" for n, v in zip(others, setting, strict=True))
            _line(panel, y[rows.index].groupby(x[rows.index], sort=is_number), k, is_number, label)
        panel.set(ylabel=literal(column), yscale="log" if _is_wide(y) else "linear")
    panel.set(xlabel=literal(along))
    if is_number and x.min() > 0 and (along in geometric or _is_wide(x)):
        panel.set(xscale="log")
        if x.max() >= 10 * x.min():
            panel.xaxis.set_minor_formatter(NullFormatter())
    if 1 < len(lines) <= MOST_LINES:
        handles, labels = panel.get_legend_handles_labels()
        panel.figure.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False)
    return ax


def _line(ax: Any, groups: Any, number: int, is_joined: bool, label: str) -> None:
    turn, colour = divmod(number, len(COLOURS))
    means, style = groups.mean(), "os"[turn] + "-" * is_joined
    ax.errorbar(
        means.index, means, groups.sem(), fmt=style, color=COLOURS[colour], label=literal(label)
    )


def _is_wide(values: Any) -> bool:
    return bool(values.min() > 0 and values.max() > WIDE * values.min())
