"""A loss of integrals. Mixtures, coverage and least squares all have this form:

    f(mu) = loss(z) + integral of linear d mu,    z = integral of features d mu,

    d_f(x, mu) = features(x) @ loss.gradient(z) + linear(x).

Features, `linear` and the weights may be complex. The real part of the linear term then counts, and
a gradient has the derivatives by the real and the imaginary part of a weight as its own two parts.

>>> from measures import grid, losses, minimize
>>> powers = lambda x: np.c_[x, x**2]
>>> f = Composite(grid((0, 1), mesh=0.25), powers, losses.Squares([0.5, 0.5]))
>>> minimize(f).measure.support(1e-9).points  # the one distribution with those two moments
array([0., 1.])
"""

from copy import copy
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..support.checks import (
    Array,
    Index,
    as_floats,
    as_points,
    as_truth,
    as_values,
    is_complex,
)
from ..support.declarations import declared, is_pure, least_value
from ..support.differences import difference_hessian
from ..support.features import Dense, Identity, read_features
from ..support.labels import by_index
from ..support.limits import check_time
from ..support.positions import atoms_of
from ..support.recent import Recent
from .functional import Coarse
from .losses import Entropy, Exp, Log
from .measure import ContinuousSpace, Measure
from .sums import Summable

TINY = 1e-300  # a smaller integral may have underflowed
GROUPED_GAP = 1e-5  # about how well grouped observations stand for the true ones
NEGLIGIBLE = 1e-30  # of the gradient


class Composite(Summable):
    """loss(integral of features) + integral of linear, for measures on `space`: points, or a Box.

    features
        A row per point: an array, a sparse matrix, a LinearOperator, or a function of the points.
        Without features, the loss is of the weights themselves.
    loss
        One of `measures.losses`, or your own. Without a loss, the functional is linear, or zero.
    linear
        A value per point, or a function of the points.

    On a Box both are functions, and `value` takes a Measure in place of weights.
    """

    is_pure = True
    _constant = 0.0  # a subclass may add one to the value

    def __init__(
        self,
        space: ArrayLike | ContinuousSpace,
        features: Any = None,
        loss: Any = None,
        linear: Any = None,
    ) -> None:
        if loss is None and features is not None:
            raise ValueError("give a loss, such as losses.Squares(target), or linear= alone")
        linear = 0.0 if loss is None and linear is None else linear
        self._loss = None if loss is None else CheckedLoss(loss)
        if self._loss is not None and not self._loss.has_hessian:
            self.hessian = None  # type: ignore[assignment, method-assign]
        if isinstance(space, ContinuousSpace):
            space._require_intervals()
            _require_functions(features, loss, linear)
            self.points: Any = space
            self._functions = features, loss, linear
        else:
            given = {"features": features, "linear": linear}
            self._read(space, *(by_index(k, v, "space", space) for k, v in given.items()))

    def _read(self, points: Any, features: Any, linear: Any) -> None:
        self.points = points = as_points("space", points)
        self._linear = None if linear is None else as_values("linear", linear, points, "complex")
        self._features = read_features(features, self.points)
        self.pass_work = self._features.work
        self._forward = Recent(self._features.forward, count=2)  # a measure, and a step's target
        self._backward = Recent(partial(_adjoint, self._features))  # for a start at the last answer

    @property
    def convex(self) -> bool:
        return self._loss is None or self._loss.convex

    @property
    def is_linear(self) -> bool:
        return self._loss is None

    @property
    def temperature(self) -> float | None:
        """Return c if f is c * sum(w log w) plus a linear term."""
        if self._loss is None:
            return 0.0
        is_entropy = self._loss.is_pure and isinstance(self._loss.loss, Entropy)
        is_of_weights = isinstance(getattr(self, "_features", None), Identity)
        return 1.0 if is_entropy and is_of_weights else None

    @property
    def takes_signs(self) -> bool:
        return self._loss is None or not isinstance(self._loss.loss, Log | Entropy)

    @property
    def least(self) -> float:
        """Return a number that the value never falls below, which may be -inf."""
        linear = self._functions[2] if isinstance(self.points, ContinuousSpace) else self._linear
        if callable(linear) or np.any(linear):
            return -np.inf
        return self._constant + (0.0 if self._loss is None else least_value(self._loss.loss))

    @property
    def is_known_convex(self) -> bool:
        """Tell whether `convex` needs no test."""
        return self._loss is None or bool(declared(self._loss.loss, "is_known_convex"))

    def value(self, weights: ArrayLike | Measure) -> float:
        if isinstance(self.points, ContinuousSpace) and isinstance(weights, Measure):
            return self.on(weights.points).value(weights.weights)
        support, masses = self._atoms(weights)
        value = self._constant
        if self._linear is not None:
            value += float((self._linear[support] @ masses).real)
        if self._loss is not None:
            value += self._loss.value(self._forward(support, masses))
        return value

    def gradient(self, weights: ArrayLike) -> Array:
        support, masses = self._atoms(weights)
        if self._loss is None:
            gradient = np.zeros(self._size)
        else:
            gradient = self._backward(self._loss.gradient(self._forward(support, masses))).copy()
        if self._linear is not None:
            gradient = gradient + self._linear.conj()
        return gradient if is_complex(masses) else np.ascontiguousarray(gradient.real)

    def hessian(self, weights: ArrayLike, index: Index) -> Array:
        index = np.arange(self._size)[index]
        if self._loss is None:
            return np.zeros((len(index), len(index)))
        integrals = self._integrals(weights)
        if is_complex(integrals) and not self._loss.is_pure:  # its Hessian has no complex form
            return difference_hessian(lambda w: self.gradient(w)[index], np.asarray(weights), index)
        curvature = self._loss.hessian(integrals)
        if curvature.ndim == 2:
            rows = np.array([self._features.forward(one, np.ones(1)) for one in index[:, None]])
            return rows @ curvature @ rows.T
        if not np.isfinite(curvature.sum()):  # see _adjoint
            curvature = np.where(np.isinf(curvature) & (np.abs(integrals) < TINY), 0.0, curvature)
        gram = self._features.gram(curvature, index)
        return gram if is_complex(weights) else np.ascontiguousarray(gram.real)

    def max_step(self, weights: ArrayLike, target: ArrayLike) -> float:
        if self._loss is None or not self._loss.has_max_step:
            return 1.0
        return self._loss.max_step(self._integrals(weights), self._integrals(target))

    def random_gradients(self, rng: np.random.Generator) -> list[Array]:
        """Return the gradient's terms, for a random slope of the loss."""
        terms = [] if self._linear is None else [self._linear]
        if self._loss is not None:
            count = len(self._integrals(np.zeros(self._size)))
            terms.append(self._features.adjoint(rng.normal(size=count)))
        return terms

    def start(self) -> Array | None:
        return self._densities.start() if self._densities else None

    def coarse_version(self) -> Coarse | None:
        if not (self._densities and (grouped := self._densities.grouped())):
            return None
        f = Composite(self.points, grouped[0], Log(grouped[1]))
        return Coarse(f, GROUPED_GAP, self._densities.with_unexplained)

    @cached_property
    def _densities(self) -> Any:
        """Return the features as densities, if the functional is a likelihood in a matrix."""
        loss = self._loss and self._loss.is_pure and self._loss.loss
        is_plain = self._linear is None
        if not (is_plain and isinstance(loss, Log) and isinstance(self._features, Dense)):
            return None
        from ..support.densities import Densities

        fits = loss.counts.size in (1, self._features.matrix.shape[1])
        return Densities.of(self._features.matrix, loss.counts) if fits else None

    def on(self, points: Array) -> Self:
        """Return the same functional on some points of its continuous space."""
        (part := copy(self))._read(points, *self._functions[::2])
        return part

    def gradient_terms(self, measure: Measure) -> list[tuple[Any, Array]]:
        """Return the gradient at a measure on a continuous space, as functions and coefficients."""
        features, _, linear = self._functions
        terms = [] if linear is None else [(linear, np.ones(1))]
        if self._loss is not None:
            integrals = self.on(measure.points)._integrals(measure.weights)
            terms.append((features, self._loss.finite_gradient(integrals).conj()))
        return terms

    def _given_table(self) -> Any:
        """Return the features as the user meant them, if that differs from how they are held."""
        return None

    def _integrals(self, weights: ArrayLike) -> Array:
        return self._forward(*self._atoms(weights))

    def _atoms(self, weights: Any) -> tuple[Index, Array]:
        return atoms_of(weights, self._size, self.takes_signs)

    @property
    def _size(self) -> int:
        if isinstance(self.points, ContinuousSpace):
            raise TypeError("a Box has no weights; give value a Measure, or give f to minimize")
        return len(self.points)


def _adjoint(features: Any, slope: Array) -> Array:
    """Return conj(features) @ slope, the gradient by the weights.

    An infinite slope, as of z log z at zero, concerns only the points with that feature, and
    not those at which the feature has all but underflowed.
    """
    if (is_finite := np.isfinite(slope)).all():
        return features.adjoint(slope.conj()).conj()
    gradient = features.adjoint(np.where(is_finite, slope, 0.0))
    unequal = np.random.default_rng(0).uniform(1, 2, len(slope))  # so that none can cancel
    touched = features.adjoint(np.where(is_finite, 0.0, np.copysign(unequal, slope)))
    is_spared = np.abs(touched) <= NEGLIGIBLE * np.abs(gradient).max()
    return np.where(is_spared, gradient, np.copysign(np.inf, touched))


def _require_functions(features: Any, loss: Any, linear: Any) -> None:
    if loss is not None and (not callable(features) or hasattr(features, "rmatvec")):
        raise TypeError("on a Box, features must be a function of the points")
    if not (linear is None or callable(linear) or np.ndim(linear) == 0):
        raise TypeError("on a Box, linear must be a function of the points, or one number")


class CheckedLoss:
    """A loss as a Composite calls it. One that is not pure gets copies, and is checked."""

    def __init__(self, loss: Any) -> None:
        if isinstance(loss, type) or not (hasattr(loss, "value") and hasattr(loss, "gradient")):
            raise TypeError(
                "loss must be one such as losses.Squares(target) or losses.Log(), or an object "
                f"with value(z) and gradient(z); got {loss!r}"
            )
        self.loss, self.has_max_step = loss, callable(getattr(loss, "max_step", None))
        self.convex = as_truth("loss.convex", declared(loss, "convex"))
        self.has_hessian = callable(declared(loss, "hessian"))
        self.is_pure = is_pure(loss)

    def value(self, z: Array) -> float:
        if is_complex(z) and isinstance(self.loss, Log | Exp | Entropy) and self.is_pure:
            name = type(self.loss).__name__
            raise TypeError(f"losses.{name} needs real integrals; for complex ones use Squares")
        return self.loss.value(z) if self.is_pure else float(self._ask("value", z, 0))

    def gradient(self, z: Array) -> Array:
        return self._ask("gradient", z, 1)

    def finite_gradient(self, z: Array) -> Array:
        """Return the gradient, or where it is infinite at zero, that just above. A convex loss lies
        above that tangent too."""
        return self.gradient(np.where(np.isinf(self.gradient(z)) & (z == 0), TINY, z))

    def hessian(self, z: Array) -> Array:
        return self._ask("hessian", z, 1, 2)

    def max_step(self, z: Array, target: Array) -> float:
        ends = (z, target) if self.is_pure else (z.copy(), target.copy())
        return float(self.loss.max_step(*ends))

    def _ask(self, method: str, z: Array, *ndims: int) -> Any:
        with np.errstate(all="ignore"):
            if self.is_pure:
                return getattr(self.loss, method)(z)
            check_time()
            given = getattr(self.loss, method)(z.copy())
            answer = as_floats(f"loss.{method}(z)", given, *ndims, or_complex=method == "gradient")
        if answer.shape != (len(z),) * answer.ndim:
            raise ValueError(
                f"loss.{method}(z) has shape {answer.shape}, but there are {len(z)} features"
            )
        return answer.copy()  # the loss may write its next answer into the same array
