"""A start for a problem on a Box with many equalities.

On a grid those take as many atoms as there are rows, and a slow linear program. With a quadratic
penalty in their place the answer has few atoms, and they are almost where they belong.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..continuum.search_grid import Space
from ..solver.constraints.reading import Moment, Rules
from ..solver.constraints.rows import typical_size
from ..solver.core.budget import Budget
from ..solver.core.composite import Composite
from ..solver.core.losses import Squares
from ..solver.core.options import Options, Tolerance
from ..solver.core.verdict import Evidence, result_of
from ..solver.support.positions import evenly, squeezed
from .reduction import Reduction

MANY = 20  # real equalities
STIFFNESS = 1e4  # the penalty's gradient at the zero measure, over that of the functional


def with_penalised_start(
    reduce: Callable[..., Reduction], f: Any, penalty: Any, options: Options
) -> Reduction | None:
    """Return the problem with that start, or None unless all the constraints are such equalities.
    reduce(f, options, start) gives the problem of any functional."""
    moments = options.rules.given
    if not (moments and all(isinstance(m, Moment) and np.all(m.lb == m.ub) for m in moments)):
        return None
    nodes = Space.of(f.points).points
    x = squeezed(nodes[evenly(len(nodes), 500)])
    if len(options.rules.on(x)) <= MANY:
        return None
    rows: list[Any] = options.rules.as_given(x)
    units = np.array([1 / (np.abs(row.coefficients).max() or 1.0) for row in rows])
    H = np.array([row.coefficients for row in rows]).T * units
    target = np.array([row.low for row in rows]) * units
    even = np.full(len(x), (options.mass or np.abs(target).max()) / len(x))
    prices = penalty(x) if callable(penalty) else penalty or 0
    size = typical_size(np.abs(f.on(x).gradient(even)) + prices)
    if not (size and (pull := np.abs(H @ target.conj()).max())):
        return None
    root = np.sqrt(STIFFNESS * size / pull / 2)

    def features(points: Any) -> Any:
        ones = np.ones(len(points))
        return np.vstack([np.transpose(m.h(points)) * ones for m in moments]).T * (root * units)

    rough = options.but(rules=Rules(), prove=False, tolerance=Tolerance(1e-5))
    relaxed = reduce(f + Composite(f.points, features, Squares(root * target)), rough, None)
    exact = reduce(f, options, None)

    def work(budget: Budget) -> Evidence:
        start = relaxed.restore(result_of(relaxed.work(budget), budget, False)).measure.support()
        return reduce(f, options, start if start.mass else None).work(budget)

    return exact._replace(work=work)
