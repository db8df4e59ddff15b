"""A fitted mixture in four pictures."""

from typing import Any

import numpy as np

from ...solver.plots.measure import discs, plot_gradient, plot_measure
from ...solver.plots.style import BLUE, GREY, ORANGE, axes
from ...solver.support.checks import Array
from ...solver.support.positions import as_rows, evenly
from .families.family import can_locate
from .families.standard import Normal
from .posterior.summaries import Posterior, summarise

MOST_SHOWN = 2000


def plot_mixture(fit: Any, data: Array, counts: Array, ax: Any = None) -> Any:
    ax = axes(ax, 2, 2, (8.5, 5.8))
    (density, atoms), (shrinkage, gradient) = ax
    kept = fit.family.informative(data) & (counts > 0)
    data, counts = data[kept], counts[kept]
    y = as_rows(data)[:, 0]
    shown = np.union1d(evenly(len(y), MOST_SHOWN), [y.argmin(), y.argmax()])
    means = summarise(fit.measure, fit.family, data[shown], Posterior.mean)
    if fit.measure.points.ndim > 1:
        _plot_vectors(fit, data[shown], means, ax)
    else:
        _plot_density(fit, data, counts, density)
        plot_measure(fit.measure, atoms)
        locations = fit.measure.support().points
        if span := np.ptp(locations):  # noisy data reach much further than their atoms
            atoms.set_xlim(locations.min() - 0.15 * span, locations.max() + 0.15 * span)
        plot_gradient(fit, gradient)
        raw = fit.family.locate(data[shown])[0] if fit.family.discrete else y[shown]
        if can_locate(fit.family):
            ends = [raw.min(), raw.max()]
            shrinkage.plot(ends, ends, "--", color=GREY, linewidth=1)
        size = 4 if len(raw) < 100 else 1.5
        shrinkage.plot(raw, means.reshape(len(raw), -1)[:, 0], "o", color=BLUE, markersize=size)
        shrinkage.set(xlabel="estimate from its own row alone", ylabel="posterior mean")
    titles = "data and fit", "mixing distribution", "shrinkage", "gradient"
    for panel, title in zip(ax.flat, titles, strict=True):
        panel.set_title(title, loc="left")
    return ax


def plot_survival(steps: Any, ax: Any = None) -> Any:
    """Draw the survival curve. Inside a shaded box the data do not say how the curve falls."""
    ax, finite = axes(ax), np.r_[steps.low, steps.high][np.isfinite(np.r_[steps.low, steps.high])]
    margin = 0.05 * (np.ptp(finite) or 1.0)
    start, end = finite.min() - margin, finite.max() + margin
    edges = np.r_[start, steps.high.clip(upper=2 * end - start)]
    ax.step(edges, np.r_[1, steps.survival], where="post", color=BLUE)
    wide = steps[steps.low < steps.high]
    low, high = wide.low.clip(start), wide.high.clip(upper=end)
    ax.bar(low, wide.weight, high - low, wide.survival, align="edge", color=BLUE, alpha=0.25)
    ax.set(xlabel="x", ylabel="chance of exceeding x", xlim=(start, end), ylim=(0, 1.03))
    return ax


def _plot_density(fit: Any, data: Array, counts: Array, ax: Any) -> None:
    """Draw the data and their fitted density. Where observations differ in precision, the curve is
    the mean of their densities."""
    family, y = fit.family, as_rows(data)[:, 0]
    is_whole = family.discrete or (not can_locate(family) and np.all(y == np.round(y)))
    if is_whole and np.ptp(y) <= 400:
        values = np.arange(y.min(), y.max() + 1)
        bins: Any = np.r_[values - 0.5, y.max() + 0.5]
    else:
        margin = np.median(data[:, 1]) if isinstance(family, Normal) else 0
        values = np.linspace(y.min() - margin, y.max() + margin, 400)
        values = np.round(values) if is_whole else values
        bins = int(np.clip(counts.sum() ** 0.5, 5, 80))
    ax.hist(y, bins, weights=counts, density=True, color="0.8", label="data")
    curves = []
    ladder = np.cumsum(counts) / counts.sum()
    usual = data[np.searchsorted(ladder, (np.arange(100) + 0.5) / 100)]
    for row in usual if family.varies or data.ndim > 1 else data[:1]:
        rows = np.repeat([row], len(values), axis=0)
        rows.reshape(len(rows), -1)[:, 0] = values
        possible = family.possible(rows)
        curves.append(np.zeros(len(values)))
        logs = summarise(fit.measure, family, rows[possible], lambda p: p.log_marginal)
        curves[-1][possible] = np.exp(logs)
    ax.plot(
        values,
        np.mean(curves, axis=0),
        "o-" if len(values) < 40 else "-",
        color=BLUE,
        markersize=3,
        label="fit",
    )
    ax.set(xlabel="y", ylabel="density")
    ax.legend(frameon=False)


def _plot_vectors(fit: Any, data: Array, means: Array, ax: Any) -> None:
    """Draw the four pictures by the first two coordinates."""
    (density, atoms), (shrinkage, gradient) = ax
    support, rows = fit.measure.support(), as_rows(data)
    y = rows[:, :2] if rows.shape[1] > 1 else np.c_[rows, 0 * rows]
    marginal = summarise(fit.measure, fit.family, data, lambda p: np.exp(p.log_marginal))
    ax[0, 0].figure.colorbar(density.scatter(*y.T, 6, marginal), ax=density, label="fitted density")
    density.set(xlabel="y1", ylabel="y2")
    discs(atoms, support.points[:, :2], support.weights)
    if can_locate(fit.family):
        shrinkage.plot(*np.stack([y, means[:, :2]]).transpose(2, 0, 1), color="0.8", linewidth=0.5)
    shrunk = means[:, :2] if means.ndim > 1 else np.c_[y[:, 0], means]
    shrinkage.plot(*shrunk.T, ".", color=BLUE, markersize=3)
    excess = fit.gradient - fit.level
    order = np.argsort(-excess)
    image = gradient.scatter(*fit.measure.points[order, :2].T, 8, excess[order])
    gradient.figure.colorbar(image, ax=gradient, label="above its level")
    gradient.plot(*support.points[:, :2].T, ".", color=ORANGE)
    for panel in (atoms, shrinkage, gradient):
        panel.set(xlabel="x1", ylabel="x2")
    if means.ndim == 1:
        shrinkage.set(xlabel="y1", ylabel="posterior mean")
