"""The public names. `__init__.py` imports each from here when it is first used."""

from . import losses
from .applications.clustering.clusters import p_means
from .applications.clustering.functional import PMeans
from .applications.coverage.functional import UncoveredVolume
from .applications.coverage.placement import optimal_coverage
from .applications.design.candidates import factorial, simplex_lattice
from .applications.design.information import DOptimality
from .applications.design.optimal import optimal_design
from .applications.design.rating import rate_design
from .applications.mixture.estimate import npmle
from .applications.mixture.families.censored import Censored
from .applications.mixture.families.family import Family, Likelihoods
from .applications.mixture.families.shrinkage import ScaleMixture
from .applications.mixture.families.standard import Binomial, Normal, Poisson
from .applications.mixture.families.vector_normal import MultivariateNormal
from .applications.mixture.likelihood.of_matrix import MixtureLikelihood
from .continuum.region import Box
from .modelling.energy import Energy
from .modelling.poisson import PoissonFunctional
from .runner.tables.reading import read_table
from .solve import minimize
from .solver.constraints.reading import Moment
from .solver.constraints.rows import InfeasibleError
from .solver.core.composite import Composite
from .solver.core.functional import Functional
from .solver.core.measure import Measure, grid
from .solver.core.paper.renorm import is_optim_renorm, take_step_renorm
from .solver.core.paper.steepest import is_optim, steepest_direction, take_step
from .solver.core.result import ConvergenceWarning, Result, Status
from .solver.procedures import go_renorm, go_steep
from .solver.steps.safeguards import check_gradient

__version__: str

__all__ = [
    "Binomial",
    "Box",
    "Censored",
    "Composite",
    "ConvergenceWarning",
    "DOptimality",
    "Energy",
    "Family",
    "Functional",
    "InfeasibleError",
    "Likelihoods",
    "Measure",
    "MixtureLikelihood",
    "Moment",
    "MultivariateNormal",
    "Normal",
    "PMeans",
    "Poisson",
    "PoissonFunctional",
    "Result",
    "ScaleMixture",
    "Status",
    "UncoveredVolume",
    "check_gradient",
    "factorial",
    "go_renorm",
    "go_steep",
    "grid",
    "is_optim",
    "is_optim_renorm",
    "losses",
    "minimize",
    "npmle",
    "optimal_coverage",
    "optimal_design",
    "p_means",
    "rate_design",
    "read_table",
    "simplex_lattice",
    "steepest_direction",
    "take_step",
    "take_step_renorm",
]
