"""Maps of a coverage: the intensity, the chance of being covered, and one random drop."""

from typing import Any

import numpy as np
from matplotlib.patches import Circle

from ...solver.plots.measure import discs, field, plot_measure
from ...solver.plots.style import BLUE, GREY, RED, axes
from ...solver.support.checks import Array

MOST_UNUSED = 500  # more rings than this would hide the map


def plot_coverage(result: Any, targets: Array, drop: Any, ax: Any = None) -> Any:
    """Draw the three maps. Rings mark the sites that are not used. Three dimensions are seen from
    above."""
    chances = result.chance_covered
    atoms = result.measure.support()
    lost = targets[result.unreachable]
    unused = result.measure.points[result.measure.weights == 0]
    if targets.shape[1] == 1:
        intensity, chance, once = ax = axes(ax, 3, 1, (7, 5.5), sharex=True)
        order = np.argsort(targets[:, 0])
        plot_measure(result.measure, intensity)
        if len(unused) <= MOST_UNUSED:
            intensity.plot(
                unused, 0 * unused, "o", color=GREY, fillstyle="none", clip_on=False, markersize=4
            )
        chance.plot(targets[order, 0], chances[order], ".-", color=BLUE, markersize=3)
        chance.plot(lost[:, 0], np.zeros(len(lost)), "x", color=RED)
        chance.set(ylabel="chance", ylim=(-0.05, 1.05))
        once.plot(targets[:, 0], 1 * drop.covered, ".", color=BLUE, markersize=3)
        once.plot(drop.centres.ravel(), np.full(len(drop.sites), 0.5), "k+")
        once.set(xlabel="x", yticks=[0, 0.5, 1], yticklabels=["missed", "centres", "covered"])
    else:
        flat, spans = targets[:, :2], np.ptp(np.vstack([targets, result.measure.points]), axis=0)
        is_wide = spans[0] > 1.5 * spans[1]
        shape = (3, 1, (7, 9)) if is_wide else (1, 3, (9.5, 3.4))
        intensity, chance, once = ax = axes(ax, *shape, sharex=True, sharey=True)
        dot = np.clip(60 / len(flat) ** 0.5, 0.5, 5)
        intensity.plot(*flat.T, ".", color="0.8", markersize=dot)
        if len(unused) <= MOST_UNUSED:
            ring = {"markerfacecolor": "none", "markeredgewidth": 0.5, "color": GREY}
            intensity.plot(*unused[:, :2].T, "o", markersize=min(dot + 1, 4), **ring)
        discs(intensity, atoms.points[:, :2], atoms.weights, largest=80)
        field(chance, flat, chances, "chance", vmin=0, vmax=1)
        chance.plot(*lost[:, :2].T, "x", color=RED, markersize=4)
        once.plot(*flat[drop.covered].T, ".", color=BLUE, markersize=dot)
        once.plot(*flat[~drop.covered].T, ".", color="0.7", markersize=dot)
        once.plot(*drop.centres[:, :2].T, "k+", markersize=5)
        radii = () if drop.radii is None else drop.radii
        for centre, radius in zip(drop.centres, radii, strict=False):
            once.add_artist(Circle(centre[:2], radius, color=BLUE, alpha=0.15, linewidth=0))
        for panel in ax:
            panel.set(xlabel="x1", ylabel="x2", aspect="equal", anchor="C")
            panel.label_outer()
    titles = [
        f"intensity, total {result.measure.mass:.4g}",
        f"covered: {result.covered_fraction:.1%} on average",
        f"one drop: {drop.covered_fraction:.1%} covered",
    ]
    for panel, title in zip(ax, titles, strict=True):
        panel.set_title(title, loc="left")
    return ax
