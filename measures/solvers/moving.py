"""Newton's step in the weights and the positions of atoms together.

Moving an atom is adding a dipole, so the functional's own Hessian on the two ends of each dipole
gives all the cross terms. The unknowns are the k weights, then the k * d coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..basics.checks import Array, Mask
from ..basics.clock import check_time
from ..basics.differences import Expansion, difference_hessian
from .options import Problem
from .quadratic import solve_qp
from .space import FLAT, Space
from .verdict import Evidence

Pose = Callable[[Array], Problem]  # the problem on any points of the space


@dataclass(frozen=True)
class Atoms:
    """A solved measure's atoms, at `x` with shape (k, d), and the gradient around them."""

    pose: Pose
    evidence: Evidence
    x: Array
    weights: Array

    @property
    def gradient_size(self) -> float:
        return self.evidence.scale / (self.weights.sum() or 1.0) or 1.0

    def with_probes(self, probes: Array) -> tuple[Problem, Array]:
        """The problem on the atoms followed by weightless probes, and the weights there."""
        check_time()
        weights = np.r_[self.weights, np.zeros(len(probes))]
        return self.pose(np.vstack([self.x, probes])), weights

    def excess(self, probes: Array) -> Array:
        """The gradient above its level, anywhere."""
        problem, weights = self.with_probes(probes)
        level = self.evidence.multipliers @ problem.constraints.gradients(weights)
        return (problem.f.gradient(weights) - level)[len(self.x) :]


class PositionModel:
    """The quadratic model of the functional around some atoms."""

    def __init__(self, atoms: Atoms, space: Space) -> None:
        self.atoms, self.space = atoms, space
        local = space.expand(atoms.excess, atoms.x, atoms.gradient_size)
        self.moving = space.movable(atoms.x, local.slope)
        d, u = atoms.x.shape[1], atoms.evidence.multipliers
        ends = space.stencils(atoms.x, local.steps / 2)[:, 1 : 1 + 2 * d].reshape(-1, d)
        problem, weights = atoms.with_probes(ends)
        rows = problem.constraints.gradients(weights)
        slope = self._slope(local, problem.f.gradient(weights) - u @ rows)
        by_unknown = partial(_by_unknown, self.moving * atoms.weights[:, None] / local.steps)
        self.H = by_unknown(by_unknown(_lagrangian_hessian(problem, weights, u)).T)
        _add_own_terms(self.H, atoms.weights, slope, local.curvature, self.moving)
        self.g = np.r_[local.value, (atoms.weights[:, None] * slope).ravel()]
        self.A = by_unknown(rows)[u != 0]

    def step(self, radius: float) -> tuple[Array, Array, float]:
        """The changes of weight and place, at most `radius` spacings; and the fall promised."""
        H, g, x, weights = self.H, self.g, self.atoms.x, self.atoms.weights
        if not (np.isfinite(H).all() and np.isfinite(g).all()):
            return 0 * weights, 0 * x, 0.0
        spacing = self.space.spacing(x) * self.moving
        natural = np.r_[weights, np.where(self.moving, spacing, 1).ravel()]
        least_curvature = FLAT * self.atoms.gradient_size * weights.sum() / natural**2
        units = 1 / np.sqrt(np.abs(H.diagonal()) + least_curvature)
        down = np.r_[weights, np.minimum(radius * spacing, x - self.space.low).ravel()]
        up = np.r_[weights + np.inf, np.minimum(radius * spacing, self.space.high - x).ravel()]
        program = H * units * units[:, None], g * units, self.A * units, np.zeros(len(self.A))
        z = units * solve_qp(*program, -down / units, up / units, "indefinite")[0]
        promised = -g @ z - min(z @ H @ z, -g @ z) / 2
        return z[: len(x)], z[len(x) :].reshape(x.shape), float(promised)

    def _slope(self, local: Expansion, excess: Array) -> Array:
        """The dipoles are half as long as the steps behind `local`: Richardson's extrapolation."""
        x = self.atoms.x
        ends = excess[len(x) :].reshape(*x.shape, 2)
        finer = (ends[..., 0] - ends[..., 1]) / local.steps
        is_inside = (self.space.stencils(x, local.steps)[:, 0] == x).all(axis=1, keepdims=True)
        return np.where(is_inside, (4 * finer - local.slope) / 3, local.slope) * self.moving


def _by_unknown(moments: Array, matrix: Array) -> Array:
    """From a column per atom and per end of a dipole, to a column per unknown."""
    k = len(moments)
    return np.hstack([matrix[:, :k], (matrix[:, k::2] - matrix[:, k + 1 :: 2]) * moments.ravel()])


def _lagrangian_hessian(problem: Problem, weights: Array, u: Array) -> Array:
    everywhere, constraints = np.arange(len(weights)), problem.constraints
    hessian = problem.f.hessian(weights, everywhere)
    if constraints.nonlinear:
        hessian -= difference_hessian(lambda w: u @ constraints.gradients(w), weights, everywhere)
    return hessian


def _add_own_terms(H: Array, weights: Array, slope: Array, curvature: Array, moving: Mask) -> None:
    """What each atom feels from the shape of the gradient where it stands."""
    k, d = slope.shape
    for j in range(k):
        own = slice(k + j * d, k + (j + 1) * d)
        H[own, own] += weights[j] * curvature[j] * np.outer(moving[j], moving[j])
        H[j, own] += slope[j]
        H[own, j] += slope[j]
