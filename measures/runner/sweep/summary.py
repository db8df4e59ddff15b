"""A sweep's summary page."""

import base64
import io
import warnings
from html import escape
from typing import Any

from matplotlib.figure import Figure
from pandas import DataFrame, Series, isna

from ...solver.plots.style import MISSING_GLYPH
from ..pages import page
from .plots import SHOWN, plot_sweep, recorded_numbers, results_to_plot
from .results import column_of
from .spec import Spec

MOST_ROWS = 1000


def summary_page(table: Any, means: Any, objects: list[str], spec: Spec) -> str:
    """Return the page. `objects` names what was recorded but fits in no cell of the table."""
    counts = ", ".join(f"{count} {status}" for status, count in table.status.value_counts().items())
    body = f"<h1>Sweep</h1>\n<p>{len(table)} runs: {counts}. "
    body += "All are in <a href='results.csv'>results.csv</a>.</p>\n"
    along = _varied(table) or ["seed" if "seed" in _parameters(table) else table.columns[0]]
    if table.status.isin(SHOWN).any() and along != ["status"]:
        body += _picture(table, along, list(map(column_of, spec.geometric)))
    if means is not None:
        body += "<h2>Over the replicates</h2>\n<p>A truth value counts as 0 or 1. Each se is the "
        body += "Monte Carlo standard error of a mean, and n counts its runs where some lack the "
        body += f"number. This is <a href='means.csv'>means.csv</a>.</p>\n{_html(means)}"
        mixed = [c for c in table.loc[:, "status":] if _is_mixed(table[c])]
        body += _naming("Not averaged, since some runs recorded text", mixed)
    body += _naming("Only <code>measures.runner.load</code> shows these arrays and tables", objects)
    failures_first = table.sort_values("status", key=lambda status: status == "ok", kind="stable")
    return page("Sweep", f"{body}<h2>Runs</h2>\n{_html(failures_first)}")


def over_replicates(table: Any) -> Any:
    """Return a row of means for each setting, or None unless the seed varies."""
    if "seed" not in _parameters(table) or table.seed.nunique() < 2:
        return None
    keys = [table[name] for name in _varied(table)] or [Series("all", table.index, name="setting")]
    is_done, numbers = table.status.isin(SHOWN), recorded_numbers(table)

    def by_setting(column: Any) -> Any:
        return column.groupby(keys, sort=False, dropna=False)

    found = {"runs done": by_setting(is_done).sum()}
    found["runs failed"] = by_setting(table.status.isin(["failed", "timeout"])).sum()
    for name in numbers:
        groups = by_setting(table[name].astype(float).where(is_done))
        found |= {f"{name} mean": groups.mean(), f"{name} se": groups.sem()}
        found[f"{name} sd"] = groups.std()
        if (groups.count() < found["runs done"]).any():
            found[f"{name} n"] = groups.count()
    return DataFrame(found).reset_index(allow_duplicates=True)


def _parameters(table: Any) -> list[str]:
    return list(table.columns[: table.columns.get_loc("status")])


def _varied(table: Any) -> list[str]:
    return [n for n in _parameters(table) if n != "seed" and table[n].nunique(dropna=False) > 1]


def _is_mixed(column: Any) -> bool:
    return len({isinstance(cell, str) for cell in column.dropna()}) > 1


def _naming(lead: str, names: list[str]) -> str:
    return f"<p>{lead}: {escape(', '.join(names))}.</p>\n" * bool(names)


def _picture(table: Any, varied: list[str], geometric: list[str]) -> str:
    columns, image = results_to_plot(table), io.BytesIO()
    figure = Figure(figsize=(8.5, 0.6 + 2.1 * len(columns)), layout="constrained")
    plot_sweep(table, varied, geometric, figure.subplots(len(columns), sharex=True))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", MISSING_GLYPH)
        figure.savefig(image, format="png", dpi=100)
    picture = base64.b64encode(image.getvalue()).decode()
    html = f'<img alt="Results by parameter" src="data:image/png;base64,{picture}">\n'
    if table.duplicated(varied).any():
        html += "<p>Points are means, and bars reach one standard error either way.</p>\n"
    if (table.status == "stale").any():
        html += "<p><strong>These figures include stale results.</strong></p>\n"
    return html + _naming("Not drawn", [n for n in recorded_numbers(table) if n not in columns])


def _html(table: Any) -> str:
    """Return the table as HTML, with every cell escaped. A notebook's name leads to its page."""
    shown = table.head(MOST_ROWS).astype(object).map(_text).rename(columns=escape)
    if "notebook" in shown:
        link = r'<a href="\1.html">\1</a>'
        shown["notebook"] = shown.notebook.str.replace(r"^(.+)\.ipynb$", link, regex=True)
    rest = f"<p>Those are the first {MOST_ROWS:,} rows.</p>\n" * (len(table) > MOST_ROWS)
    return f"{shown.to_html(index=False, escape=False, border=0)}\n{rest}"


def _text(value: Any) -> str:
    return "" if isna(value) else escape(f"{value:.6g}" if isinstance(value, float) else str(value))
