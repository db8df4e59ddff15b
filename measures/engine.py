"""All that an application may ask of the solver, beside the helpers in `solver/support`.

An entry point makes a `Call`, and hands its work to `Call.run`, which gives the verdict. The work
solves on finitely many points, or refines on a `Continuum`, as often as it likes, and returns
`Evidence`.
"""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from .solver.arguments import read_options
from .solver.constraints.facial_reduction import presolved
from .solver.constraints.reading import Moment
from .solver.constraints.rows import Constraints, InfeasibleError, Nonlinear, Row
from .solver.constraints.scaling import polytope_of
from .solver.core import loop
from .solver.core.budget import Budget
from .solver.core.composite import Composite
from .solver.core.functional import Coarse
from .solver.core.functionals import (
    ExpectedCost,
    LogDeterminant,
    MinusLogLikelihood,
    UncoveredDemand,
)
from .solver.core.measure import Measure
from .solver.core.options import Options, Problem
from .solver.core.result import Result
from .solver.core.verdict import Evidence
from .solver.steps.mass_bound import solve_and_bound_mass
from .solver.steps.rounds import ON_A_GRID, exchange, until_settled
from .solver.support.posed import Posed

if TYPE_CHECKING:  # __getattr__ loads these when they are first used
    from .continuum import (
        Atoms,
        Box,
        Continuum,
        Cuts,
        Space,
        Tracer,
        Unsupported,
        as_array,
        followed,
        taylor,
        trace,
        with_slopes,
    )

__all__ = [
    "Atoms",
    "Box",
    "Call",
    "Coarse",
    "Composite",
    "Constraints",
    "Continuum",
    "Cuts",
    "Evidence",
    "ExpectedCost",
    "InfeasibleError",
    "LogDeterminant",
    "Measure",
    "MinusLogLikelihood",
    "Moment",
    "Nonlinear",
    "Options",
    "Result",
    "Row",
    "Space",
    "Tracer",
    "UncoveredDemand",
    "Unsupported",
    "as_array",
    "followed",
    "polytope_of",
    "presolved",
    "taylor",
    "trace",
    "with_slopes",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(name)
    from . import continuum

    return getattr(continuum, name)


class Call(Budget):
    """The options of one call, and the budget that all its solves share."""

    ON_A_GRID = ON_A_GRID

    @classmethod
    def read(cls, **options: Any) -> "Call":
        return cls(read_options(**options))

    def run(self, work: Callable[[], Evidence], guess: Callable[[], Any]) -> Result:
        return loop.run(work, self, guess)

    def solve(self, problem: Problem, options: Options | None = None) -> Evidence:
        return solve_and_bound_mass(problem, options or self.options, self)

    def refine(self, problem: "Continuum", options: Options, is_settled: bool = False) -> Evidence:
        from .continuum.refinement import refine

        return refine(problem, options, self, is_settled)

    @staticmethod
    def save_proof(result: Result, pose: Callable[[], Posed], path: Any) -> None:
        from .proofs.writer import save_proof

        save_proof(result, pose, path)

    def exchange(self, one_round: Any, first: Any, most_rounds: int) -> Iterator[Evidence]:
        return exchange(one_round, first, self, most_rounds, remembered=1)

    def until_settled(
        self, solves: Iterator[Evidence], settled: float, *gain: Any
    ) -> Iterator[Evidence]:
        return until_settled(solves, settled, self, *gain)
