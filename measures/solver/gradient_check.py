"""`check_gradient`: a user's gradient against finite differences of the value."""

import numpy as np
from numpy.typing import ArrayLike

from .core.functional import Functional, Objective
from .support.checks import as_weights, refuse
from .support.differences import STEP, partial_derivative, typical_weight


def check_gradient(f: Functional, weights: ArrayLike) -> float:
    """Return the largest difference between f.gradient and finite differences of f.value.

    It is relative to the gradient's largest entry. A right gradient gives about 1e-7 or less.

    >>> from measures import check_gradient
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
        steps = STEP * np.array([weights.sum() or 1.0, typical, 10 * weight or typical / 100])
        tries = [partial_derivative(objective.value, weights, point, h, value) for h in steps]
        errors = np.nan_to_num(np.abs(np.array(tries) - gradient[point]), nan=np.inf)
        differences[point] = tries[errors.argmin()]
    scale = max(np.abs(gradient).max(), np.abs(differences).max())
    return float(np.abs(gradient - differences).max() / scale) if scale else 0.0
