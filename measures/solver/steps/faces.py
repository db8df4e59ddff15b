"""Solving where the constraints leave no interior.

Facial reduction finds the face of the polytope on which all feasible measures lie: see
`constraints/facial_reduction.py`. A method then moves only the weights that are free on that face.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..constraints.facial_reduction import Presolved
from ..constraints.polytope import Polytope
from ..constraints.start import no_start
from ..core.functional import Objective
from ..core.gap import Iterate, assess
from ..support.checks import TRACE, Array, Index
from ..support.positions import support_of

# A method for a polytope with an interior: from a start, to its iterates.
InteriorMethod = Callable[[Objective, Polytope, Array | None], Iterator[Iterate]]


def on_face(
    method: InteriorMethod,
    f: Objective,
    feasible: Presolved,
    start: Array | None,
) -> Iterator[Iterate]:
    """Yield the iterates of the method on the face, each as an iterate of the whole polytope."""
    polytope, face = feasible
    if face is None:
        yield from method(f, polytope, start)
        return
    if face.part is None:
        value, gradient = f.value(face.fixed), f.gradient(face.fixed)
        if not np.isfinite(value):
            raise no_start(f, face.fixed)
        u = face.multipliers(gradient, np.zeros(len(polytope.rows)))
        yield assess(face.fixed, value, gradient, polytope, u)
        return
    held = HeldFixed(f, face.free, face.fixed, polytope)
    start = start[face.free] if start is not None and start[face.free].any() else None
    for state in on_face(method, Objective(held), face.part, start):
        weights, gradient = held.with_gradient(state.weights)
        u = state.polytope.complete_multipliers(state.multipliers, state.weights, state.gradient)
        yield assess(weights, state.value, gradient, polytope, face.multipliers(gradient, u))


class HeldFixed:
    """A functional of the weights at `free`, with all the others held at `fixed`."""

    is_pure = True

    def __init__(self, f: Objective, free: Index, fixed: Array, polytope: Polytope) -> None:
        self.f, self.free, self.fixed, self.polytope = f, free, fixed, polytope
        self.points, self.convex = f.points[free], f.convex
        self.pass_work, self.is_stiff, self.is_linear = f.pass_work, f.is_stiff, f.is_linear
        self.hessian = self._hessian if f.has_hessian else None
        self.restrict = self._restrict if f.can_restrict else None

    def value(self, weights: Array) -> float:
        return self.f.value(self._whole(weights))

    def gradient(self, weights: Array) -> Array:
        return self.f.gradient(self._whole(weights))[self.free]

    def start(self) -> Array | None:
        guess = self.f.start()
        return guess[self.free] if guess is not None and guess[self.free].any() else None

    def max_step(self, weights: Array, target: Array) -> float:
        return self.f.max_step(self._whole(weights), self._whole(target))

    def with_gradient(self, weights: Array) -> tuple[Array, Array]:
        """Return the weights and the gradient on all the points.

        Where the gradient is infinite at zero, a trace of mass is left.
        """
        whole = self._whole(weights)
        singular = np.flatnonzero(~np.isfinite(self.f.gradient(whole)) & (whole == 0))
        if len(singular):
            whole = whole.copy()
            whole[singular] = np.minimum(TRACE * whole.sum(), self.polytope.caps(singular))
        return whole, self.f.gradient(whole)

    def _hessian(self, weights: Array, index: Index) -> Array:
        return self.f.hessian(self._whole(weights), self.free[index])

    def _restrict(self, index: Index) -> "HeldFixed":
        kept = np.union1d(self.free[index], support_of(self.fixed))
        free = np.searchsorted(kept, self.free[index])
        return HeldFixed(self.f.restrict(kept), free, self.fixed[kept], self.polytope)

    def _whole(self, weights: Array) -> Array:
        whole = self.fixed.copy()
        whole[self.free] = weights
        return whole


def innermost_face(feasible: Presolved) -> tuple[Index, Array, Polytope | None]:
    """Return the points that can move, the weights of the others, and the polytope of the first."""
    free, fixed = np.arange(feasible.polytope.size), np.zeros(feasible.polytope.size)
    while (face := feasible.face) is not None:
        fixed[free] += face.fixed
        free = free[face.free]
        if face.part is None:
            return free, fixed, None
        feasible = face.part
    return free, fixed, feasible.polytope
