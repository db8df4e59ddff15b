"""The public names. `__init__.py` imports each from here when it is first used."""

from . import losses as losses
from .applications.clustering.clusters import p_means as p_means
from .applications.clustering.functional import PMeans as PMeans
from .applications.coverage.functional import UncoveredVolume as UncoveredVolume
from .applications.coverage.placement import optimal_coverage as optimal_coverage
from .applications.design.candidates import factorial as factorial
from .applications.design.candidates import simplex_lattice as simplex_lattice
from .applications.design.information import DOptimality as DOptimality
from .applications.design.optimal import optimal_design as optimal_design
from .applications.design.rating import rate_design as rate_design
from .applications.mixture.estimate import npmle as npmle
from .applications.mixture.families.censored import Censored as Censored
from .applications.mixture.families.family import Family as Family
from .applications.mixture.families.matrix import Likelihoods as Likelihoods
from .applications.mixture.families.shrinkage import ScaleMixture as ScaleMixture
from .applications.mixture.families.standard import Binomial as Binomial
from .applications.mixture.families.standard import Normal as Normal
from .applications.mixture.families.standard import Poisson as Poisson
from .applications.mixture.families.vector_normal import MultivariateNormal as MultivariateNormal
from .applications.mixture.likelihood.of_matrix import MixtureLikelihood as MixtureLikelihood
from .continuum.region import Box as Box
from .modelling.energy import Energy as Energy
from .modelling.poisson import PoissonFunctional as PoissonFunctional
from .procedures import go_renorm as go_renorm
from .procedures import go_steep as go_steep
from .runner.tables.reading import read_table as read_table
from .solve import minimize as minimize
from .solver.constraints.reading import Moment as Moment
from .solver.constraints.rows import InfeasibleError as InfeasibleError
from .solver.core.composite import Composite as Composite
from .solver.core.functional import Functional as Functional
from .solver.core.measure import Measure as Measure
from .solver.core.measure import grid as grid
from .solver.core.paper.renorm import is_optim_renorm as is_optim_renorm
from .solver.core.paper.renorm import take_step_renorm as take_step_renorm
from .solver.core.paper.steepest import is_optim as is_optim
from .solver.core.paper.steepest import steepest_direction as steepest_direction
from .solver.core.paper.steepest import take_step as take_step
from .solver.core.result import Result as Result
from .solver.core.result import Status as Status
from .solver.gradient_check import check_gradient as check_gradient
from .solver.support.checks import ConvergenceWarning as ConvergenceWarning
from .solver.support.features import Features as Features
from .verify import verify as verify

__version__: str
__all__: list[str]
