"""A unit for each weight, where a free mass has columns of very different sizes."""

from typing import Any

import numpy as np

from ..solver.constraints.reading import Rules
from ..solver.constraints.rows import Row, typical_size
from ..solver.support.checks import Array
from ..solver.support.declarations import declared

UNEVEN, ROUNDED, UNDERFLOWED = 20, 40, 100  # binary digits, from the usual size of a point


def natural_units(f: Any, rules: Rules) -> Array | None:
    """Return a unit for each weight of a free mass, or None if 1 suits them all.

    A point is in other units if its features, its linear term and its coefficients are all far
    above the usual ones, or all far below. A power of two undoes that, and changes no digit.
    On a grid the smallest are rounded zeros, as of a sine at its ends. That is unlikely if the
    points only number the columns of a regression.
    """
    if not callable(declared(f, "random_gradients")):
        return None
    terms = f.random_gradients(np.random.default_rng(0))
    terms += [part.coefficients for part in rules.as_given(f.points) if isinstance(part, Row)]
    with np.errstate(all="ignore"):
        powers = np.log2([typical_size(term) / np.where(term, abs(term), np.nan) for term in terms])
    powers = np.clip(0, np.fmin.reduce(powers), np.fmax.reduce(powers)).round()
    are_numbered = f.points.ndim == 1 and (np.diff(f.points) == 1).all()
    is_uneven = (np.abs(powers) > UNEVEN) & (powers < (UNDERFLOWED if are_numbered else ROUNDED))
    return 2.0 ** np.where(is_uneven, powers, 0) if is_uneven.any() else None
