"""From a function, as its user wrote it, to a tape.

>>> bell = lambda x: np.exp(-(x**2))
>>> tape = trace(lambda point: followed(bell, point[:, 0]), np.zeros(1), np.full(1, 2.0))
>>> from measures.continuum.enclosures.tape import Cells
>>> tape(Cells(np.array([[0.0], [1.0]]), np.array([[1.0], [2.0]])))[0, :, :2].round(3)
array([[0.368, 1.   ],
       [0.018, 0.368]])
"""

from collections.abc import Callable
from functools import partial
from itertools import count
from pathlib import Path
from traceback import walk_tb
from types import FunctionType
from typing import Any

import numpy as np

from ...solver.support.checks import Array
from ...solver.support.limits import raise_hidden_interrupt
from .recording import TOO_MANY_BRANCHES, Recording
from .tape import Tape, Unsupported
from .tracer import WRITE_INSTEAD, Tracer, gathered, has_tracer

MOST_RUNS = 256  # of one function, each along other branches
STAND_INS = [Path(__file__).with_name(name) for name in ("tracer.py", "complex_numbers.py")]
LIBRARIES = ("numpy", "scipy", "pandas", "numba", "sklearn", "statsmodels")


def trace(
    function: Callable[[Tracer], Any], low: Array, high: Array, is_exact: bool = False
) -> Tape:
    """Record a function of one point of the box. The point has the shape (1, d)."""
    recording = Recording(low, high, is_exact)
    point = Tracer(recording, np.arange(len(low))[None])
    try:
        with np.errstate(all="ignore"):
            outputs = point.lifted(function(point))
    except Exception as error:  # it has run on numbers, so this is not its fault
        raise_hidden_interrupt(error)
        raise Unsupported(_reason(error, recording)) from None
    if recording.refusal is not None:
        raise recording.refusal
    return recording.tape(np.array(outputs.labels))


def as_array(values: Any) -> Any:
    """Make one array of a function's answer. A function may give a list of columns, of which some
    are plain numbers."""
    if isinstance(values, list | tuple):
        return np.concatenate([np.zeros(0), *(gathered(part).ravel() for part in values)])
    return gathered(values)


def followed(function: Any, *arguments: Any, read: Callable[[Any], Any] = as_array) -> Any:
    """Call a user's function on copies of the arguments, and make one array of its answer.

    If it branches on the point, it is run once along each path, and np.where joins the answers.
    """
    recording = next(a._recording for a in arguments if hasattr(a, "_recording"))
    function, runs = _with_our_arrays(function), count(1)

    def after(taken: dict[int, bool]) -> Any:
        if next(runs) > MOST_RUNS:
            raise Unsupported(TOO_MANY_BRANCHES)
        outer, recording.decisions = recording.decisions, (path := dict(taken))
        answer = read(function(*(argument.copy() for argument in arguments)))
        recording.decisions = outer
        while len(path) > len(taken):
            truth, _ = path.popitem()
            other = after(path | {truth: False})
            if np.size(other) != np.size(answer):
                raise Unsupported("the size of its answer depends on the point; write np.where")
            answer = np.where(Tracer(recording, np.intp(truth), bool), answer, other)
        return answer

    return after({})


class _NumPy:
    """NumPy, but for the calls that make an array. Those never ask a tracer for its own result."""

    def __getattr__(self, name: str) -> Any:
        makes_array = name in ("array", "asarray", "asanyarray")
        return partial(self._array, name) if makes_array else getattr(np, name)

    @staticmethod
    def _array(name: str, values: Any, dtype: Any = None, **options: Any) -> Any:
        if options or not has_tracer(values) or dtype is object:
            return getattr(np, name)(values, dtype, **options)
        tracer = gathered(values)
        return tracer.astype(dtype or tracer.dtype, copy=name == "array")


def _with_our_arrays(function: Any) -> Any:
    """Copy a plain function, so that np.asarray(x, float) in its own body keeps the tracer."""
    if not isinstance(function, FunctionType):
        return function
    names = {name: _NumPy() if v is np else v for name, v in function.__globals__.items()}
    twin = FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin


def _reason(error: Exception, recording: Recording) -> str:
    """Name the call that the user wrote, and not what went wrong inside it."""
    for frame, _ in walk_tb(error.__traceback__):
        module, name = frame.f_globals.get("__name__", ""), frame.f_code.co_name
        if Path(frame.f_code.co_filename) in STAND_INS:
            break
        if module.partition(".")[0] in LIBRARIES and module != "numpy.lib.mixins":
            if recording.refusal is None or not module.startswith("numpy"):
                call = module.partition("._")[0] + ("" if name[0] == "_" else f"'s {name}")
                return f"it calls {call}, which needs plain numbers; write the formula in NumPy"
            break
    if recording.refusal is not None:
        return str(recording.refusal)
    if isinstance(error, Unsupported) or has_tracer(getattr(error, "obj", None)):
        return str(error)
    if recording.has_objects:
        return "it computes with np.array, np.c_ or a list of arrays; write np.stack for that"
    return f"it needs plain numbers, or several points at once; {WRITE_INSTEAD}"
