"""What a solver asks of a functional f, and a check for people who write their own.

The gradient at a measure mu is the function d_f(x, mu) for which, as in (2.3),

    f(mu + eta) = f(mu) + integral of d_f(x, mu) eta(dx) + o(|eta|).

On finitely many points it is the vector of partial derivatives by the weights.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .checks import Array, Index, as_floats, as_points, as_weights, refuse, require_length


class Functional(Protocol):
    """Any object with these three members. No base class is needed.

    A functional may also offer what it knows better than a solver:

    convex
        True if it is convex. Only then is a result certified.
    hessian(weights, index)
        Second derivatives by the weights at `index`. Otherwise they come from differences.
    start()
        Weights on a few points, at which the value is finite. Their total does not matter.
    max_step(weights, target)
        The largest safe fraction of the way from `weights` to `target`.
    restrict(index)
        The same functional on fewer points, if that makes it cheaper.
    """

    @property
    def points(self) -> Any: ...

    def value(self, weights: Array) -> float: ...

    def gradient(self, weights: Array) -> Array: ...


class Objective:
    """A functional as the solvers see it: its answers checked, and its optional parts filled in."""

    def __init__(self, f: Functional) -> None:
        for member in ("points", "value", "gradient"):
            if not hasattr(f, member):
                raise TypeError(
                    f"f has no `{member}`; a functional needs points, value(weights) and "
                    "gradient(weights)"
                )
        self.f = f
        # Our own functionals share out their own work, and neither change nor keep an array. A
        # subclass may do anything, so the mark is not inherited.
        self.built_in = "_built_in" in vars(type(f))
        self.points: Array = f.points if self.built_in else as_points("f.points", f.points)
        self.size = len(self.points)
        self.convex = bool(getattr(f, "convex", False))
        self.exact_hessian = self.offers("hessian")

    def offers(self, method: str) -> bool:
        return callable(getattr(self.f, method, None))

    def ask(self, method: str, *arrays: Any) -> Any:
        """Call the functional on copies. Solvers probe the edge of its domain: no warnings."""
        with np.errstate(all="ignore"):
            return getattr(self.f, method)(*(a if self.built_in else a.copy() for a in arrays))

    def value(self, weights: Array) -> float:
        return float(as_floats("f.value(weights)", self.ask("value", weights), 0))

    def gradient(self, weights: Array) -> Array:
        gradient = as_floats("f.gradient(weights)", self.ask("gradient", weights), 1)
        require_length("f.gradient(weights)", gradient, self.size)
        return gradient if self.built_in else gradient.copy()

    def hessian(self, weights: Array, index: Index) -> Array:
        if not self.exact_hessian:
            return difference_hessian(lambda w: self.gradient(w)[index], weights, index)
        hessian = as_floats("f.hessian(weights, index)", self.ask("hessian", weights, index), 2)
        if hessian.shape != (len(index), len(index)):
            raise ValueError(
                f"f.hessian(weights, index) has shape {hessian.shape}; give a row and a column "
                f"for each of the {len(index)} entries of index"
            )
        return hessian


def support_of(weights: Array) -> Index:
    return np.flatnonzero(weights != 0)  # much faster than flatnonzero on floats


def atoms_of(weights: ArrayLike, size: int) -> tuple[Index, Array]:
    """The support and its weights, checked: the door of the built-in functionals.

    Weights may dip just below zero, so that central differences work at the edge of the cone.
    """
    full = as_floats("weights", weights, 1)
    require_length("weights", full, size)
    support = support_of(full)
    masses = full[support]
    if len(masses) and not 0 < masses.min() <= masses.max() < np.inf:
        refuse("weights", full, ~np.isfinite(full), "every value must be finite")
        refuse("weights", full, full < -1e-4 * np.abs(masses).sum(), "it must not be negative")
    return support, masses


def typical_weight(weights: Array) -> float:
    return float(weights.sum() / max(np.count_nonzero(weights), 1)) or 1.0


def nudged(weights: Array, point: int, step: float) -> Array:
    moved = weights.copy()
    moved[point] += step
    return moved


def partial_derivative(
    function: Callable[[Array], Any], weights: Array, point: int, step: float, centre: Any
) -> Any:
    """A second-order difference that never leaves the cone. `centre` is function(weights)."""
    ahead = function(nudged(weights, point, step))
    if weights[point] > step:
        return (ahead - function(nudged(weights, point, -step))) / (2 * step)
    further = function(nudged(weights, point, 2 * step))
    return (4 * (ahead - centre) - (further - centre)) / (2 * step)


def difference_hessian(
    gradient: Callable[[Array], Array], weights: Array, index: Index, precision: float = 1e-5
) -> Array:
    """Forward differences of `gradient`, which gives the derivatives at `index` alone."""
    centre = gradient(weights)
    typical = typical_weight(weights)
    rows, steps = np.empty((len(index), len(index))), np.empty(len(index))
    for i, point in enumerate(index):
        # A step in proportion to the weight suits w log w. If that is lost in rounding, the
        # functional is smooth there and takes a larger one. The last resort steps back from a cap.
        for size in (weights[point], max(weights[point], typical), -weights[point]):
            step = (weights[point] + precision * size) - weights[point]
            if step != 0:
                change = gradient(nudged(weights, point, step)) - centre
                rows[i], steps[i] = change / step, abs(step)
                visible = size >= 0.1 * typical or abs(change[i]) > 0.01 * precision * typical * (
                    abs(centre[i]) / max(weights.sum(), typical)
                )
                if visible and np.isfinite(change).all():
                    break
    # Of the two estimates of an entry, the one from the longer step has less noise.
    share = steps[:, None] / (steps[:, None] + steps)
    rows *= share
    return rows + rows.T


def check_gradient(f: Functional, weights: ArrayLike) -> float:
    """The largest difference between f.gradient and finite differences of f.value.

    It is relative to the gradient's largest entry. A right gradient gives about 1e-7 or less.

    >>> class Squares:
    ...     points = [0, 1, 2]
    ...     def value(self, w): return w @ w
    ...     def gradient(self, w): return w  # a factor of 2 is missing
    >>> round(check_gradient(Squares(), [0.2, 0.3, 0.5]), 6)
    0.5
    """
    objective = Objective(f)
    weights = as_weights("weights", weights, objective.size)
    value, gradient = objective.value(weights), objective.gradient(weights)
    if not np.isfinite(value):
        raise ValueError(f"f.value(weights) is {value}; check at weights where it is finite")
    refuse("f.gradient(weights)", gradient, ~np.isfinite(gradient), "it must be finite")
    typical = typical_weight(weights)
    differences = np.empty(objective.size)
    for point, weight in enumerate(weights):
        # No one step suits every functional, and a wrong gradient matches none of them.
        steps = (1e-5 * weights.sum() or 1e-5, 1e-5 * typical, 1e-4 * (weight or 1e-3 * typical))
        tries = [partial_derivative(objective.value, weights, point, h, value) for h in steps]
        errors = np.nan_to_num(np.abs(np.array(tries) - gradient[point]), nan=np.inf)
        differences[point] = tries[errors.argmin()]
    scale = max(np.abs(gradient).max(), np.abs(differences).max())
    return float(np.abs(gradient - differences).max() / scale) if scale else 0.0
