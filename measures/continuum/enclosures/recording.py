"""A tape as it is being written, and the real arithmetic that NumPy's calls come down to.

An operand here is an array of integers, which are the numbers of elements on the tape, or an array
of floats, which are constants. At least one operand of each call varies with the point.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from ...solver.support.checks import Array, Index
from . import primitives
from .primitives import Primitive
from .tape import Cells, Node, Tape, Unsupported
from .taylor import HIGH, LOW, UNDEFINED

MOST_DECISIONS = 24  # in one run of a function
TOO_MANY_BRANCHES = "it branches on the points too often; write np.where, or np.stack for a list"


class Recording:
    """The nodes so far, for a point of the `box`, and each element's value at one point. If it
    `is_exact`, no division is replaced by a rounded reciprocal."""

    def __init__(self, low: Array, high: Array, is_exact: bool = False) -> None:
        self.box, self.size, self.is_exact = Cells(low[None], high[None]), len(low), is_exact
        self.is_bounded = bool(np.isfinite(high - low).all())
        self.nodes: list[Node] = []
        inside = self.box.centres[0] if self.is_bounded else np.clip(1.0, low, high)
        self.samples, self.varies = inside[:, None].copy(), np.ones(len(low), bool)
        self._firsts: dict[Any, int] = {}
        self.decisions: dict[int, bool] | None = None  # the branches taken in this run
        self.hidden: list[tuple[Index, Any]] = []  # elements, and weakly the plain array of them
        self.has_objects = False
        self.refusal: Unsupported | None = None

    def tape(self, outputs: Index) -> Tape:
        return Tape.leading_to(outputs, self.nodes, self.size)

    def decide(self, truth: int) -> bool:
        """Answer a branch on this element. If the box allows both answers, the first is True."""
        if self.decisions is None:  # nothing would follow the other branch
            raise Unsupported("it branches on the points; write np.where")
        if truth in self.decisions:
            return self.decisions[truth]
        if self.is_bounded:
            models = self.tape(np.array(truth)).enclose_elements(self.box)[:, 0]
            if self.has_objects and models[:, UNDEFINED].any():  # NumPy's max of objects skips NaN
                raise Unsupported("it compares a list of values that may be NaN; write np.stack")
            if models[truth, LOW] == models[truth, HIGH]:
                return bool(models[truth, LOW])
        elif self.has_objects:
            raise Unsupported("it compares a list of values that may be NaN; write np.stack")
        if len(self.decisions) == MOST_DECISIONS:
            raise Unsupported(TOO_MANY_BRANCHES)
        return self.decisions.setdefault(truth, True)

    def range_of(self, elements: Index) -> Array:
        """Return bounds on all these elements, over the box."""
        if not self.is_bounded:
            return np.array([-np.inf, np.inf])
        models = self.tape(np.asarray(elements))(self.box)
        return np.array([models[..., LOW].min(), models[..., HIGH].max()])

    def constants(self, values: Any) -> Index:
        inputs = np.empty((*np.shape(values), 0), np.intp)
        return self._add(None, inputs, np.array(values, float).reshape(-1, 1))

    def combination(self, inputs: Index, coefficients: Any, offset: Any = 0.0) -> Index:
        """Record sums along the last axis of `inputs`. The coefficients must be finite."""
        shapes = inputs.shape, np.shape(coefficients), (*np.shape(offset), 1)
        *shape, count = np.broadcast_shapes(*shapes)
        rows, numbers = np.empty((*shape, count), np.intp), np.empty((*shape, count + 1))
        rows[...], numbers[..., :-1], numbers[..., -1] = inputs, coefficients, offset
        return self._add(None, rows, numbers.reshape(-1, count + 1))

    def elements(self, operand: np.ndarray) -> Index:
        return self.constants(operand) if _is_constant(operand) else operand

    def applied(self, operation: Primitive, *operands: np.ndarray) -> Index:
        inputs = np.stack(np.broadcast_arrays(*map(self.elements, operands)), -1)
        return self._add(operation, inputs, np.empty(0))

    def _add(self, operation: Primitive | None, inputs: Index, numbers: Array) -> Index:
        """Add a node to the tape, unless it is there already, and return its elements."""
        shape, count = inputs.shape[:-1], int(np.prod(inputs.shape[:-1]))
        key = operation, inputs.shape[-1], inputs.tobytes(), numbers.tobytes()
        if key not in self._firsts:
            self._firsts[key], self.size = self.size, self.size + count
            if self.size > len(self.samples):
                self.samples = np.resize(self.samples, (2 * self.size, 1))
                self.varies = np.resize(self.varies, 2 * self.size)
            rows = inputs.reshape(count, inputs.shape[-1])
            node = Node(operation, slice(self.size - count, self.size), rows, numbers)
            self.nodes.append(node)
            self.samples[node.results] = node.values(self.samples)
            self.varies[node.results] = rows.shape[1] > 0
        return (self._firsts[key] + np.arange(count)).reshape(shape)


def _is_constant(operand: np.ndarray) -> bool:
    return operand.dtype == float


def _are_coefficients(operand: np.ndarray) -> bool:
    return _is_constant(operand) and bool(np.isfinite(operand).all())


def _add(sign: float, tape: Recording, a: Any, b: Any) -> Index:
    if _is_constant(b):
        return tape.combination(a[..., None], 1.0, sign * b)
    if _is_constant(a):
        return tape.combination(b[..., None], sign, a)
    return tape.combination(np.stack(np.broadcast_arrays(a, b), -1), [1.0, sign])


_subtract = partial(_add, -1.0)


def _multiply(tape: Recording, a: Any, b: Any) -> Index:
    a, b = (b, a) if _is_constant(a) else (a, b)
    if _are_coefficients(b):
        return tape.combination(a[..., None], b[..., None])
    if not _is_constant(b) and np.array_equal(a, b):
        return tape.applied(primitives.SQUARE, a)
    return tape.applied(primitives.PRODUCT, a, b)


def _divide(tape: Recording, a: Any, b: Any) -> Index:
    """Record a division. A rounded reciprocal serves as a coefficient, unless it could be taken for
    an exact one."""
    if _is_constant(b) and not tape.is_exact and np.all((1 / b % 1 > 0) & (np.abs(b) < 1e300)):
        return _multiply(tape, a, np.asarray(1 / b))
    return _multiply(tape, a, tape.applied(primitives.POWER, b, np.array(-1.0)))


def _power(tape: Recording, base: Any, exponent: Any) -> Index:
    if _is_constant(exponent) and np.all(exponent == 2):
        return tape.applied(primitives.SQUARE, np.broadcast_arrays(base, exponent)[0])
    return tape.applied(primitives.POWER, base, exponent)


def _sum(tape: Recording, a: Index, axis: Any = None, *, keepdims: bool = False) -> Index:
    axes = normalize_axis_tuple(range(a.ndim) if axis is None else axis, a.ndim)
    terms = np.moveaxis(a, axes, range(-len(axes), 0))
    sums = tape.combination(terms.reshape(*terms.shape[: a.ndim - len(axes)], -1), 1.0)
    return np.expand_dims(sums, axes) if keepdims else sums


def _matmul(tape: Recording, a: Any, b: Any) -> Index:
    rows = a if b.ndim == 1 or a.ndim == 1 else a[..., None, :]
    columns = b if b.ndim == 1 else b.mT if a.ndim == 1 else b.mT[..., None, :, :]
    rows, columns = (columns, rows) if _is_constant(rows) else (rows, columns)
    if _are_coefficients(columns):
        return tape.combination(rows, columns)
    return tape.combination(_multiply(tape, rows, columns), 1.0)


def _compare(operation: Primitive, tape: Recording, a: Any, b: Any) -> Index:
    return tape.applied(operation, _subtract(tape, a, b))


def _where(tape: Recording, truth: Any, a: Any, b: Any) -> Index:
    if _is_constant(truth):
        return np.where(truth, tape.elements(a), tape.elements(b))
    return tape.applied(primitives.CHOICE, tape.applied(primitives.NOT_ZERO, truth), a, b)


def _maximum(tape: Recording, a: Any, b: Any) -> Index:
    return tape.applied(primitives.MAXIMUM, a, b, _subtract(tape, a, b))


def _absolute(tape: Recording, x: Index) -> Index:
    return tape.applied(primitives.ABSOLUTE, x, tape.combination(x[..., None], -1.0))


ARITHMETIC: dict[Any, Callable[..., Index]] = {
    np.add: partial(_add, 1.0),
    np.subtract: _subtract,
    np.multiply: _multiply,
    np.divide: _divide,
    np.power: _power,
    np.sum: _sum,
    np.matmul: _matmul,
    np.less: partial(_compare, primitives.NEGATIVE),
    np.less_equal: partial(_compare, primitives.NOT_POSITIVE),
    np.not_equal: partial(_compare, primitives.NOT_ZERO),
    np.where: _where,
    np.maximum: _maximum,
    np.absolute: _absolute,
}
