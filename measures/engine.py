"""All that a field of application may ask of the solvers.

A front door reads its options, starts a `Budget`, and hands its work to `run`, which gives the
verdict. The work calls `solve` on finitely many points, or `refine` on a `Continuum`, as often as
it likes, and returns `Evidence`.
"""

from .box.atoms import Atoms, Places
from .box.feasibility import not_found
from .box.local_search import MANY_DIMENSIONS
from .box.mass_bound import solve_with_room as solve
from .box.move_atoms import MANY_UNKNOWNS
from .box.proof import Continuum
from .box.refinement import is_continuous, refine, require_continuous
from .box.search_grid import MOST_NODES, Space
from .constraints.start import NoStartError
from .core.budget import Budget
from .core.loop import latest, run
from .core.options import Options, Problem, Tolerance
from .core.verdict import NO_TIME, ONLY_SEARCHED, Evidence, Obstacle, doubting, no_evidence
from .solve import read_options
from .steps.finer_grids import ON_A_GRID, until_settled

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
