"""The public names. `__init__.py` imports each from here when it is first used."""

from . import losses
from .box.region import Box
from .clustering.clusters import p_means
from .clustering.functional import PMeans
from .constraints.reading import Moment
from .constraints.rows import InfeasibleError
from .core.composite import Composite
from .core.functional import Functional
from .core.measure import Measure, grid
from .core.paper.renorm import is_optim_renorm, take_step_renorm
from .core.paper.steepest import is_optim, steepest_direction, take_step
from .core.result import ConvergenceWarning, Result, Status
from .coverage.functional import UncoveredVolume
from .coverage.placement import optimal_coverage
from .design.candidates import factorial, simplex_lattice
from .design.information import DOptimality
from .design.optimal import optimal_design
from .design.rating import rate_design
from .mixture.estimate import npmle
from .mixture.families.censored import Censored
from .mixture.families.family import Family, Likelihoods
from .mixture.families.shrinkage import ScaleMixture
from .mixture.families.standard import Binomial, Normal, Poisson
from .mixture.families.vector_normal import MultivariateNormal
from .mixture.likelihood.of_matrix import MixtureLikelihood
from .modelling.energy import Energy
from .modelling.poisson import PoissonFunctional
from .procedures import go_renorm, go_steep
from .solve import minimize
from .steps.safeguards import check_gradient
from .tables.reading import read_table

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
