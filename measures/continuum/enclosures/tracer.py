"""An object that NumPy accepts in place of an array, and that records what is done to it.

A tracer imitates as little as it can. It holds a real array of element numbers, so indexing, views
and writes behave as NumPy's do. Each call is also run on real numbers, and that says what shape and
type its result has. Whatever is in doubt is refused.
"""

import weakref
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np

from ...solver.support.limits import check_time
from . import primitives
from .complex_numbers import Complex, complex_call, has_complex
from .recording import ARITHMETIC, Recording
from .spellings import ASKING, BELOW_ZERO, FILLING, JOINING, ON_TRUTH_VALUES, REARRANGING, SPELLINGS
from .tape import Unsupported

TYPES = (np.dtype(bool), np.dtype(np.int64), np.dtype(float))
KNOWN = {*ARITHMETIC, *SPELLINGS, *primitives.ELEMENTARY, *ON_TRUTH_VALUES}
KNOWN |= REARRANGING | ASKING | FILLING
METHODS = {"sum", "mean", "prod", "min", "max", "any", "all", "dot", "clip", "conj"}
METHODS |= {"copy", "ravel", "squeeze", "repeat", "take", "swapaxes"}
WRITE_INSTEAD = "write it with the operations that the manual lists under Continuous spaces"
PLAIN = (
    "it turns the points into plain numbers, as math.exp, float and filling np.zeros do; write "
    "np.exp, and build arrays with np.column_stack"
)


class Tracer(np.lib.mixins.NDArrayOperatorsMixin):
    """`labels` has the number on the tape of each of its elements."""

    __array_priority__ = __pandas_priority__ = 10_000  # pandas and sparse matrices then defer

    def __init__(self, recording: Recording, labels: Any, dtype: Any = float) -> None:
        self._recording, self.labels, self.dtype = recording, labels, np.dtype(dtype)
        if self.dtype not in TYPES:
            self._refuse(f"it computes with numbers of the type {self.dtype}; keep to float")

    shape = property(lambda self: self.labels.shape)
    ndim = property(lambda self: self.labels.ndim)
    size = property(lambda self: self.labels.size)
    T = property(np.transpose)
    real = values = property(lambda self: self)  # a tracer may be a table's column

    @property
    def sample(self) -> Any:
        """Return the real array for which it stands, at one point."""
        return self._recording.samples[self.labels, 0].astype(self.dtype)

    @property
    def varies(self) -> bool:
        return bool(self._recording.varies[self.labels].any())

    def lifted(self, values: Any) -> "Tracer":
        """Put constants on the same tape."""
        if isinstance(values := gathered(values), Tracer):
            if values._recording is not self._recording:
                self._refuse("it keeps points from an earlier call; compute them anew")
            return values
        dtype = {"b": bool, "i": np.int64, "u": np.int64, "f": float}.get(values.dtype.kind)
        labels = self._recording.constants(values) if dtype else None
        return Tracer(self._recording, labels, dtype or values.dtype)

    def astype(self, dtype: Any, copy: bool = True) -> "Tracer":
        labels, kind = self.labels, np.dtype(dtype).kind
        if np.dtype(dtype) == complex:
            return self + 0j
        if kind == "b" and self.dtype != bool:
            labels = self._recording.applied(primitives.NOT_ZERO, labels)
        elif kind == "i" and self.dtype == float:
            self._refuse("it rounds the points to integers; write the steps with np.where")
        labels = labels.copy() if copy or dtype != self.dtype else labels
        return Tracer(self._recording, labels, dtype)

    def _refuse(self, reason: str) -> NoReturn:
        """End the trace. The reason is kept, in case the function catches the error and goes on."""
        self._recording.refusal = Unsupported(reason)
        raise self._recording.refusal

    # ---- Calls

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        if method == "outer":
            args = (gathered(args[0])[(..., *[None] * np.ndim(args[1]))], args[1])
        elif method != "__call__":
            self._refuse(f"it calls {ufunc.__name__}.{method}; {WRITE_INSTEAD}")
        return self._call(ufunc, args, kwargs)

    def __pow__(self, exponent: Any) -> Any:
        """Follow NumPy's operator, which squares truth values into 8 bits. np.power gives 64."""
        if self.dtype == bool:
            self.astype((self.sample ** _sample(exponent)).dtype)  # which refuses such a type
        return super().__pow__(exponent)

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        if function is np.result_type:  # np.c_ asks, and then makes arrays of that type
            dtype = function(*map(_sample, args))
            return np.dtype(object) if dtype.kind == "f" else dtype
        return self._call(function, args, dict(kwargs))

    @np.errstate(all="ignore")
    def _call(self, function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        check_time()
        if has_complex(args):
            return complex_call(self._refuse, function, args, kwargs)
        out = kwargs.pop("out", None)
        out = out[0] if isinstance(out, tuple) else out
        if function not in KNOWN:
            self._refuse(f"it calls {function.__name__}; {WRITE_INSTEAD}")
        if "where" in kwargs:
            self._refuse(f"it calls {function.__name__} with where=; write np.where")
        real = function(*map(_sample, args), **{k: _sample(v) for k, v in kwargs.items()})
        if function in ASKING:
            return real
        try:
            result = self._recorded(function, args, kwargs, real)
        except Unsupported as error:
            self._refuse(str(error))
        except (TypeError, ValueError, AttributeError):
            self._refuse(f"it calls {function.__name__} in an unusual way; leave out its options")
        if out is None or isinstance(getattr(out, "labels", None), np.generic):
            return result  # a scalar cannot be changed, so s += x only binds the name anew
        if not isinstance(out, Tracer):
            self._refuse("it writes into a plain array; write y = y + x, or use np.zeros_like(x)")
        out[...] = result
        return out

    def _recorded(self, function: Any, args: Any, kwargs: dict[str, Any], real: Any) -> "Tracer":
        if function in FILLING and not has_tracer([*args[1:], *kwargs.values()]):
            is_empty = function is np.empty_like and real.dtype == float
            labels = self.lifted(np.full_like(real, np.nan) if is_empty else real).labels
            return Tracer(self._recording, labels, real.dtype)
        if function is np.full_like:
            fill = self.lifted(args[1] if args[1:] else kwargs["fill_value"])
            return np.broadcast_to(fill, real.shape).astype(real.dtype)  # type: ignore[return-value]
        if (dtype := kwargs.pop("dtype", None)) is not None and np.dtype(dtype) != float:
            self._refuse(f"it calls {function.__name__} with dtype={np.dtype(dtype)}; write float")
        if function in REARRANGING:
            parts = [self.lifted(p).labels for p in (args[0] if function in JOINING else args[:1])]
            labels = parts if function in JOINING else parts[0]
            return Tracer(self._recording, function(labels, *args[1:], **kwargs), real.dtype)
        if function in ON_TRUTH_VALUES and real.dtype != bool:
            self._refuse(f"it calls {function.__name__} on integers; write it on truth values")
        function = ON_TRUTH_VALUES.get(function, function)
        if function is np.reciprocal and real.dtype != float:
            self._refuse("it takes the reciprocal of integers; write 1 / x")
        result = self.lifted(self._on_real_numbers(function, args, kwargs, real))
        if result.shape != np.shape(real):
            self._refuse(f"it calls {function.__name__} in an unusual way; {WRITE_INSTEAD}")
        labels = np.array(result.labels)
        is_comparison = function in (np.less, np.less_equal, np.not_equal)
        if real.dtype.kind in "bi" and result.varies and not is_comparison:
            cast = primitives.NOT_ZERO if real.dtype == bool else primitives.INTEGER
            labels = self._recording.applied(cast, labels)
        return Tracer(self._recording, labels[()] if np.isscalar(real) else labels, real.dtype)

    def _on_real_numbers(self, function: Any, args: Any, kwargs: dict[str, Any], real: Any) -> Any:
        """Do the call with truth values and integers taken as the numbers that they are."""
        recording, is_elementwise = self._recording, isinstance(function, np.ufunc)
        count = len(args) if is_elementwise or function is np.where else 0
        read = {
            id(a): self._real(a) if k < count or has_tracer(a) else a for k, a in enumerate(args)
        }
        args = [read[id(a)] for a in args]
        kwargs = {k: self._real(v) if has_tracer(v) else v for k, v in kwargs.items()}
        if not has_tracer([*args, *kwargs.values()]):
            return real  # of constants alone
        if function in SPELLINGS:
            return SPELLINGS[function](*args, **kwargs)
        operands = [np.asarray(a.labels) if isinstance(a, Tracer) else a for a in args]
        if function in ARITHMETIC:
            return Tracer(recording, ARITHMETIC[function](recording, *operands, **kwargs))

        def smooth(x: Tracer) -> Tracer:
            operation = primitives.ELEMENTARY[function]
            return Tracer(recording, recording.applied(operation, np.asarray(x.labels), **kwargs))

        if function in BELOW_ZERO:
            return np.where(args[0] < 0, BELOW_ZERO[function](smooth, *args), smooth(*args))
        return smooth(*args)

    def _real(self, values: Any) -> Any:
        """Return a tracer of floats, or a plain array of them if the values are constant."""
        values = gathered(values)
        if isinstance(values, Tracer) and self.lifted(values).varies:
            return Tracer(self._recording, values.labels)
        return np.asarray(_sample(values)).astype(float, casting="same_kind")

    def __getattr__(self, name: str) -> Any:
        """Turn a method into NumPy's function. x.sum() is np.sum(x). On an array of single tracers,
        np.exp calls each one's exp()."""
        if name in METHODS or isinstance(getattr(np, name, None), np.ufunc):
            return partial(getattr(np, name), self)
        raise AttributeError(f"it asks the points for .{name}; {WRITE_INSTEAD}", obj=self)

    def reshape(self, *shape: Any, **kwargs: Any) -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape, **kwargs)

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)

    def flatten(self) -> Any:
        return self.ravel().copy()

    def to_numpy(self, dtype: Any = float) -> Any:
        return self.astype(dtype)

    # ---- Elements

    def __getitem__(self, key: Any) -> "Tracer":
        return Tracer(self._recording, self.labels[key], self.dtype)

    def __setitem__(self, key: Any, values: Any) -> None:
        for labels, objects in self._recording.hidden:
            if objects() is not None and np.may_share_memory(labels, self.labels):
                self._refuse("it changes an array that it has given to np.asarray; write a copy")
        self.labels[key] = self.lifted(values).astype(self.dtype).labels

    def __len__(self) -> int:
        return len(self.labels)

    def __iter__(self) -> Iterator["Tracer"]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> bool:
        if self.size != 1:
            self._refuse("it branches on several values at once; write np.where")
        if self.dtype != bool and self._recording.has_objects:
            # Among objects, np.logical_and returns one of its operands, and not a truth value.
            self._refuse("it takes a number from a list of arrays for a truth value; write x != 0")
        try:
            return self._recording.decide(self.astype(bool).labels.item())
        except Unsupported as error:
            self._refuse(str(error))

    def __float__(self) -> float:
        return self._refuse(PLAIN) if self.varies else float(self.sample.item())

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """Return a plain array. NumPy asks for one in np.array([a, b]) and np.max([a, b]), which it
        does not dispatch.

        Floats become an array of single tracers, on which Python's operators mean what NumPy's do.
        For truth values they do not, so each is decided, as a branch is.
        """
        if self.dtype == bool:
            decided = [bool(element) for element in self.ravel()]
            plain = np.array(decided, bool).reshape(self.shape).copy()
        elif self.dtype == float and dtype in (None, object):
            plain = np.empty(self.shape, object)
            for place in np.ndindex(self.shape):
                plain[place] = self[place]
        elif self.varies:
            self._refuse(PLAIN if self.dtype == float else "it lists integers; write np.stack")
        else:
            plain = np.array(self.sample)
        if not copy:  # NumPy may take it for a view, and a write to one would miss the other
            plain.flags.writeable = False
            self._recording.hidden.append((self.labels, weakref.ref(plain)))
        self._recording.has_objects |= plain.dtype == object
        return plain


def has_tracer(values: Any) -> bool:
    """Tell whether this is a tracer, or a list or an array of objects that holds one."""
    if isinstance(values, np.ndarray) and values.dtype == object:
        return any(map(has_tracer, values.flat))
    if isinstance(values, list | tuple):
        return any(map(has_tracer, values))
    return isinstance(values, Tracer | Complex)


def gathered(values: Any) -> Any:
    """Make one tracer, or one plain array, of a list or an array of objects."""
    if isinstance(values, Tracer | Complex):
        return values
    if not has_tracer(values):
        return np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    if isinstance(values, np.ndarray):
        return np.stack([gathered(part) for part in values.flat]).reshape(values.shape)
    return np.stack([gathered(part) for part in values])


def _sample(values: Any) -> Any:
    if isinstance(values, list | tuple):
        return type(values)(map(_sample, values))
    if isinstance(values, int | float | str | None | np.generic | type | np.dtype):
        return values
    values = gathered(values)
    return values.sample if isinstance(values, Tracer) else values
