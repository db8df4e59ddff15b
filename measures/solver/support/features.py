"""The features of a Composite: a matrix with a row per point, however it is held.

With A that matrix, the integrals of the weights w are the *forward product* w @ A. The gradient by
the weights is the *adjoint product* A @ slope, and the Hessian at a few points is a weighted Gram
matrix of their rows. The matrix and the weights may be complex.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .checks import Array, Index, as_finite, as_floats, is_complex, require_length
from .compiling import vector_kernel
from .limits import check_time, require_memory
from .positions import is_pointwise
from .threads import blocks_of, sum_blocks

BLOCK = 2**20  # entries of the matrix per task
CACHED, LEAST_COLUMNS = 2**17, 1024  # entries and columns, in a block that is read twice
MOST_STORED = 2**25  # a function with more values than this is evaluated anew for each pass
SAMPLE = 256  # points on which a function is tried first, to learn its size
TINY_FACTOR = 1e-140  # the product of two smaller numbers is subnormal, which is very slow


class Features(ABC):
    """The base of matrix-free features for a Composite. They stand for a matrix A with a row per
    point. `work` may count the multiplications in a forward and an adjoint product. With
    `is_pure`, the methods promise to neither change nor keep an array, and are given no copies.

    >>> import numpy as np, measures as ms
    >>> class Tails(ms.Features):  # the mass at or beyond each of three points
    ...     def forward(self, support, masses):
    ...         return np.bincount(support, masses, 3)[::-1].cumsum()[::-1]
    ...     def adjoint(self, slope):
    ...         return slope.cumsum()
    >>> f = ms.Composite([0, 1, 2], Tails(), ms.losses.Squares([1, 0.5, 0.2]))
    >>> ms.minimize(f).measure.weights.round(6)
    array([0.5, 0.3, 0.2])
    """

    work: float | None = None
    is_pure = False

    @abstractmethod
    def forward(self, support: Index, masses: Array) -> Array:
        """Return masses @ A[support]."""

    @abstractmethod
    def adjoint(self, slope: Array) -> Array:
        """Return A @ slope, as a new array."""

    def gram(self, curvature: Array, index: Index) -> Array:
        """Return conj(A[index]) @ diag(curvature) @ A[index].T. By default each row takes both
        products."""
        rows = (self.forward(point, np.ones(1)) for point in index[:, None])
        return np.array([self.adjoint(curvature * row.conj())[index] for row in rows])


class PureFeatures(Features):
    is_pure = True


class Checked(PureFeatures):
    """Features that get copies of the arrays, and whose answers are checked."""

    def __init__(self, given: Features, size: int) -> None:
        self.given, self.size, self.work = given, size, given.work

    def forward(self, support: Index, masses: Array) -> Array:
        return self._ask("forward", support, masses)

    def adjoint(self, slope: Array) -> Array:
        require_length("features.adjoint(slope)", found := self._ask("adjoint", slope), self.size)
        return found

    def gram(self, curvature: Array, index: Index) -> Array:
        if type(self.given).gram is Features.gram:
            return super().gram(curvature, index)
        return self._ask("gram", curvature, index, ndim=2)

    def _ask(self, method: str, *arrays: np.ndarray, ndim: int = 1) -> Array:
        check_time()
        answer = getattr(self.given, method)(*(array.copy() for array in arrays))
        return as_floats(f"features.{method}(...)", answer, ndim, or_complex=True).copy()


class Identity(PureFeatures):
    """The integrals are the weights themselves."""

    def __init__(self, size: int) -> None:
        self.size, self.work = size, size

    def forward(self, support: Index, masses: Array) -> Array:
        return scattered(support, masses, self.size)

    def adjoint(self, slope: Array) -> Array:
        return slope.copy()

    def gram(self, curvature: Array, index: Index) -> Array:
        return (index[:, None] == index) * curvature[index]


class Dense(PureFeatures):
    """A matrix in memory. It may be very tall, or as wide as a million observations."""

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.work = matrix, 2 * matrix.size

    def forward(self, support: Index, masses: Array) -> Array:
        if len(support) * self.matrix.shape[1] < CACHED:  # then no kernel need be compiled
            return masses @ self.matrix[support]
        integrals = np.zeros(self.matrix.shape[1], np.result_type(self.matrix, masses))
        sum_blocks(
            lambda block: _add_rows(self.matrix, support, masses, block.start, integrals[block]),
            len(integrals),
            max(BLOCK // len(support), 2 * LEAST_COLUMNS),
        )
        return integrals

    def adjoint(self, slope: Array) -> Array:
        gradient = np.empty(len(self.matrix), np.result_type(self.matrix, slope))

        def fill(block: slice) -> None:
            np.matmul(self.matrix[block], slope, out=gradient[block])

        sum_blocks(fill, len(gradient), max(BLOCK // len(slope), 8))  # rows share reads of slope
        return gradient

    def gram(self, curvature: Array, index: Index) -> Array:
        return sum_blocks(
            lambda block: weighted_products(self.matrix[index, block], curvature[block]),
            len(curvature),
            max(CACHED // len(index), LEAST_COLUMNS),
        )


@vector_kernel
def _add_rows(matrix: Array, support: Index, masses: Array, first: int, sums: Array) -> None:
    """Add masses @ matrix[support, first:] to the sums, without copying the rows out."""
    for begin in range(0, len(sums), 2 * LEAST_COLUMNS):
        piece = sums[begin : begin + 2 * LEAST_COLUMNS]
        for atom in range(len(support)):
            row, mass = matrix[support[atom], first + begin :], masses[atom]
            for i in range(len(piece)):
                piece[i] += mass * row[i]


class Sparse(PureFeatures):
    """`matrix` is one of SciPy's, in compressed rows."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.work = matrix, 4 * matrix.nnz
        self._transposed = matrix.T  # a view

    def forward(self, support: Index, masses: Array) -> Array:
        return self._transposed @ scattered(support, masses, self.matrix.shape[0])

    def adjoint(self, slope: Array) -> Array:
        return self.matrix @ slope

    def gram(self, curvature: Array, index: Index) -> Array:
        rows = self.matrix[index]
        weighted, gram = (rows * curvature).T.tocsr(), np.empty((len(index),) * 2, rows.dtype)
        for block in blocks_of(len(index), 64 * BLOCK // max(rows.nnz, 1)):
            gram[block] = (rows[block].conj(copy=False) @ weighted).toarray()
        return gram


class Operator(Features):
    """SciPy's LinearOperator, which may be anything that multiplies."""

    def __init__(self, operator: Any) -> None:
        self.operator, self.work = operator, 50 * sum(operator.shape)  # as for a transform
        try:
            self.forward(np.zeros(1, np.intp), np.ones(1))
        except NotImplementedError:
            raise TypeError("features is a LinearOperator with no rmatvec; give it one") from None

    def forward(self, support: Index, masses: Array) -> Array:
        weights = scattered(support, masses, self.operator.shape[0])
        return self._product("rmatvec", weights.conj()).conj()

    def adjoint(self, slope: Array) -> Array:
        return self._product("matvec", slope)

    def _product(self, method: str, vector: Array) -> Any:
        """Return the operator's product. A real one is never given complex numbers."""
        if is_complex(vector) and not is_complex(self.operator):
            return self._product(method, vector.real) + 1j * self._product(method, vector.imag)
        return getattr(self.operator, method)(vector.copy())


class Streamed(PureFeatures):
    """A matrix of `width` columns, computed anew for each pass.

    sum_tiles(add, points, shape, whole) returns a total of that shape, after add(total, columns,
    rows, tile) for each tile of the matrix on those points. With `whole`, a tile has all the rows.
    """

    def __init__(
        self, sum_tiles: Callable[..., Array], points: Array, width: int, dtype: Any = float
    ) -> None:
        self.sum_tiles, self.points, self.width, self.dtype = sum_tiles, points, width, dtype
        self.work = 6 * len(points) * width

    def forward(self, support: Index, masses: Array) -> Array:
        integrals = np.zeros(self.width, np.result_type(masses, self.dtype))

        def add(_: Array, columns: slice, rows: slice, tile: Array) -> None:
            integrals[columns] += masses[rows] @ tile

        if len(support):
            self.sum_tiles(add, self.points[support], ())
        return integrals

    def adjoint(self, slope: Array) -> Array:
        def add(total: Array, columns: slice, rows: slice, tile: Array) -> None:
            total[rows] += tile @ slope[columns]

        return self.sum_tiles(add, self.points, (len(self.points),))

    def gram(self, curvature: Array, index: Index) -> Array:
        def add(total: Array, columns: slice, _: slice, tile: Array) -> None:
            total += weighted_products(tile, curvature[columns])

        return self.sum_tiles(add, self.points[index], (len(index),) * 2, whole=True)


def _sum_tiles_of(
    function: Callable[[Array], Any],
    width: int,
    add: Any,
    points: Array,
    shape: tuple[int, ...],
    whole: bool = False,
) -> Any:
    """Serve `Streamed` for a function of the points. The total is complex if any part is."""
    total, blocks = np.zeros(shape, complex), list(blocks_of(len(points), BLOCK // width))
    tiles = (
        _dense_rows("features(points)", _call(function, points[b]), len(points[b])) for b in blocks
    )
    if whole:
        require_memory(f"the features of {len(points):,} points", 8.0 * len(points) * width)
        blocks, tiles = [slice(None)], (tile for tile in [np.vstack(list(tiles))])
    for rows, tile in zip(blocks, tiles, strict=True):
        check_time()
        add(total, slice(None), rows, tile)
    return total if total.imag.any() else total.real.copy()


class SideBySide(PureFeatures):
    """The `width` columns of one matrix, followed by those of another."""

    def __init__(self, left: Features, right: Features, width: int) -> None:
        self.left, self.right, self.width = left, right, width

    def forward(self, support: Index, masses: Array) -> Array:
        return np.r_[self.left.forward(support, masses), self.right.forward(support, masses)]

    def adjoint(self, slope: Array) -> Array:
        return self.left.adjoint(slope[: self.width]) + self.right.adjoint(slope[self.width :])

    def gram(self, curvature: Array, index: Index) -> Array:
        left, right = np.split(curvature, [self.width])
        return self.left.gram(left, index) + self.right.gram(right, index)


def scattered(support: Index, masses: Array, size: int) -> Array:
    weights = np.zeros(size, np.result_type(masses, float))
    weights[support] = masses
    return weights


def weighted_products(rows: Array, curvature: Array) -> Array:
    """Return conj(rows) @ diag(curvature) @ rows.T. A matrix times its own transpose takes half
    the time."""
    if curvature.min() < 0:
        return (rows * curvature) @ rows.T
    scaled = rows * np.sqrt(curvature)
    scaled += TINY_FACTOR
    return scaled.conj() @ scaled.T


def read_features(given: Any, points: Array, name: str = "features") -> Features:
    if isinstance(given, Features):
        return given if given.is_pure else Checked(given, len(points))
    if given is None:
        return Identity(len(points))
    if hasattr(given, "rmatvec"):
        require_length(name, range(given.shape[0]), len(points))
        return Checked(Operator(given), len(points))
    if hasattr(given, "tocsr"):
        return Sparse(_sparse_rows(name, given, len(points)))
    if not callable(given):
        return Dense(_copied(_dense_rows(name, given, len(points))))
    if len(points) > SAMPLE and not hasattr(sample := _call(given, points[:SAMPLE]), "tocsr"):
        width = (sample := _dense_rows("features(points)", sample, SAMPLE)).shape[1]
        if len(points) * width > MOST_STORED:
            if is_pointwise(given, points):
                return Streamed(partial(_sum_tiles_of, given, width), points, width, sample.dtype)
            require_memory("features that depend on all the points", 16.0 * len(points) * width)
    return read_features(_call(given, points), points, "features(points)")


def _copied(matrix: Array) -> Array:
    """Return a copy in rows. A transposed matrix is copied in blocks that stay in the cache."""
    copy = np.empty(matrix.shape, matrix.dtype)
    size = matrix.shape[1] if matrix.flags.c_contiguous else max(CACHED // len(matrix), 256)
    sum_blocks(lambda b: np.copyto(copy[:, b], matrix[:, b]), matrix.shape[1], size)
    return copy


def _call(function: Callable[[Array], Any], points: Array) -> Any:
    with np.errstate(all="ignore"):  # what is not finite is refused, by its place
        values = function(points.copy())
    if values is None:
        raise TypeError("features(points) returned None; give a row per point")
    return values


def _dense_rows(name: str, given: Any, count: int) -> Array:
    rows = as_finite(name, given, 1, 2, or_complex=True)
    if len(rows) != count:
        raise ValueError(f"{name} has shape {rows.shape}; give a row per point ({count})")
    return rows.reshape(count, -1)


def _sparse_rows(name: str, given: Any, count: int) -> Any:
    from scipy.sparse import csr_array

    if given.ndim != 2 or given.shape[0] != count:
        raise ValueError(f"{name} has shape {given.shape}; give a row per point ({count})")
    matrix = csr_array(given, copy=True)
    if matrix.nnz:
        as_finite(f"the stored entries of {name}", matrix.data, 1, or_complex=True)
    return matrix.astype(np.result_type(matrix.dtype, float), copy=False)


def triangular_inverse(triangle: Array) -> Array:
    """Return the inverse of an upper triangular matrix."""
    return np.ascontiguousarray(lapack.dtrtri(triangle)[0])
