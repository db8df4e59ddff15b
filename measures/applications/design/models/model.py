"""From a model, as its user writes it, to rows of regressors.

A run has a row for each response that it measures, and its information matrix is the sum of their
outer products. In a nonlinear model a row is the derivative of the mean by the parameters, over the
standard deviation of the response. It depends on the parameters, so there are rows for each nominal
value.
"""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np

from ....engine import Tracer, Unsupported, followed
from ....solver.support.checks import Array, as_finite, as_floats, as_weights, refuse
from ....solver.support.limits import check_time, require_memory
from .formula import Formula, in_plain_types
from .means import Mean
from .traced import traced_terms

FAMILIES = ("logistic", "probit", "poisson")
ROUNDING, SINGULAR = 1e-8, 1e-14  # in an information matrix whose diagonal is 1
MANY_POINTS = 4096  # on more, a model is first tried on a few, to learn its size


class Model:
    """Calling it on candidates gives an array with axes (nominal value, candidate, response,
    parameter)."""

    def __init__(
        self,
        model: Any,
        family: str | None = None,
        theta: Any = None,
        prior: Any = None,
        covariance: Any = None,
        information: bool = False,
    ) -> None:
        if family is not None and family not in FAMILIES:
            raise ValueError(f"family must be one of {', '.join(FAMILIES)}, not {family!r}")
        if theta is not None and prior is not None:
            raise ValueError("give either one nominal value, theta, or a sample of them, prior")
        if sum([family is not None, covariance is not None, information]) > 1:
            raise ValueError("family, covariance and information each set the noise; give one")
        self.whitening = None if covariance is None else _whitening(covariance)
        self.is_information = information
        model = Responses(model) if Responses.suit(model) else model
        self.family, self.nominals = family, None
        if theta is not None:
            self.nominals = as_finite("theta", theta, 0, 1).reshape(1, -1).copy()
        elif prior is not None:
            sample = as_finite("prior", prior, 1, 2)
            self.nominals = sample.reshape(len(sample), -1).copy()
        self.is_matrix = not (isinstance(model, str) or callable(model))
        self.is_mean = callable(model) and self.nominals is not None and _takes_two(model, family)
        is_nonlinear = family or (callable(model) and _takes_two(model, "required"))
        if self.nominals is None and is_nonlinear:
            raise ValueError(
                "this model's best design depends on its parameters; give theta or prior"
            )
        if self.nominals is not None and not (family or self.is_mean):
            raise ValueError("theta and prior need a family, or a model(points, theta) of the mean")
        self.formula = Formula(model) if isinstance(model, str) else None
        self.function: Any = self.formula or model
        self.formulas = [self.formula] if self.formula else getattr(model, "formulas", [])
        self._columns = [str(c) for c in model.columns] if hasattr(model, "columns") else None
        self.mean = Mean(model) if self.is_mean else None

    @property
    def terms(self) -> list[str] | None:
        if self.is_mean and self.nominals is not None and not self.is_information:
            return [f"theta[{j}]" for j in range(self.nominals.shape[1])]
        return self.function.terms if self.formulas else self._columns

    def __call__(self, points: Any, name: str = "model") -> Array:
        """Return the regressors. For a matrix model, `points` are the rows themselves."""
        check_time()
        with np.errstate(all="ignore"):
            F = self._rows(points, name)
        if not self.is_matrix and not np.isfinite(F).all():
            _, row, _, column = np.argwhere(~np.isfinite(F))[0]
            place = points.iloc[row].to_dict() if hasattr(points, "iloc") else points[row]
            term = self.terms[column] if self.terms else f"column {column}"
            raise ValueError(f"the regressor {term} is not finite at {place}; leave that point out")
        if self.whitening is not None:
            if len(self.whitening) != F.shape[2]:
                raise ValueError(f"covariance needs a row for each of the {F.shape[2]} responses")
            return self.whitening @ F
        return _roots(F) if self.is_information else F

    def _rows(self, points: Any, name: str) -> Array:
        nominals = self.nominals
        if self.mean is not None and nominals is not None:
            _require_room((len(points), nominals.shape[1]), len(nominals))
            points = in_plain_types(points)
            if self.is_information:
                found = [self.function(points.copy(), theta.copy()) for theta in nominals]
                return np.array([self._read(X, points, name) for X in found])
            means, F = self.mean(points, nominals)
            return F * self.precision(means) if self.family else F
        if not self.is_matrix and len(points) > MANY_POINTS:
            _require_room((len(points), self._width(points)), 1)
        given = points if self.is_matrix or self.formulas else in_plain_types(points)
        X = self._read(given if self.is_matrix else self.function(given), points, name)
        _require_room((len(X), X[0].size), 1 if nominals is None else len(nominals))
        if nominals is None:
            return X[None].copy()  # the result keeps it, and X may be the caller's
        if nominals.shape[1] != X.shape[2]:
            listed = f": {', '.join(self.terms)}" if self.terms else ""
            raise ValueError(
                f"a nominal value has {nominals.shape[1]} values; give one for each of the "
                f"{X.shape[2]} parameters{listed}"
            )
        return X * self.precision(np.moveaxis(X @ nominals.T, -1, 0))

    def _read(self, X: Any, points: Any, name: str) -> Array:
        """Check what the model gave, and return it with axes (point, response, parameter)."""
        if not self.is_matrix and isinstance(X, list | tuple) and np.ndim(X[-1]) < 2:
            X = _as_columns(X, len(points))
        X = as_floats(name, X, 1, 2, 3)
        X = X[:, None] if X.ndim == 1 else X
        if len(X) != len(points):
            raise ValueError(
                f"model(points) has shape {X.shape}; give {len(points)} rows, one per point"
            )
        if self.is_matrix and not np.isfinite(X.sum()):
            refuse(name, X, ~np.isfinite(X), "every value must be finite")
        return X[:, None] if X.ndim == 2 else X

    def _width(self, points: Any) -> int:
        """Return the number of regressors, found from two points; 0 if those do not tell."""
        if self.formulas:
            return len(self.formulas) * sum(formula.width(points) for formula in self.formulas)
        try:
            few = self.function(in_plain_types(points[:2]))
            rows = np.asarray(_as_columns(few, 2) if isinstance(few, list | tuple) else few)
        except Exception:  # the function may need all the points; if it is at fault, it fails again
            return 0
        return rows.size // 2 if rows.shape[:1] == (2,) else 0

    def precision(self, predictor: Any) -> Any:
        """Return the square root of a generalised linear model's weight."""
        from scipy.special import log_expit, log_ndtr

        if self.family == "logistic":
            log_weight = log_expit(predictor) + log_expit(-predictor)
        elif self.family == "probit":
            log_squared_density = -(predictor**2 + np.log(2 * np.pi))
            log_weight = log_squared_density - log_ndtr(predictor) - log_ndtr(-predictor)
        else:
            log_weight = predictor
        return np.exp(log_weight / 2)[..., None]


class Responses:
    """A formula for each response, by name. Each has parameters of its own."""

    def __init__(self, formulas: Mapping[Any, str]) -> None:
        self.names, self.formulas = list(formulas), [Formula(text) for text in formulas.values()]

    @staticmethod
    def suit(model: Any) -> bool:
        return isinstance(model, Mapping) and {type(text) for text in model.values()} == {str}

    @property
    def terms(self) -> list[str]:
        named = zip(self.names, self.formulas, strict=True)
        return [f"{name}: {term}" for name, formula in named for term in formula.terms or []]

    def __call__(self, table: Any) -> Array:
        alone = np.eye(len(self.formulas))[:, :, None]
        parts = [f(table)[:, None] * own for f, own in zip(self.formulas, alone, strict=True)]
        return np.concatenate(parts, axis=2)


def _whitening(covariance: Any) -> Array:
    """Return the matrix that makes the responses' errors independent, with variance 1."""
    covariance = as_finite("covariance", covariance, 2)
    if covariance.shape == covariance.T.shape and np.allclose(covariance, covariance.T, 1e-9, 0):
        with suppress(np.linalg.LinAlgError):
            return np.linalg.inv(np.linalg.cholesky(covariance)).astype(float)
    raise ValueError("covariance must be symmetric and positive definite, with a row per response")


def _roots(matrices: Array) -> Array:
    """Return rows whose outer products add up to each information matrix."""
    if matrices.shape[2] != matrices.shape[3]:
        raise ValueError("with information=True, give a square matrix for each point")
    units = np.sqrt(np.abs(matrices.diagonal(axis1=2, axis2=3)))[:, :, None]
    units = np.where(units > 0, units, 1.0)
    scaled = matrices / units / units.swapaxes(2, 3)
    values, vectors = np.linalg.eigh(scaled)
    faults = np.maximum(-values[..., 0], np.abs(scaled - scaled.swapaxes(2, 3)).max(axis=(2, 3)))
    if (faults > ROUNDING).any():
        raise ValueError(
            f"the information matrix of point {np.argwhere(faults > ROUNDING)[0, 1]} is not "
            "symmetric and positive semidefinite"
        )
    values[values < SINGULAR] = 0.0
    return np.sqrt(values)[..., None] * vectors.swapaxes(2, 3) * units


def _require_room(shape: tuple[int, ...], nominals: int) -> None:
    """Refuse regressors that would not fit in memory beside their copy in a better basis."""
    size = 8.0 * shape[0] * shape[1] * nominals
    require_memory(
        f"a model matrix of {shape[0]:,} x {shape[1]:,} ({size / 1e9:,.1f} GB)", 2 * size
    )


def _takes_two(function: Callable[..., Any], strictly: str | None) -> bool:
    """Tell whether a function has a second argument; `strictly`, one without a default."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return False
    positional = [a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    return len(positional) > 1 and (not strictly or positional[1].default is positional[1].empty)


def _as_columns(parts: Any, count: int) -> Any:
    """Stack a list of columns, such as [1, x, x**2]. One with an entry per point is left as
    rows."""
    fit = all(np.shape(part) in ((), (count,)) for part in parts) and any(map(np.ndim, parts))
    if fit and not all(isinstance(part, list | tuple) for part in parts):
        return np.column_stack(np.broadcast_arrays(*parts))
    return parts


# ---- The same at a point that is being traced, for the proof on a box


def traced_regressors(model: Model, point: Tracer, present: Callable[[Tracer], Any]) -> list[Any]:
    """Return a matrix for each nominal value, with a row per response, as `Model` does for numbers.

    present(point) is the point as the model takes it.
    """
    if model.is_information:
        raise Unsupported("it takes the root of an information matrix; give the regressors")
    if model.mean is not None and model.nominals is not None:
        means, each = model.mean.traced(point, present, model.nominals)
        each = each * model.precision(means) if model.family else each
    elif model.nominals is None:
        each = _traced_rows(model, present(point))[None]
    else:
        rows = _traced_rows(model, present(point))
        each = rows * model.precision(model.nominals @ rows.T)
    return list(each if model.whitening is None else model.whitening @ each)


def _traced_rows(model: Model, point: Any) -> Any:
    if not model.formulas:
        values = followed(model.function, point)
        return values[0] if values.ndim == 3 else values.reshape(1, -1)
    parts = [traced_terms(formula.spec, point) for formula in model.formulas]
    alone = np.eye(len(parts), dtype=bool)[:, :, None]
    return np.hstack([np.where(own, part, 0.0) for own, part in zip(alone, parts, strict=True)])


# ---- All that may be true: one model or several, each with its nominal values of the parameters


class Nominals:
    """Calling it on candidates gives an array for each nominal value, with axes (candidate,
    response, parameter). `shares` are the nominal values' weights."""

    def __init__(self, given: Any, theta: Any, prior: Any, weights: Any, **noise: Any) -> None:
        is_list = isinstance(given, list | tuple) and len(given) > 0
        if is_list and all(isinstance(m, str | Mapping) or callable(m) for m in given):
            self.models = _several(given, theta, prior, noise)
            counts = np.array([_count(model) for model in self.models])
            shares = np.repeat(_read_weights(weights, len(counts), "model") / counts, counts)
        else:
            self.models = [Model(given, theta=theta, prior=prior, **noise)]
            shares = _read_weights(weights, _count(self.models[0]), "nominal value in prior")
        self.shares, self.is_matrix = shares / shares.sum(), self.models[0].is_matrix
        self.formulas = [formula for model in self.models for formula in model.formulas]
        # Each nominal value's model, and its place among that model's nominal values.
        self.owners = [(model, k) for model in self.models for k in range(_count(model))]

    def __call__(self, points: Any, name: str = "model") -> list[Array]:
        return [rows for model in self.models for rows in model(points, name)]

    def __len__(self) -> int:
        return len(self.shares)

    @property
    def terms(self) -> list[str] | None:
        """Return the parameters' names, or None for several models, which have no common list."""
        return self.models[0].terms if len(self.models) == 1 else None

    @property
    def are_formulas(self) -> bool:
        return all(model.formulas for model in self.models)

    def only(self, nominal: int) -> "Nominals":
        alone, (model, k) = copy(self), self.owners[nominal]
        model = copy(model)
        model.nominals = None if model.nominals is None else model.nominals[[k]]
        alone.models, alone.owners, alone.shares = [model], [(model, 0)], np.ones(1)
        return alone


def _several(models: Any, theta: Any, prior: Any, noise: dict[str, Any]) -> list[Model]:
    nominals: list[Any] = [None] * len(models) if prior is None else list(prior)
    if theta is not None or len(nominals) != len(models):
        raise ValueError(
            f"with {len(models)} models, prior needs an entry for each: a nominal value, "
            "several with a row each, or None for a linear model"
        )
    samples = [None if nominal is None else np.atleast_2d(nominal) for nominal in nominals]
    return [Model(m, prior=sample, **noise) for m, sample in zip(models, samples, strict=True)]


def _count(model: Model) -> int:
    return 1 if model.nominals is None else len(model.nominals)


def _read_weights(given: Any, count: int, per: str) -> Array:
    weights = np.ones(count) if given is None else as_weights("prior_weights", given, count, per)
    if not weights.all():
        raise ValueError(f"prior_weights[{weights.argmin()}] is 0; leave that one out instead")
    return weights
