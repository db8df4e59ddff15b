"""When Newton's dense Hessian would cost more than some hundreds of gradients, use those.

The choice rests on counts of multiplications, never on a clock, so answers repeat.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from ..core.functional import Objective
from ..core.gap import Iterate, assess
from ..core.newton import free_variables
from ..support.checks import Array
from ..support.declarations import declared
from ..support.differences import separable_curvature

if TYPE_CHECKING:
    from .lbfgs import Point

MOST_FOR_NEWTON = 8000  # atoms in a dense Hessian, which with its factor then takes about 2 GB
BATCH, LOOK = 50, 10  # steps in one iteration, and between two looks at the gap
USUAL_STEPS, USUAL_NEWTON_STEPS = 450, 4
# Work is counted in multiplications, as fast as a gradient makes them.
WORK_PER_STEP, WORK_PER_POINT = 2e5, 40
TRIAL = 3  # batches, in which the gap should halve
WORTH_TRYING = 0.02  # of the work of Newton's method, however slow the progress


class LbfgsStep:
    """Takes a batch of L-BFGS steps on all the weights, whenever that should beat Newton's step."""

    def __init__(self, f: Objective, tol: float) -> None:
        self.f, self.tol = f, tol
        self._atoms, self._work, self._is_given_up = f.size, 0.0, f.is_stiff
        self._gaps: list[float] = []  # the least so far, at first and after each batch
        self._steps: Iterator[Point] | None = None
        self._is_separable, self._newton_work = False, 0.0

    def __call__(self, state: Iterate, is_stalling: bool) -> Iterate | None:
        """Return the next iterate, or None if Newton's step should be cheaper.

        An ill-conditioned problem shows itself by slow progress, and then goes back to Newton's
        method for good.
        """
        before, self._atoms = self._atoms, len(free_variables(state)[0])
        if self._atoms > MOST_FOR_NEWTON:
            return self._batch(state)
        newton = _newton_work(self.f, self._atoms, before)
        if self._steps is None:
            self._newton_work += newton
            is_due = _is_worth_starting(_step_work(self.f, self._atoms), newton, self._newton_work)
            return self._batch(state) if is_due and not self._is_given_up else None
        if not is_stalling and _is_worth_continuing(self._gaps, self._work, newton):
            return self._batch(state)
        self._steps, self._is_given_up = None, True
        return None

    def _batch(self, state: Iterate) -> Iterate:
        if self._steps is None or self._is_separable:  # then each curvature may have changed
            self._steps = self._begin(state)
        self._gaps = self._gaps or [state.gap]
        count = 0
        for count, point in enumerate(islice(self._steps, BATCH), 1):
            self._work += _step_work(self.f, self._atoms)
            if count % LOOK == 0:
                state = self._assessed(point, state)
                if state.gap <= 0.99 * self.tol * state.scale:
                    return state
        if count < BATCH:
            self._steps, self._is_given_up = None, True
            state = self._assessed(point, state) if count else state
        self._gaps.append(min(state.gap, self._gaps[-1]))
        return state

    def _begin(self, state: Iterate) -> Iterator["Point"]:
        from .lbfgs import Domain, Point, lbfgs

        f, polytope, weights = self.f, state.polytope, state.weights
        curvature = separable_curvature(f.gradient, weights, polytope.caps())
        self._is_separable = curvature is not None
        metric = polytope.scalings() ** 2 if curvature is None else 1 / curvature
        bounds = np.zeros(f.size), np.array(polytope.caps())
        sums = declared(f.f, "neighbourhood_sums")
        rows = np.ascontiguousarray(polytope.rows)
        domain = Domain(*bounds, rows, polytope.low, polytope.high, metric)
        return lbfgs(
            f.value_and_gradient,
            domain,
            Point(weights, state.value, state.gradient, state.multipliers),
            Preconditioner(sums) if sums and np.ptp(metric) == 0 else None,
        )

    @staticmethod
    def _assessed(point: "Point", state: Iterate) -> Iterate:
        return assess(point.z, point.value, point.gradient, state.polytope, point.multipliers)


def _is_worth_starting(step: float, newton: float, newton_so_far: float) -> bool:
    """Tell whether a usual run of L-BFGS takes less work than the rest of Newton's method, given
    the work of one step of each. A run that has been long is likely to go on as long again."""
    return USUAL_STEPS * step < max(USUAL_NEWTON_STEPS * newton, 2 * newton_so_far)


def _is_worth_continuing(gaps: list[float], spent: float, newton: float) -> bool:
    """Tell whether L-BFGS, which has `spent` so much work, may go on. While the gap keeps halving
    it gets half as much again as Newton's method would take, and otherwise very little."""
    is_slow = len(gaps) > TRIAL and gaps[-1] > gaps[-1 - TRIAL] / 2
    return spent <= USUAL_NEWTON_STEPS * newton * (WORTH_TRYING if is_slow else 1.5)


def _step_work(f: Objective, atoms: int) -> float:
    """Return the work of one L-BFGS step. A functional with a Hessian, but no word on what a pass
    costs, is taken as dense."""
    unknown = f.size * atoms if f.has_hessian else 0
    return WORK_PER_STEP + WORK_PER_POINT * f.size + (f.pass_work or unknown)


def _newton_work(f: Objective, atoms: int, before: int) -> float:
    """Return the work of one Newton step. Atoms that have just multiplied may do so again."""
    expected = atoms * min(max(atoms / max(before, 1), 1), 2)
    hessian = 0.0 if f.has_hessian else expected * _step_work(f, atoms) / 4
    return float(expected**3 / 4 + hessian)


# ---- A preconditioner for weights that overlap, as the grains of a coverage do
#
# Adding mass evenly to a whole neighbourhood changes the gradient far more than moving it about in
# there. Those stiff directions would keep every step short. Taking most of the local mean out of a
# direction damps them, and halves the number of steps.

SHARE = 0.9  # of the local mean; below 1, so that downhill stays downhill
RENEWAL = 8  # steps between two counts of the free neighbours
NEWS = 0.3  # the share of each new estimate in the length of the steps


class Preconditioner:
    """`overlap` multiplies by a symmetric matrix with no negative entry and a unit diagonal. The
    unknowns must share one metric."""

    def __init__(self, overlap: Callable[[Array], Array]) -> None:
        self._overlap, self._count, self._length = overlap, 0, 0.0

    def __call__(
        self, direction: Array, mobility: Array, change: Array, length: float
    ) -> tuple[Array, float]:
        """Return the preconditioned direction, and the length of step that suits it. The given
        length suits the plain direction, to judge by the last `change` of the gradient."""
        if self._count % RENEWAL == 0:
            # Only the unknowns that were counted take part, so no mean exceeds the direction.
            is_free, change = (mobility > 0).astype(float), change.astype(float)
            self._scales = is_free * np.sqrt(SHARE / np.maximum(self._overlap(is_free), 1))
            length *= float(change @ change / (change @ self._applied(change)))
            self._length = length**NEWS * (self._length or length) ** (1 - NEWS)
        self._count += 1
        return self._applied(direction), self._length

    def _applied(self, direction: Array) -> Array:
        means = self._overlap(direction * self._scales)
        means *= self._scales
        return np.subtract(direction, means, out=means)
