"""A functional of the user's on a Box, as a problem on a continuum."""

from functools import partial
from typing import Any

import numpy as np

from ..continuum.atoms import Atoms
from ..continuum.enclosures.tape import Enclosed
from ..continuum.proof import Continuum, traced_gradient
from ..continuum.refinement import refine
from ..continuum.search_grid import Space
from ..solver.core.options import Options
from ..solver.support.declarations import declared
from ..solver.support.positions import squeezed
from .reduction import Reduction


def on_a_box(f: Any, options: Options) -> Reduction:
    continuum = continuum_of(f, options)
    return Reduction(partial(refine, continuum, options), lambda: squeezed(continuum.space.points))


def continuum_of(f: Any, options: Options) -> Continuum:
    space = Space.of(f.points)

    def gradient(atoms: Atoms, multipliers: Any) -> Enclosed:
        measure = atoms.measure(space)
        return space.trace(lambda point: np.real(traced_gradient(f, measure, squeezed(point))))

    is_plain = not options.rules.given
    has_derivatives = is_plain and callable(declared(f, "location_derivatives"))
    return Continuum(
        space, lambda x: options.problem_of(f.on(x)), gradient, is_plain, has_derivatives
    )
