"""The first solve on a continuous space, where the grid may be too coarse for the constraints.

In a box a million wide, a variance of 1 holds the mass within a part that has one node. The grid is
then laid anew on that part.

Constraints that no measure on the nodes meets may yet be met between them, as a tiny variance is.
The least squared miss is itself a problem on the space, and its atoms say where.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..solver.constraints.rows import Constraints, InfeasibleError, typical_size
from ..solver.constraints.start import NoStartError
from ..solver.core.budget import Budget
from ..solver.core.composite import Composite
from ..solver.core.loop import solve
from ..solver.core.measure import Measure
from ..solver.core.options import Options, Problem
from ..solver.core.verdict import Evidence
from ..solver.support.checks import Array
from ..solver.support.highs import ProgramError
from ..solver.support.limits import OutOfTime
from ..solver.support.positions import distinct, squeezed
from .atoms import Atoms, Binding
from .enclosures.tape import Enclosed
from .move_atoms import REWEIGHING, TOGETHER
from .proof import Continuum
from .stage import SolvedStage, Stage

MOST_ZOOMS, ZOOM = 7, 8.0  # a finer grid reaches this many times the measure's spread
FADED = 1e-9  # of the mass
DROWNED = 1e-3  # a row whose terms are this share of its usual coefficient needs a finer grid


Refine = Callable[[Continuum, Options, Budget], Evidence]  # solves any problem on a continuum


def first_solve(stage: Stage, start: Measure | None, refine: Refine) -> SolvedStage:
    """Return the first solve, on finer grids if the constraints call for them."""
    try:
        stage, solved = stage.solve_everywhere(start)
    except InfeasibleError as error:
        stage, solved = _between_the_nodes(stage, start, error, refine)
    for _ in range(0 if stage.continuum.is_plain else MOST_ZOOMS):
        atoms = stage.atoms(solved)
        if len(atoms.x) == 0 or stage.budget.limit_reached or solved.termination.is_final:
            break
        centre = atoms.x[atoms.weights.argmax()]
        spacing = stage.space.spacing(centre[None])[0]
        spread = np.sqrt(np.average((atoms.x - centre) ** 2, axis=0, weights=atoms.weights))
        if not ((spread.any() and _is_drowned(stage, atoms)) or atoms.broken(stage.space)):
            break
        reach = ZOOM * np.clip(spread, 1e-3 * spacing, spacing)
        finer = _zoomed(stage, centre, reach, atoms.x) or _feasible_near(stage, solved.measure)
        if finer is None:
            break
        stage, solved = finer
    return SolvedStage(stage, solved)


def meeting_the_equalities(stage: Stage, atoms: Atoms) -> tuple[Stage, Measure] | None:
    """Return a start moved to where it meets the equalities, if those are more than its weights and
    locations. They then leave it no choice, and the stage only has to find multipliers."""
    if stage.continuum.is_plain or not len(atoms.x):
        return None
    low, high = atoms.discretised[0].constraints.bounds()
    binding = Binding(low == high, low[low == high])
    if len(binding.bounds) <= atoms.x.size + len(atoms.x):
        return None
    for _ in range(2):  # atoms that the equalities do not need fade away
        atoms = stage.merged(atoms, stage.groups(atoms, atoms.x, TOGETHER))
        atoms = binding.restored(atoms, stage.space)
        kept = atoms.weights > FADED * atoms.weights.sum()
        atoms = replace(atoms, x=atoms.x[kept], weights=atoms.weights[kept])
    problem, weights, _ = atoms.discretised
    if problem.constraints.broken(weights):
        return None
    determined = replace(stage, guide=(binding, np.zeros(len(low))), is_determined=True)
    return determined, Measure(atoms.x, atoms.weights)


def _is_drowned(stage: Stage, atoms: Atoms) -> bool:
    """Tell whether some row is far smaller at the atoms than it usually is on the nodes."""
    problem, weights, _ = atoms.discretised
    terms = np.array([np.abs(row.coefficients) @ weights for row in problem.constraints.rows])
    terms /= weights.sum()
    return bool(((terms > 0) & (terms < DROWNED * np.array(stage.sizes))).any())


def _zoomed(stage: Stage, centre: Array, reach: Array, also: Array) -> SolvedStage | None:
    """Return the solve on a fine grid around the centre and on the points `also`, or None if that
    fails. The far nodes are left to the search, since their huge coefficients would drown the
    others."""
    if (reach > 1e4 * np.spacing(np.abs(centre))).all():
        space, nodes = stage.space.zoomed(centre, reach)
        with suppress(InfeasibleError, NoStartError, ProgramError):
            finer = replace(stage, space=space, nodes=np.vstack([nodes, also]))
            return finer.solve_everywhere(None)
    return None


def _between_the_nodes(
    stage: Stage, start: Measure | None, error: InfeasibleError, refine: Refine
) -> SolvedStage:
    """Solve near the locations where the constraints are missed least, when no measure on the
    search points meets them."""
    if (miss := least_miss(stage.continuum, stage.options)) is None:
        raise error._as_not_found() from None
    quiet = stage.options.for_a_helper(tolerance=REWEIGHING)
    nodes = squeezed(distinct(stage.space.points)[0])
    on_nodes = solve(miss.discretise(nodes), quiet, Budget(quiet))
    if (solved := _feasible_near(stage, on_nodes.measure)) is not None:
        return solved
    nearest = refine(miss, quiet, Budget(quiet))
    if len(x := stage.locations(nearest.measure)[0]):
        space = stage.space.finer_around(np.vstack([x, stage.beside(x)]), np.inf)
        stage = replace(stage, space=space)
        with suppress(InfeasibleError):
            return stage.solve_everywhere(start)
    if nearest.suffices and not nearest.assumptions and nearest.value > nearest.gap:
        raise error from None
    if (solved := _feasible_near(stage, nearest.measure)) is not None:
        return solved
    if stage.budget.limit_reached:
        raise OutOfTime
    raise error._as_not_found() from None


def _feasible_near(stage: Stage, measure: Measure) -> SolvedStage | None:
    """Return the solve on the first of ever finer grids, around the middle of a nearly feasible
    measure, that meets the constraints; or None."""
    x, weights = stage.locations(measure)
    for k in range(MOST_ZOOMS * bool(len(x))):
        centre = np.average(x, axis=0, weights=weights)
        reach = ZOOM * stage.space.spacing(centre[None])[0] / 30**k
        if (solved := _zoomed(stage, centre, reach, x)) is not None:
            return solved
    return None


class Miss:
    """A loss: the squared distance of the integrals from their bounds."""

    convex = is_known_convex = is_pure = True

    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low, high

    def value(self, z: Array) -> float:
        return float(np.sum(self.gradient(z) ** 2)) / 2

    def gradient(self, z: Array) -> Array:
        return z - z.clip(self.low, self.high)

    def hessian(self, z: Array) -> Array:
        return ((z <= self.low) | (z >= self.high)).astype(float)


def miss_of(constraints: Constraints) -> tuple[Miss, Array]:
    """Return the miss of the rows, each divided by its size; and those sizes."""
    sizes = np.array([typical_size(row.coefficients) or 1.0 for row in constraints.rows])
    return Miss(*(bounds[1:] / sizes for bounds in constraints.bounds())), sizes


def least_miss(continuum: Continuum, options: Options) -> Continuum | None:
    """Return the problem of missing the constraints least, or None if some is not linear."""
    constraints = continuum.discretise(squeezed(continuum.space.points)).constraints
    if constraints.nonlinear or not constraints.rows:
        return None
    miss, sizes = miss_of(constraints)

    def features(points: Array) -> Array:
        rows = continuum.discretise(points).constraints.rows
        return np.column_stack([row.coefficients for row in rows]) / sizes

    def discretise(points: Array) -> Problem:
        return options.problem_of(Composite(points, features(points), miss), [])

    def gradient(atoms: Atoms, _: Array) -> Enclosed:
        slope = miss.gradient(atoms.weights @ features(squeezed(atoms.x)))
        return continuum.combination(options.rules, slope / sizes)

    window = replace(continuum.space, ends=None)
    return continuum._replace(space=window, discretise=discretise, gradient=gradient, is_plain=True)
