"""Complex numbers in a traced function. Each is a pair of real ones, so the tape stays real.

A part that is zero whatever the point, as the real part of 2j * x is, stays a plain array, and
costs nothing. Both parts are private and read-only, so no write can reach one through a view.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np

from ...solver.support.checks import is_complex
from .spellings import ASKING, JOINING, REARRANGING

Refusal = Callable[[str], NoReturn]
Parts = tuple[Any, Any]

LINEAR = (REARRANGING - {np.real}) | {np.sum, np.mean, np.negative, np.positive}  # part by part
METHODS = {"sum", "mean", "dot", "conj", "conjugate", "exp", "copy", "ravel", "squeeze"}
UNKNOWN = "it calls {} on complex numbers; write that with their real and imaginary parts"


class Complex(np.lib.mixins.NDArrayOperatorsMixin):
    """`real` and `imag` are tracers, or plain arrays. `refuse` ends the trace."""

    __array_priority__ = __pandas_priority__ = 10_000
    dtype = np.dtype(complex)

    def __init__(self, refuse: Refusal, real: Any, imag: Any, *shapes: Any) -> None:
        shape = np.broadcast_shapes(np.shape(real), np.shape(imag), *shapes)
        self.real, self.imag = (np.broadcast_to(np.copy(part), shape) for part in (real, imag))
        self.shape, self.ndim, self.size = shape, len(shape), self.real.size
        self._refuse = refuse

    T = property(np.transpose)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        if method != "__call__":
            self._refuse(UNKNOWN.format(f"{ufunc.__name__}.{method}"))
        return complex_call(self._refuse, ufunc, args, kwargs)

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        return complex_call(self._refuse, function, args, kwargs)

    def __getattr__(self, name: str) -> Any:
        if name in METHODS:
            return partial(getattr(np, name), self)
        raise AttributeError(UNKNOWN.format(f".{name}"), obj=self)

    def reshape(self, *shape: Any) -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape)

    def astype(self, dtype: Any, copy: bool = True) -> "Complex":
        return self if np.dtype(dtype) == complex else self._refuse(UNKNOWN.format("astype"))

    def __getitem__(self, key: Any) -> "Complex":
        return Complex(self._refuse, self.real[key], self.imag[key])

    def __len__(self) -> int:
        return len(self.real)

    def __iter__(self) -> Iterator["Complex"]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> bool:
        self._refuse("it branches on a complex number; write np.where")

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        self._refuse("it puts complex numbers into a plain array; write np.stack")


def has_complex(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return any(map(has_complex, values))
    return is_complex(values)


def complex_call(refuse: Refusal, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Return the result of a NumPy call that has a complex argument, as pairs of real numbers."""
    if function in ASKING:
        return function(np.zeros(args[0].shape, complex), *args[1:], **kwargs)
    if {"out", "where", "dtype", "initial"} & set(kwargs):
        refuse(f"it changes complex numbers in place, or gives {function.__name__} options")
    if function in LINEAR:
        parts = zip(*map(_parts, args[0]), strict=True) if function in JOINING else _parts(args[0])
        real, imag = (function(part, *args[1:], **kwargs) for part in parts)
        return Complex(refuse, real, imag)
    if function is np.where and len(args) == 3 and not has_complex(args[0]):
        real, imag = map(partial(np.where, args[0]), _parts(args[1]), _parts(args[2]))
        return Complex(refuse, real, imag)
    if function in TO_REAL and not kwargs:
        return TO_REAL[function](*_parts(args[0]))
    if function is np.power and not hasattr(args[1], "_refuse") and not has_complex(args[1]):
        return _whole_power(refuse, args[0], np.asarray(args[1]))
    if function not in ARITHMETIC or kwargs:
        refuse(UNKNOWN.format(function.__name__))
    operands = [_parts(arg) for arg in args]
    is_elementwise = isinstance(function, np.ufunc) and function is not np.matmul
    shapes = [np.shape(real) for real, _ in operands] if is_elementwise else []
    return Complex(refuse, *ARITHMETIC[function](*operands), *shapes)


def _parts(values: Any) -> Parts:
    if isinstance(values, Complex):
        return values.real, values.imag
    if hasattr(values, "_refuse"):  # a real tracer
        return values.astype(float, copy=False), np.zeros(values.shape)
    numbers = np.asarray(values.toarray() if hasattr(values, "toarray") else values, complex)
    return numbers.real, numbers.imag


def _is_zero(part: Any) -> bool:
    return isinstance(part, np.ndarray | np.generic) and not part.any()


def _plus(a: Any, b: Any, sign: float = 1.0) -> Any:
    if _is_zero(b):
        return a
    return (b if sign > 0 else -b) if _is_zero(a) else a + b if sign > 0 else a - b


def _product(operation: Any, z: Parts, w: Parts) -> Parts:
    def times(a: Any, b: Any) -> Any:
        if _is_zero(a) or _is_zero(b):
            return operation(np.zeros(np.shape(a)), np.zeros(np.shape(b)))
        return operation(a, b)

    (a, b), (c, d) = z, w
    return _plus(times(a, c), times(b, d), -1.0), _plus(times(a, d), times(b, c))


def _quotient(z: Parts, w: Parts) -> Parts:
    if _is_zero(w[1]):
        return z[0] if _is_zero(z[0]) else z[0] / w[0], z[1] if _is_zero(z[1]) else z[1] / w[0]
    (real, imag), size = _product(np.multiply, z, (w[0], -w[1])), w[0] ** 2 + w[1] ** 2
    return real / size, imag / size


def _exponential(z: Parts) -> Parts:
    if _is_zero(z[0]):
        return np.cos(z[1]), np.sin(z[1])
    size = np.exp(z[0])
    return size * np.cos(z[1]), size * np.sin(z[1])


def _whole_power(refuse: Refusal, z: Complex, exponents: np.ndarray) -> Any:
    """Return z to whole powers, by repeated squaring."""
    if np.any(exponents % 1 != 0):
        refuse("it takes a complex number to a power that is not whole; write it with np.exp")
    left = np.abs(exponents).astype(int)
    power: Any = Complex(refuse, 1.0, 0.0, z.shape, left.shape)
    while left.any():
        power, z, left = np.where(left % 2 == 1, power * z, power), z * z, left // 2
    return np.where(exponents < 0, 1 / power, power) if np.any(exponents < 0) else power


TO_REAL: dict[Any, Callable[..., Any]] = {
    np.real: lambda real, _: real,
    np.imag: lambda _, imag: imag,
    np.absolute: lambda real, imag: np.sqrt(real**2 + imag**2),
}
ARITHMETIC: dict[Any, Callable[..., Parts]] = {
    np.add: lambda z, w: (_plus(z[0], w[0]), _plus(z[1], w[1])),
    np.subtract: lambda z, w: (_plus(z[0], w[0], -1.0), _plus(z[1], w[1], -1.0)),
    np.conjugate: lambda z: (z[0], -z[1]),
    np.square: lambda z: _product(np.multiply, z, z),
    np.divide: _quotient,
    np.exp: _exponential,
    **{f: partial(_product, f) for f in (np.multiply, np.matmul, np.dot, np.outer)},
}
