"""The energy of a measure: the double integral of a kernel.

    f(mu) = integral of K(x, y) mu(dx) mu(dy),    d_f(x, mu) = 2 integral of K(x, y) mu(dy).

It is convex if K is positive semi-definite. Two feasible measures differ by one that the equalities
integrate to zero, so K need be positive only along those. With a fixed mass, -|x - y| is.

>>> f = Energy([0, 1, 3], lambda a, b: -np.abs(a - b))
>>> f.convex, f.convex_along([np.ones(3)]), f.value([0.5, 0, 0.5])
(False, True, -1.5)
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr

from ..solver.constraints.quadratic_program import cholesky, orthonormal
from ..solver.constraints.reading import Rules
from ..solver.constraints.rows import typical_size
from ..solver.core.composite import Composite
from ..solver.core.functional import Objective
from ..solver.core.measure import ContinuousSpace, Measure
from ..solver.core.sums import Summable
from ..solver.support.checks import EPSILON, Array, Index, as_floats, as_truth, refuse
from ..solver.support.labels import by_index
from ..solver.support.limits import require_memory
from ..solver.support.positions import atoms_of, evenly, squeezed
from ..solver.support.threads import blocks_of

BLOCK = 2**20  # values of the kernel at a time
MOST_TESTED = 1000  # nodes of a Box
ON_THE_DIAGONAL = (
    "an atom would have an infinite energy. Smooth the kernel on the scale of the mesh h, as in "
    "-log(hypot(a - b, h)), or put its mean over a cell on the diagonal"
)


class Energy(Summable):
    """The double integral of `kernel`, plus the integral of `linear`, on points or on a Box.

    `kernel` is a matrix, or a function of two arrays of points that broadcast against each other.
    In several dimensions their last axis has the coordinates.

    On points, convexity is checked. On a Box, set `convex = True` to have it assumed; that is
    tested on the search grid.
    """

    is_pure = True

    def __init__(self, space: ArrayLike | ContinuousSpace, kernel: Any, linear: Any = None) -> None:
        self._linear = Composite(space, linear=0.0 if linear is None else linear)
        self.points, self._kernel, self._matrix = self._linear.points, kernel, None
        self._is_assumed_convex, self._tests = False, dict[bytes, bool]()
        self._verdicts: list[bool | None] = [None, None]  # without and with the equalities
        if isinstance(self.points, ContinuousSpace):
            if not callable(kernel):
                raise TypeError("on a Box, kernel must be a function of two arrays of points")
            return
        size = len(self.points)
        require_memory(f"a kernel on {size:,} points", 32.0 * size**2)
        if callable(kernel):
            blocks = blocks_of(size, BLOCK // size)
            self._matrix = np.vstack([self._rows(np.arange(size)[block]) for block in blocks])
            return
        if hasattr(kernel, "iloc"):
            by_rows = by_index("kernel", kernel, "space", space)
            kernel = by_index("kernel", by_rows.T, "space", space)
        matrix = as_floats("kernel", kernel, 2)
        if matrix.shape != (size, size):
            raise ValueError(f"kernel has shape {matrix.shape}; give a row and a column per point")
        refuse("kernel", matrix, np.diag(np.isinf(matrix.diagonal())), ON_THE_DIAGONAL)
        refuse("kernel", matrix, ~np.isfinite(matrix), "every value must be finite")
        self._kernel, self._matrix = None, (matrix + matrix.T) / 2

    @property
    def convex(self) -> bool:
        return bool(self.convex_along([])) if self._matrix is not None else self._is_assumed_convex

    @convex.setter
    def convex(self, claim: bool) -> None:
        self._is_assumed_convex = as_truth("f.convex", claim)

    def convex_along(self, rows: list[Array]) -> bool | None:
        """Tell whether the kernel is positive on the measures that these rows integrate to zero."""
        if self._matrix is None:
            return self._verdicts[bool(rows)]
        if (key := np.array(rows).tobytes()) not in self._tests:
            is_always = bool(rows) and self.convex
            self._tests[key] = is_always or _is_positive(self._matrix, np.array(rows))
        return self._tests[key]

    def tested(self, rules: Rules, mass: float | None) -> "Energy":
        """Return a copy that has been tested on the search grid of its Box. That can refute the
        assumption of convexity, but not prove it."""
        from ..continuum.search_grid import Space

        nodes, tested = Space.of(self.points).points, copy(self)
        on_grid = Energy(squeezed(nodes[evenly(len(nodes), MOST_TESTED)]), self._kernel)
        feasible = Objective(on_grid).under(rules.as_given(on_grid.points), mass)
        tested._verdicts = [f.convex and (self.convex or None) for f in (on_grid, feasible)]
        return tested

    @property
    def is_known_convex(self) -> bool:
        return self._matrix is not None

    @property
    def takes_signs(self) -> bool:
        return True

    @property
    def least(self) -> float:
        return self._linear.least if self.convex_along([]) else -np.inf

    @property
    def pass_work(self) -> float | None:
        return None if self._matrix is None else float(self._matrix.size)

    def value(self, weights: ArrayLike | Measure) -> float:
        if isinstance(self.points, ContinuousSpace) and isinstance(weights, Measure):
            return self.on(weights.points).value(weights.weights)
        linear, (support, masses) = self._linear.value(weights), self._atoms(weights)
        return linear + float(np.vdot(masses, self._potential(support, masses)[support]).real)

    def gradient(self, weights: ArrayLike) -> Array:
        return self._linear.gradient(weights) + 2 * self._potential(*self._atoms(weights))

    def hessian(self, weights: ArrayLike, index: Index) -> Array:
        return 2 * self._rows(index, index)

    def random_gradients(self, rng: np.random.Generator) -> list[Array]:
        own = [] if self._matrix is None else [np.sqrt(np.abs(self._matrix.diagonal()))]
        return self._linear.random_gradients(rng) + own

    def on(self, points: Array) -> "Energy":
        """Return the same functional on some points of its Box. They say nothing of convexity."""
        part = copy(self)
        part._linear = self._linear.on(points)
        part.points = part._linear.points
        return part

    def gradient_terms(self, measure: Measure) -> list[tuple[Any, Array]]:
        at_atoms = partial(_symmetric, self._kernel, b=measure.points)
        return [*self._linear.gradient_terms(measure), (at_atoms, 2 * measure.weights.conj())]

    def _atoms(self, weights: Any) -> tuple[Index, Array]:
        return atoms_of(weights, len(self.points), is_signed=True)

    def _potential(self, support: Index, masses: Array) -> Array:
        """Return the integral of the kernel against these atoms, at every point."""
        blocks = blocks_of(len(support), BLOCK // len(self.points))
        return sum((masses[b] @ self._rows(support[b]) for b in blocks), np.zeros(len(self.points)))

    def _rows(self, index: Index, columns: Any = slice(None)) -> Array:
        if self._matrix is not None:
            return self._matrix[index][:, columns]
        a, b = self.points[index], self.points[columns]
        with np.errstate(all="ignore"):
            given = _symmetric(self._kernel, a.copy(), b.copy())
            rows = as_floats("kernel(a, b)", given, 0, 1, 2, 3)
        if rows.shape != (len(a), len(b)):
            raise ValueError(
                f"kernel(a, b) has shape {rows.shape}; give one number for each pair of points. In "
                "several dimensions, sum over the last axis"
            )
        if not np.isfinite(rows).all():
            i, j = np.argwhere(~np.isfinite(rows))[0]
            cure = ON_THE_DIAGONAL if np.array_equal(a[i], b[j]) else "every value must be finite"
            raise ValueError(f"kernel({a[i]}, {b[j]}) is {rows[i, j]}; {cure}")
        return rows


def _symmetric(kernel: Callable[..., Any], a: Any, b: Any) -> Any:
    """Return the kernel's symmetric part, which is all that an energy feels, for each pair."""
    return 0.5 * kernel(a[:, None], b[None]) + 0.5 * kernel(b[None], a[:, None])


def _is_positive(K: Array, rows: Array) -> bool:
    """Tell whether K is positive semi-definite on the null space of the rows, but for rounding.

    Each row gets a pivot point p, one with a small K[p, p] if it can. A unit at any other point i,
    less C[:, i] at the pivots, is in the null space, and those vectors span it.
    """
    size, diagonal = len(K), np.abs(K.diagonal())
    rows, p, others = rows.reshape(-1, size), np.arange(0), np.arange(size)
    if rows.any():
        rows = orthonormal(rows)[0]
        order = qr(rows / np.sqrt(diagonal + (typical_size(diagonal) or 1)), pivoting=True)[2]
        p, others = order[: len(rows)], np.sort(order[len(rows) :])
    C = np.linalg.solve(rows[: len(p), p], rows[: len(p)])
    half = K[p] - K[np.ix_(p, p)] @ C / 2
    left, right, reduced = np.vstack([C, half]).T, np.vstack([half, C]), np.empty_like(K)
    rounding = size * diagonal + np.abs(left) @ np.abs(right).sum(axis=1)
    for block in blocks_of(size, BLOCK // size):  # which also checks the time
        reduced[block] = K[block] - left[block] @ right
        rounding[block] += np.abs(K[block]).sum(axis=1)
    reduced.flat[:: size + 1] += 4 * EPSILON * rounding + 1e-300
    factor = cholesky(reduced, others)
    return factor is not None and bool(np.isfinite(factor.diagonal()).all())
