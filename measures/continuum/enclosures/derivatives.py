"""The derivatives of a tape by some of its inputs, by the chain rule from first node to last.

This is written in NumPy, so it runs on numbers for the search, and on tracers for the proof.
"""

from typing import Any

import numpy as np
from scipy import special

from ...solver.support.checks import Array
from . import primitives
from .elementary import SMOOTH
from .tape import Node, Tape
from .tracer import Tracer


@np.errstate(all="ignore")
def with_slopes(tape: Tape, x: Any, count: int) -> tuple[Any, Any]:
    """Return the outputs, and their derivatives by the last `count` inputs.

    The points are the columns of x. The outputs get a last axis for them, and the derivatives an
    axis for the inputs before that.
    """
    values = np.zeros_like(x, shape=(tape.size, x.shape[1]))
    slopes = np.zeros_like(x, shape=(tape.size, count, x.shape[1]))
    values[: len(x)], slopes[len(x) - count : len(x)] = x, np.eye(count)[..., None]
    depends = np.zeros((tape.size, count), bool)
    depends[len(x) - count : len(x)] = np.eye(count)
    for node in tape.nodes:
        values[node.results] = node.values(values)
        depends[node.results] = depends[node.inputs].any(axis=1)
        if len(by := np.flatnonzero(depends[node.results].any(axis=0))):
            given = slopes[node.inputs[..., None], by]
            moves = depends[node.inputs][..., by]
            slopes[node.results, by] = _chain_rule(node, values, given, moves)
    return values[tape.outputs], slopes[tape.outputs]


def _chain_rule(node: Node, values: Any, slopes: Any, depends: Array) -> Any:
    """Return a node's derivatives by the tape's inputs. `slopes` has the axes (element, input of
    the node, input of the tape, point)."""
    if node.operation is None:
        return (slopes * node.numbers[:, :-1, None, None]).sum(axis=1)
    inputs = [values[column][:, None] for column in node.inputs.T]
    if node.operation is primitives.CHOICE:
        return np.where(inputs[0], slopes[:, 1], slopes[:, 2])
    if node.operation is primitives.MAXIMUM:
        return np.where(inputs[2] > 0, slopes[:, 0], slopes[:, 1])
    if node.operation is primitives.ABSOLUTE:
        return np.sign(inputs[0]) * slopes[:, 0]
    total: Any = 0.0
    for k in np.flatnonzero(depends.any(axis=(0, 2))).tolist():
        # Where an input stands still, an infinite rate adds nothing.
        moves = depends[:, k, :, None] if isinstance(slopes, Tracer) else slopes[:, k] != 0
        total = total + np.where(moves, _rate(node.operation, k, *inputs) * slopes[:, k], 0.0)
    return total


def _rate(operation: primitives.Primitive, k: int, *inputs: Any) -> Any:
    """Return the operation's derivative by its input k. Truth values and counts have none."""
    x = inputs[0]
    if operation is primitives.PRODUCT:
        return inputs[1 - k]
    if operation is primitives.SQUARE:
        return 2 * x
    if operation is primitives.POWER:
        p = inputs[1]
        if k == 0:
            return p * x ** (p - (p != 0))
        # entr gives x**p log(x) in a form that is finite at x = 0.
        return np.where(p == 0, np.log(x), -special.entr(x**p) / p)
    if operation.value is special.log_ndtr and isinstance(x, Tracer):
        return np.exp(-(x**2) / 2 - special.log_ndtr(x)) / np.sqrt(2 * np.pi)
    return SMOOTH[operation.value].slope(x) if operation.value in SMOOTH else 0.0
