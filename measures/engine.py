"""All that a field of application may ask of the solvers.

A front door reads its options, starts a `Budget`, and hands its work to `run`, which gives the
verdict. The work calls `solve` on finitely many points, or `refine` on a `Continuum`, as often as
it likes, and returns `Evidence`.
"""

from .continuum.atoms import Atoms, Places
from .continuum.feasibility import not_found
from .continuum.local_search import MANY_DIMENSIONS
from .continuum.mass_bound import solve_with_room as solve
from .continuum.move_atoms import MANY_UNKNOWNS
from .continuum.proof import Continuum
from .continuum.refinement import is_continuous, refine, require_continuous
from .continuum.search_grid import MOST_NODES, Space
from .solve import read_options
from .solver.constraints.start import NoStartError
from .solver.core.budget import Budget
from .solver.core.loop import latest, run
from .solver.core.options import Options, Problem, Tolerance
from .solver.core.verdict import NO_TIME, ONLY_SEARCHED, Evidence, Obstacle, doubting, no_evidence
from .solver.steps.finer_grids import ON_A_GRID, until_settled

__all__ = [
    "MANY_DIMENSIONS",
    "MANY_UNKNOWNS",
    "MOST_NODES",
    "NO_TIME",
    "ONLY_SEARCHED",
    "ON_A_GRID",
    "Atoms",
    "Budget",
    "Continuum",
    "Evidence",
    "NoStartError",
    "Obstacle",
    "Options",
    "Places",
    "Problem",
    "Space",
    "Tolerance",
    "doubting",
    "is_continuous",
    "latest",
    "no_evidence",
    "not_found",
    "read_options",
    "refine",
    "require_continuous",
    "run",
    "solve",
    "until_settled",
]
