"""Constraints that no measure on the search points meets may yet be met between them, as a tiny
variance is. The least squared miss is itself a problem on the space, and its atoms say where."""

from functools import partial

import numpy as np

from ..basics.checks import Array
from ..composite import Composite
from ..constraints import typical_size
from ..enclosures.enclosure import Cells, Enclosure
from .branching import Enclosed
from .moving import Atoms
from .options import Options, Problem
from .proof import Continuum, as_posed, enclosed_rows


class Miss:
    """A loss: the squared distance of the integrals from their bounds."""

    convex = True

    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low, high

    def value(self, z: Array) -> float:
        return float(np.sum(self.gradient(z) ** 2)) / 2

    def gradient(self, z: Array) -> Array:
        return z - z.clip(self.low, self.high)

    def hessian(self, z: Array) -> Array:
        return ((z <= self.low) | (z >= self.high)).astype(float)


def least_miss(continuum: Continuum, options: Options) -> Continuum | None:
    """None if some constraint is not linear."""
    constraints = continuum.pose(as_posed(continuum.space.points)).constraints
    if constraints.nonlinear or not constraints.rows:
        return None
    sizes = np.array([typical_size(row.coefficients) or 1.0 for row in constraints.rows])
    miss = Miss(*(bounds[1:] / sizes for bounds in constraints.bounds()))

    def features(points: Array) -> Array:
        rows = continuum.pose(points).constraints.rows
        return np.column_stack([row.coefficients for row in rows]) / sizes

    def pose(points: Array) -> Problem:
        return options.pose(Composite(points, features(points), miss), [])

    def enclosed(slope: Array, cells: Cells) -> Enclosure:
        return enclosed_rows(options.rules, continuum.present, cells) @ (slope / sizes)

    def gradient(atoms: Atoms, _: Array) -> Enclosed:
        return partial(enclosed, miss.gradient(atoms.weights @ features(as_posed(atoms.x))))

    return continuum._replace(pose=pose, gradient=gradient)
