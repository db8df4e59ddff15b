"""A mixture's problem, as the terms of a proof. Off a grid each density is written out whole, so
that the checker computes its constants too."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import gammaln

from ...engine import Box, Measure
from ...solver.support.checks import Array
from ...solver.support.posed import LossTerm, Posed, beyond_reach, table_of
from ...solver.support.positions import as_rows
from .bounds import traced_logs
from .estimator import Estimator
from .families.family import Family


def posed_mixture(estimator: Estimator, measure: Measure) -> Posed:
    sample, exact, options = estimator.given, estimator.exact_values, estimator.options
    family, data, x, terms = sample.family, sample.data, as_rows(measure.points), []
    rows, constant = options.rules.on(measure.points), 0.0
    if estimator.grid is not None:
        if len(data):
            table, constant = _on_a_grid(estimator, measure.points)
            terms.append(LossTerm("-a log z", table, sample.counts))
        if len(exact.counts):
            terms.append(LossTerm("-a log z", _are_at(exact.locations, x), exact.counts))
        return Posed(terms, options, rows, constant=constant)
    if getattr(family, "shape", "normal") != "normal":
        raise beyond_reach("uniform components off a grid")
    density = DENSITIES.get(family._form, _of_any_family)
    terms.append(LossTerm("-a log z", lambda p: density(family, data, p), sample.counts))
    if len(exact.counts):
        terms.append(LossTerm("-a log z", partial(_are_at, exact.locations), exact.counts))
    if estimator.box is not None:
        return Posed(terms, options, rows, estimator.box)
    space = estimator._space(estimator.sample, [])
    ends = np.minimum(space.low, x.min(axis=0)), np.maximum(space.high, x.max(axis=0))
    box = Box(family.domain) if x.shape[1] == 1 else Box(*zip(*ends, strict=True))
    return Posed(terms, options, rows, box)


def _on_a_grid(estimator: Estimator, points: Array) -> tuple[Any, float]:
    """Return the densities, each over its largest, and what that takes from the value."""
    sample = estimator.given
    peaks = sample.peaks(points)[0]
    logs = partial(sample.family.log_density, sample.data)
    table = table_of(lambda k: np.exp(logs(points[k : k + 1])[0] - peaks), len(points))
    return table, -float(sample.counts @ (peaks + sample.family.constant(sample.data)))


def _are_at(locations: Array, x: Any) -> Any:
    return 1.0 * np.all(x[:, None] == locations, axis=2)


def _on_the_tape(numbers: Any, point: Any) -> Any:
    """Return constants whose arithmetic is recorded, and not rounded."""
    return 0 * point[0, 0] + numbers


def _gaussian(squares: Any, height: Any, d: Any, point: Any) -> Any:
    two_pi = 4 * np.arcsin(_on_the_tape(1.0, point))
    return np.exp(-0.5 * squares) * (height * two_pi ** (-d / 2))


def _normal(_: Family, data: Array, x: Any) -> Any:
    precision = 1 / _on_the_tape(data[:, 1], x)
    return _gaussian(((x[0] - data[:, 0]) * precision) ** 2, precision, 1, x)


def _scales(_: Family, data: Array, x: Any) -> Any:
    y, sd = _on_the_tape(data[:, :2].T, x)
    variance = x[0] ** 2 + sd**2
    return _gaussian(y**2 / variance, variance**-0.5, 1, x)


def _vectors(family: Any, data: Array, x: Any) -> Any:
    y, whiten = family.unpack(data)
    squares = np.sum(np.sum(whiten * (x - y)[:, None], axis=2) ** 2, axis=1)
    diagonals = whiten.diagonal(axis1=1, axis2=2)
    is_usual = (diagonals > 0) & (diagonals != family._exact_precision)
    height = np.prod(_on_the_tape(np.where(is_usual, diagonals, 1), x), axis=1)
    return _gaussian(squares, height, is_usual.sum(axis=1), x)


def _poisson(_: Family, data: Array, x: Any) -> Any:
    """Return m^y exp(-m) / y!, as the y-th power of a number that is at most 1, times its peak."""
    y, unit = _on_the_tape(data[:, 0], x), np.maximum(data[:, 0], 1)
    ratio = x[0] * data[:, 1] / unit
    peak = np.exp(y * (np.log(_on_the_tape(unit, x)) - 1) - gammaln(y + 1))
    chances = (ratio * np.exp(1 - ratio)) ** data[:, 0] * peak
    return np.where(data[:, 0] > 0, chances, np.exp(-ratio))


def _binomial(_: Family, data: Array, x: Any) -> Any:
    """Return the chance of y in n, likewise as an n-th power. p is where the peak is, roughly."""
    (y, n), p = _on_the_tape(data.T, x), _on_the_tape((data[:, 0] + 0.5) / (data[:, 1] + 1), x)
    share = np.where(data[:, 0] < data[:, 1], y / n, 1)  # n / n is not known to be whole
    base = (x[0] / p) ** share * ((1 - x[0]) / (1 - p)) ** (1 - share)
    ways = gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
    return base ** data[:, 1] * np.exp(ways + y * np.log(p) + (n - y) * np.log(1 - p))


def _of_any_family(family: Family, data: Array, point: Any) -> Any:
    return np.exp(traced_logs(family, data, point) + family.constant(data))


DENSITIES = {
    "normal": _normal,
    "scales": _scales,
    "normal vectors": _vectors,
    "Poisson": _poisson,
    "binomial": _binomial,
}
