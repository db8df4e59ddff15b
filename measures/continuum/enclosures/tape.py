"""A tape: a function of one point, as a list of operations on numbered elements.

The first elements are the point's coordinates, and each node makes some more. Shapes play no part,
since indexing, stacking and broadcasting only change which numbers a node is given.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...solver.support.checks import EPSILON, Array, Index
from ...solver.support.limits import check_time
from . import taylor
from .primitives import Primitive
from .taylor import CENTRE, ERROR, HIGH, LOW, SLOPES, SMALLEST


class Unsupported(TypeError):
    """The function does something that a tape cannot record. The message says what."""


@dataclass
class Cells:
    """Boxes from `low` to `high`, a row each.

    `work` counts the numbers that have been computed on them, in as many `calls`. `widest` is the
    most that were held at once.
    """

    low: Array
    high: Array
    work: float = 0.0
    calls: int = 0
    widest: int = 0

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

    def coordinates(self) -> Array:
        """Return a model for each coordinate on each cell.

        The error lets t reach the cell's true ends, though its centre and radii are rounded.
        """
        models = np.zeros((self.d, len(self), taylor.length(self.d)))
        models[..., LOW], models[..., HIGH] = self.low.T, self.high.T
        models[..., CENTRE] = self.centres.T
        rounding = np.abs((self.centres - self.low) - self.radii) + 4 * EPSILON * self.radii
        models[..., ERROR] = (rounding + SMALLEST * (self.low < self.high)).T
        models[range(self.d), :, range(SLOPES, SLOPES + self.d)] = self.radii.T
        return models


Enclosed = Callable[[Cells], Array]  # a function of the points, which gives a model for each cell


class Node(NamedTuple):
    """Each element of `results` is the operation applied to the elements in one row of `inputs`.

    With no operation it is their linear combination. A row of `numbers` then has the coefficients,
    and last a constant. A constant alone is a combination of no inputs.
    """

    operation: Primitive | None
    results: slice
    inputs: Index
    numbers: Array

    def values(self, elements: Any) -> Any:
        """Compute the results from the elements' values, which have a last axis for the points."""
        if self.operation is not None:
            return self.operation.value(*(elements[column] for column in self.inputs.T))
        terms = elements[self.inputs] * self.numbers[:, :-1, None]
        return terms.sum(axis=1) + self.numbers[:, -1:]

    def enclosures(self, models: Array, d: int) -> Array:
        if self.operation is not None:
            return self.operation.enclosure(d, *(models[column] for column in self.inputs.T))
        return taylor.combinations(models, self.inputs, self.numbers, d)

    @property
    def work(self) -> float:
        terms = 1 + self.inputs.shape[1] / 4
        return len(self.inputs) * (self.operation.work if self.operation else terms)


@dataclass(frozen=True)
class Tape:
    """The function's values are the elements `outputs`, among `size` in all."""

    nodes: list[Node]
    outputs: Index
    size: int

    @classmethod
    def leading_to(cls, outputs: Index, nodes: list[Node], size: int) -> "Tape":
        """Keep only the nodes that the outputs depend on."""
        is_needed, kept = np.zeros(size, bool), []
        is_needed[outputs] = True
        for node in reversed(nodes):
            if is_needed[node.results].any():
                is_needed[node.inputs] = True
                kept.append(node)
        return cls(kept[::-1], outputs, size)

    @cached_property
    def work(self) -> float:
        return sum(node.work for node in self.nodes)

    @np.errstate(all="ignore")
    def replay(self, x: Array) -> Array:
        """Compute the outputs in floating point. The points are columns, here and in the result."""
        elements = np.zeros((self.size, x.shape[1]))
        elements[: len(x)] = x
        for node in self.nodes:
            elements[node.results] = node.values(elements)
        return elements[self.outputs]

    @np.errstate(all="ignore")
    def enclose_elements(self, cells: Cells) -> Array:
        models = np.zeros((self.size, len(cells), taylor.length(cells.d)))
        models[: cells.d] = cells.coordinates()
        for node in self.nodes:
            check_time()
            models[node.results] = node.enclosures(models, cells.d)
        cells.work += self.work * models[0].size
        cells.calls, cells.widest = cells.calls + len(self.nodes), max(cells.widest, models.size)
        return models

    def __call__(self, cells: Cells) -> Array:
        """Enclose the outputs. The result has their axes, then the cells, then a model."""
        return self.enclose_elements(cells)[self.outputs]
