"""A table and a formula at a point that is being traced.

In place of a table, a traced function gets one row, whose numbers are a tracer's.
"""

from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise, product
from typing import Any

import numpy as np

from ....engine import Tracer, Unsupported, as_array
from ....solver.support.labels import are_labels, coordinates_of
from .syntax import columns_in, with_calls_unhidden

SPLINES = ("bs", "cr", "cs", "cc")


class Label:
    """Stands in for a column of labels. `code` is the position among them."""

    def __init__(self, code: Any, labels: tuple[str, ...]) -> None:
        self.code, self.labels = code, labels

    def __eq__(self, label: object) -> Any:
        return abs(self.code - (self.labels.index(label) if label in self.labels else -1)) < 0.5

    def __ne__(self, label: object) -> Any:
        return ~(self == label)


class Factors:
    """Stands in for a table with one row, and a named column for each coordinate of `point`.
    `levels` are those of the Box."""

    def __init__(self, point: Any, names: list[Any], levels: dict[str, Any]) -> None:
        self.values, self.columns, self.shape, self.levels = point, names, point.shape, levels
        self._recording = point._recording

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, list):
            chosen = self.values[:, [self.columns.index(one) for one in name]]
            return Factors(chosen, name, self.levels)
        column, levels = self.values[:, self.columns.index(name)], self.levels.get(name, ())
        return Label(column, levels) if are_labels(levels) else column

    def __getattr__(self, name: str) -> Any:
        if name not in self.columns:
            raise Unsupported(f"it asks the table for .{name}; write the columns one by one")
        return self[name]

    def __len__(self) -> int:
        return 1

    def copy(self) -> "Factors":
        return Factors(self.values.copy(), self.columns, self.levels)

    def to_numpy(self, dtype: Any = float) -> Any:
        return self.values.astype(dtype)


# ---- The terms of a formula


def traced_terms(spec: Any, table: Factors) -> Any:
    """Return the formula's terms at a traced point. formulaic evaluates each factor, with the
    coding that it learnt from the search points."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    ours = {"poly": _poly, "center": _scale, "scale": _scale, "standardize": _scale}
    ours |= {name: partial(_spline, TRANSFORMS[name]) for name in SPLINES if name in TRANSFORMS}
    names = {name: f for name, f in TRANSFORMS.items() if not _is_stateful(f)}
    names |= {name: _stateful(function) for name, function in ours.items()}
    names["Q"] = table.__getitem__
    names |= {f"_{name}": function for name, function in names.items()}
    names |= {name: table[name] for name in table.columns}

    def columns(factor: Any) -> Any:
        kind, state = spec.encoder_state.get(factor.expr, (None, {}))
        if kind is not None and kind.name == "CATEGORICAL":
            return _indicators(factor.factor, state["categories"], table)
        if factor.expr in table.columns:
            return table[factor.expr]
        code = with_calls_unhidden(factor.expr, table.columns)
        values = stateful_eval(code, dict(names), {}, spec.transform_state, spec)
        return as_array(values).ravel().astype(float)

    terms = [scoped for _, scoped_terms, _ in spec.structure for scoped in scoped_terms]
    values: dict[str, Any] = {}
    entries = []
    for term in terms:
        blocks = []
        for part in term.factors:
            expression = part.factor.expr
            if expression not in values:
                values[expression] = list(columns(part.factor))
            blocks.append(values[expression][part.reduced :])  # less the column of an intercept
        for choice in product(*reversed(blocks)):  # the first factor's columns vary fastest
            entry = reduce(np.multiply, choice) if choice else 1.0
            entries.append(entry if term.scale in (None, 1) else term.scale * entry)
    return as_array(entries)


def _indicators(factor: Any, categories: list[Any], table: Factors) -> Any:
    """Return a column for each category. Between two levels each is a straight line, which encloses
    far more closely than a step would."""
    name = next(iter(columns_in(factor)))
    if factor.expr not in (name, f"C({name})", f"C(`{name}`)") or name not in table.levels:
        raise Unsupported(f"it has the categories {factor.expr}; write C(x), and give x levels")
    levels, x = table.levels[name], table.values[:, table.columns.index(name)]
    nodes = coordinates_of(levels)
    ramps = [(x - start) / (end - start) for start, end in pairwise(nodes)]
    ramps = [1.0, *(np.clip(ramp, 0, 1) if len(nodes) > 2 else ramp for ramp in ramps), 0.0]
    own = {level: ramps[k] - ramps[k + 1] for k, level in enumerate(levels)}
    return as_array([own.get(category, 0.0) for category in categories])


def _is_stateful(function: Any) -> bool:
    return getattr(function, "__is_stateful_transform__", False)


def _stateful(function: Callable[..., Any]) -> Callable[..., Any]:
    def transform(*args: Any, _state: Any, **kwargs: Any) -> Any:
        given = {name: value for name, value in kwargs.items() if not name.startswith("_")}
        return function(_state, *args, **given)

    transform.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return transform


def _scale(state: Any, x: Any, *_: Any, **__: Any) -> Any:
    centre, scale = state.get("center"), state.get("scale")
    return (x - (0 if centre is None else centre)) / (1 if scale is None else scale)


def _poly(state: Any, x: Any, degree: int = 1, raw: bool = False) -> Any:
    """Evaluate orthogonal polynomials by their recurrence."""
    if raw:
        return x[:, None] ** np.arange(1, degree + 1)
    centres, norms = state["alpha"], state["norms2"]
    columns = [1.0, x - centres[0]]
    for k in range(1, degree):
        columns.append((x - centres[k]) * columns[k] - norms[k] / norms[k - 1] * columns[k - 1])
    return [columns[k] / np.sqrt(norms[k]) for k in range(1, degree + 1)]


def _spline(transform: Any, state: Any, x: Tracer, *args: Any, **kwargs: Any) -> Any:
    """Evaluate a spline basis at a traced point. Between two knots it is a polynomial, which a few
    of its values determine."""
    degree = kwargs.get(
        "degree", args[2] if transform.__name__ == "basis_spline" and len(args) > 2 else 3
    )
    knots, shares = np.unique(state["knots"]), np.polynomial.chebyshev.chebpts1(degree + 1)
    margin = 1e-12 * (knots[-1] - knots[0])  # for rounding at the ends
    values: Any = np.nan
    for start, end in pairwise(knots):
        middle, half = (start + end) / 2, (end - start) / 2
        samples = transform(middle + half * shares, *args, _state=state, **kwargs)
        table = np.column_stack(list(samples.values()))
        coefficients = np.polynomial.polynomial.polyfit(shares, table, degree)
        piece = ((x[:, None] - middle) / half) ** np.arange(degree + 1) @ coefficients
        values = np.where(x[:, None] >= start - margin * (start == knots[0]), piece, values)
    return np.where(x[:, None] <= knots[-1] + margin, values, np.nan)
