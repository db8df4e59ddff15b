"""A call of `minimize`, as the terms that the checker knows."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..continuum.enclosures.tracing import followed
from ..continuum.region import Box
from ..solver.constraints.rows import Row
from ..solver.core.composite import Composite
from ..solver.core.functionals import LogDeterminant
from ..solver.core.losses import Entropy, Exp, Log, Squares
from ..solver.core.options import Options
from ..solver.core.result import Result
from ..solver.core.sums import Sum
from ..solver.support.posed import LossTerm, Posed, beyond_reach, table_of
from ..solver.support.positions import squeezed

LOSSES = {  # each one's formula, and the name of its number a
    Squares: ("(z - a)^2", "target"),
    Log: ("-a log z", "counts"),
    Exp: ("a exp(-z)", "demand"),
    Entropy: ("a z log z", ""),
}


def posed_of(f: Any, options: Options, result: Result, penalty: Any = None, **more: Any) -> Posed:
    terms, constant = _terms(f, 1.0, result)
    rows: list[Any] = options.rules.as_given(result.measure.points)
    if more.get("weights") == "complex":  # then every integral is complex
        rows = [replace(r, low=np.add(r.low, 0j)) if isinstance(r, Row) else r for r in rows]
    box = f.points if isinstance(f.points, Box) else None
    if penalty is not None:
        penalty = partial(_traced, penalty) if box else np.full(len(f.points), penalty)[:, None]
    return Posed(terms, options, rows, box, constant, penalty=penalty, **more)


def _terms(f: Any, factor: float, result: Result) -> tuple[list[LossTerm], float]:
    """Return the terms of factor * f, and its constant."""
    kind = _kind_of(f, (Sum, LogDeterminant, Composite), "the functional")
    if kind is Sum:
        parts = [_terms(term, factor * c, result) for c, term in f.terms if c]
        return [term for terms, _ in parts for term in terms], sum(c for _, c in parts)
    if factor < 0 and not getattr(f, "is_linear", False):
        raise beyond_reach("a negative multiple of a loss, which is not convex")
    if kind is LogDeterminant:
        F, G = f._table_and_tangent(result.measure.weights)
        return [LossTerm("-log det M", F, factor=factor, G=G)], 0.0
    is_on_a_box, terms, constant = isinstance(f.points, Box), [], 0.0
    if (linear := f._functions[2] if is_on_a_box else f._linear) is not None:
        features = partial(_traced, linear) if is_on_a_box else linear[:, None]
        terms.append(LossTerm("a z", features, np.array(factor)))
    if f._loss is not None:
        formula, name = LOSSES[_kind_of(f._loss.loss, LOSSES, "the loss")]
        features, constant = (partial(_traced, f._functions[0]), 0.0) if is_on_a_box else _table(f)
        terms.append(LossTerm(formula, features, getattr(f._loss.loss, name, np.ones(())), factor))
    return terms, factor * constant


def _table(f: Any) -> tuple[Any, float]:
    """Return the features as a table, and the constant. An application may know them better than
    its own products do, which round."""
    if (given := f._given_table()) is not None:
        return given, 0.0
    if hasattr(features := f._features, "matrix"):
        return features.matrix, f._constant
    table = table_of(lambda k: features.forward(np.array([k]), np.ones(1)), len(f.points))
    return table, f._constant


def _kind_of(given: Any, kinds: Any, role: str) -> Any:
    """Return the class whose value it has. A subclass that computes its own is another thing."""
    for kind in kinds:
        if isinstance(given, kind) and getattr(given.value, "__func__", None) is kind.value:
            return kind
    raise beyond_reach(f"{role} {type(given).__name__}")


def _traced(function: Any, point: Any) -> Any:
    return followed(function, squeezed(point)) if callable(function) else 0 * point[:, 0] + function
