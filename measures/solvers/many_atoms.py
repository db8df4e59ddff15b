"""When Newton's dense Hessian would cost more than some hundreds of gradients, use those."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..basics.differences import separable_curvature
from ..functional import Objective
from . import working_set
from .gap import Iterate, assess
from .quasi_newton import Domain, Point, quasi_newton
from .softening import Softening

BATCH, LOOK = 50, 10  # steps in one iteration, and between two looks at the gap
USUAL_STEPS, USUAL_NEWTON_STEPS = 450, 4
# Work is counted in multiplications, as fast as a gradient makes them.
WORK_PER_STEP, WORK_PER_POINT = 2e5, 40
TRIAL = 3  # batches, in which the gap should halve
WORTH_TRYING = 0.02  # of the work of Newton's method, however slow the progress


class ManyAtoms:
    """Quasi-Newton steps on all the weights, in batches."""

    def __init__(self, f: Objective, tol: float) -> None:
        self.f, self.tol = f, tol
        self._atoms, self._work, self._is_given_up = f.size, 0.0, f.is_stiff
        self._gaps: list[float] = []  # the least so far, at first and after each batch
        self._steps: Iterator[Point] | None = None
        self._is_separable, self._newton_work = False, 0.0

    def is_due(self, state: Iterate, is_stalling: bool) -> bool:
        """Atoms that have just multiplied are expected to do so again. An ill-conditioned problem
        shows itself by slow progress, and then goes back to Newton's method for good."""
        atoms = len(working_set.loose_atoms(state)[0])
        expected, self._atoms = atoms * np.clip(atoms / max(self._atoms, 1), 1, 2), atoms
        if atoms > working_set.MOST_POINTS:
            return True
        hessian = 0.0 if self.f.has_hessian else expected * self._step_work(atoms) / 4
        newton = USUAL_NEWTON_STEPS * (expected**3 / 4 + hessian)
        if self._steps is None:  # a run that has been long is likely to go on as long again
            self._newton_work += newton / USUAL_NEWTON_STEPS
            newton = max(newton, 2 * self._newton_work)
            return not self._is_given_up and USUAL_STEPS * self._step_work(atoms) < newton
        is_slow = len(self._gaps) > TRIAL and self._gaps[-1] > self._gaps[-1 - TRIAL] / 2
        if is_stalling or self._work > newton * (WORTH_TRYING if is_slow else 1.5):
            self._steps, self._is_given_up = None, True
        return self._steps is not None

    def __call__(self, state: Iterate) -> Iterate:
        if self._steps is None or self._is_separable:  # then each curvature may have changed
            self._steps = self._begin(state)
        self._gaps = self._gaps or [state.gap]
        count = 0
        for count, point in enumerate(islice(self._steps, BATCH), 1):
            self._work += self._step_work(self._atoms)
            if count % LOOK == 0:
                state = self._assessed(point, state)
                if state.gap <= 0.99 * self.tol * state.scale:
                    return state
        if count < BATCH:
            self._steps, self._is_given_up = None, True
            state = self._assessed(point, state) if count else state
        self._gaps.append(min(state.gap, self._gaps[-1]))
        return state

    def _step_work(self, atoms: int) -> float:
        """A functional with a Hessian, but no word on what a pass costs, is taken as dense."""
        f = self.f
        unknown = f.size * atoms if f.has_hessian else 0
        return WORK_PER_STEP + WORK_PER_POINT * f.size + (f.pass_work or unknown)

    def _begin(self, state: Iterate) -> Iterator[Point]:
        f, polytope, weights = self.f, state.polytope, state.weights
        curvature = separable_curvature(f.gradient, weights, polytope.caps())
        self._is_separable = curvature is not None
        metric = polytope.reaches() ** 2 if curvature is None else 1 / curvature
        bounds = np.zeros(f.size), np.array(polytope.caps())
        domain = Domain(
            *bounds, np.ascontiguousarray(polytope.rows), polytope.low, polytope.high, metric
        )
        return quasi_newton(
            f.value_and_gradient,
            domain,
            Point(weights, state.value, state.gradient, state.multipliers),
            Softening(f.overlap) if f.overlap and np.ptp(metric) == 0 else None,
        )

    @staticmethod
    def _assessed(point: Point, state: Iterate) -> Iterate:
        return assess(point.z, point.value, point.gradient, state.polytope, point.multipliers)
