"""The energy of a measure: the double integral of a kernel.

    f(mu) = integral of K(x, y) mu(dx) mu(dy),    d_f(x, mu) = 2 integral of K(x, y) mu(dy).

It is convex if K is positive semi-definite. Two measures of one mass differ by a measure of mass
zero, so with a fixed mass K need be positive only along those, as -|x - y| is.

>>> f = Energy([0, 1, 3], lambda a, b: -np.abs(a - b))
>>> f.convex, f.convex_at_fixed_mass, f.value([0.5, 0, 0.5])
(False, True, -1.5)
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from ..core.composite import Composite
from ..core.functional import Summable, atoms_of
from ..core.measure import ContinuousSpace, Measure
from ..support.checks import EPSILON, Array, Index, as_floats, refuse
from ..support.labels import by_index
from ..support.limits import require_memory
from ..support.threads import blocks_of

BLOCK = 2**20  # values of the kernel at a time
ON_THE_DIAGONAL = (
    "an atom would have an infinite energy. Smooth the kernel on the scale of the mesh h, as in "
    "-log(hypot(a - b, h)), or put its mean over a cell on the diagonal"
)


class Energy(Summable):
    """The double integral of `kernel`, plus the integral of `linear`, on points or on a Box.

    `kernel` is a matrix, or a function of two arrays of points that broadcast against each other.
    In several dimensions their last axis has the coordinates.

    On points, convexity is checked. On a Box it cannot be: set `convex = True` to vouch for it.
    """

    def __init__(self, space: ArrayLike | ContinuousSpace, kernel: Any, linear: Any = None) -> None:
        self._linear = Composite(space, linear=0.0 if linear is None else linear)
        self.points, self._kernel, self._matrix = self._linear.points, kernel, None
        if isinstance(self.points, ContinuousSpace):
            if not callable(kernel):
                raise TypeError("on a Box, kernel must be a function of two arrays of points")
            return
        size = len(self.points)
        require_memory(f"a kernel on {size:,} points", 32.0 * size**2)
        if callable(kernel):
            self._matrix = self._rows(np.arange(size))
            return
        if hasattr(kernel, "iloc"):
            kernel = by_index(
                "kernel", by_index("kernel", kernel, "space", space).T, "space", space
            )
        matrix = as_floats("kernel", kernel, 2)
        if matrix.shape != (size, size):
            raise ValueError(f"kernel has shape {matrix.shape}; give a row and a column per point")
        refuse("kernel", matrix, np.diag(np.isinf(matrix.diagonal())), ON_THE_DIAGONAL)
        refuse("kernel", matrix, ~np.isfinite(matrix), "every value must be finite")
        self._kernel, self._matrix = None, (matrix + matrix.T) / 2

    @cached_property
    def convex(self) -> bool:
        K = self._matrix
        return K is not None and _is_positive(K, np.abs(K.diagonal()))

    @cached_property
    def convex_at_fixed_mass(self) -> bool:
        """Tell whether the kernel is positive on the differences between one point and the rest."""
        if (K := self._matrix) is None:
            return self.convex
        k = np.abs(K.diagonal()).argmin()
        sizes = np.abs(K.diagonal()) + 2 * np.abs(K[k]) + abs(K[k, k])
        return _is_positive((K - K[k]) - (K[k] - K[k, k])[:, None], sizes)

    @property
    def is_known_convex(self) -> bool:
        return False  # the user may have set `convex`, so its word is tested like any other

    @property
    def takes_signs(self) -> bool:
        return True

    @property
    def least(self) -> float:
        return self._linear.least if self.convex else -np.inf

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
            rows = as_floats(
                "kernel(a, b)", _symmetric(self._kernel, a.copy(), b.copy()), 0, 1, 2, 3
            )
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


def _is_positive(matrix: Array, sizes: Array) -> bool:
    """Tell whether a matrix is positive semi-definite, but for the rounding of entries whose rows
    have these sizes."""
    rounding = 2 * len(matrix) * EPSILON * sizes + 1e-300
    factor, failed = lapack.dpotrf(matrix + np.diag(rounding), overwrite_a=True)
    return not failed and bool(np.isfinite(factor.diagonal()).all())
