"""An experiment, checked and posed: a model, its candidates, a criterion, and earlier runs."""

from collections.abc import Mapping
from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np

from ...basics.checks import Array, as_finite, as_labels, as_points, as_weights, suggestion
from ...basics.positions import distinct
from ...measure import Measure, coordinate_names
from ...region import Box
from ...solvers.proof import as_posed
from ...solvers.space import Space
from .criteria import Average, Covariance, Criterion, Determinant, Largest
from .formula import require_columns
from .models import Model
from .quadrature import quadrature

CRITERIA = ("D", "A", "I", "c", "Ds", "E")
NODES = 70_000  # of the quadrature for the I-criterion on a box


class Experiment:
    """`points` are numbers, as solvers need. `present` turns them into what the model takes."""

    def __init__(self, model: Model, given: Any, existing: Any, c: Any, subset: Any) -> None:
        self.model, self.c, self.subset = model, deepcopy(c), deepcopy(subset)
        self.existing = deepcopy(existing)
        self.box = given if isinstance(given, Box) else None
        self.table = _as_table(given)
        self._regions: dict[int, Array] = {}
        self.names = list(self.box.names) if self.box else []
        if model.is_matrix and self.box:
            raise TypeError("a Box needs a formula or a function as the model, not a matrix")
        if not model.is_matrix and given is None:
            raise ValueError("a formula or a function needs points: a table, an array or a Box")
        if model.is_matrix:  # read at once, since its owner may change it
            _ = self.F
        if self.box:
            self.space = Space.of(self.box)
            self.points = as_posed(self.space.points)
        elif self.table is not None:
            self._read_table()
        elif model.is_matrix:
            self.points = as_labels(given, self.F.shape[1], "row of the model")
        else:
            self.points = as_points("points", given)

    @cached_property
    def F(self) -> Array:
        """The candidates' regressors. A mean's derivatives may take long, so this can wait."""
        model = self.model
        F = model(model.function if model.is_matrix else self.present(self.points))
        if self.table is not None and F.shape[1] != len(self.table):
            raise ValueError(f"points has {len(self.table)} rows; give one per row of the model")
        return F

    @cached_property
    def made(self) -> Array:
        """The regressors of the runs already made."""
        return self.F[:, :0] if self.existing is None else self.rows_of(self.existing, "existing")

    def include(self, points: Array) -> None:
        """Among the first points of a box."""
        self.space = self.space.finer_around(points.reshape(len(points), -1), np.inf)
        self.points = as_posed(self.space.points)
        del self.F

    def _read_table(self) -> None:
        formula, table = self.model.formula, self.table
        self.names = list(table.columns)
        if formula:
            earlier = _as_table(self.existing)
            if earlier is not None:
                formula.learn_levels(table, earlier)
            self.F = self.model(table)
            self.names = formula.factors
            for name in self.names:
                _require_two_levels(name, table, earlier)
        elif not self.model.is_matrix:
            require_columns(table, self.names)
        codes = np.array([coded(table[name])[0] for name in self.names or table.columns[:1]]).T
        self.points = as_points("points", codes[:, 0] if codes.shape[1] == 1 else codes)

    def present(self, points: Array) -> Any:
        """Points of the space, as the model and the constraints take them."""
        return self.sheet(points) if self.names else points

    def sheet(self, points: Array) -> Any:
        """Candidates as a table, in the user's units and labels."""
        from pandas import DataFrame

        if self.table is not None:
            return self.table
        return DataFrame(
            points.reshape(len(points), -1), columns=self.names or coordinate_names(points)
        )

    def rows_of(self, runs: Any, name: str) -> Array:
        """The regressors of runs that are given as the candidates were."""
        if not self.model.is_matrix and self.names:
            runs = _as_table(runs)
            if runs is None:
                raise TypeError(f"{name} must be a table with the columns {self.names}")
            require_columns(runs, self.names)
        elif not self.model.is_matrix:
            runs = as_points(name, runs)
            if runs[0].size != self.points[0].size:
                raise ValueError(f"{name} has shape {runs.shape}; give a row per run, like points")
            runs = runs.reshape(-1, *self.points.shape[1:])
        F = self.model(runs, name)
        if F.shape[2] != self.F.shape[2]:
            raise ValueError(
                f"{name} has {F.shape[2]} regressors per run; the model has {self.F.shape[2]}"
            )
        return F

    def require_runs(self, n_runs: int) -> None:
        count, made = self.F.shape[2], self.made[0]
        scales = np.abs(self.F[0]).max(axis=0) + np.abs(made).max(axis=0, initial=1e-300)
        least = max(count - (np.linalg.matrix_rank(made / scales) if len(made) else 0), 1)
        if n_runs < least:
            raise ValueError(
                f"{n_runs} runs cannot estimate {count} parameters; at least {least} are needed"
            )

    def repeats(self, points: Array) -> np.ndarray:
        """Which points have been run already."""
        rows = (self.model(self.present(points)) if self.box else self.F)[0]
        seen = np.zeros(len(rows), bool)
        for made in self.made[0]:
            seen |= np.isclose(rows, made, 1e-12, 0).all(axis=1)
        return seen

    def criterion(self, name: str, share: float) -> Average:
        """`share` is the weight of one run, and so of each that was already made."""
        if name not in CRITERIA:
            raise ValueError(f"there is no criterion {name!r}; choose from {', '.join(CRITERIA)}")
        if name == "E" and len(self.F) > 1:
            raise ValueError(
                "criterion 'E' takes one guess, theta; for a prior use D, A, I, c or Ds"
            )
        return Average([self._at_guess(name, share, guess) for guess in range(len(self.F))])

    def _at_guess(self, name: str, share: float, guess: int) -> Criterion:
        known = self.made[guess] * share**0.5 if self.made.size else None
        regressors = self.F[guess], self.points, known, self.model.terms
        if name == "D":
            return Determinant(*regressors)
        part = (Largest if name == "E" else Covariance)(*regressors)
        part.of(self._combinations(name), logarithmic=name == "Ds")
        if name == "I":
            part.average_over(self._region(NODES)[guess])
        return part

    def _region(self, size: int) -> Array:
        """For each guess, rows whose mean outer product is that over the candidates, or the box."""
        if not self.box:
            return self.F
        if size not in self._regions:
            nodes, weights = quadrature(self.space, size)
            if nodes.shape[1] == 1:
                nodes, back = distinct(nodes)
                weights = np.bincount(back, weights * (len(nodes) / len(back))).astype(float)
            self._regions[size] = (
                self.model(self.present(as_posed(nodes))) * np.sqrt(weights)[:, None]
            )
        return self._regions[size]

    def quadrature_error(self) -> float:
        """The most that a coarser rule would change the I-criterion, as a share."""
        errors = []
        for rules in zip(self._region(NODES), self._region(NODES // 8), strict=True):
            fine, coarse = (np.linalg.qr(rows, "r") / np.sqrt(len(rows)) for rows in rules)
            ratios = np.linalg.svd(np.linalg.lstsq(fine.T, coarse.T)[0], compute_uv=False)
            errors.append(np.abs(ratios**2 - 1).max() if len(rules[1]) < len(rules[0]) else 1.0)
        return float(max(errors))

    def _combinations(self, name: str) -> Array:
        """K, with a column for each combination of the parameters that matters."""
        count = self.F.shape[2]
        if name == "c":
            if self.c is None:
                raise ValueError("criterion 'c' needs c=, the coefficient of each parameter")
            if isinstance(self.c, Mapping):
                c = np.zeros(count)
                c[self.positions(list(self.c), "c")] = as_finite("c", list(self.c.values()), 1)
            else:
                c = as_finite("c", self.c, 1)
            if len(c) != count or not c.any():
                raise ValueError(f"c must have one entry per parameter ({count}), not all zero")
            return c[:, None]
        if name == "Ds":
            if self.subset is None:
                raise ValueError("criterion 'Ds' needs subset=, the parameters of interest")
            return np.eye(count)[:, self.positions(self.subset, "subset")]
        return np.eye(count)

    def positions(self, chosen: Any, name: str) -> list[int]:
        """Parameters, given by position, by name or by a mask."""
        terms, count = self.model.terms or [], self.F.shape[2]
        chosen = [chosen] if np.ndim(chosen) == 0 and not isinstance(chosen, set) else list(chosen)
        if len(chosen) == count and all(isinstance(flag, bool | np.bool_) for flag in chosen):
            chosen = np.flatnonzero(chosen).tolist()
        bare, found = [term.replace(" ", "") for term in terms], []
        for item in chosen:
            if isinstance(item, str) and item.replace(" ", "") in bare:
                found.append(bare.index(item.replace(" ", "")))
            elif isinstance(item, int | np.integer) and -count <= item < count:
                found.append(int(item) % count)
            else:
                known = terms or map(str, range(count))
                raise ValueError(f"{name} names no parameter {item!r}; {suggestion(item, known)}")
        if not found or len(set(found)) < len(found):
            raise ValueError(f"{name} must name at least one parameter, and none twice")
        return found

    def read_design(self, design: Any, points: Array, mass: float) -> tuple[Array | None, Array]:
        """A user's design: its regressors (None if on `points`), and weights of total `mass`."""
        F = None
        if isinstance(design, Measure):
            weights = design.weights
            if not np.array_equal(design.points, points):
                if self.table is not None or self.model.is_matrix:
                    raise ValueError("this Measure is on other points; give weights, or the runs")
                F = self.rows_of(self.present(design.points), "the design")
        elif _as_table(design) is not None:
            F = self.rows_of(design, "the design")
            weights = np.ones(F.shape[1])
        else:
            weights = as_weights("weights", design, len(points), "candidate")
        if not weights.any():
            raise ValueError("the design has no runs: its weights are all zero")
        return F, weights * (mass / weights.sum())


def _require_two_levels(name: Any, table: Any, earlier: Any) -> None:
    others = set(earlier[name]) if earlier is not None and name in earlier else set()
    if table[name].nunique() == 1 and len(others | {table[name].iloc[0]}) == 1:
        raise ValueError(
            f"factor {name!r} has only one level, {table[name].iloc[0]}; give it more levels, or "
            "leave it out of the model"
        )


def coded(column: Any) -> tuple[Array, list[Any] | None]:
    """A column as numbers and, if it holds labels, the label that each number stands for."""
    from pandas import factorize

    if column.dtype.kind in "iuf" and not column.isna().any():
        return column.to_numpy(float), None
    codes, labels = factorize(column)
    return codes.astype(float), list(labels)


def _as_table(given: Any) -> Any:
    """A private DataFrame, or None if `given` is not a table."""
    if not (hasattr(given, "columns") or isinstance(given, Mapping)):
        return None
    from pandas import DataFrame

    table = DataFrame(given).infer_objects().copy()
    if table.empty or not table.columns.is_unique:
        raise ValueError("a table needs at least one row, and columns with different names")
    return table
