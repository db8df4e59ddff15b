"""What a design is for: which combinations of the parameters matter, and in which units."""

from collections.abc import Mapping
from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np

from ...solver.support.checks import Array, as_finite, suggestion
from ...solver.support.differences import central_difference, steady_step
from ...solver.support.positions import distinct, evenly, squeezed
from .blocks import Layout
from .combined import Average
from .criteria import Covariance, Criterion, Largest, MeanVariance
from .experiment import Experiment
from .models.coding import Coded, another_model, conversion, ranges_of
from .models.model import Model
from .quadrature import is_enumerated, quadrature

CRITERIA = ("D", "A", "I", "c", "Ds", "E")
NODES = 70_000  # of the quadrature for the I-criterion on a box
MOST_CODED = 50_000  # candidates from which the change to coded units is found


class Aim:
    """Makes the criteria for an experiment."""

    def __init__(self, experiment: Experiment, c: Any, subset: Any, coded: bool) -> None:
        self.experiment, self.is_coded = experiment, coded
        self.c, self.subset = c if callable(c) else deepcopy(c), deepcopy(subset)
        if coded and not all(model.formula for model in experiment.model.models):
            raise ValueError("coded=True needs a formula as the model")
        if coded and callable(c):
            raise ValueError("a function c is of the parameters in your own units; drop coded=True")

    def on(self, experiment: Experiment) -> "Aim":
        return Aim(experiment, self.c, self.subset, self.is_coded)

    def only(self, nominal: int) -> "Aim":
        return self.on(self.experiment.only(nominal))

    def in_blocks(self, layout: Layout) -> "Aim":
        """Return the aim for this layout. If the new runs have blocks, so may the old."""
        experiment = self.experiment
        if layout.has_blocks and all(rows.shape[1] == 1 for rows in experiment.F):
            experiment = experiment.in_blocks(layout.hard, layout.ratio)
        return self if experiment is self.experiment else self.on(experiment)

    def criterion(self, name: str, share: float) -> Average:
        """Return the criterion of that name. `share` is the weight of one run, and so of each that
        was already made."""
        nominals = self.experiment.model
        if name not in CRITERIA:
            raise ValueError(f"there is no criterion {name!r}; choose from {', '.join(CRITERIA)}")
        if name == "E" and len(nominals) > 1:
            raise ValueError(
                "criterion 'E' takes one nominal value, theta; for a prior use D, A, I, c or Ds"
            )
        parts = [self._at_nominal(name, share, nominal) for nominal in range(len(nominals))]
        degrees = np.array([part.degree if name in ("D", "Ds") else 1 for part in parts])
        # It is efficiencies that are mixed, so that a larger model does not count for more.
        shares = nominals.shares * (nominals.shares @ degrees / degrees if np.ptp(degrees) else 1)
        return Average(parts, self.experiment.points, shares)

    def _at_nominal(self, name: str, share: float, nominal: int) -> Criterion:
        model, k = self.experiment.model.owners[nominal]
        F, made = self.experiment.F[nominal], self.experiment.made[nominal]
        F, made = F.reshape(-1, F.shape[-1]), made.reshape(-1, made.shape[-1])
        coding = self._conversions[id(model)] if self.is_coded else None
        regressors = F, made * share**0.5 if made.size else None, model.terms, coding
        if name == "D":
            return Criterion(*regressors)
        if name == "I":
            return MeanVariance(*regressors, K=self._fine_region[nominal].T)
        K = self._combinations(name, model, k, (F if coding is None else coding).shape[1])
        return (Largest if name == "E" else Covariance)(*regressors, K=K, logarithmic=name == "Ds")

    @cached_property
    def _conversions(self) -> dict[int, Array]:
        """Return, for each model, the matrix that takes its regressors to coded ones."""
        from pandas import DataFrame, concat

        experiment, found = self.experiment, {}
        table = experiment.sheet(experiment.points)
        ranges = ranges_of(table)
        table = table.iloc[evenly(len(table), MOST_CODED)]
        for model in experiment.model.models:
            assert model.formula and model.terms
            runs = table[model.formula.factors]
            if experiment.existing is not None:
                runs = concat([runs, DataFrame(experiment.existing)[runs.columns]])
            coded = Coded(model.formula, ranges, symmetric=True)(runs.reset_index(drop=True))
            found[id(model)], changed = conversion(model.formula(runs), coded)
            if len(changed):
                raise ValueError(f"{another_model(model.terms, changed)}; add them, or drop coded")
        return found

    @cached_property
    def _fine_region(self) -> list[Array]:
        return self._region(NODES)

    def _region(self, size: int) -> list[Array]:
        """Return each nominal value's rows, whose mean outer product is that over the candidates or
        the box."""
        experiment = self.experiment
        if not experiment.box:
            return [rows.reshape(-1, rows.shape[2]) for rows in experiment.F]
        experiment.box._require_bounded("the I-criterion")
        nodes, weights = quadrature(experiment.space, size)
        if nodes.shape[1] == 1:
            nodes, back = distinct(nodes)
            weights = np.bincount(back, weights * (len(nodes) / len(back))).astype(float)
        F, roots = experiment.model(experiment.present(squeezed(nodes))), np.sqrt(weights)
        return [(rows * roots[:, None, None]).reshape(-1, rows.shape[2]) for rows in F]

    def quadrature_error(self) -> float:
        """Return the most that a coarser rule would change the I-criterion, as a share."""
        if is_enumerated(self.experiment.space, NODES):
            return 0.0
        errors = []
        for rules in zip(self._fine_region, self._region(NODES // 8), strict=True):
            fine, coarse = (np.linalg.qr(rows, "r") / np.sqrt(len(rows)) for rows in rules)
            ratios = np.linalg.svd(np.linalg.lstsq(fine.T, coarse.T)[0], compute_uv=False)
            errors.append(np.abs(ratios**2 - 1).max() if len(rules[1]) < len(rules[0]) else 1.0)
        return float(max(errors))

    def _combinations(self, name: str, model: Model, k: int, count: int) -> Array:
        """Return K, with a column for each combination of the parameters that matters."""
        if name == "c":
            if self.c is None:
                raise ValueError("criterion 'c' needs c=, the coefficient of each parameter")
            if callable(self.c):
                c = _slopes(self.c, model, k)
            elif isinstance(self.c, Mapping):
                c, index = np.zeros(count), positions(list(self.c), "c", model.terms, count)
                c[index] = as_finite("c", list(self.c.values()), 1)
            else:
                c = as_finite("c", self.c, 1)
            if len(c) != count or not c.any():
                raise ValueError(f"c must have one entry per parameter ({count}), not all zero")
            return c[:, None]
        if name == "Ds":
            if self.subset is None:
                raise ValueError("criterion 'Ds' needs subset=, the parameters of interest")
            return np.eye(count)[:, positions(self.subset, "subset", model.terms, count)]
        return np.eye(count)


def _slopes(function: Any, model: Model, k: int) -> Array:
    """Return a function's slopes by the parameters. To first order, it is that combination."""
    if model.nominals is None:
        raise ValueError(
            "a function c needs a nominal value of the parameters: give theta or prior"
        )
    theta, slopes = model.nominals[k], []
    as_finite("c(theta)", function(theta.copy()), 0)
    for size, unit in zip(np.abs(theta), np.eye(len(theta)), strict=True):

        def changed(step: float, unit: Array = unit) -> Array:
            try:
                return np.array([function(theta + step * unit)], float)
            except (ValueError, ArithmeticError, RuntimeError):  # as a root finder fails, far away
                return np.array([np.nan])

        with np.errstate(all="ignore"):
            slopes.append(central_difference(changed, steady_step(changed, size))[0])
    return as_finite("the slope of c(theta)", slopes, 1)


def positions(chosen: Any, name: str, terms: list[str] | None, count: int) -> list[int]:
    """Return the positions of parameters that are given by position, by name or by a mask."""
    chosen = [chosen] if np.ndim(chosen) == 0 and not isinstance(chosen, set) else list(chosen)
    if len(chosen) == count and all(isinstance(flag, bool | np.bool_) for flag in chosen):
        chosen = np.flatnonzero(chosen).tolist()
    bare, found = [term.replace(" ", "") for term in terms or []], []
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
