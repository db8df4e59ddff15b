"""Optimisation over measures, after Molchanov and Zuyev (2002).

A functional gives a value and a gradient. A solver moves mass until the gradient proves that no
move helps. Here, the best places to measure a parabola:

>>> import numpy as np, measures as ms
>>> x = ms.grid((-1, 1), mesh=0.01)
>>> result = ms.minimize(ms.DOptimality(np.vander(x, 3), x))
>>> result.measure.support().points, result.certified
(array([-1.,  0.,  1.]), True)
"""

from . import losses
from .composite import Composite
from .constraints import Moment
from .functional import Functional, check_gradient
from .measure import Measure, grid
from .paper.renorm import go_renorm, is_optim_renorm, take_step_renorm
from .paper.steepest import go_steep, is_optim, steepest_direction, take_step
from .problems.coverage.functional import UncoveredVolume
from .problems.coverage.placement import optimal_coverage
from .problems.design.candidates import factorial, simplex_lattice
from .problems.design.information import DOptimality
from .problems.design.optimal import optimal_design
from .problems.design.rating import rate_design
from .problems.mixture.censored import Censored
from .problems.mixture.estimate import npmle
from .problems.mixture.families import Binomial, Normal, Poisson
from .problems.mixture.family import Family
from .problems.mixture.likelihood import MixtureLikelihood
from .problems.mixture.matrix import Likelihoods
from .problems.mixture.scales import ScaleMixture
from .problems.mixture.vector_normal import MultivariateNormal
from .problems.p_means.clusters import p_means
from .problems.p_means.functional import PMeans
from .region import Box
from .result import ConvergenceWarning, InfeasibleError, Result, Status
from .solve import minimize
from .tables.reading import read_table

__version__ = "0.1.0"

__all__ = [
    "Binomial",
    "Box",
    "Censored",
    "Composite",
    "ConvergenceWarning",
    "DOptimality",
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
