"""An array of Taylor models that behaves as an array of numbers.

The function is shown a single point. Behind each of its numbers stands a model for every cell.

>>> x = Cells(np.array([[0.0], [1.0]]), np.array([[1.0], [2.0]])).point()
>>> low, high = np.exp(-(x[0, 0] ** 2)).bounds()
>>> low.round(3), high.round(3)
(array([0.368, 0.018]), array([1.   , 0.368]))
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from ..basics.checks import Array, Mask
from . import taylor
from .elementary import SMOOTH, power_around
from .stand_in import StandIn, Unsupported, gathered
from .taylor import CENTRE, ERROR, HIGH, LOW, SLOPES, UNDEFINED


@dataclass
class Cells:
    """Boxes from `low` to `high`, a row each. `work` counts the numbers computed on them so far, in
    as many `calls`, and `widest` those in the largest array."""

    low: Array
    high: Array
    work: float = 0.0
    calls: int = 0
    widest: int = 0
    aliased: list[Array] = field(default_factory=list)  # copies that NumPy would have made views

    def __len__(self) -> int:
        return len(self.low)

    @property
    def d(self) -> int:
        return self.low.shape[1]

    @property
    def radii(self) -> Array:
        return (self.high - self.low) / 2

    @property
    def centres(self) -> Array:
        return self.low + self.radii

    def point(self) -> "Enclosure":
        """The point that ranges over each cell, with shape (1, d)."""
        models = taylor.constants(self.centres.T, self.d)
        models[..., LOW], models[..., HIGH] = self.low.T, self.high.T
        models[range(self.d), :, range(SLOPES, SLOPES + self.d)] = self.radii.T
        return self.made(models[None])

    def made(self, models: Array, dtype: Any = float) -> "Enclosure":
        self.work, self.calls = self.work + models.size, self.calls + 1
        self.widest = max(self.widest, models.size)
        return Enclosure(self, models, dtype)

    def lifted(self, values: Any) -> "Enclosure":
        """Anything that a function may return, or compute with."""
        values = gathered(values)
        if isinstance(values, Enclosure):
            return values
        if isinstance(values, StandIn) or values.dtype.kind not in "biuf":
            raise Unsupported("it computes with something other than real numbers")
        models = taylor.constants(values[..., None], self.d)
        return Enclosure(self, models, bool if values.dtype == bool else float)


class Enclosure(StandIn):
    """`models` has the array's axes, then one for the cells, then one along a model. A truth value
    is a number that is 0 or 1."""

    def __init__(self, cells: Cells, models: Array, dtype: Any = float) -> None:
        self.cells, self.models, self.shape = cells, models, models.shape[:-2]
        self.dtype = np.dtype(dtype)

    def settled(self, shape: tuple[int, ...] | None = None) -> Array:
        """A copy of the models, for all cells, each as tight as it can be."""
        shape = self.shape if shape is None else shape
        models = np.empty((*shape, len(self.cells), self.models.shape[-1]))
        models[...] = self.models
        taylor.settle(_rows(models), self.cells.d)
        return models

    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest value. The last axis is for the cells."""
        models = self.settled()
        return models[..., LOW], models[..., HIGH]

    def apply(self, function: Any, *args: Any, **kwargs: Any) -> Any:
        if function is np.zeros:
            shape = (*np.broadcast_shapes(args[0]), len(self.cells))
            return self.cells.made(taylor.constants(np.zeros(shape), self.cells.d))
        if function in SMOOTH:
            return composed(self, SMOOTH[function].around, *SMOOTH[function].domain)
        if function not in _OPERATIONS:
            raise Unsupported(f"it calls {function.__name__}")
        return _OPERATIONS[function](self.cells, *args, **kwargs)

    def rearranged(self, parts: list[Any], chosen: Any, is_view: bool) -> "Enclosure":
        lifted = [self.cells.lifted(part) for part in parts]
        tail = len(self.cells), self.models.shape[-1]
        flat = [_spread(p.models, p.shape + tail).reshape(-1, *tail) for p in lifted]
        models = (flat[0] if len(flat) == 1 else np.concatenate(flat)).take(chosen, axis=0)
        if is_view:
            self.cells.aliased += [self.models, models]
        return self.cells.made(models, np.result_type(*(part.dtype for part in lifted)))

    def __getitem__(self, key: Any) -> "Enclosure":
        models = self.models[_within(key)]
        return Enclosure(self.cells, models if models.ndim > 2 else models.copy(), self.dtype)

    def __setitem__(self, key: Any, values: Any) -> None:
        if any(np.may_share_memory(self.models, other) for other in self.cells.aliased):
            raise Unsupported("it changes an array of which it has made a view")
        if self.dtype == bool and values is not np.nan:
            raise Unsupported("it stores into an array of truth values")
        self.models[_within(key)] = self.cells.lifted(values).models

    def __bool__(self) -> bool:
        is_true, is_false = _certainty(self)
        if self.size != 1 or not (is_true.all() or is_false.all()):
            raise Unsupported("it branches on the points; use np.where")
        return bool(is_true.all())


def _within(key: Any) -> tuple[Any, ...]:
    parts = key if isinstance(key, tuple) else (key,)
    if any(isinstance(part, StandIn) for part in parts):
        raise Unsupported("it uses the points as an index or a mask; use np.where")
    return *parts, slice(None), slice(None)


def _rows(models: Array) -> Array:
    return models.reshape(-1, models.shape[-1])


def _are_truths(*values: Any) -> bool:
    return all(value.dtype == bool for value in values)


def _add(cells: Cells, a: Any, b: Any) -> Enclosure:
    if _are_truths(a, b):
        return a | b
    return cells.made(cells.lifted(a).models + cells.lifted(b).models)


def _multiply(cells: Cells, a: Any, b: Any) -> Enclosure:
    if _are_truths(a, b):
        return a & b
    if isinstance(a, Enclosure) and isinstance(b, Enclosure):
        shape = np.broadcast_shapes(a.shape, b.shape)
        first, second = a.settled(shape), b.settled(shape)
        cells.work += 2 * first.size
        models = taylor.products(_rows(first), _rows(second), cells.d)
        taylor.settle(models, cells.d)  # before a sum, to which one wild term would spread
        return cells.made(models.reshape(first.shape))
    varying, factors = (a, b) if isinstance(a, Enclosure) else (b, a)
    models, factors = varying.models, _real(factors)
    if factors.ndim:
        shape = np.broadcast_shapes(varying.shape, factors.shape)
        models, factors = _spread(models, shape + models.shape[-2:]), _spread(factors, shape)
    rows = np.ascontiguousarray(models).reshape(factors.size, -1, models.shape[-1])
    return cells.made(taylor.scaled(rows, factors.flatten()).reshape(models.shape))


def _spread(values: Array, shape: tuple[int, ...]) -> Array:
    return values if values.shape == shape else np.broadcast_to(values, shape).copy()


def _real(values: np.ndarray) -> Array:
    return values.astype(float, casting="same_kind", copy=False)


def composed(
    x: Enclosure, around: Callable[..., Array], start: Any, end: Any, shape: Any = None
) -> Enclosure:
    """A function of one number, which is NaN outside of its domain, from `start` to `end`.
    around(centre, low, high) gives what `taylor.compositions` needs to know of it."""
    inner = x.settled(shape)
    low, high = inner[..., LOW], inner[..., HIGH]
    if (is_outside := (low < start) | (high > end)).any():
        inner[..., UNDEFINED] += is_outside
        low[...], high[...] = low.clip(start, end), high.clip(start, end)
    outer = around(inner[..., CENTRE], low, high)
    x.cells.work += 5 * outer.size
    models = taylor.compositions(_rows(inner), outer, x.cells.d)
    taylor.settle(models, x.cells.d)
    x.cells.calls += 4
    return x.cells.made(models.reshape(inner.shape))


def _power(cells: Cells, base: Any, exponent: Any) -> Any:
    if isinstance(exponent, Enclosure):  # a negative base has a power at whole exponents only
        return np.where(base < 0, np.nan, np.exp(exponent * np.log(cells.lifted(base))))
    shape, exponent = np.broadcast_shapes(base.shape, exponent.shape), _real(exponent)[..., None]
    start = np.where(exponent % 1 == 0, -np.inf, 0.0)
    return composed(base, partial(power_around, exponent), start, np.inf, shape)


def _sum(cells: Cells, x: Enclosure, axis: Any = None, keepdims: bool = False) -> Enclosure:
    axes = normalize_axis_tuple(range(x.ndim) if axis is None else axis, x.ndim)
    return cells.made(x.models.sum(axes, keepdims=keepdims))


def _matmul(cells: Cells, a: Any, b: Any) -> Enclosure:
    if _are_truths(a, b):
        raise Unsupported("it multiplies matrices of truth values")
    if a.shape[-1] != b.shape[-min(b.ndim, 2)]:
        raise ValueError(f"matmul: the shapes {a.shape} and {b.shape} do not fit")
    if b.ndim == 1:
        return _matmul(cells, a, b[:, None])[..., 0]
    if a.ndim == 1:
        return _matmul(cells, a[None], b)[..., 0, :]
    if isinstance(b, Enclosure) or b.ndim > 2:
        return np.sum(a[..., None] * b[..., None, :, :], -2)
    matrix, given = _real(b).T, a.models
    models = (matrix @ given.reshape(*a.shape, -1)).reshape(*a.shape[:-1], -1, *given.shape[-2:])
    up, down = np.maximum(matrix, 0), np.minimum(matrix, 0)
    low, high, error, undefined = np.moveaxis(given[..., :CENTRE], -1, 0).copy()
    models[..., LOW], models[..., HIGH] = up @ low + down @ high, up @ high + down @ low
    models[..., ERROR], models[..., UNDEFINED] = (
        (up - down) @ error,
        undefined.sum(-2, keepdims=True),
    )
    cells.work += models.size * len(b) / 16  # BLAS is quick
    return cells.made(models)


def _truth(cells: Cells, is_true: Mask, is_false: Mask) -> Enclosure:
    """From where a statement certainly holds, and where it certainly does not."""
    low, high = 1.0 * is_true, 1.0 - is_false
    models = taylor.constants((low + high) / 2, cells.d)
    models[..., LOW], models[..., HIGH], models[..., ERROR] = low, high, (high - low) / 2
    return cells.made(models, bool)


def _certainty(statement: Any) -> tuple[Mask, Mask]:
    if not isinstance(statement, Enclosure):
        return statement[..., None] != 0, statement[..., None] == 0
    models = (statement if statement.dtype == bool else statement != 0).models
    return models[..., LOW] == 1, models[..., HIGH] == 0


def _compare(is_less: Any, cells: Cells, a: Any, b: Any) -> Enclosure:
    """Every comparison with NaN is false."""
    low, high = (a - b).bounds()
    is_true = is_less(high, 0)
    for side in (a, b):
        if isinstance(side, Enclosure):
            is_true &= side.settled()[..., UNDEFINED] == 0
    return _truth(cells, is_true, ~is_less(low, 0))


def _and(cells: Cells, a: Any, b: Any) -> Enclosure:
    (a_holds, a_fails), (b_holds, b_fails) = _certainty(a), _certainty(b)
    return _truth(cells, a_holds & b_holds, a_fails | b_fails)


def _where(cells: Cells, condition: Any, a: Any, b: Any) -> Enclosure:
    """Where the condition is in doubt, the value is within half their difference of the mean."""
    is_true, is_false = _certainty(condition)
    a, b = cells.lifted(a), cells.lifted(b)
    models = np.where(is_true[..., None], a.models, b.models)
    models = _spread(models, (*models.shape[:-2], len(cells), models.shape[-1]))
    in_doubt = np.broadcast_to(~is_true & ~is_false, models.shape[:-1])
    first, second = (np.broadcast_to(side.models, models.shape)[in_doubt] for side in (a, b))
    half = taylor.scaled(np.array([first, second]), np.array([0.5, -0.5])).sum(axis=0)
    for rows in (first, second, half):
        taylor.settle(rows, cells.d)
    either = first / 2 + second / 2
    either[:, ERROR] += np.maximum(-half[:, LOW], half[:, HIGH])
    either[:, LOW] = np.minimum(first[:, LOW], second[:, LOW])
    either[:, HIGH] = np.maximum(first[:, HIGH], second[:, HIGH])
    models[in_doubt] = either
    return cells.made(models, np.result_type(a.dtype, b.dtype))


def _maximum(cells: Cells, a: Any, b: Any) -> Enclosure:
    larger, first, second = (
        _where(cells, a >= b, a, b),
        *(cells.lifted(x).settled() for x in (a, b)),
    )
    larger.models[..., LOW] = np.maximum(first[..., LOW], second[..., LOW])
    larger.models[..., UNDEFINED] = first[..., UNDEFINED] + second[..., UNDEFINED]
    return larger


def _absolute(cells: Cells, x: Enclosure) -> Enclosure:
    size = _maximum(cells, x, -x)
    size.models[..., LOW] = np.maximum(size.models[..., LOW], 0)
    return size


_OPERATIONS: dict[Any, Callable[..., Enclosure]] = {
    np.add: _add,
    np.multiply: _multiply,
    np.power: _power,
    np.sum: _sum,
    np.matmul: _matmul,
    np.less: partial(_compare, np.less),
    np.less_equal: partial(_compare, np.less_equal),
    np.logical_and: _and,
    np.logical_not: lambda cells, x: _truth(cells, *_certainty(x)[::-1]),
    np.where: _where,
    np.maximum: _maximum,
    np.absolute: _absolute,
}
