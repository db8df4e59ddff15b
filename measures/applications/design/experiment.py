"""An experiment, checked: its models, its candidates and the runs that were made already."""

from collections.abc import Callable, Mapping
from copy import copy, deepcopy
from functools import cached_property
from typing import Any

import numpy as np

from ...engine import Box, Measure, Space
from ...solver.support.checks import Array, Index, Mask, as_labels, as_points, as_weights, warn
from ...solver.support.labels import coordinates_of, nearest_level
from ...solver.support.positions import as_rows, coordinate_names, evenly, squeezed
from .blocks import BlockEffects
from .models.formula import require_columns
from .models.model import Nominals
from .sheets import as_table, coded, earlier_blocks, find_rows, without_counts

# Between a run's regressors in two tables, as a share of each column. A function may have a loose
# solver inside, whose steps depend on the other points.
SAME_IN_A_FORMULA, SAME_IN_A_FUNCTION = 1e-9, 1e-2
RELATIVE = (
    "the model's regressors for a run depend on the other rows of its table, as x / x.max() does, "
    "so they cannot be found for {}; write the number itself, or use center() or scale()"
)


class Experiment:
    """`points` are numbers, as solvers need. `present` turns them into what the model takes."""

    space: Space  # of a box

    def __init__(self, model: Nominals, given: Any, existing: Any = None) -> None:
        self.model, self.existing = model, deepcopy(existing)
        self.box = given if isinstance(given, Box) else None
        self.table = as_table(given)
        self.names = list(self.box.names) if self.box else []
        if model.is_matrix and self.box:
            raise TypeError("a Box needs a formula or a function as the model, not a matrix")
        if not model.is_matrix and given is None:
            raise ValueError("a formula or a function needs points: a table, an array or a Box")
        if model.is_matrix:  # read at once, since its owner may change it
            self.F = self._checked(model(model.models[0].function))
        if self.box:
            self.space = Space.of(self.box)
            self.points = squeezed(self.space.points)
        elif self.table is not None:
            self._read_table()
        elif model.is_matrix:
            self.points = as_labels(given, len(self.F[0]), "row of the model")
        else:
            self.points = as_points("points", given)

    @cached_property
    def F(self) -> list[Array]:
        """Return the candidates' regressors. They may take long, so they wait for the call's
        clock."""
        model, earlier = self.model, as_table(self.existing)
        has_labels = self.table is not None or bool(self.box and self.box.levels)
        for formula in model.formulas if has_labels and earlier is not None else []:
            formula.learn_levels(self.sheet(self.points), earlier)
        return self._checked(model(self.present(self.points)))

    def _checked(self, F: list[Array]) -> list[Array]:
        if self.table is not None and len(F[0]) != len(self.table):
            raise ValueError(f"points has {len(self.table)} rows; give one per row of the model")
        if self.box and self.model.formulas and not self._is_rowwise(F):
            raise ValueError(RELATIVE.format("a Box"))
        return F

    @cached_property
    def made(self) -> list[Array]:
        """Return the regressors of the runs already made. A row that counts k times is scaled by
        root k."""
        if self.existing is None:
            return [rows[:0] for rows in self.F]
        F, counts = self.rows_of(self.existing, "existing")
        if len(counts) > 1 and np.isclose(counts.sum(), 1) and counts.max() < 1:
            warn("the weights in existing add up to one run; multiply them by the number made")
        return [(rows * np.sqrt(counts)[:, None, None])[counts > 0] for rows in F]

    def in_blocks(self, hard: list[Any], ratio: float) -> "Experiment":
        """Return the experiment with the effects of its earlier runs' blocks eliminated."""
        table = as_table(self.existing)
        block = None if table is None else earlier_blocks(table, self.names, hard)
        if block is None:
            return self
        counts, blocked = self.rows_of(self.existing, "existing")[1], copy(self)
        block = np.unique(block[counts > 0], return_inverse=True)[1]
        effects = BlockEffects.of(block, ratio, has_intercept=False)
        columns = effects.columns * np.sqrt(counts[counts > 0, None])
        whitened = BlockEffects(columns, effects.precision).whitened
        blocked.made = [whitened(rows[:, 0])[:, None] for rows in self.made]
        return blocked

    def earlier_runs(self) -> Any:
        """Return them as a table with the candidates' columns, or None if that cannot be."""
        table = as_table(self.existing)
        if table is None and self.existing is not None and not self.model.is_matrix:
            table = self.sheet(as_points("existing", self.existing))
        names = self.names or self.sheet(self.points[:1]).columns
        return table if table is not None and set(names) <= set(table.columns) else None

    def only(self, nominal: int) -> "Experiment":
        alone = copy(self)
        alone.model = self.model.only(nominal)
        alone.F = [self.F[nominal]]
        alone.made = [self.made[nominal]]
        return alone

    def including(self, points: Array) -> "Experiment":
        """Return the experiment with these among the first points of its box."""
        wider = copy(self)
        wider.space = self.space.finer_around(as_rows(points), np.inf)
        wider.points = squeezed(wider.space.points)
        wider.F = self._checked(self.model(self.present(wider.points)))
        return wider

    def _read_table(self) -> None:
        model, table, earlier = self.model, self.table, as_table(self.existing)
        self.names = list(table.columns)
        if not model.is_matrix and not model.are_formulas:
            require_columns(table, self.names)
        if model.formulas:
            read = {name for formula in model.formulas for name in formula.factors_in(table)}
            used = [name for name in table if name in read]
            for name in used:
                _require_two_levels(name, table, earlier)
            self.names = used if model.are_formulas else self.names
        codes = np.array([coded(table[name])[0] for name in self.names or table.columns[:1]]).T
        self.points = as_points("points", codes[:, 0] if codes.shape[1] == 1 else codes)

    def present(self, points: Array) -> Any:
        """Return points of the space, as the model and the constraints take them."""
        return self.sheet(points) if self.names else points

    def sheet(self, points: Array) -> Any:
        """Return candidates as a table, in the user's units and labels."""
        from pandas import DataFrame

        if self.table is not None:
            return self.table
        x = as_rows(points)
        if not (self.box and self.box.levels):
            return DataFrame(x, columns=self.names or coordinate_names(points))
        columns = dict(zip(self.names, x.T, strict=True))
        for name, levels in self.box.levels.items():
            columns[name] = np.array(levels)[nearest_level(coordinates_of(levels), columns[name])]
        return DataFrame(columns)

    def rows_of(self, runs: Any, name: str) -> tuple[list[Array], Array]:
        """Return the regressors of runs that are given as the candidates were, or as a design's
        table, and how much each row counts."""
        table, own = as_table(runs), self.sheet(self.points[:1]).columns
        table, counts = (None, None) if table is None else without_counts(table, own, name)
        is_sheet = table is not None and set(own) <= set(table.columns)
        if self.model.is_matrix and is_sheet and list(own) != self.model.terms:
            F = self._among_candidates(table, name, "is not one of the candidates")
        elif self.model.is_matrix:
            F = self.model(runs if table is None else table, name)
        elif self.names and table is None:
            raise TypeError(f"{name} must be a table with the columns {self.names}")
        elif self.names:
            require_columns(table, self.factors)
            F = self._computed(table, name)
        else:
            x = as_points(name, runs if table is None else table[own] if is_sheet else table)
            if x[0].size != self.points[0].size:
                raise ValueError(f"{name} has shape {x.shape}; give a row per run, like points")
            F = self._computed(x.reshape(-1, *self.points.shape[1:]), name)
        if F[0].shape[1:] != self.F[0].shape[1:]:
            given, wanted = F[0][0].size, self.F[0][0].size
            raise ValueError(f"{name} has {given} regressors per run; the model has {wanted}")
        return F, np.ones(len(F[0])) if counts is None else counts

    @property
    def factors(self) -> list[Any]:
        """Return the factors that the model uses. A box may have others."""
        _, model = self.F, self.model
        used = [name for name in self.names if any(name in f.factors for f in model.formulas)]
        return used if model.are_formulas else self.names

    def _computed(self, runs: Any, name: str) -> list[Array]:
        if self.box or self._is_rowwise(self.F):
            return self.model(runs, name)
        table = runs if self.names else self.sheet(runs)
        return self._among_candidates(table, name, f"is new, and {RELATIVE.format('it')}")

    def _among_candidates(self, runs: Any, name: str, fault: str) -> list[Array]:
        candidates = self.sheet(self.points)
        found = find_rows(runs, candidates[self.names or candidates.columns])
        if found.min() < 0:
            raise ValueError(f"row {runs.index[found.argmin()]} of {name} {fault}")
        return [rows[found] for rows in self.F]

    def _is_rowwise(self, F: list[Array]) -> bool:
        model, given = self.model, self.present(self.points)
        if model.are_formulas and not any(formula.has_code for formula in model.formulas):
            return True
        rows = given.iloc if self.names else given
        return is_rowwise(lambda index: model(rows[index]), F, model.are_formulas)

    def require_runs(self, n_runs: int, lost: int = 0) -> None:
        """Refuse too few runs for the parameters. `lost` is the number of fixed effects that the
        blocks add."""
        for rows, earlier in zip(self.F, self.made, strict=True):
            _, depth, count = rows.shape
            made = earlier.reshape(-1, count)
            scales = np.abs(rows).max(axis=(0, 1)) + np.abs(made).max(axis=0, initial=1e-300)
            unknown = count - (np.linalg.matrix_rank(made / scales) if len(made) else 0)
            if n_runs < (least := max(-(-unknown // depth), 1) + lost):
                wanted = f"{count} parameters" + f" and {lost} more for the blocks" * bool(lost)
                raise ValueError(
                    f"{n_runs} runs cannot estimate {wanted}; at least {least} are needed"
                )

    def repeats(self, F: list[Array]) -> Mask:
        """Return which of the points with these regressors have been run already."""
        rows, seen = F[0].reshape(len(F[0]), -1), np.zeros(len(F[0]), bool)
        if self.existing is not None:
            earlier, counts = self.rows_of(self.existing, "existing")
            for made in earlier[0][counts > 0]:
                seen |= np.isclose(rows, made.ravel(), 1e-12, 0).all(axis=1)
        return seen

    def read_design(self, design: Any, points: Array, mass: float) -> tuple[Any, Array]:
        """Return a user's design: its regressors (None if on `points`), and weights of total
        `mass`."""
        F = None
        if isinstance(design, Measure):
            weights = as_weights("the design's weights", design.weights)
            if not np.array_equal(design.points, points):
                if self.table is not None or self.model.is_matrix:
                    raise ValueError("this Measure is on other points; give weights, or the runs")
                F, _ = self.rows_of(self.present(design.points), "the design")
        elif hasattr(design, "columns") or isinstance(design, Mapping):
            F, weights = self.rows_of(design, "the design")
        else:
            weights = as_weights("weights", design, len(points), "candidate")
        if not weights.any():
            raise ValueError("the design has no runs: its weights are all zero")
        return F, weights * (mass / weights.sum())


def is_rowwise(at: Callable[[Index], list[Array]], F: list[Array], is_exact: bool) -> bool:
    """Tell whether the regressors F stay the same for a few rows alone, which at(index) gives."""
    spread = evenly(len(F[0]), 9)
    trials = [spread[::3][:2], spread[-2:]] + [spread[1:2], spread[-2:-1]] * is_exact
    tolerance = SAME_IN_A_FORMULA if is_exact else SAME_IN_A_FUNCTION
    for few in filter(len, trials):
        try:
            with np.errstate(all="ignore"):
                alone = at(few)
        except Exception:  # a function may need more points. For a formula that is dependence
            return not is_exact
        for part, rows in zip(alone, F, strict=True):
            if not (np.abs(part - rows[few]) <= tolerance * np.abs(rows).max(axis=0)).all():
                return False
    return True


def _require_two_levels(name: Any, table: Any, earlier: Any) -> None:
    others = set(earlier[name]) if earlier is not None and name in earlier else set()
    if table[name].nunique() == 1 and len(others | {table[name].iloc[0]}) == 1:
        raise ValueError(
            f"factor {name!r} has only one level, {table[name].iloc[0]}; give it more levels, or "
            "leave it out of the model"
        )
