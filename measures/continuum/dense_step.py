"""Newton's step in the weights and the locations of a few atoms, under any constraints.

Moving an atom is adding a dipole, so the functional's own Hessian on the two ends of each dipole
gives all the cross terms. The unknowns are the k weights, then the k * d coordinates.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..solver.constraints.quadratic_program import solve_qp
from ..solver.constraints.rows import curvature_of
from ..solver.core.options import Problem
from ..solver.support.checks import Array, Mask
from ..solver.support.differences import Expansion
from .atoms import Atoms, LocationDerivatives, Step
from .search_grid import FLAT, Space

LEAST_KEPT = 1e-3  # of its weight, by an atom that moves: the next solve decides if it stays


class DenseModel:
    """The quadratic model of the functional around some atoms."""

    def __init__(self, atoms: Atoms, space: Space) -> None:
        self.atoms, self.space = atoms, space
        local = atoms.expand(space, atoms.x)
        self.moving, normals, curvature = space.freedom(atoms.x, local)
        if atoms.locations is None:
            self.H, slope, held_rows = self._by_dipoles(local)
        else:
            self.H, slope, held_rows = self._as_known(atoms.locations, local)
        along = _along_cuts(slope, normals * self.moving[:, None])
        _add_own_terms(self.H, atoms.weights, along, curvature, self.moving)
        self.g = np.r_[local.value, (atoms.weights[:, None] * along).ravel()]
        self.A = np.vstack([held_rows, _cut_rows(normals * self.moving[:, None])])

    def _by_dipoles(self, local: Expansion) -> tuple[Array, Array, Array]:
        """Return the cross terms of the Hessian, the atoms' slopes, and the constraints that
        bind."""
        atoms = self.atoms
        d, u = atoms.x.shape[1], atoms.evidence.multipliers
        ends = self.space.stencils(atoms.x, local.steps / 2)[:, 1 : 1 + 2 * d].reshape(-1, d)
        problem, weights, at = atoms.with_probes(ends)
        rows = problem.constraints.gradients(weights)[:, at]
        slope = self._slope(local, problem.f.gradient(weights)[at] - u @ rows)
        by_unknown = partial(_by_unknown, self.moving * atoms.weights[:, None] / local.steps)
        hessian = _lagrangian_hessian(problem, weights, u)[np.ix_(at, at)]
        is_held = (u != 0) | np.equal(*problem.constraints.bounds())
        return by_unknown(by_unknown(hessian).T), slope, by_unknown(rows)[is_held]

    def _as_known(
        self, locations: LocationDerivatives, local: Expansion
    ) -> tuple[Array, Array, Array]:
        """Return what `_by_dipoles` does, from the functional's own derivatives. Only the mass is
        constrained."""
        (k, d), (problem, _, at) = self.atoms.x.shape, self.atoms.discretised
        unknowns = np.r_[at, (problem.f.size + d * at[:, None] + np.arange(d)).ravel()]
        is_free = np.r_[np.ones(k), self.moving.ravel()]
        with np.errstate(all="ignore"):
            hessian = locations.gram()[np.ix_(unknowns, unknowns)] * np.outer(is_free, is_free)
        return hessian, local.slope * self.moving, np.r_[np.ones(k), np.zeros(k * d)][None]

    def step(self, radius: float) -> Step | None:
        """Return the step to the model's minimum within `radius` spacings, or None if that gains
        nothing."""
        H, g, x, weights = self.H, self.g, self.atoms.x, self.atoms.weights
        if not (np.isfinite(H).all() and np.isfinite(g).all()):
            return None
        spacing = self.space.spacing(x) * self.moving
        natural = np.r_[weights, np.where(self.moving, spacing, 1).ravel()]
        least_curvature = FLAT * self.atoms.gradient_size * weights.sum() / natural**2
        units = 1 / np.sqrt(np.abs(H.diagonal()) + least_curvature)
        down = np.r_[weights, np.minimum(radius * spacing, x - self.space.low).ravel()]
        up = np.r_[weights + np.inf, np.minimum(radius * spacing, self.space.high - x).ravel()]
        program = H * units * units[:, None], g * units, self.A * units, np.zeros(len(self.A))
        z = units * solve_qp(*program, -down / units, up / units, "indefinite")[0]
        gain, moves = float(-g @ z - min(z @ H @ z, -g @ z) / 2), z[len(x) :].reshape(x.shape)
        weights = np.maximum(weights + z[: len(x)], LEAST_KEPT * weights)
        there = replace(self.atoms, x=self.space.snapped(x + moves), weights=weights)
        length = float(np.abs(moves / self.space.spacing(x)).max())
        return Step(there, length, gain) if gain > 0 else None

    def _slope(self, local: Expansion, reduced_cost: Array) -> Array:
        """Return the atoms' slopes, by Richardson's extrapolation from the steps behind `local` and
        from the dipoles, which are half as long."""
        x = self.atoms.x
        ends = reduced_cost[len(x) :].reshape(*x.shape, 2)
        finer = (ends[..., 0] - ends[..., 1]) / local.steps
        is_inside = (self.space.stencils(x, local.steps)[:, 0] == x).all(axis=1, keepdims=True)
        return np.where(is_inside, (4 * finer - local.slope) / 3, local.slope) * self.moving


def _by_unknown(moments: Array, matrix: Array) -> Array:
    """Turn a column per atom and per end of a dipole into a column per unknown."""
    k = len(moments)
    return np.hstack([matrix[:, :k], (matrix[:, k::2] - matrix[:, k + 1 :: 2]) * moments.ravel()])


def _along_cuts(slope: Array, normals: Array) -> Array:
    """Return the part of each atom's slope that the cuts which hold it do not take up."""
    if not normals.any():
        return slope
    return slope - (np.linalg.pinv(normals, 1e-9) @ normals @ slope[..., None])[..., 0]


def _cut_rows(normals: Array) -> Array:
    """Return a row of constraints on the unknowns for each cut that holds an atom."""
    k, _, d = normals.shape
    atom, cut = np.nonzero(normals.any(axis=2))
    rows = np.zeros((len(atom), k, d))
    rows[range(len(atom)), atom] = normals[atom, cut]
    return np.hstack([np.zeros((len(atom), k)), rows.reshape(len(atom), k * d)])


def _lagrangian_hessian(problem: Problem, weights: Array, u: Array) -> Array:
    everywhere = np.arange(len(weights))
    of_constraints = curvature_of(problem.constraints.parts, weights, u[1:], everywhere)
    return problem.f.hessian(weights, everywhere) - of_constraints


def _add_own_terms(H: Array, weights: Array, slope: Array, curvature: Array, moving: Mask) -> None:
    """Add to H what each atom feels from the shape of the gradient where it stands."""
    k, d = slope.shape
    for j in range(k):
        own = slice(k + j * d, k + (j + 1) * d)
        H[own, own] += weights[j] * curvature[j] * np.outer(moving[j], moving[j])
        H[j, own] += slope[j]
        H[own, j] += slope[j]
