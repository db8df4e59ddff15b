"""The penalty on the mass."""

from typing import Any

from ..solver.core.composite import Composite
from ..solver.core.sums import Sum, Term
from ..solver.support.declarations import least_value


class Penalised(Sum):
    """f plus `penalty` times the mass.

    With a free mass the two gradients cancel at the optimum, so the tolerance is taken from their
    own sizes. And if f has a least value, the penalty bounds the mass of any better measure.
    """

    def __init__(self, f: Any, penalty: float) -> None:
        super().__init__([(1.0, f), (1.0, Composite(f.points, linear=penalty))])
        self.mass_penalty = penalty

    @property
    def least(self) -> float:
        """Return a bound on the value without its penalty."""
        return least_value(self.terms[0][1])

    def _like(self, terms: list[Term]) -> "Penalised":
        return Penalised(terms[0][1], self.mass_penalty)


def penalised(f: Any, penalty: float) -> Any:
    return Penalised(f, penalty) if penalty else f
