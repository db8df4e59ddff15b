"""A sweep's summary page."""

import base64
import io
from typing import Any

from matplotlib.figure import Figure

from ..plots.sweep import plot_sweep, results_to_plot
from .pages import page

MOST_ROWS = 1000


def summary_page(table: Any, varied: list[str]) -> str:
    counts = ", ".join(f"{count} {status}" for status, count in table.status.value_counts().items())
    body = f"<h1>Sweep</h1>\n<p>{len(table)} runs: {counts}. "
    body += "All are in <a href='results.csv'>results.csv</a>.</p>\n"
    if (table.status == "ok").any():
        columns, image = results_to_plot(table), io.BytesIO()
        figure = Figure(figsize=(8.5, 0.6 + 2.1 * len(columns)), layout="constrained")
        plot_sweep(table, varied, figure.subplots(len(columns), sharex=True))
        figure.savefig(image, format="png", dpi=100)
        picture = base64.b64encode(image.getvalue()).decode()
        body += f'<img alt="Results by parameter" src="data:image/png;base64,{picture}">\n'
    shown = table.sort_values("status", key=lambda status: status == "ok", kind="stable").head(
        MOST_ROWS
    )
    return page(
        "Sweep",
        body
        + shown.fillna({"error": ""}).to_html(
            index=False, border=0, na_rep="", float_format="{:.6g}".format
        ),
    )
