"""An object that NumPy accepts in place of an array, so that a user's function runs unchanged.

A subclass supplies a few operations. Here the rest of NumPy is written in terms of those.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from math import prod
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from scipy import special

from ..basics.clock import check_time


class Unsupported(TypeError):
    """The function does something that a stand-in cannot follow. It says what."""


class StandIn(np.lib.mixins.NDArrayOperatorsMixin):
    __array_priority__ = 10_000  # above pandas and sparse matrices, which then defer
    dtype = np.dtype(float)
    shape: tuple[int, ...]

    def apply(self, function: Any, *args: Any, **kwargs: Any) -> Any:
        """One of the subclass's own operations. Some of `args` are of its kind."""
        raise NotImplementedError

    def rearranged(self, parts: list[Any], chosen: Any, is_view: bool) -> Any:
        """The elements at the positions `chosen`, counted through all of `parts` in turn."""
        raise NotImplementedError

    def __getitem__(self, key: Any) -> Any:
        raise NotImplementedError

    def __array_ufunc__(
        self, ufunc: Any, method: str, *args: Any, out: Any = (), **more: Any
    ) -> Any:
        if method == "outer":
            args = (args[0][(..., *[None] * np.ndim(args[1]))], args[1])
        elif method != "__call__" or more:
            raise Unsupported(f"it calls {ufunc.__name__}.{method} with {list(more)}")
        result = _call(ufunc, args, {})
        for (
            target
        ) in out:  # y += x binds y to the result. Any other name for y must not be trusted.
            if target.ndim:
                target[...] = np.nan
        return result

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        return _call(function, args, kwargs)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """NumPy does not dispatch np.array([x, x**2]). It gets an array of single stand-ins."""
        if dtype not in (None, object):
            raise Unsupported("it converts the points to plain numbers, or stores them in an array")
        elements = np.empty(self.shape, object)
        for place in np.ndindex(self.shape):
            elements[place] = self[place]
        return elements

    def __float__(self) -> float:
        raise Unsupported("it converts the points to plain numbers, or stores them in an array")

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of unsized object")
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __getattr__(self, name: str) -> Any:
        """x.sum() is np.sum(x). On an array of single stand-ins, np.exp calls each one's exp()."""
        if name in _METHODS or isinstance(getattr(np, name, None), np.ufunc):
            return partial(getattr(np, name), self)
        raise AttributeError(f"it asks the points for .{name}")

    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: prod(self.shape))
    T = property(np.transpose)
    real = values = property(lambda self: self)

    def reshape(self, *shape: Any, **kwargs: Any) -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape, **kwargs)

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)

    def to_numpy(self, dtype: Any = float) -> Any:
        """A stand-in may be a table's column."""
        return self.astype(dtype)

    def flatten(self) -> Any:
        return np.concatenate([self], axis=None)

    def astype(self, dtype: Any, **_: Any) -> Any:
        is_count = self.dtype == bool and np.dtype(dtype).kind == "i"
        if not (is_count or np.dtype(dtype) == float):
            raise Unsupported(f"it converts the points to {np.dtype(dtype)}")
        return self * 1.0

    def clip(self, min: Any = None, max: Any = None) -> Any:
        return _clip(self, min, max)


def leader_of(values: Any) -> Any:
    """The stand-in whose kind a result will have, or None. Lists are searched too."""
    if isinstance(values, np.ndarray) and values.dtype == object:
        values = list(values.flat)
    if isinstance(values, list | tuple):
        found = (leader for leader in map(leader_of, values) if leader is not None)
        return max(found, key=lambda leader: leader.__array_priority__, default=None)
    return values if isinstance(values, StandIn) else None


def gathered(values: Any) -> Any:
    """One stand-in, or one plain array, from a list or an array of objects."""
    if isinstance(values, StandIn):
        return values
    if leader_of(values) is None:
        return np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    if isinstance(values, np.ndarray):
        return np.stack([gathered(part) for part in values.flat]).reshape(values.shape)
    return np.stack([gathered(part) for part in values])


def _call(function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    check_time()
    if function in _JOINING or function in _REARRANGING:
        return _rearrange(function, *args, **kwargs)
    if isinstance(function, np.ufunc) or function is np.where:
        args = [gathered(arg) for arg in args]
    leader = leader_of(args)
    if function in _DERIVED:
        return _DERIVED[function](*args, **kwargs)
    if leader is None:
        return function(*args, **kwargs)
    with np.errstate(all="ignore"):  # infinities and NaNs have their meaning in a bound
        return leader.apply(function, *args, **kwargs)


def _rearrange(function: Any, first: Any, *args: Any, **kwargs: Any) -> Any:
    """NumPy rearranges numbered labels, which then say where each element goes."""
    if leader_of([*args, *kwargs.values()]) is not None:
        raise Unsupported(f"it gives the points to {function.__name__} as a second argument")
    parts = [gathered(part) for part in (first if function in _JOINING else [first])]
    ends = np.cumsum([part.size for part in parts])
    labels = [np.arange(e - p.size, e).reshape(p.shape) for p, e in zip(parts, ends, strict=True)]
    chosen = function(labels if function in _JOINING else labels[0], *args, **kwargs)
    return leader_of(parts).rearranged(parts, chosen, np.may_share_memory(chosen, labels[0]))


def _fold(combine: Any, x: Any, axis: Any = None, keepdims: bool = False) -> Any:
    axes = normalize_axis_tuple(range(x.ndim) if axis is None else axis, x.ndim)
    for one in sorted(axes, reverse=True):
        x = reduce(combine, (x[(*[slice(None)] * one, k)] for k in range(x.shape[one])))
    return np.expand_dims(x, axes) if keepdims else x


def _mean(x: Any, axis: Any = None, keepdims: bool = False) -> Any:
    total = np.sum(x, axis, keepdims=keepdims)
    return total * (total.size / x.size)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord not in (None, 1, 2) or (ord and not isinstance(axis, int)):
        raise Unsupported(f"it takes a norm of order {ord}")
    total = np.sum(np.abs(x) if ord == 1 else x**2, axis, keepdims=keepdims)
    return total if ord == 1 else np.sqrt(total)


def _clip(x: Any, a_min: Any = None, a_max: Any = None) -> Any:
    x = x if a_min is None else np.maximum(x, a_min)
    return x if a_max is None else np.minimum(x, a_max)


def _dot(a: Any, b: Any) -> Any:
    a, b = gathered(a), gathered(b)
    if b.ndim > 2:
        raise Unsupported("it calls dot with more than two axes")
    return np.matmul(a, b) if a.ndim and b.ndim else a * b


def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    given, arrow, kept = subscripts.replace(" ", "").partition("->")
    if not arrow or "." in given:
        raise Unsupported("it calls einsum without -> or with an ellipsis")
    letters = list(dict.fromkeys(kept + given.replace(",", "")))
    factors = [
        np.expand_dims(
            np.transpose(gathered(operand), np.argsort([letters.index(letter) for letter in own])),
            [k for k, letter in enumerate(letters) if letter not in own],
        )
        for own, operand in zip(given.split(","), operands, strict=True)
    ]
    return np.sum(reduce(np.multiply, factors), tuple(range(len(kept), len(letters))))


def _vander(x: Any, N: int, increasing: bool = False) -> Any:
    return x[:, None] ** np.arange(N)[:: 1 if increasing else -1]


def _full_like(x: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> Any:
    if np.dtype(dtype or x.dtype) != float:
        return np.full(x.shape if shape is None else shape, fill_value, dtype or x.dtype)
    return x.apply(np.zeros, x.shape if shape is None else shape) + fill_value


def _xlogy(x: Any, y: Any) -> Any:
    if x is y:
        return -special.entr(x)
    return np.where(x == 0, 0.0, x * np.log(y))


def _logaddexp(a: Any, b: Any) -> Any:
    return a - special.log_expit(a - b)


_METHODS = {"sum", "mean", "prod", "min", "max", "any", "all", "dot", "copy", "ravel", "squeeze"}
_METHODS |= {"repeat", "take", "swapaxes"}
_JOINING = {np.concatenate, np.stack, np.column_stack, np.hstack, np.vstack, np.dstack}
_REARRANGING = {
    *(np.reshape, np.ravel, np.squeeze, np.expand_dims, np.atleast_1d, np.atleast_2d, np.copy),
    *(np.transpose, np.moveaxis, np.swapaxes, np.broadcast_to, np.flip, np.roll),
    *(np.take, np.delete, np.repeat, np.tile, np.diagonal),
}
_DERIVED: dict[Any, Callable[..., Any]] = {
    np.shape: lambda x: x.shape,
    np.ndim: lambda x: x.ndim,
    np.size: lambda x, axis=None: x.size if axis is None else x.shape[axis],
    np.result_type: lambda *_: np.dtype(object),  # np.c_ asks
    np.iscomplexobj: lambda _: False,
    np.real: lambda x: x,
    np.full_like: _full_like,
    np.zeros_like: lambda x, **kwargs: _full_like(x, 0.0, **kwargs),
    np.empty_like: lambda x, **kwargs: _full_like(x, np.nan, **kwargs),
    np.ones_like: lambda x, **kwargs: _full_like(x, 1.0, **kwargs),
    np.positive: lambda x: x * 1.0,
    np.negative: lambda x: x * -1.0,
    np.subtract: lambda a, b: a + b * -1.0,
    np.divide: lambda a, b: a * b**-1.0,
    np.reciprocal: lambda x: x**-1.0,
    np.square: lambda x: x**2,
    np.sqrt: lambda x: x**0.5,
    np.cbrt: lambda x: np.sign(x) * np.abs(x) ** (1 / 3),
    np.float_power: lambda a, b: (a * 1.0) ** b,
    np.hypot: lambda a, b: np.sqrt(a**2 + b**2),
    np.exp2: lambda x: np.exp(x * np.log(2)),
    np.log2: lambda x: np.log(x) / np.log(2),
    np.log10: lambda x: np.log(x) / np.log(10),
    np.logaddexp: _logaddexp,
    np.tan: lambda x: np.sin(x) / np.cos(x),
    np.arccos: lambda x: np.pi / 2 - np.arcsin(x),
    np.deg2rad: lambda x: x * (np.pi / 180),
    np.radians: lambda x: x * (np.pi / 180),
    special.ndtr: lambda x: special.erfc(-x / np.sqrt(2)) / 2,
    special.logit: lambda x: np.log(x) - np.log1p(-x),
    special.xlogy: _xlogy,
    special.xlog1py: lambda x, y: np.where(x == 0, 0.0, x * np.log1p(y)),
    np.fabs: np.abs,
    np.sign: lambda x: np.clip(x, 0, 0) + (x > 0) - (x < 0),  # the first term keeps a NaN
    np.heaviside: lambda x, at_zero: np.where(x == 0, at_zero, np.maximum(np.sign(x), 0)),
    np.minimum: lambda a, b: -np.maximum(a * -1.0, b * -1.0),
    np.clip: _clip,
    np.greater: lambda a, b: np.less(b, a),
    np.greater_equal: lambda a, b: np.less_equal(b, a),
    np.equal: lambda a, b: (a <= b) & (b <= a),
    np.not_equal: lambda a, b: ~(a == b),
    np.logical_or: lambda a, b: ~(np.logical_not(a) & np.logical_not(b)),
    np.logical_xor: lambda a, b: np.logical_not(a) != np.logical_not(b),
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
    np.prod: partial(_fold, np.multiply),
    np.max: partial(_fold, np.maximum),
    np.min: partial(_fold, np.minimum),
    np.all: partial(_fold, np.logical_and),
    np.any: partial(_fold, np.logical_or),
    np.mean: _mean,
    np.linalg.norm: _norm,
    np.dot: _dot,
    np.outer: lambda a, b: np.multiply.outer(np.ravel(gathered(a)), np.ravel(gathered(b))),
    np.einsum: _einsum,
    np.vander: _vander,
    np.polyval: lambda p, x: reduce(lambda total, term: total * x + term, p, 0 * x),
}
