"""When Newton's dense Hessian would cost more than some hundreds of gradients, use those."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..basics.differences import separable_curvature
from ..functional import Objective
from . import working_set
from .gap import Iterate, assess
from .quasi_newton import Domain, Point, quasi_newton

BATCH, LOOK = 50, 5  # steps in one iteration, and between two looks at the gap
USUAL_STEPS, USUAL_NEWTON_STEPS = 600, 4
# Work is counted in multiplications, as fast as a gradient makes them.
WORK_PER_STEP, WORK_PER_POINT = 2e5, 40
GROWING = 1.5  # atoms that multiply by this much will double again
PATIENCE = 6  # times the work that Newton's method should need, after which it gets its turn


class ManyAtoms:
    """Quasi-Newton steps on all the weights, in batches."""

    def __init__(self, f: Objective, tol: float) -> None:
        self.f, self.tol = f, tol
        self._atoms, self._work, self._is_stuck = f.size, 0.0, False
        self._steps: Iterator[Point] | None = None

    def is_due(self, state: Iterate) -> bool:
        f, atoms = self.f, len(working_set.loose_atoms(state)[0])
        expected, self._atoms = atoms * (2 if atoms > GROWING * self._atoms else 1), atoms
        if atoms > working_set.MOST_POINTS:
            return True
        hessian = 0.0 if f.has_hessian else expected * self._step_work(atoms) / 4
        newton = USUAL_NEWTON_STEPS * (expected**3 / 4 + hessian)
        is_cheaper = USUAL_STEPS * self._step_work(atoms) < newton
        is_due = (is_cheaper or self._steps is not None) and self._work < PATIENCE * newton
        if not is_due or self._is_stuck:
            self._steps = None
        return is_due and not self._is_stuck

    def __call__(self, state: Iterate) -> Iterate:
        self._steps = self._steps or self._begin(state)
        point, before = None, state
        for count, point in enumerate(islice(self._steps, BATCH), 1):
            self._work += self._step_work(self._atoms)
            if count % LOOK == 0:
                state = self._assessed(point, state)
                if state.gap <= self.tol * state.scale / 2:
                    return state
        if point is None or count < BATCH:
            self._steps, self._is_stuck = None, True
            return before if point is None else self._assessed(point, state)
        return state

    def _step_work(self, atoms: int) -> float:
        """A functional that has a Hessian, but does not say what a pass costs, is taken as dense."""
        f = self.f
        unknown = f.size * atoms if f.has_hessian else 0
        return WORK_PER_STEP + WORK_PER_POINT * f.size + (f.pass_work or unknown)

    def _begin(self, state: Iterate) -> Iterator[Point]:
        f, polytope, weights = self.f, state.polytope, state.weights
        curvature = separable_curvature(f.gradient, weights, polytope.caps())
        metric = polytope.reaches() ** 2 if curvature is None else 1 / curvature
        bounds = np.zeros(f.size), np.array(polytope.caps())
        domain = Domain(
            *bounds, np.ascontiguousarray(polytope.rows), polytope.low, polytope.high, metric
        )
        return quasi_newton(
            f.value_and_gradient,
            domain,
            Point(weights, state.value, state.gradient, state.multipliers),
        )

    @staticmethod
    def _assessed(point: Point, state: Iterate) -> Iterate:
        return assess(point.z, point.value, point.gradient, state.polytope, point.multipliers)
