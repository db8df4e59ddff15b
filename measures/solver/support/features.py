"""The features of a Composite: a matrix with a row per point, however it is held.

Every form does three jobs. It spreads weights into integrals, gathers a slope by the integrals into
a gradient by the weights, and forms the Gram block of a few points, which is their Hessian.
The matrix and the weights may be complex.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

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
    work: float | None = None  # multiplications in a spread and a gather, if that is known

    @abstractmethod
    def spread(self, support: Index, masses: Array) -> Array:
        """Return masses @ matrix[support]."""

    @abstractmethod
    def gather(self, slope: Array) -> Array:
        """Return matrix @ slope, as a new array."""

    @abstractmethod
    def gram(self, curvature: Array, index: Index) -> Array:
        """Return conj(matrix[index]) @ diag(curvature) @ matrix[index].T."""


class Identity(Features):
    """The integrals are the weights themselves."""

    def __init__(self, size: int) -> None:
        self.size, self.work = size, size

    def spread(self, support: Index, masses: Array) -> Array:
        return scattered(support, masses, self.size)

    def gather(self, slope: Array) -> Array:
        return slope.copy()

    def gram(self, curvature: Array, index: Index) -> Array:
        return (index[:, None] == index) * curvature[index]


class Dense(Features):
    """A matrix in memory. It may be very tall, or as wide as a million observations."""

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.work = matrix, 2 * matrix.size

    def spread(self, support: Index, masses: Array) -> Array:
        if len(support) * self.matrix.shape[1] < CACHED:  # then no kernel need be compiled
            return masses @ self.matrix[support]
        integrals = np.zeros(self.matrix.shape[1], np.result_type(self.matrix, masses))
        sum_blocks(
            lambda block: _add_rows(self.matrix, support, masses, block.start, integrals[block]),
            len(integrals),
            max(BLOCK // len(support), 2 * LEAST_COLUMNS),
        )
        return integrals

    def gather(self, slope: Array) -> Array:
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


class Sparse(Features):
    """`matrix` is one of SciPy's, in compressed rows."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.work = matrix, 4 * matrix.nnz
        self._transposed = matrix.T  # a view

    def spread(self, support: Index, masses: Array) -> Array:
        return self._transposed @ scattered(support, masses, self.matrix.shape[0])

    def gather(self, slope: Array) -> Array:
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
            self.spread(np.zeros(1, np.intp), np.ones(1))
        except NotImplementedError:
            raise TypeError("features is a LinearOperator with no rmatvec; give it one") from None

    def spread(self, support: Index, masses: Array) -> Array:
        weights = scattered(support, masses, self.operator.shape[0])
        return self._product("rmatvec", weights.conj()).conj()

    def gather(self, slope: Array) -> Array:
        return self._product("matvec", slope)

    def gram(self, curvature: Array, index: Index) -> Array:
        rows = (self.spread(point, np.ones(1)) for point in index[:, None])
        return np.array([self.gather(curvature * row.conj())[index] for row in rows])

    def _product(self, method: str, vector: Array) -> Any:
        """Return the operator's product. A real one is never given complex numbers."""
        if is_complex(vector) and not is_complex(self.operator):
            return self._product(method, vector.real) + 1j * self._product(method, vector.imag)
        check_time()
        product = getattr(self.operator, method)(vector.copy())
        return as_floats(f"features.{method}(vector)", product, 1, or_complex=True).copy()


class Computed(Features):
    """A function of the points whose values are too many to keep."""

    def __init__(self, function: Callable[[Array], Any], points: Array, width: int) -> None:
        self.function, self.points, self.width = function, points, width
        self.work = 20 * len(points) * width

    def spread(self, support: Index, masses: Array) -> Array:
        blocks = blocks_of(len(support), BLOCK // self.width)
        return sum((masses[b] @ self._rows(support[b]) for b in blocks), np.zeros(self.width))

    def gather(self, slope: Array) -> Array:
        blocks = blocks_of(len(self.points), BLOCK // self.width)
        return np.concatenate([self._rows(block) @ slope for block in blocks])

    def gram(self, curvature: Array, index: Index) -> Array:
        require_memory(f"the features of {len(index):,} points", 8.0 * len(index) * self.width)
        rows = [self._rows(index[b]) for b in blocks_of(len(index), BLOCK // self.width)]
        return Dense(np.vstack(rows)).gram(curvature, np.arange(len(index)))

    def _rows(self, index: Index | slice) -> Array:
        points = self.points[index]
        return _dense_rows("features(points)", _call(self.function, points), len(points))


class SideBySide(Features):
    """The `width` columns of one matrix, followed by those of another."""

    def __init__(self, left: Features, right: Features, width: int) -> None:
        self.left, self.right, self.width = left, right, width

    def spread(self, support: Index, masses: Array) -> Array:
        return np.r_[self.left.spread(support, masses), self.right.spread(support, masses)]

    def gather(self, slope: Array) -> Array:
        return self.left.gather(slope[: self.width]) + self.right.gather(slope[self.width :])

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
        return given
    if given is None:
        return Identity(len(points))
    if hasattr(given, "rmatvec"):
        require_length(name, range(given.shape[0]), len(points))
        return Operator(given)
    if hasattr(given, "tocsr"):
        return Sparse(_sparse_rows(name, given, len(points)))
    if not callable(given):
        return Dense(np.array(_dense_rows(name, given, len(points)), order="C"))
    if len(points) > SAMPLE and not hasattr(sample := _call(given, points[:SAMPLE]), "tocsr"):
        width = _dense_rows("features(points)", sample, SAMPLE).shape[1]
        if len(points) * width > MOST_STORED:
            if is_pointwise(given, points):
                return Computed(given, points, width)
            require_memory("features that depend on all the points", 16.0 * len(points) * width)
    return read_features(_call(given, points), points, "features(points)")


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
