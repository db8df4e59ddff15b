"""Losses of the integrals z, for a Composite.

A loss of your own needs `value(z)` and `gradient(z)`. It may offer `convex`, `hessian(z)` as a
diagonal or a matrix, and `max_step(z, target)`, the largest safe fraction of the way to `target`.
"""

from .solver.core.losses import Entropy, Exp, Log, Squares

__all__ = ["Entropy", "Exp", "Log", "Squares"]
