"""The other names of NumPy and SciPy that a tape can record, written in terms of its arithmetic.

Each works on real numbers. The tracer casts the result to the type that NumPy's own has.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from scipy import special

from .tape import Unsupported
from .taylor import LARGEST

MOST_STEPS = 1000  # of np.floor, over the box
JOINING = {np.concatenate, np.stack, np.column_stack, np.hstack, np.vstack, np.dstack}
REARRANGING = JOINING | {
    *(np.reshape, np.ravel, np.squeeze, np.expand_dims, np.atleast_1d, np.atleast_2d, np.copy),
    *(np.transpose, np.moveaxis, np.swapaxes, np.broadcast_to, np.flip, np.roll, np.real),
    *(np.take, np.delete, np.repeat, np.tile, np.diagonal),
}
ASKING = {np.shape, np.ndim, np.size, np.iscomplexobj}  # their answers do not depend on the point
FILLING = {np.zeros_like, np.ones_like, np.full_like, np.empty_like}  # nor do their arrays


def _fold(combine: Any, x: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    axes = normalize_axis_tuple(range(x.ndim) if axis is None else axis, x.ndim)
    for one in sorted(axes, reverse=True):
        x = reduce(combine, (x[(*[slice(None)] * one, k)] for k in range(x.shape[one])))
    return np.expand_dims(x, axes) if keepdims else x


def _mean(x: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = np.sum(x, axis, keepdims=keepdims)
    return total / (x.size // total.size)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord not in (None, 1, 2, np.inf) or (ord and not (isinstance(axis, int) or x.ndim == 1)):
        raise Unsupported(f"it takes a norm of order {ord}; write it with np.abs and np.sum")
    if ord in (None, 2):
        return np.sqrt(np.sum(x**2, axis, keepdims=keepdims))
    return (np.sum if ord == 1 else np.max)(np.abs(x), axis, keepdims=keepdims)


def _clip(x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bound, keep in (
        (a_min, np.maximum),
        (min, np.maximum),
        (a_max, np.minimum),
        (max, np.minimum),
    ):
        x = x if bound is None else keep(x, bound)
    return x


def _dot(a: Any, b: Any) -> Any:
    if np.ndim(b) > 2:
        raise Unsupported("it calls dot with more than two axes; write @")
    return np.matmul(a, b) if np.ndim(a) and np.ndim(b) else np.multiply(a, b)


def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    given, arrow, kept = subscripts.replace(" ", "").partition("->")
    if not arrow or "." in given:
        raise Unsupported("it calls einsum; write every axis as a letter, and the result after ->")
    letters = list(dict.fromkeys(kept + given.replace(",", "")))
    factors = [
        np.expand_dims(
            np.transpose(np.multiply(1.0, operand), np.argsort([*map(letters.index, own)])),
            [k for k, letter in enumerate(letters) if letter not in own],
        )
        for own, operand in zip(given.split(","), operands, strict=True)
    ]
    return np.sum(reduce(np.multiply, factors), tuple(range(len(kept), len(letters))))


def _hypot(a: Any, b: Any) -> Any:
    """Return the hypotenuse, which is infinite if either side is, though the other be NaN."""
    return np.where((abs(a) > LARGEST) | (abs(b) > LARGEST), np.inf, np.sqrt(a**2 + b**2))


def _vander(x: Any, N: int, increasing: bool = False) -> Any:
    return x[:, None] ** np.arange(N)[:: 1 if increasing else -1]


def _times_logarithm(logarithm: Any, x: Any, y: Any) -> Any:
    """Return x times a logarithm. SciPy makes 0 log(y) zero for any y but NaN. And x log(x) is
    bounded near zero."""
    if x is y and logarithm is np.log:
        return np.where(x < 0, np.nan, -special.entr(np.maximum(x, 0)))
    return np.where(x == 0, np.clip(y, 0, 0), x * logarithm(y))


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    """Return the broken line, as a ramp for each of its pieces."""
    xp, fp = np.asarray(xp, float), np.asarray(fp, float)
    if not (np.diff(xp) > 0).all():
        raise Unsupported("it calls interp with knots that do not increase; write np.where")
    y = fp[0] + (np.clip(x[..., None], xp[:-1], xp[1:]) - xp[:-1]) @ (np.diff(fp) / np.diff(xp))
    y = y if left is None else np.where(x < xp[0], left, y)
    return y if right is None else np.where(x > xp[-1], right, y)


def _sinc(x: Any) -> Any:
    """Return sin(t) / t. Near zero that is its series, whose next term is below 1e-19."""
    t, series = np.pi * x, [(-1) ** k / math.factorial(2 * k + 1) for k in range(9, -1, -1)]
    return np.where(np.abs(t) < 1, np.polyval(series, t * t), np.sin(t) / t)


def _floor_divide(x: Any, step: Any) -> Any:
    """Count the multiples of `step` that x has reached. Each is rounded up, so that a float
    reaches it exactly when NumPy says so."""
    if not isinstance(step, np.ndarray | float) or np.ndim(step) or not step > 0:
        raise Unsupported("it calls % or // with other than one positive number; write np.where")
    low, high = np.floor_divide(x._recording.range_of(x.labels), step)
    if not high - low <= MOST_STEPS:
        raise Unsupported(f"it calls floor or % on a range of more than {MOST_STEPS} steps")
    counts = np.arange(low + 1, high + 1)
    edges = counts * step
    edges = np.where(edges // step < counts, np.nextafter(edges, np.inf), edges)
    first = low + 0 * x
    return first + np.sum(1.0 * (x[..., None] >= edges), axis=-1) if len(edges) else first


def _orthogonal(step: Callable[..., Any], least: float, degree: Any, *rest: Any) -> Any:
    """Evaluate orthogonal polynomials by their recurrence.

    step(k, *parameters) gives a, b, c and d, with d p[k + 1] = (a x + b) p[k] - c p[k - 1]. The
    parameters must be above `least`.
    """
    *parameters, x = rest
    degree, parameters = np.asarray(degree, float), [np.asarray(p, float) for p in parameters]
    if np.any((degree < 0) | (degree % 1 != 0)) or any(np.any(p <= least) for p in parameters):
        raise Unsupported("it asks for a polynomial of an unusual degree; write it with np.polyval")
    # SciPy works with x - 1, and rounds even where the recurrence is exact. So we round as much.
    x = x if x._recording.is_exact else (x - 1) / 3 * 3 + 1
    before, now = 0.0, (0 * x + np.full(np.broadcast_shapes(*map(np.shape, parameters)), 3)) / 3
    values = np.where(degree == 0, now, 0.0)
    for k in range(int(degree.max())):
        a, b, c, d = step(k, *parameters)
        before, now = now, ((a * x + b) * now - c * before) / d
        values = np.where(degree == k + 1, now, values)
    return values + 0 * values  # where it overflows, SciPy's may be NaN


def _jacobi_step(k: int, alpha: Any, beta: Any) -> tuple[Any, ...]:
    if k == 0:
        return alpha + beta + 2, alpha - beta, 0, 2
    s = 2 * k + alpha + beta
    return (
        (s + 1) * (s + 2) * s,
        (s + 1) * (alpha - beta) * (alpha + beta),
        2 * (k + alpha) * (k + beta) * (s + 2),
        2 * (k + 1) * (s - k + 1) * s,
    )


_RECURRENCES: dict[Any, tuple[Callable[..., Any], float]] = {
    special.eval_legendre: (lambda k: (2 * k + 1, 0, k, k + 1), 0),
    special.eval_sh_legendre: (lambda k: (4 * k + 2, -2 * k - 1, k, k + 1), 0),
    special.eval_chebyt: (lambda k: (2 if k else 1, 0, 1, 1), 0),
    special.eval_chebyu: (lambda k: (2, 0, 1, 1), 0),
    special.eval_hermite: (lambda k: (2, 0, 2 * k, 1), 0),
    special.eval_hermitenorm: (lambda k: (1, 0, k, 1), 0),
    special.eval_laguerre: (lambda k: (-1, 2 * k + 1, k, k + 1), 0),
    special.eval_genlaguerre: (lambda k, a: (-1, 2 * k + 1 + a, k + a, k + 1), -1),
    special.eval_gegenbauer: (lambda k, a: (2 * (k + a), 0, k - 1 + 2 * a, k + 1), 0),
    special.eval_jacobi: (_jacobi_step, -1),
}

SPELLINGS: dict[Any, Callable[..., Any]] = {
    np.positive: lambda x: x,
    np.conjugate: lambda x: x,
    np.negative: lambda x: x * -1.0,
    np.reciprocal: lambda x: x**-1.0,
    np.square: lambda x: x**2,
    np.sqrt: lambda x: x**0.5,
    np.float_power: np.power,
    np.hypot: _hypot,
    np.exp2: lambda x: np.exp(x * np.log(2)),
    np.log2: lambda x: np.log(x) / np.log(2),
    np.log10: lambda x: np.log(x) / np.log(10),
    np.logaddexp: lambda a, b: a - special.log_expit(a - b),
    np.tan: lambda x: np.sin(x) / np.cos(x),
    np.deg2rad: lambda x: x * (np.pi / 180),
    np.radians: lambda x: x * (np.pi / 180),
    special.ndtr: lambda x: special.erfc(-x / np.sqrt(2)) / 2,
    special.logit: lambda x: np.log(x) - np.log1p(-x),
    special.xlogy: partial(_times_logarithm, np.log),
    special.xlog1py: partial(_times_logarithm, np.log1p),
    np.interp: _interp,
    np.sinc: _sinc,
    np.floor_divide: _floor_divide,
    np.floor: lambda x: x // 1.0,
    np.ceil: lambda x: -(-x // 1.0),
    np.remainder: lambda x, step: x - step * (x // step),
    np.fabs: np.abs,
    np.sign: lambda x: np.clip(x, 0, 0) + (x > 0) - (x < 0),  # the first term keeps a NaN
    np.heaviside: lambda x, at_zero: np.where(x == 0, at_zero, np.maximum(np.sign(x), 0)),
    np.minimum: lambda a, b: -np.maximum(-a, -b),
    np.clip: _clip,
    np.greater: lambda a, b: b < a,
    np.greater_equal: lambda a, b: b <= a,
    np.equal: lambda a, b: 1.0 - (a != b),
    np.logical_not: lambda x: x == 0,
    np.logical_and: lambda a, b: 1.0 * (a != 0) * (b != 0),
    np.logical_or: lambda a, b: 1.0 * (a != 0) + (b != 0),
    np.logical_xor: lambda a, b: 1.0 * (a != 0) - (b != 0),
    np.prod: partial(_fold, np.multiply),
    np.max: partial(_fold, np.maximum),
    np.min: partial(_fold, np.minimum),
    np.amax: partial(_fold, np.maximum),
    np.amin: partial(_fold, np.minimum),
    np.all: partial(_fold, np.logical_and),
    np.any: partial(_fold, np.logical_or),
    np.mean: _mean,
    np.linalg.norm: _norm,
    np.dot: _dot,
    np.outer: lambda a, b: np.ravel(a)[:, None] * np.ravel(b),
    np.einsum: _einsum,
    np.vander: _vander,
    np.polyval: lambda p, x: reduce(lambda total, term: total * x + term, p, np.zeros(np.shape(x))),
    **{name: partial(_orthogonal, *recurrence) for name, recurrence in _RECURRENCES.items()},
}
ON_TRUTH_VALUES = {  # on integers they act on the bits
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}
BELOW_ZERO: dict[Any, Callable[..., Any]] = {  # from the smooth function that serves above zero
    special.entr: lambda above, x: -np.inf,
    special.gammaln: lambda above, x: np.log(np.pi / np.abs(np.sin(np.pi * x))) - above(1 - x),
}
