"""Coordinate exchange: the search in a box that has far too many points to list.

The list is made as we go. It holds the places that differ from some run of the design in one
coordinate. After a descent on that list, it is made anew around the new runs. Several designs do
this side by side, so that one call of the model serves them all.
"""

import numpy as np

from ....solver.support.checks import Array
from ....solver.support.positions import distinct, evenly, squeezed
from .search import SAME_LOSS, search
from .tasks import Tasks

COARSE, FINE = 7, 21  # levels on an axis, at most: first from the optimal measure, then evenly
SHAKES = 2  # on each list
MOST_ROUNDS = 200
WORTH_ODD_LEVELS = 1e-3  # the gain in efficiency that is worth leaving the measure's own levels


class Coordinates:
    """A design is an array with a row of coordinates for each run."""

    def __init__(self, tasks: Tasks, atoms: Array, rng: np.random.Generator) -> None:
        self.tasks, self.space, self.rng = tasks, tasks.experiment.space, rng
        self.coarse = [self._own_levels(axis, atoms[:, axis]) for axis in range(atoms.shape[1])]
        self.fine = [np.union1d(own, self._even_levels(k)) for k, own in enumerate(self.coarse)]

    def best(self, designs: list[Array], perfect: float) -> Array:
        layout = self.tasks.layout
        needs_room = bool(layout.spacing) or not self.tasks.replicates
        value, best = self._descend(designs, self.fine if needs_room else self.coarse, perfect)
        if needs_room or value <= perfect or self.tasks.is_late:
            return best
        finer_value, finer = self._descend([best], self.fine, perfect)
        guide_degree = sum(abs(p.sign) * len(p.known) for _, p in self.tasks.pieces if not p.K.size)
        return finer if value - finer_value > WORTH_ODD_LEVELS * (guide_degree or 1) else best

    def _descend(
        self, designs: list[Array], levels: list[Array], perfect: float
    ) -> tuple[float, Array]:
        designs, values = list(designs), np.full(len(designs), np.inf)
        going = list(range(len(designs)))
        for _ in range(MOST_ROUNDS):
            found = self._round([designs[k] for k in going], levels)
            improved = []
            for k, (value, x) in zip(going, found, strict=True):
                if value < values[k] - SAME_LOSS:
                    designs[k], values[k] = x, value
                    improved.append(k)
            if not (going := improved) or values.min() <= perfect or self.tasks.is_late:
                break
        return float(values.min()), designs[values.argmin()]

    def _round(self, designs: list[Array], levels: list[Array]) -> list[tuple[float, Array]]:
        tasks, experiment, n = self.tasks, self.tasks.experiment, len(designs[0])
        places = self._around(np.array(designs), levels)
        points, back = distinct(places.reshape(-1, places.shape[2]))
        F = experiment.model(experiment.present(squeezed(points)))
        most, found = tasks.most_runs(F), []
        for x, own in zip(designs, back.reshape(len(designs), -1), strict=True):
            index, at = np.unique(own, return_inverse=True)
            runs, room = at[:n], most[index]
            np.maximum.at(room, runs[tasks.layout.centres], len(tasks.layout.centres))
            needs_table = tasks.layout.hard or tasks.layout.spacing
            table = experiment.sheet(points[index]) if needs_table else None
            task = tasks.task([rows[index] for rows in F], table, room)
            better = search(task, iter([runs]), SHAKES, self.rng, end=tasks.end)
            found.append((better[0][0], points[index[better[0][1]]]) if better else (np.inf, x))
        return found

    def _around(self, designs: Array, levels: list[Array]) -> Array:
        """Return each design's runs, followed by the places that differ from one in a
        coordinate."""
        count, _, d = designs.shape
        x, parts = designs.reshape(-1, d), [designs]
        for axis, name in enumerate(self.tasks.experiment.sheet(x[:1]).columns):
            steps = np.tile(levels[axis], (len(x), 1))
            if self.space.has_levels[axis] and len(self.space.axes[axis]) > len(levels[axis]):
                steps = np.c_[steps, self.space.lattice.steps_from(x)[..., axis]]
            if least := self.tasks.layout.spacing.get(name):
                steps = np.c_[steps, x[:, [axis]] + np.array([-least, least])]
            steps = steps.clip(self.space.low[axis], self.space.high[axis])
            parts.append(self.space.along(x, axis, steps).reshape(count, -1, d))
        return np.hstack(parts)

    def _own_levels(self, axis: int, used: Array) -> Array:
        """Return the optimal measure's levels, and the ends. A factor with few levels has them
        all."""
        nodes = self.space.axes[axis]
        if self.space.has_levels[axis] and len(nodes) <= FINE // 2:
            return nodes
        used = np.sort(used)
        used = used[np.r_[True, np.diff(used) > 1e-4 * (nodes[-1] - nodes[0])]]
        return np.union1d(used[evenly(len(used), COARSE)], nodes[[0, -1]])

    def _even_levels(self, axis: int) -> Array:
        nodes = self.space.axes[axis]
        if self.space.has_levels[axis]:
            return nodes[evenly(len(nodes), 5 * FINE)]
        digits = 14 - int(np.log10(np.abs(nodes).max()))  # no 0.30000000000000004 on a run sheet
        return np.linspace(nodes[0], nodes[-1], FINE).round(digits).clip(nodes[0], nodes[-1])
