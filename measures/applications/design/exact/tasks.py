"""Any list of candidates as a task for the search."""

from time import perf_counter
from typing import Any

import numpy as np

from ....engine import Constraints, Result
from ....solver.support.checks import Array, Index
from ....solver.support.labels import are_labels
from ....solver.support.positions import as_rows, distinct, evenly, squeezed
from ..blocks import BlockEffects, Layout, has_intercept
from ..sheets import coded
from ..solve import Solver
from .descent import Task
from .exchange import APART, Guide, Limits

DISTINCT = 1e-7  # of a side: runs that are closer are replicates
SAMPLE = 2000  # candidates that show whether a model has an intercept


class Tasks:
    """What stays the same from list to list: the criterion, in a fixed basis, and the layout."""

    def __init__(
        self, optimum: Result, solver: Solver, layout: Layout, replicates: bool, end: float
    ) -> None:
        self.end = end  # on the clock; a search that has found a design stops then
        self.solver, self.experiment, self.layout = solver, solver.experiment, layout
        self.replicates, self.share = replicates, optimum.measure.mass / layout.n_runs
        self.criteria = solver.on(optimum.measure.points)
        self.pieces = self.criteria[0].pieces(optimum.measure.weights, self.share)
        self.free = np.setdiff1d(np.arange(layout.n_runs), layout.centres)
        F = self.experiment.F
        self.depth = max(rows.shape[1] for rows in F)
        is_linked = any(m.family or m.is_information for m in self.experiment.model.models)
        if layout.has_blocks and (self.depth > 1 or is_linked):
            raise ValueError("blocks need a single response, with errors of one size")
        is_fixed = layout.ratio == np.inf
        is_level = is_fixed and all(has_intercept(r[evenly(len(r), SAMPLE), 0]) for r in F)
        self.effects = BlockEffects.of(layout.block, layout.ratio, is_level)
        self.experiment.require_runs(layout.n_runs, is_fixed * self.effects.columns.shape[1])
        self._guide = self._empty_guide()

    @property
    def is_late(self) -> bool:
        return perf_counter() > self.end

    def task(self, F: list[Array], table: Any, most: Index, linear: tuple[Array, ...] = ()) -> Task:
        """Return the search's task on candidates with these regressors. `table` has the candidates'
        factors, and `linear` the first three fields of Limits."""
        columns = np.zeros((*self._guide.columns.shape[:3], len(most)))
        for own, (nominal, piece) in zip(columns, self.pieces, strict=True):
            rows = piece.basis.T @ F[nominal].transpose(1, 2, 0)
            own[: rows.shape[0], : rows.shape[1]] = rows
        rows, low, high = linear or (np.empty((0, len(most))), np.empty(0), np.empty(0))
        hard, rest = self.layout.hard, None
        if hard:
            easy = [name for name in self.experiment.names if name not in hard]
            rest = _kinds(table, easy, len(most))
        setting = _kinds(table, hard, len(most))
        limits = Limits(rows, low, high, most, setting, self.places(table, len(most)))
        guide = self._guide._replace(columns=columns)
        return Task(guide, limits, self.layout.block, self.free, rest)

    def rows_at(self, x: Array) -> list[Array]:
        """Return the regressors at these places in a box."""
        places, back = distinct(as_rows(x))  # a function may want them sorted
        F = self.experiment.model(self.experiment.present(squeezed(places)))
        return [rows[back] for rows in F]

    def most_runs(self, F: list[Array]) -> Index:
        """Return the most runs at each candidate, before any cap or constraint."""
        if self.replicates:
            return np.full(len(F[0]), self.layout.n_runs)
        return (~self.experiment.repeats(F)).astype(np.intp)

    def values(self, F: list[Array]) -> list[float]:
        """Return each criterion, for runs with these regressors in the layout's blocks."""
        if self.effects.columns.size:
            F = [self.effects.whitened(rows[:, 0])[:, None] for rows in F]
        shares = np.full(self.layout.n_runs, self.share)
        return [f.on(F, shares).true_value(shares) for f in self.criteria]

    def misses(self, x: Array) -> Array:
        """Return how far each run of a design in a box is from being allowed: zero if it is. A
        constraint on the whole design counts for every run."""
        from scipy.spatial import KDTree

        space, shares = self.experiment.space, np.full(len(x), self.share)
        held = Constraints(len(x), shares.sum(), self.solver.given(squeezed(x)))
        misses = np.full(len(x), float(len(broken := held.broken(shares))))
        for row in (row for row in held.rows if row.name in broken):
            total = row.coefficients @ shares
            misses += max(row.low - total, total - row.high) / (np.abs(row.coefficients).max() or 1)
        if (cuts := space.cuts) is not None and not (is_inside := cuts.contain(x)).all():
            excesses = np.nan_to_num(cuts.excesses(x), nan=1.0)
            beyond = np.where(cuts.is_equality, np.abs(excesses), np.maximum(excesses, 0))
            misses += ~is_inside * (1 + beyond.sum(axis=1))
        free = x[self.free]
        spaced = [free / (DISTINCT * (space.high - space.low))] * (not self.replicates)
        if self.layout.spacing:
            spaced.append(self.places(self.experiment.sheet(free), len(free)))
        for places in spaced:
            misses[self.free] += KDTree(places).query(places, [2], p=np.inf)[0][:, 0] < APART
        return misses

    def _empty_guide(self) -> Guide:
        """Return the guide with no candidates yet. Pieces with fewer parameters are padded with
        some that are known already."""
        pieces, effects = [piece for _, piece in self.pieces], self.effects.columns
        p, q = max(len(piece.known) for piece in pieces), effects.shape[1]
        known = np.tile(np.diag([1.0] * p + [self.effects.precision] * q), (len(pieces), 1, 1))
        K = np.zeros((len(pieces), p + q, max(piece.K.shape[1] for piece in pieces)))
        for b, piece in enumerate(pieces):
            known[b, : len(piece.known), : len(piece.known)] = piece.known
            K[b, : len(piece.K), : piece.K.shape[1]] = piece.K
        signs = np.array([piece.sign for piece in pieces], float)
        return Guide(np.empty((len(pieces), self.depth, p, 0)), effects, known, K, signs)

    def places(self, table: Any, size: int) -> Array:
        """Return the spaced factors, in units of their spacing. Labels are far enough apart."""
        places = np.empty((size, len(self.layout.spacing)))
        for k, (name, least) in enumerate(self.layout.spacing.items()):
            numbers, labels = coded(table[name])
            places[:, k] = numbers if labels and are_labels(labels) else numbers / least
        return places


def _kinds(table: Any, names: list[Any], size: int) -> Index:
    """Return a number for each combination of these factors."""
    if not names:
        return np.zeros(size, np.intp)
    return distinct(np.column_stack([coded(table[name])[0] for name in names]))[1]
