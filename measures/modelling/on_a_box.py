"""A functional of the user's on a Box, as a problem on a continuum."""

from typing import Any

import numpy as np

from ..continuum.atoms import Atoms
from ..continuum.enclosures.tape import Enclosed
from ..continuum.proof import Continuum, traced_gradient
from ..continuum.refinement import refine
from ..continuum.search_grid import Space
from ..solver.core.budget import Budget
from ..solver.core.loop import run
from ..solver.core.measure import Measure
from ..solver.core.options import Options
from ..solver.core.result import Result
from ..solver.support.declarations import declared
from ..solver.support.positions import squeezed


def minimize_on_a_box(f: Any, options: Options) -> Result:
    budget, space = Budget(options), Space.of(f.points)

    def gradient(atoms: Atoms, multipliers: Any) -> Enclosed:
        problem, weights, _ = atoms.with_probes(space.points[:1])  # there may be no atom
        measure = Measure(problem.f.points, weights)
        return space.trace(lambda point: np.real(traced_gradient(f, measure, squeezed(point))))

    is_plain = not options.rules.given
    has_derivatives = is_plain and callable(declared(f, "location_derivatives"))
    continuum = Continuum(
        space, lambda x: options.problem_of(f.on(x)), gradient, is_plain, has_derivatives
    )
    return run(lambda: refine(continuum, options, budget), budget, lambda: squeezed(space.points))
